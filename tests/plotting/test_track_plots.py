"""Summaries of directions, rotations and poses, and plots of closed curves."""

import numpy as np
import pytest
from figures import panels_by_title, render
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from geomstats_splines import UnwrappingSplineRegressor, plotting, tangent_pca, unrolled_pca

TIMES = np.linspace(0, 10, 30)


def summary_panels(space, points):
    model = UnwrappingSplineRegressor(space, smoothing=0).fit(TIMES, points)
    return panels_by_title(plotting.plot_summary(model))


def dots(ax):
    return np.asarray(ax.collections[0].get_offsets())


def along_parallel(latitude, longitudes):
    north, east = np.radians(np.broadcast_arrays(latitude, longitudes))
    return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def test_longitude_is_continuous_across_the_date_line():
    axes = summary_panels(Hypersphere(2), along_parallel(40, 160 + 4 * TIMES))
    assert_allclose(dots(axes["Latitude"])[:, 1], 40)
    longitude = axes["Longitude"]
    assert_allclose(dots(longitude)[:, 1], 160 + 4 * TIMES)
    at, curve = longitude.lines[0].get_data()
    assert_allclose(curve, 160 + 4 * at, atol=0.01)
    render(longitude.figure)
    labels = {
        t.get_text().replace("\N{MINUS SIGN}", "-") for t in longitude.get_yticklabels()
    }
    assert {"170", "180", "-170"} < labels


@pytest.mark.parametrize("form", ["matrix", "vector"])
def test_a_somersault_avoids_gimbal_lock_and_has_its_angular_velocity(form):
    rotations = Rotation.from_rotvec(np.outer(TIMES, [0, 50, 0]), degrees=True)
    points = rotations.as_matrix() if form == "matrix" else rotations.as_rotvec()
    axes = summary_panels(SpecialOrthogonal(3, form), points)
    angle_panels = [ax for title, ax in axes.items() if "Euler angle" in title]
    angles = {ax.get_ylabel(): dots(ax)[:, 1] for ax in angle_panels}
    assert_allclose(angles["about y (°)"], 50 * TIMES, atol=1e-6)
    assert_allclose([angles["about x (°)"], angles["about z (°)"]], 0, atol=1e-6)
    rates = np.transpose([line.get_ydata() for line in axes["Angular velocity"].lines])
    assert np.abs(rates - [0, 50, 0]).max() < 0.01


def test_a_pose_has_its_position_and_its_rotation_apart():
    poses = np.tile(np.eye(4), (len(TIMES), 1, 1))
    tilt = Rotation.from_euler("x", 90, degrees=True)
    rotations = tilt * Rotation.from_rotvec(np.outer(TIMES, [0, 0, 6]), degrees=True)
    poses[:, :3, :3] = rotations.as_matrix()
    poses[:, :3, 3] = np.outer(TIMES, [300, 0, 400])
    axes = summary_panels(SpecialEuclidean(3), poses)
    assert_allclose(dots(axes["Position in z"])[:, 1], 400 * TIMES)
    assert_allclose(axes["Speed"].lines[0].get_ydata(), 500, rtol=1e-5)
    assert_allclose(axes["Angular velocity"].lines[2].get_ydata(), 6, rtol=1e-4)
    assert dots(axes["Residuals of rotation"])[:, 1].max() < 1e-4


def test_the_cycles_of_a_closed_curve_fold_on_to_one_period():
    days = np.sort(np.random.default_rng(0).uniform(0, 12, 80))
    dates = np.datetime64("2024-01-01") + (86400e6 * days).astype("m8[us]")
    model = UnwrappingSplineRegressor(Hypersphere(2), period="4D", smoothing=1e-9)
    model.fit(dates, along_parallel(30, 90 * days))
    ax = plotting.plot_bands(model, [0], ax=Figure().subplots())
    at, values = np.asarray(ax.collections[1].get_offsets()).T
    assert_allclose(at - at[0], np.sort((days - days[0]) % 4), atol=1e-6)
    curve = ax.lines[0].get_ydata()
    assert_allclose([curve[0], curve[-1]], values[0], atol=1e-3)
    assert "one period" in ax.get_xlabel()

    # The parallel lies 60 degrees from its mean, the pole, and unrolling keeps its length.
    ring = tangent_pca(model, 2).path_scores
    assert_allclose(np.linalg.norm(ring - ring[:-1].mean(0), axis=1), np.pi / 3, rtol=0.1)
    steps = np.linalg.norm(np.diff(unrolled_pca(model).path_scores, axis=0), axis=1)
    assert steps.sum() == pytest.approx(2 * np.pi * np.cos(np.pi / 6), rel=1e-3)
