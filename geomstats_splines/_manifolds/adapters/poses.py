"""SE(n) as matrices. Its default metric is that of SO(n) times Euclidean space."""

import math
from typing import Any

import numpy as np
from geomstats.geometry.special_euclidean import (
    SpecialEuclidean,
    SpecialEuclideanMatricesCanonicalLeftMetric,
)

from geomstats_splines._base.typing import Space
from geomstats_splines._manifolds.adapters.rotations import RotationMatrices
from geomstats_splines._manifolds.flat import Translations
from geomstats_splines._manifolds.products.factors import Factor, Product
from geomstats_splines._manifolds.registry import fast_path

POSES = type(SpecialEuclidean(2, equip=False))
"""geomstats' constructor is a factory, whose classes are private."""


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
