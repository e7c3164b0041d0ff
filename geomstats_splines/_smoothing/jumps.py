"""Find the times at which a flat series jumps.

For each gap, a Kalman filter from either side estimates the value and the slope of a cubic
smoothing spline there. The generalised least-squares estimate of a step is the mismatch of
the two, and its square over its variance is the likelihood ratio statistic (de Jong and
Penzer 1998). One pass gives it for all gaps.

Breaks are selected stepwise. Each round chooses lambda, drops the breaks that are not
significant after Bonferroni's correction, and tries those gaps whose statistic peaks. The
statistic is scaled by its own median, which allows for the size and the autocorrelation of
the noise.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter, maximum_filter1d, median_filter
from scipy.special import chdtri

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series, squared_norms

SHORTEST_PIECE = 4
"""In distinct times. Fewer that leave the curve together are a burst of outliers."""

_FALSE_ALARMS = 0.02
"""The nominal chance that a smooth series gets a break. In simulations the true one was
about the same."""

_TRIALS = 0.5
"""The gaps of a smooth series that are expected to be tried in a round. A jump hides
itself by lowering lambda, so a trial needs less evidence than a break."""

_NEIGHBOURHOOD = 21
"""The gaps that a break must stand out from, so that a quick but smooth change is none."""

_WORSE = 3.0
"""A break must not multiply the leave-one-out errors beside it by this much. It does where
precise data merely bend quickly. At the least detectable jump it divides them by 3."""

_CORNER = 3.0
"""In half gaps. A corner may lie in the gap itself, or in the next on either side."""

_LONG_GAP, _HURRY = 3.0, 2.0
"""In what a gap has beyond the first number of usual ones, the curve may move unseen, at
the second number times its speed at the ends."""

_TINY = 1e-300

_MOST_ROUNDS = 10
"""Each round finds all jumps that no larger one nearby hides."""

_PLAIN = 5.0
"""A plain jump is this many usual steps long. In one dimension that is 4.8 standard
deviations of white noise, and in many it is 7 times the noise's length."""

_MOST_LEVELS = 10
"""A series that stands still but for more steps than this is held or rounded."""

_ROUNDING = 1e-9
"""Steps below this share of the series' extent are rounding errors."""


def _step_scores(flat: Series, penalty: Penalty, smoothing: float) -> tuple[Array, Array]:
    """Return the estimate of a step in each gap over its standard error, for unit noise.

    The shape is [n_gaps, n_channels, n_coordinates]. The first estimate takes the slope to
    be continuous. The second is what is left if the curve may have a corner nearby, or
    hurry across a long gap. Neither depends on whether the gap itself is a break.
    """
    smoother = penalty.smoother(flat.times, flat.node_weights, smoothing)
    weights, offsets = smoother.weights, flat.node_offsets
    if penalty.closed:
        offsets = np.concatenate([offsets[:-1], flat.across(offsets[0], True)[None]])
    half = np.diff(flat.times)[:, None] / 2
    # The process noise of the whole gap, about its middle. Slopes are per half gap.
    wander = half**3 / smoothing
    value_variance, covariance, slope_variance = 2 * wander / 3, 0.0, 2 * wander
    value_step, slope_step, fastest = flat.path.steps, np.zeros(1), np.zeros(1)
    sides = zip(smoother.forecasts(flat), (np.s_[:-1], np.s_[1:]), (-1, 1), strict=True)
    for ((value, slope), (variances, (regression,))), nodes, sign in sides:
        # Update with the node's own data, and extrapolate to the middle of the gap.
        updated = 1 / (1 / variances[0] + weights)
        correction = (updated * weights)[..., None] * (offsets - value)
        slope = (slope + regression[..., None] * correction)[nodes] * half[..., None]
        value_step = value_step + sign * ((value + correction)[nodes] + slope)
        slope_step = slope_step - slope
        fastest = np.maximum(fastest, _lengths(slope))
        updated, tilt = updated[nodes], regression[nodes] * half
        own = variances[1, nodes] * half**2
        value_variance = value_variance + updated * (1 + tilt) ** 2 + own
        covariance = covariance - sign * (updated * (1 + tilt) * tilt + own)
        slope_variance = slope_variance + updated * tilt**2 + own
    regression = covariance / slope_variance
    variance = value_variance - regression * covariance
    step = value_step - regression[..., None] * slope_step
    scores = step / np.sqrt(np.where(variance > 0, variance, np.inf))[..., None]

    # At a corner the two sides' tangents meet, this many half gaps from the middle.
    meeting = -np.sum(value_step * slope_step, axis=(1, 2)) / (
        _lengths(slope_step) ** 2 + _TINY
    )
    left = value_step + np.clip(meeting, -_CORNER, _CORNER)[:, None, None] * slope_step
    unobserved = np.maximum(1 - _LONG_GAP * np.median(half) / half[:, 0], 0.0)
    travel = _HURRY * 2 * fastest * unobserved
    left *= np.maximum(1 - travel / (_lengths(left) + _TINY), 0.0)[:, None, None]
    return scores, left / np.sqrt(value_variance)[..., None]


def _lengths(vectors: Array) -> Array:
    return np.sqrt(squared_norms(vectors).sum(axis=1))


def _errors_beside(flat: Series, penalty: Penalty, smoothing: float) -> Array:
    """Return for each gap the squared leave-one-out errors of the two nodes at its ends."""
    smoother = penalty.smoother(flat.times, flat.node_weights, smoothing)
    errors = flat.node_offsets - smoother.predict_from_others(flat)
    squares = np.sum(flat.node_weights * squared_norms(errors), axis=1)
    return squares[:-1] + squares[1:]


def _effective_dimension(scores: Array, statistics: Array) -> float:
    """Return Satterthwaite's degrees of freedom for the statistics of the usual gaps."""
    usual = scores.reshape(len(scores), -1)[statistics <= 5 * np.median(statistics)]
    products = usual.T @ usual if len(usual) > usual.shape[1] else usual @ usual.T
    return max(np.trace(products) ** 2 / (np.sum(products**2) + 1e-300), 1.0)


def _distances_to_ends(cuts: Array, closed: bool) -> Array:
    """Return for each gap the fewest nodes between it and another break or an end."""
    count, gaps = len(cuts), np.arange(len(cuts))
    ends = np.flatnonzero(cuts)
    if closed:
        ends = np.r_[-2 * count, ends - count, ends, ends + count, 3 * count]
    else:
        ends = np.r_[-1, ends, count]
    before = ends[np.searchsorted(ends, gaps) - 1]
    after = ends[np.searchsorted(ends, gaps, side="right")]
    return np.minimum(gaps - before, after - gaps)


def find_breaks(
    flat: Series, closed: bool, criterion_of: Callable[[Penalty], Criterion]
) -> Array:
    """Return the times of the jumps, each midway between two observations.

    Outliers must have the weight 0. ``criterion_of`` gives the score of lambda.
    """
    flat = flat.without_empty_nodes(closed)
    middles = (flat.times[1:] + flat.times[:-1]) / 2
    count, edges = len(middles), "wrap" if closed else "mirror"
    cuts, tried = np.zeros((2, count), dtype=bool)
    if count < 2 * SHORTEST_PIECE:
        return middles[cuts]
    extent = squared_norms(flat.path.unrolled() + flat.node_offsets).max()
    rounding = _ROUNDING**2 * extent * flat.node_weights.max() + 1e-300

    smoothing = None
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        penalty = Penalty(2, closed, breaks=tuple(middles[cuts]))
        smoothing = criterion_of(penalty).best(flat, near=smoothing)[0]
        scores, left = _step_scores(flat, penalty, smoothing)
        is_free = _distances_to_ends(cuts, closed) >= SHORTEST_PIECE
        statistics = squared_norms(scores).sum(axis=1)
        usual = is_free & ~cuts
        if not usual.any():
            break
        dimension = _effective_dimension(scores[usual], statistics[usual])
        median = np.median(statistics[usual]) + rounding
        local = np.maximum(median_filter(statistics, _NEIGHBOURHOOD, mode=edges), median)
        unit = chdtri(dimension, 0.5)

        remains = np.minimum(statistics, _lengths(left) ** 2)
        is_kept = statistics * unit / local > chdtri(dimension, _FALSE_ALARMS / count)
        is_kept &= remains * unit / local > chdtri(dimension, _TRIALS / count)
        if np.any(cuts & is_kept):
            without = _errors_beside(flat, Penalty(2, closed), smoothing)
            is_kept &= _errors_beside(flat, penalty, smoothing) < _WORSE * without
        is_dropped = cuts & ~is_kept
        statistics *= is_free & ~tried
        is_peak = statistics == maximum_filter1d(
            statistics, 2 * SHORTEST_PIECE - 1, mode=edges
        )
        is_new = is_peak & (statistics * unit / median > chdtri(dimension, _TRIALS / count))
        is_new &= rounds_left > 0
        if not (is_new.any() or is_dropped.any()):
            break
        cuts, tried = (cuts & is_kept) | is_new, tried | is_new
    return middles[cuts]


def blurred_jumps(flat: Series, penalty: Penalty, squares: Array, least: float) -> Array:
    """Return the observations after which a plain jump comes that a fit has blurred.

    A plain jump is a step far longer than those around it. ``squares`` are the fit's
    squared residuals, and those around the jump must add up to ``least`` squared usual
    steps. The longest jump comes first.
    """
    rows = np.flatnonzero(flat.weights[:, 0])
    rows = rows[np.diff(flat.nodes[rows], append=-1) != 0]  # The last of each time.
    if len(rows) < 2 * SHORTEST_PIECE:
        return rows[:0]
    nodes = flat.nodes[rows]
    values = (flat.path.unrolled() + flat.node_offsets)[nodes, 0]
    lengths, gaps = (
        np.linalg.norm(np.diff(values, axis=0), axis=1),
        np.diff(flat.times[nodes]),
    )
    is_long = lengths > _ROUNDING * lengths.max()
    if _MOST_LEVELS < np.count_nonzero(is_long) < len(lengths) / 2:
        return rows[:0]  # The frames are held or rounded, so every step is a jump.
    # It must be long as it is and for its gap, since a longer gap allows a longer step.
    for sizes in lengths, lengths / np.maximum(gaps / np.median(gaps), 1.0):
        local = median_filter(sizes, 2 * SHORTEST_PIECE + 1, mode="mirror")
        is_long &= sizes > _PLAIN * np.maximum(local, np.median(sizes))
    totals, ranks = np.append(0.0, np.cumsum(squares)), np.arange(len(gaps))
    first = rows[np.maximum(ranks + 1 - SHORTEST_PIECE, 0)]
    last = rows[np.minimum(ranks + SHORTEST_PIECE, len(gaps))]
    is_long &= totals[last + 1] - totals[first] > least * np.median(lengths) ** 2
    is_long &= ~penalty.cuts(flat.times[nodes])
    is_long &= _distances_to_ends(np.zeros_like(is_long), False) >= SHORTEST_PIECE
    # An outlier or a quick turn has a second long step nearby.
    neighbours = np.arange(1 - SHORTEST_PIECE, SHORTEST_PIECE) != 0
    is_long &= lengths > 2 * maximum_filter(lengths, footprint=neighbours)
    jumps = np.flatnonzero(is_long)
    return rows[jumps[np.argsort(-lengths[jumps])]]
