"""Noise of its own size for each landmark, and larger in any directions that stand out.

Notice outliers of single landmarks, which weights of whole frames cannot remove.
"""

import numpy as np
from sklearn.utils.extmath import randomized_svd

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import named, option
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.noise import excess
from geomstats_splines._smoothing.periodic import Twist
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE, TangentNoise
from geomstats_splines._spaces.shapes.configurations import Configurations, best_rotations

_MOST_DIRECTIONS = 32


class LandmarkNoise(TangentNoise):
    """Estimated from residuals whose outer products add up to its covariance."""

    def __init__(self, shapes: Configurations, nodes: Array, residuals: Array) -> None:
        self._shapes = shapes
        self._ends, self._twist = nodes[[0, -1]], Twist(np.eye(shapes.m))
        # Alignment spreads each landmark's noise over the others: undo that.
        few = nodes[np.unique(np.linspace(0, len(nodes) - 1, 12).astype(int))]
        normals = shapes.normals(few)
        squares = np.einsum("na,na->a", residuals, residuals)
        observed = squares.reshape(shapes.m, shapes.k).sum(axis=0)
        self._variances = observed / shapes.m
        for _ in range(30):
            expected = self._projected(normals, 1.0).mean(axis=0)
            expected = expected.reshape(shapes.m, shapes.k).sum(axis=0)
            self._variances = (
                self._variances * observed / np.where(expected > 0, expected, 1)
            )
        self._axes, self._gains, self._level = np.zeros((0, len(squares))), np.zeros(0), 1.0
        if np.all(self._variances > 0):
            self._find_directions(residuals, nodes=few, total=squares.sum())

    def _find_directions(self, residuals: Array, nodes: Array, total: float) -> None:
        """Keep the leading components of the residuals, if any is more than chance."""
        dim, scales = self._shapes.dim, np.tile(np.sqrt(self._variances), self._shapes.m)
        white = residuals / scales
        sizes = np.einsum("na,na->n", white, white)
        count = sizes.sum() ** 2 / np.sum(sizes**2)
        rank = min(_MOST_DIRECTIONS, dim, int(count / 2) + 1)
        _, values, axes = randomized_svd(white, rank, n_iter=2, random_state=0)
        # Counting half of the rows leaves a margin for chance.
        if excess(values**2, sizes.sum(), dim, count / 2).any():
            level = (
                max(sizes.sum() - np.sum(values**2), 0) / max(dim - rank, 1) * (rank < dim)
            )
            self._axes, self._gains, self._level = axes, values**2, level
            # What a winding path turns out of the horizontal is lost: make up for it.
            ratio = (
                total / self._diagonal(nodes, np.ones((len(nodes), 1))).sum(axis=1).mean()
            )
            self._gains, self._level = ratio * self._gains, ratio * level

    def _diagonal(self, points: Array, factors: Array) -> Array:
        """Return each coordinate's variance."""
        normals = self._shapes.normals(points)
        scales = np.tile(np.sqrt(self._variances * factors), self._shapes.m)
        fields = scales[:, None] * self._axes
        fields -= fields @ normals.swapaxes(1, 2) @ normals
        extra = (self._gains - self._level) @ fields**2
        return np.maximum(self._level * self._projected(normals, factors) + extra, 0.0)

    def _projected(self, normals: Array, factors: Array | float) -> Array:
        """Return the diagonal of P S P, where P = I - N.T N and S is diagonal."""
        scales = np.tile(np.atleast_2d(self._variances * factors), self._shapes.m)
        overlap = (normals * scales[:, None]) @ normals.swapaxes(1, 2)
        leverage = np.einsum("nra,nra->na", normals, normals)
        spread = np.einsum("nra,nra->na", overlap @ normals, normals)
        return np.maximum(scales * (1 - 2 * leverage) + spread, 0.0)

    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return the deviations of the horizontal part of the noise."""
        shapes, variances = self._shapes, np.empty(points.shape)
        each = (8 + 2 * len(self._axes)) * points.shape[1]
        for part in chunks(len(points), each, VALUES_AT_ONCE):
            variances[part] = self._diagonal(points[part], factors[part])
        return shapes.export(np.sqrt(variances, out=variances))

    def add(self, times: Array, points: Array, draws: Array, out: Array) -> None:
        """Scale the draws for each landmark, and make them horizontal."""
        shapes = self._shapes
        scales = np.tile(np.sqrt(self._variances), shapes.m)
        for part in chunks(len(points), (len(draws) + 8) * points.shape[1], VALUES_AT_ONCE):
            some, normals = draws[:, part], shapes.normals(points[part])
            landmarks = some.reshape(*some.shape[:2], shapes.m, -1).swapaxes(2, 3)
            turned = self._twist(landmarks, -times[part, None]).swapaxes(2, 3)
            some = turned.reshape(some.shape)
            extra = some @ self._axes.T * (self._gains**0.5 - self._level**0.5) @ self._axes
            some = (self._level**0.5 * some + extra) * scales
            vertical = np.einsum("sna,nra->snr", some, normals)
            out[:, part] += some - np.einsum("snr,nra->sna", vertical, normals)

    def close(self) -> None:
        """Turn the draws as the path's orientation turns in a period.

        Directions would not close with them, so only the landmarks' sizes are kept.
        """
        self._axes, self._gains, self._level = self._axes[:0], self._gains[:0], 1.0
        first, last = self._ends[:, None]
        self._twist = Twist(best_rotations(self._shapes.cross(last, first))[0])


_SPIKE = 5.0
"""How many times its usual residual a landmark must be off."""

_LEAST = 0.01
"""The smallest spike that matters, relative to the configuration's radius."""


def warn_of_spikes(squares: Array, trust: Array) -> None:
    """Warn if many trusted frames hold a spike, and those make much of the misfit.

    ``squares``, shape=[n, k], holds the landmarks' squared residuals over that radius.
    """
    seen = np.ma.masked_less(squares, 1e-24)  # A hidden landmark has no residual.
    usual, others = (np.ma.median(seen, axis, keepdims=True).filled(0) for axis in (0, 1))
    spikes = squares > np.maximum(_SPIKE**2 * usual, (_SPIKE / 2) ** 2 * others)
    spikes &= (squares > _LEAST**2) & (trust > 0.5)[:, None]
    count = np.count_nonzero(spikes.any(axis=1))
    is_common = count >= max(3, 0.1 * len(trust))
    if is_common and squares[spikes].sum() > trust @ squares.sum(axis=1) / 3:
        warn(
            f"Single landmarks spike in {count} of the {len(trust)} frames. That is too "
            "many for "
            + option("loss", "robust")
            + " on shapes, which distrusts whole frames, so the fit "
            "has followed them. With "
            + named("MotionRegressor")
            + " it distrusts single points."
        )
