"""Many trajectories in one call.

Warnings, carried from parallel jobs to the caller.

A warning in another process never reaches the user. `warnings.catch_warnings` would hold
it, but changes the whole process, and Dask runs several jobs in one. So the first job to
start installs one hook, which sorts warnings by thread, and the last to end removes it.
"""

import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning

from geomstats_splines._base.checks import warn
from geomstats_splines._base.parallel import run_jobs

Caught: TypeAlias = list[tuple[type[Warning], str]]

_MOST_LISTED = 8

_lock = threading.Lock()
_hook = ExitStack()
_by_thread: dict[int, Caught] = {}


def _install() -> None:
    _hook.enter_context(warnings.catch_warnings())
    show = warnings.showwarning

    def sort(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if (caught := _by_thread.get(threading.get_ident())) is None:
            show(message, category, *rest, **named)
        else:
            caught.append((category, str(message)))

    warnings.simplefilter("always")
    warnings.showwarning = sort


@contextmanager
def collected() -> Iterator[Caught]:
    """Yield a list that takes this thread's warnings in place of the user."""
    thread = threading.get_ident()
    with _lock:
        if not _by_thread:
            _install()
        caught = _by_thread[thread] = []
    try:
        yield caught
    finally:
        with _lock:
            del _by_thread[thread]
            if not _by_thread:
                _hook.close()


def naming(indices: Sequence[int]) -> str:
    """Name the first of some trajectories, and list a few of the others."""
    first, *others = indices
    listed = ", ".join(map(str, others[:_MOST_LISTED]))
    if len(others) > _MOST_LISTED:
        listed += f" and {len(others) - _MOST_LISTED} more"
    return f"Trajectory {first}" + (f" (likewise {listed})" if others else "")


def relay(all_caught: Iterable[Caught]) -> None:
    """Raise each trajectory's warnings, once for all that differ only in their numbers."""
    kinds: dict[tuple[type[Warning], str], dict[int, str]] = {}
    for index, caught in enumerate(all_caught):
        for category, text in caught:
            kind = category, re.sub(r"\d[\d.,]*(e[-+]?\d+)?", "", text)
            kinds.setdefault(kind, {}).setdefault(index, text)
    for (category, _), texts in kinds.items():
        message = f"{naming(list(texts))}: {next(iter(texts.values()))}"
        warn(message, category)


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
