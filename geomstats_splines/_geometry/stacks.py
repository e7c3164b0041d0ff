"""Stacks of small matrices with the batch as their last axis, shape=[r, r, n].

In that layout a product or a 3 x 3 inverse is a few operations on long rows, which is
several times faster than a call of BLAS or LAPACK for each matrix.
"""

from collections.abc import Callable
from functools import cache, wraps

import geomstats.backend as gs

from geomstats_splines._geometry.typing import Tensor

AT_ONCE = 1024
"""Matrices whose work fits the processor's cache."""

_NEXT, _LAST = gs.array([1, 2, 0]), gs.array([2, 0, 1])
_MINORS = gs.stack(
    [3 * row[:, None] + column for row in (_NEXT, _LAST) for column in (_NEXT, _LAST)]
)


def constant(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Cache a function's arrays, apart for each default precision of the back end."""
    cached = cache(lambda dtype, *arguments: make(*arguments))
    return wraps(make)(lambda *arguments: cached(gs.get_default_dtype(), *arguments))


def merged(first: Tensor, second: Tensor, is_first: Tensor) -> Tensor:
    """Interleave two stacks that were split by a mask, without writing in place."""
    rank = gs.cumsum(is_first)
    order = gs.where(is_first, rank - 1, first.shape[-1] + gs.arange(len(rank)) - rank)
    return gs.concatenate([first, second], axis=-1)[..., order]


def contiguous(array: Tensor) -> Tensor:
    """Return the array with its last axis the fastest in memory."""
    return array.reshape(-1).reshape(array.shape)


def stacked(matrices: Tensor) -> Tensor:
    """Turn matrices of shape [..., r, r] into a stack."""
    size = matrices.shape[-1]
    return contiguous(gs.einsum("nij->ijn", matrices.reshape((-1, size, size))))


def unstacked(stack: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Undo `stacked`."""
    return contiguous(gs.einsum("ijn->nij", stack)).reshape((*batch, *stack.shape[:2]))


def product(first: Tensor, second: Tensor) -> Tensor:
    """Multiply the matrices."""
    return gs.einsum("ijn,jkn->ikn", first, second)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Return the Frobenius products."""
    return gs.einsum("ijn,ijn->n", first, second)


def trace(stack: Tensor) -> Tensor:
    """Add up the diagonals."""
    size, _, count = stack.shape
    return stack.reshape((size * size, count))[:: size + 1].sum(axis=0)


def cofactors(stack: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cofactor matrices and the determinants of 3 x 3 matrices."""
    entries = stack.reshape((9, stack.shape[-1]))[_MINORS]
    matrices = entries[0] * entries[3] - entries[1] * entries[2]
    return matrices, gs.einsum("jn,jn->n", stack[0], matrices[0])
