"""Closed polygons in the complex plane, and the points along them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._validation.arrays import number_array

_OPEN = 10.0
"""An outline is open if its closing edge is this many times as long as any other."""

_TANGLED = 10.0
"""Vertices are out of order if the perimeter is this many times that of a circle with the
same spread. The 650 cells of geomstats reach 4.6."""


@dataclass(frozen=True)
class Tracing:
    """One way round a polygon, which takes the positions from 0 to 1."""

    vertices: Array
    """Complex, with the first repeated at the end."""
    positions: Array
    """Of the vertices."""

    def __call__(self, positions: Array) -> Array:
        """Return the points at these positions, which wrap round."""
        return np.interp(positions % 1, self.positions, self.vertices)

    def reversed(self) -> "Tracing":
        """Return the other way round."""
        return Tracing(self.vertices[::-1], 1 - self.positions[::-1])


def by_arc_length(vertices: Array) -> Tracing:
    """Trace a polygon at constant speed."""
    lengths = np.append(0.0, np.cumsum(np.abs(np.diff(vertices))))
    return Tracing(vertices, lengths / lengths[-1])


def by_vertex(vertices: Array) -> Tracing:
    """Trace a polygon with the same time for every edge."""
    return Tracing(vertices, np.linspace(0, 1, len(vertices)))


def _polygon(outline: Any, index: int) -> Array:
    """Return the distinct vertices anticlockwise, from the first round to the first."""
    points = number_array(outline, f"points of outline {index}")
    if points.ndim == 3 and points.shape[1] == 1:  # As OpenCV returns them.
        points = points[:, 0]
    if points.ndim != 2 or points.shape[1] != 2:
        is_transposed = points.ndim == 2 and len(points) == 2
        remedy = (
            "Transpose it." if is_transposed else "Pass a list of outlines in the plane."
        )
        raise ValueError(
            f"Outline {index} must have shape (n_vertices, 2); got {points.shape}. {remedy}"
        )
    if not np.isfinite(points).all():
        raise ValueError(
            f"Outline {index} holds NaN or an infinite value. Drop those vertices, or the "
            "outline and its time."
        )
    vertices = points[:, 0] + 1j * points[:, 1]
    vertices = vertices[vertices != np.roll(vertices, -1)]
    if len(vertices) < 3:
        raise ValueError(
            f"Outline {index} has fewer than three distinct vertices. Leave it out, with "
            "its time."
        )
    vertices = np.append(vertices, vertices[0])
    centred = vertices - vertices[0]
    area = np.vdot(centred[:-1], centred[1:]).imag / 2
    return vertices if area >= 0 else vertices[::-1]


def _is_open(vertices: Array) -> bool:
    edges = np.abs(np.diff(vertices))
    second, longest = np.sort(edges)[-2:]
    return longest in (edges[0], edges[-1]) and longest > _OPEN * second


def _is_tangled(vertices: Array) -> bool:
    return np.abs(np.diff(vertices)).sum() > _TANGLED * 2 * np.pi * vertices.std()


def polygons(outlines: Iterable[Any]) -> list[Array]:
    """Return the user's outlines as closed polygons, and warn of doubtful ones."""
    found = [_polygon(outline, index) for index, outline in enumerate(outlines)]
    if not found:
        raise ValueError("There are no outlines. Pass a list with one for each time.")
    if gapped := [index for index, each in enumerate(found) if _is_open(each)]:
        warn(
            f"Outline {gapped[0]} ends far from where it starts ({len(gapped)} do), and is "
            "closed by a straight line. If the edge of the image cuts it, leave it out."
        )
    if tangled := [index for index, each in enumerate(found) if _is_tangled(each)]:
        warn(
            f"Outline {tangled[0]} zigzags across itself ({len(tangled)} do). Its vertices "
            "must be in order along the boundary, as a contour finder gives them."
        )
    return found
