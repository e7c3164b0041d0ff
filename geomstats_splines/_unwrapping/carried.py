"""Rolling without a frame, for spaces on which transport changes a vector cheaply."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import Carrier, Recursion
from geomstats_splines._unwrapping.rolling import Rolling

__all__ = ["CarriedRolling", "Carrier"]


class CarriedRolling(Rolling):
    """A path that carries vectors from node to node, each in its own coordinates.

    A subclass gives ``nodes``, ``steps``, ``arrivals``, `tangent` and `carriers`.
    """

    @abstractmethod
    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield the transport across each segment, from the first or from the last."""

    def scan(
        self, recursion: Recursion, offsets: Array, start: Array, read: Array, out: Array
    ) -> Array:
        """Run the recursion node by node, carrying its state along the path."""
        carriers = self.carriers(recursion.reverse)
        return self._scan_by_node(recursion, offsets, start, read, out, carriers)

    def to_start(self, vectors: Array, nodes: Array) -> Array:
        """Transport vectors at the given nodes, in increasing order, to the first."""
        return self._sweep(vectors, nodes, reverse=True)

    def from_start(self, vectors: Array, nodes: Array) -> Array:
        """Transport vectors from the first node to the given ones, in increasing order."""
        return self._sweep(vectors, nodes, reverse=False)

    def project(self, vectors: Array, nodes: Array, fields: Array) -> Array:
        """Return the products of vectors, in the order of their nodes, with the fields."""
        products = np.empty((len(vectors), 1, len(fields)))
        for here, frame in self._frames(nodes, fields):
            vectors[here, 0].dot(frame.T, products[here, 0])
        return products

    def spread(self, coefficients: Array, nodes: Array, fields: Array) -> Array:
        """Return combinations of the fields, at the given nodes in increasing order."""
        vectors = np.empty((len(coefficients), 1, fields.shape[1]))
        for here, frame in self._frames(nodes, fields):
            coefficients[here, 0].dot(frame, vectors[here, 0])
        return vectors

    def _beyond(self, nodes: Array) -> list[int]:
        return np.searchsorted(nodes, np.arange(len(self.nodes)), side="right").tolist()

    def _frames(self, nodes: Array, fields: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the positions that belong to each node, and the fields there."""
        start = np.zeros(len(fields), dtype=int)
        frame = self.coordinates(self.tangent(self.vectors(fields, start), start), start)
        frame = np.array(frame, order="C")
        beyond = self._beyond(nodes)
        yield slice(beyond[0]), frame
        for first, last, carry in zip(
            beyond, beyond[1:], self.carriers(False), strict=False
        ):
            carry(frame)
            yield slice(first, last), frame

    def _sweep(self, vectors: Array, nodes: Array, reverse: bool) -> Array:
        """Carry the vectors themselves or a whole frame, whichever is smaller."""
        width = vectors.shape[-1]
        if len(vectors) > 2 * width:
            return (self.project if reverse else self.spread)(vectors, nodes, np.eye(width))
        moved = np.array(vectors, order="C").reshape(len(vectors), width)
        firsts = self._beyond(nodes)[:-1][:: -1 if reverse else 1]
        for first, carry in zip(firsts, self.carriers(reverse), strict=True):
            if first < len(moved):
                carry(moved[first:])
        return moved.reshape(vectors.shape)
