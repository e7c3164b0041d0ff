"""Shapes with hidden landmarks."""

import numpy as np
import pytest

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_winding_path


@pytest.mark.filterwarnings("error:Landmark .* is hidden for so long")
@pytest.mark.filterwarnings("ignore:.* cannot be aligned")
def test_landmarks_hidden_at_random_raise_no_alarm():
    times, points, truth = make_winding_path(300, 6, 4, 0.02, 0)
    points[np.random.default_rng(0).random((300, 6)) < 0.1] = np.nan
    space = KendallShapeSpace(6, 3)
    model = UnwrappingSplineRegressor(space, missing="omit").fit(times, points)
    assert space.metric.dist(model.predict(times), truth).max() < 0.05
