"""Change-point detection: the times at which a flat series jumps.

The model for a jump in the gap after time t_k is

    y_i = f(t_i) + delta 1[i > k] + e_i,

where f is a cubic smoothing spline in its state-space form. A Kalman filter from either
side estimates the value and the slope of the curve in the middle of the gap. The
generalised least-squares estimate of delta is the mismatch of the two, and its square over
its variance is the likelihood ratio statistic (de Jong and Penzer 1998). One pass of each
filter gives it for all gaps.

`find_breaks` selects *breaks*, the gaps in which the fit may jump, stepwise. Each round

1. chooses lambda for the current breaks, and computes the statistics;
2. scales them by their own median, which allows for the size and the autocorrelation of
   the noise, and refers them to a chi-squared distribution;
3. drops the breaks that are not significant after Bonferroni's correction;
4. adds as candidates the gaps at which the statistic has a high local maximum.

`blurred_jumps` is a cheaper check, for a warning about a fit that was not given breaks.

The value of a constant that is marked "heuristic" is a judgement, and has no derivation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, maximum_filter1d, median_filter
from scipy.special import chdtri

from geomstats_splines._base.arrays import ZERO_GUARD
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import satterthwaite_df
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series, squared_norms

SHORTEST_PIECE = 4
"""The fewest distinct times between two breaks, or between a break and an end. Fewer that
leave the curve together are taken for outliers. Heuristic."""

_CUBIC = 2
"""The order of the penalty of a cubic spline."""

_ROUNDING = 1e-9
"""Steps under this share of the series' extent, or of its longest step, are rounding."""


# The stepwise selection

_FAMILYWISE_ERROR_RATE = 0.02
"""The nominal probability that a smooth series gets any break. The level is a judgement.
In simulations the true probability was about the same."""

_EXPECTED_FALSE_CANDIDATES = 0.5
"""The expected number of candidates in a round, for a smooth series. A jump masks itself by
lowering lambda, so a candidate needs less evidence than a break. Heuristic."""

_LOCAL_MEDIAN_WINDOW = 21
"""A break must also stand out from the median statistic of this many gaps around it, so
that a quick but smooth change is not taken for one. Heuristic."""

_MAX_ERROR_RATIO = 3.0
"""A break is dropped if it multiplies the squared leave-one-out errors beside it by this
much, as it does where precise data merely bend quickly. Heuristic: at the smallest jump
that can be detected, it divides them by 3."""

_MAX_NULL_RATIO = 5
"""Statistics over this many times their median are left out of the estimate of their
degrees of freedom, since they may be jumps. Heuristic."""

_MAX_ROUNDS = 10
"""A heuristic limit. Each round finds all jumps that no larger one nearby masks."""


def find_breaks(
    flat: Series, closed: bool, criterion_of: Callable[[Penalty], Criterion]
) -> Array:
    """Return the times of the jumps, each midway between two observations.

    Parameters
    ----------
    flat : Series
        The data. Outliers must have the weight 0.
    closed : bool
        Whether the curve is periodic.
    criterion_of : callable
        It returns the criterion that chooses lambda for a penalty.
    """
    flat = flat.without_empty_nodes(closed)
    midpoints = (flat.times[1:] + flat.times[:-1]) / 2
    n_gaps = len(midpoints)
    if n_gaps < 2 * SHORTEST_PIECE:
        return midpoints[:0]
    boundary_mode = "wrap" if closed else "mirror"
    squared_extent = squared_norms(flat.path.unrolled() + flat.node_offsets).max()
    rounding = _ROUNDING**2 * squared_extent * flat.node_weights.max() + ZERO_GUARD

    is_break = np.zeros(n_gaps, dtype=bool)
    was_tried = np.zeros(n_gaps, dtype=bool)
    smoothing = None
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        # 1. Choose lambda, and compute the statistics.
        penalty = Penalty(_CUBIC, closed, breaks=tuple(midpoints[is_break]))
        smoothing = criterion_of(penalty).best(flat, near=smoothing)[0]
        scores, conservative_scores = _jump_scores(flat, penalty, smoothing)
        statistics = squared_norms(scores).sum(axis=1)
        conservative = np.minimum(statistics, _lengths(conservative_scores) ** 2)

        # 2. Match a scaled chi-squared distribution to the gaps that are not breaks.
        has_room = _distances_to_ends(is_break, closed) >= SHORTEST_PIECE
        is_null = has_room & ~is_break
        if not is_null.any():
            break
        df = _null_df(scores[is_null], statistics[is_null])
        null_median = chdtri(df, 0.5)
        break_limit = chdtri(df, _FAMILYWISE_ERROR_RATE / n_gaps)
        candidate_limit = chdtri(df, _EXPECTED_FALSE_CANDIDATES / n_gaps)
        median = np.median(statistics[is_null]) + rounding
        local_medians = median_filter(statistics, _LOCAL_MEDIAN_WINDOW, mode=boundary_mode)
        local_medians = np.maximum(local_medians, median)

        # 3. Keep the breaks that are significant, and do not spoil the predictions.
        is_kept = is_break & (statistics * null_median / local_medians > break_limit)
        is_kept &= conservative * null_median / local_medians > candidate_limit
        if is_kept.any():
            errors = _errors_beside_gaps(flat, penalty, smoothing)
            unbroken_errors = _errors_beside_gaps(flat, Penalty(_CUBIC, closed), smoothing)
            is_kept &= errors < _MAX_ERROR_RATIO * unbroken_errors

        # 4. Add candidates, if a round is left to test them. No gap is tried twice.
        eligible = statistics * (has_room & ~was_tried)
        maxima = maximum_filter1d(eligible, 2 * SHORTEST_PIECE - 1, mode=boundary_mode)
        is_high = eligible * null_median / median > candidate_limit
        is_candidate = (eligible == maxima) & is_high & (rounds_left > 0)
        if not is_candidate.any() and np.array_equal(is_kept, is_break):
            break
        is_break = is_kept | is_candidate
        was_tried |= is_candidate
    return midpoints[is_break]


def _null_df(scores: Array, statistics: Array) -> float:
    """Return the degrees of freedom of the statistics, from those that show no jump."""
    is_null = statistics <= _MAX_NULL_RATIO * np.median(statistics)
    return satterthwaite_df(scores.reshape(len(scores), -1)[is_null])


def _errors_beside_gaps(flat: Series, penalty: Penalty, smoothing: float) -> Array:
    """Return for each gap the sum of the squared leave-one-out errors at its two ends."""
    smoother = penalty.smoother(flat.times, flat.node_weights, smoothing)
    errors = flat.node_offsets - smoother.predict_from_others(flat)
    squares = np.sum(flat.node_weights * squared_norms(errors), axis=1)
    return squares[:-1] + squares[1:]


def _distances_to_ends(is_break: Array, closed: bool) -> Array:
    """Return for each gap the fewest nodes between it and another break or an end."""
    n_gaps = len(is_break)
    breaks = np.flatnonzero(is_break)
    if closed:
        # Repeat the breaks in the cycles before and after. The outer two are out of reach.
        repeated = np.r_[breaks - n_gaps, breaks, breaks + n_gaps]
        ends = np.r_[-2 * n_gaps, repeated, 3 * n_gaps]
    else:
        ends = np.r_[-1, breaks, n_gaps]
    gaps = np.arange(n_gaps)
    previous_ends = ends[np.searchsorted(ends, gaps) - 1]
    next_ends = ends[np.searchsorted(ends, gaps, side="right")]
    return np.minimum(gaps - previous_ends, next_ends - gaps)


# The statistic of a jump

_CORNER_RADIUS = 3.0
"""The half gaps from the middle of a gap within which a corner may explain a mismatch. That
covers the gap itself, and the next on either side."""

_LONG_GAP_RATIO = 3.0
"""The curve may move unobserved in what a gap has beyond this many median gaps.
Heuristic."""

_UNOBSERVED_SPEED_RATIO = 2.0
"""It may then move at this many times its higher speed at the gap's two ends. Heuristic."""


class _Mismatch(NamedTuple):
    """The estimate from the later data less that from the earlier, in each gap's middle.

    Slopes are per half gap. Vectors have the shape [n_gaps, n_channels, n_coordinates].
    Variances are for noise of variance 1, and have the shape [n_gaps, n_channels].
    """

    value: Array
    slope: Array
    value_variance: Array
    slope_variance: Array
    covariance: Array
    """The covariance of the value with the slope."""
    speed: Array
    """The length of the steeper of the two slopes, shape=[n_gaps]."""


def _jump_scores(flat: Series, penalty: Penalty, smoothing: float) -> tuple[Array, Array]:
    """Return two estimates of the jump in each gap, over their standard errors.

    The first takes the slope to be continuous. The second is conservative: it is what is
    left if the curve may have a corner nearby, or speed up across a long gap. Neither
    depends on whether the gap itself is a break. Both are for noise of variance 1, and have
    the shape [n_gaps, n_channels, n_coordinates].
    """
    mismatch = _filter_mismatch(flat, penalty, smoothing)

    # If the slope is continuous, its mismatch is pure error, and is regressed out.
    regression = mismatch.covariance / mismatch.slope_variance
    jumps = mismatch.value - regression[..., None] * mismatch.slope
    variances = mismatch.value_variance - regression * mismatch.covariance
    scores = jumps / np.sqrt(np.where(variances > 0, variances, np.inf))[..., None]

    # At a corner the two tangents meet. Take their distance where they come closest.
    products = np.sum(mismatch.value * mismatch.slope, axis=(1, 2))
    closest_at = -products / (_lengths(mismatch.slope) ** 2 + ZERO_GUARD)
    closest_at = np.clip(closest_at, -_CORNER_RADIUS, _CORNER_RADIUS)
    remainders = mismatch.value + closest_at[:, None, None] * mismatch.slope

    # Shorten it by the distance that the curve may have covered unobserved.
    gaps = np.diff(flat.times)
    unobserved_shares = np.maximum(1 - _LONG_GAP_RATIO * np.median(gaps) / gaps, 0.0)
    distances = _UNOBSERVED_SPEED_RATIO * 2 * mismatch.speed * unobserved_shares
    shares_left = np.maximum(1 - distances / (_lengths(remainders) + ZERO_GUARD), 0.0)
    remainders *= shares_left[:, None, None]
    return scores, remainders / np.sqrt(mismatch.value_variance)[..., None]


def _filter_mismatch(flat: Series, penalty: Penalty, smoothing: float) -> _Mismatch:
    """Compare the forward and the backward Kalman filter in the middle of each gap."""
    smoother = penalty.smoother(flat.times, flat.node_weights, smoothing)
    weights = smoother.weights
    offsets = flat.node_offsets
    if penalty.closed:  # The last node is the first one again.
        offsets = np.concatenate([offsets[:-1], flat.across(offsets[0], True)[None]])
    half_gaps = np.diff(flat.times)[:, None] / 2

    # Start from the process noise. Over each half gap h, integrated Brownian motion adds
    # h^3 / lambda to the variance of the slope, and a third of that to that of the value.
    process_variance = half_gaps**3 / smoothing
    value_variance = 2 * process_variance / 3
    slope_variance = 2 * process_variance
    covariance = np.zeros(1)
    value_mismatch = flat.path.steps  # The filters' values are offsets from the path.
    slope_mismatch = np.zeros(1)
    speed = np.zeros(1)

    # The forward filter comes to a gap at its first node, and the backward at its second.
    sides = (slice(None, -1), -1), (slice(1, None), 1)
    for (nodes, sign), forecast in zip(sides, smoother.forecasts(flat), strict=True):
        (value, slope), (variances, regressions) = forecast
        slope_on_value = regressions[0]

        # Update the forecast with the node's own data.
        updated_variance = 1 / (1 / variances[0] + weights)
        correction = (updated_variance * weights)[..., None] * (offsets - value)
        value = (value + correction)[nodes]
        slope = (slope + slope_on_value[..., None] * correction)[nodes]

        # Extrapolate to the middle. The backward filter's slope is by reversed time.
        slope = slope * half_gaps[..., None]
        value_mismatch = value_mismatch + sign * (value + slope)
        slope_mismatch = slope_mismatch - slope
        speed = np.maximum(speed, _lengths(slope))

        # The slope's error is a multiple of the value's, plus an independent part.
        variance = updated_variance[nodes]
        multiple = slope_on_value[nodes] * half_gaps
        independent = variances[1, nodes] * half_gaps**2
        value_variance = value_variance + variance * (1 + multiple) ** 2 + independent
        slope_variance = slope_variance + variance * multiple**2 + independent
        side_covariance = variance * (1 + multiple) * multiple + independent
        covariance = covariance - sign * side_covariance
    return _Mismatch(
        value_mismatch, slope_mismatch, value_variance, slope_variance, covariance, speed
    )


def _lengths(vectors: Array) -> Array:
    """Return the length of each row, over all its channels and coordinates."""
    return np.sqrt(squared_norms(vectors).sum(axis=1))


# Obvious jumps that a fit has smoothed over

_OBVIOUS_JUMP_RATIO = 5.0
"""An obvious jump is this many median steps long. For white noise in one dimension, that is
4.8 standard deviations, and in many it is 7 times the length of the noise. Heuristic."""

_MIN_RATIO_TO_NEIGHBOURS = 2
"""It is also this many times as long as any step nearby. An outlier or a quick turn has a
second long step. Heuristic."""

_MAX_LEVEL_CHANGES = 10
"""A series that mostly stands still, but moves in more steps than this, is taken to repeat
or round its values, and not to jump. Heuristic."""


def blurred_jumps(flat: Series, penalty: Penalty, squares: Array, least: float) -> Array:
    """Find the obvious jumps that a fit has smoothed over.

    Parameters
    ----------
    flat : Series
        The data, in one channel.
    penalty : Penalty
        That of the fit. Its breaks are not reported.
    squares : array, shape=[n]
        The squared residuals of the fit.
    least : float
        The least sum of those around a jump, in squared median steps.

    Returns
    -------
    rows : array of int
        The observation before each jump, with the longest jump first.
    """
    rows = np.flatnonzero(flat.weights[:, 0])
    is_last_of_time = np.diff(flat.nodes[rows], append=-1) != 0
    rows = rows[is_last_of_time]
    if len(rows) < 2 * SHORTEST_PIECE:
        return rows[:0]
    nodes = flat.nodes[rows]
    times = flat.times[nodes]
    values = (flat.path.unrolled() + flat.node_offsets)[nodes, 0]
    lengths = np.linalg.norm(np.diff(values, axis=0), axis=1)
    is_jump = _are_obvious_jumps(lengths, np.diff(times))
    is_jump &= ~penalty.cuts(times)

    # Sum the squared residuals of the SHORTEST_PIECE times on either side of each step.
    steps = np.arange(len(lengths))
    first_rows = rows[np.maximum(steps + 1 - SHORTEST_PIECE, 0)]
    last_rows = rows[np.minimum(steps + SHORTEST_PIECE, len(steps))]
    cumulative_squares = np.append(0.0, np.cumsum(squares))
    squares_nearby = cumulative_squares[last_rows + 1] - cumulative_squares[first_rows]
    is_jump &= squares_nearby > least * np.median(lengths) ** 2

    jumps = np.flatnonzero(is_jump)
    longest_first = np.argsort(-lengths[jumps])
    return rows[jumps[longest_first]]


def _are_obvious_jumps(lengths: Array, gaps: Array) -> Array:
    """Tell which steps, of these lengths and durations, are far longer than the others."""
    is_jump = lengths > _ROUNDING * lengths.max()
    if _MAX_LEVEL_CHANGES < np.count_nonzero(is_jump) < len(lengths) / 2:
        return np.zeros_like(is_jump)

    # A longer gap allows a longer step, so a jump must be long for its gap too.
    lengths_per_gap = lengths / np.maximum(gaps / np.median(gaps), 1.0)
    for sizes in lengths, lengths_per_gap:
        local_medians = median_filter(sizes, 2 * SHORTEST_PIECE + 1, mode="mirror")
        is_jump &= sizes > _OBVIOUS_JUMP_RATIO * np.maximum(local_medians, np.median(sizes))

    neighbours = np.arange(1 - SHORTEST_PIECE, SHORTEST_PIECE) != 0
    longest_nearby = maximum_filter(lengths, footprint=neighbours)
    is_jump &= lengths > _MIN_RATIO_TO_NEIGHBOURS * longest_nearby

    no_breaks = np.zeros_like(is_jump)
    return is_jump & (_distances_to_ends(no_breaks, closed=False) >= SHORTEST_PIECE)


def are_within_jumps(times: Array, values: Array, is_suspect: Array) -> Array:
    """Tell which suspect rows lie where the other rows make an obvious jump.

    After an outlier the series returns to where it was. After these rows it does not.
    ``values`` has the shape [n, n_coordinates].
    """
    others = np.flatnonzero(~is_suspect)
    if len(others) < 2 * SHORTEST_PIECE:
        return np.zeros_like(is_suspect)
    usual_gap = np.median(np.diff(np.unique(times)))
    lengths = np.linalg.norm(np.diff(values[others], axis=0), axis=1)
    lengths_per_gap = lengths / np.maximum(np.diff(times[others]) / usual_gap, 1.0)
    beside = maximum_filter(lengths_per_gap, footprint=[True, False, True], mode="mirror")
    usual = np.maximum(beside, np.median(lengths_per_gap))
    is_jump = lengths_per_gap > _OBVIOUS_JUMP_RATIO * usual
    # A row before the first of the others, or after the last, lies in no step.
    return is_suspect & np.pad(is_jump, 1)[np.cumsum(~is_suspect)]
