"""Unwrapping about a fitted curve, and wrapping back."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from numpy.testing import assert_allclose
from space_cases import CASES, FAST, distances, space_of

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor

TIMES = np.linspace(0, 1, 8)
QUERIES = np.array([0.77, -0.1, 0.13, 1.0, 0.13, 1.2])


def circle(latitude, longitudes):
    ring = np.cos(latitude) * np.exp(1j * longitudes)
    return np.c_[ring.real, ring.imag, np.full(len(ring), np.sin(latitude))]


@pytest.mark.parametrize("name", CASES)
def test_deviations_are_as_long_as_the_distances_and_wrap_back(name):
    model = UnwrappingSplineRegressor(space_of(name), df=4)
    model.fit(TIMES, CASES[name].curve(TIMES, noise=0.05))
    points = CASES[name].curve(QUERIES, noise=0.1, seed=1)
    flat = model.unwrap(QUERIES, points)
    assert flat.shape == (len(QUERIES), model._view.geometry.dim)
    lengths = distances(name, points, model.predict(QUERIES))
    assert_allclose(np.linalg.norm(flat, axis=1), lengths, atol=1e-6)
    assert distances(name, model.wrap(QUERIES, flat), points).max() < 1e-6
    assert_allclose(model.unwrap(QUERIES[2], points[2]), flat[2], atol=1e-9)


@pytest.mark.parametrize("name", ["large sphere", "large hyperboloid", "carried product"])
def test_spaces_that_carry_no_frame_have_one_too(name):
    case = FAST[name]
    model = UnwrappingSplineRegressor(case.make(), df=4).fit(TIMES, case.curve(TIMES))
    points = case.curve(QUERIES, noise=0.1)
    flat = model.unwrap(QUERIES, points)
    assert flat.shape == (len(QUERIES), model.space.dim)
    assert_allclose(model.wrap(QUERIES, flat), points, atol=1e-9)


@pytest.mark.parametrize("period", [None, 2 * np.pi])
def test_north_turns_against_the_frame_as_foucaults_pendulum_does(period):
    known = np.arange(20) * np.pi / 10
    times = np.linspace(0.5, 5.5, 37)
    model = UnwrappingSplineRegressor(Hypersphere(2), smoothing=0, period=period)
    north = model.fit(known, circle(0.7, known)).unwrap(times, circle(1.2, times)) @ [1, 1j]
    turned = np.abs(np.unwrap(np.angle(north / north[0])))
    assert_allclose(turned, (times - times[0]) * np.sin(0.7), atol=5e-3)


def test_the_frame_of_shapes_is_the_metrics_transport_and_survives_a_pickle():
    space = KendallShapeSpace(5, 3)
    times = np.linspace(0, 1, 201)
    model = UnwrappingSplineRegressor(space, smoothing=0)
    path = model.fit(TIMES, CASES["kendall 3d"].curve(TIMES)).predict(times)
    flat = np.random.default_rng(0).normal(0, 0.05, (1, space.dim))
    vector = space.metric.log(model.wrap([0.0], flat)[0], path[0])
    for here, there in pairwise(path):
        vector = space.metric.parallel_transport(vector, here, end_point=there)
    end = space.metric.exp(vector, path[-1])
    assert_allclose(pickle.loads(pickle.dumps(model)).unwrap([1.0], [end]), flat, atol=2e-4)
    assert_allclose(model.wrap(times, np.zeros((201, space.dim))), path, atol=1e-12)


def test_in_flat_space_they_are_the_residuals_in_the_users_units():
    values = 1e30 * np.random.default_rng(0).normal(size=8)
    model = UnwrappingSplineRegressor(Euclidean(1), df=3, missing="omit").fit(TIMES, values)
    residuals = values - model.predict(TIMES)[:, 0]
    assert_allclose(model.wrap(TIMES, residuals)[:, 0], values)
    values[3] = residuals[3] = np.nan
    assert_allclose(model.unwrap(TIMES, values)[:, 0], residuals)
    with pytest.raises(ValueError, match="Observation 3 has a deviation that is NaN"):
        model.wrap(TIMES, residuals)
    with pytest.raises(ValueError, match=r"shape \(8, 1\)"):
        model.wrap(TIMES, np.zeros((8, 2)))
    assert model.wrap([], model.unwrap([], np.empty((0, 1)))).shape == (0, 1)
