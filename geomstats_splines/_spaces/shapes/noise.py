"""The noise of landmarks: its covariance for error bands, and outliers of one landmark.

The noise in the tangent space at a shape has the covariance

    P S^(1/2) C S^(1/2) P,    C = level I + sum_j (eigenvalue_j - level) a_j a_j.T.

S is diagonal, with one variance for each landmark. P projects on the horizontal space,
since alignment removes the rest. C is the identity, unless the standardised residuals have
principal components a_j beyond what sampling explains. It is then a spiked covariance
(Johnstone 2001), as for skulls, which vary far more along a few directions.
"""

import numpy as np
from sklearn.utils.extmath import randomized_svd

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import named, option
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.noise import excess_eigenvalues
from geomstats_splines._smoothing.periodic import RotationPowers
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE, TangentNoise
from geomstats_splines._spaces.shapes.configurations import Configurations, best_rotations

# The constants in this module are judgements.

_N_SAMPLED_NODES = 12
"""The nodes, evenly spread along the curve, over which the projection P is averaged."""

_VARIANCE_ITERATIONS = 30
"""The fixed-point iterations that solve for the landmarks' variances."""

_MAX_COMPONENTS = 32
"""The most principal components that are kept, which bounds the cost of a band."""

_POWER_ITERATIONS = 2
"""The power iterations of the randomised SVD that finds them."""

_NORMALS_PER_POINT = 8
"""About how many vectors the normals of a point hold, for the size of a chunk."""


class LandmarkNoise(TangentNoise):
    """The model above, estimated from residuals.

    Parameters
    ----------
    shapes : Configurations
        The geometry.
    nodes : array, shape=[n_nodes, m * k]
        The nodes of the fitted curve.
    residuals : array, shape=[n, m * k]
        Vectors whose outer products add up to the covariance of the noise.
    """

    def __init__(self, shapes: Configurations, nodes: Array, residuals: Array) -> None:
        self._shapes = shapes
        self._end_nodes = nodes[[0, -1]]
        self._twist = RotationPowers(np.eye(shapes.m))
        self._forget_components()
        indices = np.linspace(0, len(nodes) - 1, _N_SAMPLED_NODES).astype(int)
        sample = nodes[np.unique(indices)]
        squares = np.einsum("na,na->a", residuals, residuals)
        self._estimate_variances(squares, sample)
        if np.all(self._variances > 0):
            self._estimate_components(residuals, sample, total_variance=squares.sum())

    def _forget_components(self) -> None:
        """Set C to the identity."""
        self._components = np.zeros((0, self._shapes.m * self._shapes.k))
        self._eigenvalues = np.zeros(0)
        self._level = 1.0

    def _sum_by_landmark(self, values: Array) -> Array:
        """Add up one value for each coordinate, to give one for each landmark."""
        return values.reshape(self._shapes.m, self._shapes.k).sum(axis=0)

    def _estimate_variances(self, squares: Array, sample: Array) -> None:
        """Set S by the method of moments, so that ``P S P`` has the observed diagonal.

        Alignment spreads each landmark's noise over the others, and this undoes that.
        """
        normals = self._shapes.normals(sample)
        observed = self._sum_by_landmark(squares)
        self._variances = observed / self._shapes.m
        for _ in range(_VARIANCE_ITERATIONS):
            diagonal = self._projected_variances(normals, 1.0).mean(axis=0)
            expected = self._sum_by_landmark(diagonal)
            divisors = np.where(expected > 0, expected, 1)
            self._variances = self._variances * observed / divisors

    def _estimate_components(
        self, residuals: Array, sample: Array, total_variance: float
    ) -> None:
        """Set C, if any principal component exceeds the Marchenko-Pastur edge."""
        dim = self._shapes.dim
        standardised = residuals / np.tile(np.sqrt(self._variances), self._shapes.m)
        squares = np.einsum("na,na->n", standardised, standardised)
        trace = squares.sum()
        # This is half of the effective sample size, which makes the test conservative.
        count = trace**2 / np.sum(squares**2) / 2
        rank = min(_MAX_COMPONENTS, dim, int(count) + 1)
        _, singular_values, components = randomized_svd(
            standardised, rank, n_iter=_POWER_ITERATIONS, random_state=0
        )
        eigenvalues = singular_values**2
        if not excess_eigenvalues(eigenvalues, trace, dim, count).any():
            return
        self._components = components
        self._eigenvalues = eigenvalues
        # The remaining variance is spread evenly over the remaining dimensions.
        remainder = max(trace - np.sum(eigenvalues), 0)
        self._level = remainder / (dim - rank) if rank < dim else 0.0

        # As the path turns, P removes part of each component. Restore the total variance.
        variances = self._coordinate_variances(sample, np.ones((len(sample), 1)))
        ratio = total_variance / variances.sum(axis=1).mean()
        self._eigenvalues = ratio * self._eigenvalues
        self._level = ratio * self._level

    def _coordinate_variances(self, points: Array, factors: Array) -> Array:
        """Return the diagonal of the covariance at each point, with S times the factors."""
        normals = self._shapes.normals(points)
        deviations = np.tile(np.sqrt(self._variances * factors), self._shapes.m)
        components = deviations[:, None] * self._components
        components -= components @ normals.swapaxes(1, 2) @ normals
        of_components = (self._eigenvalues - self._level) @ components**2
        of_level = self._level * self._projected_variances(normals, factors)
        return np.maximum(of_level + of_components, 0.0)

    def _projected_variances(self, normals: Array, factors: Array | float) -> Array:
        """Return the diagonal of ``P S P``, where ``P = I - N.T N`` for the normals N."""
        variances = np.tile(np.atleast_2d(self._variances * factors), self._shapes.m)
        normal_covariance = (normals * variances[:, None]) @ normals.swapaxes(1, 2)
        leverages = np.einsum("nra,nra->na", normals, normals)
        quadratic_term = np.einsum("nra,nra->na", normal_covariance @ normals, normals)
        return np.maximum(variances * (1 - 2 * leverages) + quadratic_term, 0.0)

    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return the standard deviations of the landmarks' coordinates."""
        variances = np.empty(points.shape)
        vectors_per_point = _NORMALS_PER_POINT + 2 * len(self._components)
        values_per_point = vectors_per_point * points.shape[1]
        for part in chunks(len(points), values_per_point, VALUES_AT_ONCE):
            variances[part] = self._coordinate_variances(points[part], factors[part])
        return self._shapes.export(np.sqrt(variances, out=variances))

    def add(self, times: Array, points: Array, draws: Array, out: Array) -> None:
        """Multiply white noise by ``P S^(1/2) C^(1/2)``, and add it to ``out``."""
        deviations = np.tile(np.sqrt(self._variances), self._shapes.m)
        level_root = self._level**0.5
        excess_roots = self._eigenvalues**0.5 - level_root
        values_per_point = (len(draws) + _NORMALS_PER_POINT) * points.shape[1]
        for part in chunks(len(points), values_per_point, VALUES_AT_ONCE):
            noise = self._follow_holonomy(draws[:, part], times[part])
            of_components = noise @ self._components.T * excess_roots @ self._components
            noise = (level_root * noise + of_components) * deviations
            normals = self._shapes.normals(points[part])
            along_normals = np.einsum("sna,nra->snr", noise, normals)
            out[:, part] += noise - np.einsum("snr,nra->sna", along_normals, normals)

    def _follow_holonomy(self, draws: Array, times: Array) -> Array:
        """Rotate draws by the share of a closed curve's holonomy that each time has."""
        by_landmark = draws.reshape(*draws.shape[:2], self._shapes.m, -1).swapaxes(2, 3)
        rotated = self._twist(by_landmark, -times[:, None])
        return rotated.swapaxes(2, 3).reshape(draws.shape)

    def close(self) -> None:
        """Prepare for a closed curve, whose configurations come back rotated.

        The draws follow that rotation. The principal components would not, so only the
        landmarks' variances are kept.
        """
        self._forget_components()
        first, last = self._end_nodes[:, None]
        self._twist = RotationPowers(best_rotations(self._shapes.cross(last, first))[0])


_OUTLIER_RATIO = 5.0
"""A landmark is an outlier if its residual is this many times its median over time.

It must also be half as many times the median of the landmarks in its frame.
"""

_MIN_OUTLIER = 0.01
"""The smallest outlier that matters, relative to the radius of the configuration."""

_NO_RESIDUAL = 1e-24
"""A smaller squared residual is rounding error, as that of a missing landmark is."""

_MIN_FRAMES, _MIN_FRAME_SHARE = 3, 0.1
"""The warning needs outliers in this number, and in this share, of the frames."""

_MIN_MISFIT_SHARE = 1 / 3
"""They must also make up this share of the weighted sum of squared residuals."""


def warn_of_landmark_outliers(squares: Array, robust_weights: Array) -> None:
    """Warn if many frames have kept their weight although one landmark is an outlier.

    Parameters
    ----------
    squares : array, shape=[n, k]
        The squared residuals of the landmarks, over the configuration's squared radius.
    robust_weights : array, shape=[n]
        The weights of the frames, from 0 to 1.
    """
    observed = np.ma.masked_less(squares, _NO_RESIDUAL)
    of_landmark = np.ma.median(observed, axis=0, keepdims=True).filled(0)
    of_frame = np.ma.median(observed, axis=1, keepdims=True).filled(0)
    is_outlier = squares > _OUTLIER_RATIO**2 * of_landmark
    is_outlier &= squares > (_OUTLIER_RATIO / 2) ** 2 * of_frame
    is_outlier &= squares > _MIN_OUTLIER**2
    is_outlier &= robust_weights[:, None] > 0.5

    n_frames = len(robust_weights)
    n_affected = np.count_nonzero(is_outlier.any(axis=1))
    is_common = n_affected >= max(_MIN_FRAMES, _MIN_FRAME_SHARE * n_frames)
    misfit = robust_weights @ squares.sum(axis=1)
    if is_common and squares[is_outlier].sum() > _MIN_MISFIT_SHARE * misfit:
        warn(
            f"Single landmarks spike in {n_affected} of the {n_frames} frames. That is too "
            "many for "
            + option("loss", "robust")
            + " on shapes, which down-weights whole frames, so the fit "
            "has followed them. With "
            + named("MotionRegressor")
            + " it down-weights single points."
        )
