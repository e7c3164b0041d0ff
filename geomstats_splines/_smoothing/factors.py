"""The factors of a product space, as the channels of one flat series."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.chart import Chart
from geomstats_splines._smoothing.correlation import long_run_ratio
from geomstats_splines._smoothing.path import FlatPath
from geomstats_splines._smoothing.selection import Criterion, search_range
from geomstats_splines._smoothing.series import Series, squared_norms

_PER_DIMENSION = 8
"""The observations for each dimension that show how the noise differs among them."""


class Factors:
    """A chart's c factors, each padded with zeros to d coordinates, at n observations."""

    def __init__(
        self, chart: Chart, factors: Sequence[slice], dim: int, criterion: Criterion
    ) -> None:
        flat, self.criterion = chart.series, criterion
        total = flat.offsets.shape[-1]
        columns = [np.arange(total)[factor] for factor in factors]
        widths = np.array([len(each) for each in columns])
        self._columns = np.full((len(columns), widths.max()), total)
        self._columns[np.arange(widths.max()) < widths[:, None]] = np.concatenate(columns)
        self.series = Series(
            flat.times,
            FlatPath(self._split(flat.path.steps)),
            flat.nodes,
            np.repeat(flat.weights, len(columns), axis=1),
            self._split(flat.offsets),
        )
        self.dims = widths if len(columns) > 1 else np.array([dim])
        self.width = chart.width if len(columns) == 1 else widths.max()
        """Of the coordinates that are not a sample."""
        self.count = np.count_nonzero(flat.weights)
        self.colour: Array | None = None
        """What undoes the whitening of each factor's noise, shape=[c, d, d]."""
        if chart.fields is None and self.count >= _PER_DIMENSION * self.width:
            self._whiten()
        self.bends = self.residuals(np.inf)[0]
        """The data without what no lambda penalises."""

    def _whiten(self) -> None:
        """Make the noise alike in all directions, as far as it differs beyond chance."""
        series, order = self.series, self.criterion.order
        light = 100 * 10 ** search_range(series.times, series.node_weights, order).safe
        residuals = self.residuals(light)[0]
        variances, axes = np.linalg.eigh(residuals.swapaxes(1, 2) @ residuals)
        relative = np.maximum(variances / (variances[:, -1:] + 1e-280), 1e-12)
        chance = 8 * np.sqrt(self.width / self.count)
        sizes = np.exp(np.minimum(np.log(relative) + chance, 0.0) / 2)[:, None]
        if sizes.min() < 1:
            self.series, self.colour = (
                self.turned(axes / sizes),
                (axes * sizes).swapaxes(1, 2),
            )

    def _split(self, vectors: Array) -> Array:
        return np.pad(vectors[:, 0], ((0, 0), (0, 1)))[:, self._columns]

    def joined(self, values: Array) -> Array:
        """Undo the split into factors, along the last two axes, and the whitening."""
        if self.colour is not None:
            values = (values.swapaxes(-2, -3) @ self.colour).swapaxes(-2, -3)
        total = self.width if len(self.dims) == 1 else int(self.dims.sum())
        out = np.zeros((*values.shape[:-2], total + 1))
        out[..., self._columns[:, : self.width]] = values
        return out[..., :total]

    def residuals(self, smoothing: Array | float) -> tuple[Array, Array, Array]:
        """Return weighted residuals, [c, n, d], errors of prediction likewise, and df."""
        series, criterion = self.series, self.criterion
        smoother = criterion.smoother(series, smoothing)
        errors, precision = smoother.leave_one_out(series)
        freedom = precision / (precision + series.weights)
        roots = np.sqrt(series.weights)[..., None]
        residuals = errors * (freedom[..., None] * roots)
        if criterion.name != "loo" or criterion.folds:
            errors = criterion.residuals(series, smoothing)
        return residuals.swapaxes(0, 1), (errors * roots).swapaxes(0, 1), smoother.df

    def principal(self, smoothing: Array) -> tuple[Array, Array, Array, Array]:
        """Return strengths and directions, the strongest first, the fit, and its df."""
        residuals, _, df = self.residuals(smoothing)
        fit = (self.bends - residuals)[..., : self.width]
        products = fit.swapaxes(1, 2) @ self.bends[..., : self.width]
        strengths, axes = np.linalg.eigh((products + products.swapaxes(1, 2)) / 2)
        strengths = np.maximum(strengths, 1e-14 * strengths[:, -1:] + 1e-280)
        axes = np.ascontiguousarray(axes[..., ::-1])
        return strengths[:, ::-1], axes, fit @ axes, df

    def turned(self, axes: Array) -> Series:
        """Return the series along these directions of each factor."""
        steps, offsets = (
            np.ascontiguousarray(
                (v[..., : self.width].swapaxes(0, 1) @ axes).swapaxes(0, 1)
            )
            for v in (self.series.path.steps, self.series.offsets)
        )
        return replace(self.series, path=FlatPath(steps), offsets=offsets)

    def noise(self, smoothing: Array) -> tuple[Array, Array]:
        """Return each factor's variance in one dimension, and its long-run ratio."""
        residuals, _, df = self.residuals(smoothing)
        squares = squared_norms(residuals).sum(axis=1)
        floor = 1e-24 * squared_norms(self.bends).sum(axis=1) + 1e-280
        variance = (
            np.maximum(squares / np.maximum(self.count - df, 1e-9), floor) / self.dims
        )
        if self.criterion.name != "blocks":
            return variance, np.ones(len(variance))
        used = self.series.weights[:, 0] > 0
        at = self.series.nodes[used], self.series.weights[used, 0]
        return variance, np.array([long_run_ratio(each[used], *at) for each in residuals])
