"""Helpers for arrays: conversion between back ends, and work in chunks.

Fits are computed in numpy, and results go back in geomstats' active back end. Long passes
over the data work in chunks, so that their temporary arrays fit the processor's cache.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import geomstats.backend as gs
import numpy as np

from geomstats_splines._base.typing import Array, Tensor

CACHE = 2**16
"""The number of values in one chunk: half a megabyte, which a processor's cache holds."""

TINY = 1e-280
"""Added to a variance that is divided by, since exact data have none. It is far enough
from underflow for the quotient to stay finite."""

ZERO_GUARD = 1e-300
"""Added to a denominator that vanishes only with its numerator, so that 0 / 0 gives 0."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def to_backend(array: Array) -> Tensor:
    """Return the array as geomstats' active back end holds it."""
    return gs.from_numpy(array.copy()) if "pytorch" in gs.__name__ else array


def to_numpy(value: Any) -> Array:
    """Return any array-like as a numpy array, without a copy where it is one."""
    if type(value) is np.ndarray:
        return value
    if hasattr(value, "detach"):  # A pytorch tensor.
        return value.detach().cpu().resolve_conj().numpy()
    if isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        return np.array([to_numpy(item) for item in value])
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "iufc":
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "dtypes"):
        # pandas' nullable numbers and Booleans, such as Float64. Integers with no missing
        # value stay as they are, since floats would lose the digits of large ones.
        kinds = {dtype.kind for dtype in np.ravel(np.array(value.dtypes, dtype=object))}
        is_numeric = kinds <= set("biuf")
        is_integer = kinds <= set("iu")
        if is_numeric and (not is_integer or value.isna().to_numpy().any()):
            return value.to_numpy(dtype=float, na_value=np.nan)
    return array


def chunks(count: int, values_each: int, most: int = CACHE) -> Iterator[slice]:
    """Yield slices that cover ``count`` items of ``values_each`` numbers.

    Each slice holds at most ``most`` numbers, or else one item.
    """
    size = max(most // max(values_each, 1), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def rowwise(function: _Function) -> _Function:
    """Make a function run in chunks, given that the rows of its arrays are independent.

    Its arguments and its result may be arrays, or tuples of arrays.
    """

    @wraps(function)
    def in_chunks(*arguments: Any) -> Any:
        first = next(each for each in arguments if isinstance(each, np.ndarray))
        if first.size <= CACHE:
            return function(*arguments)
        outputs: list[Array] = []
        for part in chunks(len(first), first[0].size, CACHE // 2):
            result = function(*(_rows_of(each, part) for each in arguments))
            arrays = result if isinstance(result, tuple) else (result,)
            if not outputs:
                outputs = [np.empty((len(first), *a.shape[1:]), a.dtype) for a in arrays]
            for output, array in zip(outputs, arrays, strict=True):
                output[part] = array
        return tuple(outputs) if isinstance(result, tuple) else outputs[0]

    return cast(_Function, in_chunks)


def _rows_of(argument: Any, part: slice) -> Any:
    """Return some rows of an array or of a tuple of arrays, and anything else as it is."""
    if isinstance(argument, tuple):
        return tuple(each[part] for each in argument)
    return argument[part] if isinstance(argument, np.ndarray) else argument
