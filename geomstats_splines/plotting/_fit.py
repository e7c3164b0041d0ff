"""What the plots know of a model. No other module here reads its private state."""

from typing import Any, TypeAlias

import numpy as np
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.shapes.layout import (
    Layout,
    best_rotations,
    centroid_sizes,
    hide,
    visible_centroids,
)
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._sized import SizedShapeRegressor

Model: TypeAlias = UnwrappingSplineRegressor | SizedShapeRegressor

_DISTRUSTED = 0.5
"""The robust factor below which a frame is marked."""
_CURVE_VALUES = 2_000_000
"""About the most numbers that are predicted to draw one curve."""


class Fit:
    """A fitted model and the observations that count, in order of time.

    Attributes
    ----------
    model : UnwrappingSplineRegressor or SizedShapeRegressor
    regressor : UnwrappingSplineRegressor
        The model itself, or its spline of shape.
    rows, times, distrusted : arrays, shape=[n]
    shape : tuple
        Of one point.
    """

    def __init__(self, model: Any) -> None:
        if isinstance(model, SizedShapeRegressor):
            check_is_fitted(model)
            self.regressor = model.shape_model_
        elif isinstance(model, UnwrappingSplineRegressor):
            self.regressor = model
        else:
            raise ValueError(
                "model must be a fitted UnwrappingSplineRegressor or SizedShapeRegressor; "
                f"got {type(model).__name__}. Pass what fit returns or, from a "
                "scikit-learn search, its best_estimator_."
            )
        self.model, self._view = model, self.regressor._view
        record, geometry = self._view.record, self._view.geometry
        self.rows, self.shape = self._view.data.rows, record.points.shape[1:]
        self.times = record.times[self.rows]
        self.distrusted = self._view.trust < _DISTRUSTED
        self.has_landmarks = isinstance(geometry, Layout)
        self._unit_size = isinstance(geometry, Layout) and geometry.unit_size
        self.has_size = model is not self.regressor or (
            self.has_landmarks and not self._unit_size
        )

    def dense_times(self) -> Array:
        """Return enough times to draw the curve, the observed ones among them."""
        most = int(np.clip(_CURVE_VALUES // np.prod(self.shape), 200, 5000))
        distinct = np.unique(self.times)
        even = evenly_spaced(distinct, min(max(8 * len(distinct), 400), most))
        return np.union1d(even, distinct[:: len(distinct) // most + 1])

    def scaled(self, times: Any) -> Array:
        """Return times on the scale on which the observations run from 0 to 1."""
        return self._view.scaled(times)

    def predict(self, times: Any) -> Array:
        """Return the model's predictions."""
        return to_numpy(self.model.predict(times))

    def speed(self, times: Array) -> Array:
        """Return the norms of the regressor's velocities, in the space's metric."""
        return self._view.speed(self.scaled(times))

    def observed(self, which: Array, sized: bool = True) -> Array:
        """Return the observations at these positions, shapes aligned with the fit.

        Without ``sized``, those of a `SizedShapeRegressor` are scaled to its shapes.
        """
        points = self._view.record.points[self.rows[which]]
        if not (self.has_landmarks and len(points)):
            return points
        fit = to_numpy((self.model if sized else self.regressor).predict(self.times[which]))
        visible = ~np.isnan(points).any(axis=2)
        source, target = hide(points, visible), hide(fit, visible)
        source = source @ best_rotations(source.swapaxes(1, 2) @ target)
        if self._unit_size and not (sized and self.has_size):
            source *= (centroid_sizes(target) / centroid_sizes(source))[:, None, None]
        aligned = source + visible_centroids(fit, visible)
        return np.where(visible[..., None], aligned, np.nan)

    def observed_sizes(self) -> Array:
        """Return the centroid sizes, with hidden landmarks where the fit has them."""
        if isinstance(self.model, SizedShapeRegressor):
            return to_numpy(self.model.sizes_)[self.rows]
        points = self._view.record.points[self.rows]
        if np.isnan(points).any():
            points = self.observed(np.arange(len(points)))
            points = np.where(np.isnan(points), self.predict(self.times), points)
        return centroid_sizes(points)


def landmark_fit(model: Any) -> Fit:
    """Return the fit of a model that must be of shapes, with or without size."""
    fit = Fit(model)
    if not fit.has_landmarks:
        raise ValueError(
            "This draws landmarks, so it needs a model on KendallShapeSpace or "
            f"SizeAndShapeSpace; got one on {type(fit.regressor.space).__name__}. Use "
            "plot_unrolled or plot_bands, which serve other spaces."
        )
    return fit
