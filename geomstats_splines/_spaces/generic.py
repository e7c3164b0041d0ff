"""The generic path: any manifold, through the methods of its own metric.

The metric needs ``exp``, ``log`` and ``inner_product``. Without a ``parallel_transport``,
the pole ladder stands in for it (Lorenzi and Pennec 2014). ``probe.py`` tries these methods
near the data, and records in a `GenericGeometry` how they must be called.

What an iteration transports at each node depends on the space:

* With ``to_tangent``, and up to `MAX_FRAMED_SIZE` numbers in a point: a whole frame, in one
  batched call for all nodes.
* With ``to_tangent``, more numbers, and a *conformal* metric, which is the dot product of
  the arrays times a factor that may vary with the point: only the smoother's few vectors.
  The cost is then linear in the dimension (`ConformalRolling`).
* Otherwise: a whole frame, node by node.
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
    CUT_LOCUS_TOLERANCE,
    contains,
    nearest_members,
    warn_if_outside,
)
from geomstats_splines._spaces.rolling import (
    CarriedRolling,
    Carrier,
    roll_at_once,
    roll_stepwise,
    transport_frames,
)

MAX_FRAMED_SIZE = 64
"""The numbers in a point up to which whole frames, in few large calls, are fastest."""

SHRINKAGE = 8
"""Unit vectors are divided by this before ``to_tangent``, as some spaces clip long ones."""

# Nothing is known of the accuracy of a space's own operations. So the lengths and the
# tolerances below are judgements of orders of magnitude.

_RUNG_LENGTH = 1e-2
"""The length, in units, to which the pole ladder scales the vectors that it transports."""

_DIFFERENCE_LENGTH = 1e-4
"""The step, in units, of the finite differences of ``exp``. Its square is negligible."""

_RATE_TOLERANCE = 1e-4
"""The relative error up to which the differential of ``exp`` counts as the identity."""

_CONFORMAL_TOLERANCE = 1e-9
"""The relative error up to which a metric scales two random directions equally."""

_NODE_TOLERANCE = 1e-7
"""The relative error up to which a geodesic ends at a node, not another representative."""

_END_TOLERANCE = 1e-3
"""The relative error up to which ``exp(log(p))`` is p, and two distances are equal."""

_DISTINCT_POINTS = 0.1
"""Points that differ by this share of their size cannot have a logarithm near zero."""

_NUDGE = 1e-5
"""The share of its way to another point by which a point is moved off the cut locus."""

_LOG_JUMP = 0.1
"""The relative change in ``log`` that shows a geodesic to have crossed the cut locus."""

# The warning about a slow fit.

_WARN_SECONDS = 60.0
"""A fit that is predicted to take longer says so before its first iteration."""

_MIN_ROLLINGS = 6
"""The fewest times that a fit rolls along its path."""

_MIN_TIMED_VECTORS = 2000
"""A rolling with fewer vectors in all its frames is not timed, unless the probe is slow."""

_SPEED_REMEDY = (
    "Fit fewer frames, or use a space with a fast path. Your own needs no frames if it has "
    "to_tangent and its inner product is a multiple of the arrays' own."
)


def check_frames(n_nodes: int, size: int) -> None:
    """Refuse more tangent frames than fit in memory."""
    check_size(n_nodes, size**2, "tangent frames", _SPEED_REMEDY)


class GenericGeometry(Geometry):
    """A space's own operations. `probe.probed_geometry` sets the attributes below."""

    def __init__(self, space: Space, points: Array) -> None:
        self.space = space
        self.metric: Any = getattr(space, "metric", space)
        self.shape = points.shape[1:]
        self.unit = 1.0
        self.is_complex = np.iscomplexobj(points)
        self.unbatched: set[str] = set()
        """The names of the operations that take only one point at a time."""
        self.transport_by = "direction"
        """The keyword that the metric's transport takes, or "ladder" if it has none."""
        self.n_rungs = 1
        """The number of rungs of the pole ladder."""
        self.reference: tuple[Array, Array] | None = None
        """A point and a tangent basis there, for a space without a valid ``to_tangent``."""
        self.uses_global_rng = False
        """Whether operations draw from numpy's global generator, as scipy's logm does."""
        self.is_conformal = False
        """Whether the metric is conformal, and the space large enough to exploit that."""
        self.is_slow = False
        """Whether even the probe was slow, as when geodesics come from a solver."""
        self.probe_points = np.empty((0, 0))
        """A few points in general position. Distances from them identify other points."""

    @property
    def width(self) -> int:
        """The number of coordinates in a rolling."""
        return self.values_per_node if self.is_conformal else self.dim

    # Conversions. Internally, a complex entry is a pair of real ones.

    def _flatten(self, points: Array) -> Array:
        """Return points or vectors in the internal form."""
        flat = points.reshape(len(points), int(np.prod(self.shape)))
        if self.is_complex:
            return np.ascontiguousarray(flat, dtype=complex).view(float)
        return np.asarray(flat.real, dtype=float)

    def _unflatten(self, points: Array) -> Array:
        """Return points or vectors in the user's form."""
        if self.is_complex:
            points = np.ascontiguousarray(points).view(complex)
        return points.reshape(len(points), *self.shape)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Project the points on the space, and flatten them."""
        points = points.astype(complex if self.is_complex else float)
        return self._flatten(nearest_members(self.space, points, rows))

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Flatten tangent vectors."""
        return self._flatten(vectors)

    def export(self, points: Array) -> Array:
        """Return points in the user's form, and warn of any outside the space."""
        self.warn_if_outside(points)
        return self._unflatten(points)

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return tangent vectors in the user's form."""
        return self._unflatten(vectors)

    def export_rates(self, vectors: Array, base: Array) -> Array:
        """Differentiate ``exp``, whose tangent vectors may be in a frame of its own."""
        if not len(base):
            return self._unflatten(vectors)
        return self._unflatten(self._exp_differential(vectors, base))

    @rowwise
    def _exp_differential(self, vectors: Array, base: Array) -> Array:
        """Return the derivative of ``exp(t v)`` at t = 0, exactly v if it is nearly so."""
        lengths = self.norm(vectors, base)[:, None]
        lags = _DIFFERENCE_LENGTH * self.unit / np.where(lengths > 0, lengths, 1.0)
        steps = lags * vectors
        ahead, behind = self.exp(steps, base), self.exp(-steps, base)
        errors = np.linalg.norm((ahead - behind) / (2 * lags) - vectors, axis=1)
        differs = errors > _RATE_TOLERANCE * np.linalg.norm(vectors, axis=1)
        rates = vectors.copy()
        if differs.any():
            # Angles wrap round. So take one-sided differences of second order, on the
            # side without a jump.
            steps, base = steps[differs], base[differs]
            here = self.exp(0 * steps, base)
            forward = 4 * ahead[differs] - 3 * here - self.exp(2 * steps, base)
            backward = 3 * here - 4 * behind[differs] + self.exp(-2 * steps, base)
            use_forward = squared_norms(forward) <= squared_norms(backward)
            differences = np.where(use_forward[:, None], forward, backward)
            rates[differs] = differences / (2 * lags[differs])
        return rates

    def warn_if_outside(self, points: Array) -> None:
        """Warn if points of the fitted curve have crossed the boundary of the space."""
        warn_if_outside(self.space, self._unflatten(points))

    def contains(self, points: Array) -> bool:
        """Tell whether all points lie on the space, up to rounding."""
        return contains(self.space, self._unflatten(points))

    # Calling the space's own code.

    @contextmanager
    def global_rng_restored(self) -> Iterator[None]:
        """Undo any draws from numpy's global generator, so that a fit leaves it as it was.

        This is skipped if there are other threads, which could get the same numbers twice.
        """
        if threading.active_count() > 1:
            yield
            return
        before: Any = np.random.get_state()
        try:
            yield
        finally:
            after: Any = np.random.get_state()
            # A state holds a name, an array of keys, and the position among them.
            if after[2:] != before[2:] or after[1][0] != before[1][0]:
                np.random.set_state(before)
                self.uses_global_rng = True

    def _call(self, name: str, operation: Callable[..., Any], *arrays: Array) -> Array:
        """Call one of the space's operations, and explain it to the user if that fails."""
        guard = self.global_rng_restored() if self.uses_global_rng else nullcontext()
        try:
            with guard, np.errstate(all="ignore"):
                return self._call_in_batches(name, operation, arrays)
        except (ValueError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            raise ValueError(
                f"The space's {name} failed ({error}). Points may be too far apart for it, "
                "or the curve may have left the space: look for outliers, add observations "
                "in long gaps, or choose another smoothing."
            ) from error

    def _call_in_batches(
        self, name: str, operation: Callable[..., Any], arrays: Sequence[Array]
    ) -> Array:
        """Call it on copies of the arrays, in batches as long as it accepts."""
        arguments = [to_backend(self._unflatten(array).copy()) for array in arrays]
        if name in self.unbatched or len(arrays[0]) <= 1:
            singles = zip(*arguments, strict=True)
            return np.array([to_numpy(operation(*single)) for single in singles])
        with suppress(Exception):  # Some code fails on long batches only.
            return to_numpy(operation(*arguments))
        halves = zip(*(np.array_split(array, 2) for array in arrays), strict=True)
        results = [self._call_in_batches(name, operation, half) for half in halves]
        return np.concatenate(results)

    # The operations.

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Call the metric's ``exp``."""
        return self._flatten(self._call("exp", self.metric.exp, vectors, base))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Call the metric's ``log``."""
        return self._flatten(self._call("log", self.metric.log, points, base))

    @rowwise
    def log_of_data(self, points: Array, base: Array) -> Array:
        """Call ``log``, and retry with a nudged point where it may have met the cut locus.

        There, some logarithms return zero or a vector of the wrong length.
        """
        logs = self.log(points, base)
        chords = np.linalg.norm(points - base, axis=1)
        sizes = np.linalg.norm(base, axis=1)
        vanishes = np.linalg.norm(logs, axis=1) < CUT_LOCUS_TOLERANCE * chords
        is_distinct = chords > _DISTINCT_POINTS * sizes
        is_antipode = np.linalg.norm(points + base, axis=1) < CUT_LOCUS_TOLERANCE * sizes
        suspect = np.flatnonzero((vanishes & is_distinct) | is_antipode)
        if len(suspect):
            points, base = points[suspect], base[suspect]
            towards = np.repeat(self.probe_points[:1], len(suspect), axis=0)
            nudged = self.exp(_NUDGE * self.log(towards, points), points)
            retried = self.log(nudged, base)
            changes = self.norm(retried, base) - self.norm(logs[suspect], base)
            differs = np.abs(changes) > _END_TOLERANCE * self.unit
            logs[suspect[differs]] = retried[differs]
        return logs

    @rowwise
    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Call the metric's ``inner_product``."""
        operation = self.metric.inner_product
        products = self._call("inner_product", operation, first, second, base)
        return products.real.reshape(len(base))

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Call the metric's ``parallel_transport``, or else use the pole ladder."""
        keyword = self.transport_by
        if keyword == "ladder":
            return self.pole_ladder(vectors, base, direction)
        targets = self.exp(direction, base) if keyword == "end_point" else direction

        def operation(vector: Any, point: Any, target: Any) -> Any:
            return self.metric.parallel_transport(vector, point, **{keyword: target})

        transported = self._call("parallel_transport", operation, vectors, base, targets)
        return self._flatten(transported)

    def pole_ladder(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Transport by geodesic reflections in the midpoints of the rungs.

        It needs only ``exp`` and ``log``, and is exact on symmetric spaces.
        """
        norms = self.norm(vectors, base)[:, None]
        scale = _RUNG_LENGTH * self.unit / np.where(norms > 0, norms, 1.0)
        # Transporting each vector and its opposite cancels the errors of even order.
        base, direction = np.tile(base, (2, 1)), np.tile(direction, (2, 1))
        tips = self.exp(np.concatenate([scale * vectors, -scale * vectors]), base)
        for rung in range(self.n_rungs):
            midpoints = self.exp((rung + 0.5) / self.n_rungs * direction, base)
            tips = self.exp(-self.log(tips, midpoints), midpoints)
        plus, minus = np.split(self.log(tips, self.exp(direction, base)), 2)
        return (-1) ** self.n_rungs * (plus - minus) / (2 * scale)

    @rowwise
    def to_tangent(self, vectors: Array, base: Array) -> Array:
        """Call the space's ``to_tangent``."""
        return self._flatten(self._call("to_tangent", self.space.to_tangent, vectors, base))

    # Rolling.

    def projectors(self, points: Array) -> Array:
        """Return the matrices of the space's ``to_tangent``, shape=[n, size, size]."""
        count, size = points.shape
        axes = np.tile(np.eye(size) / SHRINKAGE, (count, 1))
        projected = self.to_tangent(axes, np.repeat(points, size, axis=0))
        return SHRINKAGE * projected.reshape(count, size, size)

    def _tangent_bases(self, points: Array) -> Array:
        """Return bases of the tangent spaces, orthonormal as arrays, shape=[n, dim, size].

        They are in general position, since some ``exp`` give NaN on a matrix of rank one.
        """
        draws = np.random.default_rng(0).normal(size=(self.dim, self.dim))
        rotation, _ = np.linalg.qr(draws)
        axes = np.linalg.svd(self.projectors(points))[2]
        return rotation @ axes[:, : self.dim]

    @rowwise
    def _steps_and_errors(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Return the logarithms of the ends, and the largest error of ``exp(log(end))``."""
        steps = self.log(ends, starts)
        return steps, np.abs(self.exp(steps, starts) - ends).max(axis=1)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll in the cheapest way that the space allows: see the module's docstring."""
        if self.reference is not None:
            return self._roll_from_reference(nodes, *self.reference)
        steps, errors = self._steps_and_errors(nodes[:-1], nodes[1:])
        # On a quotient, the geodesics end at other representatives than the nodes.
        ends_at_nodes = errors.max() <= _NODE_TOLERANCE * max(nodes.max(), -nodes.min())
        if ends_at_nodes and self.is_conformal:
            scales = conformal_scales(self, nodes)
            if scales is not None:
                return ConformalRolling(self, nodes, steps, scales)
        check_frames(*nodes.shape)
        if ends_at_nodes and nodes.shape[1] <= MAX_FRAMED_SIZE:
            return roll_at_once(self, nodes, steps, self._tangent_bases(nodes))
        return roll_stepwise(self, nodes, self._tangent_bases(nodes[:1])[0])

    def _roll_from_reference(self, nodes: Array, point: Array, basis: Array) -> Rolling:
        """Transport the basis at a reference point to the first node, and roll from it."""
        step = self.log(nodes[:1], point[None])
        first_basis = transport_frames(self, basis[None], point[None], step)[0]
        first_node = self.exp(step, point[None])
        return roll_stepwise(self, np.concatenate([first_node, nodes[1:]]), first_basis)

    # Checks of the data.

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Warn if the fit will be slow, and then check the cut locus."""
        is_long = len(points) * self.dim > _MIN_TIMED_VECTORS
        if not self.is_conformal and (is_long or self.is_slow):
            self._warn_if_slow(len(points))
        try:
            super().check_neighbours(points, rows)
        except ObservationError as error:
            other = "If they are close, it is the space's own log or exp that fails there."
            raise ObservationError(f"{error} {other}", error.indices) from None

    def _warn_if_slow(self, n_points: int) -> None:
        """Time ``log`` and transport, and warn if the frames will take long."""
        # The fit's batches share the overhead of a call, so time a batch too.
        count = self.dim if self.is_slow else max(self.dim, MAX_FRAMED_SIZE)
        base = np.repeat(self.probe_points[:1], count, axis=0)
        ends = np.repeat(self.probe_points[1:2], count, axis=0)
        start = time.thread_time()
        steps = self.log(ends, base)
        middle = time.thread_time()
        self.transport(steps, base, steps)
        log_seconds = (middle - start) / count
        transport_seconds = (time.thread_time() - middle) / count
        # At each node: the logarithms of a step and an observation, and a frame.
        node_seconds = 2 * log_seconds + self.dim * transport_seconds
        seconds = node_seconds * n_points * _MIN_ROLLINGS
        if seconds > _WARN_SECONDS:
            warn(
                f"This space has no fast path, so each iteration transports {self.dim} "
                f"vectors at each of {n_points:,} points. The fit will take at "
                f"least {seconds / 60:.0f} min. {_SPEED_REMEDY}"
            )

    @rowwise
    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where ``log`` raises an error, is not undone by ``exp``, or jumps."""
        try:
            with np.errstate(all="ignore"):
                return ~self._has_regular_log(points, base)
        except ValueError:
            if len(points) == 1:
                return np.array([True])
        # Find the points that raise the error, by bisection.
        halves = zip(np.array_split(points, 2), np.array_split(base, 2), strict=True)
        return np.concatenate([self.at_cut_locus(*half) for half in halves])

    def _has_regular_log(self, points: Array, base: Array) -> Array:
        """Tell where ``exp`` undoes ``log``, and ``log`` is continuous just beyond."""
        steps = self.log(points, base)
        ends = self.exp(steps, base)
        sizes = np.linalg.norm(points, axis=1) + np.linalg.norm(points - base, axis=1)
        is_regular = np.linalg.norm(ends - points, axis=1) <= _END_TOLERANCE * sizes
        if not is_regular.all():
            # On a quotient, the geodesic may end at another representative of the point.
            apart = np.flatnonzero(~is_regular)
            is_regular[apart] = self._are_same_points(ends[apart], points[apart])
        long = np.flatnonzero(is_regular & (self.norm(steps, base) > self.unit / 2))
        if len(long):
            starts = base[long]
            extended = (1 + CUT_LOCUS_TOLERANCE) * steps[long]
            jumps = self.log(self.exp(extended, starts), starts) - extended
            limits = _LOG_JUMP * self.norm(extended, starts)
            is_regular[long] = self.norm(jumps, starts) <= limits
        return is_regular

    def _are_same_points(self, first: Array, second: Array) -> Array:
        """Tell which pairs of points have equal distances from all the probe points."""
        n_probes = len(self.probe_points)
        probes = np.tile(self.probe_points, (len(first), 1))
        to_first = self.dist(np.repeat(first, n_probes, axis=0), probes)
        to_second = self.dist(np.repeat(second, n_probes, axis=0), probes)
        is_equal = np.abs(to_first - to_second) <= _END_TOLERANCE * self.unit
        return is_equal.reshape(len(first), n_probes).all(axis=1)


def random_tangents(geometry: GenericGeometry, points: Array, seed: int) -> Array:
    """Return a short random tangent vector at each point."""
    draws = np.random.default_rng(seed).normal(size=points.shape)
    return geometry.to_tangent(draws / (SHRINKAGE * np.sqrt(points.shape[1])), points)


@rowwise
def _length_ratios(geometry: GenericGeometry, points: Array, seed: int) -> Array:
    """Return the metric's length of a random tangent vector over its Euclidean length."""
    vectors = random_tangents(geometry, points, seed)
    return geometry.norm(vectors, points) / np.linalg.norm(vectors, axis=1)


def conformal_scales(geometry: GenericGeometry, points: Array) -> Array | None:
    """Return the metric's conformal factor at each point, or None if it has none."""
    first = _length_ratios(geometry, points, 0)
    second = _length_ratios(geometry, points, 1)
    return first if np.all(np.abs(first - second) < _CONFORMAL_TOLERANCE * first) else None


class ConformalRolling(CarriedRolling):
    """A rolling without frames, which calls the space's own transport at each segment.

    The entries of a tangent vector, times the conformal factor at its node, are its
    orthonormal coordinates.
    """

    def __init__(
        self, geometry: GenericGeometry, nodes: Array, steps: Array, scales: Array
    ) -> None:
        self._geometry = geometry
        self.nodes = nodes
        self._scales = scales[:, None]
        self._steps = steps
        self._steps_back = geometry.log(nodes[:-1], nodes[1:])

    def ahead(self, part: slice, reverse: bool) -> Array:
        """Return some of the steps, each in the coordinates of the node that it leaves."""
        steps, scales = self._steps, self._scales[:-1]
        if reverse:
            steps, scales = self._steps_back[::-1], self._scales[1:][::-1]
        return (steps[part] * scales[part])[:, None]

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Multiply the entries by the conformal factors."""
        return vectors * self._scales[nodes]

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Divide the coordinates by the conformal factors."""
        return coordinates / self._scales[nodes]

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project with the space's ``to_tangent``, which is given short vectors."""
        divisors = SHRINKAGE * np.linalg.norm(vectors, axis=1, keepdims=True)
        short = vectors / np.where(divisors > 0, divisors, 1.0)
        return divisors * self._geometry.to_tangent(short, self.nodes[nodes])

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        """Yield the transport across each segment, forwards or else backwards."""
        if reverse:
            for node in reversed(range(self.n_steps)):
                yield partial(self._carry, node + 1, node, self._steps_back[node])
        else:
            for node in range(self.n_steps):
                yield partial(self._carry, node, node + 1, self._steps[node])

    def _carry(self, start: int, end: int, step: Array, coordinates: Array) -> None:
        """Transport coordinates from the node ``start`` to the node ``end``, in place."""
        base = self.nodes[start][None].repeat(len(coordinates), axis=0)
        direction = step[None].repeat(len(coordinates), axis=0)
        moved = self._geometry.transport(coordinates / self._scales[start], base, direction)
        np.multiply(moved, self._scales[end], out=coordinates)
