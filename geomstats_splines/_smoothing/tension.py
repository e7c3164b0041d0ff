"""The prior of splines in tension: an integrated Ornstein-Uhlenbeck process.

The spline minimises ``sum(w |y - f|^2) + integral(lambda (|f''|^2 + tension^2 |f'|^2))``,
with ``lambda tension |f'|^2`` at either end. It is the posterior mean if the velocity
decays at the rate ``tension``. So it is a cubic spline over shorter times, and crosses much
longer gaps almost straight.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.kalman import SQUARINGS, Covariance, IntegratedWiener

_DEPTHS = np.array([0.5, 1.1, 2, 3.3, 5.5, 9, 14])
"""In units of 1 / tension. Cubics between these follow a decay to a thousandth."""

_DEEPEST = 0.45
"""The share of a gap that those nodes may reach into, so that both ends' never meet."""

_QUADRATURE = leggauss(8)
"""Integrates the squared decay over up to 1 / tension, to the precision of floats."""

_DIFFUSE = 1e30
"""The variance of the position before any data."""

_UNIT, _VALUE, _CROSS, _VELOCITY, _DETERMINANT = range(5)
"""The minors of a covariance of position and velocity: 1, its entries and its determinant.

As in `covariance`, their recursion is linear up to a common factor."""


def bend_times(times: Array, tensions: Array) -> Array:
    """Return the times at which the spline bends into its gaps, given their tensions."""
    depths = _DEPTHS[:, None] / tensions
    fits = depths < _DEEPEST * np.diff(times)
    return np.concatenate([(times[:-1] + depths)[fits], (times[1:] - depths)[fits]])


class _Moments(NamedTuple):
    """The transition across each gap, and its noise at an intensity of 1."""

    reach: Array
    """How far a unit of velocity carries."""
    decay: Array
    """How much of it is left."""
    value: Array
    cross: Array
    velocity: Array


def _normalised(matrices: Array) -> Array:
    """Divide each matrix by the sum of its entries."""
    entries = matrices.reshape(-1, matrices.shape[-2] * matrices.shape[-1])
    entries /= (entries @ np.ones(entries.shape[1]))[:, None]
    return entries.reshape(matrices.shape)


def _states(first: Array, steps: Array) -> Array:
    """Return ``first``, ``steps[0] @ first``, ..., each up to a factor, in few calls."""
    if not len(steps):
        return first[None]
    states = np.empty((len(steps) + 1, *first.shape))
    states[::2] = _states(first, _normalised(steps[1::2] @ steps[:-1:2]))
    states[1::2] = _normalised(np.einsum("nbij,nbjk->nbik", steps[::2], states[:-1:2]))
    return states


def _product(steps: Array) -> Array:
    """Return ``steps[-1] @ ... @ steps[0]``, up to a factor."""
    while len(steps) > 1:
        pairs = _normalised(steps[1::2] @ steps[:-1:2])
        steps = np.concatenate([pairs, steps[2 * len(pairs) :]])
    return steps[0]


@dataclass(frozen=True)
class IntegratedOrnsteinUhlenbeck(IntegratedWiener):
    """A position whose velocity reverts to 0. The order is 2."""

    tension: float
    stiffening: Array
    """How many times faster the velocity decays in each gap, at the same variance."""

    def part(self, gaps: Array | slice) -> "IntegratedOrnsteinUhlenbeck":
        """Return the process on some of the gaps."""
        return replace(super().part(gaps), stiffening=self.stiffening[gaps])

    @cached_property
    def _moments(self) -> _Moments:
        tension, gaps = self.tension, self.gaps * self.stiffening
        times = tension * gaps
        reach = -np.expm1(-times) / tension
        velocity = -np.expm1(-2 * times) / (2 * tension)
        # The closed form cancels in short steps, where a quadrature is exact.
        places, weights = _QUADRATURE
        within = np.minimum(times, 1.0)[:, None] * (places + 1) / 2
        short = gaps * (np.expm1(-within) ** 2 @ weights) / 2
        value = np.where(times < 1, short, gaps - 2 * reach + velocity) / tension**2
        cross, scale = reach**2 / 2, 1 / self.stiffening
        return _Moments(
            reach * scale, np.exp(-times), value * scale**2, cross * scale, velocity
        )

    def transition(self) -> tuple[Array, Array]:
        """Return how far a unit of velocity carries in each gap, and what is left of it."""
        return self._moments.reach, self._moments.decay

    def damping(self, covariance: Covariance, rises: Array) -> Array:
        """Return a filter's `Recursion.damping`, given how lambda rises at each node.

        A rise acts as an observation that the velocity is 0, of the weight ``tension``
        times the rise. It makes up for the process's own term in the squared velocity.
        """
        (value, velocity), (slope,) = covariance.at(np.s_[1:])
        weights, decay = self.tension * rises[1:], self._moments.decay[:, None]
        cross = value * slope
        pulls = np.array([cross, velocity + cross * slope]) * weights
        return np.array([-pulls[0], 1 - pulls[1]]) * decay

    def noise(self) -> Covariance:
        """Return the covariance that each gap adds to the state."""
        _, _, value, cross, velocity = (each[:, None] for each in self._moments)
        variances = np.array([value, velocity - cross**2 / value]) * self.intensity
        return Covariance(variances, (cross / value)[None])

    def _steps(self, weights: Array, part: slice, units: Array) -> Array:
        """Return the maps of the minors from node to node, shape=[n, batch, 5, 5].

        Their ``units`` at each node are the intensity of the gap that follows it.
        """
        reach, decay, value, cross, velocity = (each[part] for each in self._moments)
        zero, one = np.zeros_like(reach), np.ones_like(reach)
        mixed = velocity * reach - cross * decay
        both = reach * mixed + decay * (value * decay - cross * reach)
        entries = [
            [one, zero, zero, zero, zero],
            [value, one, 2 * reach, reach**2, zero],
            [cross, zero, decay, decay * reach, zero],
            [velocity, zero, zero, decay**2, zero],
            [value * velocity - cross**2, velocity, 2 * mixed, both, decay**2],
        ]
        advance = np.transpose(entries, (2, 0, 1)).copy()[:, None]
        intensity = self.part(part).intensity
        # An observation of the position adds to the minors that lack it.
        precision = (weights[part] * intensity)[..., None]
        steps = np.repeat(advance, precision.shape[1], axis=1)
        steps[..., _VALUE] += precision * advance[..., _UNIT]
        steps[..., _DETERMINANT] += precision * advance[..., _VELOCITY]
        if len(self.intensity) > 1:
            # Change the units, and observe the velocity as `damping` does.
            ratio = (intensity / units[1:][part])[..., None]
            steps *= (ratio ** np.array([0, 1, 1, 1, 2]))[..., None]
            weight = self.tension * (1 - 1 / ratio)
            steps[..., _UNIT, :] += weight * steps[..., _VELOCITY, :]
            steps[..., _VALUE, :] += weight * steps[..., _DETERMINANT, :]
        return steps

    def forward(self, weights: Array, closed: bool) -> Covariance:
        """Return the covariance at each node, given the data before it."""
        units, batch = self.intensity, weights.shape[1]
        if len(units) > 1:
            units = np.concatenate([units, units[[0 if closed else -1]]])
        parts = list(chunks(len(self.gaps), 25 * batch, 2**20))
        minors = np.zeros((*weights.shape, 5, 1))
        if closed:
            laps = [_product(self._steps(weights, part, units)) for part in parts]
            lap = _product(np.array(laps))
            for _ in range(SQUARINGS):
                lap = _product(np.array([lap, lap]))
            minors[0] = lap.sum(axis=-1, keepdims=True)
        else:
            first = minors[0, :, :, 0]
            first[:, _UNIT] = 1.0
            first[:, _VALUE] = _DIFFUSE * (1 + 1 / units[0])
            first[:, _VELOCITY] = 1 / (2 * self.tension)
            first[:, _DETERMINANT] = first[:, _VALUE] * first[:, _VELOCITY]
        for part in parts:
            steps = self._steps(weights, part, units)
            minors[part.start : part.stop + 1] = _states(minors[part.start], steps)
        unit, value, cross, _, determinant = np.moveaxis(minors[..., 0], -1, 0)
        variances = np.array([value / unit, determinant / value]) * units
        return Covariance(variances, (cross / value)[None])

    def covariances(self, weights: Array, closed: bool) -> list[Covariance]:
        """Return those of the forward and the backward filter, each in its own order."""
        backward = self.part(np.s_[::-1]).forward(weights[::-1], closed)
        return [self.forward(weights, closed), backward]

    def fuse(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> tuple[Array, Array, Array]:
        """Do as `fusion.fuse`, but count once the velocity's prior, which both hold."""
        values, speeds = 1 / np.stack([forward.variances, backward.variances], axis=1)
        slopes = np.concatenate([forward.regressions, backward.regressions])
        news = np.maximum(speeds - self.tension * (before + after), 0.0)
        shares = speeds / (speeds[0] + news[1])
        pulls = shares * (news[::-1] * slopes + speeds[::-1] * slopes[::-1])
        precision = np.sum(values + pulls * slopes, axis=0)
        shares[1] *= -1
        read = [
            [(values + pulls * slopes) / precision, -pulls / precision],
            [-shares * slopes, shares],
        ]
        tilt = np.array([np.ones_like(precision), np.sum(shares * slopes, axis=0)])
        return precision, np.moveaxis(np.array(read), 2, 0), tilt

    def variances_given_value(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> Array:
        """Return the joint variance of the velocity, if the value is known."""
        news = np.maximum(1 / backward.variances[1:] - self.tension * (before + after), 0.0)
        return 1 / (1 / forward.variances[1:] + news)

    def draw_steps(
        self, shape: tuple[int, int], closed: bool, rng: np.random.Generator
    ) -> Array:
        """Draw the steps of the position across the gaps, shape=[n_gaps, *shape]."""
        reach, decay, value, cross, velocity = (
            each[:, None, None] for each in self._moments
        )
        size = np.sqrt(self.intensity)[..., None]
        kicks, own = rng.standard_normal((2, len(self.gaps), *shape)) * size
        kicks *= np.sqrt(velocity)
        steps = np.sqrt(value - cross**2 / velocity) * own + cross / velocity * kicks
        speeds = np.zeros((len(kicks) + 1, *shape))
        for gap, kick in enumerate(kicks):
            speeds[gap + 1] = decay[gap] * speeds[gap] + kick
        left = np.cumprod(np.concatenate([np.ones((1, 1, 1)), decay]), axis=0)
        if closed:
            first = speeds[-1] / (1 - left[-1])
        else:
            first = rng.standard_normal(shape) * size[0] / np.sqrt(2 * self.tension)
        steps += reach * (speeds + left * first)[:-1]
        if closed:
            steps -= self.gaps[:, None, None] * steps.sum(axis=0)
        return steps
