from .kendall import ShapeTransportTestData
from .manifold import ManifoldTestData
from .riemannian_metric import RiemannianMetricTestData


class SizeAndShapeSpaceTestData(ManifoldTestData):
    pass


class SizeAndShapeMetricTestData(RiemannianMetricTestData):
    fail_for_not_implemented_errors = False
    fail_for_autodiff_exceptions = False


class SizeAndShapeTestData(ShapeTransportTestData):
    def is_cone_over_shapes_test_data(self):
        return self.generate_random_data()
