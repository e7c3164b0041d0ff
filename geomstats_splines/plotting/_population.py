"""One page on a population: each category's curve with a band, and its subjects."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.typing import Array
from geomstats_splines.plotting._configurations import views_of
from geomstats_splines.plotting._coordinates import (
    chosen_coordinates,
    continuous,
    coordinate_label,
    label_angle_axis,
    nearest_turn,
)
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

_THIN: dict[str, Any] = {"color": DATA, "lw": 0.6, "alpha": 0.35}


def curve_colours(count: int) -> list[Any]:
    """Return the colour of one curve, or those that tell categories apart."""
    return [FIT] if count == 1 else [colormaps["tab10"](i % 10) for i in range(count)]


def visit_colours(fit: PopulationFit, shown: Array) -> Any:
    """Return the colour of the visits that are shown or, with categories, one for each."""
    colours = curve_colours(len(fit.labels))
    return [colours[code] for code in fit.codes[shown]] if len(colours) > 1 else DATA


def draw_curve(
    ax: Axes, times: Array, middle: Array, std: Array, colour: Any
) -> tuple[Any, Any]:
    """Draw a curve over time with its pointwise 95% band, and return both."""
    x, reach = on_time_axis(times), 1.96 * std
    line = ax.plot(x, middle, color=colour, zorder=4)[0]
    style: dict[str, Any] = {"color": colour, "alpha": 0.3, "lw": 0, "zorder": 3}
    return line, ax.fill_between(x, middle - reach, middle + reach, **style)


def north_and_east(points: Array, std: Array) -> Array:
    """Return standard errors on the sphere in those directions, given the coordinates'."""
    north = std[..., 2] / np.hypot(points[..., 0], points[..., 1])
    east = np.sqrt(np.maximum(np.sum(std**2, axis=-1) - north**2, 0))
    return np.stack([north, east], axis=-1)


def population_page(
    fit: PopulationFit, names: Any, bonds: Any, figure: Figure | None
) -> Figure:
    """Draw the page of `plot_summary` for a population."""
    names, bonds = checked_names(names, fit.shape[0]), checked_bonds(bonds, fit.shape[0])
    times, means, std = fit.population()
    if np.iscomplexobj(means):
        raise ValueError("These plots need real coordinates, and the space is complex.")
    own_times, own, shown = fit.subjects()
    visit_times, visits = fit.times[shown], fit.visits(shown)
    on_globe, paths = is_globe(fit.regressor.space), (means, own)
    if on_globe:
        std = np.degrees(north_and_east(means, std))
        std[..., 1] /= np.hypot(means[..., 0], means[..., 1])
        guide = continuous(degrees(means[:, 0]))
        means, own, visits = (
            nearest_turn(degrees(points), guide[np.searchsorted(times[:-1, 0], when)])
            for points, when in ((means, times), (own, own_times), (visits, visit_times))
        )
    pooled = means.reshape(-1, *means.shape[2:])
    indices = chosen_coordinates(None, pooled, pooled.std(axis=0))

    pictured, colours = on_globe or fit.has_landmarks, curve_colours(len(fit.labels))
    figure = page_or_new(figure, 7 + 5 * pictured, 2.2 * len(indices) + 1, _title(fit, own))
    grid = figure.add_gridspec(len(indices), 1 + pictured)
    dots = visit_colours(fit, shown)
    for row, index in enumerate(indices):
        ax, key = figure.add_subplot(grid[row, -1]), {}
        at: Any = (..., *index)
        for code, label in enumerate(checked_names(fit.labels, len(colours)) or []):
            curve = times[:, code], means[at][:, code], std[at][:, code]
            line, band = draw_curve(ax, *curve, colours[code])
            key[line] = label
        key[band] = "95% band"
        if own.size:
            key[ax.plot(on_time_axis(own_times), own[at], **_THIN)[0]] = "subjects"
        size = marks(4 * len(visits))
        key[ax.scatter(on_time_axis(visit_times), visits[at], color=dots, **size)] = (
            "visits"
        )
        fit.label_time(ax)
        if on_globe:
            label_angle_axis(ax, ("latitude", "longitude")[index[0]])
        else:
            ax.set_ylabel(coordinate_label(index, fit.has_landmarks, names), **AS_TYPED)
        if not row:
            add_legend(ax, key.items(), ncols=4, **ABOVE)
    if pictured:
        _draw_paths(figure.add_subplot(grid[:, 0]), *paths, on_globe, bonds)
    return figure


def _title(fit: PopulationFit, own: Array) -> str:
    count = len(fit.model.subjects_)
    if count == len(fit.rows):
        return f"{count:,} specimens"
    title = f"{count:,} subjects, {len(fit.rows):,} visits"
    return title + f" ({own.shape[1]} subjects are drawn)" * (0 < own.shape[1] < count)


def _draw_paths(ax: Axes, means: Array, own: Array, on_globe: bool, bonds: Array) -> None:
    """Draw curves, shape=[n_times, n_curves, ...], on the globe or as landmarks' paths."""
    if on_globe:
        everything = np.concatenate([means.reshape(-1, 3), own.reshape(-1, 3)])
        camera = draw_globe(ax, means.reshape(-1, 3), everything)
        means, own = near_side(means @ camera.T)[:, :, None], near_side(own @ camera.T)
    else:
        view = next(iter(views_of(means[:, 0]).values()))
        means, own = (
            means @ view,
            (own @ view).reshape(len(own), own[0].size // len(view), 2),
        )
        draw_segments(ax, *means[-1, 0][bonds.T], color=INK, lw=1)
        ax.set(xticks=[], yticks=[], xlabel="the landmarks' paths, from the circles on")
        ax.set_aspect("equal", adjustable="datalim")
    ax.plot(own[..., 0], own[..., 1], **_THIN)
    for mean, colour in zip(
        means.swapaxes(0, 1), curve_colours(means.shape[1]), strict=True
    ):
        ax.plot(mean[..., 0], mean[..., 1], color=colour, lw=1.8)
        ax.plot(*mean[0].T, "o", color=colour, markerfacecolor="white", ms=4)
