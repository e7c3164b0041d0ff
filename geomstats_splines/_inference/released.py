"""How the bands of a "blocks" fit in format 1 or 2 allow for shared noise, to keep them."""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import total_by_node

_MOST_CORRELATION = 0.95


def long_run_ratio(residuals: Array, nodes: Array, weights: Array) -> float:
    """Return the long-run variance of AR(1) noise over the residuals' own variance.

    The residuals, shape=[n, d], are scaled by the roots of their weights. Smoothing shrinks
    them, but hardly their differences at short lags.
    """
    # Neighbours in time are nodes, each of which may hold several subjects.
    nodes = np.unique(nodes, return_inverse=True)[1]
    shares = np.sqrt(weights / np.bincount(nodes, weights)[nodes])
    pooled = total_by_node(residuals * shares[:, None], nodes, nodes[-1] + 1)
    variance = np.mean(residuals**2)
    if len(pooled) < 4 or not variance > 0:
        return 1.0
    near, far = (np.mean((pooled[lag:] - pooled[:-lag]) ** 2) / 2 for lag in (1, 2))
    correlation = np.clip(far / near - 1, 0.0, _MOST_CORRELATION)
    return float(max(near * (1 + correlation) / (1 - correlation) ** 2 / variance, 1.0))
