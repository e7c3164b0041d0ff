"""The summary of a track of directions, rotations or poses.

Rotations come as matrices, shape=[n, 3, 3], or as rotation vectors, shape=[n, 3]. Poses
come as homogeneous matrices, shape=[n, 4, 4], or as a rotation vector followed by a
position, shape=[n, 6]. Their velocities and standard errors are laid out in the same way.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.times import SECONDS, ticks_per_second
from geomstats_splines._base.typing import Array, Space
from geomstats_splines.io._spherical import EARTH_RADIUS
from geomstats_splines.plotting._axes import (
    are_dates,
    are_durations,
    include_zero,
    label_angle_axis,
    nearest_branch,
    on_time_axis,
    unwrap_degrees,
)
from geomstats_splines.plotting._coordinates import widest_plane
from geomstats_splines.plotting._fit import ManifoldFit
from geomstats_splines.plotting._sphere import (
    cos_latitude,
    is_globe,
    latitude_longitude,
    plot_sphere_track,
)
from geomstats_splines.plotting._style import (
    FIT_COLOUR,
    XYZ_COLOURS,
    add_legend,
    add_legend_on_top,
    draw_band,
    draw_observations,
    draw_path,
    draw_segments,
    figure_or_new,
)

Panels = dict[str, Callable[[Axes], Any]]
"""The title of each panel, and the function that draws it."""

_LAYOUTS = {
    "direction": [
        ["Track", "Latitude"],
        ["Track", "Longitude"],
        ["Speed", "Residuals"],
    ],
    "rotation": [
        ["First Euler angle", "First Euler angle"],
        ["Second Euler angle", "Second Euler angle"],
        ["Third Euler angle", "Third Euler angle"],
        ["Angular velocity", "Residuals of rotation"],
    ],
    "pose": [
        ["Path, with the body's axes", "Speed"],
        ["Path, with the body's axes", "Angular velocity"],
        ["Position in x", "First Euler angle"],
        ["Position in y", "Second Euler angle"],
        ["Position in z", "Third Euler angle"],
        ["Residuals of position", "Residuals of rotation"],
    ],
}
"""The rows of each page. A panel whose title is repeated spans those cells."""

_EULER_SEQUENCES = "ZYX", "ZXY", "YXZ", "YZX", "XYZ", "XZY"
"""The orders of intrinsic rotations. The first is yaw, pitch and roll, and is preferred."""

_NEAR_GIMBAL_LOCK = 70
"""The middle angle, in degrees, at which the errors of the other two have about tripled."""

_FINITE_DIFFERENCE_STEP = 1e-6
"""The largest change of a coordinate in the step that gives the angular velocity."""

_N_BODY_FRAMES = 12
_BODY_AXIS_LENGTH = 1 / 14
"""The length of the body's axes in the picture, over the extent of the path."""


def kind_of_track(space: Space) -> str | None:
    """Return "direction", "rotation" or "pose", if the space's points are one of these."""
    if is_globe(space):
        return "direction"
    for kind, group in ("rotation", SpecialOrthogonal), ("pose", SpecialEuclidean):
        # These constructors return a different class for each type of point.
        matrices = type(group(3, "matrix", equip=False))
        vectors = type(group(3, "vector", equip=False))
        if isinstance(space, (matrices, vectors)) and space.n == 3:
            return kind
    return None


def track_page(
    fit: ManifoldFit, kind: str, figure: Figure | None, title: str, time_unit: str | None
) -> Figure:
    """Draw the page of `plot_summary` for this kind of track."""
    track = _Track(fit, _seconds_per_unit(fit.times, time_unit))
    panels = _direction_panels(track) if kind == "direction" else _rotation_panels(track)
    if kind == "pose":
        panels |= _position_panels(track)
    layout: Any = _LAYOUTS[kind]
    row_height = 2.7 if kind == "direction" else 2.1
    figure = figure_or_new(figure, 11, row_height * len(layout) + 0.6, title)
    for panel_title, ax in figure.subplot_mosaic(layout).items():
        panels[panel_title](ax)
        ax.set_title(panel_title, loc="left")
    return figure


def _seconds_per_unit(times: Array, unit: str | None) -> float | None:
    """Return the length of the unit of time in which a model gives rates, if known."""
    if are_dates(times) or are_durations(times):
        return 1.0
    if unit in SECONDS:
        return float(SECONDS[unit])
    per_second = ticks_per_second(times)
    return 1 / per_second if per_second else None


def _direction_panels(track: "_Track") -> Panels:
    # The variance is shared equally between north and east.
    latitude_std = np.degrees(np.sqrt(np.sum(track.std**2, axis=1) / 2))
    longitude_std = latitude_std / cos_latitude(track.path)
    draw_angle = partial(track.draw_angle, latitude_longitude)
    return {
        "Track": lambda ax: plot_sphere_track(track.fit.model, ax=ax),
        "Latitude": partial(draw_angle, 0, "north", latitude_std),
        "Longitude": partial(draw_angle, 1, "east", longitude_std),
        "Speed": track.draw_ground_speed,
        "Residuals": track.draw_ground_residuals,
    }


def _rotation_panels(track: "_Track") -> Panels:
    sequence = _choose_euler_sequence(track.path)
    to_angles = partial(_euler_angles, sequence)
    # Towards gimbal lock, the errors of the first and the third angle grow without bound.
    middle_std = _rotation_std(track.std)
    outer_std = middle_std / np.cos(np.radians(to_angles(track.path)[:, 1]))
    errors = {"First": outer_std, "Second": middle_std, "Third": outer_std}

    panels: Panels = {}
    for column, (ordinal, std) in enumerate(errors.items()):
        label = f"about {sequence[column].lower()}"
        draw = partial(track.draw_angle, to_angles, column, label, std)
        panels[f"{ordinal} Euler angle"] = draw
    panels["Angular velocity"] = track.draw_angular_velocity
    panels["Residuals of rotation"] = track.draw_rotation_residuals
    return panels


def _position_panels(track: "_Track") -> Panels:
    return {
        "Position in x": partial(track.draw_position, 0),
        "Position in y": partial(track.draw_position, 1),
        "Position in z": partial(track.draw_position, 2),
        "Path, with the body's axes": track.draw_poses,
        "Speed": track.draw_speed,
        "Residuals of position": track.draw_position_residuals,
    }


def _are_vectors(points: Array) -> bool:
    return points.ndim == 2


def _rotation_part(points: Array) -> Array:
    return points[:, :3] if _are_vectors(points) else points[:, :3, :3]


def _position_part(points: Array) -> Array:
    return points[:, 3:] if _are_vectors(points) else points[:, :3, 3]


def _rotations(points: Array) -> Rotation:
    convert = Rotation.from_rotvec if _are_vectors(points) else Rotation.from_matrix
    return convert(_rotation_part(points))


def _rotation_std(std: Array) -> Array:
    """Return the root mean square standard error about the three axes, in degrees."""
    errors = _rotation_part(std)
    if not _are_vectors(std):
        # Each of the three angles stands twice in a skew-symmetric matrix.
        errors = errors / np.sqrt(2)
    total = np.linalg.norm(errors.reshape(len(errors), -1), axis=1)
    return np.degrees(total / np.sqrt(3))


def _euler_angles(sequence: str, points: Array) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")
        return _rotations(points).as_euler(sequence, degrees=True)


def _choose_euler_sequence(points: Array) -> str:
    """Return the first order of axes that keeps clear of gimbal lock, or else the best."""
    largest_middle_angles = [
        np.abs(_euler_angles(sequence, points)[:, 1]).max() for sequence in _EULER_SEQUENCES
    ]
    # All sequences that keep clear are tied, and argmin takes the first.
    best = np.argmin(np.maximum(largest_middle_angles, _NEAR_GIMBAL_LOCK))
    return _EULER_SEQUENCES[int(best)]


def _label_arc_lengths(ax: Axes, suffix: str = "") -> None:
    """Label the left axis in metres on the Earth and, for other spheres, add degrees."""
    metres_per_degree = np.radians(EARTH_RADIUS)
    conversions = (
        lambda metres: metres / metres_per_degree,
        lambda degrees: degrees * metres_per_degree,
    )
    ax.set_ylabel(f"metres{suffix}, on the Earth")
    right = ax.secondary_yaxis("right", conversions)
    right.set_ylabel(f"degrees{suffix}")
    right.yaxis.set_major_formatter("{x:.3g}")


class _Track:
    """Draws the panels of a track.

    Attributes
    ----------
    times, path, std : arrays
        The curve and its standard errors, on a dense grid.
    observed, fitted : arrays
        The observations, and the curve at their times.
    """

    def __init__(self, fit: ManifoldFit, seconds_per_unit: float | None) -> None:
        self.fit = fit
        self.times = fit.dense_times()
        self.path, self.std = fit.predict_with_std(self.times)
        self.observed = fit.observed()
        self.fitted = fit.predict(fit.times)
        self._per_time = "per second" if seconds_per_unit else "per unit of time"
        self._seconds_per_unit = seconds_per_unit or 1.0

    def _velocities(self) -> Array:
        return to_numpy(self.fit.regressor.velocity(self.times)) / self._seconds_per_unit

    def _draw_curve(self, ax: Axes, values: Array, **style: Any) -> None:
        ax.plot(*self.fit.cut_at_breaks(self.times, values), **style)

    def _draw_fit(self, ax: Axes, observed: Array, curve: Array, std: Array) -> None:
        draw_observations(ax, on_time_axis(self.fit.times), observed, self.fit.rejected)
        self._draw_curve(ax, curve, color=FIT_COLOUR, label="fitted", zorder=3)
        draw_band(ax, *self.fit.cut_at_breaks(self.times, curve, std))
        self.fit.label_time(ax)

    def _draw_residuals(self, ax: Axes, residuals: Array) -> None:
        draw_observations(ax, on_time_axis(self.fit.times), residuals, self.fit.rejected)
        include_zero(ax)
        self.fit.label_time(ax)

    def _draw_speeds(self, ax: Axes, speeds: Array) -> None:
        self._draw_curve(ax, speeds, color=FIT_COLOUR, label="speed")
        self.fit.label_time(ax)
        include_zero(ax)

    def draw_angle(
        self,
        to_angles: Callable[[Array], Array],
        column: int,
        name: str,
        std: Array,
        ax: Axes,
    ) -> None:
        """Draw one column of ``to_angles(points)``, in degrees, without jumps of 360."""
        curve = unwrap_degrees(to_angles(self.path)[:, column])
        grid = self.fit.scaled(self.times)
        fitted = np.interp(self.fit.scaled(self.fit.times), grid, curve)
        observed = nearest_branch(to_angles(self.observed)[:, column], fitted)
        self._draw_fit(ax, observed, curve, std)
        label_angle_axis(ax, name)

    def draw_ground_speed(self, ax: Axes) -> None:
        speeds = self.fit.speed(self.times) * EARTH_RADIUS / self._seconds_per_unit
        self._draw_speeds(ax, speeds)
        _label_arc_lengths(ax, f" {self._per_time}")

    def draw_ground_residuals(self, ax: Axes) -> None:
        _, angles, _ = self.fit.residuals()
        self._draw_residuals(ax, angles * EARTH_RADIUS)
        _label_arc_lengths(ax)

    def draw_rotation_residuals(self, ax: Axes) -> None:
        residuals = _rotations(self.fitted).inv() * _rotations(self.observed)
        self._draw_residuals(ax, np.degrees(residuals.magnitude()))
        ax.set_ylabel("angle from the fit (°)")

    def draw_angular_velocity(self, ax: Axes) -> None:
        """Draw the angular velocity in the body frame."""
        # A finite difference along the velocity serves matrices and rotation vectors alike.
        velocities = self._velocities()
        largest = np.abs(_rotation_part(velocities)).max() or 1.0
        step = _FINITE_DIFFERENCE_STEP / largest
        increments = _rotations(self.path).inv() * _rotations(self.path + step * velocities)
        rates = increments.as_rotvec(degrees=True).T / step
        for axis, rate, colour in zip("xyz", rates, XYZ_COLOURS, strict=True):
            self._draw_curve(ax, rate, color=colour, lw=1, label=f"body {axis}")
        self.fit.label_time(ax)
        ax.set_ylabel(f"° {self._per_time}")
        add_legend_on_top(ax)

    def draw_position(self, axis: int, ax: Axes) -> None:
        observed = _position_part(self.observed)[:, axis]
        curve = _position_part(self.path)[:, axis]
        std = _position_part(self.std)[:, axis]
        self._draw_fit(ax, observed, curve, std)
        ax.set_ylabel("xyz"[axis])

    def draw_position_residuals(self, ax: Axes) -> None:
        residuals = _position_part(self.observed - self.fitted)
        self._draw_residuals(ax, np.linalg.norm(residuals, axis=1))
        ax.set_ylabel("distance from the fit")

    def draw_speed(self, ax: Axes) -> None:
        self._draw_speeds(ax, np.linalg.norm(_position_part(self._velocities()), axis=1))
        ax.set_ylabel(f"length {self._per_time}")

    def draw_poses(self, ax: Axes) -> None:
        """Draw the path in the plane in which it goes furthest, with a few body frames."""
        positions = _position_part(self.path)
        plane = widest_plane(positions)
        path = positions[:, plane]
        observed = _position_part(self.observed)[:, plane]
        draw_observations(ax, observed[:, 0], observed[:, 1], self.fit.rejected)
        draw_path(ax, self.fit.cut_at_breaks(self.times, path)[1])

        rows = np.linspace(0, len(path) - 1, _N_BODY_FRAMES).astype(int)
        extent = np.ptp(positions, axis=0).max() or 1.0
        # The columns of a rotation matrix are the body's axes.
        body_axes = _rotations(self.path[rows]).as_matrix()[:, plane]
        for axis, colour in enumerate(XYZ_COLOURS):
            tips = path[rows] + _BODY_AXIS_LENGTH * extent * body_axes[..., axis]
            draw_segments(ax, path[rows], tips, color=colour, lw=1.2, zorder=5)
        ax.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
        ax.set_aspect("equal", adjustable="datalim")
        add_legend(ax)
