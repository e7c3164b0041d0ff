"""The user's data, checked and put in order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.codes import warn_of_suspects
from geomstats_splines._base.errors import refuse_rows
from geomstats_splines._base.times import Clock, time_array
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._manifolds.dispatch import geometry_of, is_shape_space, point_array
from geomstats_splines._manifolds.shapes.geometry import ShapeGeometry
from geomstats_splines._manifolds.shapes.layout import hide, visible_landmarks
from geomstats_splines._manifolds.shapes.occlusion import PartlySeenShapes, usable_frames
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.observations import Observations


@dataclass(frozen=True)
class Record:
    """What the user passed, in the user's order."""

    times: Array
    points: Array
    weights: Array
    """Zero also for rows that hold too little to count."""
    present: Array
    """Which rows hold enough of a point to count."""

    @classmethod
    def checked(
        cls, space: Space, times: Any, points: Any, weights: Any, missing: str
    ) -> "Record":
        """Copy and check the arguments of ``fit`` or ``score``."""
        times = time_array(times).copy()
        points = point_array(space, points, len(times)).copy()
        present = _present_rows(space, points, missing)
        return cls(
            times,
            points,
            _weight_array(
                weights, points.shape[:2] if is_shape_space(space) else (len(times),)
            )
            * present,
            present,
        )

    def warn_of_codes(self, space: Space) -> None:
        """Warn if landmarks jump to a value that may stand for a missing one."""
        if is_shape_space(space):
            warn_of_suspects(self.times, self.points, self.weights[:, None] > 0)

    def scored_rows(self) -> Array:
        """Return the rows of positive weight, of which a score needs one."""
        if not self.weights.any():
            raise ValueError(
                "There is nothing to score: give an observation a positive weight."
            )
        return np.flatnonzero(self.weights)

    def observations(self, rows: Array, clock: Clock, geometry: Geometry) -> Observations:
        """Admit the given rows to the geometry."""
        times = clock.scale(self.times[rows])
        order = np.argsort(times, kind="stable")
        rows, times = rows[order], times[order]
        points, layout = self._points(rows), (rows, times, self.weights[rows])
        if isinstance(geometry, ShapeGeometry) and np.isnan(points).any():
            visible = visible_landmarks(points)
            parts = geometry.admit(hide(points, visible), rows)
            return PartlySeenShapes(geometry, *layout, parts, visible)
        return Observations(geometry, *layout, geometry.admit(points, rows))

    def observe(self, space: Space, period: Any = None) -> tuple[Clock, Observations]:
        """Return the clock and the observations of a fit: the rows of positive weight."""
        rows = np.flatnonzero(self.weights > 0)
        clock = Clock.spanning(self.times[rows], period)
        rows = rows[np.argsort(self.times[rows], kind="stable")]
        rows = rows[np.argsort(clock.scale(self.times[rows]), kind="stable")]
        geometry = geometry_of(space, self._points(rows), rows)
        return clock, self.observations(rows, clock, geometry)

    def _points(self, rows: Array) -> Array:
        is_whole = np.array_equal(rows, np.arange(len(self.points)))
        return self.points if is_whole else self.points[rows]


def _weight_array(weights: Any, landmarks: tuple[int, ...]) -> Array:
    count = landmarks[0]
    if weights is None:
        return np.ones(count)
    array = to_numpy(weights)
    if len(landmarks) == 2 and array.shape == landmarks:
        raise ValueError(
            "A shape is weighted as a whole, so weights must be one number for each frame. "
            "For a confidence of each landmark in each frame, use MotionRegressor."
        )
    if array.dtype.kind not in "biuf" or array.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"weights must be {count} numbers, one for each observation; got an array of "
            f"shape {array.shape} and type {array.dtype}."
        )
    array = array.astype(float).reshape(count)
    refuse_rows(
        ~(np.isfinite(array) & (array >= 0)),
        None,
        "has a weight that is negative, NaN or infinite. Give it 0 to leave it out.",
    )
    return array


def _present_rows(space: Space, points: Array, missing: str) -> Array:
    if np.isfinite(points).all():
        return np.ones(len(points), dtype=bool)
    flat = points.reshape(len(points), -1)
    refuse_rows(
        np.isinf(flat).any(axis=1),
        None,
        "holds an infinite value. Correct it, or leave the observation out.",
    )
    holes = np.isnan(flat)
    if missing == "raise":
        problem = 'holds NaN. Use missing="omit" to fit without what is missing.'
        refuse_rows(holes.any(axis=1), None, problem)
    if is_shape_space(space):
        return usable_frames(points)
    refuse_rows(
        holes.any(axis=1) & ~holes.all(axis=1),
        None,
        "is partly NaN, which only the shape spaces can use. Set all of it to NaN, and "
        'missing="omit" will skip it.',
    )
    return np.asarray(~holes.any(axis=1))


def group_folds(
    groups: Any, record: Record, data: Observations, most: int = 20
) -> list[Array]:
    """Return masks of the rows to leave out together: at most ``most``, of whole groups."""
    labels = to_numpy(groups)
    if labels.shape not in ((len(record.times),), (len(record.times), 1)):
        raise ValueError(
            f"groups must hold one label for each of the {len(record.times)} observations; "
            f"got shape {labels.shape}."
        )
    codes = pd.factorize(labels.reshape(-1)[data.rows], sort=labels.dtype != object)[0]
    refuse_rows(codes < 0, data.rows, "has no group. Give it a label of its own.")
    folds = [codes % most == fold for fold in range(min(codes.max() + 1, most))]
    if any(len(np.unique(data.times[~fold])) < 2 for fold in folds):
        raise ValueError(
            "Leaving out one of the groups leaves fewer than two distinct times. "
            "Use more groups, or none."
        )
    return folds
