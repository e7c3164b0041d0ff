"""The operations of the shape spaces."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import polar, qr

from geomstats_splines._base.arrays import chunks, rowwise, to_backend, to_numpy
from geomstats_splines._base.checks import refuse_rows
from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines._geometry import procrustes, transport
from geomstats_splines._geometry.quotient import shape_dimension
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._spaces.geometry import Rolling, TangentNoise, moderate_scale
from geomstats_splines._spaces.rolling import roll_stepwise, running_products
from geomstats_splines._spaces.shapes.configurations import (
    Configurations,
    arc_over_sine,
    best_rotations,
    centroid_sizes,
    hide,
    is_singular,
    visible_landmarks,
)
from geomstats_splines._spaces.shapes.noise import LandmarkNoise, warn_of_spikes
from geomstats_splines._spaces.shapes.occlusion import PartlySeenShapes
from geomstats_splines._spaces.shapes.placement import placed
from geomstats_splines._spaces.shapes.rolling import ShapeRolling

_SHORT = 0.3


class ShapeGeometry(Configurations):
    """Kendall's shape space or, without ``unit_size``, the size-and-shape space.

    With ``n_steps`` set, every transport takes that many steps of the scheme ``step``.
    """

    def __init__(
        self, points: Array, unit_size: bool, n_steps: int | None, step: str
    ) -> None:
        self.k, self.m = self.shape = points.shape[1:]
        self.dim = shape_dimension(self.k, self.m, unit_size)
        self.unit_size, self._scheme = unit_size, (n_steps, step)
        self.values_per_node = self.k * self.m * (1 if n_steps is None else self.dim)
        self.unit = 1.0
        if not unit_size:
            size = np.median(centroid_sizes(hide(points, visible_landmarks(points))))
            self.scale = moderate_scale(float(size))
            self.unit = float(size / self.scale)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Centre raw configurations and, for shapes, scale them to size 1."""
        matrices = np.array(points.swapaxes(1, 2), dtype=float, order="C")
        matrices -= matrices[..., :1].copy()
        matrices -= matrices.mean(axis=2, keepdims=True)
        flat = matrices.reshape(len(points), self.m * self.k)
        extent = np.maximum(flat.max(axis=1), -flat.min(axis=1))
        refuse_rows(
            extent <= 1e-14 * np.abs(points[:, 0]).max(axis=1),
            rows,
            "has all its landmarks at one spot, so it has no shape. Leave it out, or set "
            "it to NaN and use " + option("missing", "omit") + ".",
        )
        scaled = np.divide(flat, extent[:, None], out=flat if self.unit_size else None)
        gram = self.cross(scaled, scaled)
        refuse_rows(
            is_singular(gram),
            rows,
            f"is {'collinear' if self.m == 3 else f'of rank below {self.m - 1}'}, and the "
            "shape space is singular there. Leave it out, or set it to NaN and use "
            + option("missing", "omit")
            + ".",
        )
        if not self.unit_size:
            return flat / self.scale
        scaled /= np.sqrt(np.einsum("nii->n", gram))[:, None]
        return scaled

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Return the horizontal parts of vectors of shape [n, k, m]."""
        return self.horizontal(
            vectors.swapaxes(1, 2).reshape(base.shape) / self.scale, base
        )

    def partly_seen(
        self, rows: Array, times: Array, weights: Array, points: Array
    ) -> PartlySeenShapes:
        """Return the shapes of the visible landmarks."""
        visible = visible_landmarks(points)
        parts = self.import_points(hide(points, visible), rows)
        return PartlySeenShapes(self, rows, times, weights, parts, visible)

    placed = placed

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Follow great circles, or straight lines."""
        if not self.unit_size:
            return base + vectors
        length = np.sqrt(squared_norms(vectors) + 1e-300)[:, None]
        points = np.sin(length) / length * vectors
        points += np.cos(length) * base
        return points

    def log(self, points: Array, base: Array) -> Array:
        """Align the points, and return the horizontal vectors that lead to them."""
        cross = self.cross(points, base)
        rotations = best_rotations(cross)
        along = np.ones((len(base), 1))
        if self.unit_size:
            cos = np.einsum("nij,nij->n", rotations, cross)[:, None]
            stretch = arc_over_sine(cos)
            rotations, along = stretch[..., None] * rotations, stretch * cos
        vectors = self.rotate(points, rotations)
        for part in chunks(*base.shape):
            vectors[part] -= along[part] * base[part]
        return vectors

    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Carry horizontal vectors in parallel."""
        along = self._landmarks(vectors), self._landmarks(base), self._landmarks(direction)
        n_steps, step = self._scheme
        if n_steps is None:
            return self._flat(transport.exact_transport(*along, self.unit_size))
        return self._flat(
            transport.stepped_transport(*along, self.unit_size, n_steps, step)
        )

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where the best rotation is not unique."""
        cross = self.cross(points, base)
        values = np.linalg.svd(cross, compute_uv=False)
        margin = values[:, -2] + np.sign(np.linalg.det(cross)) * values[:, -1]
        sizes = np.sqrt(squared_norms(points) * squared_norms(base))
        return margin <= np.maximum(1e-7 * values[:, -2], 1e-14 * sizes)

    def distortion(
        self, base: Array, ahead: Array, aside: Array, tangent: Callable[[Array], Array]
    ) -> Array:
        """Return a sixth of O'Neill's curvature tensor, which it is for short steps."""
        across = aside / (np.sqrt(squared_norms(aside))[:, None] + 1e-300)
        inertia = to_numpy(procrustes.inertia(to_backend(self.cross(base, base)))).T
        twist = to_numpy(procrustes.skew_part(to_backend(self.cross(ahead, across))))
        # The inverse inertia sets the scale of the curvature.
        inverse = np.linalg.inv(inertia + 1e-14 * self.unit**2 * np.eye(inertia.shape[1]))
        squares = squared_norms(ahead)
        if np.max(squares * np.einsum("nii->n", inverse)) > _SHORT:
            return super().distortion(base, ahead, aside, tangent)
        spin = to_numpy(procrustes.skew_matrix(to_backend(inverse @ twist), self.m))
        bend = 3 * self.rotate(ahead, spin)
        if self.unit_size:
            bend += (
                squares[:, None] * across - np.sum(ahead * across, axis=1)[:, None] * ahead
            )
        return np.sqrt(squared_norms(bend)) / 6

    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Rotate each node onto the one before, which makes the path horizontal."""
        links = np.concatenate(
            [self.cross(nodes[:1], anchor[None]), self.cross(nodes[1:], nodes[:-1])]
        )
        # Node j turns by R_j R_(j-1) ... R_0: the running products of the transposes.
        turns = np.ascontiguousarray(best_rotations(links).swapaxes(1, 2))
        rotations = running_products(turns[0], turns[1:]).swapaxes(1, 2)
        # One Newton step removes the rounding error that a long product gathers.
        rotations = 1.5 * rotations - 0.5 * rotations @ rotations.swapaxes(1, 2) @ rotations
        if self.unit_size:
            rotations /= np.sqrt(squared_norms(nodes))[:, None, None]
        nodes = self.rotate(nodes, rotations)
        if self._scheme[0] is None:
            return ShapeRolling(self, nodes)
        normals = self.normals(nodes[:1])[0]
        return roll_stepwise(self, nodes, np.linalg.svd(normals)[2][len(normals) :])

    def check_trust(self, residuals: Array, trust: Array) -> None:
        """Warn if single landmarks spike in frames that are still trusted."""
        squares = np.sum(self.matrices(residuals) ** 2, axis=1)
        warn_of_spikes(squares * (self.k / self.unit**2), trust)

    def noise(self, residuals: Array, nodes: Array) -> TangentNoise:
        """Return noise of its own size for each landmark, and in leading directions."""
        return LandmarkNoise(self, nodes, residuals)

    def named_coordinates(self, vectors: Array, base: Array, anchor: Array) -> Array:
        """Return coordinates along the landmarks' axes in the anchor's principal frame.

        The few that alignment fixes most are dropped, and the others take the smallest
        rotation that makes them horizontal.
        """
        step = self.log(anchor, base)
        along = (np.repeat(array, len(vectors), axis=0) for array in (base, step))
        vectors, point = self.transport(vectors, *along), self.exp(step, base)
        # The ramp breaks the ties of symmetric configurations, whatever their orientation.
        ramp = 1 + 1e-3 * np.sqrt(np.linspace(0, 1, point.size))
        matrix = self.matrices(point)[0]
        axes = np.linalg.eigh(matrix * ramp[: self.k] @ matrix.T)[1][None]
        vectors, normals = (
            self.rotate(vectors, axes),
            self.normals(self.rotate(point, axes))[0],
        )
        order = qr(normals * ramp, mode="r", pivoting=True)[1]
        dropped, kept = order[: len(normals)], np.sort(order[len(normals) :])
        turn, stretch = polar(normals[:, dropped])
        shift = np.linalg.solve(np.eye(len(normals)) + stretch, turn.T @ normals[:, kept])
        return vectors[:, kept] - vectors[:, dropped] @ shift
