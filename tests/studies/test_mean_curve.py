"""The pointwise Fréchet mean of curves."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from space_cases import space_of
from study_cases import (
    bumped_study,
    compare_on,
)

from geomstats_splines import (
    UnwrappingSplineRegressor,
)


def test_a_mean_curve_is_the_frechet_mean_between_the_shared_times_too():
    trajectories, sphere, at = bumped_study("sphere"), space_of("sphere"), [0.333, 0.7071]
    result = pickle.loads(pickle.dumps(compare_on("sphere", trajectories)))
    model, mean = UnwrappingSplineRegressor(sphere, smoothing=1e-6), result.means["bumped"]
    logs = [
        sphere.metric.log(model.fit(*each).predict(at), mean.predict(at))
        for each in trajectories[5:]
    ]
    assert_allclose(np.mean(logs, axis=0), 0, atol=1e-5)
    slope = (mean.predict(0.6001) - mean.predict(0.5999)) / 2e-4
    assert_allclose(mean.velocity(0.6), slope, atol=1e-4)
    with pytest.warns(UserWarning, match="only continued"):
        mean.predict([2.0])


def test_curves_all_round_the_circle_have_no_clear_mean():
    times = np.linspace(0, 1, 12)
    angles = np.outer(np.r_[np.zeros(6), 6.0, 6.1, 5.9, 6.2], times)
    circles = [(times, np.c_[np.cos(a), np.sin(a)]) for a in angles]
    with pytest.warns(UserWarning, match="no clear mean"):
        compare_on("circle", circles)
