"""SE(n). Its default metric is that of SO(n) times Euclidean space."""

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
"""geomstats' constructor is a factory, whose classes are private."""

_VECTORS = SpecialEuclidean(3, "vector")


@fast_path(POSES, SpecialEuclideanMatricesCanonicalLeftMetric)
def _poses(space: Space, metric: Any) -> Product | None:
    n = space.n
    places, template = np.arange((n + 1) ** 2).reshape(n + 1, n + 1), np.zeros((n + 1) ** 2)
    template[-1] = 1.0
    factors = [
        Factor(RotationMatrices(n), places[:n, :n].ravel(), math.sqrt(2)),
        Factor(Translations(n), places[:n, n]),
    ]
    return Product(space, factors, template) if n > 1 else None


class _PreciseRotationVectors(ROTATION_VECTORS):
    """Near half turns, geomstats' conversion errs by 1e-4, and no fit would converge."""

    def rotation_vector_from_matrix(self, rot_mat: Tensor) -> Tensor:
        matrices = to_numpy(rot_mat)
        vectors = Rotation.from_matrix(matrices.reshape(-1, 3, 3)).as_rotvec()
        return to_backend(vectors.reshape(matrices.shape[:-1]))


@fast_path(type(_VECTORS), type(_VECTORS.metric))
def _pose_vectors(space: Space, metric: Any) -> GenericAdapter:
    mended = copy(space)
    mended.rotations = _PreciseRotationVectors(space.epsilon, equip=False)
    mended.equip_with_metric(type(metric), left=metric.left)
    return GenericAdapter(mended)
