"""Smooth the data adaptively, as they are unwrapped about a plain fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geomstats_splines._fit.loop import Iterate
from geomstats_splines._fit.options import Options
from geomstats_splines._fit.tuning import Solution, Stage
from geomstats_splines._smoothing.factors import Rules, adapt
from geomstats_splines._smoothing.harm import is_sparse
from geomstats_splines._smoothing.series import squared_norms

_FEWEST_TIMES = 8
"""Fewer cannot show how the smoothing should vary."""

_MOST_ROUNDS = 3

_MOST_CORRECTION = 100.0
"""Refits may change lambda by this factor, which is about 3 in the bandwidth of a cubic."""

_FAR_OFF = 0.15
"""A root mean square offset, in units, at which the base path distorts the data."""


@dataclass
class Adapting(Stage):
    """Replaces the plain fit by an adaptive one, unless the times are few or far apart.

    That is made again about itself if it lies far off, or if the weights or the values of
    what was not seen depend on it. Its problem has the least lambda of any factor.
    """

    options: Options
    weighting: Stage

    def _rules(self, solution: Solution) -> Rules:
        design, choice, signal = solution.design, solution.choice, self.options.signal
        penalty, rule = solution.fit.problem.spline.penalty, str(self.options.criterion)
        multiplier = 1.0
        if rule == "refit":
            # Refits for each direction would take too long. They correct the general level.
            both = np.clip([choice.spline.smoothing, choice.flat_smoothing], 1e-100, 1e100)
            multiplier = float(
                np.clip(both[0] / both[1], 1 / _MOST_CORRECTION, _MOST_CORRECTION)
            )
            rule = "loo"
        return Rules(
            partial(design.noise, penalty=penalty, signal=signal),
            partial(design.criterion, rule, penalty),
            partial(design.mallows, penalty),
            # Groups may differ by more than the noise that is measured within them.
            not design.has_long_groups or design.groups_follow_each_other,
            multiplier,
        )

    def finish(self, solution: Solution) -> Solution:
        """Return the adaptive fit, with its settings."""
        problem, base = solution.fit.problem, solution.fit.base
        spline, geometry = problem.spline, problem.data.geometry
        noise, count = solution.choice.noise, np.count_nonzero(problem.smoother.weights)
        is_close = problem.smoother.df[0] > count / 2
        if count < _FEWEST_TIMES or (is_close and noise and is_sparse(noise, "adaptive")):
            return solution
        rules = self._rules(solution)
        series = problem.completed(base)
        for done in range(1, _MOST_ROUNDS + 1):
            derivatives, found = adapt(series, geometry.factors, geometry.dim, rules)
            profile = np.min(found.profiles * found.pooled, axis=1, keepdims=True)
            problem = replace(
                problem, spline=replace(spline, smoothing=1.0, profile=profile)
            )
            fit = Iterate(problem, base, derivatives)
            if problem.data.is_skewed and fit.step > 1:
                fit = _damped(fit)
            again = np.mean(squared_norms(derivatives[0])) > (_FAR_OFF * geometry.unit) ** 2
            again |= done == 1 and not problem.data.seen.all()
            if done == _MOST_ROUNDS or not (
                again or (done == 1 and self.weighting.reweighs)
            ):
                break
            base = problem.unwrap(fit.curve(problem.grid.times))
            problem, settled = self.weighting.revise(problem, base)
            if settled and not again:
                break
            series = problem.series(base)
        roots = fit.base.rolling.vectors(found.noise, np.zeros(len(found.noise), dtype=int))
        return replace(solution, fit=fit, adaptation=replace(found, noise=roots))


def _damped(fit: Iterate) -> Iterate:
    """Return the spline through the nodes that the iteration would stride to."""
    problem, curve = fit.problem, fit.curve
    base = problem.unwrap(problem.data.geometry.stride(curve.offsets, curve.nodes))
    weights = np.ones((len(curve.times), 1))
    nodes = replace(
        problem.series(base),
        nodes=np.arange(len(weights)),
        weights=weights,
        offsets=np.zeros((len(weights), 1, base.rolling.width)),
    )
    smoother = problem.spline.penalty.smoother(curve.times, weights, 0.0)
    return Iterate(problem, base, smoother.smooth(nodes)[:, :, 0])
