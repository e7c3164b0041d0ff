"""Find outliers by the jumps that lead to them and back.

A real impact changes a velocity, but only a wrong point breaks a track. So each point is
predicted from the one before by a robust local velocity (`LocalTrend`), and the track is
cut into segments wherever the standardised prediction error z is large. Dynamic programming
(Bellman 1957) then chooses the segments to keep. It minimises

    the sum of `cost(z^2)` over the links from each kept segment to the next
    + a penalty for each rejected stretch, which grows with its segments and its points.

Costs are on the scale of a deviance, which is -2 times a log-likelihood. The constants are
judgements; see the package's docstring.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.neighbours import Neighbours
from geomstats_splines._motion.tracks import Tracks, lagged, norms, running_median
from geomstats_splines._smoothing.series import squared_norms

JUMP_Z = 3.3
"""A step is a jump if its prediction error is this many standard deviations. One in 1,000
normal errors is as large."""

_STUDENT_DF = 4.0
"""Prediction errors have the tails of Student's t with about these degrees of freedom."""


def cost(squared_z: Array) -> Array:
    """Return the cost of an error: about z^2 if it is small, and logarithmic if large."""
    return _STUDENT_DF * np.log1p(squared_z / _STUDENT_DF)


# The prediction of one point from another.

_MEDOID_REACH = 2
"""The local velocity is the medoid of a step and so many on either side. It withstands the
two jumps of a spike."""

_TIE_BREAKERS = 1 + 1e-9 * np.array([3, 1, 0, 2, 4])
"""Factors that settle a tie between medoids for the middle step, and not by rounding."""

_SCATTER_REACH = 4
"""The steps on either side over which the scatter about the local velocity is measured."""

_SCATTER_FACTOR = 3
"""Where most steps scatter about the local velocity, as after an impact, this multiple of
their median squared deviation is allowed as real motion."""

_MAX_SCATTER_SPEED = 0.5
"""But no more is allowed than this share of the speed, beyond what the noise explains."""

_TREND_NOISE_FACTOR = 1.4
"""The variance of a prediction error over that of the step, since the velocity is noisy."""

_LAG_GROWTH_DIVISOR = 8
"""Over a lag of L steps, the error of the velocity multiplies the noise by L^2 over this,
if that is more than 1."""

_LAG_TIME_DIVISOR = 3
"""Over a long lag, the velocity is taken to be out of date by the lag divided by this."""


def prediction_variance(
    noise: Array, squared_accelerations: Array, lag: Array, step: Array
) -> Array:
    """Return the variance of predicting a point from an earlier one, at constant velocity.

    ``noise`` is the sum of the two points' variances. ``lag`` is the time between them, and
    ``step`` is the time from the earlier point to the next.
    """
    squared_time = lag * np.maximum(step, lag / _LAG_TIME_DIVISOR)
    return _TREND_NOISE_FACTOR * noise + squared_accelerations * squared_time**2 / 2


def _running_medoid(vectors: Array) -> Array:
    """Return the vector in each window that has the least total distance to the others."""
    window = lagged(vectors, _MEDOID_REACH)
    totals = np.array([np.where(np.isnan(each[..., 0]), np.inf, 0.0) for each in window])
    for early, late in combinations(range(len(window)), 2):
        totals[[early, late]] += np.nan_to_num(norms(window[early] - window[late]))
    totals *= _TIE_BREAKERS[:, None, None]
    return np.choose(totals.argmin(axis=0)[..., None], window)


class Links(NamedTuple):
    """Pairs of points of one track: their two rows and their column. These broadcast."""

    early: Array
    late: Array
    columns: Array


@dataclass(frozen=True)
class LocalTrend:
    """Tracks without their gaps, with a robust velocity and acceleration at each step.

    Attributes
    ----------
    times : array, shape=[n, columns]
    points : array, shape=[n, columns, m]
    variances : array, shape=[n, columns]
        Of the noise of a coordinate.
    velocities : array, shape=[n - 1, columns, m]
    squared_accelerations : array, shape=[n - 1, columns]
    """

    times: Array
    points: Array
    variances: Array
    velocities: Array
    squared_accelerations: Array

    @classmethod
    def of(cls, times: Array, points: Array, variances: Array) -> "LocalTrend":
        """Estimate the velocities and accelerations in a way that jumps do not disturb."""
        dim = points.shape[2]
        durations = np.diff(times, axis=0)
        raw_velocities = np.diff(points, axis=0) / durations[..., None]
        velocities = _running_medoid(raw_velocities)
        # The expected squared length of the noise in a raw velocity.
        noise = (variances[1:] + variances[:-1]) / durations**2 * dim

        # The squared change of velocity in one step, by central differences, averaged over
        # the window. What the medoids' own noise adds to it is no acceleration.
        before, _, after = lagged(velocities, 1)
        changes = np.nan_to_num(squared_norms(after - before)) / 2**2
        window = np.nan_to_num(lagged(changes, _MEDOID_REACH))
        mean_changes = np.mean(window, axis=0) - noise / 2**2

        deviations = squared_norms(raw_velocities - velocities)
        scatter = running_median(deviations, _SCATTER_REACH) - 2 * noise
        limit = _MAX_SCATTER_SPEED**2 * squared_norms(velocities) + _SCATTER_FACTOR * noise
        allowed_scatter = np.minimum(_SCATTER_FACTOR * scatter, limit)

        total = np.fmax(mean_changes, 0.0) + np.fmax(allowed_scatter, 0.0)
        typical_durations = running_median(durations, _MEDOID_REACH)
        return cls(times, points, variances, velocities, total / typical_durations**2)

    def prediction_errors(self, links: Links | None = None) -> tuple[Array, Array]:
        """Return the errors of predicting the late points, and their variances.

        By default the links are all the steps, and the errors have the shape
        [n - 1, columns, m].
        """
        # Indices of points (early, second, late) and of steps (first_step, last_step).
        early: Any = np.s_[:-1]
        late: Any = np.s_[1:]
        second: Any = late
        first_step: Any = np.s_[:]
        last_step: Any = first_step
        noise_growth = np.ones(1)
        if links is not None:
            early = first_step = links.early, links.columns
            second = links.early + 1, links.columns
            late = links.late, links.columns
            last_step = links.late - 1, links.columns
            n_steps = links.late - links.early
            noise_growth = np.maximum(n_steps**2 / _LAG_GROWTH_DIVISOR, 1.0)

        lag = self.times[late] - self.times[early]
        step = self.times[second] - self.times[early]
        velocity = (self.velocities[first_step] + self.velocities[last_step]) / 2
        errors = self.points[late] - self.points[early] - lag[..., None] * velocity
        noise = (self.variances[early] + self.variances[late]) * noise_growth
        squares = self.squared_accelerations
        mean_squares = (squares[first_step] + squares[last_step]) / 2
        return errors, prediction_variance(noise, mean_squares, lag, step)

    def squared_z(self, links: Links | None = None) -> Array:
        """Return the squared standardised prediction errors, as if of one coordinate.

        The expected contribution of the other m - 1 coordinates is subtracted.
        """
        errors, variances = self.prediction_errors(links)
        dim = errors.shape[-1]
        return np.fmax(squared_norms(errors) / variances - (dim - 1), 0.0)


# The choice of segments.

_STRETCH_COST = 4.0
"""The cost of rejecting a stretch of successive segments."""

_SEGMENT_COST = 5.0
"""The further cost of each segment in that stretch."""

_POINT_COST = 0.6
"""The further cost of each point in a short stretch."""

_POINT_COST_DOUBLING = 4
"""The cost of a point grows linearly with the stretch, and has doubled at this length."""

_MISPLACED_CREDIT = 1.5
"""A point at wrong distances from its rigid neighbours shortens the stretch by so many
points. This exceeds 1, so a run of such points can be rejected at any length."""

_MAX_LINK_COST = 17.0
"""No link costs more. So jumps alone reject no more than about ten points in a row."""

_MAX_SEGMENTS_LINKED = 12
"""A link reaches back over at most this many segments."""

_SEARCH_THRESHOLD = 1.3
"""A track is searched only if two jumps of its largest size would cost this many times the
cheapest rejection."""

_MIN_SQUARED_JUMP = 1e-30
"""Keeps the product of two jumps' sizes from being zero."""


def find_outliers(tracks: Tracks, neighbours: Neighbours) -> Array:
    """Tell which points lie in segments that jump away and back, shape=[n, k].

    The weights must be precisions.
    """
    outliers = np.zeros_like(tracks.seen)
    misplaced = neighbours.misplaced(tracks)
    cheapest_rejection = _STRETCH_COST + _SEGMENT_COST
    for part in tracks.landmark_chunks():
        _, times, points, weights = tracks.observed_frames(part)
        trend = LocalTrend.of(times, points, 1 / weights)
        squared_z = trend.squared_z()
        largest_cost = cost(squared_z.max(axis=0))
        is_searched = 2 * largest_cost > _SEARCH_THRESHOLD * cheapest_rejection
        columns, cuts = np.nonzero(((squared_z > JUMP_Z**2) & is_searched).T)
        if not len(cuts):
            continue
        link_costs = _link_costs(trend, cuts, columns).tolist()
        first_cuts = np.searchsorted(columns, np.arange(len(is_searched) + 1))
        for column in np.flatnonzero(is_searched):
            landmark = part.start + column
            own_cuts = slice(first_cuts[column], first_cuts[column + 1])
            seen = tracks.seen[:, landmark]
            edges = np.concatenate([[0], cuts[own_cuts] + 1, [np.count_nonzero(seen)]])
            point_counts = 1 - _MISPLACED_CREDIT * misplaced[seen, landmark]
            points_before = np.append(0, np.cumsum(point_counts))[edges]
            # No link leads to the first segment.
            kept = _kept_segments([[], *link_costs[own_cuts]], points_before.tolist())
            outliers[seen, landmark] = ~np.repeat(kept, np.diff(edges))
    return outliers


def _link_costs(trend: LocalTrend, cuts: Array, columns: Array) -> Array:
    """Return the costs of linking the segment after each cut to the segments before it.

    A cut is the index of a step that is a jump. The cuts are sorted by column, and then by
    time. The result has shape=[len(cuts), _MAX_SEGMENTS_LINKED], the nearest segment first.
    """
    first_of_column = np.searchsorted(columns, columns)[:, None]
    earlier_cuts = np.arange(len(cuts))[:, None] - np.arange(_MAX_SEGMENTS_LINKED)
    earlier_cuts = np.maximum(earlier_cuts, first_of_column)
    links = Links(cuts[earlier_cuts], cuts[:, None] + 1, columns[:, None])
    costs = cost(trend.squared_z(links))

    # Over a long lag any position is plausible. So a link also costs as much as the largest
    # jump that it spans, unless those jumps cancel.
    jumps, _ = trend.prediction_errors(Links(cuts, cuts + 1, columns))
    sizes = norms(jumps)[earlier_cuts]
    net_jumps = np.cumsum(jumps[earlier_cuts], axis=1)
    uncancelled = squared_norms(net_jumps) / (sizes * sizes[:, :1] + _MIN_SQUARED_JUMP)
    largest_costs = np.maximum.accumulate(costs[earlier_cuts, 0], axis=1)
    costs = np.maximum(costs, np.minimum(uncancelled, 1.0) * largest_costs)
    return np.minimum(costs, _MAX_LINK_COST)


def _kept_segments(link_costs: list[list[float]], points_before: list[float]) -> list[bool]:
    """Tell which segments of one track to keep, at the least total cost.

    ``link_costs[segment][skipped]`` is the cost of linking a segment to an earlier one,
    over so many rejected ones. ``points_before`` counts the points before each segment and
    in all, less the credit for misplaced ones. Lists are quicker than arrays here.
    """
    n_segments = len(link_costs)
    no_segment = -1

    def rejection_cost(start: int, stop: int) -> float:
        if stop == start:
            return 0.0
        n_points = max(points_before[stop] - points_before[start], 0.0)
        of_segments = _STRETCH_COST + _SEGMENT_COST * (stop - start)
        return of_segments + _POINT_COST * n_points * (1 + n_points / _POINT_COST_DOUBLING)

    # For each segment, the least cost so far if it is kept, and the kept one before it.
    least_costs: list[float] = []
    predecessors = []
    for segment, costs in enumerate(link_costs):
        options = [(rejection_cost(0, segment), no_segment)]
        for earlier, link in zip(reversed(range(segment)), costs, strict=False):
            total = least_costs[earlier] + link + rejection_cost(earlier + 1, segment)
            options.append((total, earlier))
        total, predecessor = min(options)
        least_costs.append(total)
        predecessors.append(predecessor)

    def cost_if_last(segment: int) -> float:
        return least_costs[segment] + rejection_cost(segment + 1, n_segments)

    kept = [False] * n_segments
    segment = min(range(n_segments), key=cost_if_last)
    while segment != no_segment:
        kept[segment] = True
        segment = predecessors[segment]
    return kept
