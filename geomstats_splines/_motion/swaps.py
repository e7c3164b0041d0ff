"""Exchange swapped labels back.

While two labels are swapped, the vector from one landmark to the other changes its sign.
For each suspect pair, dynamic programming finds the signs that make it most continuous, and
that best keep the distances to their rigid neighbours.
"""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.pieces import pieces
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.jumps import Steps, price
from geomstats_splines._motion.neighbours import WITNESSES, Neighbours
from geomstats_splines._motion.noise import difference_weights
from geomstats_splines._motion.tracks import Tracks, running_median, runs
from geomstats_splines._smoothing.series import squared_norms

_TOGGLE, _EACH_FRAME, _AT_AN_END = 5.0, 0.02, 9.0
"""The prices of a change of labels, a swapped frame, and a swap that runs into an end."""

_LEAST_JUMP = 4.0
_WORST_STRAIN = 10.0
_STRAIN = 0.2
"""What one frame's wrong distances count while the signs are chosen."""


def _jumping_pairs(tracks: Tracks) -> list[tuple[int, int]]:
    """Return the pairs that jump to each other's places, the most suspect first."""
    count, k_landmarks = tracks.weights.shape
    found = []
    for part in pieces(k_landmarks, count, 2**16):
        nodes, times, points, weights = tracks.sightings(part)
        early, columns = np.indices((count - 1, nodes.shape[1]))
        miss, variance = Steps.of(times, points, 1 / weights).surprise(
            early, early + 1, columns
        )
        step, column = np.nonzero(squared_norms(miss) > _LEAST_JUMP**2 * variance)
        ends = nodes[step, column], nodes[step + 1, column]
        found.append((*ends, part.start + column, miss[step, column]))
    before, after, landmarks, misses = (
        np.concatenate(each) for each in zip(*found, strict=True)
    )
    jump_at = np.full((count, k_landmarks), -1)
    jump_at[after, landmarks] = np.arange(len(landmarks))
    votes: defaultdict[tuple[int, int], float] = defaultdict(float)
    for part in pieces(len(landmarks), k_landmarks):
        # Whoever was where this landmark lands, and lands where it was, may be its partner.
        own, size = landmarks[part], squared_norms(misses[part])[:, None]
        mismatch = np.zeros((len(own), k_landmarks))
        for nodes, sign in (before[part], -1), (after[part], 1):
            offsets = tracks.points[nodes] - tracks.points[nodes, own, None]
            squares = squared_norms(offsets + sign * misses[part, None]) / size
            mismatch += np.where(tracks.seen[nodes], squares, np.inf)
        theirs = jump_at[after[part]]
        opposite = squared_norms(misses[theirs] + misses[part, None]) < size / 2
        mismatch[~opposite | (theirs < 0)] = np.inf
        best = mismatch.argmin(axis=1)
        for first, second, left in zip(own, best, mismatch.min(axis=1), strict=True):
            if left < 1:
                votes[min(first, second), max(first, second)] += 1 - left
    return sorted(votes, key=lambda pair: -votes[pair])


def _strained_pairs(tracks: Tracks, neighbours: Neighbours) -> list[tuple[int, int]]:
    """Return the pairs of which one lies where the other belongs, as after an occlusion."""
    strained, pairs = neighbours.strained(tracks), []
    for landmark, start, stop in zip(*runs(strained), strict=True):
        node = (start + stop) // 2
        others = np.setdiff1d(np.flatnonzero(strained[node]), landmark)
        if stop - start > 5 and len(others):
            witnesses, nodes = neighbours.witnesses(landmark), np.full(len(others), node)
            sizes = witnesses.deviations(tracks, nodes, tracks.points[node, others])
            misfits = np.sort(np.nan_to_num(sizes), axis=1)[:, WITNESSES // 2]
            if misfits.min() < 3:
                partner = others[misfits.argmin()]
                pairs.append((min(landmark, partner), max(landmark, partner)))
    return pairs


def _toggle_prices(times: Array, one: Array, other: Array, variances: Array) -> Array:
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
    midpoint = price(midpoint / (noise + running_median(midpoint, 4)))
    prices = []
    for step, windows in enumerate([np.s_[:1], np.s_[:], np.s_[-1:]]):
        changes = signs[:, step] != signs[:, step + 1]
        alone = np.count_nonzero(np.diff(signs), axis=1) == changes
        allowed = alone | (step == 1)
        change, stay = (
            price(squares[rows & allowed].min(axis=0) / scale)
            for rows in (changes, ~changes)
        )
        prices.append((_TOGGLE + change - stay + midpoint)[windows])
    return np.concatenate(prices)


def _strains(
    tracks: Tracks, neighbours: Neighbours, nodes: Array, pair: tuple[int, int]
) -> Array:
    """Return how badly a pair suits its rigid neighbours, as labelled and if exchanged.

    These are prices, shape=[2, len(nodes)].
    """
    strains = np.zeros((2, len(nodes)))
    for label, partner in pair, pair[::-1]:
        witnesses = neighbours.witnesses(label, but=partner)
        for row, column in enumerate((label, partner)):
            sizes = witnesses.deviations(tracks, nodes, tracks.points[nodes, column])
            prices = np.minimum(price(np.nan_to_num(sizes) ** 2), _WORST_STRAIN)
            strains[row] += prices.sum(axis=1) / WITNESSES
    return strains


def _cheapest(toggles: Array, swapped: Array) -> Array:
    """Return the states of least total price, by Viterbi's method."""
    steps = np.flatnonzero(toggles < 6 * _TOGGLE)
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


class Exchange(NamedTuple):
    """Two landmarks whose labels are swapped from one node up to another."""

    pair: tuple[int, int]
    start: int
    stop: int
    gain: float
    """What the exchange gains in continuity."""

    def apply(self, *arrays: Array) -> None:
        """Exchange the two columns, in place."""
        for array in arrays:
            stretch = array[self.start : self.stop]
            stretch[:, self.pair] = stretch[:, self.pair[::-1]]


def _exchanges(
    tracks: Tracks, neighbours: Neighbours, pair: tuple[int, int]
) -> list[Exchange]:
    """Return the stretches in which two landmarks seem to carry each other's label."""
    nodes = np.flatnonzero(tracks.seen[:, pair].all(axis=1))
    if len(nodes) < 8:
        return []
    one, other = (tracks.points[nodes, landmark] for landmark in pair)
    variances = np.sum(1 / tracks.weights[nodes[:, None], pair], axis=1)
    toggles = _toggle_prices(tracks.times[nodes], one, other, variances)
    given, exchanged = _strains(tracks, neighbours, nodes, pair)
    # When a whole side is flipped the neighbours are wrong too, so they may only accuse.
    relief = np.maximum(given - 2 * exchanged - 2, 0.0)
    swapped = _EACH_FRAME - _STRAIN * relief
    swapped[[0, -1]] += _AT_AN_END
    states = _cheapest(toggles, swapped)
    _, starts, stops = runs((~states if states.mean() > 0.5 else states)[:, None])
    gains = -np.r_[_AT_AN_END, toggles, _AT_AN_END]
    return [
        Exchange(pair, nodes[start], nodes[stop - 1] + 1, gains[start] + gains[stop])
        for start, stop in zip(starts, stops, strict=True)
    ]


def _is_borne_out(tracks: Tracks, neighbours: Neighbours, exchange: Exchange) -> bool:
    """Tell whether an exchange that has been made is better than none."""
    nodes = np.arange(exchange.start, exchange.stop)
    nodes = nodes[tracks.seen[nodes[:, None], exchange.pair].all(axis=1)]
    if not len(nodes):
        return False
    made, undone = _strains(tracks, neighbours, nodes, exchange.pair).mean(axis=1)
    # Successive frames say much the same.
    return exchange.gain + (undone - made) * (1 + np.sqrt(len(nodes))) > _TOGGLE


def undo_swaps(tracks: Tracks, neighbours: Neighbours) -> tuple[Array, list[Exchange]]:
    """Return the column that holds each landmark at each node, and the exchanges.

    The weights must be precisions.
    """
    suspects = _jumping_pairs(tracks) + _strained_pairs(tracks, neighbours)
    tracks = Tracks(tracks.times, tracks.points.copy(), tracks.weights.copy())
    columns = np.tile(np.arange(tracks.weights.shape[1]), (len(tracks.times), 1))
    arrays = tracks.points, tracks.weights, tracks.seen, columns
    proposed, kept = [], []
    for pair in dict.fromkeys(suspects):
        for exchange in _exchanges(tracks, neighbours, pair):
            exchange.apply(*arrays)
            proposed.append(exchange)
    # Only now can the neighbours speak against an exchange.
    for exchange in reversed(proposed):
        if _is_borne_out(tracks, neighbours, exchange):
            kept.append(exchange)
        else:
            exchange.apply(*arrays)
    return columns, sorted(kept, key=lambda each: (each.start, each.pair))
