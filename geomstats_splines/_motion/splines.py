"""Flat splines through many channels whose noise is known, and the choice of lambda.

Values have the axes [node, channel, coordinate], and weights are precisions. They have a
column for each channel, or one for all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from geomstats_splines._base.pieces import pieces
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import FlatPath
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import Series, squared_norms

_TEMPERATURE = 12.0
"""Risks that differ by about this many variances of the noise are alike."""


class Choice(NamedTuple):
    """Each channel's bandwidth, and the estimate of its squared error there."""

    widths: Array
    risks: Array


@dataclass(frozen=True)
class Splines:
    """Penalised splines of one order, each channel with a bandwidth of its own."""

    times: Array
    weights: Array
    order: int
    profile: Array | float = 1.0
    """A factor on lambda, shape=[n - 1, 1]."""
    noisy: Array | float = 1.0
    """The share of each node's weight that was observed, not filled in, shape=[n, 1]."""

    narrowest: float = 0.25
    """The least bandwidth, in steps. A quarter all but interpolates."""

    @property
    def step(self) -> float:
        """The usual time between nodes."""
        return float(np.quantile(np.diff(self.times), 0.75, method="lower"))

    def _smoother(self, weights: Array, widths: Array) -> PenalisedSmoother:
        density = np.sum(weights**2, axis=0) / weights.sum(axis=0) / self.step
        smoothing = density * widths ** (2 * self.order) * self.profile
        return PenalisedSmoother(self.times, weights, smoothing, self.order)

    def _series(self, values: Array, weights: Array) -> Series:
        path = FlatPath(np.broadcast_to(0.0, (len(values) - 1, *values.shape[1:])))
        return Series(self.times, path, np.arange(len(values)), weights, values)

    def _parts(
        self, values: Array, widths: Array
    ) -> Iterator[tuple[slice, PenalisedSmoother, Series]]:
        """Yield a few channels at a time, since a smoother is far larger than its data."""
        for part in pieces(values.shape[1], len(values), 2**18):
            weights = self.weights[:, part] if self.weights.shape[1] > 1 else self.weights
            smoother = self._smoother(weights, widths[part] if len(widths) > 1 else widths)
            yield part, smoother, self._series(values[:, part], weights)

    def fit(self, values: Array, widths: Array) -> tuple[Array, Array]:
        """Return the fit with its derivatives, shape=[order, ...], and its variance."""
        states, variance = np.empty((self.order, *values.shape)), np.empty(values.shape[:2])
        if len(widths) == self.weights.shape[1] == 1:
            smoother, count = self._smoother(self.weights, widths), len(values)
            series = self._series(values.reshape(count, 1, -1), self.weights)
            variance[:] = smoother.variance
            return smoother.smooth(series).reshape(states.shape), variance
        for part, smoother, series in self._parts(values, widths):
            states[:, :, part], variance[:, part] = (
                smoother.smooth(series),
                smoother.variance,
            )
        return states, variance

    def _misfit(self, values: Array, width: float) -> tuple[Array, Array]:
        """Return each channel's weighted sum of squares, and its degrees of freedom."""
        squares, freedom = np.empty((2, values.shape[1]))
        if self.weights.shape[1] == 1:
            smoother = self._smoother(self.weights, np.array([width]))
            parts = pieces(values.shape[1], values[:, 0].size, 2**20)
            wide = ((p, values[:, p].reshape(len(values), 1, -1)) for p in parts)
            work = ((p, smoother, self._series(v, self.weights)) for p, v in wide)
        else:
            work = self._parts(values, np.array([width]))  # type: ignore[assignment]
        for part, smoother, series in work:
            errors = series.offsets - smoother.predict_from_others(series)
            errors = squared_norms(errors.reshape(values[:, part].shape))
            leverage = smoother.weights * smoother.variance
            kept = smoother.precision * smoother.variance
            squares[part] = np.sum(smoother.weights * kept**2 * errors, axis=0)
            freedom[part] = np.sum(leverage * self.noisy, axis=0) * values.shape[2]
        return squares, freedom

    def choose(self, values: Array) -> Choice:
        """Choose each channel's bandwidth by the unbiased estimate of its risk.

        The search doubles the bandwidth until a channel's risk has clearly risen. Since
        the least risk is noisy, it returns the mean of the bandwidths that come near it.
        """
        narrowest = self.narrowest * min(self.step, np.median(np.diff(self.times)))
        logs, rungs = [np.log(narrowest)], []
        least, active = np.full(values.shape[1], np.inf), np.arange(values.shape[1])
        while len(active) and (len(rungs) < 3 or logs[-2] < 0):
            splines, rung = self, np.full((2, len(least)), np.nan)
            if self.weights.shape[1] > 1:
                splines = replace(self, weights=self.weights[:, active])
            left = values if len(active) == len(least) else values[:, active]
            rung[:, active] = splines._misfit(left, np.exp(logs[-1]))
            risk = rung[0] + 2 * rung[1]
            least = np.fmin(least, risk)
            rungs.append(rung)
            if len(rungs) >= 3:
                active = np.flatnonzero(risk < least + 5 * _TEMPERATURE)
            logs.append(logs[-1] + np.log(2 if len(rungs) < 9 else 3))
        return _softest(np.array(logs[:-1]), np.array(rungs))

    def choose_one(self, values: Array) -> Choice:
        """Choose one bandwidth for all channels, whose weights must be the same."""
        count, width = len(values), values[0].size
        columns = values.reshape(count, width)
        if width <= 2 * count:
            return self.choose(columns[:, None])
        # As many columns as nodes hold all that the risk depends on.
        root = np.linalg.qr(columns.T, mode="r").T
        return replace(self, noisy=self.noisy * (width / count)).choose(root[:, None])


def _softest(logs: Array, rungs: Array) -> Choice:
    """Interpolate the sums of squares and the degrees of freedom between the rungs."""
    climbed = np.sum(~np.isnan(rungs[:, 0]), axis=0)
    widths, risks = np.empty((2, len(climbed)))
    for count in np.unique(climbed):
        channels = climbed == count
        curves = CubicSpline(logs[:count], np.log(rungs[:count, :, channels] + 1e-9))
        fine = np.linspace(logs[0], logs[count - 1], 16 * count)
        squares, freedom = np.exp(curves(fine)).swapaxes(0, 1)
        risk = squares + 2 * freedom
        risks[channels] = risk.min(axis=0)
        likelihood = np.exp((risks[channels] - risk) / _TEMPERATURE)
        widths[channels] = np.exp(fine @ likelihood / likelihood.sum(axis=0))
    return Choice(widths, risks)
