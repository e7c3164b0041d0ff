"""Rolling on the shape spaces, in time linear in both frames and landmarks.

No frame is carried. Between aligned nodes X and Y, transport adds to a horizontal V only
``X A + Y B``, where A and B are m x m and linear in ``Y.T V``. On the unit sphere it is the
transport along the chord in the size-and-shape space, plus the sphere's own term.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from geomstats_splines._base.backend import to_backend, to_numpy
from geomstats_splines._base.typing import Array
from geomstats_splines._geometry import procrustes
from geomstats_splines._geometry.transport import transport_integrals
from geomstats_splines._unwrapping.geometry import Rolling

if TYPE_CHECKING:
    from geomstats_splines._manifolds.shapes.geometry import ShapeGeometry

_SEGMENTS_AT_ONCE = 1024
_VALUES_AT_ONCE = 2**16
"""Work is done in pieces that fit the processor's cache."""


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


class ShapeRolling(Rolling):
    """A horizontal path. The coordinates of a vector are its own entries."""

    def __init__(self, geometry: "ShapeGeometry", nodes: Array) -> None:
        self._geometry, self.nodes = geometry, nodes
        grams, cross = geometry.cross(nodes, nodes), geometry.cross(nodes[:-1], nodes[1:])
        pieces = [
            slice(start, start + _SEGMENTS_AT_ONCE)
            for start in range(0, len(cross), _SEGMENTS_AT_ONCE)
        ]
        self._maps = np.concatenate(
            [_chord_maps(grams[:-1][p], grams[1:][p], cross[p]) for p in pieces], axis=1
        )
        # Row j is a view of nodes j and j + 1 together.
        pairs = np.lib.stride_tricks.sliding_window_view(nodes, 2, axis=0).swapaxes(1, 2)
        self._pairs = pairs.reshape(len(cross), 2 * geometry.m, geometry.k)
        cos, stretch, self._radial = np.ones(len(cross)), 1.0, np.zeros(len(cross))
        if geometry.unit_size:
            cos = np.minimum(np.einsum("nii->n", cross), 1.0)
            stretch, self._radial = 1 / np.sinc(np.arccos(cos) / np.pi), 1 / (1 + cos)
        mix = np.empty((len(cross), 2, 2))
        mix[:, 0, 0], mix[:, 0, 1] = -stretch * cos, stretch
        mix[:, 1, 0], mix[:, 1, 1] = -stretch, stretch * cos
        both = mix @ pairs
        self.steps, self.arrivals = both[:, :1], both[:, 1:]

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project ambient vectors on the horizontal spaces at the given nodes."""
        return self._geometry.horizontal(vectors, self.nodes[nodes])

    def _segments(self, reverse: bool) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each segment's target, its map to A and B, and its two nodes."""
        m = self._geometry.m
        skew = to_numpy(procrustes.skew_basis(m)).reshape(-1, m * m)
        trace = np.outer(np.eye(m), np.eye(m))
        order = slice(None, None, -1 if reverse else 1)
        maps, radial = self._maps[int(reverse), order], self._radial[order]
        pairs = self._pairs[order]
        targets = (pairs[:, :m] if reverse else pairs[:, m:]).swapaxes(1, 2)
        size = max(_VALUES_AT_ONCE // m**4, 1)
        for start in range(0, len(maps), size):
            piece = slice(start, start + size)
            kernels = -skew.T @ maps[piece].swapaxes(2, 3) @ skew
            kernels -= radial[piece, None, None, None] * trace
            kernels = kernels.reshape(-1, 2, m * m, m, m).transpose(0, 2, 3, 1, 4)
            kernels = kernels.reshape(-1, m * m, 2 * m * m)
            yield from zip(targets[piece], kernels, pairs[piece], strict=True)

    def _carry(self, vectors: Array, segment: tuple[Array, Array, Array]) -> None:
        """Transport contiguous vectors across a segment, in place."""
        target, kernel, pair = segment
        rows = vectors.reshape(-1, len(target))
        products = rows.dot(target).reshape(-1, len(kernel))
        rows += products.dot(kernel).reshape(len(rows), len(pair)).dot(pair)

    def scan(
        self, system: Array, read: Array, offsets: Array, reverse: bool, out: Array
    ) -> None:
        """Run the recursions node by node, carrying their states along the path."""
        ahead = self.arrivals[::-1] if reverse else self.steps
        if reverse:
            system, read, offsets, out = system[::-1], read[::-1], offsets[::-1], out[::-1]
        batch, width = system.shape[1], offsets.shape[-1]
        rows = 2 * batch
        size = min(max(_VALUES_AT_ONCE // ((rows + 2) * width), 1), len(ahead))
        states = np.zeros((size + 1, rows + 2, width))
        mixes = np.zeros((size, batch, 2, batch + 1, 2))
        each, segments = np.arange(batch), self._segments(reverse)
        flat_mixes = mixes.reshape(size, rows, rows + 2)
        slots = list(zip(flat_mixes, states, states[1:, :rows], strict=False))
        for start in range(0, len(ahead), size):
            count = min(size, len(ahead) - start)
            here, there = slice(start, start + count), slice(start + 1, start + count + 1)
            mixes[:count, each, :, each] = system[here, :, :, :2].swapaxes(0, 1)
            mixes[:count, :, :, -1] = system[here, :, :, 2:] * (1, -1 if reverse else 1)
            states[:count, -2:-1], states[:count, -1:] = offsets[here], ahead[here]
            for (mix, state, following), segment in zip(
                slots[:count], segments, strict=False
            ):
                self._carry(mix.dot(state, following), segment)
            reached = states[1 : count + 1, :rows]
            out[there] += read[there] @ reached.reshape(count, batch, 2, width)
            states[0, :rows] = reached[-1]

    def to_start(self, vectors: Array, nodes: Array) -> Array:
        """Transport vectors at the given nodes, in increasing order, to the first."""
        return self._sweep(vectors, nodes, reverse=True)

    def from_start(self, vectors: Array, nodes: Array) -> Array:
        """Transport vectors from the first node to the given ones, in increasing order."""
        return self._sweep(vectors, nodes, reverse=False)

    def _sweep(self, vectors: Array, nodes: Array, reverse: bool) -> Array:
        """Carry the vectors themselves or a whole frame, whichever is smaller."""
        width = vectors.shape[-1]
        moved = np.array(vectors, order="C").reshape(len(vectors), width)
        beyond = np.searchsorted(nodes, np.arange(len(self.nodes)), side="right")
        if len(moved) <= 2 * width:
            firsts = beyond[-2::-1] if reverse else beyond[:-1]
            for first, segment in zip(firsts, self._segments(reverse), strict=True):
                self._carry(moved[first:], segment)
        else:
            normals = self._geometry.normals(self.nodes[:1])[0]
            frame = np.eye(width) - normals.T @ normals
            for first, last, segment in zip(
                beyond[:-1], beyond[1:], self._segments(False), strict=True
            ):
                self._carry(frame, segment)
                moved[first:last] = moved[first:last] @ (frame.T if reverse else frame)
        return moved.reshape(vectors.shape)
