"""align_outlines recovers the known correspondence of outlines that hide it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor, align_outlines

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ANGLES = np.linspace(0, 2 * np.pi, 1200, endpoint=False)


def xy(points):
    return np.stack([points.real, points.imag], axis=-1)


def evenly(points, count=1200):
    closed = np.append(points, points[0])
    along = np.append(0, np.cumsum(np.abs(np.diff(closed))))
    return np.interp(np.arange(count) / count * along[-1], along, closed)


def blob(time):
    radii = 1 + 0.3 * np.cos(2 * ANGLES) + (0.1 + 0.1 * time) * np.sin(3 * ANGLES + 1)
    return evenly(radii * np.exp(1j * ANGLES))


def scrambled(points, rng, step=1):
    return xy(np.roll(points, rng.integers(len(points)))[:: step * rng.choice([-1, 1])])


def largest_errors(landmarks, truth):
    """Return how far each frame is from the true points that the first one's start sets."""
    points = landmarks @ [1, 1j]
    start = np.abs(truth[0] - points[0, 0]).argmin()
    expected = np.roll(truth, -start, axis=1)[:, :: truth.shape[1] // points.shape[1]]
    return np.abs(points - expected).max(axis=1)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_copies_in_any_place_get_the_same_landmarks(size):
    rng = np.random.default_rng(0)
    factors, shifts = rng.normal(size=(2, 6, 1, 2)) @ [1, 1j]
    truth = factors * blob(0) + shifts
    outlines = [size * scrambled(each, rng, rng.choice([2, 3, 5])) for each in truth]
    landmarks = align_outlines(outlines, 40) / size
    assert_allclose(landmarks[0, 0], outlines[0][0] / size)
    assert np.all(largest_errors(landmarks, truth) < 0.01 * np.abs(factors.ravel()))


def test_uneven_vertices_are_spaced_by_arc_length():
    rng, truth = np.random.default_rng(0), np.array([blob(0)] * 8)
    outlines = [scrambled(each, rng, 8) for each in truth]
    for index in 0, 5:
        outlines[index] = xy(truth[index, np.r_[:600:2, 600:1200:20]])
    assert largest_errors(align_outlines(outlines, 40), truth).max() < 0.03


def test_smoothed_landmarks_are_nearer_the_truth_than_the_vertices():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 30)
    truth = np.array([blob(time) for time in times])
    outlines = [scrambled(each, rng, rng.choice([15, 20, 24])) for each in truth]
    outlines = [each + rng.normal(0, 0.04, each.shape) for each in outlines]
    model = UnwrappingSplineRegressor(KendallShapeSpace(40, 2), df=3)
    fitted = model.fit(times, align_outlines(outlines, 40)).fitted_configurations()
    distances = np.abs((fitted @ [1, 1j])[::3, :, None] - truth[::3, None]).min(axis=2)
    assert np.sqrt(np.mean(distances**2)) < 0.4 * 0.04


@pytest.mark.parametrize("width", [0.6, 0.03])
def test_a_symmetric_outline_is_not_turned_over(width):
    rng, ellipse = np.random.default_rng(0), np.cos(ANGLES) + 1j * width * np.sin(ANGLES)
    truth = np.outer(np.exp(0.2j * np.arange(25)), evenly(ellipse))
    outlines = [scrambled(each, rng, 10) + rng.normal(0, 0.01, (120, 2)) for each in truth]
    landmarks = align_outlines(outlines, 40)
    assert largest_errors(landmarks, truth).max() < 0.1


def test_an_outline_that_crosses_itself_keeps_its_direction():
    rng, eight = np.random.default_rng(0), np.sin(ANGLES) + 0.4j * np.sin(2 * ANGLES)
    eight = evenly(eight + 0.3j * np.sin(ANGLES) ** 3 + 0.4j * np.sin(ANGLES) ** 2)
    outlines = [scrambled(eight, rng, 10) + rng.normal(0, 2e-3, (120, 2)) for _ in range(9)]
    assert np.ptp(align_outlines(outlines, 40), axis=0).max() < 0.03


def test_one_wrong_outline_leaves_the_others_in_step():
    rng, truth = np.random.default_rng(0), np.array([blob(0)] * 12)
    outlines = [scrambled(each, rng, 10) for each in truth]
    outlines[5] = [[0, 0], [3, 1], [1, 1], [0, 4]]
    assert np.delete(largest_errors(align_outlines(outlines, 40), truth), 5).max() < 0.05


def test_the_forms_of_contour_finders_are_read_alike():
    square = np.array([[0, 0], [2, 0], [2, 2], [0, 2]])
    expected = [[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [0, 1]]
    for outline in (
        square[:, None],
        square[[0, 1, 1, 2, 3, 0]],
        square[[0, 3, 2, 1]].tolist(),
    ):
        assert_allclose(align_outlines([outline], 8)[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("outlines", "n_points", "message"),
    [
        ([np.eye(3, 2)], 2, "n_points must be"),
        ([np.eye(3, 2)], 10**9, "size limit"),
        ([], 5, "no outlines"),
        (np.eye(3, 2), 5, "Pass a list of outlines"),
        ([np.eye(3, 2), np.eye(2, 5)], 5, "Outline 1 .* Transpose it"),
        ([np.eye(3, 2), np.full((3, 2), np.nan)], 5, "Outline 1 holds NaN"),
        ([np.eye(3, 2), np.ones((9, 2))], 5, "Outline 1 has fewer than three"),
    ],
)
def test_bad_outlines_are_named(outlines, n_points, message):
    with pytest.raises(ValueError, match=message):
        align_outlines(outlines, n_points)


def test_open_and_unordered_outlines_are_warned_of():
    whole = xy(blob(0))
    with pytest.warns(UserWarning, match="Outline 1 ends far from where it starts"):
        align_outlines([whole, whole[:800]], 10)
    with pytest.warns(UserWarning, match="Outline 0 zigzags"):
        align_outlines([whole[whole[:, 0].argsort()]], 10)
