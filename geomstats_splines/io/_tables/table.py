"""From the rows of a table to frames of landmarks.

In a wide table, each row is a frame. In a long table, the rows that share a time make a
frame. If several frames share a time, a column such as ``subject`` tells them apart.
Without such a column their order does, provided that each frame is complete.
"""

import math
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
from geomstats_splines.io._series import Edit, LandmarkSeries, Source, unique_names
from geomstats_splines.io._tables.columns import is_frame_column
from geomstats_splines.io._tables.sheet import Sheet, TableLayout, read_sheet
from geomstats_splines.io._tables.text import Text, clean_name, fold
from geomstats_splines.io._tables.times import factorize_runs, read_times

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")

_MAX_KEY_COLUMNS = 3
"""Columns that may together tell frames apart, such as subject, session and trial."""
_MAX_COMBINATIONS = 200
"""Combinations of each size that are tried, which bounds the time for many columns."""
_MAX_POINTS_PER_ROW = 100
"""A long table is refused if under 1% of its frames' points have a row.

Its times or names must then differ where they should agree, and the result would be huge.
"""

NO_ROW = -1
"""Stands for the row of a landmark that a frame of a long table lacks."""


@dataclass(frozen=True, eq=False)
class TableSource(Source):
    """A table as it was read.

    Attributes
    ----------
    sheet : Sheet
        The table's content.
    rows : array, shape=[n_frames, 1] or [n_frames, k_landmarks]
        The sheet's row for each frame of a wide table. In a long table, the row for each
        landmark of each frame, or `NO_ROW`.
    decimal : str
        The decimal mark.
    zone : tzinfo or None
        The time zone of the first date.
    date : int or None
        The column of days, if the column of times has only clock times.
    suffix : str
        The extension of the format, if only that format has this layout.
    counts_frames : bool
        Whether the layout numbers or counts its frames, and so has no place for others.
    nanoseconds : bool
        Whether dates are written as whole nanoseconds since 1970.
    implied : tuple of int
        Columns that say no more than the times do, and so are not listed as extras.
    sections : tuple of str
        Names of the file's other tables.
    """

    sheet: Sheet
    rows: Array
    decimal: str = "."
    zone: tzinfo | None = None
    date: int | None = None
    _: KW_ONLY
    suffix: str = ""
    counts_frames: bool = False
    nanoseconds: bool = False
    implied: tuple[int, ...] = ()
    sections: tuple[str, ...] = ()

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the columns that are neither times nor landmarks, unless empty."""
        columns = _extra_columns(self.sheet, self.date, *self.implied)
        return (*columns, *self.sections, *self.sheet.text.other_sheets)

    def series(self) -> LandmarkSeries:
        """Return the frames that the rows make."""
        values = self.sheet.values
        columns = self.sheet.columns
        if columns.landmark is not None:
            values = values.take(self.rows, axis=0)
            values[self.rows == NO_ROW] = np.nan
        shape = (len(self.rows), len(self.names))
        n_coordinates = np.size(columns.coordinates)
        points = values[..., :n_coordinates].reshape(*shape, -1)
        scores = values[..., n_coordinates:].reshape(shape) if columns.confidence else None
        return LandmarkSeries(
            self.times.copy(), points, self.names, source=self, confidence=scores
        )

    def can_keep_layout(self, suffix: str, edit: Edit) -> bool:
        """Tell whether an output with this extension can have the table's layout."""
        columns = self.sheet.columns
        if not edit.same_frames:
            if self.counts_frames:
                return False
            if columns.time is None and not _is_evenly_spaced(edit.series.times):
                return False
        if not self.track and len(columns.coordinates[0]) != edit.series.points.shape[2]:
            return False
        suffixes = (
            (self.suffix, ".txt") if self.suffix else (*TABLE_SUFFIXES, *WORKBOOK_SUFFIXES)
        )
        return suffix in suffixes or suffix == suffix_of(self.sheet.text.path)

    def labels(self) -> dict[str, Array]:
        """Return the other columns that have one value for each frame."""
        rows = self.rows
        labels = {}
        for name, column in _extra_columns(self.sheet, self.date, *self.implied).items():
            cells = self.sheet.cells[column]
            last_rows = rows.max(axis=1)
            if rows.shape[1] > 1:
                codes = label_codes(cells)
                differs_within_frame = codes[rows] != codes[last_rows, None]
                if differs_within_frame[rows != NO_ROW].any():
                    continue
            labels[name] = cells[last_rows]
        return labels

    def locate(self, frame: int, landmark: int | None) -> str:
        """Name the line of a frame, or the line and columns of one landmark."""
        sheet = self.sheet
        rows = self.rows[frame]
        if sheet.lines[rows.max()] == 0:  # The file only implies this frame.
            return super().locate(frame, landmark)
        first_line = sheet.place(rows[rows != NO_ROW].min())
        is_wide = sheet.columns.landmark is None
        if landmark is None:
            return first_line if is_wide else f"the frame that starts on {first_line}"

        row = rows[0] if is_wide else rows[landmark]
        if row == NO_ROW:
            return (
                f"the frame that starts on {first_line}, landmark {self.names[landmark]!r}"
            )
        columns = sheet.columns.coordinates[landmark if is_wide else 0]
        names = ", ".join(repr(sheet.header[column]) for column in columns)
        return f"{sheet.place(row)}, columns {names}"


def _is_evenly_spaced(times: Array) -> bool:
    steps = np.diff(times.astype(float))
    return bool((steps > 0).all() and np.allclose(steps, steps[:1], atol=0))


def read_table(
    text: Text, layout: TableLayout, options: ReadOptions, **fields: Any
) -> TableSource:
    """Read a table's rows and times. ``fields`` are further attributes of the source."""
    sheet, numbers = read_sheet(text, layout, options.decimal, options.verbose)
    times, zone, date = read_times(sheet, numbers, options.dates)
    numbers.finish()

    columns = sheet.columns
    if columns.landmark is None:
        names = columns.names
        rows = np.arange(len(times))[:, None]
    else:
        by = list(options.by or ())
        if options.subject:
            by.append(options.subject)
        names, rows = _gather_frames(sheet, columns.landmark, times, by)

    numbered = columns.time is None or is_frame_column(sheet.header[columns.time])
    fields.setdefault("numbered", numbered)
    fields.setdefault("owners", columns.owners)
    return TableSource(
        files=(text.path.resolve(),),
        times=times[rows.max(axis=1)],
        names=names,
        sheet=sheet,
        rows=rows,
        decimal=numbers.decimal,
        zone=zone,
        date=date,
        **fields,
    )


def _extra_columns(sheet: Sheet, *excluded: int | None) -> dict[str, int]:
    """Return, by name, the columns that are not empty and have no meaning to us."""
    used = sheet.columns.used | set(excluded)
    others = [c for c, cells in sheet.cells.items() if c not in used and any(cells)]
    names = unique_names(clean_name(sheet.header[c]) or f"column {c + 1}" for c in others)
    return dict(zip(names, others, strict=True))


def label_codes(cells: Array, fold_case: bool = True) -> Array:
    """Return a code for each cell. Distinct labels get 0, 1, ... as they appear."""
    codes, texts = pd.factorize(cells)
    keys = [clean_name(text) for text in texts]
    if fold_case:
        keys = [fold(key) for key in keys]
    key_codes, _ = pd.factorize(np.array(keys, dtype=object))
    return key_codes[codes]


def _gather_frames(
    sheet: Sheet, column: int, times: Array, by: Sequence[str]
) -> tuple[tuple[str, ...], Array]:
    """Return a long table's landmark names, and the row of each frame and landmark.

    ``column`` names the landmarks, and the columns ``by`` tell individuals apart.
    """
    spelling_of_row, spellings = _factorize_landmarks(sheet.cells[column], times)
    for code, spelling in enumerate(spellings):
        if spelling == "":
            row = int(np.argmax(spelling_of_row == code))
            raise sheet.error(
                row, column, "names no landmark; fill it in or remove the line"
            )

    # Rows get the same time code if they share their time and their individual.
    time_codes, _ = factorize_runs(times)
    for name, other in _extra_columns(sheet).items():
        if fold(name) in map(fold, by):
            time_codes = _joint_codes(time_codes, label_codes(sheet.cells[other]))

    # Letter case counts only where it must tell two landmarks of one frame apart.
    for fold_case in (True, False):
        landmark_of_spelling = label_codes(spellings, fold_case)
        landmarks = landmark_of_spelling[spelling_of_row]
        frames = _frames_by_labels(sheet, time_codes, landmarks)
        if frames is not None:
            break
    else:
        frames = _frames_by_order(sheet, column, time_codes, landmarks)

    n_rows = len(times)
    n_frames = frames.max() + 1
    k_landmarks = landmarks.max() + 1
    if n_frames * k_landmarks > _MAX_POINTS_PER_ROW * n_rows:
        raise ValueError(
            f"{sheet.text.path}: {n_rows} lines hold {n_frames} times and {k_landmarks} "
            f"names in column {sheet.header[column]!r}; the landmarks of a frame must "
            "share its time, and keep their names from frame to frame"
        )
    rows = np.full((n_frames, k_landmarks), NO_ROW)
    rows[frames, landmarks] = np.arange(n_rows)
    _, first_spellings = np.unique(landmark_of_spelling, return_index=True)
    return tuple(map(clean_name, spellings[first_spellings])), rows


def _factorize_landmarks(cells: Array, times: Array) -> tuple[Array, Array]:
    """Return what ``pandas.factorize`` does, but faster if all frames repeat the first."""
    period = int(np.argmax(times != times[0])) or len(cells)
    if not (cells[period:] == cells[:-period]).all():
        return pd.factorize(cells)
    codes, spellings = pd.factorize(cells[:period])
    n_periods = math.ceil(len(cells) / period)
    return np.tile(codes, n_periods)[: len(cells)], spellings


def _group_rows(*keys: Array) -> "pd.api.typing.SeriesGroupBy":
    """Group the rows that agree in every key, in order of appearance."""
    return pd.Series(keys[0]).groupby(list(keys), sort=False)


def _joint_codes(*keys: Array) -> Array:
    """Return a code for each row, which is the same where all keys are the same."""
    return _group_rows(*keys).ngroup().to_numpy()


def _count_earlier_rows(time_codes: Array, landmarks: Array) -> Array:
    """Count for each row the earlier rows that have the same time and landmark."""
    return _group_rows(time_codes, landmarks).cumcount().to_numpy()


def _frames_by_labels(sheet: Sheet, time_codes: Array, landmarks: Array) -> Array | None:
    """Return each row's frame: by its time and, if need be, by labels such as the subject.

    Labels will do if they give no landmark two rows in a frame, and make no more frames
    than that takes. A confidence or a row number makes more. If none do, return None.
    """
    pair_codes = time_codes * (landmarks.max() + 1) + landmarks
    if pd.Index(pair_codes).is_unique:
        return time_codes
    repeats = _count_earlier_rows(time_codes, landmarks)
    n_frames = _group_rows(time_codes, repeats).ngroups

    candidates = []
    for column in _extra_columns(sheet).values():
        codes = label_codes(sheet.cells[column])
        varies = codes.any()
        if varies and _group_rows(time_codes, codes).ngroups <= n_frames:
            candidates.append(codes)
    for n_columns in range(1, _MAX_KEY_COLUMNS + 1):
        for keys in islice(combinations(candidates, n_columns), _MAX_COMBINATIONS):
            frames = _joint_codes(time_codes, *keys)
            if frames.max() < n_frames and _group_rows(frames, landmarks).ngroups == len(
                frames
            ):
                return frames
    return None


def _frames_by_order(
    sheet: Sheet, column: int, time_codes: Array, landmarks: Array
) -> Array:
    """Return each row's frame: a landmark's n-th row at a time is in the n-th frame there.

    That is safe only if the repeated frames are complete, so any other is refused.
    """
    repeats = _count_earlier_rows(time_codes, landmarks)
    frames = _joint_codes(time_codes, repeats)
    k_landmarks = landmarks.max() + 1
    is_incomplete = np.bincount(frames)[frames] < k_landmarks
    ambiguous = np.flatnonzero(is_incomplete & (repeats > 0))
    if ambiguous.size:
        row = ambiguous[0]
        first = np.argmax((time_codes == time_codes[row]) & (landmarks == landmarks[row]))
        fault = f"is on {sheet.place(int(first))} too, at the same time"
        remedy = "remove one of the lines, or add a column that names the subject"
        raise sheet.error(row, column, f"{fault}; {remedy}")
    return frames
