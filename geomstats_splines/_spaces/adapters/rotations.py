"""SO(n), the rotations, with the bi-invariant metric.

A tangent vector at R is ``R W``, where the skew matrix W is the angular velocity in the
body's frame, and

    exp(R W, R) = R expm(W).

Along that geodesic, with ``H = expm(W / 2)``, parallel transport maps another angular
velocity U to ``H.T U H``. In two and three dimensions, ``expm`` is Rodrigues' formula.
"""

from functools import partial, reduce
from typing import Any

import numpy as np
from geomstats.geometry.invariant_metric import BiInvariantMetric
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.linalg import schur
from scipy.spatial.transform import Rotation

from geomstats_splines._base.arrays import rowwise
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.geometry import Geometry
from geomstats_splines._spaces.matrices import (
    as_rows,
    exponential,
    from_spectrum,
    symmetric_part,
    transposed,
)
from geomstats_splines._spaces.membership import CUT_LOCUS_TOLERANCE, refuse_distant
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import (
    Frames,
    MatrixGeometry,
    SymmetricGeometry,
    compose_transports,
)

# geomstats' constructor is a factory that hides these two classes.
ROTATION_MATRICES = type(SpecialOrthogonal(3, equip=False))
ROTATION_VECTORS = type(SpecialOrthogonal(3, "vector", equip=False))

_MAX_SINGLE_PLANE = 3
"""Up to this n, a rotation turns in a single plane, and has closed forms."""

_NEAR_HALF_TURN = -0.999
"""Below this cosine, a rotation's skew part is too small to give its plane accurately."""

_HALF_TURN_TRACE_LOSS = 3.9
"""A half turn in one plane lowers the trace from n by 4. This leaves a margin."""

_MAX_ENTRY = 2.0
"""Entries are clipped to this before they are multiplied. Valid ones are at most 1."""

_MAX_NEWTON_STEPS = 5
"""Each step towards the nearest rotation squares the error, which starts at about 1e-3."""

_ORTHOGONAL = 1e-14
"""A matrix for which ``R.T R - I`` is below this is orthogonal to rounding error."""

_MIN_DETERMINANT = 0.999
"""After those steps, a smaller determinant shows a reflection or no convergence."""

_MIN_JACOBIAN_ANGLE = 1e-5
"""Smaller angles are raised to this in the Jacobian's coefficients, which divide by it."""

_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2).reshape(3, 9)
"""The flattened skew matrices of the cross products with the three axes."""


def _hat(vectors: Array) -> Array:
    """Return the skew matrices of the cross products with vectors in three dimensions."""
    return (vectors @ _GENERATORS).reshape(len(vectors), 3, 3)


def _vee(skew: Array) -> Array:
    """Undo `_hat`."""
    return as_rows(skew) @ _GENERATORS.T / 2


def _product(*factors: Array) -> Array:
    """Multiply stacks of matrices. Small ones are fastest with the stack's axis inmost."""
    if factors[0].shape[1] > _MAX_SINGLE_PLANE:
        return reduce(np.matmul, factors)
    return reduce(partial(np.einsum, "nij,njk->nik"), map(_stack_inmost, factors))


def _stack_inmost(matrices: Array) -> Array:
    """Return the matrices with their first axis contiguous in memory."""
    is_inmost = matrices.strides[0] == matrices.itemsize
    return matrices if is_inmost else np.asfortranarray(matrices)


def _skew_part(matrices: Array) -> Array:
    return (matrices - transposed(matrices)) / 2


def _skew_norms(skew: Array) -> Array:
    """Return the norms of skew matrices. That of a turn in one plane is its angle."""
    return np.sqrt(np.einsum("nij,nij->n", skew, skew) / 2)


def _expm(skew: Array) -> Array:
    """Return the exponentials of skew matrices W.

    In one plane, with the angle a, that is ``I + W sin(a) / a + W W (1 - cos(a)) / a^2``.
    """
    n = skew.shape[1]
    if n > _MAX_SINGLE_PLANE:
        return exponential(skew)
    half_turns = _skew_norms(skew)[:, None, None] / np.pi
    rotations = _product(skew, skew)
    rotations *= np.sinc(half_turns / 2) ** 2 / 2
    rotations += np.sinc(half_turns) * skew
    rotations += np.eye(n)
    return rotations


def _logm(rotations: Array) -> Array:
    """Return the principal logarithms of rotations.

    In each plane, the logarithm is the skew part times the angle over its sine.
    """
    n = rotations.shape[1]
    skew = _skew_part(rotations)
    if n > _MAX_SINGLE_PLANE:
        cosines, axes = np.linalg.eigh(symmetric_part(rotations))
        angles = np.arccos(np.clip(cosines, _NEAR_HALF_TURN, 1.0))
        logs = _skew_part(skew @ from_spectrum(axes, 1 / np.sinc(angles / np.pi)))
        least_cosines = cosines[:, 0]
    else:
        least_cosines = (np.einsum("nii->n", rotations) - (n - 2)) / 2
        angles = np.arctan2(_skew_norms(skew), least_cosines)
        logs = skew / np.sinc(angles / np.pi)[:, None, None]
    far = np.flatnonzero(least_cosines < _NEAR_HALF_TURN)
    if len(far) and n == 3:
        logs[far] = _hat(Rotation.from_matrix(rotations[far]).as_rotvec())
    elif len(far):
        logs[far] = [_logm_by_schur(rotation) for rotation in rotations[far]]
    return logs


def _logm_by_schur(rotation: Array) -> Array:
    """Return a logarithm of one rotation from its real Schur form, even of a half turn."""
    blocks, axes = schur(rotation)
    lower = np.zeros_like(rotation)
    # Each 2 x 2 block is a turn in one plane.
    firsts = np.flatnonzero(np.diag(blocks, -1))
    sines, cosines = blocks[firsts + 1, firsts], blocks[firsts, firsts]
    lower[firsts + 1, firsts] = np.arctan2(sines, cosines)
    # The eigenvalues -1 outside those blocks pair up into exact half turns.
    flipped = np.setdiff1d(np.flatnonzero(np.diag(blocks) < 0), [firsts, firsts + 1])
    lower[flipped[1::2], flipped[::2]] = np.pi
    return axes @ (lower - lower.T) @ axes.T


class RotationMatrices(MatrixGeometry):
    """Rotations as n x n matrices. The length of a turn in one plane is its angle."""

    def __init__(self, n: int) -> None:
        super().__init__(n, dim=n * (n - 1) // 2)

    def _relative(self, points: Array, base: Array) -> Array:
        """Return the matrices ``R.T @ P`` for the bases R."""
        return _product(transposed(self.matrices(base)), self.matrices(points))

    def _angular_velocities(self, vectors: Array, base: Array) -> Array:
        """Return the skew matrices W of tangent vectors ``R W``."""
        return _skew_part(self._relative(vectors, base))

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the nearest rotations, by the Newton-Schulz polar iteration."""
        nearest = np.clip(points, -_MAX_ENTRY, _MAX_ENTRY).astype(float)
        with np.errstate(all="ignore"):
            for _ in range(_MAX_NEWTON_STEPS):
                errors = transposed(nearest).copy() @ nearest - np.eye(self.n)
                if np.abs(errors).max(initial=0.0) < _ORTHOGONAL:
                    break
                nearest -= nearest @ errors / 2
            nearest[~(np.linalg.det(nearest) > _MIN_DETERMINANT)] = np.nan
        refuse_distant(points, nearest, rows, "it is not a rotation matrix")
        return as_rows(nearest)

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Return ``R expm(W)``."""
        turns = _expm(self._angular_velocities(vectors, base))
        return as_rows(_product(self.matrices(base), turns))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Return ``R logm(R.T P)``."""
        return as_rows(_product(self.matrices(base), _logm(self._relative(points, base))))

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Return ``R H U H``, which is ``H.T U H`` at the end point ``R H H``."""
        half_step = _expm(self._angular_velocities(direction, base) / 2)
        velocities = self._angular_velocities(vectors, base)
        return as_rows(_product(self.matrices(base), half_step, velocities, half_step))

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return half of the Frobenius product."""
        return super().inner(first, second, base) / 2

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where the relative rotation has a half turn, making ``P + R`` singular."""
        traces = np.einsum("ni,ni->n", points, base)
        candidates = np.flatnonzero(traces < self.n - _HALF_TURN_TRACE_LOSS)
        sums = self.matrices(points[candidates] + base[candidates])
        singular_values = np.linalg.svd(sums, compute_uv=False)
        found = np.zeros(len(base), dtype=bool)
        found[candidates] = singular_values[:, -1] < CUT_LOCUS_TOLERANCE
        return found

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the steps, and A and B for which ``A V B.T`` holds V's coordinates.

        B is the running product of the half steps H, and A is ``B R.T``.
        """
        steps, half_steps = self._segments(nodes[:-copies], nodes[copies:])
        right = compose_transports(half_steps, copies)
        left = right @ transposed(self.matrices(nodes))
        # The steps are angular velocities already, so they need no R.T.
        return self.coordinates(steps, (right[:-copies], right[:-copies])), (left, right)

    @rowwise
    def _segments(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Return the angular velocities W of the steps, and their half steps H."""
        steps = _logm(self._relative(ends, starts))
        return steps, _expm(steps / 2)

    @rowwise
    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the upper triangles of the angular velocities in the parallel frames."""
        left, right = frames
        skew = _product(left, self.matrices(vectors), transposed(right))
        row, column = np.triu_indices(self.n, 1)
        return (skew[:, row, column] - skew[:, column, row]) / 2

    @rowwise
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Return the tangent vectors that have these `coordinates`."""
        left, right = frames
        row, column = np.triu_indices(self.n, 1)
        # This is the layout that `_product` prefers.
        skew = np.zeros(left.shape, order="F" if self.n <= _MAX_SINGLE_PLANE else "C")
        skew[:, row, column] = coordinates
        skew[:, column, row] = -coordinates
        return as_rows(_product(transposed(left), skew, right))


class RotationVectors(RotationMatrices):
    """SO(3) with points given as axis times angle, and held internally as matrices.

    The user's tangent vector is the rate of change of a rotation vector. geomstats defines
    no parallel transport for those.
    """

    def __init__(self) -> None:
        super().__init__(3)
        self.shape = (3,)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the rotation matrices."""
        return as_rows(_expm(_hat(points.astype(float))))

    def export(self, points: Array) -> Array:
        """Return the rotation vectors, whose angles are at most pi."""
        return _vee(_logm(self.matrices(points)))

    def _right_jacobians(self, base: Array) -> Array:
        """Return the maps from a rotation vector's rate to the body's angular velocity.

        With the angle a, that is ``I - W (1 - cos(a)) / a^2 + W W (a - sin(a)) / a^3``.
        """
        rotation_vectors = self.export(base)
        angles = np.linalg.norm(rotation_vectors, axis=1)
        angles = np.maximum(angles, _MIN_JACOBIAN_ANGLE)[:, None, None]
        skew = _hat(rotation_vectors)
        linear = np.sinc(angles / (2 * np.pi)) ** 2 / 2
        quadratic = (angles - np.sin(angles)) / angles**3
        return np.eye(3) - linear * skew + quadratic * (skew @ skew)

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Return the rates of change of the matrices."""
        velocities = np.einsum("nij,nj->ni", self._right_jacobians(base), vectors)
        return as_rows(self.matrices(base) @ _hat(velocities))

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return the rates of change of the rotation vectors."""
        velocities = _vee(self._angular_velocities(vectors, base))
        return np.linalg.solve(self._right_jacobians(base), velocities[..., None])[..., 0]


class RotationVectorFactor(SymmetricGeometry):
    """Rotation vectors as a factor of a product, which must keep the user's layout.

    Each operation converts to matrices and back.
    """

    shape = (3,)
    dim = 3
    values_per_node = 9
    _as_matrices = RotationVectors()

    def geometry_for(self, points: Array, rows: Array) -> Geometry:
        """Return the geometry for use outside a product, which converts only once."""
        return RotationVectors().geometry_for(points, rows)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the rotation vectors whose angles are at most pi."""
        so3 = self._as_matrices
        return so3.export(so3.import_points(points))

    def exp(self, vectors: Array, base: Array) -> Array:
        """Return the exponentials of `RotationMatrices`."""
        so3 = self._as_matrices
        base = so3.import_points(base)
        return so3.export(so3.exp(so3.import_vectors(vectors, base), base))

    def log(self, points: Array, base: Array) -> Array:
        """Return the logarithms of `RotationMatrices`."""
        so3 = self._as_matrices
        base = so3.import_points(base)
        return so3.export_vectors(so3.log(so3.import_points(points), base), base)

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Return the parallel transport of `RotationMatrices`."""
        so3 = self._as_matrices
        base = so3.import_points(base)
        direction = so3.import_vectors(direction, base)
        transported = so3.transport(so3.import_vectors(vectors, base), base, direction)
        return so3.export_vectors(transported, so3.exp(direction, base))

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the dot products of the angular velocities."""
        so3 = self._as_matrices
        base = so3.import_points(base)
        first, second = so3.import_vectors(first, base), so3.import_vectors(second, base)
        return so3.inner(first, second, base)

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where the relative rotation is a half turn."""
        so3 = self._as_matrices
        return so3.at_cut_locus(so3.import_points(points), so3.import_points(base))

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the steps, and the matrices from a vector to its coordinates and back."""
        so3 = self._as_matrices
        matrices = so3.import_points(nodes)
        steps, frames = so3.frames(matrices, copies)
        columns = []
        for axis in np.eye(3):
            vectors = so3.import_vectors(axis + np.zeros_like(nodes), matrices)
            columns.append(so3.coordinates(vectors, frames))
        to_coordinates = np.stack(columns, axis=2)
        return steps, (to_coordinates, np.linalg.inv(to_coordinates))

    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the angular velocities in the parallel frames."""
        to_coordinates, _ = frames
        return np.einsum("nij,nj->ni", to_coordinates, vectors)

    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Return the tangent vectors that have these `coordinates`."""
        _, to_vectors = frames
        return np.einsum("nij,nj->ni", to_vectors, coordinates)


@fast_path(ROTATION_MATRICES, BiInvariantMetric)
def _matrices(space: Space, metric: Any) -> RotationMatrices | None:
    return RotationMatrices(space.n) if space.n > 1 else None


@fast_path(ROTATION_VECTORS, BiInvariantMetric)
def _vectors(space: Space, metric: Any) -> RotationVectorFactor:
    return RotationVectorFactor()
