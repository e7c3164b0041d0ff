"""Text files: from bytes to lines, from lines to cells, and from cells to names.

A file may be compressed, and may have any line ends. Its encoding is UTF-8, UTF-16 or
UTF-32, with or without a byte-order mark. Failing those it is read as cp1252, with a
warning, unless the user names another.
"""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from charset_normalizer import CharsetMatch, from_bytes

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import option
from geomstats_splines.io._files import (
    is_compressed,
    library_errors,
    open_decompressed,
    size_limit_error,
)

# The limits are judgements. They lie far beyond any real table, and let a wrong or
# enormous file be refused before it fills the memory.
MAX_LINE = 5_000_000
"""Bytes in a line."""
MAX_LINES = 20_000_000
"""Lines in a file. A long table has several for each frame."""
MAX_UNPACKED = 2_000_000_000
"""Bytes in a compressed file or a workbook, once it is decompressed."""

MAX_CELL = 131_072
"""Characters in a cell. This is the limit of Python's csv module."""
CELL_TOO_LONG = f"a cell is longer than the limit of {MAX_CELL:,} characters; shorten it"

DELIMITERS = "\t;,|"
"""What may separate cells, in order of preference. Spaces count only failing these."""
PADDING = ' \t\r\n,;"'
"""What spreadsheets leave around the content of a line, and in a blank one."""

_HEAD_LINES = 200
"""Lines at the top of a file in which a header is sought, which allows for a long title."""
_SCAN_BYTES = 2**16
"""Bytes that are read at a time to count the lines and to sample the encoding."""
_BLOCK_BYTES = 2**22
"""Bytes that go to pandas at a time: enough to be fast, and little beside the result."""
_BLOCK_LINES = 1000
"""Lines that go to pandas at a time, if the table ends before the file does."""
_PROBE_LENGTH = 64
"""Characters at the start of a file that show it to be binary, or to be in UTF-16."""
_MAX_CHARACTER_BYTES = 4
"""The longest character of UTF-8, UTF-16 and UTF-32."""

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
"""In order of preference. Latin-1 decodes any byte, so the output keeps the input's."""

_FORMULA = re.compile(r"'*\s*[=+\-@]")
"""The start of a cell that a spreadsheet would run, after any escaping apostrophes."""


class Text:
    """A text file, which is read piece by piece and never held whole.

    Parameters
    ----------
    path : Path
        The file.
    encoding : str or None
        Its encoding, which a byte-order mark overrules. With None, it is detected.

    Attributes
    ----------
    n_lines : int
        The number of lines, counting an empty one after the last line end.
    line_word : str
        What messages call a line: "line", or "row" in a workbook.
    other_sheets : tuple of str
        The workbook's other sheets, if the text is a sheet.
    """

    line_word = "line"
    other_sheets: tuple[str, ...] = ()
    _verbatim = False
    """Whether the file is in UTF-8 with Unix line ends, and so needs no conversion."""
    _lines: list[str] | None = None
    """The lines, if they are held in memory rather than read from the file."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        with library_errors(path, "it cannot be unpacked"):
            sample, has_unix_lines = self._scan()
        detected, has_byte_order_mark = detect_encoding(sample)
        self.encoding = detected if has_byte_order_mark or not encoding else encoding
        try:
            "".encode(self.encoding)
        except LookupError:
            fault = f"{path}: {encoding!r} is not a text encoding"
            raise ValueError(fault + "; try " + option("encoding", "cp1252")) from None
        self._verbatim = has_unix_lines and self.encoding == "utf-8"
        if not encoding and not detected.startswith("utf"):
            warn(
                self._describe_undecodable_line("utf-8")
                + ", so it is read as Western European (cp1252); if names look wrong, "
                "give the code page, as in " + option("encoding", "cp1251")
            )

    @classmethod
    def from_lines(cls, path: Path, lines: list[str], encoding: str) -> Any:
        """Return a text of lines that are in memory, as if a file held them."""
        text = cls.__new__(cls)
        text.path = path
        text._lines = lines
        text.n_lines = len(lines)
        text.encoding = encoding
        return text

    def _scan(self) -> tuple[bytes, bool]:
        """Count the lines, and refuse a file that is past a limit before it is loaded.

        Returns
        -------
        sample : bytes
            The first block that is not plain ASCII, and so can show the encoding.
        has_unix_lines : bool
            Whether the file is free of carriage returns.
        """
        self.n_lines = 1
        open_line_length = 0  # Of the line that runs on into the next block.
        n_bytes = 0
        sample = b""
        has_unix_lines = True
        compressed = is_compressed(self.path)
        with open_decompressed(self.path) as stream:
            while block := stream.read(_SCAN_BYTES):
                if not sample and (b"\0" in block[:_PROBE_LENGTH] or not block.isascii()):
                    sample = block
                n_bytes += len(block)
                if b"\r" in block:
                    has_unix_lines = False
                    # In UTF-16, a NUL stands between the carriage return and the line feed.
                    block = block.replace(b"\0", b"")
                    block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

                # A line within one block is short, so only the open line can be too long.
                first_end = block.find(b"\n")
                open_line_length += first_end if first_end >= 0 else len(block)
                if open_line_length > MAX_LINE:
                    fault = f"the line is longer than the limit of {MAX_LINE:,} characters"
                    raise self.error(self.n_lines - 1, f"{fault}; check that it is a table")
                if first_end >= 0:
                    open_line_length = len(block) - block.rfind(b"\n") - 1

                self.n_lines += block.count(b"\n")
                if compressed and n_bytes > MAX_UNPACKED:
                    raise size_limit_error(self.path, f"{MAX_UNPACKED:,} bytes, unpacked")
                if self.n_lines > MAX_LINES:
                    raise size_limit_error(self.path, f"{MAX_LINES:,} lines")
        return sample, has_unix_lines

    def _describe_undecodable_line(self, encoding: str) -> str:
        """Name the first line that is not valid in an encoding, for a message."""
        with open_decompressed(self.path) as stream:
            for index, line in enumerate(io.TextIOWrapper(stream, encoding, "replace")):
                if "\N{REPLACEMENT CHARACTER}" in line:
                    return f"{self.place(index)}: this is not {encoding}"
        return f"{self.path}: this may not be {encoding}"

    @contextmanager
    def _open(self, newline: str | None, as_bytes: bool = False) -> Iterator[IO[Any]]:
        """Open the text. ``newline`` is as for `open`: None converts the line ends."""
        if self._lines is not None:
            yield io.StringIO("".join(self._lines), newline)
            return
        try:
            with open_decompressed(self.path) as stream:
                if as_bytes:
                    yield stream
                else:
                    yield io.TextIOWrapper(stream, self.encoding, newline=newline)
        except UnicodeDecodeError:
            raise ValueError(
                self._describe_undecodable_line(self.encoding)
                + "; save the file as UTF-8, or name its code page with "
                + option("encoding")
            ) from None

    def lines(self, start: int = 0, stop: int | None = None) -> Iterator[str]:
        """Yield the lines from ``start`` up to ``stop``, counted from 0, with their ends.

        NUL characters, with which some programs pad their exports, are removed.
        """
        with self._open(newline="") as stream:
            for line in islice(stream, start, stop):
                yield line.replace("\0", "")

    def blocks(self, start: int, stop: int | None) -> Iterator[bytes]:
        """Yield the same lines many at a time, in UTF-8 and with Unix line ends."""
        with self._open(newline=None, as_bytes=self._verbatim) as stream:
            lines: Iterator[Any] = islice(stream, start, stop)
            lines_at_once = 1 if stop is None else _BLOCK_LINES
            while parts := list(islice(lines, lines_at_once)):
                if stop is None:
                    # No lines need counting, so read in bulk, and on to the end of a line.
                    parts += [stream.read(_BLOCK_BYTES), stream.readline()]
                block = b"".join(parts) if self._verbatim else "".join(parts).encode()
                if not block.isascii():
                    block.decode()  # Invalid UTF-8 must fail here, for `_open` to report.
                yield block.replace(b"\0", b"")

    @cached_property
    def head(self) -> list[str]:
        """The first lines, in which a header is sought: fewer if they are very long."""
        head = []
        n_characters = 0
        for line in self.lines(0, _HEAD_LINES):
            n_characters += len(line)
            if n_characters <= 2 * MAX_LINE:  # Room for a header and one row.
                head.append(line)
        return head

    def find(self, pattern: str) -> int | None:
        """Return the index of the first line of the head whose first cell matches.

        The pattern is a regular expression. Letter case and quotation marks are ignored.
        """
        end_of_cell = rf'(?:[\s"{DELIMITERS}]|$)'
        first_cell = re.compile(rf'[ "]*(?:{pattern}){end_of_cell}', re.IGNORECASE)
        for index, line in enumerate(self.head):
            if first_cell.match(line):
                return index
        return None

    def place(self, index: int) -> str:
        """Name the file and the line that has this index, counted from 0."""
        return f"{self.path}, {self.line_word} {index + 1}"

    def error(self, index: int, fault: str) -> ValueError:
        """Make the error for the line that has this index, counted from 0."""
        return ValueError(f"{self.place(index)}: " + fault)


def detect_encoding(sample: bytes) -> tuple[str, bool]:
    """Return the encoding of a piece of a file, and whether a byte-order mark states it."""
    # A full block may end within a character, so cut it back to where ASCII ends it.
    while len(sample) >= _SCAN_BYTES // 2 and not sample[-_MAX_CHARACTER_BYTES:].isascii():
        sample = sample[:-_MAX_CHARACTER_BYTES]
    # The library would rank the encodings by how much the result looks like prose. A table
    # of numbers is not prose, so it only lists those that decode, and we rank them.
    matches = from_bytes(
        sample, cp_isolation=_ENCODINGS, threshold=np.inf, preemptive_behaviour=False
    )
    best = max(matches, key=_score_as_table)
    name = codecs.lookup(best.encoding).name
    if best.bom and name == "utf-8":
        name = "utf-8-sig"
    return name, best.bom


def _score_as_table(match: CharsetMatch) -> tuple[float, int]:
    """Return the fraction of digits less that of NULs, and a preference to break ties."""
    text = str(match)
    n_digits = sum(map(text.count, "0123456789"))
    score = (n_digits - text.count("\0")) / max(len(text), 1)
    return score, -_ENCODINGS.index(match.encoding)


def is_text(head: bytes) -> bool:
    """Tell whether a file starts as text does, without the control codes 0 to 7."""
    encoding, _ = detect_encoding(head)
    start = head.decode(encoding, "replace")[:_PROBE_LENGTH]
    return not re.search(r"[\x00-\x07]", start)


def delimiter_of(line: str) -> str:
    """Return the commonest delimiter of a header line; a space only if it has no other."""
    commonest = max(DELIMITERS, key=line.count)
    return commonest if commonest in line else " "


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line. The delimiter " " stands for any spaces and tabs."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line.rstrip("\r\n")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A long line, split at the wrong delimiter, is one oversized cell.
        return []
    return [cell.strip(" \t") for cell in cells]


def join_cells(cells: Iterable[str], delimiter: str) -> str:
    """Return the line of some cells, quoted where they need it, without a line end."""
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def clean_name(cell: str) -> str:
    """Return the name in a cell, without surrounding spaces or invisible characters.

    Accents are composed with their letters, and `escape_formula` is undone.
    """
    invisible = "\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\0"
    name = unicodedata.normalize("NFC", cell).strip().strip(invisible)
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def fold(name: str) -> str:
    """Return a key for comparing names, which ignores letter case, width and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def escape_formula(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name
