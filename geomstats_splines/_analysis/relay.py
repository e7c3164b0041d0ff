"""Warnings, carried from parallel jobs to the caller.

A warning in another process never reaches the user. `warnings.catch_warnings` would hold
it, but changes the whole process, and Dask runs several jobs in one. So the first job to
start installs one hook, which sorts warnings by thread, and the last to end removes it.
"""

import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

from geomstats_splines._base.errors import warn

Caught: TypeAlias = list[tuple[type[Warning], str]]

_MOST_LISTED = 8

_lock = threading.Lock()
_hook = ExitStack()
_by_thread: dict[int, Caught] = {}


def _install() -> None:
    _hook.enter_context(warnings.catch_warnings())
    show = warnings.showwarning

    def sort(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if (caught := _by_thread.get(threading.get_ident())) is None:
            show(message, category, *rest, **named)
        else:
            caught.append((category, str(message)))

    warnings.simplefilter("always")
    warnings.showwarning = sort


@contextmanager
def collected() -> Iterator[Caught]:
    """Yield a list that takes this thread's warnings in place of the user."""
    thread = threading.get_ident()
    with _lock:
        if not _by_thread:
            _install()
        caught = _by_thread[thread] = []
    try:
        yield caught
    finally:
        with _lock:
            del _by_thread[thread]
            if not _by_thread:
                _hook.close()


def naming(indices: Sequence[int]) -> str:
    """Name the first of some trajectories, and list a few of the others."""
    first, *others = indices
    listed = ", ".join(map(str, others[:_MOST_LISTED]))
    if len(others) > _MOST_LISTED:
        listed += f" and {len(others) - _MOST_LISTED} more"
    return f"Trajectory {first}" + (f" (likewise {listed})" if others else "")


def relay(all_caught: Iterable[Caught]) -> None:
    """Raise each trajectory's warnings, once for all that differ only in their numbers."""
    kinds: dict[tuple[type[Warning], str], dict[int, str]] = {}
    for index, caught in enumerate(all_caught):
        for category, text in caught:
            kind = category, re.sub(r"\d[\d.,]*(e[-+]?\d+)?", "", text)
            kinds.setdefault(kind, {}).setdefault(index, text)
    for (category, _), texts in kinds.items():
        message = f"{naming(list(texts))}: {next(iter(texts.values()))}"
        warn(message, category)
