"""The tension of a spline, estimated by restricted maximum likelihood (REML).

The model is that of `tension.py`: the observations are an integrated Ornstein-Uhlenbeck
process plus white noise. A Kalman filter gives their innovations v_i, whose variances are
F_i times that of the noise. With the noise's variance profiled out, the deviance for each
of the n innovations is, but for a constant::

    log(sum_i |v_i|^2 / F_i) + sum_i log(F_i) / n

The other nuisance parameter is the signal-to-noise ratio: the variance that the process
adds to the position in a mean time step, over that of the noise. Its best value depends
less on the tension than that of lambda does, so a small grid profiles it out too.

The sizes and the limits of the grids are judgements that trade time against accuracy.
"""

from collections.abc import Callable

import numpy as np

from geomstats_splines._base.arrays import ZERO_GUARD
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import pieces_between
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.selection import parabola_vertex
from geomstats_splines._smoothing.series import FlatPath, Recursion, Series, squared_norms
from geomstats_splines._smoothing.tension import IntegratedOrnsteinUhlenbeck

_SHORTEST_CORRELATION_TIME = 0.1
"""The least 1 / tension, as a share of a short time step. A velocity that decays faster
leaves a random walk."""

_SHORT_STEP_QUANTILE = 0.25
"""That short step is the lower quartile of the gaps."""

_MAX_LOG_RATIO = 4.0
"""The largest log10 of the signal-to-noise ratio. The spline then interpolates."""

_N_TENSIONS = 5
_N_RATIOS = 9
"""The size of the first grid, in log10(tension) and in log10(signal-to-noise ratio)."""

_N_HALVINGS = 3
"""How often the grid's spacing is halved around the best tension."""


def estimate_tension(series: Series, penalty: Penalty) -> float:
    """Return the REML estimate of the tension of a flat series."""
    pieces = pieces_between(penalty.cuts(series.times), closed=False)
    pieces = [nodes for nodes in pieces if len(nodes) > 1]
    weights = series.node_weights
    gaps = np.diff(series.times[weights.any(axis=1)])
    step = gaps.mean()
    mean_weight = weights[weights > 0].mean()

    def profile(log_tension: float, log_ratios: Array) -> tuple[float, float]:
        """Return the least deviance at one tension, and the log ratio that gives it."""
        tension = np.power(10, log_tension)
        # The variance that a process of intensity 1 adds to the position in a step. It is
        # exact in the limits of a low tension and a high one.
        step_variance = step**3 / (3 + (tension * step) ** 2)
        smoothing = mean_weight * step_variance / 10**log_ratios
        return _grid_minimum(log_ratios, _deviance(series, pieces, tension, smoothing))

    short_step = np.quantile(gaps, _SHORT_STEP_QUANTILE)
    max_log_tension = np.log10(1 / (_SHORTEST_CORRELATION_TIME * short_step))
    min_log_ratio = 2 * np.log10(step)  # At a ratio of about 1 / n^2 the spline is rigid.
    return float(10 ** _minimise_profile(profile, max_log_tension, min_log_ratio))


def _minimise_profile(
    profile: Callable[[float, Array], tuple[float, float]],
    max_log_tension: float,
    min_log_ratio: float,
) -> float:
    """Return the log10(tension) with the least profile deviance."""
    log_tensions, tension_spacing = np.linspace(
        0, max_log_tension, _N_TENSIONS, retstep=True
    )
    log_ratios, ratio_spacing = np.linspace(
        min_log_ratio, _MAX_LOG_RATIO, _N_RATIOS, retstep=True
    )
    deviances, best_ratios = np.transpose(
        [profile(each, log_ratios) for each in log_tensions]
    )

    stencil = np.array([-1, 0, 1])
    for _ in range(_N_HALVINGS):
        # Try the tensions halfway to the best one's neighbours, along the valley of the
        # deviance, each with three ratios around the one that the last grid suggests.
        tension_spacing /= 2
        ratio_spacing /= 2
        trials = log_tensions[deviances.argmin()] + tension_spacing * stencil
        trials = np.unique(np.clip(trials, 0, max_log_tension))
        valley = np.interp(trials, log_tensions, best_ratios)
        minima = [
            profile(log_tension, log_ratio + ratio_spacing * stencil)
            for log_tension, log_ratio in zip(trials, valley, strict=True)
        ]
        log_tensions = trials
        deviances, best_ratios = np.transpose(minima)

    if len(log_tensions) == len(stencil) and deviances.argmin() == 1:
        return parabola_vertex(log_tensions, deviances)
    return log_tensions[deviances.argmin()]


def _grid_minimum(x: Array, y: Array) -> tuple[float, float]:
    """Return the least of y and its x, refined by a parabola unless it is at an end."""
    best = int(y.argmin())
    if best in (0, len(x) - 1):
        return y[best], x[best]
    three = slice(best - 1, best + 2)
    vertex = parabola_vertex(x[three], y[three])
    parabola = np.polyfit(x[three], y[three], 2)
    return float(np.polyval(parabola, vertex)), vertex


def _deviance(
    series: Series, pieces: list[Array], tension: float, smoothing: Array
) -> Array:
    """Return the deviance in the module's docstring, for each lambda in ``smoothing``."""
    n_channels = series.offsets.shape[1]
    sum_of_squares = np.zeros(len(smoothing))
    sum_of_logs = np.zeros(len(smoothing))
    n_innovations = 0

    def total_by_lambda(terms: Array) -> Array:
        return np.sum(terms, axis=0).reshape(-1, n_channels).sum(axis=1)

    for nodes in pieces:
        # The batch of the filter runs over lambda and over the channels.
        weights = np.tile(series.node_weights[nodes], len(smoothing))
        innovations, gains = _innovations(series, nodes, weights, tension, smoothing)
        squares = weights * squared_norms(innovations) / (1 + gains)
        # The first observation only fixes the level, which makes the likelihood restricted.
        is_counted = (weights > 0) & (np.cumsum(weights > 0, axis=0) > 1)
        sum_of_squares += total_by_lambda(is_counted * squares)
        sum_of_logs += total_by_lambda(is_counted * np.log1p(gains))
        n_innovations += int(is_counted[:, :n_channels].sum())
    return np.log(sum_of_squares + ZERO_GUARD) + sum_of_logs / max(n_innovations, 1)


def _innovations(
    series: Series, nodes: Array, weights: Array, tension: float, smoothing: Array
) -> tuple[Array, Array]:
    """Run the forward Kalman filter over one piece of the series.

    Returns
    -------
    innovations : array, shape=[n_nodes, batch, n_coordinates]
        The errors of predicting each node from the earlier ones.
    gains : array, shape=[n_nodes, batch]
        As `Recursion.gains`, so that F_i is ``(1 + gains) / weights``.
    """
    n_channels, width = series.offsets.shape[1:]
    steps = series.path.steps[nodes[:-1]]
    offsets = series.node_offsets[nodes]
    if n_channels > 1:
        steps = np.tile(steps, (1, len(smoothing), 1))
        offsets = np.tile(offsets, (1, len(smoothing), 1))

    gaps = np.diff(series.times[nodes])
    intensity = np.repeat(1 / smoothing, n_channels)[None]
    process = IntegratedOrnsteinUhlenbeck(2, gaps, intensity, tension, np.ones(len(gaps)))
    covariance = process.forward_covariance(weights, closed=False)
    gains = covariance.variances[0] * weights
    recursion = Recursion(
        process.transition()[0],
        gains,
        covariance.regressions,
        reverse=False,
        damping=process.damping(covariance, np.zeros_like(weights)),
    )

    # Start from the offsets, and subtract the position that the filter predicts.
    innovations = offsets + np.zeros((1, *weights.shape, 1))
    read = np.zeros((1, 2, *weights.shape))
    read[0, 0] = -1.0
    start = np.zeros((2, weights.shape[1], width))
    FlatPath(steps).scan(recursion, offsets, start, read, innovations)
    return innovations[0], gains
