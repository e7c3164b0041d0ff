"""Outliers, missing landmarks, error bands and correlated noise."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from space_cases import CASES, metric_of, space_of

from geomstats_splines import (
    KendallShapeSpace,
    SizeAndShapeSpace,
    UnwrappingSplineRegressor,
)
from geomstats_splines.datasets import make_geodesic_segments, make_winding_path

SPACE = KendallShapeSpace(8, 3)


def fit(times, points, space=SPACE, **options):
    return UnwrappingSplineRegressor(space, **options).fit(times, points)


def error(model, times, truth):
    return np.sqrt(np.mean(model.space.metric.squared_dist(model.predict(times), truth)))


@pytest.mark.parametrize("seed", [0, 17, 21])
def test_the_robust_loss_ignores_random_frames_and_spares_clean_ones(seed):
    times, points, truth = make_winding_path(100, 8, 8, 0.1, seed)
    rng, spoilt = np.random.default_rng(seed + 100), points.copy()
    chosen = np.sort(rng.choice(100, 10, replace=False))
    spoilt[chosen] = rng.normal(size=(10, 8, 3))
    clean, model = (
        error(fit(times, points), times, truth),
        fit(times, spoilt, loss="robust"),
    )
    np.testing.assert_array_equal(np.flatnonzero(model.weights_ < 0.5), chosen)
    assert error(model, times, truth) < 1.3 * clean
    assert error(fit(times, points, loss="robust"), times, truth) < 1.05 * clean


@pytest.mark.parametrize("options", [{}, {"df": 8}, {"knots": 6}, {"spline": "linear"}])
def test_bursts_and_glitches_at_the_ends_are_distrusted(options):
    times, points, _ = make_winding_path(100, 8, 4, 0.1, 1)
    points[40:44, [0, 1]] = points[40:44, [1, 0]]
    points[[0, 99]] = points[[50, 20]]
    weights = fit(times, points, loss="robust", **options).weights_
    np.testing.assert_array_equal(np.flatnonzero(weights < 0.5), [0, 40, 41, 42, 43, 99])


def test_a_pair_of_like_outliers_does_not_vouch_for_itself():
    times = np.linspace(0, 1, 60)
    points = CASES["sphere"].curve(times, noise=0.05)
    points[30:32] = -points[[10, 11]]
    weights = fit(times, points, Hypersphere(2), loss="robust").weights_
    np.testing.assert_array_equal(np.flatnonzero(weights < 0.5), [30, 31])


@pytest.mark.parametrize("seed", range(3))
def test_landmarks_missing_at_random_cost_little(seed):
    times, points, truth = make_winding_path(100, 8, 8, 0.1, seed)
    holed = points @ Rotation.random(100, random_state=0).as_matrix() + times[:, None, None]
    holed[np.random.default_rng(seed).random((100, 8)) < 0.1] = np.nan
    complete = error(fit(times, points), times, truth)
    assert error(fit(times, holed, missing="omit"), times, truth) < 1.3 * complete


@pytest.mark.parametrize("space", [SPACE, SizeAndShapeSpace(8, 3)])
@pytest.mark.parametrize(
    "options", [{}, {"spline": "geodesic"}, {"smoothing": 0}, {"knots": 2}]
)
def test_hidden_landmarks_of_a_geodesic_are_recovered_in_place(space, options):
    start, end = SPACE.projection(np.random.default_rng(0).normal(size=(2, 8, 3)))
    times = np.linspace(0, 0.6, 20)
    points = space.metric.geodesic(start, end_point=end)(times)
    points = 5 * points @ Rotation.random(20, random_state=0).as_matrix() + 3
    holed = points.copy()
    holed[4:14, 0] = holed[:3, 5] = holed[10:, 6, 1] = np.nan
    model = fit(times, holed, space, missing="omit", **options)
    np.testing.assert_allclose(model.fitted_configurations(), points, atol=1e-4)
    assert model.score(times, holed) == pytest.approx(1)


@pytest.mark.parametrize("smoothing", ["loo", "gcv", "blocks", "refit"])
def test_outliers_holes_and_bands_work_together(smoothing):
    times, points, truth = make_winding_path(24, 8, 3, 0.08, 0)
    rng, spoilt = np.random.default_rng(0), points.copy()
    spoilt[9] = rng.normal(size=(8, 3))
    spoilt[rng.random((24, 8)) < 0.08] = spoilt[15] = np.nan
    options = {"smoothing": smoothing, "smoothing_candidates": [1e-4, 1e-3]}
    model = fit(times, spoilt, loss="robust", missing="omit", **options)
    np.testing.assert_array_equal(np.flatnonzero(model.weights_ < 0.5), [9, 15])
    fitted, errors = model.predict(times, return_std=True)
    assert np.mean(np.abs(SPACE.metric.log(truth, fitted)) < 1.96 * errors) > 0.85


def test_what_is_missing_beyond_repair_is_explained():
    times, points, _ = make_geodesic_segments(random_state=0)
    points[3, 2:] = np.nan
    with pytest.warns(UserWarning, match="1 observations, from 3 on, are skipped"):
        assert fit(times, points, missing="omit").weights_[3] == 0
    points[:, 5] = points[3] = np.nan
    with pytest.raises(ValueError, match="Landmark 5 is never seen"):
        fit(times, points, missing="omit")
    directions = CASES["sphere"].curve(times / 15)
    directions[2, 0] = np.nan
    with pytest.raises(ValueError, match="Observation 2 is partly NaN"):
        fit(times, directions, Hypersphere(2), missing="omit")


@pytest.mark.parametrize("name", ["sphere", "spd affine", "kendall 3d"])
@pytest.mark.slow
def test_bands_cover_the_truth_about_95_times_in_100(name):
    times, held = np.linspace(0, 1, 50), []
    truth = CASES[name].curve(times)
    for seed in range(100 if name == "sphere" else 20):
        model = fit(times, CASES[name].curve(times, 0.1, seed), space_of(name))
        fitted, errors = model.predict(times, return_std=True)
        held.append(np.abs(metric_of(name).log(truth, fitted)) < 1.96 * errors)
    assert 0.92 < np.mean(held) < 0.98


def test_bands_widen_in_gaps_past_the_ends_and_for_noisy_or_hidden_landmarks():
    times, _, truth = make_winding_path(200, 8, 4, 0, 0)
    noise = 0.005 * np.random.default_rng(0).normal(size=truth.shape)
    noise[:, 0] *= 5
    points = truth + noise
    points[80:120] = points[150:180, 1] = np.nan
    model = fit(times, points, missing="omit")
    plain, gap, hidden, beyond = model.predict([0.2, 0.5, 0.83, 1.1], True)[1].mean(axis=2)
    assert plain[0] > 2 * np.median(plain)
    assert np.all(gap > 1.5 * plain)
    assert np.all(beyond > 2 * plain)
    assert (hidden / plain).argmax() == 1


def test_samples_are_seeded_and_lie_on_the_space():
    model = fit(*make_geodesic_segments(random_state=0)[:2])
    draws = model.sample([1.5, 20], 3, random_state=1)
    assert SPACE.belongs(draws).all()
    np.testing.assert_array_equal(draws, model.sample([1.5, 20], 3, random_state=1))
    assert not np.allclose(draws[0], draws[1])


def test_blocks_resist_correlated_noise_where_leave_one_out_interpolates():
    times, _, truth = make_winding_path(200, 8, 4, 0, 0)
    noise = lfilter(
        [0.015], [1, -0.7], np.random.default_rng(0).normal(size=truth.shape), 0
    )
    blocks, single, *given = (
        error(fit(times, truth + noise, smoothing=smoothing), times, truth)
        for smoothing in ("blocks", "loo", *np.logspace(-5, -2, 10))
    )
    assert blocks < 1.2 * min(given) < single


@pytest.mark.slow
def test_bands_allow_for_the_correlated_noise_of_several_subjects():
    times, held = np.repeat(np.linspace(0, 1, 200), 2), []
    truth = np.c_[np.sin(6 * times), np.cos(5 * times)]
    for seed in range(30):
        noise = lfilter(
            [0.07], [1, -0.7], np.random.default_rng(seed).normal(size=(200, 4)), 0
        )
        model = fit(times, truth + noise.reshape(400, 2), Euclidean(2), smoothing="blocks")
        fitted, errors = model.predict(times, return_std=True)
        held.append(np.abs(fitted - truth) < 1.96 * errors)
    assert 0.92 < np.mean(held) < 0.99


def test_an_exact_antipode_of_the_fit_is_half_a_turn_away():
    times = np.linspace(0, 1, 25)
    points = np.c_[np.cos(times), np.sin(times), 0 * times]
    model = fit(times, points, Hypersphere(2))
    assert model.score(times, -points) == pytest.approx(
        1 - np.pi**2 / times.var(), rel=1e-4
    )
    points[10] *= -1
    model = fit(times, points, Hypersphere(2), loss="robust")
    assert (model.weights_[10], model.residuals_[10]) == pytest.approx((0, np.pi), abs=1e-3)


def test_large_flat_coordinates_do_not_disturb_the_acceleration_of_curved_ones():
    times = np.linspace(0, 1, 25)
    directions, positions = (CASES[name].curve(times) for name in ("sphere", "euclidean"))
    product = ProductManifold([Hypersphere(2), Euclidean(3)], point_ndim=2)
    options = {"smoothing": 1e-4, "n_intermediate": 0}
    model = fit(times, np.stack([directions, 1e5 * positions], axis=1), product, **options)
    expected = fit(times, directions, Hypersphere(2), **options).acceleration([0.33, 0.7])
    np.testing.assert_allclose(model.acceleration([0.33, 0.7])[:, 0], expected, atol=1e-3)
