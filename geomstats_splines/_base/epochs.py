"""Units of time, and times that a clock has counted since 1970."""

from decimal import Decimal

from geomstats_splines._base.typing import Array

SECONDS = {
    "ps": Decimal("1e-12"),
    "ns": Decimal("1e-9"),
    "µs": Decimal("1e-6"),
    "ms": Decimal("1e-3"),
    "s": Decimal(1),
    "min": Decimal(60),
    "h": Decimal(3600),
    "day": Decimal(86400),
    "week": Decimal(604800),
}
"""The length of each unit of time that has a fixed one."""

_FIRST, _LAST = 3e8, 5e9
"""In seconds: from 1979 to 2128. Counts in other units fall outside this range."""


def ticks_per_second(times: Array) -> int:
    """Return 1, 10**3, 10**6 or 10**9 if the times look like such counts, and else 0."""
    if times.dtype.kind in "iuf":
        for ticks in (1, 10**3, 10**6, 10**9):
            if _FIRST * ticks <= times.min() and times.max() <= _LAST * ticks:
                return ticks
    return 0
