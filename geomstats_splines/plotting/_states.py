"""The timeline of a series' states, and a picture of each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.adapters.shapes import is_shape_space
from geomstats_splines._spaces.shapes.configurations import best_rotations
from geomstats_splines._studies.states.segmenter import StateSegmenter
from geomstats_splines.plotting._configurations import landmark_colours, views_of
from geomstats_splines.plotting._style import (
    AS_TYPED,
    FAINT,
    INK,
    PAPER,
    checked_names,
    draw_segments,
    label_time_axis,
    marks,
    name_time_unit,
    on_time_axis,
    page_or_new,
)

_MOST_RUNS = 6
_MOST_COLUMNS = 5
_MOST_NAMES = 12
_UNITS = ("days", 86400), ("h", 3600), ("min", 60)


def plot_states(
    model: StateSegmenter,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    figure: Figure | None = None,
    time_unit: str | None = None,
) -> Figure:
    """Draw when the series is in each state, and what each state looks like.

    Each of the first six runs has a timeline. Shapes are aligned with each other, and 3D
    ones shown in two views. Matrices are images on one colour scale, and other points have
    a bar for each coordinate.

    Parameters
    ----------
    model : StateSegmenter
        Fitted.
    names : sequence of str, optional
        Of the coordinates of a vector, or of the rows of a matrix.
    bonds : array-like, shape=[n_bonds, 2], optional
        Indices of the landmarks to join.
    figure, time_unit
        As for `plot_summary`.
    """
    if not isinstance(model, StateSegmenter):
        raise ValueError(
            f"model must be a fitted StateSegmenter; got {type(model).__name__}."
        )
    check_is_fitted(model)
    states, visits = to_numpy(model.states_).real, model.visits_
    names, count = checked_names(names, states.shape[1]), len(states)
    bonds = checked_bonds(bonds, states.shape[1])
    runs = list(visits.groupby("group")) if "group" in visits else [(None, visits)]
    runs = runs[:_MOST_RUNS]

    n_rows = -(-count // _MOST_COLUMNS)
    heights = [len(runs) * (1.0 + 0.18 * count), 2.6 * n_rows]
    title = f"{_counted(count, 'state')}, {_counted(len(model.transitions_), 'transition')}"
    figure = page_or_new(figure, 11, sum(heights) + 0.5, title)
    grid = figure.add_gridspec(2, 1, height_ratios=heights)
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    # tab20 pairs each colour with a paler one. The strong ones come first.
    colours = colormaps["tab20"](np.resize(np.r_[0:20:2, 1:20:2], count))
    for ax, (group, own) in zip(
        top.subplots(len(runs), squeeze=False)[:, 0], runs, strict=True
    ):
        _draw_timeline(ax, own, colours)
        if group is not None:
            ax.set_title(f"run {group}", loc="left", fontsize="medium", **AS_TYPED)

    columns = -(-count // n_rows)
    panels = [bottom.add_subplot(n_rows, columns, state + 1) for state in range(count)]
    if is_shape_space(model.space):
        _draw_shapes(panels, states, int(model.occupancy_.argmax()), bonds)
    elif states.ndim == 3:
        _draw_matrices(panels, states, names)
    else:
        _draw_vectors(panels, states.reshape(count, -1), names, colours)
    for state, ax in enumerate(panels):
        share, dwell = model.occupancy_[state], model.dwell_times_[state]
        dwell = _duration(dwell, visits["start"].dtype.kind in "mM", time_unit)
        ax.set_title(
            f"state {state}: {share:.0%}\nmean dwell {dwell}", size="small", **AS_TYPED
        )
        ax.spines[:].set(color=colours[state], linewidth=2)
    name_time_unit(figure, time_unit)
    return figure


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _duration(length: float, is_seconds: bool, unit: str | None) -> str:
    if is_seconds:
        unit, seconds = next((each for each in _UNITS if length >= 2 * each[1]), ("s", 1))
        length /= seconds
    return f"{length:.3g} {unit or ''}".strip()


def _draw_timeline(ax: Axes, visits: pd.DataFrame, colours: Array) -> None:
    """Draw a lane for each state, with a bar for each visit."""
    states, times = visits["state"].to_numpy(), visits[["start", "end"]].to_numpy()
    starts, ends = on_time_axis(times).T
    ax.plot(
        np.c_[starts, ends].ravel(), np.repeat(states, 2), color=FAINT, lw=0.6, zorder=1
    )
    ax.hlines(states, starts, ends, colors=colours[states], lw=9, zorder=2)
    ax.set(yticks=range(len(colours)), ylim=(len(colours) - 0.4, -0.6), ylabel="state")
    ax.margins(x=0)
    label_time_axis(ax, times.ravel())


def _draw_shapes(panels: list[Axes], shapes: Array, reference: int, bonds: Array) -> None:
    """Draw the shapes at one scale, aligned with the reference, in adjacent views."""
    shapes = shapes @ best_rotations(shapes.swapaxes(1, 2) @ shapes[reference])
    views = np.array([shapes @ view for view in views_of(shapes).values()])
    width = 1.15 * np.ptp(views[..., 0])
    views[..., 0] += width * np.arange(len(views))[:, None, None]
    count = shapes.shape[1]
    colours = landmark_colours(count)
    for ax, own in zip(panels, views.swapaxes(0, 1), strict=True):
        for points in own:
            draw_segments(ax, *points[bonds.T], color=INK, lw=1.0, zorder=1)
            ax.scatter(points[:, 0], points[:, 1], c=colours, zorder=2, **marks(count))
        ax.update_datalim(views.reshape(-1, 2))
        ax.set(aspect="equal", xticks=[], yticks=[], facecolor=PAPER)
        ax.margins(0.08)


def _draw_matrices(panels: list[Axes], matrices: Array, names: list[str] | None) -> None:
    limit = np.abs(matrices).max()
    for ax, matrix in zip(panels, matrices, strict=True):
        image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(xticks=[], yticks=[])
    _name_rows(panels[0], names)
    panels[0].figure.colorbar(image, ax=panels, shrink=0.7)


def _draw_vectors(
    panels: list[Axes], vectors: Array, names: list[str] | None, colours: Array
) -> None:
    for ax, vector, colour in zip(panels, vectors, colours, strict=True):
        ax.barh(np.arange(len(vector)), vector, color=colour)
        ax.update_datalim([(vectors.min(), 0), (vectors.max(), 0)])
        ax.autoscale_view()
        ax.invert_yaxis()
        ax.set(yticks=[])
    _name_rows(panels[0], names or [str(row) for row in range(vectors.shape[1])])


def _name_rows(ax: Axes, names: list[str] | None) -> None:
    if names is not None:
        rows = range(0, len(names), -(-len(names) // _MOST_NAMES))
        ax.set_yticks(rows, [names[row] for row in rows], fontsize="small", **AS_TYPED)
