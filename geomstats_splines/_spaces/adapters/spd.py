"""Symmetric positive definite matrices with the affine-invariant metric.

Let ``P = L L.T`` be the Cholesky factorisation of the base point. *Whitening*, the map
``X -> L^-1 X L^-T``, is an isometry that moves P to the identity. So (Pennec, Fillard and
Ayache 2006)

    exp(V, P) = L expm(L^-1 V L^-T) L.T,
    log(Q, P) = L logm(L^-1 Q L^-T) L.T.

In the code, L is a ``root`` and its inverse a ``whitener``. Between the whitened tangent
spaces of two nodes, parallel transport is conjugation by a rotation: the polar factor of
the first node's whitener times the second node's root.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from geomstats.geometry.spd_matrices import SPDAffineMetric, SPDMatrices
from scipy.linalg.lapack import dtrtri

from geomstats_splines._base.arrays import CACHE, chunks, rowwise
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.matrices import (
    LOG_SERIES_RADIUS,
    NEAR_ZERO,
    as_rows,
    congruence,
    exponential,
    frobenius_norms,
    from_spectrum,
    half_gaps,
    log_near_identity,
    sinh_ratio,
    spectral_bounds,
    symmetric_part,
    transposed,
)
from geomstats_splines._spaces.membership import positive_definite
from geomstats_splines._spaces.registry import fast_path
from geomstats_splines._spaces.symmetric import Frames, MatrixGeometry, compose_transports

LEFT_THE_SPACE = (
    "The curve reaches matrices that overflow, or are singular to rounding. Look for "
    "outliers, ask for times nearer the observations, or smooth more."
)

_MAX_SUBSTITUTED_SIZE, _MIN_MATRICES_PER_ROW = 8, 20
"""For matrices this small, and this many, a loop over rows beats a loop over LAPACK."""

_ILL_CONDITIONED = 1e-6
"""Below this ratio to the largest, an eigenvalue has lost six digits or more."""


class LeftTheSpaceError(ValueError):
    """A matrix of the curve is not positive definite in floating point."""


class _Triangle(NamedTuple):
    """The entries on and above the diagonal of an n x n matrix."""

    indices: Array
    """Their positions in the flattened matrix."""
    lengths: Array
    """1 on the diagonal, and sqrt(2) for an entry that occurs twice."""
    positions: Array
    """For each entry of a symmetric matrix, its position among them, shape=[n, n]."""


@cache
def _upper_triangle(n: int) -> _Triangle:
    row, column = np.triu_indices(n)
    positions = np.empty((n, n), dtype=int)
    positions[row, column] = positions[column, row] = np.arange(len(row))
    return _Triangle(n * row + column, np.where(row == column, 1.0, np.sqrt(2)), positions)


class PositiveMatrices(MatrixGeometry):
    """What the metrics on symmetric positive definite matrices share."""

    def __init__(self, n: int) -> None:
        super().__init__(n, dim=n * (n + 1) // 2)

    def pack(self, matrices: Array) -> Array:
        """Return coordinates of symmetric matrices, orthonormal in the Frobenius norm."""
        triangle = _upper_triangle(self.n)
        return np.take(as_rows(matrices), triangle.indices, axis=1) * triangle.lengths

    def unpack(self, coordinates: Array) -> Array:
        """Undo `pack`."""
        triangle = _upper_triangle(self.n)
        return np.take(coordinates / triangle.lengths, triangle.positions, axis=1)

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Make the matrices exactly symmetric, and refuse those that are not definite."""
        return as_rows(positive_definite(points.astype(float, copy=False), rows))


@rowwise
def roots_and_whiteners(matrices: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factors and their inverses."""
    try:
        roots = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise LeftTheSpaceError(LEFT_THE_SPACE) from None
    count, size, _ = roots.shape
    if size <= _MAX_SUBSTITUTED_SIZE and count >= _MIN_MATRICES_PER_ROW * size:
        return roots, _invert_by_substitution(roots)
    inverses = roots.copy()
    for upper in transposed(inverses):
        # Not lower, no unit diagonal, in place. Keywords would double the time.
        dtrtri(upper, False, False, True)
    return roots, inverses


def _invert_by_substitution(lower: Array) -> Array:
    """Invert lower triangular matrices by forward substitution, all at once."""
    inverses = np.zeros_like(lower)
    for row in range(lower.shape[1]):
        inverses[:, row] = -np.einsum("nj,njk->nk", lower[:, row, :row], inverses[:, :row])
        inverses[:, row, row] = 1.0
        inverses[:, row] /= lower[:, row, row, None]
    return inverses


def _whitened_logs(points: Array, base: Array, whiteners: Array) -> Array:
    """Return ``logm(L^-1 Q L^-T)``: by its series near the base, else by eigenvalues."""
    with np.errstate(over="ignore", invalid="ignore"):
        excess = congruence(whiteners, points - base)
        bounds = spectral_bounds(excess)
    is_near = bounds <= LOG_SERIES_RADIUS
    if is_near.all():
        return log_near_identity(excess, bounds)
    if not is_near.any():
        return _logs_by_eigenvalues(points, whiteners)
    logs = np.empty_like(excess)
    logs[is_near] = log_near_identity(excess[is_near], bounds[is_near])
    logs[~is_near] = _logs_by_eigenvalues(points[~is_near], whiteners[~is_near])
    return logs


def _logs_by_eigenvalues(points: Array, whiteners: Array) -> Array:
    """Return the logarithms of the whitened points."""
    with np.errstate(over="ignore", invalid="ignore"):
        whitened = congruence(whiteners, points)
    if not np.isfinite(whitened).all():
        raise LeftTheSpaceError(LEFT_THE_SPACE)
    values, axes = np.linalg.eigh(whitened)
    is_inaccurate = values[:, 0] < _ILL_CONDITIONED * values[:, -1]
    if is_inaccurate.any():
        # The singular values of a root lose only half as many digits.
        roots, _ = roots_and_whiteners(points[is_inaccurate])
        left, singular_values, _ = np.linalg.svd(whiteners[is_inaccurate] @ roots)
        axes[is_inaccurate] = left
        values[is_inaccurate] = singular_values**2
    return from_spectrum(axes, np.log(values))


def _rotate_frames(roots: Array, whiteners: Array, rotations: Array) -> None:
    """Rotate the whitened coordinates, by changing roots and whiteners in place."""
    roots[:] = roots @ transposed(rotations)
    whiteners[:] = rotations @ whiteners


class AffineMatrices(PositiveMatrices):
    """The metric ``trace(P^-1 U P^-1 V)``, which is invariant under changes of basis."""

    has_positive_curvature = False

    def rounding_scale(self, points: Array) -> float:
        """Return the typical trace of the inverse correlation matrix.

        It is of the order of the condition number, whatever the units of the axes.
        """
        matrices = self.matrices(points)
        deviations = np.sqrt(np.einsum("nii->ni", matrices))
        _, whiteners = roots_and_whiteners(matrices)
        return float(np.median(frobenius_norms(whiteners * deviations[:, None])) ** 2)

    @rowwise
    def exp(self, vectors: Array, base: Array) -> Array:
        """Return ``L expm(L^-1 V L^-T) L.T``."""
        if not vectors.any():
            return base.copy()
        roots, whiteners = roots_and_whiteners(self.matrices(base))
        with np.errstate(over="ignore", invalid="ignore"):
            ends = exponential(congruence(whiteners, self.matrices(vectors)))
            return as_rows(symmetric_part(congruence(roots, ends)))

    @rowwise
    def log(self, points: Array, base: Array) -> Array:
        """Return ``L logm(L^-1 Q L^-T) L.T``."""
        roots, whiteners = roots_and_whiteners(self.matrices(base))
        logs = _whitened_logs(self.matrices(points), self.matrices(base), whiteners)
        return as_rows(symmetric_part(congruence(roots, logs)))

    def _whiten_and_slide(
        self, vectors: Array, base: Array, direction: Array
    ) -> tuple[Array, Array]:
        """Return the whitened vectors, and roots slid in parallel to the geodesics' ends.

        For the direction D, that root is ``L expm(L^-1 D L^-T / 2)``.
        """
        roots, whiteners = roots_and_whiteners(self.matrices(base))
        half_step = exponential(congruence(whiteners, self.matrices(direction)) / 2)
        return congruence(whiteners, self.matrices(vectors)), roots @ half_step

    @rowwise
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Whiten the vectors at the base, and undo that with the root at the end."""
        with np.errstate(over="ignore", invalid="ignore"):
            whitened, end_roots = self._whiten_and_slide(vectors, base, direction)
            return as_rows(symmetric_part(congruence(end_roots, whitened)))

    @rowwise
    def exp_after_transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Do the same with the exponentials, which saves a second factorisation."""
        with np.errstate(over="ignore", invalid="ignore"):
            whitened, end_roots = self._whiten_and_slide(vectors, base, direction)
            return as_rows(symmetric_part(congruence(end_roots, exponential(whitened))))

    @rowwise
    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the Frobenius products of the whitened vectors."""
        _, whiteners = roots_and_whiteners(self.matrices(base))
        one = congruence(whiteners, self.matrices(first))
        other = one if second is first else congruence(whiteners, self.matrices(second))
        return np.einsum("nij,nij->n", one, other)

    def distortion(
        self, base: Array, ahead: Array, aside: Array, tangent: Callable[[Array], Array]
    ) -> Array:
        """Return `Geometry.distortion` in closed form.

        In the eigenbasis of the whitened step ahead, a Jacobi field stretches each entry by
        ``sinh(h) / h``, where h is half the gap between the two eigenvalues.
        """
        _, whiteners = roots_and_whiteners(self.matrices(base))
        values, axes = np.linalg.eigh(congruence(whiteners, self.matrices(ahead)))
        in_eigenbasis = congruence(transposed(axes) @ whiteners, self.matrices(aside))
        with np.errstate(over="ignore", invalid="ignore"):
            errors = frobenius_norms((sinh_ratio(half_gaps(values)) - 1) * in_eigenbasis)
        return np.fmin(errors / np.maximum(frobenius_norms(in_eigenbasis), NEAR_ZERO), 1.0)

    def frames(self, nodes: Array, copies: int) -> tuple[Array, Frames]:
        """Return the steps, and roots of the nodes that are parallel, with their inverses.

        A parallel root is the Cholesky factor times a rotation. To save memory, each chunk
        of factors is rotated in place, once the transports from it are known.
        """
        matrices = self.matrices(nodes)
        roots, whiteners = roots_and_whiteners(matrices)
        steps = np.empty((len(nodes) - copies, self.dim))
        latest = np.tile(np.eye(self.n), (copies, 1, 1))
        for part in chunks(len(steps) // copies, latest.size, CACHE // 2):
            starts = slice(copies * part.start, copies * part.stop)
            ends = slice(starts.start + copies, starts.stop + copies)
            logs = _whitened_logs(matrices[ends], matrices[starts], whiteners[starts])
            polar_factors = exponential(logs / -2) @ whiteners[starts] @ roots[ends]
            rotations = compose_transports(polar_factors, copies, latest)
            at_starts, latest = rotations[:-copies], rotations[-copies:]
            steps[starts] = self._packed_congruence(logs, at_starts)
            _rotate_frames(roots[starts], whiteners[starts], at_starts)
        _rotate_frames(roots[-copies:], whiteners[-copies:], latest)
        return steps, (roots, whiteners)

    @rowwise
    def _packed_congruence(self, matrices: Array, factors: Array) -> Array:
        return self.pack(congruence(factors, matrices))

    def coordinates(self, vectors: Array, frames: Frames) -> Array:
        """Return the packed entries of the whitened vectors."""
        _, whiteners = frames
        return self._packed_congruence(self.matrices(vectors), whiteners)

    @rowwise
    def vectors(self, coordinates: Array, frames: Frames) -> Array:
        """Return the tangent vectors that have these `coordinates`."""
        roots, _ = frames
        return as_rows(symmetric_part(congruence(roots, self.unpack(coordinates))))


@fast_path(SPDMatrices, SPDAffineMetric)
def _affine(space: Space, metric: Any) -> AffineMatrices | None:
    if hasattr(space, "signal_basis"):
        return None  # It is the space of a CovarianceRegressor: see covariances.py.
    return AffineMatrices(space.n)
