"""Our spaces inside geomstats' own products, estimators and automatic derivatives."""

import geomstats.backend as gs
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold

from geomstats_splines import (
    KendallShapeSpace,
    SizeAndShapeSpace,
    UnwrappingSplineRegressor,
)

needs_gradients = pytest.mark.skipif(not gs.has_autodiff(), reason="numpy has no gradients")


def draw(space, count):
    """Return a point, and tangent vectors at it."""
    noise = np.random.default_rng(0).normal(size=(count + 1, *space.shape))
    base = space.projection(gs.array(noise[0]))
    return base, *(space.to_tangent(gs.array(each), base) for each in noise[1:])


@pytest.mark.parametrize("make", [KendallShapeSpace, SizeAndShapeSpace])
def test_a_product_with_positions_is_fitted_factor_by_factor(make):
    factors, times = (make(6, 3), Euclidean(3)), np.linspace(0, 1, 8)
    product = ProductManifold(factors)
    assert product.belongs(product.random_point())

    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(6, 3)) + 0.1 * rng.normal(size=(8, 6, 3))
    parts = factors[0].projection(gs.array(shapes)), gs.array(rng.normal(size=(8, 3)))

    def smooth(space, points):
        model = UnwrappingSplineRegressor(space, smoothing=1e-3, n_intermediate=1, tol=1e-9)
        return model.fit(times, points).predict(times)

    found = product.project_from_product(smooth(product, product.embed_to_product(parts)))
    for factor, part, fitted in zip(factors, parts, found, strict=True):
        assert factor.metric.dist(fitted, smooth(factor, part)).max() < 1e-6


@needs_gradients
@pytest.mark.parametrize("make", [KendallShapeSpace, SizeAndShapeSpace])
@pytest.mark.parametrize("ambient_dim", [2, 3])
@pytest.mark.parametrize("name", ["exp", "log", "transport", "stepped", "transported"])
def test_derivatives_at_the_zero_vector_match_differences(make, ambient_dim, name):
    space = make(5, ambient_dim)
    (base, heading, vector, probe), metric = draw(space, 3), space.metric
    operation = {
        "exp": lambda move: metric.exp(move, base),
        "log": lambda move: metric.log(metric.exp(move, base), base),
        "transport": lambda move: metric.parallel_transport(vector, base, move),
        "stepped": lambda move: metric.parallel_transport(vector, base, move, n_steps=2),
        "transported": lambda move: metric.parallel_transport(
            move, base, vector / 9, n_steps=2
        ),
    }[name]
    # Transport first changes a vector in the directions that are not tangent.
    probe = probe + base + gs.array(np.eye(5, ambient_dim))

    def component(length):
        return gs.sum(probe * operation(length * heading))

    _, slope = gs.autodiff.value_and_grad(component)(gs.array(0.0))
    expected = (component(1e-6) - component(-1e-6)) / 2e-6
    assert abs(expected) > 1e-3
    assert float(slope) == pytest.approx(float(expected), rel=1e-4)


@needs_gradients
def test_geodesic_regression_finds_the_slope_from_a_start_at_zero():
    # On geomstats' main this import needs networkx, which the plain suite lacks.
    from geomstats.learning.geodesic_regression import GeodesicRegression

    space, times = KendallShapeSpace(5, 3), gs.linspace(-0.5, 0.5, 12)
    base, heading = draw(space, 1)
    slope = 0.5 * heading / gs.linalg.norm(heading)
    noise = 0.008 * gs.array(np.random.default_rng(1).normal(size=(12, 5, 3)))
    points = space.metric.exp(times[:, None, None] * slope + noise, base)
    model = GeodesicRegression(space, method="riemannian", initialization="frechet")
    assert model.fit(times, points).score(times, points) > 0.95
    assert float(gs.linalg.norm(model.coef_)) == pytest.approx(0.5, abs=0.03)
