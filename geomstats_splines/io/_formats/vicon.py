"""The CSV export of Vicon Nexus: sections, of which one holds the markers."""

from dataclasses import replace
from itertools import dropwhile, islice, pairwise

import numpy as np

from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries, by_prefix
from geomstats_splines.io._tables.columns import is_frame_column, paired
from geomstats_splines.io._tables.header import header_cells, on_line, spread
from geomstats_splines.io._tables.numbers import to_float
from geomstats_splines.io._tables.sheet import Layout
from geomstats_splines.io._tables.table import as_series, read_table
from geomstats_splines.io._tables.text import Text, delimiter_of, line_matcher, split

_SECTION = line_matcher(
    "Trajectories|Devices|Model Outputs|Joints|Segments|Events|Gait Cycle Parameters"
    "|Analysis|Analog|Force Plates"
)


def recognises(text: Text) -> bool:
    """Tell whether a section's name stands above a rate, or above a row of names."""
    lines = [line for line in text.head if line.strip(' \t\r\n,;"')]
    return any(
        _SECTION.match(name) and (_rate(below) > 0 or below.lower().startswith("subject"))
        for name, below in pairwise(lines[:10])
    )


def _rate(line: str) -> float:
    cells = [
        cell for cell in split(line, delimiter_of(line)) if cell.lower() not in ("", "hz")
    ]
    rate = to_float(",".join(cells))  # A rate alone on its line may have a decimal comma.
    return rate if rate < np.inf else np.nan


def read(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read the section Trajectories, with frame 1 at 0 seconds."""
    options.allow(text.path, "a Vicon export", *set(FOR_TABLES) - {"time", "dates"})
    found = ((i, _SECTION.match(line)) for i, line in enumerate(text.lines()))
    sections = {index: match[1].title() for index, match in found if match}
    starts = [index for index, name in sections.items() if name == "Trajectories"]
    if len(starts) != 1:
        raise ValueError(
            f"{text.path}: this Vicon export has {', '.join(sections.values())}, and "
            "markers are read from a single section Trajectories; export the trial again "
            "with Trajectories chosen, or as C3D"
        )
    stop = next((index for index in sections if index > starts[0]), None)
    below = enumerate(text.lines(starts[0] + 1, stop), starts[0] + 1)
    top = list(islice(((i, line) for i, line in below if line.strip(' \t\r\n,;"')), 3))
    if len(top) < 3 or not (rate := _rate(top[0][1])) > 0:
        raise text.error(starts[0], "a rate, names and axes must follow; export it again")
    index, delimiter = top[2][0], delimiter_of(top[2][1])
    names, axes = (header_cells(text, *numbered, delimiter) for numbered in top[1:])
    axes = list(dropwhile(lambda cell: not cell, axes[::-1]))[::-1]
    labels = [
        ("", name, axis) for name, axis in zip(spread(names, len(axes)), axes, strict=True)
    ]
    with on_line(text, index):
        if not (axes and is_frame_column(axes[0].lower().replace("field", "frame"))):
            raise ValueError("the first column is not 'Frame'; export the trial again")
        columns = paired(0, labels)
    header = [f"{name} {axis}".strip() for _, name, axis in labels]
    source, points, _ = read_table(
        text,
        Layout(header, columns, delimiter, index + 1, stop, ragged=True),
        options,
        program="Vicon",
        owners=by_prefix(columns.names),
        numbered=False,
        counts_frames=True,
        implied=tuple(c for c, name in enumerate(header) if name.lower() == "sub frame"),
        sections=tuple(name for name in sections.values() if name != "Trajectories"),
    )
    if source.times.dtype.kind not in "if":
        raise source.sheet.error(0, 0, "is not the number of a frame; export it again")
    return as_series(replace(source, times=(source.times - 1) / rate), points, None)
