"""The units of axes, and the bands, outliers and breaks that are drawn on them."""

import numpy as np
import pytest
from figures import (
    artist_labelled,
    panels_by_title,
)
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from geomstats_splines import MotionRegressor, UnwrappingSplineRegressor, plotting

SECONDS = np.arange(41)


def summary_panels(model, **options):
    return panels_by_title(plotting.plot_summary(model, **options))


@pytest.mark.parametrize(
    "times",
    [
        1_730_000_003 * 10**9 + SECONDS * 10**9,
        1_730_000_003.25 + SECONDS,
        np.datetime64("2024-05-01T12:00:03") + SECONDS.astype("m8[s]"),
    ],
)
def test_timestamps_are_shown_as_seconds_from_the_start(times):
    model = UnwrappingSplineRegressor(Euclidean(1), df=4).fit(times, 3.0 * SECONDS)
    ax = plotting.plot_speed(model, ax=Figure().subplots())
    assert ax.get_xlabel() == "seconds from the start"
    assert {"0", "10", "40"} <= {label.get_text() for label in ax.get_xticklabels()}
    assert not ax.xaxis.get_offset_text().get_text()
    assert_allclose(ax.lines[0].get_ydata(), 3, rtol=1e-5)


def test_a_track_on_the_earth_has_its_speed_in_metres_a_second():
    # 7 metres a second, sampled each minute, over the Earth's radius.
    arcs = 7 * 60 * SECONDS / 6_371_000
    points = np.c_[np.cos(arcs), np.sin(arcs), 0 * arcs]
    model = UnwrappingSplineRegressor(Hypersphere(2), df=4).fit(SECONDS, points)
    ax = summary_panels(model, time_unit="min")["Speed"]
    assert ax.get_xlabel() == "time (min)"
    assert ax.get_ylabel().startswith("metres per second")
    assert_allclose(ax.lines[0].get_ydata(), 7, rtol=1e-5)


def test_a_signal_has_its_band():
    values = np.random.default_rng(0).normal(size=41)
    model = UnwrappingSplineRegressor(Euclidean(1), df=3).fit(SECONDS, values)
    band = artist_labelled(summary_panels(model)["coordinate 0"], "95% band")
    x, y = band.get_paths()[0].vertices.T
    middle, std = model.predict(x, return_std=True)
    assert_allclose(np.abs(y - middle[:, 0]), 1.96 * std[:, 0])


def test_a_single_point_is_seen_from_above_and_growing_noise_is_not_rejected():
    rng = np.random.default_rng(0)
    times = np.linspace(0, 6, 300)
    circle = np.c_[np.cos(times), 0 * times, np.sin(times)]
    points = circle + rng.normal(size=(300, 3)) * np.geomspace(0.002, 0.03, 300)[:, None]
    points[100, 0] += 0.5
    ax = summary_panels(MotionRegressor(loss="robust").fit(times, points[:, None]))[
        "From above"
    ]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    assert_allclose(np.hypot(*ax.lines[0].get_data()), 1, atol=0.04)
    crosses = artist_labelled(ax, "rejected")
    assert 1 <= len(crosses.get_offsets()) <= 6


def test_a_curve_is_not_drawn_across_its_breaks():
    model = UnwrappingSplineRegressor(Euclidean(1), df=5, breaks=[20])
    model.fit(SECONDS, 9.0 * (SECONDS >= 20))
    ax = plotting.plot_bands(model, ax=Figure().subplots())
    times, curve = ax.lines[0].get_data()
    assert times[np.isnan(curve)].tolist() == [20]
    assert np.nanmax(np.abs(np.diff(curve))) < 1e-6
    assert ax.lines[1].get_xdata()[0] == 20
