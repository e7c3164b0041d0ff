"""Base classes for the fast paths on symmetric spaces.

On a symmetric space, parallel transport along a geodesic is the action of one isometry,
the transvection along it (Helgason 1978). That isometry is a small matrix. The running
product of these matrices along a path gives each node a *frame*, which maps a tangent
vector to flat coordinates at about the cost of a logarithm.

`SymmetricGeometry` is the general case, and `MatrixGeometry` that of square matrices.
`ConstantCurvature` serves spheres and hyperboloids.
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
from geomstats_splines._spaces.rolling import CarriedRolling, Carrier, running_products

Frames = tuple[Array, ...]
"""Arrays with one row for each node. Only the geometry that made them interprets them."""

_MAX_FRAMED_DIM = 24
"""Up to this dimension, a `ConstantCurvature` rolls faster with frames than without."""

# The constants below set `Geometry.unit`. They are judgements of orders of magnitude.

_PAIRS_FOR_UNIT = 9
"""The pairs of neighbours from which the typical step of one space is estimated."""

_PAIRS_BY_DEFAULT = 32
"""The same for a product, in which some factors may rest for a time."""

_STEPS_PER_UNIT = 1e3
"""The unit is at most this many typical steps between neighbouring observations."""

_MIN_UNIT_PER_RADIUS = 1e-4
"""But it is at least this share of the radius of curvature."""

_MIN_UNIT_PER_ROUNDING_SCALE = 2e-9
"""And at least this share of the rounding scale, which is about 1e7 rounding errors."""


class SymmetricGeometry(Geometry, Adapter):
    """A symmetric space with operations in closed form.

    A subclass **must** set ``shape``, ``dim`` and ``values_per_node``. It must implement
    ``import_points``, ``exp``, ``log`` and ``transport`` of `Geometry`, and `frames`,
    `coordinates` and `vectors` below. This class supplies ``unit``, ``roll`` and the
    `Adapter`. See `Geometry` for the defaults that may need an override.

    A product rolls all its factors of one class, shape and dimension in one batch, with the
    operations of the first. So instances that agree in those must be the same space.
    """

    radius: float = 1.0
    """The radius of curvature, to an order of magnitude. It bounds `unit`."""
    unit = 1.0
    has_frames = True
    """Whether `roll` uses `frames`."""

    @abstractmethod
    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the coordinates of the steps of a path, and parallel frames at its nodes.

        Parameters
        ----------
        nodes : array, shape=[n_nodes * copies, size]
            The nodes of several paths, interleaved: row ``i + copies`` follows row ``i``.
            So the segments run from ``nodes[:-copies]`` to ``nodes[copies:]``.
        copies : int
            The number of paths. It is 1, except for the equal factors of a product.

        Returns
        -------
        steps : array, shape=[(n_nodes - 1) * copies, dim]
            The `coordinates` of the logarithm of each node at the one before.
        frames : tuple of arrays, each with a row for each row of ``nodes``
            Whatever `coordinates` and `vectors` need. `compose_transports` helps.
        """

    @abstractmethod
    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the coordinates of tangent vectors in their frames, shape=[n, dim].

        They are orthonormal in the metric, and transport along the path preserves them.
        """

    @abstractmethod
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Return the tangent vectors that have these `coordinates`, shape=[n, size]."""

    def rounding_scale(self, points: Array) -> float:
        """Return the length that, times machine epsilon, is the points' rounding error."""
        return self.radius

    def geometry_for(self, points: Array, rows: Array) -> Geometry:
        """Set `unit` from the steps between the user's points, and return this geometry."""
        # If a point is off the space, the fit will refuse it later, with its right row.
        with suppress(ValueError):
            pairs = np.concatenate(neighbour_pairs(points, _PAIRS_FOR_UNIT))
            earlier, later = np.split(self.import_points(pairs), 2)
            step = median_above(self.dist(later, earlier), 0.0)
            self.unit = length_unit(self.radius, step, self.rounding_scale(earlier))
        return self

    def check_representatives(self, paths: Array, rows: Array) -> None:
        """Warn of jumps between points that may mean the same, as q and -q do.

        The paths have the shape [n, copies, size].
        """

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Check the representatives, and then the cut locus."""
        self.check_representatives(points[:, None], rows)
        super().check_neighbours(points, rows)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll along one path, with `frames`."""
        return SymmetricRolling(self, nodes, copies=1)


class MatrixGeometry(SymmetricGeometry):
    """A symmetric space of dimension ``dim``, whose points are n x n matrices."""

    def __init__(self, n: int, dim: int) -> None:
        self.n = n
        self.shape = (n, n)
        self.dim = dim
        self.values_per_node = n * n

    def matrices(self, points: Array) -> Array:
        """View flattened points or tangent vectors as matrices."""
        return points.reshape(len(points), self.n, self.n)


class SymmetricRolling(FlatPath, Rolling):
    """The rolling of ``copies`` paths. Each row of ``nodes`` holds one point of each."""

    def __init__(self, geometry: SymmetricGeometry, nodes: Array, copies: int) -> None:
        self._geometry = geometry
        self.nodes = nodes
        self._point_size = nodes.shape[1] // copies
        steps, frames = geometry.frames(nodes.reshape(-1, self._point_size), copies)
        self._frames = tuple(
            array.reshape(len(nodes), copies, *array.shape[1:]) for array in frames
        )
        super().__init__(steps.reshape(len(nodes) - 1, 1, copies * geometry.dim))

    def _frames_at(self, nodes: Array | slice) -> Frames:
        """Return the frames at the given nodes, with the copies interleaved."""
        if not isinstance(nodes, slice) and np.array_equal(nodes, np.arange(len(nodes))):
            nodes = slice(len(nodes))  # A slice does not copy the frames.
        return tuple(array[nodes].reshape(-1, *array.shape[2:]) for array in self._frames)

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Return the coordinates of tangent vectors at the given nodes."""
        interleaved = vectors.reshape(-1, self._point_size)
        coordinates = self._geometry.coordinates(interleaved, self._frames_at(nodes))
        return coordinates.reshape(len(vectors), self.steps.shape[-1])

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Return the tangent vectors that have these coordinates."""
        interleaved = coordinates.reshape(-1, self._geometry.dim)
        vectors = self._geometry.vectors(interleaved, self._frames_at(nodes))
        return vectors.reshape(len(coordinates), self.nodes.shape[1])


def compose_transports(transports: Array, copies: int, first: Array | None = None) -> Array:
    """Return the running products of the segments' matrices, along interleaved paths.

    Parameters
    ----------
    transports : array, shape=[(n_nodes - 1) * copies, r, r]
        The matrix of each segment. It multiplies the frame from the right.
    copies : int
        The number of paths, as in `SymmetricGeometry.frames`.
    first : array, shape=[copies, q, r], optional
        The frame at the first node of each path. By default it is the identity.

    Returns
    -------
    frames : array, shape=[n_nodes * copies, q, r]
    """
    size = transports.shape[-1]
    if first is None:
        first = np.tile(np.eye(size), (copies, 1, 1))
    products = running_products(first, transports.reshape(-1, copies, size, size))
    return products.reshape(-1, *first.shape[1:])


class ConstantCurvature(SymmetricGeometry):
    """A space of constant curvature, such as a sphere or a model of hyperbolic space.

    Points have ``dim + 1`` numbers, unless a subclass sets ``shape`` after ``__init__``.

    Each tangent space has *local coordinates*, which are orthonormal but not parallel.
    Transport changes them only within one plane, so it is an update of rank 1 or 2. In a
    low dimension these updates are composed into frames. In a high one a frame would cost
    the dimension squared, so the smoother's few vectors are transported instead.

    A subclass implements ``import_points``, ``exp``, ``log`` and ``transport`` of
    `Geometry`, and the five abstract methods below. The number of local coordinates is
    called their *width*. If it is not ``dim``, set ``width`` as the sphere does.
    """

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.shape = (dim + 1,)
        self.has_frames = dim <= _MAX_FRAMED_DIM
        vectors_per_node = dim + 1 if self.has_frames else 2
        self.values_per_node = (dim + 1) * vectors_per_node

    @abstractmethod
    def to_local(self, vectors: Array, base: Array) -> Array:
        """Return the local coordinates of tangent vectors, shape=[n, width]."""

    @abstractmethod
    def from_local(self, coordinates: Array, base: Array) -> Array:
        """Return the tangent vectors that have these local coordinates."""

    @abstractmethod
    def local_axes(self, points: Array) -> Array:
        """Return orthonormal tangent bases in local coordinates, shape=[n, dim, width]."""

    @abstractmethod
    def tangent(self, vectors: Array, base: Array) -> Array:
        """Project ambient vectors on the tangent spaces."""

    @abstractmethod
    def transport_update(
        self, starts: Array, steps: Array, ends: Array
    ) -> tuple[Array, Array]:
        """Return the transport from the starts to ``ends = exp(steps, starts)``.

        It maps a row v of local coordinates to ``v + v P.T M P``. That map is orthogonal,
        so transposing M gives the transport back.

        Returns
        -------
        planes : array, shape=[n, rank, width]
            The matrices P.
        cores : array, shape=[n, rank, rank]
            The matrices M.
        """

    @rowwise
    def segments(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        """Return the local coordinates of the steps, and their `transport_update`."""
        steps = self.log(ends, starts)
        planes, cores = self.transport_update(starts, steps, ends)
        return self.to_local(steps, starts), planes, cores

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the steps, and as frames the nodes with parallel bases at them."""
        steps, planes, cores = self.segments(nodes[:-copies], nodes[copies:])
        transports = np.eye(planes.shape[2]) + planes.swapaxes(1, 2) @ (cores @ planes)
        axes = compose_transports(transports, copies, self.local_axes(nodes[:copies]))
        return np.einsum("nda,na->nd", axes[:-copies], steps), (nodes, axes)

    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the components of tangent vectors along the parallel bases."""
        nodes, axes = frames
        return np.einsum("nda,na->nd", axes, self.to_local(vectors, nodes))

    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Return the tangent vectors that have these `coordinates`."""
        nodes, axes = frames
        return self.from_local(np.einsum("nda,nd->na", axes, coordinates), nodes)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll with frames or, in a high dimension, without."""
        if self.has_frames:
            return super().roll(nodes, anchor)
        return _LowRankRolling(self, nodes)


def apply_update(vectors: Array, planes: Array, cores: Array) -> Array:
    """Transport local coordinates by a `ConstantCurvature.transport_update`."""
    components = np.einsum("na,nra->nr", vectors, planes)
    changes = np.einsum("nr,nrs->ns", components, cores)
    return vectors + np.einsum("ns,nsa->na", changes, planes)


def _add_low_rank(left: Array, right: Array, vectors: Array) -> None:
    """Multiply rows by ``I + left @ right``, in place."""
    vectors += vectors.dot(left).dot(right)


class _LowRankRolling(CarriedRolling):
    """The rolling of a `ConstantCurvature` without frames, in local coordinates."""

    def __init__(self, geometry: ConstantCurvature, nodes: Array) -> None:
        self._geometry = geometry
        self.nodes = nodes
        self._steps, self._planes, self._cores = geometry.segments(nodes[:-1], nodes[1:])

    def ahead(self, part: slice, reverse: bool) -> Array:
        if not reverse:
            return self._steps[part, None]
        arrivals = apply_update(
            self._steps[::-1][part], self._planes[::-1][part], self._cores[::-1][part]
        )
        return -arrivals[:, None]

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        return self._geometry.to_local(vectors, self.nodes[nodes])

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        return self._geometry.from_local(coordinates, self.nodes[nodes])

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        return self._geometry.tangent(vectors, self.nodes[nodes])

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        planes, cores = self._planes, self._cores
        if reverse:
            planes, cores = planes[::-1], cores[::-1].swapaxes(1, 2)
        for part in chunks(len(planes), planes[0].size):
            lefts = planes[part].swapaxes(1, 2)
            rights = np.einsum("nrs,nsa->nra", cores[part], planes[part])
            yield from map(partial, repeat(_add_low_rank), lefts, rights)


def length_unit(radius: float, step: float, rounding_scale: float) -> float:
    """Return the `Geometry.unit` for data whose neighbours are typically ``step`` apart.

    It is usually the radius of curvature. For data that vary by very little, such as a
    track of centimetres on the Earth, it is smaller, so that the tolerances shrink with the
    data. It is never so small that they would reach rounding error.
    """
    unit = radius
    if step > 0:
        unit = np.clip(_STEPS_PER_UNIT * step, _MIN_UNIT_PER_RADIUS * radius, radius)
    return float(max(unit, _MIN_UNIT_PER_ROUNDING_SCALE * rounding_scale))


def median_above(lengths: Array, floor: float) -> float:
    """Return the median of the lengths above the floor, or 0 if there are none."""
    above = lengths[lengths > floor]
    return float(np.median(above)) if len(above) else 0.0


def neighbour_pairs(points: Array, count: int = _PAIRS_BY_DEFAULT) -> tuple[Array, Array]:
    """Return up to ``count`` points, evenly spread in a series, and their successors."""
    firsts = np.unique(np.linspace(0, len(points) - 2, count).astype(int))
    return points[firsts], points[firsts + 1]
