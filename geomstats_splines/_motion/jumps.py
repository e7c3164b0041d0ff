"""Wrong points, found by the jumps that lead to them and back.

A real impact changes a velocity, but a wrong point breaks a track. So each track is cut
where it jumps, and dynamic programming picks the pieces to keep: a jump between two kept
pieces has a price, and so has every point that is dropped. Prices are in units of a
negative log-likelihood.
"""

from dataclasses import dataclass

import numpy as np

from geomstats_splines._base.pieces import pieces
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.neighbours import Neighbours
from geomstats_splines._motion.tracks import (
    Tracks,
    median_of_known,
    running_median,
    shifted,
)
from geomstats_splines._smoothing.series import squared_norms

CUT = 3.3
"""A track is cut at a step that is this many standard deviations from the expected one."""

WITNESSES = 3
"""The rigid neighbours that vouch for a point."""

_DROP, _EACH_POINT, _HIGHEST = 9.0, 0.8, 17.0
_LOOK_BACK = 8


def price(squares: Array) -> Array:
    """Return the price of a surprise, given in squared standard deviations."""
    return 4 * np.log1p(squares / 4)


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


@dataclass(frozen=True)
class Steps:
    """Sequences along the first axis, and how they are expected to go on."""

    times: Array
    values: Array
    """Shape=[n, columns, coordinates]."""
    variances: Array
    rates: Array
    """The usual velocity around each step."""
    unrest: Array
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
        return cls(times, values, variances, rates, np.maximum(level, 0.0) / usual**2)

    def surprise(self, early: Array, late: Array, columns: Array) -> tuple[Array, Array]:
        """Return how far the late values miss the early ones' course, and the variance."""
        gap = self.times[late, columns] - self.times[early, columns]
        ahead, behind = (early, columns), (late - 1, columns)
        rate = (self.rates[ahead] + self.rates[behind]) / 2
        miss = self.values[late, columns] - self.values[ahead] - gap[..., None] * rate
        noise = self.variances[ahead] + self.variances[late, columns]
        step = self.times[early + 1, columns] - self.times[ahead]
        unrest = (self.unrest[ahead] + self.unrest[behind]) / 2
        growth = np.maximum((late - early) ** 2 / 8, 1.0)
        return miss, 1.4 * noise * growth + unrest * (
            gap * np.maximum(step, gap / 3)
        ) ** 2 / 2


def violations(distances: Array, lengths: Array, spreads: Array) -> Array:
    """Return from 0 to 1 how clearly distances are not the usual ones; NaN if unknown."""
    return np.clip(np.abs(distances - lengths) / (3 * spreads + 1e-300) - 1, 0.0, 1.0)


@dataclass(frozen=True)
class Evidence:
    """What some landmarks' own tracks, and their distances to others, say about them."""

    nodes: Array
    track: Steps
    distances: Steps | None
    strained: Array
    """Whether most distances to the rigid neighbours are wrong, shape=[n, columns]."""

    @classmethod
    def of(cls, tracks: Tracks, neighbours: Neighbours, part: slice) -> "Evidence":
        """Gather the evidence; the weights must be precisions."""
        nodes, times, points, weights = tracks.sightings(part)
        track = Steps.of(times, points, 1 / weights)
        if neighbours.indices.shape[1] < WITNESSES:
            return cls(nodes, track, None, np.zeros(nodes.shape, dtype=bool))
        others, lengths, spreads = (array[part, :WITNESSES] for array in neighbours)
        theirs = tracks.weights[nodes[..., None], others]
        theirs = np.where(theirs > 0, theirs, np.nan)
        offsets = tracks.points[nodes[..., None], others] - points[:, :, None]
        distances = np.sqrt(squared_norms(offsets)) + 0 * theirs
        strained = np.sum(violations(distances, lengths, spreads) > 0.5, axis=2) >= 2
        variances = (1 / weights[..., None] + 1 / theirs).reshape(len(nodes), -1)
        series = distances.reshape(len(nodes), -1, 1)
        steps = Steps.of(np.repeat(times, WITNESSES, axis=1), series, variances)
        return cls(nodes, track, steps, strained)

    def squares(self, early: Array, late: Array, columns: Array) -> Array:
        """Return the squared surprise at going from the early sightings to the late ones."""
        miss, variance = self.track.surprise(early, late, columns)
        squares = squared_norms(miss) / variance - (miss.shape[-1] - 1)
        if self.distances is not None:
            each = [
                self.distances.surprise(early, late, WITNESSES * columns + witness)
                for witness in range(WITNESSES)
            ]
            ratios = np.nan_to_num(
                [miss[..., 0] ** 2 / variance for miss, variance in each]
            )
            squares = np.fmax(squares, median_of_known(ratios))
        return np.maximum(np.nan_to_num(squares), 0.0)

    def step_squares(self) -> Array:
        """Return that of every step, shape=[n - 1, columns]."""
        early, columns = np.indices(self.track.unrest.shape)
        return self.squares(early, early + 1, columns)


def _kept_pieces(links: list[list[float]], drops: list[float]) -> list[bool]:
    """Return the cheapest choice of pieces.

    ``links[piece][back]`` is the price of coming to a piece from ``back + 1`` before it,
    and ``drops`` holds the running total of the prices of dropping them.
    """
    count, best, came_from = len(links), [], []
    for piece, prices in enumerate(links):
        opening = _DROP * 0.8 + drops[piece] if piece else 0.0
        options = [(opening if piece <= _LOOK_BACK else np.inf, -1)]
        for back, link in enumerate(prices[:piece]):
            source = piece - back - 1
            dropped = _DROP + drops[piece] - drops[source + 1] if back else 0.0
            options.append((best[source] + link + dropped, source))
        total, source = min(options)
        best.append(total)
        came_from.append(source)
    closings = [
        (best[last] + (last < count - 1) * _DROP * 0.8 + drops[-1] - drops[last + 1], last)
        for last in range(max(count - _LOOK_BACK, 0), count)
    ]
    kept, piece = [False] * count, min(closings)[1]
    while piece >= 0:
        kept[piece], piece = True, came_from[piece]
    return kept


def _wrong_sightings(evidence: Evidence, column: int, cuts: Array, costs: Array) -> Array:
    """Return which of one landmark's sightings to drop, given the price of each."""
    starts, stops = np.append(0, cuts + 1), np.append(cuts + 1, len(costs))
    sources = np.maximum(np.arange(len(starts))[:, None] - 1 - np.arange(_LOOK_BACK), 0)
    late = np.broadcast_to(np.maximum(starts, starts[1])[:, None], sources.shape)
    squares = evidence.squares(stops[sources] - 1, late, np.array(column))
    drops = np.append(0, np.cumsum(np.add.reduceat(costs, starts)))
    kept = _kept_pieces(np.minimum(price(squares), _HIGHEST).tolist(), drops.tolist())
    return ~np.repeat(kept, stops - starts)


def wrong_points(tracks: Tracks, neighbours: Neighbours) -> Array:
    """Return which points lie in pieces that jump away and back, shape=[n, k].

    The weights must be precisions.
    """
    count, k_landmarks = tracks.weights.shape
    wrong = np.zeros_like(tracks.seen)
    for part in pieces(k_landmarks, count, 2**16):
        evidence = Evidence.of(tracks, neighbours, part)
        jumps = evidence.step_squares() > CUT**2
        for column in np.flatnonzero(jumps.any(axis=0)):
            landmark = part.start + column
            seen = np.count_nonzero(tracks.seen[:, landmark])
            costs = np.where(evidence.strained[:seen, column], 0.02, _EACH_POINT)
            cuts = np.flatnonzero(jumps[:, column])
            found = _wrong_sightings(evidence, column, cuts, costs)
            wrong[evidence.nodes[:seen, column], landmark] = found
    return wrong
