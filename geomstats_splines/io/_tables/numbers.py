"""Numbers as people write them, with a decimal point or a decimal comma.

The other mark, a space or an apostrophe may separate thousands, as in ``1.234,5``. A cell
such as ``1,234`` could be read both ways, so the file's other cells settle the decimal
mark. If they do not, the user is asked to state it.
"""

import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array

ErrorMaker = Callable[[int, str], ValueError]
"""Makes the error for a cell, from its index and the rest of a sentence about it."""

MISSING_WORDS = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
"""What stands for a missing value, in lower case."""
# C programs on Windows print NaN in these ways.
MISSING_WORDS |= {"nan(ind)", "-nan(ind)", "1.#qnan", "-1.#ind"}

_PANDAS_VERSION = tuple(int(part) for part in re.findall(r"\d+", pd.__version__)[:2])
EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}
"""Options of ``read_csv``. Before 3.1, pandas rounds the last digit without them."""

AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,234 or 12.345, whose mark could also separate thousands."""
_SCIENTIFIC = re.compile(r"[+-]?\d\.\d+[eE][+-]?\d+")
"""A number such as 1.234e5, whose point cannot separate thousands."""
_THREE_DIGITS = re.compile(r"[+-]?\d{3}")

_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAME = {".": "point", ",": "comma"}
_OTHER_SEPARATORS = " '\N{RIGHT SINGLE QUOTATION MARK}"
"""What may separate thousands besides the other mark, as in France and Switzerland."""
_START_OF_FULL_WIDTH_FORMS = "\uff00"
"""Where Unicode's block of the wide digits and signs of East Asian text begins."""

_MAX_VOTES = 300
"""Cells that vote on the decimal mark. A few would do, but for typing errors."""

_AMBIGUOUS_MARK = (
    "could have a decimal mark or a thousands separator; state the table's decimal mark "
    "with " + option("decimal", ",") + " or " + option("decimal", ".")
)


def _number_pattern(decimal: str) -> re.Pattern[str]:
    """Return the pattern of a number that has this decimal mark."""
    mark = re.escape(decimal)
    separator = f"[{re.escape(_OTHER_MARK[decimal])}{_OTHER_SEPARATORS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+"  # 1,234,567
    with_whole_part = rf"(?:\d+|{grouped})(?:{mark}\d*)?"  # 12, 12. or 12.5
    fraction_only = rf"{mark}\d+"  # .5
    exponent = r"(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{with_whole_part}|{fraction_only}){exponent}")


_NUMBER = {decimal: _number_pattern(decimal) for decimal in _OTHER_MARK}


def _to_ascii(cell: str) -> str:
    """Replace typographic digits, spaces and minus signs by those of ASCII."""
    if cell.isascii():
        return cell.strip()
    # Normalising every character would also turn a footnote's ² into a digit.
    characters = []
    for character in cell:
        if character > _START_OF_FULL_WIDTH_FORMS or character.isspace():
            character = unicodedata.normalize("NFKC", character)
        characters.append(character)
    cell = "".join(characters)
    return cell.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-").strip()


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(_to_ascii(cell)) for pattern in _NUMBER.values())


def to_float(cell: str) -> float:
    """Return a number that has either decimal mark and no separators, or else NaN."""
    try:
        return float(_to_ascii(cell).replace(",", "."))
    except ValueError:
        return math.nan


def is_score(cell: str) -> bool:
    """Tell whether a cell could be a tracker's confidence.

    Confidences lie from 0 to 1, but some trackers exceed 1 a little or write -1 for none.
    """
    return cell.lower() in MISSING_WORDS or -1 <= to_float(cell) < 2


def _vote_on_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark of most cells that can be read in one way only, if there are any."""
    votes: list[str] = []
    for cell in cells:
        if ("." not in cell and "," not in cell) or AMBIGUOUS_NUMBER.fullmatch(cell):
            continue
        cell = _to_ascii(cell)
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            votes.append(marks[0])
        if len(votes) == _MAX_VOTES:
            break
    return most_common(votes) if votes else None


def most_common(values: Iterable[Any]) -> Any:
    """Return the value that occurs most often; of several such, the first."""
    return Counter(values).most_common(1)[0][0]


def parse_numbers(
    cells: Sequence[str], decimal: str | None, make_error: ErrorMaker
) -> tuple[Array, str]:
    """Return the numbers of cells that are all at hand, and their decimal mark."""
    reader = NumberReader(decimal, cells)
    values = reader.floats(cells, make_error)
    reader.finish()
    return values, reader.decimal


class NumberReader:
    """Reads the numbers of one file. Call `finish` after the last of them.

    Parameters
    ----------
    decimal : {".", ","} or None
        The decimal mark, if the user has stated it.
    sample : iterable of str
        Cells that vote on the decimal mark otherwise.

    Attributes
    ----------
    decimal, thousands : str
        The decimal mark, by default a point, and the other mark.
    settled : bool
        Whether the decimal mark is known, rather than the default.
    """

    def __init__(self, decimal: str | None, sample: Iterable[str]) -> None:
        known = decimal or _vote_on_decimal_mark(sample)
        self.settled = known is not None
        self.decimal = known or "."
        self.thousands = _OTHER_MARK[self.decimal]
        separators = self.thousands + _OTHER_SEPARATORS
        self._to_python = str.maketrans(self.decimal, ".", separators)
        # Unless the user has stated the mark, some cell must prove that the file separates
        # thousands. Until one does, the error for the first ambiguous cell is held back.
        self._separator_is_proven = decimal is not None
        self._pending_error: ValueError | None = None

    def floats(self, cells: Sequence[str] | Array, make_error: ErrorMaker) -> Array:
        """Return the cells' numbers, with NaN for those that are marked as missing."""
        values = self.plain_floats(cells)
        if values is None:
            texts = (self.normalise(cell, i, make_error) for i, cell in enumerate(cells))
            values = np.array([float(text) for text in texts])
        overflowed = np.flatnonzero(np.isinf(values))
        if overflowed.size:
            raise make_error(overflowed[0], "is too large a number; correct it")
        return values

    def normalise(self, cell: str, index: int, make_error: ErrorMaker) -> str:
        """Return a cell's number as Python writes it. ``index`` is for the error."""
        cell = _to_ascii(cell)
        if cell.lower() in MISSING_WORDS:
            return "nan"
        if _SCIENTIFIC.fullmatch(cell):
            return cell
        if not _NUMBER[self.decimal].fullmatch(cell):
            raise make_error(index, self._describe_fault(cell))
        if self.thousands in cell and not self._separator_is_proven:
            # Among decimal commas, 1.234 may be a typing error; 1.234,5 is not.
            self._separator_is_proven = not AMBIGUOUS_NUMBER.fullmatch(cell)
            self._pending_error = self._pending_error or make_error(index, _AMBIGUOUS_MARK)
        return cell.translate(self._to_python)

    def _describe_fault(self, cell: str) -> str:
        """Say why a cell is not a number under this file's decimal mark."""
        if not is_number(cell):
            return "is not a number; correct it, or empty the cell if the value is missing"
        if self.settled:
            return f"lacks the table's decimal {_MARK_NAME[self.decimal]}; correct it"
        return _AMBIGUOUS_MARK

    def plain_floats(self, cells: Sequence[str] | Array) -> Array | None:
        """Convert all cells at once with pandas, or return None if any is not plain.

        A plain cell has only digits, signs, an exponent and the decimal mark.
        """
        column = "\n".join(["0", *cells, ""]).encode()  # A table with the header "0".
        plain_characters = f"0123456789eE+-\n{self.decimal}".encode()
        if column.translate(None, delete=plain_characters):
            return None
        try:
            table = pd.read_csv(
                io.BytesIO(column),
                dtype=float,
                sep=";",
                decimal=self.decimal,
                skip_blank_lines=False,
                **EXACT_FLOATS,
            )
        except ValueError:
            return None
        return np.array(table["0"]) if len(table) == len(cells) else None

    def refuse_ambiguous(
        self, cells: Sequence[str] | Array, make_error: ErrorMaker
    ) -> None:
        """Refuse 1.234 beside 987, unless the decimal mark is settled.

        In a European table, both could be whole numbers.
        """
        if self.settled or not any(_THREE_DIGITS.fullmatch(cell) for cell in cells):
            return
        for index, cell in enumerate(cells):
            if AMBIGUOUS_NUMBER.fullmatch(cell):
                raise make_error(index, _AMBIGUOUS_MARK)

    def finish(self) -> None:
        """Refuse an apparent thousands separator that no other cell has confirmed."""
        if self._pending_error and not self._separator_is_proven:
            raise self._pending_error
