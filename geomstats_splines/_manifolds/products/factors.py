"""A space taken apart, through nested products, into factors that are no products."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geomstats_splines._base.typing import Array, Space
from geomstats_splines._manifolds.generic.probe import GenericAdapter, probed
from geomstats_splines._manifolds.matrices import entries
from geomstats_splines._manifolds.products.batches import Batch
from geomstats_splines._manifolds.products.geometry import ProductGeometry
from geomstats_splines._manifolds.symmetric import SymmetricGeometry
from geomstats_splines._unwrapping.geometry import Adapter, Geometry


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
