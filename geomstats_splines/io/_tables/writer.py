"""Writing a table, in the layout of the one that was read or else in a plain one."""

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
from geomstats_splines.io._series import FILLED, Edit
from geomstats_splines.io._spherical import COLUMNS, to_points
from geomstats_splines.io._tables.columns import AXES, ONE_POINT, Columns
from geomstats_splines.io._tables.numbers import EITHER_WAY, is_number
from geomstats_splines.io._tables.sheet import Sheet, TableLayout
from geomstats_splines.io._tables.table import WORKBOOKS, TableSource
from geomstats_splines.io._tables.text import Text, fold, guard, joined, split
from geomstats_splines.io._tables.times import format_times

_CELLS_PER_CHUNK = 200_000
_STRICT = {".trc": "\t", ".tum": " "}
"""Formats whose programs take only this delimiter, decimal points and no blank cell."""


def plain_table(path: Path, edit: Edit, times: dict[str, Array] | None = None) -> Edit:
    """Give a series the layout of a wide table with a header of one row."""
    series, scores = edit.series, edit.confidence
    n_frames, k_landmarks, dim = series.points.shape
    if not edit.track and dim > 3:
        raise ValueError(
            f"{path}: a table holds signals, or 2D or 3D landmarks; write .npz"
        )
    for name, count in Counter(name.strip() for name in series.names).items():
        if count > 1 or not name:
            fault = f"each landmark needs a name of its own, which {name!r} is not"
            raise ValueError(f"{path}: {fault}; rename the landmarks or write .npz")
    cells = times or {"time": format_times(series.times)}
    cells = cells | {
        name: each for name, each in _labels(edit).items() if fold(name) != "time"
    }
    roles = [*AXES[:dim], *["confidence"] * (scores is not None)]
    names = [f"{name}_{role}" for name in series.names for role in roles]
    names = list(series.names) if len(roles) == 1 else names
    header = [*cells, *(COLUMNS[dim] if edit.track else names)]
    grid = np.arange(len(cells), len(header)).reshape(k_landmarks, -1)
    columns = Columns(0, tuple(map(tuple, grid[:, :dim])), (), None, (*grid[:, dim:].flat,))
    points = series.points.reshape(n_frames, -1)
    values = points if scores is None else np.hstack([points, scores])
    top = [joined(header if suffix_of(path) in WORKBOOKS else map(guard, header), ",")]
    # Excel takes a file without a byte-order mark for a legacy code page.
    words = "".join([*header, *map("".join, cells.values())])
    text = Text.of(path, top, "utf-8" if words.isascii() else "utf-8-sig")
    layout, rows = TableLayout(header, columns, ",", 1), np.arange(n_frames)
    sheet = Sheet(text, layout, values, dict(enumerate(cells.values())), rows + 2, top)
    source = TableSource((), series.times, series.names, sheet, rows[:, None])
    return replace(Edit.of(replace(series, source=source), edit.added), track=edit.track)


def _labels(edit: Edit) -> dict[str, Array]:
    """Return the columns that go into a plain table beside the times.

    They say whose each frame is. Specimens, and a table that only lacks room for what is
    added, bring all of theirs.
    """
    source = edit.series.source
    if not (source and (source.specimens or edit.added)):
        return edit.labels
    rows = np.arange(len(source.times))[:, None]
    return {
        name: _carry(cells, rows, edit)[:, 0] for name, cells in source.labels().items()
    }


def has_room(source: TableSource, path: Path) -> bool:
    """Tell whether columns can be added on the right: to a wide text with one header."""
    sheet = source.sheet
    is_plain = not (source.program or source.suffix) and sheet.columns.landmark is None
    has_header = sheet.header in (split(x, sheet.layout.delimiter) for x in sheet.before)
    copies_a_workbook = sheet.text.line_word == "row" and suffix_of(path) in WORKBOOKS
    return is_plain and has_header and not copies_a_workbook


def added_columns(edit: Edit) -> dict[str, Array]:
    """Return the columns of the added quantities, such as ``hip_x_velocity (mm/s)``."""
    is_alone = edit.track or edit.series.names == ONE_POINT
    columns = {}
    for each in edit.added:
        if each.values.ndim == 1:
            cells = np.char.mod("%.0f", each.values).astype(object)
            columns[each.name] = np.where(np.isnan(each.values), np.nan, cells)
        for landmark, unit in enumerate(each.units):
            owner = "" if is_alone else edit.series.names[landmark]
            for axis, values in zip(each.axes, each.values[:, landmark].T, strict=True):
                if unit:  # It has none if it was not fitted.
                    name = "_".join(filter(None, (owner, axis, each.name)))
                    columns[f"{name} ({unit})"] = values
    return columns


def widened(edit: Edit, source: TableSource) -> Edit:
    """Give the table's header the added columns that it lacks."""
    sheet, delimiter = source.sheet, source.sheet.layout.delimiter
    names = [_as_name(name, delimiter) for name in added_columns(edit)]
    names = [name for name in names if name not in sheet.header]
    before = list(sheet.before)
    for index, line in enumerate(before):
        if names and len(cells := split(line, delimiter)) == len(sheet.header):
            more = names if cells == sheet.header else [""] * len(names)
            before[index] = delimiter.join([line.rstrip("\r\n"), joined(more, delimiter)])
    layout = replace(sheet.layout, header=[*sheet.header, *names])
    source = replace(source, sheet=replace(sheet, layout=layout, before=before))
    return replace(edit, series=replace(edit.series, source=source))


def _as_name(name: str, delimiter: str) -> str:
    return guard(name.replace(" ", "_") if delimiter == " " else name)


@np.errstate(invalid="ignore")  # numpy 1.24.0 warns as it turns NaN into text.
def write_table(edit: Edit, source: TableSource, verbose: bool, path: Path) -> None:
    """Write a series among the other cells and lines of the table that it came from."""
    sheet, table, suffix = source.sheet, arrange(edit, source), suffix_of(path)
    delimiter, strict = _delimiter(suffix, source), suffix in _STRICT
    decimal, encoding = "." if strict else source.decimal, sheet.text.encoding
    newline = "\r\n" if sheet.text.head[0].endswith("\r\n") else "\n"
    # Between spaces an empty cell would vanish, and evo takes none in EuRoC's tables.
    euroc = source.track and sheet.header[0].startswith("#timestamp")
    blank = "NaN" * (strict or euroc or delimiter == " ")
    added = {_as_name(name, sheet.layout.delimiter) for name in added_columns(edit)}
    for column in (column for column in sheet.cells if sheet.header[column] not in added):
        codes, cells = pd.factorize(table[column].to_numpy(object))
        if column == sheet.columns.landmark:
            cells = [*map(guard, cells)]
        elif column not in (sheet.columns.time, source.date) or decimal != source.decimal:
            cells = [cell or blank for cell in _as_text(cells, decimal != source.decimal)]
        table[column] = np.array(cells, dtype=object)[codes]
    # Each line that is no row goes before the first row that came after it.
    lines = np.maximum.accumulate(np.where(table.index < 0, 0, sheet.lines[table.index]))
    around, step = defaultdict(list), _CELLS_PER_CHUNK // table.shape[1] or 1
    for number, line in [(0, line) for line in sheet.before] + [*sheet.comments]:
        around[int(np.searchsorted(lines, number))].append(line)
    around[len(table)] += sheet.after
    starts = sorted({*range(0, len(table), step), *around})
    encoding = "utf-8" if strict and encoding.startswith("utf") else encoding
    if edit.added and encoding == "utf-8" and not "".join(sheet.header).isascii():
        encoding = "utf-8-sig"  # For Excel, as in a plain table.
    with open_to_write(path, encoding) as stream:
        for start, stop in progress([*pairwise([*starts, None])], "writing", verbose):
            stream.writelines(x + newline for x in _restated(around[start], source, suffix))
            chunk = table.iloc[start:stop]
            chunk.to_csv(
                stream,
                sep=delimiter,
                decimal=decimal,
                float_format=_padded if decimal == "," and _like_thousands(chunk) else None,
                na_rep=blank,
                lineterminator=newline,
                header=False,
                index=False,
            )


def _restated(lines: list[str], source: TableSource, suffix: str) -> Iterator[str]:
    """Yield titles, headers and comments for the output, unchanged where they can be."""
    own, delimiter = source.sheet.layout.delimiter, _delimiter(suffix, source)
    for line in (line.rstrip("\r\n") for line in lines):
        cells, comment = split(line, own), line.lstrip().startswith("#")
        if comment and delimiter == " ":
            yield line.lstrip()
        elif suffix == ".tum":  # It has comments and poses, and nothing else.
            yield from [f"# {' '.join(cells)}"] * any(cells)
        elif not re.match(r'"?sep=.|```', line, re.I):
            if comment and own == " ":
                header = source.sheet.header
                cells = header if header in (cells, cells[1:]) else [line.strip()]
            safe = _as_text(cells, suffix in _STRICT and source.decimal == ",")
            yield line if (delimiter, safe) == (own, cells) else joined(safe, delimiter)


def _like_thousands(table: pd.DataFrame) -> bool:
    """Tell whether none of the first numbers would show its comma to be a decimal mark."""
    texts = map(repr, table.select_dtypes(float).to_numpy().flat[:5000].tolist())
    return all(EITHER_WAY.fullmatch(text) for text in texts if "." in text)


def _padded(number: float) -> str:
    text = repr(float(number))
    return (f"{text}0" if EITHER_WAY.fullmatch(text) else text).replace(".", ",")


def _delimiter(suffix: str, source: TableSource) -> str:
    """Keep the delimiter, unless the extension asks for another."""
    own = source.sheet.layout.delimiter
    if suffix == ".csv" != suffix_of(source.sheet.text.path) and own not in ",;":
        return "," if source.decimal == "." else ";"
    return "\t" if suffix in (".tsv", ".tab") else _STRICT.get(suffix, own)


def _as_text(cells: Iterable[str], to_points: bool) -> list[str]:
    """Guard the cells that a spreadsheet would run, and perhaps change decimal commas."""
    cells = (c.replace(",", ".") if to_points and is_number(c) else c for c in cells)
    return [
        c if (safe := guard(c)) == c or c[0] == "'" or c == "-" or is_number(c) else safe
        for c in cells
    ]


def arrange(edit: Edit, source: TableSource) -> pd.DataFrame:
    """Build the body: the series' times and points among the source's other cells.

    Its index is the sheet's row, or -1 for a new one.
    """
    sheet, columns, points = source.sheet, source.sheet.columns, edit.series.points
    if source.track and len(columns.coordinates[0]) == 12:  # The top of a pose's matrix.
        points = to_points(points[:, 0])[:, :3].reshape(-1, 1, 12)
    new = edit.frames[:, None] < 0
    rows = np.where(new, -1, source.rows[edit.frames])
    values = points.reshape(*rows.shape, -1)
    # A landmark that had no line gets one only if it now has a position.
    had_line = (rows >= 0) & (sheet.lines[rows] > 0)
    frames, slots = np.nonzero(had_line | new | ~np.isnan(values).all(axis=2))
    if edit.same_frames:
        position = np.where(rows >= 0, rows, rows.max(axis=1, keepdims=True) + 0.5)
        order = np.argsort(position[frames, slots], kind="stable")
        frames, slots = frames[order], slots[order]
    origin = rows[frames, slots]
    numbers = np.where(origin[:, None] >= 0, sheet.values[origin], np.nan)
    coordinates, scores = np.hsplit(numbers, [values.shape[2]])
    changed = np.repeat(edit.changed, points.shape[2], axis=1).reshape(values.shape)
    np.copyto(coordinates, values[frames, slots], where=changed[frames, slots])
    if columns.confidence:
        filled = edit.filled.reshape(*rows.shape, -1)[frames, slots]
        scores[filled] = FILLED if source.program else np.nan
    body = dict(zip(columns.numeric, numbers.T, strict=True))
    body |= {column: cells[frames] for column, cells in _times(edit, source).items()}
    if columns.landmark is not None:
        body[columns.landmark] = np.array(source.names, dtype=object)[slots]
    for column in set(sheet.cells) - set(body):
        body[column] = _carry(sheet.cells[column], source.rows, edit)[frames, slots]
    for name, values in added_columns(
        edit
    ).items():  # They replace those of an earlier fit.
        column = sheet.header.index(_as_name(name, sheet.layout.delimiter))
        body[column] = values[frames]
    return pd.DataFrame({column: body[column] for column in sorted(body)}, index=origin)


def _times(edit: Edit, source: TableSource) -> dict[int, Array]:
    """Return the cells that give each frame's time: the file's own, unless any is new."""
    times, column, date = edit.series.times, source.sheet.columns.time, source.date
    if column is None or (edit.frames >= 0).all():
        rows = source.rows[edit.frames].max(axis=1)
        return {c: source.sheet.cells[c][rows] for c in (column, date) if c is not None}
    parts = {column: times}
    if times.dtype.kind == "M" and source.nanoseconds:
        parts = {column: times.astype("M8[ns]").astype(np.int64)}
    elif times.dtype.kind in "mM" and date is not None:
        days = times.astype(f"{times.dtype.kind}8[D]")
        parts[column] = times - days
        parts[date] = days if days.dtype.kind == "M" else days.view("i8")
    return {c: format_times(part, source.decimal, source.zone) for c, part in parts.items()}


def _carry(cells: Array, rows: Array, edit: Edit) -> Array:
    """Lay out an extra column by frame and slot.

    A new line takes the value that its whole frame has (a subject), that its slot has in
    every frame (a side of the body, or a constant), or that its individual always has.
    Otherwise its cell is empty.
    """
    known, old = rows >= 0, edit.frames >= 0
    grid = cells[rows]
    by_frame, by_slot = cells[rows.max(axis=1)][:, None], cells[rows.max(axis=0)]
    fill = np.full(rows.shape[1], "", dtype=object)
    if (grid == by_slot)[known].all():
        fill = by_slot
    per_frame = (grid == by_frame)[known].all()
    grid = np.where(known, grid, by_frame if per_frame else fill)
    if per_frame and edit.individuals is not None:
        own = by_frame[edit.individuals]
        if (own[old] == by_frame[edit.frames[old]]).all():
            fill = own
    return np.where(old[:, None], grid[edit.frames], fill)
