"""Pick the geometry that serves a space, and check the shape of its points."""

from itertools import permutations
from typing import Any

import numpy as np
from geomstats.geometry.base import ComplexManifold
from geomstats.geometry.euclidean import CanonicalEuclideanMetric, Euclidean
from geomstats.geometry.invariant_metric import BiInvariantMetric
from geomstats.geometry.pre_shape import KendallShapeMetric
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._geometry.kendall import HorizontalKendallMetric
from geomstats_splines._geometry.size_and_shape import SizeAndShapeMetric
from geomstats_splines._manifolds.euclidean import FlatGeometry
from geomstats_splines._manifolds.probe import probed
from geomstats_splines._manifolds.rotations import RotationMatrices, RotationVectors
from geomstats_splines._manifolds.shapes.geometry import ShapeGeometry
from geomstats_splines._unwrapping.geometry import Geometry

_SHAPE_METRICS = KendallShapeMetric, HorizontalKendallMetric, SizeAndShapeMetric
_OPERATIONS = "exp", "log", "parallel_transport", "inner_product"


def _acts_as(metric: Any, *classes: type) -> bool:
    """Tell whether a metric is of one of these classes, with no operation replaced."""
    return any(
        isinstance(metric, stock)
        and all(
            getattr(getattr(metric, name), "__func__", None) is getattr(stock, name)
            for name in _OPERATIONS
        )
        for stock in classes
    )


def is_shape_space(space: Space) -> bool:
    """Tell whether points of the space are landmark configurations up to rotation."""
    return _acts_as(getattr(space, "metric", None), *_SHAPE_METRICS)


def geometry_of(space: Space, points: Array, rows: Array) -> Geometry:
    """Return a fast path if the space has one, and else its own, probed, operations."""
    metric = getattr(space, "metric", None)
    if is_shape_space(space):
        unit_size = not isinstance(metric, SizeAndShapeMetric)
        scheme = getattr(metric, "n_steps", None), getattr(metric, "step", "rk4")
        return ShapeGeometry(points, unit_size, *scheme)
    if type(space) is Euclidean and type(metric) is CanonicalEuclideanMetric:
        return FlatGeometry(points)
    if _acts_as(metric, BiInvariantMetric) and getattr(space, "n", None) == 3:
        for kind, fast in (("matrix", RotationMatrices), ("vector", RotationVectors)):
            if type(space) is type(SpecialOrthogonal(3, kind, equip=False)):
                return fast()
    check_size(
        len(points), points[0].size ** 2, "tangent frames", "Fit fewer frames at once."
    )
    geometry = probed(space, points, rows)
    return geometry if geometry.dim else FlatGeometry(points)


def point_array(space: Space, points: Any, count: int) -> Array:
    """Return ``count`` points as a numpy array of the shape that the space expects."""
    if isinstance(space, type) or not (hasattr(space, "metric") or hasattr(space, "exp")):
        raise ValueError(
            f"space must be a manifold equipped with a metric; got {space!r}. Pass for "
            "example KendallShapeSpace(29, 3), or call space.equip_with_metric() first."
        )
    try:
        array = to_numpy(points)
        array = array if array.dtype.kind in "iufc" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The points are not one array of numbers ({error}). Give every observation "
            "the same shape, with NaN for what is missing."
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
        remedy = "Give one point for each time, and check the space's dimensions."
        for order in permutations(range(array.ndim if array.ndim < 5 else 0)):
            if tuple(array.shape[axis] for axis in order) == expected:
                remedy = f"Reorder the axes with numpy.transpose(points, {order})."
                break
        raise ValueError(
            f"For {count} times the points must have shape {expected}; got {array.shape}. "
            f"{remedy}"
        )
    check_size(count, int(np.prod(expected[1:])), "observations", "Fit them in parts.")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
