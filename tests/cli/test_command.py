"""The command line."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geomstats_splines import (
    KendallShapeSpace,
    SizeAndShapeSpace,
    UnwrappingSplineRegressor,
)
from geomstats_splines._cli import main
from geomstats_splines.io import LandmarkSeries, read_landmarks, write_landmarks

TIMES = np.array([3, 0, 1, 2, 2, 4, 5, 6, 7, 8])
NAMES = ("hip", "knee", "$\\ankle$", "=toe")
POINTS = (
    np.array([[500, 900], [560, 500], [480, 100], [640, 40]])
    + 40 * np.sin(TIMES[:, None, None] / 3 + np.arange(8).reshape(4, 2))
    + np.random.default_rng(0).normal(size=(10, 4, 2))
    + 100 * TIMES[:, None, None]
)


@pytest.fixture(autouse=True)
def walk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(POINTS)


def save(points):
    write_landmarks("walk.csv", LandmarkSeries(TIMES, points, NAMES))


@pytest.fixture
def fails(capsys):
    """Run a command that must fail with one line and write nothing; return the line."""

    def fails(command, status=1):
        before = sorted(os.listdir())
        assert main(command.split()) == status
        assert sorted(os.listdir()) == before
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return fails


@pytest.mark.slow
def test_no_arguments_fit_the_peptide_and_print_nothing_else():
    run = subprocess.run(
        [sys.executable, "-m", "geomstats_splines"],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | {"PYTHONUTF8": "1"},
        check=True,
    )
    report = dict(line.split()[:2] for line in run.stdout.splitlines())
    assert {"smoothing", "df", "iterations", "R²", "residual"} <= set(report)
    assert 0.5 < float(report["R²"]) <= 1
    assert not any(word in run.stderr.lower() for word in ("info", "warning"))


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from geomstats_splines._cli import main; "
        "sys.exit(main(['--help']) or bool({'numpy', 'pandas'} & set(sys.modules)))"
    )
    assert b"--output" in subprocess.check_output([sys.executable, "-c", script])


@pytest.mark.parametrize(
    ("flags", "space", "options"),
    [
        ("", KendallShapeSpace, {}),
        ("--space size-and-shape --df 4", SizeAndShapeSpace, {"df": 4}),
        ("--spline linear --knots 3", KendallShapeSpace, {"spline": "linear", "knots": 3}),
        (
            "--smoothing 1e-3 --loss robust",
            KendallShapeSpace,
            {"smoothing": 1e-3, "loss": "robust"},
        ),
    ],
)
def test_output_is_the_fit_in_the_users_own_layout(capsys, flags, space, options):
    assert main(["walk.csv", "--output", "fit.csv", *flags.split()]) == 0
    model = UnwrappingSplineRegressor(space(4, 2), **options).fit(TIMES, POINTS)
    fit = read_landmarks("fit.csv")
    assert fit.names == NAMES
    assert_array_equal(fit.times, TIMES)
    assert_allclose(fit.points, model.fitted_configurations())
    assert_allclose(fit.points, POINTS, atol=15)
    printed = capsys.readouterr()
    assert f"{model.df_:.2f}" in printed.out
    assert not printed.err


def test_frames_between_dates(capsys):
    table = pd.read_csv("walk.csv").assign(subject="Ann", frame=range(10))
    table["time"] = pd.Timestamp("2024-01-10") + pd.to_timedelta(TIMES, unit="D")
    table.to_csv("dated.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    assert main(["dated.csv", "-o", "fit.csv", "--between", "1"]) == 0
    assert "subject, frame" in capsys.readouterr().out
    fit = pd.read_csv("fit.csv", sep=";", decimal=",")
    assert list(fit) == list(table)
    assert len(fit) == 18
    assert fit["time"][1] == "2024-01-10 12:00:00"
    assert set(fit["subject"]) == {"Ann"}
    assert fit["frame"].dropna().tolist() == [1, 2, 3, 4, 0, 5, 6, 7, 8, 9]
    assert_allclose(fit["hip_x"][1], POINTS[1:3, 0, 0].mean(), atol=5)


def test_missing_value_is_located_or_filled_in(fails):
    points = POINTS.copy()
    points[5, 1] = np.nan
    save(points)
    line = fails("walk.csv -o fit.csv")
    assert "walk.csv, line 7, columns 'knee_x', 'knee_y'" in line
    assert "--missing omit" in line
    assert main(["walk.csv", "-o", "fit.npz", "--missing", "omit"]) == 0
    assert_allclose(read_landmarks("fit.npz").points, POINTS, atol=10)
    points[:, 1] = np.nan
    save(points)
    assert "'knee' is missing in every frame" in fails("walk.csv --missing omit")


def test_error_about_an_observation_gives_its_line(fails):
    points = POINTS.copy()
    points[2] = 7
    save(points)
    assert "walk.csv, line 4: " in fails("walk.csv -o fit.csv")


def test_remedies_are_flags(fails, tmp_path):
    (tmp_path / "dates.csv").write_text("time,a_x,a_y\n01/02/2024,1,2\n")
    assert fails("dates.csv").endswith("--dates day-first or --dates month-first")
    assert fails("dates.csv --time when").endswith("with --time")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("nothing.csv", "no such file"),
        (".", "folder"),
        ("walk.csv -o nowhere/fit.csv", "does not exist"),
        ("walk.csv -o fit.ods", "extension '.ods'"),
        ("walk.csv -o ./walk.csv", "is an input file"),
        ("walk.csv -o fit.xtc", "trajector"),
        ("run.xtc --topology walk.csv -o walk.csv", "is an input file"),
        ("walk.csv -o fit.csv --plot nowhere/fit.png", "does not exist"),
        ("walk.csv --plot fit.doc", "must end in .png"),
        ("walk.csv --between 2", "--output"),
        ("walk.csv -o fit.csv --between 1000000000", "Lower --between"),
        ("--select protein", "name the FILE"),
    ],
)
def test_mistakes_are_found_before_the_fit(fails, monkeypatch, command, message):
    monkeypatch.setattr(UnwrappingSplineRegressor, "fit", None)
    assert message in fails(command)


@pytest.mark.parametrize("flags", ["--smoothing much", "--between -1", "--df 3 --knots 3"])
def test_wrong_arguments_get_one_line(fails, flags):
    assert flags.split()[0] in fails(f"walk.csv {flags}", status=2)


@pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")
def test_warning_is_one_line(capsys):
    assert main(["--max-iter", "1", "--no-bonds"]) == 0
    printed = capsys.readouterr()
    assert "not converged" in printed.out
    (line,) = printed.err.splitlines()
    assert line.startswith("geomstats-splines: warning: ")


@pytest.mark.slow
def test_plot_is_written_with_the_output_or_not_at_all(fails, monkeypatch, tmp_path):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    command = "walk.csv -o fit.csv --plot fit.png"
    with monkeypatch.context() as patch:
        patch.setattr(pd.DataFrame, "to_csv", interrupt)
        assert "interrupted" in fails(command, status=130)
    assert main(command.split()) == 0
    assert sorted(os.listdir()) == ["fit.csv", "fit.png", "walk.csv"]
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
