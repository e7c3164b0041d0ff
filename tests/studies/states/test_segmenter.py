"""States, against series whose states are known."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.learning.frechet_mean import FrechetMean
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from space_cases import CASES, distances, space_of

from geomstats_splines import KendallShapeSpace, SizeAndShapeSpace, StateSegmenter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABELS = np.repeat([0, 1, 2, 0, 2, 1], 25)
TIMES = np.arange(len(LABELS))
CENTRES = np.array([[1.0, 0.0], [-0.5, 0.9], [-0.5, -0.9]])


def noise(shape, correlation=0.0, seed=0):
    """Return AR(1) noise of variance 1, after a burn-in of 50 frames."""
    white = np.random.default_rng(seed).normal(size=(shape[0] + 50, *shape[1:]))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)[50:]


def fitted(values, times=None, groups=None, **options):
    times = np.arange(len(values)) if times is None else times
    model = StateSegmenter(Euclidean(values.shape[1]), random_state=0, **options)
    return model.fit(times, values, groups)


VALUES = CENTRES[LABELS] + 0.2 * noise((len(LABELS), 2))


@pytest.fixture(scope="module")
def model():
    return fitted(VALUES)


def test_the_tables_describe_the_visits(model):
    assert np.array_equal(model.labels_, LABELS)
    assert np.allclose(model.states_, [VALUES[k == LABELS].mean(axis=0) for k in range(3)])
    assert model.transitions_.to_dict("list") == {
        "time": [24.5, 49.5, 74.5, 99.5, 124.5],
        "from": [0, 1, 2, 0, 2],
        "to": [1, 2, 0, 2, 1],
    }
    assert model.visits_["censored"].tolist() == [True, False, False, False, False, True]
    assert np.allclose(model.dwell_times_, [24.75, 24.75, 25])
    assert np.allclose(model.occupancy_, np.array([49.5, 49.5, 50]) / 149)


def test_a_stored_model_labels_a_new_series(model):
    restored = pickle.loads(pickle.dumps(model))
    new = CENTRES[LABELS[::-1]] + 0.2 * noise(VALUES.shape, seed=1)
    assert np.array_equal(restored.label(TIMES + 1000, new), LABELS[::-1])
    assert restored.label([0], CENTRES[2:]).tolist() == [2]
    pd.testing.assert_frame_equal(restored.transitions_, model.transitions_)
    assert b"pandas" not in pickle.dumps(model)
    with pytest.raises(NotFittedError):
        clone(model).label(TIMES, new)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_states_are_found_on_every_space(name):
    points = CASES[name].curve(np.array([0.0, 0.8])[LABELS[25:100] % 2], noise=0.01)
    model = StateSegmenter(space_of(name), random_state=0).fit(TIMES[:75], points)
    assert np.array_equal(model.labels_, np.repeat([0, 1], [25, 50]))
    assert np.array_equal(model.label(TIMES[:40], points[:40]), model.labels_[:40])
    truth = CASES[name].curve(np.array([0.8, 0.0]))
    assert distances(name, model.states_, truth).max() < 0.05


@pytest.mark.slow
def test_antipodal_states_are_the_frechet_means():
    sphere, labels = Hypersphere(2), np.repeat([0, 1, 0, 2, 3, 4, 5, 0], 20)
    centres = np.array(
        [[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]]
    )
    points = sphere.projection(centres[labels] + 0.1 * noise((160, 3)))
    model = StateSegmenter(sphere, random_state=0).fit(np.arange(160), points)
    assert np.array_equal(model.labels_, labels)
    means = [FrechetMean(sphere).fit(points[labels == k]).estimate_ for k in range(6)]
    assert np.allclose(model.states_, means, atol=2e-3)


@pytest.mark.parametrize("space", [KendallShapeSpace, SizeAndShapeSpace])
def test_shapes_may_come_in_any_pose_and_with_missing_parts(space):
    points = noise((3, 6, 3), seed=2)[LABELS] + 0.05 * noise((150, 6, 3))
    points = points @ Rotation.random(150, random_state=0).as_matrix() + noise((150, 1, 3))
    points[10], points[40:43, 2] = np.nan, np.nan
    model = StateSegmenter(space(6, 3), missing="omit", random_state=0).fit(TIMES, points)
    assert np.array_equal(model.labels_, np.where(TIMES == 10, -1, LABELS))
    assert np.array_equal(model.label(TIMES, points), model.labels_)
    points[5:, 0] = np.nan
    with pytest.raises(ValueError, match="Only 5 of 149 frames"):
        model.fit(TIMES, points)


def test_runs_share_their_states_but_no_transition():
    order = np.random.default_rng(0).permutation(150)
    days = np.datetime64("2024-01-01") + TIMES % 75
    runs = np.repeat(["first", "second"], 75)
    model = fitted(VALUES[order], days[order], runs[order])
    assert np.array_equal(model.labels_, LABELS[order])
    assert model.transitions_["group"].tolist() == ["first", "first", "second", "second"]
    assert model.transitions_["time"][0] == pd.Timestamp("2024-01-25 12:00")
    assert model.dwell_times_[0] == 24.5 * 86400
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(VALUES, days)
    assert "separate runs" in str(caught[0].message)


@pytest.mark.slow
def test_autocorrelated_noise_is_one_state():
    model = fitted(noise((600, 2), 0.85))
    assert len(model.states_) == 1
    assert model.transitions_.empty
    assert model.correlation_ == pytest.approx(0.85, abs=0.05)


@pytest.mark.slow
def test_the_correlation_decays_over_uneven_gaps():
    kept = np.flatnonzero(np.random.default_rng(0).random(3000) < 0.15)
    labels = kept // 500 % 3
    model = fitted(CENTRES[labels] + 0.2 * noise((3000, 2), 0.95)[kept], kept)
    assert np.array_equal(model.labels_, labels)
    assert model.correlation_ == pytest.approx(0.95 ** np.median(np.diff(kept)), abs=0.05)


def test_states_may_differ_only_along_an_axis_of_low_variance():
    values = noise((150, 3)) * [3.0, 0.3, 0.3] + np.outer(LABELS % 2, [0, 2, 0])
    assert np.array_equal(fitted(values).labels_, LABELS % 2)


def test_outliers_neither_form_states_nor_move_them():
    values = VALUES.copy()
    values[[10, 60, 111]] += [[40, 0], [0, -90], [25, 25]]
    model = fitted(values)
    assert np.array_equal(model.labels_, LABELS)
    assert np.allclose(model.states_, CENTRES, atol=0.1)


@pytest.mark.slow
def test_the_transit_between_two_states_is_not_a_state():
    labels = np.repeat(LABELS, 2)
    model = fitted(uniform_filter1d(CENTRES[labels], 7, axis=0) + 0.08 * noise((300, 2)))
    assert len(model.states_) == 3
    assert np.allclose(model.transitions_["time"], np.arange(49.5, 250, 50), atol=1)


def test_fewer_states_join_the_nearest():
    centres = np.array([[0.0, 0.0], [5.0, 0.0], [5.0, 2.0]])
    values = centres[LABELS] + 0.2 * noise((150, 2))
    model = fitted(values, n_states=2)
    assert np.array_equal(model.labels_, LABELS > 0)
    assert np.array_equal(model.label(TIMES, values), LABELS > 0)


@pytest.mark.parametrize(("n_states", "size"), [("auto", 0.003), ("auto", 0.1), (3, 0.1)])
def test_a_drift_gets_a_warning(n_states, size):
    values = np.c_[np.cos(TIMES / 50), np.sin(TIMES / 50)] + size * noise((150, 2))
    with pytest.warns(UserWarning, match="not distinct: the series drifts"):
        fitted(values, n_states=n_states)


def test_too_many_states_get_a_warning():
    with pytest.warns(UserWarning, match="not distinct: by BIC, 3 would"):
        assert len(fitted(VALUES, n_states=5).states_) == 5


@pytest.mark.slow
def test_held_measurements_get_a_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(np.repeat(VALUES[:25], 2, axis=0), n_states=1)
    assert "repeat the one before" in str(caught[0].message)


def test_series_without_noise():
    assert np.array_equal(fitted(CENTRES[LABELS]).labels_, LABELS)
    still = np.tile(noise((1, 5, 3)), (60, 1, 1))
    assert len(StateSegmenter(KendallShapeSpace(5, 3)).fit(TIMES[:60], still).states_) == 1


@pytest.mark.parametrize(
    ("options", "groups", "message"),
    [
        ({"n_states": 151}, None, r"more states than there are frames \(150\)"),
        ({"n_states": 51}, None, "from 1 to 50"),
        ({"n_states": 0}, None, "n_states must be"),
        ({"n_states": 2.5}, None, "n_states must be"),
        ({"missing": "skip"}, None, "missing must be"),
        ({}, TIMES, "No run has two distinct times"),
        ({}, [0, 1], "one label for each"),
    ],
)
def test_bad_input_is_refused(options, groups, message):
    with pytest.raises(ValueError, match=message):
        fitted(VALUES, groups=groups, **options)


@pytest.mark.slow
def test_overlapping_states_are_counted_and_labelled():
    labels, scores, counts = np.repeat(LABELS, 3), [], []
    for seed in range(20):
        model = fitted(CENTRES[labels] + 0.7 * noise((450, 2), 0.4, seed))
        scores.append(adjusted_rand_score(labels, model.labels_))
        counts.append(len(model.states_))
    assert np.mean(np.equal(counts, 3)) >= 0.9
    assert np.mean(scores) > 0.93
