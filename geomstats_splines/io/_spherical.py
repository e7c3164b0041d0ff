"""Directions, rotations and poses, to and from the columns that hold them in a table.

=========  ==============  ==================================================
Kind       Point           Columns
=========  ==============  ==================================================
Direction  Unit vector     Latitude and longitude, in degrees
Rotation   3 x 3 matrix    A quaternion, with its real part last, as in scipy
Pose       4 x 4 matrix    A translation, and then a quaternion
=========  ==============  ==================================================

The unit sphere stands for the Earth: x points to latitude 0 and longitude 0, and z north.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_splines._base.typing import Array

EARTH_RADIUS = 6_371_000.0
"""The mean radius, in metres. Lengths on the true ellipsoid differ by up to 0.6%."""

N_DIRECTION_COLUMNS = 2
N_ROTATION_COLUMNS = 4
N_POSE_COLUMNS = 7
N_MATRIX_COLUMNS = 12
"""KITTI writes a pose as the top three rows of its matrix instead."""

TRACK_COLUMNS = {
    N_DIRECTION_COLUMNS: ("latitude", "longitude"),
    N_ROTATION_COLUMNS: ("qx", "qy", "qz", "qw"),
    N_POSE_COLUMNS: ("tx", "ty", "tz", "qx", "qy", "qz", "qw"),
}
"""The names of a track's columns, by their number."""

N_COLUMNS_BY_SHAPE = {
    (3,): N_DIRECTION_COLUMNS,
    (3, 3): N_ROTATION_COLUMNS,
    (4, 4): N_POSE_COLUMNS,
}
_SHAPE_BY_N_COLUMNS = {count: shape for shape, count in N_COLUMNS_BY_SHAPE.items()}

QUATERNION = slice(-4, None)
"""Where the quaternion is among the columns of a rotation or a pose."""
LAST_ROW_OF_POSE = (0, 0, 0, 1)
_IDENTITY_QUATERNION = (0, 0, 0, 1)

_TOLERANCE = 1e-3
"""How far a point may be from its manifold. This admits entries with four decimals."""


def to_points(columns: Array) -> Array:
    """Return unit vectors, or 3 x 3 or 4 x 4 matrices. A row with a NaN gives all NaN."""
    n_frames, n_columns = columns.shape
    observed = ~np.isnan(columns).any(axis=1)
    rows = columns[observed]
    points = np.full((n_frames, *_SHAPE_BY_N_COLUMNS[n_columns]), np.nan)
    if n_columns == N_DIRECTION_COLUMNS:
        latitude, longitude = np.radians(rows).T
        radius = np.cos(latitude)  # Of the circle of this latitude.
        points[observed] = np.c_[
            radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)
        ]
    elif observed.any():
        points[observed, :3, :3] = Rotation.from_quat(rows[:, QUATERNION]).as_matrix()
        if n_columns == N_POSE_COLUMNS:
            points[observed, :3, 3] = rows[:, :3]
            points[observed, 3] = LAST_ROW_OF_POSE
    return points


def to_columns(times: Array, points: Array, like: Array | None = None) -> Array:
    """Return the columns of unit vectors, rotations or poses, shape=[n_frames, n_columns].

    ``like`` holds the input's columns, in order of time. The output follows them in the
    sign of its first quaternion, and in whether longitudes run to 180 or to 360 degrees.
    """
    n_columns = N_COLUMNS_BY_SHAPE[points.shape[1:]]
    columns = np.full((len(points), n_columns), np.nan)
    by_time = np.argsort(times, kind="stable")
    is_missing = np.isnan(points[by_time].reshape(len(points), -1)).any(axis=1)
    observed = by_time[~is_missing]
    like = np.empty((0, n_columns)) if like is None else like[~np.isnan(like).any(axis=1)]

    if n_columns == N_DIRECTION_COLUMNS:
        x, y, z = points[observed].T
        latitude = np.arctan2(z, np.hypot(x, y))
        longitude = np.arctan2(y, x)
        columns[observed] = np.degrees([latitude, longitude]).T
        if (like[:, 1] > 180).any():
            columns[:, 1] %= 360
    elif len(observed):
        quaternions = Rotation.from_matrix(points[observed, :3, :3]).as_quat()
        start = like[0, QUATERNION] if len(like) else np.array(_IDENTITY_QUATERNION)
        columns[observed, QUATERNION] = _with_continuous_sign(quaternions, start)
        if n_columns == N_POSE_COLUMNS:
            columns[observed, :3] = points[observed, :3, 3]
    return columns


def _with_continuous_sign(quaternions: Array, start: Array) -> Array:
    """Choose of q and -q, which are one rotation, the one nearer to its predecessor."""
    previous = np.vstack([start, quaternions[:-1]])
    same_side = np.sum(quaternions * previous, axis=1) >= 0
    signs = np.cumprod(np.where(same_side, 1, -1))
    return quaternions * signs[:, None]


def is_off_manifold(points: Array) -> Array:
    """Tell which points are not unit vectors, rotations or poses. Missing ones pass."""
    with np.errstate(invalid="ignore", over="ignore"):
        if points.ndim == 2:
            return np.abs(np.linalg.norm(points, axis=1) - 1) > _TOLERANCE
        rotations = points[:, :3, :3]
        error = np.abs(rotations @ rotations.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
        if points.shape[1] == 4:
            last_row_error = np.abs(points[:, 3] - np.array(LAST_ROW_OF_POSE)).max(axis=1)
            error = np.maximum(error, last_row_error)
        is_reflection = np.linalg.det(rotations) < 0
        is_infinite = np.isinf(points).any(axis=(1, 2))
        return (error > _TOLERANCE) | is_reflection | is_infinite


def east_and_north(points: Array, vectors: Array) -> Array:
    """Return the eastward and northward parts of tangent vectors, shape=[n, 2]."""
    longitude = np.arctan2(points[:, 1], points[:, 0])
    east = np.c_[-np.sin(longitude), np.cos(longitude), np.zeros(len(points))]
    north = np.cross(points, east)
    return np.c_[np.sum(vectors * east, axis=1), np.sum(vectors * north, axis=1)]
