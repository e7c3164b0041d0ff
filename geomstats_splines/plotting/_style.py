"""The marks, axes and labels that the plots share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import Formatter, MaxNLocator

from geomstats_splines._base.times import ticks_per_second
from geomstats_splines._base.typing import Array

FIT = "#c1272d"
DATA = "#35618f"
REJECTED = "#e08a00"
FAINT = "#b9bec4"
PAPER = "#f2f5f8"
INK = "#30343a"
SWAPPED = "#8e44ad"
AXIS_COLOURS = "#c1272d", "#2e8b57", "#35618f"

ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "borderaxespad": 0,
    "frameon": False,
    "fontsize": "small",
}
"""The options of a legend that stands above the right end of its axes."""
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The options of text that comes from the user."""

_LONGEST_NAME = 24
_MOST_VECTOR_MARKS = 2000
_BAND = 1.96
"""Standard errors to either side of a 95% band."""
_FROM_THE_START = "seconds from the start"
_SHORT_SPAN = 600.0
"""Seconds. Over less than this, dates are counted from their start."""
_SPANS = {"days": 86400.0, "hours": 3600.0}
"""The seconds of larger units. An axis takes the first of which it spans several."""


def axes_or_new(ax: Any, size: tuple[float, float] | None = None) -> Axes:
    """Return the given axes, or those of a new pyplot figure."""
    if ax is None:
        # Callers who bring their own axes never start pyplot's back end.
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise ValueError(
            f"ax must be one ordinary 2D matplotlib Axes; got {type(ax).__name__}. Pass "
            "one of those that plt.subplots returns, or None for a new figure."
        )
    return ax


def page_or_new(figure: Any, width: float, height: float, title: str) -> Figure:
    """Return the given empty figure at this size, or a new one that needs no display."""
    if figure is None:
        figure = Figure()
    elif not isinstance(figure, Figure) or figure.axes:
        raise ValueError("figure must be an empty matplotlib Figure, such as plt.figure().")
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    figure.suptitle(title)
    return figure


def marks(count: int) -> dict[str, Any]:
    """Return the size of dots that suits their number, as options of ``scatter``."""
    return {
        "s": float(np.clip(150 / np.sqrt(max(count, 1)), 2, 26)),
        "linewidths": 0,
        "rasterized": count > _MOST_VECTOR_MARKS,
    }


def draw_segments(ax: Axes, starts: Array, ends: Array, **style: Any) -> LineCollection:
    """Join pairs of points of the plane."""
    lines = LineCollection(
        list(np.stack([starts, ends], axis=1)),
        rasterized=len(starts) > _MOST_VECTOR_MARKS,
        **style,
    )
    ax.add_collection(lines)
    return lines


def draw_observations(ax: Axes, x: Array, y: Array, rejected: Array) -> None:
    """Draw observations as dots, and those that the robust loss rejects as crosses."""
    ax.scatter(
        x[~rejected],
        y[~rejected],
        color=DATA,
        label="observed",
        zorder=2,
        **marks(len(x)),
    )
    if rejected.any():
        style = {**marks(len(x)), "linewidths": 1.0, "zorder": 2}
        style["s"] = max(style["s"], marks(100 * int(rejected.sum()))["s"])
        x, y = x[rejected], y[rejected]
        ax.scatter(x, y, color=REJECTED, marker="x", label="rejected", **style)


def draw_band(ax: Axes, x: Array, middle: Array, std: Array) -> None:
    """Draw the pointwise 95% band of a curve, which widens the view by a tenth at most."""
    low, high = ax.get_ylim()
    reach = _BAND * std
    style: dict[str, Any] = {"color": FIT, "alpha": 0.25, "lw": 0, "zorder": 2.5}
    ax.fill_between(x, middle - reach, middle + reach, label="95% band", **style)
    bottom, top, room = *ax.get_ylim(), (high - low) / 10
    if bottom < low - room or top > high + room:
        ax.set_ylim(max(bottom, low - room), min(top, high + room))


def draw_path(ax: Axes, path: Array) -> None:
    """Draw a fitted curve in the plane, and mark its start."""
    ax.plot(*path.T, color=FIT, linewidth=1.8, label="fitted", zorder=3)
    ax.plot(*path[0], "o", color=FIT, markerfacecolor="white", label="start", zorder=4)


def add_legend(
    ax: Axes, entries: Iterable[tuple[Artist, str]] = (), **style: Any
) -> Legend:
    """Name the labelled marks or, in text that is shown as it is, the given ones."""
    style = {"loc": "best", "fontsize": "small", "edgecolor": FAINT, **style}
    named = dict(entries)
    if not named:
        return ax.legend(**style)
    # Given as labels, names that start with an underscore would be dropped.
    legend = ax.legend(list(named), ["name"] * len(named), **style)
    for text, name in zip(legend.get_texts(), named.values(), strict=True):
        text.set(text=name, **AS_TYPED)
    return legend


def add_legend_on_top(ax: Axes) -> Legend:
    """Name the labelled marks in one row, in a strip that is kept free above them."""
    low, high = ax.dataLim.intervaly
    ax.update_datalim([(0.0, high + 0.3 * (high - low))], updatex=False)
    ax.autoscale_view()
    return add_legend(ax, ncols=3, loc="upper right", columnspacing=1, handlelength=1)


def on_time_axis(times: Array) -> Array:
    """Return times as matplotlib can place them, which durations are not."""
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times


class _FromStart(MaxNLocator):
    """Puts ticks at round numbers of a unit, counted from a start on the axis."""

    def __init__(self, start: float, unit: float) -> None:
        super().__init__(nbins="auto", steps=[1, 2, 5, 10])
        self.start, self.unit = start, unit

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ends = ((end - self.start) / self.unit for end in (vmin, vmax))
        return self.start + self.unit * np.asarray(super().tick_values(*ends))

    def view_limits(self, dmin: float, dmax: float) -> tuple[float, float]:
        return dmin, dmax


class _Elapsed(Formatter):
    """Labels the ticks of `_FromStart`."""

    def __init__(self, locator: _FromStart) -> None:
        self._locator = locator

    def __call__(self, x: float, pos: int | None = None) -> str:
        # A float holds a date to a few microseconds, and the digits beyond are noise.
        elapsed = round((x - self._locator.start) / self._locator.unit, 5) + 0.0
        return self.fix_minus(f"{elapsed:.10g}")


def label_time_axis(ax: Axes, times: Array) -> None:
    """Label the horizontal axis for times of this kind: as they are, or from the start."""
    start, span = times.min(), times.max() - times.min()
    locator: Any
    if times.dtype.kind == "M" and span / np.timedelta64(1, "s") < _SHORT_SPAN:
        locator = _FromStart(float(dates.date2num(start)), 1 / _SPANS["days"])
        label = _FROM_THE_START
    elif times.dtype.kind == "M":
        locator, label = dates.AutoDateLocator(minticks=3, maxticks=7), "time"
    elif per_second := ticks_per_second(times):
        several = [name for name, unit in _SPANS.items() if span > 3 * unit * per_second]
        name = several[0] if several else "seconds"
        locator = _FromStart(float(start), _SPANS.get(name, 1.0) * per_second)
        date = np.datetime64(int(start // per_second), "s").item()
        label = f"{name} from {date:%Y-%m-%d %H:%M} UTC" if several else _FROM_THE_START
    elif times.dtype.kind != "m" and abs(start) > 1e4 * span:
        locator, label = _FromStart(float(start), 1.0), f"time from {start:.15g}"
    else:
        ax.set_xlabel("time (s)" if times.dtype.kind == "m" else "time")
        ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 9))
        return
    is_elapsed = isinstance(locator, _FromStart)
    formatter = _Elapsed(locator) if is_elapsed else dates.ConciseDateFormatter(locator)
    ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    ax.set_xlabel(label)


def name_time_unit(figure: Figure, unit: str | None) -> None:
    """Add a unit to the axes whose times are plain numbers."""
    for ax in figure.axes if unit else ():
        is_dated = isinstance(ax.xaxis.get_major_locator(), dates.DateLocator)
        if ax.get_xlabel() == "time" and not is_dated:
            ax.set_xlabel(f"time ({unit})", **AS_TYPED)


def time_labels(times: Array, start: Any = None) -> list[str]:
    """Write times with as few digits as tell them apart.

    Counts since 1970 become seconds from the ``start``, by default the earliest of them.
    """
    count, stamps = len(np.unique(times)), on_time_axis(times)
    if per_second := ticks_per_second(times):
        stamps = (times - (times.min() if start is None else start)) / per_second
    if times.dtype.kind == "M":
        whole_days = np.all(times == times.astype("M8[D]"))
        units: Any = ["D"] * bool(whole_days) + ["m", "s", "ms", "us", "ns"]
        tries = (np.char.replace(np.datetime_as_string(times, u), "T", " ") for u in units)
    else:
        unit = " s" if times.dtype.kind == "m" or per_second else ""
        least = len(f"{np.abs(stamps).max():.0f}")
        digits = range(max(4, least) if least < 18 else 4, 19)
        tries = (np.array([f"{t:.{n}g}{unit}" for t in stamps]) for n in digits)
    for labels in tries:
        if len(set(labels)) == count:
            break
    return labels.tolist()


def checked_names(names: Any, count: int) -> list[str] | None:
    """Return one short line of text for each name."""
    if names is None:
        return None
    listed = list(names) if isinstance(names, Iterable) else [names]
    if isinstance(names, str) or len(listed) != count:
        got = "one string" if isinstance(names, str) else len(listed)
        raise ValueError(
            f"names must be a list of {count} names, one for each landmark or row of a "
            f"point; got {got}. Pass them in the order of the points, or None."
        )
    lines = ["".join(c if c.isprintable() else " " for c in str(name)) for name in listed]
    return [n if len(n) <= _LONGEST_NAME else f"{n[:12]}…{n[-11:]}" for n in lines]
