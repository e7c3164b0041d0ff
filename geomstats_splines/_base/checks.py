"""Checks of the user's input, with the errors and warnings that they raise.

An error names the option or the observation at fault, and a warning points at the user's
own line of code. Sizes are checked before anything of that size is allocated.
"""

import inspect
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from geomstats_splines._base.messages import observation
from geomstats_splines._base.typing import Array

MAX_VALUES = 200_000_000
"""The most numbers in one array of points or of tangent frames: 1.6 GB of floats."""

MAX_POINTS = 5_000_000
"""The most observations, grid points or query times."""

MAX_KNOTS = 2_000
"""The most knots of a regression spline, whose dense Gram matrix is inverted."""


class ObservationError(ValueError):
    """Some observations cannot be used; ``indices`` holds their rows."""

    def __init__(self, message: str, indices: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.indices = tuple(int(index) for index in indices)


class MissingCodeWarning(UserWarning):
    """Points lie at exactly 0, -999 or the like, which may stand for a missing value."""


def refuse_rows(bad: Array | np.bool_, rows: Array | None, problem: str) -> None:
    """Raise an `ObservationError` if any row is flagged, naming the first of them.

    ``rows`` gives the user's number of each row, if the order is not the user's.
    ``problem`` continues the sentence "Observation 3 ...", and ends with the remedy.
    """
    if not np.count_nonzero(bad):
        return
    flagged = np.flatnonzero(bad) if rows is None else np.sort(rows[bad])
    others = f" (and {len(flagged) - 1} more)" if len(flagged) > 1 else ""
    message = observation(flagged[0], capital=True) + f"{others} " + problem
    raise ObservationError(message, flagged)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost line that is not in this package, however deep the call."""
    package = __name__.partition(".")[0]
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def is_count(value: Any, least: int) -> bool:
    """Tell whether a value is an integer of at least this size."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    return is_integer and int(value) >= least


def is_nonnegative(value: Any) -> bool:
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


def check_size(count: int, values_each: int, what: str, remedy: str) -> None:
    """Refuse a request for ``count`` points of ``values_each`` numbers, if too large."""
    # Python's integers cannot overflow in the product.
    count = int(count)
    values_each = int(values_each)
    if count > MAX_POINTS or count * values_each > MAX_VALUES:
        raise ValueError(
            f"{count:,} {what} of {values_each:,} numbers each exceed the size limit of "
            f"{MAX_POINTS:,} points and {MAX_VALUES:,} numbers. {remedy}"
        )
