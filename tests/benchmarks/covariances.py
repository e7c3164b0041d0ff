"""Covariances, flat charts, many short trials and outlines."""

import numpy as np
from common import cpu_seconds, heading, show, timed
from geomstats.datasets.utils import load_cells, load_emg
from geomstats.geometry import full_rank_correlation_matrices as correlations
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.spd_matrices import SPDMatrices
from manifolds import logm, matrix_function, symmetric_expm
from scipy.interpolate import make_smoothing_spline
from scipy.ndimage import gaussian_filter1d

from geomstats_splines import (
    CovarianceRegressor,
    KendallShapeSpace,
    TrajectoryPCA,
    UnwrappingSplineRegressor,
    align_outlines,
    compare_groups,
    fit_many,
)

SEEDS = range(100, 104)


def drifting_covariance(channels, count, rng):
    """Return times, and the roots of a covariance that runs along a random smooth path."""
    times = np.linspace(0, 1, count)
    waves = np.cos(np.outer(times, [4, 8]) + rng.uniform(0, 2 * np.pi, 2))
    logs = np.tensordot(waves, rng.normal(size=(2, channels, channels)), 1)
    return times, symmetric_expm((logs + logs.swapaxes(1, 2)) / np.sqrt(16 * channels))


def sample_covariances(roots, n_samples, rng):
    samples = roots @ rng.normal(size=(*roots.shape[:-1], n_samples))
    return samples @ samples.swapaxes(-1, -2) / n_samples


def relative_eigenvalues(estimates, truth):
    """Return the eigenvalues of the estimates after whitening by the truth."""
    whiteners = matrix_function(lambda values: values**-0.5, truth)
    return np.linalg.eigvalsh(whiteners @ estimates @ whiteners).clip(1e-12)


def moving_averages(windows, counted=1.0):
    """Yield Gaussian moving averages of twelve widths, of the windows that are counted."""
    weights = np.broadcast_to(counted, len(windows))[:, None, None] * 1.0
    for width in np.geomspace(1, len(windows) / 2, 12):
        sums, totals = (
            gaussian_filter1d(each, width, axis=0, mode="constant")
            for each in (weights * windows, weights)
        )
        yield sums / totals


def _accuracy(channels, n_samples, count, seed):
    """Return one row of `covariance_accuracy` for one seed."""
    rng = np.random.default_rng(seed)
    times, roots = drifting_covariance(channels, count, rng)
    windows, truth = sample_covariances(roots, n_samples, rng), roots @ roots
    evaluated = slice(None, None, max(count // 40, 1))

    def error(estimates):
        return np.sqrt(
            np.mean(np.log(relative_eigenvalues(estimates, truth[evaluated])) ** 2)
        )

    model, seconds = timed(lambda: CovarianceRegressor().fit(times, windows))
    fitted, std = model.predict(times[evaluated], return_std=True)
    plain = np.nan
    if n_samples >= channels:
        frechet = UnwrappingSplineRegressor(SPDMatrices(channels)).fit(times, windows)
        plain = relative_eigenvalues(
            frechet.predict(times[evaluated]), truth[evaluated]
        ).mean()
    return (
        plain,
        relative_eigenvalues(fitted, truth[evaluated]).mean(),
        np.mean(np.abs(fitted - truth[evaluated]) < 1.96 * std),
        error(fitted) / min(error(each[evaluated]) for each in moving_averages(windows)),
        seconds,
    )


def covariance_accuracy():
    """Size relative to the truth, coverage, and error over the best sliding window."""
    heading("Channels", "Samples", "Windows", "Plain", "Ours", "Coverage", "Error", "s")
    for case in (3, 50, 200), (8, 25, 300), (8, 4, 600), (4, 1, 2000), (8, 5, 30):
        means = np.mean([_accuracy(*case, seed) for seed in SEEDS], axis=0)
        show(*map(str, case), *means)


def emg_likelihood():
    """Log-likelihood of held-out windows, minus that under the best sliding window."""
    heading("Session", "Gain for each sample")
    for name, session in load_emg().groupby("exp"):
        signal = session.iloc[100_000:124_000, 1:9].to_numpy(float)
        samples = (signal - signal.mean(axis=0)).reshape(-1, 30, 8)
        windows, times = samples.swapaxes(1, 2) @ samples / 30, np.arange(len(samples))
        model = CovarianceRegressor().fit(times[::2], windows[::2])
        losses = [
            np.linalg.slogdet(2 * np.pi * each[1::2])[1]
            + relative_eigenvalues(windows[1::2], each[1::2]).sum(axis=1)
            for each in moving_averages(windows, times % 2 == 0)
        ]
        best = -np.mean(losses, axis=1).min() / 2
        show(name, model.score(times[1::2], windows[1::2]) - best)


def _chart_seconds(space, times, points):
    def by_hand():
        images = space.metric.diffeo(points)
        flat = UnwrappingSplineRegressor(Euclidean(images[0].size))
        fitted = flat.fit(times, images.reshape(len(times), -1)).predict(times)
        return space.metric.diffeo.inverse(fitted.reshape(images.shape))

    def ours():
        return UnwrappingSplineRegressor(space).fit(times, points).predict(times)

    return cpu_seconds(by_hand, 3), cpu_seconds(ours, 3)


def chart_cost():
    """100 correlation matrices of 20 channels, against a flat fit through the chart."""
    heading("Metric", "By hand, s", "Ours, s")
    rng = np.random.default_rng(0)
    times, roots = drifting_covariance(20, 100, rng)
    points = np.array([np.corrcoef(root @ rng.normal(size=(20, 200))) for root in roots])
    for name in "EuclideanCholesky", "LogEuclideanCholesky", "OffLog", "LogScaled":
        space = correlations.FullRankCorrelationMatrices(20, equip=False)
        space.equip_with_metric(getattr(correlations, f"{name}Metric"))
        show(name, *_chart_seconds(space, times, points))


def trials_cost():
    """100 trials of 30 covariances of 8 channels, against a log-Euclidean spline."""
    rng = np.random.default_rng(0)
    times, roots = drifting_covariance(8, 30, rng)
    windows = sample_covariances(np.broadcast_to(roots, (100, *roots.shape)), 40, rng)
    trials = [(times, each) for each in windows]
    model = UnwrappingSplineRegressor(SPDMatrices(8))

    def by_scipy():
        spline = make_smoothing_spline(times, logm(windows).swapaxes(0, 1), lam=1e-3)
        return symmetric_expm(spline(times))

    heading("Job", "Milliseconds a trial")
    for name, job in {
        "scipy, at a given lambda": by_scipy,
        "fit_many": lambda: fit_many(model, trials),
        "TrajectoryPCA": lambda: TrajectoryPCA(model, 3).fit(trials),
        "compare_groups": lambda: compare_groups(model, trials, np.arange(100) % 2),
    }.items():
        show(name, 1000 * cpu_seconds(job) / len(trials))


def _distance(points, outline):
    """Return the root mean square distance of points from a densely sampled outline."""
    return np.sqrt(np.mean(np.abs((points @ [1, 1j])[:, None] - outline).min(axis=1) ** 2))


def outline_accuracy():
    """A cell turns into another in 40 frames. Distances from the true outline."""
    heading("Vertices", "Fit over data")
    cells, times = load_cells()[0], np.linspace(0, 1, 40)
    for spacing in "even", "random":
        ratios = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            pair = [cells[i] - cells[i].mean(axis=0) for i in rng.choice(len(cells), 2)]
            first, last = align_outlines(pair, 200) @ [1, 1j]
            last = last * np.vdot(last, first) / np.vdot(last, last)
            morphs = np.outer(1 - times, first) + np.outer(times, last)
            truth = [align_outlines([np.c_[z.real, z.imag]], 2520)[0] for z in morphs]
            outlines = []
            for each in truth:
                step = rng.choice([30, 35, 40, 45])
                chosen = np.sort(rng.choice(2520, 2520 // step, replace=False))
                chosen = np.arange(0, 2520, step) if spacing == "even" else chosen
                vertices = np.roll(each, rng.integers(2520), axis=0)[chosen]
                vertices += rng.normal(0, 0.03 * first.std(), vertices.shape)
                outlines.append(vertices[:: rng.choice([-1, 1])])
            model = UnwrappingSplineRegressor(KendallShapeSpace(60, 2))
            fitted = model.fit(times, align_outlines(outlines, 60)).fitted_configurations()
            errors = [
                [_distance(points, true @ [1, 1j]) for points in frame]
                for *frame, true in zip(fitted, outlines, truth, strict=True)
            ]
            ratios.append(np.divide(*np.linalg.norm(errors, axis=0)))
        show(spacing, np.mean(ratios))
