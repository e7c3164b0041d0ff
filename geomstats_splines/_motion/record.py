"""The user's recording, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.errors import refuse_rows
from geomstats_splines._base.limits import check_size
from geomstats_splines._base.times import time_array
from geomstats_splines._base.typing import Array


@dataclass(frozen=True)
class Recording:
    """What the user passed, in the user's order."""

    times: Array
    points: Array
    """Shape=[n, k, m], with NaN for what is missing."""
    weights: Array
    """Shape=[n, k]; zero also for missing points."""

    @classmethod
    def checked(cls, times: Any, points: Any, weights: Any, missing: str) -> "Recording":
        """Copy and check the arguments of ``fit`` or ``score``."""
        times = time_array(times).copy()
        points = _point_array(points, len(times))
        _refuse_points(
            np.isinf(points).any(axis=2),
            "holds an infinite value",
            'Correct it, or set it to NaN and use missing="omit".',
        )
        hidden = np.isnan(points).any(axis=2)
        if missing == "raise":
            remedy = 'Use missing="omit" to fill in what is missing.'
            _refuse_points(hidden, "holds NaN", remedy)
        return cls(times, points, _weight_array(weights, hidden))


def _refuse_points(bad: Array, problem: str, remedy: str) -> None:
    if bad.any():
        landmark = np.argwhere(bad)[0, 1]
        refuse_rows(bad.any(axis=1), None, f"{problem}, at landmark {landmark}. {remedy}")


def _numbers(values: Any, name: str) -> Array:
    """Return a copy in floats."""
    try:
        array = to_numpy(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"their type is {array.dtype}")
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {name} are not one array of real numbers ({error}). Give every "
            "observation the same shape, with NaN for what is missing."
        ) from None


def _point_array(points: Any, count: int) -> Array:
    array = _numbers(points, "points")
    shape = array.shape
    if array.ndim == 3 and shape[0] == count and shape[1] and shape[2] in (2, 3):
        check_size(count, shape[1] * shape[2], "observations", "Fit them in parts.")
        return array
    remedy = "Give one frame for each time."
    if array.ndim == 2 and shape[0] == count:
        remedy = (
            f"For columns x, y, z of each landmark in turn, use numpy.reshape(points, "
            f"({count}, -1, 3)), or 2 in the plane."
        )
    elif array.ndim == 3:
        for order in (0, 2, 1), (1, 0, 2), (2, 0, 1), (2, 1, 0), (1, 2, 0):
            if shape[order[0]] == count and shape[order[2]] in (2, 3):
                remedy = f"Reorder the axes with numpy.transpose(points, {order})."
                break
    raise ValueError(
        f"For {count} times the points must have shape ({count}, k_landmarks, 2 or 3); "
        f"got {shape}. {remedy}"
    )


def _weight_array(weights: Any, hidden: Array) -> Array:
    if weights is None:
        return np.where(hidden, 0.0, 1.0)
    array, (count, k_landmarks) = _numbers(weights, "weights"), hidden.shape
    if array.shape not in ((count,), (count, 1), hidden.shape):
        raise ValueError(
            f"weights must have shape ({count},), one for each frame, or ({count}, "
            f"{k_landmarks}), one for each landmark in each frame; got {array.shape}."
        )
    array = np.where(hidden, 0.0, array.reshape(count, -1))
    _refuse_points(
        ~(np.isfinite(array) & (array >= 0)),
        "has a weight that is negative, NaN or infinite",
        "Give it 0 to leave the point out.",
    )
    return array
