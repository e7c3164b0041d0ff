"""Pull the distances that hardly vary towards their means.

Such a distance is one more observation in every frame. The fit is conditioned on them all,
so a landmark moves the more, the less certain it is.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.modes import Spread
from geomstats_splines._motion.tracks import Neighbours, Tracks
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.series import squared_norms

_EACH = 6
"""Distances from each landmark."""

_STEPS = 8
_FEWEST_BLOCKS = 5


@dataclass(frozen=True)
class Bones:
    """Pairs of landmarks whose distance varies by less than the noise."""

    first: Array
    second: Array
    lengths: Array
    slack: Array
    """The variance of each true distance about its length."""

    @classmethod
    def found(
        cls, tracks: Tracks, neighbours: Neighbours, noise: NoiseModel, block: int
    ) -> "Bones":
        """Measure the distances in blocks of frames; the weights must be precisions."""
        others = neighbours.indices[:, :_EACH]
        own = np.broadcast_to(np.arange(len(others))[:, None], others.shape)
        pairs = np.unique(np.sort(np.c_[own.ravel(), others.ravel()], axis=1), axis=0)
        measured = np.empty((3, len(pairs)))
        for part in chunks(len(pairs), len(tracks.times), 2**18):
            measured[:, part] = _measured(tracks, pairs[part], noise, block)
        lengths, slack, spread = measured
        # A distance as short as the noise has no direction to be pulled in.
        held = (slack < spread) & (lengths**2 > 2 * spread)
        return cls(pairs[held, 0], pairs[held, 1], lengths[held], slack[held])

    def pull(
        self, points: Array, spread: Spread, scales: Array, axes: Array, extra: Array
    ) -> Array:
        """Return the moves of the fitted points, shape=[n, k, m].

        The covariance of their errors is ``spread`` times the landmarks' ``scales`` on
        either side, plus the variances ``extra``, all times the covariance of the ``axes``.
        """
        count, k_landmarks = len(self.first), points.shape[1]
        entries = np.repeat([1.0, -1.0], count)
        places = np.tile(np.arange(count), 2), np.r_[self.first, self.second]
        ends = csr_matrix((entries, places), (count, k_landmarks))
        shapes = scales[:, None] * spread.shapes
        moves = np.empty_like(points)
        for part in chunks(len(points), points[0].size):
            own = spread.rest[part] * scales**2 + extra[part]
            errors = _Errors(ends, shapes, spread.excess[part].T, own.T, axes)
            moves[part] = self._conditioned(points[part].transpose(1, 2, 0), errors)
        return moves

    def _conditioned(self, points: Array, errors: "_Errors") -> Array:
        """Solve every frame's system at once, by conjugate gradients."""
        along = points[self.first] - points[self.second]
        distances = np.maximum(np.linalg.norm(along, axis=1), 1e-300)
        along /= distances[:, None]
        misfit, yielding = self.lengths[:, None] - distances, errors.axes @ along
        variances = errors.of_distances() * np.einsum("eat,eat->et", along, yielding)
        slack = 2 * self.slack[:, None]
        # A distance far beyond its slack has really changed, and is let go.
        slack = slack + np.maximum(misfit**2 - 9 * (variances + slack), 0.0)
        moves, heading, before = np.zeros_like(points), np.zeros_like(misfit), np.inf
        for _ in range(_STEPS):
            scaled = misfit / (variances + slack)
            size = np.sum(misfit * scaled, axis=0) + 1e-300
            heading = scaled + size / before * heading
            move = errors.response(heading[:, None] * yielding)
            stretch = move[self.first] - move[self.second]
            change = np.einsum("eat,eat->et", stretch, along) + slack * heading
            rate, before = size / (np.sum(heading * change, axis=0) + 1e-300), size
            moves += rate * move
            misfit -= rate * change
        return moves.transpose(2, 0, 1)


@dataclass(frozen=True)
class _Errors:
    """The covariance of the landmarks in some frames, which are the last axis."""

    ends: csr_matrix
    shapes: Array
    excess: Array
    own: Array
    axes: Array

    def of_distances(self) -> Array:
        """Return the variance of each bone's fitted length."""
        return abs(self.ends) @ self.own + (self.ends @ self.shapes) ** 2 @ self.excess

    def response(self, tensions: Array) -> Array:
        """Return the covariance times the forces that the bones exert."""
        forces = self.ends.T @ tensions.reshape(len(tensions), -1)
        dim = tensions.shape[1]
        shared = self.shapes @ (np.tile(self.excess, dim) * (self.shapes.T @ forces))
        return (np.tile(self.own, dim) * forces + shared).reshape(-1, *tensions.shape[1:])


def _measured(tracks: Tracks, pairs: Array, model: NoiseModel, block: int) -> Array:
    """Return the pairs' lengths, their slack, and the variance of one observed distance."""
    first, second = pairs.T
    one, other = tracks.weights[:, first], tracks.weights[:, second]
    weights = one * other / np.maximum(one + other, 1e-300)
    offsets = tracks.points.take(first, 1) - tracks.points.take(second, 1)
    # A block holds more of shared noise, and a distance that of its own direction.
    squares, shared = squared_norms(offsets), model.spectrum.passed(1 / block, 1)
    if model.covariance_factor is not None:
        along = np.sum(weights * squared_norms(offsets @ model.covariance_factor.T), axis=0)
        shared = shared * along / (np.sum(weights * squares, axis=0) + 1e-300)
    dim, starts = tracks.points.shape[2], np.arange(0, len(weights), block)
    # Noise adds to a squared distance, on average by its variance in every coordinate.
    sums = np.add.reduceat(weights * squares - dim * (weights > 0), starts)
    totals = np.add.reduceat(weights, starts)
    total, blocks = np.maximum(totals.sum(axis=0), 1e-300), np.count_nonzero(totals, axis=0)
    noise = total / np.maximum(np.sum(weights**2, axis=0), 1e-300)
    square = np.maximum(sums.sum(axis=0) / total, 1e-6 * noise)
    scatter = np.sum((sums - totals * square) ** 2 / np.maximum(totals, 1e-300), axis=0)
    expected = shared * (blocks - 1) * (1 + dim * noise / (2 * square))
    slack = (np.maximum(scatter / (4 * square) - expected, 0.0) + 2 * shared) / total
    enough = blocks >= _FEWEST_BLOCKS
    return np.array([np.sqrt(square), np.where(enough, slack, np.inf), shared * noise])
