"""Errors that point at the user's observations."""

from collections.abc import Iterable

import numpy as np

from geomstats_splines._base.typing import Array


class ObservationError(ValueError):
    """Some observations cannot be used; ``indices`` holds their rows."""

    def __init__(self, message: str, indices: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.indices = tuple(int(index) for index in indices)


def refuse_rows(bad: Array | np.bool_, rows: Array | None, problem: str) -> None:
    """Raise if any row is flagged, naming the first and counting the others."""
    if not np.count_nonzero(bad):
        return
    found = np.flatnonzero(bad) if rows is None else np.sort(rows[bad])
    others = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
    raise ObservationError(f"Observation {found[0]}{others} {problem}", found)
