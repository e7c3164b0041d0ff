"""The poses of the KITTI odometry benchmark.

There is no header. Each row has the top three rows of a 4 x 4 matrix, as 12 numbers. Other
programs write all 16, or a time before them, and those are read too.
"""

from dataclasses import replace

import numpy as np

from geomstats_splines._base.landmarks import is_missing_code
from geomstats_splines._base.messages import option
from geomstats_splines.io._files import suffix_of
from geomstats_splines.io._formats import tracks
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._spherical import (
    LAST_ROW_OF_POSE,
    N_MATRIX_COLUMNS,
    is_off_manifold,
    to_columns,
)
from geomstats_splines.io._tables.columns import Columns
from geomstats_splines.io._tables.header import first_numeric_row
from geomstats_splines.io._tables.sheet import TableLayout
from geomstats_splines.io._tables.text import Text

_MATRIX_NAMES = (
    *("r11", "r12", "r13", "t1"),
    *("r21", "r22", "r23", "t2"),
    *("r31", "r32", "r33", "t3"),
    *("r41", "r42", "r43", "t4"),
)
"""The names by which messages refer to the columns."""
_ROW_LENGTHS = (12, 13, 16, 17)
"""12 or 16 entries of the matrix, with or without a time."""


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the poses, if the first row of numbers has their length and holds a rotation."""
    found = first_numeric_row(text)
    if found is None:
        return None
    start, delimiter, row = found
    if len(row) not in _ROW_LENGTHS:
        return None
    has_time = len(row) % 2 == 1
    first = 1 if has_time else 0
    matrix_columns = range(first, first + N_MATRIX_COLUMNS)
    rotation = row[matrix_columns].reshape(1, 3, 4)[..., :3]
    if is_off_manifold(rotation).any():
        return None
    tracks.check_options(text, options)

    header = ["time"] if has_time else []
    header += _MATRIX_NAMES[: len(row) - first]
    columns = Columns(0 if has_time else None, (tuple(matrix_columns),), ("track",))
    layout = TableLayout(header, columns, delimiter, start)
    series = tracks.read_rows(text, layout, options, suffix_of(text.path) or ".txt")

    poses = np.insert(series.points.reshape(-1, 3, 4), 3, LAST_ROW_OF_POSE, axis=1)
    poses[is_missing_code(series.points, options.codes)[:, 0]] = np.nan
    invalid = np.flatnonzero(is_off_manifold(poses))
    if invalid.size:
        raise ValueError(
            f"{text.path}, {series.locate(invalid[0])}: this is not a pose; correct it, or "
            "name a code with " + option("missing_code")
        )
    return replace(series, points=to_columns(series.times, poses)[:, None])
