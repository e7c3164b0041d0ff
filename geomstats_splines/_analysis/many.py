"""Many trajectories in one call."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning

from geomstats_splines._analysis.relay import Caught, collected, relay
from geomstats_splines._base.errors import warn
from geomstats_splines._base.parallel import run_jobs

Estimator = TypeVar("Estimator", bound=BaseEstimator)


def _fit_one(
    model: Estimator, index: int, arguments: Sequence[Any]
) -> tuple[Estimator, Caught]:
    try:
        with collected() as caught:
            fitted = clone(model).fit(*arguments)
    except ValueError as error:
        error.args = (f"Trajectory {index}: {error}",)
        raise
    # Fits that did not converge are reported together.
    repeats = () if fitted.converged_ else (ConvergenceWarning,)
    return fitted, [each for each in caught if each[0] not in repeats]


def listed(trajectories: Iterable[Any]) -> list[Sequence[Any]]:
    """Return the trajectories as a list, each a tuple of the arguments of ``fit``."""
    is_array = getattr(trajectories, "ndim", 0) >= 3
    trajectories = list(trajectories)
    # In a list, a table might hold its own column of times, but a stack of matrices cannot.
    if is_array or all(getattr(each, "ndim", 0) >= 3 for each in trajectories):
        return [(np.arange(len(trial)), trial) for trial in trajectories]
    for index, each in enumerate(trajectories):
        if not isinstance(each, tuple | list) or len(each) < 2:
            raise ValueError(
                f"Trajectory {index} is not a tuple (times, points). To pair two lists, "
                "pass zip(all_times, all_points)."
            )
    return trajectories


def fit_many(
    model: Estimator,
    trajectories: Iterable[Sequence[Any]],
    *,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> list[Estimator]:
    """Fit a clone of the model to each trajectory, in parallel through joblib.

    The fits' errors and warnings reach the caller, with the number of the trajectory.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, or any other of our regressors
    trajectories : iterable of tuples, or array of shape [n_trials, n_times, ...]
        The arguments of ``fit``: ``(times, points)`` or ``(times, points, weights)``. The
        trials of an array have the times 0, 1, 2 and so on.
    n_jobs : int, optional
        As in joblib, whose active back end may be a Dask cluster.
    verbose : bool
        Whether to show a progress bar.

    Returns
    -------
    models : list
        In the order of the trajectories.
    """
    jobs = [(model, index, each) for index, each in enumerate(listed(trajectories))]
    results = run_jobs(_fit_one, jobs, n_jobs, "Fitting", verbose)
    models = [fitted for fitted, _ in results]
    relay((caught for _, caught in results))
    if failed := [i for i, each in enumerate(models) if not each.converged_]:
        warn(
            f"The fits of trajectories {failed} did not converge. Raise max_iter, or fit "
            "a more flexible curve.",
            ConvergenceWarning,
        )
    return models
