"""How much of their noise neighbouring frames share.

The spectrum of the steps between frames is taken in half octaves, each along the median of
its principal directions, in which as a rule little moves. Noise that forgets its past at a
steady rate, AR(1), leaves that spectrum level or falling towards slow changes, and motion
makes it rise. A sum of the two is fitted, down to where it has clearly risen.

Frequencies are in radians a frame.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from geomstats_splines._base.typing import Array

Signal = Literal["smooth", "unknown", "wandering"]
"""What is assumed of the signal. If it is "smooth", as "auto" has it, all that is rough is
noise. If it is "unknown", as for the default's warning, a random walk is not. If it is
"wandering", as motions and tracks are, even a rough signal is likely."""

_GRID = np.geomspace(1e-6, np.pi, 400)
_SHARES = np.gradient(_GRID) * np.r_[1, np.ones(398), 0.5]
_SHARES /= _SHARES.sum()

_CORRELATIONS = np.tanh(np.linspace(0, np.arctanh(0.97), 43))
_LONGEST = 0.87
"""Noise with a longer memory cannot be told from slow motion, and counts as having this."""

_RISE = 5.0
"""For two octaves on end, the spectrum of steps rose by less in the noise of compasses,
whose sensors filter it, and by more in the turns of hand-held cameras."""

_SLACKS, _SIGNAL_SLACK = {False: 0.2, True: 0.06}, 0.5
"""How far the logarithm of a real spectrum may stray from a model, beyond chance. Beside a
signal that wanders, noise must fit closely to be believed."""

_EVIDENCE = 4.0
"""The fall in chi-squared, two standard deviations, that each rival to the plainest model
needs: shared noise, and a signal that is rougher than a quintic spline's."""

_LARGEST = {"unknown": 0.1, "wandering": 0.5}
"""What makes more than this share of the data's variance is not taken for noise."""

_CLIFF, _FILTERED = 10.0, 0.05
"""Filtered noise falls by this factor in each half octave, and is this small beside the
motion."""


def _autoregressive(correlation: Array | float, frequencies: Array) -> Array:
    return (1 - correlation**2) / (
        1 + correlation**2 - 2 * correlation * np.cos(frequencies)
    )


@dataclass(frozen=True)
class Spectrum:
    """Noise of variance 1, by its power at fixed frequencies."""

    powers: Array

    @classmethod
    def of(cls, correlation: float) -> "Spectrum":
        """Return that of AR(1) noise."""
        return cls(_autoregressive(correlation, _GRID))

    @cached_property
    def correlation(self) -> float:
        """From one frame to the next."""
        return 0.0 if np.ptp(self.powers) == 0 else self.mean(np.cos(_GRID))

    def mean(self, response: Array) -> float:
        """Return the variance that passes a filter with this squared gain."""
        return float(_SHARES @ (self.powers * response))

    def in_differences(self, order: int) -> float:
        """Return the variance that differences show, if they take the noise for white."""
        if not self.correlation:
            return 1.0
        response = np.sin(_GRID / 2) ** (2 * order)
        return self.mean(response) / (_SHARES @ response)

    def passed(self, leverage: Array | float, order: int) -> Array:
        """Return the mean power that a spline lets through where it has this leverage.

        Far from the ends, its gain is ``1 / (1 + (frequency / cutoff)^(2 order))``, and the
        leverage is the mean of that gain (Silverman 1984).
        """
        if not self.correlation:
            return np.ones_like(leverage)
        cutoffs = np.geomspace(1e-5, 30, 60)[:, None]
        gains = _SHARES / (1 + (_GRID / cutoffs) ** (2 * order))
        return np.interp(
            leverage, gains.sum(axis=1), gains @ self.powers / gains.sum(axis=1)
        )


def eigenvalues(rows: Array) -> tuple[Array, float]:
    """Return the mean squares along the principal directions, and the matrix's aspect.

    For white noise they spread by the law of Marchenko and Pastur, which the aspect sets.
    Directions that hold only rounding errors are left out.
    """
    rows = rows.T if len(rows) < rows.shape[1] else rows
    values = np.linalg.eigvalsh(rows.T @ rows) / len(rows)
    values = values[values >= 1e-13 * values[-1]]
    return values, len(values) / len(rows)


def median_power(rows: Array) -> float:
    """Return the variance of white noise that lies under a signal of low rank."""
    values, aspect = eigenvalues(rows)
    return float(np.median(values) / (1 - aspect / 3 * (len(values) > 2)))


def measure_spectrum(cosines: Array, variance: float, signal: Signal) -> Array | None:
    """Return the noise's power on the grid of a `Spectrum`, or None if it is white.

    Parameters
    ----------
    cosines : array, shape=[n, replicas, directions]
        The cosine transform of the steps, in units that make the finest noise about 1.
    variance : float
        Of the data over time, in those units.
    signal : Signal
    """
    count, replicas, width = cosines.shape
    edges = np.unique((count * 2 ** (-np.arange(17) / 2)).astype(int))[::-1]
    edges = edges[edges >= 4]
    bands = [cosines[low:high] for high, low in pairwise(edges)]
    logs = np.log([median_power(band.reshape(-1, width)) + 1e-300 for band in bands])
    middles = np.pi * (edges[1:] + edges[:-1] - 1) / 2 / count
    chance = 3 / (-np.diff(edges) * replicas * width)
    lowest = np.minimum.accumulate(logs + np.sqrt(chance))
    rises = logs - np.sqrt(chance) - lowest
    lasting = np.array([rises[band : band + 4].min() for band in range(len(rises))])
    risen = np.flatnonzero((lasting > np.log(_RISE)) | (rises > np.log(_RISE**2)))
    used = slice(max(risen[0] + 1, 3) if len(risen) else None)
    found = _fitted(middles[used], logs[used], chance[used], count, signal)
    if found is None or (
        signal != "smooth" and _SHARES @ found > _LARGEST[signal] * variance
    ):
        found = _filtered(middles, logs, chance, count, variance)
    return found


def _in_steps(powers: Array, frequencies: Array, count: int) -> Array:
    """Return the spectrum of the steps; the noise of the end frames adds a constant."""
    return 4 * np.sin(frequencies / 2) ** 2 * powers + 4 / count


def _fitted(
    at: Array, logs: Array, chance: Array, count: int, signal: Signal
) -> Array | None:
    """Fit noise and a power law, and follow the data where they are sure to differ."""
    wanders = signal == "wandering"
    noises = _in_steps(_autoregressive(_CORRELATIONS[:, None], at), at, count)
    knees = np.geomspace(at[-1] / 3, 2 * np.pi, 24)[:, None]
    slopes = np.array([0, 2, 4] if wanders else [2, 4])[:, None, None]
    signals = (knees**2 * (knees / at) ** slopes).reshape(-1, len(at))
    models = noises[:, None] + signals * noises[:, None, :1] / 4
    shares, slack = noises[:, None] / models, _SLACKS[wanders]
    misses = logs - np.log(models)
    weights = 1 / (chance + (shares * slack + (1 - shares) * _SIGNAL_SLACK) ** 2)
    scales = np.sum(misses * weights, axis=2) / weights.sum(axis=2)
    misses -= scales[..., None]
    costs = np.sum(8 * np.log1p(misses**2 * weights / 7) - np.log(weights), axis=2)
    # A signal that may wander gets the benefit of the doubt, and one that is smooth does
    # not.
    costs += np.arctanh(_CORRELATIONS[:, None]) ** 2 * (5 if wanders else 1)
    costs += _EVIDENCE * np.repeat(slopes.ravel() < 4, len(knees)) * (not wanders)
    least = costs.min(axis=1)
    row = least[_CORRELATIONS < _LONGEST + 0.005].argmin()
    is_walk = signal != "smooth" and least[row] > least.min() + _EVIDENCE
    if is_walk or least[0] < least.min() + _EVIDENCE:
        return None
    best, correlation = (row, costs[row].argmin()), _CORRELATIONS[row]
    if wanders and np.sum(shares[best] > 0.7) < 4:  # Under two octaves show only noise.
        return None
    sure = shares[best] * slack**2 / (chance + slack**2)
    excess = misses[best] * sure * (at > 1 - correlation)
    excess = np.interp(np.log(_GRID), np.log(at[::-1]), excess[::-1])
    return _autoregressive(correlation, _GRID) * np.exp(scales[best] + excess)


def _filtered(
    at: Array, logs: Array, chance: Array, count: int, variance: float
) -> Array | None:
    """Return the power of white noise that has passed a low-pass filter, if that is it.

    It rises steeply from the highest frequency, and is then level for over an octave.
    """
    logs = logs - np.log(_in_steps(np.ones(1), at, count))
    for first in range(1, len(at) - 3):
        level = slice(first, first + 4)
        mean = np.average(logs[level], weights=1 / chance[level])
        if np.all(np.abs(logs[level] - mean) < 0.35 + 1.5 * np.sqrt(chance[level])):
            known = np.log(at[first::-1]), np.minimum(np.r_[mean, logs[:first][::-1]], mean)
            powers = np.exp(np.interp(np.log(_GRID), *known))
            is_steep = mean - logs[0] > np.log(_CLIFF) * max(first, 3)
            return (
                powers if is_steep and _SHARES @ powers < _FILTERED**2 * variance else None
            )
    return None
