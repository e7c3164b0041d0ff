"""Flat splines through many channels whose noise is known.

Values have the axes [node, channel, coordinate], and weights are precisions. They have a
column for each channel, or one for all.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import FlatPath
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import Series

Part = tuple[slice, PenalisedSmoother]
"""Some channels, with their smoother."""


@dataclass(frozen=True)
class Splines:
    """Penalised splines of one order, each channel with a bandwidth of its own."""

    times: Array
    weights: Array
    order: int
    profile: Array | float = 1.0
    """A factor on lambda, shape=[n - 1, 1]."""
    noisy: Array | float = 1.0
    """The noise that each node holds, over what its weight says, shape=[n, 1]."""

    narrowest: float = 0.15
    """The least bandwidth, in steps. The default all but interpolates."""

    @cached_property
    def step(self) -> float:
        """The usual time between nodes."""
        return float(np.quantile(np.diff(self.times), 0.75, method="lower"))

    def smoother(self, widths: Array, part: slice = slice(None)) -> PenalisedSmoother:
        """Return the smoother of some channels, or of one channel at several widths."""
        weights = self.weights[:, part] if self.weights.shape[1] > 1 else self.weights
        density = np.sum(weights**2, axis=0) / weights.sum(axis=0) / self.step
        smoothing = density * widths[part] ** (2 * self.order) * self.profile
        return PenalisedSmoother(self.times, weights, smoothing, self.order)

    def series(self, values: Array, smoother: PenalisedSmoother) -> Series:
        """Return the values as the smoother takes them: as one channel, if it has one."""
        if smoother.weights.shape[1] == 1:
            values = values.reshape(len(values), 1, -1)
        path = FlatPath(np.broadcast_to(0.0, (len(values) - 1, *values.shape[1:])))
        weights = smoother.weights[:, : values.shape[1]]
        return Series(self.times, path, np.arange(len(values)), weights, values)

    def parts(self, widths: Array) -> Iterator[Part]:
        """Yield a few channels at a time, since a smoother is far larger than its data.

        Fewer than eight would spend their time in Python, however long the series.
        A single width, with a single column of weights, serves all channels.
        """
        for part in chunks(len(widths), min(len(self.times), 2**16), 2**19):
            yield part if len(widths) > 1 else slice(None), self.smoother(widths, part)

    def fit(self, values: Array, widths: Array) -> tuple[Array, Array]:
        """Return the fit with its derivatives, shape=[order, ...], and its variance."""
        states, variance = np.empty((self.order, *values.shape)), np.empty(values.shape[:2])
        for part, smoother in self.parts(widths):
            fit = smoother.smooth(self.series(values[:, part], smoother))
            variance[:, part] = smoother.variance
            if fit.size == states.size:
                return fit.reshape(states.shape), variance
            states[:, :, part] = fit.reshape(states[:, :, part].shape)
        return states, variance

    def positions(self, values: Array, parts: Iterable[Part]) -> Array:
        """Return the fit of these smoothers without its derivatives, which is quicker."""
        fit = values.copy()
        for part, smoother in parts:
            series = self.series(values[:, part], smoother)
            pulls = smoother.predict_from_others(series) - series.offsets
            pulls *= (smoother.precision * smoother.variance)[..., None]
            fit[:, part] += pulls.reshape(fit[:, part].shape)
        return fit
