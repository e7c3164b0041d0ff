"""Warnings about predictions inside gaps, where a spline can overshoot its data."""

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import Message, named, option
from geomstats_splines._base.times import around
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.fitted import Fitted

_ROUNDING = 1e-9
"""In units. Shorter swings are rounding errors."""

_LONG_GAP = 5.0
"""A gap is long from this many times the upper quartile of the gaps."""

_WIDE_SWING = 5.0
"""A swing of the curve inside a gap is wide from this many usual steps."""

_N_SAMPLED_STEPS = 64
"""The steps from which the usual one is taken."""

_MOST_SAMPLED_TIMES = 512
"""The times inside long gaps at which a swing is looked for."""


def _swing(fitted: Fitted, times: Array) -> float:
    """Return the curve's widest swing inside a long gap, in usual steps; 0 if none is wide.

    A swing is the distance from the geodesic across the gap. It counts only if it exceeds
    the length of that geodesic.
    """
    geometry, curve = fitted.geometry, fitted.curve
    observed = np.unique(fitted.data.times)
    if fitted.time_scale.periodic:
        observed = np.append(observed, 1.0)
    gaps = np.sort(np.diff(observed))
    long_gap = _LONG_GAP * gaps[3 * (len(gaps) - 1) // 4]
    if gaps[-1] <= long_gap:
        return 0.0
    before, after = around(observed, times)
    inside = np.flatnonzero(after - before > long_gap)
    if not len(inside):
        return 0.0
    depths = np.minimum(times - before, after - times)[inside]
    deepest_first = inside[np.argsort(-depths, kind="stable")]
    inside = deepest_first[:: len(inside) // _MOST_SAMPLED_TIMES + 1]

    start = curve(before[inside])
    chords = geometry.log(curve(after[inside]), start)
    shares = (times - before)[inside] / (after - before)[inside]
    on_geodesic = geometry.exp(shares[:, None] * chords, start)
    swings = geometry.dist(curve(times[inside]), on_geodesic)
    swing = np.max(swings * (swings > geometry.norm(chords, start)))
    if not swing > _ROUNDING * geometry.unit:
        return 0.0

    sampled = np.unique(np.linspace(0, len(observed) - 2, _N_SAMPLED_STEPS).astype(int))
    steps = geometry.dist(curve(observed[sampled + 1]), curve(observed[sampled]))
    residual = np.nanmedian(fitted.residuals) / geometry.scale
    usual_step = max(np.quantile(steps, 3 / 4), residual)
    return float(swing / usual_step) if swing > _WIDE_SWING * usual_step > 0 else 0.0


def warn_of_swings(fitted: Fitted, times: Array, has_max_gap: bool) -> None:
    """Warn if the curve is not reliable at some of these scaled times."""
    remedy = Message() if has_max_gap else named("max_gap") + " leaves long gaps empty."
    if not fitted.problem.spline.tension:
        remedy = option("spline", "tension") + " crosses gaps almost straight. " + remedy
    inside = times[fitted.is_unresolved(times)]
    if len(inside) and not np.isin(inside, fitted.unresolved_intervals).all():
        warn(
            "Between the observations around some of these times the spline swings out "
            "further than the space's radius of curvature, and is not reliable. Smooth "
            "more, or give equal times to observations that are all but tied. " + remedy
        )
    elif fitted.problem.spline.order > 1 and (swing := _swing(fitted, times)):
        warn(
            "At some of these times, inside a gap between observations, the curve swings "
            f"out by {swing:.0f} usual steps, and no data bear that out. " + remedy
        )
