"""The logarithm of positive definite matrices, and its differential.

In a matrix's eigenvectors, the differential divides each entry by the logarithmic mean of
the two eigenvalues (the Daleckii-Krein formula). geomstats takes that mean as a ratio of
differences, which is wrong by any amount where two eigenvalues are equal to rounding.
"""

import numpy as np
from geomstats.geometry.spd_matrices import SymMatrixLog

from geomstats_splines._base.backend import to_backend, to_numpy
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._manifolds.matrices import transposed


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
