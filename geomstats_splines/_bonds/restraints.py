"""Move a molecule as near to a target as its bonds allow.

The molecule x descends the energy::

    pull * |x - target|**2 + sum (distance - length)**2 + sum (volume / area - height)**2

The distances are the bonds and the third sides of their angles. The signed volumes of
three bonds keep centres from being mirrored, and flat groups flat. Each length and height
is the nearest in an allowed range, as in distance geometry (Crippen and Havel, 1988).

The pull is lowered to 0 as the descent goes on, so that the restraints hold in the end.
The descent is Polyak's heavy ball, with a fixed number of steps. So the result is a
continuous function of the start and the target, which an exact minimum is not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag, csr_matrix, diags

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array

_PULLS = np.r_[np.full(25, 0.2), np.geomspace(0.2, 0.002, 25), np.zeros(15)]
"""At each step, relative to the stiffness of one restraint."""

_STEP, _MOMENTUM = 1.2, 0.8
"""The step is divided by the number of restraints on a landmark. That bounds the curvature
near 2, and the descent is stable up to ``2 * (1 + momentum) / step``, which is 3."""

_REACH = 3.0
"""In mean restrained distances. A target pulls no harder from further away, so that even a
wild extrapolation cannot tear the molecule."""

_LONGEST_MOVE = 0.2
"""In the same unit. Far from its range, a volume is too stiff for a full step."""

_VALUES_AT_ONCE = 2**15
_FEWEST_FRAMES_AT_ONCE = 24
"""Frames are the fastest axis, and shorter rows make numpy slow."""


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
    """Distances and signed volumes, with the ranges in which they are held."""

    pairs: Array
    """Of landmarks, shape=[n_pairs, 2]."""
    lengths: Array
    """The least and the greatest of each pair, shape=[2, n_pairs]."""
    triples: Array
    """Of bonds, each from one landmark to another, shape=[n_triples, 3, 2]."""
    heights: Array
    """The least and the greatest volume over area of each triple, shape=[2, n_triples]."""
    areas: Array
    """The typical area that two of a triple's bonds span."""

    def relaxed(self, starts: Array, targets: Array) -> Array:
        """Return the molecules after the descent; all have the shape [n, k, 3]."""
        if not len(self.pairs):
            return targets
        count, k_landmarks, _ = starts.shape
        edges = np.concatenate([self.pairs, *self.triples.swapaxes(0, 1)])
        signs, rows = np.tile([-1.0, 1.0], len(edges)), np.repeat(np.arange(len(edges)), 2)
        differences = csr_matrix((signs, (rows, edges.ravel())), (len(edges), k_landmarks))
        masses = np.maximum(np.bincount(edges.ravel(), minlength=k_landmarks), 1)
        steps = _STEP / masses
        # All three coordinates go through one sparse product.
        gather = block_diag([differences] * 3, format="csr")
        scatter = block_diag([diags(steps) @ differences.T] * 3, format="csr")

        result = np.empty_like(starts)
        most = max(_VALUES_AT_ONCE, _FEWEST_FRAMES_AT_ONCE * 3 * len(edges))
        for part in chunks(count, 3 * len(edges), most):
            points, goals = (each[part].T.copy() for each in (starts, targets))
            result[part] = self._descended(points, goals, gather, scatter, steps).T
        return result

    def _descended(
        self,
        points: Array,
        targets: Array,
        gather: csr_matrix,
        scatter: csr_matrix,
        steps: Array,
    ) -> Array:
        """Run the descent in place, on arrays of shape [3, k, n_frames]."""
        count, velocity = points.shape[2], np.zeros_like(points)
        distances = np.linalg.norm(targets - points, axis=0)
        reach, longest = self.lengths.mean() * np.array([_REACH, _LONGEST_MOVE])
        yielding = steps[:, None] * reach / np.maximum(distances, reach)
        for pull in _PULLS:
            vectors = (gather @ points.reshape(-1, count)).reshape(3, -1, count)
            self._turn_into_gradients(vectors)
            velocity *= _MOMENTUM
            velocity -= (scatter @ vectors.reshape(-1, count)).reshape(points.shape)
            if pull:
                velocity += (pull * yielding) * (targets - points)
            speeds = np.sqrt(np.einsum("akn,akn->kn", velocity, velocity))
            velocity *= longest / np.maximum(speeds, longest)
            points += velocity
        return points

    def _turn_into_gradients(self, vectors: Array) -> None:
        """Replace the vectors of the pairs and triples by the energy's gradients."""
        between, sides = vectors[:, : len(self.pairs)], vectors[:, len(self.pairs) :]
        distances = np.sqrt(np.einsum("aen,aen->en", between, between))
        allowed = np.clip(distances, *self.lengths[..., None])
        between *= 1 - allowed / (distances + np.finfo(float).tiny)

        first, second, third = np.split(sides, 3, axis=1)
        normals = _cross(second, third), _cross(third, first), _cross(first, second)
        excess = np.einsum("aen,aen->en", first, normals[0])
        excess /= self.areas[:, None]
        excess -= np.clip(excess, *self.heights[..., None])
        excess /= self.areas[:, None]
        for side, normal in zip((first, second, third), normals, strict=True):
            np.multiply(excess, normal, out=side)
