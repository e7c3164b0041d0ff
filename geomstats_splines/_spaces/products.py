"""The rollings of a product's factors, as one.

The factors of a product, in batches of like ones.

The operations of a product, from those of its factors. Like factors go in one batch.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np

from geomstats_splines._base.checks import ObservationError
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.series import FlatPath
from geomstats_splines._spaces.flat import FlatGeometry, Translations
from geomstats_splines._spaces.generic import GenericGeometry
from geomstats_splines._spaces.geometry import Geometry, Rolling, moderate_scale
from geomstats_splines._spaces.matrices import entries
from geomstats_splines._spaces.membership import refuse_distant
from geomstats_splines._spaces.rolling import CarriedRolling, Carrier
from geomstats_splines._spaces.symmetric import (
    SymmetricGeometry,
    SymmetricRolling,
    neighbour_pairs,
    typical,
    unit_for,
)


@dataclass(frozen=True)
class Part:
    """A factor's rolling, its columns in a point, and the scales of its coordinates."""

    rolling: Rolling
    columns: Array | slice
    scales: Array | float


class _SideBySide(Rolling):
    def __init__(self, parts: list[Part], nodes: Array) -> None:
        ends = accumulate([0, *(part.rolling.width for part in parts)])
        self._parts = list(zip(parts, (slice(*e) for e in pairwise(ends)), strict=True))
        # On a quotient, a factor's rolling chooses other representatives.
        self.nodes = nodes.copy()
        for part in parts:
            self.nodes[:, part.columns] = part.rolling.nodes

    def _joined_steps(self, part: slice, reverse: bool) -> Array:
        steps = [p.scales * p.rolling.ahead(part, reverse) for p, _ in self._parts]
        return np.concatenate(steps, axis=-1)

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        found = np.empty((len(vectors), self._parts[-1][1].stop))
        for part, place in self._parts:
            own = part.rolling.coordinates(vectors[:, part.columns], nodes)
            found[:, place] = part.scales * own
        return found

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        found = np.zeros((len(coordinates), self.nodes.shape[1]))
        for part, place in self._parts:
            own = coordinates[:, place] / part.scales
            found[:, part.columns] = part.rolling.vectors(own, nodes)
        return found


class _FlatSideBySide(_SideBySide, FlatPath):
    def __init__(self, parts: list[Part], nodes: Array) -> None:
        _SideBySide.__init__(self, parts, nodes)
        FlatPath.__init__(self, self._joined_steps(slice(None), False))


class _CarriedSideBySide(_SideBySide, CarriedRolling):
    def ahead(self, part: slice, reverse: bool) -> Array:
        return self._joined_steps(part, reverse)

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        found = np.zeros(vectors.shape)
        for part, _ in self._parts:
            found[:, part.columns] = part.rolling.tangent(vectors[:, part.columns], nodes)
        return found

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        moving = [
            (place, part.rolling.carriers(reverse))
            for part, place in self._parts
            if isinstance(part.rolling, CarriedRolling)
        ]
        places, carriers = zip(*moving, strict=True)
        return (partial(_carry_each, places, each) for each in zip(*carriers, strict=True))


def _carry_each(
    places: Sequence[slice], carriers: Sequence[Carrier], vectors: Array
) -> None:
    for place, carry in zip(places, carriers, strict=True):
        own = vectors[:, place].copy()
        carry(own)
        vectors[:, place] = own


def side_by_side(parts: list[Part], nodes: Array) -> Rolling:
    """Return the rolling whose coordinates are those of the parts, in their order."""
    is_flat = all(isinstance(part.rolling, FlatPath) for part in parts)
    return _FlatSideBySide(parts, nodes) if is_flat else _CarriedSideBySide(parts, nodes)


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


class ProductGeometry(Geometry):
    """Factors whose points lie side by side, in the user's own layout.

    ``template`` is a flattened point. Its entries that belong to no factor are constant.
    ``points`` are the data, in order of time.
    """

    def __init__(
        self, shape: tuple[int, ...], batches: list[Batch], template: Array, points: Array
    ) -> None:
        self.shape, self.batches, self._template = shape, batches, template
        self.dim = sum(len(b.columns) * b.geometry.dim for b in batches)
        self.values_per_node = sum(
            len(b.columns) * b.geometry.values_per_node for b in batches
        )
        size = self._flat_size(entries(points))
        # Only where squares would leave the floats, since stored curves are not rescaled.
        if size > 1e145 or (0 < size < 1e-145 and np.isinf(self._radius)):
            self.scale = moderate_scale(size)
            self.batches = [replace(b, scales=b.scales / self.scale) for b in batches]
        self.unit = self._unit(entries(points))

    @property
    def factors(self) -> tuple[slice, ...]:
        """The coordinates of each factor, batch by batch."""
        widths = [batch.width for batch in self.batches for _ in batch.columns]
        return tuple(slice(*ends) for ends in pairwise(accumulate([0, *widths])))

    @property
    def _radius(self) -> float:
        return min(batch.radius * batch.scales.min() for batch in self.batches)

    def _flat_size(self, points: Array) -> float:
        """Return the magnitude of the largest flat factor, or 0."""
        sample, flat = neighbour_pairs(points)[0], (b for b in self.batches if b.is_flat)
        return max((np.max(b.scales * b.magnitudes(sample)) for b in flat), default=0.0)

    def _unit(self, points: Array) -> float:
        """Return the unit of the most curved factor or, if all are flat, the data's."""
        radius = self._radius
        if np.isinf(radius):
            scaled = [b.scales[:, None] * points[:, b.columns] for b in self.batches]
            flat = FlatGeometry(np.hstack([entries(each) for each in scaled]))
            return flat.unit * flat.scale
        try:
            earlier, later = (self.import_points(p) for p in neighbour_pairs(points))
            with np.errstate(all="ignore"):
                step = typical(self.dist(later, earlier), 0.0)
        except ValueError:  # The fit names the observations that are at fault.
            return radius
        magnitude = max(np.max(b.scales * b.magnitudes(earlier)) for b in self.batches)
        return unit_for(radius, step, magnitude)

    def balanced(self, points: Array) -> "ProductGeometry":
        """Rescale the factors so that their typical steps between the points are alike.

        The curved factor that moves most keeps its scale. A factor that rests counts as
        moving by 1e-8 of its magnitude, so that its rounding errors stay small.
        """
        floors = [
            1e-8 * batch.magnitudes(neighbour_pairs(points)[0]) for batch in self.batches
        ]
        each = zip(self.batches, floors, strict=True)
        steps = [np.maximum(batch.steps(points, floor), floor) for batch, floor in each]
        pairs = list(zip(self.batches, steps, strict=True))
        target = max((s.max() / b.radius for b, s in pairs), default=0.0) or 1.0
        batches = [replace(b, scales=target / np.where(s > 0, s, target)) for b, s in pairs]
        return ProductGeometry(self.shape, batches, self._template, points)

    def rescaled(self, points: Array) -> "ProductGeometry":
        """Scale all flat factors alike, if their coordinates are extreme.

        Beyond 1e8 radii their rounding would exceed the curved factors' tolerance. If only
        they move, the floors that the curved factors set would hide small data.
        """
        sample = neighbour_pairs(points)[0]
        curved = [batch for batch in self.batches if not batch.is_flat]
        size = self._flat_size(points) / (self._radius if curved else 1.0)
        if size == 0 or 1e-4 <= size <= 1e8:
            return self
        turns = any(b.steps(points, 1e-12 * b.magnitudes(sample)).any() for b in curved)
        factor = min(1.0, 1e8 / size) if turns else 1 / size
        batches = [
            replace(b, scales=self.scale * b.scales * (factor if b.is_flat else 1.0))
            for b in self.batches
        ]
        return ProductGeometry(self.shape, batches, self._template, points)

    def _joined(
        self, operation: Callable[[Batch], Array], count: int, rest: Array | float
    ) -> Array:
        """Put each batch's result in its place, and ``rest`` in the other entries."""
        size = len(self._template)
        if self.batches[0].columns.size == size and isinstance(
            self.batches[0].where, slice
        ):
            return operation(self.batches[0]).reshape(count, size)
        joined = np.full((count, size), rest)
        for batch in self.batches:
            joined[:, batch.where] = operation(batch).reshape(count, batch.columns.size)
        return joined

    def _each(self, name: str, *arrays: Array, rest: Array | float = 0.0) -> Array:
        def operation(batch: Batch) -> Array:
            return getattr(batch.geometry, name)(*map(batch.of, arrays))

        return self._joined(operation, len(arrays[0]), rest)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Let each factor mend or refuse its part."""
        flat = entries(points)
        constant = self._joined(lambda batch: batch.of(flat), len(flat), self._template)
        refuse_distant(flat, constant, rows, "its last row is not 0, ..., 0, 1")

        return self._joined(
            lambda batch: batch.import_points(flat, rows), len(flat), self._template
        )

    def export(self, points: Array) -> Array:
        """Return points in the user's form, and warn of any outside a factor."""
        for batch in self.batches:
            if isinstance(batch.geometry, GenericGeometry):
                batch.geometry.warn_of_outsiders(batch.of(points))
        return super().export(points)

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return tangent vectors in the user's form."""
        return super().export(vectors)

    def export_rates(self, vectors: Array, base: Array) -> Array:
        """Let each factor convert its part."""
        return super().export(self._each("export_rates", vectors, base))

    def exp(self, vectors: Array, base: Array) -> Array:
        """Move in each factor."""
        return self._each("exp", vectors, base, rest=self._template)

    def log(self, points: Array, base: Array) -> Array:
        """Return each factor's logarithm."""
        return self._each("log", points, base)

    def log_of_data(self, points: Array, base: Array) -> Array:
        """Return each factor's `log_of_data`."""
        return self._each("log_of_data", points, base)

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Transport in each factor."""
        return self._each("transport", vectors, base, direction)

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Add up the factors' scaled inner products."""
        total = np.zeros(len(base))
        for batch in self.batches:
            scales = np.tile(batch.scales, len(base))[:, None]
            one, other = scales * batch.of(first), scales * batch.of(second)
            total += batch.by_copy(batch.geometry.inner(one, other, batch.of(base))).sum(1)
        return total

    def norm(self, vectors: Array, base: Array) -> Array:
        """Combine the factors' lengths, whose squares may overflow."""
        lengths = [
            batch.scales
            * batch.by_copy(batch.geometry.norm(batch.of(vectors), batch.of(base)))
            for batch in self.batches
        ]
        return np.hypot.reduce(np.hstack(lengths), axis=1)

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where any factor is at its cut locus."""
        found = np.zeros(len(base), dtype=bool)
        for batch in self.batches:
            own = batch.geometry.at_cut_locus(batch.of(points), batch.of(base))
            found |= batch.by_copy(own).any(axis=1)
        return found

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Check each factor's representatives too."""
        for batch in self.batches:
            if isinstance(batch.geometry, SymmetricGeometry):
                batch.geometry.check_representatives(points[:, batch.columns], rows)
        super().check_neighbours(points, rows)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll each factor along its own part of the nodes."""
        return side_by_side(
            [p for batch in self.batches for p in batch.parts(nodes)], nodes
        )
