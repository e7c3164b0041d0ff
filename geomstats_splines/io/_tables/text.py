"""From bytes to lines, and text that a spreadsheet does not take for a formula."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

from geomstats_splines._base.errors import warn
from geomstats_splines.io._compression import compression_of, head_of, open_file, too_large
from geomstats_splines.io._libraries import quietly

MAX_LINE, MAX_CELL, MAX_UNPACKED = 5_000_000, 131_072, 2_000_000_000
"""Characters in a line, in a cell (the csv module's limit) and in a compressed file."""

HUGE_CELL = f"a cell is longer than the limit of {MAX_CELL:,} characters; shorten it"
DELIMITERS = "\t;,|"
PADDING = ' \t\r\n,;"'
_HEAD_LINES, _BLOCK = 200, 1 << 20
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32")
_MARKS |= dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16")
_MARKS |= {codecs.BOM_UTF8: "utf-8-sig"}
_AS_WESTERN = "geomstats_splines.western"
_FORMULA = re.compile(r"'*\s*[=+\-@]")


class Text:
    """A text file, which is read piece by piece and never held whole.

    Its encoding is found out, unless it is given.
    """

    line_word = "line"
    other_sheets: tuple[str, ...] = ()
    _errors, _verbatim = "strict", False
    _lines: list[str] | None = None

    def __init__(self, path: Path, encoding: str | None) -> None:
        start = head_of(path)
        marked = [name for mark, name in _MARKS.items() if start.startswith(mark)]
        self.path, self.encoding = path, (*marked, encoding or _unmarked_unicode(start))[0]
        try:
            "".encode(self.encoding)
        except LookupError:
            fault = f'{encoding!r} is not a text encoding; try encoding="cp1252"'
            raise ValueError(f"{path}: {fault}") from None
        remedy = "save the file as UTF-8, or name its code page with encoding=..."
        with quietly(path, f"it cannot be read as {self.encoding}", remedy):
            fault, mixed, undefined = self._survey()
        if not fault:
            return
        if encoding or not self.encoding.startswith("utf-8"):
            raise ValueError(f"{fault}; {remedy}")
        if mixed or self.encoding == "utf-8-sig":
            self._errors = _AS_WESTERN
        else:  # Latin-1 takes every byte, so that the output at least has the input's.
            self.encoding = "latin-1" if undefined else "cp1252"
        warn(
            f"{fault}, so it is read as Western European (cp1252); if names look wrong, "
            'give the code page, as in encoding="cp1251"'
        )

    @classmethod
    def of(cls, path: Path, lines: list[str], encoding: str) -> Any:
        """Return lines that are at hand, as if a file held them."""
        text = cls.__new__(cls)
        vars(text).update(path=path, _lines=lines, n_lines=len(lines), encoding=encoding)
        return text

    def _survey(self) -> tuple[str, bool, bool]:
        """Count the lines, and refuse what is too long before it is loaded.

        Return the fault of the first byte that is foreign to the encoding, whether such
        bytes are the lesser part of all beyond ASCII, and whether cp1252 lacks any byte.
        """
        self.n_lines, run, size, balance, fault, undefined = 1, 0, 0, 0, "", False
        packed = compression_of(self.path)
        with self._open(None, "surrogateescape") as stream:
            for block in iter(partial(stream.read, _BLOCK), ""):
                first, last = block.find("\n"), block.rfind("\n")
                if run + (len(block) if first < 0 else first) > MAX_LINE:
                    fault = f"the line is longer than the limit of {MAX_LINE:,} characters"
                    raise self.error(self.n_lines - 1, f"{fault}; check that it is a table")
                if (size := size + len(block)) > MAX_UNPACKED and packed:
                    raise too_large(self.path, f"{MAX_UNPACKED:,} bytes, unpacked")
                if not block.isascii():
                    strays = re.findall("[\udc80-\udcff]", block)
                    balance += len(re.findall(r"[^\0-\x7f]", block)) - 2 * len(strays)
                    data = block.encode("utf-8", "surrogateescape")
                    undefined |= bool(re.search(rb"[\x81\x8d\x8f\x90\x9d]", data))
                    if strays and not fault:
                        line = self.n_lines + block.count("\n", 0, block.index(strays[0]))
                        byte = f"byte {ord(strays[0]) & 255:#x} is not {self.encoding}"
                        fault = f"{self.path}, line {line}: {byte}"
                run = run + len(block) if last < 0 else len(block) - last - 1
                self.n_lines += block.count("\n")
            unix = getattr(stream, "newlines", None) == "\n"
        self._verbatim = unix and self.encoding == "utf-8" and not fault
        return fault, balance >= 0, undefined

    def _open(self, newline: str | None, errors: str = "") -> IO[str]:
        if self._lines is not None:
            return io.StringIO("".join(self._lines), newline)
        errors = errors or self._errors
        stream = open_file(self.path, "rb")
        return io.TextIOWrapper(stream, self.encoding, errors, newline)

    def lines(self, start: int = 0, stop: int | None = None) -> Iterator[str]:
        """Yield lines with their ends, counting from 0. NULs, which pad exports, go."""
        with self._open("") as stream:
            yield from (line.replace("\0", "") for line in islice(stream, start, stop))

    def blocks(self, start: int, stop: int | None) -> Iterator[bytes]:
        """Yield the same lines many at a time, in UTF-8 and with the ends of Unix."""
        with open_file(self.path, "rb") if self._verbatim else self._open(None) as stream:
            lines: Iterator[Any] = islice(stream, start, stop)
            while parts := list(islice(lines, 1 if stop is None else 1000)):
                if stop is None:  # Quicker than line by line.
                    parts += [stream.read(4 * _BLOCK), stream.readline()]
                block = b"".join(parts) if self._verbatim else "".join(parts).encode()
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
        return ValueError(f"{self.place(index)}: {fault}")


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


def is_text(head: bytes) -> bool:
    """Tell from its first bytes whether a file is text."""
    wide = head.startswith(tuple(_MARKS)) or _unmarked_unicode(head) != "utf-8"
    return not re.search(rb"[\x01-\x07]" if wide else rb"[\x00-\x07]", head[:64])


def _unmarked_unicode(head: bytes) -> str:
    """Tell UTF-16 from UTF-8 by the zero byte that it puts beside each digit."""
    for start, name in enumerate(["utf-16-be", "utf-16-le"]):
        if head[start::2].count(0) > len(head) / 4:
            return name
    return "utf-8"


def _as_western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WESTERN, _as_western)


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
