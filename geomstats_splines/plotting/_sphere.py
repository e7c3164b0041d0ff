"""A track on the sphere."""

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from geomstats_splines._base.typing import Array, Space
from geomstats_splines.plotting._fit import Model, manifold_fit
from geomstats_splines.plotting._style import (
    DATA,
    FAINT,
    FIT,
    PAPER,
    add_legend,
    axes_or_new,
    draw_observations,
    draw_path,
    marks,
)

_GLOBE = 1.04
"""The half-width of a view that holds the whole sphere."""
_LABEL = np.array([0.24, 0.08])
"""The room that a label of the graticule takes, in half-widths of the view."""


def plot_sphere_track(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw data and fit on a globe that is seen from above their centre.

    The third coordinate points north. The view closes in on a short track; what lies on
    the far side of the globe is faint and dotted.

    Parameters
    ----------
    model : UnwrappingSplineRegressor
        Fitted, on ``Hypersphere(2)``.
    ax : Axes, optional
        By default those of a new figure.
    """
    fit = manifold_fit(model, "plot_sphere_track")
    if not is_globe(fit.regressor.space):
        raise ValueError(
            "plot_sphere_track needs a model on Hypersphere(2); got one on "
            f"{type(fit.regressor.space).__name__} with points of shape {fit.shape}. Use "
            "plot_unrolled or plot_bands, which serve other spaces."
        )
    times = fit.dense_times()
    observed, path = fit.observed(np.arange(len(fit.rows))), fit.predict(times)
    ax = axes_or_new(ax, (5.5, 5.5))
    camera = draw_globe(ax, path, observed)
    observed, path = observed @ camera.T, fit.cut_at_breaks(times, path @ camera.T)[1]
    near = observed[:, 2] >= 0
    draw_observations(ax, observed[near, 0], observed[near, 1], fit.rejected[near])
    draw_path(ax, near_side(path))
    if not near.all() or np.nanmin(path[:, 2]) < 0:
        ax.scatter(*observed[~near, :2].T, color=DATA, alpha=0.25, **marks(len(observed)))
        far = near_side(path * [1, 1, -1])
        ax.plot(*far.T, ":", color=FIT, alpha=0.5, label="far side")
    add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False)
    return ax


def is_globe(space: Space) -> bool:
    """Tell whether the points of a space are unit vectors in three dimensions."""
    return isinstance(space, Hypersphere) and tuple(space.shape) == (3,) and space.dim == 2


def draw_globe(ax: Axes, path: Array, others: Array) -> Array:
    """Draw an empty globe that faces the path and shows the other points too.

    Returns
    -------
    camera : array, shape=[3, 3]
        The directions east, north and towards the viewer, as rows.
    """
    camera = _camera(path)
    seen = np.concatenate([path, others]) @ camera.T
    reach = max(1.25 * np.abs(seen[:, :2]).max(), 1e-6)
    reach = _GLOBE if reach > 0.7 or seen[:, 2].min() < 0 else reach
    ax.add_patch(Circle((0, 0), 1, facecolor=PAPER, edgecolor=FAINT, zorder=0))
    _draw_graticule(ax, camera, reach)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[], yticks=[], aspect="equal")
    ax.spines[:].set_visible(reach < _GLOBE)
    return camera


def _on_sphere(latitude: Array | float, longitude: Array | float) -> Array:
    north, east = np.radians(np.broadcast_arrays(latitude, longitude))
    return np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1
    )


def degrees(points: Array) -> Array:
    """Return the latitudes and longitudes of unit vectors, along the last axis."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))


def _camera(path: Array) -> Array:
    centre = path.mean(axis=0)
    if np.linalg.norm(centre) < 0.2:
        # A path around the globe has no centre; look at its start, from off its plane.
        centre = path[0] + 0.6 * np.linalg.eigh(path.T @ path)[1][:, 0]
    latitude, longitude = degrees(centre)
    east, out = _on_sphere(0.0, longitude + 90), _on_sphere(latitude, longitude)
    return np.array([east, np.cross(out, east), out])


def near_side(points: Array) -> Array:
    """Return the places on the page of points in the camera's axes; NaN for hidden ones."""
    return np.where(points[..., 2:] >= 0, points[..., :2], np.nan)


def _draw_graticule(ax: Axes, camera: Array, reach: float) -> None:
    """Draw the parallels and meridians in view, with their degrees."""
    latitude, longitude = degrees(camera[2])
    half = 180.0 if reach == _GLOBE else np.degrees(np.arcsin(np.sqrt(2) * reach))
    south, north = max(latitude - half, -90.0), min(latitude + half, 90.0)
    wide = min(half / max(np.cos(np.radians(max(-south, north))), 1e-9), 180.0)
    west, east = longitude - wide, longitude + wide

    def round_values(low: float, high: float, count: int) -> Array:
        values = MaxNLocator(count, steps=[1, 1.5, 3, 6, 10]).tick_values(low, high)
        return np.array([value for value in values if low < value <= high])

    lines = [
        (_on_sphere(value, np.linspace(west, east, 361)), value, "NS", 0)
        for value in round_values(south, min(north, 90 - 1e-9), 8)
    ] + [
        (
            _on_sphere(np.linspace(south, north, 361), value),
            180 - (180 - value) % 360,
            "EW",
            1,
        )
        for value in round_values(west, east, 13 if wide == 180 else 6)
    ]
    named: list[Array] = []
    for points, value, letters, along in lines:
        seen = points @ camera.T
        ax.plot(*near_side(seen).T, color=FAINT, linewidth=0.5, zorder=0.5)
        inside = (seen[:, 2] > 0.45) & (np.abs(seen[:, :2]).max(axis=1) < 0.88 * reach)
        if inside.any():
            # Parallels are named at the left of the view, and meridians away from the pole.
            spots = seen[inside, :2]
            spot = spots[-1 if along and latitude < 0 else 0]
            if any((np.abs(spot - other) < reach * _LABEL).all() for other in named):
                continue
            named.append(spot)
            letter = letters[int(value < 0)] if value % 180 else ""
            text = ax.text(spot[0], spot[1], f"{abs(value):.8g}°{letter}", zorder=1)
            text.set(color="#6b7278", fontsize="x-small", ha="center", va="center")
