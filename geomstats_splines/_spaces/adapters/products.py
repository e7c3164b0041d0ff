"""geomstats' products, its copies of one space, and its metrics times a constant.

Each is taken apart, through any nesting, into a flat list of factors. A factor keeps its
fast path if that is a `SymmetricGeometry`, and takes the generic path otherwise. The
operations are in ``_spaces/products.py``.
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
from geomstats_splines._spaces.matrices import as_rows
from geomstats_splines._spaces.probe import GenericAdapter, probed_geometry
from geomstats_splines._spaces.products import Batch, ProductGeometry
from geomstats_splines._spaces.registry import adapter_of, fast_path
from geomstats_splines._spaces.symmetric import SymmetricGeometry


@dataclass(frozen=True)
class Factor:
    """One factor of a product, which is not a product itself."""

    space: Space
    """A `SymmetricGeometry` or, without such a fast path, the geomstats space."""
    columns: Array
    """Where its entries lie in the product's flattened point."""
    scale: float = 1.0
    """The factor on its lengths."""


@dataclass(frozen=True)
class Product(Adapter):
    """A space as a list of factors."""

    space: Space
    factors: list[Factor]
    template: Array
    """A flattened point, which gives the constant entries that belong to no factor."""

    @classmethod
    def of(cls, space: Space, parts: Sequence[tuple[Space, Adapter, float]]) -> "Product":
        """Lay spaces side by side, each with its adapter and the weight on its metric."""
        factors, templates = [], []
        start = 0
        for part, adapter, weight in parts:
            product = _as_product(part, adapter)
            for factor in product.factors:
                scale = factor.scale * math.sqrt(weight)
                factors.append(replace(factor, columns=start + factor.columns, scale=scale))
            templates.append(product.template)
            start += math.prod(part.shape)
        return cls(space, factors, np.concatenate(templates))

    def geometry_for(self, points: Array, rows: Array) -> Geometry:
        """Group the factors of each kind into one batch."""
        if np.iscomplexobj(points):
            return GenericAdapter(self.space).geometry_for(points, rows)
        groups: dict[Any, list[Factor]] = {}
        for factor in self.factors:
            groups.setdefault(_kind(factor.space), []).append(factor)
        batches = [_batch(group, points, rows) for group in groups.values()]
        return ProductGeometry(points.shape[1:], batches, self.template, points)


def _as_product(space: Space, adapter: Adapter) -> Product:
    """Return the adapter if it is a product, and else a product of one factor."""
    if isinstance(adapter, Product):
        return adapter
    if isinstance(adapter, SymmetricGeometry):
        only_factor = adapter
    elif isinstance(adapter, GenericAdapter):
        only_factor = adapter.space  # It may be a corrected copy of the space.
    else:
        only_factor = space
    size = math.prod(space.shape)
    return Product(space, [Factor(only_factor, np.arange(size))], np.zeros(size))


def _kind(space: Space) -> Any:
    """Return a key that is equal for factors that can share their operations."""
    if isinstance(space, SymmetricGeometry):
        return type(space), space.shape, space.dim
    return id(space)


def _batch(factors: list[Factor], points: Array, rows: Array) -> Batch:
    """Return factors of one kind as a batch. A generic space is probed on all its data."""
    space = factors[0].space
    columns = np.array([factor.columns for factor in factors])
    scales = np.array([factor.scale for factor in factors])
    if isinstance(space, SymmetricGeometry):
        return Batch(space, columns, scales)
    pooled = as_rows(points)[:, columns].reshape(-1, *space.shape)
    geometry = probed_geometry(space, pooled, np.repeat(rows, len(factors)))
    return Batch(geometry, columns, scales)


@fast_path(ProductManifold, ProductRiemannianMetric)
def _product(space: Space, metric: Any) -> Product | None:
    for factor, factor_metric in zip(space.factors, metric.factors, strict=True):
        if getattr(factor, "metric", None) is not factor_metric:
            return None  # The factor has been given another metric since.
    return Product.of(space, [(part, adapter_of(part), 1.0) for part in space.factors])


@fast_path(NFoldManifold, NFoldMetric)
def _copies(space: Space, metric: Any) -> Product:
    weights = np.ones(space.n_copies) if metric.scales is None else to_numpy(metric.scales)
    base = space.base_manifold
    adapter = adapter_of(base)
    return Product.of(space, [(base, adapter, weight) for weight in weights])


# This class sets its operations on each instance, so they cannot be compared with its own.
@fast_path(metric=ScalarProductMetric, operations=())
def _scaled(space: Space, metric: Any) -> Product | None:
    if type(metric) is not ScalarProductMetric:
        return None
    adapter = adapter_of(space, metric.underlying_metric)
    if not isinstance(adapter, Product | SymmetricGeometry):
        return None
    return Product.of(space, [(space, adapter, metric.scale)])
