"""A table that gives specimens their times."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._tables.columns import Columns, find_time, key_of
from geomstats_splines.io._tables.header import header_cells, on_line
from geomstats_splines.io._tables.sheet import Layout, Sheet, read_sheet
from geomstats_splines.io._tables.table import extra_columns
from geomstats_splines.io._tables.text import Text, delimiter_of, fold
from geomstats_splines.io._tables.times import is_time, read_times
from geomstats_splines.io._tables.workbook import is_workbook, sheets_of

_NAMES_AN_ID = re.compile(r"(?:.*[\W_])?id|specimen.*|image|name|file(?:name)?")


def read_schedule(
    path: Path, keys: Sequence[Sequence[str]], options: ReadOptions
) -> tuple[Array, dict[str, Array]]:
    """Return each specimen's time and other cells, found by its name or else in order.

    ``keys`` has one list of names for each way in which the specimens may be known.
    """
    text = (
        next(sheets_of(path, None)) if is_workbook(path) else Text(path, options.encoding)
    )
    sheet, numbers = read_sheet(text, _layout(text, options.time), options.decimal)
    times = read_times(sheet, numbers, options.dates).values
    numbers.finish()
    others = [column for column in sheet.cells if column != sheet.columns.time]
    labels = {name: sheet.cells[c] for name, c in extra_columns(sheet).items()}
    named = [c for c in others if _NAMES_AN_ID.fullmatch(key_of(sheet.header[c]))]
    usable = [names for names in keys if all(names) and len(set(names)) == len(names)]
    for column in named or others:
        cells = [fold(cell) for cell in sheet.cells[column]]
        rows = {cell: row for row, cell in enumerate(cells)}
        for names in usable:
            if all(fold(name) in rows for name in names):
                _refuse_rivals(sheet, column, times, [rows[cell] for cell in cells])
                own = [rows[fold(name)] for name in names]
                return times[own], {name: each[own] for name, each in labels.items()}
    if named and usable:
        known = {fold(cell) for cell in sheet.cells[named[0]]}
        absent = min(
            ([n for n in names if fold(n) not in known] for names in usable), key=len
        )
        raise ValueError(
            f"{path}: column {sheet.header[named[0]]!r} has no row for specimen "
            f"{absent[0]!r}; add one, or remove the column to take the times in order"
        )
    if len(times) != len(keys[0]):
        raise ValueError(
            f"{path}: there are {len(times)} times for {len(keys[0])} specimens; give one "
            "for each, or add a column 'id'"
        )
    return times, labels


def _refuse_rivals(sheet: Sheet, column: int, times: Array, last: list[int]) -> None:
    for row in np.flatnonzero(times != times[last]):
        raise sheet.error(
            row, column, f"has another time on {sheet.place(last[row])}; keep one"
        )


def _layout(text: Text, time: str | None) -> Layout:
    """Find the header. A list of times, perhaps each after its ID, needs none."""
    lines = [(i, line) for i, line in enumerate(text.head) if line.strip(' \t\r\n,;"')]
    lines = [(i, line) for i, line in lines if not line.lower().startswith("sep=")]
    if not lines:
        raise ValueError(f"{text.path}: the file is empty; list a time for each specimen")
    index, line = lines[0]
    delimiter = delimiter_of(line)
    header = header_cells(text, index, line, delimiter)
    if delimiter == " " and (is_time(line) or not all(" " in r.strip() for _, r in lines)):
        delimiter, header = "\t", [line.strip()]
    if header and len(header) <= 2 and is_time(header[-1]):
        if delimiter == "," and is_time(line):
            raise text.error(index, "this may be one number or two; add a header 'id,time'")
        header = ["id", "time"][-len(header) :]
        return Layout(header, Columns(len(header) - 1, ()), delimiter, index)
    with on_line(text, index):
        column = 0 if len(header) == 1 else find_time(header, time)
    return Layout(header, Columns(column, ()), delimiter, index + 1)
