"""Finding the header of a table that no known program wrote."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import located
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._tables import columns as names
from geomstats_splines.io._tables.columns import Columns, Label, key_of
from geomstats_splines.io._tables.numbers import MISSING, is_number, is_score, to_float
from geomstats_splines.io._tables.sheet import TableLayout, first_rows
from geomstats_splines.io._tables.text import (
    DELIMITERS,
    HUGE_CELL,
    MAX_CELL,
    PADDING,
    Text,
    split,
)
from geomstats_splines.io._tables.times import kind_of

MAX_COLUMNS = 200_000


class NoHeaderError(names.CoordinatesError):
    """No line of a file names coordinates."""


class EmptyError(NoHeaderError):
    """A file or a sheet has no text at all."""


class Header(NamedTuple):
    """A header's last line, a name for each column, and their parts if rows are stacked."""

    line: int
    delimiter: str
    names: list[str]
    labels: list[Label] | None = None


def header_cells(text: Text, index: int, line: str, delimiter: str) -> list[str]:
    """Split a line of the header, unless it has too many cells."""
    if line.count(delimiter) >= MAX_COLUMNS and delimiter != " ":
        fault = f"there are more than the limit of {MAX_COLUMNS:,} columns; write .npz"
        raise text.error(index, fault)
    cells = split(line, delimiter)
    return cells[1:] if delimiter == " " and cells[:1] == ["#"] else cells


def find_header(
    text: Text, names_columns: Callable[[Sequence[str]], object], hint: str
) -> Header | None:
    """Return the header, whose line matches ``hint``.

    A title may mention coordinates too, so the row with the most names wins, and spaces
    count as delimiters only when nothing else does.
    """
    for delimiters in (DELIMITERS, " "):
        found = [
            (-sum(map(bool, cells)), index, delimiter, cells)
            for index, line in enumerate(text.head)
            if line.lower() != line.upper() and re.search(hint, line, re.I)
            for delimiter in delimiters
            if delimiter in line
            and len(cells := header_cells(text, index, line, delimiter)) <= MAX_COLUMNS
            and names_columns(cells)
        ]
        if found:
            return _stacked(text, Header(*min(found)[1:]))
    return None


def find_plain_header(text: Text, time: str | None) -> Header:
    """Return the header of a table without coordinates.

    It is a row of words, or one that names a time, above a row of its width with a number
    or a date. Among several, one with a time wins, and then the one with the most names.
    """
    lines = [(index, line) for index, line in enumerate(text.head) if line.strip(PADDING)]
    found = []
    for place, (index, line) in enumerate(lines):
        if line.lower() == line.upper():
            continue
        for delimiter in [mark for mark in f"{DELIMITERS} " if mark in line] or ",":
            cells = header_cells(text, index, line, delimiter)
            keys = [key_of(cell) for cell in cells]
            has_time = key_of(time) in keys if time else bool(names.time_columns(cells))
            if any(map(kind_of, cells)) and not has_time:
                continue
            # A row of units or a comment may come between.
            below = (split(row, delimiter) for _, row in lines[place + 1 : place + 4])
            n_names = sum(map(bool, cells))
            if any(len(row) >= n_names and any(map(kind_of, row)) for row in below):
                rank = n_names < 2, not has_time, delimiter == " ", -n_names, index
                found.append((rank, Header(index, delimiter, cells)))
    if not found:
        fault = (
            "no line names columns of numbers; give the table a header such as 'time,a,b'"
        )
        raise NoHeaderError(f"{text.path}: {fault}")
    return min(found)[-1]


def spread(cells: Sequence[str], width: int) -> list[str]:
    """Carry each name on over the blank cells that follow it, as under a merged cell."""
    name = ""
    return [name := cell or name for cell in [*cells, *[""] * width][:width]]


def _stacked(text: Text, header: Header) -> Header:
    """Join a row of axes with the landmarks above it, and perhaps with individuals too."""
    index, delimiter, axes, _ = header
    width, keys = len(axes), [key_of(cell) for cell in axes]
    lines = ["", "", *text.head, ""][index : index + 4]
    top, above, _, below = ((split(x, delimiter) + [""] * width)[:width] for x in lines)
    time_above = not axes[0] and names.time_columns(above) and not names.time_columns(axes)
    if not index or not (keys.count("x") > 1 or time_above):
        return header
    first = next((column for column, key in enumerate(keys) if key in [*"wxyz"]), None)
    if first is None or not above[first]:
        return header._replace(names=[a or b for a, b in zip(axes, above, strict=True)])
    marks = spread(above, width)
    starts = [name for name, key in zip(marks, keys, strict=True) if key == "x"]
    owned = len(set(starts)) < len(starts) and top[first]
    labels = list(zip(spread(top if owned else [], width), marks, axes, strict=True))
    flat = [
        " ".join(filter(None, label)) if key in [*"wxyz"] else label[2] or name
        for label, key, name in zip(labels, keys, above, strict=True)
    ]
    if below[0] and not any(below[1:]) and not kind_of(below[0]):  # pandas' index.
        flat[0], index = below[0], index + 1
    return Header(index, delimiter, flat, labels)


def find_layout(text: Text, options: ReadOptions) -> TableLayout:
    """Find a table of landmarks, whose names are in one row or in several."""
    if not (header := find_header(text, names.is_header, "[xy]")):
        for index, line in enumerate(text.head):
            if max(map(len, re.split(f"[ {DELIMITERS}]", line))) > MAX_CELL:
                raise text.error(index, HUGE_CELL)
        if not any(line.strip() for line in text.head):
            raise EmptyError(f"{text.path}: the file is empty; save the table again")
        raise NoHeaderError(
            f"{text.path}: no line names the coordinates; give the table a header such as "
            "'time,x,y', 'time,hip_x,hip_y,...' or 'time,landmark,x,y'"
        )
    with located(text.place(header.line)):
        time = names.find_time(header.names, options.time, optional=True)
        if header.labels:
            columns = names.paired(time, header.labels)
            for name in () if options.landmarks else columns.names:
                names.require_position(repr(name), names.is_position(name))
        else:
            columns = names.find_columns(header.names, time, options.landmarks)
    return layout_of(text, header, columns, options)


def layout_of(
    text: Text, header: Header, columns: Columns, options: ReadOptions
) -> TableLayout:
    """Return a layout, once the first rows have borne out what the names suggest."""
    layout = TableLayout(header.names, columns, header.delimiter, header.line + 1)
    if not columns.confidence and columns.time is not None:
        return layout
    rows = [row for _, row in first_rows(text, layout) if row != header.names]
    for column, name in enumerate(header.names):
        free = columns.time is options.time is None and column not in columns.used
        if free and _may_be_times(name, [row[column] for row in rows], column == 0):
            raise text.error(
                header.line,
                f"no column is named 'time', but {name!r} may hold the times; choose it "
                "with "
                + option("time")
                + ", or count the rows as frames with "
                + option("time", "rows"),
            )
    # A column named "score" may be anything, so its values must bear the name out.
    if all(is_score(row[column]) for row in rows for column in columns.confidence):
        return layout
    return replace(layout, columns=replace(columns, confidence=()))


def _may_be_times(name: str, cells: list[str], leads: bool) -> bool:
    """Tell whether a column has dates, or numbers that lead or rise and count no rows."""
    cells = [cell for cell in cells if kind_of(cell)]
    if len(set(cells)) < 2 or names.names_an_individual(name):
        return False
    steps = np.diff([to_float(cell) for cell in cells])
    rising = (steps > 0).sum() > 4 * (steps < 0).sum()
    return bool((steps != 1).any() and (leads or rising or np.isnan(steps).any()))


def tracker_layout(
    text: Text, options: ReadOptions, joint: str, frames: str, *marks: str
) -> TableLayout | None:
    """Find a header with a column ``frames``, columns like ``marks``, and joined names."""

    def fits(cells: Sequence[str]) -> bool:
        return all(any(re.fullmatch(m, c, re.I) for c in cells) for m in (frames, *marks))

    if not (header := find_header(text, fits, frames)):
        return None
    options.allow(text.path, "a tracker's table", *FOR_TABLES)
    labels = [("", *cell.rpartition(joint)[::2]) for cell in header.names]
    with located(text.place(header.line)):
        own = next(name for name in header.names if re.fullmatch(frames, name, re.I))
        time = names.find_time(header.names, options.time or own)
        columns = names.paired(time, labels)
    return TableLayout(header.names, columns, header.delimiter, header.line + 1)


def first_numbers(text: Text) -> tuple[int, str, Array] | None:
    """Return the start, the delimiter and the first whole row of a table with no header."""
    start = None
    for index, line in enumerate(text.lines()):
        if line.strip(f' \r\n"{DELIMITERS}')[:1] in "#":
            continue
        for delimiter in f"{DELIMITERS} ":
            cells = split(line.rstrip(f" \r\n{delimiter}"), delimiter)[:100]
            if cells[1:] and all(is_number(c) or c.lower() in MISSING for c in cells):
                break
        else:
            return None
        start, row = index if start is None else start, np.array([*map(to_float, cells)])
        if np.isfinite(row).all() and np.ptp(row[1:]):  # Neither missing nor a code.
            return start, delimiter, row
    return None
