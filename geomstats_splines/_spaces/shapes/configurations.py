"""Configurations, each stored as m rows of k numbers."""

import numpy as np

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._geometry import procrustes
from geomstats_splines._spaces.geometry import Geometry

_COLLINEAR = 1e-6
"""The least ratio of a configuration's last but one singular value to its first."""


def best_rotations(cross: Array) -> Array:
    """Return the rotations R that maximise ``trace(R.T @ cross)``."""
    return to_numpy(procrustes.best_rotation(to_backend(cross)))


def arc_over_sine(cos: Array) -> Array:
    """Return the ratio of an angle to its sine, from its cosine."""
    angle = np.maximum(np.arccos(np.minimum(cos, 1.0)), 1e-20)
    return angle / np.sin(angle)


def centroid_sizes(points: Array) -> Array:
    """Return the norms of the centred configurations, shape=[n, k, m]."""
    scaled, extents = within_one(points - points.mean(axis=1, keepdims=True))
    return np.linalg.norm(scaled, axis=(1, 2)) * extents[:, 0, 0]


def within_one(points: Array) -> tuple[Array, Array]:
    """Split matrices into ones that are safe to multiply, and their largest entries."""
    extents = np.abs(points).max(axis=(1, 2), keepdims=True)
    return points / np.where(extents > 0, extents, 1.0), extents


def is_singular(gram: Array) -> Array:
    """Tell from their m x m Gram matrices which configurations have rank below m - 1."""
    squares = np.linalg.eigvalsh(gram)
    return squares[:, 1] <= _COLLINEAR**2 * squares[:, -1]


def visible_landmarks(points: Array) -> Array:
    """Tell which landmarks have all their coordinates, shape=[n, k]."""
    return np.asarray(~np.isnan(points).any(axis=2))


def visible_centroids(points: Array, visible: Array) -> Array:
    """Return the centroids of the visible landmarks, shape=[n, 1, m]."""
    counts = np.maximum(visible.sum(axis=1), 1)[:, None, None]
    return np.where(visible[..., None], points, 0.0).sum(axis=1, keepdims=True) / counts


def hide(points: Array, visible: Array) -> Array:
    """Centre configurations on their visible landmarks, and put the others at zero."""
    return np.where(visible[..., None], points - visible_centroids(points, visible), 0.0)


class Configurations(Geometry):
    """Linear algebra on configurations of k landmarks along m axes, of size 1 or not."""

    k: int
    m: int
    unit_size: bool

    def matrices(self, points: Array) -> Array:
        """View points or vectors as matrices, shape=[n, m, k]."""
        return points.reshape(len(points), self.m, self.k)

    def _landmarks(self, points: Array) -> Tensor:
        return to_backend(self.matrices(points).swapaxes(1, 2))

    def _flat(self, landmarks: Tensor) -> Array:
        return to_numpy(landmarks).swapaxes(1, 2).reshape(len(landmarks), self.m * self.k)

    def cross(self, first: Array, second: Array) -> Array:
        """Return the m x m products of pairs of configurations."""
        # BLAS takes the products of long rows far faster singly than as thin matrices.
        rows = first.reshape(len(first), self.m, 1, 1, self.k)
        return (rows @ second.reshape(len(second), 1, self.m, self.k, 1))[..., 0, 0]

    def rotate(self, points: Array, rotations: Array) -> Array:
        """Multiply each landmark, as a row, by the rotation of its configuration."""
        return (rotations.swapaxes(1, 2) @ self.matrices(points)).reshape(points.shape)

    def export(self, points: Array) -> Array:
        """Return configurations of shape [n, k, m]."""
        return np.multiply(self.matrices(points).swapaxes(1, 2), self.scale, order="C")

    def horizontal(self, vectors: Array, base: Array) -> Array:
        """Project vectors on the horizontal spaces."""
        projected = procrustes.horizontal(
            self._landmarks(vectors), self._landmarks(base), self.unit_size
        )
        return self._flat(projected)

    def normals(self, base: Array) -> Array:
        """Return orthonormal bases of what is not horizontal, shape=[n, r, m * k]."""
        matrices = self.matrices(base)[:, None]
        shifts = np.eye(self.m)[:, :, None] * np.ones_like(matrices)
        parts = [shifts, to_numpy(procrustes.skew_basis(self.m)) @ matrices]
        if self.unit_size:
            parts.append(matrices)
        spanning = np.concatenate(parts, axis=1).reshape(len(base), -1, base.shape[1])
        return np.linalg.qr(spanning.swapaxes(1, 2))[0].swapaxes(1, 2)
