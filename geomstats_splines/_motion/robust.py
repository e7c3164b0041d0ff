"""The robust fit of a motion.

It is a one-step redescending M-estimator (Hampel, Ronchetti, Rousseeuw and Stahel 1986),
from a start that needs no fit:

1. Reject the points that a tracker has only repeated.
2. Exchange swapped labels back (`swaps`).
3. Reject the points that jump away and back (`jumps`), unless they are real motion
   (`real_motion`).
4. Fit what is left.
5. Give every point a *robust factor* from 0 to 1 on its weight, by its standardised
   residual. A rejected point that the fit explains is readmitted.
6. Fit again, if those factors matter.

The constants are judgements; see the package's docstring.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import binary_opening, uniform_filter1d

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.jumps import find_outliers
from geomstats_splines._motion.neighbours import Neighbours
from geomstats_splines._motion.noise import ROUNDING_VARIANCE, robust_variances
from geomstats_splines._motion.real_motion import fast_limbs, lasting_moves, mostly_outlying
from geomstats_splines._motion.smooth import MotionFit
from geomstats_splines._motion.swaps import Exchange, undo_swaps
from geomstats_splines._motion.tracks import Tracks, norms, running_median, runs
from geomstats_splines._smoothing.differences import median_of_known
from geomstats_splines._smoothing.harm import is_sparse
from geomstats_splines._smoothing.robust import robust_weight
from geomstats_splines._smoothing.series import squared_norms

_MIN_FRAMES = 8
"""With fewer distinct times, a track says too little about its own points to reject any."""

_MIN_REPLICATED_FRAMES = 20
"""The same limit where frames are replicated, and have been checked against each other."""

_MIN_REPLICATES = 3
"""The fewest frames of one time whose median withstands an outlier."""

_FULL_WEIGHT_Z = 4.0
"""A point keeps its whole weight up to this standardised residual."""

_REJECTION_Z = 8.0
"""A point is rejected from this standardised residual on."""

_LOCAL_SCALE_REACH = 5
"""The frames on either side whose median residual shows how well the fit does there."""

_RUN_WINDOW = 5
"""The frames over which squared residuals are averaged, to find runs of small errors."""

_RUN_THRESHOLD = 2.0
"""Where that mean is over this many times its expectation, the points are down-weighted in
proportion."""

_MAX_RUN_INFLATION = 10.0
"""But their weights are divided by no more than this."""

_MIN_RESIDUAL_SHARE = 0.1
"""The share of the noise's variance that a residual is expected to keep in any fit."""

_MIN_KEPT_SHARE = 0.25
"""A landmark that would keep a smaller share of its weight keeps all of it."""

_FROZEN_STEPS = 3
"""A track may be frozen where this many steps in a row are exactly zero."""

_MAX_CHANCE_REPEATS = 0.02
"""That requires under this share of its other steps to be zero, unlike in whole pixels."""

_MIN_NOISE_TO_STEP = 1e-5
"""It also requires noise of over this share of a squared step. Exact data may just rest."""

_NOTABLE_MEAN_CHANGE = 0.02
"""The mean change of the weighted squared residuals that is worth a second fit."""

Smoother = Callable[[Tracks, Array | None], MotionFit]
"""Fits tracks, with the robust factors on their weights, if any."""


class Solution(NamedTuple):
    """A fit, and what the robust loss did to the data.

    Attributes
    ----------
    fit : MotionFit
    robust_factors : array, shape=[n, k]
        The factor on each weight, in the columns in which the points came.
    exchanges : list of Exchange
    """

    fit: MotionFit
    robust_factors: Array
    exchanges: list[Exchange]


def solve(tracks: Tracks, smooth: Smoother, is_robust: bool) -> Solution:
    """Fit the tracks with either loss, so that the direction of time does not matter.

    Ties and near ties about gaps, jumps and labels are settled in order of time. So the
    tracks are always processed in the direction in which their steps grow longer.
    """
    not_frozen = np.ones(1)
    if is_robust:
        not_frozen = _keep_enough(tracks, 1.0 - _frozen_points(tracks))
        tracks = replace(tracks, weights=tracks.weights * not_frozen)
    is_reversed = _slows_down(tracks)
    if is_reversed:
        tracks = _reverse_tracks(tracks)
    solution = _robust_fit(tracks, smooth) if is_robust else _plain_fit(tracks, smooth)
    if is_reversed:
        solution = _reverse_solution(solution)
    exchanges = sorted(solution.exchanges, key=lambda each: (each.start, each.pair))
    return Solution(solution.fit, not_frozen * solution.robust_factors, exchanges)


def replicate_factors(nodes: Array, points: Array, weights: Array) -> Array:
    """Return robust factors from each point's distance to the median of its replicates.

    The arguments have a row for each frame, and ``nodes`` says which share a time.
    """
    factors = np.ones_like(weights)
    rows = np.bincount(nodes)[nodes] >= _MIN_REPLICATES
    if rows.any():
        seen = np.where(weights[rows, :, None] > 0, points[rows], np.nan)
        by_node = pd.DataFrame(seen.reshape(len(seen), -1)).groupby(nodes[rows])
        medians = by_node.transform("median").to_numpy().reshape(seen.shape)
        squares = weights[rows] * squared_norms(seen - medians)
        median_squares = median_of_known(np.where(squares > 0, squares, np.nan))
        distances = np.sqrt(np.nan_to_num(squares / median_squares))
        factors[rows] = robust_weight(distances, _FULL_WEIGHT_Z, _REJECTION_Z)
    return factors


def _plain_fit(tracks: Tracks, smooth: Smoother) -> Solution:
    """Fit the tracks as they are."""
    return Solution(smooth(tracks, None), np.ones_like(tracks.weights), [])


def _robust_fit(tracks: Tracks, smooth: Smoother) -> Solution:
    """Fit the tracks without their outliers and swaps: steps 2 to 6 above."""
    is_replicated = tracks.replicate_scatter is not None
    min_frames = _MIN_REPLICATED_FRAMES if is_replicated else _MIN_FRAMES
    if np.count_nonzero(tracks.seen.any(axis=1)) < min_frames:
        return _plain_fit(tracks, smooth)

    neighbours = Neighbours.of(tracks)
    with_precisions = _with_robust_precisions(tracks)
    columns, exchanges = undo_swaps(with_precisions, neighbours)
    relabelled = np.arange(len(tracks.times))[:, None], columns
    if exchanges:
        tracks = replace(
            tracks, points=tracks.points[relabelled], weights=tracks.weights[relabelled]
        )
        neighbours = Neighbours.of(tracks)
        with_precisions = _with_robust_precisions(tracks)

    outliers = find_outliers(with_precisions, neighbours)
    del with_precisions
    if outliers.any():
        is_real = fast_limbs(tracks, neighbours, outliers) | lasting_moves(tracks, outliers)
        outliers &= ~is_real
        # If most of a frame is outlying, the rest is rejected too until the fit clears it.
        outliers |= tracks.seen & mostly_outlying(tracks, outliers)[:, None]

    factors = _keep_enough(tracks, 1.0 - outliers)
    fit = smooth(tracks, factors)
    if is_sparse(fit.noise, "motion"):  # Quick motion then looks like jumps, so keep all.
        if outliers.any():
            fit = smooth(tracks, None)
        return Solution(fit, np.ones_like(factors), exchanges)

    rejected = factors == 0
    parts = [
        _residual_factors(tracks, fit, rejected, part) for part in tracks.landmark_chunks()
    ]
    new_factors = _keep_enough(tracks, np.hstack(parts))
    if _is_worth_refitting(tracks, fit, factors, new_factors):
        factors = new_factors
        del fit
        fit = smooth(tracks, factors)
    in_given_columns = np.empty_like(factors)
    in_given_columns[relabelled] = factors
    return Solution(fit, in_given_columns, exchanges)


def _with_robust_precisions(tracks: Tracks) -> Tracks:
    """Turn the weights into precisions, by an estimate of the noise that needs no fit."""
    variances = np.maximum(robust_variances(tracks), ROUNDING_VARIANCE)
    return replace(tracks, weights=tracks.weights / variances)


def _keep_enough(tracks: Tracks, factors: Array) -> Array:
    """Return the factors, but with 1 for a landmark that they would leave too little."""
    kept = np.sum(tracks.seen * factors, axis=0)
    needed = np.maximum(_MIN_KEPT_SHARE * tracks.seen.sum(axis=0), 2)
    return np.where(kept >= needed, factors, 1.0)


def _residual_factors(
    tracks: Tracks, fit: MotionFit, rejected: Array, part: slice
) -> Array:
    """Return some landmarks' robust factors, from a fit without the rejected points."""
    dim = tracks.points.shape[2]
    rejected = rejected[:, part]
    fit_variances = fit.variances[0, :, part]
    weights = np.where(tracks.seen[:, part], tracks.weights[:, part], np.nan)
    noise = (fit.noise.variances / fit.noise.inflation)[part] / weights  # Without outliers.
    squares = squared_norms(tracks.points[:, part] - fit.states[0, :, part])
    kept_squares = np.where(rejected | np.isnan(weights), np.nan, squares)

    # The scale of a residual allows for the fit's bias. That is large where the points
    # around have large residuals too, and where the track curves within half a step.
    local_scale = running_median(kept_squares, _LOCAL_SCALE_REACH) / (dim + 1)
    half_steps = np.gradient(tracks.times)[:, None] / 2
    curvature_bias = squared_norms(fit.states[2, :, part]) * half_steps**4
    scale = np.maximum(noise, np.nan_to_num(local_scale)) + curvature_bias

    # The residual of a rejected point is an error of prediction, and has more variance.
    variances = scale + rejected * np.fmin(fit_variances, noise)
    z = np.sqrt(np.nan_to_num(squares / variances))
    factors = robust_weight(z, _FULL_WEIGHT_Z, _REJECTION_Z)
    factors = np.where(rejected, z < _FULL_WEIGHT_Z, factors)

    # A run of small errors bends the fit, so that none of them stands out by itself.
    # If the noise is autocorrelated, its local variances have already allowed for that.
    residual_variances = np.maximum(noise - fit_variances, _MIN_RESIDUAL_SHARE * noise)
    ratios = np.nan_to_num(kept_squares / (dim * residual_variances + curvature_bias))
    mean_ratios = _window_mean(ratios, factors * ~np.isnan(kept_squares))
    inflation = np.clip(mean_ratios / _RUN_THRESHOLD, 1.0, _MAX_RUN_INFLATION)
    factors /= inflation ** (1 - fit.noise.autocorrelation_weight)

    # A rejected run is readmitted whole if its imputation is too uncertain to refute it.
    squared_z = np.nan_to_num(squares / (scale + fit_variances))
    for column, start, stop in zip(*runs(rejected), strict=True):
        if squared_z[start:stop, column].max() < _FULL_WEIGHT_Z**2:
            factors[start:stop, column] = 1.0
    return factors


def _window_mean(values: Array, weights: Array) -> Array:
    """Return the weighted moving average of the values over `_RUN_WINDOW` frames."""
    totals = uniform_filter1d(weights * values, _RUN_WINDOW, axis=0, mode="constant")
    counts = uniform_filter1d(weights, _RUN_WINDOW, axis=0, mode="constant")
    return totals / np.maximum(counts, 1 / _RUN_WINDOW)


def _is_worth_refitting(tracks: Tracks, fit: MotionFit, old: Array, new: Array) -> bool:
    """Tell whether new robust factors change the weighted squared residuals notably."""
    changes = np.abs(new - old)
    changes *= (
        squared_norms(tracks.points - fit.states[0])
        * tracks.weights
        / np.maximum(fit.noise.baseline, ROUNDING_VARIANCE)
    )
    # By chance alone, the largest of N squared normal variables is about 2 log N.
    exceeds_chance = changes.max() > 2 * np.log(changes.size)
    return bool(exceeds_chance or changes.mean() > _NOTABLE_MEAN_CHANGE)


def _frozen_points(tracks: Tracks) -> Array:
    """Tell which points exactly repeat another, in a track whose noise rules that out."""
    frozen = np.zeros_like(tracks.seen)
    has_step = tracks.seen[1:] & tracks.seen[:-1]
    squared_steps = squared_norms(np.diff(tracks.points, axis=0))
    is_zero = has_step & (squared_steps == 0)
    in_run = binary_opening(is_zero, np.ones((_FROZEN_STEPS, 1)))
    if not in_run.any():
        return frozen

    noise = robust_variances(tracks) / tracks.typical_weights
    median_steps = median_of_known(np.where(has_step & ~is_zero, squared_steps, np.nan))
    n_other_zeros = np.sum(is_zero & ~in_run, axis=0)
    n_other_steps = np.sum(has_step & ~in_run, axis=0)
    seldom_repeats = n_other_zeros < _MAX_CHANCE_REPEATS * n_other_steps
    in_run &= seldom_repeats & (noise > _MIN_NOISE_TO_STEP * median_steps)

    known_steps = np.where(has_step, squared_steps, np.inf)
    padded = np.pad(known_steps, [(1, 1), (0, 0)], constant_values=np.inf)
    for landmark, start, stop in zip(*runs(in_run), strict=True):
        step_in, step_out = padded[[start, stop + 1], landmark]
        if max(step_in, step_out) <= noise[landmark]:
            continue  # The landmark merely rests.
        # Keep the one point of the run that joins the track by the shorter step.
        if step_in <= step_out:
            frozen[start + 1 : stop + 1, landmark] = True
        else:
            frozen[start:stop, landmark] = True
    return frozen


def _slows_down(tracks: Tracks) -> bool:
    """Tell whether the total length of a step has a falling linear trend."""
    steps = norms(np.diff(tracks.points, axis=0))
    lengths = np.sum(steps, axis=1, where=tracks.seen[1:] & tracks.seen[:-1])
    return bool(lengths @ np.linspace(-1, 1, len(lengths)) < 0)


def _reverse_tracks(tracks: Tracks) -> Tracks:
    """Return the tracks with time running backwards."""
    return replace(
        tracks,
        times=1 - tracks.times[::-1],
        points=tracks.points[::-1].copy(),
        weights=tracks.weights[::-1].copy(),
    )


def _reverse_solution(solution: Solution) -> Solution:
    """Return the solution with time running backwards. This overwrites its velocities."""
    fit, factors, exchanges = solution
    fit.states[1] *= -1
    spline = fit.equivalent_spline
    fit = fit._replace(
        states=fit.states[:, ::-1],
        variances=fit.variances[:, ::-1],
        equivalent_spline=spline._replace(weights=spline.weights[::-1]),
    )
    n_nodes = len(factors)
    exchanges = [
        exchange._replace(start=n_nodes - exchange.stop, stop=n_nodes - exchange.start)
        for exchange in exchanges
    ]
    return Solution(fit, factors[::-1], exchanges)
