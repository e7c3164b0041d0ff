"""One model of the noise, measured without a fit.

The noise of frame t in channel c, at weight w, has the covariance

    baseline[c] * local_variances[t, c] / w * covariance_factor.T @ covariance_factor,

and one spectrum in time. Differences of a high order give its size (`local_variance`), and
the cosine transform gives its spectrum (`cosines`, `spectrum`). Each decision is a matter
of degree, so the estimate varies continuously with the data. A burst of outliers raises the
local variances around it, and a jump of the signal is left out; neither has much effect
elsewhere.

Which eigenvalues of a sample's covariance are more than chance.

How the noise differs among channels and among coordinates.

Both are shrunk towards equality as far as sampling error explains the differences.
"""

from dataclasses import dataclass, replace

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.differences import (
    EFFECTIVE_SHARE,
    ORDER,
    TINY,
    Differences,
    exceeds,
    excursion_variances,
    median_of_known,
    significant_ratios,
    squared_differences,
    stamped_in_bursts,
)
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._smoothing.spectrum import (
    Autocorrelation,
    Cosines,
    Signal,
    Spectrum,
    by_direction,
    fit_autocorrelation,
    transformable,
)


def excess(values: Array, total: float, dim: float, count: float) -> Array:
    """Return how far eigenvalues exceed those of a sphere, in ``count`` rows of ``dim``.

    ``total`` is the sum of all the eigenvalues. A sphere's reach Marchenko and Pastur's
    edge, and its size is what the excess leaves.
    """
    edge, found = (1 + np.sqrt(dim / count)) ** 2 / dim, np.zeros(len(values))
    for _ in range(30):
        found = np.maximum(values - edge * max(total - found.sum(), 0), 0)
    return found


_PER_DIMENSION = 8
"""The samples for each coordinate that show how the noise differs among them."""

_EIGENVALUE_SPREAD = 8.0
"""Sampling alone spreads the log eigenvalues of an m by m covariance of N samples over
about 4 sqrt(m / N). Those within this many times that root of the largest are pooled."""

_LOG_VARIANCE = 8.0
"""The sampling variance of the logarithm of a mean of N squared differences, times N."""

_QUIETEST_CHANNEL = 1e-2
"""No channel is taken to have less than this share of the median variance."""


def pooled(variances: Array, counts: Array) -> Array:
    """Shrink the channels' variances towards their median, by empirical Bayes."""
    known = (counts > 0) & (variances > 0)
    if len(variances) == 1 or not known.any():
        return np.where(known, variances, 0.0)
    usual = np.median(variances[known])
    logs = np.log(np.where(known, variances / usual, 1.0))
    sampling = _LOG_VARIANCE / np.maximum(counts, 1)
    between = np.maximum(np.mean((logs**2 - sampling)[known]), 0.0)
    # A channel over three standard errors out keeps its own, however alike the others are.
    between = np.maximum(between, logs**2 - 3**2 * sampling)
    shrunk = np.exp(logs * between / (sampling + between))
    return usual * np.maximum(shrunk, _QUIETEST_CHANNEL)


def shows_covariance(count: float, dim: int) -> bool:
    """Tell whether so many differences can show how so many coordinates differ."""
    return dim > 1 and EFFECTIVE_SHARE * count >= _PER_DIMENSION * dim


def covariance_factor(differences: Differences) -> Array | None:
    """Return a factor of the covariance, as far as the differences show anisotropy."""
    products, total = differences.products, differences.shares.sum()
    if products is None or not shows_covariance(total, len(products)):
        return None
    variances, axes = np.linalg.eigh(products)
    relative = np.maximum(variances / (variances[-1] + TINY), 1e-12)
    spread = _EIGENVALUE_SPREAD * np.sqrt(len(axes) / (EFFECTIVE_SHARE * total))
    pooling = exceeds(np.exp(spread), 1 / relative)
    pooling[-1] = 1.0
    if pooling.min() == 1:
        return None
    sizes = relative * (np.average(relative, weights=pooling) / relative) ** pooling
    return (axes * np.sqrt(sizes / sizes.mean())).T


def widened(factor: Array, residuals: Array, share: float) -> Array:
    """Return the covariance factor, moved up to half way to that of these residuals.

    A direction that is quiet from frame to frame need not be so at lower frequencies.
    """
    rows = residuals.reshape(-1, len(factor))
    covariance = rows.T @ rows / (np.mean(rows**2) * len(rows) + TINY)
    covariance = (1 - share / 2) * factor.T @ factor + share / 2 * covariance
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances)).T


FEWEST_FRAMES = 40
"""Fewer show no spectrum, and no local variances."""

_FEWEST_TRANSFORMED = 4
"""Fewer frames have no fine frequencies to speak of."""

_TREMOR = 2.5
"""Where differences have this many times the median power at fine frequencies, a narrow
band of frequencies lifts them. That is motion."""

_INTERPOLATION_BIAS = 1.5
"""Interpolating a share of the points gives white noise a correlation of about that share.
A correlation counts from this multiple of it."""

_RED = 1.2, 1.4
"""A fit that only warns of autocorrelation saves the cost of the spectrum below this range
of `Cosines.redness`. A correlation of 0.3, from which it warns, gives 1.8."""

_LASTING = 0.3
"""The correlation from which an outlier's neighbours share a notable part of its error."""

_FAR_APART = 0.04
"""Frames are far apart above this `NoiseModel.roughness`, as those of a moving body are
below about 12 frames a second."""


@dataclass(frozen=True)
class NoiseModel:
    """The noise of frames of weight 1, in c channels of m coordinates."""

    n_frames: int
    dim: int
    """The number m."""
    variances: Array
    """Of the mean coordinate of each channel, averaged over all frames; shape=[c]."""
    baseline: Array
    """The same outside bursts. It goes with the `local_variances`."""
    inflation: Array
    """How many times the variance at the median frame the `variances` are."""
    local_variances: Array
    """How many times the baseline the variance is at each frame, shape=[n, c]."""
    spectrum: Spectrum
    covariance_factor: Array | None = None
    """Where the coordinates differ, the rows whose outer products add up to their relative
    covariance, shape=[m, m]."""
    isotropy: float = 1.0
    """How evenly the finest changes fill the directions. It is near 1 for noise, and small
    where these changes are motion."""
    roughness: float = 0.0
    """The power of the finest changes over that of the steps."""
    in_bursts: bool = False
    """Whether the frames seem to be stamped as they arrived, several at once."""
    possible_correlation: float = 0.0
    """That of changes which look like noise, but were left to the signal for their size."""

    @property
    def independence(self) -> float:
        """The `isotropy` if the frames are far apart, and otherwise 1."""
        return self.isotropy if self.roughness > _FAR_APART else 1.0

    @property
    def persistence(self) -> float:
        """From 0 to 1: how far the autocorrelation is strong enough to matter."""
        return float(exceeds(self.spectrum.correlation, _LASTING))

    @property
    def total(self) -> float:
        """The mean squared length of a frame's noise."""
        return float(self.variances.sum() * self.dim)

    @property
    def caution(self) -> float:
        """Two standard errors more variance, since too little costs more than too much."""
        count = EFFECTIVE_SHARE * self.n_frames * self.dim * len(self.variances)
        return float(1 + 2 * np.sqrt(2 / count))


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


def _spread(values: Array, weights: Array) -> Array:
    """Return each channel's variance over time, in the units of its noise at weight 1."""
    means = np.einsum("nc,nca->ca", weights / weights.sum(axis=0), values)
    return np.mean(weights * squared_norms(values - means), axis=0) / values.shape[2]


@dataclass(frozen=True)
class _Frames:
    """The frames that have data, with the runs laid end to end."""

    times: Array
    values: Array
    weights: Array
    runs: Array
    """Counted from 0."""
    signal: Signal
    is_motion: Array | None

    def differences(self) -> Differences:
        shows_axes = shows_covariance(self.weights.size, self.values.shape[2])
        data = self.times, self.values, self.weights, self.runs
        found = squared_differences(*data, self.signal == "smooth", shows_axes)
        if self.is_motion is None:
            return found
        return replace(found, shares=found.shares * (1 - self.is_motion))

    def cosines(
        self, differences: Differences, channels: Array, trust: Array | float = 1.0
    ) -> Cosines:
        values = differences.continuous
        if len(channels) < values.shape[1]:
            values = values[:, channels]
        return Cosines(self.times, values, self.weights[:, channels], trust)


def _autocorrelation(
    frames: _Frames, cosines: Cosines, noise: NoiseModel, channels: Array
) -> Autocorrelation | None:
    """Fit the spectrum, and doubt it as far as interpolation may explain it."""
    belief = 1.0
    if frames.signal == "unknown":
        belief = float(np.interp(cosines.redness(), _RED, [0, 1]))
        if not belief:
            return None
    baseline = noise.baseline[channels] + TINY
    whitened = cosines.all / np.sqrt(baseline)[:, None]
    if noise.covariance_factor is not None:
        whitened = whitened @ np.linalg.inv(noise.covariance_factor)
    spread = _spread(frames.values[:, channels], frames.weights[:, channels]) / baseline
    found = fit_autocorrelation(
        by_direction(whitened),
        float(median_of_known(spread)),
        frames.runs[-1],
        frames.signal,
    )
    if found is None:
        return None
    bias = _INTERPOLATION_BIAS * cosines.missing
    belief *= float(exceeds(found.spectrum.correlation, bias))
    return found._replace(belief=found.belief * belief, doubt=found.doubt * belief)


def _white_noise(
    frames: _Frames, differences: Differences, correlation: float | None
) -> NoiseModel:
    """Return the noise as it would be if it were white and steady. It is not yet pooled."""
    variances = differences.mean()
    medians = np.minimum(differences.medians, variances)
    if correlation == 0:  # What a few frames share is real then.
        variances = np.minimum(variances, 2 * medians)
    return NoiseModel(
        n_frames=int(np.count_nonzero(frames.weights.any(axis=1))),
        dim=frames.values.shape[2],
        variances=variances,
        baseline=variances,
        inflation=np.maximum(variances / (medians + TINY), 1.0),
        local_variances=np.ones(frames.weights.shape),
        spectrum=Spectrum.of(correlation or 0.0),
        covariance_factor=covariance_factor(differences),
        in_bursts=stamped_in_bursts(frames.times, frames.values, frames.weights > 0),
    )


def _moving_share(frames: _Frames, differences: Differences, channels: Array) -> Array:
    """Return the share of the frames that do not merely repeat."""
    known = np.count_nonzero(differences.squares[:, channels] >= 0, axis=0)
    return (known + ORDER) / np.count_nonzero(frames.weights[:, channels], axis=0)


def _with_bursts(noise: NoiseModel, differences: Differences) -> NoiseModel:
    """Split the variances into a baseline and local factors."""
    baseline = np.minimum(differences.mean(differences.outside_bursts), noise.variances)
    local = significant_ratios(differences.local_means / (baseline + TINY), noise.dim)
    return replace(noise, baseline=baseline, local_variances=local)


def _without_tremor(
    noise: NoiseModel, channels: Array, lift: Array, calm_lift: Array
) -> NoiseModel:
    """Take from the noise what a narrow band of frequencies adds to the differences.

    The lifts are the mean squared differences over the median power at fine frequencies,
    with the bursts and without them.
    """
    tremor, calm_tremor = exceeds(lift, _TREMOR), exceeds(calm_lift, _TREMOR)
    variances, baseline = noise.variances.copy(), noise.baseline.copy()
    variances[channels] /= lift**tremor
    # The two estimates of a steady tremor differ, but that makes no burst.
    calm_variances = baseline[channels] / calm_lift**calm_tremor
    bursts = np.maximum(variances[channels] - baseline[channels], 0.0)
    baseline[channels] = np.minimum(calm_variances, variances[channels])
    variances[channels] = baseline[channels] + bursts
    local = noise.local_variances.copy()
    local[:, channels] **= 1 - tremor
    return replace(noise, variances=variances, baseline=baseline, local_variances=local)


def _with_spectrum(noise: NoiseModel, found: Autocorrelation) -> NoiseModel:
    # Differences hardly see the low frequencies, so the fit may know of more noise.
    size = max(found.variance * found.spectrum.in_differences(ORDER), 1.0) ** found.belief
    return replace(
        noise,
        variances=size * noise.variances,
        baseline=size * noise.baseline,
        spectrum=found.spectrum.shrunk(found.belief),
        possible_correlation=found.spectrum.correlation * (found.doubt > found.belief),
    )


def _with_excursions(
    noise: NoiseModel,
    found: Autocorrelation,
    channels: Array,
    cosines: Cosines,
    local_means: Array,
    signal: Signal,
) -> NoiseModel:
    """Measure local variances and the covariance again, at all frequencies of the noise."""
    if found.noise_shares is None:
        return noise
    baseline, share = noise.baseline[channels] + TINY, found.belief * noise.persistence
    residuals = cosines.high_passed(found.noise_shares)
    passed = found.spectrum.mean(found.noise_shares**2) / found.spectrum.in_differences(
        ORDER
    )
    ratios = excursion_variances(
        residuals, baseline * passed, baseline, local_means[:, channels], signal == "smooth"
    )
    local, factor = noise.local_variances.copy(), noise.covariance_factor
    local[:, channels] = np.maximum(local[:, channels], ratios**share)
    if factor is not None:
        scales = np.sqrt(baseline * local[:, channels])[..., None]
        factor = widened(factor, residuals / scales, share)
    return replace(noise, local_variances=local, covariance_factor=factor)


def _measured(given: _Frames, trust: Array | None, correlation: float | None) -> NoiseModel:
    """Return the noise of the trusted points."""
    frames = given if trust is None else replace(given, weights=given.weights * trust)
    differences = frames.differences()
    noise = _white_noise(frames, differences, correlation)
    channels = transformable(frames.weights, noise.variances)
    if not len(channels) or noise.n_frames < _FEWEST_TRANSFORMED:
        return _finished(noise, differences)
    cosines = calm_cosines = frames.cosines(differences, channels)
    if noise.n_frames < FEWEST_FRAMES:
        noise = replace(noise, isotropy=cosines.isotropy(), roughness=cosines.roughness())
        return _finished(noise, differences)

    if correlation != 0:
        noise = _with_bursts(noise, differences)
    # Points that were rejected still show where a burst is.
    with_rejected = differences if trust is None else given.differences()
    calm = np.minimum(differences.outside_bursts, with_rejected.outside_bursts)
    if calm.min() < 1:
        calm_cosines = frames.cosines(differences, channels, calm[:, channels])
    moving = _moving_share(frames, differences, channels)
    lift = moving * noise.variances[channels] / (cosines.floor() + TINY)
    calm_lift = (
        moving * differences.mean(calm)[channels] / (calm_cosines.tapered_floor() + TINY)
    )
    noise = _without_tremor(noise, channels, lift, calm_lift)
    noise = replace(
        noise, isotropy=calm_cosines.isotropy(), roughness=calm_cosines.roughness()
    )

    if correlation is None and (
        found := _autocorrelation(frames, calm_cosines, noise, channels)
    ):
        noise = _with_spectrum(noise, found)
        if noise.persistence:
            cosines = cosines if trust is None else given.cosines(with_rejected, channels)
            noise = _with_excursions(
                noise, found, channels, cosines, with_rejected.local_means, frames.signal
            )
    return _finished(noise, differences)


def _finished(noise: NoiseModel, differences: Differences) -> NoiseModel:
    """Pool the channels, and add the variance that differences of this spectrum miss."""
    counts = differences.shares.sum(axis=0) * noise.dim
    baseline = pooled(noise.baseline, counts) / noise.spectrum.in_differences(ORDER)
    bursts = (noise.variances + TINY) / (noise.baseline + TINY)
    variances = np.where(noise.baseline > 0, baseline * bursts, baseline + noise.variances)
    return replace(noise, variances=variances, baseline=baseline)


def measure_noise(
    times: Array,
    values: Array,
    weights: Array,
    correlation: float | None = None,
    signal: Signal = "smooth",
    runs: Array | None = None,
    trust: Array | None = None,
    is_motion: Array | None = None,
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
    trust : array, shape=[n, c], optional
        The factors of a robust loss on the weights. The noise is that of the points that
        are left. If it is autocorrelated, the neighbours of an outlier share its error, and
        get a local variance to match.
    is_motion : array, shape=[n, c], optional
        From 0 to 1: how far the difference around each point is known to be motion.
    """
    local, used = np.ones(weights.shape), np.flatnonzero(weights.any(axis=1))
    if len(used) < len(times):
        times, values, weights = times[used], values[used], weights[used]
    labels = np.zeros(len(used), dtype=int)
    if runs is not None and (seams := np.diff(runs[used]) != 0).any():
        times, values = _end_to_end(times, values, weights, np.flatnonzero(seams) + 1)
        labels[1:] = np.cumsum(seams)
    trust = None if trust is None or trust[used].min() == 1 else trust[used]
    is_motion = None if is_motion is None else is_motion[used]
    frames = _Frames(times, values, weights, labels, signal, is_motion)
    noise = _measured(frames, trust, correlation)
    local[used] = noise.local_variances
    return replace(noise, local_variances=local)
