"""Writing a table, in the layout of the one that was read."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from geomstats_splines._base.typing import Array
from geomstats_splines.io._progress import progress
from geomstats_splines.io._series import Edit
from geomstats_splines.io._spherical import COLUMNS
from geomstats_splines.io._tables.columns import AXES
from geomstats_splines.io._tables.numbers import EITHER_WAY, is_number
from geomstats_splines.io._tables.table import TableSource
from geomstats_splines.io._tables.text import guard, split
from geomstats_splines.io._tables.times import format_times

TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat")
_CELLS_PER_CHUNK = 200_000


def layout_for(path: Path, edit: Edit) -> TableSource | None:
    """Return the table that the series came from, if this output can have its layout."""
    series, source, suffix = edit.series, edit.series.source, path.suffix.lower()
    if not (
        isinstance(source, TableSource)
        and source.names == series.names
        and len(source.sheet.columns.coordinates[0]) == series.points.shape[2]
        and (edit.same_frames or not source.counts_frames)
    ):
        return None
    fitting = (source.suffix, ".txt") if source.suffix else (*TABLES, ".xlsx", ".xlsm")
    return source if suffix in (*fitting, source.sheet.text.path.suffix.lower()) else None


def check_table(path: Path, edit: Edit) -> None:
    """Refuse a series that no table can hold."""
    if edit.track or layout_for(path, edit):
        return
    if edit.series.points.shape[2] not in (2, 3):
        raise ValueError(f"{path}: a table holds 2D or 3D landmarks only; write .npz")
    for name, count in Counter(name.strip() for name in edit.series.names).items():
        if count > 1 or not name:
            raise ValueError(
                f"{path}: a table needs a name of its own for each landmark, which "
                f"{name!r} is not; rename the landmarks or write .npz"
            )


def plain_table(edit: Edit) -> pd.DataFrame:
    """Lay out a series as a wide table with a header of one row."""
    series, confidence = edit.series, edit.confidence
    columns = {"time": np.array(format_times(series.times, ".", None), dtype=object)}
    columns |= {name: labels.astype(str) for name, labels in edit.labels.items()}
    if edit.track:
        names = COLUMNS[series.points.shape[2]]
        return pd.DataFrame(columns | dict(zip(names, series.points[:, 0].T, strict=True)))
    for landmark, name in enumerate(series.names):
        for axis, values in zip(AXES, series.points[:, landmark].T, strict=False):
            columns[f"{name}_{axis}"] = values
        if confidence is not None:
            columns[f"{name}_confidence"] = confidence[:, landmark]
    return pd.DataFrame(columns)


def write_plain(path: Path, table: pd.DataFrame, verbose: bool) -> None:
    """Write a table with commas, or with tabs if the extension says so."""
    header = [guard(name) for name in table]
    delimiter = "\t" if path.suffix.lower() in (".tsv", ".tab") else ","
    words = [name for name in table.columns[1:] if table[name].dtype.kind != "f"]
    table = table.assign(**{name: _as_text(table[name]) for name in words})
    text = "".join([*header, *(cell for name in words for cell in set(table[name]))])
    # Excel takes a file without a byte-order mark for a legacy code page.
    with path.open(
        "w", encoding="utf-8" if text.isascii() else "utf-8-sig", newline=""
    ) as out:
        csv.writer(out, delimiter=delimiter, lineterminator="\n").writerow(header)
        _write_body(out, table, delimiter, ".", "\n", verbose)


def write_tum(path: Path, edit: Edit, verbose: bool) -> None:
    """Write poses in the format of the TUM benchmark, whose times are seconds."""
    table, times = plain_table(edit), edit.series.times
    if times.dtype.kind in "mM":
        counts = times.astype(f"{times.dtype.kind}8[ns]").view("i8").tolist()
        table["time"] = [
            f"{'-' * (n < 0)}{abs(n) // 10**9}.{abs(n) % 10**9:09}" for n in counts
        ]
    with path.open("w", encoding="ascii", newline="") as stream:
        stream.write(f"# timestamp {' '.join(table.columns[1:])}\n")
        _write_body(stream, table, " ", ".", "\n", verbose)


def write_table(path: Path, edit: Edit, source: TableSource, verbose: bool) -> None:
    """Write a series among the other cells and lines of the table that it came from."""
    sheet, table = source.sheet, arrange(edit, source)
    own, delimiter = sheet.layout.delimiter, _delimiter(path, source)
    newline = "\r\n" if sheet.text.head[0].endswith("\r\n") else "\n"
    for column in set(sheet.cells) - {sheet.columns.time, source.date}:
        codes, cells = pd.factorize(table[column].to_numpy(object))
        names = column == sheet.columns.landmark
        table[column] = np.array([*map(guard, cells)] if names else _as_text(cells))[codes]

    def write_around(lines: list[str]) -> None:
        for line in lines:
            cells = split(line, own)
            if re.match(r'"?sep=.|```', line, re.I):
                continue
            if delimiter == own and _as_text(cells) == cells:
                stream.write(line.rstrip("\r\n") + newline)
            else:
                safe = _as_text(cells[1:] if own == " " and cells[:1] == ["#"] else cells)
                csv.writer(stream, delimiter=delimiter, lineterminator=newline).writerow(
                    safe
                )

    with path.open("w", encoding=sheet.text.encoding, newline="") as stream:
        write_around(sheet.before)
        _write_body(stream, table, delimiter, source.decimal, newline, verbose)
        write_around(sheet.after)


@np.errstate(invalid="ignore")  # numpy 1.24.0 warns as it turns NaN into text.
def _write_body(
    stream: TextIO,
    table: pd.DataFrame,
    delimiter: str,
    decimal: str,
    newline: str,
    verbose: bool,
) -> None:
    step = max(1, _CELLS_PER_CHUNK // table.shape[1])
    for start in progress(range(0, len(table), step), "writing", verbose):
        chunk = table.iloc[start : start + step]
        # Between spaces an empty cell would vanish.
        (chunk.where(chunk != "", "NA") if delimiter == " " else chunk).to_csv(
            stream,
            sep=delimiter,
            decimal=decimal,
            float_format=_padded if decimal == "," and _like_thousands(chunk) else None,
            na_rep="NaN" if delimiter == " " else "",
            lineterminator=newline,
            header=False,
            index=False,
        )


def _like_thousands(table: pd.DataFrame) -> bool:
    """Tell whether none of the first numbers would show its comma to be a decimal mark."""
    texts = map(repr, table.select_dtypes(float).to_numpy().flat[:5000].tolist())
    return all(EITHER_WAY.fullmatch(text) for text in texts if "." in text)


def _padded(number: float) -> str:
    text = repr(float(number))
    return (f"{text}0" if EITHER_WAY.fullmatch(text) else text).replace(".", ",")


def _delimiter(path: Path, source: TableSource) -> str:
    """Keep the delimiter, unless a change of extension asks for another."""
    suffix, delimiter = path.suffix.lower(), source.sheet.layout.delimiter
    changed = suffix != source.sheet.text.path.suffix.lower()
    if suffix in (".tsv", ".tab") or (suffix == ".trc" and changed):
        return "\t"
    if suffix == ".csv" and changed and delimiter not in ",;":
        return "," if source.decimal == "." else ";"
    return delimiter


def _as_text(cells: Iterable[str]) -> list[str]:
    """Guard the cells that a spreadsheet would run and that are not guarded yet."""
    return [
        cell
        if cell in ("", "-")
        or cell[0] == "'"
        or (safe := guard(cell)) == cell
        or is_number(cell)
        else safe
        for cell in cells
    ]


def arrange(edit: Edit, source: TableSource) -> pd.DataFrame:
    """Build the body: the series' times and points among the source's other cells.

    Its index is the sheet's row, or -1 for a new one.
    """
    series, matched, sheet = edit.series, edit.frames, source.sheet
    columns = sheet.columns
    rows = np.where(matched[:, None] >= 0, source.rows[matched], -1)
    values = series.points.reshape(*rows.shape, -1)
    # A landmark that had no line gets one only if it now has a position.
    wanted = (rows >= 0) | (matched[:, None] < 0) | ~np.isnan(values).all(axis=2)
    frames, slots = np.nonzero(wanted)
    if edit.same_frames:
        position = np.where(rows >= 0, rows, rows.max(axis=1, keepdims=True) + 0.5)
        order = np.argsort(position[frames, slots], kind="stable")
        frames, slots = frames[order], slots[order]
    origin = rows[frames, slots]

    numbers = np.where(origin[:, None] >= 0, sheet.values[origin], np.nan)
    changed = np.repeat(edit.changed, series.points.shape[2], axis=1).reshape(values.shape)
    coordinates = numbers[:, : values.shape[2]]
    np.copyto(coordinates, values[frames, slots], where=changed[frames, slots])
    body = dict(zip(columns.numeric, numbers.T, strict=True))
    for column, cells in _times(edit, source).items():
        body[column] = cells[frames]
    if columns.landmark is not None:
        body[columns.landmark] = np.array(series.names, dtype=object)[slots]
    for column in set(sheet.cells) - set(body):
        body[column] = _carry(sheet.cells[column], source.rows, edit)[frames, slots]
    return pd.DataFrame({column: body[column] for column in sorted(body)}, index=origin)


def _times(edit: Edit, source: TableSource) -> dict[int, Array]:
    """Return the cells that give each frame's time: the file's own, unless any is new."""
    times, column, date = edit.series.times, source.sheet.columns.time, source.date
    if (edit.frames >= 0).all():
        rows = source.rows[edit.frames].max(axis=1)
        return {c: source.sheet.cells[c][rows] for c in (column, date) if c is not None}
    parts = {column: times}
    if times.dtype.kind == "M" and source.nanoseconds:
        parts = {column: times.astype("M8[ns]").astype(np.int64)}
    elif times.dtype.kind in "mM" and date is not None:
        days = times.astype(f"{times.dtype.kind}8[D]")
        parts = {
            column: times - days,
            date: days if days.dtype.kind == "M" else days.view("i8"),
        }
    return {
        column: np.array(format_times(part, source.decimal, source.zone), dtype=object)
        for column, part in parts.items()
    }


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
    if per_frame and edit.kin is not None:
        own = by_frame[edit.kin]
        if (own[old] == by_frame[edit.frames[old]]).all():
            fill = own
    return np.where(old[:, None], grid[edit.frames], fill)
