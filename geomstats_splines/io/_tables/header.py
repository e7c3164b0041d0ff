"""Finding the header of a table, and with it the delimiter.

The header is sought among the first lines, so a title may stand above it. It has one row,
or is stacked: a row of axes below a row of landmarks, and perhaps one of individuals::

          mouse1
          nose        tail
    time  x     y     x     y
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import prefix_errors
from geomstats_splines.io._options import TABLE_OPTIONS, ReadOptions
from geomstats_splines.io._tables.columns import (
    Columns,
    CoordinatesError,
    Label,
    columns_from_labels,
    find_columns,
    find_time,
    is_position,
    name_key,
    names_an_individual,
    names_coordinates,
    not_a_position_error,
    time_columns,
)
from geomstats_splines.io._tables.numbers import (
    MISSING_WORDS,
    is_number,
    is_score,
    to_float,
)
from geomstats_splines.io._tables.sheet import TableLayout, first_rows, pad_cells
from geomstats_splines.io._tables.text import (
    CELL_TOO_LONG,
    DELIMITERS,
    MAX_CELL,
    PADDING,
    Text,
    split_cells,
)
from geomstats_splines.io._tables.times import time_kind

MAX_COLUMNS = 200_000
"""Columns in a table, which is enough for 66,000 landmarks in 3D."""

_LINES_TO_FIRST_ROW = 3
"""Lines below a header in which data must start. Units or a comment may come first."""
_RISES_PER_FALL = 4
"""A column counts as rising if it goes up more than this many times as often as down."""
_MAX_CELLS_TESTED = 100
"""Cells by which a row without a header is judged. The formats of poses have up to 17."""
_COMPONENTS = ("w", "x", "y", "z")


class NoHeaderError(CoordinatesError):
    """No line of a file names coordinates."""


class EmptyError(NoHeaderError):
    """A file or a sheet has no text at all."""


class Header(NamedTuple):
    """The header of a table.

    Attributes
    ----------
    line : int
        Its last line, counted from 0.
    delimiter : str
        What separates its cells.
    names : list of str
        A name for each column.
    labels : list of Label, optional
        If the header is stacked, the individual, landmark and axis of each column.
    """

    line: int
    delimiter: str
    names: list[str]
    labels: list[Label] | None = None

    def layout(self, columns: Columns) -> TableLayout:
        """Return the layout of a table whose body runs from here to the end."""
        return TableLayout(self.names, columns, self.delimiter, start=self.line + 1)


def header_cells(text: Text, index: int, line: str, delimiter: str) -> list[str]:
    """Split a line of the header, unless it has too many cells."""
    if line.count(delimiter) >= MAX_COLUMNS and delimiter != " ":
        fault = f"there are more than the limit of {MAX_COLUMNS:,} columns; write .npz"
        raise text.error(index, fault)
    cells = split_cells(line, delimiter)
    is_comment = delimiter == " " and cells[:1] == ["#"]  # As in "# time x y".
    return cells[1:] if is_comment else cells


def fill_merged_cells(cells: Sequence[str], width: int) -> list[str]:
    """Repeat each name in the blank cells that follow it, as under a merged cell."""
    filled = []
    name = ""
    for cell in pad_cells(cells, width):
        name = cell or name
        filled.append(name)
    return filled


def _has_letters(line: str) -> bool:
    return line.lower() != line.upper()


def _count_names(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def find_header(
    text: Text, is_header: Callable[[Sequence[str]], bool], hint: str
) -> Header | None:
    """Return the header, or None if ``is_header`` accepts the cells of no line.

    A title may mention coordinates too, so the line with the most names wins, and spaces
    count as delimiters only when nothing else does. For speed, a line is split only if
    it contains a match of the regular expression ``hint``.
    """
    for delimiters in (DELIMITERS, " "):
        candidates = []
        for index, line in enumerate(text.head):
            if not (_has_letters(line) and re.search(hint, line, re.IGNORECASE)):
                continue
            for delimiter in delimiters:
                if delimiter not in line:
                    continue
                cells = header_cells(text, index, line, delimiter)
                if len(cells) <= MAX_COLUMNS and is_header(cells):
                    candidates.append(Header(index, delimiter, cells))
        if candidates:
            best = min(
                candidates, key=lambda h: (-_count_names(h.names), h.line, h.delimiter)
            )
            return _join_stacked_rows(text, best)
    return None


def _join_stacked_rows(text: Text, header: Header) -> Header:
    """Join a row of axes with the landmarks above it, and perhaps with individuals too.

    A header of a single row is returned as it is.
    """
    axes = header.names
    width = len(axes)
    keys = [name_key(cell) for cell in axes]

    def row_at(offset: int) -> list[str]:
        index = header.line + offset
        line = text.head[index] if 0 <= index < len(text.head) else ""
        return pad_cells(split_cells(line, header.delimiter), width)

    above = row_at(-1)
    time_is_above = not axes[0] and time_columns(above) and not time_columns(axes)
    if header.line == 0 or not (keys.count("x") > 1 or time_is_above):
        return header
    first_axis = next(
        (column for column, key in enumerate(keys) if key in _COMPONENTS), None
    )
    if first_axis is None or not above[first_axis]:
        # The row above names no landmarks, but it may name the columns that lack a name.
        names = [own or other for own, other in zip(axes, above, strict=True)]
        return header._replace(names=names)

    landmarks = fill_merged_cells(above, width)
    # If a landmark's name comes twice, the row above that one may say whose each is.
    each_landmark = [name for name, key in zip(landmarks, keys, strict=True) if key == "x"]
    top = row_at(-2)
    has_owners = len(set(each_landmark)) < len(each_landmark) and top[first_axis]
    owners = fill_merged_cells(top if has_owners else [], width)
    labels = list(zip(owners, landmarks, axes, strict=True))
    names = []
    for column, label in enumerate(labels):
        if keys[column] in _COMPONENTS:
            names.append(" ".join(filter(None, label)))
        else:
            names.append(axes[column] or above[column])

    # pandas writes the name of its index in a row of its own, below the other names.
    below = row_at(1)
    if below[0] and not any(below[1:]) and not time_kind(below[0]):
        names[0] = below[0]
        return Header(header.line + 1, header.delimiter, names, labels)
    return Header(header.line, header.delimiter, names, labels)


def find_plain_header(text: Text, time: str | None) -> Header:
    """Return the header of a table without coordinates.

    It is a row of words, or one that names a time, above a row of its width with a number
    or a date. Among several, one with a time wins, and then the one with the most names.
    """
    lines = [(index, line) for index, line in enumerate(text.head) if line.strip(PADDING)]
    candidates = []
    for position, (index, line) in enumerate(lines):
        if not _has_letters(line):
            continue
        following = lines[position + 1 : position + 1 + _LINES_TO_FIRST_ROW]
        delimiters = [mark for mark in f"{DELIMITERS} " if mark in line]
        for delimiter in delimiters or [","]:
            cells = header_cells(text, index, line, delimiter)
            if time:
                has_time = name_key(time) in map(name_key, cells)
            else:
                has_time = bool(time_columns(cells))
            if _has_data(cells) and not has_time:
                continue
            n_names = _count_names(cells)
            rows_below = (split_cells(below, delimiter) for _, below in following)
            if any(len(row) >= n_names and _has_data(row) for row in rows_below):
                # The lowest wins, and False comes before True.
                rank = (n_names < 2, not has_time, delimiter == " ", -n_names, index)
                candidates.append((rank, Header(index, delimiter, cells)))
    if not candidates:
        raise NoHeaderError(
            f"{text.path}: no line names columns of numbers; give the table a header such "
            "as 'time,a,b'"
        )
    _, best = min(candidates)
    return best


def _has_data(cells: Sequence[str]) -> bool:
    """Tell whether any cell is a number, a date or a clock time."""
    return any(map(time_kind, cells))


def find_layout(text: Text, options: ReadOptions) -> TableLayout:
    """Return the layout of a table of landmarks that no known program wrote."""
    header = find_header(text, names_coordinates, hint="[xy]")
    if header is None:
        raise _no_header_error(text)
    with prefix_errors(text.place(header.line)):
        time = find_time(header.names, options.time, optional=True)
        if header.labels:
            columns = columns_from_labels(time, header.labels)
            for name in columns.names:
                if not options.landmarks and not is_position(name):
                    raise not_a_position_error(repr(name))
        else:
            columns = find_columns(header.names, time, options.landmarks)
    return checked_layout(text, header, columns, options)


def _no_header_error(text: Text) -> ValueError:
    """Make the error that best explains why no line names coordinates."""
    for index, line in enumerate(text.head):
        cells = re.split(f"[ {DELIMITERS}]", line)
        if max(map(len, cells)) > MAX_CELL:
            return text.error(index, CELL_TOO_LONG)
    if not any(line.strip() for line in text.head):
        return EmptyError(f"{text.path}: the file is empty; save the table again")
    return NoHeaderError(
        f"{text.path}: no line names the coordinates; give the table a header such as "
        "'time,x,y', 'time,hip_x,hip_y,...' or 'time,landmark,x,y'"
    )


def checked_layout(
    text: Text, header: Header, columns: Columns, options: ReadOptions
) -> TableLayout:
    """Return a table's layout, once its first rows have confirmed what the names suggest.

    The rows may count as frames only if no column looks like times under another name.
    Confidences count only if their values look like confidences.
    """
    layout = header.layout(columns)
    if not columns.confidence and columns.time is not None:
        return layout
    rows = [row for _, row in first_rows(text, layout) if row != header.names]

    if columns.time is None and options.time is None:
        used = columns.used
        for column, name in enumerate(header.names):
            if column in used:
                continue
            if _may_be_times(name, [row[column] for row in rows], is_first=column == 0):
                raise text.error(
                    header.line,
                    f"no column is named 'time', but {name!r} may hold the times; choose "
                    "it with "
                    + option("time")
                    + ", or count the rows as frames with "
                    + option("time", "rows"),
                )

    if all(is_score(row[column]) for row in rows for column in columns.confidence):
        return layout
    return replace(layout, columns=replace(columns, confidence=()))


def _may_be_times(name: str, cells: list[str], is_first: bool) -> bool:
    """Tell whether a column holds dates, or numbers that rise or stand first in the row.

    Numbers that merely count the rows are no different from frames, and do not count.
    """
    cells = [cell for cell in cells if time_kind(cell)]
    if len(set(cells)) < 2 or names_an_individual(name):
        return False
    steps = np.diff([to_float(cell) for cell in cells])
    counts_rows = (steps == 1).all()
    rises = (steps > 0).sum() > _RISES_PER_FALL * (steps < 0).sum()
    has_dates = np.isnan(steps).any()
    return bool(not counts_rows and (is_first or rises or has_dates))


def tracker_layout(
    text: Text,
    options: ReadOptions,
    *,
    separator: str,
    frame_column: str,
    other_columns: Sequence[str],
) -> TableLayout | None:
    """Return the layout of a tracker's table, or None if its header is not found.

    Parameters
    ----------
    separator : str
        What stands between the landmark and the axis in a column's name.
    frame_column : str
        A regular expression for the name of the column of frames.
    other_columns : sequence of str
        Regular expressions for further columns that this tracker always writes.
    """

    def matching(pattern: str, cells: Sequence[str]) -> list[str]:
        return [cell for cell in cells if re.fullmatch(pattern, cell, re.IGNORECASE)]

    def is_header(cells: Sequence[str]) -> bool:
        return all(matching(pattern, cells) for pattern in (frame_column, *other_columns))

    header = find_header(text, is_header, hint=frame_column)
    if header is None:
        return None
    options.allow_only(text.path, "a tracker's table", *TABLE_OPTIONS)
    labels = []
    for name in header.names:
        landmark, _, role = name.rpartition(separator)
        labels.append(("", landmark, role))
    with prefix_errors(text.place(header.line)):
        time_name = options.time or matching(frame_column, header.names)[0]
        columns = columns_from_labels(find_time(header.names, time_name), labels)
    return header.layout(columns)


def first_numeric_row(text: Text) -> tuple[int, str, Array] | None:
    """Describe a table of numbers that has no header, or return None for any other text.

    Returns
    -------
    start : int
        Its first line, counted from 0.
    delimiter : str
        What separates its cells.
    row : array
        The numbers of its first row that is not missing.
    """
    start = None
    for index, line in enumerate(text.lines()):
        content = line.strip(f' \r\n"{DELIMITERS}')
        if not content or content.startswith("#"):
            continue
        found = _split_numbers(line)
        if found is None:
            return None
        delimiter, row = found
        if start is None:
            start = index
        # After its time, a missing row may have one code, such as 0, in every cell.
        if np.isfinite(row).all() and np.ptp(row[1:]) > 0:
            return start, delimiter, row
    return None


def _split_numbers(line: str) -> tuple[str, Array] | None:
    """Return the first delimiter that splits a line into numbers, and those numbers."""
    for delimiter in f"{DELIMITERS} ":
        cells = split_cells(line.rstrip(f" \r\n{delimiter}"), delimiter)[:_MAX_CELLS_TESTED]
        if len(cells) > 1 and all(
            is_number(c) or c.lower() in MISSING_WORDS for c in cells
        ):
            return delimiter, np.array([to_float(cell) for cell in cells])
    return None
