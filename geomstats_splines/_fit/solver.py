"""A whole fit: tune on the grid of the data's times, then refine it and converge."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from tqdm import tqdm

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.breaks import check_pieces, found_breaks, with_like_factors
from geomstats_splines._fit.design import Design
from geomstats_splines._fit.grid import (
    TARGET,
    Refinement,
    check_grid_size,
    data_grid,
    divided,
    pauses,
    refinement,
    subdivided,
    with_features,
)
from geomstats_splines._fit.loop import Iterate, Problem, Unwrapping, iterate
from geomstats_splines._fit.options import Options, Spline
from geomstats_splines._fit.robust import isolated
from geomstats_splines._fit.tuning import Choice, Solution, Stage, choose
from geomstats_splines._smoothing.replicates import measure_replication
from geomstats_splines._smoothing.series import flattened, for_scores, squared_norms
from geomstats_splines._spaces.curve import Curve
from geomstats_splines._spaces.geometry import Observations

_ROUGH, _NEAR = 1e-2, 0.15
"""Steps, in units, after which a path will do for weights or a grid, and for lambda."""

_SLOW, _LARGE_RESIDUAL = 7, 0.3
"""A fit's grid is checked beyond this many last iterations, or this residual in units."""

_FINE_STEP = 0.3
"""In units. Curvature distorts a triangle with sides of this length by under 2%."""

_WORTH_SAVING = 2000
"""With fewer numbers in the path, a second search takes only a few milliseconds."""

_MOST_HALVINGS = 3
_MOST_ROUNDS = 10
_SETTLED_RATIO = 1.3
_QUICK, _HARMLESS_RATIO, _SLIGHT = 2, 5.0, 0.3
"""Where the path converges this quickly, the best lambda hardly moves after a change by
this ratio, or after one that moves the path by this share of the residuals."""


class Solver:
    """Runs the rounds of one fit, within one budget of iterations."""

    def __init__(
        self,
        data: Observations,
        options: Options,
        design: Design,
        stages: Sequence[Stage],
    ) -> None:
        scaled = data.geometry.balanced if options.adaptive else data.geometry.rescaled
        data = replace(data, geometry=scaled(data.points))
        self._data, self._options, self._stages = data, options, stages
        self._design = design
        self._between = (
            0 if options.n_intermediate == "auto" else int(options.n_intermediate)
        )
        self._n_iter = 0
        self._first_step = np.inf
        self._first_misfit: float | None = None
        """Of the present spline, about a path that had not yet moved for it."""
        self._problem: Problem
        self._rough: Iterate | None = None
        """A roughly converged fit of the tuned problem, if tuning has made one."""
        self._pending: list[Callable[[Array], Array]] = []
        """The latest path as a function of time, until the data are unwrapped about it."""
        self._base: list[Unwrapping] = []
        """And that result. They are lists so that the loop can be left the only
        reference."""
        self._bar: tqdm | None = None

    def solve(self, spline: Spline) -> Solution:
        """Fit the spline."""
        if not self._options.verbose:
            return self._solve_or_smooth_more(spline)
        # On large data even the first iteration is a while coming.
        delay = 0.0 if self._data.points.size > 10**5 else 1.0
        with tqdm(desc="Fitting", unit=" iterations", delay=delay) as self._bar:
            return self._solve_or_smooth_more(spline)

    def _solve_or_smooth_more(self, spline: Spline) -> Solution:
        """Start again if the curve swings out of the space between clusters of times."""
        data, design = self._data, self._design
        try:
            return self._solve(spline)
        except ValueError:
            if not self._follows_clusters():
                raise
        self._data, self._design = data, replace(design, follows_clusters=False)
        self._n_iter, self._rough, self._pending = 0, None, []
        return self._solve(spline)

    def _follows_clusters(self) -> bool:
        """Tell whether the search has chosen a lambda below the safe ones."""
        if not self._n_iter or self._options.criterion is None:
            return False
        problem = self._problem
        bounds = problem.spline.penalty.search_range(
            problem.grid.times, problem.smoother.weights
        )
        return (
            bounds.low < bounds.safe and (problem.spline.smoothing or 0.0) < 10**bounds.safe
        )

    def _solve(self, spline: Spline) -> Solution:
        options = self._options
        self._problem = self._start(spline)
        self._pool_replicates()
        if options.finds_breaks:
            self._find_breaks()
        check_pieces(self._data, self._problem.spline.penalty)
        choice = self._tune()
        self._add_features()
        coarse, needs = self._problem.grid, self._refine()
        before = self._n_iter
        fit = self._iterate(options.tol, self._remaining)

        misfit = fit.misfit
        # Only positive curvature lets large residuals magnify the grid's error.
        is_far = misfit > _LARGE_RESIDUAL**2 and self._data.geometry.has_positive_curvature
        if not needs.is_negligible and (is_far or self._n_iter - before > _SLOW):
            fit = self._confirm(fit, np.repeat(needs.wild, needs.parts))
        wild = np.c_[coarse.times[:-1], coarse.times[1:]][needs.wild]
        drift = misfit - 3 * (self._first_misfit or 0.0)
        solution = Solution(fit, choice, self._design, self._n_iter, wild, fit.step, drift)
        for stage in self._stages:
            solution = stage.finish(solution)
        return solution

    def _follow_geodesics(self, times: Array) -> None:
        """Go on from the geodesics between the present nodes, which stand at ``times``."""
        corners = self._unwrapped().rolling.nodes
        self._follow(Curve(self._data.geometry, times, corners, 0 * corners))

    def _pool_replicates(self) -> None:
        """Let the observations of one time count as one, as far as they share their error.

        At a lambda that the user has fixed, the weights stay as they are.
        """
        problem = self._problem
        if np.all(np.diff(problem.grid.nodes)):
            return
        flat = for_scores(problem.channels(self._unwrapped()))
        share, factors = measure_replication(flat)
        self._design = replace(self._design, replication=share)
        if share and isinstance(self._options.smoothing, str):
            self._data = replace(self._data, weights=self._data.weights * factors)
            weights = problem.weights * factors
            self._problem = replace(problem, data=self._data, weights=weights)

    def _find_breaks(self) -> None:
        problem, options, design = self._problem, self._options, self._design
        spline, data = problem.spline, problem.data
        series, factors = problem.channels(self._unwrapped()), data.geometry.factors
        flat = (
            with_like_factors(flattened(series), factors)
            if len(factors) > 1
            else for_scores(series)
        )
        is_outlier = isolated(data.geometry, data.guessed(spline.closed))
        # Autocorrelated noise cannot be measured until the jumps are known.
        rule = "blocks" if options.allows_autocorrelation else "loo"
        criterion_of = partial(design.criterion, rule, noise=None)
        breaks = found_breaks(flat, spline.closed, is_outlier, criterion_of)
        self._problem = replace(problem, spline=replace(spline, breaks=breaks))

    def _add_features(self) -> None:
        """Add the nodes that knots, breaks and tension need between those of the data."""
        problem = self._problem
        if problem.spline.tension:
            fit = self._rough or problem.smooth(self._unwrapped())
            problem = replace(problem, spline=replace(problem.spline, pauses=pauses(fit)))
        grid = with_features(problem.grid, problem.spline)
        if len(grid.times) > len(problem.grid.times) or problem.spline.pauses:
            check_grid_size(self._data.geometry, len(grid.times) * (self._between + 1))
            self._follow_geodesics(problem.grid.times)
            self._problem, self._rough = replace(problem, grid=grid), None

    def _refine(self) -> Refinement:
        """Divide the grid as finely as a rough fit shows that the curvature needs."""
        coarse = self._problem.grid
        needs = Refinement.even(self._problem, self._between)
        if self._remaining > 1:
            rough = self._rough or self._iterate(_ROUGH, self._remaining // 2)
            needs = refinement(rough, self._options.n_intermediate)
            check_grid_size(self._data.geometry, needs.parts.sum() + 1)
            nodes, self._rough = [subdivided(rough, needs.parts)], None
            self._follow(lambda _: nodes.pop())
        elif self._between:
            self._follow_geodesics(coarse.times)
        if needs.parts.max() > 1:
            self._problem = replace(self._problem, grid=divided(coarse, needs.parts))
        return needs

    @property
    def _remaining(self) -> int:
        return self._options.max_iter - self._n_iter

    def _confirm(self, fit: Iterate, wild: Array) -> Iterate:
        """Halve the grid until that hardly moves the curve.

        A slow or ill-fitting fit magnifies the grid's error, beyond its estimate.
        """
        options, geometry = self._options, self._data.geometry
        for _ in range(_MOST_HALVINGS):
            if fit.step > options.tol or not self._remaining:
                break
            is_whole = wild | fit.problem.spline.penalty.cuts(fit.problem.grid.times)
            parts = np.where(is_whole, 1, 2)
            self._problem = replace(fit.problem, grid=divided(fit.problem.grid, parts))
            wild, before = np.repeat(wild, parts), fit.curve(self._problem.grid.times)
            self._follow(fit.curve)
            finer = self._iterate(options.tol, self._remaining)
            if finer.step > options.tol:
                break
            fit = finer
            # A third of the change remains.
            if geometry.dist(fit.curve.nodes, before).max() < 2 * TARGET * geometry.unit:
                break
        return fit

    def _start(self, spline: Spline) -> Problem:
        """Return the problem, and start at the piecewise geodesic through trusted data."""
        data = self._data
        data.check_channels(max(spline.penalty.piece_df if spline.knots is None else 0, 2))
        geometry, points = data.geometry, data.guessed(spline.closed)
        grid = data_grid(data.times, spline)
        check_grid_size(geometry, (len(grid.times) - 1) * (self._between + 1) + 1)
        geometry.check_neighbours(points, data.rows)
        if spline.closed:
            geometry.check_neighbours(points[[-1, 0]], data.rows[[-1, 0]])
        problem = Problem(data, points[0], spline, data.weights, grid)
        for stage in self._stages:
            problem = stage.start(problem, points)
        trusted = np.flatnonzero(problem.weights)
        nodes, firsts = np.unique(grid.nodes[trusted], return_index=True)
        corners, times = trusted[firsts], grid.times[nodes]
        # The path stands still before the first trusted point and after the last.
        for end in (0, -1):
            if times[end] != grid.times[end]:
                place = len(times) if end else 0
                times = np.insert(times, place, grid.times[end])
                corners = np.insert(corners, place, corners[0 if spline.closed else end])
        problem = replace(problem, anchor=points[corners[0]].copy())
        is_all = np.array_equal(corners, np.arange(len(points)))
        if is_all and points is data.points and len(points) == len(grid.times):
            self._base = [problem.through_data()]
        else:
            through = points if is_all else points[corners]
            offsets = np.broadcast_to(0.0, through.shape)
            self._follow(Curve(geometry, times, through, offsets))
        return problem

    def _tune(self) -> Choice:
        """Choose lambda and the weights in turn with the path, until they settle."""
        options, reweighs = self._options, any(stage.reweighs for stage in self._stages)
        criterion = "loo" if options.criterion == "refit" else options.criterion
        # A rough guess comes first, unless the budget leaves no second round.
        is_fixed = criterion is None and not (reweighs or options.finds_knots)
        last_round = is_fixed or options.max_iter < 4
        is_direct = not (last_round or reweighs or options.finds_knots) and self._is_fine()
        choice = self._choose(criterion, True, roughly=not (last_round or is_direct))
        tol, ratio, settled = _ROUGH if reweighs or is_direct else _NEAR, np.inf, False
        for _ in range(0 if last_round else _MOST_ROUNDS):
            budget, before = options.max_iter // 2 - self._n_iter, self._n_iter
            if budget < 1:
                break
            fit = self._iterate(tol, budget)
            self._follow(fit.curve)
            tol = _ROUGH
            is_quick = self._n_iter - before <= _QUICK and fit.step <= tol
            is_slight = self._first_step**2 <= _SLIGHT**2 * (self._first_misfit or 0.0)
            stays = settled and is_quick and (is_slight or ratio <= _HARMLESS_RATIO)
            if stays or (is_direct and fit.step <= tol and fit.misfit <= _NEAR**2):
                self._rough = fit  # The path has hardly moved, so lambda would not either.
                break
            del fit
            is_direct = False
            old, settled = choice.spline.smoothing or 0.0, True
            for stage in self._stages:
                self._problem, is_still = stage.revise(self._problem, self._unwrapped())
                settled &= is_still
            choice = self._choose(criterion)
            low, high = sorted([old, choice.spline.smoothing or 0.0])
            ratio = 1.0 if low == high else high / low if low else np.inf
            if settled and ratio <= _SETTLED_RATIO:
                break  # Neither the weights nor lambda have changed.
        if options.criterion == "refit":
            flat_choice = choice.spline.smoothing
            choice, self._rough = self._choose("refit"), None
            choice = replace(choice, flat_smoothing=flat_choice)
        return choice

    def _is_fine(self) -> bool:
        """Tell whether the path through the data unrolls them nearly as the fit will.

        Then lambda needs no rough guess, and as a rule no second search.
        """
        problem, rolling = self._problem, self._unwrapped().rolling
        if problem.data.is_skewed or not problem.data.seen.all():
            return False
        if rolling.nodes.size < _WORTH_SAVING:
            return False
        parts = chunks(rolling.n_steps, rolling.width)
        longest = max(squared_norms(rolling.ahead(part, False)).max() for part in parts)
        return bool(longest <= (_FINE_STEP * problem.data.geometry.unit) ** 2)

    def _choose(
        self, criterion: str | None, is_first: bool = False, roughly: bool = False
    ) -> Choice:
        settings = self._options, self._design, criterion, is_first, roughly
        choice = choose(self._problem, self._unwrapped(), *settings)
        self._problem = replace(self._problem, spline=choice.spline)
        if criterion is not None:
            self._first_misfit = None
        return choice

    def _follow(self, path: Callable[[Array], Array]) -> None:
        self._pending, self._base = [path], []

    def _unwrapped(self, keep: bool = True) -> Unwrapping:
        """Return the data about the latest path."""
        if self._pending:
            problem = self._problem
            self._base = [problem.unwrap(self._pending.pop()(problem.grid.times))]
        return self._base[0] if keep else self._base.pop()

    def _iterate(self, tol: float, budget: int) -> Iterate:
        """Hand the latest path over to the loop, so that its memory is freed in time."""
        return iterate(self._problem, self._unwrapped(keep=False), tol, budget, self._tick)

    def _tick(self, fit: Iterate) -> None:
        if self._first_misfit is None:
            self._first_misfit, self._first_step = fit.misfit, fit.step
        self._n_iter += 1
        if self._bar is not None:
            self._bar.set_postfix(step=fit.step, refresh=False)
            self._bar.update()
