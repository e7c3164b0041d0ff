"""Single coordinates of a point: which to draw, and what to call them."""

from typing import Any

import numpy as np

from geomstats_splines._base.typing import Array

Index = tuple[int, ...]
"""The position of one coordinate in a point."""

_SYMMETRY_TOLERANCE = 1e-9
"""Matrices count as symmetric up to this rounding error, relative to the largest entry."""


def coordinate(points: Array, index: Index) -> Array:
    """Return one coordinate of points that have any leading axes."""
    key: Any = (..., *index)
    return points[key]


def top_coordinates(points: Array, scores: Array, count: int = 3) -> list[Index]:
    """Return the coordinates with the highest scores, in their order within a point.

    ``points`` has shape [n, ...], and ``scores`` that of one point. Of symmetric matrices
    only the upper triangle is considered.
    """
    # Scores are not negative, so -1 ranks last.
    scores = np.nan_to_num(scores, nan=-1.0)
    if _are_symmetric(points):
        scores[np.tril_indices(len(scores), -1)] = -1.0
    ranking = np.argsort(-scores, axis=None, kind="stable")
    best = np.sort(ranking[:count])
    return [tuple(map(int, np.unravel_index(flat, scores.shape))) for flat in best]


def _are_symmetric(points: Array) -> bool:
    if points.ndim != 3 or points.shape[1] != points.shape[2]:
        return False
    asymmetry = np.abs(points - points.swapaxes(1, 2)).max()
    return bool(asymmetry <= _SYMMETRY_TOLERANCE * np.abs(points).max())


def widest_plane(positions: Array) -> Array:
    """Return the two axes along which positions, shape=[n, m], have the largest range."""
    ranking = np.argsort(-np.ptp(positions, axis=0), kind="stable")
    return np.sort(ranking[:2])


def checked_coordinates(coordinates: Any, shape: tuple[int, ...]) -> list[Index]:
    """Return the user's indices into a point of this shape, with none negative."""

    def is_valid(index: Array) -> bool:
        if index.dtype.kind not in "iu" or index.shape != (len(shape),):
            return False
        return bool(np.all((index < shape) & (index >= np.negative(shape))))

    listed = list(coordinates) if np.iterable(coordinates) else []
    indices = [np.atleast_1d(index) for index in listed]
    if not indices or not all(map(is_valid, indices)):
        example = (0,) * len(shape) if len(shape) > 1 else 0
        raise ValueError(
            f"coordinates must be a list of indices into a point of shape {shape}, such as "
            f"[{example}]; got {coordinates!r}."
        )
    return [tuple(np.mod(index.astype(int), shape).tolist()) for index in indices]


def coordinate_label(index: Index, has_landmarks: bool, names: list[str] | None) -> str:
    """Name a coordinate, by its landmark and axis if it has them."""
    if has_landmarks:
        landmark, axis = index
        landmark_name = names[landmark] if names else f"landmark {landmark}"
        axis_name = "xyz"[axis] if axis < 3 else axis
        return f"{landmark_name}, {axis_name}"
    if names:
        row, *others = index
        return ", ".join([names[row], *map(str, others)])
    return str(list(index))
