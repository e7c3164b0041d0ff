"""Weights that distrust outlying frames."""

import numpy as np
from scipy.ndimage import median_filter

from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._smoothing.smoother import Smoother
from geomstats_splines._typing import Array
from geomstats_splines._unwrapping.geometry import Geometry

_LAGS = 3
_WINDOW = 9
_LEAST_SCALE = 1e-7
"""Residuals below this, in units, are the iteration's own error."""


def _cutoffs(lengths: Array, dim: float) -> tuple[float, float]:
    """Return, as multiples of the median length, where distrust begins and is complete.

    For Gaussian noise the power 2/3 of a length is nearly normal, with a spread that
    the dimension sets (Wilson and Hilferty 1931). Anisotropic noise spreads more.
    """
    roots = lengths ** (2 / 3)
    middle = np.median(roots)
    measured = 1.4826 * np.median(np.abs(roots - middle)) / middle if middle > 0 else 0.0
    spread = max(measured, np.sqrt(2 / (9 * dim)) / (1 - 2 / (9 * dim)))
    return max((1 + 3 * spread) ** 1.5, 1.5), max((1 + 6 * spread) ** 1.5, 3.0)


def first_trust(geometry: Geometry, points: Array) -> Array:
    """Distrust points that are far from most of their neighbours in time."""
    count = len(points)
    if count < 2 * _LAGS:
        return np.ones(count)
    gaps = np.full((count, 2 * _LAGS), np.nan)
    for lag in range(1, _LAGS + 1):
        with np.errstate(all="ignore"):
            apart = geometry.dist(points[lag:], points[:-lag])
        gaps[lag:, lag - 1] = gaps[:-lag, -lag] = apart
    # The second nearest neighbour: a pair of like outliers does not vouch for itself.
    lengths = np.nan_to_num(np.sort(gaps, axis=1)[:, 1], nan=np.inf)
    local = median_filter(lengths, 2 * _WINDOW + 1, mode="mirror")
    usual = np.maximum(np.maximum(local, np.median(lengths)), _LEAST_SCALE * geometry.unit)
    return (lengths <= (2.0 + 2.0 / geometry.dim) * usual).astype(float)


def trust(
    geometry: Geometry, series: Series, smoother: Smoother, given: Array, before: Array
) -> Array:
    """Return factors from 0 to 1, from each frame's studentised leave-one-out residual.

    ``given`` holds the user's weights of each channel, and ``before`` the last factors.
    """
    residuals, precision = smoother.leave_one_out(series)
    scores = squared_norms(residuals) * given * precision / (given + precision)
    lengths = np.sqrt(scores.sum(axis=1) / (given > 0).mean(axis=1) / given.max())
    begin, end = _cutoffs(lengths, geometry.dim)
    # Where the curve turns faster than the spline can, its neighbours miss it too.
    trusted = np.flatnonzero(before > 0.5)
    local = median_filter(lengths[trusted], _WINDOW, mode="mirror")
    local = np.interp(np.arange(len(lengths)), trusted, local)
    usual = np.maximum(np.maximum(local, np.median(lengths)), _LEAST_SCALE * geometry.unit)
    excess = np.clip((lengths / usual - begin) / (end - begin), 0.0, 1.0)
    return (1 - excess) ** 2 * (1 + 2 * excess)
