"""The variances behind the paper's information criteria (its section 4.4).

The paper has one variance for each tangent coordinate, and names no basis. Ours are taken
from the data, so that they turn with it. Unless the space names a basis of its own, it is
the principal axes of the unwrapped data. If the data do not span the tangent space these
are not determined, and the variance is pooled.

The Fréchet mean, and the share of the variance about it that a curve explains.
"""

import numpy as np

from geomstats_splines._base.estimator import undefined_score
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._spaces.geometry import Observations

_LEAST_DEVIATION = 1e-10
"""In units. A coordinate that never varies adds the same to every model."""


def _sum_of_log_variances(fitted: Fitted, pooled: bool) -> float:
    geometry, rolling, problem = fitted.geometry, fitted.base.rolling, fitted.problem
    shares, nodes = problem.weights / problem.weights.sum(), problem.grid.nodes
    floor = (_LEAST_DEVIATION * geometry.unit) ** 2
    shares = shares / (shares @ fitted.data.seen.mean(axis=1))
    variance = shares @ squared_norms(fitted.base.offsets[:, 0]) / geometry.dim
    as_one = geometry.dim * float(np.log(max(variance, floor)))
    if pooled:
        return as_one

    residuals = rolling.to_start(fitted.base.offsets, nodes)[:, 0]
    vectors = rolling.vectors(residuals, 0 * nodes)
    named = geometry.named_coordinates(vectors, rolling.nodes[:1], problem.anchor[None])
    if named is None:
        if np.count_nonzero(shares) <= geometry.dim:
            return as_one
        data = rolling.unrolled()[nodes, 0] + residuals
        data = data - shares @ data
        named = residuals @ np.linalg.eigh(shares * data.T @ data)[1][:, -geometry.dim :]
    return float(np.log(np.maximum(shares @ named**2, floor)).sum())


def information(fitted: Fitted, df: float, pooled: bool, extra: int) -> dict[str, float]:
    """Return a row of the paper's table, for a fit with some ``extra`` parameters."""
    dim, n = fitted.geometry.dim, len(fitted.data.rows)
    total = _sum_of_log_variances(fitted, pooled)
    total += 2 * dim * float(np.log(fitted.geometry.scale))
    p = dim * df + (1 if pooled else dim) + extra
    return {
        "sum_log_variances": total,
        "p": p,
        "AIC": n * total + 2 * p,
        "BIC": n * total + float(np.log(n)) * p,
    }


_TRIED_STARTS = 5
_MAX_ITER = 200


def frechet_mean(data: Observations, starts: Array) -> tuple[Array, float]:
    """Return the weighted mean, shape=[1, size], and the mean squared distance from it.

    Gradient descent begins at the best of a few of the given points.
    """
    geometry, shares = data.geometry, data.weights / data.weights.sum()

    def look_from(point: Array) -> tuple[float, Array, Array]:
        base = np.repeat(point, len(shares), axis=0)
        try:
            logs = data.logs(base)
        except ValueError:  # An observation lies at this point's cut locus.
            return np.inf, point, 0 * point
        variance = shares @ geometry.inner(logs, logs, base)
        return float(np.nan_to_num(variance, nan=np.inf)), point, (shares @ logs)[None]

    tried = np.unique(np.linspace(0, len(starts) - 1, _TRIED_STARTS).astype(int))
    variance, point, pull = min((look_from(starts[[i]]) for i in tried), key=lambda v: v[0])
    rate = 1.0
    for _ in range(_MAX_ITER):
        if (rate * geometry.norm(pull, point)[0]) ** 2 <= 1e-14 * variance:
            break
        trial = look_from(geometry.exp(rate * pull, point))
        if trial[0] < variance:
            variance, point, pull = trial
        else:
            rate /= 2
    return point, variance


def r_squared(data: Observations, predictions: Array) -> float:
    """Return the geodesic R²; as in geomstats it is 0 if the data do not vary."""
    if len(data.rows) < 2:
        return undefined_score()
    _, variance = frechet_mean(data, data.whole(predictions))
    if variance <= (1e-12 * data.geometry.unit) ** 2:
        return 0.0
    return float(
        1 - np.average(data.distances(predictions) ** 2, weights=data.weights) / variance
    )
