"""Rolling without frames on a manifold of the user's own.

If the inner product is that of the arrays, up to a factor that may vary with the point,
then a vector's scaled entries are orthonormal coordinates. The smoother's few vectors are
carried from node to node, at a cost that is linear in the dimension.

Any manifold, through the operations of its metric.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from geomstats_splines._base.arrays import rowwise, to_backend, to_numpy
from geomstats_splines._base.checks import ObservationError, check_size, warn
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._spaces.geometry import Geometry, Rolling
from geomstats_splines._spaces.membership import (
    contains,
    nearest_members,
    warn_of_outsiders,
)
from geomstats_splines._spaces.rolling import (
    CarriedRolling,
    Carrier,
    roll_at_once,
    roll_stepwise,
    transport_frames,
)


def random_tangents(geometry: Any, points: Array, seed: int) -> Array:
    """Return a short tangent vector at each point; some spaces shorten long ones."""
    draws = np.random.default_rng(seed).normal(size=points.shape)
    return geometry.to_tangent(draws / (8 * np.sqrt(points.shape[1])), points)


@rowwise
def _stretches(geometry: Any, points: Array, seed: int) -> Array:
    vectors = random_tangents(geometry, points, seed)
    return geometry.norm(vectors, points) / np.linalg.norm(vectors, axis=1)


def conformal_scales(geometry: Any, points: Array) -> Array | None:
    """Return the metric's lengths over plain ones, if all directions agree."""
    first, second = (_stretches(geometry, points, seed) for seed in (0, 1))
    return first if np.all(np.abs(first - second) < 1e-9 * first) else None


class ConformalRolling(CarriedRolling):
    """A path along which the space's own transport carries the vectors."""

    def __init__(self, geometry: Any, nodes: Array, steps: Array, scales: Array) -> None:
        self._geometry = geometry
        self.nodes, self._scales = nodes, scales[:, None]
        self._forth, self._back = steps, geometry.log(nodes[:-1], nodes[1:])

    def ahead(self, part: slice, reverse: bool) -> Array:
        """Scale some of the logarithms."""
        steps, way = (self._back, -1) if reverse else (self._forth, 1)
        return (steps[::way][part] * self._scales[::way][:-1][part])[:, None]

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Scale the entries."""
        return vectors * self._scales[nodes]

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Undo `coordinates`."""
        return coordinates / self._scales[nodes]

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project with the space's ``to_tangent``, on short vectors."""
        lengths = 8 * np.linalg.norm(vectors, axis=1, keepdims=True)
        short = vectors / np.where(lengths > 0, lengths, 1.0)
        return lengths * self._geometry.to_tangent(short, self.nodes[nodes])

    def _carry(self, start: int, end: int, step: Array, vectors: Array) -> None:
        base, direction = (
            v[None].repeat(len(vectors), 0) for v in (self.nodes[start], step)
        )
        moved = self._geometry.transport(vectors / self._scales[start], base, direction)
        np.multiply(moved, self._scales[end], out=vectors)

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield calls of the space's transport."""
        segments = range(len(self._forth))
        if reverse:
            return (partial(self._carry, j + 1, j, self._back[j]) for j in segments[::-1])
        return (partial(self._carry, j, j + 1, self._forth[j]) for j in segments)


_RUNG_WIDTH = 1e-2
"""The length, in units, to which the pole ladder scales the vectors that it carries."""

_NUDGE = 1e-4
"""A length, in units, whose square is negligible and which rounding does not blur."""

MOST_FRAMED = 64
"""The numbers in a point up to which whole frames, in few large calls, are fastest."""

_PATIENCE, _UNWRAPPINGS = 60.0, 6
"""The seconds beyond which a fit says what it will cost, and the fewest rolls it makes."""

_CHEAPER = (
    "Fit fewer frames, or use a space with a fast path. Your own needs no frames if it has "
    "to_tangent and its inner product is a multiple of the arrays' own."
)


def check_frames(count: int, size: int) -> None:
    """Refuse more tangent frames than fit in memory."""
    check_size(count, size**2, "tangent frames", _CHEAPER)


class GenericGeometry(Geometry):
    """A space's own operations. `probe.probed` settles how they are called."""

    def __init__(self, space: Space, points: Array) -> None:
        self.space = space
        self.metric: Any = getattr(space, "metric", space)
        self.shape, self.unit = points.shape[1:], 1.0
        self.is_complex = np.iscomplexobj(points)
        self.unbatched: set[str] = set()
        """The operations that take one point at a time."""
        self.transport_by = "direction"
        """The keyword that the metric's transport takes, or "ladder" if it has none."""
        self.rungs = 1
        self.reference: tuple[Array, Array] | None = None
        """A point and a basis there, for a space that cannot project on tangent spaces."""
        self.draws = False
        """Whether operations use numpy's global generator, as scipy's ``logm`` does."""
        self.is_conformal = False
        """Whether it rolls without frames."""
        self.is_slow = False
        """Whether even the probe took a while, as when geodesics come from a solver."""
        self.nearby = np.empty((0, 0))
        """A few points in general position, whose distances tell other points apart."""

    @property
    def width(self) -> int:
        """How many coordinates a rolling has."""
        return self.values_per_node if self.is_conformal else self.dim

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Project the points on the space, and flatten them."""
        points = points.astype(complex if self.is_complex else float)
        return self._flatten(nearest_members(self.space, points, rows))

    def _flatten(self, points: Array) -> Array:
        flat = points.reshape(len(points), int(np.prod(self.shape)))
        if self.is_complex:
            return np.ascontiguousarray(flat, dtype=complex).view(float)
        return np.asarray(flat.real, dtype=float)

    def unflatten(self, points: Array) -> Array:
        """Return points or vectors in the user's form."""
        if self.is_complex:
            points = np.ascontiguousarray(points).view(complex)
        return points.reshape(len(points), *self.shape)

    def export(self, points: Array) -> Array:
        """Return points in the user's form, and warn of any outside the space."""
        self.warn_of_outsiders(points)
        return self.unflatten(points)

    def warn_of_outsiders(self, points: Array) -> None:
        """Warn if geodesics have run off the edge of the space."""
        warn_of_outsiders(self.space, self.unflatten(points))

    def contains(self, points: Array) -> bool:
        """Tell whether all points lie on the space, up to rounding."""
        return contains(self.space, self.unflatten(points))

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return tangent vectors in the user's form."""
        return self.unflatten(vectors)

    def export_rates(self, vectors: Array, base: Array) -> Array:
        """Differentiate ``exp``, whose tangent vectors may be in a frame of its own."""
        return self.unflatten(self._rates(vectors, base) if len(base) else vectors)

    @rowwise
    def _rates(self, vectors: Array, base: Array) -> Array:
        lengths = self.norm(vectors, base)[:, None]
        lags = _NUDGE * self.unit / np.where(lengths > 0, lengths, 1.0)
        ahead, behind = (self.exp(lag * vectors, base) for lag in (lags, -lags))
        gaps = np.linalg.norm((ahead - behind) / (2 * lags) - vectors, axis=1)
        odd = np.flatnonzero(gaps > 1e-4 * np.linalg.norm(vectors, axis=1))
        rates = vectors.copy()
        if len(odd):
            # Angles wrap round, so differences are one-sided, on the side without a jump.
            lags, steps, base = lags[odd], (lags * vectors)[odd], base[odd]
            here, far, back = (self.exp(times * steps, base) for times in (0, 2, -2))
            forward = 4 * ahead[odd] - 3 * here - far
            backward = 3 * here - 4 * behind[odd] + back
            is_smooth = squared_norms(forward) <= squared_norms(backward)
            rates[odd] = np.where(is_smooth[:, None], forward, backward) / (2 * lags)
        return rates

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Flatten tangent vectors."""
        return self._flatten(vectors)

    @contextmanager
    def random_state_kept(self) -> Iterator[None]:
        """Undo draws from the global generator, unless another thread may be using it.

        That thread would get the same numbers twice.
        """
        before: Any = np.random.get_state() if threading.active_count() == 1 else None
        try:
            yield
        finally:
            after: Any = before and np.random.get_state()
            if before and (after[2:] != before[2:] or after[1][0] != before[1][0]):
                np.random.set_state(before)
                self.draws = True

    def call(self, name: str, operation: Callable[..., Any], *arrays: Array) -> Array:
        """Apply one of the space's operations to copies of batches of arguments."""
        guard = self.random_state_kept() if self.draws else nullcontext()
        try:
            with guard, np.errstate(all="ignore"):
                return self._apply(name, operation, arrays)
        except (ValueError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            raise ValueError(
                f"The space's {name} failed ({error}). Points may be too far apart for it, "
                "or the curve may have left the space: look for outliers, add observations "
                "in long gaps, or choose another smoothing."
            ) from error

    def _apply(
        self, name: str, operation: Callable[..., Any], arrays: Sequence[Array]
    ) -> Array:
        arguments = [to_backend(self.unflatten(array).copy()) for array in arrays]
        if name in self.unbatched or len(arrays[0]) <= 1:
            singles = zip(*arguments, strict=True)
            return np.array([to_numpy(operation(*each)) for each in singles])
        with suppress(Exception):  # Some code fails on long batches only.
            return to_numpy(operation(*arguments))
        halves = zip(*(np.array_split(array, 2) for array in arrays), strict=True)
        return np.concatenate([self._apply(name, operation, half) for half in halves])

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Call the metric's ``exp``."""
        return self._flatten(self.call("exp", self.metric.exp, vectors, base))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Call the metric's ``log``."""
        return self._flatten(self.call("log", self.metric.log, points, base))

    @rowwise
    def log_of_data(self, points: Array, base: Array) -> Array:
        """Call ``log``; where it may have met the cut locus, nudge the point and retry."""
        logs = self.log(points, base)
        gaps, sizes = (np.linalg.norm(v, axis=1) for v in (points - base, base))
        vanishes = (gaps > 0.1 * sizes) & (np.linalg.norm(logs, axis=1) < 1e-6 * gaps)
        opposite = np.linalg.norm(points + base, axis=1) < 1e-6 * sizes
        odd = np.flatnonzero(vanishes | opposite)
        if len(odd):
            aside = self.log(self.nearby[0 * odd], points[odd])
            retried = self.log(self.exp(1e-5 * aside, points[odd]), base[odd])
            gains = self.norm(retried, base[odd]) - self.norm(logs[odd], base[odd])
            differs = np.abs(gains) > 1e-3 * self.unit
            logs[odd[differs]] = retried[differs]
        return logs

    @rowwise
    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Call the metric's ``inner_product``."""
        products = self.call(
            "inner_product", self.metric.inner_product, first, second, base
        )
        return products.real.reshape(len(base))

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Call the metric's ``parallel_transport``, or climb a pole ladder."""
        if self.transport_by == "ladder":
            return self.ladder(vectors, base, direction)
        if self.transport_by == "end_point":
            direction = self.exp(direction, base)

        def carry(vector: Any, point: Any, goal: Any) -> Any:
            return self.metric.parallel_transport(
                vector, point, **{self.transport_by: goal}
            )

        return self._flatten(
            self.call("parallel_transport", carry, vectors, base, direction)
        )

    def ladder(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Transport by reflections in midpoints, which is exact on symmetric spaces."""
        norms = self.norm(vectors, base)[:, None]
        scale = _RUNG_WIDTH * self.unit / np.where(norms > 0, norms, 1.0)
        # Carrying each vector and its opposite cancels the errors of even order.
        base, direction = np.tile(base, (2, 1)), np.tile(direction, (2, 1))
        tips = self.exp(np.concatenate([scale * vectors, -scale * vectors]), base)
        for rung in range(self.rungs):
            middle = self.exp((rung + 0.5) / self.rungs * direction, base)
            tips = self.exp(-self.log(tips, middle), middle)
        ahead, behind = np.split(self.log(tips, self.exp(direction, base)), 2)
        return (-1) ** self.rungs * (ahead - behind) / (2 * scale)

    @rowwise
    def to_tangent(self, vectors: Array, base: Array) -> Array:
        """Call the space's ``to_tangent``."""
        return self._flatten(self.call("to_tangent", self.space.to_tangent, vectors, base))

    def projectors(self, points: Array) -> Array:
        """Return the matrices of the space's ``to_tangent``, shape=[n, size, size]."""
        count, size = points.shape
        # Small vectors, because some spaces shorten long ones.
        axes, base = np.tile(np.eye(size) / 8, (count, 1)), np.repeat(points, size, axis=0)
        return 8 * self.to_tangent(axes, base).reshape(count, size, size)

    def bases(self, points: Array) -> Array:
        """Return orthonormal bases of the ranges of ``to_tangent``, [n, dim, size].

        They are in general position: some ``exp`` are NaN on a matrix of rank one.
        """
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(self.dim,) * 2))[0]
        return turn @ np.linalg.svd(self.projectors(points))[2][:, : self.dim]

    @rowwise
    def _steps(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Return the logarithms, and the largest entry by which they miss their ends."""
        steps = self.log(ends, starts)
        return steps, np.abs(self.exp(steps, starts) - ends).max(axis=1)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll in a few batched calls or, without ``to_tangent``, node by node."""
        if self.reference is None:
            steps, misses = self._steps(nodes[:-1], nodes[1:])
            # On a quotient, geodesics end at other representatives than the nodes.
            is_joined = misses.max() <= 1e-7 * max(nodes.max(), -nodes.min())
            if is_joined and self.is_conformal:
                scales = conformal_scales(self, nodes)
                if scales is not None:
                    return ConformalRolling(self, nodes, steps, scales)
            check_frames(*nodes.shape)
            # A basis at every node costs the size cubed.
            if is_joined and nodes.shape[1] <= MOST_FRAMED:
                return roll_at_once(self, nodes, steps, self.bases(nodes))
            return roll_stepwise(self, nodes, self.bases(nodes[:1])[0])
        point, basis = self.reference
        step = self.log(nodes[:1], point[None])
        basis = transport_frames(self, basis[None], point[None], step)[0]
        start = self.exp(step, point[None])
        return roll_stepwise(self, np.concatenate([start, nodes[1:]]), basis)

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """First say what the frames will cost, if that is much."""
        is_long = len(points) * self.dim > 2000
        if not self.is_conformal and (is_long or self.is_slow):
            # A batch hides the cost of a call, which the fit's batches share too.
            count = self.dim if self.is_slow else max(self.dim, MOST_FRAMED)
            base, ends = (np.repeat(p[None], count, axis=0) for p in self.nearby[:2])
            start = time.thread_time()
            steps = self.log(ends, base)
            middle = time.thread_time()
            self.transport(steps, base, steps)
            each = 2 * (middle - start) + self.dim * (time.thread_time() - middle)
            seconds = each / count * len(points) * _UNWRAPPINGS
            if seconds > _PATIENCE:
                warn(
                    f"This space has no fast path, so each iteration transports {self.dim} "
                    f"vectors at each of {len(points):,} points. The fit will take at "
                    f"least {seconds / 60:.0f} min. {_CHEAPER}"
                )
        try:
            super().check_neighbours(points, rows)
        except ObservationError as error:
            other = "If they are close, it is the space's own log or exp that fails there."
            raise ObservationError(f"{error} {other}", error.indices) from None

    @rowwise
    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where ``log`` fails, misses its point, or jumps if that moves further."""
        try:
            with np.errstate(all="ignore"):
                return ~self._is_joined(points, base)
        except ValueError:
            if len(points) == 1:
                return np.array([True])
        halves = zip(np.array_split(points, 2), np.array_split(base, 2), strict=True)
        return np.concatenate([self.at_cut_locus(*half) for half in halves])

    def _is_joined(self, points: Array, base: Array) -> Array:
        steps = self.log(points, base)
        ends = self.exp(steps, base)
        size = np.linalg.norm(points, axis=1) + np.linalg.norm(points - base, axis=1)
        joined = np.linalg.norm(ends - points, axis=1) <= 1e-3 * size
        if not joined.all():
            # On a quotient the geodesic may end at another representative of the point.
            apart = np.flatnonzero(~joined)
            nearby = np.tile(self.nearby, (len(apart), 1))
            first, second = (
                self.dist(np.repeat(p[apart], len(self.nearby), axis=0), nearby)
                for p in (ends, points)
            )
            same = np.abs(first - second) <= 1e-3 * self.unit
            joined[apart] = same.reshape(len(apart), -1).all(axis=1)
        long = np.flatnonzero(joined & (self.norm(steps, base) > self.unit / 2))
        if len(long):
            further, start = (1 + 1e-6) * steps[long], base[long]
            jump = self.log(self.exp(further, start), start) - further
            joined[long] = self.norm(jump, start) <= 0.1 * self.norm(further, start)
        return joined
