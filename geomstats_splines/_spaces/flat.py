"""Euclidean space, in which the fit is the flat spline."""

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import FlatPath
from geomstats_splines._spaces.geometry import Geometry, Rolling, moderate_scale
from geomstats_splines._spaces.symmetric import Frames, SymmetricGeometry, typical

_FEWEST_TO_JUDGE = 10


def _warn_of_wraps(points: Array, rows: Array, turn: float) -> None:
    """Warn of a coordinate within one turn, whose jumps are usual steps plus a turn."""
    low, high = points.min(axis=0), points.max(axis=0)
    start = np.where(low < -1e-3 * turn, -turn / 2, 0.0)
    inside = (low > start - 1e-3 * turn) & (high < start + 1.001 * turn)
    for column in np.flatnonzero(inside & (high - low > 0.8 * turn)):
        steps = np.abs(np.diff(points[:, column]))
        wraps, usual = steps > 0.8 * turn, np.quantile(np.minimum(steps, turn - steps), 0.9)
        if wraps.any() and usual < turn / 10 and np.all(turn - steps[wraps] < 3 * usual):
            first, second = rows[wraps.argmax() :][:2]
            warn(
                f"Coordinate {column} jumps by about {turn:.3g} between observations "
                f"{first} and {second}, as an angle does when it wraps round, and the "
                "curve will swing through all values in between. Pass "
                f"numpy.unwrap(angles, period={turn:.16g}, axis=0), in order of time."
            )
            return


class _FlatRolling(FlatPath, Rolling):
    def __init__(self, nodes: Array) -> None:
        super().__init__(np.diff(nodes, axis=0)[:, None])
        self.nodes = nodes


class FlatGeometry(Geometry):
    """Euclidean space."""

    has_positive_curvature = False

    def __init__(self, points: Array) -> None:
        self.shape = points.shape[1:]
        self.dim = int(np.prod(self.shape))
        self._measure(points.reshape(len(points), self.dim))

    def _measure(self, coordinates: Array) -> None:
        """Take the scale and the unit from the data."""
        self.values_per_node = coordinates.shape[1]
        # Medians, so that one wild value does not set the tolerances.
        sizes = np.abs(coordinates).max(axis=1, initial=0.0)
        self.scale = moderate_scale(np.median(sizes) or sizes.max())
        flat = coordinates / self.scale
        centre = np.median(flat, axis=0)
        gaps = np.abs(flat - centre).max(axis=1)
        self.unit = (
            float(max(np.median(gaps) or gaps.max(), 1e-3 * np.abs(centre).max())) or 1.0
        )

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
        """Warn of a coordinate that wraps round as an angle does."""
        if len(points) >= _FEWEST_TO_JUDGE and self.scale == 1:
            _warn_of_wraps(points, rows, 2 * np.pi)
            _warn_of_wraps(points, rows, 360.0)

    def exp(self, vectors: Array, base: Array) -> Array:
        """Add."""
        return base + vectors

    def log(self, points: Array, base: Array) -> Array:
        """Subtract."""
        return points - base

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Return the vectors as they are."""
        return vectors

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Return the polygon itself."""
        return _FlatRolling(nodes)


class Translations(FlatGeometry, SymmetricGeometry):
    """Euclidean space as a factor."""

    radius = np.inf

    def __init__(self, dim: int) -> None:
        self.shape, self.dim, self.values_per_node = (dim,), dim, dim

    def suited_to(self, points: Array, rows: Array) -> FlatGeometry:
        """Outside a product, take the unit and the scale from the data."""
        return FlatGeometry(points)

    def magnitude(self, points: Array) -> float:
        """Return the typical largest coordinate."""
        return typical(np.abs(points).max(axis=1), 0.0)

    def norm(self, vectors: Array, base: Array) -> Array:
        """Return lengths whose squares may overflow."""
        return np.hypot.reduce(np.abs(vectors), axis=1)

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the differences, which need no frames."""
        return nodes[copies:] - nodes[:-copies], ()

    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the vectors as they are."""
        return vectors

    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Return the coordinates as they are."""
        return coordinates
