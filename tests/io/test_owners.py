"""The program that owns each format loads what the command writes, and finds the truth.

A test is skipped if its program is absent. The extra `all-owners` installs every one.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sample_files as files
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from geomstats_splines._cli import main

NAMES = ["hip", "knee", "toe"]
FINE_TIMES = np.arange(59) / 100
"""The times of the frames, and one between each two."""
TRUTH = 200 * np.eye(3) + 30 * np.sin(
    4 * FINE_TIMES[:, None, None] + np.arange(9).reshape(3, 3)
)
ROTATIONS = Rotation.from_rotvec(np.outer(FINE_TIMES, [2, 1, 0]))
OBSERVED = TRUTH[::2] + np.random.default_rng(0).normal(0, 0.1, (30, 3, 3))
OBSERVED[10:13, 2] = np.nan
SCORES = np.where(np.isnan(OBSERVED[..., 0]), np.nan, 0.9)
POSES = np.tile(np.eye(4), (59, 1, 1))
POSES[:, :3, :3] = ROTATIONS.as_matrix()
POSES[:, :3, 3] = TRUTH[:, 2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Keep the programs' logs and settings out of the user's folders."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))


def smoothed(name, content, flags="", output=None):
    """Save a file, unless its content is None, run the command, and name the output."""
    if content is not None:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    output = output or f"fit{Path(name).suffix}"
    assert main([name, "-o", output, *flags.split()]) == 0
    return output


@pytest.mark.parametrize("delimiter", "\t,")
def test_opensim_loads_trc(delimiter):
    opensim = pytest.importorskip("opensim")
    observed = OBSERVED.copy()
    observed[:2] = np.nan
    text = files.trc(observed, NAMES, 50).replace("\t", delimiter)
    table = opensim.TimeSeriesTableVec3(smoothed("in.trc", text))
    assert list(table.getColumnLabels()) == NAMES
    assert_allclose(table.getIndependentColumn(), FINE_TIMES[::2])
    flat = table.flatten()  # Its matrix lives only as long as it does.
    points = flat.getMatrix().to_numpy().reshape(30, 3, 3)
    assert np.isnan(points[:2]).all()
    assert_allclose(points[2:], TRUTH[4::2], atol=0.5)


@pytest.mark.parametrize("scale", [-1.0, 0.05])
def test_ezc3d_loads_c3d_with_computed_points(scale):
    ezc3d = pytest.importorskip("ezc3d")
    content = files.c3d(OBSERVED, NAMES, scale=scale, analog=np.ones((30, 1)))
    data = ezc3d.c3d(smoothed("in.c3d", content))["data"]
    assert_allclose(data["points"][:3].T, TRUTH[::2], atol=0.5)
    assert not data["meta_points"]["residuals"].any()
    assert not data["meta_points"]["camera_masks"].any()


def poses(kind):
    """Return a file of poses at 50 Hz. Except in KITTI's, three of them are missing."""
    positions = OBSERVED[:, 2]
    quaternions = ROTATIONS[::2].as_quat()
    if kind == "euroc":
        return files.euroc(10**18 + 20_000_000 * np.arange(30), positions, quaternions)
    if kind == "kitti":
        return files.kitti(POSES[::2])
    if kind == "milliseconds":
        table = files.tum(20 * np.arange(30), positions, quaternions)
        return "time (ms),x,y,z,qx,qy,qz,qw\n" + table.replace(" ", ",")
    rows = files.tum(FINE_TIMES[::2], np.nan_to_num(positions), quaternions).splitlines()
    rows[10:13] = ["# tracking lost", *(f"{t}{' nan' * 7}" for t in FINE_TIMES[20:26:2])]
    return "\n".join(["# run 4 @ 50 Hz, scale = 1", *rows, ""])


@pytest.mark.parametrize(
    ("kind", "name", "output", "reader", "start"),
    [
        ("tum", "in.tum", "fit.tum", "read_tum_trajectory_file", 0),
        ("milliseconds", "in.csv", "fit.tum", "read_tum_trajectory_file", 0),
        ("euroc", "in.csv", "fit.csv", "read_euroc_csv_trajectory", 1e9),
        ("euroc", "in.csv", "fit.tum", "read_tum_trajectory_file", 1e9),
        ("kitti", "in.txt", "fit.txt", "read_kitti_poses_file", None),
    ],
)
def test_evo_loads_poses_with_frames_between(kind, name, output, reader, start):
    evo = pytest.importorskip("evo.tools.file_interface")
    path = getattr(evo, reader)(smoothed(name, poses(kind), "--between 1", output))
    assert path.check()[0]
    assert_allclose(np.array(path.poses_se3)[:, :3, :3], POSES[:, :3, :3], atol=0.01)
    assert_allclose(path.positions_xyz, TRUTH[:, 2], atol=0.5)
    if start is not None:
        assert_allclose(path.timestamps - start, FINE_TIMES, atol=1e-6)


def deeplabcut_hdf5(**options):
    Path("in.csv").write_text(files.deeplabcut(OBSERVED[..., :2], SCORES, NAMES))
    table = pd.read_csv("in.csv", header=[0, 1, 2], index_col=0)
    table.to_hdf("in.h5", key="df_with_missing", **options)


def sleap_hdf5():
    with pytest.importorskip("h5py").File("in.h5", "w") as file:
        file["tracks"] = OBSERVED[..., :2].T[None]
        file["point_scores"] = SCORES.T[None]
        file["node_names"] = np.array(NAMES, "S")
        file["track_names"] = [b"a"]


TRACKERS = {
    "deeplabcut": (
        "dlc",
        "in.csv",
        lambda: files.deeplabcut(OBSERVED[..., :2], SCORES, NAMES),
    ),
    "appendable": ("dlc", "in.h5", lambda: deeplabcut_hdf5(format="table")),
    "fixed": ("dlc", "in.h5", deeplabcut_hdf5),
    "blosc": ("dlc", "in.h5", lambda: deeplabcut_hdf5(complib="blosc", complevel=5)),
    "sleap": ("sleap", "in.h5", sleap_hdf5),
    "anipose": ("anipose", "in.csv", lambda: files.anipose(OBSERVED, SCORES, NAMES)),
}


@pytest.mark.parametrize(("program", "name", "make"), TRACKERS.values(), ids=TRACKERS)
def test_movement_loads_and_keeps_filled_points(program, name, make):
    load = getattr(pytest.importorskip("movement.io.load_poses"), f"from_{program}_file")
    from movement.filtering import filter_by_confidence

    data = load(smoothed(name, make()))
    assert_allclose(data.confidence.squeeze(), np.nan_to_num(SCORES, nan=0.01), rtol=1e-6)
    kept = filter_by_confidence(data.position, data.confidence, threshold=0.005)
    points = kept.squeeze().values.swapaxes(1, 2)
    assert_allclose(points, TRUTH[::2, :, : points.shape[2]], atol=0.5)


def test_movement_loads_anipose_with_frames_between():
    load = pytest.importorskip("movement.io.load_poses").from_anipose_file
    data = load(smoothed("in.csv", files.anipose(OBSERVED, SCORES, NAMES), "--between 1"))
    assert_allclose(data.position.squeeze().values.swapaxes(1, 2), TRUTH, atol=0.5)
    assert_allclose(data.confidence[1::2], 0.01, rtol=1e-6)


def test_sleap_loads_its_csv_with_rows_that_were_absent():
    sleap = pytest.importorskip("sleap_io")
    frames = np.r_[0:10, 13:30]
    text = files.sleap(OBSERVED[frames, :, :2], SCORES[frames], NAMES, "a" * 27, frames)
    labels = sleap.load_csv(smoothed("in.csv", text))
    assert_allclose(labels.numpy()[:, 0], TRUTH[::2, :, :2], atol=0.5)
