"""The variances behind the paper's information criteria (its section 4.4).

The paper has one variance for each tangent coordinate, and names no basis. Ours are taken
from the data, so that they turn with it:

- On a shape space, the axes of the landmarks in the principal frame of the earliest
  observation. The few that alignment fixes most are dropped, and the others take the
  smallest rotation that makes them horizontal.
- Elsewhere, the principal axes of the unwrapped data. If the data do not span the tangent
  space these are not determined, and the variance is pooled.
"""

import numpy as np
from scipy.linalg import polar, qr

from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.fitted import Fitted
from geomstats_splines._manifolds.shapes.geometry import ShapeGeometry
from geomstats_splines._smoothing.series import squared_norms

_LEAST_DEVIATION = 1e-10
"""In units. A coordinate that never varies adds the same to every model."""


def _landmark_coordinates(geometry: ShapeGeometry, vectors: Array, point: Array) -> Array:
    # The ramp breaks the ties of symmetric configurations, whatever their orientation.
    ramp = 1 + 1e-3 * np.sqrt(np.linspace(0, 1, point.size))
    matrix = geometry.matrices(point)[0]
    axes = np.linalg.eigh(matrix * ramp[: geometry.k] @ matrix.T)[1][None]
    vectors = geometry.rotate(vectors, axes)
    normals = geometry.normals(geometry.rotate(point, axes))[0]
    order = qr(normals * ramp, mode="r", pivoting=True)[1]
    dropped, kept = order[: len(normals)], np.sort(order[len(normals) :])
    turn, stretch = polar(normals[:, dropped])
    shift = np.linalg.solve(np.eye(len(normals)) + stretch, turn.T @ normals[:, kept])
    return vectors[:, kept] - vectors[:, dropped] @ shift


def _sum_of_log_variances(fitted: Fitted, pooled: bool) -> float:
    geometry, rolling, problem = fitted.geometry, fitted.base.rolling, fitted.problem
    shares, nodes = problem.weights / problem.weights.sum(), problem.grid.nodes
    floor = (_LEAST_DEVIATION * geometry.unit) ** 2
    if fitted.data.visible is not None:
        shares = shares / (shares @ fitted.data.visible.mean(axis=1))
    is_shape = isinstance(geometry, ShapeGeometry)
    if pooled or (not is_shape and np.count_nonzero(shares) <= geometry.dim):
        variance = shares @ squared_norms(fitted.base.offsets[:, 0]) / geometry.dim
        return geometry.dim * float(np.log(max(variance, floor)))

    residuals = rolling.to_start(fitted.base.offsets, nodes)[:, 0]
    if isinstance(geometry, ShapeGeometry):
        start = np.repeat(rolling.nodes[:1], len(nodes), axis=0)
        step = geometry.log(problem.anchor[None], start[:1])
        vectors = rolling.vectors(residuals, 0 * nodes)
        vectors = geometry.transport(vectors, start, np.repeat(step, len(nodes), axis=0))
        residuals = _landmark_coordinates(geometry, vectors, geometry.exp(step, start[:1]))
    else:
        data = rolling.unrolled()[nodes, 0] + residuals
        data = data - shares @ data
        residuals = residuals @ np.linalg.eigh(shares * data.T @ data)[1]
    return float(np.log(np.maximum(shares @ residuals**2, floor)).sum())


def information(fitted: Fitted, df: float, pooled: bool) -> dict[str, float]:
    """Return a row of the paper's table."""
    total = _sum_of_log_variances(fitted, pooled)
    dim, n = fitted.geometry.dim, len(fitted.data.rows)
    p = dim * df + (1 if pooled else dim)
    return {
        "sum_log_variances": total,
        "p": p,
        "AIC": n * total + 2 * p,
        "BIC": n * total + float(np.log(n)) * p,
    }
