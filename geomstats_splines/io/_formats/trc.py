"""TRC: the marker files of Motion Analysis, OpenSim and Pose2Sim."""

from dataclasses import replace

import numpy as np

from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array
from geomstats_splines.io._libraries import located
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries, by_prefix
from geomstats_splines.io._tables.columns import AXES, paired
from geomstats_splines.io._tables.header import header_cells
from geomstats_splines.io._tables.numbers import to_float
from geomstats_splines.io._tables.sheet import Sheet, TableLayout
from geomstats_splines.io._tables.table import read_table
from geomstats_splines.io._tables.text import Text, delimiter_of, fold, joined, split


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read the markers, in seconds and in the file's unit of length."""
    if text.find("PathFileType|DataRate") is None:
        return None
    options.allow(text.path, "a TRC file", *set(FOR_TABLES) - {"time", "dates"})
    if (index := text.find("Frame ?#?")) is None:
        raise ValueError(f"{text.path}: this TRC file has no line Frame#; export it again")
    delimiter = delimiter_of(text.head[index])
    names = [*filter(None, header_cells(text, index, text.head[index], delimiter)[2:])]
    labels = [("", "", "")] * 2 + [("", name, axis) for name in names for axis in AXES]
    header = ["Frame#", "Time"] + [f"{name} {axis}" for _, name, axis in labels[2:]]
    with located(text.place(index)):
        columns = paired(1, labels)
    last = max(index, text.find(r'[\s",;|]*X[ _]?\d*') or 0)
    layout = TableLayout(header, columns, delimiter, last + 1, ragged=True)
    facts = {"program": "TRC", "suffix": ".trc", "counts_frames": True, "implied": (0,)}
    source = read_table(text, layout, options, owners=by_prefix(columns.names), **facts)
    axes = [f"{axis}{number + 1}" for number in range(len(names)) for axis in "XYZ"]
    if last > index and axes != [*filter(None, split(text.head[last], delimiter))]:
        source.sheet.before[last] = joined(["", "", *axes], delimiter)  # As OpenSim wants.
    times = _unrounded(source.times, source.sheet.cells[0], _rate(source.sheet))
    return replace(source, times=times).series()


def _rate(sheet: Sheet) -> float:
    """Return the header's rate, and set its count of frames right for the output."""
    index = sheet.text.find("DataRate")
    if index is None or index + 1 >= len(sheet.before):
        return np.nan
    delimiter = delimiter_of(sheet.before[index])
    keys, cells = (split(line, delimiter) for line in sheet.before[index : index + 2])
    facts = dict(zip(keys := [*map(fold, keys)], map(to_float, cells), strict=False))
    announced, found = facts.get("numframes", np.nan), len(sheet.lines)
    if announced > found:
        fault = f"the header announces {announced:.0f} frames, but the file has {found}"
        warn(
            str(sheet.text.error(index + 1, f"{fault}; if it was cut short, copy it again"))
        )
    if abs(announced - found) > 0:
        cells[keys.index("numframes")] = str(found)
        sheet.before[index + 1] = joined(cells, delimiter)
    return facts.get("datarate", np.nan)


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
