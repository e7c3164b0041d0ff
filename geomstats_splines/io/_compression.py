"""Files that may be compressed, and the limit on their size."""

import re
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from geomstats_splines.io._libraries import quietly

_PACKERS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_SIGNATURES = {rb"\x1f\x8b": ".gz", rb"BZh\d1AY": ".bz2", rb"\xfd7zXZ": ".xz"}


def suffix_of(path: Path) -> str:
    """Return the extension in lower case, under any compression."""
    return Path(path.stem if path.suffix.lower() in _PACKERS else path).suffix.lower()


def compression_of(path: Path) -> str:
    """Return the extension of the compression that a file's content has, if any."""
    with path.open("rb") as stream:
        start = stream.read(8)
    return next((kind for mark, kind in _SIGNATURES.items() if re.match(mark, start)), "")


def open_file(path: Path, mode: str, **options: Any) -> IO[Any]:
    """Open a file that may be compressed: by its content to read, by its name to write."""
    kind = compression_of(path) if "r" in mode else path.suffix.lower()
    return import_module(_PACKERS.get(kind, "io")).open(path, mode, **options)


def head_of(path: Path) -> bytes:
    """Return the first bytes of a file, unpacked."""
    with quietly(path, "it cannot be unpacked"), open_file(path, "rb") as stream:
        return stream.read(4000)


def too_large(path: object, limit: str) -> ValueError:
    """Make the error for a file that is past a size limit."""
    return ValueError(f"{path}: this exceeds the size limit of {limit}; split the file")
