"""Properties that hold for any file, tested on random ones with Hypothesis.

For a longer run: ``EXAMPLES=20000 pytest -m slow tests/io/test_properties.py``.
"""

import os
import re
import warnings
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import sample_files as files
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from geomstats_splines.io import LandmarkSeries, Track, read_track, write_track
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._reading import read_individuals
from geomstats_splines.io._writing import write_parts

IS_LONG_RUN = "EXAMPLES" in os.environ
seeded = settings(
    max_examples=int(os.environ.get("EXAMPLES", 60)),
    derandomize=True,
    database=None,
    deadline=timedelta(seconds=5) if IS_LONG_RUN else None,
    suppress_health_check=list(HealthCheck),
)
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

POINTS = np.random.default_rng(0).normal(0, 50, size=(4, 2, 3)).round(2)
SCORES = np.full((4, 2), 0.5)
NAMES = ["a", "b"]
TPS = files.tps(POINTS[:2], [0.5, 2])
TABLES_OF_ONE_SERIES = [
    "time,a_x,a_y,note\n0,1.5,2,x\n1,3,4.25,y\n2,5,6,z\n",
    "Walk\ndate;time;a_x;a_y\n;s;mm;mm\n31.01.2024;23:59:00;1,5;2\n01.02.2024;00:01:00;3;4\n",
    "t,landmark,x,y,score,who\n0,a,1,2,1,p\n0,b,3,4,1,p\n0,a,5,6,0.5,q\n0,b,7,8,0,q\n",
    ",a,,b,\ntime,x,y,x,y\n2024-01-02 10:00+01:00,1,2,3,4\n2024-01-03 10:00Z,5,6,7,8\n",
    files.vicon(POINTS, NAMES),
    files.anipose(POINTS, SCORES, NAMES),
]
VALID_FILES = [
    *TABLES_OF_ONE_SERIES,
    "t,lat,lon\n0:01,10,20\n0:02,11,21\n",
    "#timestamp [ns],x,y,z,qw,qx,qy,qz\n1403715524907143168,1,2,3,1,0,0,0\n",
    files.tum(range(4), POINTS[:, 0], np.eye(4)),
    files.trc(POINTS, ["p:a", "q:b"], 120),
    files.deeplabcut(POINTS[..., :2], SCORES, ["a"], ["p", "q"]),
    files.sleap(POINTS[..., :2], SCORES, NAMES, "pqpq", [0, 0, 1, 1]),
    TPS,
]
MISSING_CELLS = ["", " ", "NaN", "nan", "NA", "n/a", "None"]
EXTREME_CELLS = ["inf", "-Infinity", "1e999", "1e-400", "9" * 25]
MARKED_CELLS = ["1,5", "1.5", "1.234", "1,234", "1 234"]
UNUSUAL_NUMBERS = ["+7", "-0", ".5", "5.", "1e3", "\u22123", "\u0663", "\t4", "4\t"]
NOT_NUMBERS = ["True", "1_0", "0x1f", "1E", "#", "-", "x", "y", "w"]
QUOTED_CELLS = ['"1.5"', '"1,5"', '" 2 "', '"', '""', 'a"b']
ODD_TIMES = ["2024-02-30", "0001-01-01", "9999-12-31 23:59", "99:99", "999999 days 1:00"]
ODD_CELLS = [
    *MISSING_CELLS,
    *EXTREME_CELLS,
    *MARKED_CELLS,
    *UNUSUAL_NUMBERS,
    *NOT_NUMBERS,
    *QUOTED_CELLS,
    *ODD_TIMES,
]
FRAGMENTS = [
    *(cell.encode() for cell in ODD_CELLS),
    *(bytes([b]) for b in b"\n\r,;\t =\0\xff\x0c"),
]


@st.composite
def damaged_files(draw):
    """Draw a valid file with a few cells or lines replaced, and perhaps cut short."""
    data = draw(st.sampled_from(VALID_FILES)).encode()
    for _ in range(draw(st.integers(1, 4))):
        pieces = re.split(rb"([,;\t\n =])" if draw(st.booleans()) else rb"(\n)", data)
        at = draw(st.integers(0, len(pieces) - 1))
        fragment = (
            st.sampled_from(FRAGMENTS) | st.sampled_from(pieces) | st.binary(max_size=4)
        )
        pieces[at : at + draw(st.integers(0, 2))] = [draw(fragment)]
        data = b"".join(pieces)
    return data[: draw(st.none() | st.integers(0, len(data)))]


@seeded
@given(damaged_files() | st.binary(max_size=80))
def test_any_bytes_round_trip_or_raise_an_error_that_names_the_file(save, tmp_path, data):
    path = save(data, "in.txt")
    out = tmp_path / "out.txt"
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            parts = list(read_individuals(path, ReadOptions()).values())
        except (ValueError, ImportError) as error:  # HDF5 needs an optional library.
            assert str(error).startswith(str(path))
            assert "\n" not in str(error)
            return
    write_parts(out, parts, parts[0].source.track, verbose=False)
    again = read_individuals(out, ReadOptions())
    for first, second in zip(parts, again.values(), strict=True):
        assert_array_equal(second.times, first.times)
        assert_allclose(second.points, first.points, rtol=1e-15)


@seeded
@given(
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(".,"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.lists(
        st.tuples(st.integers(0, 5), st.integers(0, 3), st.sampled_from(ODD_CELLS)),
        max_size=3,
    ),
)
def test_pandas_and_the_cell_by_cell_parser_agree(read, delimiter, decimal, end, changes):
    """One typographic minus sign makes the whole block be converted cell by cell."""
    rows = [[str(t), f"{t}{decimal}25", "-3", "ok"] for t in range(6)]
    for row, column, cell in changes:
        rows[row][column] = cell
    outcomes = []
    for minus in "-\u2212":
        lines = [["t", "a_x", "a_y", "note"], *rows, ["9", "1", f"{minus}3", "ok"]]
        try:
            series = read("".join(delimiter.join(row) + end for row in lines))
            notes = [note.replace("\u2212", "-") for note in series.source.sheet.cells[3]]
            outcomes.append(
                (series.times.tolist(), repr((series.points + 0).tolist()), notes)
            )
        except ValueError as error:
            outcomes.append(str(error).replace("\u2212", "-"))
    assert outcomes[0] == outcomes[1]


NAME = st.text(
    st.characters(categories=["L", "N"], max_codepoint=0x24F)
    | st.sampled_from("=+-@',;\" ."),
    min_size=1,
    max_size=6,
)
NUMBERS = st.floats(allow_infinity=False)


@seeded
@given(st.data(), st.sampled_from(["out.csv", "out.tsv", "out.npz"]))
def test_any_series_reads_back_the_same(read, write, data, name):
    names = data.draw(
        st.lists(NAME.map(lambda n: f"m{n}1"), min_size=1, max_size=3, unique=True)
    )
    n_frames = data.draw(st.sampled_from([1, 3, 25]))
    dim = data.draw(st.integers(2, 3))
    points = data.draw(arrays(float, (n_frames, len(names), dim), elements=NUMBERS))
    counts = data.draw(arrays("i8", n_frames, elements=st.integers(-(2**62), 2**62)))
    times = data.draw(
        st.sampled_from([counts, counts / 7, counts.view("M8[ns]"), counts.view("m8[ns]")])
    )
    again = read(write(LandmarkSeries(times, points, names), name), f"again-{name}")
    assert again.names == tuple(names)
    assert_array_equal(again.points, points)
    # Whole numbers such as 20240131 are read as dates.
    look_like_dates = 19e6 < counts.min() <= counts.max() < 21e6
    if times.dtype.kind == again.times.dtype.kind or not look_like_dates:
        assert_array_equal(again.times, times)


@seeded
@given(st.sampled_from([*TABLES_OF_ONE_SERIES, TPS]), st.data())
def test_any_points_read_back_from_a_programs_format(read, write, text, data):
    series = read(text, "in.txt")
    points = data.draw(arrays(float, series.points.shape, elements=st.floats(1e-9, 1e9)))
    points[np.isnan(series.points)] = np.nan
    again = read(write(replace(series, points=points), "out.txt"), "again.txt")
    assert_array_equal(again.points, points)


@seeded
@given(arrays(float, (5, 3), elements=st.floats(-9, 9)))
def test_any_rotations_read_back_without_a_change_of_sign(tmp_path, vectors):
    track = Track(range(5), Rotation.from_rotvec(vectors).as_matrix())
    write_track(tmp_path / "out.csv", track)
    assert_allclose(read_track(tmp_path / "out.csv").points, track.points, atol=1e-12)
    quaternions = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)[:, 1:]
    assert (np.sum(quaternions[1:] * quaternions[:-1], axis=1) >= 0).all()
