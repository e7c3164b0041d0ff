"""Spikes, jumps and swapped labels, and real motion that only looks like them."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from geomstats_splines import MotionRegressor
from geomstats_splines.datasets import make_walker

TIMES, POINTS, TRUTH = make_walker(180, random_state=3)
MIRRORED = [0, 1, 2, 7, 8, 9, 10, 3, 4, 5, 6, 14, 15, 16, 11, 12, 13]


def fit(points, times=TIMES):
    return MotionRegressor(loss="robust", missing="omit").fit(times, points)


def error(model):
    return np.linalg.norm(model.predict(TIMES) - TRUTH)


@pytest.fixture(scope="module")
def clean_error():
    """The error of the plain fit to the undamaged recording."""
    return error(MotionRegressor().fit(TIMES, POINTS))


def test_undamaged_data_are_left_alone(clean_error):
    model = fit(POINTS)
    assert (
        error(model) < 1.02 * clean_error
        and model.weights_.min() > 0.5
        and not model.swaps_
    )


@pytest.mark.parametrize("seed", range(3))
def test_spikes_are_down_weighted_point_by_point(clean_error, seed):
    rng, points = np.random.default_rng(seed), POINTS.copy()
    for start in rng.integers(0, 180, 35):
        points[start : start + rng.integers(1, 6), rng.integers(17)] += rng.normal(
            0, 0.4, 3
        )
    spiked, model = (points != POINTS).any(axis=2), fit(points)
    assert error(model) < 1.2 * clean_error and not model.swaps_
    assert np.mean(model.weights_[spiked] < 0.5) > 0.95
    assert np.mean(model.weights_[~spiked] < 0.5) < 0.005


def test_bursts_that_barely_stand_out_from_the_noise_do_little_harm():
    rng = np.random.default_rng(0)
    noisy = TRUTH + 0.03 * rng.normal(size=TRUTH.shape)
    points = noisy.copy()
    for start in rng.integers(5, 170, 25):
        step = rng.normal(size=3)
        points[start : start + 4, rng.integers(17)] += 0.35 * step / np.linalg.norm(step)
    assert error(fit(points)) < 1.7 * error(MotionRegressor().fit(TIMES, noisy))


def test_a_quick_arm_in_sparse_frames_is_no_outlier():
    """It rests, and swings out and back within three frames."""
    frames = np.arange(60.0)
    angles = 2.0 * np.exp(-(((frames % 20 - 10) / 1.2) ** 2))
    arm = np.array([[0, 0, 0], [0.5, 0, 0], [0.55, 0.1, 0], [0.6, 0, 0.1], [0.7, 0, 0]])
    swung = arm @ Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()
    truth = np.concatenate([swung, np.tile(TRUTH[0, :8] - TRUTH[0, 0], (60, 1, 1))], axis=1)
    model = fit(truth + 0.002 * np.random.default_rng(0).normal(size=truth.shape), frames)
    assert np.abs(model.predict(frames) - truth).max() < 0.015


@pytest.mark.parametrize("damage", ["frame", "code", "three labels"])
def test_jumps_are_removed(clean_error, damage):
    points = POINTS.copy()
    if damage == "frame":
        points[[0, 100, 101]] += [1, 0, 0]
    elif damage == "code":
        points[50:58, 6] = points[120:160, 9] = 9999
    else:
        points[60:90, [5, 9, 13]] = POINTS[60:90, [9, 13, 5]]
    assert error(fit(points)) < 1.3 * clean_error


@pytest.mark.parametrize(
    ("start", "stop"), [(40, 41), (40, 52), (30, 100), (0, 20), (150, 180)]
)
def test_swapped_labels_are_exchanged_back_and_reported(clean_error, start, stop):
    points = POINTS.copy()
    points[start:stop, [12, 15]] = POINTS[start:stop, [15, 12]]
    model = fit(points[::-1], TIMES[::-1])
    assert model.swaps_ == [(12, 15, TIMES[start], TIMES[stop - 1])]
    assert error(model) < 1.02 * clean_error and model.weights_.min() > 0.5


def test_a_flip_of_left_and_right_is_undone(clean_error):
    points = POINTS.copy()
    points[60:90] = POINTS[60:90, MIRRORED]
    model = fit(points)
    assert len(model.swaps_) == 7 and error(model) < 1.02 * clean_error
    assert all(MIRRORED[swap.first] == swap.second for swap in model.swaps_)


def test_a_swap_between_two_occlusions_is_found_by_the_distances(clean_error):
    points = POINTS.copy()
    points[60:100, [5, 9]] = POINTS[60:100, [9, 5]]
    points[55:65, [5, 9]] = points[95:105, [5, 9]] = np.nan
    model = fit(points)
    assert (
        model.swaps_ == [(5, 9, TIMES[65], TIMES[94])] and error(model) < 1.2 * clean_error
    )


@pytest.mark.parametrize("noise", [0, 0.001, 0.01])
def test_a_bouncing_ball_is_no_outlier(noise):
    phase = TIMES % 0.71
    ball = np.c_[TIMES, 0 * TIMES, 4.905 * phase * (0.71 - phase)][:, None]
    truth = np.concatenate([TRUTH[:, :4], ball], axis=1)
    model = fit(truth + noise * np.random.default_rng(0).normal(size=truth.shape))
    assert np.abs(model.predict(TIMES) - truth).max() < 0.002 + 5 * noise
    assert model.weights_[:, -1].min() > 0.3


@pytest.mark.parametrize("hidden", [[0], [1], [0, 1]])
@pytest.mark.parametrize("masked_first", [False, True])
def test_a_swap_may_begin_and_end_while_one_is_hidden(hidden, masked_first):
    """The two have no rigid neighbours to be checked against."""
    shift = np.c_[np.sin(3 * TIMES), np.cos(2 * TIMES), TIMES][:, None]
    truth = shift + np.array([[0.0, 0.0, 0.0], [0.3, 0.0, 0.1]])
    points = truth + 0.005 * np.random.default_rng(0).normal(size=truth.shape)
    gaps = np.zeros((180, 2), dtype=bool)
    for gap in np.s_[10:22], np.s_[54:66], np.s_[112:124]:
        gaps[gap, hidden] = True
    if masked_first:
        points[gaps] = np.nan
    points[60:100] = points[60:100, ::-1]
    if not masked_first:
        points[gaps] = np.nan
    model = fit(points)
    assert model.swaps_ == [(0, 1, TIMES[60 if len(hidden) == 1 else 66], TIMES[99])]
    assert np.abs(model.predict(TIMES) - truth).max() < 0.02


def test_a_swap_whose_end_is_uncertain_gets_a_warning():
    """The two move so irregularly that a long gap hides which is which."""
    innovations = np.random.default_rng(1).normal(size=(600, 2, 2))
    points = gaussian_filter1d(innovations, 8, axis=0)
    points += 0.001 * np.random.default_rng(2).normal(size=points.shape)
    points[200:300] = points[200:300, ::-1]
    points[270:330] = np.nan
    with pytest.warns(UserWarning, match="Landmarks 0 and 1 .* is uncertain"):
        assert fit(points, np.arange(600)).swaps_ == [(0, 1, 200, 269)]


@pytest.mark.parametrize("moved", [np.s_[90:], np.s_[185:], np.s_[60:90]])
@pytest.mark.parametrize("hidden", [0, 0.08])
def test_a_landmark_that_moves_and_stays_is_followed(moved, hidden):
    rng, times = np.random.default_rng(0), np.arange(200) / 30
    truth = np.tile(rng.normal(size=(8, 3)), (200, 1, 1))
    truth[moved, 0] += 1
    points = truth + rng.normal(0, 0.005, truth.shape)
    points[rng.random((200, 8)) < hidden] = np.nan
    errors = fit(points, times).predict(times) - truth
    assert np.sqrt(np.mean(errors[~np.isnan(points)] ** 2)) < 0.005


def test_a_short_stay_between_two_moves_is_kept():
    rng, times = np.random.default_rng(0), np.arange(120)
    truth = rng.normal(size=(3, 8, 3))[np.digitize(times, [50, 59])]
    model = fit(truth + rng.normal(0, 0.005, truth.shape), times)
    assert model.weights_[50:59].min() > 0


@pytest.mark.parametrize("first", [2, 5])
def test_whole_legs_that_swap_as_the_ankles_cross_are_exchanged_back(first):
    times, joints = np.arange(200) / 50, []
    pelvis = 15j * np.sin(5.6 * np.pi * times)
    for phase in 2.8 * np.pi * times, 2.8 * np.pi * times + np.pi:
        thigh = np.exp(1j * (0.15 + 0.5 * np.sin(phase)))
        shank = thigh * np.exp(-1j * (0.8 + 0.65 * np.sin(phase + 2)))
        knee = pelvis + 200j * thigh
        ankle = knee + 200j * shank
        joints += [knee, ankle, ankle - 75 * shank, ankle + (20 + 25j) * shank]
    planar = np.stack([*joints, pelvis, pelvis - 250j], axis=1)
    truth = np.stack([planar.real, planar.imag], axis=-1)
    points = truth + np.random.default_rng(0).normal(0, 2, truth.shape)
    crossings = np.flatnonzero(np.diff(np.sign(truth[:, 1, 0] - truth[:, 5, 0]))) + 1
    swapped = slice(*crossings[first : first + 2])
    points[swapped, :8] = np.roll(points[swapped, :8], 4, axis=1)
    model = fit(points, times)
    assert [swap[:2] for swap in model.swaps_] == [(0, 4), (1, 5), (2, 6), (3, 7)]
    assert np.abs(model.predict(times) - truth).max() < 6


def test_a_run_of_frames_in_which_the_whole_body_is_rejected_is_announced():
    points = POINTS.copy()
    points[80:86] += np.random.default_rng(0).normal(0, 0.5, (6, *points.shape[1:]))
    with pytest.warns(UserWarning, match='rejected observation 8[0-5] .*loss="squared"'):
        fit(points)


def test_a_point_that_is_rejected_in_the_last_frame_is_announced():
    points = POINTS.copy()
    points[-1, 5] += 3
    with pytest.warns(UserWarning, match="rejected observation 179, at an end"):
        fit(points)


def three_postures(lengths, noise, seed=0):
    rng = np.random.default_rng(seed)
    postures = rng.normal(size=(9, 3)) + rng.normal(0, 0.3, (3, 9, 3))
    postures[2, 0] = postures[0, 0]  # This landmark comes back to where it was.
    truth = postures.repeat(lengths, axis=0)
    return np.arange(len(truth)), truth, truth + noise * rng.normal(size=truth.shape)


@pytest.mark.parametrize("seed", range(3))
def test_a_landmark_that_jumps_away_and_back_with_the_body_is_kept(seed):
    times, truth, points = three_postures([30, 9, 30], 0.004, seed)
    model = fit(points, times)
    assert model.weights_[30:39, 0].min() > 0.5
    assert np.linalg.norm(model.predict(times) - truth) < np.linalg.norm(points - truth)


def test_close_jumps_of_the_body_that_pass_for_noise_are_announced():
    times, _, points = three_postures([150, 4, 150], 0.01, seed=3)
    with pytest.warns(UserWarning, match=r"and 4 more\) has large, brief outliers"):
        MotionRegressor().fit(times, points)


def test_the_rejection_of_all_points_between_two_holes_is_announced():
    points = POINTS.copy()
    points[88:92, 5] += np.random.default_rng(0).normal([0, 1, 0], 0.5, (4, 3))
    rows = np.r_[:84, 88:92, 96:180]
    with pytest.warns(UserWarning, match="rejected observation 8[4-7] and 3 more"):
        fit(points[rows], TIMES[rows])
