import math

import geomstats.backend as gs
import pytest
from geomstats.numerics.smoothing_spline import FlatSmoother
from geomstats.test.test_case import assert_allclose
from scipy.interpolate import make_smoothing_spline

TIMES = gs.array([0.0, 0.1, 0.4, 0.5, 0.8, 1.0])
WEIGHTS = gs.array([1.0, 0.5, 2.0, 1.0, 3.0, 1.5])
VALUES = gs.array([0.0, 0.6, 0.3, 1.0, -0.4, 0.2])


def _predict(times, weights, vectors, smoothing, new_times):
    smoother = FlatSmoother(times, weights)
    return smoother.evaluate(smoother.smooth(vectors, smoothing), new_times)


@pytest.mark.parametrize("smoothing", [0.0, 1e-3, 1.0])
def test_smooth_against_scipy(smoothing):
    new_times = gs.linspace(0.0, 1.0, 14)

    predicted = _predict(TIMES, WEIGHTS, VALUES, smoothing, new_times)

    spline = make_smoothing_spline(
        *map(gs.to_numpy, (TIMES, VALUES, WEIGHTS)), lam=smoothing
    )
    assert_allclose(predicted, gs.array(spline(gs.to_numpy(new_times))), atol=1e-8)


def test_smooth_vec():
    matrix = gs.array([[1.0, 2.0], [-3.0, 0.5]])
    smoother = FlatSmoother(TIMES, WEIGHTS)

    smoothed = smoother.smooth(VALUES[:, None, None] * matrix, 1e-3)

    expected = smoother.smooth(VALUES, 1e-3)[:, None, None] * matrix
    assert_allclose(smoothed, expected, atol=1e-8)


def test_left_out_errors_against_refits():
    """The times are out of order, and two are tied."""
    times = gs.array([0.4, 0.0, 1.0, 0.4, 0.8, 0.1])

    errors = FlatSmoother(times, WEIGHTS).left_out_errors(VALUES, 1e-3)

    for row in range(len(times)):
        kept = gs.arange(len(times)) != row
        predicted = _predict(times[kept], WEIGHTS[kept], VALUES[kept], 1e-3, times)
        assert_allclose(errors[row], VALUES[row] - predicted[row], atol=1e-8)


def test_candidates_run_from_a_line_to_interpolation():
    smoother = FlatSmoother(TIMES, WEIGHTS)

    candidates = smoother.candidates()

    assert candidates[0] == math.inf
    line = smoother.smooth(VALUES, math.inf)
    assert_allclose(smoother.smooth(VALUES, candidates[1]), line, atol=0.02)
    assert_allclose(smoother.smooth(VALUES, candidates[-1]), VALUES, atol=0.02)
