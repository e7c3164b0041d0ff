"""A fit is the same in any unit that floats can hold."""

import pickle

import numpy as np
import pytest
from space_cases import CASES, space_of

from geomstats_splines import (
    SizedShapeRegressor,
    TrajectoryPCA,
    UnwrappingSplineRegressor,
    tangent_distortion,
    unrolled_pca,
)

TIMES = np.linspace(0, 1, 20)


@pytest.mark.parametrize(
    "unit",
    [
        1e160,
        pytest.param(1e-160, marks=pytest.mark.slow),
        pytest.param(1e-12, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", ["euclidean", "kendall 3d", "size-and-shape"])
@pytest.mark.parametrize("options", [{}, {"loss": "robust", "adaptive": True}])
def test_the_unit_of_length_does_not_matter(name, unit, options):
    points = CASES[name].curve(TIMES, noise=0.1)
    if name != "euclidean":
        points[5, 1] = np.nan
    usual, extreme = (
        UnwrappingSplineRegressor(space_of(name), missing="omit", **options).fit(
            TIMES, points * u
        )
        for u in (1.0, unit)
    )
    extreme = pickle.loads(pickle.dumps(extreme))
    size = 1.0 if name == "kendall 3d" else unit
    for read in (
        lambda model: model.predict([0.33, 1.1], return_std=True),
        lambda model: model.velocity([0.33]),
        lambda model: model.residuals_,
    ):
        np.testing.assert_allclose(np.divide(read(extreme), size), read(usual), atol=2e-4)
    assert extreme.score(TIMES, points * unit) == pytest.approx(
        usual.score(TIMES, points), abs=1e-4
    )
    shift = 2 * len(TIMES) * space_of(name).dim * np.log(size)
    assert extreme.aic_ - shift == pytest.approx(usual.aic_, abs=0.5)
    if name != "euclidean":
        placed = extreme.fitted_configurations() / unit
        np.testing.assert_allclose(placed, usual.fitted_configurations(), atol=2e-4)


def test_the_unit_of_length_does_not_matter_to_sized_shapes():
    points = CASES["size-and-shape"].curve(TIMES, noise=0.1)
    model = SizedShapeRegressor(UnwrappingSplineRegressor(space_of("kendall 3d")))
    usual = model.fit(TIMES, points).predict(0.4)
    score = model.score(TIMES, points)
    np.testing.assert_allclose(
        model.fit(TIMES, points * 1e160).predict(0.4) / 1e160, usual, atol=1e-6
    )
    assert model.score(TIMES, points * 1e160) == pytest.approx(score)


@pytest.mark.parametrize("unit", [1e160, 1e-27])
@pytest.mark.parametrize("name", ["euclidean", "size-and-shape"])
def test_the_analyses_report_in_the_unit_of_the_data(name, unit):
    def analyses(unit):
        curves = [(TIMES, unit * CASES[name].curve(TIMES, 0.1, seed)) for seed in range(3)]
        model = UnwrappingSplineRegressor(space_of(name), smoothing=1e-3)
        path = unrolled_pca(model.fit(*curves[0]))
        modes = TrajectoryPCA(model).fit(curves)
        scores = modes.transform(curves)
        lengths = (
            path.data_scores,
            scores,
            modes.inverse_transform(scores, [0.5]),
            tangent_distortion(space_of(name), *curves[0])["geodesic_distance"],
        )
        return path.components, modes.components_, *(each / unit for each in lengths)

    for found, expected in zip(analyses(unit), analyses(1.0), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
