"""The analysis files of SLEAP."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_splines.io._formats import hdf5
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Template, distinct

_AXES = ("frame", "track", "node", "xy")
_CARRIED = ("tracks", "node_names", "track_names", "point_scores", "track_occupancy")


@dataclass(frozen=True, eq=False)
class SleapSource(Template):
    """An analysis file as it was read."""

    suffixes = hdf5.SUFFIXES

    def write(self, path: Path, edit: Edit) -> None:
        """Change the tracks, and mark the frames that they now occupy."""
        with hdf5.copied(self.files[0], path) as file:
            stored = file["tracks"][()]
            tracks = stored.transpose(_order(file, "tracks", _AXES))
            changed = edit.changed.reshape(*tracks.shape[:3], 1)
            np.copyto(tracks, edit.series.points.reshape(tracks.shape), where=changed)
            file["tracks"][...] = stored
            if "track_occupancy" in file:
                occupancy = hdf5.dataset(file, "track_occupancy", self.files[0])
                present = ~np.isnan(tracks).all(axis=(2, 3))
                occupancy[...] = present if occupancy.shape == present.shape else present.T


def recognises(file: Any) -> bool:
    """Tell whether an open HDF5 file is one of these."""
    return "tracks" in file and "node_names" in file


def _order(file: Any, name: str, axes: tuple[str, ...]) -> list[int]:
    """Return where a dataset has these axes. SLEAP itself stores them for MATLAB."""
    stored: list[str] = [axis for axis in ("track", "xy", "node", "frame") if axis in axes]
    if "dims" in file[name].attrs:
        stored = json.loads(file[name].attrs["dims"])
    elif not file.attrs.get("transpose", True):
        stored.reverse()
    return [stored.index(axis) for axis in axes]


def read(file: Any, path: Path, options: ReadOptions) -> LandmarkSeries:
    """Read every track, with its scores and its skeleton."""
    options.allow(path, "a SLEAP file", "landmarks")
    stored = hdf5.dataset(file, "tracks", path)
    if stored.dtype.kind != "f":
        raise TypeError("the tracks are not real numbers")
    tracks = stored[()].transpose(_order(file, "tracks", _AXES))
    n_frames, n_tracks, n_nodes, dim = tracks.shape
    nodes = distinct(hdf5.words(file, "node_names", path))
    owners = distinct(
        hdf5.words(file, "track_names", path) if "track_names" in file else ()
    )
    owners = owners or tuple(f"track_{index}" for index in range(n_tracks))
    if (len(nodes), len(owners)) != (n_nodes, n_tracks) or dim not in (2, 3):
        raise TypeError(f"tracks of shape {list(stored.shape)} do not fit their names")
    scores = bonds = None
    if "point_scores" in file:
        scores = hdf5.dataset(file, "point_scores", path)[()]
        scores = scores.transpose(_order(file, "point_scores", _AXES[:3]))
        scores = scores.reshape(n_frames, n_tracks * n_nodes)
    if "edge_inds" in file:
        edges = hdf5.dataset(file, "edge_inds", path)[()].reshape(-1, 2)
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
