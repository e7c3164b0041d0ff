"""A smoothing that eases where the motion is quick.

The error of a spline of order p is least where lambda falls with the local mean square of
the p-th derivative, to the power 2p / (2p + 1). That mean is taken from a fit, over a few
of its own degrees of freedom, so each new fit sharpens the next profile.
"""

from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalty import Penalty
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


def _local_mean(times: Array, squares: Array, leverage: Array, closed: bool) -> Array:
    """Average what belongs to the gaps, over a window that counts degrees of freedom."""
    seen = leverage > 0
    clock = np.interp(times, times[seen], (np.cumsum(leverage) - leverage / 2)[seen])
    clock += _CELL * (times - times[0]) / np.ptp(times)  # It never quite stands still.
    edges = np.linspace(clock[0], clock[-1], int(np.ptp(clock) / _CELL) + 2)
    window = partial(
        gaussian_filter1d, sigma=_WINDOW / _CELL, mode="wrap" if closed else "reflect"
    )
    energy, duration = (
        window(np.diff(np.interp(edges, clock, total)))
        for total in (np.append(0.0, np.cumsum(np.diff(times) * squares)), times)
    )
    middles = ((ends[1:] + ends[:-1]) / 2 for ends in (clock, edges))
    return np.interp(next(middles), next(middles), energy / duration)


def _roughness(penalty: Penalty, series: Series, fit: Array) -> Array:
    """Return the mean of the penalty's integrand in each gap."""
    steps = np.diff(fit[0], axis=0) + series.path.steps
    changes = steps if penalty.order == 1 else np.diff(fit[-1], axis=0)
    squares = squared_norms(changes) + penalty.tension**2 * squared_norms(steps)
    return np.where(
        penalty.cuts(series.times), 0.0, squares[:, 0] / np.diff(series.times) ** 2
    )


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
    for _ in range(_ROUNDS):
        smoother = criterion.smoother(series, plain * profile)
        squares = _roughness(criterion.penalty, series, smoother.smooth(series))
        leverage = smoother.leverage[:, 0]
        local = _local_mean(series.times, squares, leverage, criterion.penalty.closed)
        mean = np.average(local, weights=gaps)
        profile = (local[:, None] / (mean or 1.0) + _FLOOR) ** -power
        if np.ptp(np.log(profile)) < criterion.order / 2:  # Bandwidths within a quarter.
            return plain, np.ones_like(profile)
    adapted, risk = criterion.best(series, profile, near=plain)
    share = expit(((plain_risk - risk) / noise - _COST * smoother.df[0]) / TEMPERATURE)
    middle = np.exp(np.average(np.log(profile[:, 0]), weights=gaps))
    return plain * (adapted * middle / plain) ** share, (profile / middle) ** share
