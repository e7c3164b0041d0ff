"""Series on which a fit must be right, or say what is wrong."""

import warnings

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.signal import lfilter
from space_cases import CASES, distances, space_of

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_winding_path

TIMES = np.linspace(0, 1, 300)
WAVES = np.c_[np.sin(6 * TIMES), np.cos(11 * TIMES)]
WHITE = np.random.default_rng(0).normal(size=WAVES.shape)


def flat(values, times=TIMES, groups=None, **options):
    return UnwrappingSplineRegressor(Euclidean(2), **options).fit(
        times, values, None, groups
    )


def rms(values):
    return np.sqrt(np.mean(values**2))


def coverage(model, truth, times=TIMES):
    fit, errors = model.predict(times, return_std=True)
    return np.mean(np.abs(fit - truth) < 1.96 * errors)


@pytest.mark.parametrize(
    "seed",
    [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 24))],
)
def test_a_random_combination_of_options_fits_well_or_warns(seed):
    rng = np.random.default_rng(seed)
    name, count = (
        rng.choice(["euclidean", "sphere", "se3", "kendall 2d"]),
        rng.integers(50, 90),
    )
    times = np.cumsum(rng.uniform(0.5, 1.5, count)) / count * 2
    phases = 0.5 + 0.2 * np.sin(2 * np.pi * times)
    truth, points = (CASES[name].curve(phases, noise, seed) for noise in (0, 0.03))
    options = {
        "spline": rng.choice(["cubic", "linear", "quintic", "tension"]),
        "smoothing": rng.choice(["loo", "gcv", "blocks", "auto"]),
        "adaptive": rng.choice([False, True]),
        "period": rng.choice([None, 1.0]),
        "breaks": [None, None, "auto", [0.6]][rng.integers(4)],
        "loss": rng.choice(["squared", "robust"]),
        "missing": "omit",
    }
    given = points.copy()
    given[rng.integers(count)] = np.nan
    groups = [None, np.arange(count) % 5][rng.integers(2)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = UnwrappingSplineRegressor(space_of(name), **options)
        fit, errors = model.fit(times, given, groups=groups).predict(times, return_std=True)
    assert np.isfinite(errors).all() and model.converged_
    harm = rms(distances(name, fit, truth)) / rms(distances(name, points, truth))
    assert harm < 1.5 or caught


@pytest.mark.parametrize("spline", ["linear", "cubic", "tension"])
@pytest.mark.parametrize(
    "truth",
    [
        np.outer(TIMES, [1, 2]),
        np.outer(TIMES > 0.3, [1, 0]),
        np.outer(np.exp(-(((TIMES - 0.5) / 0.012) ** 2)), [1, 1]),
        np.outer((TIMES > 0.5) & (TIMES < 0.525), [1, 1]),
    ],
    ids=["ramp", "step", "pulse", "plateau"],
)
@pytest.mark.filterwarnings("ignore:The data jump")
def test_the_robust_loss_keeps_smooth_runs_and_rejects_what_lies_off_them(truth, spline):
    values = truth + 2e-4 * WHITE
    values[[50, 220, 221, 222]] += 0.3
    weights = flat(values, spline=spline, loss="robust").weights_
    assert list(np.flatnonzero(weights < 0.01)) == [50, 220, 221, 222]


@pytest.mark.parametrize("phase", [0.0, 1.0, 2.0])
def test_the_robust_loss_keeps_the_ends_of_a_quick_precise_wave(phase):
    angles = 0.7 * np.arange(100) + phase
    values = np.c_[np.sin(angles), np.cos(1.3 * angles)] + 1e-3 * WHITE[:100]
    assert flat(values, TIMES[:100], loss="robust").weights_.min() > 0.5


def test_auto_measures_the_autocorrelation_within_groups():
    drift = lfilter([0.03], [1, -0.7], WHITE, axis=0)
    # Three recordings one after the other, and then three side by side.
    model = flat(WAVES + drift, groups=np.arange(300) // 100, smoothing="auto")
    assert model.correlation_ == pytest.approx(0.7, abs=0.12)
    assert coverage(model, WAVES) > 0.85
    rows = np.arange(300).reshape(100, 3).T.ravel()
    model = flat(WAVES[rows] + drift, TIMES[rows], rows % 3, smoothing="auto")
    assert model.correlation_ == pytest.approx(0.7, abs=0.15)
    assert coverage(model, WAVES) > 0.85


def test_groups_that_do_not_overlap_cannot_be_left_out():
    with pytest.warns(UserWarning, match='do not overlap in time.*smoothing="auto"'):
        flat(WAVES + 0.03 * WHITE, groups=np.arange(300) // 100)


@pytest.mark.parametrize("rule", ["auto", "blocks"])
def test_the_autocorrelation_of_cycles_is_measured_before_they_are_folded(rule):
    times = np.arange(600) / 150.3
    truth = np.c_[np.sin(2 * np.pi * times), np.cos(4 * np.pi * times)]
    white = np.random.default_rng(0).normal(size=truth.shape)
    model = flat(
        truth + lfilter([0.05], [1, -0.7], white, axis=0), times, period=1, smoothing=rule
    )
    assert model.correlation_ == pytest.approx(0.7, abs=0.12)
    assert coverage(model, truth, times) > 0.88 and model.df_ < 25


def test_a_fit_that_interpolates_takes_its_bands_from_differences():
    assert coverage(flat(WAVES + 0.01 * WHITE, smoothing=0), WAVES) == pytest.approx(
        0.95, abs=0.03
    )


def test_a_long_freeze_does_not_take_the_bands_of_an_interpolant_away():
    values = WAVES + 0.01 * WHITE
    values[:180] = values[180]
    errors = flat(values, smoothing=0).predict(TIMES, return_std=True)[1]
    # The noise has the same variance throughout, as far as the bands know.
    assert errors.mean() == pytest.approx(0.01 * np.sqrt(120 / 300), rel=0.2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("n_seen", [4, 6])
def test_a_landmark_that_is_seldom_seen_has_the_widest_band_of_an_interpolant(n_seen):
    times, points, _ = make_winding_path(40, 8, 1.0, 0.02, random_state=0)
    is_hidden = ~np.isin(np.arange(40), np.linspace(0, 39, n_seen).astype(int))
    points[is_hidden, 3] = np.nan
    model = UnwrappingSplineRegressor(
        KendallShapeSpace(8, 3), smoothing=1e-9, missing="omit"
    )
    errors = model.fit(times, points).predict(times, return_std=True)[1]
    assert errors[is_hidden].mean(axis=(0, 2)).argmax() == 3


def test_bands_from_a_handful_of_observations_warn():
    with pytest.warns(UserWarning, match="5 observations.*say little about the size"):
        coverage(flat(WAVES[::60] + WHITE[::60], TIMES[::60]), WAVES)


def test_held_frames_are_announced():
    with pytest.warns(UserWarning, match="300 frames hold only 60 measurements"):
        flat((WAVES + 0.02 * WHITE)[::5].repeat(5, axis=0))


def test_stamps_that_are_cut_to_whole_seconds_are_announced():
    with pytest.warns(UserWarning, match="same time stamp move on"):
        flat(WAVES + 1e-3 * WHITE, np.arange(300) // 10)


def test_a_track_stays_where_its_logger_paused():
    seconds = np.arange(300.0)
    metres = np.c_[7 * seconds, 200 * np.sin(seconds / 40)] + 2 * WHITE
    model = flat(metres, seconds + 600 * (seconds >= 150), spline="tension")
    pause, errors = model.predict(np.arange(150, 750), return_std=True)
    assert np.linalg.norm(pause - metres[149:151].mean(axis=0), axis=1).max() < 10
    assert errors[300].min() > 100  # It may have gone anywhere in between.


@pytest.mark.parametrize("seed", range(4))
def test_a_far_fix_among_sparse_ones_is_named_and_not_overshot(seed):
    rng = np.random.default_rng(seed)
    hours = np.cumsum(rng.lognormal(0, 1.2, 150))
    velocities = lfilter([1], [1, -0.7], rng.normal(size=(150, 2)), axis=0)
    km = np.cumsum(2 * velocities * np.diff(hours, prepend=0)[:, None] ** 0.7, axis=0)
    far = 20 + np.argmax((np.diff(hours)[1:] / np.diff(hours)[:-1])[19:120])
    given = km.copy()
    given[far, 0] += 700
    with pytest.warns(UserWarning, match=f'Observation {far} .*loss="robust"'):
        model = flat(given, hours, spline="tension")
    curve = model.predict(np.linspace(hours[far - 2], hours[far + 2], 400))
    assert np.linalg.norm(curve - km[far], axis=1).max() < 1.05 * 700


def test_a_periodic_robust_fit_finds_neighbours_across_the_seam():
    # The first two observations end a plateau, whose other rows are the last of the cycle.
    phases = TIMES[:-1]
    truth = np.outer((phases < 0.005) | (phases > 0.7), [1, 1])
    values = truth + 1e-3 * WHITE[:-1]
    values[100] += 0.3
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data jump between observations")
        model = flat(values, phases, period=1, loss="robust")
    assert list(np.flatnonzero(model.weights_ < 0.01)) == [100]


def test_a_jump_at_the_seam_is_named_as_a_jump():
    sawtooth = np.outer(TIMES[:-1], [1, 2]) + 1e-3 * WHITE[:-1]
    with pytest.warns(UserWarning, match="jump between observations 298 and 0"):
        flat(sawtooth, TIMES[:-1], period=1, df=30, spline="linear")


def test_a_rejected_end_is_announced_but_not_an_outlier_inside():
    values = WAVES + 0.01 * WHITE
    values[150] += 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        flat(values, loss="robust")
    values[-2:] += 1
    with pytest.warns(
        UserWarning, match="rejected observation 29[89] and 1 more, at an end"
    ):
        flat(values, loss="robust")


def test_hidden_landmarks_do_not_hide_oversmoothing():
    rng = np.random.default_rng(0)
    times = np.linspace(0, 1, 150)
    bends = np.sin(2 * np.pi * times[:, None] ** 2 * [11, 9, 12] + [0, 2, 4])
    frames = rng.normal(size=(6, 2)) + np.tensordot(
        bends, rng.normal(0, 0.15, (3, 6, 2)), 1
    )
    frames += 1e-3 * rng.normal(size=frames.shape)
    frames[rng.random((150, 6)) < 0.08] = np.nan
    model = UnwrappingSplineRegressor(
        KendallShapeSpace(6, 2), smoothing="blocks", missing="omit"
    )
    with pytest.warns(UserWarning, match="oversmoothed"):
        model.fit(times, frames)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("correlation", "least", "most"), [(0.0, 0.93, 0.99), (0.6, 0.85, 0.98)]
)
def test_bands_of_auto_allow_for_autocorrelation_that_a_quick_signal_hides(
    correlation, least, most
):
    times = np.linspace(0, 1, 70)
    truth = np.sin(2 * np.pi * times[:, None] * [4, 5])
    shares = []
    for seed in range(40):
        white = np.random.default_rng(seed).normal(size=truth.shape)
        noise = lfilter([0.01], [1, -correlation], white, axis=0)
        shares.append(coverage(flat(truth + noise, times, smoothing="auto"), truth, times))
    assert least < np.mean(shares) < most


def test_a_rejected_observation_that_is_alone_in_a_gap_is_announced():
    rows = np.r_[:130, 150, 170:300]
    values = WAVES + 0.01 * WHITE
    values[150] += 3
    with pytest.warns(UserWarning, match="rejected observation 130, .* alone in a gap"):
        flat(values[rows], TIMES[rows], loss="robust")


def test_close_jumps_do_not_pass_for_noise_under_the_robust_loss():
    times = TIMES[:60]
    truth = np.outer(np.arange(60) > 25, [1, 0]) + np.outer(np.arange(60) > 28, [1, 1])
    values = truth + 2e-3 * WHITE[:60]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = flat(values, times, loss="robust").predict(times)
    assert rms(fit - truth) < 1.5 * 2e-3 or caught


def test_white_noise_on_a_quick_track_with_gaps_is_not_called_autocorrelated():
    times = np.arange(400) + 60.0 * (np.arange(400) // 100)
    truth = np.c_[np.cos(times / 8), np.sin(times / 8)]
    values = truth + np.random.default_rng(0).normal(0, 3e-3, truth.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert coverage(flat(values, times, spline="linear"), truth, times) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_auto_does_not_take_brief_pulses_for_autocorrelated_noise(seed):
    centres = np.random.default_rng(seed).uniform(0.15, 0.85, 3)
    pulses = np.exp(-(((TIMES[:, None] - centres) / 0.012) ** 2)) @ [0.5, -0.4, 0.3]
    values = pulses + 0.03 * WHITE[:, 0]
    model = UnwrappingSplineRegressor(Euclidean(1), smoothing="auto")
    fit = model.fit(TIMES, values[:, None]).predict(TIMES)[:, 0]
    assert rms(fit - pulses) < 0.7 * 0.03


def quick_waves_in_autocorrelated_noise(seed):
    times = np.cumsum(np.random.default_rng(1).uniform(0.3, 1.7, 120)) / 120
    truth = np.sin(np.outer(times, [14, 19]))
    white = np.random.default_rng(seed).normal(size=truth.shape)
    return times, truth, truth + lfilter([1e-3], [1, -0.7], white, axis=0)


def test_default_bands_warn_of_autocorrelation_that_a_strong_signal_hides():
    times, _, values = quick_waves_in_autocorrelated_noise(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = flat(values, times)
    with pytest.warns(UserWarning, match=r"autocorrelation of 0\.[5-8]"):
        model.predict(times, return_std=True)


def test_auto_bands_allow_for_autocorrelation_that_a_strong_signal_hides():
    coverages = [
        coverage(flat(values, times, smoothing="auto"), truth, times)
        for times, truth, values in map(quick_waves_in_autocorrelated_noise, range(8))
    ]
    assert np.mean(coverages) > 0.85  # Default bands cover about 0.6.


@pytest.mark.filterwarnings("ignore:The data jump")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("smoothing", ["gcv", "auto"])
def test_exact_steps_have_bands(smoothing):
    steps = np.outer(TIMES > 0.3, [1.0, 0.0]) + np.outer(TIMES > 0.7, [0.5, 2.0])
    steps[5] = 1e-180  # The tail of a logistic step, whose square underflows.
    model = flat(steps, spline="linear", smoothing=smoothing)
    fit, errors = model.predict(TIMES, return_std=True)
    assert rms(fit - steps) < 1e-3
    assert errors.max() < 0.1 * steps.max()  # The steps might be those of rounding.


@pytest.mark.filterwarnings("error")
def test_drifting_noise_at_clustered_times_does_not_pass_for_batched_stamps():
    times = np.arange(300) // 5 + np.arange(300) % 5 * 1e-3
    drift = lfilter([1], [1, -0.85], WHITE, axis=0)
    assert flat(drift, times, smoothing="auto").correlation_ > 0.5


def test_a_frame_that_is_caught_within_a_jump_is_not_called_an_outlier():
    values = np.outer(np.arange(300) > 150, [1.0, 0.0]) + 2e-3 * WHITE
    values[150] = [0.3, 0.4]
    with pytest.warns(UserWarning, match='jump between observations 150.*breaks="auto"'):
        flat(values)


def test_a_rejection_within_a_jump_is_announced():
    values = np.outer(np.arange(100) > 50, [1.0, 0.0]) + 2e-3 * WHITE[:100]
    values[50] = [0.5, 1.0]
    with pytest.warns(UserWarning, match="rejected observation 50, .* at a jump"):
        flat(values, TIMES[:100], loss="robust", breaks=[TIMES[50] + 1e-3])


@pytest.mark.filterwarnings("error")
def test_a_few_frames_without_a_shape_are_skipped_like_missing_ones():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(5, 2)) + 0.02 * rng.normal(size=(100, 5, 2))
    points[30, 2:] = np.nan
    model = UnwrappingSplineRegressor(KendallShapeSpace(5, 2), missing="omit")
    assert np.flatnonzero(model.fit(TIMES[:100], points).weights_ == 0).tolist() == [30]


@pytest.mark.parametrize("smoothing", ["loo", "auto"])
def test_brief_departures_that_pass_for_noise_are_announced(smoothing):
    values = WAVES + 0.01 * WHITE
    values[30::60] += 0.22 * np.sign(WHITE[:5])
    values[150] += 0.03 * np.sign(WHITE[2])
    with pytest.warns(UserWarning, match='departures .* observation 150.*loss="robust"'):
        flat(values, smoothing=smoothing)


@pytest.mark.parametrize("length", [1, 3, 5])
def test_a_tension_fit_leaves_out_a_brief_run_of_fill_values(length):
    values = WAVES + 0.01 * WHITE
    values[100 : 100 + length] = 999.0
    with pytest.warns(UserWarning, match=f"Observation 100 .* All {length} such are left"):
        model = flat(values, spline="tension")
    assert rms(model.predict(TIMES) - WAVES) < 0.01


@pytest.mark.filterwarnings("error")
def test_a_tension_fit_keeps_both_sides_of_a_gross_jump():
    truth = WAVES + 999.0 * (TIMES[:, None] > 0.5)
    model = flat(truth + 0.01 * WHITE, spline="tension", breaks=[0.5])
    assert model.weights_.min() == 1
    assert rms(model.predict(TIMES) - truth) < 0.01


def test_steps_among_outliers_are_followed_or_announced():
    truth = 20.0 * np.floor(3.5 * TIMES)[:, None]
    n_silently_wrong = 0
    for seed in range(20, 28):
        noise = np.random.default_rng(seed).standard_t(3, truth.shape)
        model = UnwrappingSplineRegressor(Euclidean(1), smoothing="auto", adaptive=True)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            error = rms(model.fit(TIMES, truth + noise).predict(TIMES) - truth)
        n_silently_wrong += error > 1.5 * rms(noise) and not said
    assert n_silently_wrong == 0


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_vanishing_tails_of_an_exact_pulse_do_not_set_the_scale():
    pulse = np.outer(np.exp(-(((TIMES - 0.5) / 0.0125) ** 2)), [1.0, 2.0])
    assert rms(flat(pulse).predict(TIMES) - pulse) < 1e-4
