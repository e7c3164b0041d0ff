"""The shape spaces, with each configuration stored as m rows of k numbers."""

import numpy as np

from geomstats_splines._base.backend import to_backend, to_numpy
from geomstats_splines._base.errors import refuse_rows
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._geometry import procrustes, transport
from geomstats_splines._geometry.quotient import shape_dimension
from geomstats_splines._manifolds.shapes.rolling import ShapeRolling
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._unwrapping.framed import roll_stepwise, running_products
from geomstats_splines._unwrapping.geometry import Geometry, Rolling

_COLLINEAR = 1e-6
"""The least ratio of a configuration's last but one singular value to its first."""


def best_rotations(cross: Array) -> Array:
    """Return the rotations R that maximise ``trace(R.T @ cross)``."""
    return to_numpy(procrustes.best_rotation(to_backend(cross)))


def centroid_sizes(points: Array) -> Array:
    """Return the norms of the centred configurations, shape=[n, k, m]."""
    return np.linalg.norm(points - points.mean(axis=1, keepdims=True), axis=(1, 2))


def is_singular(gram: Array) -> Array:
    """Tell from their m x m Gram matrices which configurations have rank below m - 1."""
    squares = np.linalg.eigvalsh(gram)
    return squares[:, 1] <= _COLLINEAR**2 * squares[:, -1]


class ShapeGeometry(Geometry):
    """Kendall's shape space or, without ``unit_size``, the size-and-shape space.

    With ``n_steps`` set, every transport takes that many steps of the scheme ``step``.
    """

    def __init__(
        self, points: Array, unit_size: bool, n_steps: int | None, step: str
    ) -> None:
        self.k, self.m = self.shape = points.shape[1:]
        self.dim = shape_dimension(self.k, self.m, unit_size)
        self.unit_size, self._scheme = unit_size, (n_steps, step)
        self.values_per_node = self.k * self.m * (1 if n_steps is None else self.dim)
        self.unit = 1.0
        if not unit_size:
            self.unit = float(np.median(np.sqrt(self.k * np.nanvar(points, axis=1).sum(1))))

    def matrices(self, points: Array) -> Array:
        """View points or vectors as matrices, shape=[n, m, k]."""
        return points.reshape(len(points), self.m, self.k)

    def _landmarks(self, points: Array) -> Tensor:
        return to_backend(self.matrices(points).swapaxes(1, 2))

    def _flat(self, landmarks: Tensor) -> Array:
        return to_numpy(landmarks).swapaxes(1, 2).reshape(len(landmarks), self.m * self.k)

    def cross(self, first: Array, second: Array) -> Array:
        """Return the m x m products of pairs of configurations."""
        return self.matrices(first) @ self.matrices(second).swapaxes(1, 2)

    def rotate(self, points: Array, rotations: Array) -> Array:
        """Multiply each landmark, as a row, by the rotation of its configuration."""
        return (rotations.swapaxes(1, 2) @ self.matrices(points)).reshape(points.shape)

    def admit(self, points: Array, rows: Array | None = None) -> Array:
        """Centre raw configurations and, for shapes, scale them to size 1."""
        matrices = np.array(points.swapaxes(1, 2), dtype=float, order="C")
        matrices -= matrices[..., :1].copy()
        matrices -= matrices.mean(axis=2, keepdims=True)
        flat = matrices.reshape(len(points), self.m * self.k)
        extent = np.maximum(flat.max(axis=1), -flat.min(axis=1))
        refuse_rows(
            extent <= 1e-14 * np.abs(points[:, 0]).max(axis=1),
            rows,
            "has all its landmarks at one spot, so it has no shape. Leave it out, or set "
            'it to NaN and use missing="omit".',
        )
        scaled = flat / extent[:, None]
        gram = self.cross(scaled, scaled)
        refuse_rows(
            is_singular(gram),
            rows,
            f"is {'collinear' if self.m == 3 else f'of rank below {self.m - 1}'}, and the "
            "shape space is singular there. Leave it out, or set it to NaN and use "
            'missing="omit".',
        )
        if not self.unit_size:
            return flat
        scaled /= np.sqrt(np.einsum("nii->n", gram))[:, None]
        return scaled

    def export(self, points: Array) -> Array:
        """Return configurations of shape [n, k, m]."""
        return np.ascontiguousarray(self.matrices(points).swapaxes(1, 2))

    def admit_vectors(self, vectors: Array, base: Array) -> Array:
        """Return the horizontal parts of vectors of shape [n, k, m]."""
        return self.horizontal(vectors.swapaxes(1, 2).reshape(base.shape), base)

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

    def exp(self, vectors: Array, base: Array) -> Array:
        """Follow great circles, or straight lines."""
        if not self.unit_size:
            return base + vectors
        length = np.sqrt(squared_norms(vectors))[:, None]
        points = np.sinc(length / np.pi) * vectors
        points += np.cos(length) * base
        return points

    def log(self, points: Array, base: Array) -> Array:
        """Align the points, and return the horizontal vectors that lead to them."""
        cross = self.cross(points, base)
        rotations = best_rotations(cross)
        if self.unit_size:
            cos = np.einsum("nij,nij->n", rotations, cross)[:, None]
            stretch = 1 / np.sinc(np.arccos(np.minimum(cos, 1.0)) / np.pi)
            rotations, base = stretch[..., None] * rotations, stretch * cos * base
        vectors = self.rotate(points, rotations)
        vectors -= base
        return vectors

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Carry horizontal vectors in parallel."""
        along = self._landmarks(vectors), self._landmarks(base), self._landmarks(direction)
        n_steps, step = self._scheme
        if n_steps is None:
            return self._flat(transport.exact_transport(*along, self.unit_size))
        return self._flat(
            transport.stepped_transport(*along, self.unit_size, n_steps, step)
        )

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where the best rotation is not unique."""
        cross = self.cross(points, base)
        values = np.linalg.svd(cross, compute_uv=False)
        margin = values[:, -2] + np.sign(np.linalg.det(cross)) * values[:, -1]
        sizes = np.sqrt(squared_norms(points) * squared_norms(base))
        return margin <= np.maximum(1e-7 * values[:, -2], 1e-14 * sizes)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Rotate each node onto the one before, which makes the path horizontal."""
        links = np.concatenate(
            [self.cross(nodes[:1], anchor[None]), self.cross(nodes[1:], nodes[:-1])]
        )
        # Node j turns by R_j R_(j-1) ... R_0: the running products of the transposes.
        turns = np.ascontiguousarray(best_rotations(links).swapaxes(1, 2))
        rotations = running_products(turns[0], turns[1:]).swapaxes(1, 2)
        # One Newton step removes the rounding error that a long product gathers.
        rotations = 1.5 * rotations - 0.5 * rotations @ rotations.swapaxes(1, 2) @ rotations
        if self.unit_size:
            rotations /= np.sqrt(squared_norms(nodes))[:, None, None]
        nodes = self.rotate(nodes, rotations)
        if self._scheme[0] is None:
            return ShapeRolling(self, nodes)
        normals = self.normals(nodes[:1])[0]
        return roll_stepwise(self, nodes, np.linalg.svd(normals)[2][len(normals) :])
