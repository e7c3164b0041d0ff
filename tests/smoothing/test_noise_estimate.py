"""The noise estimate, on flat series whose noise is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from geomstats_splines._smoothing.noise import measure_noise

SIGMA = 0.02


def ar1_noise(shape, correlation=0.0, seed=0):
    white = np.random.default_rng(seed).normal(size=shape)
    return SIGMA * lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)


def true_signal(times):
    return np.sin(np.outer(times, [4, 7, 9]) + np.arange(3))


def measured(times, values, **options):
    return measure_noise(times, values[:, None], np.ones((len(times), 1)), **options)


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_runs_give_one_estimate_whatever_their_levels(correlation):
    times, runs = np.tile(np.linspace(0, 1, 150), 6), np.arange(900) // 150
    values = true_signal(times) + 5.0 * runs[:, None] + ar1_noise((900, 3), correlation)
    found = measured(times, values, runs=runs)
    assert found.spectrum.correlation == pytest.approx(correlation, abs=0.12)
    assert np.sqrt(found.variances[0]) == pytest.approx(SIGMA, rel=0.25)


def low_frequency_variance(found):
    """Return the variance, outside bursts, that a fit of usual smoothness lets through."""
    return found.baseline[0] * found.spectrum.passband_density(0.1, 2)


def sampling_times(kind, count=600):
    rng = np.random.default_rng(1)
    gaps = rng.uniform(0.3, 1.7, count) if kind == "jittered" else np.ones(count)
    if kind == "gaps":
        gaps[[100, 350]] = 60
    if kind == "clustered":
        gaps = np.where(np.arange(count) % 6, 0.05, 6) * rng.uniform(0.5, 1.5, count)
    return np.cumsum(gaps) / gaps.sum()


@pytest.mark.parametrize("sampling", ["even", "jittered", "gaps", "clustered"])
@pytest.mark.parametrize("kind", ["white", "heavy", "unequal", "anisotropic"])
def test_independent_noise_is_white_and_has_its_own_size(sampling, kind):
    times, rng = sampling_times(sampling), np.random.default_rng(2)
    errors = SIGMA * {
        "white": rng.normal(size=(600, 3)),
        "heavy": rng.standard_t(3, (600, 3)),
        "unequal": rng.normal(size=(600, 3)) * np.exp(np.sin(9 * times))[:, None],
        "anisotropic": rng.normal(size=(600, 3)) * [0.1, 1, 2],
    }[kind]  # fmt: skip
    found = measured(times, true_signal(times) + errors)
    assert found.spectrum.correlation < 0.1
    assert found.variances[0] == pytest.approx(np.mean(errors**2), rel=0.3)


@pytest.mark.parametrize("signal", ["smooth", "wandering"])
@pytest.mark.parametrize("correlation", [0.0, 0.7])
@pytest.mark.parametrize("size", [10, 100, 10_000])
def test_a_burst_has_a_local_effect(signal, correlation, size):
    times = sampling_times("even", 1000)
    values = true_signal(times) + ar1_noise((1000, 3), correlation)
    damaged = values.copy()
    damaged[200:220] += size * (SIGMA + 0.3 * ar1_noise((20, 3), seed=1))
    clean, found = (measured(times, each, signal=signal) for each in (values, damaged))
    assert found.spectrum.correlation == pytest.approx(correlation, abs=0.1)
    assert low_frequency_variance(found) == pytest.approx(
        low_frequency_variance(clean), rel=0.35
    )
    np.testing.assert_allclose(found.local_variances[300:].mean(), 1, atol=0.1)
    assert found.local_variances[203:217].mean() > 0.02 * size**2


@pytest.mark.parametrize("correlation", [0.0, 0.6])
@pytest.mark.parametrize("size", [8, 30, 1000])
def test_jumps_are_not_noise(correlation, size):
    times = sampling_times("even", 400)
    values = true_signal(times) + ar1_noise((400, 3), correlation)
    levels = size * SIGMA * ((times > 0.3) - 1.5 * (times > 0.7))
    clean, found = (measured(times, values + np.outer(x, [1, 0, 0])) for x in (0, levels))
    assert found.spectrum.correlation == pytest.approx(clean.spectrum.correlation, abs=0.1)
    assert found.variances == pytest.approx(clean.variances, rel=0.35)


def test_a_tremor_is_not_noise():
    times = sampling_times("even")
    values = (
        true_signal(times)
        + ar1_noise((600, 3))
        + 100 * SIGMA * np.sin(1300 * times)[:, None]
    )
    found = measured(times, values)
    assert np.sqrt(found.variances[0]) < 2 * SIGMA and found.spectrum.is_white


@pytest.mark.parametrize("signal", ["smooth", "wandering"])
def test_the_estimate_moves_continuously_from_white_noise_to_a_random_walk(signal):
    """The largest change between neighbours falls with their distance."""
    times = sampling_times("even", 200)

    def estimate(correlation):
        values = true_signal(times) + ar1_noise((200, 3), correlation)
        return np.log(low_frequency_variance(measured(times, values, signal=signal)))

    low, high = 0.0, 0.99
    for count in 12, 4, 4, 4, 4:
        grid = np.linspace(low, high, count + 1)
        changes = np.abs(np.diff([estimate(each) for each in grid]))
        low, high = grid[changes.argmax() :][:2]
    assert changes.max() < 0.1
