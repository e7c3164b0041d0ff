"""The TUM benchmark's poses: seconds, a position and a quaternion, between spaces."""

from decimal import Decimal
from pathlib import Path

import numpy as np

from geomstats_splines._base.times import SECONDS
from geomstats_splines.io._files import suffix_of
from geomstats_splines.io._formats import tracks
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries
from geomstats_splines.io._spherical import COLUMNS
from geomstats_splines.io._tables.columns import Columns
from geomstats_splines.io._tables.header import first_numbers
from geomstats_splines.io._tables.sheet import TableLayout
from geomstats_splines.io._tables.table import TableSource
from geomstats_splines.io._tables.text import Text
from geomstats_splines.io._tables.writer import plain_table
from geomstats_splines.io._units import time_unit


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read eight columns without a header, of which the last four are a unit vector."""
    start, delimiter, row = first_numbers(text) or (0, " ", np.zeros(0))
    fits = len(row) == 8 and abs(np.hypot.reduce(row[4:]) - 1) < 0.01
    if not (fits or (suffix_of(text.path) == ".tum" and text.head)):
        return None
    tracks.allow(text, options)
    if delimiter not in " \t" and options.quaternion is None:
        raise text.error(start, "no header names the quaternion's columns; " + tracks.ASK)
    order = options.quaternion or "xyzw"
    header = ["timestamp", *COLUMNS[7][:3], *(f"q{axis}" for axis in order)]
    columns = Columns(0, (tuple(map(header.index, COLUMNS[7])),), ("track",))
    layout = TableLayout(header, columns, delimiter, start)
    return tracks.read_rows(text, layout, options, suffix_of(text.path) or ".txt")


def as_table(path: Path, edit: Edit) -> Edit:
    """Give poses this layout, and their times in seconds, unless they have both."""
    source, times, unit = edit.series.source, edit.series.times, Decimal(1)
    if not edit.track or edit.series.points.shape[2] != 7 or edit.labels:
        raise ValueError(f"{path}: TUM's format holds one track of poses; write .csv")
    if times.dtype.kind in "mM":
        times, unit = times.astype(f"{times.dtype.kind}8[ns]").view("i8"), Decimal("1e-9")
    else:
        unit = SECONDS.get(time_unit(edit.series), unit)
    if isinstance(source, TableSource) and source.suffix == ".tum" and unit == 1:
        return edit
    cells = [format(Decimal(str(time)) * unit, "f") for time in times]
    return plain_table(path, edit, {"timestamp": np.array(cells, dtype=object)})
