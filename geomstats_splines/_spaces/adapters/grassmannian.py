"""The Grassmannian: subspaces as orthogonal projectors, with the Frobenius metric.

Let Y be an orthonormal n x p basis of a subspace. A tangent vector is ``D Y.T + Y D.T``,
where its *horizontal lift* D is orthogonal to Y. The rotation ``expm(D Y.T - Y D.T)`` moves
Y along the geodesic, and parallel transports every other lift. It acts in 2 p dimensions,
so only p x p matrices are decomposed (Edelman, Arias and Smith 1998, section 2.5).
"""

from typing import Any

import numpy as np
from geomstats.geometry.grassmannian import Grassmannian, GrassmannianCanonicalMetric

from geomstats_splines._base.arrays import rowwise
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.matrices import (
    as_rows,
    from_spectrum,
    symmetric_part,
    transposed,
)
from geomstats_splines._spaces.membership import CUT_LOCUS_TOLERANCE, refuse_distant
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import Frames, MatrixGeometry, compose_transports

_MAX_ENTRY = 2.0
"""Entries are clipped to this before they are multiplied. Valid ones are at most 1."""

_SUBSPACE_ITERATIONS = 4
"""Each multiplies the error of a basis by that of the data, which is at most about 1e-3."""


def _log_lifts(targets: Array, bases: Array) -> Array:
    """Return the lifts of the logarithms of subspaces, all given by orthonormal bases."""
    overlap = transposed(bases) @ targets
    left, cosines, right = np.linalg.svd(overlap)
    principal_angles = np.arccos(np.minimum(cosines, 1.0))
    angle_over_sine = 1 / np.sinc(principal_angles / np.pi)
    horizontal = targets - bases @ overlap
    return horizontal @ transposed(left * angle_over_sine[:, None] @ right)


def _geodesic_rotation(lifts: Array, bases: Array) -> tuple[Array, Array]:
    """Return E and F such that the rotation along the geodesic is ``I + E Y.T + F D.T``.

    With A the matrix of angles ``sqrt(D.T D)``, they are

        E = D sin(A) / A - Y (1 - cos(A)),    F = -Y sin(A) / A - D (1 - cos(A)) / A^2.
    """
    squared_angles, axes = np.linalg.eigh(transposed(lifts) @ lifts)
    half_turns = np.sqrt(np.maximum(squared_angles, 0.0)) / np.pi
    versine_ratios = np.sinc(half_turns / 2) ** 2 / 2  # (1 - cos(a)) / a^2
    sine_ratio = from_spectrum(axes, np.sinc(half_turns))
    versine_ratio = from_spectrum(axes, versine_ratios)
    versine = from_spectrum(axes, versine_ratios * squared_angles)
    on_bases = lifts @ sine_ratio - bases @ versine
    on_lifts = -(bases @ sine_ratio + lifts @ versine_ratio)
    return on_bases, on_lifts


def _segments(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return the lifts of the steps, and the transposes of their geodesics' rotations."""
    lifts = _log_lifts(ends, starts)
    changes = np.concatenate(_geodesic_rotation(lifts, starts), axis=2)
    rotations = np.concatenate([starts, lifts], axis=2) @ transposed(changes)
    rotations += np.eye(rotations.shape[1])
    return lifts, rotations


def _from_lifts(lifts: Array, bases: Array) -> Array:
    """Return the flattened tangent vectors ``D Y.T + Y D.T``."""
    half = lifts @ transposed(bases)
    return as_rows(half + transposed(half))


class Subspaces(MatrixGeometry):
    """The Grassmannian of p-dimensional subspaces in n dimensions."""

    def __init__(self, n: int, p: int) -> None:
        super().__init__(n, dim=p * (n - p))
        self.p = p

    def _bases(self, points: Array) -> Array:
        """Return orthonormal bases Y of the subspaces, with p columns each.

        The pivoted Cholesky factor of a projector is one, and costs less than eigenvectors.
        """
        projectors = self.matrices(points)
        every = np.arange(len(points))
        diagonals = np.einsum("nii->ni", projectors).copy()
        axes = np.zeros((len(points), self.p, self.n))
        for done in range(self.p):
            pivots = diagonals.argmax(axis=1)
            explained = np.einsum("nj,nji->ni", axes[every, :done, pivots], axes[:, :done])
            remainders = projectors[every, pivots] - explained
            axes[:, done] = remainders / np.sqrt(diagonals[every, pivots, None])
            diagonals -= axes[:, done] ** 2
        return transposed(axes)

    def _lifts(self, vectors: Array, bases: Array) -> Array:
        """Return the horizontal lifts D of tangent vectors."""
        images = self.matrices(vectors) @ bases
        return images - bases @ (transposed(bases) @ images)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the nearest projectors, by subspace iteration."""
        matrices = symmetric_part(np.clip(points, -_MAX_ENTRY, _MAX_ENTRY).astype(float))
        with np.errstate(all="ignore"):
            bases = np.clip(np.nan_to_num(self._bases(matrices)), -_MAX_ENTRY, _MAX_ENTRY)
        for _ in range(_SUBSPACE_ITERATIONS):
            bases = matrices @ bases
        bases, _ = np.linalg.qr(bases)
        nearest = bases @ transposed(bases)
        cause = f"it is not the projector on a subspace of dimension {self.p}"
        refuse_distant(points, nearest, rows, cause)
        return as_rows(nearest)

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Rotate the principal vectors towards the lifts."""
        bases = self._bases(base)
        on_bases, _ = _geodesic_rotation(self._lifts(vectors, bases), bases)
        ends = bases + on_bases
        # A Newton-Schulz step, Y (3 I - Y.T Y) / 2, keeps rounding errors from growing.
        ends = 1.5 * ends - 0.5 * ends @ (transposed(ends) @ ends)
        return as_rows(ends @ transposed(ends))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Return the velocities that rotate through the principal angles."""
        bases = self._bases(base)
        return _from_lifts(_log_lifts(self._bases(points), bases), bases)

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Rotate the lifts along with the subspace."""
        bases = self._bases(base)
        lifts = self._lifts(vectors, bases)
        step = self._lifts(direction, bases)
        on_bases, on_lifts = _geodesic_rotation(step, bases)
        return _from_lifts(lifts + on_lifts @ (transposed(step) @ lifts), bases + on_bases)

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where a principal angle is a right angle."""
        overlap = transposed(self._bases(points)) @ self._bases(base)
        cosines = np.linalg.svd(overlap, compute_uv=False)
        return cosines[:, -1] < CUT_LOCUS_TOLERANCE

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the steps, and parallel bases of the subspaces and of their complements.

        The vectors of those bases are rows.
        """
        bases = self._bases(nodes)
        starts, ends = bases[:-copies], bases[copies:]
        lifts, rotations = _segments(starts, ends)
        first, _ = np.linalg.qr(bases[:copies], mode="complete")
        frames = compose_transports(rotations, copies, transposed(first))
        inside, outside = np.split(frames, [self.p], axis=1)
        steps = inside[:-copies] @ starts @ transposed(outside[:-copies] @ lifts)
        return np.sqrt(2) * as_rows(steps), (inside, outside)

    @rowwise
    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return each vector's off-diagonal block in its frame, which occurs twice."""
        inside, outside = frames
        return np.sqrt(2) * as_rows(inside @ self.matrices(vectors) @ transposed(outside))

    @rowwise
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Return the tangent vectors that have these `coordinates`."""
        inside, outside = frames
        blocks = coordinates.reshape(len(inside), self.p, self.n - self.p) / np.sqrt(2)
        return _from_lifts(transposed(blocks @ outside), transposed(inside))


@fast_path(Grassmannian, GrassmannianCanonicalMetric)
def _subspaces(space: Space, metric: Any) -> Subspaces | None:
    return Subspaces(space.n, space.p) if space.dim else None
