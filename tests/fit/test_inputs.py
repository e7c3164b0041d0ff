"""Awkward input gives the right curve, and bad input a clear error."""

import datetime

import numpy as np
import pandas as pd
import pytest
from geomstats.geometry.full_rank_correlation_matrices import FullRankCorrelationMatrices
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.minkowski import Minkowski
from geomstats.geometry.rank_k_psd_matrices import PSDMatrices
from scipy.spatial.transform import Rotation
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from space_cases import CASES, BareSphere, distances, space_of

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor

STEPS = np.arange(10)
SOME = ["euclidean", "sphere", "spd affine", "so3", "kendall 3d", "size-and-shape"]
some_spaces = pytest.mark.parametrize("name", SOME)


def data(name):
    return CASES[name].curve(STEPS / 9, noise=0.1)


def fit(name, times=STEPS, points=None, weights=None, **options):
    model = UnwrappingSplineRegressor(space_of(name), **options)
    return model.fit(times, data(name) if points is None else points, weights)


def largest_distance(name, first, second, at=(0, 2.5, 7.25, 9)):
    """Return the largest distance between the curves of two models."""
    return distances(name, first.predict(at), second.predict(at)).max()


@some_spaces
@pytest.mark.parametrize("order", [STEPS[::-1], np.random.default_rng(0).permutation(10)])
def test_order_does_not_matter_and_results_keep_it(name, order):
    plain = fit(name)
    mixed = fit(name, order, data(name)[order])
    np.testing.assert_allclose(
        mixed.predict(order), plain.predict(STEPS)[order], atol=1e-12
    )
    np.testing.assert_allclose(mixed.residuals_, plain.residuals_[order], atol=1e-12)


@some_spaces
def test_a_weight_counts_as_that_many_rows(name):
    weights = np.array([0, 1, 2, 1, 0, 1, 3, 1, 1, 1])
    rows = np.repeat(STEPS, weights)
    weighted = fit(name, weights=weights, smoothing=1e-3)
    assert (
        largest_distance(name, weighted, fit(name, rows, data(name)[rows], smoothing=1e-3))
        < 1e-6
    )
    expected = distances(name, data(name), weighted.predict(STEPS))
    np.testing.assert_allclose(weighted.residuals_, expected, atol=1e-9)


@some_spaces
@pytest.mark.parametrize("smoothing", [0, 1e-4, "loo"])
def test_nearly_tied_times_act_as_tied(name, smoothing):
    tied = np.array([0, 1, 2, 3, 3, 5, 6, 7, 8, 9.0])
    close = tied + 1e-10 * (STEPS == 4)
    assert (
        largest_distance(name, *(fit(name, t, smoothing=smoothing) for t in (tied, close)))
        < 1e-6
    )


@some_spaces
def test_a_gap_of_a_thousand_steps_does_no_harm(name):
    times = STEPS + 1000 * (STEPS > 4)
    model = fit(name, times, smoothing=0)
    assert distances(name, model.predict(times), data(name)).max() < 1e-9
    assert fit(name, times).converged_


def test_a_large_overshoot_draws_a_warning_where_it_happens():
    times = np.array([0, 1, 2, 3, 3.001, 5, 6, 7, 8, 9])
    model = fit("sphere", times, smoothing=0)
    np.testing.assert_allclose(model.predict(times), data("sphere"), atol=1e-9)
    with pytest.warns(UserWarning, match="swings out"):
        model.predict(2.5)


START = pd.Timestamp("2024-03-30 20:00", tz="Europe/London")
TIME_KINDS = {
    "femtoseconds": lambda i: i * 1e-15,
    "epoch seconds": lambda i: 1.7e9 + i,
    "int64 nanoseconds": lambda i: 1750000000000000000 + 1000 * i,
    "uint8": lambda i: (10 * i).astype(np.uint8),
    "list": lambda i: i.tolist(),
    "column": lambda i: i[:, None],
    "series": lambda i: pd.Series(i, index=i[::-1]),
    "frame": lambda i: pd.DataFrame({"time": i}),
    "days of 1500": lambda i: np.datetime64("1500-01-01") + i,
    "nanosecond dates": lambda i: np.datetime64("2024-01-01", "ns") + i,
    "hours": lambda i: i.astype("m8[h]"),
    "years": lambda i: i.astype("m8[Y]"),
    "zone": lambda i: pd.Series(START + pd.to_timedelta(i, "h")),
    "datetimes": lambda i: [datetime.datetime(2020, 1, 1, int(h)) for h in i],
    "timedeltas": lambda i: [datetime.timedelta(days=int(d)) for d in i],
}


@pytest.mark.parametrize("kind", TIME_KINDS)
def test_times_of_any_kind_give_the_same_fit(kind):
    convert = TIME_KINDS[kind]
    queries = np.array([5, 0, 21])
    plain = fit("sphere", 2 * STEPS)
    model = fit("sphere", convert(2 * STEPS))
    assert model.smoothing_ == pytest.approx(plain.smoothing_, rel=1e-8)
    np.testing.assert_allclose(
        model.predict(convert(queries)), plain.predict(queries), atol=1e-9
    )


def test_dates_are_compared_across_units_and_zones():
    model = fit("sphere", TIME_KINDS["zone"](STEPS))
    expected = fit("sphere").predict(7.5)
    for query in (
        np.datetime64("2024-03-31T03:30"),
        pd.Timestamp("2024-03-31 12:30+09:00"),
    ):
        np.testing.assert_allclose(model.predict(query), expected)
    with pytest.raises(ValueError, match="These times are numbers, but"):
        model.predict(7.5)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([*range(9), np.datetime64("2020")], "all numbers, all dates or all durations"),
        ([*range(9), np.timedelta64(9, "s")], "all numbers, all dates or all durations"),
        (list("abcdefghij"), "got str values"),
        ([*range(9), np.nan], "Observation 9 has a time that is NaN"),
        ([*range(9), None], "Observation 9 has no time"),
        (np.zeros(10), "at least two distinct times"),
        (np.zeros((5, 2)), r"shape \[n\] or \[n, 1\]"),
        (range(9), r"For 9 times the points must have shape \(9, 3\)"),
    ],
)
def test_bad_times_are_explained(times, message):
    with pytest.raises(ValueError, match=message):
        fit("sphere", times)


@some_spaces
@pytest.mark.parametrize(
    "smoothing", ["loo", "gcv", "blocks", pytest.param("refit", marks=pytest.mark.slow)]
)
def test_two_times_give_the_geodesic_and_three_a_spline(name, smoothing):
    points = data(name)[::3]
    metric = space_of(name).metric
    middle = metric.exp(metric.log(points[1], points[0]) / 2, points[0])
    for spline in ("cubic", "linear"):
        model = fit(name, [0, 1], points[:2], smoothing=smoothing, spline=spline)
        assert distances(name, model.predict([0.5]), [middle]) < 1e-7
    assert 2 < fit(name, [0, 1, 2], points[:3], smoothing=smoothing).df_ < 3
    assert 2 <= fit(name, [0, 1, 2, 3], points, smoothing=smoothing).df_ <= 4


@some_spaces
def test_equal_neighbours_are_interpolated(name):
    points = data(name)[[0, 1, 2, 2, 2, 5, 6, 7, 9, 9]]
    model = fit(name, points=points, smoothing=0)
    assert distances(name, model.predict(STEPS), points).max() < 1e-9
    assert np.isfinite(model.acceleration(STEPS + 0.5)).all()


@pytest.mark.parametrize("name", ["kendall 2d", "kendall 3d", "stock kendall"])
def test_position_orientation_and_scale_do_not_matter(name):
    points = data(name)
    rng = np.random.default_rng(0)
    m = points.shape[-1]
    turns = Rotation.from_rotvec(rng.normal(size=(10, 3)) * [m - 2, m - 2, 3]).as_matrix()
    moved = points @ turns[:, :m, :m] + 100 * rng.normal(size=(10, 1, m))
    moved *= 10.0 ** rng.integers(-200, 200, size=(10, 1, 1))
    assert largest_distance(name, fit(name), fit(name, points=moved)) < 1e-7
    assert (
        largest_distance(name, fit(name), fit(name, points=(1e7 * points).astype(int)))
        < 1e-5
    )


def test_mirror_images_are_different_shapes():
    points = data("kendall 3d")[[0, 0]] * np.array([[1, 1, 1], [1, 1, -1]])[:, None]
    ends = fit("kendall 3d", [0, 1], points).predict([0, 1])
    assert distances("kendall 3d", ends, points).max() < 1e-9
    assert distances("kendall 3d", ends[:1], ends[1:]) > 0.1


def test_planar_configurations_in_3d_follow_the_2d_fit():
    planar = np.pad(data("kendall 2d"), [(0, 0), (0, 0), (0, 1)])
    turns = Rotation.random(10, random_state=0).as_matrix()
    found = fit("kendall 3d", points=planar @ turns, smoothing=1e-3).predict([1.5, 6.2])
    expected = fit("kendall 2d", smoothing=1e-3).predict([1.5, 6.2])
    assert (
        distances("kendall 3d", found, np.pad(expected, [(0, 0), (0, 0), (0, 1)])).max()
        < 1e-5
    )


def test_rotation_vectors_pass_through_a_half_turn():
    turns = Rotation.from_rotvec(np.outer(2.5 + STEPS / 7, [0.6, 0, 0.8]))
    found = fit("rotation vectors", points=turns.as_rotvec()).predict(STEPS + 0.5)
    expected = np.outer(2.5 + (STEPS + 0.5) / 7, [0.6, 0, 0.8])
    assert distances("rotation vectors", found, expected).max() < 1e-9


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("kendall 3d", lambda p: np.outer(range(5), [1, 2, 3]) + 7, "is collinear"),
        ("size-and-shape", lambda p: np.outer(range(5), [0, 0, 3]), "is collinear"),
        ("kendall 2d", lambda p: 0 * p + 0.1, "has all its landmarks at one spot"),
        ("sphere", lambda p: 1.1 * p, "does not belong"),
        ("sphere", lambda p: 0 * p, "does not belong"),
        ("hyperboloid", lambda p: -p, ".*upper sheet"),
        ("product", lambda p: -p, ".*upper sheet"),
        ("landmarks", lambda p: 2 * p, "does not belong"),
        ("poincare ball", lambda p: p + 2, "does not belong"),
        ("poincare half-space", lambda p: -p, "does not belong"),
        ("pre-shapes", lambda p: np.abs(p), "does not belong"),
        ("spd affine", lambda p: p - 5 * np.eye(3), ".*not positive definite"),
        ("spd bures-wasserstein", np.triu, ".*not symmetric"),
        ("hpd", lambda p: 1j * p, ".*not symmetric"),
        ("correlation off-log", lambda p: 2 * p, ".*diagonal is not 1"),
        ("so3", lambda p: -p, ".*not a rotation"),
        ("so4", lambda p: p * [1, 1, 1, -1], "does not belong"),
        ("se3", lambda p: 2 * p, "does not belong"),
        ("grassmannian", lambda p: p / 2, "does not belong"),
        *((name, lambda p: p * np.nan, 'holds NaN. Use missing="omit"') for name in SOME),
        *((name, lambda p: p + np.inf, "holds an infinite value") for name in SOME),
    ],
)
def test_a_bad_point_is_named_by_its_row(name, spoil, message):
    points = data(name)
    points[6] = spoil(points[6])
    with pytest.raises(ValueError, match=f"Observation 6 {message}"):
        fit(name, STEPS[::-1], points)


SQUARE = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1], [0, 0]])
CUT_LOCI = {
    "circle": ([0.6, 0.8], [-0.6, -0.8]),
    "sphere": ([0.48, 0.6, 0.64], [-0.48, -0.6, -0.64]),
    "own class": ([0.5, 0.5, 0.5, 0.5], [-0.5, -0.5, -0.5, -0.5]),
    "so3": (np.eye(3), np.diag([1, -1, -1])),
    "so4": (np.eye(4), np.diag([1, 1, -1, -1])),
    "se3": (np.eye(4), np.diag([1, -1, -1, 1])),
    "rotation vectors": ([0, 0, 1], [0, 0, 1 - np.pi]),
    "grassmannian": (np.diag([1, 1, 0, 0]), np.diag([1, 0, 1, 0])),
    "landmarks": ([[1, 0, 0], [0, 1, 0]], [[0, 0, 1], [0, -1, 0]]),
    "kendall 2d": (SQUARE, SQUARE * [1, -1]),
}


@pytest.mark.parametrize("name", CUT_LOCI)
@pytest.mark.parametrize("first", [0, 4])
def test_neighbours_at_the_cut_locus_are_named(name, first):
    points = data(name)
    points[first : first + 2] = CUT_LOCI[name]
    with pytest.raises(
        ValueError, match=f"Observations {first} and {first + 1} .* cut locus"
    ):
        fit(name, points=points)


@pytest.mark.parametrize(("axes", "mend"), [((1, 2, 0), "2, 0, 1"), ((0, 2, 1), "0, 2, 1")])
def test_axes_in_the_wrong_order_get_the_transpose_that_corrects_them(axes, mend):
    with pytest.raises(
        ValueError, match=rf"shape \(10, 5, 3\).*transpose\(points, \({mend}\)"
    ):
        fit("kendall 3d", points=data("kendall 3d").transpose(axes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -1.0 * (STEPS == 3)}, "Observation 3 has a weight that is negative"),
        ({"weights": [1, 2]}, "weights must be 10 numbers"),
        ({"smoothing": -1}, "smoothing must be a number from 0"),
        ({"smoothing": np.nan}, "smoothing must be a number from 0"),
        ({"smoothing": "best"}, "one of .*'loo'"),
        ({"smoothing_candidates": []}, "smoothing_candidates must be"),
        ({"spline": "septic"}, "spline must be one of"),
        ({"df": 11}, "df must lie between 2 and .* 10"),
        ({"df": 4, "smoothing": 1.0}, "Give only one"),
        ({"knots": 1}, "knots must be a count from 2"),
        ({"knots": 10**9}, "knots must be a count from 2"),
        ({"knots": [3, 12]}, "knots must be within the times"),
        ({"knots": 9}, "do not determine a spline on these 9 knots"),
        ({"n_intermediate": 10**30}, "exceed the size limit"),
        ({"max_iter": 0}, "max_iter must be"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        fit("sphere", **options)


def test_misuse_is_explained():
    with pytest.raises(NotFittedError):
        UnwrappingSplineRegressor(Hypersphere(2)).predict(1)
    with pytest.raises(ValueError, match="equipped with a metric"):
        UnwrappingSplineRegressor(KendallShapeSpace(5, 3, equip=False)).fit(STEPS, STEPS)
    with pytest.raises(ValueError, match="exceed the size limit"):
        fit("sphere").sample(STEPS, 10**9)
    with pytest.raises(ValueError, match="do not show how large the noise is"):
        fit("sphere", [0, 1], data("sphere")[:2]).predict(0.5, return_std=True)


@pytest.mark.parametrize("max_iter", [1, 2, 3])
def test_a_fit_that_does_not_converge_says_so_and_keeps_its_best(max_iter):
    with pytest.warns(ConvergenceWarning, match=r"remaining step is \d.*max_iter"):
        model = fit("kendall 3d", smoothing=1e-2, max_iter=max_iter)
    assert (model.converged_, model.n_iter_) == (False, max_iter)
    assert (
        largest_distance("kendall 3d", model, fit("kendall 3d", smoothing=1e-2))
        < 0.2**max_iter
    )


def broken_sphere(**operations):
    space = BareSphere()
    vars(space.metric).update(operations)
    return space


@pytest.mark.parametrize(
    ("space", "points", "fault"),
    [
        (Hypersphere(2, intrinsic=True), data("sphere")[:, 1:] + 1, "log|exp"),
        (
            PSDMatrices(3, 2),
            [np.outer(p, p) + np.diag([0, 0, 1]) for p in data("sphere")],
            "exp",
        ),
        (FullRankCorrelationMatrices(3), data("correlation off-log"), "its log is missing"),
        (Minkowski(3), data("euclidean"), "inner_product is not positive"),
        (broken_sphere(log=None), data("own class"), "has no log"),
        (broken_sphere(exp=lambda v, p: p + v), data("own class"), "exp"),
        (
            broken_sphere(parallel_transport=lambda v, p, direction: v),
            data("own class"),
            "its parallel_transport",
        ),
    ],
)
def test_a_space_with_a_faulty_operation_is_refused_by_its_name(space, points, fault):
    with pytest.raises(ValueError, match=f"Cannot fit on .*: .*({fault})"):
        UnwrappingSplineRegressor(space).fit(STEPS, points)
