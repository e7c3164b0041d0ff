"""A table's column of times: numbers, dates or clock readings."""

import re
import warnings
from collections import Counter
from datetime import timezone, tzinfo

import numpy as np
import pandas as pd

from geomstats_splines._base.typing import Array
from geomstats_splines.io._columns import is_date_column
from geomstats_splines.io._numbers import NumberReader, is_number
from geomstats_splines.io._sheet import Sheet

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
_SECOND = 10**9


def read_times(
    sheet: Sheet, numbers: NumberReader, dates: str | None
) -> tuple[Array, tzinfo | None]:
    """Return the time of each row, and the zone of the first if they have zones."""
    column = sheet.columns.time
    # The first row of each distinct text stands for all of them.
    codes, texts = pd.factorize(sheet.cells[:, column])
    rows = np.unique(codes, return_index=True)[1].tolist()
    cells = {row: " ".join(text.split()) for row, text in zip(rows, texts, strict=True)}
    kinds = {row: _kind(cell) for row, cell in cells.items()}
    usual = Counter(filter(None, kinds.values())).most_common(1)
    kind = usual[0][0] if usual else "number, date or clock time"
    for row in rows:
        if kinds[row] != kind:
            raise sheet.error(
                row, column, f"is not a {kind}; correct it or remove the line"
            )

    zone = None
    if kind == "date" or all(map(_COMPACT_DATE.fullmatch, cells.values())):
        times, zone = _dates(sheet, cells, dates)
    elif kind == "clock time":
        times = _clock_times(sheet, cells)
    else:
        plain = [numbers.text(row, column) for row in rows]
        if all(re.fullmatch(r"[+-]?\d{1,19}", t) and abs(int(t)) < 2**63 for t in plain):
            times = np.array([int(text) for text in plain], dtype=np.int64)
        else:
            times = numbers.floats(column)[rows]
    return times[codes], zone


def _kind(cell: str) -> str | None:
    if is_number(cell):
        return "number"
    if _CLOCK.fullmatch(cell):
        return "clock time"
    if any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH)):
        return "date"
    return None


def _dates(
    sheet: Sheet, cells: dict[int, str], order: str | None
) -> tuple[Array, tzinfo | None]:
    column, rows = sheet.columns.time, list(cells)
    cells = {row: re.sub(r"(:\d\d),(\d)", r"\1.\2", cell) for row, cell in cells.items()}
    texts = list((cells | _year_to_front(sheet, cells, order)).values())
    zoned = [bool(_ZONE.search(text)) for text in texts]
    if len(set(zoned)) > 1:
        raise sheet.error(
            rows[zoned.index(False)], column, "has no time zone, unlike others; add it"
        )
    stamps = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if stamps.hasnans:
        with warnings.catch_warnings():
            # pandas 2 only warns as it drops a zone that it does not know, such as CET.
            warnings.simplefilter("error", FutureWarning)
            stamps = pd.DatetimeIndex(
                [_date(sheet, row, text) for row, text in zip(rows, texts, strict=True)]
            )
    zone = timezone(pd.Timestamp(texts[0]).utcoffset()) if zoned[0] else None
    return stamps.tz_localize(None).to_numpy(), zone


def _date(sheet: Sheet, row: int, text: str) -> pd.Timestamp:
    # Left to itself, pandas would swap the day and month of 2024-13-01.
    year_first = re.match(r"\d{4}\D(\d\d?)", text)
    try:
        if not (year_first and int(year_first[1]) > 12):
            return pd.to_datetime(pd.Timestamp(text), utc=True)
    except (ValueError, OverflowError, FutureWarning):
        pass
    raise sheet.error(
        row, sheet.columns.time, "is not a valid date; write it like 2024-01-31 13:05:00"
    )


def _year_to_front(
    sheet: Sheet, cells: dict[int, str], order: str | None
) -> dict[int, str]:
    """Rewrite dates such as 31/01/2024 as ISO 8601, if their order is beyond doubt."""
    found = {row: m for row, cell in cells.items() if (m := _YEAR_LAST.fullmatch(cell))}
    if found and order is None:
        day_first = sum(int(match[1]) > 12 for match in found.values())
        month_first = sum(int(match[2]) > 12 for match in found.values())
        for row, match in found.items():
            undecided = bool(day_first) == bool(month_first)
            if len(match[3]) == 2 or (undecided and int(match[1]) != int(match[2])):
                raise sheet.error(
                    row,
                    sheet.columns.time,
                    "leaves the order of day and month in doubt; state it with "
                    'dates="day-first" or dates="month-first"',
                )
        order = "day-first" if day_first else "month-first"
    rewritten = {}
    for row, match in found.items():
        day, month = match.group(1, 2) if order == "day-first" else match.group(2, 1)
        year = int(match[3])
        if len(match[3]) == 2:
            year += 2000 if year < 69 else 1900
        rewritten[row] = f"{year:04}-{month:0>2}-{day:0>2} {match[4] or ''}".strip()
    return rewritten


def _clock_times(sheet: Sheet, cells: dict[int, str]) -> Array:
    column = sheet.columns.time
    for other, label in enumerate(sheet.header):
        if (
            other != column
            and is_date_column(label)
            and len(set(sheet.cells[:, other])) > 1
        ):
            raise sheet.error(
                0, column, f"leaves out the day in column {label!r}; join the two columns"
            )
    readings = {row: m for row, cell in cells.items() if (m := _CLOCK.fullmatch(cell))}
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
            raise sheet.error(row, column, "is unlike the first time; write all as h:mm:ss")
    times = np.array(values, dtype="timedelta64[ns]")
    if times.max() < np.timedelta64(1, "D"):
        for step in np.flatnonzero(np.diff(times) < np.timedelta64(-20, "h"))[:1]:
            doubt = "is read as earlier on the same day; if midnight has passed, add dates"
            warnings.warn(
                str(sheet.error(list(cells)[step + 1], column, doubt)), stacklevel=2
            )
    return times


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
