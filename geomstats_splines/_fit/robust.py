"""The robust loss: iteratively reweighted least squares, with a weight for each frame.

The start rejects frames that are far from their neighbours in time. Each round then weighs
every frame by its studentised leave-one-out residual. A spline also misses good frames, at
steps, sharp turns and ends. Such a frame lies on a smooth run with its neighbours, and an
outlier does not, so a residual counts only as far as no such run explains it.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_opening, maximum_filter1d, median_filter

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import compose, observation, option
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.loop import Problem, Unwrapping
from geomstats_splines._fit.tuning import Solution, Stage
from geomstats_splines._smoothing.robust import robust_weight, unexplained
from geomstats_splines._smoothing.series import Series, squared_norms, untransported
from geomstats_splines._spaces.geometry import Geometry

_LAGS = 5
"""The neighbours on each side that the start compares a frame with. A burst of up to this
many like frames is outnumbered by them."""

_WINDOW = 9
"""The frames whose median residual is the local scale: twice a burst, less one."""

_TRUSTED, _REJECTED = 3.0, 6.0
"""The weight falls from 1 to 0 between these many standard deviations of a residual's
length. Gaussian noise exceeds the first once in 700 frames."""

_LEAST_TRUSTED, _LEAST_REJECTED = 1.5, 3.0
"""The least of those limits, in median lengths. In many dimensions the lengths hardly vary,
and a frame with slightly more noise would be rejected."""

_MAD_TO_DEVIATION = 1.4826

_BETWEEN = 0.8
"""A frame is on the way between its neighbours if neither is further from it than this
share of their own distance."""

_EXCUSED_STEP = 0.35
"""The share of a step up to which speed or a poor fit nearby excuses a residual."""

_LEAP, _LONG_STEP = 100, 0.97
"""A leap is this many times the quantile of the steps that this second number gives."""

_LONGEST_STRAY = 3
"""More fixes than this between two leaps are a part of the track."""

_SETTLED = 0.05
"""Weights that change by less than this have settled."""


def _limits(lengths: Array, dim: float) -> tuple[float, float]:
    """Return, as multiples of the median length, where the weight leaves 1 and reaches 0.

    For Gaussian noise the power 2/3 of a length is nearly normal, with a spread that
    the dimension sets (Wilson and Hilferty 1931). Anisotropic noise spreads more.
    """
    roots = lengths ** (2 / 3)
    middle = np.median(roots)
    deviation = _MAD_TO_DEVIATION * np.median(np.abs(roots - middle))
    isotropic = np.sqrt(2 / (9 * dim)) / (1 - 2 / (9 * dim))
    spread = max(deviation / middle if middle > 0 else 0.0, isotropic)
    trusted = max((1 + _TRUSTED * spread) ** 1.5, _LEAST_TRUSTED)
    return trusted, max((1 + _REJECTED * spread) ** 1.5, _LEAST_REJECTED)


def _fresh(points: Array) -> Array:
    """Tell which frames show the noise: not those that a frozen instrument repeats."""
    moves = np.r_[True, np.any(points[1:] != points[:-1], axis=1), True]
    fresh = binary_opening(moves[1:] & moves[:-1], np.ones(_LAGS))
    is_partly_frozen = _WINDOW <= fresh.sum() < 0.9 * len(points)
    return fresh if is_partly_frozen else np.ones(len(points), bool)


def _typical(lengths: Array, steps: Array, geometry: Geometry) -> float:
    """Return the median length, unless it is only the computation's own error."""
    floor = np.clip(1e-6 * np.median(steps), 1e-12 * geometry.unit, 1e-7 * geometry.unit)
    return float(max(np.median(lengths), floor))


def isolated(geometry: Geometry, points: Array) -> Array:
    """Tell which points are far from their neighbours in time. It needs no fit."""
    count = len(points)
    if count <= _LAGS:
        return np.zeros(count, dtype=bool)
    gaps = np.full((count, 2 * _LAGS), np.nan)
    for lag in range(1, _LAGS + 1):
        with np.errstate(all="ignore"):
            apart = np.nan_to_num(geometry.dist(points[lag:], points[:-lag]), nan=np.inf)
        gaps[lag:, lag - 1] = gaps[:-lag, -lag] = apart
    ranked, known = np.sort(gaps, axis=1), np.sum(~np.isnan(gaps), axis=1)
    # The second nearest shows single outliers, and the middle one bursts of like frames.
    lengths = np.array([ranked[:, 1], ranked[np.arange(count), (known - 1) // 2]])
    limits, fresh = (
        median_filter(lengths, (1, 2 * _WINDOW + 1), mode="mirror"),
        _fresh(points),
    )
    for limit, own in zip(limits, lengths[:, fresh], strict=True):
        np.maximum(limit, _typical(own, own, geometry), out=limit)
    limits *= 2 + 2 / geometry.dim  # Distances vary more in few dimensions.
    across = np.r_[np.nan, gaps[2:, 1], np.nan]
    is_between = np.maximum(gaps[:, 0], gaps[:, -1]) <= _BETWEEN * across
    is_passing = is_between & (across > limits[0])
    return ~(np.all(lengths <= limits, axis=0) | is_passing)


def _weighted(problem: Problem, factors: Array) -> Problem:
    """Return the problem with these robust factors, unless they leave too little to fit."""
    data, nodes, penalty = problem.data, problem.grid.nodes, problem.spline.penalty
    pieces = penalty.piece_of(data.times)
    is_emptied = np.bincount(pieces, factors > 0.5) == 0
    factors = np.where(is_emptied[pieces], 1.0, factors)
    kept, least = factors > 0.5, max(problem.spline.order, 2)
    enough = len(np.unique(nodes[kept])) >= min(least + 1, len(np.unique(nodes)))
    if enough and np.all(data.seen[kept].sum(axis=0) >= least):
        return replace(problem, weights=data.weights * factors)
    return problem


class Leaps(Stage):
    """Leaves out the few fixes between leaps, which would flatten a track, and says so."""

    def start(self, problem: Problem, points: Array) -> Problem:
        """Drop what lies between two leaps, or between one and an end."""
        steps = problem.data.geometry.dist(points[1:], points[:-1])
        leaps = np.flatnonzero(steps > _LEAP * (np.quantile(steps, _LONG_STEP) or np.inf))
        factors = np.ones(len(points))
        for start, stop in pairwise([0, *(leaps + 1), len(points)] if len(leaps) else []):
            factors[start:stop] = stop - start > _LONGEST_STRAY
        if len(rows := problem.data.rows[factors == 0]):
            template = (
                "{row} lies over {leap} times as far from its neighbours as the longest "
                "usual step. All {count} such are left out. To reject smaller outliers "
                "too, use {robust}."
            )
            row, robust = observation(rows.min(), capital=True), option("loss", "robust")
            warn(compose(template, row=row, leap=_LEAP, count=len(rows), robust=robust))
        return _weighted(problem, factors)


class Robust(Stage):
    """Puts a factor from 0 to 1 on each observation's weight."""

    reweighs = True

    def start(self, problem: Problem, points: Array) -> Problem:
        """Judge each point by its neighbours."""
        return _weighted(problem, 1.0 - isolated(problem.data.geometry, points))

    def revise(self, problem: Problem, base: Unwrapping) -> tuple[Problem, bool]:
        """Judge each point by the fit without it."""
        following = _weighted(problem, _robust_factors(problem, base))
        return following, bool(np.abs(following.trust - problem.trust).max() < _SETTLED)

    def finish(self, solution: Solution) -> Solution:
        """Warn of outliers that are left."""
        problem, base = solution.fit.problem, solution.fit.base
        residuals = base.rolling.vectors(base.offsets[:, 0], problem.grid.nodes)
        problem.data.geometry.check_trust(residuals, problem.trust)
        return solution


def _robust_factors(problem: Problem, base: Unwrapping) -> Array:
    """Return factors from 0 to 1, from each frame's studentised leave-one-out residual."""
    data, geometry, series = problem.data, problem.data.geometry, problem.channels(base)
    given, before = data.weights[:, None] * data.seen, problem.trust
    residuals, precision = problem.channel_smoother.leave_one_out(series)
    squares = squared_norms(residuals) * data.seen
    studentised = squares * (given / given.max()) * (precision / (given + precision))
    lengths = np.sqrt(studentised.sum(axis=1) / data.seen.mean(axis=1))
    fresh = _fresh(data.points)
    trusted, rejected = _limits(lengths[fresh], geometry.dim)
    ratios = lengths / _local_scale(lengths, before > 0.5, fresh, series, geometry)
    if len(suspects := np.flatnonzero(ratios > trusted)):
        flat, misses = untransported(problem.series(base)), np.sqrt(squares.sum(axis=1))
        ratios[suspects] *= unexplained(flat, suspects, misses[suspects], np.median(misses))
    factors = robust_weight(ratios, trusted, rejected)
    # An outlier that still pulls the curve makes its neighbours look bad: it goes first.
    pulls = ratios * before
    worst = maximum_filter1d(pulls, _LAGS)
    waits = (pulls < worst) & (worst > trusted)
    return np.where(waits, np.maximum(factors, before), factors)


def _local_scale(
    lengths: Array, trusted: Array, fresh: Array, series: Series, geometry: Geometry
) -> Array:
    """Return the usual length of a residual near each frame.

    It is larger where the neighbours' residuals are, and where the curve is fast.
    """
    chords = squared_norms(series.path.arrivals[:-1] + series.path.steps[1:]).sum(axis=1)
    typical = _typical(lengths[fresh], np.sqrt(np.append(chords, 0.0)), geometry)
    local = median_filter(lengths[trusted], _WINDOW, mode="mirror")
    local = np.interp(np.arange(len(lengths)), np.flatnonzero(trusted), local)
    pace = np.sqrt(np.pad(chords, 1)[series.nodes] / 4 + typical**2)
    usual = float(np.median(pace[fresh]))
    excused = np.maximum(local, typical * pace / usual)
    step = np.maximum(median_filter(pace, _WINDOW, mode="mirror"), usual)
    return np.clip(excused, typical, np.maximum(2 * typical, _EXCUSED_STEP * step))
