"""The choice of lambda, for the data as they are unwrapped about the current path.

`choose_spline` makes one choice, and `Solver._tune` repeats it as the path changes:

1. Express the unwrapped data in one flat system of coordinates.
2. Estimate the variance and the autocorrelation of the noise (`Design.noise`).
3. Build the criterion (`Design.criterion`). For ``smoothing="auto"`` that is as a rule
   Mallows' C_p for this noise. `_smoothing/selection.py` has the formulas.
4. Minimise the criterion over lambda (`_minimise_score`).
5. Keep lambda within what the iteration and the data can support (`_stable_smoothing`,
   `_identifiable_smoothing`).

`Choice` is the result of one choice, and `Solution` that of the whole fit. A `Stage` is a
further step that the solver runs during or after tuning.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from geomstats_splines._base.arrays import ZERO_GUARD
from geomstats_splines._base.messages import compose, named, option
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.design import Design
from geomstats_splines._fit.loop import Iterate, Problem, Unwrapping
from geomstats_splines._fit.options import Options, Spline
from geomstats_splines._fit.refit import refit_scores, warn_of_slow_refits
from geomstats_splines._smoothing.factors import Adaptation
from geomstats_splines._smoothing.free_knots import find_knots
from geomstats_splines._smoothing.noise import NoiseModel
from geomstats_splines._smoothing.penalty import smoothing_for_cutoff
from geomstats_splines._smoothing.reml import estimate_tension
from geomstats_splines._smoothing.selection import (
    ScoreFunction,
    best_index,
    range_for_folded_cycles,
    search_smoothing,
)
from geomstats_splines._smoothing.series import (
    Series,
    flat_for_scoring,
    squared_norms,
    untransported,
)
from geomstats_splines._spaces.geometry import Geometry

_NEGLIGIBLE_DISTANCE = 1e-11
"""Scores are equal if they differ by less than the square of this many unit lengths."""


@dataclass(frozen=True)
class Choice:
    """A chosen spline, with the evidence for it."""

    spline: Spline
    noise: NoiseModel | None = None
    """The estimate of the noise, if one was made."""
    candidates: Array | None = None
    """The values of lambda that were scored, if there was a search."""
    scores: Array | None = None
    """The criterion at each of them."""
    loo_smoothing: float | None = None
    """After "refit", the lambda that leave-one-out of the unwrapped data chose."""


@dataclass(frozen=True)
class Solution:
    """The last iterate of a fit, and how it was reached."""

    fit: Iterate
    choice: Choice
    design: Design
    n_iter: int
    unresolved_intervals: Array
    """The intervals of time in which the curve overshoots too far for any grid to resolve
    it, shape=[n_intervals, 2]."""
    step: float
    """The last step of the iteration, which measures its distance from the fixed point."""
    excess_residual: float
    """By how much the mean squared residual exceeds three times that of the first iterate,
    in the space's unit length. If it is large, the fixed point is a spurious one."""
    noise_bound: float = np.inf
    """An upper bound on `NoiseModel.total`, from earlier rounds of tuning."""
    adaptation: Adaptation | None = None

    @property
    def df(self) -> float:
        """The trace of the smoother matrix; their mean, if the coordinates differ."""
        smoother = self.adaptation or self.fit.problem.channel_smoother
        return float(np.mean(smoother.df))


class Stage:
    """A step that the solver runs beside its iteration. This base class does nothing.

    Robust reweighting, adaptive smoothing and the diagnostics are stages.
    """

    reweighs = False
    """Whether `revise` may change the weights."""

    def start(self, problem: Problem, points: Array) -> Problem:
        """Return the problem to begin with, given complete points for the observations."""
        return problem

    def revise(self, problem: Problem, base: Unwrapping) -> tuple[Problem, bool]:
        """Return the problem for the next round of tuning, and whether it has settled."""
        return problem, True

    def finish(self, solution: Solution) -> Solution:
        """Check or improve the converged fit."""
        return solution


def choose_spline(
    problem: Problem,
    base: Unwrapping,
    options: Options,
    design: Design,
    rule: str | None,
    *,
    is_first: bool,
    coarse: bool,
) -> Choice:
    """Choose lambda, and any free knots and tension, as the options ask.

    Parameters
    ----------
    problem : Problem
    base : Unwrapping
        The data, unwrapped about the current path.
    options : Options
    design : Design
    rule : {"auto", "loo", "gcv", "blocks", "refit"} or None
        The criterion for lambda; None if the user has fixed the smoothness.
    is_first : bool
        Whether this is the first choice of the fit.
    coarse : bool
        Whether a first guess will do. It ignores parallel transport, and does not refine
        the grid of lambdas.
    """
    spline = problem.spline
    if options.finds_knots:
        flat = flat_for_scoring(problem.series(base))
        knots = find_knots(flat, spline.penalty, options.allows_autocorrelation)
        spline = replace(spline, knots=knots)
    needs_estimates = rule is not None or spline.tension or options.allows_autocorrelation
    if not needs_estimates:
        if options.df is None and spline.cutoff is None:
            return Choice(spline)
        return Choice(_with_fixed_smoothing(spline, problem.channels(base), options))

    # Step 1: flat coordinates. For large data they are a seeded random projection.
    flat = problem.channels(base)
    if coarse and not spline.closed:
        flat = untransported(flat)
    flat = flat_for_scoring(flat)
    # The tension depends on the weights, but hardly on the path.
    if spline.tension and (is_first or options.loss == "robust"):
        spline = replace(spline, tension=estimate_tension(flat, spline.penalty))

    # Step 2: the noise. Under "loo" and "gcv" it serves only the diagnostics.
    noise = None
    if options.allows_autocorrelation or not coarse:
        noise = design.noise(flat, spline.penalty, options.signal)
    if rule is None:
        return Choice(_with_fixed_smoothing(spline, flat, options), noise)

    # Step 3: the criterion.
    problem = replace(problem, spline=spline)
    if rule == "refit":
        warn_of_slow_refits(problem, base, design.folds, options)
        score = partial(refit_scores, problem, base.rolling.nodes, design.folds, options)
    else:
        criterion = design.criterion(rule, spline.penalty, noise)
        score = partial(criterion.scores, flat)

    # Step 4: its minimum.
    smoothing, candidates, scores = _minimise_score(
        problem, flat, score, options, design, coarse
    )
    if scores is not None and not np.isfinite(scores).any():
        raise _no_score_error(rule)

    # Step 5: limits that a Euclidean criterion cannot see. Refits do see them.
    was_searched = candidates is not None and options.smoothing_candidates is None
    if was_searched and rule != "refit":
        smoothing = _stable_smoothing(problem, base, flat, smoothing)
        smoothing = _identifiable_smoothing(problem, flat, smoothing)
    return Choice(replace(spline, smoothing=smoothing), noise, candidates, scores)


def _with_fixed_smoothing(spline: Spline, series: Series, options: Options) -> Spline:
    """Return the spline with the lambda that the user's ``df`` or ``cutoff`` implies."""
    times = series.times
    weights = series.node_weights
    smoothing = spline.smoothing
    if options.df is not None:
        smoothing = spline.penalty.smoothing_for_df(times, weights, options.df)
    elif spline.cutoff is not None:
        has_data = weights.any(axis=1)
        mean_weights = weights[has_data].mean(axis=1)
        smoothing = smoothing_for_cutoff(
            times[has_data], mean_weights, spline.cutoff, spline.order, spline.tension
        )
    return replace(spline, smoothing=smoothing)


def _minimise_score(
    problem: Problem,
    flat: Series,
    score: ScoreFunction,
    options: Options,
    design: Design,
    coarse: bool,
) -> tuple[float, Array | None, Array | None]:
    """Return the best lambda, the values that were tried, and their scores.

    The last two are None if the observations are too few for any score to tell the values
    of lambda apart.
    """
    spline = problem.spline
    n_times = np.count_nonzero(flat.node_weights.max(axis=1))
    n_observations = int(np.count_nonzero(problem.weights))
    lambda_matters = n_times > max(spline.least_df, 2)
    negligible = (_NEGLIGIBLE_DISTANCE * problem.data.geometry.unit) ** 2

    if options.smoothing_candidates is not None:
        candidates = np.unique(np.array(list(options.smoothing_candidates), dtype=float))
        scores = score(candidates) if lambda_matters else np.zeros(len(candidates))
        return float(candidates[best_index(scores, negligible)]), candidates, scores
    if not lambda_matters:
        smoothing = np.inf if spline.least_df > 1 else 0.0
        return smoothing, None, None
    if n_observations == spline.least_df + 1:
        # With one observation left out, every lambda gives the same curve. Go half way
        # from the rigid fit to interpolation: three observations give a cubic 2.5 df.
        df = n_observations - 0.5
        smoothing = spline.penalty.smoothing_for_df(flat.times, flat.node_weights, df)
        return smoothing, None, None

    bounds = spline.penalty.search_range(
        flat.times, flat.node_weights, design.follows_clusters
    )
    if spline.frame_step is not None:
        total_weight = flat.weights.sum(axis=0).mean()
        bounds = range_for_folded_cycles(
            score, bounds, total_weight, spline.frame_step, spline.order
        )
    guess = None if coarse else (spline.smoothing or 0.0)
    return search_smoothing(score, bounds, n_observations, negligible, guess)


def _no_score_error(rule: str) -> ValueError:
    """Return the error for a search in which no lambda has a finite score."""
    remedy = "Use {loo}, raise {max_iter}" if rule == "refit" else "Fix {smoothing}"
    template = (
        "With {rule} no candidate has a score: every fit failed or did not converge. "
        + remedy
        + ", or give other {candidates}."
    )
    return ValueError(
        compose(
            template,
            rule=option("smoothing", rule),
            loo=option("smoothing", "loo"),
            max_iter=named("max_iter"),
            smoothing=named("smoothing"),
            candidates=named("smoothing_candidates"),
        )
    )


def _identifiable_smoothing(problem: Problem, flat: Series, smoothing: float) -> float:
    """Raise lambda if it leaves more degrees of freedom than the data can determine.

    That happens where an observation is not a whole point, as a singular covariance is not.
    """
    max_df = problem.data.max_df
    if max_df >= np.count_nonzero(flat.node_weights):
        return smoothing
    df = max(max_df, problem.spline.least_df)
    lowest = problem.spline.penalty.smoothing_for_df(flat.times, flat.node_weights, df)
    return max(smoothing, lowest)


# The limit on lambda that keeps the iteration stable.

_MAX_GAIN = 0.5
"""The largest gain that is allowed. The error of a cubic spline is least at this gain."""

_LOWEST_FREQUENCY = 2 * np.pi
"""The lowest angular frequency of a penalised error: one cycle over the whole span."""

_CURVATURE_BOUND = 2.0
"""A generous curvature, in the space's unit length, which is about its radius of curvature.
If the path would be stable even at this, the true curvature is not measured."""

_MIN_LOG_SMOOTHING = -100
_MAX_LOG_SMOOTHING = 9
"""The range of log10(lambda / total weight) in which the gain is computed. Its ends stand
for 0 and infinity."""

_N_PROBES = 12
"""The number of equally spaced times at which kappa is measured; a judgement."""

_PROBE_QUANTILE = 0.75
"""The quantile of those measurements that is used. A judgement: a short stretch of high
kappa does not make the whole path unstable."""

_N_POWER_ITERATIONS = 3
"""The steps of the power method that find the direction of largest curvature."""

_PROBE_LENGTH = 0.3
_PROBE_OFFSET = 1e-4
"""Curvature is measured by a finite difference, between geodesics of this length whose ends
lie this far apart. Both are in the space's unit length."""

_FLAT_DEFECT = 1e-9
"""A smaller relative defect of that difference is rounding error."""


def _stable_smoothing(
    problem: Problem, base: Unwrapping, flat: Series, smoothing: float
) -> float:
    """Lower lambda if the iteration would resonate, as on a path that winds round a sphere.

    Unrolling turns a sideways error e of the path into the acceleration ``e'' + kappa e``,
    where kappa is the sectional curvature times the squared speed. So for a spline of order
    p, with weights that add up to 1, an iteration multiplies an error of frequency w by::

        gain = kappa lambda w^(2p - 2) / (1 + lambda w^(2p))

    At a gain of 1 the fixed point is lost, which no Euclidean criterion foresees. So lambda
    is capped where the largest gain is `_MAX_GAIN`. Negative curvature reverses the sign of
    the gain, and needs no cap.
    """
    order = problem.spline.order
    geometry = problem.data.geometry
    total_weight = problem.weights.sum()
    relative = min(smoothing / total_weight, 10.0**_MAX_LOG_SMOOTHING)
    is_smoothed = relative > 10.0**_MIN_LOG_SMOOTHING
    if order == 1 or not geometry.has_positive_curvature or not is_smoothed:
        return smoothing

    unit_gain = _largest_gain(relative, order)
    bandwidth = relative ** (0.5 / order)
    squared_speed = _largest_squared_speed(flat, bandwidth)
    if _CURVATURE_BOUND * unit_gain * squared_speed <= _MAX_GAIN * geometry.unit**2:
        return smoothing

    kappa = _typical_kappa(problem, base, smoothing)
    if kappa * unit_gain <= _MAX_GAIN:
        return smoothing

    def excess_gain(log_smoothing: float) -> float:
        return kappa * _largest_gain(10**log_smoothing, order) - _MAX_GAIN

    log_smoothing = brentq(excess_gain, _MIN_LOG_SMOOTHING, _MAX_LOG_SMOOTHING)
    return float(total_weight * 10**log_smoothing)


def _largest_gain(smoothing: float, order: int) -> float:
    """Return the largest gain over all frequencies, for a kappa of 1."""
    peak = max(((order - 1) / smoothing) ** (0.5 / order), _LOWEST_FREQUENCY)
    return peak ** (2 * order - 2) / (1 / smoothing + peak ** (2 * order))


def _largest_squared_speed(flat: Series, duration: float) -> float:
    """Return the largest squared mean speed of the path over about this duration."""
    n_nodes = len(flat.times)
    edges = np.linspace(0, 1, int(min(1 / duration, n_nodes)) + 2)
    nodes = np.unique(np.searchsorted(flat.times, edges).clip(max=n_nodes - 1))
    chords = np.add.reduceat(flat.path.steps, nodes[:-1])
    durations = np.diff(flat.times[nodes])
    return float(np.max(squared_norms(chords).sum(axis=1) / durations**2))


def _typical_kappa(problem: Problem, base: Unwrapping, smoothing: float) -> float:
    """Return a high quantile of kappa along the fit, or 0 if it cannot be measured."""
    spline = replace(problem.spline, smoothing=smoothing)
    fit = replace(problem, spline=spline).smooth(base)
    rolling = base.rolling
    times = problem.grid.times
    probe_times = (np.arange(_N_PROBES) + 0.5) / _N_PROBES
    nodes = np.searchsorted(times, probe_times).clip(max=len(times) - 1)
    velocities = rolling.vectors(fit.derivatives[1, nodes], nodes)

    # The residuals start the power method. Unlike fixed vectors, they turn with the data.
    rows = np.searchsorted(problem.grid.nodes, nodes).clip(max=len(base.offsets) - 1)
    residuals = base.offsets[rows, 0] - fit.derivatives[0, nodes]
    directions = rolling.tangent(rolling.vectors(residuals, nodes), nodes)
    time_step = float(np.median(np.diff(times)))
    try:
        with np.errstate(all="ignore"):
            kappas = _measure_kappas(
                problem.data.geometry,
                rolling.nodes[nodes],
                velocities,
                directions,
                time_step,
            )
    except ValueError:  # The probes have left the space.
        return 0.0
    return np.quantile(np.nan_to_num(kappas, posinf=0.0), _PROBE_QUANTILE)


def _measure_kappas(
    geometry: Geometry, points: Array, velocities: Array, sideways: Array, time_step: float
) -> Array:
    """Return the largest kappa at each point, from the deviation of nearby geodesics.

    By Jacobi's equation, two geodesics that leave one point lie closer after a time t than
    in flat space, by the share ``kappa t^2 / 6``. The power method turns the ``sideways``
    vectors towards the direction in which that defect is largest.
    """
    offset = _PROBE_OFFSET * geometry.unit
    speeds = np.maximum(geometry.norm(velocities, points), geometry.unit)
    durations = np.maximum(time_step, _PROBE_LENGTH * geometry.unit / speeds)
    forward = durations[:, None] * velocities
    ends = geometry.exp(forward, points)
    backward = -geometry.transport(forward, points, forward)
    for _ in range(_N_POWER_ITERATIONS):
        sideways = sideways * (
            offset / (geometry.norm(sideways, points)[:, None] + ZERO_GUARD)
        )
        separation = geometry.log(geometry.exp(forward + sideways, points), ends)
        sideways = sideways - geometry.transport(separation, ends, backward)
        defects = geometry.norm(sideways, points) / offset
        # What is left of a flat direction is rounding error, which need not be tangent.
        sideways[defects < _FLAT_DEFECT] = 0.0
    return 6 * defects / durations**2
