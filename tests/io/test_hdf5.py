"""The HDF5 files of SLEAP and DeepLabCut."""

import json
import os
import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from geomstats_splines.io import read_landmarks, write_landmarks

h5py = pytest.importorskip("h5py")

# Frames, tracks, nodes and axes, of which three have the same length.
TRACKS = np.random.default_rng(0).normal(size=(3, 2, 2, 2))
TRACKS[1, 1] = np.nan
SCORES = np.random.default_rng(1).uniform(0.5, 1.1, size=(3, 2, 2))
COLUMNS = [
    ("net", animal, part, role)
    for animal in "ab"
    for part in ("nose", "tail")
    for role in ("x", "y", "likelihood")
]
VALUES = np.concatenate([TRACKS, SCORES[..., None]], axis=3).reshape(3, -1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_sleap(for_matlab=True):
    with h5py.File("in.h5", "w") as file:
        file["tracks"] = TRACKS.transpose(1, 3, 2, 0) if for_matlab else TRACKS
        file["point_scores"] = SCORES.transpose(1, 2, 0) if for_matlab else SCORES
        if not for_matlab:
            file["tracks"].attrs["dims"] = json.dumps(["frame", "track", "node", "xy"])
            file["point_scores"].attrs["dims"] = json.dumps(["frame", "track", "node"])
        file["node_names"] = [b"nose", b"tail"]
        file["track_names"] = [b"a", b"b"]
        file["edge_inds"] = [[0, 1]]
        file["video_path"] = "cage.mp4"
        file["track_occupancy"] = np.array([[1, 1], [1, 0], [1, 1]], dtype="u1")


def save_pandas_table(names=None):
    """Save DeepLabCut's file in pandas' table format. ``names`` replaces the pickle."""
    rows = np.zeros(3, [("index", "i8"), ("values_block_0", "f8", (12,))])
    rows["index"] = range(3)
    rows["values_block_0"] = VALUES
    with h5py.File("in.h5", "w") as file:
        group = file.create_group("df_with_missing")
        group.attrs["pandas_type"] = np.bytes_("frame_table")
        group.attrs["table_type"] = np.bytes_("appendable_frame")
        group["table"] = rows
        group["table"].attrs["values_block_0_kind"] = np.bytes_(
            names or pickle.dumps(COLUMNS, 0)
        )


def save_pandas_fixed():
    """Save DeepLabCut's file in pandas' fixed format."""
    with h5py.File("in.h5", "w") as file:
        group = file.create_group("df")
        group.attrs.update(pandas_type="frame", nblocks=1, block0_items_nlevels=4)
        group["axis1"] = np.arange(3)
        group["block0_values"] = VALUES
        for level, labels in enumerate(np.array(COLUMNS, dtype="S").T):
            names, codes = np.unique(labels, return_inverse=True)
            group[f"block0_items_level{level}"] = names
            group[f"block0_items_label{level}"] = codes


@pytest.mark.parametrize(
    "make", [save_sleap, lambda: save_sleap(False), save_pandas_table, save_pandas_fixed]
)
def test_one_animal_is_read_and_written_among_the_others(make):
    make()
    series = read_landmarks("in.h5", individual="b")
    assert series.names == ("nose", "tail")
    assert_array_equal(series.points, TRACKS[:, 1])
    assert_array_equal(series.confidence, SCORES[:, 1])
    write_landmarks("out.h5", replace(series, points=2 * TRACKS[:, 0]))
    assert_array_equal(read_landmarks("out.h5", individual="a").points, TRACKS[:, 0])
    again = read_landmarks("out.h5", individual="b")
    assert_array_equal(again.points, 2 * TRACKS[:, 0])
    assert_array_equal(again.confidence, [SCORES[0, 1], [0.01, 0.01], SCORES[2, 1]])


def test_sleap_keeps_its_skeleton_and_marks_filled_frames():
    save_sleap()
    series = read_landmarks("in.h5", individual="b")
    assert series.bonds.tolist() == [[0, 1]]
    write_landmarks("out.h5", replace(series, points=TRACKS[:, 0]))
    with h5py.File("out.h5") as file:
        assert file["track_occupancy"][()].all()
        assert file["video_path"][()] == b"cage.mp4"


def test_pickled_names_never_run():
    class Folder:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    save_pandas_table(pickle.dumps(Folder(), 0))
    with pytest.raises(ValueError, match="never loaded"):
        read_landmarks("in.h5")
    assert not os.path.exists("ran")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (1, 2, 30, 10**7), "chunks": (1, 1, 1, 10)}, "size limit"),
        ({"shape": (2, 2, 2, 3), "external": "other.bin"}, "data elsewhere"),
        ({"shape": (2, 2, 5, 3)}, "do not fit their names"),
    ],
)
def test_invalid_tracks_are_refused_before_they_are_loaded(options, message):
    save_sleap()
    with h5py.File("in.h5", "r+") as file:
        del file["tracks"]
        file.create_dataset("tracks", dtype="f8", **options)
    with pytest.raises(ValueError, match=message):
        read_landmarks("in.h5")


def test_compression_that_needs_a_plugin_is_named(monkeypatch):
    save_sleap()
    with h5py.File("in.h5", "r+") as file:
        del file["tracks"]
        file.create_dataset(
            "tracks", (2, 2, 2, 3), "f8", compression=32767, allow_unknown_filter=True
        )
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(ImportError, match=r"compressed with .*pip install hdf5plugin"):
        read_landmarks("in.h5")


def test_errors_identify_a_sleap_project_and_a_damaged_file():
    with h5py.File("in.h5", "w") as file:
        file["tracks_json"] = [1]
    with pytest.raises(ValueError, match="SLEAP project"):
        read_landmarks("in.h5")
    os.truncate("in.h5", 900)
    with pytest.raises(ValueError, match="damaged or cut short"):
        read_landmarks("in.h5")
