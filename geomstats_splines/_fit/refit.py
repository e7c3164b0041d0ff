"""The cross-validation of Kim, Dryden, Le and Severn (2021): ``smoothing="refit"``.

The score of lambda is::

    sum_i w_i dist(y_i, f_(-i)(t_i))^2 / sum_i w_i

where f_(-i) is the spline on the manifold that is fitted without observation i or, if there
are groups, without its fold. That takes one fit for each fold and each lambda.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from joblib import effective_n_jobs

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import compose, option
from geomstats_splines._base.parallel import run_jobs
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.grid import divided_grid, needed_refinement
from geomstats_splines._fit.loop import Problem, Unwrapping, iterate
from geomstats_splines._fit.options import Options
from geomstats_splines._smoothing.series import squared_norms

_LARGEST_FINAL_STEP = 1e-3
"""A lambda whose fit ends with a larger step than this, and than ``tol``, gets no score."""

_SLOW_SECONDS = 120.0
"""The user is warned if the refits are expected to take longer than this."""

_TYPICAL_ITERATIONS = 3
_TYPICAL_CANDIDATES = 16
"""The iterations of a refit and the lambdas of a search, for that rough forecast."""

_TIME_UNITS = {"days": 86400, "hours": 3600, "minutes": 60}
"""The seconds in each unit in which the forecast may be given."""


def refit_scores(
    problem: Problem,
    nodes: Array,
    folds: Sequence[Array],
    options: Options,
    candidates: Array,
) -> Array:
    """Return the score of each candidate lambda, starting from the path through ``nodes``.

    Without ``folds``, each observation is left out by itself.
    """
    jobs = []
    for smoothing in candidates:
        spline = replace(problem.spline, smoothing=smoothing)
        jobs.append((replace(problem, spline=spline), nodes, folds, options))
    return np.array(run_jobs(_score, jobs, options.n_jobs, "Refitting", options.verbose))


def _score(
    problem: Problem, nodes: Array, folds: Sequence[Array], options: Options
) -> float:
    """Return the mean squared distance of held-out observations from the refits.

    Every refit starts from the fit to all the data.
    """
    tol = options.tol
    max_iter = options.max_iter
    try:
        full_fit = iterate(problem, problem.unwrap(nodes), tol, max_iter)
        n_parts = needed_refinement(full_fit, options.n_intermediate).n_parts
        if n_parts.max() > 1:
            problem = replace(problem, grid=divided_grid(problem.grid, n_parts))
            nodes = full_fit.curve(problem.grid.times)
            full_fit = iterate(problem, problem.unwrap(nodes), tol, max_iter)
        if full_fit.step > max(tol, _LARGEST_FINAL_STEP):
            return np.inf

        total = 0.0
        for fold in folds or list(np.flatnonzero(problem.weights)[:, None]):
            weights = problem.weights.copy()
            weights[fold] = 0.0
            refit = iterate(replace(problem, weights=weights), full_fit.base, tol, max_iter)
            predictions = refit.derivatives[0, problem.grid.nodes[fold]]
            errors = refit.base.offsets[fold, 0] - predictions
            total += problem.weights[fold] @ squared_norms(errors)
    except ValueError:  # At this lambda the curve leaves the space.
        return np.inf
    return total / problem.weights.sum()


def warn_of_slow_refits(
    problem: Problem, base: Unwrapping, folds: Sequence[Array], options: Options
) -> None:
    """Time one iteration, and warn if all the refits will take long."""
    started = time.process_time()
    uncached = replace(problem)  # A copy, which has to build its smoother as a refit does.
    uncached.smooth(problem.unwrap(base.rolling.nodes))
    seconds_per_fit = _TYPICAL_ITERATIONS * (time.process_time() - started)

    candidates = options.smoothing_candidates
    n_candidates = _TYPICAL_CANDIDATES if candidates is None else len(candidates)
    n_folds = len(folds) or np.count_nonzero(problem.weights)
    n_fits = n_folds * n_candidates
    seconds = n_fits * seconds_per_fit / effective_n_jobs(options.n_jobs)
    if seconds <= _SLOW_SECONDS:
        return
    unit = next(name for name, length in _TIME_UNITS.items() if seconds >= 2 * length)
    template = (
        "{refit} needs {n_fits:,} fits, which will take roughly {time}. {loo} chooses "
        "much the same smoothing at the cost of a few fits."
    )
    warn(
        compose(
            template,
            n_fits=n_fits,
            time=f"{seconds / _TIME_UNITS[unit]:.0f} {unit}",
            refit=option("smoothing", "refit"),
            loo=option("smoothing", "loo"),
        )
    )
