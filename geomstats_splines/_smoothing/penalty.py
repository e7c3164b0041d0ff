"""The signal model of a smoothing spline: what its penalty keeps small, and where."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.closed import ClosedSmoother
from geomstats_splines._smoothing.penalised import PenalisedSmoother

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
