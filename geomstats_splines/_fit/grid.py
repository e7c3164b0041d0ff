"""The grid of times at which the base path has its nodes.

The base path is a piecewise geodesic, so on a curved space the fit has a discretisation
error. Kim, Dryden, Le and Severn (2021) put a fixed number G of nodes between neighbouring
observations. Here each interval is divided into as many parts as an estimate of its error
requires (`needed_refinement`): dense data need none, and sparse data many. The estimate is
not a bound, so the solver checks doubtful fits by halving the grid.

Distances are multiples of the space's unit length, `Geometry.unit`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from geomstats_splines._base.arrays import ZERO_GUARD, chunks
from geomstats_splines._base.checks import check_size
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.breaks import SAME_TIME
from geomstats_splines._fit.loop import Grid, Iterate, Problem
from geomstats_splines._fit.options import Spline
from geomstats_splines._smoothing.penalty import BREAK_WIDTH
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._smoothing.tension import bend_times
from geomstats_splines._spaces.geometry import Geometry

GRID_TOLERANCE = 1e-3
"""The distance from the fit on an infinitely fine grid that the refinement aims for."""

_ERROR_FACTOR = 6.0
"""Turns the local error of an interval into that of the fit. It was found by experiment."""

_MAX_PARTS = 64
"""No interval is divided into more parts, which bounds the cost of a fit."""

_CURVATURE_BOUND = 10
"""An interval that is accurate even at this curvature is not measured; a judgement."""

_NEGLIGIBLE_ERROR = 0.1
"""A grid needs no check if its error is under this share of the tolerance even then."""

_UNRESOLVED_DISTORTION = 0.05
"""An overshoot of over one unit length cannot be resolved if curvature distorts it by more
than this share; a judgement. In a flat direction any overshoot is computed exactly."""

_TIED_SHARE = 1e-6
"""Times share a node if they are closer than this share of the gaps' upper quartile."""

_TIME_RESOLUTION = 1e-13
"""Scaled times that differ by less than this differ by rounding alone."""

_PHASE_RESOLUTION = 1e-9
"""The same for a closed curve, whose times have lost digits in being folded."""

_PAUSE_REACH = 0.5
"""A spline in tension may overshoot into a gap by this share of the distance across it, or
of the distance that it covers in a usual time step if that is more; a judgement."""

_CUBIC_DECAY = 4
"""Without tension, a unit of velocity carries the curve about 1/4 of a gap's duration from
the chord, as on a parabola. With tension it carries about ``1 / (tension + 4 / gap)``."""

_CHUNK_SIZE = 2**18
"""The number of values that are worked on at once."""


def data_grid(times: Array, spline: Spline) -> Grid:
    """Return the grid with a node at each knot and at each of the sorted ``times``.

    Times that are equal, or nearly so, share a node.
    """
    gaps = np.diff(times)
    positive_gaps = np.sort(gaps[gaps > 0])
    upper_quartile = positive_gaps[3 * len(positive_gaps) // 4]
    resolution = _PHASE_RESOLUTION if spline.closed else _TIME_RESOLUTION
    smallest_gap = max(_TIED_SHARE * upper_quartile, resolution)
    is_new = np.concatenate([[True], gaps > smallest_gap])
    node_times = np.append(times[is_new], 1.0) if spline.closed else times[is_new]
    grid = Grid(node_times, np.cumsum(is_new) - 1)
    return grid if spline.knots is None else _with_nodes(grid, spline.knots[1:-1])


def _with_nodes(grid: Grid, times: Array) -> Grid:
    """Add nodes at these times, unless the grid has one there but for rounding."""
    after = np.clip(np.searchsorted(grid.times, times), 1, len(grid.times) - 1)
    distances = np.minimum(times - grid.times[after - 1], grid.times[after] - times)
    return _with_exact_nodes(grid, times[distances > _TIME_RESOLUTION])


def _with_exact_nodes(grid: Grid, times: Array) -> Grid:
    """Add nodes at exactly these times."""
    merged = np.union1d(grid.times, times)
    return Grid(merged, np.searchsorted(merged, grid.times)[grid.nodes])


def with_spline_nodes(grid: Grid, spline: Spline) -> Grid:
    """Add nodes on both sides of each break, at the knots, and where tension bends."""
    breaks = np.array(spline.breaks)
    # A node that is at a break but for rounding moves on to it.
    times = grid.times.copy()
    after = np.searchsorted(times, breaks)
    is_at_break = times[after] - breaks < SAME_TIME
    times[after[is_at_break]] = breaks[is_at_break]
    grid = _with_nodes(Grid(times, grid.nodes), breaks - BREAK_WIDTH)
    grid = _with_exact_nodes(grid, breaks)
    if spline.knots is not None:
        grid = _with_nodes(grid, spline.knots[1:-1])
    if spline.tension:
        tensions = spline.tension * spline.penalty.tension_factors(grid.times)
        grid = _with_nodes(grid, bend_times(grid.times, tensions))
    return grid


def find_pauses(fit: Iterate) -> tuple[tuple[float, float, float], ...]:
    """Return the start, the end and a factor of the tension for each gap that needs more.

    If the track hardly moves across a long gap, as when a logger pauses, the velocities at
    its ends would carry the curve far out and back. As in shape-preserving interpolation,
    the gap gets the tension that keeps the curve near its chord.
    """
    spline = fit.problem.spline
    times = fit.problem.grid.times
    gaps = np.diff(times)
    chords, tangents = _chords_and_tangents(fit, slice(0, len(gaps)))
    speeds = np.sqrt(squared_norms(tangents)) / gaps
    speeds_off_chord = np.sqrt(squared_norms(tangents - chords)) / gaps
    chord_lengths = np.sqrt(squared_norms(chords))
    usual_steps = speeds * np.median(gaps)
    allowed_overshoot = _PAUSE_REACH * np.maximum(chord_lengths, usual_steps) + ZERO_GUARD
    tensions = (speeds_off_chord / allowed_overshoot).max(axis=0) - _CUBIC_DECAY / gaps
    factors = tensions / spline.tension
    paused = np.flatnonzero((factors > 1) & ~spline.penalty.cuts(times))
    return tuple(
        (float(times[gap]), float(times[gap + 1]), float(factors[gap])) for gap in paused
    )


def check_grid_size(geometry: Geometry, n_nodes: int) -> None:
    """Refuse a grid that is too large."""
    remedy = "Lower n_intermediate, or fit fewer frames at once."
    check_size(n_nodes, geometry.values_per_node, "grid points", remedy)


def divided_grid(grid: Grid, n_parts: Array) -> Grid:
    """Divide each interval of the grid into its number of equal parts."""
    old_nodes = np.concatenate([[0], np.cumsum(n_parts)])
    times = np.interp(np.arange(old_nodes[-1] + 1), old_nodes, grid.times)
    times[old_nodes] = grid.times
    return Grid(times, old_nodes[grid.nodes])


@dataclass(frozen=True)
class Refinement:
    """How finely each interval of a grid is to be divided."""

    n_parts: Array
    """The number of equal parts of each interval, shape=[n_nodes - 1]."""
    is_unresolved: Array
    """In which intervals the curve overshoots by more than the radius of curvature."""
    is_negligible: bool
    """Whether the grid's error is far below the tolerance everywhere."""

    @classmethod
    def even(cls, problem: Problem, n_intermediate: int) -> "Refinement":
        """Return the refinement that adds as many nodes to each interval but the breaks."""
        is_break = problem.spline.penalty.cuts(problem.grid.times)
        n_parts = np.where(is_break, 1, n_intermediate + 1)
        return cls(n_parts, np.zeros_like(is_break), is_negligible=True)


def needed_refinement(fit: Iterate, n_intermediate: int | str) -> Refinement:
    """Return into how many parts each interval of a rough fit's grid must be divided.

    The local error of an interval is the curve's deviation from its chord, times the share
    by which curvature distorts that deviation. The error of the fit is estimated as::

        _ERROR_FACTOR * (1 + bandwidth^2) * local error / n_parts^2

    with the smoother's bandwidth counted in nodes. An unresolved interval is left whole.
    """
    problem = fit.problem
    if not isinstance(n_intermediate, str):
        return Refinement.even(problem, n_intermediate)
    if problem.spline.order == 1:  # A linear spline is a piecewise geodesic.
        return Refinement.even(problem, 0)
    n_intervals = len(problem.grid.times) - 1
    # A cubic spline of bandwidth h has about 1 / (2 sqrt(2) h) degrees of freedom.
    bandwidth = n_intervals / (2 * np.sqrt(2) * problem.smoother.df[0])
    factor = _ERROR_FACTOR * (1 + bandwidth**2) / GRID_TOLERANCE

    errors = np.empty(n_intervals)
    is_unresolved = np.empty(n_intervals, dtype=bool)
    bounds = np.empty(n_intervals)
    for part in chunks(n_intervals, fit.derivatives.shape[-1], _CHUNK_SIZE):
        errors[part], is_unresolved[part], bounds[part] = _local_errors(fit, part, factor)
    is_smooth = ~problem.spline.penalty.cuts(problem.grid.times)
    errors *= is_smooth
    is_unresolved &= is_smooth
    bounds *= is_smooth

    n_parts = np.clip(np.ceil(np.sqrt(factor * errors)), 1, _MAX_PARTS)
    n_parts = np.where(is_unresolved, 1, n_parts).astype(int)
    return Refinement(n_parts, is_unresolved, bool(bounds.max() < _NEGLIGIBLE_ERROR))


def _chords_and_tangents(fit: Iterate, part: slice) -> tuple[Array, Array]:
    """Return the chords of some intervals, and the velocities times their durations.

    Both have the shape [2, n_intervals, n_coordinates]. The first axis holds the interval's
    start and its end, each in the coordinates of its own node.
    """
    nodes = slice(part.start, part.stop + 1)
    times = fit.problem.grid.times[nodes, None]
    offsets, *rates = fit.derivatives[:, nodes]
    chords = fit.base.rolling.chords(part)[:, :, 0] + (offsets[1:] - offsets[:-1])
    if not rates:  # A linear spline runs along its chords.
        return chords, chords
    velocities = rates[0]
    return chords, (times[1:] - times[:-1]) * np.array([velocities[:-1], velocities[1:]])


def _local_errors(fit: Iterate, part: slice, factor: float) -> tuple[Array, Array, Array]:
    """Estimate the local errors of some intervals, each from the worse of its two ends.

    Returns
    -------
    errors : array, shape=[n_intervals]
        They are 0 where the bound shows that they do not matter.
    is_unresolved : array of bool, shape=[n_intervals]
    bounds : array, shape=[n_intervals]
        A cheap bound on ``factor`` times the error, which is 1 at the tolerance.
    """
    unit = fit.problem.data.geometry.unit
    chords, tangents = _chords_and_tangents(fit, part)
    departures = tangents - chords
    departure_lengths = np.sqrt(squared_norms(departures)) / unit
    chord_lengths = np.sqrt(squared_norms(chords)) / unit
    # A parabola deviates from its chord by a quarter of its departure from it. By Jacobi's
    # equation, a curvature K distorts that by the share K length^2 / 6.
    lengths = chord_lengths + departure_lengths
    largest_distortions = np.minimum(_CURVATURE_BOUND * lengths**2 / 6, 1.0)
    bounds = factor * departure_lengths / 4 * largest_distortions

    errors = np.zeros(bounds.shape)
    is_unresolved = np.zeros(bounds.shape, dtype=bool)
    ends, intervals = np.nonzero(bounds > 1)
    if len(intervals):
        nodes = part.start + intervals + ends
        chords = chords[ends, intervals]
        departures = departures[ends, intervals]
        deviations = departure_lengths[ends, intervals] / 4

        # An interval that loops is measured along its own tangent, and across its turn.
        is_loop = (departure_lengths > chord_lengths)[ends, intervals, None]
        turns = tangents[1, intervals] - tangents[0, intervals]
        inward = 1 - 2 * ends[:, None]  # Forwards from a start, and backwards from an end.
        along = inward * (chords + is_loop * departures)
        across = np.where(is_loop, turns, departures)
        errors[ends, intervals] = deviations * _distortion(fit, nodes, along, across)

        is_far = deviations > 1
        if is_far.any():
            # Go two unit lengths along the overshoot, and see how that distorts the chord.
            along = departures[is_far] / (2 * deviations[is_far, None])
            projections = np.sum(chords[is_far] * along, axis=1) / squared_norms(along)
            across = chords[is_far] - projections[:, None] * along
            distortions = _distortion(fit, nodes[is_far], along, across)
            is_distorted = distortions > _UNRESOLVED_DISTORTION
            is_unresolved[ends[is_far], intervals[is_far]] = is_distorted
    return errors.max(axis=0), is_unresolved.max(axis=0), bounds.max(axis=0)


def _distortion(fit: Iterate, nodes: Array, along: Array, across: Array) -> Array:
    """Return `Geometry.distortion` at some nodes, for vectors in the path's coordinates."""
    rolling = fit.base.rolling
    return fit.problem.data.geometry.distortion(
        rolling.nodes[nodes],
        rolling.vectors(along, nodes),
        rolling.vectors(across, nodes),
        partial(rolling.tangent, nodes=nodes),
    )


def nodes_on_divided_grid(fit: Iterate, n_parts: Array) -> Array:
    """Return the nodes of the next path on the `divided_grid`, shape=[n_nodes, size].

    A new node lies on the cubic Hermite interpolant of its interval, wrapped at the
    interval's start alone. That errs by about as much as the undivided grid does, and the
    iteration corrects both at once.
    """
    rolling = fit.base.rolling
    exp = fit.problem.data.geometry.exp
    point_size = rolling.nodes.shape[1]
    old_nodes = np.concatenate([[0], np.cumsum(n_parts)])
    nodes = np.empty((old_nodes[-1] + 1, point_size))
    for part in chunks(len(old_nodes), point_size, _CHUNK_SIZE):
        moves = rolling.vectors(fit.derivatives[0, part], part)
        nodes[old_nodes[part]] = exp(moves, rolling.nodes[part])

    for part in chunks(len(n_parts), point_size * n_parts.max(), _CHUNK_SIZE):
        # For each new node: its interval within the chunk, and its rank in that interval.
        in_chunk = np.repeat(np.arange(part.stop - part.start), n_parts[part] - 1)
        if not len(in_chunk):
            continue
        intervals = part.start + in_chunk
        ranks = 1 + np.arange(len(in_chunk)) - np.searchsorted(in_chunk, in_chunk)
        shares = (ranks / n_parts[intervals])[:, None]

        chords, tangents = _chords_and_tangents(fit, part)
        chords = chords[:, in_chunk]
        at_start, at_end = tangents[:, in_chunk] - chords
        bulges = (1 - shares) * ((1 - shares) * at_start - shares * at_end)
        offsets = fit.derivatives[0, intervals] + shares * (chords[0] + bulges)
        moves = rolling.tangent(rolling.vectors(offsets, intervals), intervals)
        nodes[old_nodes[intervals] + ranks] = exp(moves, rolling.nodes[intervals])
    return nodes
