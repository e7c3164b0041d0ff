"""Timing, errors, tables, and the methods that we compare with."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.linalg import solveh_banded

from geomstats_splines import KendallShapeSpace

SMOOTHINGS = 10.0 ** np.arange(-9, 1.1, 0.25)


def seconds(job, repeats=5):
    """Return the shortest of several runs."""
    spent = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        spent.append(time.perf_counter() - start)
    return min(spent)


def apart(job, *arguments):
    """Run a job in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def shape_error(fit, truth):
    """Return the root mean square shape distance."""
    space = KendallShapeSpace(*truth.shape[1:])
    return np.sqrt(np.mean(space.metric.squared_dist(*map(space.projection, (fit, truth)))))


def show(*cells):
    print(
        "|",
        " | ".join(c if isinstance(c, str) else f"{c:.3g}" for c in cells),
        "|",
        flush=True,
    )


def heading(*names):
    print()
    show(*names)
    show(*["---"] * len(names))


def flat_spline(times, values, smoothing):
    """Smooth each column by Reinsch's banded system, with time scaled to [0, 1]."""
    gaps = np.diff(times) / np.ptp(times)
    rate = 1 / gaps
    middle = -rate[:-1] - rate[1:]
    bands = np.zeros((3, len(middle)))
    bands[0] = (gaps[:-1] + gaps[1:]) / 3 + smoothing * (
        rate[:-1] ** 2 + middle**2 + rate[1:] ** 2
    )
    bands[1, :-1] = gaps[1:-1] / 6 + smoothing * rate[1:-1] * (middle[:-1] + middle[1:])
    bands[2, :-2] = smoothing * rate[1:-2] * rate[2:-1]
    bends = np.diff(np.diff(values, axis=0) * rate[:, None], axis=0)
    curvature = np.pad(solveh_banded(bands, bends, lower=True), ((1, 1), (0, 0)))
    jerk = np.pad(np.diff(curvature, axis=0) * rate[:, None], ((1, 1), (0, 0)))
    return values - smoothing * np.diff(jerk, axis=0)


def procrustes(points):
    """Return pre-shapes aligned by ten rounds of generalised Procrustes, and their mean."""
    space = KendallShapeSpace(*points.shape[1:], equip=False)
    aligned = space.projection(points)
    mean = aligned[len(aligned) // 2]
    for _ in range(10):
        left, _, right = np.linalg.svd(aligned.swapaxes(1, 2) @ mean)
        left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
        aligned = aligned @ (left @ right)
        mean = space.projection(aligned.mean(axis=0))
    return aligned, mean


def flat_shortcut(times, points, smoothing):
    """Align the frames to their mean, and smooth each coordinate."""
    aligned, _ = procrustes(points)
    smooth = flat_spline(times, aligned.reshape(len(times), -1), smoothing)
    return KendallShapeSpace(*points.shape[1:], equip=False).projection(
        smooth.reshape(points.shape)
    )
