"""Curves and effects with their standard errors, back on the manifold."""

from collections.abc import Callable
from typing import Any

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._population.cohort import Cohort
from geomstats_splines._unwrapping.noise import VALUES_AT_ONCE


def curves(
    cohort: Cohort, X: Any, subjects: Array, covariates: Array, errors: bool, own: bool
) -> tuple[Array, Array | None]:
    """Return points in the user's form and, if asked, their standard errors.

    Without ``own``, these leave out how subjects differ.
    """
    stages, levers = cohort.stages(cohort.charts[0].view.scaled(X), subjects)

    def find(index: int, at: slice) -> list[Array]:
        part, unsure = cohort.parts[index], cohort.unsure[index]
        times, whose, given = stages[at], subjects[at], covariates[at]
        fields = [part.predict(times, whose, given)[:, None]]
        if errors:
            fields.append(part.errors(times, whose, part.model.design(times, given), own))
        for axis, scores in enumerate(unsure if errors else []):
            move = np.sum(
                levers[at] * cohort.pace_errors[whose, :, axis], axis=1, keepdims=True
            )
            move /= 1 if own else np.sqrt(len(cohort.pace) - 1)
            timing = move * (cohort.charts[index].drift + part.model.velocity(times, given))
            fields.append(
                (timing - part.deviation(times, whose, part.blocks.rows(scores)))[:, None]
            )
        return fields

    return _wrapped(cohort, stages, find, errors, is_effect=False)


def effect(cohort: Cohort, X: Any, step: Array, errors: bool) -> tuple[Array, Array | None]:
    """Return the effect of a step of the covariates and, if asked, its errors."""
    times = cohort.charts[0].view.scaled(X)

    def find(index: int, at: slice) -> list[Array]:
        part, none = cohort.parts[index], np.zeros((len(times[at]), len(step)))
        mean, nobody = part.model.design(times[at], none), np.full(len(none), -1)
        design = part.model.design(times[at], none + step) - mean
        fields = [np.stack([mean, design], axis=1) @ part.model.coefficients]
        return (
            [*fields, part.errors(times[at], nobody, design, False)] if errors else fields
        )

    return _wrapped(cohort, times, find, errors, is_effect=True)


def _wrapped(
    cohort: Cohort,
    times: Array,
    find: Callable[..., list[Array]],
    errors: bool,
    is_effect: bool,
) -> tuple[Array, Array | None]:
    """Wrap what ``find`` gives: an offset, any effect, and the parts of the error."""
    points, model = cohort.charts[0].view.record.points, cohort.parts[0].model
    check_size(len(times), points[0].size, "points", "Ask for fewer at a time.")
    values = np.empty((len(times), *points.shape[1:]), points.dtype)
    std, each = np.empty(values.shape), max(points[0].size, len(model.coefficients))
    each *= len(model.directions.roots[0]) if errors else 1
    for at in chunks(len(times), each, VALUES_AT_ONCE):
        (found, vectors), *sized = (
            chart.wrap(times[at], np.hstack(find(index, at)), not is_effect)
            for index, chart in enumerate(cohort.charts)
        )
        for log_size, growth in sized:
            sizes, kept = np.exp(log_size)[..., None], int(is_effect)
            found, vectors = sizes * found, sizes[:, None] * vectors
            growth = growth[..., None] * found[:, None]
            vectors[:, :kept] += growth[:, :kept]
            vectors = np.hstack([vectors, growth[:, kept:]])
        values[at] = vectors[:, 0] if is_effect else found
        std[at] = np.hypot.reduce(np.abs(vectors[:, is_effect:]), axis=1)
    return values, std if errors else None
