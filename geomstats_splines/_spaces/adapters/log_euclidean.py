"""Symmetric positive definite matrices with the log-Euclidean metric.

The metric is the Frobenius metric on the matrix logarithms (Arsigny, Fillard, Pennec and
Ayache 2007). By itself, this space is fitted in that chart: see ``_spaces/charts.py``. The
class here keeps the user's coordinates instead, as the factors of a product must, and as
the fits that early releases stored do.
"""

from typing import Any

import numpy as np
from geomstats.geometry.matrices import MatricesMetric
from geomstats.geometry.spd_matrices import SPDLogEuclideanMetric, SPDMatrices

from geomstats_splines._base.arrays import rowwise
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.adapters.spd import LEFT_THE_SPACE, PositiveMatrices
from geomstats_splines._spaces.geometry import acts_as
from geomstats_splines._spaces.matrices import (
    as_rows,
    from_spectrum,
    logarithmic_means,
    scale_in_eigenbasis,
    symmetric_part,
)
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import Frames

_Spectra = tuple[Array, Array]
"""The eigenvectors of matrices, and the logarithms of their eigenvalues."""


def _frames(spectra: _Spectra) -> Frames:
    """Return the eigenvectors, and the logarithmic means of all pairs of eigenvalues."""
    axes, logs = spectra
    return axes, logarithmic_means(logs)


def _log_differential(vectors: Array, frames: Frames) -> Array:
    """Map the rates of change of matrices to those of their logarithms."""
    axes, means = frames
    return scale_in_eigenbasis(vectors, axes, 1 / means)


def _exp_differential(rates: Array, frames: Frames) -> Array:
    """Undo `_log_differential`."""
    axes, means = frames
    return scale_in_eigenbasis(rates, axes, means)


class LogEuclideanMatrices(PositiveMatrices):
    """The log-Euclidean metric, with the points held as the matrices themselves."""

    def _spectra(self, points: Array) -> _Spectra:
        """Return the spectra of points, and refuse any that are not positive definite."""
        if np.isfinite(points).all():
            values, axes = np.linalg.eigh(self.matrices(points))
            if np.all(values > 0):
                return axes, np.log(values)
        raise ValueError(LEFT_THE_SPACE)

    def _end_spectra(self, vectors: Array, spectra: _Spectra) -> _Spectra:
        """Return the spectra at the ends of geodesics, given those at their starts."""
        step = _log_differential(self.matrices(vectors), _frames(spectra))
        logs, axes = np.linalg.eigh(from_spectrum(*spectra) + step)
        return axes, logs

    def rounding_scale(self, points: Array) -> float:
        """Return the median condition number."""
        _, logs = self._spectra(points)
        return float(np.exp(np.median(np.ptp(logs, axis=1))))

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Follow straight lines among the matrix logarithms."""
        if not vectors.any():
            return base.copy()
        axes, logs = self._end_spectra(vectors, self._spectra(base))
        with np.errstate(over="ignore", invalid="ignore"):
            return as_rows(symmetric_part(from_spectrum(axes, np.exp(logs))))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Subtract the matrix logarithms."""
        spectra = self._spectra(base)
        steps = from_spectrum(*self._spectra(points)) - from_spectrum(*spectra)
        return as_rows(_exp_differential(steps, _frames(spectra)))

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Keep the rates of change of the matrix logarithms."""
        spectra = self._spectra(base)
        rates = _log_differential(self.matrices(vectors), _frames(spectra))
        with np.errstate(over="ignore", invalid="ignore"):
            end_frames = _frames(self._end_spectra(direction, spectra))
            return as_rows(_exp_differential(rates, end_frames))

    @rowwise
    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the Frobenius products of the rates of change of the matrix logarithms."""
        frames = _frames(self._spectra(base))
        first_rates = _log_differential(self.matrices(first), frames)
        second_rates = _log_differential(self.matrices(second), frames)
        return np.einsum("nij,nij->n", first_rates, second_rates)

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the steps, and as frames the differentials of the matrix logarithm."""
        logs, axes, means = self._logs_and_frames(nodes)
        return logs[copies:] - logs[:-copies], (axes, means)

    @rowwise
    def _logs_and_frames(self, points: Array) -> tuple[Array, Array, Array]:
        spectra = self._spectra(points)
        axes, means = _frames(spectra)
        return self.pack(from_spectrum(*spectra)), axes, means

    @rowwise
    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the packed rates of change of the matrix logarithms."""
        return self.pack(_log_differential(self.matrices(vectors), frames))

    @rowwise
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Return the tangent vectors that have these `coordinates`."""
        return as_rows(_exp_differential(self.unpack(coordinates), frames))


@fast_path(SPDMatrices, SPDLogEuclideanMetric)
def _log_euclidean(space: Space, metric: Any) -> LogEuclideanMatrices | None:
    is_frobenius = acts_as(metric.image_space.metric, MatricesMetric)
    return LogEuclideanMatrices(space.n) if is_frobenius else None
