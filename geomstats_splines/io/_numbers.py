"""Numbers as people write them, with either decimal mark."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines.io._sheet import Sheet

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAME = {".": "point", ",": "comma"}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_VOTES_NEEDED = 2000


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


class NumberReader:
    """Reads the numbers of one table, whose cells together settle the decimal mark."""

    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self._sheet = sheet
        self._columns = [sheet.columns.time, *np.ravel(sheet.columns.coordinates)]
        self.decimal = decimal or self._find_decimal()
        self._thousands = _OTHER_MARK[self.decimal]
        self._to_python = str.maketrans(self.decimal, ".", f"{self._thousands} '\u2019")
        self._groups_thousands = decimal is not None

    def floats(self, column: int) -> Array:
        """Return a column's numbers, with NaN for those that are marked as missing."""
        cells = self._sheet.cells[:, column]
        if (values := self._without_surprises(cells)) is None:
            values = np.array([float(self.text(row, column)) for row in range(len(cells))])
        for row in np.flatnonzero(np.isinf(values)):
            raise self._sheet.error(row, column, "is too large a number; correct it")
        return values

    def text(self, row: int, column: int) -> str:
        """Return a cell's number as Python writes it."""
        cell = _plain(self._sheet.cells[row, column])
        if cell.lower() in _MISSING:
            return str(math.nan)
        if not _NUMBER[self.decimal].fullmatch(cell):
            fault = "is not a number; correct it"
            if is_number(cell):
                fault = f"lacks the table's decimal {_MARK_NAME[self.decimal]}; correct it"
            elif column != self._sheet.columns.time:
                fault += ", or empty the cell if the value is missing"
            raise self._sheet.error(row, column, fault)
        if self._thousands in cell and not self._groups_thousands:
            # One 1.234 among decimal commas is as likely a slip as it is a thousand.
            self._groups_thousands = any(
                self._thousands in other and not _EITHER_WAY.fullmatch(other)
                for _, _, other in self._numbers()
                if _NUMBER[self.decimal].fullmatch(other)
            )
            if not self._groups_thousands:
                raise self._ambiguous(row, column)
        return cell.translate(self._to_python)

    def _without_surprises(self, cells: Array) -> Array | None:
        """Convert at once a column that has nothing but digits, signs and the mark."""
        joined = "|".join(cells)
        if re.search(rf"[^0-9eE+\-|{self.decimal}]", joined):
            return None
        plain = joined.replace(",", ".").split("|")
        try:
            values = np.array([float(cell) if cell else math.nan for cell in plain])
        except ValueError:
            return None
        return values if len(values) == len(cells) else None

    def _numbers(self) -> Iterator[tuple[int, int, str]]:
        for row, cells in enumerate(self._sheet.cells):
            for column in self._columns:
                yield row, column, _plain(cells[column])

    def _votes(self) -> Iterator[str]:
        for _, _, cell in self._numbers():
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                yield marks[0]

    def _find_decimal(self) -> str:
        if votes := Counter(islice(self._votes(), _VOTES_NEEDED)):
            return votes.most_common(1)[0][0]
        # Every mark has three digits after it. A point is then a decimal point, unless
        # the table may be European and shows hundreds without one, as 1.234 beside 987.
        time = self._sheet.columns.time
        if self._sheet.delimiter != "," and any(
            column != time and re.fullmatch(r"[+-]?\d{3}", cell)
            for _, column, cell in self._numbers()
        ):
            for row, column, cell in self._numbers():
                if _EITHER_WAY.fullmatch(cell):
                    raise self._ambiguous(row, column)
        return "."

    def _ambiguous(self, row: int, column: int) -> ValueError:
        return self._sheet.error(
            row,
            column,
            "could have a decimal mark or a thousands separator; state the table's "
            'decimal mark with decimal="," or decimal="."',
        )
