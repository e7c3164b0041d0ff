"""Sample covariances as observations of a curve of positive definite matrices.

The sample covariance S of a zero-mean Gaussian signal with covariance P has the Wishart
log-likelihood, for each sample and up to a constant,

    -(log det P + trace(P^-1 S)) / 2.

Up to a factor, the affine-invariant metric is its Fisher information, and ``S - P`` is its
gradient in that metric. So a spline that unwraps the *working residual* ``S - P``, in place
of ``log_P(S)``, does Fisher scoring, as in a generalised additive model (Hastie and
Tibshirani 1990). That residual has mean zero for a window of any length, whether or not the
signal is Gaussian, and S may be singular.

A signal may lack some directions altogether, as average-referenced EEG does. So a matrix
``B Q B.T`` is held as Q, where the columns of the basis B span the signal's range.
"""

from functools import cached_property
from typing import Any

import numpy as np
from geomstats.geometry.spd_matrices import SPDMatrices
from scipy.ndimage import median_filter, rank_filter
from scipy.signal import lfilter

from geomstats_splines._base.arrays import rowwise
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._smoothing.robust import robust_weight
from geomstats_splines._spaces.adapters.spd import AffineMatrices, roots_and_whiteners
from geomstats_splines._spaces.geometry import Geometry, Observations
from geomstats_splines._spaces.matrices import (
    as_rows,
    congruence,
    frobenius_norms,
    from_spectrum,
    symmetric_part,
)
from geomstats_splines._spaces.membership import ROUNDING, hermitian_parts
from geomstats_splines._spaces.registry import fast_path

_SAMPLES_PER_DF = 5
"""The samples per channel that each degree of freedom of the curve requires.

With about 2, a curve through singular windows collapses on to them, and cross-validation
rewards that. In simulations of 20 to 240 samples, 3 was safe and 5 a little more accurate.
"""

# The remaining constants are judgements.

_CLIP_PROBABILITY = 1e-6
"""Samples whose power a Gaussian signal exceeds less often than this are clipped.

One sample of a thousand times the variance would otherwise dominate the choice of lambda,
which rests on squared residuals.
"""

_LEVEL_WINDOW = 11
"""The rows in the running median or quantile that gives the local level of the variance."""

_MAX_SPIKE_LENGTH = 2
"""So few samples in a row cannot show that the variance has changed."""

_RIDGE = 1e-9
"""The share of its mean variance that keeps a moving average positive definite."""

_RANK_TOLERANCE = 1e-5
"""Eigenvalues below this share of a window's largest are taken for rounding errors."""

_RANGE_TOLERANCE = 10 * ROUNDING
"""The share of a matrix's norm that may lie outside the signal's range."""


def log_likelihoods(samples: Array, covariances: Array) -> Array:
    """Return the mean Gaussian log-density of each window's samples, shape=[n]."""
    traces = np.einsum("nii->n", np.linalg.solve(covariances, samples))
    _, log_determinants = np.linalg.slogdet(2 * np.pi * covariances)
    return -(log_determinants + traces) / 2


class SampleCovariances(Observations):
    """Noisy and perhaps singular matrices, whose expectation is the curve."""

    is_skewed = True

    @property
    def _matrices(self) -> Array:
        size = round(self.points.shape[1] ** 0.5)
        return self.points.reshape(-1, size, size)

    @cached_property
    def max_df(self) -> float:
        """The bound on the degrees of freedom, if the typical window is singular.

        Such a window holds as many samples as its rank.
        """
        values = np.linalg.eigvalsh(self._matrices)
        n_channels = values.shape[1]
        ranks = np.sum(values > _RANK_TOLERANCE * values[:, -1:], axis=1)
        if np.median(ranks) == n_channels:
            return np.inf
        return float(ranks.sum() / (_SAMPLES_PER_DF * n_channels))

    @property
    def max_power(self) -> float:
        """The relative power at which a window is clipped.

        For one Gaussian sample in c channels, it is chi-squared(c) / c. That exceeds
        ``1 + 2 sqrt(x / c) + 2 x / c`` with a probability of at most ``exp(-x)`` (Laurent
        and Massart 2000).
        """
        tail = -np.log(_CLIP_PROBABILITY) / self._matrices.shape[1]
        return float(1 + 2 * np.sqrt(tail) + 2 * tail)

    def relative_powers(self, base: Array) -> Array:
        """Return ``trace(P^-1 S) / c`` for each window S and its base point P."""
        samples = self._matrices
        _, whiteners = roots_and_whiteners(base.reshape(samples.shape))
        return np.einsum("nij,nij->n", whiteners @ samples, whiteners) / samples.shape[1]

    @cached_property
    def _spike_divisors(self) -> Array:
        """The divisors that bring isolated spikes down to the level around them.

        An adaptive curve would rise to meet such a spike, and so undo its clipping. The
        divisor is 1 up to `max_power` times the level, and is complete from twice that.
        """
        traces = np.einsum("nii->n", self._matrices)
        if np.isinf(self.max_df):  # A whole window of high power is a real burst.
            return np.ones(len(traces))
        # The level is the largest trace nearby that a short spike cannot account for.
        level = rank_filter(traces, -1 - _MAX_SPIKE_LENGTH, _LEVEL_WINDOW, mode="mirror")
        ratios = _ratios(traces, level)
        weights = robust_weight(ratios, self.max_power, 2 * self.max_power)
        return np.maximum(ratios, 1.0) ** (1 - weights)

    def logs(self, base: Array) -> Array:
        """Return the working residuals ``S - P`` of Fisher scoring, with S clipped."""
        excess = self.relative_powers(base) / self.max_power
        divisors = np.maximum(excess, self._spike_divisors)
        return self.points / divisors[:, None] - base

    def initial_points(self, closed: bool) -> Array:
        """Return a moving average of the windows, clipped against their running median."""
        traces = np.einsum("nii->n", self._matrices)
        limits = self.max_power * median_filter(traces, _LEVEL_WINDOW, mode="mirror")
        divisors = np.maximum(_ratios(traces, limits), 1.0)
        clipped = self._matrices / divisors[:, None, None]
        return as_rows(_moving_average(clipped, self.weights))

    def whole(self, fit: Array) -> Array:
        """Return the fitted values, since a sample covariance may be singular."""
        return fit


def _ratios(values: Array, levels: Array) -> Array:
    """Divide values by their levels, with the result 1 where the level is 0."""
    return np.divide(values, levels, out=np.ones(len(levels)), where=levels > 0)


def _moving_average(samples: Array, weights: Array) -> Array:
    """Return an exponential moving average, which looks both ways in time.

    Its bandwidth is the one of n, n / 2, n / 4, ... with the best leave-one-out likelihood.
    """
    relative_weights = (weights / weights.mean())[:, None, None]
    weighted = relative_weights * samples

    def leave_one_out_likelihood(bandwidth: float) -> float:
        totals = _neighbour_sums(relative_weights, bandwidth)
        predictions = _neighbour_sums(weighted, bandwidth) / totals
        return float(weights @ log_likelihoods(samples, _with_ridge(predictions)))

    candidates = len(samples) / 2.0 ** np.arange(np.log2(len(samples)) + 1)
    bandwidth = max(candidates, key=leave_one_out_likelihood)
    sums = weighted + _neighbour_sums(weighted, bandwidth)
    totals = relative_weights + _neighbour_sums(relative_weights, bandwidth)
    return _with_ridge(sums / totals)


def _neighbour_sums(values: Array, bandwidth: float) -> Array:
    """Add up the other rows, with the weights ``exp(-lag / bandwidth)``."""
    decay = np.exp(-1 / bandwidth)
    before = lfilter([0, decay], [1, -decay], values, axis=0)
    after = lfilter([0, decay], [1, -decay], values[::-1], axis=0)[::-1]
    return before + after


def _with_ridge(matrices: Array) -> Array:
    """Add a small multiple of the identity, even to a matrix of zeros."""
    variances = np.einsum("nii->ni", matrices).mean(axis=1)[:, None, None]
    return matrices + _RIDGE * (variances + _RIDGE) * np.eye(matrices.shape[1])


class SubspaceMatrices(AffineMatrices):
    """The affine-invariant metric on covariances whose range is the span of a basis."""

    def __init__(self, basis: Array) -> None:
        n_channels, rank = basis.shape
        super().__init__(rank)
        self.shape = (n_channels, n_channels)
        self._basis = basis
        # Channels may be in any units, so each is scaled to a variance of about 1.
        deviations = np.linalg.norm(basis, axis=1)
        self._scales = np.where(deviations > 0, deviations, deviations.max())
        self._pseudo_inverse = np.linalg.pinv(basis / self._scales[:, None])

    def geometry_for(self, points: Array, rows: Array) -> Geometry:
        """Return this geometry: the basis has already removed the units."""
        return self

    def import_vectors(self, vectors: Array, base: Array | None = None) -> Array:
        """Express symmetric matrices in the basis."""
        scaled = vectors / self._scales[:, None] / self._scales
        return as_rows(symmetric_part(congruence(self._pseudo_inverse, scaled)))

    def export(self, points: Array) -> Array:
        """Return matrices in the user's channels."""
        return symmetric_part(congruence(self._basis, self.matrices(points)))

    def _in_basis(self, points: Array, rows: Array | None) -> Array:
        """Express matrices in the basis, and refuse those whose range is outside it."""
        points = hermitian_parts(points, rows)
        reduced = self.import_vectors(points)
        scales = np.outer(self._scales, self._scales)
        outside = frobenius_norms((points - self.export(reduced)) / scales)
        refuse_rows(
            outside > _RANGE_TOLERANCE * frobenius_norms(points / scales),
            rows,
            f"varies outside the {self.n} directions of the signal that was fitted. Give "
            "all data the same reference, and remove the same components from all.",
        )
        return reduced

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Express covariances in the basis, where they must be positive definite."""
        return super().import_points(self.matrices(self._in_basis(points, rows)), rows)


class SampledMatrices(SubspaceMatrices):
    """The same space, where the observations are sample covariances and not points."""

    def are_complete(self, points: Array) -> bool:
        """Return False, so that the fit calls `incomplete_observations`."""
        return False

    def incomplete_observations(
        self, rows: Array, times: Array, weights: Array, points: Array
    ) -> SampleCovariances:
        """Return the windows as observations."""
        return SampleCovariances(self, rows, times, weights, self._in_basis(points, rows))

    @rowwise
    def retract(self, vectors: Array, base: Array) -> Array:
        """Follow `exp` up to a factor of e, and let variances grow only linearly beyond.

        Where the curve is r times too low, the working residual is ``r - 1``, so `exp`
        would overshoot by far.
        """
        if self.norm(vectors, base).max(initial=0.0) <= 1:
            return self.exp(vectors, base)
        roots, whiteners = roots_and_whiteners(self.matrices(base))
        steps, axes = np.linalg.eigh(congruence(whiteners, self.matrices(vectors)))
        factors = np.exp(np.minimum(steps, 1.0)) * np.maximum(steps, 1.0)
        return as_rows(symmetric_part(from_spectrum(roots @ axes, factors)))


def covariance_space(basis: Array, is_sampled: bool) -> Space:
    """Return the space of covariances in the span of a basis, shape=[n_channels, rank].

    It is geomstats' own class with two more attributes, so its pickle names none of ours.
    With ``is_sampled``, observations on it are sample covariances.
    """
    space = SPDMatrices(len(basis))
    space.signal_basis = basis
    space.is_sampled = is_sampled
    return space


@fast_path(SPDMatrices)
def _covariances(space: Space, metric: Any) -> SubspaceMatrices | None:
    if not hasattr(space, "signal_basis"):
        return None
    if space.is_sampled:
        return SampledMatrices(space.signal_basis)
    return SubspaceMatrices(space.signal_basis)
