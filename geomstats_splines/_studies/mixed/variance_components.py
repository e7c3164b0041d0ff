"""The variance components: how random effects and noise vary in the tangent space.

`VarianceComponents` holds the covariance A of the random effects and the covariance E of
the noise, through their canonical transformation::

    E = axes' axes,    A = axes' diag(ratios) axes

In many dimensions only the leading axes are kept. Both matrices are isotropic on the
remaining subspace, so that no array has the size of the dimension squared.

`Replicates` handles the rows of one subject at one time. Their noise has an intraclass
correlation ``rho``, so that m of them count as ``m / (1 + (m - 1) rho)`` independent rows
(the design effect of Kish, 1965).

`VarianceFunction` is a subject's factor ``exp(x' slopes)`` on A or on E, for covariates x
(multiplicative heteroscedasticity: Harvey, 1976).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import gammaln, softmax
from sklearn.utils.extmath import randomized_svd

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.noise import excess_eigenvalues

_MAX_LEADING_AXES = 32
"""Directions with variances of their own. The bound is a judgement, which limits cost."""

_MAX_PROBES = 128
"""Random directions that stand for the remainder. They give its standard errors to 6%."""

_MIN_EIGENVALUE_SHARE = 1e-15
"""Of the noise's largest eigenvalue. Smaller ones are rounding errors."""

_MIN_SIGNAL_TO_NOISE = 1e-3
"""Keeps variance ratios positive, since a multiplicative update could never leave 0."""

_PRIOR_DF_PER_ROW = np.geomspace(1e-3, 1e3, 25)
"""The strengths of the inverse Wishart prior that are averaged over, from none to total."""

_PRIOR_SCALE_STEPS = 30
"""Fixed-point iterations for the scale of that prior."""

_SPIKE_SHARE = 1 - 1e-12
"""The share of a spike that is not shrunk. It leaves every eigenvalue a positive rest."""


class Sample(NamedTuple):
    """Scores whose sums of squares estimate a covariance."""

    scores: Array
    """Shape=[n_rows, n_scores]."""
    df: Array
    """The degrees of freedom of those sums, shape=[n_classes]."""


@dataclass(frozen=True)
class VarianceComponents:
    """The covariances of the random effects and of the noise, in their joint eigenbasis.

    Each leading axis is a class of its own, and any remaining subspace is one more class.

    Attributes
    ----------
    axes : array, shape=[n_axes, dim]
        The leading directions, each as long as the noise's standard deviation along it.
    remainder_std : float
        The noise's standard deviation in all other directions.
    ratios : array, shape=[n_classes]
        The variance of the random effects over that of the noise.
    """

    axes: Array
    remainder_std: float
    ratios: Array

    @classmethod
    def initial(cls, residuals: Array, min_std: float) -> "VarianceComponents":
        """Return an isotropic start, in which half of the residuals' variance is noise."""
        n_rows, dim = residuals.shape
        std = max(float(np.sqrt(np.mean(residuals**2) / 2)), min_std)
        if dim <= _MAX_LEADING_AXES:
            return cls(std * np.eye(dim), std, np.ones(dim))
        _, _, axes = randomized_svd(
            residuals, min(_MAX_LEADING_AXES, n_rows), random_state=0
        )
        return cls(std * axes, std, np.ones(len(axes) + 1))

    @cached_property
    def class_sizes(self) -> Array:
        """The dimension of each class."""
        n_axes, dim = self.axes.shape
        return np.r_[np.ones(n_axes), dim - n_axes][: len(self.ratios)]

    @cached_property
    def classes(self) -> Array:
        """The class of each column of scores.

        The remainder has no basis of its own, so it takes ``dim`` columns.
        """
        n_axes, dim = self.axes.shape
        n_scores = n_axes + dim if n_axes < dim else n_axes
        return np.minimum(np.arange(n_scores), n_axes)

    @cached_property
    def _dual_axes(self) -> Array:
        return np.linalg.pinv(self.axes)

    def to_scores(self, coordinates: Array) -> Array:
        """Return rows of coordinates in the basis in which the noise is white."""
        leading = coordinates @ self._dual_axes
        if len(self.axes) == coordinates.shape[1]:
            return leading
        remainder = (coordinates - leading @ self.axes) / self.remainder_std
        return np.hstack([leading, remainder])

    def to_coordinates(self, scores: Array) -> Array:
        """Undo `to_scores`."""
        leading, remainder = np.split(scores, [len(self.axes)], axis=1)
        if not remainder.size:
            return leading @ self.axes
        return leading @ self.axes + self.remainder_std * remainder

    @cached_property
    def noise_root(self) -> tuple[Array, Array]:
        """Rows whose outer products add up to E, and the class of each.

        A remainder of many dimensions is represented by fewer, random directions.
        """
        n_axes, dim = self.axes.shape
        n_probes = min(dim - n_axes, _MAX_PROBES)
        probes = np.random.RandomState(0).standard_normal((dim, n_probes))
        orthonormal, _ = np.linalg.qr(np.hstack([self.axes.T, probes]))
        probes = orthonormal.T[n_axes:]
        probes *= self.remainder_std * np.sqrt((dim - n_axes) / max(n_probes, 1))
        classes = np.minimum(np.arange(n_axes + n_probes), n_axes)
        return np.vstack([self.axes, probes]), classes

    def updated(
        self, noise: Sample, effects: Sample | None, eigenvalues: Array, min_std: float
    ) -> "VarianceComponents":
        """Return new components: sums of squares over their degrees of freedom.

        Parameters
        ----------
        noise : Sample
            The conditional residuals.
        effects : Sample or None
            The standardised BLUPs. Without any, the ratios are 0.
        eigenvalues : array
            Those of `SubjectBlocks`.
        min_std : float
            A standard deviation below which noise is rounding error.
        """
        n_axes = len(self.axes)
        span, _ = np.linalg.qr(self.axes.T)
        axes_in_span = self.axes @ span

        # Diagonalise the new E, in an orthonormal basis of the leading subspace.
        leading, remainder = self._sample_covariance(noise)
        variances, noise_axes = self._eigen(
            axes_in_span.T @ leading @ axes_in_span, remainder * self.remainder_std**2
        )
        floor = max(min_std**2, _MIN_EIGENVALUE_SHARE * variances.max())
        variances = np.maximum(variances, floor)
        noise_df = float(np.median(noise.df))
        stds = np.sqrt(_shrink_eigenvalues(variances, self.class_sizes, noise_df))
        axes = (stds[:n_axes, None] * noise_axes) @ span.T
        if effects is None:
            return VarianceComponents(axes, float(stds[-1]), np.zeros(len(self.ratios)))

        # Diagonalise the new A, in the basis in which the new E is the identity.
        to_new_scores = axes_in_span @ noise_axes.T / stds[:n_axes]
        leading, remainder = self._sample_covariance(effects)
        remainder *= (self.remainder_std / stds[-1]) ** 2
        ratios, rotation = self._eigen(to_new_scores.T @ leading @ to_new_scores, remainder)
        ratios = self._shrink_ratios(ratios, eigenvalues)
        return VarianceComponents(rotation @ axes, float(stds[-1]), ratios)

    def _sample_covariance(self, sample: Sample) -> tuple[Array, float]:
        """Return the covariance of the leading scores, and the remainder's variance."""
        scaled = sample.scores / np.sqrt(sample.df)[self.classes]
        leading, remainder = np.split(scaled, [len(self.axes)], axis=1)
        return leading.T @ leading, float(np.sum(remainder**2) / self.class_sizes[-1])

    def _eigen(self, leading: Array, remainder: float) -> tuple[Array, Array]:
        """Return an eigenvalue for each class, and the leading eigenvectors as rows."""
        eigenvalues, eigenvectors = np.linalg.eigh(leading)
        return np.r_[eigenvalues, remainder][: len(self.ratios)], eigenvectors.T

    def _shrink_ratios(self, ratios: Array, eigenvalues: Array) -> Array:
        """Shrink estimated variance ratios towards each other.

        What has the distribution of a sample covariance is not that of the random effects,
        but that of a rotated row, which holds noise too. So that is what is shrunk.
        """
        shrinkage = 1 - 1 / (1 + eigenvalues * np.median(self.ratios))
        typical_eigenvalue = np.average(eigenvalues, weights=shrinkage)
        effective_rows = shrinkage.sum() ** 2 / np.sum(shrinkage**2)
        row_variances = 1 + typical_eigenvalue * ratios.clip(0)
        row_variances = _shrink_eigenvalues(row_variances, self.class_sizes, effective_rows)
        return (row_variances - 1).clip(_MIN_SIGNAL_TO_NOISE) / typical_eigenvalue


def _shrink_eigenvalues(eigenvalues: Array, multiplicities: Array, df: float) -> Array:
    """Shrink the eigenvalues of a sample covariance towards each other, keeping their sum.

    Spikes, which exceed the Marchenko-Pastur edge, are kept. The rest get an inverse
    Wishart prior about a multiple of the identity. Its scale is found by empirical Bayes,
    and its degrees of freedom are averaged over by their marginal likelihood. So directions
    in very different units are left alone.
    """
    dim = multiplicities.sum()
    trace = float(eigenvalues @ multiplicities)
    spikes = (
        _SPIKE_SHARE
        * excess_eigenvalues(eigenvalues, trace, dim, df)
        * (multiplicities == 1)
    )
    bulk = eigenvalues - spikes
    squares = df * bulk

    # From here on, arrays have a row for each value of the prior degrees of freedom.
    prior_df = dim + 1 + df * _PRIOR_DF_PER_ROW[:, None]
    geometric_mean = np.exp(np.log(bulk) @ multiplicities / dim)
    prior_squares = prior_df * geometric_mean
    for _ in range(_PRIOR_SCALE_STEPS):
        data_share = squares / (prior_squares + squares) @ multiplicities
        prior_share = prior_squares / (prior_squares + squares) @ multiplicities
        prior_squares = prior_squares * prior_df / df * (data_share / prior_share)[:, None]
    posterior_squares = prior_squares + squares

    shapes = (prior_df - np.arange(dim)) / 2
    log_evidence = np.sum(gammaln(shapes + df / 2) - gammaln(shapes), axis=1)
    log_terms = prior_df * np.log1p(squares / prior_squares)
    log_terms += df * np.log(posterior_squares)
    log_evidence -= log_terms @ (multiplicities / 2)

    weights = softmax(log_evidence) / (posterior_squares @ multiplicities)
    return spikes + weights @ posterior_squares * (bulk @ multiplicities)


INITIAL_CORRELATION = 0.5
"""Of replicates. It also serves for those of a new subject, if the study had none."""

_MAX_CORRELATION = 0.999
"""Exact copies have a correlation of 1, at which their covariance has no inverse."""


def number_occasions(times: Array, subjects: Array) -> Array:
    """Return a number for each row, which is the same for one subject at one time."""
    # A complex number holds the pair in a form that pandas hashes quickly.
    return pd.factorize(subjects + 1j * times)[0]


class Replicates:
    """The whitening of noise that has unequal weights, and is correlated in replicates.

    The rows of an occasion are split into their weighted mean and the contrasts from it.
    These are the two eigenspaces of a compound symmetric covariance.

    Parameters
    ----------
    occasions : array, shape=[n]
        From `number_occasions`.
    weights : array, shape=[n]
        The inverse variance of each row's noise.
    correlation : float
        The intraclass correlation.

    Attributes
    ----------
    row_df : array, shape=[n]
        The degrees of freedom that each row gives to the estimates of the variances.
    """

    def __init__(self, occasions: Array, weights: Array, correlation: float) -> None:
        self._correlation = correlation
        self._root_weights = np.sqrt(weights)[:, None]
        self._n_rows = len(occasions)
        self._n_occasions = occasions.max() + 1

        counts = np.bincount(occasions)[occasions]
        self._mean_whitener = (1 + (counts[:, None] - 1) * correlation) ** -0.5
        self._contrast_whitener = (1 - correlation) ** -0.5
        self.row_df = (1 + (counts - 1) * (1 - correlation) ** 2) / counts

        total_weights = np.bincount(occasions, weights)[occasions]
        entries = np.sqrt(weights / total_weights.clip(np.finfo(float).tiny))
        self._mean_basis = csr_array((entries, (np.arange(self._n_rows), occasions)))

    def _scale(
        self, rows: Array, mean_factor: Array | float, contrast_factor: float
    ) -> Array:
        """Multiply each occasion's mean by one factor, and its contrasts by another."""
        if self._n_occasions == self._n_rows:
            return rows
        means = self._mean_basis @ (self._mean_basis.T @ rows)
        return mean_factor * means + contrast_factor * (rows - means)

    def whiten(self, rows: Array) -> Array:
        """Return rows whose noise is independent, and of equal variance."""
        weighted = self._root_weights * rows
        return self._scale(weighted, self._mean_whitener, self._contrast_whitener)

    def whiten_transposed(self, rows: Array) -> Array:
        """Apply the transpose of `whiten`."""
        scaled = self._scale(rows, self._mean_whitener, self._contrast_whitener)
        return self._root_weights * scaled

    def downweight_contrasts(self, whitened: Array) -> Array:
        """Return whitened rows as they count in the estimates of the variances.

        The more replicates correlate, the less their differences say of a visit's noise.
        """
        return self._scale(whitened, 1.0, 1 - self._correlation)

    def estimate_correlation(self, residuals: Array, dim: float, model_df: float) -> float:
        """Return the intraclass correlation, by a one-way analysis of variance.

        The residuals are whitened. The fit has taken ``model_df`` degrees of freedom from
        each of ``dim`` directions.
        """
        if self._n_occasions == self._n_rows:
            return self._correlation
        contrasts = self._scale(residuals, 0.0, np.sqrt(1 - self._correlation))
        within = np.sum(contrasts**2) / (dim * (self._n_rows - self._n_occasions))
        mean_count = self._n_rows / self._n_occasions
        design_effect = 1 + (mean_count - 1) * self._correlation
        means = self._scale(residuals, np.sqrt(design_effect), 0.0)
        between = np.sum(means**2) / (dim * max(self._n_occasions - model_df, 1))
        common = max(between - within, 0.0) / mean_count
        return float(min(common / (common + within), _MAX_CORRELATION))


_SLOPE_PRIOR_STD = 3.0
"""Of the change in a log variance over a covariate's range. It is a factor of 20, which is
a judgement meant to be weak."""

_NEGLIGIBLE = 1e-9
"""Stands for 0 in degrees of freedom, and in the prior precision of the intercept."""

_THRESHOLD_Z = 2.0
"""A slope within this many standard errors of 0 is set to 0, as in a test at about 5%."""

_THRESHOLD_POWER = 4
"""A larger slope is multiplied by ``1 - (_THRESHOLD_Z / z) ** _THRESHOLD_POWER``, which is
continuous and soon close to 1. The power is a judgement."""

_STUDENT_INFLATION = 1.25
"""A variance times ``exp(1.25 v)``, where v is the sampling variance of its logarithm,
widens a 95% band about as Student's t does."""

_MAX_LOG_FACTOR = 7.0
"""Bounds the factors at about 1,000 either way, where covariates are extrapolated."""

_SCORING_STEPS = 8
"""Steps of Fisher scoring, each of which changes a coefficient by at most 1."""


@dataclass(frozen=True)
class VarianceFunction:
    """A factor on a variance, whose logarithm is linear in the covariates."""

    slopes: Array
    """Shape=[n_columns]."""
    covariance: Array
    """The sampling covariance of the slopes."""

    @classmethod
    def constant(cls, n_columns: int) -> "VarianceFunction":
        """Return the function that is 1 for all covariates."""
        return cls(np.zeros(n_columns), np.zeros((n_columns, n_columns)))

    def __call__(self, covariates: Array) -> Array:
        """Return a factor for each row, inflated for the sampling error of the slopes."""
        sampling_variances = np.sum(covariates @ self.covariance * covariates, axis=1)
        logs = covariates @ self.slopes + _STUDENT_INFLATION * sampling_variances
        return np.exp(logs.clip(-_MAX_LOG_FACTOR, _MAX_LOG_FACTOR))

    def updated(self, covariates: Array, squares: Array, df: Array) -> "VarianceFunction":
        """Return the function from a gamma regression of the subjects' variances.

        Parameters
        ----------
        covariates : array, shape=[n_subjects + 1, n_columns]
        squares, df : arrays, shape=[n_subjects + 1]
            Each subject's sum of squares over its present factor, and the degrees of
            freedom of that sum.
        """
        if not (self.slopes.size and squares.any()):
            return self
        df = df.clip(_NEGLIGIBLE)
        variances = self(covariates) * squares / df
        variances /= np.average(variances, weights=df)
        slopes, covariance = _gamma_regression(covariates, variances, df / 2)

        z = np.abs(slopes) / np.sqrt(np.diag(covariance))
        kept = 1 - (_THRESHOLD_Z / z.clip(_THRESHOLD_Z)) ** _THRESHOLD_POWER
        return VarianceFunction(kept * slopes, np.outer(kept, kept) * covariance)


def _gamma_regression(
    covariates: Array, responses: Array, shapes: Array
) -> tuple[Array, Array]:
    """Return the slopes of a gamma regression with a log link, and their covariance."""
    design = np.c_[np.ones(len(covariates)), covariates]
    n_rows, n_coefficients = design.shape
    prior_precisions = np.full(n_coefficients, _SLOPE_PRIOR_STD**-2)
    prior_precisions[0] = _NEGLIGIBLE
    covariance = np.linalg.inv(design.T * shapes @ design + np.diag(prior_precisions))

    coefficients = np.zeros(n_coefficients)
    for _ in range(_SCORING_STEPS):
        residuals = responses / np.exp(design @ coefficients) - 1
        gradient = design.T @ (shapes * residuals) - prior_precisions * coefficients
        step = covariance @ gradient
        coefficients += step / max(np.abs(step).max(), 1)

    # Pearson's overdispersion: subjects also differ in variance for unrecorded reasons.
    dispersion = np.sum(shapes * residuals**2) / max(n_rows - n_coefficients, 1)
    return coefficients[1:], covariance[1:, 1:] * max(dispersion, 1)
