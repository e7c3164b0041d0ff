"""The cosine transform of the steps between frames, from which spectra are estimated.

Taking steps prewhitens the motion, so that little of it leaks to high frequencies. A
periodogram needs even times and is not robust, so first the times are evened out, and
missing points and bursts are interpolated. Arrays have the axes [frame or frequency,
channel, coordinate].
"""

import numpy as np
from scipy.fft import dct, idct

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import TINY, median_of_known, median_variance
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._smoothing.spectrum import FREQUENCIES, median_power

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
