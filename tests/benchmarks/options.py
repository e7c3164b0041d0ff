"""The gain and the cost of options such as adaptive smoothing, and false warnings."""

import warnings
from functools import partial

import numpy as np
from common import heading, seconds, show
from extensions import simulate
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_geodesic_segments, make_winding_path

SPHERE = Hypersphere(2)


def as_shapes(raw, noise, rng):
    space = KendallShapeSpace(*raw.shape[1:])
    truth = space.projection(raw)
    points = truth + rng.normal(0, noise / np.sqrt(truth[0].size), truth.shape)
    return space, np.linspace(0, 1, len(raw)), points, truth


def on_sphere(raw, noise, rng):
    truth = SPHERE.projection(raw)
    points = SPHERE.projection(truth + rng.normal(0, noise, truth.shape))
    return SPHERE, np.linspace(0, 1, len(raw)), points, truth


def switches(seed):
    rng = np.random.default_rng(seed)
    states = rng.normal(size=(20, 3)) + rng.normal(0, 0.4, (5, 20, 3))
    return as_shapes(gaussian_filter1d(np.repeat(states, 50, axis=0), 2, axis=0), 0.15, rng)


def burst(seed):
    t = np.linspace(0, 1, 300)
    oscillation = 0.3 * np.exp(-(((t - 0.6) / 0.06) ** 2)) * np.sin(120 * t)
    return on_sphere(
        np.c_[np.cos(2 * t), np.sin(2 * t), oscillation], 0.03, np.random.default_rng(seed)
    )


def isotropic_wander(seed):
    rng = np.random.default_rng(seed)
    wander = gaussian_filter1d(rng.normal(size=(150, 12, 3)), 6, axis=0)
    return as_shapes(rng.normal(size=(12, 3)) + wander, 0.1, rng)


def with_space(make):
    def case(seed):
        times, points, truth = make(random_state=seed)
        return KendallShapeSpace(*truth.shape[1:]), times, points, truth

    return case


CASES = {
    "Five states with quick switches, 250 x 20": switches,
    "A direction that shakes once, 300 frames": burst,
    "Winding, 60 x 29": with_space(partial(make_winding_path, 60, 29)),
    "Supplement, sigma 0.05": with_space(make_geodesic_segments),
    "An even wander in all directions, 150 x 12": isotropic_wander,
    "A steady path on the sphere, 100 frames": lambda seed: simulate(
        "sphere", seed, 100, 0
    ),
}


def adaptive():
    """Error over the plain spline's, mean (worst), and coverage of 95% bands; 20 seeds."""
    heading("data", "error", "coverage")
    for name, make in CASES.items():
        ratios, covered = [], []
        for seed in range(20):
            space, times, points, truth = make(seed)
            models = [
                UnwrappingSplineRegressor(space, adaptive=flag).fit(times, points)
                for flag in (True, False)
            ]
            ours, plain = (
                np.linalg.norm(space.metric.dist(m.predict(times), truth)) for m in models
            )
            ratios.append(ours / plain)
            evaluated = slice(seed % 3, None, max(len(times) // 30, 1))
            fit, errors = models[0].predict(times[evaluated], return_std=True)
            covered.append(
                np.mean(np.abs(space.metric.log(truth[evaluated], fit)) <= 1.96 * errors)
            )
        show(
            name, f"{np.mean(ratios):.2f} ({np.max(ratios):.2f})", f"{np.mean(covered):.1%}"
        )


def cycle(frames, landmarks):
    rng, angles = np.random.default_rng(0), 2 * np.pi * np.arange(frames) / frames
    waves = np.c_[np.cos(angles), np.sin(angles), 0.8 + 0.3 * np.sin(3 * angles)]
    if not landmarks:
        return on_sphere(waves, 0.05, rng)
    return as_shapes(np.tensordot(waves, rng.normal(size=(3, landmarks, 3)), 1), 0.1, rng)


def option_costs():
    """Time over that of the default fit, on one cycle of a closed path."""
    heading("data", "default, s", "adaptive", "period", "quintic", "blocks", "auto")
    options = (
        {"adaptive": True},
        {"period": 1},
        {"spline": "quintic"},
        {"smoothing": "blocks"},
        {"smoothing": "auto"},
    )
    for size in (
        (400, 0),
        (20000, 0),
        (30, 29),
        (1000, 29),
        (10000, 29),
        (100, 214),
        (100, 2140),
        (1000, 214),
    ):
        space, _, points, _ = cycle(*size)
        times, repeats = np.arange(len(points)) / len(points), 1 if points.size > 5e5 else 5
        default, *others = (
            seconds(
                partial(UnwrappingSplineRegressor(space, **extra).fit, times, points),
                repeats,
            )
            for extra in ({}, *options)
        )
        name = "{:,} x {:,}".format(*size) if size[1] else f"Sphere, {size[0]:,}"
        show(name, default, *(f"{each / default:.1f}" for each in others))


def tension_cost():
    """Time of a spline in tension over that of the default fit, on 1,500 uneven fixes."""
    heading("correlation time of the velocity, in steps", "default, s", "tension")
    for persistence in (0.0, 0.7, 0.95):
        rng = np.random.default_rng(0)
        gaps = rng.lognormal(0, 0.7, (1500, 1))
        velocities = lfilter([1], [1, -persistence], rng.normal(size=(1500, 3)), axis=0)
        track = np.cumsum(gaps * velocities, axis=0) + rng.normal(0, 0.3, (1500, 3))
        times, points = np.cumsum(gaps), SPHERE.projection(1e-5 * track + [0, 0, 1])
        default, tension = (
            seconds(partial(UnwrappingSplineRegressor(SPHERE, **extra).fit, times, points))
            for extra in ({}, {"spline": "tension"})
        )
        show(1 / (1 - persistence), default, f"{tension / default:.1f}")


def fit_alarms():
    """False warnings on clean data, over many sizes, noises and both losses."""
    heading("space", "fits", "that warn")
    for name in ("shapes", "sphere", "flat"):
        warned = 0
        count = 200
        for seed in range(count):
            rng = np.random.default_rng(seed)
            frames = rng.choice([20, 60, 150, 400])
            noise = rng.choice([0, 0.002, 0.02, 0.1])
            angle = rng.uniform(0.5, 8)
            k = rng.choice([4, 8, 20])
            times, points, _ = make_winding_path(frames, k, angle, noise, seed)
            space = KendallShapeSpace(k, 3)
            if name == "sphere":
                space, points = SPHERE, SPHERE.projection(points[:, 0] + [0, 0, 0.8])
            elif name == "flat":
                space, points = Euclidean(3), points[:, 0] * rng.choice([5, 10, 300, 600])
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                loss = ("squared", "robust")[seed % 2]
                UnwrappingSplineRegressor(space, loss=loss).fit(times, points)
            warned += bool(caught)
        show(name, count, warned)
