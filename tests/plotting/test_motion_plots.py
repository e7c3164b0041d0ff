"""What the plots draw of a motion."""

import numpy as np
import pytest
from figures import artist_labelled, panels_by_title, render
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from geomstats_splines import MotionRegressor, plotting, tangent_pca
from geomstats_splines.datasets import make_walker

NAMES = [f"$joint^ {index}$" for index in range(17)]


@pytest.fixture(scope="module")
def walk():
    """A walk with a gap, a spike, a swap and a landmark that is never seen."""
    times, points, _ = make_walker(120, noise=0.003, random_state=0)
    points[30:40, 4] = points[:, 2] = np.nan
    points[70, 13] += 5
    points[90:100, [5, 16]] = points[90:100, [16, 5]]
    with pytest.warns(UserWarning, match="never seen"):
        model = MotionRegressor(loss="robust", missing="omit").fit(times, points)
    return times, points, model


@pytest.mark.slow
def test_the_summary_locates_the_gap_the_outlier_and_the_swap(walk):
    times, points, model = walk
    figure = plotting.plot_summary(model, NAMES, [(0, 1), (1, 2)])
    render(figure)
    assert "Points filled: 10;" in figure.texts[0].get_text()
    panels = panels_by_title(figure)
    events = (
        artist_labelled(panels["All landmarks"], "events").get_array().reshape(17, 120).T
    )
    # The chart codes a gap as 1, a rejected point as 2 and a swap as 3.
    assert_array_equal(events == 1, np.isnan(points[..., 0]))
    assert events[70, 13] == 2
    assert_array_equal(np.argwhere(events == 3)[[0, -1]], [[90, 5], [99, 16]])
    assert {NAMES[4], NAMES[5], NAMES[13]} < set(panels)

    at, curve = artist_labelled(panels["longest gap"], "fitted").get_data()
    assert at[0] < times[30] < times[39] < at[-1]
    assert_allclose(curve, model.predict(at)[:, 4, 0])
    spike = panels["furthest rejected point"]
    crosses = artist_labelled(spike, "rejected").get_offsets().tolist()
    assert [times[70], spike.get_ylim()[1]] in crosses
    assert spike.get_ylim()[1] < points[70, 13, 0]


def test_speed_residuals_and_bands_are_in_the_units_of_the_data(walk):
    times, points, model = walk
    speed, residuals, bands = Figure().subplots(3)
    at, found = artist_labelled(plotting.plot_speed(model, ax=speed), "speed").get_data()
    speeds = np.delete(np.linalg.norm(model.velocity(at), axis=2), 2, axis=1)
    assert_allclose(found, np.sqrt(np.mean(speeds**2, axis=1)))
    plotting.plot_residuals(model, ax=residuals)
    assert artist_labelled(residuals, "observed").get_offsets()[:, 1].max() < 0.02
    worst = max(
        artist_labelled(residuals, "rejected").get_offsets().tolist(), key=lambda p: p[1]
    )
    assert_allclose(worst, [times[70], 5 * np.sqrt(3)], rtol=0.01)
    plotting.plot_bands(model, [(7, 2)], ax=bands)
    assert_allclose(bands.collections[1].get_offsets(), np.c_[times, points[:, 7, 2]])


@pytest.mark.slow
def test_one_landmark_in_the_plane_with_dates_is_drawn_too(tmp_path):
    times, points, _ = make_walker(30, random_state=0)
    dates = np.datetime64("2024-05-01") + (1e3 * times).astype("m8[ms]")
    model = MotionRegressor().fit(dates[::-1], points[:, :1, :2])
    figure = plotting.plot_summary(model)
    render(figure)
    assert "30 frames of 1 landmark in 2D" in figure.texts[0].get_text()
    ax = plotting.plot_configurations(model, ax=Figure().subplots())
    assert np.ptp(ax.get_xlim()) > 0
    plotting.save_animation(model, tmp_path / "a.gif", n_frames=3)
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 3


@pytest.mark.parametrize(
    "name",
    [
        "plot_pca",
        "plot_unrolled",
        "plot_size",
        "plot_cross_validation",
        "plot_sphere_track",
    ],
)
def test_plots_of_a_curve_on_a_manifold_refuse_a_motion(walk, name):
    with pytest.raises(ValueError, match=f"{name} .*MotionRegressor.*plot_summary"):
        getattr(plotting, name)(walk[2])


def test_tangent_pca_refuses_a_motion(walk):
    with pytest.raises(ValueError, match="got MotionRegressor"):
        tangent_pca(walk[2])
