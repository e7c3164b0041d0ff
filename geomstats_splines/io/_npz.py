"""NumPy archives with ``times`` and ``points``."""

import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines.io._series import LandmarkSeries, Source

_FIELDS = ("times", "points", "names", "bonds")


@dataclass(frozen=True, eq=False)
class ArchiveSource(Source):
    """An archive as it was read, with its other arrays: None for a pickled one."""

    arrays: dict[str, Array | None]

    @property
    def extras(self) -> tuple[str, ...]:
        """Names of the other arrays."""
        return tuple(self.arrays)


def read_npz(path: Path) -> LandmarkSeries:
    """Read an archive, without ever unpickling."""
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {
                member.removesuffix(".npy"): _read_array(archive, member)
                for member in archive.namelist()
            }
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise ValueError(
            f"{path}: this is not a whole .npz archive; save it again with numpy.savez"
        ) from None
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
        series = LandmarkSeries(**fields)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    source = ArchiveSource((path.resolve(),), series.times.copy(), series.names, arrays)
    return replace(series, source=source)


def _read_array(archive: zipfile.ZipFile, member: str) -> Array | None:
    with archive.open(member) as stream:
        try:
            return np.lib.format.read_array(stream, allow_pickle=False)
        except ValueError:
            return None


def write_npz(path: Path, series: LandmarkSeries) -> tuple[str, ...]:
    """Write an archive, and return the names of the source's other arrays in it."""
    source, extras = series.source, {}
    # Other arrays may have a row for each frame, so they hold only for the same frames.
    if isinstance(source, ArchiveSource) and source.has_times(series.times):
        extras = {name: a for name, a in source.arrays.items() if a is not None}
    arrays = {name: getattr(series, name) for name in _FIELDS} | extras
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            if array is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                    np.lib.format.write_array(stream, np.asarray(array), allow_pickle=False)
    return tuple(extras)
