"""What error bands need to know of the noise."""

from abc import ABC, abstractmethod

from geomstats_splines._base.typing import Array


class Noise(ABC):
    """The noise of one observation of unit weight, in the tangent space at a prediction."""

    values_per_point: int
    """The numbers that the work on one prediction holds."""

    @abstractmethod
    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return standard deviations in the user's form, given each channel's variance."""

    @abstractmethod
    def vectors(self, times: Array, points: Array, draws: Array) -> Array:
        """Turn white noise, shape=[n_samples, n, size], into tangent vectors."""

    def close(self) -> None:  # noqa: B027
        """Prepare for a closed curve, on which periodic draws must give closed fields."""
