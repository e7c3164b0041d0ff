"""NumPy archives with ``times`` and ``points``."""

import math
import re
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from geomstats_splines._base.checks import MAX_POINTS, MAX_VALUES
from geomstats_splines._base.typing import Array
from geomstats_splines.io._files import located, quietly, too_large
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Source
from geomstats_splines.io._spherical import SHAPES, strays, to_columns, to_points
from geomstats_splines.io._tables.columns import CoordinatesError

_FIELDS = ("times", "points", "names", "bonds")


@dataclass(frozen=True, eq=False)
class ArchiveSource(Source):
    """An archive as it was read, with its other arrays: None for a pickled one."""

    arrays: dict[str, Array | None]

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the other arrays, but for confidences that the fit can use."""
        shape = len(self.times), len(self.names)
        return tuple(name for name, a in self.arrays.items() if not _scores(name, a, shape))

    def suits(self, suffix: str, edit: Edit) -> bool:
        """Tell whether the output is an archive too."""
        return suffix == ".npz"

    def labels(self) -> dict[str, Array]:
        """Return the other arrays that have one value for each frame."""
        found = ((n, a) for n, a in self.arrays.items() if a is not None)
        fit = ((n, a) for n, a in found if a.shape == self.times.shape)
        return {n: a.astype(str).astype(object) for n, a in fit if a.dtype.kind != "V"}


def _scores(name: str, array: Array | None, shape: tuple[int, ...]) -> bool:
    fits = array is not None and array.shape == shape and array.dtype.kind in "iuf"
    return name == "confidence" and fits


def read(path: Path, head: bytes, options: ReadOptions) -> LandmarkSeries | None:
    """Read an archive, without ever unpickling."""
    if path.suffix.lower() != ".npz" and not re.match(rb"(?s)PK.{28,298}\.npy", head):
        return None
    options.allow(path, "an archive", "landmarks")
    remedy = "save it with numpy.savez(file, times=times, points=points)"
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path}: this is not a whole .npz archive; {remedy}")
    with quietly(path, "it cannot be read", remedy), zipfile.ZipFile(path) as archive:
        arrays = _arrays(path, archive)
    for name in (name for name in _FIELDS[:2] if name not in arrays):
        raise ValueError(f"{path}: there is no array {name!r} among {[*arrays]}; {remedy}")
    fields: dict = {name: arrays.pop(name) for name in _FIELDS if name in arrays}
    for name in (name for name, array in fields.items() if array is None):
        fault = f"array {name!r} holds pickled objects, which are never loaded"
        raise ValueError(f"{path}: {fault}; save it as numbers, dates or strings")
    points = fields["points"]
    if options.signals and points.ndim in (1, 2):
        points = fields["points"] = points.reshape(len(points), -1, 1)
    track = options.track is not False and points.shape[1:] in SHAPES
    if track := track and points.dtype.kind in "iuf" and not strays(points).any():
        columns = to_columns(np.arange(len(points)), points)
        fields = {"times": fields["times"], "points": columns[:, None], "names": ["track"]}
    elif options.track:
        raise ValueError(f"{path}: points must be unit vectors, rotations or 4 x 4 poses")
    elif points.ndim == 2:
        raise CoordinatesError(
            f"{path}: points must have shape [{len(points)}, k_landmarks, ambient_dim], "
            f"not {list(points.shape)}"
        )
    with located(path):
        series = LandmarkSeries(**fields)
    files, scores = (path.resolve(),), arrays.get("confidence")
    source = ArchiveSource(files, series.times.copy(), series.names, arrays, track=track)
    scored = _scores("confidence", scores, series.points.shape[:2])
    return replace(series, source=source, confidence=scores if scored else None)


def _arrays(path: Path, archive: zipfile.ZipFile) -> dict[str, Array | None]:
    """Read each array, once its header shows that it is within the size limit."""
    arrays: dict[str, Array | None] = {}
    total = 0
    for member in archive.namelist():
        arrays[name := member.removesuffix(".npy")] = None
        with archive.open(member) as stream:
            if stream.read(6) != npy.MAGIC_PREFIX:
                continue
            old = stream.read(2)[0] == 1
            shape, _, dtype = getattr(npy, f"read_array_header_{2 - old}_0")(stream)
            total += (size := abs(math.prod(shape))) * max(dtype.itemsize // 8, 1)
            many = name == "points" and (size > MAX_VALUES or shape[:1] > (MAX_POINTS,))
            if many or total > 2 * MAX_VALUES:
                limit = f"{MAX_POINTS:,} frames, {MAX_VALUES:,} coordinates, or twice that"
                raise too_large(f"{path}, array {name!r} of shape {list(shape)}", limit)
            stream.seek(0)
            arrays[name] = None if dtype.hasobject else npy.read_array(stream)
    return arrays


def arrays_of(edit: Edit) -> dict[str, Any]:
    """Return the arrays of a series' archive."""
    series, source = edit.series, edit.series.source
    arrays: dict[str, Any] = {n: cells.astype(str) for n, cells in edit.labels.items()}
    # Other arrays may have a row for each frame, so they hold only for the same frames.
    if isinstance(source, ArchiveSource) and edit.same_frames:
        arrays = dict(source.arrays)
    if edit.confidence is not None:
        arrays["confidence"] = edit.confidence
    arrays |= {name: getattr(series, name) for name in _FIELDS[: 1 if edit.track else 4]}
    if edit.track:
        arrays["points"] = to_points(series.points[:, 0])
    for each in edit.added:
        arrays[each.name] = each.values[:, 0] if each.units and edit.track else each.values
        if each.units:
            arrays[f"{each.name}_unit"] = np.array(each.units)
    return {name: array for name, array in arrays.items() if array is not None}


def write(arrays: dict[str, Any], path: Path) -> None:
    """Write an archive, whatever its arrays are called."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(array), allow_pickle=False)
