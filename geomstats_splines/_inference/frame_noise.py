"""Noise whose covariance is constant in a parallel frame."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.closed import Twist
from geomstats_splines._unwrapping.curve import Curve
from geomstats_splines._unwrapping.framed import transport_frames
from geomstats_splines._unwrapping.noise import VALUES_AT_ONCE, TangentNoise
from geomstats_splines._unwrapping.rolling import Rolling


class FrameNoise(TangentNoise):
    """A sum of independent parts, each along a parallel field.

    Parameters
    ----------
    curve : Curve
    rolling : Rolling
        With a node at each of the curve's times.
    root : array, shape=[rank, n_coordinates]
        The parts, at the first node.
    twist : Twist, optional
        On a closed curve, what a lap does to the fields. They turn back as they go round.
    """

    def __init__(
        self, curve: Curve, rolling: Rolling, root: Array, twist: Twist | None = None
    ) -> None:
        self._curve, self._rolling, self._root, self._twist = curve, rolling, root, twist

    def _fields(self, times: Array, points: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some positions, and the parts as tangent vectors there, [n, rank, size].

        They come in order of time, so that the path is walked only once.
        """
        rolling, geometry, root = self._rolling, self._curve.geometry, self._root
        ranks = np.argsort(times, kind="stable")
        nodes = self._curve.piece_of(times[ranks])
        carried = root if self._twist is None else np.eye(root.shape[1])
        walk = rolling.parallel(carried, nodes)
        for part in chunks(len(times), 8 * len(carried) * points.shape[1], VALUES_AT_ONCE):
            some, at = ranks[part], nodes[part]
            moved = np.array(list(islice(walk, len(at))))
            if self._twist is not None:
                moved = self._twist(root, -times[some, None]) @ moved
            frames = rolling.vectors(
                moved.reshape(-1, root.shape[1]), np.repeat(at, len(root))
            )
            frames, base = frames.reshape(len(at), len(root), -1), rolling.nodes[at]
            direction = geometry.log(points[some], base)
            yield some, transport_frames(geometry, frames, base, direction)

    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return the deviations, with one factor for all parts or with one for each."""
        geometry = self._curve.geometry
        out = np.empty((len(times), *geometry.shape))
        for some, fields in self._fields(times, points):
            count, rank, size = fields.shape
            vectors = (fields * np.sqrt(factors[some])[..., None]).reshape(-1, size)
            exported = geometry.export_rates(vectors, np.repeat(points[some], rank, axis=0))
            parts = np.abs(exported).reshape(count, rank, *geometry.shape)
            out[some] = np.hypot.reduce(parts, axis=1)
        return out

    def add(self, times: Array, points: Array, draws: Array, out: Array) -> None:
        """Weigh each part by one of the draws."""
        draws = draws[..., : len(self._root)]
        for some, fields in self._fields(times, points):
            out[:, some] += np.einsum("snr,nra->sna", draws[:, some], fields)
