"""The robust loss: an M-estimator, fitted by iteratively reweighted least squares.

Each observation's weight is multiplied by

    robust_weight(|studentised leave-one-out residual| / local scale),

which falls from 1 to 0. A redescending weight needs a resistant start, so the first round
rejects the observations that are far from their neighbours in time, without any fit. A
residual counts only as far as no smooth run of neighbours explains it: see
`_smoothing.robust`.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_opening, maximum_filter1d, median_filter

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import compose, observation, option
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.loop import Problem, Unwrapping
from geomstats_splines._fit.tuning import Solution, Stage
from geomstats_splines._smoothing.robust import opened, robust_weight, unexplained_share
from geomstats_splines._smoothing.series import Series, squared_norms, untransported
from geomstats_splines._spaces.geometry import Geometry

KEPT = 0.5
"""An observation counts as kept if it has more than this share of its given weight."""

_N_NEIGHBOURS = 5
"""The neighbours on each side that the start compares an observation with. They outnumber
a burst of up to this many like outliers."""

_SCALE_WINDOW = 2 * _N_NEIGHBOURS - 1
"""The observations whose median residual is the local scale."""

_FULL_WEIGHT_Z = 3.0
"""The weight is 1 up to this many standard deviations of a residual's length. Gaussian
noise exceeds it once in 700 observations."""

_ZERO_WEIGHT_Z = 6.0
"""The weight is 0 from this many on."""

_LEAST_FULL_WEIGHT_RATIO = 1.5
"""The weight is 1 up to at least this many median lengths. In many dimensions the lengths
hardly vary, and an observation with slightly more noise would be down-weighted."""

_LEAST_ZERO_WEIGHT_RATIO = 3.0
"""Likewise, it is not 0 before this many."""

_MAD_TO_DEVIATION = 1.4826
"""The standard deviation of a normal law over its median absolute deviation."""

_BETWEEN_SHARE = 0.8
"""An observation is in transit between its neighbours if neither is further from it than
this share of their own distance. Steady motion gives a half."""

_LARGEST_SCALE_IN_STEPS = 0.35
"""Fast motion or a poor fit nearby may raise the local scale to this share of a step. It
was chosen on simulations."""

_PARTLY_FROZEN_SHARE = 0.9
"""An instrument froze for a while if less than this share of the observations are new."""

_STEP_PRECISION = 1e-6
"""Residuals below this share of a step are the error of the computation."""

_SCALE_FLOORS = 1e-12, 1e-7
"""The range, in units, to which that floor of the scale is held."""

_GROSS_STEPS = 100
"""Without the robust loss, a tension fit rejects an isolated point only if its neighbours
are this many long steps away. The value is a judgement."""

_LONG_STEP_QUANTILE = 0.97
"""This quantile of the steps is a long step."""

_WEIGHT_TOLERANCE = 0.05
"""The reweighting has converged when no factor changes by this much."""


class Robust(Stage):
    """Puts a factor from 0 to 1 on each observation's weight."""

    reweighs = True

    def start(self, problem: Problem, points: Array) -> Problem:
        """Reject the points that are far from their neighbours."""
        return _reweighted(problem, 1.0 - isolated(problem.data.geometry, points))

    def revise(self, problem: Problem, base: Unwrapping) -> tuple[Problem, bool]:
        """Weigh each point by its residual from the fit without it."""
        following = _reweighted(problem, _robust_factors(problem, base))
        change = np.abs(following.robust_factors - problem.robust_factors).max()
        return following, bool(change < _WEIGHT_TOLERANCE)

    def finish(self, solution: Solution) -> Solution:
        """Warn of outliers that are left."""
        problem, base = solution.fit.problem, solution.fit.base
        residuals = base.rolling.vectors(base.offsets[:, 0], problem.grid.nodes)
        problem.data.geometry.check_robust_weights(residuals, problem.robust_factors)
        return solution


class GrossOutliers(Stage):
    """The robust loss's start alone, for outliers that would flatten a tension spline."""

    def start(self, problem: Problem, points: Array) -> Problem:
        """Reject the points that are extremely far from their neighbours, and warn."""
        geometry = problem.data.geometry
        steps = geometry.dist(points[1:], points[:-1])
        limit = _GROSS_STEPS * np.quantile(steps, _LONG_STEP_QUANTILE)
        if not steps.max() > limit > 0:
            return problem
        is_outlier = isolated(geometry, points, at_least=limit)
        rows = problem.data.rows[is_outlier]
        if len(rows):
            message = compose(
                "{row} lies over {ratio} times as far from its neighbours as the longest "
                "usual step. All {count} such are left out. To reject smaller outliers "
                "too, use {robust}.",
                row=observation(rows.min(), capital=True),
                ratio=_GROSS_STEPS,
                count=len(rows),
                robust=option("loss", "robust"),
            )
            warn(message)
        return _reweighted(problem, 1.0 - is_outlier)


def _reweighted(problem: Problem, factors: Array) -> Problem:
    """Return the problem with these robust factors, unless they leave too little to fit."""
    data, nodes = problem.data, problem.grid.nodes
    pieces = problem.spline.penalty.piece_of(data.times)
    is_emptied = np.bincount(pieces, factors > KEPT) == 0
    factors = np.where(is_emptied[pieces], 1.0, factors)

    kept = factors > KEPT
    fewest = max(problem.spline.order, 2)
    has_times = len(np.unique(nodes[kept])) >= min(fewest + 1, len(np.unique(nodes)))
    has_channels = np.all(data.seen[kept].sum(axis=0) >= fewest)
    if has_times and has_channels:
        return replace(problem, weights=data.weights * factors)
    return problem


def isolated(geometry: Geometry, points: Array, at_least: float = 0.0) -> Array:
    """Tell which points are far from their neighbours in time, and ``at_least`` this far.

    It needs no fit.
    """
    count = len(points)
    if count <= _N_NEIGHBOURS:
        return np.zeros(count, dtype=bool)
    distances = _distances_to_neighbours(geometry, points)
    ranked = np.sort(distances, axis=1)
    n_known = np.sum(~np.isnan(distances), axis=1)
    # The second nearest shows single outliers, and the median shows bursts of like ones.
    second_nearest = ranked[:, 1]
    median = ranked[np.arange(count), (n_known - 1) // 2]
    lengths = np.array([second_nearest, median])

    limits = median_filter(lengths, (1, 2 * _SCALE_WINDOW + 1), mode="mirror")
    shows_noise = is_new(points)
    for limit, own in zip(limits, lengths[:, shows_noise], strict=True):
        np.maximum(limit, _median_length(own, own, geometry), out=limit)
    limits *= 2 + 2 / geometry.dim  # Distances vary more in few dimensions.
    is_near = np.all(lengths <= np.maximum(limits, at_least), axis=0)

    # A point half way through a quick move is far from all others, but is no outlier.
    across = np.r_[np.nan, distances[2:, 1], np.nan]
    further_neighbour = np.maximum(distances[:, 0], distances[:, -1])
    is_in_transit = (further_neighbour <= _BETWEEN_SHARE * across) & (across > limits[0])
    return ~(is_near | is_in_transit)


def _distances_to_neighbours(geometry: Geometry, points: Array) -> Array:
    """Return distances to earlier and later points; NaN beyond the ends.

    Column ``lag - 1`` looks back by ``lag``, and column ``-lag`` looks ahead.
    """
    distances = np.full((len(points), 2 * _N_NEIGHBOURS), np.nan)
    for lag in range(1, _N_NEIGHBOURS + 1):
        with np.errstate(all="ignore"):
            apart = np.nan_to_num(geometry.dist(points[lag:], points[:-lag]), nan=np.inf)
        distances[lag:, lag - 1] = apart
        distances[:-lag, -lag] = apart
    return distances


def is_new(points: Array) -> Array:
    """Tell which points show the noise: not those that a frozen instrument repeats."""
    moves = np.r_[True, np.any(points[1:] != points[:-1], axis=1), True]
    shows_noise = binary_opening(moves[1:] & moves[:-1], np.ones(_N_NEIGHBOURS))
    is_partly_frozen = (
        _SCALE_WINDOW <= shows_noise.sum() < _PARTLY_FROZEN_SHARE * len(points)
    )
    return shows_noise if is_partly_frozen else np.ones(len(points), bool)


def _median_length(lengths: Array, steps: Array, geometry: Geometry) -> float:
    """Return the median length, or the error of the computation if that is larger."""
    lowest, highest = np.multiply(_SCALE_FLOORS, geometry.unit)
    floor = np.clip(_STEP_PRECISION * np.median(steps), lowest, highest)
    return float(max(np.median(lengths), floor))


def _robust_factors(problem: Problem, base: Unwrapping) -> Array:
    """Return factors from 0 to 1, from the studentised leave-one-out residuals."""
    data, geometry = problem.data, problem.data.geometry
    series = problem.channels(base)
    previous = problem.robust_factors

    residuals, precision = problem.channel_smoother.leave_one_out(series)
    given = data.weights[:, None] * data.seen
    squares = squared_norms(residuals) * data.seen
    # A leave-one-out residual has the variance 1 / weight + 1 / precision.
    studentised = squares * (given / given.max()) * (precision / (given + precision))
    lengths = np.sqrt(studentised.sum(axis=1) / data.seen.mean(axis=1))

    shows_noise = is_new(data.points)
    full_weight, zero_weight = _tuning_constants(lengths[shows_noise], geometry.dim)
    ratios = lengths / _local_scale(lengths, previous > KEPT, shows_noise, series, geometry)
    suspects = np.flatnonzero(ratios > full_weight)
    if len(suspects):
        flat = opened(untransported(problem.series(base)), problem.spline.closed)
        raw = np.sqrt(squares.sum(axis=1))
        ratios[suspects] *= unexplained_share(
            flat.series, suspects + flat.margin, raw[suspects], np.median(raw)
        )
    factors = robust_weight(ratios, full_weight, zero_weight)

    # An outlier that still pulls the curve gives its neighbours large residuals too. So in
    # each round only the most influential observation of a neighbourhood loses weight.
    influences = ratios * previous
    largest = maximum_filter1d(influences, _N_NEIGHBOURS)
    must_wait = (influences < largest) & (largest > full_weight)
    return np.where(must_wait, np.maximum(factors, previous), factors)


def _tuning_constants(lengths: Array, dim: float) -> tuple[float, float]:
    """Return, as multiples of the median length, where the weight leaves 1 and reaches 0.

    For Gaussian noise the power 2/3 of a length is nearly normal, with a coefficient of
    variation that the dimension sets (Wilson and Hilferty 1931). Anisotropic noise varies
    more, so the coefficient is also estimated from the lengths.
    """
    roots = lengths ** (2 / 3)
    median = np.median(roots)
    deviation = _MAD_TO_DEVIATION * np.median(np.abs(roots - median))
    isotropic = np.sqrt(2 / (9 * dim)) / (1 - 2 / (9 * dim))
    variation = max(deviation / median if median > 0 else 0.0, isotropic)
    full_weight = (1 + _FULL_WEIGHT_Z * variation) ** (3 / 2)
    zero_weight = (1 + _ZERO_WEIGHT_Z * variation) ** (3 / 2)
    return (
        max(full_weight, _LEAST_FULL_WEIGHT_RATIO),
        max(zero_weight, _LEAST_ZERO_WEIGHT_RATIO),
    )


def _local_scale(
    lengths: Array, is_kept: Array, shows_noise: Array, series: Series, geometry: Geometry
) -> Array:
    """Return the usual length of a residual near each observation.

    It is the median of all, raised where the neighbours' residuals are larger and where the
    curve is fast, since a spline's bias is larger there.
    """
    two_steps = series.path.arrivals[:-1] + series.path.steps[1:]
    squared_chords = squared_norms(two_steps).sum(axis=1)
    chords = np.sqrt(np.append(squared_chords, 0.0))
    overall = _median_length(lengths[shows_noise], chords, geometry)

    running = median_filter(lengths[is_kept], _SCALE_WINDOW, mode="mirror")
    running = np.interp(np.arange(len(lengths)), np.flatnonzero(is_kept), running)
    # Steps that are shorter than the noise count as that long.
    steps = np.sqrt(np.pad(squared_chords, 1)[series.nodes] / 4 + overall**2)
    usual_step = float(np.median(steps[shows_noise]))
    raised = np.maximum(running, overall * steps / usual_step)

    local_step = np.maximum(median_filter(steps, _SCALE_WINDOW, mode="mirror"), usual_step)
    largest = np.maximum(2 * overall, _LARGEST_SCALE_IN_STEPS * local_step)
    return np.clip(raised, overall, largest)
