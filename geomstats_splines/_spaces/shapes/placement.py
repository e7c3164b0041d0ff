"""Superimposition of fitted shapes on the user's configurations.

A fit of shapes discards each frame's *pose*: its translation, rotation and perhaps scale.
At an observation, Procrustes analysis on the visible landmarks restores it. At other times
the poses of the neighbouring observations are interpolated. They are never smoothed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.periodic import RotationPowers
from geomstats_splines._smoothing.series import total_by_node
from geomstats_splines._spaces.shapes.configurations import (
    Configurations,
    best_rotations,
    centre_on_visible,
    centroid_sizes,
    normalise_entries,
    visible_centroids,
    visible_landmarks,
)

_BISECTIONS = 12
"""After this many halvings, an arc between rotations is straight to about 1e-10."""


class _Poses(NamedTuple):
    """Similarity transformations, one for each configuration."""

    rotations: Array
    """Shape=[n, m, m]."""
    scales: Array
    """Shape=[n, 1, 1]."""
    translations: Array
    """Shape=[n, 1, m]."""

    def apply(self, shapes: Array) -> Array:
        """Transform configurations, shape=[n, k, m]."""
        return self.scales * shapes @ self.rotations + self.translations


def superimpose(
    geometry: Configurations,
    curve: Callable[[Array], Array],
    time_scale: TimeScale,
    times: Array,
    points: Array,
    weights: Array,
    at: Any,
) -> Array:
    """Return `Geometry.placed` for the shape spaces.

    An observation of weight 0 was skipped or rejected, so its own pose is not used.
    """
    rows = np.flatnonzero(weights)
    row_times = time_scale.elapsed(times[rows])
    wanted_times = time_scale.elapsed(times if at is None else at)
    shapes = _horizontal_path(curve, geometry, wanted_times, time_scale.periodic)
    if at is None:
        fitted = shapes[rows]
    else:
        fitted = _horizontal_path(curve, geometry, row_times, time_scale.periodic)
    poses = _procrustes_poses(fitted, points[rows], geometry.unit_size)

    out = np.empty_like(shapes)
    lacks_pose = np.ones(len(shapes), dtype=bool)
    if at is None:
        out[rows] = poses.apply(fitted)
        lacks_pose[rows] = False
    if lacks_pose.any():
        others = _interpolate_poses(
            poses, row_times, weights[rows], wanted_times[lacks_pose]
        )
        out[lacks_pose] = others.apply(shapes[lacks_pose])
    return out


def _horizontal_path(
    curve: Callable[[Array], Array], geometry: Configurations, times: Array, closed: bool
) -> Array:
    """Return configurations on the curve whose orientation is continuous in time.

    A closed curve, whose period is 1 here, comes back rotated by its holonomy. So each
    further period is rotated once more.
    """
    if not closed:
        return geometry.export(curve(times))
    first, last = curve(np.array([0.0, 1.0]))[:, None]
    holonomy = RotationPowers(best_rotations(geometry.cross(first, last))[0])
    periods = np.floor(times)
    return holonomy(geometry.export(curve(times - periods)), periods[:, None])


def _procrustes_poses(shapes: Array, points: Array, unit_size: bool) -> _Poses:
    """Return the poses that take shapes onto the visible landmarks of the points."""
    visible = visible_landmarks(points)
    source, target = centre_on_visible(shapes, visible), centre_on_visible(points, visible)
    cross = normalise_entries(source).swapaxes(1, 2) @ normalise_entries(target)
    rotations = best_rotations(cross)
    scales = np.ones((len(points), 1, 1))
    if unit_size:
        scales = (centroid_sizes(target) / centroid_sizes(source))[:, None, None]
    moved_centroids = scales * visible_centroids(shapes, visible) @ rotations
    return _Poses(rotations, scales, visible_centroids(points, visible) - moved_centroids)


def _interpolate_poses(poses: _Poses, times: Array, weights: Array, at: Array) -> _Poses:
    """Interpolate poses linearly in time, and hold them constant beyond the ends.

    Poses that share a time are replaced by their weighted mean.
    """
    knots, knot_of_row = np.unique(times, return_inverse=True)
    weights = weights[:, None, None]
    totals = total_by_node(weights, knot_of_row, len(knots))
    rotations, scales, translations = (
        total_by_node(weights * part, knot_of_row, len(knots)) / totals for part in poses
    )
    positions = np.interp(at, knots, np.arange(len(knots)))
    left = np.minimum(positions.astype(int), len(knots) - 2)
    right = left + 1
    share = (positions - left)[:, None, None]
    # A mean of rotations must first be projected on the rotations.
    before, after = best_rotations(rotations[left]), best_rotations(rotations[right])
    return _Poses(
        _slerp(before, after, share),
        (1 - share) * scales[left] + share * scales[right],
        (1 - share) * translations[left] + share * translations[right],
    )


def _slerp(before: Array, after: Array, share: Array) -> Array:
    """Interpolate rotations along their geodesics, in any dimension, by bisection.

    The midpoint of two rotations is the rotation nearest to their sum.
    """
    for _ in range(_BISECTIONS):
        middle = best_rotations(before + after)
        in_second_half = share > 0.5
        before = np.where(in_second_half, middle, before)
        after = np.where(in_second_half, after, middle)
        share = 2 * share - in_second_half
    return best_rotations((1 - share) * before + share * after)
