"""A file of many subjects or specimens: whose each frame is, and the effects."""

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

_EFFECT_TIMES = 51


@dataclass(frozen=True)
class Subjects:
    """Each frame's covariates, and its subject unless it is a specimen of its own."""

    labels: Any
    covariates: pd.DataFrame

    @classmethod
    def of(cls, plan: Plan, series: LandmarkSeries, frames: Array) -> "Subjects":
        """Read the columns that the plan names."""
        labels = None
        if plan.subject:
            labels = column_of(series, plan.subject, False)[frames]
            fault = f"has no {plan.subject!r}. Name its subject."
            refuse_rows(pd.isna(labels), None, fault)
        columns = {
            n: column_of(series, n, None, plan.decimal)[frames] for n in plan.covariates
        }
        return cls(labels, pd.DataFrame(columns, range(len(frames))))

    def known(self, points: Array, least: int) -> Array:
        """Return the rows that have a curve, and the ``least`` landmarks to place it."""
        by_landmark = points.reshape(*points.shape[:2], -1)
        seen: Array = np.all(~np.isnan(by_landmark), axis=2)
        rows = self.covariates.notna().all(axis=1).to_numpy() & (seen.sum(axis=1) >= least)
        if self.labels is not None:
            rows &= np.isin(self.labels, self.labels[seen.any(axis=1)])
        return np.flatnonzero(rows)

    def given(self, rows: Array) -> dict[str, Any]:
        """Return the keywords that tell a mixed model whose these rows are."""
        groups = None if self.labels is None else self.labels[rows]
        return {"groups": groups, "covariates": self.covariates.iloc[rows]}


def placed(shapes: Array, fitted: Array, visits: Array, with_size: bool) -> Array:
    """Move shapes as the ``fitted`` ones must be moved to lie on their visits."""
    visible = visible_landmarks(visits)
    source, target = hide(fitted, visible), hide(visits, visible)
    turns = best_rotations(source.swapaxes(1, 2) @ target)
    shapes = (shapes - visible_centroids(fitted, visible)) @ turns
    if with_size:
        shapes *= (centroid_sizes(target) / centroid_sizes(source))[:, None, None]
    return shapes + visible_centroids(visits, visible)


def tests(model: MixedSplineRegressor) -> pd.DataFrame:
    """Return a row for each covariate: its share of the variance, and its p-values."""
    headings = {
        "r2": "R²",
        "p_value": "p (any effect)",
        "p_change": "p (changes with time)",
    }
    return model.anova_.rename(columns=headings).reset_index()


def _shared_span(times: Array, column: pd.Series, first: Any, other: Any) -> Array:
    """Return the span in which both categories are seen, if there is one, or else all."""
    if other is not None:
        own = [times[(column == category).to_numpy()] for category in (first, other)]
        start, end = max(each.min() for each in own), min(each.max() for each in own)
        if start < end:
            return np.array([start, end])
    return times


def effects(
    model: MixedSplineRegressor, times: Array, covariates: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for each number and category: its effect's size, and its p-value."""
    rows = []
    for name, p_value in model.p_values_.items():
        first, *others = model.categories_.get(name, [None])
        for index, other in enumerate(others or [None]):
            at = evenly_spaced(
                _shared_span(times, covariates[name], first, other), _EFFECT_TIMES
            )
            vectors = to_numpy(model.effect(name, at)).reshape(
                len(others) or 1, len(at), -1
            )[index]
            # The effect on a single signal keeps its sign.
            sizes = (
                vectors[:, 0] if vectors.shape[1] == 1 else np.linalg.norm(vectors, axis=1)
            )
            peak, typical = np.abs(sizes).argmax(), np.sqrt(np.mean(sizes**2))
            term = f"{other} - {first}" if others else "per unit"
            rows.append((name, term, typical, sizes[peak], at[peak], p_value))
    return pd.DataFrame(
        rows, columns=["covariate", "effect", "RMS", "largest", "at time", "p-value"]
    )
