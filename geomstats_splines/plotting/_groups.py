"""Groups of trajectories: their mean curves, and their modes of variation."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import is_count, require
from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.adapters.shapes import is_shape_space
from geomstats_splines._spaces.shapes.configurations import best_rotations
from geomstats_splines._studies.bundle import SharedCurve
from geomstats_splines._studies.groups import GroupComparison
from geomstats_splines._studies.trajectory_pca import TrajectoryPCA
from geomstats_splines.plotting._axes import (
    label_angle_axis,
    label_time_axis,
    nearest_branch,
    on_time_axis,
    time_labels,
    unwrap_degrees,
)
from geomstats_splines.plotting._configurations import plane_views
from geomstats_splines.plotting._coordinates import (
    Index,
    coordinate,
    coordinate_label,
    top_coordinates,
)
from geomstats_splines.plotting._sphere import (
    ANGLE_NAMES,
    draw_globe,
    is_globe,
    latitude_longitude,
    near_side,
)
from geomstats_splines.plotting._style import (
    DARK_GREY,
    DATA_COLOUR,
    FIT_COLOUR,
    LEGEND_ABOVE,
    LIGHT_GREY,
    PLAIN_TEXT,
    add_legend,
    category_colours,
    checked_names,
    draw_bonds,
    figure_or_new,
    marker_style,
    require_real,
    short_label,
)

_SIGNIFICANT_STYLE: dict[str, Any] = {"color": "#f3d98b", "alpha": 0.55}

_MAX_MODES = 6
_COORDINATES_PER_MODE = 2

_MODE_CURVES = {"mean": 0, "+2 SD": 2, "-2 SD": -2}
"""The curves that show a mode, with their scores in standard deviations, by convention."""

_VIEW_SPACING = 2.3
"""The distance between two views of a configuration, in its half-widths."""


def plot_groups(
    comparison: GroupComparison,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    level: float = 0.05,
    figure: Figure | None = None,
) -> Figure:
    """Draw the groups' mean curves, and shade the times at which they differ.

    The coordinates in which the means differ most, and the adjusted p-values, are drawn
    over time. Beside them is a globe for the sphere and, for landmarks, the mean
    configurations at the time of the smallest p-value.

    Parameters
    ----------
    comparison : GroupComparison
        What `compare_groups` returns.
    names, bonds
        As for `plot_configurations`.
    level : float
        The significance level. Times with an adjusted p-value up to this are shaded.
    figure : Figure, optional
        As for `plot_summary`.
    """
    is_comparison = isinstance(comparison, GroupComparison)
    require(is_comparison, "comparison", "what compare_groups returns", type(comparison))
    intervals = on_time_axis(comparison.intervals(level))
    times = comparison.times
    p_values = comparison.p_values
    means = list(comparison.means.values())
    colours = category_colours(len(means))
    overlay = _Overlay(means[0], times, names, bonds, colours)
    overlay.set_curves(np.array([to_numpy(mean.predict(times)) for mean in means]))
    indices = overlay.most_different_coordinates(3)

    title = f"Mean curves of {len(means)} groups: p = {comparison.p_value:.3g}"
    if comparison.timing_p_value is not None:
        title += f" after alignment, and {comparison.timing_p_value:.3g} for their timing"
    width = 11 if overlay.has_picture else 7
    figure = figure_or_new(figure, width, 1.7 * len(indices) + 2.6, title)
    n_rows = len(indices) + 1
    grid = figure.add_gridspec(n_rows, 2 if overlay.has_picture else 1)
    panels = [figure.add_subplot(grid[row, -1]) for row in range(n_rows)]
    for ax, index in zip(panels[:-1], indices, strict=True):
        overlay.draw_coordinate(ax, index)
        ax.set_xlabel("")
    _draw_p_values(panels[-1], times, p_values, level)
    overlay.label_time(panels[-1])
    for ax in panels:
        for first, last in intervals:
            # The edge line keeps an interval of a single time visible.
            ax.axvspan(first, last, zorder=0, label="differ", lw=1, **_SIGNIFICANT_STYLE)
    if overlay.has_picture:
        ax = figure.add_subplot(grid[:, 0])
        overlay.draw_picture(ax, p_values == p_values.min(), p_values <= level)

    legend_entries: list[tuple[Any, str]] = []
    for colour, (label, count) in zip(colours, comparison.counts.items(), strict=True):
        line = Line2D([], [], color=colour)
        legend_entries.append((line, f"{short_label(label)} ({count})"))
    if len(intervals):
        patch = Patch(linewidth=0, **_SIGNIFICANT_STYLE)
        legend_entries.append((patch, f"differ at {100 * level:g}%"))
    _add_compact_legend(panels[0], legend_entries)
    return figure


def _draw_p_values(ax: Axes, times: Array, p_values: Array, level: float) -> None:
    ax.plot(on_time_axis(times), p_values, color=DARK_GREY, label="p-values")
    ax.axhline(level, color=DARK_GREY, linestyle=":", linewidth=1)
    ax.set(yscale="log", ylabel="adjusted p-value")
    ax.set_ylim(min(p_values.min(), level) / 2, 1.3)


def plot_modes(
    pca: TrajectoryPCA,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    n_modes: int = 3,
    figure: Figure | None = None,
) -> Figure:
    """Draw the mean curve, and the curves two standard deviations along each mode.

    Each mode has a column, with the two coordinates that it moves most. Above them is a
    globe for the sphere and, for landmarks, the configurations when the mode is largest.

    Parameters
    ----------
    pca : TrajectoryPCA
        Fitted.
    names, bonds
        As for `plot_configurations`.
    n_modes : int
        How many of the first modes to draw, if there are so many; up to 6.
    figure : Figure, optional
        As for `plot_summary`.
    """
    require(isinstance(pca, TrajectoryPCA), "pca", "a fitted TrajectoryPCA", type(pca))
    check_is_fitted(pca, "components_")
    is_valid = is_count(n_modes, 1) and n_modes <= _MAX_MODES
    require(is_valid, "n_modes", f"an integer from 1 to {_MAX_MODES}", n_modes)
    n_modes = min(n_modes, pca.n_components_)
    colours = [DARK_GREY, FIT_COLOUR, DATA_COLOUR]
    overlay = _Overlay(pca.mean_, pca.times_, names, bonds, colours)

    n_coordinates = min(_COORDINATES_PER_MODE, to_numpy(pca.components_[0, 0]).size)
    heights = [1.0] * n_coordinates
    if overlay.has_picture:
        heights.insert(0, 2.0)
    width = max(3.7 * n_modes, 5)
    figure = figure_or_new(figure, width, 1.8 * sum(heights) + 1.2, "Modes of variation")
    panels = figure.subplots(len(heights), n_modes, height_ratios=heights, squeeze=False)
    coordinate_panels = panels[-n_coordinates:]

    # Row i holds the scores of a trajectory that lies one standard deviation along mode i.
    unit_scores = np.diag(np.sqrt(pca.explained_variance_))
    for mode in range(n_modes):
        scores = np.outer(list(_MODE_CURVES.values()), unit_scores[mode])
        overlay.set_curves(to_numpy(pca.inverse_transform(scores)))
        indices = overlay.most_different_coordinates(n_coordinates)
        for ax, index in zip(coordinate_panels[:, mode], indices, strict=True):
            overlay.draw_coordinate(ax, index)
        if overlay.has_picture:
            overlay.draw_picture(panels[0, mode])
        share = pca.explained_variance_ratio_[mode]
        panels[0, mode].set_title(f"Mode {mode + 1} ({share:.1%})", loc="left")
    lines = [Line2D([], [], color=colour) for colour in colours]
    _add_compact_legend(coordinate_panels[0, -1], zip(lines, _MODE_CURVES, strict=True))
    return figure


def _add_compact_legend(ax: Axes, entries: Iterable[tuple[Any, str]]) -> None:
    add_legend(ax, entries, ncols=3, handlelength=1.2, columnspacing=1, **LEGEND_ABOVE)


class _Overlay:
    """Draws a few curves over each other, at common times and in the space of ``mean``.

    Attributes
    ----------
    has_picture : bool
        Whether the space has a picture of its own: a globe, or configurations.
    points : array, shape=[n_curves, n_times, ...]
    values : array, shape=[n_curves, n_times, ...]
        What is drawn over time: the points or, on the sphere, latitude and longitude.
    """

    def __init__(
        self, mean: SharedCurve, times: Array, names: Any, bonds: Any, colours: list[Any]
    ) -> None:
        setting = mean._setting
        self.times = times
        self.colours = colours
        self.has_normalized_time = setting.timeline.normalized
        self.on_globe = is_globe(setting.space)
        self.are_shapes = is_shape_space(setting.space)
        self.has_landmarks = self.are_shapes or setting.is_motion
        self.has_picture = self.on_globe or self.has_landmarks
        self.names = checked_names(names, setting.shape[0])
        self.bonds = checked_bonds(bonds, setting.shape[0])
        require_real(setting.probes)

    def set_curves(self, points: Array) -> None:
        """Set the curves to draw, shape=[n_curves, n_times, ...]."""
        self.points = _align_with_first(points) if self.are_shapes else points
        self.values = _unwrapped_angles(points) if self.on_globe else self.points

    def most_different_coordinates(self, count: int) -> list[Index]:
        """Return the coordinates with the largest variance between curves, over time."""
        variances = self.values.var(axis=0).mean(axis=0)
        return top_coordinates(self.values[0], variances, count)

    def label_time(self, ax: Axes) -> None:
        label_time_axis(ax, self.times)
        if self.has_normalized_time:
            ax.set_xlabel("normalised time")

    def draw_coordinate(self, ax: Axes, index: Index) -> None:
        for curve, colour in zip(self.values, self.colours, strict=True):
            ax.plot(on_time_axis(self.times), coordinate(curve, index), color=colour)
        self.label_time(ax)
        if self.on_globe:
            label_angle_axis(ax, ANGLE_NAMES[index[0]])
        else:
            label = coordinate_label(index, self.has_landmarks, self.names)
            ax.set_ylabel(label, **PLAIN_TEXT)

    def draw_picture(
        self, ax: Axes, candidates: Any = True, significant: Any = False
    ) -> None:
        """Draw the globe or the configurations. The options are masks of the times.

        On the globe the ``significant`` times are shaded. Configurations are shown at that
        one of the ``candidates`` when they differ most.
        """
        if self.on_globe:
            self._draw_globe(ax, significant)
        else:
            variances = self.points.var(axis=0).sum(axis=(1, 2))
            self._draw_configurations(
                ax, int(np.argmax(np.where(candidates, variances, -1)))
            )

    def _draw_globe(self, ax: Axes, significant: Any) -> None:
        all_points = self.points.reshape(-1, 3)
        camera = draw_globe(ax, all_points, all_points)
        paths = near_side(self.points @ camera.T)
        for path, colour in zip(paths, self.colours, strict=True):
            shaded = np.where(np.reshape(significant, (-1, 1)), path, np.nan)
            ax.plot(
                *shaded.T, color=_SIGNIFICANT_STYLE["color"], lw=9, alpha=0.8, zorder=1.5
            )
            ax.plot(*path.T, color=colour, linewidth=1.8)
            ax.plot(*path[0], "o", color=colour, markerfacecolor="white")

    def _draw_configurations(self, ax: Axes, row: int) -> None:
        """Draw the curves at one time, with their views side by side."""
        centred = self.points[:, row] - self.points[:, row].mean(axis=(0, 1))
        views = plane_views(centred, data_axes=not self.are_shapes)
        half_width = max(np.abs(centred @ view[:, 0]).max() for view in views.values())
        spacing = _VIEW_SPACING * half_width
        for column, view in enumerate(views.values()):
            for landmarks, colour in zip(centred @ view, self.colours, strict=True):
                landmarks[:, 0] += column * spacing
                draw_bonds(ax, landmarks, self.bonds, color=colour, lw=1)
                ax.scatter(*landmarks.T, color=colour, **marker_style(len(landmarks)))
        if len(views) > 1:
            ax.axvline(spacing / 2, color=LIGHT_GREY, linewidth=0.8)
        label = f"{' and '.join(views)} at time {time_labels(self.times)[row]}"
        ax.set(xticks=[], yticks=[], xlabel=label.strip())
        ax.set_aspect("equal", adjustable="datalim")


def _align_with_first(curves: Array) -> Array:
    """Rotate curves of shapes on to the first one, at each time, by Procrustes."""
    reference = curves[0]
    # At its very end, a closed curve jumps back to its first orientation. Undo that jump.
    previous, last = reference[-2:]
    reference[-1] = last @ best_rotations((last.T @ previous)[None])[0]
    rotations = [best_rotations(curve.swapaxes(1, 2) @ reference) for curve in curves]
    return curves @ np.array(rotations)


def _unwrapped_angles(curves: Array) -> Array:
    """Return latitudes and longitudes that are continuous, and start on one branch."""
    angles = np.array([unwrap_degrees(latitude_longitude(curve)) for curve in curves])
    starts = angles[:, :1]
    return nearest_branch(angles, angles - starts + starts[0])
