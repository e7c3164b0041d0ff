"""The series, archives, and what every format promises about writing."""

import errno
import os
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from geomstats_splines.io import LandmarkSeries, read_landmarks, write_landmarks
from geomstats_splines.io._between import times_between

POINTS = np.random.default_rng(0).normal(size=(3, 4, 3))
SERIES = LandmarkSeries(np.arange(3), POINTS, ("a", "b", "c", "膝"), [[0, 1], [1, 3]])
NANOSECONDS = 1750000000000000001 + np.array([2000, 0, 0])


@pytest.mark.parametrize("name", ["out.npz", "OUT.CSV", "out.tsv"])
@pytest.mark.parametrize(
    "times",
    [
        np.array([0.1, 1e-15, 1 / 3]),
        NANOSECONDS,
        NANOSECONDS.astype("M8[ns]"),
        np.array([-1500, 0, 10**8], "m8[ms]"),
    ],
)
def test_round_trip_is_exact(tmp_path, name, times):
    points = POINTS.copy()
    points[1, 2] = np.nan
    write_landmarks(tmp_path / name, replace(SERIES, times=times, points=points))
    again = read_landmarks(tmp_path / name)
    assert again.times.dtype.kind == times.dtype.kind
    assert_array_equal(again.times, times)
    assert_array_equal(again.points, points)
    assert again.names == SERIES.names
    assert os.listdir(tmp_path) == [name]


def test_times_with_a_zone_are_held_in_utc():
    times = pd.date_range("2024-01-01 01:00+01:00", periods=3)
    assert replace(SERIES, times=times).times[0] == np.datetime64("2024-01-01")


def test_archive_keeps_bonds_and_other_arrays_or_says_why_not(tmp_path):
    np.savez(tmp_path / "in.npz", times=[0, 1, 2], points=POINTS, bonds=[[0, 1]], sex=["f"])
    series = read_landmarks(tmp_path / "in.npz")
    write_landmarks(tmp_path / "out.npz", series)
    with np.load(tmp_path / "out.npz") as archive:
        assert (archive["bonds"].tolist(), archive["sex"].tolist()) == ([[0, 1]], ["f"])
    with pytest.warns(UserWarning, match="'sex'"):
        write_landmarks(tmp_path / "out.npz", replace(series, times=series.times + 1))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"times": None}, r"no array 'times' among \['points'\]"),
        ({"times": [0, np.nan, 2]}, r"times\[1\] is nan"),
        ({"times": ["a", "b", "c"]}, "times must hold"),
        ({"points": np.ones((4, 2, 3))}, r"transpose\(2, 0, 1\)"),
        ({"points": POINTS + 1j}, "real numbers"),
        ({"names": np.array(list("abcd"), dtype=object)}, "'names'.*pickled"),
        ({"names": ["a"]}, "each of the 4 landmarks"),
        ({"bonds": [[1, 4]]}, "landmarks 0 to 3"),
    ],
)
def test_invalid_archive_is_refused(tmp_path, arrays, message):
    arrays = {"times": [0, 1, 2], "points": POINTS} | arrays
    np.savez(tmp_path / "in.npz", **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(ValueError, match=rf"in\.npz: .*{message}"):
        read_landmarks(tmp_path / "in.npz")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("in.npz", {}, "not a whole .npz"),
        ("in.xlsx", {}, "save the sheet as CSV"),
        ("in.csv", {"select": "all"}, "does not apply to a table"),
        ("in.csv", {"encoding": "klingon"}, "not a text encoding"),
    ],
)
def test_wrong_kind_of_file_is_refused(tmp_path, name, options, message):
    (tmp_path / name).write_text("text")
    with pytest.raises(ValueError, match=message):
        read_landmarks(tmp_path / name, **options)


def test_trajectory_without_mdanalysis_names_the_package(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "MDAnalysis", None)
    with pytest.raises(ImportError, match="pip install MDAnalysis"):
        write_landmarks(tmp_path / "out.xtc", SERIES)


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_input_is_never_overwritten(tmp_path, link):
    path = tmp_path / "in.csv"
    write_landmarks(path, SERIES)
    target = path
    if link:
        target = tmp_path / "link.csv"
        link(path, target)
    with pytest.raises(ValueError, match="is an input file"):
        write_landmarks(target, replace(read_landmarks(path), points=2 * POINTS))
    assert_array_equal(read_landmarks(path).points, POINTS)


def test_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def fill_the_disk(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
    with pytest.raises(OSError, match="No space") as caught:
        write_landmarks(path, SERIES)
    assert caught.value.filename == str(path)
    assert (os.listdir(tmp_path), path.read_text()) == (["out.csv"], "old")


def test_replaced_file_keeps_its_link_and_its_permissions(tmp_path):
    path = tmp_path / "out.csv"
    link = tmp_path / "link.csv"
    path.touch(0o600)
    link.symlink_to(path)
    write_landmarks(link, SERIES)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert read_landmarks(path).names == SERIES.names


def test_table_refuses_what_it_cannot_hold(tmp_path):
    with pytest.raises(ValueError, match="name of its own"):
        write_landmarks(tmp_path / "out.csv", replace(SERIES, names=tuple("aabc")))
    with pytest.raises(ValueError, match="2D or 3D"):
        write_landmarks(tmp_path / "out.csv", replace(SERIES, points=np.ones((3, 4, 4))))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([0.2, 0.1, 0.1], np.array([0.15])),
        ([0, 1], np.array([0.5])),
        ([0, 2, 6], np.array([1, 4])),
        ([2**60, 2**60 + 1, 2**60 + 4], np.array([2**60 + 2])),
        (np.array(["2024-01-01", "2024-01-02"], "M8"), np.array(["2024-01-01T12"], "M8")),
        (np.array(["1500-01-01", "1500-01-02"], "M8"), np.array(["1500-01-01T12"], "M8")),
    ],
)
def test_times_between_are_even_and_exact(times, expected):
    given, between = times_between(np.array(times), 1)
    assert between.dtype.kind == expected.dtype.kind
    assert_array_equal(between, expected)
    assert_array_equal(given, times)


@pytest.mark.parametrize("name", ["points", "video"])
def test_archive_past_the_limit_is_refused_from_its_header(tmp_path, name):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**4, 3)}
    with (
        zipfile.ZipFile(tmp_path / "in.npz", "w") as archive,
        archive.open(f"{name}.npy", "w") as stream,
    ):
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(ValueError, match="size limit") as caught:
        read_landmarks(tmp_path / "in.npz")
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("name", ["out.npz", "out.csv"])
def test_zero_confidence_is_written_blank_so_that_the_point_is_not_masked(tmp_path, name):
    confidence = np.full((3, 4), 0.75)
    confidence[1, 2] = 0
    write_landmarks(tmp_path / name, replace(SERIES, confidence=confidence))
    again = read_landmarks(tmp_path / name)
    assert_array_equal(again.points, POINTS)
    assert_array_equal(again.confidence, np.where(confidence, confidence, np.nan))


@pytest.mark.parametrize(
    ("name", "library"),
    [("in.h5", "h5py"), ("in.xlsx", "openpyxl")],
)
def test_missing_library_comes_with_the_command_that_installs_it(
    tmp_path, monkeypatch, name, library
):
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        archive.writestr("xl/workbook.xml" if library == "openpyxl" else "other", "")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        read_landmarks(tmp_path / name)
