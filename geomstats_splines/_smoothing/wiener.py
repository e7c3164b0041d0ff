"""The prior of polynomial splines: an integrated Wiener process (Wahba 1978).

Its p-th derivative is white noise of intensity 1 / lambda. The state is the value with its
first p - 1 derivatives. This class is the transition model of the Kalman filters in
`penalised`; `tension` has the other one.
"""

from dataclasses import dataclass, replace
from functools import cache
from math import factorial
from typing import TypeVar

import numpy as np
from scipy.special import bernoulli, comb

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.covariance import Covariance, filter_covariances
from geomstats_splines._smoothing.fusion import fuse, variances_given_value
from geomstats_splines._smoothing.path import extrapolated

Process = TypeVar("Process", bound="IntegratedWiener")


@cache
def _unit_noise(order: int) -> Array:
    """Return the Cholesky factor of the state's noise over a unit of time."""
    powers = np.arange(order)[::-1]
    scales = np.array([factorial(power) for power in powers])
    moments = 1 / (powers[:, None] + powers + 1) / np.outer(scales, scales)
    return np.linalg.cholesky(moments)


@dataclass(frozen=True)
class IntegratedWiener:
    """The process on the gaps between the nodes of a series."""

    order: int
    gaps: Array
    """Shape=[n_gaps]."""
    intensity: Array
    """Shape=[n_gaps or 1, batch]."""

    def part(self: Process, gaps: Array | slice) -> Process:
        """Return the process on some of the gaps."""
        intensity = self.intensity if len(self.intensity) == 1 else self.intensity[gaps]
        return replace(self, gaps=self.gaps[gaps], intensity=intensity)

    def transition(self) -> tuple[Array, Array]:
        """Return how far a unit of velocity carries in each gap, and what is left of it."""
        return self.gaps, np.ones(1)

    def noise(self) -> Covariance:
        """Return the covariance that each gap adds to the state."""
        order, root, gaps = self.order, _unit_noise(self.order), self.gaps[:, None]
        variances = [
            root[row, row] ** 2 * self.intensity * gaps ** (2 * (order - row) - 1)
            for row in range(order)
        ]
        regressions = [
            root[row, column] / root[column, column] * gaps ** (column - row)
            for row in range(order)
            for column in range(row)
        ]
        return Covariance(np.array(variances), np.reshape(regressions, (-1, *gaps.shape)))

    def covariances(self, weights: Array, closed: bool) -> list[Covariance]:
        """Return those of the forward and the backward filter, each in its own order.

        Each is the state's covariance at a node, given the data before it.
        """
        # The two filters run side by side, along the second axis.
        gaps, weights, intensity = (
            np.concatenate([array[:, None], array[::-1, None]], axis=1)
            for array in (self.gaps[:, None], weights, self.intensity)
        )
        both = filter_covariances(gaps, weights, intensity, self.order, closed)
        return [both.at(slice(None), side) for side in (0, 1)]

    def fuse(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> tuple[Array, Array, Array]:
        """Do as `fusion.fuse`, at nodes with this lambda before and after them."""
        return fuse(forward, backward)

    def variances_given_value(
        self, forward: Covariance, backward: Covariance, before: Array, after: Array
    ) -> Array:
        """Return the joint variance of each derivative, if the value is known."""
        return variances_given_value(forward, backward)

    def draw_steps(
        self, shape: tuple[int, int], closed: bool, rng: np.random.Generator
    ) -> Array:
        """Draw the steps of the value across the gaps, shape=[n_gaps, *shape]."""
        order, gaps = self.order, self.gaps[:, None, None]
        white = rng.standard_normal((order, len(gaps), *shape))
        kicks = np.tensordot(_unit_noise(order), white, 1)
        kicks *= np.sqrt(self.intensity)[..., None]
        states = np.zeros((order, len(gaps) + 1, *shape))
        for row in reversed(range(order)):
            drift = extrapolated(states[row:, :-1], gaps)[0]
            steps = drift + kicks[row] * gaps ** (order - row - 0.5)
            if row:
                states[row, 1:] = np.cumsum(steps, axis=0)
        if closed:
            # Each Bernoulli polynomial closes one derivative, and leaves the others.
            times, numbers = np.append(0.0, np.cumsum(self.gaps)), bernoulli(order)
            for row, mismatch in enumerate([steps.sum(axis=0), *states[1:, -1]]):
                powers = np.arange(row + 2)
                coefficients = comb(row + 1, powers) * numbers[powers] / factorial(row + 1)
                steps -= np.diff(np.polyval(coefficients, times))[:, None, None] * mismatch
        return steps
