"""Put fitted shapes back where the user's configurations are."""

from typing import Any

import numpy as np

from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.shapes.layout import (
    Layout,
    best_rotations,
    centroid_sizes,
    hide,
    visible_centroids,
    visible_landmarks,
    within_one,
)
from geomstats_splines._smoothing.series import total_by_node
from geomstats_splines._unwrapping.curve import Curve
from geomstats_splines._unwrapping.seam import Twist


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


def _on_one_path(curve: Curve, layout: Layout, times: Array, closed: bool) -> Array:
    """Return the shapes on one horizontal path, which may turn from period to period."""
    if not closed:
        return layout.export(curve(times))
    first, last = curve(np.array([0.0, 1.0]))[:, None]
    twist, periods = Twist(best_rotations(layout.cross(first, last))[0]), np.floor(times)
    return twist(layout.export(curve(times - periods)), periods[:, None])


def placed(
    curve: Curve,
    clock: Clock,
    given: Array,
    points: Array,
    rows: Array,
    trusted: Array,
    at: Any,
) -> Array:
    """Return the fit in the user's coordinates.

    Parameters
    ----------
    curve, clock
    given, points : arrays
        The user's times and configurations.
    rows, trusted : arrays, shape=[n]
        The rows that counted, and the weights that the fit gave them.
    at : array-like or None
        The user's times. With None, there is a shape for each row, placed on it.
    """
    geometry = curve.geometry
    if not isinstance(geometry, Layout):
        raise ValueError(
            "Only shapes and sizes-and-shapes lose their placement. On this space, "
            "predict gives the fit in the observations' own coordinates."
        )
    for_rows, row_times = at is None, clock.elapsed(given[rows])
    times = clock.elapsed(given if for_rows else at)
    shapes = _on_one_path(curve, geometry, times, clock.periodic)
    observed = (
        shapes[rows]
        if for_rows
        else _on_one_path(curve, geometry, row_times, clock.periodic)
    )
    turns, scales, shifts = _poses(observed, points[rows], geometry.unit_size)

    # A distrusted frame's placement is as doubtful as its shape.
    kept = trusted > 0
    own = np.zeros(len(times), dtype=bool)
    own[rows[kept] if for_rows else []] = True
    out = np.empty_like(shapes)
    if for_rows:
        out[rows] = scales * observed @ turns + shifts
    if not own.all():
        known, nodes = np.unique(row_times[kept], return_inverse=True)
        weights = trusted[kept, None, None]
        total = total_by_node(weights, nodes, len(known))
        turns, scales, shifts = (
            total_by_node(weights * pose[kept], nodes, len(known)) / total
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
