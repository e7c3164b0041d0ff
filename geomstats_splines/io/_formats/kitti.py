"""KITTI's poses: a row for each frame, with the top three rows of its matrix."""

from dataclasses import replace

import numpy as np

from geomstats_splines._base.landmarks import coded
from geomstats_splines._base.messages import option
from geomstats_splines.io._files import suffix_of
from geomstats_splines.io._formats import tracks
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._spherical import strays, to_columns
from geomstats_splines.io._tables.columns import Columns
from geomstats_splines.io._tables.header import first_numbers
from geomstats_splines.io._tables.sheet import TableLayout
from geomstats_splines.io._tables.text import Text

_HEADER = [f"r{row}{c}" if c else f"t{row}" for row in "123" for c in ("1", "2", "3", "")]


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read 12 columns, or all 16, without a header and perhaps after a time."""
    if not (found := first_numbers(text)) or len(found[2]) not in (12, 13, 16, 17):
        return None
    start, delimiter, row = found
    timed = len(row) % 2
    if strays(row[timed : timed + 12].reshape(1, 3, 4)[..., :3]).any():
        return None
    tracks.allow(text, options)
    header = ["time"] * timed + [*_HEADER, "r41", "r42", "r43", "t4"][: len(row) - timed]
    columns = Columns(0 if timed else None, (tuple(range(timed, timed + 12)),), ("track",))
    layout = TableLayout(header, columns, delimiter, start)
    series = tracks.read_rows(text, layout, options, suffix_of(text.path) or ".txt")
    poses = np.insert(series.points.reshape(-1, 3, 4), 3, [0, 0, 0, 1], axis=1)
    poses[coded(series.points, options.codes)[:, 0]] = np.nan
    for frame in np.flatnonzero(strays(poses)):
        fault = "this is no pose; correct it, or name a code with " + option("missing_code")
        raise ValueError(f"{text.path}, {series.locate(frame)}: {fault}")
    return replace(series, points=to_columns(series.times, poses)[:, None])
