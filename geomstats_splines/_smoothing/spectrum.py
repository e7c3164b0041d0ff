"""The spectrum of the noise, estimated by a regression on the log periodogram.

The *steps* of a series are its first differences. Taking them prewhitens the signal, so
that little of it leaks to high frequencies. Towards low frequencies, the spectrum of the
steps of AR(1) noise is level or falls, while that of a smooth signal rises. The model is

    P(omega) = sigma^2 (4 sin(omega / 2)^2 S_rho(omega) + a omega^-slope),

where S_rho is the spectral density of AR(1) noise with the variance 1 and the lag-1
autocorrelation rho, and the power law is the signal. The estimate has four parts:

1. `CosineTransform` takes the cosine transform of the steps. A periodogram needs even times
   and is not robust, so first the times are evened out, and gaps and bursts are
   interpolated.
2. `_band_periodogram` averages the squared coefficients in half-octave bands. It takes
   the median over the principal directions, since as a rule the signal is in only a few.
3. `_fit_ar1` fits log P to the bands on a grid of rho, a and the slope, with Student's t
   errors. The estimate of rho is its posterior mean.
4. `_fit_low_pass` fits a rival model: white noise that an instrument has low-pass filtered.

Each fit has a *weight* from 0 to 1, a product of soft indicators (`differences.exceeds`)
that the data support it. `fit_spectrum` returns the fit of the largest weight, which says
how far to move from white noise towards it (`Spectrum.shrunk`).

Frequencies are in radians per frame. Arrays have the axes [frame or frequency, channel,
coordinate], of the sizes [n, c, m]. The value of a constant that is marked "heuristic" is a
judgement, and has no derivation.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d

from geomstats_splines._base.arrays import TINY, chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import (
    CHUNK_SIZE,
    exceeds,
    median_of_known,
    median_variance,
)
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.robust import robust_weight
from geomstats_splines._smoothing.series import Series, squared_norms

Signal = Literal["smooth", "unknown", "wandering"]
"""What is assumed of the signal, which decides what may count as noise.

- "smooth": all that is rough is noise, even a random walk. ``smoothing="auto"`` assumes it.
- "unknown": the signal is probably smooth, but a random walk or a component that makes up
  much of the data is not called noise. The default fit's warnings assume it.
- "wandering": the signal may well be as rough as a random walk, so only noise with a
  clearly short correlation time counts. Motions and splines in tension assume it.
"""

FREQUENCIES = np.geomspace(1e-6, np.pi, 400)
"""The grid on which a `Spectrum` is held. It is logarithmic, with steps of 4%, since a
spline's cutoff may lie anywhere from the Nyquist frequency to one cycle per series."""

_QUADRATURE_WEIGHTS = np.gradient(FREQUENCIES)
"""The weights of the trapezoidal rule for a mean over that grid. The first one also covers
some of the interval down to 0."""
_QUADRATURE_WEIGHTS[-1] /= 2
_QUADRATURE_WEIGHTS /= _QUADRATURE_WEIGHTS.sum()

_SPLINE_CUTOFFS = np.geomspace(1e-5, 30, 60)
"""The cutoff frequencies at which `Spectrum.passband_density` tabulates its result. They
take the leverage from nearly 0 to nearly 1."""

_NYQUIST_STEP_GAIN = 4
"""Taking steps multiplies the power at the Nyquist frequency by 4 sin(pi / 2)^2."""


def _ar1_density(correlation: Array | float, frequencies: Array) -> Array:
    """Return S_rho, the spectral density of AR(1) noise, scaled to the mean 1."""
    denominator = 1 + correlation**2 - 2 * correlation * np.cos(frequencies)
    return (1 - correlation**2) / denominator


def _step_gain(frequencies: Array) -> Array:
    """Return the factor by which taking steps multiplies the power at these frequencies."""
    return (2 * np.sin(frequencies / 2)) ** 2


@cache
def _weighted_spline_gains(order: int) -> Array:
    """Return the gains at each of the `_SPLINE_CUTOFFS`, times the quadrature's weights."""
    relative_frequencies = FREQUENCIES / _SPLINE_CUTOFFS[:, None]
    return _QUADRATURE_WEIGHTS / (1 + relative_frequencies ** (2 * order))


@dataclass(frozen=True)
class Spectrum:
    """A spectral density. Its mean over the frequencies is the variance, as a rule 1."""

    powers: Array
    """The density at the `FREQUENCIES`."""

    @classmethod
    def of(cls, correlation: float) -> "Spectrum":
        """Return the spectrum of AR(1) noise with this lag-1 autocorrelation."""
        if correlation == 0:
            return cls(np.ones_like(FREQUENCIES))
        return cls(_ar1_density(correlation, FREQUENCIES))

    @cached_property
    def is_white(self) -> bool:
        """Whether the frames are uncorrelated."""
        return bool(np.ptp(self.powers) == 0)

    @cached_property
    def correlation(self) -> float:
        """The lag-1 autocorrelation, which is the mean of the density times cos(omega)."""
        return 0.0 if self.is_white else self.filtered_variance(np.cos(FREQUENCIES))

    @property
    def variance(self) -> float:
        """The mean of the density."""
        return float(_QUADRATURE_WEIGHTS @ self.powers)

    def filtered_variance(self, squared_gains: Array) -> float:
        """Return the variance after a filter with these squared gains on the grid."""
        return float(_QUADRATURE_WEIGHTS @ (self.powers * squared_gains))

    def normalised(self) -> "Spectrum":
        """Return the spectrum scaled to the variance 1."""
        return self.shrunk(1.0)

    def shrunk(self, share: float) -> "Spectrum":
        """Return the spectrum this share of the way from white noise to this one.

        The log densities are interpolated, and the result is scaled to the variance 1.
        """
        if share == 0 or self.is_white:
            return Spectrum.of(0.0)
        powers = self.powers**share
        return Spectrum(powers / (_QUADRATURE_WEIGHTS @ powers))

    def interleaved(self, count: float) -> "Spectrum":
        """Return the spectrum of ``count`` independent series of this noise, taken in turn.

        Only its peak at low frequencies is kept, since that is what a fit lets through.
        """
        if self.is_white or count <= 1:
            return self
        return Spectrum(np.interp(count * FREQUENCIES, FREQUENCIES, self.powers, right=1.0))

    def share_in_differences(self, order: int) -> float:
        """Return the mean squared standardised difference of this order, over the variance.

        It is 1 for white noise, and less for positively autocorrelated noise.
        """
        if self.is_white:
            return 1.0
        squared_gains = np.sin(FREQUENCIES / 2) ** (2 * order)
        return self.filtered_variance(squared_gains) / (_QUADRATURE_WEIGHTS @ squared_gains)

    def passband_density(self, leverage: Array | float, order: int) -> Array:
        """Return the mean density over the frequencies that a spline lets through.

        It is the covariance of a fitted value with its observation, over that for white
        noise. Far from the ends, a spline with a penalty of this order is a filter with the
        gain ``1 / (1 + (frequency / cutoff)^(2 order))`` (Silverman 1984). Its leverage is
        the mean of that gain, and so gives the cutoff.
        """
        if self.is_white:
            return np.ones_like(leverage)
        weighted_gains = _weighted_spline_gains(order)
        leverages = weighted_gains.sum(axis=1)
        mean_densities = weighted_gains @ self.powers / leverages
        return np.interp(leverage, leverages, mean_densities)


# Part 1: the cosine transform

_MIN_OBSERVED_SHARE = 0.6
"""A channel is transformed if it is observed in over this share of frames. Heuristic."""

_MIN_RELATIVE_WEIGHT = 0.25
"""A point with under this share of its channel's median weight is interpolated.
Heuristic."""

_BRIDGING_EXPONENT = 8
"""The spline that bridges a burst weighs each point by this power of the share of it that
is kept. It nearly interpolates, and would follow a long burst whose weights were merely
small. Heuristic."""

_MIN_BRIDGING_WEIGHT = 1e-30
"""Added to those weights, so that the spline exists even if no point is kept."""

_EVEN_GAP_TOLERANCE = 1e-3
"""Gaps that differ by less than this share of their median count as even. Heuristic."""

_EVENING_BANDWIDTH = 2.0
"""The bandwidth, in frames, of the spline that evens out the times. Heuristic."""

_CUBIC = 2
"""The order of the penalty of a cubic spline, whose lambda is bandwidth^4 / gap."""

_HIGH_FREQUENCY_SHARE = 0.4
"""The *high frequencies* are those above this share of the Nyquist frequency. Heuristic."""

_HANN_NORM = np.sqrt(6)
"""The length of (-1, 2, -1). To taper a series with a Hann window is to filter every other
one of its cosine coefficients with these numbers."""

_TAPER_MARGIN = 3.0
"""Without a tremor, tapering seldom lowers the noise floor by more than this factor, either
by sampling error or because the noise is larger at the ends. Heuristic."""

MIN_CHANNELS_FOR_ISOTROPY = 4
"""Fewer channels cannot show that they change together. Heuristic."""

_MIN_COORDINATES_FOR_ISOTROPY = 12
"""The same for the coordinates of a single channel. Heuristic."""

_MIN_RELATIVE_SCALE = 1e-6
"""This share of the largest scale is added to each, so that standardising does not magnify
a column of rounding errors."""

_STRONG_ANISOTROPY = 1 / 3
"""Below this isotropy, that of a single channel is measured again without standardising
the coordinates, so that it does not depend on the choice of axes. Heuristic."""


def transformable_channels(weights: Array, variances: Array) -> Array:
    """Return the indices of the channels that are mostly observed, and have any noise."""
    is_mostly_observed = np.mean(weights > 0, axis=0) > _MIN_OBSERVED_SHARE
    return np.flatnonzero(is_mostly_observed & (variances > 0))


def directions_last(values: Array) -> Array:
    """Rearrange values of the shape [n, c, m] to [n, replicates, directions].

    Principal directions are sought among the channels, whose coordinates then serve as
    replicates. For a single channel, they are sought among its coordinates.
    """
    return values if values.shape[1] == 1 else values.swapaxes(1, 2)


class CosineTransform:
    """The orthonormal cosine transform of the steps, scaled to points of weight 1.

    Parameters
    ----------
    times : array, shape=[n]
    values : array, shape=[n, c, m]
    weights : array, shape=[n, c]
    kept : array, shape=[n, c], optional
        Where it falls from 1 to 0, a point is replaced by interpolation.

    Attributes
    ----------
    coefficients : array, shape=[n - 1, c, m]
        Coefficient k has the frequency pi k / (n - 1).
    high_frequencies : array, shape=[n_high, c, m]
        The coefficients at the high frequencies, divided by the gain of taking steps. They
        have the spectrum of the data themselves.
    missing_share : float
        The share of the points that were interpolated for their low weights.
    """

    def __init__(
        self, times: Array, values: Array, weights: Array, kept: Array | float = 1.0
    ) -> None:
        median_weights = median_of_known(np.where(weights > 0, weights, np.nan))
        is_usable = weights >= _MIN_RELATIVE_WEIGHT * median_weights
        self.missing_share = float(1 - is_usable.mean())

        steps = _steps_at_even_times(times, values, 1.0 * kept * is_usable)
        mean_variances = np.mean(is_usable / np.where(is_usable, weights, 1.0), axis=0)
        steps /= np.sqrt(mean_variances)[:, None]
        self.coefficients = dct(steps, axis=0, norm="ortho", overwrite_x=True)

        first_high = int(_HIGH_FREQUENCY_SHARE * len(steps))
        self.high_frequencies = (
            self.coefficients[first_high:] / self._gains(first_high)[:, None, None]
        )

    def _gains(self, first: int) -> Array:
        """Return the gain in amplitude of taking steps, from this coefficient on."""
        count = len(self.coefficients)
        return 2 * np.sin(np.pi / 2 * np.arange(first, count) / count)

    def noise_floor(self) -> Array:
        """Return each channel's variance, from its median power at high frequencies.

        A tremor, which has a narrow band of frequencies, hardly changes the median.
        """
        return median_variance(
            squared_norms(self.high_frequencies), self.high_frequencies.shape[2]
        )

    def tapered_noise_floor(self) -> Array:
        """Return the `noise_floor`, or less if a Hann window shows that a tremor leaks."""
        high = self.high_frequencies
        tapered = (2 * high[2:-2] - high[:-4] - high[4:]) / _HANN_NORM
        tapered_floor = median_variance(squared_norms(tapered), high.shape[2])
        return np.minimum(self.noise_floor(), _TAPER_MARGIN * tapered_floor)

    def roughness(self) -> float:
        """Return the mean power of the data at high frequencies, over that of the steps."""
        return float(
            np.mean(self.high_frequencies**2) / (np.mean(self.coefficients**2) + TINY)
        )

    def octave_ratio(self) -> float:
        """Return the data's mean power in the second highest octave over the highest."""
        upper_start = len(self.coefficients) // 2
        lower_start = upper_start // 2
        both = self.coefficients[lower_start:]
        powers = np.einsum("nca,nca->n", both, both) / self._gains(lower_start) ** 2
        lower, upper = np.split(powers, [upper_start - lower_start])
        return float(lower.mean() / (upper.mean() + TINY))

    def isotropy(self) -> float:
        """Return the median principal direction's power over the mean, at high frequencies.

        It is 1 if there are too few directions to tell.
        """
        is_one_channel = self.high_frequencies.shape[1] == 1
        rows = directions_last(self.high_frequencies)
        n_directions = rows.shape[2]
        rows = rows.reshape(-1, n_directions)
        fewest = (
            _MIN_COORDINATES_FOR_ISOTROPY if is_one_channel else MIN_CHANNELS_FOR_ISOTROPY
        )
        if n_directions < fewest:
            return 1.0
        # Standardise, so that columns which are merely noisier than others do not count.
        scales = np.sqrt(np.mean(rows**2, axis=0))
        floored_scales = scales + _MIN_RELATIVE_SCALE * scales.max() + TINY
        isotropy = median_eigenvalue(rows / floored_scales)
        if is_one_channel and isotropy < _STRONG_ANISOTROPY:
            return median_eigenvalue(rows) / float(np.mean(scales**2) + TINY)
        return isotropy

    def filtered(self, gains: Array) -> Array:
        """Return the centred data after a filter with these gains at the `FREQUENCIES`."""
        count = len(self.coefficients)
        gains = np.interp(np.pi * np.arange(count) / count, FREQUENCIES, gains)
        steps = idct(self.coefficients * gains[:, None, None], axis=0, norm="ortho")
        values = np.cumsum(np.concatenate([0 * steps[:1], steps]), axis=0)
        return values - values.mean(axis=0)


def _steps_at_even_times(times: Array, values: Array, kept: Array) -> Array:
    """Return the steps that the data would have if every gap were the median gap.

    A spline with a short bandwidth stands for the signal, and its residuals for the noise.
    The spline's steps are replaced by its velocity times the median gap.
    """
    gaps = np.diff(times)
    median_gap = float(median_of_known(gaps))
    values = _interpolate(times, values, kept, median_gap)
    steps = np.diff(values, axis=0)
    if np.ptp(gaps) > _EVEN_GAP_TOLERANCE * median_gap:
        weights = np.ones((len(times), 1))
        series = Series.of(times, values.reshape(len(times), 1, -1), weights)
        smoothing = _EVENING_BANDWIDTH**4 * median_gap**3
        smoother = PenalisedSmoother(times, weights, smoothing, _CUBIC)
        fit, velocities = smoother.smooth(series).reshape(2, *values.shape)
        even_steps = median_gap / 2 * (velocities[1:] + velocities[:-1])
        steps += even_steps - np.diff(fit, axis=0)
    return steps


def _interpolate(times: Array, values: Array, kept: Array, median_gap: float) -> Array:
    """Keep the share ``kept`` of each point's residual from a spline through the rest."""
    incomplete = np.flatnonzero((kept < 1).any(axis=0))
    if not len(incomplete):
        return values
    values = values.copy()
    smoothing = median_gap**3  # A bandwidth of one frame.
    for part in chunks(len(incomplete), len(times), CHUNK_SIZE):
        channels = incomplete[part]
        weights = kept[:, channels] ** _BRIDGING_EXPONENT + _MIN_BRIDGING_WEIGHT
        series = Series.of(times, values[:, channels], weights)
        fit = PenalisedSmoother(times, weights, smoothing, _CUBIC).smooth(series)[0]
        values[:, channels] = fit + kept[:, channels, None] * (series.offsets - fit)
    return values


# Part 2: the periodogram in bands

_BAND_EDGES = 2 ** (-np.arange(17) / 2)
"""The edges of 16 bands of half an octave, as shares of the Nyquist frequency."""

_LOWEST_COEFFICIENT = 4
"""The coefficients below this one, of under two cycles in all, are left to the signal."""

_LOG_POWER_VARIANCE = 3.0
"""N times the sampling variance of the log power of a band of N numbers. For a mean of
squares it would be 2. The median over directions is less efficient, and has about 3."""

_MIN_FITTED_BANDS = 3
"""This many of the highest bands always have the full weight. Heuristic."""

_SIGNAL_RISE = 5.0
"""The signal dominates from where the power of the steps stays this many times above its
minimum so far, or once reaches the square of that. In the tuning data it rose by less for
the noise of compasses, whose sensors filter it, and by more for the turns of hand-held
cameras."""

_SIGNAL_RISE_BANDS = 4
"""The number of bands, two octaves, for which it must stay there. Heuristic."""

_TRIM_WINDOW_SHARE = 0.04
"""The standard deviation of the Gaussian window for a band's local power, as a share of
the series. It is the same in all bands, so that trimming noise of varying size keeps the
shape of its spectrum. Heuristic."""

_TRIM_QUANTILE = 0.6
"""This quantile of a band's local power is its reference level. Heuristic."""

_TRIM_ONSET = 1.4
"""A stretch is down-weighted from this multiple of the reference amplitude. Heuristic."""

_TRIM_REJECTION = 8.0
"""From this multiple on, it has the weight 0. Heuristic."""

_MIN_TRIMMED_COEFFICIENTS = 8
"""A band of fewer coefficients resolves time too poorly to be trimmed. Heuristic."""

_EIGENVALUE_ROUNDING = 1e-13
"""Eigenvalues under this share of the largest are rounding errors."""

_MEDIAN_EIGENVALUE_DIVISOR = 3
"""The median of the law of Marchenko and Pastur is about 1 - aspect ratio / 3."""


class _Bands(NamedTuple):
    """The periodogram of the steps in half octaves, from the highest frequency down."""

    frequencies: Array
    """The middle of each band."""
    log_powers: Array
    """The logarithm of the power in the median principal direction."""
    sampling_variances: Array
    """The sampling variance of each log power."""
    weights: Array
    """The weights in the fit. They fall from 1 to 0 where the signal comes to dominate."""

    def used(self) -> "_Bands":
        """Return the bands that have any weight."""
        return _Bands(*(field[self.weights > 0] for field in self))


def _band_periodogram(coefficients: Array) -> _Bands:
    """Return the bands of coefficients that have the shape [n, replicates, directions]."""
    count, n_replicates, n_directions = coefficients.shape
    edges = np.unique((count * _BAND_EDGES).astype(int))[::-1]
    edges = edges[edges >= _LOWEST_COEFFICIENT]
    powers = []
    for high, low in pairwise(edges):
        rows = _trim_band(coefficients[low:high]).reshape(-1, n_directions)
        powers.append(median_eigenvalue(rows) + TINY)
    log_powers = np.log(powers)

    frequencies = np.pi * (edges[1:] + edges[:-1] - 1) / 2 / count
    sample_sizes = -np.diff(edges) * n_replicates * n_directions
    sampling_variances = _LOG_POWER_VARIANCE / sample_sizes
    weights = _band_weights(log_powers, np.sqrt(sampling_variances))
    return _Bands(frequencies, log_powers, sampling_variances, weights)


def _band_weights(log_powers: Array, standard_errors: Array) -> Array:
    """Return weights that fall to 0 after the first band that the signal dominates."""
    minima_so_far = np.minimum.accumulate(log_powers + standard_errors)
    rises = log_powers - standard_errors - minima_so_far
    sustained_rises = [
        rises[band : band + _SIGNAL_RISE_BANDS].min() for band in range(len(rises))
    ]
    is_signal = exceeds(np.exp(np.maximum(sustained_rises, rises / 2)), _SIGNAL_RISE)
    follows_signal = np.maximum.accumulate(np.append(0.0, is_signal[:-1]))
    weights = 1 - follows_signal
    weights[:_MIN_FITTED_BANDS] = 1.0
    return weights


def _trim_band(band: Array) -> Array:
    """Turn a band's coefficients into a series, and down-weight its strongest stretches.

    The transform is orthonormal, so without such stretches the power stays the same.
    """
    if len(band) < _MIN_TRIMMED_COEFFICIENTS:
        return band
    series = idct(band, axis=0, norm="ortho")
    powers = np.einsum("nab,nab->n", series, series)
    if powers.max() <= _TRIM_ONSET**2 * powers.min():
        return series  # Every weight would be 1.
    window = max(_TRIM_WINDOW_SHARE * len(series), 1 / 2)
    local_powers = gaussian_filter1d(powers, window)
    rank = int(_TRIM_QUANTILE * len(series))
    reference_power = np.partition(local_powers, rank)[rank]
    amplitudes = np.sqrt(local_powers / (reference_power + TINY))
    weights = robust_weight(amplitudes, _TRIM_ONSET, _TRIM_REJECTION)
    return series * np.sqrt(weights / weights.mean())[:, None, None]


def eigenvalues(rows: Array) -> tuple[Array, float]:
    """Return the mean squares along the principal directions, and the aspect ratio.

    The mean squares increase, and those that are only rounding errors are left out. The
    aspect ratio is their number over the longer side of the matrix. For white noise, it
    sets their distribution (Marchenko and Pastur 1967).
    """
    if len(rows) < rows.shape[1]:
        rows = rows.T
    values = np.linalg.eigvalsh(rows.T @ rows) / len(rows)
    values = values[values >= _EIGENVALUE_ROUNDING * values[-1]]
    return values, len(values) / len(rows)


def median_eigenvalue(rows: Array) -> float:
    """Return the median of the `eigenvalues`, corrected for its bias.

    It estimates the variance of white noise beneath a signal of low rank.
    """
    values, aspect_ratio = eigenvalues(rows)
    median = (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2
    if len(values) <= 2:  # The median is then the mean, which has no bias.
        return float(median)
    return float(median / (1 - aspect_ratio / _MEDIAN_EIGENVALUE_DIVISOR))


# The choice between the models of parts 3 and 4


class SpectrumFit(NamedTuple):
    """A model of autocorrelated noise, and how far the data support it."""

    spectrum: Spectrum
    """Scaled to the variance 1."""
    variance: float
    """The variance of the noise, in the units of the coefficients that were fitted."""
    weight: float
    """From 0, if the noise is to be taken as white, to 1, if this spectrum holds."""
    noise_shares: Array | None = None
    """The noise's share of the data's power at the `FREQUENCIES`, for an AR(1) fit."""


def fit_spectrum(
    coefficients: Array, data_variance: float, n_joins: int, signal: Signal
) -> SpectrumFit | None:
    """Return the best supported model of autocorrelated noise, or None if none has support.

    Parameters
    ----------
    coefficients : array, shape=[n, replicates, directions]
        The cosine transform of the steps.
    data_variance : float
        The variance of the data over time, in the same units.
    n_joins : int
        The number of steps that only join one run to the next, and were set to 0.
    signal : Signal
    """
    n_steps = len(coefficients)
    bands = _band_periodogram(coefficients)
    fits = _fit_low_pass(bands, n_steps, data_variance)
    ar1_fit = _fit_ar1(bands, n_steps, n_joins, signal)
    if ar1_fit is not None:
        fits.insert(0, ar1_fit)  # It comes first, so as to win a tie.
    supported = [fit for fit in fits if fit.weight > 0]
    return max(supported, key=lambda fit: fit.weight, default=None)


# Part 3: AR(1) noise plus a power law

_MAX_CORRELATION = 0.87
"""The largest rho that is estimated. Noise with a higher one cannot be told from a slow
signal. Heuristic."""

_N_CORRELATIONS = 15
"""The size of the grid of rho from 0 to that maximum, which is even in Fisher's z. Like the
other sizes of grids, it is a judgement of accuracy against cost."""

_N_NEAR_UNIT_ROOT = 4
"""The grid goes on for this many values, up to 0.97. They serve only to test whether the
data prefer something like a random walk."""

_NEAR_UNIT_ROOT_DENSITY = 5
"""The number of those values in a unit of Fisher's z."""

_MAX_FISHER_Z = np.arctanh(_MAX_CORRELATION)

_FISHER_Z = np.append(
    np.linspace(0, _MAX_FISHER_Z, _N_CORRELATIONS),
    _MAX_FISHER_Z + np.arange(1, _N_NEAR_UNIT_ROOT + 1) / _NEAR_UNIT_ROOT_DENSITY,
)
"""The whole grid, as z = arctanh(rho)."""

_N_CROSSOVERS = 18
"""The size of the grid for the signal's amplitude a. That is expressed as a *crossover
frequency*, below which the signal would exceed the noise if the noise were white."""

_SMOOTH_SLOPES = 2, 4
"""The slopes of the signal's power law. They are those of the steps of Brownian motion that
is integrated once and twice, which are the priors of cubic and quintic splines."""

_WANDERING_SLOPES = 0, 2, 4
"""A "wandering" signal may also be Brownian motion itself."""

_END_LEAKAGE = 4
"""The noise of the first and the last frame does not cancel between two steps. Each adds
2 / n of its variance to the power of the n steps at low frequencies."""

_NOISE_MODEL_ERROR = 0.2
"""The scale by which the log spectrum of real noise departs from the model, apart from
sampling error. Heuristic."""

_SIGNAL_MODEL_ERROR = 0.5
"""The same for a real signal, which follows a power law less closely. Heuristic."""

_ERROR_DF = 7
"""The degrees of freedom of the Student's t errors of the log powers. Heuristic."""

_PRIOR_PRECISION = 1.0
"""The precision of the half-normal prior on Fisher's z. Heuristic."""

_WANDERING_PRIOR_PRECISION = 3.0
"""The same for a "wandering" signal, which is more easily taken for noise. Heuristic."""

_CRITICAL_DEVIANCE = 4.0
"""The fall in deviance that a less simple model needs. It is two standard deviations, about
the conventional 5% level of a likelihood ratio test of one parameter."""

_DOMINANT_SHARE = 0.7
"""The noise dominates a band if it has this share of the power. Heuristic."""

_MIN_DOMINATED_BANDS = 2.5
"""Beside a "wandering" signal, the noise must dominate this many bands. Heuristic."""


class _GridFits(NamedTuple):
    """The fit at each point of the grid, with the axes [rho, signal model, band]."""

    deviances: Array
    """Minus twice the log likelihood or posterior, with the first two axes."""
    log_variances: Array
    """The estimate of log sigma^2. It has the first two axes."""
    residuals: Array
    """The log powers less the fitted ones."""
    noise_shares: Array
    """The noise's share of the fitted power."""


def _fit_ar1(
    bands: _Bands, n_steps: int, n_joins: int, signal: Signal
) -> SpectrumFit | None:
    """Fit AR(1) noise plus a power law, or return None if the data do not support it."""
    bands = bands.used()
    slopes = np.array(_WANDERING_SLOPES if signal == "wandering" else _SMOOTH_SLOPES)
    grid = _with_priors(_fit_grid(bands, slopes, n_steps, n_joins), slopes, signal)

    # Test against white noise and, unless the signal is smooth, against a random walk.
    profile = grid.deviances.min(axis=1)
    white_deviance = profile[0]
    ar1_deviance = profile[:_N_CORRELATIONS].min()
    weight = exceeds(white_deviance - profile.min(), _CRITICAL_DEVIANCE)
    if signal != "smooth":
        prefers_random_walk = exceeds(ar1_deviance - profile.min(), _CRITICAL_DEVIANCE)
        weight *= 1 - prefers_random_walk
    if weight == 0:
        return None

    # Take posterior means, over the correlations up to the maximum.
    posterior = np.exp((ar1_deviance - grid.deviances[:_N_CORRELATIONS]) / 2)
    posterior /= posterior.sum()

    def posterior_mean(values: Array) -> Array:
        return np.tensordot(posterior, values[:_N_CORRELATIONS], axes=2)

    correlation = posterior.sum(axis=1) @ np.tanh(_FISHER_Z[:_N_CORRELATIONS])
    noise_shares = posterior_mean(grid.noise_shares)
    if signal == "wandering":
        n_dominated_bands = exceeds(noise_shares, _DOMINANT_SHARE) @ bands.weights
        weight *= exceeds(n_dominated_bands, _MIN_DOMINATED_BANDS)
    noise_shares *= bands.weights
    residuals = posterior_mean(grid.residuals)
    spectrum = _corrected_ar1_spectrum(correlation, bands, residuals, noise_shares)
    variance = float(np.exp(posterior_mean(grid.log_variances)) * spectrum.variance)
    return SpectrumFit(
        spectrum=spectrum.normalised(),
        variance=variance,
        weight=float(weight),
        noise_shares=_interpolate_noise_shares(bands, noise_shares),
    )


def _fit_grid(bands: _Bands, slopes: Array, n_steps: int, n_joins: int) -> _GridFits:
    """Fit log P to the bands for every rho, slope and crossover frequency."""
    powers, noise_shares = _model_powers(bands.frequencies, slopes, n_steps, n_joins)
    residuals = bands.log_powers - np.log(powers)

    # Estimate log sigma^2 by weighted least squares.
    error_change = _NOISE_MODEL_ERROR - _SIGNAL_MODEL_ERROR
    model_errors = _SIGNAL_MODEL_ERROR + noise_shares * error_change
    precisions = 1 / (bands.sampling_variances + model_errors**2)
    log_variances = (residuals * precisions) @ bands.weights / (precisions @ bands.weights)
    residuals -= log_variances[..., None]

    t_terms = (_ERROR_DF + 1) * np.log(1 + residuals**2 * precisions / _ERROR_DF)
    deviances = (t_terms - np.log(precisions)) @ bands.weights
    return _GridFits(deviances, log_variances, residuals, noise_shares)


def _with_priors(grid: _GridFits, slopes: Array, signal: Signal) -> _GridFits:
    """Add the priors of rho and of the slope to the deviances."""
    is_wandering = signal == "wandering"
    prior_precision = _WANDERING_PRIOR_PRECISION if is_wandering else _PRIOR_PRECISION
    deviances = grid.deviances + prior_precision * _FISHER_Z[:, None] ** 2
    if not is_wandering:  # Any signal but the smoothest needs evidence.
        deviances += _CRITICAL_DEVIANCE * np.repeat(slopes < slopes.max(), _N_CROSSOVERS)
    return grid._replace(deviances=deviances)


def _model_powers(
    frequencies: Array, slopes: Array, n_steps: int, n_joins: int
) -> tuple[Array, Array]:
    """Return P / sigma^2 and the noise's share of it, shape=[rho, signal model, band]."""
    correlations = np.tanh(_FISHER_Z)[:, None]
    # A join takes out a step, of the variance 2 (1 - rho), and leaks as the ends do.
    leakage = (_END_LEAKAGE + 2 * n_joins * (1 - correlations)) / n_steps
    noise = _step_gain(frequencies) * _ar1_density(correlations, frequencies) + leakage
    noise = noise[:, None]

    # The crossovers run from the lowest frequency to twice the Nyquist frequency.
    crossovers = np.geomspace(np.pi / n_steps, 2 * np.pi, _N_CROSSOVERS)[:, None]
    power_laws = crossovers**2 * (crossovers / frequencies) ** slopes[:, None, None]
    power_laws = power_laws.reshape(-1, len(frequencies))
    # They refer to white noise that has the density of this noise in the highest band.
    white_density = noise[..., :1] / _NYQUIST_STEP_GAIN
    powers = noise + power_laws * white_density
    return powers, noise / powers


def _corrected_ar1_spectrum(
    correlation: float, bands: _Bands, residuals: Array, noise_shares: Array
) -> Spectrum:
    """Return the AR(1) spectrum, moved towards the periodogram where that is reliable.

    A band's residual counts as far as it is model error and not sampling error, and as far
    as the band is noise. It counts only above the corner frequency, about 1 - rho.
    """
    total_variances = bands.sampling_variances + _NOISE_MODEL_ERROR**2
    shrinkage = noise_shares * _NOISE_MODEL_ERROR**2 / total_variances
    is_above_corner = exceeds(bands.frequencies, 1 - correlation)
    corrections = residuals * shrinkage * is_above_corner
    corrections = _on_frequency_grid(np.log(bands.frequencies[::-1]), corrections[::-1])
    return Spectrum(_ar1_density(correlation, FREQUENCIES) * np.exp(corrections))


def _interpolate_noise_shares(bands: _Bands, noise_shares: Array) -> Array:
    """Return the shares at the `FREQUENCIES`, made to fall towards low frequencies.

    They reach 0 half an octave below the last band.
    """
    log_frequencies = np.log(bands.frequencies[::-1])
    shares = np.minimum.accumulate(noise_shares)[::-1]
    below_last_band = log_frequencies[0] + np.log(_BAND_EDGES[1])
    return _on_frequency_grid(
        np.append(below_last_band, log_frequencies), np.append(0.0, shares)
    )


def _on_frequency_grid(log_frequencies: Array, values: Array) -> Array:
    """Interpolate values at increasing log frequencies to the `FREQUENCIES`."""
    return np.interp(np.log(FREQUENCIES), log_frequencies, values)


# Part 4: low-pass filtered white noise

_ROLL_OFF = 10.0
"""Above the cutoff, the power falls by at least this factor in each band, on average. That
is 20 dB an octave. Heuristic."""

_MIN_ROLL_OFF_BANDS = 3
"""In all, it falls by at least as much as it would in this many bands. Heuristic."""

_PASSBAND_BANDS = 4
"""Below the cutoff, the power is level for this many bands, or two octaves. Heuristic."""

_PASSBAND_TOLERANCE = 0.35
"""Level log powers are within this distance of their mean, apart from sampling error.
Heuristic."""

_PASSBAND_STANDARD_ERRORS = 1.5
"""The standard errors that are allowed for that sampling error. Heuristic."""

_MAX_FILTERED_VARIANCE_SHARE = 0.05**2
"""Filtered noise has at most 5% of the data's standard deviation. Anything larger with such
a spectrum is taken to be a band-limited signal. Heuristic."""


def _fit_low_pass(bands: _Bands, n_steps: int, data_variance: float) -> list[SpectrumFit]:
    """Fit low-pass filtered white noise, once for each band that could be the cutoff.

    From the highest frequency down, its power rises steeply and is then level.
    """
    white_powers = _step_gain(bands.frequencies) + _END_LEAKAGE / n_steps
    log_densities = bands.log_powers - np.log(white_powers)
    largest_rise = log_densities.max() - log_densities[0]
    if largest_rise < _MIN_ROLL_OFF_BANDS * np.log(_ROLL_OFF / 2):
        return []  # At half the required roll-off, every weight would be 0.

    fits = []
    for cutoff in range(1, len(log_densities) - _PASSBAND_BANDS + 1):
        passband = slice(cutoff, cutoff + _PASSBAND_BANDS)
        variances = bands.sampling_variances[passband]
        level = np.average(log_densities[passband], weights=1 / variances)
        tolerances = _PASSBAND_TOLERANCE + _PASSBAND_STANDARD_ERRORS * np.sqrt(variances)
        is_level = exceeds(tolerances, np.abs(log_densities[passband] - level)).min()
        rise_per_band = (level - log_densities[0]) / max(cutoff, _MIN_ROLL_OFF_BANDS)
        is_steep = exceeds(np.exp(rise_per_band), _ROLL_OFF)

        # The spectrum follows the periodogram above the cutoff, and is level below it.
        fitted = np.minimum(np.append(log_densities[:cutoff], level), level)
        log_frequencies = np.log(bands.frequencies[cutoff::-1])
        spectrum = Spectrum(np.exp(_on_frequency_grid(log_frequencies, fitted[::-1])))
        is_small = exceeds(_MAX_FILTERED_VARIANCE_SHARE * data_variance, spectrum.variance)
        weight = float(is_level * is_steep * is_small)
        fits.append(SpectrumFit(spectrum.normalised(), spectrum.variance, weight))
    return fits
