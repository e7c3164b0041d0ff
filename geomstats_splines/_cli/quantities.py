"""Velocities and standard errors, in the terms and units of the user's file.

The library gives tangent vectors, and a standard error for each of their coordinates. Where
the file has other axes than those, an error is the root mean square over the directions,
which no turn of the axes changes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.earth import EARTH_RADIUS, east_and_north
from geomstats_splines._base.epochs import SECONDS
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.fitting import IndividualFit
from geomstats_splines._cli.reading import is_on_earth
from geomstats_splines._shapes.configurations import best_rotations, centroid_sizes
from geomstats_splines.io._series import Quantity
from geomstats_splines.io._units import time_unit, value_units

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
