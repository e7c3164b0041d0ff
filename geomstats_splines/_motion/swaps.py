"""Exchange swapped labels back.

While two labels are swapped, the vector from one landmark to the other changes its sign.
For each suspect pair, dynamic programming finds the signs that make it most continuous, and
that best keep the distances to their rigid neighbours.
"""

from collections import Counter
from itertools import product

import numpy as np

from geomstats_splines._base.pieces import pieces
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.jumps import CUT, WITNESSES, Steps, price, violations
from geomstats_splines._motion.neighbours import Neighbours
from geomstats_splines._motion.noise import difference_weights
from geomstats_splines._motion.tracks import Tracks, running_median, runs
from geomstats_splines._smoothing.series import squared_norms

_TOGGLE, _EACH_FRAME, _STRAIN = 5.0, 0.02, 0.7
"""The prices of a change of labels, of a swapped frame, and of a frame's wrong distances."""


def _suspects(tracks: Tracks) -> list[tuple[int, int]]:
    """Return the pairs that jump to each other's places, the most suspect first."""
    count, k_landmarks = tracks.weights.shape
    found = []
    for part in pieces(k_landmarks, count, 2**16):
        nodes, times, points, weights = tracks.sightings(part)
        early, columns = np.indices((count - 1, nodes.shape[1]))
        miss, variance = Steps.of(times, points, 1 / weights).surprise(
            early, early + 1, columns
        )
        step, column = np.nonzero(squared_norms(miss) > CUT**2 * variance)
        ends = nodes[step, column], nodes[step + 1, column]
        found.append((*ends, part.start + column, miss[step, column]))
    before, after, landmarks, misses = (
        np.concatenate(each) for each in zip(*found, strict=True)
    )
    votes: Counter[tuple[int, int]] = Counter()
    for part in pieces(len(landmarks), k_landmarks):
        # Whoever was where this landmark lands, and lands where it was, may be its partner.
        own, size = landmarks[part], squared_norms(misses[part])[:, None]
        mismatch = np.zeros((len(own), k_landmarks))
        for nodes, sign in (before[part], -1), (after[part], 1):
            offsets = tracks.points[nodes] - tracks.points[nodes, own, None]
            squares = squared_norms(offsets + sign * misses[part, None]) / size
            mismatch += np.where(tracks.seen[nodes], squares, np.inf)
        mismatch[np.arange(len(own)), own] = np.inf
        best = mismatch.argmin(axis=1)
        for first, second, left in zip(own, best, mismatch.min(axis=1), strict=True):
            if left < 1:
                votes[min(first, second), max(first, second)] += 1 - left  # type: ignore[assignment]
    return [pair for pair, _ in votes.most_common()]


def _toggle_prices(times: Array, offsets: Array, variances: Array) -> Array:
    """Return what it costs to change the sign of the offsets at each step."""
    count = len(times) - 3
    weights = difference_weights(times, 3)
    terms = [w[:, None] * offsets[lag : lag + count] for lag, w in enumerate(weights)]
    noise = sum(w**2 * variances[lag : lag + count] for lag, w in enumerate(weights))

    def least(*choices: tuple[int, ...]) -> Array:
        sums = (np.tensordot(signs, terms, 1) for signs in product(*choices))
        return np.min([squared_norms(each) for each in sums], axis=0)

    # The labels of the outer frames are left open, since a swap may last a single frame.
    both, same, other = (1, -1), (1,), (-1,)
    stay, change = least(both, same, same, both), least(both, same, other, both)
    scale = noise + running_median(np.minimum(stay, change), 4)
    inner = price(change / scale) - price(stay / scale)
    first = [price(least(same, sign, both, both)[0] / scale[0]) for sign in (same, other)]
    last = [price(least(both, both, sign, same)[-1] / scale[-1]) for sign in (same, other)]
    return _TOGGLE + np.r_[first[1] - first[0], inner, last[1] - last[0]]


def _strain(
    tracks: Tracks,
    neighbours: Neighbours,
    nodes: Array,
    label: int,
    points: Array,
    other: int,
) -> Array:
    """Return from 0 to 1 how badly the points suit a label's rigid neighbours."""
    chosen = np.flatnonzero(neighbours.indices[label] != other)[:WITNESSES]
    others, lengths, spreads = (array[label, chosen] for array in neighbours)
    distances = np.sqrt(
        squared_norms(tracks.points[nodes[:, None], others] - points[:, None])
    )
    wrong = np.nan_to_num(violations(distances, lengths, spreads))
    return np.sum(wrong * tracks.seen[nodes[:, None], others], axis=1) / WITNESSES


def _cheapest(toggles: Array, swapped: Array) -> Array:
    """Return the states of least total price, by Viterbi's method."""
    steps = np.flatnonzero(toggles < 4 * _TOGGLE)
    starts = np.append(0, steps + 1)
    stretches = np.add.reduceat(swapped, starts).tolist()
    # Only the lead of one state over the other matters.
    leads = [stretches[0]]
    for toggle, stretch in zip(toggles[steps].tolist(), stretches[1:], strict=True):
        leads.append(min(leads[-1], toggle) - min(0.0, leads[-1] + toggle) + stretch)
    states = [leads.pop() < 0]
    for toggle, lead in zip(toggles[steps].tolist()[::-1], leads[::-1], strict=True):
        states.append(lead < toggle if states[-1] else lead + toggle < 0)
    return np.repeat(states[::-1], np.diff(starts, append=len(swapped)))


def _swapped_nodes(
    tracks: Tracks, neighbours: Neighbours, first: int, second: int
) -> Array:
    """Return where two landmarks carry each other's label, shape=[n]."""
    nodes = np.flatnonzero(tracks.seen[:, first] & tracks.seen[:, second])
    swapped = np.zeros(len(tracks.times), dtype=bool)
    if len(nodes) < 8:
        return swapped
    one, other = tracks.points[nodes, first], tracks.points[nodes, second]
    variances = 1 / tracks.weights[nodes, first] + 1 / tracks.weights[nodes, second]
    toggles = _toggle_prices(tracks.times[nodes], one - other, variances)
    relief = sum(
        _strain(tracks, neighbours, nodes, label, own, partner)
        - _strain(tracks, neighbours, nodes, label, theirs, partner)
        for label, partner, own, theirs in (
            (first, second, one, other),
            (second, first, other, one),
        )
    )
    # When a whole side is flipped the neighbours are wrong too, so they may only accuse.
    states = _cheapest(toggles, _EACH_FRAME - _STRAIN * np.maximum(relief - 0.4, 0.0))
    if states.mean() > 0.5:
        states = ~states
    for _, start, stop in zip(*runs(states[:, None]), strict=True):
        swapped[nodes[start] : nodes[stop - 1] + 1] = True
    return swapped


def undo_swaps(
    tracks: Tracks, neighbours: Neighbours
) -> tuple[Array, list[tuple[int, int, int, int]]]:
    """Return the column that holds each landmark at each node, and the exchanges.

    An exchange is two landmarks, its first node and its last. The weights must be
    precisions.
    """
    tracks = Tracks(tracks.times, tracks.points.copy(), tracks.weights.copy())
    columns = np.tile(np.arange(tracks.weights.shape[1]), (len(tracks.times), 1))
    exchanges = []
    for pair in _suspects(tracks):
        swapped = _swapped_nodes(tracks, neighbours, *pair)
        nodes = np.flatnonzero(swapped)[:, None]
        for array in tracks.points, tracks.weights, tracks.seen, columns:
            array[nodes, pair] = array[nodes, pair[::-1]]
        _, starts, stops = runs(swapped[:, None])
        exchanges += [
            (*pair, start, stop - 1) for start, stop in zip(starts, stops, strict=True)
        ]
    return columns, sorted(exchanges, key=lambda each: (each[2], each))
