"""One suite for every supported space."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.spatial.transform import Rotation, Slerp
from space_cases import CASES, distances, metric_of, space_of

from geomstats_splines import (
    PiecewiseGeodesic,
    UnwrappingSplineRegressor,
    tangent_pca,
    unrolled_pca,
)

SLOW = {
    *("correlation hyperbolic", "spd bures-wasserstein", "poincare half-space"),
    *("correlation off-log", "pre-shapes", "stock kendall"),
}
"""Quicker spaces take the same path through the code as these."""

pytestmark = pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow) if name in SLOW else name
        for name in CASES
    ],
)

TIMES = np.linspace(0, 1, 16)
QUERIES = np.array([-0.2, 0.0, 0.13, 0.5, 0.77, 1.0, 1.3])


def regressor(name, **options):
    return UnwrappingSplineRegressor(space_of(name), **options)


@cache
def noisy(name):
    return CASES[name].curve(TIMES, noise=0.08)


@cache
def fitted(name):
    return regressor(name).fit(TIMES, noisy(name))


def geodesic(name, times):
    start, end = CASES[name].curve([0.0, 0.6])
    if name == "rotation vectors":
        step = Rotation.from_rotvec(start).inv() * Rotation.from_rotvec(end)
        far = Rotation.from_rotvec(np.outer([-0.5, 1.5], step.as_rotvec()))
        return Slerp([-0.5, 1.5], Rotation.from_rotvec(start) * far)(times).as_rotvec()
    metric = metric_of(name)
    return np.array([metric.exp(t * metric.log(end, start), start) for t in times])


@pytest.mark.parametrize("options", [{}, {"spline": "linear", "knots": 3}])
def test_points_of_a_geodesic_give_it_back(name, options):
    times = np.array([0.0, 0.2, 0.3, 0.65, 0.8, 1.0])
    model = regressor(name, **options).fit(times, geodesic(name, times))
    assert distances(name, model.predict(QUERIES), geodesic(name, QUERIES)).max() < 1e-6


def test_noisy_points_are_brought_closer_to_their_curve(name):
    truth = CASES[name].curve(TIMES)
    before = distances(name, noisy(name), truth)
    after = distances(name, fitted(name).predict(TIMES), truth)
    assert np.mean(after**2) < 0.7 * np.mean(before**2)


def test_an_isometry_moves_the_fit_and_keeps_its_statistics(name):
    move, model = CASES[name].isometry, fitted(name)
    moved = regressor(name).fit(TIMES, move(noisy(name)))
    assert (
        distances(name, moved.predict(QUERIES), move(model.predict(QUERIES))).max() < 2e-4
    )
    assert moved.df_ == pytest.approx(model.df_, rel=1e-3)


def test_residuals_and_score_use_the_metric(name):
    model, points = fitted(name), noisy(name)
    expected = distances(name, points, model.predict(TIMES))
    np.testing.assert_allclose(model.residuals_, expected, atol=1e-7)
    mean = tangent_pca(model).base_point
    variance = np.mean(distances(name, points, [mean] * len(points)) ** 2)
    assert model.score(TIMES, points) == pytest.approx(1 - np.mean(expected**2) / variance)


def test_the_fit_meets_the_papers_definition(name):
    model = regressor(name, smoothing=1e-3, n_intermediate=1, tol=1e-8).fit(
        TIMES, noisy(name)
    )
    grid = np.linspace(0, 1, 2 * len(TIMES) - 1)
    path = PiecewiseGeodesic(space_of(name), grid, model.predict(grid))
    unwrapped = path.unwrap(TIMES, noisy(name))
    columns = unwrapped.reshape(len(TIMES), -1).view(float).T
    smooth = np.array([make_smoothing_spline(TIMES, c, lam=1e-3)(grid) for c in columns])
    smooth = smooth.T.copy().view(unwrapped.dtype).reshape(path.points.shape)
    np.testing.assert_allclose(smooth, path.unroll(), atol=1e-6)
    assert distances(name, path.wrap(TIMES, unwrapped), noisy(name)).max() < 1e-6


def test_velocity_and_acceleration_match_finite_differences(name):
    model, step = fitted(name), 1e-3
    for time in (0.31, 0.9, 1.2):
        before, here, after = model.predict([time - step, time, time + step])
        ahead, behind = (metric_of(name).log(point, here) for point in (after, before))
        velocity, acceleration = model.velocity(time), model.acceleration(time)
        np.testing.assert_allclose(velocity, (ahead - behind) / (2 * step), atol=1e-4)
        np.testing.assert_allclose(acceleration, (ahead + behind) / step**2, atol=5e-3)


@pytest.mark.slow
def test_posterior_samples_match_the_standard_errors(name):
    model, count = fitted(name), 150
    points, errors = model.predict([0.4, 1.05], return_std=True)
    draws = model.sample([0.4, 1.05], count, random_state=0)
    for point, error, drawn in zip(points, errors, draws.swapaxes(0, 1), strict=True):
        spread = np.array([metric_of(name).log(each, point) for each in drawn]).std(axis=0)
        np.testing.assert_allclose(spread, error, rtol=0.25, atol=1e-8)


def test_an_outlier_is_rejected_and_a_missing_frame_skipped(name):
    points = noisy(name).copy()
    parameters = CASES[name].parameters
    far = np.random.default_rng(3).choice([-1.3, 1.3], parameters) / np.sqrt(
        np.prod(parameters)
    )
    candidates = CASES[name].points([far, -far, np.flip(far)])
    points[7] = candidates[distances(name, candidates, points[[7, 7, 7]]).argmax()]
    points[11] = np.nan
    model = regressor(name, loss="robust", missing="omit").fit(TIMES, points)
    assert model.weights_[7] < 0.1
    assert model.weights_[11] == 0
    assert np.isnan(model.residuals_[11])
    assert distances(name, model.predict(TIMES), fitted(name).predict(TIMES)).max() < 0.15


def test_equal_points_give_a_constant_curve(name):
    points = np.array([noisy(name)[0]] * 5)
    model = regressor(name).fit(np.arange(5), points)
    assert distances(name, model.predict(4 * QUERIES), points[[0] * 7]).max() < 1e-6


def test_rounded_points_are_projected(name):
    points = noisy(name)
    rounded = np.round(points, 4).astype(np.complex64 if np.iscomplexobj(points) else "f4")
    rounded = rounded.astype(points.dtype)
    rounded[3] = points[3]
    model = regressor(name, smoothing=fitted(name).smoothing_).fit(TIMES, rounded)
    assert distances(name, model.predict(TIMES), fitted(name).predict(TIMES)).max() < 1e-3


def test_queries_may_be_single_or_empty(name):
    model, shape = fitted(name), noisy(name).shape[1:]
    methods = model.predict, model.velocity, model.acceleration
    for method in (
        *methods,
        lambda x: model.predict(x, True)[1],
        lambda x: model.sample(x)[0],
    ):
        assert method(0.5).shape == shape
        assert method([]).shape == (0, *shape)


def test_a_fit_changes_nothing_of_the_callers_and_pickles(name):
    space, points = CASES[name].make(), noisy(name)[:5].copy()
    attributes, state = copy.copy(vars(space)), np.random.get_state()[1].copy()
    points.flags.writeable = False
    model = UnwrappingSplineRegressor(space, smoothing=1e-3).fit(TIMES[:5], points)
    assert all(vars(space)[key] is value for key, value in attributes.items())
    np.testing.assert_array_equal(np.random.get_state()[1], state)
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(loaded.predict(QUERIES / 4), model.predict(QUERIES / 4))
    assert loaded.aic_ == pytest.approx(model.aic_)


def test_unrolled_scores_keep_the_residual_distances(name):
    analysis = unrolled_pca(fitted(name), n_components=20)
    gaps = np.linalg.norm(analysis.data_scores - analysis.fit_scores, axis=1)
    np.testing.assert_allclose(gaps, fitted(name).residuals_, atol=1e-6)
