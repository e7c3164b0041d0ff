"""The user's pairs of landmarks."""

from typing import Any

import numpy as np

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.typing import Array


def checked_bonds(bonds: Any, count: int) -> Array:
    """Return pairs of indices of ``count`` landmarks, shape=[n_bonds, 2]."""
    try:
        pairs = to_numpy([] if bonds is None else bonds)
    except ValueError:
        pairs = np.array([None])
    if not pairs.size:
        return np.empty((0, 2), dtype=int)
    if pairs.dtype.kind not in "iu" or pairs.shape[1:] != (2,):
        raise ValueError(
            "bonds must be pairs of integers, the indices of the landmarks to join. Pass "
            "for example [(0, 1), (1, 2)]."
        )
    for pair in pairs[((pairs < 0) | (pairs >= count)).any(axis=1)]:
        raise ValueError(
            f"The bond {pair.tolist()} joins a landmark that does not exist. Number the "
            f"landmarks from 0 to {count - 1}."
        )
    return pairs
