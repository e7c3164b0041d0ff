import math

import geomstats.backend as gs
import pytest
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.numerics.rolling import RolledPath
from geomstats.test.test_case import assert_allclose

TIMES = gs.array([0.0, 1.0, 1.5, 4.0])


@pytest.fixture(
    params=[Hypersphere(2), Hyperboloid(2), SPDMatrices(2)],
    ids=lambda space: type(space).__name__,
)
def space(request):
    return request.param


def _points_near(space, base_point, n_points):
    """Draw points at distance 0.5 from a base point."""
    tangent_vecs = space.random_tangent_vec(base_point, n_points)
    unit_vecs = space.metric.normalize(tangent_vecs, base_point)
    return space.metric.exp(unit_vecs / 2, base_point)


def test_octant_unrolls_to_three_sides_of_a_square():
    corners = gs.eye(3)[[0, 1, 2, 0]]
    path = RolledPath(Hypersphere(2), TIMES, corners)

    square = gs.array([[0.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]])
    assert_allclose(path.unrolled, gs.pi / 2 * square, atol=1e-6)


def test_geodesic_unrolls_to_a_straight_line(space):
    start = space.random_point()
    velocity = space.metric.log(_points_near(space, start, 1), start)
    geodesic = space.metric.geodesic(start, initial_tangent_vec=velocity)
    path = RolledPath(space, TIMES, geodesic(TIMES))

    assert_allclose(path.unrolled, gs.einsum("n,...->n...", TIMES, velocity), atol=1e-6)
    assert_allclose(path(TIMES / 3), geodesic(TIMES / 3), atol=1e-6)


def test_wrap_after_unwrap(space):
    center = space.random_point()
    path = RolledPath(space, TIMES, _points_near(space, center, 4))
    index = gs.array([3, 0, 2, 2, 1])
    points = _points_near(space, center, 5)

    wrapped = path.wrap(TIMES[index], path.unwrap(index, points))
    assert_allclose(wrapped, points, atol=1e-6)


def test_wrap_between_nodes_and_past_the_ends():
    """Along the equator, the unrolling has the longitude and the latitude."""

    def on_sphere(longitudes, latitude):
        circle = [gs.cos(longitudes), gs.sin(longitudes), 0 * longitudes]
        north = gs.array([0.0, 0.0, 1.0])
        return math.cos(latitude) * gs.stack(circle, axis=1) + math.sin(latitude) * north

    path = RolledPath(Hypersphere(2), TIMES, on_sphere(TIMES, 0.0))

    for times, latitude in (gs.array([0.3, 3.5]), 0.4), (gs.array([-1.0, 5.0]), 0.0):
        tangent_vecs = gs.stack([0 * times, times, latitude + 0 * times], axis=1)
        expected = on_sphere(times, latitude)
        assert_allclose(path.wrap(times, tangent_vecs), expected, atol=1e-6)


def test_rotating_later_shapes_changes_nothing():
    total_space = PreShapeSpace(8, 3).equip_with_group_action("rotations")
    space = total_space.equip_with_quotient()
    points = space.random_point(4)
    rotation = gs.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]])
    rotated = gs.concatenate([points[:2], points[2:] @ rotation])

    path, other_path = (RolledPath(space, TIMES, each) for each in (points, rotated))

    aligned = total_space.fiber_bundle.align(points[1:], path.nodes[:-1])
    assert_allclose(path.nodes[1:], aligned, atol=1e-6)
    assert_allclose(other_path.unrolled, path.unrolled, atol=1e-6)


def test_antipodes_are_refused():
    points = gs.concatenate([gs.eye(3), -gs.eye(3)[2:]])

    with pytest.raises(ValueError, match="Points 2 and 3"):
        RolledPath(Hypersphere(2), TIMES, points)


def test_metric_without_parallel_transport_is_named():
    space = PoincareBall(2)
    path = RolledPath(space, TIMES, space.random_point(4))

    with pytest.raises(NotImplementedError, match="transport, which PoincareBallMetric"):
        path.unwrap(gs.arange(4), path.nodes)
