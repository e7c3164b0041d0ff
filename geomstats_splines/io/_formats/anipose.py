"""Anipose's CSV files, with columns such as ``nose_x``, ``nose_ncams`` and ``fnum``."""

from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.header import tracker_layout
from geomstats_splines.io._tables.table import read_table
from geomstats_splines.io._tables.text import Text


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the points and their scores."""
    layout = tracker_layout(
        text, options, separator="_", frame_column="fnum", other_columns=[".*_ncams"]
    )
    if layout is None:
        return None
    return read_table(text, layout, options, program="Anipose").series()
