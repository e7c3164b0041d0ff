"""Principal components of one series and its fitted curve.

The points are first made flat, in one of two ways (Kim, Dryden, Le and Severn, 2021):

* `tangent_pca` takes their logarithms at the Fréchet mean. `tangent_distortion` tells how
  much that distorts distances.
* `unrolled_pca` unrolls the fitted curve, and unwraps the data about it.

Ordinary PCA is then applied to the observations and their fitted values together.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.arrays import to_backend
from geomstats_splines._base.checks import is_count, require
from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array, Space, Tensor
from geomstats_splines._fit.goodness import frechet_mean
from geomstats_splines._fit.inputs import Record
from geomstats_splines._fit.view import FitView
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._spaces.geometry import Geometry, Observations, Rolling
from geomstats_splines._studies.timeline import one_period, period_of

_N_PATH_TIMES = 300
"""The times at which the fitted curve is given, which are enough to draw it."""

_N_EARLY_TIMES = _N_PATH_TIMES // 10
"""The start of the curve that fixes the sign of each component."""

_ROUNDING = 1e-9
"""A distance that is only rounding error, in the geometry's unit."""


@dataclass(frozen=True)
class PathPCA:
    """Principal components of the observations and their fitted values together.

    Attributes
    ----------
    times : array, shape=[n]
        Of the observations, in the caller's order.
    data_scores, fit_scores : arrays, shape=[n, n_components]
        NaN for rows that were left out of the fit.
    path_times : array, shape=[n_path]
        Evenly spaced over the span or one period, for drawing the curve.
    path_scores : array, shape=[n_path, n_components]
    explained_variance_ratio : array, shape=[n_components]
    components : array, shape=[n_components, ...]
        Orthonormal tangent vectors at ``base_point``.
    base_point : array, shape=space.shape
    """

    times: Array
    data_scores: Array
    fit_scores: Array
    path_times: Array
    path_scores: Array
    explained_variance_ratio: Array
    components: Tensor
    base_point: Tensor


def tangent_pca(model: UnwrappingSplineRegressor, n_components: int = 3) -> PathPCA:
    """Analyse data and fit in the tangent space at the data's Fréchet mean.

    This is section 4.3 of Kim, Dryden, Le and Severn (2021). There are at most as many
    components as the space and the data have dimensions.
    """
    view = _view_of(model)
    geometry, data = view.geometry, view.data
    fit = view.at(data.times)
    # Hidden landmarks are taken from the fit.
    data = Observations(geometry, data.rows, data.times, data.weights, data.whole(fit))
    frame = _frame_at_mean(data)
    path_times, scaled_path_times = _path_times(view)
    return _principal_components(
        view,
        frame,
        observed=_log_coordinates(geometry, frame, data.points),
        fitted=_log_coordinates(geometry, frame, fit),
        path=_log_coordinates(geometry, frame, view.at(scaled_path_times)),
        path_times=path_times,
        n_components=n_components,
    )


def unrolled_pca(model: UnwrappingSplineRegressor, n_components: int = 3) -> PathPCA:
    """Analyse the unrolled fit and the data unwrapped about it.

    This is the view in the supplement of Kim, Dryden, Le and Severn (2021). It keeps
    lengths along the path, and shows geodesics as straight lines.
    """
    view = _view_of(model)
    path_times, scaled_path_times = _path_times(view)
    node_times, rolling = view.rolled(scaled_path_times)
    unrolled = rolling.unrolled()[:, 0]
    nodes = np.searchsorted(node_times, view.data.times)
    residuals = rolling.coordinates(view.data.logs(rolling.nodes[nodes]), nodes)
    residuals_at_start = rolling.to_start(residuals[:, None], nodes)[:, 0]
    return _principal_components(
        view,
        rolling,
        observed=unrolled[nodes] + residuals_at_start,
        fitted=unrolled[nodes],
        path=unrolled[np.searchsorted(node_times, scaled_path_times)],
        path_times=path_times,
        n_components=n_components,
    )


def tangent_distortion(space: Space, X: Any, y: Any) -> pd.DataFrame:
    """Tell how far the tangent space at the mean distorts distances between neighbours.

    If every ratio is close to 1, a flat spline in that tangent space does about as well
    as one on the manifold. The peptide of Kim, Dryden, Le and Severn (2021) reaches 1.75.

    Parameters
    ----------
    space, X, y
        As for `UnwrappingSplineRegressor`, without NaN.

    Returns
    -------
    table : DataFrame
        A row for each pair of neighbours in time. "first" and "second" are their rows,
        and "ratio" is "tangent_distance" over "geodesic_distance".
    """
    _, data = Record.checked(space, X, y, None, "raise").observe(space)
    geometry = data.geometry
    geometry.check_neighbours(data.points, data.rows)
    coordinates = _log_coordinates(geometry, _frame_at_mean(data), data.points)
    tangent = np.linalg.norm(np.diff(coordinates, axis=0), axis=1)
    geodesic = geometry.dist(data.points[1:], data.points[:-1])
    are_apart = geodesic > _ROUNDING * geometry.unit
    ratios = np.divide(tangent, geodesic, out=np.ones_like(tangent), where=are_apart)
    return pd.DataFrame(
        {
            "first": data.rows[:-1],
            "second": data.rows[1:],
            "geodesic_distance": geodesic * geometry.scale,
            "tangent_distance": tangent * geometry.scale,
            "ratio": ratios,
        }
    )


def _view_of(model: Any) -> FitView:
    if not isinstance(model, UnwrappingSplineRegressor):
        raise ValueError(
            f"model must be an UnwrappingSplineRegressor; got {type(model).__name__}. "
            "Of a SizedShapeRegressor pass its shape_model_. A MotionRegressor's "
            "predictions are flat, so scikit-learn's PCA serves them."
        )
    return model._view


def _path_times(view: FitView) -> tuple[Array, Array]:
    """Return even times over the span or one period: as the user has them, and scaled."""
    observed = view.record.times[view.data.rows]
    period = period_of(view.time_scale)
    if period is not None:
        times = one_period(observed.min(), period, _N_PATH_TIMES)
        return times, np.linspace(0.0, 1.0, _N_PATH_TIMES)
    times = evenly_spaced(observed, _N_PATH_TIMES)
    return times, np.clip(view.scaled(times), 0.0, 1.0)


def _frame_at_mean(data: Observations) -> Rolling:
    """Return an orthonormal frame at the Fréchet mean, as a path that stays there."""
    mean, _ = frechet_mean(data, data.points)
    return data.geometry.roll(np.repeat(mean, 2, axis=0), data.points[0])


def _log_coordinates(geometry: Geometry, frame: Rolling, points: Array) -> Array:
    """Return the coordinates of the points' logarithms at the frame's first node."""
    at_start = np.zeros(len(points), dtype=int)
    return frame.coordinates(geometry.log(points, frame.nodes[at_start]), at_start)


def _principal_components(
    view: FitView,
    frame: Rolling,
    observed: Array,
    fitted: Array,
    path: Array,
    path_times: Array,
    n_components: int,
) -> PathPCA:
    """Return the PCA of coordinates in the tangent space at the frame's first node."""
    require(is_count(n_components, 1), "n_components", "an integer from 1", n_components)
    geometry = view.geometry
    together = np.concatenate([observed, fitted])
    centre = together.mean(axis=0)
    _, singular_values, axes = np.linalg.svd(together - centre, full_matrices=False)
    axes = axes[: min(n_components, geometry.dim)]
    variances = singular_values**2

    # Signs that do not depend on the coordinates: each score starts below its mean.
    early = path[:_N_EARLY_TIMES].mean(axis=0) - centre
    axes = axes * np.where(axes @ early > 0, -1, 1)[:, None]

    def scores(coordinates: Array) -> Array:
        return (coordinates - centre) @ axes.T * geometry.scale

    def scores_by_row(coordinates: Array) -> Array:
        by_row = np.full((len(view.record.times), len(axes)), np.nan)
        by_row[view.data.rows] = scores(coordinates)
        return by_row

    at_start = np.zeros(len(axes), dtype=int)
    vectors = geometry.export_vectors(frame.vectors(axes, at_start), frame.nodes[at_start])
    return PathPCA(
        times=view.record.times.copy(),
        data_scores=scores_by_row(observed),
        fit_scores=scores_by_row(fitted),
        path_times=path_times,
        path_scores=scores(path),
        explained_variance_ratio=variances[: len(axes)] / (variances.sum() or 1.0),
        components=to_backend(vectors / geometry.scale),
        base_point=to_backend(geometry.export(frame.nodes[:1])[0]),
    )
