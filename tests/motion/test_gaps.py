"""Hidden landmarks and dropped frames."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from geomstats_splines import MotionRegressor
from geomstats_splines.datasets import make_walker

TIMES, POINTS, TRUTH = make_walker(200, noise=0.002, random_state=2)


def fit_without(hidden, points=POINTS):
    model = MotionRegressor(missing="omit")
    model.fit(TIMES, np.where(hidden[..., None], np.nan, points))
    np.testing.assert_array_equal(model.weights_, ~hidden)
    return model.predict(TIMES, return_std=True)


def test_a_gap_is_filled_from_the_neighbours_and_its_bands_widen():
    hidden = np.zeros((200, 17), dtype=bool)
    hidden[60:100, 5] = hidden[:25, 13] = hidden[170:, 8] = True
    points, errors = fit_without(hidden)
    cubic = CubicSpline(TIMES[~hidden[:, 5]], TRUTH[~hidden[:, 5], 5])(TIMES[60:100])
    imputation_error = np.linalg.norm(points[60:100, 5] - TRUTH[60:100, 5])
    assert imputation_error < 0.1 * np.linalg.norm(cubic - TRUTH[60:100, 5])
    assert np.abs(points - TRUTH)[hidden].max() < 0.05
    assert errors[80, 5, 0] > 2 * errors[130, 5, 0]
    assert np.mean((np.abs(points - TRUTH) < 1.96 * errors)[hidden]) > 0.85


@pytest.mark.parametrize("dim", [2, 3])
def test_a_point_of_a_rigid_body_is_recovered_exactly(dim):
    wobble = np.c_[np.sin(3 * TIMES), np.cos(5 * TIMES), 4 * TIMES] * [dim - 2, dim - 2, 1]
    body = np.random.default_rng(0).normal(size=(dim + 1, 3))
    truth = (body @ Rotation.from_rotvec(wobble).as_matrix())[..., :dim]
    hidden = np.zeros((200, dim + 1), dtype=bool)
    hidden[70:130, 0] = True
    np.testing.assert_allclose(fit_without(hidden, truth)[0], truth, atol=1e-3)


@pytest.mark.parametrize("pattern", ["scattered", "brief sightings", "empty frames"])
@pytest.mark.slow
def test_bands_cover_when_most_points_are_missing(pattern):
    rng, frames = np.random.default_rng(0), np.arange(200)[:, None]
    hidden = {
        "scattered": rng.random((200, 17)) < 0.81,
        "brief sightings": np.abs(frames - rng.integers(20, 180, 17)) > 19,
        "empty frames": np.tile((frames % 95 < 15) | (np.abs(frames - 50) < 15), 17),
    }[pattern]
    points, errors = fit_without(hidden)
    assert np.mean(np.abs(points - TRUTH) < 1.96 * errors) > 0.85
    assert np.abs(points - TRUTH)[~hidden].max() < 0.02
    assert np.abs(points - TRUTH).max() < np.ptp(TRUTH, axis=(0, 1)).max()


def test_a_long_pause_between_frames_does_not_make_the_curve_overshoot():
    times = TIMES + 1000 * (TIMES > 1.5)
    model = MotionRegressor().fit(times, POINTS)
    velocities = np.gradient(TRUTH, TIMES, axis=0)
    assert np.abs(model.velocity(times) - velocities)[89:93].max() < 0.5
    points = model.predict(np.linspace(0, times[-1], 500))
    assert np.abs(points - TRUTH[90]).max() < 2 * np.ptp(TRUTH, axis=(0, 1)).max()


def test_a_landmark_that_is_never_seen_stays_nan_and_one_seen_once_is_imputed():
    hidden = np.zeros((200, 17), dtype=bool)
    hidden[:, 3] = hidden[1:, 2] = True
    with pytest.warns(UserWarning) as caught:
        points, errors = fit_without(hidden)
    never, once = (str(each.message) for each in caught)
    assert "Landmark 3 is never seen" in never and "Landmark 2 is seen at one time" in once
    assert np.isnan(points[:, 3]).all() and np.isnan(errors[:, 3]).all()
    assert np.abs(np.delete(points - TRUTH, 3, axis=1)).max() < 0.3
