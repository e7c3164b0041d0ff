"""Real motion among the points that seem wrong, because jumps lead to them.

A fast limb looks like a jump in frames that are far apart. Unlike a wrong point, it keeps
its distance from two rigid neighbours, and takes one of them along. One neighbour will do
if the limb is quick before or after too. A lasting move is a long run that is smooth in
itself.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.neighbours import N_RIGID, Neighbours
from geomstats_splines._motion.tracks import Tracks, runs
from geomstats_splines._smoothing.jumps import SHORTEST_PIECE
from geomstats_splines._smoothing.series import squared_norms

_FEW_FRAMES = 20
"""With fewer, a limb that is quick before or after too needs no neighbour."""

_REACH = 5
"""The steps on either side that show how quick a limb is."""

_SPURT = 3.0
"""A limb may be this many times as quick as in the sound steps around."""

_GIVE = 0.1
"""A rigid distance changes by less than this share of the step."""

_LASTING, _PERMANENT = 10, 20
"""A run of over the first many points may be a move. One of over the second is a move even
if it jumps away and back."""

_ROUGH = 3.0
"""A run is not smooth in itself if its steps vary this many times as much as usual."""

_UNDONE = 0.5
"""Two jumps undo each other if their sum is under this share of the shorter one."""

_TAKEN_OVER = 0.3
"""A jump takes up another landmark's track if it misses by this share of its length."""


def mostly_wrong(tracks: Tracks, wrong: Array) -> Array:
    """Tell in which frames several points are wrong, and most of those that are seen."""
    return wrong.sum(axis=1) > np.maximum(tracks.seen.sum(axis=1) / 2, 1)


def _steps(tracks: Tracks, wrong: Array) -> tuple[Array, Array]:
    """Return the longer step beside each point, and the longest sound one around it."""
    steps = np.sqrt(squared_norms(np.diff(tracks.points, axis=0)))
    steps *= tracks.seen[1:] & tracks.seen[:-1]
    pace = maximum_filter1d(steps * ~(wrong[1:] | wrong[:-1]), 2 * _REACH + 1, axis=0)
    steps, pace = (np.pad(each, [(1, 1), (0, 0)]) for each in (steps, pace))
    return np.maximum(steps[1:], steps[:-1]), np.maximum(pace[1:], pace[:-1])


def fast_limbs(tracks: Tracks, neighbours: Neighbours, wrong: Array) -> Array:
    """Tell which of the seemingly wrong points are real motion, shape=[n, k]."""
    # A whole frame that jumps keeps its distances too.
    few = wrong.sum(axis=1) <= tracks.seen.sum(axis=1) / 2
    nodes, landmarks = points = np.nonzero(wrong & few[:, None])
    all_steps, pace = _steps(tracks, wrong)
    steps, pace = all_steps[points][:, None], pace[points][:, None]
    others, lengths, spreads = (array[landmarks, :N_RIGID] for array in neighbours)
    offsets = tracks.points[nodes[:, None], others] - tracks.points[points][:, None]
    kept = np.abs(np.sqrt(squared_norms(offsets)) - lengths) < 3 * spreads + _GIVE * steps
    rigid = tracks.seen[nodes[:, None], others] & (spreads < _GIVE * steps)
    votes = np.sum(rigid * np.where(kept, 1, -1), axis=1)
    real = np.zeros_like(wrong)
    along = rigid & kept & (_SPURT * all_steps[nodes[:, None], others] > steps)
    needed = np.where(along.any(axis=1, keepdims=True), 2, np.inf)
    needed[steps < _SPURT * pace] = len(wrong) >= _FEW_FRAMES
    real[points] = votes >= needed[:, 0]
    # A stretch stands or falls as one.
    landmarks, starts, stops = runs(wrong)
    doubted = np.vstack([0 * wrong[:1], np.cumsum(wrong & ~real, axis=0)])
    is_real = doubted[stops, landmarks] == doubted[starts, landmarks]
    real.T[wrong.T] = np.repeat(is_real, stops - starts)
    return real


def _roughness(points: Array) -> float:
    """Return the median length of the second differences."""
    return float(np.sqrt(np.median(squared_norms(np.diff(points, 2, axis=0)))))


def _is_gradual(points: Array, edge: int) -> bool:
    """Tell whether points lie along the way of the longest step near the edge of a run."""
    steps = np.diff(points[max(edge - _REACH, 0) : edge + _REACH], axis=0)
    steps = steps - steps[squared_norms(steps).argsort()[len(steps) // 4]]
    longest = squared_norms(steps).argmax()
    shares = steps[max(longest - 1, 0) : longest + 2] @ steps[longest]
    return bool(shares.sum() > (1 + 1 / _SPURT) * shares.max())


def _moves_on(times: Array, points: Array, starts: Array, stops: Array) -> Array:
    """Tell which runs lie between two clear jumps that do not undo each other."""
    last = len(times) - 1
    before, after = np.maximum(starts - 1, 0), np.minimum(stops, last)
    earlier, later = np.maximum(before - 1, 0), np.minimum(after + 1, last)
    durations = times[before] - times[earlier] + times[later] - times[after]
    flanks = points[before] - points[earlier], points[later] - points[after]
    velocities = sum(flanks) / (durations[:, None] + 1e-300)

    entry, exit_ = (
        points[late] - points[early] - velocities * (times[late] - times[early])[:, None]
        for early, late in ((before, starts), (stops - 1, after))
    )
    shorter = np.minimum(squared_norms(entry), squared_norms(exit_))
    doubt = (2 * _SPURT) ** 2 * np.maximum(*map(squared_norms, flanks))
    is_inside = (starts > 0) & (stops <= last)
    return is_inside & (squared_norms(entry + exit_) > _UNDONE**2 * shorter + doubt)


def _is_consistent(points: Array, start: int, stop: int, may_jump: bool) -> bool:
    """Tell whether a run is as smooth as its track, and not broken up by jumps."""
    is_long = stop - start > _LASTING
    if is_long and _roughness(points[start:stop]) > _ROUGH * _roughness(points):
        return False
    with_edges = squared_norms(np.diff(points[max(start - 1, 0) : stop + 1], axis=0))
    within = squared_norms(np.diff(points[start:stop], axis=0))
    jumps = np.flatnonzero(within > _UNDONE**2 * with_edges.max())
    longest_piece = np.diff(np.r_[0, jumps + 1, stop - start]).max()
    return bool(may_jump or not len(jumps) or longest_piece > _LASTING)


def _takes_over(tracks: Tracks, landmark: int, inside: int, outside: int) -> bool:
    """Tell whether a run's first or last point continues another landmark's track."""
    distances = np.sqrt(
        squared_norms(tracks.points[outside] - tracks.points[inside, landmark])
    )
    # A landmark that is still there has not been taken over.
    gone = np.sqrt(squared_norms(tracks.points[inside] - tracks.points[inside, landmark]))
    limit = _TAKEN_OVER * distances[landmark] * tracks.seen[outside, landmark]
    is_gone = (gone > limit) | ~tracks.seen[inside]
    return bool(np.any(tracks.seen[outside] & is_gone & (distances < limit)))


def lasting_moves(tracks: Tracks, wrong: Array) -> Array:
    """Tell which runs of seemingly wrong points are real motion, shape=[n, k].

    A tracker's error begins and ends within one step, whereas a limb passes through the
    places in between. And it is soon undone, or rough, or follows another landmark.
    """
    real = np.zeros_like(wrong)
    is_whole_frame = mostly_wrong(tracks, wrong)
    for landmark in np.flatnonzero(wrong.any(axis=0)):
        nodes = np.flatnonzero(tracks.seen[:, landmark])
        points = tracks.points[nodes, landmark]
        _, starts, stops = runs(wrong[nodes, landmark, None])
        lengths, is_at_end = stops - starts, (starts == 0) | (stops == len(nodes))
        shortest = np.where(is_whole_frame[nodes[starts]], SHORTEST_PIECE, _LASTING + 1)
        lasts = (lengths > _PERMANENT) | (is_at_end & (lengths >= shortest))
        lasts |= _moves_on(tracks.times[nodes], points, starts, stops)
        may_jump = is_whole_frame[nodes[starts]] | (lengths > _PERMANENT)
        for run in np.flatnonzero(lasts | (lengths > _LASTING)):
            start, stop = starts[run], stops[run]
            edges = [(start, start - 1), (stop - 1, stop)]
            edges = [edge for edge in edges if 0 <= edge[1] < len(nodes)]
            is_gradual = lengths[run] > _LASTING and all(
                _is_gradual(points, max(edge)) for edge in edges
            )
            real[nodes[start:stop], landmark] = is_gradual or (
                lasts[run]
                and _is_consistent(points, start, stop, may_jump[run])
                and not any(
                    _takes_over(tracks, landmark, *nodes[[*edge]]) for edge in edges
                )
            )
    return real
