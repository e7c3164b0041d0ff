"""Breaks, free knots, states and bonds: their cost, and their competitors."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from common import cpu_seconds, heading, procrustes, show
from geomstats.datasets.utils import load_emg
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.spd_matrices import SPDMatrices
from scipy.signal import lfilter
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from geomstats_splines import (
    BondedShapeRegressor,
    KendallShapeSpace,
    PiecewiseGeodesic,
    SizeAndShapeSpace,
    StateSegmenter,
    UnwrappingSplineRegressor,
)
from geomstats_splines.datasets import load_peptide, load_peptide_topology

sys.path.append(str(Path(__file__).parents[1]))
from molecules import chain, tumbling

SHAPES = KendallShapeSpace(8, 3)
N_FRAMES, N_SERIES = 300, 20


def twisting_chain(n_frames, n_atoms, rng):
    """Return a helical chain whose torsions swing slowly, with noise of 0.02 angstroms."""
    phases = np.outer(np.linspace(0, 1, n_frames), rng.uniform(3, 20, n_atoms - 3))
    return tumbling(chain(1.4 + 0.25 * np.sin(phases)), 0.02)


def scaling_jobs(count):
    rng = np.random.default_rng(0)
    sphere = Hypersphere(2)
    times = np.linspace(0, 1, count)

    def observe(path):
        return sphere.projection(
            np.c_[path, np.ones(count)] + 0.03 * rng.normal(size=(count, 3))
        )

    def spline(points, **options):
        return lambda: UnwrappingSplineRegressor(sphere, **options).fit(times, points)

    waves = 0.4 * np.c_[np.sin(7 * times), np.cos(11 * times)]
    with_jumps = observe(
        waves + 0.4 * (np.searchsorted([0.2, 0.55, 0.7], times) % 2)[:, None]
    )
    corners = rng.normal(0, 0.5, (2, 5))
    polygon = observe(
        np.transpose([np.interp(times, [0, 0.1, 0.4, 0.8, 1], c) for c in corners])
    )
    visits = observe(0.1 * np.array([[1, 0], [0, 1], [-1, 0]])[np.arange(count) // 50 % 3])
    molecule = twisting_chain(count, 10, rng)
    bonded = BondedShapeRegressor(UnwrappingSplineRegressor(SizeAndShapeSpace(10, 3)))
    return {
        "plain fit": spline(with_jumps),
        'breaks="auto"': spline(with_jumps, breaks="auto"),
        'knots="auto"': spline(polygon, spline="linear", knots="auto"),
        "StateSegmenter": lambda: StateSegmenter(sphere, random_state=0).fit(times, visits),
        "BondedShapeRegressor": lambda: bonded.fit(times, molecule).predict(times),
    }


def state_scaling():
    """CPU seconds on the sphere; for bonds, to fit and predict a chain of 10 atoms."""
    warnings.simplefilter("ignore")
    counts = 1_000, 10_000, 100_000
    jobs = [scaling_jobs(count) for count in counts]
    heading("", *(f"{count:,} frames" for count in counts), "worst ratio")
    for name in jobs[0]:
        spent = np.array(
            [cpu_seconds(job[name], n) for job, n in zip(jobs, (3, 2, 1), strict=True)]
        )
        show(name, *spent, np.max(spent[1:] / spent[:-1]))


def bond_cost():
    """CPU seconds for 1,000 frames of 1,000 atoms, with a prediction at each frame."""
    warnings.simplefilter("ignore")
    times, frames = np.arange(1000.0), twisting_chain(1000, 1000, np.random.default_rng(0))
    plain = UnwrappingSplineRegressor(SizeAndShapeSpace(1000, 3))
    spent = [
        cpu_seconds(lambda model=model: model.fit(times, frames).predict(times))
        for model in (plain, BondedShapeRegressor(plain))
    ]
    heading("plain", "with bonds", "ratio")
    show(*spent, spent[1] / spent[0])


def bond_accuracy():
    """Held-out frames of the peptide, midway between those that are kept; in angstroms."""
    warnings.simplefilter("ignore")
    times, frames = load_peptide(full=True)
    first, second = load_peptide_topology()[1].T
    space = SizeAndShapeSpace(29, 3)

    def lengths(points):
        return np.linalg.norm(points[:, first] - points[:, second], axis=2)

    heading(
        "ps between frames", "model", "bond error, rms", "worst", "RMSD from the frames"
    )
    for step in 4, 10, 40:
        kept, hidden = slice(0, None, step), slice(step // 2, -step, step)
        model = BondedShapeRegressor(UnwrappingSplineRegressor(space))
        model.fit(times[kept], frames[kept])
        for name, each in ("plain", model.model_), ("bonded", model):
            fit = each.predict(times[hidden])
            errors = np.abs(lengths(fit) - lengths(frames).mean(axis=0))
            squares = space.metric.squared_dist(fit, space.projection(frames[hidden]))
            rmsd = np.sqrt(squares.mean() / 29)
            show(step / 2, name, np.sqrt(np.mean(errors**2)), errors.max(), rmsd)


def directions(count, rng):
    """Return random configurations of norm 1."""
    vectors = rng.normal(size=(count, 8, 3))
    return vectors / np.linalg.norm(vectors, axis=(1, 2), keepdims=True)


def around_random_shape(path, rng):
    return SHAPES.projection(rng.normal(size=(8, 3))) + path


def observed_shapes(path, noise, correlation, rng):
    """Return the path with AR(1) noise of this mean length, each frame in its own pose."""
    white = rng.normal(size=(len(path) + 50, 8, 3)) * noise / np.sqrt(24)
    errors = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)[50:]
    return tumbling(path + errors, 0.0)


def random_change_points(count, rng):
    """Return sorted change points, at least 20 frames from each other and from the ends."""
    spare = np.sort(rng.integers(0, N_FRAMES - 20 * (count + 1), count))
    return spare + 20 * np.arange(1, count + 1)


def aligned(points):
    """Return Procrustes-aligned coordinates, with a row for each frame."""
    return procrustes(points)[0].reshape(len(points), -1)


def break_peers():
    """Fraction of series whose three jumps, or two corners, are all located correctly.

    Jumps must be exact, and corners within 3 frames. ruptures is told how many there are.
    """
    import ruptures

    warnings.simplefilter("ignore")
    times = np.arange(N_FRAMES, dtype=float)
    heading("series", "ours", "ruptures", "our seconds", "its seconds")
    for name, amplitude in (
        ("jumps between rests", 0),
        ("jumps on a smooth path", 0.3),
        ("corners", 0),
    ):
        correct, spent = np.zeros(2), np.zeros(2)
        for seed in range(N_SERIES):
            rng = np.random.default_rng(seed)
            if name == "corners":
                change_points, tolerance = random_change_points(2, rng), 3
                base_shape = SHAPES.projection(rng.normal(size=(8, 3)))
                corners = SHAPES.projection(base_shape + 0.3 * directions(4, rng))
                path = PiecewiseGeodesic(SHAPES, [0, *change_points, N_FRAMES], corners)(
                    times
                )
                options = {"spline": "linear", "knots": "auto"}
                peer = ruptures.Dynp("clinear", jump=2)
            else:
                change_points, tolerance = random_change_points(3, rng), 0
                waves = amplitude * np.sin(
                    np.outer(times / N_FRAMES, rng.uniform(5, 20, 3))
                )
                coefficients = np.c_[waves, 0.15 * (times[:, None] >= change_points)]
                path = around_random_shape(
                    np.tensordot(coefficients, directions(6, rng), 1), rng
                )
                options, peer = {"breaks": "auto"}, ruptures.KernelCPD("linear")
            points = observed_shapes(path, 0.03, 0.0, rng)
            start = time.process_time()
            model = UnwrappingSplineRegressor(SHAPES, **options).fit(times, points)
            ours = model.knots_[1:-1] if name == "corners" else np.ceil(model.breaks_)
            middle = time.process_time()
            theirs = peer.fit_predict(aligned(points), n_bkps=len(change_points))[:-1]
            spent += middle - start, time.process_time() - middle
            correct += [
                len(found) == len(change_points)
                and np.abs(found - change_points).max() <= tolerance
                for found in (ours, theirs)
            ]
        show(name, *correct / N_SERIES, *spent / N_SERIES)


def emg_windows(rng):
    """Yield covariances and gestures for four minutes of each of geomstats' recordings."""
    for _, recording in load_emg().groupby("exp"):
        start = rng.integers(len(recording) - 60_000)
        part = recording.iloc[start : start + 60_000]
        windows = part[[f"c{i}" for i in range(8)]].to_numpy(float).reshape(-1, 60, 8)
        yield (
            np.array([np.cov(each.T) for each in windows]),
            part["label"].to_numpy(str)[30::60],
        )


def state_peers():
    """Adjusted Rand indices. k-means is always told the number of states."""
    warnings.simplefilter("ignore")

    def compare(name, space, flatten, cases):
        scores, spent = [], np.zeros(2)
        for points, labels in cases:
            times, count = np.arange(len(points)), len(set(labels))
            found = StateSegmenter(space, random_state=0).fit(times, points).labels_
            start = time.process_time()
            given_count = StateSegmenter(space, n_states=count, random_state=0).fit(
                times, points
            )
            middle = time.process_time()
            theirs = KMeans(count, n_init=10, random_state=0).fit_predict(flatten(points))
            spent += middle - start, time.process_time() - middle
            scores.append(
                [
                    adjusted_rand_score(labels, each)
                    for each in (found, given_count.labels_, theirs)
                ]
            )
        show(name, *np.mean(scores, axis=0), *spent / len(scores))

    def shapes(noise, correlation, is_shuffled=False):
        for seed in range(N_SERIES):
            rng = np.random.default_rng(seed)
            visits = np.concatenate([rng.permutation(3) for _ in range(3)])
            labels = visits[
                np.searchsorted(random_change_points(8, rng), np.arange(N_FRAMES), "right")
            ]
            labels = rng.permutation(labels) if is_shuffled else labels
            path = around_random_shape(0.15 * directions(3, rng)[labels], rng)
            yield observed_shapes(path, noise, correlation, rng), labels

    def logarithms(matrices):
        values, axes = np.linalg.eigh(matrices)
        return (axes * np.log(values)[:, None] @ axes.swapaxes(1, 2)).reshape(-1, 64)

    heading("series", "ours", "ours, told", "k-means", "our seconds", "its seconds")
    for name, cases in {
        "well apart": shapes(0.1, 0.0),
        "overlapping": shapes(0.3, 0.0),
        "overlapping, autocorrelation 0.5": shapes(0.3, 0.5),
        "overlapping, in random order": shapes(0.3, 0.0, is_shuffled=True),
    }.items():
        compare(name, SHAPES, aligned, cases)
    gestures = (
        each for seed in range(2) for each in emg_windows(np.random.default_rng(seed))
    )
    compare("EMG gestures", SPDMatrices(8), logarithms, gestures)
