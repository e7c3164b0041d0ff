"""Nearly geodesic paths that wind round, on which heavy smoothing has no stable fit."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from space_cases import space_of

from geomstats_splines import UnwrappingSplineRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def equator(laps, count, seed):
    times = np.linspace(0, laps, count)
    truth = np.c_[np.cos(2 * np.pi * times), np.sin(2 * np.pi * times), 0 * times]
    noise = np.random.default_rng(seed).normal(0, 0.05, truth.shape)
    return times, space_of("sphere").projection(truth + noise), truth


@pytest.mark.parametrize("spline", ["cubic", "quintic"])
@pytest.mark.parametrize(
    ("laps", "period"), [(0.6, None), (2, None), (6, None), (0.6, 1), (3, 1)]
)
def test_laps_of_the_equator_are_followed(laps, period, spline):
    model = UnwrappingSplineRegressor(space_of("sphere"), spline=spline, period=period)
    for seed in range(2):
        times, points, truth = equator(laps, 120, seed)
        fit = model.fit(times, points).predict(times)
        assert np.linalg.norm(fit - truth) < 0.7 * np.linalg.norm(points - truth)


@pytest.mark.parametrize("options", [{}, {"smoothing": "blocks"}, {"adaptive": True}])
@pytest.mark.parametrize("distance", [0, 1e4])
def test_a_wheel_is_followed_however_far_it_rolls(distance, options):
    times = np.linspace(0, 4, 150)
    rng = np.random.default_rng(0)
    turns = Rotation.from_rotvec(np.outer(times, [0, 0, 2 * np.pi]))
    poses = np.tile(np.eye(4), (150, 1, 1))
    poses[:, :3, :3] = (
        turns * Rotation.from_rotvec(rng.normal(0, 0.05, (150, 3)))
    ).as_matrix()
    poses[:, :3, 3] = distance * (
        np.outer(times, [1, 0, 0]) + rng.normal(0, 1e-3, (150, 3))
    )
    model = UnwrappingSplineRegressor(space_of("se3"), **options)
    fit = model.fit(times, poses).predict(times)
    assert (turns.inv() * Rotation.from_matrix(fit[:, :3, :3])).magnitude().mean() < 0.03


def test_a_given_smoothing_that_is_unstable_never_fails_silently():
    for seed in range(3):
        times, points, truth = equator(4, 150, seed)
        model = UnwrappingSplineRegressor(space_of("sphere"), spline="geodesic")
        try:
            assert np.abs(model.fit(times, points).predict(times) - truth).max() < 0.3
        except UserWarning as warning:
            assert "less" in str(warning)
