"""Rolling without a frame, for spaces on which transport changes a vector cheaply.

Rolling by a parallel orthonormal frame, which works on any manifold.

Where a closed path meets itself.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from geomstats_splines._base.arrays import CACHE
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import Advance, FlatPath, Recursion
from geomstats_splines._spaces.geometry import Geometry, Rolling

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


def running_products(first: Array, factors: Array) -> Array:
    """Return ``first``, ``first @ factors[0]``, ``first @ factors[0] @ factors[1]``, ..."""
    products = np.empty((len(factors) + 1, *first.shape))
    products[0] = first
    if len(factors) < 8 or first.size * first.shape[-1] > 5000:
        for before, factor, after in zip(products, factors, products[1:], strict=False):
            np.matmul(before, factor, out=after)
        return products
    # Small factors are multiplied in pairs, which takes few calls.
    products[::2] = running_products(first, factors[:-1:2] @ factors[1::2])
    products[1::2] = products[:-1:2] @ factors[::2]
    return products


def transport_frames(
    geometry: Geometry, frames: Array, base: Array, direction: Array
) -> Array:
    """Transport frames, shape=[n, dim, size], in one batched call."""
    repeated = (np.repeat(array, frames.shape[1], axis=0) for array in (base, direction))
    moved = geometry.transport(frames.reshape(-1, frames.shape[-1]), *repeated)
    return moved.reshape(frames.shape)


def gram_matrix(geometry: Geometry, basis: Array, point: Array) -> Array:
    """Return the inner products of tangent vectors at one point."""
    base = np.repeat(point[None], len(basis), axis=0)
    return np.array(
        [geometry.inner(basis, np.tile(v, (len(basis), 1)), base) for v in basis]
    )


def orthonormaliser(geometry: Geometry, basis: Array, point: Array) -> Array:
    """Return the matrix that makes a basis orthonormal in the metric.

    A Gram matrix squares the basis's condition number, so a bad one takes several passes.
    """
    mix = np.eye(len(basis))
    for _ in range(4):
        gram = gram_matrix(geometry, mix @ basis, point)
        squares, axes = np.linalg.eigh((gram + gram.T) / 2)
        mix = axes / np.sqrt(np.maximum(squares, 1e-12 * squares[-1])) @ axes.T @ mix
        if squares[0] > 1e-3 * squares[-1]:
            break
    return mix


class FramedRolling(FlatPath, Rolling):
    """A path with a parallel frame at each node, shape=[n_nodes, dim, size].

    ``duals`` has the same shape, and maps a tangent vector to its coordinates.
    """

    def __init__(self, nodes: Array, steps: Array, frames: Array, duals: Array) -> None:
        self.nodes, self.frames, self._duals = nodes, frames, duals
        super().__init__(self.coordinates(steps, slice(-1))[:, None])

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Return the coordinates of tangent vectors at the given nodes."""
        return np.einsum("nda,na->nd", self._duals[nodes], vectors)

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Return the tangent vectors that have these coordinates."""
        return np.einsum("nda,nd->na", self.frames[nodes], coordinates)


def roll_at_once(geometry: Geometry, nodes: Array, steps: Array, bases: Array) -> Rolling:
    """Transport a basis along all segments at once, and compose the small matrices.

    The bases, shape=[n_nodes, dim, size], are orthonormal as plain arrays.
    """
    moved = transport_frames(geometry, bases[:-1], nodes[:-1], steps)
    changes = moved @ bases[1:].swapaxes(1, 2)
    mixes = running_products(orthonormaliser(geometry, bases[0], nodes[0]), changes)
    duals = np.linalg.inv(mixes).swapaxes(1, 2) @ bases
    return FramedRolling(nodes, steps, mixes @ bases, duals)


def roll_stepwise(geometry: Geometry, nodes: Array, basis: Array) -> Rolling:
    """Carry a basis of the first tangent space from node to node.

    Each node is replaced by the end of the geodesic that leads to it. On a quotient that
    is the representative at which the frame arrives.
    """
    points = [nodes[:1]]
    frames = [(orthonormaliser(geometry, basis, nodes[0]) @ basis)[None]]
    steps = []
    for node in nodes[1:, None]:
        steps.append(geometry.log(node, points[-1]))
        frames.append(transport_frames(geometry, frames[-1], points[-1], steps[-1]))
        points.append(geometry.exp(steps[-1], points[-1]))
    stacked = np.concatenate(frames)
    duals = np.linalg.pinv(stacked).swapaxes(1, 2)
    return FramedRolling(np.concatenate(points), np.concatenate(steps), stacked, duals)


def across_seam(geometry: Geometry, rolling: Rolling, flat: Array, reverse: bool) -> Array:
    """Give vectors at the last node the coordinates of the first, or the reverse."""
    source, target = np.full((2, len(flat)), [[len(rolling.nodes) - 1], [0]])[
        :: 1 - 2 * reverse
    ]
    vectors = rolling.tangent(rolling.vectors(flat, source), source)
    if not np.array_equal(rolling.nodes[0], rolling.nodes[-1]):
        # On a quotient these are two representatives, and exp and log translate.
        here, there = rolling.nodes[source], rolling.nodes[target]
        lengths = geometry.norm(vectors, here)[:, None]
        scale = 0.1 * geometry.unit / np.where(lengths > 0, lengths, np.inf)
        vectors = geometry.log(geometry.exp(scale * vectors, here), there)
        vectors *= lengths / (0.1 * geometry.unit)
    return rolling.coordinates(vectors, target)
