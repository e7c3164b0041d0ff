"""Single coordinates of a point: which to draw, and what to call them.

Angles against time, without the jumps that a full turn would make.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from geomstats_splines._base.typing import Array

Index = tuple[int, ...]


def chosen_coordinates(
    coordinates: Any, points: Array, interest: Array, count: int = 3
) -> list[Index]:
    """Return the user's coordinates or else those of most interest, in their own order.

    Of symmetric matrices only the upper triangle is considered.
    """
    if coordinates is not None:
        return _checked(coordinates, points.shape[1:])
    interest = np.nan_to_num(interest, nan=-1.0)
    is_square = points.ndim == 3 and points.shape[1] == points.shape[2]
    if (
        is_square
        and np.abs(points - points.swapaxes(1, 2)).max() <= 1e-9 * np.abs(points).max()
    ):
        interest[np.tril_indices(len(interest), -1)] = -1.0
    best = np.sort(np.argsort(-interest, axis=None, kind="stable")[:count])
    return [tuple(map(int, np.unravel_index(flat, interest.shape))) for flat in best]


def _checked(coordinates: Any, shape: tuple[int, ...]) -> list[Index]:
    listed = list(coordinates) if np.iterable(coordinates) else []
    indices = [np.atleast_1d(index) for index in listed]
    if not indices or not all(
        index.dtype.kind in "iu"
        and index.shape == (len(shape),)
        and np.all((index < shape) & (index >= np.negative(shape)))
        for index in indices
    ):
        example = [(0,) * len(shape) if len(shape) > 1 else 0]
        raise ValueError(
            f"coordinates must be a list of indices into a point of shape {shape}, such as "
            f"{example}; got {coordinates!r}."
        )
    return [tuple(np.mod(index.astype(int), shape).tolist()) for index in indices]


def coordinate_label(index: Index, of_landmarks: bool, names: list[str] | None) -> str:
    """Name a coordinate, by its landmark and axis if it has them."""
    first, *rest = index
    if of_landmarks:
        axis = "xyz"[rest[0]] if rest[0] < 3 else rest[0]
        return f"{names[first] if names else f'landmark {first}'}, {axis}"
    if names:
        return ", ".join([names[first], *map(str, rest)])
    return str(list(index))


class _WithinHalfTurn(ScalarFormatter):
    """Labels 190 degrees as -170."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(180 - (180 - x) % 360, pos)


def continuous(angles: Array) -> Array:
    """Return degrees that run on past 180 along the first axis."""
    return np.unwrap(angles, period=360, axis=0)


def nearest_turn(angles: Array, reference: Array) -> Array:
    """Return the degrees that mean the same and lie nearest to the reference."""
    return angles + 360 * np.round((reference - angles) / 360)


def label_angle_axis(ax: Axes, name: str) -> None:
    """Label the vertical axis in degrees, from -180 to 180 however far they run on."""
    if np.ptp(ax.get_ylim()) > 60:
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 4.5, 6, 9, 10]))
    formatter = _WithinHalfTurn(useOffset=False)
    formatter.set_scientific(False)
    ax.yaxis.set_major_formatter(formatter)
    ax.set_ylabel(f"{name} (°)")
