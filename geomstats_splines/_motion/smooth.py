"""Smooth tracks whose weights are settled: gaps, pose, modes and bones, in that order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.gaps import Filler
from geomstats_splines._motion.modes import Bandwidth, LowPass, Modes, as_series, pilot_fit
from geomstats_splines._motion.noise import with_precisions
from geomstats_splines._motion.pose import Pose, find_pose
from geomstats_splines._motion.rigid import Bones
from geomstats_splines._motion.tracks import Neighbours, Tracks, runs, typical
from geomstats_splines._smoothing.adaptive import first_smoothing
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.selection import Criterion, Penalty

_WEAK = 0.005
"""A point with less than this share of its landmark's usual weight is as good as hidden."""

_LONG = 4
"""Gaps of fewer nodes are left to the modes."""

_HEAVIEST = 100.0
"""No point counts for more than this many typical ones, or the iteration would crawl."""

_DOUBTFUL = 2.0
"""A gap is filled from neighbours if the pilot has this many times a point's variance."""

_MOST_GAPS, _POINTS_PER_GAP = 300, 200
"""So many gaps are filled that way, or one for so many points, to bound the time taken."""

_MOST_BLOCK = 0.1
"""The share of the frames that a block may have, in which distances are averaged."""

_FINER = 3.0**-6
"""The bones' pulls get a spline of a third of the usual bandwidth, for their
derivatives."""


class Settings(NamedTuple):
    """The user's choices, for scaled times."""

    factor: float
    """On every lambda that is chosen."""
    cutoff: float | None
    rigid: bool
    correlation: float | None


class Smoothed(NamedTuple):
    """A fit at the nodes."""

    states: Array
    """Positions, velocities and accelerations, shape=[3, n, k, m]."""
    variances: Array
    """Of one coordinate of each of them, shape=[3, n, k]."""
    noise: NoiseModel
    bandwidth: Bandwidth
    df: float
    """Of the plain spline that serves best."""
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
    most = max(_MOST_GAPS, weak.size // _POINTS_PER_GAP, few.sum())
    worst = np.argsort(-doubts, kind="stable")[:most]
    worst = worst[doubts[worst] > _DOUBTFUL]
    worst = worst[np.lexsort((doubts[worst], starts[worst], (stops - starts)[worst]))]
    return list(zip(landmarks[worst], starts[worst], stops[worst], strict=True))


def _completed(
    tracks: Tracks, neighbours: Neighbours, criterion: Criterion
) -> tuple[Array, Array, Array]:
    """Return a first guess at every point, its variance, and which lie in long gaps."""
    points, variances = pilot_fit(tracks, criterion)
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
    filled: Array
    """Which points lie in long gaps."""

    @classmethod
    def of(cls, tracks: Tracks, neighbours: Neighbours, criterion: Criterion) -> "_Input":
        """Fill the gaps, if there are any; the weights must be precisions."""
        points, weights = tracks.points, tracks.weights / tracks.usual_weights
        plain = weights.mean(axis=1, keepdims=True)
        if tracks.seen.all() and np.allclose(weights, plain):
            extra, nodes = np.zeros_like(weights), np.empty(0, dtype=int)
            return cls(
                points,
                weights,
                plain,
                points,
                np.ones_like(plain),
                extra,
                nodes,
                ~tracks.seen,
            )
        guess, variances, filled = _completed(tracks, neighbours, criterion)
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
            points,
            weights,
            plain,
            start,
            noisy,
            extra * variances,
            np.flatnonzero(empty),
            filled,
        )


def _bridge(times: Array, states: Array, nodes: Array, points: Array) -> None:
    """Put the points at these nodes, with derivatives that cannot make the curve swing."""
    states[0, nodes] = points
    before, after = np.maximum(nodes - 1, 0), np.minimum(nodes + 1, len(times) - 1)
    spans = (times[after] - times[before])[:, None, None]
    for order in 1, 2:
        states[order, nodes] = (
            states[order - 1, after] - states[order - 1, before]
        ) / spans


def _gap_gains(times: Array, filled: Array, gains: Array) -> Array:
    """Return the `derivative_gains` of the error of each filling, shape=[2, n, k].

    In a long gap that error is about one wave of the gap's length.
    """
    frequencies = np.full(filled.shape, np.inf)
    _, starts, stops = runs(filled)
    lengths = times[np.minimum(stops, len(times) - 1)] - times[np.maximum(starts - 1, 0)]
    frequencies.T[filled.T] = np.repeat(2 * np.pi / lengths, stops - starts)
    return np.minimum(gains, [frequencies**2, frequencies**4])


def _first_look(
    times: Array, given: _Input, criterion: Criterion, scales: Array, factor: float
) -> tuple[float, Pose | None]:
    """Return a rough lambda for the largest motions, and the body's frame if that helps."""
    whitened = as_series(times, given.start / scales[:, None], given.plain)
    first = first_smoothing(criterion, whitened)
    frames = as_series(times, given.start, given.plain)
    return first, find_pose(criterion, frames, scales, factor, first)


def smooth(tracks: Tracks, trust: Array | None, settings: Settings) -> Smoothed:
    """Smooth the tracks, with the factors ``trust`` on their weights."""
    # A fixed cutoff must not vary with the local variance of the noise.
    is_adaptive = settings.cutoff is None
    tracks, noise = with_precisions(tracks, trust, settings.correlation, is_adaptive)
    times, dim = tracks.times, tracks.points.shape[2]
    scales, neighbours = tracks.usual_weights**-0.5, Neighbours.of(tracks)
    criterion = Criterion(
        "mallows", Penalty(min(noise.n_frames, 3)), (), noise.spectrum, noise.caution
    )
    given = _Input.of(tracks, neighbours, criterion)
    criterion, pose = replace(criterion, excess=given.noisy), None
    if is_adaptive:
        first, pose = _first_look(times, given, criterion, scales, settings.factor)
    axes = (
        np.eye(dim) if noise.covariance_factor is None or pose else noise.covariance_factor
    )

    def whitened(points: Array) -> Array:
        points = points if pose is None else pose.to_body(points)
        return points @ np.linalg.inv(axes) / scales[:, None]

    smoother: Modes | LowPass
    if settings.cutoff is None:
        values, converged = whitened(given.start), True
        series = as_series(times, values, given.plain)
        smoother = Modes(criterion, series, dim, settings.factor, first)
        if not np.allclose(given.weights, given.plain):
            values, converged = smoother.working_values(
                whitened(given.points), given.weights, values
            )
    else:
        values, converged = whitened(given.points), True
        smoother = LowPass(times, given.weights, settings.cutoff, noise.spectrum)
    states, spread = smoother.fit(values)
    states = states @ axes
    states *= scales[:, None]
    del values

    if settings.rigid:
        block = int(np.clip(len(times) / smoother.df, 1, _MOST_BLOCK * len(times) + 1))
        bones = Bones.found(tracks, neighbours, noise, block)
        if len(bones.lengths):
            moves = bones.pull(states[0], spread, scales, axes.T @ axes, given.extra)
            if isinstance(smoother, Modes):
                states += smoother.spline(factor=_FINER)(moves)
            else:
                states += smoother.smooth(moves)
    if len(states) < 3:  # Two frames have no acceleration.
        states = np.concatenate([states, 0 * states[:1]])

    gains = smoother.gains()
    variances = np.array([spread.variances(order) for order in range(3)]) * scales**2
    variances[1:] *= gains
    variances[:, given.empty] = 0.0
    variances[0] += given.extra
    if given.extra.any():
        variances[1:] += given.extra * _gap_gains(times, given.filled, gains)
    if pose is not None:
        bridged = variances[:, given.empty]
        states = pose.to_world(states)
        variances = pose.world_variances(variances, gains, smoother.df)
        variances[:, given.empty] = bridged
    _bridge(times, states, given.empty, given.start[given.empty])
    return Smoothed(states, variances, noise, smoother.bandwidth, smoother.df, converged)
