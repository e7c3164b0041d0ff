"""The spaces on which the tests run, each with a way to make data and an isometry.

To test a new space, add a `Case` to ``CASES``. That runs ``spaces/test_every_space.py`` on
it. If it has a fast path, add its name to ``FAST`` too, for ``spaces/test_fast_paths.py``.
If geomstats has no parallel transport for it, add the name to ``WITHOUT_TRANSPORT`` in
``test_plain.py``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.full_rank_correlation_matrices import (
    EuclideanCholeskyMetric,
    FullRankCorrelationMatrices,
    OffLogMetric,
    PolyHyperbolicCholeskyMetric,
)
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hpd_matrices import HPDMatrices
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.landmarks import Landmarks
from geomstats.geometry.nfold_manifold import NFoldManifold, NFoldMetric
from geomstats.geometry.poincare_ball import PoincareBall, PoincareBallMetric
from geomstats.geometry.poincare_half_space import PoincareHalfSpace
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import (
    SPDBuresWassersteinMetric,
    SPDLogEuclideanMetric,
    SPDMatrices,
)
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.linalg import block_diag, expm
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group, unitary_group

from geomstats_splines import KendallShapeSpace, SizeAndShapeSpace


class BareSphereMetric:
    """Only the four operations, for one point at a time."""

    def inner_product(self, a, b, base_point):
        return float(np.dot(a, b))

    def exp(self, tangent_vec, base_point):
        angle = np.linalg.norm(tangent_vec)
        return np.cos(angle) * base_point + np.sinc(angle / np.pi) * tangent_vec

    def log(self, point, base_point):
        cos = np.dot(point, base_point)
        across = point - cos * base_point
        return across / np.sinc(np.arctan2(np.linalg.norm(across), cos) / np.pi)

    def parallel_transport(self, tangent_vec, base_point, end_point):
        share = np.dot(end_point, tangent_vec) / (1 + np.dot(base_point, end_point))
        return tangent_vec - share * (base_point + end_point)


class BareSphere:
    """A user's own class, which has nothing but a metric."""

    def __init__(self):
        self.metric = BareSphereMetric()


def equipped(space, metric):
    space.equip_with_metric(metric)
    return space


class OverridingBallMetric(PoincareBallMetric):
    def dist(self, point_a, point_b):
        return super().dist(point_a, point_b)


def generic_ball(dim):
    """Return a Poincaré ball that no fast path may serve, as it overrides an operation."""
    return equipped(PoincareBall(dim, equip=False), OverridingBallMetric)


def stock_quotient(k, m):
    return PreShapeSpace(k, m).equip_with_group_action("rotations").equip_with_quotient()


def turn(n):
    """Return a fixed rotation matrix in general position."""
    return special_ortho_group.rvs(n, random_state=n)


# These functions map any array to a point of some space.


def unit(x):
    return x / np.linalg.norm(x)


def preshape(x):
    return unit(x - x.mean(axis=0))


def rotation(x):
    return expm(x - x.T)


def motion(x):
    matrix = block_diag(rotation(x[:-1, :-1]), 1.0)
    matrix[:-1, -1] = x[:-1, -1]
    return matrix


def positive(x):
    return expm((x + x.conj().T) / 2)


def correlation(x):
    scales = np.sqrt(np.diag(positive(x)))
    return positive(x) / np.outer(scales, scales)


def hyperbolic(x):
    return np.r_[np.sqrt(1 + x @ x), x]


def conjugation(matrix):
    """Return the map P -> M P M*, which is an isometry of many spaces of matrices."""
    return lambda points: matrix @ points @ matrix.conj().T


BOOST = expm(np.array([[0, 0.5, 0.2], [0.5, 0, 0.7], [0.2, -0.7, 0]]))
LANDMARKS = np.random.default_rng(0).normal(size=(5, 3))
SIGNS = conjugation(np.diag([1.0, -1.0, 1.0]))


def shifted_and_huge(point):
    """Return two arrays that lie off most spaces."""
    return point + np.arange(point.size).reshape(point.shape), 1e160


@dataclass(frozen=True)
class Case:
    """A space, with what the common tests need to know about it."""

    make: Callable
    """Returns a new instance of the space, with its metric."""
    parameters: tuple
    """The shape of the arrays that ``chart`` takes."""
    chart: Callable
    """Maps such an array smoothly to a point, within a radian or so for norms near 1."""
    isometry: Callable
    """Maps a batch of points to their images under one isometry of the metric."""
    outsiders: Callable = shifted_and_huge
    """Maps a point to some arrays off the space, which a fast path must refuse."""

    def points(self, parameters):
        """Apply the chart to a batch of arrays."""
        return np.array([self.chart(each) for each in parameters])

    def curve(self, times, noise=0.0, seed=0):
        """Return points of a smooth curve, with Gaussian noise added in the chart."""
        a, b, c = 0.6 * np.random.default_rng(1).normal(size=(3, *self.parameters))
        scale = np.sqrt(np.prod(self.parameters))
        waves = np.array([a + b * np.sin(3 * t) + c * np.cos(2.5 * t) for t in times])
        errors = noise * np.random.default_rng(seed).normal(size=waves.shape)
        return self.points((waves + errors) / scale)


def shapes(make, m, chart=preshape):
    return Case(
        make, (5, m), lambda x: chart(LANDMARKS[:, :m] / 3 + x), lambda y: y[:, ::-1]
    )


def spd(make, matrix):
    return Case(make, (3, 3), positive, conjugation(matrix))


def correlations(metric):
    def make():
        return equipped(FullRankCorrelationMatrices(3, equip=False), metric)

    def swap(points):
        return points[:, ::-1, ::-1]

    return Case(make, (3, 3), correlation, swap if metric is OffLogMetric else SIGNS)


def sphere(make, n):
    return Case(make, (n,), lambda x: unit(x + np.eye(n)[0] * 1.5), lambda y: y @ turn(n))


CASES = {
    "euclidean": Case(lambda: Euclidean(3), (3,), lambda x: x, lambda y: y @ turn(3) + 5),
    "circle": sphere(lambda: Hypersphere(1), 2),
    "sphere": sphere(lambda: Hypersphere(2), 3),
    "own class": sphere(BareSphere, 4),
    "hyperboloid": Case(lambda: Hyperboloid(2), (2,), hyperbolic, lambda y: y @ BOOST.T),
    "spd affine": spd(lambda: SPDMatrices(3), BOOST),
    "spd log-euclidean": spd(
        lambda: equipped(SPDMatrices(3, equip=False), SPDLogEuclideanMetric), 2 * turn(3)
    ),
    "spd bures-wasserstein": spd(
        lambda: equipped(SPDMatrices(3, equip=False), SPDBuresWassersteinMetric), turn(3)
    ),
    "hpd": Case(
        lambda: HPDMatrices(2),
        (2, 2, 2),
        lambda x: positive(x[0] + 1j * x[1]),
        conjugation(unitary_group.rvs(2, random_state=0)),
    ),
    "so2": Case(lambda: SpecialOrthogonal(2), (2, 2), rotation, lambda y: turn(2) @ y),
    "so3": Case(lambda: SpecialOrthogonal(3), (3, 3), rotation, lambda y: turn(3) @ y),
    "so4": Case(lambda: SpecialOrthogonal(4), (4, 4), rotation, lambda y: y @ turn(4)),
    "rotation vectors": Case(
        lambda: SpecialOrthogonal(3, "vector"),
        (3,),
        lambda x: x,
        lambda y: (Rotation.from_matrix(turn(3)) * Rotation.from_rotvec(y)).as_rotvec(),
    ),
    "se3": Case(
        lambda: SpecialEuclidean(3), (4, 4), motion, lambda y: motion(np.tri(4).T) @ y
    ),
    "grassmannian": Case(
        lambda: Grassmannian(4, 2),
        (4, 4),
        lambda x: rotation(x)[:, :2] @ rotation(x)[:, :2].T,
        conjugation(turn(4)),
    ),
    "correlation cholesky": correlations(EuclideanCholeskyMetric),
    "correlation off-log": correlations(OffLogMetric),
    "correlation hyperbolic": correlations(PolyHyperbolicCholeskyMetric),
    "poincare ball": Case(
        lambda: PoincareBall(2),
        (2,),
        lambda x: x / np.sqrt(4 + x @ x),
        lambda y: y @ turn(2),
        outsiders=lambda point: (point + 2, 1e160),
    ),
    "poincare half-space": Case(
        lambda: PoincareHalfSpace(2),
        (2,),
        lambda x: np.r_[x[0], np.exp(x[1])],
        lambda y: 3 * y + [1, 0],
        outsiders=lambda point: (-point, -1e160),
    ),
    "product": Case(
        lambda: ProductManifold([Hypersphere(2), Hyperboloid(2)], point_ndim=2),
        (2, 2),
        lambda x: np.array([unit(np.r_[1, x[0]]), hyperbolic(x[1])]),
        lambda y: np.stack([y[:, 0] @ turn(3), y[:, 1] @ BOOST.T], axis=1),
    ),
    "landmarks": Case(
        lambda: Landmarks(Hypersphere(2), 2),
        (2, 2),
        lambda x: np.array([unit(np.r_[1, row]) for row in x]),
        lambda y: y @ turn(3),
    ),
    "pre-shapes": shapes(lambda: PreShapeSpace(5, 2), 2),
    "stock kendall": shapes(lambda: stock_quotient(5, 3), 3),
    "kendall 2d": shapes(lambda: KendallShapeSpace(5, 2), 2),
    "kendall 3d": shapes(lambda: KendallShapeSpace(5, 3), 3),
    "size-and-shape": shapes(
        lambda: SizeAndShapeSpace(5, 3), 3, lambda x: x - x.mean(axis=0)
    ),
}
"""The spaces that run the whole common suite, with or without a fast path."""


def copies(name, count, make=NFoldManifold):
    """Return the case of a product of copies of one space."""
    case = CASES[name]
    return Case(
        lambda: make(case.make(), count),
        (count, *case.parameters),
        case.points,
        case.isometry,
        case.outsiders,
    )


def product(*cases):
    """Return the case of a product of spaces, whose points are concatenated."""
    sizes = [int(np.prod(case.parameters)) for case in cases]

    def chart(x):
        parts = zip(cases, np.split(x, np.cumsum(sizes)[:-1]), strict=True)
        return np.concatenate([c.chart(p.reshape(c.parameters)).ravel() for c, p in parts])

    def make():
        return ProductManifold([case.make() for case in cases], point_ndim=1)

    return Case(make, (sum(sizes),), chart, lambda y: y)


def weighted(space, count):
    space = NFoldManifold(space, count, equip=False)
    space.equip_with_metric(NFoldMetric, scales=np.arange(1.0, count + 1))
    return space


FAST = {
    **{
        name: CASES[name]
        for name in (
            *("circle", "sphere", "hyperboloid", "spd affine", "spd log-euclidean"),
            *("so2", "so3", "so4", "se3", "grassmannian", "product", "landmarks"),
            "correlation cholesky",
        )
    },
    "large sphere": sphere(lambda: Hypersphere(26), 27),
    "large hyperboloid": Case(lambda: Hyperboloid(26), (26,), hyperbolic, lambda y: y),
    "se2": Case(lambda: SpecialEuclidean(2), (3, 3), motion, lambda y: y),
    "weighted covariances": copies("spd affine", 2, weighted),
    "nested product": copies("product", 2),
    "mixed product": product(
        CASES["sphere"], CASES["euclidean"], CASES["poincare ball"], CASES["sphere"]
    ),
    "carried product": product(sphere(lambda: Hypersphere(25), 26), CASES["euclidean"]),
}
"""The spaces whose fast path is compared with the generic path, and products of them."""


@cache
def space_of(name):
    return CASES[name].make()


def metric_of(name):
    """Return a metric to check against, which is accurate for nearby points."""
    return space_of("kendall 3d" if name == "stock kendall" else name).metric


def distances(name, first, second):
    """Return geodesic distances from geomstats' own operations, or else scipy's."""
    if name == "rotation vectors":
        return (
            Rotation.from_rotvec(first).inv() * Rotation.from_rotvec(second)
        ).magnitude()
    metric = metric_of(name)
    logs = [metric.log(p, q) for p, q in zip(first, second, strict=True)]
    squares = [metric.inner_product(v, v, q) for v, q in zip(logs, second, strict=True)]
    return np.sqrt(np.abs(squares))
