"""Writing a file whole or not at all, and never over an input."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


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


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and move it to ``path`` if the block succeeds."""
    target = Path(os.path.realpath(path))
    # A folder of its own gives the draft its final name, from which writers take the
    # format, and the permissions of any new file.
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as folder:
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
