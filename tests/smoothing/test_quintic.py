"""The quintic spline, against scipy, free fall and the geometry of every kind of space."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.interpolate import make_interp_spline, make_lsq_spline
from space_cases import CASES, distances, metric_of, space_of

from geomstats_splines import UnwrappingSplineRegressor

TIMES = np.r_[0, np.sort(np.random.default_rng(0).random(18)), 1]
VALUES = np.sin(6 * TIMES) + np.random.default_rng(1).normal(0, 0.1, 20)
QUERIES = np.linspace(0, 1, 37)


def quintic(times=TIMES, values=VALUES, **options):
    return UnwrappingSplineRegressor(Euclidean(1), spline="quintic", **options).fit(
        times, values
    )


def test_the_limits_are_the_natural_interpolant_and_the_parabola():
    natural = make_interp_spline(TIMES, VALUES, 5, bc_type=[[(3, 0), (4, 0)]] * 2)
    np.testing.assert_allclose(
        quintic(smoothing=0).predict(QUERIES)[:, 0], natural(QUERIES), atol=1e-7
    )
    parabola = np.polyfit(TIMES, VALUES, 2)
    stiff = quintic(smoothing=np.inf)
    np.testing.assert_allclose(
        stiff.predict(QUERIES)[:, 0], np.polyval(parabola, QUERIES), atol=1e-9
    )
    np.testing.assert_allclose(stiff.acceleration(QUERIES), 2 * parabola[0], rtol=1e-6)
    assert stiff.df_ == 3


def test_on_knots_it_is_scipys():
    expected = make_lsq_spline(TIMES, VALUES, np.pad([0.5], 6, constant_values=(0, 1)), 5)
    model = quintic(knots=3)
    for order, method in enumerate((model.predict, model.velocity, model.acceleration)):
        np.testing.assert_allclose(
            method(QUERIES)[:, 0], expected(QUERIES, order), atol=1e-5
        )
    assert model.df_ == 7


def test_free_fall_keeps_its_acceleration_to_the_ends():
    times = np.arange(60) / 100
    heights = (
        2 + 3 * times - 4.905 * times**2 + np.random.default_rng(0).normal(0, 1e-3, (9, 60))
    )
    ends = [quintic(times, each).acceleration(times[[0, -1]]) for each in heights]
    np.testing.assert_allclose(np.median(ends, axis=0), -9.81, rtol=0.02)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_few_times_give_the_line_the_parabola_or_a_spline(count):
    model = quintic(TIMES[::6][:count], VALUES[::6][:count])
    assert model.df_ == pytest.approx(min(count, 3.5))


@pytest.mark.parametrize("name", ["sphere", "own class", "se3", "spd affine", "kendall 3d"])
def test_a_constant_acceleration_along_a_geodesic_is_reproduced(name):
    metric = metric_of(name)
    (start, end) = CASES[name].curve([0.0, 0.6])

    def falling(times):
        return np.array([metric.exp(t**2 * metric.log(end, start), start) for t in times])

    model = UnwrappingSplineRegressor(space_of(name), spline="quintic", smoothing=1.0)
    model.fit(TIMES, falling(TIMES))
    assert distances(name, model.predict(QUERIES[::6]), falling(QUERIES[::6])).max() < 1e-6
    np.testing.assert_allclose(
        model.acceleration(0.0), 2 * metric.log(end, start), atol=1e-4
    )


@pytest.mark.parametrize("smoothing", ["loo", "blocks"])
def test_it_goes_with_outliers_hidden_landmarks_and_bands(smoothing):
    times = np.linspace(0, 1, 50)
    name = "kendall 3d"
    truth, points = (CASES[name].curve(times, noise) for noise in (0, 0.05))
    points[20] = points[20, ::-1]
    points[30:34, 1] = np.nan
    model = UnwrappingSplineRegressor(
        space_of(name), spline="quintic", smoothing=smoothing, loss="robust", missing="omit"
    )
    fit, errors = model.fit(times, points).predict(times, return_std=True)
    assert model.weights_[20] == 0
    assert np.mean(np.abs(metric_of(name).log(truth, fit)) < 1.96 * errors) > 0.85
    assert distances(name, fit, truth).mean() < 0.02
