"""Progress bars that stay out of sight on short work."""

from collections.abc import Collection, Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(items: Collection[Item], action: str, verbose: bool) -> Iterable[Item]:
    """Iterate over ``items``, with a bar on stderr once that has taken a second."""
    return tqdm(items, desc=action, delay=1, leave=False) if verbose else items
