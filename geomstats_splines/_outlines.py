"""`align_outlines`: corresponding landmarks on a time-lapse of closed outlines.

A contour finder starts each outline at any point, and runs either way round. Take two
outlines as complex functions z and w on the circle, centred and of norm 1. Their squared
full Procrustes distance is (Dryden and Mardia 2016)

    1 - |<z, w>|^2.

One fast Fourier transform gives that inner product for every starting point of z. Each
outline takes the start and the direction that bring it nearest to a weighted mean of its
neighbours in time.

Arc length along a noisy polygon is itself noisy. If the vertices were evenly spaced before
the noise was added, their index is the better parameter. So both are tried.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import convolve1d

from geomstats_splines._base.arrays import to_backend
from geomstats_splines._base.checks import check_size, is_count, require, warn
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._fit.inputs import number_array

# The constants in this module are judgements.

_GRID = np.arange(512) / 512
"""The parameter values at which outlines are compared. A parabola refines the best one."""

_DECAY = 0.7
"""A neighbour's weight falls by this factor with each frame.

One wrong outline then makes up less than a third of any mean, and cannot turn the others.
"""

_LAGS = np.arange(-8, 9)
"""The neighbours that enter a mean. The weight of the furthest is 6%."""

_HALF_TURN_PENALTY = 1.3
"""The factor on the cost of a match that turns the outline half round from the expected.

Like the next, it decides only where symmetry leaves a choice, as for an ellipse or a worm.
"""

_CLOCKWISE_PENALTY = 2.0
"""The factor on the cost of a match that runs round the outline clockwise."""

_MIN_COST = 1e-3 / len(_GRID)
"""A floor on the squared distance, so that those factors decide between exact matches."""

_ROUNDING = 1e-12
"""Inner products that differ by less than this are equal, as on a circle."""

_OPEN_EDGE_RATIO = 10.0
"""An outline seems open if its closing edge is this many times as long as any other."""

_TANGLED_PERIMETER_RATIO = 10.0
"""Vertices seem out of order if the perimeter is this many times that of a circle.

The circle has the same spread. The 650 cells in geomstats' data reach 4.6.
"""


def align_outlines(outlines: Iterable[Any], n_points: int) -> Tensor:
    """Place corresponding landmarks on a time-lapse of closed outlines.

    Parameters
    ----------
    outlines : iterable of arrays, shape=[n_vertices, 2] each
        In order of time. Each may have its own number of vertices, start and direction,
        and may repeat its first vertex at the end.
    n_points : int
        The number of landmarks, from 3.

    Returns
    -------
    landmarks : array, shape=[n_outlines, n_points, 2]
        They lie on the outlines, in the same coordinates, and run anticlockwise from the
        first vertex of the first outline. They are evenly spaced in arc length, or in the
        order of the vertices if that corresponds better from frame to frame. Fit them on
        ``KendallShapeSpace(n_points, 2)`` or `SizeAndShapeSpace`.

    Examples
    --------
    >>> triangle = np.array([[0, 0], [4, 0], [0, 3]])
    >>> first, second = align_outlines([triangle, triangle[::-1] + 10], n_points=12)
    >>> bool(np.allclose(second, first + 10, atol=1e-3))
    True
    """
    require(is_count(n_points, 3), "n_points", "an integer from 3", n_points)
    polygons = _checked_polygons(outlines)
    values_each = 2 * max(n_points, len(_GRID))
    check_size(len(polygons), values_each, "outlines", "Use fewer outlines or landmarks.")

    by_arc_length = [_Contour.by_arc_length(vertices) for vertices in polygons]
    by_index = [_Contour.by_index(vertices) for vertices in polygons]
    matches = min(
        _match_forwards(by_arc_length), _match_forwards(by_index), key=_total_cost
    )
    if len(matches) > 2:
        matches = _match_to_neighbours(matches, zip(by_arc_length, by_index, strict=True))

    parameters = np.arange(n_points) / n_points - matches[0].start
    points = np.array([match.contour(parameters + match.start) for match in matches])
    return to_backend(np.stack([points.real, points.imag], axis=-1))


@dataclass(frozen=True)
class _Contour:
    """A closed polygon in the complex plane, with a parameter that runs from 0 to 1."""

    vertices: Array
    """The vertices, with the first repeated at the end."""
    parameters: Array
    """The value of the parameter at each vertex."""

    @classmethod
    def by_arc_length(cls, vertices: Array) -> "_Contour":
        """Parametrise a polygon at constant speed."""
        lengths = np.append(0.0, np.cumsum(np.abs(np.diff(vertices))))
        return cls(vertices, lengths / lengths[-1])

    @classmethod
    def by_index(cls, vertices: Array) -> "_Contour":
        """Parametrise a polygon with an equal interval for every edge."""
        return cls(vertices, np.linspace(0, 1, len(vertices)))

    def __call__(self, parameters: Array) -> Array:
        """Return the points at these parameter values, which have the period 1."""
        return np.interp(parameters % 1, self.parameters, self.vertices)

    def reversed(self) -> "_Contour":
        """Return the contour that runs the other way round."""
        return _Contour(self.vertices[::-1], 1 - self.parameters[::-1])


class _Match(NamedTuple):
    """An outline, with the start and the rotation that superimpose it on a reference."""

    cost: float
    """The squared Procrustes distance, times any penalties."""
    contour: _Contour
    start: float
    """The parameter value that corresponds to the start of the reference."""
    preshape: Array
    """The outline on the grid, centred, of norm 1, and rotated onto the reference."""
    rotation: complex
    """That rotation, as a complex number of modulus 1."""


def _total_cost(matches: list[_Match]) -> float:
    return sum(match.cost for match in matches)


def _match_forwards(contours: Sequence[_Contour]) -> list[_Match]:
    """Match each outline to an exponential moving average of those before it."""
    mean = _preshape(contours[0](_GRID))
    matches = [_Match(0.0, contours[0], start=0.0, preshape=mean, rotation=1.0)]
    for contour in contours[1:]:
        match = _best_match([contour], mean, matches[-1].rotation)
        matches.append(match)
        mean = _DECAY * mean + (1 - _DECAY) * match.preshape
    return matches


def _match_to_neighbours(
    matches: list[_Match], candidates: Iterable[Sequence[_Contour]]
) -> list[_Match]:
    """Match each outline again, to the mean of its neighbours on both sides.

    ``candidates`` holds each outline's parametrisations, of which it takes the best.
    """
    kernel = _DECAY ** np.abs(_LAGS) * (_LAGS != 0)

    def neighbour_sums(values: list[Any]) -> Array:
        return convolve1d(np.array(values, dtype=complex), kernel, axis=0, mode="constant")

    references = neighbour_sums([match.preshape for match in matches])
    rotations = neighbour_sums([match.rotation for match in matches])
    return [
        _best_match(contours, reference, rotation)
        for contours, reference, rotation in zip(
            candidates, references, rotations, strict=True
        )
    ]


def _best_match(
    contours: Sequence[_Contour], reference: Array, expected_rotation: complex
) -> _Match:
    """Return the best match among these contours, both directions, and all starts."""
    reference = _preshape(reference)
    options = []
    for forward in contours:
        for contour, penalty in (forward, 1.0), (forward.reversed(), _CLOCKWISE_PENALTY):
            cost, start = _best_start(contour, reference, expected_rotation)
            options.append((penalty * cost, contour, start))
    cost, contour, start = min(options, key=lambda option: option[0])
    preshape = _preshape(contour(_GRID + start))
    rotation = np.exp(1j * np.angle(np.vdot(preshape, reference)))
    return _Match(cost, contour, start, rotation * preshape, rotation)


def _best_start(
    contour: _Contour, reference: Array, expected_rotation: complex
) -> tuple[float, float]:
    """Return the least cost of matching a contour to a reference, and the start for it."""
    # The circular cross-correlation holds the inner products for all starts.
    spectrum = np.fft.fft(_preshape(contour(_GRID)))
    products = np.fft.ifft(spectrum * np.fft.fft(reference).conj())
    moduli = np.abs(products)

    # This exponent runs from 0 at the expected rotation to 1 half a turn from it.
    exponents = np.sin(np.angle(products * expected_rotation) / 2) ** 2
    costs = np.maximum(1 - moduli**2, _MIN_COST) * _HALF_TURN_PENALTY**exponents
    before, after = np.roll(moduli, 1), np.roll(moduli, -1)
    is_peak = moduli >= np.maximum(before, after) - _ROUNDING
    best = np.where(is_peak, costs, np.inf).argmin()

    # Move to the vertex of the parabola through the peak and its two neighbours.
    concavity = 2 * moduli[best] - before[best] - after[best]
    shift = 0.0
    if concavity > _ROUNDING:
        shift = (after[best] - before[best]) / (2 * concavity)
    return float(costs[best]), float((best + shift) / len(_GRID))


def _preshape(points: Array) -> Array:
    """Centre complex points, and scale them to norm 1."""
    centred = points - points.mean()
    return centred / np.linalg.norm(centred)


# Checks of the input.


def _checked_polygons(outlines: Iterable[Any]) -> list[Array]:
    """Return the user's outlines as closed polygons, and warn of doubtful ones."""
    polygons = [_polygon(outline, index) for index, outline in enumerate(outlines)]
    if not polygons:
        raise ValueError("There are no outlines. Pass a list with one for each time.")
    unclosed = np.flatnonzero([_seems_open(vertices) for vertices in polygons])
    if len(unclosed):
        warn(
            f"Outline {unclosed[0]} ends far from where it starts ({len(unclosed)} do), "
            "and is closed by a straight line. If the edge of the image cuts it, leave it "
            "out."
        )
    tangled = np.flatnonzero([_seems_tangled(vertices) for vertices in polygons])
    if len(tangled):
        warn(
            f"Outline {tangled[0]} zigzags across itself ({len(tangled)} do). Its vertices "
            "must be in order along the boundary, as a contour finder gives them."
        )
    return polygons


def _polygon(outline: Any, index: int) -> Array:
    """Return an outline's vertices as complex numbers, anticlockwise and closed."""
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
    vertices = vertices[vertices != np.roll(vertices, -1)]  # Drop edges of length 0.
    if len(vertices) < 3:
        raise ValueError(
            f"Outline {index} has fewer than three distinct vertices. Leave it out, with "
            "its time."
        )
    vertices = np.append(vertices, vertices[0])
    centred = vertices - vertices[0]
    signed_area = np.vdot(centred[:-1], centred[1:]).imag / 2  # The shoelace formula.
    return vertices if signed_area >= 0 else vertices[::-1]


def _seems_open(vertices: Array) -> bool:
    """Tell whether the closing edge, now the first or the last, is by far the longest."""
    edges = np.abs(np.diff(vertices))
    second, longest = np.sort(edges)[-2:]
    return longest in (edges[0], edges[-1]) and longest > _OPEN_EDGE_RATIO * second


def _seems_tangled(vertices: Array) -> bool:
    """Tell whether the perimeter is too long for the vertices to be in order."""
    perimeter = np.abs(np.diff(vertices)).sum()
    return perimeter > _TANGLED_PERIMETER_RATIO * 2 * np.pi * vertices.std()
