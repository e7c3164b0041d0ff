"""Run an operation on a long batch in chunks, whose temporary arrays stay in the cache."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from geomstats_splines._base.chunks import CACHE, chunks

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
