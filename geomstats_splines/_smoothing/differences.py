"""The size of the noise, from differences between frames so high that motion drops out.

These estimates need no fit (Gasser, Sroka and Jennen-Steinmetz 1986), and are exact for any
times and weights. Arrays have the axes [frame, channel, coordinate], or the first two.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms

ORDER = 6
"""A wave of ten frames leaves a millionth of its power in differences of this order."""

TINY = 1e-280
"""Is added to variances that are divided by, since exact data have none."""

_SOFTNESS = 0.2
"""The half-width of `exceeds`, as the difference of two numbers over their sum."""

_CLOSE, _HURRY = 0.1, 5.0
"""Frames closer than this share of a long gap, which also seem this many times as quick as
the motion around them, were stamped together."""

_FEWEST_CLOSE, _SIGNIFICANT = 8, 3.5
"""It takes this many such frames, and this many standard errors, to tell."""


class Sightings(NamedTuple):
    """Each channel's seen frames, moved to the front of its column. NaN follows them."""

    nodes: Array
    times: Array
    points: Array
    weights: Array

    @classmethod
    def of(cls, times: Array, points: Array, weights: Array) -> "Sightings":
        """Close the gaps, which are where the weights are 0."""
        seen = weights > 0
        if seen.all():
            nodes = np.indices(weights.shape)[0]
            return cls(nodes, times[nodes], points, weights)
        at = np.argsort(~seen, axis=0, kind="stable"), np.arange(seen.shape[1])
        blank = np.where(seen[at], 0.0, np.nan)
        points, weights = points[at] + blank[..., None], weights[at] + blank
        return cls(at[0], times[at[0]] + blank, points, weights)

    def differences(self, order: int) -> Array:
        """Return divided differences that have the variance of the noise at weight 1."""
        is_shared = (self.times == self.times[:, :1]).all()
        weights = difference_weights(self.times[:, :1] if is_shared else self.times, order)
        coefficients = np.stack(weights, axis=-1)
        variances = sliding_window_view(1 / self.weights, order + 1, axis=0)
        sizes = np.sqrt(np.sum(coefficients**2 * variances, axis=-1, keepdims=True))
        windows = sliding_window_view(self.points, order + 1, axis=0)
        return np.einsum("ncl,ncal->nca", coefficients / sizes, windows)

    def at_nodes(self, values: Array, blank: float) -> Array:
        """Put what belongs to windows of sightings at the nodes in their middles."""
        lead = (len(self.nodes) - len(values)) // 2
        out = np.full((len(self.nodes), *values.shape[1:]), blank)
        out[self.nodes[lead : lead + len(values)], np.arange(values.shape[1])] = values
        return out


def difference_order(length: float) -> int:
    """Return the order of the differences for runs of this length: `ORDER` if it can be."""
    return int(min(max(length // 2, 2 if length >= 3 else 1), ORDER))


def difference_weights(times: Array, order: int) -> list[Array]:
    """Return the coefficients of divided differences along the first axis, lag by lag."""
    count = len(times) - order
    lagged = np.array([times[lag : lag + count] for lag in range(order + 1)])
    coefficients = []
    for lag, own in enumerate(lagged):
        gaps = own - lagged
        gaps[lag] = 1.0
        coefficients.append(1 / gaps.prod(axis=0))
    return coefficients


def median_of_known(values: Array) -> Array:
    """Return the lower median along the first axis, of the values that are not NaN."""
    if values.size and values.size == len(values):  # One column, at a third of the cost.
        ordered = np.sort(values, axis=0)
        return ordered[max(int(np.sum(~np.isnan(values))) - 1, 0) // 2]
    middle = np.maximum(np.sum(~np.isnan(values), axis=0, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0]


def median_variance(squares: Array, dim: int) -> Array:
    """Return each column's variance in one coordinate, from its median squared length.

    Zeros and NaN are left out. A column that has nothing else has the variance 0.
    """
    medians = median_of_known(np.where(squares > 0, squares, np.nan))
    return np.fmax(medians, 0.0) / chdtri(dim, 0.5)


def exceeds(values: Array | float, limit: Array | float) -> Array:
    """Return ``values > limit`` as a number that varies continuously from 0 to 1.

    It rises between 2/3 and 3/2 of the limit. Decisions about the noise are made with it,
    so that a small change of the data cannot make a large change of a fit.
    """
    balance = (values - limit) / (np.abs(values) + np.abs(limit) + 1e-300)
    return np.minimum(np.maximum(0.5 + balance / (2 * _SOFTNESS), 0.0), 1.0)


def are_close(gaps: Array) -> Array:
    """Tell which gaps between frames are all but none."""
    return np.asarray(gaps < _CLOSE * np.sort(gaps)[(len(gaps) - 1) * 9 // 10])


def stamped_in_bursts(times: Array, values: Array, seen: Array) -> bool:
    """Tell whether the data move on between frames that bear all but the same time."""
    gaps = np.diff(times)
    is_close = are_close(gaps)
    if np.count_nonzero(is_close) < _FEWEST_CLOSE:
        return False
    close, wide = np.flatnonzero(is_close), np.flatnonzero(~is_close)
    after = np.searchsorted(wide, close)
    inner = (after > 0) & (after < len(wide))
    close, early, late = close[inner], wide[after[inner] - 1], wide[after[inner]] + 1
    if len(close) < _FEWEST_CLOSE:
        return False
    both = (seen[close] & seen[close + 1] & seen[early] & seen[late])[..., None]
    steps = (both * (values[close + 1] - values[close])).reshape(len(close), -1)
    courses = (both * (values[late] - values[early])).reshape(len(close), -1)
    lengths = np.sqrt(squared_norms(courses)) + 1e-300
    ahead = np.sum(steps * courses, axis=1) / lengths
    expected = lengths * gaps[close] / (times[late] - times[early])
    least = max(_HURRY * expected.sum(), _SIGNIFICANT * np.linalg.norm(ahead))
    return bool(ahead.sum() > least)
