"""How the noise differs among channels and among coordinates.

Both are shrunk towards equality as far as sampling error explains the differences.
"""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import TINY, exceeds
from geomstats_splines._smoothing.local_variance import EFFECTIVE_SHARE, Differences

_PER_DIMENSION = 8
"""The samples for each coordinate that show how the noise differs among them."""

_EIGENVALUE_SPREAD = 8.0
"""Sampling alone spreads the log eigenvalues of an m by m covariance of N samples over
about 4 sqrt(m / N). Those within this many times that root of the largest are pooled."""

_LOG_VARIANCE = 8.0
"""The sampling variance of the logarithm of a mean of N squared differences, times N."""

_QUIETEST_CHANNEL = 1e-2
"""No channel is taken to have less than this share of the median variance."""


def pooled(variances: Array, counts: Array) -> Array:
    """Shrink the channels' variances towards their median, by empirical Bayes."""
    known = (counts > 0) & (variances > 0)
    if len(variances) == 1 or not known.any():
        return np.where(known, variances, 0.0)
    usual = np.median(variances[known])
    logs = np.log(np.where(known, variances / usual, 1.0))
    sampling = _LOG_VARIANCE / np.maximum(counts, 1)
    between = np.maximum(np.mean((logs**2 - sampling)[known]), 0.0)
    # A channel over three standard errors out keeps its own, however alike the others are.
    between = np.maximum(between, logs**2 - 3**2 * sampling)
    shrunk = np.exp(logs * between / (sampling + between))
    return usual * np.maximum(shrunk, _QUIETEST_CHANNEL)


def shows_covariance(count: float, dim: int) -> bool:
    """Tell whether so many differences can show how so many coordinates differ."""
    return dim > 1 and EFFECTIVE_SHARE * count >= _PER_DIMENSION * dim


def covariance_factor(differences: Differences) -> Array | None:
    """Return a factor of the covariance, as far as the differences show anisotropy."""
    products, total = differences.products, differences.shares.sum()
    if products is None or not shows_covariance(total, len(products)):
        return None
    variances, axes = np.linalg.eigh(products)
    relative = np.maximum(variances / (variances[-1] + TINY), 1e-12)
    spread = _EIGENVALUE_SPREAD * np.sqrt(len(axes) / (EFFECTIVE_SHARE * total))
    pooling = exceeds(np.exp(spread), 1 / relative)
    pooling[-1] = 1.0
    if pooling.min() == 1:
        return None
    sizes = relative * (np.average(relative, weights=pooling) / relative) ** pooling
    return (axes * np.sqrt(sizes / sizes.mean())).T


def widened(factor: Array, residuals: Array, share: float) -> Array:
    """Return the covariance factor, moved up to half way to that of these residuals.

    A direction that is quiet from frame to frame need not be so at lower frequencies.
    """
    rows = residuals.reshape(-1, len(factor))
    covariance = rows.T @ rows / (np.mean(rows**2) * len(rows) + TINY)
    covariance = (1 - share / 2) * factor.T @ factor + share / 2 * covariance
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances)).T
