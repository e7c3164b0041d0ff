"""The CSV export of Vicon Nexus: sections, of which one holds the markers."""

import re
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np

from geomstats_splines.io._files import located
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries, by_prefix
from geomstats_splines.io._tables.columns import is_frame_column, paired
from geomstats_splines.io._tables.header import header_cells, spread
from geomstats_splines.io._tables.numbers import to_float
from geomstats_splines.io._tables.sheet import TableLayout
from geomstats_splines.io._tables.table import read_table
from geomstats_splines.io._tables.text import PADDING, Text, delimiter_of, split

_SECTION = re.compile(
    r'[ "]*(Trajectories|Devices|Model Outputs|Joints|Segments|Events|Analysis|Analog'
    r'|Gait Cycle Parameters|Force Plates)[\s",;|]*$',
    re.I,
)


def _rate(line: str) -> float:
    cells = [c for c in split(line, delimiter_of(line)) if c.lower() not in ("", "hz")]
    rate = to_float(",".join(cells))  # A rate alone on its line may have a decimal comma.
    return rate if rate < np.inf else np.nan


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the section Trajectories, with frame 1 at 0 seconds."""
    top = [line for line in text.head if line.strip(PADDING)][:10]
    below = (line for name, line in pairwise(top) if _SECTION.match(name))
    if not any(_rate(line) > 0 or line.lower().startswith("subject") for line in below):
        return None
    options.allow(text.path, "a Vicon export", *set(FOR_TABLES) - {"time", "dates"})
    found = enumerate(map(_SECTION.match, text.lines()))
    sections = {index: match[1].title() for index, match in found if match}
    starts = [index for index, name in sections.items() if name == "Trajectories"]
    if len(starts) != 1:
        raise ValueError(
            f"{text.path}: this Vicon export has {', '.join(sections.values())}, and "
            "markers are read from a single section Trajectories; export the trial again "
            "with Trajectories chosen, or as C3D"
        )
    stop = next((index for index in sections if index > starts[0]), None)
    lines = enumerate(text.lines(starts[0] + 1, stop), starts[0] + 1)
    rows = list(islice(((i, line) for i, line in lines if line.strip(PADDING)), 3))
    if len(rows) < 3 or not (rate := _rate(rows[0][1])) > 0:
        raise text.error(starts[0], "a rate, names and axes must follow; export it again")
    index, delimiter = rows[2][0], delimiter_of(rows[2][1])
    names = header_cells(text, *rows[1], delimiter)
    axes = header_cells(text, index, rows[2][1].rstrip(PADDING), delimiter)
    labels = [("", *pair) for pair in zip(spread(names, len(axes)), axes, strict=True)]
    with located(text.place(index)):
        if not (axes and is_frame_column(axes[0].lower().replace("field", "frame"))):
            raise ValueError("the first column is not 'Frame'; export the trial again")
        columns = paired(0, labels)
    header = [f"{name} {axis}".strip() for _, name, axis in labels]
    layout = TableLayout(header, columns, delimiter, index + 1, stop, ragged=True)
    facts: dict[str, Any] = {"program": "Vicon", "numbered": False, "counts_frames": True}
    facts["time_unit"] = "s"
    facts["implied"] = tuple(c for c, x in enumerate(header) if x.lower() == "sub frame")
    facts["sections"] = tuple(name for name in sections.values() if name != "Trajectories")
    source = read_table(text, layout, options, owners=by_prefix(columns.names), **facts)
    if source.times.dtype.kind not in "if":
        raise source.sheet.error(0, 0, "is not the number of a frame; export it again")
    return replace(source, times=(source.times - 1) / rate).series()
