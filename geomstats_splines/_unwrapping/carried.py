"""Rolling without a frame, for spaces on which transport changes a vector cheaply."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from geomstats_splines._base.pieces import pieces
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import Recursion
from geomstats_splines._unwrapping.rolling import Rolling

Carrier = Callable[[Array], None]
"""Transports contiguous vectors, shape=[count, size], across one segment in place."""


class CarriedRolling(Rolling):
    """A path that carries vectors from node to node. Their coordinates are their entries.

    A subclass gives ``nodes``, ``steps``, ``arrivals``, `tangent` and `carriers`.
    """

    @abstractmethod
    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield the transport across each segment, from the first or from the last."""

    def scan(
        self, recursion: Recursion, offsets: Array, start: Array, read: Array, out: Array
    ) -> Array:
        """Run one recursion node by node, carrying its state along the path."""
        order, _, width = start.shape
        parts = list(pieces(len(offsets) - 1, (order + 2) * width))
        # A node's slot holds its state, its offset and the step ahead.
        slots = np.empty((parts[0].stop + 1, order + 2, width))
        mixes = np.zeros((parts[0].stop, order, order + 2))
        slots[0, :order], mixes[:, 0, -1] = start[:, 0], -1.0
        views = list(zip(mixes, slots, slots[1:, :order], strict=False))
        carriers = self.carriers(recursion.reverse)
        read, out = read[..., 0].transpose(2, 0, 1), out[:, :, 0].swapaxes(0, 1)
        out[0] += read[0] @ start[:, 0]
        systems = recursion.system(slice(len(offsets) - 1))[..., 0].transpose(2, 0, 1)
        for part in parts:
            count, reached = part.stop - part.start, slice(part.start + 1, part.stop + 1)
            mixes[:count, :, :-1] = systems[part]
            slots[:count, -2:-1] = offsets[part]
            slots[:count, -1:] = self.ahead(part, recursion.reverse)
            for (mix, slot, following), carry in zip(views[:count], carriers, strict=False):
                carry(mix.dot(slot, following))
            out[reached] += read[reached] @ slots[1 : count + 1, :order]
            slots[0, :order] = slots[count, :order]
        return slots[0, :order, None].copy()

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
            for first, carry in zip(firsts, self.carriers(reverse), strict=True):
                if first < len(moved):
                    carry(moved[first:])
        else:
            frame = np.ascontiguousarray(self.tangent(np.eye(width), np.zeros(width, int)))
            for first, last, carry in zip(
                beyond[:-1], beyond[1:], self.carriers(False), strict=True
            ):
                carry(frame)
                moved[first:last] = moved[first:last] @ (frame.T if reverse else frame)
        return moved.reshape(vectors.shape)
