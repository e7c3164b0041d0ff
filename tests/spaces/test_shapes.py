"""The closed forms and shortcuts of the shape spaces, against the general methods."""

import numpy as np
import pytest

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines._smoothing import series
from geomstats_splines._spaces.geometry import Geometry
from geomstats_splines._spaces.shapes.geometry import ShapeGeometry
from geomstats_splines.datasets import make_winding_path


@pytest.mark.parametrize("unit_size", [True, False])
@pytest.mark.parametrize(("k", "m"), [(4, 2), (5, 3), (29, 3)])
def test_the_curvature_tensor_gives_the_measured_distortion_of_short_steps(k, m, unit_size):
    points, *vectors = np.random.default_rng(0).normal(size=(3, 20, k, m))
    geometry = ShapeGeometry(points, unit_size, None, "rk4")
    base = geometry.import_points(points)
    ahead, aside = (geometry.import_vectors(each, base) for each in vectors)
    ahead *= 0.08 * geometry.unit / np.linalg.norm(ahead, axis=1, keepdims=True)
    along = base, ahead, aside, lambda each: each
    ratios = geometry.distortion(*along) / Geometry.distortion(geometry, *along)
    assert ratios.min() > 0.85 and np.median(ratios) < 1.3


@pytest.mark.parametrize("unit_size", [True, False])
@pytest.mark.parametrize("m", [2, 3, 4])
def test_many_vectors_cross_a_long_path_as_each_would_alone(m, unit_size):
    rng, at = np.random.default_rng(m), np.array([0, 0, 3, 10, 10, 11, 20, 24])
    points = rng.normal(size=(12, m)) + 0.3 * rng.normal(size=(25, 12, m))
    geometry = ShapeGeometry(points, unit_size, None, "rk4")
    nodes = geometry.import_points(points)
    rolling = geometry.roll(nodes, nodes[0])
    nodes = rolling.nodes
    first = geometry.import_vectors(rng.normal(size=(len(at), 12, m)), nodes[0 * at])
    moved = first.copy()
    for node in range(24):
        start, end = nodes[np.full((np.sum(at > node), 2), [node, node + 1]).T]
        step = geometry.log(end, start)
        moved[at > node] = geometry.transport(moved[at > node], start, step)
    for found, expected in (
        (rolling.from_start(first[:, None], at), moved),
        (rolling.to_start(moved[:, None], at), first),
    ):
        np.testing.assert_allclose(found[:, 0], expected, atol=1e-10)


@pytest.mark.parametrize(("k", "smoothing"), [(4, 1e-6), (8, 1e-4), (29, 1e-2)])
def test_a_fit_is_within_its_tolerance_of_the_fixed_point(k, smoothing):
    times, points, _ = make_winding_path(40, k, 4, 0.1, 0)
    space = KendallShapeSpace(k, 3)
    usual, exact = (
        UnwrappingSplineRegressor(space, smoothing=smoothing, n_intermediate=0, tol=tol)
        .fit(times, points)
        .predict(times)
        for tol in (1e-6, 1e-11)
    )
    assert space.metric.dist(usual, exact).max() < 1e-6


@pytest.mark.parametrize(("frames", "k", "long"), [(300, 100, 20_000), (600, 29, 500)])
def test_a_sample_of_the_coordinates_chooses_about_the_same_smoothing(
    frames, k, long, monkeypatch
):
    times, points, _ = make_winding_path(frames, k, 8, 0.1, 0)
    model = UnwrappingSplineRegressor(KendallShapeSpace(k, 3))
    monkeypatch.setattr(series, "_LONG_SERIES", long)
    sampled = model.fit(times, points).df_
    monkeypatch.setattr(series, "_LONG_SERIES", np.inf)
    monkeypatch.setattr(series, "_MAX_EXACT_SIZE", np.inf)
    assert sampled == pytest.approx(model.fit(times, points).df_, rel=0.05)
