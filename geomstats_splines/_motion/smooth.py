"""Smooth tracks whose weights are settled: gaps, pose, modes and bones, in that order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.flares import with_precisions
from geomstats_splines._motion.gaps import Filler
from geomstats_splines._motion.modes import Modes
from geomstats_splines._motion.neighbours import Neighbours
from geomstats_splines._motion.pilot import pilot_fit
from geomstats_splines._motion.pose import find_pose
from geomstats_splines._motion.rigid import Bones
from geomstats_splines._motion.splines import Splines
from geomstats_splines._motion.tracks import Tracks, runs, typical
from geomstats_splines._motion.widths import Channels, choose_widths

_WEAK = 0.02
"""A point with less than this share of its landmark's usual weight is as good as hidden."""

_LONG = 4
"""Gaps of fewer nodes are left to the modes."""

_HEAVIEST = 100.0
"""No point counts for more than this many typical ones, or the iteration would crawl."""

_SHORT = 20


class Smoothed(NamedTuple):
    """A fit at the nodes."""

    states: Array
    """Positions, velocities and accelerations, shape=[3, n, k, m]."""
    variances: Array
    """Of one coordinate of the positions, shape=[n, k]."""
    noise: Array
    """Each landmark's variance at unit weight."""
    converged: bool


def _long_gaps(tracks: Tracks, variances: Array) -> list[tuple[int, int, int]]:
    """Return the gaps in which the pilot is clearly worse than a point, shortest first."""
    weak = tracks.weights < _WEAK * tracks.usual_weights
    landmarks, starts, stops = runs(weak)
    middles = np.where(
        starts == 0, 0, np.where(stops == len(weak), -1, (starts + stops) // 2)
    )
    doubts = variances[middles, landmarks] * tracks.usual_weights[landmarks]
    few = np.sum(~weak, axis=0)[landmarks] < _LONG
    doubts = np.where(few, np.inf, doubts * (stops - starts >= _LONG))
    # The time taken stays in proportion to the data.
    worst = np.argsort(-doubts, kind="stable")[: max(300, weak.size // 200, few.sum())]
    worst = worst[doubts[worst] > 2]
    worst = worst[np.lexsort((doubts[worst], starts[worst], (stops - starts)[worst]))]
    return list(zip(landmarks[worst], starts[worst], stops[worst], strict=True))


def _completed(tracks: Tracks, neighbours: Neighbours) -> tuple[Array, Array, Array]:
    """Return a first guess at every point, its variance, and which lie in long gaps."""
    points, variances = pilot_fit(tracks)
    gaps, filled = _long_gaps(tracks, variances), np.zeros_like(tracks.seen)
    for landmark, start, stop in gaps:
        filled[start:stop, landmark] = True
    variances[filled] = np.inf
    filler = Filler(tracks.times, points, variances, ~filled, neighbours)
    filler.fill(gaps)
    points, variances = filler.points[:, :-1], filler.variances[:, :-1]
    trust = np.where(filled, tracks.weights * variances, 0.0)
    points += (trust / (1 + trust))[..., None] * (tracks.points - points)
    return points, variances / (1 + trust), filled


def _suits_cubics(quintics: Splines, values: Array) -> bool:
    """Tell whether a short recording is served better by splines that can be straight."""
    count = np.count_nonzero(quintics.weights)
    if count < 3 or count >= _SHORT:
        return bool(count < 3)
    cubics, pooled = replace(quintics, order=2), Channels.pooled(values)
    return bool(choose_widths(cubics, pooled).risks < choose_widths(quintics, pooled).risks)


def _with_accelerations(times: Array, positions: Array, velocities: Array) -> Array:
    """Return the states of a natural cubic spline."""
    gaps = np.diff(times)[:, None, None]
    chords = np.diff(positions, axis=0) / gaps
    bends = (6 * chords - 4 * velocities[:-1] - 2 * velocities[1:]) / gaps
    return np.array([positions, velocities, np.concatenate([bends, 0 * bends[:1]])])


class _Input(NamedTuple):
    """What the modes are given: points whose weights are relative to the usual ones."""

    points: Array
    weights: Array
    plain: Array
    """A weight for each frame, shape=[n, 1]."""
    start: Array
    """The points, but those of less than the plain weight drawn towards a first guess."""
    noisy: Array
    """The noise that each frame really holds, over that of its plain weight."""
    extra: Array
    """The variance that the plain weights overlook."""
    empty: Array
    """The nodes of long gaps in which nothing at all is seen."""

    @classmethod
    def of(cls, tracks: Tracks, neighbours: Neighbours) -> "_Input":
        """Fill the gaps, if there are any; the weights must be precisions."""
        points, weights = tracks.points, tracks.weights / tracks.usual_weights
        plain = weights.mean(axis=1, keepdims=True)
        if tracks.seen.all() and np.allclose(weights, plain):
            extra, nodes = np.zeros_like(weights), np.empty(0, dtype=int)
            return cls(points, weights, plain, points, np.ones_like(plain), extra, nodes)
        guess, variances, filled = _completed(tracks, neighbours)
        # A mere bridge must not bend the curve where the data end.
        empty = filled.any(axis=1, keepdims=True) & ~tracks.seen.any(axis=1, keepdims=True)
        points = np.where(filled[..., None], guess, points)
        weights = np.where(empty, 0.0, np.where(filled, 1.0, weights))
        plain = typical(weights.T)[:, None]
        weights = np.minimum(weights, _HEAVIEST * plain)
        shares = np.minimum(weights / np.maximum(plain, 1e-300), 1.0)
        start = guess + shares[..., None] * (points - guess)
        extra = np.where(filled | empty, 1.0, (1 - shares) * (plain > 0) / 2)
        noisy = np.mean(
            ~filled * plain / np.maximum(weights, plain + 1e-300), axis=1, keepdims=True
        )
        return cls(
            points, weights, plain, start, noisy, extra * variances, np.flatnonzero(empty)
        )


def _splines(tracks: Tracks, given: _Input, memory: float) -> Splines:
    # An estimate of the noise from few points may be low by chance, which costs the more.
    caution = 1 + 5 / np.sqrt(np.count_nonzero(tracks.seen) * tracks.points.shape[2])
    splines = Splines(tracks.times, given.plain, 3, noisy=given.noisy * caution)
    if memory > 1:
        splines = replace(splines, narrowest=memory / 2)
    whitened = given.start * np.sqrt(tracks.usual_weights)[:, None]
    return replace(splines, order=2) if _suits_cubics(splines, whitened) else splines


def _bridge(times: Array, states: Array, nodes: Array, points: Array) -> None:
    """Put the points at these nodes, with derivatives that cannot make the curve swing."""
    states[0, nodes] = points
    before, after = np.maximum(nodes - 1, 0), np.minimum(nodes + 1, len(times) - 1)
    spans = (times[after] - times[before])[:, None, None]
    for order in 1, 2:
        states[order, nodes] = (
            states[order - 1, after] - states[order - 1, before]
        ) / spans


def smooth(tracks: Tracks, factor: float, rigid: bool) -> Smoothed:
    """Smooth the tracks, with every lambda multiplied by ``factor``."""
    tracks, noise = with_precisions(tracks)
    scales, neighbours = tracks.usual_weights**-0.5, Neighbours.of(tracks)
    given = _Input.of(tracks, neighbours)
    splines = _splines(tracks, given, noise.memory)
    pose = find_pose(splines, given.start, scales, factor)

    def whitened(points: Array) -> Array:
        return (points if pose is None else pose.to_body(points)) / scales[:, None]

    values, converged = whitened(given.start), True
    modes = Modes.learnt(splines, values, factor)
    if not np.allclose(given.weights, given.plain):
        values, converged = modes.working_values(
            whitened(given.points), given.weights, values
        )
    states, spread = modes.fit(values)
    states *= scales[:, None]
    del values

    if rigid:
        block = np.clip(
            3 * modes.pilot_width[0] / splines.step, 1, len(tracks.times) // 10 + 1
        )
        bones = Bones.found(tracks, neighbours, int(block))
        if len(bones.lengths):
            moves = bones.pull(states[0], spread, scales, given.extra)
            states += modes.splines.fit(moves, modes.pilot_width / 3)[0]
    if splines.order == 2:
        states = _with_accelerations(tracks.times, *states)
    variances = spread.variances() * (scales**2 / noise.removable) + given.extra
    if pose is not None:
        states, variances = (
            pose.to_world(states),
            variances + pose.variance / noise.removable,
        )
    _bridge(tracks.times, states, given.empty, given.start[given.empty])
    variances[given.empty] = given.extra[given.empty]
    return Smoothed(states, variances, noise.variances, converged)
