"""The state-space model of a spline in tension: an integrated Ornstein-Uhlenbeck process.

The spline minimises ``sum(w |y - f|^2) + integral(lambda (|f''|^2 + tension^2 |f'|^2))``,
with ``lambda tension |f'|^2`` at either end. It is the posterior mean of the position f
when the velocity v is the stationary process::

    dv = -tension * v dt + dW / sqrt(lambda)

That is the continuous-time correlated random walk of Johnson, London, Lea and Durban
(2008). The spline is a cubic one over times shorter than 1 / tension, and crosses much
longer gaps almost straight. `reml.py` estimates the tension.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.kalman import SQUARINGS, Covariance, IntegratedWiener

_BEND_DEPTHS = np.array([0.5, 1.1, 2, 3.3, 5.5, 9, 14])
"""The distances of extra nodes from either end of a gap, in units of 1 / tension. Cubics
between them follow the velocity's exponential decay to a thousandth."""

_MAX_DEPTH = 0.45
"""The share of a gap that those nodes may reach into, so that both ends' never meet."""

_QUADRATURE = leggauss(8)
"""Integrates the squared decay over up to 1 / tension, to the precision of floats."""

_DIFFUSE_VARIANCE = 1e30
"""The prior variance of the position, which stands in for infinity."""

_N_MINORS = 5
_UNIT, _POSITION, _CROSS, _VELOCITY, _DETERMINANT = range(_N_MINORS)
"""The minors of a covariance of position and velocity: 1, its entries and its determinant.
As in `kalman.py`, their recursion is linear up to a common factor."""

_MINOR_SIZES = np.array([0, 1, 1, 1, 2])
"""The size of each minor, which is the power of a variance in its unit."""

_CHUNK_SIZE = 2**20
"""The number of entries of transfer matrices that are held at once."""


def bend_times(times: Array, tensions: Array) -> Array:
    """Return the times at which the spline bends into its gaps, given their tensions."""
    depths = _BEND_DEPTHS[:, None] / tensions
    is_within = depths < _MAX_DEPTH * np.diff(times)
    after_starts = (times[:-1] + depths)[is_within]
    before_ends = (times[1:] - depths)[is_within]
    return np.concatenate([after_starts, before_ends])


class _Moments(NamedTuple):
    """The transition across each gap, and its process noise at an intensity of 1."""

    reach: Array
    """How far a unit of velocity carries the position."""
    decay: Array
    """How much of that velocity is left."""
    position: Array
    """The variance that is added to the position."""
    cross: Array
    """The covariance that is added between position and velocity."""
    velocity: Array
    """The variance that is added to the velocity."""


@dataclass(frozen=True)
class IntegratedOrnsteinUhlenbeck(IntegratedWiener):
    """A position whose velocity reverts to 0. The order is 2."""

    tension: float
    """The rate at which the velocity decays."""
    tension_factors: Array
    """How many times faster it decays in each gap, at the same stationary variance."""

    def on_gaps(self, index: Array | slice) -> "IntegratedOrnsteinUhlenbeck":
        """Return the process on some of the gaps."""
        return replace(super().on_gaps(index), tension_factors=self.tension_factors[index])

    @cached_property
    def _moments(self) -> _Moments:
        tension = self.tension
        # A faster decay is the usual one over a longer gap, with the position scaled down.
        gaps = self.gaps * self.tension_factors
        scale = 1 / self.tension_factors
        exponents = tension * gaps
        reach = -np.expm1(-exponents) / tension
        cross = reach**2 / 2
        velocity = -np.expm1(-2 * exponents) / (2 * tension)

        # The closed form of the position's variance cancels in short gaps, where a
        # quadrature is exact.
        abscissae, weights = _QUADRATURE
        within_gaps = np.minimum(exponents, 1.0)[:, None] * (abscissae + 1) / 2
        by_quadrature = gaps * (np.expm1(-within_gaps) ** 2 @ weights) / 2
        closed_form = gaps - 2 * reach + velocity
        position = np.where(exponents < 1, by_quadrature, closed_form) / tension**2
        decay = np.exp(-exponents)
        return _Moments(reach * scale, decay, position * scale**2, cross * scale, velocity)

    def transition(self) -> tuple[Array, Array]:
        """Return how far a unit of velocity carries in each gap, and what is left of it."""
        return self._moments.reach, self._moments.decay

    def noise(self) -> Covariance:
        """Return the covariance of the process noise that each gap adds to the state."""
        _, _, position, cross, velocity = (each[:, None] for each in self._moments)
        variances = np.array([position, velocity - cross**2 / position]) * self.intensity
        return Covariance(variances, (cross / position)[None])

    def damping(self, covariance: Covariance, rises: Array) -> Array:
        """Return a filter's `Recursion.damping`, given how lambda rises at each node.

        A rise acts as an observation that the velocity is 0, of the weight ``tension``
        times the rise. It makes up for the process's own term in the squared velocity.
        """
        (position, conditional_velocity), (slope,) = covariance.at(np.s_[1:])
        cross = position * slope
        velocity = conditional_velocity + cross * slope
        weights = self.tension * rises[1:]
        position_gain = cross * weights
        velocity_gain = velocity * weights
        return np.array([-position_gain, 1 - velocity_gain]) * self._moments.decay[:, None]

    def covariances(self, weights: Array, closed: bool) -> list[Covariance]:
        """Return the covariances of the forward and the backward filter."""
        forward = self.forward_covariance(weights, closed)
        backward = self.on_gaps(np.s_[::-1]).forward_covariance(weights[::-1], closed)
        return [forward, backward]

    def forward_covariance(self, weights: Array, closed: bool) -> Covariance:
        """Return the covariance of the state at each node, given the data before it."""
        # The unit of variance at each node is the intensity of the gap that follows it.
        units = self.intensity
        if len(units) > 1:
            units = np.concatenate([units, units[[0 if closed else -1]]])
        batch = weights.shape[1]
        parts = list(chunks(len(self.gaps), _N_MINORS**2 * batch, _CHUNK_SIZE))
        minors = np.zeros((*weights.shape, _N_MINORS, 1))
        if closed:
            by_chunk = [_product(self._transfers(weights, part, units)) for part in parts]
            lap = _product(np.array(by_chunk))
            for _ in range(SQUARINGS):
                lap = _product(np.array([lap, lap]))
            minors[0] = lap.sum(axis=-1, keepdims=True)
        else:
            prior = minors[0, :, :, 0]
            prior[:, _UNIT] = 1.0
            prior[:, _POSITION] = _DIFFUSE_VARIANCE * (1 + 1 / units[0])
            prior[:, _VELOCITY] = 1 / (2 * self.tension)  # The stationary variance.
            prior[:, _DETERMINANT] = prior[:, _POSITION] * prior[:, _VELOCITY]
        for part in parts:
            transfers = self._transfers(weights, part, units)
            minors[part.start : part.stop + 1] = _prefix_products(
                minors[part.start], transfers
            )

        unit, position, cross, _, determinant = np.moveaxis(minors[..., 0], -1, 0)
        variances = np.array([position / unit, determinant / position]) * units
        return Covariance(variances, (cross / position)[None])

    def _transfers(self, weights: Array, part: slice, units: Array) -> Array:
        """Return the matrices that take the minors from node to node, [n, batch, 5, 5]."""
        reach, decay, position, cross, velocity = (each[part] for each in self._moments)
        zero = np.zeros_like(reach)
        one = np.ones_like(reach)
        # The minors of A P A.T + Q, as linear functions of those of P.
        by_cross = velocity * reach - cross * decay
        by_velocity = reach * by_cross + decay * (position * decay - cross * reach)
        entries = [
            [one, zero, zero, zero, zero],
            [position, one, 2 * reach, reach**2, zero],
            [cross, zero, decay, decay * reach, zero],
            [velocity, zero, zero, decay**2, zero],
            [position * velocity - cross**2, velocity, 2 * by_cross, by_velocity, decay**2],
        ]
        prediction = np.transpose(entries, (2, 0, 1)).copy()[:, None]

        # Before that, an observation of the position adds to the minors that lack it.
        intensity = self.on_gaps(part).intensity
        precision = (weights[part] * intensity)[..., None, None]
        by_observation = np.zeros_like(prediction)
        by_observation[..., _POSITION] = prediction[..., _UNIT]
        by_observation[..., _DETERMINANT] = prediction[..., _VELOCITY]
        transfers = precision * by_observation
        transfers += prediction

        if len(self.intensity) > 1:
            # After it, change the units, and observe the velocity as `damping` does.
            ratio = (intensity / units[1:][part])[..., None]
            transfers *= (ratio**_MINOR_SIZES)[..., None]
            weight = self.tension * (1 - 1 / ratio)
            transfers[..., _UNIT, :] += weight * transfers[..., _VELOCITY, :]
            transfers[..., _POSITION, :] += weight * transfers[..., _DETERMINANT, :]
        return transfers

    def fuse(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> tuple[Array, Array, Array]:
        """Do as `kalman.fuse`, but count the velocity's prior once, and not twice.

        ``before`` and ``after`` are lambda on either side of each node.
        """
        # The first axis holds the two filters, and [::-1] gives each the other's value.
        variances = np.stack([forward.variances, backward.variances], axis=1)
        position_precisions, velocity_precisions = 1 / variances
        regressions = np.concatenate([forward.regressions, backward.regressions])
        prior_precision = self.tension * (before + after)
        from_data = np.maximum(velocity_precisions - prior_precision, 0.0)
        shares = velocity_precisions / (velocity_precisions[0] + from_data[1])

        # The filters' velocities inform on the position too, through their regressions.
        couplings = shares * (
            from_data[::-1] * regressions + velocity_precisions[::-1] * regressions[::-1]
        )
        position_weights = position_precisions + couplings * regressions
        precision = np.sum(position_weights, axis=0)

        shares[1] *= -1  # The backward filter's velocity is by reversed time.
        read = [
            [position_weights / precision, -couplings / precision],
            [-shares * regressions, shares],
        ]
        slopes = np.array([np.ones_like(precision), np.sum(shares * regressions, axis=0)])
        return precision, np.moveaxis(np.array(read), 2, 0), slopes

    def variances_given_value(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> Array:
        """Return the velocity's variance given both filters and the position."""
        prior_precision = self.tension * (before + after)
        from_later_data = np.maximum(1 / backward.variances[1:] - prior_precision, 0.0)
        return 1 / (1 / forward.variances[1:] + from_later_data)

    def draw_steps(
        self, shape: tuple[int, int], closed: bool, rng: np.random.Generator
    ) -> Array:
        """Draw the steps of the position across the gaps, shape=[n_gaps, *shape]."""
        moments = (each[:, None, None] for each in self._moments)
        reach, decay, position, cross, velocity = moments
        scale = np.sqrt(self.intensity)[..., None]
        innovations, independent = rng.standard_normal((2, len(self.gaps), *shape)) * scale
        innovations *= np.sqrt(velocity)
        steps = np.sqrt(position - cross**2 / velocity) * independent
        steps += cross / velocity * innovations

        # The velocities from a start at rest, and what remains of any other start.
        from_rest = np.zeros((len(innovations) + 1, *shape))
        for gap, innovation in enumerate(innovations):
            from_rest[gap + 1] = decay[gap] * from_rest[gap] + innovation
        remaining = np.cumprod(np.concatenate([np.ones((1, 1, 1)), decay]), axis=0)
        if closed:
            start = from_rest[-1] / (1 - remaining[-1])
        else:
            start = rng.standard_normal(shape) * scale[0] / np.sqrt(2 * self.tension)
        steps += reach * (from_rest + remaining * start)[:-1]
        if closed:
            steps -= self.gaps[:, None, None] * steps.sum(axis=0)
        return steps


def _normalised(matrices: Array) -> Array:
    """Divide each matrix by the sum of its entries."""
    entries = matrices.reshape(-1, matrices.shape[-2] * matrices.shape[-1])
    entries /= (entries @ np.ones(entries.shape[1]))[:, None]
    return entries.reshape(matrices.shape)


def _prefix_products(first: Array, matrices: Array) -> Array:
    """Return ``first``, ``matrices[0] @ first``, ..., each up to a factor.

    Recursion on the products of pairs needs only about log2(n) calls of numpy.
    """
    if not len(matrices):
        return first[None]
    states = np.empty((len(matrices) + 1, *first.shape))
    states[::2] = _prefix_products(first, _normalised(matrices[1::2] @ matrices[:-1:2]))
    states[1::2] = _normalised(np.einsum("nbij,nbjk->nbik", matrices[::2], states[:-1:2]))
    return states


def _product(matrices: Array) -> Array:
    """Return ``matrices[-1] @ ... @ matrices[0]``, up to a factor."""
    while len(matrices) > 1:
        pairs = _normalised(matrices[1::2] @ matrices[:-1:2])
        matrices = np.concatenate([pairs, matrices[2 * len(pairs) :]])
    return matrices[0]
