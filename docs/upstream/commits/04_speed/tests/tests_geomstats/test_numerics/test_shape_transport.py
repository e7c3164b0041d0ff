import geomstats.backend as gs
import pytest
from geomstats.geometry.matrices import Matrices
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.numerics.shape_transport import transport_along_segment
from geomstats.test.test_case import assert_allclose


def _draw_segments(ambient_dim, n_segments):
    """Return horizontal vectors, their point, and aligned points of twice its size."""
    space = PreShapeSpace(8, ambient_dim)
    point = space.random_point()
    tips, end_points = (
        Matrices.align_matrices(space.random_point(n_segments), point) for _ in range(2)
    )
    return tips - point, point, 2 * end_points


@pytest.mark.parametrize("ambient_dim", [2, 3])
def test_transport_along_segment_keeps_length_and_horizontality(ambient_dim):
    horizontal_vec, point, end_point = _draw_segments(ambient_dim, 1)

    transported = transport_along_segment(horizontal_vec, point, end_point)

    product = Matrices.mul(gs.transpose(end_point), transported)
    assert_allclose(product, gs.transpose(product), atol=1e-8)
    assert_allclose(gs.sum(transported**2), gs.sum(horizontal_vec**2), atol=1e-8)


def test_transport_along_segment_keeps_the_velocity():
    _, point, end_point = _draw_segments(3, 1)
    velocity = end_point - point

    transported = transport_along_segment(velocity, point, end_point)

    assert_allclose(transported, velocity, atol=1e-8)


def test_transport_along_segment_vec():
    horizontal_vecs, point, end_points = _draw_segments(3, 3)

    transported = transport_along_segment(horizontal_vecs, point, end_points)

    expected = [
        transport_along_segment(horizontal_vecs[row], point, end_points[row])
        for row in range(3)
    ]
    assert_allclose(transported, gs.stack(expected), atol=1e-8)
