"""Estimate the tension of a spline by restricted maximum likelihood.

The likelihood comes from the innovations of a Kalman filter, with the noise's variance and
lambda profiled out.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.search import search
from geomstats_splines._smoothing.selection import batches
from geomstats_splines._smoothing.series import Series, squared_norms


def likeliest_tension(series: Series, penalty: Penalty) -> float:
    """Return the tension under which a flat series is likeliest, at its best lambda."""
    weights, penalty = series.node_weights, replace(penalty, closed=False)
    counted = weights > 0
    pieces = penalty.piece_of(series.times)
    seen = np.cumsum(counted, axis=0)
    starts = np.searchsorted(pieces, pieces)
    counted &= seen - (seen - counted)[starts] > 1

    def scores(penalty: Penalty, smoothing: Array) -> Array:
        """Return the geometric mean of the forecasts' variances, which ranks them."""
        found = []
        for part in batches(series, len(smoothing)):
            smoother = penalty.smoother(series.times, weights, smoothing[part])
            states, covariance = next(smoother.forecasts(series))
            errors = series.node_offsets - states[0]
            variances = 1 + covariance.variances[0] * weights
            squares = np.sum(counted * weights * squared_norms(errors) / variances, axis=0)
            sums = np.array([squares, np.sum(counted * np.log(variances), axis=0)])
            squares, logs = sums.reshape(2, len(smoothing[part]), -1).sum(axis=2)
            found.append(squares * np.exp(logs / max(counted.sum(), 1)))
        return np.concatenate(found)

    def least(exponent: float) -> float:
        trial = replace(penalty, tension=10**exponent)
        bounds = trial.search_range(series.times, weights)
        return search(partial(scores, trial), bounds, len(weights), 0.0, 0.0)[2].min()

    step = np.quantile(np.diff(series.times[weights.any(axis=1)]), 0.25)
    found = minimize_scalar(least, bounds=(0, np.log10(10 / step)), options={"xatol": 0.1})
    return float(10**found.x)
