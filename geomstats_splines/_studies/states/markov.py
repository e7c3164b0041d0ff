"""A hidden Markov model with autocorrelated noise, for residuals in flat coordinates.

The state follows a Markov chain in continuous time in which all switches are equally
likely. Over a gap ``h``, with K states, it moves to each other state with probability
``(1 - exp(-rate * h)) / K`` (Jukes and Cantor, 1969).

Along each principal axis of the noise, the residual ``e`` from the state's centre is
autoregressive::

    e[t] = rho * e[t - 1] + sqrt(1 - rho**2) * innovation[t]
    rho = amplitude * exp(-decay * h)

An amplitude below 1 allows for white noise on top. The innovations are multivariate
Student t, so that an outlier does not force a switch. A switch is either sudden, and the
noise starts afresh, or gradual: the series has come nearest to another centre, and the
recursion goes on about that one.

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
"""The rates of decay that are tried, per median gap."""

_MOST_CORRELATION = 0.9999
"""Keeps the variance of the innovations positive on a series without noise."""

_TAILS = 2.0 ** np.arange(2, 12, 1.5)
"""The degrees of freedom of Student's t that are tried, from 4 to almost Gaussian."""

_SCALE_STEPS = 4
"""Steps of EM for the scale of Student's t, from a start at the median."""

_LEAST_SCALE = 1e-4
"""Of Student's t, squared and relative to the covariance, for series without noise."""

LEAST_VARIANCE = 1e-12
"""Of noise, for coordinates that are scaled to a total variance of 1."""


@dataclass(frozen=True)
class Gaps:
    """The time from each frame's predecessor, in median gaps, sorted into classes.

    It is 0 for a tie, and infinite at the start of a run.
    """

    lengths: Array
    """Of each class."""
    classes: Array
    """Of each frame."""

    @classmethod
    def of(cls, gaps: Array) -> "Gaps":
        """Round the gaps into classes."""
        with np.errstate(divide="ignore"):
            steps = np.round(_CLASSES_PER_OCTAVE * np.log2(gaps))
        steps, classes = np.unique(steps, return_inverse=True)
        return cls(2 ** (steps / _CLASSES_PER_OCTAVE), classes)

    @property
    def links(self) -> Array:
        """Tell which classes join two distinct times of one run."""
        return (self.lengths > 0) & np.isfinite(self.lengths)

    @property
    def starts(self) -> Array:
        """Tell which frames start a run."""
        return np.isinf(self.lengths)[self.classes]

    def decayed(self, decays: Array) -> Array:
        """Return ``exp(-decay * gap)``, shape=[n_classes, n_decays]; 0 but for links."""
        lengths = np.where(self.links, self.lengths, 0.0)
        return self.links[:, None] * np.exp(-np.outer(lengths, decays))

    def totals(self, values: Array) -> Array:
        """Add up the frames' values by class."""
        return total_by_node(values, self.classes, len(self.lengths))


@dataclass(frozen=True)
class Noise:
    """The distribution of the residuals, which all states share."""

    whitener: Array
    """Takes residuals to their principal axes, each with a scale of 1."""
    amplitudes: Array
    decays: Array
    tail: float
    """The degrees of freedom of Student's t."""

    @classmethod
    def fitted(cls, residuals: Array, weights: Array, stays: Array, gaps: Gaps) -> "Noise":
        """Estimate the noise; ``stays`` marks the frames in their predecessor's state."""
        count, width = residuals.shape
        covariance = (weights * residuals.T) @ residuals / weights.sum()
        variances, axes = np.linalg.eigh(covariance)
        # An isotropic prior, worth one frame for each axis, keeps this well conditioned.
        variances = (count * variances + variances.sum()) / (count + width)
        whitener = axes / np.sqrt(np.maximum(variances, LEAST_VARIANCE))
        white = residuals @ whitener

        pair_weights = stays * weights * np.roll(weights, 1)
        gaussian = cls(whitener, *_autocorrelation(white, pair_weights, gaps), np.inf)
        fresh, continued = gaussian._squares(white, gaps)
        tail, scale = _student_t(np.where(stays, continued, fresh), width)
        return replace(gaussian, whitener=whitener / np.sqrt(scale), tail=tail)

    @property
    def correlation(self) -> float:
        """Over a median gap, as an average over the axes that is weighted by variance."""
        variances = 1 / squared_norms(self.whitener.T)
        return float(np.average(self.amplitudes * np.exp(-self.decays), weights=variances))

    def _correlations(self, gaps: Gaps) -> Array:
        return self.amplitudes * gaps.decayed(self.decays)

    def _squares(self, white: Array, gaps: Gaps) -> tuple[Array, Array]:
        """Return the squared norms of whitened residuals, and of their innovations."""
        correlations = self._correlations(gaps)
        innovations = white.copy()
        innovations[1:] -= correlations[gaps.classes[1:]] * white[:-1]
        innovations /= np.sqrt(1 - correlations**2)[gaps.classes]
        return squared_norms(white), squared_norms(innovations)

    def costs(self, residuals: Array, gaps: Gaps) -> tuple[Array, Array]:
        """Return each frame's cost if the noise starts afresh there, and if it goes on."""
        width = residuals.shape[1]
        fresh, continued = self._squares(residuals @ self.whitener, gaps)
        volume = -np.linalg.slogdet(self.whitener)[1]
        narrowing = np.log1p(-(self._correlations(gaps) ** 2)).sum(axis=1) / 2
        return (
            _t_costs(fresh, self.tail, width) + volume,
            _t_costs(continued, self.tail, width) + volume + narrowing[gaps.classes],
        )


def _autocorrelation(white: Array, weights: Array, gaps: Gaps) -> tuple[Array, Array]:
    """Return each axis's amplitude and decay, from weighted pairs of neighbours.

    For each decay the amplitude is Burg's estimate. The likeliest of these pairs is kept.
    """
    before = np.roll(white, 1, axis=0)
    counts = gaps.totals(weights[:, None])
    products = gaps.totals(weights[:, None] * white * before)
    squares = gaps.totals(weights[:, None] * (white**2 + before**2)) / 2
    # With even times there is no telling a decay from a lower amplitude.
    decays = _DECAYS if np.count_nonzero(gaps.links) > 1 else _DECAYS[:1]
    shapes = gaps.decayed(decays).T
    # One more pair, an uncorrelated one, keeps rounding errors from counting as noise.
    amplitudes = shapes @ products / (shapes**2 @ squares + 1)
    amplitudes = np.clip(amplitudes, 0.0, _MOST_CORRELATION)

    rho = amplitudes[:, None] * shapes[..., None]  # [decay, class, axis]
    innovations = ((1 + rho**2) * squares - 2 * rho * products) / (1 - rho**2)
    best = np.sum(innovations + counts * np.log1p(-(rho**2)), axis=1).argmin(axis=0)
    return amplitudes[best, np.arange(len(best))], decays[best]


def _t_costs(squares: Array, tail: float | Array, width: int) -> Array:
    """Return minus the log density of the standard multivariate t, at squared norms."""
    constant = gammaln(tail / 2) - gammaln((tail + width) / 2)
    constant += width / 2 * np.log(np.pi * tail)
    return constant + (tail + width) / 2 * np.log1p(squares / tail)


def _student_t(squares: Array, width: int) -> tuple[float, float]:
    """Return the likeliest degrees of freedom and squared scale, for squared norms."""
    tails = _TAILS[:, None]
    scales = np.full_like(tails, max(np.median(squares) / width, _LEAST_SCALE))
    for _ in range(_SCALE_STEPS):
        # Dividing by the total weight speeds EM up (Kent, Tyler and Vardi, 1994).
        weights = 1 / (tails + squares / scales)
        scales = (weights @ squares / weights.sum(axis=1) / width)[:, None]
        scales = np.maximum(scales, _LEAST_SCALE)
    costs = _t_costs(squares / scales, tails, width) + width / 2 * np.log(scales)
    best = costs.sum(axis=1).argmin()
    return float(_TAILS[best]), float(scales[best, 0])


def _switch_chances(rate: float, lengths: Array, n_states: int) -> Array:
    """Return the probability of moving to one given other state, over each gap."""
    return -np.expm1(-rate * lengths) / n_states


def switching_rate(stays: Array, gaps: Gaps, n_states: int) -> float:
    """Return the rate at which the chain expects as many switches as there are."""
    counts = np.bincount(gaps.classes, minlength=len(gaps.lengths))[gaps.links]
    switches = np.count_nonzero(~stays & gaps.links[gaps.classes])

    def excess(log_rate: float) -> float:
        chances = _switch_chances(np.exp(log_rate), gaps.lengths[gaps.links], n_states)
        # Half a switch, as from Jeffreys' prior, keeps the rate positive.
        return float((n_states - 1) * counts @ chances - (switches + 0.5))

    slowest, fastest = -50.0, 5.0
    return float(
        np.exp(brentq(excess, slowest, fastest) if excess(fastest) > 0 else fastest)
    )


def decode(
    residuals: Iterable[Array], noise: Noise, rate: float, gaps: Gaps
) -> tuple[Array, float]:
    """Return the likeliest states and their cost, given the residuals from each state."""
    fresh, continued = np.stack([noise.costs(each, gaps) for each in residuals], axis=-1)
    n_states = fresh.shape[1]
    chances = _switch_chances(rate, gaps.lengths, n_states)[gaps.classes, None]
    stay = continued - np.log1p(-(n_states - 1) * chances)
    is_nearest = fresh == fresh.min(axis=1, keepdims=True)
    arrival = np.where(is_nearest, np.minimum(fresh, continued), fresh)
    with np.errstate(divide="ignore"):  # Tied frames cannot switch.
        enter = arrival - np.log(chances)
    return viterbi(stay, enter)


def viterbi(stay: Array, enter: Array) -> tuple[Array, float]:
    """Return the cheapest sequence of states, and its cost.

    At frame t it costs ``stay[t, j]`` to remain in state j, and ``enter[t, j]`` to come to
    it from any other.
    """
    count, n_states = stay.shape
    if n_states == 1:
        return np.zeros(count, dtype=int), float(stay.sum())
    totals = _cheapest_totals(stay, enter)
    before = np.concatenate([np.zeros((1, n_states)), totals[:-1]])
    entered = _best_of_others(before.T).T + enter < before + stay
    entries = np.maximum.accumulate(entered * np.arange(count)[:, None], axis=0)

    labels, end, state = np.empty(count, dtype=int), count, totals[-1].argmin()
    while end:
        start = entries[end - 1, state]
        labels[start:end] = state
        before[start, state] = np.inf
        end, state = start, before[start].argmin()
    return labels, float(totals[-1].min())


def _best_of_others(totals: Array) -> Array:
    """Return for each state, along the first axis, the least total of the other states."""
    best = totals.min(axis=0)
    is_best = totals == best
    second = np.where(is_best, np.inf, totals).min(axis=0)
    return np.where(is_best & (is_best.sum(axis=0) == 1), second, best)


def _cheapest_totals(stay: Array, enter: Array) -> Array:
    """Return the least cost of being in each state at each frame: Viterbi's forward pass.

    The frames are cut into blocks that advance side by side, so Python loops only about
    ``sqrt(n)`` times. A first pass finds the cost of crossing each block between any two
    states, which gives the totals at the blocks' starts. A second pass fills them in.
    """
    count, n_states = stay.shape
    length = isqrt(count // 4) + 1
    padding = [(0, -count % length), (0, 0)]
    stay, enter = (  # [frame in block, state, block]
        np.pad(each, padding).reshape(-1, length, n_states).transpose(1, 2, 0).copy()
        for each in (stay, enter)
    )

    def advanced(totals: Array, stay: Array, enter: Array) -> Array:
        return np.minimum(totals + stay, _best_of_others(totals) + enter)

    crossing = np.where(np.eye(n_states), 0.0, np.inf)[..., None]  # [to, from, block]
    for frame in range(length):
        crossing = advanced(crossing, stay[frame, :, None], enter[frame, :, None])
    current = np.zeros(stay.shape[1:])
    for block in range(stay.shape[2] - 1):
        current[:, block + 1] = (crossing[..., block] + current[:, block]).min(axis=1)
    totals = np.empty_like(stay)
    for frame in range(length):
        totals[frame] = current = advanced(current, stay[frame], enter[frame])
    return totals.transpose(2, 0, 1).reshape(-1, n_states)[:count]
