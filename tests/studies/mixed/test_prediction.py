"""Derivatives, standard errors and tubes, against differences and closed forms."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from numpy.testing import assert_allclose
from scipy import stats
from study_cases import LINEAR_SUBJECTS, linear_visits, mixed_model, slow_case

from geomstats_splines import (
    KendallShapeSpace,
    MixedSplineRegressor,
    SizeAndShapeSpace,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
)


@pytest.mark.parametrize(
    "kind", ["closed", slow_case("sphere"), slow_case("sized"), slow_case("paced")]
)
def test_derivatives_are_those_of_the_predictions(kind):
    times, observed, _ = linear_visits(0)
    if kind == "sized":
        space = SizeAndShapeSpace(3, 2)
        y = np.exp(times**2)[:, None, None] * np.stack(
            [observed, 0 * observed, 2 + 0 * observed], 1
        )
        shapes = UnwrappingSplineRegressor(KendallShapeSpace(3, 2), df=4)
        model = MixedSplineRegressor(SizedShapeRegressor(shapes))
    else:
        space, angle = Hypersphere(2), 2 * np.pi * times + observed[:, 0] - times
        y = space.projection(
            np.c_[np.cos(angle), np.sin(angle), observed[:, 1] + times + 0.7]
        )
        period = 2.0 if kind in ("closed", "paced") else None
        model = mixed_model(space, pace=kind == "paced", df=6, period=period)
    model.fit(2 * times, y, LINEAR_SUBJECTS)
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
    model = mixed_model(Euclidean(1), spline="geodesic").fit(times, y, covariates={"x": x})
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
