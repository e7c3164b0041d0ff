"""The unit sphere as the Earth: x points to latitude 0 and longitude 0, and z north."""

import numpy as np

from geomstats_splines._base.typing import Array

EARTH_RADIUS = 6_371_000.0
"""The mean radius, in metres. Lengths on the true ellipsoid differ by up to 0.6%."""


def east_and_north(points: Array, vectors: Array) -> Array:
    """Return the eastward and northward parts of tangent vectors, shape=[n, 2]."""
    longitude = np.arctan2(points[:, 1], points[:, 0])
    east = np.c_[-np.sin(longitude), np.cos(longitude), np.zeros(len(points))]
    north = np.cross(points, east)
    return np.c_[np.sum(vectors * east, axis=1), np.sum(vectors * north, axis=1)]
