"""NumPy archives with ``times`` and ``points``."""

import math
import tokenize
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from geomstats_splines._base.limits import MAX_VALUES, check_size
from geomstats_splines._base.typing import Array
from geomstats_splines.io import _spherical
from geomstats_splines.io._extras import parsing
from geomstats_splines.io._options import ReadOptions
from geomstats_splines.io._series import Edit, LandmarkSeries, Source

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

    def labels(self) -> dict[str, Array]:
        """Return the other arrays that have one value for each frame."""
        return {
            name: array.astype(str).astype(object)
            for name, array in self.arrays.items()
            if array is not None
            and array.shape == self.times.shape
            and array.dtype.kind != "V"
        }


def _scores(name: str, array: Array | None, shape: tuple[int, ...]) -> bool:
    fits = array is not None and array.shape == shape and array.dtype.kind in "iuf"
    return name == "confidence" and fits


def recognises(path: Path, head: bytes) -> bool:
    """Tell whether a file is an archive of arrays, or is named so."""
    return path.suffix.lower() == ".npz" or (head[:2] == b"PK" and b".npy" in head[30:300])


def read(path: Path, options: ReadOptions) -> LandmarkSeries:
    """Read an archive, without ever unpickling."""
    options.allow(path, "an archive", "landmarks")
    if not zipfile.is_zipfile(path):
        raise ValueError(
            f"{path}: this is not a whole .npz archive; save it again with numpy.savez"
        )
    with parsing(path, "archive"), zipfile.ZipFile(path) as archive:
        _check_sizes(path, archive)
        arrays = {
            m.removesuffix(".npy"): _read_array(archive, m) for m in archive.namelist()
        }
    for name in _FIELDS[:2]:
        if name not in arrays:
            raise ValueError(
                f"{path}: there is no array {name!r} among {list(arrays)}; save it with "
                "numpy.savez(file, times=times, points=points)"
            )
    fields: dict = {name: arrays.pop(name) for name in _FIELDS if name in arrays}
    for name, array in fields.items():
        if array is None:
            raise ValueError(
                f"{path}: array {name!r} is damaged or holds pickled objects, which are "
                "never loaded; save it as an array of numbers, dates or strings"
            )
    try:
        if track := options.track is not False and _is_track(fields["points"], options):
            columns = _spherical.to_columns(
                np.arange(len(fields["points"])), fields["points"]
            )
            fields = {
                "times": fields["times"],
                "points": columns[:, None],
                "names": ["track"],
            }
        series = LandmarkSeries(**fields)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    files = (path.resolve(),)
    source = ArchiveSource(files, series.times.copy(), series.names, arrays, track=track)
    scored = _scores("confidence", arrays.get("confidence"), series.points.shape[:2])
    return replace(
        series, source=source, confidence=arrays["confidence"] if scored else None
    )


def _is_track(points: Array, options: ReadOptions) -> bool:
    fits = points.shape[1:] in _spherical.SHAPES and points.dtype.kind in "iuf"
    if fits and not _spherical.strays(points).any():
        return True
    if options.track:
        raise ValueError("points must be unit vectors, 3 x 3 rotations or 4 x 4 poses")
    return False


def _check_sizes(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse, from the arrays' headers, an archive that is past the size limit."""
    total = 0
    for member in archive.namelist():
        with archive.open(member) as stream:
            try:
                old = np.lib.format.read_magic(stream) == (1, 0)
                read_header = getattr(np.lib.format, f"read_array_header_{2 - old}_0")
                shape, _, dtype = read_header(stream)
            except (ValueError, tokenize.TokenError):
                continue
        if member == "points.npy" and shape:
            check_size(
                shape[0], math.prod(shape[1:]), f"frames in {path}", "Split the archive."
            )
        total += abs(math.prod(shape)) * max(dtype.itemsize // 8, 1)
        if total > 2 * MAX_VALUES:
            raise ValueError(
                f"{path}: with {member.removesuffix('.npy')!r}, of shape {list(shape)}, "
                f"the arrays exceed the size limit of {2 * MAX_VALUES:,} numbers in all; "
                "save only the times and the points"
            )


def _read_array(archive: zipfile.ZipFile, member: str) -> Array | None:
    with archive.open(member) as stream:
        try:
            return np.lib.format.read_array(stream, allow_pickle=False)
        except ValueError:
            return None


def write(path: Path, edit: Edit) -> tuple[str, ...]:
    """Write an archive, and return the names of the source's other arrays in it."""
    series, source = edit.series, edit.series.source
    extras = {name: labels.astype(str) for name, labels in edit.labels.items()}
    # Other arrays may have a row for each frame, so they hold only for the same frames.
    if isinstance(source, ArchiveSource) and edit.same_frames:
        extras = {name: a for name, a in source.arrays.items() if a is not None}
    arrays = {name: getattr(series, name) for name in _FIELDS}
    if edit.track:
        arrays = {
            "times": series.times,
            "points": _spherical.to_points(series.points[:, 0]),
        }
    if edit.confidence is not None:
        extras["confidence"] = edit.confidence
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in (extras | arrays).items():
            if array is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                    np.lib.format.write_array(stream, np.asarray(array), allow_pickle=False)
    return tuple(extras)
