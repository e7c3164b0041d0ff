"""Functions of stacks of square matrices.

The steps and corrections of a fit are short, and near the identity a few products of a
power series cost far less than an eigendecomposition.

The logarithm of positive definite matrices, and its differential.

In a matrix's eigenvectors, the differential divides each entry by the logarithmic mean of
the two eigenvalues (the Daleckii-Krein formula). geomstats takes that mean as a ratio of
differences, which is wrong by any amount where two eigenvalues are equal to rounding.
"""

import math
from functools import cache

import numpy as np
from geomstats.geometry.spd_matrices import SymMatrixLog
from scipy.special import factorial

from geomstats_splines._base.arrays import chunks, to_backend, to_numpy
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._smoothing.series import squared_norms

SERIES_RADIUS = 0.5
"""The spectral norm up to which the logarithm's series costs less than eigenvalues."""

_EXP_RADIUS = 1.0
_TRUNCATION = 1e-16

_AT_ONCE = 2**13
"""The numbers of a stack whose powers fit the processor's cache together."""


class _Series:
    """A power series of matrices, summed to rounding.

    It is a polynomial in the fourth power, whose coefficients are cubics (Paterson and
    Stockmeyer 1973). That takes few products, and few calls on a short stack.
    """

    def __init__(self, coefficients: Array) -> None:
        self._cubics = coefficients.reshape(-1, 4)
        # The norm up to which the first term of each later cubic is negligible.
        powers = np.arange(4, len(coefficients), 4)
        self._reaches = (_TRUNCATION / np.abs(coefficients[powers])) ** (1 / powers)

    def __call__(self, matrices: Array, reach: float) -> Array:
        """Return the sums at matrices whose norms are at most ``reach``."""
        if matrices.size > _AT_ONCE and len(matrices) > 1:
            parts = chunks(len(matrices), matrices[0].size, _AT_ONCE)
            return np.concatenate([self(matrices[part], reach) for part in parts])
        highest, *lower = self._cubics[self._reaches.searchsorted(reach) :: -1]
        powers = np.empty((4, *matrices.shape))
        powers[0], powers[1] = _identity(matrices.shape[-1]), matrices
        np.matmul(matrices, matrices, out=powers[2])
        np.matmul(powers[2], matrices, out=powers[3])
        rows = powers.reshape(4, -1)
        total = highest.dot(rows).reshape(matrices.shape)
        if not lower:
            return total
        fourth = powers[2] @ powers[2]
        for cubic in lower:
            total = total @ fourth
            total += cubic.dot(rows).reshape(matrices.shape)
        return total


_identity = cache(np.eye)

# Enough terms to reach the truncation at those radii, in whole groups of four.
_exp_series = _Series(1 / factorial(np.arange(20)))
_log_series = _Series(np.array([0.0] + [-((-1) ** n) / n for n in range(1, 48)]))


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


def exponential(matrices: Array) -> Array:
    """Return the matrix exponentials, by scaling and squaring."""
    norms = frobenius_norms(matrices)
    if (reach := norms.max(initial=0.0)) <= _EXP_RADIUS:
        return _exp_series(matrices, reach)
    halvings = np.maximum(np.frexp(norms / _EXP_RADIUS)[1], 0)
    halved = matrices * 0.5 ** halvings[:, None, None]
    result = _exp_series(halved, _EXP_RADIUS)
    for done in range(halvings.max()):
        rest = halvings > done
        result[rest] = result[rest] @ result[rest]
    return result


def spectral_bounds(symmetric: Array) -> Array:
    """Return upper bounds on the moduli of the eigenvalues, close unless all are small."""
    norms = frobenius_norms(symmetric)
    if norms.max(initial=0.0) < SERIES_RADIUS / 4:
        return norms
    squares = symmetric @ symmetric
    return frobenius_norms(squares @ squares) ** 0.25


def log_near_identity(excess: Array, bounds: Array) -> Array:
    """Return the logarithms of ``I + excess``, given `spectral_bounds` in the radius."""
    return _log_series(excess, bounds.max(initial=0.0))


def logarithmic_means(logs: Array) -> Array:
    """Return ``(a - b) / (log a - log b)`` for all pairs of eigenvalues, given as logs."""
    half_gaps = np.maximum(np.abs(logs[:, :, None] - logs[:, None]) / 2, 1e-100)
    roots = np.exp(logs / 2)
    return roots[:, :, None] * roots[:, None] * (np.sinh(half_gaps) / half_gaps)


def scaled_in_axes(matrices: Array, axes: Array, factors: Array) -> Array:
    """Multiply Hermitian matrices entry by entry, in the coordinates of unitary axes."""
    adjoints = transposed(axes).conj()
    scaled = axes @ (adjoints @ matrices @ axes * factors) @ adjoints
    return (scaled + transposed(scaled).conj()) / 2


class MatrixLog(SymMatrixLog):
    """geomstats' diffeomorphism, with differentials that are accurate everywhere."""

    @classmethod
    def tangent(
        cls, tangent_vec: Tensor, base_point: Tensor, image_point: Tensor
    ) -> Tensor:
        """Return the rates of change of the logarithms."""
        logs, axes = np.linalg.eigh(to_numpy(image_point))
        factors = 1 / logarithmic_means(logs)
        return to_backend(scaled_in_axes(to_numpy(tangent_vec), axes, factors))

    @classmethod
    def inverse_tangent(
        cls, image_tangent_vec: Tensor, image_point: Tensor, base_point: Tensor
    ) -> Tensor:
        """Undo `tangent`."""
        logs, axes = np.linalg.eigh(to_numpy(image_point))
        factors = logarithmic_means(logs)
        return to_backend(scaled_in_axes(to_numpy(image_tangent_vec), axes, factors))
