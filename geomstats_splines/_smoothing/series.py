"""Data in the form that smoothers take: a polygonal path, and offsets from its nodes.

Smoothers return offsets from the nodes too, and never add up the steps of the path. So
they lose no digits on long series, and each node may have coordinates of its own.

Arrays have the axes [node or observation, channel, coordinate]. Channels are independent
series with weights of their own; complete data has one.

Polygons, and the linear recursions that run along them.

A series in few flat coordinates, for work that passes over it many times.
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

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array

Advance = Callable[[slice, Array, Array], None]
"""Runs a part of a recursion, given its mixes and the slots of its nodes."""

_WIDE = 40
"""From this many columns on, a product at each node is faster than a banded solver."""

_SHORT = 80
"""And so it is up to this many nodes, where setting up the solver takes longest."""


def extrapolated(state: Array, gaps: Array) -> Array:
    """Return a polynomial's value and derivatives, along the first axis, a gap later."""
    later = state.copy()
    for lag in range(1, len(state)):
        later[:-lag] += state[lag:] * (gaps**lag / factorial(lag))
    return later


@dataclass(frozen=True)
class Recursion:
    """A filter for a value and p - 1 derivatives, with its arrays in the order of its run.

    At each node it updates its state with the offset there, and extrapolates to the next.
    """

    gaps: Array
    """How far a unit of velocity carries in each gap, shape=[n_nodes - 1]."""
    gains: Array
    """The variance of the state's value times the node's weight, shape=[n_nodes, batch]."""
    regressions: Array
    """Of each derivative on the value, shape=[p - 1, n_nodes, batch]."""
    reverse: bool
    """Whether it runs from the last node to the first, with time reversed."""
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

    def system(self, part: slice) -> Array:
        """Return the maps from state and offset to the next state, [p, p + 1, n, batch]."""
        order, gains = self.order, self.gains[part]
        system = np.zeros((order, order + 1, *gains.shape))
        kept = np.divide(1, 1 + gains, out=system[0, 0])
        taken = np.multiply(gains, kept, out=system[0, -1])
        for row, regression in enumerate(self.regressions, start=1):
            pull = np.multiply(regression[part], taken, out=system[row, -1])
            system[row, 0], system[row, row] = -pull, 1.0
        return self.advance(system, part)

    def mixes(self, part: slice) -> Array:
        """Return the maps from all states, the offset and the step to the next states."""
        system, order, batch = self.system(part), self.order, self.gains.shape[1]
        count, rows = system.shape[2], order * batch
        mixes = np.zeros((count, batch, order, rows + 2))
        blocks = mixes[..., :rows].reshape(count, batch, order, batch, order)
        np.einsum("nbibj->ijnb", blocks)[:] = system[:, :-1]
        mixes[..., -2], mixes[:, :, 0, -1] = system[:, -1].transpose(1, 2, 0), -1.0
        return mixes.reshape(-1, rows, rows + 2)

    @cached_property
    def all_mixes(self) -> Array:
        """Those maps at all nodes, which are worth keeping for a batch of one."""
        return self.mixes(slice(len(self.gaps)))


def _times(vectors: Array, matrix: Array) -> Array:
    """Multiply vectors of one channel by a matrix, in one call of BLAS."""
    return (vectors[:, 0] @ matrix)[:, None]


class Path(ABC):
    """A polygon whose neighbouring nodes' coordinates differ by a linear isometry."""

    steps: Array
    """From each node to the next, in the coordinates of the first."""
    arrivals: Array
    """The same steps, in the coordinates of the second."""

    @abstractmethod
    def scan(
        self, recursion: Recursion, offsets: Array, start: Array, read: Array, out: Array
    ) -> Array:
        """Run a recursion along the path, and return its last state.

        All arrays are in the order of the run. The state's value is relative to the node.

        Parameters
        ----------
        recursion : Recursion
        offsets : array, shape=[n_nodes, n_channels, n_coordinates]
        start : array, shape=[p, batch, n_coordinates]
        read : array, shape=[n_outputs, p, n_nodes, batch]
            At each node, this times the state is added to ``out``.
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
        """Yield parallel fields at each of the nodes, which increase, in one walk."""

    def project(self, vectors: Array, nodes: Array, fields: Array | None) -> Array:
        """Return the products of vectors, which may be overwritten, with parallel fields.

        The fields, shape=[n_fields, n_coordinates], are given at the first node. By default
        they are its axes.
        """
        moved = self.to_start(vectors, nodes)
        return moved if fields is None else _times(moved, fields.T)

    def spread(self, coefficients: Array, nodes: Array, fields: Array) -> Array:
        """Return combinations of parallel fields at the given nodes."""
        return self.from_start(_times(coefficients, fields), nodes)

    def ahead(self, part: slice, reverse: bool) -> Array:
        """Return some of the steps of a run, each in the coordinates that it leaves."""
        return -self.arrivals[::-1][part] if reverse else self.steps[part]

    def chords(self, part: slice) -> Array:
        """Return some of the steps as they leave and as they arrive, along a first axis."""
        count = self.n_steps
        behind = self.ahead(slice(count - part.stop, count - part.start), True)
        return np.array([self.ahead(part, False), -behind[::-1]])

    @property
    def n_steps(self) -> int:
        """One less than the nodes."""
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
        rows = order * batch
        parts = list(chunks(len(offsets) - 1, (rows + 2) * max(width, rows)))
        # A node's slot holds its states, its offset and the step ahead.
        slots = np.empty((parts[0].stop + 1, rows + 2, width))
        states = slots[:, :rows].reshape(-1, batch, order, width)
        states[0] = start.swapaxes(0, 1)
        read, out = read.transpose(2, 3, 0, 1), out.transpose(1, 2, 0, 3)
        for part in parts:
            count, known = part.stop - part.start, int(part.start > 0)
            slots[:count, -2:-1] = offsets[part]
            slots[:count, -1:] = self.ahead(part, recursion.reverse)
            mixes = recursion.all_mixes[part] if batch == 1 else recursion.mixes(part)
            advance(part, mixes, slots)
            reached = slice(part.start + known, part.stop + 1)
            out[reached] += np.ascontiguousarray(read[reached]) @ states[known : count + 1]
            states[0] = states[count]
        return states[0].swapaxes(0, 1).copy()


def _advance(part: slice, mixes: Array, slots: Array) -> None:
    for mix, slot, following in zip(mixes, slots, slots[1:, :-2], strict=False):
        mix.dot(slot, following)


def solve_recursion(matrices: Array, drive: Array) -> Array:
    """Solve ``state[j + 1] = matrices[j] @ state[j] + drive[j + 1]`` as a banded system.

    Parameters
    ----------
    matrices : array, shape=[p, p, n - 1, batch]
    drive : array, shape=[n_columns, batch, n, p]
        Contiguous, with the first state at node 0. It is overwritten with the states.
    """
    order = len(matrices)
    bands = np.zeros((*drive.shape[1:], 2 * order))
    for column in range(order):
        lags = slice(order - column, 2 * order - column)
        np.negative(matrices[:, column].T, out=bands[:, :-1, column, lags])
    columns = drive.reshape(len(drive), -1).T
    states, _ = dtbtrs(
        bands.reshape(-1, 2 * order).T, columns, "L", "N", "U", overwrite_b=True
    )
    return states.T.reshape(drive.shape)


class FlatPath(Path):
    """A path whose nodes all share one system of coordinates."""

    def __init__(self, steps: Array) -> None:
        self.steps = self.arrivals = steps

    def scan(
        self, recursion: Recursion, offsets: Array, start: Array, read: Array, out: Array
    ) -> Array:
        """Solve the recursion chunk by chunk, with time as the fastest axis."""
        order, batch, width = start.shape
        is_wide = batch <= 20 and batch * width >= _WIDE and width > 4
        is_short = batch == 1 and len(offsets) <= _SHORT
        if offsets.shape[1] == 1 and (is_wide or is_short):
            return self._scan_by_node(recursion, offsets, start, read, out, _advance)
        out[:, 0] += np.einsum("rpb,pbd->rbd", read[:, :, 0], start)
        for part in chunks(len(offsets) - 1, min(start.size, 2**12), 2**17):
            system, count = recursion.system(part), part.stop - part.start
            drive = np.empty((width, batch, count + 1, order))
            drive[:, :, 0] = start.T
            inputs, gains = (
                np.ascontiguousarray(array)
                for array in (offsets[part].T, system[:, -1].swapaxes(1, 2))
            )
            for row in range(order):
                np.multiply(inputs, gains[row], out=drive[:, :, 1:, row])
            drive[:, :, 1:, 0] -= self.ahead(part, recursion.reverse).T
            states = solve_recursion(system[:, :-1], drive)
            reached = slice(part.start + 1, part.stop + 1)
            for weights, values in zip(read[:, :, reached], out[:, reached], strict=True):
                weights = np.ascontiguousarray(weights.swapaxes(1, 2))
                total = weights[0] * states[:, :, 1:, 0]
                for row in range(1, order):
                    total += weights[row] * states[:, :, 1:, row]
                values += total.T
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


_LONE = 3.0
"""Of times at random, one in a thousand lies this many long gaps from its neighbour."""


def total_by_node(values: Array, nodes: Array, n_nodes: int) -> Array:
    """Add up the values of the observations at each node."""
    count = len(nodes)
    if values[0].size == 1:
        return np.bincount(nodes, values.ravel(), n_nodes).reshape(-1, *values.shape[1:])
    incidence = csr_matrix((np.ones(count), (nodes, np.arange(count))), (n_nodes, count))
    return (incidence @ values.reshape(count, -1)).reshape(n_nodes, *values.shape[1:])


def squared_norms(vectors: Array) -> Array:
    """Return the sums of squares along the last axis."""
    return np.einsum("...i,...i->...", vectors, vectors)


def linear_seam(turn: Array) -> Callable[[Array, bool], Array]:
    """Return the seam across which vectors, as rows, are multiplied by this rotation."""
    return lambda vectors, reverse: vectors @ (turn.T if reverse else turn)


@dataclass(frozen=True)
class Series:
    """Weighted observations, sorted by time, as offsets from the nodes of a path."""

    times: Array
    """Of the nodes, shape=[n_nodes]."""
    path: Path
    nodes: Array
    """The node of each observation, shape=[n]."""
    weights: Array
    """Shape=[n, n_channels]."""
    offsets: Array
    """Shape=[n, n_channels, n_coordinates]."""
    seam: Callable[[Array, bool], Array] | None = None
    """On a closed path, `across`; None if both ends have the same coordinates."""

    @classmethod
    def of(cls, times: Array, values: Array, weights: Array) -> "Series":
        """Return flat values, one at each time, as offsets from the origin."""
        path = FlatPath(np.broadcast_to(0.0, (len(values) - 1, *values.shape[1:])))
        return cls(times, path, np.arange(len(values)), weights, values)

    def along(self, axes: Array) -> "Series":
        """Return a flat series of one channel in other coordinates: the axes' columns."""
        steps, offsets = (
            each[:, 0, : len(axes)] for each in (self.path.steps, self.offsets)
        )
        shape = len(steps), 1, axes.shape[1]
        steps = (
            (steps @ axes)[:, None] if any(steps.strides) else np.broadcast_to(0.0, shape)
        )
        return replace(self, path=FlatPath(steps), offsets=(offsets @ axes)[:, None])

    def merged(self) -> "Series":
        """Return the series with one observation for each time: the weighted mean."""
        nodes = np.unique(self.nodes)
        weights, offsets = self.node_weights[nodes], self.node_offsets[nodes]
        return replace(self, nodes=nodes, weights=weights, offsets=offsets)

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
        """Carry vectors round a closed path, from its first node or back from its last."""
        last = np.full(len(vectors), len(self.times) - 1)
        carry = self.path.to_start if reverse else self.path.from_start
        return self.across(carry(vectors[:, None], last)[:, 0], reverse)

    @cached_property
    def tied(self) -> bool:
        """Whether any node has several observations."""
        return bool(np.count_nonzero(self.nodes[1:] == self.nodes[:-1]))

    @property
    def is_regular(self) -> bool:
        """Whether each node has one observation."""
        return len(self.nodes) == len(self.times) and not self.tied

    @cached_property
    def node_weights(self) -> Array:
        """The total weight at each node."""
        return self._total(self.weights)

    @cached_property
    def node_offsets(self) -> Array:
        """The weighted mean offset at each node."""
        if not self.tied:
            return self._total(self.offsets)
        totals = self.node_weights[self.nodes]
        shares = self.weights / np.where(totals > 0, totals, 1.0)
        return self._total(shares[..., None] * self.offsets)

    @cached_property
    def accompanied(self) -> Array:
        """Tell which observations have a neighbour in time, shape=[n, 1].

        The others cannot be predicted, and their errors would rule any score.
        """
        counts = np.bincount(self.nodes, self.weights.any(axis=1), len(self.times))
        gaps, lone = np.diff(self.times[counts > 0]), np.zeros(len(counts), dtype=bool)
        if len(gaps) >= 10:
            far = np.r_[True, gaps > _LONE * np.sort(gaps)[len(gaps) * 9 // 10 - 1], True]
            lone[counts > 0] = far[1:] & far[:-1]
        return ~(lone & (counts == 1))[self.nodes, None]

    def _total(self, values: Array) -> Array:
        if self.tied:
            return total_by_node(values, self.nodes, len(self.times))
        if len(values) == len(self.times):
            return values
        spread = np.zeros((len(self.times), *values.shape[1:]))
        spread[self.nodes] = values
        return spread

    def at_observations(self, values: Array) -> Array:
        """Return for each observation the value at its node."""
        return values if self.is_regular else values[self.nodes]


_MOST_EXACT = 256
"""With more observations and more coordinates than this, some coordinates are sampled."""

_SKETCH = 64
_LONG, _LONG_SKETCH = 20_000, 16


@dataclass(frozen=True)
class Chart:
    """The coordinates of a series along orthonormal parallel fields.

    They hold all of the data or else, after the fields along which the path moves, a
    sample of the other directions, scaled so that sums of squares are right on average.
    """

    series: Series
    path: Path
    fields: Array | None = None
    """At the first node; None if they are the axes themselves."""

    @property
    def width(self) -> int:
        """The number of coordinates before the sample."""
        return self.series.offsets.shape[-1] if self.fields is None else len(self.fields)

    def at_start(self, coordinates: Array) -> Array:
        """Return the vectors at the first node that have these coordinates."""
        return coordinates if self.fields is None else coordinates @ self.fields

    def lifted(self, derivatives: Array) -> Array:
        """Return the vectors that have coordinates of shape [p, n_nodes, width]."""
        order, count, width = derivatives.shape
        nodes = np.repeat(np.arange(count), order)
        flat = derivatives.swapaxes(0, 1).reshape(-1, 1, width)
        fields = np.eye(width) if self.fields is None else self.fields
        if isinstance(self.path, FlatPath):
            return self.at_start(derivatives)
        return (
            self.path.spread(flat, nodes, fields).reshape(count, order, -1).swapaxes(0, 1)
        )


def _carried(series: Series, fields: Array | None) -> tuple[Array, Array]:
    """Return the steps and the offsets, carried together in the order of their nodes."""
    path = series.path
    nodes = np.concatenate([series.nodes, np.arange(path.n_steps)])
    ranks = np.argsort(nodes, kind="stable")
    of_offsets, of_steps = np.split(np.argsort(ranks), [len(series.nodes)])
    vectors = np.empty((len(nodes), *series.offsets.shape[1:]))
    vectors[of_offsets] = series.offsets
    for part in chunks(path.n_steps, vectors[0].size):
        vectors[of_steps[part]] = path.ahead(part, False)
    vectors = path.project(vectors, nodes[ranks], fields)
    if series.is_regular:
        return vectors[1::2], vectors[::2]
    return vectors[of_steps], vectors[of_offsets]


def _seam_along(series: Series, fields: Array) -> Callable[[Array, bool], Array]:
    axes = fields / np.linalg.norm(fields, axis=1, keepdims=True)
    return linear_seam(series.around(axes, False) @ axes.T)


def flattened(series: Series, fields: Array | None = None) -> Series:
    """Return the series in the coordinates of the first node, or along these fields."""
    path = series.path
    if not isinstance(path, FlatPath):
        steps, offsets = _carried(series, fields)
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
    """Return a flat series that ignores transport, as a cheap first guess."""
    if isinstance(series.path, FlatPath):
        return series
    steps = np.empty((len(series.times) - 1, *series.offsets.shape[1:]))
    for part in chunks(len(steps), steps[0].size):
        steps[part] = series.path.chords(part).mean(axis=0)
    return replace(series, path=FlatPath(steps))


def chart_of(series: Series) -> Chart:
    """Return a chart whose cost is linear in both observations and coordinates."""
    count, n_channels, width = series.offsets.shape
    if n_channels > 1 or width <= min(2 * count, _MOST_EXACT):
        return Chart(flattened(series), series.path)
    if count > _MOST_EXACT:
        return _sketch(series)
    flat = flattened(replace(series, seam=None))  # A full seam is quadratic in the width.
    chords = flat.offsets[:-1, 0] - flat.offsets[1:, 0]
    for chord, (first, last) in zip(chords, pairwise(series.nodes), strict=True):
        chord -= flat.path.steps[first:last, 0].sum(axis=0)
    fields = _orthonormal(chords)
    seam = None if series.seam is None else _seam_along(series, fields)
    return Chart(replace(flattened(flat, fields), seam=seam), series.path, fields)


def for_scores(series: Series) -> Series:
    """Return a flat series that scores lambda as this one does, in fewer columns."""
    count, n_channels, width = series.offsets.shape
    is_long = n_channels == 1 and count > _LONG and width > 3 * _LONG_SKETCH
    return (_sketch(series, _LONG_SKETCH) if is_long else chart_of(series)).series


def _orthonormal(vectors: Array) -> Array:
    """Return an orthonormal basis of a space that holds the vectors, which it scales."""
    vectors /= np.sqrt(squared_norms(vectors))[:, None] + 1e-300
    squares, mixes = np.linalg.eigh(vectors @ vectors.T)
    # Their products are faster than a QR factorisation, but lose twice as many digits.
    if squares[0] > 1e-5 * squares[-1]:
        return (mixes / np.sqrt(squares)).T @ vectors
    return np.linalg.qr(vectors.T)[0].T


def _sketch(series: Series, size: int = _SKETCH) -> Chart:
    path, width = series.path, series.offsets.shape[-1]
    parts = chunks(path.n_steps, width)
    squares = np.concatenate([squared_norms(path.ahead(part, False)) for part in parts])
    lengths = np.cumsum(np.sqrt(squares))
    chosen = np.searchsorted(lengths, lengths[-1] * (np.arange(size) + 0.5) / size)
    chosen = np.unique(chosen)
    steps = np.concatenate([path.ahead(slice(each, each + 1), False) for each in chosen])
    moving = path.to_start(steps, chosen)[:, 0]
    others = np.random.default_rng(0).standard_normal((size, width))
    fields = np.linalg.qr(np.concatenate([moving, others]).T)[0].T
    fields[len(moving) :] *= np.sqrt((width - len(moving)) / size)
    return Chart(flattened(series, fields), path, fields[: len(moving)])
