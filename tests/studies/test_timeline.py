"""The shared times of trajectories: spans, periods and normalised time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from study_cases import LABELS, SCALAR_MODEL, noise_curves

from geomstats_splines import (
    compare_groups,
)


def test_a_subject_that_drops_out_is_named_with_the_span_that_is_lost():
    walks = noise_curves()
    walks[3] = walks[3][0][:3], walks[3][1][:3]
    message = "3, of subject 'd', ends early.*0.0 to 0.25.*75%.*MixedSplineRegressor"
    with pytest.warns(UserWarning, match=message):
        compare_groups(SCALAR_MODEL, walks, LABELS, subjects=list("abcdefghij"))


def test_normalised_time_does_not_depend_on_start_or_duration():
    warped = [(100 * i + (i % 5 + 1) * t, p) for i, (t, p) in enumerate(noise_curves())]
    found = compare_groups(
        SCALAR_MODEL, warped, LABELS, normalize_time=True, random_state=0
    )
    expected = compare_groups(SCALAR_MODEL, noise_curves(), LABELS, random_state=0)
    assert_allclose(found.p_values, expected.p_values)
    assert_allclose(found.times, expected.times)


@pytest.mark.parametrize("dated", [False, True])
def test_cycles_of_different_years_are_compared_over_one_period(dated):
    rng, trajectories = np.random.default_rng(0), []
    origin, year = np.datetime64("2000-01-01", "s"), np.timedelta64(365 * 86400, "s")
    for index, label in enumerate(LABELS):
        times = 3 * index + np.r_[0, np.sort(rng.uniform(0, 2, 39))]
        bump = (label == "bumped") * np.exp(10 * (np.cos(2 * np.pi * (times - 0.7)) - 1))
        values = np.sin(2 * np.pi * times) + bump + rng.normal(0, 0.05, 40)
        trajectories.append((origin + year * times if dated else times, values))
    model = clone(SCALAR_MODEL).set_params(period="365D" if dated else 1)
    result = compare_groups(model, trajectories, LABELS, random_state=0)
    phases = (result.times - origin) / year if dated else result.times
    assert_allclose(phases, np.linspace(0, 1, 101), atol=1e-9)
    assert result.p_values[70] < 0.02 < result.p_values[20]
    later = result.times + 50 * (year if dated else 1)
    mean = result.means["plain"].predict(later)[:, 0]
    assert_allclose(mean, np.sin(2 * np.pi * phases), atol=0.06)


def test_half_a_cycle_gets_a_warning():
    with pytest.warns(UserWarning, match="only 50% of the period"):
        compare_groups(clone(SCALAR_MODEL).set_params(period=2), noise_curves(), LABELS)


def test_cycles_that_are_always_seen_at_the_same_phases_get_a_warning():
    times = (np.arange(4)[:, None] + np.linspace(0.3, 0.7, 10)).ravel()
    noise = np.random.default_rng(0).normal(size=(8, 40, SCALAR_MODEL.space.dim))
    with pytest.warns(UserWarning, match="only 40% of the period"):
        compare_groups(
            clone(SCALAR_MODEL).set_params(period=1),
            [(times, y) for y in noise],
            [0, 1] * 4,
        )
