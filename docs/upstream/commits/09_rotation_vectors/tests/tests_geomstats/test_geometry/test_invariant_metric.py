import geomstats.backend as gs
import pytest
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.test.test_case import assert_allclose


@pytest.mark.parametrize("n_points", [1, 3, 4])
def test_transport_of_rotation_vectors_is_that_of_matrices(n_points):
    """Transport the logarithm of a point, and compare where it then leads."""
    vectors, matrices = SpecialOrthogonal(3, point_type="vector"), SpecialOrthogonal(3)
    to_matrix = vectors.matrix_from_rotation_vector
    points = [vectors.random_point(n_points) / 4 for _ in range(3)]

    def follow(metric, start, end, tip):
        tangent_vec = metric.log(tip, start)
        transported = metric.parallel_transport(tangent_vec, start, end_point=end)
        return metric.exp(transported, end)

    expected = follow(matrices.metric, *map(to_matrix, points))
    assert_allclose(to_matrix(follow(vectors.metric, *points)), expected, atol=1e-6)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_transport_from_a_half_turn_and_back(sign):
    metric = SpecialOrthogonal(3, point_type="vector").metric
    start, end = gs.array([0.0, 0.0, sign * gs.pi]), gs.array([0.3, 0.1, 2.0])
    tangent_vec = gs.array([0.5, -0.2, 0.1])

    there = metric.parallel_transport(tangent_vec, start, end_point=end)
    back = metric.parallel_transport(there, end, end_point=start)

    assert_allclose(back, tangent_vec, atol=1e-6)
