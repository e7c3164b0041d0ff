"""Conversions between numpy, in which fits are computed, and geomstats' back end.

Work in chunks, which fit the processor's cache and keep temporary arrays small.

Run an operation on a long batch in chunks, whose temporary arrays stay in the cache.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import geomstats.backend as gs
import numpy as np

from geomstats_splines._base.typing import Array, Tensor


def to_backend(array: Array) -> Tensor:
    """Return the array as geomstats' active back end holds it."""
    return gs.from_numpy(array.copy()) if "pytorch" in gs.__name__ else array


def to_numpy(value: Any) -> Array:
    """Return any array-like as a numpy array, without a copy where it is one."""
    if type(value) is np.ndarray:
        return value
    if hasattr(value, "detach"):
        return value.detach().cpu().resolve_conj().numpy()
    if isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        return np.array([to_numpy(item) for item in value])
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "iufc":
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "dtypes"):
        # pandas' nullable numbers and Booleans, such as Float64.
        kinds = {dtype.kind for dtype in np.ravel(np.array(value.dtypes, dtype=object))}
        if kinds <= set("biuf") and (kinds - set("iu") or value.isna().to_numpy().any()):
            return value.to_numpy(dtype=float, na_value=np.nan)
    return array


CACHE = 2**16
"""The numbers in one chunk."""


def chunks(count: int, values_each: int, most: int = CACHE) -> Iterator[slice]:
    """Yield slices that cover ``count`` items, each of about ``most`` numbers."""
    size = max(most // max(values_each, 1), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


_Function = TypeVar("_Function", bound=Callable[..., Any])


def _cut(argument: Any, part: slice) -> Any:
    if isinstance(argument, tuple):
        return tuple(each[part] for each in argument)
    return argument[part] if isinstance(argument, np.ndarray) else argument


def rowwise(function: _Function) -> _Function:
    """Decorate a function whose arrays, or tuples of them, have independent rows."""

    @wraps(function)
    def in_chunks(*arguments: Any) -> Any:
        first = next(each for each in arguments if isinstance(each, np.ndarray))
        if first.size <= CACHE:
            return function(*arguments)
        results: list[Any] = []
        for part in chunks(len(first), first[0].size, CACHE // 2):
            found = function(*(_cut(each, part) for each in arguments))
            arrays = found if isinstance(found, tuple) else (found,)
            results = results or [
                np.empty((len(first), *array.shape[1:]), array.dtype) for array in arrays
            ]
            for result, array in zip(results, arrays, strict=True):
                result[part] = array
        return tuple(results) if isinstance(found, tuple) else results[0]

    return cast(_Function, in_chunks)
