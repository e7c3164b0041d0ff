"""Fits of many trajectories in parallel, whose errors and warnings reach the caller."""

import re
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning

from geomstats_splines._base.checks import warn
from geomstats_splines._base.parallel import run_jobs

Estimator = TypeVar("Estimator", bound=BaseEstimator)

CaughtWarnings: TypeAlias = list[tuple[type[Warning], str]]
"""The category and the text of each warning of one fit."""

_MAX_LISTED = 8
"""Further trajectories that a message names, before it only counts them."""

_NUMBER = re.compile(r"\d[\d.,]*(e[-+]?\d+)?")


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
    trajectories = trajectory_list(trajectories)
    jobs = [(model, index, arguments) for index, arguments in enumerate(trajectories)]
    results = run_jobs(_fit_one, jobs, n_jobs, "Fitting", verbose)
    models = [fitted for fitted, _ in results]
    reissue_warnings([caught for _, caught in results], name_trajectories)
    unconverged = [index for index, fitted in enumerate(models) if not fitted.converged_]
    if unconverged:
        warn(
            f"The fits of trajectories {unconverged} did not converge. Raise max_iter, or "
            "fit a more flexible curve.",
            ConvergenceWarning,
        )
    return models


def trajectory_list(trajectories: Iterable[Any]) -> list[Sequence[Any]]:
    """Return the trajectories as a list, each a tuple of the arguments of ``fit``."""
    is_array_of_trials = getattr(trajectories, "ndim", 0) > 2
    trajectories = list(trajectories)
    # A table in a list might hold its own column of times, but a stack of matrices cannot.
    are_stacks = all(getattr(each, "ndim", 0) > 2 for each in trajectories)
    if is_array_of_trials or are_stacks:
        return [(np.arange(len(trial)), trial) for trial in trajectories]
    for index, each in enumerate(trajectories):
        if not isinstance(each, tuple | list) or len(each) < 2:
            raise ValueError(
                f"Trajectory {index} is not a tuple (times, points). To pair two lists, "
                "pass zip(all_times, all_points)."
            )
    return trajectories


def name_trajectories(indices: Sequence[int]) -> str:
    """Return the subject of a message, such as "Trajectory 1 (likewise 3, 4)"."""
    first, *others = indices
    if not others:
        return f"Trajectory {first}"
    listed = ", ".join(map(str, others[:_MAX_LISTED]))
    if len(others) > _MAX_LISTED:
        listed += f" and {len(others) - _MAX_LISTED} more"
    return f"Trajectory {first} (likewise {listed})"


def _fit_one(
    model: Estimator, index: int, arguments: Sequence[Any]
) -> tuple[Estimator, CaughtWarnings]:
    """Return a fitted clone and its warnings. This may run in another process."""
    try:
        with catch_thread_warnings() as caught:
            fitted = clone(model).fit(*arguments)
    except ValueError as error:
        error.args = (f"Trajectory {index}: {error}",)
        raise
    if not fitted.converged_:
        # All the fits that did not converge are reported in one warning.
        caught = [(kind, text) for kind, text in caught if kind is not ConvergenceWarning]
    return fitted, caught


def reissue_warnings(
    by_fit: Sequence[CaughtWarnings], name_fits: Callable[[Sequence[int]], str]
) -> None:
    """Issue the fits' warnings, once for all those that differ only in their numbers.

    Each starts with ``name_fits`` of the indices of the fits that gave it.
    """
    by_kind: dict[tuple[type[Warning], str], dict[int, str]] = {}
    for index, caught in enumerate(by_fit):
        for category, text in caught:
            texts = by_kind.setdefault((category, _NUMBER.sub("", text)), {})
            texts.setdefault(index, text)
    for (category, _), texts in by_kind.items():
        indices = list(texts)
        warn(f"{name_fits(indices)}: {texts[indices[0]]}", category)


# A warning in another process never reaches the user. `warnings.catch_warnings` would catch
# it, but acts on the whole process, in which Dask runs several jobs as threads. So the
# first job to start installs a hook that sorts warnings by thread, and the last removes it.
_lock = threading.Lock()
_hook = ExitStack()
_caught_by_thread: dict[int, CaughtWarnings] = {}


def _install_hook() -> None:
    _hook.enter_context(warnings.catch_warnings())
    show = warnings.showwarning

    def catch(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        caught = _caught_by_thread.get(threading.get_ident())
        if caught is None:
            show(message, category, *args, **kwargs)
        else:
            caught.append((category, str(message)))

    warnings.simplefilter("always")
    warnings.showwarning = catch


@contextmanager
def catch_thread_warnings() -> Iterator[CaughtWarnings]:
    """Yield a list that receives this thread's warnings, which are then not shown."""
    thread = threading.get_ident()
    caught: CaughtWarnings = []
    with _lock:
        if not _caught_by_thread:
            _install_hook()
        _caught_by_thread[thread] = caught
    try:
        yield caught
    finally:
        with _lock:
            del _caught_by_thread[thread]
            if not _caught_by_thread:
                _hook.close()
