"""Noise that replicates share, and variances that depend on the covariates.

Replicates are rows of one subject at one time. Their noise has the intraclass correlation
``rho``, so that ``m`` of them count as ``m / (1 + (m - 1) rho)`` rows (Kish's design
effect). The variances of a subject's deviation and of its noise are log-linear in its
covariates (Harvey 1976), as far as the data show it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from geomstats_splines._base.typing import Array

FIRST_CORRELATION = 0.5
"""It also serves a new subject's replicates, if the study had none."""
_MOST_CORRELATION = 0.999
"""Exact copies have a correlation of 1, at which their covariance has no inverse."""

_SLOPE_PRIOR = 3.0
"""The prior deviation of a log variance over a covariate's range: a factor of 20."""
_LEAST_Z = 2.0
"""A slope within so many standard errors of 0 counts as 0; larger ones grow from there."""
_STUDENT = 1.25
"""A variance times ``exp(1.25 v)``, where v is the sampling variance of its logarithm,
widens a 95% band as Student's t does."""
_MOST_LOG_FACTOR = 7.0
"""Bounds the factors, about 1,000 either way, where covariates are extrapolated."""
_SCORING_STEPS = 8


def visit_numbers(times: Array, subjects: Array) -> Array:
    """Return a number for each row, which replicates share."""
    return pd.factorize(subjects + 1j * times)[0]


class Replicates:
    """Makes the noise of rows white: of variance 1, and independent.

    Attributes
    ----------
    freedom : array, shape=[n]
        What each row counts in the estimates of the variances.
    """

    def __init__(self, visits: Array, weights: Array, correlation: float) -> None:
        self._correlation, self._roots = correlation, np.sqrt(weights)[:, None]
        self._rows, self._visits = len(visits), visits.max() + 1
        counts = np.bincount(visits)[visits]
        self._mean_factors = (1 + (counts[:, None] - 1) * correlation) ** -0.5
        units = np.sqrt(weights / np.bincount(visits, weights)[visits].clip(1e-300))
        self._units = csr_array((units, (np.arange(len(visits)), visits)))
        self.freedom = (1 + (counts - 1) * (1 - correlation) ** 2) / counts

    def _scaled(self, rows: Array, mean_factors: Array | float, factor: float) -> Array:
        """Multiply each visit's mean by its factor, and the contrasts by theirs."""
        if self._visits == self._rows:
            return rows
        means = self._units @ (self._units.T @ rows)
        return mean_factors * means + factor * (rows - means)

    def whitened(self, rows: Array) -> Array:
        """Return rows whose noise is white."""
        factor = (1 - self._correlation) ** -0.5
        return self._scaled(self._roots * rows, self._mean_factors, factor)

    def transposed(self, white: Array) -> Array:
        """Apply the transpose of `whitened`."""
        factor = (1 - self._correlation) ** -0.5
        return self._roots * self._scaled(white, self._mean_factors, factor)

    def pooled(self, white: Array) -> Array:
        """Return white rows as they count in the estimates of the variances.

        The more replicates share, the less their differences say of a visit's noise.
        """
        return self._scaled(white, 1.0, 1 - self._correlation)

    def correlation(self, residuals: Array, dim: float, fitted: float) -> float:
        """Return the intraclass correlation, by analysis of variance of white residuals.

        The fit has taken ``fitted`` degrees of freedom from each of ``dim`` directions.
        """
        if self._visits == self._rows:
            return self._correlation
        contrasts = self._scaled(residuals, 0.0, np.sqrt(1 - self._correlation))
        within = np.sum(contrasts**2) / (dim * (self._rows - self._visits))
        count = self._rows / self._visits
        means = self._scaled(residuals, np.sqrt(1 + (count - 1) * self._correlation), 0.0)
        between = np.sum(means**2) / (dim * max(self._visits - fitted, 1))
        shared = max(between - within, 0.0) / count
        return float(min(shared / (shared + within), _MOST_CORRELATION))


@dataclass(frozen=True)
class VarianceFunction:
    """A factor on a variance, whose logarithm is linear in the covariates."""

    slopes: Array
    errors: Array
    """The covariance of the slopes."""

    @classmethod
    def constant(cls, count: int) -> "VarianceFunction":
        """Return the factor 1, for so many columns of covariates."""
        return cls(np.zeros(count), np.zeros((count, count)))

    def __call__(self, covariates: Array) -> Array:
        """Return a factor for each row, which allows for the error of the slopes."""
        unsure = np.sum(covariates @ self.errors * covariates, axis=1)
        logs = covariates @ self.slopes + _STUDENT * unsure
        return np.exp(logs.clip(-_MOST_LOG_FACTOR, _MOST_LOG_FACTOR))

    def updated(
        self, covariates: Array, squares: Array, freedom: Array
    ) -> "VarianceFunction":
        """Return the function that gamma regression finds.

        ``squares`` are each subject's sum of squares in the present units, and ``freedom``
        their degrees of freedom.
        """
        if not (self.slopes.size and squares.any()):
            return self
        freedom = freedom.clip(1e-9)
        variances = self(covariates) * squares / freedom
        variances /= np.average(variances, weights=freedom)
        design = np.c_[np.ones(len(covariates)), covariates]
        prior = np.r_[1e-9, np.full(len(self.slopes), _SLOPE_PRIOR**-2)]
        errors = np.linalg.inv(design.T * (freedom / 2) @ design + np.diag(prior))
        found = np.zeros(len(prior))
        for _ in range(_SCORING_STEPS):
            misses = variances / np.exp(design @ found) - 1
            step = errors @ (design.T @ (freedom / 2 * misses) - prior * found)
            found += step / max(np.abs(step).max(), 1)
        # Subjects also differ in variance for reasons that no covariate tells.
        dispersion = np.sum(freedom / 2 * misses**2) / max(len(design) - len(found), 1)
        slopes, errors = found[1:], errors[1:, 1:] * max(dispersion, 1)
        z = np.abs(slopes) / np.sqrt(np.diag(errors))
        kept = 1 - (_LEAST_Z / z.clip(_LEAST_Z)) ** 4
        return VarianceFunction(kept * slopes, np.outer(kept, kept) * errors)
