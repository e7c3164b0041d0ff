"""Unrolling, unwrapping and wrapping along a piecewise geodesic, as public maps.

Let P(t) be the parallel transport along the path, from its point at time t back to its
start. The maps of Kim, Dryden, Le and Severn (2021, section 2.1) are::

    unroll(t)    = integral of P(s) velocity(s), from the start to t
    unwrap(t, y) = unroll(t) + P(t) log_{path(t)}(y)
    wrap(t, v)   = exp_{path(t)}(P(t)^-1 (v - unroll(t)))
"""

from typing import Any

import numpy as np

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.times import TimeScale, is_single, time_array
from geomstats_splines._base.typing import Array, Space, Tensor
from geomstats_splines._fit.inputs import point_array
from geomstats_splines._spaces.curve import Curve
from geomstats_splines._spaces.geometry import Rolling
from geomstats_splines._spaces.registry import geometry_of

_END_TOLERANCE = 1e-12
"""The share of the span by which rounding may put a time beyond an end of the path."""


class PiecewiseGeodesic:
    """The path of shortest geodesics through points (Kim, Dryden, Le and Severn, 2.1).

    The flat space is the tangent space at the earliest point. All methods take times
    between the first and the last, in any order; a single time gives a single result.

    Parameters
    ----------
    space : Manifold
        Any space that `UnwrappingSplineRegressor` takes.
    times : array-like, shape=[n]
        Distinct numbers, dates or durations.
    points : array-like, shape=[n, ...]

    Attributes
    ----------
    times : array, shape=[n]
        In increasing order.
    points : array, shape=[n, ...]
        In that order; shapes are each aligned with the one before.

    Examples
    --------
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> corners = np.eye(3)
    >>> path = PiecewiseGeodesic(Hypersphere(2), [0, 1, 2], corners)
    >>> np.allclose(path.unroll(2), [0, np.pi / 2, np.pi / 2])
    True
    """

    def __init__(self, space: Space, times: Any, points: Any) -> None:
        self._build(space, times, points)

    def __getstate__(self) -> dict[str, Any]:
        """Store no private class, so that later releases can open the path."""
        return {"space": self.space, "times": self.times, "points": self.points}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Build the path anew from its corners."""
        self._build(state["space"], state["times"], state["points"])

    def _build(self, space: Space, times: Any, points: Any) -> None:
        self.space = space
        times = time_array(times)
        points = self._checked(points, len(times))
        self._clock = TimeScale.spanning(times)
        scaled = self._clock.scale(times)
        rows = np.argsort(scaled, kind="stable")
        refuse_rows(
            np.diff(scaled[rows]) == 0,
            rows[1:],
            "has the time of another, but a path is in one place at a time. Leave it out, "
            "or fit an UnwrappingSplineRegressor, which takes ties.",
        )
        geometry = geometry_of(space, points[rows], rows)
        nodes = geometry.import_points(points[rows], rows)
        geometry.check_neighbours(nodes, rows)
        nodes = geometry.roll(nodes, nodes[0]).nodes
        self._geometry = geometry
        self._curve = Curve(geometry, scaled[rows], nodes, np.zeros_like(nodes))
        self.times = times[rows]
        self.points = to_backend(geometry.export(nodes).copy())

    def __call__(self, times: Any) -> Tensor:
        """Return the points of the path."""
        return _as_result(self._geometry.export(self._curve(self._scaled(times))), times)

    def unroll(self, times: Any = None) -> Tensor:
        """Return the unrolled path, by default at its own times."""
        times = self.times if times is None else times
        rolling, nodes, _ = self._roll_through(times)
        return self._vectors_at_start(rolling, rolling.unrolled()[nodes, 0], times)

    def unwrap(self, times: Any, points: Any) -> Tensor:
        """Return the points in the flat space, each as seen from the path at its time."""
        geometry = self._geometry
        rolling, nodes, order = self._roll_through(times)
        if is_single(times):
            points = to_numpy(points)[None]
        points = geometry.import_points(self._checked(points, len(nodes)))
        base = rolling.nodes[nodes]
        refuse_rows(
            geometry.at_cut_locus(points, base),
            None,
            "lies at the cut locus of the path's point at its time, so no unique shortest "
            "geodesic leads to it. Leave it out, or move the path nearer.",
        )
        offsets = rolling.coordinates(geometry.log(points, base), nodes)[:, None]
        offsets[order] = rolling.to_start(offsets[order], nodes[order])
        unwrapped = rolling.unrolled()[nodes] + offsets
        return self._vectors_at_start(rolling, unwrapped[:, 0], times)

    def wrap(self, times: Any, vectors: Any) -> Tensor:
        """Return the points that unwrap to these vectors of the flat space."""
        geometry = self._geometry
        rolling, nodes, order = self._roll_through(times)
        if is_single(times):
            vectors = to_numpy(vectors)[None]
        vectors = self._checked(vectors, len(nodes))
        at_start = np.zeros_like(nodes)
        vectors = geometry.import_vectors(vectors, rolling.nodes[at_start])
        unwrapped = rolling.coordinates(vectors, at_start)[:, None]
        offsets = unwrapped - rolling.unrolled()[nodes]
        offsets[order] = rolling.from_start(offsets[order], nodes[order])
        points = geometry.exp(rolling.vectors(offsets[:, 0], nodes), rolling.nodes[nodes])
        return _as_result(geometry.export(points), times)

    def _checked(self, points: Any, count: int) -> Array:
        """Return the user's points or vectors as an array, which must be finite."""
        points = point_array(self.space, points, count)
        finite = np.isfinite(points).all(axis=tuple(range(1, points.ndim)))
        refuse_rows(~finite, None, "holds NaN or infinity. Leave it out.")
        return points

    def _scaled(self, times: Any) -> Array:
        """Return the times as shares of the path's span, in which they must lie."""
        scaled = self._clock.scale(times)
        refuse_rows(
            np.abs(scaled - 0.5) > 0.5 + _END_TOLERANCE,
            None,
            f"has a time outside the path's, which run from {self.times[0]} to "
            f"{self.times[-1]}. Extend the path, or leave that time out.",
        )
        return np.clip(scaled, 0.0, 1.0)

    def _roll_through(self, times: Any) -> tuple[Rolling, Array, Array]:
        """Roll the path with further nodes at these times.

        Return it, the index of each time's node, and the permutation that sorts the times.
        """
        scaled = self._scaled(times)
        node_times = np.union1d(self._curve.times, scaled)
        rolling = self._geometry.roll(self._curve(node_times), self._curve.nodes[0])
        return rolling, np.searchsorted(node_times, scaled), np.argsort(scaled)

    def _vectors_at_start(self, rolling: Rolling, coordinates: Array, times: Any) -> Tensor:
        """Return flat coordinates as tangent vectors at the start, in the user's form."""
        at_start = np.zeros(len(coordinates), dtype=int)
        vectors = rolling.vectors(coordinates, at_start)
        vectors = self._geometry.export_vectors(vectors, rolling.nodes[at_start])
        return _as_result(vectors, times)


def _as_result(values: Array, times: Any) -> Tensor:
    """Return a tensor of the back end, without the axis of times if there is just one."""
    return to_backend(values[0] if is_single(times) else values)
