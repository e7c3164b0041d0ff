"""The summary of a motion: what was filled, rejected and swapped, and a few tracks."""

from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.times import evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines.plotting._axes import on_time_axis
from geomstats_splines.plotting._configurations import plot_configurations
from geomstats_splines.plotting._coordinates import widest_plane
from geomstats_splines.plotting._fit import MotionFit
from geomstats_splines.plotting._style import (
    DARK_GREY,
    DATA_COLOUR,
    FIT_COLOUR,
    LEGEND_ABOVE,
    LIGHT_GREY,
    PLAIN_TEXT,
    REJECTED_COLOUR,
    SWAPPED_COLOUR,
    XYZ_COLOURS,
    add_legend,
    checked_names,
    counted,
    draw_band,
    draw_observations,
    draw_path,
    figure_or_new,
    marker_style,
)

_MAX_TRACKS = 4
_MAX_NAMES = 45

_CLOSE_UP_FRAMES = 60
"""The frames in a close-up, unless that is less than twice the length of its event."""

_CLOSE_UP_TIMES = 400

_MAX_CHART_COLUMNS = 600
"""In a chart of events with more columns, one would be thinner than a pixel."""


class _CloseUp(NamedTuple):
    """A landmark to show in detail, the reason for it, and the frames around that event."""

    landmark: int
    reason: str
    frames: slice


def motion_page(fit: MotionFit, names: Any, bonds: Any, figure: Figure | None) -> Figure:
    """Draw the page of `plot_summary` for a motion."""
    k_landmarks, ambient_dim = fit.shape
    default_labels = [f"landmark {index}" for index in range(k_landmarks)]
    labels = checked_names(names, k_landmarks) or default_labels
    bonds = checked_bonds(bonds, k_landmarks)
    close_ups = _choose_close_ups(fit)

    heights = [
        1.1 + 0.085 * np.clip(k_landmarks, 6, _MAX_NAMES),
        1.9 * len(close_ups),
        2.6 if ambient_dim == 2 and k_landmarks > 1 else 3.8,
    ]
    figure = figure_or_new(figure, 12, sum(heights) + 0.5, _title(fit))
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(len(heights)))

    chart, bars = top.subplots(1, 2, width_ratios=[5, 1], sharey=True)
    _draw_events(chart, fit, labels)
    _draw_noise(bars, fit)

    widths = [2.2] + [1] * ambient_dim
    rows = middle.subplots(len(close_ups), len(widths), width_ratios=widths, squeeze=False)
    times = fit.dense_times()
    curve = fit.predict(times)
    for (overview, *details), close_up in zip(rows, close_ups, strict=True):
        _draw_whole_track(overview, fit, close_up, times, curve[:, close_up.landmark])
        label = labels[close_up.landmark]
        overview.set_title(label, loc="left", fontsize="medium", **PLAIN_TEXT)
        _draw_close_up(details, fit, close_up)
        details[0].set_title(close_up.reason, loc="left", fontsize="medium")
    for ax in rows[:-1].ravel():
        ax.set_xlabel("")

    if k_landmarks > 1:
        ax = plot_configurations(fit.model, bonds=bonds, ax=bottom.subplots())
        ax.set_title("Configurations", loc="left")
    else:
        _draw_from_above(bottom.subplots(), fit, curve[:, 0])
    return figure


def _title(fit: MotionFit) -> str:
    k_landmarks, ambient_dim = fit.shape
    is_ever_seen = ~fit.missing.all(axis=0)
    n_filled = fit.missing[:, is_ever_seen].sum()
    return (
        f"Motion: {len(fit.rows):,} frames of {counted(k_landmarks, 'landmark')} in "
        f"{ambient_dim}D. Points filled: {n_filled:,}; rejected: {fit.n_rejected:,}; "
        f"swaps: {len(fit.model.swaps_):,}"
    )


def _longest_runs(flags: Array) -> tuple[Array, Array]:
    """Return the length of each column's longest run of True, and its start and stop."""
    spans = np.zeros((flags.shape[1], 2), dtype=int)
    for landmark, column in enumerate(flags.T):
        padded = np.concatenate([[False], column, [False]])
        runs = np.flatnonzero(np.diff(padded)).reshape(-1, 2)
        if len(runs):
            spans[landmark] = runs[np.argmax(runs[:, 1] - runs[:, 0])]
    return spans[:, 1] - spans[:, 0], spans


def _peaks(values: Array) -> tuple[Array, Array]:
    """Return each column's maximum, and the start and stop of the frame that has it."""
    frames = values.argmax(axis=0)
    return values.max(axis=0), np.column_stack([frames, frames + 1])


def _choose_close_ups(fit: MotionFit) -> list[_CloseUp]:
    """Choose a few different landmarks, each the most extreme in one respect."""
    distances = np.nan_to_num(fit.distances())
    speeds = np.nan_to_num(np.linalg.norm(to_numpy(fit.model.velocity(fit.times)), axis=2))
    # A score of zero means no event, and a landmark at rest must still be shown.
    speeds += np.finfo(float).tiny
    criteria = [
        ("longest swap", _longest_runs(fit.swapped)),
        ("longest gap", _longest_runs(fit.missing)),
        ("furthest rejected point", _peaks(distances * fit.rejected)),
        ("largest residual", _peaks(distances * fit.inliers)),
    ]
    criteria += [("highest speed", _peaks(speeds))] * _MAX_TRACKS

    close_ups = []
    is_available = ~fit.missing.all(axis=0)
    for reason, (scores, spans) in criteria:
        scores = scores * is_available
        landmark = int(np.argmax(scores))
        if scores[landmark] > 0:
            start, stop = spans[landmark]
            frames = _frames_around(start, stop, len(fit.rows))
            close_ups.append(_CloseUp(landmark, reason, frames))
            is_available[landmark] = False
    return close_ups[:_MAX_TRACKS]


def _frames_around(start: int, stop: int, n_frames: int) -> slice:
    """Return the frames of a close-up that is centred on an event, if there is room."""
    width = min(max(_CLOSE_UP_FRAMES, 2 * (stop - start)), n_frames)
    first = int(np.clip((start + stop - width) // 2, 0, n_frames - width))
    return slice(first, first + width)


def _draw_events(ax: Axes, fit: MotionFit, labels: list[str]) -> None:
    """Chart each landmark's gaps, rejections and swaps or, without any, its residuals."""
    # The codes index the palette. Where frames share a column, the highest is shown.
    palette = ListedColormap(["white", LIGHT_GREY, REJECTED_COLOUR, SWAPPED_COLOUR])
    values = np.select([fit.swapped, fit.rejected, fit.missing], [3, 2, 1], default=0)
    style: dict[str, Any] = {"cmap": palette, "vmin": -0.5, "vmax": palette.N - 0.5}
    title = "All landmarks"
    if not values.any():
        values = fit.distances()
        style = {"cmap": "Blues", "vmin": 0}
        title += f": distance from the fit, up to {values.max():.2g}"

    n_frames, k_landmarks = values.shape
    n_columns = min(n_frames, _MAX_CHART_COLUMNS)
    first_frames = np.arange(n_columns) * n_frames // n_columns
    x = on_time_axis(fit.times)
    # The last column reaches one mean width past the last frame.
    x_edges = np.concatenate([x[first_frames], x[-1:] + (x[-1] - x[0]) / n_columns])
    y_edges = np.arange(k_landmarks + 1) - 0.5
    cells = np.maximum.reduceat(values, first_frames).T
    ax.pcolormesh(x_edges, y_edges, cells, rasterized=True, label="events", **style)

    named = range(0, k_landmarks, ceil(k_landmarks / _MAX_NAMES))
    font_size = 6.5 if k_landmarks > 10 else "small"
    ax.set_yticks(named, [labels[i] for i in named], fontsize=font_size, **PLAIN_TEXT)
    ax.set_ylim(y_edges[-1], y_edges[0])
    fit.label_time(ax)
    ax.set_title(title, loc="left")
    # This legend serves the whole page.
    handles = [
        Line2D([], [], color=DATA_COLOUR, marker="o", ms=4, ls="", label="raw"),
        Line2D([], [], color=FIT_COLOUR, label="fitted"),
        Patch(color=FIT_COLOUR, alpha=0.25, lw=0, label="95% band"),
        Patch(color=LIGHT_GREY, label="gap"),
        Patch(color=REJECTED_COLOUR, label="rejected"),
        Patch(color=SWAPPED_COLOUR, label="swapped"),
    ]
    ax.legend(handles=handles, ncols=len(handles), **LEGEND_ABOVE)


def _draw_noise(ax: Axes, fit: MotionFit) -> None:
    """Draw the standard deviation of each landmark's noise as a bar."""
    noise = np.nan_to_num(to_numpy(fit.model.noise_))
    ax.barh(np.arange(len(noise)), noise, color=DATA_COLOUR)
    ax.set_title("Noise", loc="left")
    ax.set_xlabel("standard deviation")
    # A shared power of ten would be written over the label, so each tick has its own.
    ax.xaxis.set_major_formatter("{x:g}")
    ax.locator_params(axis="x", nbins=2)


def _draw_whole_track(
    ax: Axes, fit: MotionFit, close_up: _CloseUp, times: Array, curve: Array
) -> None:
    """Draw a landmark's centred coordinates at all times, and outline the close-up."""
    mean = curve.mean(axis=0)
    raw = fit.track(close_up.landmark) - mean
    inliers = fit.inliers[:, close_up.landmark]
    x = on_time_axis(fit.times)
    style = marker_style(10 * len(raw))
    for axis, colour in enumerate(XYZ_COLOURS[: len(mean)]):
        ax.scatter(x[inliers], raw[inliers, axis], c=colour, alpha=0.35, **style)
        fitted = curve[:, axis] - mean[axis]
        ax.plot(on_time_axis(times), fitted, color=colour, lw=0.8, label="xyz"[axis])
    ax.legend(ncols=3, handlelength=1, **LEGEND_ABOVE)
    start, end = x[close_up.frames][[0, -1]]
    ax.axvspan(start, end, fill=False, color=DARK_GREY, lw=0.7, ls="--", zorder=5)
    ax.set_ylabel("centred position", fontsize="small")
    _mark_events(ax, fit, close_up.landmark, slice(None), raw)


def _draw_close_up(panels: list[Axes], fit: MotionFit, close_up: _CloseUp) -> None:
    """Draw each coordinate of a landmark in a panel, over a few frames."""
    landmark, _, frames = close_up
    times = evenly_spaced(fit.times[frames], _CLOSE_UP_TIMES)
    curves, std = fit.predict_with_std(times)
    x = on_time_axis(times)
    raw = fit.track(landmark)[frames]
    inliers = fit.inliers[frames, landmark]
    inlier_x = on_time_axis(fit.times[frames])[inliers]
    style = marker_style(4 * len(raw))
    for axis, ax in enumerate(panels):
        curve = curves[:, landmark, axis]
        ax.scatter(inlier_x, raw[inliers, axis], color=DATA_COLOUR, label="raw", **style)
        ax.plot(x, curve, color=FIT_COLOUR, lw=1.2, label="fitted")
        ax.set_title("xyz"[axis], loc="right", fontsize="small")
        ax.margins(y=0.15)
        draw_band(ax, x, curve, std[:, landmark, axis])
        _mark_events(ax, fit, landmark, frames, raw[:, [axis]])
        if isinstance(ax.xaxis.get_major_locator(), MaxNLocator):
            ax.locator_params(axis="x", nbins=3)


def _mark_events(
    ax: Axes, fit: MotionFit, landmark: int, frames: slice, raw: Array
) -> None:
    """Shade the gaps, and mark rejected and swapped points, on the edge if out of view.

    ``raw`` holds the coordinates that the panel shows, shape=[n_frames, n_coordinates].
    """
    x = on_time_axis(fit.times[frames])
    limits = ax.get_ylim()
    ax.set_ylim(limits)  # This stops autoscaling.
    # A gap reaches to the frames on either side, so that a single frame shows too.
    in_gap = np.convolve(fit.missing[frames, landmark], np.ones(3))[1:-1] > 0
    if in_gap.any():
        shading: dict[str, Any] = {"color": LIGHT_GREY, "alpha": 0.5, "lw": 0, "zorder": 0}
        ax.fill_between(x, *limits, where=in_gap, label="gap", **shading)
    for label, flags, colour, marker in (
        ("rejected", fit.rejected[frames, landmark], REJECTED_COLOUR, "x"),
        ("swapped", fit.swapped[frames, landmark], SWAPPED_COLOUR, "+"),
    ):
        if not flags.any():
            continue
        values = raw[flags].clip(*limits)
        style = marker_style(values.size)
        style.update(linewidths=1, clip_on=False, zorder=1.5)  # Under the curve.
        marked_x = np.repeat(x[flags], values.shape[1])
        ax.scatter(marked_x, values.ravel(), c=colour, marker=marker, label=label, **style)
    fit.label_time(ax)
    ax.tick_params(labelsize="small")


def _draw_from_above(ax: Axes, fit: MotionFit, path: Array) -> None:
    """Draw the path of a single point, along the two axes in which it goes furthest."""
    plane = widest_plane(path)
    path = path[:, plane]
    raw = fit.track(0)[:, plane]
    draw_path(ax, path)
    # Outliers may lie anywhere, so they are drawn on the edge of the other points' range.
    in_view = np.concatenate([path, raw[fit.inliers[:, 0]]])
    x, y = raw.clip(in_view.min(axis=0), in_view.max(axis=0)).T
    draw_observations(ax, x, y, fit.rejected[:, 0])
    ax.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_title("From above", loc="left")
    add_legend(ax, ncols=4, **LEGEND_ABOVE)
