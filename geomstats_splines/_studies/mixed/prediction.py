"""Curves, derivatives and effects on the manifold, with standard errors and tubes.

`blup` predicts flat coordinates, and gives a square root of their error covariance. Here
the prediction is wrapped onto the manifold, and the terms of the root are carried to it by
parallel transport. A coordinate's standard error is the root sum of squares of the terms.

A configuration of landmarks is its size times its shape, which are predicted independently.
Its derivatives follow from Leibniz's rule, and its errors from the delta method.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import comb
from typing import Any

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.tube import tube_radii
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE
from geomstats_splines._studies.mixed.blup import Predictand
from geomstats_splines._studies.mixed.cohort import Cohort

_SHAPE, _SIZE = 0, 1
"""The numbers of the charts. A model without a size has only the first."""

_MAX_TUBE_DF = 50
"""The smoothing is estimated too, so in any dimension a variance is known to about 20%.
Without this bound, tubes held half of the curves in simulations of 50 specimens in 100
dimensions."""


@dataclass(frozen=True)
class Request:
    """The predictions that are asked for: a time, a subject and covariates in each row.

    Several methods take ``weights``, of shape [n, n_orders]. They then concern the sum of
    the curve's derivatives of order 0, 1, ... times these weights, in the subject's time.
    """

    cohort: Cohort
    times: Array
    subjects: Array
    """-1 for the population, and for a subject that was not fitted."""
    covariates: Array
    of_subjects: bool
    """Whether the errors include those of the random effects."""

    def select(self, rows: Array | slice) -> "Request":
        """Return the request for some of the rows."""
        return replace(
            self,
            times=self.times[rows],
            subjects=self.subjects[rows],
            covariates=self.covariates[rows],
        )

    def in_chunks(self, with_errors: bool) -> Iterator[tuple[slice, "Request"]]:
        """Yield rows and their requests, few enough to fit in memory."""
        model = self.cohort.fits[0].model
        point_size = self.cohort.data.points.shape[1]
        check_size(len(self.times), point_size, "points", "Ask for fewer at a time.")
        values_per_row = max(point_size, len(model.coefficients))
        if with_errors:
            noise_root, _ = model.components.noise_root
            values_per_row *= len(noise_root)
        for rows in chunks(len(self.times), values_per_row, VALUES_AT_ONCE):
            yield rows, self.select(rows)

    @property
    def has_size(self) -> bool:
        """Whether the points are shapes times a size, which has a chart of its own."""
        return len(self.cohort.charts) > 1

    @property
    def stages(self) -> Array:
        """The population's time for each row."""
        return self.cohort.stages(self.times, self.subjects)

    @property
    def rates(self) -> Array:
        """How fast each row's stage advances with time, shape=[n, 1]."""
        return np.exp(self.cohort.pace[self.subjects, 1:])

    def weights_of_order(self, order: int) -> Array:
        """Return the weights that pick one derivative, or with order 0 the curve itself."""
        return np.tile(np.eye(order + 1)[order], (len(self.times), 1))

    def predictand(self, chart: int, weights: Array | None = None) -> Predictand:
        """Return a weighted sum of derivatives in a chart, or by default the values."""
        if weights is None:
            weights = self.weights_of_order(0)
        fit, stages, rates = self.cohort.fits[chart], self.stages, self.rates
        splines = sum(
            weights[:, [order]] * rates**order * fit.model.basis(stages, order)
            for order in range(weights.shape[1])
        )
        return fit.predictand(np.asarray(splines), self.subjects, self.covariates)

    def coordinates(self, chart: int, order: int) -> Array:
        """Return the predicted coordinates in a chart, or a derivative of them."""
        predictand = self.predictand(chart, self.weights_of_order(order))
        return self.cohort.fits[chart].predict(predictand)

    def error_root(self, chart: int, weights: Array) -> Array:
        """Return a square root of each error covariance, shape=[n, n_terms, dim]."""
        predictand = self.predictand(chart, weights)
        root = self.cohort.fits[chart].error_root(predictand, self.of_subjects)
        if not self.cohort.pace_score_errors[chart]:
            return root
        return np.hstack([root, self._pace_error_root(chart, weights, predictand)])

    def _pace_error_root(self, chart: int, weights: Array, predictand: Predictand) -> Array:
        """Return the terms that the errors of the paces add, by the delta method.

        A wrong pace moves the stage, and scales each derivative by a power of the rate. It
        also changes the residuals, so that the BLUP makes up for a part of the error.
        """
        cohort, fit = self.cohort, self.cohort.fits[chart]
        stages, rates = self.stages, self.rates

        def population_derivative(order: int) -> Array:
            derivative = fit.model.fixed_part(stages, self.covariates, order)
            return derivative + cohort.charts[chart].drift if order == 1 else derivative

        by_stage = np.zeros((len(stages), fit.model.coefficients.shape[1]))
        by_log_rate = np.zeros_like(by_stage)
        for order in range(weights.shape[1]):
            factors = weights[:, [order]] * rates**order
            by_stage += factors * population_derivative(order + 1)
            if not fit.model.basis.closed:
                by_log_rate += factors * order * population_derivative(order)

        gradients = cohort.stage_gradients(self.times, self.subjects)
        n_subjects = len(cohort.pace) - 1
        terms = []
        for column, score_errors in enumerate(cohort.pace_score_errors[chart]):
            pace_errors = cohort.pace_error_roots[self.subjects, :, column]
            if not self.of_subjects:
                # The population's timing is the mean of its subjects'.
                pace_errors /= np.sqrt(n_subjects)
            error = np.sum(gradients * pace_errors, axis=1, keepdims=True) * by_stage
            error += pace_errors[:, 1:] * by_log_rate
            terms.append(error - fit.blup(predictand, fit.blocks.rotate(score_errors)))
        return np.stack(terms, axis=1)


def predict_curves(
    request: Request, order: int, with_std: bool
) -> tuple[Array, Array | None]:
    """Return points or a covariant derivative in the user's form, with any errors."""
    evaluate = partial(_curve_chunk, order=order, with_errors=with_std)
    values, std = _evaluate_in_chunks(request, evaluate, with_std)
    if order == 0:
        return values, std
    time_unit = request.cohort.charts[0].view.time_scale.span ** order
    return values / time_unit, None if std is None else std / time_unit


def _curve_chunk(request: Request, order: int, with_errors: bool) -> tuple[Array, Array]:
    """Return a derivative in scaled time, and the terms of its error if they are wanted."""
    chart, stages = request.cohort.charts[_SHAPE], request.stages
    taylor = [request.coordinates(_SHAPE, k) for k in range(order + 1)]
    sizes = _size_derivatives(request, order)
    leibniz = np.hstack([comb(order, k) * sizes[order - k] for k in range(order + 1)])

    root = request.error_root(_SHAPE, leibniz) if with_errors else None
    points, errors = chart.export(stages, taylor[0], root, as_rates=True)
    derivatives = [points]
    derivatives += chart.covariant_derivatives(stages, request.rates[:, 0], taylor)
    if not request.has_size:
        return derivatives[order], errors

    values = np.einsum("nk,knij->nij", leibniz, derivatives)
    if order == 2:
        # The shape's covariant acceleration lacks the centripetal term of the unit sphere.
        squared_speeds = np.sum(derivatives[1] ** 2, axis=(1, 2), keepdims=True)
        values -= sizes[0][..., None] * squared_speeds * points
    if with_errors:
        size_errors = request.error_root(_SIZE, leibniz)[..., None] * points[:, None]
        errors = np.hstack([errors, size_errors])
    return values, errors


def _size_derivatives(request: Request, order: int) -> list[Array]:
    """Return the size and its derivatives, at least to this order, each of shape [n, 1].

    In a model without a size, it is the constant 1.
    """
    if not request.has_size:
        ones = np.ones((len(request.times), 1))
        return [ones] + [np.zeros_like(ones)] * order
    chart = request.cohort.charts[_SIZE]
    log_size, _ = chart.export(request.stages, request.coordinates(_SIZE, 0))
    size = np.exp(log_size)
    slope, curvature = request.coordinates(_SIZE, 1), request.coordinates(_SIZE, 2)
    return [size, size * slope, size * (curvature + slope**2)]


def predict_effect(
    request: Request, step: Array, with_std: bool
) -> tuple[Array, Array | None]:
    """Return the effect of a step in the coded covariates, and any standard errors."""
    evaluate = partial(_effect_chunk, step=step, with_errors=with_std)
    return _evaluate_in_chunks(request, evaluate, with_std)


def _effect_chunk(request: Request, step: Array, with_errors: bool) -> tuple[Array, Array]:
    """Return an effect as tangent vectors at the mean, and the terms of its error."""
    points, vectors = _effect_in_chart(request, _SHAPE, step, with_errors)
    if not request.has_size:
        return vectors[:, 0], vectors[:, 1:]
    log_sizes, log_size_changes = _effect_in_chart(request, _SIZE, step, with_errors)
    sizes = np.exp(log_sizes)[..., None, None]
    by_shape = sizes * vectors
    by_size = sizes * log_size_changes[..., None] * points[:, None]
    return by_shape[:, 0] + by_size[:, 0], np.hstack([by_shape[:, 1:], by_size[:, 1:]])


def _effect_in_chart(
    request: Request, chart: int, step: Array, with_errors: bool
) -> tuple[Array, Array]:
    """Return the mean's points, and at each the effect and any terms of its error."""
    fit = request.cohort.fits[chart]
    mean = request.predictand(chart)
    stepped = replace(request, covariates=request.covariates + step).predictand(chart)
    contrast = replace(mean, fixed_design=stepped.fixed_design - mean.fixed_design)
    designs = np.stack([mean.fixed_design, contrast.fixed_design], axis=1)
    estimates = designs @ fit.model.coefficients
    coordinates, vectors = estimates[:, 0], estimates[:, 1:]
    if with_errors:
        vectors = np.hstack([vectors, fit.error_root(contrast, of_subjects=False)])
    return request.cohort.charts[chart].export(request.times, coordinates, vectors)


def _evaluate_in_chunks(
    request: Request, evaluate: Callable[[Request], tuple[Array, Array]], with_std: bool
) -> tuple[Array, Array | None]:
    """Gather the values of ``evaluate``, and the root sums of squares of its errors."""
    observed = request.cohort.charts[0].view.record.points
    values = np.empty((len(request.times), *observed.shape[1:]), observed.dtype)
    std = np.empty(values.shape) if with_std else None
    for rows, chunk in request.in_chunks(with_std):
        values[rows], errors = evaluate(chunk)
        if std is not None:
            std[rows] = np.hypot.reduce(np.abs(errors), axis=1)
    return values, std


def simultaneous_radii(request: Request, level: Any, df: float) -> Array:
    """Return the radii of a confidence tube that holds the curves in all rows at once."""
    if not len(request.times):
        return np.empty(0)
    order = np.lexsort((request.times, request.subjects))
    request = request.select(order)
    eigenvalues = np.vstack(
        [_error_eigenvalues(chunk) for _, chunk in request.in_chunks(with_errors=True)]
    )
    radii = tube_radii(eigenvalues, _error_correlations(request), level, df, _MAX_TUBE_DF)
    sizes = _size_derivatives(request, 0)[0][:, 0]
    radii *= request.cohort.data.geometry.scale * sizes
    return radii[np.argsort(order)]


def _error_eigenvalues(request: Request) -> Array:
    """Return the eigenvalues of each row's error covariance, over all charts."""
    eigenvalues = []
    for chart in range(len(request.cohort.charts)):
        root = request.error_root(chart, request.weights_of_order(0))
        eigenvalues.append(np.linalg.svd(root, compute_uv=False) ** 2)
    return np.hstack(eigenvalues)


def _error_correlations(request: Request) -> Array:
    """Return the correlation of each row's error with the next row's, shape=[n - 1].

    It follows from the variances of the two errors and of their difference. Between two
    subjects it is taken as 0.
    """
    n_rows = len(request.times)
    variances, difference_variances = np.zeros(n_rows), np.zeros(n_rows)
    for chart, fit in enumerate(request.cohort.fits):
        noise_root, classes = fit.model.components.noise_root
        class_traces = np.bincount(classes, np.sum(noise_root**2, axis=1))
        for rows, chunk in request.in_chunks(with_errors=True):
            next_rows = np.minimum(np.arange(rows.start, rows.stop) + 1, n_rows - 1)
            current = chunk.predictand(chart)
            following = request.select(next_rows).predictand(chart)
            difference = replace(
                current,
                fixed_design=following.fixed_design - current.fixed_design,
                random_design=following.random_design - current.random_design,
            )
            by_class = fit.error_variances(current, request.of_subjects)
            variances[rows] += by_class @ class_traces
            by_class = fit.error_variances(difference, request.of_subjects)
            difference_variances[rows] += by_class @ class_traces
    covariances = (variances[1:] + variances[:-1] - difference_variances[:-1]) / 2
    correlations = covariances / np.sqrt(variances[1:] * variances[:-1])
    return np.where(np.diff(request.subjects) == 0, correlations, 0.0)
