"""Diagnostics of a finished fit.

Each warning names a cause and a remedy, and none advises an option that is already set.
The fit is checked for, in this order: a wrong fixed point, misleading time stamps, frames
that are too sparse, a gross outlier, a jump, oversmoothing, outliers that may be real, and
autocorrelated noise.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import Message, compose, named, observation, option
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.design import merged_frames
from geomstats_splines._fit.loop import Problem
from geomstats_splines._fit.options import Options
from geomstats_splines._fit.robust import KEPT, is_new
from geomstats_splines._fit.tuning import Solution, Stage
from geomstats_splines._smoothing import harm
from geomstats_splines._smoothing.jumps import (
    SHORTEST_PIECE,
    are_within_jumps,
    blurred_jumps,
)
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.robust import flat_values, gross_outlier, opened
from geomstats_splines._smoothing.series import (
    Series,
    flat_for_scoring,
    squared_norms,
    total_by_node,
    untransported,
)
from geomstats_splines._smoothing.stamps import advances_within_ties

_WRONG_FIXED_POINT = 0.1
"""In units. A curve whose residuals have trebled in variance, and grown by this much, has
converged to a wrong fixed point."""

_FOLLOWS_NOISE = 0.12
"""A fit that follows autocorrelated noise has at least this mean leverage."""

_INTERPOLATES = 0.97
"""With this mean leverage a fit is as good as its data, and can do no harm."""

_ROUNDING = 1e-9
"""In units. Shorter distances are rounding errors."""

_STEPS_FOR_A_MEDIAN = 1000

_HELD_SHARE = 0.4
"""Measurements are held if this share of the frames repeat the one before. Holding each for
two frames gives a half."""

_FEWEST_MEASUREMENTS = 10
"""Fewer distinct values are the levels of a signal, not held measurements."""

_STANDS_OUT = 2.0
"""A clear jump or outlier leaves a residual of over this many times their median length."""

_BLURRED = 8.0
"""A fit has blurred a jump if the squared residuals of the eight rows around it add up to
this many squared median steps. Noise alone gives about four."""

_GOOD_IN_SPITE_OF_JUMPS = 1 / harm.HARMFUL
"""A fit whose error is under this share of the data's has done well in spite of a jump. It
is as clearly better than its data as an oversmoothed fit is worse."""

_FOLLOWS_CLOSELY = 0.6
"""The mean leverage from which a fit follows its data closely. A cubic that is chosen for
steps of 10 to 500 times the noise has 0.2 to 0.5."""

_REMEDIES: dict[str, tuple[str, Any]] = {
    "adaptive": ("adaptive", True),
    "auto": ("smoothing", "auto"),
    "breaks": ("breaks", "auto"),
    "cutoff": ("cutoff", ...),
    "squared": ("loss", "squared"),
}


@dataclass
class Diagnostics(Stage):
    """Says where the curve cannot be relied on."""

    options: Options

    def finish(self, solution: Solution) -> Solution:
        """Warn, and return the fit as it is."""
        fit, noise = solution.fit, solution.choice.noise
        problem = fit.problem
        if (
            solution.step <= self.options.tol
            and solution.excess_residual > _WRONG_FIXED_POINT**2
        ):
            warn(
                "The curve has settled much further from the data than its smoothing "
                "explains, as happens when a stiff curve must wind round the space. It is "
                "not reliable. Smooth less, or add observations in long gaps."
            )
        problem.data.check_imputation(fit.base.rolling.nodes, problem.grid.nodes)
        series = problem.series(fit.base)
        if series.tied and solution.design.n_cycles == 1:
            _check_ties(series)
        if not self.options.is_data_driven:
            return solution
        # The first warning is enough, since the later ones may follow from it.
        noise = noise if self.options.criterion else None
        if noise and self._check_sampling(solution, series, noise):
            return solution
        merged = noise
        if noise and not solution.design.is_one_series:
            # What groups or cycles differ by is noise too, and shows once they are merged.
            flat = flat_for_scoring(problem.channels(fit.base))
            merged = merged_frames(flat, problem.spline.penalty).noise(self.options.signal)
        if _stands_out(series):
            flat = untransported(series)
            if self._check_outliers_and_jumps(solution, flat, merged):
                return solution
        if noise and merged and not self._check_error(solution, merged):
            self._check_independence(solution, series, noise)
        return solution

    def _check_sampling(
        self, solution: Solution, series: Series, noise: NoiseModel
    ) -> bool:
        """Warn if the frames' times, repeats or rate mislead the choice of smoothing."""
        is_adaptive = self.options.adaptive
        points = solution.fit.problem.data.points
        smooths = is_adaptive or _leverage(solution, series) < _INTERPOLATES
        # Other cycles, and groups that run side by side, fill in between the frames.
        design = solution.design
        smooths &= design.n_cycles == 1
        smooths &= not design.has_long_groups or design.groups_follow_each_other
        if noise.has_batched_stamps:
            harm.warn_of_batched_stamps()
        elif n_measurements := _held_measurements(points, series, solution.df):
            template = (
                "The {count} frames hold only {n_measurements} measurements, each repeated "
                "until the next. The curve follows these steps. Keep only the first frame "
                "of each, or use {remedy}."
            )
            counts = {"count": len(series.nodes), "n_measurements": n_measurements}
            remedy = self._unless_set("auto", "cutoff")
            warn(compose(template, **counts, remedy=remedy), harm.SeriesWarning)
        elif smooths and harm.is_sparse(noise, "adaptive" if is_adaptive else "plain"):
            harm.warn_of_sparse_frames()
        else:
            return False
        return True

    def _check_outliers_and_jumps(
        self, solution: Solution, flat: Series, noise: NoiseModel | None
    ) -> bool:
        """Warn of a gross outlier that has its whole weight, or else of jumps."""
        problem = solution.fit.problem
        worst = None
        if self.options.loss != "robust" and not problem.data.is_skewed:
            worst = gross_outlier(opened(flat, problem.spline.closed))
        if worst is None:
            return self._check_jumps(solution, flat, noise, None)
        is_worst = np.arange(len(flat.nodes)) == worst
        if are_within_jumps(problem.data.times, flat_values(flat), is_worst).any():
            return self._check_jumps(solution, flat, noise, worst)
        template = (
            "{row} lies so far off that the curve follows it, or is smoothed far too much "
            "everywhere. Leave out such outliers, or use {robust}."
        )
        row = observation(problem.data.rows[worst], capital=True)
        warn(compose(template, row=row, robust=option("loss", "robust")))
        return True

    def _check_jumps(
        self, solution: Solution, flat: Series, noise: NoiseModel | None, known: int | None
    ) -> bool:
        """Warn of clear jumps, unless the fit is clearly better than its data.

        One lambda must blur a jump, or leave noise everywhere. An adaptive fit need not,
        and one that follows the data closely has little to lose. ``known`` is a row that
        has been found to lie within a jump, if there is one.
        """
        if self.options.finds_breaks:
            return False
        problem = solution.fit.problem
        leverage = _leverage(solution, flat)
        squares = _squared_residuals(solution, flat)
        if _is_good_in_spite_of_jumps(problem.data.weights * squares, noise, leverage):
            return False
        least = _BLURRED
        if self.options.adaptive or leverage > _FOLLOWS_CLOSELY:
            # Then the blur must add half of the noise's variance to the mean squared error.
            least = max(least, len(flat.nodes) / 4)
        jumps = _find_blurred_jumps(problem, flat, squares, least)
        if known is not None and not len(jumps):
            jumps = np.array([known])
        if not len(jumps):
            return False

        # Rejected rows are outliers, unless they lie beside a jump.
        is_near_jump = np.isin(np.arange(len(squares)), jumps)
        is_near_jump = maximum_filter1d(is_near_jump, 2 * SHORTEST_PIECE + 1, mode="wrap")
        weights = np.where(is_near_jump, problem.data.weights, problem.weights)
        if _is_good_in_spite_of_jumps(weights * squares, noise, leverage):
            return False
        template = (
            "The data jump between {rows}{others}. The curve is oversmoothed "
            "there, and may follow the noise elsewhere. Use {remedy}."
        )
        rows = observation(*problem.data.rows[[jumps[0], (jumps[0] + 1) % len(squares)]])
        others = f", and in {len(jumps) - 1} more places" if len(jumps) > 1 else ""
        remedies = ["breaks", "adaptive"] if self.options.criterion else ["breaks"]
        remedy = self._unless_set(*remedies)
        warn(compose(template, rows=rows, others=others, remedy=remedy), harm.SeriesWarning)
        return True

    def _check_error(self, solution: Solution, noise: NoiseModel) -> bool:
        """Warn if the fit is worse than its data, or would be if its outliers are real.

        Both errors are Stein's unbiased risk estimates; see `harm`.
        """
        problem = solution.fit.problem
        with_outliers, without_outliers = _noise_variances(solution, noise)

        # What the robust loss has kept is no outlier, and cannot count as a burst of noise.
        is_robust = self.options.loss == "robust"
        variance = without_outliers if is_robust else with_outliers
        error = self._relative_error(solution, problem.weights, variance)
        if error > harm.HARMFUL:
            harm.warn_of_oversmoothing(error, self._remedy(solution))
            return True

        # Suppose now that the outliers are real, unless their neighbours refute that.
        is_rejected = problem.robust_factors < KEPT
        if not is_rejected.any() and without_outliers == variance:
            return False
        flat = untransported(problem.series(solution.fit.base))
        in_doubt = harm.unconfirmed_rejections(
            problem.data.times, flat_values(flat), is_rejected, problem.spline.closed
        )
        restored = np.where(in_doubt, problem.data.weights, problem.weights)
        if self._relative_error(solution, restored, without_outliers) <= harm.HARMFUL:
            return False
        squares = _squared_residuals(solution, flat)
        if is_robust:
            harm.warn_of_unconfirmed_rejections(problem.data.rows, in_doubt * squares)
        else:
            self._warn_of_outliers(problem.data.rows[np.argmax(restored * squares)])
        return True

    def _warn_of_outliers(self, row: int) -> None:
        """Say that a few large departures make up most of what the fit takes for noise."""
        message = compose(
            "The data make large, brief departures from the curve, as at {row}. The fit "
            "treats them as noise, and smooths them away. If they are errors, {robust} "
            "removes them. If they are real, use {remedy}.",
            row=observation(row),
            robust=option("loss", "robust"),
            remedy=self._unless_set("adaptive", "breaks", "cutoff"),
        )
        warn(message, harm.SeriesWarning)

    def _check_independence(
        self, solution: Solution, series: Series, noise: NoiseModel
    ) -> None:
        """Warn if the fit takes the noise for independent, and so follows it."""
        if self.options.allows_autocorrelation or solution.design.folds:
            return
        follows_noise = _leverage(solution, series) > _FOLLOWS_NOISE
        if not (follows_noise and harm.is_autocorrelated(noise)):
            return
        # A rough signal can leak into the spectrum, but spoils only some short windows.
        problem = solution.fit.problem
        flat = flat_for_scoring(problem.channels(solution.fit.base))
        frames = solution.design.frames(flat, problem.spline.penalty)
        if frames.autocorrelation(is_wandering=False).is_refuted:
            return
        message = compose(
            "The noise is autocorrelated, by about {correlation:.1f} from one frame to the "
            "next, as when it drifts or when frames are rounded or filtered. The fit "
            "follows that noise, so its velocities are too large and its bands too narrow. "
            "Unless it is real motion, use {auto}.",
            correlation=noise.spectrum.correlation,
            auto=option("smoothing", "auto"),
        )
        warn(message, harm.SeriesWarning)

    def _relative_error(self, solution: Solution, weights: Array, variance: float) -> float:
        """Return `harm.relative_error`, with these weights on the observations."""
        fit, problem = solution.fit, solution.fit.problem
        series = problem.series(fit.base)
        residuals = series.offsets - series.at_observations(fit.derivatives[0, :, None])
        if solution.design.n_cycles > 1:
            # A drift from cycle to cycle is no part of the closed curve.
            cycles = np.unique(solution.design.elapsed // 1, return_inverse=True)[1]
            totals = total_by_node(residuals, cycles, cycles.max() + 1)
            residuals -= (totals / np.bincount(cycles)[:, None, None])[cycles]
        series = replace(series, weights=weights[:, None], offsets=residuals)
        first = slice(min(series.path.n_steps, _STEPS_FOR_A_MEDIAN))
        step = np.median(np.linalg.norm(series.path.ahead(first, False), axis=-1))
        negligible = max(
            _ROUNDING * problem.data.geometry.unit, harm.NEGLIGIBLE_STEP_SHARE * step
        )
        return harm.relative_error(
            series.node_offsets, series.node_weights, solution.df, variance, negligible
        )

    def _remedy(self, solution: Solution) -> Message:
        """Name the ways of smoothing less."""
        if solution.design.groups_follow_each_other and self.options.criterion != "auto":
            template = (
                "The {groups} do not overlap in time, so none can be predicted from the "
                "others. Use {auto}, which measures the noise within each."
            )
            auto = option("smoothing", "auto")
            return compose(template, groups=named("groups"), auto=auto)
        remedies = "adaptive", "auto", "squared", "breaks", "cutoff"
        return "Use " + self._unless_set(*remedies) + "."

    def _unless_set(self, *remedies: str) -> Message:
        """List those of the remedies that the user has not taken."""
        settings = (_REMEDIES[name] for name in remedies)
        first, *others = (
            option(name, value)
            for name, value in settings
            if not np.array_equal(getattr(self.options, name), value)
        )
        return Message(first, *(", or " + other for other in others))


def _leverage(solution: Solution, series: Series) -> float:
    """Return the mean leverage: the degrees of freedom for each distinct time."""
    return solution.df / np.count_nonzero(series.node_weights)


def _noise_variances(solution: Solution, noise: NoiseModel) -> tuple[float, float]:
    """Return the total variance of the noise with its outliers, and without them."""
    data = solution.fit.problem.data
    total = noise.total
    if solution.design.is_one_series:
        total = min(total, solution.noise_bound)
    bound = harm.variance_without_outliers(noise)
    # The bound rests on a median, which is too low for skewed noise or a frozen instrument.
    if bound < total and not data.is_skewed and is_new(data.points).all():
        return total, bound
    return total, total


def _squared_residuals(solution: Solution, flat: Series) -> Array:
    """Return each observation's squared distance from the fit."""
    return squared_norms(flat.offsets[:, 0] - solution.fit.derivatives[0, flat.nodes])


def _is_good_in_spite_of_jumps(
    weighted_squares: Array, noise: NoiseModel | None, leverage: float
) -> bool:
    """Tell whether a fit with these squared residuals is clearly better than its data."""
    if noise is None:
        return False
    # The jumps themselves may have raised the estimate of the noise.
    variance = harm.variance_without_outliers(noise)
    ratio = np.mean(weighted_squares) / (variance + TINY)
    return harm.stein_ratio(ratio, leverage) < _GOOD_IN_SPITE_OF_JUMPS


def _find_blurred_jumps(
    problem: Problem, flat: Series, squares: Array, least: float
) -> Array:
    """Return `blurred_jumps` of the rows that were kept, across any seam too."""
    is_kept = problem.robust_factors[:, None] > KEPT
    penalty = problem.spline.penalty
    data = opened(replace(flat, weights=flat.weights * is_kept), penalty.closed)
    if penalty.closed:
        breaks = np.add.outer([-1, 0, 1], penalty.breaks).ravel()
        penalty = replace(penalty, closed=False, breaks=tuple(breaks))
    jumps = blurred_jumps(data.series, penalty, squares[data.rows], least)
    return data.rows[jumps[data.is_original(jumps)]]


def _stands_out(series: Series) -> bool:
    """Tell whether any residual stands out, without which there is no jump or outlier."""
    squares = squared_norms(series.offsets[:, 0])
    return bool(squares.max() > _STANDS_OUT**2 * np.median(squares))


def _check_ties(series: Series) -> None:
    times = series.times[series.nodes]
    values = flat_values(untransported(series))[:, None]
    if advances_within_ties(times, values, series.weights > 0, np.diff(times) == 0):
        warn(
            "Observations with the same time stamp move on from one to the next, as when "
            "the stamps are cut to whole seconds. The fit takes them for replicates, and "
            "gives them all one point. Use finer times, such as the frame number over the "
            "frame rate.",
            harm.SeriesWarning,
        )


def _held_measurements(points: Array, series: Series, df: float) -> int:
    """Return the number of measurements, if the fit follows frames that repeat them."""
    is_repeat = np.all(points[1:] == points[:-1], axis=1) & (np.diff(series.nodes) > 0)
    n_measurements = len(points) - int(is_repeat.sum())
    is_held = is_repeat.mean() > _HELD_SHARE and n_measurements >= _FEWEST_MEASUREMENTS
    # A signal that rests now and then also has many repeats, but in few runs.
    n_runs = np.count_nonzero(is_repeat[1:] & ~is_repeat[:-1])
    is_held &= n_runs > n_measurements / 2
    return n_measurements if is_held and df > n_measurements / 2 else 0
