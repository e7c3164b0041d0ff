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
from geomstats_splines._motion.neighbours import WITNESSES, Neighbours
from geomstats_splines._motion.tracks import (
    Tracks,
    running_median,
    shifted,
)
from geomstats_splines._smoothing.series import squared_norms

_CUT = 3.3
"""A track is cut at a step that is this many standard deviations from the expected one."""

_DROP, _EACH_PIECE, _EACH_POINT = 4.0, 5.0, 0.6
"""The prices of a dropped stretch, and of each piece and each point in it."""

_HIGHEST = 17.0
"""No jump costs more, so time alone condemns no more than about ten points in a row."""

_LOOK_BACK = 12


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
        # Where most steps stray, as after a blow, up to half of the speed is excused.
        strays = running_median(squared_norms(velocities - rates), 4) - noise
        excused = np.minimum(3 * strays, squared_norms(rates) / 4 + 3 * noise)
        level = np.fmax(level, 0.0) + np.fmax(excused, 0.0)
        return cls(times, values, variances, rates, level / usual**2)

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

    def squares(self, early: Array, late: Array, columns: Array) -> Array:
        """Return that miss in squared standard deviations, as if it had one coordinate."""
        miss, variance = self.surprise(early, late, columns)
        squares = squared_norms(miss) / variance - (miss.shape[-1] - 1)
        return np.maximum(np.nan_to_num(squares), 0.0)

    def step_squares(self) -> Array:
        """Return that of every step, shape=[n - 1, columns]."""
        early, columns = np.indices(self.unrest.shape)
        return self.squares(early, early + 1, columns)


@dataclass(frozen=True)
class Evidence:
    """What some landmarks' own tracks, and their distances to others, say about them."""

    track: Steps
    distances: Steps | None

    @classmethod
    def of(cls, tracks: Tracks, neighbours: Neighbours, part: slice) -> "Evidence":
        """Gather the evidence; the weights must be precisions."""
        nodes, times, points, weights = tracks.sightings(part)
        track = Steps.of(times, points, 1 / weights)
        if neighbours.indices.shape[1] < WITNESSES:
            return cls(track, None)
        others = neighbours.indices[part, :WITNESSES]
        theirs = tracks.weights[nodes[..., None], others]
        theirs = np.where(theirs > 0, theirs, np.nan)
        offsets = tracks.points[nodes[..., None], others] - points[:, :, None]
        distances = np.sqrt(squared_norms(offsets)) + 0 * theirs
        variances = (1 / weights[..., None] + 1 / theirs).reshape(len(nodes), -1)
        series = distances.reshape(len(nodes), -1, 1)
        steps = Steps.of(np.repeat(times, WITNESSES, axis=1), series, variances)
        return cls(track, steps)

    def squares(self, early: Array, late: Array, columns: Array) -> Array:
        """Return the squared surprise at going from early sightings to late ones."""
        squares = self.track.squares(early, late, columns)
        if self.distances is None:
            return squares
        # A distance may jump at its other end, so this end's own miss bounds it.
        own, each = 4 * squared_norms(self.track.surprise(early, late, columns)[0]), []
        for witness in range(WITNESSES):
            miss, variance = self.distances.surprise(
                early, late, WITNESSES * columns + witness
            )
            each.append(np.nan_to_num(np.minimum(miss[..., 0] ** 2, own) / variance))
        return np.maximum(squares, np.sort(each, axis=0)[WITNESSES // 2])

    def step_squares(self) -> Array:
        """Return that of every step, shape=[n - 1, columns]."""
        early, columns = np.indices(self.track.unrest.shape)
        return self.squares(early, early + 1, columns)


def _kept_pieces(links: list[list[float]], unstrained: list[float]) -> list[bool]:
    """Return the cheapest choice of pieces.

    ``links[piece][back]`` is the price of coming to a piece from ``back + 1`` before it.
    ``unstrained`` counts the points before each piece; those that their neighbours
    accuse count against it.
    """

    def dropping(start: int, stop: int) -> float:
        points = max(unstrained[stop] - unstrained[start], 0.0)
        pieces = _DROP + _EACH_PIECE * (stop - start) if stop > start else 0.0
        return pieces + _EACH_POINT * points * (1 + points / 4)

    best: list[float] = []
    count, came_from = len(links), []
    for piece, prices in enumerate(links):
        options = [(dropping(0, piece), -1)]
        for source, link in zip(range(piece - 1, -1, -1), prices, strict=False):
            options.append((best[source] + link + dropping(source + 1, piece), source))
        total, source = min(options)
        best.append(total)
        came_from.append(source)
    kept = [False] * count
    piece = min(range(count), key=lambda last: best[last] + dropping(last + 1, count))
    while piece >= 0:
        kept[piece], piece = True, came_from[piece]
    return kept


def _wrong_sightings(
    evidence: Evidence, column: int, cuts: Array, strained: Array
) -> Array:
    """Return which of one landmark's sightings to drop."""
    starts, stops = np.append(0, cuts + 1), np.append(cuts + 1, len(strained))
    sources = np.maximum(np.arange(len(starts))[:, None] - 1 - np.arange(_LOOK_BACK), 0)
    late = np.broadcast_to(np.maximum(starts, starts[1])[:, None], sources.shape)
    squares = evidence.squares(stops[sources] - 1, late, np.array(column))
    unstrained = np.append(0, np.cumsum(1 - 1.5 * strained)[stops - 1])
    links = price(squares)
    # Over a long stretch anything is plausible, so the jumps must also lead back.
    misses, _ = evidence.track.surprise(cuts, cuts + 1, np.array(column))
    totals = np.cumsum(np.vstack([0 * misses[:1], misses]), axis=0)
    sizes = np.append(np.sqrt(squared_norms(misses)), 0.0)[sources]
    astray = squared_norms(totals[:, None] - totals[sources]) / (
        sizes * sizes[:, :1] + 1e-30
    )
    steepest = np.maximum.accumulate(np.append(links[1:, 0], 0.0)[sources], axis=1)
    links = np.minimum(np.maximum(links, np.minimum(astray, 1.0) * steepest), _HIGHEST)
    kept = _kept_pieces(links.tolist(), unstrained.tolist())
    return ~np.repeat(kept, stops - starts)


def wrong_points(tracks: Tracks, neighbours: Neighbours) -> Array:
    """Return which points lie in pieces that jump away and back, shape=[n, k].

    The weights must be precisions.
    """
    count, k_landmarks = tracks.weights.shape
    wrong, strained = np.zeros_like(tracks.seen), neighbours.strained(tracks)
    for part in pieces(k_landmarks, count, 2**16):
        evidence = Evidence.of(tracks, neighbours, part)
        squares = evidence.step_squares()
        for column in np.flatnonzero(
            2 * price(squares.max(axis=0)) > 1.3 * (_DROP + _EACH_PIECE)
        ):
            landmark = part.start + column
            seen = tracks.seen[:, landmark]
            accused = strained[seen, landmark]
            cuts = np.flatnonzero(squares[:, column] > _CUT**2)
            wrong[seen, landmark] = _wrong_sightings(evidence, column, cuts, accused)
    return wrong
