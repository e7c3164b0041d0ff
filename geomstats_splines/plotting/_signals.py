"""The summary of vectors: a panel for each coordinate, with its data, fit and band."""

from collections.abc import Sequence
from math import ceil
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
from geomstats_splines.plotting._axes import on_time_axis
from geomstats_splines.plotting._fit import ManifoldFit, PopulationFit, manifold_fit
from geomstats_splines.plotting._population import curve_colours, draw_curve, draw_visits
from geomstats_splines.plotting._style import (
    DATA_COLOUR,
    FIT_COLOUR,
    LEGEND_ABOVE,
    PLAIN_TEXT,
    add_legend,
    checked_names,
    counted,
    draw_band,
    draw_observations,
    figure_or_new,
)

_MAX_SIGNALS = 24
_MAX_COLUMNS = 3
_ROWS_BEFORE_NEW_COLUMN = 4


def signals_page(models: Sequence[Any], names: Any, figure: Figure | None) -> Figure:
    """Draw every coordinate of these models of vectors, plain or mixed, in a panel."""
    signals = []
    for model in models:
        fit = _fit_of(model)
        signals += [(fit, index) for index in range(fit.shape[0])]
    default_labels = [f"coordinate {index}" for index in range(len(signals))]
    labels = checked_names(names, len(signals)) or default_labels

    n_panels = min(len(signals), _MAX_SIGNALS)
    title = counted(len(signals), "signal")
    if n_panels < len(signals):
        title += f" (the first {n_panels} are drawn)"
    n_columns = min(ceil(n_panels / _ROWS_BEFORE_NEW_COLUMN), _MAX_COLUMNS)
    n_rows = ceil(n_panels / n_columns)
    figure = figure_or_new(figure, 7 + 2.5 * n_columns, 2.0 * n_rows + 0.8, title)

    for panel, (fit, index) in enumerate(signals[:n_panels]):
        ax = figure.add_subplot(n_rows, n_columns, panel + 1)
        if isinstance(fit, PopulationFit):
            _draw_population(ax, fit, index)
        else:
            _draw_signal(ax, fit, index)
        fit.label_time(ax)
        ax.set_title(labels[panel], loc="left", fontsize="medium", **PLAIN_TEXT)
        has_panel_below = panel + n_columns < n_panels
        if has_panel_below:
            ax.set_xlabel("")
    top_right = figure.axes[n_columns - 1]
    add_legend(top_right, ncols=4, columnspacing=0.8, handlelength=1, **LEGEND_ABOVE)
    return figure


def _fit_of(model: Any) -> ManifoldFit:
    if isinstance(model, MixedSplineRegressor):
        return PopulationFit(model)
    return manifold_fit(model, "plot_summary")


def _draw_signal(ax: Axes, fit: ManifoldFit, index: int) -> None:
    draw_observations(ax, on_time_axis(fit.times), fit.observed()[:, index], fit.rejected)
    times = fit.dense_times()
    curve, std = fit.predict_with_std(times)
    x, curve, std = fit.cut_at_breaks(times, curve[:, index], std[:, index])
    ax.plot(x, curve, color=FIT_COLOUR, lw=1.2, label="fitted", zorder=3)
    draw_band(ax, x, curve, std)


def _draw_population(ax: Axes, fit: PopulationFit, index: int) -> None:
    subject_times, subjects, shown = fit.subject_curves()
    draw_visits(ax, fit, shown, fit.visits(shown)[:, index])
    if subjects.size:
        x = on_time_axis(subject_times)
        ax.plot(x, subjects[..., index], color=DATA_COLOUR, lw=0.6, alpha=0.45)
    times, means, std = fit.category_curves()
    for code, colour in enumerate(curve_colours(len(fit.labels))):
        curve, error = means[:, code, index], std[:, code, index]
        line, band = draw_curve(ax, times[:, code], curve, error, colour)
        line.set_label(_escape_label(fit.labels[code]))
    band.set_label("95% band")


def _escape_label(label: str) -> str:
    """Keep matplotlib from reading dollar signs as TeX, or hiding a label like "_a"."""
    escaped = label.replace("$", r"\$")
    return f" {escaped}" if label.startswith("_") else escaped
