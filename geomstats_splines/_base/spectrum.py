"""Which eigenvalues of a sample's covariance are more than chance."""

import numpy as np

from geomstats_splines._base.typing import Array


def excess(values: Array, total: float, dim: float, count: float) -> Array:
    """Return how far eigenvalues exceed those of a sphere, in ``count`` rows of ``dim``.

    ``total`` is the sum of all the eigenvalues. A sphere's reach Marchenko and Pastur's
    edge, and its size is what the excess leaves.
    """
    edge, found = (1 + np.sqrt(dim / count)) ** 2 / dim, np.zeros(len(values))
    for _ in range(30):
        found = np.maximum(values - edge * max(total - found.sum(), 0), 0)
    return found
