import geomstats.backend as gs
from geomstats.geometry.matrices import Matrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal


def test_align_matrices_does_not_reflect_onto_flat_base_point():
    """The determinant of `point.T @ point @ rotation` is negative for a reflection."""
    n_points, space = 50, Matrices(6, 3)
    point = space.random_point(n_points)
    flat_point = space.random_point(n_points) * gs.array([1.0, 1.0, 0.0])
    base_point = flat_point @ SpecialOrthogonal(3).random_point(n_points)

    aligned = Matrices.align_matrices(point, base_point)

    assert gs.all(gs.linalg.det(gs.matmul(gs.transpose(point), aligned)) > 0)
