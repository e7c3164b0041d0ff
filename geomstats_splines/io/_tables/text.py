"""From bytes to lines, and text that a spreadsheet does not take for a formula."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

MAX_LINE = 5_000_000
"""Characters in one line."""

MAX_CELL = 131_072
"""Characters in one cell: the limit of Python's csv module."""

HUGE_CELL = f"a cell is longer than the limit of {MAX_CELL:,} characters; shorten it"
DELIMITERS = "\t;,|"
_HEAD_LINES = 200
_BLOCK = 1 << 20
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_AS_WESTERN = "geomstats_splines.western"
_NOT_CP1252 = rb"[\x81\x8d\x8f\x90\x9d]"
_FORMULA = re.compile(r"'*\s*[=+\-@]")


class Text:
    """A text file, which is read line by line and never held whole.

    Its encoding is found out, unless it is given.
    """

    line_word = "line"
    other_sheets: tuple[str, ...] = ()

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        with path.open("rb") as stream:
            start = stream.read(4000)
        marked = next(
            (name for mark, name in _MARKS.items() if start.startswith(mark)), None
        )
        self.encoding = marked or encoding or _unmarked_unicode(start)
        self._errors = "strict"
        try:
            self._survey()
        except LookupError:
            raise ValueError(
                f'{path}: {self.encoding!r} is not a text encoding; try encoding="cp1252"'
            ) from None
        except UnicodeError:
            self._fall_back(given=encoding is not None)
            self._survey()

    def _survey(self) -> None:
        """Count the lines, and refuse one that is too long before it is loaded."""
        self.n_lines, self._has_nul, run = 1, False, 0
        with self.path.open(encoding=self.encoding, errors=self._errors) as stream:
            for block in iter(partial(stream.read, _BLOCK), ""):
                first, last = block.find("\n"), block.rfind("\n")
                if run + (len(block) if first < 0 else first) > MAX_LINE:
                    fault = f"the line is longer than the limit of {MAX_LINE:,} characters"
                    raise self.error(
                        self.n_lines - 1, f"{fault}; check that this is a table"
                    )
                run = run + len(block) if last < 0 else len(block) - last - 1
                self.n_lines += block.count("\n")
                self._has_nul |= "\x00" in block

    def _fall_back(self, given: bool) -> None:
        """Choose between a code page, and UTF-8 into which a few bytes of one strayed."""
        data = self.path.read_bytes()
        fault = f"{self.path}: the text is not {self.encoding}"
        try:
            data.decode(self.encoding)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(error.encoding, "replace")
            line = len(re.findall(r"\r\n?|\n", before)) + 1
            byte = error.object[error.start]
            fault = f"{self.path}, line {line}: byte {byte:#x} is not {self.encoding}"
        if given or not self.encoding.startswith("utf-8"):
            raise ValueError(
                f"{fault}; save the file as UTF-8, or name its code page with encoding=..."
            ) from None
        text = data.decode("utf-8", "surrogateescape")
        n_foreign = len(text) - len(text.encode("ascii", "ignore"))
        n_stray = len(text) - len(data.decode("utf-8", "ignore"))
        if self.encoding == "utf-8-sig" or n_foreign >= 2 * n_stray:
            self._errors = _AS_WESTERN
        else:
            # Latin-1 takes every byte, so that the output at least has the input's bytes.
            self.encoding = "latin-1" if re.search(_NOT_CP1252, data) else "cp1252"
        warnings.warn(
            f"{fault}, so it is read as Western European (cp1252); if names look wrong, "
            'give the code page, as in encoding="cp1251"',
            stacklevel=2,
        )

    def lines(self, start: int = 0, stop: int | None = None) -> Iterator[str]:
        """Yield lines with their ends, counting from 0."""
        with self.path.open(
            encoding=self.encoding, errors=self._errors, newline=""
        ) as file:
            lines = islice(file, start, stop)
            # The csv module of Python 3.10 refuses the NULs that pad some exports.
            yield from (
                (line.replace("\x00", "") for line in lines) if self._has_nul else lines
            )

    @cached_property
    def head(self) -> list[str]:
        """The first lines, among which a header is sought."""
        head, size = [], 0
        for line in self.lines(0, _HEAD_LINES):
            head.append(line)
            if (size := size + len(line)) > MAX_LINE:
                break
        return head

    def find(self, pattern: str) -> int | None:
        """Return the first line of the head that starts with this cell, in any case."""
        starts = re.compile(rf'[ "]*(?:{pattern})(?:[\s"{DELIMITERS}]|$)', re.I).match
        return next((index for index, line in enumerate(self.head) if starts(line)), None)

    def error(self, index: int, fault: str) -> ValueError:
        """Make the error for a line, counted from 0."""
        return ValueError(f"{self.path}, {self.line_word} {index + 1}: {fault}")


def line_matcher(pattern: str) -> re.Pattern[str]:
    """Match a line that has nothing but this in its first cell."""
    return re.compile(rf'[ "]*({pattern})[\s"{DELIMITERS}]*$', re.I)


def delimiter_of(line: str) -> str:
    """Return the commonest delimiter of a header line; a space only if it has no other."""
    commonest = max(DELIMITERS, key=line.count)
    return commonest if commonest in line else " "


def cells_of(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Yield the cells of each row."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        yield [cell.strip(" \t") for cell in row]


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line."""
    try:
        return next(cells_of([line.rstrip("\r\n")], delimiter))
    except csv.Error:  # A long line, split at the wrong delimiter, is one oversized cell.
        return []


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


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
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
