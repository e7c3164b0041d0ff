"""A bundle of curves: fitted models of any kind, as points of one space at shared times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import check_size, require, warn
from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array, Space, Tensor
from geomstats_splines._covariance import CovarianceRegressor, signal_basis
from geomstats_splines._geometry.size_and_shape import SizeAndShapeSpace
from geomstats_splines._motion.regressor import MotionRegressor
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._sized import SizedShapeRegressor
from geomstats_splines._spaces.adapters.covariances import covariance_space
from geomstats_splines._spaces.geometry import Geometry
from geomstats_splines._spaces.registry import geometry_of
from geomstats_splines._studies.timeline import MAX_EXTRAPOLATION, Timeline, period_of

_N_PROBES = 200
"""The points of the curves that a `Setting` keeps, from which to rebuild its geometry."""


@dataclass(frozen=True)
class Setting:
    """The space and the times in which curves are compared. Pickles hold these fields.

    Attributes
    ----------
    space : Manifold
    timeline : Timeline
    shape : tuple
        The shape of a point as the model predicts it. In ``space``, a motion's is flat.
    probes : array, shape=[n_probes, ...]
        Points from all over the curves. The geometry takes its unit of length from them,
        and tries the space's operations near them.
    """

    space: Space
    timeline: Timeline
    shape: tuple[int, ...]
    probes: Array

    @property
    def is_motion(self) -> bool:
        """Whether the points are landmarks in the user's own coordinates."""
        return self.shape != self.probes.shape[1:]

    def geometry(self) -> Geometry:
        """Return the operations of the space."""
        return geometry_of(self.space, self.probes, np.arange(len(self.probes)))

    def evaluate(self, geometry: Geometry, models: Sequence[Any]) -> Array:
        """Return further fitted curves at the shared times, in the geometry's form."""
        return import_curves(geometry, _predict_all(models, self.timeline, self.shape))

    def curve(self, geometry: Geometry, points: Array) -> "SharedCurve":
        """Return the curve through points in the geometry's form, one for each time."""
        return SharedCurve(self, geometry.export(points))


class SharedCurve:
    """A curve at the times that trajectories share, such as their mean.

    It is known at those times, and a cubic spline on the manifold interpolates it.
    """

    def __init__(self, setting: Setting, points: Array) -> None:
        self._setting = setting
        self._spline = UnwrappingSplineRegressor(setting.space, smoothing=0.0)
        timeline = setting.timeline
        if timeline.period is None:
            self._spline.fit(timeline.times, points)
        else:
            self._spline.set_params(period=1.0 if timeline.normalized else timeline.period)
            # The last time is the first one again.
            self._spline.fit(timeline.times[:-1], points[:-1])

    def predict(self, X: Any) -> Tensor:
        """Return the points at these times; normalised ones run from 0 to 1."""
        return self._evaluate(self._spline.predict, X)

    def velocity(self, X: Any) -> Tensor:
        """Return tangent vectors at those points, per unit of time or per second."""
        return self._evaluate(self._spline.velocity, X)

    def _evaluate(self, method: Any, X: Any) -> Tensor:
        """Call a method of the spline, and reshape its values like the user's points."""
        timeline = self._setting.timeline
        scaled = TimeScale.spanning(timeline.times).scale(X)
        is_far_outside = np.abs(scaled - 0.5) > 0.5 + MAX_EXTRAPOLATION
        if timeline.period is None and np.any(is_far_outside):
            warn(
                f"The curve is known from {timeline.times[0]} to {timeline.times[-1]}, and "
                "only continued along a geodesic to times so far outside. Ask for times in "
                "that span."
            )
        values = to_numpy(method(X))
        point_ndim = len(self._spline._view.geometry.shape)
        return to_backend(values.reshape(values.shape[:-point_ndim] + self._setting.shape))


def bundle(
    models: Sequence[Any], normalize_time: bool, subjects: Array | None = None
) -> tuple[Setting, Geometry, Array]:
    """Evaluate fitted models at shared times. ``subjects`` names them in messages.

    Returns
    -------
    setting : Setting
    geometry : Geometry
    curves : array, shape=[n_curves, n_times, size]
        In the geometry's form.
    """
    first = models[0]
    is_motion = isinstance(first, MotionRegressor)
    period = None if is_motion else period_of(_inner_spline(first)._view.time_scale)
    observed = [observed_times(model) for model in models]
    timeline = Timeline.for_trajectories(observed, normalize_time, period, subjects)
    curves = _predict_all(models, timeline)

    shape = curves.shape[2:]
    points = curves.reshape(-1, *shape)
    probes = points[np.linspace(0, len(points) - 1, _N_PROBES).astype(int)]
    if is_motion:
        probes = probes.reshape(len(probes), -1)
        space = Euclidean(probes.shape[1])
    elif isinstance(first, SizedShapeRegressor):
        space = SizeAndShapeSpace(*shape)
    elif isinstance(first, CovarianceRegressor):
        space = _shared_covariance_space(models, curves[:, curves.shape[1] // 2])
    else:
        space = first.space
    setting = Setting(space, timeline, shape, probes)
    geometry = setting.geometry()
    return setting, geometry, import_curves(geometry, curves)


def check_options(model: Any, normalize_time: Any) -> None:
    """Refuse a model whose curves cannot be compared, or a flag that is no truth value."""
    kinds = UnwrappingSplineRegressor, SizedShapeRegressor, CovarianceRegressor
    expected = f"an {', '.join(kind.__name__ for kind in kinds)} or MotionRegressor"
    require(isinstance(model, (*kinds, MotionRegressor)), "model", expected, model)
    spline = getattr(model, "shape_model", getattr(model, "model", model))
    gap = getattr(spline, "max_gap", None)
    require(gap is None, "max_gap", "None here, since whole curves are compared", gap)
    is_flag = isinstance(normalize_time, bool | np.bool_)
    require(is_flag, "normalize_time", "True or False", normalize_time)


def observed_times(model: Any) -> Array:
    """Return the times of the observations that count in a fitted model."""
    if isinstance(model, MotionRegressor):
        return model._record.times[model._record.weights.any(axis=1)]
    view = _inner_spline(model)._view
    return view.record.times[view.data.rows]


def import_curves(geometry: Geometry, curves: Array) -> Array:
    """Return predicted curves in the geometry's form, shape=[n_curves, n_times, size]."""
    return np.array(
        [geometry.import_points(curve.reshape(-1, *geometry.shape)) for curve in curves]
    )


def _inner_spline(model: Any) -> Any:
    """Return the spline that a fitted model wraps, or else the model itself."""
    if isinstance(model, CovarianceRegressor):
        return model.model_
    return getattr(model, "shape_model_", model)


def _predict_all(models: Sequence[Any], timeline: Timeline, shape: Any = None) -> Array:
    """Return the models' predictions at the shared times, shape=[n_curves, n_times, ...].

    All points must have the given shape, which by default is that of the first model's.
    """
    own_times = timeline.own_times([observed_times(model) for model in models])
    curves = []
    for index, (model, times) in enumerate(zip(models, own_times, strict=True)):
        curve = to_numpy(model.predict(times))
        shape = shape or curve.shape[1:]
        check_size(len(models) * len(times), curve[0].size, "points", "Use fewer curves.")
        if curve.shape[1:] != shape:
            raise ValueError(
                f"Trajectory {index} has points of shape {curve.shape[1:]}, not {shape} as "
                "the others have. Give all the same landmarks, in the same order."
            )
        if np.isnan(curve).any():
            landmark = np.argwhere(np.isnan(curve))[0, 1]
            raise ValueError(
                f"Trajectory {index} never shows landmark {landmark}. Leave out that "
                "trajectory, or that landmark from all of them."
            )
        curves.append(curve)
    return np.array(curves)


def _shared_covariance_space(
    models: Sequence[CovarianceRegressor], covariances: Array
) -> Space:
    """Return the space of the fitted covariances, given one from each model.

    Covariances that are singular must all have the same range.
    """
    basis = signal_basis(covariances, np.arange(len(covariances)))
    for index, model in enumerate(models):
        if model.rank_ < basis.shape[1]:
            raise ValueError(
                f"Trajectory {index} varies in {model.rank_} directions, but all together "
                f"vary in {basis.shape[1]}, so their covariances are infinitely far apart. "
                "Project all signals on directions that they share, or leave it out."
            )
    return covariance_space(basis, is_sampled=False)
