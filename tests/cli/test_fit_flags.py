"""The command's cutoff, breaks, states and bonds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geomstats_splines._cli import main
from geomstats_splines.datasets import load_peptide, load_peptide_topology


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command on a table; return its output table and what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(table, flags):
        if table is not None:
            pd.DataFrame(table).to_csv("in.csv", index=False)
        files = ["-o", "fit.csv"] if table is None else ["in.csv", "-o", "fit.csv"]
        assert main([*files, *flags.split()]) == 0
        return pd.read_csv("fit.csv"), "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    "flags", ["--cutoff 6Hz --loss squared", "--cutoff 0.006 --space flat"]
)
def test_a_cutoff_halves_its_frequency(run, flags):
    wave = np.sin(2 * np.pi * 6 * np.arange(400) / 200)
    table = {"time (ms)": 5 * np.arange(400), "x": wave, "y": 0}
    fit, said = run(table, flags)
    assert_allclose(fit["x"][100:300], wave[100:300] / 2, atol=0.01)
    assert " 6 Hz" in said


@pytest.mark.parametrize("breaks", ["auto", "2024-05-01T12:29:30", "2024-05-01T10:29:30Z"])
def test_a_break_is_kept_sharp(run, breaks):
    truth = np.arange(60) / 30 + 5 * (np.arange(60) >= 30)
    dates = pd.date_range("2024-05-01T12:00+02:00", periods=60, freq="min")
    table = {"time": dates, "a": truth + np.random.default_rng(0).normal(0, 0.1, 60)}
    fit, said = run(table, f"--space flat --breaks {breaks}")
    assert_allclose(fit["a"], truth, atol=0.15)
    assert "2024-05-01 10:29:30" in said


def test_states_get_a_column_and_a_list_of_transitions(run):
    states = np.repeat([0, 1, 0, 2], 20)
    levels = np.array([[0, 0], [1, 0], [0, 1]])[states]
    signals = (levels + np.random.default_rng(0).normal(0, 0.1, (80, 2))) * [1000, 1]
    table = {"time": range(80), "a": signals[:, 0], "b": signals[:, 1]}
    fit, said = run(table, "--space flat --states --breaks auto --step 2 --plot fit.pdf")
    assert b"/Count 2" in Path("fit.pdf").read_bytes()
    assert_array_equal(fit["state"], states[::2])
    assert fit["state"].dtype.kind == "i"
    assert "3, with 3 transitions" in said
    assert ["59.5", "0", "2"] in [line.split() for line in said.splitlines()]


def test_a_molecule_keeps_its_bonds_unless_told_not_to(run):
    (first, second), observed = load_peptide_topology()[1].T, load_peptide()[1]

    def worst_bond(fit):
        points = fit.iloc[:, 1:].to_numpy().reshape(len(fit), -1, 3)
        found, usual = (
            np.linalg.norm(each[:, first] - each[:, second], axis=2)
            for each in (points, observed)
        )
        return np.abs(found - usual.mean(axis=0)).max()

    fit, said = run(None, "--df 6")
    assert worst_bond(fit) < 0.1
    assert "28 held; the worst, " in said
    assert f"off by up to {worst_bond(fit):.2g} Å" in said
    fit, said = run(None, "--df 6 --no-bonds")
    assert worst_bond(fit) > 0.3
    assert "held" not in said
