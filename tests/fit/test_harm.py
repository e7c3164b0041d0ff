"""A fit is never far worse than its data without saying so."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.signal import lfilter

from geomstats_splines import KendallShapeSpace, MotionRegressor, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_walker

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES, POINTS, TRUTH = make_walker(160, random_state=1)


def flat(times, values, **options):
    return UnwrappingSplineRegressor(Euclidean(values.shape[1]), **options).fit(
        times, values
    )


def motion(times, points, **options):
    return MotionRegressor(**options).fit(times, points).predict(times)


def shapes(times, points, **options):
    model = UnwrappingSplineRegressor(KendallShapeSpace(17, 3), **options)
    return model.fit(times, points).fitted_configurations()


def harm(fit, seen, truth):
    return np.linalg.norm(fit - truth) / np.linalg.norm(seen - truth)


def noisy(truth, size):
    return truth + size * np.random.default_rng(0).normal(size=truth.shape)


@pytest.mark.parametrize("smoothing", ["loo", "blocks", "auto"])
@pytest.mark.parametrize("missing", [6, 600])
def test_a_lone_frame_leaves_the_fit_of_the_rest(smoothing, missing):
    times = np.arange(missing + 201.0)
    values = noisy(np.c_[np.sin(times / 8), np.cos(times / 11)], 0.05)
    values[1 : missing + 1], rest = np.nan, times[missing + 10 :]
    whole, part = (
        flat(times[first:], values[first:], smoothing=smoothing, missing="omit").predict(
            rest
        )
        for first in (0, 1)
    )
    np.testing.assert_allclose(whole, part, atol=0.02)


@pytest.mark.parametrize("hertz", [9, 21, 33])
def test_a_tremor_far_above_the_noise_is_kept(hertz):
    times = np.arange(400) / 100
    truth = np.c_[np.sin(times) + 0.1 * np.sin(2 * np.pi * hertz * times), times]
    seen = noisy(truth, 0.001)
    assert harm(motion(times, seen[:, None])[:, 0], seen, truth) < 1.1
    for options in {"smoothing": "auto"}, {"adaptive": True}:
        assert harm(flat(times, seen, **options).predict(times), seen, truth) < 1.3


def test_steps_are_kept_or_else_the_fit_says_that_it_cut_them():
    truth = np.repeat([0.2, 0.9, 0.4, 0.5, 0.1], 45)[:, None]
    times, seen = np.arange(225), noisy(truth, 0.001)
    for smoothing in "loo", "blocks", "auto":
        found = flat(times, seen, adaptive=True, smoothing=smoothing).predict(times)
        assert harm(found, seen, truth) < 1.1
    with pytest.warns(UserWarning, match='is oversmoothed.*breaks="auto".*adaptive=True'):
        flat(times, seen)


def test_a_frozen_start_does_not_make_the_motion_an_outlier():
    seen = POINTS.copy()
    seen[:100] = seen[100]
    assert harm(shapes(TIMES, seen, loss="robust")[100:], seen[100:], TRUTH[100:]) < 1


@pytest.mark.parametrize("value", [1e9, 9.97e36, -3.4e38])
def test_a_fill_value_is_left_out(value):
    filled = POINTS.copy()
    filled[70, 3] = value
    assert harm(motion(TIMES, filled, loss="robust"), POINTS, TRUTH) < 0.5
    with pytest.warns(UserWarning, match="Landmark 3 of observation 70 .* fill value"):
        model = MotionRegressor().fit(TIMES, filled)
    assert harm(model.predict(TIMES), POINTS, TRUTH) < 0.5 and model.weights_[70, 3] == 0


def test_a_lasting_pose_is_kept_and_a_repeated_point_is_dropped():
    truth, frames = TRUTH.copy(), np.arange(160)
    raised = (np.tanh((frames - 50.3) / 1.4) - np.tanh((frames - 110) / 1.4)) / 2
    truth[:, 6, 2] += 0.8 * raised
    seen = noisy(truth, 0.01)
    seen[20:45, 13] = seen[19, 13]
    model = MotionRegressor(loss="robust").fit(TIMES, seen)
    assert model.weights_[55:105, 6].min() > 0.5 and not model.weights_[20:45, 13].any()
    assert harm(model.predict(TIMES), noisy(truth, 0.01), truth) < 0.7


def test_brief_excursions_are_announced_and_can_be_kept():
    truth = TRUTH.copy()
    truth[[40, 41, 90, 91], 5] += [0.9, 0, 0.6]
    seen = noisy(truth, 0.002)
    with pytest.warns(
        UserWarning, match='Landmark 5 .*outliers.*loss="robust".*correlation=0'
    ):
        motion(TIMES, seen)
    assert harm(motion(TIMES, seen, correlation=0), seen, truth) < 1.5


@pytest.mark.parametrize("options", [{}, {"loss": "robust"}, {"adaptive": True}])
def test_frames_that_are_far_apart_are_announced_and_followed(options):
    times, seen, truth = make_walker(40, 5, 0.001, random_state=0)
    with pytest.warns(UserWarning, match="frames are too far apart"):
        found = (shapes if "adaptive" in options else motion)(times, seen, **options)
    assert harm(found, seen, truth) < 1.5


@pytest.mark.parametrize("size", [2, 5])
def test_frames_that_are_stamped_in_bursts_are_announced(size):
    frames = np.arange(160)
    stamps = TIMES[frames // size * size] + frames % size * 1e-4
    with pytest.warns(UserWarning, match="stamped"):
        model = MotionRegressor().fit(stamps, POINTS)
    assert np.abs(model.predict(TIMES[:-9]) - TRUTH[:-9]).max() < 0.5
    with pytest.warns(UserWarning, match="stamped"):
        flat(stamps, POINTS.reshape(160, -1))
    # Bursts at their true times are no fault.
    motion(TIMES[frames % 20 < 4], POINTS[frames % 20 < 4, :3])


def test_a_swing_into_a_gap_names_both_remedies():
    kicks = np.random.default_rng(0).normal(size=(120, 2))
    track = np.cumsum(lfilter([1], [1, -0.7], kicks, axis=0), axis=0)
    times = np.r_[0:60, 160:220]
    model = flat(times, track)
    model.predict(times)
    with pytest.warns(UserWarning, match='gap.*spline="tension".*max_gap'):
        model.predict(110)
    middle = flat(times, track, spline="tension").predict(110)
    assert np.linalg.norm(middle - track[59:61].mean(axis=0)) < 5
    assert np.isnan(flat(times, track, max_gap=50).predict(110)).all()


@pytest.mark.parametrize("seed", range(12))
def test_ordinary_data_gain_without_a_warning(seed):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.random(rng.integers(20, 300)))
    truth = np.sin(np.outer(times, rng.uniform(2, 9, 2 + seed % 2)))
    seen = truth + rng.choice([0.02, 0.2]) * rng.normal(size=truth.shape)
    assert harm(motion(times, seen[:, None])[:, 0], seen, truth) < 0.9
    for smoothing in "loo", "auto":
        assert (
            harm(flat(times, seen, smoothing=smoothing).predict(times), seen, truth) < 0.9
        )


@pytest.mark.parametrize("noise", [0, 1e-5, 1e-4])
def test_the_robust_loss_keeps_the_ends_of_precise_data(noise):
    times = np.linspace(0, 1, 60)
    values = noisy(
        np.c_[np.cos(3 * times), np.sin(3 * times), 0.4 * np.sin(7 * times)], noise
    )
    model = flat(times, values, loss="robust")
    np.testing.assert_allclose(model.predict(times), values, atol=5e-4)


def test_one_wild_fix_does_not_silently_flatten_a_track():
    times = np.arange(300)
    track = np.cumsum(np.random.default_rng(0).normal(size=(300, 2)), axis=0)
    track[140] += 3000
    with pytest.warns(UserWarning, match='Observation 140 lies so far.*loss="robust"'):
        flat(times, track)
    with pytest.warns(UserWarning, match="Observation 140 .* left out"):
        found = flat(times, track, spline="tension").predict(times)
    assert np.abs(np.delete(found - track, 140, axis=0)).max() < 2


def test_a_cut_in_the_video_does_not_pass_for_frames_that_are_far_apart():
    seen = POINTS.copy()
    seen[30, 4] += 0.6
    seen[80:] += 1.5
    assert MotionRegressor(loss="robust").fit(TIMES, seen).weights_[30, 4] == 0
