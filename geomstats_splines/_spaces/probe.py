"""Try a space's operations near the data, before a fit relies on them.

Every geomstats metric has every method, but many raise, and some return wrong values.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from geomstats.geometry.discrete_curves import DiscreteCurvesStartingAtOrigin
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.quotient_metric import QuotientMetric
from geomstats.geometry.stiefel import Stiefel

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._spaces.flat import FlatGeometry
from geomstats_splines._spaces.generic import (
    MOST_FRAMED,
    GenericGeometry,
    check_frames,
    conformal_scales,
    random_tangents,
)
from geomstats_splines._spaces.geometry import Adapter, Geometry
from geomstats_splines._spaces.membership import is_open, warn_of_sign_changes
from geomstats_splines._spaces.rolling import gram_matrix, orthonormaliser

_TOLERANCE = 1e-3
_TRIALS = 4
_MOST_RUNGS, _MOST_HALVINGS = 8, 40
_SLOW = 0.5
"""Seconds. The probe of a space in closed form takes a tenth of that."""


class _Refusal(ValueError):
    """An operation of the space is missing or breaks one of its identities."""


def _refusal(space: Space, fault: str) -> _Refusal:
    name = type(space).__name__.lstrip("_")
    if hasattr(space, "metric"):
        name += f" with {type(space.metric).__name__.lstrip('_')}"
    return _Refusal(
        f"Cannot fit on {name}: {fault}. Mend that operation, or use another metric or "
        "other coordinates or units for the data."
    )


@contextmanager
def _trying(geometry: GenericGeometry, name: str) -> Iterator[None]:
    try:
        yield
    except _Refusal:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        detail = " ".join(str(cause).split())[:120].rstrip(".")
        fault = f"its {name} is missing or fails ({type(cause).__name__}: {detail})"
        raise _refusal(geometry.space, fault) from error


def _settle(
    geometry: GenericGeometry, name: str, operation: Callable[..., Array], *arrays: Array
) -> Array:
    """Run an operation one point at a time, and batch it from now on if that agrees."""
    geometry.unbatched.add(name)
    expected = operation(*arrays)
    geometry.unbatched.remove(name)
    try:
        gap = np.abs(operation(*arrays) - expected).max()
    except Exception:  # Code that is not vectorised may return any shape.
        gap = np.inf
    if not gap <= 1e-6 * np.abs(expected).max():
        geometry.unbatched.add(name)
    return expected


def _require(geometry: GenericGeometry, errors: Array, identity: str) -> None:
    if not np.all(errors <= _TOLERANCE):
        fault = f"{identity} (relative error {np.max(errors):.1g} near the data)"
        solvers = (
            getattr(geometry.metric, name, None) for name in ("log_solver", "n_steps")
        )
        if any(solvers) and np.max(errors) < 0.1:
            fault += (
                ", because its geodesics come from numerical solvers that are too coarse"
            )
        raise _refusal(geometry.space, fault)


def _projected_basis(geometry: GenericGeometry, pair: Array, step: Array) -> Array | None:
    """Return a basis at the first point from ``to_tangent``, if that can be trusted."""
    try:
        projectors = _settle(geometry, "to_tangent", geometry.projectors, pair)
        _, values, axes = np.linalg.svd(projectors[0])
    except Exception:
        return None
    basis = axes[values > 0.5]
    outside = np.linalg.norm(step - step @ basis.T @ basis)
    # A complex space may count its complex dimensions.
    most = getattr(geometry.space, "dim", np.inf) * (1 + geometry.is_complex)
    if not 0 < len(basis) <= most or outside > 1e-6 * (
        np.linalg.norm(step) + np.linalg.norm(pair[0])
    ):
        return None
    with _trying(geometry, "inner_product"):
        squares, mixes = np.linalg.eigh(gram_matrix(geometry, basis, pair[0]))
    if not squares[0] >= -1e-9 * squares[-1] or not squares[-1] > 0:
        raise _refusal(geometry.space, "its inner_product is not positive")
    if squares[0] < 1e-10 * squares[-1]:
        # On a quotient the shortest vectors are vertical, and exp and log lose them.
        short = 1e-4 * np.linalg.norm(pair[0]) * mixes[:, :1].T @ basis
        with _trying(geometry, "exp or log"):
            found = geometry.log(geometry.exp(short, pair[:1]), pair[:1])
        return basis if np.linalg.norm(found - short) < np.linalg.norm(short) / 2 else None
    return basis


def _spanned_basis(
    geometry: GenericGeometry, points: Array, rng: np.random.Generator
) -> Array:
    """Return a basis, at the first point, of the submanifold that the data generate."""
    count = 3 * points.shape[1]
    pool = points[np.unique(np.linspace(0, len(points) - 1, 10 * count).astype(int))]
    for _ in range(3):
        base, first, second = pool[rng.integers(len(pool), size=(3, count))]
        mix = rng.uniform(0.1, 0.4, size=(2, count, 1))
        steps = mix[0] * geometry.log(first, base) + mix[1] * geometry.log(second, base)
        pool = np.concatenate([pool, geometry.exp(np.nan_to_num(steps), base)])
    logs = np.nan_to_num(geometry.log(pool, np.repeat(points[:1], len(pool), axis=0)))
    _, values, axes = np.linalg.svd(logs, full_matrices=False)
    floor = 1e-8 * values[0] + 1e-12 * np.linalg.norm(points[0])
    axes = axes[values > floor]
    if not len(axes):
        return axes
    # Rounded data also span directions that leave the manifold; exp and log lose those.
    length, base = 0.01 * np.abs(logs).max(), np.repeat(points[:1], len(axes), axis=0)
    ahead, behind = (
        geometry.log(geometry.exp(s * axes, base), base) for s in (length, -length)
    )
    _, values, kept = np.linalg.svd(np.nan_to_num(ahead - behind), full_matrices=False)
    return kept[values > length] if values[0] > length else axes


def _measure_unit(
    geometry: GenericGeometry, base: Array, pairs: Array, size: float
) -> float:
    """Return the radius of curvature, from the third sides of triangles, or ``size``."""
    for length in size * 0.05 ** np.arange(1, 8):
        first, second = length * pairs
        try:
            curved = geometry.dist(geometry.exp(first, base), geometry.exp(second, base))
        except ValueError:
            continue
        # For unit vectors at right angles this is the curvature times length^2 / 6.
        flat = geometry.norm(first - second, base)
        defect = np.max(np.abs(curved**2 - flat**2)) / (2 * length**2)
        if defect < 0.01:
            return float(min(size, length / np.sqrt(6 * defect + 1e-300)))
    return size


def _short_of_the_edge(geometry: GenericGeometry, base: Array, steps: Array) -> Array:
    """Shorten the steps until they stay inside an open set."""
    for _ in range(_MOST_HALVINGS if is_open(geometry.space) else 0):
        with suppress(ValueError):
            if geometry.contains(geometry.exp(steps, base)):
                break
        steps = steps / 2
    return steps


def _check_geodesics(geometry: GenericGeometry, base: Array, steps: Array) -> Array:
    length = geometry.norm(steps, base)
    with _trying(geometry, "exp"):
        ends = _settle(geometry, "exp", geometry.exp, steps, base)
    with _trying(geometry, "log"):
        found = _settle(geometry, "log", geometry.log, ends, base)
    errors = geometry.norm(found - steps, base) / length
    _require(geometry, errors, "log(exp(v)) is not v")
    with _trying(geometry, "log"):
        back = geometry.log(base, ends)
    errors = np.abs(geometry.norm(back, ends) / length - 1)
    _require(
        geometry, errors, "the inner_product gives log(q, p) and log(p, q) unequal lengths"
    )
    with _trying(geometry, "exp"):
        errors = geometry.dist(geometry.exp(back / 2, ends), geometry.exp(steps / 2, base))
        _require(geometry, errors / length, "exp does not retrace its geodesics backwards")
    if not geometry.contains(ends):
        raise _refusal(geometry.space, "its exp leaves the space")
    return ends


def _gaps(found: Array, expected: Array) -> Array:
    return np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)


def _check_transport(
    geometry: GenericGeometry, along: tuple[Array, Array, Array], ends: Array
) -> None:
    name = "its parallel_transport"
    for keyword in ("direction", "end_point"):
        geometry.transport_by = keyword
        with suppress(Exception):  # Stock metrics without a transport raise several kinds.
            moved = _settle(geometry, "parallel_transport", geometry.transport, *along)
            break
    else:
        geometry.transport_by, name = "ladder", "the pole ladder of its exp and log"
    # Rungs are added until they agree with the transport or, without one, with fewer.
    with _trying(geometry, "exp or log"):
        climbed = geometry.ladder(*along)
        while geometry.rungs < _MOST_RUNGS:
            if (
                geometry.transport_by != "ladder"
                and _gaps(moved, climbed).max() < _TOLERANCE
            ):
                break
            geometry.rungs *= 2
            coarse, climbed = climbed, geometry.ladder(*along)
            if np.all(geometry.norm(climbed - coarse, ends) < 1e-6):
                geometry.rungs //= 2
                break
    moved = climbed if geometry.transport_by == "ladder" else moved
    errors = np.abs(geometry.norm(moved, ends) - 1)
    _require(geometry, errors, f"{name} does not keep the norm of vectors")
    _require(geometry, _gaps(moved, climbed) / 3, f"{name} disagrees with its exp and log")


def _log_or_zero(geometry: GenericGeometry, point: Array, base: Array) -> Array:
    """Return one ``log``; distant observations may lie at each other's cut locus."""
    try:
        return np.nan_to_num(geometry.log(point[None], base[None])[0], posinf=0, neginf=0)
    except ValueError:
        return np.zeros_like(base)


def _sample_from_frame(
    geometry: GenericGeometry, points: Array, logs: Array
) -> tuple[Array, float] | None:
    """Return pairs of unit vectors at the first point, and the longest one's plain norm."""
    rng = np.random.default_rng(0)
    basis = _projected_basis(geometry, points[[0, -1]], logs)
    if basis is None:
        with _trying(geometry, "exp or log"):
            basis = _spanned_basis(geometry, points, rng)
        geometry.reference = points[0], basis
    geometry.dim, geometry.values_per_node = len(basis), points.shape[1] ** 2
    if not len(basis):
        return None
    with _trying(geometry, "inner_product"):
        frame = orthonormaliser(geometry, basis, points[0]) @ basis
    draws = rng.normal(size=(2, _TRIALS, len(frame)))
    pairs = draws / np.linalg.norm(draws, axis=2, keepdims=True) @ frame
    return pairs, float(np.linalg.norm(frame, 2))


def _sample_without_frames(
    geometry: GenericGeometry, points: Array, logs: Array
) -> tuple[Array, float] | None:
    """Do the same for a large space, if it can roll without frames."""
    size, project = points.shape[1], geometry.to_tangent
    if size <= MOST_FRAMED:
        return None
    base = np.repeat(points[:1], 2 * _TRIALS, axis=0)
    spread = points[np.linspace(0, len(points) - 1, 2 * _TRIALS).astype(int)]
    try:
        _settle(geometry, "to_tangent", partial(random_tangents, geometry, seed=0), spread)
        scales = conformal_scales(geometry, spread)
        short = logs / (8 * np.linalg.norm(logs) or 1.0)
        is_tangent = np.linalg.norm(project(short, base[:_TRIALS]) - short) < 1e-6
    except Exception:
        return None
    if scales is None or not is_tangent:
        return None
    # The trace of a projector is its rank.
    trace = 0.0
    for part in chunks(size, size):
        axes = np.eye(part.stop - part.start, size, part.start) / 8
        trace += 64 * np.vdot(axes, project(axes, np.broadcast_to(points[0], axes.shape)))
    geometry.dim, geometry.values_per_node = round(trace), size
    geometry.is_conformal = True
    vectors = random_tangents(geometry, base, seed=0)
    vectors /= geometry.norm(vectors, base)[:, None]
    return vectors.reshape(2, _TRIALS, size), 1 / scales[0]


def _probe(geometry: GenericGeometry, points: Array) -> None:
    base = np.repeat(points[:1], _TRIALS, axis=0)
    with _trying(geometry, "log"):
        geometry.log(points[:1], points[:1])
    with _trying(geometry, "exp"):
        geometry.exp(0 * points[:1], points[:1])
    others = points[np.linspace(0, len(points) - 1, _TRIALS + 1).astype(int)[1:]]
    logs = np.array([_log_or_zero(geometry, other, points[0]) for other in others])
    with _trying(geometry, "inner_product"):
        squares = _settle(geometry, "inner_product", geometry.inner, logs, logs, base)
    spread = float(np.sqrt(np.abs(squares).max()))

    sampled = _sample_without_frames(geometry, points, logs)
    if sampled is None:
        check_frames(*points.shape)
        sampled = _sample_from_frame(geometry, points, logs)
    if sampled is None:
        return
    pairs, longest = sampled
    # The distance over which the point's coordinates change by their own size.
    extent = float(np.linalg.norm(points[0]) / longest)
    geometry.unit = _measure_unit(geometry, base, pairs, max(extent, spread) or 1.0)
    steps = 0.2 * min(geometry.unit, max(extent, spread / 100) or 1.0) * pairs[0]
    steps = _short_of_the_edge(geometry, base, steps)
    geometry.nearby = _check_geodesics(geometry, base, steps)
    _check_transport(geometry, (pairs[1], base, steps), geometry.nearby)


def probed(space: Space, points: Array, rows: Array) -> Geometry:
    """Return the geometry of a space whose operations keep their identities."""
    geometry = GenericGeometry(space, points)
    for name in ("exp", "log", "inner_product"):
        if not callable(getattr(geometry.metric, name, None)):
            raise _refusal(space, f"its metric has no {name}")
        geometry.unbatched.add(name)
    imported = geometry.import_points(points, rows)
    with np.errstate(all="ignore"), geometry.random_state_kept():
        start = time.thread_time()
        _probe(geometry, imported)
        geometry.is_slow = time.thread_time() - start > _SLOW
    return geometry if geometry.dim else FlatGeometry(points)


@dataclass(frozen=True)
class GenericAdapter(Adapter):
    """Serves any space that has no fast path."""

    space: Space

    def suited_to(self, points: Array, rows: Array) -> Geometry:
        """Probe the space near the points."""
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
        # Signs come first, since a logarithm that iterates may not end across a change.
        if isinstance(self.space, Stiefel):
            warn_of_sign_changes(points.swapaxes(1, 2), rows, axis=-2)
        if isinstance(self.space, Hypersphere) and not self.space.intrinsic:
            warn_of_sign_changes(points[:, None], rows)
        return probed(self.space, points, rows)
