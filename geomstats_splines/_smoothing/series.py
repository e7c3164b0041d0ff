"""Data in the form that smoothers take: a polygonal path, and offsets from its nodes.

Smoothers return offsets from the nodes too, and never add up the steps of the path. So
they lose no digits on long series, and each node may have coordinates of its own.

Arrays have the axes [node or observation, channel, coordinate]. Channels are independent
series with weights of their own; complete data has one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtbtrs
from scipy.sparse import csr_matrix

from geomstats_splines._base.typing import Array


class Path(ABC):
    """A polygon whose neighbouring nodes' coordinates differ by a linear isometry."""

    steps: Array
    """From each node to the next, in the coordinates of the first."""
    arrivals: Array
    """The same steps, in the coordinates of the second."""

    @abstractmethod
    def scan(
        self, system: Array, read: Array, offsets: Array, reverse: bool, out: Array
    ) -> None:
        """Run linear recursions of two vectors along the path, starting from zero.

        At node j, ``read[j]`` times the state is added to ``out[j]``. Then ``system[j]``
        maps the state, the offset and the step ahead to the state of the next node.

        Parameters
        ----------
        system : array, shape=[n_nodes, batch, 2, 4]
        read : array, shape=[n_nodes, batch, n_outputs, 2]
        offsets : array, shape=[n_nodes, n_channels, n_coordinates]
        reverse : bool
            Whether to run from the last node to the first.
        out : array, shape=[n_nodes, batch, n_outputs, n_coordinates]
        """

    @abstractmethod
    def to_start(self, vectors: Array, nodes: Array) -> Array:
        """Express vectors at the given nodes in the coordinates of the first node."""

    @abstractmethod
    def from_start(self, vectors: Array, nodes: Array) -> Array:
        """Undo `to_start`."""

    def unrolled(self) -> Array:
        """Return the nodes, in the coordinates of the first and relative to it."""
        steps = self.to_start(self.steps, np.arange(len(self.steps)))
        return np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])


class FlatPath(Path):
    """A path whose nodes all share one system of coordinates."""

    def __init__(self, steps: Array) -> None:
        self.steps = self.arrivals = steps

    def scan(
        self, system: Array, read: Array, offsets: Array, reverse: bool, out: Array
    ) -> None:
        """Solve the recursions as one banded triangular system."""
        ahead = -self.steps[::-1] if reverse else self.steps
        if reverse:
            system, read, offsets, out = system[::-1], read[::-1], offsets[::-1], out[::-1]
        n_nodes, batch = system.shape[:2]
        system = system[:-1].transpose(1, 0, 2, 3)
        bands = np.zeros((batch, n_nodes, 2, 4))
        bands[:, :-1, 0, 2:] = -system[..., 0]
        bands[:, :-1, 1, 1:3] = -system[..., 1]
        drive = np.zeros((offsets.shape[-1], batch, n_nodes, 2))
        drive[:, :, 1:] = offsets[:-1].T[..., None] * system[..., 2]
        drive[:, :, 1:] += ahead.T[..., None] * system[..., 3]
        columns = drive.reshape(len(drive), -1).T
        states, _ = dtbtrs(bands.reshape(-1, 4).T, columns, "L", "N", "U", overwrite_b=True)
        states = states.T.reshape(drive.shape).transpose(2, 1, 3, 0)
        out += read[..., :1] * states[:, :, :1] + read[..., 1:] * states[:, :, 1:]

    def to_start(self, vectors: Array, nodes: Array) -> Array:
        """Return the vectors as they are."""
        return vectors

    def from_start(self, vectors: Array, nodes: Array) -> Array:
        """Return the vectors as they are."""
        return vectors


def total_by_node(values: Array, nodes: Array, n_nodes: int) -> Array:
    """Add up the values of the observations at each node."""
    count = len(nodes)
    incidence = csr_matrix((np.ones(count), (nodes, np.arange(count))), (n_nodes, count))
    return (incidence @ values.reshape(count, -1)).reshape(n_nodes, *values.shape[1:])


def squared_norms(vectors: Array) -> Array:
    """Return the sums of squares along the last axis."""
    return np.einsum("...i,...i->...", vectors, vectors)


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

    @cached_property
    def tied(self) -> bool:
        """Whether any node has several observations."""
        return bool(np.any(self.nodes[1:] == self.nodes[:-1]))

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
        one_each = len(self.nodes) == len(self.times) and not self.tied
        return values if one_each else values[self.nodes]

    def flattened(self) -> "Series":
        """Return the same series in the coordinates of the first node."""
        steps = self.path.to_start(self.path.steps, np.arange(len(self.times) - 1))
        offsets = self.path.to_start(self.offsets, self.nodes)
        return replace(self, path=FlatPath(steps), offsets=offsets)
