"""Positive definite matrices with the log-Euclidean metric, in the user's coordinates.

By itself this space is fitted in its chart, as all flat metrics are (see `charts`). The
factors of a product must keep the user's layout, and so must the fits that releases stored.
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
    entries,
    logarithmic_means,
    scaled_in_axes,
    spectral,
    symmetric_part,
)
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import Frames


def _frames(axes: Array, logs: Array) -> Frames:
    """Return the eigenvectors, and the logarithmic means of pairs of eigenvalues."""
    return axes, logarithmic_means(logs)


def _to_logs(vectors: Array, frames: Frames) -> Array:
    axes, means = frames
    return scaled_in_axes(vectors, axes, 1 / means)


def _from_logs(vectors: Array, frames: Frames) -> Array:
    return scaled_in_axes(vectors, *frames)


class LogEuclideanMatrices(PositiveMatrices):
    """The Frobenius metric on the matrices' logarithms."""

    def _spectra(self, points: Array) -> tuple[Array, Array]:
        """Return the eigenvectors, and the logarithms of the eigenvalues."""
        if np.isfinite(points).all():
            values, axes = np.linalg.eigh(self.matrices(points))
            if np.all(values > 0):
                return axes, np.log(values)
        raise ValueError(LEFT_THE_SPACE)

    def _end(self, vectors: Array, spectra: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the spectra at the ends of geodesics."""
        step = _to_logs(self.matrices(vectors), _frames(*spectra))
        logs, axes = np.linalg.eigh(spectral(*spectra) + step)
        return axes, logs

    def magnitude(self, points: Array) -> float:
        """Return the typical condition number."""
        return float(np.exp(np.median(np.ptp(self._spectra(points)[1], axis=1))))

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Add to the logarithms."""
        if not vectors.any():
            return base.copy()
        axes, logs = self._end(vectors, self._spectra(base))
        with np.errstate(over="ignore", invalid="ignore"):
            return entries(symmetric_part(spectral(axes, np.exp(logs))))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Subtract the logarithms."""
        spectra = self._spectra(base)
        steps = spectral(*self._spectra(points)) - spectral(*spectra)
        return entries(_from_logs(steps, _frames(*spectra)))

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Keep the rates of change of the logarithms."""
        spectra = self._spectra(base)
        rates = _to_logs(self.matrices(vectors), _frames(*spectra))
        with np.errstate(over="ignore", invalid="ignore"):
            return entries(_from_logs(rates, _frames(*self._end(direction, spectra))))

    @rowwise
    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the Frobenius product of the rates of change of the logarithms."""
        frames = _frames(*self._spectra(base))
        rates = (_to_logs(self.matrices(each), frames) for each in (first, second))
        return np.einsum("nij,nij->n", *rates)

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the differentials of the logarithm."""
        logs, *frames = self._charted(nodes)
        return logs[copies:] - logs[:-copies], tuple(frames)

    @rowwise
    def _charted(self, points: Array) -> tuple[Array, ...]:
        spectra = self._spectra(points)
        return self.packed(spectral(*spectra)), *_frames(*spectra)

    @rowwise
    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the rates of change of the logarithms."""
        return self.packed(_to_logs(self.matrices(vectors), frames))

    @rowwise
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Undo `coordinates`."""
        return entries(_from_logs(self.unpacked(coordinates), frames))


@fast_path(SPDMatrices, SPDLogEuclideanMetric)
def _log_euclidean(space: Space, metric: Any) -> LogEuclideanMatrices | None:
    is_frobenius = acts_as(metric.image_space.metric, MatricesMetric)
    return LogEuclideanMatrices(space.n) if is_frobenius else None
