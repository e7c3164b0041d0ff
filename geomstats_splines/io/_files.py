"""File handling that all formats share.

* Errors: those of optional libraries become one-line messages that name the file.
* Compression: gzip, bzip2, xz and Zstandard are read and written through xopen.
* Safe writing: an output appears whole or not at all, and never replaces an input.
"""

import errno
import os
import shutil
import signal
import tempfile
import threading
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from gzip import BadGzipFile
from importlib import import_module
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np
from tqdm import tqdm
from xopen import xopen

from geomstats_splines._base.messages import message_of

_DAMAGED_FILE_ERRORS = (EOFError, BadZipFile, BadGzipFile, zlib.error)
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")

_MAX_CAUSE_LENGTH = 200
"""Characters of a library's own message that ours quotes."""

_HEAD_BYTES = 4000
"""Bytes by which a format is recognised. Every signature lies well within them."""

_SIGNAL_EXIT_BASE = 128
"""Shells report a process that a signal has ended as this plus the signal's number."""


def import_optional(library: str, path: Path, what: str) -> Any:
    """Import a library, or raise an ImportError that says ``what`` needs it."""
    try:
        return import_module(library)
    except ImportError as error:
        raise ImportError(
            f"{path}: {what} need {library}; install it with: pip install {library}"
        ) from error


@contextmanager
def library_errors(
    place: object, failure: str, remedy: str = "export it again"
) -> Iterator[None]:
    """Silence a library's warnings, and turn its errors into a one-line ValueError.

    The message reads "place: failure (the library's words); remedy". Errors of the
    operating system pass unchanged, and so do our own, which start with the place.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except Exception as error:
            # EINVAL says nothing of the system: a bad offset in a file can cause it.
            is_system_error = getattr(error, "errno", None) not in (None, errno.EINVAL)
            is_our_own = str(error).startswith(str(place))
            if is_system_error or is_our_own or isinstance(error, MemoryError):
                raise
            one_line = " ".join(str(error).split())
            cause = one_line[:_MAX_CAUSE_LENGTH] or type(error).__name__
            if isinstance(error, _DAMAGED_FILE_ERRORS) or "truncated file" in cause:
                failure = "the file is damaged or cut short"
                remedy = "copy it again"
            raise ValueError(f"{place}: {failure} ({cause}); " + remedy) from error


@contextmanager
def prefix_errors(place: object) -> Iterator[None]:
    """Put a file's name, or a place in it, before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{place}: " + message_of(error),)
        raise


def size_limit_error(path: object, limit: str) -> ValueError:
    """Make the error for a file that is past a size limit."""
    return ValueError(f"{path}: this exceeds the size limit of {limit}; split the file")


def count_values(size: int, dtype: np.dtype) -> int:
    """Count an array for a size limit. A long item counts as the floats that it fills."""
    return size * max(dtype.itemsize // np.dtype(float).itemsize, 1)


def progress(items: Iterable[Any], action: str, verbose: bool) -> Iterable[Any]:
    """Iterate over ``items``, with a bar on a terminal once that has taken a second."""
    return tqdm(items, action, delay=1, leave=False, disable=None) if verbose else items


def suffix_of(path: Path) -> str:
    """Return the format's extension in lower case, such as ".csv" for ``walk.CSV.gz``."""
    if path.suffix.lower() in _COMPRESSION_SUFFIXES:
        path = Path(path.stem)
    return path.suffix.lower()


@contextmanager
def open_decompressed(path: Path) -> Iterator[IO[bytes]]:
    """Open a file to read bytes, and decompress it if its content is compressed."""
    # Opened by its descriptor, the file has no name for xopen to trust.
    descriptor = os.open(path, os.O_RDONLY)
    with open(descriptor, "rb") as file, xopen(file, "rb", threads=0) as stream:
        yield stream


def open_to_write(path: Path, encoding: str) -> IO[str]:
    """Open a text file, which is compressed if its name says so."""
    suffix = path.suffix.lower()
    compression: Any = suffix[1:] if suffix in _COMPRESSION_SUFFIXES else None
    return xopen(path, "wt", threads=0, encoding=encoding, newline="", format=compression)


def first_bytes(path: Path) -> bytes:
    """Return the first bytes of a file, decompressed."""
    with library_errors(path, "it cannot be unpacked"), open_decompressed(path) as stream:
        return stream.read(_HEAD_BYTES)


def is_compressed(path: Path) -> bool:
    """Tell by its content whether a file is compressed."""
    with path.open("rb") as stream:
        return stream.read(_HEAD_BYTES) != first_bytes(path)


def check_destination(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse a path that cannot be written, or that is an input under any name."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"{path}: its folder does not exist; create {target.parent}"
        )
    if target.exists():
        if any(kept.exists() and target.samefile(kept) for kept in inputs):
            raise ValueError(f"{path}: this is an input file; choose another name")
        if not target.is_file():
            raise ValueError(f"{path}: this is not an ordinary file; choose another name")
    if not all(os.access(p, os.W_OK) for p in (target, target.parent) if p.exists()):
        raise PermissionError(f"{path}: no permission to write; choose another place")


class _Terminated(BaseException):
    """The process has received SIGTERM."""


@contextmanager
def _clean_up_if_terminated() -> Iterator[None]:
    """Turn SIGTERM into an exception within the block, and then end the process.

    By default that signal ends Python at once, which would leave a temporary folder
    behind. A handler that the program has set itself is left alone.
    """

    def raise_terminated(*_: object) -> None:
        raise _Terminated

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, raise_terminated)
    try:
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
    except _Terminated:
        signal.raise_signal(signal.SIGTERM)
        # The first process of a container survives the signal, so it has to exit itself.
        raise SystemExit(_SIGNAL_EXIT_BASE + signal.SIGTERM) from None


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and move it to ``path`` if the block succeeds."""
    target = Path(os.path.realpath(path))
    # In a folder of its own, the draft can have its final name, from which writers take
    # the format. It also gets the permissions of any new file.
    with (
        _clean_up_if_terminated(),
        tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as folder,
    ):
        draft = Path(folder, path.name)
        try:
            yield draft
            with draft.open("r+b") as stream:
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        except OSError as error:
            # The user should see the name of the output, and not that of the draft.
            if error.errno and error.filename in (None, str(draft)):
                raise OSError(error.errno, error.strerror, str(path)) from error
            raise
