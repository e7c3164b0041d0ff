"""The variances behind the paper's information criteria (its section 4.4).

The paper has one variance for each tangent coordinate, and names no basis. Ours are taken
from the data, so that they turn with it. Unless the space names a basis of its own, it is
the principal axes of the unwrapped data. If the data do not span the tangent space these
are not determined, and the variance is pooled.
"""

import numpy as np

from geomstats_splines._fitting.fitted import Fitted
from geomstats_splines._smoothing.series import squared_norms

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
