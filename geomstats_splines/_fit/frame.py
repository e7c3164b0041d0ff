"""Frames that are parallel along a fitted curve (Kim, Dryden, Le and Severn, section 2.1).

`ParallelFrame` gives tangent vectors along the curve orthonormal coordinates. Those of the
residuals are the unwrapped data less the unrolled curve. The frame is transported along the
curve's own nodes, so it does not depend on the times that are asked for.

`FrameNoise` is noise whose covariance is constant in such a frame, as the bands assume.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dormqr

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._smoothing.periodic import RotationPowers
from geomstats_splines._spaces.curve import Curve
from geomstats_splines._spaces.geometry import (
    VALUES_AT_ONCE,
    Observations,
    Rolling,
    TangentNoise,
)
from geomstats_splines._spaces.rolling import across_seam, transport_frames

_MIN_SEGMENTS = 128
"""The frame turns wrongly by the area between the curve and its chords: for a whole
circle of latitude, by less than 0.001 radians with this many chords."""

_REALIGNING_STEP = 0.1
"""A vector moves between representatives through a point at this distance, in the space's
unit length. Any distance will do that is far from both rounding and the cut locus."""

_SAME_POINT = 1e-9
"""Representatives are equal if they differ by under this share of the largest entry."""

_LAPACK_BLOCK = 64
"""The workspace for LAPACK's blocked Householder products, in numbers for each vector."""

_TRANSPORT_COPIES = 8
"""About how many copies of its vectors a parallel transport holds at once."""


class ParallelFrame:
    """Turns tangent vectors along a curve into ``dim`` coordinates, and back.

    Times are scaled, and points, vectors and lengths are in the geometry's form. On a
    closed curve a parallel frame jumps at time 0. With ``closing`` it turns back evenly
    as it goes round instead.
    """

    def __init__(self, fitted: Fitted, closing: bool = False) -> None:
        self.curve = fitted.curve
        self.geometry = fitted.geometry
        self._closing = closing and fitted.time_scale.periodic
        self._times = fitted.curve.times
        if len(self._times) <= _MIN_SEGMENTS:
            n_segments = len(self._times) - 1
            n_parts = _MIN_SEGMENTS // n_segments + 1
            positions = np.arange(n_segments * n_parts + 1) / n_parts
            self._times = np.interp(positions, np.arange(len(self._times)), self._times)
        self._rolling = self.geometry.roll(self.curve(self._times), fitted.curve.nodes[0])

    @property
    def _n_normals(self) -> int:
        """How many more coordinates the rolling has than the space has dimensions."""
        return self._rolling.width - self.geometry.dim

    @cached_property
    def _reflections(self) -> tuple[Array, Array]:
        """Householder reflections that take the first node's normals to the first axes."""
        rolling = self._rolling
        first = np.zeros(self._n_normals, dtype=int)
        # Random vectors, less their tangent parts, span the normal space.
        normals = np.random.RandomState(0).standard_normal((self._n_normals, rolling.width))
        tangent_parts = rolling.tangent(rolling.vectors(normals, first), first)
        normals -= rolling.coordinates(tangent_parts, first)
        return qr(normals.T, mode="raw")[0]

    def _without_normals(self, flat: Array) -> Array:
        """Turn the rolling's coordinates at the first node into ``dim`` coordinates."""
        if not self._n_normals:
            return flat
        workspace = _LAPACK_BLOCK * len(flat)
        reflected = dormqr("L", "T", *self._reflections, flat.T, workspace)[0].T
        return reflected[:, self._n_normals :]

    def _with_normals(self, flat: Array) -> Array:
        """Undo `_without_normals`."""
        if not self._n_normals:
            return flat
        padded = np.pad(flat, [(0, 0), (self._n_normals, 0)])
        workspace = _LAPACK_BLOCK * len(flat)
        return dormqr("L", "N", *self._reflections, padded.T, workspace)[0].T

    @cached_property
    def _holonomy(self) -> RotationPowers:
        """The rotation that the frame undergoes in one lap of a closed curve."""
        rolling = self._rolling
        axes = self._with_normals(np.eye(self.geometry.dim))
        at_end = rolling.from_start(axes[:, None], np.full(len(axes), rolling.n_steps))
        at_start = across_seam(self.geometry, rolling, at_end[:, 0], False)
        return RotationPowers(self._without_normals(at_start))

    def _node_before(self, times: Array) -> Array:
        """Return the last node at or before each time, or else the first node."""
        return np.maximum(np.searchsorted(self._times, times, side="right") - 1, 0)

    def _realigned(self, vectors: Array, source: Array, target: Array) -> Array:
        """Move vectors between representatives of one point of a quotient."""
        geometry = self.geometry
        lengths = geometry.norm(vectors, source)[:, None]
        differs = np.abs(source - target).max(axis=1) > _SAME_POINT * np.abs(source).max()
        rows = np.flatnonzero(differs & (lengths[:, 0] > 0))
        if not len(rows):
            return vectors
        step = _REALIGNING_STEP * geometry.unit
        ends = geometry.exp(step / lengths[rows] * vectors[rows], source[rows])
        vectors = vectors.copy()
        vectors[rows] = geometry.log(ends, target[rows]) * (lengths[rows] / step)
        return vectors

    def coordinates(self, times: Array, points: Array, vectors: Array) -> Array:
        """Return the coordinates of vectors at the curve's points, shape=[n, dim]."""
        geometry = self.geometry
        rolling = self._rolling
        # Transport each vector to the node before it.
        nodes = self._node_before(times)
        node_points = rolling.nodes[nodes]
        aligned = geometry.exp(geometry.log(points, node_points), node_points)
        vectors = self._realigned(vectors, points, aligned)
        vectors = geometry.transport(vectors, aligned, geometry.log(node_points, aligned))
        # Then transport them all to the first node, in one pass along the path.
        flat = rolling.coordinates(vectors, nodes).copy()
        order = np.argsort(nodes, kind="stable")
        flat[order] = rolling.to_start(flat[order, None], nodes[order])[:, 0]
        flat = self._without_normals(flat)
        return self._holonomy(flat, times) if self._closing else flat

    def vectors(self, times: Array, points: Array, flat: Array) -> Array:
        """Return the vectors at the curve's points that have these coordinates.

        Several may share a point: ``flat`` has the shape [n, ..., dim].
        """
        geometry = self.geometry
        rolling = self._rolling
        nodes = self._node_before(times)
        node_points = rolling.nodes[nodes]
        steps = geometry.log(points, node_points)
        aligned = geometry.exp(steps, node_points)

        shape = flat.shape[:-1]
        rows = np.repeat(np.arange(len(times)), np.prod(shape[1:], dtype=int))
        nodes = nodes[rows]
        flat = flat.reshape(len(rows), -1)
        if self._closing:
            flat = self._holonomy(flat, -times[rows])
        flat = self._with_normals(flat).copy()
        order = np.argsort(nodes, kind="stable")
        flat[order] = rolling.from_start(flat[order, None], nodes[order])[:, 0]
        vectors = rolling.vectors(flat, nodes)
        vectors = geometry.transport(vectors, node_points[rows], steps[rows])
        return self._realigned(vectors, aligned[rows], points[rows]).reshape(*shape, -1)

    def unwrap(self, data: Observations) -> Array:
        """Return the coordinates of the observations' deviations from the curve."""
        points = self.curve(data.times)
        return self.coordinates(data.times, points, data.logs(points))

    def wrap(self, times: Array, flat: Array) -> Array:
        """Return the points that deviate from the curve by these coordinates."""
        points = self.curve(times)
        return self.geometry.exp(self.vectors(times, points, flat), points)

    def velocity(self, times: Array) -> Array:
        """Return the coordinates of the curve's velocity: the unrolled curve's slope."""
        return self.coordinates(times, *self.curve.derivatives(times, 1))


class FrameNoise(TangentNoise):
    """Noise that is a sum of independent components, each along a parallel field.

    Parameters
    ----------
    curve : Curve
    rolling : Rolling
        With a node at each of the curve's times.
    root : array, shape=[rank, n_coordinates]
        The components at the first node, so that the covariance is ``root.T @ root``.
    twist : RotationPowers, optional
        The holonomy of a closed curve. The fields undo it evenly as they go round.
    """

    def __init__(
        self,
        curve: Curve,
        rolling: Rolling,
        root: Array,
        twist: RotationPowers | None = None,
    ) -> None:
        self._curve = curve
        self._rolling = rolling
        self._root = root
        self._holonomy = twist

    def _fields(self, times: Array, points: Array) -> Iterator[tuple[Array, Array]]:
        """Yield indices into ``times``, with the components there, shape=[n, rank, size].

        They come in order of time, so that the path is traversed only once.
        """
        rolling = self._rolling
        geometry = self._curve.geometry
        rank, width = self._root.shape
        order = np.argsort(times, kind="stable")
        sorted_nodes = self._curve.piece_of(times[order])
        start = self._root if self._holonomy is None else np.eye(width)
        transported = rolling.parallel(start, sorted_nodes)
        size = _TRANSPORT_COPIES * len(start) * points.shape[1]
        for part in chunks(len(times), size, VALUES_AT_ONCE):
            rows = order[part]
            nodes = sorted_nodes[part]
            flat = np.array(list(islice(transported, len(nodes))))
            if self._holonomy is not None:
                flat = self._holonomy(self._root, -times[rows, None]) @ flat
            fields = rolling.vectors(flat.reshape(-1, width), np.repeat(nodes, rank))
            fields = fields.reshape(len(nodes), rank, -1)
            node_points = rolling.nodes[nodes]
            steps = geometry.log(points[rows], node_points)
            yield rows, transport_frames(geometry, fields, node_points, steps)

    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return standard deviations, given a factor of each component's variance.

        One factor may serve all components.
        """
        geometry = self._curve.geometry
        std = np.empty((len(times), *geometry.shape))
        for rows, fields in self._fields(times, points):
            count, rank, size = fields.shape
            vectors = (fields * np.sqrt(factors[rows])[..., None]).reshape(-1, size)
            exported = geometry.export_rates(vectors, np.repeat(points[rows], rank, axis=0))
            components = np.abs(exported).reshape(count, rank, *geometry.shape)
            std[rows] = np.hypot.reduce(components, axis=1)
        return std

    def add(self, times: Array, points: Array, draws: Array, out: Array) -> None:
        """Add to ``out`` each component times one of the scalar draws."""
        draws = draws[..., : len(self._root)]
        for rows, fields in self._fields(times, points):
            out[:, rows] += np.einsum("snr,nra->sna", draws[:, rows], fields)
