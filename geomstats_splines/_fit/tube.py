"""Simultaneous bands for a curve whose error is a Gaussian process of vectors.

The squared length of the error at one time is taken as a shifted and scaled chi-squared
variable with the same three moments (Imhof 1961). The chance that it ever exceeds its
quantile is at most the chance at the first time, plus the expected number of upcrossings.
Rice's formula gives that number. This is the tube formula of Sun and Loader (1994).
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv, gammaln, xlogy

from geomstats_splines._base.checks import is_amount, require
from geomstats_splines._base.typing import Array

_KNOWN = 1e6
"""Degrees of freedom at which an estimated variance is as good as known."""


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a probability."""
    is_share = is_amount(level) and 0 < level < 1
    require(is_share, "level", "a number between 0 and 1, such as 0.95", level)


def tube_radii(
    variances: Array,
    correlations: Array,
    level: float,
    freedom: float = np.inf,
    most_freedom: float = _KNOWN,
) -> Array:
    """Return radii that hold the error at all times at once, with probability ``level``.

    Parameters
    ----------
    variances : array, shape=[n, r]
        At each time, the eigenvalues of the error's covariance.
    correlations : array, shape=[n - 1]
        Of the error at each time with that at the next.
    level : float
    freedom : float
        The degrees of freedom with which the variance of one direction was estimated.
    most_freedom : float
        A bound on those of the total variance, for errors that all directions share.
    """
    totals = variances.sum(axis=1)
    if not totals.any():
        return totals
    shares = variances / np.where(totals > 0, totals, 1.0)[:, None]
    shares[totals == 0, 0] = 1.0
    squares, cubes = np.sum(shares**2, axis=1), np.sum(shares**3, axis=1)
    dims, scales = squares**3 / cubes**2, cubes / squares
    shifts = 1 - scales * dims
    freedoms = np.minimum(freedom * dims, most_freedom)
    angles = np.arccos(np.abs(correlations).clip(max=1))
    power = (freedoms + dims - 1) / 2
    log_constants = (
        gammaln(power) - gammaln(dims / 2) - gammaln(freedoms / 2) - gammaln(0.5)
    )

    def quantiles(tail: float) -> Array:
        """Return those of a chi-squared variable over its estimated variance."""
        return freedoms * (1 / betaincinv(freedoms / 2, dims / 2, tail) - 1)

    def excess(log_tail: float) -> float:
        tail = np.exp(log_tail)
        ratios = quantiles(tail) / freedoms
        log_rates = log_constants + xlogy((dims - 1) / 2, ratios) - power * np.log1p(ratios)
        # Times that lie far apart count as separate tests, by Bonferroni's inequality.
        crossings = np.minimum(angles * np.exp(log_rates[1:]), tail)
        return float(tail + crossings.sum() - (1 - level))

    pointwise = np.log(1 - level)
    log_tail = brentq(excess, pointwise - np.log(2 * len(totals)), pointwise + 1e-9)
    return np.sqrt(totals * (shifts + scales * quantiles(np.exp(log_tail))))
