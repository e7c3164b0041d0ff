"""Rolling on the shape spaces, in time linear in both frames and landmarks.

No frame is carried. Between aligned nodes X and Y, transport adds to a horizontal V only
``X A + Y B``, where A and B are m x m and linear in ``Y.T V``. On the unit sphere it is the
transport along the chord in the size-and-shape space, plus the sphere's own term.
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
from geomstats_splines._spaces.shapes.configurations import Configurations, arc_over_sine

_STRETCH, _AT_ONCE = 10, 2**20
"""The segments that many vectors cross together, and the numbers in one of the products."""


def _chord_maps(first: Array, second: Array, cross: Array) -> Array:
    """Return the maps to A and B, shape=[direction, node, r, r, n], from Gram matrices."""
    mixed = cross - first
    inertias = procrustes.inertia(
        to_backend(np.array([first, mixed, second - cross - mixed]))
    )
    inverse = procrustes.invert_inertia(inertias[0])
    integrals = transport_integrals(
        inertias, to_backend(np.ones(len(cross))), False, inverse
    )
    whole, on_second = to_numpy(integrals)
    on_first = whole - on_second
    # Transport is an isometry, so the way back is its adjoint, projected at the first node.
    back, inverse = on_first.swapaxes(0, 1), to_numpy(inverse)
    seen = np.einsum("ijn,jkn->ikn", to_numpy(inertias[1]), back)
    projection = inverse - np.einsum("ijn,jkn->ikn", inverse, seen) - back
    return np.array([[on_first, on_second], [projection, back]])


@cache
def _kernel_pattern(m: int) -> tuple[Array, Array]:
    """Return how a segment's maps make its kernel, which takes ``V Y.T`` to A beside B.

    Each entry is a signed entry of the maps or, where two traces meet, the sphere's term.
    """
    skew = to_numpy(procrustes.skew_basis(m)).reshape(-1, m * m)
    numbered = 1.0 + np.arange(2 * len(skew) ** 2).reshape(2, len(skew), len(skew))
    rotational = skew.T @ numbered.swapaxes(1, 2) @ skew
    spherical = (numbered.size + 1) * np.outer(np.eye(m), np.eye(m))
    # From [node, entry of V Y.T, row, column] to [entry of V Y.T, row, node, column].
    signed = -(rotational + spherical).reshape(2, m * m, m, m).transpose(1, 2, 0, 3)
    signed = signed.reshape(m * m, -1)
    return np.maximum(np.abs(signed).astype(int) - 1, 0), np.sign(signed)


def _carry(target: Array, kernel: Array, pair: Array, vectors: Array) -> None:
    """Add ``X A + Y B`` to each vector, where ``pair`` holds X and Y."""
    rows = vectors.reshape(-1, len(target))
    products = rows.dot(target).reshape(-1, len(kernel))
    rows += products.dot(kernel).reshape(len(rows), len(pair)).dot(pair)


class ShapeRolling(CarriedRolling):
    """A horizontal path through aligned nodes."""

    def __init__(self, shapes: Configurations, nodes: Array) -> None:
        self._shapes, self.nodes = shapes, nodes
        grams, cross = shapes.cross(nodes, nodes), shapes.cross(nodes[:-1], nodes[1:])
        rank = shapes.m * (shapes.m - 1) // 2
        self._maps = np.zeros((2, len(cross), 2 * rank**2 + 1))
        """For each direction and segment, the entries of its maps and the sphere's term."""
        for part in chunks(len(cross), 32):
            maps = _chord_maps(grams[:-1][part], grams[1:][part], cross[part])
            self._maps[:, part, :-1] = maps.reshape(2, 2 * rank**2, -1).swapaxes(1, 2)
        # Row j is a view of nodes j and j + 1 together.
        shape, (row, entry) = (len(cross), 2, nodes.shape[1]), nodes.strides
        self._pairs = np.ndarray(shape, float, nodes, strides=(row, row, entry))
        mixes = np.empty((len(cross), 1, 2))
        mixes[:] = -1.0, 1.0
        if shapes.unit_size:
            cos = np.minimum(np.einsum("nii->n", cross), 1.0)
            self._maps[..., -1], mixes[:, 0, 0] = 1 / (1 + cos), -cos
            mixes *= arc_over_sine(cos)[:, None, None]
        self._to_second = mixes
        """The step from the first node of each pair, as a mix of the two."""

    def ahead(self, part: slice, reverse: bool) -> Array:
        """Return some of the steps of a run, each at the node that it leaves."""
        way = -1 if reverse else 1
        mixes = np.ascontiguousarray(self._to_second[::way, :, ::way][part])
        return mixes @ self._pairs[::way][part]

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project ambient vectors on the horizontal spaces at the given nodes."""
        return self._shapes.horizontal(vectors, self.nodes[nodes])

    def _kernels(self, part: slice, reverse: bool) -> Array:
        """Return the kernels of some segments of a run, shape=[n, m * m, 2 * m * m]."""
        sources, signs = _kernel_pattern(self._shapes.m)
        maps = self._maps[1, ::-1] if reverse else self._maps[0]
        return maps[part].take(sources, axis=1) * signs

    def _segments(self, part: slice, reverse: bool) -> tuple[Array, Array, Array]:
        """Return the targets, kernels and pairs of nodes of some segments of a run."""
        m, pairs = self._shapes.m, self._pairs[:: -1 if reverse else 1][part]
        pairs = pairs.reshape(len(pairs), 2 * m, -1)
        targets = (pairs[:, :m] if reverse else pairs[:, m:]).swapaxes(1, 2)
        return targets, self._kernels(part, reverse), pairs

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield the transport across each segment."""
        for part in chunks(self.n_steps, self._shapes.m**4):
            yield from map(partial, repeat(_carry), *self._segments(part, reverse))

    def _carry_each(self, vectors: Array, nodes: Array, reverse: bool) -> Array:
        """Cross a stretch of segments at once, which adds only a mix of its nodes."""
        m, k, count = self._shapes.m, self._shapes.k, self.n_steps
        way, firsts = -1 if reverse else 1, self._beyond(nodes)
        for part in chunks(count, 1, _STRETCH):
            segments = range(count)[::way][part]
            low, high = sorted([segments[0], segments[-1]])
            basis = self.nodes[low : high + 2].reshape(-1, k)
            rows = vectors[firsts[low] :, 0].reshape(-1, k)
            gram, products = basis @ basis.T, rows @ basis.T
            shares = np.zeros(products.shape)
            for segment, kernel in zip(segments, self._kernels(part, reverse), strict=True):
                moving, left = m * (firsts[segment] - firsts[low]), m * (segment - low)
                target = slice(left, left + m) if reverse else slice(left + m, left + 2 * m)
                seen = products[moving:, target] + shares[moving:] @ gram[:, target]
                terms = seen.reshape(-1, m * m) @ kernel
                shares[moving:, left : left + 2 * m] += terms.reshape(-1, 2 * m)
            for some in chunks(len(rows), k, _AT_ONCE):
                rows[some] += shares[some] @ basis
        return vectors

    def _advancer(self, reverse: bool) -> Advance:
        """Do as the carriers would, with every view and buffer made beforehand."""
        m, k = self._shapes.m, self._shapes.k

        def advance(part: slice, mixes: Array, slots: Array) -> None:
            states, order = slots[1:, :-2], mixes.shape[1]
            products, terms = np.empty((order * m, m)), np.empty((order * m, 2 * m))
            flat_products, flat_terms = (
                products.reshape(order, -1),
                terms.reshape(order, -1),
            )
            segments = self._segments(part, reverse)
            for mix, slot, state, rows, target, kernel, pair in zip(
                mixes,
                slots,
                states,
                states.reshape(-1, order * m, k),
                *segments,
                strict=False,
            ):
                mix.dot(slot, state)
                rows.dot(target, products)
                flat_products.dot(kernel, flat_terms)
                rows += terms.dot(pair)

        return advance
