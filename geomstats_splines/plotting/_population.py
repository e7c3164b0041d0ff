"""One page on a population: its curve with a band, and its subjects."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from geomstats_splines.plotting._angles import continuous, label_angle_axis, nearest_turn
from geomstats_splines.plotting._coordinates import chosen_coordinates, coordinate_label
from geomstats_splines.plotting._fit import PopulationFit
from geomstats_splines.plotting._sphere import degrees, draw_globe, is_globe, near_side
from geomstats_splines.plotting._style import (
    ABOVE,
    AS_TYPED,
    DATA,
    FIT,
    INK,
    add_legend,
    checked_names,
    draw_segments,
    marks,
    on_time_axis,
    page_or_new,
)
from geomstats_splines.plotting._views import checked_bonds, views_of

_THIN: dict[str, Any] = {"color": DATA, "lw": 0.6, "alpha": 0.45}


def population_page(
    fit: PopulationFit, names: Any, bonds: Any, figure: Figure | None
) -> Figure:
    """Draw the page of `plot_summary` for a population."""
    names, bonds = checked_names(names, fit.shape[0]), checked_bonds(bonds, fit.shape[0])
    times, mean, std = fit.population()
    if np.iscomplexobj(mean):
        raise ValueError("These plots need real coordinates, and the space is complex.")
    own_times, own, visit_times, visits = fit.subjects()
    on_globe, paths = is_globe(fit.regressor.space), (mean, own)
    if on_globe:
        north = std[:, 2] / np.hypot(*mean.T[:2])
        east = np.sqrt(np.maximum(np.sum(std**2, axis=1) - north**2, 0)) / np.hypot(
            *mean.T[:2]
        )
        std, mean = np.degrees(np.c_[north, east]), continuous(degrees(mean))
        own, visits = (
            nearest_turn(degrees(points), mean[np.searchsorted(times[:-1], when)])
            for points, when in ((own, own_times), (visits, visit_times))
        )
    indices = chosen_coordinates(None, mean, mean.std(axis=0))

    title = f"{len(fit.model.subjects_):,} subjects, {len(fit.rows):,} visits"
    title += f" ({own.shape[1]} subjects are drawn)" * (
        own.shape[1] < len(fit.model.subjects_)
    )
    pictured = on_globe or fit.has_landmarks
    figure = page_or_new(figure, 7 + 5 * pictured, 2.2 * len(indices) + 1, title)
    grid = figure.add_gridspec(len(indices), 1 + pictured)
    for row, index in enumerate(indices):
        ax = figure.add_subplot(grid[row, -1])
        at: Any = (..., *index)
        low, high = mean[at] - 1.96 * std[at], mean[at] + 1.96 * std[at]
        shown = {
            ax.plot(on_time_axis(times), mean[at], color=FIT, zorder=4)[0]: "population",
            ax.fill_between(
                on_time_axis(times), low, high, color=FIT, alpha=0.3, lw=0, zorder=3
            ): "95% band",
            ax.plot(on_time_axis(own_times), own[at], **_THIN)[0]: "subjects",
            ax.scatter(
                on_time_axis(visit_times), visits[at], color=DATA, **marks(4 * len(visits))
            ): "visits",
        }
        fit.label_time(ax)
        if on_globe:
            label_angle_axis(ax, ("latitude", "longitude")[index[0]])
        else:
            ax.set_ylabel(coordinate_label(index, fit.has_landmarks, names), **AS_TYPED)
        if not row:
            add_legend(ax, shown.items(), ncols=4, **ABOVE)
    mean, own = paths
    if on_globe:
        camera = draw_globe(ax := figure.add_subplot(grid[:, 0]), mean, own.reshape(-1, 3))
        mean, own = near_side(mean @ camera.T)[:, None], near_side(own @ camera.T)
    elif fit.has_landmarks:
        ax, view = figure.add_subplot(grid[:, 0]), next(iter(views_of(mean).values()))
        mean, own = mean @ view, (own @ view).reshape(len(own), -1, 2)
        draw_segments(ax, *mean[-1][bonds.T], color=INK, lw=1)
        ax.set(xticks=[], yticks=[], xlabel="the landmarks' paths, from the circles on")
        ax.set_aspect("equal", adjustable="datalim")
    if pictured:
        ax.plot(own[..., 0], own[..., 1], **_THIN)
        ax.plot(mean[..., 0], mean[..., 1], color=FIT, lw=1.8)
        ax.plot(*mean[0].T, "o", color=FIT, markerfacecolor="white", ms=4)
    return figure
