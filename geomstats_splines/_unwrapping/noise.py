"""What error bands need to know of the noise."""

from abc import ABC, abstractmethod

from geomstats_splines._base.typing import Array

VALUES_AT_ONCE = 2**21
"""The numbers that the work on some of the predictions may hold."""


class TangentNoise(ABC):
    """The noise of one observation of unit weight, in the tangent space at a prediction."""

    @abstractmethod
    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return standard deviations in the user's form, given each channel's variance."""

    @abstractmethod
    def add(self, times: Array, points: Array, draws: Array, out: Array) -> None:
        """Turn white noise, shape=[n_samples, n, size], into tangent vectors in ``out``."""

    def close(self) -> None:  # noqa: B027
        """Prepare for a closed curve, on which periodic draws must give closed fields."""
