"""Periodic splines, against Fourier's closed form and the geometry of small circles."""

import datetime
import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.interpolate import CubicSpline
from space_cases import CASES, distances, metric_of, space_of

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor

COUNT = 24
PHASES = np.arange(COUNT) / COUNT
VALUES = np.sin(2 * np.pi * PHASES)[:, None] + np.random.default_rng(0).normal(
    0, 0.3, (COUNT, 2)
)


def fit_euclidean(times=PHASES, values=VALUES, weights=None, period=1, **options):
    model = UnwrappingSplineRegressor(Euclidean(values.shape[1]), period=period, **options)
    return model.fit(times, values, weights)


def gains(spline, smoothing):
    """Return the frequency response of the periodic spline on equally spaced times."""
    cos = np.cos(2 * np.pi * PHASES)
    order = ["linear", "cubic", "quintic"].index(spline) + 1
    b_spline = [1, (2 + cos) / 3, (16 + 13 * cos + cos**2) / 30][order - 1]
    return 1 / (
        1 + smoothing * COUNT ** (2 * order - 1) * (2 - 2 * cos) ** order / b_spline
    )


@pytest.mark.parametrize("spline", ["linear", "cubic", "quintic"])
@pytest.mark.parametrize("smoothing", [1e-7, 1e-4, 0.1, 100.0])
def test_in_flat_space_it_is_the_closed_form(spline, smoothing):
    gain = gains(spline, smoothing)
    expected = np.fft.ifft(gain[:, None] * np.fft.fft(VALUES, axis=0), axis=0).real
    model = fit_euclidean(spline=spline, smoothing_candidates=[smoothing])
    np.testing.assert_allclose(model.predict(PHASES - 3), expected, atol=1e-9)
    assert model.df_ == pytest.approx(gain.sum())
    loo_errors = (VALUES - expected) / (1 - gain.mean())
    assert model.cv_results_["score"] == pytest.approx([np.sum(loo_errors**2) / COUNT])


def test_the_limits_are_the_periodic_interpolant_and_the_mean():
    times = np.sort(np.random.default_rng(1).random(COUNT))
    ring = CubicSpline(
        np.r_[times, times[0] + 1], VALUES[[*range(COUNT), 0]], bc_type="periodic"
    )
    queries = np.linspace(-1, 2, 50)
    model = fit_euclidean(times, smoothing=0)
    np.testing.assert_allclose(model.predict(queries), ring(queries), atol=1e-8)
    np.testing.assert_allclose(model.velocity(queries), ring(queries, 1), atol=1e-5)
    np.testing.assert_allclose(
        fit_euclidean(times, smoothing=np.inf).predict(0.3), VALUES.mean(0), atol=1e-7
    )
    assert fit_euclidean(times, df=1.5).df_ == pytest.approx(1.5)


def test_cycles_of_dates_fold_on_to_one():
    days = np.arange(3 * COUNT)
    dates = np.datetime64("2021-03-01") + days
    values = np.r_[VALUES - 1, VALUES, VALUES + 1]
    once = fit_euclidean(weights=np.full(COUNT, 3), smoothing=1e-4)
    for period in ("24D", np.timedelta64(24, "D"), datetime.timedelta(24)):
        model = pickle.loads(
            pickle.dumps(fit_euclidean(dates, values, period=period, smoothing=1e-4))
        )
        np.testing.assert_allclose(model.predict(dates[30]), once.predict(0.25), atol=1e-9)
    np.testing.assert_allclose(model.velocity(dates[30]) * 86400 * 24, once.velocity(0.25))


@pytest.mark.parametrize("smoothing", [1e-5, 1e-2])
def test_a_small_circle_stays_one_although_transport_turns_vectors(smoothing):
    ring = np.c_[
        0.8 * np.cos(2 * np.pi * PHASES), 0.8 * np.sin(2 * np.pi * PHASES), 0.6 + 0 * PHASES
    ]
    model = UnwrappingSplineRegressor(
        space_of("sphere"), period=1, smoothing=smoothing, tol=1e-10
    )
    model.fit(PHASES, ring)
    heights = model.predict(PHASES)[:, 2]
    assert np.ptp(heights) < 1e-8
    # A circle of colatitude c balances its distance from the data against its bending.
    c = np.arccos(heights[0])
    bending = (2 * np.pi) ** 4 * np.sin(c) * np.cos(c) ** 3
    assert COUNT * (np.arccos(0.6) - c) == pytest.approx(smoothing * bending, rel=0.02)


@pytest.mark.parametrize("frames", [40.05, 40.13, 40.5])
def test_drift_between_cycles_is_not_taken_for_detail_but_real_detail_is_kept(frames):
    times = np.arange(600) / frames
    rng = np.random.default_rng(0)
    cycle = np.sin(2 * np.pi * times)[:, None]
    noise = rng.normal(0, 0.01, (600, 1))
    model = fit_euclidean(times, cycle + 0.03 * times[:, None] + noise)
    slopes = 2 * np.pi * np.cos(2 * np.pi * times)
    np.testing.assert_allclose(model.velocity(times)[:, 0], slopes, atol=0.7)
    pulse = np.exp(-(((times % 1 - 0.5) * frames) ** 2))[:, None]
    np.testing.assert_allclose(
        fit_euclidean(times, pulse + noise).predict(times), pulse, atol=0.03
    )


def closed_curve(name, times, noise, seed=0):
    """Return noisy points of a curve of period 1 on the named space."""
    case = CASES[name]
    a, b = np.random.default_rng(1).normal(size=(2, *case.parameters))
    waves = np.array([a * np.cos(2 * np.pi * t) + b * np.sin(2 * np.pi * t) for t in times])
    waves += noise * np.random.default_rng(seed).normal(size=waves.shape)
    return case.points(0.8 * waves / np.sqrt(a.size))


@pytest.mark.parametrize(
    "name",
    [
        "sphere",
        "product",
        "kendall 3d",
        pytest.param("own class", marks=pytest.mark.slow),
        pytest.param("so3", marks=pytest.mark.slow),
        pytest.param("spd affine", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("smoothing", ["loo", 3e-3])
def test_no_time_is_special(name, smoothing):
    points = closed_curve(name, PHASES, 0.1)
    queries = np.array([0, 0.01, 0.4, 0.99])
    options = {"period": 1, "smoothing": smoothing, "n_intermediate": 1, "tol": 1e-9}
    first, second = (
        UnwrappingSplineRegressor(space_of(name), **options).fit(
            PHASES + (start > PHASES), points
        )
        for start in (0, 0.4)
    )
    limit = 2e-3 if smoothing == "loo" else 1e-7
    assert distances(name, first.predict(queries), second.predict(queries)).max() < limit
    errors = [
        np.linalg.norm(m.predict(queries, True)[1].reshape(4, -1), axis=1)
        for m in (first, second)
    ]
    np.testing.assert_allclose(*errors, rtol=0.02)
    for rate in (first.velocity, first.acceleration):
        sizes = [np.linalg.norm(rate(t)) for t in (-1e-7, 1e-7)]
        assert sizes[0] == pytest.approx(sizes[1], rel=0.01)
    for draw in first.sample([-1e-7, 1e-7], 3, random_state=0):
        gram = draw @ draw.swapaxes(1, 2) if name == "kendall 3d" else draw
        np.testing.assert_allclose(*gram, atol=1e-5)


@pytest.mark.parametrize("name", ["sphere", "kendall 3d"])
@pytest.mark.slow
def test_bands_cover_the_truth_and_samples_agree_with_them(name):
    times = np.arange(60) / 20.5
    is_covered = []
    for seed in range(12):
        model = UnwrappingSplineRegressor(space_of(name), period=1)
        fit, errors = model.fit(times, closed_curve(name, times, 0.1, seed)).predict(
            PHASES, True
        )
        is_covered.append(
            np.abs(metric_of(name).log(closed_curve(name, PHASES, 0), fit)) < 1.96 * errors
        )
    assert 0.9 < np.mean(is_covered) < 0.99
    draws = model.sample(PHASES[[0, 9]], 300, random_state=0)
    for at, drawn in zip([0, 9], draws.swapaxes(0, 1), strict=True):
        np.testing.assert_allclose(
            metric_of(name).log(drawn, fit[at]).std(0), errors[at], rtol=0.25
        )


@pytest.mark.slow
def test_a_long_occlusion_is_bridged_alike_across_the_seam_and_away_from_it():
    times = np.arange(120) * 0.0263
    points = closed_curve("kendall 3d", times, 0.02)
    points[(times % 1 < 0.15) | (times % 1 > 0.9), 2] = np.nan
    model = UnwrappingSplineRegressor(
        space_of("kendall 3d"), period=1, smoothing=1e-4, missing="omit"
    )
    first, second = (
        model.fit(times + (times < start), points).predict(PHASES) for start in (0, 0.5)
    )
    assert distances("kendall 3d", first, second).max() < 2e-3


def test_hidden_landmarks_outliers_and_placement_work_across_the_seam():
    times = np.arange(72) / 24
    truth = closed_curve("kendall 3d", times, 0) + times[:, None, None]
    points = truth + np.random.default_rng(0).normal(0, 0.002, truth.shape)
    points[(times % 1 < 0.07) | (times % 1 > 0.93), 2] = np.nan
    points[30] = points[30, ::-1]
    model = UnwrappingSplineRegressor(
        KendallShapeSpace(5, 3), period=1, loss="robust", missing="omit"
    )
    model.fit(times, points)
    assert model.weights_[30] == 0
    np.testing.assert_allclose(model.fitted_configurations(), truth, atol=0.06)
    between = closed_curve("kendall 3d", [1.98], 0) + 1.98
    np.testing.assert_allclose(model.fitted_configurations([1.98]), between, atol=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "period must be a positive number"),
        ({"period": "1D"}, "period must be a positive number"),
        ({"period": np.timedelta64(1, "D")}, "period must be a positive number"),
        ({"period": 1 / COUNT}, "all observations fall on one phase"),
        (
            {"times": np.datetime64("2020") + np.arange(COUNT), "period": 7},
            "positive duration",
        ),
    ],
)
def test_what_does_not_fit_a_period_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_euclidean(**options)
