"""Metrics that are flat in a chart, against scipy's spline and geomstats' operations."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from geomstats.geometry.diffeo import Diffeo
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.pullback_metric import PullbackDiffeoMetric
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from scipy.spatial.transform import Rotation
from space_cases import correlation, turn
from stock import build, noisy_path

from geomstats_splines import UnwrappingSplineRegressor
from geomstats_splines._fit.inputs import Record
from geomstats_splines._spaces.charts import ChartGeometry

TIMES, QUERIES = np.linspace(0, 1, 8), np.array([0.3, 0.62])
CORRELATIONS = "FullRankCorrelationMatrices(5, equip=False)"
CHARTED = [
    (CORRELATIONS, "EuclideanCholeskyMetric"),
    (CORRELATIONS, "LogEuclideanCholeskyMetric"),
    (CORRELATIONS, "OffLogMetric"),
    (CORRELATIONS, "LogScaledMetric"),
    ("SPDMatrices(3)", "SPDLogEuclideanMetric"),
    ("HPDMatrices(2)", "HPDLogEuclideanMetric"),
    ("DiscreteCurvesStartingAtOrigin(2, 5)", None),
    ("SkewSymmetricMatrices(3)", None),
]


def fit(space, points, **options):
    return UnwrappingSplineRegressor(space, smoothing=1e-3, **options).fit(TIMES, points)


@pytest.mark.parametrize(("name", "metric"), CHARTED)
def test_the_fit_is_the_flat_spline_of_the_images(name, metric):
    space = build(name, metric)
    points = noisy_path(space, TIMES)
    model, chart = fit(space, points), getattr(space.metric, "diffeo", np.array)
    assert isinstance(model._fitted.geometry, ChartGeometry)
    images, found = (chart(each) for each in (points, model.predict(QUERIES)))
    for values, fitted in zip(images.reshape(8, -1).T, found.reshape(2, -1).T, strict=True):
        expected = make_smoothing_spline(TIMES, values.real, lam=1e-3)(QUERIES)
        assert_allclose(fitted.real, expected, atol=1e-8)
    distances = space.metric.dist(points, model.predict(TIMES))
    assert_allclose(model.residuals_, distances.real, rtol=1e-5)


@pytest.mark.parametrize("metric", ["OffLogMetric", "LogScaledMetric"])
def test_lengths_are_right_beyond_the_size_of_a_whole_gram_matrix(metric):
    space = build("FullRankCorrelationMatrices(22, equip=False)", metric)
    space.equip_with_metric(3.0 * space.metric)
    noise = np.random.default_rng(0).normal(size=(2, 22, 22))
    points = np.array([correlation(each / 10) for each in noise])
    data = Record.checked(space, [0, 1], points, None, "raise").observe(space)[1]
    assert data.geometry.dim == data.points.shape[1] == 231
    assert_allclose(
        np.linalg.norm(np.diff(data.points, axis=0)), space.metric.dist(*points)
    )


def test_velocity_is_right_where_eigenvalues_are_equal_to_rounding():
    space, axes = build("SPDMatrices(3)", "SPDLogEuclideanMetric"), turn(3)
    points = np.exp(1 + TIMES)[:, None, None] * (axes @ np.diag([1, 1, 5.0]) @ axes.T)
    model = fit(space, points)
    assert_allclose(model.velocity(QUERIES), model.predict(QUERIES), atol=1e-6)


def test_a_fit_stored_in_the_users_coordinates_stays_there(monkeypatch):
    space = build("DiscreteCurvesStartingAtOrigin(2, 5)")
    points, checked = noisy_path(space, TIMES), Record.checked
    expected = fit(space, points).predict(QUERIES)
    monkeypatch.setattr(Record, "checked", lambda *a: replace(checked(*a), charts=False))
    state = pickle.loads(pickle.dumps(fit(space, points).__getstate__()))
    del state["_fit"]["record"]["charts"]
    released = UnwrappingSplineRegressor(None)
    released.__setstate__(state)
    assert_allclose(released.predict(QUERIES), expected, atol=1e-7)


def test_a_chart_that_mixes_up_a_batch_is_taken_one_point_at_a_time():
    class Reversal(Diffeo):
        def __call__(self, point, **_):
            return point[::-1]

        def inverse(self, point, **_):
            return np.flip(point, axis=-1)

        tangent, inverse_tangent = __call__, inverse

    space = Euclidean(2, equip=False)
    space.equip_with_metric(
        PullbackDiffeoMetric, diffeo=Reversal(), image_space=Euclidean(2)
    )
    points = np.c_[np.sin(3 * TIMES), TIMES**2]
    expected = fit(Euclidean(2), points).predict(QUERIES)
    assert_allclose(fit(space, points).predict(QUERIES), expected, atol=1e-6)


def curves():
    along = np.linspace(0, 5.5, 6)
    points = np.array([np.c_[(1 + t) * np.cos(along), np.sin(along)] for t in TIMES])
    return build("DiscreteCurvesStartingAtOrigin(2, 6)"), (points - points[:, :1])[:, 1:]


def test_a_repeated_vertex_is_named():
    space, points = curves()
    points[5, 3] = points[5, 2]
    with pytest.raises(ValueError, match="Observation 5 has a repeated vertex: its row 3"):
        fit(space, points)


@pytest.mark.parametrize("action", ["rotations", "reparametrizations"])
def test_quotients_of_curves_point_to_the_alignment_of_outlines(action):
    space, points = curves()
    space.equip_with_group_action(action)
    space.equip_with_quotient()
    with pytest.raises(ValueError, match="align_outlines"):
        fit(space.quotient, points)
    with pytest.warns(UserWarning, match=r"pass space\.quotient"):
        fit(space, points)


@pytest.mark.parametrize("screw", [[0, 0, 5, 1, 1, 1], [0, 0, np.pi * 7 / 4, 0, 0, 1]])
def test_a_screw_in_pose_vectors_passes_a_half_turn(screw):
    times = np.linspace(0, 1, 15)
    points = np.outer(times, screw)
    model = UnwrappingSplineRegressor(build('SpecialEuclidean(3, "vector")'))
    fitted = model.fit(times, points).predict(times)
    errors = Rotation.from_rotvec(fitted[:, :3]).inv() * Rotation.from_rotvec(points[:, :3])
    assert model.converged_ and errors.magnitude().max() < 1e-9
    assert_allclose(fitted[:, 3:], points[:, 3:], atol=1e-9)
