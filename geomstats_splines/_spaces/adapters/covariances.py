"""Sample covariances as observations of a curve of positive definite matrices.

A sample covariance S of a zero-mean Gaussian signal with covariance P has the Wishart
log-likelihood ``-(log det P + trace(P^-1 S)) / 2`` for each sample. Up to a constant, the
affine-invariant metric is its Fisher information, and ``S - P`` its gradient in that
metric. So a spline that unwraps ``S - P`` in place of ``log_P(S)`` does Fisher scoring, as
in a generalised additive model. That residual has mean zero for a window of any length,
whether or not the signal is Gaussian, and S may be singular.

A signal may lack some directions altogether, as average-referenced EEG does. So matrices
are held as ``Q`` in ``B Q B.T``, where the columns of B span the signal's range.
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
from geomstats_splines._spaces.adapters.spd import AffineMatrices, cholesky_roots
from geomstats_splines._spaces.geometry import Geometry, Observations
from geomstats_splines._spaces.matrices import (
    congruent,
    entries,
    frobenius_norms,
    spectral,
    symmetric_part,
)
from geomstats_splines._spaces.membership import ROUNDING, hermitian_parts
from geomstats_splines._spaces.registry import fast_path

_RIDGE = 1e-9
"""The share of its mean variance that keeps a moving average positive definite."""

_SINGULAR = 1e-5
"""Eigenvalues below this share of a window's largest are taken for rounding."""

_NEVER = 1e-6
"""Samples that are less likely than this are clipped. One of a thousand times the variance
would otherwise rule the choice of smoothing, which goes by squared residuals."""

_MEDIAN_WINDOW = 11
"""The rows whose median the start takes for the level: a spike has up to half as many."""

_LONE = 2
"""So few samples cannot show that the variance has changed."""

_SAMPLES_FOR_A_DF = 5
"""For each channel. With about 2, a curve through singular windows collapses on to them,
and cross-validation then rewards it. In simulations of 20 to 240 samples, 3 was safe and 5
a little more accurate."""


def log_likelihoods(samples: Array, covariances: Array) -> Array:
    """Return the mean Gaussian log-density of each window's samples."""
    traces = np.einsum("nii->n", np.linalg.solve(covariances, samples))
    log_determinants = np.linalg.slogdet(2 * np.pi * covariances)[1]
    return -(log_determinants + traces) / 2


def _neighbour_sums(values: Array, width: float) -> Array:
    """Add up the other rows, with weights that decay exponentially over ``width`` rows."""
    decay = np.exp(-1 / width)
    before = lfilter([0, decay], [1, -decay], values, axis=0)
    after = lfilter([0, decay], [1, -decay], values[::-1], axis=0)[::-1]
    return before + after


def _ridged(matrices: Array) -> Array:
    variances = np.einsum("nii->ni", matrices).mean(axis=1)[:, None, None]
    return matrices + _RIDGE * (variances + _RIDGE) * np.eye(matrices.shape[1])


def _moving_average(samples: Array, weights: Array) -> Array:
    """Return the moving average whose width has the best leave-one-out likelihood."""
    shares = (weights / weights.mean())[:, None, None]
    weighted = shares * samples

    def likelihood(width: float) -> float:
        others = _neighbour_sums(weighted, width) / _neighbour_sums(shares, width)
        return float(weights @ log_likelihoods(samples, _ridged(others)))

    width = max(len(samples) / 2.0 ** np.arange(np.log2(len(samples)) + 1), key=likelihood)
    sums, totals = (own + _neighbour_sums(own, width) for own in (weighted, shares))
    return _ridged(sums / totals)


class SampleCovariances(Observations):
    """Noisy and perhaps singular matrices, whose expectation is the curve."""

    is_skewed = True

    @property
    def _matrices(self) -> Array:
        size = round(self.points.shape[1] ** 0.5)
        return self.points.reshape(-1, size, size)

    @cached_property
    def most_df(self) -> float:
        """Singular windows hold as many samples as their rank, which bounds the df."""
        values = np.linalg.eigvalsh(self._matrices)
        ranks, size = np.sum(values > _SINGULAR * values[:, -1:], axis=1), values.shape[1]
        if np.median(ranks) == size:
            return np.inf
        return float(ranks.sum() / (_SAMPLES_FOR_A_DF * size))

    @property
    def most_power(self) -> float:
        """The relative power that a Gaussian signal all but never exceeds.

        It is Laurent and Massart's bound on the chi-squared law of a single sample.
        """
        tail = -np.log(_NEVER) / self._matrices.shape[1]
        return float(1 + 2 * np.sqrt(tail) + 2 * tail)

    def relative_powers(self, base: Array) -> Array:
        """Return each window's mean variance, once it is whitened by its base point."""
        samples = self._matrices
        whiteners = cholesky_roots(base.reshape(samples.shape))[1]
        return np.einsum("nij,nij->n", whiteners @ samples, whiteners) / samples.shape[1]

    @cached_property
    def _lone_spikes(self) -> Array:
        """The factors by which one or two samples in a row exceed those around them.

        They are 1 but for gross spikes. An adaptive curve would rise to meet those, and so
        undo their clipping.
        """
        traces = np.einsum("nii->n", self._matrices)
        if np.isinf(self.most_df):  # A whole window of high power is a real burst.
            return np.ones(len(traces))
        level = rank_filter(traces, -1 - _LONE, _MEDIAN_WINDOW, mode="mirror")
        ratios = np.divide(traces, level, out=np.ones(len(level)), where=level > 0)
        kept = robust_weight(ratios, self.most_power, 2 * self.most_power)
        return np.maximum(ratios, 1.0) ** (1 - kept)

    def logs(self, base: Array) -> Array:
        """Return the working residuals of Fisher scoring, with spikes clipped."""
        excesses = np.maximum(
            self.relative_powers(base) / self.most_power, self._lone_spikes
        )
        return self.points / excesses[:, None] - base

    def guessed(self, closed: bool) -> Array:
        """Return a moving average to start from, with spikes clipped here too."""
        traces = np.einsum("nii->n", self._matrices)
        most = self.most_power * median_filter(traces, _MEDIAN_WINDOW, mode="mirror")
        excesses = np.divide(traces, most, out=np.ones(len(most)), where=most > 0)
        clipped = self._matrices / np.maximum(excesses, 1.0)[:, None, None]
        return entries(_moving_average(clipped, self.weights))

    def whole(self, fit: Array) -> Array:
        """Return the fit, since a sample covariance need not be a point of the space."""
        return fit


class SubspaceMatrices(AffineMatrices):
    """The affine-invariant metric on covariances that share one range."""

    def __init__(self, basis: Array) -> None:
        super().__init__(basis.shape[1])
        self.shape = len(basis), len(basis)
        # Channels may be in any units, so each is scaled to a variance of about 1.
        lengths = np.linalg.norm(basis, axis=1)
        self._scales = np.where(lengths > 0, lengths, lengths.max())
        self._basis, self._inverse = basis, np.linalg.pinv(basis / self._scales[:, None])

    def suited_to(self, points: Array, rows: Array) -> Geometry:
        """Return itself: the basis has already taken out the units."""
        return self

    def import_vectors(self, vectors: Array, base: Array | None = None) -> Array:
        """Express symmetric matrices in the basis."""
        scaled = vectors / self._scales[:, None] / self._scales
        return entries(symmetric_part(congruent(self._inverse, scaled)))

    def export(self, points: Array) -> Array:
        """Return matrices of the user's channels."""
        return symmetric_part(congruent(self._basis, self.matrices(points)))

    def _in_range(self, points: Array, rows: Array | None) -> Array:
        """Express matrices in the basis, and refuse those that it cannot hold."""
        points = hermitian_parts(points, rows)
        reduced, scales = self.import_vectors(points), np.outer(self._scales, self._scales)
        lost = frobenius_norms((points - self.export(reduced)) / scales)
        refuse_rows(
            lost > 10 * ROUNDING * frobenius_norms(points / scales),
            rows,
            f"varies outside the {self.n} directions of the signal that was fitted. Give "
            "all data the same reference, and remove the same components from all.",
        )
        return reduced

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Express covariances of full rank in the basis."""
        return super().import_points(self.matrices(self._in_range(points, rows)), rows)


class SampledMatrices(SubspaceMatrices):
    """The same space, where the user's rows are sample covariances."""

    def are_whole(self, points: Array) -> bool:
        """Return False, for every window."""
        return False

    def partly_seen(
        self, rows: Array, times: Array, weights: Array, points: Array
    ) -> SampleCovariances:
        """Return the windows as observations."""
        return SampleCovariances(self, rows, times, weights, self._in_range(points, rows))

    @rowwise
    def stride(self, vectors: Array, base: Array) -> Array:
        """Follow `exp` up to a factor of e, and let variances grow only linearly beyond.

        Where the curve is r times too low, the working residual is ``r - 1``, and `exp`
        would overshoot by far.
        """
        if self.norm(vectors, base).max(initial=0.0) <= 1:
            return self.exp(vectors, base)
        roots, whiteners = cholesky_roots(self.matrices(base))
        steps, axes = np.linalg.eigh(congruent(whiteners, self.matrices(vectors)))
        factors = np.exp(np.minimum(steps, 1.0)) * np.maximum(steps, 1.0)
        return entries(symmetric_part(spectral(roots @ axes, factors)))


def covariance_space(basis: Array, is_sampled: bool) -> Space:
    """Return the space of covariances in the span of the basis, shape=[c, rank].

    It is geomstats' own class with two more attributes, so its pickle names none of ours.
    """
    space = SPDMatrices(len(basis))
    space.signal_basis, space.is_sampled = basis, is_sampled
    return space


@fast_path(SPDMatrices)
def _covariances(space: Space, metric: Any) -> SubspaceMatrices | None:
    if not hasattr(space, "signal_basis"):
        return None
    return (SampledMatrices if space.is_sampled else SubspaceMatrices)(space.signal_basis)
