"""The panels that sum up a track of directions, rotations or poses."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from matplotlib.axes import Axes
from scipy.spatial.transform import Rotation

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.typing import Array, Space
from geomstats_splines.io._spherical import EARTH_RADIUS
from geomstats_splines.plotting._coordinates import (
    continuous,
    label_angle_axis,
    nearest_turn,
)
from geomstats_splines.plotting._fit import ManifoldFit
from geomstats_splines.plotting._over_time import start_at_zero
from geomstats_splines.plotting._sphere import degrees, is_globe, plot_sphere_track
from geomstats_splines.plotting._style import (
    AXIS_COLOURS,
    FIT,
    add_legend,
    add_legend_on_top,
    draw_band,
    draw_observations,
    draw_path,
    draw_segments,
    on_time_axis,
)

Panels = dict[str, Callable[[Axes], Any]]

_SEQUENCES = "ZYX", "ZXY", "YXZ", "YZX", "XYZ", "XZY"
_NEAR_LOCK = 70
"""The middle angle, in degrees, past which the other two begin to swing."""
_TRIADS = 12


def kind_of_track(space: Space) -> str | None:
    """Return "direction", "rotation" or "pose", if the space's points are one of these."""
    if is_globe(space):
        return "direction"
    for kind, group in (("rotation", SpecialOrthogonal), ("pose", SpecialEuclidean)):
        forms = tuple(type(group(3, form, equip=False)) for form in ("matrix", "vector"))
        if isinstance(space, forms) and space.n == 3:
            return kind
    return None


def track_panels(
    fit: ManifoldFit, kind: str, seconds: float
) -> tuple[list[list[str]], Panels]:
    """Return the layout of a page, as rows of titles, and what draws each panel.

    ``seconds`` is the length of the unit of time, or 0 if that is unknown.
    """
    track = _TrackPanels(fit, seconds)
    if kind == "direction":
        north = np.degrees(np.sqrt(np.sum(track.std**2, axis=1) / 2))
        east = north / np.hypot(*track.path.T[:2])
        layout = [["Track", "Latitude"], ["Track", "Longitude"], ["Speed", "Residuals"]]
        return layout, {
            "Track": lambda ax: plot_sphere_track(fit.model, ax=ax),
            "Latitude": partial(track.draw_angle, degrees, 0, "north", north),
            "Longitude": partial(track.draw_angle, degrees, 1, "east", east),
            "Speed": track.draw_ground_speed,
            "Residuals": track.draw_ground_residuals,
        }
    sequence = _euler_sequence(track.path)
    # Towards gimbal lock, the first and the third angle grow uncertain.
    error, tilt = track.rotation_std(), np.radians(_euler(sequence, track.path)[:, 1])
    errors = [error / np.cos(tilt), error, error / np.cos(tilt)]
    turns = [f"{nth} turn" for nth in ("First", "Second", "Third")]
    panels: Panels = {
        title: partial(
            track.draw_angle,
            partial(_euler, sequence),
            i,
            f"about {sequence[i].lower()}",
            errors[i],
        )
        for i, title in enumerate(turns)
    }
    panels["Angular velocity"] = track.draw_angular_velocity
    panels["Residuals of rotation"] = track.draw_angle_residuals
    if kind == "rotation":
        return [[t, t] for t in turns] + [
            ["Angular velocity", "Residuals of rotation"]
        ], panels
    places = [f"Position in {axis}" for axis in "xyz"]
    panels |= {title: partial(track.draw_position, i) for i, title in enumerate(places)}
    panels["Path, with the body's axes"] = track.draw_poses
    panels["Speed"] = track.draw_speed
    panels["Residuals of position"] = track.draw_position_residuals
    return [
        ["Path, with the body's axes", "Speed"],
        ["Path, with the body's axes", "Angular velocity"],
        *map(list, zip(places, turns, strict=True)),
        ["Residuals of position", "Residuals of rotation"],
    ], panels


def _rotations(points: Array) -> Rotation:
    if points.ndim == 2:
        return Rotation.from_rotvec(points[:, :3])
    return Rotation.from_matrix(points[:, :3, :3])


def _positions(points: Array) -> Array:
    return points[:, 3:] if points.ndim == 2 else points[:, :3, 3]


def _euler(sequence: str, points: Array) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")
        return _rotations(points).as_euler(sequence, degrees=True)


def _euler_sequence(points: Array) -> str:
    """Return yaw, pitch and roll, or the axes that stay further from gimbal lock."""
    tilts = [np.abs(_euler(each, points)[:, 1]).max() for each in _SEQUENCES]
    return _SEQUENCES[int(np.argmin(np.maximum(tilts, _NEAR_LOCK)))]


def _label_arcs(ax: Axes, per_time: str) -> None:
    """Label metres on the Earth and, for any other sphere, degrees."""
    per_degree = np.radians(EARTH_RADIUS)
    ax.set_ylabel(f"metres{per_time}, on the Earth")
    other = ax.secondary_yaxis(
        "right", (lambda m: m / per_degree, lambda d: d * per_degree)
    )
    other.set_ylabel(f"degrees{per_time}")
    other.yaxis.set_major_formatter("{x:.3g}")


class _TrackPanels:
    """The observations of a fit, the fit at their times, and the curve between."""

    def __init__(self, fit: ManifoldFit, seconds: float) -> None:
        self.fit, self.times = fit, fit.dense_times()
        self.path, self.std = fit.predict_with_std(self.times)
        self.fitted = fit.predict(fit.times)
        self.observed = fit.observed(np.arange(len(fit.rows)))
        self.per_time = "per second" if seconds else "per unit of time"
        self.seconds = seconds or 1.0

    def rotation_std(self) -> Array:
        """Return the standard error of the rotation about any axis, in degrees."""
        # Each of the three angles stands twice in a skew matrix.
        parts = self.std[:, :3] if self.std.ndim == 2 else self.std[:, :3, :3] / np.sqrt(2)
        return np.degrees(
            np.linalg.norm(parts.reshape(len(parts), -1), axis=1) / np.sqrt(3)
        )

    def _plot(self, ax: Axes, values: Array, **style: Any) -> None:
        ax.plot(*self.fit.cut_at_breaks(self.times, values), **style)

    def _over_time(self, ax: Axes, observed: Array, *path_and_std: Array) -> None:
        draw_observations(ax, on_time_axis(self.fit.times), observed, self.fit.rejected)
        if path_and_std:
            self._plot(ax, path_and_std[0], color=FIT, label="fitted", zorder=3)
            draw_band(ax, *self.fit.cut_at_breaks(self.times, *path_and_std))
        else:
            start_at_zero(ax)
        self.fit.label_time(ax)

    def draw_ground_speed(self, ax: Axes) -> None:
        speeds = self.fit.speed(self.times) * EARTH_RADIUS / self.seconds
        self._plot(ax, speeds, color=FIT, label="speed")
        self.fit.label_time(ax)
        start_at_zero(ax)
        _label_arcs(ax, f" {self.per_time}")

    def draw_ground_residuals(self, ax: Axes) -> None:
        self._over_time(ax, self.fit.residuals()[1] * EARTH_RADIUS)
        _label_arcs(ax, "")

    def draw_angle(
        self,
        angles_of: Callable[[Array], Array],
        which: int,
        name: str,
        std: Array,
        ax: Axes,
    ) -> None:
        path = continuous(angles_of(self.path)[:, which])
        beside = np.interp(
            self.fit.scaled(self.fit.times), self.fit.scaled(self.times), path
        )
        self._over_time(
            ax, nearest_turn(angles_of(self.observed)[:, which], beside), path, std
        )
        label_angle_axis(ax, name)

    def draw_position(self, axis: int, ax: Axes) -> None:
        shown = (self.observed, self.path, self.std)
        self._over_time(ax, *(_positions(each)[:, axis] for each in shown))
        ax.set_ylabel("xyz"[axis])

    def draw_angle_residuals(self, ax: Axes) -> None:
        turns = _rotations(self.fitted).inv() * _rotations(self.observed)
        self._over_time(ax, np.degrees(turns.magnitude()))
        ax.set_ylabel("angle from the fit (°)")

    def draw_position_residuals(self, ax: Axes) -> None:
        self._over_time(ax, np.linalg.norm(_positions(self.observed - self.fitted), axis=1))
        ax.set_ylabel("distance from the fit")

    def _velocities(self) -> Array:
        return to_numpy(self.fit.regressor.velocity(self.times)) / self.seconds

    def draw_speed(self, ax: Axes) -> None:
        speeds = np.linalg.norm(_positions(self._velocities()), axis=1)
        self._plot(ax, speeds, color=FIT, label="speed")
        self.fit.label_time(ax)
        ax.set_ylabel(f"length {self.per_time}")
        start_at_zero(ax)

    def draw_angular_velocity(self, ax: Axes) -> None:
        # A short step along the velocity serves matrices and rotation vectors alike.
        velocities = self._velocities()
        turning = velocities[:, :3] if velocities.ndim == 2 else velocities[:, :3, :3]
        lag = 1e-6 / (np.abs(turning).max() or 1.0)
        turns = _rotations(self.path).inv() * _rotations(self.path + lag * velocities)
        rates = turns.as_rotvec(degrees=True).T / lag
        for axis, rate, colour in zip("xyz", rates, AXIS_COLOURS, strict=True):
            self._plot(ax, rate, color=colour, lw=1, label=f"own {axis}")
        self.fit.label_time(ax)
        ax.set_ylabel(f"° {self.per_time}")
        add_legend_on_top(ax)

    def draw_poses(self, ax: Axes) -> None:
        """Draw the path along the two axes in which it goes furthest."""
        extents = np.ptp(_positions(self.path), axis=0)
        plane = np.sort(np.argsort(-extents, kind="stable")[:2])
        path, seen = (_positions(p)[:, plane] for p in (self.path, self.observed))
        draw_observations(ax, seen[:, 0], seen[:, 1], self.fit.rejected)
        draw_path(ax, self.fit.cut_at_breaks(self.times, path)[1])
        some = np.linspace(0, len(path) - 1, _TRIADS).astype(int)
        triads = (
            _rotations(self.path[some]).as_matrix()[:, plane] * (extents.max() or 1) / 14
        )
        for axis, colour in enumerate(AXIS_COLOURS):
            tips = path[some] + triads[..., axis]
            draw_segments(ax, path[some], tips, color=colour, lw=1.2, zorder=5)
        ax.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
        ax.set_aspect("equal", adjustable="datalim")
        add_legend(ax)
