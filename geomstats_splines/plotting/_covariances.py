"""The summary of a curve of covariance or correlation matrices.

A correlation is a nonlinear function of the fitted matrix, and so has no standard error of
its own. The bands are therefore pointwise quantiles of curves drawn from the posterior.
"""

from collections.abc import Sequence

import numpy as np
from geomstats.geometry.full_rank_correlation_matrices import FullRankCorrelationMatrices
from geomstats.geometry.spd_matrices import SPDMatrices
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array, Space
from geomstats_splines.plotting._axes import on_time_axis
from geomstats_splines.plotting._fit import ManifoldFit
from geomstats_splines.plotting._style import (
    DATA_COLOUR,
    FIT_COLOUR,
    PLAIN_TEXT,
    checked_names,
    figure_or_new,
    marker_style,
)

_MAX_CHANNELS = 5

_BAND_QUANTILES = 0.025, 0.975
_N_DRAWS = 200
"""Posterior draws. Five of them lie beyond each edge of the band."""

_BAND_TIMES_PER_DF = 6
_BAND_TIMES_LIMITS = 80, 600
"""A band has this many times for each degree of freedom, within these limits."""

_MAX_DRAWN_VALUES = 30_000_000
"""The numbers in all the draws together, which take 240 MB. Beyond it, times are fewer."""

_RANK_ONE_CORRELATION = 1 - 1e-6
"""A single sample has correlations of 1 or -1. Up to rounding, they exceed this in size."""

_MAX_RATIO_FOR_FINE_TICKS = 100
"""A logarithmic axis that spans a smaller ratio has ticks at 2 and 5 too."""


def holds_covariances(space: Space) -> bool:
    """Tell whether the points of a space are covariance or correlation matrices."""
    return isinstance(space, SPDMatrices | FullRankCorrelationMatrices)


def covariance_page(
    fit: ManifoldFit, names: Sequence[str] | None, figure: Figure | None, title: str
) -> Figure:
    """Draw variances on the diagonal of a grid, and correlations below it."""
    n_channels = fit.shape[0]
    names = checked_names(names, n_channels) or [f"channel {i}" for i in range(n_channels)]
    entries = _MatrixEntries(fit)
    labels = [names[channel] for channel in entries.channels]
    if len(labels) < n_channels:
        title += f"\nThe {len(labels)} channels that change most"

    # A correlation matrix has no variances to show, which would leave the first row empty.
    first_row = 1 if isinstance(fit.regressor.space, FullRankCorrelationMatrices) else 0
    n_rows = len(labels) - first_row
    figure = figure_or_new(figure, max(2.6 * n_rows, 8), 1.9 * n_rows + 1.2, title)
    grid = figure.add_gridspec(n_rows, n_rows)
    ax = None
    for row, column in np.transpose(np.tril_indices(len(labels), -first_row)):
        ax = figure.add_subplot(grid[row - first_row, column], sharex=ax)
        entries.draw(ax, row, column)
        if row == column:
            panel_title = f"Variance of {labels[row]}"
            _set_log_scale(ax)
        else:
            panel_title = f"{labels[column]} with {labels[row]}"
            ax.set(ylim=(-1, 1), ylabel="correlation" if column == 0 else "")
        ax.set_title(panel_title, loc="left", size="medium", **PLAIN_TEXT)
        fit.label_time(ax)
        if row < len(labels) - 1:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
    legend_entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend_entries, loc="outside lower center", ncols=3, frameon=False)
    return figure


class _MatrixEntries:
    """The variances and correlations of the channels to draw: curve, band and data."""

    def __init__(self, fit: ManifoldFit) -> None:
        self._fit = fit
        self._times = fit.dense_times()
        predictions = fit.predict(self._times)
        self.channels = _most_variable_channels(predictions)
        self._curve = _variances_and_correlations(predictions, self.channels)
        self._observed = _variances_and_correlations(fit.observed(), self.channels)

        wanted = np.clip(_BAND_TIMES_PER_DF * fit.regressor.df_, *_BAND_TIMES_LIMITS)
        affordable = _MAX_DRAWN_VALUES // (_N_DRAWS * predictions[0].size) + 2
        self._band_times = evenly_spaced(fit.ends, int(min(wanted, affordable)))
        draws = to_numpy(fit.regressor.sample(self._band_times, _N_DRAWS, random_state=0))
        draws = _variances_and_correlations(draws, self.channels)
        self._band = np.nanquantile(draws, _BAND_QUANTILES, axis=0)

    def draw(self, ax: Axes, row: int, column: int) -> None:
        """Draw one entry's curve, band and observations."""
        band = self._fit.cut_at_breaks(self._band_times, *self._band[..., row, column])
        times, low, high = band
        ax.fill_between(
            times, low, high, color=FIT_COLOUR, alpha=0.25, lw=0, label="95% band"
        )
        curve = self._fit.cut_at_breaks(self._times, self._curve[:, row, column])
        ax.plot(*curve, color=FIT_COLOUR, label="fitted", zorder=3)
        if self._are_single_samples():
            # They scatter so widely that they would only hide the curve.
            return
        times = on_time_axis(self._fit.times)
        values = self._observed[:, row, column]
        style = marker_style(len(times))
        ax.scatter(times, values, color=DATA_COLOUR, alpha=0.4, label="observed", **style)

    def _are_single_samples(self) -> bool:
        if len(self.channels) == 1:
            return False
        return not np.any(np.abs(self._observed[:, 1, 0]) < _RANK_ONE_CORRELATION)


def _variances_and_correlations(covariances: Array, channels: Array) -> Array:
    """Return some channels' correlation matrices, with their variances on the diagonal."""
    covariances = covariances[..., channels[:, None], channels]
    with np.errstate(divide="ignore", invalid="ignore"):
        std = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
        correlations = covariances / std[..., None] / std[..., None, :]
    return np.where(np.eye(len(channels), dtype=bool), covariances, correlations)


def _most_variable_channels(curve: Array) -> Array:
    """Return the channels whose log variance and correlations change most over time."""
    total_variances = np.diagonal(curve, axis1=1, axis2=2).sum(axis=0)
    channels = np.flatnonzero(total_variances > 0)
    entries = _variances_and_correlations(curve, channels)
    diagonal = np.arange(len(channels))
    entries[:, diagonal, diagonal] = np.log(entries[:, diagonal, diagonal])
    variation = entries.var(axis=0).sum(axis=1)
    ranking = np.argsort(-variation, kind="stable")
    return np.sort(channels[ranking[:_MAX_CHANNELS]])


def _set_log_scale(ax: Axes) -> None:
    """Give the vertical axis a logarithmic scale with plain numbers."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    multiples = (1, 2, 5) if high < _MAX_RATIO_FOR_FINE_TICKS * low else (1,)
    ax.yaxis.set_major_locator(LogLocator(subs=multiples))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
