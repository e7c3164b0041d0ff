"""Long series are worked on in chunks, which must not affect any result."""

import numpy as np
import pytest
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from scipy.interpolate import make_smoothing_spline
from space_cases import generic_ball

from geomstats_splines import UnwrappingSplineRegressor

TIMES = np.linspace(0, 1, 300)
RNG = np.random.default_rng(0)
ARCS = np.sin(4 * TIMES) + 0.05 * RNG.normal(size=300)
AXES = np.linalg.qr(RNG.normal(size=(300, 2)))[0].T
ROOT = np.eye(20) + RNG.normal(size=(20, 20)) / 10


def directions(arcs):
    return np.c_[np.cos(arcs), np.sin(arcs)] @ AXES


def covariances(arcs):
    return ROOT * np.exp(np.outer(arcs, np.linspace(-1, 1, 20)))[:, None] @ ROOT.T


GEODESICS = {
    "sphere": (Hypersphere(299), directions),
    "hyperboloid": (
        Hyperboloid(300),
        lambda arcs: np.c_[np.cosh(arcs), np.outer(np.sinh(arcs), AXES[0])],
    ),
    "spd": (SPDMatrices(20), covariances),
    "two spd": (
        NFoldManifold(SPDMatrices(20), 2),
        lambda arcs: np.stack([covariances(arcs), covariances(-arcs / 2)], axis=1),
    ),
    "generic": (generic_ball(300), lambda arcs: np.outer(np.tanh(arcs / 2), AXES[0])),
}


@pytest.mark.parametrize("name", GEODESICS)
@pytest.mark.parametrize("between", [0, 1])
@pytest.mark.slow
def test_a_long_fit_on_a_geodesic_is_the_flat_spline_of_its_arcs(name, between):
    space, along = GEODESICS[name]
    model = UnwrappingSplineRegressor(space, smoothing=1e-3, n_intermediate=between)
    expected = along(make_smoothing_spline(TIMES, ARCS, lam=1e-3)(TIMES))
    found = model.fit(TIMES, along(ARCS)).predict(TIMES)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["spd", "generic"])
def test_points_off_the_space_are_named_in_every_chunk(name):
    space, along = GEODESICS[name]
    points = along(ARCS)
    points[[7, 290]] *= -1000
    with pytest.raises(ValueError, match=r"Observation 7 \(and 1 more\)"):
        UnwrappingSplineRegressor(space).fit(TIMES, points)


@pytest.mark.parametrize("period", [None, 1.02])
def test_standard_errors_at_many_times_in_any_order_are_those_at_each(period):
    rng, times = np.random.default_rng(1), TIMES[::5]
    points = 1 + np.outer(np.sin(6.2 * times), rng.normal(size=80))
    points += 0.1 * rng.normal(size=points.shape)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    model = UnwrappingSplineRegressor(Hypersphere(79), smoothing=1e-4, period=period)
    queries = rng.choice(np.linspace(-0.1, 1.1, 100), size=150)
    together = model.fit(times, points).predict(queries, return_std=True)[1]
    alone = [model.predict(time, return_std=True)[1] for time in queries[::15]]
    np.testing.assert_allclose(together[::15], alone, rtol=1e-7)
