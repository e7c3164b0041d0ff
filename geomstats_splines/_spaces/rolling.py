"""Two ways to roll a manifold along a piecewise geodesic.

Unrolling and unwrapping need the parallel transport between any two nodes of the path
(Kim, Dryden, Le and Severn 2021).

`FramedRolling`
    Transports a whole orthonormal frame from node to node. Coordinates in that frame are
    flat, so the smoother needs no more geometry. It works on any manifold, but holds
    ``dim`` vectors at each node. `roll_at_once` and `roll_stepwise` build it.
`CarriedRolling`
    Has no frame, and transports ("carries") only the one to three vectors in the state of
    the smoother's Kalman filter. It suits a high dimension, where transport changes a
    vector by an update of low rank.

Symmetric spaces have a cheaper kind of frame: see ``symmetric.py``.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from geomstats_splines._base.arrays import CACHE
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import Advance, FlatPath, Recursion
from geomstats_splines._spaces.geometry import Geometry, Rolling

_MIN_PAIRED_FACTORS = 8
"""A running product of fewer factors is a plain loop. This affects speed only."""

_MAX_PAIRED_COST = 5000
"""So is one whose factors take more multiplications each, since pairing doubles those."""

_MAX_ORTHONORMALISATIONS = 4
"""A bound on the passes of `orthonormaliser`. A well-conditioned basis takes one."""

_WELL_CONDITIONED = 1e-3
"""With a ratio of extreme eigenvalues above this, a pass loses at most three digits."""

_EIGENVALUE_FLOOR = 1e-12
"""Eigenvalues of a Gram matrix below this share of the largest are mostly rounding."""

_SEAM_STEP = 0.1
"""The length, in units, at which vectors cross a seam: well short of the cut locus."""


class FramedRolling(FlatPath, Rolling):
    """A path with a parallel orthonormal frame at each node.

    Parameters
    ----------
    nodes : array, shape=[n_nodes, size]
        The points of the path.
    steps : array, shape=[n_nodes - 1, size]
        The logarithm of each node at the one before.
    frames : array, shape=[n_nodes, dim, size]
        The vectors of the frames, as rows.
    duals : array, shape=[n_nodes, dim, size]
        The dual frames, which map a tangent vector to its coordinates.
    """

    def __init__(self, nodes: Array, steps: Array, frames: Array, duals: Array) -> None:
        self.nodes = nodes
        self.frames = frames
        self._duals = duals
        super().__init__(self.coordinates(steps, slice(-1))[:, None])

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Return the coordinates of tangent vectors at the given nodes."""
        return np.einsum("nda,na->nd", self._duals[nodes], vectors)

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Return the tangent vectors that have these coordinates."""
        return np.einsum("nda,nd->na", self.frames[nodes], coordinates)


def roll_at_once(geometry: Geometry, nodes: Array, steps: Array, bases: Array) -> Rolling:
    """Roll with one batched call of `Geometry.transport`.

    Each node's basis is transported to the next node, and expressed in the basis there.
    The running product of these changes of basis gives the parallel frame.

    Parameters
    ----------
    geometry : Geometry
        The operations.
    nodes : array, shape=[n_nodes, size]
        The points of the path.
    steps : array, shape=[n_nodes - 1, size]
        ``geometry.log(nodes[1:], nodes[:-1])``.
    bases : array, shape=[n_nodes, dim, size]
        Any basis of each tangent space whose rows are orthonormal in the dot product.
    """
    transported = transport_frames(geometry, bases[:-1], nodes[:-1], steps)
    changes = transported @ bases[1:].swapaxes(1, 2)
    coefficients = running_products(orthonormaliser(geometry, bases[0], nodes[0]), changes)
    duals = np.linalg.inv(coefficients).swapaxes(1, 2) @ bases
    return FramedRolling(nodes, steps, coefficients @ bases, duals)


def roll_stepwise(geometry: Geometry, nodes: Array, basis: Array) -> Rolling:
    """Roll by transporting a basis at the first node, shape=[dim, size], node by node.

    Each node is replaced by the end of the geodesic that leads to it. On a quotient, that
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


def transport_frames(
    geometry: Geometry, frames: Array, base: Array, direction: Array
) -> Array:
    """Parallel transport frames, shape=[n, dim, size], in one batched call."""
    _, dim, size = frames.shape
    transported = geometry.transport(
        frames.reshape(-1, size),
        np.repeat(base, dim, axis=0),
        np.repeat(direction, dim, axis=0),
    )
    return transported.reshape(frames.shape)


def gram_matrix(geometry: Geometry, basis: Array, point: Array) -> Array:
    """Return the inner products of all pairs of tangent vectors at one point."""
    count = len(basis)
    base = np.repeat(point[None], count, axis=0)
    rows = [geometry.inner(basis, np.tile(vector, (count, 1)), base) for vector in basis]
    return np.array(rows)


def orthonormaliser(geometry: Geometry, basis: Array, point: Array) -> Array:
    """Return the matrix M for which ``M @ basis`` is orthonormal in the metric.

    M is the inverse square root of the Gram matrix (Löwdin's orthogonalisation). A Gram
    matrix squares the condition number, so an ill-conditioned basis takes several passes.
    """
    matrix = np.eye(len(basis))
    for _ in range(_MAX_ORTHONORMALISATIONS):
        gram = gram_matrix(geometry, matrix @ basis, point)
        values, axes = np.linalg.eigh((gram + gram.T) / 2)
        roots = np.sqrt(np.maximum(values, _EIGENVALUE_FLOOR * values[-1]))
        matrix = axes / roots @ axes.T @ matrix
        if values[0] > _WELL_CONDITIONED * values[-1]:
            break
    return matrix


def running_products(first: Array, factors: Array) -> Array:
    """Return ``first``, ``first @ factors[0]``, ``first @ factors[0] @ factors[1]``, ..."""
    products = np.empty((len(factors) + 1, *first.shape))
    products[0] = first
    cost = first.size * first.shape[-1]
    if len(factors) < _MIN_PAIRED_FACTORS or cost > _MAX_PAIRED_COST:
        for before, factor, after in zip(products, factors, products[1:], strict=False):
            np.matmul(before, factor, out=after)
        return products
    # A parallel prefix scan: multiplying the factors in pairs takes O(log n) numpy calls.
    products[::2] = running_products(first, factors[:-1:2] @ factors[1::2])
    products[1::2] = products[:-1:2] @ factors[::2]
    return products


Carrier = Callable[[Array], None]
"""Transports contiguous coordinates, shape=[count, width], across one segment in place."""


class CarriedRolling(Rolling):
    """A path whose nodes each have coordinates of their own, related by transport.

    A subclass sets ``nodes``, and implements `ahead`, `carriers` and `Rolling.tangent`.
    The other methods are those of `Path`. Their vectors have the shape [n, 1, width], and
    their ``nodes`` are in increasing order.
    """

    @abstractmethod
    def ahead(self, part: slice, reverse: bool) -> Array:
        """Return some of the steps, each in the coordinates of the node that it leaves.

        With ``reverse``, the path is walked from its last node, where ``part`` then starts.
        """

    @abstractmethod
    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield the transport across each segment, forwards or else backwards."""

    @property
    def steps(self) -> Array:  # type: ignore[override]
        """The steps from each node to the next, computed on demand to save memory."""
        return self.ahead(slice(None), reverse=False)

    @property
    def arrivals(self) -> Array:  # type: ignore[override]
        """The same steps, in the coordinates of the nodes at which they end."""
        return -self.ahead(slice(None), reverse=True)[::-1]

    def scan(
        self, recursion: Recursion, offsets: Array, start: Array, read: Array, out: Array
    ) -> Array:
        """Run a Kalman filter node by node, transporting its state along the path."""
        advance = self._filter_loop(recursion.reverse)
        return self._scan_by_node(recursion, offsets, start, read, out, advance)

    def _filter_loop(self, reverse: bool) -> Advance:
        """Return the inner loop of `scan`: update the state, then transport it."""
        carriers = self.carriers(reverse)

        def advance(part: slice, updates: Array, slots: Array) -> None:
            # A node's slot holds the state, and then the node's offset and step.
            next_states = slots[1:, :-2]
            segments = zip(updates, slots, next_states, carriers, strict=False)
            for update, slot, next_state, carry in segments:
                carry(update.dot(slot, next_state))

        return advance

    def to_start(self, vectors: Array, nodes: Array) -> Array:
        """Transport vectors from the given nodes to the first node."""
        return self.project(np.array(vectors, order="C"), nodes, None)

    def from_start(self, vectors: Array, nodes: Array) -> Array:
        """Transport vectors from the first node to the given nodes."""
        if _is_frame_cheaper(vectors):
            return self.spread(vectors, nodes, np.eye(vectors.shape[-1]))
        return self._carry_each(np.array(vectors, order="C"), nodes, reverse=False)

    def project(self, vectors: Array, nodes: Array, fields: Array | None) -> Array:
        """Return the inner products of vectors, which are overwritten, with the fields."""
        if fields is None:
            if not _is_frame_cheaper(vectors):
                return self._carry_each(vectors, nodes, reverse=True)
            fields = np.eye(vectors.shape[-1])
        given = vectors[:, 0]
        products = vectors[:, 0, : len(fields)]
        for here, frame in self._walk(nodes, fields):
            products[here] = given[here].dot(frame.T)
        return np.ascontiguousarray(products)[:, None]

    def spread(self, coefficients: Array, nodes: Array, fields: Array) -> Array:
        """Return linear combinations of the parallel fields at the given nodes."""
        vectors = np.empty((len(coefficients), 1, fields.shape[1]))
        for here, frame in self._walk(nodes, fields):
            coefficients[here, 0].dot(frame, vectors[here, 0])
        return vectors

    def parallel(self, fields: Array, nodes: Array) -> Iterator[Array]:
        """Transport the fields along the path, and yield them at the given nodes."""
        for here, frame in self._walk(nodes, fields):
            for _ in nodes[here]:
                yield frame.copy()

    def _first_beyond(self, nodes: Array) -> list[int]:
        """Return for each node of the path the first position in ``nodes`` beyond it."""
        return np.searchsorted(nodes, np.arange(len(self.nodes)), side="right").tolist()

    def _walk(self, nodes: Array, fields: Array) -> Iterator[tuple[slice, Array]]:
        """Yield for each node of the path its positions in ``nodes``, and the fields there.

        The same array of fields is overwritten at each step.
        """
        start = np.zeros(len(fields), dtype=int)
        tangent_fields = self.tangent(self.vectors(fields, start), start)
        frame = np.array(self.coordinates(tangent_fields, start), order="C")
        del tangent_fields  # A generator would keep it alive throughout the walk.
        bounds = self._first_beyond(nodes)
        yield slice(bounds[0]), frame
        carriers = self.carriers(reverse=False)
        for first, stop, carry in zip(bounds, bounds[1:], carriers, strict=False):
            carry(frame)
            yield slice(first, stop), frame

    def _carry_each(self, vectors: Array, nodes: Array, reverse: bool) -> Array:
        """Transport vectors in place from the first node or, with ``reverse``, to it."""
        batch_size = max(CACHE // vectors.shape[-1], 1)
        moving = vectors[:, 0]
        # The vectors that cross a segment are those whose node lies beyond its start.
        firsts = self._first_beyond(nodes)[:-1]
        if reverse:
            firsts.reverse()
        for first, carry in zip(firsts, self.carriers(reverse), strict=True):
            for start in range(first, len(moving), batch_size):
                carry(moving[start : start + batch_size])
        return vectors


def _is_frame_cheaper(vectors: Array) -> bool:
    """Tell whether to transport a whole frame rather than the vectors themselves.

    A frame crosses every segment, and a vector on average half of them.
    """
    return len(vectors) > 2 * vectors.shape[-1]


def across_seam(geometry: Geometry, rolling: Rolling, flat: Array, reverse: bool) -> Array:
    """Convert coordinates at the last node of a closed path to those at its first.

    The two nodes are the same point, the *seam*, but holonomy has rotated the coordinates.
    With ``reverse``, convert from the first node to the last.
    """
    source = np.full(len(flat), len(rolling.nodes) - 1)
    target = np.zeros(len(flat), dtype=int)
    if reverse:
        source, target = target, source
    vectors = rolling.tangent(rolling.vectors(flat, source), source)
    if not np.array_equal(rolling.nodes[0], rolling.nodes[-1]):
        # On a quotient the nodes are two representatives of that point. The exp at one,
        # followed by the log at the other, maps between their tangent spaces.
        here, there = rolling.nodes[source], rolling.nodes[target]
        lengths = geometry.norm(vectors, here)[:, None]
        step = _SEAM_STEP * geometry.unit
        shrinkage = step / np.where(lengths > 0, lengths, np.inf)
        vectors = geometry.log(geometry.exp(shrinkage * vectors, here), there)
        vectors *= lengths / step
    return rolling.coordinates(vectors, target)
