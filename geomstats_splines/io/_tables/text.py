"""From bytes to lines, and text that a spreadsheet does not take for a formula."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from charset_normalizer import CharsetMatch, from_bytes

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import option
from geomstats_splines.io._files import is_packed, quietly, too_large, unpacked

MAX_LINE, MAX_CELL, MAX_UNPACKED = 5_000_000, 131_072, 2_000_000_000
"""Bytes in a line, characters in a cell (the csv module's limit), and unpacked bytes."""
MAX_LINES = 20_000_000
"""Lines in a file. A long table has several for each frame."""

HUGE_CELL = f"a cell is longer than the limit of {MAX_CELL:,} characters; shorten it"
DELIMITERS = "\t;,|"
PADDING = ' \t\r\n,;"'
_HEAD_LINES, _BLOCK = 200, 1 << 16
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
"""Latin-1 takes every byte, so that the output at least has the input's."""
_NAME_IT = "save the file as UTF-8, or name its code page with " + option("encoding")
_FORMULA = re.compile(r"'*\s*[=+\-@]")


class Text:
    """A text file, which is read piece by piece and never held whole.

    Its encoding is found out, unless it is given.
    """

    line_word = "line"
    other_sheets: tuple[str, ...] = ()
    _verbatim = False
    _lines: list[str] | None = None

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        with quietly(path, "it cannot be unpacked"):
            sample, has_unix_lines = self._survey()
        found, is_marked = encoding_of(sample)
        self.encoding = found if is_marked or not encoding else encoding
        try:
            "".encode(self.encoding)
        except LookupError:
            fault = f"{path}: {encoding!r} is not a text encoding"
            raise ValueError(fault + "; try " + option("encoding", "cp1252")) from None
        self._verbatim = has_unix_lines and self.encoding == "utf-8"
        if not (encoding or found.startswith("utf")):
            warn(
                self._foreign_byte("utf-8")
                + ", so it is read as Western European (cp1252); if names look wrong, "
                "give the code page, as in " + option("encoding", "cp1251")
            )

    @classmethod
    def of(cls, path: Path, lines: list[str], encoding: str) -> Any:
        """Return lines that are at hand, as if a file held them."""
        text = cls.__new__(cls)
        vars(text).update(path=path, _lines=lines, n_lines=len(lines), encoding=encoding)
        return text

    def _survey(self) -> tuple[bytes, bool]:
        """Count the lines, and refuse what is too long before it is loaded.

        Return the first block that is more than ASCII, which shows the encoding, and
        whether the lines end as on Unix.
        """
        self.n_lines, line_length, size = 1, 0, 0
        sample, has_unix_lines, packed = b"", True, is_packed(self.path)
        with unpacked(self.path) as stream:
            for block in iter(partial(stream.read, _BLOCK), b""):
                if not sample and (b"\0" in block[:64] or not block.isascii()):
                    sample = block
                size += len(block)
                if b"\r" in block:
                    has_unix_lines = False
                    block = block.replace(b"\0", b"")  # As between UTF-16's two bytes.
                    block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                first, last = block.find(b"\n"), block.rfind(b"\n")
                if line_length + (len(block) if first < 0 else first) > MAX_LINE:
                    fault = f"the line is longer than the limit of {MAX_LINE:,} characters"
                    raise self.error(self.n_lines - 1, f"{fault}; check that it is a table")
                line_length = (
                    line_length + len(block) if last < 0 else len(block) - last - 1
                )
                self.n_lines += block.count(b"\n")
                if packed and size > MAX_UNPACKED:
                    raise too_large(self.path, f"{MAX_UNPACKED:,} bytes, unpacked")
                if self.n_lines > MAX_LINES:
                    raise too_large(self.path, f"{MAX_LINES:,} lines")
        return sample, has_unix_lines

    def _foreign_byte(self, encoding: str) -> str:
        """Name the line of the first byte that an encoding lacks."""
        with unpacked(self.path) as stream:
            for index, line in enumerate(io.TextIOWrapper(stream, encoding, "replace")):
                if "\ufffd" in line:
                    return f"{self.place(index)}: this is not {encoding}"
        return f"{self.path}: this may not be {encoding}"

    @contextmanager
    def _open(self, newline: str | None, as_bytes: bool = False) -> Iterator[IO[Any]]:
        if self._lines is not None:
            yield io.StringIO("".join(self._lines), newline)
            return
        try:
            with unpacked(self.path) as stream:
                yield (
                    stream
                    if as_bytes
                    else io.TextIOWrapper(stream, self.encoding, newline=newline)
                )
        except UnicodeDecodeError:
            raise ValueError(self._foreign_byte(self.encoding) + "; " + _NAME_IT) from None

    def lines(self, start: int = 0, stop: int | None = None) -> Iterator[str]:
        """Yield lines with their ends, counting from 0. NULs, which pad exports, go."""
        with self._open("") as stream:
            yield from (line.replace("\0", "") for line in islice(stream, start, stop))

    def blocks(self, start: int, stop: int | None) -> Iterator[bytes]:
        """Yield the same lines many at a time, in UTF-8 and with the ends of Unix."""
        with self._open(None, as_bytes=self._verbatim) as stream:
            lines: Iterator[Any] = islice(stream, start, stop)
            while parts := list(islice(lines, 1 if stop is None else 1000)):
                if stop is None:  # Quicker than line by line.
                    parts += [stream.read(64 * _BLOCK), stream.readline()]
                block = b"".join(parts) if self._verbatim else "".join(parts).encode()
                if not block.isascii():
                    block.decode()  # To refuse here a byte that is foreign to UTF-8.
                yield block.replace(b"\0", b"")

    @cached_property
    def head(self) -> list[str]:
        """The first lines, among which a header is sought."""
        size = 0
        lines = self.lines(0, _HEAD_LINES)
        return [line for line in lines if (size := size + len(line)) <= 2 * MAX_LINE]

    def find(self, pattern: str) -> int | None:
        """Return the first line of the head that starts with this cell, in any case."""
        starts = re.compile(rf'[ "]*(?:{pattern})(?:[\s"{DELIMITERS}]|$)', re.I).match
        return next((index for index, line in enumerate(self.head) if starts(line)), None)

    def place(self, index: int) -> str:
        """Name a line, counted from 0."""
        return f"{self.path}, {self.line_word} {index + 1}"

    def error(self, index: int, fault: str) -> ValueError:
        """Make the error for a line."""
        return ValueError(f"{self.place(index)}: " + fault)


def delimiter_of(line: str) -> str:
    """Return the commonest delimiter of a header line; a space only if it has no other."""
    commonest = max(DELIMITERS, key=line.count)
    return commonest if commonest in line else " "


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line.rstrip("\r\n")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A long line, split at the wrong delimiter, is one oversized cell.
        return []
    return [cell.strip(" \t") for cell in cells]


def joined(cells: Iterable[str], delimiter: str) -> str:
    """Return the line of some cells."""
    csv.writer(line := io.StringIO(), delimiter=delimiter).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def encoding_of(sample: bytes) -> tuple[str, bool]:
    """Return the encoding of a piece of a file, and whether a byte-order mark states it."""
    while len(sample) >= _BLOCK // 2 and not sample[-4:].isascii():
        sample = sample[:-4]  # The block may end within a character.
    # The library ranks its matches as prose, which a table of numbers is not.
    matches = from_bytes(
        sample, cp_isolation=_ENCODINGS, threshold=np.inf, preemptive_behaviour=False
    )
    found = max(matches, key=_rank)
    name = codecs.lookup(found.encoding).name
    return ("utf-8-sig" if found.bom and name == "utf-8" else name), found.bom


def _rank(match: CharsetMatch) -> tuple[float, int]:
    """Score the share of digits, less that of NULs. Ties go by the order of encodings."""
    text = str(match)
    score = sum(map(text.count, "0123456789")) - text.count("\0")
    return score / max(len(text), 1), -_ENCODINGS.index(match.encoding)


def is_text(head: bytes) -> bool:
    """Tell from its first bytes whether a file is text."""
    return not re.search(r"[\x00-\x07]", head.decode(encoding_of(head)[0], "replace")[:64])


def tidy(cell: str) -> str:
    """Return the name in a cell: no stray spaces or spreadsheet guard, accents joined."""
    name = unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b\x00")
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def fold(name: str) -> str:
    """Return a key that is the same for every letter case, width and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def guard(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name
