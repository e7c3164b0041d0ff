"""The paper's cross-validation, with a fit on the manifold for each fold."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from joblib import effective_n_jobs

from geomstats_splines._base.errors import warn
from geomstats_splines._base.messages import compose, option
from geomstats_splines._base.parallel import run_jobs
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.grid import divided, refinement
from geomstats_splines._fitting.loop import Problem, Unwrapping, iterate
from geomstats_splines._fitting.options import Options
from geomstats_splines._smoothing.series import squared_norms

_PATIENCE = 120.0
"""Seconds of refitting that need no announcement."""

_USUAL_ITERATIONS, _USUAL_CANDIDATES = 3, 16


def announce_refits(
    problem: Problem, base: Unwrapping, folds: Sequence[Array], options: Options
) -> None:
    """Time one iteration, and warn if all the refits will take long."""
    started = time.process_time()
    replace(problem).smooth(problem.unwrap(base.rolling.nodes))
    each = _USUAL_ITERATIONS * (time.process_time() - started)
    given = options.smoothing_candidates
    count = len(folds) or np.count_nonzero(problem.weights)
    count *= _USUAL_CANDIDATES if given is None else len(given)
    seconds = count * each / effective_n_jobs(options.n_jobs)
    if seconds > _PATIENCE:
        spans = ("days", 86400), ("hours", 3600), ("minutes", 60)
        name, length = next(span for span in spans if seconds >= 2 * span[1])
        template = (
            "{refit} needs {count:,} fits, which will take roughly {time}. {loo} chooses "
            "much the same smoothing at the cost of a few fits."
        )
        rules = {rule: option("smoothing", rule) for rule in ("refit", "loo")}
        warn(compose(template, count=count, time=f"{seconds / length:.0f} {name}", **rules))


def _score(
    problem: Problem, nodes: Array, folds: Sequence[Array], options: Options
) -> float:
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
            missed = (
                refit.base.offsets[fold, 0] - refit.derivatives[0, problem.grid.nodes[fold]]
            )
            total += problem.weights[fold] @ squared_norms(missed)
    except ValueError:  # At this smoothing the curve leaves the space.
        return np.inf
    return total / problem.weights.sum()


def refit_scores(
    problem: Problem,
    nodes: Array,
    folds: Sequence[Array],
    options: Options,
    smoothing: Array,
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
