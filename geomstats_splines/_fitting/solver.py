"""A whole fit: tune on the grid of the data's times, then refine it and converge."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from tqdm import tqdm

from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting import robust
from geomstats_splines._fitting.adaptation import adapted
from geomstats_splines._fitting.grid import (
    TARGET,
    Refinement,
    check_grid_size,
    data_grid,
    divided,
    refinement,
    subdivided,
)
from geomstats_splines._fitting.loop import Iterate, Problem, Unwrapping, iterate
from geomstats_splines._fitting.options import Options, Spline
from geomstats_splines._fitting.shared_noise import warn_of_shared_noise
from geomstats_splines._fitting.tuning import Choice, choose
from geomstats_splines._smoothing.directions import Adaptation
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._unwrapping.curve import Curve
from geomstats_splines._unwrapping.observations import Observations

_ROUGH, _NEAR = 1e-2, 0.15
"""Steps, in units, after which a path will do for weights or a grid, and for lambda."""

_SLOW, _LARGE_RESIDUAL = 7, 0.3
"""A fit's grid is checked beyond this many last iterations, or this residual in units."""

_ASTRAY = 0.1
"""A curve whose residuals have trebled in variance, and grown by this, has gone astray."""

_MOST_HALVINGS = 3
_MOST_ROUNDS = 10
_SETTLED_RATIO = 1.3
_QUICK, _HARMLESS_RATIO, _SLIGHT = 2, 5.0, 0.3
"""Where the path converges this quickly, the best lambda hardly moves after a change by
this ratio, or after one that moves the path by this share of the residuals."""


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
    adaptation: Adaptation | None


class Solver:
    """Runs the rounds of one fit, within one budget of iterations."""

    def __init__(self, data: Observations, options: Options, folds: list[Array]) -> None:
        scaled = data.geometry.balanced if options.adaptive else data.geometry.rescaled
        data = replace(data, geometry=scaled(data.points))
        self._data, self._options, self._folds = data, options, folds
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
        self._path: Curve | Array | Unwrapping | None = None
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
        self._problem = self._start(spline)
        coarse, choice = self._problem.grid, self._tune()
        needs = Refinement.even(coarse, self._between)
        if self._remaining > 1:
            rough = self._rough or self._iterate(_ROUGH, self._remaining // 2)
            needs = refinement(rough, options.n_intermediate)
            check_grid_size(self._data.geometry, needs.parts.sum() + 1)
            self._path = subdivided(rough, needs.parts)
            self._rough = None
            del rough
        elif self._between:
            nodes = self._unwrapped().rolling.nodes
            self._path = Curve(self._data.geometry, coarse.times, nodes, 0 * nodes)
        if needs.parts.max() > 1:
            self._problem = replace(self._problem, grid=divided(coarse, needs.parts))
        before = self._n_iter
        fit = self._iterate(options.tol, self._remaining)

        misfit = fit.misfit
        is_far = misfit > _LARGE_RESIDUAL**2
        if not needs.is_negligible and (is_far or self._n_iter - before > _SLOW):
            fit = self._confirm(fit, np.repeat(needs.wild, needs.parts))
        intervals = np.c_[coarse.times[:-1], coarse.times[1:]]
        if (
            fit.step <= options.tol
            and misfit > 3 * (self._first_misfit or 0.0) + _ASTRAY**2
        ):
            warn(
                "The curve has settled much further from the data than its smoothing "
                "explains, as happens when a stiff curve must wind round the space. It is "
                "not reliable. Smooth less, or add observations in long gaps."
            )
        step, adaptation, is_robust = fit.step, None, options.loss == "robust"
        if options.criterion in ("loo", "gcv") and not self._folds:
            warn_of_shared_noise(fit.problem, fit.base)
        self._data.check_completion(fit.base.rolling.nodes, fit.problem.grid.nodes)
        if is_robust:
            residuals = fit.base.rolling.vectors(
                fit.base.offsets[:, 0], fit.problem.grid.nodes
            )
            self._data.geometry.check_trust(residuals, fit.problem.trust)
        if options.adaptive:
            criterion = Criterion(str(options.criterion), spline.order, self._folds)
            fit, adaptation = adapted(fit, criterion, is_robust)
        return Solution(fit, choice, self._n_iter, intervals[needs.wild], step, adaptation)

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
        geometry, points = data.geometry, data.guessed(spline.closed)
        grid = data_grid(data.times, spline)
        check_grid_size(geometry, (len(grid.times) - 1) * (self._between + 1) + 1)
        geometry.check_neighbours(points, data.rows)
        if spline.closed:
            geometry.check_neighbours(points[[-1, 0]], data.rows[[-1, 0]])
        problem = Problem(data, points[0], spline, data.weights, grid)
        if options.loss == "robust":
            problem = robust.weighted(problem, robust.first_trust(geometry, points))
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
            self._path = problem.through_data()
        else:
            through = points if is_all else points[corners]
            offsets = np.broadcast_to(0.0, through.shape)
            self._path = Curve(geometry, times, through, offsets)
        return problem

    def _tune(self) -> Choice:
        """Choose lambda and the robust weights in turn with the path, until they settle."""
        options, is_robust = self._options, self._options.loss == "robust"
        criterion = "loo" if options.criterion == "refit" else options.criterion
        # A rough guess comes first, unless the budget leaves no second round.
        last_round = (criterion is None and not is_robust) or options.max_iter < 4
        choice = self._choose(criterion, roughly=not last_round)
        tol, ratio, settled = _ROUGH if is_robust else _NEAR, np.inf, False
        for _ in range(0 if last_round else _MOST_ROUNDS):
            budget, before = options.max_iter // 2 - self._n_iter, self._n_iter
            if budget < 1:
                break
            fit = self._iterate(tol, budget)
            self._path, tol = fit.curve, _ROUGH
            is_quick = self._n_iter - before <= _QUICK and fit.step <= tol
            is_slight = self._first_step**2 <= _SLIGHT**2 * (self._first_misfit or 0.0)
            if settled and is_quick and (is_slight or ratio <= _HARMLESS_RATIO):
                self._rough = fit
                break
            del fit
            old, settled = choice.spline.smoothing or 0.0, True
            if is_robust:
                self._problem, settled = robust.reweighted(self._problem, self._unwrapped())
            choice = self._choose(criterion)
            low, high = sorted([old, choice.spline.smoothing or 0.0])
            ratio = 1.0 if low == high else high / low if low else np.inf
            if settled and ratio <= _SETTLED_RATIO:
                break
        if options.criterion == "refit":
            choice, self._rough = self._choose("refit"), None
        return choice

    def _choose(self, criterion: str | None, roughly: bool = False) -> Choice:
        settings = self._options, criterion, self._folds, roughly
        choice = choose(self._problem, self._unwrapped(), *settings)
        self._problem = replace(self._problem, spline=choice.spline)
        if criterion is not None:
            self._first_misfit = None
        return choice

    def _unwrapped(self, keep: bool = True) -> Unwrapping:
        """Return the data about the latest path, a curve or nodes until it is needed."""
        if isinstance(self._path, Curve):
            self._path = self._path(self._problem.grid.times)
        if isinstance(self._path, np.ndarray):
            self._path = self._problem.unwrap(self._path)
        base = cast(Unwrapping, self._path)
        self._path = base if keep else None
        return base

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
