"""Fitting each individual of a file, with errors that name its lines and landmarks."""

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
from geomstats_splines._cli.models import (
    SignalModels,
    Subjects,
    find_states,
    placed,
    signal_names,
    weigh,
)
from geomstats_splines._cli.reading import Plan, is_track
from geomstats_splines._motion.regressor import MotionRegressor
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._parts import listed
from geomstats_splines.io._track import to_track

_SHAPES = {"shape": KendallShapeSpace, "size-and-shape": SizeAndShapeSpace}
_FEWEST_TIMES = 3


@dataclass(frozen=True, eq=False)
class IndividualFit:
    """An individual's model, and the ``frames`` of its series that it was fitted to."""

    name: str
    series: LandmarkSeries
    frames: Array
    points: Array
    weights: Array | None
    model: Any
    space: str
    notes: dict[str, str]
    """Lines for the summary about the weights."""
    subjects: Subjects | None
    states: StateSegmenter | None

    @property
    def times(self) -> Array:
        """The times of the fitted frames."""
        return self.series.times[self.frames]

    @property
    def of_shapes(self) -> bool:
        """Whether each frame keeps its own placement."""
        return self.space in _SHAPES

    @property
    def curve_model(self) -> Any:
        """The model that gives velocities and standard errors."""
        return self.model.model_ if self.is_bonded else self.model

    @property
    def is_bonded(self) -> bool:
        """Whether the model keeps a molecule's bonds."""
        return isinstance(self.model, BondedShapeRegressor)

    @property
    def known(self) -> Array:
        """The rows that get a curve from a mixed model."""
        assert self.subjects
        least = self.points.shape[2] if self.of_shapes else 0
        return self.subjects.known(self.points, least)

    @cached_property
    def fitted(self) -> Array:
        """The fit at each of the frames, in the form of ``points``."""
        if self.subjects:
            rows, found = self.known, np.full(self.points.shape, np.nan)
            curves = self.model.predict(self.times[rows], **self.subjects.given(rows))
            found[rows] = self.placed(curves, rows, curves)
            return found
        if self.of_shapes:
            return to_numpy(self.model.fitted_configurations())
        return self.at(self.times)

    def at(self, times: Array) -> Array:
        """Return the one curve of a plain model at any times."""
        if not len(times):
            return self.points[:0]
        curve = self.model.fitted_configurations if self.of_shapes else self.model.predict
        return to_numpy(curve(times))

    def placed(self, curves: Any, rows: Array, fitted: Any = None) -> Array:
        """Give a mixed model's predictions the form of ``points``.

        Shapes are placed on these rows, where the model has ``fitted`` them.
        """
        curves = to_numpy(curves).reshape(-1, *self.points.shape[1:])
        if not (self.of_shapes and self.subjects):
            return curves
        if fitted is None:
            fitted = self.model.predict(self.times[rows], **self.subjects.given(rows))
        return placed(curves, to_numpy(fitted), self.points[rows], self.space == "shape")


def fit_each(plan: Plan, individuals: dict[str, LandmarkSeries]) -> list[IndividualFit]:
    """Fit every individual that is seen often enough, after checking them all."""
    if len(individuals) > 1:
        brief = [
            name for name, each in individuals.items() if _n_times(each) < _FEWEST_TIMES
        ]
        if len(brief) == len(individuals):
            raise ValueError(
                f"{plan.data}: no individual is seen at {_FEWEST_TIMES} times or more; "
                "check the column that tells them apart"
            )
        if brief:
            fault = f"seen at fewer than {_FEWEST_TIMES} times, and left as in the input"
            tell("warning", f"{plan.data}: {listed(brief)}: {fault}")
        individuals = {n: each for n, each in individuals.items() if n not in brief}
    for series in individuals.values():
        _check_gaps(plan, series)
    if (
        isinstance(breaks := plan.options.get("breaks"), np.ndarray)
        and len(individuals) > 1
    ):
        return [
            _fit(_with_own_breaks(plan, breaks, series), name, series)
            for name, series in individuals.items()
        ]
    return [_fit(plan, name, series) for name, series in individuals.items()]


def _with_own_breaks(plan: Plan, breaks: Array, series: LandmarkSeries) -> Plan:
    """Leave out the breaks that come before an individual is seen, or after."""
    times = series.times[_seen(series).any(axis=1)]
    own = breaks[(breaks > times.min()) & (breaks <= times.max())]
    return replace(plan, options=plan.options | {"breaks": own if len(own) else None})


def _seen(series: LandmarkSeries) -> Array:
    return np.all(~np.isnan(series.points), axis=2)


def _n_times(series: LandmarkSeries) -> int:
    return len(np.unique(series.times[_seen(series).any(axis=1)]))


def _check_gaps(plan: Plan, series: LandmarkSeries) -> None:
    seen = _seen(series)
    if not seen.any():
        raise ValueError(
            f"{plan.data}: every point is missing; check the file and its codes"
        )
    if plan.space in (*_SHAPES, "flat"):
        noun = "signal" if series.points.shape[2] == 1 else "landmark"
        for landmark in np.flatnonzero(~seen.any(axis=0)):
            raise ValueError(
                f"{plan.data}: {noun} {series.names[landmark]!r} is missing in every "
                "frame; remove it, or list the others with --landmarks"
            )
    if not seen.all() and plan.options.get("missing") != "omit":
        frame, landmark = np.argwhere(~seen)[0]
        raise ValueError(
            f"{plan.data}, {series.locate(frame, landmark)}: a value is missing; fill it "
            "in, or fit around it with --missing omit"
        )


def _fit(plan: Plan, name: str, series: LandmarkSeries) -> IndividualFit:
    seen, frames = _seen(series), np.arange(len(series.times))
    if plan.space not in _SHAPES and "period" not in plan.options:
        # Before an animal comes into view, and after it leaves, there is nothing to fill.
        times = series.times[seen.any(axis=1)]
        frames = np.flatnonzero(
            (series.times >= times.min()) & (series.times <= times.max())
        )
    points, times = series.points, series.times[frames]
    space: Any = None
    weights, notes = weigh(plan, series, frames)
    if is_track(series):
        track = to_track(series, Path(plan.data))
        points, space = track.points, track.space
    elif not seen.all():
        points = np.where(seen[..., None], points, np.nan)
    if len(frames) < len(points):
        points = points[frames]
    data = f"{plan.data}, {name}" if name else plan.data
    with _in_the_files_terms(data, series, frames):
        subjects = Subjects.of(plan, series, frames) if plan.is_study else None
        if plan.space in _SHAPES:
            space = _shape_space(plan, *points.shape[1:])
        if plan.space != "flat":
            model = _fit_model(plan, space, times, points, weights, subjects)
    if plan.space == "flat":
        names, models, spans = signal_names(series), [], []
        for signal, values in zip(names, points.reshape(len(points), -1).T, strict=True):
            with _in_the_files_terms(f"{data}, signal {signal!r}", series, frames):
                y = values[:, None]
                models.append(_fit_model(plan, Euclidean(1), times, y, weights, subjects))
            sighted = times[~np.isnan(values)]
            is_open = not (subjects or "period" in plan.options)
            spans.append((sighted.min(), sighted.max()) if is_open else None)
        model = SignalModels(names, models, spans, points.shape[1:])
    states = None
    if plan.n_states is not None:
        with _in_the_files_terms(data, series, frames):
            is_flat = plan.space == "flat"
            states = find_states(plan.n_states, space, model, times, points, is_flat)
    return IndividualFit(
        name, series, frames, points, weights, model, plan.space, notes, subjects, states
    )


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
            space, points = Euclidean(points[0].size), points.reshape(len(points), -1)
        model = MixedSplineRegressor(_spline(plan, space, options), pace=plan.pace)
        return model.fit(times, points, subjects.labels, subjects.covariates, weights)
    if space is None:
        return MotionRegressor(**options).fit(times, points, weights)
    model = UnwrappingSplineRegressor(space, **options)
    if plan.keeps_bonds:
        sized = SizedShapeRegressor(model) if plan.space == "shape" else model
        model = BondedShapeRegressor(sized)
    return model.fit(times, points, weights)


def _spline(plan: Plan, space: Any, options: dict[str, Any]) -> Any:
    """Return the spline of a study, in which size grows apart from shape."""
    if plan.space != "size-and-shape":
        return UnwrappingSplineRegressor(space, **options)
    shapes = KendallShapeSpace(*space.shape)
    return SizedShapeRegressor(UnwrappingSplineRegressor(shapes, **options))


def _shape_space(plan: Plan, k_landmarks: int, dim: int) -> Any:
    try:
        return _SHAPES[plan.space](k_landmarks, dim)
    except ValueError as error:
        remedy = " To smooth their positions, give --space motion." * (dim in (2, 3))
        raise ValueError(message_of(error) + remedy) from error


def _frames_at_fault(
    problem: Exception | str, series: LandmarkSeries, frames: Array
) -> Array:
    message = message_of(problem)
    if rows := getattr(problem, "indices", None) or message.rows:
        return frames[list(rows)]
    if len(message.landmarks) == 1:
        sightings = np.flatnonzero(_seen(series)[:, message.landmarks[0]])
        if len(sightings) <= 2:  # As for a misspelt name.
            return sightings
    return frames[:0]


@contextmanager
def _in_the_files_terms(data: str, series: LandmarkSeries, frames: Array) -> Iterator[None]:
    """Give the library's errors and warnings the file's lines and landmarks."""

    def placed(problem: Exception | str) -> Message:
        rows = _frames_at_fault(problem, series, frames)
        places = " and ".join(series.locate(row) for row in rows[:2])
        where = f"{data}, {places}" if places else data
        return f"{where}: " + with_names(message_of(problem), series.names)

    with warnings.catch_warnings():
        # The reader has said it already, with the line and the option.
        warnings.simplefilter("ignore", MissingCodeWarning)
        warnings.showwarning = lambda warning, *_, **__: tell("warning", placed(warning))
        try:
            yield
        except ValueError as error:
            raise ValueError(placed(error)) from error
