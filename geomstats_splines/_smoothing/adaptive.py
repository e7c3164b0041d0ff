"""A lambda for each channel, and its profile over time.

The error of a spline of order p is least where lambda falls with the local mean square of
the p-th derivative, to the power 2p / (2p + 1). That mean is taken from a fit, over a few
of its own degrees of freedom, so each new fit sharpens the next profile.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.selection import Criterion, batches
from geomstats_splines._smoothing.series import Series, squared_norms

_WINDOW, _CELL = 1.5, 0.25
"""The standard deviation of the window, and its resolution, in degrees of freedom."""

_FLOOR = 0.003
"""No stretch counts as calmer than this share of the mean."""

_STEP = 0.7
_ROUNDS = 4
_COST = 0.5
"""What a profile must gain for each degree of freedom, in variances of the noise."""

TEMPERATURE = 4.0
"""Estimates are averaged with weights ``exp(-risk / 4)`` (Leung and Barron 2006)."""


def minimise_each(
    scores: Callable[[Array], Array], start: Array, low: float, high: float, step: float
) -> tuple[Array, Array]:
    """Walk each channel's log10(lambda) downhill, and end on a parabola through three.

    ``scores`` maps exponents of shape [g, n_channels] to scores. Returns the best ones,
    and the least scores that were met.
    """
    middle = np.clip(start, low + step, max(high - step, low + step))
    before, here, after = scores(middle + step * np.array([[-1], [0], [1]]))
    for _ in range(int((high - low) / step)):
        up = (after < here) & (after <= before) & (middle + step < high)
        down = (before < here) & (before < after) & (middle - step > low)
        if not np.any(up | down):
            break
        way = up.astype(int) - down
        middle = middle + step * way
        found = scores((middle + step * way)[None])[0]
        before, here, after = np.select(
            [up, down], [[here, after, found], [found, before, here]], [before, here, after]
        )
    bend = before - 2 * here + after
    shift = np.divide(before - after, 2 * bend, out=np.sign(before - after), where=bend > 0)
    best = np.clip(middle + step * np.clip(shift, -1, 1), low, high)
    return best, np.minimum(here, np.minimum(before, after))


def roughness(series: Series, jets: Array) -> Array:
    """Return the mean square of a flat fit's p-th derivative in each gap, [n - 1, c]."""
    changes = np.diff(jets[-1], axis=0)
    if len(jets) == 1:
        changes += series.path.steps
    return squared_norms(changes) / np.diff(series.times)[:, None] ** 2


def time_profile(times: Array, rough: Array, leverage: Array, order: int) -> Array:
    """Return the factors of lambda in each gap, with a geometric mean of 1 over time.

    Parameters
    ----------
    times : array, shape=[n_nodes]
    rough : array, shape=[n_nodes - 1, n_channels]
        As `roughness` gives it.
    leverage : array, shape=[n_nodes, n_channels]
        Of the smoother that made the fit.
    order : int
    """
    gaps, local = np.diff(times), np.empty(rough.shape)
    for channel, (squares, shares) in enumerate(zip(rough.T, leverage.T, strict=True)):
        seen = shares > 0
        # The clock of the window counts degrees of freedom, and never quite stands still.
        clock = np.interp(times, times[seen], (np.cumsum(shares) - shares / 2)[seen])
        clock += _CELL * (times - times[0]) / np.ptp(times)
        edges = np.linspace(clock[0], clock[-1], int(np.ptp(clock) / _CELL) + 2)
        energy, duration = (
            gaussian_filter1d(np.diff(np.interp(edges, clock, total)), _WINDOW / _CELL)
            for total in (np.append(0.0, np.cumsum(gaps * squares)), times)
        )
        middles = ((ends[1:] + ends[:-1]) / 2 for ends in (clock, edges))
        local[:, channel] = np.interp(next(middles), next(middles), energy / duration)
    mean = np.average(local, axis=0, weights=gaps)
    relative = np.divide(local, mean, out=np.ones_like(local), where=mean > 0)
    logs = -2 * order / (2 * order + 1) * np.log(relative + _FLOOR)
    return np.exp(logs - np.average(logs, axis=0, weights=gaps))


def search_each(
    criterion: Criterion,
    series: Series,
    bounds: Array,
    start: Array | None = None,
    profile: Array | float = 1.0,
) -> tuple[Array, Array]:
    """Return each channel's best log10(lambda) within the bounds, and its total error."""

    def scores(exponents: Array) -> Array:
        parts = batches(series, len(exponents))
        totals = [
            criterion.totals(series, profile * 10 ** exponents[p].ravel()) for p in parts
        ]
        return np.concatenate(totals).reshape(exponents.shape)

    if start is None:
        trials = np.linspace(bounds[1], bounds[0], 8)
        start = trials[
            scores(np.outer(trials, np.ones(series.weights.shape[1]))).argmin(axis=0)
        ]
    return minimise_each(scores, start, bounds[0], bounds[1], _STEP)


def learn_profile(
    criterion: Criterion, series: Series, start: Array, bounds: Array, noise: Array
) -> tuple[Array, Array]:
    """Return each channel's log10(lambda) and profile, flat unless it predicts better.

    ``bounds`` are those of the exponents, and ``noise`` is each channel's variance.
    """
    plain, plain_risk = search_each(criterion, series, bounds, start)
    exponents = plain
    profile = np.ones((len(series.times) - 1, len(start)))
    for _ in range(_ROUNDS):
        smoother = criterion.smoother(series, profile * 10**exponents)
        rough = roughness(series, smoother.smooth(series))
        leverage = smoother.weights * smoother.variance
        profile = time_profile(series.times, rough, leverage, criterion.order)
        exponents, risk = search_each(criterion, series, bounds, exponents, profile)
    gain = (plain_risk - risk) / noise - _COST * smoother.df
    share = expit(gain / TEMPERATURE)
    return share * exponents + (1 - share) * plain, profile**share
