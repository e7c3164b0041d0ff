"""Times of any kind, scaled to [0, 1] without losing the digits of large epochs.

Units of time, and times that a clock has counted since 1970.

The gaps between observations, and which times lie in them.
"""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import is_amount, refuse_rows, require
from geomstats_splines._base.messages import option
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

_FIRST, _LAST = 3e8, 5e9
"""In seconds: from 1979 to 2128. Counts in other units fall outside this range."""


def ticks_per_second(times: Array) -> int:
    """Return 1, 10**3, 10**6 or 10**9 if the times look like such counts, and else 0."""
    if times.dtype.kind in "iuf":
        for ticks in (1, 10**3, 10**6, 10**9):
            if _FIRST * ticks <= times.min() and times.max() <= _LAST * ticks:
                return ticks
    return 0


_NANOSECONDS = 1e9
_SAME_PHASE = 1e-9
_LARGEST_EXACT = 2**52
"""Beyond this, floats cannot hold the middle between two whole numbers."""

_PER_SECOND = {
    unit: 1000**n for n, unit in enumerate(["s", "ms", "us", "ns", "ps", "fs", "as"])
}


def _kind_of(value: Any) -> str:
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
        whole = all(isinstance(v, Integral) and abs(int(v)) < 2**63 for v in values)
        return values.astype(np.int64 if whole else float)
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
    listed = isinstance(times, list | tuple) and values.ndim == 1
    if listed and values.dtype.kind in "mM" and len({_kind_of(t) for t in times}) > 1:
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
    """Return the kind, and a coarse and a fine part that are both exact as floats."""
    code = values.dtype.kind
    if code == "f":
        coarse = values.astype(float)
        return "numbers", coarse, (values - coarse).astype(float)
    if code in "iu":
        values = values.astype(f"{code}8")
        fine = values % 4096
        return "numbers", (values - fine).astype(float), fine.astype(float)
    unit = np.datetime_data(values.dtype)[0]
    unit = unit if unit in _PER_SECOND else "s"
    counts = values.astype(f"{code}8[{unit}]").astype(np.int64)
    seconds, fine = np.divmod(counts, _PER_SECOND[unit])
    kind = "dates" if code == "M" else "durations"
    return kind, seconds.astype(float), fine * (_NANOSECONDS / _PER_SECOND[unit])


def _ticks(period: Any, kind: str, name: str = "period") -> float:
    """Return a length of time in the ticks of a clock for this kind of times."""
    ticks = np.nan
    if kind == "numbers":
        expected = "a positive number in the unit of the times"
        ticks = float(period) if is_amount(period) else ticks
    else:
        expected = (
            f'a positive duration, as the times are {kind}, such as "90s" or "365.25D"'
        )
        # A string without a unit would be read as nanoseconds.
        has_unit = isinstance(period, str) and not re.fullmatch(r"[\d\s.eE+-]*", period)
        if has_unit or _kind_of(period) == "durations":
            with suppress(ValueError, OverflowError):
                ticks = pd.Timedelta(period) / pd.Timedelta(1, "s") * _NANOSECONDS
    require(bool(0 < ticks < np.inf), name, expected, period)
    return ticks


@dataclass(frozen=True)
class Clock:
    """The map from the user's times to [0, 1]."""

    kind: str
    coarse_origin: float
    fine_origin: float
    ticks: float
    """The span of the data, or the period: in the user's unit, or else in nanoseconds."""
    periodic: bool = False

    @classmethod
    def spanning(cls, values: Array, period: Any = None) -> "Clock":
        """Return the clock that takes the earliest time to 0, and the latest to 1.

        With a period, 1 is a period after the earliest time.
        """
        if not len(values) or values.min() == values.max():
            raise ValueError(
                "A curve needs at least two distinct times with usable observations; got "
                f"{min(len(values), 1)}. For one time, use geomstats' FrechetMean."
            )
        ends = values[[values.argmin(), values.argmax()]]
        kind, coarse, fine = _split(ends)
        origin = kind, float(coarse[0]), float(fine[0])
        if period is None:
            return cls(*origin, float(cls(*origin, 1.0).scale(ends)[1]))
        clock = cls(*origin, _ticks(period, kind), True)
        if np.ptp(clock.scale(values)) < _SAME_PHASE:
            raise ValueError(
                "With "
                + option("period", period)
                + " all observations fall on one phase, so they say "
                "nothing of the rest of the cycle. Check the period and its unit."
            )
        return clock

    @property
    def span(self) -> float:
        """The span or the period in the user's unit, which is the second for dates."""
        return self.ticks if self.kind == "numbers" else self.ticks / _NANOSECONDS

    def duration(self, length: Any, name: str) -> float:
        """Return a length of time, the value of the option of this name, on the scale."""
        is_endless = is_amount(length) and length == np.inf
        return np.inf if is_endless else _ticks(length, self.kind, name) / self.ticks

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
    """Return times of the same kind, from the earliest of these to the latest."""
    first, last = values.min(), values.max()
    shares = np.linspace(0.0, 1.0, count)
    if values.dtype.kind in "mM":
        code, unit = values.dtype.kind, np.datetime_data(values.dtype)[0]
        if _PER_SECOND.get(unit, 1) < 10**6:
            first, last = (end.astype(f"{code}8[us]") for end in (first, last))
        return first + (last - first) * shares
    if values.dtype.kind in "iu" and max(-int(first), int(last)) > 2**40:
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
    return seen[before], seen[np.minimum(np.searchsorted(seen, times), len(seen) - 1)]


def in_long_gap(
    clock: Clock, max_gap: Any, frames: Array, seen: Array, times: Array
) -> Array:
    """Tell which scaled times lie in a gap that is longer than ``max_gap``.

    ``frames`` holds the scaled times of all rows, and ``seen`` tells which count. Rows that
    do not count make a gap at either end too.
    """
    known, limit = np.unique(frames[seen]), clock.duration(max_gap, "max_gap")
    ends = [np.nextafter(frames.min(), -np.inf), np.nextafter(frames.max(), np.inf)]
    if clock.periodic:
        ends = [known[-1] - 1, known[0] + 1]
    before, after = around(np.r_[ends[0], known, ends[1]], times)
    # Stamps that were rounded make some gaps a little longer.
    return np.asarray(after - before > limit * 1.001)
