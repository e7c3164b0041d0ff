"""Penalised splines, as the combination of a forward and a backward Kalman filter.

The spline of order p minimises ``sum(w |y - f|^2) + integral(lambda |D^p f|^2)``: it is
linear, cubic or quintic for p = 1, 2 or 3. It is the posterior mean of an integrated Wiener
process of intensity 1 / lambda (Wahba 1978). The usual banded system has a condition number
near ``lambda n^(2p - 1)``, which fails on long series; the filters stay accurate.

The filters take the process as their transition model, so the same code serves splines in
tension. A break is a gap without a penalty, after which each filter starts anew.

What every linear smoother offers.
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
from geomstats_splines._smoothing.kalman import Covariance, IntegratedWiener, advanced
from geomstats_splines._smoothing.series import Recursion, Series, extrapolated
from geomstats_splines._smoothing.tension import IntegratedOrnsteinUhlenbeck


class Smoother(ABC):
    """A batch of linear smoothers, for fixed times and weights.

    The fit at a node is a weighted mean of the data there and of what the other nodes
    predict, which is what leave-one-out needs. The batch runs over the channels of a
    series or, if that has one channel, over values of lambda.
    """

    weights: Array
    """Of the data at each node, shape=[n_nodes, batch]."""
    precision: Array
    """Of the other nodes' prediction, on the same scale and of the same shape."""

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
        """The fit's variance at each node, for noise of unit variance at unit weight."""
        return 1 / (self.precision + self.weights)

    @property
    def leverage(self) -> Array:
        """The share of each node's own data in the fit there."""
        return self.weights * self.variance

    @property
    def df(self) -> Array:
        """The traces of the smoother matrices, shape=[batch]."""
        return self.leverage.sum(axis=0)

    def leave_one_out(self, series: Series) -> tuple[Array, Array]:
        """Return each observation's residual from the fit without it, and its precision.

        Neither is found by dividing by one minus the leverage, so both stay accurate
        down to interpolation.
        """
        residuals = series.at_observations(self.predict_from_others(series))
        np.subtract(series.offsets, residuals, out=residuals)
        precision = series.at_observations(self.precision)
        if not series.tied:
            return residuals, precision
        at_node = series.node_weights[series.nodes]
        companions = np.maximum(at_node - series.weights, 0.0)
        total = precision + companions
        pull = np.where(companions > 0, at_node, 0.0) / total
        residuals *= (precision / total)[..., None]
        residuals += pull[..., None] * (series.offsets - series.node_offsets[series.nodes])
        return residuals, total


LEAST_SMOOTHING = 1e-60
"""Relative to the largest weight. It stands in for 0."""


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
        Increasing, with a span of about 1.
    weights : array, shape=[n_nodes, n_channels]
        Zero at nodes without data.
    smoothing : float or array, shape=[batch] or [n_nodes - 1, batch]
        Lambda, which broadcasts against the channels and may differ from gap to gap.
    order : int
        Of the derivative that is penalised.
    tension : float
        The rate at which the velocity of a cubic decays, if it does.
    stiffening : array, shape=[n_nodes - 1], optional
        A factor of that rate in each gap.
    cuts : array, shape=[n_nodes - 1], optional
        Which gaps are breaks.
    """

    _closed = False
    _most_smoothing = 1e18
    """Relative to the total weight. It stands in for infinity."""

    def __init__(
        self,
        times: Array,
        weights: Array,
        smoothing: Any,
        order: int,
        *,
        tension: float = 0.0,
        stiffening: Array | None = None,
        cuts: Array | None = None,
    ) -> None:
        self.order, self._scale = order, weights.max()
        with np.errstate(over="ignore"):
            relative = np.atleast_2d(smoothing) / self._scale
        most = self._most_smoothing * (weights / self._scale).sum(axis=0).max()
        intensity = 1 / np.minimum(np.maximum(relative, LEAST_SMOOTHING), most)
        batch = max(weights.shape[1], relative.shape[1])
        self.weights = np.broadcast_to(weights, (len(times), batch))

        gaps = times[1:] - times[:-1]
        self._cuts = np.zeros(len(gaps), dtype=bool) if cuts is None else cuts
        self._process = IntegratedWiener(order, gaps, intensity)
        if tension:
            stiffening = np.ones(len(gaps)) if stiffening is None else stiffening
            self._process = IntegratedOrnsteinUhlenbeck(
                order, gaps, intensity, tension, stiffening
            )
        weights = self.weights / self._scale
        self._covariances = self._filtered(weights)
        self._recursions = [
            self._recursion(covariance, weights, way)
            for covariance, way in zip(self._covariances, (1, -1), strict=True)
        ]
        forward, backward = self._covariances[0], self._covariances[1].at(np.s_[::-1])
        self.precision, self._read, self._tilt = self._fused(forward, backward)
        self.precision *= self._scale
        self._fused_precision = self.precision

    def _filtered(self, weights: Array) -> list[Covariance]:
        """Return the covariances of both filters, each in the order of its run."""
        if not self._cuts.any():
            return self._process.covariances(weights, self._closed)
        order, last_gap = self.order, len(self._cuts) - 1
        entries = np.empty((2, order * (order + 1) // 2, *weights.shape))
        for nodes in pieces_between(self._cuts, self._closed):
            # A piece of one node is filtered as if it had two, and keeps only the prior.
            run = nodes if len(nodes) > 1 else nodes.repeat(2)
            process = self._process.part(np.minimum(run[:-1], last_gap))
            both = process.covariances(weights[run], False)
            for side, covariance, way in zip(entries, both, (1, -1), strict=True):
                side[:, nodes[::way]] = np.concatenate(covariance)[:, : len(nodes)]
        if self._closed:
            entries[:, :, -1] = entries[:, :, 0]
        forward, backward = entries[0], entries[1, :, ::-1]
        return [Covariance(each[:order], each[order:]) for each in (forward, backward)]

    def _recursion(self, covariance: Covariance, weights: Array, way: int) -> Recursion:
        damping = None
        if isinstance(self._process, IntegratedOrnsteinUhlenbeck):
            process, (before, after) = self._process.part(np.s_[::way]), self._around_nodes
            damping = process.damping(covariance, way * (after - before)[::way])
        elif self.order > 1 and self._cuts.any():
            damping = np.zeros((2, len(self._cuts), weights.shape[1]))
            damping[1] = 1.0
        if damping is not None:  # After a break the derivatives start from their prior, 0.
            damping[:, self._cuts[::way]] = 0.0
        on_value = [row * (row - 1) // 2 for row in range(1, self.order)]
        gains = covariance.variances[0] * weights[::way]
        slopes = covariance.regressions[on_value]
        return Recursion(
            self._process.transition()[0][::way], gains, slopes, way < 0, damping
        )

    @cached_property
    def _around_nodes(self) -> tuple[Array, Array]:
        """Lambda just before and just after each node, within the node's own piece."""
        smoothing, count = 1 / self._process.intensity, len(self._cuts)
        if len(smoothing) == 1:
            return (np.broadcast_to(smoothing, (count + 1, smoothing.shape[1])),) * 2
        before, after = np.arange(-1, count), np.arange(count + 1)
        before[0], after[-1] = (count - 1, 0) if self._closed else (0, count - 1)
        after = np.where(self._cuts[after] & ~self._cuts[before], before, after)
        before = np.where(self._cuts[before], after, before)
        return smoothing[before], smoothing[after]

    def _fused(self, forward: Covariance, backward: Covariance) -> tuple[Array, ...]:
        order, count, batch = forward.variances.shape
        fuse, smoothing = self._process.fuse, self._around_nodes
        parts = list(chunks(count, 4 * order * batch))
        if len(parts) == 1:
            return fuse(forward, backward, *smoothing)
        leads = (), (2, order, order), (order,)
        out = tuple(np.empty((*lead, count, batch)) for lead in leads)
        for part in parts:
            fused = fuse(
                forward.at(part), backward.at(part), *(each[part] for each in smoothing)
            )
            for whole, piece in zip(out, fused, strict=True):
                whole[..., part, :] = piece
        return out

    def alone(self, index: int) -> "PenalisedSmoother":
        """Return a smoother that can `smooth` with one lambda of the batch.

        A batch is far quicker to build than its members one by one.
        """
        one = copy(self)
        for name in "weights", "precision", "_fused_precision", "_read", "_tilt":
            setattr(one, name, getattr(self, name)[..., index, None])
        one._recursions = [
            replace(
                each,
                gains=each.gains[:, [index]],
                regressions=each.regressions[..., [index]],
                damping=None if each.damping is None else each.damping[..., [index]],
            )
            for each in self._recursions
        ]
        return one

    def _runs(self, series: Series) -> Iterator[tuple[Recursion, Array, Array]]:
        """Yield each filter with its offsets, and the state that it starts from."""
        offsets = series.node_offsets
        start = np.zeros((self.order, self.weights.shape[1], offsets.shape[-1]))
        for recursion, way in zip(self._recursions, (1, -1), strict=True):
            yield recursion, offsets[::way], start

    def _scan(self, series: Series, read: Array, own: Array) -> Array:
        """Return ``own`` times the offsets, plus ``read`` times the filters' states."""
        runs = list(self._runs(series))
        out = own[..., None] * runs[0][1]
        for run, side, way in zip(runs, read, (1, -1), strict=True):
            series.path.scan(*run, side[:, :, ::way], out[:, ::way])
        return out

    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""
        return self._scan(series, self._read[:, :1], np.zeros((1, *self.weights.shape)))[0]

    @cached_property
    def _smoothing_maps(self) -> tuple[Array, Array]:
        precision = self._fused_precision
        variance = 1 / (precision + self.weights)
        read = self._read[:, :1] * (self._tilt * (precision * variance))[:, None]
        read[:, 1:] += self._read[:, 1:]
        return read, self._tilt * (self.weights * variance)

    def smooth(self, series: Series) -> Array:
        """Return the fit's offsets from the nodes and its first p - 1 derivatives."""
        return self._scan(series, *self._smoothing_maps)

    def derivative_variance(self, order: int) -> Array:
        """Return the posterior variance of a derivative below the penalised one."""
        forward, backward = self._covariances[0], self._covariances[1].at(np.s_[::-1])
        own = self._process.variances_given_value(forward, backward, *self._around_nodes)
        return own[order - 1] / self._scale + self._tilt[order] ** 2 * self.variance

    def forecasts(self, series: Series) -> Iterator[tuple[Array, Covariance]]:
        """Yield each node's state as the earlier data predict it, and then the later data.

        A state has the shape [p, n_nodes, batch, n_coordinates], and its value is an offset
        from the node. The backward filter's derivatives are by reversed time. Covariances
        are for noise of variance 1 at weight 1.
        """
        identity = np.eye(self.order)[:, :, None, None]
        read = np.broadcast_to(identity, (self.order, self.order, *self.weights.shape))
        runs = zip(self._runs(series), self._covariances, (1, -1), strict=True)
        for run, covariance, way in runs:
            states = np.zeros((*read.shape[1:], series.offsets.shape[-1]))
            series.path.scan(*run, read, states[:, ::way])
            variances, regressions = covariance.at(np.s_[::way])
            yield states, Covariance(variances / self._scale, regressions)

    def _across_margin(self, way: int, edge: Array) -> tuple[Covariance, Array, Array]:
        """Advance one filter from each node's ``edge`` to the node, without any data.

        Returns the covariances there, and the reach and the decay of the velocity.
        """
        process, cuts = self._process.part(np.s_[::way]), self._cuts[::way]
        span = _windows(process.gaps[:, None], edge)
        intensity = process.intensity
        if len(intensity) > 1:
            intensity = _windows(process.gaps[:, None] * intensity, edge) / span
        any_gaps = np.zeros(len(edge), dtype=int)
        process = replace(process.part(any_gaps), gaps=span[:, 0], intensity=intensity)
        reach, decay = process.transition()
        # Data from beyond a break count for as little as the prior at the piece's start.
        starts = np.maximum.accumulate(np.append(0, cuts * np.arange(1, len(edge))))
        covariance = self._covariances[way < 0].at(np.maximum(edge, starts))
        moved = extrapolated(covariance.lower(), reach[:, None])
        moved[1:] *= decay[:, None]
        is_within = edge >= starts
        covariance = advanced(covariance, moved, process.noise())
        return covariance, reach * is_within, decay * is_within

    def predict_across_gaps(self, series: Series, margin: int) -> Array:
        """Predict each node without it and ``margin`` nodes on either side.

        The series must be flat and open. Returns offsets from the nodes.
        """
        order, (count, batch) = self.order, self.weights.shape
        edge = np.maximum(np.arange(count) - margin, 0)
        forward, backward = (self._across_margin(way, edge) for way in (1, -1))
        _, read, _ = self._fused(forward[0], backward[0].at(np.s_[::-1]))

        # Each filter's reading lands a margin further on than its node.
        position = series.path.unrolled()
        padded = np.zeros((count + 2 * margin, batch, series.offsets.shape[-1]))
        fit = padded[margin : margin + count]
        runs = zip(
            self._runs(series), read[:, 0], (forward, backward), (1, -1), strict=True
        )
        for run, side, (_, reach, decay), way in runs:
            # Extrapolating the state is the adjoint of extrapolating what reads it.
            side = side[:, ::way].copy()
            side[1:] *= decay[:, None]
            side = extrapolated(side[::-1], reach[:, None])[::-1]
            early = np.zeros((1, order, count, batch))
            early[0, :, : count - margin] = side[:, margin:]
            series.path.scan(*run, early, padded[None, ::way][:, 2 * margin :])
            for part in chunks(count, fit[0].size):
                behind = position[::way][edge[part]] - position[::way][part]
                fit[::way][part] += side[0, part, :, None] * behind
        return fit

    def prior_steps(self, n_coordinates: int, rng: np.random.Generator) -> Array:
        """Draw the steps between nodes of the process whose posterior mean this is."""
        shape = self.weights.shape[1], n_coordinates
        return self._process.draw_steps(shape, self._closed, rng) / np.sqrt(self._scale)


def _windows(values: Array, edge: Array) -> Array:
    """Return the sums of the values in the gaps from each edge to its node, above 0."""
    totals = np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
    return np.maximum(totals - totals[edge], 1e-12 * values.min(axis=0))
