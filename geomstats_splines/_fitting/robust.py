"""Weights that distrust outlying frames."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_opening, maximum_filter1d, median_filter

from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.loop import Problem, Unwrapping
from geomstats_splines._fitting.stage import Solution, Stage
from geomstats_splines._smoothing.chart import untransported
from geomstats_splines._smoothing.differences import difference_weights
from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._unwrapping.geometry import Geometry

_LAGS = 5
_WINDOW = 9
_LEAP = 100
_SETTLED = 0.05
"""Factors that change by less than this have settled."""


def _cutoffs(lengths: Array, dim: float) -> tuple[float, float]:
    """Return, as multiples of the median length, where distrust begins and is complete.

    For Gaussian noise the power 2/3 of a length is nearly normal, with a spread that
    the dimension sets (Wilson and Hilferty 1931). Anisotropic noise spreads more.
    """
    roots = lengths ** (2 / 3)
    middle = np.median(roots)
    measured = 1.4826 * np.median(np.abs(roots - middle)) / middle if middle > 0 else 0.0
    spread = max(measured, np.sqrt(2 / (9 * dim)) / (1 - 2 / (9 * dim)))
    return max((1 + 3 * spread) ** 1.5, 1.5), max((1 + 6 * spread) ** 1.5, 3.0)


def _measuring(points: Array) -> Array:
    """Tell which frames show the noise: not those that a frozen instrument repeats."""
    moves = np.r_[True, np.any(points[1:] != points[:-1], axis=1), True]
    fresh = binary_opening(moves[1:] & moves[:-1], np.ones(_LAGS))
    return (
        fresh if _WINDOW <= fresh.sum() < 0.9 * len(points) else np.ones(len(points), bool)
    )


def _typical(lengths: Array, steps: Array, geometry: Geometry) -> float:
    """Return the median length, unless it is only the computation's own error."""
    floor = np.clip(1e-6 * np.median(steps), 1e-12 * geometry.unit, 1e-7 * geometry.unit)
    return float(max(np.median(lengths), floor))


def _first_trust(geometry: Geometry, points: Array) -> Array:
    """Distrust points that are far from their neighbours in time."""
    count = len(points)
    if count <= _LAGS:
        return np.ones(count)
    gaps = np.full((count, 2 * _LAGS), np.nan)
    for lag in range(1, _LAGS + 1):
        with np.errstate(all="ignore"):
            apart = np.nan_to_num(geometry.dist(points[lag:], points[:-lag]), nan=np.inf)
        gaps[lag:, lag - 1] = gaps[:-lag, -lag] = apart
    ranked, known = np.sort(gaps, axis=1), np.sum(~np.isnan(gaps), axis=1)
    near, fresh = np.ones(count, dtype=bool), _measuring(points)
    # The second nearest shows small glitches, and the middle one bursts of like frames.
    for lengths in (ranked[:, 1], ranked[np.arange(count), (known - 1) // 2]):
        local = median_filter(lengths, 2 * _WINDOW + 1, mode="mirror")
        usual = np.maximum(local, _typical(lengths[fresh], lengths[fresh], geometry))
        near &= lengths <= (2 + 2 / geometry.dim) * usual
    # A point halfway between its two neighbours is part of a fast passage.
    across = np.r_[np.nan, gaps[2:, 1], np.nan]
    return (near | (np.maximum(gaps[:, 0], gaps[:, -1]) <= 0.8 * across)).astype(float)


def _weighted(problem: Problem, factors: Array) -> Problem:
    """Return the problem with these robust factors, unless they leave too little to fit."""
    data, nodes, kept = problem.data, problem.grid.nodes, factors > 0.5
    least = max(problem.spline.order, 2)
    enough = len(np.unique(nodes[kept])) >= min(least + 1, len(np.unique(nodes)))
    if enough and np.all(data.seen[kept].sum(axis=0) >= least):
        return replace(problem, weights=data.weights * factors)
    return problem


class Strays(Stage):
    """Leaves out up to three fixes in a row that would flatten a track, and says so."""

    def start(self, problem: Problem, points: Array) -> Problem:
        """Drop what lies between two leaps, or between one and an end."""
        steps = problem.data.geometry.dist(points[1:], points[:-1])
        leaps = np.flatnonzero(steps > _LEAP * (np.quantile(steps, 0.97) or np.inf))
        factors = np.ones(len(points))
        for start, stop in pairwise([0, *(leaps + 1), len(points)] if len(leaps) else []):
            factors[start:stop] = stop - start > 3
        if len(rows := problem.data.rows[factors == 0]):
            warn(
                f"Observation {rows.min()} lies over {_LEAP} times as far from its "
                f"neighbours as the longest usual step. All {len(rows)} such are left out. "
                'To distrust smaller errors too, use loss="robust".'
            )
        return _weighted(problem, factors)


class Robust(Stage):
    """Puts a factor from 0 to 1 on each observation's weight."""

    reweighs = True

    def start(self, problem: Problem, points: Array) -> Problem:
        """Judge each point by its neighbours."""
        return _weighted(problem, _first_trust(problem.data.geometry, points))

    def revise(self, problem: Problem, base: Unwrapping) -> tuple[Problem, bool]:
        """Judge each point by the fit without it."""
        following = _weighted(problem, _trust(problem, base, problem.trust))
        return following, bool(np.abs(following.trust - problem.trust).max() < _SETTLED)

    def finish(self, solution: Solution) -> Solution:
        """Warn of outliers that are left."""
        problem, base = solution.fit.problem, solution.fit.base
        residuals = base.rolling.vectors(base.offsets[:, 0], problem.grid.nodes)
        problem.data.geometry.check_trust(residuals, problem.trust)
        return solution


def _trust(problem: Problem, base: Unwrapping, before: Array) -> Array:
    """Return factors from 0 to 1, from each frame's studentised leave-one-out residual.

    ``before`` holds the factors that the problem's weights contain.
    """
    data, geometry, series = problem.data, problem.data.geometry, problem.channels(base)
    given = data.weights[:, None] * data.seen
    residuals, precision = problem.channel_smoother.leave_one_out(series)
    scores = (
        squared_norms(residuals) * (given / given.max()) * (precision / (given + precision))
    )
    lengths = np.sqrt(scores.sum(axis=1) / (given > 0).mean(axis=1))
    fresh = _measuring(data.points)
    begin, end = _cutoffs(lengths[fresh], geometry.dim)
    ratio = lengths / _expected(lengths, before > 0.5, fresh, series, geometry)
    if ratio.max() > begin:
        ratio[_on_course(problem.series(base))] = 0.0
    excess = np.clip((ratio - begin) / (end - begin), 0.0, 1.0)
    factors = (begin / np.maximum(ratio, begin)) ** 2 * (1 - excess) ** 2 * (1 + 2 * excess)
    # An outlier that still pulls the curve makes its neighbours look bad: it goes first.
    worst = maximum_filter1d(ratio * before, 5)
    return np.where(
        ratio * before < worst, np.maximum(factors, before * (worst > begin)), factors
    )


def _on_course(series: Series) -> Array:
    """Tell which frames lie where those on one side lead, far more nearly than a line.

    A spline misses such frames of precise data, above all at the ends, by its own fault.
    """
    if series.tied or len(series.nodes) < 6:
        return np.zeros(len(series.nodes), dtype=bool)
    values = untransported(series).path.unrolled()[series.nodes] + series.offsets

    def misses(order: int) -> list[Array]:
        """Return by how much polynomials miss the first and last frame of each window."""
        weights = difference_weights(series.times[series.nodes], order)
        parts = (w[:, None] * values[i : i + len(w), 0] for i, w in enumerate(weights))
        squares = squared_norms(np.asarray(sum(parts)))
        return [squares / weights[end] ** 2 for end in (0, -1)]

    # A line and a cubic miss an outlier alike.
    lines, cubics = misses(2), misses(4)
    ahead, behind = cubics[0] < 0.1 * lines[0][:-2], cubics[1] < 0.1 * lines[1][2:]
    # Noise may lead to an outlier by chance, but seldom to its neighbour as well.
    ahead, behind = ahead[:-1] & ahead[1:], behind[:-1] & behind[1:]
    return np.asarray(np.pad(ahead, (0, 5)) | np.pad(behind, (5, 0)))


def _expected(
    lengths: Array, trusted: Array, fresh: Array, series: Series, geometry: Geometry
) -> Array:
    """Return the usual length of a residual near each frame.

    The spline also misses good frames where the curve is fast or turns sharply. That
    shows in the neighbours and in the speed, and excuses a part of one step at most.
    """
    chords = squared_norms(series.path.arrivals[:-1] + series.path.steps[1:]).sum(axis=1)
    typical = _typical(lengths[fresh], np.sqrt(np.append(chords, 0.0)), geometry)
    local = median_filter(lengths[trusted], _WINDOW, mode="mirror")
    local = np.interp(np.arange(len(lengths)), np.flatnonzero(trusted), local)
    pace = np.sqrt(np.pad(chords, 1)[series.nodes] / 4 + typical**2)
    usual = float(np.median(pace[fresh]))
    excused = np.maximum(local, typical * pace / usual)
    return np.clip(excused, typical, max(2 * typical, 0.35 * usual))
