"""A hidden Markov model with autocorrelated noise, for residuals in flat coordinates.

The state follows a Markov chain in continuous time in which all switches are equally
likely. Over a gap ``h``, with K states, it moves to each other state with probability
``(1 - exp(-rate * h)) / K`` (Jukes and Cantor, 1969).

Along each principal axis of the noise, the residual ``e`` from the state's mean is a
first-order autoregression::

    e[t] = rho * e[t - 1] + sqrt(1 - rho**2) * innovation[t]
    rho = amplitude * exp(-decay * h)

An amplitude below 1 allows for white noise on top. The innovations are multivariate
Student t, so that an outlier does not force a switch. A switch is either sudden, and the
noise restarts from its marginal distribution, or gradual: the series has come nearest to
another mean, and the autoregression continues about that one.

Costs are negative log-likelihoods.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import isqrt

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import squared_norms, total_by_node

_CLASSES_PER_OCTAVE = 8
"""Gaps are rounded to this many lengths for each factor of 2, which errs by at most 4%."""

_DECAYS = np.r_[0.0, 2.0 ** np.arange(-9, 3)]
"""The rates of decay that are tried: none, and correlation times of 512 to 1/4 gaps."""

_MAX_CORRELATION = 0.9999
"""Keeps the variance of the innovations positive on a series without noise."""

_STUDENT_DFS = 2.0 ** np.arange(2, 12, 1.5)
"""The degrees of freedom of Student's t that are tried, from 4 to almost Gaussian."""

_SCALE_STEPS = 4
"""Steps of EM for the scale of Student's t, from a start at the median."""

_MIN_SCALE = 1e-4
"""The least squared scale of Student's t over the covariance, for series without noise."""

MIN_VARIANCE = 1e-12
"""The least variance of noise, in coordinates that have a total variance of 1."""

_PRIOR_SWITCHES = 0.5
"""Added to the count of switches, as by Jeffreys' prior. It keeps the rate positive."""

_MIN_LOG_RATE, _MAX_LOG_RATE = -50.0, 5.0
"""From a chain that never switches, to one that is independent from frame to frame."""

_BLOCKS_PER_LENGTH = 4
"""Viterbi's forward pass has about this many blocks for each frame of a block's length."""


@dataclass(frozen=True)
class Gaps:
    """The time since each frame's predecessor, in median gaps, rounded into classes.

    It is 0 for a tie, and infinite at the start of a run.
    """

    lengths: Array
    """The length of each class."""
    classes: Array
    """The class of each frame."""

    @classmethod
    def rounded(cls, gaps: Array) -> "Gaps":
        """Round the gaps on a logarithmic scale."""
        with np.errstate(divide="ignore"):
            steps = np.round(_CLASSES_PER_OCTAVE * np.log2(gaps))
        steps, classes = np.unique(steps, return_inverse=True)
        return cls(2 ** (steps / _CLASSES_PER_OCTAVE), classes)

    @property
    def is_step(self) -> Array:
        """Whether each class is a step between two distinct times of one run."""
        return (self.lengths > 0) & np.isfinite(self.lengths)

    @property
    def starts_run(self) -> Array:
        """Whether each frame starts a run."""
        return np.isinf(self.lengths)[self.classes]

    def decay_factors(self, decays: Array) -> Array:
        """Return ``exp(-decay * gap)``, shape=[n_classes, n_decays]; 0 unless a step."""
        lengths = np.where(self.is_step, self.lengths, 0.0)
        return self.is_step[:, None] * np.exp(-np.outer(lengths, decays))

    def sum_by_class(self, values: Array) -> Array:
        """Add up the frames' values in each class."""
        return total_by_node(values, self.classes, len(self.lengths))


@dataclass(frozen=True)
class Noise:
    """The distribution of the residuals. Pickles hold these fields, in this order."""

    whitener: Array
    """Takes residuals to their principal axes, each with a scale of 1."""
    amplitudes: Array
    """Of the autocorrelation along each axis."""
    decays: Array
    """Its rate of decay along each axis, per median gap."""
    df: float
    """The degrees of freedom of Student's t."""

    @classmethod
    def fit(cls, residuals: Array, weights: Array, stays: Array, gaps: Gaps) -> "Noise":
        """Estimate the noise. ``stays`` marks the frames in their predecessor's state."""
        n_frames, n_axes = residuals.shape
        covariance = (weights * residuals.T) @ residuals / weights.sum()
        variances, axes = np.linalg.eigh(covariance)
        # An isotropic prior, worth one frame for each axis, keeps this well conditioned.
        variances = (n_frames * variances + variances.sum()) / (n_frames + n_axes)
        whitener = axes / np.sqrt(np.maximum(variances, MIN_VARIANCE))
        white = residuals @ whitener

        pair_weights = stays * weights * np.roll(weights, 1)
        amplitudes, decays = _fit_autocorrelation(white, pair_weights, gaps)
        gaussian = cls(whitener, amplitudes, decays, df=np.inf)
        marginal, conditional = gaussian._squared_norms(white, gaps)
        df, scale = _fit_student_t(np.where(stays, conditional, marginal), n_axes)
        return replace(gaussian, whitener=whitener / np.sqrt(scale), df=df)

    @property
    def correlation(self) -> float:
        """The autocorrelation at a median gap, averaged over the axes by their variance."""
        variances = 1 / squared_norms(self.whitener.T)
        return float(np.average(self.amplitudes * np.exp(-self.decays), weights=variances))

    def _correlations(self, gaps: Gaps) -> Array:
        """Return rho, shape=[n_classes, n_axes]."""
        return self.amplitudes * gaps.decay_factors(self.decays)

    def _squared_norms(self, white: Array, gaps: Gaps) -> tuple[Array, Array]:
        """Return the squared norms of whitened residuals, and of their innovations."""
        correlations = self._correlations(gaps)
        innovations = white.copy()
        innovations[1:] -= correlations[gaps.classes[1:]] * white[:-1]
        innovations /= np.sqrt(1 - correlations**2)[gaps.classes]
        return squared_norms(white), squared_norms(innovations)

    def costs(self, residuals: Array, gaps: Gaps) -> tuple[Array, Array]:
        """Return each frame's marginal cost, and its cost given the frame before."""
        n_axes = residuals.shape[1]
        marginal, conditional = self._squared_norms(residuals @ self.whitener, gaps)
        log_scale = -np.linalg.slogdet(self.whitener)[1]
        log_narrowing = np.log1p(-(self._correlations(gaps) ** 2)).sum(axis=1) / 2
        marginal_costs = _student_costs(marginal, self.df, n_axes) + log_scale
        conditional_costs = _student_costs(conditional, self.df, n_axes) + log_scale
        return marginal_costs, conditional_costs + log_narrowing[gaps.classes]


def _fit_autocorrelation(white: Array, weights: Array, gaps: Gaps) -> tuple[Array, Array]:
    """Return each axis's amplitude and decay, from weighted pairs of neighbouring frames.

    For each decay the amplitude is Burg's estimate. The most likely combination is kept.
    """
    previous = np.roll(white, 1, axis=0)
    counts = gaps.sum_by_class(weights[:, None])
    products = gaps.sum_by_class(weights[:, None] * white * previous)
    squares = gaps.sum_by_class(weights[:, None] * (white**2 + previous**2)) / 2
    # With evenly spaced times, a decay cannot be told from a lower amplitude.
    decays = _DECAYS if np.count_nonzero(gaps.is_step) > 1 else _DECAYS[:1]
    factors = gaps.decay_factors(decays).T
    # One more pair, an uncorrelated one, keeps rounding errors from counting as noise.
    amplitudes = factors @ products / (factors**2 @ squares + 1)
    amplitudes = np.clip(amplitudes, 0.0, _MAX_CORRELATION)

    rho = amplitudes[:, None] * factors[..., None]  # [decay, class, axis]
    squared_innovations = ((1 + rho**2) * squares - 2 * rho * products) / (1 - rho**2)
    deviances = np.sum(squared_innovations + counts * np.log1p(-(rho**2)), axis=1)
    best = deviances.argmin(axis=0)
    return amplitudes[best, np.arange(len(best))], decays[best]


def _student_costs(squares: Array, df: float | Array, dim: int) -> Array:
    """Return minus the log density of the standard multivariate t, at squared norms."""
    constant = gammaln(df / 2) - gammaln((df + dim) / 2)
    constant += dim / 2 * np.log(np.pi * df)
    return constant + (df + dim) / 2 * np.log1p(squares / df)


def _fit_student_t(squares: Array, dim: int) -> tuple[float, float]:
    """Return the most likely degrees of freedom and squared scale, for squared norms."""
    dfs = _STUDENT_DFS[:, None]
    scales = np.full_like(dfs, max(np.median(squares) / dim, _MIN_SCALE))
    for _ in range(_SCALE_STEPS):
        # Dividing by the total weight speeds EM up (Kent, Tyler and Vardi, 1994).
        weights = 1 / (dfs + squares / scales)
        scales = (weights @ squares / weights.sum(axis=1) / dim)[:, None]
        scales = np.maximum(scales, _MIN_SCALE)
    costs = _student_costs(squares / scales, dfs, dim) + dim / 2 * np.log(scales)
    best = costs.sum(axis=1).argmin()
    return float(_STUDENT_DFS[best]), float(scales[best, 0])


def _switch_probabilities(rate: float, lengths: Array, n_states: int) -> Array:
    """Return the probability of moving to one given other state, over each gap."""
    return -np.expm1(-rate * lengths) / n_states


def switching_rate(stays: Array, gaps: Gaps, n_states: int) -> float:
    """Return the rate at which the chain expects as many switches as there are."""
    counts = np.bincount(gaps.classes, minlength=len(gaps.lengths))[gaps.is_step]
    lengths = gaps.lengths[gaps.is_step]
    n_switches = np.count_nonzero(~stays & gaps.is_step[gaps.classes])

    def expected_less_observed(log_rate: float) -> float:
        probabilities = _switch_probabilities(np.exp(log_rate), lengths, n_states)
        expected = (n_states - 1) * counts @ probabilities
        return float(expected - (n_switches + _PRIOR_SWITCHES))

    if expected_less_observed(_MAX_LOG_RATE) <= 0:
        return float(np.exp(_MAX_LOG_RATE))
    return float(np.exp(brentq(expected_less_observed, _MIN_LOG_RATE, _MAX_LOG_RATE)))


def decode(
    residuals: Iterable[Array], noise: Noise, rate: float, gaps: Gaps
) -> tuple[Array, float]:
    """Return the most likely states and their cost, given the residuals from each state."""
    by_state = [noise.costs(each, gaps) for each in residuals]
    marginal, conditional = np.stack(by_state, axis=-1)
    n_states = len(by_state)
    switch = _switch_probabilities(rate, gaps.lengths, n_states)[gaps.classes, None]
    stay = conditional - np.log1p(-(n_states - 1) * switch)
    # Only the switch to the nearest state may be gradual.
    is_nearest = marginal == marginal.min(axis=1, keepdims=True)
    arrival = np.where(is_nearest, np.minimum(marginal, conditional), marginal)
    with np.errstate(divide="ignore"):  # Tied frames cannot switch.
        enter = arrival - np.log(switch)
    return viterbi(stay, enter)


def viterbi(stay: Array, enter: Array) -> tuple[Array, float]:
    """Return the sequence of states of least cost, and that cost (Viterbi, 1967).

    At frame t it costs ``stay[t, j]`` to remain in state j, and ``enter[t, j]`` to come to
    it from any other.
    """
    n_frames, n_states = stay.shape
    if n_states == 1:
        return np.zeros(n_frames, dtype=int), float(stay.sum())
    totals = _forward_pass(stay, enter)
    previous = np.concatenate([np.zeros((1, n_states)), totals[:-1]])
    is_entered = _least_of_others(previous.T).T + enter < previous + stay
    last_entries = np.maximum.accumulate(is_entered * np.arange(n_frames)[:, None], axis=0)

    # Trace the best path back, one whole visit at a time.
    labels = np.empty(n_frames, dtype=int)
    end = n_frames
    state = totals[-1].argmin()
    while end:
        start = last_entries[end - 1, state]
        labels[start:end] = state
        previous[start, state] = np.inf
        state = previous[start].argmin()
        end = start
    return labels, float(totals[-1].min())


def _least_of_others(totals: Array) -> Array:
    """Return for each state, along the first axis, the least total of the other states."""
    least = totals.min(axis=0)
    is_least = totals == least
    second = np.where(is_least, np.inf, totals).min(axis=0)
    return np.where(is_least & (is_least.sum(axis=0) == 1), second, least)


def _forward_pass(stay: Array, enter: Array) -> Array:
    """Return the least cost of being in each state at each frame.

    The frames are cut into blocks that advance side by side, so Python loops only about
    ``sqrt(n)`` times.
    """
    n_frames, n_states = stay.shape
    length = isqrt(n_frames // _BLOCKS_PER_LENGTH) + 1

    def in_blocks(costs: Array) -> Array:
        """Return costs with the axes [frame in block, state, block]."""
        padded = np.pad(costs, [(0, -n_frames % length), (0, 0)])
        return padded.reshape(-1, length, n_states).transpose(1, 2, 0).copy()

    def advance(totals: Array, stay: Array, enter: Array) -> Array:
        return np.minimum(totals + stay, _least_of_others(totals) + enter)

    stay, enter = in_blocks(stay), in_blocks(enter)
    n_blocks = stay.shape[2]

    # The cost of crossing each block between any two states, with axes [to, from, block].
    crossing = np.where(np.eye(n_states), 0.0, np.inf)[..., None]
    for frame in range(length):
        crossing = advance(crossing, stay[frame, :, None], enter[frame, :, None])

    # The totals at the start of each block.
    current = np.zeros((n_states, n_blocks))
    for block in range(n_blocks - 1):
        current[:, block + 1] = (crossing[..., block] + current[:, block]).min(axis=1)

    # The totals within the blocks.
    totals = np.empty_like(stay)
    for frame in range(length):
        current = advance(current, stay[frame], enter[frame])
        totals[frame] = current
    return totals.transpose(2, 0, 1).reshape(-1, n_states)[:n_frames]
