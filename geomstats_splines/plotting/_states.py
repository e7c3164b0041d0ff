"""The timeline of a series' states, and a picture of each."""

from collections.abc import Sequence
from math import ceil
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
from geomstats_splines.plotting._axes import (
    SECONDS_PER_DAY,
    SECONDS_PER_HOUR,
    SECONDS_PER_MINUTE,
    label_time_axis,
    on_time_axis,
)
from geomstats_splines.plotting._configurations import landmark_colours, plane_views
from geomstats_splines.plotting._style import (
    BACKGROUND,
    DARK_GREY,
    LIGHT_GREY,
    PLAIN_TEXT,
    checked_names,
    counted,
    draw_bonds,
    figure_or_new,
    marker_style,
    name_time_unit,
)

_MAX_RUNS = 6
_MAX_COLUMNS = 5
_MAX_NAMES = 12

_DWELL_UNITS = {"days": SECONDS_PER_DAY, "h": SECONDS_PER_HOUR, "min": SECONDS_PER_MINUTE}

_VIEW_SPACING = 1.15
"""The distance between two views of a configuration, in its widths."""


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
    states = to_numpy(model.states_).real
    n_states = len(states)
    names = checked_names(names, states.shape[1])
    bonds = checked_bonds(bonds, states.shape[1])
    visits = model.visits_
    runs = list(visits.groupby("group")) if "group" in visits else [(None, visits)]
    runs = runs[:_MAX_RUNS]
    colours = _state_colours(n_states)

    n_rows = ceil(n_states / _MAX_COLUMNS)
    n_columns = ceil(n_states / n_rows)
    heights = [len(runs) * (1.0 + 0.18 * n_states), 2.6 * n_rows]
    title = (
        f"{counted(n_states, 'state')}, {counted(len(model.transitions_), 'transition')}"
    )
    figure = figure_or_new(figure, 11, sum(heights) + 0.5, title)
    grid = figure.add_gridspec(2, 1, height_ratios=heights)
    top = figure.add_subfigure(grid[0])
    bottom = figure.add_subfigure(grid[1])

    timelines = top.subplots(len(runs), squeeze=False)[:, 0]
    for ax, (group, visits_of_run) in zip(timelines, runs, strict=True):
        _draw_timeline(ax, visits_of_run, colours)
        if group is not None:
            ax.set_title(f"run {group}", loc="left", fontsize="medium", **PLAIN_TEXT)

    panels = [bottom.add_subplot(n_rows, n_columns, i + 1) for i in range(n_states)]
    if is_shape_space(model.space):
        _draw_shapes(panels, states, int(model.occupancy_.argmax()), bonds)
    elif states.ndim == 3:
        _draw_matrices(panels, states, names)
    else:
        _draw_vectors(panels, states.reshape(n_states, -1), names, colours)

    # For dates and durations, dwell times are in seconds.
    is_in_seconds = visits["start"].dtype.kind in "mM"
    for state, ax in enumerate(panels):
        dwell, unit = model.dwell_times_[state], time_unit or ""
        if is_in_seconds:
            dwell, unit = _in_largest_unit(dwell)
        title = f"state {state}: {model.occupancy_[state]:.0%}"
        title += f"\nmean dwell {dwell:.3g} {unit}"
        ax.set_title(title.strip(), size="small", **PLAIN_TEXT)
        ax.spines[:].set(color=colours[state], linewidth=2)
    name_time_unit(figure, time_unit)
    return figure


def _state_colours(n_states: int) -> Array:
    """Return ten strong colours, then ten pale ones, and then the same again."""
    palette = colormaps["tab20"]
    strong = np.arange(0, palette.N, 2)
    pale = strong + 1
    return palette(np.resize(np.concatenate([strong, pale]), n_states))


def _in_largest_unit(seconds: float) -> tuple[float, str]:
    """Convert a duration to the largest unit of which it has at least two."""
    for unit, length in _DWELL_UNITS.items():
        if seconds >= 2 * length:
            return seconds / length, unit
    return seconds, "s"


def _draw_timeline(ax: Axes, visits: pd.DataFrame, colours: Array) -> None:
    """Draw a row for each state, with a bar for each visit."""
    states = visits["state"].to_numpy()
    times = visits[["start", "end"]].to_numpy()
    spans = on_time_axis(times)
    ax.plot(spans.ravel(), np.repeat(states, 2), color=LIGHT_GREY, lw=0.6, zorder=1)
    ax.hlines(states, spans[:, 0], spans[:, 1], colors=colours[states], lw=9, zorder=2)
    ax.set(yticks=range(len(colours)), ylim=(len(colours) - 0.4, -0.6), ylabel="state")
    ax.margins(x=0)
    label_time_axis(ax, times.ravel())


def _draw_shapes(panels: list[Axes], shapes: Array, reference: int, bonds: Array) -> None:
    """Draw the shapes at one scale, aligned with the reference, with views side by side."""
    shapes = shapes @ best_rotations(shapes.swapaxes(1, 2) @ shapes[reference])
    # The shape is [n_views, n_states, k_landmarks, 2].
    projected = np.array([shapes @ view for view in plane_views(shapes).values()])
    spacing = _VIEW_SPACING * np.ptp(projected[..., 0])
    projected[..., 0] += spacing * np.arange(len(projected))[:, None, None]
    k_landmarks = shapes.shape[1]
    colours = landmark_colours(k_landmarks)
    style = marker_style(k_landmarks)
    for state, ax in enumerate(panels):
        for landmarks in projected[:, state]:
            draw_bonds(ax, landmarks, bonds, color=DARK_GREY, lw=1.0, zorder=1)
            ax.scatter(landmarks[:, 0], landmarks[:, 1], c=colours, zorder=2, **style)
        ax.update_datalim(projected.reshape(-1, 2))
        ax.set(aspect="equal", xticks=[], yticks=[], facecolor=BACKGROUND)
        ax.margins(0.08)


def _draw_matrices(panels: list[Axes], matrices: Array, names: list[str] | None) -> None:
    """Draw the matrices as images, on one colour scale that is centred on zero."""
    limit = np.abs(matrices).max()
    for ax, matrix in zip(panels, matrices, strict=True):
        image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(xticks=[], yticks=[])
    if names is not None:
        _label_rows(panels[0], names)
    panels[0].figure.colorbar(image, ax=panels, shrink=0.7)


def _draw_vectors(
    panels: list[Axes], vectors: Array, names: list[str] | None, colours: Array
) -> None:
    """Draw the vectors with a bar for each coordinate, all at one scale."""
    for ax, vector, colour in zip(panels, vectors, colours, strict=True):
        ax.barh(np.arange(len(vector)), vector, color=colour)
        ax.update_datalim([(vectors.min(), 0), (vectors.max(), 0)])
        ax.autoscale_view()
        ax.invert_yaxis()
        ax.set(yticks=[])
    _label_rows(panels[0], names or [str(row) for row in range(vectors.shape[1])])


def _label_rows(ax: Axes, names: list[str]) -> None:
    rows = range(0, len(names), ceil(len(names) / _MAX_NAMES))
    ax.set_yticks(rows, [names[row] for row in rows], fontsize="small", **PLAIN_TEXT)
