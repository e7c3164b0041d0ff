"""Flat views of data and fit, and how much a single tangent space distorts them."""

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

_PATH_POINTS = 300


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


def _analyse(
    view: FitView, rolling: Rolling, flat: list[Array], path_times: Array, count: int
) -> PathPCA:
    """Analyse the coordinates of the data, the fit and the path at the first node."""
    require(is_count(count, 1), "n_components", "an integer from 1", count)
    geometry, rows = view.geometry, view.data.rows
    together = np.concatenate(flat[:2])
    centre = together.mean(axis=0)
    _, values, axes = np.linalg.svd(together - centre, full_matrices=False)
    axes = axes[: min(count, geometry.dim)]
    # Signs that do not depend on the coordinates: each score starts below its mean.
    early = flat[2][: len(flat[2]) // 10].mean(axis=0) - centre
    axes = axes * np.where(axes @ early > 0, -1, 1)[:, None]
    scores = np.full((2, len(view.record.times), len(axes)), np.nan)
    scores[:, rows] = (np.array(flat[:2]) - centre) @ axes.T * geometry.scale
    start = np.zeros(len(axes), dtype=int)
    components = geometry.export_vectors(rolling.vectors(axes, start), rolling.nodes[start])
    return PathPCA(
        view.record.times.copy(),
        scores[0],
        scores[1],
        path_times,
        (flat[2] - centre) @ axes.T * geometry.scale,
        values[: len(axes)] ** 2 / (np.sum(values**2) or 1.0),
        to_backend(components / geometry.scale),
        to_backend(geometry.export(rolling.nodes[:1])[0]),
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
    observed = view.record.times[view.data.rows]
    if (period := period_of(view.clock)) is not None:
        shares = np.linspace(0.0, 1.0, _PATH_POINTS)
        return one_period(observed.min(), period, _PATH_POINTS), shares
    times = evenly_spaced(observed, _PATH_POINTS)
    return times, np.clip(view.scaled(times), 0.0, 1.0)


def _chart_at_mean(data: Observations) -> Rolling:
    mean, _ = frechet_mean(data, data.points)
    return data.geometry.roll(np.repeat(mean, 2, axis=0), data.points[0])


def _in_chart(geometry: Geometry, chart: Rolling, points: Array) -> Array:
    start = np.zeros(len(points), dtype=int)
    return chart.coordinates(geometry.log(points, chart.nodes[start]), start)


def tangent_pca(model: UnwrappingSplineRegressor, n_components: int = 3) -> PathPCA:
    """Analyse data and fit in the tangent space at the data's Fréchet mean.

    This is the paper's section 4.3. There are at most as many components as the space
    and the data have dimensions.
    """
    view = _view_of(model)
    geometry, data = view.geometry, view.data
    fit = view.at(data.times)
    data = Observations(geometry, data.rows, data.times, data.weights, data.whole(fit))
    chart, (times, scaled) = _chart_at_mean(data), _path_times(view)
    flat = [_in_chart(geometry, chart, p) for p in (data.points, fit, view.at(scaled))]
    return _analyse(view, chart, flat, times, n_components)


def unrolled_pca(model: UnwrappingSplineRegressor, n_components: int = 3) -> PathPCA:
    """Analyse the unrolled fit and the data unwrapped about it.

    This is the view of the paper's supplement. It keeps lengths along the path, and shows
    geodesics as straight lines.
    """
    view = _view_of(model)
    data, (times, scaled) = view.data, _path_times(view)
    merged, rolling = view.rolled(scaled)
    position, at = rolling.unrolled()[:, 0], np.searchsorted(merged, data.times)
    offsets = rolling.coordinates(data.logs(rolling.nodes[at]), at)[:, None]
    unwrapped = position[at] + rolling.to_start(offsets, at)[:, 0]
    flat = [unwrapped, position[at], position[np.searchsorted(merged, scaled)]]
    return _analyse(view, rolling, flat, times, n_components)


def tangent_distortion(space: Space, X: Any, y: Any) -> pd.DataFrame:
    """Tell how far the tangent space at the mean distorts distances between neighbours.

    If every ratio is close to 1, a flat spline in that tangent space does about as well
    as one on the manifold. The paper's peptide reaches 1.75.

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
    flat = _in_chart(geometry, _chart_at_mean(data), data.points)
    tangent = np.linalg.norm(np.diff(flat, axis=0), axis=1)
    geodesic = geometry.dist(data.points[1:], data.points[:-1])
    apart = geodesic > 1e-9 * geometry.unit
    return pd.DataFrame(
        {
            "first": data.rows[:-1],
            "second": data.rows[1:],
            "geodesic_distance": geodesic * geometry.scale,
            "tangent_distance": tangent * geometry.scale,
            "ratio": np.divide(tangent, geodesic, out=np.ones_like(tangent), where=apart),
        }
    )
