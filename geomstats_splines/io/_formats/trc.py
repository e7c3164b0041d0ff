"""TRC: the marker files of Motion Analysis, OpenSim and Pose2Sim."""

import re
import warnings
from dataclasses import replace

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines.io._options import FOR_TABLES, ReadOptions
from geomstats_splines.io._series import LandmarkSeries, by_prefix
from geomstats_splines.io._tables.columns import AXES, paired
from geomstats_splines.io._tables.header import header_cells, on_line
from geomstats_splines.io._tables.numbers import to_float
from geomstats_splines.io._tables.sheet import Layout, Sheet
from geomstats_splines.io._tables.table import as_series, read_table
from geomstats_splines.io._tables.text import Text, delimiter_of, fold, split


def recognises(text: Text) -> bool:
    """Tell whether a text is TRC."""
    return text.find("PathFileType|DataRate") is not None


def read(text: Text, options: ReadOptions) -> LandmarkSeries:
    """Read the markers, in seconds and in the file's unit of length."""
    options.allow(text.path, "a TRC file", *set(FOR_TABLES) - {"time", "dates"})
    if (index := text.find("Frame ?#?")) is None:
        raise ValueError(
            f"{text.path}: this TRC file has no line 'Frame#'; export it again"
        )
    delimiter = delimiter_of(text.head[index])
    names = [*filter(None, header_cells(text, index, text.head[index], delimiter)[2:])]
    labels = [("", "", "")] * 2 + [("", name, axis) for name in names for axis in AXES]
    header = ["Frame#", "Time"] + [f"{name} {axis}" for _, name, axis in labels[2:]]
    with on_line(text, index):
        columns = paired(1, labels)
    axes = text.find(r'[\s",;|]*X ?1?')
    layout = Layout(header, columns, delimiter, max(index, axes or 0) + 1, ragged=True)
    source, points, _ = read_table(
        text,
        layout,
        options,
        program="TRC",
        owners=by_prefix(columns.names),
        suffix=".trc",
        counts_frames=True,
        implied=(0,),
    )
    rate = _facts(source.sheet).get("datarate", np.nan)
    times = _unrounded(source.times, source.sheet.cells[0], rate)
    return as_series(replace(source, times=times), points, None)


def _facts(sheet: Sheet) -> dict[str, float]:
    """Return the header's numbers, and set its count of frames right for the output."""
    index = sheet.text.find("DataRate")
    if index is None or index + 1 >= len(sheet.before):
        return {}
    keys, line = sheet.before[index : index + 2]
    delimiter = delimiter_of(keys)
    keys_, cells = [fold(key) for key in split(keys, delimiter)], split(line, delimiter)
    facts = dict(zip(keys_, map(to_float, cells), strict=False))
    announced, found = facts.get("numframes", np.nan), len(sheet.lines)
    if announced > found:
        fault = f"the header announces {announced:.0f} frames, but the file has {found}"
        remedy = "if it was cut short, copy it again"
        warnings.warn(str(sheet.text.error(index + 1, f"{fault}; {remedy}")), stacklevel=2)
    if abs(announced - found) > 0:
        cells[keys_.index("numframes")] = str(found)
        quoted = (f'"{c}"' if re.search(re.escape(delimiter), c) else c for c in cells)
        sheet.before[index + 1] = delimiter.join(quoted)
    return facts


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
    return (
        times[0] + elapsed if np.ptp(times) == 0 and np.isfinite(elapsed).all() else times
    )
