"""The covariance over time of a subject's random effect.

The kernel is that of a random intercept and slope, plus a Gaussian process with a squared
exponential covariance. With times s and t counted from the middle of the span::

    K(s, t) = a**2 + r a b (s + t) + b**2 s t + c**2 exp(-(s - t)**2 / (2 l**2))

A ``kernel`` is the array ``[log a, log b, log c, log l, arctanh r]``. With a period there
is no slope, and the lag is ``sin(pi (s - t)) / pi``. The kernel is interpolated in the
spline basis, so a random effect is a spline whose q coefficients have a covariance G.

In a direction whose variance ratio is ``gamma``, the visits of a subject have the
covariance ``I + gamma Z G Z'``, where Z holds the splines at its times. The eigenvectors of
``Z G Z'`` do not depend on the direction. They *rotate* the visits into at most q
independent rows, of variance ``1 + gamma d`` for an eigenvalue d. What is orthogonal to
those rows is noise alone. So no covariance matrix of visits is ever formed or inverted.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array

from geomstats_splines._base.checks import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._studies.mixed.basis import Basis
from geomstats_splines._studies.mixed.variance_components import VarianceComponents

LOG_STDS = slice(3)
"""Where a kernel holds log a, log b and log c."""
_LOG_PROCESS_STD, _LOG_LENGTH_SCALE, _ARCTANH_CORRELATION = 2, 3, 4

INITIAL_KERNEL = np.array([0.0, 0.0, -1.0, -1.0, 0.0])
"""The start of REML: an uncorrelated intercept and slope, and a smaller process."""

INTERCEPT_KERNEL = np.array([0.0, -np.inf, -np.inf, 0.0, 0.0])
"""A random intercept alone."""

MIN_LOG_STD, _MAX_LOG_STD = -8, 5
"""Bounds of the search for log a, log b and log c, the largest of which starts at 0."""

_MAX_ARCTANH_CORRELATION = 4
"""Keeps the correlation of intercept and slope within 0.9993 of 0, and so G regular."""

_MIN_LENGTH_SCALE = 0.05
"""The shortest length scale, as a share of the span. It is a judgement."""

_MAX_KERNEL_ROWS = 1500
"""Rotated rows from which the kernel is estimated. They give a variance to about 5%."""

_SEARCH_OPTIONS = {"maxiter": 8, "ftol": 1e-3, "eps": 1e-5}
"""The search stops after a few steps, or at a gain of 0.001 in the deviance, since the next
iteration of REML resumes it."""

_MIN_RESIDUAL_SHARE = 1e-14
"""Keeps the logarithm of the residual sum of squares finite on data without noise."""

_EIGENVALUE_ROUNDING = 1e-13
"""The share of a subject's largest eigenvalue below which another counts as 0."""


@dataclass(frozen=True)
class _KernelInterpolant:
    """The map from a kernel's parameters to G, the covariance of the coefficients."""

    closed: bool
    times: Array
    to_coefficients: Array
    """Takes values at the times to the coefficients of their spline, shape=[q, q]."""
    to_process_coefficients: Array
    """The same for the Gaussian process, which may be denied an intercept and a slope."""

    @classmethod
    def in_basis(cls, basis: Basis, has_fixed_df: bool) -> "_KernelInterpolant":
        """Return the map for a basis.

        If the user fixed the mean's degrees of freedom, the mean may be oversmoothed, and
        the process then takes up its bias. An intercept or a slope in the process would
        shift the mean in turn, so these are removed.
        """
        times = basis.interpolation_times()
        to_coefficients = np.linalg.inv(basis(times))
        is_kept = np.ones(basis.size, dtype=bool)
        if has_fixed_df:
            is_kept[: 1 if basis.closed else 2] = False
        return cls(basis.closed, times, to_coefficients, to_coefficients * is_kept[:, None])

    def covariance(self, kernel: Array) -> Array:
        """Return G, shape=[q, q]."""
        intercept_std, slope_std, process_std, length_scale = np.exp(kernel[:-1])
        correlation = np.tanh(kernel[_ARCTANH_CORRELATION])
        lags = self.times[:, None] - self.times
        if self.closed:
            lags = np.sin(np.pi * lags) / np.pi
            trend = np.zeros(len(self.times))
        else:
            trend = slope_std * (self.times - 0.5)

        line = intercept_std**2 + intercept_std * correlation * (trend[:, None] + trend)
        line += np.outer(trend, trend)
        line = self.to_coefficients @ line @ self.to_coefficients.T
        process = np.exp(-((lags / length_scale) ** 2) / 2)
        process = self.to_process_coefficients @ process @ self.to_process_coefficients.T
        return line + process_std**2 * process


class SubjectBlocks:
    """The diagonal blocks ``g_i Z G Z'`` of the visits' covariance, one for each subject.

    Parameters
    ----------
    basis : Basis
    design : array, shape=[n, q]
        Z: the splines at the visits. Like every array of visits here, it has been whitened
        for the weights and the replicates.
    subjects : array, shape=[n]
    kernel : array, shape=[5]
    variance_factors : array, shape=[n_subjects + 1]
        Each subject's ``g_i``.
    has_fixed_df : bool
        Whether the user fixed the smoothness of the mean.

    Attributes
    ----------
    covariance : array, shape=[q, q]
        G, the covariance of the coefficients of a random effect.
    eigenvalues : array, shape=[n_subjects + 1, k]
        The variance of the random effect in each rotated row, for a variance ratio of 1.
    cross_covariances : array, shape=[n_subjects + 1, k, q]
        The covariance of the rotated rows with the coefficients of the random effect.
    """

    def __init__(
        self,
        basis: Basis,
        design: Array,
        subjects: Array,
        kernel: Array,
        variance_factors: Array,
        has_fixed_df: bool,
    ) -> None:
        self._subjects = subjects
        self._interpolant = _KernelInterpolant.in_basis(basis, has_fixed_df)
        self._q, self._r = _qr_by_subject(design, subjects)
        self._q_transposed = self._q.T
        scales = np.sqrt(variance_factors)[:, None, None]
        self._r *= scales
        self.covariance = self._interpolant.covariance(kernel)
        self.eigenvalues, self._rotations = _diagonalise(self._r, self.covariance)
        self.cross_covariances = scales * self._rotations @ self._r @ self.covariance

    def _project(self, visits: Array) -> Array:
        """Return ``Q' visits`` for each subject, shape=[n_subjects + 1, k, n_columns]."""
        return (self._q_transposed @ visits).reshape(*self._r.shape[:2], -1)

    def rotate(self, visits: Array) -> Array:
        """Return each subject's independent rows, shape=[n_subjects + 1, k, n_columns]."""
        return self._rotations @ self._project(visits)

    def rotate_back(self, rotated: Array) -> Array:
        """Apply the transpose of `rotate`, to get visits of shape [n, n_columns]."""
        projected = self._rotations.swapaxes(1, 2) @ rotated
        return self._q @ projected.reshape(-1, rotated.shape[2])

    def covariance_power(self, visits: Array, ratios: Array | float, power: float) -> Array:
        """Multiply visits by a power of their covariance, given each column's ratio.

        The power -1/2 whitens them.
        """
        removed = 1 - (1 + self.eigenvalues[..., None] * ratios) ** power
        return visits - self.rotate_back(removed * self.rotate(visits))

    def estimate_kernel(
        self,
        start: Array,
        residuals: Array,
        row_df: Array,
        classes: Array,
        components: VarianceComponents,
    ) -> Array:
        """Return a kernel of higher likelihood, with the noise's scale profiled out.

        Parameters
        ----------
        start : array, shape=[5]
        residuals : array, shape=[n, n_columns]
            Scores that hold the random effects and the noise. Their squares are added up
            within each class.
        row_df : array, shape=[n]
            The degrees of freedom of each row.
        classes : array, shape=[n_columns]
        components : VarianceComponents
        """
        ratios, class_sizes = components.ratios, components.class_sizes
        in_class = np.eye(len(class_sizes))[classes]
        n_subjects = len(self._r) - 1

        # A large study is thinned to every so many subjects.
        stride = n_subjects * self._r.shape[1] // _MAX_KERNEL_ROWS + 1
        r = self._r[::stride]
        projected = self._project(residuals)[::stride]
        is_used = self._subjects % stride == 0
        total_squares = np.sum(residuals[is_used] ** 2)
        total_df = row_df[is_used].sum() * class_sizes.sum()

        def deviance(kernel: Array) -> float:
            eigenvalues, rotations = _diagonalise(r, self._interpolant.covariance(kernel))
            signal_to_noise = eigenvalues[..., None] * ratios
            shrinkage = signal_to_noise / (1 + signal_to_noise)
            explained = np.sum((rotations @ projected) ** 2 @ in_class * shrinkage)
            residual_share = (total_squares - explained) / (total_squares or 1)
            misfit = total_df * np.log(max(residual_share, _MIN_RESIDUAL_SHARE))
            log_determinant = np.sum(np.log1p(signal_to_noise) @ class_sizes)
            # Few visits cannot tell the process from noise. A weak prior favours noise.
            prior = np.log1p(np.exp(2 * kernel[_LOG_PROCESS_STD]) * np.median(ratios))
            return misfit + log_determinant + prior

        # Below half the mean gap between a subject's visits, the process is just noise.
        shortest = max(n_subjects / row_df.sum() / 2, _MIN_LENGTH_SCALE)
        bounds = np.empty((len(start), 2))
        bounds[LOG_STDS] = MIN_LOG_STD, _MAX_LOG_STD
        bounds[_LOG_LENGTH_SCALE] = np.log(shortest), 0
        bounds[_ARCTANH_CORRELATION] = -_MAX_ARCTANH_CORRELATION, _MAX_ARCTANH_CORRELATION
        start = start.clip(bounds[:, 0], bounds[:, 1])

        # With the deviance at 0 at the start, the optimiser's tolerance is absolute.
        at_start = deviance(start)
        result = minimize(
            lambda kernel: deviance(kernel) - at_start,
            start,
            bounds=bounds,
            options=_SEARCH_OPTIONS,
        )
        return result.x


def _qr_by_subject(design: Array, subjects: Array) -> tuple[csr_array, Array]:
    """Return the QR decomposition of each subject's rows of the design.

    Returns
    -------
    q : sparse array, shape=[n, (n_subjects + 1) * k]
        Block diagonal.
    r : array, shape=[n_subjects + 1, k, q]
        Padded with zeros for subjects with fewer than k visits.
    """
    n_visits, n_functions = design.shape
    counts = np.r_[np.bincount(subjects), 0]
    k = min(counts.max(), n_functions)
    check_size(len(counts), k * n_functions, "subjects", "Fit fewer, or a smoother curve.")

    q_rows = np.zeros((n_visits, k))
    r = np.zeros((len(counts), k, n_functions))
    order = np.argsort(subjects, kind="stable")
    # Subjects with the same number of visits are decomposed in one batch.
    for count in np.unique(counts[counts > 0]):
        rows = order[counts[subjects[order]] == count].reshape(-1, count)
        q_rows[rows, :count], r[counts == count, :count] = np.linalg.qr(design[rows])

    columns = (k * subjects[:, None] + np.arange(k)).ravel()
    row_starts = k * np.arange(n_visits + 1)
    q = csr_array((q_rows.ravel(), columns, row_starts), (n_visits, k * len(counts)))
    return q, r


def _diagonalise(r: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of each subject's ``R G R'``, and its eigenvectors as rows."""
    eigenvalues, eigenvectors = np.linalg.eigh(r @ covariance @ r.swapaxes(1, 2))
    is_positive = eigenvalues > _EIGENVALUE_ROUNDING * eigenvalues[:, -1:]
    return np.where(is_positive, eigenvalues, 0.0), eigenvectors.swapaxes(1, 2)
