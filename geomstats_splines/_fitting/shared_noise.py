"""Notice when leave-one-out has followed noise that neighbouring frames share."""

from functools import partial

import numpy as np

from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.loop import Problem, Unwrapping
from geomstats_splines._smoothing.adaptive import roughness
from geomstats_splines._smoothing.chart import for_scores
from geomstats_splines._smoothing.selection import Criterion, search, search_range
from geomstats_splines._smoothing.series import squared_norms

_FEWEST_TIMES, _LEAST_LEVERAGE = 50, 0.2
_ROUGHER, _STRETCHES = 8.0, 9
_MOST_TIMES, _MOST_LAGS = 2000, 60
_HELP = 1.5
"""Neighbours that share a frame's noise predict it this much better, at least."""

_UNEXPLAINED = 0.2
"""If blocks leave more of the variance than this, the roughness may be the signal."""


def _rings(excess: Array) -> bool:
    """Tell whether a series keeps a rhythm, as a tremor does and noise does not."""
    excess = excess[:_MOST_TIMES]
    lags = range(1, min(len(excess) // 4, _MOST_LAGS))
    least = min(np.vdot(excess[lag:], excess[:-lag]) for lag in lags)
    return bool(least < -0.6 * np.vdot(excess, excess))


def warn_of_shared_noise(problem: Problem, base: Unwrapping) -> None:
    """Warn if a far smoother curve predicts whole blocks of frames best, and well."""
    spline, smoother = problem.spline, problem.channel_smoother
    n_times = np.count_nonzero(smoother.weights, axis=0).mean()
    if (
        spline.closed
        or n_times < _FEWEST_TIMES
        or smoother.df.mean() < _LEAST_LEVERAGE * n_times
    ):
        return
    series, blocks = (
        for_scores(problem.channels(base)),
        Criterion("blocks", spline.order),
    )
    bounds = search_range(series.times, series.node_weights, spline.order)
    smoothing, _, scores = search(
        partial(blocks.scores, series), bounds, int(n_times), 0.0, None
    )
    own = Criterion("loo", spline.order).scores(series, np.array([spline.smoothing]))[0]
    variance = series.path.unrolled().var(axis=0).sum()
    if not _HELP * own < scores.min() < _UNEXPLAINED * variance:
        return
    fits = [
        blocks.smoother(series, each).smooth(series)
        for each in (spline.smoothing, smoothing)
    ]
    found, calm = (np.sum(np.diff(series.times) @ roughness(series, fit)) for fit in fits)
    excess = (fits[0][0] - fits[1][0]).reshape(len(series.times), -1)
    apart = squared_norms(excess)
    stretches = [each.mean() for each in np.array_split(apart, _STRETCHES)]
    # Noise is everywhere, unlike a quick event, and is more than the rounding of floats.
    floor = max(np.mean(stretches) / 2, (1e-9 * problem.data.geometry.unit) ** 2)
    if found > _ROUGHER**2 * calm and np.median(stretches) > floor and not _rings(excess):
        warn(
            "Neighbouring frames share their noise, as when frames are held, coarsely "
            "rounded or filtered already. The fit has followed that noise, so its "
            "velocities and accelerations are far too large. Unless it is a real tremor, "
            'use smoothing="blocks".'
        )
