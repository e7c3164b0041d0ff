"""The analysis files of SLEAP, in CSV and in HDF5.

SLEAP calls an animal a *track*, and a landmark a *node*.

A CSV file has a row for each track in each frame where it was seen. We give each track
every frame from the file's first to its last, so that gaps can be filled, and a filled-in
frame gets a row in the output. Where that would make over 20 times as many rows, each
track gets only the frames within its own span.

An HDF5 file has every frame. In the output, ``track_occupancy`` includes those filled in.
"""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.typing import Array
from geomstats_splines.io._formats import hdf5
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import (
    FILLED_CONFIDENCE,
    Edit,
    LandmarkSeries,
    Template,
    unique_names,
)
from geomstats_splines.io._tables.header import tracker_layout
from geomstats_splines.io._tables.table import TableSource, read_table
from geomstats_splines.io._tables.text import Text, fold

_AXES = ("frame", "track", "node", "xy")
"""The order of axes that we work in. Scores lack the last."""
_STORED_AXES = ("track", "xy", "node", "frame")
"""The order in which SLEAP stores them by default, which suits MATLAB."""
_KNOWN_DATASETS = ("tracks", "node_names", "track_names", "point_scores", "track_occupancy")
"""What a series has of an HDF5 file, with the edges. Other datasets are its extras."""

_MAX_GROWTH = 20
"""Frames that a CSV file may imply for each of its rows. This bounds the memory used."""
_FRAMES_ALWAYS_ALLOWED = 10**6
"""Frames that the tracks' own spans may add up to in any case, since they cost little."""


def read(text: Text, options: ReadOptions) -> LandmarkSeries | None:
    """Read a CSV file, with columns such as ``track``, ``frame_idx`` and ``nose.x``."""
    layout = tracker_layout(
        text,
        options,
        separator=".",
        frame_column="frame[_ ]idx",
        other_columns=["track", r".*\.x"],
    )
    if layout is None:
        return None
    source = read_table(text, layout, options, program="SLEAP")
    # Before tracking, the column of tracks is empty, and so is not among the labels.
    by = tuple(name for name in source.labels() if fold(name) == "track")
    is_observed = ~np.isnan(source.series().points).all(axis=(1, 2))
    frames = source.times
    if not (by or options.by) and _has_ties(frames[is_observed]):
        fault = "frames hold several animals, and none has a track"
        raise ValueError(f"{text.path}: {fault}; run tracking in SLEAP and export again")
    are_whole_numbers = frames.dtype.kind in "if" and not (frames % 1).any()
    if are_whole_numbers and source.numbered and (by or not options.by):
        source = _with_every_frame(replace(source, times=frames.astype(int)))
    return replace(source, by=by).series()


def _has_ties(frames: Array) -> bool:
    return len(np.unique(frames)) < len(frames)


def _absent_frames(frames: Array, tracks: Array) -> dict[str, Array]:
    """Return the frames in which each track has no row; none if adding them is unsafe."""
    rows_by_track = pd.Series(tracks).groupby(tracks).indices
    seen = {track: frames[rows] for track, rows in rows_by_track.items()}
    if len(seen) > 1:  # Beside true tracks, rows without one are stray detections.
        seen.pop("", None)
    if any(_has_ties(own) for own in seen.values()):
        return {}

    max_frames = _MAX_GROWTH * len(frames)
    first = int(frames.min())
    last = int(frames.max())
    if len(seen) * (last - first) <= max_frames:
        spans = {track: range(first, last + 1) for track in seen}
    else:  # The tracks are many and brief.
        spans = {track: range(own.min(), own.max() + 1) for track, own in seen.items()}
    n_frames = sum(span.stop - span.start for span in spans.values())
    if n_frames > max(max_frames, _FRAMES_ALWAYS_ALLOWED):
        return {}
    return {track: np.setdiff1d(spans[track], own) for track, own in seen.items()}


def _with_every_frame(source: TableSource) -> TableSource:
    """Add an empty row wherever a track has none, as the HDF5 file has it."""
    sheet = source.sheet
    names = [fold(name) for name in sheet.header]
    absent = _absent_frames(source.times, sheet.cells[names.index("track")])
    counts = [len(frames) for frames in absent.values()]
    if not any(counts):
        return source
    new_frames = np.concatenate(list(absent.values()))
    order = np.argsort(np.r_[source.times, new_frames], kind="stable")

    def extended(old: Array, new_values: Any) -> Array:
        """Add values for the new rows, and put all rows in order of their frames."""
        new = np.full((len(new_frames), *old.shape[1:]), new_values, dtype=old.dtype)
        return np.concatenate([old, new])[order]

    new_cells = {
        "track": np.repeat(list(absent), counts),
        "instance.score": str(FILLED_CONFIDENCE),
        names[sheet.columns.time or 0]: new_frames.astype(str),
    }
    cells = {
        c: extended(old, new_cells.get(names[c], "")) for c, old in sheet.cells.items()
    }
    sheet = replace(
        sheet,
        values=extended(sheet.values, np.nan),
        cells=cells,
        lines=extended(sheet.lines, 0),
    )
    times = extended(source.times, new_frames)
    return replace(source, times=times, sheet=sheet, rows=np.arange(len(times))[:, None])


@dataclass(frozen=True, eq=False)
class SleapSource(Template):
    """An HDF5 file as it was read."""

    suffixes = hdf5.SUFFIXES

    def write(self, path: Path, edit: Edit) -> None:
        """Change the tracks, score the filled points, and mark the frames now occupied."""
        with hdf5.open_copy(self.files[0], path) as file:
            stored, tracks = _load(file, "tracks")
            changed_nodes = edit.changed.reshape(tracks.shape[:3])
            tracks[changed_nodes] = edit.series.points[edit.changed]
            file["tracks"][...] = stored
            if edit.filled.any():
                stored, scores = _load(file, "point_scores")
                scores[edit.filled.reshape(scores.shape)] = FILLED_CONFIDENCE
                file["point_scores"][...] = stored
            if "track_occupancy" in file:
                occupied = ~np.isnan(tracks).all(axis=(2, 3))
                if hdf5.load(file, "track_occupancy").shape != occupied.shape:
                    occupied = occupied.T
                file["track_occupancy"][...] = occupied


def _load(file: Any, name: str) -> tuple[Array, Array]:
    """Return an array as it is stored, and a view of it in the order of `_AXES`."""
    stored = hdf5.load(file, name)
    wanted = _AXES[: stored.ndim]
    axes: list[str] = [axis for axis in _STORED_AXES if axis in wanted]
    if "dims" in file[name].attrs:
        axes = json.loads(file[name].attrs["dims"])
    elif not file.attrs.get("transpose", True):
        axes.reverse()
    return stored, stored.transpose([axes.index(axis) for axis in wanted])


def read_hdf5(file: Any, path: Path, options: ReadOptions) -> LandmarkSeries | None:
    """Read every track, with its scores and its skeleton."""
    if "tracks" not in file or "node_names" not in file:
        return None
    options.allow_only(path, "a SLEAP file", "landmarks")
    _, tracks = _load(file, "tracks")
    n_frames, n_tracks, n_nodes, dim = tracks.shape
    nodes = unique_names(hdf5.load_strings(file, "node_names"))
    track_names = hdf5.load_strings(file, "track_names") if "track_names" in file else []
    owners = unique_names(track_names or [f"track_{index}" for index in range(n_tracks)])
    if (len(nodes), len(owners)) != (n_nodes, n_tracks) or dim not in (2, 3):
        raise TypeError(
            f"tracks of shape {list(file['tracks'].shape)} do not fit their names"
        )
    if tracks.dtype.kind != "f":
        raise TypeError("the tracks are not real numbers")

    # The series has the nodes of one track after those of another.
    names = nodes
    if n_tracks != 1:
        names = tuple(f"{owner}:{node}" for owner in owners for node in nodes)
    scores = None
    if "point_scores" in file:
        _, scores = _load(file, "point_scores")
        scores = scores.reshape(n_frames, n_tracks * n_nodes)
    bonds = None
    if "edge_inds" in file:
        edges = hdf5.load(file, "edge_inds").reshape(-1, 2)
        first_nodes = n_nodes * np.arange(n_tracks)
        bonds = (edges + first_nodes[:, None, None]).reshape(-1, 2)
    others = [
        name
        for name in file
        if name not in _KNOWN_DATASETS and not name.startswith("edge_")
    ]
    source = SleapSource(
        files=(path.resolve(),),
        times=np.arange(n_frames),
        names=names,
        program="SLEAP",
        owners=tuple(owner for owner in owners for _ in nodes),
        numbered=True,
        others=tuple(others),
    )
    points = tracks.reshape(n_frames, -1, dim)
    return LandmarkSeries(np.arange(n_frames), points, names, bonds, source, scores)
