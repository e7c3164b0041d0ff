"""The spectrum of the noise, and how it is told from that of the motion.

The spectrum of the steps between frames is taken in half octaves, each along the median of
its principal directions, in which as a rule little moves. AR(1) noise leaves that spectrum
level or falling towards low frequencies, and motion makes it rise. The model

    4 sin(omega / 2)^2 S_rho(omega) + a omega^-slope,

of noise with the correlation rho and a power law for the motion, is fitted to its logarithm
on a grid. The estimate is the posterior mean, shrunk towards white noise as far as the
evidence against that is weak. Frequencies are in radians a frame.

The cosine transform of the steps between frames, from which spectra are estimated.

Taking steps prewhitens the motion, so that little of it leaks to high frequencies. A
periodogram needs even times and is not robust, so first the times are evened out, and
missing points and bursts are interpolated. Arrays have the axes [frame or frequency,
channel, coordinate].
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import (
    TINY,
    exceeds,
    median_of_known,
    median_variance,
)
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.robust import robust_weight
from geomstats_splines._smoothing.series import Series, squared_norms

Signal = Literal["smooth", "unknown", "wandering"]
"""What is assumed of the signal. If it is "smooth", as "auto" has it, all that is rough is
noise. If it is "unknown", as for the default's warning, a random walk is not. If it is
"wandering", as motions and tracks are, even a rough signal is likely."""

FREQUENCIES = np.geomspace(1e-6, np.pi, 400)
"""Those at which a `Spectrum` is held."""

_QUADRATURE = np.gradient(FREQUENCIES) * np.r_[1, np.ones(398), 0.5]
_QUADRATURE /= _QUADRATURE.sum()

_EDGES = 2 ** (-np.arange(17) / 2)
"""Of the bands, as shares of the Nyquist frequency."""

_LOWEST_COSINE, _FEWEST_BANDS = 4, 3
"""The cosines below this one are left to the signal, and this many bands always count."""

_MEDIAN_VARIANCE = 3.0
"""The logarithm of a mean of N squares has the variance 2 / N. That of a median over
directions has about this over N."""

_TRIM_WINDOW, _TRIM_QUANTILE, _TRIM_SIZES = 0.04, 0.6, (1.4, 8.0)
"""A band's power is followed in a Gaussian window of this share of the series. A stretch
loses its weight as its amplitude rises between these multiples of this quantile. The window
is the same in all bands, so that noise of varying size keeps the shape of its spectrum."""

_FEWEST_TRIMMED = 8
"""A band of fewer cosines cannot tell one stretch from another."""

_RISE, _RISE_BANDS = 5.0, 4
"""Motion has taken over where the spectrum of steps stays this far above its minimum for
this many bands, or rises by the square of it. It rose by less in the noise of compasses,
whose sensors filter it, and by more in the turns of hand-held cameras."""

_LONGEST, _N_SHORT, _N_LONG = 0.87, 15, 4
"""Noise with a higher correlation cannot be told from slow motion, and is given this. So
many correlations up to it are tried, and so many beyond it."""

_FISHER_Z = np.r_[
    np.linspace(0, np.arctanh(_LONGEST), _N_SHORT),
    np.arctanh(_LONGEST) + np.arange(1, _N_LONG + 1) / 5,
]

_N_KNEES = 18
"""The frequencies that are tried for the motion to emerge from the noise."""

_NOISE_SLACK, _SIGNAL_SLACK, _TAIL_DF = 0.2, 0.5, 7
"""Beyond sampling error, the logarithm of a real spectrum strays from the model by
Student's t, with these scales for noise and for motion, and these degrees of freedom."""

_PRIOR_PRECISIONS = {False: 1.0, True: 3.0}
"""Of a normal prior on Fisher's z of the correlation, by whether the signal wanders."""

_EVIDENCE = 4.0
"""The fall in deviance, two standard deviations, that each rival to the plainest model
needs: autocorrelated noise, and a signal that is rougher than a quintic spline's."""

_DOMINANT, _DOMINANT_BANDS = 0.7, 2.5
"""Beside a signal that wanders, noise must make this share of this many bands."""

_LARGEST = {"unknown": 0.1, "wandering": 0.5}
"""Autocorrelated changes that make over this share of the data's variance are signal."""

_ROLL_OFF, _LARGEST_FILTERED = 10.0, 0.05**2
"""Filtered noise falls by this factor in each half octave, and has at most this share of
the data's variance."""

_LEVEL_BANDS, _LEVEL_SLACK, _LEVEL_ERRORS = 4, 0.35, 1.5
"""Below its filter's cutoff, this many bands have logarithms within this distance of their
mean, plus this many standard errors."""


def _autoregressive(correlation: Array | float, frequencies: Array) -> Array:
    return (1 - correlation**2) / (
        1 + correlation**2 - 2 * correlation * np.cos(frequencies)
    )


@dataclass(frozen=True)
class Spectrum:
    """Noise of variance 1, by its power at the `FREQUENCIES`."""

    powers: Array

    @classmethod
    def of(cls, correlation: float) -> "Spectrum":
        """Return that of AR(1) noise."""
        if not correlation:
            return cls(np.ones_like(FREQUENCIES))
        return cls(_autoregressive(correlation, FREQUENCIES))

    def shrunk(self, share: float) -> "Spectrum":
        """Return the spectrum that lies this share of the way from white noise to this."""
        if not share or self.is_white:
            return Spectrum.of(0.0)
        powers = self.powers**share
        return Spectrum(powers / (_QUADRATURE @ powers))

    def interleaved(self, count: float) -> "Spectrum":
        """Return that of so many independent series of this noise, taken in turn.

        Only the power at low frequencies is kept, since that is what a fit lets through.
        """
        if self.is_white or count <= 1:
            return self
        return Spectrum(np.interp(count * FREQUENCIES, FREQUENCIES, self.powers, right=1.0))

    @cached_property
    def is_white(self) -> bool:
        """Whether the frames are uncorrelated."""
        return bool(np.ptp(self.powers) == 0)

    @cached_property
    def correlation(self) -> float:
        """From one frame to the next."""
        return 0.0 if self.is_white else self.mean(np.cos(FREQUENCIES))

    def mean(self, response: Array | float = 1.0) -> float:
        """Return the variance that passes a filter with this squared gain."""
        return float(_QUADRATURE @ (self.powers * response))

    def in_differences(self, order: int) -> float:
        """Return the variance that differences show, if they take the noise for white."""
        if self.is_white:
            return 1.0
        response = np.sin(FREQUENCIES / 2) ** (2 * order)
        return self.mean(response) / (_QUADRATURE @ response)

    def passed(self, leverage: Array | float, order: int) -> Array:
        """Return the mean power that a spline lets through where it has this leverage.

        Far from the ends, its gain is ``1 / (1 + (frequency / cutoff)^(2 order))``, and the
        leverage is the mean of that gain (Silverman 1984).
        """
        if self.is_white:
            return np.ones_like(leverage)
        cutoffs = np.geomspace(1e-5, 30, 60)[:, None]
        gains = _QUADRATURE / (1 + (FREQUENCIES / cutoffs) ** (2 * order))
        return np.interp(
            leverage, gains.sum(axis=1), gains @ self.powers / gains.sum(axis=1)
        )


def eigenvalues(rows: Array) -> tuple[Array, float]:
    """Return the mean squares along the principal directions, and the matrix's aspect.

    For white noise they spread by the law of Marchenko and Pastur, which the aspect sets.
    Directions that hold only rounding errors are left out.
    """
    rows = rows.T if len(rows) < rows.shape[1] else rows
    values = np.linalg.eigvalsh(rows.T @ rows) / len(rows)
    values = values[values >= 1e-13 * values[-1]]
    return values, len(values) / len(rows)


def median_power(rows: Array) -> float:
    """Return the variance of white noise that lies under a signal of low rank."""
    values, aspect = eigenvalues(rows)
    median = (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2
    # The median of the law of Marchenko and Pastur is about 1 - aspect / 3.
    return float(median / (1 - aspect / 3) if len(values) > 2 else median)


def _trimmed(band: Array) -> Array:
    """Return a band of cosines as a series in time, with its loudest stretches damped."""
    if len(band) < _FEWEST_TRIMMED:
        return band
    rows = idct(band, axis=0, norm="ortho")
    powers = np.einsum("nab,nab->n", rows, rows)
    rank = int(_TRIM_QUANTILE * len(rows))
    if powers.max() <= _TRIM_SIZES[0] ** 2 * powers.min():
        return rows
    powers = gaussian_filter1d(powers, max(_TRIM_WINDOW * len(rows), 0.5))
    sizes = np.sqrt(powers / (np.partition(powers, rank)[rank] + TINY))
    weights = robust_weight(sizes, *_TRIM_SIZES)
    return rows * np.sqrt(weights / weights.mean())[:, None, None]


class _Bands(NamedTuple):
    """The spectrum of the steps in half octaves, from the highest frequency down."""

    frequencies: Array
    logs: Array
    """Of the power along the median principal direction."""
    variances: Array
    """The sampling variance of each logarithm."""
    weights: Array
    """They fall from 1 to 0 below the frequency at which motion has taken over."""

    @classmethod
    def of(cls, cosines: Array) -> "_Bands":
        count, replicas, width = cosines.shape
        edges = np.unique((count * _EDGES).astype(int))[::-1]
        edges = edges[edges >= _LOWEST_COSINE]
        bands = (_trimmed(cosines[low:high]) for high, low in pairwise(edges))
        logs = np.log([median_power(band.reshape(-1, width)) + TINY for band in bands])
        frequencies = np.pi * (edges[1:] + edges[:-1] - 1) / 2 / count
        variances = _MEDIAN_VARIANCE / (-np.diff(edges) * replicas * width)

        errors = np.sqrt(variances)
        rises = logs - errors - np.minimum.accumulate(logs + errors)
        lasting = [rises[band : band + _RISE_BANDS].min() for band in range(len(rises))]
        risen = exceeds(np.exp(np.maximum(lasting, rises / 2)), _RISE)
        weights = 1 - np.maximum.accumulate(np.append(0.0, risen[:-1]))
        weights[:_FEWEST_BANDS] = 1.0
        return cls(frequencies, logs, variances, weights)


class _Models(NamedTuple):
    """Fits to the bands, with the axes [correlation, motion, band] or the first two."""

    deviances: Array
    """Minus twice the logarithm of the posterior."""
    levels: Array
    """The logarithm of the noise's variance."""
    residuals: Array
    noise_shares: Array

    @classmethod
    def fitted(cls, bands: _Bands, count: int, n_seams: int, wanders: bool) -> "_Models":
        at, correlations = bands.frequencies, np.tanh(_FISHER_Z)[:, None]
        # At the ends and between runs, the noise of a frame does not cancel between two
        # steps. That adds a constant to their spectrum.
        leak = (4 + 2 * n_seams * (1 - correlations)) / count
        noises = 4 * np.sin(at / 2) ** 2 * _autoregressive(correlations, at) + leak
        knees = np.geomspace(np.pi / count, 2 * np.pi, _N_KNEES)[:, None]
        slopes = np.array([0, 2, 4] if wanders else [2, 4])
        motions = (knees**2 * (knees / at) ** slopes[:, None, None]).reshape(-1, len(at))
        totals = noises[:, None] + motions * noises[:, None, :1] / 4
        noise_shares, residuals = noises[:, None] / totals, bands.logs - np.log(totals)

        slacks = _SIGNAL_SLACK + noise_shares * (_NOISE_SLACK - _SIGNAL_SLACK)
        precisions = 1 / (bands.variances + slacks**2)
        levels = (residuals * precisions) @ bands.weights / (precisions @ bands.weights)
        residuals -= levels[..., None]
        misfits = (_TAIL_DF + 1) * np.log(1 + residuals**2 * precisions / _TAIL_DF)
        deviances = (misfits - np.log(precisions)) @ bands.weights
        deviances += _PRIOR_PRECISIONS[wanders] * _FISHER_Z[:, None] ** 2
        if not wanders:
            deviances += _EVIDENCE * np.repeat(slopes < slopes.max(), _N_KNEES)
        return cls(deviances, levels, residuals, noise_shares)


class Autocorrelation(NamedTuple):
    """The best model of the noise that is not white."""

    spectrum: Spectrum
    variance: float
    """In the units of the cosines."""
    belief: float
    """From 0, if the noise is white after all, to 1."""
    noise_shares: Array | None
    """The noise's share of the data's power at the `FREQUENCIES`, if motion was fitted."""
    doubt: float = 0.0
    """The belief that was withheld only because this would be most of the data."""


def _autoregression(
    bands: _Bands, count: int, spread: float, n_seams: int, signal: Signal
) -> Autocorrelation | None:
    """Return AR(1) noise, corrected where the bands surely depart from it."""
    bands = _Bands(*(each[bands.weights > 0] for each in bands))
    models = _Models.fitted(bands, count, n_seams, signal == "wandering")
    least = models.deviances.min(axis=1)
    belief = exceeds(least[0] - least.min(), _EVIDENCE)
    if signal != "smooth":  # The data may prefer a random walk to any short memory.
        belief *= 1 - exceeds(least[:_N_SHORT].min() - least.min(), _EVIDENCE)
    if not belief:
        return None

    posterior = np.exp((least[:_N_SHORT].min() - models.deviances[:_N_SHORT]) / 2)
    posterior /= posterior.sum()
    correlation = posterior.sum(axis=1) @ np.tanh(_FISHER_Z[:_N_SHORT])
    level, residuals, noise_shares = (
        np.tensordot(posterior, each[:_N_SHORT], 2)
        for each in (models.levels, models.residuals, models.noise_shares)
    )
    if signal == "wandering":
        belief *= exceeds(exceeds(noise_shares, _DOMINANT) @ bands.weights, _DOMINANT_BANDS)
    noise_shares *= bands.weights

    # Above the corner frequency of the model, follow the data where they surely differ.
    reliability = noise_shares * _NOISE_SLACK**2 / (bands.variances + _NOISE_SLACK**2)
    departures = residuals * reliability * exceeds(bands.frequencies, 1 - correlation)
    places, known = np.log(FREQUENCIES), np.log(bands.frequencies[::-1])
    departures = np.interp(places, known, departures[::-1])
    unscaled = Spectrum(_autoregressive(correlation, FREQUENCIES) * np.exp(departures))
    # Half an octave below the last band, all is motion.
    shares = np.append(0.0, np.minimum.accumulate(noise_shares)[::-1])
    shares = np.interp(places, np.append(known[0] + np.log(_EDGES[1]), known), shares)
    variance = float(np.exp(level) * unscaled.mean())
    doubt = 0.0
    if signal != "smooth":
        doubt = float(belief * exceeds(variance, _LARGEST[signal] * spread))
    spectrum = unscaled.shrunk(1.0)
    return Autocorrelation(spectrum, variance, float(belief) - doubt, shares, doubt)


def _low_pass(bands: _Bands, count: int, spread: float) -> list[Autocorrelation]:
    """Return white noise that has passed a low-pass filter, for each possible cutoff.

    Its power rises steeply from the highest frequency, and is then level.
    """
    logs = bands.logs - np.log(4 * np.sin(bands.frequencies / 2) ** 2 + 4 / count)
    if logs.max() - logs[0] < _FEWEST_BANDS * np.log(_ROLL_OFF / 2):
        return []
    found = []
    for first in range(1, len(logs) - _LEVEL_BANDS + 1):
        own, variances = (each[first:][:_LEVEL_BANDS] for each in (logs, bands.variances))
        level = np.average(own, weights=1 / variances)
        tolerances = _LEVEL_SLACK + _LEVEL_ERRORS * np.sqrt(variances)
        belief = exceeds(tolerances, np.abs(own - level)).min()
        belief *= exceeds(np.exp((level - logs[0]) / max(first, _FEWEST_BANDS)), _ROLL_OFF)
        known = np.minimum(np.append(logs[:first], level), level)[::-1]
        logs_on_grid = np.interp(
            np.log(FREQUENCIES), np.log(bands.frequencies[first::-1]), known
        )
        unscaled = Spectrum(np.exp(logs_on_grid))
        belief *= exceeds(_LARGEST_FILTERED * spread, unscaled.mean())
        found.append(Autocorrelation(unscaled.shrunk(1.0), unscaled.mean(), belief, None))
    return found


def fit_autocorrelation(
    cosines: Array, spread: float, n_seams: int, signal: Signal
) -> Autocorrelation | None:
    """Return the autocorrelation of the noise, or None if there is no evidence of any.

    Parameters
    ----------
    cosines : array, shape=[n, replicas, directions]
        The cosine transform of the steps.
    spread : float
        The variance of the data over time, in the same units.
    n_seams : int
        The number of steps that only join one run to the next.
    signal : Signal
    """
    bands, count = _Bands.of(cosines), len(cosines)
    rivals = (
        _autoregression(bands, count, spread, n_seams, signal),
        *_low_pass(bands, count, spread),
    )
    believed = (each for each in rivals if each is not None and each.belief + each.doubt)
    return max(believed, key=lambda each: each.belief, default=None)


_MOSTLY_SEEN = 0.6
"""A channel that is seen in a smaller share of the frames is not transformed."""

_POOR = 0.25
"""A point with under this share of its channel's median weight is interpolated."""

_STEEPNESS = 8
"""The spline that bridges a burst weighs its points by this power of their trust. It is all
but an interpolant, and would follow a long burst whose weights were merely small."""

_EVEN = 1e-3
"""Gaps that differ by less than this share of the usual one need no correction."""

_BANDWIDTH = 2.0
"""In frames, of the spline that carries the motion over uneven gaps."""

_FINE = 0.4
"""Frequencies above this share of the Nyquist frequency are called fine."""

_TAPER_MARGIN = 3.0
"""Chance, and noise that is louder at the ends, seldom lower a tapered power by more."""

_FEWEST_CHANNELS, _FEWEST_COORDINATES = 4, 12
"""Fewer cannot show that they change together."""

_ANISOTROPIC = 1 / 3
"""Below this isotropy it is measured without scaling, which depends on the axes."""


def transformable(weights: Array, variances: Array) -> Array:
    """Return the channels that are mostly seen, and have any noise."""
    return np.flatnonzero((np.mean(weights > 0, axis=0) > _MOSTLY_SEEN) & (variances > 0))


def by_direction(values: Array) -> Array:
    """Put last the axis that has directions: the channels or, for one, its coordinates."""
    return values if values.shape[1] == 1 else values.swapaxes(1, 2)


def _interpolated(times: Array, values: Array, trust: Array, step: float) -> Array:
    """Draw the values towards a spline through the others, as far as they lack trust."""
    damaged = np.flatnonzero((trust < 1).any(axis=0))
    values = values.copy() if len(damaged) else values
    for part in chunks(len(damaged), len(times), 2**18):
        own = damaged[part]
        series = Series.of(times, values[:, own], trust[:, own] ** _STEEPNESS + 1e-30)
        fit = PenalisedSmoother(times, series.weights, step**3, 2).smooth(series)[0]
        values[:, own] = fit + trust[:, own, None] * (series.offsets - fit)
    return values


def _even_steps(times: Array, values: Array, trust: Array) -> Array:
    """Return the steps as if the frames were even."""
    gaps = np.diff(times)
    step = float(median_of_known(gaps))
    values = _interpolated(times, values, trust, step)
    steps = np.diff(values, axis=0)
    if np.ptp(gaps) > _EVEN * step:
        # A light spline carries the motion, and its residuals carry the noise.
        ones = np.ones((len(times), 1))
        series = Series.of(times, values.reshape(len(times), 1, -1), ones)
        smoother = PenalisedSmoother(times, ones, _BANDWIDTH**4 * step**3, 2)
        fit, slopes = smoother.smooth(series).reshape(2, *values.shape)
        steps += step / 2 * (slopes[1:] + slopes[:-1]) - np.diff(fit, axis=0)
    return steps


class Cosines:
    """The orthonormal cosine transform of the steps, for frames of weight 1.

    Parameters
    ----------
    times : array, shape=[n]
    values : array, shape=[n, c, m]
    weights : array, shape=[n, c]
    trust : array, shape=[n, c], optional
        Where it falls from 1 to 0, a point is replaced by interpolation.

    Attributes
    ----------
    all : array, shape=[n - 1, c, m]
        By increasing frequency.
    fine : array, shape=[n_fine, c, m]
        Those of the highest frequencies, for the frames themselves rather than their steps.
    missing : float
        The share of the points that were interpolated for their low weights.
    """

    def __init__(
        self, times: Array, values: Array, weights: Array, trust: Array | float = 1.0
    ) -> None:
        is_good = weights >= _POOR * median_of_known(np.where(weights > 0, weights, np.nan))
        self.missing = float(1 - is_good.mean())
        steps = _even_steps(times, values, 1.0 * trust * is_good)
        steps /= np.sqrt(np.mean(is_good / np.where(is_good, weights, 1.0), axis=0))[
            :, None
        ]
        self.all = dct(steps, axis=0, norm="ortho", overwrite_x=True)
        highest = np.arange(int(_FINE * len(steps)), len(steps))
        gains = 2 * np.sin(np.pi / 2 * highest / len(steps))
        self.fine = self.all[highest[0] :] / gains[:, None, None]

    def floor(self) -> Array:
        """Return each channel's median power at fine frequencies, which no tremor lifts."""
        return median_variance(squared_norms(self.fine), self.fine.shape[2])

    def tapered_floor(self) -> Array:
        """Return the `floor`, or less if a Hann window shows that a tremor leaks."""
        fine = self.fine
        tapered = (2 * fine[2:-2] - fine[:-4] - fine[4:]) / np.sqrt(6)
        floor = median_variance(squared_norms(tapered), fine.shape[2])
        return np.minimum(self.floor(), _TAPER_MARGIN * floor)

    def roughness(self) -> float:
        """Return the mean power at fine frequencies over that of the steps."""
        return float(np.mean(self.fine**2) / (np.mean(self.all**2) + TINY))

    def redness(self) -> float:
        """Return the mean power in the second highest octave over that in the highest."""
        count = len(self.all)
        gains = 2 * np.sin(np.pi / 2 * np.arange(count // 4, count) / count)
        powers = np.einsum("nca,nca->n", *[self.all[count // 4 :]] * 2) / gains**2
        middle = count // 2 - count // 4
        return float(powers[:middle].mean() / (powers[middle:].mean() + TINY))

    def isotropy(self) -> float:
        """Return the median direction's share of the mean power at fine frequencies."""
        is_single = self.fine.shape[1] == 1
        rows = by_direction(self.fine)
        rows = rows.reshape(-1, rows.shape[2])
        if rows.shape[1] < (_FEWEST_COORDINATES if is_single else _FEWEST_CHANNELS):
            return 1.0
        # Columns that are merely noisier than the others do not count.
        sizes = np.sqrt(np.mean(rows**2, axis=0))
        share = median_power(rows / (sizes + 1e-6 * sizes.max() + TINY))
        if is_single and share < _ANISOTROPIC:
            return median_power(rows) / float(np.mean(sizes**2) + TINY)
        return share

    def high_passed(self, gains: Array) -> Array:
        """Return the frames through a filter with these gains at the `FREQUENCIES`."""
        count = len(self.all)
        gains = np.interp(np.pi * np.arange(count) / count, FREQUENCIES, gains)
        steps = idct(self.all * gains[:, None, None], axis=0, norm="ortho")
        values = np.cumsum(np.concatenate([0 * steps[:1], steps]), axis=0)
        return values - values.mean(axis=0)
