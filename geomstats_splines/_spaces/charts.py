"""Metrics that are flat in a chart of their own.

geomstats defines many metrics as the pullback of a Euclidean one by a ``diffeo``: the
log-Euclidean metrics, those of correlation matrices, the square-root velocity metric of
curves. The chart is then an isometry, so the spline is the flat spline of the images. The
data go through the chart once, and only the results come back.

Orthonormal coordinates for an affine space of arrays with a constant inner product.

A basis of all n x n matrices would cost n^4 numbers and its Gram matrix n^6 operations, so
none is written down. The coordinates are the entries that determine all others, such as
those on and above the diagonal. They are then stretched by the square root of the metric,
which is a multiple of the identity outside of a subspace that is usually small.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from geomstats.geometry.discrete_curves import FTransform
from geomstats.geometry.euclidean import EuclideanMetric
from geomstats.geometry.hermitian import HermitianMetric
from geomstats.geometry.nfold_manifold import NFoldMetric
from geomstats.geometry.pullback_metric import PullbackDiffeoMetric
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.geometry.spd_matrices import SymMatrixLog
from scipy.linalg import orth

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import ObservationError, refuse_rows
from geomstats_splines._base.typing import Array, Space, Tensor
from geomstats_splines._spaces.flat import FlatGeometry
from geomstats_splines._spaces.geometry import OPERATIONS, acts_as
from geomstats_splines._spaces.matrices import MatrixLog
from geomstats_splines._spaces.membership import (
    is_open,
    nearest_members,
    warn_of_outsiders,
)

_TRIALS = 3
"""The random tangent vectors on which the coordinates are checked."""

_ROUNDING = 1e-9
"""The relative error that those checks allow."""

_SAME = 1e-14
"""Entries of a random vector that are this close are equal by construction."""

_MOST_DENSE = 200
"""The dimension up to which a whole Gram matrix takes well under a second."""


class LinearCoordinates:
    """An isometry from a flat space of arrays into Euclidean space.

    Parameters
    ----------
    space : Manifold
        Whose metric's ``inner_product`` ignores the base point.
    points : array, shape=[n, ...]
        Some of its points.
    factor : float
        It multiplies the inner product.

    Raises
    ------
    ValueError
        If no set of entries determines the points, or if the inner product is not
        positive, or has a high dimension and no structure.
    """

    def __init__(self, space: Space, points: Array, factor: float) -> None:
        self._space, self._point, self._factor = space, points[0], factor
        self._size = self._point.nbytes // 8
        noise = np.random.default_rng(0).standard_normal((_TRIALS, self._size))
        trials = self._to_tangent(self._arrays(noise))
        self._find_free_entries(noise[:1], self._entries(trials)[0])
        self.dim = len(self._free)
        self._constant = np.where(trials[0] == 0, self._point, 0.0)
        for arrays, constant in (trials, 0.0), (points, self._constant):
            misses = np.abs(self._unpacked(self._packed(arrays)) + constant - arrays)
            if not (self.dim and misses.max() <= _ROUNDING * np.abs(arrays).max()):
                raise ValueError("The points do not form an affine space.")
        if not any(self._fits(axes, self._packed(trials)) for axes in self._subspaces()):
            raise ValueError("The inner product has no square root that is cheap to find.")

    def of(self, arrays: Array) -> Array:
        """Return the coordinates of points or of tangent vectors, shape=[n, dim]."""
        return self._stretched(self._packed(arrays), 1)

    def vectors(self, coordinates: Array) -> Array:
        """Return the tangent vectors that have these coordinates."""
        return self._unpacked(self._stretched(coordinates, -1))

    def points(self, coordinates: Array) -> Array:
        """Return the points that have these coordinates."""
        return self.vectors(coordinates) + self._constant

    def _entries(self, arrays: Array) -> Array:
        """Return a row of real numbers for each array."""
        flat = np.ascontiguousarray(arrays, dtype=self._point.dtype).view(float)
        return flat.reshape(len(arrays), self._size)

    def _arrays(self, entries: Array) -> Array:
        arrays = np.ascontiguousarray(entries).view(self._point.dtype)
        return arrays.reshape(len(entries), *self._point.shape)

    def _to_tangent(self, arrays: Array) -> Array:
        base = to_backend(np.repeat(self._point[None], len(arrays), axis=0))
        vectors = to_backend(arrays)
        # A level set's own projection may take its embedding space for granted.
        for space in getattr(self._space, "embedding_space", None), self._space:
            vectors = vectors if space is None else space.to_tangent(vectors, base)
        return to_numpy(vectors)

    def _find_free_entries(self, noise: Array, vector: Array) -> None:
        """Find the entries that ``to_tangent`` keeps, and those that mirror them.

        ``vector`` is a tangent vector in general position.
        """
        shape, places = self._point.shape, np.arange(self._size)
        mirrors = places
        if len(shape) == 2 and shape[0] == shape[1]:
            across = places.reshape(*shape, -1).swapaxes(0, 1).ravel()
            is_mirrored = np.abs(np.abs(vector[across]) - np.abs(vector)) < _SAME
            mirrors = np.where(is_mirrored, across, places)
        signs = np.where(vector * vector[mirrors] < 0, -1.0, 1.0)
        noise = np.where(places <= mirrors, noise, signs * noise[:, mirrors])
        projected = self._entries(self._to_tangent(self._arrays(noise)))
        is_kept = np.abs(projected - noise)[0] < _SAME
        self._free = np.flatnonzero(is_kept & (places <= mirrors))
        self._mirrors, self._signs = mirrors[self._free], signs[self._free]
        self._lengths = np.where(self._mirrors == self._free, 1.0, np.sqrt(2))

    def _packed(self, arrays: Array) -> Array:
        return self._entries(arrays)[:, self._free] * self._lengths

    def _unpacked(self, packed: Array) -> Array:
        entries = np.zeros((len(packed), self._size))
        entries[:, self._free] = packed / self._lengths
        entries[:, self._mirrors] = self._signs * entries[:, self._free]
        return self._to_tangent(self._arrays(entries))

    def _subspaces(self) -> Iterator[Array]:
        """Yield orthonormal rows, outside of which the metric may be isotropic."""
        shape = self._point.shape
        yield np.zeros((0, self.dim))
        if len(shape) == 2 and shape[0] == shape[1]:
            # A metric that permutations keep can single out only row sums and diagonals.
            rows = np.eye(shape[0], dtype=self._point.dtype)[:, :, None] * np.ones(shape)
            patterns = self._to_tangent(np.concatenate([rows, rows * np.eye(shape[0])]))
            yield orth(self._packed(patterns).T, _ROUNDING).T
        if self.dim <= _MOST_DENSE:
            yield np.eye(self.dim)

    def _gram(self, packed: Array) -> Array:
        """Return the metric's inner products of all pairs of vectors."""
        if not len(packed):
            return np.zeros((0, 0))
        vectors = self._unpacked(packed)
        base = to_backend(np.repeat(self._point[None], len(vectors), axis=0))
        gram = np.empty((len(vectors), len(vectors)))
        for row, vector in zip(gram, vectors, strict=True):
            pair = to_backend(vectors), to_backend(np.repeat([vector], len(gram), axis=0))
            row[:] = to_numpy(self._space.metric.inner_product(*pair, base)).real
        return self._factor * gram

    def _fits(self, axes: Array, trials: Array) -> bool:
        """Take the metric to be isotropic outside these axes, and tell whether it is."""
        squares, mixes = np.linalg.eigh(self._gram(axes))
        outside = trials[:1] - trials[:1] @ axes.T @ axes
        square = 1.0
        if len(axes) < self.dim:
            square = self._gram(outside)[0, 0] / np.sum(outside**2)
        if not np.all(np.append(squares, square) > _ROUNDING * squares.max(initial=0.0)):
            return False
        self._axes, self._stretches = mixes.T @ axes, np.sqrt(squares)
        self._stretch = np.sqrt(square)
        stretched, gram = self._stretched(trials, 1), self._gram(trials)
        return bool(np.abs(stretched @ stretched.T - gram).max() < _ROUNDING * gram.max())

    def _stretched(self, packed: Array, power: int) -> Array:
        """Apply the square root of the metric or, with the power -1, its inverse."""
        excess = self._stretches**power - self._stretch**power
        return self._stretch**power * packed + (packed @ self._axes.T * excess) @ self._axes


_TOLERANCE = 1e-6
"""By how much, relative to the points, a chart and its inverse may fail to cancel."""


class _Identity:
    """The chart of a space that is flat in the user's own coordinates."""

    def __call__(self, point: Tensor, **_: Tensor) -> Tensor:
        return point

    inverse = tangent = inverse_tangent = __call__


class Chart(NamedTuple):
    """A map into a flat space, whose metric times ``factor`` is pulled back."""

    diffeo: Any
    image_space: Space
    factor: float = 1.0


class ChartGeometry(FlatGeometry):
    """A space whose points are held as orthonormal coordinates of their images."""

    def __init__(self, space: Space, chart: Chart, points: Array, rows: Array) -> None:
        self._space = space
        self._diffeo, self._image_space = chart.diffeo, chart.image_space
        members = nearest_members(space, points, rows)
        images = self._images(members, rows)
        self._check_inverse(members, images)
        self._linear = LinearCoordinates(chart.image_space, images, chart.factor)
        # A fit imports these same points next, and some charts are iterative solvers.
        self._known = points, self._linear.of(images)
        self._measure(self._known[1])
        self.shape, self.dim = points.shape[1:], self._linear.dim

    def _images(self, members: Array, rows: Array | None) -> Array:
        with np.errstate(all="ignore"):
            images = to_numpy(self._diffeo(to_backend(members)))
        refuse_rows(
            ~np.isfinite(images).all(axis=tuple(range(1, images.ndim))),
            rows,
            "lies where the metric's chart is not defined. Leave it out, or use another "
            "metric.",
        )
        return images

    def _preimages(self, images: Array) -> Array:
        with np.errstate(all="ignore"):
            return to_numpy(self._diffeo.inverse(to_backend(images)))

    def _check_inverse(self, members: Array, images: Array) -> None:
        """Refuse a chart that mixes up the points of a batch, or has a wrong inverse."""
        ends = members[[0, -1]]
        misses = np.abs(self._preimages(images[[0, -1]]) - ends)
        if not misses.max() <= _TOLERANCE * np.abs(ends).max():
            raise ValueError("The chart's inverse does not undo it.")

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the coordinates of the images."""
        known, coordinates = self._known
        if not np.array_equal(points, known):
            members = nearest_members(self._space, points, rows)
            coordinates = self._linear.of(self._images(members, rows))
        return coordinates / self.scale

    def export(self, points: Array) -> Array:
        """Return points in the user's form, and warn of any beyond the chart's edge."""
        if not len(points):
            return self._known[0][:0].copy()
        images = self._linear.points(points * self.scale)
        if is_open(self._image_space):
            warn_of_outsiders(self._image_space, images)
        return self._preimages(images)

    def _feet(self, base: Array) -> dict[str, Tensor]:
        """Return the base points and their images, inverting each run of repeats once."""
        is_new = np.append(True, np.any(base[1:] != base[:-1], axis=1))
        runs = np.cumsum(is_new) - 1
        images = self._linear.points(base[is_new] * self.scale)
        return {
            "base_point": to_backend(self._preimages(images)[runs]),
            "image_point": to_backend(images[runs]),
        }

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Apply the chart's differential."""
        pushed = self._diffeo.tangent(to_backend(vectors), **self._feet(base))
        return self._linear.of(to_numpy(pushed)) / self.scale

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Apply the inverse of the chart's differential."""
        if not len(base):
            return self.export(base)
        pushed = to_backend(self._linear.vectors(vectors * self.scale))
        with np.errstate(all="ignore"):
            return to_numpy(self._diffeo.inverse_tangent(pushed, **self._feet(base)))

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Accept all: no coordinate of a chart is an angle that wraps round."""


def _is_flat(metric: Any) -> bool:
    """Tell whether a metric's geodesics are straight lines in its space's coordinates."""
    if type(metric) is ScalarProductMetric:
        return _is_flat(metric.underlying_metric)
    if acts_as(metric, NFoldMetric, ("exp", "log")):
        return _is_flat(metric._space.base_manifold.metric)
    kinds = EuclideanMetric, HermitianMetric
    return any(
        acts_as(metric, kind, ("exp", "log", "parallel_transport")) for kind in kinds
    )


def _chart_of(space: Space, metric: Any) -> Chart | None:
    """Return the chart in which a metric is flat, if it has one."""
    if type(metric) is ScalarProductMetric and not _is_flat(metric):
        chart = _chart_of(space, metric.underlying_metric)
        return chart and chart._replace(factor=chart.factor * float(metric.scale))
    if not acts_as(metric, PullbackDiffeoMetric, OPERATIONS):
        return Chart(_Identity(), space) if _is_flat(metric) else None
    # The elastic metrics' transform jumps where a curve's first edge turns past pi.
    if not _is_flat(metric.image_space.metric) or isinstance(metric.diffeo, FTransform):
        return None
    is_log = type(metric.diffeo) is SymMatrixLog
    return Chart(MatrixLog() if is_log else metric.diffeo, metric.image_space)


def charted(
    space: Space, points: Array, rows: Array, needs_map: bool
) -> ChartGeometry | None:
    """Return the geometry of a space that is flat in a chart, or None for any other.

    With ``needs_map``, a space that is flat in the user's own coordinates gives None too.
    """
    chart = _chart_of(space, getattr(space, "metric", None))
    if chart is None or (needs_map and isinstance(chart.diffeo, _Identity)):
        return None
    try:
        return ChartGeometry(space, chart, points, rows)
    except ObservationError:
        raise
    except (ValueError, TypeError, IndexError, RuntimeError):
        # The generic path takes one point at a time, and names the operation that fails.
        return None
