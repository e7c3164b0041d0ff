"""What spheres and hyperboloids share: transport changes a vector within one plane only.

In few dimensions those changes are composed into frames. In many, a frame would cost the
dimension squared, so the smoother's few vectors are carried along the path instead.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from itertools import repeat

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.matrices import transposed
from geomstats_splines._manifolds.symmetric import Frames, SymmetricGeometry, composed
from geomstats_splines._unwrapping.carried import CarriedRolling, Carrier
from geomstats_splines._unwrapping.rolling import Rolling
from geomstats_splines._unwrapping.rowwise import rowwise

_MOST_FRAMED = 24
"""The dimension up to which frames are faster."""


class ConstantCurvature(SymmetricGeometry):
    """A space of dimension ``dim`` among the vectors of ``dim + 1`` numbers.

    At each point, *local* coordinates are orthonormal but not parallel.
    """

    def __init__(self, dim: int) -> None:
        self.dim, self.shape = dim, (dim + 1,)
        self.has_frames = dim <= _MOST_FRAMED
        self.values_per_node = (dim + 1) * (dim + 1 if self.has_frames else 2)

    @abstractmethod
    def local(self, vectors: Array, base: Array) -> Array:
        """Return the local coordinates of tangent vectors."""

    @abstractmethod
    def from_local(self, coordinates: Array, base: Array) -> Array:
        """Undo `local`."""

    @abstractmethod
    def local_axes(self, points: Array) -> Array:
        """Return orthonormal bases of the tangent spaces, as rows of local coordinates."""

    @abstractmethod
    def tangent(self, vectors: Array, base: Array) -> Array:
        """Project vectors on the tangent spaces."""

    @abstractmethod
    def links(self, starts: Array, steps: Array, ends: Array) -> tuple[Array, Array]:
        """Return P and M: transport maps local coordinates v to ``v + v P.T M P``.

        That map is orthogonal, so transposing M gives the way back.
        """

    @rowwise
    def segments(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        """Return the local coordinates of the steps, and their `links`."""
        steps = self.log(ends, starts)
        return self.local(steps, starts), *self.links(starts, steps, ends)

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the nodes, and parallel bases in their local coordinates."""
        steps, planes, mixes = self.segments(nodes[:-copies], nodes[copies:])
        links = np.eye(planes.shape[2]) + transposed(planes) @ (mixes @ planes)
        axes = composed(links, copies, self.local_axes(nodes[:copies]))
        return np.einsum("nda,na->nd", axes[:-copies], steps), (nodes, axes)

    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the components along the parallel bases."""
        nodes, axes = frames
        return np.einsum("nda,na->nd", axes, self.local(vectors, nodes))

    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Undo `coordinates`."""
        nodes, axes = frames
        return self.from_local(np.einsum("nda,nd->na", axes, coordinates), nodes)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll with frames or, in many dimensions, without."""
        return super().roll(nodes, anchor) if self.has_frames else _Carried(self, nodes)


def across(vectors: Array, planes: Array, mixes: Array) -> Array:
    """Transport local coordinates by `ConstantCurvature.links`."""
    shares = np.einsum("nr,nrs->ns", np.einsum("na,nra->nr", vectors, planes), mixes)
    return vectors + np.einsum("ns,nsa->na", shares, planes)


def _carry(probes: Array, pushes: Array, vectors: Array) -> None:
    vectors += vectors.dot(probes).dot(pushes)


class _Carried(CarriedRolling):
    def __init__(self, geometry: ConstantCurvature, nodes: Array) -> None:
        self._geometry, self.nodes = geometry, nodes
        self._steps, self._planes, self._mixes = geometry.segments(nodes[:-1], nodes[1:])

    def ahead(self, part: slice, reverse: bool) -> Array:
        if not reverse:
            return self._steps[part, None]
        segments = self._steps, self._planes, self._mixes
        return -across(*(each[::-1][part] for each in segments))[:, None]

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        return self._geometry.local(vectors, self.nodes[nodes])

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        return self._geometry.from_local(coordinates, self.nodes[nodes])

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        return self._geometry.tangent(vectors, self.nodes[nodes])

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        planes, mixes = self._planes, self._mixes
        if reverse:
            planes, mixes = planes[::-1], transposed(mixes[::-1])
        for part in chunks(len(planes), planes[0].size):
            pushes = np.einsum("nrs,nsa->nra", mixes[part], planes[part])
            yield from map(partial, repeat(_carry), transposed(planes[part]), pushes)
