"""Studies and covariates that are refused, or that get a warning."""

import numpy as np
import pandas as pd
import pytest
from study_cases import (
    LINEAR_SUBJECTS,
    LINEAR_TIMES,
    SEX,
    SUBJECTS,
    TIMES,
    flat_model,
    linear_model,
    linear_visits,
    wave_visits,
)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": None}, "groups must be each visit's subject"),
        ({"groups": np.arange(80)}, "Only 0 of the 80 subjects.*too few"),
        ({"groups": SUBJECTS // 10}, "too few subjects"),
        ({"covariates": {"site": np.ones(80)}}, "'site' is constant"),
        ({"covariates": {"id": SUBJECTS}}, "'id' is the same as the subject"),
        ({"covariates": {"id": SUBJECTS.astype(str)}}, "'id' is the same as the subject"),
        (
            {"covariates": {"sex": [*SEX[1:], None]}},
            "'sex' is missing in observation 79 of subject 19",
        ),
        (
            {"covariates": {"mass": np.r_[np.inf, TIMES[1:]]}},
            "'mass' is inf in observation 0",
        ),
        ({"covariates": {"age": 3 * TIMES}}, "'age' follows from the time"),
        ({"covariates": {"sex": SEX, "male": SEX == "m"}}, "'male' follows from"),
        ({"covariates": {"sex": SEX[:20]}}, "a row for each of the 80"),
        ({"covariates": {"cage": np.maximum(SUBJECTS, 1).astype(str)}}, "too few subjects"),
    ],
)
def test_a_study_that_cannot_be_fitted_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        flat_model(df=4).fit(TIMES, wave_visits(), **{"groups": SUBJECTS} | change)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["FEMALE", "female"], "'FEMALE' and 'female'"),
        (["male ", "male"], "'male' and 'male '"),
        (["male.", "male"], "'male' and 'male.'"),
        (["NA", "male"], "'sex' is missing in observation 0"),
    ],
)
def test_misspelt_and_missing_labels_are_refused(labels, message):
    sex = labels + ["female", "male"] * 35
    with pytest.raises(ValueError, match=message):
        linear_model().fit(*linear_visits(0)[:2], LINEAR_SUBJECTS, {"sex": sex})


def test_mistakes_with_covariates_and_subjects_are_named():
    times, observed, _ = linear_visits(0)
    group = LINEAR_SUBJECTS % 2
    with pytest.warns(UserWarning, match="'product' is about another.*p_change"):
        linear_model().fit(
            times, observed, LINEAR_SUBJECTS, {"group": group, "product": group * times}
        )
    genotypes = pd.Categorical(np.where(group, "AA", "Aa"))
    model = linear_model().fit(times, observed, LINEAR_SUBJECTS, {"genotype": genotypes})
    with pytest.warns(UserWarning, match="'7' was not fitted, though 7 was"):
        model.predict(LINEAR_TIMES, "7")
    many = (np.arange(600) % 300).astype(str)
    with pytest.raises(ValueError, match="299 effects, above the limit of 100"):
        linear_model().fit(np.arange(600), np.ones((600, 2)), covariates={"site": many})
