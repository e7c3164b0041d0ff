"""The fitted curve: a flat spline, wrapped about a base path.

The base path b(t) is the piecewise geodesic through the nodes. The curve is

    curve(t) = exp(offset(t), b(t)),

where offset(t) is the flat spline minus the unrolled base path, as a tangent vector at
b(t). This is the wrapping of Kim, Dryden, Le and Severn (2021). Between two nodes, the
offset is a Hermite polynomial in a parallel frame. So the curve is as smooth as the flat
spline, although the base path has corners. Past its ends it continues along geodesics.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import Geometry

_DIFFERENCE_LENGTH = 1e-3
"""How far the curve moves, in units, across the differences that give its derivatives.

Central differences then have a relative error of about its square. It is a judgement, as
is the next constant.
"""

_MIN_DIFFERENCE_SHARE = 5e-3
"""The least share of the time between two nodes that those differences cover.

Otherwise a high speed in a flat direction would shrink them until rounding dominates.
"""

_VALUES_AT_ONCE = 2**20
"""The most numbers in the points that are evaluated together: 8 MB."""


@dataclass(frozen=True)
class Curve:
    """The curve ``exp(offset(t), b(t))``, with its points in the internal form."""

    geometry: Geometry
    times: Array
    """The times of the nodes, shape=[n_nodes]."""
    nodes: Array
    """The nodes of the base path, shape=[n_nodes, size]."""
    offsets: Array
    """The tangent vectors from the nodes to the curve, which vanish at convergence."""
    rates: Sequence[Array] = ()
    """The flat spline's derivatives at the nodes, as tangent vectors.

    A linear spline has none, a cubic one its velocity, and a quintic its acceleration too.
    """

    def __call__(self, times: Array) -> Array:
        """Return the points of the curve, shape=[n, size]."""
        if np.array_equal(times, self.times):
            return self.geometry.exp(self.offsets, self.nodes)
        following = np.minimum(np.searchsorted(self.times, times), len(self.times) - 1)
        is_node = self.times[following] == times
        if not is_node.any():
            return self.derivatives(times, 0)[0]
        points = np.empty((len(times), self.nodes.shape[1]))
        index = following[is_node]
        points[is_node] = self.geometry.exp(self.offsets[index], self.nodes[index])
        if not is_node.all():
            points[~is_node] = self.derivatives(times[~is_node], 0)[0]
        return points

    def derivatives(self, times: Array, order: int) -> Array:
        """Return the points, stacked with their covariant derivative of order 1 or 2.

        The shape is [2, n, size], or [1, n, size] for order 0.
        """
        size = self.nodes.shape[1]
        out = np.empty((2 if order else 1, len(times), size))
        is_inside = (self.times[0] <= times) & (times <= self.times[-1])
        cases = (is_inside, self._interpolate), (~is_inside, self._extrapolate)
        for is_chosen, evaluate in cases:
            chosen = np.flatnonzero(is_chosen)
            for chunk in chunks(len(chosen), size, _VALUES_AT_ONCE):
                part = chosen[chunk]
                out[:, part] = evaluate(times[part], order)
        return out

    def piece_of(self, times: Array) -> Array:
        """Return for each time the index of the node that starts its interval."""
        following = np.searchsorted(self.times, times, side="right")
        return np.clip(following - 1, 0, len(self.times) - 2)

    def _hermite_data(
        self, pieces: Array, durations: Array
    ) -> tuple[Array, list[Array], list[Array]]:
        """Return each piece's step, and the offset and its derivatives at its two ends.

        All of them are tangent vectors at the node that starts the piece.
        """
        geometry = self.geometry
        left, right = self.nodes[pieces], self.nodes[pieces + 1]
        step = geometry.log(right, left)
        step_back = geometry.log(left, right)
        at_start = [values[pieces] for values in (self.offsets, *self.rates)]
        at_end = [values[pieces + 1] for values in (self.offsets, *self.rates)]
        if len(self.rates):
            # The offset's velocity is the spline's minus that of the base path.
            at_start[1] = at_start[1] - step / durations
            at_end[1] = at_end[1] + step_back / durations

        # Some geomstats spaces shorten long vectors. So derivatives are transported as the
        # displacements that they cause over the piece.
        count = len(at_end)
        at_end = [values * durations**order for order, values in enumerate(at_end)]
        transported = geometry.transport(
            np.concatenate(at_end),
            np.tile(right, (count, 1)),
            np.tile(step_back, (count, 1)),
        )
        at_end = np.split(transported, count)
        at_end = [values / durations**order for order, values in enumerate(at_end)]
        return step, at_start, at_end

    def _at_left_node(
        self, times: Array, n_orders: int
    ) -> tuple[Array, Array, Array, list[Array]]:
        """Return the node before each time, and three things in its tangent space.

        They are the logarithm of b(t), the velocity of b, and a list of the offset's
        derivatives of the orders below ``n_orders``.
        """
        piece = self.piece_of(times)
        # Many times may share a piece, whose geometry is computed once.
        distinct, inverse = np.unique(piece, return_inverse=True)
        durations = (self.times[distinct + 1] - self.times[distinct])[:, None]
        step, at_start, at_end = self._hermite_data(distinct, durations)
        step = step[inverse]
        at_start = [values[inverse] for values in at_start]
        at_end = [values[inverse] for values in at_end]

        gaps = durations[inverse, 0]
        share = (times - self.times[piece]) / gaps
        offsets = [hermite(at_start, at_end, share, gaps, n) for n in range(n_orders)]
        return self.nodes[piece], share[:, None] * step, step / gaps[:, None], offsets

    def _at_base_point(
        self, times: Array, n_orders: int
    ) -> tuple[Array, Array, list[Array]]:
        """Return b(t), and there its velocity and a list of the offset's derivatives."""
        geometry = self.geometry
        left, to_base, velocity, offsets = self._at_left_node(times, n_orders)
        velocity = geometry.transport(velocity, left, to_base)
        offsets = [geometry.transport(offset, left, to_base) for offset in offsets]
        return geometry.exp(to_base, left), velocity, offsets

    def _interpolate(self, times: Array, order: int) -> list[Array]:
        """Return the `derivatives` at times between the first node and the last."""
        geometry = self.geometry
        if order == 0:
            left, to_base, _, (offset,) = self._at_left_node(times, n_orders=1)
            return [geometry.exp_after_transport(offset, left, to_base)]
        base, base_velocity, offsets = self._at_base_point(times, n_orders=3)
        offset, offset_velocity, offset_acceleration = offsets
        points = geometry.exp(offset, base)

        # Choose the time lag over which the curve moves by about this length.
        length = _DIFFERENCE_LENGTH * geometry.unit
        speed = geometry.norm(base_velocity, base) + geometry.norm(offset_velocity, base)
        speed += np.sqrt(length * geometry.norm(offset_acceleration, base))
        min_lag = _MIN_DIFFERENCE_SHARE * np.diff(self.times)[self.piece_of(times)]
        lag = np.maximum(length / np.maximum(speed, length), min_lag)[:, None]

        # The differences follow the offset's Taylor polynomial, so they cross no knot.
        def log_of_neighbour(shift: Array) -> Array:
            shifted = offset + shift * offset_velocity + shift**2 / 2 * offset_acceleration
            neighbour = geometry.exp_after_transport(shifted, base, shift * base_velocity)
            return geometry.log(neighbour, points)

        later, earlier = log_of_neighbour(lag), log_of_neighbour(-lag)
        if order == 1:
            return [points, (later - earlier) / (2 * lag)]
        return [points, (later + earlier) / lag**2]

    def _extrapolate(self, times: Array, order: int) -> list[Array]:
        """Return the `derivatives` on the geodesics that continue the two ends."""
        geometry = self.geometry
        end_times = self.times[[0, -1]]
        base, base_velocity, offsets = self._at_base_point(end_times, n_orders=2)
        offset, offset_velocity = offsets
        end = (times > end_times[1]).astype(int)
        start = geometry.exp(offset, base)[end]
        velocity = geometry.transport(base_velocity + offset_velocity, base, offset)[end]
        step = (times - end_times[end])[:, None] * velocity
        points = geometry.exp(step, start)
        if order == 0:
            return [points]
        if order == 1:
            return [points, geometry.transport(velocity, start, step)]
        return [points, np.zeros_like(points)]


def hermite(
    start: Sequence[Array] | Array,
    stop: Sequence[Array] | Array,
    share: Array,
    gaps: Array,
    order: int = 0,
) -> Array:
    """Evaluate linear, cubic or quintic Hermite interpolants, one for each row.

    Parameters
    ----------
    start, stop : arrays, shape=[1 to 3, n, ...]
        The value and its time derivatives at the two ends of each interval.
    share : array, shape=[n]
        The position in each interval, from 0 at its start to 1 at its end.
    gaps : array, shape=[n]
        The duration of each interval.
    order : int
        The order of the time derivative to return.
    """
    count = len(start)
    weights = polynomial.polyval(share, _hermite_basis(count, order))
    given_orders = np.tile(np.arange(count), 2)
    weights *= gaps ** (given_orders[:, None] - order)
    column = (-1,) + (1,) * (start[0].ndim - 1)
    # The two values enter by their difference, so a distant origin costs no digits.
    total = weights[count].reshape(column) * (stop[0] - start[0])
    for given in range(1, count):
        total += weights[given].reshape(column) * start[given]
        total += weights[count + given].reshape(column) * stop[given]
    return total if order else start[0] + total


@cache
def _hermite_basis(count: int, order: int) -> Array:
    """Return the coefficients of a derivative of the Hermite basis on [0, 1].

    The columns belong to the ``count`` conditions at 0, and then to those at 1.
    """
    monomials = np.eye(2 * count)
    conditions = [
        polynomial.polyval(end, polynomial.polyder(monomials, derivative))
        for end in (0, 1)
        for derivative in range(count)
    ]
    # The coefficients are multiples of 1/2, so rounding makes them exact.
    return polynomial.polyder(np.linalg.inv(conditions).round(decimals=9), order)
