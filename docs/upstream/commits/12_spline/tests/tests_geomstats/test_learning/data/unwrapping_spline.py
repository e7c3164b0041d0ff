import math

import geomstats.backend as gs
from geomstats.test.data import TestData
from scipy.interpolate import make_smoothing_spline


class UnwrappingSplineRegressorTestData(TestData):
    def geodesic_is_kept_test_data(self):
        return self.generate_tests([{"smoothing": each} for each in ("loo", 0.0, math.inf)])

    def on_geodesic_is_flat_spline_test_data(self):
        X, positions = [0.0, 0.1, 0.4, 0.5, 0.8, 1.0], [0.0, 0.6, 0.3, 1.0, -0.4, 0.2]
        datum = {
            "X": gs.array(X),
            "positions": gs.array(positions),
            "smoothing": 1e-3,
            "expected": gs.array(make_smoothing_spline(X, positions, lam=1e-3)(X)),
        }
        return self.generate_tests([datum])

    def no_smoothing_interpolates_test_data(self):
        return self.generate_tests([{"n_samples": 5}])

    def infinite_smoothing_is_geodesic_test_data(self):
        return self.generate_tests([{"n_samples": 5}])

    def time_reversal_test_data(self):
        return self.generate_tests([{"n_samples": 5}])

    def weight_counts_as_repetition_test_data(self):
        return self.generate_tests([{}])

    def chosen_smoothing_removes_noise_test_data(self):
        return self.generate_tests([{"n_samples": 25}])

    def unfinished_fit_warns_test_data(self):
        return self.generate_tests([{}])

    def bad_point_is_named_test_data(self):
        return self.generate_tests([{}])
