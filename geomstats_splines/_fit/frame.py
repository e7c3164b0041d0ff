"""An orthonormal frame that is parallel along a fitted curve (the paper's section 2.1).

Coordinates in it are the unwrapped data less the unrolled curve. The frame is carried
along the curve's own nodes, so it does not depend on the times that are asked for.

Noise whose covariance is constant in a parallel frame.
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
from geomstats_splines._smoothing.periodic import Twist
from geomstats_splines._spaces.curve import Curve
from geomstats_splines._spaces.geometry import (
    VALUES_AT_ONCE,
    Observations,
    Rolling,
    TangentNoise,
)
from geomstats_splines._spaces.rolling import across_seam, transport_frames

_FEWEST_PIECES = 128
"""The frame turns wrongly by the area between the curve and its chords: for a whole
circle of latitude, by less than 0.001 radians with this many."""


class ParallelFrame:
    """Turns tangent vectors along a curve into ``dim`` coordinates, and back.

    Times are scaled, and points, vectors and lengths are in the geometry's form. On a
    closed curve a parallel frame jumps at time 0. With ``closing`` it turns back evenly
    as it goes round instead.
    """

    def __init__(self, fitted: Fitted, closing: bool = False) -> None:
        self.curve, self.geometry = fitted.curve, fitted.geometry
        self._closing = closing and fitted.clock.periodic
        self._times = fitted.curve.times
        if len(self._times) <= _FEWEST_PIECES:
            parts = _FEWEST_PIECES // (len(self._times) - 1) + 1
            places = np.arange((len(self._times) - 1) * parts + 1) / parts
            self._times = np.interp(places, np.arange(len(self._times)), self._times)
        self._rolling = self.geometry.roll(self.curve(self._times), fitted.curve.nodes[0])

    @cached_property
    def _reflections(self) -> tuple[Array, Array]:
        """Householder reflections that take the first node's normals to the first axes."""
        rolling, count = self._rolling, self._rolling.width - self.geometry.dim
        probes = np.random.RandomState(0).standard_normal((count, rolling.width))
        at = np.zeros(count, dtype=int)
        probes -= rolling.coordinates(rolling.tangent(rolling.vectors(probes, at), at), at)
        return qr(probes.T, mode="raw")[0]

    def _reflected(self, flat: Array, back: bool) -> Array:
        """Drop the normal coordinates of a rolling that has some, or put them back."""
        normals = self._rolling.width - self.geometry.dim
        if not normals:
            return flat
        flat = np.pad(flat, [(0, 0), (normals * back, 0)])
        flat = dormqr("L", "TN"[back], *self._reflections, flat.T, 64 * len(flat))[0].T
        return flat if back else flat[:, normals:]

    @cached_property
    def _twist(self) -> Twist:
        rolling, axes = self._rolling, self._reflected(np.eye(self.geometry.dim), True)
        ends = rolling.from_start(axes[:, None], np.full(len(axes), rolling.n_steps))
        ends = across_seam(self.geometry, rolling, ends[:, 0], False)
        return Twist(self._reflected(ends, False))

    def _nearby(self, times: Array) -> Array:
        return np.maximum(np.searchsorted(self._times, times, side="right") - 1, 0)

    def _translated(self, vectors: Array, source: Array, target: Array) -> Array:
        """Move vectors between representatives of one point of a quotient."""
        geometry, step = self.geometry, 0.1 * self.geometry.unit
        lengths = geometry.norm(vectors, source)[:, None]
        differs = np.abs(source - target).max(axis=1) > 1e-9 * np.abs(source).max()
        if len(rows := np.flatnonzero(differs & (lengths[:, 0] > 0))):
            ends = geometry.exp(step / lengths[rows] * vectors[rows], source[rows])
            vectors = vectors.copy()
            vectors[rows] = geometry.log(ends, target[rows]) * (lengths[rows] / step)
        return vectors

    def coordinates(self, times: Array, points: Array, vectors: Array) -> Array:
        """Return the coordinates of vectors at the curve's points, shape=[n, dim]."""
        geometry, rolling, at = self.geometry, self._rolling, self._nearby(times)
        nodes = rolling.nodes[at]
        arrivals = geometry.exp(geometry.log(points, nodes), nodes)
        vectors = self._translated(vectors, points, arrivals)
        vectors = geometry.transport(vectors, arrivals, geometry.log(nodes, arrivals))
        order, flat = np.argsort(at, kind="stable"), rolling.coordinates(vectors, at).copy()
        flat[order] = rolling.to_start(flat[order, None], at[order])[:, 0]
        flat = self._reflected(flat, False)
        return self._twist(flat, times) if self._closing else flat

    def vectors(self, times: Array, points: Array, flat: Array) -> Array:
        """Return the vectors at the curve's points that have these coordinates.

        Several may share a point: ``flat`` has the shape [n, ..., dim].
        """
        geometry, rolling, at = self.geometry, self._rolling, self._nearby(times)
        nodes = rolling.nodes[at]
        steps = geometry.log(points, nodes)
        shape, arrivals = flat.shape[:-1], geometry.exp(steps, nodes)
        own = np.repeat(np.arange(len(times)), np.prod(shape[1:], dtype=int))
        flat, at = flat.reshape(len(own), -1), at[own]
        flat = self._reflected(
            self._twist(flat, -times[own]) if self._closing else flat, True
        )
        order, flat = np.argsort(at, kind="stable"), flat.copy()
        flat[order] = rolling.from_start(flat[order, None], at[order])[:, 0]
        vectors = geometry.transport(rolling.vectors(flat, at), nodes[own], steps[own])
        return self._translated(vectors, arrivals[own], points[own]).reshape(*shape, -1)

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
    """A sum of independent parts, each along a parallel field.

    Parameters
    ----------
    curve : Curve
    rolling : Rolling
        With a node at each of the curve's times.
    root : array, shape=[rank, n_coordinates]
        The parts, at the first node.
    twist : Twist, optional
        On a closed curve, what a lap does to the fields. They turn back as they go round.
    """

    def __init__(
        self, curve: Curve, rolling: Rolling, root: Array, twist: Twist | None = None
    ) -> None:
        self._curve, self._rolling, self._root, self._twist = curve, rolling, root, twist

    def _fields(self, times: Array, points: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some positions, and the parts as tangent vectors there, [n, rank, size].

        They come in order of time, so that the path is walked only once.
        """
        rolling, geometry, root = self._rolling, self._curve.geometry, self._root
        ranks = np.argsort(times, kind="stable")
        nodes = self._curve.piece_of(times[ranks])
        carried = root if self._twist is None else np.eye(root.shape[1])
        walk = rolling.parallel(carried, nodes)
        for part in chunks(len(times), 8 * len(carried) * points.shape[1], VALUES_AT_ONCE):
            some, at = ranks[part], nodes[part]
            moved = np.array(list(islice(walk, len(at))))
            if self._twist is not None:
                moved = self._twist(root, -times[some, None]) @ moved
            frames = rolling.vectors(
                moved.reshape(-1, root.shape[1]), np.repeat(at, len(root))
            )
            frames, base = frames.reshape(len(at), len(root), -1), rolling.nodes[at]
            direction = geometry.log(points[some], base)
            yield some, transport_frames(geometry, frames, base, direction)

    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return the deviations, with one factor for all parts or with one for each."""
        geometry = self._curve.geometry
        out = np.empty((len(times), *geometry.shape))
        for some, fields in self._fields(times, points):
            count, rank, size = fields.shape
            vectors = (fields * np.sqrt(factors[some])[..., None]).reshape(-1, size)
            exported = geometry.export_rates(vectors, np.repeat(points[some], rank, axis=0))
            parts = np.abs(exported).reshape(count, rank, *geometry.shape)
            out[some] = np.hypot.reduce(parts, axis=1)
        return out

    def add(self, times: Array, points: Array, draws: Array, out: Array) -> None:
        """Weigh each part by one of the draws."""
        draws = draws[..., : len(self._root)]
        for some, fields in self._fields(times, points):
            out[:, some] += np.einsum("snr,nra->sna", draws[:, some], fields)
