"""Bands of the plain model, for observations that come from subjects."""

import pickle
import warnings

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose
from scipy import stats
from space_cases import CASES, space_of

from geomstats_splines import SizedShapeRegressor, UnwrappingSplineRegressor

AT = np.linspace(0.05, 0.95, 7)
SUBJECTS, TIMES = np.repeat(np.arange(10), 6), np.tile(np.linspace(0, 1, 6), 10)


def flat(dim=1, **options):
    return UnwrappingSplineRegressor(Euclidean(dim), **options)


def test_a_lines_band_is_students_interval_for_the_subjects_own_lines():
    rng = np.random.default_rng(0)
    values = rng.normal(size=10)[SUBJECTS] + rng.normal(0, 0.3, 60)
    model = flat(spline="geodesic").fit(TIMES, values, groups=SUBJECTS)
    slopes, levels = np.polyfit(TIMES[:6], values.reshape(10, 6).T, 1)
    half = stats.sem(levels + np.outer(AT, slopes), axis=1) * stats.t.ppf(0.975, 9)
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(1.96 * each.predict(AT, return_std=True)[1][:, 0], half, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"period": 1}, {"adaptive": True}, {"knots": 6}])
def test_bands_cover_when_subjects_differ_more_than_visits(options):
    rng, subjects = np.random.default_rng(1), np.repeat(np.arange(10), 20)
    times = rng.random(200)
    values = rng.normal(0, 0.3, (10, 100))[subjects] + rng.normal(0, 0.1, (200, 100))
    values += np.sin(2 * np.pi * times)[:, None]
    model = flat(100, **options).fit(times, values, groups=subjects)
    fit, std = model.predict(AT, return_std=True)
    assert 0.9 < np.mean(np.abs(fit - np.sin(2 * np.pi * AT)[:, None]) < 1.96 * std) < 0.995


@pytest.mark.parametrize("name", ["sphere", "kendall 3d"])
def test_copies_of_the_visits_add_nothing_and_samples_agree(name):
    points, rows = CASES[name].curve(TIMES, noise=0.1), np.tile(np.arange(60), 4)
    model = UnwrappingSplineRegressor(space_of(name), df=5)
    std = model.fit(TIMES, points, groups=SUBJECTS).predict(AT, return_std=True)[1]
    model.fit(TIMES[rows], points[rows], groups=SUBJECTS[rows])
    assert_allclose(model.predict(AT, return_std=True)[1], std, rtol=0.01)
    assert_allclose(model.sample(AT, 1500, 0).std(axis=0), std, rtol=0.12, atol=1e-3)


@pytest.mark.parametrize("groups", [np.arange(60), np.arange(60) // 10, np.zeros(60)])
def test_groups_that_do_not_run_side_by_side_leave_the_bands_alone(groups):
    times, values = np.linspace(0, 1, 60), np.random.default_rng(0).normal(size=60)
    usual = flat(df=5).fit(times, values).predict(AT, return_std=True)
    grouped = flat(df=5).fit(times, values, groups=groups).predict(AT, return_std=True)
    assert_allclose(grouped, usual)


def test_groups_are_checked_with_a_given_smoothing_too():
    with pytest.raises(ValueError, match="one label for each of the 60"):
        flat(df=3).fit(TIMES, TIMES, groups=SUBJECTS[1:])


@pytest.mark.parametrize("groups", [None, np.repeat(np.arange(18), 8)])
def test_visits_that_thin_out_bring_advice_to_take_the_logarithm(groups):
    ages = np.tile([7.0, 14, 21, 30, 40, 60, 90, 150], 18)
    values = 1 / ages + np.random.default_rng(0).normal(0, 0.002, len(ages))
    with pytest.warns(UserWarning, match="logarithm of age"):
        flat().fit(ages, values, groups=groups).predict([120], return_std=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = flat().fit(np.log(ages), values, groups=groups)
        std = model.predict(np.log([90, 120, 150]), return_std=True)[1]
    assert std[1] < 4 * std[0]


def test_bands_of_sized_shapes_match_the_scatter_of_refits():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 60)
    truth = 50 * CASES["kendall 2d"].curve([0.0]) * np.exp(times)[:, None, None]
    line = UnwrappingSplineRegressor(space_of("kendall 2d"), spline="geodesic")
    squares = []
    for _ in range(30):
        points = truth * rng.normal(1, 0.05, (60, 1, 1)) + rng.normal(0, 1, truth.shape)
        points[0] = truth[0]
        fit, std = SizedShapeRegressor(line).fit(times, points).predict(times, True)
        squares.append([np.mean((fit - truth) ** 2), np.mean(std**2)])
    error, claimed = np.mean(squares, axis=0)
    assert claimed == pytest.approx(error, rel=0.35)
