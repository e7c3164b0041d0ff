"""Other libraries: the optional ones, their many kinds of error, and progress bars."""

import errno
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from gzip import BadGzipFile
from importlib import import_module
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from tqdm import tqdm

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
