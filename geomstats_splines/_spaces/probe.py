"""Checks of a space's own operations near the data, before the generic path uses them.

Every geomstats metric has every method, but many raise an error, and some return wrong
values. `probed_geometry` takes these steps:

1. Find the tangent space at the first observation, and random unit vectors in it.
2. Estimate the radius of curvature, which becomes the unit of length.
3. Check that ``log`` undoes ``exp``, and that geodesics are reversible and stay on the
   space.
4. Check that parallel transport keeps norms, and agrees with the pole ladder.

On the way it learns which operations accept a batch. A space that fails is refused, with a
message that names the operation.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from geomstats.geometry.discrete_curves import DiscreteCurvesStartingAtOrigin
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.quotient_metric import QuotientMetric
from geomstats.geometry.stiefel import Stiefel

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.flat import FlatGeometry
from geomstats_splines._spaces.generic import (
    MAX_FRAMED_SIZE,
    SHRINKAGE,
    GenericGeometry,
    check_frames,
    conformal_scales,
    random_tangents,
)
from geomstats_splines._spaces.geometry import Adapter, Geometry
from geomstats_splines._spaces.membership import is_open, warn_of_sign_changes
from geomstats_splines._spaces.rolling import gram_matrix, orthonormaliser

# All constants in this module are judgements. The script tests/benchmarks/stock_spaces.py
# shows what they accept and refuse among geomstats' own spaces.

_N_TRIALS = 4
"""The number of random geodesics on which each identity is checked."""

_TOLERANCE = 1e-3
"""The relative error that an identity may have."""

_SOLVER_ERROR = 0.1
"""An error below this, on a space with a numerical solver, is blamed on that solver."""

_AGREEMENT = 1e-6
"""The relative error up to which two computations of one value agree."""

_TRIAL_LENGTH = 0.2
"""The length of the trial geodesics, in units: well short of the cut locus."""

_MIN_EXTENT_PER_SPREAD = 0.01
"""Near the origin, this share of the spread of the data bounds those geodesics instead."""

_MAX_HALVINGS = 40
"""How often a trial geodesic may be halved to keep it inside an open set."""

_MAX_RUNGS = 8
"""The most rungs of a pole ladder. Each costs a ``log`` and two ``exp`` a vector."""

_LADDER_SLACK = 3
"""A transport may differ from the pole ladder, an approximation, by so many tolerances."""

_SLOW_SECONDS = 0.5
"""A probe that takes longer marks a space as slow. Closed forms take a tenth of this."""

_MAX_DETAIL = 120
"""The characters of the space's own error that a refusal quotes."""


@dataclass(frozen=True)
class GenericAdapter(Adapter):
    """The adapter of any space that has no fast path."""

    space: Space

    def geometry_for(self, points: Array, rows: Array) -> Geometry:
        """Return the space's own operations, once they are checked near the points."""
        metric = getattr(self.space, "metric", None)
        is_curves = isinstance(self.space, DiscreteCurvesStartingAtOrigin)
        if is_curves and type(metric) is QuotientMetric:
            raise ValueError(
                "Cannot fit on geomstats' quotients of curves: their log is missing, or "
                "does not undo their exp. For closed outlines, take landmarks = "
                "align_outlines(outlines, n_points), and fit them on "
                "KendallShapeSpace(n_points, 2). Open curves whose points correspond can "
                "be fitted there as they are."
            )
        # Signs come first, since an iterative logarithm may never end across a change.
        if isinstance(self.space, Stiefel):
            warn_of_sign_changes(points.swapaxes(1, 2), rows, axis=-2)
        if isinstance(self.space, Hypersphere) and not self.space.intrinsic:
            warn_of_sign_changes(points[:, None], rows)
        return probed_geometry(self.space, points, rows)


def probed_geometry(space: Space, points: Array, rows: Array) -> Geometry:
    """Return the generic geometry of a space, or refuse it if its operations are wrong."""
    geometry = GenericGeometry(space, points)
    for name in ("exp", "log", "inner_product"):
        if not callable(getattr(geometry.metric, name, None)):
            raise _refusal(space, f"its metric has no {name}")
        geometry.unbatched.add(name)
    imported = geometry.import_points(points, rows)
    with np.errstate(all="ignore"), geometry.global_rng_restored():
        start = time.thread_time()
        _probe(geometry, imported)
        geometry.is_slow = time.thread_time() - start > _SLOW_SECONDS
    # If the data span no direction, they are all one point, and any geometry fits them.
    return geometry if geometry.dim else FlatGeometry(points)


def _probe(geometry: GenericGeometry, points: Array) -> None:
    """Take the four steps, and record what they find in the geometry."""
    with _refusing_failure(geometry, "log"):
        geometry.log(points[:1], points[:1])
    with _refusing_failure(geometry, "exp"):
        geometry.exp(0 * points[:1], points[:1])
    base = np.repeat(points[:1], _N_TRIALS, axis=0)
    others = points[_evenly_spaced(len(points), _N_TRIALS + 1)[1:]]
    logs = np.array([_log_or_zero(geometry, other, points[0]) for other in others])
    with _refusing_failure(geometry, "inner_product"):
        squares = _try_batching(geometry, "inner_product", geometry.inner, logs, logs, base)
    spread = float(np.sqrt(np.abs(squares).max()))

    trials = _trials_if_conformal(geometry, points, logs)
    if trials is None:
        check_frames(*points.shape)
        trials = _trials_from_frame(geometry, points, logs)
    if trials is None:
        return

    # The extent is the distance over which the point's entries change by their own size.
    extent = float(np.linalg.norm(points[0]) / trials.euclidean_length)
    size = max(extent, spread) or 1.0
    geometry.unit = _radius_of_curvature(geometry, base, trials.pairs, size)

    directions, vectors = trials.pairs
    limit = max(extent, _MIN_EXTENT_PER_SPREAD * spread) or 1.0
    steps = _TRIAL_LENGTH * min(geometry.unit, limit) * directions
    steps = _shorten_to_stay_inside(geometry, base, steps)
    geometry.probe_points = _check_geodesics(geometry, base, steps)
    _check_transport(geometry, vectors, base, steps, geometry.probe_points)


def _evenly_spaced(n_points: int, count: int) -> Array:
    """Return ``count`` indices from the first point to the last."""
    return np.linspace(0, n_points - 1, count).astype(int)


def _log_or_zero(geometry: GenericGeometry, point: Array, base: Array) -> Array:
    """Return one ``log``, or zero: distant observations may be at the cut locus."""
    try:
        return np.nan_to_num(geometry.log(point[None], base[None])[0], posinf=0, neginf=0)
    except ValueError:
        return np.zeros_like(base)


def _try_batching(
    geometry: GenericGeometry, name: str, operation: Callable[..., Array], *arrays: Array
) -> Array:
    """Return an operation's result point by point, and allow batches if they agree."""
    geometry.unbatched.add(name)
    expected = operation(*arrays)
    geometry.unbatched.remove(name)
    try:
        error = np.abs(operation(*arrays) - expected).max()
    except Exception:  # Code that is not vectorised may return any shape.
        error = np.inf
    if not error <= _AGREEMENT * np.abs(expected).max():
        geometry.unbatched.add(name)
    return expected


# Refusals.


class _Refusal(ValueError):
    """An operation of the space is missing, or breaks one of its identities."""


def _refusal(space: Space, fault: str) -> _Refusal:
    """Return the error that names the space, its metric and the fault."""
    name = type(space).__name__.lstrip("_")
    if hasattr(space, "metric"):
        name += f" with {type(space.metric).__name__.lstrip('_')}"
    return _Refusal(
        f"Cannot fit on {name}: {fault}. Mend that operation, or use another metric or "
        "other coordinates or units for the data."
    )


@contextmanager
def _refusing_failure(geometry: GenericGeometry, name: str) -> Iterator[None]:
    """Turn any error into a refusal that blames the named operation."""
    try:
        yield
    except _Refusal:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        detail = " ".join(str(cause).split())[:_MAX_DETAIL].rstrip(".")
        fault = f"its {name} is missing or fails ({type(cause).__name__}: {detail})"
        raise _refusal(geometry.space, fault) from error


def _require_small(geometry: GenericGeometry, errors: Array, fault: str) -> None:
    """Refuse the space for this fault, unless all the relative errors are small."""
    if np.all(errors <= _TOLERANCE):
        return
    fault += f" (relative error {np.max(errors):.1g} near the data)"
    metric = geometry.metric
    has_solver = getattr(metric, "log_solver", None) or getattr(metric, "n_steps", None)
    if has_solver and np.max(errors) < _SOLVER_ERROR:
        fault += ", because its geodesics come from numerical solvers that are too coarse"
    raise _refusal(geometry.space, fault)


# Step 1: the tangent space.

_NEGATIVE_EIGENVALUE = -1e-9
"""A Gram matrix with an eigenvalue below this share of its largest is indefinite."""

_NULL_EIGENVALUE = 1e-10
"""An eigenvalue below this share may belong to a vertical direction of a quotient."""

_VERTICAL_STEP = 1e-4
"""The step that tests such a direction, relative to the size of the point."""

_SPAN_ROUNDS, _SPAN_POINTS, _SPAN_OBSERVATIONS = 3, 3, 30
"""In `_basis_from_data`: rounds, then new points a round and observations, per entry."""

_SPAN_WEIGHTS = 0.1, 0.4
"""The range of the weights on two logarithms. Their sum keeps a point among the data."""

_SPAN_RANK, _SPAN_ROUNDING = 1e-8, 1e-12
"""Singular values count above these shares of the largest, and of the point's size."""

_SPAN_STEP = 0.01
"""The step that tests whether a direction is tangent, relative to the largest logarithm."""


class _Trials(NamedTuple):
    """Random tangent vectors of length 1 at the first observation."""

    pairs: Array
    """The vectors, shape=[2, _N_TRIALS, size]."""
    euclidean_length: float
    """The largest Euclidean norm that a tangent vector of length 1 can have."""


def _trials_if_conformal(
    geometry: GenericGeometry, points: Array, logs: Array
) -> _Trials | None:
    """Return trials without building a frame, if the space is large and conformal."""
    size = points.shape[1]
    if size <= MAX_FRAMED_SIZE:
        return None
    base = np.repeat(points[:1], 2 * _N_TRIALS, axis=0)
    sample = points[_evenly_spaced(len(points), 2 * _N_TRIALS)]
    try:
        tangents = partial(random_tangents, geometry, seed=0)
        _try_batching(geometry, "to_tangent", tangents, sample)
        scales = conformal_scales(geometry, sample)
        short = logs / (SHRINKAGE * np.linalg.norm(logs) or 1.0)
        error = np.linalg.norm(geometry.to_tangent(short, base[:_N_TRIALS]) - short)
    except Exception:
        return None
    if scales is None or not error < _AGREEMENT:
        return None
    geometry.dim = _tangent_dimension(geometry, points[0])
    geometry.values_per_node = size
    geometry.is_conformal = True
    vectors = random_tangents(geometry, base, seed=0)
    vectors /= geometry.norm(vectors, base)[:, None]
    return _Trials(vectors.reshape(2, _N_TRIALS, size), 1 / scales[0])


def _tangent_dimension(geometry: GenericGeometry, point: Array) -> int:
    """Return the trace of the projector ``to_tangent``, which is its rank."""
    size = len(point)
    trace = 0.0
    for part in chunks(size, size):
        axes = np.eye(part.stop - part.start, size, part.start) / SHRINKAGE
        projected = geometry.to_tangent(axes, np.broadcast_to(point, axes.shape))
        trace += SHRINKAGE**2 * np.vdot(axes, projected)
    return round(trace)


def _trials_from_frame(
    geometry: GenericGeometry, points: Array, logs: Array
) -> _Trials | None:
    """Return trials from an orthonormal frame, or None if the dimension is 0."""
    rng = np.random.default_rng(0)
    basis = _basis_from_projection(geometry, points[[0, -1]], logs)
    if basis is None:
        with _refusing_failure(geometry, "exp or log"):
            basis = _basis_from_data(geometry, points, rng)
        geometry.reference = points[0], basis
    geometry.dim = len(basis)
    geometry.values_per_node = points.shape[1] ** 2
    if not len(basis):
        return None
    with _refusing_failure(geometry, "inner_product"):
        frame = orthonormaliser(geometry, basis, points[0]) @ basis
    draws = rng.normal(size=(2, _N_TRIALS, len(frame)))
    pairs = draws / np.linalg.norm(draws, axis=2, keepdims=True) @ frame
    return _Trials(pairs, float(np.linalg.norm(frame, 2)))


def _basis_from_projection(
    geometry: GenericGeometry, pair: Array, logs: Array
) -> Array | None:
    """Return a basis of the range of ``to_tangent`` at the first of two points.

    Return None if that method is missing, or its range is not the tangent space, in which
    the ``logs`` lie.
    """
    point = pair[0]
    try:
        projectors = _try_batching(geometry, "to_tangent", geometry.projectors, pair)
        _, singular_values, axes = np.linalg.svd(projectors[0])
    except Exception:
        return None
    basis = axes[singular_values > 0.5]  # Those of a projector are 0, or at least 1.

    max_dim = getattr(geometry.space, "dim", np.inf)
    if geometry.is_complex:
        max_dim *= 2  # The space may count its complex dimensions.
    outside = np.linalg.norm(logs - logs @ basis.T @ basis)
    tolerance = _AGREEMENT * (np.linalg.norm(logs) + np.linalg.norm(point))
    if not 0 < len(basis) <= max_dim or outside > tolerance:
        return None

    with _refusing_failure(geometry, "inner_product"):
        values, eigenvectors = np.linalg.eigh(gram_matrix(geometry, basis, point))
    if not (values[0] >= _NEGATIVE_EIGENVALUE * values[-1] and values[-1] > 0):
        raise _refusal(geometry.space, "its inner_product is not positive")
    if values[0] < _NULL_EIGENVALUE * values[-1]:
        # On a quotient the shortest vector is vertical, and exp and log lose it.
        step = _VERTICAL_STEP * np.linalg.norm(point) * eigenvectors[:, :1].T @ basis
        with _refusing_failure(geometry, "exp or log"):
            recovered = geometry.log(geometry.exp(step, pair[:1]), pair[:1])
        if not np.linalg.norm(recovered - step) < np.linalg.norm(step) / 2:
            return None
    return basis


def _basis_from_data(
    geometry: GenericGeometry, points: Array, rng: np.random.Generator
) -> Array:
    """Return a basis, at the first point, of the submanifold that the data generate.

    Random geodesic combinations of the data fill that submanifold, and their logarithms at
    the first point span its tangent space.
    """
    size = points.shape[1]
    count = _SPAN_POINTS * size
    pool = points[np.unique(_evenly_spaced(len(points), _SPAN_OBSERVATIONS * size))]
    for _ in range(_SPAN_ROUNDS):
        base, first, second = pool[rng.integers(len(pool), size=(3, count))]
        weights = rng.uniform(*_SPAN_WEIGHTS, size=(2, count, 1))
        steps = weights[0] * geometry.log(first, base)
        steps += weights[1] * geometry.log(second, base)
        pool = np.concatenate([pool, geometry.exp(np.nan_to_num(steps), base)])
    logs = np.nan_to_num(geometry.log(pool, np.repeat(points[:1], len(pool), axis=0)))
    _, values, axes = np.linalg.svd(logs, full_matrices=False)
    floor = _SPAN_RANK * values[0] + _SPAN_ROUNDING * np.linalg.norm(points[0])
    axes = axes[values > floor]
    if not len(axes):
        return axes

    # Rounded data also span directions that leave the manifold. exp and log lose those,
    # while a tangent direction comes back with the singular value 2 * length.
    length = _SPAN_STEP * np.abs(logs).max()
    base = np.repeat(points[:1], len(axes), axis=0)
    plus = geometry.log(geometry.exp(length * axes, base), base)
    minus = geometry.log(geometry.exp(-length * axes, base), base)
    _, values, recovered = np.linalg.svd(np.nan_to_num(plus - minus), full_matrices=False)
    return recovered[values > length] if values[0] > length else axes


# Step 2: the unit of length.

_TRIANGLE_SIZES = 0.05 ** np.arange(1, 8)
"""The sides of the triangles that are tried in turn, relative to the size of the data."""

_SMALL_DEFECT = 0.01
"""A triangle with a smaller relative defect is small enough for the expansion below."""


def _radius_of_curvature(
    geometry: GenericGeometry, base: Array, pairs: Array, size: float
) -> float:
    """Return the radius of curvature, but at most ``size``.

    Under the sectional curvature K, a small right triangle with legs of length L has

        hypotenuse^2 = 2 L^2 (1 - K L^2 / 6 + ...).

    So its relative *defect* is ``|K| L^2 / 6``, and the radius is ``1 / sqrt(|K|)``. The
    random pairs are not quite orthogonal, but an order of magnitude is enough.
    """
    for length in size * _TRIANGLE_SIZES:
        first, second = length * pairs
        try:
            curved = geometry.dist(geometry.exp(first, base), geometry.exp(second, base))
        except ValueError:
            continue
        flat = geometry.norm(first - second, base)
        defect = np.max(np.abs(curved**2 - flat**2)) / (2 * length**2)
        if defect == 0:
            return size
        if defect < _SMALL_DEFECT:
            return float(min(size, length / np.sqrt(6 * defect)))
    return size


# Steps 3 and 4: the identities.


def _shorten_to_stay_inside(geometry: GenericGeometry, base: Array, steps: Array) -> Array:
    """Halve the steps until their geodesics end inside the space, if it is an open set."""
    if not is_open(geometry.space):
        return steps
    for _ in range(_MAX_HALVINGS):
        with suppress(ValueError):
            if geometry.contains(geometry.exp(steps, base)):
                break
        steps = steps / 2
    return steps


def _check_geodesics(geometry: GenericGeometry, base: Array, steps: Array) -> Array:
    """Check ``exp``, ``log`` and the inner product on geodesics, and return their ends."""
    lengths = geometry.norm(steps, base)
    with _refusing_failure(geometry, "exp"):
        ends = _try_batching(geometry, "exp", geometry.exp, steps, base)
    with _refusing_failure(geometry, "log"):
        recovered = _try_batching(geometry, "log", geometry.log, ends, base)
    errors = geometry.norm(recovered - steps, base) / lengths
    _require_small(geometry, errors, "log(exp(v)) is not v")

    with _refusing_failure(geometry, "log"):
        steps_back = geometry.log(base, ends)
    errors = np.abs(geometry.norm(steps_back, ends) / lengths - 1)
    fault = "the inner_product gives log(q, p) and log(p, q) unequal lengths"
    _require_small(geometry, errors, fault)

    with _refusing_failure(geometry, "exp"):
        midpoints_back = geometry.exp(steps_back / 2, ends)
        errors = geometry.dist(midpoints_back, geometry.exp(steps / 2, base)) / lengths
    _require_small(geometry, errors, "exp does not retrace its geodesics backwards")

    if not geometry.contains(ends):
        raise _refusal(geometry.space, "its exp leaves the space")
    return ends


def _check_transport(
    geometry: GenericGeometry, vectors: Array, base: Array, steps: Array, ends: Array
) -> None:
    """Choose the metric's transport or the pole ladder, and check it on unit vectors."""
    transported = _own_transport(geometry, vectors, base, steps)
    with _refusing_failure(geometry, "exp or log"):
        by_ladder = geometry.pole_ladder(vectors, base, steps)
        # Double the rungs until the ladder agrees with the transport, or has converged.
        while geometry.n_rungs < _MAX_RUNGS:
            if transported is not None:
                errors = _relative_errors(transported, by_ladder)
                if errors.max() < _TOLERANCE:
                    break
            coarser = by_ladder
            geometry.n_rungs *= 2
            by_ladder = geometry.pole_ladder(vectors, base, steps)
            if np.all(geometry.norm(by_ladder - coarser, ends) < _AGREEMENT):
                geometry.n_rungs //= 2
                break

    name = "its parallel_transport"
    if transported is None:
        transported = by_ladder
        name = "the pole ladder of its exp and log"
    errors = np.abs(geometry.norm(transported, ends) - 1)
    _require_small(geometry, errors, f"{name} does not keep the norm of vectors")
    errors = _relative_errors(transported, by_ladder) / _LADDER_SLACK
    _require_small(geometry, errors, f"{name} disagrees with its exp and log")


def _own_transport(
    geometry: GenericGeometry, vectors: Array, base: Array, steps: Array
) -> Array | None:
    """Find the keyword that the metric's transport takes, and return its result or None."""
    for keyword in ("direction", "end_point"):
        geometry.transport_by = keyword
        with suppress(Exception):  # Metrics without a transport raise errors of any kind.
            return _try_batching(
                geometry, "parallel_transport", geometry.transport, vectors, base, steps
            )
    geometry.transport_by = "ladder"
    return None


def _relative_errors(found: Array, expected: Array) -> Array:
    return np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
