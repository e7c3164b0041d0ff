"""The Demmler-Reinsch basis of splines of time (Demmler and Reinsch, 1975).

Its functions ``phi`` are orthonormal, and make the roughness penalty of order m diagonal::

    integral phi_j phi_k         = 1 if j == k, and else 0
    integral phi_j^(m) phi_k^(m) = roughness[j] if j == k, and else 0

They are in order of roughness, so the first is the constant. Unless they are periodic, and
if m is at least 2, the second is a straight line.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from geomstats_splines._base.typing import Array


@dataclass(frozen=True)
class Basis:
    """Splines of scaled time. Beyond the knots they are straight, or else periodic.

    Attributes
    ----------
    knots : array, shape=[n_knots]
    degree : int
    closed : bool
        Whether the splines have the period 1.
    mixture : array, shape=[n_b_splines, q]
        The coefficients of the B-splines, with a column for each function.
    roughness : array, shape=[q]
        The penalty of each function. It is all 0 for regression splines.
    """

    knots: Array
    degree: int
    closed: bool
    mixture: Array
    roughness: Array

    @classmethod
    def demmler_reinsch(
        cls, knots: Array, order: int, closed: bool, penalised: bool
    ) -> "Basis":
        """Return the basis for a penalty on the derivative of this order."""
        degree = 2 * order - 1
        n_b_splines = len(knots) + degree - 1
        # In a periodic spline, the last B-splines repeat the coefficients of the first.
        n_functions = n_b_splines - degree if closed else n_b_splines
        mixture = np.eye(n_functions)[np.arange(n_b_splines) % n_functions]
        b_splines = cls(knots, degree, closed, mixture, np.zeros(0))
        nodes, root_weights = b_splines._quadrature()

        # Orthonormalise the B-splines, and then diagonalise their penalty.
        change = np.linalg.inv(np.linalg.qr(root_weights * b_splines(nodes), mode="r"))
        penalty_root = root_weights * b_splines(nodes, order) @ change
        _, singular_values, axes = np.linalg.svd(penalty_root, full_matrices=False)
        change = change @ axes[::-1].T
        roughness = singular_values[::-1] ** 2

        # Sort the null space of the penalty by slope, so that the constant comes first.
        n_free = 1 if closed else order
        slopes = root_weights * b_splines(nodes, 1) @ change[:, :n_free]
        _, by_slope = np.linalg.eigh(slopes.T @ slopes)
        change[:, :n_free] = change[:, :n_free] @ by_slope
        roughness[:n_free] = 0
        return cls(knots, degree, closed, mixture @ change, roughness * penalised)

    @property
    def size(self) -> int:
        """The number of functions, q."""
        return len(self.roughness)

    def __call__(self, times: Array, derivative: int = 0) -> Array:
        """Return the functions or their derivatives, shape=[n_times, q]."""
        knots, degree = self.knots, self.degree
        if self.closed:
            padded = np.r_[knots[-degree - 1 : -1] - 1, knots, knots[1 : degree + 1] + 1]
            return BSpline(padded, self.mixture, degree)(times % 1.0, derivative)
        spline = BSpline(np.pad(knots, degree, "edge"), self.mixture, degree)
        inside = np.clip(times, knots[0], knots[-1])
        if derivative:
            vanishes = (inside != times) & (derivative > 1)
            return spline(inside, derivative) * ~vanishes[:, None]
        return spline(inside) + (times - inside)[:, None] * spline(inside, 1)

    def _quadrature(self) -> tuple[Array, Array]:
        """Return Gauss-Legendre nodes, and the square roots of their weights as a column.

        The rule is exact for the product of any two of the splines.
        """
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        half_widths = np.diff(self.knots)[:, None] / 2
        times = self.knots[:-1, None] + half_widths * (1 + nodes)
        return times.ravel(), np.sqrt(half_widths * weights).reshape(-1, 1)

    def interpolation_times(self) -> Array:
        """Return q times at which the values of a spline determine it.

        They are the Greville abscissae or, for periodic splines, the knots.
        """
        if self.closed:
            return self.knots[:-1]
        padded = np.pad(self.knots, self.degree - 1, "edge")
        return np.convolve(padded, np.ones(self.degree) / self.degree, "valid")
