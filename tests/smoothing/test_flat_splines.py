"""On Euclidean space the fit is a flat spline, for which there are independent answers."""

import mpmath
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, make_lsq_spline, make_smoothing_spline

from geomstats_splines import UnwrappingSplineRegressor

RNG = np.random.default_rng(0)
TIMES = np.r_[0, np.sort(RNG.random(18)), 1]
VALUES = np.c_[np.sin(6 * TIMES), TIMES**2] + 0.1 * RNG.normal(size=(20, 2))
WEIGHTS = RNG.uniform(0.5, 3, 20)
QUERIES = np.linspace(0, 1, 41)


def fit(times=TIMES, values=VALUES, weights=None, groups=None, **options):
    model = UnwrappingSplineRegressor(Euclidean(values.shape[1]), **options)
    return model.fit(times, values, weights, groups)


def scipy_spline(times, values, smoothing, weights=None):
    splines = [make_smoothing_spline(times, v, weights, smoothing) for v in values.T]
    return lambda at, order=0: np.array([spline(at, order) for spline in splines]).T


def hat_matrix(smoothing, weights=None):
    """Return the smoother matrix of scipy's cubic spline at the common times."""
    return scipy_spline(TIMES, np.eye(20), smoothing, weights)(TIMES)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(5, 40), st.floats(-8, 1), st.integers(0, 999))
def test_the_cubic_spline_is_scipys(count, exponent, seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.2, 1, count))
    times = (times - times[0]) / np.ptp(times)
    values = rng.normal(size=(count, 2))
    weights = rng.uniform(0.2, 5, count)
    model = fit(times, values, weights, smoothing=10**exponent)
    expected = scipy_spline(times, values, 10**exponent, weights)
    np.testing.assert_allclose(model.predict(QUERIES), expected(QUERIES), atol=1e-7)


def test_derivatives_are_scipys_per_unit_of_the_users_time():
    model = fit(np.datetime64("2020") + (TIMES * 60e9).astype("m8[ns]"), smoothing=1e-4)
    dates = np.datetime64("2020") + (QUERIES * 60e9).astype("m8[ns]")
    expected = scipy_spline(TIMES, VALUES, 1e-4)
    np.testing.assert_allclose(60 * model.velocity(dates), expected(QUERIES, 1), atol=1e-6)
    np.testing.assert_allclose(
        3600 * model.acceleration(dates), expected(QUERIES, 2), atol=1e-5
    )


def test_the_limits_are_the_natural_interpolant_and_the_line():
    natural = CubicSpline(TIMES, VALUES, bc_type="natural")
    np.testing.assert_allclose(
        fit(smoothing=0).predict(QUERIES), natural(QUERIES), atol=1e-9
    )
    slope, level = np.polyfit(TIMES, VALUES, 1)
    for options in ({"smoothing": np.inf}, {"spline": "geodesic"}, {"df": 2}):
        model = fit(**options)
        np.testing.assert_allclose(model.predict([-1, 3]), level + np.outer([-1, 3], slope))
        assert model.df_ == 2
    rigid = fit(spline="linear", smoothing=np.inf)
    np.testing.assert_allclose(rigid.predict([-1, 0.4]), [VALUES.mean(axis=0)] * 2)


def test_the_penalised_linear_spline_solves_its_normal_equations():
    differences = np.diff(np.eye(20), axis=0)
    penalty = differences.T @ (differences / np.diff(TIMES)[:, None])
    hat = np.linalg.solve(np.diag(WEIGHTS) + 0.05 * penalty, np.diag(WEIGHTS))
    expected = np.array(
        [np.interp(QUERIES, TIMES, column) for column in (hat @ VALUES).T]
    ).T
    model = fit(weights=WEIGHTS, spline="linear", smoothing=0.05)
    np.testing.assert_allclose(model.predict(QUERIES), expected, atol=1e-10)
    assert model.df_ == pytest.approx(np.trace(hat))


@pytest.mark.parametrize(("spline", "degree"), [("linear", 1), ("cubic", 3)])
@pytest.mark.parametrize(
    ("knots", "inner"), [(4, [1 / 3, 2 / 3]), ([0.7, 0.2], [0.2, 0.7])]
)
def test_splines_on_knots_are_scipys(spline, degree, knots, inner):
    padded = np.pad(inner, degree + 1, constant_values=(0, 1))
    expected = make_lsq_spline(TIMES, VALUES, padded, degree, np.sqrt(WEIGHTS))
    model = fit(weights=WEIGHTS, spline=spline, knots=knots)
    np.testing.assert_allclose(model.predict(QUERIES), expected(QUERIES), atol=1e-9)
    np.testing.assert_allclose(
        model.predict(2.0), expected(1.0) + expected(1.0, 1), atol=1e-8
    )
    assert (model.df_, model.smoothing_) == (3 + degree, None)


def test_df_is_the_trace_and_agrees_with_r():
    assert fit(smoothing=1e-3).df_ == pytest.approx(np.trace(hat_matrix(1e-3)))
    assert np.trace(hat_matrix(fit(df=6.5).smoothing_)) == pytest.approx(6.5)
    # R's smooth.spline rounds a third to 0.333 in its penalty.
    even = fit(np.arange(30), np.zeros((30, 1)), smoothing=1e-4)
    assert even.df_ == pytest.approx(9.425, abs=0.005)


@pytest.mark.parametrize("criterion", ["loo", "gcv", "refit"])
def test_scores_are_those_of_the_hat_matrix(criterion):
    candidates = [1e-6, 1e-3, 1.0]
    expected = []
    for smoothing in candidates:
        hat = hat_matrix(smoothing, WEIGHTS)
        leverage = np.trace(hat) / 20 if criterion == "gcv" else np.diag(hat)
        errors = np.sum((VALUES - hat @ VALUES) ** 2, axis=1) / (1 - leverage) ** 2
        expected.append(np.average(errors, weights=WEIGHTS))
    model = fit(weights=WEIGHTS, smoothing=criterion, smoothing_candidates=candidates)
    np.testing.assert_allclose(model.cv_results_["score"], expected, rtol=1e-6)
    assert model.smoothing_ == candidates[np.argmin(expected)]


def test_the_search_finds_the_minimum_of_a_dense_scan():
    scan = fit(smoothing_candidates=np.logspace(-6, -1, 200))
    assert fit().smoothing_ == pytest.approx(scan.smoothing_, rel=0.05)


def held_out_error(times, values, scored, left_out, smoothing):
    """Refit without some rows; a negligible weight keeps the scale of time."""
    model = fit(times, values, np.where(left_out, 1e-14, 1.0), smoothing=smoothing)
    return np.sum((model.predict(times[scored]) - values[scored]) ** 2)


def test_leave_one_out_drops_one_of_several_tied_rows_and_groups_drop_all():
    times = np.round(TIMES, 1)
    subjects = np.arange(20) % 3
    for groups in (None, subjects):
        labels = np.arange(20) if groups is None else groups
        folds = [labels == label for label in set(labels)]
        expected = sum(held_out_error(times, VALUES, f, f, 1e-3) for f in folds) / 20
        for criterion in ("loo", "refit"):
            model = fit(
                times, groups=groups, smoothing=criterion, smoothing_candidates=[1e-3]
            )
            assert model.cv_results_["score"] == pytest.approx([expected])


def test_blocks_leave_out_three_neighbours_on_each_side_of_twenty():
    rows = np.arange(20)
    errors = [
        held_out_error(TIMES, VALUES, rows == i, abs(rows - i) <= 3, 1e-3) for i in rows
    ]
    model = fit(smoothing="blocks", smoothing_candidates=[1e-3])
    assert model.cv_results_["score"] == pytest.approx([np.mean(errors)])


def test_standard_errors_are_wahbas_and_those_of_least_squares():
    hat = hat_matrix(1e-3)
    variance = np.sum((VALUES - hat @ VALUES) ** 2, axis=0) / (20 - np.trace(hat))
    _, errors = fit(smoothing=1e-3).predict(TIMES, return_std=True)
    np.testing.assert_allclose(errors, np.sqrt(np.outer(np.diag(hat), variance)))
    _, covariance = np.polyfit(TIMES, VALUES[:, 0], 1, cov=True)
    for options in ({"spline": "geodesic"}, {"spline": "linear", "knots": 2}):
        error = fit(**options).predict(2.0, return_std=True)[1][0]
        assert error == pytest.approx(np.sqrt([2, 1] @ covariance @ [2, 1]))


def test_samples_have_the_posterior_covariance_between_times():
    draws = fit(smoothing=1e-3).sample(TIMES, 4000, random_state=0)[..., 0]
    hat = hat_matrix(1e-3)
    expected = hat / np.sqrt(np.outer(np.diag(hat), np.diag(hat)))
    np.testing.assert_allclose(np.corrcoef(draws.T), expected, atol=0.06)


def test_information_criteria_follow_the_papers_formula():
    values = VALUES[:, :1]
    hat = hat_matrix(1e-3)
    deviance = 20 * np.log(np.mean((values - hat @ values) ** 2))
    p = np.trace(hat) + 1
    model = fit(values=values, smoothing=1e-3)
    assert model.n_parameters_ == pytest.approx(p)
    assert (model.aic_, model.bic_) == pytest.approx(
        (deviance + 2 * p, deviance + np.log(20) * p)
    )


def reinsch_in_high_precision(values, smoothing):
    """Solve the pentadiagonal system for equally spaced times, with 50 digits."""
    with mpmath.workdps(50):
        y = [mpmath.mpf(v) for v in values]
        h = mpmath.mpf(1) / (len(y) - 1)
        scale = smoothing / h**2
        rows = [[2 * h / 3 + 6 * scale, h / 6 - 4 * scale, scale] for _ in y]
        right = [(a - 2 * b + c) / h for a, b, c in zip(y, y[1:], y[2:], strict=False)]
        count = len(right)
        right = [*right, 0, 0]
        for i in range(count):
            for lag in (1, 2):
                factor = rows[i][lag] / rows[i][0]
                right[i + lag] -= factor * right[i]
                for column in range(lag, 3):
                    rows[i + lag][column - lag] -= factor * rows[i][column]
        x = [0] * (count + 2)
        for i in reversed(range(count)):
            x[i] = (right[i] - rows[i][1] * x[i + 1] - rows[i][2] * x[i + 2]) / rows[i][0]
        x = [0, 0, *x]
        return [
            float(v - smoothing * (x[i] - 2 * x[i + 1] + x[i + 2]) / h)
            for i, v in enumerate(y)
        ]


@pytest.mark.parametrize(("count", "smoothing"), [(100_000, 1e3), (10_000, 1e-6)])
@pytest.mark.slow
def test_the_solver_is_accurate_on_long_series(count, smoothing):
    times = np.linspace(0, 1, count)
    values = np.sin(9 * times) + np.random.default_rng(0).normal(size=count)
    found = fit(times, values[:, None], smoothing=smoothing).predict(times)[:, 0]
    np.testing.assert_allclose(
        found, reinsch_in_high_precision(values, smoothing), atol=1e-9
    )


@pytest.mark.slow
def test_replicates_close_in_time_give_about_the_curve_of_tied_ones():
    queries = np.linspace(0, 7, 50)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        times = np.repeat(np.arange(8.0), 3) + rng.random(24) / 1440
        values = np.sin(times)[:, None] + 0.05 * rng.normal(size=(24, 1))
        close, tied = (fit(t, values).predict(queries) for t in (times, times.round()))
        np.testing.assert_allclose(close, tied, atol=0.1)


def wave(noise=0.05):
    times = np.linspace(0, 1, 60)
    truth = np.sin(6 * times)[:, None]
    return times, truth + noise * np.random.default_rng(0).normal(size=(60, 1)), truth


def test_real_detail_within_clusters_is_still_followed():
    times, values, truth = wave()
    times = np.r_[times, times + 1000]
    found = fit(times, np.r_[values, values]).predict(times[:60])
    np.testing.assert_allclose(found, truth, atol=0.1)


def test_neither_a_huge_weight_nor_a_fill_value_flattens_the_curve():
    times, values, truth = wave()
    pinned = fit(times, values, np.r_[1e10, np.ones(59)])
    np.testing.assert_allclose(pinned.predict(times), truth, atol=0.15)
    values[10] = 9.97e36
    np.testing.assert_allclose(
        fit(times, values, loss="robust").predict(times), truth, atol=0.1
    )
