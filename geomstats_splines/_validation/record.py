"""The arguments of ``fit`` or ``score``, checked in one pass and put in order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geomstats_splines._base.messages import option
from geomstats_splines._base.times import Clock, time_array
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._manifolds.registry import adapter_of, geometry_of
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.observations import Observations
from geomstats_splines._validation.arrays import (
    check_points_size,
    group_codes,
    landmark_array,
    point_array,
    refuse_marked,
    warn_of_quotients,
    weight_array,
)

_MOST_FOLDS = 20


@dataclass(frozen=True)
class Record:
    """Copies of what the user passed, in the user's order."""

    times: Array
    points: Array
    weights: Array
    """Shape=[n] or, for a motion, [n, k]. Zero also for what is not present."""
    present: Array
    """In the same shape: which rows or landmarks hold enough to count."""
    groups: Array | None = None
    """Numbered from 0, with -1 for the rows of weight 0."""
    charts: bool = False
    """Whether a metric that is flat in a chart is fitted there. Stored fits from before
    that was done lack this field, and hold their curves in the user's coordinates."""

    @classmethod
    def checked(
        cls,
        space: Space,
        times: Any,
        points: Any,
        weights: Any,
        missing: str,
        groups: Any = None,
    ) -> "Record":
        """Check points of a space, each of which is weighted as a whole."""
        check_points_size(points)
        times = time_array(times).copy()
        points = point_array(space, points, len(times))
        present = _present(points, 1, missing, lambda: adapter_of(space).usable(points))
        weights = weight_array(weights, present)
        codes = None if groups is None else group_codes(groups, weights > 0)[0]
        return cls(times, points, weights, present, codes, charts=True)

    @classmethod
    def of_landmarks(cls, times: Any, points: Any, weights: Any, missing: str) -> "Record":
        """Check a motion, whose landmarks are weighted, and go missing, one by one."""
        check_points_size(points)
        times = time_array(times).copy()
        points = landmark_array(points, len(times))
        present = _present(points, 2, missing, lambda: ~np.isnan(points).any(axis=2))
        return cls(times, points, weight_array(weights, present), present)

    def warn_of_codes(self, space: Space) -> None:
        """Warn of values that may stand for missing ones, and of a forgotten quotient."""
        warn_of_quotients(space)
        adapter_of(space).warn_of_codes(self.times, self.points, self.weights > 0)

    def scored_rows(self) -> Array:
        """Return the rows of positive weight, of which a score needs one."""
        if not self.weights.any():
            raise ValueError(
                "There is nothing to score: give an observation a positive weight."
            )
        return np.flatnonzero(self.weights)

    def observations(self, rows: Array, clock: Clock, geometry: Geometry) -> Observations:
        """Return the given rows in order of time, and in the geometry's form."""
        times = clock.scale(self.times[rows])
        order = np.argsort(times, kind="stable")
        rows, times = rows[order], times[order]
        points, weights = self._points(rows), self.weights[rows]
        if not geometry.are_whole(points):
            return geometry.partly_seen(rows, times, weights, points)
        points = geometry.import_points(points, rows)
        return Observations(geometry, rows, times, weights, points)

    def observe(self, space: Space, period: Any = None) -> tuple[Clock, Observations]:
        """Return the clock, and the rows of positive weight with the space's geometry."""
        rows = np.flatnonzero(self.weights > 0)
        clock = Clock.spanning(self.times[rows], period)
        rows = rows[np.argsort(self.times[rows], kind="stable")]
        rows = rows[np.argsort(clock.scale(self.times[rows]), kind="stable")]
        geometry = geometry_of(space, self._points(rows), rows, self.charts)
        return clock, self.observations(rows, clock, geometry)

    def folds(self, data: Observations) -> list[Array]:
        """Return masks of the observations to leave out together, of whole groups each."""
        if self.groups is None:
            return []
        codes = self.groups[data.rows] % _MOST_FOLDS
        folds = [codes == fold for fold in range(codes.max() + 1)]
        if any(len(np.unique(data.times[~fold])) < 2 for fold in folds):
            raise ValueError(
                "Leaving out one of the groups leaves fewer than two distinct times. "
                "Use more groups, or none."
            )
        return folds

    def _points(self, rows: Array) -> Array:
        is_whole = np.array_equal(rows, np.arange(len(self.points)))
        return self.points if is_whole else self.points[rows]


def _present(points: Array, ndim: int, missing: str, usable: Callable[[], Array]) -> Array:
    """Tell what counts along the first ``ndim`` axes; ``usable`` judges points with NaN."""
    if np.isfinite(points).all():
        return np.ones(points.shape[:ndim], dtype=bool)
    entries = points.reshape(*points.shape[:ndim], -1)
    remedy = "Correct it, or set it to NaN and use " + option("missing", "omit") + "."
    refuse_marked(np.isinf(entries).any(axis=-1), "holds an infinite value", remedy)
    if missing == "raise":
        remedy = "Use " + option("missing", "omit") + " to fit without what is missing."
        refuse_marked(np.isnan(entries).any(axis=-1), "holds NaN", remedy)
    return usable()
