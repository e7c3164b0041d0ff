"""MDAnalysis' names for formats, and its errors in our words."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from MDAnalysis.lib.util import guess_format

_ALIASES = {"LAMMPSTRJ": "LAMMPSDUMP", "DUMP": "LAMMPSDUMP", "EXTXYZ": "XYZ", "ENT": "PDB"}


def format_of(path: Path) -> str:
    """Return the format that the extension stands for, under any compression."""
    kind = guess_format(str(path))
    return _ALIASES.get(kind, kind)


@contextmanager
def quietly(failure: str, remedy: str) -> Iterator[None]:
    """Silence MDAnalysis' remarks, and put its many kinds of error in one line."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except Exception as error:
            if isinstance(error, MemoryError) or getattr(error, "errno", None):
                raise
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise ValueError(f"{failure} ({cause}); {remedy}") from error
