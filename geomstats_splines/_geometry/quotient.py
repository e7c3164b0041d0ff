"""What shape and size-and-shape share, as quotients by the rotation group."""

from collections.abc import Callable
from numbers import Integral
from typing import ClassVar

import geomstats.backend as gs
from geomstats.geometry.connection import Connection

from geomstats_splines._geometry import procrustes, transport
from geomstats_splines._geometry.procrustes import frobenius, transpose
from geomstats_splines._geometry.typing import Space, Tensor


class _Default(str):
    """A default argument, told apart from the same value passed on purpose."""


_DEFAULT_STEP = _Default("rk4")


def shape_dimension(k_landmarks: int, ambient_dim: int, unit_size: bool) -> int:
    """Return the dimension of the quotient, after checking that it is a manifold."""
    whole = isinstance(k_landmarks, Integral) and isinstance(ambient_dim, Integral)
    if not (whole and k_landmarks > ambient_dim >= 2):
        raise ValueError(
            "A shape space needs integers k_landmarks > ambient_dim >= 2, in that order; "
            f"got k_landmarks={k_landmarks!r} and ambient_dim={ambient_dim!r}."
        )
    rotations = ambient_dim * (ambient_dim - 1) // 2
    return int((k_landmarks - 1) * ambient_dim - rotations - unit_size)


class HorizontalSpaceMixin:
    """Centred configurations, whose tangent vectors are the horizontal ones."""

    _unit_size: ClassVar[bool]
    shape: tuple[int, int]

    def __repr__(self) -> str:
        """Return the call that builds the space."""
        return f"{type(self).__name__}{self.shape}"

    def new(self: Space, equip: bool = True) -> Space:
        """Return a new space of the same landmarks and dimension."""
        return type(self)(*self.shape, equip=equip)

    def belongs(self, point: Tensor, atol: float = gs.atol) -> Tensor:
        """Tell whether configurations are finite, centred and, for shapes, of size 1."""
        if tuple(point.shape[-2:]) != self.shape:
            return gs.zeros(point.shape[:-2], dtype=bool)
        size = gs.sqrt(gs.sum(point * point, axis=(-2, -1)))
        offset = gs.amax(gs.abs(gs.mean(point, axis=-2)), axis=-1)
        sized = gs.abs(size - 1) <= atol if self._unit_size else size < float("inf")
        return gs.logical_and(sized, offset <= atol * (1 + size))

    def projection(self, point: Tensor) -> Tensor:
        """Centre configurations and, for shapes, scale them to size 1."""
        point = procrustes.center(point)
        return point / gs.sqrt(frobenius(point, point)) if self._unit_size else point

    def to_tangent(self, vector: Tensor, base_point: Tensor) -> Tensor:
        """Project vectors, shape=[..., k_landmarks, ambient_dim], on the horizontal."""
        return procrustes.horizontal(vector, base_point, self._unit_size)

    def is_tangent(
        self, vector: Tensor, base_point: Tensor, atol: float = gs.atol
    ) -> Tensor:
        """Tell whether vectors are horizontal at the base point."""
        rest = vector - self.to_tangent(vector, base_point)
        return gs.all(gs.abs(rest) <= atol, axis=(-2, -1))

    def align(self, point: Tensor, base_point: Tensor) -> Tensor:
        """Rotate ``point`` onto ``base_point``, without ever reflecting it."""
        return procrustes.align(point, base_point)


class HorizontalMetricMixin:
    """Geodesics and transport of the quotient, as horizontal lifts."""

    _unit_size: ClassVar[bool]
    n_steps: int | None
    step: str

    def _horizontal(self, vector: Tensor, base_point: Tensor) -> Tensor:
        return procrustes.horizontal(vector, base_point, self._unit_size)

    def inner_product(
        self, tangent_vec_a: Tensor, tangent_vec_b: Tensor, base_point: Tensor
    ) -> Tensor:
        """Return the inner product of the horizontal parts of two vectors."""
        first = self._horizontal(tangent_vec_a, base_point)
        second = self._horizontal(tangent_vec_b, base_point)
        return gs.sum(first * second, axis=(-2, -1))

    def exp(self, tangent_vec: Tensor, base_point: Tensor) -> Tensor:
        """Follow the horizontal geodesic with this initial velocity for unit time."""
        vector = self._horizontal(tangent_vec, base_point)
        return procrustes.exp_of_horizontal(vector, base_point, self._unit_size)

    def log(self, point: Tensor, base_point: Tensor) -> Tensor:
        """Return the horizontal vector at ``base_point`` that leads to the shape."""
        aligned = procrustes.align(point, base_point)
        return procrustes.log_of_aligned(aligned, base_point, self._unit_size)

    def squared_dist(self, point_a: Tensor, point_b: Tensor) -> Tensor:
        """Return the squared distance, which stays accurate for nearby shapes."""
        vector = self.log(point_b, point_a)
        return gs.sum(vector * vector, axis=(-2, -1))

    def curvature(
        self,
        tangent_vec_a: Tensor,
        tangent_vec_b: Tensor,
        tangent_vec_c: Tensor,
        base_point: Tensor,
    ) -> Tensor:
        """Return R(a, b) c, for the horizontal parts of the vectors, by O'Neill's formula.

        Sectional curvatures are at least those of the total space: 4 for planar triangles.
        """
        vectors = tangent_vec_a, tangent_vec_b, tangent_vec_c
        a, b, c = (self._horizontal(each, base_point) for each in vectors)

        def twist(first: Tensor, second: Tensor) -> Tensor:
            return procrustes.solve_skew(base_point, transpose(first) @ second)

        total = a @ twist(b, c) + b @ twist(c, a) - 2 * c @ twist(a, b)
        if self._unit_size:
            total = total + frobenius(b, c) * a - frobenius(a, c) * b
        return self._horizontal(total, base_point)

    def geodesic(
        self,
        initial_point: Tensor,
        end_point: Tensor = None,
        initial_tangent_vec: Tensor = None,
    ) -> Callable[[Tensor], Tensor]:
        """Return the horizontal geodesic as a function of time."""
        if (end_point is None) == (initial_tangent_vec is None):
            raise ValueError("Give either end_point or initial_tangent_vec.")
        if end_point is not None:
            initial_tangent_vec = self.log(end_point, initial_point)
        return Connection._geodesic_from_exp(self, initial_point, initial_tangent_vec)

    def parallel_transport(
        self,
        tangent_vec: Tensor,
        base_point: Tensor,
        direction: Tensor = None,
        end_point: Tensor = None,
        n_steps: int | None = None,
        step: str = _DEFAULT_STEP,
    ) -> Tensor:
        """Transport the horizontal part of a vector along a geodesic.

        Parameters
        ----------
        tangent_vec : array-like, shape=[..., k_landmarks, ambient_dim]
            Vector at ``base_point``.
        base_point : array-like, shape=[..., k_landmarks, ambient_dim]
            Start of the geodesic.
        direction : array-like, shape=[..., k_landmarks, ambient_dim], optional
            Initial velocity of the geodesic.
        end_point : array-like, shape=[..., k_landmarks, ambient_dim], optional
            End of the geodesic, in any orientation.
        n_steps : int, optional
            Number of fixed steps, by default the metric's. If that is None too, the
            result is accurate to 1e-10.
        step : {"euler", "rk2", "rk4"}
            Scheme of the fixed steps, by default the metric's. "euler" is the paper's.

        Returns
        -------
        transported : array-like, shape=[..., k_landmarks, ambient_dim]
            Horizontal vector at ``end_point`` if that is given, and otherwise at
            ``exp(direction, base_point)``.
        """
        n_steps = self.n_steps if n_steps is None else n_steps
        step = self.step if step is _DEFAULT_STEP else step
        return transport.parallel_transport(
            tangent_vec, base_point, direction, end_point, n_steps, step, self._unit_size
        )
