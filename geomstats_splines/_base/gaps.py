"""The gaps between observations, and which times lie in them."""

from typing import Any

import numpy as np

from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array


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
