"""Other libraries: the optional ones, their many kinds of error, and progress bars.

Files that may be compressed, and the limit on their size.

Writing a file whole or not at all, and never over an input.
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

from tqdm import tqdm
from xopen import xopen

from geomstats_splines._base.messages import message_of

_DAMAGE = (EOFError, BadZipFile, BadGzipFile, zlib.error)


def need(library: str, path: Path, what: str) -> Any:
    """Import a library, or say how to install it."""
    try:
        return import_module(library)
    except ImportError as error:
        raise ImportError(
            f"{path}: {what} need {library}; install it with: pip install {library}"
        ) from error


@contextmanager
def quietly(place: object, failure: str, remedy: str = "export it again") -> Iterator[None]:
    """Silence a library's remarks, and put whatever it raises in one line.

    Errors of the system pass, and so do our own, which start with the place.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except Exception as error:
            system = getattr(error, "errno", None) not in (None, errno.EINVAL)
            ours = str(error).startswith(str(place))
            if system or ours or isinstance(error, MemoryError):
                raise
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            if isinstance(error, _DAMAGE) or "truncated file" in cause:
                failure, remedy = "the file is damaged or cut short", "copy it again"
            raise ValueError(f"{place}: {failure} ({cause}); " + remedy) from error


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file's name, or a place in it, before a ValueError."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{place}: " + message_of(error),)
        raise


def progress(items: Iterable[Any], action: str, verbose: bool) -> Iterable[Any]:
    """Iterate over ``items``, with a bar on a terminal once that has taken a second."""
    return tqdm(items, action, delay=1, leave=False, disable=None) if verbose else items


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
    """The process was told to end."""


@contextmanager
def _tidy_if_terminated() -> Iterator[None]:
    """Let SIGTERM unwind the block before it ends the process, unless it has a handler."""

    def unwind(*_: object) -> None:
        raise _Terminated

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, unwind)
    try:
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
    except _Terminated:
        signal.raise_signal(signal.SIGTERM)
        raise SystemExit(128 + signal.SIGTERM) from None  # A container's first process.


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and move it to ``path`` if the block succeeds."""
    target = Path(os.path.realpath(path))
    # A folder of its own gives the draft its final name, from which writers take the
    # format, and the permissions of any new file.
    with (
        _tidy_if_terminated(),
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
            if error.errno and error.filename in (None, str(draft)):
                raise OSError(error.errno, error.strerror, str(path)) from error
            raise
