"""One page on a motion: what was filled, rejected and swapped, and how the fit runs."""

from typing import Any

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
from geomstats_splines.plotting._configurations import plot_configurations
from geomstats_splines.plotting._fit import MotionFit
from geomstats_splines.plotting._style import (
    ABOVE,
    AS_TYPED,
    AXIS_COLOURS,
    DATA,
    FAINT,
    FIT,
    INK,
    REJECTED,
    SWAPPED,
    add_legend,
    checked_names,
    draw_band,
    draw_observations,
    draw_path,
    marks,
    on_time_axis,
    page_or_new,
)

_TRACKS = 4
_CLOSE_UP = 60
"""Frames in a close view, unless an event is longer."""
_MOST_NAMES = 45
_MOST_COLUMNS = 600
"""Of the chart of events. With more, a single frame would be thinner than a pixel."""


def motion_page(fit: MotionFit, names: Any, bonds: Any, figure: Figure | None) -> Figure:
    """Draw the page of `plot_summary` for a motion."""
    count, ambient_dim = fit.shape
    labels = checked_names(names, count) or [f"landmark {i}" for i in range(count)]
    bonds, cases = checked_bonds(bonds, count), _cases(fit)
    heights = [1.1 + 0.085 * np.clip(count, 6, _MOST_NAMES), 1.9 * len(cases)]
    heights += [2.6 if ambient_dim == 2 and count > 1 else 3.8]
    figure = page_or_new(figure, 12, sum(heights) + 0.5, _headline(fit))
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(len(heights)))

    _draw_events(fit, labels, *top.subplots(1, 2, width_ratios=[5, 1], sharey=True))
    rows = middle.subplots(
        len(cases), 1 + ambient_dim, width_ratios=[2.2] + [1] * ambient_dim, squeeze=False
    )
    times = fit.dense_times()
    curve = fit.predict(times)
    for (whole, *close), (landmark, (reason, frames)) in zip(
        rows, cases.items(), strict=True
    ):
        _draw_whole(whole, fit, landmark, frames, times, curve[:, landmark])
        whole.set_title(labels[landmark], loc="left", fontsize="medium", **AS_TYPED)
        _draw_close(close, fit, landmark, frames)
        close[0].set_title(reason, loc="left", fontsize="medium")
    for ax in rows[:-1].ravel():
        ax.set_xlabel("")
    if count > 1:
        ax = plot_configurations(fit.model, bonds=bonds, ax=bottom.subplots())
        ax.set_title("Configurations", loc="left")
    else:
        _draw_from_above(bottom.subplots(), fit, curve[:, 0])
    return figure


def _draw_from_above(ax: Axes, fit: MotionFit, path: Array) -> None:
    """Draw the path of a single point, along the two axes in which it goes furthest."""
    plane = np.sort(np.argsort(-np.ptp(path, axis=0), kind="stable")[:2])
    raw, rejected = fit.track(0)[:, plane], fit.rejected[:, 0]
    draw_path(ax, path[:, plane])
    # Rejected points may be anywhere, and must not shrink the path.
    shown = np.concatenate([path[:, plane], raw[fit.trusted[:, 0]]])
    x, y = raw.clip(shown.min(axis=0), shown.max(axis=0)).T
    draw_observations(ax, x, y, rejected)
    ax.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_title("From above", loc="left")
    add_legend(ax, ncols=4, **ABOVE)


def _headline(fit: MotionFit) -> str:
    count, ambient_dim = fit.shape
    filled = fit.missing[:, ~fit.missing.all(axis=0)]
    return (
        f"Motion: {len(fit.rows):,} frames of {count:,} landmark{'s' * (count > 1)} in "
        f"{ambient_dim}D. Points filled: {filled.sum():,}; rejected: "
        f"{fit.n_rejected:,}; swaps: {len(fit.model.swaps_):,}"
    )


def _runs(flags: Array) -> Array:
    """Return the start and the end of each run of true values, shape=[n_runs, 2]."""
    return np.flatnonzero(np.diff(np.r_[False, flags, False])).reshape(-1, 2)


def _cases(fit: MotionFit) -> dict[int, tuple[str, slice]]:
    """Choose a few landmarks to show, each with a reason and the frames around it."""
    count, unshown = len(fit.rows), ~fit.missing.all(axis=0)
    cases: dict[int, tuple[str, slice]] = {}

    def add(reason: str, scores: Array, spans: Array) -> None:
        landmark = int(np.argmax(scores * unshown))
        if scores[landmark] * unshown[landmark] > 0 and len(cases) < _TRACKS:
            start, stop = spans[landmark]
            width = min(max(_CLOSE_UP, 2 * (stop - start)), count)
            first = int(np.clip((start + stop - width) // 2, 0, count - width))
            cases[landmark], unshown[landmark] = (
                (reason, slice(first, first + width)),
                False,
            )

    def add_peak(reason: str, values: Array) -> None:
        add(reason, values.max(axis=0), values.argmax(axis=0)[:, None] + np.arange(2))

    for reason, flags in (("longest swap", fit.swapped), ("longest gap", fit.missing)):
        longest = np.array([max(_runs(f), key=np.ptp, default=(0, 0)) for f in flags.T])
        add(reason, np.ptp(longest, axis=1), longest)
    distances = np.nan_to_num(fit.distances())
    add_peak("furthest rejected point", distances * fit.rejected)
    add_peak("largest residual", distances * fit.trusted)
    speeds = np.nan_to_num(np.linalg.norm(to_numpy(fit.model.velocity(fit.times)), axis=2))
    for _ in range(_TRACKS):
        add_peak("at its fastest", speeds + np.finfo(float).tiny)
    return cases


def _draw_events(fit: MotionFit, labels: list[str], chart: Axes, bars: Axes) -> None:
    """Chart every landmark's events or, without any, its residuals, beside its noise."""
    count, columns = len(labels), min(len(fit.rows), _MOST_COLUMNS)
    events = np.maximum.reduce([1 * fit.missing, 2 * fit.rejected, 3 * fit.swapped])
    starts = np.arange(columns) * len(fit.rows) // columns
    edges = on_time_axis(fit.times[np.r_[starts, -1]])
    edges = np.concatenate([edges[:-1], edges[-1:] + (edges[-1] - edges[0]) / columns])
    cells, title = (edges, np.arange(count + 1) - 0.5), "All landmarks"
    if events.any():
        palette = ListedColormap(["white", FAINT, REJECTED, SWAPPED])
        style: dict[str, Any] = {"cmap": palette, "vmin": -0.5, "vmax": 3.5}
    else:
        events, style = fit.distances(), {"cmap": "Blues", "vmin": 0}
        title += f": distance from the fit, up to {events.max():.2g}"
    shown = np.maximum.reduceat(events, starts).T
    chart.pcolormesh(*cells, shown, rasterized=True, label="events", **style)
    named = range(0, count, -(-count // _MOST_NAMES))
    size = 6.5 if count > 10 else "small"
    chart.set_yticks(named, [labels[i] for i in named], fontsize=size, **AS_TYPED)
    chart.set_ylim(count - 0.5, -0.5)
    fit.label_time(chart)
    chart.set_title(title, loc="left")
    chart.legend(
        handles=[
            Line2D([], [], color=DATA, marker="o", ms=4, ls="", label="raw"),
            Line2D([], [], color=FIT, label="fitted"),
            Patch(color=FIT, alpha=0.25, lw=0, label="95% band"),
            Patch(color=FAINT, label="gap"),
            Patch(color=REJECTED, label="rejected"),
            Patch(color=SWAPPED, label="swapped"),
        ],
        ncols=6,
        **ABOVE,
    )
    bars.barh(np.arange(count), np.nan_to_num(to_numpy(fit.model.noise_)), color=DATA)
    bars.set_title("Noise", loc="left")
    bars.set_xlabel("standard deviation")
    # A shared power of ten would be written over the label, so each tick has its own.
    bars.xaxis.set_major_formatter("{x:g}")
    bars.locator_params(axis="x", nbins=2)


def _draw_faults(
    ax: Axes, fit: MotionFit, landmark: int, frames: slice, raw: Array
) -> None:
    """Shade the gaps, and mark wrong points, on the edge if they lie beyond it."""
    times, limits = on_time_axis(fit.times[frames]), ax.get_ylim()
    ax.set_ylim(limits)
    # A gap reaches to the frames on either side, so that a single frame shows too.
    gaps = np.convolve(fit.missing[frames, landmark], np.ones(3))[1:-1] > 0
    if gaps.any():
        band: dict[str, Any] = {"color": FAINT, "alpha": 0.5, "lw": 0, "zorder": 0}
        ax.fill_between(times, *limits, where=gaps, label="gap", **band)
    for label, flags, colour, marker in (
        ("rejected", fit.rejected[frames, landmark], REJECTED, "x"),
        ("swapped", fit.swapped[frames, landmark], SWAPPED, "+"),
    ):
        if flags.any():
            values = raw[flags].clip(*limits)
            style = marks(values.size)
            style.update(linewidths=1, clip_on=False, zorder=1.5)  # Under the curve.
            at = np.repeat(times[flags], values.shape[1])
            ax.scatter(at, values.ravel(), c=colour, marker=marker, label=label, **style)
    fit.label_time(ax)
    ax.tick_params(labelsize="small")


def _draw_whole(
    ax: Axes, fit: MotionFit, landmark: int, close: slice, times: Array, curve: Array
) -> None:
    """Draw all of a track, each coordinate less its mean, and frame the close view."""
    centre, trusted = curve.mean(axis=0), fit.trusted[:, landmark]
    raw, at = fit.track(landmark) - centre, on_time_axis(fit.times)
    for axis, colour in enumerate(AXIS_COLOURS[: len(centre)]):
        ax.scatter(
            at[trusted], raw[trusted, axis], c=colour, alpha=0.35, **marks(10 * len(raw))
        )
        path = curve[:, axis] - centre[axis]
        ax.plot(on_time_axis(times), path, color=colour, lw=0.8, label="xyz"[axis])
    ax.legend(ncols=3, handlelength=1, **ABOVE)
    ax.axvspan(*at[close][[0, -1]], fill=False, color=INK, lw=0.7, ls="--", zorder=5)
    ax.set_ylabel("less its mean", fontsize="small")
    _draw_faults(ax, fit, landmark, slice(None), raw)


def _draw_close(axes: list[Axes], fit: MotionFit, landmark: int, frames: slice) -> None:
    """Draw each coordinate over a few frames."""
    times, trusted = evenly_spaced(fit.times[frames], 400), fit.trusted[frames, landmark]
    curve, std = (values[:, landmark] for values in fit.predict_with_std(times))
    raw = fit.track(landmark)[frames]
    at = on_time_axis(fit.times[frames])[trusted]
    for axis, ax in enumerate(axes):
        ax.scatter(at, raw[trusted, axis], color=DATA, label="raw", **marks(4 * len(raw)))
        ax.plot(on_time_axis(times), curve[:, axis], color=FIT, lw=1.2, label="fitted")
        ax.set_title("xyz"[axis], loc="right", fontsize="small")
        ax.margins(y=0.15)
        draw_band(ax, on_time_axis(times), curve[:, axis], std[:, axis])
        _draw_faults(ax, fit, landmark, frames, raw[:, [axis]])
        if isinstance(ax.xaxis.get_major_locator(), MaxNLocator):
            ax.locator_params(axis="x", nbins=3)
