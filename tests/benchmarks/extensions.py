"""Outliers, missing landmarks, error bands and autocorrelated noise, in simulations."""

import numpy as np
from common import SMOOTHINGS, heading, shape_error, show
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.spd_matrices import SPDMatrices
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.signal import lfilter

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_geodesic_segments, make_winding_path

PATHS = {
    "winding, 100 x 8, noise 0.1": lambda seed: make_winding_path(100, 8, 8, 0.1, seed),
    "winding, 60 x 29, noise 0.15": lambda seed: make_winding_path(60, 29, 4, 0.15, seed),
    "supplement, sigma 0.05": lambda seed: make_geodesic_segments(0.05, random_state=seed),
}


def error(times, points, truth, **options):
    model = UnwrappingSplineRegressor(KendallShapeSpace(*truth.shape[1:]), **options)
    return shape_error(model.fit(times, points).predict(times), truth)


def ratios(errors, reference):
    """Format the ratio of the mean errors and, in brackets, the worst single ratio."""
    return f"{np.mean(errors) / np.mean(reference):.2f} ({np.max(errors / reference):.2f})"


def outliers():
    """Error over that of the squared loss on clean data: mean (worst) of 20 seeds."""
    heading("path", "robust, clean", "robust, 10% outliers", "squared, 10% outliers")
    for name, make in PATHS.items():
        rows = []
        for seed in range(20):
            times, points, truth = make(seed)
            rng, contaminated = np.random.default_rng(seed + 100), points.copy()
            chosen = rng.choice(len(times), round(len(times) / 10), replace=False)
            contaminated[chosen] = rng.normal(size=contaminated[chosen].shape)
            fits = [
                (points, "squared"),
                (points, "robust"),
                (contaminated, "robust"),
                (contaminated, "squared"),
            ]
            rows.append([error(times, data, truth, loss=loss) for data, loss in fits])
        clean, *others = np.array(rows).T
        show(name, *(ratios(errors, clean) for errors in others))
    heavy_tailed = [make_geodesic_segments(0.05, "t3", seed) for seed in range(20)]
    robust, squared = (
        np.array([error(*d, loss=loss) for d in heavy_tailed])
        for loss in ("robust", "squared")
    )
    print(f"\nt3 noise, robust over squared: {ratios(robust, squared)}")


def missing():
    """Error over that on complete data: mean (worst) of 20 seeds."""
    heading("path", "10% of landmarks missing")
    for name, make in PATHS.items():
        rows = []
        for seed in range(20):
            times, points, truth = make(seed)
            incomplete = points.copy()
            incomplete[np.random.default_rng(seed + 100).random(points.shape[:2]) < 0.1] = (
                np.nan
            )
            rows.append(
                [error(times, data, truth, missing="omit") for data in (incomplete, points)]
            )
        show(name, ratios(*np.array(rows).T))


def occlusion(file=None):
    """Shape distance to the complete recording, over the frames with a hidden landmark."""
    if file is None:
        times, points, _ = make_winding_path(180, 17, 8, 0.005, 0)
    else:
        times, points = (np.load(file)[key].astype(float) for key in ("times", "points"))
    heading(
        "frames hidden", 'missing="omit"', "linear interpolation", "cubic interpolation"
    )
    for length in (5, 15, 30):
        rows = []
        for seed in range(10):
            rng, incomplete = np.random.default_rng(seed), points.copy()
            for landmark in rng.choice(points.shape[1], 6, replace=False):
                start = rng.integers(2, len(times) - length - 2)
                incomplete[start : start + length, landmark] = np.nan
            has_gap, versions = np.isnan(incomplete).any(axis=(1, 2)), [incomplete]
            for fill in (np.interp, lambda at, x, y: CubicSpline(x, y)(at)):
                columns = incomplete.reshape(len(times), -1).T
                filled = [
                    fill(times, times[~np.isnan(c)], c[~np.isnan(c)]) for c in columns
                ]
                versions.append(np.array(filled).T.reshape(points.shape))
            model = UnwrappingSplineRegressor(
                KendallShapeSpace(*points.shape[1:]), missing="omit"
            )
            fits = [model.fit(times, data).predict(times[has_gap]) for data in versions]
            rows.append([shape_error(fit, points[has_gap]) for fit in fits])
        show(str(length), *np.mean(rows, axis=0))


def correlated_noise(rng, shape, correlation):
    """Return stationary AR(1) noise of variance 1, after a burn-in of 50 frames."""
    white = rng.normal(size=(shape[0] + 50, *shape[1:])) * np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], white, axis=0)[50:]


def simulate(name, seed, count=100, correlation=0.0):
    """Return a space, times, noisy points and true points."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, count)
    if name == "sphere":
        space = Hypersphere(2)
        truth = np.c_[np.cos(5 * times), np.sin(5 * times), np.sin(7 * times)]
        truth = space.projection(truth)
        noise = space.to_tangent(
            0.08 * correlated_noise(rng, truth.shape, correlation), truth
        )
        return space, times, space.metric.exp(noise, truth), truth
    if name == "SPD":
        a, b = (m + m.T for m in rng.normal(size=(2, 3, 3)) / 4)
        roots = np.array([expm((np.cos(5 * t) * a + np.sin(7 * t) * b) / 2) for t in times])
        noise = 0.05 * correlated_noise(rng, roots.shape, correlation)
        return (
            SPDMatrices(3),
            times,
            roots @ expm(noise + noise.swapaxes(1, 2)) @ roots,
            roots @ roots,
        )
    truth = make_winding_path(count, 8, 4, 0, seed)[2]
    scales = np.linspace(0.005, 0.035, 8)[:, None] if "uneven" in name else 0.02
    noise = scales * correlated_noise(rng, truth.shape, correlation)
    return KendallShapeSpace(8, 3), times, truth + noise, truth


def coverage():
    """Share of coordinates and times at which the 95% band covers the truth; 40 seeds."""
    heading("space", "30 frames", "100 frames", '300 frames, AR(1) 0.7, "auto"')
    for name in ("sphere", "SPD", "3D shapes", "3D shapes, uneven noise"):
        cells = []
        for count, correlation, smoothing in (
            (30, 0, "loo"),
            (100, 0, "loo"),
            (300, 0.7, "auto"),
        ):
            covered = []
            for seed in range(40):
                space, times, points, truth = simulate(name, seed, count, correlation)
                model = UnwrappingSplineRegressor(space, smoothing=smoothing).fit(
                    times, points
                )
                fit, errors = model.predict(times, return_std=True)
                covered.append(
                    np.mean(np.abs(space.metric.log(truth, fit)) <= 1.96 * errors)
                )
            cells.append(f"{np.mean(covered):.1%}")
        show(name, *cells)


def tubes():
    """Whole curves within the 95% tube, and its width; 100 frames, 60 seeds."""
    heading("space", "curves within", "median radius over the error")
    for name in ("sphere", "SPD", "3D shapes"):
        covered, widths = [], []
        for seed in range(60):
            space, times, points, truth = simulate(name, seed)
            model = UnwrappingSplineRegressor(space).fit(times, points)
            radii = model.tube(times)
            errors = space.metric.dist(model.predict(times), truth)
            covered.append(np.all(errors <= radii))
            widths.append(np.median(radii) / np.sqrt(np.mean(errors**2)))
        show(name, f"{np.mean(covered):.0%}", np.mean(widths))


def correlation():
    """Error over that of each data set's best lambda: mean (worst) of 10 seeds."""
    autocorrelated = [f'"{name}", AR(1) 0.7' for name in ("auto", "blocks", "loo")]
    heading("space", "frames", *autocorrelated, '"auto", white')
    for name, count in (
        ("sphere", 200),
        ("SPD", 200),
        ("3D shapes", 60),
        ("3D shapes", 200),
    ):
        cells = []
        for rho, criteria in ((0.7, ("auto", "blocks", "loo")), (0.0, ("auto",))):
            rows = []
            for seed in range(10):
                space, times, points, truth = simulate(name, seed, count, rho)
                errors = []
                for smoothing in (*criteria, *SMOOTHINGS[16:32]):
                    model = UnwrappingSplineRegressor(space, smoothing=smoothing)
                    fit = model.fit(times, points).predict(times)
                    errors.append(np.sqrt(np.mean(space.metric.squared_dist(fit, truth))))
                rows.append([*errors[: len(criteria)], min(errors)])
            *chosen, best = np.array(rows).T
            cells += [ratios(errors, best) for errors in chosen]
        show(name, str(count), *cells)
