"""Rolling on the shape spaces, in time linear in both frames and landmarks.

No frame is carried. Between aligned nodes X and Y, transport adds to a horizontal V only
``X A + Y B``, where A and B are m x m and linear in ``Y.T V``. On the unit sphere it is the
transport along the chord in the size-and-shape space, plus the sphere's own term.
"""

from collections.abc import Iterator
from functools import partial
from itertools import repeat

import numpy as np

from geomstats_splines._base.backend import to_backend, to_numpy
from geomstats_splines._base.pieces import pieces
from geomstats_splines._base.typing import Array
from geomstats_splines._geometry import procrustes
from geomstats_splines._geometry.transport import transport_integrals
from geomstats_splines._manifolds.shapes.layout import Layout
from geomstats_splines._unwrapping.carried import CarriedRolling, Carrier


def _chord_maps(first: Array, second: Array, cross: Array) -> Array:
    """Return the maps to A and B, shape=[direction, n, node, r, r], from Gram matrices."""
    grams = np.stack([first, cross - first, first + second - 2 * cross])
    inertias = procrustes.inertia(to_backend(grams))
    length = to_backend(np.ones((len(cross), 1, 1)))
    whole, on_second = map(to_numpy, transport_integrals(inertias, length, unit_size=False))
    # Transport is an isometry, so the way back is its adjoint, projected at the first node.
    on_first = whole - on_second
    back = on_first.swapaxes(1, 2)
    own, mixed, _ = to_numpy(inertias)
    projection = np.linalg.solve(own, np.eye(own.shape[1]) - mixed @ back) - back
    return np.array([[on_first, on_second], [projection, back]]).swapaxes(1, 2)


def _carry(target: Array, kernel: Array, pair: Array, vectors: Array) -> None:
    """Add ``X A + Y B`` to each vector, where ``pair`` holds X and Y."""
    rows = vectors.reshape(-1, len(target))
    products = rows.dot(target).reshape(-1, len(kernel))
    rows += products.dot(kernel).reshape(len(rows), len(pair)).dot(pair)


class ShapeRolling(CarriedRolling):
    """A horizontal path through aligned nodes."""

    def __init__(self, layout: Layout, nodes: Array) -> None:
        self._layout, self.nodes = layout, nodes
        grams, cross = layout.cross(nodes, nodes), layout.cross(nodes[:-1], nodes[1:])
        self._maps = np.concatenate(
            [
                _chord_maps(grams[:-1][part], grams[1:][part], cross[part])
                for part in pieces(len(cross), 64)
            ],
            axis=1,
        )
        # Row j is a view of nodes j and j + 1 together.
        self._pairs = np.lib.stride_tricks.sliding_window_view(nodes, 2, axis=0).swapaxes(
            1, 2
        )
        cos, stretch = np.ones((2, len(cross)))
        self._radial = np.zeros(len(cross))
        if layout.unit_size:
            cos = np.minimum(np.einsum("nii->n", cross), 1.0)
            stretch, self._radial = 1 / np.sinc(np.arccos(cos) / np.pi), 1 / (1 + cos)
        self._to_second = np.stack([-stretch * cos, stretch], axis=1)[:, None]
        """The step from the first node of each pair, as a mix of the two."""

    @property
    def steps(self) -> Array:  # type: ignore[override]
        """From each node to the next; they are cheaper to make than to keep."""
        return self.ahead(slice(None), False)

    @property
    def arrivals(self) -> Array:  # type: ignore[override]
        """The same steps, as vectors at the nodes where they end."""
        return -self.ahead(slice(None), True)[::-1]

    def ahead(self, part: slice, reverse: bool) -> Array:
        """Return some of the steps of a run, each at the node that it leaves."""
        way = -1 if reverse else 1
        mixes = np.ascontiguousarray(self._to_second[::way, :, ::way][part])
        return mixes @ self._pairs[::way][part]

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project ambient vectors on the horizontal spaces at the given nodes."""
        return self._layout.horizontal(vectors, self.nodes[nodes])

    def _kernels(self, maps: Array, radial: Array) -> Array:
        """Return the maps from ``V Y.T`` to A and B side by side, all flattened."""
        m = self._layout.m
        skew = to_numpy(procrustes.skew_basis(m)).reshape(-1, m * m)
        rotational = -skew.T @ maps.swapaxes(2, 3) @ skew
        spherical = radial[:, None, None, None] * np.outer(np.eye(m), np.eye(m))
        by_node = (rotational - spherical).reshape(-1, 2, m * m, m, m)
        return by_node.transpose(0, 2, 3, 1, 4).reshape(-1, m * m, 2 * m * m)

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield the transport across each segment."""
        m, way = self._layout.m, -1 if reverse else 1
        maps, radial = self._maps[int(reverse), ::way], self._radial[::way]
        pairs = self._pairs.reshape(len(maps), 2 * m, -1)[::way]
        targets = (pairs[:, :m] if reverse else pairs[:, m:]).swapaxes(1, 2)
        for part in pieces(len(maps), m**4):
            kernels = self._kernels(maps[part], radial[part])
            yield from map(partial, repeat(_carry), targets[part], kernels, pairs[part])
