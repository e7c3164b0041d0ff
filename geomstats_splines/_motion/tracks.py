"""Landmarks' tracks on sorted, distinct times, in coordinates of order one.

Which landmarks move with which.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import Sightings, median_of_known
from geomstats_splines._smoothing.series import squared_norms, total_by_node

_TIED = 1e-4
"""Times this close, in usual steps, count as one."""

_MOST_INSERTED = 15
"""Nodes in one hole between frames."""


_LONGEST_HOLD = 16


@dataclass(frozen=True)
class Tracks:
    """Weighted points at nodes in time."""

    times: Array
    """Increasing from 0 to 1, shape=[n]."""
    points: Array
    """Shape=[n, k, m]; finite, but meaningless where the weight is 0."""
    weights: Array
    """Shape=[n, k]."""
    scatter: Array | None = None
    """If the frames are replicates: their weighted squares, and degrees of freedom."""

    @cached_property
    def seen(self) -> Array:
        """Which points have a weight."""
        return self.weights > 0

    @cached_property
    def usual_weights(self) -> Array:
        """Each landmark's typical weight."""
        return typical(self.weights)

    def sightings(self, landmarks: slice | list[int]) -> Sightings:
        """Return the tracks without their gaps."""
        return Sightings.of(
            self.times, self.points[:, landmarks], self.weights[:, landmarks]
        )


def place_nodes(times: Array) -> tuple[Array, Array]:
    """Return the times of the nodes, and the node of each frame.

    Tied frames share a node. A hole between frames gets nodes without data, so that it is
    filled like any other gap.
    """
    distinct = np.unique(times)
    gaps = np.diff(distinct)
    step = np.quantile(gaps, 0.75, method="lower")
    firsts = distinct[np.append(True, gaps > _TIED * step)]
    node_times = np.append(firsts[:-1], distinct[-1])
    gaps = np.diff(node_times)
    parts = np.where(
        gaps > 2.5 * step, np.minimum(gaps / step + 0.4, _MOST_INSERTED + 1), 1
    )
    places = np.append(0, np.cumsum(parts.astype(int)))
    nodes = places[np.searchsorted(firsts, times, side="right") - 1]
    all_times = np.interp(np.arange(places[-1] + 1), places, node_times)
    # In a long hole they crowd at the edges, so that no frame's velocity carries far.
    long = np.flatnonzero(gaps > (_MOST_INSERTED + 1) * step)
    ranks = np.arange(1, _MOST_INSERTED // 2 + 1)[:, None]
    depths = np.geomspace(step, gaps[long] / 2, len(ranks) + 1)[:-1]
    all_times[places[long] + ranks] = node_times[long] + depths
    all_times[places[long + 1] - ranks] = node_times[long + 1] - depths
    return all_times, nodes


def merged(times: Array, nodes: Array, points: Array, weights: Array) -> Tracks:
    """Return the tracks of frames, with the weighted mean of those that share a node."""
    totals = total_by_node(weights, nodes, len(times))
    shares = weights / np.where(totals > 0, totals, 1.0)[nodes]
    means = total_by_node(shares[..., None] * points, nodes, len(times))
    freedom = np.count_nonzero(weights, axis=0) - np.count_nonzero(totals, axis=0)
    if freedom.sum() >= np.count_nonzero(totals):
        squares = weights * squared_norms(points - means[nodes])
        # Copies of a frame say nothing about the noise.
        if np.count_nonzero(squares > 1e-24 * weights) > freedom.sum():
            scatter = np.array([squares.sum(axis=0), freedom * points.shape[2]])
            return Tracks(times, means, totals, scatter)
    return Tracks(times, means, totals * ~_held(means, totals > 0)[:, None])


def _held(points: Array, seen: Array) -> Array:
    """Tell which frames only repeat the last, as when a video's rate has been raised."""
    changed = (points[1:] != points[:-1]) & (seen[1:] & seen[:-1])[..., None]
    repeats = ~changed.any(axis=(1, 2)) & (seen[1:] == seen[:-1]).all(axis=1)
    held = np.zeros(len(points), dtype=bool)
    _, starts, stops = runs((repeats & seen[1:].any(axis=1))[:, None])
    brief = (stops - starts < _LONGEST_HOLD) & (stops < len(repeats))
    starts, stops = starts[brief], stops[brief]
    # A slow body in whole pixels repeats too, but moves on a coordinate at a time.
    moving = changed[stops].sum() > 0.75 * seen[stops].sum() * points.shape[2]
    if len(starts) >= 5 and moving:
        for start, stop in zip(starts, stops, strict=True):
            held[start + 1 : stop + 1] = True
    return held


class Axes(NamedTuple):
    """A map from coordinates of order one, which span just the data, to the user's."""

    origin: Array
    unit: float
    directions: Array
    """Orthonormal rows, one for each dimension that the data have."""

    @classmethod
    def of(cls, points: Array) -> "Axes":
        """Return the principal axes of a cloud of points, shape=[count, m]."""
        largest = np.abs(points).max() or 1.0
        origin = np.mean(points / largest, axis=0)
        centred = points / largest - origin
        _, sizes, directions = np.linalg.svd(np.linalg.qr(centred, mode="r"))
        sizes = sizes / np.sqrt(len(points))
        # Data from a plane have no noise across it, and must not be thought to have any.
        rank = max(np.count_nonzero(sizes > max(1e-7 * sizes[0], 1e-14)), 1)
        unit = largest * max(float(np.linalg.norm(sizes)), 1e-14)
        return cls(origin * largest, float(unit), directions[:rank])

    def coordinates(self, points: Array) -> Array:
        """Return the coordinates of the user's points."""
        return (points - self.origin) / self.unit @ self.directions.T


def typical(weights: Array) -> Array:
    """Return each column's median weight, among those that are not negligible."""
    weights, count = (
        np.sort(weights, axis=0),
        np.count_nonzero(weights, axis=0, keepdims=True),
    )
    heavy = np.take_along_axis(weights, len(weights) - 1 - count // 4, axis=0)
    count = np.sum(weights > heavy / 30, axis=0, keepdims=True)
    return np.take_along_axis(weights, len(weights) - 1 - count // 2, axis=0)[0]


def runs(mask: Array) -> tuple[Array, Array, Array]:
    """Return the column, start and stop of every run of True down the columns."""
    edges = np.diff(mask.T, axis=1, prepend=False, append=False)
    columns, rows = np.nonzero(edges)
    return columns[::2], rows[::2], rows[1::2]


def shifted(values: Array, reach: int) -> list[Array]:
    """Return the values at each lag from ``-reach`` to ``reach``; NaN beyond the ends."""
    blank = np.full((reach, *values.shape[1:]), np.nan)
    padded = np.concatenate([blank, values, blank])
    return [padded[lag : lag + len(values)] for lag in range(2 * reach + 1)]


def running_median(values: Array, reach: int) -> Array:
    """Return the median of each value and ``reach`` more on either side, ignoring NaN."""
    return median_of_known(np.array(shifted(values, reach)))


N_RIGID = 3
"""The rigid neighbours that vouch for a point."""

_STRAINED = 4.5
"""A distance is wrong if it is off by this many standard deviations."""

_CANDIDATES = 20
"""The nearest landmarks, among which the rigid ones are sought."""

_SAMPLED_POINTS, _SAMPLED_FRAMES = 50_000, (30, 300)
"""Distances are measured in a sample of about this many points, in this range of frames."""

LENGTH_COST = 0.02
"""Of two neighbours that are as rigid, the nearer says more: this share of its distance
counts like a standard deviation."""

_NORMAL = 1.4826
"""A normal variable's standard deviation over its median deviation."""


class Neighbours(NamedTuple):
    """For each landmark the nearest others, the most rigid first; shape=[k, count]."""

    indices: Array
    lengths: Array
    """The median distance; NaN for two that are never seen together."""
    spreads: Array
    """Its standard deviation, noise included and wild values aside."""

    @classmethod
    def of(cls, tracks: Tracks) -> "Neighbours":
        """Rank the neighbours by how little their distance varies."""
        k_landmarks = tracks.points.shape[1]
        count = min(_CANDIDATES, k_landmarks - 1)
        if not count:
            return cls(np.empty((1, 0), dtype=int), np.empty((1, 0)), np.empty((1, 0)))
        frames = np.flatnonzero(tracks.seen.sum(axis=1) > 1)
        most = int(np.clip(_SAMPLED_POINTS // k_landmarks, *_SAMPLED_FRAMES))
        frames = frames[:: len(frames) // most + 1] if len(frames) else np.array([0])
        points = np.where(tracks.seen[frames, :, None], tracks.points[frames], np.nan)
        indices = _nearest(_paths(points), count)
        lengths, spreads = np.empty((2, k_landmarks, count))
        # With time as the fastest axis, gathering and sorting are quick.
        points = np.ascontiguousarray(points.transpose(1, 2, 0))
        for part in chunks(k_landmarks, len(frames) * count):
            offsets = points[indices[part]] - points[part, None]
            squares = np.einsum("kcaf,kcaf->kcf", offsets, offsets)
            distances = np.sqrt(squares).transpose(2, 0, 1)
            lengths[part] = median_of_known(distances)
            spreads[part] = _NORMAL * median_of_known(np.abs(distances - lengths[part]))
            spreads[part][np.sum(~np.isnan(distances), axis=0) < 3] = np.nan
        order = np.argsort(spreads + LENGTH_COST * lengths, axis=1, kind="stable")
        return cls(*(np.take_along_axis(a, order, 1) for a in (indices, lengths, spreads)))

    def most_rigid(
        self, landmark: int, but: int = -1, count: int = N_RIGID
    ) -> "Neighbours":
        """Return one landmark's most rigid neighbours, with shape=[count]."""
        chosen = np.flatnonzero(self.indices[landmark] != but)[:count]
        return Neighbours(*(array[landmark, chosen] for array in self))

    def deviations(self, tracks: Tracks, nodes: Array, points: Array) -> Array:
        """Return how many spreads the points' distances to these rigid neighbours are off.

        For each node there is a point, or one for each landmark of these neighbours. The
        result is NaN where a neighbour is hidden.
        """
        where = nodes.reshape(-1, *[1] * self.indices.ndim), self.indices
        distances = np.sqrt(squared_norms(tracks.points[where] - points[..., None, :]))
        sizes = np.abs(distances - self.lengths) / (self.spreads + 1e-12)
        return np.where(tracks.seen[where], sizes, np.nan)

    def strained(self, tracks: Tracks) -> Array:
        """Tell which points lie at a wrong distance from most of their rigid neighbours."""
        rigid = Neighbours(*(array[:, :N_RIGID] for array in self))
        nodes, strained = np.arange(len(tracks.times)), tracks.seen.copy()
        for part in chunks(len(nodes), tracks.points[0].size):
            sizes = rigid.deviations(tracks, nodes[part], tracks.points[part])
            strained[part] &= np.sum(sizes > _STRAINED, axis=2) > N_RIGID // 2
        return strained


def _nearest(rows: Array, count: int) -> Array:
    """Return for each row the others that are nearest, in order; shape=[rows, count]."""
    squares, found = squared_norms(rows), []
    for part in chunks(len(rows), len(rows), 2**22):
        distances = squares - 2 * rows[part] @ rows.T  # Squared, less a constant.
        np.fill_diagonal(distances[:, part], np.inf)
        nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
        order = np.argsort(np.take_along_axis(distances, nearest, 1), axis=1)
        found.append(np.take_along_axis(nearest, order, 1))
    return np.concatenate(found)


def _paths(points: Array) -> Array:
    """Return a row for each landmark; where it is hidden, it keeps its usual place."""
    seen = ~np.isnan(points)
    known = np.nan_to_num(points)
    places = np.zeros_like(known[:1])
    for _ in range(1 if seen.all() else 3):
        counts = np.maximum(seen.sum(axis=1, keepdims=True), 1)
        centres = np.sum((known - places) * seen, axis=1, keepdims=True) / counts
        counts = np.maximum(seen.sum(axis=0, keepdims=True), 1)
        places = np.sum((known - centres) * seen, axis=0, keepdims=True) / counts
    paths = np.where(seen, known - centres, places)
    return paths.swapaxes(0, 1).reshape(points.shape[1], -1)
