"""HDF5, through h5py: what the formats of DeepLabCut and SLEAP share."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_splines._base.limits import MAX_VALUES
from geomstats_splines.io._extras import need, parsing

SIGNATURE = b"\x89HDF\r\n\x1a\n"
SUFFIXES = (".h5", ".hdf5", ".hdf")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a file to read, with one kind of error for any damage."""
    h5py = need("h5py", path, "HDF5 files")
    with parsing(path, "HDF5 file"), h5py.File(path, "r") as file:
        yield file


@contextmanager
def copied(original: Path, path: Path) -> Iterator[Any]:
    """Copy a file, and open the copy to change it."""
    shutil.copyfile(original, path)
    with need("h5py", path, "HDF5 files").File(path, "r+") as file:
        yield file


def members(group: Any) -> dict[str, Any]:
    """Return what a group itself holds, without its links to other places or files."""
    links = {name: group.get(name, getlink=True) for name in group}
    return {name: group[name] for name, link in links.items() if not hasattr(link, "path")}


def dataset(group: Any, name: str, path: Path) -> Any:
    """Return a dataset that lies in this very file, and is within the size limit."""
    linked = hasattr(group.get(name, getlink=True), "path")
    if linked or (found := group[name]).external or found.is_virtual:
        raise ValueError(
            f"{path}: {name!r} refers to data elsewhere; export the file again"
        )
    if found.size * max(found.dtype.itemsize // 8, 1) > MAX_VALUES:
        raise ValueError(
            f"{path}: {name!r}, of shape {list(found.shape)}, exceeds the size limit of "
            f"{MAX_VALUES:,} numbers; export fewer frames or tracks"
        )
    return found


def word(value: Any) -> str:
    """Return text that may be stored as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def words(group: Any, name: str, path: Path) -> list[str]:
    """Return a dataset of names."""
    return [word(value) for value in np.ravel(dataset(group, name, path)[()])]
