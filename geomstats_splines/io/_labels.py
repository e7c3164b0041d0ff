"""A file's other columns, which say whose a frame is or how good it is."""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines.io._parts import label_named
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._tables.numbers import MISSING, NumberReader, is_number
from geomstats_splines.io._tables.text import tidy


def column_of(
    series: LandmarkSeries, name: str, numeric: bool | None, decimal: str | None = None
) -> Array:
    """Return a column for each frame: floats with NaN, or text with None, if blank.

    With ``numeric=None`` it holds numbers if most of its cells do.
    """
    labels = series.source.labels() if series.source else {}
    name = label_named(labels, name, "correct the name")
    cells = [tidy(cell) for cell in labels[name]]
    filled = {cell for cell in cells if cell.lower() not in MISSING}
    if numeric is None:
        numeric = 2 * sum(map(is_number, filled)) > len(filled)
    if not numeric:
        return np.array([cell or None for cell in cells], dtype=object)

    def blame(frame: int, fault: str) -> ValueError:
        place = f"{series.locate(frame)}, column {name!r}"
        return ValueError(f"{place}: {cells[frame]!r} " + fault)

    numbers = NumberReader(decimal, cells)
    values = numbers.floats(cells, blame)
    numbers.finish()
    return values
