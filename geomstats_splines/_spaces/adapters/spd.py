"""Positive definite matrices with the affine-invariant metric.

Whitening by the base point's Cholesky factor moves it to the identity, where ``exp`` and
``log`` are the matrix functions. Between whitened nodes, transport is conjugation by a
rotation: the polar factor of one node's Cholesky factor, whitened by the other's.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from geomstats.geometry.spd_matrices import SPDAffineMetric, SPDMatrices
from scipy.linalg.lapack import dtrtri

from geomstats_splines._base.arrays import CACHE, chunks, rowwise
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.matrices import (
    SERIES_RADIUS,
    congruent,
    entries,
    exponential,
    frobenius_norms,
    log_near_identity,
    spectral,
    spectral_bounds,
    symmetric_part,
    transposed,
)
from geomstats_splines._spaces.membership import positive_definite
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import Frames, MatrixGeometry, composed

LEFT_THE_SPACE = (
    "The curve reaches matrices that overflow, or are singular to rounding. Look for "
    "outliers, ask for times nearer the observations, or smooth more."
)


class LeftTheSpaceError(ValueError):
    """A matrix of the curve is not positive definite in floating point."""


@cache
def _packing(n: int) -> tuple[Array, Array, Array]:
    """Return the entries on and above the diagonal, their lengths, and each one's place."""
    row, column = np.triu_indices(n)
    places = np.empty((n, n), dtype=int)
    places[row, column] = places[column, row] = np.arange(len(row))
    return n * row + column, np.where(row == column, 1.0, np.sqrt(2)), places


class PositiveMatrices(MatrixGeometry):
    """What the metrics on positive definite matrices share."""

    def __init__(self, n: int) -> None:
        super().__init__(n, n * (n + 1) // 2)

    def packed(self, matrices: Array) -> Array:
        """Return orthonormal coordinates of symmetric matrices."""
        upper, lengths, _ = _packing(self.n)
        return np.take(entries(matrices), upper, axis=1) * lengths

    def unpacked(self, coordinates: Array) -> Array:
        """Undo `packed`."""
        _, lengths, places = _packing(self.n)
        return np.take(coordinates / lengths, places, axis=1)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Make the matrices exactly symmetric, refusing those that are not definite."""
        return entries(positive_definite(points.astype(float, copy=False), rows))


@rowwise
def cholesky_roots(matrices: Array) -> tuple[Array, Array]:
    """Return the Cholesky factors and their inverses."""
    try:
        roots = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise LeftTheSpaceError(LEFT_THE_SPACE) from None
    count, size, _ = roots.shape
    # Loop over the matrices or over their rows, whichever takes less time.
    if size > 8 or count < 20 * size:
        inverses = roots.copy()
        for upper in transposed(inverses):
            dtrtri(upper, False, False, True)  # In place. Keywords would double the time.
        return roots, inverses
    inverses = np.zeros_like(roots)
    for row in range(size):
        inverses[:, row] = -np.einsum("nj,njk->nk", roots[:, row, :row], inverses[:, :row])
        inverses[:, row, row] = 1.0
        inverses[:, row] /= roots[:, row, row, None]
    return roots, inverses


def _far_logs(points: Array, whiteners: Array) -> Array:
    """Return the logarithms of the whitened points, from their eigenvalues."""
    with np.errstate(over="ignore", invalid="ignore"):
        whitened = congruent(whiteners, points)
    if not np.isfinite(whitened).all():
        raise LeftTheSpaceError(LEFT_THE_SPACE)
    values, axes = np.linalg.eigh(whitened)
    # Singular values of the root keep the digits that small eigenvalues lose.
    poor = values[:, 0] < 1e-6 * values[:, -1]
    if poor.any():
        axes[poor], singular, _ = np.linalg.svd(
            whiteners[poor] @ cholesky_roots(points[poor])[0]
        )
        values[poor] = singular**2
    return spectral(axes, np.log(values))


def _whitened_logs(points: Array, base: Array, whiteners: Array) -> Array:
    """Return the logarithms of the whitened points."""
    with np.errstate(over="ignore", invalid="ignore"):
        excess = congruent(whiteners, points - base)
        bounds = spectral_bounds(excess)
    near = bounds <= SERIES_RADIUS
    if near.all():
        return log_near_identity(excess, bounds)
    if not near.any():
        return _far_logs(points, whiteners)
    logs = np.empty_like(excess)
    logs[near] = log_near_identity(excess[near], bounds[near])
    logs[~near] = _far_logs(points[~near], whiteners[~near])
    return logs


def _turn(roots: Array, whiteners: Array, turns: Array) -> None:
    """Turn the whitened coordinates, in place."""
    roots[:], whiteners[:] = roots @ transposed(turns), turns @ whiteners


class AffineMatrices(PositiveMatrices):
    """The metric ``trace(P^-1 U P^-1 V)``, which no change of basis alters."""

    has_positive_curvature = False

    def magnitude(self, points: Array) -> float:
        """Return a bound on the condition number, apart from the scales of the axes."""
        matrices = self.matrices(points)
        scales = np.sqrt(np.einsum("nii->ni", matrices))
        return float(
            np.median(frobenius_norms(cholesky_roots(matrices)[1] * scales[:, None])) ** 2
        )

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Return the exponentials of the whitened vectors, coloured again."""
        if not vectors.any():
            return base.copy()
        roots, whiteners = cholesky_roots(self.matrices(base))
        with np.errstate(over="ignore", invalid="ignore"):
            whitened = exponential(congruent(whiteners, self.matrices(vectors)))
            return entries(symmetric_part(congruent(roots, whitened)))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Return the logarithms of the whitened points, coloured again."""
        roots, whiteners = cholesky_roots(self.matrices(base))
        logs = _whitened_logs(self.matrices(points), self.matrices(base), whiteners)
        return entries(symmetric_part(congruent(roots, logs)))

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Apply the congruence that slides the geodesic along itself."""
        roots, whiteners = cholesky_roots(self.matrices(base))
        with np.errstate(over="ignore", invalid="ignore"):
            half = exponential(congruent(whiteners, self.matrices(direction)) / 2)
            moved = congruent(roots @ half, congruent(whiteners, self.matrices(vectors)))
            return entries(symmetric_part(moved))

    @rowwise
    def step_aside(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Take the step at the base, and slide its end along the geodesic."""
        roots, whiteners = cholesky_roots(self.matrices(base))
        with np.errstate(over="ignore", invalid="ignore"):
            half = exponential(congruent(whiteners, self.matrices(direction)) / 2)
            ends = exponential(congruent(whiteners, self.matrices(vectors)))
            return entries(symmetric_part(congruent(roots @ half, ends)))

    @rowwise
    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the Frobenius product of the whitened vectors."""
        whiteners = cholesky_roots(self.matrices(base))[1]
        one = congruent(whiteners, self.matrices(first))
        other = one if second is first else congruent(whiteners, self.matrices(second))
        return np.einsum("nij,nij->n", one, other)

    def distortion(
        self, base: Array, ahead: Array, aside: Array, tangent: Callable[[Array], Array]
    ) -> Array:
        """Return it in closed form.

        In the eigenvectors of the step ahead, a Jacobi field stretches each entry by
        ``sinh(h) / h``, where h is half the gap between the two eigenvalues.
        """
        whiteners = cholesky_roots(self.matrices(base))[1]
        values, axes = np.linalg.eigh(congruent(whiteners, self.matrices(ahead)))
        turned = congruent(transposed(axes) @ whiteners, self.matrices(aside))
        half_gaps = np.maximum(np.abs(values[:, :, None] - values[:, None]) / 2, 1e-100)
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = frobenius_norms((np.sinh(half_gaps) / half_gaps - 1) * turned)
        return np.fmin(gaps / np.maximum(frobenius_norms(turned), 1e-100), 1.0)

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return roots F of the nodes, ``F F.T``, that are parallel, and their inverses."""
        matrices = self.matrices(nodes)
        roots, whiteners = cholesky_roots(matrices)
        steps = np.empty((len(nodes) - copies, self.dim))
        turns = np.tile(np.eye(self.n), (copies, 1, 1))
        # The factors become the frames in place, once the link from them is made.
        for part in chunks(len(steps) // copies, turns.size, CACHE // 2):
            here = slice(copies * part.start, copies * part.stop)
            there = slice(here.start + copies, here.stop + copies)
            logs = _whitened_logs(matrices[there], matrices[here], whiteners[here])
            links = exponential(logs / -2) @ whiteners[here] @ roots[there]
            turns = composed(links, copies, turns[-copies:])
            steps[here] = self._turned(logs, turns[:-copies])
            _turn(roots[here], whiteners[here], turns[:-copies])
        _turn(roots[-copies:], whiteners[-copies:], turns[-copies:])
        return steps, (roots, whiteners)

    @rowwise
    def _turned(self, matrices: Array, turns: Array) -> Array:
        return self.packed(congruent(turns, matrices))

    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Whiten the vectors."""
        return self._turned(self.matrices(vectors), frames[1])

    @rowwise
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Undo `coordinates`."""
        return entries(symmetric_part(congruent(frames[0], self.unpacked(coordinates))))


@fast_path(SPDMatrices, SPDAffineMetric)
def _affine(space: Space, metric: Any) -> AffineMatrices | None:
    # With a basis, it is one of the spaces in `covariances`.
    return None if hasattr(space, "signal_basis") else AffineMatrices(space.n)
