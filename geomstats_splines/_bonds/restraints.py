"""Move a molecule as near to a target as its restraints allow.

The molecule x descends the energy

    pull * |x - target|^2 + sum (distance - length)^2 + sum (volume / area - height)^2.

The distances are the bonds and the third sides of their angles. The signed volumes of
three bonds keep centres from being mirrored, and flat groups flat. Each length and height
is the nearest in an allowed range, as in distance geometry (Crippen and Havel 1988).

The pull is lowered to 0 as the descent goes on, so that the restraints hold in the end.
The descent is Polyak's (1964) heavy-ball method, with a fixed number of steps. So the
result is a continuous function of the start and the target, which an exact minimum is not.

The constants are judgements unless they give a reason in formulas.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag, csr_matrix, diags

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array

_PULL_SCHEDULE = np.concatenate(
    [
        np.full(25, 0.2),  # Approach the target,
        np.geomspace(0.2, 0.002, 25),  # let go of it gradually,
        np.zeros(15),  # and satisfy the restraints alone.
    ]
)
"""The pull at each step of the descent, relative to the stiffness of one restraint."""

_MOMENTUM = 0.8
"""The share of its last move that a landmark repeats."""

_STEP_SIZE = 1.2
"""Each landmark's step size is this divided by the number of its restraints. That division
bounds the curvature near 2. The descent is stable up to a curvature of
``2 * (1 + _MOMENTUM) / _STEP_SIZE``, which is 3."""

_PULL_RANGE = 3.0
"""A target that is further than this many mean restrained distances pulls no harder. So
even a far extrapolation of the spline cannot break the molecule."""

_MAX_MOVE = 0.2
"""The longest move in one step, in mean restrained distances. Far from its range, a volume
is too stiff for a full step."""

_VALUES_PER_CHUNK = 2**15
"""The numbers that are worked on at a time, so that they stay in the processor's cache."""

_MIN_FRAMES_PER_CHUNK = 24
"""Frames are the last axis, and shorter rows make numpy slow."""


def _cross(first: Array, second: Array) -> Array:
    """Return cross products of vectors whose coordinates are the first axis."""
    product = np.empty_like(first)
    for axis, (one, other) in enumerate([(1, 2), (2, 0), (0, 1)]):
        np.multiply(first[one], second[other], out=product[axis])
        product[axis] -= first[other] * second[one]
    return product


def triple_products(first: Array, second: Array, third: Array) -> Array:
    """Return the signed volumes of vectors whose coordinates are the first axis."""
    return np.sum(first * _cross(second, third), axis=0)


@dataclass(frozen=True)
class Restraints:
    """Distances and signed volumes, with the ranges in which they are held.

    Pickles hold these fields as a tuple, in this order.

    Attributes
    ----------
    pairs : array of int, shape=[n_pairs, 2]
        The landmarks of each distance. The bonds come first.
    lengths : array, shape=[2, n_pairs]
        The least and the greatest distance of each pair.
    triples : array of int, shape=[n_triples, 3, 2]
        The three bonds of each volume, each from one landmark to another.
    heights : array, shape=[2, n_triples]
        The least and the greatest volume over area of each triple.
    areas : array, shape=[n_triples]
        The typical area that two of a triple's bonds span. Dividing by it turns a volume
        into a length.
    """

    pairs: Array
    lengths: Array
    triples: Array
    heights: Array
    areas: Array

    def relax(self, starts: Array, targets: Array) -> Array:
        """Return the molecules after the descent. All arrays have shape=[n, k, 3]."""
        if not len(self.pairs):
            return targets
        n_frames, k_landmarks, dim = starts.shape

        # The edges are the pairs, then the first, second and third bonds of the triples.
        edges = np.concatenate([self.pairs, *self.triples.swapaxes(0, 1)])
        signs = np.tile([-1.0, 1.0], len(edges))
        rows = np.repeat(np.arange(len(edges)), 2)
        incidence = csr_matrix((signs, (rows, edges.ravel())), (len(edges), k_landmarks))
        n_restraints = np.bincount(edges.ravel(), minlength=k_landmarks)
        step_sizes = _STEP_SIZE / np.maximum(n_restraints, 1)
        # All coordinates go through one sparse product.
        to_edges = block_diag([incidence] * dim, format="csr")
        to_moves = block_diag([diags(step_sizes) @ incidence.T] * dim, format="csr")

        result = np.empty_like(starts)
        values_per_frame = dim * len(edges)
        chunk_size = max(_VALUES_PER_CHUNK, _MIN_FRAMES_PER_CHUNK * values_per_frame)
        for part in chunks(n_frames, values_per_frame, chunk_size):
            points = starts[part].T.copy()
            self._descend(points, targets[part].T.copy(), to_edges, to_moves, step_sizes)
            result[part] = points.T
        return result

    def _descend(
        self,
        points: Array,
        targets: Array,
        to_edges: csr_matrix,
        to_moves: csr_matrix,
        step_sizes: Array,
    ) -> None:
        """Run the descent in place, on points and targets of shape=[3, k, n]."""
        dim, _, n_frames = points.shape
        pull_range = self.lengths.mean() * _PULL_RANGE
        max_move = self.lengths.mean() * _MAX_MOVE
        distances = np.linalg.norm(targets - points, axis=0)
        pull_steps = step_sizes[:, None] * pull_range / np.maximum(distances, pull_range)
        moves = np.zeros_like(points)
        for pull in _PULL_SCHEDULE:
            edges = (to_edges @ points.reshape(-1, n_frames)).reshape(dim, -1, n_frames)
            self._replace_by_gradients(edges)
            moves *= _MOMENTUM
            moves -= (to_moves @ edges.reshape(-1, n_frames)).reshape(points.shape)
            if pull:
                moves += (pull * pull_steps) * (targets - points)
            move_lengths = np.sqrt(np.einsum("akn,akn->kn", moves, moves))
            moves *= max_move / np.maximum(move_lengths, max_move)
            points += moves

    def _replace_by_gradients(self, edges: Array) -> None:
        """Replace each edge's vector by the gradient of half the energy, in place."""
        of_pairs = edges[:, : len(self.pairs)]
        distances = np.sqrt(np.einsum("aen,aen->en", of_pairs, of_pairs))
        allowed = np.clip(distances, *self.lengths[..., None])
        of_pairs *= 1 - allowed / (distances + np.finfo(float).tiny)

        # The gradient of a volume in one side is the cross product of the other two.
        first, second, third = np.split(edges[:, len(self.pairs) :], 3, axis=1)
        normals = _cross(second, third), _cross(third, first), _cross(first, second)
        heights = np.einsum("aen,aen->en", first, normals[0]) / self.areas[:, None]
        excess = heights - np.clip(heights, *self.heights[..., None])
        excess /= self.areas[:, None]
        for side, normal in zip((first, second, third), normals, strict=True):
            np.multiply(excess, normal, out=side)
