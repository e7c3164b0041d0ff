"""The body of a table: the rows below its header, each with its line number.

pandas splits the cells and converts the numbers, a block of lines at a time. It does not
say how many cells a row had, or on which line it stood, so `_find_rows` counts those
beforehand. A block with numbers that pandas cannot convert, such as those with thousands
separators, is converted cell by cell, which is slower.

These lines are not data: a row of units below the header, blank rows, a repeated header,
and comments. A comment starts with ``#``, unless it is a whole row whose first column
holds labels. If there is no column of times, a row of empty cells between other rows
counts as a missing frame, with a warning.
"""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.checks import MAX_POINTS, MAX_VALUES, warn
from geomstats_splines._base.former import former_classes
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import progress, size_limit_error
from geomstats_splines.io._tables.columns import Columns
from geomstats_splines.io._tables.numbers import (
    EXACT_FLOATS,
    MISSING_WORDS,
    ErrorMaker,
    NumberReader,
)
from geomstats_splines.io._tables.text import (
    CELL_TOO_LONG,
    MAX_CELL,
    Text,
    join_cells,
    split_cells,
)

__getattr__ = former_classes(__name__)

_CELLS_IN_SAMPLE = 20_000
_MAX_ROWS_IN_SAMPLE = 1000
"""With the above, the size of the sample that shows the decimal mark and the like."""
_SPARE_LINES = 10_000
"""Lines allowed beyond the limit on rows, since some may be comments or blank."""
_MAX_HEADER_LINES = 5
"""Lines above the body that are skipped if they come again within it."""
_MAX_OPEN_QUOTE = 8 * MAX_CELL
"""Bytes after which a quotation is taken as never closed. A character has up to four."""
MAX_QUOTED = 40
"""Characters of a cell or a column's name that a message quotes."""

_NA_VALUES = sorted({*MISSING_WORDS, *map(str.upper, MISSING_WORDS), "NaN", "None"})
"""The usual spellings of a missing value, for pandas, which tells letter cases apart."""
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]|##+")
"""What a spreadsheet shows for a failed formula, as #DIV/0!, or in too narrow a column."""
MARKDOWN_FENCE = "```"
"""The line around a table that was copied from a Markdown document."""


class LongRowError(ValueError):
    """A row has more cells than the header."""


@dataclass(frozen=True)
class TableLayout:
    """Where a table is in its file, and what its columns mean.

    Attributes
    ----------
    header : list of str
        A name for each column.
    columns : Columns
        Which columns hold the times, the coordinates and so on.
    delimiter : str
        What separates the cells. A space stands for any run of spaces and tabs.
    start, stop : int
        The body is the lines from ``start`` up to ``stop``, counted from 0. With None
        for ``stop``, it runs to the end of the file.
    ragged : bool
        Whether a line may leave out its last landmarks, if they are missing.
    """

    header: list[str]
    columns: Columns
    delimiter: str
    start: int
    stop: int | None = None
    ragged: bool = False

    def padded(self, row: list[str]) -> list[str]:
        """Return a row at the header's width."""
        return pad_cells(row, len(self.header))

    def is_short(self, row: list[str]) -> bool:
        """Tell whether a row ends before a time or a coordinate."""
        required = self.columns.used - set(self.columns.confidence)
        return len(row) <= max(required, default=0)

    def is_comment(self, row: list[str]) -> bool:
        """Tell whether a row starts with ``#``, and not for a label or a failed formula."""
        if not row[0].startswith("#"):
            return False
        if self.is_short(row):
            return True
        starts_with_number = 0 in (self.columns.time, *self.columns.numeric)
        return starts_with_number and not _SPREADSHEET_ERROR.fullmatch(row[0])


@dataclass(frozen=True, eq=False)
class Sheet:
    """The content of a table.

    Attributes
    ----------
    text : Text
        The file.
    layout : TableLayout
        Where the table is in it.
    values : array, shape=[n_rows, n_numeric_columns]
        The coordinates and confidences, in the order of ``columns.numeric``.
    cells : dict of int to array, shape=[n_rows]
        The text of every other column, by its index. The times are among them.
    lines : array, shape=[n_rows]
        The line of each row, counted from 1. It is 0 for a row that the file only implies.
    before, after : list of str
        The file's lines above the body, the header among them, and those below it.
    comments : tuple of (int, str)
        The comments within the body, each after the number of its line.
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
        if "layout" not in state:
            state = vars(_sheet_from_first_release(state))
        vars(self).update(state)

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


def pad_cells(row: Sequence[str], width: int) -> list[str]:
    """Cut a row to this many cells, or fill it up with empty ones."""
    return [*row, *[""] * width][:width]


def _sheet_from_first_release(old: dict[str, Any]) -> Sheet:
    """Rebuild a sheet that the first release pickled.

    That release kept no coordinates here. None are needed, since all are written anew.
    """
    rows = (*old["title"], old["header"], *old["units"])
    before = [join_cells(row, old["delimiter"]) + old["newline"] for row in rows]
    text = Text.from_lines(old["path"], before, old["encoding"])
    layout = TableLayout(old["header"], old["columns"], old["delimiter"], len(before))
    numeric = layout.columns.numeric
    cells = {c: column for c, column in enumerate(old["cells"].T) if c not in numeric}
    values = np.full((len(old["lines"]), len(numeric)), np.nan)
    return Sheet(text, layout, values, cells, old["lines"], before)


def _cell_error(text: Text, line: int, column: str, cell: str, fault: str) -> ValueError:
    """Make the error for a cell, from its line, counted from 1, and its column's name."""
    place = f"{text.place(line - 1)}, column {_shortened(column)!r}"
    subject = repr(_shortened(cell)) if cell else "an empty cell"
    return ValueError(f"{place}: {subject} " + fault)


def _shortened(cell: str) -> str:
    return cell if len(cell) < MAX_QUOTED else cell[: MAX_QUOTED - len("...")] + "..."


def first_rows(text: Text, layout: TableLayout) -> list[tuple[int, list[str]]]:
    """Return a sample from the top of the body: line numbers, and rows of full width."""
    # Two more, so that even the widest table has a row of data below a row of units.
    n_rows = 2 + min(_CELLS_IN_SAMPLE // max(len(layout.header), 1), _MAX_ROWS_IN_SAMPLE)
    sample = []
    for number, line in enumerate(text.lines(layout.start, layout.stop), layout.start + 1):
        row = split_cells(line, layout.delimiter)
        if any(row) and not layout.is_comment(row):
            sample.append((number, layout.padded(row)))
            if len(sample) == n_rows:
                break
    return sample


def read_sheet(
    text: Text, layout: TableLayout, decimal: str | None, verbose: bool
) -> tuple[Sheet, NumberReader]:
    """Read the body of a table.

    The reader of its numbers is returned unfinished, to read the column of times too.
    """
    sample = first_rows(text, layout)
    if sample and _is_row_of_units(sample[0][1], layout.columns):
        line_of_units, _ = sample.pop(0)
        layout = replace(layout, start=line_of_units)
    if sample:  # Blank lines and comments below the header count as a part of it.
        first_line, _ = sample[0]
        layout = replace(layout, start=first_line - 1)

    n_lines = (layout.stop or text.n_lines) - layout.start
    if n_lines * len(layout.header) > MAX_VALUES:
        raise size_limit_error(text.path, f"{MAX_VALUES:,} numbers")
    if layout.columns.landmark is None and n_lines > MAX_POINTS + _SPARE_LINES:
        raise size_limit_error(text.path, f"{MAX_POINTS:,} rows")

    reader = _BodyReader(text, layout, decimal, sample)
    lines, values, cells = reader.read(n_lines, verbose)

    blank = _blank_rows(values, cells)
    if layout.columns.time is None:
        blank = _only_trailing(blank, lines, text)
    if len(blank) == len(lines):
        raise text.error(layout.start - 1, "there are no rows below the header; add some")
    if len(blank):
        kept = np.delete(np.arange(len(lines)), blank)
        lines = lines[kept]
        values = values[kept]
        cells = [column[kept] for column in cells]

    sheet = Sheet(
        text,
        layout,
        values,
        cells=dict(zip(reader.text_columns, cells, strict=True)),
        lines=lines,
        before=reader.before,
        after=[] if layout.stop is None else list(text.lines(lines[-1])),
        comments=tuple(reader.comments),
    )
    return sheet, reader.numbers


def _is_row_of_units(row: list[str], columns: Columns) -> bool:
    """Tell whether a row has words, and no digits, where times and coordinates belong."""
    has_digits = any(re.search(r"\d", row[column]) for column in columns.used)
    has_words = any(row[column].lower() not in MISSING_WORDS for column in columns.numeric)
    return has_words and not has_digits


def _blank_rows(values: Array, cells: list[Array]) -> Array:
    """Return the indices of the rows that have no number and no text."""
    # For speed, the first column narrows down the candidates.
    blank = np.flatnonzero(np.isnan(values[:, :1]).all(axis=1))
    blank = blank[np.isnan(values[blank]).all(axis=1)]
    for column in cells:
        blank = blank[column[blank] == ""]
    return blank


def _only_trailing(blank: Array, lines: Array, text: Text) -> Array:
    """Return the blank rows that end the table, and warn that any others are frames."""
    n_blank_from_here = np.arange(len(blank), 0, -1)
    precedes_data = blank + n_blank_from_here < len(lines)
    if precedes_data.any():
        place = text.place(lines[blank[0]] - 1)
        warn(
            f"{place}: the row is empty and, with no column of times, counts as a frame; "
            "remove it if it is not one"
        )
    return blank[~precedes_data]


class _BodyReader:
    """Reads the rows of a table, one block of lines at a time.

    Attributes
    ----------
    numeric_columns, text_columns : list of int
        The columns that are converted to numbers, and all the others.
    before : list of str
        The lines above the body.
    headers : list of list of str
        The rows to skip if they come again, as they do where files have been joined.
    comments : list of (int, str)
        The comments met so far, each after the number of its line.
    numbers : NumberReader
        The reader of this table's numbers.
    """

    def __init__(
        self,
        text: Text,
        layout: TableLayout,
        decimal: str | None,
        sample: list[tuple[int, list[str]]],
    ) -> None:
        self.text = text
        self.layout = layout
        self.all_columns = list(range(len(layout.header)))
        self.numeric_columns = layout.columns.numeric
        self.text_columns = sorted(set(self.all_columns) - set(self.numeric_columns))
        self.comments: list[tuple[int, str]] = []

        self.before = list(text.lines(0, layout.start))
        self.headers = [layout.header]
        for line in self.before[-_MAX_HEADER_LINES:]:
            row = layout.padded(split_cells(line, layout.delimiter))
            if any(row):
                self.headers.append(row)

        lines = [line for line, _ in sample]
        rows = [row for _, row in sample]
        voting = sorted(layout.columns.used - {layout.columns.landmark})
        self.numbers = NumberReader(decimal, (row[c] for row in rows for c in voting))
        if layout.delimiter != ",":  # Between commas, a point is a decimal point.
            cells = [row[column] for row in rows for column in self.numeric_columns]
            self.numbers.refuse_ambiguous(cells, self._error_maker(lines, cells))

    def read(self, n_lines: int, verbose: bool) -> tuple[Array, Array, list[Array]]:
        """Return the line of each row, the numbers, and the cells of each text column."""
        values: Array = np.empty((n_lines, len(self.numeric_columns)))
        n_rows = 0
        # Each list starts with an empty array, in case there is no block to join.
        line_blocks = [np.arange(0)]
        cell_blocks = [[np.empty(0, object)] for _ in self.text_columns]
        for lines, block in progress(self._blocks(), "reading", verbose):
            lines, numbers, cells = self._parse(lines, block)
            values[n_rows : n_rows + len(lines)] = numbers
            n_rows += len(lines)
            line_blocks.append(lines)
            for blocks, column in zip(cell_blocks, cells, strict=True):
                blocks.append(column)
        cells = [np.concatenate(blocks) for blocks in cell_blocks]
        return np.concatenate(line_blocks), values[:n_rows], cells

    def _error_maker(
        self, lines: Sequence[int] | Array, cells: Sequence[str]
    ) -> ErrorMaker:
        """Return the maker of errors for the numeric cells of these lines, row by row."""

        def make_error(index: int, fault: str) -> ValueError:
            row, column = divmod(index, len(self.numeric_columns))
            name = self.layout.header[self.numeric_columns[column]]
            return _cell_error(self.text, lines[row], name, cells[index], fault)

        return make_error

    def _blocks(self) -> Iterator[tuple[Array, bytes]]:
        """Yield blocks that hold only whole rows of data, after the line of each row."""
        layout = self.layout
        first_line = layout.start + 1
        unfinished = b""  # A row with a quoted cell that runs on into the next block.
        for block in self.text.blocks(layout.start, layout.stop):
            block = unfinished + block
            size_in_file = len(block)
            if not block.endswith(b"\n"):
                block += b"\n"
            codes = np.frombuffer(block, np.uint8)
            edges, n_cells, line_offsets = _find_rows(block, layout.delimiter)
            lines = first_line + line_offsets
            lengths = np.diff(edges)

            # Most rows are plainly data. Only the unusual ones are looked at one by one.
            kept = lengths > len(b"\n")
            unusual = n_cells != len(layout.header)
            unusual |= codes[edges[:-1]] == ord("#")
            unusual |= lengths > MAX_CELL
            for row in np.flatnonzero(kept & unusual):
                line = block[edges[row] : min(edges[row + 1], size_in_file)].decode()
                kept[row] = self._holds_data(int(lines[row]), line)

            end = edges[-1]
            first_line = lines[-1]
            unfinished = block[end:]
            block = block[:end]
            if not kept.all():
                block = codes[:end][np.repeat(kept, lengths)].tobytes()
            yield lines[:-1][kept], block
            if len(unfinished) > _MAX_OPEN_QUOTE:
                break
        if unfinished:
            fault = "a quotation mark is not closed; close or remove it"
            raise self.text.error(first_line - 1, fault)

    def _holds_data(self, number: int, line: str) -> bool:
        """Tell data from a comment or a header. Refuse a row whose cells would shift."""
        layout = self.layout
        row = split_cells(line, layout.delimiter)
        if not row and line.strip():
            raise self.text.error(number - 1, CELL_TOO_LONG)
        if not any(row) or row == [MARKDOWN_FENCE] or layout.padded(row) in self.headers:
            return False
        if layout.is_comment(row):
            self.comments.append((number, line))
            return False

        width = len(layout.header)
        fault = f"the header has {width} cells and this line has {len(row)}"
        if any(row[width:]):
            remedy = "look for a stray delimiter or decimal comma"
            raise LongRowError(f"{self.text.place(number - 1)}: {fault}; {remedy}")
        has_line_end = line.endswith("\n")
        # Between spaces, nothing shows which cells of a short row are the missing ones.
        may_be_short = layout.ragged and has_line_end and layout.delimiter != " "
        if layout.is_short(row) and not may_be_short:
            remedy = "complete or remove it"
            if not has_line_end:
                remedy = f"the file seems cut short, so {remedy}"
            raise self.text.error(number - 1, f"{fault}; {remedy}")
        return True

    def _parse(self, lines: Array, block: bytes) -> tuple[Array, Array, list[Array]]:
        """Return the lines of a block's rows, their numbers, and each text column."""
        values, cells = self._read_csv(block, as_text=self.text_columns)
        converted = values.size and values.dtype.kind in "if" and not np.isinf(values).any()
        if converted and self.numbers.decimal == "," and b"." in block:
            # Told of decimal commas, pandas still takes points. They must all be in text.
            points_in_text = sum("".join(column).count(".") for column in cells)
            converted = block.count(b".") == points_in_text
        if converted:
            return lines, values, cells
        return self._parse_cell_by_cell(lines, block)

    def _parse_cell_by_cell(
        self, lines: Array, block: bytes
    ) -> tuple[Array, Array, list[Array]]:
        """Parse a block with a repeated header, or numbers that pandas does not know."""
        _, columns = self._read_csv(block, as_text=self.all_columns)
        rows = np.column_stack(columns)
        is_header = np.any(
            [(rows == header).all(axis=1) for header in self.headers], axis=0
        )
        rows = rows[~is_header]
        lines = lines[~is_header]
        numeric_cells = rows[:, self.numeric_columns].ravel().tolist()
        values = self.numbers.floats(numeric_cells, self._error_maker(lines, numeric_cells))
        values = values.reshape(len(lines), len(self.numeric_columns))
        return lines, values, list(rows.T[self.text_columns])

    def _read_csv(self, block: bytes, as_text: list[int]) -> tuple[Array, list[Array]]:
        """Return pandas' values of the numeric columns, and the cells of those as text."""
        delimiter = self.layout.delimiter
        columns = self.all_columns
        # Looking for words slows pandas down, and every word for "missing" has an n.
        missing = _NA_VALUES if b"n" in block or b"N" in block else [""]
        na_values = dict.fromkeys(set(columns) - set(as_text), missing)
        # A first row of our own sets the width, and keeps text from being converted.
        first_row = delimiter.join(
            "0" if column in na_values else "x" for column in columns
        )
        # A long table repeats its names and times, which categories store only once.
        use_categories = na_values and self.layout.columns.landmark is not None
        table = pd.read_csv(
            io.BytesIO(f"{first_row}\n".encode() + block),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=columns,
            usecols=columns,
            index_col=False,
            decimal=self.numbers.decimal,
            dtype=dict.fromkeys(as_text, "category") if use_categories else None,
            na_values=na_values,
            keep_default_na=False,
            skipinitialspace=b" " in block,
            skip_blank_lines=False,
            low_memory=False,
            **EXACT_FLOATS,
        )
        cells = [_stripped(table[column])[1:] for column in as_text]
        return table[self.numeric_columns].to_numpy()[1:], cells


def _stripped(column: pd.Series) -> Array:
    """Return the cells of a text column, without spaces and tabs around them."""
    if column.dtype == "category":
        return _stripped(column.cat.categories).take(column.cat.codes)
    cells = column.to_numpy(object)
    all_text = "".join(cells)
    if " " not in all_text and "\t" not in all_text:
        return cells
    return np.array([cell.strip(" \t") for cell in cells], object)


def _find_rows(block: bytes, delimiter: str) -> tuple[Array, Array, Array]:
    """Find the rows in a block of lines. A quoted cell may span several lines.

    Returns
    -------
    edges : array, shape=[n_rows + 1]
        The byte at which each row starts, and the one after the last whole row.
    n_cells : array, shape=[n_rows]
        The number of cells in each row.
    line_offsets : array, shape=[n_rows + 1]
        The number of lines before each edge.
    """
    cell_ends, row_ends, last_cells = _find_ends(block, delimiter)
    line_offsets = np.arange(len(row_ends) + 1)
    if _quotes_span_cells(block, cell_ends):
        line_ends = row_ends
        _, row_ends, last_cells = _find_ends(_mask_quoted(block, delimiter), delimiter)
        line_offsets = np.r_[0, np.searchsorted(line_ends, row_ends) + 1]
    return np.r_[0, row_ends + 1], np.diff(last_cells, prepend=-1), line_offsets


def _find_ends(block: bytes, delimiter: str) -> tuple[Array, Array, Array]:
    """Return the bytes that end cells and rows, and the index of each row's last cell.

    Quotation marks are ignored.
    """
    codes = np.frombuffer(block, np.uint8)
    if delimiter == " ":
        is_gap = (codes == ord(" ")) | (codes == ord("\t")) | (codes == ord("\n"))
        cell_ends = np.flatnonzero(is_gap[1:] > is_gap[:-1]) + 1  # Where a gap starts.
        row_ends = np.flatnonzero(codes == ord("\n"))
        return cell_ends, row_ends, np.searchsorted(cell_ends, row_ends, "right") - 1
    cell_ends = np.flatnonzero((codes == ord(delimiter)) | (codes == ord("\n")))
    last_cells = np.flatnonzero(codes[cell_ends] == ord("\n"))
    return cell_ends, cell_ends[last_cells], last_cells


def _quotes_span_cells(block: bytes, cell_ends: Array) -> bool:
    """Tell whether a delimiter or a line end may lie between two quotation marks."""
    if b'"' not in block:
        return False
    quotes = np.flatnonzero(np.frombuffer(block, np.uint8) == ord('"'))
    cell_of_quote = np.searchsorted(cell_ends, quotes)
    return not np.array_equal(cell_of_quote[::2], cell_of_quote[1::2])


def _mask_quoted(block: bytes, delimiter: str) -> bytes:
    """Overwrite each quoted cell with underscores, which hides the delimiters in it."""
    gap = r" \t" if delimiter == " " else re.escape(delimiter)
    # A quotation mark in a comment opens nothing, so comments are matched first, and kept.
    comment = "^#.*" if delimiter == " " else "^# .*"
    start_of_cell = rf"(?:^|(?<=[{gap}])) *"
    quoted = r'"[^"]*(?:""[^"]*)*"?'  # A doubled mark is text. The last may be missing.
    pattern = f"{comment}|({start_of_cell}{quoted})".encode()

    def mask(match: re.Match[bytes]) -> bytes:
        return b"_" * len(match[1]) if match[1] else match[0]

    return re.sub(pattern, mask, block, flags=re.MULTILINE)
