"""The cutoff frequency, against scipy's Butterworth filter."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.signal import butter, filtfilt

from geomstats_splines import UnwrappingSplineRegressor

SECONDS = np.arange(800) / 100
MIDDLE = slice(200, 600)


def fitted(values, times=SECONDS, weights=None, **options):
    return UnwrappingSplineRegressor(Euclidean(1), **options).fit(times, values, weights)


def gain(frequency, times=SECONDS, seconds=SECONDS, **options):
    """Return the share of a sine wave's amplitude that is kept, away from the ends."""
    wave = np.sin(2 * np.pi * frequency * seconds)
    fit = fitted(wave, times, **options).predict(times)[:, 0]
    return fit[MIDDLE] @ wave[MIDDLE] / (wave[MIDDLE] @ wave[MIDDLE])


@pytest.mark.parametrize("frequency", [1, 3, 6, 9, 12, 24])
def test_the_gain_is_that_of_filtfilt(frequency):
    wave = np.sin(2 * np.pi * frequency * SECONDS)
    filtered = filtfilt(*butter(2, 6, fs=100), wave)
    expected = filtered[MIDDLE].std() / wave[MIDDLE].std()
    assert gain(frequency, cutoff=6) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("cutoff", [2, 40])
@pytest.mark.parametrize(
    "options",
    [
        {"spline": "linear"},
        {"spline": "quintic"},
        {"spline": "tension"},
        {"period": 4},
        {"weights": np.full(800, 7.0)},
        {"times": np.datetime64("2024-01-01") + np.arange(800) * np.timedelta64(10, "ms")},
    ],
    ids=lambda options: str(options)[:24],
)
def test_every_spline_halves_the_cutoff(cutoff, options):
    assert gain(cutoff, cutoff=cutoff, **options) == pytest.approx(0.5, abs=0.005)


def test_a_long_gap_and_uneven_times_leave_the_cutoff_as_it_is():
    seconds = (
        SECONDS + np.random.default_rng(0).uniform(0, 0.009, 800) + 500 * (SECONDS > 7)
    )
    assert gain(3, seconds, seconds, cutoff=3) == pytest.approx(0.5, abs=0.02)


def test_any_fit_reports_its_cutoff():
    values = np.sin(4 * SECONDS) + np.random.default_rng(0).normal(0, 0.1, 800)
    chosen = fitted(values)
    again = fitted(values, cutoff=chosen.cutoff_)
    assert again.smoothing_ == pytest.approx(chosen.smoothing_)
    assert fitted(values, spline="geodesic").cutoff_ == 0
    assert fitted(values, smoothing=0).cutoff_ == np.inf
    # Each wave takes two degrees of freedom.
    for model in fitted(values, knots=30), fitted(values, adaptive=True):
        assert model.cutoff_ == pytest.approx(model.df_ / 2 / 8, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": 60}, "above 50, which is half the sampling rate"),
        ({"cutoff": 0}, "cutoff must be"),
        ({"cutoff": 6, "df": 9}, "Both df and cutoff fix the smoothness"),
    ],
)
def test_a_bad_cutoff_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(SECONDS, **options)
