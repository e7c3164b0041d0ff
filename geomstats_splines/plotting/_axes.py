"""The ticks and labels of axes that show times or angles."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, MaxNLocator, ScalarFormatter

from geomstats_splines._base.times import ticks_per_second
from geomstats_splines._base.typing import Array

SECONDS_PER_MINUTE = 60.0
SECONDS_PER_HOUR = 3600.0
SECONDS_PER_DAY = 86400.0

_ELAPSED_SECONDS = "seconds from the start"

_MIN_DATE_SPAN = 10 * SECONDS_PER_MINUTE
"""Dates that span less than this are shown as seconds from their start."""

_MIN_UNITS_IN_SPAN = 3
"""An axis of Unix timestamps counts in days or hours if it spans more than this many."""

_MAX_START_OVER_SPAN = 1e4
"""Numbers that start further from 0, in spans, would differ only in their last digits."""

_ELAPSED_DECIMALS = 5
"""matplotlib holds a date as a float, to a few microseconds. More digits are rounding."""

_MIN_DIGITS = 4
_MAX_DIGITS = 18
"""The significant digits of a time that is written out. 18 tell all floats apart."""

_WIDE_ANGLE_RANGE = 60
"""In degrees. A wider axis has its ticks at multiples of 15, 30, 45, 60 or 90 degrees."""


def include_zero(ax: Axes) -> None:
    """Extend the vertical axis to zero, and leave it free to follow what is drawn later."""
    ax.update_datalim([(0.0, 0.0)], updatex=False)
    ax.autoscale_view()


def are_dates(times: Array) -> bool:
    """Tell whether times are numpy dates."""
    return times.dtype.kind == "M"


def are_durations(times: Array) -> bool:
    """Tell whether times are numpy durations."""
    return times.dtype.kind == "m"


def on_time_axis(times: Array) -> Array:
    """Return times as matplotlib can place them: durations become seconds."""
    return times / np.timedelta64(1, "s") if are_durations(times) else times


class _ElapsedLocator(MaxNLocator):
    """Puts ticks at round numbers of a unit, counted from a start.

    Both ``start`` and ``unit`` are in the coordinates of the axis.
    """

    def __init__(self, start: float, unit: float) -> None:
        super().__init__(nbins="auto", steps=[1, 2, 5, 10])
        self.start = start
        self.unit = unit

    def elapsed(self, position: float) -> float:
        return (position - self.start) / self.unit

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = super().tick_values(self.elapsed(vmin), self.elapsed(vmax))
        return self.start + self.unit * np.asarray(ticks)

    def view_limits(self, dmin: float, dmax: float) -> tuple[float, float]:
        return dmin, dmax


class _ElapsedFormatter(Formatter):
    """Labels the ticks of an `_ElapsedLocator`."""

    def __init__(self, locator: _ElapsedLocator) -> None:
        self._locator = locator

    def __call__(self, x: float, pos: int | None = None) -> str:
        elapsed = round(self._locator.elapsed(x), _ELAPSED_DECIMALS)
        # Adding zero turns -0.0 into 0.0.
        return self.fix_minus(f"{elapsed + 0.0:.10g}")


def label_time_axis(ax: Axes, times: Array) -> None:
    """Give the horizontal axis the ticks and the label that suit these times."""
    start = times.min()
    span = times.max() - start
    if are_dates(times):
        _label_dates(ax, start, span / np.timedelta64(1, "s"))
    elif ticks_per_second(times):
        _label_timestamps(ax, start, span, ticks_per_second(times))
    elif not are_durations(times) and abs(start) > _MAX_START_OVER_SPAN * span:
        _label_elapsed(ax, float(start), 1.0, f"time from {start:.15g}")
    else:
        ax.set_xlabel("time (s)" if are_durations(times) else "time")
        ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 9))


def _label_dates(ax: Axes, start: Any, span_in_seconds: float) -> None:
    if span_in_seconds < _MIN_DATE_SPAN:
        # The coordinates of a date axis are days.
        one_second = 1 / SECONDS_PER_DAY
        _label_elapsed(ax, float(dates.date2num(start)), one_second, _ELAPSED_SECONDS)
        return
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    ax.set_xlabel("time")


def _label_timestamps(ax: Axes, start: Any, span: Any, per_second: float) -> None:
    """Label Unix timestamps, of which ``per_second`` make a second, from their start."""
    for name, seconds in ("days", SECONDS_PER_DAY), ("hours", SECONDS_PER_HOUR):
        unit = seconds * per_second
        if span > _MIN_UNITS_IN_SPAN * unit:
            date = np.datetime64(int(start // per_second), "s").item()
            _label_elapsed(ax, float(start), unit, f"{name} from {date:%Y-%m-%d %H:%M} UTC")
            return
    _label_elapsed(ax, float(start), float(per_second), _ELAPSED_SECONDS)


def _label_elapsed(ax: Axes, start: float, unit: float, label: str) -> None:
    locator = _ElapsedLocator(start, unit)
    ax.xaxis.set(major_locator=locator, major_formatter=_ElapsedFormatter(locator))
    ax.set_xlabel(label)


def time_labels(times: Array, start: Any = None) -> list[str]:
    """Write times with as few digits as tell them apart.

    Unix timestamps become seconds from ``start``, which by default is the earliest of them.
    """
    n_distinct = len(np.unique(times))
    candidates = _date_labels(times) if are_dates(times) else _number_labels(times, start)
    for labels in candidates:
        if len(set(labels)) == n_distinct:
            break
    return labels


def _date_labels(times: Array) -> Iterator[list[str]]:
    """Yield labels of dates, in ever finer units."""
    units: Any = ["m", "s", "ms", "us", "ns"]
    if np.all(times == times.astype("datetime64[D]")):
        units.insert(0, "D")
    for unit in units:
        labels = np.datetime_as_string(times, unit).tolist()
        yield [label.replace("T", " ") for label in labels]


def _number_labels(times: Array, start: Any) -> Iterator[list[str]]:
    """Yield labels of numbers or durations, with ever more digits."""
    values = on_time_axis(times)
    per_second = ticks_per_second(times)
    if per_second:
        start = times.min() if start is None else start
        values = (times - start) / per_second
    unit = " s" if are_durations(times) or per_second else ""

    # With all the digits before the decimal point, a number needs no exponent.
    whole_digits = len(f"{np.abs(values).max():.0f}")
    first = whole_digits if _MIN_DIGITS < whole_digits < _MAX_DIGITS else _MIN_DIGITS
    for digits in range(first, _MAX_DIGITS + 1):
        yield [f"{value:.{digits}g}{unit}" for value in values]


def wrap_degrees(angle: float) -> float:
    """Return the same angle between -180, which is excluded, and 180 degrees."""
    return 180 - (180 - angle) % 360


def unwrap_degrees(angles: Array) -> Array:
    """Remove the jumps of 360 degrees along the first axis."""
    return np.unwrap(angles, period=360, axis=0)


def nearest_branch(angles: Array, reference: Array) -> Array:
    """Add to angles the multiples of 360 degrees that take them nearest to a reference."""
    return angles + 360 * np.round((reference - angles) / 360)


class _WrappedAngleFormatter(ScalarFormatter):
    """Labels 190 degrees as -170."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(wrap_degrees(x), pos)


def label_angle_axis(ax: Axes, name: str) -> None:
    """Label a vertical axis of unwrapped angles, from -180 to 180 degrees."""
    if np.ptp(ax.get_ylim()) > _WIDE_ANGLE_RANGE:
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 4.5, 6, 9, 10]))
    formatter = _WrappedAngleFormatter(useOffset=False)
    formatter.set_scientific(False)
    ax.yaxis.set_major_formatter(formatter)
    ax.set_ylabel(f"{name} (°)")
