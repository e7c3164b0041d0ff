"""Put fitted shapes back where the user's configurations are."""

from collections.abc import Callable
from typing import Any

import numpy as np

from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.periodic import Twist
from geomstats_splines._smoothing.series import total_by_node
from geomstats_splines._spaces.shapes.configurations import (
    Configurations,
    best_rotations,
    centroid_sizes,
    hide,
    visible_centroids,
    visible_landmarks,
    within_one,
)


def _poses(shapes: Array, points: Array, unit_size: bool) -> tuple[Array, Array, Array]:
    """Return the rotations, scales and shifts that take shapes onto the points."""
    visible = visible_landmarks(points)
    target, source = hide(points, visible), hide(shapes, visible)
    turns = best_rotations(within_one(source)[0].swapaxes(1, 2) @ within_one(target)[0])
    scales = np.ones((len(points), 1, 1))
    if unit_size:
        scales = (centroid_sizes(target) / centroid_sizes(source))[:, None, None]
    moved = scales * visible_centroids(shapes, visible) @ turns
    return turns, scales, visible_centroids(points, visible) - moved


def _blend(before: Array, after: Array, share: Array) -> Array:
    """Interpolate rotations along their geodesics, by halving towards each share."""
    for _ in range(12):
        middle, is_late = best_rotations(before + after), share > 0.5
        before, after = np.where(is_late, middle, before), np.where(is_late, after, middle)
        share = 2 * share - is_late
    return best_rotations((1 - share) * before + share * after)


def _on_one_path(
    curve: Callable[[Array], Array], shapes: Configurations, times: Array, closed: bool
) -> Array:
    """Return the shapes on one horizontal path, which may turn from period to period."""
    if not closed:
        return shapes.export(curve(times))
    first, last = curve(np.array([0.0, 1.0]))[:, None]
    twist, periods = Twist(best_rotations(shapes.cross(first, last))[0]), np.floor(times)
    return twist(shapes.export(curve(times - periods)), periods[:, None])


def placed(
    geometry: Configurations,
    curve: Callable[[Array], Array],
    clock: Clock,
    times: Array,
    points: Array,
    weights: Array,
    at: Any,
) -> Array:
    """Do as `Geometry.placed`.

    A row without weight was skipped or is distrusted, so its own placement is not used.
    """
    rows = np.flatnonzero(weights)
    for_rows, row_times = at is None, clock.elapsed(times[rows])
    times = clock.elapsed(times if for_rows else at)
    shapes = _on_one_path(curve, geometry, times, clock.periodic)
    observed = (
        shapes[rows]
        if for_rows
        else _on_one_path(curve, geometry, row_times, clock.periodic)
    )
    turns, scales, shifts = _poses(observed, points[rows], geometry.unit_size)

    own = (weights > 0) if for_rows else np.zeros(len(times), dtype=bool)
    out = np.empty_like(shapes)
    if for_rows:
        out[rows] = scales * observed @ turns + shifts
    if not own.all():
        known, nodes = np.unique(row_times, return_inverse=True)
        weights = weights[rows, None, None]
        total = total_by_node(weights, nodes, len(known))
        turns, scales, shifts = (
            total_by_node(weights * pose, nodes, len(known)) / total
            for pose in (turns, scales, shifts)
        )
        position = np.interp(times[~own], known, np.arange(len(known)))
        left = np.minimum(position.astype(int), len(known) - 2)
        share = (position - left)[:, None, None]
        turn = _blend(best_rotations(turns[left]), best_rotations(turns[left + 1]), share)
        scale, shift = (
            (1 - share) * p[left] + share * p[left + 1] for p in (scales, shifts)
        )
        out[~own] = scale * shapes[~own] @ turn + shift
    return out
