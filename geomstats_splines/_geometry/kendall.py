"""Kendall's shape space."""

from functools import cache

import geomstats.backend as gs
from geomstats.geometry.manifold import register_quotient
from geomstats.geometry.pre_shape import KendallShapeMetric, PreShapeMetric, PreShapeSpace

from geomstats_splines._geometry.pre_shape import LeanPreShapeSpace, ProperRotationBundle
from geomstats_splines._geometry.quotient import (
    HorizontalMetricMixin,
    HorizontalSpaceMixin,
    shape_dimension,
)
from geomstats_splines._geometry.transport import check_scheme
from geomstats_splines._geometry.typing import Space, Tensor


@cache
def _stock_sign() -> float:
    """Return -1 while geomstats subtracts O'Neill's term, and 1 once it adds it.

    The term raises the curvature of planar triangles from the sphere's 1 to 4.
    """
    triangles = PreShapeSpace(3, 2).equip_with_group_action("rotations")
    base = gs.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 0.0]]) / 2**0.5
    along = gs.array([[1.0, 0.0], [1.0, 0.0], [-2.0, 0.0]])
    across = gs.array([[0.0, 1.0], [0.0, 1.0], [0.0, -2.0]])
    curvature = triangles.equip_with_quotient().metric.sectional_curvature
    return 1.0 if curvature(along, across, base) > 1 else -1.0


class HorizontalKendallMetric(HorizontalMetricMixin, KendallShapeMetric):
    """Kendall's metric, with fast and accurate parallel transport.

    A shape is represented by any of its pre-shapes, and a tangent vector by its
    horizontal lift there (Kim, Dryden, Le and Severn, sections 3.2 and 3.3).

    Parameters
    ----------
    space : KendallShapeSpace, or the quotient of a PreShapeSpace
        Space to equip.
    total_space : PreShapeSpace, optional
        Pre-shape sphere with its quotient structure. By default a new one.
    signature : tuple, optional
        Signature of the metric.
    n_steps : int, optional
        Default number of fixed steps of ``parallel_transport``.
    step : {"euler", "rk2", "rk4"}
        Default scheme of those steps.
    """

    _unit_size = True

    def __init__(
        self,
        space: Space,
        total_space: Space = None,
        signature: tuple[int, ...] | None = None,
        n_steps: int | None = None,
        step: str = "rk4",
    ) -> None:
        check_scheme(n_steps, step)
        # The inherited curvature formulas need the sphere itself as the total space.
        if total_space is None or isinstance(total_space, KendallShapeSpace):
            total_space = LeanPreShapeSpace(*space.shape)
            total_space.equip_with_group_action("rotations")
            total_space.fiber_bundle = ProperRotationBundle(total_space)
        super().__init__(space, total_space=total_space, signature=signature)
        self.n_steps, self.step = n_steps, step

    # The sphere's own term is constant, so these are derivatives of O'Neill's term alone.
    def curvature_derivative(self, *args: Tensor, **kwargs: Tensor) -> Tensor:
        """Return the covariant derivative of `curvature`, with geomstats' arguments."""
        return _stock_sign() * super().curvature_derivative(*args, **kwargs)

    def directional_curvature_derivative(self, *args: Tensor, **kwargs: Tensor) -> Tensor:
        """Return that of the directional curvature, with geomstats' arguments."""
        return _stock_sign() * super().directional_curvature_derivative(*args, **kwargs)


class KendallShapeSpace(HorizontalSpaceMixin, LeanPreShapeSpace):
    """Shapes of landmark configurations: what position, size and rotation leave.

    Points are pre-shapes, shape=[..., k_landmarks, ambient_dim]: centred and of unit
    Frobenius norm. ``dim`` is that of the shape space, and tangent vectors are horizontal.

    Parameters
    ----------
    k_landmarks : int
        Number of landmarks, more than ``ambient_dim``.
    ambient_dim : int
        Number of coordinates of a landmark, at least 2.
    equip : bool
        Whether to equip the space with `HorizontalKendallMetric`.

    Examples
    --------
    >>> KendallShapeSpace(29, 3).dim
    80
    """

    _unit_size = True

    def __init__(self, k_landmarks: int, ambient_dim: int, equip: bool = True) -> None:
        dim = shape_dimension(k_landmarks, ambient_dim, self._unit_size)
        super().__init__(int(k_landmarks), int(ambient_dim), equip=False)
        self.dim = dim
        if equip:
            self.equip_with_metric()

    @staticmethod
    def default_metric() -> type[HorizontalKendallMetric]:
        """Return the class of the metric that equips the space."""
        return HorizontalKendallMetric


for _metric in (HorizontalKendallMetric, PreShapeMetric):
    register_quotient(
        KendallShapeSpace,
        _metric,
        "rotations",
        ProperRotationBundle,
        HorizontalKendallMetric,
    )
