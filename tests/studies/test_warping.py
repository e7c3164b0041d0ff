"""Time warping, against the warps that made the data."""

import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from space_cases import CASES, distances, space_of
from study_cases import slow_case

from geomstats_splines import (
    MotionRegressor,
    SizedShapeRegressor,
    TimeWarping,
    TrajectoryPCA,
    UnwrappingSplineRegressor,
    compare_groups,
)

TIMES = np.linspace(0, 1, 30)
BENDS = np.array([-0.08, -0.03, 0.03, 0.08])
STAGES = TIMES + np.outer(BENDS, np.sin(np.pi * TIMES))
PLANE = UnwrappingSplineRegressor(Euclidean(2), smoothing=1e-7)


def loop(stages):
    return np.c_[np.cos(2 * np.pi * stages), np.sin(4 * np.pi * stages) / 2]


def path(name, stages):
    start, first, second = np.random.default_rng(0).normal(
        size=(3, *CASES[name].parameters)
    )
    mixture = np.c_[np.ones(len(stages)), 0.6 * loop(0.8 * stages)]
    return CASES[name].points(
        np.tensordot(mixture, [start, first, second], 1) / start.size**0.5
    )


@pytest.mark.parametrize(
    "name", ["kendall 3d", *map(slow_case, ["sphere", "spd affine", "se3"])]
)
def test_warps_are_undone_on_a_manifold(name):
    warping = TimeWarping(UnwrappingSplineRegressor(space_of(name), smoothing=1e-7))
    warped = warping.fit_transform([(TIMES, path(name, stages)) for stages in STAGES])
    clocks = np.array([times for times, _ in warped])
    assert_allclose(clocks, STAGES, atol=0.005)
    assert np.all(np.diff(warping.warps_) > 0)
    assert distances(name, warping.mean_.predict(clocks[0]), warped[0][1]).max() < 0.01


@pytest.mark.parametrize("kind", ["sized", slow_case("motion")])
def test_landmarks_are_aligned(kind):
    shapes = UnwrappingSplineRegressor(space_of("kendall 2d"), smoothing=1e-7)
    model = SizedShapeRegressor(shapes) if kind == "sized" else MotionRegressor()
    walks = [(TIMES, (1 + s)[:, None, None] * path("kendall 2d", s)) for s in STAGES[::3]]
    clocks = [times for times, _ in TimeWarping(model).fit_transform(walks)]
    assert_allclose(clocks, STAGES[::3], atol=0.01)


def test_offsets_gains_and_shifted_ends_do_not_bias_the_warps():
    stages = STAGES + np.c_[[0.03, -0.04, 0.02, -0.01]]
    walks = [(TIMES, i + (1 + i / 10) * loop(each)) for i, each in enumerate(stages)]
    clocks = [times for times, _ in TimeWarping(PLANE).fit_transform(walks)]
    assert_allclose(clocks, stages, atol=0.01)


def test_curves_do_not_slide_along_a_straight_path_to_hide_a_detour():
    rng, bump = np.random.default_rng(0), np.exp(-70 * (TIMES - 0.7) ** 2)
    walks = [np.c_[3 * TIMES, height * bump] for height in (0, 0.3) * 4]
    walks = [(TIMES, walk + rng.normal(0, 0.02, (30, 2))) for walk in walks]
    warping = TimeWarping(PLANE).fit(walks)
    assert np.abs(warping.warps_ - warping.times_).max() < 0.02


def test_dates_weights_new_trajectories_and_pickles():
    def dates(day, seconds):
        return np.datetime64("2020-01-01") + day + (1e6 * seconds * TIMES).astype("m8[us]")

    walks = [(dates(i, 10 + 2 * i), loop(s), np.ones(30)) for i, s in enumerate(STAGES)]
    warping = TimeWarping(PLANE)
    warped = warping.fit_transform(walks)
    assert warping.times_[0] == np.datetime64("2020-01-02T12:00")
    seconds = (warped[0][0] - warping.times_[0]) / np.timedelta64(1, "s")
    assert_allclose(seconds, 13 * STAGES[0], atol=0.06)
    assert warped[0][2] is walks[0][2]
    warping.mean_.predict(warping.times_)
    content = pickle.dumps(warping)
    assert b"bundle" not in content and b"Registration" not in content
    ((again, *_),) = pickle.loads(content).transform(walks[:1])
    assert np.abs(again - warped[0][0]).max() < np.timedelta64(1, "ms")
    with pytest.raises(ValueError, match="at least two trajectories"):
        warping.fit(walks[:1])


def test_periodic_curves_are_brought_to_one_phase():
    times = np.arange(60) / 3
    phases = np.array([0.0, 0.2, 0.45, 0.8])[:, None]
    stages = times / 10 + phases + np.outer(BENDS / 2, np.sin(2 * np.pi * times / 10))
    model = UnwrappingSplineRegressor(Euclidean(2), smoothing=1e-7, period=10)
    warping = TimeWarping(model)
    warped = warping.fit_transform([(times, loop(each)) for each in stages])
    clocks = np.array([each for each, _ in warped])
    assert np.all(np.diff(clocks) > 0)
    assert_allclose(warping.mean_.predict(clocks.ravel()), loop(stages.ravel()), atol=0.02)


def test_in_a_pipeline_the_modes_are_those_of_the_paths():
    heights = np.array([0.02, -0.02, -0.02, 0.02])
    walks = [(TIMES, loop(s) + h / 2**0.5) for s, h in zip(STAGES, heights, strict=True)]
    scores = make_pipeline(TimeWarping(PLANE), TrajectoryPCA(PLANE, 1)).fit_transform(walks)
    assert_allclose(np.abs(scores[:, 0]), 0.02, atol=0.002)


@pytest.mark.parametrize(("detour", "delay"), [(0.1, 0), (0, 0.1)])
def test_path_and_timing_are_tested_apart(detour, delay):
    rng, labels, walks = np.random.default_rng(0), np.arange(12) // 6, []
    for label in labels:
        stages = TIMES + (rng.normal(0, 0.03) + label * delay) * np.sin(np.pi * TIMES)
        aside = label * detour * np.exp(-(((stages - 0.5) / 0.1) ** 2))
        walks.append(
            (TIMES, loop(stages) + np.outer(aside, [1, 0]) + rng.normal(0, 0.01, (30, 2)))
        )
    found = compare_groups(
        PLANE, walks, labels, warp=True, n_permutations=199, random_state=0
    )
    assert (found.p_value <= 0.05, found.timing_p_value <= 0.05) == (detour > 0, delay > 0)
    if detour:
        assert any(first < 0.5 < last for first, last in found.intervals())
