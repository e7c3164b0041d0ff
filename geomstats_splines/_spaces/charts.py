"""Metrics that are flat in a chart.

geomstats defines many metrics as the pullback of a Euclidean one by a diffeomorphism f: the
log-Euclidean metrics, four metrics of correlation matrices, and the square-root velocity
metric of curves. Then f is an isometry, so

    spline(points) = f^-1(flat spline(f(points))).

The data go through the chart once, and only the results come back. `ChartGeometry` does
that, and `LinearCoordinates` gives the images orthonormal coordinates.

A factor of a product must keep the user's coordinates. So there these metrics take the
generic path, except for the log-Euclidean one of real matrices, which has a fast path.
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
from geomstats_splines._spaces.geometry import METRIC_OPERATIONS, acts_as
from geomstats_splines._spaces.matrices import MatrixLog
from geomstats_splines._spaces.membership import is_open, nearest_members, warn_if_outside

# The tolerances are judgements. A chart that fails one is left to the generic path.

_INVERSE_TOLERANCE = 1e-6
"""The relative error with which a chart's inverse must undo it. Some charts iterate."""

_N_TRIALS = 3
"""The number of random tangent vectors on which linear coordinates are checked."""

_LINEAR_TOLERANCE = 1e-9
"""The relative error that those checks allow."""

_EQUAL_ENTRIES = 1e-14
"""Entries of a random vector that are this close are equal by construction."""

_MAX_DENSE_DIM = 200
"""The dimension up to which a whole Gram matrix takes well under a second."""


class Chart(NamedTuple):
    """A map into a flat space, whose metric times ``factor`` is pulled back."""

    diffeo: Any
    image_space: Space
    factor: float = 1.0


class _Identity:
    """The chart of a space that is flat in the user's own coordinates."""

    def __call__(self, point: Tensor, **_: Tensor) -> Tensor:
        return point

    inverse = tangent = inverse_tangent = __call__


def chart_geometry(
    space: Space, points: Array, rows: Array, has_fast_path: bool
) -> "ChartGeometry | None":
    """Return the geometry of a space that is flat in a chart, or None for any other.

    If the chart is the identity, a fast path takes precedence, and the result is None too.
    """
    chart = _chart_of(space, getattr(space, "metric", None))
    if chart is None or (has_fast_path and isinstance(chart.diffeo, _Identity)):
        return None
    try:
        return ChartGeometry(space, chart, points, rows)
    except ObservationError:
        raise
    except (ValueError, TypeError, IndexError, RuntimeError):
        # The generic path takes one point at a time, and names the operation that fails.
        return None


def _chart_of(space: Space, metric: Any) -> Chart | None:
    """Return the chart in which a metric is flat, if it has one."""
    if type(metric) is ScalarProductMetric and not _is_flat(metric):
        chart = _chart_of(space, metric.underlying_metric)
        if chart is None:
            return None
        return chart._replace(factor=chart.factor * float(metric.scale))
    if not acts_as(metric, PullbackDiffeoMetric, METRIC_OPERATIONS):
        return Chart(_Identity(), space) if _is_flat(metric) else None
    if not _is_flat(metric.image_space.metric):
        return None
    if isinstance(metric.diffeo, FTransform):
        # The elastic metrics' transform jumps where a curve's first edge turns past pi.
        return None
    diffeo = MatrixLog() if type(metric.diffeo) is SymMatrixLog else metric.diffeo
    return Chart(diffeo, metric.image_space)


def _is_flat(metric: Any) -> bool:
    """Tell whether a metric's geodesics are straight lines in its space's coordinates."""
    if type(metric) is ScalarProductMetric:
        return _is_flat(metric.underlying_metric)
    if acts_as(metric, NFoldMetric, ("exp", "log")):
        return _is_flat(metric._space.base_manifold.metric)
    operations = "exp", "log", "parallel_transport"
    flat_classes = EuclideanMetric, HermitianMetric
    return any(acts_as(metric, cls, operations) for cls in flat_classes)


class ChartGeometry(FlatGeometry):
    """A space whose points are held as the orthonormal coordinates of their images."""

    def __init__(self, space: Space, chart: Chart, points: Array, rows: Array) -> None:
        self._space = space
        self._diffeo = chart.diffeo
        self._image_space = chart.image_space
        members = nearest_members(space, points, rows)
        images = self._images(members, rows)
        self._check_inverse(members, images)
        self._linear = LinearCoordinates(chart.image_space, images, chart.factor)
        # A fit imports these same points next, and some charts are slow to apply.
        self._cached_points = points
        self._cached_coordinates = self._linear.coordinates(images)
        self._set_units(self._cached_coordinates)
        self.shape = points.shape[1:]
        self.dim = self._linear.dim

    def _images(self, members: Array, rows: Array | None) -> Array:
        """Apply the chart, and refuse points outside its domain."""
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
        """Apply the inverse of the chart."""
        with np.errstate(all="ignore"):
            return to_numpy(self._diffeo.inverse(to_backend(images)))

    def _check_inverse(self, members: Array, images: Array) -> None:
        """Refuse a chart that mixes up the points of a batch, or has a wrong inverse."""
        ends = members[[0, -1]]
        errors = np.abs(self._preimages(images[[0, -1]]) - ends)
        if not errors.max() <= _INVERSE_TOLERANCE * np.abs(ends).max():
            raise ValueError("The chart's inverse does not undo it.")

    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Return the coordinates of the images."""
        if np.array_equal(points, self._cached_points):
            return self._cached_coordinates / self.scale
        members = nearest_members(self._space, points, rows)
        return self._linear.coordinates(self._images(members, rows)) / self.scale

    def export(self, points: Array) -> Array:
        """Return points in the user's form, and warn of any outside the chart's range."""
        if not len(points):
            return self._cached_points[:0].copy()
        images = self._linear.points(points * self.scale)
        if is_open(self._image_space):
            warn_if_outside(self._image_space, images)
        return self._preimages(images)

    def _base_arguments(self, base: Array) -> dict[str, Tensor]:
        """Return the base points and their images, as the differentials take them.

        A run of equal base points goes through the chart's inverse only once.
        """
        starts_run = np.append(True, np.any(base[1:] != base[:-1], axis=1))
        runs = np.cumsum(starts_run) - 1
        images = self._linear.points(base[starts_run] * self.scale)
        return {
            "base_point": to_backend(self._preimages(images)[runs]),
            "image_point": to_backend(images[runs]),
        }

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Apply the differential of the chart."""
        images = self._diffeo.tangent(to_backend(vectors), **self._base_arguments(base))
        return self._linear.coordinates(to_numpy(images)) / self.scale

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Apply the differential of the chart's inverse."""
        if not len(base):
            return self.export(base)
        images = to_backend(self._linear.vectors(vectors * self.scale))
        with np.errstate(all="ignore"):
            arguments = self._base_arguments(base)
            return to_numpy(self._diffeo.inverse_tangent(images, **arguments))

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Accept all points: no coordinate of a chart is a wrapped angle."""


class LinearCoordinates:
    """An isometry from an affine space of arrays, such as symmetric matrices, to R^dim.

    A basis of all n x n matrices would hold n^4 numbers, and its Gram matrix would cost n^6
    operations, so none is written down. The isometry has two steps:

    1. *Pack* the free entries, which determine all others, such as the upper triangle.
    2. Multiply by the square root of the metric. That is a multiple of the identity,
       except on a subspace that is usually small.

    Parameters
    ----------
    space : Manifold
        The affine space. Its inner product must not depend on the base point.
    points : array, shape=[n, ...]
        Some of its points.
    factor : float
        A factor on its inner product.

    Raises
    ------
    ValueError
        If no set of entries determines the points, or if the inner product is not
        positive, or has a high dimension and no structure.
    """

    def __init__(self, space: Space, points: Array, factor: float) -> None:
        self._space = space
        self._point = points[0]
        self._factor = factor
        # A complex entry counts as two real ones.
        self._size = self._point.nbytes // np.dtype(float).itemsize
        draws = np.random.default_rng(0).standard_normal((_N_TRIALS, self._size))
        trials = self._to_tangent(self._as_arrays(draws))
        self._find_free_entries(draws[:1], self._as_real_rows(trials)[0])
        self.dim = len(self._free)
        self._origin = np.where(trials[0] == 0, self._point, 0.0)
        """The entries that no tangent vector changes, such as a unit diagonal."""
        self._check_packing(trials, 0.0)
        self._check_packing(points, self._origin)
        for axes in self._candidate_subspaces():
            if self._fit_square_root(axes, self._pack(trials)):
                return
        raise ValueError("The inner product has no square root that is cheap to find.")

    def coordinates(self, arrays: Array) -> Array:
        """Return the coordinates of points or of tangent vectors, shape=[n, dim]."""
        return self._times_root(self._pack(arrays), power=1)

    def vectors(self, coordinates: Array) -> Array:
        """Return the tangent vectors that have these coordinates."""
        return self._unpack(self._times_root(coordinates, power=-1))

    def points(self, coordinates: Array) -> Array:
        """Return the points that have these coordinates."""
        return self.vectors(coordinates) + self._origin

    def _as_real_rows(self, arrays: Array) -> Array:
        """Return one row of real numbers for each array."""
        real = np.ascontiguousarray(arrays, dtype=self._point.dtype).view(float)
        return real.reshape(len(arrays), self._size)

    def _as_arrays(self, real_rows: Array) -> Array:
        """Undo `_as_real_rows`."""
        arrays = np.ascontiguousarray(real_rows).view(self._point.dtype)
        return arrays.reshape(len(real_rows), *self._point.shape)

    def _to_tangent(self, arrays: Array) -> Array:
        """Project arrays on the tangent space."""
        base = to_backend(np.repeat(self._point[None], len(arrays), axis=0))
        vectors = to_backend(arrays)
        # A level set's own projection may assume that vectors lie in its embedding space.
        embedding_space = getattr(self._space, "embedding_space", None)
        if embedding_space is not None:
            vectors = embedding_space.to_tangent(vectors, base)
        return to_numpy(self._space.to_tangent(vectors, base))

    @property
    def _is_square(self) -> bool:
        """Whether the arrays are square matrices."""
        shape = self._point.shape
        return len(shape) == 2 and shape[0] == shape[1]

    def _find_free_entries(self, draws: Array, vector: Array) -> None:
        """Find the entries that ``to_tangent`` keeps, and the mirror image of each.

        In a symmetric, skew or Hermitian matrix, an entry's mirror image across the
        diagonal equals it up to sign. Any other entry is its own mirror image. ``vector``
        is a random tangent vector, and ``draws`` a random array, both as real rows.
        """
        indices = np.arange(self._size)
        mirrors = indices
        if self._is_square:
            opposite = indices.reshape(*self._point.shape, -1).swapaxes(0, 1).ravel()
            differences = np.abs(np.abs(vector[opposite]) - np.abs(vector))
            mirrors = np.where(differences < _EQUAL_ENTRIES, opposite, indices)
        signs = np.where(vector * vector[mirrors] < 0, -1.0, 1.0)
        is_upper = indices <= mirrors
        mirrored = np.where(is_upper, draws, signs * draws[:, mirrors])
        projected = self._as_real_rows(self._to_tangent(self._as_arrays(mirrored)))
        is_kept = np.abs(projected - mirrored)[0] < _EQUAL_ENTRIES
        self._free = np.flatnonzero(is_kept & is_upper)
        self._mirrors = mirrors[self._free]
        self._signs = signs[self._free]
        self._lengths = np.where(self._mirrors == self._free, 1.0, np.sqrt(2))

    def _pack(self, arrays: Array) -> Array:
        """Return the free entries. One that occurs twice is multiplied by sqrt(2)."""
        return self._as_real_rows(arrays)[:, self._free] * self._lengths

    def _unpack(self, packed: Array) -> Array:
        """Return the tangent vectors that have these free entries."""
        entries = np.zeros((len(packed), self._size))
        entries[:, self._free] = packed / self._lengths
        entries[:, self._mirrors] = self._signs * entries[:, self._free]
        return self._to_tangent(self._as_arrays(entries))

    def _check_packing(self, arrays: Array, origin: Array | float) -> None:
        """Refuse the space if the free entries do not determine these arrays."""
        errors = np.abs(self._unpack(self._pack(arrays)) + origin - arrays)
        if not (self.dim and errors.max() <= _LINEAR_TOLERANCE * np.abs(arrays).max()):
            raise ValueError("The points do not form an affine space.")

    def _candidate_subspaces(self) -> Iterator[Array]:
        """Yield ever larger subspaces, outside of which the metric may be isotropic.

        Each is given by orthonormal rows of packed entries.
        """
        yield np.zeros((0, self.dim))
        if self._is_square:
            # A permutation-invariant metric can single out only row sums and diagonals.
            n = len(self._point)
            one_row = np.eye(n, dtype=self._point.dtype)[:, :, None] * np.ones((n, n))
            one_diagonal_entry = one_row * np.eye(n)
            patterns = self._to_tangent(np.concatenate([one_row, one_diagonal_entry]))
            yield orth(self._pack(patterns).T, _LINEAR_TOLERANCE).T
        if self.dim <= _MAX_DENSE_DIM:
            yield np.eye(self.dim)

    def _gram(self, packed: Array) -> Array:
        """Return the metric's inner products of all pairs of packed vectors."""
        count = len(packed)
        if not count:
            return np.zeros((0, 0))
        vectors = self._unpack(packed)
        base = to_backend(np.repeat(self._point[None], count, axis=0))
        gram = np.empty((count, count))
        for row, vector in enumerate(vectors):
            repeated = to_backend(np.repeat([vector], count, axis=0))
            products = self._space.metric.inner_product(to_backend(vectors), repeated, base)
            gram[row] = to_numpy(products).real
        return self._factor * gram

    def _fit_square_root(self, axes: Array, trials: Array) -> bool:
        """Set the root of a metric that is isotropic outside the axes; tell if it fits.

        It fits if it is positive, and gives the inner products of the packed ``trials``.
        """
        values, eigenvectors = np.linalg.eigh(self._gram(axes))
        isotropic_value = 1.0
        if len(axes) < self.dim:
            outside = trials[:1] - trials[:1] @ axes.T @ axes
            isotropic_value = self._gram(outside)[0, 0] / np.sum(outside**2)
        floor = _LINEAR_TOLERANCE * values.max(initial=0.0)
        if not np.all(np.append(values, isotropic_value) > floor):
            return False
        self._axes = eigenvectors.T @ axes
        self._axis_roots = np.sqrt(values)
        self._isotropic_root = np.sqrt(isotropic_value)

        coordinates = self._times_root(trials, power=1)
        gram = self._gram(trials)
        errors = np.abs(coordinates @ coordinates.T - gram)
        return bool(errors.max() < _LINEAR_TOLERANCE * gram.max())

    def _times_root(self, packed: Array, power: int) -> Array:
        """Apply the square root of the metric or, with the power -1, its inverse."""
        isotropic = self._isotropic_root**power
        excess = self._axis_roots**power - isotropic
        return isotropic * packed + (packed @ self._axes.T * excess) @ self._axes
