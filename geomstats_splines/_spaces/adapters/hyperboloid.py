"""Hyperbolic space, as the upper sheet of the hyperboloid.

Far from the origin, Minkowski's product is a small difference of large numbers. So lengths
are taken in the Poincaré ball, whose axes are the local coordinates. In them transport is a
rotation in the plane of the two points (Thomas's precession).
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
from geomstats_splines._spaces.membership import on_hyperboloid
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import ConstantCurvature, across

_HIGHEST = 1e9
"""Rounding blurs a point by 1e-16 of its first coordinate."""


def _in_ball(points: Array) -> Array:
    return points[:, 1:] / (1 + points[:, :1])


def _sinh_ratio(lengths: Array) -> Array:
    lengths = np.maximum(lengths, 1e-100)
    return np.sinh(lengths) / lengths


class HyperbolicSpace(ConstantCurvature):
    """Vectors whose first coordinate is the root of 1 plus the squares of the others."""

    has_positive_curvature = False

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Recompute the first coordinates."""
        refuse_rows(
            np.maximum(points.max(axis=1), -points.min(axis=1)) > _HIGHEST,
            rows,
            f"has a coordinate over {_HIGHEST:.0e}, where rounding blurs the hyperboloid. "
            "Check the units, or move the data towards the origin by an isometry.",
        )
        return on_hyperboloid(points, rows)

    def magnitude(self, points: Array) -> float:
        """Return the largest first coordinate."""
        return float(points[:, 0].max())

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Follow hyperbolas."""
        with np.errstate(over="ignore", invalid="ignore"):
            lengths = self.norm(vectors, base)[:, None]
            points = np.cosh(lengths) * base + _sinh_ratio(lengths) * vectors
            points[:, 0] = np.sqrt(1 + squared_norms(points[:, 1:]))
        return points

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Stretch the chords' tangent parts."""
        squares = squared_norms(_in_ball(points) - _in_ball(base))[:, None]
        squares *= (1 + points[:, :1]) * (1 + base[:, :1])
        lengths = 2 * np.arcsinh(np.sqrt(squares) / 2)
        return (points - base - squares / 2 * base) / _sinh_ratio(lengths)

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Turn the local coordinates."""
        ends, local = self.exp(direction, base), self.local(vectors, base)
        with np.errstate(over="ignore", invalid="ignore"):
            return self.from_local(across(local, *self.links(base, direction, ends)), ends)

    @rowwise
    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the products of the local coordinates."""
        return super().inner(self.local(first, base), self.local(second, base), base)

    @rowwise
    def local(self, vectors: Array, base: Array) -> Array:
        """Transport the vectors to the origin."""
        return vectors[:, 1:] - vectors[:, :1] * _in_ball(base)

    @rowwise
    def from_local(self, coordinates: Array, base: Array) -> Array:
        """Transport vectors from the origin."""
        rises = np.einsum("ni,ni->n", coordinates, base[:, 1:])[:, None]
        return np.hstack([rises, coordinates + rises * _in_ball(base)])

    def local_axes(self, points: Array) -> Array:
        """Return the axes of the ball."""
        return np.tile(np.eye(self.dim), (len(points), 1, 1))

    @rowwise
    def tangent(self, vectors: Array, base: Array) -> Array:
        """Keep the local coordinates."""
        return self.from_local(self.local(vectors, base), base)

    def links(self, starts: Array, steps: Array, ends: Array) -> tuple[Array, Array]:
        """Return the rotations by twice the argument of ``1 - conj(a) b`` in the ball.

        With ``W = a ^ b`` of norm s, and r the real part, that rotation is
        ``I + 2 (r W + W W) / (r^2 + s^2)``.
        """
        start, end = _in_ball(starts), _in_ball(ends)
        chord = end - start
        real = squared_norms(chord) / 2 + 1 / (1 + starts[:, 0]) + 1 / (1 + ends[:, 0])
        squares = np.maximum(squared_norms(start), 1e-300)
        aside = chord - (np.einsum("ni,ni->n", chord, start) / squares)[:, None] * start
        sideways = squared_norms(aside)
        share = 2 / (real**2 + squares * sideways)
        mix = np.array([[-sideways, -real], [real, -squares]]) * share
        return np.stack([start, aside], axis=1), mix.transpose(2, 0, 1)


@fast_path(Hyperboloid, HyperboloidMetric)
def _hyperboloid(space: Space, metric: Any) -> HyperbolicSpace | None:
    is_usual = acts_as(space.embedding_space.metric, MinkowskiMetric)
    return HyperbolicSpace(space.dim) if is_usual else None
