"""Product manifolds, with the metric ``|v|^2 = sum_i scale_i^2 |v_i|^2``.

Geodesics and parallel transport act on each factor separately, whatever the scales. So
`ProductGeometry` hands each operation to its factors. Factors of the same kind, such as the
joints of a skeleton, form one `Batch` and share one vectorised call. The rolling of a
product puts the coordinates of its factors' rollings side by side.

``adapters/products.py`` takes geomstats' products apart into such factors.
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
from geomstats_splines._spaces.matrices import as_rows
from geomstats_splines._spaces.membership import refuse_distant
from geomstats_splines._spaces.rolling import CarriedRolling, Carrier
from geomstats_splines._spaces.symmetric import (
    SymmetricGeometry,
    SymmetricRolling,
    length_unit,
    median_above,
    neighbour_pairs,
)

_SQUARABLE_SIZES = 1e-145, 1e145
"""Sums of squares of lengths in this range neither underflow nor overflow."""

# The constants below are judgements of orders of magnitude.

_PAIRS_FOR_STEPS = 1024
"""The pairs of neighbours from which each factor's typical step is estimated."""

_RESTING_STEP = 1e-8
"""In `ProductGeometry.balanced`, the step of a factor that rests, over its rounding scale.

Scaling up a smaller step would magnify the factor's rounding errors.
"""

_ROUNDING_STEP = 1e-12
"""A step below this share of the rounding scale is no motion at all."""

_MIN_FLAT_SIZE = 1e-4
"""In radii of curvature. The curved factors' tolerance would hide a smaller flat factor."""

_MAX_FLAT_SIZE = 1e8
"""In radii of curvature. A larger flat factor's rounding would exceed that tolerance."""


@dataclass(frozen=True)
class Batch:
    """Factors of one kind, called *copies*, which share their operations."""

    geometry: Geometry
    columns: Array
    """Where each copy's entries lie in a flattened point, shape=[copies, size]."""
    scales: Array
    """The factor on each copy's lengths, shape=[copies]."""

    @property
    def copies(self) -> int:
        """The number of factors."""
        return len(self.columns)

    @cached_property
    def index(self) -> Array | slice:
        """All the columns in a row. Adjacent ones are a slice, which does not copy."""
        flat = self.columns.ravel()
        return slice(flat[0], flat[-1] + 1) if np.all(np.diff(flat) == 1) else flat

    @property
    def radius(self) -> float:
        """The radius of curvature of one copy, before scaling."""
        return float(getattr(self.geometry, "radius", self.geometry.unit))

    @property
    def width(self) -> int:
        """The number of coordinates of one copy in a rolling."""
        return int(getattr(self.geometry, "width", self.geometry.dim))

    @property
    def is_flat(self) -> bool:
        """Whether the factors are Euclidean."""
        return isinstance(self.geometry, Translations)

    def take(self, array: Array) -> Array:
        """Return these factors' parts of points or vectors, shape=[n * copies, size]."""
        return array[:, self.index].reshape(-1, self.columns.shape[1])

    def by_copy(self, values: Array) -> Array:
        """Reshape one value for each row of `take` to [n, copies]."""
        return values.reshape(-1, self.copies)

    def import_points(self, points: Array, rows: Array | None) -> Array:
        """Import these factors of flattened points. A refusal names the faulty factor."""
        geometry = self.geometry
        try:
            return geometry.import_points(self.take(points).reshape(-1, *geometry.shape))
        except ObservationError as error:
            columns = self.columns[error.indices[0] % self.copies]
        # That error counts the rows of the batch. Fail again, on the faulty copy alone.
        try:
            faulty = points[:, columns].reshape(-1, *geometry.shape)
            return geometry.import_points(faulty, rows)
        except ObservationError as error:
            place = f"entries {columns[0]} to {columns[-1]} of the flattened point"
            raise ObservationError(f"{error} See {place}.", error.indices) from None

    def rounding_scales(self, points: Array) -> Array:
        """Return each copy's `SymmetricGeometry.rounding_scale`, or else its unit."""
        geometry = self.geometry
        if not isinstance(geometry, SymmetricGeometry):
            return np.full(self.copies, geometry.unit)
        return np.array([geometry.rounding_scale(points[:, own]) for own in self.columns])

    def typical_steps(self, points: Array, floors: Array) -> Array:
        """Return each copy's median step among those above its floor, or 0 if it rests."""
        earlier, later = neighbour_pairs(points, _PAIRS_FOR_STEPS)
        lengths = self.by_copy(self.geometry.dist(self.take(later), self.take(earlier)))
        pairs = zip(lengths.T, floors, strict=True)
        return np.array([median_above(own, floor) for own, floor in pairs])

    def rollings(self, nodes: Array) -> Iterator["_FactorRolling"]:
        """Roll all copies at once if they have frames, and else each by itself."""
        geometry = self.geometry
        if isinstance(geometry, SymmetricGeometry) and geometry.has_frames:
            rolling = SymmetricRolling(geometry, nodes[:, self.index], self.copies)
            yield _FactorRolling(rolling, self.index, np.repeat(self.scales, geometry.dim))
            return
        for columns, scale in zip(self.columns, self.scales, strict=True):
            own_nodes = np.take(nodes, columns, axis=1)
            yield _FactorRolling(geometry.roll(own_nodes, own_nodes[0]), columns, scale)


class ProductGeometry(Geometry):
    """A product of factors. Its internal form is the user's point, flattened.

    Parameters
    ----------
    shape : tuple of int
        The shape of the user's points.
    batches : list of Batch
        The factors.
    template : array, shape=[size]
        A flattened point, which gives the constant entries that belong to no factor, such
        as the last row of a pose matrix.
    points : array, shape=[n, ...]
        The data in order of time, which set the scale and the unit.
    """

    def __init__(
        self, shape: tuple[int, ...], batches: list[Batch], template: Array, points: Array
    ) -> None:
        self.shape = shape
        self.batches = batches
        self._template = template
        self.dim = sum(batch.copies * batch.geometry.dim for batch in batches)
        self.values_per_node = sum(
            batch.copies * batch.geometry.values_per_node for batch in batches
        )
        # The scale is 1 wherever possible, since stored curves are not rescaled.
        size = self._flat_size(as_rows(points))
        smallest, largest = _SQUARABLE_SIZES
        if size > largest or (0 < size < smallest and np.isinf(self._radius)):
            self.scale = moderate_scale(size)
            self.batches = [replace(b, scales=b.scales / self.scale) for b in batches]
        self.unit = self._unit(as_rows(points))

    # The scales of the factors.

    @property
    def factors(self) -> tuple[slice, ...]:
        """The coordinates of a rolling that belong to each factor, batch by batch."""
        widths = [batch.width for batch in self.batches for _ in range(batch.copies)]
        return tuple(_consecutive_slices(widths))

    @property
    def _radius(self) -> float:
        """The least radius of curvature. It is infinite if all factors are flat."""
        return min(batch.radius * batch.scales.min() for batch in self.batches)

    def _flat_size(self, points: Array) -> float:
        """Return the typical coordinate of the largest flat factor, or 0 without one."""
        sample, _ = neighbour_pairs(points)
        flat = [batch for batch in self.batches if batch.is_flat]
        return _largest_rounding_scale(flat, sample)

    def _unit(self, points: Array) -> float:
        """Return the unit of the most curved factor or, if all are flat, the data's."""
        radius = self._radius
        if np.isinf(radius):
            scaled = [b.scales[:, None] * points[:, b.columns] for b in self.batches]
            flat = FlatGeometry(np.hstack([as_rows(part) for part in scaled]))
            return flat.unit * flat.scale
        try:
            earlier, later = map(self.import_points, neighbour_pairs(points))
            with np.errstate(all="ignore"):
                step = median_above(self.dist(later, earlier), 0.0)
        except ValueError:  # The fit will refuse the point later, with its right row.
            return radius
        return length_unit(radius, step, _largest_rounding_scale(self.batches, earlier))

    def balanced(self, points: Array) -> "ProductGeometry":
        """Scale the factors so that their typical steps between the points are equal.

        That common step is the largest of any curved factor, in its radii of curvature.
        """
        sample, _ = neighbour_pairs(points)
        steps = []
        for batch in self.batches:
            floors = _RESTING_STEP * batch.rounding_scales(sample)
            steps.append(np.maximum(batch.typical_steps(points, floors), floors))
        pairs = list(zip(self.batches, steps, strict=True))
        angles = [own.max() / batch.radius for batch, own in pairs]
        common = max(angles, default=0.0) or 1.0
        batches = [
            replace(batch, scales=common / np.where(own > 0, own, common))
            for batch, own in pairs
        ]
        return ProductGeometry(self.shape, batches, self._template, points)

    def rescaled(self, points: Array) -> "ProductGeometry":
        """Scale all flat factors by one number, if their coordinates are extreme.

        If a curved factor moves, that number changes the fit. Flat factors are then only
        scaled down, and no further than rounding requires.
        """
        curved = [batch for batch in self.batches if not batch.is_flat]
        size = self._flat_size(points) / (self._radius if curved else 1.0)
        if size == 0 or _MIN_FLAT_SIZE <= size <= _MAX_FLAT_SIZE:
            return self
        sample, _ = neighbour_pairs(points)

        def moves(batch: Batch) -> bool:
            floors = _ROUNDING_STEP * batch.rounding_scales(sample)
            return bool(batch.typical_steps(points, floors).any())

        factor = min(1.0, _MAX_FLAT_SIZE / size) if any(map(moves, curved)) else 1 / size
        batches = []
        for batch in self.batches:
            own_factor = factor if batch.is_flat else 1.0
            batches.append(replace(batch, scales=self.scale * batch.scales * own_factor))
        return ProductGeometry(self.shape, batches, self._template, points)

    # The operations.

    def _assemble(
        self, operation: Callable[[Batch], Array], count: int, fill: Array | float
    ) -> Array:
        """Put each batch's result in its columns, and ``fill`` in the other entries."""
        size = len(self._template)
        first = self.batches[0]
        if first.columns.size == size and isinstance(first.index, slice):
            return operation(first).reshape(count, size)  # One batch is the whole point.
        result = np.full((count, size), fill)
        for batch in self.batches:
            result[:, batch.index] = operation(batch).reshape(count, batch.columns.size)
        return result

    def _factorwise(self, name: str, *arrays: Array, fill: Array | float = 0.0) -> Array:
        """Call the named method of each factor on its parts of the arrays."""

        def operation(batch: Batch) -> Array:
            return getattr(batch.geometry, name)(*map(batch.take, arrays))

        return self._assemble(operation, len(arrays[0]), fill)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Check the constant entries, and let each factor import its part."""
        flat = as_rows(points)
        count, template = len(flat), self._template
        with_constants = self._assemble(lambda batch: batch.take(flat), count, template)
        refuse_distant(flat, with_constants, rows, "its last row is not 0, ..., 0, 1")
        return self._assemble(
            lambda batch: batch.import_points(flat, rows), count, template
        )

    def export(self, points: Array) -> Array:
        """Return points in the user's form, and warn of any outside a factor."""
        for batch in self.batches:
            if isinstance(batch.geometry, GenericGeometry):
                batch.geometry.warn_if_outside(batch.take(points))
        return super().export(points)

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return tangent vectors in the user's form."""
        return super().export(vectors)

    def export_rates(self, vectors: Array, base: Array) -> Array:
        """Let each factor convert its part."""
        return super().export(self._factorwise("export_rates", vectors, base))

    def exp(self, vectors: Array, base: Array) -> Array:
        """Return each factor's exponential."""
        return self._factorwise("exp", vectors, base, fill=self._template)

    def log(self, points: Array, base: Array) -> Array:
        """Return each factor's logarithm."""
        return self._factorwise("log", points, base)

    def log_of_data(self, points: Array, base: Array) -> Array:
        """Return each factor's `log_of_data`."""
        return self._factorwise("log_of_data", points, base)

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Parallel transport in each factor."""
        return self._factorwise("transport", vectors, base, direction)

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Add up the inner products of the scaled factors."""
        total = np.zeros(len(base))
        for batch in self.batches:
            scales = np.tile(batch.scales, len(base))[:, None]
            products = batch.geometry.inner(
                scales * batch.take(first), scales * batch.take(second), batch.take(base)
            )
            total += batch.by_copy(products).sum(axis=1)
        return total

    def norm(self, vectors: Array, base: Array) -> Array:
        """Combine the factors' lengths without squaring them, which could overflow."""
        lengths = []
        for batch in self.batches:
            own = batch.geometry.norm(batch.take(vectors), batch.take(base))
            lengths.append(batch.scales * batch.by_copy(own))
        return np.hypot.reduce(np.hstack(lengths), axis=1)

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where any factor is at its cut locus."""
        found = np.zeros(len(base), dtype=bool)
        for batch in self.batches:
            own = batch.geometry.at_cut_locus(batch.take(points), batch.take(base))
            found |= batch.by_copy(own).any(axis=1)
        return found

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Check each factor's representatives, and then the cut locus."""
        for batch in self.batches:
            if isinstance(batch.geometry, SymmetricGeometry):
                batch.geometry.check_representatives(points[:, batch.columns], rows)
        super().check_neighbours(points, rows)

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll each factor along its own part of the nodes."""
        parts = [part for batch in self.batches for part in batch.rollings(nodes)]
        if all(isinstance(part.rolling, FlatPath) for part in parts):
            return _FlatProductRolling(parts, nodes)
        return _CarriedProductRolling(parts, nodes)


def _largest_rounding_scale(batches: list[Batch], points: Array) -> float:
    """Return the largest rounding scale of the scaled factors, or 0 if there are none."""
    scaled = [np.max(batch.scales * batch.rounding_scales(points)) for batch in batches]
    return max(scaled, default=0.0)


def _consecutive_slices(widths: list[int]) -> list[slice]:
    """Return slices of these widths, each starting where the one before stops."""
    return [slice(start, stop) for start, stop in pairwise(accumulate([0, *widths]))]


@dataclass(frozen=True)
class _FactorRolling:
    """The rolling of one factor, or of a whole batch."""

    rolling: Rolling
    columns: Array | slice
    """Where its entries lie in a point of the product."""
    scales: Array | float
    """The factors on its coordinates."""


class _ProductRolling(Rolling):
    """A rolling whose coordinates are the scaled coordinates of its parts, in order."""

    def __init__(self, parts: list[_FactorRolling], nodes: Array) -> None:
        widths = [part.rolling.width for part in parts]
        self._parts = parts
        self._places = _consecutive_slices(widths)
        """Where each part's coordinates lie among all."""
        # On a quotient, a factor's rolling chooses other representatives of the nodes.
        self.nodes = nodes.copy()
        for part in parts:
            self.nodes[:, part.columns] = part.rolling.nodes

    def _joined_steps(self, segments: slice, reverse: bool) -> Array:
        steps = [own.scales * own.rolling.ahead(segments, reverse) for own in self._parts]
        return np.concatenate(steps, axis=-1)

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        coordinates = np.empty((len(vectors), self._places[-1].stop))
        for part, place in zip(self._parts, self._places, strict=True):
            own = part.rolling.coordinates(vectors[:, part.columns], nodes)
            coordinates[:, place] = part.scales * own
        return coordinates

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        vectors = np.zeros((len(coordinates), self.nodes.shape[1]))
        for part, place in zip(self._parts, self._places, strict=True):
            own = coordinates[:, place] / part.scales
            vectors[:, part.columns] = part.rolling.vectors(own, nodes)
        return vectors


class _FlatProductRolling(_ProductRolling, FlatPath):
    """The case in which every factor has parallel frames."""

    def __init__(self, parts: list[_FactorRolling], nodes: Array) -> None:
        _ProductRolling.__init__(self, parts, nodes)
        FlatPath.__init__(self, self._joined_steps(slice(None), reverse=False))


class _CarriedProductRolling(_ProductRolling, CarriedRolling):
    """The case in which some factor has none. Transport changes only such factors."""

    def ahead(self, part: slice, reverse: bool) -> Array:
        return self._joined_steps(part, reverse)

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        projected = np.zeros(vectors.shape)
        for part in self._parts:
            own = vectors[:, part.columns]
            projected[:, part.columns] = part.rolling.tangent(own, nodes)
        return projected

    def carriers(self, reverse: bool) -> Iterator[Carrier]:
        places, streams = [], []
        for part, place in zip(self._parts, self._places, strict=True):
            if isinstance(part.rolling, CarriedRolling):
                places.append(place)
                streams.append(part.rolling.carriers(reverse))
        for carriers in zip(*streams, strict=True):
            yield partial(_carry_factors, places, carriers)


def _carry_factors(
    places: Sequence[slice], carriers: Sequence[Carrier], vectors: Array
) -> None:
    """Transport each factor's coordinates across one segment, in place."""
    for place, carry in zip(places, carriers, strict=True):
        own = vectors[:, place].copy()  # A carrier needs contiguous rows.
        carry(own)
        vectors[:, place] = own
