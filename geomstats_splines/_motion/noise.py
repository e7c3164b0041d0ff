"""The noise of landmarks: the general estimate, and what only landmarks show beyond it."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.tracks import Tracks
from geomstats_splines._smoothing.differences import (
    ORDER,
    TINY,
    difference_order,
    exceeds,
    median_variance,
    outlying_square,
)
from geomstats_splines._smoothing.noise import NoiseModel, measure_noise, pooled
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._smoothing.spectrum import Cosines, eigenvalues, transformable

EXACT = 1e-26
"""The variance of rounding errors, in coordinates of order one."""

_NEGLIGIBLE = 1.02
"""Local variances whose mean is less are not worth the cost of uneven weights."""

_TOGETHER = 0.35, 0.7
"""Below this range of `NoiseModel.isotropy` the finest changes of landmarks are motion, and
above it noise. The keypoints of videos gave 0.77 or more."""

_LIMB, _ALIGNED = 3, (0.85, 0.95)
"""This many landmarks are a limb if their outlying differences point one way: their
mean direction has a length in this range, which three at random seldom reach."""

_REPLICATE_WORTH = 4
"""A degree of freedom of replicates is worth this many overlapping differences."""


def median_variances(tracks: Tracks) -> Array:
    """Return each landmark's variance at its median frame, if the noise were white."""
    count, k_landmarks, dim = tracks.points.shape
    order = difference_order(tracks.seen.sum(axis=0).max())
    medians, counts = np.empty((2, k_landmarks))
    for part in chunks(k_landmarks, count * dim, 2**18):
        squares = squared_norms(tracks.sightings(part).differences(order))
        medians[part], counts[part] = median_variance(squares, dim), np.sum(squares > 0, 0)
    # A median is worth half as many samples as a mean.
    return pooled(medians, counts * dim / 2)


def _limbs(tracks: Tracks) -> Array | None:
    """Return how far each point's difference is outlying together with those of a limb."""
    count, k_landmarks, dim = tracks.points.shape
    if k_landmarks < _LIMB or count <= 2 * ORDER:
        return None
    outlying, pulls = np.empty((count, k_landmarks)), np.zeros((count, dim))
    for part in chunks(k_landmarks, count * dim, 2**18):
        seen = tracks.sightings(part)
        differences = np.nan_to_num(seen.differences(ORDER))
        squares = squared_norms(differences)
        limit = outlying_square(dim) * median_variance(squares, dim)
        degrees = exceeds(squares, limit + TINY)
        directions = differences * (degrees / np.sqrt(squares + TINY))[..., None]
        outlying[:, part] = seen.at_nodes(degrees, 0.0)
        pulls += seen.at_nodes(directions, 0.0).sum(axis=1)
    counts = outlying.sum(axis=1)
    alignment = np.sqrt(squared_norms(pulls)) / (counts + TINY)
    is_limb = np.interp(counts, [_LIMB - 1, _LIMB], [0, 1]) * np.interp(
        alignment, _ALIGNED, [0, 1]
    )
    return outlying * maximum_filter1d(is_limb, 3)[:, None]


def _quietest(tracks: Tracks, noise: NoiseModel) -> float:
    """Return the most noise that can lie along the quietest direction."""
    frames = tracks.seen.any(axis=1)
    points, weights = tracks.points[frames], tracks.weights[frames]
    own = transformable(weights, np.ptp(points, axis=0).sum(axis=1))
    if not len(own):
        return float(noise.variances.max())
    fine = Cosines(tracks.times[frames], points[:, own], weights[:, own]).fine
    rows = fine.reshape(len(fine), -1)
    # The bound of Marchenko and Pastur is sharp only if the matrix is far from square.
    kept = len(rows) if len(rows) > 2 * rows.shape[1] else max(rows.shape[1] // 2, 2)
    powers, aspect = eigenvalues(rows[-kept:])
    return float(powers[0] / (1 - np.sqrt(aspect)) ** 2)


def _blended(noise: NoiseModel, variances: Array, share: float) -> NoiseModel:
    """Move the noise this share of the way to steady noise with these variances."""
    return replace(
        noise,
        variances=noise.variances ** (1 - share) * variances**share,
        baseline=noise.baseline ** (1 - share) * variances**share,
        inflation=noise.inflation ** (1 - share),
        local_variances=noise.local_variances ** (1 - share),
        covariance_factor=noise.covariance_factor if share < 1 else None,
    )


def with_precisions(
    tracks: Tracks, trust: Array | None, correlation: float | None, is_local: bool
) -> tuple[Tracks, NoiseModel]:
    """Turn the weights, times the trust, into precisions, and return the noise too.

    With ``is_local``, the precisions follow the local variance of the noise.
    """
    trusted = tracks if trust is None else replace(tracks, weights=tracks.weights * trust)
    data = tracks.times, tracks.points, tracks.weights
    noise = measure_noise(*data, correlation, "wandering", None, trust, _limbs(trusted))

    # Landmarks have noises of their own, but move together.
    is_motion = float(np.interp(noise.isotropy, _TOGETHER, [1, 0]))
    if is_motion and len(noise.variances) > 1:
        bound = np.minimum(noise.baseline, _quietest(trusted, noise))
        noise = _blended(noise, bound, is_motion)
        if correlation is None:
            noise = replace(noise, spectrum=noise.spectrum.shrunk(1 - is_motion))

    # Replicates cannot show the noise that they share with each other and their neighbours.
    is_white = 1 - noise.persistence
    if tracks.scatter is not None and is_white:
        squares, freedom = tracks.scatter
        variances = pooled(squares / np.maximum(freedom, 1), _REPLICATE_WORTH * freedom)
        noise = replace(_blended(noise, variances, is_white), isotropy=1.0)

    noise = replace(noise, variances=np.maximum(noise.variances, EXACT))
    variances = np.maximum(noise.baseline if is_local else noise.variances, EXACT)
    if is_local and noise.local_variances.mean() > _NEGLIGIBLE:
        variances = variances * noise.local_variances
    return replace(trusted, weights=trusted.weights / variances), noise
