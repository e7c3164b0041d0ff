"""What spheres and hyperboloids share: transport changes a vector within one plane only.

In few dimensions those changes are composed into frames. In many, a frame would cost the
dimension squared, so the smoother's few vectors are carried along the path instead.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.matrices import transposed
from geomstats_splines._manifolds.rowwise import rowwise
from geomstats_splines._manifolds.symmetric import Frames, SymmetricGeometry, composed
from geomstats_splines._unwrapping.carried import CarriedRolling, Carrier
from geomstats_splines._unwrapping.rolling import Rolling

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
        """Return P and Q, such that transport maps local coordinates v to ``v + v P.T Q``.

        That map is orthogonal, so exchanging P and Q gives the way back.
        """

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the nodes, and parallel bases in their local coordinates."""
        starts, ends = nodes[:-copies], nodes[copies:]
        steps = self.log(ends, starts)
        probes, pushes = self.links(starts, steps, ends)
        links = np.eye(probes.shape[2]) + transposed(probes) @ pushes
        axes = composed(links, copies, self.local_axes(nodes[:copies]))
        return self.coordinates(steps, (starts, axes[:-copies])), (nodes, axes)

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


@rowwise
def _across(vectors: Array, probes: Array, pushes: Array) -> Array:
    return vectors + np.einsum("nvr,nra->nva", vectors @ transposed(probes), pushes)


def _carry(probes: Array, pushes: Array, vectors: Array) -> None:
    vectors += vectors.dot(probes).dot(pushes)


class _Carried(CarriedRolling):
    def __init__(self, geometry: ConstantCurvature, nodes: Array) -> None:
        self._geometry, self.nodes = geometry, nodes
        starts, ends = nodes[:-1], nodes[1:]
        steps = geometry.log(ends, starts)
        self._links = probes, pushes = geometry.links(starts, steps, ends)
        self.steps = geometry.local(steps, starts)[:, None]
        self.arrivals = _across(self.steps, probes, pushes)

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        return self._geometry.local(vectors, self.nodes[nodes])

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        return self._geometry.from_local(coordinates, self.nodes[nodes])

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        return self._geometry.tangent(vectors, self.nodes[nodes])

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        order = slice(None, None, -1 if reverse else 1)
        probes, pushes = self._links[order]
        return map(
            partial, [_carry] * len(probes), transposed(probes[order]), pushes[order]
        )
