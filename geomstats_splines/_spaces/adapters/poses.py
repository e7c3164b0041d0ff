"""SE(n), the rigid motions.

As homogeneous matrices with geomstats' default metric, SE(n) is the Riemannian product of
SO(n) and Euclidean space. As vectors, SE(3) takes the generic path, with one correction.
"""

import math
from copy import copy
from typing import Any

import numpy as np
from geomstats.geometry.special_euclidean import (
    SpecialEuclidean,
    SpecialEuclideanMatricesCanonicalLeftMetric,
)
from scipy.spatial.transform import Rotation

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.typing import Space, Tensor
from geomstats_splines._spaces.adapters.products import Factor, Product
from geomstats_splines._spaces.adapters.rotations import (
    ROTATION_VECTORS,
    RotationMatrices,
)
from geomstats_splines._spaces.flat import Translations
from geomstats_splines._spaces.probe import GenericAdapter
from geomstats_splines._spaces.registry import fast_path

POSES = type(SpecialEuclidean(2, equip=False))
"""The class of SE(n) as matrices. geomstats' constructor is a factory that hides it."""

_POSE_VECTORS = SpecialEuclidean(3, "vector")


@fast_path(POSES, SpecialEuclideanMatricesCanonicalLeftMetric)
def _poses(space: Space, metric: Any) -> Product | None:
    n = space.n
    if n < 2:
        return None
    size = (n + 1) ** 2
    columns = np.arange(size).reshape(n + 1, n + 1)
    # This metric measures a rotation by the Frobenius norm: sqrt(2) times its angle.
    rotation = Factor(RotationMatrices(n), columns[:n, :n].ravel(), scale=math.sqrt(2))
    translation = Factor(Translations(n), columns[:n, n])
    template = np.zeros(size)
    template[-1] = 1.0
    return Product(space, [rotation, translation], template)


class _PreciseRotationVectors(ROTATION_VECTORS):
    """SO(3) as vectors, with scipy's conversion from matrices.

    Near half turns, geomstats' own has errors of 1e-4, with which no fit would converge.
    """

    def rotation_vector_from_matrix(self, rot_mat: Tensor) -> Tensor:
        matrices = to_numpy(rot_mat)
        vectors = Rotation.from_matrix(matrices.reshape(-1, 3, 3)).as_rotvec()
        return to_backend(vectors.reshape(matrices.shape[:-1]))


@fast_path(type(_POSE_VECTORS), type(_POSE_VECTORS.metric))
def _pose_vectors(space: Space, metric: Any) -> GenericAdapter:
    corrected = copy(space)
    corrected.rotations = _PreciseRotationVectors(space.epsilon, equip=False)
    corrected.equip_with_metric(type(metric), left=metric.left)
    return GenericAdapter(corrected)
