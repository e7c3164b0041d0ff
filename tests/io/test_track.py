"""Tracks: directions, rotations and poses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sample_files as files
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from geomstats_splines.io import Track, read_track, write_track

TIMES = np.arange(9) / 2
# They go past a full turn, and their quaternions change sign irregularly.
ROTATIONS = Rotation.from_rotvec(np.outer(TIMES * 2 + 0.3, [0.6, 0, 0.8]))
XYZW = ROTATIONS.as_quat() * np.array([-1, -1, 1, 1, -1, 1, 1, 1, 1])[:, None]
POSITIONS = np.outer(TIMES, [1, 2, 3]) + 5e6
POSES = np.tile(np.eye(4), (9, 1, 1))
POSES[:, :3, :3] = ROTATIONS.as_matrix()
POSES[:, :3, 3] = POSITIONS


def table(header, *columns):
    """Return a CSV file of the times and these columns."""
    rows = np.column_stack([TIMES, *columns]).tolist()
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    return "\n".join(lines) + "\n"


def numbers_in(text):
    """Return the rows of a table below any header, whether commas or spaces part them."""
    lines = text.splitlines()[-len(TIMES) :]
    return np.array([line.replace(",", " ").split() for line in lines], float)


WXYZ = np.roll(XYZW, 1, axis=1)
FILES = {
    "tum": (files.tum(TIMES, POSITIONS, XYZW), POSES),
    "tum with comments": (
        "# poses\n# timestamp tx ty tz qx qy qz qw\n" + files.tum(TIMES, POSITIONS, XYZW),
        POSES,
    ),
    "euroc": (
        table(
            "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], "
            "q_RS_y [], q_RS_z [], v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1]",
            *(POSITIONS, WXYZ, -POSITIONS),
        ),
        POSES,
    ),
    "bare axes": (table("time,qw,qx,qy,qz,x,y,z", WXYZ, POSITIONS), POSES),
    "ros": (
        table(
            "%time,pose.position.x,pose.position.y,pose.position.z,"
            "pose.orientation.x,pose.orientation.y,pose.orientation.z,pose.orientation.w",
            POSITIONS,
            XYZW,
        ),
        POSES,
    ),
    "imu": (
        table("t,W,X,Y,Z,ax,ay,az,gyro_x,gyro_y,gyro_z", WXYZ, POSITIONS, POSITIONS),
        ROTATIONS.as_matrix(),
    ),
    "two rows of names": (
        table('"Time (s)",Orientation,,,,Acceleration,,\n,W,X,Y,Z,X,Y,Z', WXYZ, POSITIONS),
        ROTATIONS.as_matrix(),
    ),
    "two rows, one quaternion": (
        table("Time,Pose,,,\n,w,x,y,z", WXYZ),
        ROTATIONS.as_matrix(),
    ),
    "two rows, a pose": (
        table(",Position,,,Rotation,,,\ntime,X,Y,Z,X,Y,Z,W", POSITIONS, XYZW),
        POSES,
    ),
    "rotations": (table("t,QuatX,QuatY,QuatZ,QuatW", XYZW), ROTATIONS.as_matrix()),
}


@pytest.mark.parametrize(("content", "points"), FILES.values(), ids=FILES)
def test_columns_are_found_by_name_and_keep_their_order(save, tmp_path, content, points):
    track = read_track(save(content, "in.txt"))
    assert_array_equal(track.times, TIMES)
    assert_allclose(track.points, points, atol=1e-12)
    assert track.space.belongs(track.points).all()
    write_track(tmp_path / "out.txt", track)
    old = numbers_in(content)
    new = numbers_in((tmp_path / "out.txt").read_text())
    assert_allclose(np.abs(new), np.abs(old), atol=1e-12)
    assert_allclose(new[0], old[0], atol=1e-12)
    quaternions = new[:, np.abs(new).max(axis=0) <= 1]
    assert (np.sum(quaternions[1:] * quaternions[:-1], axis=1) > 0).all()


@pytest.mark.parametrize(
    "content", [table("t,x,y,z,q0,q1,q2,q3", POSITIONS, WXYZ), table("", POSITIONS, WXYZ)]
)
def test_ambiguous_order_of_a_quaternion_must_be_stated(save, content):
    with pytest.raises(ValueError, match='quaternion="xyzw" or quaternion="wxyz"'):
        read_track(save(content))
    assert_allclose(read_track(save(content), quaternion="wxyz").points, POSES, atol=1e-12)


def test_nanoseconds_stay_exact(save, tmp_path):
    track = read_track(save("#timestamp [ns],qw,qx,qy,qz\n1403715524907143169,1,0,0,0\n"))
    assert track.times.view("i8").tolist() == [1403715524907143169]
    write_track(tmp_path / "out.csv", replace(track, times=track.times + 2))
    assert "\n1403715524907143171," in (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize("east", [-90, 270])
def test_latitude_and_longitude_keep_their_range(save, tmp_path, east):
    track = read_track(
        save(f"t,location-long,location-lat,wind\n0,{east},0,5\n1,0,90,6\n2,,,7\n")
    )
    assert_allclose(track.points, [[0, -1, 0], [0, 0, 1], [np.nan] * 3], atol=1e-15)
    write_track(tmp_path / "out.csv", track)
    expected = [[0, east, 0, 5], [1, 0, 90, 6], [2, np.nan, np.nan, 7]]
    assert_allclose(pd.read_csv(tmp_path / "out.csv"), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["out.csv", "out.npz", "out.tum"])
def test_track_made_from_arrays_reads_back_the_same(tmp_path, name):
    rotations = POSES[:, :3, :3]
    directions = POSES[:, :3, 0]
    for points in [POSES] if name == "out.tum" else [POSES, rotations, directions]:
        write_track(tmp_path / name, Track(TIMES, points))
        assert_allclose(read_track(tmp_path / name).points, points, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,lat,lon\n0,10,20\n1,120,20\n", "line 3, columns 'lat', 'lon': latitude lies"),
        ("t,lat (rad),lon (rad)\n0,1,2\n", "radians"),
        ("t,qx,qy,qz,qw\n0,0,0,0,0\n", "line 2.*length 1.*missing_code"),
        ("t,a_w,a_x,a_y,a_z,b_w,b_x,b_y,b_z\n0,1,0,0,0,1,0,0,0\n", "2 quaternions"),
        ("t,w,x,y,z,x,y,z\n0,1,0,0,0,1,2,3\n", "two columns are named 'x'"),
        (files.kitti(POSES) + "1 " * 12, "line 10: this is not a pose"),
        ("t,a_x,a_y\n0,1,2\n", "no line names a track"),
    ],
)
def test_invalid_track_is_refused(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_track(save(content))


def test_poses_are_never_taken_for_landmarks(read):
    with pytest.raises(ValueError, match="read_track"):
        read(FILES["euroc"][0])
    assert read("t,lat,lon,a_x,a_y,b_x,b_y\n0,1,2,3,4,5,6\n").names == ("a", "b")
    with pytest.raises(ValueError, match=r"points\[0\] is not a unit vector"):
        Track([0], [[1, 1, 0]])


@pytest.mark.parametrize(("timed", "n_rows"), [(False, 3), (False, 4), (True, 3)])
def test_kitti_has_a_matrix_in_each_row(tmp_path, timed, n_rows):
    rows = POSES[:, :n_rows].reshape(9, -1)
    if timed:
        rows = np.column_stack([TIMES, rows])
    np.savetxt(tmp_path / "in.txt", rows, "%.9e")
    track = read_track(tmp_path / "in.txt")
    assert_array_equal(track.times, TIMES if timed else range(9))
    assert_allclose(track.points, POSES, atol=1e-8)
    write_track(tmp_path / "out.txt", replace(track, points=POSES[::-1]))
    written = np.loadtxt(tmp_path / "out.txt")[:, -4 * n_rows :]
    assert_allclose(written, POSES[::-1, :n_rows].reshape(9, -1), atol=1e-12)


def test_frame_numbers_are_written_as_seconds_with_a_warning(save, tmp_path):
    with pytest.warns(UserWarning, match="each frame is written as one second"):
        write_track(tmp_path / "out.tum", read_track(save(files.kitti(POSES))))


def test_error_in_the_first_row_of_a_tum_file_names_its_line(save):
    with pytest.raises(ValueError, match="line 2, column 'ty': 'two' is not a number"):
        read_track(save("# poses\n0 1 two 3 0 0 0 1\n", "in.tum"))


def test_tum_keeps_its_comments_and_its_missing_poses(save, tmp_path):
    lines = files.tum(TIMES, POSITIONS, XYZW).splitlines()
    lines[:2] = [f"{time}{' nan' * 7}" for time in TIMES[:2]]
    lines[5:5] = ["# resumed after 1 2 3 4 5", '#said "so']
    lines[:0] = ["# run 4 @ 10 Hz, scale = 1", "#-- raw"]
    track = read_track(save("\n".join([*lines, "# end"]), "in.tum"))
    assert_allclose(track.points, [*POSES[:2] * np.nan, *POSES[2:]], atol=1e-12)
    write_track(tmp_path / "out.tum", track)
    written = (tmp_path / "out.tum").read_text().splitlines()
    old_comments = [(index, line) for index, line in enumerate(lines) if "#" in line]
    new_comments = [(index, line) for index, line in enumerate(written) if "#" in line]
    assert new_comments == [*old_comments, (13, "# end")]
    assert_allclose(read_track(tmp_path / "out.tum").points, track.points, atol=1e-12)


@pytest.mark.parametrize(
    ("header", "cell", "seconds"),
    [
        ("time (ms)", "1500", "1.500"),
        ("timeUs", "1500", "0.001500"),
        ("t [min]", "1.5", "90.0"),
        ("time,x,y,z,qx,qy,qz,qw\nms", "20", "0.020"),
        ("timestamp", "1700000000123", "1700000000.123"),
        ("timestamp", "1700000000123456789", "1700000000.123456789"),
        ("time (s)", "1500", "1500"),
    ],
)
def test_tum_times_are_seconds(save, tmp_path, header, cell, seconds):
    content = f"{header},x,y,z,qx,qy,qz,qw\n{cell},1,2,3,0,0,0,1\n"
    for text in (content, content.replace(",", "\t")):
        track = read_track(save(text), time=header.split(",")[0])
        write_track(tmp_path / "out.tum", track)
        *above, row = (tmp_path / "out.tum").read_text().splitlines()
        assert all(line.startswith("#") for line in above)
        assert row == f"{seconds} 1.0 2.0 3.0 0.0 0.0 0.0 1.0"


@pytest.mark.parametrize(
    ("flags", "cells", "missing"),
    [
        ("visible", "FALSE", True),
        ("visible", "", False),
        ("manually-marked-outlier", "true", True),
        ("algorithm_marked_outlier", "1", True),
        ("visible,import.marked.outlier", "true,true", True),
        ("algorithm-marked-outlier,manually-marked-valid", "true,true", False),
    ],
)
def test_fix_that_movebank_flags_is_missing(save, flags, cells, missing):
    rest = "," * flags.count(",")
    content = (
        f"timestamp,location-long,location-lat,{flags}\n0,0,0,{rest}\n1,90,0,{cells}\n"
    )
    expected = [[1, 0, 0], [np.nan] * 3 if missing else [0, 1, 0]]
    assert_allclose(read_track(save(content)).points, expected, atol=1e-15)
