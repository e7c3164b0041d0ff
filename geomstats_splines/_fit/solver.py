"""The steps of one fit, from the first path to the converged curve.

The unwrapped data depend on the path, and the path depends on lambda, which is chosen from
the unwrapped data. `Solver` resolves that circle in four steps:

1. Start from the piecewise geodesic through the observations, with a node at each of their
   times. Pool any replicates, and find any breaks.
2. Tune: choose lambda and the robust weights (`tuning.py`) in turn with a few iterations of
   the path (`loop.py`), until they settle.
3. Hold those fixed, so that the iteration cannot cycle. Refine the grid (`grid.py`), and
   iterate to convergence.
4. Let each `Stage` finish, as adaptive smoothing and the diagnostics do.

Distances are multiples of the space's unit length, `Geometry.unit`. The thresholds here are
judgements that trade time against accuracy; none comes from theory unless it says so.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from tqdm import tqdm

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.breaks import check_pieces, estimate_breaks, standardise_factors
from geomstats_splines._fit.design import Design
from geomstats_splines._fit.grid import (
    GRID_TOLERANCE,
    Refinement,
    check_grid_size,
    data_grid,
    divided_grid,
    find_pauses,
    needed_refinement,
    nodes_on_divided_grid,
    with_spline_nodes,
)
from geomstats_splines._fit.loop import Iterate, Problem, Unwrapping, iterate
from geomstats_splines._fit.options import Options, Spline
from geomstats_splines._fit.robust import isolated
from geomstats_splines._fit.tuning import Choice, Solution, Stage, choose_spline
from geomstats_splines._smoothing.replicates import measure_replication
from geomstats_splines._smoothing.series import flat_for_scoring, flattened, squared_norms
from geomstats_splines._spaces.curve import Curve
from geomstats_splines._spaces.geometry import Observations

_ROUGH_TOLERANCE = 1e-2
"""A path that has converged this far is accurate enough to set the weights and the grid."""

_SEARCH_TOLERANCE = 0.15
"""A path within this distance of the fit unwraps the data well enough to choose lambda."""

_MAX_TUNING_ROUNDS = 10
"""The most rounds of tuning. They may also use no more than half of ``max_iter``."""

_MIN_ITER_FOR_TUNING = 4
"""A smaller ``max_iter`` leaves no iterations for a second round of tuning."""

_SETTLED_RATIO = 1.3
"""Lambda has settled if it changes by less than this factor: 7% of a cubic's bandwidth."""

_QUICK_ITERATIONS = 2
"""A path that converges in this many iterations depends little on where it started."""

_SMALL_RATIO = 5.0
"""On such a path, the best lambda hardly moves after lambda has changed by this factor."""

_SMALL_MOVE = 0.3
"""Nor does it after the path has moved by this share of the root mean square residual."""

_SHORT_STEP = 0.3
"""Curvature distorts a triangle with sides of this length by under 2%."""

_MIN_SIZE_FOR_ONE_SEARCH = 2000
"""With fewer numbers in the path, a second search takes only a few milliseconds."""

_SLOW_ITERATIONS = 7
"""The grid of a fit is checked by halving if convergence took more iterations than this."""

_LARGE_RESIDUAL = 0.3
"""It is also checked if the root mean square residual exceeds this."""

_MAX_HALVINGS = 3
"""The most times that the grid is halved in that check."""

_RESIDUAL_GROWTH = 3
"""The factor by which the mean squared residual may grow while the path converges."""

_LARGE_DATA = 10**5
"""With more numbers than this even one iteration is slow, so progress is shown at once."""


class Solver:
    """Runs the steps of one fit, within one budget of iterations.

    Parameters
    ----------
    data : Observations
    options : Options
    design : Design
        How the observations were sampled, which decides how their noise is estimated.
    stages : sequence of Stage
        The steps that run beside the iteration, such as robust reweighting.
    """

    def __init__(
        self,
        data: Observations,
        options: Options,
        design: Design,
        stages: Sequence[Stage],
    ) -> None:
        rescale = data.geometry.balanced if options.adaptive else data.geometry.rescaled
        self._data = replace(data, geometry=rescale(data.points))
        self._options = options
        self._design = design
        self._stages = stages
        self._n_intermediate = 0
        if options.n_intermediate != "auto":
            self._n_intermediate = int(options.n_intermediate)
        self._n_iter = 0
        self._noise_bound = np.inf
        self._problem: Problem
        self._progress_bar: tqdm | None = None

        # The step and the mean squared residual of the first iterate after lambda was last
        # chosen, when the path had not yet moved for it.
        self._first_step = np.inf
        self._first_residual: float | None = None
        # A roughly converged fit of the tuned problem, if tuning has made one.
        self._rough_fit: Iterate | None = None
        # The current path is held either as a function of time or, once that is needed,
        # with the data unwrapped about it. Each list has at most one item. Popping it
        # leaves the receiver the only reference, so that large arrays are freed in time.
        self._path: list[Callable[[Array], Array]] = []
        self._unwrapping: list[Unwrapping] = []

    def solve(self, spline: Spline) -> Solution:
        """Fit the spline, whose lambda or knots may remain to be chosen."""
        if not self._options.verbose:
            return self._solve_with_retry(spline)
        delay = 0.0 if self._data.points.size > _LARGE_DATA else 1.0
        with tqdm(desc="Fitting", unit=" iterations", delay=delay) as self._progress_bar:
            return self._solve_with_retry(spline)

    def _solve_with_retry(self, spline: Spline) -> Solution:
        """Solve; smooth more if the curve leaves the space between clusters of times."""
        data = self._data
        design = self._design
        try:
            return self._solve(spline)
        except ValueError:
            if not self._follows_clusters():
                raise
        self._data = data
        self._design = replace(design, follows_clusters=False)
        self._n_iter = 0
        self._rough_fit = None
        self._path = []
        return self._solve(spline)

    def _follows_clusters(self) -> bool:
        """Tell whether the search has chosen a lambda below `SearchRange.safe`."""
        if not self._n_iter or self._options.criterion is None:
            return False
        problem = self._problem
        spline = problem.spline
        bounds = spline.penalty.search_range(problem.grid.times, problem.smoother.weights)
        return bounds.low < bounds.safe and (spline.smoothing or 0.0) < 10**bounds.safe

    def _solve(self, spline: Spline) -> Solution:
        """Run the four steps that the module's docstring lists."""
        self._problem = self._start(spline)
        self._pool_replicates()
        if self._options.finds_breaks:
            self._find_breaks()
        if self._problem.spline.breaks:
            check_pieces(self._data, self._problem.spline.penalty)

        choice = self._tune()

        solution = self._converge(choice)

        for stage in self._stages:
            solution = stage.finish(solution)
        return solution

    # Step 1: the start.

    def _start(self, spline: Spline) -> Problem:
        """Return the problem on the grid of the data's times, and set the first path."""
        data = self._data
        geometry = data.geometry
        unpenalised_df = spline.penalty.piece_df if spline.knots is None else 0
        data.check_channels(max(unpenalised_df, 2))
        points = data.initial_points(spline.closed)
        grid = data_grid(data.times, spline)
        check_grid_size(geometry, (len(grid.times) - 1) * (self._n_intermediate + 1) + 1)
        geometry.check_neighbours(points, data.rows)
        if spline.closed:
            geometry.check_neighbours(points[[-1, 0]], data.rows[[-1, 0]])

        problem = Problem(data, points[0], spline, data.weights, grid)
        for stage in self._stages:
            problem = stage.start(problem, points)

        times, rows = _first_path_corners(problem)
        problem = replace(problem, anchor=points[rows[0]].copy())
        uses_all_rows = np.array_equal(rows, np.arange(len(points)))
        if uses_all_rows and points is data.points and len(points) == len(grid.times):
            self._unwrapping = [problem.unwrap_about_data()]
        else:
            corners = points if uses_all_rows else points[rows]
            offsets = np.broadcast_to(0.0, corners.shape)
            self._set_path(Curve(geometry, times, corners, offsets))
        return problem

    def _pool_replicates(self) -> None:
        """Down-weight observations with the same time, as far as their errors correlate.

        At a lambda that the user has fixed, the weights stay as they are.
        """
        problem = self._problem
        has_ties = not np.all(np.diff(problem.grid.nodes))
        if not has_ties:
            return
        flat = flat_for_scoring(problem.channels(self._unwrapped()))
        replication, factors = measure_replication(flat)
        self._design = replace(self._design, replication=replication)
        if replication and isinstance(self._options.smoothing, str):
            self._data = replace(self._data, weights=self._data.weights * factors)
            weights = problem.weights * factors
            self._problem = replace(problem, data=self._data, weights=weights)

    def _find_breaks(self) -> None:
        """Estimate the times at which the curve jumps, and give them to the spline."""
        problem = self._problem
        spline = problem.spline
        geometry = problem.data.geometry
        series = problem.channels(self._unwrapped())
        if len(geometry.factors) > 1:
            flat = standardise_factors(flattened(series), geometry.factors)
        else:
            flat = flat_for_scoring(series)
        is_outlier = isolated(geometry, problem.data.initial_points(spline.closed))
        # Autocorrelated noise cannot be estimated until the jumps are known.
        rule = "blocks" if self._options.allows_autocorrelation else "loo"
        criterion_of = partial(self._design.criterion, rule, noise=None)
        breaks = estimate_breaks(flat, spline.closed, is_outlier, criterion_of)
        self._problem = replace(problem, spline=replace(spline, breaks=breaks))

    # Step 2: tuning.

    def _tune(self) -> Choice:
        """Choose lambda and the weights in turn with the path, until they settle."""
        options = self._options
        # Refits are costly, so leave-one-out stands in for them until the path has settled.
        rule = "loo" if options.criterion == "refit" else options.criterion
        tunes_more_than_lambda = self._reweighs or options.finds_knots
        has_nothing_to_tune = rule is None and not tunes_more_than_lambda
        if has_nothing_to_tune or options.max_iter < _MIN_ITER_FOR_TUNING:
            choice = self._choose(rule, is_first=True)
        else:
            # The first search is coarse, unless it is likely to be the only one.
            may_be_final = not tunes_more_than_lambda and self._has_short_steps()
            choice = self._choose(rule, is_first=True, coarse=not may_be_final)
            choice = self._alternate(rule, choice, may_be_final)

        if options.criterion == "refit":
            loo_smoothing = choice.spline.smoothing
            choice = replace(self._choose("refit"), loo_smoothing=loo_smoothing)
            self._rough_fit = None
        return choice

    def _alternate(self, rule: str | None, choice: Choice, may_be_final: bool) -> Choice:
        """Update the path, the weights and lambda in turn, and return the last choice.

        With ``may_be_final``, the given choice stands if its fit stays near the data.
        """
        tol = _ROUGH_TOLERANCE if self._reweighs or may_be_final else _SEARCH_TOLERANCE
        weights_settled = False
        smoothing_ratio = np.inf
        for _ in range(_MAX_TUNING_ROUNDS):
            budget = self._options.max_iter // 2 - self._n_iter
            if budget < 1:
                break
            n_iter_before = self._n_iter
            fit = self._iterate(tol, budget)
            self._set_path(fit.curve)
            tol = _ROUGH_TOLERANCE

            # Skip the next search if the path has moved too little to change its result.
            has_converged = fit.step <= tol
            if may_be_final:
                is_final = fit.mean_squared_residual <= _SEARCH_TOLERANCE**2
            else:
                n_iter = self._n_iter - n_iter_before
                is_final = weights_settled and self._hardly_moved(n_iter, smoothing_ratio)
            if has_converged and is_final:
                self._rough_fit = fit
                break
            del fit
            may_be_final = False

            weights_settled = self._revise_weights()
            previous = choice.spline.smoothing
            choice = self._choose(rule)
            smoothing_ratio = _ratio(previous or 0.0, choice.spline.smoothing or 0.0)
            if weights_settled and smoothing_ratio <= _SETTLED_RATIO:
                break
        return choice

    def _choose(
        self, rule: str | None, is_first: bool = False, coarse: bool = False
    ) -> Choice:
        """Choose the spline for the data as they are unwrapped about the current path."""
        choice = choose_spline(
            self._problem,
            self._unwrapped(),
            self._options,
            self._design,
            rule,
            is_first=is_first,
            coarse=coarse,
        )
        self._problem = replace(self._problem, spline=choice.spline)
        if choice.noise is not None and not self._data.seen.all():
            # Incomplete frames align badly to a path that is far from them. That adds to
            # their noise, and would excuse the path. So the least estimate is kept.
            self._noise_bound = min(self._noise_bound, choice.noise.total)
        if rule is not None:
            self._first_residual = None
        return choice

    @property
    def _reweighs(self) -> bool:
        """Whether any stage changes the weights during tuning."""
        return any(stage.reweighs for stage in self._stages)

    def _revise_weights(self) -> bool:
        """Let each stage revise the weights, and tell whether they have all settled."""
        all_settled = True
        for stage in self._stages:
            self._problem, settled = stage.revise(self._problem, self._unwrapped())
            all_settled &= settled
        return all_settled

    def _hardly_moved(self, n_iter: int, smoothing_ratio: float) -> bool:
        """Tell whether the path has hardly moved since lambda changed by this factor."""
        if n_iter > _QUICK_ITERATIONS:
            return False
        is_small_move = self._first_step**2 <= _SMALL_MOVE**2 * (
            self._first_residual or 0.0
        )
        return is_small_move or smoothing_ratio <= _SMALL_RATIO

    def _has_short_steps(self) -> bool:
        """Tell whether the path through the data unrolls them nearly as the fit will.

        Then lambda needs no coarse first search, and as a rule no second search.
        """
        data = self._problem.data
        rolling = self._unwrapped().rolling
        if data.is_skewed or not data.seen.all():
            return False
        if rolling.nodes.size < _MIN_SIZE_FOR_ONE_SEARCH:
            return False
        parts = chunks(rolling.n_steps, rolling.width)
        longest = max(squared_norms(rolling.ahead(part, False)).max() for part in parts)
        return bool(longest <= (_SHORT_STEP * data.geometry.unit) ** 2)

    # Step 3: the grid, and convergence.

    def _converge(self, choice: Choice) -> Solution:
        """Refine the grid, and iterate to the user's tolerance with lambda held fixed."""
        self._add_spline_nodes()
        coarse_times = self._problem.grid.times
        refinement = self._refine_grid()
        n_iter_before = self._n_iter
        fit = self._iterate(self._options.tol, self._remaining)

        residual = fit.mean_squared_residual
        was_slow = self._n_iter - n_iter_before > _SLOW_ITERATIONS
        # Only positive curvature lets large residuals magnify the grid's error.
        is_curved = self._data.geometry.has_positive_curvature
        is_far = is_curved and residual > _LARGE_RESIDUAL**2
        if not refinement.is_negligible and (is_far or was_slow):
            is_unresolved = np.repeat(refinement.is_unresolved, refinement.n_parts)
            fit = self._halve_grid(fit, is_unresolved)

        intervals = np.c_[coarse_times[:-1], coarse_times[1:]]
        unresolved = intervals[refinement.is_unresolved]
        excess = residual - _RESIDUAL_GROWTH * (self._first_residual or 0.0)
        return Solution(
            fit,
            choice,
            self._design,
            self._n_iter,
            unresolved,
            fit.step,
            excess,
            self._noise_bound,
        )

    def _add_spline_nodes(self) -> None:
        """Add the nodes that knots, breaks and tension need between those of the data."""
        problem = self._problem
        if problem.spline.tension:
            fit = self._rough_fit or problem.smooth(self._unwrapped())
            spline = replace(problem.spline, pauses=find_pauses(fit))
            problem = replace(problem, spline=spline)
        grid = with_spline_nodes(problem.grid, problem.spline)
        if len(grid.times) > len(problem.grid.times) or problem.spline.pauses:
            check_grid_size(
                self._data.geometry, len(grid.times) * (self._n_intermediate + 1)
            )
            self._set_piecewise_geodesic(problem.grid.times)
            self._problem = replace(problem, grid=grid)
            self._rough_fit = None

    def _refine_grid(self) -> Refinement:
        """Divide the grid as finely as a rough fit shows that the curvature needs."""
        coarse = self._problem.grid
        refinement = Refinement.even(self._problem, self._n_intermediate)
        if self._remaining > 1:
            fit = self._rough_fit or self._iterate(_ROUGH_TOLERANCE, self._remaining // 2)
            refinement = needed_refinement(fit, self._options.n_intermediate)
            check_grid_size(self._data.geometry, refinement.n_parts.sum() + 1)
            nodes = [nodes_on_divided_grid(fit, refinement.n_parts)]
            self._set_path(lambda _: nodes.pop())  # Popped, so that they are freed in time.
            self._rough_fit = None
        elif self._n_intermediate:
            self._set_piecewise_geodesic(coarse.times)
        if refinement.n_parts.max() > 1:
            grid = divided_grid(coarse, refinement.n_parts)
            self._problem = replace(self._problem, grid=grid)
        return refinement

    def _halve_grid(self, fit: Iterate, is_unresolved: Array) -> Iterate:
        """Halve the grid until that hardly moves the curve, and return the last fit.

        Slow convergence or large residuals magnify the grid's error beyond its estimate.
        Unresolved intervals, and those that hold a break, are not divided.
        """
        tol = self._options.tol
        geometry = self._data.geometry
        for _ in range(_MAX_HALVINGS):
            if fit.step > tol or not self._remaining:
                break
            is_break = fit.problem.spline.penalty.cuts(fit.problem.grid.times)
            n_parts = np.where(is_unresolved | is_break, 1, 2)
            is_unresolved = np.repeat(is_unresolved, n_parts)
            self._problem = replace(
                fit.problem, grid=divided_grid(fit.problem.grid, n_parts)
            )
            previous_nodes = fit.curve(self._problem.grid.times)
            self._set_path(fit.curve)
            finer = self._iterate(tol, self._remaining)
            if finer.step > tol:
                break
            fit = finer
            # The error is of second order, so what remains of it is a third of the change.
            change = geometry.dist(fit.curve.nodes, previous_nodes).max()
            if change < 2 * GRID_TOLERANCE * geometry.unit:
                break
        return fit

    # The current path, and the count of iterations.

    def _set_path(self, path: Callable[[Array], Array]) -> None:
        """Make this function of time the current path."""
        self._path = [path]
        self._unwrapping = []

    def _set_piecewise_geodesic(self, times: Array) -> None:
        """Join the current nodes, which stand at ``times``, by geodesics."""
        corners = self._unwrapped().rolling.nodes
        self._set_path(Curve(self._data.geometry, times, corners, 0 * corners))

    def _unwrapped(self, keep: bool = True) -> Unwrapping:
        """Return the data unwrapped about the current path, and ``keep`` them or not."""
        if self._path:
            problem = self._problem
            self._unwrapping = [problem.unwrap(self._path.pop()(problem.grid.times))]
        return self._unwrapping[0] if keep else self._unwrapping.pop()

    def _iterate(self, tol: float, max_iter: int) -> Iterate:
        """Iterate from the current path, to which the solver then holds no reference."""
        return iterate(
            self._problem, self._unwrapped(keep=False), tol, max_iter, self._count_iteration
        )

    def _count_iteration(self, fit: Iterate) -> None:
        if self._first_residual is None:
            self._first_residual = fit.mean_squared_residual
            self._first_step = fit.step
        self._n_iter += 1
        if self._progress_bar is not None:
            self._progress_bar.set_postfix(step=fit.step, refresh=False)
            self._progress_bar.update()

    @property
    def _remaining(self) -> int:
        """The number of iterations that are left."""
        return self._options.max_iter - self._n_iter


def _first_path_corners(problem: Problem) -> tuple[Array, Array]:
    """Return the times of the first path's corners, and the observation at each.

    That is the first observation of positive weight at each node. An open path stands
    still before the first of them and after the last.
    """
    grid = problem.grid
    used = np.flatnonzero(problem.weights)
    nodes, firsts = np.unique(grid.nodes[used], return_index=True)
    rows = used[firsts]
    times = grid.times[nodes]
    if times[0] != grid.times[0]:
        times = np.insert(times, 0, grid.times[0])
        rows = np.insert(rows, 0, rows[0])
    if times[-1] != grid.times[-1]:
        times = np.append(times, grid.times[-1])
        rows = np.append(rows, rows[0] if problem.spline.closed else rows[-1])
    return times, rows


def _ratio(first: float, second: float) -> float:
    """Return the larger of two lambdas over the smaller. Either may be 0 or infinite."""
    low, high = sorted([first, second])
    if low == high:
        return 1.0
    return high / low if low else np.inf
