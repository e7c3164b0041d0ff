"""A table's column of times: numbers, dates or clock times.

* Whole numbers stay exact to 64 bits. A spreadsheet's serial dates are plain numbers.
* Dates become ``datetime64``. Those with a time zone are held in UTC.
* Clock times become ``timedelta64``, or dates if a column ``date`` or ``day`` has the day.

The order of day and month is never guessed. It follows from a day above 12 or from the
option ``dates``, which a year of two digits always needs.
"""

import re
import warnings
from contextlib import suppress
from datetime import timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import message_of, option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._tables.columns import is_date_column
from geomstats_splines.io._tables.numbers import (
    ErrorMaker,
    NumberReader,
    is_number,
    most_common,
)
from geomstats_splines.io._tables.sheet import Sheet

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_LAST = re.compile(
    r"""
    (?P<first> \d\d? ) [-/.] (?P<second> \d\d? ) [-/.] (?P<year> \d{4} | \d\d )
    (?: ,? [ ] (?P<clock> .+ ) )?
    """,
    re.VERBOSE,
)
"""A date such as 31/01/2024 or 1.31.24, and perhaps a clock time after it."""
_DATE = re.compile(
    rf"""
    \d{{4}} [-/.] \d\d? [-/.] \d\d? (?: [T ] .+ )?        # 2024-01-31 13:05
    | \d{{4}} - \d\d                                      # 2024-01
    | {_YEAR_LAST.pattern}
    | (?: [a-z]+ ,? [ ] )?                                # a day of the week, and
      (?: \d\d? [-. ]+ {_MONTH} [-, ]+ \d\d (?:\d\d)?     # 31 Jan 2024
        | {_MONTH} [ ] (?: \d\d? ,? [ ] )? \d{{4}}        # or Jan 31, 2024,
      ) (?: ,? [ ] .+ )?                                  # and a clock time
    """,
    re.IGNORECASE | re.VERBOSE,
)
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
"""A date such as 20240131, from the years 1900 to 2099."""
_MONTH_ABOVE_12 = re.compile(r"\d{4}\D(?:1[3-9]|[2-9]\d)")
_DECIMAL_COMMA_IN_SECONDS = re.compile(r",(?<=:\d\d,)(?=\d)")
_ZONE = re.compile(
    r"""
    :\d\d (?: \.\d+ )? [ ]? (?: [ap]m [ ]? )?             # the end of a clock time
    (?: z | utc | gmt | [+-] \d\d (?: :? \d\d )? ) $      # Z, UTC or +01:00
    """,
    re.IGNORECASE | re.VERBOSE,
)
_CLOCK = re.compile(
    r"""
    (?P<minus> - )?
    (?: (?P<days> -? \d+ ) [ ] days? ,? [ ] \+? )?        # "2 days ", as pandas writes
    (?P<clock> \d+ (?: : [0-5]\d ){1,2} )                 # 13:05 or 13:05:00
    (?: [.,] (?P<fraction> \d{1,9} ) )?
    (?: [ ]? (?P<half> [ap] ) m )?
    """,
    re.IGNORECASE | re.VERBOSE,
)
_IRREGULAR_SPACE = re.compile(r"\s{2,}|[^\S ]")
"""Several spaces in a row, or a space of another kind, such as a no-break space."""
_DIGITS_TO_ONES = str.maketrans("0123456789", "1" * 10)

_SEPARATOR = "\0"
"""Joins a column's cells, so that one substitution treats them all. No cell has it."""
_FRACTION_DIGITS = 9
_NANOSECONDS_PER_SECOND = 10**_FRACTION_DIGITS
_SECONDS_PER_HOUR = 3600
_SECONDS_PER_DAY = 86_400
_MAX_NANOSECONDS = np.iinfo(np.int64).max
_MAX_TIME_LENGTH = 100
"""Characters in a time. Longer cells are not matched, which bounds the time taken."""
_MAX_DAY_NUMBER = 10**5
"""A column of days counts them up to this (270 years). Larger numbers mean other things."""
_MIDNIGHT_STEP = np.timedelta64(-20, "h")
"""A clock that steps back further than this has probably passed midnight."""
_FIRST_YEAR_OF_1900S = 69
"""Two-digit years stand for 1969 to 2068, as in POSIX."""


class Times(NamedTuple):
    """The time of each row, the zone of the first, and the column of days if any."""

    values: Array
    zone: tzinfo | None = None
    date: int | None = None


def read_times(sheet: Sheet, numbers: NumberReader, dates: str | None) -> Times:
    """Read the column of times, with the column of days that clock times may need.

    ``dates`` is "day-first", "month-first" or None.
    """
    column = sheet.columns.time
    if column is None:
        return Times(np.arange(len(sheet.lines)))
    times = _read_column(sheet, column, numbers, dates)
    if times.values.dtype.kind != "m":
        return times

    clock = times.values
    for other, cells in sheet.cells.items():
        name = sheet.header[other]
        if other == column or not is_date_column(name):
            continue
        try:
            return Times(_read_days(sheet, other, numbers, dates) + clock, date=other)
        except ValueError as error:
            if len(set(cells)) > 1:  # If all rows share one day, it does not matter which.
                why = f"the clock time needs the day in column {name!r}"
                raise ValueError(message_of(error) + f" ({why})") from None

    if clock.max() < np.timedelta64(1, "D"):
        after_midnight = np.flatnonzero(np.diff(clock) < _MIDNIGHT_STEP) + 1
        if after_midnight.size:
            fault = "is read as earlier on the same day; if midnight has passed, add dates"
            warn(str(sheet.error(after_midnight[0], column, fault)))
    return times


def _read_days(
    sheet: Sheet, column: int, numbers: NumberReader, dates: str | None
) -> Array:
    """Read a column of whole days, which are dates or counts."""
    days = _read_column(sheet, column, numbers, dates).values
    if days.dtype.kind == "i" and np.abs(days).max() < _MAX_DAY_NUMBER:
        return days.astype("timedelta64[D]")
    if days.dtype.kind != "M" or (days != days.astype("datetime64[D]")).any():
        raise sheet.error(0, column, "is not a day; join it with the clock time")
    return days


def _read_column(
    sheet: Sheet, column: int, numbers: NumberReader, dates: str | None
) -> Times:
    """Read one column as the kind of time that most of its cells have."""
    # Row i has the text ``texts[codes[i]]``. A long table repeats each time for every
    # landmark, so only its distinct texts are read.
    texts = sheet.cells[column]
    codes = np.arange(len(sheet.lines))
    if sheet.columns.landmark is not None:
        codes, texts = factorize_runs(texts)

    def make_error(index: int, fault: str) -> ValueError:
        first_row = int(np.argmax(codes == index))
        return sheet.error(first_row, column, fault)

    if all(map(_COMPACT_DATE.fullmatch, texts)):
        texts = np.array([f"{t[:4]}-{t[4:6]}-{t[6:]}" for t in texts], dtype=object)
    times = numbers.plain_floats(texts)
    if times is None or not np.isfinite(times).all():
        joined = _IRREGULAR_SPACE.sub(" ", _SEPARATOR.join(texts))
        # Cells that differ only in their digits have one form, which is classified once.
        form_of_cell, forms = pd.factorize(
            np.array(joined.translate(_DIGITS_TO_ONES).split(_SEPARATOR), object)
        )
        kinds = np.array([time_kind(form) for form in forms], object)[form_of_cell]
        kind = _common_kind(kinds, make_error)
        if kind == "clock time":
            return Times(_parse_clock_times(joined.split(_SEPARATOR), make_error)[codes])
        if kind == "date":
            has_zone = np.array([bool(_ZONE.search(f.replace(",1", ".1"))) for f in forms])
            times, zone = _parse_dates(joined, has_zone[form_of_cell], dates, make_error)
            return Times(times[codes], zone)
        times = numbers.floats(texts, make_error)
        texts = np.array(
            [numbers.normalise(t, i, make_error) for i, t in enumerate(texts)], object
        )
    with suppress(ValueError, OverflowError):  # If all are whole numbers, they stay exact.
        times = texts.astype(np.int64)
    return Times(times[codes])


def _common_kind(kinds: Array, make_error: ErrorMaker) -> str:
    """Return the kind of time that most cells have, and refuse any cell of another."""
    kind = most_common(filter(None, kinds)) if any(kinds) else "time"
    others = np.flatnonzero(kinds != kind)
    if others.size:
        raise make_error(others[0], f"is not a {kind}; correct it or remove the line")
    return kind


def factorize_runs(times: Array) -> tuple[Array, Array]:
    """Return what ``pandas.factorize`` does, but faster if equal times come in runs."""
    starts = np.flatnonzero(np.r_[True, times[1:] != times[:-1]])
    codes, distinct = pd.factorize(times[starts])
    run_lengths = np.diff(starts, append=len(times))
    return codes.repeat(run_lengths), distinct


def time_kind(cell: str) -> str | None:
    """Return "number", "clock time" or "date" for a cell, or None if it is none of them."""
    cell = cell.strip()
    if len(cell) > _MAX_TIME_LENGTH:
        return None
    if _CLOCK.fullmatch(cell):
        return "clock time"
    if is_number(cell):
        return "number"
    return "date" if _DATE.fullmatch(cell) else None


def _parse_dates(
    joined: str, has_zone: Array, order: str | None, make_error: ErrorMaker
) -> tuple[Array, tzinfo | None]:
    """Return the dates of cells that `_SEPARATOR` joins, and the time zone of the first."""
    if has_zone.any() and not has_zone.all():
        raise make_error(int(has_zone.argmin()), "has no time zone, unlike others; add it")
    joined = _DECIMAL_COMMA_IN_SECONDS.sub(".", joined)
    cells = [cell.strip() for cell in joined.split(_SEPARATOR)]
    _put_year_first(cells, order, make_error)
    stamps = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    if stamps.hasnans:  # Some are not in ISO 8601, so parse them one by one.
        with warnings.catch_warnings():
            # pandas 2 only warns as it drops a zone that it does not know, such as CET.
            warnings.simplefilter("error", FutureWarning)
            parsed = [_parse_date(cell, i, make_error) for i, cell in enumerate(cells)]
            stamps = pd.DatetimeIndex(parsed)
    zone = timezone(pd.Timestamp(cells[0]).utcoffset()) if has_zone[0] else None
    return stamps.tz_localize(None).to_numpy(), zone


def _parse_date(cell: str, index: int, make_error: ErrorMaker) -> pd.Timestamp:
    """Return one date, in UTC."""
    with suppress(ValueError, OverflowError, FutureWarning):
        # Left to itself, pandas would swap the day and month of 2024-13-01.
        if not _MONTH_ABOVE_12.match(cell):
            return pd.to_datetime(pd.Timestamp(cell), utc=True)
    raise make_error(index, "is not a valid date; write it like 2024-01-31 13:05:00")


def _put_year_first(cells: list[str], order: str | None, make_error: ErrorMaker) -> None:
    """Rewrite dates such as 31/01/2024 as ISO 8601, in place, if their order is known."""
    matches = {
        row: match for row, match in enumerate(map(_YEAR_LAST.fullmatch, cells)) if match
    }
    first_is_day = any(int(match["first"]) > 12 for match in matches.values())
    second_is_day = any(int(match["second"]) > 12 for match in matches.values())
    day_first = order == "day-first" or (order is None and first_is_day)
    for row, match in matches.items():
        first, second, year = map(int, match.group("first", "second", "year"))
        has_short_year = len(match["year"]) == 2  # Then the year might come first, too.
        is_ambiguous = first_is_day == second_is_day and first != second
        if order is None and (has_short_year or is_ambiguous):
            raise make_error(
                row,
                "leaves the order of day and month in doubt; state it with "
                + option("dates", "day-first")
                + " or "
                + option("dates", "month-first"),
            )
        if has_short_year:
            year += 1900 if year >= _FIRST_YEAR_OF_1900S else 2000
        month, day = (second, first) if day_first else (first, second)
        cells[row] = f"{year:04}-{month:02}-{day:02} {match['clock'] or ''}".strip()


def _parse_clock_times(cells: list[str], make_error: ErrorMaker) -> Array:
    """Return the durations of cells such as 13:05:00.25, 1:05 pm or 2 days 03:00:00."""
    matches = [_CLOCK.fullmatch(cell.strip()) for cell in cells]
    n_colons = cells[0].count(":")
    # Two fields are hours and minutes, unless a fraction shows the last to be seconds.
    minutes_first = n_colons == 1 and any(match and match["fraction"] for match in matches)
    values = []
    for row, match in enumerate(matches):
        if not match:
            raise make_error(row, "is not a clock time; correct it or remove the line")
        value = _nanoseconds(match, minutes_first)
        if match["clock"].count(":") != n_colons or abs(value) > _MAX_NANOSECONDS:
            raise make_error(row, "is unlike the first time; write all as h:mm:ss")
        values.append(value)
    return np.array(values, dtype="timedelta64[ns]")


def _nanoseconds(match: re.Match[str], minutes_first: bool) -> int:
    """Return the duration that a match of `_CLOCK` stands for."""
    minus, days, clock, fraction, half = match.groups(default="")
    fields = [*map(int, clock.split(":"))]
    if minutes_first:
        fields.insert(0, 0)
    hours, minutes, seconds = (*fields, 0)[:3]
    if half:
        hours = hours % 12 + (12 if half in "pP" else 0)
    seconds += hours * _SECONDS_PER_HOUR + minutes * 60
    value = seconds * _NANOSECONDS_PER_SECOND + int(fraction.ljust(_FRACTION_DIGITS, "0"))
    sign = -1 if minus else 1
    if days:  # In "-1 days +23:59:59", as pandas writes it, only the days are negative.
        return sign * int(days) * _SECONDS_PER_DAY * _NANOSECONDS_PER_SECOND + value
    return sign * value


def format_times(times: Array, decimal: str = ".", zone: tzinfo | None = None) -> Array:
    """Write times exactly: numbers, dates in ISO 8601, or durations as h:mm:ss."""
    if times.dtype.kind == "M" and zone is not None:
        stamps = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone)
        cells = [stamp.isoformat(sep=" ") for stamp in stamps]
    elif times.dtype.kind == "M":
        cells = pd.DatetimeIndex(times).astype(str).tolist()
    elif times.dtype.kind == "m":
        nanoseconds = times.astype("timedelta64[ns]").view(np.int64)
        cells = [_format_clock(each) for each in nanoseconds.tolist()]
    else:
        cells = [str(time).replace(".", decimal) for time in times]
    return np.array(cells, dtype=object)


def _format_clock(nanoseconds: int) -> str:
    """Write a duration as hh:mm:ss, with only as many decimals as it needs."""
    sign = "-" if nanoseconds < 0 else ""
    seconds, fraction = divmod(abs(nanoseconds), _NANOSECONDS_PER_SECOND)
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(minutes, 60)
    decimals = f".{fraction:0{_FRACTION_DIGITS}}".rstrip("0") if fraction else ""
    return f"{sign}{hours:02}:{minutes:02}:{seconds:02}{decimals}"
