"""The noise of landmarks.

The model is that of `_smoothing.noise`, with a channel for each landmark. A point of
landmark j at node t and weight w has the covariance

    baseline[j] * local_variances[t, j] / w * covariance_factor.T @ covariance_factor.

That general estimate comes from differences in time, so quick motion can leak into it.
Landmarks allow three corrections, since their noise is independent while their motion is
not:

1. Large differences that point the same way in several landmarks are a limb's motion.
2. If the high frequencies fill only a few directions in most frames, they are motion. The
   noise is then bounded by the smallest eigenvalue of their covariance (Marchenko and
   Pastur 1967).
3. Replicated frames measure white noise directly.

The constants are judgements unless they name a source; see the package's docstring.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.tracks import Tracks, norms
from geomstats_splines._smoothing.differences import ORDER, exceeds
from geomstats_splines._smoothing.noise import NoiseModel, measure_noise, pool_variances
from geomstats_splines._smoothing.spectrum import (
    CosineTransform,
    directions_last,
    eigenvalues,
    median_eigenvalue,
    transformable_channels,
)

ROUNDING_VARIANCE = 1e-26
"""The variance of rounding errors in coordinates of size 1, and so the least noise."""

_NOTABLE_LOCAL_VARIANCE = 1.02
"""Local variances whose mean is below this are not worth the cost of uneven weights."""

_ISOTROPY_RANGE = 0.35, 0.7
"""Below this range of `NoiseModel.isotropy` the high frequencies are motion, and above it
they are noise. The keypoints of real videos gave 0.77 or more."""

_LEAKAGE_RANGE = 0.7, 0.9
"""Above this range of `_isotropy_at_most_frames`, what the periodogram shows has leaked
from a few quick moves, or from uneven times. Real bodies at 2 to 8 frames a second gave up
to 0.65, and simulated jumps and pulses at least 0.9."""

_LIMB_SIZE = 3
"""The fewest landmarks whose outlying differences can count as a limb's motion."""

_ALIGNMENT_RANGE = 0.85, 0.95
"""Outlying differences point the same way if their mean resultant length is above this
range, and not if it is below. Three random directions seldom reach it."""

_LIMB_WINDOW = 3
"""A limb's motion that is found at one node also counts at the node on either side."""

_DIFFERENCES_PER_REPLICATE = 4
"""One degree of freedom of replicates is worth about this many overlapping differences."""


def estimate_precisions(
    tracks: Tracks,
    robust_factors: Array | None,
    correlation: float | None,
    use_local_variances: bool,
) -> tuple[Tracks, NoiseModel]:
    """Estimate the noise, and turn the weights into precisions.

    Parameters
    ----------
    tracks : Tracks
    robust_factors : array, shape=[n, k], optional
        The factors of the robust loss on the weights.
    correlation : float, optional
        The lag-one autocorrelation of the noise, if the user gave it.
    use_local_variances : bool
        Whether the precisions follow the changes of the noise's variance over time.

    Returns
    -------
    tracks : Tracks
        Its weights are the inverse variances of a coordinate, times the robust factors.
    noise : NoiseModel
    """
    weighted = tracks
    if robust_factors is not None:
        weighted = replace(tracks, weights=tracks.weights * robust_factors)
    noise = measure_noise(
        tracks.times,
        tracks.points,
        tracks.weights,
        correlation,
        "wandering",
        None,
        robust_factors,
        _limb_motion(weighted),
    )

    if noise.isotropy < _ISOTROPY_RANGE[1]:
        is_leakage = np.interp(_isotropy_at_most_frames(weighted), _LEAKAGE_RANGE, [0, 1])
        noise = replace(noise, isotropy=float(noise.isotropy ** (1 - is_leakage)))
    motion_share = float(np.interp(noise.isotropy, _ISOTROPY_RANGE, [1, 0]))
    if motion_share and len(noise.variances) > 1:
        bound = np.minimum(noise.baseline, _variance_bound(weighted, noise))
        noise = _shrink_towards(noise, bound, motion_share)
        if correlation is None:
            noise = replace(noise, spectrum=noise.spectrum.shrunk(1 - motion_share))

    # Replicates share the autocorrelated part of the noise, so their scatter omits it.
    white_share = 1 - noise.autocorrelation_weight
    if tracks.replicate_scatter is not None and white_share:
        squares, df = tracks.replicate_scatter
        variances = pool_variances(
            squares / np.maximum(df, 1), _DIFFERENCES_PER_REPLICATE * df
        )
        noise = replace(_shrink_towards(noise, variances, white_share), isotropy=1.0)

    noise = replace(noise, variances=np.maximum(noise.variances, ROUNDING_VARIANCE))
    variances = noise.variances
    if use_local_variances:
        variances = np.maximum(noise.baseline, ROUNDING_VARIANCE)
        if noise.local_variances.mean() > _NOTABLE_LOCAL_VARIANCE:
            variances = variances * noise.local_variances
    return replace(weighted, weights=weighted.weights / variances), noise


def robust_variances(tracks: Tracks) -> Array:
    """Return each landmark's noise variance, from its median squared difference.

    This quick estimate resists outliers, and assumes white noise. It has shape=[k].
    """
    variances, counts = [], []
    for part in tracks.differences():
        variances.append(part.variances)
        counts.append(np.sum(part.squares > 0, axis=0) * part.vectors.shape[2])
    # A median is about half as efficient as a mean.
    return pool_variances(np.concatenate(variances), np.concatenate(counts) / 2)


def _limb_motion(tracks: Tracks) -> Array | None:
    """Return how far the difference at each point is a limb's motion, from 0 to 1.

    It is so if it is outlying, together with those of other landmarks in the same
    direction. The result has shape=[n, k], or is None if the data are too few to tell.
    """
    n_nodes, k_landmarks, dim = tracks.points.shape
    if k_landmarks < _LIMB_SIZE or n_nodes <= 2 * ORDER:
        return None
    outlying = np.empty((n_nodes, k_landmarks))
    resultants = np.zeros((n_nodes, dim))
    for part in tracks.differences():
        squares = np.nan_to_num(part.squares)
        degrees = exceeds(squares, part.outlier_limit)
        directions = part.vectors * (degrees / np.sqrt(squares + TINY))[..., None]
        outlying[:, part.channels] = part.observed.at_nodes(degrees, 0.0)
        resultants += part.observed.at_nodes(directions, 0.0).sum(axis=1)
    n_outlying = outlying.sum(axis=1)
    mean_resultant_length = norms(resultants) / (n_outlying + TINY)
    are_enough = np.interp(n_outlying, [_LIMB_SIZE - 1, _LIMB_SIZE], [0, 1])
    are_aligned = np.interp(mean_resultant_length, _ALIGNMENT_RANGE, [0, 1])
    return outlying * maximum_filter1d(are_enough * are_aligned, _LIMB_WINDOW)[:, None]


def _isotropy_at_most_frames(tracks: Tracks) -> float:
    """Return an isotropy like `NoiseModel.isotropy`, in which all frames count alike.

    Each frame's differences are scaled to the length 1, as for a spatial sign covariance.
    """
    differences = np.hstack(
        [part.observed.at_nodes(part.vectors, 0.0) for part in tracks.differences()]
    )
    differences /= np.linalg.norm(differences, axis=(1, 2), keepdims=True) + TINY
    rows = directions_last(differences)
    rows = rows.reshape(-1, rows.shape[2])
    return median_eigenvalue(rows / np.sqrt(np.mean(rows**2, axis=0) + TINY))


def _variance_bound(tracks: Tracks, noise: NoiseModel) -> float:
    """Return an upper bound on the noise variance, from the direction of least power.

    For white noise, the smallest eigenvalue of a sample covariance is about
    ``variance * (1 - sqrt(aspect))**2``, by the law of Marchenko and Pastur. Motion can
    only raise it.
    """
    frames = tracks.seen.any(axis=1)
    points = tracks.points[frames]
    weights = tracks.weights[frames]
    usable = transformable_channels(weights, np.ptp(points, axis=0).sum(axis=1))
    if not len(usable):
        return float(noise.variances.max())
    cosines = CosineTransform(tracks.times[frames], points[:, usable], weights[:, usable])
    high_frequencies = cosines.high_frequencies.reshape(len(cosines.high_frequencies), -1)
    # The bound is sharp only if the matrix is far from square.
    n_rows, n_columns = high_frequencies.shape
    n_kept = n_rows if n_rows > 2 * n_columns else max(n_columns // 2, 2)
    powers, aspect = eigenvalues(high_frequencies[-n_kept:])
    return float(powers[0] / (1 - np.sqrt(aspect)) ** 2)


def _shrink_towards(noise: NoiseModel, variances: Array, share: float) -> NoiseModel:
    """Interpolate on a log scale from the noise to stationary noise of these variances."""
    return replace(
        noise,
        variances=noise.variances ** (1 - share) * variances**share,
        baseline=noise.baseline ** (1 - share) * variances**share,
        inflation=noise.inflation ** (1 - share),
        local_variances=noise.local_variances ** (1 - share),
        covariance_factor=noise.covariance_factor if share < 1 else None,
    )
