"""Checks of a recording before it is fitted, and of the fit afterwards."""

from typing import Any

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import (
    compose,
    landmark_number,
    named,
    observation,
    option,
)
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.robust import Verdict
from geomstats_splines._motion.tracks import Tracks
from geomstats_splines._smoothing import harm
from geomstats_splines._smoothing.differences import are_close, stamped_in_bursts

_FAR_OUT = 10_000
"""A point this many times as far out as nine tenths of the others is a fill value."""

INFLATED = 100.0
"""The `NoiseModel.inflation` at which outliers make the noise ten times its usual size."""

NOTABLE_CORRELATION = 0.3
"""With this autocorrelation, bands for white noise cover about 85% for their 95%."""

_SLIGHT, _ROUNDING = 0.01, 1e-9
"""Residuals of this share of the usual step, or of the size of the data, do no harm."""


def joined_bursts(times: Array, points: Array, weights: Array) -> Array:
    """Return the times or, with a warning, one for all frames that are stamped together."""
    distinct, firsts, which = np.unique(times, return_index=True, return_inverse=True)
    if not stamped_in_bursts(distinct, points[firsts], weights[firsts] > 0):
        return times
    harm.warn_of_bursts()
    bursts = np.cumsum(np.append(0, ~are_close(np.diff(distinct))))[which]
    return (np.bincount(bursts, times) / np.bincount(bursts))[bursts]


def far_out(points: Array, seen: Array, quietly: bool) -> Array:
    """Tell which points lie so far out that they would leave the others no digits."""
    wild = np.zeros_like(seen)
    if seen.any():
        known = points[seen]
        sizes = np.abs(known - np.median(known[:: len(known) // 5000 + 1], axis=0)).max(
            axis=1
        )
        wild[seen] = sizes > _FAR_OUT * (np.quantile(sizes, 0.9) or np.inf)
    if wild.any() and not quietly:
        row, landmark = np.argwhere(wild)[0]
        warn(
            compose(
                "Landmark {landmark} of {row} lies over {limit:,} times as far out as the "
                "others, like a program's fill value. All {count} such points are left "
                "out. Set them to NaN and use {omit}, or use {robust}.",
                landmark=landmark_number(landmark),
                row=observation(row),
                limit=_FAR_OUT,
                count=wild.sum(),
                omit=option("missing", "omit"),
                robust=option("loss", "robust"),
            )
        )
    return wild


def check_sightings(tracks: Tracks, present: Array) -> None:
    counts = np.zeros(len(present), dtype=int)
    counts[present] = tracks.seen.sum(axis=0)
    if counts.max() < 2:
        raise ValueError(
            "No landmark is seen at two distinct times, so there is no motion to fit. "
            "Check the missing points and the weights."
        )
    for count, what in (
        (0, "never seen, and left as NaN"),
        (1, "seen at one time only, and merely carried along by the others"),
    ):
        if len(found := np.flatnonzero(counts == count)):
            listed = "Landmark " + landmark_number(found[0])
            for index in found[1:20]:
                listed += ", landmark " + landmark_number(index)
            if len(found) > 20:
                listed += " and more"
            verb, them = ("is", "it") if len(found) == 1 else ("are", "them")
            warn(listed + f" {verb} {what}. Leave {them} out to avoid this warning.")


def warn_of_outliers(inflation: Array, labels: list[int]) -> None:
    """Say that brief excursions are nearly all of some landmarks' noise."""
    first, *others = np.flatnonzero(inflation > INFLATED)
    template = (
        "Landmark {landmark}{others} darts far off its course and back within a few "
        "frames. The fit takes these outliers for noise, and smooths them away. If they "
        "are errors, {robust} removes them. If they are real, use {white}."
    )
    warn(
        compose(
            template,
            landmark=landmark_number(labels[first]),
            others=f" (and {len(others)} more)" if others else "",
            robust=option("loss", "robust"),
            white=option("correlation", 0),
        )
    )


def warn_of_drift(correlation: float) -> None:
    """Say that nearly all of the motion may be autocorrelated noise."""
    template = (
        "The landmarks hardly move but for changes that look like autocorrelated noise. "
        "The fit takes these for motion. If they are noise, its velocities are too large "
        "and its bands too narrow: use {correlation}."
    )
    warn(compose(template, correlation=option("correlation", round(correlation, 2))))


def check_error(tracks: Tracks, verdict: Verdict) -> None:
    """Warn if the fit is surely worse than the points that it has kept."""
    fit, weights = verdict.fit, tracks.weights * verdict.trust
    residuals = tracks.points - fit.states[0]
    for exchange in verdict.exchanges:  # The labels there are no longer those of the fit.
        weights[exchange.start : exchange.stop, exchange.pair] = 0.0
    step = np.median(np.abs(fit.states[1, :-1, 0] * np.diff(tracks.times)[:, None]))
    negligible = max(_ROUNDING, _SLIGHT * float(step))
    error = harm.relative_error(residuals, weights, fit.df, fit.noise.total, negligible)
    if error > harm.HARMFUL:
        template = "Give a {cutoff}, or a {factor} below 1."
        remedy = compose(template, cutoff=named("cutoff"), factor=named("smoothing_factor"))
        harm.warn_of_oversmoothing(error, remedy)


def warn_of_guesses(swaps: list[Any]) -> None:
    if swaps:
        first, second, start, stop = swaps[0]
        more = f" The same holds for {len(swaps) - 1} more." if len(swaps) > 1 else ""
        pair = landmark_number(first) + " and " + landmark_number(second)
        warn(
            "Landmarks " + pair + " swap labels, and were exchanged back "
            f"from {start} to {stop}. One end of that is a guess, since they are hidden or "
            f"close there.{more} Check the stretch, and relabel it if it is wrong."
        )
