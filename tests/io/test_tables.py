"""Tables: reading them as people save them, and writing them back alike."""

import bz2
import csv
import gzip
import lzma
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._tables import sheet, text

WIDE = """\
time,hip_x,hip_y,knée_x,knée_y,toe_x,toe_y
0.5,1.25,-2.0,1234.5,4.0,5.0,6.0
0.0,7.0,8.5,9.0,10.0,11.0,12.0
0.5,13.0,14.0,15.0,16.0,17.0,18.0
"""
TIMES = [0.5, 0.0, 0.5]
POINTS = np.reshape([1.25, -2, 1234.5, 4, 5, 6, 7, 8.5, *range(9, 19)], (3, 3, 2))
LONG = """\
time,landmark,x,y,subject,side,confidence
0,hip,1.0,2.0,Ann,left,0.91
0,hip,5.0,6.0,Bo,left,0.92
0,toe,7.0,8.0,Bo,right,0.93
0,toe,3.0,4.0,Ann,right,0.94
2,hip,9.0,10.0,Ann,left,0.95
2,toe,11.0,12.0,Ann,right,0.96
"""
EUROPEAN = WIDE.replace(",", ";").replace(".", ",")


def with_times(*times):
    """Return a table of one landmark that has these cells for its times."""
    return "time;a_x;a_y\n" + "".join(f"{time};1;2\n" for time in times)


def with_header(header):
    """Return the wide table under another header."""
    return header + WIDE[WIDE.index("\n") :]


# The wide table, as various people and programs would save it.
SAVED_VARIANTS = {
    "clean": WIDE,
    "bom": WIDE.encode("utf-8-sig"),
    "utf-16 with tabs": WIDE.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": WIDE.encode("utf-16-be"),
    "windows": WIDE.replace("\n", "\r\n"),
    "old mac": WIDE.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "thousands commas": WIDE.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', WIDE),
    "separator line": "sep=;\n" + EUROPEAN,
    "upper case": WIDE.upper(),
    "stray spaces": WIDE.replace(",", " , "),
    "spaces only": "# " + WIDE.replace(",", "  "),
    "title": 'Trial 3, "walk\naxes,x,y,,,,\n\n' + WIDE,
    "blank rows": WIDE.replace("\n", "\n\n,,,\n  \n"),
    "trailing delimiter": WIDE.replace("\n", ",\n"),
    "units row": WIDE.replace("\n", "\ns,mm,mm,mm,mm,mm,mm\n", 1),
    "repeated header": WIDE + WIDE.splitlines()[0],
    "typographic": WIDE.replace("-2", "\u2212\uff12").replace("é", "e\u0301"),
    "units in names": with_header("Time (s),hip x [m],hip y [m],knée.X,knée.Y,toeX,toeY"),
    "axis first": with_header("t,x_hip,y_hip,x_knée,y_knée,x_toe,y_toe"),
    "two rows": with_header(",hip,,knée,,toe,\ntime,X,Y,X,Y,X,Y"),
    "two rows and a title": with_header(
        "Walk\nTime,hip,hip,knée,knée,toe,toe\n,x,y,x,y,x,y"
    ),
    "pandas' levels": with_header(",hip,hip,knée,knée,toe,toe\n,x,y,x,y,x,y\ntime,,,,,,"),
    "fenced": f"```csv\n{WIDE}```\n",
    "exponent among commas": EUROPEAN.replace("1234,5", "1.2345e+03"),
    "comments": WIDE.replace("\n0.0", '\n# lost, then "found\n#0.2,1,2,3,4,5,6\n0.0'),
    "run together": with_header("t,hipx,hipy,knéex,knéey,toex,toey"),
}


@pytest.mark.parametrize("content", SAVED_VARIANTS.values(), ids=SAVED_VARIANTS)
def test_saved_table_equals_clean_one_and_survives_writing(read, write, content):
    first = read(content)
    for series in (first, read(write(first), "again.csv")):
        assert_array_equal(series.times, TIMES)
        assert_array_equal(series.points, POINTS)
        assert [name.lower() for name in series.names] == ["hip", "knée", "toe"]


@pytest.mark.parametrize(
    "content",
    [
        WIDE.encode(),
        LONG.encode(),
        WIDE.replace("\n0.0", "\n# resumed\n0.0").encode() + b"# end\n",
        b"id,t,a_x,a_y\n#1,0,1.0,2.0\n#2,1,3.0,4.0\n",
        EUROPEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        WIDE.replace(",", "\t").encode("utf-16"),
        b'Trial 3\n\nnote,a_Y,Time,a_X\n,mm,s,mm\n"one, two",1.5,0.10,2.5\n',
    ],
)
def test_unchanged_series_gives_the_same_bytes(read, write, content):
    assert write(read(content)) == content


def test_code_page_is_assumed_with_a_warning_unless_it_is_given(read, write):
    with pytest.warns(UserWarning, match="line 1.*cp1252.*encoding="):
        assert read(WIDE.encode("cp1252")).names[1] == "knée"
    russian = WIDE.replace("knée", "колено").encode("cp1251")
    assert read(russian, encoding="cp1251").names[1] == "колено"
    with pytest.warns(UserWarning, match="cp1252"):
        assert write(read(russian)) == russian


def test_encoding_is_detected_from_text_far_down_the_file(read, write):
    rows = "".join(f"{t},1.5,2.5,{'ok' if t < 9000 else 'Müde'}\n" for t in range(9001))
    content = "t,x,y,note\n" + rows
    assert write(read(content.encode())) == content.encode()
    with pytest.warns(UserWarning, match="line 9002.*cp1252"):
        assert write(read(content.encode("cp1252"))) == content.encode("cp1252")
    mixed = "t,x,y,étape\n".encode() + rows.encode("cp1252")
    with pytest.raises(ValueError, match=r"line 9002: this is not utf-8.*encoding="):
        read(mixed)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("shift", range(3))
def test_block_may_end_within_a_character(read, write, encoding, shift):
    rows = "".join(f"{t},1.5,2.5,{'歩行🙂' * 20}\n" for t in range(400))
    content = f"t,x,y,note{'s' * shift}\n{rows}".encode(encoding)
    assert write(read(content)) == content


INVALID_TABLES = [
    (WIDE.replace("8.5", "ca. 8"), "line 3, column 'hip_y': 'ca. 8' is not a number"),
    (WIDE.replace("8.5", "#DIV/0!"), "line 3, column 'hip_y'"),
    (WIDE.replace("8.5", "8²"), "line 3, column 'hip_y'"),
    (WIDE.replace("8.5", "inf"), "line 3, column 'hip_y'"),
    (WIDE.replace("8.5", "1e999"), "line 3, column 'hip_y': '1e999' is too large"),
    (WIDE.replace("8.5", "8,5"), "line 3: the header has 7 cells and this line has 8"),
    (WIDE.replace("8.5,", ""), "line 3: the header has 7 cells and this line has 6"),
    (WIDE.replace("8.5", '"8.5'), "line 3: a quotation mark is not closed"),
    (WIDE.replace("\n0.0", "\n\n"), "line 4, column 'time': an empty cell is not a"),
    (WIDE + "Total,1,2,3,4,5,6", "line 5, column 'time': 'Total'"),
    (EUROPEAN.replace("8,5", "8.5"), "line 3, column 'hip_y'.*decimal comma"),
    (EUROPEAN.replace("8,5", "8.500"), "line 3, column 'hip_y'.*thousands"),
    ("time;a_x;a_y\n1;1,234;5\n", "line 2, column 'a_x'.*decimal=\",\""),
    ("time;a_x;a_y\n1;1.234;987\n", "line 2, column 'a_x'.*thousands"),
    (WIDE.replace("toe_y", "note"), "line 1: column 'toe_x' has no y column"),
    (WIDE.replace("toe_", "hip_v"), "line 1: column 'hip_vx' may not be a position"),
    (WIDE.replace("toe_", "hip_err_"), "line 1: column 'hip_err_x' may not be a position"),
    (WIDE.replace("toe_", "hip_"), "line 1: columns 2 and 6 both hold the x of 'hip'"),
    (WIDE.replace("time", "Zeit"), "line 1: no column is named 'time'.*'Zeit'.*time="),
    (WIDE.splitlines()[0], "no rows below the header"),
    ("1,2,3\n4,5,6\n", "no line names the coordinates"),
    ("", "empty"),
    (WIDE.replace("\n0.0", "\n#REF!"), "line 3, column 'time': '#REF!' is not a number"),
    ("landmark,x,y\na,1,2\n", "line 1: no column is named 'time'"),
    ("t,x,y,x,y\n0,1,2,3,4\n", "line 1: two columns are named 'x'"),
    (
        't,n,x,y\n0,"a,b",1,2\n1,"a,b",1\n',
        "line 3: the header has 4 cells and this line has 3",
    ),
    (b"PK\x03\x04", "workbook"),
    (LONG + "2,toe,0,0,Ann,right,0.9\n", "line 8, column 'landmark': 'toe' is on line"),
    (LONG.replace("2,toe", "2,"), "line 7, column 'landmark'.*names no landmark"),
    (with_times("01/02/2024", "01/03/2024"), "line 2, column 'time'.*dates=\"day-first\""),
    (with_times("13/02/2024", "02/13/2024"), "line 2.*day and month"),
    (with_times("24/01/31"), "line 2.*day and month"),
    (with_times("2024-01-31", "2024-02-30"), "line 3.*not a valid date"),
    (with_times("2024-01-31", "2024-13-01"), "line 3.*not a valid date"),
    (with_times("2024-01-31", "2024-02-01", "7"), "line 4.*'7' is not a date"),
    (with_times("2024-01-31 10:00Z", "2024-01-31 11:00"), "line 3.*no time zone"),
    (with_times("59:58", "1:00:02"), "line 3.*h:mm:ss"),
    (WIDE[:-12], "line 4: .*cut short"),
    (
        WIDE.replace("8.5", "8" * 200_000),
        "line 3: a cell is longer than the limit of 131,072",
    ),
    (WIDE.replace("toe_y", "n" * 200_000), "line 1: a cell is longer than the limit"),
    ("a_x," * 2_500_000, "line 1: the line is longer than the limit of 5,000,000"),
    ("a_x,a_y," * 150_000, "line 1: .* limit of 200,000 columns"),
    (",a,,b,\nt,x,y,x,z\n0,1,2,3,4\n", "line 2: 'a' has no z column"),
    (",a,,force,\nt,x,y,x,y\n0,1,2,3,4\n", "line 2: 'force' may not be a position"),
    ("t,a_x,a_y,a_z,b_x,b_y,b_z,c_x,c_y,c_z,c_w\n" + "0," * 10 + "1", "'c_x' may not be"),
    ("date,time,x1,y1\n1 May,10:00,1,2\n2 May,10:00,1,2\n", "day in column 'date'"),
]


@pytest.mark.parametrize(
    ("content", "message"), INVALID_TABLES, ids=range(len(INVALID_TABLES))
)
def test_invalid_table_raises_a_one_line_error_with_the_place(read, content, message):
    with pytest.raises(ValueError, match=rf"in\.csv.*{message}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_options_settle_what_is_ambiguous(read):
    table = "Zeit;a_x;a_y\n01/02/2024;1,234;5\n"
    series = read(table, time="zeit", decimal=",", dates="day-first")
    assert (series.times[0], series.points[0, 0, 0]) == (np.datetime64("2024-02-01"), 1.234)
    series = read(table, time="Zeit", decimal=".", dates="month-first")
    assert (series.times[0], series.points[0, 0, 0]) == (np.datetime64("2024-01-02"), 1234)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (
            ["1750000000000000001", "1750000000000000002"],
            1750000000000000001 + np.arange(2),
        ),
        (["2024-01-02", "2024/1/31"], np.array(["2024-01-02", "2024-01-31"], "M8[D]")),
        (["02.01.2024", "31.01.2024"], np.array(["2024-01-02", "2024-01-31"], "M8[D]")),
        (
            ["1/2/2024 1:05 PM", "1/31/2024"],
            np.array(["2024-01-02T13:05", "2024-01-31"], "M8"),
        ),
        (["2 Jan 2024", "Jan 31, 2024"], np.array(["2024-01-02", "2024-01-31"], "M8[D]")),
        (["20240131", "20240201"], np.array(["2024-01-31", "2024-02-01"], "M8[D]")),
        (
            ["2024-01-02T00:00:00.000000001"],
            np.array(["2024-01-02T00:00:00.000000001"], "M8"),
        ),
        (
            ["2024-03-31 01:30+01:00", "2024-03-31 03:30+02:00"],
            np.array(["2024-03-31T00:30", "2024-03-31T01:30"], "M8"),
        ),
        (["0:00:01,5", "1 days 01:00:00"], np.array([1500, 90_000_000], "m8[ms]")),
        (["01:30.5", "01:31"], np.array([90500, 91000], "m8[ms]")),
        (["12:30 AM", "1:30 PM"], np.array([30, 810], "m8[m]")),
    ],
)
def test_times_are_exact_and_keep_their_spelling(read, write, cells, expected):
    series = read(with_times(*cells))
    assert_array_equal(series.times, expected)
    assert [line.split(";")[0] for line in write(series).decode().splitlines()[1:]] == cells
    later = replace(series, times=series.times + 1)
    assert_array_equal(read(write(later), "again.csv").times, later.times)


def test_decimal_commas_are_not_written_like_thousands(read, write):
    series = replace(
        read(EUROPEAN.replace("0,5", "1").replace("\n0,0", "\n0")),
        points=np.full_like(POINTS, 1.125),
    )
    assert_array_equal(read(write(series), "again.csv").points, series.points)


def test_new_dates_keep_the_zone(read, write):
    series = read(with_times("2024-01-02 10:00+01:00"))
    later = replace(series, times=series.times + np.timedelta64(1, "h"))
    assert b"2024-01-02 11:00:00+01:00" in write(later)


def test_clock_that_passes_midnight_gets_a_warning(read):
    with pytest.warns(UserWarning, match="line 3.*midnight"):
        read(with_times("23:59:59", "00:00:01"))


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "NA"])
def test_missing_cell_is_nan_and_can_be_located(read, cell):
    series = read(WIDE.replace("8.5", cell))
    assert np.argwhere(np.isnan(series.points)).tolist() == [[1, 0, 1]]
    assert series.locate(1, 0) == "line 3, columns 'hip_x', 'hip_y'"


def test_other_columns_are_not_landmarks_and_are_not_lost(read, write):
    table = "frame,index,sex,time,a_x,a_y,force_x,day\n7,-1,f,0.5,1.0,2.0,3.50,Mon\n"
    with pytest.raises(ValueError, match=r"'force_x' may not be a position.*landmarks="):
        read(table)
    series = read(table, landmarks=["A"])
    assert (series.names, series.times.tolist()) == (("a",), [0.5])
    assert write(series).decode() == table
    with pytest.warns(UserWarning, match="'frame', 'index', 'sex', 'force_x', 'day'"):
        write(series, "out.npz")


def test_letter_case_counts_only_if_it_tells_landmarks_apart(read):
    assert read("time,N_x,N_y,n_x,n_y\n0,1,2,3,4\n").names == ("N", "n")
    assert read("time,landmark,x,y\n0,N,1,2\n0,n,3,4\n").names == ("N", "n")
    assert read(LONG.replace("2,hip", "2, HIP")).names == ("hip", "toe")


def test_long_table_tells_subjects_apart_by_their_column_or_their_order(read):
    expected = np.arange(1, 13).reshape(3, 2, 2)
    assert_array_equal(read(LONG).points, expected)
    assert_array_equal(read(LONG).times, [0, 0, 2])
    unnamed = "time,landmark,x,y\n0,a,1,2\n0,b,3,4\n0,a,5,6\n0,b,7,8\n"
    assert_array_equal(read(unnamed).points, expected[:2])


def test_absent_line_is_missing_and_is_added_once_filled(read, write):
    series = read(LONG.replace("0,toe,7.0,8.0,Bo,right,0.93\n", ""))
    assert np.isnan(series.points).any(axis=2).tolist() == [[0, 0], [0, 1], [0, 0]]
    assert series.locate(1, 1) == "the frame that starts on line 3, landmark 'toe'"
    assert len(write(series).splitlines()) == 6
    filled = replace(series, points=np.nan_to_num(series.points))
    assert write(filled).decode().splitlines()[3] == "0,toe,0.0,0.0,Bo,right,"


def test_new_frames_copy_only_cells_that_are_constant_over_time(read, write):
    series = read(LONG)
    longer = replace(
        series, times=np.array([0, 0, 1, 2]), points=series.points[[0, 1, 0, 2]]
    )
    assert write(longer).decode().splitlines()[4:8] == [
        "0,toe,7.0,8.0,Bo,right,0.93",
        "1,hip,1.0,2.0,,left,",
        "1,toe,3.0,4.0,,right,",
        "2,hip,9.0,10.0,Ann,left,0.95",
    ]


def test_extension_can_ask_for_another_delimiter(read, write):
    assert write(read(WIDE), "out.tsv").decode() == WIDE.replace(",", "\t")
    assert write(read(EUROPEAN.replace(";", "\t"), "in.tsv")).decode() == EUROPEAN


def test_names_stay_text_in_a_spreadsheet_and_come_back(read, write):
    names = ("=1+1", "+a", "-b", "@c", "'=d", "'e", 'f,"g"')
    wide = write(LandmarkSeries([0], np.ones((1, 7, 3)), names))
    long = write(read("time,landmark,x,y,@note\n0,=1+1,1,2,=A1\n0,-1,3,4,ok\n"))
    for content, expected in [(wide, names), (long, ("=1+1", "-1"))]:
        cells = [cell for row in csv.reader(content.decode().splitlines()) for cell in row]
        assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
        again = read(content, "again.csv")
        assert again.names == expected
        assert write(again) == content


def test_three_rows_of_names_make_individuals(read):
    table = ",Ann,,,,Bo,,,\n,hip,,toe,,hip,,toe,\ntime,x,y,x,y,x,y,x,y\n0,1,2,3,4,5,6,7,8\n"
    series = read(table, individual="Bo")
    assert (series.names, series.points.tolist()) == (("hip", "toe"), [[[5, 6], [7, 8]]])


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        (
            ["31.01.2024", "01.02.2024"],
            np.array(["2024-01-31T23:30", "2024-02-01T00:15"], "M8"),
        ),
        (["1", "2"], np.array([47 * 60 + 30, 48 * 60 + 15], "m8[m]")),
    ],
)
def test_day_and_clock_time_in_two_columns(read, write, days, expected):
    table = f"Date,Time,a_x,a_y\n{days[0]},23:30,1.0,2.0\n{days[1]},00:15,3.0,4.0\n"
    series = read(table)
    assert_array_equal(series.times, expected)
    assert write(series).decode() == table
    later = replace(series, times=series.times + np.timedelta64(40, "m"))
    assert_array_equal(read(write(later), "again.csv").times, later.times)


def test_column_is_a_confidence_only_if_its_values_are_scores(read):
    assert read(LONG).confidence.tolist() == [[0.91, 0.94], [0.92, 0.93], [0.95, 0.96]]
    assert read("t,a_x,a_y,a_score\n0,1,2,0.5\n").confidence.tolist() == [[0.5]]
    assert read("t,a_x,a_y,a_score\n0,1,2,good\n").confidence is None


def test_error_far_down_a_large_table_names_its_line(read, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 100)
    lines = [f"{time},1.5,2.5,ok\n" for time in range(200)]
    lines[24] = '24,1.5,2.5,"over\ntwo lines"\n'
    assert len(read("t,a_x,a_y,note\n" + "".join(lines)).times) == 200
    lines[150] = "150,1.5,True,ok\n"
    with pytest.raises(ValueError, match="line 153, column 'a_y': 'True' is not a number"):
        read("t,a_x,a_y,note\n" + "".join(lines))


def test_size_limit_is_checked_before_the_cells_are_read(read, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_VALUES", 20)
    with pytest.raises(ValueError, match="size limit of 20 numbers"):
        read(WIDE.replace("8.5", "no number"))


@pytest.mark.parametrize(
    "header", ["time,x,y,vx,vy", "t,X (px),Y (px),speed,n", "frame,x,y,sigma_x,sigma_y"]
)
def test_columns_named_just_x_and_y_are_one_point(read, write, header):
    content = f"{header}\n0,1.0,2.0,7,8\n1,3.0,4.0,9,9\n"
    series = read(content)
    assert (series.names, series.points.tolist()) == (("point",), [[[1, 2]], [[3, 4]]])
    assert write(series).decode() == content


def test_rows_count_as_frames_without_times(read, write):
    content = "a_x,a_y,b_x,b_y\n1.0,2.0,3.0,4.0\n,,,\n5.0,6.0,7.0,8.0\n"
    with pytest.warns(UserWarning, match="line 3: .*empty.*counts as a frame"):
        series = read(content + ",,,\n\n")
    assert series.times.tolist() == [0, 1, 2]
    assert_array_equal(series.points[:, 0, 0], [1, np.nan, 5])
    assert write(series).decode() == content
    assert write(replace(series, times=[0, 1, 5])).startswith(b"time,a_x")
    assert read(",x,y,load\n0,1,2,9\n1,3,4,2\n2,5,6,7\n").times.tolist() == [0, 1, 2]


@pytest.mark.parametrize("cells", [["0.1", "0.2", "0.7"], ["10:02", "10:01", "10:09"]])
def test_column_that_may_hold_times_under_another_name_is_refused(read, cells):
    content = "x,y,Zeit\n" + "".join(f"1,2,{cell}\n" for cell in cells)
    with pytest.raises(ValueError, match=r"'Zeit' may hold the times.*time=\"rows\""):
        read(content)
    assert read(content, time="rows").times.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("suffix", "compression"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)]
)
def test_compressed_table_is_read_and_written_as_the_plain_one(
    read, write, suffix, compression
):
    content = EUROPEAN.encode("utf-16")
    for name in (f"in.csv.{suffix}", "misnamed.csv"):
        series = read(compression.compress(content), name)
        assert_array_equal(series.points, POINTS)
        assert write(series) == content
    written = write(read(WIDE), f"out.tsv.{suffix}")
    assert compression.decompress(written).decode() == WIDE.replace(",", "\t")
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(compression.compress(content)[:-20], f"in.csv.{suffix}")


def test_plain_file_with_the_extension_gz_is_read(read):
    assert_array_equal(read(WIDE, "in.csv.gz").points, POINTS)


def test_too_many_rows_are_refused_before_they_are_parsed(read, monkeypatch):
    compressed = gzip.compress(b"t,x,y\n" + b"0,0,no number\n" * 200_000)
    monkeypatch.setattr(sheet, "MAX_POINTS", 1000)
    with pytest.raises(ValueError, match="size limit of 1,000 rows"):
        read(compressed, "in.csv.gz")
    monkeypatch.setattr(text, "MAX_LINES", 2000)
    with pytest.raises(ValueError, match="size limit of 2,000 lines"):
        read(compressed[:-20], "in.csv.gz")


def test_compressed_file_obeys_the_limits_while_it_unpacks(read, write, monkeypatch):
    monkeypatch.setattr(text, "MAX_UNPACKED", 10_000)
    monkeypatch.setattr(text, "_SCAN_BYTES", 1000)
    # Were it unpacked to its end, it would be found to be cut short.
    endless = gzip.compress(b"t,x,y\n" + b"0,0,0\n" * 200_000)[:-20]
    with pytest.raises(ValueError, match="size limit of 10,000 bytes, unpacked"):
        read(endless, "in.csv.gz")
    with pytest.raises(ValueError, match="unpack it"):
        read(gzip.compress(bytes(range(99))), "in.c3d.gz")
    with pytest.raises(ValueError, match="only tables are written compressed"):
        write(read(WIDE), "out.npz.gz")
