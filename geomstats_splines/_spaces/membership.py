"""Whether points lie on a geomstats manifold, up to rounding.

geomstats' own ``belongs`` is too strict for single precision and accepts some points that
are far off, and some of its projections move good points. So a point is projected, and is
accepted if that hardly moves it.

Unit vectors whose sign means nothing, and changes from one observation to the next.

The quaternions q and -q are one rotation, and a fibre or an eigenvector has two ends. To
the sphere those are different points, and a curve through both makes a false turn.
"""

from contextlib import suppress

import numpy as np
from geomstats.geometry.base import ComplexVectorSpaceOpenSet, VectorSpaceOpenSet
from geomstats.geometry.discrete_curves import DiscreteCurvesStartingAtOrigin
from geomstats.geometry.full_rank_correlation_matrices import FullRankCorrelationMatrices
from geomstats.geometry.hpd_matrices import HPDMatrices
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.pullback_metric import PullbackDiffeoMetric
from geomstats.geometry.spd_matrices import SPDMatrices
from scipy.ndimage import median_filter

from geomstats_splines._base.arrays import rowwise, to_backend, to_numpy
from geomstats_splines._base.checks import refuse_rows, warn
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._smoothing.series import squared_norms

ROUNDING = 2e-3
"""How far, relative to its size, rounding may have moved a coordinate."""

_REMEDY = "Check the space and the data's units, or map the point onto the space first."


@rowwise
def _is_near(points: Array, nearest: Array) -> Array:
    sizes = np.abs(points).reshape(len(points), int(np.prod(points.shape[1:])))
    floor = np.minimum(sizes.max(axis=1, keepdims=True), 1.0)
    moves = np.abs(nearest - points).reshape(sizes.shape)
    return np.all(moves <= ROUNDING * np.maximum(sizes, floor), axis=1)


def _refuse_unless(is_near: Array, rows: Array | None, cause: str) -> None:
    refuse_rows(~is_near, rows, f"does not belong to the space: {cause}. {_REMEDY}")


def refuse_distant(points: Array, nearest: Array, rows: Array | None, cause: str) -> None:
    """Refuse points that differ from their projections by more than rounding."""
    _refuse_unless(_is_near(points, nearest), rows, cause)


def _scales(matrices: Array) -> Array:
    """Return what divides the entries to make the diagonals 1."""
    roots = np.sqrt(np.abs(np.einsum("nii->ni", matrices)))
    return np.maximum(roots[:, :, None] * roots[:, None], np.finfo(float).tiny)


@rowwise
def _hermitian(points: Array) -> tuple[Array, Array]:
    """Return the Hermitian parts, and whether the rest is rounding."""
    nearest = (points + points.conj().swapaxes(1, 2)) / 2
    scales = _scales(nearest)
    return nearest, _is_near(points / scales, nearest / scales)


@rowwise
def _is_definite(matrices: Array) -> Array:
    scaled = matrices / _scales(matrices)
    with suppress(np.linalg.LinAlgError):  # Far cheaper than the eigenvalues.
        np.linalg.cholesky(scaled - 1e-14 * np.eye(matrices.shape[1]))
        return np.ones(len(matrices), dtype=bool)
    return np.linalg.eigvalsh(scaled)[:, 0] > 1e-14


def hermitian_parts(points: Array, rows: Array | None) -> Array:
    """Return the Hermitian parts, refusing matrices of which the rest is not rounding."""
    nearest, is_near = _hermitian(points)
    _refuse_unless(is_near, rows, "the matrix is not symmetric")
    return nearest


def positive_definite(
    points: Array, rows: Array | None, unit_diagonal: bool = False
) -> Array:
    """Return the Hermitian parts, refusing matrices that are not nearly positive."""
    nearest = hermitian_parts(points, rows)
    if unit_diagonal:
        points, nearest = nearest, nearest / _scales(nearest)
        refuse_distant(points, nearest, rows, "its diagonal is not 1")
    refuse_rows(
        ~_is_definite(nearest),
        rows,
        "does not belong to the space: the matrix is not positive definite. Sample "
        "covariances may be singular in CovarianceRegressor. Otherwise shrink it towards a "
        "multiple of the identity, or leave it out.",
    )
    return nearest


def on_hyperboloid(points: Array, rows: Array | None) -> Array:
    """Return the points with their first coordinates recomputed, if that is rounding."""
    nearest = points.astype(float)
    nearest[:, 0] = np.sqrt(1 + squared_norms(nearest[:, 1:]))
    refuse_distant(points, nearest, rows, "it is not on the hyperboloid's upper sheet")
    return nearest


def _refuse_repeated_vertices(curves: Array, rows: Array | None) -> None:
    """Refuse edges of length 0, on curves that leave out their first vertex, the origin."""
    repeats = np.asarray(~np.diff(curves, axis=1, prepend=0.0).any(axis=2))
    is_faulty = np.asarray(repeats.any(axis=1))
    if is_faulty.any():
        first = 0 if rows is None else rows[is_faulty].argmin()
        vertex = repeats[is_faulty][first].argmax()
        refuse_rows(
            is_faulty,
            rows,
            f"has a repeated vertex: its row {vertex} equals "
            f"{'the row before' if vertex else 'the origin'}. An elastic metric needs the "
            "direction of every edge. Resample the curve, or leave it out.",
        )


def _each(space: Space, name: str, points: Array, shape: tuple[int, ...]) -> Array | None:
    """Call a method on all points, or on one at a time; None if it is missing or broken."""

    def call(argument: Array) -> Array:
        with np.errstate(all="ignore"):
            return to_numpy(getattr(space, name)(to_backend(argument.copy())))

    @rowwise
    def call_on_batch(batch: Array) -> Array:
        return call(batch).reshape(len(batch), *shape[1:])

    if not hasattr(space, name):
        return None
    # Code that is not vectorised may fail on a batch in any way, or mix up its points.
    with suppress(Exception):
        results = call_on_batch(points)
        if np.allclose(results[0], call(points[0])):
            return results
    results = np.full(shape, 0 if name == "belongs" else np.nan, dtype=points.dtype)
    works = False
    for row, point in enumerate(points):
        with suppress(Exception):
            results[row], works = call(point).reshape(shape[1:]), True
    return results if works else None


def nearest_members(space: Space, points: Array, rows: Array | None) -> Array:
    """Return the points with rounding errors mended, refusing those that are far off."""
    if isinstance(space, SPDMatrices | HPDMatrices | FullRankCorrelationMatrices):
        return positive_definite(
            points, rows, isinstance(space, FullRankCorrelationMatrices)
        )
    if isinstance(space, Hyperboloid):
        return on_hyperboloid(points, rows)
    if isinstance(space, Hypersphere) and space.intrinsic:
        return points  # Its methods take these angles for extrinsic coordinates.
    is_elastic = isinstance(getattr(space, "metric", None), PullbackDiffeoMetric)
    if isinstance(space, DiscreteCurvesStartingAtOrigin) and is_elastic:
        _refuse_repeated_vertices(points, rows)
    factors = getattr(space, "factors", None)
    if factors is not None and hasattr(space, "project_from_product"):
        return _by_factor(space, points, rows)

    return _by_own_methods(space, points, rows)


def contains(space: Space, points: Array) -> bool:
    """Tell whether all points lie on the space, up to rounding."""
    try:
        return not len(points) or nearest_members(space, points, None) is not None
    except ValueError:
        return False


def warn_of_outsiders(space: Space, points: Array) -> None:
    """Warn if geodesics have run off the edge of the space."""
    is_finite = np.isfinite(points).all(axis=tuple(range(1, points.ndim)))
    if not contains(space, points[is_finite]):
        warn(
            f"At some of these times the curve has left {type(space).__name__}, whose edge "
            "is at a finite distance in this metric. Ask for times nearer the "
            "observations, smooth more, or use a metric whose geodesics never end, such as "
            "the affine one for covariances."
        )


def is_open(space: Space) -> bool:
    """Tell whether a space is an open set of a vector space, and so may have an edge."""
    return isinstance(space, VectorSpaceOpenSet | ComplexVectorSpaceOpenSet)


def _by_own_methods(space: Space, points: Array, rows: Array | None) -> Array:
    # An angle past pi is no fault: it names the same point as the usual one.
    usual = _each(space, "regularize", points, points.shape)
    if usual is not None and np.isfinite(usual).all():
        points = usual
    # The projection on an open set moves even points that lie inside it.
    nearest = None if is_open(space) else _each(space, "projection", points, points.shape)
    if nearest is not None:
        refuse_distant(points, nearest, rows, "its projection on it is far away")
        points = nearest
    inside = _each(space, "belongs", points, (len(points),))
    if inside is not None and nearest is not None and inside.any() and not inside.all():
        # SE(n) projects none of a batch if one of them belongs already.
        out, points = ~inside.astype(bool), points.copy()
        rows = np.arange(len(points)) if rows is None else rows
        points[out] = _by_own_methods(space, points[out], rows[out])
        return points
    if inside is not None:
        refuse_rows(~inside.astype(bool), rows, f"does not belong to the space. {_REMEDY}")
    return points


def _by_factor(space: Space, points: Array, rows: Array | None) -> Array:
    parts = space.project_from_product(to_backend(points))
    mended = [
        to_backend(nearest_members(factor, to_numpy(part), rows))
        for factor, part in zip(space.factors, parts, strict=True)
    ]
    return to_numpy(space.embed_to_product(mended))


_CALM = 0.25
"""Radians between neighbours. Coarser series reach the far side by themselves."""

_ALIGN = (
    "y[1:] *= np.cumprod(np.sign(np.sum(y[1:] * y[:-1], axis={0}, keepdims=True)), axis=0)"
)


def sign_changes(paths: Array) -> Array:
    """Tell which steps of paths, [n, n_paths, size], end just opposite their start.

    With the sign restored, such a step is not much longer than the steps around it.
    """
    cosines = np.einsum("nki,nki->nk", paths[1:], paths[:-1])
    if len(cosines) < 3 or cosines.min() > -0.5:
        return np.zeros(len(cosines), dtype=bool)
    restored = np.arccos(np.minimum(np.abs(cosines), 1.0))
    usual = median_filter(restored, (9, 1), mode="mirror")
    usual = np.maximum(usual, np.median(restored, axis=0))
    # On the sphere of quaternions, a change of sign is likelier than a leap of 120 degrees.
    reach = np.pi / 3 if paths.shape[2] == 4 else np.clip(4 * usual, 0.01, np.pi / 3)
    return np.any((cosines < 0) & (restored < reach) & (usual < _CALM), axis=1)


def warn_of_sign_changes(paths: Array, rows: Array, axis: int = -1) -> None:
    """Warn once of all sign changes; ``axis`` is that of a vector in the user's points."""
    found = np.flatnonzero(sign_changes(paths))
    if not len(found):
        return
    first, second = rows[found[0] : found[0] + 2]
    others = f" (and {len(found) - 1} more times)" if len(found) > 1 else ""
    advice = "If these are axes, whose sign means nothing,"
    if paths.shape[2] == 4 and axis == -1:
        advice = (
            "If these are quaternions, q and -q are one rotation: fit "
            "scipy.spatial.transform.Rotation.from_quat(y) on SpecialOrthogonal(3). Or"
        )
    warn(
        f"The sign seems to change between observations {first} and {second}{others}, and "
        f"the curve will make a false turn there. {advice} sort the rows by time, drop any "
        f"NaN, and align their signs with {_ALIGN.format(axis)}"
    )
