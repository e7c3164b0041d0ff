"""Noise that flares up for a while, as a tracker's does when it is unsure.

Taken for motion, it would ease the smoothing just where more is needed.
"""

from dataclasses import replace

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.noise import Noise, measure_noise, squared_differences
from geomstats_splines._motion.tracks import (
    Sightings,
    Tracks,
    median_of_known,
    running_median,
)

_BLOCK, _REACH = 4, 2
"""The level is a running median of means over blocks, which passes over an impact."""

_FEWEST_FRAMES = 40
_CHANCE = 0.37
"""The variance of the level's logarithm for steady white noise, in one coordinate."""

_WHITE = 0.3
"""Noise gives fourth differences at least this share of the first ones' power."""

_MOST = 20.0
_NEGLIGIBLE = 1.02
"""Flares that multiply the mean variance by less are not worth uneven weights."""


def _level(seen: Sightings, order: int) -> Array:
    """Return the variance that differences show around each block of sightings."""
    count, columns = seen.times.shape
    squares = np.full((-(-count // _BLOCK) * _BLOCK, columns), np.nan)
    squares[order // 2 :][: count - order] = squared_differences(seen, order)
    means = squares.reshape(-1, _BLOCK, columns).mean(axis=1)
    return running_median(np.maximum(means, 1e-26), _REACH)


def _factors(tracks: Tracks) -> Array:
    """Return the variance of the noise over each landmark's usual one, shape=[n, k]."""
    factors, chance = np.ones_like(tracks.weights), _CHANCE / tracks.points.shape[2]
    for part in chunks(factors.shape[1], len(factors), 2**17):
        seen = tracks.sightings(part)
        level = _level(seen, 4)
        logs = np.nan_to_num(np.log(level / median_of_known(level)))
        # Believe them as far as they vary beyond chance, in all or each by itself.
        blocks = np.maximum(np.sum(level > 0, axis=0), 1)
        spread = np.sum(logs**2, axis=0) / blocks - chance * (1 + 10 / np.sqrt(blocks))
        real = np.maximum(np.maximum(spread, logs**2 - 12 * chance), 0.0)
        logs *= real / (real + chance)
        if logs.max() > 0:
            # What shakes only while it moves fast is a limb.
            whiteness = np.nan_to_num(level / _level(seen, 1))
            logs *= np.clip(2 * whiteness / _WHITE - 1, 0.0, 1.0)
            ratios = np.repeat(np.clip(np.exp(logs), 1.0, _MOST), _BLOCK, axis=0)
            np.put_along_axis(factors[:, part], seen.nodes, ratios[: len(factors)], axis=0)
    return factors


def with_precisions(tracks: Tracks) -> tuple[Tracks, Noise]:
    """Turn the weights into precisions, and return the usual noise too."""
    noise = measure_noise(tracks)
    # Differences between frames do not show the size of correlated noise.
    if noise.memory == 1 and len(tracks.times) >= _FEWEST_FRAMES:
        factors = _factors(tracks)
        if factors.mean() > _NEGLIGIBLE:
            tracks = replace(tracks, weights=tracks.weights / factors)
    precisions = tracks.weights / (noise.variances * noise.removable)
    return replace(tracks, weights=precisions), noise
