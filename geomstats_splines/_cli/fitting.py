"""Fit each individual of a file, with errors that name the file's lines and landmarks.

An individual is an animal, a person or a value of ``--by``. Each is fitted by itself, and
all are written to one file. One that is seen at fewer than three times is left as it was,
with a warning.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean

from geomstats_splines import (
    BondedShapeRegressor,
    KendallShapeSpace,
    MixedSplineRegressor,
    SizeAndShapeSpace,
    SizedShapeRegressor,
    StateSegmenter,
    UnwrappingSplineRegressor,
)
from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import MissingCodeWarning
from geomstats_splines._base.messages import Message, message_of
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.messages import tell, with_names
from geomstats_splines._cli.models import SignalModels, find_states, signal_names
from geomstats_splines._cli.plan import Plan, is_track, seen_points
from geomstats_splines._cli.study import Subjects, superpose
from geomstats_splines._cli.weights import file_weights
from geomstats_splines._motion.regressor import MotionRegressor
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._parts import listed
from geomstats_splines.io._track import to_track

_SHAPE_SPACES = {"shape": KendallShapeSpace, "size-and-shape": SizeAndShapeSpace}

_MIN_TIMES = 3
"""A spline through fewer times would only interpolate them."""

_MAX_LOCATED = 2
"""The most lines of the file that one message names."""


@dataclass(frozen=True, eq=False)
class IndividualFit:
    """The fitted model of one individual, with its data.

    Attributes
    ----------
    name : str
    series : LandmarkSeries
        As it was read.
    frames : array of int
        The frames of the series that were fitted.
    points : array
        Those frames, as the model takes them.
    weights : array or None
        Their weights.
    model : estimator or SignalModels
    space : str
        That of the `Plan`.
    notes : dict
        Lines for the summary about the weights.
    subjects : Subjects or None
        For a study.
    states : StateSegmenter or None
        For ``--states``.
    """

    name: str
    series: LandmarkSeries
    frames: Array
    points: Array
    weights: Array | None
    model: Any
    space: str
    notes: dict[str, str]
    subjects: Subjects | None
    states: StateSegmenter | None

    @property
    def times(self) -> Array:
        """The times of the fitted frames."""
        return self.series.times[self.frames]

    @property
    def is_shape(self) -> bool:
        """Whether only shape is smoothed, so each frame keeps its position and rotation."""
        return self.space in _SHAPE_SPACES

    @property
    def is_bonded(self) -> bool:
        """Whether the model keeps a molecule's bonds."""
        return isinstance(self.model, BondedShapeRegressor)

    @property
    def curve_model(self) -> Any:
        """The model that gives velocities and standard errors."""
        return self.model.model_ if self.is_bonded else self.model

    @property
    def predictable_rows(self) -> Array:
        """The rows of ``points`` for which a mixed model has a prediction."""
        assert self.subjects
        # Superposing a shape takes as many landmarks as there are dimensions.
        min_landmarks = self.points.shape[2] if self.is_shape else 0
        return self.subjects.predictable_rows(self.points, min_landmarks)

    @cached_property
    def fitted(self) -> Array:
        """The fit at each of the frames, in the form of ``points``."""
        if self.subjects:
            rows = self.predictable_rows
            curves = self.model.predict(self.times[rows], **self.subjects.keywords(rows))
            fitted = np.full(self.points.shape, np.nan)
            fitted[rows] = self.as_points(curves, rows, fitted=curves)
            return fitted
        if self.is_shape:
            return to_numpy(self.model.fitted_configurations())
        return self.at(self.times)

    def at(self, times: Array) -> Array:
        """Return the fit at any times, for a model other than a mixed one."""
        if not len(times):
            return self.points[:0]
        if self.is_shape:
            return to_numpy(self.model.fitted_configurations(times))
        return to_numpy(self.model.predict(times))

    def as_points(self, curves: Any, rows: Array, fitted: Any = None) -> Array:
        """Give a mixed model's predictions the form of ``points``.

        Shapes get the motion that superposes the fit at these rows on their observations.
        Pass that fit as ``fitted`` if it is at hand.
        """
        curves = to_numpy(curves).reshape(-1, *self.points.shape[1:])
        if not (self.is_shape and self.subjects):
            return curves
        if fitted is None:
            fitted = self.model.predict(self.times[rows], **self.subjects.keywords(rows))
        rescale = self.space == "shape"
        return superpose(curves, to_numpy(fitted), self.points[rows], rescale)


def fit_each(plan: Plan, individuals: dict[str, LandmarkSeries]) -> list[IndividualFit]:
    """Fit every individual that is seen often enough, after checking them all."""
    if len(individuals) > 1:
        individuals = _drop_seldom_seen(plan, individuals)
    for series in individuals.values():
        _check_missing(plan, series)
    fits = []
    for name, series in individuals.items():
        own_plan = _with_own_breaks(plan, series) if len(individuals) > 1 else plan
        fits.append(_fit_individual(own_plan, name, series))
    return fits


def _observed_times(series: LandmarkSeries) -> Array:
    """Return the times of the frames in which anything is seen."""
    return series.times[seen_points(series).any(axis=1)]


def _drop_seldom_seen(
    plan: Plan, individuals: dict[str, LandmarkSeries]
) -> dict[str, LandmarkSeries]:
    """Return the individuals that are seen at enough times, and warn of the others."""
    kept = {
        name: series
        for name, series in individuals.items()
        if len(np.unique(_observed_times(series))) >= _MIN_TIMES
    }
    if not kept:
        raise ValueError(
            f"{plan.data}: no individual is seen at {_MIN_TIMES} times or more; "
            "check the column that tells them apart"
        )
    dropped = [name for name in individuals if name not in kept]
    if dropped:
        fault = f"seen at fewer than {_MIN_TIMES} times, and left as in the input"
        tell("warning", f"{plan.data}: {listed(dropped)}: {fault}")
    return kept


def _with_own_breaks(plan: Plan, series: LandmarkSeries) -> Plan:
    """Leave out the given breaks that come before an individual is seen, or after."""
    breaks = plan.options.get("breaks")
    if not isinstance(breaks, np.ndarray):
        return plan
    times = _observed_times(series)
    inside = breaks[(breaks > times.min()) & (breaks <= times.max())]
    return replace(plan, options=plan.options | {"breaks": inside if len(inside) else None})


def _check_missing(plan: Plan, series: LandmarkSeries) -> None:
    """Refuse missing values that the plan cannot fit around."""
    seen = seen_points(series)
    if not seen.any():
        raise ValueError(
            f"{plan.data}: every point is missing; check the file and its codes"
        )
    never_seen = np.flatnonzero(~seen.any(axis=0))
    if len(never_seen) and plan.space in (*_SHAPE_SPACES, "flat"):
        noun = "signal" if series.points.shape[2] == 1 else "landmark"
        raise ValueError(
            f"{plan.data}: {noun} {series.names[never_seen[0]]!r} is missing in every "
            "frame; remove it, or list the others with --landmarks"
        )
    if not seen.all() and plan.options.get("missing") != "omit":
        frame, landmark = np.argwhere(~seen)[0]
        raise ValueError(
            f"{plan.data}, {series.locate(frame, landmark)}: a value is missing; fill it "
            "in, or fit around it with --missing omit"
        )


def _frames_to_fit(plan: Plan, series: LandmarkSeries) -> Array:
    """Return the indices of the frames that get a fit."""
    if plan.space in _SHAPE_SPACES or "period" in plan.options:
        return np.arange(len(series.times))
    # Before an animal comes into view, and after it leaves, there is nothing to fill.
    times = _observed_times(series)
    return np.flatnonzero((series.times >= times.min()) & (series.times <= times.max()))


def _fit_individual(plan: Plan, name: str, series: LandmarkSeries) -> IndividualFit:
    """Fit one individual's model and, if they are asked for, its states."""
    frames = _frames_to_fit(plan, series)
    times = series.times[frames]
    weights, notes = file_weights(plan, series, frames)
    points = series.points
    seen = seen_points(series)
    space: Any = None
    if is_track(series):
        track = to_track(series, Path(plan.data))
        points, space = track.points, track.space
    elif not seen.all():  # A point that lacks one coordinate is missing as a whole.
        points = np.where(seen[..., None], points, np.nan)
    if len(frames) < len(points):
        points = points[frames]

    data = f"{plan.data}, {name}" if name else plan.data
    is_flat = plan.space == "flat"
    with _located_messages(data, series, frames):
        subjects = Subjects.of(plan, series, frames) if plan.is_study else None
        if plan.space in _SHAPE_SPACES:
            space = _shape_space(plan, *points.shape[1:])
        if not is_flat:
            model = _fit_model(plan, space, times, points, weights, subjects)
    if is_flat:  # Each signal locates its own messages.
        model = _fit_signals(plan, data, series, frames, points, weights, subjects)

    states = None
    if plan.n_states is not None:
        with _located_messages(data, series, frames):
            states = find_states(plan.n_states, space, model, times, points, is_flat)
    return IndividualFit(
        name, series, frames, points, weights, model, plan.space, notes, subjects, states
    )


def _fit_signals(
    plan: Plan,
    data: str,
    series: LandmarkSeries,
    frames: Array,
    points: Array,
    weights: Array | None,
    subjects: Subjects | None,
) -> SignalModels:
    """Fit a model to each coordinate of the points."""
    times = series.times[frames]
    names = signal_names(series)
    models = []
    spans: list[tuple[Any, Any] | None] = []
    for name, values in zip(names, points.reshape(len(points), -1).T, strict=True):
        with _located_messages(f"{data}, signal {name!r}", series, frames):
            column = values[:, None]
            models.append(_fit_model(plan, Euclidean(1), times, column, weights, subjects))
        if subjects or "period" in plan.options:
            spans.append(None)
        else:
            observed = times[~np.isnan(values)]
            spans.append((observed.min(), observed.max()))
    return SignalModels(names, models, spans, points.shape[1:])


def _fit_model(
    plan: Plan,
    space: Any,
    times: Array,
    points: Array,
    weights: Array | None,
    subjects: Subjects | None,
) -> Any:
    """Fit the estimator that the plan asks for. A motion has no ``space``."""
    options = {"verbose": sys.stderr.isatty(), **plan.options}
    model: Any
    if subjects:
        if space is None:
            space = Euclidean(points[0].size)
            points = points.reshape(len(points), -1)
        model = MixedSplineRegressor(_study_spline(plan, space, options), pace=plan.pace)
        return model.fit(times, points, subjects.labels, subjects.covariates, weights)
    if space is None:
        return MotionRegressor(**options).fit(times, points, weights)
    model = UnwrappingSplineRegressor(space, **options)
    if plan.keeps_bonds:
        sized = SizedShapeRegressor(model) if plan.space == "shape" else model
        model = BondedShapeRegressor(sized)
    return model.fit(times, points, weights)


def _study_spline(plan: Plan, space: Any, options: dict[str, Any]) -> Any:
    """Return the spline of a study, in which size and shape are fitted separately."""
    if plan.space != "size-and-shape":
        return UnwrappingSplineRegressor(space, **options)
    shapes = KendallShapeSpace(*space.shape)
    return SizedShapeRegressor(UnwrappingSplineRegressor(shapes, **options))


def _shape_space(plan: Plan, k_landmarks: int, dim: int) -> Any:
    """Return the plan's space of shapes, or say what to do if the landmarks have none."""
    try:
        return _SHAPE_SPACES[plan.space](k_landmarks, dim)
    except ValueError as error:
        message = message_of(error)
        if dim in (2, 3):
            message += " To smooth their positions, give --space motion."
        raise ValueError(message) from error


def _frames_at_fault(
    problem: Exception | str, series: LandmarkSeries, frames: Array
) -> Array:
    """Return the frames of the series that an error or a warning is about."""
    message = message_of(problem)
    rows = getattr(problem, "indices", None) or message.rows
    if rows:
        return frames[list(rows)]
    if len(message.landmarks) == 1:
        sightings = np.flatnonzero(seen_points(series)[:, message.landmarks[0]])
        if len(sightings) <= _MAX_LOCATED:  # As for a misspelt name.
            return sightings
    return frames[:0]


@contextmanager
def _located_messages(data: str, series: LandmarkSeries, frames: Array) -> Iterator[None]:
    """Give the library's errors and warnings the file's lines and landmarks."""

    def locate(problem: Exception | str) -> Message:
        at_fault = _frames_at_fault(problem, series, frames)
        places = " and ".join(series.locate(frame) for frame in at_fault[:_MAX_LOCATED])
        where = f"{data}, {places}" if places else data
        return f"{where}: " + with_names(message_of(problem), series.names)

    with warnings.catch_warnings():
        # The reader has said it already, with the line and the option.
        warnings.simplefilter("ignore", MissingCodeWarning)
        warnings.showwarning = lambda warning, *_, **__: tell("warning", locate(warning))
        try:
            yield
        except ValueError as error:
            raise ValueError(locate(error)) from error
