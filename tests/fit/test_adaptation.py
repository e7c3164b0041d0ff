"""Smoothing that varies with time, with direction and from factor to factor."""

import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_euclidean import SpecialEuclidean
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from space_cases import CASES, distances, metric_of, space_of

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor


def adaptive_and_plain(space, times, points, weights=None, groups=None, **options):
    """Return the adaptive fit and the plain one."""
    return [
        UnwrappingSplineRegressor(space, adaptive=flag, **options).fit(
            times, points, weights, groups
        )
        for flag in (True, False)
    ]


def switch(times):
    """Return a quick transition from -1 to 1, at the time 0.4."""
    return np.tanh((times - 0.4) / 0.015)


def molecule(times, k, seed, noise=0.1):
    """Return noisy and true shapes that rest, switch quickly and rest again."""
    rng = np.random.default_rng(seed)
    space = KendallShapeSpace(k, 3)
    rest, change = rng.normal(size=(2, k, 3))
    truth = space.projection(rest + 0.4 * switch(times)[:, None, None] * change)
    return truth + noise / np.sqrt(3 * k) * rng.normal(size=truth.shape), truth


def error(model, times, truth):
    return np.linalg.norm(model.space.metric.dist(model.predict(times), truth))


def coverage(model, times, truth):
    """Return the share of the true coordinates that the 95% bands hold."""
    fit, errors = model.predict(times, return_std=True)
    return np.mean(np.abs(model.space.metric.log(truth, fit)) < 1.96 * errors)


@pytest.mark.parametrize("spline", ["linear", "cubic", "quintic"])
def test_a_switch_stays_sharp_and_its_rests_are_smooth(spline):
    times = np.linspace(0, 1, 300)
    truth = switch(times)[:, None]
    values = truth + np.random.default_rng(0).normal(0, 0.05, truth.shape)
    adaptive, plain = adaptive_and_plain(Euclidean(1), times, values, spline=spline)
    assert error(adaptive, times, truth) < 0.75 * error(plain, times, truth)
    assert adaptive.velocity(0.4) == pytest.approx(1 / 0.015, rel=0.2)
    assert (
        np.abs(adaptive.velocity(times[200:])).mean()
        < 0.6 * np.abs(plain.velocity(times[200:])).mean()
    )


@pytest.mark.parametrize(("count", "k"), [(120, 8), (40, 60), (280, 100)])
def test_shapes_gain_and_bands_cover_whether_frames_or_landmarks_are_more(count, k):
    times = np.linspace(0, 1, count)
    points, truth = molecule(times, k, 0)
    adaptive, plain = adaptive_and_plain(KendallShapeSpace(k, 3), times, points)
    assert error(adaptive, times, truth) < 0.6 * error(plain, times, truth)
    assert 0.92 < coverage(adaptive, times[::9], truth[::9]) < 0.995


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_it_goes_with_weights_ties_uneven_times_outliers_and_gaps(seed):
    rng = np.random.default_rng(seed)
    times = rng.random(160).round(2)
    weights = rng.choice([0.25, 1.0], 160)
    noisy, truth = molecule(times, 8, seed, 0.05)
    points = truth + (noisy - truth) / np.sqrt(weights)[:, None, None]
    points[rng.random((160, 8)) < 0.05] = np.nan
    outliers = np.flatnonzero(times > 0.5)[:4]
    points[outliers] = rng.normal(size=(4, 8, 3))
    adaptive, plain = adaptive_and_plain(
        KendallShapeSpace(8, 3), times, points, weights, loss="robust", missing="omit"
    )
    assert not adaptive.weights_[outliers].any()
    assert error(adaptive, times, truth) < 0.75 * error(plain, times, truth)
    assert 0.9 < coverage(adaptive, times[::4], truth[::4]) < 0.99


@pytest.mark.parametrize("how", ["blocks", "groups"])
def test_correlated_noise_is_not_taken_for_a_direction(how):
    rng = np.random.default_rng(0)
    times = np.linspace(0, 1, 300)
    noise = lfilter([0.7], [1, -0.7], rng.normal(0, 0.1, (300, 10)), axis=0)
    groups = None
    if how == "groups":
        groups = np.arange(300) % 6
        noise = rng.normal(0, 0.05, (6, 10))[groups] + rng.normal(0, 0.1, (300, 10))
    truth = np.outer(np.sin(12 * times), rng.normal(size=10))
    smoothing = "loo" if how == "groups" else how
    adaptive, plain = adaptive_and_plain(
        Euclidean(10), times, truth + noise, None, groups, smoothing=smoothing
    )
    assert error(adaptive, times, truth) < 0.85 * error(plain, times, truth)


def test_a_noisy_coordinate_does_not_spoil_precise_ones():
    times = np.linspace(0, 1, 200)
    rng = np.random.default_rng(0)
    truth = np.sin(np.outer(times, [6, 13, 6]) + np.arange(3))
    values = truth + rng.normal(0, [0.5, 0.005, 0.005], truth.shape)
    model = UnwrappingSplineRegressor(Euclidean(3), adaptive=True).fit(times, values)
    assert np.all((model.predict(times) - truth).std(axis=0) < [0.2, 0.003, 0.003])
    assert coverage(model, times, truth) > 0.88


def poses(times, rng=None):
    """Return a steady turn, with a position that shakes fast."""
    jitter = (
        np.zeros((len(times), 6)) if rng is None else rng.normal(0, 0.03, (len(times), 6))
    )
    matrices = np.tile(np.eye(4), (len(times), 1, 1))
    turns = Rotation.from_rotvec(np.outer(times, [1, 2, 0.5])) * Rotation.from_rotvec(
        jitter[:, :3]
    )
    matrices[:, :3, :3] = turns.as_matrix()
    matrices[:, :3, 3] = np.sin(np.outer(times, [30, 41, 23])) + jitter[:, 3:]
    return matrices


@pytest.mark.parametrize("loss", ["squared", "robust"])
def test_each_factor_gets_its_own_smoothing_in_any_unit_of_length(loss):
    times = np.linspace(0, 1, 150)
    millimetres = np.ones((4, 4))
    millimetres[:3, 3] = 1000
    points = poses(times, np.random.default_rng(0))
    truth = poses(times)
    adaptive, plain = adaptive_and_plain(SpecialEuclidean(3), times, points, loss=loss)
    adaptive_error, plain_error = (
        (m.predict(times) - truth)[:, :3, :3] for m in (adaptive, plain)
    )
    assert np.linalg.norm(adaptive_error) < 0.45 * np.linalg.norm(plain_error)
    scaled = UnwrappingSplineRegressor(SpecialEuclidean(3), adaptive=True, loss=loss)
    found = scaled.fit(times, points * millimetres).predict(times[::10], return_std=True)
    np.testing.assert_allclose(
        found / millimetres, adaptive.predict(times[::10], True), atol=1e-6
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_every_space_adapts_without_harm_and_pickles(name):
    times = np.linspace(0, 1, 24)
    truth, points = (CASES[name].curve(times, noise) for noise in (0, 0.08))
    adaptive, plain = adaptive_and_plain(space_of(name), times, points)
    adaptive_error, plain_error = (
        np.linalg.norm(distances(name, m.predict(times[::3]), truth[::3]))
        for m in (adaptive, plain)
    )
    assert adaptive_error < 1.2 * plain_error
    loaded = pickle.loads(pickle.dumps(adaptive))
    np.testing.assert_array_equal(loaded.predict(0.37, True), adaptive.predict(0.37, True))


@pytest.mark.parametrize("name", ["sphere", "se3", "kendall 3d"])
def test_derivatives_samples_and_isometries_agree_with_the_curve(name):
    times = np.linspace(0, 1, 60)
    case = CASES[name]
    metric = metric_of(name)
    points = case.curve(times + 0.1 * switch(times), 0.05)
    model, moved = (
        UnwrappingSplineRegressor(space_of(name), adaptive=True).fit(times, each)
        for each in (points, case.isometry(points))
    )
    moved_fit = case.isometry(model.predict(times[::9]))
    assert distances(name, moved.predict(times[::9]), moved_fit).max() < 2e-4
    before, here, after = model.predict([0.4199, 0.42, 0.4201])
    expected = (metric.log(after, here) - metric.log(before, here)) / 2e-4
    np.testing.assert_allclose(model.velocity(0.42), expected, atol=1e-3)
    logs = [metric.log(draw, here) for draw in model.sample(0.42, 120, random_state=0)]
    np.testing.assert_allclose(
        np.std(logs, axis=0), model.predict(0.42, True)[1], rtol=0.3, atol=1e-8
    )


def noisy_unit_vectors(shape, seed, rank=None):
    """Return 30 noisy frames of length 1, which span at most ``rank`` directions."""
    rng = np.random.default_rng(seed)
    times = np.linspace(0, 1, 30)
    size = np.prod(shape)
    waves = np.c_[np.ones(30), 0.4 * np.sin(5 * times), 0.3 * switch(times)]
    points = waves @ rng.normal(size=(3, size)) + rng.normal(0, 0.05, (30, size))
    if rank:
        points = points[:, :rank] @ np.linalg.qr(rng.normal(size=(size, rank)))[0].T
    return (points / np.linalg.norm(points, axis=1, keepdims=True)).reshape(30, *shape)


def standard_errors(space, points):
    times = np.linspace(0, 1, len(points))
    model = UnwrappingSplineRegressor(space, adaptive=True).fit(times, points)
    return model.predict(times[::7], return_std=True)[1]


@pytest.mark.parametrize(("dim", "rank"), [(40, None), (59, None), (24, 12), (70, 5)])
def test_bands_are_equivariant_for_data_of_low_rank(dim, rank):
    points = noisy_unit_vectors([dim + 1], 0, rank)
    rng = np.random.default_rng(1)
    order = rng.permutation(dim + 1)
    turn = np.linalg.qr(rng.normal(size=[dim + 1] * 2))[0]
    errors, permuted, turned = (
        standard_errors(Hypersphere(dim), each)
        for each in (points, points[:, order], points @ turn)
    )
    np.testing.assert_allclose(permuted, errors[:, order], rtol=1e-6)
    np.testing.assert_allclose(
        np.linalg.norm(turned, axis=1), np.linalg.norm(errors, axis=1), rtol=1e-6
    )


@pytest.mark.parametrize(("k", "seed"), [(12, 1), (15, 1), (15, 2), (19, 0)])
def test_bands_follow_the_landmarks_when_dimensions_outnumber_frames(k, seed):
    space = KendallShapeSpace(k, 3)
    points = noisy_unit_vectors([k, 3], seed)
    np.testing.assert_allclose(
        standard_errors(space, points[:, ::-1]),
        standard_errors(space, points)[:, ::-1],
        rtol=1e-6,
    )


def test_bands_follow_the_coordinates_of_wide_factors_of_unequal_size():
    space = ProductManifold([Euclidean(45), Euclidean(35)], point_ndim=1)
    points = noisy_unit_vectors([80], 0)
    order = np.r_[44:-1:-1, 79:44:-1]
    np.testing.assert_allclose(
        standard_errors(space, points[:, order]),
        standard_errors(space, points)[:, order],
        rtol=1e-6,
    )


@pytest.mark.parametrize("count", [2, 5, 30])
@pytest.mark.parametrize("pace", [0, 1])
def test_exact_data_and_short_series_are_reproduced(count, pace):
    times = np.linspace(0, 1, count)
    points = np.c_[np.cos(pace * times), np.sin(pace * times), 0 * times]
    model = UnwrappingSplineRegressor(space_of("sphere"), adaptive=True).fit(times, points)
    np.testing.assert_allclose(
        model.predict(0.35), [np.cos(pace * 0.35), np.sin(pace * 0.35), 0], atol=1e-9
    )


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"smoothing": 1e-3}, "a numeric smoothing"),
        ({"df": 4}, "df"),
        ({"knots": 4}, "knots"),
        ({"spline": "geodesic"}, "geodesic"),
        ({"cutoff": 0.5}, "cutoff"),
    ],
)
def test_what_fixes_the_smoothing_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"does not go with .*{name}"):
        UnwrappingSplineRegressor(Euclidean(1), adaptive=True, **options).fit(
            [0, 0.5], [0, 1]
        )
