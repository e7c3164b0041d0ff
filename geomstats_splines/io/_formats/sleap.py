"""The analysis files of SLEAP, in CSV and in HDF5."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.typing import Array
from geomstats_splines.io._formats import hdf5
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import FILLED, Edit, LandmarkSeries, Template, distinct
from geomstats_splines.io._tables.header import tracker_layout
from geomstats_splines.io._tables.table import TableSource, read_table
from geomstats_splines.io._tables.text import Text, fold

_AXES = ("frame", "track", "node", "xy")
_CARRIED = ("tracks", "node_names", "track_names", "point_scores", "track_occupancy")
_MOST_IMPLIED = 20
"""Rows that a CSV file may imply for each that it has."""


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read a table that has a row for each track in each frame where it was seen."""
    layout = tracker_layout(text, options, ".", "frame[_ ]idx", "track", r".*\.x")
    if not layout:
        return None
    source = read_table(text, layout, options, program="SLEAP")
    by = tuple(name for name in source.labels() if fold(name) == "track")
    seen = source.times[~np.isnan(source.series().points).all(axis=(1, 2))]
    if not (by or options.by) and len(np.unique(seen)) < len(seen):
        fault = "frames hold several animals, and none has a track"
        raise ValueError(f"{text.path}: {fault}; run tracking in SLEAP and export again")
    whole = source.times.dtype.kind in "if" and not (source.times % 1).any()
    if whole and source.numbered and (by or not options.by):
        source = _with_every_frame(replace(source, times=source.times.astype(int)))
    return replace(source, by=by).series()


def _with_every_frame(source: TableSource) -> TableSource:
    """Add an empty row wherever a track has none, as the HDF5 file has it."""
    sheet, frames, names = source.sheet, source.times, [*map(fold, source.sheet.header)]
    tracks, most = sheet.cells[names.index("track")], _MOST_IMPLIED * len(frames)
    own = {t: frames[rows] for t, rows in pd.Series(tracks).groupby(tracks).indices.items()}
    own = {track: each for track, each in own.items() if track or len(own) == 1}
    # Where tracks are many and brief, each gets only the frames within its own span.
    whole = len(own) * (int(frames.max()) - int(frames.min())) <= most
    limits = [frames if whole else each for each in own.values()]
    spans = [range(each.min(), each.max() + 1) for each in limits]
    tied = any(len(np.unique(each)) < len(each) for each in own.values())
    if tied or sum(span.stop - span.start for span in spans) > max(most, 10**6):
        return source
    absent = [np.setdiff1d(*pair) for pair in zip(spans, own.values(), strict=True)]
    if not len(new := np.concatenate(absent)):
        return source
    order = np.argsort(np.r_[frames, new], kind="stable")

    def grown(old: Array, added: Any) -> Array:
        added = np.full((len(new), *old.shape[1:]), added, dtype=old.dtype)
        return np.concatenate([old, added])[order]

    known = {"track": np.repeat([*own], [*map(len, absent)]), "instance.score": str(FILLED)}
    known[names[sheet.columns.time or 0]] = new.astype(str)
    cells = {c: grown(each, known.get(names[c], "")) for c, each in sheet.cells.items()}
    values, lines = grown(sheet.values, np.nan), grown(sheet.lines, 0)
    sheet, rows = replace(sheet, values=values, cells=cells, lines=lines), np.sort(order)
    return replace(source, times=grown(frames, new), sheet=sheet, rows=rows[:, None])


@dataclass(frozen=True, eq=False)
class SleapSource(Template):
    """An HDF5 file as it was read."""

    suffixes = hdf5.SUFFIXES

    def write(self, path: Path, edit: Edit) -> None:
        """Change the tracks, score the filled points, and mark the frames now occupied."""
        with hdf5.copied(self.files[0], path) as file:
            stored, tracks = _load(file, "tracks")
            changed = edit.changed
            tracks[changed.reshape(tracks.shape[:3])] = edit.series.points[changed]
            file["tracks"][...] = stored
            if edit.filled.any():
                stored, scores = _load(file, "point_scores")
                scores[edit.filled.reshape(scores.shape)] = FILLED
                file["point_scores"][...] = stored
            if "track_occupancy" in file:
                present = ~np.isnan(tracks).all(axis=(2, 3))
                upright = hdf5.load(file, "track_occupancy").shape == present.shape
                file["track_occupancy"][...] = present if upright else present.T


def _load(file: Any, name: str) -> tuple[Array, Array]:
    """Return an array, and a view in the order of `_AXES`. SLEAP stores it for MATLAB."""
    stored, attributes = hdf5.load(file, name), file[name].attrs
    wanted = _AXES[: stored.ndim]
    axes: list[str] = [axis for axis in ("track", "xy", "node", "frame") if axis in wanted]
    if "dims" in attributes:
        axes = json.loads(attributes["dims"])
    elif not file.attrs.get("transpose", True):
        axes.reverse()
    return stored, stored.transpose([axes.index(axis) for axis in wanted])


def read_hdf5(file: Any, path: Path, options: ReadOptions) -> LandmarkSeries | None:
    """Read every track, with its scores and its skeleton."""
    if "tracks" not in file or "node_names" not in file:
        return None
    options.allow(path, "a SLEAP file", "landmarks")
    n_frames, n_tracks, n_nodes, dim = (tracks := _load(file, "tracks")[1]).shape
    nodes = distinct(hdf5.words(file, "node_names"))
    owners = distinct(hdf5.words(file, "track_names") if "track_names" in file else ())
    owners = owners or tuple(f"track_{index}" for index in range(n_tracks))
    if (len(nodes), len(owners)) != (n_nodes, n_tracks) or dim not in (2, 3):
        raise TypeError(
            f"tracks of shape {list(file['tracks'].shape)} do not fit their names"
        )
    if tracks.dtype.kind != "f":
        raise TypeError("the tracks are not real numbers")
    scores = bonds = None
    if "point_scores" in file:
        scores = _load(file, "point_scores")[1].reshape(n_frames, n_tracks * n_nodes)
    if "edge_inds" in file:
        edges = hdf5.load(file, "edge_inds").reshape(-1, 2)
        bonds = (edges + n_nodes * np.arange(n_tracks)[:, None, None]).reshape(-1, 2)
    names = nodes if n_tracks == 1 else tuple(f"{o}:{n}" for o in owners for n in nodes)
    source = SleapSource(
        *((path.resolve(),), np.arange(n_frames), names),
        program="SLEAP",
        owners=tuple(owner for owner in owners for _ in nodes),
        numbered=True,
        others=tuple(n for n in file if n not in _CARRIED and not n.startswith("edge_")),
    )
    points = tracks.reshape(n_frames, -1, dim)
    return LandmarkSeries(np.arange(n_frames), points, names, bonds, source, scores)
