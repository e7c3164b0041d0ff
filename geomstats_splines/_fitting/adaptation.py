"""Smooth the data adaptively, as they are unwrapped about a plain fit."""

from dataclasses import replace

import numpy as np

from geomstats_splines._fitting import robust
from geomstats_splines._fitting.loop import Iterate
from geomstats_splines._smoothing.directions import Adaptation, adapt
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import squared_norms

_FEWEST_TIMES = 8
_MOST_ROUNDS = 3
_FAR_OFF = 0.15
"""A root mean square offset, in units, at which the base path distorts the data."""


def adapted(
    plain: Iterate, criterion: Criterion, is_robust: bool
) -> tuple[Iterate, Adaptation | None]:
    """Return the adaptive fit and its settings, or the plain one if the times are few.

    It is made again about itself if it lies far off, or if the robust factors or the values
    of what was not seen depend on it. Its problem has the least lambda of any factor.
    """
    problem, base, spline = plain.problem, plain.base, plain.problem.spline
    geometry, is_partly_seen = problem.data.geometry, not problem.data.seen.all()
    if len(np.unique(problem.grid.nodes[problem.weights > 0])) < _FEWEST_TIMES:
        return plain, None
    series, pilot = problem.completed(base), spline.smoothing or 0.0
    for done in range(1, _MOST_ROUNDS + 1):
        derivatives, found = adapt(series, geometry.factors, geometry.dim, criterion, pilot)
        profile = np.min(found.profiles * found.pooled, axis=1, keepdims=True)
        problem = replace(problem, spline=replace(spline, smoothing=1.0, profile=profile))
        fit = Iterate(problem, base, derivatives)
        again = np.mean(squared_norms(derivatives[0])) > (_FAR_OFF * geometry.unit) ** 2
        again |= done == 1 and is_partly_seen
        if done == _MOST_ROUNDS or not (again or (done == 1 and is_robust)):
            break
        base, settled = problem.unwrap(fit.curve(problem.grid.times)), True
        if is_robust:
            problem, settled = robust.reweighted(problem, base)
        if settled and not again:
            break
        series = problem.series(base)
    start = np.zeros(len(found.noise), dtype=int)
    return fit, replace(found, noise=fit.base.rolling.vectors(found.noise, start))
