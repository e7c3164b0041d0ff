"""Split a motion into modes, and smooth each as much as it can bear.

Landmarks move together, so a few combinations of them hold the quick motion, and the others
little but noise. Each landmark is first divided by its noise, which leaves the noise of every
mode white and of unit variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.splines import Splines

_ROUNDS = 2
_QUIETEST = 0.03
"""Lambda at rest is at most one over this times lambda at the mean activity."""

_CONJUGATE_STEPS = 5


def _profile(splines: Splines, bends: Array, width: Array) -> Array:
    """Return a factor on lambda that is low where a pilot fit accelerates."""
    power = np.sum(bends**2, axis=(1, 2), keepdims=True)
    blur = Splines(splines.times, splines.weights, 1)
    power = np.maximum(blur.fit(power, 1.5 * width)[0][0, :, 0], 0.0)
    mean = np.average(power, weights=splines.weights)
    return 1 / ((power[1:] + power[:-1]) / (2 * mean or 1.0) + _QUIETEST)


def _adapted(splines: Splines, values: Array) -> tuple[Splines, Array, Array]:
    """Let lambda vary with time while that pays; return the pilot's width and states too."""
    choice = splines.choose_one(values)
    states, _ = splines.fit(values, choice.widths)
    for _ in range(_ROUNDS if splines.order == 3 else 0):
        trial = replace(splines, profile=_profile(splines, states[2], choice.widths))
        better = trial.choose_one(values)
        if better.risks[0] > choice.risks[0] - 10:
            break
        splines, choice = trial, better
        states, _ = splines.fit(values, choice.widths)
    return splines, choice.widths, states


def _principal(rows: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of ``rows.T @ rows``, through the smaller Gram."""
    if len(rows) >= rows.shape[1]:
        return np.linalg.eigh(rows.T @ rows)
    powers, left = np.linalg.eigh(rows @ rows.T)
    vectors = rows.T @ left
    return powers, vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)


def _noise_edge(splines: Splines, width: Array, k_landmarks: int, dim: int) -> float:
    """Return the greatest power that noise alone would give a mode (Marchenko, Pastur)."""
    columns = int(np.clip(20_000 // len(splines.times), 4, 64))
    noise = np.random.default_rng(0).standard_normal((len(splines.times), 1, columns))
    noise /= np.sqrt(np.where(splines.weights > 0, splines.weights, 1.0))[..., None]
    speeds = _speeds(splines, splines.fit(noise, width)[0])[:, 0]
    gram = speeds.T @ speeds
    mean, chance = np.trace(gram) / columns, np.sum(np.triu(gram, 1) ** 2)
    spread = np.sqrt(2 * chance / (columns * (columns - 1)))
    return float((np.sqrt(dim * mean) + spread * np.sqrt(k_landmarks / (mean or 1.0))) ** 2)


def _speeds(splines: Splines, states: Array) -> Array:
    return states[1] * np.sqrt(splines.weights)[..., None]


@dataclass(frozen=True)
class Modes:
    """A linear smoother of landmarks whose noise has the same variance."""

    splines: Splines
    shapes: Array
    """Orthonormal combinations of the landmarks, shape=[k, r]."""
    directions: Array
    """Orthonormal axes for each of them, in columns, shape=[r, m, m]."""
    widths: Array
    """Shape=[r * m]."""
    rest_width: Array
    """Of all that the modes leave, shape=[1]."""
    pilot_width: Array
    """The best one for all, shape=[1]."""

    @classmethod
    def learnt(cls, splines: Splines, values: Array, factor: float) -> "Modes":
        """Find the modes that stand out from the noise, and the bandwidth of each."""
        _, k_landmarks, dim = values.shape
        splines, width, states = _adapted(splines, values)
        speeds = _speeds(splines, states)
        del states
        powers, shapes = _principal(speeds.swapaxes(1, 2).reshape(-1, k_landmarks))
        edge = _noise_edge(splines, width, k_landmarks, dim)
        shapes = shapes[:, powers > max(edge, 1e-12 * powers[-1])]
        speeds = (shapes.T @ speeds).transpose(1, 2, 0)
        directions = np.linalg.eigh(speeds @ speeds.swapaxes(1, 2))[1]
        modes = cls(splines, shapes, directions, width, width, width)
        channels, rest = modes._split(values)
        widths = splines.choose(channels).widths if shapes.size else np.empty(0)
        if left := k_landmarks - shapes.shape[1]:
            share = replace(splines, noisy=splines.noisy * (left / k_landmarks))
            width = share.choose_one(rest).widths
        stretch = factor ** (1 / (2 * splines.order))
        return replace(modes, widths=widths * stretch, rest_width=width * stretch)

    def _split(self, values: Array) -> tuple[Array, Array]:
        amounts = self.shapes.T @ values
        channels = (amounts.swapaxes(0, 1) @ self.directions).swapaxes(0, 1)
        return channels.reshape(len(values), -1, 1), values - self.shapes @ amounts

    def fit(self, values: Array) -> tuple[Array, "Spread"]:
        """Return the smoothed values with their derivatives, and their uncertainty."""
        channels, rest = self._split(values)
        states, rest_variance = self.splines.fit(rest, self.rest_width)
        fits, variance = self.splines.fit(channels, self.widths)
        shape = (len(values), *self.directions.shape[:2])
        for state, fit in zip(states, fits, strict=True):
            amounts = fit.reshape(shape).swapaxes(0, 1) @ self.directions.swapaxes(1, 2)
            state += self.shapes @ amounts.swapaxes(0, 1)
        rest_variance = rest_variance[:, :1].copy()
        excess = variance.reshape(shape).mean(axis=2) - rest_variance
        return states, Spread(self.shapes, excess, rest_variance)

    def working_values(self, values: Array, weights: Array, start: Array) -> Array:
        """Return the values whose plain fit is the fit with a weight for each point.

        This is the method of conjugate gradients, with the plain fit as its preconditioner.
        The penalty's gradient at a plain fit is its weighted residual, so it is never formed.
        """
        plain = self.splines.weights[..., None]
        weights, divisor = weights[..., None], np.where(plain > 0, plain, 1.0)
        working, fit = start.copy(), self.fit(start)[0][0].copy()
        gradient = weights * (values - fit) - plain * (working - fit)
        heading, moved, before = np.zeros_like(fit), np.zeros_like(fit), np.inf
        for _ in range(_CONJUGATE_STEPS):
            fit = self.fit(gradient / divisor)[0][0].copy()
            size = np.vdot(gradient, fit)
            if size < 1e-5 * values.size:
                break
            heading = gradient / divisor + size / before * heading
            moved = fit + size / before * moved
            change = weights * moved + plain * (heading - moved)
            rate, before = size / np.vdot(moved, change), size
            working += rate * heading
            gradient -= rate * change
        return working


@dataclass(frozen=True)
class Spread:
    """The covariance between landmarks of one coordinate's error, at each node."""

    shapes: Array
    excess: Array
    """Each mode's variance beyond that of the rest, shape=[n, r]."""
    rest: Array
    """Shape=[n, 1]."""

    def variances(self) -> Array:
        """Return the diagonals, shape=[n, k]."""
        return self.rest + self.excess @ self.shapes.T**2
