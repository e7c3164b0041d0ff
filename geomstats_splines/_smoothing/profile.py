"""A smoothing that eases where the motion is quick.

The error of a spline of order p is least where lambda falls with the local mean square of
the p-th derivative, to the power 2p / (2p + 1). That mean is taken from a fit, over a few
of its own degrees of freedom, so each new fit sharpens the next profile.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series, squared_norms

_WINDOW, _CELL = 1.5, 0.25
"""The standard deviation of the window, and its resolution, in degrees of freedom."""

_FLOOR = 0.003
"""No stretch counts as calmer than this share of the mean."""

_ROUNDS = 4
_COST = 0.5
"""What a profile must gain for each degree of freedom, in variances of the noise."""

TEMPERATURE = 4.0
"""Estimates are averaged with weights ``exp(-risk / 4)`` (Leung and Barron 2006)."""


def _local_mean(times: Array, squares: Array, leverage: Array) -> Array:
    """Average what belongs to the gaps, over a window that counts degrees of freedom."""
    seen = leverage > 0
    clock = np.interp(times, times[seen], (np.cumsum(leverage) - leverage / 2)[seen])
    clock += _CELL * (times - times[0]) / np.ptp(times)  # It never quite stands still.
    edges = np.linspace(clock[0], clock[-1], int(np.ptp(clock) / _CELL) + 2)
    energy, duration = (
        gaussian_filter1d(np.diff(np.interp(edges, clock, total)), _WINDOW / _CELL)
        for total in (np.append(0.0, np.cumsum(np.diff(times) * squares)), times)
    )
    middles = ((ends[1:] + ends[:-1]) / 2 for ends in (clock, edges))
    return np.interp(next(middles), next(middles), energy / duration)


def learn_profile(
    criterion: Criterion, series: Series, noise: float, near: float
) -> tuple[float, Array]:
    """Return lambda, and its factor in each gap: 1 unless that predicts clearly worse.

    The series is flat and has one channel, whose coordinates have this noise. ``near`` is a
    guess at the best lambda without a profile.
    """
    plain, plain_risk = criterion.best(series, near=near)
    gaps, power = np.diff(series.times), 2 * criterion.order / (2 * criterion.order + 1)
    profile = np.ones((len(gaps), 1))
    if criterion.penalty.tension:
        return plain, profile
    for _ in range(_ROUNDS):
        smoother = criterion.smoother(series, plain * profile)
        changes = np.diff(smoother.smooth(series)[-1], axis=0)
        if criterion.order == 1:
            changes += series.path.steps
        squares = squared_norms(changes)[:, 0] / gaps**2
        local = _local_mean(series.times, squares, smoother.leverage[:, 0])
        mean = np.average(local, weights=gaps)
        profile = (local[:, None] / (mean or 1.0) + _FLOOR) ** -power
        if np.ptp(np.log(profile)) < criterion.order / 2:  # Bandwidths within a quarter.
            return plain, np.ones_like(profile)
    adapted, risk = criterion.best(series, profile, near=plain)
    share = expit(((plain_risk - risk) / noise - _COST * smoother.df[0]) / TEMPERATURE)
    middle = np.exp(np.average(np.log(profile[:, 0]), weights=gaps))
    return plain * (adapted * middle / plain) ** share, (profile / middle) ** share
