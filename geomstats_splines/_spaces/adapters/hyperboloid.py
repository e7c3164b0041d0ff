"""Hyperbolic space, as the upper sheet of the hyperboloid ``x_0^2 = 1 + |x|^2``.

    exp(v, p) = cosh(|v|) p + sinh(|v|) v / |v|.

Far from the origin, the Minkowski product is a small difference of large numbers. So
lengths are computed in the Poincaré ball, whose axes give the local coordinates. In those,
parallel transport is a rotation in the plane of the two points (the Thomas rotation).
"""

from typing import Any

import numpy as np
from geomstats.geometry.hyperboloid import Hyperboloid, HyperboloidMetric
from geomstats.geometry.minkowski import MinkowskiMetric

from geomstats_splines._base.arrays import rowwise
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._spaces.geometry import acts_as
from geomstats_splines._spaces.matrices import TINY_SQUARE, sinh_ratio
from geomstats_splines._spaces.membership import on_hyperboloid
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import ConstantCurvature, apply_update

_MAX_COORDINATE = 1e9
"""Rounding moves a point by 1e-16 of its first coordinate, which is 1e-7 at this limit."""


def _in_ball(points: Array) -> Array:
    """Return the points' coordinates in the Poincaré ball."""
    return points[:, 1:] / (1 + points[:, :1])


class HyperbolicSpace(ConstantCurvature):
    """The hyperboloid. Local coordinates are those of a vector moved to the origin."""

    has_positive_curvature = False

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Recompute the first coordinates, and refuse points that are too far out."""
        refuse_rows(
            np.maximum(points.max(axis=1), -points.min(axis=1)) > _MAX_COORDINATE,
            rows,
            f"has a coordinate over {_MAX_COORDINATE:.0e}, where rounding errors on the "
            "hyperboloid are too large. Check the units, or move the data towards the "
            "origin by an isometry.",
        )
        return on_hyperboloid(points, rows)

    def rounding_scale(self, points: Array) -> float:
        """Return the largest first coordinate."""
        return float(points[:, 0].max())

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Follow hyperbolas."""
        with np.errstate(over="ignore", invalid="ignore"):
            lengths = self.norm(vectors, base)[:, None]
            points = np.cosh(lengths) * base + sinh_ratio(lengths) * vectors
            points[:, 0] = np.sqrt(1 + squared_norms(points[:, 1:]))
        return points

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Scale the tangent part of each chord to the length of its geodesic.

        At the distance d, the chord has the Minkowski length ``2 sinh(d / 2)``.
        """
        squared_chords = squared_norms(_in_ball(points) - _in_ball(base))[:, None]
        squared_chords *= (1 + points[:, :1]) * (1 + base[:, :1])
        distances = 2 * np.arcsinh(np.sqrt(squared_chords) / 2)
        return (points - base - squared_chords / 2 * base) / sinh_ratio(distances)

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Rotate the local coordinates."""
        ends = self.exp(direction, base)
        local = self.to_local(vectors, base)
        with np.errstate(over="ignore", invalid="ignore"):
            planes, cores = self.transport_update(base, direction, ends)
            return self.from_local(apply_update(local, planes, cores), ends)

    @rowwise
    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the dot products of the local coordinates."""
        return super().inner(self.to_local(first, base), self.to_local(second, base), base)

    @rowwise
    def to_local(self, vectors: Array, base: Array) -> Array:
        """Transport the vectors to the origin, where their first entry is 0."""
        return vectors[:, 1:] - vectors[:, :1] * _in_ball(base)

    @rowwise
    def from_local(self, coordinates: Array, base: Array) -> Array:
        """Transport vectors from the origin."""
        first_entries = np.einsum("ni,ni->n", coordinates, base[:, 1:])[:, None]
        return np.hstack([first_entries, coordinates + first_entries * _in_ball(base)])

    def local_axes(self, points: Array) -> Array:
        """Return the axes of the ball."""
        return np.tile(np.eye(self.dim), (len(points), 1, 1))

    @rowwise
    def tangent(self, vectors: Array, base: Array) -> Array:
        """Return the tangent vectors that have the same local coordinates."""
        return self.from_local(self.to_local(vectors, base), base)

    def transport_update(
        self, starts: Array, steps: Array, ends: Array
    ) -> tuple[Array, Array]:
        """Return the rotations by twice the argument of ``1 - conj(a) b``.

        Here a and b are the start and the end in the ball, as complex numbers in their
        plane. With r the real part, and the skew matrix ``W = a ^ b`` whose norm s is the
        imaginary part, the rotation is ``I + 2 (r W + W W) / (r^2 + s^2)``.
        """
        start = _in_ball(starts)
        chord = _in_ball(ends) - start
        # This is 1 - <a, b>, as a sum of positive terms.
        real = squared_norms(chord) / 2 + 1 / (1 + starts[:, 0]) + 1 / (1 + ends[:, 0])

        # The plane has the orthogonal basis (start, normal).
        start_square = np.maximum(squared_norms(start), TINY_SQUARE)
        along_start = np.einsum("ni,ni->n", chord, start) / start_square
        normal = chord - along_start[:, None] * start
        normal_square = squared_norms(normal)

        factor = 2 / (real**2 + start_square * normal_square)
        cores = np.array([[-normal_square, -real], [real, -start_square]]) * factor
        return np.stack([start, normal], axis=1), cores.transpose(2, 0, 1)


@fast_path(Hyperboloid, HyperboloidMetric)
def _hyperboloid(space: Space, metric: Any) -> HyperbolicSpace | None:
    is_minkowski = acts_as(space.embedding_space.metric, MinkowskiMetric)
    return HyperbolicSpace(space.dim) if is_minkowski else None
