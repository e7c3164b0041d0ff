"""A fast limb, which frames that are few and far between make look like a jump.

Unlike a wrong point, it keeps its distance from two rigid neighbours, and takes one of them
along. One neighbour will do if the limb is quick before or after too.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.neighbours import N_RIGID, Neighbours
from geomstats_splines._motion.tracks import Tracks, runs
from geomstats_splines._smoothing.series import squared_norms

_FEW_FRAMES = 20
"""With fewer, a limb that is quick before or after too needs no neighbour."""

_REACH = 5
_SPURT = 3.0
"""A limb may be this many times as quick as in the sound steps around."""

_GIVE = 0.1
"""A rigid distance changes by less than this share of the step."""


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


def lasting_poses(tracks: Tracks, wrong: Array) -> Array:
    """Tell which long stretches of seemingly wrong points are reached by way of others.

    A tracker's error begins and ends within one step, and a limb passes through between.
    """
    real = np.zeros_like(wrong)
    for landmark, start, stop in zip(*runs(wrong), strict=True):
        if stop - start <= 2 * _REACH:
            continue
        passes = []
        for edge in {start, stop} - {0, len(wrong)}:
            near = slice(max(edge - _REACH, 0), edge + _REACH)
            steps = np.diff(
                tracks.points[near, landmark][tracks.seen[near, landmark]], axis=0
            )
            steps = steps - steps[squared_norms(steps).argsort()[len(steps) // 4]]
            longest = squared_norms(steps).argmax()
            shares = steps[max(longest - 1, 0) : longest + 2] @ steps[longest]
            passes.append(shares.sum() > (1 + 1 / _SPURT) * shares.max())
        real[start:stop, landmark] = all(passes)
    return real
