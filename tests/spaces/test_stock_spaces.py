"""Each space of geomstats fits, in the user's coordinates, or is refused with the cause."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from space_cases import CASES, FAST
from stock import STOCK, build, noisy_path, velocity_error

from geomstats_splines import UnwrappingSplineRegressor

TIMES, QUERIES = np.linspace(0, 1, 8), np.array([0.3, 0.62, 1.05])

REFUSED = {
    "Minkowski(3)": "inner_product is not positive",
    "HeisenbergVectors()": "log is missing or fails",
    "Hypersphere(2, intrinsic=True)": r"log\(exp\(v\)\) is not v",
    "HilbertSphere(gs.linspace(0, 1, 6))": r"log\(exp\(v\)\) is not v",
    'SpecialOrthogonal(2, "vector")': "log is missing or fails",
    "PSDMatrices(3, 2)": "exp leaves the space",
    "FullRankCorrelationMatrices(3)": "log is missing or fails",
    "GammaDistributions()": "numerical solvers that are too coarse",
    "ElasticMetric": "Automatic differentiation",
}
SLOW = "Stiefel", "TangentBundle", "Beta", "Dirichlet", "LieCholesky", "Invariant"
"""Their geodesics come from solvers. The benchmark of stock spaces covers them."""

pytestmark = pytest.mark.filterwarnings("ignore:`trapz` is deprecated")

QUICK = [
    (space, metric) for space, metric in STOCK if not (metric or space).startswith(SLOW)
]


def fit(space, points, times=TIMES, **options):
    return UnwrappingSplineRegressor(space, **options).fit(times, np.array(points))


@pytest.mark.parametrize(("name", "metric"), QUICK)
@pytest.mark.slow
def test_velocity_is_the_slope_of_predict_or_the_space_is_refused(name, metric):
    space = build(name, metric)
    points = noisy_path(space, TIMES)
    if cause := REFUSED.get(metric or name):
        with pytest.raises(ValueError, match=f"Cannot fit on .*{cause}"):
            fit(space, points)
    else:
        assert velocity_error(fit(space, points, smoothing=1e-3), QUERIES) < 1e-4


@pytest.mark.parametrize("name", sorted(FAST | CASES))
def test_velocity_is_the_slope_of_predict_on_wide_curves(name):
    case = (FAST | CASES)[name]
    model = fit(
        case.make(), case.curve(TIMES, noise=0.05), smoothing=1e-3, n_intermediate=3
    )
    assert velocity_error(model, QUERIES) < 1e-3


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ('SpecialEuclidean(2, "vector")', [np.pi / 2, 0, 0]),
        ('NormalDistributions(2, "diagonal")', [0, 0, 4, 1]),
    ],
)
def test_standard_errors_are_the_spread_of_the_coordinates(name, start):
    sizes = 1e-3 * np.array([1, 5, 0.2, 2])[: len(start)]
    noise = sizes * np.random.default_rng(0).normal(size=(len(TIMES), len(start)))
    errors, expected = (
        fit(space, start + noise, smoothing=1e-2).predict(0.5, return_std=True)[1]
        for space in (build(name), Euclidean(len(start)))
    )
    assert_allclose(errors, expected, rtol=0.05)


@pytest.mark.parametrize("n", [2, 3])
def test_a_heading_may_pass_pi(n):
    def poses(times):
        angles = np.outer(6 * times, [1] if n == 2 else [0, 0, 1])
        return np.c_[angles, np.zeros((len(times), n))]

    found = fit(build(f'SpecialEuclidean({n}, "vector")'), poses(TIMES)).predict(QUERIES)
    turns = np.pad(found[:, :-n], ((0, 0), (2 * (n == 2), 0)))
    expected = Rotation.from_rotvec(np.outer(6 * QUERIES, [0, 0, 1]))
    assert_allclose(
        Rotation.from_rotvec(turns).as_matrix(), expected.as_matrix(), atol=1e-5
    )


def test_flat_covariances_may_be_unlike_and_warn_when_they_leave_the_cone():
    space = build("SPDMatrices(3)", "SPDEuclideanMetric")
    model = fit(space, [np.diag([10 - 5 * time, 1, 0.1]) for time in TIMES])
    assert_allclose(model.predict(0.5), np.diag([7.5, 1, 0.1]), atol=1e-6)
    with pytest.warns(UserWarning, match="has left SPDMatrices"):
        model.predict(3)


@pytest.mark.parametrize("seed", range(4))
def test_matrices_of_low_rank_follow_the_straight_line_of_their_factors(seed):
    rng = np.random.default_rng(seed)
    start, mix = rng.normal(size=(3, 2)), rng.normal(size=(3, 3))
    # A symmetric matrix times the factor is horizontal.
    heading = (mix + mix.T) @ start / (2 * np.linalg.norm(mix + mix.T, 2))

    def geodesic(times):
        factors = start + times[:, None, None] * heading
        return factors @ factors.swapaxes(1, 2)

    model = fit(build("PSDMatrices(3, 2)", "PSDBuresWassersteinMetric"), geodesic(TIMES))
    assert_allclose(model.predict(QUERIES), geodesic(QUERIES), atol=1e-5)


def test_a_logarithm_that_fails_between_close_points_is_blamed():
    points = (0.01 + 0.02 * TIMES)[:, None, None] * np.outer([1, 2j], [1 + 1j, 2])
    with pytest.raises(ValueError, match=r"own log or exp that fails|Cannot fit on Siegel"):
        fit(build("Siegel(2)"), points)
