import math

import geomstats.backend as gs
import pytest
from geomstats.test_cases.learning._base import BaseEstimatorTestCase
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning


class UnwrappingSplineRegressorTestCase(BaseEstimatorTestCase):
    def _with(self, **params):
        return clone(self.estimator).set_params(**params)

    def _chart(self):
        """Return a map from pairs of numbers to points near a random one."""
        metric = self.estimator.space.metric
        point = self.data_generator.random_point()
        first, second = (
            metric.normalize(self.data_generator.random_tangent_vec(point), point) / 3
            for _ in range(2)
        )

        def chart(first_coords, second_coords):
            along_first = gs.einsum("n,...->n...", first_coords, first)
            along_second = gs.einsum("n,...->n...", second_coords, second)
            return metric.exp(along_first + along_second, point)

        return chart

    def _wave(self, n_samples):
        X = gs.linspace(0.0, 1.0, n_samples)
        return X, self._chart()(gs.sin(4 * X), gs.cos(3 * X))

    def _assert_same_points(self, points, others, atol):
        logs = self.estimator.space.metric.log(points, others)
        self.assertAllClose(logs, gs.zeros_like(logs), atol=atol)

    @pytest.mark.random
    def test_geodesic_is_kept(self, smoothing, atol):
        chart, X = self._chart(), gs.array([0.7, 0.0, 0.2, 1.0, 0.2])
        estimator = self._with(smoothing=smoothing).fit(X, chart(X, 0 * X))
        times = gs.linspace(-0.5, 1.5, 7)
        self._assert_same_points(estimator.predict(times), chart(times, 0 * times), atol)

    @pytest.mark.random
    def test_on_geodesic_is_flat_spline(self, X, positions, smoothing, expected, atol):
        chart = self._chart()
        estimator = self._with(smoothing=smoothing).fit(X, chart(positions, 0 * X))
        self._assert_same_points(estimator.predict(X), chart(expected, 0 * X), atol)

    @pytest.mark.random
    def test_no_smoothing_interpolates(self, n_samples, atol):
        X, y = self._wave(n_samples)
        estimator = self._with(smoothing=0.0).fit(X, y)
        self._assert_same_points(estimator.predict(X), y, atol)
        self.assertTrue(abs(estimator.score(X, y) - 1) < atol)

    @pytest.mark.random
    def test_infinite_smoothing_is_geodesic(self, n_samples, atol):
        estimator = self._with(smoothing=math.inf).fit(*self._wave(n_samples))
        start, middle, end = estimator.predict(gs.array([0.0, 0.5, 1.0]))
        metric = self.estimator.space.metric
        self._assert_same_points(
            middle, metric.exp(metric.log(end, start) / 2, start), atol
        )

    @pytest.mark.random
    def test_time_reversal(self, n_samples, atol):
        X, y = self._wave(n_samples)
        forth, back = (self._with(smoothing=1e-2).fit(times, y) for times in (X, -3 * X))
        self._assert_same_points(forth.predict(X), back.predict(-3 * X), atol)

    @pytest.mark.random
    def test_weight_counts_as_repetition(self, atol):
        (X, y), rows = self._wave(4), [0, 1, 1, 3]
        weighted = self._with(smoothing=1e-2).fit(X, y, gs.array([1.0, 2.0, 0.0, 1.0]))
        repeated = self._with(smoothing=1e-2).fit(X[rows], y[rows])
        self._assert_same_points(weighted.predict(X), repeated.predict(X), atol)

    @pytest.mark.random
    def test_chosen_smoothing_removes_noise(self, n_samples):
        chart, X = self._chart(), gs.linspace(0.0, 1.0, n_samples)
        noise = 0.15 * gs.random.normal(size=(2, n_samples))
        truth = chart(gs.sin(4 * X), X)
        y = chart(gs.sin(4 * X) + noise[0], X + noise[1])
        squared_dist = self.estimator.space.metric.squared_dist
        estimator = self._with(n_intermediate=0, tol=1e-3).fit(X, y)
        error = gs.sum(squared_dist(estimator.predict(X), truth))
        self.assertTrue(error < 0.6 * gs.sum(squared_dist(y, truth)))

    def test_unfinished_fit_warns(self):
        with pytest.warns(ConvergenceWarning):
            self._with(smoothing=1e-2, max_iter=1).fit(*self._wave(5))

    def test_bad_point_is_named(self):
        X, y = self._wave(4)
        with pytest.raises(ValueError, match=r"y\[3\]"):
            self._with().fit(X, gs.concatenate([y[:3], math.nan * y[3:]]))
