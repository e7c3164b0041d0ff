"""SO(n) with its bi-invariant metric.

A tangent vector at R is ``R W`` with W skew. Along the geodesic ``R H H``, transport turns
W into ``H.T W H``. In two and three dimensions H has a closed form.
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
    entries,
    exponential,
    spectral,
    symmetric_part,
    transposed,
)
from geomstats_splines._spaces.membership import refuse_distant
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import (
    Frames,
    MatrixGeometry,
    SymmetricGeometry,
    composed,
)

# geomstats' constructor is a factory, whose classes are private.
ROTATION_MATRICES = type(SpecialOrthogonal(3, equip=False))
ROTATION_VECTORS = type(SpecialOrthogonal(3, "vector", equip=False))

_NEAR_HALF_TURN = -0.999
"""Below this cosine, the skew part of a rotation says too little about its plane."""

_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2).reshape(3, 9)
"""The skew matrices of the cross products with the three axes."""


def _hat(axes: Array) -> Array:
    return (axes @ _GENERATORS).reshape(len(axes), 3, 3)


def _times(*factors: Array) -> Array:
    """Multiply stacks of matrices; small ones are fastest with the stack's axis inmost."""
    if factors[0].shape[1] > 3:
        return reduce(np.matmul, factors)
    inmost = (f if f.strides[0] == f.itemsize else np.asfortranarray(f) for f in factors)
    return reduce(partial(np.einsum, "nij,njk->nik"), inmost)


def _skew_part(matrices: Array) -> Array:
    return (matrices - transposed(matrices)) / 2


def _angles(skew: Array) -> Array:
    return np.sqrt(np.einsum("nij,nij->n", skew, skew) / 2)


def _turns(skew: Array) -> Array:
    """Return the exponentials of skew matrices; up to 3 x 3, by Rodrigues' formula."""
    if skew.shape[1] > 3:
        return exponential(skew)
    half_turns = _angles(skew)[:, None, None] / np.pi
    turns = _times(skew, skew)
    turns *= np.sinc(half_turns / 2) ** 2 / 2
    turns += np.sinc(half_turns) * skew
    turns += np.eye(skew.shape[1])
    return turns


def _log_by_planes(turn: Array) -> Array:
    """Return a logarithm of one rotation, even of a half turn."""
    blocks, axes = schur(turn)
    firsts = np.flatnonzero(np.diag(blocks, -1))
    skew = np.zeros_like(turn)
    skew[firsts + 1, firsts] = np.arctan2(
        blocks[firsts + 1, firsts], blocks[firsts, firsts]
    )
    alone = np.setdiff1d(np.flatnonzero(np.diag(blocks) < 0), [firsts, firsts + 1])
    skew[alone[1::2], alone[::2]] = np.pi
    return axes @ (skew - skew.T) @ axes.T


def _logs(turns: Array) -> Array:
    """Return the least skew logarithms: the skew part, times each angle over its sine."""
    skew, n = _skew_part(turns), turns.shape[1]
    if n > 3:
        cosines, axes = np.linalg.eigh(symmetric_part(turns))
        angles = np.arccos(np.clip(cosines, _NEAR_HALF_TURN, 1.0))
        logs = _skew_part(skew @ spectral(axes, 1 / np.sinc(angles / np.pi)))
        least = cosines[:, 0]
    else:
        least = (np.einsum("nii->n", turns) - (n - 2)) / 2
        angles = np.arctan2(_angles(skew), least)
        logs = skew / np.sinc(angles / np.pi)[:, None, None]
    far = np.flatnonzero(least < _NEAR_HALF_TURN)
    if len(far) and n == 3:
        logs[far] = _hat(Rotation.from_matrix(turns[far]).as_rotvec())
    elif len(far):
        logs[far] = [_log_by_planes(turn) for turn in turns[far]]
    return logs


class RotationMatrices(MatrixGeometry):
    """Rotations as n x n matrices; the length of a turn in one plane is its angle."""

    def __init__(self, n: int) -> None:
        super().__init__(n, n * (n - 1) // 2)

    def _relative(self, points: Array, base: Array) -> Array:
        return _times(transposed(self.matrices(base)), self.matrices(points))

    def _spins(self, vectors: Array, base: Array) -> Array:
        """Return the skew matrices W of tangent vectors."""
        return _skew_part(self._relative(vectors, base))

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the nearest rotations, by Newton's iteration for the polar factor."""
        nearest, identity = np.clip(points, -2.0, 2.0).astype(float), np.eye(self.n)
        with np.errstate(all="ignore"):
            for _ in range(5):
                excess = transposed(nearest).copy() @ nearest - identity
                if np.abs(excess).max(initial=0.0) < 1e-14:
                    break
                nearest -= nearest @ excess / 2
            nearest[~(np.linalg.det(nearest) > 0.999)] = np.nan
        refuse_distant(points, nearest, rows, "it is not a rotation matrix")
        return entries(nearest)

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Turn in fixed planes."""
        return entries(_times(self.matrices(base), _turns(self._spins(vectors, base))))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Return the smallest turns to the points."""
        return entries(_times(self.matrices(base), _logs(self._relative(points, base))))

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Turn the angular velocities back by half of the step."""
        half = _turns(self._spins(direction, base) / 2)
        return entries(_times(self.matrices(base), half, self._spins(vectors, base), half))

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return half of the Frobenius product."""
        return super().inner(first, second, base) / 2

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell which turns hold a half turn."""
        found = np.einsum("ni,ni->n", points, base) < self.n - 3.9
        sums = self.matrices(points[found] + base[found])
        found[found] = np.linalg.svd(sums, compute_uv=False)[:, -1] < 1e-6
        return found

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return A and B such that the coordinates of V are the entries of ``A V B.T``."""
        steps, halves = self._halved(nodes[copies:], nodes[:-copies])
        right = composed(halves, copies)
        left = right @ transposed(self.matrices(nodes))
        return self.coordinates(steps, (right[:-copies],) * 2), (left, right)

    @rowwise
    def _halved(self, ends: Array, starts: Array) -> tuple[Array, Array]:
        """Return the skew matrices of the steps, and the turns through half of them."""
        steps = _logs(self._relative(ends, starts))
        return steps, _turns(steps / 2)

    def _above_diagonal(self, skew: Array) -> Array:
        row, column = np.triu_indices(self.n, 1)
        return (skew[:, row, column] - skew[:, column, row]) / 2

    @rowwise
    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the angular velocities in the parallel frames."""
        left, right = frames
        return self._above_diagonal(_times(left, self.matrices(vectors), transposed(right)))

    @rowwise
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Undo `coordinates`."""
        (left, right), (row, column) = frames, np.triu_indices(self.n, 1)
        skew = np.zeros(left.shape, order="F" if self.n <= 3 else "C")
        skew[:, row, column], skew[:, column, row] = coordinates, -coordinates
        return entries(_times(transposed(left), skew, right))


class RotationVectors(RotationMatrices):
    """Rotations as axis times angle; a tangent vector is a rate of change of that.

    geomstats defines no transport for them. They are held here as matrices.
    """

    def __init__(self) -> None:
        super().__init__(3)
        self.shape = (3,)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the rotation matrices."""
        return entries(_turns(_hat(points.astype(float))))

    def export(self, points: Array) -> Array:
        """Return the rotation vectors of angle at most pi."""
        return entries(_logs(self.matrices(points))) @ _GENERATORS.T / 2

    def _jacobians(self, base: Array) -> Array:
        """Return the maps from a rotation vector's rate to the body's angular velocity."""
        axes = self.export(base)
        angle = np.maximum(np.linalg.norm(axes, axis=1), 1e-5)[:, None, None]
        skew = _hat(axes)
        bend = np.sinc(angle / (2 * np.pi)) ** 2 / 2
        return np.eye(3) - bend * skew + (angle - np.sin(angle)) / angle**3 * (skew @ skew)

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Undo `export_vectors`."""
        spins = _hat(np.einsum("nij,nj->ni", self._jacobians(base), vectors))
        return entries(self.matrices(base) @ spins)

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return the rates of change of the rotation vectors."""
        axes = entries(self._spins(vectors, base)) @ _GENERATORS.T / 2
        return np.linalg.solve(self._jacobians(base), axes[..., None])[..., 0]


class RotationVectorFactor(SymmetricGeometry):
    """`RotationVectors` for a product, whose points keep the user's layout."""

    shape, dim, values_per_node = (3,), 3, 9
    _held = RotationVectors()

    def suited_to(self, points: Array, rows: Array) -> Geometry:
        """Outside a product, hold the points as matrices."""
        return RotationVectors().suited_to(points, rows)

    def _lifted(self, base: Array, *vectors: Array) -> tuple[Array, ...]:
        """Return the vectors, and then the base points, as matrices."""
        matrices = self._held.import_points(base)
        return *(self._held.import_vectors(each, matrices) for each in vectors), matrices

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the rotation vectors of angle at most pi."""
        return self._held.export(self._held.import_points(points))

    def exp(self, vectors: Array, base: Array) -> Array:
        """Turn about fixed axes."""
        return self._held.export(self._held.exp(*self._lifted(base, vectors)))

    def log(self, points: Array, base: Array) -> Array:
        """Return the smallest turns to the points."""
        held, matrices = self._held, self._held.import_points(base)
        return held.export_vectors(held.log(held.import_points(points), matrices), matrices)

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Transport the matrices' tangent vectors."""
        vectors, direction, base = self._lifted(base, vectors, direction)
        moved = self._held.transport(vectors, base, direction)
        return self._held.export_vectors(moved, self._held.exp(direction, base))

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the products of the angular velocities."""
        return self._held.inner(*self._lifted(base, first, second))

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell which turns are half turns."""
        return self._held.at_cut_locus(
            self._held.import_points(points), self._held.import_points(base)
        )

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the matrices from a rotation vector's rate to coordinates, and back."""
        *axes, matrices = self._lifted(nodes, *np.eye(3)[:, None] + np.zeros_like(nodes))
        steps, frames = self._held.frames(matrices, copies)
        maps = np.stack([self._held.coordinates(axis, frames) for axis in axes], axis=2)
        return steps, (maps, np.linalg.inv(maps))

    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the angular velocities in the parallel frames."""
        return np.einsum("nij,nj->ni", frames[0], vectors)

    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Undo `coordinates`."""
        return self.coordinates(coordinates, frames[::-1])


@fast_path(ROTATION_MATRICES, BiInvariantMetric)
def _matrices(space: Space, metric: Any) -> RotationMatrices | None:
    return RotationMatrices(space.n) if space.n > 1 else None


@fast_path(ROTATION_VECTORS, BiInvariantMetric)
def _vectors(space: Space, metric: Any) -> RotationVectorFactor:
    return RotationVectorFactor()
