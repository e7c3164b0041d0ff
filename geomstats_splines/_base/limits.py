"""Size limits, checked before anything of that size is allocated."""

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
