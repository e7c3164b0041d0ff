"""The user's data, checked and put in order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.errors import refuse_rows
from geomstats_splines._base.times import Clock, time_array
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._manifolds.dispatch import geometry_of, is_shape_space, point_array
from geomstats_splines._manifolds.shapes import occlusion
from geomstats_splines._manifolds.shapes.geometry import ShapeGeometry
from geomstats_splines._unwrapping.geometry import Geometry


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
        return cls(times, points, _weight_array(weights, len(times)) * present, present)

    def scored_rows(self) -> Array:
        """Return the rows of positive weight, of which a score needs one."""
        if not self.weights.any():
            raise ValueError(
                "There is nothing to score: give an observation a positive weight."
            )
        return np.flatnonzero(self.weights)


def _weight_array(weights: Any, count: int) -> Array:
    if weights is None:
        return np.ones(count)
    array = to_numpy(weights)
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
        return occlusion.usable_frames(points)
    refuse_rows(
        holes.any(axis=1) & ~holes.all(axis=1),
        None,
        "is partly NaN, which only the shape spaces can use. Set all of it to NaN, and "
        'missing="omit" will skip it.',
    )
    return np.asarray(~holes.any(axis=1))


@dataclass(frozen=True)
class Observations:
    """Rows of a record, sorted by time, in a geometry's own form."""

    geometry: Geometry
    rows: Array
    times: Array
    weights: Array
    points: Array
    visible: Array | None
    """Which landmarks were seen, shape=[n, k], unless all were."""

    @classmethod
    def of(
        cls, record: Record, rows: Array, clock: Clock, geometry: Geometry
    ) -> "Observations":
        """Admit the given rows to the geometry."""
        times = clock.scale(record.times[rows])
        order = np.argsort(times, kind="stable")
        rows, times, visible = rows[order], times[order], None
        whole = np.array_equal(rows, np.arange(len(record.points)))
        points = record.points if whole else record.points[rows]
        if isinstance(geometry, ShapeGeometry) and np.isnan(points).any():
            visible = occlusion.visible_landmarks(points)
            points = occlusion.hide(points, visible)
        admitted = geometry.admit(points, rows)
        return cls(geometry, rows, times, record.weights[rows], admitted, visible)

    def logs(self, base: Array) -> Array:
        """Return the tangent vectors from the base points to the observations."""
        if self.visible is None:
            return self.geometry.log_of_data(self.points, base)
        return occlusion.visible_logs(self.geometry, self.points, self.visible, base)

    def distances(self, base: Array) -> Array:
        """Return the geodesic distances from the base points to the observations."""
        return self.geometry.norm(self.logs(base), base)


def observe(space: Space, record: Record) -> tuple[Clock, Observations]:
    """Return the clock and the observations of a fit: the rows of positive weight."""
    rows = np.flatnonzero(record.weights > 0)
    clock = Clock.spanning(record.times[rows])
    rows = rows[np.argsort(clock.scale(record.times[rows]), kind="stable")]
    geometry = geometry_of(space, record.points[rows], rows)
    data = Observations.of(record, rows, clock, geometry)
    if data.visible is not None:
        occlusion.check_sightings(data.times, data.visible)
    return clock, data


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
