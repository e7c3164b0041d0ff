"""The estimator's contract: inputs, invariances, derivatives, bands and storage."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.exceptions import NotFittedError, UndefinedMetricWarning
from sklearn.metrics import r2_score

from geomstats_splines import MotionRegressor, UnwrappingSplineRegressor
from geomstats_splines.datasets import make_walker, make_winding_path

TIMES, POINTS, TRUTH = make_walker(150, random_state=0)
NOISE = 0.01
STORED = Path(__file__).parents[1] / "stored" / "motion" / "format_1.pickle"


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def plain_spline(times, points):
    rows = points.reshape(len(times), -1)
    model = UnwrappingSplineRegressor(Euclidean(rows.shape[1])).fit(times, rows)
    return model.predict(times).reshape(points.shape)


def fitted(times, points, weights=None, **options):
    return MotionRegressor(**options).fit(times, points, weights).predict(times)


def best_filter_error(noisy, truth):
    """Return the error of the Butterworth filter whose cutoff is best against the truth."""
    filters = (butter(2, cut, output="sos") for cut in np.geomspace(0.02, 0.95, 25))
    return min(rms(sosfiltfilt(sos, noisy, axis=0, padlen=60) - truth) for sos in filters)


@pytest.fixture(scope="module")
def model():
    return MotionRegressor().fit(TIMES, POINTS)


def test_it_beats_a_filter_that_is_tuned_against_the_truth(model):
    assert rms(model.predict(TIMES) - TRUTH) < 0.75 * best_filter_error(POINTS, TRUTH)
    np.testing.assert_allclose(model.noise_, NOISE, rtol=0.15)
    assert model.converged_ and model.swaps_ == [] and np.all(model.weights_ == 1)


def test_holding_bones_helps_and_can_be_turned_off(model):
    held, free = model.predict(TIMES), fitted(TIMES, POINTS, rigid=False)
    shins = [np.linalg.norm(x[:, 4] - x[:, 5], axis=1).std() for x in (held, free)]
    assert shins[0] < 0.6 * shins[1] and rms(held - TRUTH) < rms(free - TRUTH)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_spinning_body_is_smoothed_in_its_own_frame(dim):
    def spun(times):
        body = np.random.default_rng(0).normal(size=(8, 3))
        turns = Rotation.from_rotvec(np.outer(40 * times + np.sin(times), [0, 0, 1]))
        return (body @ turns.as_matrix() + times[:, None, None])[..., :dim]

    noisy = spun(TIMES) + 0.03 * np.random.default_rng(1).normal(size=(150, 8, dim))
    model, between = MotionRegressor().fit(TIMES, noisy), TIMES[5:-5] + 0.007
    assert rms(model.predict(between) - spun(between)) < 0.6 * best_filter_error(
        noisy, spun(TIMES)
    )
    acceleration = (spun(between + 1e-4) - 2 * spun(between) + spun(between - 1e-4)) / 1e-8
    assert rms(model.acceleration(between) - acceleration) < 0.04 * rms(acceleration)


def test_derivatives_are_those_of_the_curve(model):
    times, step = np.r_[-0.3, np.random.default_rng(0).uniform(0, 2.4, 20), 3.0], 1e-6
    for lower, upper in (
        (model.predict, model.velocity),
        (model.velocity, model.acceleration),
    ):
        slope = (lower(times + step) - lower(times - step)) / (2 * step)
        np.testing.assert_allclose(upper(times), slope, atol=1e-3)
    assert model.predict(1.0).shape == model.predict(1.0, True)[1].shape == (17, 3)


@pytest.mark.parametrize("seed", range(5))
def test_free_fall_has_its_acceleration_at_the_ends_too(seed):
    times = np.arange(60) / 100
    path = np.c_[times, 2 + 3 * times - 4.905 * times**2][:, None]
    noisy = path + 0.001 * np.random.default_rng(seed).normal(size=path.shape)
    found = MotionRegressor().fit(times, noisy).acceleration(times)[:, 0, 1]
    np.testing.assert_allclose(found, -9.81, rtol=0.15)


def test_axes_units_labels_and_the_order_of_rows_do_not_matter():
    points, rng = POINTS.copy(), np.random.default_rng(0)
    points[40:70, 5], points[100:110, [6, 10]] = np.nan, POINTS[100:110, [10, 6]]
    points[90:93, 3] += 0.5
    options = {"loss": "robust", "missing": "omit"}
    turn = -Rotation.from_rotvec([0.3, 1, 2]).as_matrix()
    rows, labels = rng.permutation(150), rng.permutation(17)

    def moved(x):
        return 1000 * x[rows][:, labels] @ turn + 5e6

    dates = np.datetime64("2024-05-01") + np.round(TIMES * 1e9).astype("m8[ns]")
    found = fitted(dates[rows], moved(points), np.full(150, 7.0), **options)
    np.testing.assert_allclose(found, moved(fitted(TIMES, points, **options)), 0, 0.01)


@pytest.mark.parametrize("loss", ["squared", "robust"])
def test_noise_free_data_are_reproduced(loss):
    model = MotionRegressor(loss=loss).fit(TIMES, TRUTH)
    np.testing.assert_allclose(model.predict(TIMES), TRUTH, atol=1e-4)
    assert model.weights_.min() > 0.5
    still = np.tile(TRUTH[0], (150, 1, 1))
    np.testing.assert_allclose(fitted(TIMES, still, loss=loss), still, atol=1e-9)


def test_bands_cover_and_widen_beyond_the_data(model):
    points, errors = model.predict(TIMES, return_std=True)
    assert 0.93 < np.mean(np.abs(points - TRUTH) < 1.96 * errors) < 0.99
    assert np.all(model.predict(3.0, True)[1] > 3 * errors[-1])


def test_each_point_counts_by_its_confidence(model):
    poor = np.random.default_rng(0).random((150, 17)) < 0.1
    mixed = TRUTH + np.where(poor, 10, 1)[..., None] * (POINTS - TRUTH)
    weights = np.where(poor, 0.01, 1.0)
    weighted = MotionRegressor().fit(TIMES, mixed, sample_weight=weights)
    assert rms(weighted.predict(TIMES) - TRUTH) < 1.15 * rms(model.predict(TIMES) - TRUTH)
    np.testing.assert_array_equal(weighted.weights_, weights)


@pytest.mark.parametrize("spread", ["a few precise", "log-normal"])
def test_true_precisions_help_however_they_are_distributed(spread):
    """Noise that is nowhere greater than before must give a better fit."""
    rng = np.random.default_rng(0)
    times, points, truth = make_walker(200, random_state=0)
    shares = {
        "a few precise": np.where(rng.random((200, 17)) < 0.03, 0.03, 1.0),
        "log-normal": np.minimum(np.exp(1.5 * rng.normal(size=(200, 17))), 1.0),
    }[spread]
    better = truth + shares[..., None] * (points - truth)
    before, after = (
        np.linalg.norm(MotionRegressor().fit(times, *data).predict(times) - truth)
        for data in ((points,), (better, shares**-2))
    )
    assert after < before


def test_bursts_of_high_variance_are_not_taken_for_motion():
    times, _, truth = make_walker(300, random_state=0)
    sizes = np.where((np.arange(300)[:, None] + 23 * np.arange(17)) % 150 < 30, 0.02, 0.004)
    points = truth + sizes[..., None] * np.random.default_rng(0).normal(size=truth.shape)
    found, with_true_weights = (
        np.linalg.norm(MotionRegressor().fit(times, points, w).predict(times) - truth)
        for w in (None, sizes**-2)
    )
    assert found < 1.4 * with_true_weights


def test_each_landmark_has_its_own_noise():
    scales = np.geomspace(0.3, 5, 17)
    model = MotionRegressor().fit(TIMES, TRUTH + scales[:, None] * (POINTS - TRUTH))
    np.testing.assert_allclose(model.noise_, NOISE * scales, rtol=0.25)


@pytest.mark.parametrize("damage", ["held", "filtered", "rounded"])
def test_autocorrelated_noise_is_not_taken_for_motion(damage):
    times, rng = np.arange(720) / 240, np.random.default_rng(0)
    rest, swing = 80 * rng.normal(size=(8, 2)), 25 * rng.normal(size=(8, 2))
    waves = swing * np.sin(2 * np.pi * times[:, None, None] + rng.uniform(0, 6, (8, 1)))
    truth = rest + waves + 60 * times[:, None, None]
    noisy = truth + 2 * rng.normal(size=truth.shape)
    points = {
        "held": np.repeat(noisy[::4], 4, axis=0),
        "filtered": sosfiltfilt(butter(2, 0.25, output="sos"), noisy, axis=0),
        "rounded": 4 * np.round(truth / 4),
    }[damage]
    found = MotionRegressor().fit(times, points).acceleration(times[20:-20])
    assert rms(found) == pytest.approx(4 * np.pi**2 * rms(waves[20:-20]), rel=0.1)


def test_a_larger_factor_smooths_more():
    models = [
        MotionRegressor(smoothing_factor=f).fit(TIMES, POINTS) for f in (1e-3, 1, 1e3)
    ]
    assert np.all(np.diff([each.score(TIMES, POINTS) for each in models]) < 0)


@pytest.mark.parametrize(
    ("n_frames", "k", "angle"), [(12, 29, 8), (19, 29, 4), (30, 100, 4)]
)
def test_few_frames_are_fitted_as_well_as_by_a_plain_spline(n_frames, k, angle):
    times, points, truth = make_winding_path(n_frames, k, angle, 0.02, 0)
    limit = rms(plain_spline(times, points) - truth)
    for loss in "squared", "robust":
        assert rms(fitted(times, points, loss=loss) - truth) < limit


@pytest.mark.parametrize(
    "part",
    [np.s_[:2], np.s_[:3], np.s_[:9], np.s_[:, 5:6], np.s_[:, 4:6], np.s_[:, :, 1:]],
    ids=["2 frames", "3 frames", "9 frames", "1 landmark", "2 landmarks", "2D"],
)
def test_small_recordings_are_no_worse_than_their_noise(part):
    times = TIMES[: len(POINTS[part])]
    points, errors = (
        MotionRegressor(loss="robust").fit(times, POINTS[part]).predict(times, True)
    )
    assert rms(points - TRUTH[part]) < 1.05 * rms((POINTS - TRUTH)[part])
    assert np.all(errors > 0)


@pytest.mark.parametrize(("n_frames", "k"), [(8, 17), (12, 17), (40, 17), (100, 17)])
def test_sparse_frames_of_a_precise_recording_are_not_smoothed_away(n_frames, k):
    """The limbs move far from one frame to the next, which is no noise."""
    times, points, truth = make_walker(n_frames, 6, 0.0005, random_state=0)
    points, truth = points[:, -k:], truth[:, -k:]
    fit, errors = MotionRegressor().fit(times, points).predict(times, return_std=True)
    assert rms(fit - truth) < rms(plain_spline(times, points) - truth)
    assert np.mean(np.abs(fit - truth) < 1.96 * errors) > 0.9


def test_the_order_of_many_landmarks_in_sparse_frames_does_not_matter():
    times, points, _ = make_winding_path(12, 50, 12, 0.01, 0)
    order = np.random.default_rng(0).permutation(50)
    np.testing.assert_allclose(
        fitted(times, points[:, order]), fitted(times, points)[:, order], atol=1e-9
    )


def test_data_in_a_plane_stay_in_it_and_keep_their_noise():
    flat = MotionRegressor().fit(TIMES, POINTS * [1, 0, 1])
    expected = fitted(TIMES, POINTS[..., ::2])
    np.testing.assert_allclose(flat.predict(TIMES), np.insert(expected, 1, 0, 2), atol=1e-8)


def test_replicates_give_the_noise_and_expose_an_outlier():
    rows = np.repeat(np.arange(0, 150, 18), 8)
    points = TRUTH[rows] + NOISE * np.random.default_rng(0).normal(size=(72, 17, 3))
    points[11, 4] += 1
    model = MotionRegressor(loss="robust").fit(TIMES[rows], points)
    assert np.argwhere(model.weights_ < 0.1).tolist() == [[11, 4]]
    assert rms(model.predict(TIMES[rows]) - TRUTH[rows]) < 0.7 * NOISE
    assert np.median(model.noise_) == pytest.approx(NOISE, rel=0.1)


def test_the_score_is_that_of_scikit_learn(model):
    weights = np.linspace(1, 3, 150)
    columns = (x.reshape(150, -1) for x in (POINTS, model.predict(TIMES)))
    expected = r2_score(*columns, sample_weight=weights, multioutput="variance_weighted")
    assert model.score(TIMES, POINTS, sample_weight=weights) == pytest.approx(
        expected, 1e-12
    )
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(model.score(TIMES[:1], POINTS[:1]))


def test_it_clones_and_pickles(model):
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(TIMES, True), model.predict(TIMES, True))
    with pytest.raises(NotFittedError):
        clone(model).predict(TIMES)
    with pytest.raises(ValueError, match="Upgrade"):
        copy.__setstate__({**model.__getstate__(), "_format": 99})


def test_a_stored_model_still_opens():
    model, times, expected = pickle.loads(STORED.read_bytes())
    found = *model.predict(times, True), model.velocity(times), model.acceleration(times)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert (model.swaps_[0].first, model.swaps_[0].second) == (0, 3)


def with_bad_value(value):
    points = POINTS.copy()
    points[7, 3, 1] = value
    return points


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"smoothing_factor": 0}, (TIMES, POINTS), "smoothing_factor must be"),
        ({"rigid": "yes"}, (TIMES, POINTS), "rigid must be"),
        ({"loss": "huber"}, (TIMES, POINTS), "loss must be"),
        (
            {},
            (TIMES, with_bad_value(np.nan)),
            'Observation 7 .* landmark 3. Use missing="omit"',
        ),
        (
            {"missing": "omit"},
            (TIMES, with_bad_value(np.inf)),
            "7 holds an infinite .* landmark 3",
        ),
        ({}, (TIMES, POINTS.reshape(150, -1)), r"numpy.reshape\(points, \(150, -1, 3\)\)"),
        ({}, (TIMES, POINTS.swapaxes(1, 2)), r"numpy.transpose\(points, \(0, 2, 1\)\)"),
        ({}, (TIMES, POINTS * 1j), "real numbers"),
        ({}, (TIMES, POINTS, np.ones(17)), "weights must have shape"),
        ({}, (TIMES, POINTS, -np.ones(150)), "Observation 0 .* negative"),
        ({}, (TIMES, POINTS, np.zeros(150)), "two distinct times"),
        ({}, (0 * TIMES, POINTS), "two distinct times"),
        ({}, (TIMES[:2], POINTS[:2], np.eye(2, 17)), "No landmark is seen at two"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        MotionRegressor(**options).fit(*arguments)
