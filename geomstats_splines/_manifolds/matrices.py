"""Functions of stacks of square matrices.

The steps and corrections of a fit are short, and near the identity a few products of a
power series cost far less than an eigendecomposition.
"""

import math

import numpy as np
from scipy.special import factorial

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms

SERIES_RADIUS = 0.25
"""The Frobenius norm up to which series are summed."""

_TRUNCATION = 1e-16


def transposed(matrices: Array) -> Array:
    """Swap the last two axes."""
    return matrices.swapaxes(-1, -2)


def symmetric_part(matrices: Array) -> Array:
    """Return the means of the matrices and their transposes."""
    total = matrices + transposed(matrices)
    total *= 0.5
    return total


def congruent(factors: Array, matrices: Array) -> Array:
    """Return ``F @ M @ F.T``."""
    return factors @ matrices @ transposed(factors)


def entries(matrices: Array) -> Array:
    """Return each matrix as one row."""
    return matrices.reshape(len(matrices), math.prod(matrices.shape[1:]))


def frobenius_norms(matrices: Array) -> Array:
    """Return the roots of the sums of squares."""
    return np.sqrt(squared_norms(entries(matrices)))


def spectral(axes: Array, values: Array) -> Array:
    """Return the symmetric matrices with these eigenvectors and eigenvalues."""
    return (axes * values[:, None]) @ transposed(axes)


def _add_identity(matrices: Array, multiple: float) -> Array:
    np.einsum("nii->ni", matrices)[:] += multiple
    return matrices


def _polynomial(coefficients: Array, matrices: Array) -> Array:
    """Sum a polynomial of degree 1 or more, by Horner's rule in the square."""
    square = matrices @ matrices if len(coefficients) > 2 else matrices
    pairs = np.append(coefficients, [0.0] * (len(coefficients) % 2)).reshape(-1, 2)
    total = _add_identity(pairs[-1, 1] * matrices, pairs[-1, 0])
    for constant, linear in pairs[-2::-1]:
        total = total @ square
        total += linear * matrices
        _add_identity(total, constant)
    return total


def exponential(matrices: Array) -> Array:
    """Return the matrix exponentials, by scaling and squaring."""
    norms = np.nan_to_num(frobenius_norms(matrices), nan=0.0, posinf=0.0)
    halvings = np.maximum(np.frexp(norms / (2 * SERIES_RADIUS))[1], 0)
    if halvings.any():
        matrices = np.ldexp(matrices, -halvings[:, None, None])
    reach, orders = np.ldexp(norms, -halvings).max(initial=0.0), np.arange(18)
    coefficients = 1 / factorial(orders)
    count = np.count_nonzero(coefficients * reach**orders > _TRUNCATION)
    result = _polynomial(coefficients[: max(count, 2)], matrices)
    for done in range(halvings.max(initial=0)):
        rest = halvings > done
        result[rest] = result[rest] @ result[rest]
    return result


def log_near_identity(excess: Array) -> Array:
    """Return the logarithms of ``I + excess``, within `SERIES_RADIUS`."""
    reach, orders = frobenius_norms(excess).max(initial=0.0), np.arange(1, 28)
    count = np.count_nonzero(reach**orders / orders > _TRUNCATION)
    return _polynomial(
        np.r_[0.0, -((-1.0) ** orders) / orders][: max(count + 1, 2)], excess
    )
