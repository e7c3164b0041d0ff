"""Curves that jump: at given times, or where the data show it."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_smoothing_spline
from scipy.signal import lfilter
from space_cases import CASES, distances, space_of

from geomstats_splines import UnwrappingSplineRegressor

TIMES = np.linspace(0, 1, 120)
MIDDLES = (TIMES[[39, 84]] + TIMES[[40, 85]]) / 2
WAVES = np.c_[np.sin(5 * TIMES), np.cos(8 * TIMES)]
TRUTH = WAVES + np.outer(MIDDLES[0] < TIMES, [1, 0]) - np.outer(MIDDLES[1] < TIMES, [0, 1])
NOISE = np.random.default_rng(0).normal(0, 0.05, TRUTH.shape)


def fit_euclidean(values=TRUTH + NOISE, times=TIMES, fit=None, **options):
    model = UnwrappingSplineRegressor(Euclidean(2), **options)
    return model.fit(times, values, **(fit or {}))


def test_each_piece_is_scipys_spline_up_to_its_breaks():
    model = fit_euclidean(breaks=[0.33, 0.71], smoothing=1e-4)
    ends = [0, 0.33, 0.71, 1.001]
    for start, stop in pairwise(ends):
        own = (start <= TIMES) & (stop > TIMES)
        piece = make_smoothing_spline(TIMES[own], (TRUTH + NOISE)[own, 0], lam=1e-4)
        at = np.linspace(start, min(stop - 1e-8, 1), 30)
        inside = np.clip(at, TIMES[own][0], TIMES[own][-1])
        straight = piece(inside) + (at - inside) * piece(inside, 1)
        assert_allclose(model.predict(at)[:, 0], straight, atol=1e-7)
        assert_allclose(model.velocity(at)[:, 0], piece(inside, 1), atol=1e-5)


@pytest.mark.parametrize("name", ["sphere", "so3", "spd affine", "kendall 3d", "own class"])
def test_jumps_are_found_and_fitted_as_separate_curves_on_every_space(name):
    phases = 0.6 * TIMES + 0.4 * (MIDDLES[0] < TIMES)
    points = CASES[name].curve(phases, 0.01)
    space = space_of(name)
    model = UnwrappingSplineRegressor(space, breaks="auto").fit(TIMES, points)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.breaks_, MIDDLES[:1])
    for own in np.split(np.arange(120), [40]):
        smoothing = model.smoothing_ / np.ptp(TIMES[own]) ** 3
        piece = UnwrappingSplineRegressor(space, smoothing=smoothing)
        alone = piece.fit(TIMES[own], points[own]).predict(TIMES[own])
        assert distances(name, model.predict(TIMES[own]), alone).max() < 2e-3
    lengths = np.linalg.norm(model.unwrap(TIMES, points), axis=1)
    assert_allclose(lengths, model.residuals_, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"spline": "linear"},
        {"spline": "quintic"},
        {"spline": "tension"},
        {"smoothing": "auto", "adaptive": True},
        {"smoothing": "blocks"},
        {"cutoff": 4},
        {"knots": 7},
        {"loss": "robust"},
        {"fit": {"groups": np.arange(120) % 4}},
    ],
    ids=str,
)
def test_breaks_go_with_the_other_options(options):
    model = fit_euclidean(breaks="auto", **options)
    assert_allclose(model.breaks_, MIDDLES)
    curve, errors = model.predict(TIMES, return_std=True)
    assert np.sqrt(np.mean((curve - TRUTH) ** 2)) < 0.045
    assert np.mean(np.abs(curve - TRUTH) < 1.96 * errors) > 0.8


@pytest.mark.parametrize("options", [{}, {"spline": "tension"}, {"knots": 6}], ids=str)
def test_a_sawtooth_has_one_break_in_its_cycle(options):
    times = np.arange(150) / 50.3
    truth = np.c_[(times - 0.4) % 1, np.sin(2 * np.pi * times)]
    values = truth + np.random.default_rng(1).normal(0, 0.02, truth.shape)
    model = fit_euclidean(values, times, period=1, breaks="auto", **options)
    assert_allclose(model.breaks_, [0.4], atol=0.01)
    assert np.abs(model.predict(times) - truth).max() < 0.05


def test_a_hidden_landmark_jumps_with_the_others():
    phases = 0.6 * TIMES + 0.4 * (MIDDLES[0] < TIMES)
    truth, points = (CASES["kendall 3d"].curve(phases, noise) for noise in (0, 0.01))
    points[[38, 39, 40, 70], 1] = np.nan
    for spline in "cubic", "linear":
        model = UnwrappingSplineRegressor(
            space_of("kendall 3d"), spline=spline, breaks=MIDDLES[:1], missing="omit"
        )
        fit = model.fit(TIMES, points).predict(TIMES)
        assert distances("kendall 3d", fit, truth).max() < 0.03


def test_the_errors_on_the_two_sides_of_a_break_are_independent():
    model = fit_euclidean(breaks=MIDDLES)
    at = MIDDLES[0] + np.array([-1e-6, 0, 1e-6])
    draws = model.sample(at, 2000, random_state=0)[..., 0]
    correlations = np.corrcoef(draws.T)[1]
    assert abs(correlations[0]) < 0.1 and correlations[2] > 0.99
    errors = model.predict(at, return_std=True)[1][:, 0]
    assert_allclose(draws.std(axis=0), errors, rtol=0.1)


def test_outliers_drift_and_quick_turns_are_no_breaks():
    spiked = WAVES + NOISE
    spiked[30] += 2
    spiked[70:73] -= 2
    drifting = WAVES + lfilter([1], [1, -0.6], NOISE, axis=0)
    turning = WAVES + NOISE + np.tanh((TIMES[:, None] - 0.5) / 0.04)
    for values, smoothing in (spiked, "loo"), (drifting, "auto"), (turning, "loo"):
        assert not len(fit_euclidean(values, breaks="auto", smoothing=smoothing).breaks_)


@pytest.mark.parametrize("options", [{}, {"smoothing": "auto"}, {"cutoff": 4}], ids=str)
def test_a_fit_that_meets_a_jump_suggests_breaks(options):
    with pytest.warns(UserWarning, match='jump between observations .* breaks="auto"'):
        fit_euclidean(**options)


def test_dates_go_in_and_come_out():
    days = pd.date_range("2024-01-01", periods=120).to_numpy()
    found = fit_euclidean(times=days, breaks="auto").breaks_
    assert_array_equal(found, days[[39, 84]] + np.timedelta64(12, "h"))
    assert_array_equal(
        fit_euclidean(times=days, breaks=days[[40, 85]]).breaks_, days[[40, 85]]
    )


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        ([1.5], "break at 1.5 lies outside the span"),
        ([0.0], "outside the span"),
        ([1.0], "or at its end"),
        (
            [0.501, 0.502],
            "No usable observation lies between the breaks at 0.501 and 0.502",
        ),
        ([np.nan], "not usable times"),
        ("all", "breaks must be"),
    ],
)
def test_bad_breaks_are_named(breaks, message):
    with pytest.raises(ValueError, match=message):
        fit_euclidean(breaks=breaks)


@pytest.mark.parametrize("spline", ["linear", "cubic", "quintic", "tension"])
def test_a_piece_of_one_observation_stands_still_at_it(spline):
    model = fit_euclidean(breaks=TIMES[[60, 61]], spline=spline)
    assert_allclose(
        model.predict(TIMES[60] + [0, 0.008]), (TRUTH + NOISE)[[60, 60]], atol=1e-3
    )


def test_corners_precise_bends_and_long_gaps_are_no_breaks():
    corners = np.interp(TIMES, [0, 0.23, 0.6, 0.8, 1], [0, 1, 0.2, 0.9, 0.7])
    bend = np.tanh(40 * (TIMES - 0.5))
    seen = np.abs(TIMES - 0.5) > 0.15
    assert not len(fit_euclidean(np.c_[corners, TIMES] + NOISE / 50, breaks="auto").breaks_)
    assert not len(fit_euclidean(np.c_[bend, TIMES], breaks="auto").breaks_)
    waves = np.c_[np.sin(12 * TIMES), np.cos(12 * TIMES)] + NOISE / 3
    assert not len(fit_euclidean(waves[seen], TIMES[seen], breaks="auto").breaks_)


def test_breaks_are_found_among_groups_and_beside_an_outlier():
    values = TRUTH + NOISE
    values[20] += 3
    with pytest.warns(UserWarning, match="Observation 20"):
        model = fit_euclidean(values, breaks="auto", fit={"groups": np.arange(120) % 4})
    assert_allclose(model.breaks_, MIDDLES)


def test_a_break_at_a_sampled_phase_holds_in_every_cycle():
    frames = np.arange(120)
    truth = np.repeat(((frames - 6) % 20 / 20)[:, None], 2, axis=1)
    model = fit_euclidean(truth + NOISE / 5, frames * 0.05, period=1, breaks=[0.3])
    assert_allclose(model.predict(frames * 0.05), truth, atol=0.02)


def test_the_placement_of_shapes_jumps_and_a_landmark_must_show_in_each_piece():
    points = CASES["kendall 3d"].curve(TIMES[:20], 0.01)
    points -= points.mean(axis=1, keepdims=True)
    points[10:] += 10
    model = UnwrappingSplineRegressor(space_of("kendall 3d"), breaks=[10], missing="omit")
    placed = model.fit(np.arange(20), points).fitted_configurations([9.9, 10])
    assert_allclose(placed.mean(axis=(1, 2)), [0, 10], atol=1e-6)
    points[10:, 2] = np.nan
    with pytest.raises(ValueError, match="Landmark 2 is hidden in the whole piece"):
        model.fit(np.arange(20), points)
