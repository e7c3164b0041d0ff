"""The command on autocorrelated noise, and on long gaps."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from geomstats_splines._cli import main

TIMES = np.arange(400)
WAVE = np.c_[np.sin(TIMES / 60), np.cos(TIMES / 45), TIMES / 400]
TABLES = {
    "sphere": (["lat", "lon"], lambda values: values[:, :2]),
    "rotation": (
        ["qx", "qy", "qz", "qw"],
        lambda values: Rotation.from_rotvec(values).as_quat(),
    ),
    "motion": (["x", "y", "z"], lambda values: values),
    "shape": (
        [f"{n}_{axis}" for n in "abc" for axis in "xy"],
        lambda values: np.c_[values, values + 5],
    ),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(kind, correlation=0.0):
    white = np.random.default_rng(0).normal(0, 0.01, WAVE.shape)
    columns, convert = TABLES[kind]
    values = convert(WAVE + lfilter([1], [1, -correlation], white, axis=0))
    return pd.DataFrame(values, pd.Index(TIMES, name="time"), columns)


@pytest.mark.parametrize("kind", ["rotation", "motion"])
def test_autocorrelation_is_estimated_by_default(kind, capsys):
    table(kind, 0.6).to_csv("in.csv")
    assert main(["in.csv"]) == 0
    found = re.search(r"correlation (\S+) .*estimated", capsys.readouterr().out)
    assert float(found[1]) == pytest.approx(0.6, abs=0.15)


@pytest.mark.parametrize(
    ("kind", "flags", "expected", "absent"),
    [
        ("sphere", "", "tension spline.*correlation", "cubic"),
        ("sphere", "--df 8", "cubic spline", "correlation"),
        ("rotation", "--smoothing loo", "cubic spline", "correlation"),
        ("shape", "--smoothing auto --spline tension", "tension.*correlation", "cubic"),
        (
            "motion",
            "--smoothing auto --correlation 0",
            r"correlation 0\.00 .*given",
            "estimated",
        ),
    ],
)
def test_flags_take_the_place_of_the_defaults(kind, flags, expected, absent, capsys):
    table(kind)[::5].to_csv("in.csv")
    assert main(["in.csv", *flags.split()]) == 0
    out = capsys.readouterr().out
    assert re.search(expected, out, re.DOTALL) and absent not in out


@pytest.mark.parametrize("kind", TABLES)
def test_only_long_gaps_stay_empty(kind, capsys):
    seen = table(kind)[:60]
    seen[10:13] = seen[30:42] = np.nan
    seen.to_csv("in.csv")
    flags = "--missing omit --max-gap 8 --between 1 -o out.csv" + " --plot p.png" * (
        kind == "rotation"
    )
    assert main(["in.csv", *flags.split()]) == 0
    out = pd.read_csv("out.csv", index_col="time")
    assert_array_equal(out.isna().all(axis=1), (out.index > 29) & (out.index < 42))
    assert re.search(r"leaves (12|36) points empty", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--max-gap 6h", "so --max-gap is one"),
        ("--cutoff 6Hz", "so --cutoff is one"),
        ("--spline tension --knots 4", "--spline tension does not go with --knots"),
        ("--correlation 0.5", "--correlation goes only with --space motion"),
    ],
)
def test_flags_that_do_not_suit_are_refused(flags, message, capsys):
    table("sphere")[:9].to_csv("in.csv")
    assert main(["in.csv", *flags.split()])
    assert message in capsys.readouterr().err
