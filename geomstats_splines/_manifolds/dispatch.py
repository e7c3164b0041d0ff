"""Pick the geometry that serves a space, and check the shape of its points."""

from typing import Any

import numpy as np
from geomstats.geometry.base import ComplexManifold
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.pre_shape import KendallShapeMetric
from geomstats.geometry.stiefel import Stiefel

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._geometry.kendall import HorizontalKendallMetric
from geomstats_splines._geometry.size_and_shape import SizeAndShapeMetric
from geomstats_splines._manifolds.conversions import from_scipy, remedy_for
from geomstats_splines._manifolds.euclidean import FlatGeometry
from geomstats_splines._manifolds.factors import Batch, Translations
from geomstats_splines._manifolds.matrices import entries
from geomstats_splines._manifolds.probe import probed
from geomstats_splines._manifolds.products import ProductGeometry
from geomstats_splines._manifolds.rotations import RotationVectorFactor, RotationVectors
from geomstats_splines._manifolds.shapes.geometry import ShapeGeometry
from geomstats_splines._manifolds.signs import warn_of_sign_changes
from geomstats_splines._manifolds.stock import OPERATIONS, Factor, acts_as, factors_of
from geomstats_splines._unwrapping.geometry import Geometry

_SHAPE_METRICS = KendallShapeMetric, HorizontalKendallMetric, SizeAndShapeMetric


def is_shape_space(space: Space) -> bool:
    """Tell whether points of the space are landmark configurations up to rotation."""
    metric = getattr(space, "metric", None)
    return any(acts_as(metric, stock, OPERATIONS) for stock in _SHAPE_METRICS)


def geometry_of(space: Space, points: Array, rows: Array) -> Geometry:
    """Return a fast path if the space has one, and else its own, probed, operations."""
    metric = getattr(space, "metric", None)
    if is_shape_space(space):
        unit_size = not isinstance(metric, SizeAndShapeMetric)
        scheme = getattr(metric, "n_steps", None), getattr(metric, "step", "rk4")
        return ShapeGeometry(points, unit_size, *scheme)
    if np.iscomplexobj(points):
        return generic_geometry(space, points, rows)
    template = np.zeros(points[0].size)
    first, *others = factors = factors_of(space, np.arange(len(template)), template)
    if others or first.space is not space or first.scale != 1:
        batches = _batches(factors, entries(points), rows)
        return ProductGeometry(points.shape[1:], batches, template, points)
    if first.geometry is None:
        # Before the probe, since a logarithm that iterates may not end across a change.
        if isinstance(space, Stiefel):
            warn_of_sign_changes(points.swapaxes(1, 2), rows, axis=-2)
        if isinstance(space, Hypersphere) and not space.intrinsic:
            warn_of_sign_changes(points[:, None], rows)
        return generic_geometry(space, points, rows)
    if isinstance(first.geometry, Translations):
        return FlatGeometry(points)
    is_factor = isinstance(first.geometry, RotationVectorFactor)
    return (RotationVectors() if is_factor else first.geometry).suited_to(points)


def generic_geometry(space: Space, points: Array, rows: Array) -> Geometry:
    """Return the geometry that calls the space's own operations."""
    geometry = probed(space, points, rows)
    return geometry if geometry.dim else FlatGeometry(points)


def _batches(factors: list[Factor], points: Array, rows: Array) -> list[Batch]:
    """Gather like factors. Those without a fast path are probed, on all their points."""
    groups: dict[Any, list[Factor]] = {}
    for factor in factors:
        fast = factor.geometry
        kind = id(factor.space) if fast is None else (type(fast), fast.shape, fast.dim)
        groups.setdefault(kind, []).append(factor)
    batches = []
    for like in groups.values():
        space, columns = like[0].space, np.array([factor.columns for factor in like])
        geometry: Geometry | None = like[0].geometry
        if geometry is None:
            pooled = points[:, columns].reshape(-1, *space.shape)
            geometry = generic_geometry(space, pooled, np.repeat(rows, len(like)))
        batches.append(Batch(geometry, columns, np.array([f.scale for f in like])))
    return batches


def point_array(space: Space, points: Any, count: int) -> Array:
    """Return ``count`` points as a numpy array of the shape that the space expects."""
    if isinstance(space, type) or not (hasattr(space, "metric") or hasattr(space, "exp")):
        raise ValueError(
            f"space must be a manifold equipped with a metric; got {space!r}. Pass for "
            "example KendallShapeSpace(29, 3), or call space.equip_with_metric() first."
        )
    points = from_scipy(space, points)
    try:
        array = to_numpy(points)
        array = array if array.dtype.kind in "iufc" else array.astype(float)
    except (TypeError, ValueError) as error:
        remedy = "Give every observation the same shape, with NaN for what is missing."
        if hasattr(points, "select_dtypes"):
            remedy = 'Drop the dates and labels with: y = y.select_dtypes("number")'
        raise ValueError(
            f"The points are not one array of numbers ({error}). {remedy}"
        ) from None
    if isinstance(space, ComplexManifold):
        array = array.astype(complex)
    elif array.dtype.kind == "c" and hasattr(space, "intrinsic"):
        raise ValueError("The points are complex, but the space is real. Pass real points.")
    shape = getattr(space, "shape", None)
    expected = (count, *(array.shape[1:] if shape is None else shape))
    if array.shape == (count,) and expected == (count, 1):
        array = array[:, None]
    if array.shape != expected:
        raise ValueError(
            f"For {count} times the points must have shape {expected}; got {array.shape}. "
            f"{remedy_for(space, array.shape, expected)}"
        )
    check_size(count, int(np.prod(expected[1:])), "observations", "Fit them in parts.")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
