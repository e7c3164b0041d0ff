"""Penalised splines, as the combination of a forward and a backward Kalman filter.

The spline minimises ``sum(w |y - f|^2) + lambda * integral(|f''|^2)``, with f' in place of
f'' for the linear one. It is the posterior mean of an integrated Wiener process of
intensity 1 / lambda (Wahba 1978). The usual banded system has a condition number near
``lambda n^3``, which fails on long series; the filters only ever add positive terms.

A filter's covariance is held as three numbers: ``a``, the variance of the value; ``b``,
the regression of the slope on the value; ``c``, the variance of the slope given the value.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.smoother import Smoother

_LEAST_SMOOTHING = 1e-60
_DIFFUSE = 1e40
_WIDE_BATCH = 12
"""From this batch size on, one loop over arrays beats several over Python floats."""


def _advance(a: Any, b: Any, c: Any, h: Any, q: Any, cubic: bool) -> tuple[Any, Any, Any]:
    """Return the covariance a time h later, for floats or for arrays."""
    noise = q * h
    if not cubic:
        return a + noise, b, c
    hb = h * b
    lever = 1 + hb
    later = a * lever * lever + h * h * (c + noise / 3)
    determinant = a * (c + noise * (lever + hb * hb / 3)) + noise * h * h * (
        c / 3 + noise / 12
    )
    return later, (a * lever * b + h * (c + noise / 2)) / later, determinant / later


def _filter(gaps: Sequence[float], weights: Any, q: Any, cubic: bool) -> Array:
    """Return the covariance at each node, given the data before it."""
    a = c = _DIFFUSE * (q + 1)
    state = a, 0 * q, c
    states = [state]
    for h, w in zip(gaps, weights, strict=False):
        a, b, c = state
        state = _advance(a / (1 + a * w), b, c, h, q, cubic)
        states.append(state)
    return np.array(states)


def _covariances(gaps: Array, weights: Array, q: Array, cubic: bool) -> Array:
    """Run a batch of filters; the result has shape=[3, n_nodes, batch]."""
    steps = gaps.tolist()
    if len(q) >= _WIDE_BATCH:
        return _filter(steps, weights, q, cubic).transpose(1, 0, 2)
    columns = zip(weights.T.tolist(), q.tolist(), strict=True)
    return np.array([_filter(steps, *column, cubic) for column in columns]).T


def _system(covariance: Array, gaps: Array, weights: Array) -> Array:
    """Return the maps from (value, slope, offset, step) to the next value and slope."""
    a, b, _ = covariance
    kept = 1 / (1 + a * weights)
    gain = a * weights * kept
    system = np.zeros((*a.shape, 2, 4))
    system[..., 1, 0], system[..., 1, 1], system[..., 1, 2] = -b * gain, 1.0, b * gain
    system[:-1, :, 0] = gaps[:, None, None] * system[:-1, :, 1]
    system[..., 0, 0] += kept
    system[..., 0, 2] += gain
    system[..., 0, 3] = -1.0
    return system


def _combine(forward: Array, backward: Array) -> tuple[Array, Array]:
    """Return the precision of two filters' joint prediction, and its coefficients."""
    shear = (forward[1] + backward[1]) / (forward[2] + backward[2])
    read = np.empty((2, *shear.shape, 1, 2))
    for side, (a, b, _) in zip(read, (forward, backward), strict=True):
        side[..., 0, 0], side[..., 0, 1] = 1 / a + shear * b, -shear
    precision = read[0, ..., 0, 0] + read[1, ..., 0, 0]
    return precision, read / precision[..., None, None]


class PenalisedSmoother(Smoother):
    """Cubic or linear smoothing splines, for lambda from 0 to infinity.

    Parameters
    ----------
    times : array, shape=[n_nodes]
        Increasing.
    weights : array, shape=[n_nodes, n_channels]
        Zero at nodes without data.
    smoothing : float or array
        Lambda, which broadcasts against the channels.
    cubic : bool
        Whether the penalty is on the second derivative or on the first.
    """

    def __init__(self, times: Array, weights: Array, smoothing: Any, cubic: bool) -> None:
        self._scale = weights.max()
        self._times, self._cubic = times, cubic
        with np.errstate(over="ignore"):
            relative = np.maximum(np.atleast_1d(smoothing) / self._scale, _LEAST_SMOOTHING)
        self.weights, intensity = np.broadcast_arrays(weights, 1 / relative)
        self._intensity = q = intensity[0]
        gaps, weights = np.diff(times), self.weights / self._scale
        forward = _covariances(gaps, weights, q, cubic)
        backward = _covariances(gaps[::-1], weights[::-1], q, cubic)
        self._systems = (
            _system(forward, gaps, weights),
            _system(backward, gaps[::-1], weights[::-1])[::-1],
        )
        self._covariances = forward, backward[:, ::-1]
        precision, self._read = _combine(*self._covariances)
        self.precision = precision * self._scale

    def _scan(self, series: Series, read: Array) -> Array:
        out = np.zeros((*read.shape[1:-1], series.offsets.shape[-1]))
        for reverse in (False, True):
            system, coefficients = self._systems[reverse], read[int(reverse)]
            series.path.scan(system, coefficients, series.node_offsets, reverse, out)
        return out

    def predict_from_others(self, series: Series) -> Array:
        """Return the offset at each node of the fit that leaves this node out."""
        return self._scan(series, self._read)[:, :, 0]

    def smooth(self, series: Series) -> tuple[Array, Array]:
        """Return the fit's offsets from the nodes, and a cubic's slopes there."""
        (_, b1, c1), (_, b2, c2) = self._covariances
        first, second = c2 / (c1 + c2), c1 / (c1 + c2)
        tilt = first * b1 - second * b2
        value = self._read * (self.precision * self.variance)[..., None, None]
        slope = value * tilt[..., None, None]
        slope[0, ..., 0, :] += np.stack([-first * b1, first], axis=-1)
        slope[1, ..., 0, :] += np.stack([second * b2, -second], axis=-1)
        out = self._scan(series, np.concatenate([value, slope], axis=-2))
        own = (self.weights * self.variance)[..., None] * series.node_offsets
        offsets = out[:, :, 0] + own
        own *= tilt[..., None]
        own += out[:, :, 1]
        return offsets, own

    def predict_across_gaps(self, series: Series, margin: int) -> Array:
        """Predict each node without it and ``margin`` nodes on either side.

        The series must be flattened. Returns offsets from the nodes.
        """
        nodes = np.arange(len(self._times))
        position = series.path.unrolled()
        identity = np.broadcast_to(np.eye(2), (*self.weights.shape, 2, 2))
        states, covariances = [], []
        for reverse in (False, True):
            state = np.zeros((*self.weights.shape, 2, series.offsets.shape[-1]))
            system = self._systems[reverse]
            series.path.scan(system, identity, series.node_offsets, reverse, state)
            edge = np.clip(nodes + (margin if reverse else -margin), 0, nodes[-1])
            gap = np.abs(self._times - self._times[edge])[:, None]
            state = state[edge]
            state[:, :, 0] += gap[..., None] * state[:, :, 1] + position[edge] - position
            a, b, c = self._covariances[reverse][:, edge]
            states.append(state)
            covariances.append(_advance(a, b, c, gap, self._intensity, self._cubic))
        _, read = _combine(*np.array(covariances))
        return (read[0] @ states[0] + read[1] @ states[1])[:, :, 0]

    def prior_steps(self, n_coordinates: int, rng: np.random.Generator) -> Array:
        """Draw the steps between nodes of the process whose posterior mean this is."""
        gaps = np.diff(self._times)[:, None, None]
        size = (2, len(gaps), len(self._intensity), n_coordinates)
        scale = np.sqrt(gaps * self._intensity[:, None] / self._scale)
        kick, wiggle = scale * rng.standard_normal(size)
        if not self._cubic:
            return kick
        return gaps * (np.cumsum(kick, axis=0) - kick / 2 + wiggle / np.sqrt(12))
