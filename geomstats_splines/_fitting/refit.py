"""The paper's cross-validation, with a fit on the manifold for each fold."""

from dataclasses import replace

import numpy as np

from geomstats_splines._base.parallel import run_jobs
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.grid import divided, refinement
from geomstats_splines._fitting.loop import Problem, iterate
from geomstats_splines._fitting.options import Options
from geomstats_splines._smoothing.series import squared_norms


def _score(problem: Problem, nodes: Array, folds: list[Array], options: Options) -> float:
    """Return the mean squared distance of left-out observations from the refits."""
    limits = options.tol, options.max_iter
    try:
        whole = iterate(problem, problem.unwrap(nodes), *limits)
        parts = refinement(whole, options.n_intermediate).parts
        if parts.max() > 1:
            problem = replace(problem, grid=divided(problem.grid, parts))
            whole = iterate(
                problem, problem.unwrap(whole.curve(problem.grid.times)), *limits
            )
        if whole.step > max(options.tol, 1e-3):
            return np.inf
        total = 0.0
        for fold in folds or list(np.flatnonzero(problem.weights)[:, None]):
            weights = problem.weights.copy()
            weights[fold] = 0.0
            refit = iterate(replace(problem, weights=weights), whole.base, *limits)
            missed = refit.base.offsets[fold, 0] - refit.jets[0, problem.grid.nodes[fold]]
            total += problem.weights[fold] @ squared_norms(missed)
    except ValueError:  # At this smoothing the curve leaves the space.
        return np.inf
    return total / problem.weights.sum()


def refit_scores(
    problem: Problem, nodes: Array, folds: list[Array], options: Options, smoothing: Array
) -> Array:
    """Score each lambda. Every refit starts from the fit to all the data."""
    jobs = [
        (
            replace(problem, spline=replace(problem.spline, smoothing=value)),
            nodes,
            folds,
            options,
        )
        for value in smoothing
    ]
    return np.array(run_jobs(_score, jobs, options.n_jobs, "Refitting", options.verbose))
