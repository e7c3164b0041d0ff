"""Recognise real motion among the points that `jumps` has flagged as outliers.

Two kinds of motion look like outliers when one track is viewed alone:

* A *fast limb* seems to jump if the frames are far apart. Unlike a wrong point, it keeps
  its distance from its rigid neighbours, and takes one of them along.
* A *lasting move* is a flagged run that is smooth in itself, and that begins and ends
  gradually, or goes on for long, or does not come back. It is also one if most landmarks
  jump with it, and do not come back.

These are rules, not a probability model. Their constants are judgements; see the package's
docstring.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.neighbours import N_RIGID, Neighbours
from geomstats_splines._motion.tracks import TINY_DIVISOR, Tracks, norms, runs
from geomstats_splines._smoothing.jumps import SHORTEST_PIECE
from geomstats_splines._smoothing.series import squared_norms

_SPEED_REACH = 5
"""The steps on either side of a point that show how fast its landmark is moving."""

_SPEED_RATIO = 3.0
"""Two speeds are comparable if one is at most this many times the other."""

_DISTANCE_Z = 3
"""A distance is kept if it is within this many spreads of its length, plus the next."""

_DISTANCE_TOLERANCE = 0.1
"""A rigid distance changes by less than this share of the landmark's step."""

_SHORT_RECORDING = 20
"""With fewer nodes, a landmark that is also fast before or after needs no neighbour."""

_LONG_RUN = 10
"""A run of more points than this may be a lasting move."""

_VERY_LONG_RUN = 20
"""A run of more points than this may be one even if it jumps away and back."""

_MAX_ROUGHNESS = 3.0
"""A smooth run has at most this many times the second differences of its whole track."""

_GRADUAL_SHARE = 1 / 3
"""A step is part of a gradual move if the two beside it go on by this share of it."""

_CANCELLED_SHARE = 0.5
"""Two jumps cancel if their sum is under this share of the shorter one."""

_CLEAR_JUMP_STEPS = 6.0
"""A jump, or the sum of two, is clear if it exceeds this many of the steps beside it."""

_INNER_JUMP_SHARE = 0.5
"""A step inside a run is a jump if it is over this share of the longest, edges included."""

_TAKEOVER_SHARE = 0.3
"""A jump lands on another landmark's track if it comes within this share of its length."""


def mostly_outlying(tracks: Tracks, outliers: Array) -> Array:
    """Tell in which frames there are several outliers, and they are the majority."""
    return outliers.sum(axis=1) > np.maximum(tracks.seen.sum(axis=1) / 2, 1)


def fast_limbs(tracks: Tracks, neighbours: Neighbours, outliers: Array) -> Array:
    """Tell which flagged points belong to a fast limb, shape=[n, k].

    Each rigid neighbour votes for a point if their distance is kept, and against it if not.
    The point needs a majority of one if its landmark is also fast before or after.
    Otherwise it needs a majority of two, of which one moves along with it.
    """
    # A whole frame that jumps keeps its distances too, so it is not considered.
    is_minority = outliers.sum(axis=1) <= tracks.seen.sum(axis=1) / 2
    nodes, landmarks = np.nonzero(outliers & is_minority[:, None])
    all_steps, all_nearby_steps = _step_lengths(tracks, outliers)
    steps = all_steps[nodes, landmarks][:, None]
    nearby_steps = all_nearby_steps[nodes, landmarks][:, None]

    # The axes are [flagged point, neighbour].
    others, lengths, spreads = neighbours.select(np.s_[landmarks, :N_RIGID])
    at_neighbours = nodes[:, None], others
    offsets = tracks.points[at_neighbours] - tracks.points[nodes, landmarks][:, None]
    tolerance = _DISTANCE_Z * spreads + _DISTANCE_TOLERANCE * steps
    keeps_distance = np.abs(norms(offsets) - lengths) < tolerance
    can_vote = tracks.seen[at_neighbours] & (spreads < _DISTANCE_TOLERANCE * steps)
    majority = np.sum(can_vote * np.where(keeps_distance, 1, -1), axis=1)

    is_as_fast = _SPEED_RATIO * all_steps[at_neighbours] > steps
    moves_along = can_vote & keeps_distance & is_as_fast
    needed = np.where(moves_along.any(axis=1, keepdims=True), 2, np.inf)
    is_fast_nearby = steps < _SPEED_RATIO * nearby_steps
    needed[is_fast_nearby] = 0 if len(outliers) < _SHORT_RECORDING else 1
    is_real = np.zeros_like(outliers)
    is_real[nodes, landmarks] = majority >= needed[:, 0]

    # A run of flagged points is real only if all of its points are.
    landmarks, starts, stops = runs(outliers)
    n_unexplained = np.cumsum(outliers & ~is_real, axis=0)
    n_before = np.vstack([0 * outliers[:1], n_unexplained])
    run_is_real = n_before[stops, landmarks] == n_before[starts, landmarks]
    is_real.T[outliers.T] = np.repeat(run_is_real, stops - starts)
    return is_real


def _step_lengths(tracks: Tracks, outliers: Array) -> tuple[Array, Array]:
    """Return the longer step beside each point, and the longest unflagged one near it."""

    def longer_on_either_side(steps: Array) -> Array:
        padded = np.pad(steps, [(1, 1), (0, 0)])
        return np.maximum(padded[1:], padded[:-1])

    steps = norms(np.diff(tracks.points, axis=0))
    steps *= tracks.seen[1:] & tracks.seen[:-1]
    unflagged = steps * ~(outliers[1:] | outliers[:-1])
    nearby = maximum_filter1d(unflagged, 2 * _SPEED_REACH + 1, axis=0)
    return longer_on_either_side(steps), longer_on_either_side(nearby)


def lasting_moves(tracks: Tracks, outliers: Array) -> Array:
    """Tell which flagged points belong to a lasting move, shape=[n, k].

    A tracker's error begins and ends within one step, whereas a limb passes through the
    places in between. An error is also soon undone, or rough, or follows another landmark.
    """
    is_real = np.zeros_like(outliers)
    is_whole_frame = mostly_outlying(tracks, outliers)
    for landmark in np.flatnonzero(outliers.any(axis=0)):
        nodes = np.flatnonzero(tracks.seen[:, landmark])
        points = tracks.points[nodes, landmark]
        _, starts, stops = runs(outliers[nodes, landmark, None])
        lengths = stops - starts
        is_long = lengths > _LONG_RUN
        is_very_long = lengths > _VERY_LONG_RUN
        moves_all = is_whole_frame[nodes[starts]]  # As after a cut in a video.

        # A run at an end of the recording cannot be seen to come back.
        is_at_end = (starts == 0) | (stops == len(nodes))
        shortest_at_end = np.where(moves_all, SHORTEST_PIECE, _LONG_RUN + 1)
        lasts = is_very_long | (is_at_end & (lengths >= shortest_at_end))
        jumps = _edge_jumps(tracks, nodes, starts, stops)
        lasts |= jumps.does_not_return[:, landmark]

        n_moved = np.sum(jumps.does_not_return & jumps.are_clear, axis=1)
        moves_with_body = n_moved > np.maximum(jumps.are_seen.sum(axis=1) / 2, 1)
        is_real[outliers[:, landmark], landmark] = np.repeat(moves_with_body, lengths)

        for run in np.flatnonzero((lasts | is_long) & ~moves_with_body):
            start, stop = starts[run], stops[run]
            edges = []  # Pairs of a point inside the run and its neighbour outside.
            if start > 0:
                edges.append([start, start - 1])
            if stop < len(nodes):
                edges.append([stop - 1, stop])
            if is_long[run] and all(_is_gradual(points, max(edge)) for edge in edges):
                is_real[nodes[start:stop], landmark] = True
            elif lasts[run]:
                may_jump = moves_all[run] or is_very_long[run]
                if _is_smooth(points, start, stop, may_jump):
                    takeovers = [_takes_over(tracks, landmark, *nodes[e]) for e in edges]
                    is_real[nodes[start:stop], landmark] = not any(takeovers)
    return is_real


class _EdgeJumps(NamedTuple):
    """What each landmark does at the two edges of some runs; shape=[n_runs, k]."""

    are_seen: Array
    """Whether it is seen around both edges. If not, the other two are false."""
    are_clear: Array
    """Whether it jumps clearly at both."""
    does_not_return: Array
    """Whether the sum of its two jumps is clear, so that they do not cancel."""


def _edge_jumps(tracks: Tracks, nodes: Array, starts: Array, stops: Array) -> _EdgeJumps:
    """Measure all landmarks' jumps at the edges of one track's runs among its ``nodes``."""
    around = np.array([starts - 2, starts - 1, starts, stops - 1, stops, stops + 1])
    around = nodes[around.clip(0, len(nodes) - 1)]
    steps = np.diff(tracks.points[around], axis=0)
    durations = np.diff(tracks.times[around], axis=0)[..., None, None]
    step_before, step_in, _, step_out, step_after = steps

    # The steps just outside the run give the velocity that is expected in it.
    velocities = (step_before + step_after) / (durations[0] + durations[-1] + TINY_DIVISOR)
    jump_in = step_in - velocities * durations[1]
    jump_out = step_out - velocities * durations[-2]

    shorter_jump = np.minimum(squared_norms(jump_in), squared_norms(jump_out))
    longer_step = np.maximum(squared_norms(step_before), squared_norms(step_after))
    clear = _CLEAR_JUMP_STEPS**2 * longer_step
    remains = squared_norms(jump_in + jump_out) > _CANCELLED_SHARE**2 * shorter_jump + clear
    is_inside = (starts > 0) & (stops < len(nodes))
    are_seen = tracks.seen[around].all(axis=0) & is_inside[:, None]
    return _EdgeJumps(are_seen, are_seen & (shorter_jump > clear), are_seen & remains)


def _is_gradual(points: Array, edge: int) -> bool:
    """Tell whether the steps beside the longest one near a run's edge continue it."""
    steps = np.diff(points[max(edge - _SPEED_REACH, 0) : edge + _SPEED_REACH], axis=0)
    # The step at the lower quartile of the lengths stands for the steady motion.
    steady = squared_norms(steps).argsort()[len(steps) // 4]
    steps = steps - steps[steady]
    longest = squared_norms(steps).argmax()
    projections = steps[max(longest - 1, 0) : longest + 2] @ steps[longest]
    return bool(projections.sum() > (1 + _GRADUAL_SHARE) * projections.max())


def _roughness(points: Array) -> float:
    """Return the median length of the second differences."""
    return float(np.sqrt(np.median(squared_norms(np.diff(points, 2, axis=0)))))


def _is_smooth(points: Array, start: int, stop: int, may_jump: bool) -> bool:
    """Tell whether a run is as smooth as its track, and not broken up by jumps."""
    run = points[start:stop]
    if len(run) > _LONG_RUN and _roughness(run) > _MAX_ROUGHNESS * _roughness(points):
        return False
    with_edges = points[max(start - 1, 0) : stop + 1]
    longest_step = squared_norms(np.diff(with_edges, axis=0)).max()
    inner_steps = squared_norms(np.diff(run, axis=0))
    jumps = np.flatnonzero(inner_steps > _INNER_JUMP_SHARE**2 * longest_step)
    longest_piece = np.diff(np.r_[0, jumps + 1, len(run)]).max()
    return bool(may_jump or not len(jumps) or longest_piece > _LONG_RUN)


def _takes_over(tracks: Tracks, landmark: int, inside: int, outside: int) -> bool:
    """Tell whether a run's first or last point continues another landmark's track.

    ``inside`` is that point's node, and ``outside`` is the node beside the run.
    """
    point = tracks.points[inside, landmark]
    distances = norms(tracks.points[outside] - point)
    limit = _TAKEOVER_SHARE * distances[landmark] * tracks.seen[outside, landmark]
    was_there = tracks.seen[outside] & (distances < limit)
    # A landmark that is still there has not been taken over.
    is_gone = (norms(tracks.points[inside] - point) > limit) | ~tracks.seen[inside]
    return bool(np.any(was_there & is_gone))
