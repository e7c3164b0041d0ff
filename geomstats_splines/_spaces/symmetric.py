"""What the fast paths on symmetric spaces share.

There transport along a geodesic is the action of one small matrix. The running product of
those matrices, the node's *frame*, takes a tangent vector to flat coordinates, at about the
cost of a logarithm. No basis of the tangent space is ever written down.

What spheres and hyperboloids share: transport changes a vector within one plane only.

In few dimensions those changes are composed into frames. In many, a frame would cost the
dimension squared, so the smoother's few vectors are carried along the path instead.
"""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import repeat

import numpy as np

from geomstats_splines._base.arrays import chunks, rowwise
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import FlatPath
from geomstats_splines._spaces.geometry import Adapter, Geometry, Rolling
from geomstats_splines._spaces.matrices import transposed
from geomstats_splines._spaces.rolling import CarriedRolling, Carrier, running_products

_FEW_PAIRS = 9
"""Enough for the unit, which needs only the order of magnitude of a step."""

Frames = tuple[Array, ...]
"""Arrays with one entry for each point, which only their geometry can interpret."""


class SymmetricGeometry(Geometry, Adapter):
    """A space in closed form, which rolls several paths in one batch."""

    radius: float = 1.0
    """Of curvature; `unit` starts at this."""
    unit = 1.0
    has_frames = True
    """Whether it rolls by `frames`."""

    @abstractmethod
    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the coordinates of the steps, and parallel frames at the nodes.

        The rows interleave ``copies`` paths: row ``i + copies`` follows row ``i``.
        """

    @abstractmethod
    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the orthonormal coordinates of tangent vectors."""

    @abstractmethod
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Undo `coordinates`."""

    def magnitude(self, points: Array) -> float:
        """Return the length of which rounding blurs these points by one part in 1e16."""
        return self.radius

    def suited_to(self, points: Array, rows: Array) -> Geometry:
        """Take the unit from the user's points, in order of time."""
        # Where points are refused, the fit names them all.
        with suppress(ValueError):
            pairs = self.import_points(np.concatenate(neighbour_pairs(points, _FEW_PAIRS)))
            earlier, later = np.split(pairs, 2)
            step = typical(self.dist(later, earlier), 0.0)
            self.unit = unit_for(self.radius, step, self.magnitude(earlier))
        return self

    def check_representatives(self, paths: Array, rows: Array) -> None:
        """Warn if paths, [n, copies, size], jump between points that mean the same."""

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Check the representatives too."""
        self.check_representatives(points[:, None], rows)
        super().check_neighbours(points, rows)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll along one path."""
        return SymmetricRolling(self, nodes, 1)


class MatrixGeometry(SymmetricGeometry):
    """A symmetric space of n x n matrices."""

    def __init__(self, n: int, dim: int) -> None:
        self.n, self.shape, self.dim, self.values_per_node = n, (n, n), dim, n * n

    def matrices(self, points: Array) -> Array:
        """View points or vectors as matrices."""
        return points.reshape(len(points), self.n, self.n)


def composed(links: Array, copies: int, first: Array | None = None) -> Array:
    """Return the running products along interleaved paths, by default from I."""
    size = links.shape[-1]
    first = np.tile(np.eye(size), (copies, 1, 1)) if first is None else first
    products = running_products(first, links.reshape(-1, copies, size, size))
    return products.reshape(-1, *first.shape[1:])


class SymmetricRolling(FlatPath, Rolling):
    """Paths side by side: a node holds ``copies`` points, one after the other."""

    def __init__(self, geometry: SymmetricGeometry, nodes: Array, copies: int) -> None:
        self._geometry, self.nodes = geometry, nodes
        self._size = nodes.shape[1] // copies
        steps, frames = geometry.frames(nodes.reshape(-1, self._size), copies)
        self._frames = tuple(f.reshape(len(nodes), copies, *f.shape[1:]) for f in frames)
        super().__init__(steps.reshape(len(nodes) - 1, 1, copies * geometry.dim))

    def _at(self, nodes: Array | slice) -> Frames:
        if not isinstance(nodes, slice) and np.array_equal(nodes, np.arange(len(nodes))):
            nodes = slice(len(nodes))
        return tuple(f[nodes].reshape(-1, *f.shape[2:]) for f in self._frames)

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Return the coordinates of tangent vectors at the given nodes."""
        found = self._geometry.coordinates(vectors.reshape(-1, self._size), self._at(nodes))
        return found.reshape(len(vectors), self.steps.shape[-1])

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Return the tangent vectors that have these coordinates."""
        each = coordinates.reshape(-1, self._geometry.dim)
        found = self._geometry.vectors(each, self._at(nodes))
        return found.reshape(len(coordinates), self.nodes.shape[1])


def unit_for(radius: float, step: float, magnitude: float) -> float:
    """Return the unit of a space, for data whose neighbours are ``step`` apart.

    Tolerances and floors are relative to the unit. So it is less than the radius of
    curvature for data that vary by very little, such as a track on the Earth in
    centimetres, but never so small that rounding decides.
    """
    unit = np.clip(1e3 * step, 1e-4 * radius, radius) if step > 0 else radius
    return float(max(unit, 2e-9 * magnitude))


def typical(lengths: Array, floor: float) -> float:
    """Return the median of the lengths above the floor, or 0 if there are none."""
    moving = lengths[lengths > floor]
    return float(np.median(moving)) if len(moving) else 0.0


def neighbour_pairs(points: Array, most: int = 32) -> tuple[Array, Array]:
    """Return some points, spread over the series, and the point after each."""
    firsts = np.unique(np.linspace(0, len(points) - 2, most).astype(int))
    return points[firsts], points[firsts + 1]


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
