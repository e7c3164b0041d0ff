"""Replicates with correlated noise, and variances that depend on the covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from study_cases import LINEAR_SUBJECTS, LINEAR_TIMES, linear_model, linear_visits


def test_a_table_that_is_pasted_twice_counts_once():
    times, observed, _ = linear_visits(0)
    table = pd.DataFrame({"sex": LINEAR_SUBJECTS % 2 == 1})
    twice = np.tile(np.arange(len(times)), 2)
    once = linear_model().fit(times, observed, LINEAR_SUBJECTS, table)
    pasted = linear_model().fit(
        times[twice], observed[twice], LINEAR_SUBJECTS[twice], table.iloc[twice]
    )
    first, second = (
        m.predict(LINEAR_TIMES, np.arange(24), return_std=True) for m in (once, pasted)
    )
    assert_allclose(second[0], first[0], atol=0.003)
    assert_allclose(second[1], first[1], rtol=0.05)
    assert_allclose(pasted.anova_, once.anova_, atol=0.02)


def test_replicates_with_independent_errors_all_count():
    times, observed, truth = linear_visits(0)
    once = linear_model().fit(times, observed, LINEAR_SUBJECTS)
    observed = truth.repeat(4, axis=0) + np.random.default_rng(1).normal(0, 0.04, (288, 2))
    fourfold = linear_model().fit(times.repeat(4), observed, LINEAR_SUBJECTS.repeat(4))
    stds = [
        m.predict(times, LINEAR_SUBJECTS, return_std=True)[1].mean()
        for m in (once, fourfold)
    ]
    assert stds[1] / stds[0] == pytest.approx(0.5, abs=0.12)


def test_specimens_that_are_digitised_twice_count_once_or_get_a_warning():
    times, observed, _ = linear_visits(0, subjects=np.arange(30))
    specimen, sex = np.arange(60) // 2, np.arange(60) // 2 % 2 == 1
    twice = observed[specimen] + np.random.default_rng(0).normal(0, 0.01, (60, 2))
    once = linear_model().fit(times, observed, covariates={"sex": sex[::2]})
    named = linear_model().fit(times[specimen], twice, specimen, {"sex": sex})
    assert_allclose(
        *(m.effect("sex", LINEAR_TIMES, True)[1] for m in (once, named)), rtol=0.05
    )
    truth, std = named.predict(times, np.arange(30), return_std=True)
    assert_allclose(truth, observed, atol=0.025)
    assert std.mean() == pytest.approx(0.01 / 2**0.5, rel=0.3)
    with pytest.warns(UserWarning, match="far more alike.*groups"):
        linear_model().fit(times[specimen], twice, covariates={"sex": sex})
    linear_model().fit(times.round(), observed, covariates={"sex": sex[::2]})


@pytest.mark.slow
def test_a_small_group_that_varies_more_keeps_the_level_and_the_coverage():
    subjects, found = np.repeat(np.arange(40), 4), []
    for seed in range(40):
        times, observed, _ = linear_visits(
            seed, np.where(np.arange(40) < 6, 3, 1), subjects
        )
        model = linear_model().fit(times, observed, subjects, {"rare": subjects < 6})
        effect, std = model.effect("rare", LINEAR_TIMES, return_std=True)
        errors = np.linalg.norm(
            model.predict(LINEAR_TIMES) - np.outer(LINEAR_TIMES, [1, -1]), axis=1
        )
        rejected = model.anova_.loc["rare", ["p_value", "p_change"]] <= 0.05
        held = np.all(errors <= model.tube(LINEAR_TIMES))
        found.append([*rejected, np.mean(np.abs(effect) < 1.96 * std), held])
    any_effect, change, covered, held = np.mean(found, axis=0)
    assert max(any_effect, change) < 0.12
    assert min(covered, held) > 0.88
