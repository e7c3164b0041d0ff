"""Visits that lack some landmarks, coordinates or factors of a product.

Such a visit is first completed by a guess. What it lacks is then a set of directions in the
flat coordinates, along which the guess may be wrong. The offsets along them are free
parameters, which least squares estimates with the rest: this is Bartlett's (1937) method
for missing plots. In a Gaussian model it imputes the conditional expectation, given all
that was observed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import check_size
from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.adapters.products import Product
from geomstats_splines._spaces.flat import Translations
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE
from geomstats_splines._spaces.registry import adapter_of
from geomstats_splines._studies.mixed.pilot import PilotChart

_DIFFERENCE_STEP = 1e-5
"""Of the finite differences that move a landmark, in the geometry's unit of length."""

_CG_TOLERANCE, _CG_MAX_ITER = 1e-3, 200
"""The relative residual, and the number of steps, at which conjugate gradients stop."""


def missing_entries(space: Space, points: Array) -> Array | None:
    """Return the mask of what the points lack in a flat space or a product, else None.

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


def carry_forward(times: Array, points: Array) -> Array:
    """Return complete points for the pilot, by carrying the last observation forward."""
    order = np.argsort(TimeScale.spanning(times).scale(times), kind="stable")
    table = pd.DataFrame(points[order].reshape(len(points), -1))
    never_seen = np.flatnonzero(table.isna().all())
    if len(never_seen):
        raise ValueError(
            f"Coordinate {never_seen[0]} is missing at every visit. Remove it from the "
            "points and from the space."
        )
    filled = table.ffill().bfill().to_numpy()
    return filled[np.argsort(order)].reshape(points.shape)


@dataclass(frozen=True)
class MissingDirections:
    """The directions in which visits were not observed."""

    rows: Array
    """Each direction's visit, in increasing order, shape=[n_directions]."""
    vectors: Array
    """Shape=[n_directions, dim]."""

    @classmethod
    def of_entries(cls, chart: PilotChart, mask: Array) -> "MissingDirections":
        """Return the directions of missing coordinates and factors.

        They are the same at all times, so they are found at the pilot's start.
        """
        start = np.zeros(1)
        unit_vectors = np.eye(chart.geometry.dim)[None]
        _, (changes,) = chart.export(
            start, chart.unrolled_pilot(start), unit_vectors, as_rates=True
        )
        jacobian = changes.reshape(len(changes), -1).T
        rows, entries = np.nonzero(mask.reshape(len(mask), -1))
        # A complex entry has two directions, and an entry that is constant has none.
        vectors = np.stack([jacobian.real[entries], jacobian.imag[entries]], axis=1)
        is_direction = np.linalg.norm(vectors, axis=2) > 0
        return cls(rows[np.nonzero(is_direction)[0]], vectors[is_direction])

    @classmethod
    def of_landmarks(
        cls, chart: PilotChart, times: Array, seen: Array
    ) -> "MissingDirections":
        """Return the directions in which hidden landmarks can change the pilot's shapes."""
        geometry = chart.geometry
        mask = np.broadcast_to(~seen[..., None], (len(seen), *geometry.shape))
        rows, landmarks, axes = np.nonzero(mask)
        check_size(len(rows), geometry.dim, "hidden coordinates", "Use fewer landmarks.")

        shapes = geometry.export(chart.pilot_points(times))
        unmoved = chart.unrolled_pilot(times)
        step = _DIFFERENCE_STEP * geometry.unit * geometry.scale
        vectors = np.empty((len(rows), geometry.dim))
        for part in chunks(len(rows), geometry.dim, VALUES_AT_ONCE):
            moved = shapes[rows[part]]
            moved[np.arange(len(moved)), landmarks[part], axes[part]] += step
            coordinates = chart.unwrap(geometry.import_points(moved), times[rows[part]])
            vectors[part] = coordinates - unmoved[rows[part]]
        return cls(rows, vectors)

    def solve(self, matrix_times: Callable[[Array], Array], right_side: Array) -> Array:
        """Solve ``matrix_times(offsets) = right_side`` within the missing directions.

        Both sides have a row for each visit. The offsets lie along the directions, and the
        equation holds in its components along them.
        """
        n_directions, n_visits = len(self.rows), len(right_side)
        unit_vectors = self.vectors / np.linalg.norm(self.vectors, axis=1, keepdims=True)
        row_starts = np.searchsorted(self.rows, np.arange(n_visits + 1))
        by_visit = csr_array(
            (np.ones(n_directions), np.arange(n_directions), row_starts),
            (n_visits, n_directions),
        )

        def to_offsets(amounts: Array) -> Array:
            by_visit.data = amounts
            return by_visit @ unit_vectors

        def project(vectors: Array) -> Array:
            return np.einsum("hd,hd->h", vectors[self.rows], unit_vectors)

        def projected_matrix_times(amounts: Array) -> Array:
            return project(matrix_times(to_offsets(amounts)))

        shape = n_directions, n_directions
        operator = LinearOperator(shape, projected_matrix_times, dtype=float)
        target = project(right_side)
        tolerance = _CG_TOLERANCE * np.linalg.norm(target)
        amounts, _ = cg(operator, target, atol=tolerance, maxiter=_CG_MAX_ITER)
        return to_offsets(amounts)
