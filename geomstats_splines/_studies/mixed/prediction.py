"""Curves, their derivatives and effects, with their errors, back on the manifold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import comb
from typing import Any

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.tube import tube_radii
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE
from geomstats_splines._studies.mixed.cohort import Cohort
from geomstats_splines._studies.mixed.flat import Query

_MOST_FREEDOM = 50
"""The smoothing is estimated too, so in any dimension a variance is known to about 20%.
Without this bound, tubes held half of the curves of 50 specimens in 100 dimensions."""


@dataclass(frozen=True)
class Request:
    """The curves that are asked for: a time, a subject and covariates in each row."""

    cohort: Cohort
    times: Array
    subjects: Array
    """-1 for the population, and for a subject that was not fitted."""
    covariates: Array
    own: bool
    """Whether errors include how subjects differ."""

    def rows(self, chosen: Array | slice) -> "Request":
        """Return the request of some of the rows."""
        times, subjects = self.times[chosen], self.subjects[chosen]
        return Request(self.cohort, times, subjects, self.covariates[chosen], self.own)

    def in_chunks(self, errors: bool) -> Iterator[tuple[slice, "Request"]]:
        """Yield rows and their requests, few enough to hold their errors at once."""
        model, size = self.cohort.parts[0].model, self.cohort.data.points.shape[1]
        check_size(len(self.times), size, "points", "Ask for fewer at a time.")
        each = max(size, len(model.coefficients))
        each *= len(model.directions.roots[0]) if errors else 1
        for some in chunks(len(self.times), each, VALUES_AT_ONCE):
            yield some, self.rows(some)

    @property
    def stages(self) -> Array:
        """The population's times."""
        return self.cohort.stages(self.times, self.subjects)[0]

    def query(self, index: int, mixture: Array) -> Query:
        """Return that of a chart's derivatives of order 0, 1, ... times these factors."""
        part, stages = self.cohort.parts[index], self.stages
        rates = np.exp(self.cohort.pace[self.subjects, 1:])
        values = sum(
            mixture[:, [order]] * rates**order * part.model.basis(stages, order)
            for order in range(mixture.shape[1])
        )
        return part.query(np.asarray(values), self.subjects, self.covariates)

    def flat(self, index: int, order: int = 0) -> Array:
        """Return a derivative of the coordinates in a chart."""
        mixture = np.tile(np.eye(order + 1)[order], (len(self.times), 1))
        return self.cohort.parts[index].predict(self.query(index, mixture))

    def errors(self, index: int, mixture: Array) -> Array:
        """Return independent parts of a query's errors, shape=[n, count, dim]."""
        cohort, part = self.cohort, self.cohort.parts[index]
        query = self.query(index, mixture)
        parts = [part.errors(query, self.own)]
        if not cohort.unsure[index]:
            return parts[0]
        # An error of the pace moves the time, and scales each derivative by the rate.
        (stages, levers), model = cohort.stages(self.times, self.subjects), part.model
        rates = np.exp(cohort.pace[self.subjects, 1:])
        by_time, by_rate = np.zeros((2, len(stages), model.coefficients.shape[1]))
        for order in range(mixture.shape[1]):
            factors = mixture[:, [order]] * rates**order
            here, ahead = (
                model.design(model.basis(stages, each), self.covariates)
                @ model.coefficients
                + (each == 1) * cohort.charts[index].drift
                for each in (order, order + 1)
            )
            by_time += factors * ahead
            by_rate += factors * order * here * (not model.basis.closed)
        for axis, scores in enumerate(cohort.unsure[index]):
            pace = cohort.pace_errors[self.subjects, :, axis]
            pace /= 1 if self.own else np.sqrt(len(cohort.pace) - 1)
            timing = np.sum(levers * pace, axis=1, keepdims=True) * by_time
            timing += pace[:, 1:] * by_rate
            parts.append(
                (timing - part.deviation(query, part.blocks.rows(scores)))[:, None]
            )
        return np.hstack(parts)


def curves(request: Request, order: int, errors: bool) -> tuple[Array, Array | None]:
    """Return points or a covariant derivative in the user's form, and any standard errors.

    A configuration is its size times its shape, so Leibniz's rule gives its derivatives.
    """
    cohort = request.cohort
    chart, is_sized = cohort.charts[0], len(cohort.charts) > 1

    def find(some: Request) -> tuple[Array, list[Array]]:
        stages, flats = some.stages, [some.flat(0, each) for each in range(order + 1)]
        sizes = _size_derivatives(some, order)
        mixture = np.hstack([comb(order, k) * sizes[order - k] for k in range(order + 1)])
        fields = [flats[0][:, None], *([some.errors(0, mixture)] if errors else [])]
        points, vectors = chart.wrap(stages, np.hstack(fields), rates=True)
        rates = np.exp(cohort.pace[some.subjects, 1])
        found = [points, *chart.derivatives(stages, rates, flats)]
        if not is_sized:
            return found[order], [vectors]
        values = np.einsum("nk,knij->nij", mixture, found)
        if order == 2:
            # The shape's own acceleration leaves out the pull that keeps it at size 1.
            squares = np.sum(found[1] ** 2, axis=(1, 2), keepdims=True)
            values -= sizes[0][..., None] * squares * points
        if not errors:
            return values, []
        return values, [vectors, some.errors(1, mixture)[..., None] * points[:, None]]

    values, std = _collected(request, find, errors)
    span = chart.view.clock.span**order
    return (values / span if order else values), (None if std is None else std / span)


def _size_derivatives(request: Request, order: int) -> list[Array]:
    """Return the size and its derivatives, each of shape [n, 1]. Without one it is 1."""
    if len(request.cohort.charts) == 1:
        return [np.full((len(request.times), 1), k == 0, float) for k in range(order + 1)]
    flat, rate, change = (request.flat(1, each) for each in range(3))
    log_size = request.cohort.charts[1].wrap(request.stages, flat[:, None], rates=True)[0]
    return [np.exp(log_size) * factor for factor in (1, rate, change + rate**2)]


def effect(request: Request, step: Array, errors: bool) -> tuple[Array, Array | None]:
    """Return the effect of a step of the covariates and, if asked, its errors."""
    cohort = request.cohort

    def find(some: Request) -> tuple[Array, list[Array]]:
        wrapped, ones = [], np.ones((len(some.times), 1))
        for index, (chart, part) in enumerate(
            zip(cohort.charts, cohort.parts, strict=True)
        ):
            mean = some.query(index, ones)
            moved = replace(some, covariates=some.covariates + step).query(index, ones)
            change = replace(mean, design=moved.design - mean.design)
            fields = [np.stack([mean.design, change.design], 1) @ part.model.coefficients]
            fields += [part.errors(change, False)] if errors else []
            wrapped.append(chart.wrap(some.times, np.hstack(fields), rates=False))
        (points, vectors), *sized = wrapped
        if not sized:
            return vectors[:, 0], [vectors[:, 1:]]
        log_sizes, growth = sized[0]
        sizes = np.exp(log_sizes)[..., None, None]
        vectors, growth = sizes * vectors, sizes * growth[..., None] * points[:, None]
        return vectors[:, 0] + growth[:, 0], [vectors[:, 1:], growth[:, 1:]]

    return _collected(request, find, errors)


def _collected(
    request: Request, find: Callable[[Request], tuple[Array, list[Array]]], errors: bool
) -> tuple[Array, Array | None]:
    """Gather what ``find`` gives: values, and independent parts of their errors."""
    points = request.cohort.charts[0].view.record.points
    values = np.empty((len(request.times), *points.shape[1:]), points.dtype)
    std = np.empty(values.shape)
    for rows, some in request.in_chunks(errors):
        values[rows], parts = find(some)
        if errors:
            std[rows] = np.hypot.reduce(np.abs(np.hstack(parts)), axis=1)
    return values, std if errors else None


def tube(request: Request, level: Any, freedom: float) -> Array:
    """Return radii that hold the curves at all of these times at once."""
    if not len(request.times):
        return np.empty(0)
    order = np.lexsort((request.times, request.subjects))
    request = request.rows(order)
    eigenvalues = [_eigenvalues(some) for _, some in request.in_chunks(errors=True)]
    radii = tube_radii(
        np.vstack(eigenvalues), _correlations(request), level, freedom, _MOST_FREEDOM
    )
    radii *= request.cohort.data.geometry.scale * _size_derivatives(request, 0)[0][:, 0]
    return radii[np.argsort(order)]


def _eigenvalues(request: Request) -> Array:
    """Return those of the covariance of the error at each time, in all charts."""
    ones, charts = np.ones((len(request.times), 1)), range(len(request.cohort.charts))
    roots = [request.errors(index, ones) for index in charts]
    return np.hstack([np.linalg.svd(each, compute_uv=False) ** 2 for each in roots])


def _correlations(request: Request) -> Array:
    """Return that of each row's error with the next one's, from their difference."""
    variances, changes = np.zeros(len(request.times)), np.zeros(len(request.times) - 1)
    for index, part in enumerate(request.cohort.parts):
        roots, classes = part.model.directions.roots
        lengths = np.bincount(classes, np.sum(roots**2, axis=1))
        for rows, some in request.in_chunks(errors=True):
            ones = np.ones((len(some.times), 1))
            following = np.minimum(np.arange(rows.start, rows.stop) + 1, len(changes))
            here, there = (
                each.query(index, ones) for each in (some, request.rows(following))
            )
            design, values = there.design - here.design, there.values - here.values
            step = replace(here, design=design, values=values)
            variances[rows] += part.variances(here, request.own) @ lengths
            changes[rows] += (part.variances(step, request.own) @ lengths)[
                : len(changes[rows])
            ]
    products = 2 * np.sqrt(variances[1:] * variances[:-1])
    correlations = (variances[1:] + variances[:-1] - changes) / products
    return np.where(np.diff(request.subjects) == 0, correlations, 0.0)
