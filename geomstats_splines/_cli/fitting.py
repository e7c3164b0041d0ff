"""Fitting each individual of a file, with errors that name its lines and landmarks."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean

from geomstats_splines import (
    KendallShapeSpace,
    MixedSplineRegressor,
    SizeAndShapeSpace,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
)
from geomstats_splines._base.errors import ObservationError
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.messages import tell, with_names
from geomstats_splines._cli.population import Subjects
from geomstats_splines._cli.reading import Plan, is_track
from geomstats_splines._cli.weights import weigh
from geomstats_splines._motion.regressor import MotionRegressor
from geomstats_splines.io import LandmarkSeries, Track
from geomstats_splines.io._between import times_between
from geomstats_splines.io._parts import listed
from geomstats_splines.io._track import to_series, to_track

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

    @property
    def times(self) -> Array:
        """The times of the fitted frames."""
        return self.series.times[self.frames]

    @property
    def of_shapes(self) -> bool:
        """Whether each frame keeps its own placement."""
        return self.space in _SHAPES

    def result(self, n_between: int | None) -> LandmarkSeries:
        """Return the fit at the series' times, and at this many more in each gap."""
        series, model = self.series, self.model
        times, points = (
            series.times,
            np.full((len(series.times), *self.points.shape[1:]), np.nan),
        )
        if self.subjects:
            points[self.frames] = self.subjects.curves(
                model, self.space, self.times, self.points
            )
        else:
            curve = model.fitted_configurations if self.of_shapes else model.predict
            points[self.frames] = curve() if self.of_shapes else curve(self.times)
        if n_between:
            times, between = times_between(times, n_between)
            more = np.full((len(between), *points.shape[1:]), np.nan)
            inside = (between > self.times.min()) & (between < self.times.max())
            more[inside] = curve(between[inside])
            order = np.argsort(times := np.concatenate([times, between]), kind="stable")
            times, points = times[order], np.concatenate([points, more])[order]
        if is_track(series):
            return to_series(Track(times, points, series))
        return replace(series, times=times, points=points)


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
    return [_fit(plan, name, series) for name, series in individuals.items()]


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
    if plan.space in _SHAPES:
        for landmark in np.flatnonzero(~seen.any(axis=0)):
            raise ValueError(
                f"{plan.data}: landmark {series.names[landmark]!r} is missing in every "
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
    points = series.points
    space: Any = None
    weights, notes = weigh(plan, series, frames)
    if is_track(series):
        track = to_track(series, Path(plan.data))
        points, space = track.points, track.space
    elif not seen.all():
        points = np.where(seen[..., None], points, np.nan)
    if len(frames) < len(points):
        points = points[frames]
    model: Any
    options, subjects = {"verbose": sys.stderr.isatty(), **plan.options}, None
    with _in_the_files_terms(f"{plan.data}, {name}" if name else plan.data, series, frames):
        if plan.space in _SHAPES:
            space = _shape_space(plan, *points.shape[1:])
        if plan.subject:
            subjects, y = Subjects.of(plan, series, frames), points
            if plan.space == "motion":
                space, y = Euclidean(points[0].size), points.reshape(len(points), -1)
            model = UnwrappingSplineRegressor(space, **options)
            if plan.space == "size-and-shape":
                model = SizedShapeRegressor(
                    model.set_params(space=KendallShapeSpace(*space.shape))
                )
            model = MixedSplineRegressor(model, pace=plan.pace)
            model.fit(
                series.times[frames], y, subjects.labels, subjects.covariates, weights
            )
        else:
            model = (
                UnwrappingSplineRegressor(space, **options)
                if space
                else MotionRegressor(**options)
            )
            model.fit(series.times[frames], points, weights)
    return IndividualFit(
        name, series, frames, points, weights, model, plan.space, notes, subjects
    )


def _shape_space(plan: Plan, k_landmarks: int, dim: int) -> Any:
    try:
        return _SHAPES[plan.space](k_landmarks, dim)
    except ValueError as error:
        remedy = " To smooth their positions, give --space motion." * (dim in (2, 3))
        raise ValueError(f"{error}{remedy}") from error


def _frames_at_fault(error: ValueError, series: LandmarkSeries, frames: Array) -> Array:
    if isinstance(error, ObservationError) and error.indices:
        return frames[list(error.indices)]
    if match := re.match(r"Landmark (\d+)", str(error)):
        sightings = np.flatnonzero(_seen(series)[:, int(match[1])])
        if len(sightings) <= 2:  # As for a misspelt name.
            return sightings
    return frames[:0]


@contextmanager
def _in_the_files_terms(data: str, series: LandmarkSeries, frames: Array) -> Iterator[None]:
    """Give the library's errors and warnings the file's lines and landmarks."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(
            "warning", f"{data}: {with_names(message, series.names)}"
        )
        try:
            yield
        except ValueError as error:
            rows = _frames_at_fault(error, series, frames)
            places = " and ".join(series.locate(row) for row in rows[:2])
            where = f"{data}, {places}" if places else data
            raise ValueError(f"{where}: {with_names(error, series.names)}") from error
