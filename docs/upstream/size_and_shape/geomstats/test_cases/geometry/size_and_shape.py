import geomstats.backend as gs
import pytest
from geomstats.geometry.pre_shape import KendallShapeSpace
from geomstats.test.random import RandomDataGenerator
from geomstats.test_cases.geometry.kendall import ShapeTransportTestCase
from geomstats.test_cases.geometry.pre_shape import KendallShapeMetricTestCase


class SizeAndShapeMetricTestCase(KendallShapeMetricTestCase):
    """As for shapes, points are compared by their distance."""

    def setup_method(self):
        self.data_generator = RandomDataGenerator(self.space)
        super().setup_method()


class SizeAndShapeTestCase(ShapeTransportTestCase):
    @pytest.mark.random
    def test_is_cone_over_shapes(self, n_points, atol):
        """The law of cosines gives the distance from the sizes and the shape distance."""
        points = [self.space.random_point(n_points) for _ in range(2)]
        first, second = (gs.sqrt(gs.sum(each**2, axis=(-2, -1))) for each in points)
        shapes = KendallShapeSpace(*self.space.shape)
        angle = shapes.metric.dist(*map(shapes.projection, points))
        expected = first**2 + second**2 - 2 * first * second * gs.cos(angle)
        self.assertAllClose(self.space.metric.squared_dist(*points), expected, atol=atol)
