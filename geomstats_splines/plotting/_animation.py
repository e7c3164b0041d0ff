"""A fitted shape in motion."""

from collections.abc import Iterator
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from geomstats_splines._base.checks import is_count, require
from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.times import evenly_spaced, time_array
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import check_destination, staged
from geomstats_splines.plotting._configurations import landmark_colours, views_of
from geomstats_splines.plotting._fit import Model, MotionFit, landmark_fit
from geomstats_splines.plotting._style import FAINT, INK, draw_segments, marks, time_labels

_MOST_FRAMES = 1000
_FOLLOWED = 1.5
"""How many times its own size a body travels before the view follows it."""


def save_animation(
    model: Model,
    path: str | PathLike[str],
    *,
    bonds: Any = None,
    span: Any = None,
    n_frames: int = 100,
    fps: float = 20,
) -> None:
    """Write the fitted shape as a looping GIF, in the views of `plot_configurations`.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, or another regressor of landmarks
        Fitted, on shapes or sizes-and-shapes. A motion is shown on a grid in its own
        coordinates, and the view follows a body that travels far.
    path : path-like
        Ends in ``.gif``. The file is written whole or not at all.
    bonds : array-like, shape=[n_bonds, 2], optional
        Indices of the landmarks to join; by default those of a `BondedShapeRegressor`.
    span : pair of times, optional
        The stretch to show. By default it is that of the observations, or one period.
    n_frames : int
        From 2 to 1,000, evenly spaced.
    fps : float
        Frames a second, from 0.1 to 50. A GIF times them in hundredths of a second.
    """
    fit, path = landmark_fit(model), Path(path)
    bonds = getattr(model, "bonds_", None) if bonds is None else bonds
    bonds = checked_bonds(bonds, fit.shape[0])
    few = is_count(n_frames, 2) and n_frames <= _MOST_FRAMES
    require(few, "n_frames", f"an integer from 2 to {_MOST_FRAMES}", n_frames)
    playable = isinstance(fps, Real) and 0.1 <= fps <= 50
    require(playable, "fps", "a number from 0.1 to 50", fps)
    if path.suffix.lower() != ".gif":
        raise ValueError(f"{path}: the animation is a GIF; choose a name that ends in .gif")
    check_destination(path, ())
    if span is None:
        # A closed curve's last frame would repeat its first.
        times = evenly_spaced(fit.ends, n_frames + (fit.period is not None))[:n_frames]
    else:
        ends = time_array(span)
        require(
            len(ends) == 2 and ends[0] < ends[1], "span", "a start and a later end", span
        )
        times = evenly_spaced(ends, n_frames)
    pictures = _pictures(
        fit.predict(times), time_labels(times), bonds, isinstance(fit, MotionFit)
    )
    with staged(path) as draft:
        next(pictures).save(
            draft,
            save_all=True,
            append_images=pictures,
            duration=10 * round(100 / fps),
            loop=0,
        )


def _windows(projected: Array) -> Array:
    """Return the corners that frame each view at each time, shape=[n_views, n, 2, 2]."""
    centres = np.nanmean(projected, axis=2, keepdims=True)
    body = 2 * np.nanmax(np.abs(projected - centres))
    if not 0 < _FOLLOWED * body < np.ptp(centres, axis=1).max():
        centres[:] = centres.mean(axis=1, keepdims=True)
    low, high = (f(projected - centres, axis=(0, 1, 2)) for f in (np.nanmin, np.nanmax))
    extent = np.max(high - low) or 1.0
    margin = np.maximum(0.06 * extent, (extent / 3 - (high - low)) / 2)
    return centres + np.array([low - margin, high + margin])


def _pictures(
    shapes: Array, labels: list[str], bonds: Array, in_place: bool
) -> Iterator[Image.Image]:
    """Yield a picture of each shape, all in one palette so that colours do not flicker."""
    views, count = views_of(shapes, upright=in_place), shapes.shape[1]
    projected = np.array([shapes @ view for view in views.values()])

    figure = Figure(figsize=(1.6 + 2.4 * len(views), 4.0), dpi=100, facecolor="white")
    canvas, title = FigureCanvasAgg(figure), figure.text(0.04, 0.94, "", color=INK)
    style = marks(count)
    style.update(s=2.5 * style["s"], c=landmark_colours(count), zorder=3)
    artists = []
    for column, (name, first) in enumerate(zip(views, projected[:, 0], strict=True)):
        ax = figure.add_subplot(1, len(views), column + 1)
        ax.set(aspect="equal", axisbelow=True)
        ax.tick_params(labelsize="x-small")
        ax.locator_params(nbins=4)
        ax.grid(color=FAINT, linewidth=0.5)
        ax.axis(in_place)
        figure.text((column + 0.5) / len(views), 0.02, name, ha="center", color=INK)
        lines = draw_segments(ax, *first[bonds.T], color=INK, lw=1.4)
        artists.append((ax, lines, ax.scatter(*first.T, **style)))
    figure.subplots_adjust(left=0, right=1, bottom=0.07, top=0.92, wspace=0)
    if in_place:
        figure.subplots_adjust(left=0.11, right=0.97, bottom=0.13, wspace=0.25)

    palette, windows = None, _windows(projected)
    for time, label in enumerate(labels):
        title.set_text(f"time {label}")
        frame = zip(artists, projected[:, time], windows[:, time], strict=True)
        for (ax, lines, dots), points, (low, high) in frame:
            ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            lines.set_segments(list(points[bonds]))
            dots.set_offsets(points)
        canvas.draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        if palette is None:
            palette = picture.quantize(method=Image.Quantize.MAXCOVERAGE)
        yield picture.quantize(palette=palette, dither=Image.Dither.NONE)
