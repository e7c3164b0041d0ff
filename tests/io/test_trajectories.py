"""Molecular trajectories, through MDAnalysis."""

import os
from dataclasses import replace
from inspect import signature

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
    frames = []
    for index in range(len(TIMES)):
        escape = np.array([0, 0, 4 * index])
        drift = 3.0 * index + 2
        frames.append(np.vstack([chain, ligand + escape]) + drift)
    return np.array(frames)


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


def test_pdb_names_its_atoms(files, tmp_path):
    series = read_landmarks(**files, select="protein and name CA")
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
def test_invalid_options_raise_a_one_line_error(files, options, message):
    with pytest.raises(ValueError, match=rf"run\.trr: .*{message}") as caught:
        read_landmarks(**files | options)
    assert "\n" not in str(caught.value)


def test_atoms_without_a_topology_are_numbered(files):
    assert read_landmarks(files["path"]).names[:2] == ("atom#1", "atom#2")


def test_system_with_water_needs_a_selection(files):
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


UNEVEN = [0.0, 10.0, 20.0, 50.0, 100.0]
SIDE = 30.0
CRYST1 = "CRYST1   30.000   30.000   30.000  90.00  90.00  90.00 {:11}   1\n"


def crossing_chain():
    """Six alpha carbons that drift through a face of the box."""
    chain = np.outer(np.arange(6), [3.0, 1.0, 0.5]) + np.array([10, 5, 5])
    return np.array([chain + i * np.array([2.5, 0, 0.1]) for i in range(5)])


def pdb_atoms(points):
    return "".join(
        f"ATOM  {i:5}  CA  ALA A{i:4}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00\n"
        for i, (x, y, z) in enumerate(points, 1)
    )


def gro_frame(i, time, points):
    rows = "".join(
        f"{j:5}ALA     CA{j:5}{x:8.3f}{y:8.3f}{z:8.3f}\n"
        for j, (x, y, z) in enumerate(points / 10, 1)
    )
    return f"Chain at T= 300 t= {time:.5f} step= {i}\n{len(points)}\n{rows}3.0 3.0 3.0\n"


def xyz_frame(title, points):
    return f"{len(points)}\n{title}\n" + "".join(f"C {x} {y} {z}\n" for x, y, z in points)


def dump_frame(step, points, bounds="pp pp pp", side=SIDE):
    rows = "".join(f"{j} 1 {x} {y} {z}\n" for j, (x, y, z) in enumerate(points, 1))
    return (
        f"ITEM: TIMESTEP\n{step:.0f}\nITEM: NUMBER OF ATOMS\n{len(points)}\n"
        f"ITEM: BOX BOUNDS {bounds}\n" + f"0 {side}\n" * 3 + "ITEM: ATOMS id type x y z\n"
    ) + rows


BOX_LINE = CRYST1.format("P 1")
# For each file's name, the text of a frame from its index i, its time t and its points p.
TIMED = {
    "gromacs.pdb": lambda i, t, p: (
        f"TITLE     Chain t= {t:.5f} step= {i}\n{BOX_LINE}MODEL\n{pdb_atoms(p)}ENDMDL\n"
    ),
    "cp2k.pdb": lambda i, t, p: (
        f"REMARK    Step {i}, time = {t}, E = -1.0\n{BOX_LINE}{pdb_atoms(p)}END\n"
    ),
    "frames.gro": gro_frame,
    "extended.xyz": lambda i, t, p: xyz_frame(
        f'Lattice="30 0 0 0 30 0 0 0 30" Time={t} pbc="T T T"', p
    ),
    "steps.lammpstrj": lambda i, t, p: dump_frame(t, p),
    "times.lammpstrj": lambda i, t, p: f"ITEM: TIME\n{t}\n" + dump_frame(i, p),
}
UNTIMED = {
    "one_box.pdb": lambda i, t, p: f"{BOX_LINE * (i == 0)}MODEL\n{pdb_atoms(p)}ENDMDL\n",
    "box_last.pdb": lambda i, t, p: f"MODEL\n{pdb_atoms(p)}ENDMDL\n{BOX_LINE}",
    "vmd.pdb": lambda i, t, p: f"{BOX_LINE * (i == 0)}{pdb_atoms(p)}END\n",
    "tinker.arc": lambda i, t, p: (
        "6\n30.0 30.0 30.0 90.0 90.0 90.0\n"
        + "".join(f"{j} CA {x} {y} {z} 1\n" for j, (x, y, z) in enumerate(p, 1))
    ),
    "one_time.gro": lambda i, t, p: gro_frame(i, 0.0, p),
}


def save_frames(path, frame, points, times=UNEVEN):
    """Save a text file in which ``frame(index, time, points)`` gives each frame."""
    path.write_text("".join(map(frame, range(len(points)), times, points)))
    return path


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", TIMED | UNTIMED)
def test_text_gives_every_frame_whole_and_with_its_time(tmp_path, name):
    truth = crossing_chain()
    series = read_landmarks(
        save_frames(tmp_path / name, (TIMED | UNTIMED)[name], truth % SIDE)
    )
    assert_allclose(centred(series.points), centred(truth), atol=1e-4)
    assert series.source.timed == (name in TIMED)
    assert_array_equal(series.times, UNEVEN if name in TIMED else np.arange(5))


@pytest.mark.parametrize("name", TIMED | UNTIMED)
def test_text_that_is_cut_short_is_refused(tmp_path, name):
    path = save_frames(tmp_path / name, (TIMED | UNTIMED)[name], crossing_chain())
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-3]))
    with pytest.raises(ValueError, match=r"frame 4: .*cut short"):
        read_landmarks(path)


@pytest.mark.parametrize("name", ["out.dcd", "out.xtc"])
def test_binary_that_is_cut_short_is_refused(files, tmp_path, name):
    path = tmp_path / name
    write_landmarks(path, read_landmarks(**files))
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match=r"frame 5: .*cut short"):
        read_landmarks(path)


@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("crystal.pdb", lambda i, t, p: f"{CRYST1.format('C 2')}{pdb_atoms(p)}END\n"),
        ("shrunk.lammpstrj", lambda i, t, p: dump_frame(t, p, "ss ss pp")),
    ],
)
def test_a_cell_that_is_not_periodic_moves_nothing(tmp_path, name, frame):
    points = crossing_chain()
    points[:, 3:, 0] += 20
    series = read_landmarks(save_frames(tmp_path / name, frame, points))
    assert_allclose(series.points, points, atol=1e-4)


def test_a_split_molecule_without_a_box_gets_a_warning(tmp_path):
    path = save_frames(
        tmp_path / "plain.xyz", lambda i, t, p: xyz_frame("", p), crossing_chain() % SIDE
    )
    with pytest.warns(UserWarning, match=r"frame 2 .*no box to rejoin"):
        read_landmarks(path)


def test_joined_runs_get_a_warning(tmp_path):
    path = save_frames(tmp_path / "a.gro", gro_frame, crossing_chain(), [0, 1, 2, 0, 1])
    with pytest.warns(UserWarning, match=r"frame 3 .*time restarts, from 2\.0 to 0\.0"):
        read_landmarks(path)


@pytest.mark.parametrize("kept", [[0, 2, 4], [1, 3]])
def test_frames_without_positions_are_skipped(tmp_path, kept):
    truth = crossing_chain()
    with mda.lib.formats.libmdaxdr.TRRFile(str(tmp_path / "run.trr"), "w") as file:
        for i, points in enumerate(truth / 10):
            xyz = points if i in kept else None
            file.write(xyz, points, None, 9 * np.eye(3), i, UNEVEN[i], 0.0, 6)
    with pytest.warns(UserWarning, match=f"{5 - len(kept)} of 5 frames hold only veloc"):
        series = read_landmarks(
            tmp_path / "run.trr",
            topology=save_frames(tmp_path / "top.gro", gro_frame, truth),
        )
    assert_array_equal(series.times, np.take(UNEVEN, kept))
    assert_allclose(series.points, truth[kept], atol=1e-4)


def test_a_dcd_with_a_placeholder_step_has_no_times(tmp_path):
    with mda.lib.formats.libdcd.DCDFile(str(tmp_path / "vmd.dcd"), "w") as file:
        file.write_header("", 6, istart=0, nsavc=1, delta=1.0, is_periodic=0)
        for points in crossing_chain():
            file.write(points)
    series = read_landmarks(tmp_path / "vmd.dcd")
    assert not series.source.timed
    assert_array_equal(series.times, np.arange(5))


@pytest.mark.parametrize("suffix", [".pdb", ".xyz", ".h5md"])
def test_output_keeps_times_and_a_box_that_changes(tmp_path, suffix):
    if suffix == ".h5md":
        pytest.importorskip("h5py")
    source = save_frames(
        tmp_path / "in.lammpstrj",
        lambda i, t, p: dump_frame(t, p, side=50 + i),
        crossing_chain(),
    )
    write_landmarks(tmp_path / f"out{suffix}", read_landmarks(source))
    again = read_landmarks(tmp_path / f"out{suffix}")
    assert_array_equal(again.times, UNEVEN)
    assert_allclose([box[0] for box in again.source.boxes], 50 + np.arange(5))
    universe = mda.Universe(str(tmp_path / f"out{suffix}"))
    points = [frame.positions.copy() for frame in universe.trajectory]
    assert_allclose(points, crossing_chain(), atol=1e-4)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1e6])
@pytest.mark.parametrize("suffix", [".xtc", ".xyz", ".trr", ".dcd"])
def test_any_names_and_units_read_back_to_five_digits(tmp_path, suffix, scale):
    xyz_writer = mda.coordinates.XYZ.XYZWriter
    if suffix == ".xyz" and "precision" not in signature(xyz_writer).parameters:
        pytest.skip("This MDAnalysis always writes five decimals.")
    points = scale * np.random.default_rng(0).normal(size=(4, 12, 3))
    names = ["Marker 1", "genou é", "", "two\nlines", *"ABCDEFGH"]
    write_landmarks(tmp_path / f"out{suffix}", LandmarkSeries(np.arange(4), points, names))
    again = read_landmarks(tmp_path / f"out{suffix}", unwrap=False)
    assert_allclose(again.points, points, atol=1e-5 * scale, rtol=0)


@pytest.mark.parametrize(("name", "offset"), [("out.pdb", 0.0), ("out.trr", 1e5)])
def test_digits_that_a_format_cannot_hold_get_a_warning(tmp_path, name, offset):
    points = offset + 1e-2 * np.random.default_rng(0).normal(size=(4, 12, 3))
    with pytest.warns(UserWarning, match="rounds the coordinates"):
        write_landmarks(tmp_path / name, LandmarkSeries(np.arange(4), points))


def test_times_that_a_format_cannot_hold_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="cannot hold the times"):
        write_landmarks(tmp_path / "out.dcd", LandmarkSeries(UNEVEN, crossing_chain()))


def test_coordinates_out_of_range_are_refused_before_a_fit(tmp_path):
    from geomstats_splines.io._trajectory.writing import check_trajectory

    points = np.zeros((20, 3, 3))
    points[7, 1, 2] = -1500
    with pytest.raises(ValueError, match=r"between -1000.* choose another format"):
        check_trajectory(tmp_path / "out.pdb", LandmarkSeries(np.arange(20), points))
