"""New times for a series: between its own, or at a regular step."""

import math
from typing import Any

import numpy as np

from geomstats_splines._base.checks import check_size
from geomstats_splines._base.typing import Array

_MAX_EXACT_INTEGER = 2**53
_ROUNDING = 1e-4
"""The share of a step by which an end may miss the grid, as in a file of 32-bit floats."""
_SECONDS_IN_NANOSECONDS = 2**63 // 10**9 - 1
"""The most that 64 bits can count: from 1970 back to 1677, and on to 2262."""


def times_between(times: Array, count: int) -> tuple[Array, Array]:
    """Space ``count`` new times evenly in each gap between distinct times.

    Returns
    -------
    times, between : array
        The given times and the new ones, in a type that holds both. Integers stay
        integers if the gaps divide, or if floats would lose digits.
    """
    if times.dtype.kind in "mM":
        fine = _finest(times)
        return fine, _whole_steps(np.unique(fine).view(np.int64), count).view(fine.dtype)
    distinct = np.unique(times)
    if times.dtype.kind in "iu":
        divide = not (np.diff(distinct) % (count + 1)).any()
        if divide or np.abs(distinct).max() > _MAX_EXACT_INTEGER // (count + 1):
            return times, _whole_steps(distinct, count)
    distinct = distinct.astype(float)
    steps = np.diff(distinct)[:, None] / (count + 1)
    between = distinct[:-1, None] + steps * np.arange(1, count + 1)
    between = _shortened(between, steps)
    return times.astype(float), np.setdiff1d(between, distinct)


def times_by_step(start: Any, ends: Array, step: Any, size: int) -> Array:
    """Return the times ``start + k * step`` from one end to the other.

    Each is to get a frame of ``size`` numbers.
    """
    if ends.dtype.kind in "mM":
        fine = _finest(np.array([start, *ends]))
        start, ends = fine[0], fine[1:]
    elif ends.dtype.kind in "iu" and float(step).is_integer():
        step = int(step)
    else:
        start, ends = float(start), ends.astype(float)
    if isinstance(step, np.timedelta64):
        step = step.astype((ends[0] - start).dtype)
        step = max(step, np.ones((), step.dtype))
    first, last = (ends - start) / step
    check_size(
        int(min(last - first, _MAX_EXACT_INTEGER)) + 1,
        size,
        "frames",
        "Take a longer step.",
    )
    counts = np.arange(math.ceil(first - _ROUNDING), math.floor(last + _ROUNDING) + 1)
    times = start + counts * step
    if times.dtype.kind == "f":
        times = _shortened(times, step)
    return np.minimum(np.maximum(times, ends[0]), ends[1])


def _shortened(times: Array, steps: Any) -> Array:
    """Return 0.15 for 0.15000000000000002, where the difference is nothing to the step."""
    short = np.char.mod("%.15g", times).astype(float)
    return np.where(np.abs(short - times) < 1e-9 * steps, short, times)


def _finest(times: Array) -> Array:
    """Return dates or durations in the finest unit that holds them and their span."""
    seconds = times.astype(f"{times.dtype.kind}8[s]").view(np.int64)
    fits = max(np.abs(seconds).max(), np.ptp(seconds)) < _SECONDS_IN_NANOSECONDS
    return times.astype(f"{times.dtype.kind}8[{'ns' if fits else 'us'}]")


def _whole_steps(distinct: Array, count: int) -> Array:
    steps, rest = np.divmod(np.diff(distinct)[:, None], count + 1)
    index = np.arange(1, count + 1).astype(steps.dtype)
    between = distinct[:-1, None] + steps * index + rest * index // (count + 1)
    return np.setdiff1d(between, distinct)
