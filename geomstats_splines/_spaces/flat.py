"""Euclidean space, on which the fit is the ordinary smoothing spline."""

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import FlatPath
from geomstats_splines._spaces.geometry import Geometry, Rolling, moderate_scale
from geomstats_splines._spaces.symmetric import Frames, SymmetricGeometry, median_above

_MIN_UNIT_PER_DISTANCE = 1e-3
"""The unit is at least this share of the data's distance from the origin.

That keeps the tolerances well above rounding error. The value is a judgement.
"""

_VANISHING = 1e-60
"""A smaller median counts as 0. It may be that of the tails of a pulse, whose peak would
overflow in such units."""


def _median_or_largest(sizes: Array) -> float:
    """Return the median of the sizes or, if that vanishes, the largest."""
    median = np.median(sizes)
    return float(median if median > _VANISHING else sizes.max())


class FlatGeometry(Geometry):
    """Euclidean space, with its scale and its unit taken from the given points."""

    has_positive_curvature = False

    def __init__(self, points: Array) -> None:
        self.shape = points.shape[1:]
        self.dim = int(np.prod(self.shape))
        self._set_units(points.reshape(len(points), self.dim))

    def _set_units(self, coordinates: Array) -> None:
        """Set the scale from the size of the data, and the unit from their spread.

        Both are medians, so that no outlier sets the tolerances.
        """
        self.values_per_node = coordinates.shape[1]
        sizes = np.abs(coordinates).max(axis=1, initial=0.0)
        self.scale = moderate_scale(_median_or_largest(sizes))
        scaled = coordinates / self.scale
        centre = np.median(scaled, axis=0)
        deviations = np.abs(scaled - centre).max(axis=1)
        spread = _median_or_largest(deviations)
        floor = _MIN_UNIT_PER_DISTANCE * np.abs(centre).max()
        self.unit = float(max(spread, floor)) or 1.0

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Flatten the points."""
        return points.reshape(len(points), self.dim) / self.scale

    def export(self, points: Array) -> Array:
        """Return points in the user's form."""
        return super().export(points) * self.scale

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Flatten the vectors."""
        return self.import_points(vectors)

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Warn of a coordinate that seems to be a wrapped angle, in radians or degrees."""
        if len(points) >= _MIN_POINTS_FOR_WRAPS and self.scale == 1:
            _warn_of_wrapped_angles(points, rows, period=2 * np.pi)
            _warn_of_wrapped_angles(points, rows, period=360.0)

    def exp(self, vectors: Array, base: Array) -> Array:
        """Add the vectors to the base points."""
        return base + vectors

    def log(self, points: Array, base: Array) -> Array:
        """Subtract the base points."""
        return points - base

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Return the vectors as they are."""
        return vectors

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Return the polygon itself, which is its own unrolling."""
        return _FlatRolling(nodes)


class _FlatRolling(FlatPath, Rolling):
    """A polygon in Euclidean space."""

    def __init__(self, nodes: Array) -> None:
        super().__init__(np.diff(nodes, axis=0)[:, None])
        self.nodes = nodes


class Translations(FlatGeometry, SymmetricGeometry):
    """The adapter of Euclidean space, and its operations as a factor of a product."""

    radius = np.inf

    def __init__(self, dim: int) -> None:
        self.shape = (dim,)
        self.dim = dim
        self.values_per_node = dim

    def geometry_for(self, points: Array, rows: Array) -> FlatGeometry:
        """Return the geometry for use outside a product."""
        return FlatGeometry(points)

    def rounding_scale(self, points: Array) -> float:
        """Return the median of the points' largest coordinates."""
        return median_above(np.abs(points).max(axis=1), 0.0)

    def norm(self, vectors: Array, base: Array) -> Array:
        """Return the lengths without squaring, which could overflow."""
        return np.hypot.reduce(np.abs(vectors), axis=1)

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the differences of the nodes, and no frames."""
        return nodes[copies:] - nodes[:-copies], ()

    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the vectors as they are."""
        return vectors

    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Return the coordinates as they are."""
        return coordinates


# The thresholds of the warning about wrapped angles are judgements.

_MIN_POINTS_FOR_WRAPS = 10
"""A shorter series does not show what its usual step is."""

_RANGE_SLACK = 1e-3
"""The share of a period by which a rounded angle may exceed its range."""

_MIN_WRAP = 0.8
"""A jump of more than this share of a period may be a wrap."""

_USUAL_STEP_QUANTILE = 0.9
"""The quantile of the unwrapped steps that counts as the usual step."""

_MIN_STEPS_PER_PERIOD = 10
"""With fewer usual steps in a period, jumps occur without wrapping too."""

_MAX_UNWRAPPED_STEP = 3
"""Once unwrapped, every jump must be shorter than this many usual steps."""


def _warn_of_wrapped_angles(points: Array, rows: Array, period: float) -> None:
    """Warn of a coordinate that stays within one period, and jumps by about a period."""
    low, high = points.min(axis=0), points.max(axis=0)
    # An angle runs either from 0 to a period, or from minus half a period to plus half.
    slack = _RANGE_SLACK * period
    start = np.where(low < -slack, -period / 2, 0.0)
    is_in_range = (low > start - slack) & (high < start + period + slack)
    for column in np.flatnonzero(is_in_range & (high - low > _MIN_WRAP * period)):
        steps = np.abs(np.diff(points[:, column]))
        unwrapped = np.minimum(steps, period - steps)
        usual = np.quantile(unwrapped, _USUAL_STEP_QUANTILE)
        is_wrap = steps > _MIN_WRAP * period
        is_dense = usual < period / _MIN_STEPS_PER_PERIOD
        is_smooth = np.all(unwrapped[is_wrap] < _MAX_UNWRAPPED_STEP * usual)
        if is_wrap.any() and is_dense and is_smooth:
            first, second = rows[is_wrap.argmax() :][:2]
            warn(
                f"Coordinate {column} jumps by about {period:.3g} between observations "
                f"{first} and {second}, as an angle does when it wraps round, and the "
                "curve will swing through all values in between. Pass "
                f"numpy.unwrap(angles, period={period:.16g}, axis=0), in order of time."
            )
            return
