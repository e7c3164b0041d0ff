"""The page of covariances shows the variances and correlations of the fit."""

import numpy as np
from figures import (
    band_outline,
    panels_by_title,
)
from geomstats.geometry.spd_matrices import SPDMatrices
from numpy.testing import assert_allclose
from stock import build

from geomstats_splines import CovarianceRegressor, UnwrappingSplineRegressor
from geomstats_splines.plotting import plot_summary

TIMES = np.linspace(0, 1, 15)
SAMPLES = np.random.default_rng(0).normal(size=(15, 6, 20))
WINDOWS = SAMPLES @ SAMPLES.swapaxes(1, 2) / 20


def test_curves_and_bands_are_those_of_the_model():
    model = UnwrappingSplineRegressor(SPDMatrices(2), df=3).fit(TIMES, WINDOWS[:, :2, :2])
    drawn = panels_by_title(plot_summary(model, ["a", "b"]))
    assert list(drawn) == ["Variance of a", "a with b", "Variance of b"]
    times, correlations = drawn["a with b"].lines[0].get_data()
    fitted, std = model.predict(times, return_std=True)
    assert_allclose(
        correlations, fitted[:, 0, 1] / np.sqrt(fitted[:, 0, 0] * fitted[:, 1, 1])
    )
    assert_allclose(drawn["Variance of b"].lines[0].get_ydata(), fitted[:, 1, 1])
    x, y = band_outline(drawn["Variance of b"])
    half_widths = np.abs(y - np.interp(x, times, fitted[:, 1, 1]))
    in_standard_errors = half_widths / np.interp(x, times, std[:, 1, 1])
    assert 1.7 < in_standard_errors.mean() < 2.2


def test_a_zero_channel_and_single_samples_are_not_drawn():
    signal = SAMPLES[:, :3, :4].swapaxes(1, 2).reshape(60, 3) * [1, 0, 1]
    model = CovarianceRegressor(UnwrappingSplineRegressor(None, df=3))
    drawn = panels_by_title(plot_summary(model.fit(np.arange(60), signal)))
    assert len(drawn) == 3 and len(drawn["channel 0 with channel 2"].collections) == 1


def test_correlation_matrices_show_the_pairs_of_five_channels():
    space = build("FullRankCorrelationMatrices(6, equip=False)", "EuclideanCholeskyMetric")
    model = UnwrappingSplineRegressor(space, df=3)
    model.fit(TIMES, [np.corrcoef(each) for each in SAMPLES])
    titles = list(panels_by_title(plot_summary(model)))
    assert len(titles) == 10 and all(" with " in title for title in titles)
