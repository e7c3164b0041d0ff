"""The paper's algorithm: unroll, unwrap, smooth and wrap, until the path stays put.

Anderson acceleration of the fixed-point iteration (Walker and Ni 2011).
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.options import Spline
from geomstats_splines._smoothing.penalised import Smoother
from geomstats_splines._smoothing.series import Series, squared_norms, total_by_node
from geomstats_splines._spaces.curve import Curve
from geomstats_splines._spaces.geometry import Geometry, Observations, Rolling
from geomstats_splines._spaces.rolling import across_seam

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


@dataclass(frozen=True)
class Grid:
    """The times of the base path's nodes, and the node of each observation."""

    times: Array
    nodes: Array


@dataclass(frozen=True)
class Unwrapping:
    """A base path, and the coordinates of the observations as seen from it."""

    rolling: Rolling
    offsets: Array


@dataclass(frozen=True)
class Problem:
    """A fit whose spline, weights and grid are fixed."""

    data: Observations
    anchor: Array
    """The point whose orientation the path takes."""
    spline: Spline
    weights: Array
    grid: Grid

    @cached_property
    def _at(self) -> Array | slice:
        """The observations' nodes, as a slice where that saves copies."""
        nodes = self.grid.nodes
        return (
            slice(None) if np.array_equal(nodes, np.arange(len(self.grid.times))) else nodes
        )

    @property
    def trust(self) -> Array:
        """The robust factors in the weights."""
        return self.weights / self.data.weights

    def roll(self, nodes: Array) -> Rolling:
        """Roll along the nodes."""
        if self.spline.closed:
            nodes = np.concatenate([nodes[:-1], nodes[:1]])
        return self.data.geometry.roll(nodes, self.anchor)

    def unwrap(self, nodes: Array) -> Unwrapping:
        """Roll along the nodes, and unwrap the observations."""
        return self.about(self.roll(nodes))

    def through_data(self) -> Unwrapping:
        """Roll along the observations themselves, which must be one to a node."""
        rolling = self.roll(self.data.points)
        shape = len(rolling.nodes), 1, rolling.width
        return Unwrapping(rolling, np.broadcast_to(0.0, shape))

    def about(self, rolling: Rolling) -> Unwrapping:
        """Unwrap the observations."""
        offsets = rolling.coordinates(self.data.logs(rolling.nodes[self._at]), self._at)
        refuse_rows(
            ~np.isfinite(offsets.sum(axis=1)),
            self.data.rows,
            "has no finite logarithm at the fitted curve, which may have left the space. "
            "Check that observation, or choose another smoothing or metric.",
        )
        return Unwrapping(rolling, offsets[:, None])

    def series(self, base: Unwrapping) -> Series:
        """Return the unwrapped data, with what was not seen lying on the base path."""
        grid, weights, rolling = self.grid, self.weights[:, None], base.rolling
        seam = (
            partial(across_seam, self.data.geometry, rolling)
            if self.spline.closed
            else None
        )
        return Series(grid.times, rolling, grid.nodes, weights, base.offsets, seam)

    def channels(self, base: Unwrapping) -> Series:
        """Return the unwrapped data, without what was not seen."""
        return self.data.channels(self.series(base), base.rolling)

    def completed(self, base: Unwrapping) -> Series:
        """Return the unwrapped data, with what was not seen filled in."""
        return self.data.completed(self.series(base), base.rolling, self.channel_smoother)

    def _smoother(self, seen: Array | float) -> Smoother:
        weights = self.weights[:, None] * seen
        weights = total_by_node(weights, self.grid.nodes, len(self.grid.times))
        return self.spline.smoother(self.grid.times, weights)

    @cached_property
    def smoother(self) -> Smoother:
        """The smoother of `completed`."""
        return self._smoother(1.0)

    @cached_property
    def channel_smoother(self) -> Smoother:
        """The smoother of `channels`."""
        return self.smoother if self.data.seen.all() else self._smoother(self.data.seen)

    def smooth(self, base: Unwrapping) -> "Iterate":
        """Smooth the unwrapped data."""
        return Iterate(self, base, self.smoother.smooth(self.completed(base))[:, :, 0])


@dataclass(frozen=True)
class Iterate:
    """A flat spline, as offsets from the base path that it was fitted about."""

    problem: Problem
    base: Unwrapping
    derivatives: Array
    """The offsets and the spline's derivatives, shape=[order, n_nodes, n_coordinates]."""

    @cached_property
    def step(self) -> float:
        """The largest offset, in units."""
        largest = np.sqrt(squared_norms(self.derivatives[0]).max())
        return float(largest) / self.problem.data.geometry.unit

    @property
    def misfit(self) -> float:
        """The mean squared residual of the flat spline, in units."""
        problem, total = self.problem, 0.0
        for part in chunks(*self.base.offsets[:, 0].shape):
            residuals = (
                self.base.offsets[part, 0] - self.derivatives[0, problem.grid.nodes[part]]
            )
            total += problem.weights[part] @ squared_norms(
                residuals / problem.data.geometry.unit
            )
        return total / problem.weights.sum()

    @cached_property
    def curve(self) -> Curve:
        """The spline, wrapped."""
        problem, rolling = self.problem, self.base.rolling
        offsets, *rates = (rolling.vectors(each, slice(None)) for each in self.derivatives)
        return Curve(
            problem.data.geometry, problem.grid.times, rolling.nodes, offsets, rates
        )


def iterate(
    problem: Problem,
    base: Unwrapping,
    tol: float,
    max_iter: int,
    tick: Callable[[Iterate], None] = lambda fit: None,
) -> Iterate:
    """Return the first iterate whose step is within ``tol``, or else the best one.

    Each is let go before the next is made, since it holds several copies of the data.
    """
    stride, least, best = Stride(problem.data.geometry), np.inf, base.rolling.nodes
    while True:
        current, max_iter = problem.smooth(base), max_iter - 1
        tick(current)
        if current.step < least:
            least, best = current.step, base.rolling.nodes
        if not (current.step > tol and max_iter > 0):
            is_best = best is base.rolling.nodes
            return current if is_best else problem.smooth(problem.unwrap(best))
        nodes = stride(base.rolling, current.derivatives[0], current.step)
        del current, base
        rolling = problem.roll(nodes)
        del nodes
        base = problem.about(rolling)
        del rolling
