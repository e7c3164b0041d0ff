"""Rolling without a frame, for spaces on which transport changes a vector cheaply."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from geomstats_splines._base.chunks import CACHE
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import Advance, Recursion
from geomstats_splines._unwrapping.rolling import Rolling

Carrier = Callable[[Array], None]
"""Transports contiguous vectors, shape=[count, size], across one segment in place."""


class CarriedRolling(Rolling):
    """A path that carries vectors from node to node, each in its own coordinates.

    A subclass gives ``nodes``, `ahead`, `tangent` and `carriers`.
    """

    @property
    def steps(self) -> Array:  # type: ignore[override]
        """From each node to the next; a scan makes only the few that it needs at once."""
        return self.ahead(slice(None), False)

    @property
    def arrivals(self) -> Array:  # type: ignore[override]
        """The same steps, as vectors at the nodes where they end."""
        return -self.ahead(slice(None), True)[::-1]

    @abstractmethod
    def ahead(self, part: slice, reverse: bool) -> Array:
        """Return some of the steps of a run, each in the coordinates that it leaves."""

    @abstractmethod
    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield the transport across each segment, from the first or from the last."""

    def scan(
        self, recursion: Recursion, offsets: Array, start: Array, read: Array, out: Array
    ) -> Array:
        """Run the recursion node by node, carrying its state along the path."""
        advance = self._advancer(recursion.reverse)
        return self._scan_by_node(recursion, offsets, start, read, out, advance)

    def _advancer(self, reverse: bool) -> Advance:
        carriers = self.carriers(reverse)

        def advance(part: slice, mixes: Array, slots: Array) -> None:
            steps = zip(mixes, slots, slots[1:, :-2], carriers, strict=False)
            for mix, slot, following, carry in steps:
                carry(mix.dot(slot, following))

        return advance

    def to_start(self, vectors: Array, nodes: Array) -> Array:
        """Transport vectors at the given nodes, in increasing order, to the first."""
        return self.project(np.array(vectors, order="C"), nodes, None)

    def from_start(self, vectors: Array, nodes: Array) -> Array:
        """Transport vectors from the first node to the given ones, in increasing order."""
        if len(vectors) > 2 * vectors.shape[-1]:
            return self.spread(vectors, nodes, np.eye(vectors.shape[-1]))
        return self._carry_each(np.array(vectors, order="C"), nodes, reverse=False)

    def project(self, vectors: Array, nodes: Array, fields: Array | None) -> Array:
        """Return the products of vectors, in the order of their nodes, with the fields."""
        if fields is None and len(vectors) <= 2 * vectors.shape[-1]:
            return self._carry_each(vectors, nodes, reverse=True)
        fields = np.eye(vectors.shape[-1]) if fields is None else fields
        given, products = vectors[:, 0], vectors[:, 0, : len(fields)]
        for here, frame in self._frames(nodes, fields):
            products[here] = given[here].dot(frame.T)
        return np.ascontiguousarray(products)[:, None]

    def spread(self, coefficients: Array, nodes: Array, fields: Array) -> Array:
        """Return combinations of the fields, at the given nodes in increasing order."""
        vectors = np.empty((len(coefficients), 1, fields.shape[1]))
        for here, frame in self._frames(nodes, fields):
            coefficients[here, 0].dot(frame, vectors[here, 0])
        return vectors

    def parallel(self, fields: Array, nodes: Array) -> Iterator[Array]:
        """Carry the fields along, and yield them at the given nodes."""
        for here, frame in self._frames(nodes, fields):
            yield from (frame.copy() for _ in nodes[here])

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

    def _carry_each(self, vectors: Array, nodes: Array, reverse: bool) -> Array:
        """Carry the vectors themselves, in place, when they are fewer than a frame's."""
        size = max(CACHE // vectors.shape[-1], 1)
        moved, firsts = vectors[:, 0], self._beyond(nodes)[:-1][:: -1 if reverse else 1]
        for first, carry in zip(firsts, self.carriers(reverse), strict=True):
            # A long batch would leave the processor's cache between its products.
            for start in range(first, len(moved), size):
                carry(moved[start : start + size])
        return vectors
