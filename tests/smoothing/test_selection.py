"""Mallows' criterion against dense linear algebra, and the search against known minima."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from geomstats_splines._smoothing.penalty import Penalty, SearchRange
from geomstats_splines._smoothing.selection import Criterion, search_smoothing
from geomstats_splines._smoothing.series import FlatPath, Series
from geomstats_splines._smoothing.spectrum import Spectrum

N = 120
TIMES = np.linspace(0, 1, N)
VALUES = np.random.default_rng(0).normal(size=(N, 2))
BOUNDS = SearchRange(low=-12.0, safe=-12.0, high=2.0)


def hat_matrix(smoothing):
    """Return the cubic spline's smoother matrix on equal steps, in Reinsch's form."""
    step = TIMES[1]
    differences = np.diff(np.eye(N), 2, axis=0) / step
    gram = toeplitz(np.r_[2 / 3, 1 / 6, np.zeros(N - 4)]) * step
    roughness = differences.T @ np.linalg.solve(gram, differences)
    return np.linalg.inv(np.eye(N) + smoothing * roughness)


@pytest.mark.parametrize(("correlation", "tolerance"), [(0.0, 1e-6), (0.5, 0.1)])
def test_mallows_adds_twice_the_covariance_of_the_fit_with_the_data(correlation, tolerance):
    smoothing = 1e-4
    variance = 0.7
    hat = hat_matrix(smoothing)
    rss = np.sum((VALUES - hat @ VALUES) ** 2)
    noise_covariance = variance * toeplitz(correlation ** np.arange(N))
    expected = 2 * VALUES.shape[1] * np.trace(hat @ noise_covariance)

    criterion = Criterion("mallows", Penalty(2), (), Spectrum.of(correlation), variance)
    series = Series.of(TIMES, VALUES[:, None], np.ones((N, 1)))
    (score,) = criterion.scores(series, np.array([smoothing]))
    assert N * score - rss == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("guess", [None, 0.0, 1e-9, 1e-4])
def test_the_search_finds_the_minimum_of_a_parabola_in_log_lambda(guess):
    def scores_of(smoothing):
        return 1 + (np.log10(smoothing) + 4.3) ** 2

    smoothing, _, _ = search_smoothing(scores_of, BOUNDS, N, 0.0, guess)
    assert np.log10(smoothing) == pytest.approx(-4.3)


@pytest.mark.parametrize(("gain", "is_admitted"), [(0.05, False), (0.2, True)])
def test_a_lambda_that_follows_clusters_must_score_significantly_better(gain, is_admitted):
    def scores_of(smoothing):
        return np.where(smoothing < 1e-8, 1 - gain, 1.0)

    smoothing, _, _ = search_smoothing(scores_of, BOUNDS._replace(safe=-6.0), N, 0.0, 0.0)
    assert (smoothing < 1e-6) == is_admitted


@pytest.mark.parametrize("follows_clusters", [False, True])
def test_a_criterion_can_be_kept_from_following_the_slopes_within_clusters(
    follows_clusters,
):
    times = np.arange(N) // 6 / 20 + np.arange(N) % 6 * 1e-4
    values = np.sin(300 * times)[:, None, None]
    path = FlatPath(np.diff(values, axis=0))
    series = Series(times, path, np.arange(N), np.ones((N, 1)), np.zeros_like(values))
    criterion = Criterion("gcv", Penalty(3), follows_clusters=follows_clusters)
    safe = Penalty(3).search_range(times, series.node_weights).safe
    assert (np.log10(criterion.best(series)[0]) < safe - 1) == follows_clusters
