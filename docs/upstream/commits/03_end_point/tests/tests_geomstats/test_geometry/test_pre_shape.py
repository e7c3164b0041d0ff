import pytest
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.test.test_case import assert_allclose

from .test_pre_shape import _draw_on_quotient


@pytest.mark.parametrize("n_rotations", [1, 3])
def test_align_tangent_vec(n_rotations):
    total_space = PreShapeSpace(6, 3).equip_with_group_action("rotations")
    total_space.equip_with_quotient()
    point = total_space.random_point()
    tangent_vec = total_space.random_tangent_vec(point)
    rotation = SpecialOrthogonal(3).random_point(n_rotations)

    bundle = total_space.fiber_bundle
    aligned_vec = bundle.align_tangent_vec(tangent_vec, point, point @ rotation)

    assert_allclose(aligned_vec, tangent_vec @ rotation, atol=1e-6)


@pytest.mark.parametrize("ambient_dim", [2, 3])
def test_parallel_transport_follows_rotation_of_end_point(ambient_dim):
    space, point, (tangent_vec, heading) = _draw_on_quotient(8, ambient_dim, n_vecs=2)
    direction = heading / 10
    rotations = SpecialOrthogonal(ambient_dim).random_point(3)
    end_points = space.metric.exp(direction, point) @ rotations

    transported = space.metric.parallel_transport(tangent_vec, point, end_point=end_points)

    expected = space.metric.parallel_transport(tangent_vec, point, direction) @ rotations
    assert_allclose(transported, expected, atol=1e-6)
