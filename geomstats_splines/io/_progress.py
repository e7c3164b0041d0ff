"""Progress bars that stay out of sight on short work, and out of log files."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(
    items: Iterable[Item], action: str, verbose: bool, total: int | None = None
) -> Iterable[Item]:
    """Iterate over ``items``, with a bar on a terminal once that has taken a second."""
    if not verbose:
        return items
    return tqdm(items, desc=action, total=total, delay=1, leave=False, disable=None)
