"""A table's column of times: numbers, dates or clock readings."""

import re
import warnings
from collections import Counter
from contextlib import suppress
from datetime import timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import message_of, option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._tables.columns import is_date_column
from geomstats_splines.io._tables.numbers import Blame, NumberReader, is_number
from geomstats_splines.io._tables.sheet import Sheet

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?:,? (.+))?")
_DATE = re.compile(
    rf"\d{{4}}(?:[-/.]\d\d?[-/.]\d\d?(?:[T ].+)?|-\d\d)|{_YEAR_LAST.pattern}"
    rf"|(?:[a-z]+,? )?(?:\d\d?[-. ]+{_MONTH}[-, ]+\d\d(?:\d\d)?"
    rf"|{_MONTH} (?:\d\d?,? )?\d{{4}})(?:,? .+)?",
    re.I,
)
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:[ap]m ?)?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)$", re.I)
_CLOCK = re.compile(
    r"(-)?(?:(-?\d+) days?,? \+?)?(\d+(?::[0-5]\d){1,2})(?:[.,](\d{1,9}))?(?: ?([ap])m)?",
    re.I,
)
_ONES = str.maketrans("0123456789", "1" * 10)
_SECOND = 10**9


class Times(NamedTuple):
    """The time of each row, the zone of the first, and the column of days if any."""

    values: Array
    zone: tzinfo | None = None
    date: int | None = None


def read_times(sheet: Sheet, numbers: NumberReader, dates: str | None) -> Times:
    """Read the column of times, with the column of dates that it may need."""
    if (column := sheet.columns.time) is None:
        return Times(np.arange(len(sheet.lines)))
    clock = _read_column(sheet, column, numbers, dates)
    if clock.values.dtype.kind != "m":
        return clock
    for other, cells in sheet.cells.items():
        if other != column and is_date_column(name := sheet.header[other]):
            try:
                days = _read_column(sheet, other, numbers, dates).values
                if days.dtype.kind == "i" and np.abs(days).max() < 10**5:
                    days = days.astype("m8[D]")
                elif days.dtype.kind != "M" or (days != days.astype("M8[D]")).any():
                    raise sheet.error(0, other, "is not a day; join it with the clock time")
                return Times(days + clock.values, date=other)
            except ValueError as error:
                if len(set(cells)) > 1:
                    why = f"the clock time needs the day in column {name!r}"
                    raise ValueError(message_of(error) + f" ({why})") from None
    if clock.values.max() < np.timedelta64(1, "D"):
        for step in np.flatnonzero(np.diff(clock.values) < np.timedelta64(-20, "h"))[:1]:
            doubt = "is read as earlier on the same day; if midnight has passed, add dates"
            warn(str(sheet.error(step + 1, column, doubt)))
    return clock


def _read_column(
    sheet: Sheet, column: int, numbers: NumberReader, dates: str | None
) -> Times:
    def blame(index: int, fault: str) -> ValueError:
        return sheet.error(int(np.argmax(codes == index)), column, fault)

    codes, texts = np.arange(len(sheet.lines)), sheet.cells[column]
    if sheet.columns.landmark is not None:  # Each time stands there many times over.
        codes, texts = factorized(texts)
    if all(map(_COMPACT_DATE.fullmatch, texts)):
        texts = np.array([f"{t[:4]}-{t[4:6]}-{t[6:]}" for t in texts], dtype=object)
    times = numbers.plain_floats(texts)
    if times is None or not np.isfinite(times).all():
        # Cells that differ only in their digits are of one kind.
        cells = re.sub(r"\s{2,}|[^\S ]", " ", "\0".join(texts))
        index, forms = pd.factorize(np.array(cells.translate(_ONES).split("\0"), object))
        kinds = np.array([kind_of(form) for form in forms], object)[index]
        kind = (*Counter(filter(None, kinds)).most_common(1), ["time"])[0][0]
        for row in np.flatnonzero(kinds != kind):
            raise blame(row, f"is not a {kind}; correct it or remove the line")
        if kind == "clock time":
            return Times(_clock_times(cells.split("\0"), blame)[codes])
        if kind == "date":
            zoned = np.array([bool(_ZONE.search(f.replace(",1", ".1"))) for f in forms])
            times, zone = _dates(cells, zoned[index], dates, blame)
            return Times(times[codes], zone)
        times = numbers.floats(texts, blame)
        texts = np.array([numbers.text(t, i, blame) for i, t in enumerate(texts)], object)
    with suppress(ValueError, OverflowError):  # Whole numbers stay exact.
        times = texts.astype(np.int64)
    return Times(times[codes])


def factorized(times: Array) -> tuple[Array, Array]:
    """Return each time's number and the distinct times, quickly if they come in runs."""
    starts = np.flatnonzero(np.r_[True, times[1:] != times[:-1]])
    codes, distinct = pd.factorize(times[starts])
    return codes.repeat(np.diff(starts, append=len(times))), distinct


def kind_of(cell: str) -> str | None:
    """Say whether a cell is a number, a clock time or a date."""
    if len(cell := cell.strip()) > 100 or _CLOCK.fullmatch(cell):
        return None if cell[100:] else "clock time"
    return "number" if is_number(cell) else "date" if _DATE.fullmatch(cell) else None


def _dates(
    cells: str, zoned: Array, order: str | None, blame: Blame
) -> tuple[Array, tzinfo | None]:
    """Read dates that NULs join, with the zone of the first."""
    if zoned.any() != zoned.all():
        raise blame(int(zoned.argmin()), "has no time zone, unlike others; add it")
    cells = re.sub(r",(?<=:\d\d,)(?=\d)", ".", cells)
    texts = _year_to_front([cell.strip() for cell in cells.split("\0")], order, blame)
    stamps = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if stamps.hasnans:
        with warnings.catch_warnings():
            # pandas 2 only warns as it drops a zone that it does not know, such as CET.
            warnings.simplefilter("error", FutureWarning)
            stamps = pd.DatetimeIndex([_date(t, i, blame) for i, t in enumerate(texts)])
    zone = timezone(pd.Timestamp(texts[0]).utcoffset()) if zoned[0] else None
    return stamps.tz_localize(None).to_numpy(), zone


def _date(text: str, index: int, blame: Blame) -> pd.Timestamp:
    with suppress(ValueError, OverflowError, FutureWarning):
        # Left to itself, pandas would swap the day and month of 2024-13-01.
        if not re.match(r"\d{4}\D(?:1[3-9]|[2-9]\d)", text):
            return pd.to_datetime(pd.Timestamp(text), utc=True)
    raise blame(index, "is not a valid date; write it like 2024-01-31 13:05:00")


def _year_to_front(cells: list[str], order: str | None, blame: Blame) -> list[str]:
    """Rewrite dates such as 31/01/2024 as ISO 8601, if their order is beyond doubt."""
    found = {row: m for row, cell in enumerate(cells) if (m := _YEAR_LAST.fullmatch(cell))}
    day_first, month_first = (any(int(m[i]) > 12 for m in found.values()) for i in (1, 2))
    for row, match in found.items():
        first, second, year = map(int, match.group(1, 2, 3))
        short, undecided = len(match[3]) == 2, day_first == month_first and first != second
        if order is None and (short or undecided):
            remedy = (
                "state it with "
                + option("dates", "day-first")
                + " or "
                + option("dates", "month-first")
            )
            raise blame(row, "leaves the order of day and month in doubt; " + remedy)
        if order == "day-first" or (order is None and day_first):
            first, second = second, first
        year += short * (2000 if year < 69 else 1900)
        cells[row] = f"{year:04}-{first:02}-{second:02} {match[4] or ''}".strip()
    return cells


def _clock_times(cells: list[str], blame: Blame) -> Array:
    readings, values = [_CLOCK.fullmatch(cell.strip()) for cell in cells], []
    # Two fields are hours and minutes, unless a fraction shows the last to be seconds.
    minutes_first = cells[0].count(":") == 1 and any(m and m[4] for m in readings)
    for row, reading in enumerate(readings):
        if not reading:
            raise blame(row, "is not a clock time; correct it or remove the line")
        minus, days, clock, fraction, half = reading.groups("")
        fields = [0] * minutes_first + [*map(int, clock.split(":")), 0]
        hours = fields[0] % 12 + 12 * (half in "pP") if half else fields[0]
        value = (hours * 3600 + fields[1] * 60 + fields[2]) * _SECOND
        value, sign = value + int(fraction.ljust(9, "0")), -1 if minus else 1
        # As pandas writes them, in "-1 days +23:59:59" the sign is that of the days.
        values.append(sign * int(days) * 86400 * _SECOND + value if days else sign * value)
        if clock.count(":") != cells[0].count(":") or abs(values[-1]) >= 2**63:
            raise blame(row, "is unlike the first time; write all as h:mm:ss")
    return np.array(values, dtype="timedelta64[ns]")


def format_times(times: Array, decimal: str = ".", zone: tzinfo | None = None) -> Array:
    """Write times exactly: numbers, dates in ISO 8601, or durations as h:mm:ss."""
    if times.dtype.kind == "M" and zone is not None:
        stamps = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone)
        cells = [stamp.isoformat(sep=" ") for stamp in stamps]
    elif times.dtype.kind == "M":
        cells = pd.DatetimeIndex(times).astype(str).tolist()
    elif times.dtype.kind == "m":
        cells = [_format_clock(t) for t in times.astype("m8[ns]").view("i8").tolist()]
    else:
        cells = [str(time).replace(".", decimal) for time in times]
    return np.array(cells, dtype=object)


def _format_clock(nanoseconds: int) -> str:
    seconds, fraction = divmod(abs(nanoseconds), _SECOND)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "-" * (nanoseconds < 0) + clock + f".{fraction:09}".rstrip("0").rstrip(".")
