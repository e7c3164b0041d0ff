"""The choice of each channel's bandwidth, by the unbiased estimate of its risk."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.splines import Splines

_TEMPERATURE = 12.0
"""Risks that differ by about this many variances of the noise are alike."""

_AT_ONCE = 4
"""A smoother for this many widths costs little more than one for a single width."""


class Choice(NamedTuple):
    """Each channel's bandwidth, and the estimate of its squared error there."""

    widths: Array
    risks: Array


class Channels(NamedTuple):
    """Runs of columns that each get one bandwidth. All have the weights of the splines."""

    columns: Array
    """Shape=[n, columns]."""
    sizes: Array
    """The columns of each channel."""
    coordinates: Array
    """The coordinates of independent noise that each channel holds."""
    precisions: Array | None = None
    """If a channel is partly interpolated: its true weights, shape=[n, channels]."""
    spans: Array | None = None
    """And how many nodes each of its points stands for."""

    @classmethod
    def each(cls, values: Array) -> "Channels":
        """Keep the channels of these values apart."""
        count, n_channels, dim = values.shape
        sizes = np.full(n_channels, dim)
        return cls(values.reshape(count, n_channels * dim), sizes, sizes)

    @classmethod
    def pooled(cls, values: Array, rank: int | None = None) -> "Channels":
        """Make one channel of them all; ``rank`` of them are independent."""
        count, n_channels, dim = values.shape
        columns = values.reshape(count, -1)
        if columns.shape[1] > 2 * count:
            # As many columns as nodes hold all that the risk depends on.
            columns = np.transpose(np.linalg.qr(columns.T, mode="r"))
        return cls(
            columns, np.array(columns.shape[1:]), np.array([rank or n_channels]) * dim
        )

    @classmethod
    def joined(cls, several: list["Channels"]) -> "Channels":
        """Put channels side by side; none may be interpolated."""
        fields = zip(*(each[:3] for each in several), strict=True)
        return cls(*map(np.hstack, fields))

    def only(self, kept: Array) -> "Channels":
        """Return the channels that a mask keeps."""
        if kept.all():
            return self
        rest = (None if each is None else each[..., kept] for each in self[3:])
        columns = self.columns[:, np.repeat(kept, self.sizes)]
        return Channels(columns, self.sizes[kept], self.coordinates[kept], *rest)


def _misfits(splines: Splines, channels: Channels, widths: Array) -> Array:
    """Return the weighted sums of squares and the degrees of freedom, [widths, 2, c]."""
    smoother = splines.smoother(widths)
    series = splines.series(channels.columns[:, None], smoother)
    errors = smoother.predict_from_others(series)
    errors -= series.offsets
    errors *= errors
    leverage = smoother.weights * smoother.variance
    shrinkage = (smoother.precision * smoother.variance) ** 2
    if channels.precisions is None or channels.spans is None:
        shrinkage *= smoother.weights
        freedom = np.sum(leverage * splines.noisy, axis=0)[:, None]
    else:
        errors *= np.repeat(channels.precisions, channels.sizes, axis=1)[:, None]
        own = leverage[..., None] * channels.spans[:, None]
        freedom = np.sum(own / (own + np.sqrt(shrinkage)[..., None]), axis=0)
    squares = (shrinkage.T[:, None] @ errors.swapaxes(0, 1))[:, 0]
    squares = np.add.reduceat(squares, np.cumsum(channels.sizes) - channels.sizes, axis=1)
    return np.stack([squares, freedom * channels.coordinates], axis=1)


def choose_widths(splines: Splines, channels: Channels, least: float = 0.0) -> Choice:
    """Double the bandwidth, from ``least`` on, until each channel's risk has clearly risen.

    The lowest risk is noisy, so the result is a mean of those that come near it.
    """
    step = min(splines.step, float(np.median(np.diff(splines.times))))
    first = np.log(max(splines.narrowest * step, least))
    # Far from the first rung the channels are few and stiff, and long strides do.
    strides = np.where(np.arange(99) < (6 if least else 0), 0.5, 1.0) * np.log(2)
    logs = first + np.append(0.0, np.cumsum(strides))
    logs = logs[: max(np.searchsorted(logs, 0.0) + 1, 3)]
    rungs = np.full((len(logs), 2, len(channels.sizes)), np.nan)
    active, size = np.ones(len(channels.sizes), dtype=bool), channels.columns.size
    for part in chunks(len(logs), size, int(np.clip(_AT_ONCE * size, 2**15, 2**24))):
        rungs[part, :, active] = _misfits(
            splines, channels.only(active), np.exp(logs[part])
        )
        risks = rungs[: part.stop, 0] + 2 * rungs[: part.stop, 1]
        if part.stop >= 3:
            active = risks[-1] < risks.min(axis=0) + 5 * _TEMPERATURE
        if not active.any():
            break
    return _softest(logs, rungs)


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
