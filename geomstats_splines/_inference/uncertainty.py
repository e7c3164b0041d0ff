"""The posterior of the unrolled spline, carried to the predictions (Wahba 1983).

Its covariance is a scalar function of time, which the smoother gives, times the covariance
of the noise. Unless the space has a model of its own, that is a full matrix which is
constant in a parallel frame.
"""

from collections.abc import Iterator

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.fitted import Fitted
from geomstats_splines._smoothing.path import FlatPath
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import (
    Series,
    total_by_node,
)
from geomstats_splines._smoothing.smoother import Smoother
from geomstats_splines._unwrapping.framed import transport_frames
from geomstats_splines._unwrapping.noise import Noise

_VALUES_AT_ONCE = 2**21
_MOST_CORRELATION = 0.95


class _FrameNoise(Noise):
    def __init__(self, fitted: Fitted, residuals: Array) -> None:
        self._fitted = fitted
        _, values, axes = np.linalg.svd(residuals, full_matrices=False)
        self._root = values[:, None] * axes
        self.values_per_point = len(values) * fitted.curve.nodes.shape[1]

    def _factors(self, times: Array, points: Array) -> Array:
        """Return tangent vectors whose outer products add up to the covariance."""
        fitted, rolling = self._fitted, self._fitted.base.rolling
        piece, rank = fitted.curve.piece_of(times), len(self._root)
        pieces, which = np.unique(piece, return_inverse=True)
        at = np.repeat(pieces, rank)
        roots = rolling.from_start(np.tile(self._root, (len(pieces), 1))[:, None], at)
        frames = rolling.vectors(roots[:, 0], at).reshape(len(pieces), rank, -1)[which]
        base = rolling.nodes[piece]
        return transport_frames(
            fitted.geometry, frames, base, fitted.geometry.log(points, base)
        )

    def variances(self, times: Array, points: Array, factors: Array) -> Array:
        vectors = self._factors(times, points) * np.sqrt(factors)[..., None]
        count, rank, size = vectors.shape
        base = np.repeat(points, rank, axis=0)
        exported = self._fitted.geometry.export_vectors(vectors.reshape(-1, size), base)
        return np.sum(
            np.abs(exported.reshape(count, rank, *exported.shape[1:])) ** 2, axis=1
        )

    def vectors(self, times: Array, points: Array, draws: Array) -> Array:
        factors = self._factors(times, points)
        return np.einsum("snr,nra->sna", draws[..., : factors.shape[1]], factors)


def _long_run_ratio(residuals: Array, variance: float) -> float:
    """Return the long-run variance of AR(1) noise over the residuals' own variance.

    Smoothing shrinks the residuals, but hardly their differences at short lags.
    """
    if len(residuals) < 4 or not variance > 0:
        return 1.0
    near, far = (np.mean((residuals[lag:] - residuals[:-lag]) ** 2) / 2 for lag in (1, 2))
    correlation = np.clip(far / near - 1, 0.0, _MOST_CORRELATION)
    return float(max(near * (1 + correlation) / (1 - correlation) ** 2 / variance, 1.0))


def _scaled_residuals(fitted: Fitted) -> tuple[Array, Array]:
    """Return residuals whose outer products add up to the noise's, and their nodes."""
    problem, spline = fitted.problem, fitted.problem.spline
    series = problem.channels(fitted.base)
    free = (
        spline.order if spline.knots is None else len(spline.knots) + 2 * spline.order - 2
    )
    if np.any(np.count_nonzero(series.weights, axis=0) <= free):
        raise ValueError(
            "The curve must pass through all these observations, so they do not show "
            "how large the noise is. Standard errors and samples need more of them."
        )
    left_out, precision = problem.channel_smoother.leave_one_out(series)
    freedom = precision / (precision + series.weights)
    totals = np.sum(freedom * (series.weights > 0), axis=0)
    residuals = left_out * (freedom * np.sqrt(series.weights / totals))[..., None]
    used = series.weights.any(axis=1)
    residuals = residuals[used]
    if fitted.correlated:
        # Neighbours in time are nodes, each of which may hold several subjects.
        nodes = np.unique(series.nodes[used], return_inverse=True)[1]
        weights = problem.weights[used]
        shares = weights / np.bincount(nodes, weights)[nodes]
        shares *= totals.sum() / np.count_nonzero(series.weights)
        pooled = total_by_node(
            residuals * np.sqrt(shares)[:, None, None], nodes, nodes[-1] + 1
        )
        residuals *= np.sqrt(_long_run_ratio(pooled, np.mean(residuals**2)))
    return residuals, series.nodes[used]


def _estimate_noise(fitted: Fitted) -> Noise:
    residuals, nodes = _scaled_residuals(fitted)
    rolling = fitted.base.rolling
    vectors = fitted.data.residual_vectors(residuals, rolling, nodes)
    own = fitted.geometry.noise(vectors, rolling.nodes)
    return own or _FrameNoise(fitted, rolling.to_start(residuals, nodes)[:, 0])


class Posterior:
    """Standard errors and draws of a fitted curve."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._noise = fitted, _estimate_noise(fitted)

    def _extended(self, times: Array) -> tuple[Array, Smoother]:
        """Return the nodes' times merged with these, and the smoother on them all."""
        problem = self._fitted.problem
        merged = np.union1d(problem.grid.times, times)
        known = problem.channel_smoother.weights
        weights = np.zeros((len(merged), known.shape[1]))
        weights[np.searchsorted(merged, problem.grid.times)] = known
        return merged, problem.spline.smoother(merged, weights)

    def _parts(self, count: int, copies: int = 1) -> Iterator[slice]:
        size = max(_VALUES_AT_ONCE // (self._noise.values_per_point * copies), 1)
        return (slice(start, start + size) for start in range(0, count, size))

    def std(self, times: Array, points: Array) -> Array:
        """Return the standard errors at the predictions, in the user's form."""
        merged, smoother = self._extended(times)
        factors = smoother.variance[np.searchsorted(merged, times)]
        out = np.empty((len(times), *self._fitted.geometry.shape))
        for part in self._parts(len(times)):
            out[part] = self._noise.variances(times[part], points[part], factors[part])
        return np.sqrt(out)

    def sample(
        self, times: Array, points: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw curves, shape=[count, n, size].

        A draw's offset is the error of the fit to a draw from the prior, with new noise.
        """
        merged, smoother = self._extended(times)
        weights, size = smoother.weights, points.shape[1]
        at = np.searchsorted(merged, times)
        channels = weights.shape[1]
        width, every = size // channels, np.arange(len(merged))
        spread = np.where(weights > 0, weights, np.inf)[..., None] ** -0.5
        out = np.empty((count, len(times), size))
        batch = max(_VALUES_AT_ONCE // (len(merged) * size), 1)
        for start in range(0, count, batch):
            draws = out[start : start + batch]
            noise = spread * rng.standard_normal((*weights.shape, width * len(draws)))
            steps = np.zeros_like(noise[1:])
            if isinstance(smoother, PenalisedSmoother):
                steps = smoother.prior_draw(noise.shape[2], rng)[0, 1:]
            series = Series(merged, FlatPath(steps), every, weights, noise)
            errors = smoother.smooth(series)[0]
            errors = errors[at].reshape(len(at), channels, width, len(draws))
            draws[:] = errors.transpose(3, 0, 2, 1).reshape(draws.shape)
        for part in self._parts(len(times), count // 8 + 1):
            vectors = self._noise.vectors(times[part], points[part], out[:, part])
            base = np.tile(points[part], (count, 1))
            drawn = self._fitted.geometry.exp(vectors.reshape(base.shape), base)
            out[:, part] = drawn.reshape(vectors.shape)
        return out
