"""Products against their factors, each fitted by itself."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_euclidean import SpecialEuclidean
from space_cases import CASES, FAST, copies, product

from geomstats_splines import UnwrappingSplineRegressor
from geomstats_splines._spaces.registry import geometry_of

TIMES, QUERIES = np.linspace(0, 1, 14), np.array([-0.1, 0.33, 0.8])


def fit(space, points):
    model = UnwrappingSplineRegressor(space, smoothing=1e-3, n_intermediate=1, tol=1e-8)
    return model.fit(TIMES, points)


def geometry_and_nodes(space, points):
    geometry = geometry_of(space, points, np.arange(len(points)))
    return geometry, geometry.import_points(points)


@pytest.mark.parametrize(
    "name",
    [
        *("euclidean", "sphere", "hyperboloid", "so3", "so4", "rotation vectors", "se3"),
        *("spd affine", "spd log-euclidean", "grassmannian", "poincare ball"),
    ],
)
def test_copies_are_fitted_as_each_is_alone(name):
    case = copies(name, 3)
    points = case.curve(3 * TIMES, noise=0.1)
    together = fit(case.make(), points)
    alone = [fit(CASES[name].make(), points[:, copy]) for copy in range(3)]
    for method in ("predict", "velocity"):
        expected = np.stack([getattr(each, method)(QUERIES) for each in alone], axis=1)
        np.testing.assert_allclose(
            getattr(together, method)(QUERIES),
            expected,
            atol=1e-3 if method == "velocity" else 1e-6,
        )
    squares = sum(each.residuals_**2 for each in alone)
    np.testing.assert_allclose(together.residuals_**2, squares, atol=1e-6)


def test_different_spaces_and_a_scaled_metric_share_a_point():
    names, sphere = ("spd affine", "so3", "sphere"), Hypersphere(2)
    sphere.metric = 4.0 * sphere.metric
    spaces = CASES["spd affine"].make(), CASES["so3"].make(), sphere
    parts = [CASES[name].curve(TIMES, noise=0.1) for name in names]
    together = fit(ProductManifold(spaces), np.hstack([p.reshape(14, -1) for p in parts]))
    alone = [fit(CASES[name].make(), part) for name, part in zip(names, parts, strict=True)]
    expected = np.hstack([each.predict(QUERIES).reshape(3, -1) for each in alone])
    np.testing.assert_allclose(together.predict(QUERIES), expected, atol=1e-7)
    squares = np.dot([1, 1, 4], [each.residuals_**2 for each in alone])
    np.testing.assert_allclose(together.residuals_**2, squares, atol=1e-7)


@pytest.mark.parametrize(
    ("case", "widths"),
    [
        (copies("se3", 2), [3, 3, 3, 3]),
        (FAST["mixed product"], [2, 2, 3, 2]),
        (FAST["carried product"], [26, 3]),
        (product(FAST["large hyperboloid"], CASES["circle"]), [26, 1]),
    ],
)
def test_factors_tile_the_coordinates_and_are_balanced_to_equal_steps(case, widths):
    geometry, nodes = geometry_and_nodes(case.make(), case.curve(TIMES, noise=0.1))
    steps = geometry.balanced(nodes).roll(nodes, nodes[0]).steps[:, 0]
    parts = [steps[:, factor] for factor in geometry.factors]
    assert [part.shape[1] for part in parts] == widths
    np.testing.assert_array_equal(np.hstack(parts), steps)
    medians = [np.median(np.linalg.norm(part, axis=1)) for part in parts]
    np.testing.assert_allclose(medians, medians[0], rtol=1e-6)


@pytest.mark.parametrize("rests", [None, np.s_[:, :3, :3], np.s_[:, :3, 3]])
def test_a_balanced_pose_track_has_no_unit_of_length(rests):
    poses, results = CASES["se3"].curve(TIMES, noise=0.1), []
    if rests:
        poses[rests] = poses[rests][0]
    for metre in (1.0, 1e-160, 1e3, 1e160):
        scaled = poses.copy()
        scaled[:, :3, 3] *= metre
        geometry, nodes = geometry_and_nodes(SpecialEuclidean(3), scaled)
        balanced = geometry.balanced(nodes)
        results.append(balanced.roll(nodes, nodes[0]).steps / balanced.unit)
    assert np.abs(results[0]).max() > 1e-4
    np.testing.assert_allclose(results[1:], [results[0]] * 3, rtol=1e-9, atol=1e-12)


def test_a_refusal_names_the_faulty_factor_and_each_row_once():
    points = copies("sphere", 4).curve(TIMES)
    points[[3, 9], 2:] *= 2
    with pytest.raises(ValueError, match=r"Observation 3 \(and 1 more\).*entries 6 to 8"):
        fit(copies("sphere", 4).make(), points)


def test_a_product_of_one_flat_factor_is_that_factor():
    points = CASES["euclidean"].curve(TIMES, noise=0.1)
    wrapped = fit(ProductManifold([Euclidean(3)]), points[:, None])
    np.testing.assert_allclose(
        wrapped.predict(QUERIES)[:, 0], fit(Euclidean(3), points).predict(QUERIES)
    )
