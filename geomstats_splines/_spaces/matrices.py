"""Functions of stacks of square matrices, shape=[n, size, size].

The exponential and the logarithm are summed as power series where they can be. The steps
and corrections of a fit are short, and near the identity a few matrix products cost far
less than an eigendecomposition.
"""

import math
from functools import cache

import numpy as np
from geomstats.geometry.spd_matrices import SymMatrixLog
from scipy.special import factorial

from geomstats_splines._base.arrays import chunks, to_backend, to_numpy
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._smoothing.series import squared_norms

LOG_SERIES_RADIUS = 0.5
"""The spectral norm up to which the logarithm's series costs less than eigenvalues."""

_EXP_SERIES_RADIUS = 1.0
"""The norm to which scaling and squaring reduces a matrix before it sums the series."""

_TRUNCATION = 1e-16
"""The size of the first term that a series leaves out: rounding error."""

_EXP_TERMS, _LOG_TERMS = 20, 48
"""The terms that reach that truncation at those radii, in whole groups of four."""

_SMALL_NORM = LOG_SERIES_RADIUS / 4
"""Below this Frobenius norm, the series is too short to repay a closer bound."""

_VALUES_AT_ONCE = 2**13
"""The numbers in a stack whose powers fit the processor's cache together."""

NEAR_ZERO = 1e-100
"""Stands in for 0 in a ratio such as ``sinh(x) / x``, which then takes its limit."""

TINY_SQUARE = 1e-300
"""Keeps a squared length from being 0 in a divisor, and changes no other."""

_identity = cache(np.eye)


def transposed(matrices: Array) -> Array:
    """Swap the last two axes."""
    return matrices.swapaxes(-1, -2)


def symmetric_part(matrices: Array) -> Array:
    """Return ``(M + M.T) / 2``."""
    total = matrices + transposed(matrices)
    total *= 0.5
    return total


def congruence(factors: Array, matrices: Array) -> Array:
    """Return ``F @ M @ F.T``."""
    return factors @ matrices @ transposed(factors)


def as_rows(matrices: Array) -> Array:
    """Flatten each matrix into one row. The stack may be empty."""
    return matrices.reshape(len(matrices), math.prod(matrices.shape[1:]))


def frobenius_norms(matrices: Array) -> Array:
    """Return the Frobenius norms, shape=[n]."""
    return np.sqrt(squared_norms(as_rows(matrices)))


def from_spectrum(axes: Array, values: Array) -> Array:
    """Return the symmetric matrices with these eigenvectors (columns) and eigenvalues."""
    return (axes * values[:, None]) @ transposed(axes)


def sinh_ratio(values: Array) -> Array:
    """Return ``sinh(x) / x`` for values that are not negative."""
    values = np.maximum(values, NEAR_ZERO)
    return np.sinh(values) / values


def half_gaps(values: Array) -> Array:
    """Return ``|a - b| / 2`` for all pairs in each row, shape=[n, size, size]."""
    return np.abs(values[:, :, None] - values[:, None]) / 2


class _PowerSeries:
    """A power series of matrices, summed to rounding error.

    It is evaluated as a polynomial in the fourth power, whose coefficients are cubics
    (Paterson and Stockmeyer 1973). That takes few matrix products and few numpy calls.
    """

    _GROUP = 4
    """The number of terms in a cubic."""

    def __init__(self, coefficients: Array) -> None:
        self._cubics = coefficients.reshape(-1, self._GROUP)
        leading_powers = np.arange(self._GROUP, len(coefficients), self._GROUP)
        leading = np.abs(coefficients[leading_powers])
        self._radii = (_TRUNCATION / leading) ** (1 / leading_powers)
        """For each cubic after the first, the norm up to which it is negligible."""

    def __call__(self, matrices: Array, max_norm: float) -> Array:
        """Return the sums at matrices whose spectral norms are at most ``max_norm``."""
        if matrices.size > _VALUES_AT_ONCE and len(matrices) > 1:
            parts = chunks(len(matrices), matrices[0].size, _VALUES_AT_ONCE)
            return np.concatenate([self(matrices[part], max_norm) for part in parts])
        last_needed = self._radii.searchsorted(max_norm)
        highest, *lower = self._cubics[last_needed::-1]

        powers = np.empty((self._GROUP, *matrices.shape))
        powers[0] = _identity(matrices.shape[-1])
        powers[1] = matrices
        np.matmul(matrices, matrices, out=powers[2])
        np.matmul(powers[2], matrices, out=powers[3])
        flat_powers = powers.reshape(self._GROUP, -1)

        total = highest.dot(flat_powers).reshape(matrices.shape)
        if not lower:
            return total
        fourth_power = powers[2] @ powers[2]
        for cubic in lower:  # Horner's rule.
            total = total @ fourth_power
            total += cubic.dot(flat_powers).reshape(matrices.shape)
        return total


_exp_series = _PowerSeries(1 / factorial(np.arange(_EXP_TERMS)))
_log1p_series = _PowerSeries(
    np.array([0.0] + [(-1) ** (power + 1) / power for power in range(1, _LOG_TERMS)])
)


def exponential(matrices: Array) -> Array:
    """Return the matrix exponentials, by scaling and squaring."""
    norms = frobenius_norms(matrices)
    max_norm = norms.max(initial=0.0)
    if max_norm <= _EXP_SERIES_RADIUS:
        return _exp_series(matrices, max_norm)
    _, binary_exponents = np.frexp(norms / _EXP_SERIES_RADIUS)
    halvings = np.maximum(binary_exponents, 0)
    result = _exp_series(matrices * 0.5 ** halvings[:, None, None], _EXP_SERIES_RADIUS)
    for squarings in range(halvings.max()):
        unfinished = halvings > squarings
        result[unfinished] = result[unfinished] @ result[unfinished]
    return result


def spectral_bounds(symmetric: Array) -> Array:
    """Return upper bounds on the spectral norms of symmetric matrices.

    The bound is the Frobenius norm if all are small, and else the closer ``|M^4|^(1/4)``.
    """
    norms = frobenius_norms(symmetric)
    if norms.max(initial=0.0) < _SMALL_NORM:
        return norms
    squares = symmetric @ symmetric
    return frobenius_norms(squares @ squares) ** 0.25


def log_near_identity(excess: Array, bounds: Array) -> Array:
    """Return ``log(I + excess)``, given `spectral_bounds` up to `LOG_SERIES_RADIUS`."""
    return _log1p_series(excess, bounds.max(initial=0.0))


def logarithmic_means(logs: Array) -> Array:
    """Return ``(a - b) / (log a - log b)`` for all pairs of eigenvalues, given as logs.

    It is computed as ``sqrt(a b) sinh(h) / h``, with h half the gap between the logs, which
    stays accurate where a and b are equal.
    """
    roots = np.exp(logs / 2)
    return roots[:, :, None] * roots[:, None] * sinh_ratio(half_gaps(logs))


def scale_in_eigenbasis(matrices: Array, axes: Array, factors: Array) -> Array:
    """Multiply Hermitian matrices entrywise by factors, in the unitary basis ``axes``."""
    adjoints = transposed(axes).conj()
    scaled = axes @ (adjoints @ matrices @ axes * factors) @ adjoints
    return (scaled + transposed(scaled).conj()) / 2


class MatrixLog(SymMatrixLog):
    """geomstats' matrix logarithm, with differentials that are accurate everywhere.

    In the eigenbasis of the base point, the differential divides each entry by the
    logarithmic mean of the two eigenvalues (the Daleckii-Krein formula). geomstats computes
    that mean as a ratio of differences, which fails where two eigenvalues are nearly equal.
    """

    @classmethod
    def tangent(
        cls, tangent_vec: Tensor, base_point: Tensor, image_point: Tensor
    ) -> Tensor:
        """Apply the differential of the logarithm."""
        logs, axes = np.linalg.eigh(to_numpy(image_point))
        factors = 1 / logarithmic_means(logs)
        return to_backend(scale_in_eigenbasis(to_numpy(tangent_vec), axes, factors))

    @classmethod
    def inverse_tangent(
        cls, image_tangent_vec: Tensor, image_point: Tensor, base_point: Tensor
    ) -> Tensor:
        """Apply the differential of the exponential."""
        logs, axes = np.linalg.eigh(to_numpy(image_point))
        factors = logarithmic_means(logs)
        return to_backend(scale_in_eigenbasis(to_numpy(image_tangent_vec), axes, factors))
