"""Anderson acceleration of the fixed-point iteration (Walker and Ni 2011)."""

from collections import deque

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.rolling import Rolling

_MEMORY, _SHORT_MEMORY, _LARGE = 5, 2, 2**23
"""The moves that are remembered, and fewer for arrays of this size."""

_STRIDE = 3.0

_NEAR = 0.3
"""Below this step, in units, the iteration is linear enough to accelerate."""

_FAST = 0.05
"""The plain iteration is left alone while each step is this share of the last."""


def _products(arrays: list[Array]) -> Array:
    """Return the inner products of arrays, in double precision."""
    total = np.zeros((len(arrays), len(arrays)))
    for part in chunks(len(arrays[0]), len(arrays) * arrays[0].shape[1]):
        rows = np.array([array[part].ravel() for array in arrays], dtype=float)
        total += rows @ rows.T
    return total


class _Anderson:
    """Mixes the latest corrections so that the next is as small as they predict.

    Past vectors are kept as plain arrays. Projecting the mix on the current tangent spaces
    transports them to first order, which is all that the method needs.
    """

    def __init__(self) -> None:
        self._history: deque[tuple[Array, Array]] = deque()
        """How each move changed the correction, and that change plus the move."""
        self._last: tuple[Array, Array] | None = None
        self._scale = 0.0

    def _small(self, vectors: Array) -> Array:
        """Return vectors in single precision, which is ample and halves the memory."""
        self._scale = self._scale or float(max(vectors.max(), -vectors.min())) or 1.0
        small = np.empty(vectors.shape, dtype=np.float32)
        return np.divide(vectors, self._scale, out=small, casting="same_kind")

    def propose(self, correction: Array) -> Array | None:
        """Return a better move than the correction, once there is a history."""
        if self._last is None:
            return None
        if len(self._history) == (_MEMORY if correction.size < _LARGE else _SHORT_MEMORY):
            self._history.popleft()
        small = self._small(correction)
        change = small - self._last[0]
        self._history.append((change, change + self._last[1]))
        self._last = None
        changes = [change for change, _ in self._history]
        products = _products([*changes, small])
        gram, target = products[:-1, :-1], products[-1, :-1]
        scale = np.sqrt(np.diag(gram)) + 1e-150
        mix = np.linalg.lstsq(gram / np.outer(scale, scale), target / scale, rcond=1e-12)[0]
        shift = np.zeros_like(small)
        for share, (_, effect) in zip(mix / scale, self._history, strict=True):
            shift += np.float32(share) * effect
        if _products([shift, small])[0, 1] > products[-1, -1]:
            # The mix heads back to where the corrections are small but never vanish.
            self._history.clear()
            return _STRIDE * correction
        move = np.multiply(shift, -self._scale, dtype=float)
        move += correction
        return move

    def record(self, correction: Array, move: Array) -> None:
        """Remember a correction and the move that followed it."""
        small = self._small(correction)
        self._last = small, small if move is correction else self._small(move)


class Stride:
    """Moves a path by its offsets: plainly while that converges fast, and then mixed."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._anderson = geometry, _Anderson()
        self._previous, self._is_slow = np.inf, False

    def __call__(self, rolling: Rolling, offsets: Array, step: float) -> Array:
        """Return the nodes of the next path, which may take the place of the offsets.

        ``step`` is the largest offset, in units.
        """
        move = correction = rolling.vectors(offsets, slice(None))
        self._is_slow |= step > _FAST * self._previous
        self._previous, parts = step, list(chunks(len(move), move.shape[1], 2**18))
        if step > _NEAR:
            self._anderson = _Anderson()
        else:
            if self._is_slow and (mixed := self._anderson.propose(correction)) is not None:
                move = mixed
                for part in parts:
                    move[part] = rolling.tangent(move[part], part)
            self._anderson.record(correction, move)
        for part in parts:
            move[part] = self._geometry.exp(move[part], rolling.nodes[part])
        return move
