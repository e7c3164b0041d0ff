"""Predictions inside long gaps are left empty on request."""

import numpy as np
import pandas as pd
import pytest
from geomstats.geometry.euclidean import Euclidean
from sklearn.base import clone

from geomstats_splines import MotionRegressor, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_walker

TIMES = np.r_[0:20, 24:40, 50:70].astype(float)
VALUES = np.c_[TIMES, np.sin(TIMES / 20)]
ASKED = np.array([-9, 19, 21.5, 39, 39.01, 45, 49.99, 50, 90])
EMPTY = (ASKED > 39) & (ASKED < 50)


def spline(**options):
    return UnwrappingSplineRegressor(Euclidean(2), **options)


@pytest.mark.parametrize("model", [spline(), MotionRegressor()], ids=["spline", "motion"])
def test_every_answer_is_nan_inside_a_longer_gap_and_unchanged_elsewhere(model):
    values = VALUES[:, None] if isinstance(model, MotionRegressor) else VALUES
    whole, cut = (clone(model).set_params(max_gap=g).fit(TIMES, values) for g in (None, 5))
    for ask in (
        lambda m: m.predict(ASKED),
        lambda m: m.predict(ASKED, return_std=True)[1],
        lambda m: m.velocity(ASKED),
        lambda m: m.acceleration(ASKED),
    ):
        assert np.isnan(ask(cut)[EMPTY]).all()
        np.testing.assert_array_equal(ask(cut)[~EMPTY], ask(whole)[~EMPTY])
    assert np.isnan(cut.predict(45)).all()


def test_a_duration_goes_with_dates_and_samples_are_empty_too():
    dates, asked = (
        pd.Timestamp("2024-01-01") + pd.to_timedelta(t, "min") for t in (TIMES, ASKED)
    )
    model = spline(max_gap="5min", df=5).fit(dates, VALUES)
    np.testing.assert_array_equal(np.isnan(model.sample(asked, 2)[1, :, 0]), EMPTY)
    with pytest.raises(ValueError, match="max_gap must be a positive duration"):
        spline(max_gap=5).fit(dates, VALUES)


def test_a_gap_may_span_the_seam_of_a_cycle():
    model = spline(period=80, max_gap=10.5, df=4).fit(TIMES, VALUES)
    is_empty = np.isnan(model.predict([22, 45, 75, 155])[:, 0])
    assert is_empty.tolist() == [False, True, True, True]


def test_each_landmark_has_its_own_gaps_at_the_ends_too():
    times, points, _ = make_walker(60, random_state=0)
    points[20:40, 3] = points[:15, 4] = points[30:33, 5] = np.nan
    found = MotionRegressor(missing="omit", max_gap=0.1).fit(times, points).predict(times)
    points[:, 5] = 0
    np.testing.assert_array_equal(np.isnan(found), np.isnan(points))


@pytest.mark.parametrize("max_gap", [0, -1, "5s", np.nan])
def test_a_bad_limit_is_refused_by_fit(max_gap):
    for model, values in (spline(), VALUES), (MotionRegressor(), VALUES[:, None]):
        with pytest.raises(ValueError, match="max_gap must be"):
            model.set_params(max_gap=max_gap).fit(TIMES, values)
