"""The mixed model: its errors, its bands, its tests and its cost."""

import warnings
from functools import partial

import numpy as np
from common import cpu_seconds, heading, peak_megabytes, procrustes, show
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from scipy.spatial.transform import Rotation

from geomstats_splines import (
    KendallShapeSpace,
    MixedSplineRegressor,
    UnwrappingSplineRegressor,
)

SPREAD = 0.15
"""The root mean square length of a subject's random intercept, and of its random slope."""

NOISE = 0.04
"""The root mean square length of the noise at a visit."""


class Study:
    """Subjects with random intercepts and slopes about one mean path.

    These and the noise are added in the ambient space, so they are constant in no parallel
    frame, and the model is slightly misspecified.
    """

    def __init__(self, landmarks, angle, rng, subjects=40, fewest=3, most=5):
        self.space = KendallShapeSpace(landmarks, 3) if landmarks else Hypersphere(2)
        self.rng = rng
        self.angle = angle
        shape = self.space.shape
        self.corners = np.random.default_rng(0).normal(size=(3, *shape))
        self.corners = self.corners if landmarks else np.eye(3)
        self.subject = np.repeat(
            np.arange(subjects), rng.integers(fewest, most + 1, subjects)
        )
        self.times = rng.random(len(self.subject))
        self.random_effects = rng.normal(
            0, SPREAD / self.space.dim**0.5, (2, subjects, *shape)
        )

    def mean(self, t):
        mix = np.c_[np.cos(self.angle * t), np.sin(1.3 * self.angle * t), 0.6 + 0 * t]
        return self.space.projection(np.tensordot(mix, self.corners, 1))

    def truth(self, t, subject, offset=0.0):
        intercept, slope = self.random_effects[:, subject]
        return self.space.projection(
            self.mean(t) + intercept + ((t - 0.5) * slope.T).T + offset
        )

    def observe(self, stages=None, offset=0.0):
        """Return the noisy visits. Shapes get a random orientation."""
        points = self.truth(self.times if stages is None else stages, self.subject, offset)
        points += self.rng.normal(0, NOISE / self.space.dim**0.5, points.shape)
        if points.ndim == 3:
            points = (
                points @ Rotation.random(len(points), random_state=self.rng).as_matrix()
            )
        return self.space.projection(points)

    def error(self, points, truth):
        return np.sqrt(np.mean(self.space.metric.squared_dist(points, truth)))

    def covers(self, predicted, truth):
        """Return the fraction of coordinates whose 95% band covers the truth."""
        points, std = predicted
        return np.mean(np.abs(self.space.metric.log(truth, points)) < 1.96 * std)


def mixed(space, **options):
    return MixedSplineRegressor(UnwrappingSplineRegressor(space), **options)


def space_name(landmarks):
    return f"{landmarks} landmarks" if landmarks else "sphere"


def _errors(study, paced):
    """Return the errors of the plain fit, one tangent space, and the mixed models."""
    space, t, subject, rng = study.space, study.times, study.subject, study.rng
    shift, rate = paced * rng.normal(0, [[0.04], [0.15]], (2, 40))
    everyone, at = np.arange(40), rng.random(40)
    y = study.observe(0.5 + np.exp(rate[subject]) * (t - 0.5) + shift[subject])
    truth = study.truth(0.5 + np.exp(rate) * (at - 0.5) + shift, everyone)
    centre = procrustes(y)[1] if y.ndim == 3 else space.projection(y.mean(axis=0))
    logs = space.metric.log(y, centre).reshape(len(y), -1)
    axes = np.linalg.svd(logs, full_matrices=False)[2][: space.dim]
    flat = mixed(Euclidean(space.dim)).fit(t, logs @ axes.T, subject).predict(at, everyone)
    flat = (flat @ axes).reshape(truth.shape)
    pace_options = (False, True) if paced else (False,)
    models = [mixed(space, pace=pace).fit(t, y, subject) for pace in pace_options]
    plain = UnwrappingSplineRegressor(space).fit(t, y, groups=subject)
    found = [plain.predict(at), space.metric.exp(flat, centre)]
    found += [model.predict(at, everyone) for model in models]
    return [study.error(points, truth) for points in found]


def population_gain():
    """Error of subjects' curves over that of the plain mean, in 5 studies of 40 x 4."""
    heading(
        "space", "length", "timing", "one tangent space", "on the manifold", "with pace"
    )
    for landmarks in (0, 8):
        for angle, paced in (0.5, False), (2, False), (5, False), (5, True):
            studies = [Study(landmarks, angle, np.random.default_rng(i)) for i in range(5)]
            plain, *others = np.mean([_errors(study, paced) for study in studies], axis=0)
            path = studies[0].mean(np.linspace(0, 1, 200))
            length = studies[0].space.metric.dist(path[1:], path[:-1]).sum()
            cells = (f"{each / plain:.2f}" for each in others)
            show(
                space_name(landmarks),
                f"{length:.1f}",
                "own" if paced else "shared",
                *cells,
                *[""] * (not paced),
            )


def _coverages(study):
    """Return the coverages of `population_coverage`, in the order of its columns."""
    t, subject = study.times, study.subject
    y = study.observe()
    at = np.linspace(0.05, 0.95, 10)
    # Subject 0 is held out, and stands for a new subject.
    known, some = subject > 0, np.arange(10) % subject.max() + 1
    model = mixed(study.space).fit(t[known], y[known], subject[known])
    plain = UnwrappingSplineRegressor(study.space).fit(t, y, groups=subject)
    new, own = model.curve_for(t[:1], y[:1]), study.truth(at, 0 * some)
    return [
        study.covers(plain.predict(at, return_std=True), study.mean(at)),
        study.covers(model.predict(at, return_std=True), study.mean(at)),
        study.covers(model.predict(at, some, return_std=True), study.truth(at, some)),
        study.covers(new.predict(at, return_std=True), own),
        study.covers(model.predict(at, 0, return_std=True), own),
    ]


def population_coverage():
    """Coverage of 95% bands in 40 studies, on a path that winds."""
    heading(
        "space", "subjects, visits", "plain", "population", "subject", "one visit", "none"
    )
    for landmarks in (0, 8):
        for design in (41, 3, 5), (61, 1, 3), (11, 30, 30):
            studies = (
                Study(landmarks, 5, np.random.default_rng(i), *design) for i in range(40)
            )
            rates = np.mean([_coverages(study) for study in studies], axis=0)
            label = f"{design[0] - 1}, {design[1]} to {design[2]}"
            show(space_name(landmarks), label, *(f"{share:.0%}" for share in rates))


def _test_outcomes(study, change, small):
    """Two groups differ by a parallel field of length 0.15, and by ``change`` more at 1."""
    subject, t, rng, space = study.subject, study.times, study.rng, study.space
    group = subject % (4 if small else 2) == 0
    study.random_effects[:, ::4] *= 3 if small else 1
    grid, at = np.linspace(0, 1, 30), np.linspace(0.05, 0.95, 30)
    frame = UnwrappingSplineRegressor(space, smoothing=0).fit(grid, study.mean(grid))
    level, slope = np.linalg.qr(rng.normal(size=(space.dim, 2)))[0].T
    effect = (group - group.mean())[:, None] * (0.15 * level + change * np.outer(t, slope))
    y = frame.wrap(t, frame.unwrap(t, study.observe()) + effect)
    site = rng.choice(list("abc"), subject.max() + 1)[subject]
    model = mixed(space).fit(t, y, subject, {"group": group, "site": site})
    (found, changes), (false_positive, _) = (
        model.anova_[["p_value", "p_change"]].to_numpy() <= 0.05
    )
    points, truth = model.predict(at), study.mean(at)
    is_in_tube = np.all(space.metric.dist(points, truth) <= model.tube(at))
    velocity, std = model.velocity(at, return_std=True)
    ahead, here = (space.metric.log(p, points) for p in (study.mean(at + 1e-5), truth))
    return (
        false_positive,
        found,
        changes,
        is_in_tube,
        np.mean(abs(velocity - (ahead - here) / 1e-5) < 1.96 * std),
    )


def _mean_outcomes(landmarks, design, small, change, n_studies):
    outcomes = []
    for seed in range(n_studies):
        study = Study(landmarks, 2, np.random.default_rng(seed), *design)
        outcomes.append(_test_outcomes(study, change, small))
    return np.mean(outcomes, axis=0)


def population_tests():
    """Rejection rates at 5%, and coverage, in 100 studies; power of p_change in 30."""
    heading(
        "space",
        "subjects, visits",
        "p_value: level",
        "power",
        "p_change: level",
        "power",
        "tube",
        "velocity",
    )
    for landmarks, design, small in [
        (0, (60, 1, 1), False),
        (8, (60, 1, 1), False),
        (0, (40, 3, 5), False),
        (8, (40, 3, 5), False),
        (0, (24, 3, 5), True),
    ]:
        parallel = _mean_outcomes(landmarks, design, small, change=0, n_studies=100)
        changing = _mean_outcomes(landmarks, design, small, change=0.3, n_studies=30)
        rates = *parallel[:3], changing[2], *parallel[3:]
        label = "{}, {} to {}".format(*design) + "; 6 vary thrice as much" * small
        show(space_name(landmarks), label, *(f"{share:.0%}" for share in rates))


def _mixed_cost(space, *arguments):
    """Return the CPU seconds and the peak megabytes of a fit, from separate runs."""

    def fit():
        mixed(space).fit(*arguments)

    return cpu_seconds(fit), peak_megabytes(fit)


def population_cost():
    """CPU seconds and peak megabytes, for 5 visits a subject of 100 landmarks in 3D."""
    heading("subjects", "plain fit", "mixed", "ratio", "megabytes")
    for subjects in (250, 1000, 4000):
        study = Study(100, 5, np.random.default_rng(0), subjects, 5, 5)
        data = study.times, study.observe()
        plain = cpu_seconds(partial(UnwrappingSplineRegressor(study.space).fit, *data))
        spent, peak = _mixed_cost(study.space, *data, study.subject)
        show(f"{subjects:,}", plain, spent, spent / plain, f"{peak:,.0f}")


def population_covariates():
    """CPU seconds and peak megabytes, for 200 subjects with 5 visits of 8 landmarks."""
    heading("covariates", "mixed", "megabytes")
    study = Study(8, 2, np.random.default_rng(0), 200, 5, 5)
    arguments = study.times, study.observe(), study.subject
    for count in (1, 4, 16, 32):
        table = dict(enumerate(study.rng.random((count, 200))[:, study.subject]))
        spent, peak = _mixed_cost(study.space, *arguments, table)
        show(str(count), spent, f"{peak:,.0f}")


warnings.filterwarnings("ignore", "In the longest gap")
warnings.filterwarnings("ignore", "Only . of the subjects have")
