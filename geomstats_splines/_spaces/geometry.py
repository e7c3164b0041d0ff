"""The interfaces through which a fit sees every manifold.

`Geometry`
    The operations of a manifold. This is what a fast path implements.
`Adapter`
    Makes the `Geometry` of a space once the data are known.
`Rolling`
    A piecewise geodesic, with orthonormal coordinates for tangent vectors along it.
`Observations`
    The data on the manifold. Only incomplete or non-Gaussian data need a subclass.
`TangentNoise`
    A space's own noise model for error bands. Only shapes have one.

Conventions
-----------
Points and tangent vectors are real numpy arrays of shape [n, size]. This *internal form*
is usually the user's array, flattened. Only the ``import_`` and ``export`` methods see the
*user's form*, of shape [n, *shape].

Operations work row by row. All their arguments have the same n, which may be 0, and are
left unchanged. As in geomstats, the base point follows the vector or point.

``rows`` holds the index of each point in the user's data, so that a message can name it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from geomstats_splines._base.checks import ObservationError, refuse_rows
from geomstats_splines._base.messages import observation, option
from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import Smoother
from geomstats_splines._smoothing.series import Path, Series

VALUES_AT_ONCE = 2**21
"""The most numbers in a temporary array while error bands are computed: 16 MB."""

_JACOBI_STEP = 1e-3
"""The finite difference that stands in for a Jacobi field, in units of `Geometry.unit`.

Like the next constant, it is a judgement: short, but far above rounding error.
"""

_NEGLIGIBLE_SHARE = 1e-6
"""A vector shorter than this share of that finite difference is not scaled up to it."""

_MODERATE_SIZES = 1e-20, 1e20
"""Products of several lengths in this range neither underflow nor overflow."""


class Geometry(ABC):
    """The operations of a Riemannian manifold, batched along the first axis.

    A subclass **must** set `shape`, `dim`, `unit` and `values_per_node`, and implement
    `import_points`, `exp`, `log`, `transport` and `roll`.

    It **must also override**

    * `inner`, unless the metric is the dot product of the internal arrays;
    * `at_cut_locus`, unless all pairs of points have one shortest geodesic;
    * `export`, `import_vectors` and `export_vectors`, unless the internal form is the
      user's array, flattened.

    It should set `has_positive_curvature` to False where that is so. Everything else is
    **optional**: the defaults are right for an ordinary manifold.

    Decorate an operation with `_base.arrays.rowwise` to run long batches in chunks that
    fit the processor's cache.
    """

    shape: tuple[int, ...]
    """The shape of one point in the user's form."""
    dim: int
    """The dimension of the manifold."""
    unit: float
    """A length over which curvature matters, such as 1 on the unit sphere.

    The fit's tolerances and finite differences are relative to it.
    """
    values_per_node: int
    """The numbers per node in the largest array of a `Rolling`, for the memory limit."""
    has_positive_curvature = True
    """Whether some sectional curvature may be positive.

    Only then can geodesics refocus, which the choice of lambda must guard against.
    """
    scale = 1.0
    """The user's length of an internal length of 1. See `moderate_scale`."""

    # Required.

    @abstractmethod
    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Convert points from the user's form to the internal form.

        Project points that rounding has moved off the manifold, and refuse those that are
        further off, with `membership.refuse_distant` or `_base.checks.refuse_rows`. The
        input is finite, but may be as large as 1e160.
        """

    @abstractmethod
    def exp(self, vectors: Array, base: Array) -> Array:
        """Return the end points of the geodesics with these initial velocities."""

    @abstractmethod
    def log(self, points: Array, base: Array) -> Array:
        """Return the initial velocities of the shortest geodesics to the points.

        It must stay accurate for points that are very close to their base, or equal to it.
        At the cut locus, any one of the shortest geodesics will do.
        """

    @abstractmethod
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Parallel transport vectors along the geodesics to ``exp(direction, base)``."""

    @abstractmethod
    def roll(self, nodes: Array, anchor: Array) -> "Rolling":
        """Return the `Rolling` of the piecewise geodesic through the nodes.

        `rolling.roll_at_once` and `rolling.roll_stepwise` build one from the operations
        above. The point ``anchor`` matters only on a quotient, where the first node is
        aligned with it.
        """

    # The metric and the cut locus.

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the inner products of tangent vectors, shape=[n]."""
        return np.einsum("ni,ni->n", first, second)

    def norm(self, vectors: Array, base: Array) -> Array:
        """Return the lengths of tangent vectors, shape=[n]."""
        return np.sqrt(np.maximum(self.inner(vectors, vectors, base), 0.0))

    def dist(self, points: Array, base: Array) -> Array:
        """Return the geodesic distances, shape=[n]."""
        return self.norm(self.log(points, base), base)

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell which points have no unique shortest geodesic from their base, shape=[n]."""
        return np.zeros(len(points), dtype=bool)

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Refuse a series in which successive points lie at each other's cut locus."""
        ambiguous = np.flatnonzero(self.at_cut_locus(points[1:], points[:-1]))
        if len(ambiguous):
            pair = rows[ambiguous[0] : ambiguous[0] + 2]
            raise ObservationError(
                observation(*pair, capital=True) + " are neighbours in time but lie at "
                "each other's cut locus, as antipodes and half turns do, so no unique "
                "shortest geodesic joins them. Add an observation between them, or leave "
                "one out.",
                pair,
            )

    # Conversions between the internal form and the user's.

    def export(self, points: Array) -> Array:
        """Return points in the user's form."""
        return points.reshape(len(points), *self.shape)

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Return the user's tangent vectors in the internal form, which ``base`` has."""
        return vectors.reshape(base.shape).astype(float)

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return tangent vectors in the user's form, as the space's ``exp`` takes them."""
        return self.export(vectors)

    def export_rates(self, vectors: Array, base: Array) -> Array:
        """Return the rates of change of the user's coordinates along tangent vectors.

        They differ from `export_vectors` only on a space that writes tangent vectors in a
        frame of its own, so that the differential of its ``exp`` is not the identity.
        """
        return self.export_vectors(vectors, base)

    # Optional: operations that a space may compute faster or more safely.

    def log_of_data(self, points: Array, base: Array) -> Array:
        """Return `log` for observations, which may lie at the cut locus of the curve.

        Override it only if `log` may have the wrong length there.
        """
        return self.log(points, base)

    def retract(self, vectors: Array, base: Array) -> Array:
        """Return the points to which an iteration moves its nodes.

        This is a retraction: it agrees with `exp` at least to first order.
        """
        return self.exp(vectors, base)

    def exp_after_transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Transport vectors to ``exp(direction, base)``, and return their `exp` there."""
        transported = self.transport(vectors, base, direction)
        return self.exp(transported, self.exp(direction, base))

    def distortion(
        self, base: Array, ahead: Array, aside: Array, tangent: Callable[[Array], Array]
    ) -> Array:
        """Return the relative error that curvature causes over a step, at most 1.

        With u = ``ahead``, and v a short vector along ``aside``, it is the distance between
        ``exp(u + v)`` and ``exp_after_transport(v, base, u)``, divided by ``|v|``. In a
        flat space it is 0. The fit adds nodes to its grid where it is large.

        The two vectors need only be nearly tangent: ``tangent`` projects them.
        """
        step = _JACOBI_STEP * self.unit
        with np.errstate(all="ignore"):
            try:
                lengths = np.maximum(self.norm(aside, base), _NEGLIGIBLE_SHARE * step)
                ahead = tangent(ahead)
                aside = tangent(step / lengths[:, None] * aside)
                in_two_steps = self.exp_after_transport(aside, base, ahead)
                gaps = self.dist(self.exp(ahead + aside, base), in_two_steps)
            except ValueError:  # The step is so long that the operations fail.
                return np.ones(len(base))
        return np.fmin(gaps / step, 1.0)

    # Optional: for product manifolds.

    @property
    def factors(self) -> tuple[slice, ...]:
        """The coordinates of a `Rolling` that belong to each factor of a product."""
        return (slice(None),)

    def rescaled(self, points: Array) -> "Geometry":
        """Return the geometry, with factors of extreme size scaled to a moderate one."""
        return self

    def balanced(self, points: Array) -> "Geometry":
        """Return the geometry, with its factors scaled to equal steps between the points.

        Scaling a factor's metric changes neither geodesics nor transport. It makes an
        adaptive fit independent of each factor's unit of length.
        """
        return self.rescaled(points)

    # Optional: for data that are not simply points, as shapes and sample covariances.

    def are_complete(self, points: Array) -> bool:
        """Tell whether all of the user's usable rows are points of the space."""
        return not np.isnan(points).any()

    def incomplete_observations(
        self, rows: Array, times: Array, weights: Array, points: Array
    ) -> Any:
        """Return the `Observations` of the user's rows, if `are_complete` was False."""
        raise NotImplementedError

    def placed(
        self,
        curve: Callable[[Array], Array],
        time_scale: TimeScale,
        times: Array,
        points: Array,
        weights: Array,
        at: Any,
    ) -> Array:
        """Return a curve of shapes in the position, orientation and size of the data.

        ``times`` and ``points`` are the user's data, and ``weights`` those of the fit. The
        curve is evaluated at the user's times ``at``. If that is None, it is evaluated at
        each observation's time and superimposed on that observation.
        """
        raise ValueError(
            "Only shapes and sizes-and-shapes lose their placement. On this space, "
            "predict gives the fit in the observations' own coordinates."
        )

    def check_robust_weights(self, residuals: Array, robust_weights: Array) -> None:  # noqa: B027
        """Warn of outliers in parts of points, which the robust weights have missed."""

    def noise(self, residuals: Array, nodes: Array) -> "TangentNoise | None":
        """Return the space's own model of the noise, if it has one.

        Parameters
        ----------
        residuals : array, shape=[n, size]
            Tangent vectors whose outer products add up to the covariance of the noise.
        nodes : array, shape=[n_nodes, size]
            The nodes of the fitted curve.
        """
        return None

    def canonical_coordinates(
        self, vectors: Array, base: Array, anchor: Array
    ) -> Array | None:
        """Return the coordinates of vectors at one point in the space's canonical basis.

        That orthonormal basis is tied to the point ``anchor``, so it rotates with the data.
        Most spaces have none, and return None.
        """
        return None


class Adapter(ABC):
    """What is known of a space before its data are. Points are in the user's form.

    `registry.fast_path` registers functions that return an adapter. If the operations do
    not depend on the data, one class can be both `Geometry` and `Adapter`, and
    `geometry_for` returns ``self``. Only that method is required.
    """

    @abstractmethod
    def geometry_for(self, points: Array, rows: Array) -> Geometry:
        """Return the operations of the space, for these points in order of time.

        The points serve to choose `Geometry.unit`. They have not yet been checked to lie
        on the space.
        """

    def usable(self, points: Array) -> Array:
        """Tell which points can be used, given that some hold NaN, shape=[n]."""
        is_nan = np.isnan(points).reshape(len(points), -1)
        refuse_rows(
            is_nan.any(axis=1) & ~is_nan.all(axis=1),
            None,
            "is partly NaN, which only the shape spaces can use. Set all of it to NaN, and "
            + option("missing", "omit")
            + " will skip it.",
        )
        return np.asarray(~is_nan.any(axis=1))

    def warn_of_codes(self, times: Array, points: Array, counted: Array) -> None:  # noqa: B027
        """Warn of missing-value codes, such as -999, in the rows that are ``counted``."""


class Rolling(Path):
    """A piecewise geodesic, with orthonormal coordinates for the vectors at its nodes.

    A smoother sees only these coordinates, through the methods of `Path`. If they refer to
    a parallel frame, then transport leaves them unchanged, and the path is a `FlatPath`.
    Otherwise it is a `rolling.CarriedRolling`.

    A fast path seldom needs a subclass of its own: see ``rolling.py`` and ``symmetric.py``.
    In the methods, ``nodes`` holds the index of the node at which each vector lies.
    """

    nodes: Array
    """The points of the path, shape=[n_nodes, size]."""

    @property
    def n_steps(self) -> int:
        """The number of geodesic segments."""
        return len(self.nodes) - 1

    def coordinates(self, vectors: Array, nodes: Array | slice) -> Array:
        """Return the coordinates of tangent vectors at the given nodes."""
        return vectors

    def vectors(self, coordinates: Array, nodes: Array | slice) -> Array:
        """Return the tangent vectors that have these coordinates."""
        return coordinates

    def tangent(self, vectors: Array, nodes: Array | slice = slice(None)) -> Array:
        """Project ambient vectors on the tangent spaces at the given nodes."""
        return self.vectors(self.coordinates(vectors, nodes), nodes)


@dataclass(frozen=True)
class Observations:
    """The user's data, sorted by time, with the points in the internal form.

    This class holds complete points. A subclass may split a point into *channels*, such as
    landmarks, of which an observation need show only some.
    """

    geometry: Geometry
    rows: Array
    times: Array
    weights: Array
    points: Array

    is_skewed: ClassVar[bool] = False
    """Whether `logs` returns the working residuals of a generalised linear model.

    Their variance is then constant, and a large one is signal rather than an outlier. The
    curve follows them through `Geometry.retract`, since `Geometry.exp` would overshoot.
    """

    @property
    def seen(self) -> Array:
        """Which channels each observation shows, shape=[n, n_channels]."""
        return np.ones((len(self.rows), 1), dtype=bool)

    @property
    def max_df(self) -> float:
        """The degrees of freedom beyond which the data cannot determine the curve."""
        return np.inf

    def logs(self, base: Array) -> Array:
        """Return the tangent vectors from the base points to the observations."""
        return self.geometry.log_of_data(self.points, base)

    def distances(self, base: Array) -> Array:
        """Return the geodesic distances from the base points to the observations."""
        return self.geometry.norm(self.logs(base), base)

    def initial_points(self, closed: bool) -> Array:
        """Return complete points from which to start the fit, one for each observation.

        If the curve is ``closed``, the first observation follows the last.
        """
        return self.points

    def whole(self, fit: Array) -> Array:
        """Return complete points, with missing parts imputed from the fitted values."""
        return self.points

    def check_channels(self, least: int) -> None:
        """Refuse a channel that is observed at fewer than this many times."""

    def check_imputation(self, path: Array, nodes: Array) -> None:
        """Warn if the fitted values ``path[nodes]`` impute implausible missing parts."""

    def channels(self, series: Series, rolling: Rolling) -> Series:
        """Split the unwrapped observations into channels, with weight 0 where missing."""
        return series

    def completed(self, series: Series, rolling: Rolling, smoother: Smoother) -> Series:
        """Return the unwrapped series, with missing channels imputed by the smoother."""
        return series

    def residual_vectors(self, residuals: Array, rolling: Rolling, nodes: Array) -> Array:
        """Turn residuals in the layout of `channels` into tangent vectors."""
        return rolling.vectors(residuals[:, 0], nodes)


class TangentNoise(ABC):
    """The noise of one observation of unit weight, in the tangent space at a prediction."""

    @abstractmethod
    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return the standard deviations of the user's coordinates at the points.

        ``factors``, shape=[n, n_channels], multiplies the variance of each channel.
        """

    @abstractmethod
    def add(self, times: Array, points: Array, draws: Array, out: Array) -> None:
        """Give white noise, shape=[n_samples, n, size], this covariance; add to ``out``."""

    def close(self) -> None:  # noqa: B027
        """Prepare for a closed curve, on which periodic draws must give closed fields."""


def moderate_scale(size: float) -> float:
    """Return the `Geometry.scale` for data of this size.

    It is 1, unless products of lengths could overflow or underflow. Then it is a power of
    two near the size, so that dividing by it causes no rounding error.
    """
    smallest, largest = _MODERATE_SIZES
    if size == 0 or smallest < size < largest:
        return 1.0
    _, exponent = np.frexp(size)
    return float(2.0 ** (exponent - 1.0))


METRIC_OPERATIONS = "exp", "log", "parallel_transport", "inner_product"
"""The methods of a geomstats metric that determine a fit."""

ALL_OPERATIONS = (
    *METRIC_OPERATIONS,
    *("dist", "norm", "squared_norm", "metric_matrix", "pointwise_inner_product"),
    *("inner_product_at_identity", "belongs", "projection", "to_tangent", "regularize"),
)
"""Those, and the methods of a metric or a space that they call in turn."""


def acts_as(instance: Any, cls: type, operations: tuple[str, ...] = ALL_OPERATIONS) -> bool:
    """Tell whether a space or metric is of this class, with no operation overridden.

    A fast path would ignore a user's override, so it must not serve such an instance.
    """

    def function(owner: Any, name: str) -> Any:
        method = getattr(owner, name, None)
        return getattr(method, "__func__", method)

    if not isinstance(instance, cls):
        return False
    return all(function(instance, name) is function(cls, name) for name in operations)
