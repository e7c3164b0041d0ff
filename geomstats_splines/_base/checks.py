"""Checks of options' values."""

from numbers import Integral, Real
from typing import Any

import numpy as np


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
