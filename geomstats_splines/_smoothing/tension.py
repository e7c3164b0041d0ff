"""Splines in tension, which penalise velocity as well as acceleration.

The spline minimises ``sum(w |y - f|^2) + lambda integral(|f''|^2 + tension^2 |f'|^2)``,
with ``lambda tension |f'|^2`` at either end. It is the posterior mean if the velocity
forgets its past at the rate ``tension``, as an Ornstein-Uhlenbeck process does. So it is a
cubic spline over shorter times, and crosses much longer gaps almost straight.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.covariance import Covariance
from geomstats_splines._smoothing.path import Recursion
from geomstats_splines._smoothing.penalised import PenalisedSmoother

_DEPTHS = np.array([0.5, 1.1, 2, 3.3, 5.5, 9, 14])
"""In units of 1 / tension. Cubics between these follow a decay to a thousandth."""


def with_bends(times: Array, tension: float) -> Array:
    """Return the times and, where the spline bends into a gap, more."""
    depths = _DEPTHS[:, None] / tension
    fits = depths < 0.45 * np.diff(times)
    return np.union1d(times, np.r_[(times[:-1] + depths)[fits], (times[1:] - depths)[fits]])


@dataclass(frozen=True)
class _Damped(Recursion):
    """Its ``gaps`` are how far a unit of velocity carries, of which ``decays`` is left."""

    decays: Array

    def system(self, part: slice) -> Array:
        system = super().system(part)
        system[1] *= self.decays[part, None]
        return system


def _moments(gaps: Array, tension: float) -> Array:
    """Return a step's reach and decay, and the covariance of its value and velocity."""
    times = tension * gaps
    reach, velocity = -np.expm1(-times) / tension, -np.expm1(-2 * times) / (2 * tension)
    # The closed form cancels in short steps, where a quadrature is exact.
    places, weights = leggauss(8)
    within = np.minimum(times, 1.0)[:, None] * (places + 1) / 2
    short = gaps * (np.expm1(-within) ** 2 @ weights) / 2
    value = np.where(times < 1, short, gaps - 2 * reach + velocity) / tension**2
    return np.array([reach, np.exp(-times), value, reach**2 / 2, velocity])


def _states(first: Array, steps: Array) -> Array:
    """Return ``first``, ``steps[0] @ first``, ..., each up to a factor, in few calls."""
    if not len(steps):
        return first[None]
    pairs = steps[1::2] @ steps[:-1:2]
    states = np.empty((len(steps) + 1, *first.shape))
    states[::2] = _states(first, pairs / pairs.sum(axis=(-2, -1), keepdims=True))
    states[1::2] = steps[::2] @ states[:-1:2]
    return states / states.sum(axis=-2, keepdims=True)


def _covariances(gaps: Array, weights: Array, tension: float) -> Covariance:
    """Return the covariance at each node given the data before it, for an intensity of 1.

    As in `covariance`, the recursion is linear and positive in the minors: here 1, the
    three entries and the determinant.
    """
    minors = np.empty((*weights.shape, 5, 1))
    minors[0] = np.outer([1, 1e30], [1, 0, 1 / (2 * tension)]).ravel()[
        [0, 3, 1, 2, 5], None
    ]
    minors[0, :, [1, 4]] *= 1 + 1 / weights.max(axis=0)[:, None]
    for part in chunks(len(gaps), 25 * weights.shape[1], 2**20):
        reach, decay, value, cross, velocity = _moments(gaps[part], tension)
        zero, one = 0 * reach, 1 + 0 * reach
        mixed = velocity * reach - cross * decay
        both = reach * mixed + decay * (value * decay - cross * reach)
        advance = [
            [one, zero, zero, zero, zero],
            [value, one, 2 * reach, reach**2, zero],
            [cross, zero, decay, decay * reach, zero],
            [velocity, zero, zero, decay**2, zero],
            [value * velocity - cross**2, velocity, 2 * mixed, both, decay**2],
        ]
        steps = np.repeat(np.transpose(advance, (2, 0, 1))[:, None], weights.shape[1], 1)
        steps[..., [1, 4]] += weights[part, :, None, None] * steps[..., [0, 3]]
        minors[part.start : part.stop + 1] = _states(minors[part.start], steps)
    unit, value, cross, _, determinant = np.moveaxis(minors[..., 0], -1, 0)
    return Covariance(np.array([value / unit, determinant / value]), (cross / value)[None])


class TensionSmoother(PenalisedSmoother):
    """Splines in tension. Lambda is the same in all gaps, and the order is 2."""

    def __init__(
        self, times: Array, weights: Array, smoothing: Any, order: int, tension: float
    ) -> None:
        self._tension = tension
        super().__init__(times, weights, np.atleast_2d(smoothing)[:1], order)

    def _filters(self, gaps: Array, weights: Array) -> None:
        self._covariances, self._recursions = [], []
        reach, decay = _moments(gaps, self._tension)[:2]
        for way in 1, -1:
            found = _covariances(
                gaps[::way], weights[::way] * self._intensity, self._tension
            )
            variances, slopes = found.variances * self._intensity, found.regressions
            gains = variances[0] * weights[::way]
            self._covariances.append(Covariance(variances, slopes))
            self._recursions.append(
                _Damped(reach[::way], gains, slopes, way < 0, decay[::way])
            )

    def _fused(self, forward: Covariance, backward: Covariance) -> tuple[Array, ...]:
        """Do as `fusion.fuse`, but count once the velocity's prior, which both hold."""
        values, speeds = 1 / np.stack([forward.variances, backward.variances], axis=1)
        slopes = np.concatenate([forward.regressions, backward.regressions])
        news = np.maximum(speeds - 2 * self._tension / self._intensity, 0.0)
        shares = speeds / (speeds[0] + news[1])
        pulls = shares * (news[::-1] * slopes + speeds[::-1] * slopes[::-1])
        precision = np.sum(values + pulls * slopes, axis=0)
        shares[1] *= -1
        read = [
            [(values + pulls * slopes) / precision, -pulls / precision],
            [-shares * slopes, shares],
        ]
        tilt = np.array([1 + 0 * precision, np.sum(shares * slopes, axis=0)])
        return precision, np.moveaxis(np.array(read), 2, 0), tilt

    def prior_steps(self, n_coordinates: int, rng: np.random.Generator) -> Array:
        """Draw the steps between nodes of the process whose posterior mean this is."""
        moments = _moments(np.diff(self._times), self._tension)
        reach, decay, value, cross, velocity = moments[..., None, None]
        kicks, steps = rng.standard_normal(
            (2, len(reach) + 1, self.weights.shape[1], n_coordinates)
        )
        kicks[1:] *= np.sqrt(velocity)
        kicks[0] /= np.sqrt(2 * self._tension)
        steps = (
            np.sqrt(value - cross**2 / velocity) * steps[1:] + cross / velocity * kicks[1:]
        )
        for node, left in enumerate(decay):
            kicks[node + 1] += left * kicks[node]
        return (steps + reach * kicks[:-1]) * np.sqrt(self._intensity / self._scale)[
            ..., None
        ]
