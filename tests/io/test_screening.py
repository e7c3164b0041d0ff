"""Codes for missing points, and several series in one table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sample_files as files
from numpy.testing import assert_array_equal

from geomstats_splines.io import read_landmarks

TIMES = np.arange(24)
POINTS = (300 + 40 * np.sin(TIMES[:, None] / 5 + np.arange(6))).round(1).reshape(24, 3, 2)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(points=POINTS, **columns):
    """Return a wide table of three landmarks, with further columns or other times."""
    labels = [f"{name}_{axis}" for name in "abc" for axis in "xy"]
    frame = pd.DataFrame(points.reshape(24, -1), columns=labels)
    return frame.assign(**{"time": TIMES} | columns).to_csv(index=False)


@pytest.mark.parametrize("code", [0, -1, 9999, -999, -999.9])
def test_missing_value_code_gets_a_warning_or_is_masked(read, code):
    points = POINTS.copy()
    points[5:8, 1] = code
    with pytest.warns(
        UserWarning, match=f"line 7, columns 'b_x'.*3 points.*missing_code={code}$"
    ):
        read(table(points))
    points[9, 0, 0] = code
    is_missing = np.isnan(read(table(points), missing_code=code).points[..., 0])
    assert np.flatnonzero(is_missing[:, 1]).tolist() == [5, 6, 7]
    # Only a large code marks a point from a single coordinate.
    assert is_missing[9, 0] == (abs(code) > 1)


def test_true_positions_at_a_code_raise_no_warning(read):
    assert not read(table(POINTS - POINTS[:, :1])).points[:, 0].any()
    assert not read(table(POINTS - POINTS[:1, :1])).points[0, 0].any()
    assert 999 in read(table(np.round(POINTS - POINTS[9, 0] + 999))).points


@pytest.mark.parametrize(
    "columns",
    [
        {"time": TIMES % 12, "Versuch": TIMES // 12},
        {"time": TIMES % 12 + TIMES / 100, "Versuch": TIMES // 12},
        {"time": TIMES // 2, "Versuch": TIMES % 2},
        {"time": TIMES, "animal id": TIMES % 2},
    ],
)
def test_pooled_series_get_a_warning_or_are_split_by_a_column(read, write, columns):
    name = list(columns)[1]
    content = table(**columns, phase=TIMES // 2 % 3)
    with pytest.warns(UserWarning, match=f"column '{name}' tells apart 2 .*by=\"{name}\""):
        read(content)
    series = read(content, by=name.upper(), individual="1")
    assert_array_equal(series.points, POINTS[columns[name] == 1])
    moved = write(replace(series, points=series.points + 1))
    assert_array_equal(
        read(moved, by=name, individual=0).points, POINTS[columns[name] == 0]
    )


@pytest.mark.parametrize(
    ("times", "line"),
    [
        (TIMES % 12, 14),
        (TIMES % 12 + TIMES / 100, 14),
        (-(TIMES % 12), 14),
        (TIMES % 3, 5),
        (TIMES % 23, 25),
        (np.r_[0:12, 9:21], 14),
    ],
)
def test_time_that_restarts_gets_a_warning(read, times, line):
    with pytest.warns(UserWarning, match=f"line {line}: time restarts"):
        read(table(time=times))


def test_restart_gets_a_warning_in_any_format(read, tmp_path):
    points_3d = np.dstack([POINTS, POINTS[..., :1]])
    scores = np.ones((24, 3))
    trc = files.trc(points_3d, "abc").splitlines(keepends=True)
    sleap = files.sleap(POINTS, scores, "abc", "t" * 24, 2 * (TIMES % 12))
    long = "t,landmark,x,y\n" + "".join(
        f"{t % 12},{n},{t},5\n" for t in TIMES for n in "ab"
    )
    np.savez(tmp_path / "in.npz", times=TIMES % 12, points=POINTS)
    for content in (
        "".join(trc + trc[6:]),
        sleap,
        long,
        (tmp_path / "in.npz").read_bytes(),
    ):
        with pytest.warns(UserWarning, match="time restarts"):
            read(content)


def test_shuffled_reversed_or_tied_times_are_not_a_restart(read):
    shuffled = np.random.default_rng(0).permutation(24)
    for times in (shuffled, shuffled // 4, TIMES[::-1], np.roll(TIMES, 9), TIMES // 2):
        assert_array_equal(read(table(time=times)).times, times)
    rows = [f"{t},a,1,2\n" for t in TIMES if t % 7 != 3] + [f"{t},b,3,4\n" for t in TIMES]
    assert len(read("t,landmark,x,y\n" + "".join(rows)).times) == 24


@pytest.mark.parametrize("name", ["id", "particle", "Tier"])
def test_table_of_one_point_is_split_by_its_id(read, write, name):
    rows = [f"{t // 2},{t % 2},{x},{y}\n" for t, (x, y) in enumerate(POINTS[:, 0])]
    content = f"frame,{name},x,y\n" + "".join(rows)
    with pytest.raises(ValueError, match=r"2 individuals \('0', '1'\)"):
        read(content)
    series = read(content, individual="1")
    assert_array_equal(series.points, POINTS[1::2, :1])
    assert write(series).decode() == content


def test_ids_that_follow_each_other_in_time_are_split_too(read):
    content = "t,track_id,x,y\n" + "".join(f"{t},{t // 12},{t},5\n" for t in TIMES)
    assert_array_equal(read(content, individual=1).times, TIMES[12:])


def test_labels_that_split_no_series_raise_no_warning(read):
    series = read(table(phase=TIMES % 3, trial=TIMES // 12, id=TIMES, flag=TIMES > 20))
    assert len(series.times) == 24
    with pytest.raises(ValueError, match=r"no column 'run'.*'phase', 'trial'.*by="):
        read(table(phase=TIMES % 3, trial=TIMES // 12), by="run")


def test_by_takes_two_columns_and_applies_to_long_tables_and_archives(read, tmp_path):
    content = table(time=TIMES % 6, subject=TIMES // 12, trial=TIMES // 6 % 2)
    with pytest.warns(UserWarning, match=r'4 series.*by=\["subject", "trial"\]'):
        read(content)
    assert_array_equal(
        read(content, by=["subject", "trial"], individual="1/0").points, POINTS[12:18]
    )
    long = "t,landmark,x,y,who\n0,a,1,2,Ann\n0,b,3,4,Bo\n1,a,5,6,Bo\n"
    assert read(long, by="who", individual="Bo").times.tolist() == [0, 1]
    np.savez(tmp_path / "in.npz", times=TIMES % 12, points=POINTS, rat=TIMES // 12)
    assert_array_equal(
        read_landmarks(tmp_path / "in.npz", by="rat", individual="1").points, POINTS[12:]
    )
