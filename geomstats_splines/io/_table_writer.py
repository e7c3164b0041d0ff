"""Writing a table, in the layout of the one that was read."""

import csv
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from geomstats_splines._base.typing import Array
from geomstats_splines.io._columns import AXES, Columns
from geomstats_splines.io._numbers import is_number
from geomstats_splines.io._progress import progress
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._sheet import Sheet
from geomstats_splines.io._table import TableSource
from geomstats_splines.io._text import guard
from geomstats_splines.io._times import format_times

_CELLS_PER_CHUNK = 200_000


def check_table(path: Path, series: LandmarkSeries) -> None:
    """Refuse a series that no table can hold."""
    if series.points.shape[2] not in (2, 3):
        raise ValueError(f"{path}: a table holds 2D or 3D landmarks only; write .npz")
    for name, count in Counter(name.strip() for name in series.names).items():
        if count > 1 or not name:
            raise ValueError(
                f"{path}: a table needs a name of its own for each landmark, which "
                f"{name!r} is not; rename the landmarks or write .npz"
            )


def write_table(path: Path, series: LandmarkSeries, verbose: bool) -> tuple[str, ...]:
    """Write a table, and return the names of the source's extra columns in it."""
    source = _layout(path, series)
    sheet = source.sheet
    table = _arrange(series, source)
    delimiter = _delimiter(path, source)
    head = [*sheet.title, sheet.header, *sheet.units]
    with path.open("w", encoding=sheet.encoding, newline="") as stream:
        writer = csv.writer(stream, delimiter=delimiter, lineterminator=sheet.newline)
        writer.writerows(map(_as_text, head))
        step = max(1, _CELLS_PER_CHUNK // table.shape[1])
        for start in progress(range(0, len(table), step), "writing", verbose):
            chunk = table.iloc[start : start + step]
            # Between spaces an empty cell would vanish.
            (chunk.where(chunk != "", "NA") if delimiter == " " else chunk).to_csv(
                stream,
                sep=delimiter,
                decimal=source.decimal,
                na_rep="NaN" if delimiter == " " else "",
                lineterminator=sheet.newline,
                header=False,
                index=False,
            )
    return source.extras


def _layout(path: Path, series: LandmarkSeries) -> TableSource:
    """Return the table that the series came from, or else a wide one for it."""
    n_frames, k_landmarks, dim = series.points.shape
    source = series.source
    if (
        isinstance(source, TableSource)
        and source.names == series.names
        and len(source.sheet.columns.coordinates[0]) == dim
    ):
        return source
    labels = [guard(f"{name}_{axis}") for name in series.names for axis in AXES[:dim]]
    coordinates = tuple(
        tuple(range(1 + j * dim, 1 + (j + 1) * dim)) for j in range(k_landmarks)
    )
    cells = np.full((n_frames, 1 + len(labels)), "", dtype=object)
    cells[:, 0] = format_times(series.times, ".", None)
    rows = np.arange(n_frames)
    # Excel takes a file without a byte-order mark for a legacy code page.
    encoding = "utf-8" if "".join(labels).isascii() else "utf-8-sig"
    columns = Columns(0, coordinates, series.names)
    sheet = Sheet(path, ["time", *labels], columns, cells, rows + 2, encoding=encoding)
    return TableSource((), series.times, series.names, sheet, rows[:, None])


def _delimiter(path: Path, source: TableSource) -> str:
    """Keep the delimiter, unless a change of extension asks for another."""
    suffix, delimiter = path.suffix.lower(), source.sheet.delimiter
    if suffix in (".tsv", ".tab"):
        return "\t"
    if suffix == ".csv" != source.sheet.path.suffix.lower() and delimiter not in ",;":
        return "," if source.decimal == "." else ";"
    return delimiter


def _as_text(cells: Iterable[str]) -> list[str]:
    """Guard the cells that a spreadsheet would run and that are not guarded yet."""
    return [
        cell if cell in ("", "-") or cell[0] == "'" or is_number(cell) else guard(cell)
        for cell in cells
    ]


def _arrange(series: LandmarkSeries, source: TableSource) -> pd.DataFrame:
    """Build the body: the series' times and points among the source's other cells."""
    sheet, columns = source.sheet, source.sheet.columns
    matched = source.match(series.times)
    rows = np.where(matched[:, None] >= 0, source.rows[matched], -1)
    values = series.points.reshape(*rows.shape, -1)
    # A landmark that had no line gets one only if it now has a position.
    wanted = (rows >= 0) | (matched[:, None] < 0) | ~np.isnan(values).all(axis=2)
    frames, slots = np.nonzero(wanted)
    if source.has_times(series.times):
        position = np.where(rows >= 0, rows, rows.max(axis=1, keepdims=True) + 0.5)
        order = np.argsort(position[frames, slots], kind="stable")
        frames, slots = frames[order], slots[order]

    body = dict(zip(np.ravel(columns.coordinates), values[frames, slots].T, strict=True))
    if (matched >= 0).all():
        times = sheet.cells[rows.max(axis=1), columns.time]
    else:
        times = np.array(format_times(series.times, source.decimal, source.zone), object)
    body[columns.time] = times[frames]
    if columns.landmark is not None:
        body[columns.landmark] = np.array([guard(n) for n in series.names], object)[slots]
    for column in set(range(len(sheet.header))) - columns.used:
        cells = np.array(_as_text(sheet.cells[:, column]), dtype=object)
        body[column] = _carry(cells, source.rows, matched)[frames, slots]
    return pd.DataFrame({column: body[column] for column in sorted(body)})


def _carry(cells: Array, rows: Array, matched: Array) -> Array:
    """Lay out an extra column by frame and slot.

    A new line takes the value that its whole frame has (a subject), or that its slot has
    in every frame (a side of the body, or a constant). Otherwise its cell is empty.
    """
    known = rows >= 0
    grid = cells[rows]
    by_frame, by_slot = cells[rows.max(axis=1)][:, None], cells[rows.max(axis=0)]
    fill = np.full(rows.shape[1], "", dtype=object)
    if (grid == by_slot)[known].all():
        fill = by_slot
    grid = np.where(known, grid, by_frame if (grid == by_frame)[known].all() else fill)
    return np.where(matched[:, None] >= 0, grid[matched], fill)
