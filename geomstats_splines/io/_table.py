"""Reading wide and long tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from geomstats_splines._base.typing import Array
from geomstats_splines.io._numbers import NumberReader
from geomstats_splines.io._progress import progress
from geomstats_splines.io._series import LandmarkSeries, Source
from geomstats_splines.io._sheet import Sheet, read_sheet
from geomstats_splines.io._text import fold, tidy
from geomstats_splines.io._times import read_times


@dataclass(frozen=True, eq=False)
class TableSource(Source):
    """A table as it was read.

    ``rows`` gives the sheet's row for each frame: one in a wide table, and in a long
    one a row for each landmark, or -1 where there is none.
    """

    sheet: Sheet
    rows: Array
    decimal: str = "."
    zone: tzinfo | None = None

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the columns that are neither times nor landmarks, unless empty."""
        return tuple(
            tidy(self.sheet.header[column]) or f"column {column + 1}"
            for column in _extra_columns(self.sheet)
        )

    def locate(self, frame: int, landmark: int | None) -> str:
        """Name the line of a frame, or the line and column of one landmark."""
        sheet, rows = self.sheet, self.rows[frame]
        line = f"line {sheet.lines[rows[rows >= 0].min()]}"
        wide = sheet.columns.landmark is None
        if landmark is None:
            return line if wide else f"the frame that starts on {line}"
        if wide:
            row, columns = rows[0], sheet.columns.coordinates[landmark]
        elif (row := rows[landmark]) >= 0:
            columns = sheet.columns.coordinates[0]
        else:
            return f"the frame that starts on {line}, landmark {self.names[landmark]!r}"
        labels = ", ".join(repr(sheet.header[column]) for column in columns)
        return f"line {sheet.lines[row]}, columns {labels}"


def read_table(
    path: Path,
    *,
    time: str | None = None,
    landmarks: Sequence[str] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    verbose: bool = False,
) -> LandmarkSeries:
    """Read a table. The options are those of ``read_landmarks``."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')
    if dates not in (None, "day-first", "month-first"):
        raise ValueError(f'dates must be "day-first" or "month-first", not {dates!r}')
    sheet = read_sheet(path, encoding, time, landmarks)
    numbers = NumberReader(sheet, decimal)
    times, zone = read_times(sheet, numbers, dates)
    columns = np.array(sheet.columns.coordinates)
    values = np.stack(
        [
            numbers.floats(column)
            for column in progress(columns.ravel(), "reading", verbose)
        ],
        axis=1,
    )
    # The source lives as long as the series, and this text is most of its memory.
    sheet.cells[:, columns.ravel()] = ""

    if sheet.columns.landmark is None:
        names, rows = sheet.columns.names, np.arange(len(values))[:, None]
        points = values.reshape(-1, *columns.shape)
    else:
        names, rows = _gather_frames(sheet, sheet.columns.landmark, times)
        points = np.where(rows[..., None] >= 0, values[rows], np.nan)
    times = times[rows.max(axis=1)]
    source = TableSource(
        (path.resolve(),), times.copy(), names, sheet, rows, numbers.decimal, zone
    )
    return LandmarkSeries(times, points, names, source=source)


def _extra_columns(sheet: Sheet) -> list[int]:
    others = sorted(set(range(len(sheet.header))) - sheet.columns.used)
    return [column for column in others if any(sheet.cells[:, column])]


def _codes(cells: Array, fold_case: bool) -> Array:
    """Give equal numbers to cells that say the same, in order of first appearance."""
    codes, texts = pd.factorize(cells)
    keys = [fold(tidy(text)) if fold_case else tidy(text) for text in texts]
    return pd.factorize(np.array(keys, dtype=object))[0][codes]


def _gather_frames(
    sheet: Sheet, column: int, times: Array
) -> tuple[tuple[str, ...], Array]:
    """Return a long table's landmark names, and the row of each frame and landmark."""
    labels = sheet.cells[:, column]
    for row in np.flatnonzero(labels == ""):
        raise sheet.error(row, column, "names no landmark; fill it in or remove the line")
    moments = pd.factorize(times)[0]
    # Letter case counts only where it must tell two landmarks of one frame apart.
    for fold_case in (True, False):
        landmarks = _codes(labels, fold_case)
        if (frames := _frames_by_subject(sheet, moments, landmarks)) is not None:
            break
    else:
        frames = _frames_by_order(sheet, column, moments, landmarks)

    shape = frames.max() + 1, landmarks.max() + 1
    if shape[0] * shape[1] > 100 * len(labels):
        raise ValueError(
            f"{sheet.path}: {len(labels)} lines hold {shape[0]} times and {shape[1]} names "
            f"in column {sheet.header[column]!r}; the landmarks of a frame must share its "
            "time, and keep their names from frame to frame"
        )
    rows = np.full(shape, -1)
    rows[frames, landmarks] = np.arange(len(labels))
    first_rows = np.unique(landmarks, return_index=True)[1]
    return tuple(tidy(label) for label in labels[first_rows]), rows


def _group(*keys: Array) -> "pd.api.typing.SeriesGroupBy":
    return pd.Series(keys[0]).groupby(list(keys), sort=False)


def _frames_by_subject(sheet: Sheet, moments: Array, landmarks: Array) -> Array | None:
    """Assign rows to frames by time, and within a time by columns such as the subject.

    Columns will do if they give no landmark two rows in a frame, and make no more frames
    than that takes. A confidence or a row number makes more.
    """
    repeats = _group(moments, landmarks).cumcount().to_numpy()
    if not repeats.any():
        return moments
    n_frames = _group(moments, repeats).ngroups
    extras = [_codes(sheet.cells[:, column], True) for column in _extra_columns(sheet)]
    extras = [codes for codes in extras if _group(moments, codes).ngroups <= n_frames]
    extras = [codes for codes in extras if codes.any()]
    for size in (1, 2, 3):
        for keys in combinations(extras, size):
            frames = _group(moments, *keys).ngroup().to_numpy()
            if frames.max() < n_frames and _group(frames, landmarks).ngroups == len(frames):
                return frames
    return None


def _frames_by_order(sheet: Sheet, column: int, moments: Array, landmarks: Array) -> Array:
    """Assign rows to frames by their order within a time, if no frame then has a gap."""
    repeats = _group(moments, landmarks).cumcount().to_numpy()
    frames = _group(moments, repeats).ngroup().to_numpy()
    incomplete = np.bincount(frames)[frames] <= landmarks.max()
    for row in np.flatnonzero(incomplete & (repeats > 0)):
        first = np.argmax((moments == moments[row]) & (landmarks == landmarks[row]))
        raise sheet.error(
            row,
            column,
            f"is on line {sheet.lines[first]} too, at the same time; remove one of the "
            "lines, or add a column that names the subject",
        )
    return frames
