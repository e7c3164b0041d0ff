"""Euclidean space, in which the fit is the flat spline."""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import FlatPath
from geomstats_splines._unwrapping.geometry import Geometry
from geomstats_splines._unwrapping.rolling import Rolling


class _FlatRolling(FlatPath, Rolling):
    def __init__(self, nodes: Array) -> None:
        super().__init__(np.diff(nodes, axis=0)[:, None])
        self.nodes = nodes


class FlatGeometry(Geometry):
    """Euclidean space."""

    def __init__(self, points: Array) -> None:
        self.shape = points.shape[1:]
        self.dim = self.values_per_node = int(np.prod(self.shape))
        # Medians, so that one wild value does not set the tolerances.
        flat = self.admit(points)
        centre = np.median(flat, axis=0)
        gaps = np.abs(flat - centre).max(axis=1)
        self.unit = (
            float(max(np.median(gaps) or gaps.max(), 1e-3 * np.abs(centre).max())) or 1.0
        )

    def admit(self, points: Array, rows: Array | None = None) -> Array:
        """Flatten the points."""
        return points.reshape(len(points), self.dim).astype(float)

    def exp(self, vectors: Array, base: Array) -> Array:
        """Add."""
        return base + vectors

    def log(self, points: Array, base: Array) -> Array:
        """Subtract."""
        return points - base

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Return the vectors as they are."""
        return vectors

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell that there is none."""
        return np.zeros(len(points), dtype=bool)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Return the polygon itself."""
        return _FlatRolling(nodes)
