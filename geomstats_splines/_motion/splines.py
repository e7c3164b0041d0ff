"""Flat splines through many channels whose noise is known, and the choice of lambda.

Values have the axes [node, channel, coordinate], and weights are precisions. They have a
column for each channel, or one for all.
"""

from collections.abc import Iterable, Iterator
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


_Part = tuple[slice, PenalisedSmoother, Series]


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

    narrowest: float = 0.15
    """The least bandwidth, in steps. The default all but interpolates."""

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

    def _parts(self, values: Array, widths: Array) -> Iterator[_Part]:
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

    def _misfits(self, values: Array, widths: Array) -> Array:
        """Return the weighted sums of squares and the degrees of freedom, [widths, 2, c].

        Several widths at once need weights that all channels share.
        """
        count, n_channels, dim = values.shape
        out = np.empty((len(widths), 2, n_channels))
        if self.weights.shape[1] == 1:
            smoother = self._smoother(self.weights, widths)
            series = self._series(values.reshape(count, 1, -1), self.weights)
            work: Iterable[_Part] = [(slice(None), smoother, series)]
        else:
            work = self._parts(values, widths)
        for part, smoother, series in work:
            errors = smoother.predict_from_others(series)
            errors -= series.offsets
            errors = squared_norms(errors.reshape(count, len(widths), -1, dim))
            weights, variance, precision = (
                array.reshape(count, len(widths), -1)
                for array in (smoother.weights, smoother.variance, smoother.precision)
            )
            out[:, 0, part] = np.sum(weights * (precision * variance) ** 2 * errors, axis=0)
            noisy = np.reshape(self.noisy, (-1, 1, 1))
            out[:, 1, part] = dim * np.sum(weights * variance * noisy, axis=0)
        return out

    def choose(self, values: Array, least: float = 0.0) -> Choice:
        """Choose each channel's bandwidth by the unbiased estimate of its risk.

        From ``least`` on, the bandwidth doubles until a channel's risk has clearly risen.
        The lowest risk is noisy, so the result is a mean of those that come near it.
        """
        step = min(self.step, float(np.median(np.diff(self.times))))
        first = np.log(max(self.narrowest * step, least))
        # Far from the first rung the channels are few and stiff, and long strides do.
        strides = np.where(np.arange(99) < (6 if least else 0), 0.5, 1.0) * np.log(2)
        logs = first + np.append(0.0, np.cumsum(strides))
        logs = logs[: max(np.searchsorted(logs, 0.0) + 1, 3)]
        shared = self.weights.shape[1] == 1
        rungs = np.full((len(logs), 2, values.shape[1]), np.nan)
        active, splines = np.arange(values.shape[1]), self
        for part in pieces(len(logs), values.size, 2**15 if shared else 1):
            if not shared:
                splines = replace(self, weights=self.weights[:, active])
            left = values if len(active) == values.shape[1] else values[:, active]
            rungs[part, :, active] = splines._misfits(left, np.exp(logs[part]))
            risks = rungs[: part.stop, 0] + 2 * rungs[: part.stop, 1]
            if part.stop >= 3:
                active = np.flatnonzero(risks[-1] < risks.min(axis=0) + 5 * _TEMPERATURE)
            if not len(active):
                break
        return _softest(logs, rungs)

    def choose_one(self, values: Array, least: float = 0.0) -> Choice:
        """Choose one bandwidth for all channels, whose weights must be the same."""
        count, width = len(values), values[0].size
        columns = values.reshape(count, width)
        if width <= 2 * count:
            return self.choose(columns[:, None], least)
        # As many columns as nodes hold all that the risk depends on.
        root = np.transpose(np.linalg.qr(columns.T, mode="r"))
        return replace(self, noisy=self.noisy * (width / count)).choose(
            root[:, None], least
        )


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
