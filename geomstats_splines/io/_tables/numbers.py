"""Numbers as people write them, with either decimal mark."""

import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array

Blame = Callable[[int, str], ValueError]
"""Makes the error for a cell, from its index and the rest of a sentence about it."""

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
MISSING |= {"nan(ind)", "-nan(ind)", "1.#qnan", "-1.#ind"}  # From programs on Windows.
# Before 3.1, pandas rounds the last digit unless it is asked not to.
_ROUNDS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) < (3, 1)
EXACT = {"float_precision": "round_trip"} if _ROUNDS else {}
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAME = {".": "point", ",": "comma"}
EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_VOTES_NEEDED = 300
_IN_DOUBT = (
    "could have a decimal mark or a thousands separator; state the table's decimal mark "
    "with " + option("decimal", ",") + " or " + option("decimal", ".")
)


def _pattern(decimal: str) -> re.Pattern[str]:
    point, thousands = re.escape(decimal), re.escape(_OTHER_MARK[decimal])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {decimal: _pattern(decimal) for decimal in _OTHER_MARK}


def _plain(cell: str) -> str:
    """Replace typographic digits, spaces and minus signs by those of ASCII."""
    if cell.isascii():
        return cell.strip()
    # Only widths and spaces: the whole of NFKC would turn a footnote's ² into a digit.
    chars = (
        unicodedata.normalize("NFKC", c) if c > "\uff00" or c.isspace() else c for c in cell
    )
    return "".join(chars).replace("\u2212", "-").replace("\u2013", "-").strip()


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(_plain(cell)) for pattern in _NUMBER.values())


def to_float(cell: str) -> float:
    """Return a header's number, with either decimal mark; NaN if it is none."""
    try:
        return float(_plain(cell).replace(",", "."))
    except ValueError:
        return math.nan


def is_score(cell: str) -> bool:
    """Tell whether a cell could be a tracker's confidence: blank, or from -1 to about 1."""
    return cell.lower() in MISSING or -1 <= to_float(cell) < 2


def _voted(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of most cells that can have only one."""
    telling = (cell for cell in cells if not EITHER_WAY.fullmatch(cell))
    marked = (_plain(cell) for cell in telling if "." in cell or "," in cell)
    fits = ([m for m, form in _NUMBER.items() if form.fullmatch(cell)] for cell in marked)
    votes = Counter(islice((marks[0] for marks in fits if len(marks) == 1), _VOTES_NEEDED))
    return votes.most_common(1)[0][0] if votes else None


class NumberReader:
    """Reads the numbers of one file, whose cells together settle the decimal mark.

    Call `finish` after the last of them.
    """

    def __init__(self, decimal: str | None, sample: Iterable[str]) -> None:
        voted = decimal or _voted(sample)
        self.decimal, self.settled = voted or ".", voted is not None
        self.thousands = _OTHER_MARK[self.decimal]
        self._to_python = str.maketrans(self.decimal, ".", f"{self.thousands} '\u2019")
        self._groups_thousands = decimal is not None
        self._doubt: ValueError | None = None

    def floats(self, cells: Sequence[str] | Array, blame: Blame) -> Array:
        """Return the cells' numbers, with NaN for those that are marked as missing."""
        if (values := self.plain_floats(cells)) is None:
            values = np.array([float(self.text(c, i, blame)) for i, c in enumerate(cells)])
        for index in np.flatnonzero(np.isinf(values)):
            raise blame(index, "is too large a number; correct it")
        return values

    def text(self, cell: str, index: int, blame: Blame) -> str:
        """Return a cell's number as Python writes it."""
        cell = _plain(cell)
        if cell.lower() in MISSING:
            return str(math.nan)
        if re.fullmatch(r"[+-]?\d\.\d+[eE][+-]?\d+", cell):  # No thousands look so.
            return cell
        if not _NUMBER[self.decimal].fullmatch(cell):
            fault = "is not a number; correct it, or empty the cell if the value is missing"
            if is_number(cell):
                fault = f"lacks the table's decimal {_MARK_NAME[self.decimal]}; correct it"
                fault = fault if self.settled else _IN_DOUBT
            raise blame(index, fault)
        if self.thousands in cell and not self._groups_thousands:
            # One 1.234 among decimal commas is as likely a slip as it is a thousand.
            self._groups_thousands = not EITHER_WAY.fullmatch(cell)
            self._doubt = self._doubt or blame(index, _IN_DOUBT)
        return cell.translate(self._to_python)

    def plain_floats(self, cells: Sequence[str] | Array) -> Array | None:
        """Convert at once cells that have nothing but digits, signs and the mark."""
        lines = "\n".join(["0", *cells, ""]).encode()
        if lines.translate(None, f"0123456789eE+-\n{self.decimal}".encode()):
            return None
        options = {"sep": ";", "decimal": self.decimal, "skip_blank_lines": False, **EXACT}
        try:
            table = pd.read_csv(io.BytesIO(lines), dtype=float, **options)
        except ValueError:
            return None
        return np.array(table["0"]) if len(table) == len(cells) else None

    def doubt_points(self, cells: Sequence[str] | Array, blame: Blame) -> None:
        """Refuse 1.234 beside 987 in a table that may be European and shows no more."""
        if not self.settled and any(re.fullmatch(r"[+-]?\d{3}", cell) for cell in cells):
            for index, cell in enumerate(cells):
                if EITHER_WAY.fullmatch(cell):
                    raise blame(index, _IN_DOUBT)

    def finish(self) -> None:
        """Refuse a thousands separator that no other cell has borne out."""
        if self._doubt and not self._groups_thousands:
            raise self._doubt
