"""Wrong points, found by the jumps that lead to them and back.

A real impact changes a velocity, but a wrong point breaks a track. So each track is cut
where it jumps, and dynamic programming picks the segments to keep: a jump between two kept
segments has a cost, and so has every point that is dropped. Costs are in units of a
negative log-likelihood.

Real motion among the points that seem wrong, because jumps lead to them.

A fast limb looks like a jump in frames that are far apart. Unlike a wrong point, it keeps
its distance from two rigid neighbours, and takes one of them along. One neighbour will do
if the limb is quick before or after too. A lasting move is a long run that is smooth in
itself.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.tracks import (
    N_RIGID,
    Neighbours,
    Tracks,
    running_median,
    runs,
    shifted,
)
from geomstats_splines._smoothing.jumps import SHORTEST_PIECE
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


_FEW_FRAMES = 20
"""With fewer, a limb that is quick before or after too needs no neighbour."""

_REACH = 5
"""The steps on either side that show how quick a limb is."""

_SPURT = 3.0
"""A limb may be this many times as quick as in the sound steps around."""

_GIVE = 0.1
"""A rigid distance changes by less than this share of the step."""

_LASTING, _PERMANENT = 10, 20
"""A run of over the first many points may be a move. One of over the second is a move even
if it jumps away and back."""

_ROUGH = 3.0
"""A run is not smooth in itself if its steps vary this many times as much as usual."""

_UNDONE = 0.5
"""Two jumps undo each other if their sum is under this share of the shorter one."""

_TAKEN_OVER = 0.3
"""A jump takes up another landmark's track if it misses by this share of its length."""


def mostly_wrong(tracks: Tracks, wrong: Array) -> Array:
    """Tell in which frames several points are wrong, and most of those that are seen."""
    return wrong.sum(axis=1) > np.maximum(tracks.seen.sum(axis=1) / 2, 1)


def _steps(tracks: Tracks, wrong: Array) -> tuple[Array, Array]:
    """Return the longer step beside each point, and the longest sound one around it."""
    steps = np.sqrt(squared_norms(np.diff(tracks.points, axis=0)))
    steps *= tracks.seen[1:] & tracks.seen[:-1]
    pace = maximum_filter1d(steps * ~(wrong[1:] | wrong[:-1]), 2 * _REACH + 1, axis=0)
    steps, pace = (np.pad(each, [(1, 1), (0, 0)]) for each in (steps, pace))
    return np.maximum(steps[1:], steps[:-1]), np.maximum(pace[1:], pace[:-1])


def fast_limbs(tracks: Tracks, neighbours: Neighbours, wrong: Array) -> Array:
    """Tell which of the seemingly wrong points are real motion, shape=[n, k]."""
    # A whole frame that jumps keeps its distances too.
    few = wrong.sum(axis=1) <= tracks.seen.sum(axis=1) / 2
    nodes, landmarks = points = np.nonzero(wrong & few[:, None])
    all_steps, pace = _steps(tracks, wrong)
    steps, pace = all_steps[points][:, None], pace[points][:, None]
    others, lengths, spreads = (array[landmarks, :N_RIGID] for array in neighbours)
    offsets = tracks.points[nodes[:, None], others] - tracks.points[points][:, None]
    kept = np.abs(np.sqrt(squared_norms(offsets)) - lengths) < 3 * spreads + _GIVE * steps
    rigid = tracks.seen[nodes[:, None], others] & (spreads < _GIVE * steps)
    votes = np.sum(rigid * np.where(kept, 1, -1), axis=1)
    real = np.zeros_like(wrong)
    along = rigid & kept & (_SPURT * all_steps[nodes[:, None], others] > steps)
    needed = np.where(along.any(axis=1, keepdims=True), 2, np.inf)
    needed[steps < _SPURT * pace] = len(wrong) >= _FEW_FRAMES
    real[points] = votes >= needed[:, 0]
    # A stretch stands or falls as one.
    landmarks, starts, stops = runs(wrong)
    doubted = np.vstack([0 * wrong[:1], np.cumsum(wrong & ~real, axis=0)])
    is_real = doubted[stops, landmarks] == doubted[starts, landmarks]
    real.T[wrong.T] = np.repeat(is_real, stops - starts)
    return real


def _roughness(points: Array) -> float:
    """Return the median length of the second differences."""
    return float(np.sqrt(np.median(squared_norms(np.diff(points, 2, axis=0)))))


def _is_gradual(points: Array, edge: int) -> bool:
    """Tell whether points lie along the way of the longest step near the edge of a run."""
    steps = np.diff(points[max(edge - _REACH, 0) : edge + _REACH], axis=0)
    steps = steps - steps[squared_norms(steps).argsort()[len(steps) // 4]]
    longest = squared_norms(steps).argmax()
    shares = steps[max(longest - 1, 0) : longest + 2] @ steps[longest]
    return bool(shares.sum() > (1 + 1 / _SPURT) * shares.max())


def _moves_on(times: Array, points: Array, starts: Array, stops: Array) -> Array:
    """Tell which runs lie between two clear jumps that do not undo each other."""
    last = len(times) - 1
    before, after = np.maximum(starts - 1, 0), np.minimum(stops, last)
    earlier, later = np.maximum(before - 1, 0), np.minimum(after + 1, last)
    durations = times[before] - times[earlier] + times[later] - times[after]
    flanks = points[before] - points[earlier], points[later] - points[after]
    velocities = sum(flanks) / (durations[:, None] + 1e-300)

    entry, exit_ = (
        points[late] - points[early] - velocities * (times[late] - times[early])[:, None]
        for early, late in ((before, starts), (stops - 1, after))
    )
    shorter = np.minimum(squared_norms(entry), squared_norms(exit_))
    doubt = (2 * _SPURT) ** 2 * np.maximum(*map(squared_norms, flanks))
    is_inside = (starts > 0) & (stops <= last)
    return is_inside & (squared_norms(entry + exit_) > _UNDONE**2 * shorter + doubt)


def _is_consistent(points: Array, start: int, stop: int, may_jump: bool) -> bool:
    """Tell whether a run is as smooth as its track, and not broken up by jumps."""
    is_long = stop - start > _LASTING
    if is_long and _roughness(points[start:stop]) > _ROUGH * _roughness(points):
        return False
    with_edges = squared_norms(np.diff(points[max(start - 1, 0) : stop + 1], axis=0))
    within = squared_norms(np.diff(points[start:stop], axis=0))
    jumps = np.flatnonzero(within > _UNDONE**2 * with_edges.max())
    longest_piece = np.diff(np.r_[0, jumps + 1, stop - start]).max()
    return bool(may_jump or not len(jumps) or longest_piece > _LASTING)


def _takes_over(tracks: Tracks, landmark: int, inside: int, outside: int) -> bool:
    """Tell whether a run's first or last point continues another landmark's track."""
    distances = np.sqrt(
        squared_norms(tracks.points[outside] - tracks.points[inside, landmark])
    )
    # A landmark that is still there has not been taken over.
    gone = np.sqrt(squared_norms(tracks.points[inside] - tracks.points[inside, landmark]))
    limit = _TAKEN_OVER * distances[landmark] * tracks.seen[outside, landmark]
    is_gone = (gone > limit) | ~tracks.seen[inside]
    return bool(np.any(tracks.seen[outside] & is_gone & (distances < limit)))


def lasting_moves(tracks: Tracks, wrong: Array) -> Array:
    """Tell which runs of seemingly wrong points are real motion, shape=[n, k].

    A tracker's error begins and ends within one step, whereas a limb passes through the
    places in between. And it is soon undone, or rough, or follows another landmark.
    """
    real = np.zeros_like(wrong)
    is_whole_frame = mostly_wrong(tracks, wrong)
    for landmark in np.flatnonzero(wrong.any(axis=0)):
        nodes = np.flatnonzero(tracks.seen[:, landmark])
        points = tracks.points[nodes, landmark]
        _, starts, stops = runs(wrong[nodes, landmark, None])
        lengths, is_at_end = stops - starts, (starts == 0) | (stops == len(nodes))
        shortest = np.where(is_whole_frame[nodes[starts]], SHORTEST_PIECE, _LASTING + 1)
        lasts = (lengths > _PERMANENT) | (is_at_end & (lengths >= shortest))
        lasts |= _moves_on(tracks.times[nodes], points, starts, stops)
        may_jump = is_whole_frame[nodes[starts]] | (lengths > _PERMANENT)
        for run in np.flatnonzero(lasts | (lengths > _LASTING)):
            start, stop = starts[run], stops[run]
            edges = [(start, start - 1), (stop - 1, stop)]
            edges = [edge for edge in edges if 0 <= edge[1] < len(nodes)]
            is_gradual = lengths[run] > _LASTING and all(
                _is_gradual(points, max(edge)) for edge in edges
            )
            real[nodes[start:stop], landmark] = is_gradual or (
                lasts[run]
                and _is_consistent(points, start, stop, may_jump[run])
                and not any(
                    _takes_over(tracks, landmark, *nodes[[*edge]]) for edge in edges
                )
            )
    return real
