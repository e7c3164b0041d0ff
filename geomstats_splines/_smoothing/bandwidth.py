"""The cutoff frequency of a smoothing spline, and the lambda that has a given one.

Far from the ends, a spline of order p on data of weight w at steps h is a low-pass filter
with the gain

    1 / (1 + lambda h / (w S(omega))),
    S(omega) = sum over k of 1 / P(omega + 2 pi k / h),

where P(omega) = omega^2p is the spectrum of the penalty; tension adds tension^2 omega^2.
The sum runs over the aliases of omega. Well below the Nyquist frequency the gain of a cubic
is that of a second-order Butterworth filter run forwards and backwards. The cutoff is the
frequency at which the gain is one half, in cycles per unit of the scaled time.
"""

import numpy as np
from scipy.optimize import brentq

from geomstats_splines._base.checks import is_amount, require
from geomstats_splines._base.typing import Array

_ALIASES = np.arange(-1000, 1001)
"""The terms of the sum S. Those left out are 1e-4 of it for a linear spline, or less."""

_LOWEST_CUTOFF = 1e-12
"""In cycles over the whole series. A lower one counts as 0."""


def check_cutoff(cutoff: float | None) -> None:
    """Refuse a value of the option that is not a frequency."""
    is_frequency = cutoff is None or (is_amount(cutoff) and 0 < cutoff < np.inf)
    expected = "None or a positive frequency, in cycles per unit of time or in hertz"
    require(bool(is_frequency), "cutoff", expected, cutoff)


def scaled_cutoff(cutoff: float, span: float, times: Array) -> float:
    """Return the user's cutoff in cycles per ``span``, if these scaled times resolve it."""
    highest = nyquist_frequency(times)
    if cutoff * span > highest:
        raise ValueError(
            f"cutoff={cutoff:g} is above {highest / span:g}, which is half the sampling "
            "rate. Give it in cycles per unit of your times, or in hertz for dates."
        )
    return cutoff * span


def nyquist_frequency(times: Array) -> float:
    """Return half the usual sampling rate of increasing times."""
    return float(0.5 / np.median(np.diff(times)))


def smoothing_for_cutoff(
    times: Array, weights: Array, cutoff: float, order: int, tension: float = 0.0
) -> float:
    """Return the lambda whose spline halves the amplitude at this frequency.

    Parameters
    ----------
    times : array, shape=[n]
        Increasing: those of the nodes that have data.
    weights : array, shape=[n]
        The total weight at each. Where they vary, the cutoff holds for their mean.
    cutoff : float
        At most the Nyquist frequency.
    order : int
        Of the derivative that is penalised.
    tension : float
    """
    # A gap of over half a wave interrupts the series, and does not lower its rate.
    step = np.mean(np.minimum(np.diff(times), 0.5 / cutoff))
    aliases = 2 * np.pi * (cutoff + _ALIASES / step)
    penalties = aliases ** (2 * order) + (tension * aliases) ** 2
    return float(np.mean(weights) / step * np.sum(1 / penalties))


def cutoff_for_smoothing(
    times: Array, weights: Array, smoothing: float, order: int, tension: float = 0.0
) -> float:
    """Invert `smoothing_for_cutoff`; infinite if not even the Nyquist wave is halved."""

    def smoothing_at(log_cutoff: float) -> float:
        return smoothing_for_cutoff(times, weights, np.exp(log_cutoff), order, tension)

    def log_ratio(log_cutoff: float) -> float:
        return np.log(smoothing_at(log_cutoff) / smoothing)

    lowest, highest = np.log([_LOWEST_CUTOFF, nyquist_frequency(times)])
    if smoothing >= smoothing_at(lowest):
        return 0.0
    if smoothing < smoothing_at(highest):
        return np.inf
    return float(np.exp(brentq(log_ratio, lowest, highest, xtol=1e-12)))
