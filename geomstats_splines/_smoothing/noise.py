"""The model of the noise, and its estimate from the data alone, without a fit.

The data are y = f(t) + e, in c channels (such as landmarks) of m coordinates. The noise e
of frame i in channel j, which has the weight w[i, j], has the m by m covariance

    baseline[j] * local_variances[i, j] / w[i, j] * F.T @ F,

where F is the `covariance_factor`, or the identity. In time, all channels have one
autocorrelation, which is held as a spectral density.

`measure_noise` estimates this model in seven steps, which `_estimate_noise` takes in turn:

1. **Variance.** Sixth differences remove a smooth f. Their mean square estimates the
   variance that the noise would have if it were white, and their scatter matrix gives F.
   Differences across jumps and quick moves of the signal are left out (`differences`).
2. **Local variance.** The baseline is the same mean without the *bursts*, the stretches of
   raised variance. The local variance is a moving average of the squares over the
   baseline, or 1 where that ratio is not significant.
3. **Periodogram.** Jumps are subtracted and bursts interpolated, and the first differences
   are cosine transformed (`spectrum`).
4. **Tremor.** A *tremor*, a fast oscillation of the signal, passes the sixth differences.
   It raises their mean square but not the median of the periodogram at high frequencies.
   Where the mean is far above the median, the median is taken.
5. **Autocorrelation.** AR(1) noise plus a power law for the signal is fitted to the log
   periodogram, and so is low-pass filtered noise. The better supported spectrum is shrunk
   towards white noise as far as the evidence for it is weak, in the periodogram
   (`spectrum`) or in short windows (`autocorrelation`). If it implies a larger variance
   than the differences do, that is taken, to the same degree.
6. **Slow bursts.** Differences see only the edges of a burst of autocorrelated noise. So
   for such noise, the local variance and F are estimated again from the residuals of a
   Wiener filter.
7. **Pooling and scale.** The channels' variances are shrunk towards their median. They are
   divided by the share of the variance that sixth differences show under the spectrum.

A given autocorrelation replaces steps 5 and 6. With under `FEWEST_FRAMES`, steps 2 to 6 are
skipped. Decisions are *soft indicators*, numbers from 0 to 1 (`differences.exceeds`), so
the estimate is continuous in the data.

``smoothing="auto"`` gives the mean variance and the spectrum to Mallows' criterion, whose
formula is in `selection`. Adaptive fits and motions also divide their weights by the local
variances, and use F.

The value of a constant that is marked "heuristic" is a judgement, and has no derivation.
The manual reports the accuracy of the whole on tuning data and on held-out data.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from geomstats_splines._base.arrays import TINY
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.autocorrelation import estimate_autocorrelation
from geomstats_splines._smoothing.differences import (
    EFFECTIVE_SHARE,
    ORDER,
    Differences,
    exceeds,
    median_of_known,
    significant_ratios,
    squared_differences,
    standardised_differences,
)
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._smoothing.spectrum import (
    MIN_CHANNELS_FOR_ISOTROPY,
    CosineTransform,
    Signal,
    Spectrum,
    SpectrumFit,
    directions_last,
    fit_spectrum,
    transformable_channels,
)
from geomstats_splines._smoothing.stamps import has_batched_stamps

FEWEST_FRAMES = 40
"""With fewer frames, no spectrum and no local variances are estimated. Heuristic."""

_MIN_FRAMES_TO_TRANSFORM = 4
"""With fewer frames, the periodogram has too few high frequencies to use. Heuristic."""

NOTABLE_CORRELATION = 0.3
"""The lag-1 autocorrelation from which it matters. There, 95% bands for white noise cover
about 85%, and an outlier's neighbours share a notable part of its error."""

_SPARSE_ROUGHNESS = 0.04
"""Above this `NoiseModel.roughness`, the frames are far apart for the signal. Those of a
moving body reach it below about 12 frames a second."""

_UPPER_LIMIT_STANDARD_ERRORS = 2
"""The standard errors in the variance's upper limit, as in a conventional 95% interval."""


@dataclass(frozen=True)
class NoiseModel:
    """The noise of points of weight 1. Variances are means over the m coordinates."""

    n_frames: int
    """The number of frames that have data."""
    dim: int
    """The number m of coordinates in a channel."""
    variances: Array
    """Each channel's variance over all frames, bursts included; shape=[c]."""
    baseline: Array
    """Each channel's variance outside bursts, shape=[c]."""
    inflation: Array
    """The variance from the mean squared difference over that from the median, and at
    least 1; shape=[c]. Outliers and heavy tails raise it."""
    median_square: float
    """The squared length of the noise, over all channels, that the median squared
    difference implies for white noise. Jumps and outliers hardly change it."""
    local_variances: Array
    """The variance at each frame, as a multiple of the baseline; shape=[n, c]."""
    spectrum: Spectrum
    """The spectral density of the noise, scaled to the variance 1."""
    covariance_factor: Array | None = None
    """F, where F.T @ F is the covariance of the coordinates over their mean variance;
    shape=[m, m]. It is None if the noise is isotropic."""
    isotropy: float = 1.0
    """The power at high frequencies in the median principal direction, over the mean of
    all directions. It is near 1 for independent noise, and small if channels or coordinates
    change together, as they do where these frequencies hold signal."""
    roughness: float = 0.0
    """The mean power of the data at high frequencies, over that of their steps."""
    lag_ratio: float = 1.0
    """The median squared difference of every other frame, over that of all frames. It is
    measured only if the spectrum shows autocorrelation, for which it exceeds 1."""
    has_batched_stamps: bool = False
    """Whether the frames seem to have been stamped on arrival, several at once."""
    possible_correlation: float = 0.0
    """The lag-1 autocorrelation of a component that has the spectrum of noise, but was left
    to the signal because it makes up too much of the data. It is 0 if there is none."""

    @property
    def isotropy_if_sparse(self) -> float:
        """The `isotropy` if the frames are far apart for the signal, and otherwise 1."""
        return self.isotropy if self.roughness > _SPARSE_ROUGHNESS else 1.0

    @property
    def autocorrelation_weight(self) -> float:
        """From 0 to 1: how far the autocorrelation is strong enough to matter."""
        return float(exceeds(self.spectrum.correlation, NOTABLE_CORRELATION))

    @property
    def total(self) -> float:
        """The expected squared length of a frame's noise, over all channels."""
        return float(self.variances.sum() * self.dim)

    @property
    def robust_total(self) -> float:
        """The `total` at the median frame, which jumps and outliers hardly change."""
        return self.median_square / self.spectrum.share_in_differences(ORDER)

    @property
    def upper_limit_factor(self) -> float:
        """The factor that takes the mean variance to its upper confidence limit."""
        n_effective = EFFECTIVE_SHARE * self.n_frames * self.dim * len(self.variances)
        relative_standard_error = np.sqrt(2 / n_effective)
        return float(1 + _UPPER_LIMIT_STANDARD_ERRORS * relative_standard_error)


def measure_noise(
    times: Array,
    values: Array,
    weights: Array,
    correlation: float | None = None,
    signal: Signal = "smooth",
    runs: Array | None = None,
    robust_weights: Array | None = None,
    is_motion: Array | None = None,
) -> NoiseModel:
    """Estimate the noise of data in a Euclidean space.

    Parameters
    ----------
    times : array, shape=[n]
        Increasing within each run, with a span of about 1.
    values : array, shape=[n, c, m]
    weights : array, shape=[n, c]
        Inversely proportional to the variances. A point of weight 0 is missing.
    correlation : float, optional
        The lag-1 autocorrelation, if it is known. The noise is then taken to be AR(1).
    signal : {"smooth", "unknown", "wandering"}
        What is assumed of the signal; see `Signal`.
    runs : array of int, shape=[n], optional
        The run of each frame. Frames are sorted by run, and then by time. Runs are separate
        series with one kind of noise: no difference is taken across two of them.
    robust_weights : array, shape=[n, c], optional
        The factors, from 0 to 1, that a robust loss puts on the weights. The noise is that
        of the points as down-weighted. If it is autocorrelated, the neighbours of an
        outlier share its error, and get a local variance to match.
    is_motion : array, shape=[n, c], optional
        The soft indicator that the difference around a point is known to be signal.
    """
    local_variances = np.ones(weights.shape)
    used = np.flatnonzero(weights.any(axis=1))
    if len(used) < len(times):
        times, values, weights = times[used], values[used], weights[used]
    if is_motion is not None:
        is_motion = is_motion[used]
    if robust_weights is not None:
        robust_weights = robust_weights[used]
        if robust_weights.min() == 1:
            robust_weights = None

    run_numbers = np.zeros(len(used), dtype=int)
    if runs is not None:
        ends_run = np.diff(runs[used]) != 0
        if ends_run.any():
            run_starts = np.flatnonzero(ends_run) + 1
            times, values = _join_runs(times, values, weights, run_starts)
            run_numbers[1:] = np.cumsum(ends_run)

    frames = _Frames(times, values, weights, run_numbers, signal, is_motion)
    noise = _estimate_noise(frames, robust_weights, correlation)
    local_variances[used] = noise.local_variances
    return replace(noise, local_variances=local_variances)


@dataclass(frozen=True)
class _Frames:
    """The arguments of `measure_noise`, without empty frames and with the runs joined."""

    times: Array
    values: Array
    weights: Array
    runs: Array
    """The run of each frame, counted from 0."""
    signal: Signal
    is_motion: Array | None

    def differences(self) -> Differences:
        """Return the squared differences, classified as noise or signal."""
        dim = self.values.shape[2]
        differences = squared_differences(
            self.times,
            self.values,
            self.weights,
            self.runs,
            is_smooth=self.signal == "smooth",
            with_scatter_matrix=_can_estimate_covariance(self.weights.size, dim),
        )
        if self.is_motion is None:
            return differences
        return replace(differences, is_noise=differences.is_noise * (1 - self.is_motion))

    def transform(
        self, differences: Differences, channels: Array, kept: Array | float = 1.0
    ) -> CosineTransform:
        """Return the cosine transform of these channels, without their jumps.

        Where ``kept`` falls from 1 to 0, a point is replaced by interpolation.
        """
        values = differences.values_without_jumps
        if len(channels) < values.shape[1]:
            values = values[:, channels]
        return CosineTransform(self.times, values, self.weights[:, channels], kept)


def _estimate_noise(
    all_frames: _Frames, robust_weights: Array | None, correlation: float | None
) -> NoiseModel:
    """Take the seven steps that the module's docstring lists."""
    frames = all_frames
    if robust_weights is not None:
        frames = replace(all_frames, weights=all_frames.weights * robust_weights)

    # 1. Variance.
    differences = frames.differences()
    noise = _estimate_white_noise(frames, differences, correlation)
    channels = transformable_channels(frames.weights, noise.variances)
    if not len(channels) or noise.n_frames < _MIN_FRAMES_TO_TRANSFORM:
        return _pool_and_rescale(noise, differences)
    if noise.n_frames < FEWEST_FRAMES:
        noise = _add_diagnostics(noise, frames.transform(differences, channels))
        return _pool_and_rescale(noise, differences)

    # 2. Local variance. It stays 1 if the noise is declared white.
    if correlation != 0:
        noise = _add_local_variances(noise, differences)

    # 3. Periodogram, with the bursts and without. Rejected points still show where one is.
    all_differences = differences if robust_weights is None else all_frames.differences()
    outside_bursts = np.minimum(differences.outside_bursts, all_differences.outside_bursts)
    with_bursts = frames.transform(differences, channels)
    without_bursts = with_bursts
    if outside_bursts.min() < 1:
        kept = outside_bursts[:, channels]
        without_bursts = frames.transform(differences, channels, kept)
    noise = _add_diagnostics(noise, without_bursts)
    noise = _discount_jumps(noise, frames, differences)

    # 4. Tremor. Repeated frames are in the periodogram, but not in the mean squares.
    changing_share = _share_not_repeated(frames, differences, channels)
    mean_power = changing_share * noise.variances[channels]
    baseline_power = changing_share * differences.variances(outside_bursts)[channels]
    noise = _remove_tremor(
        noise,
        channels,
        ratios=mean_power / (with_bursts.noise_floor() + TINY),
        baseline_ratios=baseline_power / (without_bursts.tapered_noise_floor() + TINY),
    )

    # 5. Autocorrelation.
    fit = None
    if correlation is None:
        fit, possible = _fit_autocorrelation(frames, without_bursts, noise, channels)
        noise = replace(noise, possible_correlation=possible)
    if fit is not None:
        noise = _add_autocorrelation(noise, fit)
        noise = replace(noise, lag_ratio=_lag_ratio(frames, differences, channels))

    # 6. Slow bursts. These too are looked for with the rejected points.
    if fit is not None and noise.autocorrelation_weight > 0:
        if robust_weights is not None:
            with_bursts = all_frames.transform(all_differences, channels)
        noise = _add_slow_bursts(
            noise, fit, channels, with_bursts, all_differences, frames.signal
        )

    # 7. Pooling and scale.
    return _pool_and_rescale(noise, differences)


def _join_runs(
    times: Array, values: Array, weights: Array, run_starts: Array
) -> tuple[Array, Array]:
    """Shift the times and the values of each run, so that it continues the one before.

    At each join, the gap becomes the median gap and the step becomes 0.
    """
    gaps = np.diff(times)
    gaps_within_runs = np.delete(gaps, run_starts - 1)
    gaps[run_starts - 1] = np.median(gaps_within_runs) if len(gaps_within_runs) else 1.0
    values = values.copy()
    for channel, is_observed in enumerate(weights.T > 0):
        frames = np.flatnonzero(is_observed)
        runs = np.searchsorted(run_starts, frames, side="right")
        steps = np.diff(values[frames, channel], axis=0)
        steps[np.diff(runs) > 0] = 0.0
        values[frames[1:], channel] = values[frames[:1], channel] + steps.cumsum(axis=0)
    return np.append(0.0, gaps.cumsum()), values


# Step 1: the variance, and the covariance of the coordinates

_MAX_WHITE_INFLATION = 2
"""If the noise is declared white, its variance is at most this many times the robust one.
What several frames have in common is then signal. Heuristic."""

_MIN_SAMPLES_PER_COORDINATE = 8
"""The effective sample size, for each coordinate, that a covariance needs. Heuristic."""

_EIGENVALUE_POOLING_RANGE = 8.0
"""Log eigenvalues within this many times sqrt(m / N) of the largest are taken to be equal.
By the law of Marchenko and Pastur (1967), N isotropic samples spread them over about
4 sqrt(m / N). Doubling that is a judgement."""

_MIN_RELATIVE_EIGENVALUE = 1e-12
"""The least ratio of an eigenvalue to the largest. It keeps the covariance invertible."""


def _estimate_white_noise(
    frames: _Frames, differences: Differences, correlation: float | None
) -> NoiseModel:
    """Return the model with the variances of white noise that is constant in time."""
    variances = differences.variances()
    robust_variances = np.minimum(differences.robust_variances, variances)
    if correlation == 0:
        variances = np.minimum(variances, _MAX_WHITE_INFLATION * robust_variances)
    return NoiseModel(
        n_frames=int(np.count_nonzero(frames.weights.any(axis=1))),
        dim=frames.values.shape[2],
        variances=variances,
        baseline=variances,
        inflation=np.maximum(variances / (robust_variances + TINY), 1.0),
        median_square=float(robust_variances.sum() * frames.values.shape[2]),
        local_variances=np.ones(frames.weights.shape),
        spectrum=Spectrum.of(correlation or 0.0),
        covariance_factor=_estimate_covariance_factor(differences),
        has_batched_stamps=has_batched_stamps(
            frames.times, frames.values, frames.weights > 0
        ),
    )


def _can_estimate_covariance(n_differences: float, dim: int) -> bool:
    """Tell whether there are enough differences for a covariance of ``dim`` coordinates."""
    return dim > 1 and EFFECTIVE_SHARE * n_differences >= _MIN_SAMPLES_PER_COORDINATE * dim


def _estimate_covariance_factor(differences: Differences) -> Array | None:
    """Return the covariance factor F, or None if there is no evidence of anisotropy.

    The eigenvalues that are within sampling error of the largest get their common mean.
    """
    scatter_matrix = differences.scatter_matrix
    if scatter_matrix is None:
        return None
    dim = len(scatter_matrix)
    n_differences = differences.is_noise.sum()
    if not _can_estimate_covariance(n_differences, dim):
        return None

    variances, axes = np.linalg.eigh(scatter_matrix)
    relative = np.maximum(variances / (variances[-1] + TINY), _MIN_RELATIVE_EIGENVALUE)
    log_range = _EIGENVALUE_POOLING_RANGE * np.sqrt(dim / (EFFECTIVE_SHARE * n_differences))
    is_near_largest = exceeds(np.exp(log_range), 1 / relative)
    is_near_largest[-1] = 1.0
    if is_near_largest.min() == 1:
        return None
    common_mean = np.average(relative, weights=is_near_largest)
    variances = relative * (common_mean / relative) ** is_near_largest
    return (axes * np.sqrt(variances / variances.mean())).T


# Steps 2 to 4: the local variance, the periodogram and tremors

_TREMOR_RATIO = 2.5
"""There is a tremor if the mean squared difference is this many times the median power at
high frequencies. For white noise the ratio is 1. Heuristic."""


def _add_local_variances(noise: NoiseModel, differences: Differences) -> NoiseModel:
    """Split the variances into a baseline and local multiples of it."""
    variances_outside_bursts = differences.variances(differences.outside_bursts)
    baseline = np.minimum(variances_outside_bursts, noise.variances)
    ratios = differences.moving_variances / (baseline + TINY)
    local_variances = significant_ratios(ratios, noise.dim)
    return replace(noise, baseline=baseline, local_variances=local_variances)


def _add_diagnostics(noise: NoiseModel, transform: CosineTransform) -> NoiseModel:
    """Record the two statistics that tell whether the high frequencies hold signal."""
    return replace(noise, isotropy=transform.isotropy(), roughness=transform.roughness())


def _discount_jumps(
    noise: NoiseModel, frames: _Frames, differences: Differences
) -> NoiseModel:
    """Relate the roughness to the steps of the data as they are, with their jumps.

    A series that rests between jumps is pure noise without them, which is as rough as can
    be. Yet its frames are not too far apart.
    """
    if differences.values_without_jumps is frames.values:
        return noise
    is_observed = frames.weights > 0
    has_step = is_observed[1:] & is_observed[:-1]
    with_jumps = squared_norms(np.diff(frames.values, axis=0))[has_step].sum()
    without = squared_norms(np.diff(differences.values_without_jumps, axis=0))[
        has_step
    ].sum()
    return replace(noise, roughness=noise.roughness * without / (with_jumps + TINY))


def _share_not_repeated(
    frames: _Frames, differences: Differences, channels: Array
) -> Array:
    """Return each channel's share of observed frames that do not merely repeat a value."""
    n_differences = np.count_nonzero(differences.squares[:, channels] >= 0, axis=0)
    n_observed = np.count_nonzero(frames.weights[:, channels], axis=0)
    return (n_differences + ORDER) / n_observed


def _remove_tremor(
    noise: NoiseModel, channels: Array, ratios: Array, baseline_ratios: Array
) -> NoiseModel:
    """Take from the variances what a narrow band of frequencies adds to the differences.

    ``ratios`` are the channels' mean squared differences over their median power at high
    frequencies. ``baseline_ratios`` are the same without the bursts.
    """
    has_tremor = exceeds(ratios, _TREMOR_RATIO)
    baseline_has_tremor = exceeds(baseline_ratios, _TREMOR_RATIO)
    corrected = noise.variances[channels] / ratios**has_tremor
    corrected_baseline = noise.baseline[channels] / baseline_ratios**baseline_has_tremor
    # The two corrections differ even for a steady tremor. So only what is above the
    # uncorrected baseline is put down to bursts.
    burst_variances = np.maximum(corrected - noise.baseline[channels], 0.0)

    baseline = noise.baseline.copy()
    baseline[channels] = np.minimum(corrected_baseline, corrected)
    variances = noise.variances.copy()
    variances[channels] = baseline[channels] + burst_variances
    local_variances = noise.local_variances.copy()
    local_variances[:, channels] **= 1 - has_tremor
    return replace(
        noise, variances=variances, baseline=baseline, local_variances=local_variances
    )


# Step 5: the autocorrelation

_OCTAVE_RATIO_RAMP = 1.2, 1.4
"""Over this range of `CosineTransform.octave_ratio`, the weight of the spectrum rises from
0 to 1 if the signal is "unknown". Such a fit only warns of autocorrelation, from a
correlation of 0.3, which gives the ratio 1.8. So it can safely save the cost of the
spectrum below."""

_LAG_RATIO_CHANNELS = 12
"""The most channels that `NoiseModel.lag_ratio` is measured in, which bounds its cost."""

_INTERPOLATION_MARGIN = 1.5
"""Interpolating a share of the points gives white noise an autocorrelation of about that
share. An autocorrelation counts from this multiple of it. Heuristic."""

_LARGE_VARIANCE_SHARE = 0.1
"""Noise with this share of the data's variance is as large as a signal. Heuristic."""

_MAX_VARIANCE_SHARE = {"unknown": _LARGE_VARIANCE_SHARE, "wandering": 0.5}
"""For these assumptions on the signal, the share of the data's variance above which an
autocorrelated component is left to the signal. Heuristic."""


def _fit_autocorrelation(
    frames: _Frames, transform: CosineTransform, noise: NoiseModel, channels: Array
) -> tuple[SpectrumFit | None, float]:
    """Return the spectrum, or None if white, and `NoiseModel.possible_correlation`."""
    weight = 1.0
    if frames.signal == "unknown":
        weight = float(np.interp(transform.octave_ratio(), _OCTAVE_RATIO_RAMP, [0, 1]))
        if weight == 0:
            return None, 0.0

    # Standardise the channels, and decorrelate the coordinates.
    baseline = noise.baseline[channels] + TINY
    coefficients = transform.coefficients / np.sqrt(baseline)[:, None]
    if noise.covariance_factor is not None:
        coefficients = coefficients @ np.linalg.inv(noise.covariance_factor)
    data_variances = _variances_over_time(
        frames.values[:, channels], frames.weights[:, channels]
    )
    data_variance = float(median_of_known(data_variances / baseline))
    n_joins = frames.runs[-1]
    fit = fit_spectrum(directions_last(coefficients), data_variance, n_joins, frames.signal)
    if fit is None:
        return None, 0.0

    # Discount the autocorrelation that the interpolation of missing points has made.
    correlation = fit.spectrum.correlation
    weight *= fit.weight
    weight *= float(exceeds(correlation, _INTERPOLATION_MARGIN * transform.missing_share))

    variance_share = fit.variance / (data_variance + TINY)
    is_signal = _is_left_to_signal(variance_share, frames.signal, len(channels))
    possible_correlation = correlation * (weight > 0 and is_signal > 1 / 2)
    weight *= 1 - is_signal

    # A few pulses can have the periodogram of AR(1) noise, but leave the noise between them
    # white. So noise that is as large as a signal counts as far as the windows confirm it.
    is_large = float(exceeds(variance_share, _LARGE_VARIANCE_SHARE))
    if weight * is_large > 0:
        posterior = estimate_autocorrelation(
            frames.times, frames.values, frames.weights, frames.runs, is_wandering=False
        )
        confirmed_share = min(posterior.estimate / correlation, 1.0)
        weight *= 1 - is_large * (1 - confirmed_share)
    return fit._replace(weight=weight), possible_correlation


def _is_left_to_signal(variance_share: float, signal: Signal, n_channels: int) -> float:
    """Return the soft indicator that an autocorrelated component is too large to be noise.

    The spectrum is that of the median direction. So among several landmarks it is that of
    independent drifts, whereas a body that sways moves them together.
    """
    drifts_independently = signal == "wandering" and n_channels >= MIN_CHANNELS_FOR_ISOTROPY
    if signal == "smooth" or drifts_independently:
        return 0.0
    return float(exceeds(variance_share, _MAX_VARIANCE_SHARE[signal]))


def _lag_ratio(frames: _Frames, differences: Differences, channels: Array) -> float:
    """Return `NoiseModel.lag_ratio`, as the median over some of the channels."""
    channels = channels[:: math.ceil(len(channels) / _LAG_RATIO_CHANNELS)]
    # The even frames of each run become one run, and the odd ones another.
    runs = 2 * frames.runs + np.arange(len(frames.runs)) % 2
    order = np.argsort(runs, kind="stable")
    points = np.ix_(order, channels)
    parts = standardised_differences(
        frames.times[order], frames.values[points], frames.weights[points], runs[order]
    )
    at_lag_2 = np.concatenate([part.variances for part in parts])
    return float(np.median(at_lag_2 / (differences.robust_variances[channels] + TINY)))


def _variances_over_time(values: Array, weights: Array) -> Array:
    """Return each channel's variance about its mean, for a point of weight 1."""
    means = np.einsum("nc,nca->ca", weights / weights.sum(axis=0), values)
    return np.mean(weights * squared_norms(values - means), axis=0) / values.shape[2]


def _add_autocorrelation(noise: NoiseModel, fit: SpectrumFit) -> NoiseModel:
    """Take the fitted spectrum, shrunk towards white noise according to its weight."""
    # The fit was to standardised data, so this is 1 if it agrees with the differences.
    # They hardly see low frequencies, so a larger variance is accepted. A smaller is not.
    variance_ratio = fit.variance * fit.spectrum.share_in_differences(ORDER)
    scale = max(variance_ratio, 1.0) ** fit.weight
    return replace(
        noise,
        variances=scale * noise.variances,
        baseline=scale * noise.baseline,
        spectrum=fit.spectrum.shrunk(fit.weight),
    )


# Step 6: bursts of autocorrelated noise

_SLOW_BURST_WINDOW = 15
"""The number of frames in the moving average of the squared residuals. Heuristic."""

_SLOW_BURST_FACTOR = 2.0
"""The factor on that average which makes up for the slowest part of a burst, which the
filter takes for signal. Heuristic."""

_EDGE_RATIO = 3.0
"""A burst, unlike a quick move of the signal, raises the differences at its edges. It can
count only where their moving variance is over this many baselines. Heuristic."""

_SMOOTH_EDGE_RATIO = 2.0
"""The same ratio, if the signal is assumed to be smooth. Heuristic."""

_EDGE_EXPONENT = 3
"""The local variance is at most this power of the factor by which the moving variance is
over that ratio. Heuristic."""

_MAX_EDGE_FACTOR = 1e12
"""That factor is capped here, so that its power cannot overflow."""


def _add_slow_bursts(
    noise: NoiseModel,
    fit: SpectrumFit,
    channels: Array,
    transform: CosineTransform,
    differences: Differences,
    signal: Signal,
) -> NoiseModel:
    """Estimate the local variances and F again, at all frequencies that noise dominates.

    The Wiener filter for the noise has as its gain the noise's share of the power. Its
    output, the residuals, shows more of a slow burst than differences do.
    """
    if fit.noise_shares is None:
        return noise
    baseline = noise.baseline[channels] + TINY
    residuals = transform.filtered(fit.noise_shares)
    # The baseline is still on the scale of the differences, which step 7 corrects.
    filtered_share = fit.spectrum.filtered_variance(fit.noise_shares**2)
    residual_to_baseline = filtered_share / fit.spectrum.share_in_differences(ORDER)
    ratios = _residual_variance_ratios(
        residuals,
        expected=baseline * residual_to_baseline,
        upper_bounds=_local_variance_bounds(differences, channels, baseline, signal),
    )

    weight = fit.weight * noise.autocorrelation_weight
    local_variances = noise.local_variances.copy()
    local_variances[:, channels] = np.maximum(local_variances[:, channels], ratios**weight)
    factor = noise.covariance_factor
    if factor is not None:
        scales = np.sqrt(baseline * local_variances[:, channels])[..., None]
        factor = _mix_in_residual_covariance(factor, residuals / scales, weight)
    return replace(noise, local_variances=local_variances, covariance_factor=factor)


def _local_variance_bounds(
    differences: Differences, channels: Array, baseline: Array, signal: Signal
) -> Array:
    """Return the largest local variances that the differences nearby make plausible."""
    moving_variances = differences.moving_variances[:, channels]
    edges = maximum_filter1d(moving_variances, _SLOW_BURST_WINDOW, axis=0) / baseline
    edge_ratio = _SMOOTH_EDGE_RATIO if signal == "smooth" else _EDGE_RATIO
    return np.clip(edges / edge_ratio, 1.0, _MAX_EDGE_FACTOR) ** _EDGE_EXPONENT


def _residual_variance_ratios(
    residuals: Array, expected: Array, upper_bounds: Array
) -> Array:
    """Return the moving variance of the residuals over that ``expected`` without bursts."""
    dim = residuals.shape[2]
    moving = uniform_filter1d(squared_norms(residuals) / dim, _SLOW_BURST_WINDOW, axis=0)
    # In a channel that moves more than most, some signal gets through the filter too.
    expected = np.maximum(expected, _SLOW_BURST_FACTOR * median_of_known(moving))
    ratios = np.minimum(_SLOW_BURST_FACTOR * moving / (expected + TINY), upper_bounds)
    return significant_ratios(ratios, dim)


def _mix_in_residual_covariance(factor: Array, residuals: Array, weight: float) -> Array:
    """Move the covariance towards that of the residuals, half way if the weight is 1.

    A direction with little noise at high frequencies may have more at lower ones.
    """
    rows = residuals.reshape(-1, len(factor))
    residual_covariance = rows.T @ rows / (np.mean(rows**2) * len(rows) + TINY)
    covariance = (1 - weight / 2) * factor.T @ factor + weight / 2 * residual_covariance
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances)).T


# Step 7: pooling and scale

_LOG_SAMPLING_VARIANCE = 8.0
"""N times the sampling variance of the logarithm of a mean of N squared differences. For
Gaussian noise it is about 2 / EFFECTIVE_SHARE = 6. Raising that to 8 is a judgement."""

_DISTINCT_STANDARD_ERRORS = 3
"""A channel this many standard errors from the median is shrunk less, however alike the
others are. It is the conventional three-sigma rule."""

_MIN_RELATIVE_VARIANCE = 1e-2
"""No channel is taken to have less than this share of the median variance. Heuristic."""


def _pool_and_rescale(noise: NoiseModel, differences: Differences) -> NoiseModel:
    """Pool the channels, and add the variance that differences miss under the spectrum."""
    counts = differences.is_noise.sum(axis=0) * noise.dim
    baseline = pool_variances(noise.baseline, counts) / noise.spectrum.share_in_differences(
        ORDER
    )
    # Bursts raise the new baseline by the same factor as the old one, unless that was 0.
    burst_factors = (noise.variances + TINY) / (noise.baseline + TINY)
    variances = np.where(
        noise.baseline > 0, baseline * burst_factors, baseline + noise.variances
    )
    return replace(noise, variances=variances, baseline=baseline)


def pool_variances(variances: Array, counts: Array) -> Array:
    """Shrink the channels' variances towards their median, by empirical Bayes.

    The log variances have a normal prior about the log median, whose variance is estimated
    by the method of moments. ``counts`` are the numbers of squared differences behind the
    variances. A channel that has none gets the median.
    """
    is_known = (counts > 0) & (variances > 0)
    if len(variances) == 1 or not is_known.any():
        return np.where(is_known, variances, 0.0)
    median = np.median(variances[is_known])
    log_ratios = np.log(np.where(is_known, variances / median, 1.0))
    sampling_variances = _LOG_SAMPLING_VARIANCE / np.maximum(counts, 1)

    prior_variance = np.mean((log_ratios**2 - sampling_variances)[is_known])
    prior_variance = np.maximum(prior_variance, 0.0)
    unexplained = log_ratios**2 - _DISTINCT_STANDARD_ERRORS**2 * sampling_variances
    prior_variances = np.maximum(prior_variance, unexplained)

    posterior_means = log_ratios * prior_variances / (sampling_variances + prior_variances)
    return median * np.maximum(np.exp(posterior_means), _MIN_RELATIVE_VARIANCE)


# A test of anisotropy, for the covariances of residuals

_EDGE_ITERATIONS = 30
"""The number of fixed-point iterations for the isotropic variance. Heuristic."""


def excess_eigenvalues(values: Array, total: float, dim: float, count: float) -> Array:
    """Return how far sample eigenvalues lie above those that isotropic noise would give.

    For ``count`` isotropic samples of ``dim`` coordinates with the variance s^2, the
    eigenvalues reach s^2 (1 + sqrt(dim / count))^2 (Marchenko and Pastur 1967). Here
    ``dim`` s^2 is ``total``, the sum of all eigenvalues, less the parts above that edge. So
    the two are found together, by iteration.
    """
    edge_per_total = (1 + np.sqrt(dim / count)) ** 2 / dim
    above_edge = np.zeros(len(values))
    for _ in range(_EDGE_ITERATIONS):
        isotropic_total = max(total - above_edge.sum(), 0)
        above_edge = np.maximum(values - edge_per_total * isotropic_total, 0)
    return above_edge
