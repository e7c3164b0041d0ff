"""Comparing groups of trajectories: designs, spaces and kinds of model."""

from itertools import product

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose
from scipy.stats import special_ortho_group, ttest_1samp
from sklearn.base import clone
from space_cases import CASES, distances, space_of
from study_cases import LABELS, SCALAR_MODEL, bumped_study, compare_on, noise_curves

from geomstats_splines import (
    MotionRegressor,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
    compare_groups,
)


def test_pairs_get_the_exact_test_of_the_largest_paired_t():
    rng, times = np.random.default_rng(0), np.array([0.0, 1.0])
    first, change = 100 * rng.normal(size=(7, 2)), rng.normal(0.7, 1, (7, 2))
    fields = np.c_[change, change @ [1 - np.linspace(0, 1, 101), np.linspace(0, 1, 101)]]
    signs = np.array(list(product([1, -1], repeat=7)))[..., None]
    t = np.abs(ttest_1samp(signs * fields, 0, axis=1).statistic)
    exact = np.mean(t.max(axis=1)[:, None] >= t[0, :2] - 1e-9, axis=0)
    walks = [(times, values) for values in np.r_[first, first + change]]
    labels, subjects = np.repeat(["before", "after"], 7), list("abcdefg") * 2
    found = compare_groups(
        SCALAR_MODEL, walks, labels, subjects=subjects, n_permutations=9999, random_state=0
    )
    assert_allclose(found.p_values[[0, -1]], exact, atol=0.015)


def test_repeated_trajectories_of_a_subject_count_once():
    once = compare_groups(SCALAR_MODEL, noise_curves(), LABELS, random_state=0)
    subjects = list(range(10)) * 3
    thrice = compare_groups(
        SCALAR_MODEL, noise_curves() * 3, LABELS * 3, subjects=subjects, random_state=0
    )
    assert_allclose(thrice.p_values, once.p_values)


def test_subjects_that_lack_their_pair_do_not_hide_a_paired_difference():
    subjects, labels = np.r_[np.arange(20) // 2, 10:14], np.arange(24) % 2
    walks = [
        (t, 0.1 * values + 50 * np.sin(subject) + label)
        for (t, values), subject, label in zip(
            noise_curves(24), subjects, labels, strict=True
        )
    ]
    assert compare_groups(SCALAR_MODEL, walks, labels, subjects=subjects).p_value < 0.02


def test_normalising_groups_of_unequal_span_gets_a_warning():
    walks = noise_curves()[:5] + [(t[:-1], values[:-1]) for t, values in noise_curves()[5:]]
    with pytest.warns(UserWarning, match="'bumped' spans 88%.*MixedSplineRegressor"):
        compare_groups(SCALAR_MODEL, walks, LABELS, normalize_time=True)


@pytest.mark.parametrize("name", ["sphere", "so3", "spd affine", "kendall 3d"])
def test_it_finds_a_bump_where_it_is_in_any_coordinates(name):
    trajectories = bumped_study(name)
    result = compare_on(name, trajectories)
    ((first, last),) = result.intervals()
    assert 0.45 < first < 0.7 < last < 0.95
    assert result.p_value == result.p_values.min() < 0.02
    moved = compare_on(name, [(t, CASES[name].isometry(p)) for t, p in trajectories])
    assert_allclose(moved.p_values, result.p_values, atol=0.005)


def test_the_unit_of_length_of_a_pose_does_not_count():
    metres, scale = bumped_study("se3", bump=0.06), np.ones((4, 4))
    scale[:3, 3] = 1000
    found = compare_on("se3", [(t, scale * p) for t, p in metres])
    assert_allclose(found.p_values, compare_on("se3", metres).p_values, atol=0.005)


def test_the_placement_of_each_frame_of_a_shape_does_not_count():
    trajectories = bumped_study("kendall 3d", bump=0.05)
    turns = special_ortho_group.rvs(3, 140, random_state=0).reshape(10, 14, 3, 3)
    placed = [(t, 7 * p @ r + 3) for (t, p), r in zip(trajectories, turns, strict=True)]
    found, expected = (
        compare_on("kendall 3d", placed),
        compare_on("kendall 3d", trajectories),
    )
    assert_allclose(found.p_values, expected.p_values, atol=0.005)
    means = [each.means["plain"].predict([0.2, 0.55]) for each in (found, expected)]
    assert distances("kendall 3d", *means).max() < 1e-5


def test_dates_weights_and_missing_frames_give_the_result_of_plain_numbers():
    trajectories, origin = (
        bumped_study("sphere", bump=0.08),
        np.datetime64("2024-01-01", "us"),
    )
    dated = [
        (
            origin + (np.r_[-1, t, 2] * 86400e6).astype("m8[us]"),
            np.r_[p[:1] * np.nan, p, -p[:1]],
            np.r_[np.ones(15), 0],
        )
        for t, p in trajectories
    ]
    found = compare_on("sphere", dated, missing="omit")
    expected = compare_on("sphere", trajectories)
    assert_allclose(
        (found.times - origin) / np.timedelta64(1, "D"), expected.times, atol=1e-9
    )
    assert_allclose(found.p_values, expected.p_values, atol=0.005)
    assert expected.times[0] == max(t[0] for t, _ in trajectories)


def test_size_counts_only_if_the_model_has_it():
    trajectories = bumped_study("kendall 2d", bump=0, seed=1)
    trajectories[5:] = [(t, 1.5 * p) for t, p in trajectories[5:]]
    shape = UnwrappingSplineRegressor(space_of("kendall 2d"), smoothing=1e-4)
    sized = compare_groups(SizedShapeRegressor(shape), trajectories, LABELS, random_state=0)
    assert compare_groups(shape, trajectories, LABELS, random_state=0).p_value > 0.05
    assert sized.p_value < 0.02
    assert np.linalg.norm(sized.means["bumped"].predict(0.5)) == pytest.approx(1.5, 0.01)


def test_motions_are_compared_in_their_own_coordinates():
    trajectories = bumped_study("kendall 2d", bump=0, seed=1)
    trajectories[5:] = [(t, p + np.array([3, 0])) for t, p in trajectories[5:]]
    model = MotionRegressor(missing="omit")
    result = compare_groups(model, trajectories, LABELS, random_state=0)
    assert result.p_values.max() < 0.02
    assert_allclose(result.means["bumped"].predict(0.5).mean(axis=0), [3, 0], atol=1e-3)
    times, points = trajectories[3]
    trajectories[3] = times, np.where(np.arange(5)[:, None] == 2, np.nan, points)
    with (
        pytest.warns(UserWarning, match="Trajectory 3: Landmark 2"),
        pytest.raises(ValueError, match="Trajectory 3 never shows landmark 2"),
    ):
        compare_groups(model, trajectories, LABELS)


def test_groups_too_small_for_significance_get_a_warning():
    with pytest.warns(UserWarning, match="only 10 ways"):
        compare_groups(SCALAR_MODEL, noise_curves(6), [0, 0, 0, 1, 1, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": [1] * 10}, "at least two groups"),
        ({"labels": [1] * 9 + [2]}, "group 2 has too few"),
        ({"labels": LABELS[1:]}, "each of the 10"),
        ({"labels": np.eye(10)}, "flat list"),
        ({"labels": [*LABELS[1:], np.nan]}, "Trajectory 9 has no label"),
        (
            {"trajectories": noise_curves(9) + noise_curves(1, 5)},
            "no span.* 9 starts at 5.*normalize",
        ),
        (
            {
                "trajectories": [
                    *noise_curves(9),
                    (np.arange(3).astype("m8[s]"), np.arange(3)),
                ]
            },
            "trajectory 9 are durations",
        ),
        ({"trajectories": list(np.zeros((10, 4, 2)))}, "not a tuple"),
        ({"model": Euclidean(1)}, "model must be"),
        ({"n_permutations": 10**11}, "from 1 to 10,000,000"),
        ({"subjects": [1, 2]}, "one subject for each of the 10"),
        ({"subjects": LABELS}, "'plain' has too few subjects"),
        (
            {"trajectories": [([i, i + 0.5], [0, 1]) for i in range(10)]},
            r"starts at 9\.0\. For subjects with few visits.*MixedSplineRegressor",
        ),
        ({"model": clone(SCALAR_MODEL).set_params(max_gap=1)}, "max_gap must be None"),
        ({"n_permutations": 0}, "n_permutations must be"),
        ({"normalize_time": "yes"}, "normalize_time must be"),
    ],
)
def test_an_invalid_request_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        compare_groups(
            **{"model": SCALAR_MODEL, "trajectories": noise_curves(), "labels": LABELS}
            | change
        )
