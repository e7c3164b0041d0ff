"""Size-and-shape space: landmark configurations up to position and rotation."""

import geomstats.backend as gs
from geomstats.geometry.base import LevelSet
from geomstats.geometry.manifold import register_quotient
from geomstats.geometry.matrices import Matrices, MatricesMetric
from geomstats.geometry.pre_shape import LandmarksRotationBundle, PreShapeSpace
from geomstats.geometry.quotient_metric import QuotientMetric
from geomstats.numerics.shape_transport import transport_along_segment
from geomstats.vectorization import get_batch_shape


class PreSizeAndShapeSpace(LevelSet):
    """Class for the space of centered landmark configurations.

    Its quotient by rotations is the size-and-shape space, as that of
    `PreShapeSpace` is Kendall's shape space.

    Parameters
    ----------
    k_landmarks : int
        Number of landmarks.
    ambient_dim : int
        Number of coordinates of each landmark.
    equip : bool
        If True, equip space with default metric.
        Optional, default: True.

    Examples
    --------
    >>> total_space = PreSizeAndShapeSpace(k_landmarks=5, ambient_dim=3)
    >>> space = total_space.equip_with_group_action("rotations").equip_with_quotient()
    """

    def __init__(self, k_landmarks, ambient_dim, equip=True):
        self.k_landmarks = k_landmarks
        self.ambient_dim = ambient_dim
        super().__init__(dim=ambient_dim * (k_landmarks - 1), equip=equip)

    def new(self, equip=True):
        """Create manifold with same parameters.

        Parameters
        ----------
        equip : bool
            If True, equip space with default metric.
            Optional, default: True.

        Returns
        -------
        space : PreSizeAndShapeSpace
            New space.
        """
        return PreSizeAndShapeSpace(self.k_landmarks, self.ambient_dim, equip=equip)

    @staticmethod
    def default_metric():
        """Metric to equip the space with if equip is True.

        Returns
        -------
        Metric : type
            Class of the metric.
        """
        return PreSizeAndShapeMetric

    def _define_embedding_space(self):
        return Matrices(self.k_landmarks, self.ambient_dim)

    def submersion(self, point):
        """Compute the centroid, which is zero on the manifold.

        Parameters
        ----------
        point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point in Matrices space.

        Returns
        -------
        centroid : array-like, shape=[..., ambient_dim]
            Mean of the landmarks.
        """
        return gs.mean(point, axis=-2)

    def tangent_submersion(self, vector, point):
        """Compute the differential of the centroid.

        Parameters
        ----------
        vector : array-like, shape=[..., k_landmarks, ambient_dim]
            Vector in Matrices space.
        point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point in Matrices space.

        Returns
        -------
        centroid_velocity : array-like, shape=[..., ambient_dim]
            Mean of the velocities of the landmarks.
        """
        return self.submersion(self.embedding_space.to_tangent(vector, point))

    def projection(self, point):
        """Center a configuration.

        Parameters
        ----------
        point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point in Matrices space.

        Returns
        -------
        projected_point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point with centered landmarks.
        """
        return PreShapeSpace.center(point)

    def to_tangent(self, vector, base_point=None):
        """Project a vector to the tangent space, by centering it.

        Parameters
        ----------
        vector : array-like, shape=[..., k_landmarks, ambient_dim]
            Vector in Matrices space.
        base_point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point on the manifold.
            Optional, default: None.

        Returns
        -------
        tangent_vec : array-like, shape=[..., k_landmarks, ambient_dim]
            Tangent vector at `base_point`.
        """
        return self.projection(self.embedding_space.to_tangent(vector, base_point))

    def random_point(self, n_samples=1, bound=1.0):
        """Sample configurations with uniform coordinates, and center them.

        Parameters
        ----------
        n_samples : int
            Number of samples.
            Optional, default: 1.
        bound : float
            Length of the interval in which to sample each coordinate.
            Optional, default: 1.

        Returns
        -------
        samples : array-like, shape=[..., k_landmarks, ambient_dim]
            Points sampled on the manifold.
        """
        return self.projection(self.embedding_space.random_point(n_samples, bound))


class PreSizeAndShapeMetric(MatricesMetric):
    """Frobenius metric on centered landmark configurations."""

    def curvature(self, tangent_vec_a, tangent_vec_b, tangent_vec_c, base_point=None):
        """Compute the curvature, which is zero.

        Parameters
        ----------
        tangent_vec_a : array-like, shape=[..., k_landmarks, ambient_dim]
            Tangent vector at `base_point`.
        tangent_vec_b : array-like, shape=[..., k_landmarks, ambient_dim]
            Tangent vector at `base_point`.
        tangent_vec_c : array-like, shape=[..., k_landmarks, ambient_dim]
            Tangent vector at `base_point`.
        base_point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point on the manifold.
            Optional, default: None.

        Returns
        -------
        curvature : array-like, shape=[..., k_landmarks, ambient_dim]
            Tangent vector at `base_point`.
        """
        batch_shape = get_batch_shape(
            self._space.point_ndim, tangent_vec_a, tangent_vec_b, tangent_vec_c, base_point
        )
        return gs.zeros(batch_shape + self._space.shape)


class SizeAndShapeMetric(QuotientMetric):
    """Quotient metric on the size-and-shape space.

    Distances are in the units of the landmarks, and geodesics are straight lines
    between aligned configurations (section 3.4 of [KDLS2021]_).

    Parameters
    ----------
    space : PreSizeAndShapeSpace
        Base.
    total_space : PreSizeAndShapeSpace
        Total space equipped with a fiber bundle structure.

    References
    ----------
    .. [KDLS2021] K.-R. Kim, I. L. Dryden, H. Le and K. E. Severn. "Smoothing
        splines on Riemannian manifolds, with applications to 3D shape space."
        Journal of the Royal Statistical Society, Series B, 2021.
    """

    def parallel_transport(self, tangent_vec, base_point, direction=None, end_point=None):
        """Compute the parallel transport of a tangent vector along a geodesic.

        Parameters
        ----------
        tangent_vec : array-like, shape=[..., k_landmarks, ambient_dim]
            Tangent vector at `base_point`, whose horizontal part is transported.
        base_point : array-like, shape=[..., k_landmarks, ambient_dim]
            Initial point of the geodesic.
        direction : array-like, shape=[..., k_landmarks, ambient_dim]
            Initial velocity of the geodesic.
            Optional, default: None.
        end_point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point to transport to. Unused if `direction` is given.
            Optional, default: None.

        Returns
        -------
        transported : array-like, shape=[..., k_landmarks, ambient_dim]
            Horizontal vector at `exp(direction, base_point)`, or at `end_point`.

        Raises
        ------
        ValueError
            If the geodesic meets a configuration of rank below `ambient_dim - 1`.
        """
        if direction is None and end_point is None:
            raise ValueError("Give a direction or an end_point to transport along.")

        bundle = self._fiber_bundle
        horizontal_vec = bundle.horizontal_projection(tangent_vec, base_point)
        if direction is not None:
            arrival = self.exp(direction, base_point)
            return transport_along_segment(horizontal_vec, base_point, arrival)

        arrival = bundle.align(end_point, base_point)
        transported = transport_along_segment(horizontal_vec, base_point, arrival)
        return bundle.align_tangent_vec(transported, arrival, end_point)


register_quotient(
    Space=PreSizeAndShapeSpace,
    Metric=PreSizeAndShapeMetric,
    GroupAction="rotations",
    FiberBundle=LandmarksRotationBundle,
    QuotientMetric=SizeAndShapeMetric,
)
