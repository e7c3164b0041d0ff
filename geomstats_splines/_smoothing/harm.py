"""The safeguard of every estimator: a fit must not be further from the truth than its data.

For a linear smoother with df degrees of freedom and noise of variance s^2, an unbiased
estimate of the mean squared error is Stein's (1981), known as SURE:

    mean squared residual - s^2 + 2 s^2 df / n.

The data's own mean squared error is s^2, and `measure_noise` finds it without the fit. The
ratio of the two says whether smoothing has done harm.
"""

import numpy as np

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import Message, compose, observation, option
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import EFFECTIVE_SHARE, ORDER
from geomstats_splines._smoothing.jumps import SHORTEST_PIECE, are_within_jumps
from geomstats_splines._smoothing.noise import NOTABLE_CORRELATION, NoiseModel
from geomstats_splines._smoothing.series import squared_norms

HARMFUL = 1.25
"""A fit is oversmoothed if its error is surely this many times that of its data."""

NEGLIGIBLE_STEP_SHARE = 0.01
"""Residuals of this share of the median step do no harm, however exact the data are."""

NEAR_INTERPOLATION = 0.5, 0.8
"""Over this range of the mean leverage, differences take over from the residuals as the
measure of the noise. The residuals of a spline shrink faster than their degrees of freedom
where lambda is too small, and vanish at interpolation."""

_LEAST_LAG_RATIO = 1.2
"""The `NoiseModel.lag_ratio` that confirms an autocorrelation. White noise gives 1, and
`NOTABLE_CORRELATION` gives 1.3 at clustered times and 1.55 at even ones."""

_N_STANDARD_ERRORS = 1.0
"""The standard errors by which the noise may be larger than it measures. They are those of
a single coordinate, so in three dimensions this is nearly two."""

_HEAVY_TAILS = 2.0
"""Without outliers, the mean variance of the noise is taken to be at most this many times
what its median squared difference implies. Student's t with 3 degrees of freedom has the
ratio 1.6."""

_SPARSE = {"motion": 0.4, "adaptive": 0.13, "plain": 0.065}
"""The `NoiseModel.isotropy_if_sparse` below which each kind of fit is in doubt. A motion's
landmarks are taken to have independent noise. Points on a manifold need not: the thermal
motion of peptides gave 0.08 to 1, and bodies at 3 to 10 frames a second 0.02 to 0.1."""


class SeriesWarning(UserWarning):
    """A fit is in doubt if its observations are one series, as they are taken to be."""


def stein_ratio(residual_ratio: float, leverage: float) -> float:
    """Return the fit's root mean squared error over the data's, by SURE.

    ``residual_ratio`` is the mean squared residual over s^2, and ``leverage`` is df / n.
    """
    return float(np.sqrt(max(residual_ratio - 1 + 2 * leverage, 0.0)))


def relative_error(
    residuals: Array, weights: Array, df: float, variance: float, negligible: float = 0.0
) -> float:
    """Return a lower confidence limit of the fit's error over the data's.

    Parameters
    ----------
    residuals : array, shape=[n, n_channels, n_coordinates]
    weights : array, shape=[n, n_channels]
    df : float
    variance : float
        The mean squared length of the noise of a frame of weight 1, in all channels.
    negligible : float
        Residuals of this length do no harm, however exact the data are.
    """
    count = np.count_nonzero(weights) / weights.shape[1]
    n_effective = EFFECTIVE_SHARE * max(count - ORDER, 1)
    variance *= np.exp(_N_STANDARD_ERRORS * np.sqrt(2 / n_effective))
    expected = count * variance + weights.sum() * negligible**2 + TINY
    ratio = np.sum(weights * squared_norms(residuals)) / expected
    return stein_ratio(ratio, df / count)


def variance_without_outliers(noise: NoiseModel) -> float:
    """Return `NoiseModel.total` without any large excess that a few frames have added."""
    # Those frames may also have made the spectrum look autocorrelated.
    typical = noise.robust_total if is_autocorrelated(noise) else noise.median_square
    return min(noise.total, _HEAVY_TAILS * typical)


def warn_of_oversmoothing(ratio: float, remedy: Message | str) -> None:
    """Say that the fit's error is this many times the data's."""
    warn(
        "The curve is oversmoothed: it misses real changes, such as steps or a tremor, and "
        f"its error is about {ratio:.1f} times that of the data. " + remedy,
        SeriesWarning,
    )


def warn_of_batched_stamps() -> None:
    """Say that the times are not those of the measurements."""
    warn(
        "Many frames are stamped with nearly the time of the one before, yet have moved on "
        "by a whole step, as when they are stamped as they arrive in bursts. The curve is "
        "then wrong between them. Use the times of the measurements, such as the frame "
        "number over the frame rate.",
        SeriesWarning,
    )


def is_autocorrelated(noise: NoiseModel) -> bool:
    """Tell whether the noise is autocorrelated enough to mislead a model of white noise.

    Jumps and uneven times can leak signal into the spectrum, so differences must agree.
    """
    is_confirmed = noise.lag_ratio > _LEAST_LAG_RATIO
    return is_confirmed and noise.spectrum.correlation > NOTABLE_CORRELATION


def is_sparse(noise: NoiseModel, kind: str) -> bool:
    """Tell whether the frames are too far apart to tell motion from noise."""
    return noise.isotropy_if_sparse < _SPARSE[kind]


def warn_of_sparse_frames() -> None:
    """Say that motion and noise cannot be told apart."""
    warn(
        "The frames are too far apart to tell motion from noise: many coordinates change "
        "together, and far, from one to the next. The fit may be oversmoothed, and is "
        "uncertain between them. Record more frames a second or, if the data are precise, "
        "smooth less. If those quick changes are what you want removed, all is well.",
        SeriesWarning,
    )


# Rejected observations, which the error of a robust fit leaves out

_REACH = SHORTEST_PIECE - 0.5
"""The usual gaps within which rows are neighbours. At even times, `SHORTEST_PIECE` rejected
rows in a row then outnumber their kept neighbours."""


def unconfirmed_rejections(
    times: Array, values: Array, is_rejected: Array, closed: bool
) -> Array:
    """Tell which rejected rows may be signal, since the kept rows do not refute them.

    To do so, kept rows must lie on both sides, be at least as many nearby as the rejected
    ones, and not jump from one side to the other.

    Parameters
    ----------
    times : array, shape=[n]
        Sorted. A closed series has the period 1.
    values : array, shape=[n, n_coordinates]
    is_rejected : array of bool, shape=[n]
    closed : bool
    """
    if is_rejected.all() or not is_rejected.any():
        return is_rejected
    usual_gap = np.median(np.diff(np.unique(times)))
    rejected = np.flatnonzero(is_rejected)
    kept = np.flatnonzero(~is_rejected)

    def count_nearby(rows: Array) -> Array:
        laps = [-1, 0, 1] if closed else [0]
        others = np.add.outer(laps, times[rows]).ravel()
        first = np.searchsorted(others, times[rejected] - _REACH * usual_gap)
        return np.searchsorted(others, times[rejected] + _REACH * usual_gap) - first

    is_outnumbered = count_nearby(rejected) > count_nearby(kept)
    is_at_end = (rejected < kept[0]) | (rejected > kept[-1])

    is_unconfirmed = are_within_jumps(times, values, is_rejected)
    is_unconfirmed[rejected] |= is_outnumbered | (is_at_end & (not closed))
    return is_unconfirmed


def warn_of_unconfirmed_rejections(rows: Array, squares: Array) -> None:
    """Say that the fit is worse than its data if some rejected rows are real.

    ``squares`` are their squared residuals, and 0 for the other rows. The worst is named.
    """
    n_others = np.count_nonzero(squares) - 1
    message = compose(
        "The robust loss has rejected {row}{others}, at an end of the series, at a jump, "
        "alone in a gap or in a long run. There an outlier cannot be told from real "
        "motion. If it is real, the curve misses it: use {squared}.",
        row=observation(rows[squares.argmax()]),
        others=f" and {n_others} more" if n_others else "",
        squared=option("loss", "squared"),
    )
    warn(message, SeriesWarning)
