"""Anderson acceleration of the fixed-point iteration (Walker and Ni 2011)."""

from collections import deque

import numpy as np

from geomstats_splines._base.typing import Array

_MEMORY = 5
_STRIDE = 3.0


class Anderson:
    """Mixes the latest corrections so that the next is as small as they predict.

    Past vectors are kept as plain arrays. Projecting the mix on the current tangent spaces
    transports them to first order, which is all that the method needs.
    """

    def __init__(self) -> None:
        self._changes: deque[Array] = deque(maxlen=_MEMORY)
        self._effects: deque[Array] = deque(maxlen=_MEMORY)
        self._last: tuple[Array, Array] | None = None

    def propose(self, correction: Array) -> Array | None:
        """Return a better move than the correction, once there is a history."""
        if self._last is None:
            return None
        before, move = self._last
        self._changes.append(correction - before)
        self._effects.append(self._changes[-1] + move)
        gram = np.array([[np.vdot(a, b) for a in self._changes] for b in self._changes])
        target = np.array([np.vdot(change, correction) for change in self._changes])
        scale = np.sqrt(np.diag(gram)) + 1e-150
        mix = np.linalg.lstsq(gram / np.outer(scale, scale), target / scale, rcond=1e-12)[0]
        move = correction.copy()
        for share, effect in zip(mix / scale, self._effects, strict=True):
            move -= share * effect
        if np.vdot(move, correction) < 0:
            # The mix heads back to where the corrections are small but never vanish.
            self._changes.clear()
            self._effects.clear()
            return _STRIDE * correction
        return move

    def record(self, correction: Array, move: Array) -> None:
        """Remember a correction and the move that followed it."""
        self._last = correction, move
