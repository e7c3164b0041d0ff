"""Each landmark's noise, from differences so high that the motion drops out of them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.leakage import FEW_FRAMES, removable, unexplained
from geomstats_splines._motion.tracks import Sightings, Tracks, median_of_known
from geomstats_splines._smoothing.series import squared_norms

_ORDER = 6
_FLAT = 0.1
"""Differences of two orders agree within this share if they hold only noise."""

_OCTAVES = 6
"""Blocks of up to two to this power of frames are searched for correlated noise."""

_WHITE, _LEVEL = 1.5, 2.0
"""Power that rises by less from the first octave, or a later one, is that of noise."""

_MOST_CORRELATED = 0.1
"""Beside the motion's own size, anything larger is motion too."""


class Noise(NamedTuple):
    """For noise that is correlated in time, the white noise that would do as much harm."""

    variances: Array
    """Of one coordinate of each landmark at unit weight, shape=[k]."""
    memory: float
    """Over about this many frames the errors are alike."""
    removable: Array | float = 1.0
    """The share of the variances that cannot be motion. The rest counts only for bands."""


def difference_weights(times: Array, order: int) -> list[Array]:
    """Return the coefficients of divided differences along the first axis, lag by lag."""
    count = len(times) - order
    lagged = [times[lag : lag + count] for lag in range(order + 1)]
    coefficients = [np.ones_like(lagged[0]) for _ in lagged]
    for early in range(order):
        for late in range(early + 1, order + 1):
            gap = lagged[late] - lagged[early]
            coefficients[early] /= -gap
            coefficients[late] /= gap
    return coefficients


def squared_differences(seen: Sightings, order: int) -> Array:
    """Return the squares of differences that have the variance of the noise."""
    count, total, variance = len(seen.times) - order, np.zeros(1), np.zeros(1)
    for lag, coefficient in enumerate(difference_weights(seen.times, order)):
        total = total + coefficient[..., None] * seen.points[lag : lag + count]
        variance = variance + coefficient**2 / seen.weights[lag : lag + count]
    return squared_norms(total) / variance


def _trimmed_variance(squares: Array, dim: int) -> Array:
    """Return each column's variance of one coordinate, ignoring NaN and wild values."""
    variance = median_of_known(squares) / chdtri(dim, 0.5)
    cut = chdtri(dim, 1e-4)
    for _ in range(3):
        kept = squares <= cut * variance
        mean = np.sum(squares, axis=0, where=kept) / np.maximum(kept.sum(axis=0), 1)
        variance = mean / (dim * chdtr(dim + 2, cut))
    return variance


def _halved(seen: Sightings) -> Sightings:
    """Return the weighted means of successive pairs."""
    even, odd = slice(0, len(seen.times) // 2 * 2, 2), slice(1, None, 2)
    weights = seen.weights[even] + seen.weights[odd]
    share = seen.weights[odd] / weights
    times = seen.times[even] + share * (seen.times[odd] - seen.times[even])
    points = seen.points[even] + share[..., None] * (seen.points[odd] - seen.points[even])
    return Sightings(seen.nodes[even], times, points, weights)


def _spectrum(seen: Sightings, order: int, octaves: int) -> Array:
    """Return the variance that white noise would need to explain each octave."""
    variances = []
    for _ in range(octaves):
        squares = squared_differences(seen, order)
        variances.append(_trimmed_variance(squares, seen.points.shape[2]))
        seen = _halved(seen)
    return np.array(variances)


def _plateau(spectrum: Array, motion: float) -> tuple[int, int]:
    """Return the first and last octave that show the noise; 0 unless it is correlated.

    Motion gains power from octave to octave. Noise that was held, rounded or filtered
    does so at first too, and then levels off.
    """
    rises = np.median(spectrum[1:] / spectrum[:-1], axis=1)
    level = (rises > 1 / _LEVEL) & (rises < _LEVEL)
    if not level.any() or rises[0] < _WHITE:
        return 0, 0
    first = int(np.argmax(level))
    last = first + int(np.argmin(np.append(level[first:], False))) - 1
    small = np.median(spectrum[last]) < _MOST_CORRELATED**2 * motion
    return (first, last) if small else (0, 0)


def _pooled(variances: Array, counts: Array) -> Array:
    """Shrink the landmarks' variances towards their median, as far as chance explains."""
    known = counts > 0
    logs = np.log(variances) - np.median(np.log(variances[known]))
    chance = 8 / np.maximum(counts, 1)
    real = np.maximum(np.mean((logs**2 - chance)[known]), 0.0)
    # A landmark far outside of chance keeps its own, however alike the others are.
    real = np.maximum(real, logs**2 - 9 * chance)
    return variances * np.exp(-logs * np.where(known, chance / (chance + real), 1.0))


def _motion_variance(tracks: Tracks) -> float:
    """Return a coordinate's usual variance over time or, if less, over the body."""
    variances = []
    for axis in (0, 1) if tracks.weights.shape[1] > 1 else (0,):
        totals = tracks.weights.sum(axis=axis, keepdims=True)
        shares = (tracks.weights / np.maximum(totals, 1e-300))[..., None]
        offsets = tracks.points - np.sum(shares * tracks.points, axis=axis, keepdims=True)
        variances.append(np.median(np.sum(shares * offsets**2, axis=axis).mean(axis=1)))
    return float(min(variances))


def _floored(variances: Array) -> Array:
    return np.maximum(variances, max(1e-2 * np.median(variances), 1e-8 * variances.max()))


def noise_of_steps(tracks: Tracks) -> Noise:
    """Return the noise as differences show it, with any motion that outruns the frames."""
    n_nodes, k_landmarks, dim = tracks.points.shape
    counts = tracks.seen.sum(axis=0)
    most = int(counts.max())
    order = min(_ORDER, max(most // 2, min(most - 1, 2)))
    enough = counts >= min(most, max(2 * order, most // 8))
    octaves = int(np.clip(np.log2(np.median(counts[enough]) / 20) + 1, 1, _OCTAVES + 1))
    parts = chunks(k_landmarks, n_nodes, 2**17)
    spectrum = np.hstack([_spectrum(tracks.sightings(p), order, octaves) for p in parts])
    spectrum = np.maximum(spectrum, 1e-26)
    motion = _motion_variance(tracks) * np.median(tracks.usual_weights)
    first, last = _plateau(spectrum[:, enough], motion)
    samples = np.maximum((counts >> last) - order, 0) * (counts >= min(most, 2 * order))
    # Unless some landmark moves quickly, all of the plateau is noise to be smoothed away.
    calm = spectrum[: last + 1, enough].max() < 30 * np.median(spectrum[last, enough])
    memory = 2 ** (last - 0.5) if calm and last > first > 0 else 2**first
    return Noise(_floored(_pooled(spectrum[last], samples * dim)), memory)


def _leaks(tracks: Tracks) -> bool:
    """Tell whether the motion may be too quick to drop out of the differences."""
    counts = tracks.seen.sum(axis=0)
    if counts.max() < FEW_FRAMES:
        return True
    sample, dim = np.flatnonzero(counts >= FEW_FRAMES), tracks.points.shape[2]
    variances = np.empty((2, len(sample)))
    for part in chunks(len(sample), len(tracks.times), 2**17):
        seen = tracks.sightings(sample[part].tolist())
        for row, order in enumerate((_ORDER - 2, _ORDER)):
            variances[row, part] = _trimmed_variance(squared_differences(seen, order), dim)
    lower, own = variances / tracks.usual_weights[sample]
    return bool(np.abs(own - lower).sum() > _FLAT * own.sum())


def measure_noise(tracks: Tracks) -> Noise:
    """Return the noise, from replicates if there are many and else from differences."""
    if tracks.scatter is None:
        variances, memory, _ = noise_of_steps(tracks)
        if memory == 1 and _leaks(tracks):
            variances = variances * unexplained(tracks, variances)
            return Noise(variances, memory, removable(tracks, variances))
        return Noise(variances, memory)
    squares, freedom = tracks.scatter
    variances = np.maximum(squares / np.maximum(freedom, 1), 1e-26)
    return Noise(_floored(_pooled(variances, 4 * freedom)), 1)
