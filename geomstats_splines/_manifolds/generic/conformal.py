"""Rolling without frames on a manifold of the user's own.

If the inner product is that of the arrays, up to a factor that may vary with the point,
then a vector's scaled entries are orthonormal coordinates. The smoother's few vectors are
carried from node to node, at a cost that is linear in the dimension.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.carried import CarriedRolling, Carrier
from geomstats_splines._unwrapping.rowwise import rowwise


def random_tangents(geometry: Any, points: Array, seed: int) -> Array:
    """Return a short tangent vector at each point; some spaces shorten long ones."""
    draws = np.random.default_rng(seed).normal(size=points.shape)
    return geometry.to_tangent(draws / (8 * np.sqrt(points.shape[1])), points)


@rowwise
def _stretches(geometry: Any, points: Array, seed: int) -> Array:
    vectors = random_tangents(geometry, points, seed)
    return geometry.norm(vectors, points) / np.linalg.norm(vectors, axis=1)


def conformal_scales(geometry: Any, points: Array) -> Array | None:
    """Return the metric's lengths over plain ones, if all directions agree."""
    first, second = (_stretches(geometry, points, seed) for seed in (0, 1))
    return first if np.all(np.abs(first - second) < 1e-9 * first) else None


class ConformalRolling(CarriedRolling):
    """A path along which the space's own transport carries the vectors."""

    def __init__(self, geometry: Any, nodes: Array, steps: Array, scales: Array) -> None:
        self._geometry = geometry
        self.nodes, self._scales = nodes, scales[:, None]
        self._forth, self._back = steps, geometry.log(nodes[:-1], nodes[1:])

    def ahead(self, part: slice, reverse: bool) -> Array:
        """Scale some of the logarithms."""
        steps, way = (self._back, -1) if reverse else (self._forth, 1)
        return (steps[::way][part] * self._scales[::way][:-1][part])[:, None]

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Scale the entries."""
        return vectors * self._scales[nodes]

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Undo `coordinates`."""
        return coordinates / self._scales[nodes]

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project with the space's ``to_tangent``, on short vectors."""
        lengths = 8 * np.linalg.norm(vectors, axis=1, keepdims=True)
        short = vectors / np.where(lengths > 0, lengths, 1.0)
        return lengths * self._geometry.to_tangent(short, self.nodes[nodes])

    def _carry(self, start: int, end: int, step: Array, vectors: Array) -> None:
        base, direction = (
            v[None].repeat(len(vectors), 0) for v in (self.nodes[start], step)
        )
        moved = self._geometry.transport(vectors / self._scales[start], base, direction)
        np.multiply(moved, self._scales[end], out=vectors)

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield calls of the space's transport."""
        segments = range(len(self._forth))
        if reverse:
            return (partial(self._carry, j + 1, j, self._back[j]) for j in segments[::-1])
        return (partial(self._carry, j, j + 1, self._forth[j]) for j in segments)
