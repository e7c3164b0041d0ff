"""The noise of landmarks, as the one model of noise and any replicates show it."""

from dataclasses import replace

import numpy as np

from geomstats_splines._motion.tracks import Tracks
from geomstats_splines._smoothing.noise import NoiseModel, measure_noise, pooled

_EXACT = 1e-26
"""The variance of rounding errors, in coordinates of order one."""

_NEGLIGIBLE = 1.02
"""Flares that multiply the mean variance by less are not worth uneven weights."""


def with_precisions(tracks: Tracks, correlation: float | None) -> tuple[Tracks, NoiseModel]:
    """Turn the weights into precisions, and return the noise too."""
    noise = measure_noise(
        tracks.times, tracks.points, tracks.weights, correlation, "wandering"
    )
    # Replicates cannot show the noise that they share with each other and their neighbours.
    if tracks.scatter is not None and not noise.spectrum.correlation:
        squares, freedom = tracks.scatter
        variances = pooled(squares / np.maximum(freedom, 1), 4 * freedom)
        ones = np.ones_like(noise.local_variances)
        noise = NoiseModel(
            noise.n_frames, noise.dim, variances, ones[0], ones, noise.spectrum
        )
    noise = replace(noise, variances=np.maximum(noise.variances, _EXACT))
    flares = (
        noise.local_variances if noise.local_variances.mean() > _NEGLIGIBLE else np.ones(1)
    )
    return replace(tracks, weights=tracks.weights / (noise.variances * flares)), noise
