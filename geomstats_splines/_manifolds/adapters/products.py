"""geomstats' products, its copies of one space, and its metrics times a constant."""

from typing import Any

import numpy as np
from geomstats.geometry.nfold_manifold import NFoldManifold, NFoldMetric
from geomstats.geometry.product_manifold import ProductManifold, ProductRiemannianMetric
from geomstats.geometry.scalar_product_metric import ScalarProductMetric

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.typing import Space
from geomstats_splines._manifolds.products.factors import Product
from geomstats_splines._manifolds.registry import adapter_of, fast_path
from geomstats_splines._manifolds.symmetric import SymmetricGeometry


@fast_path(ProductManifold, ProductRiemannianMetric)
def _product(space: Space, metric: Any) -> Product | None:
    pairs = zip(space.factors, metric.factors, strict=True)
    if not all(getattr(factor, "metric", None) is own for factor, own in pairs):
        return None
    return Product.of(space, [(part, adapter_of(part), 1.0) for part in space.factors])


@fast_path(NFoldManifold, NFoldMetric)
def _copies(space: Space, metric: Any) -> Product:
    squares = np.ones(space.n_copies) if metric.scales is None else to_numpy(metric.scales)
    adapter = adapter_of(space.base_manifold)
    return Product.of(space, [(space.base_manifold, adapter, each) for each in squares])


@fast_path()
def _scaled(space: Space, metric: Any) -> Product | None:
    if type(metric) is ScalarProductMetric:
        adapter = adapter_of(space, metric.underlying_metric)
        if isinstance(adapter, Product | SymmetricGeometry):
            return Product.of(space, [(space, adapter, metric.scale)])
    return None
