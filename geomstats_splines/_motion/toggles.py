"""What it costs to exchange two tracks from some step on.

Costs are in units of a negative log-likelihood, and are negative where the exchange makes
the tracks more continuous.
"""

from itertools import product

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.jumps import Steps, cost, miss_variance
from geomstats_splines._motion.tracks import Tracks, running_median
from geomstats_splines._smoothing.differences import difference_weights
from geomstats_splines._smoothing.series import squared_norms

_BRIEF = 3
"""Across gaps of up to this many steps, differences still tell enough."""

_MOCKS = 200
_COINCIDENCE = 7.0
"""The cost of one landmark's vanishing just as the other appears."""


def _in_sight(times: Array, one: Array, other: Array, variances: Array) -> Array:
    """Return what it costs to exchange two tracks at each step, by third differences."""
    count, weights = len(times) - 3, difference_weights(times, 3)
    noise = sum(w**2 * variances[lag : lag + count] for lag, w in enumerate(weights))
    offsets, sums = (
        np.array([w[:, None] * each[lag : lag + count] for lag, w in enumerate(weights)])
        for each in (one - other, one + other)
    )
    # Which labels the two outer frames have is left open, since a swap may last one frame.
    signs = np.array([(1, *rest) for rest in product((1, -1), repeat=3)])
    squares = np.array([squared_norms(np.tensordot(each, offsets, 1)) for each in signs])
    scale = noise + running_median(squares.min(axis=0), 4)
    # A swap leaves the midpoint where it was, and a spike does not.
    midpoint = squared_norms(sums.sum(axis=0))
    midpoint = cost(midpoint / (noise + running_median(midpoint, 4)))
    costs = []
    for step, windows in enumerate([np.s_[:1], np.s_[:], np.s_[-1:]]):
        changes = signs[:, step] != signs[:, step + 1]
        alone = np.count_nonzero(np.diff(signs), axis=1) == changes
        allowed = alone | (step == 1)
        change, stay = (
            cost(squares[rows & allowed].min(axis=0) / scale)
            for rows in (changes, ~changes)
        )
        costs.append((change - stay + midpoint)[windows])
    return np.concatenate(costs)


def _across_gaps(offsets: Array, steps: Array, lags: Array) -> Array:
    """Return the costs of reversing the vector between two landmarks over long steps.

    How well that vector is kept over such a lag is learnt from the rest of the recording.
    """
    count, dim = offsets.shape
    lags, which = np.unique(np.minimum(lags, count // 2), return_inverse=True)
    early = np.linspace(0, count - 1 - lags, min(count, _MOCKS)).astype(int)
    old, new = offsets[early], offsets[early + lags]
    sums = squared_norms(old) + squared_norms(new) + 1e-300
    kept = np.median(2 * np.sum(old * new, axis=2) / sums, axis=0)[:, None]
    scale = np.median(squared_norms(new - kept * old), axis=0)[which] / dim + 1e-300
    expected = kept[which] * offsets[steps]
    change, stay = (
        cost(squared_norms(offsets[steps + 1] + sign * expected) / scale)
        for sign in (1, -1)
    )
    return change - stay


def _half_hidden(tracks: Tracks, pair: list[int]) -> Array:
    """Return the costs that lone points set on a change of labels just before each node.

    With the right labels, a point goes on from one node to the next under the same label.
    """
    _, times, points, weights = tracks.sightings(pair)
    steps, seen = Steps.of(times, points, 1 / weights), tracks.seen[:, pair]
    nodes = np.flatnonzero(seen.any(axis=1))
    early, late = (ends[np.diff(nodes) < _BRIEF] for ends in (nodes[:-1], nodes[1:]))
    ranks = np.minimum(np.cumsum(seen, axis=0) - 1, seen.sum(axis=0) - 2)
    costs, is_lone = np.zeros(len(seen)), ~(seen[early] & seen[late]).all(axis=1)
    for source, target in product((0, 1), repeat=2):
        at = seen[early, source] & seen[late, target] & is_lone
        old, new = (early[at], pair[source]), (late[at], pair[target])
        gap = tracks.times[late[at]] - tracks.times[early[at]]
        step = ranks[early[at], source], source
        miss = tracks.points[new] - tracks.points[old] - gap[:, None] * steps.rates[step]
        noise = 1 / tracks.weights[old] + 1 / tracks.weights[new]
        squares = squared_norms(miss) / miss_variance(
            noise, steps.accelerations[step], gap, gap
        )
        # A jump may as well be a spike, so its size counts for little.
        link = cost(squares) - _COINCIDENCE
        costs[late[at]] += np.minimum(link, 1 + link / 10) * (1, -1)[source == target]
    return costs


def toggle_costs(tracks: Tracks, nodes: Array, pair: list[int]) -> tuple[Array, Array]:
    """Return the cost of a change between the nodes, and the node from which it holds.

    These are the nodes at which both landmarks are seen. The weights must be precisions.
    """
    one, other = (tracks.points[nodes, landmark] for landmark in pair)
    variances = np.sum(1 / tracks.weights[nodes[:, None], pair], axis=1)
    costs, lags = _in_sight(tracks.times[nodes], one, other, variances), np.diff(nodes)
    if lags.max() == 1:
        return costs, nodes[1:]
    if len(long := np.flatnonzero(lags > _BRIEF)):
        costs[long] += _across_gaps(one - other, long, lags[long])
    # A node at which neither is seen is no place of its own for a change.
    lone = np.where(tracks.seen[:, pair].any(axis=1), _half_hidden(tracks, pair), np.inf)
    lone, steps = lone[nodes[0] + 1 : nodes[-1] + 1], np.repeat(np.arange(len(lags)), lags)
    cheapest = np.lexsort((lone, steps))[nodes[:-1] - nodes[0]]
    return costs + lone[cheapest], nodes[0] + 1 + cheapest
