"""The signal model of a smoothing spline: what its penalty keeps small, and where.

The cutoff frequency of a smoothing spline, and the lambda that has a given one.

Far from the ends, a spline of order p on data of weight w at steps h is a low-pass filter
with the gain

    1 / (1 + lambda h / (w S(omega))),
    S(omega) = sum over k of 1 / P(omega + 2 pi k / h),

where P(omega) = omega^2p is the spectrum of the penalty; tension adds tension^2 omega^2.
The sum runs over the aliases of omega. Well below the Nyquist frequency the gain of a cubic
is that of a second-order Butterworth filter run forwards and backwards. The cutoff is the
frequency at which the gain is one half, in cycles per unit of the scaled time.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from geomstats_splines._base.checks import is_amount, require
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.periodic import ClosedSmoother

BREAK_WIDTH = 1e-10
"""The curve jumps within this time before a break, where the span is 1."""

_CLUSTERED = 10
"""Times are clustered if their long gaps are this many times their short ones."""


class Range(NamedTuple):
    """The values of log10(lambda) between which the fit changes."""

    low: float
    """All but interpolates."""
    safe: float
    """Ignores the slopes within tight clusters of times, which would swing across gaps."""
    high: float
    """All but rigid."""


@dataclass(frozen=True)
class Penalty:
    """The roughness that lambda weighs. Any of its parts goes with any other."""

    order: int
    """Of the derivative: 1, 2 or 3 for a linear, cubic or quintic spline."""
    closed: bool = False
    """Whether time 1 is time 0 again."""
    tension: float = 0.0
    """The rate at which a cubic's velocity decays."""
    breaks: tuple[float, ...] = ()
    """The increasing times at which the curve may jump. Each starts a new piece."""
    pauses: tuple[tuple[float, float, float], ...] = ()
    """The start and the end of some gaps, and the factor of the tension in each."""

    @property
    def n_pieces(self) -> int:
        """The number of smooth pieces."""
        return max(len(self.breaks), 1) if self.closed else len(self.breaks) + 1

    @property
    def piece_df(self) -> int:
        """The degrees of freedom of a piece that no lambda takes away."""
        is_loop = self.closed and not self.breaks
        return 1 if is_loop or self.tension else self.order

    @property
    def least_df(self) -> int:
        """Those of all pieces."""
        return self.piece_df * self.n_pieces

    def piece_of(self, times: Array) -> Array:
        """Return the piece that each time lies in."""
        return np.searchsorted(self.breaks, times, side="right") % self.n_pieces

    def cuts(self, times: Array) -> Array:
        """Tell which gaps between these times hold a break."""
        return np.diff(np.searchsorted(self.breaks, times, side="right")) > 0

    def stiffening(self, times: Array) -> Array:
        """Return the factor of the tension in each gap between these times."""
        factors = np.ones(len(times) - 1)
        for start, stop, factor in self.pauses:
            factors[slice(*np.searchsorted(times, [start, stop]))] = factor
        return factors

    def smoother(self, times: Array, weights: Array, smoothing: Any) -> PenalisedSmoother:
        """Return the smoother for these nodes and their weights."""
        kind = ClosedSmoother if self.closed else PenalisedSmoother
        return kind(
            times,
            weights,
            smoothing,
            self.order,
            tension=self.tension,
            stiffening=self.stiffening(times) if self.pauses else None,
            cuts=self.cuts(times) if self.breaks else None,
        )

    def search_range(self, times: Array, weights: Array) -> Range:
        """Return the range in which lambda matters, for these nodes and their weights.

        A spline's bandwidth is about (lambda / weight)^(1 / 2p), for the weight in a unit
        of time. The range takes it from a third of a step to about the whole span.
        """
        order, tension = self.order, self.tension
        totals = weights.max(axis=1)
        times, totals = times[totals > 0], np.sort(totals[totals > 0])
        gaps = np.sort(np.diff(times))
        # The lower quartile of the gaps, and their median when each counts by its length.
        short = gaps[len(gaps) // 4]
        long = gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)]
        is_clustered = order > 1 and long > _CLUSTERED * short
        steps = np.array([short, long if is_clustered else short])
        share = min(1e-3, 0.1 ** (order + 1))
        stiffness = (1 + (tension * steps) ** 2) / steps ** (2 * order - 1)
        low, safe = np.log10(share * totals[len(totals) // 4] / stiffness)
        high = totals.sum() * 100.0 ** (2 - order) / (1 + tension**2 / 100)
        return Range(low, low if tension else safe, np.log10(high))

    def smoothing_for_df(self, times: Array, weights: Array, df: float) -> float:
        """Return the lambda whose smoother has this trace, averaged over the channels."""
        least, most = self.least_df, np.count_nonzero(weights, axis=0).mean()
        if not least <= df <= most:
            raise ValueError(
                f"df must lie between {least} and the number of distinct times with usable "
                f"observations, {most:g}; got {df:g}."
            )

        def excess(exponent: float) -> float:
            return self.smoother(times, weights, 10**exponent).df.mean() - df

        low, _, high = self.search_range(times, weights)
        low, high = low - 30, high + 10  # As good as 0 and infinity.
        if df == least or excess(high) >= 0:
            return np.inf
        if df == most or excess(low) <= 0:
            return 0.0
        return 10 ** brentq(excess, low, high, xtol=1e-10)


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
