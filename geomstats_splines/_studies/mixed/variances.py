"""How subjects and noise vary in the tangent space.

In the joint eigenbasis of the two covariances the noise has variance 1, and each direction
is a model of its own. A space of many dimensions keeps a few leading directions, and treats
all the rest alike, so that nothing has the size of the dimension squared.

Noise that replicates share, and variances that depend on the covariates.

Replicates are rows of one subject at one time. Their noise has the intraclass correlation
``rho``, so that ``m`` of them count as ``m / (1 + (m - 1) rho)`` rows (Kish's design
effect). The variances of a subject's deviation and of its noise are log-linear in its
covariates (Harvey 1976), as far as the data show it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import gammaln, softmax
from sklearn.utils.extmath import randomized_svd

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.noise import excess

_MOST_LEADING = 32
_MOST_PROBES = 128
"""Random directions that stand for the rest. They give its standard errors to 6%."""


@dataclass(frozen=True)
class Directions:
    """A change of coordinates. There is a class for each axis, and one for the rest."""

    axes: Array
    """The leading directions, each as long as the noise's deviation, shape=[r, dim]."""
    rest: float
    """The noise's deviation in the other directions."""
    ratios: Array
    """For each class, the subjects' variance over the noise's."""

    @classmethod
    def alike(cls, flat: Array, least: float) -> "Directions":
        """Return a first guess: half of the variance is noise, in any direction."""
        dim, size = flat.shape[1], max(float(np.sqrt(np.mean(flat**2) / 2)), least)
        if dim <= _MOST_LEADING:
            return cls(size * np.eye(dim), size, np.ones(dim))
        axes = randomized_svd(flat, min(_MOST_LEADING, len(flat)), random_state=0)[2]
        return cls(size * axes, size, np.ones(len(axes) + 1))

    @cached_property
    def sizes(self) -> Array:
        """The dimension of each class."""
        rank, dim = self.axes.shape
        return np.r_[np.ones(rank), dim - rank][: len(self.ratios)]

    @cached_property
    def classes(self) -> Array:
        """The class of each column of scores. The rest keeps all ``dim`` coordinates."""
        rank, dim = self.axes.shape
        return np.minimum(np.arange(rank + dim * (rank < dim)), rank)

    @cached_property
    def _duals(self) -> Array:
        return np.linalg.pinv(self.axes)

    def scores(self, flat: Array) -> Array:
        """Return the coordinates in which the noise is white."""
        leading = flat @ self._duals
        if len(self.axes) == flat.shape[1]:
            return leading
        return np.hstack([leading, (flat - leading @ self.axes) / self.rest])

    def flat(self, scores: Array) -> Array:
        """Undo `scores`."""
        leading, rest = np.split(scores, [len(self.axes)], axis=1)
        return leading @ self.axes + (self.rest * rest if rest.size else 0)

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """Rows whose outer products add up to the noise's covariance, and their classes."""
        rank, dim = self.axes.shape
        count = min(dim - rank, _MOST_PROBES)
        probes = np.random.RandomState(0).standard_normal((dim, count))
        probes = np.linalg.qr(np.hstack([self.axes.T, probes]))[0].T[rank:]
        probes *= self.rest * np.sqrt((dim - rank) / max(count, 1))
        return np.vstack([self.axes, probes]), np.minimum(np.arange(rank + count), rank)

    def _covariance(self, rows: Array, freedom: Array) -> tuple[Array, float]:
        """Return that of the leading scores, and the variance of the rest."""
        leading, rest = np.split(rows / np.sqrt(freedom)[self.classes], [len(self.axes)], 1)
        return leading.T @ leading, float(np.sum(rest**2) / self.sizes[-1])

    def _spectrum(self, matrix: Array, rest: float) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(matrix)
        return np.r_[values, rest][: len(self.ratios)], vectors.T

    def updated(
        self,
        noise: tuple[Array, Array],
        own: tuple[Array, Array] | None,
        variances: Array,
        least: float,
    ) -> "Directions":
        """Return the directions that a fit shows, by MacKay's (1992) step towards REML.

        Parameters
        ----------
        noise, own
            The scores of the residuals and of the subjects' independent effects, each
            with the degrees of freedom of every class. Without effects, the ratios are 0.
        variances : array
            Of those effects, for a ratio of 1.
        least : float
            A deviation below which noise is rounding.
        """
        rank, unit = len(self.axes), np.linalg.qr(self.axes.T)[0]
        (matrix, rest), mixture = self._covariance(*noise), self.axes @ unit
        values, turn = self._spectrum(mixture.T @ matrix @ mixture, rest * self.rest**2)
        values = np.maximum(values, max(least**2, 1e-15 * values.max()))
        deviations = np.sqrt(_shrunk(values, self.sizes, float(np.median(noise[1]))))
        axes = (deviations[:rank, None] * turn) @ unit.T
        if own is None:
            return Directions(axes, float(deviations[-1]), np.zeros(len(self.ratios)))
        change = mixture @ turn.T / deviations[:rank]
        matrix, rest = self._covariance(*own)
        rest *= (self.rest / deviations[-1]) ** 2
        ratios, second = self._spectrum(change.T @ matrix @ change, rest)
        # What varies like a sample's covariance is an effect together with its noise.
        shares = 1 - 1 / (1 + variances * np.median(self.ratios))
        gain, count = (
            np.average(variances, weights=shares),
            shares.sum() ** 2 / np.sum(shares**2),
        )
        totals = _shrunk(1 + gain * ratios.clip(0), self.sizes, count)
        ratios = (totals - 1).clip(1e-3) / gain
        return Directions(second @ axes, float(deviations[-1]), ratios)


def _shrunk(values: Array, sizes: Array, count: float) -> Array:
    """Draw the eigenvalues of a covariance of ``count`` rows together, keeping their sum.

    What exceeds chance is kept. For the rest the prior is an inverse Wishart about a
    sphere. The data choose its size and its strength, so directions of quite unlike units
    are left alone.
    """
    dim = sizes.sum()
    kept = (1 - 1e-12) * excess(values, float(values @ sizes), dim, count) * (sizes == 1)
    values = values - kept
    squares = count * values
    strengths = dim + 1 + count * np.geomspace(1e-3, 1e3, 25)[:, None]
    added = strengths * np.exp(np.log(values) @ sizes / dim)
    for _ in range(30):
        seen, assumed = (part / (added + squares) @ sizes for part in (squares, added))
        added = added * strengths / count * (seen / assumed)[:, None]
    halves = (strengths - np.arange(dim)) / 2
    evidence = np.sum(gammaln(halves + count / 2) - gammaln(halves), axis=1)
    evidence -= (
        strengths * np.log1p(squares / added) + count * np.log(added + squares)
    ) @ (sizes / 2)
    shrunk = added + squares
    return kept + softmax(evidence) / (shrunk @ sizes) @ shrunk * (values @ sizes)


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
