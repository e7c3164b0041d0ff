"""TRC: the marker files of Motion Analysis, OpenSim and Pose2Sim."""

from dataclasses import replace
from typing import Any

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import located
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries, by_prefix
from geomstats_splines.io._tables.columns import AXES, paired
from geomstats_splines.io._tables.header import header_cells
from geomstats_splines.io._tables.numbers import to_float
from geomstats_splines.io._tables.sheet import LongRowError, Sheet, TableLayout
from geomstats_splines.io._tables.table import read_table
from geomstats_splines.io._tables.text import (
    PADDING,
    Text,
    delimiter_of,
    fold,
    joined,
    split,
)


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the markers, in seconds and in the file's unit of length."""
    if text.find("PathFileType|DataRate") is None:
        return None
    options.allow(text.path, "a TRC file", *set(FOR_TABLES) - {"time", "dates"})
    if (index := text.find("Frame ?#?")) is None:
        raise ValueError(f"{text.path}: this TRC file has no line Frame#; export it again")
    delimiter = delimiter_of(text.head[index])
    cells = header_cells(text, index, text.head[index], delimiter)[2:]
    names = [*filter(None, cells)]
    labels = [("", "", "")] * 2 + [("", name, axis) for name in names for axis in AXES]
    header = ["Frame#", "Time"] + [f"{name} {axis}" for _, name, axis in labels[2:]]
    with located(text.place(index)):
        columns = paired(1, labels)
    last = max(index, text.find(r'[\s",;|]*X[ _]?\d*') or 0)
    layout = TableLayout(header, columns, delimiter, last + 1, ragged=True)
    facts: dict[str, Any] = {
        "program": "TRC",
        "suffix": ".trc",
        "counts_frames": True,
        "implied": (0,),
    }
    facts["owners"] = by_prefix(columns.names)
    try:
        source = read_table(text, layout, options, **facts)
    except LongRowError:
        # A gap among the names would leave it open which markers they belong to.
        names_lead = cells[: 3 * len(names) : 3] == names
        if not (names_lead and (n_unnamed := _count_unnamed(text, layout))):
            raise
        layout = replace(layout, header=header + ["unnamed"] * 3 * n_unnamed)
        facts["implied"] = (0, *range(len(header), len(layout.header)))
        facts["sections"] = ("unnamed markers",)
        source = read_table(text, layout, options, **facts)
        warn(
            f"{text.path}: only the {len(names)} named markers are read; to fit the "
            f"{n_unnamed} that follow them, give those names"
        )
    axes = [f"{axis}{number + 1}" for number in range(len(names)) for axis in "XYZ"]
    if last > index and axes != [*filter(None, split(text.head[last], delimiter))]:
        source.sheet.before[last] = joined(["", "", *axes], delimiter)  # As OpenSim wants.
    _correct_count(source.sheet)
    stated = _facts(source.sheet)
    rate, unit = to_float(stated.get("datarate", "")), stated.get("units", "")
    times = _unrounded(source.times, source.sheet.cells[0], rate)
    return replace(source, times=times, unit=unit, time_unit="s").series()


def _count_unnamed(text: Text, layout: TableLayout) -> int:
    """Return the most markers that follow the named ones, or 0 if a row ends within one."""
    lines = text.lines(layout.start)
    widths = {len(split(line.rstrip(PADDING), layout.delimiter)) for line in lines}
    spare = [width - len(layout.header) for width in widths if width > len(layout.header)]
    return 0 if any(count % 3 for count in spare) else max(spare, default=0) // 3


def _facts(sheet: Sheet) -> dict[str, str]:
    """Return the cells below those from DataRate on, by their names in lower case."""
    index = sheet.text.find("DataRate")
    if index is None or index + 1 >= len(sheet.before):
        return {}
    delimiter = delimiter_of(sheet.before[index])
    keys, cells = (split(line, delimiter) for line in sheet.before[index : index + 2])
    return dict(zip(map(fold, keys), cells, strict=False))


def _correct_count(sheet: Sheet) -> None:
    """Set the header's count of frames right for the output."""
    facts, index = _facts(sheet), sheet.text.find("DataRate") or 0
    announced, found = to_float(facts.get("numframes", "")), len(sheet.lines)
    if announced > found:
        fault = f"the header announces {announced:.0f} frames, but the file has {found}"
        warn(
            str(sheet.text.error(index + 1, f"{fault}; if it was cut short, copy it again"))
        )
    if abs(announced - found) > 0:
        delimiter = delimiter_of(sheet.before[index])
        cells = split(sheet.before[index + 1], delimiter)
        cells[list(facts).index("numframes")] = str(found)
        sheet.before[index + 1] = joined(cells, delimiter)


def _unrounded(times: Array, frames: Array, rate: float) -> Array:
    """Return the times that the rate gives, if the file's are these with digits cut off.

    At 120 Hz, three decimals would make the steps differ by an eighth.
    """
    if times.dtype.kind not in "if" or not 0 < rate < np.inf:
        return times
    elapsed = (np.array([to_float(frame) for frame in frames]) - to_float(frames[0])) / rate
    exact = np.round(times[0] * rate) / rate + elapsed
    if np.abs(exact - times).max() < 1e-9:
        return times
    for digits in range(2, 7):
        if np.array_equal(times.round(digits), times):
            for even in (exact, times[0] + elapsed):
                if np.abs(even - times).max() <= 1.001 * 10.0**-digits:
                    return even
            break
    stopped = np.ptp(times) == 0 and np.isfinite(elapsed).all()
    return times[0] + elapsed if stopped else times
