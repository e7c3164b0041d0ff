"""The body of a table: numbers and text under a header, each row with its line number.

The lines are read in chunks. A chunk with nothing unusual in it goes to pandas; any other
is read cell by cell, which takes more forms of numbers and can say where a fault is.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.limits import MAX_VALUES
from geomstats_splines._base.typing import Array
from geomstats_splines.io._progress import progress
from geomstats_splines.io._tables.columns import Columns
from geomstats_splines.io._tables.numbers import MISSING, Blame, NumberReader
from geomstats_splines.io._tables.text import HUGE_CELL, MAX_CELL, Text, cells_of, split

_CELLS_PER_CHUNK = 500_000
_CELLS_IN_SAMPLE = 20_000
_FEWEST_FOR_PANDAS = 20
_MISSING = sorted({*MISSING, *map(str.upper, MISSING), "NaN", "None"})
# Before 3.1, pandas rounds the last digit unless it is asked not to.
_EXACT = {"float_precision": "round_trip"}
if tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1):
    _EXACT = {}


@dataclass(frozen=True)
class Layout:
    """Where a table is in its file, and what its columns mean.

    The body is the lines from ``start`` up to ``stop``. If it is ``ragged``, a line may
    leave out its last landmarks.
    """

    header: list[str]
    columns: Columns
    delimiter: str
    start: int
    stop: int | None = None
    ragged: bool = False


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table's content: ``values`` of the numeric columns, and ``cells`` of the others.

    ``before`` and ``after`` are the file's lines around the body, the header among them.
    """

    text: Text
    layout: Layout
    values: Array
    cells: dict[int, Array]
    lines: Array
    before: list[str] = field(default_factory=list)
    after: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "layout" in state else vars(_migrated(state)))

    @property
    def header(self) -> list[str]:
        """The name of each column."""
        return self.layout.header

    @property
    def columns(self) -> Columns:
        """The meaning of the columns."""
        return self.layout.columns

    def place(self, row: int) -> str:
        """Name the line of a row."""
        return f"{self.text.line_word} {self.lines[row]}"

    def error(self, row: int, column: int, fault: str) -> ValueError:
        """Make the error for a cell. ``fault`` continues a sentence about its text."""
        cell = self.cells[column][row]
        return cell_error(self.text, self.lines[row], self.header[column], cell, fault)


def _migrated(old: dict[str, Any]) -> Sheet:
    """Rebuild a sheet that the first release stored, without opening its file.

    It kept no coordinates. None are needed, since its series are written whole.
    """
    before = []
    for row in (*old["title"], old["header"], *old["units"]):
        line = io.StringIO()
        csv.writer(
            line, delimiter=old["delimiter"], lineterminator=old["newline"]
        ).writerow(row)
        before.append(line.getvalue())
    text = Text.__new__(Text)
    text.path, text.encoding, text.head = old["path"], old["encoding"], before
    layout = Layout(old["header"], old["columns"], old["delimiter"], len(before))
    cells, numeric = dict(enumerate(old["cells"].T)), layout.columns.numeric
    others = {column: cells[column].copy() for column in sorted(cells.keys() - numeric)}
    values = np.full((len(old["lines"]), len(numeric)), np.nan)
    return Sheet(text, layout, values, others, old["lines"], before)


def cell_error(text: Text, line: int, column: str, cell: str, fault: str) -> ValueError:
    """Make the error for a cell, on a line that is counted from 1."""
    subject = repr(_short(cell)) if cell else "an empty cell"
    place = f"{text.line_word} {line}, column {_short(column)!r}"
    return ValueError(f"{text.path}, {place}: {subject} {fault}")


def _short(cell: str) -> str:
    return cell if len(cell) < 40 else f"{cell[:37]}..."


def first_rows(text: Text, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Yield a sample from the top of the body: line numbers, and rows of full width."""
    width = len(layout.header)
    numbered = enumerate(text.lines(layout.start, layout.stop), layout.start + 1)
    rows = ((line, split(row, layout.delimiter)) for line, row in numbered)
    padded = ((line, (row + [""] * width)[:width]) for line, row in rows if any(row))
    return islice(padded, 2 + _CELLS_IN_SAMPLE // width)


def read_sheet(
    text: Text, layout: Layout, decimal: str | None, verbose: bool = False
) -> tuple[Sheet, NumberReader]:
    """Read the body. The reader of its numbers is left open for the column of times."""
    sample = list(first_rows(text, layout))
    if sample and _holds_units(sample[0][1], layout.columns):
        layout = replace(layout, start=sample.pop(0)[0])
    if sample:  # Blank lines below the header are a part of it.
        layout = replace(layout, start=sample[0][0] - 1)
    before = list(text.lines(0, layout.start))
    body = _Body(text, layout, before, decimal, sample)
    n_lines, width = (layout.stop or text.n_lines) - layout.start, len(layout.header)
    if n_lines * width > MAX_VALUES:
        raise ValueError(
            f"{text.path}: {n_lines:,} lines of {width:,} cells exceed the size limit of "
            f"{MAX_VALUES:,} numbers; split the file"
        )
    values, filled = np.empty((n_lines, len(body.numeric))), 0
    lines, cells = [], []
    step = max(_FEWEST_FOR_PANDAS, _CELLS_PER_CHUNK // width)
    for chunk in progress(body.chunks(step), "reading", verbose, -(-n_lines // step)):
        values[filled : filled + len(chunk[0])] = chunk[1]
        filled += len(chunk[0])
        lines.append(chunk[0])
        cells.append(chunk[2])
    if not filled:
        raise text.error(layout.start - 1, "there are no rows below the header; add some")
    columns = dict(zip(body.others, np.concatenate(cells).T, strict=True))
    numbers = np.concatenate(lines)
    after = [] if layout.stop is None else list(text.lines(numbers[-1]))
    sheet = Sheet(text, layout, values[:filled], columns, numbers, before, after)
    return sheet, body.numbers


def _holds_units(row: list[str], columns: Columns) -> bool:
    return any(row[column] for column in columns.numeric) and not any(
        re.search(r"\d", row[column]) for column in columns.used
    )


_Chunk = tuple[Array, Array, Array]
"""Line numbers, the values of the numeric columns, and the cells of the others."""


class _Body:
    def __init__(
        self,
        text: Text,
        layout: Layout,
        before: list[str],
        decimal: str | None,
        sample: list[tuple[int, list[str]]],
    ) -> None:
        self.text, self.layout, self.width = text, layout, len(layout.header)
        self.numeric = layout.columns.numeric
        self.others = sorted(set(range(self.width)) - set(self.numeric))
        self.needed = max(layout.columns.used - set(layout.columns.confidence)) + 1
        self.headers = [layout.header] + [
            (split(line, layout.delimiter) + [""] * self.width)[: self.width]
            for line in before[-5:]
        ]
        voters = [layout.columns.time, *self.numeric]
        self.numbers = NumberReader(decimal, (r[c] for _, r in sample for c in voters))
        if layout.delimiter != ",":
            cells = [row[column] for _, row in sample for column in self.numeric]
            self.numbers.doubt_points(cells, self._blame([n for n, _ in sample], cells))

    def _blame(self, lines: Sequence[int], cells: Sequence[str]) -> Blame:
        def blame(index: int, fault: str) -> ValueError:
            row, column = divmod(index, len(self.numeric))
            name = self.layout.header[self.numeric[column]]
            return cell_error(self.text, lines[row], name, cells[index], fault)

        return blame

    def chunks(self, size: int) -> Iterator[_Chunk]:
        """Yield the body, about ``size`` lines at a time."""
        source = self.text.lines(self.layout.start, self.layout.stop)
        first = self.layout.start + 1
        while lines := list(islice(source, size)):
            yield self._quickly(lines, first) or self._carefully(lines, first, source)
            first += len(lines)

    def _quickly(self, lines: list[str], first: int) -> _Chunk | None:
        """Read lines with pandas, if it would read them just as `_carefully` does."""
        delimiter, numbers = self.layout.delimiter, np.arange(first, first + len(lines))
        if any(map(str.isspace, lines)):
            numbers = numbers[[not line.isspace() for line in lines]]
            lines = [line for line in lines if not line.isspace()]
        if len(lines) < _FEWEST_FOR_PANDAS:
            return None
        if delimiter == " ":
            lines = [f"{line.strip()}\n" for line in lines]
        block = "".join(lines)
        if '"' in block and not _quotes_are_idle(block, delimiter):
            return None
        if delimiter == " " and "  " in block:
            block = re.sub("  +", " ", block)
            lines = block[:-1].split("\n")
        counts = set(map(methodcaller("count", delimiter), lines))
        width = counts.pop() + 1
        if counts or width < self.width or "\ufeff" in lines[0]:
            return None
        as_text = [*self.others, *range(self.width, width)]
        spelt = "n" in block or "N" in block
        missing = [word for word in _MISSING if word in block] if spelt else [""]
        try:
            table = pd.read_csv(
                io.BytesIO(block.encode()),
                sep=delimiter,
                header=None,
                decimal=self.numbers.decimal,
                dtype=dict.fromkeys(as_text, object),
                na_values=dict.fromkeys(self.numeric, missing),
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
                **_EXACT,
            )
        except (ValueError, OverflowError):
            return None
        if table.shape != (len(lines), width):
            return None
        values, cells = table[self.numeric], table[as_text].to_numpy(copy=True)
        if any(dtype.kind not in "if" for dtype in values.dtypes):
            return None
        values, words = values.to_numpy(float), "\n".join(cells.ravel())
        mark = self.numbers.thousands
        if (
            np.isinf(values).any()
            or (mark != delimiter and block.count(mark) != words.count(mark))
            or (cells[:, as_text.index(self.layout.columns.time)] == "").any()
            or (cells[:, len(self.others) :] != "").any()
            or _has_huge_cell(lines, delimiter)
        ):
            return None
        cells = cells[:, : len(self.others)]
        if " " in words or "\t" in words:
            cells = np.frompyfunc(methodcaller("strip", " \t"), 1, 1)(cells)
        return numbers, values, cells

    def _carefully(self, lines: list[str], first: int, rest: Iterator[str]) -> _Chunk:
        """Read lines cell by cell. An open quotation adds to ``lines`` from ``rest``."""
        numbers, rows = [], []
        for line, row in self._rows(lines, first, rest):
            if any(row) and (row + [""] * self.width)[: self.width] not in self.headers:
                whole = lines[line - first].endswith(("\n", "\r"))
                numbers.append(line)
                rows.append(self._fit_row(line, row, whole))
        cells = np.array(rows, dtype=object).reshape(len(rows), self.width)
        numeric = cells[:, self.numeric].ravel().tolist()
        values = self.numbers.floats(numeric, self._blame(numbers, numeric))
        values = values.reshape(len(rows), len(self.numeric))
        return np.array(numbers, dtype=int), values, cells[:, self.others]

    def _rows(
        self, lines: list[str], first: int, rest: Iterator[str]
    ) -> Iterator[tuple[int, list[str]]]:
        """Yield each row with the number of the line on which it starts."""
        done = taken = 0

        def feed() -> Iterator[str]:
            nonlocal taken
            for line in chain(lines[:], rest):
                if (taken := taken + 1) > len(lines):
                    lines.append(line)
                yield line
            raise csv.Error

        try:
            for row in cells_of(feed(), self.layout.delimiter):
                yield first + done, row
                if (done := taken) == len(lines):
                    return
        except csv.Error:
            fault = "a quotation mark is not closed; close or remove it"
            if len(lines[done]) > MAX_CELL and lines[done].count('"') % 2 == 0:
                fault = HUGE_CELL
            raise self.text.error(first + done - 1, fault) from None

    def _fit_row(self, line: int, row: list[str], whole: bool) -> list[str]:
        """Pad or trim a row to the header's width, where that shifts and loses nothing."""
        may_end = self.layout.ragged and whole and self.layout.delimiter != " "
        if (len(row) < self.needed and not may_end) or any(row[self.width :]):
            remedy = "look for a stray delimiter or decimal comma"
            if len(row) < self.width:
                cause = "" if whole else "the file seems cut short, so "
                remedy = f"{cause}complete or remove the line"
            raise self.text.error(
                line - 1,
                f"the header has {self.width} cells and this line has {len(row)}; {remedy}",
            )
        return row[: self.width] + [""] * (self.width - len(row))


def _quotes_are_idle(block: str, delimiter: str) -> bool:
    """Tell whether quotation marks come in pairs that hide no delimiter or line end."""
    pieces = block.split('"')
    quoted = "".join(pieces[1::2])
    return len(pieces) % 2 == 1 and not any(c in quoted for c in (delimiter, "\n", "\r"))


def _has_huge_cell(lines: list[str], delimiter: str) -> bool:
    if max(map(len, lines)) <= MAX_CELL:
        return False
    return any(max(map(len, line.split(delimiter))) > MAX_CELL for line in lines)
