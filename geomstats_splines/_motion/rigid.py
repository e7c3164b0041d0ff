"""Condition the fit on the distances that are nearly constant.

A *bone* is a pair of landmarks whose true distance varies by less than the noise. Its
length is a pseudo-observation in every frame:

    length = |x[first] - x[second]| + e,

where e has about the variance of the true distance. Let the fitted points x of a frame have
the error covariance C, let J be the Jacobian of the distances, and let V be the variance of
e. Conditioning, as in the update of an extended Kalman filter, moves the points by

    C J' (J C J' + V)^-1 (length - distance).

So the less certain a landmark is, the more it moves. The system is solved by a few steps of
conjugate gradients (Hestenes and Stiefel 1952), for many frames at once.

The constants are judgements; see the package's docstring.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.modes import ErrorCovariance
from geomstats_splines._motion.neighbours import Neighbours
from geomstats_splines._motion.tracks import TINY_DIVISOR, Tracks
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.series import squared_norms

_CANDIDATES_PER_LANDMARK = 6
"""The most rigid neighbours of each landmark, whose distances are tested."""

_MIN_BLOCKS = 5
"""A distance that is seen in fewer blocks of frames is not known to be constant."""

_MIN_SQUARED_LENGTH = 1e-6
"""The least estimate of a squared length, in noise variances, which keeps it positive."""

_VARIANCE_MARGIN = 2
"""V is this multiple of the estimated variance of the true distance, to be cautious."""

_RELEASE_Z = 3
"""A distance that is over this many standard deviations from its length has really
changed. Its V then grows with the squared discrepancy, which releases it."""

_CONJUGATE_GRADIENT_STEPS = 8
"""A fixed number, so that every frame gets the same treatment at a bounded cost."""

_DISTANCES_PER_CHUNK = 2**18
"""The distances that are measured at a time, which bounds temporary arrays."""


@dataclass(frozen=True)
class Bones:
    """The pairs of landmarks whose distance is nearly constant.

    Attributes
    ----------
    first, second : array of int, shape=[n_bones]
        The two landmarks.
    lengths : array, shape=[n_bones]
    variances : array, shape=[n_bones]
        Of each true distance about its length.
    """

    first: Array
    second: Array
    lengths: Array
    variances: Array

    @classmethod
    def find(
        cls, tracks: Tracks, neighbours: Neighbours, noise: NoiseModel, block_size: int
    ) -> "Bones":
        """Test the distances in blocks of so many frames; weights must be precisions."""
        others = neighbours.indices[:, :_CANDIDATES_PER_LANDMARK]
        landmarks = np.broadcast_to(np.arange(len(others))[:, None], others.shape)
        pairs = np.column_stack([landmarks.ravel(), others.ravel()])
        pairs = np.unique(np.sort(pairs, axis=1), axis=0)
        estimates = np.empty((3, len(pairs)))
        for part in chunks(len(pairs), len(tracks.times), _DISTANCES_PER_CHUNK):
            estimates[:, part] = _variance_components(
                tracks, pairs[part], noise, block_size
            )
        lengths, variances, noise_variances = estimates
        # A distance as short as the noise has no direction along which to be corrected.
        is_bone = (variances < noise_variances) & (lengths**2 > 2 * noise_variances)
        first, second = pairs[is_bone].T
        return cls(first, second, lengths[is_bone], variances[is_bone])

    def corrections(
        self,
        points: Array,
        covariance: ErrorCovariance,
        noise_sds: Array,
        axis_covariance: Array,
        imputation_variances: Array,
    ) -> Array:
        """Return the moves of the fitted points that conditioning makes, shape=[n, k, m].

        Parameters
        ----------
        points : array, shape=[n, k, m]
            The fit.
        covariance : ErrorCovariance
            Of its errors between landmarks, for noise of variance 1.
        noise_sds : array, shape=[k]
            Each landmark's noise, which scales that covariance.
        axis_covariance : array, shape=[m, m]
            The relative covariance of the errors between coordinates.
        imputation_variances : array, shape=[n, k]
            What missing points add to the variances.
        """
        n_bones = len(self.first)
        signs = np.repeat([1.0, -1.0], n_bones)
        rows = np.tile(np.arange(n_bones), 2)
        columns = np.concatenate([self.first, self.second])
        incidence = csr_matrix((signs, (rows, columns)), (n_bones, points.shape[1]))
        loadings = noise_sds[:, None] * covariance.loadings
        moves = np.empty_like(points)
        for part in chunks(len(points), points[0].size):
            diagonal = covariance.diagonal[part] * noise_sds**2 + imputation_variances[part]
            errors = _FrameCovariances(
                incidence,
                loadings,
                covariance.mode_variances[part].T,
                diagonal.T,
                axis_covariance,
            )
            moves[part] = self._solve(points[part].transpose(1, 2, 0), errors)
        return moves

    def _solve(self, points: Array, errors: "_FrameCovariances") -> Array:
        """Return the moves of points of shape=[k, m, frames], with the frames first."""
        # Linearise the distances: the rows of J are the bones' unit vectors.
        units = points[self.first] - points[self.second]
        distances = np.maximum(np.linalg.norm(units, axis=1), TINY_DIVISOR)
        units /= distances[:, None]
        residuals = self.lengths[:, None] - distances
        weighted_units = errors.axis_covariance @ units
        along_bones = np.einsum("bat,bat->bt", units, weighted_units)
        fit_variances = errors.of_differences() * along_bones  # The diagonal of J C J'.

        variances = _VARIANCE_MARGIN * self.variances[:, None]
        excess = residuals**2 - _RELEASE_Z**2 * (fit_variances + variances)
        variances = variances + np.maximum(excess, 0.0)

        # Conjugate gradients, with the diagonal of the system as the preconditioner.
        moves = np.zeros_like(points)
        direction = np.zeros_like(residuals)
        previous_size = np.inf
        for _ in range(_CONJUGATE_GRADIENT_STEPS):
            preconditioned = residuals / (fit_variances + variances)
            size = np.sum(residuals * preconditioned, axis=0) + TINY_DIVISOR
            direction = preconditioned + size / previous_size * direction
            move = errors.apply_to_bones(direction[:, None] * weighted_units)
            relative_move = move[self.first] - move[self.second]
            change = np.einsum("bat,bat->bt", relative_move, units) + variances * direction
            step = size / (np.sum(direction * change, axis=0) + TINY_DIVISOR)
            moves += step * move
            residuals -= step * change
            previous_size = size
        return moves.transpose(2, 0, 1)


@dataclass(frozen=True)
class _FrameCovariances:
    """The error covariance C of the fitted landmarks, in each of several frames.

    It is the Kronecker product of ``diag(diagonal) + loadings diag(mode_variances)
    loadings'`` with the ``axis_covariance``.

    Attributes
    ----------
    incidence : sparse matrix, shape=[n_bones, k]
        Takes each bone's second landmark from its first.
    loadings : array, shape=[k, n_modes]
    mode_variances : array, shape=[n_modes, frames]
    diagonal : array, shape=[k, frames]
    axis_covariance : array, shape=[m, m]
    """

    incidence: csr_matrix
    loadings: Array
    mode_variances: Array
    diagonal: Array
    axis_covariance: Array

    def of_differences(self) -> Array:
        """Return the variance of a coordinate of each bone, shape=[n_bones, frames]."""
        independent = abs(self.incidence) @ self.diagonal
        return independent + (self.incidence @ self.loadings) ** 2 @ self.mode_variances

    def apply_to_bones(self, vectors: Array) -> Array:
        """Return the covariance between landmarks, times ``incidence'``, times vectors.

        The vectors have shape=[n_bones, m, frames], and the result shape=[k, m, frames].
        """
        n_bones, dim, n_frames = vectors.shape
        by_landmark = self.incidence.T @ vectors.reshape(n_bones, -1)
        by_mode = np.tile(self.mode_variances, dim) * (self.loadings.T @ by_landmark)
        product = np.tile(self.diagonal, dim) * by_landmark + self.loadings @ by_mode
        return product.reshape(-1, dim, n_frames)


def _variance_components(
    tracks: Tracks, pairs: Array, noise: NoiseModel, block_size: int
) -> Array:
    """Split the variance of each pair's distance into real change and noise.

    This is a one-way analysis of variance of the squared distances, with blocks of
    successive frames as the groups. The noise is known, so the method of moments gives the
    variance between the blocks.

    Returns
    -------
    estimates : array, shape=[3, n_pairs]
        The length; the variance of the true distance, plus twice the sampling variance of
        the length; and the noise variance of one observed distance.
    """
    first, second = pairs.T
    one = tracks.weights[:, first]
    other = tracks.weights[:, second]
    weights = one * other / np.maximum(one + other, TINY_DIVISOR)  # Of the difference.
    offsets = tracks.points.take(first, axis=1) - tracks.points.take(second, axis=1)
    squares = squared_norms(offsets)

    # Autocorrelation inflates the variance of a block's mean. And if the noise is
    # anisotropic, only its component along the pair counts.
    inflation = noise.spectrum.passband_density(1 / block_size, 1)
    if noise.covariance_factor is not None:
        along = np.sum(weights * squared_norms(offsets @ noise.covariance_factor.T), axis=0)
        inflation = inflation * along / (np.sum(weights * squares, axis=0) + TINY_DIVISOR)

    # Noise biases a squared distance upwards, by its variance in every coordinate.
    dim = tracks.points.shape[2]
    starts = np.arange(0, len(weights), block_size)
    block_sums = np.add.reduceat(weights * squares - dim * (weights > 0), starts)
    block_weights = np.add.reduceat(weights, starts)
    total_weight = np.maximum(block_weights.sum(axis=0), TINY_DIVISOR)
    n_blocks = np.count_nonzero(block_weights, axis=0)
    noise_variance = total_weight / np.maximum(np.sum(weights**2, axis=0), TINY_DIVISOR)
    squared_length = np.maximum(
        block_sums.sum(axis=0) / total_weight, _MIN_SQUARED_LENGTH * noise_variance
    )

    # By the delta method, var(d) = var(d^2) / (2 d)^2.
    deviations = block_sums - block_weights * squared_length
    between = np.sum(deviations**2 / np.maximum(block_weights, TINY_DIVISOR), axis=0)
    between = between / (2**2 * squared_length)
    second_order = 1 + dim * noise_variance / (2 * squared_length)
    from_noise = inflation * (n_blocks - 1) * second_order
    variance = (np.maximum(between - from_noise, 0.0) + 2 * inflation) / total_weight
    variance = np.where(n_blocks >= _MIN_BLOCKS, variance, np.inf)
    return np.array([np.sqrt(squared_length), variance, inflation * noise_variance])
