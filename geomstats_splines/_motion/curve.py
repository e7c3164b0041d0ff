"""The fitted motion: quintic pieces between nodes, and straight lines beyond them."""

from dataclasses import dataclass

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.curve import hermite

_AT_END = 1e-12
"""A scaled time this near to an end is not beyond it."""


@dataclass(frozen=True)
class LandmarkCurve:
    """Landmarks over scaled time, in the user's coordinates; NaN for one never seen."""

    times: Array
    states: Array
    """Positions, velocities and accelerations at the nodes, shape=[3, n, k, m]."""
    errors: Array
    """The standard error of a coordinate at the nodes, shape=[n, k]."""
    drift: Array
    """How fast that grows beyond the ends, shape=[k]."""
    sizes: Array | float = 1.0
    """A factor on both for each axis."""
    derivative_errors: Array | None = None
    """The `errors` of velocities and accelerations, shape=[2, n, k]. Formats 1 and 2 have
    none."""

    def _locate(self, times: Array) -> tuple[Array, Array, Array]:
        """Return each time's piece, the share of it gone by, and the time past an end."""
        inside = np.clip(times, self.times[0], self.times[-1])
        piece = np.minimum(
            np.searchsorted(self.times, inside, "right"), len(self.times) - 1
        )
        share = (inside - self.times[piece - 1]) / (
            self.times[piece] - self.times[piece - 1]
        )
        return piece - 1, share, times - inside

    def __call__(self, times: Array, order: int = 0) -> Array:
        """Return the derivative of this order, shape=[len(times), k, m]."""
        out = np.empty((len(times), *self.states.shape[2:]))
        for part in chunks(len(times), self.states[0, 0].size):
            out[part] = self._evaluate(times[part], order)
        return out

    def _evaluate(self, times: Array, order: int) -> Array:
        piece, share, beyond = self._locate(times)
        gaps = self.times[piece + 1] - self.times[piece]
        start, stop = self.states[:, piece], self.states[:, piece + 1]
        values = hermite(start, stop, share, gaps, order)
        beyond = beyond[:, None, None]
        if order == 0:
            return values + beyond * np.where(beyond > 0, stop[1], start[1])
        return values if order == 1 else values * (np.abs(beyond) < _AT_END)

    def std(self, times: Array, order: int = 0) -> Array:
        """Return the standard error of each coordinate, shape=[len(times), k, m]."""
        piece, share, beyond = (column[:, None] for column in self._locate(times))
        at_nodes, growth = self.errors, np.abs(beyond) * self.drift
        if order:
            if self.derivative_errors is None:
                raise ValueError(
                    "This model was stored by a release that did not estimate the errors "
                    "of derivatives. Fit it again."
                )
            # Beyond the ends, any usual acceleration may have set in.
            usual = np.sqrt(np.mean(self.states[2] ** 2, axis=(0, 2)))
            growth = (np.abs(beyond) if order == 1 else np.abs(beyond) > _AT_END) * usual
            at_nodes = self.derivative_errors[order - 1]
        errors = (1 - share) * at_nodes[piece[:, 0]] + share * at_nodes[piece[:, 0] + 1]
        errors += growth
        return errors[..., None] * np.broadcast_to(self.sizes, self.states.shape[3:])
