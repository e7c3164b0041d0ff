"""Whole motions: accuracy against tuned filters, bands, cost and memory."""

import resource
from functools import partial

import numpy as np
from common import flat_shortcut, heading, in_new_process, seconds, show
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfiltfilt

from geomstats_splines import MotionRegressor
from geomstats_splines.datasets import make_walker, make_winding_path


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def fitted(times, points, weights=None, **options):
    return MotionRegressor(**options).fit(times, points, weights).predict(times)


def with_gaps(points, count, length, rng):
    points = points.copy()
    for index in range(count):
        start = rng.integers(5, len(points) - length - 5)
        points[start : start + length, (5 * index) % points.shape[1]] = np.nan
    return points


def with_spikes(points, size, rng):
    """Displace about 3% of the points, in bursts of one to five frames."""
    points = points.copy()
    n, k, m = points.shape
    for start in rng.integers(0, n, n * k // 100):
        points[start : start + rng.integers(1, 6), rng.integers(k)] += rng.normal(
            0, size, m
        )
    return points


def with_swaps(points, length, rng):
    """Exchange the labels of three pairs of landmarks, for this many frames each."""
    points = points.copy()
    for pair in rng.choice(points.shape[1], (3, 2), replace=False):
        start = rng.integers(0, len(points) - length)
        points[start : start + length, pair] = points[start : start + length, pair[::-1]]
    return points


def interpolated(times, points):
    filled = np.empty_like(points)
    for landmark, track in enumerate(points.swapaxes(0, 1)):
        seen = ~np.isnan(track[:, 0])
        filled[:, landmark] = CubicSpline(times[seen], track[seen])(times)
    return filled


def walker_ratios(times, truth, noise, rng):
    """Yield the error ratios of `motion_accuracy`, in the order of its columns."""
    points = truth + noise * rng.normal(size=truth.shape)
    error = fitted(times, points) - truth
    filters = (butter(2, cutoff, output="sos") for cutoff in np.geomspace(0.01, 0.95, 50))
    filter_errors = [
        sosfiltfilt(each, points, axis=0, padlen=60) - truth for each in filters
    ]
    yield rms(error) / min(map(rms, filter_errors))
    yield rms(np.diff(error, axis=0)) / min(
        rms(np.diff(each, axis=0)) for each in filter_errors
    )
    incomplete = with_gaps(points, 10, 30, rng)
    fills = fitted(times, incomplete, missing="omit"), interpolated(times, incomplete)
    ours, theirs = (rms((each - truth)[np.isnan(incomplete)]) for each in fills)
    yield ours / theirs
    for damaged in with_spikes(points, 0.3, rng), with_swaps(points, 20, rng):
        yield rms(fitted(times, damaged, loss="robust") - truth) / rms(error)
    # Heteroscedastic noise, against a fit that is given the true precisions.
    drift = gaussian_filter1d(rng.normal(size=truth.shape[:2]), 10, axis=0)
    local_std = noise * np.exp(0.8 * drift / drift.std())
    points = truth + local_std[..., None] * rng.normal(size=truth.shape)
    yield rms(fitted(times, points) - truth) / rms(
        fitted(times, points, local_std**-2) - truth
    )


def motion_accuracy():
    """Errors on the walker over those of a tuned filter, interpolation, or clean data."""
    heading(
        "Noise, mm", "Position", "Velocity", "Gaps", "Spikes", "Swaps", "Heteroscedastic"
    )
    for noise in 0.002, 0.01, 0.03:
        ratios = []
        for seed in range(5):
            times, _, truth = make_walker(random_state=seed)
            ratios.append(
                list(walker_ratios(times, truth, noise, np.random.default_rng(seed)))
            )
        show(1000 * noise, *np.mean(ratios, axis=0))


def motion_coverage():
    """Percentage of the walker's true coordinates within 1.96 standard errors."""
    heading("Noise, mm", "Complete", "Seen, beside gaps", "In gaps")
    for noise in 0.002, 0.01, 0.03:
        fractions = []
        for seed in range(5):
            times, points, truth = make_walker(noise=noise, random_state=seed)
            incomplete = with_gaps(points, 10, 30, np.random.default_rng(seed))
            covered = []
            for each in points, incomplete:
                model = MotionRegressor(missing="omit").fit(times, each)
                fit, errors = model.predict(times, return_std=True)
                covered.append(np.abs(fit - truth) < 1.96 * errors)
            hidden = np.isnan(incomplete)
            fractions.append(
                [x.mean() for x in (covered[0], covered[1][~hidden], covered[1][hidden])]
            )
        show(1000 * noise, *100 * np.mean(fractions, axis=0))


def cost_ratios(n_frames, k_landmarks, angle):
    """Yield the shortcut's seconds, and then each fit's time as a multiple of them."""
    times, points, _ = make_winding_path(n_frames, k_landmarks, angle, 0.1, 0)
    rng, repeats = np.random.default_rng(0), 5 if points.size < 100_000 else 2
    spiked = with_spikes(points, 0.1, rng)
    flat = seconds(lambda: flat_shortcut(times, points, 1e-6), 5)
    yield flat
    for data, options in (
        (points, {}),
        (points, {"weights": np.where(rng.random(points.shape[:2]) < 0.1, 0.01, 1.0)}),
        (with_gaps(points, 10, min(30, n_frames // 4), rng), {"missing": "omit"}),
        (points, {"loss": "robust"}),
        (spiked, {"loss": "robust"}),
    ):
        yield seconds(partial(fitted, times, data, **options), repeats) / flat


def motion_cost():
    """Time of a fit and prediction, over that of aligning and smoothing flat."""
    fits = "Plain", "Confidences", "Ten gaps", "Robust", "Robust, 3% spikes"
    heading("Frames", "Landmarks", "Shortcut, s", *fits)
    for size in (
        (30, 29, 4),
        (100, 214, 4),
        (100, 2140, 4),
        (1000, 29, 30),
        (10_000, 29, 30),
    ):
        show(str(size[0]), str(size[1]), *cost_ratios(*size))


def long_recording(n_frames, damaged):
    """Return the seconds and the process's peak in GB, for 40 markers at 100 Hz."""
    rng = np.random.default_rng(0)
    times, _, joints = make_walker(n_frames, 100, 0, 0)
    # The other markers lie along the bones.
    ends = np.resize([1, 3, 4, 5, 7, 8, 9, 11, 12, 14, 15], 23)
    fractions = rng.random((23, 1))
    points = np.hstack(
        [joints, fractions * joints[:, ends] + (1 - fractions) * joints[:, ends + 1]]
    )
    points += 0.003 * rng.normal(size=points.shape)
    options = {}
    if damaged:
        points = with_gaps(with_spikes(points, 0.3, rng), n_frames // 100, 30, rng)
        options = {"loss": "robust", "missing": "omit"}
    spent = seconds(lambda: fitted(times, points, **options), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    if damaged:
        return spent, peak
    return spent, spent / seconds(lambda: flat_shortcut(times, points, 1e-9), 1), peak


def motion_scaling():
    """One and ten minutes of 40 markers at 100 Hz: clean, and with spikes and gaps."""
    heading(
        "Frames", "Clean, s", "Over the shortcut", "Clean, GB", "Damaged, s", "Damaged, GB"
    )
    for n_frames in 6000, 60_000:
        clean, damaged = (
            in_new_process(long_recording, n_frames, each) for each in (False, True)
        )
        show(str(n_frames), *clean, *damaged)
