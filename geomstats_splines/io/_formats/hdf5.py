"""HDF5, through h5py: what the formats of DeepLabCut and SLEAP share."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_splines._base.checks import MAX_VALUES
from geomstats_splines.io._files import need, too_large

SIGNATURE = b"\x89HDF\r\n\x1a\n"
SUFFIXES = (".h5", ".hdf5", ".hdf")


def copied(original: Path, path: Path) -> Any:
    """Copy a file, and open the copy to change it."""
    return need("h5py", path, "HDF5 files").File(shutil.copyfile(original, path), "r+")


def is_link(group: Any, name: str) -> bool:
    """Tell whether a member only points to another place or file."""
    return hasattr(group.get(name, getlink=True), "path")


def load(group: Any, name: str) -> Any:
    """Return an array that lies in this very file, and is within the size limit."""
    path = group.file.filename
    if is_link(group, name) or (found := group[name]).external or found.is_virtual:
        raise ValueError(f"{path}: {name!r} refers to data elsewhere; export it again")
    if found.size * max(found.dtype.itemsize // 8, 1) > MAX_VALUES:
        raise too_large(f"{path}, array {name!r}", f"{MAX_VALUES:,} numbers")
    filters, h5py = found.id.get_create_plist(), need("h5py", path, "HDF5 files")
    for code, *_, title in map(filters.get_filter, range(filters.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            need("hdf5plugin", path, f"files compressed with {title.decode() or code}")
    return found[()]


def words(group: Any, name: str) -> list[str]:
    """Return an array of names, which may be stored as bytes."""
    found = np.ravel(load(group, name))
    return [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in found]
