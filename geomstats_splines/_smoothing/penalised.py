"""Smoothing splines, computed as the combination of a forward and a backward Kalman filter.

The spline of order p minimises ``sum(w |y - f|^2) + integral(lambda |D^p f|^2)``: it is
linear, cubic or quintic for p = 1, 2 or 3. It is the posterior mean of an integrated Wiener
process of intensity 1 / lambda (Wahba 1978). The usual banded system has a condition number
near ``lambda n^(2p - 1)``, which fails on long series; the filters stay accurate.

At each node, one filter predicts the state from the earlier data, and the other from the
later data. Combining the two predictions gives the fit that leaves the node out, which is
what cross-validation needs. Adding the node's own data gives the spline (the two-filter
smoother of Fraser and Potter 1969).

The filters take the process as their transition model, so the same code serves splines in
tension. A break is a gap without a penalty, after which each filter starts anew.

`Smoother` is the interface that these splines share with regression splines.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.kalman import (
    Covariance,
    IntegratedWiener,
    predict_covariance,
)
from geomstats_splines._smoothing.series import Recursion, Series, extrapolated
from geomstats_splines._smoothing.tension import IntegratedOrnsteinUhlenbeck

LEAST_SMOOTHING = 1e-60
"""The lambda that stands in for 0, relative to the largest weight."""

DIRECTIONS = 1, -1
"""The forward and the backward filter, as steps of a slice. ``array[::direction]`` puts an
array in the order in which that filter runs."""

_FUSION_COPIES = 4
"""About how many numbers the combination of the filters holds for each entry of a state."""

_SHORTEST_WINDOW = 1e-12
"""An empty window counts as this share of the shortest gap, since it is divided by."""


class Smoother(ABC):
    """A batch of linear smoothers, for fixed times and weights.

    The fit at a node is a weighted mean of the data there and of what the other nodes
    predict, which is what leave-one-out needs. The batch runs over the channels of a
    series or, if that has one channel, over values of lambda.
    """

    weights: Array
    """The total weight of the data at each node, shape=[n_nodes, batch]."""
    precision: Array
    """The precision of the other nodes' prediction, on the same scale and in that shape."""

    @abstractmethod
    def smooth(self, series: Series) -> Array:
        """Return the fit's offsets from the nodes, and its first p - 1 derivatives.

        The shape is [p, n_nodes, batch, n_coordinates], for a spline of degree 2p - 1.
        """

    @abstractmethod
    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""

    @abstractmethod
    def derivative_variance(self, order: int) -> Array:
        """Return the `variance` of the first or the second derivative."""

    @property
    def variance(self) -> Array:
        """The posterior variance at each node, for noise of variance 1 at weight 1."""
        return 1 / (self.precision + self.weights)

    @property
    def leverage(self) -> Array:
        """The diagonal of the smoother matrix: each node's share in its own fit."""
        return self.weights * self.variance

    @property
    def df(self) -> Array:
        """The traces of the smoother matrices, shape=[batch]."""
        return self.leverage.sum(axis=0)

    def leave_one_out(self, series: Series) -> tuple[Array, Array]:
        """Return each observation's residual from the fit without it, and its precision.

        The shapes are [n, batch, n_coordinates] and [n, batch]. Neither is found by
        dividing by one minus the leverage, so both stay accurate down to interpolation.
        """
        residuals = series.at_observations(self.predict_from_others(series))
        np.subtract(series.offsets, residuals, out=residuals)
        precision = series.at_observations(self.precision)
        if not series.tied:
            return residuals, precision
        # The other observations at the same node join the prediction, by their weight.
        node_weights = series.node_weights[series.nodes]
        weights_of_others = np.maximum(node_weights - series.weights, 0.0)
        total_precision = precision + weights_of_others
        factors = np.where(weights_of_others > 0, node_weights, 0.0) / total_precision
        from_node_mean = series.offsets - series.node_offsets[series.nodes]
        residuals *= (precision / total_precision)[..., None]
        residuals += factors[..., None] * from_node_mean
        return residuals, total_precision


def pieces_between(cuts: Array, closed: bool) -> list[Array]:
    """Return the nodes of each piece of a series, given which gaps are breaks.

    On a closed series the last piece runs on into the first, without the last node.
    """
    pieces = np.split(np.arange(len(cuts) + 1), np.flatnonzero(cuts) + 1)
    if closed and len(pieces) > 1:
        pieces = [*pieces[1:-1], np.concatenate([pieces[-1][:-1], pieces[0]])]
    return pieces


class PenalisedSmoother(Smoother):
    """Linear, cubic or quintic smoothing splines, for lambda from 0 to infinity.

    Parameters
    ----------
    times : array, shape=[n_nodes]
        The increasing times of the nodes, with a span of about 1.
    weights : array, shape=[n_nodes, n_channels]
        The total weight at each node, which is 0 at nodes without data.
    smoothing : float or array, shape=[batch] or [n_nodes - 1, batch]
        Lambda, which broadcasts against the channels and may differ from gap to gap.
    order : int
        The order of the penalised derivative.
    tension : float
        The rate at which the velocity of a cubic decays, if it does.
    tension_factors : array, shape=[n_nodes - 1], optional
        A factor of that rate in each gap.
    cuts : array, shape=[n_nodes - 1], optional
        Which gaps are breaks.
    """

    _closed = False
    _max_smoothing = 1e18
    """The lambda that stands in for infinity, relative to the total weight."""

    def __init__(
        self,
        times: Array,
        weights: Array,
        smoothing: Any,
        order: int,
        *,
        tension: float = 0.0,
        tension_factors: Array | None = None,
        cuts: Array | None = None,
    ) -> None:
        self.order = order
        # In the filters, the weights and lambda are relative to the largest weight.
        self._scale = weights.max()
        with np.errstate(over="ignore"):
            smoothing = np.atleast_2d(smoothing) / self._scale
        largest = self._max_smoothing * (weights / self._scale).sum(axis=0).max()
        intensity = 1 / np.minimum(np.maximum(smoothing, LEAST_SMOOTHING), largest)
        batch = max(weights.shape[1], smoothing.shape[1])
        self.weights = np.broadcast_to(weights, (len(times), batch))

        gaps = times[1:] - times[:-1]
        self._cuts = np.zeros(len(gaps), dtype=bool) if cuts is None else cuts
        self._process = IntegratedWiener(order, gaps, intensity)
        if tension:
            if tension_factors is None:
                tension_factors = np.ones(len(gaps))
            self._process = IntegratedOrnsteinUhlenbeck(
                order, gaps, intensity, tension, tension_factors
            )

        relative_weights = self.weights / self._scale
        self._covariances = self._filter_covariances(relative_weights)
        self._recursions = [
            self._recursion(covariance, relative_weights, direction)
            for covariance, direction in zip(self._covariances, DIRECTIONS, strict=True)
        ]
        # `kalman.fuse` defines these three.
        precision, self._read, self._slopes = self._fuse(*self._covariances_by_node())
        precision *= self._scale
        self._fused_precision = precision
        self.precision = precision

    def _filter_covariances(self, weights: Array) -> list[Covariance]:
        """Return both filters' predicted covariances, each in the order of its run."""
        if not self._cuts.any():
            return self._process.covariances(weights, self._closed)
        order = self.order
        last_gap = len(self._cuts) - 1
        n_entries = order * (order + 1) // 2
        entries = np.empty((2, n_entries, *weights.shape))
        for nodes in pieces_between(self._cuts, self._closed):
            # A piece of one node is filtered as if it had two, and keeps only the prior.
            run = nodes if len(nodes) > 1 else nodes.repeat(2)
            process = self._process.on_gaps(np.minimum(run[:-1], last_gap))
            covariances = process.covariances(weights[run], False)
            for side, direction in enumerate(DIRECTIONS):
                in_piece = np.concatenate(covariances[side])[:, : len(nodes)]
                entries[side][:, nodes[::direction]] = in_piece
        if self._closed:
            entries[:, :, -1] = entries[:, :, 0]
        forward = entries[0]
        backward = entries[1, :, ::-1]
        return [Covariance(each[:order], each[order:]) for each in (forward, backward)]

    def _covariances_by_node(self) -> tuple[Covariance, Covariance]:
        """Return the covariances of both filters, both in the order of time."""
        forward, backward = self._covariances
        return forward, backward.at(np.s_[::-1])

    def _recursion(
        self, covariance: Covariance, weights: Array, direction: int
    ) -> Recursion:
        """Return the recursion of one filter's state, given its covariances."""
        damping = None
        if isinstance(self._process, IntegratedOrnsteinUhlenbeck):
            before, after = self._smoothing_around_nodes
            rises = direction * (after - before)[::direction]
            damping = self._process.on_gaps(np.s_[::direction]).damping(covariance, rises)
        elif self.order > 1 and self._cuts.any():
            damping = np.zeros((2, len(self._cuts), weights.shape[1]))
            damping[1] = 1.0
        if damping is not None:  # After a break the derivatives start from their prior, 0.
            damping[:, self._cuts[::direction]] = 0.0

        reach, _ = self._process.transition()
        gains = covariance.variances[0] * weights[::direction]
        first_column = [row * (row - 1) // 2 for row in range(1, self.order)]
        regressions = covariance.regressions[first_column]
        return Recursion(reach[::direction], gains, regressions, direction < 0, damping)

    @cached_property
    def _smoothing_around_nodes(self) -> tuple[Array, Array]:
        """Lambda just before and just after each node, within the node's own piece."""
        smoothing = 1 / self._process.intensity
        n_gaps = len(self._cuts)
        if len(smoothing) == 1:
            constant = np.broadcast_to(smoothing, (n_gaps + 1, smoothing.shape[1]))
            return constant, constant
        # The indices of those gaps. At an end or a break, the other gap stands in.
        before = np.arange(-1, n_gaps)
        after = np.arange(n_gaps + 1)
        before[0] = n_gaps - 1 if self._closed else 0
        after[-1] = 0 if self._closed else n_gaps - 1
        after = np.where(self._cuts[after] & ~self._cuts[before], before, after)
        before = np.where(self._cuts[before], after, before)
        return smoothing[before], smoothing[after]

    def _fuse(
        self, forward: Covariance, backward: Covariance
    ) -> tuple[Array, Array, Array]:
        """Combine the filters as `kalman.fuse` does, a chunk of nodes at a time."""
        order, n_nodes, batch = forward.variances.shape
        before, after = self._smoothing_around_nodes
        parts = list(chunks(n_nodes, _FUSION_COPIES * order * batch))
        if len(parts) == 1:
            return self._process.fuse(forward, backward, before, after)
        precision = np.empty((n_nodes, batch))
        read = np.empty((2, order, order, n_nodes, batch))
        slopes = np.empty((order, n_nodes, batch))
        for part in parts:
            precision[part], read[..., part, :], slopes[:, part] = self._process.fuse(
                forward.at(part), backward.at(part), before[part], after[part]
            )
        return precision, read, slopes

    def select(self, index: int) -> "PenalisedSmoother":
        """Return a smoother that can `smooth` with one lambda of the batch.

        A batch is far quicker to build than its members one by one.
        """
        single = copy(self)
        for name in "weights", "precision", "_fused_precision", "_read", "_slopes":
            setattr(single, name, getattr(self, name)[..., index, None])
        single._recursions = [
            replace(
                each,
                gains=each.gains[:, [index]],
                regressions=each.regressions[..., [index]],
                damping=None if each.damping is None else each.damping[..., [index]],
            )
            for each in self._recursions
        ]
        return single

    def _filter_inputs(self, series: Series) -> Iterator[tuple[Recursion, Array, Array]]:
        """Yield each filter's recursion, its offsets, and the state that it starts from."""
        offsets = series.node_offsets
        start = np.zeros((self.order, self.weights.shape[1], offsets.shape[-1]))
        for recursion, direction in zip(self._recursions, DIRECTIONS, strict=True):
            yield recursion, offsets[::direction], start

    def _run_filters(self, series: Series, read: Array, own: Array) -> Array:
        """Return ``own`` times the offsets, plus ``read`` times the filters' states."""
        inputs = list(self._filter_inputs(series))
        _, offsets, _ = inputs[0]
        out = own[..., None] * offsets
        for side, direction in enumerate(DIRECTIONS):
            series.path.scan(
                *inputs[side], read[side, :, :, ::direction], out[:, ::direction]
            )
        return out

    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""
        no_own_data = np.zeros((1, *self.weights.shape))
        return self._run_filters(series, self._read[:, :1], no_own_data)[0]

    @cached_property
    def _smoothing_maps(self) -> tuple[Array, Array]:
        """The arguments of `_run_filters` that give the spline and its derivatives.

        The value is the precision-weighted mean of the filters' prediction and the node's
        data. Each derivative follows from the value by its regression on it.
        """
        precision = self._fused_precision
        variance = 1 / (precision + self.weights)
        read = self._read[:, :1] * (self._slopes * (precision * variance))[:, None]
        read[:, 1:] += self._read[:, 1:]
        own = self._slopes * (self.weights * variance)
        return read, own

    def smooth(self, series: Series) -> Array:
        """Return the fit's offsets from the nodes and its first p - 1 derivatives."""
        return self._run_filters(series, *self._smoothing_maps)

    def derivative_variance(self, order: int) -> Array:
        """Return the posterior variance of a derivative below the penalised one."""
        given_value = self._process.variances_given_value(
            *self._covariances_by_node(), *self._smoothing_around_nodes
        )
        through_value = self._slopes[order] ** 2 * self.variance
        return given_value[order - 1] / self._scale + through_value

    def forecasts(self, series: Series) -> Iterator[tuple[Array, Covariance]]:
        """Yield each node's state as the earlier data predict it, and then the later data.

        A state has the shape [p, n_nodes, batch, n_coordinates], and its value is an offset
        from the node. The backward filter's derivatives are by reversed time. Covariances
        are for noise of variance 1 at weight 1.
        """
        identity = np.eye(self.order)[:, :, None, None]
        read = np.broadcast_to(identity, (self.order, self.order, *self.weights.shape))
        filters = zip(
            self._filter_inputs(series), self._covariances, DIRECTIONS, strict=True
        )
        for inputs, covariance, direction in filters:
            states = np.zeros((*read.shape[1:], series.offsets.shape[-1]))
            series.path.scan(*inputs, read, states[:, ::direction])
            variances, regressions = covariance.at(np.s_[::direction])
            yield states, Covariance(variances / self._scale, regressions)

    def predict_across_gaps(self, series: Series, margin: int) -> Array:
        """Predict each node without it and ``margin`` nodes on either side.

        Each filter stops at its edge of that block, and is extrapolated to the node. The
        series must be flat and open. Returns offsets from the nodes.
        """
        n_nodes, batch = self.weights.shape
        edges = np.maximum(np.arange(n_nodes) - margin, 0)
        extrapolations = [self._extrapolate_filter(each, edges) for each in DIRECTIONS]
        (forward, _, _), (backward, _, _) = extrapolations
        _, read, _ = self._fuse(forward, backward.at(np.s_[::-1]))

        positions = series.path.unrolled()
        padded = np.zeros((n_nodes + 2 * margin, batch, series.offsets.shape[-1]))
        fit = padded[margin : margin + n_nodes]
        for side, inputs in enumerate(self._filter_inputs(series)):
            direction = DIRECTIONS[side]
            _, reach, decay = extrapolations[side]
            # Extrapolating the state is the adjoint of extrapolating what reads it.
            coefficients = read[side, 0, :, ::direction].copy()
            coefficients[1:] *= decay[:, None]
            coefficients = extrapolated(coefficients[::-1], reach[:, None])[::-1]

            # The state is read at the edge, and the result lands a margin further on.
            read_at_edges = np.zeros((1, self.order, n_nodes, batch))
            read_at_edges[0, :, : n_nodes - margin] = coefficients[:, margin:]
            out = padded[None, ::direction][:, 2 * margin :]
            series.path.scan(*inputs, read_at_edges, out)

            # The state's value is an offset from the edge, so refer it to the node.
            in_order = positions[::direction]
            for part in chunks(n_nodes, fit[0].size):
                to_edge = in_order[edges[part]] - in_order[part]
                fit[::direction][part] += coefficients[0, part, :, None] * to_edge
        return fit

    def _extrapolate_filter(
        self, direction: int, edges: Array
    ) -> tuple[Covariance, Array, Array]:
        """Advance one filter from each node's edge to the node, without any data.

        Returns the covariances there, and the `IntegratedWiener.transition` of the way.
        """
        process = self._process.on_gaps(np.s_[::direction])
        durations = _window_sums(process.gaps[:, None], edges)
        intensity = process.intensity
        if len(intensity) > 1:
            intensity = _window_sums(process.gaps[:, None] * intensity, edges) / durations
        # The same process, with one gap from each edge to its node.
        process = process.on_gaps(np.zeros(len(edges), dtype=int))
        process = replace(process, gaps=durations[:, 0], intensity=intensity)
        reach, decay = process.transition()

        # Data from beyond a break count for as little as the prior at the piece's start.
        nodes_after_breaks = self._cuts[::direction] * np.arange(1, len(edges))
        piece_starts = np.maximum.accumulate(np.append(0, nodes_after_breaks))
        is_within_piece = edges >= piece_starts
        at_edges = self._covariances[direction < 0].at(np.maximum(edges, piece_starts))
        moved_factor = extrapolated(at_edges.lower(), reach[:, None])
        moved_factor[1:] *= decay[:, None]
        at_nodes = predict_covariance(at_edges, moved_factor, process.noise())
        return at_nodes, reach * is_within_piece, decay * is_within_piece

    def prior_steps(self, n_coordinates: int, rng: np.random.Generator) -> Array:
        """Draw the steps between nodes of the process whose posterior mean this is."""
        shape = self.weights.shape[1], n_coordinates
        return self._process.draw_steps(shape, self._closed, rng) / np.sqrt(self._scale)


def _window_sums(values: Array, edges: Array) -> Array:
    """Return the sums of the values in the gaps from each node's edge to the node."""
    totals = np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
    return np.maximum(totals - totals[edges], _SHORTEST_WINDOW * values.min(axis=0))
