"""Subspaces, as orthogonal projectors, with the Frobenius metric.

With Y an orthonormal n x p basis of a subspace, a tangent vector is ``D Y.T + Y D.T`` for
a *lift* D at right angles to Y. The rotation ``expm(D Y.T - Y D.T)`` moves Y along the
geodesic and transports every other lift. It has rank 2 p, so only p x p matrices are ever
decomposed (Edelman, Arias and Smith 1998, section 2.5).
"""

from typing import Any

import numpy as np
from geomstats.geometry.grassmannian import Grassmannian, GrassmannianCanonicalMetric

from geomstats_splines._base.arrays import rowwise
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.matrices import (
    entries,
    spectral,
    symmetric_part,
    transposed,
)
from geomstats_splines._spaces.membership import refuse_distant
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import Frames, MatrixGeometry, composed


def _log_lifts(targets: Array, bases: Array) -> Array:
    """Return the lifts that lead to other subspaces, through the principal angles."""
    overlap = transposed(bases) @ targets
    left, cosines, right = np.linalg.svd(overlap)
    stretch = 1 / np.sinc(np.arccos(np.minimum(cosines, 1.0)) / np.pi)
    return (targets - bases @ overlap) @ transposed(left * stretch[:, None] @ right)


def _motion(lifts: Array, bases: Array) -> tuple[Array, Array]:
    """Return E and F such that the geodesic's rotation is ``I + E Y.T + F D.T``."""
    squares, axes = np.linalg.eigh(transposed(lifts) @ lifts)
    half_turns = np.sqrt(np.maximum(squares, 0.0)) / np.pi
    bends = np.sinc(half_turns / 2) ** 2 / 2
    sinc, bend, drop = (
        spectral(axes, values) for values in (np.sinc(half_turns), bends, bends * squares)
    )
    return lifts @ sinc - bases @ drop, -(bases @ sinc + lifts @ bend)


def _links(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return the lifts of the steps, and the transposes of their rotations."""
    lifts = _log_lifts(ends, starts)
    changes = np.concatenate(_motion(lifts, starts), axis=2)
    links = np.concatenate([starts, lifts], axis=2) @ transposed(changes)
    links += np.eye(links.shape[1])
    return lifts, links


def _tangents(lifts: Array, bases: Array) -> Array:
    half = lifts @ transposed(bases)
    return entries(half + transposed(half))


class Subspaces(MatrixGeometry):
    """The Grassmannian of p-dimensional subspaces in n dimensions."""

    def __init__(self, n: int, p: int) -> None:
        super().__init__(n, p * (n - p))
        self.p = p

    def _bases(self, points: Array) -> Array:
        """Return orthonormal bases: a projector's Cholesky factor, with pivots, is one."""
        projectors, each = self.matrices(points), np.arange(len(points))
        rest = np.einsum("nii->ni", projectors).copy()
        axes = np.zeros((len(points), self.p, self.n))
        for done in range(self.p):
            pivot = rest.argmax(axis=1)
            known = np.einsum("nj,nji->ni", axes[each, :done, pivot], axes[:, :done])
            axes[:, done] = (projectors[each, pivot] - known) / np.sqrt(
                rest[each, pivot, None]
            )
            rest -= axes[:, done] ** 2
        return transposed(axes)

    def _lifts(self, vectors: Array, bases: Array) -> Array:
        images = self.matrices(vectors) @ bases
        return images - bases @ (transposed(bases) @ images)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the nearest projectors, by subspace iteration."""
        matrices = symmetric_part(np.clip(points, -2.0, 2.0).astype(float))
        with np.errstate(all="ignore"):
            bases = np.clip(np.nan_to_num(self._bases(matrices)), -2.0, 2.0)
        for _ in range(4):
            bases = matrices @ bases
        bases = np.linalg.qr(bases)[0]
        nearest = bases @ transposed(bases)
        cause = f"it is not the projector on a subspace of dimension {self.p}"
        refuse_distant(points, nearest, rows, cause)
        return entries(nearest)

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Turn the principal vectors towards the lifts."""
        bases = self._bases(base)
        ends = bases + _motion(self._lifts(vectors, bases), bases)[0]
        # A Newton step keeps rounding errors from growing over the iterations.
        ends = 1.5 * ends - 0.5 * ends @ (transposed(ends) @ ends)
        return entries(ends @ transposed(ends))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Return the velocities that turn through the principal angles."""
        bases = self._bases(base)
        return _tangents(_log_lifts(self._bases(points), bases), bases)

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Turn the lifts with the subspace."""
        bases = self._bases(base)
        lifts, heading = self._lifts(vectors, bases), self._lifts(direction, bases)
        of_bases, of_heading = _motion(heading, bases)
        return _tangents(
            lifts + of_heading @ (transposed(heading) @ lifts), bases + of_bases
        )

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell where a principal angle is a right angle."""
        overlap = transposed(self._bases(points)) @ self._bases(base)
        return np.linalg.svd(overlap, compute_uv=False)[:, -1] < 1e-6

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return parallel bases of the subspaces and of their complements, as rows."""
        bases = self._bases(nodes)
        starts = bases[:-copies]
        lifts, links = _links(starts, bases[copies:])
        first = transposed(np.linalg.qr(bases[:copies], mode="complete")[0])
        inside, outside = np.split(composed(links, copies, first), [self.p], axis=1)
        steps = inside[:-copies] @ starts @ transposed(outside[:-copies] @ lifts)
        return np.sqrt(2) * entries(steps), (inside, outside)

    @rowwise
    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the blocks that map the complements to the subspaces."""
        inside, outside = frames
        return np.sqrt(2) * entries(inside @ self.matrices(vectors) @ transposed(outside))

    @rowwise
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Undo `coordinates`."""
        inside, outside = frames
        blocks = coordinates.reshape(len(inside), self.p, self.n - self.p) / np.sqrt(2)
        return _tangents(transposed(blocks @ outside), transposed(inside))


@fast_path(Grassmannian, GrassmannianCanonicalMetric)
def _subspaces(space: Space, metric: Any) -> Subspaces | None:
    return Subspaces(space.n, space.p) if space.dim else None
