"""Simulated studies with a known truth, for the tests of subjects and of groups."""

from functools import cache

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from space_cases import CASES, space_of

from geomstats_splines import (
    MixedSplineRegressor,
    UnwrappingSplineRegressor,
    compare_groups,
)


def slow_case(value):
    return pytest.param(value, marks=pytest.mark.slow)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def mixed_model(space, pace=False, **options):
    return MixedSplineRegressor(UnwrappingSplineRegressor(space, **options), pace=pace)


def flat_model(dim=1, **options):
    return mixed_model(Euclidean(dim), **options)


def linear_model():
    """Return the model of random intercepts and slopes in the plane."""
    return flat_model(2, spline="geodesic")


# Twenty subjects with four visits each, about a curved mean.

EACH_SUBJECT = np.arange(20)
SUBJECTS = np.repeat(EACH_SUBJECT, 4)
TIMES = np.random.default_rng(0).random(80)
SEX = np.where(SUBJECTS % 2, "m", "f")
NEW_TIMES = np.linspace(0.1, 0.9, 20)


def true_points(name, times, subjects, noise=0.0):
    """Return a curved mean plus an effect of sex, random intercepts and any noise.

    Subject 20 is one more than the study has.
    """
    case = CASES[name]
    rng = np.random.default_rng(1)
    start, direction, sex_effect = rng.normal(size=(3, *case.parameters))
    offsets = 0.1 * rng.normal(size=(21, *case.parameters))[subjects]
    offsets += np.multiply.outer(np.sin(2 * times), 0.5 * direction)
    errors = noise * rng.normal(size=offsets.shape)
    offsets += np.multiply.outer(subjects % 2, 0.3 * sex_effect) + errors
    return case.points((0.3 * start + offsets) / np.sqrt(start.size))


@cache
def fitted_model(name):
    """Return the mixed model of `true_points` with noise, on the named space."""
    observed = true_points(name, TIMES, SUBJECTS, noise=0.02)
    return mixed_model(space_of(name), df=5).fit(TIMES, observed, SUBJECTS, {"sex": SEX})


@cache
def wave_visits():
    """Return a sine wave plus random intercepts and noise, in one dimension."""
    intercepts = np.random.default_rng(2).normal(0, 0.3, 20)
    noise = np.random.default_rng(3).normal(0, 0.05, 80)
    return np.sin(5 * TIMES) + intercepts[SUBJECTS] + noise


# Twenty-four subjects with three visits each, about a straight mean.

LINEAR_SUBJECTS = np.repeat(np.arange(24), 3)
LINEAR_TIMES = np.linspace(0.1, 0.9, 24)


def linear_visits(seed, spread=1.0, subjects=LINEAR_SUBJECTS):
    """Return the times, the observed points and the subjects' true points.

    ``spread`` multiplies the random intercepts: of all subjects, or of each.
    """
    rng = np.random.default_rng(seed)
    times = rng.random(len(subjects))
    intercepts = rng.normal(0, 0.15, (subjects.max() + 1, 2)) * np.reshape(spread, (-1, 1))
    truth = np.outer(times, [1, -1]) + intercepts[subjects]
    return times, truth + rng.normal(0, 0.04, truth.shape), truth


# Two groups of five trajectories.

LABELS = ["plain"] * 5 + ["bumped"] * 5
SCALAR_MODEL = UnwrappingSplineRegressor(Euclidean(1), smoothing=1e-5)


def bumped_study(name, bump=0.5, seed=0):
    """Return ten curves with times of their own. The last five have a bump at time 0.7."""
    case = CASES[name]
    rng = np.random.default_rng(seed)
    scale = np.sqrt(np.prod(case.parameters))
    start, velocity, bump_direction = rng.normal(size=(3, *case.parameters)) / scale
    trajectories = []
    for label in LABELS:
        times = np.linspace(0, 1, 14) + rng.uniform(-0.02, 0.02, 14)
        heights = (label == "bumped") * bump * np.exp(-(((times - 0.7) / 0.1) ** 2))
        own_start = 0.3 * start + 0.02 * rng.normal(size=case.parameters)
        parameters = own_start + np.multiply.outer(0.4 * times, velocity)
        parameters += np.multiply.outer(heights, bump_direction)
        trajectories.append((times, case.points(parameters)))
    return trajectories


def compare_on(name, trajectories, **options):
    """Compare the two groups on the named space, with almost no smoothing."""
    model = UnwrappingSplineRegressor(space_of(name), smoothing=1e-6, **options)
    return compare_groups(model, trajectories, LABELS, random_state=0)


def noise_curves(count=10, start=0.0):
    """Return trajectories of white noise in one dimension, over one unit of time."""
    times = start + np.linspace(0, 1, 9)
    return [(times, row) for row in np.random.default_rng(0).normal(size=(count, 9))]
