"""The filters, against the spline's normal equations solved in many digits."""

from math import factorial

import mpmath
import numpy as np
import pytest

from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.series import FlatPath, Series


def exact_states(times, weights, values, smoothing, order):
    """Eliminate node after node from the block tridiagonal system of the states."""
    with mpmath.workdps(120):
        rows = range(order)
        mpf = mpmath.mpf
        block = mpmath.zeros(order)
        right = mpmath.zeros(order, 1)
        links = []
        for i, (weight, value) in enumerate(zip(weights, values, strict=True)):
            block[0, 0] += mpf(weight)
            right[0] += mpf(weight) * mpf(value)
            if i == len(times) - 1:
                break
            h = mpf(times[i + 1]) - mpf(times[i])
            left = [order - 1 - a for a in rows]
            noise = [
                [h ** (a + b + 1) / (a + b + 1) / factorial(a) / factorial(b) for b in left]
                for a in left
            ]
            shift = mpmath.matrix(
                [
                    [(b >= a) * h ** (b - a) / factorial(abs(b - a)) for b in rows]
                    for a in rows
                ]
            )
            stiffness = mpf(smoothing[i]) * mpmath.matrix(noise) ** -1
            coupling = shift.T * stiffness
            inverse = (block + coupling * shift) ** -1
            links.append((inverse * right, inverse * coupling))
            block = stiffness - coupling.T * links[-1][1]
            right = coupling.T * links[-1][0]
        states = [block**-1 * right]
        for own, link in reversed(links):
            states.append(own + link * states[-1])
        return np.array([[float(x) for x in state] for state in reversed(states)]).T


def series(times, weights, values, width=1):
    """Return the values as offsets from a path that has nothing to do with them."""
    path = np.random.default_rng(1).normal(size=len(times))[:, None, None] * np.ones(width)
    offsets = values[:, None, None] - path
    nodes = np.arange(len(times))
    steps = np.diff(path, axis=0)
    return Series(times, FlatPath(steps), nodes, weights[:, None], offsets), path[:, 0, 0]


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("smoothing", "width"), [(1e-30, 1), (1e-7, 50), (1e-2, 1), (1e12, 50)]
)
def test_the_fit_and_its_derivatives_are_exact_for_a_lambda_in_each_gap(
    order, smoothing, width
):
    rng = np.random.default_rng(order)
    times = np.r_[0, np.sort(rng.random(14)), 1]
    values = rng.normal(size=16)
    weights = rng.uniform(0.5, 2, 16)
    profile = smoothing * rng.uniform(0.01, 100, 15)
    weights[[0, 3, 4]] = 0
    times[8] = times[7] + 1e-5
    data, path = series(times, weights, values, width)
    smoother = PenalisedSmoother(times, data.weights, profile[:, None], order)
    found = smoother.smooth(data)[..., 0, -1]
    found[0] += path
    expected = exact_states(times, weights, values, profile, order)
    scale = 1 + np.abs(expected).max(axis=1, keepdims=True)
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-6)


@pytest.mark.slow
def test_a_long_quintic_is_as_accurate_as_a_cubic():
    times = np.linspace(0, 1, 250)
    values = np.sin(9 * times) + np.random.default_rng(0).normal(size=250)
    data, path = series(times, np.ones(250), values)
    found = PenalisedSmoother(times, data.weights, 1e-4, 3).smooth(data)[0, :, 0, 0] + path
    expected = exact_states(times, np.ones(250), values, np.full(249, 1e-4), 3)[0]
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("order", [2, 3])
def test_at_full_stiffness_a_very_long_series_gives_the_least_squares_polynomial(order):
    times = np.linspace(0, 1, 100_000)
    values = np.sin(9 * times) + np.random.default_rng(0).normal(size=len(times))
    data, path = series(times, np.ones(len(times)), values)
    smoother = PenalisedSmoother(times, data.weights, np.inf, order)
    expected = np.polynomial.Polynomial.fit(times, values, order - 1)(times)
    np.testing.assert_allclose(
        smoother.smooth(data)[0, :, 0, 0] + path, expected, atol=1e-9
    )
    assert smoother.df == pytest.approx(order, abs=1e-8)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("margin", [0, 2])
def test_predictions_across_gaps_are_refits_without_them(order, margin):
    rng = np.random.default_rng(0)
    rows = np.arange(14)
    times = np.r_[0, np.sort(rng.random(12)), 1]
    values = rng.normal(size=14)
    data, path = series(times, np.ones(14), values)
    smoother = PenalisedSmoother(times, data.weights, 1e-4, order)
    found = smoother.predict_across_gaps(data, margin)
    for row in (0, 1, 6, 13):
        refit = exact_states(
            times, 1.0 * (abs(rows - row) > margin), values, np.full(13, 1e-4), order
        )
        assert found[row, 0, 0] + path[row] == pytest.approx(refit[0, row], abs=1e-7)
