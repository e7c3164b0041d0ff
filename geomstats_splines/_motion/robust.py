"""The robust fit: undo swaps, drop what jumps, fit, and judge every point by that fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import binary_opening, uniform_filter1d

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.jumps import (
    fast_limbs,
    lasting_moves,
    mostly_wrong,
    wrong_points,
)
from geomstats_splines._motion.noise import EXACT, median_variances
from geomstats_splines._motion.smooth import Smoothed
from geomstats_splines._motion.swaps import Exchange, undo_swaps
from geomstats_splines._motion.tracks import (
    Neighbours,
    Tracks,
    running_median,
    runs,
)
from geomstats_splines._smoothing.differences import median_of_known
from geomstats_splines._smoothing.harm import is_sparse
from geomstats_splines._smoothing.robust import robust_weight
from geomstats_splines._smoothing.series import squared_norms

_FEWEST_FRAMES, _FEWEST_REPLICATED = 8, 20
"""With fewer distinct times, a track says too little about its own points."""

_TRUSTED, _REJECTED = 4.0, 8.0
"""A point's weight falls from 1 to 0 between these many standard deviations."""

_AROUND = 5
"""The frames on either side whose median residual shows how well the fit does there."""

_RUN_WINDOW, _RUN_LIMIT, _RUN_MOST = 5, 2.0, 10.0
"""Where the mean squared residual of this many frames is over this many times what the
noise explains, their variance is taken to be larger in proportion, up to this factor."""

_LEAST_RESIDUAL = 0.1
"""The share of the noise's variance that a residual is expected to keep in any fit."""

_LEAST_KEPT = 0.25
"""A landmark that would keep a smaller share of its weight keeps all of it."""

_FROZEN_STEPS, _RARE_REPEATS, _NOTABLE_NOISE = 3, 0.02, 1e-5
"""A track is frozen where this many steps in a row are zero, provided that under this share
of its other steps are, and that its noise has over this share of the power of a step."""

_NOTABLE_CHANGE = 0.02
"""The mean change of the weighted squared residuals that is worth a second fit."""


Smoother = Callable[[Tracks, Array | None], Smoothed]
"""Fits tracks, with these factors on their weights."""


class Verdict(NamedTuple):
    """A fit, and what it made of the points."""

    fit: Smoothed
    trust: Array
    """The factor on each weight, in the columns in which the points came, shape=[n, k]."""
    exchanges: list[Exchange]


def _precise(tracks: Tracks) -> Tracks:
    """Turn the weights into precisions, as the steps from frame to frame show them."""
    variances = median_variances(tracks)
    return replace(tracks, weights=tracks.weights / np.maximum(variances, EXACT))


def _factors(tracks: Tracks, fit: Smoothed, dropped: Array, part: slice) -> Array:
    """Return the factors on some landmarks' weights, from their distances to a fit."""
    dropped, variances = dropped[:, part], fit.variances[0, :, part]
    dim, model = tracks.points.shape[2], fit.noise
    weights = np.where(tracks.seen[:, part], tracks.weights[:, part], np.nan)
    noise = (model.variances / model.inflation)[part] / weights
    squares = squared_norms(tracks.points[:, part] - fit.states[0, :, part])
    # Where the points around miss the fit too, or the track bends, the fit is at fault.
    kept_squares = np.where(dropped | np.isnan(weights), np.nan, squares)
    usual = running_median(kept_squares, _AROUND) / (dim + 1)
    half_steps = np.gradient(tracks.times)[:, None] / 2
    bend = squared_norms(fit.states[2, :, part]) * half_steps**4
    scale = np.maximum(noise, np.nan_to_num(usual)) + bend
    sizes = np.sqrt(np.nan_to_num(squares / (scale + dropped * np.fmin(variances, noise))))
    factors = np.where(dropped, sizes < _TRUSTED, robust_weight(sizes, _TRUSTED, _REJECTED))

    # A run of small errors bends the fit, so that none of them stands out by itself.
    # If the noise is autocorrelated, its local variances have allowed for that.
    expected = dim * np.maximum(noise - variances, _LEAST_RESIDUAL * noise) + bend
    counted = factors * ~np.isnan(kept_squares)
    total, count = (
        uniform_filter1d(each, _RUN_WINDOW, axis=0, mode="constant")
        for each in (counted * np.nan_to_num(kept_squares / expected), counted)
    )
    ratios = total / np.maximum(count, 1 / _RUN_WINDOW)
    factors /= np.clip(ratios / _RUN_LIMIT, 1.0, _RUN_MOST) ** (1 - model.persistence)

    # A dropped stretch comes back whole if its filling is too unsure to contradict it.
    doubts = np.nan_to_num(squares / (scale + variances))
    for column, start, stop in zip(*runs(dropped), strict=True):
        if doubts[start:stop, column].max() < _TRUSTED**2:
            factors[start:stop, column] = 1.0
    return factors


def _weighted(tracks: Tracks, trust: Array) -> tuple[Tracks, Array]:
    """Apply the factors, unless they would leave a landmark next to nothing."""
    left = np.sum(tracks.seen * trust, axis=0)
    trust = np.where(
        left >= np.maximum(_LEAST_KEPT * tracks.seen.sum(axis=0), 2), trust, 1.0
    )
    return replace(tracks, weights=tracks.weights * trust), trust


def _repeated(tracks: Tracks) -> Array:
    """Tell which points only repeat another, in a landmark whose noise never does so."""
    both = tracks.seen[1:] & tracks.seen[:-1]
    steps = squared_norms(np.diff(tracks.points, axis=0))
    same = both & (steps == 0)
    held = binary_opening(same, np.ones((_FROZEN_STEPS, 1)))
    if not held.any():
        return np.zeros_like(tracks.seen)
    noise = median_variances(tracks) / tracks.usual_weights
    pace = median_of_known(np.where(both & ~same, steps, np.nan))
    is_rare = np.sum(same & ~held, axis=0) < _RARE_REPEATS * np.sum(both & ~held, axis=0)
    held &= is_rare & (noise > _NOTABLE_NOISE * pace)
    repeated = np.zeros_like(tracks.seen)
    steps = np.pad(np.where(both, steps, np.inf), [(1, 1), (0, 0)], constant_values=np.inf)
    for landmark, start, stop in zip(*runs(held), strict=True):
        before, after = steps[[start, stop + 1], landmark]
        if max(before, after) > noise[landmark]:  # Or else it merely rests.
            first = int(before <= after)  # The true one is that which the track leads to.
            repeated[start + first : stop + first, landmark] = True
    return repeated


def replicate_factors(nodes: Array, points: Array, weights: Array) -> Array:
    """Return the factors on weights, for points that stray from others of the same time."""
    factors, rows = np.ones_like(weights), np.bincount(nodes)[nodes] > 2
    if rows.any():
        seen = np.where(weights[rows, :, None] > 0, points[rows], np.nan)
        table = pd.DataFrame(seen.reshape(len(seen), -1)).groupby(nodes[rows])
        middles = table.transform("median").to_numpy().reshape(seen.shape)
        squares = weights[rows] * squared_norms(seen - middles)
        usual = median_of_known(np.where(squares > 0, squares, np.nan))
        factors[rows] = robust_weight(
            np.sqrt(np.nan_to_num(squares / usual)), _TRUSTED, _REJECTED
        )
    return factors


def _robust_fit(tracks: Tracks, smooth: Smoother) -> Verdict:
    """Fit the tracks with ``smooth``, without their wrong points and labels."""
    fewest = _FEWEST_FRAMES if tracks.scatter is None else _FEWEST_REPLICATED
    if np.count_nonzero(tracks.seen.any(axis=1)) < fewest:
        return Verdict(smooth(tracks, None), np.ones_like(tracks.weights), [])
    neighbours, nodes = Neighbours.of(tracks), np.arange(len(tracks.times))[:, None]
    precise = _precise(tracks)
    columns, exchanges = undo_swaps(precise, neighbours)
    if exchanges:
        points, weights = tracks.points[nodes, columns], tracks.weights[nodes, columns]
        tracks = replace(tracks, points=points, weights=weights)
        neighbours, precise = Neighbours.of(tracks), _precise(tracks)

    wrong = wrong_points(precise, neighbours)
    del precise
    if wrong.any():
        wrong &= ~fast_limbs(tracks, neighbours, wrong) & ~lasting_moves(tracks, wrong)
        # In a frame that is mostly wrong the rest is suspect too, until the fit clears it.
        wrong |= tracks.seen & mostly_wrong(tracks, wrong)[:, None]
    _, first = _weighted(tracks, 1.0 - wrong)
    fit = smooth(tracks, first)
    if is_sparse(fit.noise, "motion"):  # Then a quick limb looks like a jump.
        return Verdict(
            smooth(tracks, None) if wrong.any() else fit, np.ones_like(first), exchanges
        )
    parts = chunks(first.shape[1], len(first), 2**16)
    trust = np.hstack([_factors(tracks, fit, first == 0, part) for part in parts])
    _, trust = _weighted(tracks, trust)
    changes = np.abs(trust - first)
    changes *= (
        squared_norms(tracks.points - fit.states[0])
        * tracks.weights
        / np.maximum(fit.noise.baseline, EXACT)
    )
    # Among many points a few are always doubted by chance, which is not worth a second fit.
    if changes.max() > 2 * np.log(changes.size) or changes.mean() > _NOTABLE_CHANGE:
        del fit
        fit = smooth(tracks, trust)
    else:
        trust = first
    in_place = np.empty_like(trust)
    in_place[nodes, columns] = trust
    return Verdict(fit, in_place, exchanges)


def solve(tracks: Tracks, smooth: Smoother, is_robust: bool) -> Verdict:
    """Fit the tracks with ``smooth``, and alike whichever way their time runs.

    Close calls about gaps, jumps and labels are settled in order of time. So the tracks are
    always taken in the direction in which their later steps are the longer.
    """
    trust = np.ones(1)
    if is_robust:
        tracks, trust = _weighted(tracks, 1.0 - _repeated(tracks))
    steps = np.sqrt(squared_norms(np.diff(tracks.points, axis=0)))
    lengths = np.sum(steps, axis=1, where=tracks.seen[1:] & tracks.seen[:-1])
    if backwards := lengths @ np.linspace(-1, 1, len(lengths)) < 0:
        arrays = 1 - tracks.times, tracks.points, tracks.weights
        times, points, weights = (each[::-1].copy() for each in arrays)
        tracks = Tracks(times, points, weights, tracks.scatter)
    if is_robust:
        fit, factors, exchanges = _robust_fit(tracks, smooth)
    else:
        fit, factors, exchanges = smooth(tracks, None), np.ones_like(tracks.weights), []
    if backwards:
        fit.states[1] *= -1
        fit = fit._replace(
            states=fit.states[:, ::-1],
            variances=fit.variances[:, ::-1],
            bandwidth=fit.bandwidth._replace(weights=fit.bandwidth.weights[::-1]),
        )
        factors, count = factors[::-1], len(factors)
        exchanges = [
            e._replace(start=count - e.stop, stop=count - e.start) for e in exchanges
        ]
    return Verdict(fit, trust * factors, sorted(exchanges, key=lambda e: (e.start, e.pair)))
