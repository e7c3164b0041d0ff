"""Writing a table, in the layout of the one that was read or else in a plain one.

The output keeps the input's title, header, comments, other columns, order of rows and
columns, delimiter, decimal mark and encoding. A series from elsewhere first gets a layout
from `plain_table`, and is then written in the same way.

* Times keep their spelling, unless any is new. Then all dates are written in ISO 8601, at
  the first date's offset from UTC.
* A new frame takes those cells of the other columns that do not change from frame to
  frame, and leaves the rest empty.
* Text that starts with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe before it, so that
  a spreadsheet does not run it.

A *slot* is the place of a row within its frame. A wide table has one slot, and a long
table has one for each landmark.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import open_to_write, progress, suffix_of
from geomstats_splines.io._series import FILLED_CONFIDENCE, NO_FRAME, Edit
from geomstats_splines.io._spherical import N_MATRIX_COLUMNS, TRACK_COLUMNS, to_points
from geomstats_splines.io._tables.columns import AXES, ONE_POINT, Columns
from geomstats_splines.io._tables.numbers import AMBIGUOUS_NUMBER, is_number
from geomstats_splines.io._tables.sheet import MARKDOWN_FENCE, Sheet, TableLayout
from geomstats_splines.io._tables.table import NO_ROW, WORKBOOK_SUFFIXES, TableSource
from geomstats_splines.io._tables.text import (
    Text,
    escape_formula,
    fold,
    join_cells,
    split_cells,
)
from geomstats_splines.io._tables.times import format_times

_CELLS_PER_CHUNK = 200_000
"""Cells that are written at a time, and so between two updates of the progress bar."""
_NUMBERS_IN_SAMPLE = 5000
"""Numbers at the start of a chunk among which one must show the decimal mark."""
_STRICT_FORMATS = {".trc": "\t", ".tum": " "}
"""Formats whose programs take only this delimiter, decimal points and no blank cell."""
_DROPPED_LINE = re.compile(rf'"?sep=.|{MARKDOWN_FENCE}', re.IGNORECASE)
"""Excel's hint at the delimiter, which the output may outdate, or a fence of Markdown."""


# Layouts for the output


def plain_table(path: Path, edit: Edit, times: dict[str, Array] | None = None) -> Edit:
    """Give a series the layout of a wide table with commas and a header of one row.

    ``times`` may give the name and the cells of the column of times.
    """
    series = edit.series
    scores = edit.confidence
    n_frames, k_landmarks, dim = series.points.shape
    _require_plain_columns(path, edit)

    text_columns = dict(times or {"time": format_times(series.times)})
    for name, cells in _label_columns(edit).items():
        if fold(name) != "time":
            text_columns[name] = cells
    header = [*text_columns, *_point_column_names(edit, has_scores=scores is not None)]

    # Each landmark's coordinates are followed by its confidence, if there is one.
    by_landmark = np.arange(len(text_columns), len(header)).reshape(k_landmarks, -1)
    columns = Columns(
        time=0,
        coordinates=tuple(map(tuple, by_landmark[:, :dim])),
        confidence=tuple(by_landmark[:, dim:].ravel()),
    )
    values = series.points.reshape(n_frames, -1)
    if scores is not None:
        values = np.hstack([values, scores])

    # A workbook marks its cells as text, so its names need no escaping.
    to_workbook = suffix_of(path) in WORKBOOK_SUFFIXES
    header_line = join_cells(header if to_workbook else map(escape_formula, header), ",")
    # Excel takes a file without a byte-order mark for a legacy code page.
    all_text = "".join([*header, *map("".join, text_columns.values())])
    encoding = "utf-8" if all_text.isascii() else "utf-8-sig"
    rows = np.arange(n_frames)
    sheet = Sheet(
        Text.from_lines(path, [header_line], encoding),
        TableLayout(header, columns, delimiter=",", start=1),
        values,
        cells=dict(enumerate(text_columns.values())),
        lines=rows + 2,  # The header is line 1.
        before=[header_line],
    )
    source = TableSource((), series.times, series.names, sheet, rows[:, None])
    return replace(Edit.of(replace(series, source=source), edit.added), track=edit.track)


def _require_plain_columns(path: Path, edit: Edit) -> None:
    """Refuse landmarks whose columns could not be named, or not be told apart."""
    if not edit.track and edit.series.points.shape[2] > len(AXES):
        raise ValueError(
            f"{path}: a table holds signals, or 2D or 3D landmarks; write .npz"
        )
    for name, count in Counter(name.strip() for name in edit.series.names).items():
        if count > 1 or not name:
            fault = f"each landmark needs a name of its own, which {name!r} is not"
            raise ValueError(f"{path}: {fault}; rename the landmarks or write .npz")


def _point_column_names(edit: Edit, has_scores: bool) -> list[str]:
    """Return the names of a plain table's columns of coordinates and confidences."""
    dim = edit.series.points.shape[2]
    if edit.track:
        return list(TRACK_COLUMNS[dim])
    roles = list(AXES[:dim])
    if has_scores:
        roles.append("confidence")
    if len(roles) == 1:  # Signals keep their names.
        return list(edit.series.names)
    return [f"{name}_{role}" for name in edit.series.names for role in roles]


def _label_columns(edit: Edit) -> dict[str, Array]:
    """Return the columns that go into a plain table beside the times.

    As a rule, these only say whose each frame is. Specimens bring all their covariates,
    and so does a table that becomes a plain one to make room for added quantities.
    """
    source = edit.series.source
    if not (source and (source.specimens or edit.added)):
        return edit.labels
    rows = np.arange(len(source.times))[:, None]
    return {
        name: _carry_column(cells, rows, edit)[:, 0]
        for name, cells in source.labels().items()
    }


def can_add_columns(source: TableSource, path: Path) -> bool:
    """Tell whether columns can be added on the right: to a wide text with one header."""
    sheet = source.sheet
    is_plain = not (source.program or source.suffix)
    is_wide = sheet.columns.landmark is None
    rows_above = (split_cells(line, sheet.layout.delimiter) for line in sheet.before)
    has_one_header_row = sheet.header in rows_above
    copies_a_workbook = (
        sheet.text.line_word == "row" and suffix_of(path) in WORKBOOK_SUFFIXES
    )
    return is_plain and is_wide and has_one_header_row and not copies_a_workbook


def _added_columns(edit: Edit) -> dict[str, Array]:
    """Return the columns of the added quantities, such as ``hip_x_velocity (mm/s)``."""
    is_single_point = edit.track or edit.series.names == ONE_POINT
    columns = {}
    for quantity in edit.added:
        if quantity.values.ndim == 1:
            whole_numbers = np.char.mod("%.0f", quantity.values).astype(object)
            columns[quantity.name] = np.where(
                np.isnan(quantity.values), np.nan, whole_numbers
            )
        for landmark, unit in enumerate(quantity.units):
            if not unit:  # This landmark was not fitted.
                continue
            prefix = "" if is_single_point else edit.series.names[landmark]
            for axis, values in zip(
                quantity.axes, quantity.values[:, landmark].T, strict=True
            ):
                name = "_".join(filter(None, (prefix, axis, quantity.name)))
                columns[f"{name} ({unit})"] = values
    return columns


def with_added_columns(edit: Edit, source: TableSource) -> Edit:
    """Extend the table's header by the columns of the added quantities that it lacks."""
    sheet = source.sheet
    delimiter = sheet.layout.delimiter
    names = [_header_cell(name, delimiter) for name in _added_columns(edit)]
    names = [name for name in names if name not in sheet.header]
    before = list(sheet.before)
    for index, line in enumerate(sheet.before):
        cells = split_cells(line, delimiter)
        if names and len(cells) == len(sheet.header):
            # Other rows of the same width, such as one of units, get empty cells.
            new_cells = names if cells == sheet.header else [""] * len(names)
            before[index] = (
                line.rstrip("\r\n") + delimiter + join_cells(new_cells, delimiter)
            )
    layout = replace(sheet.layout, header=[*sheet.header, *names])
    source = replace(source, sheet=replace(sheet, layout=layout, before=before))
    return replace(edit, series=replace(edit.series, source=source))


def _header_cell(name: str, delimiter: str) -> str:
    """Return the name of an added column as the header has it."""
    return escape_formula(name.replace(" ", "_") if delimiter == " " else name)


# The rows of the output


def build_body(edit: Edit, source: TableSource) -> pd.DataFrame:
    """Return the rows to write: the series' times and points among the other cells.

    The index holds the sheet's row that each row comes from, or `NO_ROW` for a new one.
    The columns are numbered as in the header.
    """
    sheet = source.sheet
    columns = sheet.columns
    points = edit.series.points
    if source.track and len(columns.coordinates[0]) == N_MATRIX_COLUMNS:
        top_three_rows = to_points(points[:, 0])[:, :3]
        points = top_three_rows.reshape(-1, 1, N_MATRIX_COLUMNS)

    # Both arrays are indexed by frame and slot.
    rows = np.where(edit.frames[:, None] == NO_FRAME, NO_ROW, source.rows[edit.frames])
    values = points.reshape(*rows.shape, -1)
    frames, slots = _rows_to_write(edit, sheet, rows, values)
    origin = rows[frames, slots]

    # Start from the file's numbers, and change them through the two views.
    numbers = np.where(origin[:, None] != NO_ROW, sheet.values[origin], np.nan)
    coordinates, scores = np.hsplit(numbers, [values.shape[2]])
    changed = np.repeat(edit.changed, points.shape[2], axis=1).reshape(values.shape)
    np.copyto(coordinates, values[frames, slots], where=changed[frames, slots])
    if columns.confidence:
        filled = edit.filled.reshape(*rows.shape, -1)[frames, slots]
        scores[filled] = FILLED_CONFIDENCE if source.program else np.nan

    body = dict(zip(columns.numeric, numbers.T, strict=True))
    for column, cells in _time_cells(edit, source).items():
        body[column] = cells[frames]
    if columns.landmark is not None:
        body[columns.landmark] = np.array(source.names, dtype=object)[slots]
    for column in set(sheet.cells) - set(body):
        body[column] = _carry_column(sheet.cells[column], source.rows, edit)[frames, slots]
    # Added columns replace any of the same name, which an earlier fit has left.
    for name, added in _added_columns(edit).items():
        column = sheet.header.index(_header_cell(name, sheet.layout.delimiter))
        body[column] = added[frames]
    return pd.DataFrame({column: body[column] for column in sorted(body)}, index=origin)


def _rows_to_write(
    edit: Edit, sheet: Sheet, rows: Array, values: Array
) -> tuple[Array, Array]:
    """Return the frame and the slot of each row of the output, in the output's order."""
    # A landmark that had no line gets one only if it now has a position.
    had_line = (rows != NO_ROW) & (sheet.lines[rows] > 0)
    in_new_frame = edit.frames[:, None] == NO_FRAME
    has_position = ~np.isnan(values).all(axis=2)
    frames, slots = np.nonzero(had_line | in_new_frame | has_position)
    if not edit.same_frames:
        return frames, slots
    # Keep the file's order of rows. A new row goes after the last one of its frame.
    after_frame = rows.max(axis=1, keepdims=True) + 0.5
    position = np.where(rows != NO_ROW, rows, after_frame)
    order = np.argsort(position[frames, slots], kind="stable")
    return frames[order], slots[order]


def _time_cells(edit: Edit, source: TableSource) -> dict[int, Array]:
    """Return the cells that give each frame's time: the file's own, unless any is new."""
    times = edit.series.times
    column = source.sheet.columns.time
    date = source.date
    if column is None or (edit.frames != NO_FRAME).all():
        rows = source.rows[edit.frames].max(axis=1)
        return {c: source.sheet.cells[c][rows] for c in (column, date) if c is not None}

    parts = {column: times}
    if times.dtype.kind == "M" and source.nanoseconds:
        parts[column] = times.astype("datetime64[ns]").astype(np.int64)
    elif times.dtype.kind in "mM" and date is not None:
        days = times.astype(f"{times.dtype.kind}8[D]")
        parts[column] = times - days
        parts[date] = days if days.dtype.kind == "M" else days.view(np.int64)
    return {c: format_times(part, source.decimal, source.zone) for c, part in parts.items()}


def _carry_column(cells: Array, rows: Array, edit: Edit) -> Array:
    """Return an extra column for the output, shape=[n_frames, n_slots].

    A new row takes the value that its whole frame has (a subject), that its slot has in
    every frame (a side of the body, or a constant), or that its individual always has.
    Otherwise its cell is empty. ``rows`` is as in `TableSource`.
    """
    has_row = rows != NO_ROW
    grid = cells[rows]
    by_frame = cells[rows.max(axis=1)][:, None]
    by_slot = cells[rows.max(axis=0)]
    constant_in_frames = (grid == by_frame)[has_row].all()
    constant_in_slots = (grid == by_slot)[has_row].all()

    default = by_slot if constant_in_slots else np.full(rows.shape[1], "", dtype=object)
    grid = np.where(has_row, grid, by_frame if constant_in_frames else default)

    is_old = edit.frames != NO_FRAME
    if constant_in_frames and edit.individuals is not None:
        by_individual = by_frame[edit.individuals]
        if (by_individual[is_old] == by_frame[edit.frames[is_old]]).all():
            default = by_individual
    return np.where(is_old[:, None], grid[edit.frames], default)


# The text of the output


@np.errstate(invalid="ignore")  # numpy 1.24.0 warns as it turns NaN into text.
def write_table(edit: Edit, source: TableSource, verbose: bool, path: Path) -> None:
    """Write a series among the other cells and lines of the table that it came from."""
    sheet = source.sheet
    suffix = suffix_of(path)
    is_strict = suffix in _STRICT_FORMATS
    delimiter = _output_delimiter(suffix, source)
    decimal = "." if is_strict else source.decimal
    newline = "\r\n" if sheet.text.head[0].endswith("\r\n") else "\n"
    # Between spaces an empty cell would vanish, and evo takes none in EuRoC's tables.
    is_euroc = source.track and sheet.header[0].startswith("#timestamp")
    blank = "NaN" if is_strict or is_euroc or delimiter == " " else ""

    table = build_body(edit, source)
    _format_text_columns(table, edit, source, decimal, blank)

    # The rows are written in chunks, and a chunk starts wherever other lines come between.
    other_lines = _other_lines_by_row(sheet, table)
    rows_per_chunk = max(_CELLS_PER_CHUNK // table.shape[1], 1)
    starts = sorted({*range(0, len(table), rows_per_chunk), *other_lines})
    chunks = list(pairwise([*starts, None]))
    with open_to_write(path, _output_encoding(edit, sheet, is_strict)) as stream:
        for start, stop in progress(chunks, "writing", verbose):
            for line in _convert_other_lines(other_lines[start], source, suffix):
                stream.write(line + newline)
            chunk = table.iloc[start:stop]
            is_ambiguous = decimal == "," and _looks_like_thousands(chunk)
            chunk.to_csv(
                stream,
                sep=delimiter,
                decimal=decimal,
                float_format=_with_clear_decimal_comma if is_ambiguous else None,
                na_rep=blank,
                lineterminator=newline,
                header=False,
                index=False,
            )


def _output_delimiter(suffix: str, source: TableSource) -> str:
    """Return the input's delimiter, unless the output's extension asks for another."""
    own = source.sheet.layout.delimiter
    becomes_csv = suffix == ".csv" and suffix_of(source.sheet.text.path) != ".csv"
    if becomes_csv and own not in ",;":
        return "," if source.decimal == "." else ";"
    if suffix in (".tsv", ".tab"):
        return "\t"
    return _STRICT_FORMATS.get(suffix, own)


def _output_encoding(edit: Edit, sheet: Sheet, is_strict: bool) -> str:
    """Return the input's encoding, unless the program that reads it needs another."""
    encoding = sheet.text.encoding
    if is_strict and encoding.startswith("utf"):
        encoding = "utf-8"
    # An added unit may have a sign such as Å, which Excel shows only after the mark.
    if edit.added and encoding == "utf-8" and not "".join(sheet.header).isascii():
        encoding = "utf-8-sig"
    return encoding


def _format_text_columns(
    table: pd.DataFrame, edit: Edit, source: TableSource, decimal: str, blank: str
) -> None:
    """Escape formulas in the text columns, and adapt their blanks and marks, in place."""
    sheet = source.sheet
    added = {_header_cell(name, sheet.layout.delimiter) for name in _added_columns(edit)}
    mark_changes = decimal != source.decimal
    for column in sheet.cells:
        if sheet.header[column] in added:
            continue
        # Each distinct text is treated once.
        codes, cells = pd.factorize(table[column].to_numpy(object))
        holds_times = column in (sheet.columns.time, source.date)
        if column == sheet.columns.landmark:
            cells = [escape_formula(cell) for cell in cells]
        elif mark_changes or not holds_times:
            cells = [cell or blank for cell in _safe_cells(cells, mark_changes)]
        table[column] = np.array(cells, dtype=object)[codes]


def _safe_cells(cells: Iterable[str], to_decimal_points: bool) -> list[str]:
    """Escape the cells that a spreadsheet would run, and perhaps change decimal commas."""
    safe = []
    for cell in cells:
        if to_decimal_points and is_number(cell):
            cell = cell.replace(",", ".")
        escaped = escape_formula(cell)
        is_harmless = escaped == cell or cell[0] == "'" or cell == "-" or is_number(cell)
        safe.append(cell if is_harmless else escaped)
    return safe


def _other_lines_by_row(sheet: Sheet, table: pd.DataFrame) -> dict[int, list[str]]:
    """Return the header, comments and later sections, by the row that they go before."""
    # A comment goes before the first row that came after it in the input.
    input_lines = np.where(table.index == NO_ROW, 0, sheet.lines[table.index])
    furthest_line = np.maximum.accumulate(input_lines)
    other_lines: dict[int, list[str]] = defaultdict(list)
    other_lines[0] += sheet.before
    for number, comment in sheet.comments:
        other_lines[int(np.searchsorted(furthest_line, number))].append(comment)
    other_lines[len(table)] += sheet.after
    return other_lines


def _convert_other_lines(
    lines: list[str], source: TableSource, suffix: str
) -> Iterator[str]:
    """Yield titles, headers and comments for the output, unchanged where they can be."""
    old_delimiter = source.sheet.layout.delimiter
    new_delimiter = _output_delimiter(suffix, source)
    header = source.sheet.header
    to_decimal_points = suffix in _STRICT_FORMATS and source.decimal == ","
    for line in lines:
        line = line.rstrip("\r\n")
        cells = split_cells(line, old_delimiter)
        is_comment = line.lstrip().startswith("#")
        if is_comment and new_delimiter == " ":
            yield line.lstrip()
        elif suffix == ".tum":  # This format has comments and poses, and nothing else.
            if any(cells):
                yield f"# {' '.join(cells)}"
        elif not _DROPPED_LINE.match(line):
            if is_comment and old_delimiter == " ":
                # Its words are not cells, unless it is the header, as in "# time x y".
                cells = header if header in (cells, cells[1:]) else [line.strip()]
            safe = _safe_cells(cells, to_decimal_points)
            is_unchanged = new_delimiter == old_delimiter and safe == cells
            yield line if is_unchanged else join_cells(safe, new_delimiter)


def _looks_like_thousands(table: pd.DataFrame) -> bool:
    """Tell whether none of the first numbers would show its comma to be a decimal mark."""
    numbers = table.select_dtypes(float).to_numpy().flat[:_NUMBERS_IN_SAMPLE]
    texts = map(repr, numbers.tolist())
    return all(AMBIGUOUS_NUMBER.fullmatch(text) for text in texts if "." in text)


def _with_clear_decimal_comma(number: float) -> str:
    """Write 1.234 as 1,2340, which cannot be taken for a number of thousands."""
    text = repr(float(number))
    if AMBIGUOUS_NUMBER.fullmatch(text):
        text += "0"
    return text.replace(".", ",")
