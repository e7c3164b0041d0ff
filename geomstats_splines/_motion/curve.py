"""The fitted motion as a function of time.

Between two nodes it is the quintic Hermite polynomial that matches the position, velocity
and acceleration at both. Beyond the ends it goes on at constant velocity.
"""

from dataclasses import dataclass

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.curve import hermite

_END_TOLERANCE = 1e-12
"""A scaled time this near to an end differs from it by rounding, and is not beyond it."""


@dataclass(frozen=True)
class LandmarkCurve:
    """Landmarks over scaled time, in the user's coordinates.

    A landmark that was never seen is NaN. Pickles hold these fields by name.

    Attributes
    ----------
    times : array, shape=[n]
        Of the nodes.
    states : array, shape=[3, n, k, m]
        Positions, velocities and accelerations at the nodes.
    errors : array, shape=[n, k]
        The standard error of a coordinate of the position at the nodes.
    drift : array, shape=[k]
        The rate at which that error grows beyond the ends, which is the root mean square
        velocity.
    sizes : array, shape=[m], or float
        A factor on all standard errors for each axis, where the noise is anisotropic.
    derivative_errors : array, shape=[2, n, k], optional
        The standard errors of velocities and accelerations. Pickles of formats 1 and 2
        have none.
    """

    times: Array
    states: Array
    errors: Array
    drift: Array
    sizes: Array | float = 1.0
    derivative_errors: Array | None = None

    def __call__(self, times: Array, order: int = 0) -> Array:
        """Return the derivative of this order, shape=[len(times), k, m]."""
        values = np.empty((len(times), *self.states.shape[2:]))
        for part in chunks(len(times), self.states[0, 0].size):
            values[part] = self._evaluate(times[part], order)
        return values

    def std(self, times: Array, order: int = 0) -> Array:
        """Return the standard errors of that derivative, shape=[len(times), k, m]."""
        interval, share, beyond = self._locate(times)
        share = share[:, None]
        beyond = np.abs(beyond)[:, None]
        if order == 0:
            at_nodes = self.errors
            growth = beyond * self.drift
        elif self.derivative_errors is None:
            raise ValueError(
                "This model was stored by a release that did not estimate the errors "
                "of derivatives. Fit it again."
            )
        else:
            at_nodes = self.derivative_errors[order - 1]
            # Beyond the ends, an acceleration of the usual size may have set in.
            rms_acceleration = np.sqrt(np.mean(self.states[2] ** 2, axis=(0, 2)))
            if order == 1:
                growth = beyond * rms_acceleration
            else:
                growth = (beyond > _END_TOLERANCE) * rms_acceleration
        errors = (1 - share) * at_nodes[interval] + share * at_nodes[interval + 1]
        errors += growth
        return errors[..., None] * np.broadcast_to(self.sizes, self.states.shape[3:])

    def _locate(self, times: Array) -> tuple[Array, Array, Array]:
        """Return each time's interval, the share of it passed, and the time past an end."""
        inside = np.clip(times, self.times[0], self.times[-1])
        last = len(self.times) - 1
        right = np.minimum(np.searchsorted(self.times, inside, "right"), last)
        left = right - 1
        share = (inside - self.times[left]) / (self.times[right] - self.times[left])
        return left, share, times - inside

    def _evaluate(self, times: Array, order: int) -> Array:
        interval, share, beyond = self._locate(times)
        durations = self.times[interval + 1] - self.times[interval]
        start = self.states[:, interval]
        stop = self.states[:, interval + 1]
        values = hermite(start, stop, share, durations, order)
        beyond = beyond[:, None, None]
        if order == 0:
            end_velocities = np.where(beyond > 0, stop[1], start[1])
            return values + beyond * end_velocities
        if order == 1:
            return values
        return values * (np.abs(beyond) < _END_TOLERANCE)
