"""A test for time stamps that are not those of the measurements.

Frames that are stamped on arrival, or whose stamps are rounded, come in *batches* with
nearly or exactly one stamp. True replicates scatter about one point. The frames of a batch
advance along their path instead, by about as much as if all frames were evenly spaced.

Each batch's move, from its first frame to its last, is projected on the chord between the
frames around it. These projections get a one-sided t test against 0.

The constants are judgements, and have no derivation.
"""

import numpy as np

from geomstats_splines._base.arrays import ZERO_GUARD
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms

_LONG_GAP_PERCENTILE = 90
"""This percentile of the gaps between frames is a long gap."""

_NEAR_TIE_SHARE = 0.1
"""Two frames are nearly tied if their gap is under this share of a long gap."""

_MIN_BATCHES = 8
"""Fewer batches than this are not tested."""

_SPEED_RATIO = 5.0
"""Ties have wrong stamps if the data seem to move this many times as fast within them as
around them."""

_CRITICAL_VALUE = 3.5
"""The critical value of that t test."""

_STEP_RATIO = 2.0
"""The movement must be within this factor of the steps of evenly spaced frames. Subjects
that are listed by size advance too, but not by that step."""

_ONWARD_RATIO = 2.0
"""Over twice the frames, a path has at least this many times the squared chord. Steady
motion has 4, a random walk 2, and noise about 1."""


def are_near_ties(gaps: Array) -> Array:
    """Tell which gaps between distinct times are so short that they are nearly tied."""
    long_gap = np.sort(gaps)[(len(gaps) - 1) * _LONG_GAP_PERCENTILE // 100]
    return np.asarray(gaps < _NEAR_TIE_SHARE * long_gap)


def advances_within_ties(times: Array, values: Array, seen: Array, is_tie: Array) -> bool:
    """Tell whether the data advance between tied frames, by more than the stamps allow.

    Parameters
    ----------
    times : array, shape=[n]
        Sorted.
    values : array, shape=[n, c, m]
    seen : array of bool, shape=[n, c]
        Marks the observed points.
    is_tie : array of bool, shape=[n - 1]
        Marks the gaps that lie within a batch.
    """
    # Find the first and the last frame of each batch, and the frames around it.
    wide_gaps = np.flatnonzero(~is_tie)
    is_batch = np.diff(wide_gaps) > 1
    if np.count_nonzero(is_batch) < _MIN_BATCHES:
        return False
    before, last = wide_gaps[:-1][is_batch], wide_gaps[1:][is_batch]
    first, after = before + 1, last + 1
    further = np.minimum(2 * after - before, len(times) - 1)
    is_observed = seen[before] & seen[first] & seen[last] & seen[after] & seen[further]

    def moves(start: Array, end: Array) -> Array:
        observed_moves = is_observed[..., None] * (values[end] - values[start])
        return observed_moves.reshape(len(first), -1)

    # Project the move within each batch on the chord across it.
    chords = moves(before, after)
    chord_lengths = np.sqrt(squared_norms(chords)) + ZERO_GUARD
    advances = np.sum(moves(first, last) * chords, axis=1) / chord_lengths
    total = advances.sum()

    # The advance that the stamps imply, and that of evenly spaced frames.
    stamped_shares = (times[last] - times[first]) / (times[after] - times[before])
    as_stamped = chord_lengths @ stamped_shares
    if_even = chord_lengths @ ((last - first) / (after - before))
    standard_error = np.std(advances, ddof=1) * np.sqrt(len(advances))
    is_too_fast = total > _SPEED_RATIO * as_stamped
    is_significant = total > _CRITICAL_VALUE * standard_error
    is_whole_step = if_even / _STEP_RATIO < total < if_even * _STEP_RATIO
    # Autocorrelated noise advances along its own chords too, but then turns back.
    goes_on = np.sum(moves(before, further) ** 2) > _ONWARD_RATIO * np.sum(chords**2)
    return bool(is_too_fast and is_significant and is_whole_step and goes_on)


def has_batched_stamps(times: Array, values: Array, seen: Array) -> bool:
    """Tell whether frames of distinct times seem to have been stamped on arrival."""
    return advances_within_ties(times, values, seen, are_near_ties(np.diff(times)))
