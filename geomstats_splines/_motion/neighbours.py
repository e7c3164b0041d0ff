"""Which landmarks keep their distance from which.

For two landmarks, the *length* is the median of their distance over time, and the *spread*
is its robust standard deviation, 1.4826 times the median absolute deviation. A landmark's
*rigid neighbours* are the nearby ones of least spread, such as markers on the same bone.
They serve to fill its gaps, and to tell whether a point is in the wrong place.

The constants are judgements unless they name a source; see the package's docstring.
"""

from typing import NamedTuple

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.tracks import Tracks, norms
from geomstats_splines._smoothing.differences import median_of_known
from geomstats_splines._smoothing.series import squared_norms

N_RIGID = 3
"""The rigid neighbours against which a point is checked. Three is the fewest of which a
majority outvotes one outlier."""

LENGTH_COST = 0.02
"""Neighbours are ranked by ``spread + LENGTH_COST * length``. Of two that are equally
rigid, the nearer one says more about the landmark."""

MIN_SPREAD = 1e-12
"""Is added to a spread that is divided by, since in exact data it can be zero."""

_MISPLACED_Z = 4.5
"""A distance is wrong if it is this many spreads from its length."""

_N_CANDIDATES = 20
"""The nearest landmarks, among which the rigid ones are sought."""

_SAMPLED_POINTS = 50_000
"""Distances are measured in a sample of frames that holds about this many points."""

_SAMPLED_FRAMES = 30, 300
"""The least and the most frames that this sample aims for."""

_MIN_COMMON_FRAMES = 3
"""Two landmarks that are seen together in fewer frames have no spread."""

_MAD_TO_SD = 1.4826
"""The standard deviation of a normal variable over its median absolute deviation."""

_BACKFITTING_ROUNDS = 3
"""The rounds in which centroids and mean offsets are fitted in turn to incomplete data."""

_DISTANCES_PER_CHUNK = 2**22
"""The entries of the matrix of distances between landmarks that are held at a time."""


class Neighbours(NamedTuple):
    """For each landmark its nearest neighbours, the most rigid first.

    Attributes
    ----------
    indices : array of int, shape=[k, n_neighbours]
    lengths : array, shape=[k, n_neighbours]
        The median distance. It is NaN for two landmarks that are never seen together.
    spreads : array, shape=[k, n_neighbours]
        The robust standard deviation of the distance, noise included.
    """

    indices: Array
    lengths: Array
    spreads: Array

    @classmethod
    def of(cls, tracks: Tracks) -> "Neighbours":
        """Find each landmark's neighbours, and rank them by rigidity."""
        k_landmarks = tracks.points.shape[1]
        n_neighbours = min(_N_CANDIDATES, k_landmarks - 1)
        if not n_neighbours:
            return cls(np.empty((1, 0), dtype=int), np.empty((1, 0)), np.empty((1, 0)))
        points = _sample_frames(tracks)
        indices = _nearest_rows(_centred_tracks(points), n_neighbours)
        lengths, spreads = _lengths_and_spreads(points, indices)
        order = np.argsort(spreads + LENGTH_COST * lengths, axis=1, kind="stable")
        return cls(
            np.take_along_axis(indices, order, axis=1),
            np.take_along_axis(lengths, order, axis=1),
            np.take_along_axis(spreads, order, axis=1),
        )

    def select(self, index: int | tuple) -> "Neighbours":
        """Apply one numpy index to all three arrays."""
        return Neighbours(self.indices[index], self.lengths[index], self.spreads[index])

    def most_rigid(
        self, landmark: int, excluded: int = -1, count: int = N_RIGID
    ) -> "Neighbours":
        """Return one landmark's most rigid neighbours, with arrays of shape=[count]."""
        ranks = np.flatnonzero(self.indices[landmark] != excluded)[:count]
        return self.select((landmark, ranks))

    def z_scores(self, tracks: Tracks, nodes: Array, points: Array) -> Array:
        """Return ``|distance - length| / spread`` from some points to these neighbours.

        For the neighbours of one landmark, ``points`` has shape=[len(nodes), m]. For those
        of all, it has shape=[len(nodes), k, m]. In the result, the last axis is that of the
        neighbours. It is NaN where a neighbour is missing.
        """
        node_column = nodes.reshape(-1, *[1] * self.indices.ndim)
        distances = norms(tracks.points[node_column, self.indices] - points[..., None, :])
        scores = np.abs(distances - self.lengths) / (self.spreads + MIN_SPREAD)
        return np.where(tracks.seen[node_column, self.indices], scores, np.nan)

    def misplaced(self, tracks: Tracks) -> Array:
        """Tell which points lie at a wrong distance from most of their rigid neighbours."""
        rigid = self.select(np.s_[:, :N_RIGID])
        nodes = np.arange(len(tracks.times))
        misplaced = tracks.seen.copy()
        for part in chunks(len(nodes), tracks.points[0].size):
            scores = rigid.z_scores(tracks, nodes[part], tracks.points[part])
            misplaced[part] &= np.sum(scores > _MISPLACED_Z, axis=2) > N_RIGID // 2
        return misplaced


def _sample_frames(tracks: Tracks) -> Array:
    """Return evenly spaced frames that show two landmarks or more, with NaN for missing."""
    k_landmarks = tracks.points.shape[1]
    frames = np.flatnonzero(tracks.seen.sum(axis=1) > 1)
    max_frames = int(np.clip(_SAMPLED_POINTS // k_landmarks, *_SAMPLED_FRAMES))
    stride = len(frames) // max_frames + 1
    frames = frames[::stride] if len(frames) else np.array([0])
    return np.where(tracks.seen[frames, :, None], tracks.points[frames], np.nan)


def _centred_tracks(points: Array) -> Array:
    """Return each landmark's track about the centroid as one row, shape=[k, frames * m].

    The additive model ``point = centroid[frame] + offset[landmark]`` is fitted to the
    points that are not NaN. A missing point is replaced by its landmark's offset.
    """
    seen = ~np.isnan(points)
    known = np.nan_to_num(points)
    per_frame = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    per_landmark = np.maximum(seen.sum(axis=0, keepdims=True), 1)
    offsets = np.zeros_like(known[:1])
    for _ in range(1 if seen.all() else _BACKFITTING_ROUNDS):
        centroids = np.sum((known - offsets) * seen, axis=1, keepdims=True) / per_frame
        offsets = np.sum((known - centroids) * seen, axis=0, keepdims=True) / per_landmark
    centred = np.where(seen, known - centroids, offsets)
    return centred.swapaxes(0, 1).reshape(points.shape[1], -1)


def _nearest_rows(rows: Array, count: int) -> Array:
    """Return the indices of each row's nearest others, in order; shape=[rows, count]."""
    squares = squared_norms(rows)
    found = []
    for part in chunks(len(rows), len(rows), _DISTANCES_PER_CHUNK):
        # These are squared distances, less a constant in each row.
        distances = squares - 2 * rows[part] @ rows.T
        np.fill_diagonal(distances[:, part], np.inf)
        nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
        order = np.argsort(np.take_along_axis(distances, nearest, axis=1), axis=1)
        found.append(np.take_along_axis(nearest, order, axis=1))
    return np.concatenate(found)


def _lengths_and_spreads(points: Array, indices: Array) -> tuple[Array, Array]:
    """Return the length and the spread from each landmark to those that it lists."""
    n_frames = len(points)
    k_landmarks, n_neighbours = indices.shape
    lengths = np.empty(indices.shape)
    spreads = np.empty(indices.shape)
    # With time as the last axis, gathering and sorting are quick.
    points = np.ascontiguousarray(points.transpose(1, 2, 0))
    for part in chunks(k_landmarks, n_frames * n_neighbours):
        offsets = points[indices[part]] - points[part, None]
        squares = np.einsum("kcaf,kcaf->kcf", offsets, offsets)
        distances = np.sqrt(squares).transpose(2, 0, 1)
        lengths[part] = median_of_known(distances)
        spreads[part] = _MAD_TO_SD * median_of_known(np.abs(distances - lengths[part]))
        n_common = np.sum(~np.isnan(distances), axis=0)
        spreads[part][n_common < _MIN_COMMON_FRAMES] = np.nan
    return lengths, spreads
