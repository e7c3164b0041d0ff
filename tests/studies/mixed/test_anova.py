"""Shares of variance and the wild bootstrap."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from study_cases import (
    LINEAR_SUBJECTS,
    NEW_TIMES,
    SUBJECTS,
    TIMES,
    flat_model,
    linear_model,
    linear_visits,
)


def test_shares_of_variance_are_those_of_multivariate_regression():
    rng = np.random.default_rng(0)
    times, dose = rng.random((2, 60))
    site = np.arange(60) % 3
    y = rng.normal(size=(60, 2)) + np.c_[3 * dose + times, 9 * (times - 0.5) * (site == 1)]
    model = linear_model().fit(
        times, y, covariates={"dose": dose, "site": pd.Categorical(site)}
    )

    def squares(*columns):
        design = np.column_stack([np.ones(60), *columns])
        return np.linalg.lstsq(np.c_[design, times[:, None] * design], y, None)[1].sum()

    dummies = site[:, None] == [1, 2]
    reduced = np.array([squares(dummies), squares(dose)])
    expected = (reduced - squares(dose, dummies)) / np.sum((y - y.mean(axis=0)) ** 2)
    table = pickle.loads(pickle.dumps(model)).anova_
    assert_allclose(table["r2"], expected, rtol=1e-6)
    assert table["p_value"].to_dict() == model.p_values_
    assert table.loc["dose", "p_value"] < 0.01 < table.loc["dose", "p_change"]
    assert table.loc["site", "p_change"] < 0.01
    # A specimen's band holds the specimen, whose noise has a standard deviation of 1.
    std = model.predict(times, np.arange(60), return_std=True)[1]
    assert np.median(std) == pytest.approx(1.1, abs=0.2)
    with pytest.raises(ValueError, match="each subject once"):
        model.curve_for(0.5, y[0], {"dose": 0, "site": 1})


def test_a_category_that_is_too_rare_to_test_gets_a_warning():
    times, observed, _ = linear_visits(0)
    rare = LINEAR_SUBJECTS < 2
    with pytest.warns(UserWarning, match="Only 2 of the subjects have True for 'rare'"):
        model = linear_model().fit(
            times, observed + 3 * rare[:, None], LINEAR_SUBJECTS, {"rare": rare}
        )
    effect, std = model.effect("rare", 0.5, return_std=True)
    assert np.all(effect > 5 * std)


@pytest.mark.slow
def test_covariates_without_an_effect_get_uniform_p_values_and_the_others_small_ones():
    rng, p_values = np.random.default_rng(1), []
    for _ in range(12):
        table = {"site": pd.Categorical(SUBJECTS % 3), "dose": rng.random(80)}
        table |= {"age": rng.random(20)[SUBJECTS], "treated": rng.random(80) < 0.5}
        y = rng.normal(size=(20, 2))[SUBJECTS] + rng.normal(0, 0.1, (80, 2))
        y[:, 0] += 2 * table["treated"] * (TIMES - 0.5)
        model = flat_model(2, spline="geodesic").fit(TIMES, y, SUBJECTS, table)
        p_values.append(list(model.p_values_.values()))
    assert stats.kstest(np.ravel(np.array(p_values)[:, :3]), "uniform").pvalue > 0.01
    assert np.array(p_values)[:, 3].max() < 0.01
    assert model.categories_["site"] == [0, 1, 2]
    assert model.effect("site", NEW_TIMES).shape == (2, 20, 2)
