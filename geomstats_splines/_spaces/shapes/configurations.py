"""Linear algebra on stacks of landmark configurations.

The functions here take configurations in the user's form, shape=[n, k, m], in which a
missing landmark holds NaN. The methods of `Configurations` take the internal form, which is
the transpose, flattened: m rows of k numbers, since long rows are faster to work on.
"""

import numpy as np

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._geometry import procrustes
from geomstats_splines._spaces.geometry import Geometry
from geomstats_splines._spaces.matrices import NEAR_ZERO

_RANK_TOLERANCE = 1e-6
"""A singular value below this share of a configuration's largest counts as 0.

It is a judgement, which allows for data that were stored in single precision.
"""


def best_rotations(cross: Array) -> Array:
    """Return the Procrustes rotations R, which maximise ``trace(R.T @ cross)``.

    For ``cross = X.T @ Y``, the rotated configuration ``X @ R`` is the nearest to Y.
    """
    return to_numpy(procrustes.best_rotation(to_backend(cross)))


def angle_over_sine(cosines: Array) -> Array:
    """Return the ratios of angles to their sines, given their cosines."""
    angles = np.maximum(np.arccos(np.minimum(cosines, 1.0)), NEAR_ZERO)
    return angles / np.sin(angles)


def largest_entries(points: Array) -> Array:
    """Return the largest absolute coordinate of each configuration, shape=[n, 1, 1]."""
    return np.abs(points).max(axis=(1, 2), keepdims=True)


def normalise_entries(points: Array) -> Array:
    """Scale each configuration to a largest entry of 1, so that squares cannot overflow."""
    largest = largest_entries(points)
    return points / np.where(largest > 0, largest, 1.0)


def centroid_sizes(points: Array) -> Array:
    """Return the Frobenius norms of the centred configurations, shape=[n]."""
    centred = points - points.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(normalise_entries(centred), axis=(1, 2))
    return norms * largest_entries(centred)[:, 0, 0]


def is_singular(gram: Array) -> Array:
    """Tell from their m x m Gram matrices which configurations have a rank below m - 1.

    The shape space has no tangent space at those. In 3D, they are the collinear ones.
    """
    squares = np.linalg.eigvalsh(gram)
    return squares[:, 1] <= _RANK_TOLERANCE**2 * squares[:, -1]


def visible_landmarks(points: Array) -> Array:
    """Tell which landmarks have all their coordinates, shape=[n, k]."""
    return np.asarray(~np.isnan(points).any(axis=2))


def visible_centroids(points: Array, visible: Array) -> Array:
    """Return the centroids of the visible landmarks, shape=[n, 1, m]."""
    counts = np.maximum(visible.sum(axis=1), 1)[:, None, None]
    return np.where(visible[..., None], points, 0.0).sum(axis=1, keepdims=True) / counts


def centre_on_visible(points: Array, visible: Array) -> Array:
    """Centre configurations on their visible landmarks, and put the others at the origin.

    There they add nothing to any product, so Procrustes analysis ignores them.
    """
    return np.where(visible[..., None], points - visible_centroids(points, visible), 0.0)


class Configurations(Geometry):
    """The part of the shape spaces' geometry on which the other modules here build."""

    k: int
    """The number of landmarks."""
    m: int
    """The dimension of the space in which they lie."""
    unit_size: bool
    """True for Kendall's shape space, and False for the size-and-shape space."""

    def matrices(self, points: Array) -> Array:
        """View points or vectors as matrices, shape=[n, m, k]."""
        return points.reshape(len(points), self.m, self.k)

    def by_landmark(self, points: Array) -> Array:
        """View points or vectors with a row for each landmark, shape=[n, k, m]."""
        return self.matrices(points).swapaxes(1, 2)

    def _to_backend(self, points: Array) -> Tensor:
        """Return points or vectors as the functions of `_geometry` take them."""
        return to_backend(self.by_landmark(points))

    def _from_backend(self, landmarks: Tensor) -> Array:
        """Undo `_to_backend`."""
        return to_numpy(landmarks).swapaxes(1, 2).reshape(len(landmarks), self.m * self.k)

    def export(self, points: Array) -> Array:
        """Return configurations in the user's form."""
        return np.multiply(self.by_landmark(points), self.scale, order="C")

    def cross(self, first: Array, second: Array) -> Array:
        """Return ``X.T @ Y`` for pairs of k x m configurations, shape=[n, m, m]."""
        # BLAS takes the products of long rows far faster singly than as thin matrices.
        rows = first.reshape(len(first), self.m, 1, 1, self.k)
        columns = second.reshape(len(second), 1, self.m, self.k, 1)
        return (rows @ columns)[..., 0, 0]

    def rotate(self, points: Array, rotations: Array) -> Array:
        """Return ``X @ R`` for k x m configurations and m x m matrices."""
        return (rotations.swapaxes(1, 2) @ self.matrices(points)).reshape(points.shape)

    def horizontal(self, vectors: Array, base: Array) -> Array:
        """Project vectors on the horizontal spaces."""
        vectors, base = self._to_backend(vectors), self._to_backend(base)
        return self._from_backend(procrustes.horizontal(vectors, base, self.unit_size))

    def normals(self, base: Array) -> Array:
        """Return orthonormal bases of the complements of the horizontal spaces.

        They span the translations, the rotations and, for shapes, the change of size. The
        shape is [n, n_normals, m * k].
        """
        matrices = self.matrices(base)[:, None]
        translations = np.eye(self.m)[:, :, None] * np.ones_like(matrices)
        rotations = to_numpy(procrustes.skew_basis(self.m)) @ matrices
        parts = [translations, rotations]
        if self.unit_size:
            parts.append(matrices)
        spanning = np.concatenate(parts, axis=1).reshape(len(base), -1, base.shape[1])
        orthonormal, _ = np.linalg.qr(spanning.swapaxes(1, 2))
        return orthonormal.swapaxes(1, 2)
