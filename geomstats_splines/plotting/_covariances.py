"""The page of a curve of covariance or correlation matrices."""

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
from geomstats_splines.plotting._fit import ManifoldFit
from geomstats_splines.plotting._style import (
    AS_TYPED,
    DATA,
    FIT,
    checked_names,
    marks,
    on_time_axis,
    page_or_new,
)

_MOST_CHANNELS = 5

_DRAWS = 200
"""Their quantiles give the bands, since a correlation is no coordinate of the fit."""

_TIMES_FOR_A_DF, _FEWEST_TIMES, _MOST_TIMES = 6, 80, 600
_MOST_VALUES = 30_000_000
"""In all the draws together."""


def holds_covariances(space: Space) -> bool:
    """Tell whether the points of a space are covariance or correlation matrices."""
    return isinstance(space, SPDMatrices | FullRankCorrelationMatrices)


def _variances_and_correlations(covariances: Array, channels: Array) -> Array:
    """Return some channels' correlation matrices, with their variances on the diagonal."""
    covariances = covariances[..., channels[:, None], channels]
    with np.errstate(divide="ignore", invalid="ignore"):
        deviations = np.sqrt(np.einsum("...ii->...i", covariances))
        correlations = covariances / deviations[..., None] / deviations[..., None, :]
    return np.where(np.eye(len(channels), dtype=bool), covariances, correlations)


def _liveliest(curve: Array) -> Array:
    """Return the channels whose log variance and correlations change most over time."""
    live = np.flatnonzero(np.einsum("nii->i", curve) > 0)
    values = _variances_and_correlations(curve, live)
    np.einsum("nii->ni", values)[:] = np.log(np.einsum("nii->ni", values))
    changes = values.var(axis=0).sum(axis=1)
    return np.sort(live[np.argsort(-changes, kind="stable")[:_MOST_CHANNELS]])


def _log_scale(ax: Axes) -> None:
    """Give the vertical axis a logarithmic scale with plain numbers."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


class _Entries:
    """The variances and correlations of the channels to draw, as matrices at each time."""

    def __init__(self, fit: ManifoldFit) -> None:
        self._fit, self._times = fit, fit.dense_times()
        predictions = fit.predict(self._times)
        self.channels = _liveliest(predictions)
        count = np.clip(_TIMES_FOR_A_DF * fit.regressor.df_, _FEWEST_TIMES, _MOST_TIMES)
        affordable = _MOST_VALUES // (_DRAWS * predictions[0].size) + 2
        self._band_times = evenly_spaced(fit.ends, int(min(count, affordable)))
        draws = to_numpy(fit.regressor.sample(self._band_times, _DRAWS, random_state=0))
        self._curve, draws, self._observed = (
            _variances_and_correlations(each, self.channels)
            for each in (predictions, draws, fit.observed(np.arange(len(fit.rows))))
        )
        self._band = np.nanquantile(draws, [0.025, 0.975], axis=0)

    def draw(self, ax: Axes, row: int, column: int) -> None:
        """Draw one entry's curve, band and observations."""
        times, low, high = self._fit.cut_at_breaks(
            self._band_times, *self._band[..., row, column]
        )
        ax.fill_between(times, low, high, color=FIT, alpha=0.25, lw=0, label="95% band")
        curve = self._fit.cut_at_breaks(self._times, self._curve[:, row, column])
        ax.plot(*curve, color=FIT, label="fitted", zorder=3)
        # Single samples, whose correlations are all 1 or -1, would only hide the curve.
        if len(self.channels) == 1 or np.any(np.abs(self._observed[:, 1, 0]) < 1 - 1e-6):
            times, values = on_time_axis(self._fit.times), self._observed[:, row, column]
            style = marks(len(times))
            ax.scatter(times, values, color=DATA, alpha=0.4, label="observed", **style)


def covariance_page(
    fit: ManifoldFit, names: Sequence[str] | None, figure: Figure | None, headline: str
) -> Figure:
    """Draw variances on the diagonal of a grid, and correlations below it."""
    size = fit.shape[0]
    labels = checked_names(names, size) or [f"channel {index}" for index in range(size)]
    entries = _Entries(fit)
    labels = [labels[channel] for channel in entries.channels]
    if len(labels) < size:
        headline += f"\nThe {len(labels)} channels that change most"
    # A correlation matrix has no variances to show, which leaves its first row empty.
    skipped = int(isinstance(fit.regressor.space, FullRankCorrelationMatrices))
    side = len(labels) - skipped
    figure = page_or_new(figure, max(2.6 * side, 8), 1.9 * side + 1.2, headline)
    grid, ax = figure.add_gridspec(side, side), None
    for row, column in np.transpose(np.tril_indices(len(labels), -skipped)):
        ax = figure.add_subplot(grid[row - skipped, column], sharex=ax)
        entries.draw(ax, row, column)
        if row == column:
            title = f"Variance of {labels[row]}"
            _log_scale(ax)
        else:
            title = f"{labels[column]} with {labels[row]}"
            ax.set(ylim=(-1, 1), ylabel="correlation" if column == 0 else "")
        ax.set_title(title, loc="left", size="medium", **AS_TYPED)
        fit.label_time(ax)
        if row < len(labels) - 1:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
