"""Rotations acting on k x m configurations: alignment and the horizontal projection.

A skew m x m matrix A is held as its r = m (m - 1) / 2 entries above the diagonal.
The Sylvester equation ``S A + A S = B`` is then the r x r system ``inertia(S) a = b``.
Its eigenvalues are the sums of two different eigenvalues of S, so it is regular for
configurations of rank m - 1, such as planar ones in 3D.
"""

from functools import cache
from itertools import combinations

import geomstats.backend as gs

from geomstats_splines._base.typing import Tensor

_MAX_CONDITION = 1e14


class SingularShapeError(ValueError):
    """The geometry is undefined, because a configuration has rank below m - 1."""


def transpose(matrices: Tensor) -> Tensor:
    """Swap the last two axes."""
    return gs.einsum("...ij->...ji", matrices)


def frobenius(first: Tensor, second: Tensor) -> Tensor:
    """Return the Frobenius products, shape=[..., 1, 1]."""
    return gs.sum(first * second, axis=(-2, -1))[..., None, None]


def center(point: Tensor) -> Tensor:
    """Move the centroid to the origin."""
    return point - gs.mean(point, axis=-2)[..., None, :]


def unit_and_length(vector: Tensor) -> tuple[Tensor, Tensor]:
    """Split vectors into direction and length; a zero vector has direction zero."""
    squared = frobenius(vector, vector)
    moves = squared > 0
    length = gs.sqrt(gs.where(moves, squared, 1.0))
    return vector / length, gs.where(moves, length, 0.0)


def align(point: Tensor, base_point: Tensor) -> Tensor:
    """Rotate ``point`` onto ``base_point``, without ever reflecting it."""
    return point @ best_rotation(transpose(point) @ base_point)


def best_rotation(cross: Tensor) -> Tensor:
    """Return the rotation R that maximises ``trace(R.T @ cross)``."""
    left, _, right = gs.linalg.svd(cross, full_matrices=False)
    orthogonal = left @ right
    # det(cross) cannot give the sign: it is zero for a planar configuration.
    flip = gs.sign(gs.linalg.det(orthogonal))[..., None, None] - 1
    return orthogonal + flip * left[..., :, -1:] * right[..., -1:, :]


@cache
def skew_basis(m: int) -> Tensor:
    """Return the matrices ``E_ij - E_ji`` for i < j, shape=[r, m, m]."""
    axes = gs.eye(m)
    pairs = combinations(range(m), 2)
    upper = gs.stack([axes[i][:, None] * axes[j][None, :] for i, j in pairs])
    return upper - transpose(upper)


@cache
def _inertia_map(m: int) -> Tensor:
    basis = skew_basis(m)
    product = gs.einsum("aik,bjk->ijab", basis, basis)
    return gs.reshape(product + transpose(product), (m * m, -1)) / 2


def _entries(matrices: Tensor) -> Tensor:
    *batch, rows, columns = matrices.shape
    return gs.reshape(matrices, (*batch, rows * columns))


def inertia(gram: Tensor) -> Tensor:
    """Return the matrix of ``A -> S A + A S``, for S the symmetric part of ``gram``."""
    *batch, m, _ = gram.shape
    rank = m * (m - 1) // 2
    return gs.reshape(_entries(gram) @ _inertia_map(m), (*batch, rank, rank))


def skew_part(matrices: Tensor) -> Tensor:
    """Return the entries of ``M - M.T`` above the diagonal, shape=[..., r, 1]."""
    basis = _entries(skew_basis(matrices.shape[-1]))
    return basis @ _entries(matrices)[..., None]


def skew_matrix(entries: Tensor, m: int) -> Tensor:
    """Return the skew matrices that have these entries above the diagonal."""
    flat = entries[..., 0] @ _entries(skew_basis(m))
    return gs.reshape(flat, (*flat.shape[:-1], m, m))


def invert_inertia(matrices: Tensor) -> Tensor:
    """Invert inertia matrices, refusing those of singular shapes."""
    identity = gs.eye(matrices.shape[-1])
    size = frobenius(matrices, identity)
    if gs.all(size > 0):
        # The shift is at rounding level, and keeps LAPACK from meeting a zero pivot.
        inverse = gs.linalg.inv(matrices + 1e-15 * size * identity)
        if gs.all(gs.abs(frobenius(inverse, identity)) * size < _MAX_CONDITION):
            return inverse
    raise SingularShapeError(
        "The shape space has no tangent space here: a point is not finite, or it or a "
        "geodesic meets a configuration of rank below ambient_dim - 1 (collinear, in "
        "3D). Leave that configuration out, or add a landmark off the line."
    )


def solve_vertical(point: Tensor, cross: Tensor) -> Tensor:
    """Return ``point @ A``, where ``S A + A S = cross - cross.T`` and S is its Gram."""
    inverse = invert_inertia(inertia(transpose(point) @ point))
    return point @ skew_matrix(inverse @ skew_part(cross), point.shape[-1])


def horizontal(vector: Tensor, base_point: Tensor, unit_size: bool) -> Tensor:
    """Remove translation, rotation and, for shapes of unit size, scaling."""
    vector = center(vector)
    if unit_size:
        vector = vector - frobenius(vector, base_point) * base_point
    return vector - solve_vertical(base_point, transpose(base_point) @ vector)
