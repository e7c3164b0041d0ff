"""The posterior of the noise's autocorrelation, from the exact likelihood of short windows.

In a window of consecutive frames, each coordinate of the data is modelled as

    y_i = a + b t_i + f(t_i) + e_i / sqrt(w_i),

where e is AR(1) noise with the lag-1 autocorrelation rho, and f is a Gaussian process. The
line is removed by contrasts, as in REML, and the noise's variance is integrated out. So are
the amplitude and the length scale of f. All windows share rho, and nothing else. Thus a
pulse, a jump or a burst of noise spoils only its own windows, and uneven times and weights
need no approximation. The product of the windows' likelihoods is a composite likelihood
(Varin, Reid and Firth 2011).

The periodogram of `spectrum` sees more kinds of noise, and lower frequencies, so it chooses
lambda. This posterior is for the questions that need a measure of evidence: whether to
warn of autocorrelation, and how far to widen the bands for what cannot be excluded.

The sizes of the grids and of the windows are judgements of accuracy against cost. They were
compared on simulations of pulses, chirps and jumps at even and uneven times.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, softmax

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import ORDER, ObservedFrames, satterthwaite_df
from geomstats_splines._smoothing.spectrum import Spectrum

_STRONG_EVIDENCE = 10 / 11
"""Odds of 10 to 1, from which Jeffreys (1961) calls evidence strong. In simulations, odds
of 3 to 1 caught few more narrow bands, for as many more false alarms."""

_NEGLIGIBLE_CORRELATION = 0.2
"""Up to this rho, 95% bands for white noise still cover about 90%."""

_WINDOW_LENGTH = 28
"""The frames in a window, if a run has as many."""

_SHORTEST_WINDOW = 2 * ORDER
"""Shorter runs of frames say nothing about the autocorrelation."""

_MAX_WINDOWS = 12
"""They are spread evenly over the series. More hardly added power."""

_MAX_COORDINATES = 4
"""A window counts as at most this many independent coordinates. With more, the error of the
model of f would outweigh the sampling error."""

_MAX_FISHER_Z = 1.4
"""The largest z = arctanh(rho), for a rho of 0.89. Slower noise cannot be told from f."""

_COMPUTED_Z = np.linspace(0, _MAX_FISHER_Z, 5)
"""The log likelihood is computed at these values, and interpolated between them."""

_FISHER_Z = np.linspace(0, _MAX_FISHER_Z, 57)
"""The grid of the posterior."""

_PRIOR_OF_WHITE = 1 / 2
"""The prior probability of white noise: even odds, as in Jeffreys' tests. The rest is a
half-normal distribution of z, with the scale 1."""

_CAUCHY_SCALES = np.array([2.0, 5.0, 12.0])
"""The length scales, in frames, of a smooth f with the Cauchy covariance function. Its
spectrum falls exponentially, as that of a pulse or of a wave with harmonics does."""

_GAUSSIAN_SCALES = np.array([5.0, 12.0, 30.0])
"""Those of an f with the Gaussian covariance function, which is nearly band-limited."""

_SIGNAL_TO_NOISE = np.append(0.0, np.logspace(0, 12, 13))
"""The variance of f over the power of the noise at the Nyquist frequency."""

_ROUNDING = 1e-13
"""Changes under this share of the largest are rounding errors, and show no noise."""

_WINDOW_DIGITS = 6
"""Windows whose times and weights agree to this many digits share their matrices."""


class Autocorrelation(NamedTuple):
    """The posterior of the noise's lag-1 autocorrelation rho."""

    probabilities: Array
    """On the grid of Fisher's z."""

    @property
    def estimate(self) -> float:
        """The rho that has the posterior mean of z."""
        return float(np.tanh(self.probabilities @ _FISHER_Z))

    @property
    def _probability_that_it_matters(self) -> float:
        return float(self.probabilities[np.tanh(_FISHER_Z) > _NEGLIGIBLE_CORRELATION].sum())

    @property
    def is_evident(self) -> bool:
        """Whether there is strong evidence that rho is large enough to matter."""
        return self._probability_that_it_matters > _STRONG_EVIDENCE

    @property
    def is_refuted(self) -> bool:
        """Whether there is strong evidence that it is not."""
        return 1 - self._probability_that_it_matters > _STRONG_EVIDENCE

    def band_factor(
        self, inflation_for: Callable[[Spectrum], float], so_far: float
    ) -> float:
        """Return the factor on standard errors whose variance is inflated by ``so_far``.

        ``inflation_for`` gives the variance of a fit under noise of some spectrum, over
        that which a model of white noise would report. The posterior mean of its root is
        taken, so that the bands allow for what cannot be excluded. They never get narrower.
        """
        spectra = [Spectrum.of(rho) for rho in np.tanh(_COMPUTED_Z)]
        log_inflations = np.log([inflation_for(spectrum) for spectrum in spectra])
        factors = np.exp(np.interp(_FISHER_Z, _COMPUTED_Z, log_inflations) / 2)
        return max(float(self.probabilities @ factors / np.sqrt(so_far)), 1.0)


class _Windows(NamedTuple):
    """Stretches of consecutive observed frames of one channel each."""

    times: Array
    """In mean gaps since the window's start, shape=[n_windows, length]."""
    points: Array
    """Less the first, and scaled to at most 1; shape=[n_windows, length, m]."""
    weights: Array
    """With the mean 1 in each window, shape=[n_windows, length]."""
    overlap: float
    """The mean number of windows that a point lies in, and at least 1."""


def estimate_autocorrelation(
    times: Array, values: Array, weights: Array, runs: Array, is_wandering: bool
) -> Autocorrelation:
    """Return the posterior of the autocorrelation of flat data.

    Parameters
    ----------
    times : array, shape=[n]
        Increasing within each run.
    values : array, shape=[n, c, m]
    weights : array, shape=[n, c]
        Inversely proportional to the variances. A point of weight 0 is missing.
    runs : array of int, shape=[n]
        The run of each frame, increasing. No window spans two runs.
    is_wandering : bool
        Whether f may be as rough as a random walk.
    """
    windows = _choose_windows(times, values, weights, runs)
    if windows is None:
        return Autocorrelation(1.0 * (_FISHER_Z == 0))

    # The axes are [window, rho, covariance function, signal-to-noise ratio].
    by_model = _effective_coordinates(windows) * _log_likelihoods(windows, is_wandering)
    by_covariance = logsumexp(by_model, axis=3)

    # A smooth f has its own length scale in each window. A rough f is rough in all.
    n_smooth = len(_CAUCHY_SCALES) + len(_GAUSSIAN_SCALES)
    if_smooth = logsumexp(by_covariance[..., :n_smooth], axis=2, b=1 / n_smooth)
    by_kind = np.dstack([if_smooth, by_covariance[..., n_smooth:]])
    composite = by_kind.sum(axis=0) / windows.overlap
    log_likelihood = logsumexp(CubicSpline(_COMPUTED_Z, composite)(_FISHER_Z), axis=1)

    half_normal = softmax(-(_FISHER_Z[1:] ** 2) / 2)
    prior = np.append(_PRIOR_OF_WHITE, (1 - _PRIOR_OF_WHITE) * half_normal)
    return Autocorrelation(softmax(log_likelihood + np.log(prior)))


def _choose_windows(
    times: Array, values: Array, weights: Array, runs: Array
) -> _Windows | None:
    """Spread windows over the channels and the runs. At most, they overlap by half."""
    channels, frames = np.nonzero(weights.T)
    # A track is a run of one channel. The observed points are sorted by track and by time.
    ends_track = (np.diff(channels) != 0) | (np.diff(runs[frames]) != 0)
    tracks = np.append(0, np.cumsum(ends_track))
    track_lengths = np.bincount(tracks)
    length = min(_WINDOW_LENGTH, int(np.median(track_lengths[tracks])))
    if length < _SHORTEST_WINDOW:
        return None

    starts = np.flatnonzero(tracks[length - 1 :] == tracks[: len(tracks) - length + 1])
    n_points = track_lengths[track_lengths >= length].sum()
    count = min(int(np.ceil(2 * n_points / length)) - 1, len(starts), _MAX_WINDOWS)
    starts = starts[np.linspace(0, len(starts) - 1, count).round().astype(int)]
    members = starts[:, None] + np.arange(length)
    index = frames[members], channels[members]

    elapsed = times[index[0]] - times[index[0][:, :1]]
    mean_gap = np.diff(times)[np.diff(runs) == 0].mean()
    changes = values[index] - values[index][:, :1]
    return _Windows(
        times=elapsed / mean_gap,
        points=changes / (np.abs(changes).max() + TINY),
        weights=weights[index] / weights[index].mean(axis=1, keepdims=True),
        overlap=max(members.size / n_points, 1.0),
    )


def _effective_coordinates(windows: _Windows) -> float:
    """Return the number of independent coordinates that the noise's are worth."""
    times, points, weights = (each.swapaxes(0, 1) for each in windows[:3])
    nodes = np.indices(times.shape)[0]
    differences = ObservedFrames(nodes, times, points, weights).differences(ORDER)
    differences /= np.linalg.norm(differences, axis=(0, 2), keepdims=True) + _ROUNDING
    df = satterthwaite_df(differences.reshape(-1, points.shape[2]))
    return min(df, _MAX_COORDINATES)


def _log_likelihoods(windows: _Windows, is_wandering: bool) -> Array:
    """Return each window's restricted log likelihood of one coordinate, for every model.

    In the basis of `_diagonalise`, the data are independent, and have the variances
    ``sigma^2 (1 + signal-to-noise ratio * signal power)``.
    """
    designs = np.hstack([windows.times, np.log(windows.weights)]).round(_WINDOW_DIGITS)
    _, distinct, kinds = np.unique(designs, axis=0, return_index=True, return_inverse=True)
    matrices = _diagonalise(
        windows.times[distinct], windows.weights[distinct], is_wandering
    )
    bases, signal_powers, noise_log_determinants = (
        each[kinds.ravel()] for each in matrices
    )

    # To sum the squares over many coordinates, a root of their Gram matrix is enough.
    roots = np.linalg.qr(windows.points.swapaxes(1, 2))[1].swapaxes(1, 2)
    squares = np.sum((bases @ roots[:, None, None]) ** 2, axis=-1)

    variances = 1 + _SIGNAL_TO_NOISE[:, None] * signal_powers[..., None, :]
    sums_of_squares = np.sum(squares[..., None, :] / variances, axis=-1)
    log_determinants = np.log(variances).sum(axis=-1)
    log_determinants += noise_log_determinants[..., None, None]
    n_contrasts = squares.shape[-1]
    return -(log_determinants + n_contrasts * np.log(sums_of_squares + _ROUNDING**2)) / 2


def _diagonalise(
    times: Array, weights: Array, is_wandering: bool
) -> tuple[Array, Array, Array]:
    """Find contrasts in which the noise is white and the signal is uncorrelated.

    Returns
    -------
    bases : array, shape=[n_windows, n_rho, n_covariances, length - 2, length]
    signal_powers : array, shape=[n_windows, n_rho, n_covariances, length - 2]
    noise_log_determinants : array, shape=[n_windows, n_rho]
    """
    length = times.shape[1]
    line = np.stack([np.ones_like(times), times], axis=-1)
    contrasts = np.linalg.qr(line, mode="complete")[0][:, None, :, 2:].swapaxes(2, 3)

    # The AR(1) covariance, scaled to the power 1 at the Nyquist frequency.
    rho = np.tanh(_COMPUTED_Z)[:, None, None]
    lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    correlations = rho**lags * (1 + rho) / (1 - rho)
    weighted = contrasts / np.sqrt(weights)[:, None, None]
    factors = np.linalg.cholesky(weighted @ correlations @ weighted.swapaxes(2, 3))
    log_determinants = 2 * np.log(np.diagonal(factors, axis1=2, axis2=3)).sum(axis=2)

    whiteners = np.linalg.solve(factors, contrasts)[:, :, None]
    signals = _signal_covariances(times, is_wandering)[:, None]
    powers, axes = np.linalg.eigh(whiteners @ signals @ whiteners.swapaxes(3, 4))
    return axes.swapaxes(3, 4) @ whiteners, np.maximum(powers, 0.0), log_determinants


def _signal_covariances(times: Array, is_wandering: bool) -> Array:
    """Return the covariances of f, shape=[n_windows, n_covariances, length, length].

    The smooth ones come first. Then come the generalised covariances of integrated Brownian
    motion, which is the prior of a cubic spline, and perhaps of Brownian motion itself.
    """
    distances = np.abs(times[:, None, :, None] - times[:, None, None, :])
    covariances = [
        1 / (1 + (distances / _CAUCHY_SCALES[:, None, None]) ** 2),
        np.exp(-((distances / _GAUSSIAN_SCALES[:, None, None]) ** 2) / 2),
        (distances / _WINDOW_LENGTH) ** 3,
    ]
    if is_wandering:
        covariances.append(-distances / _WINDOW_LENGTH)
    return np.concatenate(covariances, axis=1)
