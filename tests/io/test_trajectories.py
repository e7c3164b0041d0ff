"""Molecular trajectories, through MDAnalysis."""

import os
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geomstats_splines.io import LandmarkSeries, read_landmarks, write_landmarks

mda = pytest.importorskip("MDAnalysis")
pytestmark = pytest.mark.filterwarnings("ignore:::MDAnalysis")

TIMES = 5 + 2.0 * np.arange(6)
BOX = np.array([30, 30, 30, 60, 60, 90], dtype=np.float32)


def drifting_molecules():
    """A chain of 20 atoms, longer than half the box, and a ligand that leaves it."""
    chain = (
        np.outer(np.arange(20), [1.0, 0.2, 0.1]) + np.sin(np.arange(60)).reshape(20, 3) / 3
    )
    ligand = chain[:4] + np.array([8, 9, 0])
    return np.array(
        [
            np.vstack([chain, ligand + np.array([0, 0, 4 * i])]) + 3.0 * i + 2
            for i in range(6)
        ]
    )


@pytest.fixture
def files(tmp_path):
    """A topology without bonds, and a trajectory with every atom put into the box."""
    universe = mda.Universe.empty(24, 6, atom_resindex=np.arange(24) // 4, trajectory=True)
    universe.add_TopologyAttr("names", ["N", "CA", "C", "O"] * 6)
    universe.add_TopologyAttr("resnames", ["ALA"] * 5 + ["LIG"])
    universe.add_TopologyAttr("resids", np.arange(1, 7))
    universe.dimensions = BOX
    with mda.Writer(str(tmp_path / "run.trr"), 24) as writer:
        for time, points in zip(TIMES, drifting_molecules(), strict=True):
            universe.atoms.positions = mda.lib.distances.apply_PBC(points, BOX)
            universe.trajectory.ts.time = time
            writer.write(universe.atoms)
    universe.atoms.write(str(tmp_path / "top.gro"))
    return {"path": tmp_path / "run.trr", "topology": tmp_path / "top.gro"}


def centred(points):
    return points - points.mean(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("select", "atoms"), [(None, slice(None)), ("index 0 19 22", [0, 19, 22])]
)
def test_molecules_split_by_the_box_are_rejoined(files, select, atoms):
    truth = centred(drifting_molecules()[:, atoms])
    whole = read_landmarks(**files, select=select)
    split = read_landmarks(**files, select=select, unwrap=False)
    assert_allclose(centred(whole.points), truth, atol=1e-4)
    assert np.abs(centred(split.points) - truth).max() > 10
    assert_array_equal(whole.points[0], split.points[0])
    assert_array_equal(whole.times, TIMES)


@pytest.mark.filterwarnings("error::UserWarning:geomstats_splines")
@pytest.mark.parametrize("name", ["out.xtc", "out.trr", "out.dcd", "out.ncdf"])
def test_written_trajectory_keeps_points_times_and_box(files, tmp_path, name):
    series = read_landmarks(**files)
    write_landmarks(tmp_path / name, replace(series, points=series.points + 1))
    universe = mda.Universe(str(files["topology"]), str(tmp_path / name))
    assert_allclose([frame.time for frame in universe.trajectory], TIMES, rtol=1e-5)
    assert_allclose(
        universe.trajectory.timeseries(order="fac"), series.points + 1, atol=0.01
    )
    assert_allclose(universe.dimensions, BOX, rtol=1e-5)


def test_pdb_names_its_atoms_and_admits_to_losing_the_times(files, tmp_path):
    series = read_landmarks(**files, select="protein and name CA")
    with pytest.warns(UserWarning, match="cannot hold the times"):
        write_landmarks(tmp_path / "out.pdb", series)
    again = read_landmarks(tmp_path / "out.pdb")
    assert again.names == series.names == tuple(f"ALA{i}:CA" for i in range(1, 6))
    assert_allclose(again.points, series.points, atol=1e-3)


def test_any_3d_series_can_be_written_with_its_bonds(tmp_path):
    series = LandmarkSeries([0, 1], drifting_molecules()[:2, :3], tuple("ABC"), [[0, 2]])
    write_landmarks(tmp_path / "out.pdb", series)
    again = read_landmarks(tmp_path / "out.pdb", select="name A C")
    assert again.bonds.tolist() == [[0, 1]]
    assert_allclose(again.points, series.points[:, [0, 2]], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"select": "name XX"}, "no atom matches 'name XX'"),
        ({"select": "nmae CA"}, "the selection 'nmae CA' fails"),
        ({"select": "name CA", "topology": None}, "topology="),
        ({"decimal": ","}, "does not apply to a trajectory"),
    ],
)
def test_wrong_request_gets_one_line(files, options, message):
    with pytest.raises(ValueError, match=rf"run\.trr: .*{message}") as caught:
        read_landmarks(**files | options)
    assert "\n" not in str(caught.value)


def test_atoms_without_a_topology_are_numbered(files):
    assert read_landmarks(files["path"]).names[:2] == ("atom#1", "atom#2")


def test_water_calls_for_a_selection(files):
    files["topology"].write_text(files["topology"].read_text().replace("LIG", "SOL"))
    with pytest.raises(ValueError, match=r"water.*select="):
        read_landmarks(**files)


def test_trajectory_that_is_cut_short_is_refused(files):
    files["path"].write_bytes(files["path"].read_bytes()[:-50])
    with pytest.raises(ValueError, match=r"run\.trr, frame 5.*cut short"):
        read_landmarks(**files)


def test_writing_refuses_the_topology_and_what_the_format_cannot_hold(files, tmp_path):
    series = read_landmarks(**files)
    before = os.listdir(tmp_path)
    for name, points, message in [
        ("top.gro", series.points, "is an input file"),
        ("out.gro", series.points, "not one to write frames to"),
        ("out.mol2", series.points, "cannot write it"),
        ("out.xtc", series.points[..., :2], "needs 3D"),
        ("out.xtc", series.points * np.nan, "missing value"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_landmarks(tmp_path / name, replace(series, points=points))
    assert os.listdir(tmp_path) == before
