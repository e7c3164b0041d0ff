"""Fits to autocorrelated noise, and to noise that is heavy-tailed or anisotropic."""

import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.signal import butter, lfilter, sosfiltfilt
from space_cases import CASES, distances, space_of

from geomstats_splines import MotionRegressor, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_walker

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def ar1_noise(shape, correlation, seed):
    """Return stationary AR(1) noise of variance 1, after a burn-in of 50 frames."""
    white = np.random.default_rng(seed).normal(size=(shape[0] + 50, *shape[1:]))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)[50:]


def waves(count):
    times = np.linspace(0, 1, count)
    return times, np.sin(np.outer(times, [5, 9, 13]) + np.arange(3))


def fit(times, values, weights=None, **options):
    model = UnwrappingSplineRegressor(Euclidean(3), **{"smoothing": "auto", **options})
    return model.fit(times, values, weights)


def best_filter_error(noisy, truth, order=0):
    """Return the least error of any Butterworth filter, in differences of this order."""
    filters = (butter(2, cut, output="sos") for cut in np.geomspace(0.01, 0.9, 20))
    errors = (sosfiltfilt(sos, noisy, axis=0, padlen=100) - truth for sos in filters)
    return min(np.linalg.norm(np.diff(each, order, axis=0)) for each in errors)


def coverage(model, times, truth):
    found, errors = model.predict(times, return_std=True)
    return np.mean(np.abs(found - truth) < 1.96 * errors)


@pytest.mark.parametrize("correlation", [0, 0.4, 0.8])
@pytest.mark.parametrize("options", [{}, {"adaptive": True}, {"loss": "robust"}])
def test_auto_finds_the_correlation_and_its_bands_cover(correlation, options):
    times, truth = waves(600)
    noisy = [truth + 0.05 * ar1_noise(truth.shape, correlation, seed) for seed in range(3)]
    models = [fit(times, each, **options) for each in noisy]
    assert np.mean([m.correlation_ for m in models]) == pytest.approx(correlation, abs=0.06)
    assert 0.9 < np.mean([coverage(m, times, truth) for m in models]) < 0.995
    assert np.linalg.norm(models[0].predict(times) - truth) < 1.1 * best_filter_error(
        noisy[0], truth
    )


def test_auto_combines_with_weights_gaps_uneven_times_and_pickling():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.6, 1.4, 700)) / 700
    truth, weights = np.sin(np.outer(times, [5, 9, 13])), rng.choice([0.5, 1, 2], 700)
    noisy = truth + 0.05 * ar1_noise(truth.shape, 0.6, 0) / np.sqrt(weights)[:, None]
    noisy[200:230] = noisy[::40] = np.nan
    model = fit(times, noisy, weights, missing="omit")
    assert model.correlation_ == pytest.approx(0.6, abs=0.1)
    assert coverage(model, times, truth) > 0.9
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(loaded.predict(0.4, True), model.predict(0.4, True))


@pytest.mark.parametrize(
    "name", ["sphere", pytest.param("se3", marks=pytest.mark.slow), "kendall 3d"]
)
def test_auto_finds_the_correlation_on_manifolds(name):
    """Holding each observation for three frames makes the noise autocorrelated."""
    times = np.linspace(0, 1, 180)
    truth, held = CASES[name].curve(times, 0), CASES[name].curve(times[1::3], 0.05)
    model = UnwrappingSplineRegressor(space_of(name), smoothing="auto")
    points = np.repeat(held, 3, axis=0)
    ours, raw = (
        distances(name, x, truth) for x in (model.fit(times, points).predict(times), points)
    )
    assert model.correlation_ > 0.4 and np.linalg.norm(ours) < 0.6 * np.linalg.norm(raw)


@pytest.mark.parametrize("smoothing", ["auto", "blocks"])
def test_bands_allow_for_autocorrelation_at_given_degrees_of_freedom(smoothing):
    times, truth = waves(500)
    noisy = truth + 0.2 * ar1_noise(truth.shape, 0.7, 0)
    autocorrelated, white = (
        fit(times, noisy, df=12, smoothing=each).predict(0.5, True)[1]
        for each in (smoothing, "loo")
    )
    np.testing.assert_allclose(autocorrelated / white, np.sqrt(1.7 / 0.3), rtol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_the_default_recommends_auto_even_for_a_hundred_frames(seed):
    times, truth = waves(100)
    with pytest.warns(UserWarning, match='smoothing="auto"'):
        model = fit(
            times, truth / 2 + 0.05 * ar1_noise(truth.shape, 0.8, seed), smoothing="loo"
        )
    assert model.correlation_ == 0


@pytest.mark.parametrize("correlation", [0.4, 0.75])
def test_a_motion_finds_the_correlation_or_takes_it_as_given(correlation):
    times, _, truth = make_walker(300, random_state=0)
    noisy = truth + 0.02 * ar1_noise(truth.shape, correlation, 0)
    found, given, white = (
        MotionRegressor(correlation=each).fit(times, noisy)
        for each in ("auto", correlation, 0)
    )
    assert found.correlation_ == pytest.approx(correlation, abs=0.08)
    assert given.correlation_ == pytest.approx(correlation, abs=1e-3)
    assert white.correlation_ == 0
    for model in found, given:
        assert np.median(model.noise_) == pytest.approx(0.02, rel=0.15)
        assert np.linalg.norm(model.predict(times) - truth) < 0.85 * best_filter_error(
            noisy, truth
        )
        assert coverage(model, times, truth) > 0.9
    assert coverage(white, times, truth) < 0.8


def test_outliers_count_as_noise_and_are_smoothed_out_of_the_velocities():
    times, noisy, truth = make_walker(300, random_state=0)
    rng = np.random.default_rng(0)
    for start in rng.integers(0, 297, 120):
        noisy[start : start + rng.integers(1, 4), rng.integers(17)] += rng.normal(0, 0.1, 3)
    errors = MotionRegressor().fit(times, noisy).predict(times) - truth
    assert np.linalg.norm(np.diff(errors, axis=0)) < best_filter_error(noisy, truth, 1)


def test_a_noisy_depth_gets_its_own_smoothing_and_bands():
    times, _, truth = make_walker(300, random_state=0)
    sizes = np.array([0.005, 0.04, 0.005])
    model = MotionRegressor().fit(times, truth + sizes * ar1_noise(truth.shape, 0, 0))
    found, errors = model.predict(times, return_std=True)
    assert np.all((found - truth).std(axis=(0, 1)) < 0.55 * sizes)
    covered = np.mean(np.abs(found - truth) < 1.96 * errors, axis=(0, 1))
    assert np.all(covered > 0.88) and errors[..., 1].mean() > 4 * errors[..., 0].mean()


@pytest.mark.parametrize("correlation", [-0.1, 1, "white", None])
def test_a_bad_correlation_is_refused(correlation):
    with pytest.raises(ValueError, match="correlation must be"):
        MotionRegressor(correlation=correlation).fit(*make_walker(9)[:2])


def test_replicates_do_not_hide_their_common_autocorrelated_noise():
    times, truth = waves(500)
    noisy = np.repeat(truth + 0.03 * ar1_noise(truth.shape, 0.7, 0), 2, axis=0)
    noisy += 0.001 * ar1_noise(noisy.shape, 0, 1)
    model = MotionRegressor().fit(np.repeat(times, 2), noisy[:, None])
    assert coverage(model, times, truth[:, None]) > 0.85 and model.correlation_ > 0.55
