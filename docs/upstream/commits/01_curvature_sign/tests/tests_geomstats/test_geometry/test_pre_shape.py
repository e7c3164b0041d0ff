import geomstats.backend as gs
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.quotient_metric import QuotientMetric
from geomstats.test.test_case import assert_allclose


def _draw_on_quotient(k_landmarks, ambient_dim, n_vecs):
    """Return Kendall's space, a point, and horizontal unit vectors at it."""
    total_space = PreShapeSpace(k_landmarks, ambient_dim)
    space = total_space.equip_with_group_action("rotations").equip_with_quotient()
    point = space.random_point()
    logs = [space.metric.log(space.random_point(), point) for _ in range(n_vecs)]
    return space, point, gs.stack([space.metric.normalize(log, point) for log in logs])


def test_curvature_of_planar_triangles_is_four():
    space, point, (tangent_vec,) = _draw_on_quotient(3, 2, n_vecs=1)
    turned_vec = tangent_vec @ gs.array([[0.0, 1.0], [-1.0, 0.0]])

    curvature = space.metric.sectional_curvature(tangent_vec, turned_vec, point)
    assert_allclose(curvature, gs.array(4.0), atol=1e-6)


def test_curvature_derivatives_against_finite_differences():
    space, point, (heading, vec_a, vec_b, vec_c) = _draw_on_quotient(10, 3, n_vecs=4)
    metric, step_size = space.metric, 1e-4

    def curvature_after(direction, tangent_vecs):
        """Transport the vectors, take their curvature, and transport it back."""
        end_point = metric.exp(direction, point)
        velocity, *transported = (
            metric.parallel_transport(tangent_vec, point, direction, n_steps=1)
            for tangent_vec in (direction, *tangent_vecs)
        )
        curvature = metric.curvature(*transported, end_point)
        return metric.parallel_transport(curvature, end_point, -velocity, n_steps=1)

    def difference(*tangent_vecs):
        ahead = curvature_after(step_size * heading, tangent_vecs)
        behind = curvature_after(-step_size * heading, tangent_vecs)
        return (ahead - behind) / (2 * step_size)

    derivative = metric.curvature_derivative(heading, vec_a, vec_b, vec_c, point)
    assert_allclose(derivative, difference(vec_a, vec_b, vec_c), atol=1e-4)

    expected = difference(vec_a, heading, vec_a)
    for metric_class in (type(metric), QuotientMetric):
        derivative = metric_class.directional_curvature_derivative(
            metric, heading, vec_a, point
        )
        assert_allclose(derivative, expected, atol=1e-4)
