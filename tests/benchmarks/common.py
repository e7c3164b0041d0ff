"""Timing, errors, tables, and the methods that we compare with."""

import multiprocessing
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.linalg import solveh_banded

from geomstats_splines import KendallShapeSpace

SMOOTHINGS = 10.0 ** np.arange(-9, 1.1, 0.25)
"""The values of lambda among which a competing method is tuned."""


def seconds(job, repeats=5):
    """Return the shortest wall-clock time of several runs."""
    spent = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        spent.append(time.perf_counter() - start)
    return min(spent)


def timed(job, repeats=1):
    """Return a job's result, and the shortest CPU time of several runs."""
    spent = []
    for _ in range(repeats):
        start = time.process_time()
        result = job()
        spent.append(time.process_time() - start)
    return result, min(spent)


def cpu_seconds(job, repeats=1):
    """Return the shortest CPU time of several runs."""
    return timed(job, repeats)[1]


def peak_megabytes(job):
    """Return the most memory that a job allocates at once, as tracemalloc counts it."""
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def in_new_process(job, *arguments):
    """Run a job in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def shape_error(fit, truth):
    """Return the root mean square shape distance."""
    space = KendallShapeSpace(*truth.shape[1:])
    return np.sqrt(np.mean(space.metric.squared_dist(*map(space.projection, (fit, truth)))))


def show(*cells):
    """Print a row of a Markdown table, with three significant digits for numbers."""
    texts = [cell if isinstance(cell, str) else f"{cell:.3g}" for cell in cells]
    print("|", " | ".join(texts), "|", flush=True)


def heading(*names):
    """Start a Markdown table."""
    print()
    show(*names)
    show(*["---"] * len(names))


def flat_spline(times, values, smoothing):
    """Smooth each column by a cubic spline, with time scaled to [0, 1].

    This is Reinsch's algorithm. With Q the matrix of second divided differences and R the
    tridiagonal Gram matrix, (R + lambda Q'Q) gamma = Q'y gives the second derivatives, and
    the fit is y - lambda Q gamma.
    """
    steps = np.diff(times) / np.ptp(times)
    # The three diagonals of Q are rate[:-1], middle and rate[1:].
    rate = 1 / steps
    middle = -rate[:-1] - rate[1:]
    bands = np.zeros((3, len(middle)))
    bands[0] = (steps[:-1] + steps[1:]) / 3 + smoothing * (
        rate[:-1] ** 2 + middle**2 + rate[1:] ** 2
    )
    bands[1, :-1] = steps[1:-1] / 6 + smoothing * rate[1:-1] * (middle[:-1] + middle[1:])
    bands[2, :-2] = smoothing * rate[1:-2] * rate[2:-1]
    second_differences = np.diff(np.diff(values, axis=0) * rate[:, None], axis=0)
    gamma = np.pad(solveh_banded(bands, second_differences, lower=True), ((1, 1), (0, 0)))
    third_derivatives = np.pad(np.diff(gamma, axis=0) * rate[:, None], ((1, 1), (0, 0)))
    return values - smoothing * np.diff(third_derivatives, axis=0)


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
