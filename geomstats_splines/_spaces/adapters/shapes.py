"""Kendall's shape space and the size-and-shape space.

Their operations are in ``_spaces/shapes/``.
"""

from dataclasses import dataclass
from typing import Any

from geomstats.geometry.pre_shape import KendallShapeMetric

from geomstats_splines._base.landmarks import warn_of_missing_codes
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._geometry.kendall import HorizontalKendallMetric
from geomstats_splines._geometry.size_and_shape import SizeAndShapeMetric
from geomstats_splines._spaces.geometry import METRIC_OPERATIONS, Adapter, acts_as
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.shapes.geometry import ShapeGeometry
from geomstats_splines._spaces.shapes.occlusion import usable_frames

_METRICS = KendallShapeMetric, HorizontalKendallMetric, SizeAndShapeMetric


@dataclass(frozen=True)
class Shapes(Adapter):
    """Landmark configurations up to translation and rotation, and perhaps size."""

    metric: Any

    def geometry_for(self, points: Array, rows: Array) -> ShapeGeometry:
        """Return the operations, with the metric's own scheme of parallel transport."""
        unit_size = not isinstance(self.metric, SizeAndShapeMetric)
        n_steps = getattr(self.metric, "n_steps", None)
        step = getattr(self.metric, "step", "rk4")
        return ShapeGeometry(points, unit_size, n_steps, step)

    def usable(self, points: Array) -> Array:
        """Tell which frames show enough landmarks to be aligned."""
        return usable_frames(points)

    def warn_of_codes(self, times: Array, points: Array, counted: Array) -> None:
        """Warn if landmarks jump to a missing-value code, such as -999."""
        warn_of_missing_codes(times, points, counted[:, None])


def _shapes(space: Space, metric: Any) -> Shapes:
    return Shapes(metric)


for _metric in _METRICS:
    fast_path(metric=_metric, operations=METRIC_OPERATIONS)(_shapes)


def is_shape_space(space: Space) -> bool:
    """Tell whether the points of a space are landmark configurations up to rotation."""
    metric = getattr(space, "metric", None)
    return any(acts_as(metric, cls, METRIC_OPERATIONS) for cls in _METRICS)
