"""A fixed low-pass filter for every landmark, in place of the adaptive smoother.

It is the cubic spline that halves the amplitude at the cutoff. Its gain is then that of a
second-order Butterworth filter run forwards and backwards (see `_smoothing.bandwidth`).
"""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.modes import Bandwidth, Spread, derivative_gains
from geomstats_splines._smoothing.bandwidth import smoothing_for_cutoff
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.spectrum import Spectrum

_CUBIC, _QUINTIC = 2, 3


def _accelerations(times: Array, values: Array, velocities: Array) -> Array:
    """Return the second derivative of a natural cubic spline at its nodes."""
    gaps = np.diff(times)[:, None, None]
    # It is linear in each gap, and is read off the longer one, which loses fewer digits.
    slopes = np.diff(values, axis=0) / gaps
    after = (6 * slopes - 4 * velocities[:-1] - 2 * velocities[1:]) / gaps
    before = (4 * velocities[1:] + 2 * velocities[:-1] - 6 * slopes) / gaps
    inner = np.where(gaps[1:] > gaps[:-1], after[1:], before[:-1])
    return np.pad(inner, [(1, 1), (0, 0), (0, 0)])


class LowPass:
    """A linear smoother of landmarks, with the interface of `Modes`.

    Parameters
    ----------
    times : array, shape=[n]
    weights : array, shape=[n, k]
        Precisions. The cutoff holds where a landmark has its mean weight.
    cutoff : float
        In cycles per unit of these times.
    spectrum : Spectrum
        Of the noise.
    """

    def __init__(
        self, times: Array, weights: Array, cutoff: float, spectrum: Spectrum
    ) -> None:
        self._times, self._cutoff, self._spectrum = times, cutoff, spectrum
        self._means = weights.sum(axis=0) / np.count_nonzero(weights, axis=0)
        self._weights = weights / self._means
        self._used: Array = np.asarray(weights.any(axis=1), dtype=float)
        self.bandwidth = Bandwidth(self._smoothing(_CUBIC), _CUBIC, self._used)
        self._smoother = PenalisedSmoother(
            times, self._weights, self.bandwidth.smoothing, _CUBIC
        )
        self.df = float(self._smoother.df.mean())

    def _smoothing(self, order: int) -> float:
        times = self._times[self._used > 0]
        return smoothing_for_cutoff(times, np.ones(1), self._cutoff, order)

    def smooth(self, values: Array) -> Array:
        """Return positions, velocities and accelerations, shape=[3, n, k, m]."""
        fit = self._smoother.smooth(Series.of(self._times, values, self._weights))
        return np.concatenate([fit, _accelerations(self._times, *fit)[None]])

    def fit(self, values: Array) -> tuple[Array, Spread]:
        """Return the smoothed values with their derivatives, and their uncertainty."""
        passed = self._spectrum.passed(self.df / self._used.sum(), _CUBIC)
        variances = self._smoother.variance * passed / self._means
        no_modes = np.empty((values.shape[1], 0)), np.empty((len(values), 0))
        return self.smooth(values), Spread(*no_modes, variances, np.ones(1))

    def gains(self) -> Array:
        """Return the `derivative_gains` of a quintic spline with the same cutoff."""
        order = min(int(self._used.sum()), _QUINTIC)
        return derivative_gains(
            self._times, self._used[:, None], self._smoothing(order), order
        )
