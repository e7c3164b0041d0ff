"""Results are arrays of the active back end, which GEOMSTATS_BACKEND selects."""

import geomstats.backend as gs
import numpy as np
import pytest
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_euclidean import SpecialEuclidean
from scipy.interpolate import make_smoothing_spline
from space_cases import CASES, space_of

from geomstats_splines import (
    KendallShapeSpace,
    PiecewiseGeodesic,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
    tangent_pca,
)
from geomstats_splines.datasets import load_peptide, make_geodesic_segments

TIMES = np.linspace(0, 1, 12)
NAMES = "euclidean", "hyperboloid", "spd affine", "so3", "poincare ball", "size-and-shape"


@pytest.mark.parametrize("name", [*NAMES, "stock kendall"])
def test_arrays_of_the_back_end_go_in_and_come_out(name):
    times, points = gs.array(TIMES), gs.array(CASES[name].curve(TIMES, noise=0.1))
    model = UnwrappingSplineRegressor(space_of(name)).fit(times, points, gs.ones(12))
    path = PiecewiseGeodesic(space_of(name), times, points)
    results = [
        *model.predict(times, return_std=True),
        model.velocity(times),
        model.sample(times),
        model.residuals_,
        model.weights_,
        path.wrap(times, path.unwrap(times, points)),
        tangent_pca(model).components,
    ]
    assert {type(result) for result in results} == {type(points)}
    assert space_of(name).belongs(results[0], 1e-9).all()
    assert model.score(times, points) > 0.8


def test_a_fit_on_the_equator_is_the_flat_spline_of_the_angle():
    angles = 5 * TIMES + 0.2 * np.random.default_rng(0).normal(size=12)
    smooth = make_smoothing_spline(TIMES, angles, lam=1e-3)(TIMES)
    points, expected = (np.c_[np.cos(a), np.sin(a), 0 * a] for a in (angles, smooth))
    model = UnwrappingSplineRegressor(Hypersphere(2), smoothing=1e-3).fit(
        TIMES, gs.array(points)
    )
    np.testing.assert_allclose(model.predict(TIMES), expected, atol=1e-8)


def test_shape_extras_return_arrays_of_the_back_end():
    times, points = load_peptide()
    points[3, 4] = float("nan")
    shapes = UnwrappingSplineRegressor(
        KendallShapeSpace(29, 3), missing="omit", loss="robust"
    )
    model = SizedShapeRegressor(shapes).fit(times, points)
    results = model.predict(times), model.shape_model_.fitted_configurations()
    assert {type(each) for each in (*results, make_geodesic_segments()[1])} == {
        type(gs.ones(1))
    }
    assert model.score(times, points) > 0.7


@pytest.mark.skipif(not gs.has_autodiff(), reason="numpy has no gradients")
def test_transport_can_be_differentiated():
    space = KendallShapeSpace(5, 3)
    base, *others = space.projection(
        gs.array(np.random.default_rng(0).normal(size=(4, 5, 3)))
    )
    direction, vector, probe = (space.to_tangent(each, base) for each in others)

    def component(length):
        return gs.sum(
            probe * space.metric.parallel_transport(vector, base, length * direction)
        )

    _, slope = gs.autodiff.value_and_grad(component)(gs.array(0.7))
    expected = (component(0.7 + 1e-6) - component(0.7 - 1e-6)) / 2e-6
    assert float(slope) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.parametrize("n", [2, 3])
def test_pose_vectors_fit_although_long_batches_fail_on_pytorch(n):
    space = SpecialEuclidean(n, "vector")

    def straight(times):
        return np.c_[np.full((len(times), space.dim - n), 0.5), np.outer(times, np.ones(n))]

    model = UnwrappingSplineRegressor(space, smoothing=1e-3)
    found = model.fit(TIMES[::3], gs.array(straight(TIMES[::3]))).predict(TIMES)
    np.testing.assert_allclose(found, straight(TIMES), atol=1e-6)
