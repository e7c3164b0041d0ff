"""Groups of trajectories: their mean curves, and their modes of variation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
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
from geomstats_splines.plotting._configurations import views_of
from geomstats_splines.plotting._coordinates import (
    chosen_coordinates,
    continuous,
    coordinate_label,
    label_angle_axis,
    nearest_turn,
)
from geomstats_splines.plotting._sphere import degrees, draw_globe, is_globe, near_side
from geomstats_splines.plotting._style import (
    ABOVE,
    AS_TYPED,
    DATA,
    FAINT,
    FIT,
    INK,
    add_legend,
    checked_names,
    draw_segments,
    label_time_axis,
    marks,
    on_time_axis,
    page_or_new,
    time_labels,
)

_DIFFERS: dict[str, Any] = {"color": "#f3d98b", "alpha": 0.55, "linewidth": 0}
_MOST_MODES = 6


def plot_groups(
    comparison: GroupComparison,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    *,
    level: float = 0.05,
    figure: Figure | None = None,
) -> Figure:
    """Draw the groups' mean curves, and mark the times at which they differ.

    Over time come the coordinates in which the means are furthest apart, and the adjusted
    p-values. Beside them is a globe for the sphere and, for landmarks, the mean
    configurations where the evidence is strongest.

    Parameters
    ----------
    comparison : GroupComparison
        What `compare_groups` returns.
    names, bonds
        As for `plot_configurations`.
    level : float
        Times with an adjusted p-value up to this are marked.
    figure : Figure, optional
        As for `plot_summary`.
    """
    is_result = isinstance(comparison, GroupComparison)
    require(is_result, "comparison", "what compare_groups returns", type(comparison))
    spans, times = on_time_axis(comparison.intervals(level)), comparison.times
    means, p_values = list(comparison.means.values()), comparison.p_values
    colours = [colormaps["tab10"](index % 10) for index in range(len(means))]
    points = np.array([to_numpy(mean.predict(times)) for mean in means])
    curves = _Overlay(means[0], times, names, bonds, colours).showing(points)
    indices = curves.furthest_apart(3)

    title = f"Mean curves of {len(means)} groups: p = {comparison.p_value:.3g}"
    if comparison.timing_p_value is not None:
        title += f" after alignment, and {comparison.timing_p_value:.3g} for their timing"
    figure = page_or_new(
        figure, 7 + 4 * curves.has_picture, 1.7 * len(indices) + 2.6, title
    )
    grid = figure.add_gridspec(len(indices) + 1, 1 + curves.has_picture)
    axes = [figure.add_subplot(grid[row, -1]) for row in range(len(indices) + 1)]
    for ax, index in zip(axes, indices, strict=False):
        curves.draw_coordinate(ax, index)
        ax.set_xlabel("")
    axes[-1].plot(on_time_axis(times), p_values, color=INK, label="p-values")
    axes[-1].axhline(level, color=INK, linestyle=":", linewidth=1)
    axes[-1].set(yscale="log", ylabel="adjusted p-value")
    axes[-1].set_ylim(min(p_values.min(), level) / 2, 1.3)
    curves.label_time(axes[-1])
    for ax in axes:
        for first, last in spans:
            # The edge keeps a single time in sight.
            ax.axvspan(first, last, zorder=0, label="differ", **_DIFFERS | {"linewidth": 1})
    if curves.has_picture:
        ax = figure.add_subplot(grid[:, 0])
        curves.draw_picture(ax, p_values == p_values.min(), p_values <= level)
    labels = checked_names(comparison.counts, len(means)) or []
    counts = comparison.counts.values()
    key: list[tuple[Any, str]] = [
        (Line2D([], [], color=colour), f"{label} ({count})")
        for colour, label, count in zip(colours, labels, counts, strict=True)
    ]
    if len(spans):
        key.append((Patch(**_DIFFERS), f"differ at {100 * level:g}%"))
    _add_key(axes[0], key)
    return figure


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
    globe for the sphere and, for landmarks, the configurations where it is largest.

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
    few = is_count(n_modes, 1) and n_modes <= _MOST_MODES
    require(few, "n_modes", f"an integer from 1 to {_MOST_MODES}", n_modes)
    count, colours = min(n_modes, pca.n_components_), [INK, FIT, DATA]
    curves = _Overlay(pca.mean_, pca.times_, names, bonds, colours)
    n_coordinates = min(2, to_numpy(pca.components_[0, 0]).size)
    heights = [2.0] * curves.has_picture + [1.0] * n_coordinates
    size = max(3.7 * count, 5), 1.8 * sum(heights) + 1.2
    figure = page_or_new(figure, *size, "Modes of variation")
    columns = figure.subplots(len(heights), count, height_ratios=heights, squeeze=False).T
    steps = 2 * np.diag(np.sqrt(pca.explained_variance_))
    for mode, axes in enumerate(columns):
        curves.showing(to_numpy(pca.inverse_transform(np.outer([0, 1, -1], steps[mode]))))
        for ax, index in zip(
            axes[curves.has_picture :], curves.furthest_apart(2), strict=True
        ):
            curves.draw_coordinate(ax, index)
        if curves.has_picture:
            curves.draw_picture(axes[0])
        share = pca.explained_variance_ratio_[mode]
        axes[0].set_title(f"Mode {mode + 1} ({share:.1%})", loc="left")
    lines = [Line2D([], [], color=colour) for colour in colours]
    _add_key(
        columns[-1][int(curves.has_picture)],
        zip(lines, ["mean", "+2 SD", "-2 SD"], strict=True),
    )
    return figure


def _add_key(ax: Axes, entries: Any) -> None:
    add_legend(ax, entries, ncols=3, handlelength=1.2, columnspacing=1, **ABOVE)


class _Overlay:
    """Draws a few curves over each other, in the space and at the times of ``like``."""

    def __init__(
        self, like: SharedCurve, times: Array, names: Any, bonds: Any, colours: list[Any]
    ) -> None:
        setting = like._setting
        self.times, self.colours = times, colours
        self.normalized, self.on_globe = (
            setting.timeline.normalized,
            is_globe(setting.space),
        )
        self.are_shapes = is_shape_space(setting.space)
        self.has_landmarks = self.are_shapes or setting.is_motion
        self.has_picture = self.on_globe or self.has_landmarks
        self.names = checked_names(names, setting.shape[0])
        self.bonds = checked_bonds(bonds, setting.shape[0])
        if np.iscomplexobj(setting.probes):
            raise ValueError("These plots need real coordinates, and the space is complex.")

    def showing(self, points: Array) -> "_Overlay":
        """Take curves, shape=[n_curves, n_times, ...]; shapes turn to face the first."""
        if self.are_shapes:
            # A closed shape returns to its first orientation by a jump, at the very end.
            before, last = points[0, -2:]
            points[0, -1] = last @ best_rotations((last.T @ before)[None])[0]
            turns = [best_rotations(each.swapaxes(1, 2) @ points[0]) for each in points]
            points = points @ np.array(turns)
        self.points = self.values = points
        if self.on_globe:
            angles = continuous(degrees(points).swapaxes(0, 1))
            self.values = nearest_turn(
                angles, angles - angles[:1] + angles[:1, :1]
            ).swapaxes(0, 1)
        return self

    def furthest_apart(self, count: int) -> list[tuple[int, ...]]:
        apart = self.values.var(axis=0).mean(axis=0)
        return chosen_coordinates(None, self.values[0], apart, count)

    def label_time(self, ax: Axes) -> None:
        label_time_axis(ax, self.times)
        if self.normalized:
            ax.set_xlabel("normalised time")

    def draw_coordinate(self, ax: Axes, index: tuple[int, ...]) -> None:
        for curve, colour in zip(self.values, self.colours, strict=True):
            ax.plot(on_time_axis(self.times), curve[(..., *index)], color=colour)
        self.label_time(ax)
        if self.on_globe:
            label_angle_axis(ax, ("latitude", "longitude")[index[0]])
        else:
            label = coordinate_label(index, self.has_landmarks, self.names)
            ax.set_ylabel(label, **AS_TYPED)

    def draw_picture(self, ax: Axes, among: Any = True, differ: Any = False) -> None:
        """Draw the globe, or the landmarks at their furthest apart among some times."""
        if self.on_globe:
            everything = self.points.reshape(-1, 3)
            seen = self.points @ draw_globe(ax, everything, everything).T
            for curve, colour in zip(map(near_side, seen), self.colours, strict=True):
                marked = np.where(np.reshape(differ, (-1, 1)), curve, np.nan)
                ax.plot(*marked.T, color=_DIFFERS["color"], lw=9, alpha=0.8, zorder=1.5)
                ax.plot(*curve.T, color=colour, linewidth=1.8)
                ax.plot(*curve[0], "o", color=colour, markerfacecolor="white")
            return
        time = np.argmax(np.where(among, self.points.var(axis=0).sum(axis=(1, 2)), -1))
        shown = self.points[:, time] - self.points[:, time].mean(axis=(0, 1))
        views = views_of(shown, upright=not self.are_shapes)
        width = 2.3 * max(np.abs(shown @ view[:, 0]).max() for view in views.values())
        for column, view in enumerate(views.values()):
            for each, colour in zip(shown @ view, self.colours, strict=True):
                each[:, 0] += column * width
                draw_segments(ax, *each[self.bonds.T], color=colour, lw=1)
                ax.scatter(*each.T, color=colour, **marks(len(each)))
        if len(views) > 1:
            ax.axvline(width / 2, color=FAINT, linewidth=0.8)
        when = time_labels(self.times)[time]
        ax.set(xticks=[], yticks=[], xlabel=f"{' and '.join(views)} at time {when}".strip())
        ax.set_aspect("equal", adjustable="datalim")
