"""Time warping: its accuracy beside fdasrsf's, its two tests, and its cost."""

import warnings
from functools import partial

import numpy as np
from common import cpu_seconds, heading, peak_megabytes, show
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_splines import (
    KendallShapeSpace,
    TimeWarping,
    UnwrappingSplineRegressor,
    compare_groups,
    fit_many,
)

GRID = np.linspace(0, 1, 101)


def random_warp(rng, times, spread=0.15, delay=0.0):
    """Return warped times. The log of the slope is three random cosines and a trend."""
    waves = np.cos(np.outer(GRID, rng.uniform(2, 8, 3)) + rng.uniform(0, 7, 3))
    speed = np.exp(waves @ rng.normal(0, spread, 3) + delay * GRID)
    stages = np.r_[0, np.cumsum(speed[1:] + speed[:-1])]
    return np.interp(times, GRID, stages / stages[-1])


def misalignment(stages, warped_times):
    """Return the mean standard deviation of the times at which curves reach a stage."""
    middle = np.linspace(0.15, 0.85, 50)
    reached = [np.interp(middle, *each) for each in zip(stages, warped_times, strict=True)]
    return np.std(reached, axis=0).mean()


def _flat_study(rng, kind, noise):
    stages, curves = [], []
    for _ in range(20):
        stage = random_warp(rng, GRID, 0.2)
        stage = stage + rng.normal(0, 0.04) * (kind == "waves, shifted ends")
        if kind == "two peaks":
            peaks = np.exp(-(((stage[:, None] - [0.3, 0.7]) / 0.12) ** 2))
            curve = peaks @ rng.normal(1, 0.2, 2)
        else:
            curve = rng.normal(1, 0.1) * (np.sin(9 * stage) + np.sin(17 * stage) / 2)
        stages.append(stage)
        curves.append(curve + rng.normal(0, noise, len(GRID)))
    return stages, curves


def warping_peers():
    """Fraction of the misalignment that remains, in 4 studies of 20 curves in 1D."""
    import fdasrsf

    heading("curves", "noise", "fdasrsf", "fdasrsf on our splines", "TimeWarping")
    model = UnwrappingSplineRegressor(Euclidean(1))
    for kind, noise in [
        ("two peaks", 0),
        ("two peaks", 0.05),
        ("waves, shifted ends", 0.05),
    ]:
        fractions = []
        for seed in range(4):
            stages, curves = _flat_study(np.random.default_rng(seed), kind, noise)
            trajectories = [(GRID, curve) for curve in curves]
            smooth = [fit.predict(GRID)[:, 0] for fit in fit_many(model, trajectories)]
            warped_times = []
            for given in (curves, smooth):
                peer = fdasrsf.fdawarp(np.transpose(given), GRID)
                peer.srsf_align(parallel=False, verbose=False, MaxItr=5)
                warped_times.append([np.interp(GRID, warp, GRID) for warp in peer.gam.T])
            warped_times.append(
                [t for t, _ in TimeWarping(model).fit_transform(trajectories)]
            )
            before = misalignment(stages, [GRID] * len(stages))
            fractions.append([misalignment(stages, each) / before for each in warped_times])
        show(kind, f"{noise:g}", *(f"{share:.0%}" for share in np.mean(fractions, axis=0)))


def _trajectories(space, rng, count, frames, detour=0.0, delay=0.0):
    """Trajectories along one path. The second half may make a detour, or be late."""
    start, first, second, sideways = rng.normal(size=(4, *space.shape))
    start, first, second, sideways = (
        v / np.linalg.norm(v) for v in (start, first, second, sideways)
    )
    if space.shape == (3,):
        start, first, second, sideways = np.eye(3)[[0, 1, 2, 2]]
    trajectories = []
    for label in np.arange(count) * 2 // count:
        times = np.r_[0, np.sort(rng.random(frames - 2)), 1]
        stage = random_warp(rng, times, delay=label * delay)
        bump = label * detour * np.exp(-(((stage - 0.5) / 0.08) ** 2))
        mixture = np.c_[0.6 * np.sin(7 * stage), 0.4 * np.cos(11 * stage), bump]
        points = start + np.tensordot(mixture, [first, second, sideways], 1)
        points += rng.normal(0, 0.03 / start.size**0.5, start.shape)
        points += rng.normal(0, 0.02 / start.size**0.5, points.shape)
        trajectories.append((times, space.projection(points)))
    return trajectories


def warping_tests():
    """Rejection rates at 5%, in studies of 8 against 8 on the sphere."""
    heading("groups differ by", "studies", "without warp", "path", "timing")
    model, labels = UnwrappingSplineRegressor(Hypersphere(2), df=16), np.arange(16) // 8
    for name, count, change in [
        ("nothing", 60, {}),
        ("a detour", 20, {"detour": 0.1}),
        ("a delay", 40, {"delay": 0.8}),
    ]:
        found = []
        for seed in range(count):
            trajectories = _trajectories(
                model.space, np.random.default_rng(seed), 16, 50, **change
            )
            plain, warped = (
                compare_groups(
                    model,
                    trajectories,
                    labels,
                    warp=warp,
                    n_permutations=199,
                    random_state=0,
                )
                for warp in (False, True)
            )
            found.append([plain.p_value, warped.p_value, warped.timing_p_value])
        fractions = np.mean(np.array(found) <= 0.05, axis=0)
        show(name, str(count), *(f"{share:.0%}" for share in fractions))


def warping_cost():
    """CPU seconds and peak megabytes, for trajectories of 100 frames."""
    heading("space", "trajectories", "plain fits", "TimeWarping", "ratio", "megabytes")
    for space in (Hypersphere(2), KendallShapeSpace(8, 3)):
        model = UnwrappingSplineRegressor(space)
        for count in (50, 200):
            trajectories = _trajectories(space, np.random.default_rng(0), count, 100)
            warp = partial(TimeWarping(model).fit, trajectories)
            plain = cpu_seconds(partial(fit_many, model, trajectories))
            spent = cpu_seconds(warp)
            peak = f"{peak_megabytes(warp):.0f}"
            show(type(space).__name__, str(count), plain, spent, spent / plain, peak)


warnings.simplefilter("ignore", UserWarning)
