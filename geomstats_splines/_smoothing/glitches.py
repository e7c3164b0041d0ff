"""Which large differences between frames are glitches, and which are real motion."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import chdtri

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import ORDER, Sightings, median_variance
from geomstats_splines._smoothing.series import squared_norms

_LASTING, _SMOOTH = 0.03, 0.15
"""Two ratios that tell motion from a glitch of up to three frames, for which they are at
least 0.11 and about 0.8."""

_CALM = 1.5
"""A channel has no glitches if its differences have at most this many times their usual
power."""

_FAST = {False: 0.1, True: 0.005}
"""A wobble with less than this share of the power of the steps around it is motion. The
swing of a racket needs the first. A signal that is taken to be smooth gets the second,
which lies below the jumps of a drone's odometry."""

_ALIGNED = 0.9
"""The mean cosine of directions that agree, which three at random seldom reach."""

_FLARE = 9
"""The frames over which the size of the noise is followed."""


def _stand_out(squares: Array, dim: int) -> Array:
    """Tell which squared differences steady noise would hardly ever give."""
    return squares > max(chdtri(dim, 1e-4), 4 * dim) * median_variance(squares, dim)


def _quick_motion(seen: Sightings, squares: Array, fast: float) -> Array:
    """Tell which of the squared differences of `ORDER` stand out because of real motion.

    A glitch counts as noise however large it is. Unlike a quick move, it is about as strong
    in high differences as in low ones. Unlike a step or an impact, it lies off the course
    of the frames on both sides. But in a channel that has glitches, steps count as glitches
    too.
    """
    dim = seen.points.shape[2]
    if not (outlying := _stand_out(squares, dim)).any():
        return outlying
    usual = dim * median_variance(squares, dim)
    steps, thirds = (np.nan_to_num(squared_norms(seen.differences(lag))) for lag in (1, 3))
    sides = np.pad(thirds, [(3, 3), (0, 0)], constant_values=np.inf)
    misses, pace, peak, high = (
        maximum_filter1d(each, ORDER + 1, axis=0)
        for each in (
            np.minimum(sides[:-3], sides[3:])[3:-3],
            steps[2:-3] + steps[3:-2],
            np.maximum(thirds[1:-2], thirds[2:-1]),
            np.nan_to_num(squares),
        )
    )
    moves = outlying & ((high < _SMOOTH * peak) | (high < fast * pace / 2))
    either = moves | (outlying & (misses < _LASTING * peak))
    rest = ~either & (squares >= 0)
    is_calm = np.sum(squares, axis=0, where=rest) <= _CALM * usual * rest.sum(axis=0)
    return np.where(is_calm, either, moves)


def finest(
    times: Array,
    values: Array,
    weights: Array,
    is_smooth: bool,
    starts: Array | None = None,
) -> tuple[Array, Array]:
    """Return the squared differences at the frames, and a root of their covariance.

    Those of real motion are NaN, and so are those across the ``starts`` of runs.
    """
    dim, most = values.shape[2], int(np.count_nonzero(weights, axis=0).max())
    runs = np.zeros(len(times), dtype=int)
    if starts is not None and len(starts):
        runs = np.searchsorted(starts, np.arange(len(times)), side="right")
        most = min(most, int(np.median(np.bincount(runs)[runs])))
    order = min(ORDER, max(most // 2, min(most - 1, 2)))
    order = max(order, 1)
    squares, roots = np.empty(weights.shape), [np.empty((0, dim))]
    outlying, pulls = np.zeros(weights.shape, dtype=bool), np.zeros((len(times), 1))
    for part in chunks(weights.shape[1], values[:, 0].size, 2**18):
        seen = Sightings.of(times, values[:, part], weights[:, part])
        differences = seen.differences(order)
        own = squared_norms(differences)
        own[runs[seen.nodes[order:]] != runs[seen.nodes[:-order]]] = np.nan
        # Frames that merely repeat say nothing about the noise.
        repeats = squared_norms(np.diff(seen.points, axis=0)) == 0
        own[np.all([repeats[i : i + len(own)] for i in range(order)], axis=0)] = np.nan
        if order == ORDER:
            own[_quick_motion(seen, own, _FAST[is_smooth])] = np.nan
        squares[:, part] = seen.at_nodes(own, np.nan)
        if weights.shape[1] > 2 and (large := _stand_out(own, dim)).any():
            units = differences / np.sqrt(np.where(large, own, np.inf))[..., None]
            units = seen.at_nodes(np.nan_to_num(units), 0.0)
            outlying[:, part], pulls = units.any(axis=2), pulls + units.sum(axis=1)
        if weights.size > 8 * dim:
            rows = differences / np.sqrt(np.nansum(own, axis=0) + 1e-280)[:, None]
            roots.append(np.asarray(np.linalg.qr(rows[~np.isnan(own)], mode="r")))
    # Three or more channels that dart the same way are a limb.
    counts = outlying.sum(axis=1)
    is_limb = (counts > 2) & (squared_norms(pulls) > (_ALIGNED * counts) ** 2)
    squares[outlying & maximum_filter1d(is_limb, 3)[:, None]] = np.nan
    return squares / dim, np.concatenate(roots)


def flares(squares: Array, level: Array, dim: int) -> Array:
    """Return how far the noise around each frame exceeds what chance makes of a level."""
    known = ~np.isnan(squares)
    total, count = (
        uniform_filter1d(each, _FLARE, axis=0, mode="constant")
        for each in (np.where(known, squares, 0.0), 1.0 * known)
    )
    level = level * (1 + 3 * np.sqrt(6 / _FLARE / dim)) + 1e-280
    return np.maximum(total / np.maximum(count, 0.5 / _FLARE) / level, 1.0)
