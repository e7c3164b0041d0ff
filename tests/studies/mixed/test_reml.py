"""REML and the BLUPs, against statsmodels and against simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from study_cases import (
    EACH_SUBJECT,
    NEW_TIMES,
    SUBJECTS,
    TIMES,
    flat_model,
    rms,
    wave_visits,
)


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
    ours = flat_model(spline="geodesic").fit(t, y, subject, table)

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
    model = flat_model(dim, **options).fit(TIMES, y, SUBJECTS)
    for groups, expected in [
        (None, truth(NEW_TIMES, 0, 0)),
        (EACH_SUBJECT, truth(NEW_TIMES, EACH_SUBJECT)),
        (20, truth(NEW_TIMES, 20)),
    ]:
        fit, std = model.predict(NEW_TIMES, groups, return_std=True)
        assert 0.9 < np.mean(np.abs(fit - expected) < 1.96 * std) <= 1
        assert 0.6 < rms((fit - expected) / std) < 1.2


@pytest.mark.parametrize("unit", [1e5, 0])
def test_coordinates_of_different_units_each_keep_their_own_band(unit):
    other = np.random.default_rng(0).normal(size=20)[SUBJECTS] + wave_visits()[::-1] / 10
    alone = (
        flat_model()
        .fit(TIMES, wave_visits(), SUBJECTS)
        .predict(NEW_TIMES, EACH_SUBJECT, return_std=True)
    )
    model = flat_model(2).fit(TIMES, np.c_[wave_visits(), unit * other], SUBJECTS)
    fit, std = model.predict(NEW_TIMES, EACH_SUBJECT, return_std=True)
    assert rms(fit[:, :1] - alone[0]) < 0.03
    assert rms(std[:, 0]) == pytest.approx(rms(alone[1]), rel=0.3)


def test_subjects_who_drop_out_do_not_bend_the_mean():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    t, level = np.tile(np.linspace(0, 1, 5), 40), stats.zscore(rng.normal(size=40))[subject]
    stays, y = (level > 0) | (t < 0.3), level + t**2 + rng.normal(0, 0.1, 200)
    assert y[stays & (t == 1)].mean() > 1.5
    found = flat_model().fit(t[stays], y[stays], subject[stays]).predict([0, 0.5, 1])
    assert_allclose(found[:, 0], [0, 0.25, 1], atol=0.08)


def test_a_mean_that_is_oversmoothed_for_precise_data_is_not_shifted():
    t, subject = np.tile(np.linspace(0, 1, 12), 8), np.repeat(np.arange(8), 12)
    y = subject - 3.5 + 3 * t**2 + np.random.default_rng(0).normal(0, 1e-4, 96)
    fit = flat_model(df=2.5).fit(t, y, subject).predict(t[:12])[:, 0]
    assert abs(np.mean(fit - 3 * t[:12] ** 2)) < 0.1


def test_two_ages_without_noise_are_fitted():
    ages, subject = np.tile([0.0, 1.0], 6), np.arange(12) // 2
    model = flat_model().fit(ages, ages + subject, subject)
    assert_allclose(model.predict([0.5, 0.5], [0, 5]), [[0.5], [5.5]], atol=1e-4)
