"""A text file as rows of cells under a header, each with its line number."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines.io._columns import Columns, find_columns, is_header
from geomstats_splines.io._text import read_text

_DELIMITERS = "\t;,| "
_MAX_TITLE_LINES = 200


@dataclass(frozen=True, eq=False)
class Sheet:
    """The cells of a table as text, and how they were saved."""

    path: Path
    header: list[str]
    columns: Columns
    cells: Array
    lines: Array
    title: Sequence[list[str]] = ()
    units: Sequence[list[str]] = ()
    delimiter: str = ","
    encoding: str = "utf-8"
    newline: str = "\n"

    def locate(self, row: int, column: int) -> str:
        """Name the line and column of a cell."""
        return f"line {self.lines[row]}, column {self.header[column]!r}"

    def error(self, row: int, column: int, fault: str) -> ValueError:
        """Make the error for a cell. ``fault`` continues a sentence about its text."""
        cell = self.cells[row, column]
        shown = repr(cell if len(cell) < 40 else f"{cell[:37]}...")
        subject = shown if cell else "an empty cell"
        return ValueError(f"{self.path}, {self.locate(row, column)}: {subject} {fault}")


def read_sheet(
    path: Path, encoding: str | None, time: str | None, landmarks: Sequence[str] | None
) -> Sheet:
    """Find a table's header and delimiter, and split the rest into cells."""
    text, encoding = read_text(path, encoding)
    # The csv module of Python 3.10 refuses the NULs that pad some exports.
    lines = list(io.StringIO(text.replace("\x00", ""), newline=""))
    start, delimiter = _find_header(path, lines)
    header = _split(lines[start], delimiter)
    if delimiter == " " and header[0] == "#":
        header = header[1:]
    try:
        columns = find_columns(header, time, landmarks)
    except ValueError as error:
        raise ValueError(f"{path}, line {start + 1}: {error}") from None

    body = [
        (line, _fit_row(path, line, row, len(header), max(columns.used) + 1))
        for line, row in _rows(path, lines[start + 1 :], start + 2, delimiter)
        if any(row) and row != header
    ]
    units = [body.pop(0)[1]] if body and _holds_units(body[0][1], columns) else []
    if not body:
        raise ValueError(f"{path}: there are no rows below the header on line {start + 1}")
    title = [line for line in lines[:start] if not re.match(r'"?sep=.|```', line, re.I)]
    return Sheet(
        path,
        header,
        columns,
        cells=np.array([row for _, row in body], dtype=object),
        lines=np.array([line for line, _ in body]),
        title=[_split(line, delimiter) for line in title],
        units=units,
        delimiter=delimiter,
        encoding=encoding,
        newline="\r\n" if lines[start].endswith("\r\n") else "\n",
    )


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        yield [cell.strip(" \t") for cell in row]


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader([line.rstrip("\r\n")], delimiter))
    except csv.Error:  # A long line, split at the wrong delimiter, is one oversized cell.
        return []


def _find_header(path: Path, lines: list[str]) -> tuple[int, str]:
    """Return the header's index and the delimiter.

    A title may mention coordinates too, so the row with the most names wins, and spaces
    count as delimiters only when nothing else does.
    """
    for delimiters in (_DELIMITERS[:-1], " "):
        found = [
            (-sum(map(bool, cells)), index, delimiter)
            for index, line in enumerate(lines[:_MAX_TITLE_LINES])
            if re.search("[xyXY]", line)
            for delimiter in delimiters
            if is_header(cells := _split(line, delimiter))
        ]
        if found:
            return min(found)[1:]
    if not any(line.strip() for line in lines):
        raise ValueError(f"{path}: the file is empty; save the table again")
    raise ValueError(
        f"{path}: no line names the coordinates; give the table a header such as "
        "'time,hip_x,hip_y,...' or 'time,landmark,x,y'"
    )


def _rows(
    path: Path, lines: list[str], first: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of the line on which it starts."""
    numbered = enumerate(lines, first)
    taken: list[int] = []

    def feed() -> Iterator[str]:
        for number, line in numbered:
            taken.append(number)
            yield line
        if taken:
            raise csv.Error

    try:
        for row in _reader(feed(), delimiter):
            yield taken[0], row
            taken.clear()
    except csv.Error:
        raise ValueError(
            f"{path}, line {taken[0]}: a quotation mark is not closed; close or remove it"
        ) from None


def _fit_row(path: Path, line: int, row: list[str], width: int, needed: int) -> list[str]:
    """Pad or trim a row to the header's width, where that shifts and loses nothing."""
    if len(row) < needed or any(row[width:]):
        remedy = (
            "complete or remove the line"
            if len(row) < width
            else "look for a stray delimiter or decimal comma"
        )
        raise ValueError(
            f"{path}, line {line}: the header has {width} cells and this line has "
            f"{len(row)}; {remedy}"
        )
    return row[:width] + [""] * (width - len(row))


def _holds_units(row: list[str], columns: Columns) -> bool:
    return any(
        row[column] for group in columns.coordinates for column in group
    ) and not any(re.search(r"\d", row[column]) for column in columns.used)
