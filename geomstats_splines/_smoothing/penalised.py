"""Penalised splines, as the combination of a forward and a backward Kalman filter.

The spline of order p minimises ``sum(w |y - f|^2) + integral(lambda |D^p f|^2)``: it is
linear, cubic or quintic for p = 1, 2 or 3. It is the posterior mean of an integrated Wiener
process of intensity 1 / lambda (Wahba 1978). The usual banded system has a condition number
near ``lambda n^(2p - 1)``, which fails on long series; the filters stay accurate.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.covariance import Covariance, filter_covariances
from geomstats_splines._smoothing.fusion import advanced, fuse, unit_noise
from geomstats_splines._smoothing.path import Recursion, extrapolated
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.smoother import Smoother

_LEAST_SMOOTHING = 1e-60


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
    """

    _closed = False
    _most_smoothing = 1e18
    """Relative to the total weight. It stands in for infinity."""

    def __init__(self, times: Array, weights: Array, smoothing: Any, order: int) -> None:
        self._times, self.order, self._scale = times, order, weights.max()
        with np.errstate(over="ignore"):
            relative = np.atleast_2d(smoothing) / self._scale
        most = self._most_smoothing * (weights / self._scale).sum(axis=0).max()
        self._intensity = 1 / np.minimum(np.maximum(relative, _LEAST_SMOOTHING), most)
        batch = max(weights.shape[1], relative.shape[1])
        self.weights = np.broadcast_to(weights, (len(times), batch))
        self._filters(times[1:] - times[:-1], self.weights / self._scale)
        forward, backward = self._covariances[0], self._covariances[1].at(np.s_[::-1])
        self.precision, self._read, self._tilt = self._fused(forward, backward)
        self.precision *= self._scale
        self._fused_precision = self.precision

    def _filters(self, gaps: Array, relative: Array) -> None:
        """Make the covariances and the recursions of both filters."""
        order = self.order
        # The two filters run side by side, along the second axis.
        both = [
            np.concatenate([array[:, None], array[::-1, None]], axis=1)
            for array in (gaps[:, None], relative, self._intensity)
        ]
        covariance = filter_covariances(both[0], both[1], both[2], order, self._closed)
        self._covariances = [covariance.at(slice(None), side) for side in (0, 1)]
        on_value = [row * (row - 1) // 2 for row in range(1, order)]
        self._recursions = [
            Recursion(
                gaps[::way], variances[0] * relative[::way], slopes[on_value], way < 0
            )
            for way, (variances, slopes) in zip((1, -1), self._covariances, strict=True)
        ]

    def _fused(self, forward: Covariance, backward: Covariance) -> tuple[Array, ...]:
        order, count, batch = forward.variances.shape
        parts = list(chunks(count, 4 * order * batch))
        if len(parts) == 1:
            return fuse(forward, backward)
        leads = (), (2, order, order), (order,)
        out = tuple(np.empty((*lead, count, batch)) for lead in leads)
        for part in parts:
            fused = fuse(forward.at(part), backward.at(part))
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

    def innovations(self, series: Series) -> tuple[Array, Array]:
        """Return each node's residual from the earlier ones' forecast, and its variance.

        The variance is relative to that of the node's own noise.
        """
        recursion, offsets, start = next(self._runs(series))
        read = np.zeros((1, self.order, *self.weights.shape))
        read[0, 0], out = -1.0, offsets + np.zeros((1, *self.weights.shape, 1))
        series.path.scan(recursion, offsets, start, read, out)
        return out[0], 1 + recursion.gains

    def predict_across_gaps(self, series: Series, margin: int) -> Array:
        """Predict each node without it and ``margin`` nodes on either side.

        The series must be flattened. Returns offsets from the nodes.
        """
        order, (count, batch) = self.order, self.weights.shape
        edge = np.maximum(np.arange(count) - margin, 0)
        covariances, spans = [], []
        for covariance, way in zip(self._covariances, (1, -1), strict=True):
            gaps = np.diff(way * self._times[::way])[:, None]
            span, intensity = _windows(gaps, edge), self._intensity[::way]
            if len(intensity) > 1:
                intensity = _windows(gaps * intensity, edge) / span
            covariances.append(advanced(covariance.at(edge), span, intensity))
            spans.append(span)
        _, read, _ = self._fused(covariances[0], covariances[1].at(np.s_[::-1]))

        # Each filter's reading lands a margin further on than its node.
        position = series.path.unrolled()
        padded = np.zeros((count + 2 * margin, batch, series.offsets.shape[-1]))
        fit = padded[margin : margin + count]
        runs = zip(self._runs(series), read[:, 0], spans, (1, -1), strict=True)
        for run, side, span, way in runs:
            # Extrapolating the state is the adjoint of extrapolating what reads it.
            side = extrapolated(side[::-1, ::way], span)[::-1]
            early = np.zeros((1, order, count, batch))
            early[0, :, : count - margin] = side[:, margin:]
            series.path.scan(*run, early, padded[None, ::way][:, 2 * margin :])
            for part in chunks(count, fit[0].size):
                behind = position[::way][edge[part]] - position[::way][part]
                fit[::way][part] += side[0, part, :, None] * behind
        return fit

    def _prior_derivatives(self, n_coordinates: int, rng: np.random.Generator) -> Array:
        """Draw the process whose posterior mean this is, shape=[p, n_nodes, batch, ...].

        In place of its values come its steps from the node before.
        """
        order, gaps = self.order, np.diff(self._times)[:, None, None]
        size = (order, len(gaps), self.weights.shape[1], n_coordinates)
        kicks = np.tensordot(unit_noise(order), rng.standard_normal(size), 1)
        kicks *= np.sqrt(self._intensity / self._scale)[..., None]
        draw = np.zeros((order, len(gaps) + 1, *size[2:]))
        for row in reversed(range(order)):
            drift = extrapolated(draw[row:, :-1], gaps)[0]
            steps = drift + kicks[row] * gaps ** (order - row - 0.5)
            draw[row, 1:] = np.cumsum(steps, axis=0) if row else steps
        return draw

    def prior_steps(self, n_coordinates: int, rng: np.random.Generator) -> Array:
        """Draw the steps between nodes of the process whose posterior mean this is."""
        return self._prior_derivatives(n_coordinates, rng)[0, 1:]


def _windows(values: Array, edge: Array) -> Array:
    """Return the sums of the values in the gaps from each edge to its node, above 0."""
    totals = np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
    return np.maximum(totals - totals[edge], 1e-12 * values.min(axis=0))
