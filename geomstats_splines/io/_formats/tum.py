"""The poses of the TUM RGB-D benchmark: ``timestamp tx ty tz qx qy qz qw``.

The numbers stand between spaces, with no header but perhaps comments. Between commas,
their order is not TUM's for certain, so the user must state that of the quaternion.

The times of an output are seconds. They are converted from dates, from the unit in the
input's header, or from a count since 1970 of 13, 16 or 19 digits. Times without a unit
are taken for seconds. A pose that stays missing is a row of NaN.
"""

from decimal import Decimal
from pathlib import Path

import numpy as np

from geomstats_splines._base.times import SECONDS
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import suffix_of
from geomstats_splines.io._formats import tracks
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries
from geomstats_splines.io._spherical import N_POSE_COLUMNS, QUATERNION, TRACK_COLUMNS
from geomstats_splines.io._tables.columns import Columns
from geomstats_splines.io._tables.header import first_numeric_row
from geomstats_splines.io._tables.sheet import TableLayout
from geomstats_splines.io._tables.table import TableSource
from geomstats_splines.io._tables.text import Text
from geomstats_splines.io._tables.writer import plain_table
from geomstats_splines.io._units import time_unit

_LENGTH_TOLERANCE = 0.01
"""How near to 1 the length of the last four numbers must be to pass for a quaternion."""


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read eight columns without a header, of which the last four are a unit vector."""
    start, delimiter, row = first_numeric_row(text) or (0, " ", np.zeros(0))
    is_named_tum = suffix_of(text.path) == ".tum" and text.head
    if not (_is_time_and_pose(row) or is_named_tum):
        return None
    tracks.check_options(text, options)
    if delimiter not in " \t" and options.quaternion is None:
        fault = "no header names the quaternion's columns; "
        raise text.error(start, fault + tracks.STATE_THE_ORDER)
    order = options.quaternion or "xyzw"
    header = ["timestamp", "tx", "ty", "tz", *(f"q{axis}" for axis in order)]
    pose_columns = tuple(header.index(name) for name in TRACK_COLUMNS[N_POSE_COLUMNS])
    layout = TableLayout(header, Columns(0, (pose_columns,), ("track",)), delimiter, start)
    return tracks.read_rows(text, layout, options, suffix_of(text.path) or ".txt")


def _is_time_and_pose(row: Array) -> bool:
    if len(row) != 1 + N_POSE_COLUMNS:
        return False
    return bool(abs(np.hypot.reduce(row[QUATERNION]) - 1) < _LENGTH_TOLERANCE)


def as_table(path: Path, edit: Edit) -> Edit:
    """Give poses this layout, and their times in seconds, unless they have both."""
    series = edit.series
    if not edit.track or series.points.shape[2] != N_POSE_COLUMNS or edit.labels:
        raise ValueError(f"{path}: TUM's format holds one track of poses; write .csv")
    # Decimal arithmetic keeps all 19 digits of a time in nanoseconds. Floats would not.
    times = series.times
    if times.dtype.kind in "mM":
        times = times.astype(f"{times.dtype.kind}8[ns]").view(np.int64)
        seconds_per_unit = Decimal("1e-9")
    else:
        seconds_per_unit = SECONDS.get(time_unit(series), Decimal(1))
    has_layout = isinstance(series.source, TableSource) and series.source.suffix == ".tum"
    if has_layout and seconds_per_unit == 1:
        return edit
    cells = [format(Decimal(str(time)) * seconds_per_unit, "f") for time in times]
    return plain_table(path, edit, {"timestamp": np.array(cells, dtype=object)})
