"""The CSV files of SLEAP and Anipose: one header row, with names such as ``nose.x``."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.columns import find_time, paired
from geomstats_splines.io._tables.header import find_header, on_line
from geomstats_splines.io._tables.sheet import Layout
from geomstats_splines.io._tables.table import as_series, read_table
from geomstats_splines.io._tables.text import Text, fold

_HINT = "frame_idx|fnum"


def _program(cells: Sequence[str]) -> str:
    names = {fold(cell) for cell in cells}
    if {"track", "frame_idx"} <= names and any(name.endswith(".x") for name in names):
        return "SLEAP"
    return "Anipose" if "fnum" in names and any(n.endswith("_ncams") for n in names) else ""


def recognises(text: Text) -> bool:
    """Tell whether a text has the header of either program."""
    return find_header(text, _program, _HINT) is not None


def read(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read the points and their scores. SLEAP has a row for each track and frame."""
    index, delimiter, header = find_header(text, _program, _HINT) or (0, ",", [])
    program = _program(header)
    options.allow(text.path, f"a table from {program}", *FOR_TABLES)
    joint, frames = (".", "frame_idx") if program == "SLEAP" else ("_", "fnum")
    labels = [("", *cell.rpartition(joint)[::2]) for cell in header]
    with on_line(text, index):
        columns = paired(find_time(header, options.time or frames), labels)
    layout = Layout(header, columns, delimiter, index + 1)
    source, points, scores = read_table(text, layout, options, program=program)
    if program == "SLEAP":
        by = tuple(name for name in source.labels() if fold(name) == "track")
        seen = source.times[~np.isnan(points).all(axis=(1, 2))]
        if not (by or options.by) and len(np.unique(seen)) < len(seen):
            raise ValueError(
                f"{text.path}: frames hold several animals, and none has a track; run "
                "tracking in SLEAP and export again"
            )
        source = replace(source, by=by)
    return as_series(source, points, scores)
