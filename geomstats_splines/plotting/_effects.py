"""A covariate's effect over time, and as a displacement of the landmarks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import require
from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._studies.mixed.regressor import MixedSplineRegressor
from geomstats_splines.plotting._configurations import views_of
from geomstats_splines.plotting._coordinates import chosen_coordinates, coordinate_label
from geomstats_splines.plotting._fit import PopulationFit
from geomstats_splines.plotting._population import curve_colours, draw_curve, north_and_east
from geomstats_splines.plotting._sphere import is_globe
from geomstats_splines.plotting._style import (
    ABOVE,
    AS_TYPED,
    FAINT,
    INK,
    add_legend,
    checked_names,
    draw_segments,
    marks,
    page_or_new,
    time_labels,
)

_TIMES = 101
_PICTURED = [10, 50, 90]
"""The times at which landmarks are drawn. At the ends an effect is known least well."""
_ARROW = 0.25
"""The most that an arrow measures, over the width of the configuration."""


def plot_effect(
    model: MixedSplineRegressor,
    name: Any,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Draw a covariate's effect over time, with its pointwise 95% band.

    It is that of one unit of a number, or of each category over the first, in the three
    coordinates that it moves most. Categories are drawn over the span that they share.
    Landmarks are also drawn at three times, with arrows for their displacements. The title
    holds the covariate's row of ``anova_``.

    Parameters
    ----------
    model : MixedSplineRegressor
        Fitted with covariates, on any real space.
    name
        The covariate's.
    names, bonds
        As for `plot_configurations`, if the model has landmarks.
    figure : Figure, optional
        As for `plot_summary`.
    """
    is_mixed = isinstance(model, MixedSplineRegressor)
    require(is_mixed, "model", "a fitted MixedSplineRegressor", type(model))
    fit = PopulationFit(model)
    names, bonds = checked_names(names, fit.shape[0]), checked_bonds(bonds, fit.shape[0])
    times = evenly_spaced(fit.span_of_effect(name), _TIMES)
    found, mean = model.effect(name, times, return_std=True), fit.predict(times)
    effects, std = (to_numpy(each).reshape(-1, *mean.shape) for each in found)
    if np.iscomplexobj(mean):
        raise ValueError("These plots need real coordinates, and the space is complex.")
    if on_globe := is_globe(fit.regressor.space):
        east = np.cross([0, 0, 1], mean) / np.hypot(mean[:, :1], mean[:, 1:2])
        axes = np.stack([np.cross(mean, east), east], axis=1)
        effects = np.degrees(np.einsum("etc,tac->eta", effects, axes))
        std, names = np.degrees(north_and_east(mean, std)), ["north (°)", "east (°)"]
    interest = np.mean(effects**2, axis=(0, 1))
    indices = chosen_coordinates(None, effects[0], interest, 2 if on_globe else 3)

    categories = model.categories_.get(name, [""])
    first, *others = checked_names(categories, len(categories)) or []
    labels = [f"{other} less {first}" for other in others] or ["per unit"]
    heights = [1.0 + fit.shape[-1]] * fit.has_landmarks + [2.6]
    figure = page_or_new(figure, max(3.7 * len(indices), 7), sum(heights) + 0.8, "")
    figure.suptitle(_title(model, name), **AS_TYPED)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    colours = curve_colours(len(labels))
    panels = figure.add_subfigure(grid[-1]).subplots(1, len(indices), squeeze=False)[0]
    for ax, index in zip(panels, indices, strict=True):
        at: Any = (..., *index)
        drawn = [
            draw_curve(ax, times, *each)
            for each in zip(effects[at], std[at], colours, strict=True)
        ]
        ax.axhline(0, color=INK, lw=0.8, linestyle=":")
        ax.set_ylabel(coordinate_label(index, fit.has_landmarks, names), **AS_TYPED)
        fit.label_time(ax)
    key = [(line, label) for (line, _), label in zip(drawn, labels, strict=True)]
    add_legend(panels[-1], [*key, (drawn[-1][1], "95% band")], ncols=2, **ABOVE)
    if fit.has_landmarks:
        row = figure.add_subfigure(grid[0]).subplots(
            1, len(_PICTURED), sharex=True, sharey=True
        )
        factor = _draw_displacements(row, mean[_PICTURED], effects[:, _PICTURED], bonds)
        for ax, when in zip(row, time_labels(times[_PICTURED], times[0]), strict=True):
            ax.set_xlabel(f"time {when}" + f", arrows times {factor:g}" * (factor != 1))
    return figure


def _title(model: MixedSplineRegressor, name: Any) -> str:
    title = f"Effect of {name}: p = {model.p_values_[name]:.2g}"
    if not hasattr(model, "anova_"):
        return title
    share, _, change = model.anova_.iloc[list(model.p_values_).index(name)]
    return f"{title}, and {change:.2g} for a change with time; {share:.1%} of the variance"


def _draw_displacements(
    row: Sequence[Axes], means: Array, effects: Array, bonds: Array
) -> float:
    """Draw configurations with arrows, views side by side. Return the arrows' factor."""
    views = views_of(means).values()
    longest = np.linalg.norm(effects, axis=-1).max()
    factor = _ARROW * np.ptp(means) / longest if longest else 1.0
    # Rounded down to 1, 2 or 5 times a power of ten.
    power = 10 ** np.floor(np.log10(factor))
    factor = power * max(step for step in (1, 2, 5) if step * power <= factor)
    width = 2.2 * max(np.abs(means @ view[:, 0]).max() for view in views) + factor * longest
    for ax, mean, vectors in zip(row, means, effects.swapaxes(0, 1), strict=True):
        for column, view in enumerate(views):
            starts = mean @ view + np.array([column * width, 0])
            draw_segments(ax, *starts[bonds.T], color=FAINT, lw=1)
            ax.scatter(*starts.T, color=INK, zorder=3, **marks(4 * len(starts)))
            for arrows, colour in zip(
                factor * vectors @ view, curve_colours(len(vectors)), strict=True
            ):
                style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
                ax.quiver(*starts.T, *arrows.T, color=colour, width=0.004, **style)
                ax.update_datalim(starts + arrows)
        ax.set(xticks=[], yticks=[], aspect="equal")
        ax.autoscale_view()
    return float(factor)
