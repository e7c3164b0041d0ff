"""Noise that is isotropic, and of its own size for each landmark."""

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._shapes.configurations import Configurations, best_rotations
from geomstats_splines._unwrapping.noise import VALUES_AT_ONCE, TangentNoise
from geomstats_splines._unwrapping.seam import Twist


class LandmarkNoise(TangentNoise):
    """Estimated from each coordinate's sum of squared residuals about the nodes."""

    def __init__(self, shapes: Configurations, nodes: Array, squares: Array) -> None:
        self._shapes = shapes
        self._ends, self._twist = nodes[[0, -1]], Twist(np.eye(shapes.m))
        # Alignment spreads each landmark's noise over the others: undo that.
        few = nodes[np.unique(np.linspace(0, len(nodes) - 1, 12).astype(int))]
        normals = shapes.normals(few)
        observed = squares.reshape(shapes.m, shapes.k).sum(axis=0)
        self._variances = observed / shapes.m
        for _ in range(30):
            expected = self._projected(normals, 1.0).mean(axis=0)
            expected = expected.reshape(shapes.m, shapes.k).sum(axis=0)
            self._variances = (
                self._variances * observed / np.where(expected > 0, expected, 1)
            )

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
        for part in chunks(len(points), 8 * points.shape[1], VALUES_AT_ONCE):
            variances[part] = self._projected(shapes.normals(points[part]), factors[part])
        return shapes.export(np.sqrt(variances, out=variances))

    def add(self, times: Array, points: Array, draws: Array, out: Array) -> None:
        """Scale the draws for each landmark, and make them horizontal."""
        shapes = self._shapes
        scales = np.tile(np.sqrt(self._variances), shapes.m)
        for part in chunks(len(points), (len(draws) + 8) * points.shape[1], VALUES_AT_ONCE):
            some, normals = draws[:, part], shapes.normals(points[part])
            landmarks = some.reshape(*some.shape[:2], shapes.m, -1).swapaxes(2, 3)
            turned = self._twist(landmarks, -times[part, None]).swapaxes(2, 3)
            some = turned.reshape(some.shape) * scales
            vertical = np.einsum("sna,nra->snr", some, normals)
            out[:, part] += some - np.einsum("snr,nra->sna", vertical, normals)

    def close(self) -> None:
        """Turn the draws as the path's orientation turns in a period."""
        first, last = self._ends[:, None]
        self._twist = Twist(best_rotations(self._shapes.cross(last, first))[0])
