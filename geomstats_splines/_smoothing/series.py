"""Data in the form that smoothers take: a polygonal path, and offsets from its nodes.

Smoothers return offsets from the nodes too, and never add up the steps of the path. So
they lose no digits on long series, and each node may have coordinates of its own.

Arrays have the axes [node or observation, channel, coordinate]. Channels are independent
series with weights of their own; complete data has one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import FlatPath, Path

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
