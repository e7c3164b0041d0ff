"""Kendall's shape space and the size-and-shape space. Their operations are in `_shapes`."""

from dataclasses import dataclass
from typing import Any

from geomstats.geometry.pre_shape import KendallShapeMetric

from geomstats_splines._base.landmarks import warn_of_suspects
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._geometry.kendall import HorizontalKendallMetric
from geomstats_splines._geometry.size_and_shape import SizeAndShapeMetric
from geomstats_splines._spaces.geometry import OPERATIONS, Adapter, acts_as
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.shapes.geometry import ShapeGeometry
from geomstats_splines._spaces.shapes.occlusion import usable_frames

_METRICS = KendallShapeMetric, HorizontalKendallMetric, SizeAndShapeMetric


@dataclass(frozen=True)
class Shapes(Adapter):
    """Landmark configurations up to position and rotation, and perhaps size."""

    metric: Any

    def suited_to(self, points: Array, rows: Array) -> ShapeGeometry:
        """Return the operations, with the metric's own scheme of transport."""
        unit_size = not isinstance(self.metric, SizeAndShapeMetric)
        scheme = getattr(self.metric, "n_steps", None), getattr(self.metric, "step", "rk4")
        return ShapeGeometry(points, unit_size, *scheme)

    def usable(self, points: Array) -> Array:
        """Tell which frames show enough landmarks to be aligned."""
        return usable_frames(points)

    def warn_of_codes(self, times: Array, points: Array, counted: Array) -> None:
        """Warn if landmarks jump to a value such as -999."""
        warn_of_suspects(times, points, counted[:, None])


@fast_path()
def _shapes(space: Space, metric: Any) -> Shapes | None:
    is_known = any(acts_as(metric, known, OPERATIONS) for known in _METRICS)
    return Shapes(metric) if is_known else None


def is_shape_space(space: Space) -> bool:
    """Tell whether points of the space are landmark configurations up to rotation."""
    return _shapes(space, getattr(space, "metric", None)) is not None
