"""Choose the spline for the data as unwrapped about the current path.

The heaviest smoothing that a long path on a curved space can bear.

Unrolling turns a sideways error e of the path into the bend ``e'' + kappa e``, where kappa
is the curvature times the squared speed. So an iteration multiplies an error of frequency
w by the gain ``kappa lambda w^(2p - 2) / (1 + lambda w^2p)``, for weights that add up to 1.
At a gain of 1 the fixed point is lost, which no flat score foresees, and the cubic's error
is least at 1/2. It matters once a nearly geodesic path winds round, as a wheel does.
Negative curvature turns the gain's sign, and never loses the fixed point.

The paper's cross-validation, with a fit on the manifold for each fold.

What a solver runs beside its loop, without knowing what it is.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from joblib import effective_n_jobs
from scipy.optimize import brentq

from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import compose, named, option
from geomstats_splines._base.parallel import run_jobs
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.design import Design
from geomstats_splines._fit.grid import divided, refinement
from geomstats_splines._fit.loop import Iterate, Problem, Unwrapping, iterate
from geomstats_splines._fit.options import Options, Spline
from geomstats_splines._smoothing.factors import Adaptation
from geomstats_splines._smoothing.knots import find_knots
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.penalty import smoothing_for_cutoff
from geomstats_splines._smoothing.selection import (
    Scores,
    best_index,
    likeliest_tension,
    search,
    unaliased,
)
from geomstats_splines._smoothing.series import (
    Series,
    for_scores,
    squared_norms,
    untransported,
)
from geomstats_splines._spaces.geometry import Geometry

_MOST_GAIN = 0.5
_SLOWEST = 2 * np.pi
"""The least frequency of an error that is penalised."""

_MOST_CURVATURE = 2.0
"""In units. A path that would bear its smoothing even at this is not measured."""

_SAMPLES, _POWERS = 12, 3


def _gain(smoothing: float, order: int) -> float:
    """Return the largest gain for a kappa of 1."""
    peak = max(((order - 1) / smoothing) ** (0.5 / order), _SLOWEST)
    return peak ** (2 * order - 2) / (1 / smoothing + peak ** (2 * order))


def _squared_speed(flat: Series, duration: float) -> float:
    """Return the greatest squared speed over stretches of about this duration."""
    marks = np.linspace(0, 1, int(min(1 / duration, len(flat.times))) + 2)
    nodes = np.unique(np.searchsorted(flat.times, marks).clip(max=len(flat.times) - 1))
    chords = np.add.reduceat(flat.path.steps, nodes[:-1])
    return float(
        np.max(squared_norms(chords).sum(axis=1) / np.diff(flat.times[nodes]) ** 2)
    )


def _kappas(
    geometry: Geometry, points: Array, velocities: Array, aside: Array, gap: float
) -> Array:
    """Return the largest kappa at each point, from how neighbouring geodesics bend."""
    speeds, small = geometry.norm(velocities, points), 1e-4 * geometry.unit
    durations = np.maximum(gap, 0.3 * geometry.unit / np.maximum(speeds, geometry.unit))
    ahead = durations[:, None] * velocities
    ends = geometry.exp(ahead, points)
    back = -geometry.transport(ahead, points, ahead)
    for _ in range(_POWERS):
        aside = aside * (small / (geometry.norm(aside, points)[:, None] + 1e-300))
        reached = geometry.log(geometry.exp(ahead + aside, points), ends)
        aside = aside - geometry.transport(reached, ends, back)
        # What is left of a flat direction is rounding, which need not be tangent.
        bends = geometry.norm(aside, points) / small
        aside[bends < 1e-9] = 0.0
    return 6 * bends / durations**2


def limit_smoothing(
    problem: Problem, base: Unwrapping, flat: Series, smoothing: float
) -> float:
    """Return the smoothing or, if that resonates, the heaviest one that does not."""
    order, geometry, total = (
        problem.spline.order,
        problem.data.geometry,
        problem.weights.sum(),
    )
    if order == 1 or not geometry.has_positive_curvature or not smoothing / total > 1e-100:
        return smoothing
    relative = min(smoothing / total, 1e9)
    gain, speed = _gain(relative, order), _squared_speed(flat, relative ** (0.5 / order))
    if _MOST_CURVATURE * gain * speed <= _MOST_GAIN * geometry.unit**2:
        return smoothing
    fit = replace(problem, spline=replace(problem.spline, smoothing=smoothing)).smooth(base)
    rolling, times = base.rolling, problem.grid.times
    at = np.searchsorted(times, (np.arange(_SAMPLES) + 0.5) / _SAMPLES).clip(
        max=len(times) - 1
    )
    # The noise points in all directions, and turns with the data.
    noise = base.offsets[
        np.searchsorted(problem.grid.nodes, at).clip(max=len(base.offsets) - 1), 0
    ]
    velocities, aside = (
        rolling.vectors(v, at)
        for v in (fit.derivatives[1, at], noise - fit.derivatives[0, at])
    )
    along = rolling.nodes[at], velocities, rolling.tangent(aside, at)
    try:
        with np.errstate(all="ignore"):
            kappas = _kappas(geometry, *along, float(np.median(np.diff(times))))
    except ValueError:  # The space cannot be measured here.
        return smoothing
    kappa = np.quantile(np.nan_to_num(kappas, posinf=0.0), 0.75)
    if kappa * gain <= _MOST_GAIN:
        return smoothing
    exponent = brentq(lambda x: kappa * _gain(10**x, order) - _MOST_GAIN, -100, 9)
    return float(total * 10**exponent)


_PATIENCE = 120.0
"""Seconds of refitting that need no announcement."""

_USUAL_ITERATIONS, _USUAL_CANDIDATES = 3, 16


def announce_refits(
    problem: Problem, base: Unwrapping, folds: Sequence[Array], options: Options
) -> None:
    """Time one iteration, and warn if all the refits will take long."""
    started = time.process_time()
    replace(problem).smooth(problem.unwrap(base.rolling.nodes))
    each = _USUAL_ITERATIONS * (time.process_time() - started)
    given = options.smoothing_candidates
    count = len(folds) or np.count_nonzero(problem.weights)
    count *= _USUAL_CANDIDATES if given is None else len(given)
    seconds = count * each / effective_n_jobs(options.n_jobs)
    if seconds > _PATIENCE:
        spans = ("days", 86400), ("hours", 3600), ("minutes", 60)
        name, length = next(span for span in spans if seconds >= 2 * span[1])
        template = (
            "{refit} needs {count:,} fits, which will take roughly {time}. {loo} chooses "
            "much the same smoothing at the cost of a few fits."
        )
        rules = {rule: option("smoothing", rule) for rule in ("refit", "loo")}
        warn(compose(template, count=count, time=f"{seconds / length:.0f} {name}", **rules))


def _score(
    problem: Problem, nodes: Array, folds: Sequence[Array], options: Options
) -> float:
    """Return the mean squared distance of left-out observations from the refits."""
    limits = options.tol, options.max_iter
    try:
        whole = iterate(problem, problem.unwrap(nodes), *limits)
        parts = refinement(whole, options.n_intermediate).parts
        if parts.max() > 1:
            problem = replace(problem, grid=divided(problem.grid, parts))
            whole = iterate(
                problem, problem.unwrap(whole.curve(problem.grid.times)), *limits
            )
        if whole.step > max(options.tol, 1e-3):
            return np.inf
        total = 0.0
        for fold in folds or list(np.flatnonzero(problem.weights)[:, None]):
            weights = problem.weights.copy()
            weights[fold] = 0.0
            refit = iterate(replace(problem, weights=weights), whole.base, *limits)
            missed = (
                refit.base.offsets[fold, 0] - refit.derivatives[0, problem.grid.nodes[fold]]
            )
            total += problem.weights[fold] @ squared_norms(missed)
    except ValueError:  # At this smoothing the curve leaves the space.
        return np.inf
    return total / problem.weights.sum()


def refit_scores(
    problem: Problem,
    nodes: Array,
    folds: Sequence[Array],
    options: Options,
    smoothing: Array,
) -> Array:
    """Score each lambda. Every refit starts from the fit to all the data."""
    jobs = [
        (
            replace(problem, spline=replace(problem.spline, smoothing=value)),
            nodes,
            folds,
            options,
        )
        for value in smoothing
    ]
    return np.array(run_jobs(_score, jobs, options.n_jobs, "Refitting", options.verbose))


_NEGLIGIBLE = 1e-11
"""In units. Scores that differ by less than its square are equal."""


@dataclass(frozen=True)
class Choice:
    """A spline and, if a search found it, the values of lambda tried with their scores."""

    spline: Spline
    noise: NoiseModel | None = None
    tried: Array | None = None
    scores: Array | None = None
    flat_smoothing: float | None = None
    """After "refit", the lambda that leave-one-out of the unwrapped data chose."""


def choose(
    problem: Problem,
    base: Unwrapping,
    options: Options,
    design: Design,
    rule: str | None,
    is_first: bool,
    roughly: bool,
) -> Choice:
    """Return the spline that the options ask for, or with ``roughly`` a first guess."""
    spline, noise = problem.spline, None
    if options.finds_knots:
        flat = for_scores(problem.series(base))
        knots = find_knots(flat, spline.penalty, options.allows_autocorrelation)
        spline = replace(spline, knots=knots)
    needs_data = rule is not None or spline.tension or options.allows_autocorrelation
    if not needs_data and options.df is None and spline.cutoff is None:
        return Choice(spline)
    flat = problem.channels(base)
    if needs_data:
        flat = for_scores(untransported(flat) if roughly and not spline.closed else flat)
        # The tension does not depend on the path, but on the weights.
        if spline.tension and (is_first or options.loss == "robust"):
            spline = replace(spline, tension=likeliest_tension(flat, spline.penalty))
        if options.allows_autocorrelation or not roughly:
            noise = design.noise(flat, spline.penalty, options.signal)
    if rule is None:
        return Choice(replace(spline, smoothing=_fixed(flat, spline, options)), noise)

    problem = replace(problem, spline=spline)
    score = partial(design.criterion(rule, spline.penalty, noise).scores, flat)
    if rule == "refit":
        announce_refits(problem, base, design.folds, options)
        score = partial(refit_scores, problem, base.rolling.nodes, design.folds, options)
    smoothing, tried, scores = _best(problem, flat, score, options, design, roughly)
    if scores is not None and not np.isfinite(scores).any():
        raise _no_score_error(rule)
    if tried is not None and options.smoothing_candidates is None and rule != "refit":
        smoothing = limit_smoothing(problem, base, flat, smoothing)
        if problem.data.most_df < np.count_nonzero(flat.node_weights):
            df = max(problem.data.most_df, spline.least_df)
            least = spline.penalty.smoothing_for_df(flat.times, flat.node_weights, df)
            smoothing = max(smoothing, least)
    return Choice(replace(spline, smoothing=smoothing), noise, tried, scores)


def _fixed(series: Series, spline: Spline, options: Options) -> float | None:
    """Return the lambda that the user has fixed, directly or not."""
    times, weights = series.times, series.node_weights
    if options.df is not None:
        return spline.penalty.smoothing_for_df(times, weights, options.df)
    if spline.cutoff is None:
        return spline.smoothing
    has_data = weights.any(axis=1)
    layout = times[has_data], weights[has_data].mean(axis=1)
    return smoothing_for_cutoff(*layout, spline.cutoff, spline.order, spline.tension)


def _no_score_error(rule: str) -> ValueError:
    remedy = "Use {loo}, raise {max_iter}" if rule == "refit" else "Fix {smoothing}"
    return ValueError(
        compose(
            "With {rule} no candidate has a score: every fit failed or did not converge. "
            + remedy
            + ", or give other {smoothing_candidates}.",
            rule=option("smoothing", rule),
            loo=option("smoothing", "loo"),
            **{
                name: named(name)
                for name in ("max_iter", "smoothing", "smoothing_candidates")
            },
        )
    )


def _best(
    problem: Problem,
    flat: Series,
    score: Scores,
    options: Options,
    design: Design,
    roughly: bool,
) -> tuple[float, Array | None, Array | None]:
    """Return the best lambda, and those that were tried with their scores."""
    spline, penalty = problem.spline, problem.spline.penalty
    layout = flat.times, flat.node_weights
    n_times = np.count_nonzero(flat.node_weights.max(axis=1))
    count, fewest = int(np.count_nonzero(problem.weights)), max(spline.least_df, 2)
    negligible = (_NEGLIGIBLE * problem.data.geometry.unit) ** 2
    if options.smoothing_candidates is not None:
        tried = np.unique(np.array(list(options.smoothing_candidates), dtype=float))
        scores = score(tried) if n_times > fewest else np.zeros(len(tried))
        return float(tried[best_index(scores, negligible)]), tried, scores
    if n_times <= fewest:
        return np.inf if spline.least_df > 1 else 0.0, None, None
    if count == spline.least_df + 1:
        # Without one point every lambda gives the same curve, and score.
        return penalty.smoothing_for_df(*layout, count - 0.5), None, None
    bounds = penalty.search_range(*layout)
    if not design.follows_clusters:
        bounds = bounds._replace(low=bounds.safe)
    if spline.frame_step is not None:
        total = flat.weights.sum(axis=0).mean()
        bounds = unaliased(score, bounds, total, spline.frame_step, spline.order)
    guess = None if roughly else spline.smoothing or 0.0
    return search(score, bounds, count, negligible, guess)


@dataclass(frozen=True)
class Solution:
    """The last iterate, and how it was reached."""

    fit: Iterate
    choice: Choice
    design: Design
    n_iter: int
    wild: Array
    """The intervals on which the curve swings out too far to be resolved, shape=[n, 2]."""
    step: float
    """How far the iteration was from its fixed point."""
    drift: float
    """By how much the squared residuals, in units, exceed thrice those of a flat fit."""
    adaptation: Adaptation | None = None

    @property
    def df(self) -> float:
        """The trace of the smoother; their mean, if the coordinates differ."""
        return float(np.mean((self.adaptation or self.fit.problem.channel_smoother).df))


class Stage:
    """A part of a fit. By default it does nothing."""

    reweighs = False
    """Whether `revise` may change the weights."""

    def start(self, problem: Problem, points: Array) -> Problem:
        """Return the problem to begin with, given whole points for the observations."""
        return problem

    def revise(self, problem: Problem, base: Unwrapping) -> tuple[Problem, bool]:
        """Return the problem for the next round of tuning, and whether it has settled."""
        return problem, True

    def finish(self, solution: Solution) -> Solution:
        """Check or improve the converged fit."""
        return solution
