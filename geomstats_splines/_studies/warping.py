"""Curve registration as a scikit-learn transformer. `registration` has the model."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.estimator import pop_format
from geomstats_splines._base.times import TimeScale, evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._studies.bundle import (
    Setting,
    SharedCurve,
    bundle,
    check_options,
    observed_times,
)
from geomstats_splines._studies.many import fit_many, trajectory_list
from geomstats_splines._studies.registration import Registration, warps
from geomstats_splines._studies.timeline import Timeline, check_same_kind

_FORMAT = 1
"""The version of the pickled state."""

_WARP_GRID_TIMES = 2001
"""A warp is interpolated linearly between so many times, with an error of about 1e-7."""


class TimeWarping(TransformerMixin, BaseEstimator):
    """Smooth, increasing warps of time that align trajectories with their mean.

    Each trajectory should run through about the same process from its start to its end, at
    a pace and for a duration of its own. The common clock runs at their average pace, from
    their mean start to their mean end. Trajectories keep their points, and get its times.

    Parameters
    ----------
    model : regressor
        As for `compare_groups`. With a ``period``, the warps shift the phase and change
        the pace within a period, in the same way in every cycle.
    n_jobs : int, optional
        Parallel fits, as in joblib.

    Attributes
    ----------
    mean_ : curve
        Of the aligned trajectories on the common clock, with ``predict`` and ``velocity``.
    times_ : array, shape=[n_times]
        Evenly spaced over the common clock's span, or over one period.
    warps_ : array, shape=[n_trajectories, n_times]
        The common clock's times at evenly spaced times of each trajectory's own span or,
        with a period, at ``times_``. One that keeps the average pace has ``times_``.

    Notes
    -----
    The logarithm of a warp's slope is a sum of ten cosines. Its ends move if the data show
    that they do. Each trajectory is matched to the mean by penalised least squares, with an
    offset and a gain, so that position and amplitude are not taken for timing.

    * A trajectory's duration is scaled away, so ``compare_groups`` does not test it.
    * Where paths differ, their timing is ambiguous, and its test may reject too.
    * On a straight path, a delay cannot be told from an offset along it.
    * In one dimension, warps also align noise, and turn some differences in height into
      differences in timing.

    Examples
    --------
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> from geomstats_splines import UnwrappingSplineRegressor
    >>> times = np.linspace(0, 1, 41)
    >>> peaks = [(times, np.exp(-50 * (times - at) ** 2)) for at in (0.4, 0.5, 0.6)]
    >>> warped = TimeWarping(UnwrappingSplineRegressor(Euclidean(1))).fit_transform(peaks)
    >>> [round(float(clock[heights.argmax()]), 2) for clock, heights in warped]
    [0.5, 0.5, 0.5]
    """

    def __init__(self, model: Any, *, n_jobs: int | None = None) -> None:
        self.model = model
        self.n_jobs = n_jobs

    def fit(self, X: Iterable[Sequence[Any]], y: Any = None) -> "TimeWarping":
        """Find the common clock of trajectories, which are as for `fit_many`."""
        self.fit_transform(X)
        return self

    def fit_transform(
        self, X: Iterable[Sequence[Any]], y: Any = None
    ) -> list[tuple[Any, ...]]:
        """Find the common clock, and return the trajectories with their times on it."""
        check_options(self.model, False)
        trajectories = trajectory_list(X)
        if len(trajectories) < 2:
            raise ValueError(
                f"Aligning needs at least two trajectories; got {len(trajectories)}."
            )
        models = fit_many(self.model, trajectories, n_jobs=self.n_jobs)
        closed = _has_period(self.model)
        setting, geometry, curves = bundle(models, normalize_time=not closed)
        registration = Registration.fit(geometry, curves, closed)
        parameters = registration.estimate_parameters(geometry, curves)

        self.times_ = setting.timeline.times.copy()
        if not closed:
            observed = [observed_times(model) for model in models]
            self.times_ = evenly_spaced(_mean_span(observed), len(self.times_))
        self.warps_ = self._to_common_times(warps(parameters, len(self.times_), closed))
        self._setting = setting
        # The template is kept in the user's form, which does not depend on a geometry.
        template = geometry.export(registration.template)
        self._registration = replace(registration, template=template)
        self.__dict__.pop("mean_", None)
        return self._with_warped_times(trajectories, models, parameters)

    def transform(self, X: Iterable[Sequence[Any]]) -> list[tuple[Any, ...]]:
        """Return trajectories with their times on the common clock that was fitted."""
        check_is_fitted(self, "warps_")
        trajectories = trajectory_list(X)
        if not trajectories:
            return []
        models = fit_many(self.model, trajectories, n_jobs=self.n_jobs)
        geometry = self._setting.geometry()
        template = geometry.import_points(self._registration.template)
        registration = replace(self._registration, template=template)
        curves = self._setting.evaluate(geometry, models)
        parameters = registration.estimate_parameters(geometry, curves)
        return self._with_warped_times(trajectories, models, parameters)

    @cached_property
    def mean_(self) -> SharedCurve:
        """The mean of the aligned trajectories."""
        check_is_fitted(self, "warps_")
        points = self._registration.template
        times = evenly_spaced(self.times_, len(points))
        timeline = Timeline(times, False, self._setting.timeline.period)
        return SharedCurve(replace(self._setting, timeline=timeline), points)

    def _to_common_times(self, stages: Array) -> Array:
        """Return times on the common clock, given them as shares of its span."""
        first, last = self.times_[[0, -1]]
        return first + (last - first) * stages

    def _with_warped_times(
        self,
        trajectories: Sequence[Sequence[Any]],
        models: Sequence[Any],
        parameters: Array,
    ) -> list[tuple[Any, ...]]:
        """Return the trajectories, with their times on the common clock."""
        closed = self._registration.closed
        grid = np.linspace(0, 1, _WARP_GRID_TIMES)
        warped = []
        for index, (times, *other_arguments) in enumerate(trajectories):
            (warp,) = warps(parameters[[index]], _WARP_GRID_TIMES, closed)
            span = self.times_ if closed else observed_times(models[index])
            scaled = TimeScale.spanning(span).scale(times)
            # Further cycles, and skipped rows outside the span, go on at the mean pace.
            inside = scaled % 1.0 if closed else scaled.clip(0, 1)
            stages = np.interp(inside, grid, warp) + (scaled - inside) * np.ptp(warp)
            warped.append((self._to_common_times(stages), *other_arguments))
        return warped

    def __getstate__(self) -> dict[str, Any]:
        """Store plain arrays, which name no private class."""
        state = dict(vars(self))
        state.pop("mean_", None)
        if "_setting" in state:
            timeline = asdict(self._setting.timeline)
            state["_setting"] = {**vars(self._setting), "timeline": timeline}
            state["_registration"] = asdict(self._registration)
        return {**state, "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        pop_format(state, _FORMAT)
        if "_setting" in state:
            timeline = Timeline(**state["_setting"]["timeline"])
            state["_setting"] = Setting(**{**state["_setting"], "timeline": timeline})
            state["_registration"] = Registration(**state["_registration"])
        self.__dict__.update(state)


def _has_period(model: Any) -> bool:
    """Tell whether a model, or one that it wraps, is periodic."""
    return any(
        name.endswith("period") and value is not None
        for name, value in model.get_params().items()
    )


def _mean_span(observed: Sequence[Array]) -> Array:
    """Return the mean of the first times, and that of the last."""
    check_same_kind(observed, observed[0], "those of trajectory 0")
    ends = np.array([evenly_spaced(times, 2) for times in observed])
    # Dates cannot be added up, but their differences from the earliest can.
    earliest = ends.min()
    return earliest + np.sum((ends - earliest) / len(ends), axis=0)
