"""The data of a motion in standard form, and small array functions that act on them.

A *track* is one landmark's position over time. The tracks share a grid of sorted, distinct
times, the *nodes*, which are scaled to [0, 1]. Their coordinates are centred, and scaled to
a size of about 1. A missing point has the weight 0.

The constants are judgements; see the package's docstring.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import (
    ObservedFrames,
    StandardisedDifferences,
    median_of_known,
    standardised_differences,
)
from geomstats_splines._smoothing.series import squared_norms, total_by_node

TINY_DIVISOR = 1e-300
"""Keeps a divisor from being zero. It is near the smallest double, so it has no other
effect."""

_TYPICAL_STEP_QUANTILE = 0.75
"""The typical time step is this quantile of the steps. The median would be a near tie if
frames came in pairs."""

_TIE_TOLERANCE = 1e-4
"""Times that differ by at most this many typical steps share a node."""

_SHORTEST_HOLE = 2.5
"""An interval of more than this many typical steps has lost two frames or more."""

_ROUND_UP = 0.4
"""Is added to a hole's length in steps before that is rounded down, to allow for jitter."""

_MAX_INSERTED_NODES = 15
"""The most nodes that are inserted in one hole, which bounds the cost of a long pause."""

_ROUNDING_SQUARE = 1e-24
"""A squared difference below this is rounding error, in coordinates of size 1."""

_LONGEST_DUPLICATION = 16
"""A frame that is repeated this often is a pause, and not the result of resampling."""

_MIN_DUPLICATIONS = 5
"""A recording counts as resampled only if it has this many runs of repeated frames."""

_MIN_CHANGED_SHARE = 0.75
"""In a resampled recording, over this share of the coordinates change after a run."""

_RELATIVE_RANK_TOLERANCE = 1e-7
"""An axis is empty if its spread is below this share of the largest. That is about the
precision of float32."""

_ABSOLUTE_RANK_TOLERANCE = 1e-14
"""A spread below this share of the largest coordinate is rounding error in float64."""

_NEGLIGIBLE_WEIGHT_RATIO = 30
"""A weight is negligible if the upper quartile of the positive weights is this many times
as large."""

_POINTS_PER_CHUNK = 2**16
"""The points that `landmark_chunks` gives at a time, which bounds temporary arrays."""


@dataclass(frozen=True)
class Tracks:
    """Weighted positions of k landmarks at n nodes.

    Attributes
    ----------
    times : array, shape=[n]
        Increasing from 0 to 1.
    points : array, shape=[n, k, m]
        Finite everywhere, but meaningless where the weight is 0.
    weights : array, shape=[n, k]
        Relative precisions. Some functions need true precisions, the inverse variances of
        a coordinate, and say so.
    replicate_scatter : array, shape=[2, k], optional
        If the nodes have replicated frames, each landmark's weighted sum of squares within
        nodes, and its degrees of freedom.
    """

    times: Array
    points: Array
    weights: Array
    replicate_scatter: Array | None = None

    @cached_property
    def seen(self) -> Array:
        """Whether each point has a positive weight, shape=[n, k]."""
        return self.weights > 0

    @cached_property
    def typical_weights(self) -> Array:
        """Each landmark's typical weight, shape=[k]."""
        return typical_weight(self.weights)

    def observed_frames(self, landmarks: slice | list[int]) -> ObservedFrames:
        """Return the tracks of some landmarks, each without its missing points."""
        return ObservedFrames.of(
            self.times, self.points[:, landmarks], self.weights[:, landmarks]
        )

    def differences(self) -> Iterator[StandardisedDifferences]:
        """Yield the standardised differences of a few landmarks at a time."""
        return standardised_differences(self.times, self.points, self.weights)

    def landmark_chunks(self) -> list[slice]:
        """Return slices of the landmarks, by which to work through a long recording."""
        n_nodes, k_landmarks = self.weights.shape
        return list(chunks(k_landmarks, n_nodes, _POINTS_PER_CHUNK))


def place_nodes(times: Array) -> tuple[Array, Array]:
    """Return the times of the nodes, and the index of each frame's node.

    Tied frames share a node. A *hole*, where the recording has lost frames, gets nodes
    without data, so that it is filled like any other gap.
    """
    distinct = np.unique(times)
    steps = np.diff(distinct)
    step = np.quantile(steps, _TYPICAL_STEP_QUANTILE, method="lower")
    first_of_ties = distinct[np.append(True, steps > _TIE_TOLERANCE * step)]
    data_times = np.append(first_of_ties[:-1], distinct[-1])

    # Cut each hole into equal parts of about one step.
    intervals = np.diff(data_times)
    max_parts = _MAX_INSERTED_NODES + 1
    parts_if_hole = np.minimum(intervals / step + _ROUND_UP, max_parts)
    parts = np.where(intervals > _SHORTEST_HOLE * step, parts_if_hole, 1)
    data_nodes = np.append(0, np.cumsum(parts.astype(int)))
    node_of_frame = data_nodes[np.searchsorted(first_of_ties, times, side="right") - 1]
    node_times = np.interp(np.arange(data_nodes[-1] + 1), data_nodes, data_times)

    # In a longer hole, space the nodes geometrically from both edges. Otherwise the curve
    # would extrapolate the velocity of the last frame over a long interval.
    long = np.flatnonzero(intervals > max_parts * step)
    ranks = np.arange(1, _MAX_INSERTED_NODES // 2 + 1)[:, None]
    depths = np.geomspace(step, intervals[long] / 2, len(ranks) + 1)[:-1]
    node_times[data_nodes[long] + ranks] = data_times[long] + depths
    node_times[data_nodes[long + 1] - ranks] = data_times[long + 1] - depths
    return node_times, node_of_frame


def average_by_node(times: Array, nodes: Array, points: Array, weights: Array) -> Tracks:
    """Return the tracks of the weighted means of the frames at each node.

    ``times`` and ``nodes`` are the results of `place_nodes`. If the frames at a node are
    replicates, their scatter is kept as an estimate of the noise. If not, frames that
    resampling has duplicated get the weight 0.
    """
    totals = total_by_node(weights, nodes, len(times))
    shares = weights / np.where(totals > 0, totals, 1.0)[nodes]
    means = total_by_node(shares[..., None] * points, nodes, len(times))
    within_df = np.count_nonzero(weights, axis=0) - np.count_nonzero(totals, axis=0)
    has_two_per_node = within_df.sum() >= np.count_nonzero(totals)
    if has_two_per_node:
        squares = weights * squared_norms(points - means[nodes])
        # Exact copies of a frame say nothing about the noise.
        if np.count_nonzero(squares > _ROUNDING_SQUARE * weights) > within_df.sum():
            scatter = np.array([squares.sum(axis=0), within_df * points.shape[2]])
            return Tracks(times, means, totals, scatter)
    is_duplicate = _duplicated_frames(means, totals > 0)
    return Tracks(times, means, totals * ~is_duplicate[:, None])


def _duplicated_frames(points: Array, seen: Array) -> Array:
    """Tell which frames copy the one before, as when a video's rate has been raised."""
    seen_twice = seen[1:] & seen[:-1]
    changed = (points[1:] != points[:-1]) & seen_twice[..., None]
    repeats = ~changed.any(axis=(1, 2)) & (seen[1:] == seen[:-1]).all(axis=1)
    _, starts, stops = runs((repeats & seen[1:].any(axis=1))[:, None])
    is_brief = (stops - starts < _LONGEST_DUPLICATION) & (stops < len(repeats))
    starts, stops = starts[is_brief], stops[is_brief]

    # A slow body that is recorded in whole pixels also repeats frames, but it then moves
    # by one coordinate at a time.
    least_changed = _MIN_CHANGED_SHARE * seen[stops].sum() * points.shape[2]
    is_duplicate = np.zeros(len(points), dtype=bool)
    if len(starts) >= _MIN_DUPLICATIONS and changed[stops].sum() > least_changed:
        for start, stop in zip(starts, stops, strict=True):
            is_duplicate[start + 1 : stop + 1] = True
    return is_duplicate


class Axes(NamedTuple):
    """The principal axes of the data, which define the standard coordinates.

    The user's point is ``origin + unit * coordinates @ directions``. The ``directions`` are
    orthonormal rows, one for each dimension that the data span. So data in a plane have two
    coordinates, and no noise is estimated across the plane.
    """

    origin: Array
    unit: float
    directions: Array

    @classmethod
    def of(cls, points: Array) -> "Axes":
        """Return the principal axes of a cloud of points, shape=[n_points, m]."""
        largest = np.abs(points).max() or 1.0  # Dividing by it prevents overflow.
        origin = np.mean(points / largest, axis=0)
        centred = points / largest - origin
        _, singular_values, directions = np.linalg.svd(np.linalg.qr(centred, mode="r"))
        spreads = singular_values / np.sqrt(len(points))
        tolerance = max(_RELATIVE_RANK_TOLERANCE * spreads[0], _ABSOLUTE_RANK_TOLERANCE)
        rank = max(np.count_nonzero(spreads > tolerance), 1)
        unit = largest * max(float(np.linalg.norm(spreads)), _ABSOLUTE_RANK_TOLERANCE)
        return cls(origin * largest, float(unit), directions[:rank])

    def coordinates(self, points: Array) -> Array:
        """Return the standard coordinates of the user's points."""
        return (points - self.origin) / self.unit @ self.directions.T


def typical_weight(weights: Array) -> Array:
    """Return each column's median weight, among those that are not negligible."""
    ordered = np.sort(weights, axis=0)
    last = len(ordered) - 1
    n_positive = np.count_nonzero(weights, axis=0, keepdims=True)
    upper_quartile = np.take_along_axis(ordered, last - n_positive // 4, axis=0)
    counts = ordered > upper_quartile / _NEGLIGIBLE_WEIGHT_RATIO
    n_counted = np.sum(counts, axis=0, keepdims=True)
    return np.take_along_axis(ordered, last - n_counted // 2, axis=0)[0]


def norms(vectors: Array) -> Array:
    """Return the lengths of vectors that lie along the last axis."""
    return np.sqrt(squared_norms(vectors))


def runs(mask: Array) -> tuple[Array, Array, Array]:
    """Return the column, start and stop of every run of True down the columns of a mask.

    As in a slice, the stop is one past the last row. Runs are sorted by column, and then
    by row.
    """
    edges = np.diff(mask.T, axis=1, prepend=False, append=False)
    columns, rows = np.nonzero(edges)
    return columns[::2], rows[::2], rows[1::2]


def lagged(values: Array, reach: int) -> list[Array]:
    """Return the values at each lag from ``-reach`` to ``reach``, padded with NaN."""
    blank = np.full((reach, *values.shape[1:]), np.nan)
    padded = np.concatenate([blank, values, blank])
    return [padded[lag : lag + len(values)] for lag in range(2 * reach + 1)]


def running_median(values: Array, reach: int) -> Array:
    """Return the median of each value and ``reach`` more on either side, ignoring NaN."""
    return median_of_known(np.array(lagged(values, reach)))
