"""What the plots draw of groups and of modes."""

import numpy as np
import pytest
from figures import legend_texts, render
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from numpy.testing import assert_allclose
from scipy.stats import special_ortho_group

from geomstats_splines import (
    KendallShapeSpace,
    TrajectoryPCA,
    UnwrappingSplineRegressor,
    compare_groups,
    plotting,
)

TIMES = np.linspace(0, 2, 12)
LABELS = ["_a"] * 4 + ["$b^$"] * 4
# The second group rises after time 1, and each subject has a constant offset.
RISES = (np.arange(8) >= 4)[:, None] * np.maximum(TIMES - 1, 0)
OFFSETS = np.tile([-0.02, -0.01, 0.01, 0.02], 2)[:, None]


def panels_by_ylabel(figure):
    render(figure)
    return {ax.get_ylabel(): ax for ax in figure.axes}


def test_groups_on_the_sphere_are_shaded_where_they_differ():
    north = 0.3 * RISES + OFFSETS
    east = 3 + 0.2 * TIMES  # Across the date line.
    points = np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1
    )
    model = UnwrappingSplineRegressor(Hypersphere(2), smoothing=0)
    result = compare_groups(model, [(TIMES, p) for p in points], LABELS, random_state=0)
    axes = panels_by_ylabel(plotting.plot_groups(result))
    latitude = axes["latitude (°)"]
    ((first, last),) = result.intervals()
    assert 1 < first < 1.3 < last == 2
    assert latitude.lines[1].get_ydata()[-1] == pytest.approx(np.degrees(0.3), abs=0.01)
    (span,) = latitude.patches
    corners = span.get_patch_transform().transform(span.get_path().vertices)
    assert_allclose([corners[:, 0].min(), corners[:, 0].max()], [first, last])
    assert np.ptp(axes["longitude (°)"].lines[0].get_ydata()) < 25
    assert legend_texts(latitude) == ["_a (4)", "$b^$ (4)", "differ at 5%"]


def test_shapes_in_any_orientation_show_the_landmark_that_differs():
    shapes = np.tile(np.random.default_rng(0).normal(size=(9, 3)), (8, 12, 1, 1))
    shapes[:, :, 5, 0] += RISES + OFFSETS
    shapes[1:] = shapes[1:] @ special_ortho_group.rvs(3, 7, random_state=0)[:, None]
    model = UnwrappingSplineRegressor(KendallShapeSpace(9, 3), smoothing=1e-4)
    result = compare_groups(model, [(TIMES, s) for s in shapes], LABELS, random_state=0)
    axes = panels_by_ylabel(plotting.plot_groups(result, list("ABCDEFGHI"), [(0, 5)]))
    plain, risen = (line.get_ydata() for line in axes["F, x"].lines)
    assert abs(risen[10] - plain[10]) < 0.01 < 0.1 < risen[-1] - plain[-1]


def test_a_mode_is_drawn_two_standard_deviations_either_way():
    heights = np.array([0.0, 1.0, 5.0])
    pca = TrajectoryPCA(UnwrappingSplineRegressor(Euclidean(1), smoothing=0))
    (ax,) = plotting.plot_modes(pca.fit([(TIMES, h * TIMES) for h in heights])).axes
    slopes = heights.mean() + 2 * heights.std(ddof=1) * np.array([0, 1, -1])
    assert_allclose(
        [line.get_ydata() for line in ax.lines], np.outer(slopes, pca.times_), atol=1e-6
    )
    with pytest.raises(ValueError, match="n_modes"):
        plotting.plot_modes(pca, n_modes=0)
    with pytest.raises(ValueError, match="compare_groups"):
        plotting.plot_groups(pca)
