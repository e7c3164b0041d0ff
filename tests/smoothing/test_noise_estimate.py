"""The noise estimate, on flat series whose noise is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from geomstats_splines._smoothing.noise import measure_noise

SIGMA = 0.02


def noise(shape, correlation=0.0, seed=0):
    white = np.random.default_rng(seed).normal(size=shape)
    return SIGMA * lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)


def path(times):
    return np.sin(np.outer(times, [4, 7, 9]) + np.arange(3))


def measured(times, values, **options):
    return measure_noise(times, values[:, None], np.ones((len(times), 1)), **options)


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_runs_are_pooled_whatever_their_levels(correlation):
    times, runs = np.tile(np.linspace(0, 1, 150), 6), np.arange(900) // 150
    values = path(times) + 5.0 * runs[:, None] + noise((900, 3), correlation)
    found = measured(times, values, runs=runs)
    assert found.spectrum.correlation == pytest.approx(correlation, abs=0.12)
    assert np.sqrt(found.variances[0]) == pytest.approx(SIGMA, rel=0.25)
