"""Time and memory, each as a ratio within one run."""

import resource
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import flat_shortcut, heading, in_new_process, seconds, show
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from matplotlib.figure import Figure
from scipy.interpolate import make_smoothing_spline
from scipy.spatial.transform import Rotation

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_winding_path

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "scaling.png"


def fit(space, times, points, smoothing):
    model = UnwrappingSplineRegressor(space, smoothing=smoothing).fit(times, points)
    assert model.converged_
    return model.predict(times)


def settings(frames):
    """Return how far the path winds, and the given smoothing."""
    return (4, 1e-4) if frames <= 100 else (30, 1 / frames**2)


def workload(frames, landmarks):
    """Return a path, and jobs for the shortcut, a given smoothing and a chosen one."""
    angle, smoothing = settings(frames)
    times, points, _ = make_winding_path(frames, landmarks, angle, 0.1, 0)
    ours = partial(fit, KendallShapeSpace(landmarks, 3), times, points)
    return (
        partial(flat_shortcut, times, points, smoothing),
        partial(ours, smoothing),
        partial(ours, "loo"),
    )


def transport():
    """One transport of a vector between shapes of 29 landmarks in 3D."""
    space = KendallShapeSpace(29, 3)
    stock = PreShapeSpace(29, 3).equip_with_group_action("rotations").equip_with_quotient()
    base, end, other = space.projection(np.random.default_rng(0).normal(size=(3, 29, 3)))
    direction, vector = space.metric.log(end, base), space.to_tangent(other, base)
    heading("distance", "ours, ms", "geomstats, ms", "ratio")
    for distance in (0.1, 0.8, 1.5):
        arguments = vector, base, distance * direction / np.linalg.norm(direction)
        ours = seconds(partial(space.metric.parallel_transport, *arguments), 200)
        theirs = seconds(partial(stock.metric.parallel_transport, *arguments))
        show(distance, 1e3 * ours, 1e3 * theirs, theirs / ours)


def shortcut():
    """Fit and predict, against aligning the frames and smoothing each coordinate."""
    heading("frames x landmarks", "shortcut, s", "given smoothing", "chosen smoothing")
    for size in ((30, 29), (100, 214), (100, 2140), (1000, 29), (10000, 29)):
        flat, given, chosen = (
            seconds(job, 3 if size[0] > 1000 else 7) for job in workload(*size)
        )
        show(
            "{:,} x {:,}".format(*size),
            flat,
            f"{given / flat:.1f}x",
            f"{chosen / flat:.1f}x",
        )


def measure(file, size, smoothing):
    """Return the seconds of a fit, and the megabytes that it and its data take at most."""

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    # A small fit first, so that memory that is allocated only once does not count.
    workload(30, 29)[2]()
    before = peak()
    space, times = KendallShapeSpace(size[1], 3), np.linspace(0, 1, size[0])
    job = partial(fit, space, times, np.load(file), smoothing)
    return seconds(job, 1 if size[0] > 10**4 else 3), peak() - before


def save(file, size):
    """Save the points of a path of this size, and return the given smoothing for it."""
    angle, smoothing = settings(size[0])
    np.save(file, make_winding_path(*size, angle, 0.1, 0)[1])
    return smoothing


def scaling():
    """Tenfold steps in frames and in landmarks, each size in a process of its own."""
    series = {
        "frames, of 29 landmarks": [(n, 29) for n in (1000, 10000, 100000, 1000000)],
        "landmarks, in 100 frames": [(100, k) for k in (214, 2140, 21400)],
    }
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    heading(
        "frames x landmarks",
        "given, s",
        "given, MB",
        "chosen, s",
        "chosen, MB",
    )
    for (label, sizes), ax in zip(
        series.items(), figure.subplots(1, 2, sharey=True), strict=True
    ):
        rows = []
        for size in sizes:
            with TemporaryDirectory() as folder:
                file = Path(folder, "points.npy")
                given = in_new_process(save, file, size)
                rows.append(
                    [
                        *in_new_process(measure, file, size, given),
                        *in_new_process(measure, file, size, "loo"),
                    ]
                )
            cells = [
                f"{value:.3g}" if value < 100 else f"{value:,.0f}" for value in rows[-1]
            ]
            if len(rows) > 1:
                for i, growth in enumerate(np.divide(rows[-1], rows[-2])):
                    cells[i] += f" ({growth:.1f}x)"
            show("{:,} x {:,}".format(*size), *cells)
        varied = 0 if label.startswith("frames") else 1
        counts = np.array(sizes)[:, varied]
        spent = np.array(rows)
        ax.loglog(counts, spent[:, 2], "o-", label="chosen smoothing")
        ax.loglog(counts, spent[:, 0], "s-", label="given smoothing")
        ax.loglog(
            counts, 2 * spent[0, 2] * counts / counts[0], ":", c="grey", label="slope 1"
        )
        ax.set(xlabel=label)
    figure.axes[0].set(ylabel="seconds to fit and predict")
    figure.axes[1].legend(frameon=False)
    figure.savefig(PICTURE, dpi=110)


def directions():
    """20,000 points, against scipy's spline on their coordinates."""
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 20000)
    path = np.c_[np.cos(20 * times), np.sin(20 * times), np.sin(26 * times)]
    path += 0.05 * rng.normal(size=path.shape)
    cases = {
        "sphere": (Hypersphere(2), Hypersphere(2).projection(path)),
        "SO(3)": (SpecialOrthogonal(3), Rotation.from_rotvec(2 * path).as_matrix()),
    }
    heading("space", "scipy, s", "ours, s", "ratio")
    for name, (space, points) in cases.items():
        flat = seconds(
            partial(make_smoothing_spline, times, points.reshape(20000, -1), lam=1e-6), 3
        )
        ours = seconds(partial(fit, space, times, points, 1e-6), 3)
        show(name, flat, ours, ours / flat)
