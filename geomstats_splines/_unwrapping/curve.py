"""A flat spline, wrapped about a base path."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.geometry import Geometry

_STENCIL = 1e-3
"""How far, in units, the curve moves across the differences that give its derivatives."""

_LEAST_SHARE = 5e-3
"""The least share of a piece that they cover."""

_VALUES_AT_ONCE = 2**20


@cache
def _hermite(order: int) -> Array:
    """Return the polynomials on [0, 1] that weigh the derivatives at 0, and then at 1."""
    powers = np.eye(2 * order)
    conditions = [
        polynomial.polyval(end, polynomial.polyder(powers, derivative))
        for end in (0, 1)
        for derivative in range(order)
    ]
    return np.linalg.inv(conditions)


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
            at_once = max(_VALUES_AT_ONCE // size, 1)
            for start in range(0, len(chosen), at_once):
                part = chosen[start : start + at_once]
                out[:, part] = evaluate(times[part], order)
        return out

    def piece_of(self, times: Array) -> Array:
        """Return the index of the node that starts each time's piece."""
        following = np.searchsorted(self.times, times, side="right")
        return np.clip(following - 1, 0, len(self.times) - 2)

    def _jets(self, times: Array, count: int) -> tuple[Array, Array, list[Array]]:
        """Return the base point and its velocity, and the offset's first derivatives."""
        geometry, piece = self.geometry, self.piece_of(times)
        gap = (self.times[piece + 1] - self.times[piece])[:, None]
        share = (times - self.times[piece])[:, None] / gap
        pieces, which = np.unique(piece, return_inverse=True)
        left, right = self.nodes[pieces], self.nodes[pieces + 1]
        step, back = geometry.log(right, left), geometry.log(left, right)
        gaps = (self.times[pieces + 1] - self.times[pieces])[:, None]
        near, far = [self.offsets[pieces]], [self.offsets[pieces + 1]]
        for power, rate in enumerate(self.rates, start=1):
            near.append(gaps**power * rate[pieces] - (power == 1) * step)
            far.append(gaps**power * rate[pieces + 1] + (power == 1) * back)
        along = (np.tile(each, (len(far), 1)) for each in (right, back))
        far = np.split(geometry.transport(np.concatenate(far), *along), len(far))
        ends = [end[which] for end in near + far]

        left, step, jets = left[which], step[which], []
        for order in range(count):
            weights = polynomial.polyder(_hermite(len(near)), order)
            values = polynomial.polyval(share, weights) / gap**order
            jet = sum(value * end for value, end in zip(values, ends, strict=True))
            jets.append(geometry.transport(np.asarray(jet), left, share * step))
        velocity = geometry.transport(step / gap, left, share * step) if count > 1 else step
        return geometry.exp(share * step, left), velocity, jets

    def _within(self, times: Array, order: int) -> list[Array]:
        geometry = self.geometry
        base, velocity, jets = self._jets(times, 3 if order else 1)
        points = geometry.exp(jets[0], base)
        if not order:
            return [points]
        # Central differences on the offset's Taylor polynomial, which has no knots.
        reach = _STENCIL * geometry.unit
        rate = geometry.norm(velocity, base) + geometry.norm(jets[1], base)
        rate += np.sqrt(reach * geometry.norm(jets[2], base))
        # Speed in flat directions must not shrink the stencil until rounding rules.
        least = _LEAST_SHARE * np.diff(self.times)[self.piece_of(times)]
        lag = np.maximum(reach / np.maximum(rate, reach), least)[:, None]
        sides = []
        for shift in (lag, -lag):
            offset = jets[0] + shift * jets[1] + shift**2 / 2 * jets[2]
            moved = geometry.transport(offset, base, shift * velocity)
            beside = geometry.exp(moved, geometry.exp(shift * velocity, base))
            sides.append(geometry.log(beside, points))
        if order == 1:
            return [points, (sides[0] - sides[1]) / (2 * lag)]
        return [points, (sides[0] + sides[1]) / lag**2]

    def _beyond(self, times: Array, order: int) -> list[Array]:
        geometry, ends = self.geometry, self.times[[0, -1]]
        base, velocity, (offset, drift) = self._jets(ends, 2)
        end = (times > ends[1]).astype(int)
        start = geometry.exp(offset, base)[end]
        velocity = geometry.transport(velocity + drift, base, offset)[end]
        step = (times - ends[end])[:, None] * velocity
        points = geometry.exp(step, start)
        if order == 1:
            return [points, geometry.transport(velocity, start, step)]
        return [points, np.zeros_like(points)] if order else [points]
