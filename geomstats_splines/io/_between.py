"""New times for a series: between its own, or at a regular step.

The new times are made to be written to a file. So dates and whole numbers stay exact, and
floats lose the rounding error of their arithmetic.
"""

import math
from typing import Any

import numpy as np

from geomstats_splines._base.checks import check_size
from geomstats_splines._base.typing import Array

_MAX_EXACT_INTEGER = 2**53
"""Up to here, a 64-bit float holds every integer."""
_MAX_SECONDS_AS_NANOSECONDS = 2**63 // 10**9 - 1
"""The seconds that 64 bits can count in nanoseconds: from 1970 to 1677, or to 2262."""
_END_TOLERANCE = 1e-4
"""The fraction of a step by which an end may be off the grid, as with 32-bit floats."""
_NEGLIGIBLE = 1e-9
"""The fraction of a step by which a time may be moved to give it fewer digits."""


def times_between(times: Array, count: int) -> tuple[Array, Array]:
    """Space ``count`` new times evenly in each gap between distinct times.

    Returns
    -------
    times, between : array
        The given times and the new ones, in a type that holds both. Integers stay
        integers if the gaps divide evenly, or if floats would lose digits.
    """
    if times.dtype.kind in "mM":
        times = _in_finest_unit(times)
        ticks = np.unique(times).view(np.int64)
        return times, _integers_between(ticks, count).view(times.dtype)

    distinct = np.unique(times)
    n_steps = count + 1
    if times.dtype.kind in "iu":
        gaps_divide = not (np.diff(distinct) % n_steps).any()
        if gaps_divide or np.abs(distinct).max() > _MAX_EXACT_INTEGER // n_steps:
            return times, _integers_between(distinct, count)
    distinct = distinct.astype(float)
    steps = np.diff(distinct)[:, None] / n_steps
    between = distinct[:-1, None] + steps * np.arange(1, n_steps)
    between = _without_rounding_error(between, steps)
    return times.astype(float), np.setdiff1d(between, distinct)


def times_by_step(start: Any, ends: Array, step: Any, size: int) -> Array:
    """Return the times ``start + k * step``, for whole k, from one end to the other.

    Each time is to get a frame of ``size`` numbers, and too many in all are refused.
    """
    if ends.dtype.kind in "mM":
        start_and_ends = _in_finest_unit(np.array([start, *ends]))
        start = start_and_ends[0]
        ends = start_and_ends[1:]
    elif ends.dtype.kind in "iu" and float(step).is_integer():
        step = int(step)
    else:
        start = float(start)
        ends = ends.astype(float)
    if isinstance(step, np.timedelta64):
        step = step.astype((ends[0] - start).dtype)
        one_tick = np.ones((), step.dtype)
        step = max(step, one_tick)

    first, last = (ends - start) / step
    n_times = int(min(last - first, _MAX_EXACT_INTEGER)) + 1
    check_size(n_times, size, "frames", "Take a longer step.")
    multiples = np.arange(
        math.ceil(first - _END_TOLERANCE), math.floor(last + _END_TOLERANCE) + 1
    )
    times = start + multiples * step
    if times.dtype.kind == "f":
        times = _without_rounding_error(times, step)
    return np.minimum(np.maximum(times, ends[0]), ends[1])


def _without_rounding_error(times: Array, steps: Any) -> Array:
    """Round to 15 digits, as 0.15000000000000002 to 0.15, if the change is negligible."""
    rounded = np.char.mod("%.15g", times).astype(float)
    return np.where(np.abs(rounded - times) < _NEGLIGIBLE * steps, rounded, times)


def _in_finest_unit(times: Array) -> Array:
    """Return dates or durations in nanoseconds, or in microseconds if those overflow."""
    kind = times.dtype.kind
    seconds = times.astype(f"{kind}8[s]").view(np.int64)
    largest = max(np.abs(seconds).max(), np.ptp(seconds))
    unit = "ns" if largest < _MAX_SECONDS_AS_NANOSECONDS else "us"
    return times.astype(f"{kind}8[{unit}]")


def _integers_between(distinct: Array, count: int) -> Array:
    """Return up to ``count`` integers in each gap, spaced as evenly as integers can be."""
    # This is gap * index // n_steps, split so that the product cannot overflow.
    n_steps = count + 1
    steps, remainders = np.divmod(np.diff(distinct)[:, None], n_steps)
    index = np.arange(1, n_steps).astype(steps.dtype)
    between = distinct[:-1, None] + steps * index + remainders * index // n_steps
    return np.setdiff1d(between, distinct)
