from .base import LevelSetTestData
from .fiber_bundle import FiberBundleTestData
from .quotient_metric import QuotientMetricTestData


class PreSizeAndShapeSpaceTestData(LevelSetTestData):
    pass


class LandmarksRotationBundleTestData(FiberBundleTestData):
    """As for pre-shapes, tangent vectors of the base need not be horizontal."""

    fail_for_not_implemented_errors = False
    skips = ("tangent_riemannian_submersion_after_horizontal_lift",)


class SizeAndShapeMetricTestData(QuotientMetricTestData):
    fail_for_not_implemented_errors = False
    fail_for_autodiff_exceptions = False

    def curvature_bianchi_identity_test_data(self):
        return self.generate_random_data()

    def parallel_transport_ivp_transported_is_horizontal_test_data(self):
        return self.generate_random_data()

    def is_cone_over_shapes_test_data(self):
        return self.generate_random_data()

    def curvature_is_holonomy_test_data(self):
        return self.generate_tests([{"side": 1e-4, "atol": 2e-3}])

    def parallel_transport_needs_geodesic_test_data(self):
        return self.generate_tests([{}])
