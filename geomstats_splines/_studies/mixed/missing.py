"""Visits that lack some landmarks, coordinates or factors of a product.

What a visit lacks is a set of directions in the flat coordinates. Its offsets along them
are free parameters, which least squares estimates with the rest (Bartlett 1937). In a
Gaussian model that gives their expectation, given all that was seen.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import check_size
from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.adapters.products import Product
from geomstats_splines._spaces.flat import Translations
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE
from geomstats_splines._spaces.registry import adapter_of
from geomstats_splines._studies.mixed.pilot import PilotChart

_STEP = 1e-5
"""Of the finite differences that move a landmark, in the geometry's unit of length."""
_TOLERANCE = 1e-3
"""The relative residual at which conjugate gradients stop."""
_MOST_ITERATIONS = 200


def missing_entries(space: Space, points: Array) -> Array | None:
    """Return the mask of what visits lack, if the space is flat or a product.

    A flat coordinate may be missing by itself. A curved factor is missing as a whole.
    """
    adapter = adapter_of(space)
    mask = np.isnan(points).reshape(len(points), -1)
    if isinstance(adapter, Product):
        for factor in adapter.factors:
            if not isinstance(factor.space, Translations):
                mask[:, factor.columns] = mask[:, factor.columns].any(axis=1, keepdims=True)
    elif not isinstance(adapter, Translations):
        return None
    return mask.reshape(points.shape)


def from_neighbours(times: Array, points: Array) -> Array:
    """Return whole points for the pilot: what a visit lacks is the previous visit's."""
    order = np.argsort(Clock.spanning(times).scale(times), kind="stable")
    table = pd.DataFrame(points[order].reshape(len(points), -1))
    for column in np.flatnonzero(table.isna().all()):
        raise ValueError(
            f"Coordinate {column} is missing at every visit. Remove it from the points and "
            "from the space."
        )
    return table.ffill().bfill().to_numpy()[np.argsort(order)].reshape(points.shape)


@dataclass(frozen=True)
class Missing:
    """The directions in which visits were not seen."""

    rows: Array
    """Each direction's visit, in increasing order."""
    vectors: Array
    """Shape=[n_directions, dim]."""

    @classmethod
    def of_entries(cls, chart: PilotChart, mask: Array) -> "Missing":
        """Return those of coordinates and factors, which are the same at all times."""
        start = np.zeros(1)
        fields = np.vstack([chart.origins(start), np.eye(chart.geometry.dim)])
        jacobian = chart.wrap(start, fields[None], rates=True)[1][0]
        jacobian = jacobian.reshape(len(jacobian), -1).T
        rows, entries = np.nonzero(mask.reshape(len(mask), -1))
        vectors = np.stack([jacobian.real[entries], jacobian.imag[entries]], axis=1)
        moves = np.linalg.norm(vectors, axis=2) > 0
        return cls(rows[np.nonzero(moves)[0]], vectors[moves])

    @classmethod
    def of_landmarks(cls, chart: PilotChart, times: Array, seen: Array) -> "Missing":
        """Return those in which the pilot's shapes change if hidden landmarks move."""
        geometry = chart.geometry
        mask = np.broadcast_to(~seen[..., None], (len(seen), *geometry.shape))
        rows, landmarks, axes = np.nonzero(mask)
        check_size(len(rows), geometry.dim, "hidden coordinates", "Use fewer landmarks.")
        shapes, origins = geometry.export(chart.at(times, None)), chart.origins(times)
        step = _STEP * geometry.unit * geometry.scale
        vectors = np.empty((len(rows), geometry.dim))
        for some in chunks(len(rows), geometry.dim, VALUES_AT_ONCE):
            moved = shapes[rows[some]]
            moved[np.arange(len(moved)), landmarks[some], axes[some]] += step
            flat = chart.unwrap(geometry.import_points(moved), times[rows[some]])
            vectors[some] = flat - origins[rows[some]]
        return cls(rows, vectors)

    def least_squares(self, precision: Callable[[Array], Array], pull: Array) -> Array:
        """Return the offsets ``x`` along the directions that solve ``precision(x) = pull``.

        Both sides have a row for each visit, and are compared along the directions only.
        """
        count = len(self.rows)
        units = self.vectors / np.linalg.norm(self.vectors, axis=1, keepdims=True)
        starts = np.searchsorted(self.rows, np.arange(len(pull) + 1))
        by_visit = csr_array((np.ones(count), np.arange(count), starts), (len(pull), count))

        def offsets(amounts: Array) -> Array:
            by_visit.data = amounts
            return by_visit @ units

        def along(vectors: Array) -> Array:
            return np.einsum("hd,hd->h", vectors[self.rows], units)

        def normal(amounts: Array) -> Array:
            return along(precision(offsets(amounts)))

        operator, target = LinearOperator((count, count), normal, dtype=float), along(pull)
        enough = _TOLERANCE * np.linalg.norm(target)
        return offsets(cg(operator, target, atol=enough, maxiter=_MOST_ITERATIONS)[0])
