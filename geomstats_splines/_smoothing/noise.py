"""One model of the noise, measured without a fit.

The noise of a frame has a size for each channel, a covariance among the coordinates, a
spectrum in time, and flares. Whatever is spread evenly over time, frequency and direction
counts as noise, and so do glitches. Steps, impacts and tremors do not.
"""

from dataclasses import dataclass, replace

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.cosines import Cosines
from geomstats_splines._smoothing.differences import (
    ORDER,
    median_variance,
    stamped_in_bursts,
)
from geomstats_splines._smoothing.glitches import finest, flares
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.spectrum import Signal, Spectrum

FEWEST_FRAMES = 40
"""Fewer show no spectrum, and no flares."""

_PER_DIMENSION = 8
"""The samples for each coordinate that show how the noise differs among them."""

_DISAGREEMENT = 2.5
"""Where two estimates of the noise differ by this factor, the greater holds motion."""

_TOGETHER = 0.35, 0.7
"""Below this range of `NoiseModel.independence` the finest changes of landmarks are motion,
and above it noise. The keypoints of videos gave 0.77 or more."""


@dataclass(frozen=True)
class NoiseModel:
    """The noise of frames of weight 1, in c channels of m coordinates."""

    n_frames: int
    dim: int
    """The number m."""
    variances: Array
    """Of the mean coordinate of each channel, with glitches and flares; shape=[c]."""
    inflation: Array
    """How many times the usual variance that is."""
    local_variances: Array
    """How many times greater the variance is at each frame, shape=[n, c]."""
    spectrum: Spectrum
    covariance_factor: Array | None = None
    """Where the coordinates differ, the rows whose outer products add up to their relative
    covariance, shape=[m, m]."""
    independence: float = 1.0
    """Where frames are far apart: how evenly the finest changes fill the directions. It is
    near 1 for noise, and small where these changes are motion."""
    in_bursts: bool = False
    """Whether the frames seem to be stamped as they arrived, several at once."""

    @property
    def total(self) -> float:
        """The mean squared length of a frame's noise."""
        return float(self.variances.sum() * self.dim)

    @property
    def caution(self) -> float:
        """Allows for a variance that is low by chance, which costs more than a high one."""
        return float(1 + 2 * np.sqrt(6 / (self.n_frames * self.dim * len(self.variances))))


def _covariance_factor(rows: Array, count: float) -> Array | None:
    """Return a factor of the covariance, as far as ``count`` samples show anisotropy."""
    if count < _PER_DIMENSION * rows.shape[1]:
        return None
    variances, axes = np.linalg.eigh(rows.T @ rows)
    relative = np.maximum(variances / (variances[-1] + 1e-280), 1e-12)
    sizes = np.minimum(relative * np.exp(8 * np.sqrt(rows.shape[1] / count)), 1.0)
    if sizes.min() == 1:
        return None
    sizes = np.where(sizes == 1, relative[sizes == 1].mean(), relative)
    return (axes * np.sqrt(sizes / sizes.mean())).T


def pooled(variances: Array, counts: Array) -> Array:
    """Shrink the channels' variances towards their median, as far as chance explains."""
    known = (counts > 0) & (variances > 0)
    if not known.any():
        return np.zeros(len(variances))
    usual = np.median(variances[known])
    logs, chance = (
        np.log(np.where(known, variances / usual, 1.0)),
        8 / np.maximum(counts, 1),
    )
    real = np.maximum(np.mean((logs**2 - chance)[known]), 0.0)
    # A channel far outside of chance keeps its own, however alike the others are.
    real = np.maximum(real, logs**2 - 9 * chance)
    return usual * np.exp(np.maximum(logs * real / (chance + real), np.log(1e-2)))


def usual_variances(times: Array, values: Array, weights: Array) -> Array:
    """Return each channel's variance from frame to frame, without glitches and flares."""
    squares, dim = finest(times, values, weights, False)[0], values.shape[2]
    counts = np.sum(squares >= 0, axis=0)
    return pooled(np.nan_to_num(median_variance(dim * squares, dim)), counts * dim / 2)


def _end_to_end(
    times: Array, values: Array, weights: Array, starts: Array
) -> tuple[Array, Array]:
    """Shift the runs that begin at these frames, so that each continues the one before."""
    gaps = np.diff(times)
    within = np.delete(gaps, starts - 1)
    gaps[starts - 1] = np.median(within) if len(within) else 1.0
    values = values.copy()
    for channel, seen in enumerate(weights.T > 0):
        frames = np.flatnonzero(seen)
        steps = np.diff(values[frames, channel], axis=0)
        steps[np.diff(np.searchsorted(starts, frames, side="right")) > 0] = 0.0
        values[frames[1:], channel] = values[frames[:1], channel] + steps.cumsum(axis=0)
    return np.append(0.0, gaps.cumsum()), values


def measure_noise(
    times: Array,
    values: Array,
    weights: Array,
    correlation: float | None = None,
    signal: Signal = "smooth",
    runs: Array | None = None,
) -> NoiseModel:
    """Measure the noise of flat data.

    Parameters
    ----------
    times : array, shape=[n]
        Increasing within each run, with a span of about 1.
    values : array, shape=[n, c, m]
    weights : array, shape=[n, c]
    correlation : float, optional
        From one frame to the next, if it is known.
    signal : {"smooth", "unknown", "wandering"}
    runs : array of int, shape=[n], optional
        The run of each frame. Frames are sorted by run, and then by time. Runs are separate
        series with one kind of noise: no difference is taken across two of them.
    """
    flared, frames = np.ones(weights.shape), np.flatnonzero(weights.any(axis=1))
    if len(frames) < len(times):
        times, values, weights = times[frames], values[frames], weights[frames]
    starts = np.flatnonzero(np.diff(runs[frames])) + 1 if runs is not None else frames[:0]
    if len(starts):
        times, values = _end_to_end(times, values, weights, starts)
    dim, is_long = values.shape[2], len(frames) >= FEWEST_FRAMES
    # The size, from differences.
    squares, root = finest(times, values, weights, signal == "smooth", starts)
    counts = np.sum(squares >= 0, axis=0)
    variances = np.nansum(squares, axis=0) / np.maximum(counts, 1)
    usual = np.fmin(median_variance(squares * dim, dim), variances)
    if correlation == 0:  # What a few frames share is real then.
        variances = np.minimum(variances, 2 * usual)

    # Less what the cosines show to be a tremor, or motion that outruns the frames.
    full = np.flatnonzero((np.mean(weights > 0, axis=0) > 0.6) & (variances > 0))
    cosines, own = None, slice(None) if len(full) == len(usual) else full
    if len(full) and (is_long or (len(full) * dim > 7 and len(frames) > 3)):
        cosines = Cosines(times, values[:, own], weights[:, own])
    if cosines and is_long:
        floor = cosines.floor()
        lifted = variances[full] > _DISAGREEMENT * floor  # By a tremor.
        variances[full[lifted]], squares[:, full[lifted]] = floor[lifted], np.nan
    inflation = np.maximum(variances / (usual + 1e-300), 1.0)
    variances, spectrum = pooled(variances, counts * dim), Spectrum.of(correlation or 0.0)
    covariance_factor = (
        _covariance_factor(root, counts.sum() / 3) if len(root) else None
    )  # Differences overlap.
    noise = NoiseModel(
        len(frames), dim, variances, inflation, flared, spectrum, covariance_factor
    )
    noise = replace(noise, in_bursts=stamped_in_bursts(times, values, weights > 0))

    share = cosines.independence() if cosines else 1.0
    if cosines and cosines.far_apart():
        noise = replace(noise, independence=share)
    if cosines and len(full) > 1 and (leak := np.interp(share, _TOGETHER, [1, 0])):
        # Landmarks have noises of their own, but move together.
        least = np.minimum(variances, cosines.quietest())
        noise = replace(
            noise, variances=variances ** (1 - leak) * least**leak, covariance_factor=None
        )
    elif cosines and is_long and correlation != 0:  # Flares, and the correlation.
        flared[frames] = flares(squares, variances / np.sqrt(inflation), dim)
        powers = (
            None
            if correlation
            else cosines.powers(variances[full], covariance_factor, signal)
        )
        # Steps lift the spectrum, but not the differences.
        if powers is not None and powers[-1] < _DISAGREEMENT:
            spectrum = Spectrum(powers / (size := Spectrum(powers).mean(np.ones(1))))
            size = max(size, 1 / spectrum.in_differences(ORDER))
            # Points that were filled in from their neighbours share their noise.
            if spectrum.correlation > 1.5 * cosines.borrowed:
                return replace(noise, variances=variances * size, spectrum=spectrum)
    return replace(noise, variances=noise.variances / noise.spectrum.in_differences(ORDER))


def noise_of(series: Series, signal: Signal) -> NoiseModel:
    """Measure the noise of a flat series, at its nodes."""
    values = series.path.unrolled() + series.node_offsets
    return measure_noise(series.times, values, series.node_weights, None, signal)
