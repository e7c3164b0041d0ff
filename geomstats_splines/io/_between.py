"""Frames between those of a series."""

import numpy as np

from geomstats_splines._base.typing import Array

_MAX_EXACT_INTEGER = 2**53


def times_between(times: Array, count: int) -> tuple[Array, Array]:
    """Space ``count`` new times evenly in each gap between distinct times.

    Returns
    -------
    times, between : array
        The given times and the new ones, in a type that holds both. Integers stay
        integers if the gaps divide, or if floats would lose digits.
    """
    if times.dtype.kind in "mM":
        # The finest unit that does not overflow: nanoseconds end in the year 2262.
        fine = times.astype(f"{times.dtype.kind}8[ns]")
        if not np.array_equal(fine.astype(times.dtype), times):
            fine = times.astype(f"{times.dtype.kind}8[us]")
        return fine, _whole_steps(np.unique(fine).view(np.int64), count).view(fine.dtype)
    distinct = np.unique(times)
    if times.dtype.kind in "iu":
        divide = not (np.diff(distinct) % (count + 1)).any()
        if divide or np.abs(distinct).max() > _MAX_EXACT_INTEGER // (count + 1):
            return times, _whole_steps(distinct, count)
    distinct = distinct.astype(float)
    steps = np.diff(distinct)[:, None] / (count + 1)
    between = distinct[:-1, None] + steps * np.arange(1, count + 1)
    # 0.15 rather than 0.15000000000000002, where the difference is nothing to the step.
    short = np.char.mod("%.15g", between).astype(float)
    between = np.where(np.abs(short - between) < 1e-9 * steps, short, between)
    return times.astype(float), np.setdiff1d(between, distinct)


def _whole_steps(distinct: Array, count: int) -> Array:
    steps, rest = np.divmod(np.diff(distinct)[:, None], count + 1)
    index = np.arange(1, count + 1).astype(steps.dtype)
    between = distinct[:-1, None] + steps * index + rest * index // (count + 1)
    return np.setdiff1d(between, distinct)
