"""Estimate the tension of a spline by restricted maximum likelihood (REML).

The likelihood comes from the innovations of a Kalman filter, with the noise's variance
profiled out. Its other parameter is the ratio of signal to noise: the variance that the
process adds to the position in a usual step, over the noise's. Its best value depends less
on the tension than lambda does, so a few values profile it out too.
"""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import FlatPath, Recursion
from geomstats_splines._smoothing.penalised import pieces_between
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.search import vertex
from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._smoothing.tension import IntegratedOrnsteinUhlenbeck

_SHORTEST_MEMORY = 0.1
"""In short steps. A velocity that decays faster than this leaves a random walk."""

_CLEAREST = 4.0
"""The largest log10 of the ratio of signal to noise. The spline then interpolates."""

_N_TENSIONS, _N_RATIOS, _N_HALVINGS = 5, 9, 3
"""The first grid, and how often its spacing is halved around the best tension."""


def _deviance(
    series: Series, pieces: list[Array], tension: float, smoothing: Array
) -> Array:
    """Return -2 log(likelihood) of each innovation, but for a constant, at each lambda."""
    n_channels, width = series.offsets.shape[1:]
    squares, logs, count = np.zeros(len(smoothing)), np.zeros(len(smoothing)), 0
    for nodes in pieces:
        gaps, path = np.diff(series.times[nodes]), FlatPath(series.path.steps[nodes[:-1]])
        # The batch of the filter runs over lambda and over the channels.
        weights = np.tile(series.node_weights[nodes], len(smoothing))
        offsets = series.node_offsets[nodes]
        if n_channels > 1:
            offsets = np.tile(offsets, (1, len(smoothing), 1))
            path = FlatPath(np.tile(path.steps, (1, len(smoothing), 1)))
        intensity = np.repeat(1 / smoothing, n_channels)[None]
        process = IntegratedOrnsteinUhlenbeck(
            2, gaps, intensity, tension, np.ones(len(gaps))
        )
        covariance = process.forward(weights, False)
        gains = covariance.variances[0] * weights
        damping = process.damping(covariance, np.zeros_like(weights))
        filtering = Recursion(
            process.transition()[0], gains, covariance.regressions, False, damping
        )
        read = np.zeros((1, 2, *weights.shape))
        read[0, 0] = -1.0
        innovations = offsets + np.zeros((1, *weights.shape, 1))
        path.scan(
            filtering, offsets, np.zeros((2, weights.shape[1], width)), read, innovations
        )
        # The first observation only fixes the level.
        counted = (weights > 0) & (np.cumsum(weights > 0, axis=0) > 1)
        terms = weights * squared_norms(innovations[0]) / (1 + gains), np.log1p(gains)
        for total, term in zip((squares, logs), terms, strict=True):
            total += np.sum(counted * term, axis=0).reshape(-1, n_channels).sum(axis=1)
        count += int(counted[:, :n_channels].sum())
    return np.log(squares + 1e-300) + logs / max(count, 1)


def likeliest_tension(series: Series, penalty: Penalty) -> float:
    """Return the tension under which a flat series is likeliest, at its best lambda."""
    pieces = pieces_between(penalty.cuts(series.times), closed=False)
    pieces = [nodes for nodes in pieces if len(nodes) > 1]
    weights = series.node_weights
    gaps = np.diff(series.times[weights.any(axis=1)])
    step, weight = gaps.mean(), weights[weights > 0].mean()

    def deviances(log_tensions: Array, log_ratios: Array) -> Array:
        rows = []
        for tension in 10**log_tensions:
            diffusion = step**3 / (3 + (tension * step) ** 2)
            smoothing = weight * diffusion / 10**log_ratios
            rows.append(_deviance(series, pieces, tension, smoothing))
        return np.array(rows)

    highest = np.log10(1 / (_SHORTEST_MEMORY * np.quantile(gaps, 0.25)))
    tensions, tension_spacing = np.linspace(0, highest, _N_TENSIONS, retstep=True)
    # At a ratio of about 1 / n^2 the spline is rigid.
    ratios, ratio_spacing = np.linspace(
        2 * np.log10(step), _CLEAREST, _N_RATIOS, retstep=True
    )
    profile, best_ratios = _row_minima(ratios, deviances(tensions, ratios))
    for _ in range(_N_HALVINGS):
        # Try the tensions halfway to the best one's neighbours, along the valley.
        tension_spacing, ratio_spacing = tension_spacing / 2, ratio_spacing / 2
        best = tensions[profile.argmin()]
        trials = np.clip(best + tension_spacing * np.array([-1, 0, 1]), 0, highest)
        trials = np.unique(trials)
        valley, minima = np.interp(trials, tensions, best_ratios), []
        for tension, ratio in zip(trials, valley, strict=True):
            near = ratio + ratio_spacing * np.array([-1, 0, 1])
            minima.append(_row_minima(near, deviances(np.array([tension]), near)))
        tensions = trials
        profile, best_ratios = np.concatenate(minima, axis=1)
    if len(profile) == 3 and profile.argmin() == 1:
        return float(10 ** vertex(tensions, profile))
    return float(10 ** tensions[profile.argmin()])


def _row_minima(places: Array, values: Array) -> tuple[Array, Array]:
    """Return the least of each row and its place, between the evenly spaced ones."""
    least, at = values.min(axis=1), places[values.argmin(axis=1)]
    for row, column in enumerate(values.argmin(axis=1)):
        if 0 < column < len(places) - 1:
            around = slice(column - 1, column + 2)
            at[row] = vertex(places[around], values[row, around])
            parabola = np.polyfit(places[around], values[row, around], 2)
            least[row] = np.polyval(parabola, at[row])
    return least, at
