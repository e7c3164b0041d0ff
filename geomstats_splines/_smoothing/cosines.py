"""What the cosine transform of the steps between frames says of the noise."""

import numpy as np
from scipy.fft import dct

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import median_of_known, median_variance
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._smoothing.spectrum import (
    Signal,
    eigenvalues,
    measure_spectrum,
    median_power,
)

_FAR_APART = 0.04
"""Frames are far apart if the finest changes have this share of the power of the steps, as
those of a moving body have below about 12 frames a second."""

_FEWEST_CHANNELS, _FEWEST_COORDINATES = 4, 12
"""Fewer cannot show that they change together."""


def _even_steps(times: Array, values: Array, weights: Array, is_poor: Array) -> Array:
    """Return the steps as if the frames were even, and their weights 1."""
    gaps = np.diff(times)
    step, frames = np.median(gaps), np.ones((len(times), 1))
    if len(holed := np.flatnonzero(is_poor.any(axis=0))):
        values = values.copy()
    for part in chunks(len(holed), len(times), 2**18):
        at = holed[part]  # The others stand in for poor points.
        series = Series.of(times, values[:, at], 1.0 * ~is_poor[:, at])
        fit = PenalisedSmoother(times, series.weights, step**3, 2).smooth(series)[0]
        values[:, at] = np.where(is_poor[:, at, None], fit, series.offsets)
    steps = np.diff(values, axis=0)
    if np.ptp(gaps) > 1e-3 * step:
        # A light spline carries the motion, and its residuals carry the noise.
        series = Series.of(times, values.reshape(len(times), 1, -1), frames)
        smoother = PenalisedSmoother(times, frames, 2**4 * step**3, 2)
        fit, slopes = smoother.smooth(series).reshape(2, *values.shape)
        steps += step / 2 * (slopes[1:] + slopes[:-1]) - np.diff(fit, axis=0)
    steps /= np.sqrt(np.mean(~is_poor / np.where(is_poor, 1.0, weights), axis=0))[:, None]
    return steps


def _directions(values: Array) -> Array:
    """Put last the axis that has directions: the channels or, for one, its coordinates."""
    return values if values.shape[1] == 1 else values.swapaxes(1, 2)


def _without_jumps(steps: Array) -> Array:
    """Return the highest cosines, once the few jumps of whole frames are cut to size."""
    thirds = np.diff(steps, 2, axis=0)
    sizes = squared_norms(thirds).sum(axis=1) + 1e-300
    thirds *= np.sqrt(np.minimum(2 * np.quantile(sizes, 0.85) / sizes, 1.0))[:, None, None]
    highest = np.arange(2 * len(thirds) // 5, len(thirds))
    gains = np.sin(np.pi / 2 * highest / len(thirds))[:, None, None] ** 3
    return np.asarray(dct(thirds, axis=0, overwrite_x=True)[highest[0] :] / gains)


class Cosines:
    """The transform of channels that are mostly seen, shape=[n, c, m]."""

    def __init__(self, times: Array, values: Array, weights: Array) -> None:
        self._values, self._weights = values, weights
        is_poor = weights < median_of_known(np.where(weights > 0, weights, np.nan)) / 4
        self.borrowed = float(is_poor.mean())
        """The share of the points that their neighbours stand in for."""
        steps = _even_steps(times, values, weights, is_poor)
        self._all = dct(steps, axis=0, norm="ortho")
        highest = np.arange(2 * len(steps) // 5, len(steps))
        gains = 2 * np.sin(np.pi / 2 * highest / len(steps))
        self._fine = self._all[highest[0] :] / gains[:, None, None]
        self._steps = steps

    def floor(self) -> Array:
        """Return each channel's usual power at high frequencies, which no tremor lifts."""
        return median_variance(squared_norms(self._fine), self._fine.shape[2])

    def far_apart(self) -> bool:
        """Tell whether the finest changes are much of the steps."""
        return bool(np.mean(self._fine**2) > _FAR_APART * np.mean(self._all**2))

    def independence(self) -> float:
        """Return the median direction's share of the mean power in the finest changes."""
        fine, is_single = self._fine, self._fine.shape[1] == 1
        if not is_single and len(self._steps) > 30:
            fine = _without_jumps(self._steps)
        rows = _directions(fine)
        rows = rows.reshape(-1, rows.shape[2])
        if rows.shape[1] < (_FEWEST_COORDINATES if is_single else _FEWEST_CHANNELS):
            return 1.0
        # Columns that are merely noisier than the others do not count.
        sizes = np.sqrt(np.mean(rows**2, axis=0))
        share = median_power(rows / (sizes + 1e-6 * sizes.max() + 1e-300))
        if is_single and share < 1 / 3:  # Scaled coordinates depend on their axes.
            return median_power(rows) / float(np.mean(sizes**2) + 1e-300)
        return share

    def quietest(self) -> float:
        """Return the most noise that can lie along the quietest direction."""
        rows = self._fine.reshape(len(self._fine), -1)
        # The bound is sharp only if the matrix is far from square.
        kept = len(rows) if len(rows) > 2 * rows.shape[1] else max(rows.shape[1] // 2, 2)
        powers, aspect = eigenvalues(rows[-kept:])
        return float(powers[0] / (1 - np.sqrt(aspect)) ** 2)

    def powers(
        self, variances: Array, colour: Array | None, signal: Signal
    ) -> Array | None:
        """Return what `measure_spectrum` finds, relative to this noise."""
        values, weights = self._values, self._weights
        cosines = self._all / np.sqrt(variances)[:, None]
        if colour is not None:
            cosines = cosines @ np.linalg.inv(colour)
        centred = values - np.einsum("nc,nca->ca", weights / weights.sum(axis=0), values)
        spread = np.mean(weights * squared_norms(centred), axis=0) / values.shape[2]
        return measure_spectrum(_directions(cosines), np.median(spread / variances), signal)
