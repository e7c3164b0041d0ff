"""Goodness of fit: the information criteria, and the geodesic R².

The criteria are those of Kim, Dryden, Le and Severn (2021, section 4.4)::

    IC = n * sum_j log(variance_j) + K * p

with K = 2 for AIC and log(n) for BIC, a residual variance for each tangent coordinate j,
and p parameters. The paper names no basis for those coordinates. Ours is taken from the
data, so that the criteria do not change when the data are rotated. Unless the space names a
basis of its own, it is the principal axes of the unwrapped data. If the data do not span
the tangent space, those axes are not determined, and the variance is pooled.

R² is 1 less the mean squared residual over the Fréchet variance, as in geomstats.
"""

import numpy as np

from geomstats_splines._base.estimator import undefined_score
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._spaces.geometry import Observations

_MIN_DEVIATION = 1e-10
"""A floor on standard deviations, in the space's unit length. With it, a coordinate that
never varies adds the same to the criterion of every model."""

_CONSTANT_DATA = 1e-12
"""Data with a smaller standard deviation, in that unit, vary by rounding alone."""

_N_STARTS = 5
"""The number of starting points that are compared in the search for the Fréchet mean."""

_MAX_ITER = 200
"""The most steps of that search."""

_MEAN_TOLERANCE = 1e-14
"""It stops when the squared step, and so the gain, is under this share of the variance."""


def information_criteria(
    fitted: Fitted, df: float, pooled: bool, n_extra_parameters: int
) -> dict[str, float]:
    """Return a row of the paper's table. With ``pooled`` there is only one variance."""
    dim = fitted.geometry.dim
    n = len(fitted.data.rows)
    sum_log_variances = _sum_of_log_variances(fitted, pooled)
    sum_log_variances += 2 * dim * float(np.log(fitted.geometry.scale))
    n_variances = 1 if pooled else dim
    p = dim * df + n_variances + n_extra_parameters
    return {
        "sum_log_variances": sum_log_variances,
        "p": p,
        "AIC": n * sum_log_variances + 2 * p,
        "BIC": n * sum_log_variances + float(np.log(n)) * p,
    }


def _sum_of_log_variances(fitted: Fitted, pooled: bool) -> float:
    """Return the sum over the tangent coordinates of the log residual variance."""
    geometry = fitted.geometry
    problem = fitted.problem
    floor = (_MIN_DEVIATION * geometry.unit) ** 2
    weights = problem.weights / problem.weights.sum()
    weights = weights / (weights @ fitted.data.seen.mean(axis=1))  # For hidden landmarks.
    pooled_variance = weights @ squared_norms(fitted.base.offsets[:, 0]) / geometry.dim
    pooled_sum = geometry.dim * float(np.log(max(pooled_variance, floor)))
    if pooled:
        return pooled_sum

    rolling = fitted.base.rolling
    nodes = problem.grid.nodes
    residuals = rolling.to_start(fitted.base.offsets, nodes)[:, 0]
    vectors = rolling.vectors(residuals, np.zeros_like(nodes))
    coordinates = geometry.canonical_coordinates(
        vectors, rolling.nodes[:1], problem.anchor[None]
    )
    if coordinates is None:
        if np.count_nonzero(weights) <= geometry.dim:
            return pooled_sum
        unwrapped = rolling.unrolled()[nodes, 0] + residuals
        centred = unwrapped - weights @ unwrapped
        _, axes = np.linalg.eigh(weights * centred.T @ centred)
        coordinates = residuals @ axes[:, -geometry.dim :]
    variances = weights @ coordinates**2
    return float(np.log(np.maximum(variances, floor)).sum())


def frechet_mean(data: Observations, starts: Array) -> tuple[Array, float]:
    """Return the weighted Fréchet mean, shape=[1, size], and the Fréchet variance.

    Gradient descent begins at the best of a few of the ``starts``, and halves its step
    whenever that fails to lower the variance.
    """
    geometry = data.geometry
    weights = data.weights / data.weights.sum()

    def evaluate(point: Array) -> tuple[float, Array, Array]:
        """Return the variance about a point, the point, and the mean logarithm there."""
        base = np.repeat(point, len(weights), axis=0)
        try:
            logs = data.logs(base)
        except ValueError:  # An observation lies at this point's cut locus.
            return np.inf, point, 0 * point
        variance = weights @ geometry.inner(logs, logs, base)
        return float(np.nan_to_num(variance, nan=np.inf)), point, (weights @ logs)[None]

    indices = np.unique(np.linspace(0, len(starts) - 1, _N_STARTS).astype(int))
    evaluations = [evaluate(starts[[index]]) for index in indices]
    variance, mean, descent = min(evaluations, key=lambda evaluation: evaluation[0])
    step_size = 1.0
    for _ in range(_MAX_ITER):
        step = step_size * geometry.norm(descent, mean)[0]
        if step**2 <= _MEAN_TOLERANCE * variance:
            break
        trial = evaluate(geometry.exp(step_size * descent, mean))
        if trial[0] < variance:
            variance, mean, descent = trial
        else:
            step_size /= 2
    return mean, variance


def r_squared(data: Observations, predictions: Array) -> float:
    """Return the geodesic R²; as in geomstats it is 0 if the data do not vary."""
    if len(data.rows) < 2:
        return undefined_score()
    _, variance = frechet_mean(data, data.whole(predictions))
    if variance <= (_CONSTANT_DATA * data.geometry.unit) ** 2:
        return 0.0
    mean_squared_residual = np.average(
        data.distances(predictions) ** 2, weights=data.weights
    )
    return float(1 - mean_squared_residual / variance)
