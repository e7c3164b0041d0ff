"""The one interface behind which a fit sees every manifold.

Points and tangent vectors are real numpy arrays of shape [n, size], in whatever layout
suits the manifold. They take the user's form only in `admit` and `export`.
"""

from abc import ABC, abstractmethod

import numpy as np

from geomstats_splines._base.errors import ObservationError
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import FlatPath, Path


class Rolling(Path):
    """A piecewise geodesic, with orthonormal coordinates for the vectors at its nodes."""

    nodes: Array

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Return the coordinates of tangent vectors at the given nodes."""
        return vectors

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Return the tangent vectors that have these coordinates."""
        return coordinates

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project ambient vectors on the tangent spaces at the given nodes."""
        return self.vectors(self.coordinates(vectors, nodes), nodes)


class Geometry(ABC):
    """A manifold's operations, batched along the first axis."""

    shape: tuple[int, ...]
    """Of a point, as the user gives it."""
    dim: int
    unit: float
    """A length over which curvature matters. Tolerances are relative to it."""
    values_per_node: int
    """How many numbers the largest array of a `Rolling` holds for each node."""

    @abstractmethod
    def admit(self, points: Array, rows: Array | None = None) -> Array:
        """Convert the user's points, mending rounding errors and refusing worse."""

    def export(self, points: Array) -> Array:
        """Return points in the user's form."""
        return points.reshape(len(points), *self.shape)

    def admit_vectors(self, vectors: Array, base: Array) -> Array:
        """Undo `export_vectors`."""
        return vectors.reshape(base.shape).astype(float)

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return tangent vectors in the user's form."""
        return self.export(vectors)

    @abstractmethod
    def exp(self, vectors: Array, base: Array) -> Array:
        """Return the ends of the geodesics with these initial velocities."""

    @abstractmethod
    def log(self, points: Array, base: Array) -> Array:
        """Return the initial velocities of the shortest geodesics to the points."""

    def log_of_data(self, points: Array, base: Array) -> Array:
        """Return `log`, but of the right length at the cut locus too."""
        return self.log(points, base)

    @abstractmethod
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Carry vectors in parallel to ``exp(direction, base)``."""

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the inner products of tangent vectors."""
        return np.einsum("ni,ni->n", first, second)

    def norm(self, vectors: Array, base: Array) -> Array:
        """Return the lengths of tangent vectors."""
        return np.sqrt(np.maximum(self.inner(vectors, vectors, base), 0.0))

    def dist(self, points: Array, base: Array) -> Array:
        """Return geodesic distances, accurate for nearby points too."""
        return self.norm(self.log(points, base), base)

    @abstractmethod
    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell which points have no unique shortest geodesic from their base."""

    @abstractmethod
    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll along the nodes; on a quotient, the first is oriented like ``anchor``."""

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Refuse a sequence whose neighbours are not joined by one shortest geodesic."""
        for first in np.flatnonzero(self.at_cut_locus(points[1:], points[:-1])):
            pair = rows[first : first + 2]
            raise ObservationError(
                f"Observations {pair[0]} and {pair[1]} are neighbours in time but lie at "
                "each other's cut locus, as antipodes and half turns do, so no unique "
                "shortest geodesic joins them. Add an observation between them, or leave "
                "one out.",
                pair,
            )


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
