"""Unit vectors that change their sign are warned of, and the remedies work."""

import warnings

import numpy as np
import pytest
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.landmarks import Landmarks
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from scipy.spatial.transform import Rotation

from geomstats_splines import UnwrappingSplineRegressor
from geomstats_splines._spaces.membership import sign_changes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.linspace(0, 1, 80)
TRUTH = Rotation.from_rotvec(np.c_[5 * TIMES, np.sin(4 * TIMES), 0.3 + 0 * TIMES])
SEEN = TRUTH * Rotation.from_rotvec(0.02 * np.random.default_rng(0).normal(size=(80, 3)))
QUATERNIONS, FRAMES = SEEN.as_quat(), SEEN.as_matrix()
SIGNS = {
    "once": np.where(TIMES < 0.6, 1, -1),
    "one frame": np.where(np.arange(80) == 30, -1, 1),
    "at random": np.r_[1, np.random.default_rng(1).choice([-1, 1], 79)],
}


@pytest.mark.parametrize("pattern", SIGNS)
@pytest.mark.parametrize(
    ("space", "points", "flipped", "word"),
    [
        (Hypersphere(3), QUATERNIONS, np.s_[:], "quaternion"),
        (Hypersphere(2), FRAMES[:, 1], np.s_[:], "axes"),
        (Landmarks(Hypersphere(2), 3), FRAMES, np.s_[:, 1], "axes"),
        (Stiefel(3, 2), FRAMES[:, :, :2], np.s_[:, :, 1], "axes"),
    ],
)
def test_a_change_of_sign_names_the_line_that_undoes_it(
    space, points, flipped, word, pattern
):
    names = {"np": np, "y": points.copy()}
    names["y"][flipped] *= SIGNS[pattern][:, None]
    with pytest.raises(UserWarning, match=word) as caught:
        UnwrappingSplineRegressor(space).fit(TIMES, names["y"])
    exec(str(caught.value).rpartition(" with ")[2], names)
    np.testing.assert_array_equal(names["y"], points)


@pytest.mark.parametrize("kind", ["matrix", "vector"])
def test_rotations_have_no_sign_and_pass_a_half_turn(kind):
    seen = Rotation.from_quat(QUATERNIONS * SIGNS["at random"][:, None])
    fit = (
        UnwrappingSplineRegressor(SpecialOrthogonal(3, kind))
        .fit(TIMES, seen)
        .predict(TIMES)
    )
    fit = Rotation.from_matrix(fit) if kind == "matrix" else Rotation.from_rotvec(fit)
    assert (fit.inv() * TRUTH).magnitude().max() < 0.04


def test_the_warning_names_the_users_rows():
    order = np.random.default_rng(0).permutation(80)
    first, second = np.argsort(order)[[47, 48]]
    points = QUATERNIONS * SIGNS["once"][:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        UnwrappingSplineRegressor(Hypersphere(3)).fit(TIMES[order], points[order])
    assert sum(f"observations {first} and {second}," in str(w.message) for w in caught) == 1


def clean_path(rng):
    """Return a path on a sphere: short or long, slow or fast, with uneven gaps or none."""
    size, count = rng.choice([2, 3, 4, 10]), int(10 ** rng.uniform(0.7, 2.7))
    times = (
        np.sort(rng.uniform(size=count)) if rng.random() < 0.5 else np.linspace(0, 1, count)
    )
    phases = np.outer(times, 10 ** rng.uniform(0, 1.3) * rng.uniform(0.5, 1, 3))
    plane = np.linalg.qr(rng.normal(size=(size, 2)))[0].T
    points = np.c_[np.cos(phases[:, 0]), np.sin(phases[:, 0])] @ plane
    points += 0.4 * np.sin(phases[:, 1:]) @ rng.normal(size=(2, size)) / np.sqrt(size)
    points += 10 ** rng.uniform(-3, -0.7) * rng.normal(size=points.shape) / np.sqrt(size)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def test_clean_paths_rarely_raise_a_false_alarm():
    rng = np.random.default_rng(0)
    assert (
        np.mean([sign_changes(clean_path(rng)[:, None]).any() for _ in range(1000)]) < 0.01
    )
