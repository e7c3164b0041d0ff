"""Manifolds of the user's own: large ones, and their use of the global generator."""

import threading

import numpy as np
import pytest
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from space_cases import CASES, BareSphere, BareSphereMetric, generic_ball, sphere

from geomstats_splines import UnwrappingSplineRegressor
from geomstats_splines._spaces import generic

TIMES, QUERIES = np.linspace(0, 1, 12), np.array([-0.1, 0.3, 0.77])


class Projecting(BareSphere):
    def to_tangent(self, vector, base_point):
        return vector - np.dot(vector, base_point) * base_point


class CountingMetric(BareSphereMetric):
    transports = 0

    def parallel_transport(self, tangent_vec, base_point, end_point):
        self.transports += 1
        return super().parallel_transport(tangent_vec, base_point, end_point)


class DrawingMetric(BareSphereMetric):
    def log(self, point, base_point):
        np.random.random()
        return super().log(point, base_point)


def fit(space, points, times=TIMES):
    model = UnwrappingSplineRegressor(space, smoothing=1e-3, n_intermediate=0, tol=1e-8)
    return model.fit(times, points)


def with_metric(space, metric):
    space.metric = metric
    return space


def test_a_large_space_transports_no_more_vectors_than_a_smaller_one():
    counts = []
    for size in (100, 400):
        space = with_metric(Projecting(), CountingMetric())
        points = sphere(None, size).curve(TIMES, noise=0.1)
        own, stock = fit(space, points), fit(Hypersphere(size - 1), points)
        counts.append(space.metric.transports / own.n_iter_)
        assert own.n_parameters_ == pytest.approx(stock.n_parameters_)
        np.testing.assert_allclose(
            own.predict(QUERIES, True), stock.predict(QUERIES, True), atol=1e-7
        )
    assert counts[1] < 1.3 * counts[0] < 100


def test_a_large_ball_is_the_hyperboloid_in_other_coordinates():
    rng = np.random.default_rng(0)
    spatial = np.c_[TIMES, np.sin(3 * TIMES), 0.01 * rng.normal(size=(12, 68))]
    points = np.c_[np.sqrt(1 + np.sum(spatial**2, axis=1)), spatial]

    def in_ball(each):
        return each[:, 1:] / (1 + each[:, :1])

    ball, sheet = fit(generic_ball(70), in_ball(points)), fit(Hyperboloid(70), points)
    assert ball._fitted.geometry.is_conformal
    np.testing.assert_allclose(
        ball.predict(QUERIES), in_ball(sheet.predict(QUERIES)), atol=1e-6
    )
    np.testing.assert_allclose(ball.residuals_, sheet.residuals_, atol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
def test_costly_frames_are_announced_before_the_first_iteration(monkeypatch):
    monkeypatch.setattr(generic, "_WARN_SECONDS", 0.0)
    times = np.linspace(0, 1, 120)
    with pytest.raises(UserWarning, match=r"19 vectors at each of 120 points.*to_tangent"):
        fit(BareSphere(), sphere(None, 20).curve(times, noise=0.1), times)


def test_frames_beyond_the_size_limit_are_refused_at_once():
    with pytest.raises(ValueError, match=r"tangent frames.*to_tangent"):
        fit(BareSphere(), sphere(None, 5000).curve(TIMES, noise=0.1))


def test_draws_of_a_space_are_undone_in_a_single_thread(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    np.random.seed(0)
    fit(with_metric(BareSphere(), DrawingMetric()), CASES["own class"].curve(TIMES))
    assert np.random.random() == np.random.RandomState(0).random()


def test_another_thread_keeps_its_stream_of_random_numbers():
    drawn = []

    class Interrupted(BareSphereMetric):
        def log(self, point, base_point):
            requests.release()
            answers.acquire()
            return super().log(point, base_point)

    def draw():
        while requests.acquire() and not finished.is_set():
            drawn.append(np.random.random())
            answers.release()

    requests, answers, finished = (
        threading.Semaphore(0),
        threading.Semaphore(0),
        threading.Event(),
    )
    other = threading.Thread(target=draw, daemon=True)
    np.random.seed(0)
    other.start()
    try:
        fit(with_metric(BareSphere(), Interrupted()), CASES["own class"].curve(TIMES))
    finally:
        finished.set()
        requests.release()
        other.join()
    assert len(drawn) > len(TIMES)
    np.testing.assert_array_equal(drawn, np.random.RandomState(0).random(len(drawn)))
