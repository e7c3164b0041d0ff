"""Conversions between numpy, in which fits are computed, and geomstats' back end."""

from typing import Any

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
