"""The plots of a mixed model show the curves and the effects that it predicts."""

from functools import cache

import numpy as np
import pytest
from figures import band_outline, legend_texts, render
from geomstats.geometry.hypersphere import Hypersphere
from matplotlib.quiver import Quiver
from numpy.testing import assert_allclose

from geomstats_splines import (
    KendallShapeSpace,
    MixedSplineRegressor,
    UnwrappingSplineRegressor,
    plotting,
)

AGES = np.linspace(0, 1, 24)
SEX = ["_f", "$m^$"] * 12


@cache
def specimens():
    skulls = np.random.default_rng(0).normal(0, 0.05, (24, 4, 2))
    skulls += [[0, 0], [10, 0], [9, 6], [1, 7]]
    skulls[1::2, 1, 0] += 1 + AGES[1::2]
    model = UnwrappingSplineRegressor(KendallShapeSpace(4, 2), spline="geodesic")
    return MixedSplineRegressor(model).fit(AGES, skulls, covariates={"sex": SEX})


def panels_by_coordinate(figure):
    """Return the axes that are over time, by the landmark and the axis that they show."""
    render(figure)
    panels = {}
    for ax in figure.axes:
        if ax.get_ylabel():
            landmark, axis = ax.get_ylabel().removeprefix("landmark ").split(", ")
            panels[int(landmark), "xy".index(axis)] = ax
    return panels


def test_each_category_has_its_own_curve():
    model = specimens()
    figure = plotting.plot_summary(model)
    index, ax = next(iter(panels_by_coordinate(figure).items()))
    for line, sex in zip(ax.lines, model.categories_["sex"], strict=True):
        expected = model.predict(line.get_xdata(), covariates={"sex": sex})
        assert_allclose(line.get_ydata(), expected[(..., *index)])
    assert legend_texts(ax)[:2] == ["$m^$", "_f"]


def test_an_effect_is_drawn_with_its_band_and_as_arrows():
    model = specimens()
    figure = plotting.plot_effect(model, "sex", bonds=[(0, 1)])
    ax = panels_by_coordinate(figure)[1, 0]
    times = ax.lines[0].get_xdata()
    effect, std = model.effect("sex", times, return_std=True)
    assert_allclose(times[[0, -1]], AGES[[1, -2]])
    assert_allclose(ax.lines[0].get_ydata(), effect[:, 1, 0])
    x, y = band_outline(ax)
    assert np.ptp(y[x == times[0]]) == pytest.approx(2 * 1.96 * std[0, 1, 0])
    middle = next(each for each in figure.axes if each.get_xlabel().startswith("time 0.5"))
    (arrows,) = (each for each in middle.collections if isinstance(each, Quiver))
    factor = float(middle.get_xlabel().partition("arrows scaled by ")[2] or 1)
    assert_allclose(np.c_[arrows.U, arrows.V], factor * effect[50])
    with pytest.raises(ValueError, match="no covariate 'age'"):
        plotting.plot_effect(model, "age")


def arrow_panels(figure):
    return [ax for ax in figure.axes if any(isinstance(c, Quiver) for c in ax.collections)]


def solid_specimens(k_landmarks):
    rng = np.random.default_rng(0)
    skulls = rng.normal(rng.normal(size=(k_landmarks, 3)), 0.02, (24, k_landmarks, 3))
    model = UnwrappingSplineRegressor(KendallShapeSpace(k_landmarks, 3), spline="geodesic")
    return MixedSplineRegressor(model).fit(AGES, skulls, covariates={"sex": SEX})


def test_each_view_of_an_effect_has_its_own_panels_with_named_landmarks():
    names = ["nasion", "$bregma^$", "lambda", "basion"]
    figure = plotting.plot_effect(solid_specimens(4), "sex", names)
    render(figure)
    panels = arrow_panels(figure)
    assert [ax.get_ylabel() for ax in panels] == ["front view", "", "", "side view", "", ""]
    for ax in panels:
        assert [text.get_text() for text in ax.texts] == names
        assert_allclose([text.xy for text in ax.texts], ax.collections[-1].get_offsets())


def test_landmarks_without_names_are_numbered_unless_they_are_many():
    few, *_ = arrow_panels(plotting.plot_effect(specimens(), "sex"))
    many, *_ = arrow_panels(plotting.plot_effect(solid_specimens(13), "sex"))
    assert [text.get_text() for text in few.texts] == ["0", "1", "2", "3"]
    assert not many.texts


@pytest.mark.slow
def test_a_population_is_drawn_with_its_band_and_its_subjects():
    rng = np.random.default_rng(0)
    subjects = np.repeat(np.arange(8), 12)
    times = np.tile(np.linspace(0, 2, 12), 8)
    offsets = np.tile([-0.02, -0.01, 0.01, 0.02], 2)
    north = offsets[subjects] + 0.1 * times + rng.normal(0, 1e-3, 96)
    east = 3 + 0.2 * times + rng.normal(0, 0.01, 8)[subjects]  # Across the date line.
    east += rng.normal(0, 1e-3, 96)
    points = np.c_[
        np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    ]
    model = MixedSplineRegressor(UnwrappingSplineRegressor(Hypersphere(2), df=4))
    figure = plotting.plot_summary(model.fit(times, points, subjects))
    render(figure)
    panels = {ax.get_ylabel(): ax for ax in figure.axes}

    mean, *subject_lines = panels["latitude (°)"].lines
    assert_allclose(np.radians(mean.get_ydata()), 0.1 * mean.get_xdata(), atol=3e-3)
    starts = [line.get_ydata()[0] for line in subject_lines]
    assert_allclose(np.radians(starts), offsets, atol=2e-3)

    x, y = band_outline(panels["latitude (°)"])
    point, std = model.predict(0.0, return_std=True)
    half_width = np.radians(np.ptp(y[x == 0])) / 2
    assert half_width == pytest.approx(1.96 * std[2] / np.hypot(*point[:2]))
    assert max(np.ptp(line.get_ydata()) for line in panels["longitude (°)"].lines) < 30
