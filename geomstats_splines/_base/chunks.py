"""Work in chunks, which fit the processor's cache and keep temporary arrays small."""

from collections.abc import Iterator

CACHE = 2**16
"""The numbers in one chunk."""


def chunks(count: int, values_each: int, most: int = CACHE) -> Iterator[slice]:
    """Yield slices that cover ``count`` items, each of about ``most`` numbers."""
    size = max(most // max(values_each, 1), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
