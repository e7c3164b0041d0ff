"""The table of AIC and BIC."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sklearn.exceptions import ConvergenceWarning
from space_cases import CASES, space_of
from study_cases import slow_case

from geomstats_splines import (
    KendallShapeSpace,
    SizeAndShapeSpace,
    UnwrappingSplineRegressor,
    compare_models,
)
from geomstats_splines._spaces.registry import geometry_of
from geomstats_splines.datasets import (
    load_peptide,
    make_geodesic_segments,
)

PEPTIDE = KendallShapeSpace(29, 3)
SMALL = KendallShapeSpace(8, 3)


def test_the_table_counts_parameters_as_the_paper_does():
    table = compare_models(PEPTIDE, *load_peptide())
    assert list(table.columns) == ["model", "sum_log_variances", "p", "AIC", "BIC"]
    assert list(table.p[:6]) == [240, 320, 400, 480, 560, 640]
    np.testing.assert_allclose(table.AIC, 30 * table.sum_log_variances + 2 * table.p)
    np.testing.assert_allclose(table.BIC - table.AIC, (np.log(30) - 2) * table.p)


@pytest.mark.parametrize(
    "name", ["kendall 3d", slow_case("size-and-shape"), slow_case("sphere"), "spd affine"]
)
def test_the_table_does_not_depend_on_orientation(name):
    times = np.linspace(0, 1, 20)
    points = CASES[name].curve(times, noise=0.1)
    moved = CASES[name].isometry(points)
    if points.shape[1:] == (5, 3):
        moved = points @ Rotation.random(20, random_state=0).as_matrix()
    first, second = (compare_models(space_of(name), times, p).AIC for p in (points, moved))
    np.testing.assert_allclose(first, second, atol=0.02)


def test_the_named_basis_is_orthonormal():
    points = make_geodesic_segments(0, random_state=0)[1]
    geometry = geometry_of(SMALL, points, np.arange(16))
    points = geometry.import_points(points)
    vectors = geometry.log(points, points[[0] * 16])
    coordinates = geometry.canonical_coordinates(vectors, points[:1], points[:1])
    assert coordinates.shape == (16, SMALL.dim)
    np.testing.assert_allclose(coordinates @ coordinates.T, vectors @ vectors.T, atol=1e-12)


def test_the_pooled_variance_is_the_mean_squared_residual_and_finds_the_corners():
    times, points, _ = make_geodesic_segments(0.01, random_state=0)
    table = compare_models(SMALL, times, points, pooled=True).set_index("model")
    line = UnwrappingSplineRegressor(SMALL, spline="geodesic").fit(times, points)
    expected = 17 * np.log(np.mean(line.residuals_**2) / 17), 17 * 2 + 1
    assert tuple(table.loc["geodesic"])[:2] == pytest.approx(expected)
    assert table.BIC.idxmin() == "linear, 4 knots"


@pytest.mark.slow
def test_units_shift_all_criteria_alike_under_shared_options():
    times, points, _ = make_geodesic_segments(0.02, random_state=0)
    points[6] += 0.15 * np.random.default_rng(0).normal(size=(8, 3))
    small, large = (
        compare_models(SizeAndShapeSpace(8, 3), times, scale * points, loss="robust", df=5)
        for scale in (1, 1000)
    )
    np.testing.assert_allclose(large.AIC - small.AIC, 16 * 18 * np.log(1e6))
    assert small.p.iloc[-1] == pytest.approx(18 * 6)


def test_a_warning_names_the_models_that_did_not_converge():
    times, points, _ = make_geodesic_segments(random_state=0)
    models = {"patient": {}, "hasty": {"max_iter": 1}, "rushed": {"max_iter": 1}}
    message = r"Model 'hasty' \(likewise 'rushed'\): The fit did not converge"
    with pytest.warns(ConvergenceWarning, match=message) as caught:
        compare_models(SMALL, times, points, models, df=5)
    assert len(caught) == 1


def test_a_model_with_too_many_knots_is_left_blank():
    times, points, _ = make_geodesic_segments(random_state=0)
    with pytest.warns(UserWarning, match="'linear, 7 knots' is left blank"):
        table = compare_models(SMALL, times[:6], points[:6])
    assert list(table.AIC.isna()) == [False] * 5 + [True, False, False]


@pytest.mark.parametrize(
    ("options", "last"),
    [
        ({"spline": "quintic"}, "quintic"),
        ({"adaptive": True}, "cubic"),
        ({"period": 1.2}, "quintic"),
    ],
)
def test_the_table_takes_the_regressors_options_and_names_what_it_fitted(options, last):
    times, weights = np.linspace(0, 1, 20), np.linspace(1, 2, 20)
    points = CASES["sphere"].curve(times, noise=0.1)
    table = compare_models(
        space_of("sphere"), times, points, sample_weight=weights, **options
    )
    model = UnwrappingSplineRegressor(space_of("sphere"), **{**options, "spline": last})
    assert table.model.iloc[-1] == last
    assert table.AIC.iloc[-1] == pytest.approx(model.fit(times, points, weights).aic_)
