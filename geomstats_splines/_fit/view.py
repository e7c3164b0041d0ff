"""The interface through which studies, plots and other estimators read a fit."""

from typing import Any

import numpy as np

from geomstats_splines._base.typing import Array, Space
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._fit.frame import ParallelFrame
from geomstats_splines._spaces.geometry import Rolling


class FitView:
    """A fitted curve and its data. Points are in the geometry's own layout.

    Attributes
    ----------
    space : Manifold
    geometry : Geometry
    record : Record
        The user's times, points and weights, in the user's form and order.
    data : Observations
        The rows of positive weight, in order of scaled time.
    trust : array, shape=[n]
        The factor of the robust loss in each of those rows' weights.
    clock : TimeScale
        The map from the user's times to [0, 1].
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.space: Space = fitted.space
        self.geometry = fitted.geometry
        self.time_scale = fitted.time_scale
        self.record = fitted.record
        self.data = fitted.data
        self.robust_factors = fitted.problem.robust_factors

    def scaled(self, times: Any) -> Array:
        """Return the user's times on the scale on which the curve runs from 0 to 1."""
        return self.time_scale.scale(times)

    def at(self, scaled: Array) -> Array:
        """Return the points of the curve at these scaled times."""
        return self._fitted.curve(scaled)

    def speed(self, scaled: Array) -> Array:
        """Return the norms of the velocity, per unit of the user's time."""
        points, vectors = self._fitted.curve.derivatives(scaled, 1)
        return self.geometry.norm(vectors, points) * (
            self.geometry.scale / self.time_scale.span
        )

    def frame(self, closing: bool = False) -> ParallelFrame:
        """Return the orthonormal frame that is parallel along the curve."""
        return ParallelFrame(self._fitted, closing)

    def rolled(self, scaled: Array) -> tuple[Array, Rolling]:
        """Unroll the curve, and return the nodes' times with the result.

        The nodes are the curve's own, those of the data, and these scaled times.
        """
        curve = self._fitted.curve
        times = np.unique(np.concatenate([curve.times, self.data.times, scaled]))
        return times, self.geometry.roll(curve(times), self._fitted.problem.anchor)
