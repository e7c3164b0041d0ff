"""The mixed model as an estimator: on manifolds, with options, and in scikit-learn."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GroupKFold, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from space_cases import CASES, distances, metric_of
from study_cases import (
    EACH_SUBJECT,
    LINEAR_SUBJECTS,
    LINEAR_TIMES,
    NEW_TIMES,
    SEX,
    SUBJECTS,
    TIMES,
    fitted_model,
    flat_model,
    linear_model,
    linear_visits,
    mixed_model,
    rms,
    true_points,
    wave_visits,
)


@pytest.mark.parametrize("name", ["sphere", "spd affine", "hpd", "se3", "kendall 3d"])
def test_it_finds_subjects_and_effects_on_a_manifold(name):
    model = fitted_model(name)
    truth = true_points(name, NEW_TIMES, EACH_SUBJECT)
    blup_error = rms(distances(name, model.predict(NEW_TIMES, EACH_SUBJECT), truth))
    mean_error = rms(distances(name, model.predict(NEW_TIMES), truth))
    assert blup_error < min(0.025, 0.2 * mean_error)
    assert model.p_values_["sex"] < 0.01
    male, effect = model.predict(0.4, covariates={"sex": "m"}), model.effect("sex", 0.4)
    moved = metric_of(name).exp(effect / 2, model.predict(0.4))
    assert distances(name, [moved], [male]) < 1e-3


@pytest.mark.parametrize("name", ["sphere", "kendall 3d"])
def test_new_subjects_and_stored_models(name):
    model, new = fitted_model(name), np.full(20, 20)
    visit = true_points(name, np.array([0.2]), new[:1], 0.02)[0]
    curve = model.curve_for(0.2, visit, {"sex": "f"})
    predicted, wide = model.predict(NEW_TIMES, "new", {"sex": "f"}, return_std=True)
    mean, narrow = model.predict(NEW_TIMES, None, {"sex": "f"}, return_std=True)
    assert_allclose(predicted, mean)
    assert rms(wide) > 2 * rms(narrow)
    errors = [
        rms(distances(name, p, true_points(name, NEW_TIMES, new)))
        for p in (curve.predict(NEW_TIMES), mean)
    ]
    assert errors[0] < 0.6 * errors[1]
    content = pickle.dumps((model, curve))
    assert b"cohort" not in content and b"SubjectCurve" not in content
    again, same = pickle.loads(content)
    assert_allclose(
        same.predict(NEW_TIMES, None, True), curve.predict(NEW_TIMES, None, True), atol=1e-7
    )
    assert_allclose(
        again.predict(NEW_TIMES, EACH_SUBJECT),
        model.predict(NEW_TIMES, EACH_SUBJECT),
        atol=1e-7,
    )


def test_a_fit_does_not_depend_on_axes_order_labels_or_units_of_time_and_weight():
    order = np.random.default_rng(0).permutation(80)
    isometry = CASES["sphere"].isometry

    def dates(times):
        return np.datetime64("2020-01-01") + (times * 1e15).astype("m8[us]")

    y = true_points("sphere", TIMES, SUBJECTS, 0.02)
    model = sklearn.clone(fitted_model("sphere"))
    names = np.array(list("tsrqponmlkjihgfedcba"))
    table = {"sex": SEX[order]}
    model.fit(
        dates(TIMES)[order],
        isometry(y)[order],
        names[SUBJECTS][order],
        table,
        np.full(80, 7),
    )
    expected = isometry(fitted_model("sphere").predict(NEW_TIMES, EACH_SUBJECT))
    assert_allclose(model.predict(dates(NEW_TIMES), names), expected, atol=2e-4)


@pytest.mark.parametrize(
    "options",
    [{"knots": 5}, {"spline": "linear"}, {"spline": "quintic"}, {"loss": "robust"}],
)
def test_the_options_of_the_model_apply(options):
    y = wave_visits() + 50 * (np.arange(80) == 7) * ("loss" in options)
    fit = flat_model(**options).fit(TIMES, y, SUBJECTS).predict(TIMES, SUBJECTS)
    assert rms(fit[:, 0] - wave_visits()) < 0.06


def test_it_works_in_cross_validation_over_subjects():
    arguments = flat_model(df=6), TIMES, wave_visits()
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(*arguments, cv=GroupKFold(2), params={"groups": SUBJECTS})
    assert scores.min() > 0.7


def test_an_invalid_request_is_refused():
    model = fitted_model("sphere")
    with pytest.raises(ValueError, match=r"'sex' is 'x'.*seen in fit, \['f', 'm'\]"):
        model.predict(NEW_TIMES, covariates={"sex": "x"})
    with pytest.raises(ValueError, match="'sex' is not given"):
        model.curve_for([0.5], model.predict([0.5]))
    with pytest.raises(ValueError, match="no covariate 'age'"):
        model.effect("age", NEW_TIMES)
    with pytest.raises(NotFittedError):
        flat_model().predict(NEW_TIMES)
    with pytest.raises(ValueError, match="max_gap must be None"):
        flat_model(max_gap=1).fit(TIMES, wave_visits(), SUBJECTS)
    assert not hasattr(model, "pace_")


def labelled_model(covariates, **options):
    """Return a model of the subjects "A00" to "A23"."""
    times, observed, _ = linear_visits(0)
    labels = [f"A{number:02}" for number in LINEAR_SUBJECTS]
    model = flat_model(2, spline="geodesic", **options)
    return model.fit(times, observed, labels, covariates)


SEX_AND_DOSE = {"sex": LINEAR_SUBJECTS % 2, "dose": np.cos(LINEAR_SUBJECTS)}


@pytest.mark.parametrize(
    ("label", "covariates", "message"),
    [
        ("A8", None, "'A8' was not fitted, though 'A08' was"),
        ("A8", SEX_AND_DOSE, "'A8' was not fitted, though 'A08' was"),
        ("B17", SEX_AND_DOSE, "'B17' was not fitted.*nearest.*'A17'.*give its covariates"),
    ],
)
def test_a_mistyped_subject_is_predicted_as_new_with_a_warning(label, covariates, message):
    model = labelled_model(covariates)
    with pytest.warns(UserWarning, match=message) as caught:
        predicted = model.predict(LINEAR_TIMES, label)
    assert len(caught) == 1
    assert_allclose(predicted, model.predict(LINEAR_TIMES))


def test_a_subject_that_is_meant_to_be_new_gets_no_warning():
    plain, adjusted = labelled_model(None), labelled_model(SEX_AND_DOSE)
    times, observed, _ = linear_visits(1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain.predict(times, "A80")
        adjusted.predict(times, "A80", {"sex": 1, "dose": 0})
        for label in ("A8", "B17"):
            score = adjusted.score(times, observed, label)
            assert score == pytest.approx(adjusted.score(times, observed))


def test_an_omitted_covariate_is_refused_with_all_that_are_needed():
    with pytest.raises(ValueError, match=r"'dose' is not given.*\['sex', 'dose'\]"):
        labelled_model(SEX_AND_DOSE).predict(0.5, covariates={"sex": 1})


@pytest.mark.parametrize("points", [[], np.empty((0, 2))])
def test_a_new_subject_without_visits_is_referred_to_predict(points):
    with pytest.raises(ValueError, match=r'one observed visit.*predict\(X, groups="new"'):
        labelled_model(None, missing="omit").curve_for([], points)


def test_an_empty_table_is_refused():
    with pytest.raises(ValueError, match="X holds no times"):
        flat_model(2, missing="omit").fit([], np.empty((0, 2)), [])


def test_a_cutoff_and_free_knots_apply_and_breaks_are_refused():
    times, observed, _ = linear_visits(0)
    observed[:, 0] += 8 * np.abs(times - 0.4)
    bent = mixed_model(Euclidean(2), spline="linear", knots="auto").fit(
        times, observed, LINEAR_SUBJECTS
    )
    assert_allclose(bent.velocity([0.2, 0.7])[:, 0], [-7, 9], atol=0.5)
    oversmoothed = mixed_model(Euclidean(2), cutoff=0.05).fit(
        times, observed, LINEAR_SUBJECTS
    )
    assert np.abs(oversmoothed.acceleration(LINEAR_TIMES)).max() < 0.5
    with pytest.raises(ValueError, match="breaks must be None"):
        mixed_model(Euclidean(2), breaks=[0.4]).fit(times, observed, LINEAR_SUBJECTS)


def test_scikit_learn_passes_covariates_on_or_we_say_that_it_does_not():
    times, observed, _ = linear_visits(0)
    dose = np.cos(np.arange(72))
    arguments = linear_model(), times, observed
    with pytest.raises(ValueError, match="pass a DataFrame"):
        cross_val_predict(*arguments, params={"covariates": {"dose": dose}})
    table = pd.DataFrame({"dose": dose})
    with pytest.warns(UserWarning, match="call predict without the covariates"):
        cross_val_predict(*arguments, cv=KFold(2), params={"covariates": table})
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(linear_model()).fit(
            times, observed, groups=LINEAR_SUBJECTS
        )
        routed = pipeline.predict(times, groups=LINEAR_SUBJECTS)
    assert_allclose(routed, pipeline[-1].predict(times, LINEAR_SUBJECTS))
