"""Observed against fitted configurations.

Landmarks and bonds, projected on the page.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from geomstats_splines._base.landmarks import checked_bonds
from geomstats_splines._base.times import time_array
from geomstats_splines._base.typing import Array
from geomstats_splines.plotting._fit import ManifoldFit, Model, MotionFit, landmark_fit
from geomstats_splines.plotting._style import (
    ABOVE,
    DATA,
    FAINT,
    INK,
    PAPER,
    add_legend,
    axes_or_new,
    checked_names,
    draw_segments,
    marks,
    time_labels,
)


def views_of(configurations: Array, upright: bool = False) -> dict[str, Array]:
    """Return named projections on the page, each of shape [m, 2].

    Plane shapes stay as they are. Others stand on their longest principal axis, and are
    seen from their broad side and after a quarter turn. With ``upright`` the data's own
    axes serve in place of the principal ones.
    """
    ambient_dim = configurations.shape[-1]
    if ambient_dim == 2:
        return {"": np.eye(2)}
    landmarks = configurations.reshape(-1, ambient_dim)
    if upright:
        centred = configurations - np.nanmean(configurations, axis=1, keepdims=True)
        up = int(np.nanvar(centred, axis=(0, 1)).argmax())
        others = [axis for axis in range(3) if axis != up]
        return {f"{'xyz'[a]}-{'xyz'[up]}": np.eye(3)[:, [a, up]] for a in others}
    axes = np.linalg.eigh(landmarks.T @ landmarks)[1].T[::-1]
    largest = axes[np.arange(ambient_dim), np.abs(axes).argmax(axis=1)]
    up, across, depth = (axes * np.sign(largest)[:, None])[:3]
    if ambient_dim == 3:
        depth = np.cross(up, across)
    return {"front": np.c_[across, up], "side": np.c_[depth, up]}


def landmark_colours(count: int) -> Array:
    """Return the paper's rainbow, from red for the first landmark to violet."""
    return colormaps["turbo"](np.linspace(0.92, 0.04, count))


_DEFAULT_COLUMNS = 6
_MOST_COLUMNS = 50
_MOST_NAMES = 20


def plot_configurations(
    model: Model,
    times: Any = None,
    *,
    names: Sequence[str] | None = None,
    bonds: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw observed and fitted configurations side by side, 3D ones in two views.

    Each time has a column and each view a row, all at one scale. Observations are dots,
    coloured by landmark and aligned with the fit, whose landmarks are crosses.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, SizedShapeRegressor or MotionRegressor
        Fitted; the first on shapes or sizes-and-shapes. A motion's frames are centred,
        and seen along the data's own axes.
    times : array-like, optional
        Up to 50 times; where nothing was observed only the fit is drawn. By default six
        of the observed times, from the first to the last.
    names : sequence of str, optional
        The landmarks' names, for a key to their colours.
    bonds : array-like, shape=[n_bonds, 2], optional
        Indices of the landmarks to join in the fit.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = landmark_fit(model)
    count = fit.shape[0]
    bonds = getattr(model, "bonds_", None) if bonds is None else bonds
    names, bonds = checked_names(names, count), checked_bonds(bonds, count)
    times = _column_times(fit, times)
    fitted = fit.predict(times)
    columns, which = np.nonzero(
        np.abs(fit.scaled(times)[:, None] - fit.scaled(fit.times)) < 1e-9
    )
    observed = fit.observed(which)
    if isinstance(fit, MotionFit):
        centres, trusted = np.nanmean(fitted, axis=1, keepdims=True), fit.trusted[which]
        fitted, observed = fitted - centres, observed - centres[columns]
    else:
        trusted = ~fit.rejected[which]
    views = views_of(fitted, upright=isinstance(fit, MotionFit))

    # Rejected observations may be anywhere, and must not shrink the others.
    framed = np.concatenate(
        [p.reshape(-1, fit.shape[1]) for p in (fitted, observed[trusted])]
    )
    shown = np.concatenate([framed @ view for view in views.values()])
    low, high = np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)
    extent = np.max(high - low) or 1.0
    cell = np.maximum(high - low + 0.16 * extent, extent)
    centres = cell * np.stack(np.meshgrid(range(len(times)), -np.arange(len(views))), -1)

    ax = axes_or_new(ax, (9.0, 1.0 + 1.6 * len(views)))
    for view, row in zip(views.values(), centres, strict=True):
        shifts = (row - (low + high) / 2)[:, None]
        _draw_row(
            ax, fitted @ view + shifts, observed @ view + shifts[columns], columns, bonds
        )
    labels = [
        label.replace(" ", "\n") if ":" in label else label
        for label in time_labels(times, fit.ends[0])
    ]
    inner = cell - 0.04 * cell.max()
    for x, y in centres.reshape(-1, 2) - inner / 2:
        ax.add_patch(Rectangle((x, y), inner[0], inner[1], color=PAPER, zorder=0))
    ax.set_xticks(centres[0, :, 0], labels)
    ax.set_yticks(centres[:, 0, 1], list(views), rotation=90, va="center")
    ax.set_xlim(-cell[0] / 2, cell[0] * (len(times) - 0.5))
    ax.set_ylim(cell[1] * (0.5 - len(views)), cell[1] / 2)
    ax.set(aspect="equal", xlabel="time")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    _draw_keys(ax, names, len(bonds) > 0)
    return ax


def _column_times(fit: ManifoldFit | MotionFit, times: Any) -> Array:
    if times is None:
        distinct = np.unique(fit.times)
        spread = np.linspace(0, len(distinct) - 1, _DEFAULT_COLUMNS).round().astype(int)
        return distinct[np.unique(spread)]
    times = time_array(times)
    if not 0 < len(times) <= _MOST_COLUMNS:
        raise ValueError(
            f"times must hold from 1 to {_MOST_COLUMNS} times, one for each column; got "
            f"{len(times)}. Pick a few, or use save_animation to see them all."
        )
    return times


def _draw_row(
    ax: Axes, fitted: Array, observed: Array, columns: Array, bonds: Array
) -> None:
    """Draw one view; ``columns`` tells which fitted frame each observation belongs to."""
    count = fitted.shape[1]
    style, width = marks(count), float(np.clip(6 / np.sqrt(count), 0.3, 1.2))
    dots, crosses = observed.reshape(-1, 2), fitted.reshape(-1, 2)
    draw_segments(
        ax, dots, fitted[columns].reshape(-1, 2), color=FAINT, lw=0.7 * width, zorder=1
    )
    starts, ends = (fitted[:, end].reshape(-1, 2) for end in bonds.T)
    draw_segments(ax, starts, ends, color=INK, lw=width, zorder=3)
    colours = np.tile(landmark_colours(count), (len(observed), 1))
    ax.scatter(dots[:, 0], dots[:, 1], c=colours, label="observed", zorder=2, **style)
    style.update(s=style["s"] / (3 if len(bonds) else 1.6), linewidths=0.8 * width)
    ax.scatter(*crosses.T, color=INK, marker="x", label="fitted", zorder=3, **style)


def _draw_keys(ax: Axes, names: list[str] | None, joined: bool) -> None:
    """Explain the marks above the axes, and the colours beside them."""
    handles = [
        Line2D([], [], color=DATA, marker="o", ms=5, ls="", label="observed"),
        Line2D([], [], color=INK, marker="x", ms=4, lw=1.0 * joined, label="fitted"),
    ]
    marks_key = ax.legend(handles=handles, ncols=2, **ABOVE)
    if names is None:
        return
    ax.add_artist(marks_key).set_clip_on(False)
    listed = np.unique(np.linspace(0, len(names) - 1, _MOST_NAMES).round().astype(int))
    colours = landmark_colours(len(names))
    add_legend(
        ax,
        [
            (Line2D([], [], color=tuple(colours[i]), marker="o", ms=5, ls=""), names[i])
            for i in listed
        ],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="x-small",
        handletextpad=0.1,
        labelspacing=0.3,
    )
