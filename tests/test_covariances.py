"""CovarianceRegressor against the truth, the Wishart likelihood and its invariances."""

import pickle
import pickletools

import numpy as np
import pytest
from geomstats.geometry.spd_matrices import SPDMatrices
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.linear_model import GammaRegressor

from geomstats_splines import (
    CovarianceRegressor,
    TrajectoryPCA,
    UnwrappingSplineRegressor,
    compare_groups,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

REFERENCE = np.eye(4) - 1 / 4
"""Takes the mean of four channels off each."""


def spline(**options):
    return CovarianceRegressor(UnwrappingSplineRegressor(None, **options))


def products(samples):
    return samples @ samples.swapaxes(-1, -2) / samples.shape[-1]


def drifting(count, n_samples, channels=4, seed=0):
    """Return times, samples [count, channels, n_samples], and their covariances."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, count)
    first, second = rng.normal(size=(2, channels, channels)) / np.sqrt(16 * channels)
    logs = np.multiply.outer(np.sin(5 * times), first) + np.multiply.outer(times, second)
    roots = expm(logs + logs.swapaxes(1, 2))
    return times, roots @ rng.normal(size=(count, channels, n_samples)), roots @ roots


def ratios(estimates, truth):
    return np.linalg.eigvals(np.linalg.solve(truth, estimates)).real


def test_a_log_linear_variance_is_the_gamma_regression_of_the_squares():
    times, samples, _ = drifting(60, 1, channels=1)
    signal = samples.ravel()
    gamma = GammaRegressor(alpha=0, tol=1e-10).fit(times[:, None], signal**2)
    fitted = spline(spline="geodesic", tol=1e-9).fit(times, signal).predict(times)
    assert_allclose(fitted.ravel(), gamma.predict(times[:, None]), rtol=1e-6)


def test_a_constant_is_the_pooled_covariance_of_windows_of_any_lengths():
    signal = np.random.default_rng(0).normal(size=(3, 40))
    parts = np.split(signal, [1, 3, 10, 14, 30], axis=1)
    windows, lengths = list(map(products, parts)), [part.shape[1] for part in parts]
    model = spline(spline="linear", smoothing=np.inf).fit(range(6), windows, lengths)
    assert_allclose(model.predict(2), products(signal), atol=1e-5)


def test_it_lacks_the_bias_of_the_frechet_mean():
    times, samples, truth = drifting(150, 8)
    plain = UnwrappingSplineRegressor(SPDMatrices(4), df=6).fit(times, products(samples))
    ours = spline(df=6).fit(times, products(samples))
    assert ratios(plain.predict(times), truth).mean() < 0.75
    assert ratios(ours.predict(times), truth).mean() == pytest.approx(1, abs=0.05)


def test_a_signal_gives_the_fit_of_its_windows_at_their_times():
    times, samples, _ = drifting(30, 3)
    signal = samples.swapaxes(1, 2).reshape(-1, 4)
    raw = spline(smoothing=0.03).fit(np.repeat(times, 3), signal)
    windowed = spline(smoothing=0.01).fit(times, products(samples))
    assert_allclose(raw.predict(times), windowed.predict(times), atol=2e-3)


@pytest.mark.parametrize(
    "mixing",
    [np.diag([1e-13, 1, 1e-5, 1e4])[:, :3], np.tri(4, 3), REFERENCE[:, :3]],
    ids=["units and a dead channel", "a repeated channel", "average reference"],
)
def test_the_fit_follows_any_mixing_of_the_sources(mixing):
    times, samples, _ = drifting(40, 6, channels=3)
    sources = spline().fit(times, products(samples))
    mixed = spline().fit(times, products(mixing @ samples))
    assert mixed.rank_ == 3
    scales = np.maximum(np.linalg.norm(mixing, axis=1), 1e-30)
    for method in "predict", "velocity":
        expected = mixing @ getattr(sources, method)(times) @ mixing.T
        errors = (getattr(mixed, method)(times) - expected) / np.outer(scales, scales)
        assert np.abs(errors).max() < 1e-4


@pytest.mark.parametrize("saved", [np.float32, lambda windows: windows.round(4)])
def test_rounding_adds_no_rank(saved):
    times, samples, _ = drifting(40, 10)
    windows = products(REFERENCE @ samples)
    exact, rounded = (spline(df=5).fit(times, each) for each in (windows, saved(windows)))
    assert rounded.rank_ == 3
    assert_allclose(rounded.predict(times), exact.predict(times), atol=1e-3)


@pytest.mark.parametrize("mixing", [np.eye(4), REFERENCE])
def test_the_score_is_the_gaussian_log_likelihood(mixing):
    times, samples, _ = drifting(30, 10)
    model = spline(df=4).fit(times, products(3 * mixing @ samples))
    signal = (3 * mixing @ drifting(30, 1)[1])[..., 0]
    densities = [
        multivariate_normal(cov=covariance, allow_singular=True).logpdf(sample)
        for covariance, sample in zip(model.predict(times), signal, strict=True)
    ]
    assert model.score(times, signal) == pytest.approx(np.mean(densities))


@pytest.mark.parametrize("seed", range(4))
def test_a_short_signal_does_not_collapse(seed):
    times, samples, truth = drifting(30, 1, seed=seed)
    fitted = CovarianceRegressor().fit(times, samples[..., 0]).predict(times)
    assert np.sqrt(np.mean(np.log(ratios(fitted, truth)) ** 2)) < 1.2


def test_a_burst_of_a_thousand_times_the_variance_is_followed():
    times, samples, truth = drifting(120, 20, channels=2)
    gains = (1 + 1e3 * np.exp(-(((times - 0.4) / 0.04) ** 2)))[:, None, None]
    fitted = CovarianceRegressor().fit(times, gains * products(samples)).predict(times)
    assert np.sqrt(np.mean(np.log(ratios(fitted, gains * truth)) ** 2)) < 0.25


def test_a_spike_is_clipped_and_named():
    times, samples, _ = drifting(300, 1, channels=2)
    signal, model = samples[..., 0], CovarianceRegressor()
    clean = model.fit(times, signal).predict(times)
    signal[100] *= 1000
    with pytest.warns(UserWarning, match="Observation 100 has .* clipped"):
        corrupted = model.fit(times, signal).predict(times)
    assert np.abs(np.log(np.median(ratios(corrupted, clean)))) < 0.1
    assert np.abs(np.log(ratios(corrupted, clean))).max() < 2.5


def test_a_spike_in_overlapping_windows_is_followed_and_affects_no_others():
    times, samples, truth = drifting(3000, 1, channels=3)
    gains = np.where(np.abs(times - 0.34) < 0.003, 300, 1)[:, None, None]
    times, windows, truth = (
        sliding_window_view(each, 40, axis=0)[::20].mean(axis=-1)
        for each in (times, gains * products(samples), gains * truth)
    )
    fitted = CovarianceRegressor().fit(times, windows).predict(times)
    assert np.median(np.abs(np.log(ratios(fitted, truth)))) < 0.15


def test_the_options_of_the_spline_apply():
    times, samples, truth = drifting(80, 20, channels=2)
    gains = np.where(times < 0.6, 1, 9)[:, None, None]
    model = spline(breaks="auto", cutoff=2).fit(times, gains * products(samples))
    assert_allclose(model.breaks_, [0.6], atol=0.01)
    assert model.cutoff_ == pytest.approx(2)
    distances = np.linalg.norm(np.log(ratios(model.predict(times), gains * truth)), axis=1)
    assert np.all(distances < model.tube(times)) and model.tube(0.3) < 0.5
    assert np.all(model.velocity(times, return_std=True)[1] > 0)


def test_missing_and_unweighted_rows_are_left_out():
    times, samples, _ = drifting(30, 6)
    windows, weights = products(samples), np.r_[np.ones(29), 0]
    kept = np.r_[:7, 8:29]
    expected = spline(df=4).fit(times[kept], windows[kept]).predict(times)
    windows[7], windows[29] = np.nan, -np.eye(4)
    model = spline(df=4, missing="omit").fit(times, windows, weights)
    assert_allclose(model.predict(times), expected, atol=1e-6)


def test_it_clones_and_pickles_with_public_classes_only():
    times, samples, _ = drifting(30, 6)
    model = CovarianceRegressor().fit(times, products(REFERENCE @ samples))
    stored = pickle.dumps(model)
    again = pickle.loads(stored)
    assert_allclose(again.predict(0.3, True), model.predict(0.3, True), atol=1e-12)
    assert again.df_ == model.model_.df_ and not hasattr(clone(model), "df_")
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    modules = {word for word in words if word.startswith("geomstats_splines")}
    assert modules == {type(each).__module__ for each in (model, model.model_)}


def test_trials_that_lack_a_rank_are_compared_within_their_range():
    sizes = np.repeat([1, 2], 4)
    trials = [size * drifting(12, 30, seed=0)[1] for size in sizes]
    trials = trials + 0.1 * np.random.default_rng(0).normal(size=np.shape(trials))
    basis, model = np.linalg.eigh(REFERENCE)[1][:, 1:], spline(df=3)
    referenced, reduced = (products(each @ trials) for each in (REFERENCE, basis.T))
    pca = TrajectoryPCA(model, 2)
    scores = pca.fit_transform(referenced)
    assert_allclose(scores, TrajectoryPCA(model, 2).fit_transform(reduced), atol=1e-5)
    assert_allclose(pca.times_[[0, -1]], [0, 11])
    assert_allclose(pca.transform(referenced[:2]), scores[:2], atol=1e-5)
    assert_allclose(pca.inverse_transform(scores[0]).sum(axis=2), 0, atol=1e-9)
    assert compare_groups(model, referenced, sizes, random_state=0).p_value < 0.05
    with pytest.raises(ValueError, match="Trajectory 0 varies in 3 directions"):
        pca.fit([referenced[0], *products(trials[1:3])])


def corrupted(change):
    times, samples, _ = drifting(60, 5)
    change(samples)
    return times, products(samples)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            corrupted(lambda x: x[20:40, 1].fill(0)),
            "Observation 20 .* channel 1 is exactly",
        ),
        (corrupted(lambda x: np.copyto(x[15:45, 1], x[15:45, 0])), "loses a direction"),
        (corrupted(lambda x: x.fill(0)), "zero throughout"),
        (corrupted(lambda x: x[3, 0].fill(np.nan)), "Observation 3 holds NaN"),
        ((range(9), np.ones((4, 9))), "moveaxis"),
        ((range(9), np.ones((9, 4, 5))), "swapaxes"),
        ((range(9), np.tile(np.tri(4), (9, 1, 1))), "not symmetric"),
        ((range(9), np.tile([[1, 2], [2, 1]], (9, 1, 1))), "negative eigenvalue"),
        ((range(1000), np.ones((1000, 500))), "size limit.*short windows"),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_bad_data_are_refused_with_the_cause(data, message):
    with pytest.raises(ValueError, match=message):
        CovarianceRegressor().fit(*data)


def test_a_model_on_another_space_is_refused():
    model = CovarianceRegressor(UnwrappingSplineRegressor(SPDMatrices(3)))
    with pytest.raises(ValueError, match=r"SPDMatrices\(4\)"):
        model.fit(*corrupted(len))


def test_an_offset_and_a_lack_of_samples_are_warned_of():
    times, samples, _ = drifting(60, 1)
    with pytest.warns(UserWarning, match="mean of channel 2"):
        spline(df=3).fit(times, samples[..., 0] + [0, 0, 5, 0])
    with pytest.warns(UserWarning, match="too few"):
        spline(spline="geodesic").fit(times[:15], samples[:15, :, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "n_samples", "correlation"), [(200, 25, 0), (300, 2, 0), (1500, 1, 0.7)]
)
def test_bands_cover_the_true_covariance(count, n_samples, correlation):
    covered = []
    for seed in range(5):
        times, _, truth = drifting(count, 1, seed=seed)
        white = np.random.default_rng(seed + 9).normal(size=(count, 4, n_samples))
        noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)
        model = CovarianceRegressor().fit(
            times, products(np.linalg.cholesky(truth) @ noise)
        )
        fitted, std = model.predict(times[::10], return_std=True)
        covered.append(np.abs(fitted - truth[::10]) < 1.96 * std)
    assert 0.9 < np.mean(covered) < 0.995
