"""The pairs of landmarks that may have swapped their labels."""

from collections import defaultdict

import numpy as np
from scipy.spatial import KDTree

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.jumps import CUT, Steps, cost
from geomstats_splines._motion.neighbours import N_RIGID, Neighbours
from geomstats_splines._motion.tracks import Tracks, runs
from geomstats_splines._smoothing.series import squared_norms

_BURST = 5
"""The steps within which a spike comes back."""

_LENIENCE = 8.0
"""The cost by which a pair's jumps may fail to match, and it is still looked into."""


def _breaks(tracks: Tracks, part: slice) -> tuple[Array, ...]:
    """Return the nodes at which tracks jump or are hidden, with their courses there.

    The results are the nodes, the landmarks, the places to which the tracks lead from
    before and from after, the variance of their difference, and whether it lasts.
    """
    nodes, times, points, weights = tracks.sightings(part)
    steps = Steps.of(times, points, 1 / weights)
    misses, variances = steps.surprise()
    lags = np.diff(nodes, axis=0)
    jumps = squared_norms(misses) > CUT**2 * variances
    step, column = np.nonzero(jumps | (lags > 1) & (variances > 0))
    # A break across a gap may lie at any of its nodes.
    lags = lags[step, column]
    at = np.repeat(step, lags), np.repeat(column, lags)
    node = nodes[at] + 1 + np.arange(lags.sum()) - np.repeat(np.cumsum(lags) - lags, lags)
    before = points[at] + (tracks.times[node] - times[at])[:, None] * steps.rates[at]
    around = np.clip(at[0][:, None] + np.arange(-_BURST, _BURST + 1), 0, len(jumps) - 1)
    net = np.where(jumps[..., None], misses, 0.0)[around, at[1][:, None]].sum(axis=1)
    lasting = squared_norms(net) > squared_norms(misses[at]) / 4
    return node, part.start + at[1], before, before + misses[at], variances[at], lasting


def _jumping_pairs(tracks: Tracks) -> list[tuple[int, int]]:
    """Return the pairs that jump to each other's courses, the most suspect first."""
    count, k_landmarks = tracks.weights.shape
    found = [_breaks(tracks, part) for part in chunks(k_landmarks, count, 2**16)]
    nodes, landmarks, before, after, variances, lasting = (
        np.concatenate(each) for each in zip(*found, strict=True)
    )
    misses = after - before
    sizes = squared_norms(misses)
    own = np.flatnonzero(sizes > CUT**2 * variances)
    if not len(own):
        return []
    # Spread out so, breaks of different nodes are never the nearest.
    apart = 8 * np.sqrt(sizes.max()) * nodes
    tree = KDTree(np.c_[apart, before, after])
    distances, other = tree.query(np.c_[apart, after, before][own])
    left, noise = distances**2 / sizes[own], variances[own] + variances[other]
    # Among many spikes, some are about opposite by chance.
    close = 3 * cost(distances**2 / noise) < cost(4 * sizes[own] / noise) + _LENIENCE
    # And a gap leaves room for any jump, so one that soon comes back needs its opposite.
    close &= lasting[own] | (squared_norms(misses[own] + misses[other]) < sizes[own] / 2)
    votes: defaultdict[tuple[int, int], float] = defaultdict(float)
    for index in np.flatnonzero(close & (left < 1)):
        first, second = sorted(landmarks[[own[index], other[index]]])
        votes[first, second] += 1 - left[index]
    return sorted(votes, key=lambda pair: -votes[pair])


def _strained_pairs(tracks: Tracks, neighbours: Neighbours) -> list[tuple[int, int]]:
    """Return the pairs of which one lies where the other belongs, as after an occlusion."""
    strained, pairs = neighbours.strained(tracks), []
    landmarks, starts, stops = runs(strained)
    long = stops - starts > 5
    for landmark, node in zip(landmarks[long], (starts + stops)[long] // 2, strict=True):
        others = np.flatnonzero(strained[node])
        others = others[others != landmark]
        if len(others):
            rigid, nodes = neighbours.most_rigid(landmark), np.full(len(others), node)
            sizes = rigid.deviations(tracks, nodes, tracks.points[node, others])
            misfits = np.sort(np.nan_to_num(sizes), axis=1)[:, N_RIGID // 2]
            if misfits.min() < 3:
                partner = others[misfits.argmin()]
                pairs.append((min(landmark, partner), max(landmark, partner)))
    return pairs


def suspect_pairs(tracks: Tracks, neighbours: Neighbours) -> list[tuple[int, int]]:
    """Return each pair once, the most suspect first. The weights must be precisions."""
    return list(dict.fromkeys(_jumping_pairs(tracks) + _strained_pairs(tracks, neighbours)))
