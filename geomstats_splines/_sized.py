"""Size and shape, each with a spline of its own (Kim, Dryden, Le and Severn, section 3.4).

A centred configuration is modelled as::

    x(t) = exp(s(t)) * z(t)

where z is a spline in Kendall's shape space, and s is a Euclidean spline through the
logarithms of the centroid sizes. The paper smooths the size itself; the logarithm keeps it
positive. Standard errors follow by the delta method, with independent errors for z and s.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.estimator import TimeRegressor, either_weights
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._fit.goodness import r_squared
from geomstats_splines._fit.inputs import Record
from geomstats_splines._geometry.size_and_shape import SizeAndShapeMetric, SizeAndShapeSpace
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._spaces.adapters.shapes import is_shape_space
from geomstats_splines._spaces.registry import geometry_of
from geomstats_splines._spaces.shapes.configurations import centroid_sizes

_MAX_LOG_SIZE = 700
"""The exponential of a float overflows at about 709."""


class SizedShapeRegressor(TimeRegressor):
    """Independent splines for shape and for centroid size.

    Size is fitted on a log scale, which keeps it positive.

    Parameters
    ----------
    shape_model : UnwrappingSplineRegressor
        On Kendall's shape space.
    size_model : UnwrappingSplineRegressor, optional
        On ``Euclidean(1)``. By default it has the options of ``shape_model``, and so
        chooses a smoothing of its own.

    Attributes
    ----------
    shape_model_, size_model_ : UnwrappingSplineRegressor
        Fitted clones.
    sizes_ : array, shape=[n]
        The observed centroid sizes; NaN for skipped rows.
    converged_ : bool
        Whether both fits converged.

    Examples
    --------
    >>> from geomstats_splines import KendallShapeSpace
    >>> from geomstats_splines.datasets import load_peptide
    >>> model = SizedShapeRegressor(UnwrappingSplineRegressor(KendallShapeSpace(29, 3)))
    >>> tuple(model.fit(*load_peptide()).predict([2.5]).shape)
    (1, 29, 3)
    """

    def __init__(
        self,
        shape_model: UnwrappingSplineRegressor,
        size_model: UnwrappingSplineRegressor | None = None,
    ) -> None:
        self.shape_model = shape_model
        self.size_model = size_model

    def fit(
        self,
        X: Any,
        y: Any,
        weights: Any = None,
        groups: Any = None,
        *,
        sample_weight: Any = None,
    ) -> "SizedShapeRegressor":
        """Fit both splines; the arguments are those of `UnwrappingSplineRegressor.fit`."""
        space = getattr(self.shape_model, "space", None)
        if (
            space is None
            or not is_shape_space(space)
            or isinstance(space.metric, SizeAndShapeMetric)
        ):
            raise ValueError(
                f"shape_model must be a regressor on shapes; got {self.shape_model!r}. "
                "Pass for example UnwrappingSplineRegressor(KendallShapeSpace(29, 3))."
            )
        shape_model = clone(self.shape_model).fit(
            X, y, weights, groups, sample_weight=sample_weight
        )
        record = shape_model._view.record
        points = record.points
        is_hidden = np.isnan(points).any(axis=2, keepdims=True)
        if is_hidden.any():  # The size needs all landmarks, so impute them from the fit.
            points = np.where(
                is_hidden, to_numpy(shape_model.fitted_configurations()), points
            )
        sizes = np.where(record.present, centroid_sizes(points), np.nan)
        log_sizes = np.log(np.where(record.weights > 0, sizes, 1.0))
        if self.size_model is None:
            size_model = clone(self.shape_model).set_params(space=Euclidean(1))
        else:
            size_model = clone(self.size_model)
        self.size_model_ = size_model.fit(X, log_sizes, record.weights, groups)
        self.shape_model_ = shape_model
        self.sizes_ = to_backend(sizes)
        self.converged_ = shape_model.converged_ and size_model.converged_
        return self

    def predict_size(self, X: Any) -> Tensor:
        """Return the centroid sizes, in the units of the data."""
        check_is_fitted(self)
        log_sizes = to_numpy(self.size_model_.predict(X))
        if np.any(np.abs(log_sizes) > _MAX_LOG_SIZE):
            raise ValueError("The size overflows. Ask for times nearer the observations.")
        return to_backend(np.exp(log_sizes)[..., 0])

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return centred configurations of the fitted shape and size.

        With ``return_std``, also return the standard error of each coordinate, in the
        units of the data. The errors of shape and of size count as independent.
        """
        sizes = self.predict_size(X)[..., None, None]
        if not return_std:
            return sizes * self.shape_model_.predict(X)
        shapes, std = self.shape_model_.predict(X, return_std=True)
        log_std = self.size_model_.predict(X, return_std=True)[1][..., None]
        return sizes * shapes, sizes * (std**2 + (log_std * shapes) ** 2) ** 0.5

    def _derivative(self, X: Any, order: int, return_std: bool) -> Any:
        """Differentiate size times shape by the product rule, with independent errors."""
        sizes = to_numpy(self.predict_size(X))[..., None, None]
        # Each array holds the value and its derivatives, along the first axis.
        z, z_std = _derivatives(self.shape_model_, X, order, return_std)
        s, s_std = _derivatives(self.size_model_, X, order, return_std)
        s = s[..., None]
        s_std = s_std[..., None]
        # The derivative over the size, and its partial derivatives by each of z and of s.
        if order == 1:
            rates = z[1] + s[1] * z[0]
            by_shape = [s[1], 1.0]
            by_size = [rates, z[0]]
        else:
            # On the sphere of pre-shapes, moving at all accelerates towards the centre.
            squared_speed = np.sum(z[1] ** 2, (-2, -1), keepdims=True)
            radial = s[2] + s[1] ** 2 - squared_speed
            rates = z[2] + 2 * s[1] * z[1] + radial * z[0]
            by_shape = [radial, 2 * s[1], 1.0]
            by_size = [rates, 2 * (z[1] + s[1] * z[0]), z[0]]
        if not return_std:
            return to_backend(sizes * rates)
        terms = zip([*by_shape, *by_size], [*z_std, *s_std], strict=True)
        variances = sum((partial * std) ** 2 for partial, std in terms)
        return to_backend(sizes * rates), to_backend(sizes * np.sqrt(variances))

    def velocity(self, X: Any, return_std: bool = False) -> Any:
        """Return the rates of change of `predict`, per unit of time or per second.

        With ``return_std``, also return the standard error of each coordinate.
        """
        return self._derivative(X, 1, return_std)

    def acceleration(self, X: Any, return_std: bool = False) -> Any:
        """Return the covariant derivatives of `velocity` in the size-and-shape space."""
        return self._derivative(X, 2, return_std)

    def score(
        self, X: Any, y: Any, weights: Any = None, *, sample_weight: Any = None
    ) -> float:
        """Return the geodesic R² in the size-and-shape space."""
        check_is_fitted(self)
        return geodesic_score(
            self, X, y, either_weights(weights, sample_weight), self.predict
        )


def _derivatives(
    model: UnwrappingSplineRegressor, X: Any, order: int, with_std: bool
) -> tuple[Array, Array]:
    """Return a curve and its derivatives up to this order, and their errors or zeros."""
    methods = [model.predict, model.velocity, model.acceleration][: order + 1]
    if not with_std:
        values = np.array([to_numpy(method(X)) for method in methods])
        return values, np.zeros_like(values)
    results = [method(X, return_std=True) for method in methods]
    values = np.array([to_numpy(value) for value, _ in results])
    errors = np.array([to_numpy(std) for _, std in results])
    return values, errors


def geodesic_score(
    model: Any, X: Any, y: Any, weights: Any, predict: Callable[[Array], Tensor]
) -> float:
    """Return the R² of predictions in a fitted model's space, with size if it has that.

    The model is an `UnwrappingSplineRegressor` or a `SizedShapeRegressor`.
    """
    has_size = hasattr(model, "shape_model_")
    regressor = model.shape_model_ if has_size else model
    space = SizeAndShapeSpace(*regressor.space.shape) if has_size else regressor.space
    record = Record.checked(space, X, y, weights, regressor.missing)
    rows = record.scored_rows()
    view = regressor._view
    geometry = geometry_of(space, record.points[rows], rows) if has_size else view.geometry
    data = record.observations(rows, view.time_scale, geometry)
    predictions = to_numpy(predict(record.times))[data.rows]
    is_empty = np.isnan(predictions).reshape(len(predictions), -1).any(axis=1)
    problem = "lies in a gap that max_gap leaves empty. Give it weight 0, or drop max_gap."
    refuse_rows(is_empty, data.rows, problem)
    return r_squared(data, geometry.import_points(predictions))
