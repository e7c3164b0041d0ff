"""A track on the sphere, drawn on a globe in orthographic projection."""

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from geomstats_splines._base.typing import Array, Space
from geomstats_splines.plotting._axes import wrap_degrees
from geomstats_splines.plotting._fit import Model, manifold_fit
from geomstats_splines.plotting._style import (
    BACKGROUND,
    DATA_COLOUR,
    FIT_COLOUR,
    LIGHT_GREY,
    add_legend,
    axes_or_new,
    draw_observations,
    draw_path,
    marker_style,
)

ANGLE_NAMES = "latitude", "longitude"

_WHOLE_GLOBE = 1.04
"""The half-width of a view that holds the whole unit sphere."""

_ZOOM_MARGIN = 1.25
_MIN_ZOOMED_VIEW = 1e-6
_MAX_ZOOMED_VIEW = 0.7
"""Half-widths of a close view. Beyond about 1 / sqrt(2), its corners leave the globe."""

_MIN_MEAN_LENGTH = 0.2
"""A path with a smaller mean resultant length runs round the globe, and has no centre."""

_TILT = 0.6
"""Such a path is seen from off its plane, by the angle that has this tangent."""

_POLE_TOLERANCE = 1e-9
"""Keeps the graticule clear of the pole, where a parallel has no length."""

_POINTS_PER_LINE = 361

_LABEL_SIZE = np.array([0.24, 0.08])
"""The width and height that a label of the graticule needs, in half-widths of the view."""

_MAX_LABEL_OFFSET = 0.88
_MIN_LABEL_DEPTH = 0.45
"""Labels keep clear of the view's edge (in half-widths) and the globe's rim (in radii)."""


def plot_sphere_track(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw data and fit on a globe that is seen from above their centre.

    The third coordinate points north. The view zooms in on a short track. What lies on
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
    path = fit.predict(times)
    observed = fit.observed()
    ax = axes_or_new(ax, (5.5, 5.5))
    camera = draw_globe(ax, path, observed)

    # From here on, points are in the camera's axes, whose third points at the viewer.
    observed = observed @ camera.T
    _, path = fit.cut_at_breaks(times, path @ camera.T)
    is_near = observed[:, 2] >= 0
    draw_observations(ax, observed[is_near, 0], observed[is_near, 1], fit.rejected[is_near])
    draw_path(ax, near_side(path))
    if not is_near.all() or np.nanmin(path[:, 2]) < 0:
        style = marker_style(len(observed))
        ax.scatter(*observed[~is_near, :2].T, color=DATA_COLOUR, alpha=0.25, **style)
        far_path = near_side(path * [1, 1, -1])
        ax.plot(*far_path.T, ":", color=FIT_COLOUR, alpha=0.5, label="far side")
    add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False)
    return ax


def is_globe(space: Space) -> bool:
    """Tell whether the points of a space are unit vectors in three dimensions."""
    return isinstance(space, Hypersphere) and tuple(space.shape) == (3,) and space.dim == 2


def latitude_longitude(points: Array) -> Array:
    """Return the latitudes and longitudes of unit vectors in degrees, shape=[..., 2]."""
    x, y, z = np.moveaxis(points, -1, 0)
    latitude = np.arctan2(z, np.hypot(x, y))
    longitude = np.arctan2(y, x)
    return np.degrees(np.stack([latitude, longitude], axis=-1))


def cos_latitude(points: Array) -> Array:
    """Return the cosines of the latitudes of unit vectors."""
    return np.hypot(points[..., 0], points[..., 1])


def _unit_vectors(latitude: Array | float, longitude: Array | float) -> Array:
    north, east = np.radians(np.broadcast_arrays(latitude, longitude))
    x = np.cos(north) * np.cos(east)
    y = np.cos(north) * np.sin(east)
    return np.stack([x, y, np.sin(north)], axis=-1)


def near_side(points: Array) -> Array:
    """Project points in the camera's axes on to the page. Hidden ones become NaN."""
    return np.where(points[..., 2:] >= 0, points[..., :2], np.nan)


def draw_globe(ax: Axes, path: Array, others: Array) -> Array:
    """Draw an empty globe that faces the path and has room for the other points too.

    Returns
    -------
    camera : array, shape=[3, 3]
        The directions east, north and towards the viewer, as rows.
    """
    camera = _camera_facing(path)
    points = np.concatenate([path, others]) @ camera.T
    half_width = max(_ZOOM_MARGIN * np.abs(points[:, :2]).max(), _MIN_ZOOMED_VIEW)
    if half_width > _MAX_ZOOMED_VIEW or points[:, 2].min() < 0:
        half_width = _WHOLE_GLOBE
    ax.add_patch(Circle((0, 0), 1, facecolor=BACKGROUND, edgecolor=LIGHT_GREY, zorder=0))
    _draw_graticule(ax, camera, half_width)
    limits = -half_width, half_width
    ax.set(xlim=limits, ylim=limits, xticks=[], yticks=[], aspect="equal")
    ax.spines[:].set_visible(half_width < _WHOLE_GLOBE)
    return camera


def _camera_facing(path: Array) -> Array:
    centre = path.mean(axis=0)
    if np.linalg.norm(centre) < _MIN_MEAN_LENGTH:
        _, eigenvectors = np.linalg.eigh(path.T @ path)
        normal = eigenvectors[:, 0]
        centre = path[0] + _TILT * normal
    latitude, longitude = latitude_longitude(centre)
    east = _unit_vectors(0.0, longitude + 90)
    outward = _unit_vectors(latitude, longitude)
    return np.array([east, np.cross(outward, east), outward])


def _round_degrees(low: float, high: float, count: int) -> list[float]:
    """Return up to about ``count`` round angles, above ``low`` and up to ``high``."""
    values = MaxNLocator(count, steps=[1, 1.5, 3, 6, 10]).tick_values(low, high)
    return [value for value in values if low < value <= high]


def _degree_label(angle: float, positive: str, negative: str) -> str:
    """Write an angle with its compass letter. The angles 0 and 180 have none."""
    letter = negative if angle < 0 else positive
    if angle % 180 == 0:
        letter = ""
    return f"{abs(angle):.8g}°{letter}"


def _graticule(centre: Array, half_width: float) -> list[tuple[Array, str]]:
    """Return the parallels and meridians in view, as unit vectors, with their labels.

    Each line starts at the end where its label belongs: the west for a parallel, and the
    end away from the nearer pole for a meridian.
    """
    latitude, longitude = latitude_longitude(centre)
    # The angle from the centre of the view to its corners.
    radius = 180.0
    if half_width < _WHOLE_GLOBE:
        radius = np.degrees(np.arcsin(np.sqrt(2) * half_width))
    south = max(latitude - radius, -90.0)
    north = min(latitude + radius, 90.0)
    # Meridians converge, so the view spans most longitudes at its highest latitude.
    convergence = max(np.cos(np.radians(max(-south, north))), _POLE_TOLERANCE)
    half_range = min(radius / convergence, 180.0)
    west = longitude - half_range
    east = longitude + half_range

    lines = []
    longitudes = np.linspace(west, east, _POINTS_PER_LINE)
    for angle in _round_degrees(south, min(north, 90 - _POLE_TOLERANCE), count=8):
        lines.append((_unit_vectors(angle, longitudes), _degree_label(angle, "N", "S")))
    latitudes = np.linspace(south, north, _POINTS_PER_LINE)
    if latitude < 0:
        latitudes = latitudes[::-1]
    for angle in _round_degrees(west, east, count=13 if half_range == 180 else 6):
        label = _degree_label(wrap_degrees(angle), "E", "W")
        lines.append((_unit_vectors(latitudes, angle), label))
    return lines


def _draw_graticule(ax: Axes, camera: Array, half_width: float) -> None:
    """Draw the parallels and meridians in view, and label those that have room."""
    label_size = half_width * _LABEL_SIZE
    labelled: list[Array] = []
    for line, label in _graticule(camera[2], half_width):
        points = line @ camera.T
        ax.plot(*near_side(points).T, color=LIGHT_GREY, linewidth=0.5, zorder=0.5)
        offsets = np.abs(points[:, :2]).max(axis=1)
        is_clear = (offsets < _MAX_LABEL_OFFSET * half_width) & (
            points[:, 2] > _MIN_LABEL_DEPTH
        )
        if not is_clear.any():
            continue
        position = points[is_clear, :2][0]
        if any((np.abs(position - other) < label_size).all() for other in labelled):
            continue
        labelled.append(position)
        text = ax.text(position[0], position[1], label, zorder=1)
        text.set(color="#6b7278", fontsize="x-small", ha="center", va="center")
