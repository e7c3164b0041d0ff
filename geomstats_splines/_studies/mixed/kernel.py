"""How a subject's deviation varies in time: a line, plus a smooth Gaussian process.

The five parameters are the logarithms of the deviations of level, slope and bends, that of
the bends' duration, and the inverse tanh of the correlation of level and slope.

Splines of time that are orthonormal, and in order of roughness.

This is Demmler and Reinsch's basis, in which a spline's penalty is diagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.sparse import csr_array

from geomstats_splines._base.checks import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._studies.mixed.variances import Directions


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


FIRST_KERNEL = np.array([0.0, 0.0, -1.0, -1.0, 0.0])
CONSTANT_KERNEL = np.array([0.0, -np.inf, -np.inf, 0.0, 0.0])

_MOST_ROWS = 1500
"""Of the subjects that choose the kernel. They give a variance to about 5%."""


class Blocks:
    """Each subject's visits, turned into at most ``k`` rows that are independent.

    What these rows leave of a subject's visits is noise alone. Arrays of visits have been
    whitened for their noise. One more subject, the last, has no visits. The kernel of each
    subject is multiplied by its entry of ``factors``.

    Attributes
    ----------
    covariance : array, shape=[q, q]
        The kernel, for the coefficients of the basis.
    variances : array, shape=[n_subjects + 1, k]
        Of the deviation in each row.
    loadings : array, shape=[n_subjects + 1, k, q]
        The covariance of the rows with the coefficients.
    """

    def __init__(
        self,
        basis: Basis,
        functions: Array,
        subjects: Array,
        kernel: Array,
        factors: Array,
        stiff: bool,
    ) -> None:
        self._closed, self._centres, self._subjects = (
            basis.closed,
            basis.centres(),
            subjects,
        )
        self._inverse = np.linalg.inv(basis(self._centres))
        # If the mean may be too stiff, bends have no level or slope that would shift it.
        kept = np.arange(len(self._inverse)) >= stiff * (2 - basis.closed)
        self._bending = self._inverse * kept[:, None]
        counts, size = np.r_[np.bincount(subjects), 0], functions.shape[1]
        k, order = min(counts.max(), size), np.argsort(subjects, kind="stable")
        check_size(len(counts), k * size, "subjects", "Fit fewer, or a smoother curve.")
        units, self._factors = (
            np.zeros((len(subjects), k)),
            np.zeros((len(counts), k, size)),
        )
        for count in np.unique(counts[counts > 0]):
            rows = order[counts[subjects[order]] == count].reshape(-1, count)
            units[rows, :count], self._factors[counts == count, :count] = np.linalg.qr(
                functions[rows]
            )
        places = (k * subjects[:, None] + np.arange(k)).ravel()
        self._spread = csr_array(
            (units.ravel(), places, k * np.arange(len(subjects) + 1)),
            (len(subjects), k * len(counts)),
        )
        self._gather = self._spread.T
        scales = np.sqrt(factors)[:, None, None]
        self._factors *= scales
        self.covariance = self._covariance(kernel)
        self.variances, self._turns = _independent(self._factors, self.covariance)
        self.loadings = scales * self._turns @ self._factors @ self.covariance

    def _covariance(self, kernel: Array) -> Array:
        times, (level, slope, bends, duration) = self._centres, np.exp(kernel[:4])
        lags, line = times[:, None] - times, slope * (times - 0.5) * (not self._closed)
        lags = np.sin(np.pi * lags) / np.pi if self._closed else lags
        curved = self._bending @ np.exp(-((lags / duration) ** 2) / 2) @ self._bending.T
        matrix = level**2 + level * np.tanh(kernel[4]) * (line[:, None] + line)
        matrix += np.outer(line, line)
        return self._inverse @ matrix @ self._inverse.T + bends**2 * curved

    def _gathered(self, visits: Array) -> Array:
        return (self._gather @ visits).reshape(*self._factors.shape[:2], -1)

    def rows(self, visits: Array) -> Array:
        """Return the independent rows, shape=[n_subjects + 1, k, ...]."""
        return self._turns @ self._gathered(visits)

    def visits(self, rows: Array) -> Array:
        """Return the visits that hold these rows, and nothing else."""
        return self._spread @ (self._turns.swapaxes(1, 2) @ rows).reshape(-1, rows.shape[2])

    def whitened(self, visits: Array, ratios: Array | float, power: float = -0.5) -> Array:
        """Multiply visits by a power of their covariance, given each column's ratio."""
        removed = 1 - (1 + self.variances[..., None] * ratios) ** power
        return visits - self.visits(removed * self.rows(visits))

    def best_kernel(
        self,
        start: Array,
        columns: Array,
        freedom: Array,
        classes: Array,
        directions: Directions,
    ) -> Array:
        """Return the kernel of greatest likelihood, whatever the size of the noise.

        The squares of the ``columns`` of scores add up within each class of directions.
        ``freedom`` tells what each of their rows counts.
        """
        ratios, sizes = directions.ratios, directions.sizes
        belongs = np.eye(len(sizes))[classes]
        step = self._factors[:-1, :, 0].size // _MOST_ROWS + 1
        factors, rows = self._factors[::step], self._gathered(columns)[::step]
        chosen = self._subjects % step == 0
        total, count = np.sum(columns[chosen] ** 2), freedom[chosen].sum() * sizes.sum()

        def deviance(kernel: Array) -> float:
            variances, turns = _independent(factors, self._covariance(kernel))
            gains = variances[..., None] * ratios
            left = total - np.sum((turns @ rows) ** 2 @ belongs * (gains / (1 + gains)))
            # Few visits cannot tell bends from noise. A weak prior then keeps the noise.
            prior = np.log1p(np.exp(2 * kernel[2]) * np.median(ratios))
            fit = count * np.log(max(left / (total or 1), 1e-14))
            return fit + np.sum(np.log1p(gains) @ sizes) + prior

        # Bends that last less than half the gap between a subject's visits are noise.
        briefest = max((len(self._factors) - 1) / freedom.sum() / 2, 0.05)
        bounds = [(-8, 5)] * 3 + [(np.log(briefest), 0), (-4, 4)]
        start = start.clip(*np.transpose(bounds))
        # The search stops at a gain of 0.001, or after a few steps: it will be resumed.
        offset, options = deviance(start), {"maxiter": 8, "ftol": 1e-3, "eps": 1e-5}
        return minimize(
            lambda kernel: deviance(kernel) - offset, start, bounds=bounds, options=options
        ).x


def _independent(factors: Array, covariance: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(factors @ covariance @ factors.swapaxes(1, 2))
    return np.where(values > 1e-13 * values[:, -1:], values, 0.0), vectors.swapaxes(1, 2)
