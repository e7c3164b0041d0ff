"""Find landmarks whose labels are swapped, and exchange them back.

While two labels are swapped, the vector from one landmark to the other is reversed, and
their midpoint is unchanged. For a pair of landmarks, each node has one of two hidden
states, "as labelled" or "swapped". Viterbi's (1967) algorithm finds the states that
minimise

    the sum of a *switch cost* over the steps at which the state changes
    + the sum of a *state cost* over the nodes that are swapped.

The switch cost is low where exchanging the two tracks makes them more continuous. The state
cost is low where that restores their distances from their rigid neighbours.

`undo_swaps` screens for suspect pairs, and decodes each. It extends an exchange to the
rest of a limb, since limbs swap as a whole. Last, it checks every exchange against the
neighbours.

Costs are on the scale of a deviance, as in `jumps`. The constants are judgements; see the
package's docstring.
"""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.jumps import JUMP_Z, LocalTrend, cost, prediction_variance
from geomstats_splines._motion.neighbours import MIN_SPREAD, N_RIGID, Neighbours
from geomstats_splines._motion.tracks import (
    TINY_DIVISOR,
    Tracks,
    norms,
    running_median,
    runs,
)
from geomstats_splines._smoothing.differences import difference_weights
from geomstats_splines._smoothing.series import squared_norms

Pair = tuple[int, int]


class Exchange(NamedTuple):
    """Two landmarks whose labels are swapped at the nodes from ``start`` up to ``stop``.

    Attributes
    ----------
    pair : tuple of int
    start, stop : int
    gain : float
        The cost of discontinuity that exchanging them back saves.
    is_uncertain : bool
        Whether the data fail to show where the swap begins or ends.
    """

    pair: Pair
    start: int
    stop: int
    gain: float
    is_uncertain: bool

    def apply(self, *arrays: Array) -> None:
        """Exchange the two columns of each array, in place. A second call undoes it."""
        for array in arrays:
            stretch = array[self.start : self.stop]
            stretch[:, self.pair] = stretch[:, self.pair[::-1]]


def undo_swaps(tracks: Tracks, neighbours: Neighbours) -> tuple[Array, list[Exchange]]:
    """Find the swaps. The weights must be precisions.

    Returns
    -------
    columns : array of int, shape=[n, k]
        The column of the data that holds each landmark at each node.
    exchanges : list of Exchange
    """
    suspects = _jumping_pairs(tracks) + _misplaced_pairs(tracks, neighbours)
    tracks = Tracks(tracks.times, tracks.points.copy(), tracks.weights.copy())
    columns = np.tile(np.arange(tracks.weights.shape[1]), (len(tracks.times), 1))
    arrays = tracks.points, tracks.weights, tracks.seen, columns
    proposed = []
    for pair in dict.fromkeys(suspects):  # Each pair once, in order.
        for exchange in _decode_pair(tracks, neighbours, pair):
            exchange.apply(*arrays)
            rest = _rest_of_limb(tracks, neighbours, exchange)
            for other in rest:
                other.apply(*arrays)
            proposed += [exchange, *rest]

    # Only now that the neighbours have their own labels back can they refute an exchange.
    confirmed = []
    for exchange in reversed(proposed):
        checked = _confirm(tracks, neighbours, exchange)
        if checked is None:
            exchange.apply(*arrays)
        else:
            confirmed.append(checked)
    return columns, confirmed


# Screening for the pairs that may have swapped.

_SPIKE_REACH = 5
"""A spike comes back within this many steps."""

_LASTING_SHARE = 0.5
"""A jump lasts if all jumps within that reach add up to over this share of its length."""

_NODE_SEPARATION = 8
"""In the search for matching jumps, successive nodes lie this many times the longest jump
apart. So jumps at different nodes never match."""

_MISMATCH_WEIGHT = 3
_JUMP_WEIGHT = 4
_MATCH_MARGIN = 8.0
"""Among many spikes, some mirror each other by chance. So two jumps match only if

    _MISMATCH_WEIGHT * cost(mismatch) < cost(_JUMP_WEIGHT * jump) + _MATCH_MARGIN,

where the mismatch and the jump are squared lengths in variances of the prediction."""

_MIN_MISPLACED_RUN = 6
"""A landmark that is misplaced at so many successive nodes is given a partner."""

_PARTNER_Z = 3
"""That partner must be within this many spreads of most of the landmark's distances."""


class _Breaks(NamedTuple):
    """The nodes at which tracks jump or are missing, with one entry for each.

    Attributes
    ----------
    nodes, landmarks : array of int, shape=[breaks]
    before, after : array, shape=[breaks, m]
        The position at the node, as extrapolated from before and from after the break.
    variances : array, shape=[breaks]
        Of a coordinate of their difference.
    is_lasting : array of bool, shape=[breaks]
        Whether the track stays away, and does not soon jump back.
    """

    nodes: Array
    landmarks: Array
    before: Array
    after: Array
    variances: Array
    is_lasting: Array


def _find_breaks(tracks: Tracks, part: slice) -> _Breaks:
    """Return the breaks of some landmarks."""
    nodes, times, points, weights = tracks.observed_frames(part)
    trend = LocalTrend.of(times, points, 1 / weights)
    errors, variances = trend.prediction_errors()
    lags = np.diff(nodes, axis=0)
    is_jump = squared_norms(errors) > JUMP_Z**2 * variances
    spans_gap = (lags > 1) & (variances > 0)
    steps, columns = np.nonzero(is_jump | spans_gap)

    # A break across a gap may lie at any of its nodes, so it gets an entry for each.
    lags = lags[steps, columns]
    steps = np.repeat(steps, lags)
    columns = np.repeat(columns, lags)
    place_in_gap = np.arange(lags.sum()) - np.repeat(np.cumsum(lags) - lags, lags)
    at = steps, columns
    break_nodes = nodes[at] + 1 + place_in_gap
    elapsed = tracks.times[break_nodes] - times[at]
    before = points[at] + elapsed[:, None] * trend.velocities[at]

    window = steps[:, None] + np.arange(-_SPIKE_REACH, _SPIKE_REACH + 1)
    window = np.clip(window, 0, len(is_jump) - 1)
    jumps = np.where(is_jump[..., None], errors, 0.0)
    net_jumps = jumps[window, columns[:, None]].sum(axis=1)
    is_lasting = squared_norms(net_jumps) > _LASTING_SHARE**2 * squared_norms(errors[at])
    landmarks = part.start + columns
    after = before + errors[at]
    return _Breaks(break_nodes, landmarks, before, after, variances[at], is_lasting)


def _jumping_pairs(tracks: Tracks) -> list[Pair]:
    """Return the pairs that jump to each other's tracks, the most suspect first."""
    parts = [_find_breaks(tracks, part) for part in tracks.landmark_chunks()]
    breaks = _Breaks(*map(np.concatenate, zip(*parts, strict=True)))
    jumps = breaks.after - breaks.before
    squares = squared_norms(jumps)
    own = np.flatnonzero(squares > JUMP_Z**2 * breaks.variances)
    if not len(own):
        return []

    # For each jump, find the break at the same node that is nearest to its reverse.
    node_axis = _NODE_SEPARATION * np.sqrt(squares.max()) * breaks.nodes
    tree = KDTree(np.c_[node_axis, breaks.before, breaks.after])
    distances, other = tree.query(np.c_[node_axis, breaks.after, breaks.before][own])
    relative_mismatch = distances**2 / squares[own]
    variances = breaks.variances[own] + breaks.variances[other]
    mismatch_cost = _MISMATCH_WEIGHT * cost(distances**2 / variances)
    jump_cost = cost(_JUMP_WEIGHT * squares[own] / variances)
    matches = (mismatch_cost < jump_cost + _MATCH_MARGIN) & (relative_mismatch < 1)
    # A gap has room for any jump. So one that soon comes back needs a real opposite.
    is_opposite = squared_norms(jumps[own] + jumps[other]) < squares[own] / 2
    matches &= breaks.is_lasting[own] | is_opposite

    votes: defaultdict[Pair, float] = defaultdict(float)
    for index in np.flatnonzero(matches):
        first, second = sorted(breaks.landmarks[[own[index], other[index]]])
        votes[first, second] += 1 - relative_mismatch[index]
    return sorted(votes, key=lambda pair: -votes[pair])


def _misplaced_pairs(tracks: Tracks, neighbours: Neighbours) -> list[Pair]:
    """Return the pairs of which one lies where the other belongs, as after an occlusion."""
    misplaced = neighbours.misplaced(tracks)
    landmarks, starts, stops = runs(misplaced)
    is_long = stops - starts >= _MIN_MISPLACED_RUN
    middles = (starts + stops) // 2
    pairs = []
    for landmark, node in zip(landmarks[is_long], middles[is_long], strict=True):
        others = np.flatnonzero(misplaced[node])
        others = others[others != landmark]
        if not len(others):
            continue
        rigid = neighbours.most_rigid(landmark)
        nodes = np.full(len(others), node)
        scores = rigid.z_scores(tracks, nodes, tracks.points[node, others])
        median_scores = np.sort(np.nan_to_num(scores), axis=1)[:, N_RIGID // 2]
        if median_scores.min() < _PARTNER_Z:
            partner = others[median_scores.argmin()]
            pairs.append((min(landmark, partner), max(landmark, partner)))
    return pairs


# The evidence of continuity for a switch of labels. A negative cost favours the switch.

_DIFFERENCE_ORDER = 3
"""Continuity is measured by differences of this order. They span four frames, and vanish
at constant acceleration."""

_SCALE_REACH = 4
"""The differences on either side whose median measures the real motion in them."""

_SHORT_LAG = 3
"""Up to this lag in nodes, continuity alone is evidence enough."""

_MAX_LAG_SAMPLES = 200
"""The pairs of frames from which the autocorrelation at a longer lag is estimated."""

_COINCIDENCE_COST = 7.0
"""The cost of one landmark's vanishing just as the other appears."""

_SPIKE_DISCOUNT = 10
"""A lone point's jump may as well be a spike, so the excess of its cost is divided by
this."""


def _switch_costs(tracks: Tracks, nodes: Array, pair: Pair) -> tuple[Array, Array]:
    """Return what a switch of labels costs in continuity, from each node to the next.

    The ``nodes`` are those at which both landmarks are seen.

    Returns
    -------
    costs : array, shape=[len(nodes) - 1]
    switch_nodes : array of int, shape=[len(nodes) - 1]
        The first node after the switch. Where a landmark is missing in between, it is the
        one at which the switch is cheapest.
    """
    one = tracks.points[nodes, pair[0]]
    other = tracks.points[nodes, pair[1]]
    variances = np.sum(1 / tracks.weights[nodes[:, None], pair], axis=1)
    costs = _costs_by_differences(tracks.times[nodes], one, other, variances)
    lags = np.diff(nodes)
    if lags.max() == 1:
        return costs, nodes[1:]
    long_steps = np.flatnonzero(lags > _SHORT_LAG)
    if len(long_steps):
        costs[long_steps] += _costs_across_gaps(one - other, long_steps, lags[long_steps])

    # A switch cannot be placed at a node at which neither landmark is seen.
    either_seen = tracks.seen[:, pair].any(axis=1)
    lone_costs = np.where(either_seen, _costs_by_lone_points(tracks, pair), np.inf)
    lone_costs = lone_costs[nodes[0] + 1 : nodes[-1] + 1]
    step_of_node = np.repeat(np.arange(len(lags)), lags)
    cheapest = np.lexsort((lone_costs, step_of_node))[nodes[:-1] - nodes[0]]
    return costs + lone_costs[cheapest], nodes[0] + 1 + cheapest


def _costs_by_differences(
    times: Array, one: Array, other: Array, variances: Array
) -> Array:
    """Return the cost of a switch at each step of two tracks, by third differences."""
    n_windows = len(times) - _DIFFERENCE_ORDER
    coefficients = np.array(difference_weights(times, _DIFFERENCE_ORDER))

    def windows(values: Array) -> Array:
        """Return each window's four values, along a new first axis."""
        return np.array([values[lag : lag + n_windows] for lag in range(len(coefficients))])

    noise = np.sum(coefficients**2 * windows(variances), axis=0)

    # The squared difference of the vector between the landmarks, for each labelling of the
    # window's frames relative to the first. The best labelling gives the scale.
    terms = coefficients[..., None] * windows(one - other)
    signs = np.array([(1, *rest) for rest in product((1, -1), repeat=_DIFFERENCE_ORDER)])
    squares = np.array([squared_norms(np.tensordot(row, terms, 1)) for row in signs])
    scale = noise + running_median(squares.min(axis=0), _SCALE_REACH)

    # A swap leaves the midpoint continuous, and a spike does not.
    sum_terms = coefficients[..., None] * windows(one + other)
    sum_squares = squared_norms(sum_terms.sum(axis=0))
    midpoint_costs = cost(sum_squares / (noise + running_median(sum_squares, _SCALE_REACH)))

    switches = np.diff(signs) != 0  # The axes are [labelling, step of the window].

    def costs_at(step: int, may_switch_elsewhere: bool) -> Array:
        switches_here = switches[:, step]
        switches_elsewhere = np.delete(switches, step, axis=1).any(axis=1)
        allowed = ~switches_elsewhere | may_switch_elsewhere
        with_switch = cost(squares[switches_here & allowed].min(axis=0) / scale)
        without = cost(squares[~switches_here & allowed].min(axis=0) / scale)
        return with_switch - without + midpoint_costs

    # A step is judged as the middle of its window. The labels of the two outer frames are
    # left open, since a swap may last one frame. The two end steps are no window's middle.
    first = costs_at(0, may_switch_elsewhere=False)[:1]
    middle = costs_at(1, may_switch_elsewhere=True)
    last = costs_at(2, may_switch_elsewhere=False)[-1:]
    return np.concatenate([first, middle, last])


def _costs_across_gaps(offsets: Array, steps: Array, lags: Array) -> Array:
    """Return the costs of reversing the vector between two landmarks over long steps.

    The vector is predicted by a regression on its own past, at the step's lag. The slope
    and the residual variance are robust estimates from the whole recording.
    """
    n_nodes, dim = offsets.shape
    lags, lag_of_step = np.unique(np.minimum(lags, n_nodes // 2), return_inverse=True)
    early = np.linspace(0, n_nodes - 1 - lags, min(n_nodes, _MAX_LAG_SAMPLES)).astype(int)
    old = offsets[early]
    new = offsets[early + lags]
    squares = squared_norms(old) + squared_norms(new) + TINY_DIVISOR
    slopes = np.median(2 * np.sum(old * new, axis=2) / squares, axis=0)[:, None]
    median_squares = np.median(squared_norms(new - slopes * old), axis=0)
    variances = median_squares[lag_of_step] / dim + TINY_DIVISOR
    predicted = slopes[lag_of_step] * offsets[steps]
    with_switch = cost(squared_norms(offsets[steps + 1] + predicted) / variances)
    without = cost(squared_norms(offsets[steps + 1] - predicted) / variances)
    return with_switch - without


def _costs_by_lone_points(tracks: Tracks, pair: Pair) -> Array:
    """Return the cost of a switch just before each node, where one landmark is missing.

    With the right labels, a point goes on from one node to the next under the same label.
    """
    _, times, points, weights = tracks.observed_frames(list(pair))
    trend = LocalTrend.of(times, points, 1 / weights)
    seen = tracks.seen[:, pair]
    # For each node and label, the step of the trend that starts there.
    trend_steps = np.minimum(np.cumsum(seen, axis=0) - 1, seen.sum(axis=0) - 2)
    nodes = np.flatnonzero(seen.any(axis=1))
    is_short = np.diff(nodes) < _SHORT_LAG
    early = nodes[:-1][is_short]
    late = nodes[1:][is_short]
    is_incomplete = ~(seen[early] & seen[late]).all(axis=1)

    costs = np.zeros(len(seen))
    for source, target in product((0, 1), repeat=2):
        linked = seen[early, source] & seen[late, target] & is_incomplete
        old = early[linked], pair[source]
        new = late[linked], pair[target]
        step = trend_steps[early[linked], source], source
        lag = tracks.times[late[linked]] - tracks.times[early[linked]]
        expected = lag[:, None] * trend.velocities[step]
        errors = tracks.points[new] - tracks.points[old] - expected
        noise = 1 / tracks.weights[old] + 1 / tracks.weights[new]
        variances = prediction_variance(noise, trend.squared_accelerations[step], lag, lag)
        link_costs = cost(squared_norms(errors) / variances) - _COINCIDENCE_COST
        link_costs = np.minimum(link_costs, 1 + link_costs / _SPIKE_DISCOUNT)
        # A switch breaks a link under one label, and makes a link between two.
        costs[late[linked]] += -link_costs if source == target else link_costs
    return costs


# The decoding of one pair.

_MIN_COMMON_FRAMES = 8
"""Two landmarks that are seen together in fewer frames are never exchanged."""

_SWITCH_PENALTY = 5.0
"""The prior cost of a switch of labels."""

_SWAPPED_FRAME_PENALTY = 0.02
"""The prior cost of each frame that is swapped."""

_OPEN_END_PENALTY = 9.0
"""The prior cost of a swap that runs into an end of the recording."""

_IMPOSSIBLE_SWITCH = 30.0
"""Steps at which a switch costs this much are skipped, which shortens Viterbi's loop."""

_CLEAR_EVIDENCE = 3.0
"""A difference of costs that settles a question."""

_MAX_DISTANCE_COST = 10.0
"""No wrong distance costs more."""

_DISTANCE_WEIGHT = 0.2
"""The weight of one frame's distances in the state cost. Successive frames are far from
independent."""

_DISTANCE_MARGIN = 2
"""Distances favour an exchange only if it halves their cost, and saves this much more."""


def _distance_costs(
    tracks: Tracks, neighbours: Neighbours, nodes: Array, pair: Pair
) -> Array:
    """Return the cost of a pair's distances from their rigid neighbours at some nodes.

    The result has shape=[2, len(nodes)]: as labelled, and if the two were exchanged.
    """
    totals = np.zeros((2, len(nodes)))
    for landmark, partner in pair, pair[::-1]:
        rigid = neighbours.most_rigid(landmark, excluded=partner)
        for row, column in enumerate((landmark, partner)):
            scores = rigid.z_scores(tracks, nodes, tracks.points[nodes, column])
            costs = np.minimum(cost(np.nan_to_num(scores) ** 2), _MAX_DISTANCE_COST)
            totals[row] += costs.sum(axis=1) / N_RIGID
    return totals


def _viterbi(switch_costs: Array, state_costs: Array) -> Array:
    """Tell which nodes are swapped in the sequence of states of least total cost."""
    # Merge the nodes between which no switch is possible into stretches.
    steps = np.flatnonzero(switch_costs < _IMPOSSIBLE_SWITCH)
    starts = np.append(0, steps + 1)
    stretch_costs = np.add.reduceat(state_costs, starts).tolist()
    switches = switch_costs[steps].tolist()

    # Forwards: the least cost of ending as swapped, less that of ending as labelled.
    differences = [stretch_costs[0]]
    for switch, stretch_cost in zip(switches, stretch_costs[1:], strict=True):
        to_swapped = min(differences[-1], switch)
        to_labelled = min(0.0, differences[-1] + switch)
        differences.append(to_swapped - to_labelled + stretch_cost)

    # Backwards: the state from which the next one was reached.
    states = [differences.pop() < 0]
    for switch, difference in zip(switches[::-1], differences[::-1], strict=True):
        next_is_swapped = states[-1]
        states.append(difference < switch if next_is_swapped else difference + switch < 0)
    return np.repeat(states[::-1], np.diff(starts, append=len(state_costs)))


def _decode_pair(tracks: Tracks, neighbours: Neighbours, pair: Pair) -> list[Exchange]:
    """Return the stretches in which two landmarks seem to carry each other's label."""
    nodes = np.flatnonzero(tracks.seen[:, pair].all(axis=1))
    if len(nodes) < _MIN_COMMON_FRAMES:
        return []
    switch_costs, switch_nodes = _switch_costs(tracks, nodes, pair)
    switch_costs += _SWITCH_PENALTY

    # If a whole side of the body is swapped, the neighbours are wrong too. So at this stage
    # distances may count for an exchange, but not against it.
    as_labelled, if_exchanged = _distance_costs(tracks, neighbours, nodes, pair)
    savings = np.maximum(as_labelled - 2 * if_exchanged - _DISTANCE_MARGIN, 0.0)
    state_costs = _SWAPPED_FRAME_PENALTY - _DISTANCE_WEIGHT * savings
    state_costs[[0, -1]] += _OPEN_END_PENALTY

    is_swapped = _viterbi(switch_costs, state_costs)
    if is_swapped.mean() > 0.5:  # The labelling of most frames counts as the right one.
        is_swapped = ~is_swapped
    _, starts, stops = runs(is_swapped[:, None])

    # These arrays have an entry for each boundary, the two ends included.
    gains = -np.r_[_OPEN_END_PENALTY, switch_costs, _OPEN_END_PENALTY]
    is_unclear = np.r_[False, switch_costs > _SWITCH_PENALTY - _CLEAR_EVIDENCE, False]
    # An exchange begins and ends at nodes at which there is a point to exchange.
    with_point = np.flatnonzero(tracks.seen[:, pair].any(axis=1))
    boundaries = np.r_[0, np.searchsorted(with_point, switch_nodes), len(with_point)]
    return [
        Exchange(
            pair,
            start=with_point[boundaries[start]],
            stop=with_point[boundaries[stop] - 1] + 1,
            gain=gains[start] + gains[stop],
            is_uncertain=is_unclear[start] | is_unclear[stop],
        )
        for start, stop in zip(starts, stops, strict=True)
    ]


# Whole limbs, and the final check.


def _rest_of_limb(tracks: Tracks, neighbours: Neighbours, made: Exchange) -> list[Exchange]:
    """Return the exchanges that must go with one that was made, if together they gain."""
    nodes = slice(made.start, made.stop)
    stretch = Tracks(
        tracks.times[nodes], tracks.points[nodes].copy(), tracks.weights[nodes]
    )
    limb = [made.pair]
    for member in limb:  # A breadth-first search: the list grows during the loop.
        while True:
            pair = _pair_left_behind(stretch, neighbours, member, set(np.ravel(limb)))
            if pair is None:
                break
            limb.append(pair)
            for array in stretch.points, stretch.seen:
                array[:, pair] = array[:, pair[::-1]]
    rest = [
        made._replace(pair=pair, gain=_continuity_gain(tracks, pair, made.start, made.stop))
        for pair in limb[1:]
    ]
    total_gain = made.gain + sum(exchange.gain for exchange in rest)
    return rest if total_gain > _SWITCH_PENALTY else []


def _pair_left_behind(
    tracks: Tracks, neighbours: Neighbours, pair: Pair, excluded: set[int]
) -> Pair | None:
    """Return a rigid neighbour of each of two exchanged landmarks, which should follow.

    Exchanging those neighbours too must restore both of their distances.
    """
    of_first = neighbours.most_rigid(pair[0], count=2 * N_RIGID)
    of_second = neighbours.most_rigid(pair[1], count=2 * N_RIGID)
    savings = np.minimum(
        _replacement_savings(tracks, pair[0], of_first, of_second.indices),
        _replacement_savings(tracks, pair[1], of_second, of_first.indices).T,
    )
    for place in np.argsort(-savings, axis=None, kind="stable"):
        row, column = np.unravel_index(place, savings.shape)
        first, second = sorted([int(of_first.indices[row]), int(of_second.indices[column])])
        is_free = first != second and excluded.isdisjoint([first, second])
        if is_free and savings[row, column] > _CLEAR_EVIDENCE:
            return first, second
    return None


def _replacement_savings(
    tracks: Tracks, landmark: int, rigid: Neighbours, replacements: Array
) -> Array:
    """Return the mean cost saved if other columns stand for a landmark's neighbours.

    The result has shape=[neighbours, replacements].
    """
    # The axes are [node, neighbour, column], with the neighbour's own column first.
    columns = np.c_[rigid.indices, np.tile(replacements, (len(rigid.indices), 1))]
    offsets = tracks.points[:, columns] - tracks.points[:, landmark, None, None]
    errors = norms(offsets) - rigid.lengths[:, None]
    squared_z = np.nan_to_num(errors / (rigid.spreads[:, None] + MIN_SPREAD)) ** 2
    costs = np.minimum(cost(squared_z), _MAX_DISTANCE_COST)
    seen = tracks.seen[:, columns] & tracks.seen[:, landmark, None, None]
    comparable = seen[..., :1] & seen[..., 1:]
    total = np.sum(comparable * (costs[..., :1] - costs[..., 1:]), axis=0)
    return total / np.maximum(comparable.sum(axis=0), 1)


def _continuity_gain(tracks: Tracks, pair: Pair, start: int, stop: int) -> float:
    """Return the cost of discontinuity that exchanging a pair between two nodes saves."""
    nodes = np.flatnonzero(tracks.seen[:, pair].all(axis=1))
    if len(nodes) < _MIN_COMMON_FRAMES:
        return 0.0
    costs, _ = _switch_costs(tracks, nodes, pair)
    with_ends = np.pad(costs, 1)
    return -float(with_ends[np.searchsorted(nodes, [start, stop])].sum())


def _confirm(tracks: Tracks, neighbours: Neighbours, made: Exchange) -> Exchange | None:
    """Return an exchange that was made, if continuity and distances together support it."""
    nodes = np.arange(made.start, made.stop)
    nodes = nodes[tracks.seen[nodes[:, None], made.pair].all(axis=1)]
    if not len(nodes):
        return None
    as_made, if_undone = _distance_costs(tracks, neighbours, nodes, made.pair).mean(axis=1)
    # Successive frames are far from independent, so they count by their square root.
    support = (if_undone - as_made) * (1 + np.sqrt(len(nodes)))
    if made.gain + support <= _SWITCH_PENALTY:
        return None
    return made._replace(is_uncertain=made.is_uncertain and support < 2 * _CLEAR_EVIDENCE)
