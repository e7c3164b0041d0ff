"""The Fréchet mean, and the share of the variance about it that a curve explains."""

import numpy as np

from geomstats_splines._base.estimator import undefined_score
from geomstats_splines._base.typing import Array
from geomstats_splines._unwrapping.observations import Observations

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
