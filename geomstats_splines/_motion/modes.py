"""Split a motion into modes, and smooth each as much as it can bear.

Landmarks move together, so a few combinations of them hold the quick motion, and the others
little but noise. Each landmark is first divided by its noise, which leaves the noise of
every mode white and of unit variance.

The modes' coordinates are combined once more, into directed modes, since a body may be
quick along one axis and calm along another. Those have more to learn from the same data,
and a mean of the two fits is better than either.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.splines import Splines
from geomstats_splines._motion.widths import Channels, choose_widths
from geomstats_splines._smoothing.adaptive import time_profile
from geomstats_splines._smoothing.series import squared_norms

_ROUNDS = 3

_BLEND = 1.3
_KEPT = 2**19
"""Smoothers for up to this many nodes times modes are kept between steps."""

_CONJUGATE_STEPS = 300
_TOLERANCE = 3e-4
"""The mean square of the error that is left, in variances of the noise."""


class _Pilot(NamedTuple):
    """A fit with one bandwidth for all."""

    splines: Splines
    width: Array
    states: Array
    leverage: Array
    risk: float
    """Of this very fit: that of a choice is interpolated, and too rough to compare."""

    @classmethod
    def of(cls, splines: Splines, pooled: Channels, least: float = 0.0) -> "_Pilot":
        """Choose the bandwidth, from ``least`` on, and fit."""
        width, columns = (
            choose_widths(splines, pooled, least).widths,
            pooled.columns[:, None],
        )
        states, variance = splines.fit(columns, width)
        leverage = splines.weights * variance
        freedom = pooled.coordinates[0] * np.sum(leverage * splines.noisy)
        squares = np.sum(splines.weights * squared_norms(columns - states[0]))
        return cls(splines, width, states, leverage, squares + 2 * freedom)


def _adapted(splines: Splines, values: Array) -> tuple[Splines, Array, Array]:
    """Let lambda vary with time while that pays; also return the pilot's width and fit."""
    pooled, times = Channels.pooled(values), splines.times
    best = _Pilot.of(splines, pooled)
    for done in range(_ROUNDS if splines.order == 3 else 0):
        jerks = (
            squared_norms(np.diff(best.states[2], axis=0)) / np.diff(times)[:, None] ** 2
        )
        profile = time_profile(times, jerks, best.leverage, 3)
        trial = _Pilot.of(replace(splines, profile=profile), pooled, best.width[0] / 2)
        # A profile is fitted to the noise too, so it must gain more than chance would.
        if trial.risk > best.risk - (5 if done else 10 + best.leverage.sum() / 2):
            break
        best = trial
    if pooled.columns.size < values.size:
        return best.splines, best.width, best.splines.fit(values, best.width)[0]
    return best.splines, best.width, best.states.reshape(-1, *values.shape)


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
    return (states[1] - np.average(states[1], 0, splines.weights[:, 0])) * np.sqrt(
        splines.weights
    )[..., None]


def _along(directed: Array, amounts: Array) -> Array:
    """Return the amounts of the directed modes, as channels of one coordinate."""
    return (amounts.reshape(len(amounts), len(directed)) @ directed)[..., None]


@dataclass(frozen=True)
class Modes:
    """A linear smoother of landmarks whose noise has the same variance."""

    splines: Splines
    shapes: Array
    """Orthonormal combinations of the landmarks, shape=[k, r]."""
    widths: Array
    """Shape=[r]."""
    directed: Array
    """Orthonormal combinations of the modes' coordinates, shape=[r m, r m]."""
    directed_widths: Array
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
        shapes = shapes[:, powers > max(0.8 * edge, 1e-12 * powers[-1])]
        amounts = shapes.T @ values
        rank, speeds = shapes.shape[1], (shapes.T @ speeds).reshape(len(values), -1)
        directed = np.linalg.eigh(speeds.T @ speeds)[1]
        del speeds
        channels = [Channels.each(amounts), Channels.each(_along(directed, amounts))]
        if left := k_landmarks - rank:
            channels.append(Channels.pooled(values - shapes @ amounts, left))
        widths = choose_widths(splines, Channels.joined(channels), width[0] / 5).widths
        widths = np.r_[widths, width] * factor ** (1 / (2 * splines.order))
        own, along, rest = np.split(widths, [rank, rank + len(directed)])
        return cls(splines, shapes, own, directed, along, rest[:1], widths[-1:])

    def _rest(self, values: Array) -> tuple[Array, Array]:
        """Average a stiffer and a softer spline, since real spectra fall off gradually."""
        states, variance = self.splines.fit(values, self.rest_width * _BLEND)
        softer, more = self.splines.fit(values, self.rest_width / _BLEND)
        states += softer
        states /= 2
        return states, (variance[:, :1] + more[:, :1]) / 2

    def fit(self, values: Array) -> tuple[Array, "Spread"]:
        """Return the smoothed values with their derivatives, and their uncertainty."""
        amounts = self.shapes.T @ values
        fits, variance = self.splines.fit(amounts, self.widths)
        along = self.splines.fit(_along(self.directed, amounts), self.directed_widths)[0]
        for fit, other in zip(fits, along, strict=True):
            fit += (other[..., 0] @ self.directed.T).reshape(fit.shape)
        del along
        states, rest = np.zeros((self.splines.order, *values.shape)), variance[:, :1].copy()
        if self.shapes.shape[1] < len(self.shapes):
            states, rest = self._rest(values - self.shapes @ amounts)
        for state, fit in zip(states, fits, strict=True):
            state += self.shapes / 2 @ fit
        return states, Spread(self.shapes, variance - rest, rest)

    def _plain_fit(self) -> Callable[[Array], Array]:
        """Return a quicker fit, of positions alone and without any averaging."""
        splines, shapes = self.splines, self.shapes
        rest = list(splines.parts(self.rest_width))
        is_small = self.widths.size * len(splines.times) <= _KEPT
        kept = list(splines.parts(self.widths)) if is_small else []

        def fit(values: Array) -> Array:
            amounts = shapes.T @ values
            fits = shapes @ splines.positions(amounts, kept or splines.parts(self.widths))
            if shapes.shape[1] < len(shapes):
                fits += splines.positions(values - shapes @ amounts, rest)
            return fits

        return fit

    def working_values(
        self, values: Array, weights: Array, start: Array
    ) -> tuple[Array, bool]:
        """Return values whose plain fit is the fit with a weight for each point.

        The second result tells whether they converged.

        This is the method of conjugate gradients, with the plain fit as its preconditioner.
        The penalty's gradient at a plain fit is just that fit's weighted residual.
        """
        plain = self.splines.weights[..., None]
        weights, divisor = weights[..., None], np.where(plain > 0, plain, 1.0)
        plain_fit = self._plain_fit()
        working, fit = start.copy(), plain_fit(start)
        gradient = weights * (values - fit) - plain * (working - fit)
        heading, moved, before = np.zeros_like(fit), np.zeros_like(fit), np.inf
        enough = _TOLERANCE * values.size
        for step in range(_CONJUGATE_STEPS):
            fit = plain_fit(gradient / divisor)
            size = np.vdot(gradient, fit)
            if not step:  # Exact data have next to no noise to measure the error by.
                enough = max(enough, 1e-6 * size)
            if size < enough:
                return working, True
            heading = gradient / divisor + size / before * heading
            moved = fit + size / before * moved
            change = weights * moved + plain * (heading - moved)
            rate, before = size / np.vdot(moved, change), size
            working += rate * heading
            gradient -= rate * change
        return working, False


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
