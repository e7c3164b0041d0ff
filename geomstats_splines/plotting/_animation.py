"""An animated GIF of a fitted shape or motion."""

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
from geomstats_splines._base.times import evenly_spaced, time_array
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import check_destination, staged
from geomstats_splines.plotting._axes import time_labels
from geomstats_splines.plotting._configurations import (
    bonds_to_draw,
    landmark_colours,
    plane_views,
)
from geomstats_splines.plotting._fit import ManifoldFit, Model, MotionFit, landmark_fit
from geomstats_splines.plotting._style import (
    DARK_GREY,
    LIGHT_GREY,
    draw_bonds,
    marker_style,
)

_MAX_FRAMES = 1000

_MIN_FPS = 0.1
_MAX_FPS = 50
"""Browsers slow down a GIF whose frames are shorter than two hundredths of a second."""

_MAX_TRAVEL = 1.5
"""The view follows a body that travels further than this many times its own size."""

_MARGIN = 0.06
"""The room on each side of the body, as a fraction of its largest extent."""

_MAX_ASPECT = 3
"""The view of a thin body is widened to at least its largest extent over this."""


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
        The interval to show. By default it is that of the observations, or one period.
    n_frames : int
        From 2 to 1,000, evenly spaced.
    fps : float
        Frames a second, from 0.1 to 50. A GIF times them in hundredths of a second.
    """
    fit = landmark_fit(model)
    path = Path(path)
    bonds = bonds_to_draw(model, bonds, fit.shape[0])
    is_valid = is_count(n_frames, 2) and n_frames <= _MAX_FRAMES
    require(is_valid, "n_frames", f"an integer from 2 to {_MAX_FRAMES}", n_frames)
    is_valid = isinstance(fps, Real) and _MIN_FPS <= fps <= _MAX_FPS
    require(is_valid, "fps", f"a number from {_MIN_FPS} to {_MAX_FPS}", fps)
    if path.suffix.lower() != ".gif":
        raise ValueError(f"{path}: the animation is a GIF; choose a name that ends in .gif")
    check_destination(path, ())

    times = _frame_times(fit, span, n_frames)
    is_motion = isinstance(fit, MotionFit)
    images = _render(fit.predict(times), time_labels(times), bonds, is_motion)
    # Pillow takes milliseconds, and the format stores hundredths of a second.
    milliseconds = 10 * round(100 / fps)
    with staged(path) as draft:
        first = next(images)
        first.save(
            draft, save_all=True, append_images=images, duration=milliseconds, loop=0
        )


def _frame_times(fit: ManifoldFit | MotionFit, span: Any, n_frames: int) -> Array:
    if span is not None:
        ends = time_array(span)
        is_valid = len(ends) == 2 and ends[0] < ends[1]
        require(is_valid, "span", "a start and a later end", span)
        return evenly_spaced(ends, n_frames)
    if fit.period is not None:
        # The end of a closed curve would repeat its start.
        return evenly_spaced(fit.ends, n_frames + 1)[:-1]
    return evenly_spaced(fit.ends, n_frames)


def _view_limits(projected: Array) -> Array:
    """Return the lower left and the upper right corner of each view at each time.

    ``projected`` has shape [n_views, n, k_landmarks, 2], and the result [n_views, n, 2, 2].
    """
    centres = np.nanmean(projected, axis=2, keepdims=True)
    body_size = 2 * np.nanmax(np.abs(projected - centres))
    travel = np.ptp(centres, axis=1).max()
    follows_body = body_size > 0 and travel > _MAX_TRAVEL * body_size
    if not follows_body:
        centres[:] = centres.mean(axis=1, keepdims=True)

    offsets = projected - centres
    low = np.nanmin(offsets, axis=(0, 1, 2))
    high = np.nanmax(offsets, axis=(0, 1, 2))
    extent = np.max(high - low) or 1.0
    margin = np.maximum(_MARGIN * extent, (extent / _MAX_ASPECT - (high - low)) / 2)
    return centres + np.array([low - margin, high + margin])


def _add_panels(
    figure: Figure, first_frames: dict[str, Array], bonds: Array, with_grid: bool
) -> list[tuple[Any, Any, Any]]:
    """Draw the first frame in each view, and return each view's axes, bonds and dots."""
    n_views = len(first_frames)
    panels = []
    for column, (name, landmarks) in enumerate(first_frames.items()):
        ax = figure.add_subplot(1, n_views, column + 1)
        ax.set(aspect="equal", axisbelow=True)
        ax.tick_params(labelsize="x-small")
        ax.locator_params(nbins=4)
        ax.grid(color=LIGHT_GREY, linewidth=0.5)
        ax.axis(with_grid)
        figure.text((column + 0.5) / n_views, 0.02, name, ha="center", color=DARK_GREY)

        lines = draw_bonds(ax, landmarks, bonds, color=DARK_GREY, lw=1.4)
        style = marker_style(len(landmarks))
        style.update(s=2.5 * style["s"], c=landmark_colours(len(landmarks)), zorder=3)
        panels.append((ax, lines, ax.scatter(*landmarks.T, **style)))
    if with_grid:
        figure.subplots_adjust(left=0.11, right=0.97, bottom=0.13, top=0.92, wspace=0.25)
    else:
        figure.subplots_adjust(left=0, right=1, bottom=0.07, top=0.92, wspace=0)
    return panels


def _render(
    configurations: Array, labels: list[str], bonds: Array, is_motion: bool
) -> Iterator[Image.Image]:
    """Yield an image of each configuration, all in one palette so that none flickers."""
    views = plane_views(configurations, data_axes=is_motion)
    projected = np.array([configurations @ view for view in views.values()])
    limits = _view_limits(projected)

    figure = Figure(figsize=(1.6 + 2.4 * len(views), 4.0), dpi=100, facecolor="white")
    canvas = FigureCanvasAgg(figure)
    title = figure.text(0.04, 0.94, "", color=DARK_GREY)
    first_frames = dict(zip(views, projected[:, 0], strict=True))
    panels = _add_panels(figure, first_frames, bonds, with_grid=is_motion)

    palette = None
    for frame, label in enumerate(labels):
        title.set_text(f"time {label}")
        for view, (ax, lines, dots) in enumerate(panels):
            landmarks = projected[view, frame]
            (left, bottom), (right, top) = limits[view, frame]
            ax.set(xlim=(left, right), ylim=(bottom, top))
            lines.set_segments(list(landmarks[bonds]))
            dots.set_offsets(landmarks)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        if palette is None:
            palette = image.quantize(method=Image.Quantize.MAXCOVERAGE)
        yield image.quantize(palette=palette, dither=Image.Dither.NONE)
