"""The paper's algorithm: unroll, unwrap, smooth and wrap, until the path stays put."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.errors import refuse_rows
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.anderson import Stride
from geomstats_splines._fitting.options import Spline
from geomstats_splines._smoothing.series import Series, squared_norms, total_by_node
from geomstats_splines._smoothing.smoother import Smoother
from geomstats_splines._unwrapping.curve import Curve
from geomstats_splines._unwrapping.observations import Observations
from geomstats_splines._unwrapping.rolling import Rolling
from geomstats_splines._unwrapping.seam import across_seam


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
