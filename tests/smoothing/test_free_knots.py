"""Free knots, against polygons whose corners are known."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from scipy.interpolate import make_lsq_spline
from scipy.signal import lfilter

from geomstats_splines import PiecewiseGeodesic, UnwrappingSplineRegressor, compare_models

TIMES = np.arange(100.0)
KNOTS = np.array([0, 11.3, 24.6, 80.0, 99])
CORNERS = np.array([[0, 0], [1, 0.2], [0.3, 1], [-1, 0], [0, -0.5]])
POLYGON = np.array([np.interp(TIMES, KNOTS, each) for each in CORNERS.T]).T
NOISE = np.random.default_rng(0).normal(size=POLYGON.shape)


def fitted(values, times=TIMES, **options):
    space = Euclidean(values.shape[1])
    model = UnwrappingSplineRegressor(space, spline="linear", knots="auto", **options)
    return model.fit(times, values)


def test_exact_corners_are_found_between_the_times():
    assert np.allclose(fitted(POLYGON).knots_, KNOTS, atol=1e-2)


def test_no_knot_could_move_to_a_better_place():
    values = POLYGON + 0.05 * NOISE
    knots = fitted(values).knots_

    def rss(knots):
        spline = make_lsq_spline(TIMES, values, np.pad(knots, 1, "edge"), k=1)
        return np.sum((spline(TIMES) - values) ** 2)

    assert np.allclose(knots, KNOTS, atol=1.5)
    for moved in np.eye(5)[1:-1]:
        assert rss(knots) < min(rss(knots + step * moved) for step in (-2, -0.4, 0.4, 2))


def test_a_line_has_no_inner_knot():
    assert len(fitted(np.outer(TIMES, [1, 2]) + NOISE).knots_) == 2
    assert len(fitted(np.ones((100, 2))).knots_) == 2
    assert len(fitted(NOISE[:3], TIMES[:3]).knots_) == 2


def test_a_zigzag_in_which_no_single_knot_helps():
    zigzag = np.abs(TIMES % 18 - 9)[:, None]
    knots = fitted(zigzag + 0.2 * NOISE[:, :1]).knots_
    assert np.allclose(knots, np.arange(0, 100, 9), atol=0.5)


def test_geodesic_segments_on_the_sphere_have_the_least_bic():
    sphere = Hypersphere(2)
    corners = sphere.projection(np.c_[CORNERS, np.full(5, 0.6)])
    truth = PiecewiseGeodesic(sphere, KNOTS, corners)(TIMES)
    points = sphere.projection(
        truth + 0.02 * np.random.default_rng(1).normal(size=(100, 3))
    )
    table = compare_models(sphere, TIMES, points).set_index("model")
    assert table["BIC"].idxmin() == "linear, free knots"
    assert table.loc["linear, free knots", "p"] == table.loc["linear, 5 knots", "p"] + 2 * 3


def test_knots_are_dates_for_dates():
    dates = np.datetime64("2024-01-01") + np.arange(100)
    days = (fitted(POLYGON, dates).knots_ - dates[0]) / np.timedelta64(1, "D")
    assert np.allclose(days, KNOTS, atol=1e-2)


def test_a_break_needs_no_knots():
    values = POLYGON + 0.02 * NOISE + 3 * (TIMES > 50)[:, None]
    assert np.allclose(fitted(values, breaks=[50.5]).knots_, KNOTS, atol=1)


def test_outliers_get_no_knots_under_the_robust_loss():
    values = POLYGON + 0.02 * NOISE
    values[[40, 66]] += 1
    assert np.allclose(fitted(values, loss="robust").knots_, KNOTS, atol=1)


def test_autocorrelated_noise_gets_no_knots_if_it_is_allowed_for():
    values = POLYGON + 0.02 * lfilter([1], [1, -0.6], NOISE, axis=0)
    assert np.allclose(fitted(values, smoothing="auto").knots_, KNOTS, atol=1.5)


def test_only_linear_splines_have_free_knots():
    with pytest.raises(ValueError, match='spline="linear"'):
        UnwrappingSplineRegressor(Euclidean(2), knots="auto").fit(TIMES, POLYGON)
