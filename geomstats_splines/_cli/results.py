"""What the command writes: the fit at the file's times or at new ones.

Velocities and standard errors, in the terms and units of the user's file.

The library gives tangent vectors, and a standard error for each of their coordinates. Where
the file has other axes than those, an error is the root mean square over the directions,
which no turn of the axes changes.
"""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import check_size
from geomstats_splines._base.times import SECONDS
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.fitting import IndividualFit
from geomstats_splines._cli.models import states_at
from geomstats_splines._cli.reading import is_on_earth, is_track
from geomstats_splines._spaces.shapes.configurations import best_rotations, centroid_sizes
from geomstats_splines.io import LandmarkSeries, Track
from geomstats_splines.io._between import times_between, times_by_step
from geomstats_splines.io._parts import parts_by
from geomstats_splines.io._series import Quantity
from geomstats_splines.io._spherical import EARTH_RADIUS, east_and_north
from geomstats_splines.io._track import to_series
from geomstats_splines.io._units import time_unit, value_units
from geomstats_splines.io._writing import holds_more

_XYZ = ("x", "y", "z")
_USUAL_NAMES = {
    "rotation_velocity": "angular_velocity",
    "rotation_velocity_std": "angular_velocity_std",
    "position_velocity_std": "velocity_std",
    "length_velocity": "speed",
}


@dataclass(frozen=True)
class _Terms:
    """How to give a kind of data's tangent vectors, and their standard errors.

    Each function returns quantities whose names lack the word "velocity" or "std".
    """

    of_vectors: Callable[[Array], list[Quantity]]
    of_errors: Callable[[Array], list[Quantity]]


def quantities(
    fit: IndividualFit,
    times: Array,
    given: dict[str, Any],
    points: Array,
    velocity: bool,
    std: bool,
) -> list[Quantity]:
    """Return what was asked for beside the fitted ``points`` at these times.

    ``given`` holds the subjects and covariates of a mixed model.
    """
    model, found = fit.curve_model, []
    terms = _terms(fit, points, lambda: to_numpy(model.predict(times, **given)))
    if std:
        errors = to_numpy(model.predict(times, return_std=True, **given)[1])
        found += [_named(each, "std") for each in terms.of_errors(errors)]
    if velocity:
        per, factor = _per_time(fit)
        answer = model.velocity(times, **given, return_std=std)
        vectors = factor * to_numpy(answer[0] if std else answer)
        found += [_named(each, "velocity", per) for each in terms.of_vectors(vectors)]
        if std:
            errors = factor * to_numpy(answer[1])
            found += [_named(each, "velocity_std", per) for each in terms.of_errors(errors)]
    return found


def _named(part: Quantity, word: str, per: str = "") -> Quantity:
    name = f"{part.name}_{word}".lstrip("_")
    name = _USUAL_NAMES.get(name, name)
    return Quantity(name, part.values, part.axes, tuple(unit + per for unit in part.units))


def _per_time(fit: IndividualFit) -> tuple[str, float]:
    """Return the end of a rate's unit, and its factor. A clock's ticks become seconds."""
    unit = time_unit(fit.series)
    is_ground_speed = fit.space == "the sphere" and is_on_earth(fit.series)
    if unit in ("ms", "µs", "ns") or (is_ground_speed and unit in SECONDS):
        return "/s", float(1 / SECONDS[unit])
    return f"/{unit or 'time'}", 1.0


def _terms(fit: IndividualFit, points: Array, predict: Callable[[], Array]) -> _Terms:
    unknown = "Å" if fit.is_bonded else "unit"
    units = tuple(unit or unknown for unit in value_units(fit.series))
    if fit.space == "the sphere":
        return _of_directions(points, is_on_earth(fit.series))
    if fit.space in ("SO(3)", "SE(3)"):
        return _of_poses(points, units)
    dim = points.shape[2]
    axes = ("",) if dim == 1 else _XYZ[:dim] if dim <= 3 else tuple(map(str, range(dim)))
    if fit.of_shapes:
        return _of_shapes(points, predict(), axes, units)

    def as_they_are(values: Array) -> list[Quantity]:
        return [Quantity("", values.reshape(points.shape), axes, units)]

    return _Terms(as_they_are, as_they_are)


def _of_shapes(
    points: Array, shapes: Array, axes: tuple[str, ...], units: tuple[str, ...]
) -> _Terms:
    """Turn and scale as each frame is placed. The placement's own motion is left out."""
    centred = np.nan_to_num(points - points.mean(axis=1, keepdims=True))
    shapes = np.nan_to_num(shapes, nan=1.0)
    turns = best_rotations(shapes.swapaxes(1, 2) @ centred)
    sizes = np.maximum(centroid_sizes(shapes), np.finfo(float).tiny)
    scales = (centroid_sizes(centred) / sizes)[:, None, None]

    def of_errors(errors: Array) -> list[Quantity]:
        mean_square = np.mean(errors**2, axis=2, keepdims=True)
        return [Quantity("", scales * np.sqrt(mean_square), ("",), units)]

    return _Terms(lambda v: [Quantity("", scales * v @ turns, axes, units)], of_errors)


def _of_directions(points: Array, on_earth: bool) -> _Terms:
    radius, units = (EARTH_RADIUS, ("m",)) if on_earth else (1.0, ("rad",))

    def of_vectors(vectors: Array) -> list[Quantity]:
        parts = radius * east_and_north(points, vectors)[:, None]
        length = np.linalg.norm(parts, axis=2, keepdims=True)
        return [
            Quantity("", parts, ("east", "north"), units),
            Quantity("length", length, ("",), units),
        ]

    def of_errors(errors: Array) -> list[Quantity]:
        mean_square = np.sum(errors**2, axis=1) / 2  # Of the sphere's two directions.
        return [
            Quantity("position", radius * np.sqrt(mean_square)[:, None, None], ("",), units)
        ]

    return _Terms(of_vectors, of_errors)


def _of_poses(points: Array, units: tuple[str, ...]) -> _Terms:
    """Give a rotation's rate about the body's own axes, as a gyroscope measures it."""

    def with_position(rotation: Quantity, values: Array) -> list[Quantity]:
        if points.shape[1] == 3:
            return [rotation]
        return [Quantity("", values[:, None, :3, 3], _XYZ, units), rotation]

    def of_vectors(vectors: Array) -> list[Quantity]:
        skew = points[:, :3, :3].swapaxes(1, 2) @ vectors[:, :3, :3]
        rates = skew[:, None, [2, 0, 1], [1, 2, 0]]
        return with_position(Quantity("rotation", rates, _XYZ, ("rad",)), vectors)

    def of_errors(errors: Array) -> list[Quantity]:
        # Each of the three angles stands twice in a skew matrix.
        mean_square = np.sum(errors[:, :3, :3] ** 2, axis=(1, 2)) / 6
        rotation = Quantity(
            "rotation", np.sqrt(mean_square)[:, None, None], ("",), ("rad",)
        )
        return with_position(rotation, errors)

    return _Terms(of_vectors, of_errors)


Result = tuple[LandmarkSeries, list[Quantity]]


def planned(args: Namespace, individuals: Sequence[LandmarkSeries]) -> list[LandmarkSeries]:
    """Return series with the times of the output, to try its format before the fit."""
    start = min(series.times.min() for series in individuals)
    if args.between:
        n_new = sum(args.between * (len(np.unique(s.times)) - 1) for s in individuals)
        check_size(n_new, individuals[0].points[0].size, "new frames", "Lower --between.")
    trials = []
    for series in individuals:
        if args.step is not None:
            times = _steps(series, start, args.step)
        elif args.between:
            times = np.concatenate(times_between(series.times, args.between))
        else:
            trials.append(replace(series, points=np.nan_to_num(series.points)))
            continue
        frame = np.nan_to_num(series.points[0])
        points = np.broadcast_to(frame, (len(times), *frame.shape))
        trials.append(replace(series, times=times, points=points))
    return trials


def _steps(series: LandmarkSeries, start: Any, step: Any) -> Array:
    """Return the steps within a series or, if it lies between two, its first time."""
    ends = np.array([series.times.min(), series.times.max()])
    times = times_by_step(start, ends, step, series.points[0].size)
    return times if len(times) else ends[:1]


def results(args: Namespace, fits: Sequence[IndividualFit]) -> Iterator[Result]:
    """Yield each individual's fit or, at regular steps, each subject's."""
    start = min(fit.series.times.min() for fit in fits)
    for fit in fits:
        if args.step is None:
            yield _at_frames(args, fit)
        elif fit.subjects and args.subject:
            for frames, part in parts_by(fit.series, args.subject):
                visits = np.flatnonzero(np.isin(fit.frames, frames))
                yield _at_steps(args, fit, part, _steps(part, start, args.step), visits)
        else:
            times, rows = _steps(fit.series, start, args.step), np.arange(len(fit.frames))
            yield _at_steps(args, fit, fit.series, times, rows)


def _at_frames(args: Namespace, fit: IndividualFit) -> Result:
    times, rows, points = fit.series.times, fit.frames, fit.fitted
    if fit.subjects:
        known = fit.known
        given = fit.subjects.given(known)
        return _result(args, fit, fit.series, times, rows[known], points[known], given)
    if args.between:
        times, between = times_between(times, args.between)
        inside = np.flatnonzero((between > fit.times.min()) & (between < fit.times.max()))
        rows = np.concatenate([rows, len(times) + inside])
        points = np.concatenate([points, fit.at(between[inside])])
        times = np.concatenate([times, between])
        order = np.argsort(times, kind="stable")
        times, rows = times[order], np.argsort(order)[rows]
    return _result(args, fit, fit.series, times, rows, points, {})


def _at_steps(
    args: Namespace, fit: IndividualFit, series: LandmarkSeries, times: Array, visits: Array
) -> Result:
    """Return the curve of these rows of the fit, which are one subject's or all of them."""
    if fit.subjects:
        visits = np.intersect1d(visits, fit.known)
    if not len(visits):
        return _result(args, fit, series, times, visits, fit.points[:0], {})
    seen = fit.times[visits]
    rows = np.flatnonzero((times >= seen.min()) & (times <= seen.max()))
    if not fit.subjects:
        return _result(args, fit, series, times, rows, fit.at(times[rows]), {})
    first = visits[np.argmin(seen)]
    given = {"groups": fit.subjects.labels[first]} if args.subject else {}
    points = fit.placed(fit.model.predict(times[rows], **given), np.array([first]))
    return _result(args, fit, series, times, rows, points, given)


def _result(
    args: Namespace,
    fit: IndividualFit,
    series: LandmarkSeries,
    times: Array,
    rows: Array,
    points: Array,
    given: dict[str, Any],
) -> Result:
    """Return a series at these times, which has the ``points`` in its ``rows``."""

    def spread(values: Array) -> Array:
        if np.array_equal(rows, np.arange(len(times))):
            return values
        whole = np.full((len(times), *values.shape[1:]), np.nan)
        whole[rows] = values
        return whole

    added = []
    if (args.velocity or args.std) and len(rows):
        added = quantities(fit, times[rows], given, points, args.velocity, args.std)
    if fit.states and holds_more(args.output):
        added.append(Quantity("state", states_at(fit.states, times[rows])))
    added = [replace(each, values=spread(each.values)) for each in added]
    if is_track(series):
        return to_series(Track(times, spread(points), series)), added
    confidence = series.confidence if times is series.times else None
    return replace(series, times=times, points=spread(points), confidence=confidence), added
