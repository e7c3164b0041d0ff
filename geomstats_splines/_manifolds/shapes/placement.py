"""Put fitted shapes back where the user's configurations are."""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.shapes.layout import (
    Layout,
    best_rotations,
    hide,
    visible_centroids,
    visible_landmarks,
)
from geomstats_splines._smoothing.series import total_by_node
from geomstats_splines._unwrapping.curve import Curve
from geomstats_splines._unwrapping.observations import Observations


def _poses(shapes: Array, points: Array, unit_size: bool) -> tuple[Array, Array, Array]:
    """Return the rotations, scales and shifts that take shapes onto the points."""
    visible = visible_landmarks(points)
    target, source = hide(points, visible), hide(shapes, visible)
    turns = best_rotations(source.swapaxes(1, 2) @ target)
    scales = np.ones((len(points), 1, 1))
    if unit_size:
        sizes = (np.linalg.norm(a, axis=(1, 2), keepdims=True) for a in (target, source))
        scales = next(sizes) / next(sizes)
    moved = scales * visible_centroids(shapes, visible) @ turns
    return turns, scales, visible_centroids(points, visible) - moved


def _blend(before: Array, after: Array, share: Array) -> Array:
    """Interpolate rotations along their geodesics, by halving towards each share."""
    for _ in range(12):
        middle, is_late = best_rotations(before + after), share > 0.5
        before, after = np.where(is_late, middle, before), np.where(is_late, after, middle)
        share = 2 * share - is_late
    return best_rotations((1 - share) * before + share * after)


def placed(
    curve: Curve,
    data: Observations,
    raw: Array,
    trusted: Array,
    times: Array,
    for_rows: bool,
) -> Array:
    """Return the fit in the user's coordinates.

    Parameters
    ----------
    curve, data
        The fit, and what it was fitted to.
    raw : array, shape=[n_rows, k, m]
        The user's configurations.
    trusted : array, shape=[n]
        The weights that the fit gave to the data.
    times : array
    for_rows : bool
        Whether these are the times of the user's rows, each of which keeps its placement.
    """
    geometry = curve.geometry
    if not isinstance(geometry, Layout):
        raise ValueError(
            "Only shapes and sizes-and-shapes lose their placement. On this space, "
            "predict gives the fit in the observations' own coordinates."
        )
    shapes = geometry.export(curve(times))
    observed = shapes[data.rows] if for_rows else geometry.export(curve(data.times))
    turns, scales, shifts = _poses(observed, raw[data.rows], geometry.unit_size)

    # A distrusted frame's placement is as doubtful as its shape.
    kept = trusted > 0
    own = np.zeros(len(times), dtype=bool)
    own[data.rows[kept] if for_rows else []] = True
    out = np.empty_like(shapes)
    if for_rows:
        out[data.rows] = scales * observed @ turns + shifts
    if not own.all():
        known, nodes = np.unique(data.times[kept], return_inverse=True)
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
