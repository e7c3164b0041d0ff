"""Visits that lack landmarks, coordinates or factors."""

import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from numpy.testing import assert_allclose
from space_cases import distances, space_of
from study_cases import (
    EACH_SUBJECT,
    LINEAR_SUBJECTS,
    NEW_TIMES,
    SEX,
    SUBJECTS,
    TIMES,
    linear_visits,
    mixed_model,
    rms,
    slow_case,
    true_points,
)

from geomstats_splines import (
    KendallShapeSpace,
    MixedSplineRegressor,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
)


def test_growth_with_hidden_landmarks():
    def skulls(times, subjects, noise=0.0):
        sizes = 50 * np.exp(times + 0.1 * np.sin(subjects) + 0.2 * (subjects % 2))
        return sizes[:, None, None] * true_points("kendall 2d", times, subjects, noise)

    y, truth = skulls(TIMES, SUBJECTS, 0.02), skulls(NEW_TIMES, EACH_SUBJECT)
    y[np.arange(0, 80, 5), np.arange(16) % 5] = y[1] = np.nan
    shape = UnwrappingSplineRegressor(space_of("kendall 2d"), df=5, missing="omit")
    model = MixedSplineRegressor(SizedShapeRegressor(shape)).fit(
        TIMES, y, SUBJECTS, {"sex": SEX}
    )
    fit = model.predict(NEW_TIMES, EACH_SUBJECT)
    assert rms(distances("kendall 2d", *map(shape.space.projection, (fit, truth)))) < 0.025
    assert_allclose(*(np.linalg.norm(p, axis=(1, 2)) for p in (fit, truth)), rtol=0.02)
    female, male = (model.predict(0.5, covariates={"sex": sex}) for sex in "fm")
    assert rms(model.effect("sex", 0.5) - (male - female)) < 0.05 * rms(male - female)
    assert (
        model.score(NEW_TIMES, truth, EACH_SUBJECT) > 0.99 > model.score(NEW_TIMES, truth)
    )


@pytest.mark.parametrize("curved", [False, slow_case(True)])
def test_a_visit_that_lacks_one_coordinate_gives_the_others(curved):
    times, observed, truth = linear_visits(0)
    space, y = Euclidean(2), observed.copy()
    if curved:
        space = ProductManifold([Euclidean(2), Hypersphere(2)], point_ndim=1)
        y = np.c_[observed, Hypersphere(2).projection(np.c_[observed[::-1], np.ones(72)])]
        y[::7, 3] = np.nan
    y[LINEAR_SUBJECTS < 6, 1] = y[::5, 0] = np.nan
    model = mixed_model(space, spline="geodesic", missing="omit").fit(
        times, y, LINEAR_SUBJECTS
    )
    fit, std = pickle.loads(pickle.dumps(model)).predict(
        times, LINEAR_SUBJECTS, return_std=True
    )
    few = LINEAR_SUBJECTS < 6
    assert np.abs(fit[:, 0] - truth[:, 0])[few].mean() < 0.04
    assert std[few, 0].mean() < 0.04 and 0.1 < std[few, 1].mean() < 0.2
    new = model.curve_for(times[-3:], np.where(np.arange(y.shape[1]) == 1, np.nan, y[-3:]))
    assert 0.1 < pickle.loads(pickle.dumps(new)).predict(0.5, return_std=True)[1][1] < 0.2
    assert 0.5 < model.score(times, y, LINEAR_SUBJECTS) < 1


@pytest.mark.slow
def test_bands_cover_landmarks_that_some_subjects_never_show():
    rng, space = np.random.default_rng(0), KendallShapeSpace(5, 2)
    truth = [[0, 0], [10, 0], [9, 6], [1, 7], [5, 9]] + rng.normal(0, 0.3, (24, 5, 2))[
        LINEAR_SUBJECTS
    ]
    times, observed = rng.random(72), truth + rng.normal(0, 0.1, truth.shape)
    observed[LINEAR_SUBJECTS < 10, 1] = np.nan
    model = mixed_model(space, spline="geodesic", missing="omit").fit(
        times, observed, LINEAR_SUBJECTS
    )
    fit, std = model.predict(times, LINEAR_SUBJECTS, return_std=True)
    errors = (space.metric.log(space.projection(truth), fit) / std)[np.isnan(observed)]
    assert 0.6 < np.sqrt(np.mean(errors**2)) < 1.4


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_many_landmarks_with_scattered_gaps_get_no_warning():
    rng, space = np.random.default_rng(0), KendallShapeSpace(200, 3)
    times, subjects = rng.random(120), np.repeat(np.arange(30), 4)
    truth = rng.normal(size=(200, 3)) + rng.normal(0, 0.03, (30, 200, 3))[subjects]
    truth += np.multiply.outer(np.sin(2 * times), rng.normal(0, 0.1, (200, 3)))
    observed = truth + rng.normal(0, 0.01, truth.shape)
    observed[rng.random((120, 200)) < 0.05] = np.nan
    fit = (
        mixed_model(space, missing="omit")
        .fit(times, observed, subjects)
        .predict(times, subjects)
    )
    assert space.metric.dist(fit, space.projection(truth)).mean() < 0.008
