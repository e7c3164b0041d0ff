"""The paper's base path, for users who want its three maps themselves."""

from typing import Any

import numpy as np

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.times import Clock, is_single, time_array
from geomstats_splines._base.typing import Array, Space, Tensor
from geomstats_splines._fit.inputs import point_array
from geomstats_splines._spaces.curve import Curve
from geomstats_splines._spaces.geometry import Rolling
from geomstats_splines._spaces.registry import geometry_of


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
        self.space, times = space, time_array(times)
        points = self._checked(points, len(times))
        self._clock = Clock.spanning(times)
        scaled = self._clock.scale(times)
        rows = np.argsort(scaled, kind="stable")
        refuse_rows(
            np.diff(scaled[rows]) == 0,
            rows[1:],
            "has the time of another, but a path is in one place at a time. Leave it out, "
            "or fit an UnwrappingSplineRegressor, which takes ties.",
        )
        self._geometry = geometry = geometry_of(space, points[rows], rows)
        nodes = geometry.import_points(points[rows], rows)
        geometry.check_neighbours(nodes, rows)
        nodes = geometry.roll(nodes, nodes[0]).nodes
        self._curve = Curve(geometry, scaled[rows], nodes, np.zeros_like(nodes))
        self.times, self.points = times[rows], to_backend(geometry.export(nodes).copy())

    def __call__(self, times: Any) -> Tensor:
        """Return the points of the path."""
        return _returned(self._geometry.export(self._curve(self._scaled(times))), times)

    def unroll(self, times: Any = None) -> Tensor:
        """Return the unrolled path, by default at its own times."""
        times = self.times if times is None else times
        rolling, at, _ = self._through(times)
        return self._at_start(rolling, rolling.unrolled()[at, 0], times)

    def unwrap(self, times: Any, points: Any) -> Tensor:
        """Return the points in the flat space, each as seen from the path at its time."""
        geometry, (rolling, at, order) = self._geometry, self._through(times)
        points = self._checked(
            to_numpy(points)[None] if is_single(times) else points, len(at)
        )
        points, base = geometry.import_points(points), rolling.nodes[at]
        refuse_rows(
            geometry.at_cut_locus(points, base),
            None,
            "lies at the cut locus of the path's point at its time, so no unique shortest "
            "geodesic leads to it. Leave it out, or move the path nearer.",
        )
        offsets = rolling.coordinates(geometry.log(points, base), at)[:, None]
        offsets[order] = rolling.to_start(offsets[order], at[order])
        return self._at_start(rolling, (rolling.unrolled()[at] + offsets)[:, 0], times)

    def wrap(self, times: Any, vectors: Any) -> Tensor:
        """Return the points that unwrap to these vectors of the flat space."""
        geometry, (rolling, at, order) = self._geometry, self._through(times)
        vectors = self._checked(
            to_numpy(vectors)[None] if is_single(times) else vectors, len(at)
        )
        vectors = geometry.import_vectors(vectors, rolling.nodes[0 * at])
        offsets = rolling.coordinates(vectors, 0 * at)[:, None] - rolling.unrolled()[at]
        offsets[order] = rolling.from_start(offsets[order], at[order])
        points = geometry.exp(rolling.vectors(offsets[:, 0], at), rolling.nodes[at])
        return _returned(geometry.export(points), times)

    def _checked(self, points: Any, count: int) -> Array:
        points = point_array(self.space, points, count)
        finite = np.isfinite(points).all(axis=tuple(range(1, points.ndim)))
        refuse_rows(~finite, None, "holds NaN or infinity. Leave it out.")
        return points

    def _scaled(self, times: Any) -> Array:
        scaled = self._clock.scale(times)
        refuse_rows(
            np.abs(scaled - 0.5) > 0.5 + 1e-12,
            None,
            f"has a time outside the path's, which run from {self.times[0]} to "
            f"{self.times[-1]}. Extend the path, or leave that time out.",
        )
        return np.clip(scaled, 0.0, 1.0)

    def _through(self, times: Any) -> tuple[Rolling, Array, Array]:
        """Return the path with nodes at these times too, their indices, and their order."""
        scaled = self._scaled(times)
        merged = np.union1d(self._curve.times, scaled)
        rolling = self._geometry.roll(self._curve(merged), self._curve.nodes[0])
        return rolling, np.searchsorted(merged, scaled), np.argsort(scaled)

    def _at_start(self, rolling: Rolling, coordinates: Array, times: Any) -> Tensor:
        start = np.zeros(len(coordinates), dtype=int)
        vectors = rolling.vectors(coordinates, start)
        return _returned(
            self._geometry.export_vectors(vectors, rolling.nodes[start]), times
        )


def _returned(values: Array, times: Any) -> Tensor:
    return to_backend(values[0] if is_single(times) else values)
