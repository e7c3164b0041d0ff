"""Tension, closure, breaks and a varying lambda, together, against dense linear algebra."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.sparse import diags, identity
from scipy.sparse.linalg import splu

from geomstats_splines._smoothing.knots import RegressionSmoother
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.series import FlatPath, Series

CELLS = 1500
RNG = np.random.default_rng(0)
PLACES = np.r_[0, np.sort(RNG.choice(np.arange(20, CELLS - 10, 20), 28, False)), CELLS]
TIMES = PLACES / CELLS
VALUES = RNG.normal(size=(30, 1, 2))
BREAKS = (TIMES[9], TIMES[20])


def weights_for(closed):
    weights = np.resize([1.0, 2.0, 0.5], (30, 1))
    weights[-1] *= not closed  # The last node of a closed series is the first again.
    return weights


def series_of(weights, closed):
    series = Series.of(TIMES, VALUES, weights)
    count = 30 - closed
    return Series(TIMES, series.path, np.arange(count), weights[:count], VALUES[:count])


def finite_differences(penalty, weights, smoothing):
    """Minimise the penalised sum on a fine grid; return the fit and its variance."""
    closed = penalty.closed
    step = 1 / CELLS
    size = CELLS + (not closed)
    first = diags([-1.0, 1.0], [0, 1], shape=(CELLS, size)).tolil()
    first[-1, 0] += closed
    first = first.tocsr() / step
    gap_of = np.searchsorted(PLACES, np.arange(CELLS), "right") - 1
    own = np.where(penalty.cuts(TIMES)[gap_of], 1e-14, smoothing[gap_of])
    following = np.roll(own, -1)
    later = np.roll(np.arange(CELLS), -1)
    is_inner = (np.minimum(own, following) > 1e-14) & (closed | (later > 0))
    second = (first[later] - first) / step
    matrix = second.T @ diags(is_inner * step * (own + following) / 2) @ second
    # A piece's first and last cell bear the term at its ends.
    n_ends = 2.0 - is_inner - np.roll(is_inner, 1)
    on_speed = own * penalty.tension * (step * penalty.tension + n_ends)
    matrix += first.T @ diags(on_speed) @ first + 1e-9 * identity(size)
    at = PLACES % size
    matrix += diags(np.bincount(at, weights[:, 0], size))
    inverse = splu(matrix.tocsc()).solve(np.eye(size)[:, at])[at]
    return inverse @ (weights * VALUES[:, 0]), np.diag(inverse)


@pytest.mark.parametrize(
    ("tension", "closed", "breaks", "varies"),
    list(product([0.0, 15.0], [False, True], [(), BREAKS], [False, True])),
)
def test_every_penalty_is_minimised(tension, closed, breaks, varies):
    penalty = Penalty(2, closed, tension, breaks)
    weights = weights_for(closed)
    smoothing = 1e-4 * np.exp(2 * varies * np.sin(9 * TIMES[1:]))
    smoother = penalty.smoother(TIMES, weights, smoothing[:, None] if varies else 1e-4)
    fit, variance = finite_differences(penalty, weights, smoothing)
    assert_allclose(smoother.smooth(series_of(weights, closed))[0, :, 0], fit, atol=5e-3)
    assert_allclose(smoother.variance[:-1, 0], variance[:-1], rtol=1e-2)


@pytest.mark.parametrize(("tension", "breaks"), list(product([0.0, 15.0], [(), BREAKS])))
def test_blocks_are_predicted_as_by_refits_without_them(tension, breaks):
    penalty = Penalty(2, False, tension, breaks)
    weights = weights_for(False)
    series = series_of(weights, False)
    found = penalty.smoother(TIMES, weights, 1e-4).predict_across_gaps(series, 2)
    for node in range(30):
        rest = weights * (np.abs(np.arange(30) - node) > 2)[:, None]
        refit = penalty.smoother(TIMES, rest, 1e-4).smooth(series_of(rest, False))
        assert_allclose(found[node], refit[0, node], atol=1e-7)


@pytest.mark.parametrize(("tension", "closed"), list(product([0.0, 15.0], [False, True])))
def test_draws_from_the_prior_have_the_errors_that_the_variance_says(tension, closed):
    weights = weights_for(closed)
    rng = np.random.default_rng(0)
    smoother = Penalty(2, closed, tension).smoother(TIMES, weights, 1e-5)
    steps = smoother.prior_steps(4000, rng)
    count = 30 - closed
    noise = rng.normal(size=(count, 1, 4000)) / np.sqrt(weights[:count, None])
    path = FlatPath(steps)
    errors = smoother.smooth(Series(TIMES, path, np.arange(count), weights[:count], noise))
    assert_allclose(errors[0].var(axis=2), smoother.variance, rtol=0.1)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_closed_spline_on_knots_is_least_squares_on_periodic_b_splines(order):
    knots = np.linspace(0, 1, 7)
    degree = 2 * order - 1
    weights = weights_for(True)
    padded = np.arange(-degree, 7 + degree) / 6
    open_design = BSpline.design_matrix(TIMES, padded, degree).toarray()
    design = open_design @ np.eye(6)[np.arange(6 + degree) % 6]
    inverse = np.linalg.inv(design.T @ (weights * design))
    smoother = RegressionSmoother(TIMES, weights, knots, Penalty(order, closed=True))
    expected = design @ inverse @ design.T @ (weights * VALUES[:, 0])
    assert_allclose(smoother.smooth(series_of(weights, True))[0, :, 0], expected, atol=1e-7)
    assert smoother.df[0] == pytest.approx(6)
