"""Checks of a recording before it is fitted, and warnings about the fit afterwards.

The constants are judgements unless they name a source; see the package's docstring.
"""

from typing import Any

import numpy as np

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import (
    compose,
    landmark_number,
    named,
    observation,
    option,
)
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.robust import KEPT
from geomstats_splines._motion.modes import QUINTIC
from geomstats_splines._motion.robust import Solution
from geomstats_splines._motion.tracks import Tracks
from geomstats_splines._smoothing import harm
from geomstats_splines._smoothing.autocorrelation import estimate_autocorrelation
from geomstats_splines._smoothing.differences import ORDER
from geomstats_splines._smoothing.noise import FEWEST_FRAMES
from geomstats_splines._smoothing.series import squared_norms, total_by_node
from geomstats_splines._smoothing.spectrum import Spectrum
from geomstats_splines._smoothing.stamps import are_near_ties, has_batched_stamps

NOTABLE_INFLATION = 100.0
"""The `NoiseModel.inflation` at which outliers make the noise ten times its usual size."""

_FILL_VALUE_RATIO = 10_000
"""A point this many times as far from the median as most others is a fill value."""

_BULK_QUANTILE = 0.9
"""The quantile of the distances from the median that stands for most points."""

_MEDIAN_SAMPLE = 5000
"""That median is taken from at most this many points, to save time."""

_MAX_LISTED = 20
"""The most landmarks that one warning names."""

_NEGLIGIBLE_RESIDUAL = 1e-9
"""Nor are residuals under this share of the size of the data."""


def merge_bursts(times: Array, points: Array, weights: Array) -> Array:
    """Give frames that were stamped in a burst their mean time, with a warning."""
    distinct, firsts, inverse = np.unique(times, return_index=True, return_inverse=True)
    if not has_batched_stamps(distinct, points[firsts], weights[firsts] > 0):
        return times
    harm.warn_of_batched_stamps()
    starts_burst = ~are_near_ties(np.diff(distinct))
    bursts = np.cumsum(np.append(0, starts_burst))[inverse]
    mean_times = np.bincount(bursts, times) / np.bincount(bursts)
    return mean_times[bursts]


def find_fill_values(points: Array, seen: Array, quietly: bool) -> Array:
    """Tell which points lie so far out that the others would lose their precision."""
    is_fill_value = np.zeros_like(seen)
    if seen.any():
        known = points[seen]
        centre = np.median(known[:: len(known) // _MEDIAN_SAMPLE + 1], axis=0)
        distances = np.abs(known - centre).max(axis=1)
        bulk = np.quantile(distances, _BULK_QUANTILE) or np.inf
        is_fill_value[seen] = distances > _FILL_VALUE_RATIO * bulk
    if is_fill_value.any() and not quietly:
        row, landmark = np.argwhere(is_fill_value)[0]
        warn(
            compose(
                "Landmark {landmark} of {row} lies over {limit:,} times as far out as the "
                "others, like a program's fill value. All {count} such points are left "
                "out. Set them to NaN and use {omit}, or use {robust}.",
                landmark=landmark_number(landmark),
                row=observation(row),
                limit=_FILL_VALUE_RATIO,
                count=is_fill_value.sum(),
                omit=option("missing", "omit"),
                robust=option("loss", "robust"),
            )
        )
    return is_fill_value


def check_observed_landmarks(tracks: Tracks, present: Array) -> None:
    """Refuse data without motion, and warn of landmarks that are seen less than twice.

    ``present`` tells which of the user's landmarks the tracks hold.
    """
    counts = np.zeros(len(present), dtype=int)
    counts[present] = tracks.seen.sum(axis=0)
    if counts.max() < 2:
        raise ValueError(
            "No landmark is seen at two distinct times, so there is no motion to fit. "
            "Check the missing points and the weights."
        )
    _warn_of_landmarks(np.flatnonzero(counts == 0), "never seen, and left as NaN")
    _warn_of_landmarks(
        np.flatnonzero(counts == 1), "seen at one time only, and imputed from the others"
    )


def _warn_of_landmarks(landmarks: Array, problem: str) -> None:
    """Warn that these landmarks, if there are any, have a problem."""
    if not len(landmarks):
        return
    listed = "Landmark " + landmark_number(landmarks[0])
    for landmark in landmarks[1:_MAX_LISTED]:
        listed += ", landmark " + landmark_number(landmark)
    if len(landmarks) > _MAX_LISTED:
        listed += " and more"
    if len(landmarks) == 1:
        warn(listed + f" is {problem}. Leave it out to avoid this warning.")
    else:
        warn(listed + f" are {problem}. Leave them out to avoid this warning.")


def warn_of_outliers(landmarks: Array) -> None:
    """Warn that outliers make up nearly all of these landmarks' noise variance."""
    first, *others = landmarks
    template = (
        "Landmark {landmark}{others} has large, brief outliers. The fit treats them as "
        "noise, and smooths them away. If they are errors, {robust} removes them. If they "
        "are real, use {white}."
    )
    warn(
        compose(
            template,
            landmark=landmark_number(first),
            others=f" (and {len(others)} more)" if others else "",
            robust=option("loss", "robust"),
            white=option("correlation", 0),
        )
    )


def warn_of_drift(correlation: float) -> None:
    """Warn that nearly all of the motion may be autocorrelated noise."""
    template = (
        "The landmarks hardly move, apart from changes that look like autocorrelated "
        "noise. The fit treats these as motion. If they are noise, its velocities are too "
        "large: use {correlation}."
    )
    warn(compose(template, correlation=option("correlation", round(correlation, 2))))


def check_oversmoothing(tracks: Tracks, solution: Solution) -> bool:
    """Warn if the fit is surely further from the truth than its data."""
    noise = solution.fit.noise
    error = _relative_error(tracks, solution, solution.robust_factors, noise.total)
    if error > harm.HARMFUL:
        template = "Give a {cutoff}, or a {factor} below 1."
        remedy = compose(template, cutoff=named("cutoff"), factor=named("smoothing_factor"))
        harm.warn_of_oversmoothing(error, remedy)
    return error > harm.HARMFUL


def check_departures(tracks: Tracks, solution: Solution, landmarks: Array) -> None:
    """Warn if the fit is worse than its data, should most landmarks' outliers be real.

    A tracker often errs in single landmarks, so the median landmark stands for all.
    """
    squares = tracks.weights * squared_norms(tracks.points - solution.fit.states[0])
    mean_squares = squares.sum(axis=0) / np.maximum(tracks.seen.sum(axis=0), 1) + TINY
    factors = np.median(mean_squares) / mean_squares
    variance = harm.variance_without_outliers(solution.fit.noise)
    if _relative_error(tracks, solution, factors, variance) > harm.HARMFUL:
        worst_first = np.argsort(factors)
        warn_of_outliers(landmarks[worst_first[: len(factors) // 2 + 1]])


def check_rejections(tracks: Tracks, solution: Solution, nodes: Array) -> None:
    """Warn if the fit is worse than its data, should some rejected points be real.

    ``nodes`` gives the frame of each of the user's rows.
    """
    is_lost = tracks.seen & (solution.robust_factors < KEPT)
    in_doubt = _unconfirmed_rejections(tracks, solution, is_lost)
    if not in_doubt.any():
        return
    factors = np.where(in_doubt, 1.0, solution.robust_factors)
    variance = harm.variance_without_outliers(solution.fit.noise)
    if _relative_error(tracks, solution, factors, variance) > harm.HARMFUL:
        squares = in_doubt * squared_norms(tracks.points - solution.fit.states[0])
        harm.warn_of_unconfirmed_rejections(
            np.arange(len(nodes)), squares.sum(axis=1)[nodes]
        )


def _unconfirmed_rejections(tracks: Tracks, solution: Solution, is_lost: Array) -> Array:
    """Tell which of the down-weighted points may be real motion, shape=[n, k].

    A tracker errs in single landmarks, even for long. So only the frames that have lost
    most of theirs are in doubt, and the points that are not seen to jump away and back:
    those at an end of a track, or that fill a whole stretch between holes in the recording.
    """
    frames = is_lost.sum(axis=1) > tracks.seen.sum(axis=1) / 2
    if frames.any():
        points = np.where(tracks.seen[..., None], tracks.points, solution.fit.states[0])
        values = points.reshape(len(points), -1)
        frames = harm.unconfirmed_rejections(tracks.times, values, frames, closed=False)
    is_kept = tracks.seen & ~is_lost
    n_kept_before = np.cumsum(is_kept, axis=0)
    is_at_end = (n_kept_before == 0) | (n_kept_before == n_kept_before[-1])
    stretches = np.cumsum(~tracks.seen.any(axis=1))
    n_kept_in_stretch = total_by_node(1.0 * is_kept, stretches, stretches[-1] + 1)
    fills_stretch = n_kept_in_stretch[stretches] == 0
    return is_lost & (frames[:, None] | is_at_end | fills_stretch)


def _relative_error(
    tracks: Tracks, solution: Solution, factors: Array, variance: float
) -> float:
    """Return `harm.relative_error`, with these factors on the weights."""
    fit = solution.fit
    weights = _without_swaps(tracks.weights * factors, solution)
    residuals = tracks.points - fit.states[0]
    steps = fit.states[1, :-1] * np.diff(tracks.times)[:, None, None]
    median_step = float(np.median(np.abs(steps)))
    negligible = max(_NEGLIGIBLE_RESIDUAL, harm.NEGLIGIBLE_STEP_SHARE * median_step)
    return harm.relative_error(residuals, weights, fit.df, variance, negligible)


def _without_swaps(weights: Array, solution: Solution) -> Array:
    """Set the weights to 0, in place, where the data's labels differ from the fit's."""
    for exchange in solution.exchanges:
        weights[exchange.start : exchange.stop, exchange.pair] = 0.0
    return weights


def band_factor(tracks: Tracks, solution: Solution) -> float:
    """Return the factor on the standard errors for autocorrelation that the fit leaves out.

    The fit allows only for what is evident, and the bands for what cannot be excluded.
    """
    noise = solution.fit.noise
    if noise.n_frames < FEWEST_FRAMES:
        return 1.0
    weights = _without_swaps(tracks.weights * (solution.robust_factors > KEPT), solution)
    one_run = np.zeros(len(weights), dtype=int)
    posterior = estimate_autocorrelation(
        tracks.times, tracks.points, weights, one_run, is_wandering=True
    )
    leverage = solution.fit.df / noise.n_frames

    def inflation_for(spectrum: Spectrum) -> float:
        # Autocorrelated noise leaves less of itself in differences, and more in the curve.
        in_curve = spectrum.passband_density(leverage, QUINTIC)
        return float(in_curve / spectrum.share_in_differences(ORDER))

    return posterior.band_factor(inflation_for, inflation_for(noise.spectrum))


def warn_of_uncertain_swaps(swaps: list[Any]) -> None:
    """Warn of swaps, if there are any, whose beginning or end the data do not show."""
    if not swaps:
        return
    first, second, start, stop = swaps[0]
    pair = landmark_number(first) + " and " + landmark_number(second)
    more = f" The same holds for {len(swaps) - 1} more." if len(swaps) > 1 else ""
    warn(
        "Landmarks " + pair + " swap labels, and were exchanged back "
        f"from {start} to {stop}. One end of that is uncertain, since they are hidden or "
        f"close there.{more} Check the stretch, and relabel it if it is wrong."
    )
