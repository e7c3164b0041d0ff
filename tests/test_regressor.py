"""The paper's results, convergence, the fast paths, scikit-learn and joblib."""

import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from space_cases import CASES, distances, space_of

from geomstats_splines import (
    HorizontalKendallMetric,
    KendallShapeSpace,
    PiecewiseGeodesic,
    UnwrappingSplineRegressor,
    fit_many,
)
from geomstats_splines.datasets import (
    load_peptide,
    make_geodesic_segments,
    make_winding_path,
)

SPACE = KendallShapeSpace(8, 3)
CANDIDATES = [1e-9, 1e-7, 1e-5, 1e-3, 1e-1]


def shape_distances(first, second):
    space = KendallShapeSpace(*first.shape[1:])
    return space.metric.dist(space.projection(first), space.projection(second))


@pytest.mark.parametrize(("sigma", "published"), [(0.0, 1e-5), (0.05, 1e-3)])
def test_refit_picks_the_papers_smoothing(sigma, published):
    times, points, truth = make_geodesic_segments(sigma, random_state=0)
    model = UnwrappingSplineRegressor(
        SPACE, smoothing="refit", smoothing_candidates=CANDIDATES
    )
    fit = model.fit(times, points).predict(times)
    assert model.smoothing_ == published
    if sigma:
        assert shape_distances(fit, truth).mean() < shape_distances(fit, points).mean()


@pytest.mark.parametrize("k", [4, 8])
@pytest.mark.parametrize(
    "seed",
    [0, pytest.param(6, marks=pytest.mark.slow), pytest.param(12, marks=pytest.mark.slow)],
)
def test_long_winding_paths_converge_at_every_smoothing(k, seed):
    times, points, _ = make_winding_path(60, k, 8, 0.15, seed)
    for smoothing in 10.0 ** np.arange(-7, 0):
        model = UnwrappingSplineRegressor(KendallShapeSpace(k, 3), smoothing=smoothing)
        assert model.fit(times, points).converged_


@pytest.mark.slow
def test_a_long_rough_recording_converges_under_heavy_smoothing():
    model = UnwrappingSplineRegressor(KendallShapeSpace(29, 3), smoothing="blocks")
    assert model.fit(*load_peptide(full=True)).converged_


@pytest.mark.parametrize("smoothing", [0, 1e-5, pytest.param(1e-2, marks=pytest.mark.slow)])
def test_the_grid_error_is_of_second_order_and_auto_keeps_it_small(smoothing):
    times, points, _ = make_winding_path(20, 8, 8, 0.15, 0)
    queries = np.linspace(0, 1, 77)
    auto, coarse, fine, limit = (
        UnwrappingSplineRegressor(
            SPACE, smoothing=smoothing, n_intermediate=between, tol=1e-8, max_iter=300
        )
        .fit(times, points)
        .predict(queries)
        for between in ("auto", 2, 5, 24)
    )
    assert shape_distances(auto, limit).max() < 1e-3
    assert shape_distances(coarse, limit).max() > 3 * shape_distances(fine, limit).max()


def test_predictions_are_one_smooth_horizontal_path_oriented_like_the_first_frame():
    times, points = load_peptide()
    space = KendallShapeSpace(29, 3)
    model = UnwrappingSplineRegressor(space).fit(times, points)
    queries = np.arange(-1, 31, 0.25)
    step = 1e-4
    fit = model.predict(queries)
    velocity = model.velocity(queries)
    assert space.belongs(fit).all()
    assert space.is_tangent(velocity, fit).all()
    np.testing.assert_allclose(
        space.align(fit[4], space.projection(points[0])), fit[4], atol=1e-6
    )
    differences = (model.predict(queries + step) - model.predict(queries - step)) / (
        2 * step
    )
    np.testing.assert_allclose(space.to_tangent(differences, fit), velocity, atol=1e-6)
    assert np.linalg.norm(differences - velocity) < 5e-3 * np.linalg.norm(velocity)


class GenericSpace:
    """A space's operations, hidden from the fast paths."""

    def __init__(self, space):
        self.shape = space.shape
        self.to_tangent = space.to_tangent
        for name in ("exp", "log", "parallel_transport", "inner_product"):
            setattr(self, name, getattr(space.metric, name))


@pytest.mark.parametrize(
    "name",
    [
        "euclidean",
        "kendall 3d",
        pytest.param("so3", marks=pytest.mark.slow),
        pytest.param("kendall 2d", marks=pytest.mark.slow),
        pytest.param("size-and-shape", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {"smoothing": 1e-3},
        {"knots": 3},
        {"smoothing": "blocks", "smoothing_candidates": [1e-3]},
    ],
)
def test_fast_paths_equal_the_generic_one(name, options):
    times = np.linspace(0, 1, 8 if name == "so3" else 40)
    points = CASES[name].curve(times, noise=0.1)
    queries = [-0.1, 0.33, 0.9]
    fast, generic = (
        UnwrappingSplineRegressor(space, n_intermediate=1, tol=1e-10, **options).fit(
            times, points
        )
        for space in (space_of(name), GenericSpace(space_of(name)))
    )
    assert distances(name, fast.predict(queries), generic.predict(queries)).max() < 1e-7
    if fast.cv_results_:
        assert fast.cv_results_["score"] == pytest.approx(
            generic.cv_results_["score"], rel=1e-3
        )


def test_rotation_matrices_and_vectors_give_one_curve():
    times = np.arange(9)
    vectors = CASES["rotation vectors"].curve(np.arange(9) / 8, 0.1)
    group = SpecialOrthogonal(3, "vector")
    first = UnwrappingSplineRegressor(group).fit(times, vectors).predict(times + 0.5)
    model = UnwrappingSplineRegressor(SpecialOrthogonal(3))
    second = model.fit(times, group.matrix_from_rotation_vector(vectors)).predict(
        times + 0.5
    )
    np.testing.assert_allclose(group.matrix_from_rotation_vector(first), second, atol=1e-9)


def test_a_whole_fit_can_use_the_papers_stepping():
    times, points, _ = make_geodesic_segments(random_state=0)
    exact = (
        UnwrappingSplineRegressor(SPACE, smoothing=1e-3).fit(times, points).predict(times)
    )
    errors = []
    for n_steps in (2, 8):
        space = SPACE.new(equip=False)
        space.equip_with_metric(HorizontalKendallMetric, n_steps=n_steps, step="euler")
        model = UnwrappingSplineRegressor(space, smoothing=1e-3).fit(times, points)
        errors.append(shape_distances(model.predict(times), exact).max())
    assert 1e-6 < 3 * errors[1] < errors[0] < 1e-2


def test_a_parallel_of_latitude_unrolls_to_an_arc_of_its_tangent_cone():
    colatitude = 0.7
    angles = np.linspace(0, 2 * np.pi, 721)
    ring = np.c_[
        np.sin(colatitude) * np.c_[np.cos(angles), np.sin(angles)],
        np.cos(colatitude + 0 * angles),
    ]
    chords = np.linalg.norm(
        PiecewiseGeodesic(space_of("sphere"), angles, ring).unroll(), axis=1
    )
    expected = 2 * np.tan(colatitude) * np.sin(angles * np.cos(colatitude) / 2)
    np.testing.assert_allclose(chords, expected, atol=1e-4)


def test_a_piecewise_geodesic_unwraps_as_the_metric_does_step_by_step():
    times, points, _ = make_winding_path(5, 8, 3, 0.1, 0)
    path = PiecewiseGeodesic(SPACE, times[::-1], points[::-1])
    metric = SPACE.metric
    corners = path.points
    point = SPACE.projection(points[0])
    middle = metric.exp(metric.log(corners[3], corners[2]) / 2, corners[2])
    vector = metric.log(point, middle)
    for here, there in (
        (middle, corners[2]),
        (corners[2], corners[1]),
        (corners[1], corners[0]),
    ):
        vector = metric.parallel_transport(vector, here, end_point=there) + metric.log(
            here, there
        )
    np.testing.assert_allclose(path(0.625), middle, atol=1e-12)
    np.testing.assert_allclose(path.unwrap(0.625, point), vector, atol=1e-10)
    np.testing.assert_allclose(
        path.unwrap([1, 0.625], points[[4, 0]]), [path.unroll(1), vector], atol=1e-10
    )
    assert shape_distances(path.wrap([0.625], [vector]), points[:1]) < 1e-10
    with pytest.raises(ValueError, match="outside the path's"):
        path.unroll(1.5)
    with pytest.raises(ValueError, match="Observation 2 has the time of another"):
        PiecewiseGeodesic(SPACE, [0, 1, 1], points[:3])


def test_scikit_learn_clones_searches_and_scores():
    times, points, _ = make_winding_path(30, 8, 4, 0.1, 0)
    model = UnwrappingSplineRegressor(SPACE, n_intermediate=0)
    assert clone(model).n_intermediate == 0
    folds = KFold(3, shuffle=True, random_state=0)
    assert cross_val_score(model, times[:, None], points, cv=folds).min() > 0.8
    search = GridSearchCV(model, {"smoothing": [0, 1e-4, np.inf]}, cv=folds).fit(
        times, points
    )
    assert search.best_params_ == {"smoothing": 1e-4}


@pytest.mark.parametrize(
    "file", sorted((Path(__file__).parent / "stored").glob("*.pickle"))
)
def test_models_stored_by_earlier_releases_still_open(file):
    for model, queries, expected in pickle.loads(file.read_bytes()):
        np.testing.assert_allclose(model.predict(queries), expected, atol=1e-10)
        assert np.isfinite(getattr(model, "shape_model_", model).aic_)


def test_a_model_from_a_later_release_is_refused():
    model = UnwrappingSplineRegressor(SPACE)
    with pytest.raises(ValueError, match="Upgrade"):
        model.__setstate__({**model.__getstate__(), "_format": 99})


@pytest.mark.slow
def test_parallel_results_equal_serial_ones_on_a_dask_cluster():
    trajectories = [make_winding_path(8, 8, 2, 0.1, seed)[:2] for seed in range(3)]
    model = UnwrappingSplineRegressor(SPACE)
    refit = clone(model).set_params(smoothing="refit", smoothing_candidates=[1e-4, 1e-2])

    def run(n_jobs):
        fits = [
            each.predict([0.3, 0.8])
            for each in fit_many(model, trajectories, n_jobs=n_jobs)
        ]
        refit.set_params(n_jobs=n_jobs).fit(*trajectories[0])
        return fits, refit.cv_results_["score"]

    serial = run(None)
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"):
            parallel = run(-1)
        assert cluster.scheduler.n_tasks >= 2
    for found, expected in zip(parallel, serial, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def test_many_fits_report_progress_and_name_the_trajectory_at_fault(capsys):
    times, points, _ = make_winding_path(8, 8, 2, 0.1, 0)
    model = UnwrappingSplineRegressor(SPACE)
    fit_many(model, [(times, points)])
    assert not capsys.readouterr().err
    fit_many(model, [(times, points)] * 2, verbose=True)
    assert "2/2" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"Trajectory 1: Observation 0 .* NaN"):
        fit_many(model, [(times, points), (times, points * np.nan)])
    with pytest.warns(ConvergenceWarning) as caught:
        fit_many(model.set_params(max_iter=1), [(times, points)])
    assert "trajectories [0]" in str(caught[-1].message)
