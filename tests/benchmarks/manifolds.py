"""The cost of each space at a realistic size, and competitors for poses and covariances."""

import resource
from functools import partial

import numpy as np
from common import flat_spline, heading, peak_megabytes, show, timed
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.spd_matrices import SPDLogEuclideanMetric, SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_smoothing_spline
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from geomstats_splines import UnwrappingSplineRegressor

SMOOTHING = 1e-5
N_SEEDS = 3


def fit(space, points, **options):
    times = np.linspace(0, 1, len(points))
    model = UnwrappingSplineRegressor(space, **options).fit(times, points)
    assert model.converged_
    return model.predict(times)


def noisy_wave(count, *shape, noise=0.05, seed=0):
    """Return a smooth path through arrays of this shape, plus white noise."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, count)
    phases = np.c_[np.sin(9 * times), np.cos(7 * times)]
    path = np.tensordot(phases, rng.normal(size=(2, *shape)), 1)
    return path + noise * rng.normal(size=path.shape)


def matrix_function(function, matrices):
    """Apply a function to the eigenvalues of symmetric matrices."""
    values, axes = np.linalg.eigh(matrices)
    return (axes * function(values)[..., None, :]) @ axes.swapaxes(-1, -2)


logm = partial(matrix_function, np.log)
symmetric_expm = partial(matrix_function, np.exp)


def to_sphere(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def to_hyperboloid(vectors):
    spatial = vectors[:, 1:]
    return np.c_[np.sqrt(1 + np.sum(spatial**2, axis=1)), spatial]


def to_orthogonal(matrices):
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def poses_of(rotations, positions):
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = rotations, positions
    return poses


def to_pose(matrices):
    return poses_of(to_orthogonal(matrices[:, :3, :3]), matrices[:, :3, 3])


def to_rank_three_projector(matrices):
    return matrix_function(lambda values: values >= values[:, -3:-2], matrices)


def covariances(size, count):
    entries = noisy_wave(count, size, size)
    return symmetric_expm((entries + entries.swapaxes(1, 2)) / (2 * size))


def rotations(size, count):
    entries = noisy_wave(count, size, size)
    return expm((entries - entries.swapaxes(1, 2)) / size)


def joints(count):
    vectors = noisy_wave(count, 31, 3).reshape(-1, 3)
    return Rotation.from_rotvec(vectors).as_matrix().reshape(count, 31, 3, 3)


def poses(count):
    orientations, positions = noisy_wave(count, 2, 3).swapaxes(0, 1)
    return poses_of(Rotation.from_rotvec(orientations).as_matrix(), positions)


def subspaces(count):
    bases = 4 * np.eye(20, 3) + noisy_wave(count, 20, 3) / 2
    return bases @ np.linalg.pinv(bases)


def directions(size, count):
    return to_sphere(1 + noisy_wave(count, size))


def hyperbolic(size, count):
    return to_hyperboloid(noisy_wave(count, size) / np.sqrt(size))


class OwnMetric(HypersphereMetric):
    """Takes the generic path, since it replaces an operation."""

    def inner_product(self, tangent_vec_a, tangent_vec_b, base_point=None):
        return np.sum(tangent_vec_a * tangent_vec_b, axis=-1)


def equipped(space, metric):
    space.equip_with_metric(metric)
    return space


def workloads():
    """Yield a name, a space, a simulator, a number of frames, and maps to flat and back."""
    for dim, count in (2, 5000), (500, 2000):
        make = partial(directions, dim + 1)
        yield f"Hypersphere({dim})", Hypersphere(dim), make, count, np.array, to_sphere
    for dim, count in (2, 5000), (500, 2000):
        make = partial(hyperbolic, dim + 1)
        yield f"Hyperboloid({dim})", Hyperboloid(dim), make, count, np.array, to_hyperboloid
    for size, count in (3, 2000), (22, 500), (64, 200):
        make = partial(covariances, size)
        yield f"SPD({size}), affine", SPDMatrices(size), make, count, logm, symmetric_expm
    space, make = equipped(SPDMatrices(22), SPDLogEuclideanMetric), partial(covariances, 22)
    yield "SPD(22), log-Euclidean", space, make, 500, logm, symmetric_expm
    for size, count in (3, 5000), (10, 1000):
        make = partial(rotations, size)
        yield f"SO({size})", SpecialOrthogonal(size), make, count, np.array, to_orthogonal
    yield "SE(3)", SpecialEuclidean(3), poses, 5000, np.array, to_pose
    space = NFoldManifold(SpecialOrthogonal(3), 31)
    yield "31 copies of SO(3)", space, joints, 1000, np.array, to_orthogonal
    yield (
        "Grassmannian(20, 3)",
        Grassmannian(20, 3),
        subspaces,
        500,
        np.array,
        to_rank_three_projector,
    )
    space, make = equipped(Hypersphere(500), OwnMetric), partial(directions, 501)
    yield "Own sphere, 500 dimensions", space, make, 2000, np.array, to_sphere


def euclidean_fit(points, to_flat, from_flat):
    """Map the points to a flat space, fit scipy's spline there, and map back."""
    times = np.linspace(0, 1, len(points))
    return from_flat(make_smoothing_spline(times, to_flat(points), lam=SMOOTHING)(times))


def spaces():
    """Seconds to fit and predict, against scipy's spline through the entries."""
    heading("space", "frames", "scipy", "given", "ratio", "chosen", "given, MB")
    for name, space, make, count, to_flat, from_flat in workloads():
        points = make(count)
        given = partial(fit, space, points, smoothing=SMOOTHING)
        _, flat = timed(partial(euclidean_fit, points, to_flat, from_flat), 3)
        _, ours = timed(given, 3)
        _, chosen = timed(partial(fit, space, points), 2)
        cells = f"{flat:.2f}", f"{ours:.2f}", f"{ours / flat:.1f}", f"{chosen:.2f}"
        show(name, f"{count:,}", *cells, f"{peak_megabytes(given):.0f}")


def space_scaling():
    """The factor by which ten times the frames raise the cost, at a given smoothing."""
    heading("space", "frames", "time", "time without the kernel's", "memory")
    for name, space, make, count, _, _ in workloads():
        few, many = (
            partial(fit, space, make(frames), smoothing=SMOOTHING)
            for frames in (count, 10 * count)
        )
        costs = []
        for job, repeats in (few, 4), (many, 2):
            before = resource.getrusage(resource.RUSAGE_SELF)
            for _ in range(repeats):
                job()
            user, kernel = np.subtract(resource.getrusage(resource.RUSAGE_SELF), before)[:2]
            costs.append([(user + kernel) / repeats, user / repeats, peak_megabytes(job)])
        ratios = np.divide(costs[1], costs[0])
        show(name, f"{count:,} to {10 * count:,}", *(f"{ratio:.1f}" for ratio in ratios))


def standard_errors():
    """Seconds to predict at 200 times with standard errors, after the first request."""
    heading("space", "frames", "seconds")
    for name, space, make, count, _, _ in workloads():
        if name in ("Hypersphere(2)", "Hypersphere(500)", "SPD(22), affine"):
            model = UnwrappingSplineRegressor(space, smoothing=SMOOTHING)
            model.fit(np.linspace(0, 1, count), make(count))
            _, spent = timed(partial(model.predict, np.linspace(0, 1, 200), True), 2)
            show(name, f"{count:,}", spent)


def best_parameters(error, start):
    """Minimise an error over positive parameters, by Nelder-Mead on their logarithms."""
    simplex = np.log(start) + np.r_[[np.zeros(len(start))], 2 * np.eye(len(start))]
    options = {"initial_simplex": simplex, "xatol": 0.2, "fatol": 1e-2, "maxfev": 40}
    found = minimize(
        lambda x: np.log(error(*np.exp(x))),
        simplex[0],
        method="Nelder-Mead",
        options=options,
    )
    return np.exp(found.x)


def pose_track(kind, count, seed):
    """Return true and noisy poses, and the noise in radians and in metres."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, count)
    if kind == "handheld":
        orientations = Rotation.from_rotvec(noisy_wave(count, 3, noise=0, seed=seed))
        positions = noisy_wave(count, 3, noise=0, seed=seed + 100)
    else:
        # A vehicle moves along its own axis, so its heading gives its direction.
        angles = noisy_wave(count, 3, noise=0, seed=seed) * [2.0, 0.1, 0.1]
        orientations = Rotation.from_euler("ZYX", angles)
        positions = cumulative_trapezoid(
            orientations.apply([100, 0, 0]), times, axis=0, initial=0
        )
    sigmas = (0.02, 0.02) if kind == "handheld" else (0.02, 0.5)
    rotation_noise, shifts = (sigma * rng.normal(size=(count, 3)) for sigma in sigmas)
    observed = poses_of(
        (orientations * Rotation.from_rotvec(rotation_noise)).as_matrix(),
        positions + shifts,
    )
    return poses_of(orientations.as_matrix(), positions), observed, sigmas


def pose_errors(estimate, truth):
    """Return the root mean square errors in radians and in metres."""
    orientations = Rotation.from_matrix(
        estimate[:, :3, :3].swapaxes(1, 2) @ truth[:, :3, :3]
    )
    shifts = np.linalg.norm(estimate[:, :3, 3] - truth[:, :3, 3], axis=1)
    return np.sqrt(np.mean(np.square([orientations.magnitude(), shifts]), axis=1))


def gtsam_smoother(observed, sigmas, *densities):
    """Smooth with white noise on acceleration, of one density for each part of a twist."""
    import gtsam

    count, times = len(observed), np.linspace(0, 1, len(observed))
    states = [gtsam.StateData(i, count + i, time) for i, time in enumerate(times)]
    noise = gtsam.noiseModel.Diagonal.Sigmas(np.repeat(sigmas, 3))
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    densities = np.repeat(densities, 3)
    # From the noisy poses themselves, a stiff setting ends in a poor local minimum.
    start = to_pose(
        flat_spline(times, observed.reshape(count, 16), SMOOTHING).reshape(-1, 4, 4)
    )
    rates = np.linalg.solve(start, np.gradient(start, times, axis=0))
    twists = rates[:, [2, 0, 1, 0, 1, 2], [1, 2, 0, 3, 3, 3]]
    for i in range(count):
        graph.add(gtsam.PriorFactorPose3(i, gtsam.Pose3(observed[i]), noise))
        values.insert(i, gtsam.Pose3(start[i]))
        values.insert(count + i, twists[i])
        if i:
            graph.add(gtsam.WnoaMotionFactorPose3(states[i - 1], states[i], densities))
    settings = gtsam.LevenbergMarquardtParams()
    settings.setMaxIterations(20)
    result = gtsam.LevenbergMarquardtOptimizer(graph, values, settings).optimize()
    return np.array([result.atPose3(i).matrix() for i in range(count)])


def pose_trial(kind, count, seed):
    truth, observed, sigmas = pose_track(kind, count, seed)
    peer = partial(gtsam_smoother, observed, sigmas)
    ours = partial(fit, SpecialEuclidean(3), observed)
    best = best_parameters(lambda *q: pose_errors(peer(*q), truth).prod(), [1e2, 1e1])
    jobs = {
        "data": lambda: observed,
        "gtsam, best setting": partial(peer, *best),
        "ours": ours,
        "ours, adaptive": partial(ours, adaptive=True),
        "ours, adaptive, quintic": partial(ours, adaptive=True, spline="quintic"),
    }
    results = {name: timed(job, 2) for name, job in jobs.items()}
    return {
        name: [*pose_errors(estimate, truth) * [180 / np.pi, 100], seconds]
        for name, (estimate, seconds) in results.items()
    }


def show_means(label, trials):
    for name in trials[0]:
        show(label, name, *np.mean([trial[name] for trial in trials], axis=0))


def pose_peers():
    """Poses against gtsam's smoother, told the noise and tuned against the truth."""
    heading("track", "method", "error, degrees", "error, cm", "seconds")
    for kind in ("handheld", "vehicle"):
        show_means(kind, [pose_trial(kind, 1000, seed) for seed in range(N_SEEDS)])


def covariance_series(kind, seed, size=22, count=500, samples=250):
    """Return true covariances of mixed sources, and the sample covariances of windows."""
    rng = np.random.default_rng(seed)
    powers = np.exp(0.7 * noisy_wave(count, size, noise=0, seed=seed))
    if kind == "switching":
        powers = powers[np.arange(count) // 100 * 100]
    mixing = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, 0.03, size)
    roots = (
        mixing @ rotations_of_sources(count, size, seed, kind) * np.sqrt(powers[:, None])
    )
    signals = roots @ rng.normal(size=(count, size, samples))
    return roots @ roots.swapaxes(1, 2), signals @ signals.swapaxes(1, 2) / samples


def rotations_of_sources(count, size, seed, kind):
    entries = (kind == "drifting") * noisy_wave(count, size, size, noise=0, seed=seed + 100)
    return expm((entries - entries.swapaxes(1, 2)) / (2 * size))


def affine_error(estimate, truth):
    """Return the root mean square affine-invariant distance."""
    whiteners = np.linalg.inv(np.linalg.cholesky(truth))
    values = np.linalg.eigvalsh(whiteners @ estimate @ whiteners.swapaxes(1, 2))
    return np.sqrt(np.mean(np.sum(np.log(values) ** 2, axis=1)))


def log_euclidean_spline(observed, smoothing):
    from pyriemann.geometry import base

    logs = base.logm(observed).reshape(len(observed), -1)
    smooth = flat_spline(np.linspace(0, 1, len(observed)), logs, smoothing)
    return base.expm(smooth.reshape(observed.shape))


def sliding_mean(observed, half_width):
    from pyriemann.geometry.mean import mean_riemann

    windows = (
        observed[max(i - half_width, 0) : i + half_width + 1] for i in range(len(observed))
    )
    return np.array([mean_riemann(window, tol=1e-4) for window in windows])


def covariance_trial(kind, seed):
    truth, observed = covariance_series(kind, seed)
    spline, ours = (
        partial(log_euclidean_spline, observed),
        partial(fit, SPDMatrices(22), observed),
    )
    (smoothing,) = best_parameters(
        lambda value: affine_error(spline(value), truth), [SMOOTHING]
    )
    jobs = {
        "data": lambda: observed,
        "log-Euclidean spline, best setting": partial(spline, smoothing),
        "ours": ours,
        "ours, adaptive": partial(ours, adaptive=True),
    }
    results = {name: timed(job) for name, job in jobs.items()}
    rows = {
        name: [affine_error(got, truth), spent] for name, (got, spent) in results.items()
    }
    # The window widens until the error stops falling.
    best = [np.inf]
    for half_width in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32):
        estimate, spent = timed(partial(sliding_mean, observed, half_width))
        error = affine_error(estimate, truth)
        if error > best[0]:
            break
        best = [error, spent]
    return {**rows, "sliding Riemannian mean, best window": best}


def covariance_peers():
    """500 covariances of 22 channels, against pyriemann's tools tuned against the truth."""
    heading("sources", "method", "affine-invariant error", "seconds")
    for kind in ("drifting", "switching"):
        show_means(kind, [covariance_trial(kind, seed) for seed in range(N_SEEDS)])
