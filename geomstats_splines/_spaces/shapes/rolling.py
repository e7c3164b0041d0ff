"""Rolling on the shape spaces, in time linear in both frames and landmarks.

No frame is transported. Between aligned nodes X and Y, parallel transport changes a
horizontal vector V to

    V + X A + Y B,

where A and B are m x m matrices that are linear in ``Y.T V``. This follows from the
differential equation of Kim, Dryden, Le and Severn (2021), which `_geometry.transport`
solves. For size-and-shape, A and B are skew, with r = m (m - 1) / 2 free entries. For
shapes of size 1 they are the same, along the chord from X to Y, plus the sphere's own term
``-<Y, V> I / (1 + <X, Y>)``.

The *kernel* of a segment is the matrix of the linear map from ``Y.T V`` to A and B. So a
transport is three small matrix products, whatever the number of landmarks.
"""

from collections.abc import Iterator
from functools import cache, partial
from itertools import repeat

import numpy as np

from geomstats_splines._base.arrays import chunks, to_backend, to_numpy
from geomstats_splines._base.typing import Array
from geomstats_splines._geometry import procrustes
from geomstats_splines._geometry.transport import transport_integrals
from geomstats_splines._smoothing.series import Advance
from geomstats_splines._spaces.rolling import CarriedRolling, Carrier
from geomstats_splines._spaces.shapes.configurations import Configurations, angle_over_sine

# These constants affect only speed and memory.

_VALUES_PER_SEGMENT = 32
"""About how many numbers `_skew_maps` holds for each segment, for the size of a chunk."""

_SEGMENTS_PER_BLOCK = 10
"""The segments that a large batch of vectors crosses in one update."""

_VALUES_AT_ONCE = 2**20
"""The most numbers in a temporary array of that update: 8 MB."""


def _skew_maps(first: Array, second: Array, cross: Array) -> Array:
    """Return the r x r maps from the skew part of ``Y.T V`` to the entries of -A and -B.

    The arguments are ``X.T X``, ``Y.T Y`` and ``X.T Y``. The result has the shape
    [2, 2, r, r, n]: forwards and backwards, and then A and B. Backwards, the maps act on
    the skew part of ``X.T V``.
    """
    # The chord is X + t U = (1 - t) X + t Y.
    x_with_u = cross - first
    u_with_u = second - cross - x_with_u
    inertias = procrustes.inertia(to_backend(np.array([first, x_with_u, u_with_u])))
    inverse = procrustes.invert_inertia(inertias[0])
    lengths = to_backend(np.ones(len(cross)))
    integrals = transport_integrals(inertias, lengths, unit_size=False, inverse=inverse)
    total, forward_b = to_numpy(integrals)
    forward_a = total - forward_b

    # Transport is an isometry. So the way back is its adjoint, followed by the projection
    # on the horizontal space at X.
    inverse = to_numpy(inverse)
    backward_b = forward_a.swapaxes(0, 1)
    coupling = np.einsum("ijn,jkn->ikn", to_numpy(inertias[1]), backward_b)
    backward_a = inverse - np.einsum("ijn,jkn->ikn", inverse, coupling) - backward_b
    return np.array([[forward_a, forward_b], [backward_a, backward_b]])


@cache
def _kernel_pattern(m: int) -> tuple[Array, Array]:
    """Return the indices and signs that expand a segment's coefficients to its kernel.

    The coefficients are the entries of the two `_skew_maps`, and then the sphere's term.
    Each entry of the kernel, shape=[m * m, 2 * m * m], is one of them times 1, -1 or 0. To
    find which, the kernel is computed here from the coefficients 1, 2, 3, ...
    """
    skew_basis = to_numpy(procrustes.skew_basis(m)).reshape(-1, m * m)
    rank = len(skew_basis)
    labels = 1.0 + np.arange(2 * rank**2).reshape(2, rank, rank)
    rotational = skew_basis.T @ labels.swapaxes(1, 2) @ skew_basis
    spherical = (labels.size + 1) * np.outer(np.eye(m), np.eye(m))
    kernel = -(rotational + spherical).reshape(2, m * m, m, m)
    # From [A or B, entry of the product, row, column] to [entry, row, A or B, column].
    kernel = kernel.transpose(1, 2, 0, 3).reshape(m * m, -1)
    return np.maximum(np.abs(kernel).astype(int) - 1, 0), np.sign(kernel)


def _carry(target: Array, kernel: Array, pair: Array, vectors: Array) -> None:
    """Add ``X A + Y B`` to each vector, in place.

    ``target`` is the k x m node at which they arrive. ``pair`` stacks ``X.T`` on ``Y.T``.
    """
    rows = vectors.reshape(-1, len(target))
    products = rows.dot(target).reshape(-1, len(kernel))
    rows += products.dot(kernel).reshape(len(rows), len(pair)).dot(pair)


class ShapeRolling(CarriedRolling):
    """A horizontal path through aligned nodes. A vector's coordinates are its entries."""

    def __init__(self, shapes: Configurations, nodes: Array) -> None:
        self._shapes = shapes
        self.nodes = nodes
        n_segments = len(nodes) - 1
        grams = shapes.cross(nodes, nodes)
        cross = shapes.cross(nodes[:-1], nodes[1:])

        rank = shapes.m * (shapes.m - 1) // 2
        self._coefficients = np.zeros((2, n_segments, 2 * rank**2 + 1))
        """For each direction and segment, the `_skew_maps` and then the sphere's term."""
        for part in chunks(n_segments, _VALUES_PER_SEGMENT):
            maps = _skew_maps(grams[:-1][part], grams[1:][part], cross[part])
            maps = maps.reshape(2, 2 * rank**2, -1)
            self._coefficients[:, part, :-1] = maps.swapaxes(1, 2)

        row_stride, entry_stride = nodes.strides
        self._pairs = np.ndarray(
            (n_segments, 2, nodes.shape[1]),
            buffer=nodes,
            strides=(row_stride, row_stride, entry_stride),
        )
        """The nodes X and Y of each segment, as an overlapping view of ``nodes``."""

        self._step_weights = np.empty((n_segments, 1, 2))
        """The weights on X and Y that give the logarithm of Y at X."""
        self._step_weights[:] = -1.0, 1.0
        if shapes.unit_size:
            cosines = np.minimum(np.einsum("nii->n", cross), 1.0)
            self._coefficients[..., -1] = 1 / (1 + cosines)
            self._step_weights[:, 0, 0] = -cosines
            self._step_weights *= angle_over_sine(cosines)[:, None, None]

    def ahead(self, part: slice, reverse: bool) -> Array:
        """Return some of the steps, each as a vector at the node that it leaves."""
        weights, pairs = self._step_weights, self._pairs
        if reverse:
            weights, pairs = weights[::-1, :, ::-1], pairs[::-1]
        return np.ascontiguousarray(weights[part]) @ pairs[part]

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project ambient vectors on the horizontal spaces at the given nodes."""
        return self._shapes.horizontal(vectors, self.nodes[nodes])

    def _kernels(self, part: slice, reverse: bool) -> Array:
        """Return the kernels of some segments, shape=[n, m * m, 2 * m * m]."""
        indices, signs = _kernel_pattern(self._shapes.m)
        coefficients = self._coefficients[1, ::-1] if reverse else self._coefficients[0]
        return coefficients[part].take(indices, axis=1) * signs

    def _segments(self, part: slice, reverse: bool) -> tuple[Array, Array, Array]:
        """Return the targets, kernels and pairs of some segments, for `_carry`."""
        m = self._shapes.m
        pairs = self._pairs[::-1][part] if reverse else self._pairs[part]
        pairs = pairs.reshape(len(pairs), 2 * m, -1)
        targets = pairs[:, :m] if reverse else pairs[:, m:]
        return targets.swapaxes(1, 2), self._kernels(part, reverse), pairs

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield the transport across each segment, forwards or else backwards."""
        for part in chunks(self.n_steps, self._shapes.m**4):
            yield from map(partial, repeat(_carry), *self._segments(part, reverse))

    def _carry_each(self, vectors: Array, nodes: Array, reverse: bool) -> Array:
        """Transport many vectors in place, across a block of segments at a time.

        A whole block adds only a linear combination of its nodes. The weights of that
        combination are found from inner products, so a vector is read and written once.
        """
        m, k = self._shapes.m, self._shapes.k
        firsts = self._first_beyond(nodes)
        all_segments = range(self.n_steps)[::-1] if reverse else range(self.n_steps)
        for part in chunks(self.n_steps, 1, _SEGMENTS_PER_BLOCK):
            segments = all_segments[part]
            low, high = min(segments), max(segments)
            # Each node, and each vector, is m rows of k numbers.
            node_rows = self.nodes[low : high + 2].reshape(-1, k)
            vector_rows = vectors[firsts[low] :, 0].reshape(-1, k)
            gram = node_rows @ node_rows.T
            products = vector_rows @ node_rows.T
            weights = np.zeros(products.shape)
            for segment, kernel in zip(segments, self._kernels(part, reverse), strict=True):
                crossing = slice(m * (firsts[segment] - firsts[low]), None)
                start = m * (segment - low)
                pair = slice(start, start + 2 * m)
                target_start = start if reverse else start + m
                target = slice(target_start, target_start + m)
                # The products with the target, of the vectors as transported so far.
                current = products[crossing, target] + weights[crossing] @ gram[:, target]
                terms = current.reshape(-1, m * m) @ kernel
                weights[crossing, pair] += terms.reshape(-1, 2 * m)
            for rows in chunks(len(vector_rows), k, _VALUES_AT_ONCE):
                vector_rows[rows] += weights[rows] @ node_rows
        return vectors

    def _filter_loop(self, reverse: bool) -> Advance:
        """Return the inner loop of the Kalman filter, with `_carry` written out in it.

        This loop takes most of the time of a fit, so its buffers are made beforehand.
        """
        m, k = self._shapes.m, self._shapes.k

        def advance(part: slice, updates: Array, slots: Array) -> None:
            n_vectors = updates.shape[1]
            states = slots[1:, :-2]
            state_rows = states.reshape(-1, n_vectors * m, k)
            products = np.empty((n_vectors * m, m))
            terms = np.empty((n_vectors * m, 2 * m))
            flat_products = products.reshape(n_vectors, -1)
            flat_terms = terms.reshape(n_vectors, -1)
            targets, kernels, pairs = self._segments(part, reverse)
            for update, slot, state, rows, target, kernel, pair in zip(
                updates, slots, states, state_rows, targets, kernels, pairs, strict=False
            ):
                # The second argument of each dot is the array that receives the result.
                update.dot(slot, state)
                rows.dot(target, products)
                flat_products.dot(kernel, flat_terms)
                rows += terms.dot(pair)

        return advance
