"""The mixed model, against statsmodels and against simulated truth."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sklearn
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GroupKFold, cross_val_score
from space_cases import CASES, distances, metric_of, space_of

from geomstats_splines import (
    MixedSplineRegressor,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
)

SUBJECTS, EVERYONE = np.repeat(np.arange(20), 4), np.arange(20)
TIMES = np.random.default_rng(0).random(80)
SEX = np.where(SUBJECTS % 2, "m", "f")
AT = np.linspace(0.1, 0.9, 20)


def flat(dim=1, pace=False, **options):
    return MixedSplineRegressor(
        UnwrappingSplineRegressor(Euclidean(dim), **options), pace=pace
    )


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def points(name, times, subjects, noise=0.0):
    """Subjects keep offsets of their own from a bent path, and the sexes differ."""
    case, rng = CASES[name], np.random.default_rng(1)
    start, drift, sex = rng.normal(size=(3, *case.parameters))
    own = 0.1 * rng.normal(size=(21, *case.parameters))[subjects]
    own += np.multiply.outer(np.sin(2 * times), 0.5 * drift)
    own += np.multiply.outer(subjects % 2, 0.3 * sex) + noise * rng.normal(size=own.shape)
    return case.points((0.3 * start + own) / np.sqrt(start.size))


@cache
def fitted(name):
    model = MixedSplineRegressor(UnwrappingSplineRegressor(space_of(name), df=5))
    return model.fit(TIMES, points(name, TIMES, SUBJECTS, 0.02), SUBJECTS, {"sex": SEX})


@cache
def waves():
    values = np.sin(5 * TIMES) + np.random.default_rng(2).normal(0, 0.3, 20)[SUBJECTS]
    return values + np.random.default_rng(3).normal(0, 0.05, 80)


def test_lines_agree_with_the_linear_mixed_model_of_statsmodels():
    from statsmodels.formula.api import mixedlm

    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(40), rng.integers(1, 7, 40))
    t, dose = rng.random((2, len(subject)))
    level, slope = rng.multivariate_normal([1, 2], [[1, 0.3], [0.3, 0.8]], 40)[subject].T
    y = level + (slope + dose + subject % 2) * t + rng.normal(0, 0.3, len(t))
    table = pd.DataFrame({"dose": dose, "sex": np.where(subject % 2, "m", "f")})
    data = table.assign(t=t, y=y)
    theirs = mixedlm("y ~ t * (dose + sex)", data, re_formula="~t", groups=subject).fit()
    ours = flat(spline="geodesic").fit(t, y, subject, table)

    assert_allclose(ours.predict(t, subject, table)[:, 0], theirs.fittedvalues, atol=0.005)
    found = {
        "Intercept": ours.predict(0, None, {"dose": 0, "sex": "f"}, return_std=True),
        "dose": ours.effect("dose", 0, return_std=True),
        "sex[T.m]": ours.effect("sex", 0, return_std=True),
    }
    for name, (value, std) in found.items():
        assert_allclose(value, theirs.params[name], atol=0.002)
        assert_allclose(1.96 * std, stats.t.ppf(0.975, 38) * theirs.bse[name], rtol=0.02)
    assert_allclose(
        np.diff(ours.effect("dose", [0, 1]).T), theirs.params["t:dose"], atol=0.002
    )


@pytest.mark.parametrize("name", ["sphere", "spd affine", "hpd", "se3", "kendall 3d"])
def test_it_finds_subjects_and_effects_on_a_manifold(name):
    model, truth = fitted(name), points(name, AT, EVERYONE)
    errors = [rms(distances(name, model.predict(AT, g), truth)) for g in (EVERYONE, None)]
    assert errors[0] < min(0.025, 0.2 * errors[1])
    assert model.p_values_["sex"] < 0.01
    male, effect = model.predict(0.4, covariates={"sex": "m"}), model.effect("sex", 0.4)
    moved = metric_of(name).exp(effect / 2, model.predict(0.4))
    assert distances(name, [moved], [male]) < 1e-3


@pytest.mark.parametrize("name", ["sphere", "kendall 3d"])
def test_new_subjects_and_stored_models(name):
    model, new = fitted(name), np.full(20, 20)
    visit = points(name, np.array([0.2]), new[:1], 0.02)[0]
    curve = model.curve_for(0.2, visit, {"sex": "f"})
    guess, wide = model.predict(AT, "new", {"sex": "f"}, return_std=True)
    mean, narrow = model.predict(AT, None, {"sex": "f"}, return_std=True)
    assert_allclose(guess, mean)
    assert rms(wide) > 2 * rms(narrow)
    errors = [
        rms(distances(name, p, points(name, AT, new))) for p in (curve.predict(AT), mean)
    ]
    assert errors[0] < 0.6 * errors[1]
    content = pickle.dumps((model, curve))
    assert b"cohort" not in content and b"SubjectCurve" not in content
    again, same = pickle.loads(content)
    assert_allclose(same.predict(AT, None, True), curve.predict(AT, None, True), atol=1e-7)
    assert_allclose(again.predict(AT, EVERYONE), model.predict(AT, EVERYONE), atol=1e-7)


def test_a_fit_does_not_depend_on_axes_order_labels_or_units_of_time_and_weight():
    order, turn = np.random.default_rng(0).permutation(80), CASES["sphere"].isometry

    def dates(times):
        return np.datetime64("2020-01-01") + (times * 1e15).astype("m8[us]")

    y, model = points("sphere", TIMES, SUBJECTS, 0.02), sklearn.clone(fitted("sphere"))
    names = np.array(list("tsrqponmlkjihgfedcba"))
    table = {"sex": SEX[order]}
    model.fit(
        dates(TIMES)[order], turn(y)[order], names[SUBJECTS][order], table, np.full(80, 7)
    )
    expected = turn(fitted("sphere").predict(AT, EVERYONE))
    assert_allclose(model.predict(dates(AT), names), expected, atol=2e-4)


@pytest.mark.parametrize(("dim", "options"), [(30, {}), (200, {}), (30, {"period": 1})])
def test_bands_cover_the_population_and_its_subjects(dim, options):
    rng, spread = np.random.default_rng(0), np.geomspace(1, 0.1, dim)
    level, wave = spread * rng.normal(size=(2, 21, dim))

    def truth(times, subjects, own=1):
        phases = 2 * np.pi * times[:, None]
        return np.sin(phases) + own * (
            level[subjects] + 0.5 * np.cos(phases) * wave[subjects]
        )

    y = truth(TIMES, SUBJECTS) + rng.normal(0, 0.1, (80, dim))
    model = flat(dim, **options).fit(TIMES, y, SUBJECTS)
    for groups, expected in [
        (None, truth(AT, 0, 0)),
        (EVERYONE, truth(AT, EVERYONE)),
        (20, truth(AT, 20)),
    ]:
        fit, std = model.predict(AT, groups, return_std=True)
        assert 0.9 < np.mean(np.abs(fit - expected) < 1.96 * std) <= 1
        assert 0.6 < rms((fit - expected) / std) < 1.2


@pytest.mark.parametrize("unit", [1e5, 0])
def test_coordinates_of_unlike_units_each_keep_their_own_band(unit):
    other = np.random.default_rng(0).normal(size=20)[SUBJECTS] + waves()[::-1] / 10
    alone = flat().fit(TIMES, waves(), SUBJECTS).predict(AT, EVERYONE, return_std=True)
    model = flat(2).fit(TIMES, np.c_[waves(), unit * other], SUBJECTS)
    fit, std = model.predict(AT, EVERYONE, return_std=True)
    assert rms(fit[:, :1] - alone[0]) < 0.03
    assert rms(std[:, 0]) == pytest.approx(rms(alone[1]), rel=0.3)


def test_subjects_who_drop_out_do_not_bend_the_mean():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    t, level = np.tile(np.linspace(0, 1, 5), 40), stats.zscore(rng.normal(size=40))[subject]
    stays, y = (level > 0) | (t < 0.3), level + t**2 + rng.normal(0, 0.1, 200)
    assert y[stays & (t == 1)].mean() > 1.5
    found = flat().fit(t[stays], y[stays], subject[stays]).predict([0, 0.5, 1])
    assert_allclose(found[:, 0], [0, 0.25, 1], atol=0.08)


@pytest.mark.parametrize("period", [None, 10])
@pytest.mark.slow
def test_pace_finds_each_shift_and_rate(period):
    rng = np.random.default_rng(0)
    shift, log_rate = stats.zscore(rng.normal(size=(2, 20)), axis=1) * [[0.4], [0.15]]
    rate = np.exp(log_rate * (period is None))

    def truth(times, shift, rate):
        angles = 2 * np.pi / 10 * (5 + rate * (times - 5) + shift)
        return np.c_[np.cos(angles), np.sin(angles), np.sin(2 * angles)]

    y = truth(10 * TIMES, shift[SUBJECTS], rate[SUBJECTS]) + rng.normal(0, 0.02, (80, 3))
    model = flat(3, pace=True, period=period).fit(10 * TIMES, y, SUBJECTS)
    assert (
        rms(model.pace_["shift"] - shift) < 0.08 and rms(model.pace_["rate"] - rate) < 0.03
    )
    fit, std = model.predict(10 * AT, EVERYONE, return_std=True)
    assert 0.5 < rms((fit - truth(10 * AT, shift, rate)) / std) < 1.4
    curve = model.curve_for([2, 4], truth(np.array([2, 4]), 0.5, 1))
    assert rms(curve.predict([6]) - truth(np.array([6]), 0.5, 1)) < 0.06


def test_growth_with_hidden_landmarks():
    def skulls(times, subjects, noise=0.0):
        sizes = 50 * np.exp(times + 0.1 * np.sin(subjects) + 0.2 * (subjects % 2))
        return sizes[:, None, None] * points("kendall 2d", times, subjects, noise)

    y, truth = skulls(TIMES, SUBJECTS, 0.02), skulls(AT, EVERYONE)
    y[np.arange(0, 80, 5), np.arange(16) % 5] = y[1] = np.nan
    shape = UnwrappingSplineRegressor(space_of("kendall 2d"), df=5, missing="omit")
    model = MixedSplineRegressor(SizedShapeRegressor(shape)).fit(
        TIMES, y, SUBJECTS, {"sex": SEX}
    )
    fit = model.predict(AT, EVERYONE)
    assert rms(distances("kendall 2d", *map(shape.space.projection, (fit, truth)))) < 0.025
    assert_allclose(*(np.linalg.norm(p, axis=(1, 2)) for p in (fit, truth)), rtol=0.02)
    female, male = (model.predict(0.5, covariates={"sex": sex}) for sex in "fm")
    assert rms(model.effect("sex", 0.5) - (male - female)) < 0.05 * rms(male - female)
    assert model.score(AT, truth, EVERYONE) > 0.99 > model.score(AT, truth)


@pytest.mark.slow
def test_covariates_without_an_effect_get_even_p_values_and_the_others_small_ones():
    rng, p_values = np.random.default_rng(1), []
    for _ in range(12):
        table = {"site": pd.Categorical(SUBJECTS % 3), "dose": rng.random(80)}
        table |= {"age": rng.random(20)[SUBJECTS], "treated": rng.random(80) < 0.5}
        y = rng.normal(size=(20, 2))[SUBJECTS] + rng.normal(0, 0.1, (80, 2))
        y[:, 0] += 2 * table["treated"] * (TIMES - 0.5)
        model = flat(2, spline="geodesic").fit(TIMES, y, SUBJECTS, table)
        p_values.append(list(model.p_values_.values()))
    assert stats.kstest(np.ravel(np.array(p_values)[:, :3]), "uniform").pvalue > 0.01
    assert np.array(p_values)[:, 3].max() < 0.01
    assert model.categories_["site"] == [0, 1, 2]
    assert model.effect("site", AT).shape == (2, 20, 2)


@pytest.mark.parametrize(
    "options",
    [{"knots": 5}, {"spline": "linear"}, {"spline": "quintic"}, {"loss": "robust"}],
)
def test_the_options_of_the_model_apply(options):
    y = waves() + 50 * (np.arange(80) == 7) * ("loss" in options)
    fit = flat(**options).fit(TIMES, y, SUBJECTS).predict(TIMES, SUBJECTS)
    assert rms(fit[:, 0] - waves()) < 0.06


def test_a_mean_that_is_too_stiff_for_precise_data_is_not_shifted():
    t, subject = np.tile(np.linspace(0, 1, 12), 8), np.repeat(np.arange(8), 12)
    y = subject - 3.5 + 3 * t**2 + np.random.default_rng(0).normal(0, 1e-4, 96)
    fit = flat(df=2.5).fit(t, y, subject).predict(t[:12])[:, 0]
    assert abs(np.mean(fit - 3 * t[:12] ** 2)) < 0.1


def test_two_ages_without_noise_are_fitted():
    ages, subject = np.tile([0.0, 1.0], 6), np.arange(12) // 2
    model = flat().fit(ages, ages + subject, subject)
    assert_allclose(model.predict([0.5, 0.5], [0, 5]), [[0.5], [5.5]], atol=1e-4)


def test_it_works_in_cross_validation_over_subjects():
    arguments = flat(df=6), TIMES, waves()
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(*arguments, cv=GroupKFold(2), params={"groups": SUBJECTS})
    assert scores.min() > 0.7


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
        flat(df=4).fit(TIMES, waves(), **{"groups": SUBJECTS} | change)


def test_a_wrong_question_is_refused():
    model = fitted("sphere")
    with pytest.raises(ValueError, match=r"'sex' is 'x'.*seen in fit, \['f', 'm'\]"):
        model.predict(AT, covariates={"sex": "x"})
    with pytest.raises(ValueError, match="'sex' is not in the table"):
        model.curve_for([0.5], model.predict([0.5]))
    with pytest.raises(ValueError, match="no covariate 'age'"):
        model.effect("age", AT)
    with pytest.raises(NotFittedError):
        flat().predict(AT)
    with pytest.raises(ValueError, match="max_gap must be None"):
        flat(max_gap=1).fit(TIMES, waves(), SUBJECTS)
    assert not hasattr(model, "pace_")
