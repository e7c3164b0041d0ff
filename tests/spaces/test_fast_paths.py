"""Each fast path against the generic one, which calls geomstats' own operations."""

from functools import cache

import numpy as np
import pytest
from geomstats.geometry.hyperboloid import Hyperboloid, HyperboloidMetric
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from space_cases import FAST, equipped

from geomstats_splines import PiecewiseGeodesic, UnwrappingSplineRegressor
from geomstats_splines._spaces import registry
from geomstats_splines._spaces.generic import GenericGeometry

TIMES = np.array([0.0, 0.1, 0.3, 0.35, 0.35, 0.6, 0.8, 1.0])
QUERIES = np.array([-0.1, 0.2, 0.4, 0.93])

every_path = pytest.mark.parametrize("name", FAST)


@cache
def sample(name):
    return FAST[name].make(), FAST[name].curve(TIMES, noise=0.1)


def geometry_of(space, points):
    return registry.geometry_of(space, points, np.arange(len(points)))


@every_path
def test_a_fit_is_that_of_the_generic_path(name, monkeypatch):
    space, points = sample(name)

    def results():
        model = UnwrappingSplineRegressor(space, smoothing=2e-3, n_intermediate=0, tol=1e-7)
        model.fit(TIMES, points)
        values = *model.predict(QUERIES, True), model.velocity(QUERIES), model.residuals_
        return model._fitted.geometry, values

    fast, found = results()
    monkeypatch.setattr(registry, "_REGISTERED", [])
    monkeypatch.setattr(registry, "chart_geometry", lambda *_: None)
    generic, expected = results()
    assert isinstance(generic, GenericGeometry)
    assert not isinstance(fast, GenericGeometry)
    assert fast.dim == generic.dim
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=2e-6)


@every_path
def test_a_rolling_is_parallel_and_orthonormal(name):
    space, count = sample(name)[0], 120
    points = FAST[name].curve(np.linspace(0, 3, count), noise=0.1)
    geometry = geometry_of(space, points)
    nodes = geometry.import_points(points)
    rolling, every = geometry.roll(nodes, nodes[0]), np.arange(count)
    vectors = geometry.log(nodes[::-1], nodes)
    coordinates = rolling.coordinates(vectors, every)
    lengths = geometry.norm(vectors, nodes)
    np.testing.assert_allclose(np.linalg.norm(coordinates, axis=1), lengths, atol=1e-9)
    np.testing.assert_allclose(rolling.vectors(coordinates, every), vectors, atol=1e-9)
    moved = geometry.transport(
        vectors[:-1], nodes[:-1], geometry.log(nodes[1:], nodes[:-1])
    )
    np.testing.assert_allclose(
        rolling.to_start(rolling.coordinates(moved, every[1:])[:, None], every[1:]),
        rolling.to_start(coordinates[:-1, None], every[:-1]),
        atol=1e-6,
    )


@pytest.mark.parametrize("name", [name for name in FAST if name != "mixed product"])
def test_log_undoes_exp_on_long_and_very_short_geodesics(name):
    space, points = sample(name)
    geometry = geometry_of(space, points)
    nodes = geometry.import_points(points)
    headings = geometry.log(nodes[::-1], nodes)
    headings /= geometry.norm(headings, nodes)[:, None]
    for length in (1e-9, 0.1, 2.0):
        found = geometry.log(geometry.exp(length * headings, nodes), nodes)
        np.testing.assert_allclose(found, length * headings, atol=1e-13 + 1e-10 * length)


@pytest.mark.parametrize("name", ["sphere", "so2", "so3", "so4", "grassmannian"])
def test_the_cut_locus_has_a_logarithm_but_is_refused_between_neighbours(name):
    pair = {
        "sphere": [[0, 0, 1], [0, 0, -1]],
        "so2": [np.eye(2), -np.eye(2)],
        "so3": [np.eye(3), np.diag([1, -1, -1])],
        "so4": [np.eye(4), -np.eye(4)],
        "grassmannian": [np.diag([1, 1, 0, 0]), np.diag([1, 0, 1, 0])],
    }[name]
    space, pair = sample(name)[0], FAST[name].isometry(np.array(pair, dtype=float))
    geometry = geometry_of(space, pair)
    start, end = geometry.import_points(pair)[:, None]
    np.testing.assert_allclose(
        geometry.exp(geometry.log(end, start), start), end, atol=1e-7
    )
    with pytest.raises(ValueError, match="cut locus"):
        PiecewiseGeodesic(space, [0, 1], pair)


@every_path
def test_a_point_off_the_space_is_named(name):
    space, points = sample(name)
    for wrong in FAST[name].outsiders(points[5]):
        corrupted = points.copy()
        corrupted[5] = wrong
        with pytest.raises(ValueError, match=r"Observation 5 ") as refusal:
            UnwrappingSplineRegressor(space).fit(TIMES, corrupted)
        assert set(refusal.value.indices) == {5}


class Wide(HypersphereMetric):
    def inner_product(self, tangent_vec_a, tangent_vec_b, base_point=None):
        return 9 * super().inner_product(tangent_vec_a, tangent_vec_b, base_point)


@pytest.mark.parametrize("copies", [None, 2])
def test_a_subclass_is_served_by_its_own_operations(copies):
    spaces, points = [Hypersphere(2), equipped(Hypersphere(2), Wide)], sample("sphere")[1]
    if copies:
        spaces = [NFoldManifold(space, copies) for space in spaces]
        points = np.stack([points, points[::-1]], axis=1)
    stock, wide = (
        UnwrappingSplineRegressor(space, smoothing=1e-3, n_intermediate=1).fit(
            TIMES, points
        )
        for space in spaces
    )
    np.testing.assert_allclose(wide.residuals_, 3 * stock.residuals_, atol=1e-5)


def test_only_replaced_operations_leave_the_fast_path():
    class Renamed(HyperboloidMetric):
        pass

    class Measured(HyperboloidMetric):
        def dist(self, point_a, point_b):
            return super().dist(point_a, point_b)

    def is_generic(space, name):
        return isinstance(geometry_of(space, sample(name)[1]), GenericGeometry)

    assert not is_generic(equipped(Hyperboloid(2), Renamed), "hyperboloid")
    assert is_generic(equipped(Hyperboloid(2), Measured), "hyperboloid")
    rotations, poses = SpecialOrthogonal(3), SpecialEuclidean(3)
    stock_exp, stock_log = rotations.exp, poses.metric.log
    rotations.exp = lambda *arguments: stock_exp(*arguments)
    poses.metric.log = lambda *arguments: stock_log(*arguments)
    assert is_generic(rotations, "so3")
    assert is_generic(poses, "se3")
