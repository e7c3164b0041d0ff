"""TRC: the marker files of Motion Analysis, OpenSim and Pose2Sim.

A file is a table between tabs, under five lines of header::

    PathFileType  4           (X/Y/Z)    walk.trc
    DataRate      CameraRate  NumFrames  NumMarkers  Units  ...
    100           100         2          1           mm     ...
    Frame#        Time        LASI
                              X1         Y1          Z1

Times that were rounded, as 0.008 and 0.017 at 120 Hz, are taken from the rate. A warning
says if there are fewer frames than the header announces. Unnamed markers after the named
ones are kept as they are, with a warning.

An output has tabs, decimal points, NaN in empty cells, axes numbered from 1 and the true
count of frames, as OpenSim needs them.
"""

from dataclasses import replace

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import prefix_errors
from geomstats_splines.io._options import ReadOptions, table_options_except
from geomstats_splines.io._series import LandmarkSeries, owners_by_prefix
from geomstats_splines.io._tables.columns import AXES, columns_from_labels
from geomstats_splines.io._tables.header import header_cells
from geomstats_splines.io._tables.numbers import to_float
from geomstats_splines.io._tables.sheet import LongRowError, Sheet, TableLayout
from geomstats_splines.io._tables.table import TableSource, read_table
from geomstats_splines.io._tables.text import (
    PADDING,
    Text,
    delimiter_of,
    fold,
    join_cells,
    split_cells,
)

_LEADING_NAMES = ["Frame#", "Time"]
_FRAME_COLUMN = 0
_TIME_COLUMN = 1
_LINE_OF_AXES = r'[\s",;|]*X[ _]?\d*'
"""The start of the line of axes: empty cells, and then X1."""

_EXACT_TIME = 1e-9
"""Times that are within this many seconds of those from the rate are left as they are."""
_ROUNDED_DECIMALS = range(2, 7)
"""The numbers of decimals to which programs round their times."""
_ROUNDING_MARGIN = 1.001
"""Cutting off digits moves a time by up to one unit of the last. This allows for floats."""


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the markers, in seconds and in the file's unit of length."""
    if text.find("PathFileType|DataRate") is None:
        return None
    options.allow_only(text.path, "a TRC file", *table_options_except("time", "dates"))
    names_line = text.find("Frame ?#?")
    if names_line is None:
        raise ValueError(f"{text.path}: this TRC file has no line Frame#; export it again")
    delimiter = delimiter_of(text.head[names_line])
    cells = header_cells(text, names_line, text.head[names_line], delimiter)
    name_cells = cells[len(_LEADING_NAMES) :]
    names = [cell for cell in name_cells if cell]

    labels = [("", "", "")] * len(_LEADING_NAMES)
    labels += [("", name, axis) for name in names for axis in AXES]
    header = _LEADING_NAMES + [f"{name} {axis}" for name in names for axis in AXES]
    with prefix_errors(text.place(names_line)):
        columns = columns_from_labels(_TIME_COLUMN, labels)
    last_line = max(names_line, text.find(_LINE_OF_AXES) or 0)
    layout = TableLayout(header, columns, delimiter, start=last_line + 1, ragged=True)

    try:
        source = _read_rows(text, layout, options, n_unnamed=0)
    except LongRowError:
        # A gap among the names would leave it open which markers they belong to.
        names_come_first = name_cells[:: len(AXES)][: len(names)] == names
        n_unnamed = _count_unnamed(text, layout) if names_come_first else 0
        if not n_unnamed:
            raise
        source = _read_rows(text, layout, options, n_unnamed)
        warn(
            f"{text.path}: only the {len(names)} named markers are read; to fit the "
            f"{n_unnamed} that follow them, give those names"
        )

    # Mend the header for the output.
    sheet = source.sheet
    axes = [f"{axis}{number + 1}" for number in range(len(names)) for axis in "XYZ"]
    stated_axes = [cell for cell in split_cells(text.head[last_line], delimiter) if cell]
    if last_line > names_line and stated_axes != axes:
        sheet.before[last_line] = join_cells(["", "", *axes], delimiter)
    _correct_frame_count(sheet)

    fields = _header_fields(sheet)
    rate = to_float(fields.get("datarate", ""))
    times = _unrounded_times(source.times, sheet.cells[_FRAME_COLUMN], rate)
    return replace(
        source, times=times, unit=fields.get("units", ""), time_unit="s"
    ).series()


def _read_rows(
    text: Text, layout: TableLayout, options: ReadOptions, n_unnamed: int
) -> TableSource:
    """Read the table, with columns for this many unnamed markers after the named ones."""
    header = layout.header + ["unnamed"] * (len(AXES) * n_unnamed)
    unnamed_columns = range(len(layout.header), len(header))
    return read_table(
        text,
        replace(layout, header=header),
        options,
        program="TRC",
        suffix=".trc",
        counts_frames=True,
        owners=owners_by_prefix(layout.columns.names),
        implied=(_FRAME_COLUMN, *unnamed_columns),
        sections=("unnamed markers",) if n_unnamed else (),
    )


def _count_unnamed(text: Text, layout: TableLayout) -> int:
    """Return the most markers that follow the named ones, or 0 if a row ends within one."""
    lines = text.lines(layout.start)
    widths = {len(split_cells(line.rstrip(PADDING), layout.delimiter)) for line in lines}
    spare = [width - len(layout.header) for width in widths if width > len(layout.header)]
    if any(n_cells % len(AXES) for n_cells in spare):
        return 0
    return max(spare, default=0) // len(AXES)


def _header_fields(sheet: Sheet) -> dict[str, str]:
    """Return DataRate, NumFrames and the like, by their names in lower case."""
    index = sheet.text.find("DataRate")
    if index is None or index + 1 >= len(sheet.before):
        return {}
    delimiter = delimiter_of(sheet.before[index])
    names = split_cells(sheet.before[index], delimiter)
    values = split_cells(sheet.before[index + 1], delimiter)
    return dict(zip(map(fold, names), values, strict=False))


def _correct_frame_count(sheet: Sheet) -> None:
    """Put the true count of frames in the header, and warn if it announced more."""
    fields = _header_fields(sheet)
    announced = to_float(fields.get("numframes", ""))
    found = len(sheet.lines)
    if np.isnan(announced) or announced == found:
        return
    names_line = sheet.text.find("DataRate") or 0
    values_line = names_line + 1
    if announced > found:
        warn(
            f"{sheet.text.place(values_line)}: the header announces {announced:.0f} "
            f"frames, but the file has {found}; if it was cut short, copy it again"
        )
    delimiter = delimiter_of(sheet.before[names_line])
    values = split_cells(sheet.before[values_line], delimiter)
    values[list(fields).index("numframes")] = str(found)
    sheet.before[values_line] = join_cells(values, delimiter)


def _unrounded_times(times: Array, frame_cells: Array, rate: float) -> Array:
    """Return the times that the rate gives, if the file's are these with digits cut off.

    At 120 Hz, three decimals would make the steps differ by an eighth.
    """
    if times.dtype.kind not in "if" or not 0 < rate < np.inf:
        return times
    frames = np.array([to_float(cell) for cell in frame_cells])
    elapsed = (frames - frames[0]) / rate
    # The first time is a multiple of the step, or else it is exact as it stands.
    from_multiple = np.round(times[0] * rate) / rate + elapsed
    from_first = times[0] + elapsed
    if np.abs(from_multiple - times).max() < _EXACT_TIME:
        return times

    for n_decimals in _ROUNDED_DECIMALS:
        if np.array_equal(times.round(n_decimals), times):
            tolerance = _ROUNDING_MARGIN * 10.0**-n_decimals
            for candidate in (from_multiple, from_first):
                if np.abs(candidate - times).max() <= tolerance:
                    return candidate
            break
    # If every row has the same time, only the frames' numbers say anything.
    is_constant = np.ptp(times) == 0
    return from_first if is_constant and np.isfinite(elapsed).all() else times
