"""The operations of Kendall's shape space and of the size-and-shape space.

Once a configuration Y is rotated onto X by Procrustes analysis, the geodesic between them
is a straight line for size-and-shape, and a great circle for shapes of size 1:

    log(Y, X) = Y - X,    or    log(Y, X) = (Y - cos(a) X) a / sin(a),  cos(a) = <X, Y>.

Parallel transport is that of Kim, Dryden, Le and Severn (2021), in `_geometry.transport`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import polar, qr

from geomstats_splines._base.arrays import chunks, rowwise, to_backend, to_numpy
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.messages import option
from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array
from geomstats_splines._geometry import procrustes, transport
from geomstats_splines._geometry.quotient import shape_dimension
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._spaces.geometry import Rolling, TangentNoise, moderate_scale
from geomstats_splines._spaces.matrices import TINY_SQUARE
from geomstats_splines._spaces.rolling import roll_stepwise, running_products
from geomstats_splines._spaces.shapes.configurations import (
    Configurations,
    angle_over_sine,
    best_rotations,
    centre_on_visible,
    centroid_sizes,
    is_singular,
    visible_landmarks,
)
from geomstats_splines._spaces.shapes.noise import LandmarkNoise, warn_of_landmark_outliers
from geomstats_splines._spaces.shapes.occlusion import IncompleteShapes
from geomstats_splines._spaces.shapes.placement import superimpose
from geomstats_splines._spaces.shapes.rolling import ShapeRolling

_ROUNDING = 1e-14
"""A relative size that cannot be told from 0: some 50 rounding errors."""

# The constants below are judgements.

_AMBIGUOUS_ROTATION = 1e-7
"""The Procrustes rotation is not unique if its relative margin is below this."""

_SHORT_STEP = 0.3
"""A step is short if its squared length times the scale of the curvature is below this."""

_TIE_BREAK = 1e-3
"""The relative spread of the weights that break the ties of symmetric configurations."""


class ShapeGeometry(Configurations):
    """Kendall's shape space or, without ``unit_size``, the size-and-shape space.

    Parameters
    ----------
    points : array, shape=[n, k, m]
        The user's configurations. For size-and-shape, their median size is the unit.
    unit_size : bool
        Whether size is removed.
    n_steps : int or None
        The steps of each numerical transport. With None, it is exact to rounding error.
    step : str
        The Runge-Kutta scheme of those steps.
    """

    def __init__(
        self, points: Array, unit_size: bool, n_steps: int | None, step: str
    ) -> None:
        self.shape = points.shape[1:]
        self.k, self.m = self.shape
        self.dim = shape_dimension(self.k, self.m, unit_size)
        self.unit_size = unit_size
        self._n_steps = n_steps
        self._step = step
        vectors_per_node = 1 if n_steps is None else self.dim
        self.values_per_node = self.k * self.m * vectors_per_node
        self.unit = 1.0
        if not unit_size:
            size = np.median(
                centroid_sizes(centre_on_visible(points, visible_landmarks(points)))
            )
            self.scale = moderate_scale(float(size))
            self.unit = float(size / self.scale)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Centre raw configurations and, for shapes, scale them to size 1."""
        matrices = np.array(points.swapaxes(1, 2), dtype=float, order="C")
        # Subtracting the first landmark first keeps the digits of distant configurations.
        matrices -= matrices[..., :1].copy()
        matrices -= matrices.mean(axis=2, keepdims=True)
        centred = matrices.reshape(len(points), self.m * self.k)

        remedy = "Leave it out, or set it to NaN and use " + option("missing", "omit") + "."
        extents = np.maximum(centred.max(axis=1), -centred.min(axis=1))
        refuse_rows(
            extents <= _ROUNDING * np.abs(points[:, 0]).max(axis=1),
            rows,
            "has all its landmarks at one spot, so it has no shape. " + remedy,
        )
        # Shapes no longer need their size, so they are scaled in place.
        out = centred if self.unit_size else None
        scaled = np.divide(centred, extents[:, None], out=out)
        gram = self.cross(scaled, scaled)
        fault = "collinear" if self.m == 3 else f"of rank below {self.m - 1}"
        refuse_rows(
            is_singular(gram),
            rows,
            f"is {fault}, and the shape space is singular there. " + remedy,
        )
        if not self.unit_size:
            return centred / self.scale
        scaled /= np.sqrt(np.einsum("nii->n", gram))[:, None]
        return scaled

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Return the horizontal parts of the user's vectors, shape=[n, k, m]."""
        flat = vectors.swapaxes(1, 2).reshape(base.shape)
        return self.horizontal(flat / self.scale, base)

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Follow great circles or, for size-and-shape, straight lines."""
        if not self.unit_size:
            return base + vectors
        angles = np.sqrt(squared_norms(vectors) + TINY_SQUARE)[:, None]
        points = np.sin(angles) / angles * vectors
        points += np.cos(angles) * base
        return points

    def log(self, points: Array, base: Array) -> Array:
        """Rotate the points onto their bases, and return the horizontal vectors to them."""
        cross = self.cross(points, base)
        rotations = best_rotations(cross)
        base_factors = np.ones((len(base), 1))
        if self.unit_size:
            cosines = np.einsum("nij,nij->n", rotations, cross)[:, None]
            ratios = angle_over_sine(cosines)
            # Scaling the small rotations saves a pass over the points.
            rotations = ratios[..., None] * rotations
            base_factors = ratios * cosines
        vectors = self.rotate(points, rotations)
        for part in chunks(*base.shape):
            vectors[part] -= base_factors[part] * base[part]
        return vectors

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Parallel transport horizontal vectors."""
        vectors, base, direction = map(self._to_backend, (vectors, base, direction))
        if self._n_steps is None:
            moved = transport.exact_transport(vectors, base, direction, self.unit_size)
        else:
            moved = transport.stepped_transport(
                vectors, base, direction, self.unit_size, self._n_steps, self._step
            )
        return self._from_backend(moved)

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where the Procrustes rotation is not unique.

        That is where the two smallest singular values of ``Y.T X`` add up to 0, with the
        last given the sign of the determinant.
        """
        cross = self.cross(points, base)
        values = np.linalg.svd(cross, compute_uv=False)
        margins = values[:, -2] + np.sign(np.linalg.det(cross)) * values[:, -1]
        sizes = np.sqrt(squared_norms(points) * squared_norms(base))
        return margins <= np.maximum(_AMBIGUOUS_ROTATION * values[:, -2], _ROUNDING * sizes)

    def distortion(
        self, base: Array, ahead: Array, aside: Array, tangent: Callable[[Array], Array]
    ) -> Array:
        """Return `Geometry.distortion`, for short steps from the curvature tensor R.

        To leading order it is ``|R(u, v) u| / 6``, with u = ``ahead`` and v the unit vector
        along ``aside``. By O'Neill's formula, that vector is the pre-shape sphere's term
        plus ``3 u A``, where A solves ``S A + A S = u.T v - v.T u`` with ``S = X.T X``.
        """
        inertia = to_numpy(procrustes.inertia(to_backend(self.cross(base, base)))).T
        ridge = _ROUNDING * self.unit**2 * np.eye(inertia.shape[1])
        inverse_inertia = np.linalg.inv(inertia + ridge)
        squared_lengths = squared_norms(ahead)
        curvature_scales = np.einsum("nii->n", inverse_inertia)
        if np.max(squared_lengths * curvature_scales) > _SHORT_STEP:
            return super().distortion(base, ahead, aside, tangent)

        unit_aside = aside / (np.sqrt(squared_norms(aside))[:, None] + TINY_SQUARE)
        bracket = to_numpy(procrustes.skew_part(to_backend(self.cross(ahead, unit_aside))))
        skew = procrustes.skew_matrix(to_backend(inverse_inertia @ bracket), self.m)
        curvature = 3 * self.rotate(ahead, to_numpy(skew))
        if self.unit_size:
            products = np.sum(ahead * unit_aside, axis=1)[:, None]
            curvature += squared_lengths[:, None] * unit_aside - products * ahead
        return np.sqrt(squared_norms(curvature)) / 6

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll along the horizontal path that starts in the anchor's orientation."""
        nodes = self._align_in_sequence(nodes, anchor)
        if self._n_steps is None:
            return ShapeRolling(self, nodes)
        normals = self.normals(nodes[:1])[0]
        _, _, axes = np.linalg.svd(normals)
        return roll_stepwise(self, nodes, axes[len(normals) :])

    def _align_in_sequence(self, nodes: Array, anchor: Array) -> Array:
        """Rotate the first node onto the anchor, and each other onto the one before."""
        cross = np.concatenate(
            [self.cross(nodes[:1], anchor[None]), self.cross(nodes[1:], nodes[:-1])]
        )
        # Node j turns by R_j R_(j-1) ... R_0: the running products of the transposes.
        transposes = np.ascontiguousarray(best_rotations(cross).swapaxes(1, 2))
        rotations = running_products(transposes[0], transposes[1:]).swapaxes(1, 2)
        # A Newton-Schulz step, (3 I - R R.T) R / 2, removes a long product's rounding.
        rotations = 1.5 * rotations - 0.5 * rotations @ rotations.swapaxes(1, 2) @ rotations
        if self.unit_size:
            rotations /= np.sqrt(squared_norms(nodes))[:, None, None]
        return self.rotate(nodes, rotations)

    def incomplete_observations(
        self, rows: Array, times: Array, weights: Array, points: Array
    ) -> IncompleteShapes:
        """Return the shapes of the visible landmarks as observations."""
        visible = visible_landmarks(points)
        visible_parts = self.import_points(centre_on_visible(points, visible), rows)
        return IncompleteShapes(self, rows, times, weights, visible_parts, visible)

    def placed(
        self,
        curve: Callable[[Array], Array],
        time_scale: TimeScale,
        times: Array,
        points: Array,
        weights: Array,
        at: Any,
    ) -> Array:
        """Return the curve in the position, orientation and size of the data."""
        return superimpose(self, curve, time_scale, times, points, weights, at)

    def check_robust_weights(self, residuals: Array, robust_weights: Array) -> None:
        """Warn of outliers of single landmarks in frames that were not down-weighted."""
        squares = np.sum(self.matrices(residuals) ** 2, axis=1)
        # The squared radius of a configuration is its squared size over k.
        warn_of_landmark_outliers(squares * (self.k / self.unit**2), robust_weights)

    def noise(self, residuals: Array, nodes: Array) -> TangentNoise:
        """Return noise with a variance for each landmark, and any leading components."""
        return LandmarkNoise(self, nodes, residuals)

    def canonical_coordinates(self, vectors: Array, base: Array, anchor: Array) -> Array:
        """Return coordinates that are close to the displacements of single landmarks.

        The vectors are transported to the anchor, and written along its principal axes. Of
        those m k coordinates, the few that the alignment constrains most are dropped. The
        axes of the others take the smallest rotation that makes them horizontal.
        """
        step = self.log(anchor, base)
        count = len(vectors)
        vectors = self.transport(
            vectors, np.repeat(base, count, axis=0), np.repeat(step, count, axis=0)
        )
        point = self.exp(step, base)

        # Unequal weights break the ties of symmetric configurations, in any orientation.
        weights = 1 + _TIE_BREAK * np.sqrt(np.linspace(0, 1, point.size))
        matrix = self.matrices(point)[0]
        _, principal_axes = np.linalg.eigh(matrix * weights[: self.k] @ matrix.T)
        vectors = self.rotate(vectors, principal_axes[None])
        normals = self.normals(self.rotate(point, principal_axes[None]))[0]

        _, pivots = qr(normals * weights, mode="r", pivoting=True)
        dropped = pivots[: len(normals)]
        kept = np.sort(pivots[len(normals) :])
        rotation, stretch = polar(normals[:, dropped])
        correction = np.linalg.solve(
            np.eye(len(normals)) + stretch, rotation.T @ normals[:, kept]
        )
        return vectors[:, kept] - vectors[:, dropped] @ correction
