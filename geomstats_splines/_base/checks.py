"""Checks of options' values.

Errors that point at the user's observations, and warnings at the user's line.

Size limits, checked before anything of that size is allocated.
"""

import inspect
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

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


def is_count(value: Any, least: int) -> bool:
    """Tell whether a value is an integer of at least this size."""
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
    )


def is_amount(value: Any) -> bool:
    """Tell whether a value is a number from 0 to infinity."""
    is_real = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    return is_real and float(value) >= 0


def require(holds: bool, name: str, expected: str, value: Any) -> None:
    """Refuse an option's value unless the condition holds."""
    if not holds:
        raise ValueError(f"{name} must be {expected}; got {value!r}.")


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse an option's value unless it is one of these words."""
    require(isinstance(value, str) and value in choices, name, f"one of {choices}", value)


MAX_VALUES = 200_000_000
"""Numbers in one array of points, or of tangent frames."""

MAX_POINTS = 5_000_000
"""Observations, grid points or query times."""

MAX_KNOTS = 2_000


def check_size(count: int, values_each: int, what: str, remedy: str) -> None:
    """Refuse a request for ``count`` points of ``values_each`` numbers."""
    count, values_each = int(count), int(values_each)
    if count > MAX_POINTS or count * values_each > MAX_VALUES:
        raise ValueError(
            f"{count:,} {what} of {values_each:,} numbers each exceed the size limit of "
            f"{MAX_POINTS:,} points and {MAX_VALUES:,} numbers. {remedy}"
        )
