"""The size-and-shape space."""

import geomstats.backend as gs
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.matrices import Matrices
from geomstats.geometry.riemannian_metric import RiemannianMetric

from geomstats_splines._geometry.quotient import (
    HorizontalMetricMixin,
    HorizontalSpaceMixin,
    shape_dimension,
)
from geomstats_splines._geometry.transport import check_scheme
from geomstats_splines._geometry.typing import Space, Tensor


class SizeAndShapeMetric(HorizontalMetricMixin, RiemannianMetric):
    """The Procrustes metric on size-and-shape, in the units of the landmarks.

    Horizontal geodesics are straight lines between aligned configurations (Kim, Dryden,
    Le and Severn, section 3.4).

    Parameters
    ----------
    space : SizeAndShapeSpace
        Space to equip.
    n_steps : int, optional
        Default number of fixed steps of ``parallel_transport``.
    step : {"euler", "rk2", "rk4"}
        Default scheme of those steps.
    """

    _unit_size = False

    def __init__(self, space: Space, n_steps: int | None = None, step: str = "rk4") -> None:
        check_scheme(n_steps, step)
        self.n_steps = n_steps
        self.step = step
        super().__init__(space)


class SizeAndShapeSpace(HorizontalSpaceMixin, Manifold):
    """Landmark configurations up to position and rotation.

    Points are centred configurations, shape=[..., k_landmarks, ambient_dim], and tangent
    vectors are horizontal.

    Parameters
    ----------
    k_landmarks : int
        Number of landmarks, more than ``ambient_dim``.
    ambient_dim : int
        Number of coordinates of a landmark, at least 2.
    equip : bool
        Whether to equip the space with `SizeAndShapeMetric`.

    Examples
    --------
    >>> SizeAndShapeSpace(29, 3).dim
    81
    """

    _unit_size = False

    def __init__(self, k_landmarks: int, ambient_dim: int, equip: bool = True) -> None:
        dim = shape_dimension(k_landmarks, ambient_dim, self._unit_size)
        self.k_landmarks = int(k_landmarks)
        self.ambient_dim = int(ambient_dim)
        shape = (self.k_landmarks, self.ambient_dim)
        super().__init__(dim=dim, shape=shape, intrinsic=False, equip=equip)

    @property
    def embedding_space(self) -> Matrices:
        """The space of all configurations, which `ProductManifold` asks for."""
        return Matrices(self.k_landmarks, self.ambient_dim)

    @staticmethod
    def default_metric() -> type[SizeAndShapeMetric]:
        """Return the class of the metric that equips the space."""
        return SizeAndShapeMetric

    def random_point(self, n_samples: int = 1, bound: float = 1.0) -> Tensor:
        """Draw centred configurations from coordinates uniform in [-bound, bound]."""
        batch = () if n_samples == 1 else (n_samples,)
        return self.projection(bound * (2 * gs.random.rand(*batch, *self.shape) - 1))
