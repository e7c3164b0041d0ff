"""One page on plain signals: each with its data, its fit and its band."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
from geomstats_splines.plotting._fit import ManifoldFit, PopulationFit, manifold_fit
from geomstats_splines.plotting._population import curve_colours, draw_curve, visit_colours
from geomstats_splines.plotting._style import (
    ABOVE,
    AS_TYPED,
    DATA,
    FIT,
    add_legend,
    checked_names,
    draw_band,
    draw_observations,
    marks,
    on_time_axis,
    page_or_new,
)

_MOST_SIGNALS = 24
_MOST_ROWS = 4
"""Of a single column of panels. More signals stand in two or three columns."""


def signals_page(models: Sequence[Any], names: Any, figure: Figure | None) -> Figure:
    """Draw every coordinate of these models of vectors, plain or mixed, in a panel."""
    fits = [_fit_of(model) for model in models]
    signals = [(fit, index) for fit in fits for index in range(fit.shape[0])]
    labels = checked_names(names, len(signals)) or [
        f"coordinate {index}" for index in range(len(signals))
    ]
    count = min(len(signals), _MOST_SIGNALS)
    title = f"{len(signals):,} signal{'s' * (len(signals) > 1)}"
    if count < len(signals):
        title += f" (the first {count} are drawn)"
    n_columns = min(-(-count // _MOST_ROWS), 3)
    n_rows = -(-count // n_columns)
    figure = page_or_new(figure, 7 + 2.5 * n_columns, 2.0 * n_rows + 0.8, title)
    for place, (fit, index) in enumerate(signals[:count]):
        ax = figure.add_subplot(n_rows, n_columns, place + 1)
        if isinstance(fit, PopulationFit):
            _draw_population(ax, fit, index)
        else:
            _draw_signal(ax, fit, index)
        fit.label_time(ax)
        ax.set_title(labels[place], loc="left", fontsize="medium", **AS_TYPED)
        if place < count - n_columns:
            ax.set_xlabel("")
    add_legend(
        figure.axes[n_columns - 1], ncols=4, columnspacing=0.8, handlelength=1, **ABOVE
    )
    return figure


def _fit_of(model: Any) -> ManifoldFit:
    is_mixed = isinstance(model, MixedSplineRegressor)
    return PopulationFit(model) if is_mixed else manifold_fit(model, "plot_summary")


def _draw_signal(ax: Axes, fit: ManifoldFit, index: int) -> None:
    observed = fit.observed(np.arange(len(fit.rows)))[:, index]
    draw_observations(ax, on_time_axis(fit.times), observed, fit.rejected)
    times = fit.dense_times()
    curve, std = (values[:, index] for values in fit.predict_with_std(times))
    ax.plot(*fit.cut_at_breaks(times, curve), color=FIT, lw=1.2, label="fitted", zorder=3)
    draw_band(ax, *fit.cut_at_breaks(times, curve, std))


def _draw_population(ax: Axes, fit: PopulationFit, index: int) -> None:
    own_times, own, shown = fit.subjects()
    visits, style = fit.visits(shown)[:, index], marks(4 * int(shown.sum()))
    colours = visit_colours(fit, shown)
    ax.scatter(on_time_axis(fit.times[shown]), visits, color=colours, **style)
    if own.size:
        ax.plot(on_time_axis(own_times), own[..., index], color=DATA, lw=0.6, alpha=0.45)
    times, means, std = fit.population()
    for code, colour in enumerate(curve_colours(len(fit.labels))):
        curve = times[:, code], means[:, code, index], std[:, code, index]
        line, band = draw_curve(ax, *curve, colour)
        # A label is mathematics between dollar signs, and hidden after an underscore.
        line.set_label(
            " " * fit.labels[code].startswith("_") + fit.labels[code].replace("$", r"\$")
        )
    band.set_label("95% band")
