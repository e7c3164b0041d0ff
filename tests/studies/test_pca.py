"""Principal components of one series, and the distortion of a tangent space."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from numpy.testing import assert_array_equal
from sklearn.decomposition import PCA
from space_cases import CASES

from geomstats_splines import (
    KendallShapeSpace,
    PathPCA,
    UnwrappingSplineRegressor,
    tangent_distortion,
    tangent_pca,
    unrolled_pca,
)
from geomstats_splines.datasets import (
    make_geodesic_segments,
)

SMALL = KendallShapeSpace(8, 3)
STORED = Path(__file__).parents[1] / "stored" / "analysis" / "format_1.pickle"


@pytest.mark.parametrize("analyse", [tangent_pca, unrolled_pca])
def test_in_flat_space_both_analyses_are_scikit_learns_pca(analyse):
    times = np.random.default_rng(0).permutation(20) / 19
    points = CASES["euclidean"].curve(times, noise=0.1)
    model = UnwrappingSplineRegressor(Euclidean(3)).fit(times, points)
    found, pca = analyse(model, 2), PCA(2).fit(np.r_[points, model.predict(times)])
    signs = np.sum(found.components * pca.components_, axis=1)
    np.testing.assert_allclose(
        found.explained_variance_ratio, pca.explained_variance_ratio_
    )
    np.testing.assert_allclose(found.data_scores * signs, pca.transform(points), atol=1e-9)
    path = pca.transform(model.predict(found.path_times))
    np.testing.assert_allclose(found.path_scores * signs, path, atol=1e-9)


def test_geodesic_segments_unroll_to_straight_lines_of_their_own_length():
    times, points, _ = make_geodesic_segments(0, random_state=1)
    model = UnwrappingSplineRegressor(SMALL, spline="linear", knots=4).fit(times, points)
    steps = np.diff(unrolled_pca(model).data_scores, axis=0).reshape(3, 5, 3)
    np.testing.assert_allclose(
        np.linalg.norm(steps.sum(axis=1), axis=1), [0.47, 0.75, 0.54]
    )
    np.testing.assert_allclose(steps.std(axis=1), 0, atol=1e-9)


def test_distortion_on_a_ring_is_that_of_the_azimuthal_projection():
    angles = np.arange(200) * 2 * np.pi / 200
    ring = np.c_[
        np.sin(1) * np.cos(angles), np.sin(1) * np.sin(angles), np.full(200, np.cos(1))
    ]
    table = tangent_distortion(Hypersphere(2), -angles, ring)
    np.testing.assert_allclose(table.ratio, 1 / np.sin(1), rtol=1e-4)
    assert (table["first"][0], table["second"][0]) == (199, 198)


def test_stored_components_open():
    components, scores = pickle.loads(STORED.read_bytes())["pca"]
    assert isinstance(components, PathPCA)
    assert_array_equal(components.data_scores, scores)
