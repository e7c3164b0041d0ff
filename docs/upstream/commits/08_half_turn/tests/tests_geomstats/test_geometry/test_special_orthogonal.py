import geomstats.backend as gs
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.test.test_case import assert_allclose


def test_rotation_vector_from_matrix_near_a_half_turn():
    space = SpecialOrthogonal(3, point_type="vector")
    angles = gs.pi - gs.array([1e-5, 1e-3, 9e-3, 1.0, gs.pi])
    axis = gs.array([0.0, 0.6, -0.8])
    rot_vec = gs.concatenate([angles[:, None] * axis, -angles[:, None] * axis])

    rot_mat = space.matrix_from_rotation_vector(rot_vec)

    assert_allclose(space.rotation_vector_from_matrix(rot_mat), rot_vec, atol=1e-8)


def test_jacobian_translation_vec_at_a_half_turn():
    space = SpecialOrthogonal(3, point_type="vector")
    points = gs.array([[0.0, 0.0, gs.pi], [0.1, 0.2, 0.3]])

    expected = gs.stack([space.jacobian_translation(point) for point in points])

    assert_allclose(space.jacobian_translation(points), expected, atol=1e-8)
