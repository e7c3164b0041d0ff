"""A whole fit: tune on the grid of the data's times, then refine it and converge."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from tqdm import tqdm

from geomstats_splines._base.typing import Array
from geomstats_splines._fitting import robust
from geomstats_splines._fitting.grid import (
    TARGET,
    Refinement,
    check_grid_size,
    data_grid,
    divided,
    refinement,
)
from geomstats_splines._fitting.loop import Iterate, Problem, Unwrapping, iterate
from geomstats_splines._fitting.options import Options, Spline
from geomstats_splines._fitting.tuning import Choice, choose
from geomstats_splines._smoothing.directions import Adaptation, adapt
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import squared_norms
from geomstats_splines._unwrapping.curve import Curve
from geomstats_splines._unwrapping.observations import Observations

_ROUGH, _NEAR = 1e-2, 0.15
"""Steps, in units, after which a path will do for weights or a grid, and for lambda."""

_SLOW, _LARGE_RESIDUAL = 7, 0.3
"""A fit's grid is checked beyond this many last iterations, or this residual in units."""

_MOST_HALVINGS = 3
_MOST_ROUNDS = 10
_FEWEST_TO_ADAPT, _MOST_ADAPTATIONS, _FAR_OFF = 8, 3, 0.15
_SETTLED_RATIO = 5.0
"""Lambda hardly depends on the path: after such a change, the next is a few percent."""

_SETTLED_TRUST = 0.05


@dataclass(frozen=True)
class Solution:
    """The last iterate, and how it was reached."""

    fit: Iterate
    choice: Choice
    n_iter: int
    wild: Array
    """The intervals on which the curve swings out too far to be resolved, shape=[n, 2]."""
    step: float
    """How far the iteration was from its fixed point."""
    adaptation: Adaptation | None = None


class Solver:
    """Runs the rounds of one fit, within one budget of iterations."""

    def __init__(self, data: Observations, options: Options, folds: list[Array]) -> None:
        scaled = data.geometry.balanced if options.adaptive else data.geometry.rescaled
        data = replace(data, geometry=scaled(data.points))
        self._data, self._options, self._folds = data, options, folds
        self._trust = np.ones(len(data.times))
        self._between = (
            0 if options.n_intermediate == "auto" else int(options.n_intermediate)
        )
        self._n_iter = 0
        self._problem: Problem
        self._path: Curve | Unwrapping | None = None
        self._bar: tqdm | None = None

    def solve(self, spline: Spline) -> Solution:
        """Fit the spline."""
        if not self._options.verbose:
            return self._solve(spline)
        # On large data even the first iteration is a while coming.
        delay = 0.0 if self._data.points.size > 10**5 else 1.0
        with tqdm(desc="Fitting", unit=" iterations", delay=delay) as self._bar:
            return self._solve(spline)

    def _solve(self, spline: Spline) -> Solution:
        options = self._options
        choice = self._tune(self._start(spline))
        coarse, needs = (
            self._problem.grid,
            Refinement.even(self._problem.grid, self._between),
        )
        if self._remaining > 1:
            rough = self._iterate(_ROUGH, self._remaining // 2)
            needs, self._path = refinement(rough, options.n_intermediate), rough.curve
            del rough
        elif self._between:
            nodes = self._unwrapped().rolling.nodes
            self._path = Curve(self._data.geometry, coarse.times, nodes, 0 * nodes)
        if needs.parts.max() > 1:
            check_grid_size(self._data.geometry, needs.parts.sum() + 1)
            self._problem = replace(self._problem, grid=divided(coarse, needs.parts))
        before = self._n_iter
        fit = self._iterate(options.tol, self._remaining)

        squares, weights = squared_norms(fit.base.offsets[:, 0]), fit.problem.weights
        misfit = squares @ weights / weights.sum()
        is_far = misfit > (_LARGE_RESIDUAL * self._data.geometry.unit) ** 2
        if not needs.is_negligible and (is_far or self._n_iter - before > _SLOW):
            fit = self._confirm(fit, np.repeat(needs.wild, needs.parts))
        intervals = np.c_[coarse.times[:-1], coarse.times[1:]]
        solution = Solution(fit, choice, self._n_iter, intervals[needs.wild], fit.step)
        return self._adapt(solution) if options.adaptive else solution

    def _adapt(self, plain: Solution) -> Solution:
        """Smooth the data adaptively, as they are unwrapped about the plain fit.

        That is done again about the new curve if it lies far off, or if the weights or the
        values of what was not seen depend on it.
        """
        fit, data, options = plain.fit, self._data, self._options
        problem, base, geometry = fit.problem, fit.base, data.geometry
        spline, is_robust = problem.spline, options.loss == "robust"
        if len(np.unique(problem.grid.nodes[problem.weights > 0])) < _FEWEST_TO_ADAPT:
            return plain
        criterion = Criterion(str(options.criterion), spline.order, self._folds)
        series, pilot = problem.completed(base), spline.smoothing or 0.0
        for left in reversed(range(_MOST_ADAPTATIONS)):
            jets, found = adapt(series, geometry.factors, geometry.dim, criterion, pilot)
            profile = np.min(found.profiles * found.pooled, axis=1, keepdims=True)
            problem = replace(
                problem, spline=replace(spline, smoothing=1.0, profile=profile)
            )
            fit = Iterate(problem, base, jets)
            is_far = np.mean(squared_norms(jets[0])) > (_FAR_OFF * geometry.unit) ** 2
            is_first = left == _MOST_ADAPTATIONS - 1
            if not (left and (is_far or (is_first and (is_robust or not data.seen.all())))):
                break
            base, before = problem.unwrap(fit.curve(problem.grid.times)), self._trust
            if is_robust:
                self._distrust(robust.trust(problem, base, before), problem.grid.nodes)
                problem = replace(problem, weights=data.weights * self._trust)
            if (
                not is_far
                and data.seen.all()
                and np.abs(self._trust - before).max() < _SETTLED_TRUST
            ):
                break
            series = problem.series(base)
        start = np.zeros(len(found.noise), dtype=int)
        found = replace(found, noise=fit.base.rolling.vectors(found.noise, start))
        return replace(plain, fit=fit, adaptation=found)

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
            self._problem = replace(fit.problem, grid=divided(fit.problem.grid, 2 - wild))
            wild, before = np.repeat(wild, 2 - wild), fit.curve(self._problem.grid.times)
            self._path = fit.curve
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
        data, options = self._data, self._options
        data.check_channels(max(spline.least_df if spline.knots is None else 0, 2))
        geometry, points = data.geometry, data.whole()
        grid = data_grid(data.times, spline)
        check_grid_size(geometry, (len(grid.times) - 1) * (self._between + 1) + 1)
        geometry.check_neighbours(points, data.rows)
        if spline.closed:
            geometry.check_neighbours(points[[-1, 0]], data.rows[[-1, 0]])
        if options.loss == "robust":
            self._distrust(robust.first_trust(geometry, points), grid.nodes)
        trusted = np.flatnonzero(self._trust)
        nodes, firsts = np.unique(grid.nodes[trusted], return_index=True)
        corners, times = trusted[firsts], grid.times[nodes]
        # The path stands still before the first trusted point and after the last.
        for end in (0, -1):
            if times[end] != grid.times[end]:
                place = len(times) if end else 0
                times = np.insert(times, place, grid.times[end])
                corners = np.insert(corners, place, corners[0 if spline.closed else end])
        is_all = np.array_equal(corners, np.arange(len(points)))
        through = points if is_all else points[corners]
        self._path = Curve(geometry, times, through, np.broadcast_to(0.0, through.shape))
        anchor = points[corners[0]].copy()
        return Problem(data, anchor, spline, data.weights * self._trust, grid)

    def _distrust(self, factors: Array, nodes: Array) -> None:
        """Adopt robust factors, unless they leave too little to fit."""
        kept = factors > 0.5
        enough = len(np.unique(nodes[kept])) >= min(3, len(np.unique(nodes)))
        if enough and np.all(self._data.seen[kept].sum(axis=0) >= 2):
            self._trust = factors

    def _tune(self, problem: Problem) -> Choice:
        """Choose lambda and the robust weights in turn with the path, until they settle."""
        data, options, self._problem = self._data, self._options, problem
        criterion = "loo" if options.criterion == "refit" else options.criterion
        is_robust = options.loss == "robust"
        # A rough guess comes first, unless the budget leaves no second round.
        last_round = (criterion is None and not is_robust) or options.max_iter < 4
        choice = self._choose(criterion, roughly=not last_round)
        for _ in range(0 if last_round else _MOST_ROUNDS):
            budget = options.max_iter // 2 - self._n_iter
            if budget < 1:
                break
            self._path = self._iterate(_ROUGH if is_robust else _NEAR, budget).curve
            old, old_trust = choice.spline.smoothing or 0.0, self._trust
            if is_robust:
                trust = robust.trust(self._problem, self._unwrapped(), old_trust)
                self._distrust(trust, problem.grid.nodes)
                self._problem = replace(self._problem, weights=data.weights * self._trust)
            choice = self._choose(criterion)
            low, high = sorted([old, choice.spline.smoothing or 0.0])
            shift = np.abs(self._trust - old_trust).max()
            if high <= _SETTLED_RATIO * low and shift < _SETTLED_TRUST:
                break
        return self._choose("refit") if options.criterion == "refit" else choice

    def _choose(self, criterion: str | None, roughly: bool = False) -> Choice:
        settings = self._options, criterion, self._folds, roughly
        choice = choose(self._problem, self._unwrapped(), *settings)
        self._problem = replace(self._problem, spline=choice.spline)
        return choice

    def _unwrapped(self, keep: bool = True) -> Unwrapping:
        """Return the data about the latest path, which is a curve until it is needed."""
        if isinstance(self._path, Curve):
            nodes, self._path = self._path(self._problem.grid.times), None
            self._path = self._problem.unwrap(nodes)
        base = cast(Unwrapping, self._path)
        self._path = base if keep else None
        return base

    def _iterate(self, tol: float, budget: int) -> Iterate:
        """Hand the latest path over to the loop, so that its memory is freed in time."""
        return iterate(self._problem, self._unwrapped(keep=False), tol, budget, self._tick)

    def _tick(self, step: float) -> None:
        self._n_iter += 1
        if self._bar is not None:
            self._bar.set_postfix(step=step, refresh=False)
            self._bar.update()
