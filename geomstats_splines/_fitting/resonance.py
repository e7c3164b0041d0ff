"""The heaviest smoothing that a long path on a curved space can bear.

Unrolling turns a sideways error e of the path into the bend ``e'' + kappa e``, where kappa
is the curvature times the squared speed. So an iteration multiplies an error of frequency
w by the gain ``kappa lambda w^(2p - 2) / (1 + lambda w^2p)``, for weights that add up to 1.
At a gain of 1 the fixed point is lost, which no flat score foresees, and the cubic's error
is least at 1/2. It matters once a nearly geodesic path winds round, as a wheel does.
Negative curvature turns the gain's sign, and never loses the fixed point.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.loop import Problem, Unwrapping
from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._unwrapping.geometry import Geometry

_MOST_GAIN = 0.5
_SLOWEST = 2 * np.pi
"""The least frequency of an error that is penalised."""

_MOST_CURVATURE = 2.0
"""In units. A path that would bear its smoothing even at this is not measured."""

_SAMPLES, _POWERS = 12, 3


def _gain(smoothing: float, order: int) -> float:
    """Return the largest gain for a kappa of 1."""
    peak = max(((order - 1) / smoothing) ** (0.5 / order), _SLOWEST)
    return peak ** (2 * order - 2) / (1 / smoothing + peak ** (2 * order))


def _squared_speed(flat: Series, duration: float) -> float:
    """Return the greatest squared speed over stretches of about this duration."""
    marks = np.linspace(0, 1, int(min(1 / duration, len(flat.times))) + 2)
    nodes = np.unique(np.searchsorted(flat.times, marks).clip(max=len(flat.times) - 1))
    chords = np.add.reduceat(flat.path.steps, nodes[:-1])
    return float(
        np.max(squared_norms(chords).sum(axis=1) / np.diff(flat.times[nodes]) ** 2)
    )


def _kappas(
    geometry: Geometry, points: Array, velocities: Array, aside: Array, gap: float
) -> Array:
    """Return the largest kappa at each point, from how neighbouring geodesics bend."""
    speeds, small = geometry.norm(velocities, points), 1e-4 * geometry.unit
    durations = np.maximum(gap, 0.3 * geometry.unit / np.maximum(speeds, geometry.unit))
    ahead = durations[:, None] * velocities
    ends = geometry.exp(ahead, points)
    back = -geometry.transport(ahead, points, ahead)
    for _ in range(_POWERS):
        aside = aside * (small / (geometry.norm(aside, points)[:, None] + 1e-300))
        reached = geometry.log(geometry.exp(ahead + aside, points), ends)
        aside = aside - geometry.transport(reached, ends, back)
        # What is left of a flat direction is rounding, which need not be tangent.
        bends = geometry.norm(aside, points) / small
        aside[bends < 1e-9] = 0.0
    return 6 * bends / durations**2


def limit_smoothing(
    problem: Problem, base: Unwrapping, flat: Series, smoothing: float
) -> float:
    """Return the smoothing or, if that resonates, the heaviest one that does not."""
    order, geometry, total = (
        problem.spline.order,
        problem.data.geometry,
        problem.weights.sum(),
    )
    if order == 1 or not geometry.has_positive_curvature or not smoothing / total > 1e-100:
        return smoothing
    relative = min(smoothing / total, 1e9)
    gain, speed = _gain(relative, order), _squared_speed(flat, relative ** (0.5 / order))
    if _MOST_CURVATURE * gain * speed <= _MOST_GAIN * geometry.unit**2:
        return smoothing
    fit = replace(problem, spline=replace(problem.spline, smoothing=smoothing)).smooth(base)
    rolling, times = base.rolling, problem.grid.times
    at = np.searchsorted(times, (np.arange(_SAMPLES) + 0.5) / _SAMPLES).clip(
        max=len(times) - 1
    )
    # The noise points in all directions, and turns with the data.
    noise = base.offsets[
        np.searchsorted(problem.grid.nodes, at).clip(max=len(base.offsets) - 1), 0
    ]
    velocities, aside = (
        rolling.vectors(v, at)
        for v in (fit.derivatives[1, at], noise - fit.derivatives[0, at])
    )
    along = rolling.nodes[at], velocities, rolling.tangent(aside, at)
    try:
        with np.errstate(all="ignore"):
            kappas = _kappas(geometry, *along, float(np.median(np.diff(times))))
    except ValueError:  # The space cannot be measured here.
        return smoothing
    kappa = np.quantile(np.nan_to_num(kappas, posinf=0.0), 0.75)
    if kappa * gain <= _MOST_GAIN:
        return smoothing
    exponent = brentq(lambda x: kappa * _gain(10**x, order) - _MOST_GAIN, -100, 9)
    return float(total * 10**exponent)
