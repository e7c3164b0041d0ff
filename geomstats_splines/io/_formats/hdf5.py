"""HDF5, through h5py: what the formats of DeepLabCut and SLEAP share.

An HDF5 file can point to data in other files. Those are never followed, so that reading a
file reads nothing else, and writing into its copy changes nothing else.
"""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_splines._base.checks import MAX_VALUES
from geomstats_splines.io._files import count_values, import_optional, size_limit_error

SIGNATURE = b"\x89HDF\r\n\x1a\n"
"""The first bytes of a file, from the HDF5 file format specification."""
SUFFIXES = (".h5", ".hdf5", ".hdf")


def open_copy(original: Path, path: Path) -> Any:
    """Copy a file, and open the copy to change it."""
    h5py = import_optional("h5py", path, "HDF5 files")
    shutil.copyfile(original, path)
    return h5py.File(path, "r+")


def is_link(group: Any, name: str) -> bool:
    """Tell whether a member only points to another place or file."""
    return hasattr(group.get(name, getlink=True), "path")


def load(group: Any, name: str) -> Any:
    """Return an array that lies in this very file, and is within the size limit."""
    path = group.file.filename
    dataset: Any = None if is_link(group, name) else group[name]
    if dataset is None or dataset.external or dataset.is_virtual:
        raise ValueError(f"{path}: {name!r} refers to data elsewhere; export it again")
    if count_values(dataset.size, dataset.dtype) > MAX_VALUES:
        raise size_limit_error(f"{path}, array {name!r}", f"{MAX_VALUES:,} numbers")
    _load_compression_plugins(dataset, path)
    return dataset[()]


def _load_compression_plugins(dataset: Any, path: Path) -> None:
    """Import hdf5plugin if a dataset needs a filter that h5py lacks, such as blosc."""
    h5py = import_optional("h5py", path, "HDF5 files")
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, *_, title = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            import_optional(
                "hdf5plugin", path, f"files compressed with {title.decode() or code}"
            )


def load_strings(group: Any, name: str) -> list[str]:
    """Return an array of names, which may be stored as bytes."""
    items = np.ravel(load(group, name))
    return [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in items]
