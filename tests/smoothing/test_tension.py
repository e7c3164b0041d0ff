"""Splines in tension, against the Gaussian process that they are the mean of."""

import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.signal import lfilter
from space_cases import CASES, distances, space_of

from geomstats_splines import UnwrappingSplineRegressor
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.series import Series


def kernel(s, t, tension):
    """The covariance of the integral from 0 of a stationary Ornstein-Uhlenbeck process."""
    s = tension * s[:, None]
    t = tension * t
    unscaled = 2 * np.minimum(s, t) - 1 + np.exp(-s) + np.exp(-t) - np.exp(-abs(s - t))
    return unscaled / (2 * tension**3)


def kriging(times, values, weights, smoothing, tension, at):
    """Return the posterior mean and variance, with a flat prior on the level."""
    ones = np.ones((len(times), 1))
    own = kernel(times, times, tension) / smoothing + np.diag(1 / weights)
    wanted = np.vstack([kernel(times, at, tension) / smoothing, np.ones(len(at))])
    shares = np.linalg.solve(np.block([[own, ones], [ones.T, 0]]), wanted)
    prior = np.diag(kernel(at, at, tension)) / smoothing
    return shares[:-1].T @ values, prior - np.sum(shares * wanted, axis=0)


def correlated_walk(count, correlation, seed, noise=0.3):
    """Return a noisy path whose steps are AR(1) with this autocorrelation."""
    rng = np.random.default_rng(seed)
    path = np.cumsum(
        lfilter([1], [1, -correlation], rng.normal(size=(count, 2)), axis=0), axis=0
    )
    return path + noise * rng.normal(size=path.shape)


@pytest.mark.parametrize(("smoothing", "tension"), [(1e-2, 1), (1e-4, 20), (1e-7, 900)])
def test_the_filters_give_the_posterior(smoothing, tension):
    rng = np.random.default_rng(0)
    times = np.sort(np.r_[0, rng.random(38), 1])
    weights = rng.uniform(0.5, 2, 40)
    weights[[5, 6, 20]] = 0.0
    values = rng.normal(size=(40, 2))
    smoother = Penalty(2, tension=tension).smoother(times, weights[:, None], smoothing)
    series = Series.of(times, values[:, None], weights[:, None])
    fit, slopes = smoother.smooth(series)[:, :, 0]
    data = times[weights > 0], values[weights > 0], weights[weights > 0], smoothing, tension
    mean, variance = kriging(*data, times)
    np.testing.assert_allclose(fit, mean, atol=1e-8)
    np.testing.assert_allclose(smoother.variance[:, 0], variance, rtol=1e-6)
    after, before = (kriging(*data, times[1:-1] + step)[0] for step in (1e-7, -1e-7))
    np.testing.assert_allclose(slopes[1:-1], (after - before) / 2e-7, rtol=1e-3, atol=1e-3)


def test_predictions_bands_and_samples_follow_the_posterior_into_a_gap():
    times = np.r_[0:60, 160:220] / 219
    values = correlated_walk(220, 0.6, 0)[np.r_[0:60, 160:220]]
    at = np.linspace(0, 1, 90)
    model = UnwrappingSplineRegressor(Euclidean(2), spline="tension").fit(times, values)
    tension = model._fit.problem.spline.tension
    mean, variance = kriging(times, values, np.ones(120), model.smoothing_, tension, at)
    fit, errors = pickle.loads(pickle.dumps(model)).predict(at, return_std=True)
    np.testing.assert_allclose(fit, mean, atol=0.01)
    ratios = errors[:, 0] / np.sqrt(variance)
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-5)
    draws = model.sample(at[::15], 1500, random_state=0)
    np.testing.assert_allclose(draws.std(axis=0), errors[::15], rtol=0.1)


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_the_tension_is_the_rate_at_which_the_velocity_decorrelates(correlation):
    model = UnwrappingSplineRegressor(Euclidean(2), spline="tension")
    model.fit(np.arange(800), correlated_walk(800, correlation, 1))
    assert model._fit.problem.spline.tension / 799 == pytest.approx(
        -np.log(correlation), rel=0.35
    )


@pytest.mark.parametrize("options", [{}, {"smoothing": "auto", "adaptive": True}])
def test_gaps_in_a_track_are_filled_no_worse_than_by_straight_lines(options):
    times = np.arange(1000.0)
    track = correlated_walk(1000, 0.6, 2)
    hidden = (times - 10) % 40 < 16
    model = UnwrappingSplineRegressor(Euclidean(2), spline="tension", **options)
    fit = model.fit(times[~hidden], track[~hidden]).predict(times[hidden])
    lines = np.transpose(
        [np.interp(times[hidden], times[~hidden], x) for x in track[~hidden].T]
    )
    assert np.linalg.norm(fit - track[hidden]) < np.linalg.norm(lines - track[hidden])


@pytest.mark.parametrize("name", ["sphere", "se3", "kendall 3d"])
def test_a_smooth_curve_gets_about_the_cubic_spline(name):
    times = np.linspace(0, 1, 30)
    truth, points = (CASES[name].curve(times, noise) for noise in (0, 0.05))
    in_tension, cubic = (
        UnwrappingSplineRegressor(space_of(name), spline=spline).fit(times, points)
        for spline in ("tension", "cubic")
    )
    tension_errors, cubic_errors = (
        distances(name, each.predict(times), truth) for each in (in_tension, cubic)
    )
    assert in_tension.converged_ and np.linalg.norm(tension_errors) < 1.2 * np.linalg.norm(
        cubic_errors
    )


def test_knots_have_no_tension():
    with pytest.raises(ValueError, match='spline="tension" does not go with knots'):
        UnwrappingSplineRegressor(Euclidean(1), spline="tension", knots=4).fit(
            [0, 1], [0, 1]
        )
