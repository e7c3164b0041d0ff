"""The one interface behind which a fit sees every manifold.

Points and tangent vectors are real numpy arrays of shape [n, size], in whatever layout
suits the manifold. They take the user's form only in `import_points` and `export`.

A base path, and the coordinates in which a smoother sees the vectors along it.

What error bands need to know of the noise.

Observations, as a fit sees them.

Whether a space or a metric is geomstats' own, so that a fast path may serve it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from geomstats_splines._base.checks import ObservationError, refuse_rows
from geomstats_splines._base.messages import observation, option
from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.penalised import Smoother
from geomstats_splines._smoothing.series import Path, Series


class Rolling(Path):
    """A piecewise geodesic, with orthonormal coordinates for the vectors at its nodes."""

    nodes: Array

    @property
    def n_steps(self) -> int:
        """One less than the nodes."""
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


VALUES_AT_ONCE = 2**21
"""The numbers that the work on some of the predictions may hold."""


class TangentNoise(ABC):
    """The noise of one observation of unit weight, in the tangent space at a prediction."""

    @abstractmethod
    def deviations(self, times: Array, points: Array, factors: Array) -> Array:
        """Return standard deviations in the user's form, given each channel's variance."""

    @abstractmethod
    def add(self, times: Array, points: Array, draws: Array, out: Array) -> None:
        """Turn white noise, shape=[n_samples, n, size], into tangent vectors in ``out``."""

    def close(self) -> None:  # noqa: B027
        """Prepare for a closed curve, on which periodic draws must give closed fields."""


def moderate_scale(size: float) -> float:
    """Return 1, or a power of two near a size whose products would leave the floats."""
    return (
        1.0 if size == 0 or 1e-20 < size < 1e20 else float(2.0 ** (np.frexp(size)[1] - 1.0))
    )


class Adapter(ABC):
    """What is known of a space before its data are. Points are in the user's form."""

    @abstractmethod
    def suited_to(self, points: Array, rows: Array) -> "Geometry":
        """Return the operations, with the units of these points in order of time."""

    def usable(self, points: Array) -> Array:
        """Tell which points hold enough to count, given that some hold NaN."""
        holes = np.isnan(points).reshape(len(points), -1)
        refuse_rows(
            holes.any(axis=1) & ~holes.all(axis=1),
            None,
            "is partly NaN, which only the shape spaces can use. Set all of it to NaN, and "
            + option("missing", "omit")
            + " will skip it.",
        )
        return np.asarray(~holes.any(axis=1))

    def warn_of_codes(self, times: Array, points: Array, counted: Array) -> None:  # noqa: B027
        """Warn of values, in the rows that are counted, that may stand for missing ones."""


class Geometry(ABC):
    """A manifold's operations, batched along the first axis."""

    shape: tuple[int, ...]
    """Of a point, as the user gives it."""
    dim: int
    unit: float
    """A length over which curvature matters. Tolerances are relative to it."""
    has_positive_curvature = True
    """Whether it may have any. Only then do geodesics refocus, and magnify errors."""
    scale = 1.0
    """The user's length of a length of 1 here. It is 1 but for data of extreme size."""
    values_per_node: int
    """How many numbers the largest array of a `Rolling` holds for each node."""

    @abstractmethod
    def import_points(self, points: Array, rows: Array | None = None) -> Array:
        """Convert the user's points, mending rounding errors and refusing worse."""

    def export(self, points: Array) -> Array:
        """Return points in the user's form."""
        return points.reshape(len(points), *self.shape)

    def import_vectors(self, vectors: Array, base: Array) -> Array:
        """Undo `export_vectors`."""
        return vectors.reshape(base.shape).astype(float)

    def export_vectors(self, vectors: Array, base: Array) -> Array:
        """Return tangent vectors in the user's form, as the space's ``exp`` takes them."""
        return self.export(vectors)

    def export_rates(self, vectors: Array, base: Array) -> Array:
        """Return how fast the user's coordinates change along tangent vectors.

        That is `export_vectors`, unless the derivative of ``exp`` is not the identity.
        """
        return self.export_vectors(vectors, base)

    def are_whole(self, points: Array) -> bool:
        """Tell whether the user's usable rows are points of the space as they stand."""
        return not np.isnan(points).any()

    def partly_seen(self, rows: Array, times: Array, weights: Array, points: Array) -> Any:
        """Return the `Observations` of usable rows that are not whole points."""
        raise NotImplementedError

    def placed(
        self,
        curve: Callable[[Array], Array],
        clock: Clock,
        times: Array,
        points: Array,
        weights: Array,
        at: Any,
    ) -> Array:
        """Return a curve on a quotient in the position, orientation and units of the data.

        ``times`` and ``points`` are the user's rows, with the fit's ``weights``. The curve
        is taken ``at`` the user's times or, with None, at each row and placed on it.
        """
        raise ValueError(
            "Only shapes and sizes-and-shapes lose their placement. On this space, "
            "predict gives the fit in the observations' own coordinates."
        )

    @abstractmethod
    def exp(self, vectors: Array, base: Array) -> Array:
        """Return the ends of the geodesics with these initial velocities."""

    def stride(self, vectors: Array, base: Array) -> Array:
        """Return where an iteration moves its nodes: `exp`, at least to first order."""
        return self.exp(vectors, base)

    @abstractmethod
    def log(self, points: Array, base: Array) -> Array:
        """Return the initial velocities of the shortest geodesics to the points."""

    def log_of_data(self, points: Array, base: Array) -> Array:
        """Return `log`, but of the right length at the cut locus too."""
        return self.log(points, base)

    @abstractmethod
    def transport(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Carry vectors in parallel to ``exp(direction, base)``."""

    def step_aside(self, vectors: Array, base: Array, direction: Array) -> Array:
        """Return the `exp` of vectors that were first carried to the end of a direction."""
        return self.exp(self.transport(vectors, base, direction), self.exp(direction, base))

    def inner(self, first: Array, second: Array, base: Array) -> Array:
        """Return the inner products of tangent vectors."""
        return np.einsum("ni,ni->n", first, second)

    def norm(self, vectors: Array, base: Array) -> Array:
        """Return the lengths of tangent vectors."""
        return np.sqrt(np.maximum(self.inner(vectors, vectors, base), 0.0))

    def dist(self, points: Array, base: Array) -> Array:
        """Return geodesic distances, accurate for nearby points too."""
        return self.norm(self.log(points, base), base)

    def at_cut_locus(self, points: Array, base: Array) -> Array:
        """Tell which points have no unique shortest geodesic from their base."""
        return np.zeros(len(points), dtype=bool)

    @abstractmethod
    def roll(self, nodes: Array, anchor: Array) -> Rolling:
        """Roll along the nodes; on a quotient, the first is oriented like ``anchor``."""

    def distortion(
        self, base: Array, ahead: Array, aside: Array, tangent: Callable[[Array], Array]
    ) -> Array:
        """Return the relative gap between stepping aside before and after a step ahead.

        It is at most 1. The vectors are nearly tangent, and ``tangent`` makes them so.
        """
        small = 1e-3 * self.unit
        with np.errstate(all="ignore"):
            try:
                lengths = np.maximum(self.norm(aside, base), 1e-6 * small)[:, None]
                ahead, aside = tangent(ahead), tangent(small / lengths * aside)
                second = self.step_aside(aside, base, ahead)
                gap = self.dist(self.exp(ahead + aside, base), second)
            except ValueError:
                return np.ones(len(base))
        return np.fmin(gap / small, 1.0)

    def check_neighbours(self, points: Array, rows: Array) -> None:
        """Refuse a sequence whose neighbours are not joined by one shortest geodesic."""
        for first in np.flatnonzero(self.at_cut_locus(points[1:], points[:-1])):
            pair = rows[first : first + 2]
            raise ObservationError(
                observation(*pair, capital=True) + " are neighbours in time but lie at "
                "each other's cut locus, as antipodes and half turns do, so no unique "
                "shortest geodesic joins them. Add an observation between them, or leave "
                "one out.",
                pair,
            )

    @property
    def factors(self) -> tuple[slice, ...]:
        """The coordinates of a `Rolling` that belong to each independent factor."""
        return (slice(None),)

    def rescaled(self, points: Array) -> "Geometry":
        """Return the geometry with a metric in which these points' lengths are moderate."""
        return self

    def balanced(self, points: Array) -> "Geometry":
        """Return the geometry with its factors scaled to like steps between these points.

        Geodesics and transport stay as they are, and no factor's unit of length matters.
        """
        return self.rescaled(points)

    def check_trust(self, residuals: Array, trust: Array) -> None:  # noqa: B027
        """Warn if the residuals show outliers that no weights of whole points remove."""

    def noise(self, residuals: Array, nodes: Array) -> TangentNoise | None:
        """Return the space's own model of the noise, if it has one.

        Parameters
        ----------
        residuals : array, shape=[n, size]
            Tangent vectors whose outer products add up to the noise's covariance.
        nodes : array, shape=[n_nodes, size]
            Of the fitted curve.
        """
        return None

    def named_coordinates(self, vectors: Array, base: Array, anchor: Array) -> Array | None:
        """Return the coordinates of vectors at one point in a basis of the space's own.

        That basis, if there is one, is tied to ``anchor`` and turns with the data.
        """
        return None


@dataclass(frozen=True)
class Observations:
    """Rows of the user's data, sorted by time, in a geometry's own form.

    These are whole points. A subclass may have several channels, of which each observation
    shows only some.
    """

    geometry: Geometry
    rows: Array
    times: Array
    weights: Array
    points: Array

    is_skewed: ClassVar[bool] = False
    """Whether `logs` are the working residuals of a likelihood, as in a generalised linear
    model. Their variance is then constant, a large one is signal, and they are linear only
    as far as `Geometry.stride` says."""

    @property
    def seen(self) -> Array:
        """Which channels each observation shows, shape=[n, n_channels]."""
        return np.ones((len(self.rows), 1), dtype=bool)

    @property
    def most_df(self) -> float:
        """The degrees of freedom beyond which the data cannot determine the curve."""
        return np.inf

    def logs(self, base: Array) -> Array:
        """Return the tangent vectors from the base points to the observations."""
        return self.geometry.log_of_data(self.points, base)

    def distances(self, base: Array) -> Array:
        """Return the geodesic distances from the base points to the observations."""
        return self.geometry.norm(self.logs(base), base)

    def guessed(self, closed: bool) -> Array:
        """Return whole points to start from; if ``closed``, the first follows the last."""
        return self.points

    def whole(self, fit: Array) -> Array:
        """Return whole points, completed from the fit at their times."""
        return self.points

    def check_channels(self, least: int) -> None:
        """Refuse a channel that is seen at fewer than this many times."""

    def check_completion(self, path: Array, nodes: Array) -> None:
        """Warn if the fit, ``path[nodes]``, has run wild where nothing was seen."""

    def channels(self, series: Series, rolling: Rolling) -> Series:
        """Split the unwrapped observations into channels, without what was not seen."""
        return series

    def completed(self, series: Series, rolling: Rolling, smoother: Smoother) -> Series:
        """Fill in what was not seen, with the smoother of the channels."""
        return series

    def residual_vectors(self, residuals: Array, rolling: Rolling, nodes: Array) -> Array:
        """Turn offsets in the form of `channels` into tangent vectors."""
        return rolling.vectors(residuals[:, 0], nodes)


OPERATIONS = "exp", "log", "parallel_transport", "inner_product"
_CALLED_BY_THEM = (
    *("dist", "norm", "squared_norm", "metric_matrix", "pointwise_inner_product"),
    *("inner_product_at_identity", "belongs", "projection", "to_tangent", "regularize"),
)


def acts_as(
    thing: Any, stock: type, names: tuple[str, ...] = OPERATIONS + _CALLED_BY_THEM
) -> bool:
    """Tell whether a space or metric is of this class, with no operation replaced."""

    def function(owner: Any, name: str) -> Any:
        method = getattr(owner, name, None)
        return getattr(method, "__func__", method)

    return isinstance(thing, stock) and all(
        function(thing, name) is function(stock, name) for name in names
    )
