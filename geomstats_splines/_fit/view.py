"""What the layers on top of the regressor know of a fit."""

from typing import Any

import numpy as np

from geomstats_splines._base.typing import Array, Space
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._fit.frame import ParallelFrame
from geomstats_splines._spaces.geometry import Rolling


class FitView:
    """A fitted curve and its data. Points are in the geometry's form, unless said.

    Attributes
    ----------
    space : Manifold
    geometry : Geometry
    record : Record
        The user's times, points and weights, in the user's form and order.
    data : Observations
        The rows that count, in order of scaled time.
    trust : array, shape=[n]
        The robust factors of those rows.
    clock : Clock
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.space: Space = fitted.space
        self.geometry, self.clock = fitted.geometry, fitted.clock
        self.record, self.data = fitted.record, fitted.data
        self.trust = fitted.problem.trust

    def scaled(self, times: Any) -> Array:
        """Return the user's times on the scale on which the curve runs from 0 to 1."""
        return self.clock.scale(times)

    def at(self, scaled: Array) -> Array:
        """Return the points of the curve."""
        return self._fitted.curve(scaled)

    def speed(self, scaled: Array) -> Array:
        """Return the norms of the velocity, per unit of the user's time."""
        points, vectors = self._fitted.curve.derivatives(scaled, 1)
        return self.geometry.norm(vectors, points) * (self.geometry.scale / self.clock.span)

    def frame(self, closing: bool = False) -> ParallelFrame:
        """Return the orthonormal frame that is parallel along the curve."""
        return ParallelFrame(self._fitted, closing)

    def rolled(self, scaled: Array) -> tuple[Array, Rolling]:
        """Roll along the curve, with nodes at these times and the data's too."""
        curve = self._fitted.curve
        times = np.unique(np.concatenate([curve.times, self.data.times, scaled]))
        return times, self.geometry.roll(curve(times), self._fitted.problem.anchor)
