"""Comparing groups of trajectories."""

import pickle
from itertools import combinations, product

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import f_oneway, special_ortho_group, ttest_1samp
from sklearn.base import clone
from space_cases import CASES, distances, space_of

from geomstats_splines import (
    MotionRegressor,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
    compare_groups,
)
from geomstats_splines._studies.groups import adjusted_p_values

LABELS = ["plain"] * 5 + ["bumped"] * 5
LINE = UnwrappingSplineRegressor(Euclidean(1), smoothing=1e-5)


def study(name, bump=0.5, seed=0):
    """Ten curves with times of their own; the last five have a bump at time 0.7."""
    case, rng = CASES[name], np.random.default_rng(seed)
    start, drift, away = rng.normal(size=(3, *case.parameters)) / np.sqrt(
        np.prod(case.parameters)
    )
    trajectories = []
    for label in LABELS:
        times = np.linspace(0, 1, 14) + rng.uniform(-0.02, 0.02, 14)
        heights = (label == "bumped") * bump * np.exp(-(((times - 0.7) / 0.1) ** 2))
        own = 0.3 * start + 0.02 * rng.normal(size=case.parameters)
        pairs = zip(times, heights, strict=True)
        parameters = np.array([own + 0.4 * t * drift + h * away for t, h in pairs])
        trajectories.append((times, case.points(parameters)))
    return trajectories


def compared(name, trajectories, **options):
    model = UnwrappingSplineRegressor(space_of(name), smoothing=1e-6, **options)
    return compare_groups(model, trajectories, LABELS, random_state=0)


def lines(count=10, start=0.0):
    times = start + np.linspace(0, 1, 9)
    return [(times, row) for row in np.random.default_rng(0).normal(size=(count, 9))]


def test_in_one_dimension_it_is_the_exact_test_of_the_largest_f():
    values = np.random.default_rng(0).normal(size=(8, 6)) * [1, 10, 0.1, 1, 5, 1]
    values[:4, 2] += 0.2

    def f(chosen):
        return f_oneway(values[list(chosen)], np.delete(values, chosen, axis=0)).statistic

    largest = np.array([f(chosen).max() for chosen in combinations(range(8), 4)])
    exact = (largest[:, None] >= f(range(4)) - 1e-9).mean(axis=0)
    rng = np.random.default_rng(0)
    found = adjusted_p_values(values[..., None], np.arange(8) // 4, 20_000, rng)
    assert_allclose(found, exact, atol=0.01)


@pytest.mark.parametrize("dim", [2, 40])
@pytest.mark.slow
def test_true_nulls_are_rejected_at_the_stated_level(dim):
    rng, codes = np.random.default_rng(0), np.repeat([0, 1, 2], [3, 4, 7])
    p_values = np.array(
        [
            adjusted_p_values(
                rng.standard_t(3, (14, 3, dim)).cumsum(1), codes, 39, rng
            ).min()
            for _ in range(800)
        ]
    )
    assert 0.03 <= np.mean(p_values <= 0.05) <= 0.07


@pytest.mark.parametrize("dim", [1, 10])
@pytest.mark.slow
def test_a_small_group_that_only_varies_more_is_seldom_called_different(dim):
    rng, codes = np.random.default_rng(0), np.repeat([0, 1], [15, 5])
    studies = rng.normal(size=(400, 20, 4, dim)) * (1 + 2 * codes)[:, None, None]
    p_values = np.array([adjusted_p_values(s, codes, 39, rng).min() for s in studies])
    assert np.mean(p_values <= 0.05) < 0.075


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
        LINE, walks, labels, subjects=subjects, n_permutations=9999, random_state=0
    )
    assert_allclose(found.p_values[[0, -1]], exact, atol=0.015)


def test_repeated_trajectories_of_a_subject_count_once():
    once = compare_groups(LINE, lines(), LABELS, random_state=0)
    subjects = list(range(10)) * 3
    thrice = compare_groups(
        LINE, lines() * 3, LABELS * 3, subjects=subjects, random_state=0
    )
    assert_allclose(thrice.p_values, once.p_values)


def test_subjects_that_lack_their_pair_do_not_hide_a_paired_difference():
    subjects, labels = np.r_[np.arange(20) // 2, 10:14], np.arange(24) % 2
    walks = [
        (t, 0.1 * values + 50 * np.sin(subject) + label)
        for (t, values), subject, label in zip(lines(24), subjects, labels, strict=True)
    ]
    assert compare_groups(LINE, walks, labels, subjects=subjects).p_value < 0.02


def test_a_subject_that_drops_out_is_named_with_the_span_that_is_lost():
    walks = lines()
    walks[3] = walks[3][0][:3], walks[3][1][:3]
    message = "3, of subject 'd', ends early.*0.0 to 0.25.*75%.*MixedSplineRegressor"
    with pytest.warns(UserWarning, match=message):
        compare_groups(LINE, walks, LABELS, subjects=list("abcdefghij"))


def test_normalising_groups_of_unlike_span_gets_a_warning():
    walks = lines()[:5] + [(t[:-1], values[:-1]) for t, values in lines()[5:]]
    with pytest.warns(UserWarning, match="'bumped' spans 88%.*MixedSplineRegressor"):
        compare_groups(LINE, walks, LABELS, normalize_time=True)


def test_the_unit_of_one_factor_and_rounding_at_a_common_start_do_not_count():
    values = np.random.default_rng(0).normal(size=(10, 5, 4))
    codes, factors = np.arange(10) // 5, (slice(2), slice(2, 4))
    values[:, 0] = 1e-15 * codes[:, None]
    found, scaled = (
        adjusted_p_values(v, codes, 199, np.random.default_rng(0), factors)
        for v in (values, values * [1, 1, 1e4, 1e4])
    )
    assert_array_equal(found, scaled)
    assert found[0] == 1


@pytest.mark.parametrize("name", ["sphere", "so3", "spd affine", "kendall 3d"])
def test_it_finds_a_bump_where_it_is_in_any_coordinates(name):
    trajectories = study(name)
    result = compared(name, trajectories)
    ((first, last),) = result.intervals()
    assert 0.45 < first < 0.7 < last < 0.95
    assert result.p_value == result.p_values.min() < 0.02
    moved = compared(name, [(t, CASES[name].isometry(p)) for t, p in trajectories])
    assert_allclose(moved.p_values, result.p_values, atol=0.005)


def test_the_unit_of_length_of_a_pose_does_not_count():
    metres, scale = study("se3", bump=0.06), np.ones((4, 4))
    scale[:3, 3] = 1000
    found = compared("se3", [(t, scale * p) for t, p in metres])
    assert_allclose(found.p_values, compared("se3", metres).p_values, atol=0.005)


def test_the_placement_of_each_frame_of_a_shape_does_not_count():
    trajectories = study("kendall 3d", bump=0.05)
    turns = special_ortho_group.rvs(3, 140, random_state=0).reshape(10, 14, 3, 3)
    placed = [(t, 7 * p @ r + 3) for (t, p), r in zip(trajectories, turns, strict=True)]
    found, expected = compared("kendall 3d", placed), compared("kendall 3d", trajectories)
    assert_allclose(found.p_values, expected.p_values, atol=0.005)
    means = [each.means["plain"].predict([0.2, 0.55]) for each in (found, expected)]
    assert distances("kendall 3d", *means).max() < 1e-5


def test_a_mean_curve_is_the_frechet_mean_between_the_shared_times_too():
    trajectories, sphere, at = study("sphere"), space_of("sphere"), [0.333, 0.7071]
    result = pickle.loads(pickle.dumps(compared("sphere", trajectories)))
    model, mean = UnwrappingSplineRegressor(sphere, smoothing=1e-6), result.means["bumped"]
    logs = [
        sphere.metric.log(model.fit(*each).predict(at), mean.predict(at))
        for each in trajectories[5:]
    ]
    assert_allclose(np.mean(logs, axis=0), 0, atol=1e-5)
    slope = (mean.predict(0.6001) - mean.predict(0.5999)) / 2e-4
    assert_allclose(mean.velocity(0.6), slope, atol=1e-4)
    with pytest.warns(UserWarning, match="only continued"):
        mean.predict([2.0])


def test_dates_weights_and_missing_frames_give_the_result_of_plain_numbers():
    trajectories, origin = study("sphere", bump=0.08), np.datetime64("2024-01-01", "us")
    dated = [
        (
            origin + (np.r_[-1, t, 2] * 86400e6).astype("m8[us]"),
            np.r_[p[:1] * np.nan, p, -p[:1]],
            np.r_[np.ones(15), 0],
        )
        for t, p in trajectories
    ]
    found = compared("sphere", dated, missing="omit")
    expected = compared("sphere", trajectories)
    assert_allclose(
        (found.times - origin) / np.timedelta64(1, "D"), expected.times, atol=1e-9
    )
    assert_allclose(found.p_values, expected.p_values, atol=0.005)
    assert expected.times[0] == max(t[0] for t, _ in trajectories)


def test_normalised_time_forgets_each_start_and_pace():
    warped = [(100 * i + (i % 5 + 1) * t, p) for i, (t, p) in enumerate(lines())]
    found = compare_groups(LINE, warped, LABELS, normalize_time=True, random_state=0)
    expected = compare_groups(LINE, lines(), LABELS, random_state=0)
    assert_allclose(found.p_values, expected.p_values)
    assert_allclose(found.times, expected.times)


def test_size_counts_only_if_the_model_has_it():
    trajectories = study("kendall 2d", bump=0, seed=1)
    trajectories[5:] = [(t, 1.5 * p) for t, p in trajectories[5:]]
    shape = UnwrappingSplineRegressor(space_of("kendall 2d"), smoothing=1e-4)
    sized = compare_groups(SizedShapeRegressor(shape), trajectories, LABELS, random_state=0)
    assert compare_groups(shape, trajectories, LABELS, random_state=0).p_value > 0.05
    assert sized.p_value < 0.02
    assert np.linalg.norm(sized.means["bumped"].predict(0.5)) == pytest.approx(1.5, 0.01)


def test_motions_are_compared_in_their_own_coordinates():
    trajectories = study("kendall 2d", bump=0, seed=1)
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


@pytest.mark.parametrize("dated", [False, True])
def test_cycles_of_different_years_are_compared_over_one_period(dated):
    rng, trajectories = np.random.default_rng(0), []
    origin, year = np.datetime64("2000-01-01", "s"), np.timedelta64(365 * 86400, "s")
    for index, label in enumerate(LABELS):
        times = 3 * index + np.r_[0, np.sort(rng.uniform(0, 2, 39))]
        bump = (label == "bumped") * np.exp(10 * (np.cos(2 * np.pi * (times - 0.7)) - 1))
        values = np.sin(2 * np.pi * times) + bump + rng.normal(0, 0.05, 40)
        trajectories.append((origin + year * times if dated else times, values))
    model = clone(LINE).set_params(period="365D" if dated else 1)
    result = compare_groups(model, trajectories, LABELS, random_state=0)
    phases = (result.times - origin) / year if dated else result.times
    assert_allclose(phases, np.linspace(0, 1, 101), atol=1e-9)
    assert result.p_values[70] < 0.02 < result.p_values[20]
    later = result.times + 50 * (year if dated else 1)
    mean = result.means["plain"].predict(later)[:, 0]
    assert_allclose(mean, np.sin(2 * np.pi * phases), atol=0.06)


def test_half_a_cycle_gets_a_warning():
    with pytest.warns(UserWarning, match="only 50% of the period"):
        compare_groups(clone(LINE).set_params(period=2), lines(), LABELS)


def test_curves_all_round_the_circle_have_no_clear_mean():
    times = np.linspace(0, 1, 12)
    angles = np.outer(np.r_[np.zeros(6), 6.0, 6.1, 5.9, 6.2], times)
    circles = [(times, np.c_[np.cos(a), np.sin(a)]) for a in angles]
    with pytest.warns(UserWarning, match="no clear mean"):
        compared("circle", circles)


def test_groups_too_small_for_significance_get_a_warning():
    with pytest.warns(UserWarning, match="only 10 ways"):
        compare_groups(LINE, lines(6), [0, 0, 0, 1, 1, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": [1] * 10}, "at least two groups"),
        ({"labels": [1] * 9 + [2]}, "group 2 has too few"),
        ({"labels": LABELS[1:]}, "each of the 10"),
        ({"labels": np.eye(10)}, "flat list"),
        ({"labels": [*LABELS[1:], np.nan]}, "Trajectory 9 has no label"),
        ({"trajectories": lines(9) + lines(1, 5)}, "no span.* 9 starts at 5.*normalize"),
        (
            {"trajectories": [*lines(9), (np.arange(3).astype("m8[s]"), np.arange(3))]},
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
        ({"model": clone(LINE).set_params(max_gap=1)}, "max_gap must be None"),
        ({"n_permutations": 0}, "n_permutations must be"),
        ({"normalize_time": "yes"}, "normalize_time must be"),
    ],
)
def test_a_wrong_request_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        compare_groups(
            **{"model": LINE, "trajectories": lines(), "labels": LABELS} | change
        )


def test_cycles_that_are_always_seen_at_the_same_hours_are_announced():
    times = (np.arange(4)[:, None] + np.linspace(0.3, 0.7, 10)).ravel()
    noise = np.random.default_rng(0).normal(size=(8, 40, LINE.space.dim))
    with pytest.warns(UserWarning, match="only 40% of the period"):
        compare_groups(
            clone(LINE).set_params(period=1), [(times, y) for y in noise], [0, 1] * 4
        )
