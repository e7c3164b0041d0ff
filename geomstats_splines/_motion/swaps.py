"""Exchange swapped labels back.

While two labels are swapped, the vector from one landmark to the other changes its sign.
For each suspect pair, dynamic programming finds the signs that make it most continuous, and
that best keep the distances to their rigid neighbours. A limb swaps as a whole, so each
exchange takes along the rigid neighbours that it would otherwise tear away from.
"""

from typing import NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.jumps import cost
from geomstats_splines._motion.neighbours import N_RIGID, Neighbours
from geomstats_splines._motion.suspects import suspect_pairs
from geomstats_splines._motion.toggles import toggle_costs
from geomstats_splines._motion.tracks import Tracks, runs
from geomstats_splines._smoothing.series import squared_norms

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
