"""The posterior of the autocorrelation, against a dense likelihood and simulations."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.signal import lfilter
from scipy.stats import special_ortho_group

from geomstats_splines._smoothing import autocorrelation

EVEN = np.linspace(0, 1, 200)
JITTERED = np.cumsum(np.random.default_rng(1).uniform(0.3, 1.7, 200)) / 200
CLUSTERED = np.arange(200) // 5 / 40 + np.arange(200) % 5 * 1e-4


def ar1_noise(shape, correlation, seed=0):
    white = np.random.default_rng(seed).normal(size=shape)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)


def posterior(times, values, weights=1.0, is_wandering=False):
    weights = np.broadcast_to(weights, len(times))[:, None]
    one_run = np.zeros(len(times), dtype=int)
    return autocorrelation.estimate_autocorrelation(
        times, values[:, None], weights, one_run, is_wandering
    )


def test_a_window_has_the_restricted_likelihood_of_its_dense_covariance():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.5, 1.5, 20))
    weights = rng.uniform(0.5, 2, 20)
    points = rng.normal(size=(20, 3))
    windows = autocorrelation._Windows(times[None], points[None], weights[None], 1.0)
    found = autocorrelation._log_likelihoods(windows, False)[0, 2, 1, 3]

    rho = np.tanh(autocorrelation._COMPUTED_Z[2])
    lags = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    noise = rho**lags * (1 + rho) / (1 - rho) / np.sqrt(np.outer(weights, weights))
    distances = np.subtract.outer(times, times) / autocorrelation._CAUCHY_SCALES[1]
    signal = autocorrelation._SIGNAL_TO_NOISE[3] / (1 + distances**2)
    contrasts = null_space(np.array([np.ones(20), times]))
    covariance = contrasts.T @ (noise + signal) @ contrasts
    data = contrasts.T @ points
    squares = np.sum(data * np.linalg.solve(covariance, data))
    expected = -(np.linalg.slogdet(covariance)[1] + 18 * np.log(squares)) / 2
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("times", [EVEN, JITTERED, CLUSTERED])
@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.75])
def test_the_estimate_holds_beside_a_strong_signal_at_any_times(times, correlation):
    truth = np.sin(np.outer(times, [9, 14, 20]))
    found = posterior(times, truth + 1e-3 * ar1_noise(truth.shape, correlation))
    assert found.estimate == pytest.approx(correlation, abs=0.15)
    assert found.is_evident == (correlation > 0)
    assert found.is_refuted == (correlation == 0)


@pytest.mark.parametrize(
    "signal",
    [
        sum(np.exp(-(((EVEN - centre) / 0.02) ** 2)) for centre in (0.2, 0.5, 0.7)),
        np.floor(3.5 * EVEN),
        np.sin(60 * EVEN**2),
    ],
    ids=["pulses", "jumps", "chirp"],
)
def test_a_rough_signal_does_not_make_white_noise_autocorrelated(signal):
    values = np.outer(signal, [1, -2]) + 0.01 * ar1_noise((200, 2), 0.0)
    assert posterior(EVEN, values).estimate < 0.1
    assert posterior(EVEN, values).is_refuted


def test_a_random_walk_is_signal_if_the_signal_may_wander():
    walk = np.cumsum(ar1_noise((200, 3), 0.0, seed=1), axis=0)
    values = walk + ar1_noise((200, 3), 0.0)
    assert posterior(EVEN, values).is_evident
    assert not posterior(EVEN, values, is_wandering=True).is_evident


def test_the_posterior_does_not_depend_on_axes_units_or_a_trend():
    weights = np.random.default_rng(0).uniform(0.2, 5, 200)
    values = ar1_noise((200, 3), 0.3) / np.sqrt(weights)[:, None]
    rotation = special_ortho_group.rvs(3, random_state=0)
    moved = 1e-4 * values @ rotation + np.outer(JITTERED, [1, 2, 3])
    np.testing.assert_allclose(
        posterior(5 * JITTERED, moved, 7 * weights).probabilities,
        posterior(JITTERED, values, weights).probabilities,
        atol=1e-6,
    )


@pytest.mark.parametrize("values", [np.zeros((200, 2)), np.outer(EVEN, [1, 2])])
def test_exact_data_show_no_autocorrelation(values):
    assert not posterior(EVEN, values).is_evident
