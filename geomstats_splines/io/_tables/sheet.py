"""The body of a table: numbers and text under a header, each row with its line number.

pandas splits the cells and converts the numbers, a block of lines at a time. It does not
say how many cells a row had, or on which line it stood, so those are counted beforehand.
"""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.checks import MAX_POINTS, MAX_VALUES, warn
from geomstats_splines._base.former import former_classes
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import progress, too_large
from geomstats_splines.io._tables.columns import Columns
from geomstats_splines.io._tables.numbers import EXACT, MISSING, Blame, NumberReader
from geomstats_splines.io._tables.text import HUGE_CELL, MAX_CELL, Text, joined, split

__getattr__ = former_classes(__name__)

_CELLS_IN_SAMPLE = 20_000
_SPARE_LINES = 10_000
"""Lines are counted before they are read, and some may be comments or blank."""
_MISSING = sorted({*MISSING, *map(str.upper, MISSING), "NaN", "None"})
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]|##+")


class LongRowError(ValueError):
    """A row has more cells than the header."""


@dataclass(frozen=True)
class TableLayout:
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

    def padded(self, row: list[str]) -> list[str]:
        """Return a row at the header's width."""
        return (row + [""] * len(self.header))[: len(self.header)]

    def is_short(self, row: list[str]) -> bool:
        """Tell whether a row ends before a time or a coordinate."""
        return len(row) <= max(self.columns.used - set(self.columns.confidence))

    def is_comment(self, row: list[str]) -> bool:
        """Tell whether a row starts with ``#``, and not for a label or a failed formula."""
        if not row[0].startswith("#") or self.is_short(row):
            return row[0].startswith("#")
        numeric = 0 in (self.columns.time, *self.columns.numeric)
        return numeric and not _SPREADSHEET_ERROR.fullmatch(row[0])


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table's content: ``values`` of the numeric columns, and ``cells`` of the others.

    ``before`` and ``after`` are the file's lines around the body, the header among them.
    ``lines`` count from 1, and are 0 for a row that the file only implies.
    """

    text: Text
    layout: TableLayout
    values: Array
    cells: dict[int, Array]
    lines: Array
    before: list[str] = field(default_factory=list)
    after: list[str] = field(default_factory=list)
    comments: tuple[tuple[int, str], ...] = ()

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
        return _cell_error(self.text, self.lines[row], self.header[column], cell, fault)


def _migrated(old: dict[str, Any]) -> Sheet:
    """Rebuild a sheet of the first release, which kept no coordinates and needs none."""
    rows = (*old["title"], old["header"], *old["units"])
    before = [joined(row, old["delimiter"]) + old["newline"] for row in rows]
    text = Text.of(old["path"], before, old["encoding"])
    layout = TableLayout(old["header"], old["columns"], old["delimiter"], len(before))
    numeric = layout.columns.numeric
    cells = {c: each for c, each in enumerate(old["cells"].T) if c not in numeric}
    values = np.full((len(old["lines"]), len(numeric)), np.nan)
    return Sheet(text, layout, values, cells, old["lines"], before)


def _cell_error(text: Text, line: int, column: str, cell: str, fault: str) -> ValueError:
    column, cell = (x if len(x) < 40 else f"{x[:37]}..." for x in (column, cell))
    place = f"{text.place(line - 1)}, column {column!r}"
    return ValueError(f"{place}: {repr(cell) if cell else 'an empty cell'} " + fault)


def first_rows(text: Text, layout: TableLayout) -> list[tuple[int, list[str]]]:
    """Return a sample from the top of the body: line numbers, and rows of full width."""
    numbered = enumerate(text.lines(layout.start, layout.stop), layout.start + 1)
    rows = ((line, split(row, layout.delimiter)) for line, row in numbered)
    kept = ((n, layout.padded(r)) for n, r in rows if any(r) and not layout.is_comment(r))
    return list(islice(kept, 2 + _CELLS_IN_SAMPLE // max(len(layout.header), 20)))


def read_sheet(
    text: Text, layout: TableLayout, decimal: str | None, verbose: bool
) -> tuple[Sheet, NumberReader]:
    """Read the body. The reader of its numbers is left open for the column of times."""
    sample, columns = first_rows(text, layout), layout.columns
    top = sample[0][1] if sample else layout.padded([])
    units = not any(re.search(r"\d", top[c]) for c in columns.used)
    if units and any(top[c].lower() not in MISSING for c in columns.numeric):
        layout = replace(layout, start=sample.pop(0)[0])
    if sample:  # Blank lines and comments below the header are a part of it.
        layout = replace(layout, start=sample[0][0] - 1)
    n_lines = (layout.stop or text.n_lines) - layout.start
    if n_lines * len(layout.header) > MAX_VALUES:
        raise too_large(text.path, f"{MAX_VALUES:,} numbers")
    if columns.landmark is None and n_lines > MAX_POINTS + _SPARE_LINES:
        raise too_large(text.path, f"{MAX_POINTS:,} rows")
    body = _Body(text, layout, decimal, sample)
    values: Array = np.empty((n_lines, len(columns.numeric)))
    n_rows, parts = 0, [[np.arange(0), *np.empty((len(body.others), 0), object)]]
    for lines, block in progress(body.blocks(), "reading", verbose):
        lines, numbers, cells = body.parse(lines, block)
        values[n_rows : n_rows + len(lines)] = numbers
        n_rows += len(lines)
        parts.append([lines, *cells])
    lines, *cells = map(np.concatenate, zip(*parts, strict=True))
    blank = np.flatnonzero(np.isnan(values[:n_rows, :1]).all(axis=1))
    blank = blank[np.isnan(values[blank]).all(axis=1)]
    for each in cells:
        blank = blank[each[blank] == ""]
    if columns.time is None:  # Only those at the end are no frames.
        inside = blank + np.arange(len(blank), 0, -1) < n_rows
        for line in lines[blank[inside][:1]]:
            fault = "the row is empty and, with no column of times, counts as a frame"
            warn(str(text.error(line - 1, f"{fault}; remove it if it is none")))
        blank = blank[~inside]
    if n_rows == len(blank):
        raise text.error(layout.start - 1, "there are no rows below the header; add some")
    kept = np.delete(np.arange(n_rows), blank) if len(blank) else slice(n_rows)
    lines, values, *cells = (each[kept] for each in (lines, values, *cells))
    after = [] if layout.stop is None else list(text.lines(lines[-1]))
    others = dict(zip(body.others, cells, strict=True))
    around = body.before, after, tuple(body.comments)
    return Sheet(text, layout, values, others, lines, *around), body.numbers


class _Body:
    def __init__(
        self, text: Text, layout: TableLayout, decimal: str | None, sample: list[Any]
    ) -> None:
        self.text, self.layout, self.numeric = text, layout, layout.columns.numeric
        self.all = list(range(len(layout.header)))
        self.others = sorted(set(self.all) - set(self.numeric))
        self.before = list(text.lines(0, layout.start))
        above = [layout.padded(split(line, layout.delimiter)) for line in self.before[-5:]]
        self.headers = [layout.header, *filter(any, above)]
        self.comments: list[tuple[int, str]] = []
        voters = sorted(layout.columns.used - {layout.columns.landmark})
        self.numbers = NumberReader(decimal, (r[c] for _, r in sample for c in voters))
        if layout.delimiter != ",":
            cells = [row[column] for _, row in sample for column in self.numeric]
            self.numbers.doubt_points(cells, self._blame([n for n, _ in sample], cells))

    def _blame(self, lines: Sequence[int] | Array, cells: Sequence[str]) -> Blame:
        def blame(index: int, fault: str) -> ValueError:
            row, column = divmod(index, len(self.numeric))
            name = self.layout.header[self.numeric[column]]
            return _cell_error(self.text, lines[row], name, cells[index], fault)

        return blame

    def blocks(self) -> Iterator[tuple[Array, bytes]]:
        """Yield blocks of whole rows that fit the header, after the line of each."""
        layout, first, rest = self.layout, self.layout.start + 1, b""
        for block in self.text.blocks(layout.start, layout.stop):
            size = len(block := rest + block)
            block += b"\n" * (block[-1:] != b"\n")
            data = np.frombuffer(block, np.uint8)
            edges, counts, offsets = _find_rows(block, layout.delimiter)
            lines, lengths = first + offsets, np.diff(edges)
            kept = lengths > 1
            odd = (counts != len(layout.header)) | (data[edges[:-1]] == ord("#"))
            for row in np.flatnonzero(kept & (odd | (lengths > MAX_CELL))):
                line = block[edges[row] : min(edges[row + 1], size)].decode()
                kept[row] = self._holds_data(int(lines[row]), line)
            first, rest, block = lines[-1], block[edges[-1] :], block[: edges[-1]]
            if not kept.all():
                block = data[: edges[-1]][np.repeat(kept, lengths)].tobytes()
            yield lines[:-1][kept], block
            if len(rest) > 8 * MAX_CELL:
                break
        if rest:
            fault = "a quotation mark is not closed; close or remove it"
            raise self.text.error(first - 1, fault)

    def _holds_data(self, number: int, line: str) -> bool:
        """Tell data from a comment or a header. Refuse a row whose cells would shift."""
        layout, whole = self.layout, line.endswith("\n")
        row, width = split(line, layout.delimiter), len(layout.header)
        if not row and line.strip():
            raise self.text.error(number - 1, HUGE_CELL)
        if not any(row) or row == ["```"] or layout.padded(row) in self.headers:
            return False
        if layout.is_comment(row):
            self.comments.append((number, line))
            return False
        may_end = layout.ragged and whole and layout.delimiter != " "
        if (layout.is_short(row) and not may_end) or any(row[width:]):
            remedy = "the file seems cut short, so " * (not whole) + "complete or remove it"
            fault = f"the header has {width} cells and this line has {len(row)}"
            if len(row) > width:
                remedy = "look for a stray delimiter or decimal comma"
                raise LongRowError(f"{self.text.place(number - 1)}: {fault}; {remedy}")
            raise self.text.error(number - 1, f"{fault}; {remedy}")
        return True

    def parse(self, lines: Array, block: bytes) -> tuple[Array, Array, list[Array]]:
        """Return the rows' lines, their numbers, and each other column's text."""
        values, cells = self._read_csv(block, self.others)
        clean = values.size and values.dtype.kind in "if" and not np.isinf(values).any()
        if clean and self.numbers.decimal == "," and b"." in block:  # pandas takes either.
            clean = block.count(b".") == sum("".join(each).count(".") for each in cells)
        if not clean:
            # People write numbers in more ways than pandas knows, and repeat the header.
            words = np.column_stack(self._read_csv(block, self.all)[1])
            kept = ~np.any([(words == row).all(axis=1) for row in self.headers], axis=0)
            lines, cells = lines[kept], list(words[kept].T[self.others])
            numbers = words[kept][:, self.numeric].ravel().tolist()
            values = self.numbers.floats(numbers, self._blame(lines, numbers))
            values = values.reshape(len(lines), len(self.numeric))
        return lines, values, cells

    def _read_csv(self, block: bytes, as_text: list[int]) -> tuple[Array, list[Array]]:
        """Return the numeric columns, and the cells of those that are text."""
        delimiter, columns = self.layout.delimiter, self.all
        missing = _MISSING if b"n" in block or b"N" in block else [""]
        na_values = dict.fromkeys(set(columns) - set(as_text), missing)
        # A first row of our own sets the width, and keeps text from being converted.
        first = delimiter.join("0" if column in na_values else "x" for column in columns)
        long = na_values and self.layout.columns.landmark is not None
        table = pd.read_csv(
            io.BytesIO(f"{first}\n".encode() + block),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=columns,
            usecols=columns,
            index_col=False,
            decimal=self.numbers.decimal,
            dtype=dict.fromkeys(as_text, "category") if long else None,
            na_values=na_values,
            keep_default_na=False,
            skipinitialspace=b" " in block,
            skip_blank_lines=False,
            low_memory=False,
            **EXACT,
        )
        cells = [_stripped(table[column])[1:] for column in as_text]
        return table[self.numeric].to_numpy()[1:], cells


def _stripped(column: pd.Series) -> Array:
    if column.dtype == "category":
        return _stripped(column.cat.categories).take(column.cat.codes)
    words = "".join(cells := column.to_numpy(object))
    padded = " " in words or "\t" in words
    return np.array([cell.strip(" \t") for cell in cells], object) if padded else cells


def _find_rows(block: bytes, delimiter: str) -> tuple[Array, Array, Array]:
    """Return the edges of the rows, their counts of cells, and each edge's line."""

    def ends(data: Array) -> tuple[Array, Array, Array]:
        if delimiter == " ":
            gaps = (data == 32) | (data == 9) | (data == 10)
            cells = np.flatnonzero(gaps[1:] > gaps[:-1]) + 1
            rows = np.flatnonzero(data == 10)
            return cells, rows, np.searchsorted(cells, rows, "right") - 1
        cells = np.flatnonzero((data == ord(delimiter)) | (data == 10))
        return cells, cells[last := np.flatnonzero(data[cells] == 10)], last

    cells, rows, last = ends(data := np.frombuffer(block, np.uint8))
    offsets = np.arange(len(rows) + 1)
    quoted = np.searchsorted(cells, np.flatnonzero(data == 34) if b'"' in block else [])
    if not np.array_equal(quoted[::2], quoted[1::2]):  # Quotation marks may hide an end.
        gap, comment = (r" \t", "#") if delimiter == " " else (re.escape(delimiter), "# ")
        form = rf'(?m)^{comment}.*|((?:^|(?<=[{gap}])) *"[^"]*(?:""[^"]*)*"?)'.encode()
        masked = re.sub(form, lambda match: b"_" * len(match[1] or "") or match[0], block)
        breaks, (_, rows, last) = rows, ends(np.frombuffer(masked, np.uint8))
        offsets = np.r_[0, np.searchsorted(breaks, rows) + 1]
    return np.r_[0, rows + 1], np.diff(last, prepend=-1), offsets
