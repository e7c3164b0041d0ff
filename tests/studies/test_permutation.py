"""The permutation test, against exact enumeration and its nominal level."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import f_oneway

from geomstats_splines._studies.permutation import adjusted_p_values


def test_in_one_dimension_it_is_the_exact_test_of_the_largest_f():
    values = np.random.default_rng(0).normal(size=(8, 6)) * [1, 10, 0.1, 1, 5, 1]
    values[:4, 2] += 0.2

    def f(chosen):
        return f_oneway(values[list(chosen)], np.delete(values, chosen, axis=0)).statistic

    largest = np.array([f(chosen).max() for chosen in combinations(range(8), 4)])
    exact = (largest[:, None] >= f(range(4)) - 1e-9).mean(axis=0)
    rng = np.random.default_rng(0)
    found = adjusted_p_values(values[..., None], np.arange(8) // 4, 20_000, rng)
    assert_allclose(found, exact, atol=0.01)


@pytest.mark.parametrize("dim", [2, 40])
@pytest.mark.slow
def test_true_nulls_are_rejected_at_the_stated_level(dim):
    rng, codes = np.random.default_rng(0), np.repeat([0, 1, 2], [3, 4, 7])
    p_values = np.array(
        [
            adjusted_p_values(
                rng.standard_t(3, (14, 3, dim)).cumsum(1), codes, 39, rng
            ).min()
            for _ in range(800)
        ]
    )
    assert 0.03 <= np.mean(p_values <= 0.05) <= 0.07


@pytest.mark.parametrize("dim", [1, 10])
@pytest.mark.slow
def test_a_small_group_that_only_varies_more_is_seldom_called_different(dim):
    rng, codes = np.random.default_rng(0), np.repeat([0, 1], [15, 5])
    studies = rng.normal(size=(400, 20, 4, dim)) * (1 + 2 * codes)[:, None, None]
    p_values = np.array([adjusted_p_values(s, codes, 39, rng).min() for s in studies])
    assert np.mean(p_values <= 0.05) < 0.075


def test_the_unit_of_one_factor_and_rounding_at_a_common_start_do_not_count():
    values = np.random.default_rng(0).normal(size=(10, 5, 4))
    codes, factors = np.arange(10) // 5, (slice(2), slice(2, 4))
    values[:, 0] = 1e-15 * codes[:, None]
    found, scaled = (
        adjusted_p_values(v, codes, 199, np.random.default_rng(0), factors)
        for v in (values, values * [1, 1, 1e4, 1e4])
    )
    assert_array_equal(found, scaled)
    assert found[0] == 1
