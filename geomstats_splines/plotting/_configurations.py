"""Configurations of landmarks: their views in the plane, and observed against fitted."""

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
from geomstats_splines.plotting._axes import time_labels
from geomstats_splines.plotting._fit import ManifoldFit, Model, MotionFit, landmark_fit
from geomstats_splines.plotting._style import (
    BACKGROUND,
    DARK_GREY,
    DATA_COLOUR,
    LEGEND_ABOVE,
    LIGHT_GREY,
    add_legend,
    axes_or_new,
    checked_names,
    draw_segments,
    marker_style,
    spread_indices,
)

_DEFAULT_COLUMNS = 6
_MAX_COLUMNS = 50
_MAX_NAMES_IN_LEGEND = 20

_TIME_TOLERANCE = 1e-9
"""In scaled time. An observation this close to a column's time is drawn in that column."""

_CELL_PADDING = 0.16
"""The room around a configuration in its cell, as a fraction of its largest extent."""

_CELL_GAP = 0.04
"""The white space between two cells, as a fraction of a cell's longer side."""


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
    from red for the first landmark to violet for the last. They are aligned with the fit,
    whose landmarks are crosses. 3D shapes stand on their longest principal axis, and 2D
    shapes keep the orientation of the earliest observation.

    Parameters
    ----------
    model : UnwrappingSplineRegressor, SizedShapeRegressor or MotionRegressor
        Fitted; the first on shapes or sizes-and-shapes. A motion's frames are centred,
        and seen along the data's own axes, with that of the body's length pointing up.
    times : array-like, optional
        Up to 50 times; where nothing was observed only the fit is drawn. By default six
        of the observed times, from the first to the last.
    names : sequence of str, optional
        The landmarks' names, for a legend of their colours.
    bonds : array-like, shape=[n_bonds, 2], optional
        Indices of the landmarks to join; by default those of a `BondedShapeRegressor`.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = landmark_fit(model)
    k_landmarks, ambient_dim = fit.shape
    names = checked_names(names, k_landmarks)
    bonds = bonds_to_draw(model, bonds, k_landmarks)
    times = _column_times(fit, times)
    fitted = fit.predict(times)

    # Observation which[i] belongs in column columns[i]. Tied observations share one.
    lags = fit.scaled(times)[:, None] - fit.scaled(fit.times)
    columns, which = np.nonzero(np.abs(lags) < _TIME_TOLERANCE)
    observed = fit.observed(which)
    if isinstance(fit, MotionFit):
        centroids = np.nanmean(fitted, axis=1, keepdims=True)
        fitted = fitted - centroids
        observed = observed - centroids[columns]
        inliers = observed[fit.inliers[which]]
    else:
        inliers = observed[~fit.rejected[which]].reshape(-1, ambient_dim)
    views = plane_views(fitted, data_axes=isinstance(fit, MotionFit))

    # Outliers may lie anywhere, so they have no say in the size of the cells.
    in_view = np.concatenate([fitted.reshape(-1, ambient_dim), inliers])
    middle, cell_size = _bounding_cell(in_view, views)
    grid = np.meshgrid(range(len(times)), -np.arange(len(views)))
    cell_centres = cell_size * np.stack(grid, axis=-1)

    ax = axes_or_new(ax, (9.0, 1.0 + 1.6 * len(views)))
    for view, row_centres in zip(views.values(), cell_centres, strict=True):
        shifts = (row_centres - middle)[:, None]
        fitted_in_row = fitted @ view + shifts
        observed_in_row = observed @ view + shifts[columns]
        _draw_row(ax, fitted_in_row, observed_in_row, columns, bonds)
    _draw_cells(ax, cell_centres, cell_size, time_labels(times, fit.ends[0]), list(views))
    _add_legends(ax, names, has_bonds=len(bonds) > 0)
    return ax


def plane_views(configurations: Array, data_axes: bool = False) -> dict[str, Array]:
    """Return named projections on to the page, each of shape [ambient_dim, 2].

    2D configurations stay as they are. Others stand on their first principal axis, and are
    seen along the third ("front") and along the second ("side"). With ``data_axes``, the
    coordinate axes serve in place of the principal ones.
    """
    ambient_dim = configurations.shape[-1]
    if ambient_dim == 2:
        return {"": np.eye(2)}
    if data_axes:
        centred = configurations - np.nanmean(configurations, axis=1, keepdims=True)
        vertical = int(np.nanvar(centred, axis=(0, 1)).argmax())
        return {
            f"{'xyz'[horizontal]}-{'xyz'[vertical]}": np.eye(3)[:, [horizontal, vertical]]
            for horizontal in range(3)
            if horizontal != vertical
        }

    landmarks = configurations.reshape(-1, ambient_dim)
    _, eigenvectors = np.linalg.eigh(landmarks.T @ landmarks)
    axes = eigenvectors.T[::-1]
    # An eigenvector's sign is arbitrary, so its largest entry is made positive.
    largest_entries = axes[np.arange(ambient_dim), np.abs(axes).argmax(axis=1)]
    up, across, depth = (axes * np.sign(largest_entries)[:, None])[:3]
    if ambient_dim == 3:
        # The side view must be a rotation of the front view, and not its mirror image.
        depth = np.cross(up, across)
    return {"front": np.column_stack([across, up]), "side": np.column_stack([depth, up])}


def landmark_colours(k_landmarks: int) -> Array:
    """Return a rainbow from red to violet, as Kim, Dryden, Le and Severn draw landmarks."""
    return colormaps["turbo"](np.linspace(0.92, 0.04, k_landmarks))


def bonds_to_draw(model: Any, bonds: Any, k_landmarks: int) -> Array:
    """Return the given bonds or else those of the model, if any, shape=[n_bonds, 2]."""
    if bonds is None:
        bonds = getattr(model, "bonds_", None)
    return checked_bonds(bonds, k_landmarks)


def _column_times(fit: ManifoldFit | MotionFit, times: Any) -> Array:
    if times is None:
        distinct = np.unique(fit.times)
        return distinct[spread_indices(len(distinct), _DEFAULT_COLUMNS)]
    times = time_array(times)
    if not 0 < len(times) <= _MAX_COLUMNS:
        raise ValueError(
            f"times must hold from 1 to {_MAX_COLUMNS} times, one for each column; got "
            f"{len(times)}. Pick a few, or use save_animation to see them all."
        )
    return times


def _bounding_cell(landmarks: Array, views: dict[str, Array]) -> tuple[Array, Array]:
    """Return the centre and the size of a cell that holds the landmarks in every view."""
    projected = np.concatenate([landmarks @ view for view in views.values()])
    low = np.nanmin(projected, axis=0)
    high = np.nanmax(projected, axis=0)
    extent = np.max(high - low) or 1.0
    return (low + high) / 2, np.maximum(high - low + _CELL_PADDING * extent, extent)


def _draw_row(
    ax: Axes, fitted: Array, observed: Array, columns: Array, bonds: Array
) -> None:
    """Draw one view. ``columns`` tells which fitted frame each observation belongs to."""
    k_landmarks = fitted.shape[1]
    width = float(np.clip(6 / np.sqrt(k_landmarks), 0.3, 1.2))
    dots = observed.reshape(-1, 2)
    fits_of_dots = fitted[columns].reshape(-1, 2)
    draw_segments(ax, dots, fits_of_dots, color=LIGHT_GREY, lw=0.7 * width, zorder=1)
    bond_starts = fitted[:, bonds[:, 0]].reshape(-1, 2)
    bond_ends = fitted[:, bonds[:, 1]].reshape(-1, 2)
    draw_segments(ax, bond_starts, bond_ends, color=DARK_GREY, lw=width, zorder=3)

    style = marker_style(k_landmarks)
    colours = np.tile(landmark_colours(k_landmarks), (len(observed), 1))
    ax.scatter(dots[:, 0], dots[:, 1], c=colours, label="observed", zorder=2, **style)
    # Where bonds already show the fit, its crosses can be smaller.
    shrinkage = 3 if len(bonds) else 1.6
    style.update(s=style["s"] / shrinkage, linewidths=0.8 * width)
    crosses = fitted.reshape(-1, 2)
    ax.scatter(*crosses.T, color=DARK_GREY, marker="x", label="fitted", zorder=3, **style)


def _draw_cells(
    ax: Axes, centres: Array, size: Array, column_labels: list[str], row_labels: list[str]
) -> None:
    """Shade and label the cells, whose centres have shape [n_rows, n_columns, 2]."""
    shaded = size - _CELL_GAP * size.max()
    for x, y in centres.reshape(-1, 2) - shaded / 2:
        ax.add_patch(Rectangle((x, y), shaded[0], shaded[1], color=BACKGROUND, zorder=0))
    # A time of day goes on a line of its own, under its date.
    column_labels = [
        label.replace(" ", "\n") if ":" in label else label for label in column_labels
    ]
    ax.set_xticks(centres[0, :, 0], column_labels)
    ax.set_yticks(centres[:, 0, 1], row_labels, rotation=90, va="center")
    width, height = size
    ax.set_xlim(-width / 2, width * (len(column_labels) - 0.5))
    ax.set_ylim(height * (0.5 - len(row_labels)), height / 2)
    ax.set(aspect="equal", xlabel="time")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _add_legends(ax: Axes, names: list[str] | None, has_bonds: bool) -> None:
    """Explain the markers above the axes and, given names, the colours beside them."""
    bond_width = 1.0 if has_bonds else 0.0
    markers = [
        Line2D([], [], color=DATA_COLOUR, marker="o", ms=5, ls="", label="observed"),
        Line2D([], [], color=DARK_GREY, marker="x", ms=4, lw=bond_width, label="fitted"),
    ]
    marker_legend = ax.legend(handles=markers, ncols=2, **LEGEND_ABOVE)
    if names is None:
        return
    # A second legend would replace the first, unless that is added as an artist.
    ax.add_artist(marker_legend).set_clip_on(False)
    colours = landmark_colours(len(names))
    entries = [
        (Line2D([], [], color=tuple(colours[i]), marker="o", ms=5, ls=""), names[i])
        for i in spread_indices(len(names), _MAX_NAMES_IN_LEGEND)
    ]
    add_legend(
        ax,
        entries,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="x-small",
        handletextpad=0.1,
        labelspacing=0.3,
    )
