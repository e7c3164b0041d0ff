"""The unit sphere. Transport is the reflection in the midpoint of the geodesic."""

from typing import Any

import numpy as np
from geomstats.geometry.euclidean import CanonicalEuclideanMetric
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric

from geomstats_splines._base.arrays import rowwise
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._spaces.geometry import acts_as
from geomstats_splines._spaces.membership import refuse_distant, warn_of_sign_changes
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import ConstantCurvature


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ni,ni->n", first, second)[:, None]


class Sphere(ConstantCurvature):
    """Unit vectors. The local coordinates of a tangent vector are its entries."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.width = dim if self.has_frames else dim + 1

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Scale the points to length 1."""
        with np.errstate(all="ignore"):
            lengths = np.sqrt(squared_norms(points))
            nearest = points / lengths[:, None]
        if not np.all(np.abs(lengths - 1) < 1e-3):
            cause = "its length is not 1"
            refuse_distant(points, nearest, rows, cause)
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
        """Stretch the chords' tangent parts; to an antipode, take any great circle."""
        vectors = points - base
        drops = _dot(vectors, base)
        vectors -= drops * base
        sines = np.sqrt(_dot(vectors, vectors))
        angles = np.arctan2(sines, 1 + drops)
        opposite = np.flatnonzero(angles > np.pi - 1e-9)
        aside = np.zeros((len(opposite), self.dim + 1))
        aside[np.arange(len(aside)), np.abs(base[opposite]).argmin(axis=1)] = 1.0
        vectors[opposite] = aside = self.tangent(aside, base[opposite])
        sines[opposite] = np.sqrt(_dot(aside, aside))
        vectors *= angles / np.where(sines > 0, sines, 1.0)
        return vectors

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Reflect in the midpoints."""
        middles = self.exp(direction / 2, base)
        return vectors - 2 * _dot(vectors, middles) * middles

    @rowwise
    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell which points are antipodes."""
        return squared_norms(points + base) < 1e-12

    def check_representatives(self, paths: Array, rows: Array) -> None:
        """Warn of quaternions or axes that change their sign."""
        warn_of_sign_changes(paths, rows)

    def local(self, vectors: Array, base: Array) -> Array:
        """Return the vectors as they are."""
        return vectors

    def from_local(self, coordinates: Array, base: Array) -> Array:
        """Return the coordinates as they are."""
        return coordinates

    def local_axes(self, points: Array) -> Array:
        """Complete each point to an orthonormal basis."""
        return np.linalg.svd(points[:, None])[2][:, 1:]

    @rowwise
    def tangent(self, vectors: Array, base: Array) -> Array:
        """Remove the radial parts."""
        return vectors - _dot(vectors, base) * base

    def links(self, starts: Array, steps: Array, ends: Array) -> tuple[Array, Array]:
        """Return the reflections in the midpoints."""
        middles = starts + ends
        far = np.flatnonzero(squared_norms(middles) < 1)
        middles[far] = self.exp(steps[far] / 2, starts[far])
        return middles[:, None], -2 / _dot(middles, middles)[:, None]


@fast_path(Hypersphere, HypersphereMetric)
def _sphere(space: Space, metric: Any) -> Sphere | None:
    is_round = acts_as(space.embedding_space.metric, CanonicalEuclideanMetric)
    return Sphere(space.dim) if is_round and space.dim and not space.intrinsic else None
