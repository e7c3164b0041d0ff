"""geomstats' products, its copies of one space, and its metrics times a constant.

A space taken apart, through nested products, into factors that are no products.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from geomstats.geometry.nfold_manifold import NFoldManifold, NFoldMetric
from geomstats.geometry.product_manifold import ProductManifold, ProductRiemannianMetric
from geomstats.geometry.scalar_product_metric import ScalarProductMetric

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.geometry import Adapter, Geometry
from geomstats_splines._spaces.matrices import entries
from geomstats_splines._spaces.probe import GenericAdapter, probed
from geomstats_splines._spaces.products import Batch, ProductGeometry
from geomstats_splines._spaces.registry import adapter_of, fast_path
from geomstats_splines._spaces.symmetric import SymmetricGeometry


@dataclass(frozen=True)
class Factor:
    """A space that is no product, as a part of one."""

    space: Space
    """A `SymmetricGeometry` or, without that fast path, the space itself."""
    columns: Array
    """Of its entries in the flattened point."""
    scale: float = 1.0
    """What its lengths count."""


@dataclass(frozen=True)
class Product(Adapter):
    """The factors of a space, and a flattened point that holds its constant entries."""

    space: Space
    factors: list[Factor]
    template: Array

    @classmethod
    def of(cls, space: Space, parts: Sequence[tuple[Space, Adapter, float]]) -> "Product":
        """Lay spaces side by side, each with its adapter and the factor on its metric."""
        factors, templates, start = [], [], 0
        for part, adapter, square in parts:
            size = math.prod(part.shape)
            if not isinstance(adapter, Product):
                own = adapter if isinstance(adapter, SymmetricGeometry) else part
                own = adapter.space if isinstance(adapter, GenericAdapter) else own
                adapter = cls(part, [Factor(own, np.arange(size))], np.zeros(size))
            factors += [
                replace(f, columns=start + f.columns, scale=f.scale * math.sqrt(square))
                for f in adapter.factors
            ]
            templates.append(adapter.template)
            start += size
        return cls(space, factors, np.concatenate(templates))

    def suited_to(self, points: Array, rows: Array) -> Geometry:
        """Gather like factors. Those without a fast path are probed together."""
        if np.iscomplexobj(points):
            return GenericAdapter(self.space).suited_to(points, rows)
        groups: dict[Any, list[Factor]] = {}
        for factor in self.factors:
            own = factor.space
            is_fast = isinstance(own, SymmetricGeometry)
            kind = (type(own), own.shape, own.dim) if is_fast else id(own)
            groups.setdefault(kind, []).append(factor)
        batches = []
        for like in groups.values():
            own, columns = like[0].space, np.array([factor.columns for factor in like])
            if not isinstance(own, SymmetricGeometry):
                pooled = entries(points)[:, columns].reshape(-1, *own.shape)
                own = probed(own, pooled, np.repeat(rows, len(like)))
            batches.append(Batch(own, columns, np.array([f.scale for f in like])))
        return ProductGeometry(points.shape[1:], batches, self.template, points)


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
