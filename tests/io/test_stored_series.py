"""Series as the first release pickled them. The files that they came from are gone."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geomstats_splines.io import read_landmarks

STORED = Path(__file__).parents[1] / "stored" / "io"
POINTS = np.arange(27).reshape(3, 3, 3) / 4 + 1


def stored(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["wide.csv", "long.tsv", "excel.csv", "spaces.dat"])
def test_a_stored_table_opens_and_is_written_as_its_file_was(name, read, write):
    series, content = stored("tables")[name]
    fresh = read(content, f"fresh-{name}")
    for each in (series, pickle.loads(pickle.dumps(series))):
        assert_array_equal(each.times, fresh.times)
        assert_array_equal(each.points, fresh.points)
        assert each.names == fresh.names
        assert each.locate(1, 1) == fresh.locate(1, 1)
        assert write(each, name) == content


def test_a_stored_table_takes_new_frames(write):
    series, _ = stored("tables")["long.tsv"]
    assert write(replace(series, times=[7], points=POINTS[:1, :2])).decode().split() == [
        "time,subject,landmark,x,y,z",
        "7,Ann,hip,1.0,1.25,1.5",
        "7,Ann,knee,1.75,2.0,2.25",
    ]


def test_a_stored_archive_keeps_its_other_arrays(write, tmp_path):
    series = stored("archive")
    assert_array_equal(series.confidence, np.full((3, 3), 0.5))
    write(series, "out.npz")
    with np.load(tmp_path / "out.npz") as arrays:
        assert_array_equal(arrays["times"], [0, 2, 4])
        assert_array_equal(arrays["points"], POINTS)
        assert_array_equal(arrays["names"], ["a", "b", "c"])
        assert_array_equal(arrays["bonds"], [[0, 1]])
        assert_array_equal(arrays["mass"], [1, 2, 3])
        assert_array_equal(arrays["confidence"], series.confidence)


@pytest.mark.filterwarnings("ignore:::MDAnalysis")
def test_a_stored_trajectory_keeps_its_atoms_and_box(write, tmp_path):
    pytest.importorskip("MDAnalysis")
    series = stored("trajectory")
    assert b"CRYST1   30.000   30.000   30.000" in write(series, "out.pdb")
    for each in (series, read_landmarks(tmp_path / "out.pdb")):
        assert_array_equal(each.times, [5, 7, 9])
        assert_allclose(each.points, POINTS, atol=1e-5)
        assert each.names == ("ALA1:N", "ALA1:CA", "ALA1:C")
        assert_array_equal(each.bonds, [[0, 1], [1, 2]])
