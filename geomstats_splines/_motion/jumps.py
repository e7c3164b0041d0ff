"""Wrong points, found by the jumps that lead to them and back.

A real impact changes a velocity, but a wrong point breaks a track. So each track is cut
where it jumps, and dynamic programming picks the segments to keep: a jump between two kept
segments has a cost, and so has every point that is dropped. Costs are in units of a
negative log-likelihood.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.neighbours import Neighbours
from geomstats_splines._motion.tracks import (
    Tracks,
    running_median,
    shifted,
)
from geomstats_splines._smoothing.series import squared_norms

CUT = 3.3
"""A track is cut at a step that is this many standard deviations from the expected one."""

_DROP, _EACH_SEGMENT, _EACH_POINT = 4.0, 5.0, 0.6
"""The costs of a dropped stretch, and of each segment and each point in it."""

_HIGHEST = 17.0
"""No jump costs more, so time alone condemns no more than about ten points in a row."""

_LOOK_BACK = 12
"""The most segments in one dropped stretch."""

_TAIL = 4.0
"""Surprises have the tails of Student's t, with about these degrees of freedom."""

_COURSE_NOISE = 1.4
"""The variance of a step's miss over that of the step: its expected course is noisy too."""

_SUSPECT = 1.3
"""A track is searched if two of its worst jumps cost this many times the least drop."""

_ACCUSED = 1.5
"""What a point at wrong distances from its neighbours takes off the length of a drop."""


def cost(squares: Array) -> Array:
    """Return the cost of a surprise, given in squared standard deviations."""
    return _TAIL * np.log1p(squares / _TAIL)


def miss_variance(noise: Array, accelerations: Array, gap: Array, step: Array) -> Array:
    """Return the variance by which a track misses its course, a gap after a step began."""
    return (
        _COURSE_NOISE * noise + accelerations * (gap * np.maximum(step, gap / 3)) ** 2 / 2
    )


def _medoids(vectors: Array) -> Array:
    """Return, of each five successive vectors, the one that is nearest to the others."""
    window = shifted(vectors, 2)
    totals = np.array([np.where(np.isnan(each[..., 0]), np.inf, 0.0) for each in window])
    for early in range(4):
        for late in range(early + 1, 5):
            distance = np.sqrt(squared_norms(window[early] - window[late]))
            totals[[early, late]] += np.nan_to_num(distance)
    # Rounding must not settle a tie.
    totals *= 1 + 1e-9 * np.array([3, 1, 0, 2, 4])[:, None, None]
    return np.choose(totals.argmin(axis=0)[..., None], window)


class Links(NamedTuple):
    """Pairs of places in sequences; the arrays broadcast."""

    early: Array
    late: Array
    columns: Array


@dataclass(frozen=True)
class Steps:
    """Sequences along the first axis, and how they are expected to go on."""

    times: Array
    values: Array
    """Shape=[n, columns, coordinates]."""
    variances: Array
    rates: Array
    """The usual velocity around each step."""
    accelerations: Array
    """The usual squared acceleration there."""

    @classmethod
    def of(cls, times: Array, values: Array, variances: Array) -> "Steps":
        """Find the velocities in a way that jumps do not disturb."""
        gaps = np.diff(times, axis=0)
        velocities = np.diff(values, axis=0) / gaps[..., None]
        rates = _medoids(velocities)
        _, before, _, after, _ = shifted(rates, 2)
        change = np.nan_to_num(squared_norms(after - before)) / 4
        # A medoid's own noise is no acceleration.
        noise = (variances[1:] + variances[:-1]) / gaps**2 * values.shape[2]
        usual = running_median(gaps, 2)
        level = np.mean(np.nan_to_num(shifted(change, 2)), axis=0) - noise / 4
        # Where most steps stray, as after a blow, up to half of the speed is excused.
        strays = running_median(squared_norms(velocities - rates), 4) - 2 * noise
        excused = np.minimum(3 * strays, squared_norms(rates) / 4 + 3 * noise)
        level = np.fmax(level, 0.0) + np.fmax(excused, 0.0)
        return cls(times, values, variances, rates, level / usual**2)

    def squares(self, links: Links | None = None) -> Array:
        """Return the squared surprise at each link, as if it had one coordinate."""
        miss, variance = self.surprise(links)
        return np.fmax(squared_norms(miss) / variance - (miss.shape[-1] - 1), 0.0)

    def surprise(self, links: Links | None = None) -> tuple[Array, Array]:
        """Return how far the late values miss the early ones' course, and the variance.

        By default the links are all the steps, shape=[n - 1, columns].
        """
        places: list[Any] = [np.s_[:-1], np.s_[1:], np.s_[1:], np.s_[:], np.s_[:]]
        growth = np.ones(1)
        if links is not None:
            first, last, columns = links
            places = [(row, columns) for row in (first, last, first + 1, first, last - 1)]
            growth = np.maximum((last - first) ** 2 / 8, 1.0)
        early, late, next_, ahead, behind = places
        gap, step = (self.times[end] - self.times[early] for end in (late, next_))
        rate = (self.rates[ahead] + self.rates[behind]) / 2
        miss = self.values[late] - self.values[early] - gap[..., None] * rate
        noise = self.variances[early] + self.variances[late]
        accelerations = (self.accelerations[ahead] + self.accelerations[behind]) / 2
        return miss, miss_variance(noise * growth, accelerations, gap, step)


def _kept_segments(links: list[list[float]], unstrained: list[float]) -> list[bool]:
    """Return the cheapest choice of segments.

    ``links[segment][back]`` is the cost of coming to a segment from ``back + 1`` before it.
    ``unstrained`` counts the points before each segment; those that their neighbours
    accuse count against it.
    """

    def dropping(start: int, stop: int) -> float:
        points = max(unstrained[stop] - unstrained[start], 0.0)
        segments = _DROP + _EACH_SEGMENT * (stop - start) if stop > start else 0.0
        return segments + _EACH_POINT * points * (1 + points / 4)

    best: list[float] = []
    count, came_from = len(links), []
    for segment, costs in enumerate(links):
        options = [(dropping(0, segment), -1)]
        for source, link in zip(range(segment - 1, -1, -1), costs, strict=False):
            options.append((best[source] + link + dropping(source + 1, segment), source))
        total, source = min(options)
        best.append(total)
        came_from.append(source)
    kept = [False] * count
    segment = min(range(count), key=lambda last: best[last] + dropping(last + 1, count))
    while segment >= 0:
        kept[segment], segment = True, came_from[segment]
    return kept


def _link_costs(steps: Steps, cuts: Array, columns: Array) -> Array:
    """Return the costs of coming to the segment after each cut from the segments before.

    The cuts are sorted by column, and then by time. Shape=[len(cuts), _LOOK_BACK].
    """
    firsts = np.searchsorted(columns, columns)[:, None]
    sources = np.maximum(np.arange(len(cuts))[:, None] - np.arange(_LOOK_BACK), firsts)
    links = Links(cuts[sources], cuts[:, None] + 1, columns[:, None])
    costs = cost(steps.squares(links))
    # Over a long stretch anything is plausible, so the jumps must also lead back.
    misses, _ = steps.surprise(Links(cuts, cuts + 1, columns))
    sizes = np.sqrt(squared_norms(misses))[sources]
    astray = squared_norms(np.cumsum(misses[sources], axis=1)) / (
        sizes * sizes[:, :1] + 1e-30
    )
    steepest = np.maximum.accumulate(costs[sources, 0], axis=1)
    return np.minimum(np.maximum(costs, np.minimum(astray, 1.0) * steepest), _HIGHEST)


def wrong_points(tracks: Tracks, neighbours: Neighbours) -> Array:
    """Return which points lie in segments that jump away and back, shape=[n, k].

    The weights must be precisions.
    """
    count, k_landmarks = tracks.weights.shape
    wrong, strained = np.zeros_like(tracks.seen), neighbours.strained(tracks)
    for part in chunks(k_landmarks, count, 2**16):
        _, times, points, weights = tracks.sightings(part)
        steps = Steps.of(times, points, 1 / weights)
        squares = steps.squares()
        suspect = 2 * cost(squares.max(axis=0)) > _SUSPECT * (_DROP + _EACH_SEGMENT)
        columns, cuts = np.nonzero(((squares > CUT**2) & suspect).T)
        if not len(cuts):
            continue
        links = _link_costs(steps, cuts, columns).tolist()
        bounds = np.searchsorted(columns, np.arange(len(suspect) + 1))
        for column in np.flatnonzero(suspect):
            landmark, own = part.start + column, slice(*bounds[column : column + 2])
            seen = tracks.seen[:, landmark]
            counts = np.append(0, np.cumsum(1 - _ACCUSED * strained[seen, landmark]))
            edges = np.concatenate([[0], cuts[own] + 1, [len(counts) - 1]])
            kept = _kept_segments([[], *links[own]], counts[edges].tolist())
            wrong[seen, landmark] = ~np.repeat(kept, edges[1:] - edges[:-1])
    return wrong
