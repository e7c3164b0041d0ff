"""Recognise geomstats' own spaces. One that replaces an operation is not recognised."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import CanonicalEuclideanMetric, Euclidean
from geomstats.geometry.grassmannian import Grassmannian, GrassmannianCanonicalMetric
from geomstats.geometry.hyperboloid import Hyperboloid, HyperboloidMetric
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric
from geomstats.geometry.invariant_metric import BiInvariantMetric
from geomstats.geometry.matrices import MatricesMetric
from geomstats.geometry.minkowski import MinkowskiMetric
from geomstats.geometry.nfold_manifold import NFoldManifold, NFoldMetric
from geomstats.geometry.product_manifold import ProductManifold, ProductRiemannianMetric
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.geometry.spd_matrices import (
    SPDAffineMetric,
    SPDLogEuclideanMetric,
    SPDMatrices,
)
from geomstats.geometry.special_euclidean import (
    SpecialEuclidean,
    SpecialEuclideanMatricesCanonicalLeftMetric,
)
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._manifolds.factors import Translations
from geomstats_splines._manifolds.grassmannian import Subspaces
from geomstats_splines._manifolds.hyperboloid import HyperbolicSpace
from geomstats_splines._manifolds.log_euclidean import LogEuclideanMatrices
from geomstats_splines._manifolds.rotations import RotationMatrices, RotationVectorFactor
from geomstats_splines._manifolds.spd import AffineMatrices
from geomstats_splines._manifolds.sphere import Sphere
from geomstats_splines._manifolds.symmetric import SymmetricGeometry

# These constructors are factories, whose classes are private.
ROTATION_MATRICES = type(SpecialOrthogonal(3, equip=False))
ROTATION_VECTORS = type(SpecialOrthogonal(3, "vector", equip=False))
POSES = type(SpecialEuclidean(2, equip=False))

OPERATIONS = "exp", "log", "parallel_transport", "inner_product"
_CALLED_BY_THEM = (
    *("dist", "norm", "squared_norm", "metric_matrix", "pointwise_inner_product"),
    *("inner_product_at_identity", "belongs", "projection", "to_tangent", "regularize"),
)


def acts_as(
    thing: Any, stock: type, names: tuple[str, ...] = OPERATIONS + _CALLED_BY_THEM
) -> bool:
    """Tell whether a space or metric is of this class, with no operation replaced."""

    def function(owner: Any, name: str) -> Any:
        method = getattr(owner, name, None)
        return getattr(method, "__func__", method)

    return isinstance(thing, stock) and all(
        function(thing, name) is function(stock, name) for name in names
    )


def _unscaled(space: Space) -> tuple[Any, float]:
    """Return the metric without its constant factor, and what that does to lengths."""
    metric: Any = getattr(space, "metric", None)
    if type(metric) is ScalarProductMetric:
        return metric.underlying_metric, math.sqrt(metric.scale)
    return metric, 1.0


def _is(space: Space, kind: type, metric: type) -> bool:
    return acts_as(space, kind) and acts_as(_unscaled(space)[0], metric)


def closed_form(space: Space) -> SymmetricGeometry | None:
    """Return the fast path of a space that is no product, without any constant factor."""
    metric = _unscaled(space)[0]
    if _is(space, Euclidean, CanonicalEuclideanMetric):
        return Translations(space.dim)
    if _is(space, Hypersphere, HypersphereMetric) and space.dim and not space.intrinsic:
        is_stock = acts_as(space.embedding_space.metric, CanonicalEuclideanMetric)
        return Sphere(space.dim) if is_stock else None
    if _is(space, Hyperboloid, HyperboloidMetric):
        is_stock = acts_as(space.embedding_space.metric, MinkowskiMetric)
        return HyperbolicSpace(space.dim) if is_stock else None
    if _is(space, ROTATION_MATRICES, BiInvariantMetric) and space.n > 1:
        return RotationMatrices(space.n)
    if _is(space, ROTATION_VECTORS, BiInvariantMetric):
        return RotationVectorFactor()
    if _is(space, SPDMatrices, SPDAffineMetric):
        return AffineMatrices(space.n)
    if _is(space, SPDMatrices, SPDLogEuclideanMetric) and acts_as(
        metric.image_space.metric, MatricesMetric
    ):
        return LogEuclideanMatrices(space.n)
    if _is(space, Grassmannian, GrassmannianCanonicalMetric) and space.dim:
        return Subspaces(space.n, space.p)
    return None


@dataclass(frozen=True)
class Factor:
    """A space that is no product, as a part of one."""

    space: Space
    """None for the parts of SE(n)."""
    geometry: SymmetricGeometry | None
    columns: Array
    """Of its entries in the flattened point."""
    scale: float
    """What its lengths count."""


def _is_product(space: Space) -> bool:
    return _is(space, ProductManifold, ProductRiemannianMetric) and all(
        getattr(factor, "metric", None) is metric
        for factor, metric in zip(space.factors, _unscaled(space)[0].factors, strict=True)
    )


def factors_of(
    space: Space, columns: Array, template: Array, scale: float = 1.0
) -> list[Factor]:
    """Take a space apart, through nested products; ``template`` gets the constants."""
    metric, own_scale = _unscaled(space)
    inner = scale * own_scale
    if _is(space, POSES, SpecialEuclideanMatricesCanonicalLeftMetric) and space.n > 1:
        n, places = space.n, columns.reshape(space.shape)
        template[places[n, n]] = 1.0
        return [
            Factor(None, RotationMatrices(n), places[:n, :n].ravel(), inner * math.sqrt(2)),
            Factor(None, Translations(n), places[:n, n], inner),
        ]
    if _is(space, NFoldManifold, NFoldMetric):
        spaces = [space.base_manifold] * space.n_copies
        scales = np.ones(len(spaces)) if metric.scales is None else to_numpy(metric.scales)
    elif _is_product(space):
        spaces, scales = space.factors, np.ones(len(space.factors))
    else:
        geometry = closed_form(space)
        return [Factor(space, geometry, columns, scale if geometry is None else inner)]
    parts = np.split(columns, np.cumsum([math.prod(each.shape) for each in spaces])[:-1])
    return [
        factor
        for each, part, square in zip(spaces, parts, scales, strict=True)
        for factor in factors_of(each, part, template, inner * math.sqrt(square))
    ]
