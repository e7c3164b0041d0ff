"""The stage of a fit that ``adaptive=True`` adds.

The observations are unwrapped about the converged plain fit, and smoothed again with a
lambda that varies with time, with direction and between the factors of a product
(`_smoothing/factors.py`). That spline is wrapped. It is no fixed point of the iteration, so
``converged_``, ``smoothing_`` and ``cv_results_`` describe the plain fit.

The constants here are judgements.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geomstats_splines._fit.loop import Iterate, Problem, Unwrapping
from geomstats_splines._fit.options import Options
from geomstats_splines._fit.tuning import Solution, Stage
from geomstats_splines._smoothing.factors import Adaptation, Rules, smooth_adaptively
from geomstats_splines._smoothing.harm import is_sparse
from geomstats_splines._smoothing.series import Series, squared_norms

_MIN_TIMES = 8
"""Fewer distinct times cannot show how the smoothing should vary."""

_MAX_ROUNDS = 3
"""The most times that the data are unwrapped and smoothed adaptively."""

_MAX_REFIT_CORRECTION = 100.0
"""Refits may change lambda by this factor, which is about 3 in the bandwidth of a cubic."""

_FINITE_SMOOTHING = 1e-100, 1e100
"""These stand for a lambda of 0 and of infinity in a ratio."""

_LARGE_OFFSET = 0.15
"""At this root mean square offset, in the space's unit length, the base path lies so far
from the fit that it distorts the unwrapped data."""


@dataclass
class AdaptiveStage(Stage):
    """Replaces the plain fit by an adaptive one, unless the times are few or far apart."""

    options: Options
    weighting: Stage
    """The stage that sets the robust weights, which the adaptive fit revises."""

    def finish(self, solution: Solution) -> Solution:
        """Return the adaptive fit, with the description of its smoothing.

        The fit is repeated about itself if it lies far from the base path, or if the
        weights or the imputed values of hidden landmarks depend on it.
        """
        if not _can_adapt(solution):
            return solution
        rules = self._rules(solution)
        problem = solution.fit.problem
        base = solution.fit.base
        series = problem.completed(base)
        for n_rounds in range(1, _MAX_ROUNDS + 1):
            fit, adaptation = _adaptive_fit(problem, base, series, rules)
            mean_squared_offset = np.mean(squared_norms(fit.derivatives[0]))
            if problem.data.is_skewed and fit.step > 1:
                fit = _damped(fit)
            if n_rounds == _MAX_ROUNDS:
                break
            is_first = n_rounds == 1
            imputes = is_first and not problem.data.seen.all()
            reweighs = is_first and self.weighting.reweighs
            is_far = mean_squared_offset > (_LARGE_OFFSET * problem.data.geometry.unit) ** 2
            if not (is_far or imputes or reweighs):
                break
            base = fit.problem.unwrap(fit.curve(problem.grid.times))
            problem, weights_settled = self.weighting.revise(fit.problem, base)
            if weights_settled and not (is_far or imputes):
                break
            series = problem.series(base)

        first_node = np.zeros(len(adaptation.noise), dtype=int)
        noise = fit.base.rolling.vectors(adaptation.noise, first_node)
        return replace(solution, fit=fit, adaptation=replace(adaptation, noise=noise))

    def _rules(self, solution: Solution) -> Rules:
        """Return how the adaptive smoother estimates the noise and scores lambda."""
        design = solution.design
        penalty = solution.fit.problem.spline.penalty
        rule = str(self.options.criterion)
        multiplier = 1.0
        if rule == "refit":
            # Refits for each direction would take too long. So leave-one-out chooses, and
            # every lambda is scaled by the ratio of the two choices for the plain fit.
            rule = "loo"
            choices = [solution.choice.spline.smoothing, solution.choice.loo_smoothing]
            by_refits, by_loo = np.clip(np.array(choices), *_FINITE_SMOOTHING)
            limit = _MAX_REFIT_CORRECTION
            multiplier = float(np.clip(by_refits / by_loo, 1 / limit, limit))
        return Rules(
            noise=partial(design.noise, penalty=penalty, signal=self.options.signal),
            criterion=partial(design.criterion, rule, penalty),
            mallows=partial(design.mallows, penalty),
            # Groups may differ by more than the noise that is estimated within them.
            is_all_noise=not design.has_long_groups or design.groups_follow_each_other,
            multiplier=multiplier,
        )


def _can_adapt(solution: Solution) -> bool:
    """Tell whether the times are many enough, and close enough, to adapt to."""
    smoother = solution.fit.problem.smoother
    noise = solution.choice.noise
    n_times = np.count_nonzero(smoother.weights)
    if n_times < _MIN_TIMES:
        return False
    follows_data = smoother.df[0] > n_times / 2
    return not (follows_data and noise and is_sparse(noise, "adaptive"))


def _adaptive_fit(
    problem: Problem, base: Unwrapping, series: Series, rules: Rules
) -> tuple[Iterate, Adaptation]:
    """Smooth once. In each gap, the new problem has the least lambda of any factor."""
    geometry = problem.data.geometry
    derivatives, adaptation = smooth_adaptively(
        series, geometry.factors, geometry.dim, rules
    )
    profile = np.min(adaptation.profiles * adaptation.pooled, axis=1, keepdims=True)
    spline = replace(problem.spline, smoothing=1.0, profile=profile)
    return Iterate(replace(problem, spline=spline), base, derivatives), adaptation


def _damped(fit: Iterate) -> Iterate:
    """Return the spline that interpolates the nodes to which `Geometry.retract` moves.

    Working residuals are linear only near the base path, so a long step must be damped.
    """
    problem = fit.problem
    curve = fit.curve
    base = problem.unwrap(problem.data.geometry.retract(curve.offsets, curve.nodes))
    weights = np.ones((len(curve.times), 1))
    nodes = replace(
        problem.series(base),
        nodes=np.arange(len(weights)),
        weights=weights,
        offsets=np.zeros((len(weights), 1, base.rolling.width)),
    )
    interpolator = problem.spline.penalty.smoother(curve.times, weights, 0.0)
    return Iterate(problem, base, interpolator.smooth(nodes)[:, :, 0])
