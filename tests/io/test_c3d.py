"""C3D files."""

from dataclasses import replace

import numpy as np
import pytest
import sample_files as files
from numpy.testing import assert_allclose, assert_array_equal

ezc3d = pytest.importorskip("ezc3d")

POINTS = np.random.default_rng(0).integers(-900, 900, size=(40, 3, 3)) / 4
POINTS[2, 1] = np.nan
NAMES = ("hip", "knee", "toe")
ANALOG = np.arange(-40.0, 40).reshape(40, 2)


@pytest.mark.parametrize("scale", [-1.0, 0.25])
@pytest.mark.parametrize("processor", ["intel", "dec"])
def test_only_the_points_change(read, write, tmp_path, processor, scale):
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


def test_angles_and_other_people_are_left_alone(read, write):
    labels = ["Ann:hip", "Ann:KneeAngles", "Bo:hip"]
    content = files.c3d(POINTS, labels, groups={"POINT": {"ANGLES": labels[1:2]}})
    series = read(content, "in.c3d", individual="Ann")
    assert series.names == ("hip",)
    written = write(replace(series, points=series.points + 1), "out.c3d")
    changed = np.frombuffer(written, "<u4") != np.frombuffer(content, "<u4")
    assert changed.sum() == 40 * 3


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


def test_parameters_that_would_crash_the_library_are_refused(read):
    content = files.c3d(POINTS, NAMES, groups={"POINT": {"RATE": [50.0]}})
    with pytest.raises(ValueError, match="damaged"):
        read(content.replace(b"\4\1\1\0\0HB", b"\4\1\0\0\0HB"), "in.c3d")


def test_what_cannot_be_a_copy_is_refused_with_csv_on_offer(read, write, save):
    series = read(files.c3d(POINTS, NAMES), "in.c3d")
    for other in (replace(series, source=None), replace(series, times=series.times / 2)):
        with pytest.raises(ValueError, match=r"write \.csv"):
            write(other, "out.c3d")
    save(files.c3d(POINTS[:9], NAMES), "in.c3d")
    with pytest.raises(ValueError, match="has changed"):
        write(series, "out.c3d")
