"""C3D files."""

import struct
from dataclasses import replace

import numpy as np
import pytest
import sample_files as files
from numpy.testing import assert_allclose, assert_array_equal

POINTS = np.random.default_rng(0).integers(-900, 900, size=(40, 3, 3)) / 4
POINTS[2, 1] = np.nan
NAMES = ("hip", "knee", "toe")
ANALOG = np.arange(-40.0, 40).reshape(40, 2)

N_FRAMES = len(POINTS)
N_POINT_VALUES = 4 * len(NAMES)
"""The numbers in a frame before its analog samples: each point's x, y, z and residual."""
# Words of the header, counted from 1 as in the format's guide.
ANALOG_VALUES_WORD = 3
ANALOG_SAMPLES_WORD = 10


def frames_of(content, n_analog=0, dtype="<f4"):
    """Decode the frames of a file of floats, without the package's reader."""
    count = N_FRAMES * (N_POINT_VALUES + n_analog)
    return np.frombuffer(content, dtype, count, files.C3D_DATA_START).reshape(N_FRAMES, -1)


@pytest.mark.parametrize("scale", [-1.0, 0.25])
@pytest.mark.parametrize("processor", ["intel", "dec"])
def test_only_the_points_change(read, write, tmp_path, processor, scale):
    ezc3d = pytest.importorskip("ezc3d")
    events = {"EVENT": {"USED": 1, "LABELS": ["Foot Strike"]}}
    content = files.c3d(
        POINTS, NAMES, processor=processor, scale=scale, analog=ANALOG, groups=events
    )
    series = read(content, "in.c3d")
    assert (series.names, series.times[1]) == (NAMES, 0.02)
    assert_array_equal(series.points, POINTS)
    fitted = np.nan_to_num(POINTS) + 0.01
    fitted[5, 0] = np.nan
    write(replace(series, points=fitted), "out.c3d")
    before, after = (ezc3d.c3d(str(tmp_path / name)) for name in ("in.c3d", "out.c3d"))
    assert_allclose(after["data"]["points"][:3].T, fitted, atol=1e-4)
    assert_array_equal(after["data"]["analogs"], before["data"]["analogs"])
    assert after["parameters"]["EVENT"]["LABELS"]["value"] == ["Foot Strike"]


def test_angles_and_other_individuals_stay_unchanged(read, write):
    labels = ["Ann:hip", "Ann:KneeAngles", "Bo:hip"]
    content = files.c3d(POINTS, labels, groups={"POINT": {"ANGLES": labels[1:2]}})
    series = read(content, "in.c3d", individual="Ann")
    assert series.names == ("hip",)
    written = write(replace(series, points=series.points + 1), "out.c3d")
    changed = np.frombuffer(written, "<u4") != np.frombuffer(content, "<u4")
    assert changed.sum() == N_FRAMES * 4  # The x, y, z and residual of one marker.


@pytest.mark.parametrize(
    "groups", [{}, {"TRIAL": {"ACTUAL_START_FIELD": [1, 0], "ACTUAL_END_FIELD": [100, 1]}}]
)
def test_frames_past_the_65535th_are_read(read, groups):
    points = np.arange(3.0 * 65636).reshape(-1, 1, 3)
    assert_array_equal(
        read(files.c3d(points, ["a"], groups=groups), "in.c3d").points, points
    )


@pytest.mark.parametrize(
    ("size", "message"), [(2500, "announces 40 frames and holds 20"), (700, ""), (3, "")]
)
def test_file_that_is_cut_short_is_refused(read, size, message):
    with pytest.raises(ValueError, match=rf"in\.c3d: .*cut short.*{message}"):
        read(files.c3d(POINTS, NAMES)[:size], "in.c3d")


@pytest.mark.parametrize("scale", [-1.0, 0.25])
def test_big_endian_file_is_read_and_written(read, write, scale):
    series = read(files.c3d(POINTS, NAMES, processor="mips", scale=scale), "in.c3d")
    assert (series.names, series.times[1]) == (NAMES, 0.02)
    assert_array_equal(series.points, POINTS)
    written = write(replace(series, points=POINTS + 1), "out.c3d")
    assert frames_of(written, dtype=">f4")[0, :4].tolist() == [*POINTS[0, 0] + 1, 0]
    assert_array_equal(read(written, "again.c3d").points, POINTS + 1)


@pytest.mark.parametrize("name", ["ANALOG:SCALE", "ANALOG:OFFSET", "POINT:RATE"])
def test_empty_parameter_does_no_harm(read, name):
    group, key = name.split(":")
    series = read(files.c3d(POINTS, NAMES, analog=ANALOG, groups={group: {key: []}}))
    assert_array_equal(series.points, POINTS)
    assert series.times[1] == 0.02


@pytest.mark.parametrize("span", [(65535, 65535), (4465, 4504), (1, 40)])
def test_trial_may_start_past_the_65535th_frame(read, span):
    # The low word comes first, so the trial starts at frame 4465 + 65536 = 70001.
    trial = {"ACTUAL_START_FIELD": [4465, 1], "ACTUAL_END_FIELD": [4504, 1]}
    series = read(files.c3d(POINTS, NAMES, groups={"TRIAL": trial}, span=span))
    assert_array_equal(series.points, POINTS)
    assert_allclose(series.times, (70_000 + np.arange(40)) / 50)


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ([], ("L1", "L2", "L3")),
        (["hip"], ("hip", "L2", "L3")),
        (["", "a"], ("L1", "a", "L3")),
    ],
)
def test_markers_without_labels_are_numbered(read, labels, names):
    content = files.c3d(POINTS, labels)
    assert read(content).names == names
    assert_array_equal(read(content, landmarks=["L3"]).points, POINTS[:, 2:])


def test_only_points_that_moved_are_marked_as_computed(read, write):
    series = read(files.c3d(POINTS, NAMES), "in.c3d")
    fitted = POINTS.copy()
    fitted[:, 1] = 7
    fitted[4, 2] = np.nan
    expected = np.tile([files.C3D_MEASURED, 0, files.C3D_MEASURED], (40, 1))
    expected[4, 2] = -1
    written = write(replace(series, points=fitted), "out.c3d")
    residuals = frames_of(written)[:, 3::4]
    assert_array_equal(residuals, expected)


def test_other_content_is_not_called_damaged(read):
    with pytest.raises(ValueError, match="does not start as C3D does"):
        read("time,x,y\n0,1,2\n", "in.c3d")


def test_output_that_cannot_be_a_copy_is_refused_and_csv_is_suggested(read, write, save):
    series = read(files.c3d(POINTS, NAMES), "in.c3d")
    for other in (replace(series, source=None), replace(series, times=series.times / 2)):
        with pytest.raises(ValueError, match=r"write \.csv"):
            write(other, "out.c3d")
    save(files.c3d(POINTS[:9], NAMES), "in.c3d")
    with pytest.raises(ValueError, match="has changed"):
        write(series, "out.c3d")


def with_header_word(content, word, value):
    """Set a word of the header, counted from 1 as in the format's guide."""
    return content[: 2 * word - 2] + struct.pack("<H", value) + content[2 * word :]


def test_header_may_count_analog_channels_for_samples(read, write):
    analog = np.arange(320.0).reshape(40, 8)
    groups = {"ANALOG": {"USED": 2, "RATE": 200.0}}
    content = files.c3d(POINTS, NAMES, analog=analog, groups=groups)
    content = with_header_word(content, ANALOG_VALUES_WORD, 2)  # It should be 2 * 4.
    content = with_header_word(content, ANALOG_SAMPLES_WORD, 4)
    series = read(content, "in.c3d")
    assert_array_equal(series.points, POINTS)
    written = write(replace(series, points=POINTS + 1), "out.c3d")
    assert_array_equal(frames_of(written, n_analog=8)[:, N_POINT_VALUES:], analog)


@pytest.mark.parametrize(
    ("span", "announced"), [((1, 20), 40), ((1, 200), 40), ((1, 40), 41), ((1, 40), 0)]
)
def test_count_of_frames_is_the_one_that_agrees_with_the_size(read, span, announced):
    content = files.c3d(POINTS, NAMES, span=span, groups={"POINT": {"FRAMES": announced}})
    without_padding = content[: files.C3D_DATA_START + frames_of(content).nbytes]
    assert_array_equal(read(without_padding).points, POINTS)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"POINT": {"FRAMES": 20}}, "announces 20 frames, but has data for 4"),
        ({"POINT": {"FRAMES": 90}}, "announces 90 frames and holds 4"),
        ({"POINT": {"USED": 2}}, "number of markers: 3 against 2"),
        ({"POINT": {"RATE": 100.0}}, "the rate: 50 against 100"),
        ({"POINT": {"SCALE": 0.25}}, "the scale: -1 against 0.25"),
        ({"POINT": {"DATA_START": 5}}, "first block of frames: 4 against 5"),
        ({"ANALOG": {"USED": 3}}, "analog values in a frame: 0 against 3"),
    ],
)
def test_contradictions_are_refused(read, groups, message):
    content = with_header_word(
        files.c3d(POINTS, NAMES, groups=groups), ANALOG_SAMPLES_WORD, 1
    )
    with pytest.raises(ValueError, match=message):
        read(content, "in.c3d")


def test_unset_rate_is_taken_from_the_header(read):
    assert read(files.c3d(POINTS, NAMES, groups={"POINT": {"RATE": 0.0}})).times[1] == 0.02


def test_residual_of_65535_marks_a_missing_point(read):
    content = files.c3d(POINTS, NAMES)
    values = np.frombuffer(content, "<f4", offset=files.C3D_DATA_START).copy()
    residuals = values[3::4]
    residuals[residuals == -1] = 65535
    assert_array_equal(
        read(content[: files.C3D_DATA_START] + values.tobytes()).points, POINTS
    )


@pytest.mark.parametrize(("offset", "level"), [(32768, 32768), (-3, 0)])
def test_analog_samples_keep_their_values_as_floats(read, write, offset, level):
    groups = {"ANALOG": {"OFFSET": [offset, offset]}}
    content = files.c3d(POINTS, NAMES, scale=0.25, analog=ANALOG + level, groups=groups)
    written = write(read(content, "in.c3d"), "out.c3d")
    assert_array_equal(frames_of(written, n_analog=2)[:, N_POINT_VALUES:], ANALOG + level)


@pytest.mark.parametrize(("n_frames", "scale"), [(40, 0.25), (2500, -1.0)])
def test_rotations_are_not_read_as_frames_and_are_kept(
    read, write, tmp_path, n_frames, scale
):
    ezc3d = pytest.importorskip("ezc3d")
    points = np.resize(POINTS, (n_frames, 3, 3))
    start = len(files.c3d(points, NAMES, scale=scale)) // files.C3D_BLOCK + 1
    groups = {"ROTATION": {"USED": 20, "RATIO": 1, "DATA_START": start}}
    rotations = np.random.default_rng(0).random((n_frames, 20, 17)).astype("<f4")
    content = files.c3d(points, NAMES, scale=scale, groups=groups) + rotations.tobytes()
    series = read(content, "in.c3d")
    assert_array_equal(series.points, points)
    write(replace(series, points=points + 1), "out.c3d")
    found = ezc3d.c3d(str(tmp_path / "out.c3d"))["data"]["rotations"]
    assert_array_equal(found.T.reshape(n_frames, 20, 16), rotations[..., :16])


def test_count_that_wrapped_around_is_restored_from_the_size(read):
    points = np.arange(3.0 * 65636).reshape(-1, 1, 3)
    content = files.c3d(points, ["a"], span=(1, 100), groups={"POINT": {"FRAMES": 100}})
    assert_array_equal(read(content).points, points)
