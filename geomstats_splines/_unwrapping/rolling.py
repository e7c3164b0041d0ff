"""A base path, and the coordinates in which a smoother sees the vectors along it."""

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import Path


class Rolling(Path):
    """A piecewise geodesic, with orthonormal coordinates for the vectors at its nodes."""

    nodes: Array

    @property
    def n_steps(self) -> int:
        """One less than the nodes."""
        return len(self.nodes) - 1

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Return the coordinates of tangent vectors at the given nodes."""
        return vectors

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Return the tangent vectors that have these coordinates."""
        return coordinates

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project ambient vectors on the tangent spaces at the given nodes."""
        return self.vectors(self.coordinates(vectors, nodes), nodes)
