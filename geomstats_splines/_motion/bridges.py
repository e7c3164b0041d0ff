"""Curves across a gap, by kriging from a few anchors on either side.

Times are in units of the gap. The first bridge is a straight line, and the second is
smooth. Both level off far from the anchors, so neither can swing out.
"""

from typing import NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array

_REACH = 0.6
"""How far the smooth bridge carries a slope."""


def _kernels(times: Array, anchors: Array) -> Array:
    """Return covariances, shape=[gaps, bridges, times, anchors]."""
    lags = np.abs(times[:, None, :, None] - anchors[:, None, None])
    scaled = lags / _REACH
    smooth = (1 + scaled + scaled**2 / 3) * np.exp(-scaled) * (1 + _REACH**4)
    return np.concatenate([np.exp(-lags / 30), smooth], axis=1) + 1e3


class Bridges(NamedTuple):
    """Both kinds of bridge, for several gaps."""

    anchors: Array
    """Shape=[gaps, anchors]."""
    systems: Array
    """Their covariances with the noise, shape=[gaps, bridges, anchors, anchors]."""

    @classmethod
    def between(cls, anchors: Array, usable: Array, noise: float) -> "Bridges":
        """Give the anchors this variance, relative to the curves'."""
        nugget = np.where(usable, noise, 1e15)[:, None, :, None] * np.eye(anchors.shape[1])
        return cls(anchors, _kernels(anchors, anchors) + nugget)

    def weights(self, gaps: slice, times: Array) -> Array:
        """Return the anchors' weights, shape=[gaps, bridges, times, anchors]."""
        wanted = _kernels(times, self.anchors[gaps]).swapaxes(2, 3)
        weights = np.linalg.solve(self.systems[gaps], wanted).swapaxes(2, 3)
        return weights / weights.sum(axis=3, keepdims=True)

    def roughness(self, values: Array) -> Array:
        """Return the variance that each bridge would need to explain values at the anchors.

        Shapes are [gaps, series, anchors, m] and [gaps, series, bridges].
        """
        gaps, series, anchors, dim = values.shape
        columns = (values - values[:, :, :1]).swapaxes(1, 2).reshape(gaps, 1, anchors, -1)
        squares = np.sum(columns * np.linalg.solve(self.systems, columns), axis=2)
        return np.abs(squares.reshape(gaps, -1, series, dim).sum(axis=3)).swapaxes(1, 2)
