import geomstats.backend as gs
import pytest
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.test_cases.geometry.pre_shape import KendallShapeMetricTestCase


class SizeAndShapeMetricTestCase(KendallShapeMetricTestCase):
    @pytest.mark.random
    def test_is_cone_over_shapes(self, n_points, atol):
        """The distance follows from the sizes and shapes by the law of cosines."""
        point_a = self.data_generator.random_point(n_points)
        point_b = self.data_generator.random_point(n_points)
        size_a = self.total_space.metric.norm(point_a)
        size_b = self.total_space.metric.norm(point_b)

        pre_shapes = PreShapeSpace(*self.space.shape).equip_with_group_action("rotations")
        shapes = pre_shapes.equip_with_quotient()
        angle = shapes.metric.dist(shapes.projection(point_a), shapes.projection(point_b))

        expected = size_a**2 + size_b**2 - 2 * size_a * size_b * gs.cos(angle)
        self.test_squared_dist(point_a, point_b, expected, atol)

    @pytest.mark.random
    def test_curvature_is_holonomy(self, side, atol):
        """Transport around a small triangle adds its area times the curvature."""
        metric = self.space.metric
        point = self.data_generator.random_point()
        vec_a, vec_b, vec_c = (
            metric.normalize(self.data_generator.random_horizontal_vec(point), point)
            for _ in range(3)
        )

        transported, start = vec_c, point
        for end in (
            metric.exp(side * vec_b, point),
            metric.exp(side * vec_a, point),
            point,
        ):
            transported = metric.parallel_transport(transported, start, end_point=end)
            start = end

        expected = 2 * (transported - vec_c) / side**2
        self.assertAllClose(
            metric.curvature(vec_a, vec_b, vec_c, point), expected, atol=atol
        )

    def test_parallel_transport_needs_geodesic(self):
        point = self.data_generator.random_point()
        with pytest.raises(ValueError, match="direction or an end_point"):
            self.space.metric.parallel_transport(gs.zeros_like(point), point)
