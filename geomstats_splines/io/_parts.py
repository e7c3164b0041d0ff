"""The individuals of a file: taking them out as series, and putting their fits back.

A file's other columns, which say whose a frame is or how good it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from geomstats_splines._base.messages import option
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import located
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import (
    Edit,
    LandmarkSeries,
    Quantity,
    Source,
    distinct,
    listed,
)
from geomstats_splines.io._tables.numbers import MISSING, NumberReader, is_number
from geomstats_splines.io._tables.table import codes_of
from geomstats_splines.io._tables.text import fold, tidy


@dataclass(frozen=True, eq=False)
class PartSource(Source):
    """Some frames and landmarks of the series that a whole file makes."""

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


def label_named(labels: dict[str, Array], name: str, remedy: str) -> str:
    """Return a label's name as the file spells it."""
    for known in labels:
        if fold(known) == fold(name):
            return known
    there = f"there are {listed([*labels])}" if labels else "there is none"
    raise ValueError(
        f"no column {name!r} has one value for each frame ({there}); " + remedy
    )


def split(
    whole: LandmarkSeries, path: Path, options: ReadOptions
) -> dict[str, LandmarkSeries]:
    """Return each individual by its name, or only the one that the options ask for."""
    source = whole.source
    assert source is not None
    by, groups = _groups(source, path, options.by or source.by)
    owners = _owners(whole, path, options.landmarks)
    pairs = {
        ", ".join(filter(None, (group, owner))): (frames, landmarks, owner)
        for group, frames in groups.items()
        for owner, landmarks in owners.items()
    }
    if len(pairs) > 1:
        seen: Array = np.all(~np.isnan(whole.points), axis=2)
        pairs = {n: p for n, p in pairs.items() if seen[np.ix_(*p[:2])].any()} or pairs
    if options.individual is not None:
        wanted = str(options.individual)
        names = [name for name in pairs if fold(name) == fold(wanted)]
        if len(names := [wanted] if wanted in pairs else names) != 1:
            advice = "(the file names none); name their column with " + option("by")
            if any(pairs):
                advice = f"(there are {listed([*pairs])}); correct " + option("individual")
            raise ValueError(f"{path}: no individual is named {wanted!r} " + advice)
        pairs = {names[0]: pairs[names[0]]}
    return {name: _part(whole, *pair, by) for name, pair in pairs.items()}


def _groups(
    source: Source, path: Path, by: Sequence[str]
) -> tuple[tuple[str, ...], dict[str, Array]]:
    """Return the labels' own names, and the frames of each of their combinations."""
    if not by:
        return (), {"": np.arange(len(source.times))}
    labels = source.labels()
    with located(path):
        by = tuple(
            dict.fromkeys(label_named(labels, n, "correct " + option("by")) for n in by)
        )
    codes = pd.DataFrame({name: codes_of(labels[name]) for name in by})
    groups = sorted(codes.groupby(list(by)).indices.values(), key=lambda frames: frames[0])
    names = ("/".join(tidy(labels[n][g[0]]) or "(blank)" for n in by) for g in groups)
    return by, dict(zip(distinct(names), groups, strict=True))


def _owners(
    whole: LandmarkSeries, path: Path, wanted: Sequence[str] | None
) -> dict[str, Array]:
    """Return the landmarks of each individual, or those of them that are wanted."""
    owners = (whole.source and whole.source.owners) or ("",) * len(whole.names)
    pairs = zip(whole.names, owners, strict=True)
    keys = [{fold(name), fold(name.removeprefix(f"{owner}:"))} for name, owner in pairs]
    for name in wanted or ():
        if not any(fold(name) in key for key in keys):
            fault = f"no landmark is named {name!r} (there are {listed(whole.names)})"
            raise ValueError(f"{path}: {fault}; correct " + option("landmarks"))
    chosen = {fold(name) for name in wanted or ()}
    landmarks: dict[str, list[int]] = {}
    for index, (owner, key) in enumerate(zip(owners, keys, strict=True)):
        if wanted is None or key & chosen:
            landmarks.setdefault(owner, []).append(index)
    return {owner: np.array(indices) for owner, indices in landmarks.items()}


def _part(
    whole: LandmarkSeries, frames: Array, landmarks: Array, owner: str, by: tuple[str, ...]
) -> LandmarkSeries:
    source, cut = whole.source, np.ix_(frames, landmarks)
    if source is None or (len(frames), len(landmarks)) == whole.points.shape[:2]:
        return whole
    names = tuple(whole.names[index].removeprefix(f"{owner}:") for index in landmarks)
    bonds = whole.bonds
    if bonds is not None:
        bonds = np.searchsorted(landmarks, bonds[np.isin(bonds, landmarks).all(axis=1)])
    facts = {n: getattr(source, n) for n in ("program", "specimens", "track", "notes")}
    facts |= {"by": by, "numbered": source.frames_for_times}
    facts["missing"] = None if source.missing is None else source.missing[cut]
    times = whole.times[frames]
    part = PartSource(source.files, times, names, whole, frames, landmarks, **facts)
    scores = None if whole.confidence is None else whole.confidence[cut]
    return LandmarkSeries(times.copy(), whole.points[cut], names, bonds, part, scores)


def parts_by(series: LandmarkSeries, label: str) -> list[tuple[Array, LandmarkSeries]]:
    """Split a series by a further label. Return each part after its rows."""
    source = series.source
    assert source is not None
    whole, by = series, source.by
    frames, landmarks = np.arange(len(series.times)), np.arange(len(series.names))
    if isinstance(source, PartSource):
        whole, frames, landmarks = source.whole, source.frames, source.landmarks
    owner = whole.names[landmarks[0]].removesuffix(series.names[0]).removesuffix(":")
    (label,), groups = _groups(source, Path(), [label])
    return [
        (rows, _part(whole, frames[rows], landmarks, owner, (*by, label)))
        for rows in groups.values()
    ]


def merge(
    parts: Sequence[LandmarkSeries],
    added: Sequence[Sequence[Quantity]] = (),
    resampled: bool = False,
) -> Edit | None:
    """Put series back among the rest of their file; None if they are no parts of one.

    At a frame of the file that a series lacks, its points are missing or, if the series
    are ``resampled``, the frame is left out. If any frame is new, the frames come in order
    of time, within each individual if the file had them so. Each series may have
    quantities ``added`` to it.
    """
    sources = [part.source for part in parts if isinstance(part.source, PartSource)]
    if len(sources) < len(parts) or any(
        (s.names, s.whole.points.shape[2]) != (p.names, p.points.shape[2])
        for s, p in zip(sources, parts, strict=True)
    ):
        return None
    whole, by = sources[0].whole, sources[0].by
    n_frames, whose = len(whole.times), np.zeros(len(whole.times), dtype=int)
    assert whole.source is not None
    for members in _groups(whole.source, Path(), by)[1].values():
        whose[members] = members[0]
    new: dict[tuple[int, object], int] = {}
    new_times, rows = [whole.times], []
    for part, source in zip(parts, sources, strict=True):
        matched, group = source.match(part.times), source.frames[0]
        row, fresh = source.frames[matched], []
        for index in np.flatnonzero(matched < 0):
            key = group, part.times[index].item()
            if key not in new:
                new[key] = n_frames + len(new)
                fresh.append(index)
            row[index] = new[key]
        rows.append(row)
        new_times.append(part.times[fresh])
    times = np.concatenate([each for each in new_times if len(each)])
    whose = np.concatenate([whose, [group for group, _ in new]]).astype(int)
    frames = np.concatenate([np.arange(n_frames), np.full(len(new), -1)]).astype(int)
    points = np.where(frames[:, None, None] >= 0, whole.points[frames], np.nan)
    changed = np.zeros(points.shape[:2], dtype=bool)
    for part, source, row in zip(parts, sources, rows, strict=True):
        points[np.ix_(source.frames, source.landmarks)] = np.nan
        points[np.ix_(row, source.landmarks)] = part.points
        changed[np.ix_(np.union1d(source.frames, row), source.landmarks)] = True
    order = _order(times, whose, n_frames) if new or resampled else frames
    if resampled:
        others = ~np.isin(whose[order], [source.frames[0] for source in sources])
        order = order[others | np.isin(order, np.concatenate(rows))]
    confidence = whole.confidence
    if confidence is not None:
        confidence = np.where(frames[:, None] >= 0, confidence[frames], np.nan)[order]
    series = replace(whole, times=times[order], points=points[order], confidence=confidence)
    merged = _merged(added, sources, rows, len(times))
    ordered = tuple(replace(each, values=each.values[order]) for each in merged)
    individuals = whose[order] if by else None
    return Edit(series, frames[order], changed[order], individuals, by, added=ordered)


def _merged(
    added: Sequence[Sequence[Quantity]],
    sources: Sequence[PartSource],
    rows: Sequence[Array],
    n_rows: int,
) -> list[Quantity]:
    """Lay out the parts' quantities among all rows and landmarks, with NaN elsewhere."""
    whole = sources[0].whole
    merged: dict[str, Quantity] = {}
    n_landmarks, owners = len(whole.names), whole.source.owners if whole.source else ()
    for quantities, source, row in zip(added, sources, rows, strict=False):
        for each in quantities:
            if each.values.ndim == 1:  # Individuals that share frames each need a column.
                owner = owners[source.landmarks[0]] if len(set(owners)) > 1 else ""
                name = "_".join(filter(None, (owner, each.name)))
                merged.setdefault(name, Quantity(name, np.full(n_rows, np.nan)))
                merged[name].values[row] = each.values
                continue
            if each.name not in merged:
                blank = np.full((n_rows, n_landmarks, len(each.axes)), np.nan)
                merged[each.name] = Quantity(
                    each.name, blank, each.axes, ("",) * n_landmarks
                )
            units = np.array(merged[each.name].units, dtype=object)
            units[source.landmarks] = each.units
            merged[each.name] = replace(merged[each.name], units=tuple(units))
            merged[each.name].values[np.ix_(row, source.landmarks)] = each.values
    return list(merged.values())


def _order(times: Array, whose: Array, n_old: int) -> Array:
    order = np.argsort(times, kind="stable")
    in_blocks = (np.diff(whose[:n_old]) >= 0).all()
    return order[np.argsort(whose[order], kind="stable")] if in_blocks else order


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
