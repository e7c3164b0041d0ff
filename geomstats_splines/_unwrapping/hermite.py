"""The polynomial with given values and derivatives at both ends of an interval."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from geomstats_splines._base.typing import Array


@cache
def _basis(count: int, order: int) -> Array:
    """Return a derivative of the polynomials that weigh the values at 0, then at 1."""
    powers = np.eye(2 * count)
    conditions = [
        polynomial.polyval(end, polynomial.polyder(powers, derivative))
        for end in (0, 1)
        for derivative in range(count)
    ]
    # The coefficients are multiples of 1/2, so rounding makes them exact.
    return polynomial.polyder(np.linalg.inv(conditions).round(9), order)


def hermite(
    start: Sequence[Array] | Array,
    stop: Sequence[Array] | Array,
    share: Array,
    gaps: Array,
    order: int = 0,
) -> Array:
    """Return a derivative of Hermite's line, cubic or quintic, one piece for each row.

    Parameters
    ----------
    start, stop : arrays, shape=[1 to 3, n, ...]
        The value and its derivatives by time, at each end.
    share, gaps : arrays, shape=[n]
        How much of each piece has gone by, and its duration.
    order : int
    """
    count, column = len(start), (-1, *[1] * (start[0].ndim - 1))
    weights = polynomial.polyval(share, _basis(count, order))
    weights *= gaps ** (np.tile(np.arange(count), 2)[:, None] - order)
    # Only the rise counts for the derivatives, so a distant origin costs them no digits.
    total = weights[count].reshape(column) * (stop[0] - start[0])
    for power in range(1, count):
        total += weights[power].reshape(column) * start[power]
        total += weights[count + power].reshape(column) * stop[power]
    return total if order else start[0] + total
