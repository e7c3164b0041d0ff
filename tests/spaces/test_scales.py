"""Data that are tiny, huge, badly conditioned, or that vary by very little."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.special_euclidean import SpecialEuclidean
from scipy.linalg import expm
from space_cases import CASES, FAST, copies

from geomstats_splines import UnwrappingSplineRegressor

TIMES, QUERIES = np.linspace(0, 1, 20), np.linspace(-0.1, 1, 7)


def predictions(space, points, **options):
    return UnwrappingSplineRegressor(space, **options).fit(TIMES, points).predict(QUERIES)


@pytest.mark.parametrize("name", ["spd affine", "spd log-euclidean"])
@pytest.mark.parametrize("scale", [1e-160, 1e-12, 1e160])
def test_covariances_have_no_unit(name, scale):
    space, points = CASES[name].make(), CASES[name].curve(3 * TIMES, noise=1.0)
    found = predictions(space, scale * points) / scale
    np.testing.assert_allclose(found, predictions(space, points), atol=1e-8)


@pytest.mark.parametrize("metre", [1e-160, 1e-12, 1e12, 1e160])
@pytest.mark.parametrize("options", [{"smoothing": 1e-3}, {"adaptive": True}])
def test_a_pose_track_may_have_any_unit_of_length(metre, options):
    poses, units = CASES["se3"].curve(3 * TIMES, noise=0.3), np.ones((4, 4))
    units[:3, 3] = metre
    plain, scaled = (
        UnwrappingSplineRegressor(SpecialEuclidean(3), n_intermediate=1, **options).fit(
            TIMES, each
        )
        for each in (poses, units * poses)
    )
    np.testing.assert_allclose(
        scaled.predict(QUERIES) / units, plain.predict(QUERIES), atol=1e-5
    )
    np.testing.assert_allclose(
        scaled.velocity(QUERIES) / units, plain.velocity(QUERIES), atol=1e-3
    )
    if metre > 1:
        seen, fitted = poses[:, :3, 3], plain.predict(TIMES)[:, :3, 3]
        expected = 1 - np.sum((seen - fitted) ** 2) / np.sum((seen - seen.mean(0)) ** 2)
        assert scaled.score(TIMES, units * poses) == pytest.approx(expected)


@pytest.mark.parametrize("metre", [1e-160, 1e-30, 1e30, 1e160])
def test_flat_landmarks_may_have_any_unit_of_length(metre):
    case = copies("euclidean", 2)
    points = case.curve(TIMES, noise=0.2)
    plain, scaled = (
        UnwrappingSplineRegressor(case.make()).fit(TIMES, unit * points)
        for unit in (1, metre)
    )
    np.testing.assert_allclose(
        scaled.predict(QUERIES) / metre, plain.predict(QUERIES), atol=1e-7
    )
    np.testing.assert_allclose(scaled.residuals_ / metre, plain.residuals_, atol=1e-7)
    assert scaled.score(TIMES, metre * points) == pytest.approx(plain.score(TIMES, points))


def test_channels_may_have_units_as_different_as_tesla_and_microvolt():
    space, points = CASES["spd affine"].make(), CASES["spd affine"].curve(TIMES, noise=0.2)
    units = np.outer(*[[1e-13, 1.0, 1e2]] * 2)
    found = predictions(space, units * points) / units
    np.testing.assert_allclose(found, predictions(space, points), atol=1e-6)


def test_a_hyperbolic_fit_far_from_the_origin_is_the_same_or_refused():
    points = CASES["hyperboloid"].curve(TIMES, noise=0.1)
    boost = np.array([[0, 0.6, 0.8], [0.6, 0, 0], [0.8, 0, 0]])
    far = expm(12 * boost)
    found, expected = (
        predictions(Hyperboloid(2), points @ far),
        predictions(Hyperboloid(2), points) @ far,
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="towards the origin"):
        predictions(Hyperboloid(2), points @ expm(30 * boost))


@pytest.mark.parametrize(
    "name", ["sphere", "hyperboloid", "so3", "se3", "spd affine", "grassmannian", "product"]
)
def test_small_outliers_in_a_small_track_are_rejected_as_in_flat_coordinates(name):
    """The track and its noise are two metres and two centimetres on the Earth."""
    case, times, rng = FAST[name], np.arange(150.0), np.random.default_rng(0)
    size = int(np.prod(case.parameters))
    metres = 2 * np.sin(np.outer(times, rng.uniform(0.02, 0.05, size)))
    metres += 0.02 * rng.normal(size=metres.shape)
    metres[[40, 90]] += 0.4 * np.linspace(1, 3, size) ** 2 / 3
    points = case.points(0.1 + metres.reshape(-1, *case.parameters) / 6371e3)
    for space, values in ((Euclidean(size), metres), (case.make(), points)):
        model = UnwrappingSplineRegressor(space, loss="robust").fit(times, values)
        assert list(np.flatnonzero(model.weights_ < 0.1)) == [40, 90]
