"""From the rows of a wide or long table to frames of landmarks."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import tzinfo
from itertools import combinations, islice
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import suffix_of
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Source, distinct
from geomstats_splines.io._tables.columns import is_frame_column
from geomstats_splines.io._tables.sheet import Sheet, TableLayout, read_sheet
from geomstats_splines.io._tables.text import Text, fold, tidy
from geomstats_splines.io._tables.times import factorized, read_times

TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat")
WORKBOOKS = (".xlsx", ".xlsm")
_MOST_TRIALS = 200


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
    date: int | None = None
    """The column of days, if the column of times has only the clock."""
    _: KW_ONLY
    suffix: str = ""
    """The extension that this layout alone has."""
    counts_frames: bool = False
    """Whether the layout numbers its frames, and so has no place for others."""
    nanoseconds: bool = False
    """Whether dates are written as whole nanoseconds since 1970."""
    implied: tuple[int, ...] = ()
    """Columns that say no more than the times do."""
    sections: tuple[str, ...] = ()
    """Names of the file's other tables."""

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the columns that are neither times nor landmarks, unless empty."""
        columns = _extra_columns(self.sheet, self.date, *self.implied)
        return (*columns, *self.sections, *self.sheet.text.other_sheets)

    def series(self) -> LandmarkSeries:
        """Return the frames that the rows make."""
        values, columns, rows = self.sheet.values, self.sheet.columns, self.rows
        if columns.landmark is not None:
            values = values.take(rows, axis=0)
            values[rows < 0] = np.nan
        n_coordinates, shape = np.size(columns.coordinates), (len(rows), len(self.names))
        points = values[..., :n_coordinates].reshape(*shape, -1)
        scores = values[..., n_coordinates:].reshape(shape) if columns.confidence else None
        return LandmarkSeries(self.times.copy(), points, self.names, None, self, scores)

    def suits(self, suffix: str, edit: Edit) -> bool:
        """Tell whether an output with this extension can have the table's layout."""
        series, columns = edit.series, self.sheet.columns
        if not edit.same_frames:  # Without a column of times, only even frames will do.
            steps = np.diff(series.times.astype(float))
            even = (steps > 0).all() and np.allclose(steps, steps[:1], atol=0)
            if self.counts_frames or (columns.time is None and not even):
                return False
        dim = self.track or len(columns.coordinates[0]) == series.points.shape[2]
        own = (self.suffix, ".txt") if self.suffix else (*TABLES, *WORKBOOKS)
        return dim and suffix in (*own, suffix_of(self.sheet.text.path))

    def labels(self) -> dict[str, Array]:
        """Return the other columns that have one value for each frame."""
        labels, rows = {}, self.rows
        for name, column in _extra_columns(self.sheet, self.date, *self.implied).items():
            cells = self.sheet.cells[column]
            by_frame = cells[rows.max(axis=1)]
            if rows.shape[1] > 1:
                codes = codes_of(cells)
                if (codes[rows] != codes[rows.max(axis=1), None])[rows >= 0].any():
                    continue
            labels[name] = by_frame
        return labels

    def locate(self, frame: int, landmark: int | None) -> str:
        """Name the line of a frame, or the line and column of one landmark."""
        sheet, rows = self.sheet, self.rows[frame]
        if not sheet.lines[rows.max()]:
            return super().locate(frame, landmark)
        line = sheet.place(rows[rows >= 0].min())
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
        return f"{sheet.place(row)}, columns {labels}"


def read_table(
    text: Text, layout: TableLayout, options: ReadOptions, **facts: Any
) -> TableSource:
    """Read a table's rows and times. ``facts`` are further fields of the source."""
    sheet, numbers = read_sheet(text, layout, options.decimal, options.verbose)
    times, zone, date = read_times(sheet, numbers, options.dates)
    numbers.finish()
    columns, time = sheet.columns, sheet.columns.time
    names, rows = columns.names, np.arange(len(times))[:, None]
    if columns.landmark is not None:
        by = [*(options.by or ()), *filter(None, [options.subject])]
        names, rows = _gather_frames(sheet, columns.landmark, times, by)
    facts.setdefault("numbered", time is None or is_frame_column(sheet.header[time]))
    facts.setdefault("owners", columns.owners)
    found = (text.path.resolve(),), times[rows.max(axis=1)], names, sheet, rows
    return TableSource(*found, numbers.decimal, zone, date, **facts)


def _extra_columns(sheet: Sheet, *but: int | None) -> dict[str, int]:
    used = sheet.columns.used | set(but)
    others = [c for c, cells in sheet.cells.items() if c not in used and any(cells)]
    names = distinct(tidy(sheet.header[c]) or f"column {c + 1}" for c in others)
    return dict(zip(names, others, strict=True))


def codes_of(cells: Array, fold_case: bool = True) -> Array:
    """Give equal numbers to cells that say the same, in order of first appearance."""
    codes, texts = pd.factorize(cells)
    keys = [fold(tidy(text)) if fold_case else tidy(text) for text in texts]
    return pd.factorize(np.array(keys, dtype=object))[0][codes]


def _gather_frames(
    sheet: Sheet, column: int, times: Array, by: Sequence[str]
) -> tuple[tuple[str, ...], Array]:
    """Return a long table's landmark names, and the row of each frame and landmark."""
    cells = sheet.cells[column]
    lag = int(np.argmax(times != times[0])) or len(cells)  # Most frames repeat the first.
    periodic = (cells[lag:] == cells[:-lag]).all()
    codes, labels = pd.factorize(cells[:lag] if periodic else cells)
    codes = np.tile(codes, -(-len(cells) // len(codes)))[: len(cells)]
    for blank in np.flatnonzero(labels == ""):
        fault = "names no landmark; fill it in or remove the line"
        raise sheet.error(int(np.argmax(codes == blank)), column, fault)
    moments = factorized(times)[0]
    for name, other in _extra_columns(sheet).items():
        if fold(name) in map(fold, by):
            moments = _group(moments, codes_of(sheet.cells[other])).ngroup().to_numpy()
    # Letter case counts only where it must tell two landmarks of one frame apart.
    for fold_case in (True, False):
        landmarks = (keys := codes_of(labels, fold_case))[codes]
        if (frames := _frames_by_subject(sheet, moments, landmarks)) is not None:
            break
    else:
        frames = _frames_by_order(sheet, column, moments, landmarks)

    shape = frames.max() + 1, landmarks.max() + 1
    if shape[0] * shape[1] > 100 * len(codes):
        raise ValueError(
            f"{sheet.text.path}: {len(codes)} lines hold {shape[0]} times and {shape[1]} "
            f"names in column {sheet.header[column]!r}; the landmarks of a frame must "
            "share its time, and keep their names from frame to frame"
        )
    rows = np.full(shape, -1)
    rows[frames, landmarks] = np.arange(len(codes))
    return tuple(map(tidy, labels[np.unique(keys, return_index=True)[1]])), rows


def _group(*keys: Array) -> "pd.api.typing.SeriesGroupBy":
    return pd.Series(keys[0]).groupby(list(keys), sort=False)


def _frames_by_subject(sheet: Sheet, moments: Array, landmarks: Array) -> Array | None:
    """Assign rows to frames by time, and within a time by columns such as the subject.

    Columns will do if they give no landmark two rows in a frame, and make no more frames
    than that takes. A confidence or a row number makes more.
    """
    if pd.Index(moments * (landmarks.max() + 1) + landmarks).is_unique:
        return moments
    repeats = _group(moments, landmarks).cumcount().to_numpy()
    n_frames = _group(moments, repeats).ngroups
    extras = [codes_of(sheet.cells[c]) for c in _extra_columns(sheet).values()]
    extras = [codes for codes in extras if _group(moments, codes).ngroups <= n_frames]
    extras = [codes for codes in extras if codes.any()]
    for size in (1, 2, 3):
        for keys in islice(combinations(extras, size), _MOST_TRIALS):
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
        fault = f"is on {sheet.place(int(first))} too, at the same time"
        remedy = "remove one of the lines, or add a column that names the subject"
        raise sheet.error(row, column, f"{fault}; {remedy}")
    return frames
