"""One fit of a motion, at given weights.

`smooth_tracks` takes five steps, each with a module of its own:

1. `noise` estimates each landmark's noise, which turns the weights into precisions.
2. `gaps` imputes the points of long gaps from the landmarks that move with them.
3. `pose` finds a frame that turns with the body, if the body turns fast.
4. `modes` smooths the whitened points in that frame. Lambdas minimise Mallows' Cp
   (Mallows 1973), since the noise is known by then.
5. `rigid` conditions the fit on the distances that are nearly constant.

The variance of the result is that of the smoother, plus those of the imputation and of the
pose. It takes no credit for step 5, so on a skeleton it is a little too large.

The constants are judgements; see the package's docstring.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.gaps import impute
from geomstats_splines._motion.modes import (
    QUINTIC,
    EquivalentSpline,
    ErrorCovariance,
    LowPassSmoother,
    ModeSmoother,
    as_series,
)
from geomstats_splines._motion.neighbours import Neighbours
from geomstats_splines._motion.noise import estimate_precisions
from geomstats_splines._motion.pose import Pose, estimate_pose
from geomstats_splines._motion.rigid import Bones
from geomstats_splines._motion.tracks import TINY_DIVISOR, Tracks, runs, typical_weight
from geomstats_splines._smoothing.adaptive import pilot_smoothing_of
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.selection import Criterion, Penalty

_N_STATES = 3
"""Position, velocity and acceleration."""

_MAX_RELATIVE_WEIGHT = 100.0
"""No point counts for more than this many typical ones of its frame. Otherwise the
iteration for uneven weights would converge very slowly."""

_MAX_BLOCK_SHARE = 0.1
"""The largest share of the frames in one block, over which `rigid` averages distances."""

_CORRECTION_SMOOTHING = 3.0**-6
"""The corrections of `rigid` need derivatives, so they get a spline too. This factor on
lambda gives a quintic a third of its bandwidth, which leaves them nearly as they are."""


class Settings(NamedTuple):
    """The options of `MotionRegressor` that one fit needs, for scaled times."""

    smoothing_factor: float
    cutoff: float | None
    rigid: bool
    correlation: float | None


class MotionFit(NamedTuple):
    """A fit at the nodes, in standard coordinates.

    Attributes
    ----------
    states : array, shape=[3, n, k, m]
        Positions, velocities and accelerations.
    variances : array, shape=[3, n, k]
        Of one coordinate of each of them.
    noise : NoiseModel
    equivalent_spline : EquivalentSpline
    df : float
        The degrees of freedom of that spline.
    converged : bool
        Whether the iteration for uneven weights converged.
    """

    states: Array
    variances: Array
    noise: NoiseModel
    equivalent_spline: EquivalentSpline
    df: float
    converged: bool


class _CompletedData(NamedTuple):
    """The data after imputation, as the smoothers take them.

    Attributes
    ----------
    points : array, shape=[n, k, m]
        The observations or, in long gaps, the imputed points.
    weights : array, shape=[n, k]
        Relative to each landmark's typical weight.
    frame_weights : array, shape=[n, 1]
        The typical weight in each frame. The adaptive smoother is tuned at these.
    shrunk_points : array, shape=[n, k, m]
        The data on which it is tuned. A point of less than its frame's weight is shrunk
        towards a pilot fit.
    noise_shares : array, shape=[n, 1]
        The noise variance that each frame holds, over that which its weight implies.
        Imputed points hold none.
    imputation_variances : array, shape=[n, k]
        The variance of a coordinate that the frames' weights overlook.
    empty_nodes : array of int
        The nodes in long gaps at which no landmark at all is seen.
    in_long_gap : array of bool, shape=[n, k]
    """

    points: Array
    weights: Array
    frame_weights: Array
    shrunk_points: Array
    noise_shares: Array
    imputation_variances: Array
    empty_nodes: Array
    in_long_gap: Array


def smooth_tracks(
    tracks: Tracks, robust_factors: Array | None, settings: Settings
) -> MotionFit:
    """Fit the tracks, with the factors of the robust loss on their weights, if any."""
    # A given cutoff must not vary with the local variance of the noise.
    is_adaptive = settings.cutoff is None
    tracks, noise = estimate_precisions(
        tracks, robust_factors, settings.correlation, use_local_variances=is_adaptive
    )
    times = tracks.times
    dim = tracks.points.shape[2]
    noise_sds = tracks.typical_weights**-0.5
    neighbours = Neighbours.of(tracks)
    penalty = Penalty(min(noise.n_frames, QUINTIC))
    criterion = Criterion("mallows", penalty, (), noise.spectrum, noise.upper_limit_factor)

    data = _complete(tracks, neighbours, criterion)
    criterion = replace(criterion, excess=data.noise_shares)

    pose = None
    if is_adaptive:
        pilot_smoothing, pose = _pilot_smoothing_and_pose(
            times, data, criterion, noise_sds, settings.smoothing_factor
        )
    # The axes of the noise are fixed in the laboratory, and not in the body's frame.
    axis_factor = np.eye(dim)
    if noise.covariance_factor is not None and pose is None:
        axis_factor = noise.covariance_factor

    def whiten(points: Array) -> Array:
        if pose is not None:
            points = pose.to_body(points)
        return points @ np.linalg.inv(axis_factor) / noise_sds[:, None]

    smoother: ModeSmoother | LowPassSmoother
    converged = True
    if settings.cutoff is None:
        values = whiten(data.shrunk_points)
        series = as_series(times, values, data.frame_weights)
        smoother = ModeSmoother(
            criterion, series, dim, settings.smoothing_factor, pilot_smoothing
        )
        if not np.allclose(data.weights, data.frame_weights):
            values, converged = smoother.working_values(
                whiten(data.points), data.weights, start=values
            )
    else:
        values = whiten(data.points)
        smoother = LowPassSmoother(times, data.weights, settings.cutoff, noise.spectrum)
    states, covariance = smoother.fit(values)
    states = states @ axis_factor
    states *= noise_sds[:, None]
    del values

    if settings.rigid:
        frames_per_df = len(times) / smoother.df
        block_size = int(np.clip(frames_per_df, 1, _MAX_BLOCK_SHARE * len(times) + 1))
        bones = Bones.find(tracks, neighbours, noise, block_size)
        if len(bones.lengths):
            axis_covariance = axis_factor.T @ axis_factor
            corrections = bones.corrections(
                states[0], covariance, noise_sds, axis_covariance, data.imputation_variances
            )
            if isinstance(smoother, ModeSmoother):
                states += smoother.spline(factor=_CORRECTION_SMOOTHING)(corrections)
            else:
                states += smoother.smooth(corrections)

    if len(states) < _N_STATES:  # Two frames show no acceleration.
        states = np.concatenate([states, 0 * states[:1]])
    if pose is not None:
        states = pose.to_world(states)
    _bridge_empty_nodes(times, states, data)
    variances = _variances(times, data, smoother, covariance, noise_sds, pose)
    return MotionFit(
        states, variances, noise, smoother.equivalent_spline, smoother.df, converged
    )


def _complete(
    tracks: Tracks, neighbours: Neighbours, criterion: Criterion
) -> _CompletedData:
    """Impute the missing points, if there are any. The weights must be precisions."""
    weights = tracks.weights / tracks.typical_weights
    frame_weights = weights.mean(axis=1, keepdims=True)
    if tracks.seen.all() and np.allclose(weights, frame_weights):
        return _CompletedData(
            points=tracks.points,
            weights=weights,
            frame_weights=frame_weights,
            shrunk_points=tracks.points,
            noise_shares=np.ones_like(frame_weights),
            imputation_variances=np.zeros_like(weights),
            empty_nodes=np.empty(0, dtype=int),
            in_long_gap=~tracks.seen,
        )
    imputed, variances, in_long_gap = impute(tracks, neighbours, criterion)
    points = np.where(in_long_gap[..., None], imputed, tracks.points)

    # Where nothing is seen, the imputation is mere interpolation. It gets no weight, so
    # that it cannot bend the curve where the data end.
    nothing_seen = ~tracks.seen.any(axis=1, keepdims=True)
    is_empty = in_long_gap.any(axis=1, keepdims=True) & nothing_seen
    weights = np.where(in_long_gap, 1.0, weights)
    weights = np.where(is_empty, 0.0, weights)
    frame_weights = typical_weight(weights.T)[:, None]
    weights = np.minimum(weights, _MAX_RELATIVE_WEIGHT * frame_weights)

    data_shares = np.minimum(weights / np.maximum(frame_weights, TINY_DIVISOR), 1.0)
    shrunk_points = imputed + data_shares[..., None] * (points - imputed)
    # Outside long gaps, up to half of the pilot fit's variance is added.
    variance_shares = (1 - data_shares) * (frame_weights > 0) / 2
    variance_shares = np.where(in_long_gap | is_empty, 1.0, variance_shares)
    larger_weights = np.maximum(weights, frame_weights + TINY_DIVISOR)
    noise_shares = ~in_long_gap * frame_weights / larger_weights
    return _CompletedData(
        points=points,
        weights=weights,
        frame_weights=frame_weights,
        shrunk_points=shrunk_points,
        noise_shares=np.mean(noise_shares, axis=1, keepdims=True),
        imputation_variances=variance_shares * variances,
        empty_nodes=np.flatnonzero(is_empty),
        in_long_gap=in_long_gap,
    )


def _pilot_smoothing_and_pose(
    times: Array,
    data: _CompletedData,
    criterion: Criterion,
    noise_sds: Array,
    smoothing_factor: float,
) -> tuple[float, Pose | None]:
    """Return a rough lambda for the largest motions, and the body's frame if that helps."""
    whitened = as_series(times, data.shrunk_points / noise_sds[:, None], data.frame_weights)
    smoothing = pilot_smoothing_of(criterion, whitened)
    frames = as_series(times, data.shrunk_points, data.frame_weights)
    pose = estimate_pose(criterion, frames, noise_sds, smoothing_factor, smoothing)
    return smoothing, pose


def _bridge_empty_nodes(times: Array, states: Array, data: _CompletedData) -> None:
    """Set the states at the empty nodes to the imputed points, in place.

    Their derivatives are central differences, with which the curve cannot overshoot far.
    """
    nodes = data.empty_nodes
    states[0, nodes] = data.shrunk_points[nodes]
    before = np.maximum(nodes - 1, 0)
    after = np.minimum(nodes + 1, len(times) - 1)
    durations = (times[after] - times[before])[:, None, None]
    for order in range(1, _N_STATES):
        changes = states[order - 1, after] - states[order - 1, before]
        states[order, nodes] = changes / durations


def _variances(
    times: Array,
    data: _CompletedData,
    smoother: ModeSmoother | LowPassSmoother,
    covariance: ErrorCovariance,
    noise_sds: Array,
    pose: Pose | None,
) -> Array:
    """Return the variances of positions, velocities and accelerations, shape=[3, n, k]."""
    ratios = smoother.derivative_variance_ratios()
    variances = np.array([covariance.variances(order) for order in range(_N_STATES)])
    variances = variances * noise_sds**2
    variances[1:] *= ratios

    # At empty nodes the result is the imputation itself, and has only its error.
    variances[:, data.empty_nodes] = 0.0
    variances[0] += data.imputation_variances
    if data.imputation_variances.any():
        gap_ratios = _gap_variance_ratios(times, data.in_long_gap, ratios)
        variances[1:] += data.imputation_variances * gap_ratios
    if pose is not None:
        at_empty_nodes = variances[:, data.empty_nodes]
        variances = pose.world_variances(variances, ratios, smoother.df)
        variances[:, data.empty_nodes] = at_empty_nodes
    return variances


def _gap_variance_ratios(times: Array, in_long_gap: Array, ratios: Array) -> Array:
    """Return the `derivative_variance_ratios` of the imputation's error, shape=[2, n, k].

    In a long gap that error is taken to be a sine wave whose period is the gap's duration.
    The smoother's own ``ratios`` are an upper limit.
    """
    _, starts, stops = runs(in_long_gap)
    before = np.maximum(starts - 1, 0)
    after = np.minimum(stops, len(times) - 1)
    durations = times[after] - times[before]
    frequencies = np.full(in_long_gap.shape, np.inf)
    frequencies.T[in_long_gap.T] = np.repeat(2 * np.pi / durations, stops - starts)
    return np.minimum(ratios, [frequencies**2, frequencies**4])
