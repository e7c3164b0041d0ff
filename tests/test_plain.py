"""The plain estimator against scipy, and the fast engine against the plain estimator."""

import ast
import doctest
from pathlib import Path

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, make_smoothing_spline
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from space_cases import CASES, FAST

from geomstats_splines import UnwrappingSplineRegressor, _geometry, _plain
from geomstats_splines._plain import UnwrappingSpline

SPACES = FAST | CASES
TIMES = np.array([3.0, 0.0, 1.2, 5.0, 3.0, 4.1])
WEIGHTS = np.array([1.0, 0.5, 2.0, 1.0, 3.0, 1.5])
QUERIES = np.array([0.0, 0.3, 1.2, 2.5, 4.4, 5.0, -0.5, 5.5])

SAME_AS = {"own class": lambda: Hypersphere(3), "stock kendall": CASES["kendall 3d"].make}
"""One takes a single point at a time, and the other's transport takes minutes."""

WITHOUT_TRANSPORT = {
    *("rotation vectors", "correlation hyperbolic", "poincare ball", "poincare half-space"),
    *("product", "landmarks", "weighted covariances"),
    *("nested product", "mixed product", "carried product"),
}
"""geomstats has no parallel transport for these, so the plain estimator is lent one."""

QUICK = {"sphere", "own class", "hyperboloid", "spd affine", "so3", "kendall 3d", "product"}
"""One space of each kind. The comparison on the others is marked slow."""


def reflecting(metric):
    """Return the transport of a symmetric space: a reflection in the midpoint, negated."""

    def transport(vector, start, end_point):
        start, end = (np.broadcast_to(p, vector.shape).copy() for p in (start, end_point))
        middle = metric.exp(metric.log(end, start) / 2, start)
        scale = 10 * np.abs(vector).max() or 1.0
        tip = metric.exp(vector / scale, start)
        return -scale * metric.log(metric.exp(-metric.log(tip, middle), middle), end)

    return transport


def reference_space(name):
    space = SAME_AS.get(name, SPACES[name].make)()
    if name in WITHOUT_TRANSPORT:
        space.metric.parallel_transport = reflecting(space.metric)
    return space


def compare(name, smoothing, n_intermediate):
    space, points = reference_space(name), SPACES[name].curve(TIMES / 5, noise=0.05)
    options = {"smoothing": smoothing, "n_intermediate": n_intermediate, "tol": 1e-7}
    plain = UnwrappingSpline(space, **options).fit(TIMES, points, WEIGHTS)
    fast = UnwrappingSplineRegressor(SPACES[name].make(), **options)
    fast.fit(TIMES, points, WEIGHTS)
    gaps = space.metric.log(fast.predict(QUERIES), plain.predict(QUERIES))
    assert np.linalg.norm(gaps.reshape(len(gaps), -1), axis=1).max() < 1e-6
    return [model.score(TIMES, points, WEIGHTS) for model in (plain, fast)]


@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK else pytest.param(name, marks=pytest.mark.slow)
        for name in sorted(SPACES)
    ],
)
def test_the_engine_agrees_on_every_space(name):
    plain, fast = compare(name, 3e-3, 0)
    assert fast == pytest.approx(plain, abs=1e-6)


@pytest.mark.parametrize("name", ["sphere", "spd affine", "kendall 3d"])
@pytest.mark.parametrize("smoothing", [0.0, 1e-3, np.inf])
def test_the_engine_agrees_from_interpolation_to_a_geodesic(name, smoothing):
    compare(name, smoothing, 2)


def wave(count, seed=0):
    rng = np.random.default_rng(seed)
    times = np.r_[0, np.sort(rng.uniform(size=count - 2)), 1]
    values = np.sin(6 * times) + 0.2 * rng.normal(size=count)
    return times, values, rng.uniform(0.5, 2, count)


def test_on_the_equator_it_is_scipys_spline_of_the_angle():
    (times, angles, weights), queries = wave(15), np.linspace(0, 1, 31)
    expected = make_smoothing_spline(times, angles, weights, lam=1e-3)(queries)
    points, expected = (np.c_[np.cos(a), np.sin(a), 0 * a] for a in (angles, expected))
    model = UnwrappingSpline(Hypersphere(2), smoothing=1e-3).fit(
        7 + 3 * times, points, weights
    )
    assert_allclose(model.predict(7 + 3 * queries), expected, atol=1e-8)


def test_its_limits_are_the_natural_interpolant_and_the_line():
    (times, values, _), queries = wave(9), np.linspace(0, 1, 31)
    limits = {
        0.0: CubicSpline(times, values, bc_type="natural"),
        np.inf: np.polynomial.Polynomial.fit(times, values, 1),
    }
    for smoothing, expected in limits.items():
        model = UnwrappingSpline(Euclidean(1), smoothing=smoothing).fit(
            times, values[:, None]
        )
        assert_allclose(model.predict(queries)[:, 0], expected(queries), atol=1e-9)


@pytest.mark.slow
def test_the_chosen_smoothing_predicts_left_out_points_best():
    times, values, weights = wave(20)
    times, values, weights = np.r_[times, 0, 1], np.r_[values, 0.1, 0], np.r_[weights, 1, 2]

    def error(smoothing):
        model, total = UnwrappingSpline(Euclidean(1), smoothing=smoothing), 0.0
        for out in np.eye(len(times), dtype=bool):
            model.fit(times, values[:, None], weights * ~out)
            total += weights[out] @ (model.predict(times[out])[:, 0] - values[out]) ** 2
        return total

    model = UnwrappingSpline(Euclidean(1)).fit(times, values[:, None], weights)
    best = model.smoothing_
    assert all(error(best) < error(best * 10**step) for step in (-1, -0.25, 0.25, 1))


@pytest.mark.parametrize("name", ["sphere", "kendall 3d"])
def test_by_default_it_is_as_accurate_as_the_engine(name):
    times, case = np.linspace(0, 1, 20), CASES[name]
    space, points = case.make(), case.curve(times, noise=0.1)
    plain, fast, noisy = (
        np.mean(space.metric.squared_dist(each, case.curve(times))) ** 0.5
        for each in (
            clone(UnwrappingSpline(space)).fit(times, points).predict(times),
            UnwrappingSplineRegressor(space).fit(times, points).predict(times),
            points,
        )
    )
    assert plain < min(1.05 * fast, 0.7 * noisy)


def test_a_point_that_stands_still_is_predicted():
    space, point = CASES["hyperboloid"].make(), CASES["hyperboloid"].curve([0.3])
    points = np.repeat(point, 4, axis=0)
    model = UnwrappingSpline(space).fit(range(4), points)
    assert_allclose(model.predict(1.7), point[0])
    assert model.score(range(4), points) == 0


def test_an_unfinished_fit_warns_and_is_the_last_iterate():
    space, points = Hypersphere(2), CASES["sphere"].curve(TIMES / 5, noise=0.05)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = UnwrappingSpline(space, smoothing=1e-2, max_iter=1).fit(TIMES, points)
    finished = UnwrappingSpline(space, smoothing=1e-2).fit(TIMES, points)
    assert_allclose(model.predict(QUERIES), finished.predict(QUERIES), atol=2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": [0, 1, np.nan]}, "finite times"),
        ({"X": np.eye(3)}, "finite times"),
        ({"X": [0, 1, 1]}, "three different times"),
        ({"X": [0, 1, 1 + 1e-12]}, "three different times"),
        ({"y": np.eye(3)[:2]}, r"shape \(3, 3\)"),
        ({"y": np.diag([1, 2, 1])}, r"y\[1\] is not on the space"),
        ({"y": np.diag([1, 1, np.nan])}, r"y\[2\] is not on the space"),
        ({"weights": [1, -1, 1]}, "not negative"),
        ({"weights": [0, 0, 0]}, "not all 0"),
    ],
)
def test_bad_data_are_named(change, message):
    model = UnwrappingSpline(Hypersphere(2))
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": [0, 1, 2], "y": np.eye(3), **change})
    with pytest.raises(NotFittedError):
        model.predict(0.5)


@pytest.mark.parametrize(
    "option", [{"smoothing": "gcv"}, {"smoothing": np.nan}, {"n_intermediate": "auto"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        UnwrappingSpline(Hypersphere(2), **option).fit([0, 1, 2], np.eye(3))


def test_its_example_gives_what_it_shows():
    assert doctest.testmod(_plain) == (0, 4)


def test_it_and_the_geometry_import_neither_numpy_nor_the_rest_of_the_package():
    for file in (Path(_plain.__file__), *Path(_geometry.__file__).parent.glob("*.py")):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", node.names[0].name)
                if name.startswith(("numpy", "scipy", "geomstats_splines")):
                    assert name.startswith("geomstats_splines._geometry"), file.name
