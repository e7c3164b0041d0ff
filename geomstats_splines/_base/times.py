"""Times: numbers, dates or durations, and their scale from 0 to 1.

`time_array` checks the user's times, and `TimeScale` maps them to [0, 1], on which splines
are fitted. A count of nanoseconds since 1970 has more digits than a float, so each time is
split into two exact parts before the origin is subtracted.

The last part finds the gaps between observations, for ``max_gap``.
"""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import is_nonnegative, refuse_rows, require
from geomstats_splines._base.messages import compose, option
from geomstats_splines._base.typing import Array

SECONDS = {
    "ps": Decimal("1e-12"),
    "ns": Decimal("1e-9"),
    "µs": Decimal("1e-6"),
    "ms": Decimal("1e-3"),
    "s": Decimal(1),
    "min": Decimal(60),
    "h": Decimal(3600),
    "day": Decimal(86400),
    "week": Decimal(604800),
}
"""The length of each unit of time that has a fixed one."""

_PER_SECOND = {
    unit: 1000**n for n, unit in enumerate(["s", "ms", "us", "ns", "ps", "fs", "as"])
}
"""The ticks in a second, for each of numpy's units from the second down."""

_NANOSECONDS = 1e9
"""The nanoseconds in a second."""

_EARLIEST_UNIX_TIME = 3e8
_LATEST_UNIX_TIME = 5e9
"""From 1979 to 2128, in seconds. Counts in other units fall outside this range."""

_SAME_PHASE = 1e-9
"""Phases that differ by less than this share of a period are equal but for rounding."""

_INTEGER_SPLIT = 4096
"""A 64-bit integer that is a multiple of this is exact as a float."""

_LARGEST_EXACT = 2**52
"""Beyond this, floats cannot hold the middle between two whole numbers."""

_LARGE_INTEGER = 2**40
"""Beyond this, floats resolve a whole tick to under four digits, so integers are kept."""

_GAP_TOLERANCE = 1.001
"""A gap may exceed ``max_gap`` by this factor, since rounded stamps lengthen some gaps."""


def ticks_per_second(times: Array) -> int:
    """Return the ticks in a second if the times look like counts since 1970, and else 0."""
    if times.dtype.kind not in "iuf":
        return 0
    for unit in "s", "ms", "us", "ns":
        ticks = _PER_SECOND[unit]
        is_late_enough = times.min() >= _EARLIEST_UNIX_TIME * ticks
        if is_late_enough and times.max() <= _LATEST_UNIX_TIME * ticks:
            return ticks
    return 0


def _kind_of(value: Any) -> str:
    """Name the kind of one time, in the plural, as the messages do."""
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return "dates"
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "durations"
    return "numbers" if isinstance(value, Number) else f"{type(value).__name__} values"


def _from_objects(values: Array) -> Array:
    """Turn Python and pandas objects of one kind into a typed array."""
    refuse_rows(pd.isna(values), None, "has no time. Give it one, or leave it out.")
    kinds = sorted({_kind_of(value) for value in values})
    if kinds == ["dates"]:
        dates = [v.to_timestamp() if isinstance(v, pd.Period) else v for v in values]
        return pd.to_datetime(dates, utc=True).tz_convert(None).to_numpy()
    if kinds == ["durations"]:
        return pd.to_timedelta(list(values)).to_numpy()
    if kinds == ["numbers"]:
        largest = np.iinfo(np.int64).max
        are_integers = all(
            isinstance(v, Integral) and abs(int(v)) <= largest for v in values
        )
        return values.astype(np.int64 if are_integers else float)
    raise ValueError(
        f"Times must be all numbers, all dates or all durations; got {' and '.join(kinds)}."
        " Convert them first, for example with pandas.to_datetime or pandas.to_numeric."
    )


def time_array(times: Any) -> Array:
    """Return times as a flat array of numbers, datetime64 in UTC, or timedelta64."""
    values = to_numpy(times)
    if values.ndim > 2 or (values.ndim == 2 and values.shape[1] != 1):
        raise ValueError(
            f"Times must have shape [n] or [n, 1]; got {list(values.shape)}. "
            "Pass the times first and the points second."
        )
    # numpy may have coerced a list of mixed kinds to dates or durations.
    is_list = isinstance(times, list | tuple) and values.ndim == 1
    if is_list and values.dtype.kind in "mM" and len({_kind_of(t) for t in times}) > 1:
        values = np.array(times, dtype=object)
    values = values.reshape(-1)
    if not values.size:
        return np.empty(0)
    if values.dtype.kind not in "iufmM":
        if values.dtype.kind == "c":
            raise ValueError("Times must be real; got complex numbers.")
        values = _from_objects(values.astype(object))
    refuse_rows(
        ~np.isfinite(values),
        None,
        "has a time that is NaN, NaT or infinite. Give it a time, or leave it out.",
    )
    return values


def _split(values: Array) -> tuple[str, Array, Array]:
    """Return the kind of times, and a coarse and a fine part that are exact as floats.

    For numbers the parts add up to the time. For dates and durations they are whole seconds
    and nanoseconds.
    """
    code = values.dtype.kind
    if code == "f":
        coarse = values.astype(float)
        return "numbers", coarse, (values - coarse).astype(float)
    if code in "iu":
        values = values.astype(f"{code}8")
        fine = values % _INTEGER_SPLIT
        return "numbers", (values - fine).astype(float), fine.astype(float)
    unit = np.datetime_data(values.dtype)[0]
    unit = unit if unit in _PER_SECOND else "s"
    counts = values.astype(f"{code}8[{unit}]").astype(np.int64)
    seconds, fine = np.divmod(counts, _PER_SECOND[unit])
    kind = "dates" if code == "M" else "durations"
    return kind, seconds.astype(float), fine * (_NANOSECONDS / _PER_SECOND[unit])


def _length_in_ticks(length: Any, kind: str, name: str) -> float:
    """Check the option ``name``, a duration, and return it as `TimeScale.ticks` is."""
    ticks = np.nan
    if kind == "numbers":
        expected = "a positive number in the unit of the times"
        if is_nonnegative(length):
            ticks = float(length)
    else:
        expected = (
            f'a positive duration, as the times are {kind}, such as "90s" or "365.25D"'
        )
        # A string without a unit would be read as nanoseconds.
        has_unit = isinstance(length, str) and not re.fullmatch(r"[\d\s.eE+-]*", length)
        if has_unit or _kind_of(length) == "durations":
            with suppress(ValueError, OverflowError):
                ticks = pd.Timedelta(length) / pd.Timedelta(1, "s") * _NANOSECONDS
    require(bool(0 < ticks < np.inf), name, expected, length)
    return ticks


@dataclass(frozen=True)
class TimeScale:
    """The time scale of a fit: the map from the user's times to [0, 1]."""

    kind: str
    """One of "numbers", "dates" and "durations"."""
    coarse_origin: float
    fine_origin: float
    """The earliest time, in the two parts that `_split` gives."""
    ticks: float
    """The span of the data, or the period: in the user's unit, or else in nanoseconds."""
    periodic: bool = False
    """Whether the times are folded into one period."""

    @classmethod
    def spanning(cls, values: Array, period: Any = None) -> "TimeScale":
        """Return the time scale that takes the earliest time to 0, and the latest to 1.

        With a period, 1 is a period after the earliest time.
        """
        if not len(values) or values.min() == values.max():
            raise ValueError(
                "A curve needs at least two distinct times with usable observations; got "
                f"{min(len(values), 1)}. For one time, use geomstats' FrechetMean."
            )
        ends = values[[values.argmin(), values.argmax()]]
        kind, coarse, fine = _split(ends)
        in_ticks = cls(kind, float(coarse[0]), float(fine[0]), ticks=1.0)
        if period is None:
            return replace(in_ticks, ticks=float(in_ticks.elapsed(ends)[1]))
        ticks = _length_in_ticks(period, kind, "period")
        folded = replace(in_ticks, ticks=ticks, periodic=True)
        if np.ptp(folded.scale(values)) < _SAME_PHASE:
            template = (
                "With {period} all observations fall on one phase, so they say nothing of "
                "the rest of the cycle. Check the period and its unit."
            )
            raise ValueError(compose(template, period=option("period", period)))
        return folded

    @property
    def span(self) -> float:
        """The span or the period in the user's unit, which is the second for dates."""
        return self.ticks if self.kind == "numbers" else self.ticks / _NANOSECONDS

    def duration(self, length: Any, name: str) -> float:
        """Check the option ``name``, a length of time, and return it scaled."""
        if is_nonnegative(length) and length == np.inf:
            return np.inf
        return _length_in_ticks(length, self.kind, name) / self.ticks

    def scale(self, times: Any) -> Array:
        """Return the scaled times, shape=[n]; those of a period are folded into [0, 1)."""
        scaled = self.elapsed(times)
        if not self.periodic:
            return scaled
        phases = scaled % 1.0
        return np.where(phases > 1 - _SAME_PHASE, 0.0, phases)

    def unscale(self, scaled: Array, origin: Any) -> Array:
        """Undo `elapsed`, given the earliest time. Dates keep microseconds at least."""
        if self.kind != "numbers":
            unit = np.datetime_data(origin.dtype)[0]
            unit = unit if _PER_SECOND.get(unit, 1) > _PER_SECOND["us"] else "us"
            counts = np.round(scaled * self.ticks * (_PER_SECOND[unit] / _NANOSECONDS))
            return origin + counts.astype(f"m8[{unit}]")
        if origin.dtype.kind in "iu" and abs(int(origin)) > _LARGEST_EXACT:
            return origin + np.round(scaled * self.ticks).astype(origin.dtype)
        return float(origin) + scaled * self.ticks

    def elapsed(self, times: Any) -> Array:
        """Return the times since the earliest observation, in spans or in periods."""
        values = time_array(times)
        if not len(values):
            return values
        kind, coarse, fine = _split(values)
        if kind != self.kind:
            raise ValueError(
                f"These times are {kind}, but those of the observations are {self.kind}. "
                f"Give {self.kind} here too."
            )
        factor = 1.0 if kind == "numbers" else _NANOSECONDS
        elapsed = (coarse - self.coarse_origin) * factor + (fine - self.fine_origin)
        return elapsed / self.ticks


def evenly_spaced(values: Array, count: int) -> Array:
    """Return evenly spaced times of this kind, from the earliest value to the latest."""
    first = values.min()
    last = values.max()
    shares = np.linspace(0.0, 1.0, count)
    if values.dtype.kind in "mM":
        unit = np.datetime_data(values.dtype)[0]
        if _PER_SECOND.get(unit, 1) < _PER_SECOND["us"]:  # Too coarse to be divided.
            first = first.astype(f"{values.dtype.kind}8[us]")
            last = last.astype(f"{values.dtype.kind}8[us]")
        return first + (last - first) * shares
    if values.dtype.kind in "iu" and max(-int(first), int(last)) > _LARGE_INTEGER:
        return first + np.round(shares * (int(last) - int(first))).astype(values.dtype)
    return np.linspace(float(first), float(last), count)


def is_single(times: Any) -> bool:
    """Tell whether this is one time, as opposed to an array of them."""
    return not hasattr(times, "__len__") or getattr(times, "ndim", 1) == 0


def around(seen: Array, times: Array) -> tuple[Array, Array]:
    """Return the nearest of the sorted times ``seen``, at or before and at or after each.

    Beyond them both are the nearer end.
    """
    before = np.maximum(np.searchsorted(seen, times, "right") - 1, 0)
    after = np.minimum(np.searchsorted(seen, times), len(seen) - 1)
    return seen[before], seen[after]


def in_long_gap(
    time_scale: TimeScale, max_gap: Any, row_times: Array, is_used: Array, times: Array
) -> Array:
    """Tell which scaled times lie in a gap that is longer than ``max_gap``.

    ``row_times`` holds the scaled times of all rows, and ``is_used`` tells which have a
    positive weight. Rows that are not used make a gap at either end too.
    """
    used_times = np.unique(row_times[is_used])
    if time_scale.periodic:
        first = used_times[-1] - 1
        last = used_times[0] + 1
    else:
        first = np.nextafter(row_times.min(), -np.inf)
        last = np.nextafter(row_times.max(), np.inf)
    before, after = around(np.r_[first, used_times, last], times)
    return np.asarray(
        after - before > time_scale.duration(max_gap, "max_gap") * _GAP_TOLERANCE
    )
