"""A study: a file of many subjects or specimens, which gets one mixed model.

With ``--subject``, each frame is a visit of a subject. With ``--covariates`` alone, each
frame is a specimen of its own. With ``--space size-and-shape``, size and shape each get a
spline, as growth needs. With ``--space motion``, the coordinates are fitted as they stand.
With ``--space flat``, each signal has its own model and tests, with no correction for
multiple testing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.plan import Plan
from geomstats_splines._spaces.shapes.configurations import (
    best_rotations,
    centre_on_visible,
    centroid_sizes,
    visible_centroids,
    visible_landmarks,
)
from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._parts import label_values

_N_EFFECT_TIMES = 51
"""The times at which an effect's size is measured: one every 2% of its span."""


@dataclass(frozen=True)
class Subjects:
    """The subject and the covariates of each fitted frame.

    Attributes
    ----------
    labels : array or None
        The subjects. It is None if each frame is a specimen of its own.
    covariates : DataFrame
    """

    labels: Any
    covariates: pd.DataFrame

    @classmethod
    def of(cls, plan: Plan, series: LandmarkSeries, frames: Array) -> "Subjects":
        """Read the columns that the plan names."""
        labels = None
        if plan.subject:
            labels = label_values(series, plan.subject, False)[frames]
            fault = f"has no {plan.subject!r}. Name its subject."
            refuse_rows(pd.isna(labels), None, fault)
        columns = {}
        for name in plan.covariates:
            columns[name] = label_values(series, name, None, plan.decimal)[frames]
        return cls(labels, pd.DataFrame(columns, range(len(frames))))

    def predictable_rows(self, points: Array, min_landmarks: int) -> Array:
        """Return the rows that have a curve, and enough landmarks to superpose it on."""
        by_landmark = points.reshape(*points.shape[:2], -1)
        seen: Array = np.all(~np.isnan(by_landmark), axis=2)
        has_covariates = self.covariates.notna().all(axis=1).to_numpy()
        is_predictable = has_covariates & (seen.sum(axis=1) >= min_landmarks)
        if self.labels is not None:
            subjects_with_data = self.labels[seen.any(axis=1)]
            is_predictable &= np.isin(self.labels, subjects_with_data)
        return np.flatnonzero(is_predictable)

    def keywords(self, rows: Array) -> dict[str, Any]:
        """Return the keywords that tell a mixed model whose these rows are."""
        groups = None if self.labels is None else self.labels[rows]
        return {"groups": groups, "covariates": self.covariates.iloc[rows]}


def superpose(shapes: Array, fitted: Array, visits: Array, rescale: bool) -> Array:
    """Apply to shapes the Procrustes motions that take ``fitted`` onto ``visits``."""
    visible = visible_landmarks(visits)
    source = centre_on_visible(fitted, visible)
    target = centre_on_visible(visits, visible)
    rotations = best_rotations(source.swapaxes(1, 2) @ target)
    shapes = (shapes - visible_centroids(fitted, visible)) @ rotations
    if rescale:
        shapes *= (centroid_sizes(target) / centroid_sizes(source))[:, None, None]
    return shapes + visible_centroids(visits, visible)


def anova_table(model: MixedSplineRegressor) -> pd.DataFrame:
    """Return a row for each covariate: its share of the variance, and its p-values."""
    headings = {
        "r2": "R²",
        "p_value": "p (any effect)",
        "p_change": "p (changes with time)",
    }
    return model.anova_.rename(columns=headings).reset_index()


def effects_table(
    model: MixedSplineRegressor, times: Array, covariates: pd.DataFrame
) -> pd.DataFrame:
    """Return the size and the p-value of each effect.

    A numeric covariate has one row. A categorical one has a row for each category against
    the first, over the times at which both are seen. A size is a Procrustes distance for
    shapes, is in radians on the sphere, and is otherwise in the file's units.
    """
    rows = []
    for name, p_value in model.p_values_.items():
        reference, *others = model.categories_.get(name, [None])
        if others:
            labels = [f"{other} - {reference}" for other in others]
            spans = [
                _common_span(times, covariates[name], reference, other) for other in others
            ]
        else:
            labels = ["per unit"]
            spans = [times]
        for index, (label, span) in enumerate(zip(labels, spans, strict=True)):
            grid = evenly_spaced(span, _N_EFFECT_TIMES)
            effects = to_numpy(model.effect(name, grid)).reshape(len(labels), len(grid), -1)
            sizes = _effect_sizes(effects[index])
            peak = np.abs(sizes).argmax()
            rms = np.sqrt(np.mean(sizes**2))
            rows.append((name, label, rms, sizes[peak], grid[peak], p_value))
    return pd.DataFrame(
        rows, columns=["covariate", "effect", "RMS", "largest", "at time", "p-value"]
    )


def _effect_sizes(vectors: Array) -> Array:
    """Return the lengths of the rows. The effect on a single signal keeps its sign."""
    return vectors[:, 0] if vectors.shape[1] == 1 else np.linalg.norm(vectors, axis=1)


def _common_span(times: Array, column: pd.Series, first: Any, second: Any) -> Array:
    """Return the span in which two categories are both seen or, failing that, all times."""
    first_times = times[(column == first).to_numpy()]
    second_times = times[(column == second).to_numpy()]
    start = max(first_times.min(), second_times.min())
    end = min(first_times.max(), second_times.max())
    return np.array([start, end]) if start < end else times


def pace_table(model: MixedSplineRegressor, subjects: Subjects) -> pd.DataFrame:
    """Return each subject's shift and rate of time, in the order of the file."""
    labels = [label for label in dict.fromkeys(subjects.labels) if label in model.subjects_]
    return model.pace_.loc[labels].reset_index()
