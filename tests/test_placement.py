"""Fitted shapes with their size, position and orientation restored."""

import numpy as np
import pytest
from geomstats.geometry.hypersphere import Hypersphere
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.transform import Rotation

from geomstats_splines import (
    KendallShapeSpace,
    SizeAndShapeSpace,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
)
from geomstats_splines.datasets import (
    load_peptide,
    load_storm,
    make_geodesic_segments,
)

PEPTIDE = KendallShapeSpace(29, 3)
SMALL = KendallShapeSpace(8, 3)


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
