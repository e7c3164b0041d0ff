"""Samples of shapes that vary far more in some directions than in others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor


@pytest.mark.parametrize(("landmarks", "tested"), [(8, 12), (60, 2)])
@pytest.mark.slow
def test_samples_have_the_spread_of_the_mean_in_each_direction(landmarks, tested):
    rng, space = np.random.default_rng(0), KendallShapeSpace(landmarks, 2)
    mean, times = space.projection(rng.normal(size=(landmarks, 2))), np.linspace(-1, 1, 400)
    near = space.projection(mean + 1e-3 * rng.normal(size=(300, landmarks, 2)))
    axes = np.linalg.svd(space.metric.log(near, mean).reshape(300, -1))[2][: space.dim]
    spreads = 0.03 / np.arange(1, space.dim + 1)
    points = mean + (spreads * rng.normal(size=(400, space.dim)) @ axes).reshape(400, -1, 2)
    model = UnwrappingSplineRegressor(space, spline="geodesic").fit(times, points)
    samples = model.sample(0.0, 1500, random_state=0)
    scores = space.metric.log(samples, mean).reshape(1500, -1) @ axes.T
    assert_allclose(scores.std(axis=0)[:tested], spreads[:tested] / np.sqrt(400), rtol=0.15)
    assert_allclose(samples.std(axis=0), model.predict(0.0, return_std=True)[1], rtol=0.1)
