"""The roughness penalty of a smoothing spline, and the scales on which lambda is stated.

The spline of order p minimises::

    sum_i w_i |y_i - f(t_i)|^2 + lambda * integral (|D^p f|^2 + tension^2 |f'|^2) dt

with time scaled to [0, 1]. `Penalty` holds p, the tension, any breaks and whether f is
periodic, and builds the smoother. Its bandwidth is about ``(lambda / sum_i w_i)^(1 / 2p)``
(Silverman 1984, for the cubic), which sets the range of the search for lambda.

A user may state lambda by its degrees of freedom, or by its cutoff frequency. Far from the
ends, the spline of data of weight w at steps h is a low-pass filter with the gain::

    1 / (1 + lambda h / (w S(omega))),
    S(omega) = sum over k of 1 / P(omega + 2 pi k / h),

where ``P(omega) = omega^2p + tension^2 omega^2`` is the spectrum of the penalty, and the
sum runs over the aliases of omega. Well below the Nyquist frequency the gain of a cubic is
that of a second-order Butterworth filter run forwards and backwards. The cutoff is the
frequency at which the gain is one half, in cycles per unit of the scaled time.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from geomstats_splines._base.checks import is_nonnegative, require
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.periodic import ClosedSmoother

BREAK_WIDTH = 1e-10
"""The curve jumps within this time before a break, where the span is 1."""

_CLUSTER_RATIO = 10
"""Times are clustered if long gaps are this many times the short ones; a judgement."""

_INTERPOLATING_SHARE = {1: 1e-3, 2: 1e-3, 3: 1e-4}
"""For each order p, the ``lambda / (weight * step^(2p - 1))`` at which the spline nearly
interpolates. Its bandwidth is then about a fifth of a step, or less."""

_RIGID_SHARE = {1: 100.0, 2: 1.0, 3: 0.01}
"""For each order, the ``lambda / total weight`` at which the spline is nearly rigid. It
passes under 1% of its slowest penalised wave."""

_TENSION_SCALE = 100
"""Above about this squared tension, the term in f' dominates that wave's penalty."""

_DECADES_TO_ZERO = 30
_DECADES_TO_INFINITY = 10
"""This far below and above the search range, lambda is as good as 0 and infinity."""

_DF_TOLERANCE = 1e-10
_CUTOFF_TOLERANCE = 1e-12
"""The tolerances of the root searches, in log10(lambda) and in log(cutoff)."""

_ALIASES = np.arange(-1000, 1001)
"""The terms of the sum S. Those left out are 1e-4 of it for a linear spline, or less."""

_LOWEST_CUTOFF = 1e-12
"""A cutoff of fewer cycles than this over the whole series counts as 0."""


class SearchRange(NamedTuple):
    """The values of log10(lambda) between which the fit changes."""

    low: float
    """Here the spline nearly interpolates."""
    safe: float
    """From here on it ignores the slopes within tight clusters of times, which would make
    it overshoot in the gaps between them. Without clusters, this is ``low``."""
    high: float
    """Here it is nearly rigid: for a cubic, a straight line."""


@dataclass(frozen=True)
class Penalty:
    """The roughness that lambda multiplies. Its fields may be combined freely."""

    order: int
    """The order of the penalised derivative: 1, 2 or 3 for linear, cubic or quintic."""
    closed: bool = False
    """Whether the spline is periodic, so that time 1 is time 0 again."""
    tension: float = 0.0
    """The rate at which the velocity of a cubic decays; 0 for an ordinary spline."""
    breaks: tuple[float, ...] = ()
    """The increasing times at which the curve may jump. Each starts a new piece."""
    pauses: tuple[tuple[float, float, float], ...] = ()
    """The start and the end of each gap that has more tension, and the factor of that."""

    @property
    def n_pieces(self) -> int:
        """The number of smooth pieces."""
        return max(len(self.breaks), 1) if self.closed else len(self.breaks) + 1

    @property
    def piece_df(self) -> int:
        """The dimension of the penalty's null space on one piece."""
        is_loop = self.closed and not self.breaks
        return 1 if is_loop or self.tension else self.order

    @property
    def least_df(self) -> int:
        """The degrees of freedom at an infinite lambda, over all pieces."""
        return self.piece_df * self.n_pieces

    def piece_of(self, times: Array) -> Array:
        """Return the piece that each time lies in."""
        return np.searchsorted(self.breaks, times, side="right") % self.n_pieces

    def cuts(self, times: Array) -> Array:
        """Tell which gaps between these times hold a break."""
        return np.diff(np.searchsorted(self.breaks, times, side="right")) > 0

    def tension_factors(self, times: Array) -> Array:
        """Return the factor of the tension in each gap between these times."""
        factors = np.ones(len(times) - 1)
        for start, stop, factor in self.pauses:
            factors[slice(*np.searchsorted(times, [start, stop]))] = factor
        return factors

    def smoother(self, times: Array, weights: Array, smoothing: Any) -> PenalisedSmoother:
        """Return the linear smoother for these nodes, their weights and lambda."""
        kind = ClosedSmoother if self.closed else PenalisedSmoother
        return kind(
            times,
            weights,
            smoothing,
            self.order,
            tension=self.tension,
            tension_factors=self.tension_factors(times) if self.pauses else None,
            cuts=self.cuts(times) if self.breaks else None,
        )

    def search_range(
        self, times: Array, weights: Array, follows_clusters: bool = True
    ) -> SearchRange:
        """Return the range in which lambda matters, for these nodes and their weights.

        Unless it ``follows_clusters``, it starts at `SearchRange.safe`.
        """
        order = self.order
        tension = self.tension
        node_weights = weights.max(axis=1)
        has_data = node_weights > 0
        node_weights = np.sort(node_weights[has_data])
        low_weight = node_weights[len(node_weights) // 4]  # The lower quartile.

        gaps = np.sort(np.diff(times[has_data]))
        short_gap = gaps[len(gaps) // 4]  # The lower quartile.
        # The median when each gap counts by its length.
        long_gap = gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)]
        is_clustered = order > 1 and long_gap > _CLUSTER_RATIO * short_gap

        # The penalty of a unit change over a short gap, and over one between clusters.
        steps = np.array([short_gap, long_gap if is_clustered else short_gap])
        roughness = (1 + (tension * steps) ** 2) / steps ** (2 * order - 1)
        low, safe = np.log10(_INTERPOLATING_SHARE[order] * low_weight / roughness)
        if tension:  # It keeps the curve from overshooting in gaps.
            safe = low
        rigid = node_weights.sum() * _RIGID_SHARE[order] / (1 + tension**2 / _TENSION_SCALE)
        return SearchRange(low if follows_clusters else safe, safe, np.log10(rigid))

    def smoothing_for_df(self, times: Array, weights: Array, df: float) -> float:
        """Return the lambda whose smoother has this trace, averaged over the channels."""
        n_times = np.count_nonzero(weights, axis=0).mean()
        if not self.least_df <= df <= n_times:
            raise ValueError(
                f"df must lie between {self.least_df} and the number of distinct times "
                f"with usable observations, {n_times:g}; got {df:g}."
            )

        def excess_df(log_smoothing: float) -> float:
            return self.smoother(times, weights, 10**log_smoothing).df.mean() - df

        bounds = self.search_range(times, weights)
        low = bounds.low - _DECADES_TO_ZERO
        high = bounds.high + _DECADES_TO_INFINITY
        if df == self.least_df or excess_df(high) >= 0:
            return np.inf
        if df == n_times or excess_df(low) <= 0:
            return 0.0
        return 10 ** brentq(excess_df, low, high, xtol=_DF_TOLERANCE)


def check_cutoff(cutoff: float | None) -> None:
    """Refuse a value of the option that is not a frequency."""
    is_frequency = cutoff is None or (is_nonnegative(cutoff) and 0 < cutoff < np.inf)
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
    """Return half the median sampling rate of increasing times."""
    return float(0.5 / np.median(np.diff(times)))


def smoothing_for_cutoff(
    times: Array, weights: Array, cutoff: float, order: int, tension: float = 0.0
) -> float:
    """Return the lambda whose spline halves the amplitude at this frequency.

    Parameters
    ----------
    times : array, shape=[n]
        The increasing times of the nodes that have data.
    weights : array, shape=[n]
        The total weight at each. Where they vary, the cutoff holds for their mean.
    cutoff : float
        The frequency, which is at most the Nyquist frequency.
    order : int
        The order of the penalised derivative.
    tension : float
        As `Penalty.tension`.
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
    return float(np.exp(brentq(log_ratio, lowest, highest, xtol=_CUTOFF_TOLERANCE)))
