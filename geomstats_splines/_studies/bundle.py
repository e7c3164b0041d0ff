"""Fitted curves at shared times, their mean, and their logarithms at that mean.

The mean of curves at each time, and flat coordinates about it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import check_size, require, warn
from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array, Space, Tensor
from geomstats_splines._covariance import CovarianceRegressor, signal_basis
from geomstats_splines._geometry.size_and_shape import SizeAndShapeSpace
from geomstats_splines._motion.regressor import MotionRegressor
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._sized import SizedShapeRegressor
from geomstats_splines._spaces.adapters.covariances import covariance_space
from geomstats_splines._spaces.geometry import Geometry, Rolling
from geomstats_splines._spaces.registry import geometry_of
from geomstats_splines._studies.timeline import FAR_BEYOND, Timeline, period_of

_PROBED_POINTS = 200


def _spline_of(model: Any) -> Any:
    """Return the spline that a fitted model wraps, or else the model."""
    if isinstance(model, CovarianceRegressor):
        return model.model_
    return getattr(model, "shape_model_", model)


def check_options(model: Any, normalize_time: Any) -> None:
    """Refuse what is not one of our estimators, or not a truth value."""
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
    view = _spline_of(model)._view
    return view.record.times[view.data.rows]


def _predictions(models: Sequence[Any], timeline: Timeline, shape: Any = None) -> Array:
    """Return the curves at the shared times, shape=[n_curves, n_times, ...]."""
    curves: list[Array] = []
    for model, times in zip(
        models, timeline.own_times([observed_times(m) for m in models]), strict=True
    ):
        curve, index = to_numpy(model.predict(times)), len(curves)
        shape = shape or curve.shape[1:]
        check_size(len(models) * len(times), curve[0].size, "points", "Use fewer curves.")
        if curve.shape[1:] != shape:
            raise ValueError(
                f"Trajectory {index} has points of shape {curve.shape[1:]}, not {shape} as "
                "the others have. Give all the same landmarks, in the same order."
            )
        for _, landmark, *_ in np.argwhere(np.isnan(curve))[:1]:
            raise ValueError(
                f"Trajectory {index} never shows landmark {landmark}. Leave out that "
                "trajectory, or that landmark from all of them."
            )
        curves.append(curve)
    return np.array(curves)


class SharedCurve:
    """A curve at the times that trajectories share, such as their mean.

    It is known at those times, and a cubic spline on the manifold joins them.
    """

    def __init__(self, setting: "Setting", points: Array) -> None:
        self._setting, timeline = setting, setting.timeline
        self._spline = UnwrappingSplineRegressor(setting.space, smoothing=0.0)
        times = timeline.times
        if timeline.period is not None:
            self._spline.set_params(period=1.0 if timeline.normalized else timeline.period)
            times, points = times[:-1], points[:-1]
        self._spline.fit(times, points)

    def predict(self, X: Any) -> Tensor:
        """Return the points at these times; normalised ones run from 0 to 1."""
        return self._evaluated(self._spline.predict, X)

    def velocity(self, X: Any) -> Tensor:
        """Return tangent vectors at those points, per unit of time or per second."""
        return self._evaluated(self._spline.velocity, X)

    def _evaluated(self, method: Any, X: Any) -> Tensor:
        times = self._setting.timeline.times
        shares = Clock.spanning(times).scale(X)
        if self._setting.timeline.period is None and np.any(
            abs(shares - 0.5) > 0.5 + FAR_BEYOND
        ):
            warn(
                f"The curve is known from {times[0]} to {times[-1]}, and only continued "
                "along a geodesic to times so far outside. Ask for times in that span."
            )
        values = to_numpy(method(X))
        point_ndim = len(self._spline._view.geometry.shape)
        return to_backend(values.reshape(values.shape[:-point_ndim] + self._setting.shape))


@dataclass(frozen=True)
class Setting:
    """The space and the times in which curves are compared. It pickles as plain data."""

    space: Space
    timeline: Timeline
    shape: tuple[int, ...]
    """Of a point as the model predicts it. A motion's is flattened in ``space``."""
    probes: Array
    """Points from all over the curves, near which the space's operations are tried."""

    @property
    def is_motion(self) -> bool:
        """Whether the points are landmarks in the user's own coordinates."""
        return self.shape != self.probes.shape[1:]

    def geometry(self) -> Geometry:
        """Return the operations of the space."""
        return geometry_of(self.space, self.probes, np.arange(len(self.probes)))

    def import_curves(self, geometry: Geometry, curves: Array) -> Array:
        """Return predictions in the geometry's form, shape=[n_curves, n_times, size]."""
        return np.array(
            [geometry.import_points(c.reshape(-1, *geometry.shape)) for c in curves]
        )

    def sample(self, geometry: Geometry, models: Sequence[Any]) -> Array:
        """Return further fitted curves at the same times, in the geometry's form."""
        return self.import_curves(geometry, _predictions(models, self.timeline, self.shape))

    def curve(self, geometry: Geometry, points: Array) -> SharedCurve:
        """Return the curve through points in the geometry's form, one for each time."""
        return SharedCurve(self, geometry.export(points))


def _shared_range(models: Sequence[CovarianceRegressor], covariances: Array) -> Space:
    """Return the space of the fitted covariances, given one from each model."""
    basis = signal_basis(covariances, np.arange(len(covariances)))
    for index, model in enumerate(models):
        if model.rank_ < basis.shape[1]:
            raise ValueError(
                f"Trajectory {index} varies in {model.rank_} directions, but all together "
                f"vary in {basis.shape[1]}, so their covariances are infinitely far apart. "
                "Project all signals on directions that they share, or leave it out."
            )
    return covariance_space(basis, is_sampled=False)


def bundle(
    models: Sequence[Any], normalize_time: bool, subjects: Array | None = None
) -> tuple[Setting, Geometry, Array]:
    """Return the setting of fitted models, and their curves in its geometry's form."""
    first = _spline_of(models[0])
    observed = [observed_times(model) for model in models]
    period = None if isinstance(first, MotionRegressor) else period_of(first._view.clock)
    timeline = Timeline.of(observed, normalize_time, period, subjects)
    curves = _predictions(models, timeline)
    shape = curves.shape[2:]
    points = curves.reshape(-1, *shape)
    probes = points[np.linspace(0, len(points) - 1, _PROBED_POINTS).astype(int)]
    if isinstance(models[0], SizedShapeRegressor):
        space = SizeAndShapeSpace(*shape)
    elif isinstance(models[0], CovarianceRegressor):
        space = _shared_range(models, curves[:, curves.shape[1] // 2])
    elif isinstance(first, UnwrappingSplineRegressor):
        space = first.space
    else:
        space, probes = Euclidean(probes[0].size), probes.reshape(len(probes), -1)
    setting = Setting(space, timeline, shape, probes)
    geometry = setting.geometry()
    return setting, geometry, setting.import_curves(geometry, curves)


_TRIED_STARTS = 5
_MAX_ITER = 200

_FEW = 32
"""The curves that choose the start and take the first step, which need only be rough."""

_PRECISION = 1e-7
"""Of the mean, relative to the spread of the curves."""


def _pull(geometry: Geometry, curves: Array, base: Array) -> tuple[Array, Array]:
    """Return, for each time, the mean squared distance and the mean logarithm."""
    bases = np.tile(base, (len(curves), 1))
    logs = geometry.log_of_data(curves.reshape(bases.shape), bases)
    squares = geometry.inner(logs, logs, bases).reshape(curves.shape[:2])
    return squares.mean(axis=0), logs.reshape(curves.shape).mean(axis=0)


def mean_curve(geometry: Geometry, curves: Array, anchor: Array | None = None) -> Rolling:
    """Return the path through the Fréchet means of curves, shape=[n_curves, n_times, size].

    Gradient descent runs at all times at once. It starts from the most central of a few
    whole curves, so that neighbouring times find the same branch of the mean. On a
    quotient the path is oriented like ``anchor``, by default the first curve's start.
    """
    few = curves[np.unique(np.linspace(0, len(curves) - 1, _FEW).astype(int))]
    tried = np.unique(np.linspace(0, len(few) - 1, _TRIED_STARTS).astype(int))
    coarse = few[:, :: curves.shape[1] // 10]
    mean = few[min(tried, key=lambda i: _pull(geometry, coarse, coarse[i])[0].sum())]
    mean = geometry.exp(_pull(geometry, few, mean)[1], mean)
    variance, pull = _pull(geometry, curves, mean)
    rate, contraction = np.ones((2, curves.shape[1]))
    for _ in range(_MAX_ITER):
        enough = _PRECISION * np.sqrt(np.abs(variance)) + 1e-14 * geometry.unit
        lengths = geometry.norm(pull, mean)
        # A step that will leave too little to matter needs no pass to confirm it.
        moving = np.flatnonzero(rate * lengths * contraction > enough)
        if not len(moving):
            mean = geometry.exp(rate[:, None] * pull, mean)
            break
        trial = geometry.exp(rate[moving, None] * pull[moving], mean[moving])
        found, further = _pull(geometry, curves[:, moving], trial)
        better = found < variance[moving]
        kept = moving[better]
        mean[kept], variance[kept], pull[kept] = (
            trial[better],
            found[better],
            further[better],
        )
        left = geometry.norm(further, trial) / lengths[moving]
        contraction[moving] = np.where(better, np.minimum(left, 1.0), 1.0)
        rate[moving[~better]] /= 4
    if len(moving) or _jumps(geometry, curves, mean):
        warn(
            "At some times the trajectories are spread so far round the space that they "
            "have no clear mean. A test keeps its level, but the mean curves and the modes "
            "are not reliable there. Bring the trajectories to a common position or phase, "
            "or analyse those that lie together."
        )
    return geometry.roll(mean, curves[0, 0] if anchor is None else anchor)


def _jumps(geometry: Geometry, curves: Array, mean: Array) -> bool:
    """Tell whether the mean takes a long step, far longer than any of the curves does."""
    steps = geometry.dist(mean[1:], mean[:-1])
    return any(
        steps[time] > 5 * geometry.dist(curves[:, time + 1], curves[:, time]).max()
        for time in np.flatnonzero(steps > 0.2 * geometry.unit)
    )


def deviations(geometry: Geometry, curves: Array, mean: Rolling) -> Array:
    """Return orthonormal coordinates of the logarithms, shape=[n_curves, n_times, d]."""
    logs = (geometry.log_of_data(curve, mean.nodes) for curve in curves)
    return np.array([mean.coordinates(log, slice(None)) for log in logs])
