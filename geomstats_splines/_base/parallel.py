"""Independent jobs, through joblib, with a progress bar."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed
from tqdm import tqdm

Result = TypeVar("Result")


def run_jobs(
    job: Callable[..., Result],
    arguments: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
    verbose: bool,
) -> list[Result]:
    """Return ``job(*each)`` for each of the arguments, in order."""
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # Some back ends hand back all results at once.
        parallel = Parallel(n_jobs=n_jobs)
    results = parallel(delayed(job)(*each) for each in arguments)
    return list(tqdm(results, label, len(arguments), disable=not verbose))
