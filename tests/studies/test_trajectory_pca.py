"""The modes of variation of a set of trajectories."""

import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from scipy.stats import special_ortho_group
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from space_cases import CASES, distances, space_of

from geomstats_splines import TrajectoryPCA, UnwrappingSplineRegressor

PLANE = UnwrappingSplineRegressor(Euclidean(2), smoothing=1e-4)


def walks(count=12):
    rng = np.random.default_rng(0)
    return [
        (np.r_[0, np.sort(rng.uniform(size=13)), 1], rng.normal(size=(15, 2)).cumsum(0))
        for _ in range(count)
    ]


def test_in_flat_space_it_is_functional_pca():
    trajectories, at = walks(), (np.arange(2000) + 0.5) / 2000
    curves = np.array(
        [
            np.transpose([make_smoothing_spline(t, each, lam=1e-4)(at) for each in p.T])
            for t, p in trajectories
        ]
    )
    flat, rows = PCA(3, svd_solver="full"), curves.reshape(12, -1) / np.sqrt(len(at))
    expected, pca = flat.fit_transform(rows), TrajectoryPCA(PLANE, 3)
    scores = pca.fit_transform(trajectories)
    assert_allclose(scores * np.sign((scores * expected).sum(0)), expected, atol=3e-3)
    assert_allclose(pca.explained_variance_, flat.explained_variance_, rtol=1e-3)
    assert_allclose(
        pca.explained_variance_ratio_, flat.explained_variance_ratio_, rtol=1e-3
    )
    assert_allclose(pca.mean_.predict(at), curves.mean(axis=0), atol=1e-3)
    rebuilt = flat.inverse_transform(expected).reshape(curves.shape) * np.sqrt(len(at))
    assert_allclose(pca.inverse_transform(scores, at), rebuilt, atol=0.02)


def test_parallels_of_the_sphere_have_one_mode_and_their_latitudes_as_scores():
    times, north = np.linspace(0, 5, 40), np.array([-0.3, -0.2, 0.0, 0.5])
    ring = np.c_[np.cos(times), np.sin(times), 0 * times]
    rings = [(times, np.cos(a) * ring + [0, 0, np.sin(a)]) for a in north]
    pca = TrajectoryPCA(UnwrappingSplineRegressor(space_of("sphere"), smoothing=0), 1)
    assert_allclose(pca.fit_transform(rings)[:, 0], north, atol=1e-3)
    assert_allclose(pca.components_[0], np.tile([0, 0, 1], (101, 1)), atol=5e-3)
    assert pca.explained_variance_ratio_[0] > 0.9999


@pytest.mark.parametrize("name", ["hyperboloid", "rotation vectors", "hpd", "kendall 3d"])
def test_all_modes_together_give_each_curve_back(name):
    times, at = np.linspace(0, 1, 8), [0.123, 0.77]
    trajectories = [(times, CASES[name].curve(times, 0.2, seed)) for seed in range(4)]
    if name == "kendall 3d":
        turns = special_ortho_group.rvs(3, 4, random_state=0)
        trajectories = [(t, p @ r) for (t, p), r in zip(trajectories, turns, strict=True)]
    model = UnwrappingSplineRegressor(space_of(name), smoothing=1e-3)
    pca = TrajectoryPCA(model)
    scores = pca.fit_transform(trajectories)
    assert scores.shape == (4, 3)
    pca = pickle.loads(pickle.dumps(pca))
    assert_allclose(pca.transform(trajectories[2:]), scores[2:], atol=1e-6)
    rebuilt = pca.inverse_transform(scores[3], at)
    assert distances(name, rebuilt, model.fit(*trajectories[3]).predict(at)).max() < 1e-4


def test_scores_feed_a_classifier_under_cross_validation():
    labels = np.arange(12) % 2
    trajectories = [
        (3 * i + t, p + 20 * (i % 2) * t[:, None]) for i, (t, p) in enumerate(walks())
    ]
    pipeline = make_pipeline(
        TrajectoryPCA(PLANE, 2, normalize_time=True), LogisticRegression()
    )
    assert cross_val_score(pipeline, trajectories, labels, cv=2).mean() == 1


def test_a_new_trajectory_must_cover_the_span():
    pca, ((times, points),) = TrajectoryPCA(PLANE, 2).fit(walks(4)), walks(1)
    assert list(pca.get_feature_names_out()) == ["trajectorypca0", "trajectorypca1"]
    with pytest.warns(UserWarning, match="Trajectory 1 covers only 50%"):
        pca.transform([(times + 0.1, points), (times / 2, points)])
    with pytest.raises(ValueError, match="Trajectory 0 lies outside"):
        pca.transform([(times + 2, points)])
    with pytest.raises(ValueError, match=r"shape \[n_curves, 2\]"):
        pca.inverse_transform([1.0, 2.0, 3.0], times)


def test_an_invalid_request_is_refused():
    for count, trajectories, message in [
        (None, walks(1), "at least two trajectories"),
        (3, walks(3), "an integer from 1 to 2"),
        (None, walks(1) * 3, "all the same"),
    ]:
        with pytest.raises(ValueError, match=message):
            TrajectoryPCA(PLANE, count).fit(trajectories)
    with pytest.raises(NotFittedError):
        TrajectoryPCA(PLANE).transform(walks(2))
