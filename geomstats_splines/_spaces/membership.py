"""Checks of the user's points: whether they lie on the space, and keep their signs.

geomstats' ``belongs`` is too strict for single precision, yet accepts some points that are
far off the space, and some of its projections move valid points. So a point is projected
on the space, and is accepted if that moves it by no more than rounding could have.

A fast path projects the points itself, and passes the result to `refuse_distant`. The
generic path calls `nearest_members`.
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
"""How far rounding may have moved a coordinate, relative to its size.

It is a judgement, which admits unit vectors that were written with three decimals.
"""

CUT_LOCUS_TOLERANCE = 1e-6
"""A point within about this angle of the cut locus counts as on it.

It is a judgement, which allows for data that were stored in single precision.
"""

_MIN_EIGENVALUE = 1e-14
"""A correlation matrix with a smaller eigenvalue is singular to rounding error."""

_REMEDY = "Check the space and the data's units, or map the point onto the space first."


def refuse_distant(points: Array, nearest: Array, rows: Array | None, cause: str) -> None:
    """Refuse points that differ from their projections, ``nearest``, beyond rounding.

    A projection that holds NaN is refused too. The message reads "Observation 5 does not
    belong to the space: ``cause``."
    """
    _refuse_unless(_is_near(points, nearest), rows, cause)


def _refuse_unless(is_near: Array, rows: Array | None, cause: str) -> None:
    refuse_rows(~is_near, rows, f"does not belong to the space: {cause}. {_REMEDY}")


@rowwise
def _is_near(points: Array, nearest: Array) -> Array:
    """Tell which points differ from their projections by rounding only, shape=[n]."""
    sizes = np.abs(points).reshape(len(points), int(np.prod(points.shape[1:])))
    # A coordinate near 0 was rounded to as many decimals as the larger ones.
    floor = np.minimum(sizes.max(axis=1, keepdims=True), 1.0)
    moves = np.abs(nearest - points).reshape(sizes.shape)
    return np.all(moves <= ROUNDING * np.maximum(sizes, floor), axis=1)


def nearest_members(space: Space, points: Array, rows: Array | None) -> Array:
    """Project points on any geomstats space, and refuse those that are far off it."""
    if isinstance(space, SPDMatrices | HPDMatrices | FullRankCorrelationMatrices):
        unit_diagonal = isinstance(space, FullRankCorrelationMatrices)
        return positive_definite(points, rows, unit_diagonal)
    if isinstance(space, Hyperboloid):
        return on_hyperboloid(points, rows)
    if isinstance(space, Hypersphere) and space.intrinsic:
        return points  # Its methods would mistake these angles for extrinsic coordinates.
    is_elastic = isinstance(getattr(space, "metric", None), PullbackDiffeoMetric)
    if isinstance(space, DiscreteCurvesStartingAtOrigin) and is_elastic:
        _refuse_repeated_vertices(points, rows)
    has_factors = getattr(space, "factors", None) is not None
    if has_factors and hasattr(space, "project_from_product"):
        return _project_each_factor(space, points, rows)
    return _project_by_own_methods(space, points, rows)


def contains(space: Space, points: Array) -> bool:
    """Tell whether all points lie on the space, up to rounding."""
    try:
        if len(points):
            nearest_members(space, points, None)
    except ValueError:
        return False
    return True


def is_open(space: Space) -> bool:
    """Tell whether a space is an open subset of a vector space, which has a boundary."""
    return isinstance(space, VectorSpaceOpenSet | ComplexVectorSpaceOpenSet)


def warn_if_outside(space: Space, points: Array) -> None:
    """Warn if points of the fitted curve have crossed the boundary of the space."""
    is_finite = np.isfinite(points).all(axis=tuple(range(1, points.ndim)))
    if not contains(space, points[is_finite]):
        warn(
            f"At some of these times the curve has left {type(space).__name__}, whose edge "
            "is at a finite distance in this metric. Ask for times nearer the "
            "observations, smooth more, or use a metric whose geodesics never end, such as "
            "the affine one for covariances."
        )


# Spaces on which geomstats' own checks are not enough.


def positive_definite(
    points: Array, rows: Array | None, unit_diagonal: bool = False
) -> Array:
    """Return the Hermitian parts, and refuse matrices that are not positive definite."""
    nearest = hermitian_parts(points, rows)
    if unit_diagonal:
        correlations = nearest / _diagonal_scales(nearest)
        refuse_distant(nearest, correlations, rows, "its diagonal is not 1")
        nearest = correlations
    refuse_rows(
        ~_is_definite(nearest),
        rows,
        "does not belong to the space: the matrix is not positive definite. Sample "
        "covariances may be singular in CovarianceRegressor. Otherwise shrink it towards a "
        "multiple of the identity, or leave it out.",
    )
    return nearest


def hermitian_parts(points: Array, rows: Array | None) -> Array:
    """Return the Hermitian parts, and refuse matrices that are not nearly Hermitian."""
    nearest, is_near = _symmetrise(points)
    _refuse_unless(is_near, rows, "the matrix is not symmetric")
    return nearest


def _diagonal_scales(matrices: Array) -> Array:
    """Return ``sqrt(M_ii M_jj)``, which divides covariances to give correlations."""
    roots = np.sqrt(np.abs(np.einsum("nii->ni", matrices)))
    return np.maximum(roots[:, :, None] * roots[:, None], np.finfo(float).tiny)


@rowwise
def _symmetrise(points: Array) -> tuple[Array, Array]:
    """Return the Hermitian parts, and tell where the rest is rounding error."""
    nearest = (points + points.conj().swapaxes(1, 2)) / 2
    scales = _diagonal_scales(nearest)
    return nearest, _is_near(points / scales, nearest / scales)


@rowwise
def _is_definite(matrices: Array) -> Array:
    """Tell which Hermitian matrices are positive definite, whatever their units."""
    correlations = matrices / _diagonal_scales(matrices)
    # A Cholesky factorisation is far cheaper than eigenvalues, but fails for all at once.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(correlations - _MIN_EIGENVALUE * np.eye(matrices.shape[1]))
        return np.ones(len(matrices), dtype=bool)
    return np.linalg.eigvalsh(correlations)[:, 0] > _MIN_EIGENVALUE


def on_hyperboloid(points: Array, rows: Array | None) -> Array:
    """Recompute the first coordinates, and refuse the points that this moves far."""
    nearest = points.astype(float)
    nearest[:, 0] = np.sqrt(1 + squared_norms(nearest[:, 1:]))
    refuse_distant(points, nearest, rows, "it is not on the hyperboloid's upper sheet")
    return nearest


def _refuse_repeated_vertices(curves: Array, rows: Array | None) -> None:
    """Refuse edges of length 0, on curves that leave out their first vertex, the origin."""
    edges = np.diff(curves, axis=1, prepend=0.0)
    is_repeat = np.asarray(~edges.any(axis=2))
    is_faulty = np.asarray(is_repeat.any(axis=1))
    if not is_faulty.any():
        return
    first = 0 if rows is None else rows[is_faulty].argmin()
    vertex = is_repeat[is_faulty][first].argmax()
    previous = "the row before" if vertex else "the origin"
    refuse_rows(
        is_faulty,
        rows,
        f"has a repeated vertex: its row {vertex} equals {previous}. An elastic metric "
        "needs the direction of every edge. Resample the curve, or leave it out.",
    )


# Any other space, through its own methods.


def _project_each_factor(space: Space, points: Array, rows: Array | None) -> Array:
    """Return the `nearest_members` of a product, factor by factor."""
    parts = space.project_from_product(to_backend(points))
    projected = [
        to_backend(nearest_members(factor, to_numpy(part), rows))
        for factor, part in zip(space.factors, parts, strict=True)
    ]
    return to_numpy(space.embed_to_product(projected))


def _project_by_own_methods(space: Space, points: Array, rows: Array | None) -> Array:
    """Apply those of ``regularize``, ``projection`` and ``belongs`` that the space has."""
    # An angle past pi is no fault: it names the same point as the usual one.
    regular = _call_if_possible(space, "regularize", points, points.shape)
    if regular is not None and np.isfinite(regular).all():
        points = regular

    nearest = None
    if not is_open(space):  # The projection on an open set moves even points inside it.
        nearest = _call_if_possible(space, "projection", points, points.shape)
    if nearest is not None:
        refuse_distant(points, nearest, rows, "its projection on it is far away")
        points = nearest

    belongs = _call_if_possible(space, "belongs", points, (len(points),))
    if belongs is None:
        return points
    is_outside = ~belongs.astype(bool)
    if nearest is not None and is_outside.any() and not is_outside.all():
        # geomstats' SE(n) projects none of a batch if one of its points belongs already.
        points = points.copy()
        rows = np.arange(len(points)) if rows is None else rows
        others = _project_by_own_methods(space, points[is_outside], rows[is_outside])
        points[is_outside] = others
        return points
    refuse_rows(is_outside, rows, f"does not belong to the space. {_REMEDY}")
    return points


def _call_if_possible(
    space: Space, name: str, points: Array, shape: tuple[int, ...]
) -> Array | None:
    """Call a method of the space on all points, for a result of the given shape.

    Return None if the method is missing, or fails on every point. A single point on which
    it fails gets NaN, or does not belong.
    """
    if not hasattr(space, name):
        return None

    def call(argument: Array) -> Array:
        with np.errstate(all="ignore"):
            return to_numpy(getattr(space, name)(to_backend(argument.copy())))

    @rowwise
    def call_on_batch(batch: Array) -> Array:
        return call(batch).reshape(len(batch), *shape[1:])

    # Code that is not vectorised may fail on a batch in any way, or mix up its points.
    with suppress(Exception):
        results = call_on_batch(points)
        if np.allclose(results[0], call(points[0])):
            return results

    results = np.full(shape, 0 if name == "belongs" else np.nan, dtype=points.dtype)
    has_worked = False
    for row, point in enumerate(points):
        with suppress(Exception):
            results[row] = call(point).reshape(shape[1:])
            has_worked = True
    return results if has_worked else None


# Sign changes. The quaternions q and -q are one rotation, and an axis or an eigenvector has
# two ends. On the sphere these are different points, so a curve through both makes a false
# turn. The thresholds of the warning are judgements, checked on simulated paths.

_MAX_USUAL_STEP = 0.25
"""In radians. A coarser series can reach the far side by itself, and gets no warning."""

_MAX_RESTORED_STEP = np.pi / 3
"""A step is no sign change if it is longer than this with the sign restored."""

_MAX_RESTORED_RATIO = 4
"""Nor is it if it is then longer than this many usual steps."""

_MIN_RESTORED_LIMIT = 0.01
"""In radians. That limit is at least this, even in a series that rests."""

_STEP_WINDOW = 9
"""The steps in the running median that gives the usual step."""

_MIN_STEPS = 3
"""Fewer steps do not show what is usual."""

_QUATERNION_SIZE = 4

_ALIGN_SIGNS = (
    "y[1:] *= np.cumprod(np.sign(np.sum(y[1:] * y[:-1], axis={0}, keepdims=True)), axis=0)"
)


def sign_changes(paths: Array) -> Array:
    """Tell which steps of unit vectors, shape=[n, n_paths, size], are changes of sign.

    Such a step ends near the antipode of its start. With the sign restored, it is not much
    longer than the steps around it. The result has the shape [n - 1].
    """
    cosines = np.einsum("nki,nki->nk", paths[1:], paths[:-1])
    if len(cosines) < _MIN_STEPS or cosines.min() > -np.cos(_MAX_RESTORED_STEP):
        return np.zeros(len(cosines), dtype=bool)
    restored = np.arccos(np.minimum(np.abs(cosines), 1.0))
    usual = median_filter(restored, (_STEP_WINDOW, 1), mode="mirror")
    usual = np.maximum(usual, np.median(restored, axis=0))
    limit = np.clip(_MAX_RESTORED_RATIO * usual, _MIN_RESTORED_LIMIT, _MAX_RESTORED_STEP)
    if paths.shape[2] == _QUATERNION_SIZE:
        # For quaternions, a change of sign is likelier than a step of 120 degrees.
        limit[:] = _MAX_RESTORED_STEP
    return np.any((cosines < 0) & (restored < limit) & (usual < _MAX_USUAL_STEP), axis=1)


def warn_of_sign_changes(paths: Array, rows: Array, axis: int = -1) -> None:
    """Warn once of all `sign_changes`. In the user's points, vectors lie along ``axis``."""
    changes = np.flatnonzero(sign_changes(paths))
    if not len(changes):
        return
    first, second = rows[changes[0] : changes[0] + 2]
    others = f" (and {len(changes) - 1} more times)" if len(changes) > 1 else ""
    advice = "If these are axes, whose sign means nothing,"
    if paths.shape[2] == _QUATERNION_SIZE and axis == -1:
        advice = (
            "If these are quaternions, q and -q are one rotation: fit "
            "scipy.spatial.transform.Rotation.from_quat(y) on SpecialOrthogonal(3). Or"
        )
    warn(
        f"The sign seems to change between observations {first} and {second}{others}, and "
        f"the curve will make a false turn there. {advice} sort the rows by time, drop any "
        f"NaN, and align their signs with {_ALIGN_SIGNS.format(axis)}"
    )
