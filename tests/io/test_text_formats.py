"""TRC, Vicon, the trackers' tables and TPS."""

import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sample_files as files
from numpy.testing import assert_allclose, assert_array_equal

from geomstats_splines.io._parts import label_values

POINTS = np.random.default_rng(0).normal(300, 100, size=(5, 4, 3)).round(3)
POINTS[2, 3] = np.nan
POINTS_2D = POINTS[..., :2]
SCORES = np.linspace(0.5, 1, 20).reshape(5, 4).round(2)
NAMES = ("hip", "knee", "knée angle", "toe")
# Each format's text, and the points, times and confidences that it holds.
FORMATS = {
    "trc": (files.trc(POINTS, NAMES), POINTS, np.arange(5) / 100, None),
    "vicon": (files.vicon(POINTS, NAMES), POINTS, np.arange(10, 15) / 100, None),
    "deeplabcut": (files.deeplabcut(POINTS_2D, SCORES, NAMES), POINTS_2D, range(5), SCORES),
    "sleap": (
        files.sleap(POINTS_2D, SCORES, NAMES, "aaaaa", range(5)),
        POINTS_2D,
        range(5),
        SCORES,
    ),
    "anipose": (files.anipose(POINTS, SCORES, NAMES), POINTS, range(7, 12), SCORES),
}


def european(text):
    """Return a table with semicolons between its cells, and decimal commas."""
    text = text.replace(",", ";").replace("\t", ";")
    return re.sub(r"\.(?=\d)", ",", text)


WAYS_TO_SAVE = {
    "as it is": str.encode,
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": lambda text: european(text).encode("utf-8-sig"),
    "tabs": lambda text: text.replace(",", "\t").encode(),
}


@pytest.mark.parametrize("encode", WAYS_TO_SAVE.values(), ids=WAYS_TO_SAVE)
@pytest.mark.parametrize(
    ("text", "points", "times", "scores"), FORMATS.values(), ids=FORMATS
)
def test_format_is_recognised_by_its_content_and_written_back_unchanged(
    read, write, encode, text, points, times, scores
):
    series = read(encode(text), "in.txt")
    assert series.names == NAMES
    assert_array_equal(series.points, points)
    assert_allclose(series.times, times)
    assert_array_equal(series.confidence, scores)
    assert write(series, "out.txt") == encode(text)
    moved = replace(series, points=np.nan_to_num(points) + 0.5)
    assert_array_equal(read(write(moved, "out.txt"), "again").points, moved.points)


def test_trc_takes_exact_times_from_its_rate(read):
    assert_allclose(
        read(files.trc(POINTS, NAMES, 120)).times, np.arange(5) / 120, atol=1e-15
    )
    uneven = files.trc(POINTS, NAMES).replace("0.030", "0.034")
    assert read(uneven).times[3] == 0.034


def test_trc_line_may_leave_out_hidden_markers_but_not_be_cut_off(read):
    text = files.trc(POINTS, NAMES).replace("\t\t\t\n4\t", "\n4\t")
    assert_array_equal(read(text).points, POINTS)
    with pytest.raises(ValueError, match=r"line 11: .*cut short"):
        read(text[:-40])


def test_trc_that_announces_too_many_frames_warns_and_is_corrected(read, write):
    with pytest.warns(
        UserWarning, match="line 3: .*announces 9 frames, but the file has 5"
    ):
        series = read(files.trc(POINTS, NAMES, announced=9), "in.trc")
    assert write(series, "out.txt").decode() == files.trc(POINTS, NAMES)


@pytest.mark.parametrize("encode", WAYS_TO_SAVE.values(), ids=WAYS_TO_SAVE)
def test_trc_is_written_with_tabs_points_and_no_blank_cell(read, write, encode):
    text = files.trc(POINTS, NAMES)
    written = write(read(encode(text), "in.trc"), "out.trc").decode().replace("\r", "")
    assert written == text.replace("\t\t\t\n4\t", "\tNaN\tNaN\tNaN\n4\t")


def test_trc_axes_may_have_any_numbers_and_are_written_from_1(read, write):
    text = files.trc(POINTS, NAMES).replace("X1\tY1\tZ1", "X15\tY15\tZ15")
    assert_array_equal(read(text).points, POINTS)
    assert b"\n\t\tX1\tY1\tZ1\tX2\t" in write(read(text), "out.trc")


def test_trc_becomes_a_plain_csv_and_cannot_take_new_times(read, write):
    series = read(files.trc(POINTS, NAMES), "in.trc")
    assert write(series).decode("utf-8-sig").startswith("time,hip_x,hip_y,hip_z,knee_x")
    with pytest.raises(ValueError, match=r"same frames.*write \.csv"):
        write(replace(series, times=series.times / 2), "out.trc")


def test_vicon_velocities_are_not_read_as_markers(read):
    text = files.vicon(POINTS, ["a", "", "b", ""]).replace("X,Y,Z,X,Y,Z", "X,Y,Z,X',Y',Z'")
    assert_array_equal(read(text).points, POINTS[:, ::2])


def test_animals_are_listed_chosen_and_kept_apart(read, write):
    points = POINTS_2D.copy()
    scores = SCORES.copy()
    points[2, 3] = scores[2, 3] = 0
    text = files.deeplabcut(points, scores, NAMES[:2], ["one", "two"])
    with pytest.raises(ValueError, match=r"2 individuals \('one', 'two'\).*individual="):
        read(text)
    with pytest.raises(ValueError, match=r"'three' \(there are 'one', 'two'\)"):
        read(text, individual="three")
    assert_array_equal(read(text, individual="TWO").points, POINTS_2D[:, 2:])
    first = read(text, individual="one")
    assert first.locate(1, 1) == "line 6, columns 'one knee x', 'one knee y'"
    before, after = (
        pd.read_csv(io.BytesIO(content), header=[0, 1, 2, 3], index_col=0)
        for content in (text.encode(), write(replace(first, points=first.points + 1)))
    )
    assert_allclose(after - before, np.tile([1, 1, 0] * 2 + [0] * 6, (5, 1)))


def test_prefixes_tell_people_apart_only_in_capture_files(read):
    names = ["Ann:hip", "Ann:toe", "Bo:hip", "*4"]
    with pytest.raises(ValueError, match="'Ann', 'Bo', 'unlabelled'"):
        read(files.trc(POINTS, names))
    assert read(files.vicon(POINTS, names), individual="Ann").names == ("hip", "toe")
    assert read("t,A1:N_x,A1:N_y,A2:N_x,A2:N_y\n0,1,2,3,4\n").names == ("A1:N", "A2:N")


def test_sleap_has_a_row_for_each_track(read):
    series = read(
        files.sleap(POINTS_2D, SCORES, NAMES, "ababa", [0, 0, 1, 1, 2]), individual="b"
    )
    assert_array_equal(series.points, [*POINTS_2D[[1, 3]], POINTS_2D[0] * np.nan])
    with pytest.raises(ValueError, match="run tracking"):
        read(files.sleap(POINTS_2D, SCORES, NAMES, [""] * 5, [0, 0, 1, 1, 2]))


def test_sleap_frame_without_a_row_is_missing_and_gets_one_once_filled(read, write):
    points = np.nan_to_num(POINTS_2D)
    text = files.sleap(points, SCORES, NAMES, "ababb", [0, 0, 2, 3, 4])
    series = read(text, individual="b")
    assert series.times.tolist() == [0, 1, 2, 3, 4]
    assert np.isnan(series.points).all(axis=(1, 2)).tolist() == [0, 1, 1, 0, 0]
    assert (series.locate(1), series.locate(3)) == ("frame 3 (time 1)", "line 5")
    assert write(series).decode() == text
    table = pd.read_csv(io.BytesIO(write(replace(series, points=points))))
    assert "".join(table["track"] + table["frame_idx"].astype(str)) == "a0b0b1a2b2b3b4"
    assert table.loc[2, ["hip.x", "hip.score"]].tolist() == [points[1, 0, 0], 0.01]


@pytest.mark.parametrize("score", [np.nan, 0, -1, 0.2])
@pytest.mark.parametrize("name", ["deeplabcut", "sleap", "anipose"])
def test_filled_point_gets_a_confidence_of_one_hundredth(read, write, name, score):
    _, points, _, _ = FORMATS[name]
    scores = SCORES.copy()
    scores[2, 3] = score
    scores[0, 0] = 0.1
    tracks_and_frames = ("aaaaa", range(5)) if name == "sleap" else ()
    text = getattr(files, name)(points, scores, NAMES, *tracks_and_frames)
    series = read(text, min_confidence=0.3)
    again = read(write(replace(series, points=np.ones(points.shape))), "again.csv")
    scores[2, 3] = scores[0, 0] = 0.01
    assert_array_equal(again.confidence, scores)
    assert (again.points == 1).all()


def test_options_mask_low_confidences_and_choose_landmarks(read):
    series = read(FORMATS["deeplabcut"][0], min_confidence=0.7, landmarks=["knee", "hip"])
    assert series.names == NAMES[:2]
    assert_array_equal(np.isnan(series.points[..., 0]), SCORES[:, :2] < 0.7)
    with pytest.raises(ValueError, match="no confidences"):
        read(FORMATS["trc"][0], min_confidence=0.5)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("in.txt", "HIERARCHY\nROOT Hips\n", "BVH.*C3D"),
        (
            "in.csv",
            "Format Version,1.23,Take Name,a\nFrame,Time,X,Y,Z\n",
            "Motive.*C3D or TRC",
        ),
        ("in.txt", '"Skulls\n1 2L 6 0 dim=2\na b\n1 2 3 4 5 6\n', "NTS.*readland.nts"),
        ("in.nts", "1 2 6 0\n", "NTS.*convert it to TPS"),
        ("in.txt", "[Individuals]\n2\n[landmarks]\n3\n", "Morphologika.*to TPS"),
        ("in.xlsx", b"\xd0\xcf\x11\xe0", "one with a password"),
        ("in.slp", "", "SLEAP project.*Export Analysis"),
        ("in.csv", "Model Outputs\n100\n,,Knee\nFrame,Sub Frame,X,Y,Z\n", "Trajectories"),
        (
            "in.csv",
            FORMATS["deeplabcut"][0].replace("\n0,", "\nimg0.png,"),
            "training labels",
        ),
    ],
)
def test_unsupported_format_is_named_with_a_way_to_convert_it(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, name)


@pytest.mark.parametrize("points", [POINTS_2D, POINTS])
@pytest.mark.parametrize("decimal", ".,")
def test_tps_is_scaled_and_written_back_in_pixels(read, write, points, decimal):
    scales = np.array([0.5, 0.25, 0.125, 2, 4])
    text = files.tps(points, scales).replace(".", decimal)
    series = read(text, "in.TPS")
    assert_array_equal(series.points, points * scales[:, None, None])
    assert series.locate(2, 3) == "line 29, landmark 'L4'"
    written = write(replace(series, points=2 * series.points), "out.tps").decode()
    assert_array_equal(read(written, "again.tps").points, 2 * series.points)
    # The fields and the points of the curves must stay as they were.
    kept = [line for line in text.splitlines() if "=" in line or line in ("7 7", "8 8")]
    assert [line for line in written.splitlines() if line in kept] == kept


@pytest.mark.parametrize(("scale", "mark"), [(0.02, -1), (0.02, -0.02), (50, -0.02)])
def test_tps_landmark_stays_missing_at_any_scale(read, write, scale, mark):
    series = read(files.tps(np.nan_to_num(POINTS_2D, nan=mark), [scale] * 5), "in.tps")
    assert_array_equal(series.points, POINTS_2D * scale)
    assert write(series, "out.tps").decode().splitlines()[28] == "-1.00000 -1.00000"


def test_tps_name_may_follow_the_count(read, write, save):
    text = "lm=3 old skull\n1 2 3\n4 5 6\n7 8 0\nlm=3\tyoung\n2 2 3\n4 5 6\n7 8 0\n"
    series = read(text, times=save("id,age\nyoung,1\nold skull,9\n", "ages.csv"))
    assert (series.times.tolist(), series.points[:, 0, 0].tolist()) == ([9, 1], [1, 2])
    assert write(series, "out.tps").startswith(b"lm=3 old skull\n")


def test_tps_warns_only_if_some_scales_are_absent(read, recwarn):
    read(files.tps(POINTS_2D, [None] * 5))
    assert not recwarn
    with pytest.warns(UserWarning, match=r"line 13: .*no SCALE \(1 of 5"):
        assert_array_equal(
            read(files.tps(POINTS_2D, [2, None, 2, 2, 2])).points[1], POINTS_2D[1]
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda text: text[: text.rindex("CURVES") - 20],
            "line 49: 4 landmarks are announced",
        ),
        (lambda text: text.replace("-1.0 -1.0", "-1.0 x"), "line 29: 'x' is not a number"),
        (lambda text: text.replace("-1.0 -1.0", "1 2 3"), "line 29: .*2 numbers, not 3"),
        (lambda text: text.replace("SCALE=1", "SCALE=0"), "line 1: .*SCALE"),
        (lambda text: text + "LM=1\n1 2\n", "line 61: .*others have 4"),
    ],
)
def test_error_in_a_tps_file_names_its_line(read, change, message):
    with pytest.raises(ValueError, match=message):
        read(change(files.tps(POINTS_2D, [1] * 5)))


@pytest.mark.parametrize(
    "table",
    [
        "ID;sex;Age\ns4;f;50\nS3;m;40\ns0;f;10,0\ns1;f;20\ns2;m;30\ns9;f;0\n",
        "file,day\n" + "".join(f"skull {4 - n},{50 - 10 * n}\n" for n in range(5)),
        "age in days\n10\n20\n30\n40\n50\n",
        "10\n20\n30\n40\n50",
        "s1 20\ns0 10\ns2 30\ns3 40\ns4 50\n",
    ],
)
def test_specimens_take_their_times_by_name_or_in_order(read, save, table):
    series = read(files.tps(POINTS_2D, [1] * 5), times=save(table, "ages.csv"))
    assert series.times.tolist() == [10, 20, 30, 40, 50]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,age\ns0,1\ns1,2\ns2,3\ns3,4\ns5,5\n", "no row for specimen 's4'"),
        ("1\n2\n3\n", "3 times for 5 specimens"),
        ("id,age\ns0,1\ns1,2\ns2,3\ns3,4\ns4,5\ns0,6\n", "line 2.*another time on line 7"),
    ],
)
def test_times_that_do_not_fit_the_specimens_are_refused(read, save, table, message):
    with pytest.raises(ValueError, match=message):
        read(files.tps(POINTS_2D, [1] * 5), times=save(table, "ages.csv"))


def test_specimens_take_their_other_columns_from_the_table_of_times(read, save):
    table = "id;age;sex;mass\ns1;2;m;2,5\ns0;1;f;\ns2;3;;3,5\n"
    series = read(files.tps(POINTS_2D[:3], [1] * 3), times=save(table, "ages.csv"))
    assert label_values(series, "Sex", None).tolist() == ["f", "m", None]
    assert_array_equal(label_values(series, "mass", None), [np.nan, 2.5, 3.5])
