"""The command on motions, individuals and tracks."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sample_files as files
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from geomstats_splines._base.messages import named, option
from geomstats_splines._cli import main
from geomstats_splines._cli.messages import tell
from geomstats_splines.io import LandmarkSeries, read_landmarks, read_track, write_landmarks

RNG = np.random.default_rng(0)
TIMES = np.arange(60) / 100
NAMES = ("hip", "knee", "heel", "toe")
TRUTH = (
    RNG.normal(0, 200, (4, 3))
    + 30 * np.sin(8 * TIMES[:, None, None] + np.arange(12).reshape(4, 3))
    + 500 * TIMES[:, None, None]
)
NOISY = TRUTH + RNG.normal(size=TRUTH.shape)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Run a command, and return its summary by label, with stderr under "stderr"."""

    def run(command, status=0):
        assert main(command.split()) == status
        out, err = capsys.readouterr()
        return {line[:12].strip(): line[12:] for line in out.splitlines()} | {"stderr": err}

    return run


def error(points, truth=TRUTH):
    return np.sqrt(np.mean((points - truth) ** 2))


def test_capture_file_is_cleaned_with_no_option(run):
    damaged = NOISY.copy()
    damaged[:2], damaged[20:24, 1] = np.nan, np.nan
    damaged[40, 2] += 80
    Path("walk.trc").write_text(files.trc(damaged, NAMES))
    summary = run("walk.trc -o fit.trc")
    assert summary["defaults"].startswith("--space motion --missing omit --loss robust")
    assert summary["filled"] == "4 points (1.7%); the longest gap is 4 frames"
    assert summary["left empty"].startswith("2 frames")
    assert 1 <= int(summary["rejected"].split()[0]) <= 3
    assert float(summary["noise"].split()[0]) == pytest.approx(1, abs=0.3)
    assert not summary["stderr"]
    fit = read_landmarks("fit.trc").points
    assert np.isnan(fit[:2]).all()
    assert error(fit[2:], TRUTH[2:]) < 0.6


def test_swapped_labels_are_named(run):
    swapped = NOISY.copy()
    swapped[30:36, [2, 3]] = swapped[30:36, [3, 2]]
    Path("walk.trc").write_text(files.trc(swapped, NAMES))
    assert run("walk.trc")["swapped"] == "heel with toe from 0.3 to 0.35"


def test_animals_are_fitted_apart_and_by_their_confidence(run):
    points, scores = NOISY[..., :2].copy(), np.ones((60, 4))
    points[::5] += RNG.normal(0, 10, points[::5].shape)
    scores[::5] = 0.01
    Path("mice.csv").write_text(files.deeplabcut(points, scores, NAMES[:2], ["one", "two"]))
    summary = run("mice.csv -o fit.csv --loss squared")
    assert "frames stand in" in summary["times"]
    fit = (
        pd.read_csv("fit.csv", header=[0, 1, 2, 3], index_col=0)
        .to_numpy()
        .reshape(60, 4, 3)
    )
    assert error(fit[..., :2], TRUTH[..., :2]) < 0.7
    assert_array_equal(fit[..., 2], scores)
    run("mice.csv -o two.csv --loss squared --individual two")
    assert_allclose(read_landmarks("two.csv", individual="two").points, fit[:, 2:, :2])
    assert_array_equal(read_landmarks("two.csv", individual="one").points, points[:, :2])


@pytest.mark.slow
def test_trials_are_fitted_apart_with_frames_between(run):
    write_landmarks("a.csv", LandmarkSeries(TIMES[::4], NOISY[::4], NAMES))
    write_landmarks("b.csv", LandmarkSeries(TIMES[::4], -NOISY[::4], NAMES))
    pd.concat(
        [pd.read_csv(f"{n}.csv").assign(trial=n, row=range(15)) for n in "ab"]
    ).to_csv("both.csv", index=False)
    assert run("both.csv --df 4")["stderr"].endswith("give --by trial\n")
    assert not run("both.csv --by trial --between 1 -o fit.csv --plot fit.png")["stderr"]
    fit = pd.read_csv("fit.csv")
    assert fit["trial"].tolist() == ["a"] * 29 + ["b"] * 29
    assert fit["row"].dropna().tolist() == [*range(15)] * 2
    assert (
        error(read_landmarks("fit.csv", by="trial", individual="b").points, -TRUTH[:57:2])
        < 1.2
    )
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_value_code_is_dropped_and_imputed(run):
    coded = NOISY.copy()
    coded[10:13, 0] = -1
    write_landmarks("walk.csv", LandmarkSeries(TIMES, coded, NAMES))
    assert "--missing-code -1\n" in run("walk.csv --df 5")["stderr"]
    assert not run("walk.csv --missing-code -1 --df 8 -o fit.csv")["stderr"]
    assert error(read_landmarks("fit.csv").points) < 1.5


def test_motion_is_suggested_only_if_position_changes_continuously(run):
    turned = NOISY @ Rotation.random(60, 0).as_matrix()
    centred = NOISY - NOISY.mean(axis=1, keepdims=True)
    for points in (NOISY, turned, centred, centred + RNG.normal(0, 50, (60, 1, 3))):
        write_landmarks("walk.npz", LandmarkSeries(TIMES, points))
        assert ("hint" in run("walk.npz --df 6")) == (points is NOISY)


def test_track_crosses_the_date_line_and_closes(run):
    east = np.arange(48) * 15.0
    dates = pd.date_range("2024-01-01", periods=48, freq="h")
    noise = RNG.normal(0, 0.1, 48)
    table = pd.DataFrame(
        {"date": dates, "lat": 80 + noise, "lon": (east + 180) % 360 - 180}
    )
    table.to_csv("round.csv", index=False)
    assert "need a unit" in run("round.csv --period 24", 1)["stderr"]
    assert (
        run("round.csv --period 1d -o fit.csv")["model"]
        == "closed cubic spline on the sphere"
    )
    fit = pd.read_csv("fit.csv")
    assert_allclose(fit["lat"][:24], fit["lat"][24:])
    assert error(fit["lat"], 80) < 0.7 * error(noise, 0)
    assert_allclose((fit["lon"] - east + 180) % 360, 180, atol=1)


def test_pose_is_smoothed_alike_in_any_unit(run):
    turns = Rotation.from_rotvec(np.outer(TIMES, [9, 3, 0]))
    noisy = turns * Rotation.from_rotvec(RNG.normal(0, 0.01, (60, 3)))
    fits = []
    for unit in (1, 1e-3):
        Path("in.txt").write_text(files.tum(TIMES, unit * NOISY[:, 0], noisy.as_quat()))
        assert "each with its own" in run("in.txt -o fit.txt")["model"]
        fits.append(read_track("fit.txt").points)
    assert error(fits[0][:, :3, 3], TRUTH[:, 0]) < 0.7
    assert error(fits[0][:, :3, :3], turns.as_matrix()) < 0.005
    assert_allclose(1000 * fits[1][:, :3, 3], fits[0][:, :3, 3], atol=0.05)


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("--space motion --df 4", 2, "--df does not go with --space motion"),
        ("--space shape --no-rigid", 2, "--no-rigid goes only with --space motion"),
        (
            "--adaptive --smoothing 0.1",
            2,
            "--adaptive does not go with a numeric --smoothing",
        ),
        ("--cutoff 6 --df 4", 2, "Both --df and --cutoff fix the smoothness"),
        ("--knots auto --spline cubic", 2, "needs --spline linear"),
        ("--space motion --breaks auto", 2, "--breaks does not go with --space motion"),
        ("--states --subject rat", 2, "--states does not go with --subject"),
        ("--breaks noon", 1, "--breaks takes auto, or times"),
        ("--breaks 99", 1, "Give --breaks after the first time"),
        ("--period soon", 2, "365.25D"),
        ("walk.trc --spline quintic", 1, "fitted as a motion, and --spline does not go"),
        ("--period 2s", 1, "plain numbers"),
        ("walk.trc -o fit.trc --between 1", 1, "write .csv"),
        ("walk.trc -o fit.c3d", 1, "write .csv"),
        ("walk.trc --times walk.trc", 1, "--times does not apply to a TRC file"),
        ("poses.txt --space motion", 1, "leave out --space"),
    ],
)
def test_what_does_not_go_together_is_refused_by_name(run, command, status, message):
    Path("walk.trc").write_text(files.trc(NOISY, NAMES))
    Path("poses.txt").write_text(files.tum(range(4), NOISY[0], np.eye(4)))
    summary = run(command, status)
    assert list(summary) == ["stderr"]
    assert message in summary["stderr"]
    assert sorted(os.listdir()) == ["poses.txt", "walk.trc"]


def test_messages_have_names_lines_and_advice_that_can_be_typed(run):
    rows = [
        (t, name, *xy)
        for t in range(6)
        for name, xy in zip(NAMES, NOISY[t, :, :2], strict=True)
    ]
    table = pd.DataFrame(rows, columns=["time", "landmark", "x", "y"])
    table.to_csv("long.csv", index=False)
    assert "leave out --knots" in run("long.csv --knots 30", 1)["stderr"]
    table.loc[8, "landmark"] = "hip."
    table.to_csv("long.csv", index=False)
    assert "line 10: Landmark 'hip.' is" in run("long.csv --missing omit", 1)["stderr"]


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Use " + option("smoothing", "blocks") + ".", "Use --smoothing blocks."),
        (option("by", ["animal id", "trial"]), "--by 'animal id,trial'"),
        (option("missing_code", -999.9), "--missing-code -999.9"),
        (named("MotionRegressor") + " " + option("pace", True), "--space motion --pace"),
        (option("rigid", False) + ", " + option("tol", 1), "--no-rigid, tol=1"),
        ("column 'a time=3' is the user's text", "column 'a time=3' is the user's text"),
    ],
)
def test_keywords_become_flags(capsys, message, shown):
    tell("warning", message)
    assert capsys.readouterr().err == f"geomstats-splines: warning: {shown}\n"


def fixes():
    """Return true latitudes, and a table in which every third fix is 50 times as noisy."""
    rng, minutes = np.random.default_rng(1), np.arange(90)
    north, spread = 51 + 1e-3 * np.sin(minutes / 10), np.where(minutes % 3 == 1, 150, 3)
    errors = rng.normal(size=(2, 90)) * spread / 111_195
    columns = {"lat": north + errors[0], "lon": 4 + 3e-4 * minutes + errors[1]}
    return north, pd.DataFrame({"time": minutes, **columns, "Accuracy": spread})


def test_fixes_are_weighted_by_their_accuracy_in_any_unit(run):
    north, table = fixes()
    table.to_csv("m.csv", index=False)
    table.assign(Accuracy=table["Accuracy"] / 1e4).to_csv("far.csv", sep=";", decimal=",")
    run("m.csv -o plain.csv")
    summary = run("m.csv --accuracy accuracy -o weighed.csv")
    assert summary["accuracy"] == "weighted by accuracy, from 3 to 150"
    assert "not fitted" not in summary
    plain, weighed = (pd.read_csv(f"{name}.csv")["lat"] for name in ("plain", "weighed"))
    assert 111_195 * error(weighed, north) < 2 < 10 < 111_195 * error(plain, north)
    run("far.csv --accuracy accuracy -o far_fit.csv")
    assert_allclose(pd.read_csv("far_fit.csv", sep=";", decimal=",")["lat"], weighed)


@pytest.mark.parametrize(
    ("cell", "name", "status", "message"),
    [
        ("", "accuracy", 0, "1 blank, taken as the median, 3"),
        ("0", "accuracy", 1, "line 7: an accuracy of 0 is not a valid standard deviation"),
        ("good", "accuracy", 1, "line 7, column 'Accuracy': 'good' is not a number"),
        ("3", "hdop", 1, "no column 'hdop' has one value for each frame (there are 'Acc"),
    ],
)
def test_accuracy_that_is_blank_or_wrong(run, cell, name, status, message):
    table = fixes()[1].astype({"Accuracy": str})
    table.loc[5, "Accuracy"] = cell
    table.to_csv("in.csv", index=False)
    assert message in "".join(run(f"in.csv --accuracy {name}", status).values())


def test_blank_confidence_counts_as_the_median(run):
    scores = np.full((60, 2), 0.25)
    for name, score in (("typical", 0.25), ("blank", np.nan)):
        scores[::7] = score
        Path("in.csv").write_text(files.deeplabcut(NOISY[:, :2, :2], scores, NAMES[:2]))
        summary = run(f"in.csv --loss squared -o {name}.npz")
    assert summary["confidence"] == "18 blank, taken as the median, 0.25"
    assert_allclose(np.load("blank.npz")["points"], np.load("typical.npz")["points"])


def test_points_too_few_for_a_shape_are_a_motion(run):
    write_landmarks("in.csv", LandmarkSeries(TIMES, NOISY[:, :1]))
    assert "--space motion" in run("in.csv -o fit.csv")["defaults"]
    assert error(read_landmarks("fit.csv").points, TRUTH[:, :1]) < 0.6
