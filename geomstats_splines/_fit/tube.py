"""Simultaneous bands for a curve whose error is a Gaussian process of vectors.

The squared length of the error at one time is approximated by a shifted and scaled
chi-squared variable with the same three moments (Imhof 1961). The probability that it ever
exceeds its upper quantile of level alpha is at most::

    alpha + the expected number of upcrossings of that quantile

Rice's formula gives that number, and alpha is solved for so that the sum is ``1 - level``.
This is the tube formula of Sun and Loader (1994).
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv, gammaln, xlogy

from geomstats_splines._base.checks import is_nonnegative, require
from geomstats_splines._base.typing import Array

_KNOWN_VARIANCE_DF = 1e6
"""Degrees of freedom at which an estimated variance is as good as known."""

_BRACKET_MARGIN = 1e-9
"""Widens the bracket of log(alpha), whose end is the root if there is only one time."""


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a probability."""
    is_probability = is_nonnegative(level) and 0 < level < 1
    require(is_probability, "level", "a number between 0 and 1, such as 0.95", level)


def tube_radii(
    variances: Array,
    correlations: Array,
    level: float,
    freedom: float = np.inf,
    most_freedom: float = _KNOWN_VARIANCE_DF,
) -> Array:
    """Return radii that hold the error at all times at once, with probability ``level``.

    Parameters
    ----------
    variances : array, shape=[n, r]
        At each time, the eigenvalues of the error's covariance.
    correlations : array, shape=[n - 1]
        The correlation of the error at each time with that at the next.
    level : float
        The simultaneous coverage.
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

    # The squared length over its mean is about ``shifts + scales * chi_squared(dims)``.
    sum_of_squares = np.sum(shares**2, axis=1)
    sum_of_cubes = np.sum(shares**3, axis=1)
    dims = sum_of_squares**3 / sum_of_cubes**2
    scales = sum_of_cubes / sum_of_squares
    shifts = 1 - scales * dims

    # With an estimated variance, that variable is ``dims`` times F(dims, variance_df).
    variance_df = np.minimum(freedom * dims, most_freedom)
    arc_lengths = np.arccos(np.abs(correlations).clip(max=1))
    power = (variance_df + dims - 1) / 2
    log_constants = (
        gammaln(power) - gammaln(dims / 2) - gammaln(variance_df / 2) - gammaln(0.5)
    )

    def upper_quantiles(alpha: float) -> Array:
        """Return what ``dims`` times the F variable exceeds with probability alpha."""
        return variance_df * (1 / betaincinv(variance_df / 2, dims / 2, alpha) - 1)

    def excess_probability(log_alpha: float) -> float:
        """Return the bound on the probability of leaving the band, less ``1 - level``."""
        alpha = np.exp(log_alpha)
        ratios = upper_quantiles(alpha) / variance_df
        log_rates = log_constants + xlogy((dims - 1) / 2, ratios) - power * np.log1p(ratios)
        # Times that lie far apart count as separate tests, by Bonferroni's inequality.
        upcrossings = np.minimum(arc_lengths * np.exp(log_rates[1:]), alpha)
        return float(alpha + upcrossings.sum() - (1 - level))

    pointwise = np.log(1 - level)
    below_bonferroni = pointwise - np.log(2 * len(totals))
    log_alpha = brentq(excess_probability, below_bonferroni, pointwise + _BRACKET_MARGIN)
    return np.sqrt(totals * (shifts + scales * upper_quantiles(np.exp(log_alpha))))
