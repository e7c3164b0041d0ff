"""The times at which the base path has its nodes."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.limits import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.loop import Grid, Iterate
from geomstats_splines._fitting.options import Spline
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._unwrapping.geometry import Geometry

TARGET = 1e-3
"""The distance, in units, from the limit of a fine grid."""

_ERROR_FACTOR = 6.0
"""Bounds that distance by the curvature's effect on a piece; found by experiment."""

_MOST_PARTS = 64
_AT_ONCE = 2**18


def data_grid(times: Array, spline: Spline) -> Grid:
    """Return a node for each knot and each distinct time; all but equal times share one."""
    gaps, knots = np.diff(times), spline.knots
    apart = np.sort(gaps[gaps > 0])
    least = max(1e-6 * apart[3 * len(apart) // 4], 1e-9 if spline.closed else 1e-13)
    is_new = np.concatenate([[True], gaps > least])
    distinct = times[is_new]
    nodes = np.cumsum(is_new) - 1
    if knots is None:
        return Grid(np.append(distinct, 1.0) if spline.closed else distinct, nodes)
    inner = knots[1:-1]
    after = np.clip(np.searchsorted(distinct, inner), 1, len(distinct) - 1)
    apart = np.minimum(inner - distinct[after - 1], distinct[after] - inner) > 1e-13
    merged = np.union1d(distinct, inner[apart])
    return Grid(merged, np.searchsorted(merged, distinct)[nodes])


def check_grid_size(geometry: Geometry, n_nodes: int) -> None:
    """Refuse a grid that is too large."""
    remedy = "Lower n_intermediate, or fit fewer frames at once."
    check_size(n_nodes, geometry.values_per_node, "grid points", remedy)


def divided(grid: Grid, parts: Array) -> Grid:
    """Divide each interval into equal parts."""
    starts = np.concatenate([[0], np.cumsum(parts)])
    times = np.interp(np.arange(starts[-1] + 1), starts, grid.times)
    times[starts] = grid.times
    return Grid(times, starts[grid.nodes])


@dataclass(frozen=True)
class Refinement:
    """What each interval of a grid needs."""

    parts: Array
    wild: Array
    """Whether the curve swings out further than the radius of curvature."""
    is_negligible: bool
    """Whether the grid's error is far below the target everywhere."""

    @classmethod
    def even(cls, grid: Grid, n_intermediate: int) -> "Refinement":
        """Return the refinement with as many nodes in each interval."""
        count = len(grid.times) - 1
        return cls(np.full(count, n_intermediate + 1), np.zeros(count, dtype=bool), True)


def refinement(fit: Iterate, n_intermediate: int | str) -> Refinement:
    """Return into how many parts each interval must be divided.

    The error of a piece is the curve's deviation from it, times the share by which
    curvature distorts that deviation. It grows with the square of the smoother's
    bandwidth, in nodes, and falls with the square of the number of parts.
    A wild piece is left whole.
    """
    grid = fit.problem.grid
    if not isinstance(n_intermediate, str):
        return Refinement.even(grid, n_intermediate)
    if fit.problem.spline.order == 1:
        return Refinement.even(grid, 0)
    count = len(grid.times) - 1
    bandwidth = count / (2 * np.sqrt(2) * fit.problem.smoother.df[0])
    factor = _ERROR_FACTOR * (1 + bandwidth**2) / TARGET
    found = [
        _errors(fit, part, factor)
        for part in chunks(count, fit.derivatives.shape[-1], _AT_ONCE)
    ]
    errors, wild, bounds = (np.concatenate(each) for each in zip(*found, strict=True))
    parts = np.clip(np.ceil(np.sqrt(factor * errors)), 1, _MOST_PARTS)
    return Refinement(np.where(wild, 1, parts).astype(int), wild, bool(bounds.max() < 0.1))


def _headings(fit: Iterate, part: slice) -> tuple[Array, Array]:
    """Return the chords of some pieces, and the curve's velocities times their durations.

    Each piece is seen from both of its ends, along the first axis.
    """
    nodes = slice(part.start, part.stop + 1)
    times, (offsets, *rates) = (
        fit.problem.grid.times[nodes, None],
        fit.derivatives[:, nodes],
    )
    chords = fit.base.rolling.chords(part)[:, :, 0] + (offsets[1:] - offsets[:-1])
    if not rates:
        return chords, chords
    return chords, (times[1:] - times[:-1]) * np.array([rates[0][:-1], rates[0][1:]])


def subdivided(fit: Iterate, parts: Array) -> Array:
    """Return the nodes of the next path, on the `divided` grid.

    A new node lies on its piece's cubic, wrapped at the piece's start alone. That errs by
    about as much as the undivided grid does, and the iteration mends both at once.
    """
    rolling, exp = fit.base.rolling, fit.problem.data.geometry.exp
    starts = np.concatenate([[0], np.cumsum(parts)])
    nodes = np.empty((starts[-1] + 1, rolling.nodes.shape[1]))
    for part in chunks(len(starts), nodes.shape[1], _AT_ONCE):
        moves = rolling.vectors(fit.derivatives[0, part], part)
        nodes[starts[part]] = exp(moves, rolling.nodes[part])
    for part in chunks(len(parts), nodes.shape[1] * parts.max(), _AT_ONCE):
        own = np.repeat(np.arange(part.stop - part.start), parts[part] - 1)
        if not len(own):
            continue
        piece, rank = part.start + own, 1 + np.arange(len(own)) - np.searchsorted(own, own)
        chords, headings = (each[:, own] for each in _headings(fit, part))
        share, (leaving, arriving) = (rank / parts[piece])[:, None], headings - chords
        bulge = (1 - share) * ((1 - share) * leaving - share * arriving)
        moves = rolling.vectors(
            fit.derivatives[0, piece] + share * (chords[0] + bulge), piece
        )
        moves = rolling.tangent(moves, piece)
        nodes[starts[piece] + rank] = exp(moves, rolling.nodes[piece])
    return nodes


def _errors(fit: Iterate, part: slice, factor: float) -> tuple[Array, Array, Array]:
    """Return some pieces' errors, which are wild, and a cheap bound times ``factor``."""
    chords, headings = _headings(fit, part)
    unit, swings = fit.problem.data.geometry.unit, headings - chords
    swing, length = (np.sqrt(squared_norms(v)) / unit for v in (swings, chords))
    # Pieces that ten times the unit's curvature would leave right are not measured.
    bound = factor * swing / 4 * np.minimum(10 * (length + swing) ** 2 / 6, 1.0)
    errors, wild = np.zeros(bound.shape), np.zeros(bound.shape, dtype=bool)
    end, piece = at = np.nonzero(bound > 1)
    if len(piece):
        chords, swings, deviation = chords[at], swings[at], swing[at] / 4
        node = part.start + piece + end
        # A piece that loops is measured along its own heading, and across its turn.
        loops = (swing > length)[at][:, None]
        turns = headings[1, piece] - headings[0, piece]
        ahead = (1 - 2 * end[:, None]) * (chords + loops * swings)
        errors[at] = deviation * _distortion(
            fit, node, ahead, np.where(loops, turns, swings)
        )
        if np.any(far := deviation > 1):
            ahead = swings[far] / (2 * deviation[far, None])
            along = np.sum(chords[far] * ahead, axis=1) / squared_norms(ahead)
            across = chords[far] - along[:, None] * ahead
            wild[end[far], piece[far]] = _distortion(fit, node[far], ahead, across) > 0.05
    return errors.max(axis=0), wild.max(axis=0), bound.max(axis=0)


def _distortion(fit: Iterate, at: Array, heading: Array, across: Array) -> Array:
    """Return `Geometry.distortion` at some nodes, for vectors in the path's coordinates."""
    rolling = fit.base.rolling
    ahead, aside = (rolling.vectors(each, at) for each in (heading, across))
    tangent = partial(rolling.tangent, nodes=at)
    return fit.problem.data.geometry.distortion(rolling.nodes[at], ahead, aside, tangent)
