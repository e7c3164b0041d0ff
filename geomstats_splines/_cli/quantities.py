"""Velocities and standard errors, in the terms and units of the user's file.

The library gives tangent vectors, and a standard error for each of their coordinates. Where
the file has other axes than those, a standard error is the root mean square over the
directions, which does not depend on the axes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.times import SECONDS
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.fitting import IndividualFit
from geomstats_splines._cli.models import axis_names
from geomstats_splines._cli.plan import is_on_earth
from geomstats_splines._spaces.shapes.configurations import best_rotations, centroid_sizes
from geomstats_splines.io._series import Quantity
from geomstats_splines.io._spherical import EARTH_RADIUS, east_and_north
from geomstats_splines.io._units import time_unit, value_units

_XYZ = axis_names(3)
_SCALAR = ("",)
"""The axes of a quantity that has only one."""

_CONVENTIONAL_NAMES = {
    "rotation_velocity": "angular_velocity",
    "rotation_velocity_std": "angular_velocity_std",
    "position_velocity_std": "velocity_std",
    "length_velocity": "speed",
}

_Convert = Callable[[Array], list[Quantity]]


@dataclass(frozen=True)
class _Converter:
    """Turns the tangent vectors of a space, and their standard errors, into columns.

    Each function returns quantities whose names still lack the word "velocity" or "std".
    """

    vectors: _Convert
    errors: _Convert


def added_quantities(
    fit: IndividualFit,
    times: Array,
    keywords: dict[str, Any],
    points: Array,
    velocity: bool,
    std: bool,
) -> list[Quantity]:
    """Return what ``--velocity`` and ``--std`` add to the fitted ``points`` at these times.

    The ``keywords`` hold the subjects and covariates of a mixed model.
    """
    model = fit.curve_model
    convert = _converter(fit, times, keywords, points)
    added = []
    if std:
        _, errors = model.predict(times, return_std=True, **keywords)
        added += _named(convert.errors(to_numpy(errors)), "std")
    if velocity:
        per_time, factor = _rate_unit(fit)
        answer = model.velocity(times, **keywords, return_std=std)
        vectors = factor * to_numpy(answer[0] if std else answer)
        added += _named(convert.vectors(vectors), "velocity", per_time)
        if std:
            errors = factor * to_numpy(answer[1])
            added += _named(convert.errors(errors), "velocity_std", per_time)
    return added


def _named(parts: list[Quantity], suffix: str, unit_suffix: str = "") -> list[Quantity]:
    """Complete the names and the units of some quantities."""
    completed = []
    for part in parts:
        name = f"{part.name}_{suffix}".lstrip("_")
        name = _CONVENTIONAL_NAMES.get(name, name)
        units = tuple(unit + unit_suffix for unit in part.units)
        completed.append(Quantity(name, part.values, part.axes, units))
    return completed


def _rate_unit(fit: IndividualFit) -> tuple[str, float]:
    """Return the end of a rate's unit, such as "/s", and the factor that converts to it."""
    unit = time_unit(fit.series)
    is_ground_speed = fit.space == "the sphere" and is_on_earth(fit.series)
    if unit in ("ms", "µs", "ns") or (is_ground_speed and unit in SECONDS):
        return "/s", float(1 / SECONDS[unit])
    return f"/{unit or 'time'}", 1.0


def _converter(
    fit: IndividualFit, times: Array, keywords: dict[str, Any], points: Array
) -> _Converter:
    """Return the converter for the space of a fit, at its fitted ``points``."""
    unknown_unit = "Å" if fit.is_bonded else "unit"
    units = tuple(unit or unknown_unit for unit in value_units(fit.series))
    if fit.space == "the sphere":
        return _for_directions(points, is_on_earth(fit.series))
    if fit.space in ("SO(3)", "SE(3)"):
        return _for_poses(points, units, has_position=fit.space == "SE(3)")
    dim = points.shape[2]
    axes = _SCALAR if dim == 1 else axis_names(dim)
    if fit.is_shape:
        shapes = to_numpy(fit.curve_model.predict(times, **keywords))
        return _for_shapes(points, shapes, axes, units)

    def unchanged(values: Array) -> list[Quantity]:
        return [Quantity("", values.reshape(points.shape), axes, units)]

    return _Converter(unchanged, unchanged)


def _for_shapes(
    points: Array, shapes: Array, axes: tuple[str, ...], units: tuple[str, ...]
) -> _Converter:
    """Rotate and scale from the model's ``shapes`` to the superposed ``points``.

    A velocity is then that of the deformation alone, without the frame's own motion.
    """
    centred = np.nan_to_num(points - points.mean(axis=1, keepdims=True))
    shapes = np.nan_to_num(shapes, nan=1.0)
    rotations = best_rotations(shapes.swapaxes(1, 2) @ centred)
    sizes = np.maximum(centroid_sizes(shapes), np.finfo(float).tiny)
    scales = (centroid_sizes(centred) / sizes)[:, None, None]

    def convert_vectors(vectors: Array) -> list[Quantity]:
        return [Quantity("", scales * vectors @ rotations, axes, units)]

    def convert_errors(errors: Array) -> list[Quantity]:
        mean_square = np.mean(errors**2, axis=2, keepdims=True)
        return [Quantity("", scales * np.sqrt(mean_square), _SCALAR, units)]

    return _Converter(convert_vectors, convert_errors)


def _for_directions(points: Array, on_earth: bool) -> _Converter:
    """Give components to the east and north, in metres on the Earth and else in radians."""
    radius = EARTH_RADIUS if on_earth else 1.0
    units = ("m",) if on_earth else ("rad",)

    def convert_vectors(vectors: Array) -> list[Quantity]:
        components = radius * east_and_north(points, vectors)[:, None]
        length = np.linalg.norm(components, axis=2, keepdims=True)
        return [
            Quantity("", components, ("east", "north"), units),
            Quantity("length", length, _SCALAR, units),
        ]

    def convert_errors(errors: Array) -> list[Quantity]:
        mean_square = np.sum(errors**2, axis=1) / 2  # The sphere has two directions.
        rms = radius * np.sqrt(mean_square)[:, None, None]
        return [Quantity("position", rms, _SCALAR, units)]

    return _Converter(convert_vectors, convert_errors)


def _for_poses(points: Array, units: tuple[str, ...], has_position: bool) -> _Converter:
    """Give a rotation's rate about the body's own axes, as a gyroscope measures it.

    A pose is a 4 by 4 matrix, with the rotation at the top left and the position beside it.
    """

    def position_part(matrices: Array) -> list[Quantity]:
        return [Quantity("", matrices[:, None, :3, 3], _XYZ, units)] if has_position else []

    def convert_vectors(vectors: Array) -> list[Quantity]:
        skew = points[:, :3, :3].swapaxes(1, 2) @ vectors[:, :3, :3]
        rates = skew[:, None, [2, 0, 1], [1, 2, 0]]
        return [*position_part(vectors), Quantity("rotation", rates, _XYZ, ("rad",))]

    def convert_errors(errors: Array) -> list[Quantity]:
        # Each of the three angles appears twice in a skew-symmetric matrix.
        mean_square = np.sum(errors[:, :3, :3] ** 2, axis=(1, 2)) / (2 * len(_XYZ))
        rms = np.sqrt(mean_square)[:, None, None]
        return [*position_part(errors), Quantity("rotation", rms, _SCALAR, ("rad",))]

    return _Converter(convert_vectors, convert_errors)
