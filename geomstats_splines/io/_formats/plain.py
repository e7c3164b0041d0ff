"""Wide and long tables of landmarks, as people make them."""

from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.header import find_layout
from geomstats_splines.io._tables.table import as_series, read_table
from geomstats_splines.io._tables.text import Text


def read(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read a text that no other format recognises."""
    options.allow(text.path, "a table", *FOR_TABLES)
    return as_series(*read_table(text, find_layout(text, options), options))
