"""Rotations acting on k x m configurations: alignment and the horizontal projection.

A skew m x m matrix A is held as its r = m (m - 1) / 2 entries above the diagonal.
The Sylvester equation ``S A + A S = B`` is then the r x r system ``inertia(S) a = b``.
Its eigenvalues are the sums of two different eigenvalues of S, so it is regular for
configurations of rank m - 1, such as planar ones in 3D.
"""

import math
from itertools import combinations

import geomstats.backend as gs

from geomstats_splines._geometry import stacks
from geomstats_splines._geometry.typing import Tensor

_MAX_CONDITION = 1e14
"""Beyond this, double precision leaves fewer than two digits of an inverse."""

_FEWEST_IN_CLOSED_FORM = 64
"""For smaller batches, one SVD of each matrix takes less time."""

_MOST_NEWTON_STEPS = 30
"""A bound on the iterations for the maximal trace, which converge quadratically."""

_LEAST_MARGIN = 0.02
"""The closed form's error is the rounding error over the margin."""

_LENGTH_OF_ZERO = 1e-15
"""Its cosine rounds to 1, and single precision still holds its square."""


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
    """Split vectors into direction and length.

    A zero vector has direction zero, and a length that is negligible but not zero. So
    their product is the vector there too, and automatic derivatives are right.
    """
    squared = frobenius(vector, vector)
    length = gs.sqrt(gs.where(squared > 0, squared, _LENGTH_OF_ZERO**2))
    return vector / length, length


def align(point: Tensor, base_point: Tensor) -> Tensor:
    """Rotate ``point`` onto ``base_point``, without ever reflecting it."""
    return point @ best_rotation(transpose(point) @ base_point)


def log_of_aligned(aligned: Tensor, base_point: Tensor, unit_size: bool) -> Tensor:
    """Return the horizontal logarithm of a point that is aligned with the base point.

    An arc tangent keeps small angles, which an arc cosine would round to 0 or 1e-8.
    """
    if not unit_size:
        return aligned - base_point
    cos = frobenius(aligned, base_point)
    heading, sin = unit_and_length(aligned - cos * base_point)
    return gs.arctan2(sin, cos) * heading


def exp_of_horizontal(vector: Tensor, base_point: Tensor, unit_size: bool) -> Tensor:
    """Follow the great circle or, for size-and-shape, the straight line."""
    if not unit_size:
        return base_point + vector
    heading, length = unit_and_length(vector)
    return gs.cos(length) * base_point + gs.sin(length) * heading


def best_rotation(cross: Tensor) -> Tensor:
    """Return the rotation R that maximises ``trace(R.T @ cross)``."""
    *batch, m, _ = cross.shape
    count = math.prod(batch)
    if m > 3 or count < _FEWEST_IN_CLOSED_FORM:
        return _rotation_by_svd(cross)
    flat = gs.reshape(cross, (count, m, m))
    parts = [
        _rotation_in_closed_form(flat[start : start + 2 * stacks.AT_ONCE])
        for start in range(0, count, 2 * stacks.AT_ONCE)
    ]
    return gs.reshape(gs.concatenate(parts), (*batch, m, m))


def _rotation_by_svd(cross: Tensor) -> Tensor:
    left, _, right = gs.linalg.svd(cross, full_matrices=False)
    orthogonal = left @ right
    # det(cross) cannot give the sign: it is zero for a planar configuration.
    reflects = gs.linalg.det(orthogonal)[..., None, None] < 0
    if not reflects.any():
        return orthogonal
    return orthogonal - 2 * reflects * left[..., :, -1:] * right[..., -1:, :]


def _rotation_in_closed_form(cross: Tensor) -> Tensor:
    """Solve 2D and 3D problems, and leave those that are nearly ambiguous to the SVD."""
    stack = stacks.stacked(cross)
    largest = gs.amax(gs.abs(stack).reshape((-1, len(cross))), axis=0)
    stack = stack / gs.where(largest > 0, largest, 1.0)
    scaled, margin = (_planar_rotation if len(stack) == 2 else _spatial_rotation)(stack)
    is_clear = margin > _LEAST_MARGIN
    stack = scaled / gs.where(is_clear, margin, 1.0)
    # A Newton step makes them orthogonal to rounding.
    stack = 1.5 * stack - 0.5 * _cube(stack)
    if not is_clear.all():
        others = stacks.stacked(_rotation_by_svd(cross[~is_clear]))
        stack = stacks.merged(stack[..., is_clear], others, is_clear)
    return stacks.unstacked(stack, (len(cross),))


def _cube(stack: Tensor) -> Tensor:
    """Return ``M @ M.T @ M``."""
    return stacks.product(gs.einsum("ijn,kjn->ikn", stack, stack), stack)


def _planar_rotation(stack: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rotations times the maximal trace, and that trace."""
    cos, sin = stack[0, 0] + stack[1, 1], stack[1, 0] - stack[0, 1]
    scaled = gs.reshape(gs.stack([cos, -sin, sin, cos]), tuple(stack.shape))
    return scaled, (cos * cos + sin * sin) ** 0.5


def _spatial_rotation(stack: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rotations times a margin that vanishes where they are ambiguous, and it.

    This is Markley's fast optimal attitude matrix (FOAM), which needs no SVD. With the
    last singular value given the determinant's sign, the maximal trace is the sum of the
    three. It is the largest root of a quartic, and the rotation is a polynomial in it.
    The margin is the product of the sums of two singular values.
    """
    cofactors, determinant = stacks.cofactors(stack)
    squares, minors = stacks.inner(stack, stack), stacks.inner(cofactors, cofactors)
    # Newton's method descends on the root from this bound.
    total = (squares + 2 * (3 * minors) ** 0.5) ** 0.5
    is_settled = False
    for _ in range(_MOST_NEWTON_STEPS):
        pairs = (total * total - squares) / 2
        margin = pairs * total - determinant
        if is_settled:
            break
        is_clear = margin > _LEAST_MARGIN
        excess = (pairs * pairs - 2 * total * determinant - minors) / 2
        step = excess * is_clear / gs.where(is_clear, margin, 1.0)
        total, is_settled = total - step, gs.amax(gs.abs(step)) < 1e-9
    return (pairs + squares) * stack + total * cofactors - _cube(stack), margin


@stacks.constant
def skew_basis(m: int) -> Tensor:
    """Return the matrices ``E_ij - E_ji`` for i < j, shape=[r, m, m]."""
    axes = gs.eye(m)
    pairs = combinations(range(m), 2)
    upper = gs.stack([axes[i][:, None] * axes[j][None, :] for i, j in pairs])
    return upper - transpose(upper)


@stacks.constant
def _inertia_map(m: int) -> Tensor:
    basis = skew_basis(m)
    product = gs.einsum("aik,bjk->ijab", basis, basis)
    return transpose(gs.reshape(product + transpose(product), (m * m, -1))) / 2


def _entries(matrices: Tensor) -> Tensor:
    *batch, rows, columns = matrices.shape
    return matrices.reshape((*batch, rows * columns))


def inertia(grams: Tensor) -> Tensor:
    """Return the stack of the maps ``A -> S A + A S``, for the symmetric parts S.

    Matrices of shape [..., n, m, m] give the shape [..., r, r, n].
    """
    *batch, count, m, _ = grams.shape
    rank = m * (m - 1) // 2
    entries = _inertia_map(m) @ transpose(_entries(grams))
    return entries.reshape((*batch, rank, rank, count))


def skew_part(matrices: Tensor) -> Tensor:
    """Return the entries of ``M - M.T`` above the diagonal, shape=[..., r, 1]."""
    basis = _entries(skew_basis(matrices.shape[-1]))
    return basis @ _entries(matrices)[..., None]


def skew_matrix(entries: Tensor, m: int) -> Tensor:
    """Return the skew matrices that have these entries above the diagonal."""
    flat = entries[..., 0] @ _entries(skew_basis(m))
    return flat.reshape((*flat.shape[:-1], m, m))


def _inverse_and_divisor(stack: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverses of symmetric matrices as fractions; of singular ones, over 0."""
    if len(stack) == 3:
        return stacks.cofactors(stack)
    try:
        return stacks.stacked(gs.linalg.inv(stacks.unstacked(stack, stack.shape[2:]))), 1.0
    except (ValueError, RuntimeError):  # One is singular.
        return stack, 0.0


def invert_inertia(stack: Tensor) -> Tensor:
    """Invert a stack of inertia matrices, refusing those of singular shapes."""
    size = stacks.trace(stack)
    if not len(size):
        return stack
    if (size > 0).all():
        if len(stack) == 1:
            return 1 / stack
        inverse, divisor = _inverse_and_divisor(stack / size)
        if (gs.abs(stacks.trace(inverse)) < _MAX_CONDITION * divisor).all():
            return inverse / (divisor * size)
    raise SingularShapeError(
        "The shape space has no tangent space here: a point is not finite, or it or a "
        "geodesic meets a configuration of rank below ambient_dim - 1 (collinear, in "
        "3D). Leave that configuration out, or add a landmark off the line."
    )


def solve_skew(point: Tensor, cross: Tensor) -> Tensor:
    """Return A, where ``S A + A S = cross - cross.T`` and S is the point's Gram matrix."""
    *batch, _, m = point.shape
    grams = (transpose(point) @ point).reshape((math.prod(batch), m, m))
    inverse = stacks.unstacked(invert_inertia(inertia(grams)), tuple(batch))
    return skew_matrix(inverse @ skew_part(cross), m)


def horizontal(vector: Tensor, base_point: Tensor, unit_size: bool) -> Tensor:
    """Remove translation, rotation and, for shapes of unit size, scaling."""
    vector = center(vector)
    if unit_size:
        vector = vector - frobenius(vector, base_point) * base_point
    return vector - base_point @ solve_skew(base_point, transpose(base_point) @ vector)
