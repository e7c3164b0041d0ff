"""The plots of categories and of effects show what the model predicts."""

import io
from functools import cache

import numpy as np
import pytest
from matplotlib.quiver import Quiver
from numpy.testing import assert_allclose

from geomstats_splines import (
    KendallShapeSpace,
    MixedSplineRegressor,
    UnwrappingSplineRegressor,
    plotting,
)

AGES, SEX = np.linspace(0, 1, 24), ["_f", "$m^$"] * 12


@cache
def specimens():
    skulls = np.random.default_rng(0).normal(0, 0.05, (24, 4, 2))
    skulls += [[0, 0], [10, 0], [9, 6], [1, 7]]
    skulls[1::2, 1, 0] += 1 + AGES[1::2]
    model = UnwrappingSplineRegressor(KendallShapeSpace(4, 2), spline="geodesic")
    return MixedSplineRegressor(model).fit(AGES, skulls, covariates={"sex": SEX})


def panels(figure):
    """Return the axes that are over time, by the landmark and the axis that they show."""
    figure.savefig(io.BytesIO(), dpi=20)
    labels = {ax: ax.get_ylabel() for ax in figure.axes if ax.get_ylabel()}
    return {(int(text[9]), "xy".index(text[-1])): ax for ax, text in labels.items()}


def test_each_category_has_its_own_curve():
    model = specimens()
    figure = plotting.plot_summary(model)
    index, ax = next(iter(panels(figure).items()))
    for line, sex in zip(ax.lines, model.categories_["sex"], strict=True):
        expected = model.predict(line.get_xdata(), covariates={"sex": sex})
        assert_allclose(line.get_ydata(), expected[(..., *index)])
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["$m^$", "_f"]


def test_an_effect_is_drawn_with_its_band_and_as_arrows():
    model = specimens()
    figure = plotting.plot_effect(model, "sex", bonds=[(0, 1)])
    ax = panels(figure)[1, 0]
    times = ax.lines[0].get_xdata()
    effect, std = model.effect("sex", times, return_std=True)
    assert_allclose(times[[0, -1]], AGES[[1, -2]])
    assert_allclose(ax.lines[0].get_ydata(), effect[:, 1, 0])
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == times[0], 1]) == pytest.approx(3.92 * std[0, 1, 0])
    middle = next(each for each in figure.axes if each.get_xlabel().startswith("time 0.5"))
    (arrows,) = (each for each in middle.collections if isinstance(each, Quiver))
    factor = float(middle.get_xlabel().partition("arrows times ")[2] or 1)
    assert_allclose(np.c_[arrows.U, arrows.V], factor * effect[50])
    with pytest.raises(ValueError, match="no covariate 'age'"):
        plotting.plot_effect(model, "age")
