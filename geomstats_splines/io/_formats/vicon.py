"""The CSV export of Vicon Nexus.

It has sections, of which only Trajectories is read, without any velocities in it::

    Trajectories
    100
    ,,Ann:LASI,,
    Frame,Sub Frame,X,Y,Z
    ,,mm,mm,mm

The second line is the rate. An output keeps the other sections as they were.
"""

import re
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from geomstats_splines.io._files import prefix_errors
from geomstats_splines.io._options import ReadOptions, table_options_except
from geomstats_splines.io._series import LandmarkSeries, owners_by_prefix
from geomstats_splines.io._tables.columns import columns_from_labels, is_frame_column
from geomstats_splines.io._tables.header import fill_merged_cells, header_cells
from geomstats_splines.io._tables.numbers import to_float
from geomstats_splines.io._tables.sheet import TableLayout
from geomstats_splines.io._tables.table import read_table
from geomstats_splines.io._tables.text import PADDING, Text, delimiter_of, split_cells

_SECTION = re.compile(
    r"""
    [ "]*
    ( Trajectories | Devices | Model[ ]Outputs | Joints | Segments | Events | Analysis
    | Analog | Gait[ ]Cycle[ ]Parameters | Force[ ]Plates
    )
    [\s",;|]* $               # nothing else on the line, but for empty cells
    """,
    re.IGNORECASE | re.VERBOSE,
)
_LINES_TO_FIRST_SECTION = 10
"""Lines at the top, not counting blank ones, in which the first section must start."""
_HEADER_LINES = 3
"""The rate, the markers' names and the axes."""


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the section Trajectories, with frame 1 at 0 seconds."""
    if not _starts_with_a_section(text):
        return None
    options.allow_only(text.path, "a Vicon export", *table_options_except("time", "dates"))
    sections = {}
    for index, line in enumerate(text.lines()):
        if match := _SECTION.match(line):
            sections[index] = match[1].title()
    starts = [index for index, name in sections.items() if name == "Trajectories"]
    if len(starts) != 1:
        raise ValueError(
            f"{text.path}: this Vicon export has {', '.join(sections.values())}, and "
            "markers are read from a single section Trajectories; export the trial again "
            "with Trajectories chosen, or as C3D"
        )
    stop = next((index for index in sections if index > starts[0]), None)
    rate, layout = _read_header(text, starts[0], stop)

    sub_frames = [c for c, name in enumerate(layout.header) if name.lower() == "sub frame"]
    source = read_table(
        text,
        layout,
        options,
        program="Vicon",
        owners=owners_by_prefix(layout.columns.names),
        numbered=False,
        counts_frames=True,
        time_unit="s",
        implied=tuple(sub_frames),
        sections=tuple(name for name in sections.values() if name != "Trajectories"),
    )
    frames = source.times
    if frames.dtype.kind not in "if":
        raise source.sheet.error(0, 0, "is not the number of a frame; export it again")
    return replace(source, times=(frames - 1) / rate).series()


def _starts_with_a_section(text: Text) -> bool:
    """Tell whether a section's title is followed by a rate, or by a header of events."""
    top = [line for line in text.head if line.strip(PADDING)][:_LINES_TO_FIRST_SECTION]
    for title, line in pairwise(top):
        if _SECTION.match(title) and (
            _rate_in(line) > 0 or line.lower().startswith("subject")
        ):
            return True
    return False


def _rate_in(line: str) -> float:
    """Return the rate on a line, which may add "Hz", or NaN if it holds anything else."""
    cells = split_cells(line, delimiter_of(line))
    cells = [cell for cell in cells if cell.lower() not in ("", "hz")]
    rate = to_float(",".join(cells))  # A decimal comma has been taken for a delimiter.
    return rate if rate < np.inf else np.nan


def _read_header(text: Text, title: int, stop: int | None) -> tuple[float, TableLayout]:
    """Return the rate and the layout of the section from line ``title`` up to ``stop``."""
    numbered = enumerate(text.lines(title + 1, stop), title + 1)
    filled = ((index, line) for index, line in numbered if line.strip(PADDING))
    lines = list(islice(filled, _HEADER_LINES))
    rate = _rate_in(lines[0][1]) if len(lines) == _HEADER_LINES else np.nan
    if not rate > 0:
        raise text.error(title, "a rate, names and axes must follow; export it again")
    names_index, names_line = lines[1]
    axes_index, axes_line = lines[2]

    delimiter = delimiter_of(axes_line)
    names = header_cells(text, names_index, names_line, delimiter)
    axes = header_cells(text, axes_index, axes_line.rstrip(PADDING), delimiter)
    names = fill_merged_cells(names, len(axes))
    labels = [("", name, axis) for name, axis in zip(names, axes, strict=True)]
    with prefix_errors(text.place(axes_index)):
        # Some exports call a frame a field.
        if not (axes and is_frame_column(axes[0].lower().replace("field", "frame"))):
            raise ValueError("the first column is not 'Frame'; export the trial again")
        columns = columns_from_labels(0, labels)
    header = [f"{name} {axis}".strip() for _, name, axis in labels]
    return rate, TableLayout(header, columns, delimiter, axes_index + 1, stop, ragged=True)
