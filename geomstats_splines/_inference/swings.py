"""Warn of predictions at which the curve has swung far from its data."""

import numpy as np

from geomstats_splines._base.errors import warn
from geomstats_splines._base.gaps import around
from geomstats_splines._base.messages import Message, named, option
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.fitted import Fitted

_LONG = 5.0
"""A gap counts from this many usual gaps on, and a swing from this many usual steps."""

_SAMPLES = 64


def _swing(fitted: Fitted, times: Array) -> float:
    """Return the widest swing off the geodesic across a gap, in usual steps, if it is far.

    A far one also exceeds the way across the gap, and what the data stray from the curve.
    """
    geometry, curve, data = fitted.geometry, fitted.curve, fitted.data
    seen = np.unique(data.times)
    seen = np.append(seen, 1.0) if fitted.clock.periodic else seen
    gaps = np.sort(np.diff(seen))
    usual = gaps[3 * (len(gaps) - 1) // 4]  # The upper quartile.
    if gaps[-1] <= _LONG * usual:
        return 0.0
    before, after = around(seen, times)
    asked = np.flatnonzero(after - before > _LONG * usual)
    if not len(asked):
        return 0.0
    depths = np.minimum(times - before, after - times)[asked]
    asked = asked[np.argsort(-depths, kind="stable")][:: len(asked) // (8 * _SAMPLES) + 1]
    start, stop = curve(before[asked]), curve(after[asked])
    chords, shares = (
        geometry.log(stop, start),
        (times - before)[asked] / (after - before)[asked],
    )
    swings = geometry.dist(
        curve(times[asked]), geometry.exp(shares[:, None] * chords, start)
    )
    swing = np.max(swings * (swings > geometry.norm(chords, start)))
    if not swing > 1e-9 * geometry.unit:
        return 0.0
    some = np.unique(np.linspace(0, len(seen) - 2, _SAMPLES).astype(int))
    steps = geometry.dist(curve(seen[some + 1]), curve(seen[some]))
    step = max(np.quantile(steps, 0.75), np.nanmedian(fitted.residuals) / geometry.scale)
    return float(swing / step) if swing > _LONG * step > 0 else 0.0


def warn_of_swings(fitted: Fitted, times: Array, has_max_gap: bool) -> None:
    """Warn if the curve is not reliable at some of these scaled times."""
    bounds = fitted.wild.ravel()
    remedy = Message() if has_max_gap else named("max_gap") + " leaves long gaps empty."
    if not fitted.problem.spline.tension:
        remedy = option("spline", "tension") + " crosses gaps almost straight. " + remedy
    inside = times[np.searchsorted(bounds, times) % 2 == 1]
    if len(inside) and not np.isin(inside, bounds).all():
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
