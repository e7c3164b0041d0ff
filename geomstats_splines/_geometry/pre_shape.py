"""The pre-shape sphere, at a cost that is linear in the landmarks.

geomstats' own stores the identity matrix of its embedding space: 330 MB for 2,140
landmarks in 3D, in every clone and every pickle.
"""

import geomstats.backend as gs
from geomstats.geometry.euclidean import (
    CanonicalEuclideanMetric,
    Euclidean,
    EuclideanMetric,
)
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.pre_shape import PreShapeBundle, PreShapeSpace

from geomstats_splines._geometry import procrustes
from geomstats_splines._geometry.typing import Space, Tensor


class _DotProduct(CanonicalEuclideanMetric):
    def __init__(self, space: Space) -> None:
        # The parent would store the matrix, which is quadratic in the dimension.
        super(EuclideanMetric, self).__init__(space)

    @property
    def metric_matrix_(self) -> Tensor:
        """The identity matrix."""
        return gs.eye(self._space.dim)


class _Sphere(Hypersphere):
    def _define_embedding_space(self) -> Euclidean:
        space = Euclidean(self.dim + 1, equip=False)
        space.equip_with_metric(_DotProduct)
        return space


class LeanPreShapeSpace(PreShapeSpace):
    """geomstats' pre-shape space, which builds that matrix only when asked."""

    def __init__(self, k_landmarks: int, ambient_dim: int, equip: bool = True) -> None:
        self.k_landmarks, self.ambient_dim = k_landmarks, ambient_dim
        self._sphere = _Sphere(k_landmarks * ambient_dim - 1)
        dim = (k_landmarks - 1) * ambient_dim - 1
        super(PreShapeSpace, self).__init__(dim=dim, equip=equip)


class ProperRotationBundle(PreShapeBundle):
    """The pre-shape bundle, with an alignment that is right for planar shapes too."""

    def align(self, point: Tensor, base_point: Tensor) -> Tensor:
        """Rotate ``point`` onto ``base_point``, without ever reflecting it."""
        return procrustes.align(point, base_point)
