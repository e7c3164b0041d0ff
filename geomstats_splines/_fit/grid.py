"""The times at which the base path has its nodes."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.breaks import SAME_TIME
from geomstats_splines._fit.loop import Grid, Iterate, Problem
from geomstats_splines._fit.options import Spline
from geomstats_splines._smoothing.penalty import BREAK_WIDTH
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._smoothing.tension import bend_times
from geomstats_splines._spaces.geometry import Geometry

TARGET = 1e-3
"""The distance, in units, from the limit of a fine grid."""

_ERROR_FACTOR = 6.0
"""Bounds that distance by the curvature's effect on a piece; found by experiment."""

_PAUSE_REACH = 0.5
"""A spline in tension may run into a gap for this share of the way across it, or of the way
that it covers in a usual time step if that is more."""

_MOST_PARTS = 64
_AT_ONCE = 2**18


def data_grid(times: Array, spline: Spline) -> Grid:
    """Return a node for each knot and each distinct time; all but equal times share one."""
    gaps = np.diff(times)
    apart = np.sort(gaps[gaps > 0])
    least = max(1e-6 * apart[3 * len(apart) // 4], 1e-9 if spline.closed else 1e-13)
    is_new = np.concatenate([[True], gaps > least])
    distinct = np.append(times[is_new], 1.0) if spline.closed else times[is_new]
    grid = Grid(distinct, np.cumsum(is_new) - 1)
    return grid if spline.knots is None else _with_nodes(grid, spline.knots[1:-1])


def _with_nodes(grid: Grid, times: Array) -> Grid:
    """Add nodes at these times, unless the grid has one there but for rounding."""
    after = np.clip(np.searchsorted(grid.times, times), 1, len(grid.times) - 1)
    apart = np.minimum(times - grid.times[after - 1], grid.times[after] - times) > 1e-13
    merged = np.union1d(grid.times, times[apart])
    return Grid(merged, np.searchsorted(merged, grid.times)[grid.nodes])


def with_features(grid: Grid, spline: Spline) -> Grid:
    """Add nodes at the knots, on both sides of each break, and at the bends of tension."""
    breaks = np.array(spline.breaks)
    # A node that is at a break but for rounding moves on to it.
    times, after = grid.times.copy(), np.searchsorted(grid.times, breaks)
    is_at = times[after] - breaks < SAME_TIME
    times[after[is_at]] = breaks[is_at]
    grid = _with_nodes(Grid(times, grid.nodes), breaks - BREAK_WIDTH)
    times = np.union1d(grid.times, breaks)
    grid = Grid(times, np.searchsorted(times, grid.times)[grid.nodes])
    if spline.knots is not None:
        grid = _with_nodes(grid, spline.knots[1:-1])
    if spline.tension:
        tensions = spline.tension * spline.penalty.stiffening(grid.times)
        grid = _with_nodes(grid, bend_times(grid.times, tensions))
    return grid


def pauses(fit: Iterate) -> tuple[tuple[float, float, float], ...]:
    """Return the gaps that need more tension than the rest, with the factors.

    If the track hardly moves across a long gap, as when a logger pauses, the velocities at
    its ends would carry the curve far out and back. As in shape-preserving interpolation,
    the gap gets the tension that keeps the curve near its chord.
    """
    spline, times = fit.problem.spline, fit.problem.grid.times
    gaps = np.diff(times)
    chords, headings = _headings(fit, slice(0, len(gaps)))
    speeds = np.sqrt(squared_norms(headings)) / gaps
    sideways = np.sqrt(squared_norms(headings - chords)) / gaps
    lengths = np.sqrt(squared_norms(chords))
    allowed = _PAUSE_REACH * np.maximum(lengths, speeds * np.median(gaps)) + 1e-300
    # A unit of velocity carries about 1 / (tension + 4 / gap), the last as on a parabola.
    factors = ((sideways / allowed).max(axis=0) - 4 / gaps) / spline.tension
    paused = np.flatnonzero((factors > 1) & ~spline.penalty.cuts(times))
    return tuple(
        zip(
            *(
                each.tolist()
                for each in (times[paused], times[paused + 1], factors[paused])
            ),
            strict=True,
        )
    )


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
    def even(cls, problem: Problem, n_intermediate: int) -> "Refinement":
        """Return the refinement with as many nodes in each interval but the breaks."""
        cuts = problem.spline.penalty.cuts(problem.grid.times)
        return cls(np.where(cuts, 1, n_intermediate + 1), np.zeros_like(cuts), True)


def refinement(fit: Iterate, n_intermediate: int | str) -> Refinement:
    """Return into how many parts each interval must be divided.

    The error of a piece is the curve's deviation from it, times the share by which
    curvature distorts that deviation. It grows with the square of the smoother's
    bandwidth, in nodes, and falls with the square of the number of parts.
    A wild piece is left whole.
    """
    grid = fit.problem.grid
    if not isinstance(n_intermediate, str):
        return Refinement.even(fit.problem, n_intermediate)
    if fit.problem.spline.order == 1:
        return Refinement.even(fit.problem, 0)
    count = len(grid.times) - 1
    bandwidth = count / (2 * np.sqrt(2) * fit.problem.smoother.df[0])
    factor = _ERROR_FACTOR * (1 + bandwidth**2) / TARGET
    found = [
        _errors(fit, part, factor)
        for part in chunks(count, fit.derivatives.shape[-1], _AT_ONCE)
    ]
    errors, wild, bounds = (np.concatenate(each) for each in zip(*found, strict=True))
    is_smooth = ~fit.problem.spline.penalty.cuts(grid.times)
    errors, wild, bounds = errors * is_smooth, wild & is_smooth, bounds * is_smooth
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
