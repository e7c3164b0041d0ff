"""scipy's objects are taken as they are, and an error's line converts other forms."""

import numpy as np
import pandas as pd
import pytest
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.spatial import transform
from scipy.spatial.transform import Rotation
from space_cases import CASES

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor

TIMES = np.linspace(0, 1, 10)
POSES, SHAPES = CASES["se3"].curve(TIMES), CASES["kendall 3d"].curve(TIMES)
MATRICES = POSES[:, :3, :3]
TURNS = Rotation.from_matrix(MATRICES)
JOINTS = np.stack([MATRICES, MATRICES[::-1]], axis=1)
SUBSPACES, SPD = MATRICES[:, :, :2] @ [[2, 1], [0, 1]], CASES["spd affine"].curve(TIMES)
HYPERBOLIC = CASES["hyperboloid"].curve(TIMES)
PLACES = pd.DataFrame({"lat": [0, 0, 90, 30] + [0] * 6, "lon": [0, 90, 0, 180] + [-90] * 6})
DIRECTIONS = np.r_[np.eye(3), [[-(0.75**0.5), 0, 0.5]], [[0, -1, 0]] * 6]
WIDE = pd.DataFrame(SHAPES.reshape(10, 15))
PLANAR = Rotation.from_rotvec(np.outer(TIMES, [0, 0, 1])).as_matrix()[:, :2, :2]


def interpolated(space, points):
    return UnwrappingSplineRegressor(space, smoothing=0).fit(TIMES, points).predict(TIMES)


@pytest.mark.parametrize(
    ("space", "given", "expected"),
    [
        (SpecialOrthogonal(3), TURNS, MATRICES),
        (SpecialOrthogonal(3), [TURNS[i] for i in range(10)], MATRICES),
        (SpecialOrthogonal(3, "vector"), TURNS, TURNS.as_rotvec()),
        (
            NFoldManifold(SpecialOrthogonal(3), 2),
            [Rotation.from_matrix(frame) for frame in JOINTS],
            JOINTS,
        ),
    ],
)
def test_rotations_are_accepted(space, given, expected):
    np.testing.assert_allclose(interpolated(space, given), expected, atol=1e-9)


@pytest.mark.skipif(not hasattr(transform, "RigidTransform"), reason="needs scipy 1.16")
def test_rigid_transforms_are_accepted_and_scored():
    poses = transform.RigidTransform.from_matrix(POSES)
    model = UnwrappingSplineRegressor(SpecialEuclidean(3), smoothing=0).fit(TIMES, poses)
    np.testing.assert_allclose(model.predict(TIMES), POSES, atol=1e-9)
    assert model.score(TIMES, poses) == pytest.approx(1)


def test_rotations_on_another_space_name_their_own():
    with pytest.raises(ValueError, match=r"Fit them on SpecialOrthogonal\(3\)"):
        interpolated(Hypersphere(3), TURNS)


@pytest.mark.parametrize(
    ("space", "given", "expected"),
    [
        (SpecialOrthogonal(3), TURNS.as_quat(), MATRICES),
        (SpecialOrthogonal(3), pd.DataFrame(TURNS.as_quat()), MATRICES),
        (SpecialOrthogonal(3), TURNS.as_rotvec(), MATRICES),
        (SpecialOrthogonal(3), MATRICES.reshape(10, 9), MATRICES),
        (SpecialOrthogonal(3, "vector"), TURNS.as_quat(), TURNS.as_rotvec()),
        (SpecialOrthogonal(2), TIMES, PLANAR),
        (
            NFoldManifold(SpecialOrthogonal(3), 2),
            np.stack([TURNS.as_quat(), TURNS.as_quat()[::-1]], axis=1),
            JOINTS,
        ),
        (SpecialEuclidean(3), np.c_[POSES[:, :3, 3], TURNS.as_quat()], POSES),
        (SpecialEuclidean(3), POSES[:, :3], POSES),
        (Hypersphere(2), PLACES, DIRECTIONS),
        (Hypersphere(1), pd.Series(TIMES), PLANAR[:, :, 0]),
        (Hyperboloid(2), HYPERBOLIC[:, 1:], HYPERBOLIC),
        (
            Grassmannian(3, 2),
            SUBSPACES,
            MATRICES @ np.diag([1, 1, 0]) @ TURNS.inv().as_matrix(),
        ),
        (SPDMatrices(3), SPD.reshape(10, 9), SPD),
        (KendallShapeSpace(5, 3), WIDE, SHAPES),
        (KendallShapeSpace(5, 3), WIDE.set_index(TIMES).reset_index(), SHAPES),
    ],
)
def test_the_line_in_the_error_converts_the_points(space, given, expected):
    with pytest.raises(ValueError, match="must have shape") as refusal:
        interpolated(space, given)
    names = {"np": np, "y": given}
    exec(str(refusal.value).rpartition("with: ")[2], names)
    np.testing.assert_allclose(names["y"], expected, atol=1e-12)


def test_a_table_with_labels_gets_the_line_that_drops_them():
    table = WIDE.assign(subject="A", day=pd.Timestamp("2020-01-01"))
    with pytest.raises(ValueError, match="not one array of numbers") as refusal:
        interpolated(KendallShapeSpace(5, 3), table)
    names = {"y": table}
    exec(str(refusal.value).rpartition("with: ")[2], names)
    np.testing.assert_array_equal(names["y"], WIDE)


def test_columns_grouped_by_axis_get_their_own_line():
    blocks = pd.DataFrame(SHAPES.swapaxes(1, 2).reshape(10, 15))
    with pytest.raises(ValueError, match="x1, x2") as refusal:
        interpolated(KendallShapeSpace(5, 3), blocks)
    line = str(refusal.value).partition("need y = ")[2].partition(". Convert")[0]
    np.testing.assert_array_equal(eval(line, {"np": np, "y": blocks}), SHAPES)
