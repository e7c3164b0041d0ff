"""The weight function of the robust loss, for every estimator."""

import numpy as np

from geomstats_splines._base.typing import Array


def robust_weight(distances: Array, trusted: float, rejected: float) -> Array:
    """Return the factor on an observation's weight, given its distance from the fit.

    It is a redescending function in three parts, like Hampel's: 1 up to the distance
    ``trusted``, 0 from ``rejected`` on, and continuous in between. There it falls with the
    squared distance, as the weights of Student's t do, times a cubic taper.
    """
    share = np.clip((distances - trusted) / (rejected - trusted), 0.0, 1.0)
    taper = (1 - share) ** 2 * (1 + 2 * share)
    return taper * (trusted / np.maximum(distances, trusted)) ** 2
