"""A fixed cutoff, and the standard errors of velocities and accelerations."""

import pickle

import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.signal import butter, lfilter, sosfiltfilt

from geomstats_splines import MotionRegressor
from geomstats_splines.datasets import make_walker

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.arange(600) / 100
INSIDE = slice(100, -100)


def wave(hertz):
    phases = 2 * np.pi * hertz * TIMES
    return np.c_[np.sin(phases), np.cos(phases)][:, None]


@pytest.mark.parametrize("hertz", [1.5, 3, 6, 9, 15])
def test_the_gain_is_that_of_a_butterworth_filter_run_both_ways(hertz):
    model = MotionRegressor(cutoff=6).fit(TIMES, wave(hertz))
    filtered = sosfiltfilt(butter(2, 6, fs=100, output="sos"), wave(hertz), axis=0)
    np.testing.assert_allclose(model.predict(TIMES)[INSIDE], filtered[INSIDE], atol=0.015)
    assert model.cutoff_ == pytest.approx(6)


def test_a_cutoff_gives_a_cubic_smoothing_spline_with_its_derivatives():
    points = wave(1) + 0.1 * np.random.default_rng(0).normal(size=(600, 1, 2))
    model, between = MotionRegressor(cutoff=2).fit(TIMES, points), TIMES[:-1] + 0.004
    spline = make_smoothing_spline(TIMES, points[:, 0, 0], lam=100 / (4 * np.pi) ** 4)
    for order, derivative in enumerate([model.predict, model.velocity, model.acceleration]):
        np.testing.assert_allclose(
            derivative(between)[:, 0, 0], spline(between, order), atol=1e-4 * 10**order
        )


def test_a_cutoff_is_in_hertz_for_dates_and_works_with_gaps_outliers_and_weights():
    times, points, truth = make_walker(180, random_state=0)
    dates = np.datetime64("2024-01-01") + (times * 1e9).astype("timedelta64[ns]")
    clean = MotionRegressor(cutoff=6).fit(times, points).predict(times)
    points[60:80, 5], points[100, 3] = np.nan, points[100, 3] + 1
    weights = np.random.default_rng(0).uniform(700, 1300, points.shape[:2])
    model = MotionRegressor(cutoff=6, loss="robust", missing="omit")
    found = model.fit(dates, points, weights).predict(dates)
    assert model.cutoff_ == pytest.approx(6) and model.weights_[100, 3] == 0
    assert np.linalg.norm(found - truth) < 1.15 * np.linalg.norm(clean - truth)


def test_the_cutoff_of_a_chosen_fit_follows_the_factor_and_survives_pickling():
    points = wave(0.5) + 0.05 * np.random.default_rng(0).normal(size=(600, 1, 2))
    chosen, stiffer = (MotionRegressor(smoothing_factor=f) for f in (1, 64))
    with pytest.raises(AttributeError, match="not fitted"):
        assert chosen.cutoff_
    assert 0.5 < chosen.fit(TIMES, points).cutoff_ < 2
    assert stiffer.fit(TIMES, points).cutoff_ == pytest.approx(chosen.cutoff_ / 2, rel=0.01)
    loaded = pickle.loads(pickle.dumps(chosen))
    assert loaded.cutoff_ == chosen.cutoff_
    np.testing.assert_array_equal(loaded.velocity(1.0, True), chosen.velocity(1.0, True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": 0}, "cutoff must be"),
        ({"cutoff": 60}, "half the sampling rate"),
        ({"cutoff": 6, "smoothing_factor": 2}, "Give only one"),
    ],
)
def test_a_bad_cutoff_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MotionRegressor(**options).fit(TIMES, wave(1))


def body(times, order, spin):
    """Return a derivative of six planar landmarks that swing, and turn as a whole."""
    rng = np.random.default_rng(0)
    rest, swing = rng.normal(size=(2, 6)) + 1j * rng.normal(size=(2, 6))
    parts = (rest, 0), (0.2 * swing, 5), (0.1 * swing[::-1], -8)
    total = sum(
        np.outer((1j * (rate + spin)) ** order * np.exp(1j * (rate + spin) * times), size)
        for size, rate in parts
    )
    return np.stack([total.real, total.imag], axis=-1)


@pytest.mark.parametrize(
    ("options", "spin"), [({}, 0), ({}, 40), ({"cutoff": 6}, 0), ({"missing": "omit"}, 0)]
)
def test_the_bands_of_derivatives_cover_and_are_not_much_too_wide(options, spin):
    times = TIMES[:300]
    points = body(times, 0, spin) + 0.02 * np.random.default_rng(1).normal(size=(300, 6, 2))
    if "missing" in options:
        points[100:130, 2] = points[::17, 4] = np.nan
    model = MotionRegressor(**options).fit(times, points)
    for order, derivative in (1, model.velocity), (2, model.acceleration):
        found, errors = derivative(times, return_std=True)
        z = np.abs(found - body(times, order, spin)) / errors
        assert np.mean(z < 1.96) > 0.92 and np.sqrt(np.mean(z**2)) > 0.3
    assert np.all(model.velocity(4.0, True)[1] > 5 * model.velocity(3.0, True)[1])


def test_a_model_of_an_earlier_release_says_what_it_lacks():
    state = MotionRegressor().fit(*make_walker(20, random_state=0)[:2]).__getstate__()
    del state["_bandwidth"], state["cutoff"], state["_curve"]["derivative_errors"]
    model = MotionRegressor.__new__(MotionRegressor)
    model.__setstate__({**state, "_format": 2})
    assert np.isnan(model.cutoff_) and model.get_params()["cutoff"] is None
    with pytest.raises(ValueError, match="Fit it again"):
        model.velocity(0.1, return_std=True)


@pytest.mark.filterwarnings("error")
def test_landmarks_at_rest_that_drift_independently_are_smoothed():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(6, 2))
    drift = lfilter([0.01], [1, -0.7], rng.normal(size=(600, 6, 2)), axis=0)
    model = MotionRegressor().fit(TIMES, truth + drift)
    found, errors = model.predict(TIMES, return_std=True)
    assert model.correlation_ == pytest.approx(0.7, abs=0.1)
    assert np.std(found - truth) < 0.3 * np.std(drift)
    assert np.mean(np.abs(found - truth) < 1.96 * errors) > 0.85


def test_a_body_that_sways_as_a_whole_keeps_its_sway():
    rng = np.random.default_rng(0)
    sway = lfilter([0.01], [1, -0.7], rng.normal(size=(600, 1, 2)), axis=0)
    truth = rng.normal(size=(6, 2)) + sway
    noise = 0.002 * rng.normal(size=truth.shape)
    with pytest.warns(UserWarning, match="too far apart"):
        found = MotionRegressor().fit(TIMES, truth + noise).predict(TIMES)
    assert np.std(found - truth) < 1.1 * np.std(noise)


def test_few_landmarks_at_rest_in_autocorrelated_noise_get_a_warning():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(3, 2))
    points = truth + lfilter([0.01], [1, -0.7], rng.normal(size=(600, 3, 2)), axis=0)
    with pytest.warns(UserWarning, match=r"hardly move.*correlation=0\.[67]"):
        MotionRegressor().fit(TIMES, points)
    found, errors = MotionRegressor(correlation=0.7).fit(TIMES, points).predict(TIMES, True)
    assert np.mean(np.abs(found - truth) < 1.96 * errors) > 0.85


@pytest.mark.filterwarnings("error")
def test_a_quick_move_beside_a_gap_does_not_make_the_frames_sparse():
    rng = np.random.default_rng(0)
    times = np.r_[0:40, 55:75]
    pulses = np.exp(-(((times[:, None] - [20, 41]) / 3) ** 2))
    truth = rng.normal(size=(8, 3)) + np.tensordot(pulses, rng.normal(size=(2, 8, 3)), 1)
    noise = 2e-3 * rng.normal(size=truth.shape) * [0.2, 1, 2]
    found = MotionRegressor().fit(times, truth + noise).predict(times)
    assert np.std(found - truth) < 0.75 * np.std(noise)


def test_bands_allow_for_autocorrelated_noise_at_clustered_times():
    rng = np.random.default_rng(0)
    times = np.arange(200) // 5 / 40 + np.arange(200) % 5 * 1e-3
    truth = np.sin(6 * times[:, None, None] + rng.normal(size=(6, 2)))
    points = truth + lfilter([0.01], [1, -0.7], rng.normal(size=truth.shape), axis=0)
    found, errors = MotionRegressor().fit(times, points).predict(times, return_std=True)
    assert 0.85 < np.mean(np.abs(found - truth) < 1.96 * errors) < 0.995
