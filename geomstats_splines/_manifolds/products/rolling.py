"""The rollings of a product's factors, as one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import FlatPath
from geomstats_splines._unwrapping.carried import CarriedRolling, Carrier
from geomstats_splines._unwrapping.rolling import Rolling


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
