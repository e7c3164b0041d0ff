"""Velocities, standard errors, regular steps and plain signals, against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sample_files as files
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from geomstats_splines._cli import main
from geomstats_splines.io import LandmarkSeries, read_landmarks, read_track, write_landmarks

TIMES = np.arange(80) / 100
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(command, **options):
    assert main([*command.split(), "-o", "fit.csv"]) == 0
    return pd.read_csv("fit.csv", **options)


def test_a_motion_is_resampled_with_velocities_in_its_units():
    rng = np.random.default_rng(0)
    points = rng.normal(0, 200, (3, 3)) + np.multiply.outer(TIMES**2, [[900, 0, -300]] * 3)
    noisy = points + rng.normal(0, 0.2, points.shape)
    Path("walk.trc").write_text(files.trc(noisy, ["hip", "knee", "toe"]))
    table = fit("walk.trc --velocity --std --step 25ms")
    assert_allclose(table["time"], np.arange(32) / 40)
    assert_allclose(table["knee_x_velocity (mm/s)"], 1800 * table["time"], atol=6)
    error = table["hip_z"] - points[0, 0, 2] + 300 * table["time"] ** 2
    assert 0.3 < np.sqrt(np.mean((error / table["hip_z_std (mm)"]) ** 2)) < 2.5
    assert 0 < table["toe_y_velocity_std (mm/s)"].median() < 3
    assert read_landmarks("fit.csv").names == ("hip", "knee", "toe")


def test_a_track_on_the_earth_moves_in_metres_a_second():
    seconds = np.cumsum(np.random.default_rng(0).uniform(5, 15, 40)).round()
    degrees = np.degrees(np.outer(seconds, [3, -4 / np.cos(np.pi / 3)]) / 6_371_000)
    dates = pd.Timestamp("2024-05-01") + pd.to_timedelta(seconds, "s")
    track = pd.DataFrame(np.array([60, 10]) + degrees, columns=["lat", "lon"])
    track.assign(time=dates, tag="owl").to_csv("gps.csv", index=False)
    table = fit("gps.csv --velocity --std --step 1min --df 5", parse_dates=["time"])
    assert (table["time"] == dates[0] + pd.to_timedelta(table.index, "min")).all()
    assert set(table["tag"]) == {"owl"}
    names = ["north_velocity (m/s)", "east_velocity (m/s)", "speed (m/s)"]
    assert_allclose(table[names], [[3, -4, 5]] * len(table), rtol=1e-3)
    assert table["position_std (m)"].max() < 0.1
    assert len(read_track("fit.csv").times) == len(table)


def test_a_pose_turns_about_its_own_axes():
    tilt = Rotation.from_euler("x", 90, degrees=True)
    turns = tilt * Rotation.from_rotvec(np.outer(TIMES, [0, 0, 2]))
    places = np.outer(TIMES, [3, 0, 4])
    Path("in.tum").write_text(files.tum(TIMES, places, turns.as_quat()))
    table = fit("in.tum --velocity --df 4")
    rates = table[[f"{axis}_angular_velocity (rad/s)" for axis in "xyz"]]
    assert_allclose(rates, [[0, 0, 2]] * 80, atol=1e-3)
    assert_allclose(table["z_velocity (unit/s)"], 4, rtol=1e-3)
    assert read_track("fit.csv").points.shape == (80, 4, 4)


def test_a_shapes_velocity_turns_and_scales_with_its_frame():
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(5, 3)) + np.multiply.outer(TIMES, rng.normal(size=(5, 3)))
    turns = Rotation.random(80, random_state=0).as_matrix()
    found = []
    for points in (shapes, 10 * shapes @ turns + 7):
        write_landmarks("in.npz", LandmarkSeries(TIMES, points))
        assert main(["in.npz", "--df", "5", "--velocity", "--std", "-o", "fit.npz"]) == 0
        found.append(dict(np.load("fit.npz")))
    assert_allclose(found[1]["velocity"], 10 * found[0]["velocity"] @ turns, atol=1e-3)
    assert_allclose(found[1]["std"], 10 * found[0]["std"], rtol=1e-2)
    # The length of the velocity is the size times the rate of Procrustes' distance.
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(centred, axis=(1, 2))
    overlap = np.linalg.norm(centred[39].T @ centred[41], "nuc") / sizes[39] / sizes[41]
    speed = np.linalg.norm(found[0]["velocity"][40])
    assert speed == pytest.approx(sizes[40] * np.arccos(overlap) / 0.02, rel=0.01)


def test_individuals_share_one_grid_and_keep_their_own_spans():
    first = pd.DataFrame({"time": np.arange(20), "id": "a", "x": 2.0 * np.arange(20)})
    second = pd.DataFrame({"time": np.arange(5, 25), "id": "b", "x": -1.0 * np.arange(20)})
    both = pd.concat([first, second]).assign(y=RNG.normal(0, 0.01, 40))
    both.to_csv("in.csv", index=False)
    table = fit("in.csv --step 4 --velocity")
    assert_array_equal(table["time"], [0, 4, 8, 12, 16, 8, 12, 16, 20, 24])
    expected = table["id"].map({"a": 2, "b": -1})
    assert_allclose(table["x_velocity (unit/time)"], expected, atol=0.01)
    Path("fit.csv").rename("again.csv")
    assert list(fit("again.csv --velocity")) == list(table)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o fit.trc --velocity", "no place for the columns of --velocity; write .csv"),
        ("-o fit.tum --std", "no place for the columns of --std"),
        ("-o fit.trc --step 0.5", "write .csv"),
        ("--step 0.5", "name one with --output"),
        ("-o fit.csv --step 1e-12", "Take a longer step"),
    ],
)
def test_an_output_that_cannot_be_is_refused_before_the_fit(flags, message, capsys):
    Path("walk.trc").write_text(files.trc(np.ones((5, 1, 3)), ["hip"]))
    assert main(f"walk.trc {flags}".split()) == 1
    out, err = capsys.readouterr()
    assert not out
    assert message in err


def test_each_signal_has_its_own_scale_and_noise(capsys):
    rng = np.random.default_rng(0)
    truth = np.c_[30 * np.sin(8 * TIMES), 1e-6 * TIMES]
    seen = truth + rng.normal(0, [0.3, 1e-7], truth.shape)
    seen[:5, 0] = seen[40, 1] = np.nan
    table = pd.DataFrame(seen, columns=["knee (deg)", "charge"])
    table = table.assign(frame=range(80), time_ms=10 * np.arange(80), note="x")
    table.to_csv("in.csv", index=False, sep=";", decimal=",")
    assert main(["in.csv"]) == 1
    assert "--space flat" in capsys.readouterr().err
    found = fit("in.csv --space flat --velocity", sep=";", decimal=",")
    pd.testing.assert_frame_equal(found.iloc[:, 2:5], table.iloc[:, 2:])
    assert found["knee (deg)"].isna().tolist() == [True] * 5 + [False] * 75
    errors = np.sqrt(np.nanmean((found.iloc[:, :2] - truth) ** 2, axis=0))
    assert (errors < [0.2, 0.4e-7]).all()
    rates = found["knee_velocity (deg/s)"]
    assert_allclose(rates[15:70], 240 * np.cos(8 * TIMES[15:70]), atol=12)


def test_subjects_get_their_own_signals_at_regular_steps(capsys):
    rng, child = np.random.default_rng(0), np.repeat(np.arange(12), 4)
    ages = np.tile([0.0, 1.1, 2.3, 4], 12) + child % 3
    heights = 50 + 5 * child + (6 + 3 * (child % 2)) * ages
    study = pd.DataFrame(
        {"child": child, "years": ages, "sex": np.array([*"fm"])[child % 2]}
    )
    study.assign(cm=heights + rng.normal(0, 0.1, 48)).to_csv("in.csv", index=False)
    table = fit("in.csv --space flat --subject child --covariates sex --step 1 --velocity")
    assert_array_equal(table["child"], np.repeat(np.arange(12), 5))
    assert_array_equal(table["years"], np.tile(range(5), 12) + table["child"] % 3)
    rates = table["sex"].map({"f": 6, "m": 9})
    assert_allclose(table["cm"], 50 + 5 * table["child"] + rates * table["years"], atol=0.5)
    assert_allclose(table["cm_velocity (unit/year)"], rates, atol=0.3)
    assert "p (changes with time)" in capsys.readouterr().out


def test_specimens_need_no_subject(capsys):
    rng, is_male = np.random.default_rng(0), np.arange(30) % 2
    skulls = np.array([[0, 0, 0], [9, 0, 0], [4, 7, 0], [4, 3, 6.0]]) * np.ones((30, 1, 1))
    skulls[:, 3, 2] += is_male + np.linspace(0, 2, 30)
    for index, points in enumerate(skulls + rng.normal(0, 0.1, skulls.shape)):
        write_landmarks(f"{index}.fcsv", LandmarkSeries([0], [points]))
    study = {"file": [f"{i}.fcsv" for i in range(30)], "age": range(30), "male": is_male}
    pd.DataFrame(study).to_csv("in.csv", index=False)
    table = fit("in.csv --covariates male")
    assert np.std(table.iloc[:, 3:].to_numpy() - skulls.reshape(30, -1)) < 0.09
    row = next(x for x in capsys.readouterr().out.splitlines() if x.split()[:1] == ["male"])
    _, share, p_value, _ = row.split()
    assert 0.2 < float(share) < 0.6
    assert float(p_value) < 0.001
    assert main(["0.fcsv"]) == 1
    assert "holds one specimen; give a table" in capsys.readouterr().err


def test_a_signal_that_is_oddly_written_is_not_passed_over(capsys):
    Path("in.csv").write_text("time,a,b\n0,1,(2.5)\n1,2,(3.5)\n2,3,(4.5)\n")
    assert main(["in.csv", "--space", "flat"]) == 1
    assert "line 2, column 'b': '(2.5)' is not a number" in capsys.readouterr().err


def test_joint_angles_keep_opensims_header():
    top = "Coordinates\nnRows=80\n\nUnits are S.I. units (second, meters, ...)\nendheader\n"
    top += "time\tpelvis_tx\tpelvis_ty\tknee\n"
    rows = "".join(f"  {t:.2f}\t  {t:.2f}\t  1\t  {30 * t:.1f}\n" for t in TIMES)
    Path("ik.mot").write_text(top + rows)
    assert main(["ik.mot", "--cutoff", "6Hz", "-o", "fit.mot"]) == 0
    assert Path("fit.mot").read_text().startswith(top)
    assert_allclose(np.loadtxt("fit.mot", skiprows=6)[:, 3], 30 * TIMES, atol=1e-6)
    assert main(["ik.mot", "--step", "0.1", "-o", "fit.mot"]) == 1


def test_signals_without_times_may_have_a_comment_line():
    rows = "".join(f"{np.sin(row / 5)},{np.cos(row / 7)}\n" for row in range(30))
    Path("in.csv").write_text("a,b\n# A note.\n" + rows)
    table = fit("in.csv --space flat --time rows", comment="#")
    assert_allclose(table["a"], np.sin(np.arange(30) / 5), atol=0.01)
