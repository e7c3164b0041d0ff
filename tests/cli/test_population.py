"""The command on files of many subjects."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sample_files import tps
from scipy.spatial.transform import Rotation

from geomstats_splines._cli import main
from geomstats_splines.io import read_landmarks

RNG, SUBJECTS = np.random.default_rng(0), np.repeat(np.arange(16), 4)
AGES = RNG.uniform(1, 9, 64).round(2)
STUDY = pd.DataFrame(
    {
        "age": AGES,
        "rat": SUBJECTS + 100,
        "sex": np.where(SUBJECTS % 2, "m", "f"),
        "dose": RNG.random(64),
    }
)
TRUTH = (
    np.array([[0, 0], [10, 0], [9, 6], [1, 7]]) + RNG.normal(0, 0.3, (16, 4, 2))[SUBJECTS]
)
TRUTH[:, 2, 0] += np.sqrt(AGES) + 2 * (SUBJECTS % 2)
TURNS = Rotation.from_euler("z", RNG.uniform(0, 6, (64, 1))).as_matrix()[:, :2, :2]
TRUTH = TRUTH @ TURNS + RNG.normal(0, 50, (64, 1, 2))
POINTS = TRUTH + RNG.normal(0, 0.05, TRUTH.shape)
COLUMNS = [f"{name}_{axis}" for name in "abcd" for axis in "xy"]
TABLE = STUDY.join(pd.DataFrame(POINTS.reshape(64, -1), columns=COLUMNS))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def error(points):
    return np.sqrt(np.mean((points - TRUTH) ** 2))


@pytest.mark.slow
def test_a_table_gives_its_effects_its_subjects_curves_and_a_plot(capsys, tmp_path):
    TABLE.assign(c_x=TABLE["c_x"].drop(5), c_y=TABLE["c_y"].drop(5)).to_csv(
        "rats.csv", index=False
    )
    flags = "--subject rat --covariates sex,dose --missing omit -o fit.csv --plot fit.png"
    assert main(f"rats.csv --time age {flags}".split()) == 0
    out, err = capsys.readouterr()
    p_values = dict(re.findall(r"(m - f|per unit) .* (\S+)\n", out))
    assert float(p_values["m - f"]) < 0.01 < float(p_values["per unit"])
    assert "16, with 4 visits" in out and "not fitted" not in out and not err
    fit = pd.read_csv("fit.csv")
    pd.testing.assert_frame_equal(fit[list(STUDY)], STUDY)
    assert error(fit[COLUMNS].to_numpy().reshape(TRUTH.shape)) < 0.9 * error(POINTS)
    assert (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.slow
def test_specimens_take_their_subjects_from_the_table_of_times(capsys, tmp_path):
    (tmp_path / "rats.tps").write_text(tps(POINTS, [1] * 64))
    STUDY.to_csv("ages.csv", index=False)
    flags = "--space size-and-shape --subject rat --covariates sex --pace --df 3 -o fit.tps"
    assert main(f"rats.tps --times ages.csv --time age {flags}".split()) == 0
    assert len(re.findall(r"\n +1[01]\d +\S+ +\S+(?=\n)", capsys.readouterr().out)) == 16
    assert error(read_landmarks("fit.tps").points) < 0.9 * error(POINTS)


@pytest.mark.parametrize("columns", [["lat", "lon"], ["x", "y"]])
def test_tracks_and_single_points_have_subjects_too(columns):
    truth = np.c_[AGES + SUBJECTS, np.sqrt(AGES) - SUBJECTS % 3]
    seen = pd.DataFrame(
        truth + np.random.default_rng(0).normal(0, 0.05, (64, 2)), columns=columns
    )
    seen.assign(time=AGES, bird=SUBJECTS).to_csv("birds.csv", index=False)
    assert main(["birds.csv", "--subject", "bird", "-o", "fit.csv"]) == 0
    assert_allclose(pd.read_csv("fit.csv")[columns], truth, atol=0.13)


@pytest.mark.parametrize(
    ("flags", "change", "message"),
    [
        ("--pace", {}, "--pace needs --subject"),
        ("--subject rat --between 2", {}, "--between does not go with --subject"),
        ("--subject rat --covariates rat", {}, "'rat' is the subject"),
        ("--subject mouse", {}, "'mouse'"),
        ("--subject rat", {"rat": STUDY["rat"].drop(3)}, "line 5: This frame has no 'rat'"),
        ("--subject dose", {}, "too few subjects.*Check --subject"),
        ("--subject rat --covariates sex", {"sex": "f"}, "'sex' is constant"),
        (
            "--subject rat --covariates dose",
            {"dose": STUDY["dose"].drop(9)},
            "line 11: .*'dose' is missing in this frame of subject '102'",
        ),
    ],
)
def test_a_wrong_study_is_refused_in_one_line(flags, change, message, capsys):
    TABLE.assign(**change).to_csv("rats.csv", index=False)
    assert main(f"rats.csv --time age {flags}".split())
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)


def test_repeated_visits_treated_as_specimens_get_a_warning(capsys):
    STUDY.assign(mass=POINTS[:, 0, 0]).to_csv("rats.csv", index=False)
    assert main(["rats.csv", "--space", "flat", "--covariates", "sex,dose"]) == 0
    assert "if these are subjects, give --subject rat" in capsys.readouterr().err
