"""How far the observations of one time share their error.

The model is a one-way random effect: y = f(t) + b(t) + e, where b is the specimen's own
deviation and e the error of each measurement. The scatter within times shows the variance
of e. Differences between the times' means show that of e plus the weight times that of b.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import ORDER, Sightings
from geomstats_splines._smoothing.series import Series, squared_norms

FEWEST_TIMES = ORDER + 2
"""With fewer, the deviations of specimens cannot be told from the bends of the curve."""

_CONFIDENCE = 0.975
"""The ratio of the two variances counts with its lower confidence limit at this level."""

_OVERLAP = 3.0
"""Differences of `ORDER` overlap, so that about one in three is independent."""

_LARGEST_RATIO = 1e12
"""It stands in for infinity, which exact copies give."""

_LEAST_ADVANCE, _MOST_ADVANCE, _ALIGNED = 0.25, 1.25, 0.75
"""From the first to the last of m frames with one rounded stamp, the data advance by
1 - 1 / m of the step to the next stamp, so by a half to 1. The correlation of those two
moves must exceed the third number, which replicates of eight times seldom reach."""


class Replication(NamedTuple):
    """What the replicates of a series are worth."""

    share: float
    """Of the variance of a time's mean, the part that its observations have in common."""
    factors: Array
    """Of their weights, which keep their sum: the inverse of Kish's design effect."""


def _between_times(flat: Series) -> float:
    """Return the variance that the times' means show, at weight 1, in all coordinates.

    A smooth curve adds less to differences the higher their order, so the least counts.
    """
    has_data = flat.node_weights.any(axis=1)
    means = (flat.path.unrolled() + flat.node_offsets)[has_data]
    seen = Sightings.of(flat.times[has_data], means, flat.node_weights[has_data])
    return min(
        float(np.nanmean(squared_norms(seen.differences(order))))
        for order in range(2, ORDER + 1, 2)
    )


def measure_replication(flat: Series) -> Replication:
    """Compare the variance between the times of a flat series with that within them."""
    n_times = np.count_nonzero(flat.node_weights.any(axis=1))
    n_repeats = np.count_nonzero(flat.weights) - np.count_nonzero(flat.node_weights)
    if not n_repeats or n_times < FEWEST_TIMES:
        return Replication(0.0, np.ones(len(flat.nodes)))
    deviations = flat.offsets - flat.node_offsets[flat.nodes]
    within = np.sum(flat.weights * squared_norms(deviations)) / n_repeats
    between = _between_times(flat)
    # Coordinates may be correlated, so they count as one in the degrees of freedom.
    n_channels = flat.weights.shape[1]
    freedom = max((n_times - ORDER) / _OVERLAP, 1.0), n_repeats / n_channels
    lower_limit = between / fdtri(*freedom, _CONFIDENCE)
    if not lower_limit > within:
        return Replication(0.0, np.ones(len(flat.nodes)))
    ratio = lower_limit / max(within, lower_limit / _LARGEST_RATIO)

    weights, totals = flat.weights.max(axis=1), flat.node_weights.max(axis=1)
    design_effects = 1 + (ratio - 1) * totals[flat.nodes] / totals[totals > 0].mean()
    factors = weights.sum() / np.sum(weights / design_effects) / design_effects
    return Replication(float(1 - 1 / ratio), factors)


def move_within_ties(flat: Series) -> bool:
    """Tell whether the observations of one time advance along the curve, in their order.

    Replicates do not. Frames whose time stamps were rounded do.
    """
    nodes, firsts, counts = np.unique(flat.nodes, return_index=True, return_counts=True)
    tied = np.flatnonzero(counts[1:-1] > 1) + 1
    if len(tied) < FEWEST_TIMES:
        return False
    means = (flat.path.unrolled() + flat.node_offsets)[nodes, 0]
    courses = (means[tied + 1] - means[tied - 1]) / 2
    within = (
        flat.offsets[firsts[tied] + counts[tied] - 1, 0] - flat.offsets[firsts[tied], 0]
    )
    products = np.sum(within * courses, axis=1)
    lengths = np.sqrt(squared_norms(within).sum() * squared_norms(courses).sum())
    # Subjects that are listed by size advance too, but not by the step to the next time.
    slope = products.sum() / (squared_norms(courses).sum() + 1e-300)
    return bool(
        products.sum() > _ALIGNED * lengths and _LEAST_ADVANCE < slope < _MOST_ADVANCE
    )
