"""Standard errors of derivatives, simultaneous bands, and replicates."""

import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose
from scipy.stats import linregress
from space_cases import CASES, distances, space_of

from geomstats_splines import SizedShapeRegressor, UnwrappingSplineRegressor

TIMES = np.linspace(0, 4, 80)
TRUTH = np.c_[np.sin(2 * TIMES), np.cos(3 * TIMES)]


def fit_euclidean(values, times=TIMES, groups=None, **options):
    model = UnwrappingSplineRegressor(Euclidean(values.shape[1]), **options)
    return model.fit(times, values, groups=groups)


def noisy(seed):
    return TRUTH + np.random.default_rng(seed).normal(0, 0.1, TRUTH.shape)


@pytest.mark.parametrize(
    "options", [{"spline": "geodesic"}, {"spline": "linear", "knots": 2}]
)
def test_the_error_of_a_geodesics_velocity_is_that_of_a_regressions_slope(options):
    values = noisy(0)[:, :1]
    slope, error = fit_euclidean(values, **options).velocity(1.5, return_std=True)
    line = linregress(TIMES, values[:, 0])
    assert_allclose([slope[0], error[0]], [line.slope, line.stderr], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"spline": "quintic"}, {"spline": "tension"}, {"period": 2 * np.pi}, {"knots": 9}],
    ids=str,
)
def test_the_errors_of_derivatives_are_those_of_the_samples(options):
    model = fit_euclidean(noisy(0), **options)
    step = 2e-3
    draws = model.sample(1.51 + step * np.arange(-1, 2), 1500, random_state=0)
    slopes = (draws[:, 2] - draws[:, 0]) / (2 * step)
    assert_allclose(model.velocity(1.51, True)[1], slopes.std(axis=0), rtol=0.08)
    if options in ({"spline": "quintic"}, {"knots": 9}):
        bends = np.diff(draws, 2, axis=1)[:, 0] / step**2
        assert_allclose(model.acceleration(1.51, True)[1], bends.std(axis=0), rtol=0.08)


@pytest.mark.parametrize(
    "options", [{}, {"adaptive": True}, {"groups": np.arange(80) % 8}], ids=list
)
@pytest.mark.slow
def test_the_bands_of_derivatives_hold_the_truth(options):
    velocity = np.c_[2 * np.cos(2 * TIMES), -3 * np.sin(3 * TIMES)]
    models = [fit_euclidean(noisy(seed), **options) for seed in range(4)]
    for name, truth in ("velocity", velocity), ("acceleration", -TRUTH * [4, 9]):
        found, errors = np.swapaxes([getattr(m, name)(TIMES, True) for m in models], 0, 1)
        assert np.mean(np.abs(found - truth) < 1.96 * errors) > 0.9
        assert np.median(errors) < 5 * np.sqrt(np.mean((found - truth) ** 2))


def test_the_rates_of_sized_shapes_are_the_derivatives_of_their_predictions():
    points = CASES["size-and-shape"].curve(TIMES / 4, 0.02)
    model = SizedShapeRegressor(UnwrappingSplineRegressor(space_of("kendall 3d")))
    model.fit(TIMES, points)
    before, here, after = model.predict(1.51 + np.array([-1e-3, 0, 1e-3]))
    velocity, errors = model.velocity(1.51, return_std=True)
    assert_allclose(velocity, (after - before) / 2e-3, atol=2e-3 * np.abs(velocity).max())
    assert np.all(errors > 0) and errors.max() < np.abs(velocity).max()
    bend = (after - 2 * here + before) / 1e-6
    assert_allclose(model.acceleration(1.51), bend, atol=0.02 * np.abs(bend).max())


def test_the_tube_at_one_time_of_a_line_is_students_interval():
    model = fit_euclidean(noisy(0)[:, :1], spline="geodesic")
    error = model.predict(1.0, return_std=True)[1][0]
    assert model.tube(1.0) == pytest.approx(1.9908 * error, rel=1e-3)
    # For all times at once it is about Working and Hotelling's band, sqrt(2 F(2, 78)).
    assert model.tube(np.linspace(0, 4, 81))[20] / error == pytest.approx(2.495, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sphere", "so3", "kendall 3d"])
@pytest.mark.parametrize("adaptive", [False, True])
def test_tubes_hold_whole_curves(name, adaptive):
    times = TIMES / 4
    held = []
    widths = []
    for seed in range(20):
        model = UnwrappingSplineRegressor(space_of(name), adaptive=adaptive)
        model.fit(times, CASES[name].curve(times, 0.05, seed))
        true_errors = distances(name, model.predict(times), CASES[name].curve(times))
        held.append(np.all(true_errors < model.tube(times)))
        widths.append(np.median(model.tube(times)) / np.sqrt(np.mean(true_errors**2)))
    assert np.mean(held) >= 0.9 and np.median(widths) < 4


def test_a_table_that_is_pasted_twice_counts_once():
    once = fit_euclidean(noisy(0))
    twice = pickle.loads(
        pickle.dumps(fit_euclidean(np.tile(noisy(0), (2, 1)), np.tile(TIMES, 2)))
    )
    assert_allclose(twice.predict(TIMES, True), once.predict(TIMES, True), atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"cutoff": 1}], ids=str)
def test_a_specimen_that_is_measured_often_counts_as_one(options):
    rows = np.r_[np.arange(80), [40] * 30]
    values = noisy(0)[rows] + np.random.default_rng(1).normal(0, 1e-3, (110, 2))
    model = fit_euclidean(values, TIMES[rows], **options)
    assert_allclose(
        model.predict(TIMES, True),
        fit_euclidean(noisy(0), **options).predict(TIMES, True),
        atol=5e-3,
    )


def test_copies_do_not_narrow_an_adaptive_fits_bands():
    once = fit_euclidean(noisy(0), adaptive=True).predict(TIMES, True)[1]
    often = fit_euclidean(noisy(0).repeat(5, axis=0), TIMES.repeat(5), adaptive=True)
    assert often.predict(TIMES, True)[1].mean() == pytest.approx(once.mean(), rel=0.15)


def test_replicates_at_a_few_times_draw_a_warning():
    values = noisy(0)[::16].repeat(2, axis=0) + np.random.default_rng(0).normal(
        0, 1e-3, (10, 2)
    )
    with pytest.warns(UserWarning, match="repeated measurements of one specimen"):
        fit_euclidean(values, TIMES[::16].repeat(2)).predict(TIMES, True)


def test_the_errors_of_an_interpolant_are_of_the_size_of_its_true_errors():
    model = fit_euclidean(noisy(0), smoothing=0)
    between = TIMES[:-1] + 0.025
    assert np.median(model.predict(between, True)[1]) == pytest.approx(0.1, rel=0.4)
    velocity, errors = model.velocity(TIMES, True)
    true_errors = velocity - np.c_[2 * np.cos(2 * TIMES), -3 * np.sin(3 * TIMES)]
    assert 0.5 < np.median(errors) / true_errors.std() < 3


def test_many_subjects_at_each_age_count_as_many():
    rows = np.arange(0, 80, 4).repeat(12)
    values = TRUTH[rows] + np.random.default_rng(0).normal(0, 0.1, (240, 2))
    model = fit_euclidean(values, TIMES[rows])
    assert_allclose(model.weights_, 1.0)
    assert model.predict(TIMES, True)[1].mean() < 0.1 / np.sqrt(12) * 1.2
