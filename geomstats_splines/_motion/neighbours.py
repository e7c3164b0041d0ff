"""Which landmarks move with which."""

from typing import NamedTuple

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.tracks import Tracks
from geomstats_splines._smoothing.differences import median_of_known
from geomstats_splines._smoothing.series import squared_norms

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
