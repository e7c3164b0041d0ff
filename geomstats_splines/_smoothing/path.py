"""Polygons, and the linear recursions that run along them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy.linalg.lapack import dtbtrs

from geomstats_splines._base.pieces import pieces
from geomstats_splines._base.typing import Array

Carrier = Callable[[Array], None]
"""Transports contiguous vectors, shape=[count, size], across one segment in place."""

_WIDE = 40
"""From this many columns on, a product at each node is faster than a banded solver."""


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
    """Shape=[n_nodes - 1]."""
    gains: Array
    """The variance of the state's value times the node's weight, shape=[n_nodes, batch]."""
    regressions: Array
    """Of each derivative on the value, shape=[p - 1, n_nodes, batch]."""
    reverse: bool
    """Whether it runs from the last node to the first, with time reversed."""

    @property
    def order(self) -> int:
        """The number p of vectors in the state."""
        return len(self.regressions) + 1

    def system(self, part: slice) -> Array:
        """Return the maps from state and offset to the next state, [p, p + 1, n, batch]."""
        order, gains = self.order, self.gains[part]
        system = np.zeros((order, order + 1, *gains.shape))
        kept = np.divide(1, 1 + gains, out=system[0, 0])
        taken = np.multiply(gains, kept, out=system[0, -1])
        for row, regression in enumerate(self.regressions, start=1):
            pull = np.multiply(regression[part], taken, out=system[row, -1])
            system[row, 0], system[row, row] = -pull, 1.0
        return extrapolated(system, self.gaps[part, None])

    def systems(self, parts: list[slice]) -> Iterator[Array]:
        """Yield the maps for consecutive parts of one length, making many at a time."""
        length = parts[0].stop
        for group in pieces(len(parts), length * self.gains.shape[1] * self.order**2):
            system = self.system(slice(parts[group][0].start, parts[group][-1].stop))
            for first in range(0, system.shape[2], length):
                yield system[:, :, first : first + length]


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

    def project(self, vectors: Array, nodes: Array, fields: Array) -> Array:
        """Return the products of vectors at the given nodes with parallel fields.

        The fields, shape=[n_fields, n_coordinates], are given at the first node.
        """
        return self.to_start(vectors, nodes) @ fields.T

    def spread(self, coefficients: Array, nodes: Array, fields: Array) -> Array:
        """Return combinations of parallel fields at the given nodes."""
        return self.from_start(coefficients @ fields, nodes)

    def ahead(self, part: slice, reverse: bool) -> Array:
        """Return some of the steps of a run, each in the coordinates that it leaves."""
        return -self.arrivals[::-1][part] if reverse else self.steps[part]

    def unrolled(self) -> Array:
        """Return the nodes, in the coordinates of the first and relative to it."""
        steps = self.to_start(self.steps, np.arange(len(self.steps)))
        return np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])

    def _scan_by_node(
        self,
        recursion: Recursion,
        offsets: Array,
        start: Array,
        read: Array,
        out: Array,
        carriers: Iterator[Carrier] | None = None,
    ) -> Array:
        """Do as `scan` for one channel, by a product of matrices at each node."""
        order, batch, width = start.shape
        rows, each = order * batch, np.arange(batch)
        parts = list(pieces(len(offsets) - 1, (rows + 2) * max(width, rows)))
        # A node's slot holds its states, its offset and the step ahead.
        slots = np.empty((parts[0].stop + 1, rows + 2, width))
        states = slots[:, :rows].reshape(-1, batch, order, width)
        mixes = np.zeros((parts[0].stop, batch, order, rows + 2))
        own = each[:, None], order * each[:, None] + np.arange(order)
        states[0], mixes[:, :, 0, -1] = start.swapaxes(0, 1), -1.0
        views = list(
            zip(mixes.reshape(-1, rows, rows + 2), slots, slots[1:, :rows], strict=False)
        )
        read, out = read.transpose(2, 3, 0, 1), out.transpose(1, 2, 0, 3)
        out[0] += read[0] @ states[0]
        for part, system in zip(parts, recursion.systems(parts), strict=True):
            count, reached = part.stop - part.start, slice(part.start + 1, part.stop + 1)
            mixes[:count, own[0], :, own[1]] = system[:, :-1].transpose(3, 1, 2, 0)
            mixes[:count, :, :, -2] = system[:, -1].transpose(1, 2, 0)
            slots[:count, -2:-1] = offsets[part]
            slots[:count, -1:] = self.ahead(part, recursion.reverse)
            if carriers is None:
                for mix, slot, following in views[:count]:
                    mix.dot(slot, following)
            else:
                for (mix, slot, following), carry in zip(
                    views[:count], carriers, strict=False
                ):
                    carry(mix.dot(slot, following))
            out[reached] += np.ascontiguousarray(read[reached]) @ states[1 : count + 1]
            states[0] = states[count]
        return states[0].swapaxes(0, 1).copy()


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
        """Solve the recursion piece by piece, with time as the fastest axis."""
        order, batch, width = start.shape
        if offsets.shape[1] == 1 and batch <= 16 and batch * width >= _WIDE and width > 4:
            return self._scan_by_node(recursion, offsets, start, read, out)
        out[:, 0] += np.einsum("rpb,pbd->rbd", read[:, :, 0], start)
        for part in pieces(len(offsets) - 1, min(start.size, 2**12), 2**17):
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
