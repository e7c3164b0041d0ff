"""A table's column of times: numbers, dates or clock readings."""

import re
import warnings
from collections import Counter
from datetime import timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from geomstats_splines._base.typing import Array
from geomstats_splines.io._tables.columns import is_date_column
from geomstats_splines.io._tables.numbers import Blame, NumberReader, is_number
from geomstats_splines.io._tables.sheet import Sheet

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(r"\d{4}(?:[-/.]\d\d?[-/.]\d\d?(?:[T ].+)?|-\d\d)", re.I)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?:,? (.+))?")
_NAMED_MONTH = re.compile(
    rf"(?:[a-z]+,? )?(?:\d\d?[-. ]+{_MONTH}[-, ]+\d\d(?:\d\d)?"
    rf"|{_MONTH} (?:\d\d?,? )?\d{{4}})(?:,? .+)?",
    re.I,
)
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:[ap]m ?)?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)$", re.I)
_CLOCK = re.compile(
    r"(?P<minus>-)?(?:(?P<days>-?\d+) days?,? \+?)?"
    r"(?P<fields>\d+(?::[0-5]\d){1,2})(?:[.,](?P<fraction>\d{1,9}))?(?: ?(?P<half>[ap])m)?",
    re.I,
)
_WHOLE = re.compile(r"[+-]?\d{1,19}")
_ONES = str.maketrans("0123456789", "1" * 10)
_LONGEST = 100
_SECOND = 10**9


class Times(NamedTuple):
    """The time of each row, the zone of the first, and the column of days if any."""

    values: Array
    zone: tzinfo | None = None
    date: int | None = None


def read_times(sheet: Sheet, numbers: NumberReader, dates: str | None) -> Times:
    """Read the column of times, with the column of dates that it may need."""
    column = sheet.columns.time
    kind, times = _read_column(sheet, column, numbers, dates)
    if kind != "clock time":
        return times
    for other, cells in sheet.cells.items():
        if other != column and is_date_column(sheet.header[other]):
            try:
                day_kind, days = _read_column(sheet, other, numbers, dates)
            except ValueError as error:
                if len(set(cells)) == 1:
                    continue
                raise ValueError(
                    f"{error} (the clock time needs the day in column "
                    f"{sheet.header[other]!r})"
                ) from None
            if day_kind == "date" and (days.values == days.values.astype("M8[D]")).all():
                return Times(days.values + times.values, date=other)
            if days.values.dtype.kind == "i" and np.abs(days.values).max() < 10**5:
                return Times(days.values.astype("m8[D]") + times.values, date=other)
            if len(set(cells)) > 1:
                raise sheet.error(0, other, "is not a day; join it with the clock time")
    if times.values.max() < np.timedelta64(1, "D"):
        for step in np.flatnonzero(np.diff(times.values) < np.timedelta64(-20, "h"))[:1]:
            doubt = "is read as earlier on the same day; if midnight has passed, add dates"
            warnings.warn(str(sheet.error(step + 1, column, doubt)), stacklevel=2)
    return times


def _read_column(
    sheet: Sheet, column: int, numbers: NumberReader, dates: str | None
) -> tuple[str, Times]:
    """Return the kind of a column's cells, and their values."""

    def blame(index: int, fault: str) -> ValueError:
        return sheet.error(rows[index], column, fault)

    # The first row of each distinct text stands for all of them.
    codes, texts = pd.factorize(sheet.cells[column])
    rows = np.unique(codes, return_index=True)[1]
    times, zone = numbers.plain_floats(texts), None
    plain = times is not None and np.isfinite(times).all()
    kind = "number" if plain else _usual_kind(texts, blame)
    if kind == "date" or all(map(_COMPACT_DATE.fullmatch, texts)):
        kind, (times, zone) = "date", _dates(_squeezed(texts), dates, blame)
    elif kind == "clock time":
        times = _clock_times(_squeezed(texts), blame)
    else:
        digits = (
            texts if plain else [numbers.text(t, i, blame) for i, t in enumerate(texts)]
        )
        if all(_WHOLE.fullmatch(text) and abs(int(text)) < 2**63 for text in digits):
            times = np.array([int(text) for text in digits], dtype=np.int64)
        elif times is None or not plain:
            times = numbers.floats(texts, blame)
    return kind, Times(times[codes], zone)


def _usual_kind(texts: Array, blame: Blame) -> str:
    """Return the kind of most cells, and refuse any of another."""
    # Cells that differ only in their digits are of one kind.
    forms, examples = pd.factorize(np.array([t.translate(_ONES) for t in texts], object))
    kinds = np.array([_kind(" ".join(form.split())) for form in examples], object)[forms]
    usual = Counter(filter(None, kinds)).most_common(1)
    kind = usual[0][0] if usual else "number, date or clock time"
    for index in np.flatnonzero(kinds != kind):
        raise blame(index, f"is not a {kind}; correct it or remove the line")
    return kind


def _squeezed(texts: Array) -> list[str]:
    return [" ".join(text.split()) for text in texts]


def is_time(cell: str) -> bool:
    """Tell whether a cell is a number, a date or a clock time."""
    return _kind(cell.strip()) is not None


def _kind(cell: str) -> str | None:
    if len(cell) > _LONGEST:
        return None
    if is_number(cell):
        return "number"
    if _CLOCK.fullmatch(cell):
        return "clock time"
    if any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH)):
        return "date"
    return None


def _dates(
    cells: list[str], order: str | None, blame: Blame
) -> tuple[Array, tzinfo | None]:
    cells = [re.sub(r"(:\d\d),(\d)", r"\1.\2", c) if "," in c else c for c in cells]
    texts = _year_to_front(cells, order, blame)
    zoned = [bool(_ZONE.search(text)) for text in texts]
    if len(set(zoned)) > 1:
        raise blame(zoned.index(False), "has no time zone, unlike others; add it")
    stamps = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if stamps.hasnans:
        with warnings.catch_warnings():
            # pandas 2 only warns as it drops a zone that it does not know, such as CET.
            warnings.simplefilter("error", FutureWarning)
            stamps = pd.DatetimeIndex([_date(t, i, blame) for i, t in enumerate(texts)])
    zone = timezone(pd.Timestamp(texts[0]).utcoffset()) if zoned[0] else None
    return stamps.tz_localize(None).to_numpy(), zone


def _date(text: str, index: int, blame: Blame) -> pd.Timestamp:
    # Left to itself, pandas would swap the day and month of 2024-13-01.
    year_first = re.match(r"\d{4}\D(\d\d?)", text)
    try:
        if not (year_first and int(year_first[1]) > 12):
            return pd.to_datetime(pd.Timestamp(text), utc=True)
    except (ValueError, OverflowError, FutureWarning):
        pass
    raise blame(index, "is not a valid date; write it like 2024-01-31 13:05:00")


def _year_to_front(cells: list[str], order: str | None, blame: Blame) -> list[str]:
    """Rewrite dates such as 31/01/2024 as ISO 8601, if their order is beyond doubt."""
    found = {row: m for row, cell in enumerate(cells) if (m := _YEAR_LAST.fullmatch(cell))}
    if found and order is None:
        day_first = sum(int(match[1]) > 12 for match in found.values())
        month_first = sum(int(match[2]) > 12 for match in found.values())
        for row, match in found.items():
            undecided = bool(day_first) == bool(month_first)
            if len(match[3]) == 2 or (undecided and int(match[1]) != int(match[2])):
                raise blame(
                    row,
                    "leaves the order of day and month in doubt; state it with "
                    'dates="day-first" or dates="month-first"',
                )
        order = "day-first" if day_first else "month-first"
    rewritten = list(cells)
    for row, match in found.items():
        day, month = match.group(1, 2) if order == "day-first" else match.group(2, 1)
        year = int(match[3])
        if len(match[3]) == 2:
            year += 2000 if year < 69 else 1900
        rewritten[row] = f"{year:04}-{month:0>2}-{day:0>2} {match[4] or ''}".strip()
    return rewritten


def _clock_times(cells: list[str], blame: Blame) -> Array:
    readings = {row: m for row, cell in enumerate(cells) if (m := _CLOCK.fullmatch(cell))}
    for row in sorted(set(range(len(cells))) - set(readings)):
        raise blame(row, "is not a clock time; correct it or remove the line")
    # Two fields are hours and minutes, unless a fraction shows the last to be seconds.
    has_fraction = any(reading["fraction"] for reading in readings.values())
    n_colons = readings[0]["fields"].count(":")
    units = (60, 1) if n_colons == 1 and has_fraction else (3600, 60, 1)
    values = []
    for row, reading in readings.items():
        fields = [int(field) for field in reading["fields"].split(":")]
        if reading["half"]:
            fields[0] = fields[0] % 12 + 12 * (reading["half"].lower() == "p")
        seconds = sum(field * unit for field, unit in zip(fields, units, strict=False))
        value = seconds * _SECOND + int((reading["fraction"] or "").ljust(9, "0"))
        days = int(reading["days"] or 0) * 86400 * _SECOND
        sign = -1 if reading["minus"] else 1
        # As pandas writes them, in "-1 days +23:59:59" the sign is that of the days.
        values.append(sign * days + value if reading["days"] else sign * value)
        if len(fields) != n_colons + 1 or abs(values[-1]) >= 2**63:
            raise blame(row, "is unlike the first time; write all as h:mm:ss")
    return np.array(values, dtype="timedelta64[ns]")


def format_times(times: Array, decimal: str, zone: tzinfo | None) -> list[str]:
    """Write times exactly: numbers, dates in ISO 8601, or durations as h:mm:ss."""
    if times.dtype.kind == "M":
        if zone is not None:
            stamps = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone)
            return [stamp.isoformat(sep=" ") for stamp in stamps]
        return pd.DatetimeIndex(times).astype(str).tolist()
    if times.dtype.kind == "m":
        return [_format_clock(int(t)) for t in times.astype("timedelta64[ns]").view("i8")]
    return [str(time).replace(".", decimal) for time in times]


def _format_clock(nanoseconds: int) -> str:
    seconds, fraction = divmod(abs(nanoseconds), _SECOND)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "-" * (nanoseconds < 0) + clock + f".{fraction:09}".rstrip("0").rstrip(".")
