"""The factors of a product, in batches of like ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geomstats_splines._base.errors import ObservationError
from geomstats_splines._base.typing import Array
from geomstats_splines._manifolds.flat import Translations
from geomstats_splines._manifolds.products.rolling import Part
from geomstats_splines._manifolds.symmetric import (
    SymmetricGeometry,
    SymmetricRolling,
    neighbour_pairs,
    typical,
)
from geomstats_splines._unwrapping.geometry import Geometry


@dataclass(frozen=True)
class Batch:
    """Like factors: where their entries lie in a point, and what their lengths count."""

    geometry: Geometry
    columns: Array
    """Shape=[copies, size]."""
    scales: Array
    """Shape=[copies]."""

    @cached_property
    def where(self) -> Array | slice:
        """The columns in a row; a slice if they are adjacent."""
        flat = self.columns.ravel()
        return slice(flat[0], flat[-1] + 1) if np.all(np.diff(flat) == 1) else flat

    @property
    def radius(self) -> float:
        """The factor's radius of curvature, in its own lengths."""
        return float(getattr(self.geometry, "radius", self.geometry.unit))

    @property
    def is_flat(self) -> bool:
        """Whether the factor is Euclidean."""
        return isinstance(self.geometry, Translations)

    def of(self, array: Array) -> Array:
        """Return the factors' points or vectors, shape=[n * copies, size]."""
        return array[:, self.where].reshape(-1, self.columns.shape[1])

    def by_copy(self, values: Array) -> Array:
        """Arrange one value for each row of `of` as [n, copies]."""
        return values.reshape(-1, len(self.columns))

    def import_points(self, points: Array, rows: Array | None) -> Array:
        """Import the factors of flattened points; a refusal names the first faulty one."""
        geometry = self.geometry
        try:
            return geometry.import_points(self.of(points).reshape(-1, *geometry.shape))
        except ObservationError as error:
            columns = self.columns[error.indices[0] % len(self.columns)]
        try:
            return geometry.import_points(
                points[:, columns].reshape(-1, *geometry.shape), rows
            )
        except ObservationError as error:
            place = f"entries {columns[0]} to {columns[-1]} of the flattened point"
            raise ObservationError(f"{error} See {place}.", error.indices) from None

    def magnitudes(self, points: Array) -> Array:
        """Return each copy's `SymmetricGeometry.magnitude`."""
        if not isinstance(self.geometry, SymmetricGeometry):
            return np.full(len(self.columns), self.geometry.unit)
        return np.array([self.geometry.magnitude(points[:, c]) for c in self.columns])

    def steps(self, points: Array, floors: Array) -> Array:
        """Return each copy's typical step above its floor, or 0 if it rests."""
        earlier, later = map(self.of, neighbour_pairs(points, 1024))
        lengths = self.by_copy(self.geometry.dist(later, earlier))
        return np.array([typical(*own) for own in zip(lengths.T, floors, strict=True)])

    def parts(self, nodes: Array) -> Iterator[Part]:
        """Roll all copies at once or, where the factor cannot, each by itself."""
        geometry, copies = self.geometry, len(self.columns)
        if isinstance(geometry, SymmetricGeometry) and geometry.has_frames:
            rolling = SymmetricRolling(geometry, nodes[:, self.where], copies)
            yield Part(rolling, self.where, np.repeat(self.scales, geometry.dim))
            return
        for columns, scale in zip(self.columns, self.scales, strict=True):
            own = np.take(nodes, columns, axis=1)
            yield Part(geometry.roll(own, own[0]), columns, scale)

    @property
    def width(self) -> int:
        """How many coordinates each copy has in a rolling."""
        return int(getattr(self.geometry, "width", self.geometry.dim))
