"""Writing a file whole or not at all, and never over an input."""

import os
import shutil
import signal
import tempfile
import threading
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
