"""Polygons, and the linear recursions that run along them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from math import factorial

import numpy as np
from scipy.linalg.lapack import dtbtrs

from geomstats_splines._base.chunks import chunks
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
