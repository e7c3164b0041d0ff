from geomstats.test.data import TestData


class ShapeTransportTestData(TestData):
    def transport_against_fixed_steps_test_data(self):
        return self.generate_random_data()

    def curvature_is_holonomy_test_data(self):
        return self.generate_tests([{"side": 1e-3, "atol": 1e-4}])

    def transport_arrives_at_end_point_test_data(self):
        return self.generate_tests([{"n_points": n_points} for n_points in (1, 3, 100)])

    def small_dist_test_data(self):
        return self.generate_tests([{"length": 1e-9, "rtol": 1e-5}])

    def tangent_vectors_span_dim_test_data(self):
        return self.generate_tests([{}])


class KendallShapeSpaceTestData(ShapeTransportTestData):
    def flat_base_point_is_not_mirrored_test_data(self):
        return self.generate_tests([{"n_points": 50}])

    def uncentered_does_not_belong_test_data(self):
        return self.generate_tests([{}])

    def new_keeps_subclass_test_data(self):
        return self.generate_tests([{}])

    def size_is_linear_in_landmarks_test_data(self):
        return self.generate_tests([{"k_landmarks": 500}])

    def curvature_of_triangles_is_four_test_data(self):
        return self.generate_tests([{}])

    def curvature_derivatives_against_differences_test_data(self):
        return self.generate_tests([{"step": 1e-4}])
