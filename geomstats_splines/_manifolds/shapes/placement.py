"""Put fitted shapes back where the user's configurations are."""

from typing import cast

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.fitted import Fitted
from geomstats_splines._manifolds.shapes import occlusion
from geomstats_splines._manifolds.shapes.geometry import ShapeGeometry, best_rotations
from geomstats_splines._smoothing.series import total_by_node


def _poses(fitted: Fitted, rows: Array, shapes: Array) -> tuple[Array, Array, Array]:
    """Return the rotations, scales and shifts that take shapes onto these rows."""
    points = fitted.record.points[rows]
    visible = occlusion.visible_landmarks(points)
    target, source = occlusion.hide(points, visible), occlusion.hide(shapes, visible)
    turns = best_rotations(source.swapaxes(1, 2) @ target)
    scales = np.ones((len(rows), 1, 1))
    if cast(ShapeGeometry, fitted.geometry).unit_size:
        sizes = (np.linalg.norm(a, axis=(1, 2), keepdims=True) for a in (target, source))
        scales = next(sizes) / next(sizes)
    moved = scales * occlusion.visible_centroids(shapes, visible) @ turns
    return turns, scales, occlusion.visible_centroids(points, visible) - moved


def _blend(before: Array, after: Array, share: Array) -> Array:
    """Interpolate rotations along their geodesics, by halving towards each share."""
    for _ in range(12):
        middle, is_late = best_rotations(before + after), share > 0.5
        before, after = np.where(is_late, middle, before), np.where(is_late, after, middle)
        share = 2 * share - is_late
    return best_rotations((1 - share) * before + share * after)


def placed(fitted: Fitted, times: Array | None) -> Array:
    """Return the fit in the user's coordinates: for each row, or at the given times."""
    geometry, data = fitted.geometry, fitted.data
    if not isinstance(geometry, ShapeGeometry):
        raise ValueError(
            "Only shapes and sizes-and-shapes lose their placement. On this space, "
            "predict gives the fit in the observations' own coordinates."
        )
    for_rows = times is None
    times = fitted.clock.scale(fitted.record.times) if times is None else times
    shapes = geometry.export(fitted.curve(times))
    observed = shapes[data.rows] if for_rows else geometry.export(fitted.curve(data.times))
    turns, scales, shifts = _poses(fitted, data.rows, observed)

    # A distrusted frame's placement is as doubtful as its shape.
    kept = fitted.problem.weights > 0
    own = np.zeros(len(times), dtype=bool)
    own[data.rows[kept] if for_rows else []] = True
    out = np.empty_like(shapes)
    if for_rows:
        out[data.rows] = scales * observed @ turns + shifts
    if not own.all():
        known, nodes = np.unique(data.times[kept], return_inverse=True)
        weights = fitted.problem.weights[kept, None, None]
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
