"""Points, weights and groups as numpy arrays of the right shape and type."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from geomstats.geometry.complex_manifold import ComplexManifold

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.errors import refuse_rows, warn
from geomstats_splines._base.limits import check_size
from geomstats_splines._base.messages import landmark_number
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._validation.conversions import from_scipy, remedy_for


def check_points_size(points: Any) -> None:
    """Refuse too many points from their shape, or their first row's, before any copy."""
    shape: Any = getattr(points, "shape", ())
    if isinstance(points, list | tuple) and points:
        shape = (len(points),)
        with suppress(TypeError, ValueError):  # A ragged row has its own error, later.
            shape += tuple(getattr(points[0], "shape", None) or np.shape(points[0]))
    if len(shape):
        check_size(shape[0], math.prod(shape[1:]), "observations", "Fit them in parts.")


def number_array(values: Any, name: str, is_complex: bool | None = False) -> Array:
    """Return a copy in double precision. With None, it is complex if the values are."""
    try:
        array = to_numpy(values)
        if array.dtype.kind in "mM":
            raise TypeError(f"their type is {array.dtype}")
        is_complex = array.dtype.kind == "c" if is_complex is None else is_complex
        if is_complex or array.dtype.kind != "c":
            return array.astype(complex if is_complex else float, order="C")
    except (TypeError, ValueError) as error:
        remedy = "Give every observation the same shape, with NaN for what is missing."
        if hasattr(values, "select_dtypes"):
            remedy = 'Drop the dates and labels with: y = y.select_dtypes("number")'
        raise ValueError(
            f"The {name} are not one array of numbers ({error}). {remedy}"
        ) from None
    raise ValueError(f"The {name} are complex, but must be real numbers here.")


def _is_complex(space: Space) -> bool | None:
    """Tell whether a space has complex points; None if it is not one of geomstats'."""
    if not hasattr(space, "intrinsic"):
        return None
    parts = [*getattr(space, "factors", ()), getattr(space, "base_manifold", None)]
    return isinstance(space, ComplexManifold) or any(map(_is_complex, parts))


def warn_of_quotients(space: Space) -> None:
    """Warn if the space, or a factor of it, was passed in place of its own quotient."""
    if getattr(space, "quotient", None) is not None:
        warn(
            f"This {type(space).__name__} has a quotient, but the fit is on the total "
            "space, where a change of rotation or of any other group element counts as "
            "motion. To leave that out, pass space.quotient in its place."
        )
    for part in getattr(space, "factors", [getattr(space, "base_manifold", None)]):
        if part is not None:
            warn_of_quotients(part)


def point_array(space: Space, points: Any, count: int) -> Array:
    """Return a copy of ``count`` points, in the shape that the space expects."""
    if isinstance(space, type) or not (hasattr(space, "metric") or hasattr(space, "exp")):
        raise ValueError(
            f"space must be a manifold equipped with a metric; got {space!r}. Pass for "
            "example KendallShapeSpace(29, 3), or call space.equip_with_metric() first."
        )
    check_points_size(points)
    array = number_array(from_scipy(space, points), "points", _is_complex(space))
    shape = getattr(space, "shape", None)
    expected = (count, *(array.shape[1:] if shape is None else shape))
    if array.shape == (count,) and expected == (count, 1):
        array = array[:, None]
    if array.shape != expected:
        raise ValueError(
            f"For {count} times the points must have shape {expected}; got {array.shape}. "
            f"{remedy_for(space, array.shape, expected)}"
        )
    check_points_size(array)
    return array


def landmark_array(points: Any, count: int) -> Array:
    """Return a copy of ``count`` frames of landmarks, shape=[count, k, 2 or 3]."""
    array = number_array(points, "points")
    shape = array.shape
    if array.ndim == 3 and shape[0] == count and shape[1] and shape[2] in (2, 3):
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


def refuse_marked(bad: Any, problem: str, remedy: str) -> None:
    """Refuse the rows that a mask marks, shape=[n] or, to name a landmark too, [n, k]."""
    if bad.any():
        if bad.ndim == 2:
            problem += ", at landmark " + landmark_number(np.argwhere(bad)[0, 1])
        refuse_rows(bad.reshape(len(bad), -1).any(axis=1), None, problem + ". " + remedy)


def weight_array(weights: Any, present: Array) -> Array:
    """Return weights in the shape of ``present``, [n] or [n, k]; 0 where that is false."""
    if weights is None:
        return present.astype(float)
    array, count = number_array(weights, "weights"), len(present)
    if array.shape not in ((count,), (count, 1), present.shape):
        expected = f"be {count} numbers, one for each observation"
        advice = ""
        if present.ndim == 2:
            expected = (
                f"have shape ({count},), one for each frame, or {present.shape}, one for "
                "each landmark in each frame"
            )
        elif array.ndim == 2 and len(array) == count:
            advice = (
                " A shape, like any point of a space, is weighted as a whole. For a "
                "confidence of each landmark in each frame, use MotionRegressor."
            )
        raise ValueError(f"weights must {expected}; got shape {array.shape}.{advice}")
    if array.shape != present.shape:
        array = array.reshape(count, *[1] * (present.ndim - 1))
    array = np.where(present, array, 0.0)
    refuse_marked(
        ~(np.isfinite(array) & (array >= 0)),
        "has a weight that is negative, NaN or infinite",
        "Give it 0 to leave it out.",
    )
    return array


def group_codes(groups: Any, counted: Array) -> tuple[Array, Array]:
    """Return each row's group as a number, -1 if not ``counted``, and the labels."""
    is_mixed = isinstance(groups, list) and len({isinstance(g, str) for g in groups}) > 1
    labels = np.array(groups, dtype=object) if is_mixed else to_numpy(groups)
    if labels.shape not in ((len(counted),), (len(counted), 1)):
        raise ValueError(
            f"groups must hold one label for each of the {len(counted)} observations; "
            f"got shape {labels.shape}."
        )
    codes = np.full(len(counted), -1)
    codes[counted], names = pd.factorize(labels.reshape(-1)[counted], sort=True)
    refuse_rows(counted & (codes < 0), None, "has no group. Give it a label of its own.")
    return codes, names
