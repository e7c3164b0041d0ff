"""Inputs that would give a silently wrong curve, and those that must raise no alarm."""

import warnings

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.signal import butter, filtfilt
from space_cases import space_of

from geomstats_splines import KendallShapeSpace, MotionRegressor, UnwrappingSplineRegressor
from geomstats_splines.datasets import load_peptide, load_storm, make_winding_path

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.arange(400) / 200
WAVES = 30 * np.c_[np.sin(5 * TIMES), np.cos(3 * TIMES), np.sin(7 * TIMES)]
NOISY = WAVES + np.random.default_rng(0).normal(size=WAVES.shape)


def flat(values, times=TIMES, **options):
    return UnwrappingSplineRegressor(Euclidean(values.shape[1]), **options).fit(
        times, values
    )


@pytest.mark.parametrize(
    "values",
    [
        np.repeat(NOISY[::3], 3, axis=0)[:400],
        filtfilt(*butter(2, 0.4), NOISY, axis=0),
        4 * np.round(WAVES / 4),
    ],
    ids=["held", "filtered", "rounded"],
)
@pytest.mark.parametrize("remedy", ["auto", "blocks"])
def test_shared_noise_is_announced_and_can_be_allowed_for(values, remedy):
    with pytest.warns(UserWarning, match='smoothing="auto"'):
        flat(values)
    found = flat(values, smoothing=remedy).acceleration(TIMES[20:-20])
    truth = -WAVES[20:-20] * [25, 9, 49]
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(truth), rel=0.3)


def test_white_noise_exact_data_and_the_embedded_sets_raise_no_alarm():
    shake = 20 * np.exp(-(((TIMES - 1) / 0.1) ** 2)) * np.sin(90 * TIMES)
    for values in (
        NOISY,
        NOISY + shake[:, None],
        WAVES,
        np.outer(TIMES, [1, 2, 3]),
        0 * WAVES,
    ):
        assert flat(values).converged_
    for space, data in (
        (KendallShapeSpace(29, 3), load_peptide()),
        (KendallShapeSpace(29, 3), [each[:400] for each in load_peptide(full=True)]),
        (space_of("sphere"), load_storm()),
    ):
        assert UnwrappingSplineRegressor(space, loss="robust").fit(*data).converged_


def test_spikes_of_single_landmarks_name_the_motion_regressor():
    times, points, _ = make_winding_path(120, 20, 4, 0.02, 0)
    rng, model = (
        np.random.default_rng(1),
        UnwrappingSplineRegressor(KendallShapeSpace(20, 3), loss="robust"),
    )
    model.fit(times, points)
    spikes = (rng.random((120, 20, 1)) < 0.04) * rng.normal(0, 0.1, points.shape)
    with pytest.warns(UserWarning, match="MotionRegressor"):
        model.fit(times, points + spikes)
    with pytest.raises(ValueError, match="use MotionRegressor"):
        model.fit(times, points, np.ones((120, 20)))


@pytest.mark.parametrize(("turn", "start"), [(2 * np.pi, -np.pi), (360, 0)])
def test_an_angle_that_wraps_round_is_announced_and_the_remedy_works(turn, start):
    heading = turn * (0.8 * TIMES + NOISY[:, 0] / 500)[:, None]
    wrapped = (heading - start) % turn + start
    with pytest.warns(UserWarning, match="numpy.unwrap") as caught:
        flat(wrapped, smoothing=1e-5)
    remedy = str(caught[0].message).split("Pass ")[1].split(", in order")[0]
    mended = eval(remedy, {"numpy": np, "angles": wrapped})
    np.testing.assert_allclose(flat(mended).velocity(1.0), flat(heading).velocity(1.0))
    flat(np.where(TIMES < 1, 0.05, 0.95)[:, None] * turn + start, smoothing=1e-5)


@pytest.mark.parametrize("pace", [0.01, 1000.0])
@pytest.mark.parametrize("name", ["sphere", "map"])
def test_small_jumps_are_distrusted_far_from_the_origin(name, pace):
    times, radius = np.arange(200.0), 6371e3
    metres = np.c_[pace * times, 0 * times] + np.random.default_rng(0).normal(
        0, 2e-3, (200, 2)
    )
    metres[[50, 120, 121], 1] += 0.05
    if name == "sphere":
        east, north = metres.T / radius
        points = np.c_[
            np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        ]
        model = UnwrappingSplineRegressor(space_of(name), loss="robust").fit(times, points)
    else:
        model = flat(metres + 1e9, times, loss="robust")
    assert list(np.flatnonzero(model.weights_ < 0.1)) == [50, 120, 121]


def test_a_long_refit_says_so_before_it_starts():
    times = np.linspace(0, 1, 20_000)
    with pytest.raises(UserWarning, match=r'320,000 fits.* (hours|days|minutes).*"loo"'):
        flat(
            np.sin(9 * times)[:, None] + NOISY[np.arange(20_000) % 400, :1] % 1,
            times,
            smoothing="refit",
        )


def test_a_refit_whose_candidates_all_fail_is_an_error():
    model = UnwrappingSplineRegressor(
        KendallShapeSpace(8, 3),
        smoothing="refit",
        smoothing_candidates=[1e-2, 1],
        max_iter=1,
    )
    with (
        warnings.catch_warnings(),
        pytest.raises(ValueError, match="no candidate has a score"),
    ):
        model.fit(*make_winding_path(12, 8, random_state=0)[:2])


@pytest.mark.parametrize("code", [0, -1, 9999])
def test_a_code_for_a_missing_landmark_is_announced(code):
    times, points, _ = make_winding_path(60, 6, 2, 0.01, 0)
    points = 300 * points + 500
    points[20:24, 3] = code
    for model in (UnwrappingSplineRegressor(KendallShapeSpace(6, 3)), MotionRegressor()):
        with pytest.raises(
            UserWarning, match=f"Landmark 3 of observation 20 is at exactly {code}"
        ):
            model.fit(times, points)
        assert model.fit(times, points, 1.0 * (abs(np.arange(60) - 22) > 2)).converged_


def test_a_hidden_landmark_that_runs_wild_is_announced():
    times, points, _ = make_winding_path(120, 6, 20, 0.02, 0)
    points[:30, 2] = np.nan
    model = UnwrappingSplineRegressor(
        KendallShapeSpace(6, 3), spline="quintic", missing="omit"
    )
    with pytest.raises(UserWarning, match="Landmark 2 is hidden for so long"):
        model.fit(times, points)
