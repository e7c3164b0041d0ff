"""Errors that point at the user's observations, and warnings at the user's line."""

import inspect
import warnings
from collections.abc import Iterable

import numpy as np

from geomstats_splines._base.messages import observation
from geomstats_splines._base.typing import Array


class ObservationError(ValueError):
    """Some observations cannot be used; ``indices`` holds their rows."""

    def __init__(self, message: str, indices: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.indices = tuple(int(index) for index in indices)


class MissingCodeWarning(UserWarning):
    """Points lie at exactly 0, -999 or the like, which may stand for a missing value."""


def refuse_rows(bad: Array | np.bool_, rows: Array | None, problem: str) -> None:
    """Raise if any row is flagged, naming the first and counting the others."""
    if not np.count_nonzero(bad):
        return
    found = np.flatnonzero(bad) if rows is None else np.sort(rows[bad])
    others = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
    raise ObservationError(
        observation(found[0], capital=True) + f"{others} " + problem, found
    )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost line that is not in this package, however deep the call."""
    package, frame, level = __name__.partition(".")[0], inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
