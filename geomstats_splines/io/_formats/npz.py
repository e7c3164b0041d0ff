"""NumPy archives of ``times`` and ``points``.

The arrays ``names``, ``bonds`` and ``confidence`` are optional. Any others are copied to an
output that has the same frames. Nothing is ever unpickled.
"""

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
from geomstats_splines.io._files import (
    count_values,
    library_errors,
    prefix_errors,
    size_limit_error,
)
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Source
from geomstats_splines.io._spherical import (
    N_COLUMNS_BY_SHAPE,
    is_off_manifold,
    to_columns,
    to_points,
)
from geomstats_splines.io._tables.columns import CoordinatesError

_REQUIRED = ("times", "points")
_FIELDS = (*_REQUIRED, "names", "bonds")
"""The arrays that become the attributes of the same names in a series."""
_MAX_VALUES_IN_ALL = 2 * MAX_VALUES
"""Numbers in all arrays together, which leaves as much room again as the points have."""
_SAVE_AGAIN = "save it with numpy.savez(file, times=times, points=points)"

_STARTS_AS_NPZ = re.compile(rb"PK.{28,298}\.npy", re.DOTALL)
"""A ZIP file whose first member is an array. Its name follows a header of 30 bytes."""


@dataclass(frozen=True, eq=False)
class ArchiveSource(Source):
    """An archive as it was read, with its other arrays: None for a pickled one."""

    arrays: dict[str, Array | None]

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the other arrays, except for confidences that the fit can use."""
        shape = (len(self.times), len(self.names))
        names = list(self.arrays)
        if _are_scores(self.arrays.get("confidence"), shape):
            names.remove("confidence")
        return tuple(names)

    def can_keep_layout(self, suffix: str, edit: Edit) -> bool:
        """Tell whether the output is an archive too."""
        return suffix == ".npz"

    def labels(self) -> dict[str, Array]:
        """Return the other arrays that have one value for each frame."""
        labels = {}
        for name, array in self.arrays.items():
            if array is None or array.dtype.kind == "V":  # Pickles and records.
                continue
            if array.shape == self.times.shape:
                labels[name] = array.astype(str).astype(object)
        return labels


def _are_scores(array: Array | None, shape: tuple[int, ...]) -> bool:
    """Tell whether an array has a number for each point, as confidences must."""
    return array is not None and array.shape == shape and array.dtype.kind in "iuf"


def read(path: Path, head: bytes, options: ReadOptions) -> LandmarkSeries | None:
    """Read an archive of landmarks, signals or a track."""
    if path.suffix.lower() != ".npz" and not _STARTS_AS_NPZ.match(head):
        return None
    options.allow_only(path, "an archive", "landmarks")
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path}: this is not a whole .npz archive; {_SAVE_AGAIN}")
    with (
        library_errors(path, "it cannot be read", _SAVE_AGAIN),
        zipfile.ZipFile(path) as archive,
    ):
        arrays = _read_arrays(path, archive)

    for name in _REQUIRED:
        if name not in arrays:
            fault = f"there is no array {name!r} among {list(arrays)}"
            raise ValueError(f"{path}: {fault}; {_SAVE_AGAIN}")
    fields: dict[str, Any] = {name: arrays.pop(name) for name in _FIELDS if name in arrays}
    for name, array in fields.items():
        if array is None:
            fault = f"array {name!r} holds pickled objects, which are never loaded"
            raise ValueError(f"{path}: {fault}; save it as numbers, dates or strings")

    points = fields["points"]
    if options.signals and points.ndim in (1, 2):
        points = points.reshape(len(points), -1, 1)
        fields["points"] = points
    is_track = options.track is not False and _is_track(points)
    if is_track:
        columns = to_columns(np.arange(len(points)), points)
        fields = {"times": fields["times"], "points": columns[:, None], "names": ["track"]}
    elif options.track:
        raise ValueError(f"{path}: points must be unit vectors, rotations or 4 x 4 poses")
    elif points.ndim == 2:
        raise CoordinatesError(
            f"{path}: points must have shape [{len(points)}, k_landmarks, ambient_dim], "
            f"not {list(points.shape)}"
        )
    with prefix_errors(path):
        series = LandmarkSeries(**fields)

    source = ArchiveSource(
        (path.resolve(),), series.times.copy(), series.names, arrays, track=is_track
    )
    scores = arrays.get("confidence")
    has_scores = _are_scores(scores, series.points.shape[:2])
    return replace(series, source=source, confidence=scores if has_scores else None)


def _is_track(points: Array) -> bool:
    """Tell whether all points are unit vectors, or rotations, or poses."""
    if points.shape[1:] not in N_COLUMNS_BY_SHAPE or points.dtype.kind not in "iuf":
        return False
    return not is_off_manifold(points).any()


def _read_arrays(path: Path, archive: zipfile.ZipFile) -> dict[str, Array | None]:
    """Read each array, once its header shows that it is within the size limits.

    None stands for a member that holds pickled objects, or that is not an array.
    """
    arrays: dict[str, Array | None] = {}
    n_values = 0
    for member in archive.namelist():
        name = member.removesuffix(".npy")
        arrays[name] = None
        with archive.open(member) as stream:
            if stream.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
                continue
            # Two bytes give the version. Versions 2 and 3 have the same kind of header.
            is_version_1 = stream.read(2)[0] == 1
            read_header = (
                npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
            )
            shape, _, dtype = read_header(stream)

            size = abs(math.prod(shape))  # A damaged header may have a negative length.
            n_values += count_values(size, dtype)
            n_rows = shape[0] if shape else 0
            too_many_points = name == "points" and (
                size > MAX_VALUES or n_rows > MAX_POINTS
            )
            if too_many_points or n_values > _MAX_VALUES_IN_ALL:
                limit = f"{MAX_POINTS:,} frames, {MAX_VALUES:,} coordinates, or twice that"
                raise size_limit_error(
                    f"{path}, array {name!r} of shape {list(shape)}", limit
                )
            if not dtype.hasobject:
                stream.seek(0)
                arrays[name] = npy.read_array(stream)
    return arrays


def arrays_of(edit: Edit) -> dict[str, Any]:
    """Return the arrays of a series' archive."""
    series = edit.series
    arrays: dict[str, Any] = {
        name: cells.astype(str) for name, cells in edit.labels.items()
    }
    # Other arrays may have a row for each frame, so they hold only for the same frames.
    if isinstance(series.source, ArchiveSource) and edit.same_frames:
        arrays = dict(series.source.arrays)
    if edit.confidence is not None:
        arrays["confidence"] = edit.confidence
    arrays["times"] = series.times
    if edit.track:
        arrays["points"] = to_points(series.points[:, 0])
    else:
        arrays["points"] = series.points
        arrays["names"] = series.names
        arrays["bonds"] = series.bonds
    for quantity in edit.added:
        arrays[quantity.name] = quantity.values
        if quantity.units:
            arrays[f"{quantity.name}_unit"] = np.array(quantity.units)
            if edit.track:  # A track has no axis of landmarks.
                arrays[quantity.name] = quantity.values[:, 0]
    return {name: array for name, array in arrays.items() if array is not None}


def write(arrays: dict[str, Any], path: Path) -> None:
    """Write an archive. Unlike ``numpy.savez``, this takes an array named "file" too."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(array), allow_pickle=False)
