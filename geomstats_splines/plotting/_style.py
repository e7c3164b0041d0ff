"""The figures, colours, markers, legends and labels that the plots share.

Throughout this package, figure sizes are in inches and line widths in points. These, the
colours, and the limits on how much one plot shows were chosen by eye. None affects a fit.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from geomstats_splines._base.typing import Array

FIT_COLOUR = "#c1272d"
DATA_COLOUR = "#35618f"
REJECTED_COLOUR = "#e08a00"
SWAPPED_COLOUR = "#8e44ad"
XYZ_COLOURS = "#c1272d", "#2e8b57", "#35618f"
BACKGROUND = "#f2f5f8"
LIGHT_GREY = "#b9bec4"
DARK_GREY = "#30343a"

LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "borderaxespad": 0,
    "frameon": False,
    "fontsize": "small",
}
"""The options of a legend that stands above the right end of its axes."""

PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The options of text that comes from the user, which must not be read as TeX."""

NORMAL_QUANTILE = 1.96
"""The 97.5% quantile of the standard normal: a 95% band's half-width in standard errors."""

_MAX_BAND_OVERHANG = 0.1
"""The fraction of its height by which a band may extend the view, above and below."""

_LEGEND_STRIP = 0.3
"""The room that is kept free for a legend, as a fraction of the range of the data."""

_MAX_VECTOR_MARKERS = 2000
"""More markers than this are rasterised, which keeps PDF and SVG files small."""

_SINGLE_MARKER_AREA = 150
_MARKER_AREA_RANGE = 2, 26
"""In square points. Within this range, the area falls as the square root of the count."""

_MAX_NAME_LENGTH = 24


def axes_or_new(ax: Any, size: tuple[float, float] | None = None) -> Axes:
    """Return the given axes, or those of a new pyplot figure."""
    if ax is None:
        # Imported here, so that callers who bring their own axes never start a back end.
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise ValueError(
            f"ax must be one ordinary 2D matplotlib Axes; got {type(ax).__name__}. Pass "
            "one of those that plt.subplots returns, or None for a new figure."
        )
    return ax


def figure_or_new(figure: Any, width: float, height: float, title: str) -> Figure:
    """Return the given empty figure at this size, or a new one that needs no display."""
    if figure is None:
        figure = Figure()
    elif not isinstance(figure, Figure) or figure.axes:
        raise ValueError("figure must be an empty matplotlib Figure, such as plt.figure().")
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    figure.suptitle(title)
    return figure


def category_colours(count: int) -> list[Any]:
    """Return a colour for each category. They repeat after ten."""
    palette = colormaps["tab10"]
    return [palette(index % palette.N) for index in range(count)]


def marker_style(count: int) -> dict[str, Any]:
    """Return options of ``scatter`` that suit this many markers: the more, the smaller."""
    area = _SINGLE_MARKER_AREA / np.sqrt(max(count, 1))
    return {
        "s": float(np.clip(area, *_MARKER_AREA_RANGE)),
        "linewidths": 0,
        "rasterized": count > _MAX_VECTOR_MARKERS,
    }


def draw_segments(ax: Axes, starts: Array, ends: Array, **style: Any) -> LineCollection:
    """Join pairs of points in the plane, each of shape [n, 2]."""
    segments = list(np.stack([starts, ends], axis=1))
    lines = LineCollection(segments, rasterized=len(starts) > _MAX_VECTOR_MARKERS, **style)
    ax.add_collection(lines)
    return lines


def draw_bonds(ax: Axes, landmarks: Array, bonds: Array, **style: Any) -> LineCollection:
    """Join the bonded pairs of landmarks in the plane, shape=[k_landmarks, 2]."""
    return draw_segments(ax, landmarks[bonds[:, 0]], landmarks[bonds[:, 1]], **style)


def draw_observations(ax: Axes, x: Array, y: Array, rejected: Array) -> None:
    """Draw observations as dots, and those that the robust loss rejects as crosses."""
    style = marker_style(len(x))
    kept = ~rejected
    ax.scatter(x[kept], y[kept], color=DATA_COLOUR, label="observed", zorder=2, **style)
    if not rejected.any():
        return
    # A few crosses must stay visible among very many small dots.
    visible_area = marker_style(100 * int(rejected.sum()))["s"]
    style.update(s=max(style["s"], visible_area), linewidths=1.0, marker="x", zorder=2)
    ax.scatter(x[rejected], y[rejected], color=REJECTED_COLOUR, label="rejected", **style)


def draw_band(ax: Axes, x: Array, curve: Array, std: Array) -> None:
    """Draw a curve's pointwise 95% band, and keep a wide one from filling the view."""
    low, high = ax.get_ylim()
    overhang = _MAX_BAND_OVERHANG * (high - low)
    half_width = NORMAL_QUANTILE * std
    style: dict[str, Any] = {"color": FIT_COLOUR, "alpha": 0.25, "lw": 0, "zorder": 2.5}
    ax.fill_between(x, curve - half_width, curve + half_width, label="95% band", **style)
    bottom, top = ax.get_ylim()
    if bottom < low - overhang or top > high + overhang:
        ax.set_ylim(max(bottom, low - overhang), min(top, high + overhang))


def draw_path(ax: Axes, path: Array) -> None:
    """Draw a fitted curve in the plane, shape=[n, 2], and mark its start."""
    ax.plot(*path.T, color=FIT_COLOUR, linewidth=1.8, label="fitted", zorder=3)
    ax.plot(*path[0], "o", color=FIT_COLOUR, mfc="white", label="start", zorder=4)


def add_legend(
    ax: Axes, entries: Iterable[tuple[Artist, str]] = (), **style: Any
) -> Legend:
    """Add a legend of the given artists, in plain text, or else of the labelled ones."""
    style = {"loc": "best", "fontsize": "small", "edgecolor": LIGHT_GREY, **style}
    labels = dict(entries)
    if not labels:
        return ax.legend(**style)
    # matplotlib drops labels that start with an underscore, so they are set afterwards.
    legend = ax.legend(list(labels), ["placeholder"] * len(labels), **style)
    for text, label in zip(legend.get_texts(), labels.values(), strict=True):
        text.set(text=label, **PLAIN_TEXT)
    return legend


def add_legend_on_top(ax: Axes) -> Legend:
    """Add a legend in one row, in a strip that is kept free above the data."""
    low, high = ax.dataLim.intervaly
    ax.update_datalim([(0.0, high + _LEGEND_STRIP * (high - low))], updatex=False)
    ax.autoscale_view()
    return add_legend(ax, ncols=3, loc="upper right", columnspacing=1, handlelength=1)


def name_time_unit(figure: Figure, unit: str | None) -> None:
    """Add a unit to the label of each axis whose times are plain numbers."""
    if not unit:
        return
    for ax in figure.axes:
        shows_dates = isinstance(ax.xaxis.get_major_locator(), dates.DateLocator)
        if ax.get_xlabel() == "time" and not shows_dates:
            ax.set_xlabel(f"time ({unit})", **PLAIN_TEXT)


def checked_names(names: Any, count: int) -> list[str] | None:
    """Check that there are this many names, if any, and return them as labels."""
    if names is None:
        return None
    listed = list(names) if isinstance(names, Iterable) else [names]
    if isinstance(names, str) or len(listed) != count:
        got = "one string" if isinstance(names, str) else len(listed)
        raise ValueError(
            f"names must be a list of {count} names, one for each landmark or row of a "
            f"point; got {got}. Pass them in the order of the points, or None."
        )
    return [short_label(name) for name in listed]


def short_label(name: Any) -> str:
    """Return a name as one line of printable text, without its middle if it is long."""
    line = "".join(char if char.isprintable() else " " for char in str(name))
    if len(line) <= _MAX_NAME_LENGTH:
        return line
    head = _MAX_NAME_LENGTH // 2
    tail = _MAX_NAME_LENGTH - head - 1
    return f"{line[:head]}…{line[-tail:]}"


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, as in "1 state" and "1,200 states"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def spread_indices(length: int, count: int) -> Array:
    """Return up to ``count`` distinct indices, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, length - 1, count).round().astype(int))


def require_real(points: Array) -> None:
    """Refuse the points of a complex space."""
    if np.iscomplexobj(points):
        raise ValueError("These plots need real coordinates, and the space is complex.")
