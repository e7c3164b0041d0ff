"""Closed polygons in the complex plane, and the points along them.

Corresponding landmarks on a time-lapse of closed outlines.

A contour finder starts each outline at any point, and runs either way round. As complex
functions on a circle, centred and of norm 1, two outlines z and w have the Procrustes
distance ``arccos |<z, w>|``. One fast Fourier transform gives that product for every start
of z. Each outline takes the start that is nearest to the mean of its neighbours in time.

Arc length along a noisy polygon is itself noisy. If the vertices were evenly spaced before
the noise, their own order is the better parameter, so both are tried.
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


_GRID = np.arange(512) / 512
"""The positions at which outlines are compared. A parabola refines the best of them."""

_DECAY = 0.7
"""A neighbour's weight falls by this factor with each frame. One wrong outline then holds
less than a third of any mean, and cannot turn the others."""

_LAGS = np.arange(-8, 9)
"""The neighbours that count; the weight of the furthest is 6%."""

_HALF_TURN, _CLOCKWISE = 1.3, 2.0
"""Factors on the squared distance of a match that turns the outline over, or runs round it
clockwise. They decide only where symmetry leaves a choice, as for an ellipse or a worm."""


class _Match(NamedTuple):
    """An outline, traced from a start and turned to lie on a reference."""

    cost: float
    tracing: Tracing
    start: float
    shape: Array
    """On the grid, centred and of norm 1, in the orientation of the reference."""
    turn: complex
    """The rotation from the outline's own orientation to that."""


def _preshape(points: Array) -> Array:
    centred = points - points.mean()
    return centred / np.linalg.norm(centred)


def _best_start(tracing: Tracing, reference: Array, turn: complex) -> tuple[float, float]:
    """Return the least cost and its start. ``turn`` is the rotation that is expected."""
    spectrum = np.fft.fft(_preshape(tracing(_GRID)))
    products = np.fft.ifft(spectrum * np.fft.fft(reference).conj())
    sizes = np.abs(products)
    before, after = np.roll(sizes, 1), np.roll(sizes, -1)
    turned = np.sin(np.angle(products * turn) / 2) ** 2
    # The floor lets the rotation decide between exact matches.
    costs = np.maximum(1 - sizes**2, 1e-3 / len(_GRID)) * _HALF_TURN**turned
    is_peak = sizes >= np.maximum(before, after) - 1e-12
    best = np.where(is_peak, costs, np.inf).argmin()
    bend = 2 * sizes[best] - before[best] - after[best]
    shift = (after[best] - before[best]) / (2 * bend) if bend > 1e-12 else 0.0
    return float(costs[best]), float((best + shift) / len(_GRID))


def _best_match(tracings: Sequence[Tracing], reference: Array, turn: complex) -> _Match:
    """Return the best of these tracings, of their reverses, and of all starts."""
    reference, options = _preshape(reference), []
    for forward in tracings:
        for tracing, factor in (forward, 1.0), (forward.reversed(), _CLOCKWISE):
            cost, start = _best_start(tracing, reference, turn)
            options.append((factor * cost, tracing, start))
    cost, tracing, start = min(options, key=lambda option: option[0])
    shape = _preshape(tracing(_GRID + start))
    turn = np.exp(1j * np.angle(np.vdot(shape, reference)))
    return _Match(cost, tracing, start, turn * shape, turn)


def _forward_pass(tracings: Sequence[Tracing]) -> list[_Match]:
    """Match each outline to a running mean of those before it."""
    mean = _preshape(tracings[0](_GRID))
    matches = [_Match(0.0, tracings[0], 0.0, mean, 1.0)]
    for tracing in tracings[1:]:
        matches.append(_best_match([tracing], mean, matches[-1].turn))
        mean = _DECAY * mean + (1 - _DECAY) * matches[-1].shape
    return matches


def _rematched(
    matches: list[_Match], tracings: Iterable[Sequence[Tracing]]
) -> list[_Match]:
    """Match each outline, in the best of its tracings, to the mean of its neighbours."""
    kernel = _DECAY ** np.abs(_LAGS) * (_LAGS != 0)
    means, turns = (
        convolve1d(np.array(values, dtype=complex), kernel, axis=0, mode="constant")
        for values in ([each.shape for each in matches], [each.turn for each in matches])
    )
    return [_best_match(*each) for each in zip(tracings, means, turns, strict=True)]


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
    closed = polygons(outlines)
    size = 2 * max(n_points, len(_GRID))
    check_size(len(closed), size, "outlines", "Use fewer outlines or landmarks.")
    tracings = [[trace(each) for each in closed] for trace in (by_arc_length, by_vertex)]
    matches = min(
        map(_forward_pass, tracings), key=lambda found: sum(m.cost for m in found)
    )
    if len(matches) > 2:
        matches = _rematched(matches, zip(*tracings, strict=True))
    positions = np.arange(n_points) / n_points - matches[0].start
    points = np.array([match.tracing(positions + match.start) for match in matches])
    return to_backend(np.stack([points.real, points.imag], axis=-1))
