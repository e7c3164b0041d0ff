"""What a study asks of the mixed model: effects, replicates, rates, tubes and gaps."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline

from geomstats_splines import (
    KendallShapeSpace,
    MixedSplineRegressor,
    SizeAndShapeSpace,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
)

SUBJECTS = np.repeat(np.arange(24), 3)
AT = np.linspace(0.1, 0.9, 24)


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


def mixed(space, pace=False, **options):
    return MixedSplineRegressor(UnwrappingSplineRegressor(space, **options), pace=pace)


def lines(**options):
    return mixed(Euclidean(2), spline="geodesic", **options)


def cohort(seed, spread=1.0, subjects=SUBJECTS):
    """Return times, visits, and the subjects' true curves there."""
    rng = np.random.default_rng(seed)
    times = rng.random(len(subjects))
    levels = rng.normal(0, 0.15, (subjects.max() + 1, 2)) * np.reshape(spread, (-1, 1))
    own = np.outer(times, [1, -1]) + levels[subjects]
    return times, own + rng.normal(0, 0.04, own.shape), own


def test_shares_of_variance_are_those_of_multivariate_regression():
    rng = np.random.default_rng(0)
    times, dose = rng.random((2, 60))
    site = np.arange(60) % 3
    y = rng.normal(size=(60, 2)) + np.c_[3 * dose + times, 9 * (times - 0.5) * (site == 1)]
    model = lines().fit(times, y, covariates={"dose": dose, "site": pd.Categorical(site)})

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
    # A specimen's band holds the specimen, whose noise has the deviation 1.
    std = model.predict(times, np.arange(60), return_std=True)[1]
    assert np.median(std) == pytest.approx(1.1, abs=0.2)
    with pytest.raises(ValueError, match="each subject once"):
        model.curve_for(0.5, y[0], {"dose": 0, "site": 1})


def test_a_table_that_is_pasted_twice_counts_once():
    times, seen, _ = cohort(0)
    table = pd.DataFrame({"sex": SUBJECTS % 2 == 1})
    twice = np.tile(np.arange(len(times)), 2)
    once = lines().fit(times, seen, SUBJECTS, table)
    pasted = lines().fit(times[twice], seen[twice], SUBJECTS[twice], table.iloc[twice])
    first, second = (m.predict(AT, np.arange(24), return_std=True) for m in (once, pasted))
    assert_allclose(second[0], first[0], atol=0.003)
    assert_allclose(second[1], first[1], rtol=0.05)
    assert_allclose(pasted.anova_, once.anova_, atol=0.02)


def test_replicates_with_errors_of_their_own_all_count():
    times, seen, own = cohort(0)
    once = lines().fit(times, seen, SUBJECTS)
    seen = own.repeat(4, axis=0) + np.random.default_rng(1).normal(0, 0.04, (288, 2))
    fourfold = lines().fit(times.repeat(4), seen, SUBJECTS.repeat(4))
    stds = [m.predict(times, SUBJECTS, return_std=True)[1].mean() for m in (once, fourfold)]
    assert stds[1] / stds[0] == pytest.approx(0.5, abs=0.12)


def test_specimens_that_are_digitised_twice_count_once_or_get_a_warning():
    times, seen, _ = cohort(0, subjects=np.arange(30))
    specimen, sex = np.arange(60) // 2, np.arange(60) // 2 % 2 == 1
    twice = seen[specimen] + np.random.default_rng(0).normal(0, 0.01, (60, 2))
    once = lines().fit(times, seen, covariates={"sex": sex[::2]})
    named = lines().fit(times[specimen], twice, specimen, {"sex": sex})
    assert_allclose(*(m.effect("sex", AT, True)[1] for m in (once, named)), rtol=0.05)
    own, std = named.predict(times, np.arange(30), return_std=True)
    assert_allclose(own, seen, atol=0.025)
    assert std.mean() == pytest.approx(0.01 / 2**0.5, rel=0.3)
    with pytest.warns(UserWarning, match="far more alike.*groups"):
        lines().fit(times[specimen], twice, covariates={"sex": sex})
    lines().fit(times.round(), seen, covariates={"sex": sex[::2]})


@pytest.mark.parametrize("kind", ["closed", slow("sphere"), slow("sized"), slow("paced")])
def test_derivatives_are_those_of_the_predictions(kind):
    times, seen, _ = cohort(0)
    if kind == "sized":
        space = SizeAndShapeSpace(3, 2)
        y = np.exp(times**2)[:, None, None] * np.stack([seen, 0 * seen, 2 + 0 * seen], 1)
        shapes = UnwrappingSplineRegressor(KendallShapeSpace(3, 2), df=4)
        model = MixedSplineRegressor(SizedShapeRegressor(shapes))
    else:
        space, turn = Hypersphere(2), 2 * np.pi * times + seen[:, 0] - times
        y = space.projection(np.c_[np.cos(turn), np.sin(turn), seen[:, 1] + times + 0.7])
        period = 2.0 if kind in ("closed", "paced") else None
        model = mixed(space, pace=kind == "paced", df=6, period=period)
    model.fit(2 * times, y, SUBJECTS)
    at, lag = np.array([0.5, 1.3]), 2e-3
    points = model.predict(at, 3)
    ahead, behind = (
        space.metric.log(model.predict(at + h, 3), points) for h in (lag, -lag)
    )
    assert_allclose(model.velocity(at, 3), (ahead - behind) / (2 * lag), atol=2e-3)
    assert_allclose(model.acceleration(at, 3), (ahead + behind) / lag**2, atol=0.05)
    assert model.velocity(0.5, 3, return_std=True)[1].shape == points.shape[1:]


def test_the_error_of_a_slope_and_the_tube_of_a_line_are_the_textbook_ones():
    rng = np.random.default_rng(0)
    times, x = 5 * rng.random(40), stats.zscore(rng.normal(size=40))
    y = times + rng.normal(size=40)
    model = mixed(Euclidean(1), spline="geodesic").fit(times, y, covariates={"x": x})
    design = np.c_[np.ones(40), times, x, x * times]
    found, (squares,) = np.linalg.lstsq(design, y, None)[:2]
    errors = np.linalg.inv(design.T @ design)[:2, :2] * squares / 36
    slope, std = model.velocity(2.0, return_std=True)
    assert_allclose(slope, found[1], rtol=1e-5)
    assert_allclose(1.96 * std, stats.t.ppf(0.975, 36) * errors[1, 1] ** 0.5, rtol=0.01)
    # Over all times the tube just holds Working and Hotelling's. At one it is Student's.
    at = np.tan(np.linspace(-1.57, 1.57, 200)) + 2.5
    rows = np.c_[np.ones(200), at]
    deviations = np.sqrt(np.sum(rows @ errors * rows, axis=1))
    ratios = model.tube(at) / deviations / np.sqrt(2 * stats.f.ppf(0.95, 2, 36))
    assert np.all((ratios > 1) & (ratios < 1.05))
    assert_allclose(model.tube(at[9], 0.8) / deviations[9], stats.t.ppf(0.9, 36), 0.01)
    with pytest.raises(ValueError, match="level must be"):
        model.tube(at, 95)


@pytest.mark.parametrize("curved", [False, slow(True)])
def test_a_visit_that_lacks_one_score_gives_the_others(curved):
    times, seen, own = cohort(0)
    space, y = Euclidean(2), seen.copy()
    if curved:
        space = ProductManifold([Euclidean(2), Hypersphere(2)], point_ndim=1)
        y = np.c_[seen, Hypersphere(2).projection(np.c_[seen[::-1], np.ones(72)])]
        y[::7, 3] = np.nan
    y[SUBJECTS < 6, 1] = y[::5, 0] = np.nan
    model = mixed(space, spline="geodesic", missing="omit").fit(times, y, SUBJECTS)
    fit, std = pickle.loads(pickle.dumps(model)).predict(times, SUBJECTS, return_std=True)
    few = SUBJECTS < 6
    assert np.abs(fit[:, 0] - own[:, 0])[few].mean() < 0.04
    assert std[few, 0].mean() < 0.04 and 0.1 < std[few, 1].mean() < 0.2
    new = model.curve_for(times[-3:], np.where(np.arange(y.shape[1]) == 1, np.nan, y[-3:]))
    assert 0.1 < pickle.loads(pickle.dumps(new)).predict(0.5, return_std=True)[1][1] < 0.2
    assert 0.5 < model.score(times, y, SUBJECTS) < 1


@pytest.mark.slow
def test_bands_cover_landmarks_that_some_subjects_never_show():
    rng, space = np.random.default_rng(0), KendallShapeSpace(5, 2)
    own = [[0, 0], [10, 0], [9, 6], [1, 7], [5, 9]] + rng.normal(0, 0.3, (24, 5, 2))[
        SUBJECTS
    ]
    times, seen = rng.random(72), own + rng.normal(0, 0.1, own.shape)
    seen[SUBJECTS < 10, 1] = np.nan
    model = mixed(space, spline="geodesic", missing="omit").fit(times, seen, SUBJECTS)
    fit, std = model.predict(times, SUBJECTS, return_std=True)
    errors = (space.metric.log(space.projection(own), fit) / std)[np.isnan(seen)]
    assert 0.6 < np.sqrt(np.mean(errors**2)) < 1.4


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_many_landmarks_with_scattered_gaps_get_no_warning():
    rng, space = np.random.default_rng(0), KendallShapeSpace(200, 3)
    times, subjects = rng.random(120), np.repeat(np.arange(30), 4)
    own = rng.normal(size=(200, 3)) + rng.normal(0, 0.03, (30, 200, 3))[subjects]
    own += np.multiply.outer(np.sin(2 * times), rng.normal(0, 0.1, (200, 3)))
    seen = own + rng.normal(0, 0.01, own.shape)
    seen[rng.random((120, 200)) < 0.05] = np.nan
    fit = mixed(space, missing="omit").fit(times, seen, subjects).predict(times, subjects)
    assert space.metric.dist(fit, space.projection(own)).mean() < 0.008


def test_a_category_that_is_too_rare_to_test_gets_a_warning():
    times, seen, _ = cohort(0)
    rare = SUBJECTS < 2
    with pytest.warns(UserWarning, match="Only 2 of the subjects have True for 'rare'"):
        model = lines().fit(times, seen + 3 * rare[:, None], SUBJECTS, {"rare": rare})
    effect, std = model.effect("rare", 0.5, return_std=True)
    assert np.all(effect > 5 * std)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["FEMALE", "female"], "'FEMALE' and 'female'"),
        (["male ", "male"], "'male' and 'male '"),
        (["male.", "male"], "'male' and 'male.'"),
        (["NA", "male"], "'sex' is missing in observation 0"),
    ],
)
def test_stray_labels_are_refused(labels, message):
    sex = labels + ["female", "male"] * 35
    with pytest.raises(ValueError, match=message):
        lines().fit(*cohort(0)[:2], SUBJECTS, {"sex": sex})


def test_a_cutoff_and_free_knots_apply_and_breaks_are_refused():
    times, seen, _ = cohort(0)
    seen[:, 0] += 8 * np.abs(times - 0.4)
    bent = mixed(Euclidean(2), spline="linear", knots="auto").fit(times, seen, SUBJECTS)
    assert_allclose(bent.velocity([0.2, 0.7])[:, 0], [-7, 9], atol=0.5)
    stiff = mixed(Euclidean(2), cutoff=0.05).fit(times, seen, SUBJECTS)
    assert np.abs(stiff.acceleration(AT)).max() < 0.5
    with pytest.raises(ValueError, match="breaks must be None"):
        mixed(Euclidean(2), breaks=[0.4]).fit(times, seen, SUBJECTS)


def test_mistakes_with_covariates_and_subjects_are_named():
    times, seen, _ = cohort(0)
    group = SUBJECTS % 2
    with pytest.warns(UserWarning, match="'product' is about another.*p_change"):
        lines().fit(times, seen, SUBJECTS, {"group": group, "product": group * times})
    genotypes = pd.Categorical(np.where(group, "AA", "Aa"))
    model = lines().fit(times, seen, SUBJECTS, {"genotype": genotypes})
    with pytest.warns(UserWarning, match="'7' was not fitted, though 7 was"):
        model.predict(AT, "7")
    many = (np.arange(600) % 300).astype(str)
    with pytest.raises(ValueError, match="299 effects, above the limit of 100"):
        lines().fit(np.arange(600), np.ones((600, 2)), covariates={"site": many})


def test_scikit_learn_passes_covariates_on_or_we_say_that_it_does_not():
    times, seen, _ = cohort(0)
    dose = np.cos(np.arange(72))
    arguments = lines(), times, seen
    with pytest.raises(ValueError, match="pass a DataFrame"):
        cross_val_predict(*arguments, params={"covariates": {"dose": dose}})
    table = pd.DataFrame({"dose": dose})
    with pytest.warns(UserWarning, match="call predict without the covariates"):
        cross_val_predict(*arguments, cv=KFold(2), params={"covariates": table})
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(lines()).fit(times, seen, groups=SUBJECTS)
        routed = pipeline.predict(times, groups=SUBJECTS)
    assert_allclose(routed, pipeline[-1].predict(times, SUBJECTS))


@pytest.mark.slow
def test_a_small_group_that_varies_more_keeps_the_level_and_the_coverage():
    subjects, found = np.repeat(np.arange(40), 4), []
    for seed in range(40):
        times, seen, _ = cohort(seed, np.where(np.arange(40) < 6, 3, 1), subjects)
        model = lines().fit(times, seen, subjects, {"rare": subjects < 6})
        effect, std = model.effect("rare", AT, return_std=True)
        misses = np.linalg.norm(model.predict(AT) - np.outer(AT, [1, -1]), axis=1)
        rejected = model.anova_.loc["rare", ["p_value", "p_change"]] <= 0.05
        held = np.all(misses <= model.tube(AT))
        found.append([*rejected, np.mean(np.abs(effect) < 1.96 * std), held])
    any_effect, change, covered, held = np.mean(found, axis=0)
    assert max(any_effect, change) < 0.12
    assert min(covered, held) > 0.88
