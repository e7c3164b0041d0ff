"""Exchange swapped labels back.

While two labels are swapped, the vector from one landmark to the other changes its sign.
For each suspect pair, dynamic programming finds the signs that make it most continuous, and
that best keep the distances to their rigid neighbours. A limb swaps as a whole, so each
exchange takes along the rigid neighbours that it would otherwise tear away from.

What it costs to exchange two tracks from some step on.

Costs are in units of a negative log-likelihood, and are negative where the exchange makes
the tracks more continuous.

The pairs of landmarks that may have swapped their labels.
"""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.jumps import CUT, Steps, cost, miss_variance
from geomstats_splines._motion.tracks import (
    N_RIGID,
    Neighbours,
    Tracks,
    running_median,
    runs,
)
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


_TOGGLE, _EACH_FRAME, _AT_AN_END = 5.0, 0.02, 9.0
"""The costs of a change of labels, a swapped frame, and a swap that runs into an end."""

_PLAIN = 3.0
"""Evidence of this cost settles a question."""

_WORST_STRAIN = 10.0
"""No wrong distance costs more."""

_STRAIN = 0.2
"""What one frame's wrong distances count while the signs are chosen."""

_FEWEST_FRAMES = 8
"""Two landmarks that are seen together in fewer frames are never exchanged."""


def _strains(
    tracks: Tracks, neighbours: Neighbours, nodes: Array, pair: tuple[int, int]
) -> Array:
    """Return how badly a pair suits its rigid neighbours, as labelled and if exchanged.

    These are costs, shape=[2, len(nodes)].
    """
    strains = np.zeros((2, len(nodes)))
    for label, partner in pair, pair[::-1]:
        rigid = neighbours.most_rigid(label, but=partner)
        for row, column in enumerate((label, partner)):
            sizes = rigid.deviations(tracks, nodes, tracks.points[nodes, column])
            costs = np.minimum(cost(np.nan_to_num(sizes) ** 2), _WORST_STRAIN)
            strains[row] += costs.sum(axis=1) / N_RIGID
    return strains


def _cheapest(toggles: Array, swapped: Array) -> Array:
    """Return the states of least total cost, by Viterbi's method."""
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
    is_guess: bool
    """Whether nothing shows where it begins or ends."""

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
    if len(nodes) < _FEWEST_FRAMES:
        return []
    toggles, changes = toggle_costs(tracks, nodes, list(pair))
    toggles += _TOGGLE
    given, exchanged = _strains(tracks, neighbours, nodes, pair)
    # When a whole side is flipped the neighbours are wrong too, so they may only accuse.
    relief = np.maximum(given - 2 * exchanged - 2, 0.0)
    swapped = _EACH_FRAME - _STRAIN * relief
    swapped[[0, -1]] += _AT_AN_END
    states = _cheapest(toggles, swapped)
    _, starts, stops = runs((~states if states.mean() > 0.5 else states)[:, None])
    gains = -np.r_[_AT_AN_END, toggles, _AT_AN_END]
    # Its ends are the first and the last node at which there is something to exchange.
    either = np.flatnonzero(tracks.seen[:, pair].any(axis=1))
    edges = np.r_[0, np.searchsorted(either, changes), len(either)]
    firsts, lasts = either[edges[:-1]], either[edges[1:] - 1]
    unseen = np.r_[False, toggles > _TOGGLE - _PLAIN, False]
    gains, guesses = gains[starts] + gains[stops], unseen[starts] | unseen[stops]
    found = zip(firsts[starts], lasts[stops - 1] + 1, gains, guesses, strict=True)
    return [Exchange(pair, *each) for each in found]


def _torn_pair(
    tracks: Tracks, neighbours: Neighbours, pair: tuple[int, int], taken: set[int]
) -> tuple[int, int] | None:
    """Return two rigid neighbours, one of each landmark, that its exchange left behind.

    Exchanging them too would mend both distances. Those that are ``taken`` do not count.
    """
    rigid = [neighbours.most_rigid(landmark, count=2 * N_RIGID) for landmark in pair]
    reliefs = []
    for landmark, own, other in zip(pair, rigid, rigid[::-1], strict=True):
        # Axes are [node, own neighbour, column that may hold it].
        columns = np.c_[own.indices, np.tile(other.indices, (len(own.indices), 1))]
        offsets = tracks.points[:, columns] - tracks.points[:, landmark, None, None]
        misfits = np.sqrt(squared_norms(offsets)) - own.lengths[:, None]
        squares = np.nan_to_num(misfits / (own.spreads[:, None] + 1e-12)) ** 2
        costs = np.minimum(cost(squares), _WORST_STRAIN)
        seen = tracks.seen[:, columns] & tracks.seen[:, landmark, None, None]
        both = seen[..., :1] & seen[..., 1:]
        total = np.sum(both * (costs[..., :1] - costs[..., 1:]), axis=0)
        reliefs.append(total / np.maximum(both.sum(axis=0), 1))
    relief = np.minimum(reliefs[0], reliefs[1].T)
    for place in np.argsort(-relief, axis=None, kind="stable"):
        one, other = np.unravel_index(place, relief.shape)
        first, second = sorted([int(rigid[0].indices[one]), int(rigid[1].indices[other])])
        if relief[one, other] > _PLAIN and first != second and not {first, second} & taken:
            return first, second
    return None


def _gain(tracks: Tracks, pair: tuple[int, int], start: int, stop: int) -> float:
    """Return what it gains in continuity to exchange a pair between these nodes."""
    nodes = np.flatnonzero(tracks.seen[:, pair].all(axis=1))
    if len(nodes) < _FEWEST_FRAMES:
        return 0.0
    toggles = np.pad(toggle_costs(tracks, nodes, list(pair))[0], 1)
    return -float(toggles[np.searchsorted(nodes, [start, stop])].sum())


def _rest_of_limb(tracks: Tracks, neighbours: Neighbours, made: Exchange) -> list[Exchange]:
    """Return the exchanges that must go with one that was made, if together they gain."""
    nodes = slice(made.start, made.stop)
    stretch = Tracks(
        tracks.times[nodes], tracks.points[nodes].copy(), tracks.weights[nodes]
    )
    seen, limb = stretch.seen, [made.pair]
    for member in limb:  # It grows on the way.
        while pair := _torn_pair(stretch, neighbours, member, set(np.ravel(limb))):
            limb.append(pair)
            for array in stretch.points, seen:
                array[:, pair] = array[:, pair[::-1]]
    rest = [
        made._replace(pair=pair, gain=_gain(tracks, pair, made.start, made.stop))
        for pair in limb[1:]
    ]
    return rest if made.gain + sum(each.gain for each in rest) > _TOGGLE else []


def _borne_out(tracks: Tracks, neighbours: Neighbours, made: Exchange) -> Exchange | None:
    """Return an exchange that has been made, if it is better than none."""
    nodes = np.arange(made.start, made.stop)
    nodes = nodes[tracks.seen[nodes[:, None], made.pair].all(axis=1)]
    if not len(nodes):
        return None
    strain, undone = _strains(tracks, neighbours, nodes, made.pair).mean(axis=1)
    # Successive frames say much the same.
    support = (undone - strain) * (1 + np.sqrt(len(nodes)))
    if made.gain + support <= _TOGGLE:
        return None
    return made._replace(is_guess=made.is_guess and support < 2 * _PLAIN)


def undo_swaps(tracks: Tracks, neighbours: Neighbours) -> tuple[Array, list[Exchange]]:
    """Return the column that holds each landmark at each node, and the exchanges.

    The weights must be precisions.
    """
    suspects = suspect_pairs(tracks, neighbours)
    tracks = Tracks(tracks.times, tracks.points.copy(), tracks.weights.copy())
    columns = np.tile(np.arange(tracks.weights.shape[1]), (len(tracks.times), 1))
    arrays = tracks.points, tracks.weights, tracks.seen, columns
    proposed, kept = [], []
    for pair in suspects:
        for exchange in _exchanges(tracks, neighbours, pair):
            exchange.apply(*arrays)
            rest = _rest_of_limb(tracks, neighbours, exchange)
            for each in rest:
                each.apply(*arrays)
            proposed += [exchange, *rest]
    # Only now can the neighbours speak against an exchange.
    for exchange in reversed(proposed):
        if borne_out := _borne_out(tracks, neighbours, exchange):
            kept.append(borne_out)
        else:
            exchange.apply(*arrays)
    return columns, kept
