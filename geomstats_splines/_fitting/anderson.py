"""Anderson acceleration of the fixed-point iteration (Walker and Ni 2011)."""

from collections import deque
from functools import partial, reduce

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.rolling import Rolling

_MEMORY, _LARGE = 5, 2**21
"""The moves that are remembered, and the size from which one fewer are, in fewer bits."""

_SKETCH = 2**16
"""The numbers to which a larger correction is folded for its inner products."""

_STRIDE, _AT_ONCE = 3.0, 2**17

_NEAR = 0.3
"""Below this step, in units, the iteration is linear enough to accelerate."""

_FAST = 0.05
"""The plain iteration is left alone while each step is this share of the last."""


def _parts(vectors: Array, most: int = _AT_ONCE) -> list[slice]:
    return list(chunks(len(vectors), vectors.shape[1], most))


def _sketch(vectors: Array) -> Array:
    """Add up blocks of rows with random signs, which keeps inner products on average."""
    first, *others = _parts(vectors, _SKETCH)
    total = vectors[first].astype(float)
    for part in others:
        count = part.stop - part.start
        signs = np.random.default_rng(part.start).choice([-1.0, 1.0], (count, 1))
        total[:count] += signs * vectors[part]
    return total.ravel()


class _Coarse:
    """Vectors of about a given size, in few bits: the mix needs only three digits."""

    def __init__(self, values: Array, size: float) -> None:
        self.values, self._size, self._most = (
            values,
            size,
            float(np.finfo(values.dtype).max),
        )

    def __getitem__(self, part: slice) -> Array:
        return np.multiply(self.values[part], self._size, dtype=float)

    def __setitem__(self, part: slice, vectors: Array) -> None:
        self.values[part] = np.clip(vectors / self._size, -self._most, self._most)


class _Anderson:
    """Mixes the latest corrections so that the next is as small as they predict.

    Past vectors are kept as plain arrays. Projecting the mix on the current tangent spaces
    transports them to first order, which is all that the method needs.
    """

    def __init__(self) -> None:
        self._history: deque[tuple[Array, _Coarse]] = deque()
        """How each move changed the correction's sketch, and that change plus the move."""
        self._last: tuple[Array, _Coarse | None] | None = None
        """The last correction's sketch, and what its move added to it, if anything."""

    def improve(self, move: Array, mixes: bool, rolling: Rolling) -> None:
        """Note a correction and, if it ``mixes`` and has a past, overwrite it."""
        sketch, last = _sketch(move), self._last
        self._last = sketch, None
        if not mixes or last is None:
            return
        parts, size = _parts(move), float(max(move.max(), -move.min())) or 1.0
        is_large = move.size >= _LARGE
        blank = partial(np.zeros, move.shape, np.float16 if is_large else np.float32)
        effect = last[1] or _Coarse(blank(), size)
        for part in parts:
            effect[part] += move[part]
        self._history.append((sketch - last[0], effect))
        terms = list(zip(self._shares(sketch / size, size), self._history, strict=True))
        is_full = len(terms) == _MEMORY - is_large  # Then the newest overwrites the oldest.
        added = _Coarse(self._history.popleft()[1].values if is_full else blank(), size)
        for part in parts:
            added[part] = reduce(np.add, (-share * old[part] for share, (_, old) in terms))
        # A mix may head back to where the corrections are small but never vanish.
        along = sum(np.vdot(added[p] + move[p], move[p] / size) for p in parts)
        if along < 0:
            self._history.clear()
        for part in parts:
            mixed = _STRIDE * move[part] if along < 0 else move[part] + added[part]
            mixed = rolling.tangent(mixed, part)
            added[part], move[part] = mixed - move[part], mixed
        self._last = sketch, added

    def _shares(self, target: Array, size: float) -> Array:
        """Return the mix of past changes, over ``size``, that is nearest the target."""
        changes = np.array([change for change, _ in self._history]) / size
        norms = np.sqrt(squared_norms(changes)) + 1e-150
        changes /= norms[:, None]
        return (
            np.linalg.lstsq(changes @ changes.T, changes @ target, rcond=1e-12)[0] / norms
        )


class Stride:
    """Moves a path by its offsets: plainly while that converges fast, and then mixed."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._anderson = geometry, _Anderson()
        self._previous, self._is_slow = np.inf, False
        self._share = 1.0
        self._last_long: Array | None = None

    def __call__(self, rolling: Rolling, offsets: Array, step: float) -> Array:
        """Return the nodes of the next path, which may take the place of the offsets.

        ``step`` is the largest offset, in units.
        """
        move = rolling.vectors(offsets, slice(None))
        self._is_slow |= step > _FAST * self._previous
        self._previous = step
        if step > _NEAR:
            self._anderson = _Anderson()
            move *= self._relaxation(_sketch(offsets))
        else:
            self._last_long = None
            self._anderson.improve(move, self._is_slow, rolling)
        for part in _parts(move):
            move[part] = self._geometry.stride(move[part], rolling.nodes[part])
        return move

    def _relaxation(self, correction: Array) -> float:
        """Return the share of a long move to take: less than 1 if the path oscillates.

        It is Aitken's secant estimate, from this correction and the last.
        """
        last, self._last_long = self._last_long, correction
        if last is not None:
            progress = 1 - (correction @ last) / (last @ last)
            self._share /= max(progress, self._share)
        return self._share
