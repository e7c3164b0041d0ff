"""Weights from what a file says about its own points.

Plain signals. Each has a model of its own, and so its own scale, noise and smoothing.

A file of many subjects or specimens: whose each frame is, and the effects.

The recurring states of a fitted series, for ``--states``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from geomstats.geometry.euclidean import Euclidean

from geomstats_splines import SizeAndShapeSpace, StateSegmenter
from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.messages import message_of
from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.reading import Plan
from geomstats_splines._spaces.shapes.configurations import (
    best_rotations,
    centroid_sizes,
    hide,
    visible_centroids,
    visible_landmarks,
)
from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._parts import column_of


def weigh(
    plan: Plan, series: LandmarkSeries, frames: Array
) -> tuple[Array | None, dict[str, str]]:
    """Return the relative precisions of these frames, and the summary's lines on them.

    A motion has a weight for each point, and any other fit one for each frame.
    """
    seen = np.all(~np.isnan(series.points), axis=2)
    weights, notes = None, {}
    if plan.accuracy:
        weights, notes["accuracy"] = _of_accuracy(plan, series, seen.any(axis=1))
    if plan.space == "motion" and not plan.is_study:
        if weights is not None:
            weights = np.broadcast_to(weights[:, None], seen.shape)
        if series.confidence is not None:
            scores, notes["confidence"] = _of_confidence(series.confidence, seen)
            weights = scores if weights is None else weights * scores
    return None if weights is None else weights[frames], notes


def _of_confidence(confidence: Array, seen: Array) -> tuple[Array, str]:
    """Scores a little over 1 count as 1. Larger ones are on a scale of their own."""
    top = np.fmax.reduce(confidence, axis=None)
    scores, note = _typical_for_blank(confidence / (top if top >= 2 else 1), seen)
    return scores.clip(0, 1), note


def _of_accuracy(plan: Plan, series: LandmarkSeries, seen: Array) -> tuple[Array, str]:
    try:
        spreads = column_of(series, str(plan.accuracy), True, plan.decimal)
    except ValueError as error:
        raise ValueError(f"{plan.data}, --accuracy: " + message_of(error)) from None
    for frame in np.flatnonzero(seen & (spreads <= 0)):
        raise ValueError(
            f"{plan.data}, {series.locate(frame)}: an accuracy of {spreads[frame]:g} is no "
            "standard deviation; correct it, or empty the cell if it is unknown"
        )
    spreads, blanks = _typical_for_blank(np.where(seen, spreads, np.nan), seen)
    weights = (spreads.min() / spreads) ** 2
    note = f"weighted by {plan.accuracy}, from {spreads.min():.4g} to {spreads.max():.4g}"
    # A weight counts as so many rows, so together they must count as the rows there are.
    return weights / weights[seen].mean(), "; ".join(filter(None, (note, blanks)))


def _typical_for_blank(values: Array, seen: Array) -> tuple[Array, str]:
    """Put the median in each blank, and say how many stand beside a position."""
    blank = np.isnan(values)
    typical = np.median(values[seen & ~blank]) if (seen & ~blank).any() else 1.0
    count = np.count_nonzero(seen & blank)
    note = f"{count:,} blank, taken as the median, {typical:.3g}" if count else ""
    return np.where(blank, typical, values), note


def signal_names(series: LandmarkSeries) -> list[str]:
    """Name each coordinate of a frame. A table's signals are landmarks with only one."""
    dim = series.points.shape[2]
    if dim == 1:
        return list(series.names)
    axes = "xyz"[:dim] if dim <= 3 else range(dim)
    return [f"{name}_{axis}" for name in series.names for axis in axes]


@dataclass(frozen=True, eq=False)
class SignalModels:
    """Fitted models on ``Euclidean(1)``, which answer together in the shape of a frame.

    ``spans`` has the first and last time of each signal. Outside them its answer is NaN.
    """

    names: list[str]
    models: list[Any]
    spans: list[tuple[Any, Any] | None]
    shape: tuple[int, ...]

    def predict(self, X: Array, **options: Any) -> Any:
        """Do as each model's ``predict``."""
        return self._gathered("predict", X, options)

    def velocity(self, X: Array, **options: Any) -> Any:
        """Do as each model's ``velocity``."""
        return self._gathered("velocity", X, options)

    def _gathered(self, method: str, times: Array, options: dict[str, Any]) -> Any:
        with_std = bool(options.get("return_std"))
        found = np.full((1 + with_std, len(times), len(self.models)), np.nan)
        for index, (model, span) in enumerate(zip(self.models, self.spans, strict=True)):
            # Times outside the span are moved to its ends, so that the rows stay aligned.
            at = times if span is None else np.minimum(np.maximum(times, span[0]), span[1])
            answer = getattr(model, method)(at, **options)
            for part, values in zip(found, answer if with_std else [answer], strict=True):
                part[:, index] = np.where(at == times, to_numpy(values)[:, 0], np.nan)
        found = found.reshape(len(found), len(times), *self.shape)
        return tuple(found) if with_std else found[0]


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


def find_states(
    n_states: int | str, space: Any, model: Any, times: Array, points: Array, is_flat: bool
) -> StateSegmenter:
    """Segment the observations in their ``space``, which signals and motions lack.

    Signals are each scaled to unit variance. A motion's states are its postures or, with
    too few landmarks for a shape, its places. The ``model`` fills the gaps of both.
    """
    if space is None:
        points = np.where(np.isnan(points), to_numpy(model.predict(times)), points)
        points = points[:, ~np.isnan(points).all(axis=(0, 2))]
        if is_flat or points.shape[1] <= points.shape[2]:
            points = points.reshape(len(points), -1)
            points[np.isnan(points).any(axis=1)] = np.nan
            space = Euclidean(points.shape[1])
        else:
            space = SizeAndShapeSpace(*points.shape[1:])
    if is_flat:
        spreads = np.nanstd(points, axis=0)
        points = (points - np.nanmean(points, axis=0)) / np.where(spreads > 0, spreads, 1)
    segmenter = StateSegmenter(space, n_states=n_states, missing="omit", random_state=0)
    return segmenter.fit(times, points)


def states_at(segmenter: StateSegmenter, times: Array) -> Array:
    """Return the state at any times: that of the latest transition before each."""
    transitions = segmenter.transitions_
    if transitions.empty:
        return np.zeros(len(times))
    states = np.r_[transitions["from"].iloc[0], transitions["to"]]
    return states[np.searchsorted(transitions["time"].to_numpy(), times)].astype(float)
