"""The unit sphere, whose geodesics are great circles.

    exp(v, p) = cos(|v|) p + sin(|v|) v / |v|.

Parallel transport along a geodesic is the reflection ``v - 2 <v, m> m``, where m is the
midpoint of the geodesic.
"""

from typing import Any

import numpy as np
from geomstats.geometry.euclidean import CanonicalEuclideanMetric
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric

from geomstats_splines._base.arrays import rowwise
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._spaces.geometry import acts_as
from geomstats_splines._spaces.membership import (
    CUT_LOCUS_TOLERANCE,
    ROUNDING,
    refuse_distant,
    warn_of_sign_changes,
)
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import ConstantCurvature

_ANTIPODAL_ANGLE = np.pi - 1e-9
"""Beyond this angle, rounding leaves too few digits of the direction to a point."""


def _dot(first: Array, second: Array) -> Array:
    """Return the dot products of the rows, shape=[n, 1]."""
    return np.einsum("ni,ni->n", first, second)[:, None]


class Sphere(ConstantCurvature):
    """Unit vectors. The local coordinates of a tangent vector are its entries."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.width = dim if self.has_frames else dim + 1
        """The number of coordinates in a rolling, which a product needs to know."""

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Scale the points to length 1, and refuse those that this moves far."""
        with np.errstate(all="ignore"):
            lengths = np.sqrt(squared_norms(points))
            nearest = points / lengths[:, None]
        # The check of each coordinate is slower, and passes if the lengths are this close.
        if not np.all(np.abs(lengths - 1) < ROUNDING / 2):
            refuse_distant(points, nearest, rows, "its length is not 1")
        return nearest

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Follow great circles."""
        angles = np.sqrt(_dot(vectors, vectors))
        points = np.sinc(angles / np.pi) * vectors
        points += np.cos(angles) * base
        points /= np.sqrt(_dot(points, points))
        return points

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Scale the tangent part of each chord to the length of its arc.

        Starting from the chord keeps the digits of small angles.
        """
        vectors = points - base
        radial_parts = _dot(vectors, base)
        vectors -= radial_parts * base
        sines = np.sqrt(_dot(vectors, vectors))
        angles = np.arctan2(sines, 1 + radial_parts)

        # Every great circle leads to the antipode, so take any.
        antipodal = np.flatnonzero(angles > _ANTIPODAL_ANGLE)
        directions = self._any_tangent(base[antipodal])
        vectors[antipodal] = directions
        sines[antipodal] = np.sqrt(_dot(directions, directions))

        vectors *= angles / np.where(sines > 0, sines, 1.0)
        return vectors

    def _any_tangent(self, base: Array) -> Array:
        """Return a tangent vector that is not zero, from the axis least parallel to p."""
        axes = np.zeros(base.shape)
        axes[np.arange(len(base)), np.abs(base).argmin(axis=1)] = 1.0
        return self.tangent(axes, base)

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Reflect the vectors along the midpoints of the geodesics."""
        midpoints = self.exp(direction / 2, base)
        return vectors - 2 * _dot(vectors, midpoints) * midpoints

    @rowwise
    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell which points are the antipodes of their base."""
        return squared_norms(points + base) < CUT_LOCUS_TOLERANCE**2

    def check_representatives(self, paths: Array, rows: Array) -> None:
        """Warn of quaternions or axes that change their sign."""
        warn_of_sign_changes(paths, rows)

    def to_local(self, vectors: Array, base: Array) -> Array:
        """Return the vectors as they are."""
        return vectors

    def from_local(self, coordinates: Array, base: Array) -> Array:
        """Return the coordinates as they are."""
        return coordinates

    def local_axes(self, points: Array) -> Array:
        """Return an orthonormal basis of the complement of each point."""
        _, _, axes = np.linalg.svd(points[:, None])
        return axes[:, 1:]

    @rowwise
    def tangent(self, vectors: Array, base: Array) -> Array:
        """Remove the radial parts."""
        return vectors - _dot(vectors, base) * base

    def transport_update(
        self, starts: Array, steps: Array, ends: Array
    ) -> tuple[Array, Array]:
        """Return the reflections along the midpoints, which are updates of rank 1."""
        midpoints = starts + ends  # Up to their lengths.
        # Towards the antipode, that sum cancels.
        far = np.flatnonzero(squared_norms(midpoints) < 1)
        midpoints[far] = self.exp(steps[far] / 2, starts[far])
        return midpoints[:, None], -2 / _dot(midpoints, midpoints)[:, None]


@fast_path(Hypersphere, HypersphereMetric)
def _sphere(space: Space, metric: Any) -> Sphere | None:
    is_round = acts_as(space.embedding_space.metric, CanonicalEuclideanMetric)
    if is_round and space.dim > 0 and not space.intrinsic:
        return Sphere(space.dim)
    return None
