"""The optional libraries, and their many kinds of error."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType


def need(library: str, path: Path, what: str) -> ModuleType:
    """Import a library, or say how to install it."""
    try:
        return import_module(library)
    except ImportError as error:
        raise ImportError(
            f"{path}: {what} need {library}; install it with: pip install {library}"
        ) from error


@contextmanager
def parsing(path: Path, what: str) -> Iterator[None]:
    """Silence a library's remarks, and put whatever it raises in one line.

    A ValueError that names the file is our own, and passes.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except Exception as error:
            ours = isinstance(error, ValueError) and str(path) in str(error)
            if ours or isinstance(error, MemoryError | PermissionError):
                raise
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise ValueError(
                f"{path}: this {what} is damaged or cut short ({cause}); copy or export it "
                "again"
            ) from error
