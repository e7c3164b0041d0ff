"""Noise whose covariance is constant in a parallel frame."""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.curve import Curve
from geomstats_splines._unwrapping.framed import transport_frames
from geomstats_splines._unwrapping.noise import Noise
from geomstats_splines._unwrapping.rolling import Rolling
from geomstats_splines._unwrapping.seam import Twist


class FrameNoise(Noise):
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
        self.values_per_point = len(root) * curve.nodes.shape[1]

    def _fields(self, times: Array, points: Array) -> Array:
        """Return the parts as tangent vectors at the points, shape=[n, rank, size]."""
        rolling, geometry = self._rolling, self._curve.geometry
        ranks, rank = np.argsort(times, kind="stable"), len(self._root)
        roots = np.broadcast_to(self._root, (len(times), *self._root.shape))
        if self._twist is not None:
            roots = self._twist(self._root, -times[ranks, None])
        piece = self._curve.piece_of(times)
        at = np.repeat(piece[ranks], rank)
        moved = rolling.from_start(roots.reshape(len(at), 1, -1), at)[:, 0]
        frames = rolling.vectors(moved, at).reshape(len(times), rank, -1)[np.argsort(ranks)]
        base = rolling.nodes[piece]
        return transport_frames(geometry, frames, base, geometry.log(points, base))

    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return the deviations, with one factor for all parts or with one for each."""
        vectors = self._fields(times, points) * np.sqrt(factors)[..., None]
        count, rank, size = vectors.shape
        base = np.repeat(points, rank, axis=0)
        exported = self._curve.geometry.export_vectors(vectors.reshape(-1, size), base)
        return np.hypot.reduce(
            np.abs(exported.reshape(count, rank, *exported.shape[1:])), axis=1
        )

    def vectors(self, times: Array, points: Array, draws: Array) -> Array:
        """Weigh each part by one of the draws."""
        fields = self._fields(times, points)
        return np.einsum("snr,nra->sna", draws[..., : fields.shape[1]], fields)
