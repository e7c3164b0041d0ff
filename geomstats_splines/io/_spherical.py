"""Directions, rotations and poses, to and from the columns that hold them in a table.

The unit sphere as the Earth: x points to latitude 0 and longitude 0, and z north.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_splines._base.typing import Array

EARTH_RADIUS = 6_371_000.0
"""The mean radius, in metres. Lengths on the true ellipsoid differ by up to 0.6%."""


def east_and_north(points: Array, vectors: Array) -> Array:
    """Return the eastward and northward parts of tangent vectors, shape=[n, 2]."""
    longitude = np.arctan2(points[:, 1], points[:, 0])
    east = np.c_[-np.sin(longitude), np.cos(longitude), np.zeros(len(points))]
    north = np.cross(points, east)
    return np.c_[np.sum(vectors * east, axis=1), np.sum(vectors * north, axis=1)]


COLUMNS = {
    2: ("latitude", "longitude"),
    4: ("qx", "qy", "qz", "qw"),
    7: ("tx", "ty", "tz", "qx", "qy", "qz", "qw"),
}
"""The names of a track's columns, by their number."""

SHAPES = {(3,): 2, (3, 3): 4, (4, 4): 7}
"""The number of columns, by the shape of a point."""


def to_points(columns: Array) -> Array:
    """Return unit vectors, or 3 x 3 or 4 x 4 matrices. A row with a NaN is all NaN."""
    seen = ~np.isnan(columns).any(axis=1)
    rows, width = columns[seen], columns.shape[1]
    shape = next(shape for shape, count in SHAPES.items() if count == width)
    points = np.full((len(columns), *shape), np.nan)
    if width == 2:
        north, east = np.radians(rows).T
        ring = np.cos(north)
        points[seen] = np.c_[ring * np.cos(east), ring * np.sin(east), np.sin(north)]
    elif seen.any():
        points[seen, :3, :3] = Rotation.from_quat(rows[:, -4:]).as_matrix()
        if width == 7:
            points[seen, :3, 3], points[seen, 3] = rows[:, :3], [0, 0, 0, 1]
    return points


def to_columns(times: Array, points: Array, like: Array | None = None) -> Array:
    """Return degrees, or quaternions that keep their sign from one time to the next.

    The columns ``like``, in order of time, give the first sign and the range of longitude.
    """
    width = SHAPES[points.shape[1:]]
    columns = np.full((len(points), width), np.nan)
    order = np.argsort(times, kind="stable")
    seen = order[~np.isnan(points[order].reshape(len(points), -1)).any(axis=1)]
    like = columns[:0] if like is None else like[~np.isnan(like).any(axis=1)]
    if width == 2:
        x, y, z = points[seen].T
        columns[seen] = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).T
        if (like[:, 1] > 180).any():
            columns[:, 1] %= 360
    elif len(seen):
        turns = Rotation.from_matrix(points[seen, :3, :3]).as_quat()
        first = like[0, -4:] if len(like) else [0, 0, 0, 1]
        agree = np.sum(turns * np.vstack([first, turns[:-1]]), axis=1) >= 0
        columns[seen, -4:] = turns * np.cumprod(np.where(agree, 1, -1))[:, None]
        if width == 7:
            columns[seen, :3] = points[seen, :3, 3]
    return columns


def strays(points: Array) -> Array:
    """Tell which points are not unit vectors, rotations or poses. NaN is none of these."""
    with np.errstate(invalid="ignore", over="ignore"):
        if points.ndim == 2:
            return np.abs(np.linalg.norm(points, axis=1) - 1) > 1e-3
        turns = points[:, :3, :3]
        error = np.abs(turns @ turns.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
        if points.shape[1] == 4:
            error = np.maximum(error, np.abs(points[:, 3] - [0, 0, 0, 1]).max(axis=1))
        infinite = np.isinf(points).any(axis=(1, 2))
        return (error > 1e-3) | (np.linalg.det(turns) < 0) | infinite
