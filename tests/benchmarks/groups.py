"""The test between groups: its level, its power, its conclusions and its cost."""

from functools import partial

import numpy as np
from common import cpu_seconds, heading, procrustes, show
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from scipy.spatial.transform import Rotation

from geomstats_splines import (
    KendallShapeSpace,
    TrajectoryPCA,
    UnwrappingSplineRegressor,
    compare_groups,
    fit_many,
)
from geomstats_splines._studies.bundle import bundle
from geomstats_splines._studies.mean_curve import deviations, mean_curve
from geomstats_splines._studies.permutation import adjusted_p_values
from geomstats_splines.datasets import make_winding_path

GRID = np.linspace(0, 1, 401)
BUMP_TIMES = 0.15, 0.5, 0.85


class Population:
    """Smooth random curves about one path, each seen with noise at times of its own."""

    def __init__(self, kind, angle):
        self.kind = kind
        if kind == "sphere":
            self.space = Hypersphere(2)
            east = angle * GRID
            self.path = np.c_[np.cos(east), np.sin(east), 0.3 + 0 * east] / np.sqrt(1.09)
            self.bump_direction = np.array([0.0, 0.0, 1.0])
            self.bump_height = 0.12
        else:
            self.space = KendallShapeSpace(8, 3)
            self.path = make_winding_path(len(GRID), 8, angle, 0.0, 0)[2]
            self.bump_direction = self.space.projection(
                np.random.default_rng(0).normal(size=(8, 3))
            )
            self.bump_height = 0.07

    def draw(self, rng, bump_time=None, spread=1.0, n_frames=None):
        """Return one trajectory. ``spread`` scales its deviation from the mean path."""
        count = n_frames or rng.integers(25, 41)
        rows = np.r_[
            0, np.sort(rng.choice(np.arange(1, 400), count - 2, replace=False)), 400
        ]
        times, shape = GRID[rows], self.path.shape[1:]
        waves = np.cos(np.pi * np.outer(times, np.arange(4))) / np.arange(1, 5)
        subject_effect = 0.1 * spread * np.tensordot(waves, rng.normal(size=(4, *shape)), 1)
        noise = 0.05 * rng.normal(size=subject_effect.shape)
        points = self.path[rows] + (subject_effect + noise) / np.sqrt(
            self.bump_direction.size
        )
        if bump_time is not None:
            heights = self.bump_height * np.exp(-(((times - bump_time) / 0.1) ** 2))
            points += np.multiply.outer(heights, self.bump_direction)
        if self.kind == "shapes":
            points = points @ Rotation.random(count, random_state=rng).as_matrix()
        return times, self.space.projection(points)

    def flattened(self, trajectories):
        """Return the logarithms at the mean of the path."""
        if self.kind == "sphere":
            mean = self.space.projection(self.path.mean(axis=0))
        else:
            mean = procrustes(self.path)[1]
        log = self.space.metric.log
        return [(t, log(p, mean).reshape(len(t), -1)) for t, p in trajectories]


class Pool:
    """Curves that are fitted once, and then drawn into many studies."""

    def __init__(self, space, trajectories):
        models = fit_many(UnwrappingSplineRegressor(space), trajectories)
        _, self.geometry, self.curves = bundle(models, normalize_time=False)

    def rejects(self, groups, rng):
        """Tell whether the permutation test rejects at 5%, for these groups of indices."""
        curves = self.curves[np.concatenate(groups)]
        fields = deviations(self.geometry, curves, mean_curve(self.geometry, curves))
        codes = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        return adjusted_p_values(fields, codes, 199, rng).min() <= 0.05


def level():
    """Type I error rate at 5%, in studies drawn from a pool of 400 fits."""
    heading("space", "groups", "studies", "rejected")
    for kind in ("sphere", "shapes"):
        rng, population = np.random.default_rng(0), Population(kind, 5.0)
        spreads = [1.0] * 200 + [2.0] * 100 + [3.0] * 100
        pool = Pool(population.space, [population.draw(rng, spread=s) for s in spreads])
        for sizes in ((10, 10), (4, 6, 12)):
            draws = (rng.permutation(200)[: sum(sizes)] for _ in range(1000))
            found = [pool.rejects(np.split(d, np.cumsum(sizes)[:-1]), rng) for d in draws]
            show(kind, ", ".join(map(str, sizes)), "1,000", f"{np.mean(found):.1%}")
        # The pool's rows from 200 have twice the spread, and those from 300 three times.
        for plain, wide, spread in ((10, 10, 2), (15, 5, 2), (15, 5, 3)):
            draws = (
                [rng.permutation(200)[:plain], 100 * spread + rng.permutation(100)[:wide]]
                for _ in range(300)
            )
            found = np.mean([pool.rejects(groups, rng) for groups in draws])
            show(
                kind,
                f"{plain}, and {wide} of {spread} times the spread",
                "300",
                f"{found:.1%}",
            )


def paired():
    """Rejection rate at 5% for 10 pairs: 200 studies without a bump, 50 with one."""
    heading("bump", "without subjects", "with subjects")
    population, rng = Population("sphere", 5.0), np.random.default_rng(0)
    model = UnwrappingSplineRegressor(population.space, smoothing=1e-4)
    for bump, count in (0, 200), (0.05, 50):
        found = []
        for _ in range(count):
            trajectories = []
            for subject_effect in rng.normal(0, 0.1, (10, 3)):
                for height in (0, bump):
                    times, points = population.draw(rng, spread=0.2)
                    points += subject_effect + np.outer(
                        np.exp(-(((times - 0.5) / 0.1) ** 2)), [0, 0, height]
                    )
                    trajectories.append((times, population.space.projection(points)))
            tests = (
                compare_groups(
                    model,
                    trajectories,
                    [0, 1] * 10,
                    subjects=s,
                    n_permutations=199,
                    random_state=rng,
                )
                for s in (None, np.arange(20) // 2)
            )
            found.append([test.p_value <= 0.05 for test in tests])
        show(bump, *(f"{share:.1%}" for share in np.mean(found, axis=0)))


def power():
    """Power in 300 studies of 10 against 10, for a bump early, midway or late."""
    heading("space", "length of the path", "on the manifold", "in one tangent space")
    for kind in ("sphere", "shapes"):
        for angle in (0.5, 8.0):
            rng, population = np.random.default_rng(1), Population(kind, angle)
            bumps = [None] * 100 + [at for at in BUMP_TIMES for _ in range(50)]
            trajectories = [population.draw(rng, at) for at in bumps]
            flat = population.flattened(trajectories)
            pools = (
                Pool(population.space, trajectories),
                Pool(Euclidean(flat[0][1].shape[1]), flat),
            )
            studies = [
                [rng.permutation(100)[:10], 100 + 50 * (i % 3) + rng.permutation(50)[:10]]
                for i in range(300)
            ]
            shares = (np.mean([pool.rejects(s, rng) for s in studies]) for pool in pools)
            length = population.space.metric.dist(population.path[1:], population.path[:-1])
            show(kind, f"{length.sum():.1f}", *(f"{share:.0%}" for share in shares))


def spm1d_conclusions():
    """Nodes at which groups differ at 5%, beside spm1d's nonparametric tests."""
    import spm1d

    data, tests = spm1d.data, spm1d.stats.nonparam
    heading("data", "curves", "spm1d", "here", "p", "nodes that agree")
    for dataset, test in [
        (data.uv1d.t2.PlantarArchAngle(), tests.ttest2),
        (data.uv1d.t2.SimulatedTwoLocalMax(), tests.ttest2),
        (data.uv1d.t2.SmallSampleLargePosNegEffects(), tests.ttest2),
        (data.uv1d.anova1.SpeedGRFcategorical(), tests.anova1),
        (data.uv1d.anova1.Weather(), tests.anova1),
        (data.mv1d.hotellings2.Besier2009muscleforces(), tests.hotellings2),
        (data.mv1d.manova1.Dorn2012(), tests.manova1),
    ]:
        first, second = dataset.get_data()
        curves, labels = first, second
        if second.ndim > 1:
            curves = np.concatenate([first, second])
            labels = np.repeat([0, 1], [len(first), len(second)])
        np.random.seed(0)
        theirs = test(first, second)
        theirs = theirs.inference(
            0.05,
            iterations=-1 if theirs.nPermUnique <= 2000 else 2000,
            **({"two_tailed": True} if test is tests.ttest2 else {}),
        )
        significant = np.abs(theirs.z) > np.max(theirs.zstar)
        nodes = np.arange(curves.shape[1])
        model = UnwrappingSplineRegressor(Euclidean(curves[0, 0].size), smoothing=0)
        ours = compare_groups(
            model, [(nodes, c) for c in curves], labels, n_permutations=9999, random_state=0
        )
        found = np.interp(nodes, ours.times, ours.p_values) <= 0.05
        cells = (
            _format_runs(significant),
            _format_runs(found),
            ours.p_value,
            f"{np.mean(significant == found):.0%}",
        )
        show(type(dataset).__name__, " x ".join(map(str, curves.shape)), *cells)


def _format_runs(significant):
    edges = np.flatnonzero(np.diff(np.r_[False, significant, False])).reshape(-1, 2)
    return ", ".join(f"{first} to {stop - 1}" for first, stop in edges) or "none"


def study_time():
    """CPU seconds for 200 trajectories of 100 frames, each choosing its smoothing."""
    heading("space", "the fits alone", "compare_groups", "TrajectoryPCA")
    for kind in ("sphere", "shapes"):
        rng, population = np.random.default_rng(2), Population(kind, 5.0)
        trajectories = [population.draw(rng, n_frames=100) for _ in range(200)]
        model = UnwrappingSplineRegressor(population.space)
        jobs = [
            partial(fit_many, model, trajectories),
            partial(compare_groups, model, trajectories, np.arange(200) % 2),
            partial(TrajectoryPCA(model).fit, trajectories),
        ]
        show(kind, *map(cpu_seconds, jobs))
