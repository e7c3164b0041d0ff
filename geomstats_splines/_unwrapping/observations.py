"""Observations, as a fit sees them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import Series
from geomstats_splines._smoothing.smoother import Smoother
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.rolling import Rolling


@dataclass(frozen=True)
class Observations:
    """Rows of the user's data, sorted by time, in a geometry's own form.

    These are whole points. A subclass may have several channels, of which each observation
    shows only some.
    """

    geometry: Geometry
    rows: Array
    times: Array
    weights: Array
    points: Array

    is_skewed: ClassVar[bool] = False
    """Whether `logs` are the working residuals of a likelihood, as in a generalised linear
    model. Their variance is then constant, a large one is signal, and they are linear only
    as far as `Geometry.stride` says."""

    @property
    def seen(self) -> Array:
        """Which channels each observation shows, shape=[n, n_channels]."""
        return np.ones((len(self.rows), 1), dtype=bool)

    @property
    def most_df(self) -> float:
        """The degrees of freedom beyond which the data cannot determine the curve."""
        return np.inf

    def logs(self, base: Array) -> Array:
        """Return the tangent vectors from the base points to the observations."""
        return self.geometry.log_of_data(self.points, base)

    def distances(self, base: Array) -> Array:
        """Return the geodesic distances from the base points to the observations."""
        return self.geometry.norm(self.logs(base), base)

    def guessed(self, closed: bool) -> Array:
        """Return whole points to start from; if ``closed``, the first follows the last."""
        return self.points

    def whole(self, fit: Array) -> Array:
        """Return whole points, completed from the fit at their times."""
        return self.points

    def check_channels(self, least: int) -> None:
        """Refuse a channel that is seen at fewer than this many times."""

    def check_completion(self, path: Array, nodes: Array) -> None:
        """Warn if the fit, ``path[nodes]``, has run wild where nothing was seen."""

    def channels(self, series: Series, rolling: Rolling) -> Series:
        """Split the unwrapped observations into channels, without what was not seen."""
        return series

    def completed(self, series: Series, rolling: Rolling, smoother: Smoother) -> Series:
        """Fill in what was not seen, with the smoother of the channels."""
        return series

    def residual_vectors(self, residuals: Array, rolling: Rolling, nodes: Array) -> Array:
        """Turn offsets in the form of `channels` into tangent vectors."""
        return rolling.vectors(residuals[:, 0], nodes)
