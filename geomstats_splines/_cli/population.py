"""A file of many subjects: its mixed model, its subjects' curves, and its effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.errors import refuse_rows
from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.reading import Plan
from geomstats_splines._population.regressor import MixedSplineRegressor
from geomstats_splines._shapes.configurations import (
    best_rotations,
    centroid_sizes,
    hide,
    visible_centroids,
    visible_landmarks,
)
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._labels import column_of


@dataclass(frozen=True)
class Subjects:
    """Each frame's subject and covariates."""

    labels: Array
    covariates: pd.DataFrame

    @classmethod
    def of(cls, plan: Plan, series: LandmarkSeries, frames: Array) -> "Subjects":
        """Read the columns that the plan names."""
        labels = column_of(series, str(plan.subject), False)[frames]
        refuse_rows(pd.isna(labels), None, f"has no {plan.subject!r}. Name its subject.")
        columns = {
            n: column_of(series, n, None, plan.decimal)[frames] for n in plan.covariates
        }
        return cls(labels, pd.DataFrame(columns, range(len(frames))))

    def curves(self, model: Any, space: str, times: Array, points: Array) -> Array:
        """Return the subjects' curves at their visits; shapes are placed on the visits."""
        rows = np.isin(self.labels, model.subjects_) & self.covariates.notna().all(axis=1)
        rows, is_shape = rows.to_numpy(copy=True), space in ("shape", "size-and-shape")
        if is_shape:
            rows &= visible_landmarks(points).sum(axis=1) >= points.shape[2]
        found = np.full(points.shape, np.nan)
        fit = to_numpy(model.predict(times[rows], self.labels[rows], self.covariates[rows]))
        if is_shape:
            visible = visible_landmarks(seen := points[rows])
            source, target = hide(fit, visible), hide(seen, visible)
            fit = (fit - visible_centroids(fit, visible)) @ best_rotations(
                source.swapaxes(1, 2) @ target
            )
            if space == "shape":
                fit *= (centroid_sizes(target) / centroid_sizes(source))[:, None, None]
            fit += visible_centroids(seen, visible)
        found[rows] = fit.reshape(found[rows].shape)
        return found


def effects(model: MixedSplineRegressor, times: Array) -> pd.DataFrame:
    """Return a row for each number and category: its effect's size, and its p-value."""
    rows, times = [], evenly_spaced(times, 51)
    for name, p_value in model.p_values_.items():
        first, *others = model.categories_.get(name, [None])
        terms = [f"{other} - {first}" for other in others] or ["per unit"]
        vectors = to_numpy(model.effect(name, times)).reshape(len(terms), len(times), -1)
        for term, sizes in zip(terms, np.linalg.norm(vectors, axis=2), strict=True):
            when, typical = times[sizes.argmax()], np.sqrt(np.mean(sizes**2))
            rows.append((name, term, typical, sizes.max(), when, p_value))
    return pd.DataFrame(
        rows, columns=["covariate", "effect", "RMS", "largest", "at time", "p-value"]
    )
