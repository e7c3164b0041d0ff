"""Metrics that are flat in a chart of their own.

geomstats defines many metrics as the pullback of a Euclidean one by a ``diffeo``: the
log-Euclidean metrics, those of correlation matrices, the square-root velocity metric of
curves. The chart is then an isometry, so the spline is the flat spline of the images. The
data go through the chart once, and only the results come back.
"""

from typing import Any, NamedTuple

import numpy as np
from geomstats.geometry.discrete_curves import FTransform
from geomstats.geometry.euclidean import EuclideanMetric
from geomstats.geometry.hermitian import HermitianMetric
from geomstats.geometry.nfold_manifold import NFoldMetric
from geomstats.geometry.pullback_metric import PullbackDiffeoMetric
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.geometry.spd_matrices import SymMatrixLog

from geomstats_splines._base.backend import to_backend, to_numpy
from geomstats_splines._base.errors import ObservationError, refuse_rows
from geomstats_splines._base.typing import Array, Space, Tensor
from geomstats_splines._manifolds.flat import FlatGeometry
from geomstats_splines._manifolds.linear import LinearCoordinates
from geomstats_splines._manifolds.matrix_log import MatrixLog
from geomstats_splines._manifolds.membership import (
    is_open,
    nearest_members,
    warn_of_outsiders,
)
from geomstats_splines._manifolds.stock import OPERATIONS, acts_as

_TOLERANCE = 1e-6
"""By how much, relative to the points, a chart and its inverse may fail to cancel."""


class _Identity:
    """The chart of a space that is flat in the user's own coordinates."""

    def __call__(self, point: Tensor, **_: Tensor) -> Tensor:
        return point

    inverse = tangent = inverse_tangent = __call__


class Chart(NamedTuple):
    """A map into a flat space, whose metric times ``factor`` is pulled back."""

    diffeo: Any
    image_space: Space
    factor: float = 1.0


class ChartGeometry(FlatGeometry):
    """A space whose points are held as orthonormal coordinates of their images."""

    def __init__(self, space: Space, chart: Chart, points: Array, rows: Array) -> None:
        self._space = space
        self._diffeo, self._image_space = chart.diffeo, chart.image_space
        members = nearest_members(space, points, rows)
        images = self._images(members, rows)
        self._check_inverse(members, images)
        self._linear = LinearCoordinates(chart.image_space, images, chart.factor)
        # A fit imports these same points next, and some charts are iterative solvers.
        self._known = points, self._linear.of(images)
        self._measure(self._known[1])
        self.shape, self.dim = points.shape[1:], self._linear.dim

    def _images(self, members: Array, rows: Array | None) -> Array:
        with np.errstate(all="ignore"):
            images = to_numpy(self._diffeo(to_backend(members)))
        refuse_rows(
            ~np.isfinite(images).all(axis=tuple(range(1, images.ndim))),
            rows,
            "lies where the metric's chart is not defined. Leave it out, or use another "
            "metric.",
        )
        return images

    def _preimages(self, images: Array) -> Array:
        with np.errstate(all="ignore"):
            return to_numpy(self._diffeo.inverse(to_backend(images)))

    def _check_inverse(self, members: Array, images: Array) -> None:
        """Refuse a chart that mixes up the points of a batch, or has a wrong inverse."""
        ends = members[[0, -1]]
        misses = np.abs(self._preimages(images[[0, -1]]) - ends)
        if not misses.max() <= _TOLERANCE * np.abs(ends).max():
            raise ValueError("The chart's inverse does not undo it.")

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the coordinates of the images."""
        known, coordinates = self._known
        if not np.array_equal(points, known):
            members = nearest_members(self._space, points, rows)
            coordinates = self._linear.of(self._images(members, rows))
        return coordinates / self.scale

    def export(self, points: Array) -> Array:
        """Return points in the user's form, and warn of any beyond the chart's edge."""
        if not len(points):
            return self._known[0][:0].copy()
        images = self._linear.points(points * self.scale)
        if is_open(self._image_space):
            warn_of_outsiders(self._image_space, images)
        return self._preimages(images)

    def _feet(self, base: Array) -> dict[str, Tensor]:
        """Return the base points and their images, inverting each run of repeats once."""
        is_new = np.append(True, np.any(base[1:] != base[:-1], axis=1))
        runs = np.cumsum(is_new) - 1
        images = self._linear.points(base[is_new] * self.scale)
        return {
            "base_point": to_backend(self._preimages(images)[runs]),
            "image_point": to_backend(images[runs]),
        }

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Apply the chart's differential."""
        pushed = self._diffeo.tangent(to_backend(vectors), **self._feet(base))
        return self._linear.of(to_numpy(pushed)) / self.scale

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Apply the inverse of the chart's differential."""
        if not len(base):
            return self.export(base)
        pushed = to_backend(self._linear.vectors(vectors * self.scale))
        with np.errstate(all="ignore"):
            return to_numpy(self._diffeo.inverse_tangent(pushed, **self._feet(base)))

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Accept all: no coordinate of a chart is an angle that wraps round."""


def _is_flat(metric: Any) -> bool:
    """Tell whether a metric's geodesics are straight lines in its space's coordinates."""
    if type(metric) is ScalarProductMetric:
        return _is_flat(metric.underlying_metric)
    if acts_as(metric, NFoldMetric, ("exp", "log")):
        return _is_flat(metric._space.base_manifold.metric)
    kinds = EuclideanMetric, HermitianMetric
    return any(
        acts_as(metric, kind, ("exp", "log", "parallel_transport")) for kind in kinds
    )


def _chart_of(space: Space, metric: Any) -> Chart | None:
    """Return the chart in which a metric is flat, if it has one."""
    if type(metric) is ScalarProductMetric and not _is_flat(metric):
        chart = _chart_of(space, metric.underlying_metric)
        return chart and chart._replace(factor=chart.factor * float(metric.scale))
    if not acts_as(metric, PullbackDiffeoMetric, OPERATIONS):
        return Chart(_Identity(), space) if _is_flat(metric) else None
    # The elastic metrics' transform jumps where a curve's first edge turns past pi.
    if not _is_flat(metric.image_space.metric) or isinstance(metric.diffeo, FTransform):
        return None
    is_log = type(metric.diffeo) is SymMatrixLog
    return Chart(MatrixLog() if is_log else metric.diffeo, metric.image_space)


def charted(
    space: Space, points: Array, rows: Array, needs_map: bool
) -> ChartGeometry | None:
    """Return the geometry of a space that is flat in a chart, or None for any other.

    With ``needs_map``, a space that is flat in the user's own coordinates gives None too.
    """
    chart = _chart_of(space, getattr(space, "metric", None))
    if chart is None or (needs_map and isinstance(chart.diffeo, _Identity)):
        return None
    try:
        return ChartGeometry(space, chart, points, rows)
    except ObservationError:
        raise
    except (ValueError, TypeError, IndexError, RuntimeError):
        # The generic path takes one point at a time, and names the operation that fails.
        return None
