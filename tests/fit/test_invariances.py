"""Units, axes, the order of landmarks and the direction of time do not matter."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.signal import lfilter
from scipy.stats import ortho_group

from geomstats_splines import MotionRegressor, UnwrappingSplineRegressor

MODELS = {
    "motion": lambda _: MotionRegressor(missing="omit"),
    "robust motion": lambda _: MotionRegressor(missing="omit", loss="robust"),
    "auto": lambda space: UnwrappingSplineRegressor(space, smoothing="auto"),
    "adaptive": lambda space: UnwrappingSplineRegressor(
        space, smoothing="auto", adaptive=True
    ),
    "tension": lambda space: UnwrappingSplineRegressor(space, spline="tension"),
}


def recording(rng, with_gaps):
    """Return landmarks at uneven times, with outliers and unequal, correlated noise."""
    count = rng.integers(80, 140)
    k = rng.integers(3, 7)
    dim = rng.integers(2, 4)
    times = np.cumsum(rng.uniform(0.8, 1.2, count)) / count
    waves = np.sin(np.outer(times, rng.uniform(2, 12, 3)))
    points = 3 * rng.normal(size=(k, dim)) + np.tensordot(
        waves, rng.normal(size=(3, k, dim)), 1
    )
    noise = lfilter([1], [1, -0.5], rng.standard_t(4, points.shape), axis=0)
    points += rng.uniform(0.01, 0.03, (k, 1)) * noise
    points[30:33, 0] += 1
    if with_gaps:
        points[50:62, 1] = np.nan
        points[:2], points[70:76, 2] = points[2], points[69, 2]
        points[10:20, [0, 2]] = points[10:20, [2, 0]]
    return times, points


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "seed",
    [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_equivariant(name, seed):
    rng = np.random.default_rng(seed)
    times, points = recording(rng, "motion" in name)

    def fitted(times, points):
        values = points if "motion" in name else points.reshape(len(times), -1)
        model = MODELS[name](Euclidean(points[0].size)).fit(times, values)
        return np.reshape([model.predict(times), model.velocity(times)], (2, *points.shape))

    turn = 10 ** rng.uniform(-4, 4) * ortho_group.rvs(points.shape[2], random_state=rng)
    order = rng.permutation(points.shape[1])
    pace = -(10 ** rng.uniform(-3, 3))
    found = fitted(pace * (times + 7), (points[:, order] + 50) @ turn) @ np.linalg.inv(turn)
    expected = fitted(times, points)[:, :, order]
    np.testing.assert_allclose(found[0] - 50, expected[0], atol=1e-5)
    np.testing.assert_allclose(found[1] * pace, expected[1], atol=1e-3)
