"""Curvature against what parallel transport shows of it."""

import geomstats.backend as gs
import numpy as np
import pytest

from geomstats_splines import KendallShapeSpace, SizeAndShapeSpace


def draw(space, count):
    base, *others = gs.array(
        np.random.default_rng(0).normal(size=(count + 1, *space.shape))
    )
    base = space.projection(base)
    return base, *(space.to_tangent(each, base) / 3 for each in others)


def test_planar_triangles_have_curvature_four():
    space = KendallShapeSpace(3, 2)
    base, a, b = draw(space, 2)
    assert float(space.metric.sectional_curvature(a, b, base)) == pytest.approx(4)


@pytest.mark.parametrize("make", [KendallShapeSpace, SizeAndShapeSpace])
@pytest.mark.parametrize("m", [2, 3])
def test_curvature_is_the_holonomy_of_a_small_triangle(make, m):
    space, side = make(6, m), 1e-3
    base, a, b, c = draw(space, 3)
    moved, start, metric = c, base, space.metric
    for end in (metric.exp(side * b, base), metric.exp(side * a, base), base):
        moved, start = metric.parallel_transport(moved, start, end_point=end), end
    expected = 2 * (moved - c) / side**2
    error = gs.linalg.norm(metric.curvature(a, b, c, base) - expected)
    assert error < 0.01 * gs.linalg.norm(expected)


def test_the_derivatives_of_curvature_match_differences():
    space, step = KendallShapeSpace(6, 3), 1e-4
    (base, h, a, b, c), metric = draw(space, 4), space.metric

    def difference(*vectors):
        sides = []
        for move in (step * h, -step * h):
            end = metric.exp(move, base)
            there = (metric.parallel_transport(each, base, move) for each in vectors)
            value = metric.curvature(*there, end)
            sides.append(metric.parallel_transport(value, end, end_point=base))
        return (sides[0] - sides[1]) / (2 * step)

    found = metric.curvature_derivative(h, a, b, c, base)
    np.testing.assert_allclose(found, difference(a, b, c), atol=1e-5)
    found = metric.directional_curvature_derivative(h, a, base)
    np.testing.assert_allclose(found, difference(a, h, a), atol=1e-5)
