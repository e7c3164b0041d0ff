"""The individuals of a file: taking them out as series, and putting their fits back.

An individual has landmarks of its own (the source's ``owners``, as for two mice in one
video), or frames of its own (the labels ``by``, as for the trials in one table), or both.
A *label* is a column or an array that has one value for each frame. An individual's
series is a *part* of the *whole* series that the file makes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import prefix_errors
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import (
    NO_FRAME,
    Edit,
    LandmarkSeries,
    Quantity,
    Source,
    listed,
    unique_names,
)
from geomstats_splines.io._tables.numbers import MISSING_WORDS, is_number, parse_numbers
from geomstats_splines.io._tables.table import label_codes
from geomstats_splines.io._tables.text import clean_name, fold


@dataclass(frozen=True, eq=False)
class PartSource(Source):
    """The source of one individual: its ``frames`` and ``landmarks`` in the ``whole``."""

    whole: LandmarkSeries
    frames: Array
    landmarks: Array

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the file's other columns or arrays."""
        extras = self.whole.source.extras if self.whole.source else ()
        return tuple(name for name in extras if name not in self.by)

    def labels(self) -> dict[str, Array]:
        """Return the file's labels for these frames."""
        labels = self.whole.source.labels() if self.whole.source else {}
        return {name: cells[self.frames] for name, cells in labels.items()}

    def locate(self, frame: int, landmark: int | None) -> str:
        """Say where a frame or a landmark is in the file."""
        column = None if landmark is None else self.landmarks[landmark]
        return self.whole.locate(self.frames[frame], column)


class _Selection(NamedTuple):
    """The indices of an individual's frames and landmarks, and the landmarks' owner."""

    frames: Array
    landmarks: Array
    owner: str


# Labels


def _find_label(labels: dict[str, Array], name: str, remedy: str) -> str:
    """Return a label's name as the file spells it."""
    for known in labels:
        if fold(known) == fold(name):
            return known
    there = f"there are {listed([*labels])}" if labels else "there is none"
    raise ValueError(
        f"no column {name!r} has one value for each frame ({there}); " + remedy
    )


def label_values(
    series: LandmarkSeries, name: str, numeric: bool | None, decimal: str | None = None
) -> Array:
    """Return a label's value in each frame, as numbers or as text.

    A blank is NaN among numbers, and None among text. With ``numeric=None`` the result
    holds numbers if most of the distinct values are numbers.
    """
    labels = series.source.labels() if series.source else {}
    name = _find_label(labels, name, "correct the name")
    cells = [clean_name(cell) for cell in labels[name]]
    if numeric is None:
        distinct = {cell for cell in cells if cell.lower() not in MISSING_WORDS}
        numeric = sum(map(is_number, distinct)) > len(distinct) / 2
    if not numeric:
        return np.array([cell or None for cell in cells], dtype=object)

    def make_error(frame: int, fault: str) -> ValueError:
        place = f"{series.locate(frame)}, column {name!r}"
        return ValueError(f"{place}: {cells[frame]!r} " + fault)

    values, _ = parse_numbers(cells, decimal, make_error)
    return values


# Taking individuals out


def split_individuals(
    whole: LandmarkSeries, path: Path, options: ReadOptions
) -> dict[str, LandmarkSeries]:
    """Return each individual by its name, or only the one that the options ask for."""
    source = whole.source
    assert source is not None
    by, frames_by_group = _group_frames(source, path, options.by or source.by)
    landmarks_by_owner = _group_landmarks(whole, path, options.landmarks)
    selections = {}
    for group, frames in frames_by_group.items():
        for owner, landmarks in landmarks_by_owner.items():
            name = ", ".join(filter(None, (group, owner)))
            selections[name] = _Selection(frames, landmarks, owner)

    if len(selections) > 1:  # Leave out individuals that are never observed.
        is_observed: Array = np.all(~np.isnan(whole.points), axis=2)
        observed = {
            name: selection
            for name, selection in selections.items()
            if is_observed[np.ix_(selection.frames, selection.landmarks)].any()
        }
        selections = observed or selections
    if options.individual is not None:
        name = _find_individual(list(selections), str(options.individual), path)
        selections = {name: selections[name]}
    return {name: _extract(whole, selection, by) for name, selection in selections.items()}


def _find_individual(names: list[str], wanted: str, path: Path) -> str:
    """Return an individual's name as the file spells it."""
    if wanted in names:
        return wanted
    matches = [name for name in names if fold(name) == fold(wanted)]
    if len(matches) == 1:
        return matches[0]
    if any(names):
        advice = f"(there are {listed(names)}); correct " + option("individual")
    else:
        advice = "(the file names none); name their column with " + option("by")
    raise ValueError(f"{path}: no individual is named {wanted!r} " + advice)


def _group_frames(
    source: Source, path: Path, by: Sequence[str]
) -> tuple[tuple[str, ...], dict[str, Array]]:
    """Group the frames by the values of some labels.

    Returns
    -------
    by : tuple of str
        The labels' names, as the file spells them.
    groups : dict of str to array
        The frames of each combination of values, by a name such as "Ann/2", in the
        order in which the combinations first appear.
    """
    if not by:
        return (), {"": np.arange(len(source.times))}
    labels = source.labels()
    with prefix_errors(path):
        spelt = [_find_label(labels, name, "correct " + option("by")) for name in by]
    by = tuple(dict.fromkeys(spelt))
    codes = pd.DataFrame({name: label_codes(labels[name]) for name in by})
    groups = sorted(codes.groupby(list(by)).indices.values(), key=lambda frames: frames[0])
    names = []
    for frames in groups:
        values = [clean_name(labels[name][frames[0]]) or "(blank)" for name in by]
        names.append("/".join(values))
    return by, dict(zip(unique_names(names), groups, strict=True))


def _group_landmarks(
    whole: LandmarkSeries, path: Path, wanted: Sequence[str] | None
) -> dict[str, Array]:
    """Return the landmarks of each owner, or those of them that are wanted."""
    owners = whole.source.owners if whole.source else ()
    owners = owners or ("",) * len(whole.names)
    # A landmark may be asked for with or without its owner, as "Ann:LASI" or "LASI".
    spellings = [
        {fold(name), fold(name.removeprefix(f"{owner}:"))}
        for name, owner in zip(whole.names, owners, strict=True)
    ]
    for name in wanted or ():
        if not any(fold(name) in accepted for accepted in spellings):
            fault = f"no landmark is named {name!r} (there are {listed(whole.names)})"
            raise ValueError(f"{path}: {fault}; correct " + option("landmarks"))
    wanted_keys = {fold(name) for name in wanted or ()}
    landmarks: dict[str, list[int]] = {}
    for index, owner in enumerate(owners):
        if wanted is None or spellings[index] & wanted_keys:
            landmarks.setdefault(owner, []).append(index)
    return {owner: np.array(indices) for owner, indices in landmarks.items()}


def _extract(
    whole: LandmarkSeries, selection: _Selection, by: tuple[str, ...]
) -> LandmarkSeries:
    """Return one individual as a series that remembers its place in the whole."""
    frames, landmarks, owner = selection
    source = whole.source
    if source is None or (len(frames), len(landmarks)) == whole.points.shape[:2]:
        return whole
    selected = np.ix_(frames, landmarks)
    times = whole.times[frames]
    names = tuple(whole.names[index].removeprefix(f"{owner}:") for index in landmarks)
    bonds = whole.bonds
    if bonds is not None:
        within_part = np.isin(bonds, landmarks).all(axis=1)
        bonds = np.searchsorted(landmarks, bonds[within_part])  # Numbered anew.
    part_source = PartSource(
        source.files,
        times,
        names,
        whole,
        frames,
        landmarks,
        program=source.program,
        specimens=source.specimens,
        track=source.track,
        notes=source.notes,
        by=by,
        numbered=source.frames_for_times,
        missing=None if source.missing is None else source.missing[selected],
    )
    scores = None if whole.confidence is None else whole.confidence[selected]
    return LandmarkSeries(
        times.copy(), whole.points[selected], names, bonds, part_source, scores
    )


def split_by_label(
    series: LandmarkSeries, label: str
) -> list[tuple[Array, LandmarkSeries]]:
    """Split a series by a further label. Return the rows and the series of each part."""
    source = series.source
    assert source is not None
    if isinstance(source, PartSource):
        whole = source.whole
        frames = source.frames
        landmarks = source.landmarks
    else:
        whole = series
        frames = np.arange(len(series.times))
        landmarks = np.arange(len(series.names))
    # The owner is the prefix that the landmarks' names have in the whole, and not here.
    owner = whole.names[landmarks[0]].removesuffix(series.names[0]).removesuffix(":")
    further, groups = _group_frames(source, Path(), [label])
    by = (*source.by, *further)
    return [
        (rows, _extract(whole, _Selection(frames[rows], landmarks, owner), by))
        for rows in groups.values()
    ]


# Putting individuals back


def merge_individuals(
    parts: Sequence[LandmarkSeries],
    added: Sequence[Sequence[Quantity]] = (),
    resampled: bool = False,
) -> Edit | None:
    """Put series back among the rest of their file, as one edit.

    If any frame is new, the frames come in order of time, and within each individual if
    the file had the individuals one after another.

    Parameters
    ----------
    parts : sequence of LandmarkSeries
        Individuals of one file, perhaps with other points and times.
    added : sequence of sequence of Quantity
        What to write beside the points of each.
    resampled : bool
        Whether to leave out the file's frames that a part no longer has. Otherwise its
        points are missing there.

    Returns
    -------
    edit : Edit or None
        None unless each series is a part of a file, and still has its landmarks.
    """
    sources = []
    for part in parts:
        source = part.source
        if not isinstance(source, PartSource) or source.names != part.names:
            return None
        if source.whole.points.shape[2] != part.points.shape[2]:
            return None
        sources.append(source)
    whole = sources[0].whole
    by = sources[0].by
    n_old = len(whole.times)

    # Until they are sorted, the rows are the file's frames and then the new ones.
    rows_of_parts, times, new_individuals = _assign_rows(parts, sources)
    n_new = len(new_individuals)
    frames = np.concatenate([np.arange(n_old), np.full(n_new, NO_FRAME)])
    individuals = np.concatenate([_individual_of_frames(whole, by), new_individuals])
    is_old = frames != NO_FRAME

    points = np.where(is_old[:, None, None], whole.points[frames], np.nan)
    changed = np.zeros(points.shape[:2], dtype=bool)
    for part, source, rows in zip(parts, sources, rows_of_parts, strict=True):
        points[np.ix_(source.frames, source.landmarks)] = np.nan
        points[np.ix_(rows, source.landmarks)] = part.points
        changed[np.ix_(np.union1d(source.frames, rows), source.landmarks)] = True

    order = _order_by_time(times, individuals, n_old) if n_new or resampled else frames
    if resampled:
        is_fitted = np.isin(individuals[order], [source.frames[0] for source in sources])
        has_new_points = np.isin(order, np.concatenate(rows_of_parts))
        order = order[~is_fitted | has_new_points]

    confidence = whole.confidence
    if confidence is not None:
        confidence = np.where(is_old[:, None], confidence[frames], np.nan)[order]
    quantities = _merge_quantities(added, sources, rows_of_parts, len(times))
    return Edit(
        replace(whole, times=times[order], points=points[order], confidence=confidence),
        frames[order],
        changed[order],
        individuals=individuals[order] if by else None,
        by=by,
        added=tuple(replace(each, values=each.values[order]) for each in quantities),
    )


def _individual_of_frames(whole: LandmarkSeries, by: Sequence[str]) -> Array:
    """Return the individual of each frame, identified by the index of its first frame."""
    assert whole.source is not None
    individuals = np.zeros(len(whole.times), dtype=int)
    _, groups = _group_frames(whole.source, Path(), by)
    for frames in groups.values():
        individuals[frames] = frames[0]
    return individuals


def _assign_rows(
    parts: Sequence[LandmarkSeries], sources: Sequence[PartSource]
) -> tuple[list[Array], Array, Array]:
    """Give each frame of the parts a row: the file's frame, or a new one after those.

    Parts that share their frames in the file also share their new rows.

    Returns
    -------
    rows_of_parts : list of array
        The row of each frame of each part.
    times : array, shape=[n_old + n_new]
        The time of each row.
    new_individuals : array, shape=[n_new]
        The individual of each new row, identified by the index of its first frame.
    """
    old_times = sources[0].whole.times
    times = [old_times]
    new_rows: dict[tuple[int, object], int] = {}
    rows_of_parts = []
    for part, source in zip(parts, sources, strict=True):
        matched = source.frames_at(part.times)
        rows = source.frames[matched]
        individual = source.frames[0]
        first_seen_here = []
        for index in np.flatnonzero(matched == NO_FRAME):
            key = (individual, part.times[index].item())
            if key not in new_rows:
                new_rows[key] = len(old_times) + len(new_rows)
                first_seen_here.append(index)
            rows[index] = new_rows[key]
        rows_of_parts.append(rows)
        if first_seen_here:
            times.append(part.times[first_seen_here])
    new_individuals = np.array([individual for individual, _ in new_rows], dtype=int)
    return rows_of_parts, np.concatenate(times), new_individuals


def _order_by_time(times: Array, individuals: Array, n_old: int) -> Array:
    """Sort the rows by time, within each individual if the file has them in blocks."""
    order = np.argsort(times, kind="stable")
    in_blocks = (np.diff(individuals[:n_old]) >= 0).all()
    return order[np.argsort(individuals[order], kind="stable")] if in_blocks else order


def _merge_quantities(
    added: Sequence[Sequence[Quantity]],
    sources: Sequence[PartSource],
    rows_of_parts: Sequence[Array],
    n_rows: int,
) -> list[Quantity]:
    """Lay out the parts' quantities among all rows and landmarks, with NaN elsewhere."""
    whole = sources[0].whole
    k_landmarks = len(whole.names)
    owners = whole.source.owners if whole.source else ()
    merged: dict[str, Quantity] = {}
    for quantities, source, rows in zip(added, sources, rows_of_parts, strict=False):
        for quantity in quantities:
            name = quantity.name
            if quantity.values.ndim == 1:
                # Individuals that share their frames each need a column of their own.
                owner = owners[source.landmarks[0]] if len(set(owners)) > 1 else ""
                name = f"{owner}_{name}" if owner else name
                merged.setdefault(name, Quantity(name, np.full(n_rows, np.nan)))
                merged[name].values[rows] = quantity.values
                continue
            if name not in merged:
                blank = np.full((n_rows, k_landmarks, len(quantity.axes)), np.nan)
                merged[name] = Quantity(name, blank, quantity.axes, ("",) * k_landmarks)
            units = np.array(merged[name].units, dtype=object)
            units[source.landmarks] = quantity.units
            merged[name] = replace(merged[name], units=tuple(units))
            merged[name].values[np.ix_(rows, source.landmarks)] = quantity.values
    return list(merged.values())
