"""Data in the form that smoothers take: a polygonal path, and offsets from its nodes.

An unwrapped observation is the unrolled node of its time plus an offset. Smoothers return
offsets from the nodes too, and never add up the steps of the path. So they lose no digits
on long series, and each node may have coordinates of its own, as its tangent space does.

Arrays have the axes [node or observation, channel, coordinate]. Channels are independent
series with weights of their own, as hidden landmarks need; complete data have one.

The module has three parts:

- `Series`, the data.
- `Path`, the polygon, along which a Kalman filter's `Recursion` runs.
- `Chart`, the series in one flat system of few coordinates, for work that passes over it
  many times, as the search for lambda does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, repeat
from math import factorial

import numpy as np
from scipy.linalg.lapack import dtbtrs
from scipy.sparse import csr_matrix

from geomstats_splines._base.arrays import ZERO_GUARD, chunks
from geomstats_splines._base.typing import Array

_ISOLATION_RATIO = 3.0
"""A time is isolated if both its neighbours are further than this many times the upper
decile of the gaps. Between uniformly random times, one gap in 1,000 is that long."""

_MIN_GAPS_FOR_DECILE = 10
"""With fewer gaps there is no upper decile, and no time counts as isolated."""


def total_by_node(values: Array, nodes: Array, n_nodes: int) -> Array:
    """Add up the values of the observations at each node, shape=[n_nodes, ...]."""
    count = len(nodes)
    if values[0].size == 1:
        return np.bincount(nodes, values.ravel(), n_nodes).reshape(-1, *values.shape[1:])
    incidence = csr_matrix((np.ones(count), (nodes, np.arange(count))), (n_nodes, count))
    return (incidence @ values.reshape(count, -1)).reshape(n_nodes, *values.shape[1:])


def squared_norms(vectors: Array) -> Array:
    """Return the sums of squares along the last axis."""
    return np.einsum("...i,...i->...", vectors, vectors)


def linear_seam(rotation: Array) -> Callable[[Array, bool], Array]:
    """Return the `Series.seam` across which row vectors are multiplied by this rotation."""
    return lambda vectors, reverse: vectors @ (rotation.T if reverse else rotation)


@dataclass(frozen=True)
class Series:
    """Weighted observations, sorted by time, as offsets from the nodes of a path.

    A series is *flat* if its path is a `FlatPath`, so that all nodes share one system of
    coordinates.
    """

    times: Array
    """The time of each node, shape=[n_nodes]."""
    path: "Path"
    nodes: Array
    """The index of each observation's node, shape=[n]."""
    weights: Array
    """The weight of each observation, shape=[n, n_channels]."""
    offsets: Array
    """From its node to each observation, shape=[n, n_channels, n_coordinates]."""
    seam: Callable[[Array, bool], Array] | None = None
    """On a closed path, the change of coordinates that `across` makes where the ends meet.
    It is None if both ends have the same coordinates."""

    @classmethod
    def of(cls, times: Array, values: Array, weights: Array) -> "Series":
        """Return flat values, one at each time, as offsets from the origin."""
        path = FlatPath(np.broadcast_to(0.0, (len(values) - 1, *values.shape[1:])))
        return cls(times, path, np.arange(len(values)), weights, values)

    def along(self, axes: Array) -> "Series":
        """Return a flat series of one channel in other coordinates: the axes' columns."""
        n_old, n_new = axes.shape
        steps = self.path.steps[:, 0, :n_old]
        offsets = self.offsets[:, 0, :n_old]
        if any(steps.strides):
            steps = (steps @ axes)[:, None]
        else:  # The zero steps of `Series.of`, which take no memory.
            steps = np.broadcast_to(0.0, (len(steps), 1, n_new))
        return replace(self, path=FlatPath(steps), offsets=(offsets @ axes)[:, None])

    def merged(self) -> "Series":
        """Return the series with one observation for each time: the weighted mean."""
        nodes = np.unique(self.nodes)
        weights = self.node_weights[nodes]
        return replace(self, nodes=nodes, weights=weights, offsets=self.node_offsets[nodes])

    def without_empty_nodes(self, closed: bool) -> "Series":
        """Return a flat series without the nodes that have no weight, but for a seam's.

        Their observations join a neighbouring node, so that the rows keep their numbers.
        """
        is_kept = self.node_weights.max(axis=1) > 0
        is_kept[[0, -1]] |= closed
        if is_kept.all():
            return self
        path = FlatPath(np.diff(self.path.unrolled()[is_kept], axis=0))
        nodes = np.maximum(np.cumsum(is_kept) - 1, 0)[self.nodes]
        return replace(self, times=self.times[is_kept], path=path, nodes=nodes)

    def across(self, vectors: Array, reverse: bool) -> Array:
        """Give vectors, shape=[count, size], at the last node the first one's coordinates.

        With ``reverse``, do the opposite.
        """
        return vectors if self.seam is None else self.seam(vectors, reverse)

    def around(self, vectors: Array, reverse: bool) -> Array:
        """Transport vectors round a closed path, from its start or back from its end."""
        last = np.full(len(vectors), len(self.times) - 1)
        transport = self.path.to_start if reverse else self.path.from_start
        return self.across(transport(vectors[:, None], last)[:, 0], reverse)

    @cached_property
    def tied(self) -> bool:
        """Whether any node has several observations."""
        return bool(np.count_nonzero(self.nodes[1:] == self.nodes[:-1]))

    @property
    def is_one_per_node(self) -> bool:
        """Whether each node has exactly one observation."""
        return len(self.nodes) == len(self.times) and not self.tied

    @cached_property
    def node_weights(self) -> Array:
        """The total weight at each node, shape=[n_nodes, n_channels]."""
        return self._node_totals(self.weights)

    @cached_property
    def node_offsets(self) -> Array:
        """The weighted mean offset at each node, shape=[n_nodes, n_channels, ...]."""
        if not self.tied:
            return self._node_totals(self.offsets)
        totals = self.node_weights[self.nodes]
        shares = self.weights / np.where(totals > 0, totals, 1.0)
        return self._node_totals(shares[..., None] * self.offsets)

    @cached_property
    def has_neighbour(self) -> Array:
        """Which observations have another one near them in time, shape=[n, 1].

        The others cannot be predicted, and their errors would dominate cross-validation.
        """
        counts = np.bincount(self.nodes, self.weights.any(axis=1), len(self.times))
        gaps = np.diff(self.times[counts > 0])
        is_isolated = np.zeros(len(counts), dtype=bool)
        if len(gaps) >= _MIN_GAPS_FOR_DECILE:
            upper_decile = np.sort(gaps)[len(gaps) * 9 // 10 - 1]
            is_long = np.r_[True, gaps > _ISOLATION_RATIO * upper_decile, True]
            is_isolated[counts > 0] = is_long[1:] & is_long[:-1]
        return ~(is_isolated & (counts == 1))[self.nodes, None]

    def _node_totals(self, values: Array) -> Array:
        """Return `total_by_node`, without a copy where each node has one observation."""
        if self.tied:
            return total_by_node(values, self.nodes, len(self.times))
        if len(values) == len(self.times):
            return values
        totals = np.zeros((len(self.times), *values.shape[1:]))
        totals[self.nodes] = values
        return totals

    def at_observations(self, values: Array) -> Array:
        """Return for each observation the value at its node."""
        return values if self.is_one_per_node else values[self.nodes]


# Paths, and the recursions that run along them. The constants choose between two ways of
# computing the same numbers, and affect only the speed.

_MANY_COLUMNS = 40
"""From this many columns on, a product at each node is faster than a banded solver."""

_MAX_BATCH_BY_NODE = 20
_MIN_WIDTH_BY_NODE = 5
"""That holds for no larger batch, and no fewer coordinates, since the matrix is dense."""

_FEW_NODES = 80
"""The product is also faster up to this many nodes, where the solver's set-up dominates."""

_BANDED_CHUNK_SIZE = 2**17
_MAX_STATE_SIZE = 2**12
"""The banded solver takes chunks of the first number of values. A state counts as at most
the second, so that a chunk has at least 32 nodes."""

Advance = Callable[[slice, Array, Array], None]
"""Runs a recursion over some gaps, given its `Recursion.block_transitions` there and the
workspace of their nodes."""


def extrapolated(state: Array, gaps: Array) -> Array:
    """Return a polynomial's value and derivatives, along the first axis, a gap later."""
    later = state.copy()
    for lag in range(1, len(state)):
        later[:-lag] += state[lag:] * (gaps**lag / factorial(lag))
    return later


@dataclass(frozen=True)
class Recursion:
    """The linear recursion of a Kalman filter's state: a value and p - 1 derivatives.

    At each node the filter updates its state with the offset there, and then extrapolates
    it to the next node. The arrays are in the order in which the filter runs.
    """

    gaps: Array
    """How far a unit of velocity carries in each gap, shape=[n_nodes - 1]."""
    gains: Array
    """The predicted value's variance times the node's weight, shape=[n_nodes, batch]. The
    Kalman gain of the value is ``gains / (1 + gains)``."""
    regressions: Array
    """The slope of each derivative on the value, shape=[p - 1, n_nodes, batch]."""
    reverse: bool
    """Whether the filter runs from the last node to the first, with time reversed."""
    damping: Array | None = None
    """If the velocity is damped: what a unit of it adds to the value beyond ``gaps``, and
    the share of it that is left, shape=[2, n_nodes - 1, batch]."""

    @property
    def order(self) -> int:
        """The number p of vectors in the state."""
        return len(self.regressions) + 1

    def advance(self, states: Array, part: slice) -> Array:
        """Extrapolate states, shape=[p, ..., n, batch], across some of the gaps."""
        later = extrapolated(states, self.gaps[part, None])
        if self.damping is not None:
            later[0] += self.damping[0, part] * later[1]
            later[1:] *= self.damping[1, part]
        return later

    def transitions(self, part: slice) -> Array:
        """Return the matrices that map a node's state and offset to the next state.

        The shape is [p, p + 1, n, batch], and the last column multiplies the offset.
        """
        gains = self.gains[part]
        update = np.zeros((self.order, self.order + 1, *gains.shape))
        prior_share = np.divide(1, 1 + gains, out=update[0, 0])
        value_gain = np.multiply(gains, prior_share, out=update[0, -1])
        for row, regression in enumerate(self.regressions, start=1):
            derivative_gain = np.multiply(regression[part], value_gain, out=update[row, -1])
            update[row, 0] = -derivative_gain
            update[row, row] = 1.0
        return self.advance(update, part)

    def block_transitions(self, part: slice) -> Array:
        """Return the `transitions` of the whole batch as one matrix for each node.

        The shape is [n, batch * p, batch * p + 2]. The columns multiply all the states, the
        offset, and the step ahead, which makes the value relative to the next node.
        """
        transitions = self.transitions(part)
        order, _, count, batch = transitions.shape
        n_rows = order * batch
        matrices = np.zeros((count, batch, order, n_rows + 2))
        blocks = matrices[..., :n_rows].reshape(count, batch, order, batch, order)
        diagonal_blocks = np.einsum("nbibj->ijnb", blocks)  # A view.
        diagonal_blocks[:] = transitions[:, :-1]
        matrices[..., -2] = transitions[:, -1].transpose(1, 2, 0)
        matrices[:, :, 0, -1] = -1.0
        return matrices.reshape(-1, n_rows, n_rows + 2)

    @cached_property
    def all_block_transitions(self) -> Array:
        """The `block_transitions` of all nodes, worth keeping for a batch of 1."""
        return self.block_transitions(slice(len(self.gaps)))


class Path(ABC):
    """A polygon whose neighbouring nodes' coordinates differ by a linear isometry.

    On a manifold, that isometry is the parallel transport from one node to the next.
    """

    steps: Array
    """The vector from each node to the next, in the coordinates of the first."""
    arrivals: Array
    """The same steps, in the coordinates of the second."""

    @abstractmethod
    def scan(
        self, recursion: Recursion, offsets: Array, start: Array, read: Array, out: Array
    ) -> Array:
        """Run a filter along the path, and return its last state.

        All arrays are in the order of the run. The state's value is relative to the node.

        Parameters
        ----------
        recursion : Recursion
        offsets : array, shape=[n_nodes, n_channels, n_coordinates]
            The data.
        start : array, shape=[p, batch, n_coordinates]
            The state at the first node.
        read : array, shape=[n_outputs, p, n_nodes, batch]
            At each node, this times the predicted state is added to ``out``.
        out : array, shape=[n_outputs, n_nodes, batch, n_coordinates]
        """

    @abstractmethod
    def to_start(self, vectors: Array, nodes: Array) -> Array:
        """Express vectors at the given nodes in the coordinates of the first node."""

    @abstractmethod
    def from_start(self, vectors: Array, nodes: Array) -> Array:
        """Undo `to_start`."""

    @abstractmethod
    def parallel(self, fields: Array, nodes: Array) -> Iterator[Array]:
        """Yield parallel fields at each of the nodes, which increase, in one pass."""

    def project(self, vectors: Array, nodes: Array, fields: Array | None) -> Array:
        """Return the inner products of vectors with parallel fields; may overwrite them.

        The fields, shape=[n_fields, n_coordinates], are given at the first node. By default
        they are its axes.
        """
        at_start = self.to_start(vectors, nodes)
        return at_start if fields is None else _matmul(at_start, fields.T)

    def spread(self, coefficients: Array, nodes: Array, fields: Array) -> Array:
        """Return linear combinations of parallel fields at the given nodes."""
        return self.from_start(_matmul(coefficients, fields), nodes)

    def ahead(self, part: slice, reverse: bool) -> Array:
        """Return some of the steps of a run, each in the coordinates that it leaves."""
        return -self.arrivals[::-1][part] if reverse else self.steps[part]

    def chords(self, part: slice) -> Array:
        """Return some of the steps as they leave and as they arrive, along a first axis."""
        reversed_part = slice(self.n_steps - part.stop, self.n_steps - part.start)
        steps_back = self.ahead(reversed_part, True)
        return np.array([self.ahead(part, False), -steps_back[::-1]])

    @property
    def n_steps(self) -> int:
        """The number of steps, which is one less than that of the nodes."""
        return len(self.steps)

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return self.ahead(slice(1), False).shape[-1]

    def unrolled(self) -> Array:
        """Return the nodes, in the coordinates of the first and relative to it."""
        steps = self.to_start(self.steps, np.arange(self.n_steps))
        nodes = np.zeros((len(steps) + 1, *steps.shape[1:]))
        np.cumsum(steps, axis=0, out=nodes[1:])
        return nodes

    def _scan_by_node(
        self,
        recursion: Recursion,
        offsets: Array,
        start: Array,
        read: Array,
        out: Array,
        advance: Advance,
    ) -> Array:
        """Do as `scan` for one channel, by a product of matrices at each node."""
        order, batch, width = start.shape
        n_rows = order * batch
        parts = list(chunks(len(offsets) - 1, (n_rows + 2) * max(width, n_rows)))
        # For each node of a chunk, the workspace holds its states, offset and step ahead.
        workspace = np.empty((parts[0].stop + 1, n_rows + 2, width))
        states = workspace[:, :n_rows].reshape(-1, batch, order, width)
        states[0] = start.swapaxes(0, 1)
        read = read.transpose(2, 3, 0, 1)
        out = out.transpose(1, 2, 0, 3)
        for part in parts:
            count = part.stop - part.start
            workspace[:count, -2:-1] = offsets[part]
            workspace[:count, -1:] = self.ahead(part, recursion.reverse)
            if batch == 1:
                matrices = recursion.all_block_transitions[part]
            else:
                matrices = recursion.block_transitions(part)
            advance(part, matrices, workspace)
            first = 1 if part.start else 0  # The previous chunk has read the first node.
            nodes = slice(part.start + first, part.stop + 1)
            out[nodes] += np.ascontiguousarray(read[nodes]) @ states[first : count + 1]
            states[0] = states[count]
        return states[0].swapaxes(0, 1).copy()


class FlatPath(Path):
    """A path whose nodes all share one system of coordinates."""

    def __init__(self, steps: Array) -> None:
        self.steps = steps
        self.arrivals = steps

    def scan(
        self, recursion: Recursion, offsets: Array, start: Array, read: Array, out: Array
    ) -> Array:
        """Run a filter along the path, in the faster of two ways."""
        _, batch, width = start.shape
        has_many_columns = (
            batch * width >= _MANY_COLUMNS
            and batch <= _MAX_BATCH_BY_NODE
            and width >= _MIN_WIDTH_BY_NODE
        )
        is_short = batch == 1 and len(offsets) <= _FEW_NODES
        if offsets.shape[1] == 1 and (has_many_columns or is_short):
            return self._scan_by_node(recursion, offsets, start, read, out, _advance_flat)
        return self._scan_banded(recursion, offsets, start, read, out)

    def _scan_banded(
        self, recursion: Recursion, offsets: Array, start: Array, read: Array, out: Array
    ) -> Array:
        """Do as `scan` by banded solves, chunk by chunk, with time as the fastest axis."""
        order, batch, width = start.shape
        out[:, 0] += np.einsum("rpb,pbd->rbd", read[:, :, 0], start)
        state_size = min(start.size, _MAX_STATE_SIZE)
        for part in chunks(len(offsets) - 1, state_size, _BANDED_CHUNK_SIZE):
            transitions = recursion.transitions(part)
            data = np.ascontiguousarray(offsets[part].T)
            gains = np.ascontiguousarray(transitions[:, -1].swapaxes(1, 2))
            inputs = np.empty((width, batch, part.stop - part.start + 1, order))
            inputs[:, :, 0] = start.T
            for row in range(order):
                np.multiply(data, gains[row], out=inputs[:, :, 1:, row])
            inputs[:, :, 1:, 0] -= self.ahead(part, recursion.reverse).T
            states = solve_recursion(transitions[:, :-1], inputs)

            nodes = slice(part.start + 1, part.stop + 1)
            for coefficients, output in zip(read[:, :, nodes], out[:, nodes], strict=True):
                coefficients = np.ascontiguousarray(coefficients.swapaxes(1, 2))
                total = coefficients[0] * states[:, :, 1:, 0]
                for row in range(1, order):
                    total += coefficients[row] * states[:, :, 1:, row]
                output += total.T
            start = states[:, :, -1].T
        return start

    def to_start(self, vectors: Array, nodes: Array) -> Array:
        """Return the vectors as they are."""
        return vectors

    def from_start(self, vectors: Array, nodes: Array) -> Array:
        """Return the vectors as they are."""
        return vectors

    def parallel(self, fields: Array, nodes: Array) -> Iterator[Array]:
        """Yield the fields as they are."""
        return repeat(fields, len(nodes))


def _advance_flat(part: slice, matrices: Array, workspace: Array) -> None:
    """Compute each node's states from the one before: the `Advance` without transport."""
    next_states = workspace[1:, :-2]
    for matrix, node, states in zip(matrices, workspace, next_states, strict=False):
        matrix.dot(node, states)


def _matmul(vectors: Array, matrix: Array) -> Array:
    """Multiply vectors of one channel by a matrix, in one call of BLAS."""
    return (vectors[:, 0] @ matrix)[:, None]


def solve_recursion(matrices: Array, inputs: Array) -> Array:
    """Solve ``state[j + 1] = matrices[j] @ state[j] + inputs[j + 1]`` as a banded system.

    Parameters
    ----------
    matrices : array, shape=[p, p, n - 1, batch]
    inputs : array, shape=[n_columns, batch, n, p]
        Contiguous, with the first state at node 0. It is overwritten with the states.
    """
    order = len(matrices)
    bands = np.zeros((*inputs.shape[1:], 2 * order))
    for column in range(order):
        lags = slice(order - column, 2 * order - column)
        np.negative(matrices[:, column].T, out=bands[:, :-1, column, lags])
    bands = bands.reshape(-1, 2 * order).T
    columns = inputs.reshape(len(inputs), -1).T
    # It is lower triangular ("L"), not transposed ("N"), with a unit diagonal ("U").
    states, _ = dtbtrs(bands, columns, "L", "N", "U", overwrite_b=True)
    return states.T.reshape(inputs.shape)


# A series in one flat system of few coordinates. The sizes are judgements, which keep the
# cost linear in both observations and coordinates. With a sketch, lambda may differ by a
# few percent when the data are rotated.

_MAX_EXACT_SIZE = 256
"""A series with more observations and more coordinates than this is sketched."""

_SKETCH_SIZE = 64
"""A sketch keeps this many directions of the path's motion, and as many random ones."""

_LONG_SERIES = 20_000
_LONG_SKETCH_SIZE = 16
_MIN_WIDTH_FOR_LONG_SKETCH = 3 * _LONG_SKETCH_SIZE
"""A longer series that is wider than this is scored on that smaller sketch."""

_MIN_GRAM_EIGENVALUE = 1e-5
"""Vectors are orthonormalised through their Gram matrix if its least eigenvalue is above
this share of its largest. That is faster than QR, but loses twice as many digits."""


@dataclass(frozen=True)
class Chart:
    """The coordinates of a series along orthonormal parallel fields.

    The fields span all of the data, or else the chart is a sketch. Then they are some
    directions in which the path moves, and are followed by a random projection of the other
    directions, scaled so that sums of squares are right in expectation.
    """

    series: Series
    """The flat series."""
    path: Path
    """The path of the original series."""
    fields: Array | None = None
    """The fields at the first node, as rows; None if they are the axes themselves."""

    @property
    def width(self) -> int:
        """The number of coordinates, without those of a random projection."""
        return self.series.offsets.shape[-1] if self.fields is None else len(self.fields)

    def vectors_at_start(self, coordinates: Array) -> Array:
        """Return the vectors at the first node that have these coordinates."""
        return coordinates if self.fields is None else coordinates @ self.fields

    def vectors_at_nodes(self, coordinates: Array) -> Array:
        """Return the vectors at all nodes that have coordinates [p, n_nodes, width]."""
        if isinstance(self.path, FlatPath):
            return self.vectors_at_start(coordinates)
        order, n_nodes, width = coordinates.shape
        nodes = np.repeat(np.arange(n_nodes), order)
        by_node = coordinates.swapaxes(0, 1).reshape(-1, 1, width)
        fields = np.eye(width) if self.fields is None else self.fields
        vectors = self.path.spread(by_node, nodes, fields)
        return vectors.reshape(n_nodes, order, -1).swapaxes(0, 1)


def flat_for_scoring(series: Series) -> Series:
    """Return a flat series that scores lambda as this one does, in few coordinates."""
    count, n_channels, width = series.offsets.shape
    if n_channels == 1 and count > _LONG_SERIES and width > _MIN_WIDTH_FOR_LONG_SKETCH:
        return _sketch(series, _LONG_SKETCH_SIZE).series
    return chart_of(series).series


def chart_of(series: Series) -> Chart:
    """Return a chart whose cost is linear in both observations and coordinates."""
    count, n_channels, width = series.offsets.shape
    if n_channels > 1 or width <= min(2 * count, _MAX_EXACT_SIZE):
        return Chart(flattened(series), series.path)
    if count > _MAX_EXACT_SIZE:
        return _sketch(series, _SKETCH_SIZE)

    # Few observations of many coordinates lie in the span of their differences.
    flat = flattened(replace(series, seam=None))  # A full seam is quadratic in the width.
    differences = flat.offsets[:-1, 0] - flat.offsets[1:, 0]
    for difference, (first, last) in zip(differences, pairwise(series.nodes), strict=True):
        difference -= flat.path.steps[first:last, 0].sum(axis=0)
    fields = _orthonormal_basis(differences)
    seam = None if series.seam is None else _seam_along(series, fields)
    return Chart(replace(flattened(flat, fields), seam=seam), series.path, fields)


def flattened(series: Series, fields: Array | None = None) -> Series:
    """Return the series in the coordinates of the first node, or along these fields."""
    path = series.path
    if not isinstance(path, FlatPath):
        steps, offsets = _transported_to_start(series, fields)
    elif fields is None:
        return series
    else:
        steps = path.project(path.steps, np.arange(path.n_steps), fields)
        offsets = path.project(series.offsets, series.nodes, fields)
    seam = None
    if series.seam is not None:
        seam = _seam_along(series, np.eye(steps.shape[-1]) if fields is None else fields)
    return replace(series, path=FlatPath(steps), offsets=offsets, seam=seam)


def untransported(series: Series) -> Series:
    """Return a flat series that ignores parallel transport, as a cheap approximation."""
    if isinstance(series.path, FlatPath):
        return series
    steps = np.empty((len(series.times) - 1, *series.offsets.shape[1:]))
    for part in chunks(len(steps), steps[0].size):
        steps[part] = series.path.chords(part).mean(axis=0)
    return replace(series, path=FlatPath(steps))


def _transported_to_start(series: Series, fields: Array | None) -> tuple[Array, Array]:
    """Return the steps and the offsets as `Path.project` gives them, in one pass."""
    path = series.path
    # Interleave both kinds of vector in the order of their nodes.
    nodes = np.concatenate([series.nodes, np.arange(path.n_steps)])
    order = np.argsort(nodes, kind="stable")
    offset_rows, step_rows = np.split(np.argsort(order), [len(series.nodes)])
    vectors = np.empty((len(nodes), *series.offsets.shape[1:]))
    vectors[offset_rows] = series.offsets
    for part in chunks(path.n_steps, vectors[0].size):
        vectors[step_rows[part]] = path.ahead(part, False)

    vectors = path.project(vectors, nodes[order], fields)
    if series.is_one_per_node:  # Then they alternate, and slices save a copy.
        return vectors[1::2], vectors[::2]
    return vectors[step_rows], vectors[offset_rows]


def _seam_along(series: Series, fields: Array) -> Callable[[Array, bool], Array]:
    """Return the seam of a closed series in the coordinates along these fields."""
    axes = fields / np.linalg.norm(fields, axis=1, keepdims=True)
    return linear_seam(series.around(axes, False) @ axes.T)


def _orthonormal_basis(vectors: Array) -> Array:
    """Return orthonormal rows that span the vectors, which it normalises in place."""
    vectors /= np.sqrt(squared_norms(vectors))[:, None] + ZERO_GUARD
    eigenvalues, eigenvectors = np.linalg.eigh(vectors @ vectors.T)
    if eigenvalues[0] > _MIN_GRAM_EIGENVALUE * eigenvalues[-1]:
        return (eigenvectors / np.sqrt(eigenvalues)).T @ vectors
    return np.linalg.qr(vectors.T)[0].T


def _sketch(series: Series, size: int) -> Chart:
    """Return a chart along up to ``size`` steps of the path, and ``size`` random fields."""
    path = series.path
    width = series.offsets.shape[-1]
    # Choose steps that are evenly spaced in arc length.
    parts = chunks(path.n_steps, width)
    squares = np.concatenate([squared_norms(path.ahead(part, False)) for part in parts])
    arc_lengths = np.cumsum(np.sqrt(squares))
    targets = arc_lengths[-1] * (np.arange(size) + 0.5) / size
    chosen = np.unique(np.searchsorted(arc_lengths, targets))
    steps = np.concatenate([path.ahead(slice(each, each + 1), False) for each in chosen])
    motions = path.to_start(steps, chosen)[:, 0]

    random_directions = np.random.default_rng(0).standard_normal((size, width))
    fields = np.linalg.qr(np.concatenate([motions, random_directions]).T)[0].T
    n_exact = len(motions)
    fields[n_exact:] *= np.sqrt((width - n_exact) / size)
    return Chart(flattened(series, fields), path, fields[:n_exact])
