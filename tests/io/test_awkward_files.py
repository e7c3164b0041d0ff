"""Awkward cases: files that look like something else, extreme dates, a killed writer."""

import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from geomstats_splines.io import read_track
from geomstats_splines.io._between import times_between
from geomstats_splines.io._units import time_unit

TRC = (
    "PathFileType\t4\t(X/Y/Z)\tin.trc\nDataRate\tNumFrames\tUnits\n100\t3\tmm\n"
    "Frame#\tTime\tA\t\t\tB\t\t\n\t\tX1\tY1\tZ1\tX2\tY2\tZ2\n\n"
    "1\t0.00\t1\t2\t3\t4\t5\t6\n"
    "2\t0.01\t1\t2\t3\t4\t5\t6\t\t\t\t70\t80\t90\n"
    "3\t0.02\t1\t2\t3\t4\t5\t6\t7\t8\t9\n"
)


def test_unnamed_markers_get_a_warning_and_are_kept(read, write):
    with pytest.warns(UserWarning, match="only the 2 named markers.*the 2 that follow"):
        series = read(TRC, "in.trc")
    assert series.names == ("A", "B")
    assert_array_equal(series.points, np.tile([[1, 2, 3], [4, 5, 6]], (3, 1, 1)))
    assert b"\t70\t80\t90\n" in write(series, "out.trc")


@pytest.mark.parametrize("change", [("\t7\t8\t9", "\t7"), ("A\t\t\tB", "A\t\t\t\t\t\tB")])
def test_cells_that_may_have_shifted_are_not_taken_for_unnamed_markers(read, change):
    with pytest.raises(ValueError, match="the header has 8 cells"):
        read(TRC.replace(*change), "in.trc")


@pytest.mark.parametrize(
    "header",
    ["t,a_x,a_y,a_visibility", "t,x_a,y_a,visibility_a", "t,x,y,visibility"],
)
def test_visibility_is_a_confidence(read, header):
    series = read(f"{header}\n0,1,2,0.9\n1,3,4,0.2\n", min_confidence=0.5)
    assert_array_equal(series.confidence, [[0.9], [0.2]])
    assert_array_equal(series.points[:, 0], [[1, 2], [np.nan, np.nan]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("column", "run"), [("Id#10", 1), ("tower id", 5)])
def test_label_that_changes_along_one_track_is_not_taken_for_an_id(save, column, run):
    times = np.arange(400)
    labels = np.random.default_rng(0).integers(28, size=400 // run).repeat(run)
    table = pd.DataFrame({"time": times, "lat": times / 1e4, "lon": 0.5, column: labels})
    assert len(read_track(save(table.to_csv(index=False))).times) == 400
    animals = table.assign(lon=labels / 10).rename(columns={column: "id"})
    with pytest.warns(UserWarning, match="'id' tells apart"):
        read_track(save(animals.to_csv(index=False)))


@pytest.mark.parametrize("years", [(1500, 1501), (1700, 2100), (2023, 2024)])
def test_times_between_dates_of_any_century(years):
    dates = np.array([f"{year}-01-01" for year in years], "M8[s]")
    _, between = times_between(dates, 1)
    assert between.astype("M8[s]") == dates[0] + (dates[1] - dates[0]) // 2


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process outright.")
def test_terminated_write_leaves_nothing(tmp_path):
    script = (
        "import runpy, signal, sys, pathlib\n"
        "staged = runpy.run_path(sys.argv[1])['staged']\n"
        "with staged(pathlib.Path('a.png')), staged(pathlib.Path('a.csv')) as draft:\n"
        "    draft.write_text('half')\n"
        "    signal.raise_signal(signal.SIGTERM)\n"
    )
    module = sys.modules["geomstats_splines.io._files"].__file__
    run = subprocess.run([sys.executable, "-c", script, module], cwd=tmp_path)
    assert run.returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Time (ms)", "ms"),
        ("timeMillis", "ms"),
        ("age_days", "day"),
        ("seconds of day", "s"),
        ("time of day", ""),
        ("week seconds", ""),
        ("frame", "frame"),
    ],
)
def test_the_unit_of_time_is_taken_from_its_name_if_that_is_clear(read, name, unit):
    assert time_unit(read(f"{name},x,y\n0,1,2\n1,3,4\n", time=name)) == unit
