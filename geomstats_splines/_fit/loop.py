"""The fixed-point iteration of Kim, Dryden, Le and Severn (2021), at a fixed lambda.

The base path is a piecewise geodesic. One iteration

1. unrolls the path into a flat space, and unwraps the observations about it
   (`Problem.unwrap`);
2. fits a Euclidean spline to them (`Problem.smooth`), which is held as offsets from the
   unrolled nodes;
3. wraps that spline, by moving each node along its offset (`_PathUpdate`).

The fit is the fixed point, at which all offsets vanish. Long moves that oscillate are
relaxed by Aitken's estimate, and slow convergence is sped up by Anderson acceleration
(Walker and Ni 2011).

Distances are multiples of the space's unit length, `Geometry.unit`. The constants are
judgements. They affect the speed of convergence, and not the fixed point.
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

_LINEAR_STEP = 0.3
"""Below this step the iteration is linear enough to be accelerated."""

_FAST_RATE = 0.05
"""The iteration is not accelerated while each step is under this share of the last."""

_ANDERSON_DEPTH = 5
"""The number of past iterations that Anderson acceleration combines."""

_RESTART_FACTOR = 3.0
"""An accelerated move that points backwards is replaced by this many plain moves."""

_LARGE_PATH = 2**21
"""From this many numbers on, one iteration fewer is stored, and in half precision."""

_SKETCH_SIZE = 2**16
"""Larger arrays are reduced to this many numbers for their inner products."""

_CHUNK_SIZE = 2**17
"""The number of values that are updated at once."""

_RANK_TOLERANCE = 1e-12
"""Relative singular values below this count as 0 in Anderson's normal equations."""

_TINY_NORM = 1e-150
"""Added to a norm that is divided by. Its square is still a positive float."""


@dataclass(frozen=True)
class Grid:
    """The times at which the base path has its nodes."""

    times: Array
    """The scaled time of each node, increasing, shape=[n_nodes]."""
    nodes: Array
    """The index of each observation's node, shape=[n]."""


@dataclass(frozen=True)
class Unwrapping:
    """A base path, with the observations unwrapped about it."""

    rolling: Rolling
    offsets: Array
    """The logarithm of each observation at its node, shape=[n, 1, n_coordinates]."""


@dataclass(frozen=True)
class Problem:
    """A smoothing problem whose spline, weights and grid are fixed."""

    data: Observations
    anchor: Array
    """On a quotient, the point whose orientation the path takes."""
    spline: Spline
    weights: Array
    """The data's weights times the factors of a robust loss, shape=[n]."""
    grid: Grid

    @property
    def robust_factors(self) -> Array:
        """The factor of the robust loss in each weight, from 0 (rejected) to 1."""
        return self.weights / self.data.weights

    @cached_property
    def _node_index(self) -> Array | slice:
        """The observations' nodes, as a slice where that saves copies."""
        nodes = self.grid.nodes
        is_one_to_one = np.array_equal(nodes, np.arange(len(self.grid.times)))
        return slice(None) if is_one_to_one else nodes

    def roll(self, nodes: Array) -> Rolling:
        """Unroll the piecewise geodesic through these nodes."""
        if self.spline.closed:
            nodes = np.concatenate([nodes[:-1], nodes[:1]])
        return self.data.geometry.roll(nodes, self.anchor)

    def unwrap(self, nodes: Array) -> Unwrapping:
        """Unroll the path through these nodes, and unwrap the observations about it."""
        return self.unwrap_about(self.roll(nodes))

    def unwrap_about(self, rolling: Rolling) -> Unwrapping:
        """Unwrap the observations about a path that is already unrolled."""
        index = self._node_index
        offsets = rolling.coordinates(self.data.logs(rolling.nodes[index]), index)
        refuse_rows(
            ~np.isfinite(offsets.sum(axis=1)),
            self.data.rows,
            "has no finite logarithm at the fitted curve, which may have left the space. "
            "Check that observation, or choose another smoothing or metric.",
        )
        return Unwrapping(rolling, offsets[:, None])

    def unwrap_about_data(self) -> Unwrapping:
        """Take the observations themselves as the nodes, so that all offsets are 0."""
        rolling = self.roll(self.data.points)
        shape = len(rolling.nodes), 1, rolling.width
        return Unwrapping(rolling, np.broadcast_to(0.0, shape))

    def series(self, base: Unwrapping) -> Series:
        """Return the unwrapped data, with any hidden landmarks lying on the base path."""
        seam = None
        if self.spline.closed:
            seam = partial(across_seam, self.data.geometry, base.rolling)
        grid = self.grid
        weights = self.weights[:, None]
        return Series(grid.times, base.rolling, grid.nodes, weights, base.offsets, seam)

    def channels(self, base: Unwrapping) -> Series:
        """Return the unwrapped data, in channels that give hidden landmarks no weight."""
        return self.data.channels(self.series(base), base.rolling)

    def completed(self, base: Unwrapping) -> Series:
        """Return the unwrapped data, with any hidden landmarks imputed."""
        return self.data.completed(self.series(base), base.rolling, self.channel_smoother)

    @cached_property
    def smoother(self) -> Smoother:
        """The smoother of `completed`."""
        return self._smoother(1.0)

    @cached_property
    def channel_smoother(self) -> Smoother:
        """The smoother of `channels`."""
        return self.smoother if self.data.seen.all() else self._smoother(self.data.seen)

    def _smoother(self, is_seen: Array | float) -> Smoother:
        weights = self.weights[:, None] * is_seen
        node_weights = total_by_node(weights, self.grid.nodes, len(self.grid.times))
        return self.spline.smoother(self.grid.times, node_weights)

    def smooth(self, base: Unwrapping) -> "Iterate":
        """Fit the Euclidean spline to the unwrapped data."""
        return Iterate(self, base, self.smoother.smooth(self.completed(base))[:, :, 0])


@dataclass(frozen=True)
class Iterate:
    """A Euclidean spline, as offsets from the base path about which it was fitted."""

    problem: Problem
    base: Unwrapping
    derivatives: Array
    """The offsets and the spline's derivatives, shape=[order, n_nodes, n_coordinates]."""

    @cached_property
    def step(self) -> float:
        """The largest offset, in the space's unit length. It is 0 at the fixed point."""
        largest = np.sqrt(squared_norms(self.derivatives[0]).max())
        return float(largest) / self.problem.data.geometry.unit

    @property
    def mean_squared_residual(self) -> float:
        """The weighted mean squared residual of the spline, in the space's unit length."""
        problem = self.problem
        unit = problem.data.geometry.unit
        offsets = self.base.offsets[:, 0]
        total = 0.0
        for part in chunks(*offsets.shape):
            residuals = offsets[part] - self.derivatives[0, problem.grid.nodes[part]]
            total += problem.weights[part] @ squared_norms(residuals / unit)
        return total / problem.weights.sum()

    @cached_property
    def curve(self) -> Curve:
        """The spline, wrapped on to the manifold."""
        problem = self.problem
        rolling = self.base.rolling
        offsets, *rates = (rolling.vectors(each, slice(None)) for each in self.derivatives)
        return Curve(
            problem.data.geometry, problem.grid.times, rolling.nodes, offsets, rates
        )


def iterate(
    problem: Problem,
    base: Unwrapping,
    tol: float,
    max_iter: int,
    callback: Callable[[Iterate], None] = lambda fit: None,
) -> Iterate:
    """Return the first iterate whose step is within ``tol``, or else the best one.

    ``callback`` is given each iterate. An iterate holds several copies of the data, so
    each is deleted before the next is made.
    """
    update = _PathUpdate(problem.data.geometry)
    smallest_step = np.inf
    best_nodes = base.rolling.nodes
    n_iter = 0
    while True:
        current = problem.smooth(base)
        n_iter += 1
        callback(current)
        if current.step < smallest_step:
            smallest_step = current.step
            best_nodes = base.rolling.nodes
        continues = current.step > tol and n_iter < max_iter
        if not continues:
            break
        nodes = update.next_nodes(base.rolling, current.derivatives[0], current.step)
        del current, base
        rolling = problem.roll(nodes)
        del nodes
        base = problem.unwrap_about(rolling)
        del rolling
    if best_nodes is base.rolling.nodes:
        return current
    return problem.smooth(problem.unwrap(best_nodes))


class _PathUpdate:
    """Moves a path along its offsets, with relaxation or acceleration where they help."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._anderson = _AndersonAcceleration()
        self._previous_step = np.inf
        self._is_slow = False
        self._relaxation = 1.0
        self._previous_long_move: Array | None = None

    def next_nodes(self, rolling: Rolling, offsets: Array, step: float) -> Array:
        """Return the nodes of the next path, which may overwrite the offsets.

        ``step`` is the largest offset.
        """
        move = rolling.vectors(offsets, slice(None))
        self._is_slow |= step > _FAST_RATE * self._previous_step
        self._previous_step = step
        if step > _LINEAR_STEP:
            self._anderson = _AndersonAcceleration()
            move *= self._aitken_relaxation(_sketch(offsets))
        else:
            self._previous_long_move = None
            self._anderson.update(move, self._is_slow, rolling)
        for part in _row_chunks(move):
            move[part] = self._geometry.retract(move[part], rolling.nodes[part])
        return move

    def _aitken_relaxation(self, move: Array) -> float:
        """Return the share of a long move to take: less than 1 if the path oscillates.

        It is Aitken's secant estimate from this plain move and the last, and at most 1.
        """
        previous = self._previous_long_move
        self._previous_long_move = move
        if previous is not None:
            progress = 1 - (move @ previous) / (previous @ previous)
            self._relaxation /= max(progress, self._relaxation)
        return self._relaxation


class _AndersonAcceleration:
    """Anderson acceleration of the iteration ``x -> g(x) = x + f(x)``.

    Here x is the path and f its plain move. With dF and dG the past changes of f and of g,
    the accelerated move is ``f - dG @ gamma``, where gamma minimises ``|f - dF @ gamma|``.

    Past vectors are kept as plain arrays. Projecting the result on the current tangent
    spaces transports them to first order, which is all that the method needs.
    """

    def __init__(self) -> None:
        # The columns of dF, as sketches, each with that of dG.
        self._history: deque[tuple[Array, _LowPrecisionArray]] = deque()
        # The sketch of the previous plain move, and what acceleration added to that move.
        self._previous_sketch: Array | None = None
        self._previous_addition: _LowPrecisionArray | None = None

    def update(self, move: Array, accelerate: bool, rolling: Rolling) -> None:
        """Record a plain move and, to ``accelerate``, overwrite it with a better one."""
        sketch = _sketch(move)
        previous_sketch = self._previous_sketch
        previous_addition = self._previous_addition
        self._previous_sketch = sketch
        self._previous_addition = None
        if not accelerate or previous_sketch is None:
            return
        parts = _row_chunks(move)
        scale = float(max(move.max(), -move.min())) or 1.0
        is_large = move.size >= _LARGE_PATH
        depth = _ANDERSON_DEPTH - 1 if is_large else _ANDERSON_DEPTH
        zeros = partial(np.zeros, move.shape, np.float16 if is_large else np.float32)

        # The change of g is this plain move plus what was added to the previous one.
        change_of_g = previous_addition or _LowPrecisionArray(zeros(), scale)
        for part in parts:
            change_of_g[part] += move[part]
        self._history.append((sketch - previous_sketch, change_of_g))

        gamma = self._coefficients(sketch / scale, scale)
        columns = [column for _, column in self._history]
        # Once the history is full, the addition takes the memory of its oldest column.
        storage = self._history.popleft()[1].values if len(columns) == depth else zeros()
        addition = _LowPrecisionArray(storage, scale)
        for part in parts:
            terms = (-c * column[part] for c, column in zip(gamma, columns, strict=True))
            addition[part] = reduce(np.add, terms)

        # A move against the plain one may head for a place where f is small but never 0.
        alignment = sum(np.vdot(addition[p] + move[p], move[p] / scale) for p in parts)
        restarts = alignment < 0
        if restarts:
            self._history.clear()
        for part in parts:
            plain = move[part]
            accelerated = _RESTART_FACTOR * plain if restarts else plain + addition[part]
            accelerated = rolling.tangent(accelerated, part)
            addition[part] = accelerated - plain
            move[part] = accelerated
        self._previous_addition = addition

    def _coefficients(self, target: Array, scale: float) -> Array:
        """Return gamma: the least-squares coefficients of the target on ``dF / scale``."""
        changes = np.array([change for change, _ in self._history]) / scale
        norms = np.sqrt(squared_norms(changes)) + _TINY_NORM
        changes /= norms[:, None]
        gram = changes @ changes.T
        return np.linalg.lstsq(gram, changes @ target, rcond=_RANK_TOLERANCE)[0] / norms


class _LowPrecisionArray:
    """Vectors of about a given scale, in few bits. Acceleration needs only three digits."""

    def __init__(self, values: Array, scale: float) -> None:
        self.values = values
        self._scale = scale
        self._largest = float(np.finfo(values.dtype).max)

    def __getitem__(self, part: slice) -> Array:
        return np.multiply(self.values[part], self._scale, dtype=float)

    def __setitem__(self, part: slice, vectors: Array) -> None:
        self.values[part] = np.clip(vectors / self._scale, -self._largest, self._largest)


def _row_chunks(vectors: Array, size: int = _CHUNK_SIZE) -> list[slice]:
    """Return slices of rows that hold about ``size`` numbers each."""
    return list(chunks(len(vectors), vectors.shape[1], size))


def _sketch(vectors: Array) -> Array:
    """Return a random projection that preserves inner products in expectation.

    Blocks of rows are added up with random signs, which are the same in every call.
    """
    first, *others = _row_chunks(vectors, _SKETCH_SIZE)
    total = vectors[first].astype(float)
    for part in others:
        n_rows = part.stop - part.start
        signs = np.random.default_rng(part.start).choice([-1.0, 1.0], (n_rows, 1))
        total[:n_rows] += signs * vectors[part]
    return total.ravel()
