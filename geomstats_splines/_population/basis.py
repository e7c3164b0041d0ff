"""Splines of time that are orthonormal, and in order of roughness.

This is Demmler and Reinsch's basis, in which a spline's penalty is diagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from geomstats_splines._base.typing import Array


@dataclass(frozen=True)
class Basis:
    """Functions of scaled time. Past the knots they are straight, or else periodic."""

    knots: Array
    degree: int
    closed: bool
    mixture: Array
    """The B-splines' coefficients, a column for each function."""
    roughness: Array
    """Each function's penalty: the integral of a squared derivative."""

    @classmethod
    def on(cls, knots: Array, order: int, closed: bool, penalised: bool) -> "Basis":
        """Return the splines in which this order of derivative is kept small."""
        degree = 2 * order - 1
        count = len(knots) + degree - 1
        mixture = np.eye(count - degree * closed)
        mixture = mixture[np.arange(count) % len(mixture)]
        raw = cls(knots, degree, closed, mixture, np.zeros(0))
        grid, root = raw.grid()
        turn = np.linalg.inv(np.linalg.qr(root * raw(grid), mode="r"))
        _, values, axes = np.linalg.svd(root * raw(grid, order) @ turn, full_matrices=False)
        turn, roughness, free = (
            turn @ axes[::-1].T,
            values[::-1] ** 2,
            1 if closed else order,
        )
        # Among the functions without a penalty, the constant comes first.
        slopes = root * raw(grid, 1) @ turn[:, :free]
        turn[:, :free] = turn[:, :free] @ np.linalg.eigh(slopes.T @ slopes)[1]
        roughness[:free] = 0
        return cls(knots, degree, closed, mixture @ turn, roughness * penalised)

    def __call__(self, times: Array, derivative: int = 0) -> Array:
        """Return the functions or their derivatives, shape=[n, n_functions]."""
        knots, degree = self.knots, self.degree
        if self.closed:
            padded = np.r_[knots[-degree - 1 : -1] - 1, knots, knots[1 : degree + 1] + 1]
            return BSpline(padded, self.mixture, degree)(times % 1.0, derivative)
        spline = BSpline(np.pad(knots, degree, "edge"), self.mixture, degree)
        inside = np.clip(times, knots[0], knots[-1])
        if derivative:
            is_straight = (inside != times) & (derivative > 1)
            return spline(inside, derivative) * ~is_straight[:, None]
        return spline(inside) + (times - inside)[:, None] * spline(inside, 1)

    def grid(self) -> tuple[Array, Array]:
        """Return Gauss's points for products of splines, and their weights' roots."""
        points, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        halves = np.diff(self.knots)[:, None] / 2
        times = self.knots[:-1, None] + halves * (1 + points)
        return times.ravel(), np.sqrt(halves * weights).reshape(-1, 1)

    def centres(self) -> Array:
        """Return a time for each function, at which values determine a spline."""
        if self.closed:
            return self.knots[:-1]
        padded = np.pad(self.knots, self.degree - 1, "edge")
        return np.convolve(padded, np.ones(self.degree) / self.degree, "valid")
