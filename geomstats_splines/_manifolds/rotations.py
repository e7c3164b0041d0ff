"""SO(3) with its bi-invariant metric, in closed form.

geomstats' ``log`` on rotation matrices takes over a millisecond a point, and its transport
of rotation vectors is not defined. Both forms are held here as matrices.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.membership import refuse_distant
from geomstats_splines._manifolds.shapes.layout import best_rotations
from geomstats_splines._unwrapping.framed import FramedGeometry

_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2)
"""The skew matrices of the cross products with the three axes."""


def _matrices(points: Array) -> Array:
    return points.reshape(len(points), 3, 3)


def _hat(axes: Array) -> Array:
    return _matrices(axes @ _GENERATORS.reshape(3, 9))


def _body_axes(vectors: Array, base: Array) -> Array:
    """Return the angular velocities of tangent vectors, in the body's own frame."""
    skew = _matrices(base).swapaxes(1, 2) @ _matrices(vectors)
    return skew.reshape(len(base), 9) @ _GENERATORS.reshape(3, 9).T / 2


def _tangents(axes: Array, base: Array) -> Array:
    return (_matrices(base) @ _hat(axes)).reshape(base.shape)


def _turns(axes: Array) -> Array:
    """Return the rotation matrices of rotation vectors, by Rodrigues' formula."""
    half_turns = np.linalg.norm(axes, axis=1)[:, None, None] / np.pi
    skew = _hat(axes)
    bend = np.sinc(half_turns / 2) ** 2 / 2
    return np.eye(3) + np.sinc(half_turns) * skew + bend * (skew @ skew)


def _axes(matrices: Array) -> Array:
    if not len(matrices):
        return np.empty((0, 3))
    return Rotation.from_matrix(matrices).as_rotvec()


class RotationMatrices(FramedGeometry):
    """Rotations as 3 x 3 matrices; the distance is the angle."""

    shape: tuple[int, ...] = (3, 3)
    dim, unit, values_per_node = 3, 1.0, 27

    def admit(self, points: Array, rows: Array | None = None) -> Array:
        """Return the nearest rotations."""
        nearest = best_rotations(points.astype(float))
        refuse_distant(points, nearest, rows, "it is not a rotation matrix")
        return nearest.reshape(len(points), 9)

    def exp(self, vectors: Array, base: Array) -> Array:
        """Turn about fixed axes."""
        return (_matrices(base) @ _turns(_body_axes(vectors, base))).reshape(base.shape)

    def log(self, points: Array, base: Array) -> Array:
        """Return the smallest turns to the points."""
        return _tangents(_axes(_matrices(base).swapaxes(1, 2) @ _matrices(points)), base)

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Turn the angular velocities back by half of the step."""
        half = _turns(_body_axes(direction, base) / 2)
        moved = _matrices(base) @ half @ _hat(_body_axes(vectors, base)) @ half
        return moved.reshape(base.shape)

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return half of the Frobenius product."""
        return super().inner(first, second, base) / 2

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell which turns are half turns."""
        return self.dist(points, base) > np.pi - 1e-6

    def bases(self, points: Array) -> Array:
        """Return the turns about the body's axes."""
        turns = _matrices(points)[:, None] @ _GENERATORS
        return turns.reshape(len(points), 3, 9) / np.sqrt(2)


class RotationVectors(RotationMatrices):
    """Rotations as axis times angle; a tangent vector is a rate of change of that."""

    shape = (3,)

    def admit(self, points: Array, rows: Array | None = None) -> Array:
        """Return the rotation matrices."""
        return _turns(points.astype(float)).reshape(len(points), 9)

    def export(self, points: Array) -> Array:
        """Return the rotation vectors of angle at most pi."""
        return _axes(_matrices(points))

    def _jacobians(self, base: Array) -> Array:
        """Return the maps from a rotation vector's rate to the body's angular velocity."""
        axes = self.export(base)
        angle = np.maximum(np.linalg.norm(axes, axis=1), 1e-5)[:, None, None]
        skew = _hat(axes)
        bend = np.sinc(angle / (2 * np.pi)) ** 2 / 2
        return np.eye(3) - bend * skew + (angle - np.sin(angle)) / angle**3 * (skew @ skew)

    def admit_vectors(self, vectors: Array, base: Array) -> Array:
        """Undo `export_vectors`."""
        return _tangents(np.einsum("nij,nj->ni", self._jacobians(base), vectors), base)

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return the rates of change of the rotation vectors."""
        axes = _body_axes(vectors, base)[..., None]
        return np.linalg.solve(self._jacobians(base), axes)[..., 0]
