"""A flat spline, wrapped about a base path.

The polynomial with given values and derivatives at both ends of an interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import Geometry


@cache
def _basis(count: int, order: int) -> Array:
    """Return a derivative of the polynomials that weigh the values at 0, then at 1."""
    powers = np.eye(2 * count)
    conditions = [
        polynomial.polyval(end, polynomial.polyder(powers, derivative))
        for end in (0, 1)
        for derivative in range(count)
    ]
    # The coefficients are multiples of 1/2, so rounding makes them exact.
    return polynomial.polyder(np.linalg.inv(conditions).round(9), order)


def hermite(
    start: Sequence[Array] | Array,
    stop: Sequence[Array] | Array,
    share: Array,
    gaps: Array,
    order: int = 0,
) -> Array:
    """Return a derivative of Hermite's line, cubic or quintic, one piece for each row.

    Parameters
    ----------
    start, stop : arrays, shape=[1 to 3, n, ...]
        The value and its derivatives by time, at each end.
    share, gaps : arrays, shape=[n]
        How much of each piece has gone by, and its duration.
    order : int
    """
    count, column = len(start), (-1, *[1] * (start[0].ndim - 1))
    weights = polynomial.polyval(share, _basis(count, order))
    weights *= gaps ** (np.tile(np.arange(count), 2)[:, None] - order)
    # Only the rise counts for the derivatives, so a distant origin costs them no digits.
    total = weights[count].reshape(column) * (stop[0] - start[0])
    for power in range(1, count):
        total += weights[power].reshape(column) * start[power]
        total += weights[count + power].reshape(column) * stop[power]
    return total if order else start[0] + total


_STENCIL = 1e-3
"""How far, in units, the curve moves across the differences that give its derivatives."""

_LEAST_SHARE = 5e-3
"""The least share of a piece that they cover."""

_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Curve:
    """The curve ``exp(offset(t), base(t))``, where the base path is piecewise geodesic.

    Between nodes the offset is a polynomial in a parallel frame, so the curve is as smooth
    as the flat spline. Past its ends it continues along geodesics.
    """

    geometry: Geometry
    times: Array
    nodes: Array
    offsets: Array
    """From each node to the curve: tangent vectors that vanish at convergence."""
    rates: Sequence[Array] = ()
    """At each node, a cubic spline's velocity, and a quintic one's acceleration too."""

    def __call__(self, times: Array) -> Array:
        """Return the points of the curve."""
        if np.array_equal(times, self.times):
            return self.geometry.exp(self.offsets, self.nodes)
        nearest = np.minimum(np.searchsorted(self.times, times), len(self.times) - 1)
        hit = self.times[nearest] == times
        if not hit.any():
            return self.derivatives(times, 0)[0]
        points = np.empty((len(times), self.nodes.shape[1]))
        points[hit] = self.geometry.exp(
            self.offsets[nearest[hit]], self.nodes[nearest[hit]]
        )
        if not hit.all():
            points[~hit] = self.derivatives(times[~hit], 0)[0]
        return points

    def derivatives(self, times: Array, order: int) -> Array:
        """Return the points and, for order 1 or 2, that covariant derivative."""
        size = self.nodes.shape[1]
        out = np.empty((1 + bool(order), len(times), size))
        inside = np.clip(times, self.times[0], self.times[-1])
        for within, evaluate in ((True, self._within), (False, self._beyond)):
            chosen = np.flatnonzero((inside == times) == within)
            for chunk in chunks(len(chosen), size, _VALUES_AT_ONCE):
                part = chosen[chunk]
                out[:, part] = evaluate(times[part], order)
        return out

    def piece_of(self, times: Array) -> Array:
        """Return the index of the node that starts each time's piece."""
        following = np.searchsorted(self.times, times, side="right")
        return np.clip(following - 1, 0, len(self.times) - 2)

    def _from_left(self, times: Array, count: int) -> tuple[Array, Array, list[Array]]:
        """Return the node before each time, and vectors there.

        Those are the step to the base point, its velocity, and the offset's derivatives.
        """
        geometry, piece = self.geometry, self.piece_of(times)
        used, which = np.unique(piece, return_inverse=True)
        left, right = self.nodes[used], self.nodes[used + 1]
        step, back = geometry.log(right, left), geometry.log(left, right)
        gaps = (self.times[used + 1] - self.times[used])[:, None]
        near, far = (
            [each[at] for each in (self.offsets, *self.rates)] for at in (used, used + 1)
        )
        if len(self.rates):
            near[1], far[1] = near[1] - step / gaps, far[1] + back / gaps
        # Some spaces shorten long vectors, so they travel at the size of the piece.
        far = [each * gaps**power for power, each in enumerate(far)]
        along = (np.tile(each, (len(far), 1)) for each in (right, back))
        far = np.split(geometry.transport(np.concatenate(far), *along), len(far))
        near = [each[which] for each in near]
        far = [(each / gaps**power)[which] for power, each in enumerate(far)]

        left, step, gaps = left[which], step[which], gaps[which]
        share = (times - self.times[piece]) / gaps[:, 0]
        offsets = [hermite(near, far, share, gaps[:, 0], order) for order in range(count)]
        return left, share[:, None] * step, [step / gaps, *offsets]

    def _offsets_at(self, times: Array, count: int) -> tuple[Array, Array, list[Array]]:
        """Return the base point and its velocity, and the offset's first derivatives."""
        left, ahead, vectors = self._from_left(times, count)
        velocity, *offsets = (
            self.geometry.transport(each, left, ahead) for each in vectors
        )
        return self.geometry.exp(ahead, left), velocity, offsets

    def _within(self, times: Array, order: int) -> list[Array]:
        geometry = self.geometry
        if not order:
            left, ahead, (_, offset) = self._from_left(times, 1)
            return [geometry.step_aside(offset, left, ahead)]
        base, velocity, offsets = self._offsets_at(times, 3)
        points = geometry.exp(offsets[0], base)
        # Central differences on the offset's Taylor polynomial, which has no knots.
        reach = _STENCIL * geometry.unit
        rate = geometry.norm(velocity, base) + geometry.norm(offsets[1], base)
        rate += np.sqrt(reach * geometry.norm(offsets[2], base))
        # Speed in flat directions must not shrink the stencil until rounding rules.
        least = _LEAST_SHARE * np.diff(self.times)[self.piece_of(times)]
        lag = np.maximum(reach / np.maximum(rate, reach), least)[:, None]
        sides = []
        for shift in (lag, -lag):
            offset = offsets[0] + shift * offsets[1] + shift**2 / 2 * offsets[2]
            beside = geometry.step_aside(offset, base, shift * velocity)
            sides.append(geometry.log(beside, points))
        if order == 1:
            return [points, (sides[0] - sides[1]) / (2 * lag)]
        return [points, (sides[0] + sides[1]) / lag**2]

    def _beyond(self, times: Array, order: int) -> list[Array]:
        geometry, ends = self.geometry, self.times[[0, -1]]
        base, velocity, (offset, drift) = self._offsets_at(ends, 2)
        end = (times > ends[1]).astype(int)
        start = geometry.exp(offset, base)[end]
        velocity = geometry.transport(velocity + drift, base, offset)[end]
        step = (times - ends[end])[:, None] * velocity
        points = geometry.exp(step, start)
        if order == 1:
            return [points, geometry.transport(velocity, start, step)]
        return [points, np.zeros_like(points)] if order else [points]
