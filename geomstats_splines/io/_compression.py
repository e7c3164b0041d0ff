"""Files that may be compressed, and the limit on their size."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from xopen import xopen

from geomstats_splines.io._libraries import quietly

_PACKED = (".gz", ".bz2", ".xz", ".zst")
_HEAD_BYTES = 4000


def suffix_of(path: Path) -> str:
    """Return the extension in lower case, under any compression."""
    return Path(path.stem if path.suffix.lower() in _PACKED else path).suffix.lower()


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Open a file to read. It is passed on without its name, so its content decides."""
    descriptor = os.open(path, os.O_RDONLY)
    with open(descriptor, "rb") as file, xopen(file, "rb", threads=0) as stream:
        yield stream


def open_to_write(path: Path, encoding: str) -> IO[str]:
    """Open a text file, which is compressed if its name says so."""
    kind: Any = path.suffix.lower()[1:] if path.suffix.lower() in _PACKED else None
    return xopen(path, "wt", threads=0, encoding=encoding, newline="", format=kind)


def head_of(path: Path) -> bytes:
    """Return the first bytes of a file, unpacked."""
    with quietly(path, "it cannot be unpacked"), unpacked(path) as stream:
        return stream.read(_HEAD_BYTES)


def is_packed(path: Path) -> bool:
    """Tell whether a file is compressed."""
    with path.open("rb") as stream:
        return stream.read(_HEAD_BYTES) != head_of(path)


def too_large(path: object, limit: str) -> ValueError:
    """Make the error for a file that is past a size limit."""
    return ValueError(f"{path}: this exceeds the size limit of {limit}; split the file")
