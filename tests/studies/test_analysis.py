"""Model comparison, PCA, size, placement, and the data sets."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.transform import Rotation
from scipy.stats import kurtosis
from sklearn.decomposition import PCA
from space_cases import CASES, space_of

import geomstats_splines
from geomstats_splines import (
    KendallShapeSpace,
    SizeAndShapeSpace,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
    compare_models,
    tangent_distortion,
    tangent_pca,
    unrolled_pca,
)
from geomstats_splines._spaces.registry import geometry_of
from geomstats_splines.datasets import (
    load_peptide,
    load_peptide_topology,
    load_storm,
    make_geodesic_segments,
)

PEPTIDE, SMALL = KendallShapeSpace(29, 3), KendallShapeSpace(8, 3)


def test_the_table_counts_parameters_as_the_paper_does():
    table = compare_models(PEPTIDE, *load_peptide())
    assert list(table.columns) == ["model", "sum_log_variances", "p", "AIC", "BIC"]
    assert list(table.p[:6]) == [240, 320, 400, 480, 560, 640]
    np.testing.assert_allclose(table.AIC, 30 * table.sum_log_variances + 2 * table.p)
    np.testing.assert_allclose(table.BIC - table.AIC, (np.log(30) - 2) * table.p)


@pytest.mark.parametrize("name", ["kendall 3d", "size-and-shape", "sphere", "spd affine"])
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
    coordinates = geometry.named_coordinates(vectors, points[:1], points[:1])
    assert coordinates.shape == (16, SMALL.dim)
    np.testing.assert_allclose(coordinates @ coordinates.T, vectors @ vectors.T, atol=1e-12)


def test_the_pooled_variance_is_the_mean_squared_residual_and_finds_the_corners():
    times, points, _ = make_geodesic_segments(0.01, random_state=0)
    table = compare_models(SMALL, times, points, pooled=True).set_index("model")
    line = UnwrappingSplineRegressor(SMALL, spline="geodesic").fit(times, points)
    expected = 17 * np.log(np.mean(line.residuals_**2) / 17), 17 * 2 + 1
    assert tuple(table.loc["geodesic"])[:2] == pytest.approx(expected)
    assert table.BIC.idxmin() == "linear, 4 knots"


def test_units_shift_all_criteria_alike_under_shared_options():
    times, points, _ = make_geodesic_segments(0.02, random_state=0)
    points[6] += 0.15 * np.random.default_rng(0).normal(size=(8, 3))
    small, large = (
        compare_models(SizeAndShapeSpace(8, 3), times, scale * points, loss="robust", df=5)
        for scale in (1, 1000)
    )
    np.testing.assert_allclose(large.AIC - small.AIC, 16 * 18 * np.log(1e6))
    assert small.p.iloc[-1] == pytest.approx(18 * 6)


def test_a_model_with_too_many_knots_is_left_blank():
    times, points, _ = make_geodesic_segments(random_state=0)
    with pytest.warns(UserWarning, match="'linear, 7 knots' is left blank"):
        table = compare_models(SMALL, times[:6], points[:6])
    assert list(table.AIC.isna()) == [False] * 5 + [True, False, False]


@pytest.mark.parametrize("analyse", [tangent_pca, unrolled_pca])
def test_in_flat_space_both_analyses_are_scikit_learns_pca(analyse):
    times = np.random.default_rng(0).permutation(20) / 19
    points = CASES["euclidean"].curve(times, noise=0.1)
    model = UnwrappingSplineRegressor(Euclidean(3)).fit(times, points)
    found, pca = analyse(model, 2), PCA(2).fit(np.r_[points, model.predict(times)])
    signs = np.sum(found.components * pca.components_, axis=1)
    np.testing.assert_allclose(
        found.explained_variance_ratio, pca.explained_variance_ratio_
    )
    np.testing.assert_allclose(found.data_scores * signs, pca.transform(points), atol=1e-9)
    path = pca.transform(model.predict(found.path_times))
    np.testing.assert_allclose(found.path_scores * signs, path, atol=1e-9)


def test_geodesic_segments_unroll_to_straight_lines_of_their_own_length():
    times, points, _ = make_geodesic_segments(0, random_state=1)
    model = UnwrappingSplineRegressor(SMALL, spline="linear", knots=4).fit(times, points)
    steps = np.diff(unrolled_pca(model).data_scores, axis=0).reshape(3, 5, 3)
    np.testing.assert_allclose(
        np.linalg.norm(steps.sum(axis=1), axis=1), [0.47, 0.75, 0.54]
    )
    np.testing.assert_allclose(steps.std(axis=1), 0, atol=1e-9)


def test_distortion_on_a_ring_is_that_of_the_azimuthal_projection():
    angles = np.arange(200) * 2 * np.pi / 200
    ring = np.c_[
        np.sin(1) * np.cos(angles), np.sin(1) * np.sin(angles), np.full(200, np.cos(1))
    ]
    table = tangent_distortion(Hypersphere(2), -angles, ring)
    np.testing.assert_allclose(table.ratio, 1 / np.sin(1), rtol=1e-4)
    assert (table["first"][0], table["second"][0]) == (199, 198)


@pytest.mark.parametrize("space", [PEPTIDE, SizeAndShapeSpace(29, 3)])
def test_fitted_shapes_go_back_onto_the_observations(space):
    times, points = load_peptide()
    model = UnwrappingSplineRegressor(space).fit(times[::-1], points[::-1])
    placed, fit = model.fitted_configurations()[::-1], model.predict(times)
    for found, shape, point in zip(placed, fit, points, strict=True):
        centred = point - point.mean(axis=0)
        size = np.linalg.norm(centred) if space is PEPTIDE else 1
        expected = size * shape @ orthogonal_procrustes(shape, centred)[0] + point.mean(
            axis=0
        )
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_placement_between_observations_follows_a_steady_spin():
    body = np.random.default_rng(0).normal(size=(8, 3))
    body -= body.mean(axis=0)

    def spinning(times):
        turns = Rotation.from_rotvec(np.outer(times, [1, 2, 0.5])).as_matrix()
        return (1 + times[:, None, None]) * body @ turns + 4 * times[:, None, None]

    times, between = np.arange(5.0), np.array([0.1, 1.5, 3.8])
    model = UnwrappingSplineRegressor(SMALL).fit(times, spinning(times))
    np.testing.assert_allclose(
        model.fitted_configurations(between), spinning(between), atol=1e-8
    )
    with pytest.raises(ValueError, match="Only shapes"):
        UnwrappingSplineRegressor(Hypersphere(2)).fit(*load_storm()).fitted_configurations()


def test_size_stays_positive_and_is_fitted_apart_from_shape():
    times, _, shapes = make_geodesic_segments(random_state=0)
    points = np.exp(2 - times / 2)[:, None, None] * shapes + 1
    points[5] = np.nan
    shape_model = UnwrappingSplineRegressor(SMALL, missing="omit")
    model = SizedShapeRegressor(shape_model).fit(times, points)
    queries = np.array([2.5, 5, 40])
    np.testing.assert_allclose(model.predict_size(queries), np.exp(2 - queries / 2))
    expected = np.exp(2 - queries / 2)[:, None, None] * shape_model.fit(
        times, points
    ).predict(queries)
    np.testing.assert_allclose(model.predict(queries), expected)
    assert model.score(times, points) > 0.999
    with pytest.raises(ValueError, match="must be a regressor on shapes"):
        SizedShapeRegressor(UnwrappingSplineRegressor(SizeAndShapeSpace(8, 3))).fit(
            times, points
        )


def test_the_peptide_is_one_molecule_and_crosses_a_transition():
    (times, points), (names, bonds) = load_peptide(), load_peptide_topology()
    np.testing.assert_array_equal(times, np.arange(30))
    assert PEPTIDE.metric.dist(*PEPTIDE.projection(points[[0, -1]])) > 0.8
    everything = load_peptide(full=True)[1]
    assert everything.shape == (1000, len(set(names)), 3)
    lengths = np.linalg.norm(
        everything[:, bonds[:, 0]] - everything[:, bonds[:, 1]], axis=2
    )
    assert 1.0 < lengths.min() < lengths.max() < 1.75


def test_the_storm_runs_from_the_tropical_atlantic_to_north_america():
    times, points = load_storm()
    assert str(times[0])[:10] == "2004-09-02"
    latitudes = np.degrees(np.arcsin(points[:, 2]))
    assert latitudes[0] < 11 < 35 < latitudes.max()


@pytest.mark.parametrize(("noise", "is_heavy"), [("gaussian", False), ("t3", True)])
def test_the_simulated_noise_has_the_stated_spread(noise, is_heavy):
    runs = [make_geodesic_segments(0.05, noise, seed) for seed in range(40)]
    errors = np.array([points - truth for _, points, truth in runs]).ravel()
    assert errors.std() == pytest.approx(0.05, rel=0.1)
    assert (kurtosis(errors) > 3) == is_heavy


def test_every_exported_name_loads_and_no_other_shows():
    assert all(getattr(geomstats_splines, name) for name in geomstats_splines.__all__)
    assert dir(geomstats_splines) == sorted(geomstats_splines.__all__)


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
